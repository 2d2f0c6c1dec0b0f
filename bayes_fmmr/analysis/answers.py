"""What the fits of a screen say together: its calls, and the three questions for any set of lines."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.analysis import calls, cancer_types, combinations, resistance
from bayes_fmmr.analysis.folder import Folder
from bayes_fmmr.analysis.group_fit import Summary, summarise
from bayes_fmmr.analysis.resistance import Scores
from bayes_fmmr.analysis.similarity import MOST_PAIRED, Similarity
from bayes_fmmr.analysis.study import Study, called_rows, stacked
from bayes_fmmr.data.account import listing
from bayes_fmmr.data.drugs import find_drugs
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import InputError
from bayes_fmmr.fitting.fit import Fit, load
from bayes_fmmr.fitting.fmmr import FMMR
from bayes_fmmr.model.specification import check_share
from bayes_fmmr.results.clusters.gates import as_table
from bayes_fmmr.results.markers.tissues import LEVEL_COLUMNS
from bayes_fmmr.results.pairs.answers import PairAnswers, with_clusters
from bayes_fmmr.results.pairs.measured import Measured, measured_in
from bayes_fmmr.results.pairs.single_agents import SingleAgents
from bayes_fmmr.statistics.draws import CALL_ERROR_RATE

ALL_LINES = "all lines"
_LISTED_PAIRS = 100  # for each cancer type, in the table that is written


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ScreenAnswers(PairAnswers):
    """The tables of an analysis. Its report takes this, and `Analysis` adds predictions and what writes."""

    _screen: Screen  # with the responses as measured, even if the fits saw imputed ones
    _folder: Folder
    _files: dict[str, str]  # the name of each group's fit
    _group_of: dict[Any, str]  # of each drug that has a fit
    _family_of: dict[Any, str]
    _similarity: Similarity
    _summaries: dict[str, Summary] = field(default_factory=dict)  # none if it was opened from its folder
    model: FMMR
    settings: dict[str, Any]
    account: tuple[str, ...]  # what was done to the input, in plain words
    failures: pd.DataFrame  # drug, step, reason
    n_fitted: int = 0  # the fits made by this call; the others were read from `folder`

    @property
    def groups(self) -> pd.DataFrame:
        """A row for each drug: its family (the paper's first level) and its group (the second)."""
        rows = [(drug, self._family_of[drug], group) for drug, group in self._group_of.items()]
        table = pd.DataFrame(rows, columns=["drug", "family", "group"])
        table["tested"] = table["drug"].map(self._screen.Y.count())
        info = self._screen.drug_info
        return table if info is None else table.join(info[["target", "pathway"]], on="drug")

    def performance(self) -> pd.DataFrame:
        """Each group's `Fit.performance`, by drug: held-out R², and what the prediction comes from."""
        return pd.concat([each.performance.assign(group=name) for name, each in self._study.groups.items()])

    def markers(self, *, error_rate: float = CALL_ERROR_RATE) -> pd.DataFrame:
        """What marks which drug in the whole screen, the surest first. The `confident` rows are its calls.

        Args:
            error_rate: The most that any one call may be in doubt.
        """
        check_share("error_rate", error_rate)
        return calls.markers(self._study, self._similarity.responses, error_rate)

    def tissue_levels(self) -> pd.DataFrame:
        """Each group's `Fit.tissue_levels`: how each cancer type responds, with the features held fixed."""
        found = {name: each.tissue_levels for name, each in self._study.groups.items()}
        tables = {name: table for name, table in found.items() if table is not None}
        return stacked(tables, "group", pd.DataFrame(columns=LEVEL_COLUMNS))

    def dependencies(self) -> pd.DataFrame:
        """A row for each gated cluster: its lines, the drugs that they respond to or resist, its gates."""
        tables = {name: as_table(each.dependencies) for name, each in self._study.groups.items()}
        table = stacked(tables, "group")
        return table.sort_values("gates", key=lambda gates: gates == "", kind="stable", ignore_index=True)

    def credible_sets(self) -> pd.DataFrame:
        """Each group's `Fit.credible_sets`: features that go together, of which one is likely a marker."""
        return stacked({name: each.credible_sets for name, each in self._study.groups.items()}, "group")

    def make_up(self, cancer_type: Any = None) -> pd.DataFrame:
        """Each cluster's and overlap's lines by cancer type, the most surely enriched first.

        Args:
            cancer_type: One type or a list. By default, all.
        """
        lines = self._study.find_lines(cancer_type)
        types = self._study.cancer_types
        whole = [name for name, mask in types.items() if lines[mask].all()]
        if cancer_type is not None and not whole:
            raise InputError(
                f"make_up takes cancer types, not lines. Choose from {listing(list(types), 10)}."
            )
        return self._make_up[self._make_up["cancer_type"].isin(whole)].reset_index(drop=True)

    def biomarkers(self, lines: Any = None) -> pd.DataFrame:
        """Question 1: each drug's biomarkers in these `lines`, or in all; the surest and largest first."""
        mask = self._study.find_lines(lines)
        return self._with_calls(cancer_types.biomarkers(self._study, mask), mask)

    def resistance(self, lines: Any) -> pd.DataFrame:
        """Question 2: the drugs that these `lines` resist more than others do, with their biomarkers."""
        return resistance.resisted(self._standings(self._study.find_lines(lines)))

    def alternatives(self, lines: Any = None, *, instead_of: Any = None) -> pd.DataFrame:
        """Question 2: drugs by the `probability` that such a line is more sensitive than the median line.

        Args:
            lines: A cancer type, a line, a list of either, or a boolean Series.
            instead_of: A drug. Only the lines on its resistant side are kept.
        """
        mask = self._study.find_lines(lines)
        if instead_of is not None:
            drug = self._find_drug(instead_of)
            mask = mask & (self._scores.measured[drug] > 0).to_numpy()
            if not mask.any():
                raise InputError(
                    f"None of these lines resists {drug} more than the median line. Leave out instead_of."
                )
        return resistance.alternatives(self._standings(mask))

    def combinations(self, lines: Any = None, *, drug: Any = None) -> pd.DataFrame:
        """Question 3: pairs of drugs to test in these lines. They are hypotheses from single-drug data.

        Args:
            lines: A cancer type, a line, a list of either, or a boolean Series.
            drug: Only this drug's partners.
        """
        overlaps = self._overlaps
        if drug is not None:
            overlaps = overlaps[overlaps["drug"] == self._find_drug(drug)]
        return combinations.combinations(self._study, overlaps, self._study.find_lines(lines))

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table, under the name of its CSV file."""
        study, types = self._study, self._study.cancer_types
        found = cancer_types.biomarkers_by_type(study)
        markers = {name: self._with_calls(found[name], lines) for name, lines in types.items()}
        standings = {n: resistance.standings(study, self._scores, types[n], markers[n]) for n in types}
        # Those of all lines give the columns, if there are no cancer types.
        overall = self.biomarkers()
        blank = resistance.standings(study, self._scores, study.find_lines(None), overall)
        return {
            "markers": self._markers.copy(),
            "performance": self.performance().reset_index(),
            "groups": self.groups,
            "fits": pd.DataFrame([{"group": name} | each.describe() for name, each in study.groups.items()]),
            "similarity": self._similarity.pairs(),
            "memberships": self._memberships(),
            "dependencies": self.dependencies(),
            "biomarkers": self._by_group.copy(),
            "credible_sets": self.credible_sets(),
            "tissue_levels": self.tissue_levels(),
            "make_up": self.make_up(),
            "cancer_type_biomarkers": stacked(markers, "cancer_type", overall.drop(columns="screen_lfsr")),
            "resistance": resistance.judged(stacked(standings, "cancer_type", blank)),
            "overlaps": self._overlaps[combinations.OVERLAP_COLUMNS.split()],
            "combinations": self.combinations(),
            "pairs": self._best_pairs(),
            "failures": self.failures,
        }

    def _load(self, group: str) -> Fit:
        """As its compact file has it, without the values of most features."""
        return load(self._folder.fits / self._files[group])

    def _find_drug(self, wanted: Any) -> Any:
        drug = find_drugs([wanted], self._screen.Y.columns, self._screen.drug_info)[0]
        if drug not in self._group_of:
            raise InputError(f"The fit of {drug} failed, so there is no answer for it. See `failures`.")
        return drug

    def _with_calls(self, table: pd.DataFrame, lines: np.ndarray) -> pd.DataFrame:
        if lines.all():
            return calls.in_all_lines(table, self._markers)
        return calls.in_some_lines(table, self._by_group)

    def _standings(self, lines: np.ndarray) -> pd.DataFrame:
        if lines.all():
            raise InputError(
                "Lines are resistant or sensitive beside the others. Give a cancer type or some lines."
            )
        markers = self._with_calls(cancer_types.biomarkers(self._study, lines), lines)
        return resistance.judged(resistance.standings(self._study, self._scores, lines, markers))

    def _memberships(self) -> pd.DataFrame:
        tables = {}
        for name, each in self._study.groups.items():
            line, cluster = np.indices(each.memberships.shape).reshape(2, -1)
            labels = {"line": self._screen.Y.index[line], "cluster": (cluster + 1).astype(str)}
            tables[name] = pd.DataFrame(labels | {"probability": each.memberships.ravel()})
        return stacked(tables, "group")

    @cached_property
    def _study(self) -> Study:
        """An opened analysis reads its fits only now, since a whole screen's take a minute."""
        read = ((name, summarise(self._load(name), self._screen, file)) for name, file in self._files.items())
        return Study(self._screen, self._summaries or dict(read))

    @cached_property
    def _markers(self) -> pd.DataFrame:
        return self.markers()

    @cached_property
    def _by_group(self) -> pd.DataFrame:
        return calls.in_groups(self._study, self._markers)

    @cached_property
    def _make_up(self) -> pd.DataFrame:
        return cancer_types.make_up(self._study)

    @cached_property
    def _scores(self) -> Scores:
        return Scores.of(self._study)

    @cached_property
    def _overlaps(self) -> pd.DataFrame:
        return combinations.find_overlaps(self._study)

    # Pairs of drugs. The groups are fitted apart, and their residuals are joined here.

    @property
    def _has_pairs(self) -> bool:
        """Whether the tables and the report rank pairs unasked. `pairs` answers for any screen."""
        return self._screen.nouns.response == "drug" and self._screen.Y.shape[1] <= MOST_PAIRED

    def _best_pairs(self) -> pd.DataFrame:
        """The leading pairs of all lines and of each cancer type. A column named as untreated is used."""
        if not self._has_pairs or len(self._measured.single_drugs) < 2:
            return pd.DataFrame(columns=["cancer_type", "drug", "partner"])
        sets = {ALL_LINES: None, **self._study.cancer_types}
        untreated = self._measured.untreated
        tables = {name: self.pairs(lines, untreated).head(_LISTED_PAIRS) for name, lines in sets.items()}
        return stacked(tables, "cancer_type")

    @cached_property
    def _measured(self) -> Measured:
        responses, screen = self._study.responses, self._screen
        sides = screen.censored[responses.columns].to_numpy()
        return replace(measured_in(screen), responses=responses, sides=sides)

    @cached_property
    def _single_agents(self) -> SingleAgents:
        fitted = [means for summary in self._study.groups.values() for means in summary.line_means()]
        turn = np.arange(max(map(len, fitted)))
        draws = np.stack([means[turn % len(means)] for means in fitted], axis=2)
        return SingleAgents.of(self._measured, draws, self.settings["method"] == "map")

    def _markers_of(self, drugs: pd.Index) -> tuple[pd.DataFrame, pd.DataFrame]:
        called = called_rows(self._markers)
        groups = dict.fromkeys(self._group_of[drug] for drug in drugs)
        memberships = {f" of group {name}": self._study.groups[name].memberships for name in groups}
        return with_clusters(called[called["drug"].isin(drugs)], self._screen.filled, memberships)
