"""Whether a fit can be trusted, in plain words, each with what to do."""

from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_fmmr.data.account import listing
from bayes_fmmr.errors import InputError
from bayes_fmmr.model.outputs import Optimisation
from bayes_fmmr.model.penalty import NOISE_FLOOR
from bayes_fmmr.model.specification import MIN_CLUSTER_LINES
from bayes_fmmr.results import effects
from bayes_fmmr.results.checks.criteria import effects_differ
from bayes_fmmr.results.clusters import memberships as clusters
from bayes_fmmr.results.markers.tissues import describe_adjustment
from bayes_fmmr.results.record import Record

MAX_R_HAT, MIN_ESS = 1.05, 100
_SAME_POSTERIOR = 1.1  # R-hat
MAX_LAST_CHANGE = 1.0  # in standard errors, of the quick engine's last round
_MONITORED_FEATURES, _CHECKED = 30, 12


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """`messages` is empty when all is well. `measures` has the figures that were checked."""

    messages: list[str]
    measures: dict[str, float]
    table: pd.DataFrame | None = None  # R-hat and effective sample sizes of the slowest quantities
    notes: list[str] = field(default_factory=list)  # what a reader should know, though nothing is wrong

    @property
    def ok(self) -> bool:
        return not self.messages

    @property
    def converged(self) -> bool:
        """Whether a posterior's chains agree with each other and have drawn enough. For a MAP, `ok`."""
        measures = self.measures
        if "max_r_hat" not in measures:
            return self.ok
        enough = min(measures["min_ess_bulk"], measures["min_ess_tail"]) >= MIN_ESS
        return bool(
            enough and measures["max_r_hat"] <= MAX_R_HAT and not measures["min_stability"] < clusters.STABLE
        )

    @property
    def agree(self) -> bool:
        """Whether the chains found the same posterior, however roughly."""
        return not self.measures.get("max_r_hat", 1.0) > _SAME_POSTERIOR

    def __repr__(self) -> str:
        figures = ", ".join(f"{name} {value:.4g}" for name, value in self.measures.items())
        return "\n- ".join(
            [f"{'All checks passed' if self.ok else 'Take care'} ({figures})", *self.messages, *self.notes]
        )

    def _repr_html_(self) -> str:
        headline, *messages = map(escape, repr(self).split("\n- "))
        return f"<p>{headline}</p><ul>{''.join(f'<li>{message}</li>' for message in messages)}</ul>"


def diagnose(record: Record) -> Diagnostics:
    found = (
        _diagnose_posterior(record)
        if record.optimisation is None
        else _diagnose_map(record, record.optimisation)
    )
    if (small := clusters.sizes(record) < MIN_CLUSTER_LINES).any() and record.spec.is_mixture:
        found.messages.append(
            f"Fewer than {MIN_CLUSTER_LINES} lines belong to {_named(record, small)}: the data do not "
            f"support {record.spec.n_clusters} clusters. Use fewer, or noise='student' "
            "if those lines are outliers."
        )
    apart = np.argwhere(np.triu(record.tested.T.astype(float) @ record.tested == 0))
    if len(apart):
        pairs = [" with ".join(map(str, record.drugs[pair])) for pair in apart]
        found.messages.append(
            f"No line was screened with both drugs of a pair ({listing(pairs, 3)}), so the data do not show "
            "their correlation. Do not predict one from the other, or fit them apart."
        )
    unseen = np.argwhere(clusters.untested(record) & ~small[:, None])
    if len(unseen):
        where = [f"{record.drugs[d]} in cluster {k + 1}" for k, d in unseen]
        found.messages.append(
            f"There are no responses, or almost none, to {listing(where, 3)}. "
            "The data do not show those effects, so they are not called: do not read them."
        )
    if record.spec.n_clusters > 1 and not record.spec.gated and not effects_differ(record):
        found.notes.append(
            "As far as these data show, the clusters differ only in level: they are not surely better than "
            "one regression with noise of their shape, such as a long tail. Read the overall effects."
        )
    found.notes.extend(filter(None, [describe_adjustment(record)]))
    return found


def _diagnose_map(record: Record, optimisation: Optimisation) -> Diagnostics:
    messages, n_starts = [], len(optimisation.start_objectives)
    if not optimisation.converged:
        messages.append(
            f"The EM stopped before it converged (optimality gap {optimisation.gap:.2g} standard errors). "
            "Raise max_iterations or the penalty, or use fewer clusters."
        )
    if optimisation.n_best_starts == 1 < n_starts:
        messages.append(
            f"Only one of {n_starts} starts reached the best solution, so another seed may find other "
            "clusters. Raise n_starts, use fewer clusters, or sample the posterior to see which are stable."
        )
    spread = np.sqrt(np.nanmean(record.scaling.scaled_responses(record.responses.to_numpy()) ** 2, axis=1))
    if np.linalg.eigvalsh(record.mean("noise_covariance") / np.outer(spread, spread))[0] < 2 * NOISE_FLOOR:
        messages.append(
            "The noise covariance is at its floor: some drug is fitted exactly, or repeats others. Remove "
            "repeated drugs, raise the penalty, or use fewer clusters."
        )
    measures = {
        "objective": optimisation.objective,
        "optimality_gap": optimisation.gap,
        "iterations": len(optimisation.history) - 1,
        "starts": n_starts,
        "starts_at_best": optimisation.n_best_starts,
    }
    return Diagnostics(messages, measures)


def _diagnose_posterior(record: Record) -> Diagnostics:
    table = _convergence(record)
    stability = clusters.stability(record)
    messages = []
    divergences = int(np.sum(record.sample_stats.get("diverging", 0)))
    r_hat = table["r_hat"].max()
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1).min()
    n_chains, n_draws = record.lines.shares.shape[:2]
    if record.run.get("interrupted"):
        messages.append(
            f"Sampling was interrupted, with {n_draws} draws in each chain. Run it again to the end."
        )
    if (unstable := clusters.unstable(record)).any():
        messages.append(
            f"The chains do not agree on {_named(record, unstable)} (stability "
            f"{', '.join(f'{value:.2f}' for value in stability[unstable])}), so no biomarker is called "
            "there. Rely on the overall effects and on co-membership, or use fewer clusters."
        )
    if r_hat > MAX_R_HAT:
        messages.append(
            f"The chains have not converged: R-hat is {r_hat:.2f} for {table['r_hat'].idxmax()}. "
            "Raise rounds, or tune and thin; if it stays high, the chains sit in different solutions and "
            "fewer clusters will help."
        )
    if not ess >= MIN_ESS:
        messages.append(
            f"The effective sample size is as low as {np.nan_to_num(ess):.0f}, so intervals and lfsr are "
            "rough. Raise draws or thin."
        )
    if messages and "budget" in record.run.get("ended", ""):
        messages[-1] += f" {record.run['ended']}"
    if (change := record.run.get("last_change", 0.0)) > MAX_LAST_CHANGE:
        messages.append(
            f"The approximation had not settled: its last round moved it by {change:.1f} standard errors. "
            "Use engine='gibbs', or fewer clusters."
        )
    if record.run.get("unsettled"):
        messages.append("So nothing is called.")
    if divergences > 0.001 * n_chains * n_draws:
        messages.append(
            f"{divergences} NUTS draws diverged, which can bias the tails. "
            "Raise target_accept, or use engine='gibbs'."
        )
    measures = {
        "max_r_hat": r_hat,
        "min_ess_bulk": table["ess_bulk"].min(),
        "min_ess_tail": table["ess_tail"].min(),
        "divergences": divergences,
        "min_stability": stability.min(),
    }
    if "last_change" in record.run:
        measures["last_change"] = change
    return Diagnostics(messages, measures, table)


def monitored(record: Record) -> dict[str, np.ndarray]:
    """Draws (chain, draw) of what results rest on: the fit, the noise, and the largest effects.

    An unstable cluster's own quantities are left out, since nothing is reported from them.
    """
    scaling = record.scaling
    quantities = {"the log-likelihood": record.lines.log_likelihood.sum(axis=2)}
    for d, drug in enumerate(scaling.drugs):
        quantities[f"the noise of {drug}"] = (
            np.sqrt(record.variables["noise_covariance"][:, :, d, d]) * scaling.drug_scale[d]
        )
    stable = _stable_clusters(record)
    quantities |= {f"the share of cluster {k + 1}": record.lines.shares[:, :, k] for k in stable}
    if record.spec.gated:  # in place of the slopes within each cluster, which are nearly all the shared ones
        levels = record.variables["cluster_intercepts"]
        for k in stable.tolist():
            d = int(np.abs(levels[:, :, k].mean(axis=(0, 1))).argmax())
            quantities[f"cluster {k + 1} on {scaling.drugs[d]}"] = levels[:, :, k, d] * scaling.drug_scale[d]
    return quantities | monitored_effects(record)


def monitored_effects(record: Record) -> dict[str, np.ndarray]:
    """The features' effects among the `monitored` quantities."""
    stable = np.arange(0) if record.spec.gated else _stable_clusters(record)
    means = effects.mean_effects(record)[[0, *(1 + stable)]]
    sizes = np.abs(means / effects.standard_effect(record)).max(axis=(0, 2))
    features = np.argsort(-sizes, kind="stable")[: min(_MONITORED_FEATURES, np.count_nonzero(sizes))]
    draws = effects.effect_draws(record, features, joint=True)
    quantities = {}
    for k in [0, *(1 + stable)]:
        where = f" in cluster {k}" if k else ""
        for j, d in np.ndindex(draws.shape[2:]):
            name = f"{record.features[features[j]]} on {record.drugs[d]}{where}"
            quantities[name] = draws[:, k, j, d].reshape(record.lines.shares.shape[:2])
    return quantities


def _stable_clusters(record: Record) -> np.ndarray:
    return np.flatnonzero(~clusters.unstable(record)) if record.spec.is_mixture else np.arange(0)


def summary_table(record: Record, **arguments: Any) -> pd.DataFrame:
    """ArviZ's table of the reported quantities, in your units: the noise, clusters and largest effects.

    `arguments` are for `arviz_stats.summary`, such as `ci_prob`. Intervals hold 90% by default.
    """
    import arviz_stats  # slow to import

    if record.is_map:
        raise InputError("A MAP has no draws to summarise. Use biomarkers(), or sample the posterior.")
    quantities = monitored(record)
    draws = xr.Dataset({"value": (("chain", "draw", "quantity"), np.dstack(list(quantities.values())))})
    table = arviz_stats.summary(draws, **{"ci_prob": 0.9, "round_to": "none"} | arguments)
    return pd.DataFrame(table).set_axis(pd.Index(quantities, name="quantity"))


def _convergence(record: Record) -> pd.DataFrame:
    from arviz_stats.base import array_stats

    quantities = monitored(record)
    draws = np.array(list(quantities.values()))
    # ArviZ takes 10 ms for each, so it gets the first and those whose batch means wander most.
    batches = np.stack([part.mean(axis=2) for part in np.array_split(draws, min(8, draws.shape[2]), axis=2)])
    wander = batches.var(axis=(0, 2)) / np.maximum(draws.var(axis=(1, 2)), 1e-300)
    kept = np.union1d(0, np.argsort(-wander, kind="stable")[:_CHECKED])
    draws, names = draws[kept], pd.Index(quantities, name="quantity")[kept]
    table = pd.DataFrame(np.nan, names, ["r_hat", "ess_bulk", "ess_tail"])
    if draws.shape[2] >= 8:
        if draws.shape[1] == 1:
            draws = draws[:, :, draws.shape[2] % 2 :].reshape(len(draws), 2, -1)
        with np.errstate(invalid="ignore", divide="ignore"):  # a quantity that never moves has no R-hat
            table["r_hat"] = array_stats.rhat(draws)
        table["ess_bulk"] = array_stats.ess(draws, method="bulk")
        table["ess_tail"] = array_stats.ess(draws, method="tail", prob=(0.05, 0.95))
    return table


def _named(record: Record, which: np.ndarray) -> str:
    return f"cluster{'s' if which.sum() > 1 else ''} {', '.join(record.clusters[which])}"


def has_failed(record: Record, diagnostics: Diagnostics) -> bool:
    """Whether a posterior failed a check, so that none of its calls counts. A MAP claims none anyway."""
    return not record.is_map and not diagnostics.ok
