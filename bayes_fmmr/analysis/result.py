"""What `analyze` returns: a screen's answers, its groups' fits, and the predictions of them all."""

import warnings
from collections.abc import Iterator, Mapping
from functools import cached_property
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.analysis.answers import ScreenAnswers
from bayes_fmmr.analysis.study import called_rows
from bayes_fmmr.data.account import count, listing
from bayes_fmmr.data.labels import positions
from bayes_fmmr.data.line_sets import type_masks
from bayes_fmmr.data.pairing import id_columns
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import InputError, InputWarning
from bayes_fmmr.fitting.fit import Fit
from bayes_fmmr.fitting.new_samples import NewSamples
from bayes_fmmr.results.answers import Results
from bayes_fmmr.results.checks.performance import describe_performance
from bayes_fmmr.results.clusters.members import LIKELY, members_table
from bayes_fmmr.results.markers.replication import Calls, replicate
from bayes_fmmr.results.values import with_values
from bayes_fmmr.system.files import write_file


class Analysis(ScreenAnswers, NewSamples):
    """`lines`, in every method, is a cancer type, a line, a list of either, or a boolean Series.

    docs/screens.md explains the columns of the tables.
    """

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
        return list(type_masks(self._screen.tissues))

    def fit(self, name: Any) -> Fit:
        """The fit of a group, given by its `name` or by one of its drugs."""
        is_group = isinstance(name, str) and name in self._files
        fit = self._load(name if is_group else self._group_of[self._find_drug(name)])
        return fit if self._screen.X is None else Fit(with_values(fit.record, self._screen.X))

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
                moves = moves[moves["drug"] == self._find_drug(name)]
            cluster = moves["cluster"].iloc[moves["effect"].abs().argmax()]
        return members_table(fit.record, cluster, min_probability)

    def replicate(
        self,
        screen: Screen,
        *,
        shared_lines: bool = True,
        same_drugs: Mapping[Any, Any] | None = None,
        error_rate: float = 0.05,
    ) -> pd.DataFrame:
        """Test the screen's calls in another, with the arguments of `Fit.replicate`.

        If the analysis has a folder, the table becomes its replication.csv and a section of its report.
        """
        table = replicate(self._calls, screen, shared_lines, same_drugs, error_rate)
        if self._folder.kept:
            self._add_replication(table)
        return table

    def __repr__(self) -> str:
        sentences = self._describe() if self._summaries else self._describe_folder()
        return "\n".join(filter(None, sentences))

    def _repr_html_(self) -> str:
        title, *rest = map(escape, repr(self).split("\n"))
        return f'<div class="tex2jax_ignore mathjax_ignore"><b>{title}</b><p>{"<br>".join(rest)}</p></div>'

    def _describe(self) -> Iterator[str]:
        line, drug = self._screen.nouns
        is_map = self.settings["method"] == "map"
        kind = "MAP (no uncertainty on biomarkers)" if is_map else "posteriors"
        yield f"Analysis of {count(self._group_of, drug)} in {count(self._screen.Y, line)}, by {kind}"
        yield describe_performance(self.performance())
        largest = max(len(each.drugs) for each in self._summaries.values())
        types = f"; {count(self.cancer_types, 'cancer type')}" if self.cancer_types else ""
        yield f"{count(self._files, 'group')} of up to {count(largest, drug)}{types}"
        if is_map:
            yield 'A MAP is sure of no marker. Use method="posterior" (--method posterior) for that.'
        else:
            calls = self._calls.table
            features = count(calls["feature"].nunique(), "feature")
            drugs = count(calls["drug"].nunique(), drug)
            yield f"{count(calls, 'call')}, of {features} for {drugs}; see markers()"
        if warned := sum(bool(each.messages) for each in self._summaries.values()):
            yield f"Warning: the fits of {count(warned, 'group')} have warnings; see tables['fits']."
        if len(self.failures):
            yield f"Warning: fits failed for {listing(self.failures['drug'].unique())}; see failures."

    def _describe_folder(self) -> Iterator[str]:
        """Without reading the fits."""
        drugs = count(self._group_of, "drug")
        groups = count(self._files, "group")
        yield f"Analysis of {drugs} in {groups}, by {self.settings['method']}"
        if (self.folder / "performance.csv").is_file():
            yield describe_performance(self._folder.table("performance").set_index("drug"))
        yield f"Opened from {self.folder}"

    @cached_property
    def _calls(self) -> Calls:
        screen, called = self._screen, called_rows(self._markers)
        return Calls.of(called, screen.Y, screen.drug_info, screen.tissues, (), self.model.covariates)

    def _add_replication(self, table: pd.DataFrame) -> None:
        """Write the table and its page. The index is written again to show it, unless an older version's."""
        from bayes_fmmr.report.replication import write_replication  # matplotlib is slow to import
        from bayes_fmmr.report.screen.pages import Pages

        with self._folder.held():
            if not self._folder.holds(self._calls):
                message = (
                    f"{self.folder} no longer holds this analysis, so the replication was not added to it."
                )
                warnings.warn(message, InputWarning, stacklevel=3)
                return
            write_replication(table, self.folder)
            if self._folder.screen_file.is_file() and any(self.folder.glob("groups/*.js")):
                self._folder.save_replication(self._calls, table)
                write_file(self.report, Pages(self).index(table))

    # New samples are predicted by the groups' fits, one at a time.

    def _drugs(self) -> tuple[pd.Index, pd.DataFrame | None]:
        drugs = self._screen.Y.columns
        return drugs[drugs.isin(list(self._group_of))], self._screen.drug_info

    def _each_fit(self, drugs: pd.Index | None) -> Iterator[Results]:
        groups = self._files if drugs is None else dict.fromkeys(self._group_of[drug] for drug in drugs)
        return map(self.fit, groups)

    def _responses_for(self, fit: Results, Y: Any) -> Any:
        if Y is None:
            return None
        if not isinstance(Y, pd.DataFrame):
            raise InputError(f"Y must be a DataFrame of lines by drugs, not {type(Y).__name__}.")
        is_id = Y.columns.isin(id_columns(Y))
        if len(unknown := Y.columns[~is_id & (positions(Y.columns, self._drugs()[0]) < 0)]):
            raise InputError(
                f"Y has the drug {unknown[0]!r}, which the analysis lacks. Use the names in `groups`."
            )
        own = positions(Y.columns, fit.record.drugs) >= 0
        return Y.iloc[:, np.flatnonzero(own | is_id)] if own.any() else None

    def _fitted_at(self, X: Any, drugs: pd.Index) -> tuple[pd.Index, list[np.ndarray]]:
        found = [self.fit(self._group_of[drug])._fitted_at(X, pd.Index([drug])) for drug in drugs]
        return found[0][0], [means for _, (means,) in found]
