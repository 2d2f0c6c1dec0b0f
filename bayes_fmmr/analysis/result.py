"""What `analyze` returns: the drug groups, and the three questions for any cancer type or set of lines."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.analysis import calls, cancer_types, combinations, resistance
from bayes_fmmr.analysis.combinations import Overlap
from bayes_fmmr.analysis.folder import Folder
from bayes_fmmr.analysis.grouping import Similarity
from bayes_fmmr.analysis.pairs import AnalysisPairs
from bayes_fmmr.analysis.predicting import Predicting
from bayes_fmmr.analysis.resistance import Scores
from bayes_fmmr.analysis.similarity import MOST_PAIRED, nearest_pairs
from bayes_fmmr.analysis.study import Study, stacked, trusted
from bayes_fmmr.data.account import count, listing
from bayes_fmmr.data.drugs import find_drugs
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import InputError
from bayes_fmmr.fitting.fit import Fit, load
from bayes_fmmr.fitting.fmmr import FMMR
from bayes_fmmr.model.specification import check_share
from bayes_fmmr.results.checks.performance import describe_performance
from bayes_fmmr.results.clusters.gates import as_table
from bayes_fmmr.results.clusters.members import LIKELY, members_table
from bayes_fmmr.results.markers.replication import Calls, replicate
from bayes_fmmr.results.markers.tissues import LEVEL_COLUMNS
from bayes_fmmr.results.values import with_values
from bayes_fmmr.statistics.draws import CALL_ERROR_RATE

_PAIR_COLUMNS = ["cancer_type", "drug", "partner"]


@dataclass(frozen=True, repr=False, eq=False)
class Analysis(Predicting, AnalysisPairs):
    """`lines`, in every method, is a cancer type, a line, a list of either, or a boolean Series.

    docs/screens.md explains the columns of the tables.
    """

    _study: Study
    _similarity: Similarity
    _family_of: dict[Any, str]
    _folder: Folder
    _: KW_ONLY
    model: FMMR
    settings: dict[str, Any]
    account: tuple[str, ...]  # what was done to the input, in plain words
    failures: pd.DataFrame  # drug, step, reason
    n_fitted: int  # the fits made by this call; the others were read from `folder`

    @property
    def folder(self) -> Path:
        return self._folder.path

    @property
    def report(self) -> Path:
        """The index of the HTML report."""
        if not self._folder.kept:
            raise InputError("This analysis has no report. Give analyze a folder, as out=, to have one.")
        return self.folder / "index.html"

    @property
    def cancer_types(self) -> list[str]:
        return list(self._study.cancer_types)

    @property
    def groups(self) -> pd.DataFrame:
        """A row for each drug: its family (the paper's first level) and its group (the second)."""
        study = self._study
        rows = [(drug, self._family_of[drug], group) for drug, group in study.group_of.items()]
        table = pd.DataFrame(rows, columns=["drug", "family", "group"])
        table["tested"] = study.responses.count().to_numpy()
        if study.screen.drug_info is not None:
            table = table.join(study.screen.drug_info[["target", "pathway"]], on="drug")
        return table

    def fit(self, name: Any) -> Fit:
        """The fit of a group, given by its name or by one of its drugs.

        Args:
            name: The group or the drug.
        """
        group = name if isinstance(name, str) and name in self._files else self._group_with(name)
        fit, X = load(self._folder.fits / self._files[group]), self._fitted_features()
        return fit if X is None else Fit(with_values(fit.record, X))  # its compact file leaves them out

    def performance(self) -> pd.DataFrame:
        """Each group's `Fit.performance`, by drug: held-out R², and what the prediction comes from."""
        return pd.concat([each.performance.assign(group=name) for name, each in self._study.groups.items()])

    def markers(self, *, error_rate: float = CALL_ERROR_RATE) -> pd.DataFrame:
        """What marks which drug in the whole screen, the surest first. The `confident` rows are its calls.

        Args:
            error_rate: The most that any one call may be in doubt.
        """
        check_share("error_rate", error_rate)
        return calls.markers(self._study, self._likeness, error_rate)

    def tissue_levels(self) -> pd.DataFrame:
        """Each group's `Fit.tissue_levels`: how each cancer type responds, with the features held fixed."""
        found = {name: each.tissue_levels for name, each in self._study.groups.items()}
        tables = {name: table for name, table in found.items() if table is not None}
        return stacked(tables, "group", pd.DataFrame(columns=LEVEL_COLUMNS))

    def dependencies(self) -> pd.DataFrame:
        """A row for each gated cluster: its lines, the drugs that they respond to or resist, its gates."""
        table = stacked(
            {name: as_table(each.dependencies) for name, each in self._study.groups.items()}, "group"
        )
        return table.sort_values("gates", key=lambda gates: gates == "", kind="stable", ignore_index=True)

    def members(self, name: Any, cluster: Any = None, *, min_probability: float = LIKELY) -> pd.DataFrame:
        """The lines of one cluster of a group, as `Fit.members` lists them.

        Args:
            name: The group, or one of its drugs.
            cluster: Its number in `dependencies`. By default, the cluster that moves the drug most.
            min_probability: The least probability of being a member.
        """
        fit = self.fit(name)
        if cluster is None and len(moves := fit.cluster_effects()):
            if name not in self._files:
                moves = moves[moves["drug"] == find_drugs([name], *self._screened_drugs)[0]]
            cluster = moves["cluster"].iloc[moves["effect"].abs().argmax()]
        return members_table(fit.record, cluster, min_probability)

    def credible_sets(self) -> pd.DataFrame:
        """Each group's `Fit.credible_sets`: features that go together, of which one is likely a marker."""
        return stacked({name: each.credible_sets for name, each in self._study.groups.items()}, "group")

    def replicate(
        self,
        screen: Screen,
        *,
        shared_lines: bool = True,
        same_drugs: Mapping[Any, Any] | None = None,
        error_rate: float = 0.05,
    ) -> pd.DataFrame:
        """Test the screen's calls in another, as `Fit.replicate` does.

        If the analysis has a folder, the table becomes its replication.csv and a section of its report.

        Args:
            screen: The other screen.
            shared_lines: Whether to use the lines that both screens have.
            same_drugs: Drugs whose names differ, as {ours: theirs}.
            error_rate: The share of false calls that would pass the one-sided test.
        """
        table = replicate(self._calls, screen, shared_lines, same_drugs, error_rate)
        if self._folder.kept:
            self._add_replication(table)
        return table

    def make_up(self, cancer_type: Any = None) -> pd.DataFrame:
        """Each cluster's and overlap's lines by cancer type, the most surely enriched first.

        Args:
            cancer_type: One type or a list. By default, all.
        """
        if cancer_type is None:
            return self._make_up.copy()
        lines = self._study.find_lines(cancer_type)
        whole = [name for name, mask in self._study.cancer_types.items() if lines[mask].all()]
        if not whole:
            raise InputError(
                f"make_up takes cancer types, not lines. Choose from {listing(self.cancer_types, 10)}."
            )
        return self._make_up[self._make_up["cancer_type"].isin(whole)].reset_index(drop=True)

    def biomarkers(self, lines: Any = None) -> pd.DataFrame:
        """Question 1: each drug's biomarkers in these lines, or in all; the surest and largest first.

        Args:
            lines: A cancer type, a line, a list of either, or a boolean Series.
        """
        return self._biomarkers(self._study.find_lines(lines))

    def resistance(self, lines: Any) -> pd.DataFrame:
        """Question 2: the drugs that these lines resist more than others do, with their biomarkers.

        Args:
            lines: A cancer type, a line, a list of either, or a boolean Series.
        """
        return resistance.resisted(self._standings(self._study.find_lines(lines)))

    def alternatives(self, lines: Any = None, *, instead_of: Any = None) -> pd.DataFrame:
        """Question 2: drugs by the `probability` that such a line is more sensitive than the median line.

        Args:
            lines: A cancer type, a line, a list of either, or a boolean Series.
            instead_of: A drug. Only the lines on its resistant side are kept.
        """
        study, mask = self._study, self._study.find_lines(lines)
        if instead_of is not None:
            drug = study.find_drug(instead_of)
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
        study, overlaps = self._study, self._overlaps
        if drug is not None:
            drug = study.find_drug(drug)
            overlaps = [overlap for overlap in overlaps if overlap.drug == drug]
        mask = study.find_lines(lines)
        if not overlaps:  # as in most screens; the search would still prepare every drug as a partner
            table = pd.DataFrame(columns=combinations.Hypothesis._fields)
            return table.astype({"supported": bool, "score": float})
        return combinations.combinations(study, overlaps, mask)

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table, under the name of its CSV file."""
        study, types = self._study, self._study.cancer_types
        found = cancer_types.biomarkers_by_type(study)
        markers = {name: self._with_calls(found[name], lines) for name, lines in types.items()}
        overall = self.biomarkers()
        standings = {
            name: resistance.standings(study, self._scores, lines, markers[name])
            for name, lines in types.items()
        }
        blank = resistance.standings(study, self._scores, study.find_lines(None), overall)
        is_small = len(study.group_of) <= MOST_PAIRED
        return {
            "markers": self._markers.copy(),
            "performance": self.performance().reset_index(),
            "groups": self.groups,
            "fits": self._fits(),
            "similarity": self._similarity.pairs() if is_small else nearest_pairs(self._likeness),
            "memberships": self._memberships(),
            "dependencies": self.dependencies(),
            "biomarkers": self._by_group.copy(),
            "credible_sets": self.credible_sets(),
            "tissue_levels": self.tissue_levels(),
            "make_up": self.make_up(),
            "cancer_type_biomarkers": stacked(markers, "cancer_type", overall.drop(columns="screen_lfsr")),
            "resistance": resistance.judged(stacked(standings, "cancer_type", blank)),
            "overlaps": combinations.overlap_table(study, self._overlaps),
            "combinations": self.combinations(),
            "pairs": self._best_pairs.copy() if self._has_pairs else pd.DataFrame(columns=_PAIR_COLUMNS),
            "failures": self.failures,
        }

    def __repr__(self) -> str:
        study, groups = self._study, self.groups
        line, drug = study.screen.nouns
        kind = "MAP (no uncertainty on biomarkers)" if self.settings["method"] == "map" else "posteriors"
        doubtful = sum(bool(each.messages) for each in study.groups.values())
        largest = groups["group"].value_counts().max()
        types = f"; {count(study.cancer_types, 'cancer type')}" if study.cancer_types else ""
        sentences = [
            f"Analysis of {count(groups, drug)} in {count(study.responses, line)}, by {kind}",
            *filter(None, [describe_performance(self.performance())]),
            f"{count(study.groups, 'group')} of up to {count(largest, drug)}{types}",
        ]
        if self.settings["method"] == "map":
            sentences.append(
                'A MAP is sure of no marker. Use method="posterior" (--method posterior) for that.'
            )
        else:
            sure = self._calls.table
            sentences.append(
                f"{count(sure, 'call')}, of {count(sure['feature'].nunique(), 'feature')} for "
                f"{count(sure['drug'].nunique(), drug)}; see markers()"
            )
        if doubtful:
            sentences.append(
                f"Warning: the fits of {count(doubtful, 'group')} have warnings; see tables['fits']."
            )
        if len(self.failures):
            sentences.append(
                f"Warning: fits failed for {listing(self.failures['drug'].unique())}; see failures."
            )
        return "\n".join(sentences)

    def _repr_html_(self) -> str:
        title, *rest = map(escape, repr(self).split("\n"))
        return f'<div class="tex2jax_ignore mathjax_ignore"><b>{title}</b><p>{"<br>".join(rest)}</p></div>'

    def _add_replication(self, table: pd.DataFrame) -> None:
        from bayes_fmmr.analysis.writing import add_replication  # slow to import

        add_replication(self, table)

    def _group_with(self, drug: Any) -> str:
        drug = find_drugs([drug], *self._screened_drugs)[0]
        if drug not in self._group_of:
            raise InputError(f"The fit of {drug} failed, so there is no answer for it. See `failures`.")
        return self._group_of[drug]

    def _drugs(self) -> tuple[pd.Index, pd.DataFrame | None]:
        drugs, info = self._screened_drugs
        return drugs[drugs.isin(list(self._group_of))], info

    def _fitted_features(self) -> pd.DataFrame | None:
        return self._study.screen.X

    @property
    def _screened_drugs(self) -> tuple[pd.Index, pd.DataFrame | None]:
        return self._study.screen.Y.columns, self._study.screen.drug_info

    @property
    def _group_of(self) -> dict[Any, str]:
        return self._study.group_of

    @cached_property
    def _files(self) -> dict[str, str]:
        """The name of each group's fit."""
        return {name: each.file_name for name, each in self._study.groups.items()}

    def _biomarkers(self, lines: np.ndarray) -> pd.DataFrame:
        return self._with_calls(cancer_types.biomarkers(self._study, lines), lines)

    def _with_calls(self, table: pd.DataFrame, lines: np.ndarray) -> pd.DataFrame:
        if lines.all():
            return calls.in_all_lines(table, self._markers)
        return calls.in_some_lines(table, self._by_group)

    def _standings(self, lines: np.ndarray) -> pd.DataFrame:
        if lines.all():
            raise InputError(
                "Lines are resistant or sensitive beside the others. Give a cancer type or some lines."
            )
        markers = self._biomarkers(lines)
        return resistance.judged(resistance.standings(self._study, self._scores, lines, markers))

    def _fits(self) -> pd.DataFrame:
        rows = [
            {
                "group": name,
                "drugs": "; ".join(map(str, each.drugs)),
                "clusters": each.n_clusters,
                "stability": each.stability.min(),
                "ok": not each.messages,
                "warnings": " ".join(each.messages),
                "file": f"fits/{each.file_name}",
                "clusters_by": each.spec.clusters_by or "",
                "choice": each.run.get("reason", ""),
                "gated": each.gated,
            }
            for name, each in self._study.groups.items()
        ]
        return pd.DataFrame(rows)

    def _memberships(self) -> pd.DataFrame:
        tables, lines = {}, self._study.responses.index
        for name, each in self._study.groups.items():
            line, cluster = np.indices(each.memberships.shape).reshape(2, -1)
            columns = {"line": lines[line], "cluster": (cluster + 1).astype(str)}
            tables[name] = pd.DataFrame(columns | {"probability": each.memberships.ravel()})
        return stacked(tables, "group")

    @property
    def _has_pairs(self) -> bool:
        """Whether the tables and the report rank pairs unasked. `pairs` answers for any screen."""
        screen = self._study.screen
        return screen.nouns.response == "drug" and screen.Y.shape[1] <= MOST_PAIRED

    @property
    def _likeness(self) -> pd.DataFrame:
        assert self._similarity.responses is not None
        return self._similarity.responses

    @cached_property
    def _markers(self) -> pd.DataFrame:
        return self.markers()

    @cached_property
    def _by_group(self) -> pd.DataFrame:
        return calls.in_groups(self._study, self._markers)

    @cached_property
    def _calls(self) -> Calls:
        screen = self._study.screen
        return Calls.of(
            trusted(self._markers), screen.Y, screen.drug_info, screen.tissues, (), self.model.covariates
        )

    @cached_property
    def _make_up(self) -> pd.DataFrame:
        return cancer_types.make_up(self._study)

    @cached_property
    def _scores(self) -> Scores:
        return Scores.of(self._study)

    @cached_property
    def _overlaps(self) -> list[Overlap]:
        return combinations.find_overlaps(self._study)
