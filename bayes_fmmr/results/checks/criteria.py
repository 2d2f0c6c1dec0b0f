"""Comparisons of models: information criteria, and whether clusters differ in more than their level."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import entr, logsumexp

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.model.observed import group_leaders
from bayes_fmmr.results.clusters.memberships import responsibilities
from bayes_fmmr.results.likelihood import evaluate_draws
from bayes_fmmr.results.record import Record, pool
from bayes_fmmr.results.tables import cached

PARETO_LIMIT = 0.7


@cached
def criteria(record: Record, *, loo: bool = True) -> pd.Series:
    """AIC, BIC and ICL for a MAP; WAIC and PSIS-LOO for a posterior. Lower is better.

    `loo` takes far longer than the rest, and can be left out.
    """
    log_likelihood = record.lines.log_likelihood[:, :, record.screened]
    n = log_likelihood.shape[2]
    if record.optimisation is not None:
        total, size = log_likelihood.sum(), record.optimisation.n_parameters
        bic = -2 * total + size * np.log(n)
        # Equation 15 names the complete log-likelihood, which is the observed one less this entropy.
        units = record.screened
        if record.ties is not None:  # a group's pattern counts once
            units = group_leaders(record.ties) == np.arange(len(units))
        entropy = entr(responsibilities(record)[units]).sum()
        values = {"log_likelihood": total, "n_parameters": size, "aic": 2 * (size - total), "bic": bic}
        return pd.Series({**values, "icl": bic + 2 * entropy})
    waic, effective = pointwise_waic(pool(log_likelihood))
    values = {"waic": -2 * waic.sum(), "waic_se": 2 * standard_error(waic), "p_waic": effective.sum()}
    if loo:
        left_out, pareto_k = pointwise_loo(log_likelihood)
        values |= {
            "loo": -2 * left_out.sum(),
            "loo_se": 2 * standard_error(left_out),
            "max_pareto_k": pareto_k.max(),
            "high_pareto_k": np.mean(pareto_k > PARETO_LIMIT),
        }
    return pd.Series(values)


def pointwise_deviance(record: Record, criterion: str) -> np.ndarray:
    """(line with a response,) the terms of "waic" or "loo"."""
    log_likelihood = record.lines.log_likelihood[:, :, record.screened]
    elpd, _ = pointwise_waic(pool(log_likelihood)) if criterion == "waic" else pointwise_loo(log_likelihood)
    return -2 * elpd


def standard_error(pointwise: np.ndarray) -> float:
    """Of a sum over lines."""
    return float(np.sqrt(len(pointwise)) * pointwise.std(ddof=1))


def pointwise_waic(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each line's expected log density and effective number of parameters, from (draw, line)."""
    size = log_likelihood.var(axis=0, ddof=1)
    return logsumexp(log_likelihood, axis=0) - np.log(len(log_likelihood)) - size, size


def pointwise_loo(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each line's PSIS-LOO log density and Pareto k, from (chain, draw, line)."""
    import arviz_stats
    from arviz_base import from_dict

    n_draws, n = pool(log_likelihood).shape
    if n_draws < 100:  # too few for a tail to be fitted
        return np.full(n, np.nan), np.full(n, np.inf)
    tree = from_dict({"log_likelihood": {"Y": log_likelihood}})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # high Pareto k is reported by the caller, with a remedy
        result = arviz_stats.loo(tree, pointwise=True, reff=1.0)
    return result.elpd_i.to_numpy(), result.pareto_k.to_numpy()


SURE = 2.5  # standard errors by which a fit must beat its null
_DRAWS, _NULLS = 100, 400


def line_gains(record: Record, arrays: Arrays) -> np.ndarray:
    """(line,) the log density that each line gains over the null.

    Skewed or two-humped responses make a mixture fit better than one normal regression even when the features
    play no part in it. The null has the same levels, weights and noise, and the same effects on average, but
    what the clusters add is taken from other lines' features. Averaging the ratio over a posterior leaves the
    line out of it, as in importance-sampled LOO.
    """
    rng = np.random.default_rng(0)
    lines = np.flatnonzero(record.screened)
    # In an order that does not depend on that of the rows.
    lines = lines[np.argsort(np.nansum(np.sin(arrays.responses[:, lines]), axis=0).round(7), kind="stable")]
    draws = record.some_draws(_DRAWS)
    ratios = []
    for block in evaluate_draws(record.spec, record.variables, arrays, draws):
        own = pool(record.lines.shares)[block.draws]
        added = block.fitted[:, 1:]
        for _ in range(_NULLS // len(draws) if arrays.ties is None else 1):
            null = block.fitted.copy()
            for a in range(len(null)):
                if arrays.ties is None:
                    null[a, 1:][..., lines] = added[a][..., rng.permutation(lines)]
                else:  # whole groups cannot shape the noise of single lines, so they keep only their levels
                    null[a, 1:] = added[a][..., lines].mean(axis=2, keepdims=True)
            null[:, 0] += np.einsum("ak,akdi->adi", own, added - null[:, 1:])
            ratios.append(replace(block, fitted=null).evaluation.log_density - block.evaluation.log_density)
    every = np.concatenate(ratios)
    return np.log(len(every)) - logsumexp(every, axis=0)


def net_gain(record: Record) -> tuple[float, float]:
    """The total gain and its standard error.

    It pays log p for the search among p features. A MAP has seen every line, so as in AIC it also pays one
    for each of the clusters' effects.
    """
    assert record.gains is not None
    gains, effects = record.gains[record.screened], record.variables["coefficients"]
    charge = np.log(effects.shape[-2]) + (np.count_nonzero(effects) if record.is_map else 0)
    return float(gains.sum() - charge), standard_error(gains)


def effects_differ(record: Record) -> bool:
    """False for one cluster, or clusters that differ only in level. Not tested for gates or format 1."""
    if record.gains is None:
        return record.spec.n_clusters > 1 and not record.spec.gated
    gain, error = net_gain(record)
    return gain > SURE * error
