"""The result of a fit: the same tables for a MAP and a posterior, with the user's labels and units."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from bayes_fmmr.data.account import count, listing, suggestion
from bayes_fmmr.data.drugs import find_drugs
from bayes_fmmr.data.labels import positions
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import InputError
from bayes_fmmr.model.outputs import Optimisation
from bayes_fmmr.model.specification import Specification, check_count, check_share
from bayes_fmmr.results import clusters, criteria, diagnostics, effects, gates
from bayes_fmmr.results.credible_sets import marker_probabilities, set_table
from bayes_fmmr.results.decisions import Decisions
from bayes_fmmr.results.new_lines import new_lines
from bayes_fmmr.results.pairs import FitPairs
from bayes_fmmr.results.record import Record, pool
from bayes_fmmr.results.shortlist import stands_out
from bayes_fmmr.results.tissue_levels import describe_adjustment, level_table
from bayes_fmmr.results.tissues import has_tissue_effects, tissue_table
from bayes_fmmr.results.tree import for_arviz, of_one_drug, to_tree


@dataclass(frozen=True, repr=False, eq=False)
class Results(Decisions, FitPairs):
    """All that can be read from a record. Reports and figures take this, and `Fit` adds what writes files."""

    record: Record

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

    def coefficients(self) -> xr.DataArray:
        """(cluster, feature, drug) mean effects in a line of one cluster alone, shared effects included."""
        record = self.record
        scaling = record.scaling
        means = effects.by_block(record, lambda j: effects.effect_draws(record, j)[:, 1:].mean(axis=0))
        # Indicators of cancer types stay where the user had them, so that these still match the columns of X.
        covariates = (
            self.shared_coefficients().to_numpy()[None, : scaling.n_covariates].repeat(len(means), axis=0)
        )
        shown = scaling.given[(scaling.given >= scaling.n_covariates) | scaling.is_pooled[scaling.given]]
        means = np.concatenate([covariates, means], axis=1)[:, shown]
        return self._labelled(means, cluster=record.clusters, feature=scaling.columns[shown])

    def shared_coefficients(self) -> pd.DataFrame:
        """Covariates and features x drugs: the effects in every line, counted once where clusters overlap."""
        record, scaling = self.record, self.record.scaling
        means = np.zeros(scaling.effect_units.shape)
        for name, rows in zip(
            ("covariate_effects", "shared_coefficients"), np.split(means, [scaling.n_covariates]), strict=True
        ):
            if name in record.variables:
                rows[...] = record.pooled(name).mean(axis=0)
        return pd.DataFrame(means * scaling.effect_units, scaling.columns, scaling.drugs)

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

    def pattern_weights(self) -> pd.Series:
        """The share of lines expected in each overlap pattern."""
        weights = self.record.pooled("pattern_weights").mean(axis=0)
        return pd.Series(weights, self.record.pattern_names, name="weight")

    def memberships(self) -> pd.DataFrame:
        """Lines x clusters: the probability of belonging to each. With overlap, a row may exceed one."""
        return pd.DataFrame(
            clusters.memberships(self.record), self.record.responses.index, self.record.clusters
        )

    def patterns(self) -> pd.DataFrame:
        """Lines x overlap patterns ("1", "2", "1+2", ...): probabilities that sum to one."""
        record = self.record
        return pd.DataFrame(clusters.responsibilities(record), record.responses.index, record.pattern_names)

    def group_patterns(self) -> pd.DataFrame:
        """For `clusters_by`, groups x overlap patterns: probabilities that sum to one."""
        record, name = self.record, self.record.spec.clusters_by
        if name is None:
            raise InputError(
                "This fit clusters single lines. Use patterns(), or fit with clusters_by='tissue'."
            )
        groups = pd.Index(
            [str(column)[len(name) + 1 :] for column in record.scaling.group_columns], name=name
        )
        return pd.DataFrame(record.pooled("group_patterns").mean(axis=0), groups, record.pattern_names)

    def co_membership(self) -> pd.DataFrame:
        """Lines x lines: the probability of sharing a cluster."""
        lines = self.record.responses.index
        return pd.DataFrame(clusters.co_membership(self.record), lines, lines)

    def stability(self) -> pd.Series:
        """How well the chains agree on each cluster's lines, from 0 to 1. NaN for a MAP."""
        return pd.Series(clusters.stability(self.record), self.record.clusters, name="stability")

    def biomarkers(self, *, level: float = 0.9, error_rate: float = 0.05) -> pd.DataFrame:
        """A row for each cluster (and "overall"), feature and drug, the called ones first.

        `lower` and `upper` hold `level` of the posterior, `lfsr` is the probability that the sign is wrong,
        and `called` keeps the expected share of wrong signs under `error_rate`. Nothing is called in an
        unstable cluster or without a tested carrier, nor is an effect that a single line accounts for:
        `rests_on` then names the line. A feature that has twins, named in `together_with`, is given their
        joint effect. `carriers` counts the screened lines that have a 0/1 feature. For a MAP, `called` means
        non-zero and the uncertainty is NaN.

        Args:
            level: The share of the posterior that an interval holds.
            error_rate: The most that the expected share of wrong signs among the calls may be.
        """
        check_share("level", level)
        check_share("error_rate", error_rate)
        if (level, error_rate) not in self._tables:
            self._tables[level, error_rate] = effects.biomarker_table(self.record, level, error_rate)
        return self._tables[level, error_rate].copy()

    def credible_sets(self, *, coverage: float = 0.95) -> pd.DataFrame:
        """Sets of correlated features that each hold a marker of a drug with probability `coverage`.

        A row stands for one feature of one set. `probability` is that this feature is a marker, and `effect`
        its overall effect if it is. A set can be sure where none of its features is. A MAP has no sets.

        Args:
            coverage: The least probability that a set holds a marker.
        """
        check_share("coverage", coverage)
        if coverage not in self._tables:
            self._tables[coverage] = set_table(self.record, coverage)
        return self._tables[coverage].copy()

    def gates(self, *, level: float = 0.9, error_rate: float = 0.05) -> pd.DataFrame:
        """A row for each gated cluster and feature, the called ones first. Without gates it has none.

        `effect` is what a unit of the feature adds to the gate's probit score, so a positive one opens it.
        `binary` marks a 0/1 feature. The other columns are as in `biomarkers`.

        Args:
            level: The share of the posterior that an interval holds.
            error_rate: The most that the expected share of wrong signs among the calls may be.
        """
        check_share("level", level)
        check_share("error_rate", error_rate)
        if (key := ("gates", level, error_rate)) not in self._tables:
            self._tables[key] = gates.gate_table(self.record, level, error_rate)
        return self._tables[key].copy()

    def cluster_effects(self, *, level: float = 0.9, error_rate: float = 0.05) -> pd.DataFrame:
        """A row for each cluster and drug: what membership adds to the response of the average line.

        The columns are as in `biomarkers`. A single regression has no rows.

        Args:
            level: The share of the posterior that an interval holds.
            error_rate: The most that the expected share of wrong signs among the calls may be.
        """
        check_share("level", level)
        check_share("error_rate", error_rate)
        return gates.cluster_effect_table(self.record, level, error_rate)

    def predict_memberships(self, X: Any, Y: Any = None) -> pd.DataFrame:
        """Lines x clusters: the probability of belonging to each, given features X and any responses Y.

        Without gates, features alone say nothing, and every line gets the clusters' shares.

        Args:
            X: The new lines' features.
            Y: Their responses so far, with NaN for the others.
        """
        record, new = self.record, new_lines(self.record, X, Y, keep_censored=True)
        draws = np.arange(len(pool(record.lines.shares)))
        blocks = new.evaluate(record, draws, np.random.default_rng(0))
        total = np.sum([block.evaluation.responsibilities.sum(axis=0) for block in blocks], axis=0)
        return pd.DataFrame(
            np.minimum(total.T @ record.spec.patterns / len(draws), 1.0), new.labels, record.clusters
        )

    def marker_probabilities(self) -> pd.DataFrame:
        """Features x drugs: the probability of being a marker of that drug, in any cluster. NaN for a MAP.

        A shrinkage prior has no indicators, and gives that of an overall effect above two standard errors.
        """
        scaling = self.record.scaling
        return pd.DataFrame(marker_probabilities(self.record), scaling.features, scaling.drugs)

    def differences(self, *, level: float = 0.9) -> pd.DataFrame:
        """For each two clusters, each effect's difference and the probability that it is not negligible.

        Args:
            level: The share of the posterior that an interval holds.
        """
        check_share("level", level)
        return effects.difference_table(self.record, level)

    def tissue_effects(
        self, features: Iterable[Any] | None = None, *, level: float = 0.9, error_rate: float = 0.05
    ) -> pd.DataFrame:
        """Each cancer type's own effect, partially pooled, by default for the called features.

        A row stands for a feature, a drug and a type among whose lines the feature varies. `difference` is
        the effect less that in the other types. `specific` marks an effect that is surely stronger than
        theirs, and `weaker` one that is surely weaker.
        It is a regression within the types, so it needs neither clusters nor a posterior.
        Of features that are `together_with` each other, the default lists three.

        Args:
            features: Their names.
            level: The share of the posterior that an interval holds.
            error_rate: The chance of any false `specific`, and of any false `weaker`.
        """
        check_share("level", level)
        check_share("error_rate", error_rate)
        return tissue_table(self.record, self.biomarkers().query("called"), features, level, error_rate)

    def tissue_levels(self, *, level: float = 0.9, error_rate: float = 0.05) -> pd.DataFrame:
        """A row for each cancer type and drug: how its lines respond, beside the average line.

        `effect` is what the type adds with the features held fixed, and has an interval that holds `level`
        and a call at `error_rate`, as in `biomarkers`. `measured` is the plain difference of the means.

        Args:
            level: The share of the posterior that an interval holds.
            error_rate: The most that the expected share of wrong signs among the calls may be.
        """
        check_share("level", level)
        check_share("error_rate", error_rate)
        return level_table(self.record, level, error_rate)

    def line_effects(self, features: Iterable[Any] | None = None) -> xr.DataArray:
        """(line, feature, drug): each line's own mean effects, by default for the called features.

        Args:
            features: Their names.
        """
        labels = self.record.scaling.features
        if features is None:
            features = self.biomarkers().query("called")["feature"].unique()
        wanted = pd.Index([features] if isinstance(features, str) else list(features))
        found = positions(wanted, labels)
        if (found < 0).any():
            unknown = wanted[found < 0]
            raise InputError(f"The fit has no feature {listing(unknown)}. {suggestion(unknown[0], labels)}")
        values = effects.line_effects(self.record, found)
        return self._labelled(values, line=self.record.responses.index, feature=labels[found])

    def predict(self, X: Any, Y: Any = None) -> pd.DataFrame:
        """Lines x drugs: the mean response. Those given in Y inform the others, and come back unchanged.

        Args:
            X: The new lines' features.
            Y: Their responses so far, with NaN for the others.
        """
        record, new = self.record, new_lines(self.record, X, Y)
        return pd.DataFrame(new.mean_responses(record), new.labels, record.scaling.drugs)

    def predict_draws(
        self, X: Any, Y: Any = None, *, draws: int = 2000, seed: int | None = 0
    ) -> xr.DataArray:
        """(draw, line, drug): responses with their noise. A MAP leaves out doubt about the effects.

        Args:
            X: The new lines' features.
            Y: Their responses so far, with NaN for the others.
            draws: How many to give.
            seed: The same seed gives the same result. None draws one.
        """
        check_count("draws", draws)
        record, new, rng = self.record, new_lines(self.record, X, Y), np.random.default_rng(seed)
        chosen = np.arange(draws) * len(pool(record.lines.shares)) // draws
        blocks = [block.draw_responses(rng) for block in new.evaluate(record, chosen, rng)]
        return self._labelled(
            record.scaling.responses(np.concatenate(blocks)), draw=pd.RangeIndex(draws), line=new.labels
        )

    def predict_interval(self, X: Any, Y: Any = None, *, level: float = 0.9) -> pd.DataFrame:
        """A row for each line and drug: the `mean`, and limits that hold `level` of new responses.

        Args:
            X: The new lines' features.
            Y: Their responses so far, with NaN for the others.
            level: The share of new responses that an interval holds.
        """
        check_share("level", level)
        mean = self.predict(X, Y).rename_axis(index="line", columns="drug")
        lower, upper = np.quantile(self.predict_draws(X, Y), [(1 - level) / 2, (1 + level) / 2], axis=0)
        columns = {"mean": mean.to_numpy().ravel(), "lower": lower.ravel(), "upper": upper.ravel()}
        return pd.DataFrame(columns, pd.MultiIndex.from_product([mean.index, mean.columns])).reset_index()

    def log_density(self, X: Any, Y: Any = None) -> pd.Series:
        """One joint log density for each line's measured responses, averaged over the posterior.

        Args:
            X: The lines' features, or a `Screen`.
            Y: Their responses.
        """
        if Y is None and not isinstance(X, Screen):
            raise InputError("log_density needs the responses. Pass X and Y, or a Screen.")
        record, new = self.record, new_lines(self.record, X, X.Y if Y is None else Y, keep_censored=True)
        lines, arrays = new.labels, new.arrays
        blocks = new.evaluate(record, np.arange(len(pool(record.lines.shares))), np.random.default_rng(0))
        each = np.concatenate([block.evaluation.log_density for block in blocks])
        values = logsumexp(each, axis=0) - np.log(len(each)) - record.scaling.log_jacobian(arrays)
        return pd.Series(values, lines, name="log_density")

    def criteria(self) -> pd.Series:
        """AIC, BIC and ICL for a MAP; WAIC and PSIS-LOO for a posterior. Lower is better."""
        return self._criteria.copy()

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
        sizes = ", ".join(f"{size:.0f}" for size in self.memberships()[record.screened].sum())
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
            f"{count(record.clusters, 'gated ' * record.spec.gated + 'cluster')} of {sizes} lines; {found}",
            describe_adjustment(record),
            *by_type,
            *filter(None, [diagnostics.describe_tails(record)]),
        ]

    @cached_property
    def _diagnostics(self) -> Any:
        return diagnostics.diagnose(self.record)

    @cached_property
    def _criteria(self) -> pd.Series:
        return criteria.criteria(self.record)

    @cached_property
    def _tables(self) -> dict[Any, pd.DataFrame]:
        return {}

    def _labelled(self, values: np.ndarray, **leading: pd.Index) -> xr.DataArray:
        coords = {
            name: labels.to_numpy()
            for name, labels in (leading | {"drug": self.record.scaling.drugs}).items()
        }
        return xr.DataArray(values, coords, tuple(coords))
