"""The result of a fit: the same tables for a MAP and a posterior, with the user's labels and units."""

from functools import cached_property
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_fmmr.data.account import count, listing
from bayes_fmmr.data.drugs import find_drugs
from bayes_fmmr.errors import InputError
from bayes_fmmr.model.outputs import Optimisation
from bayes_fmmr.model.specification import Specification
from bayes_fmmr.results import effects
from bayes_fmmr.results.answers.clusters import Clusters
from bayes_fmmr.results.answers.markers import Markers
from bayes_fmmr.results.answers.predictions import Predictions
from bayes_fmmr.results.checks import criteria, diagnostics
from bayes_fmmr.results.checks.performance import describe_borrowing, describe_performance
from bayes_fmmr.results.markers.biomarkers import stands_out
from bayes_fmmr.results.markers.tissues import describe_adjustment, has_tissue_effects
from bayes_fmmr.results.pairs.answers import FitPairs
from bayes_fmmr.results.storage.tree import for_arviz, of_one_drug, to_tree


class Results(Markers, Clusters, Predictions, FitPairs):
    """All that can be read from a record. Reports and figures take this, and `Fit` adds what writes files."""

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

    def to_arviz(self, drug: Any = None) -> Any:
        """`idata`, or `idata_of(drug)`, as the installed ArviZ takes it: before 1.0, as an InferenceData.

        Args:
            drug: One drug's name or ID. By default, all drugs.
        """
        return for_arviz(self.idata if drug is None else self.idata_of(drug))

    def idata_of(self, drug: Any) -> xr.DataTree:
        """As `idata`, for one drug's measured lines. ArviZ's `loo_pit` needs one response for each line.

        Args:
            drug: A drug's name or ID.
        """
        drugs = self.record.scaling.drugs
        return of_one_drug(self.idata, drugs.get_loc(find_drugs([drug], drugs, self.record.drug_info)[0]))

    def intercepts(self) -> pd.DataFrame:
        """Patterns x drugs: the mean response where every feature is zero."""
        return pd.DataFrame(
            effects.intercepts(self.record), self.record.pattern_names, self.record.scaling.drugs
        )

    def noise_covariance(self) -> pd.DataFrame:
        """Drugs x drugs: Sigma. For Student noise it is the scale matrix."""
        scaling = self.record.scaling
        covariance = self.record.pooled("noise_covariance").mean(axis=0)
        return pd.DataFrame(
            covariance * np.outer(scaling.drug_scale, scaling.drug_scale), scaling.drugs, scaling.drugs
        )

    def criteria(self) -> pd.Series:
        """AIC, BIC and ICL for a MAP; WAIC and PSIS-LOO for a posterior. Lower is better."""
        return self._criteria.copy()

    def summary(self, **arguments: Any) -> pd.DataFrame:
        """ArviZ's table of the reported quantities, in your units: the noise, clusters and largest effects.

        Args:
            arguments: For `arviz_stats.summary`, such as `ci_prob`. Intervals hold 90% by default.
        """
        import arviz_stats  # slow to import

        if self.record.is_map:
            raise InputError("A MAP has no draws to summarise. Use biomarkers(), or sample the posterior.")
        quantities = diagnostics.monitored(self.record)
        draws = xr.Dataset({"value": (("chain", "draw", "quantity"), np.dstack(list(quantities.values())))})
        table = arviz_stats.summary(draws, **{"ci_prob": 0.9, "round_to": "none"} | arguments)
        return pd.DataFrame(table).set_axis(pd.Index(quantities, name="quantity"))

    def diagnostics(self) -> diagnostics.Diagnostics:
        """`.ok`, and `.messages` that say what is wrong and what to do."""
        return self._diagnostics

    def __repr__(self) -> str:
        return "\n".join(
            [*self._headlines(), *(f"Warning: {message}" for message in self.diagnostics().messages)]
        )

    def _repr_html_(self) -> str:
        title, *rest = map(escape, repr(self).split("\n"))
        called = self.biomarkers().query("called")
        called = called[stands_out(self.record, called)].drop(columns=["called", "rests_on"])
        called = called.head(10).dropna(axis=1, how="all")
        table = called.to_html(index=False, float_format="{:.3g}".format) if len(called) else ""
        body = f"<b>{title}</b><p>{'<br>'.join(rest)}</p>{table}"
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'

    def _headlines(self) -> list[str]:
        record, called = self.record, self.biomarkers().query("called")
        n_chains, n_draws = record.lines.shares.shape[:2]
        kind = "MAP (no uncertainty)" if record.is_map else f"Posterior ({n_chains} x {n_draws} draws)"
        if not record.spec.has_cluster_slopes:  # the clusters' rows only repeat the shared effects
            called = called[called["cluster"] == effects.OVERALL]
        found = f"{count(called['feature'].nunique(), 'feature')} called"
        if record.is_map:
            leading = called.loc[stands_out(record, called), "feature"].unique()
            found = f"{count(called['feature'].nunique(), 'feature')} kept by the penalty; "
            found += f"standing out: {listing(leading)}" if len(leading) else "none stands out"
        elif record.kept is not None and (sets := self.credible_sets().query("size > 1")["set"].nunique()):
            found += f"; {count(sets, 'credible set')} of several features"
        by_type = []
        if has_tissue_effects(record):
            marked = self.tissue_effects().query("specific or weaker").sort_values("p_value").head(3)
            by_type = [
                f"{row.feature} on {row.drug} is {'weaker' if row.weaker else 'stronger'} in {row.tissue}"
                for row in marked.itertuples()
            ]
        return [
            f"{kind} of {count(record.responses, 'line')}, {count(record.scaling.features, 'feature')} and "
            f"{count(record.scaling.drugs, 'drug')} ({listing(record.scaling.drugs)})",
            *self._lead(),
            f"{self._describe_clusters()}; {found}",
            describe_adjustment(record),
            *by_type,
        ]

    def _describe_clusters(self) -> str:
        spec = self.record.spec
        if not spec.is_mixture:
            return "One regression, with no clusters"
        kind = "gated cluster" if spec.gated else "cluster"
        sizes = ", ".join(f"{size:.0f}" for size in self.memberships()[self.record.screened].sum())
        return f"{f'One {kind}' if spec.n_clusters == 1 else count(spec.n_clusters, kind)} of {sizes} lines"

    def _lead(self) -> list[str]:
        """The sentences that every summary begins with."""
        return list(filter(None, [describe_performance(self.performance()), describe_borrowing(self.record)]))

    @cached_property
    def _diagnostics(self) -> Any:
        return diagnostics.diagnose(self.record)

    @cached_property
    def _criteria(self) -> pd.Series:
        return criteria.criteria(self.record)
