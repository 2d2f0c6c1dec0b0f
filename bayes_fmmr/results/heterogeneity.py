"""Whether effects differ between the clusters, or the clusters only give the noise its shape.

Skewed, heavy-tailed or two-humped responses make a mixture fit better than one normal regression even when
the features play no part in it. So a fit is compared with its own null: the same levels, weights and noise,
and the same effects on average, but with what the clusters add taken from the features of other lines. That
is one regression whose noise is exactly as flexible as the clusters make it.
"""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.results.criteria import standard_error
from bayes_fmmr.results.prediction import evaluate_draws
from bayes_fmmr.results.record import Record, evenly, pool

SURE = 2.5  # standard errors by which a fit must beat its null
_DRAWS, _NULLS = 100, 400


def line_gains(record: Record, arrays: Arrays) -> np.ndarray:
    """(line,) the log density that each line gains over the null.

    Averaging the ratio over a posterior leaves the line out of it, as in importance-sampled LOO.
    """
    shares, rng, lines = pool(record.lines.shares), np.random.default_rng(0), np.flatnonzero(record.screened)
    lines = lines[np.argsort(np.nansum(np.sin(arrays.responses[:, lines]), axis=0).round(7), kind="stable")]
    draws, ratios, done = evenly(len(shares), _DRAWS), [], 0
    for block in evaluate_draws(record.spec, record.variables, arrays, draws):
        own = shares[draws[done : (done := done + len(block.df))]]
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
