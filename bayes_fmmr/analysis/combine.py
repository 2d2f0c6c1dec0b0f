"""All that `bayes-fmmr combine` asks of a screen, as tables and one page."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from warnings import catch_warnings

import pandas as pd
from markupsafe import Markup

from bayes_fmmr.analysis.follow_up import Resistance, excess_markers, resistance_among
from bayes_fmmr.analysis.result import Analysis
from bayes_fmmr.analysis.run import analyze
from bayes_fmmr.data.account import count, listing
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.data.terms import Term, described_lines, meeting, read_terms
from bayes_fmmr.errors import FitWarning
from bayes_fmmr.fitting.fit import Fit
from bayes_fmmr.fitting.fmmr import FMMR
from bayes_fmmr.report import pairs as sections
from bayes_fmmr.report.chart import Chart
from bayes_fmmr.report.figures.evidence import Sample, evidence
from bayes_fmmr.report.page import render
from bayes_fmmr.report.words import Words
from bayes_fmmr.results.checks.performance import describe_performance
from bayes_fmmr.results.markers.associations import check_hypothesis
from bayes_fmmr.results.pairs.measured import RESPONDERS, measured_in
from bayes_fmmr.system.files import as_csv, write_files

PAGE = "combine.html"
TABLES = (
    *("pairs", "pair_lines", "measured_pairs", "excess_markers", "hypotheses"),
    *("resistance_lines", "resistance_markers", "resistance_alternatives"),
)
_JOINT_DRUGS = 12  # as many as an analysis fits together
_ROWS = 10


def fit_single_agents(
    screen: Screen, arguments: dict[str, Any], seed: int, cores: int | None
) -> Fit | Analysis:
    """A posterior with one cluster that has not seen the combinations."""
    single_agents = screen.select(screen.Y.columns.drop(list(measured_in(screen).combinations)))
    shared: dict[str, Any] = {"seed": seed, "cores": cores, "progress": True}
    if single_agents.Y.shape[1] <= _JOINT_DRUGS:
        return FMMR(1).sample(single_agents, **arguments, **shared)
    return analyze(
        single_agents, model=FMMR(1), method="posterior", min_tested=0, fit_arguments=arguments, **shared
    )


@dataclass
class Answers:
    """Each method asks one question, and adds its tables, its part of the page and its sentences."""

    screen: Screen
    lines: Any  # words or labels, as the user gave them
    drug: Any
    sampling: dict[str, Any]
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    sentences: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    page: dict[str, Any] = field(
        default_factory=lambda: {"sections": Markup(), "resistance": None, "hypotheses": []}
    )

    @property
    def chosen(self) -> pd.Series:
        return pd.Series(described_lines(self.screen, self.lines), self.screen.Y.index)

    def pairs(self, source: Fit | Analysis, untreated: Any) -> None:
        lines = None if self.lines is None else self.chosen
        table = self.tables["pairs"] = source.pairs(lines, untreated, drug=self.drug)
        drug, partner = table.loc[0, "drug"], table.loc[0, "partner"]
        by_line = source.predict_pair(drug, partner, untreated=untreated)[source._measured.lines(lines)]
        self.tables["pair_lines"] = by_line.assign(drug=drug, partner=partner).reset_index()
        self.page["sections"] += sections.predicted_section(
            source, lines, untreated, table, Words.of(self.screen)
        )
        self.page["lead"] = describe_performance(source.performance())
        sure = table[table["confident"]]
        names = (
            f": {listing([f'{row.drug} + {row.partner}' for row in sure.itertuples()], 3)}"
            if len(sure)
            else ""
        )
        self.sentences.append(
            f"{len(sure):,} of {count(table, 'predicted pair')} gain with confidence{names}. "
            "They are hypotheses, and weigh neither dose nor toxicity."
        )
        if isinstance(source, Fit):
            self.warnings += [
                f"The fit of the single drugs: {text}" for text in source.diagnostics().messages
            ]
        elif failed := [name for name, each in source._study.groups.items() if each.messages]:
            self.warnings.append(f"The fits of {count(failed, 'group')} of single drugs failed a check.")

    def measured(self, source: Fit | Analysis, untreated: Any) -> None:
        table = self.tables["measured_pairs"] = source.measured_pairs(
            self.screen, untreated, lines=self.chosen
        )
        markers = None
        if untreated is not None:
            with catch_warnings(action="ignore", category=FitWarning):  # the account names the combinations
                markers = excess_markers(self.screen, untreated, lines=self.chosen, **self.sampling)
            self.tables["excess_markers"] = markers
            table.attrs["account"] = tuple(dict.fromkeys(table.attrs["account"] + markers.attrs["account"]))
            self.sentences.append(
                f"Of {count(table, 'measured combination')}, {table['verdict'].eq('synergy').sum()} show "
                f"synergy and {table['verdict'].eq('antagonism').sum()} antagonism; "
                f"{count(markers['called'].sum(), 'marker')} of the excess called."
            )
        self.page["sections"] += sections.measured_section(table, markers, words=Words.of(self.screen))

    def resistance(self, expected: str, responders: Any) -> None:
        """`responders` is what the words `expected` mean."""
        lines = self.chosen & described_lines(self.screen, responders)
        found = resistance_among(self.screen, self.drug, lines, **self.sampling)
        self.tables |= {
            "resistance_lines": found.lines.reset_index(),
            "resistance_markers": found.markers,
            "resistance_alternatives": found.alternatives,
        }
        self.sentences += found.summary()
        self.warnings += [
            f"The fit of the expected responders: {t}" for t in found.fit.diagnostics().messages
        ]
        self.page |= {"expected": expected, "resistance": self._resistance_part(found, lines)}

    def hypotheses(self, texts: list[str]) -> None:
        among, tables = None if self.lines is None else self.chosen, []
        for text in texts:
            table = check_hypothesis(self.screen, self.drug, text, among=among)
            *given, term = read_terms(self.screen, text)
            lines = self.chosen & meeting(given, len(self.screen.Y))
            self.page["hypotheses"].append((text, table.drop(columns="term"), self._draw_term(term, lines)))
            tables.append(table.assign(hypothesis=text))
            row = table.iloc[0]
            self.sentences.append(
                f"{text}: {row['effect']:+.3g} ({row['lower']:.3g} to {row['upper']:.3g}), towards "
                f"{row['direction']}; p = {row['p_value']:.2g}."
            )
        self.tables["hypotheses"] = pd.concat(tables)

    def write(self, folder: Path) -> Path:
        """The files replace an earlier run's all together."""
        names = self.lines if isinstance(self.lines, list) else [self.lines]
        page = render(
            "combine.html",
            title="Combinations and resistance" + ("" if self.drug is None else f" for {self.drug}"),
            subtitle=count(self.chosen.sum(), "line") + ("" if self.lines is None else f": {listing(names)}"),
            w=Words.of(self.screen),
            account=self.screen.account,
            warnings=self.warnings,
            files=[f"{name}.csv" for name in self.tables],
            share=f"{RESPONDERS:.0%}",
            **self.page,
        )
        texts = dict.fromkeys(TABLES) | {name: as_csv(table) for name, table in self.tables.items()}
        write_files(
            [*((folder / f"{name}.csv", text) for name, text in texts.items()), (folder / PAGE, page)]
        )
        return folder / PAGE

    def _draw_term(self, term: Term, lines: pd.Series) -> Chart:
        feature = pd.Series(term.values, name=term.text) if term.feature is None else term.feature
        return evidence(Sample.of(self.screen, feature, self.drug, lines))

    def _resistance_part(self, found: Resistance, lines: pd.Series) -> dict[str, Any]:
        leading, others = found.markers["feature"].iloc[0], found.alternatives
        shown = ["drug", "confident", "tested", "percentile", "lower", "upper", "general_percentile"]
        failing = found.lines[found.lines["fails"]].drop(columns="fails")
        if self.screen.line_names is not None and "name" not in failing:
            failing.insert(0, "name", self.screen.line_names)
        return {
            "summary": found.summary(),
            "failing": failing.rename(index=str).rename_axis("line").reset_index(),
            "markers": found.markers,
            "evidence": evidence(Sample.of(self.screen, leading, self.drug, lines)),
            "types": found.cancer_types.head(_ROWS // 2),
            "alternatives": others[shown].head(max(_ROWS // 2, others["confident"].sum())),
        }
