"""The result of a fit: the same tables for a MAP and a posterior, with the user's labels and units.

Each table is a function of the record, in the folder of its subject, and is made a method here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, wraps
from html import escape
from typing import Any, Concatenate

import pandas as pd
import xarray as xr

from bayes_fmmr.data.account import count, listing
from bayes_fmmr.model.outputs import Optimisation
from bayes_fmmr.model.specification import Specification
from bayes_fmmr.results.checks import criteria as scores
from bayes_fmmr.results.checks import diagnostics as checks
from bayes_fmmr.results.checks.performance import describe_borrowing, describe_performance, performance_table
from bayes_fmmr.results.clusters import gates as gated
from bayes_fmmr.results.clusters import memberships as clusters
from bayes_fmmr.results.clusters.members import members_table
from bayes_fmmr.results.effects import OVERALL
from bayes_fmmr.results.markers import biomarkers as markers
from bayes_fmmr.results.markers import credible_sets as sets
from bayes_fmmr.results.markers import parameters, tissues
from bayes_fmmr.results.markers.associations import association_table
from bayes_fmmr.results.markers.signature import signature_table
from bayes_fmmr.results.pairs.answers import FitPairs
from bayes_fmmr.results.predictions import predictive
from bayes_fmmr.results.predictions.rule import make_rule
from bayes_fmmr.results.record import Record
from bayes_fmmr.results.storage.tree import for_arviz, of_one_drug, to_tree
from bayes_fmmr.results.tables import Arguments, Result, checked
from bayes_fmmr.results.values import drug_position


def _method(
    function: Callable[Concatenate[Record, Arguments], Result],
) -> Callable[Concatenate[Any, Arguments], Result]:
    """A function of a record as a method of its fit. The user gets a copy of a table, which may be cached."""

    @wraps(function)
    def method(self: Any, /, *arguments: Arguments.args, **named: Arguments.kwargs) -> Any:
        found = checked(function)(self.record, *arguments, **named)
        return found.copy() if isinstance(found, pd.DataFrame | pd.Series) else found

    return method


@dataclass(frozen=True, repr=False, eq=False)
class Results(FitPairs):
    """All that can be read from a record. Reports and figures take this, and `Fit` adds what writes files."""

    record: Record

    biomarkers = _method(markers.biomarker_table)
    differences = _method(markers.difference_table)
    credible_sets = _method(sets.set_table)
    marker_probabilities = _method(sets.marker_probabilities)
    associations = _method(association_table)
    signature = _method(signature_table)
    tissue_effects = _method(tissues.tissue_table)
    tissue_levels = _method(tissues.level_table)

    coefficients = _method(parameters.coefficients)
    shared_coefficients = _method(parameters.shared_coefficients)
    line_effects = _method(parameters.line_effects)
    intercepts = _method(parameters.intercepts)
    noise_covariance = _method(parameters.noise_covariance)

    memberships = _method(clusters.membership_table)
    members = _method(members_table)
    patterns = _method(clusters.pattern_table)
    pattern_weights = _method(clusters.pattern_weights)
    group_patterns = _method(clusters.group_patterns)
    co_membership = _method(clusters.co_membership)
    stability = _method(clusters.stability_table)
    gates = _method(gated.gate_table)
    cluster_effects = _method(gated.cluster_effect_table)

    predict_memberships = _method(predictive.predict_memberships)
    predict_draws = _method(predictive.predict_draws)
    log_density = _method(predictive.log_density)
    selection_rule = _method(make_rule)

    performance = _method(performance_table)
    criteria = _method(scores.criteria)
    summary = _method(checks.summary_table)

    def diagnostics(self) -> checks.Diagnostics:
        """`.ok`, and `.messages` that say what is wrong and what to do."""
        return self._diagnostics

    @cached_property
    def _diagnostics(self) -> checks.Diagnostics:
        return checks.diagnose(self.record)

    @property
    def specification(self) -> Specification:
        return self.record.spec

    @property
    def method(self) -> str:
        """Either "map" or "posterior"."""
        return "map" if self.record.is_map else "posterior"

    @property
    def optimisation(self) -> Optimisation | None:
        """For a MAP: the objective and its history, the optimality gap, the starts and the penalty."""
        return self.record.optimisation

    @cached_property
    def idata(self) -> xr.DataTree:
        """The relabelled draws under the PyMC model's names and on its scale, for ArviZ and PyMC.

        `effects_in_units` and `noise_sd_in_units` are in your own units.
        """
        return to_tree(self.record, in_units=True)

    def idata_of(self, drug: Any) -> xr.DataTree:
        """As `idata`, for the measured lines of one drug, by name or ID. ArviZ's `loo_pit` needs that."""
        return of_one_drug(self.idata, drug_position(self.record, drug))

    def to_arviz(self, drug: Any = None) -> Any:
        """`idata`, or `idata_of(drug)`, as the installed ArviZ takes it: before 1.0, as an InferenceData."""
        return for_arviz(self.idata if drug is None else self.idata_of(drug))

    def __repr__(self) -> str:
        record = self.record
        chains, draws = record.lines.shares.shape[:2]
        kind = "MAP (no uncertainty)" if record.is_map else f"Posterior ({chains} x {draws} draws)"
        sentences = [
            f"{kind} of {count(record.responses, 'line')}, {count(record.features, 'feature')} and "
            f"{count(record.drugs, 'drug')} ({listing(record.drugs)})",
            *self._lead(),
            f"{self._describe_clusters()}; {self._describe_calls()}",
            tissues.describe_adjustment(record),
        ]
        if tissues.has_tissue_effects(record):
            differing = self.tissue_effects().query("specific or weaker").sort_values("p_value").head(3)
            sentences += [
                f"{row.feature} on {row.drug} is {'weaker' if row.weaker else 'stronger'} in {row.tissue}"
                for row in differing.itertuples()
            ]
        return "\n".join([*sentences, *(f"Warning: {message}" for message in self.diagnostics().messages)])

    def _repr_html_(self) -> str:
        title, *rest = map(escape, repr(self).split("\n"))
        called = self.biomarkers().query("called")
        called = called[markers.stands_out(self.record, called)].drop(columns=["called", "rests_on"])
        called = called.head(10).dropna(axis=1, how="all")
        table = called.to_html(index=False, float_format="{:.3g}".format) if len(called) else ""
        body = f"<b>{title}</b><p>{'<br>'.join(rest)}</p>{table}"
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'

    def _lead(self) -> list[str]:
        """The sentences that every summary begins with."""
        return list(filter(None, [describe_performance(self.performance()), describe_borrowing(self.record)]))

    def _describe_clusters(self) -> str:
        spec = self.record.spec
        if not spec.is_mixture:
            return "One regression, with no clusters"
        kind = "gated cluster" if spec.gated else "cluster"
        sizes = ", ".join(f"{size:.0f}" for size in clusters.sizes(self.record))
        return f"{f'One {kind}' if spec.n_clusters == 1 else count(spec.n_clusters, kind)} of {sizes} lines"

    def _describe_calls(self) -> str:
        record = self.record
        called = self.biomarkers().query("called")
        if not record.spec.has_cluster_slopes:  # the clusters' rows only repeat the shared effects
            called = called[called["cluster"] == OVERALL]
        features = count(called["feature"].nunique(), "feature")
        if record.is_map:
            leading = called.loc[markers.stands_out(record, called), "feature"].unique()
            standing = f"standing out: {listing(leading)}" if len(leading) else "none stands out"
            return f"{features} kept by the penalty; {standing}"
        if record.kept is not None and (several := self.credible_sets().query("size > 1")["set"].nunique()):
            return f"{features} called; {count(several, 'credible set')} of several features"
        return f"{features} called"
