"""The predictive distribution of new lines, which every interval, probability and rank is read from.

The model's draws carry what is known of a line: its gates, its measured responses and its unknown features.
But a real screen's noise is not the model's, and lines that are expected to respond scatter more. So each
quantile of the draws is moved to that of the held-out residuals of the fitted lines with the nearest
predictions, as in locally weighted conformal prediction.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import InputError
from bayes_fmmr.model.specification import check_count
from bayes_fmmr.results.effects import noise_sd
from bayes_fmmr.results.likelihood import without_responses
from bayes_fmmr.results.predictions.domain import response_bounds
from bayes_fmmr.results.predictions.held_out import held_out_parts
from bayes_fmmr.results.predictions.new_lines import NewLines, new_lines
from bayes_fmmr.results.record import Record
from bayes_fmmr.results.tables import labelled
from bayes_fmmr.statistics.censored import draw_beyond

DRAWS = 2000
_NEIGHBOURS = 60  # at least, which leaves three residuals beyond each end of a 90% interval
_WINDOW = 0.3  # in SDs of the residuals: all lines whose predictions are so near count as neighbours
_CLEAR_MISFIT = 2.0  # passed by chance one time in ten. Below it, the draws move only part of the way.


def predict_draws(
    record: Record, X: Any, Y: Any = None, *, draws: int = 2000, seed: int | None = 0
) -> xr.DataArray:
    """(draw, line, drug): responses with their noise, from which intervals and probabilities are read.

    They spread as the held-out errors of the fitted lines with the nearest predictions do. A MAP has no such
    errors: it takes the model's noise, and leaves out doubt about the effects.

    Args:
        X: The new lines' features.
        Y: Their responses so far, with NaN for the others.
        draws: How many to give.
        seed: The same seed gives the same result. None draws one.
    """
    check_count("draws", draws)
    new = new_lines(record, X, Y)
    responses = predictive_draws(record, new, draws, seed)
    return labelled(responses, draw=pd.RangeIndex(draws), line=new.labels, drug=record.drugs)


def predict_memberships(record: Record, X: Any, Y: Any = None) -> pd.DataFrame:
    """Lines x clusters: the probability of belonging to each, given features X and any responses Y.

    Without gates, features alone say nothing, and every line gets the clusters' shares.
    """
    new = new_lines(record, X, Y, keep_censored=True)
    blocks = new.evaluate(record, np.arange(record.n_draws), np.random.default_rng(0))
    total = np.sum([block.evaluation.responsibilities.sum(axis=0) for block in blocks], axis=0)
    chances = np.minimum(total.T @ record.spec.patterns / record.n_draws, 1.0)
    return pd.DataFrame(chances, new.labels, record.clusters)


def log_density(record: Record, X: Any, Y: Any = None) -> pd.Series:
    """The joint log density of each line's responses Y given features X, or those of a `Screen`."""
    if Y is None and not isinstance(X, Screen):
        raise InputError("log_density needs the responses. Pass X and Y, or a Screen.")
    new = new_lines(record, X, X.Y if Y is None else Y, keep_censored=True)
    blocks = new.evaluate(record, np.arange(record.n_draws), np.random.default_rng(0))
    each = np.concatenate([block.evaluation.log_density for block in blocks])
    values = logsumexp(each, axis=0) - np.log(len(each)) - record.scaling.log_jacobian(new.arrays)
    return pd.Series(values, new.labels, name="log_density")


def predictive_draws(record: Record, new: NewLines, count: int = DRAWS, seed: int | None = 0) -> np.ndarray:
    """(draw, line, drug) responses in the user's units. Without held-out predictions, the model's own."""
    rng = np.random.default_rng(seed)
    total = max(count, DRAWS)
    draws = _model_draws(record, new, total, rng)
    # Where clusters are regressions of their own, a line's spread follows its features and not its mean.
    if (record.spec.gated or not record.spec.is_mixture) and (held_out := held_out_parts(record)) is not None:
        plain = draws
        if new.has_unknowns or new.measured.any():
            # As a held-out line is met: without responses, and with every feature taken as known.
            known = replace(
                new, arrays=without_responses(new.arrays), unseen=[], gaps=np.zeros_like(new.gaps)
            )
            plain = _model_draws(record, known, total, rng)
        for d, predictions in enumerate(held_out.sum(axis=0, dtype=float)):
            draws[:, d] += _corrections(
                draws[:, d],
                plain[:, d],
                predictions[record.tested[:, d]],
                _residuals(record, d, predictions, rng),
            )
    responses = record.scaling.responses(draws[np.arange(count) * total // count])
    if new.cohort is not None:
        responses += (
            ~new.measured * _scale_error(record, new.cohort) * rng.standard_normal(responses[:, :1].shape)
        )
    return np.where(new.measured, responses, responses.clip(*response_bounds(record)))


def central_interval(draws: np.ndarray, level: float) -> np.ndarray:
    """(2, ...) the limits that hold `level` of the draws along the first axis."""
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)


def _model_draws(record: Record, new: NewLines, count: int, rng: np.random.Generator) -> np.ndarray:
    """(draw, drug, line) from the posterior predictive distribution, on the model's scale."""
    chosen = np.arange(count) * record.n_draws // count
    return np.concatenate([block.draw_responses(rng) for block in new.evaluate(record, chosen, rng)])


def _scale_error(record: Record, cohort: int) -> np.ndarray:
    """(drug,) the SD of a prediction that comes of taking the features' means and SDs from so many samples.

    The means cost 1/n of the variance that features explain within cancer types, and the SDs half as much.
    """
    responses = record.responses
    within = responses - responses.groupby(record.strata.types.argmax(axis=1)).transform("mean")
    explained = np.maximum(within.var().to_numpy() - noise_sd(record) ** 2, 0.0)
    return np.sqrt(1.5 * explained / cohort)


def _residuals(record: Record, d: int, predictions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(tested line,) about the held-out `predictions` (line,). A limit's is drawn from the model's noise."""
    residuals = record.scaling.scaled_responses(record.responses.to_numpy())[d] - predictions
    limits = record.sides[:, d] != 0
    sd = np.sqrt(record.mean("noise_covariance")[d, d])
    residuals[limits] = draw_beyond(residuals[limits], record.sides[limits, d], 0.0, sd, rng)
    return residuals[record.tested[:, d]]


def _corrections(
    draws: np.ndarray, plain: np.ndarray, predictions: np.ndarray, residuals: np.ndarray
) -> np.ndarray:
    """(draw, line) what to add to one drug's `draws`. `plain` has the same lines' draws from features alone.

    Beyond the outermost residuals the correction stays constant, so the tails keep the model's shape.
    """
    window = _WINDOW * residuals.std()
    ranks = (np.arange(len(draws)) + 0.5) / len(draws)
    # The residuals say less of a line that is known better, or worse, than a held-out one was.
    spreads = np.array([draws.std(axis=0), plain.std(axis=0)])
    relevance = spreads.min(axis=0) / spreads.max(axis=0)
    corrections = np.empty(draws.shape)
    for line, (order, model) in enumerate(zip(np.argsort(draws.T), np.sort(plain.T), strict=True)):
        centre = model.mean()
        distances = np.abs(centre - predictions)
        k = max(_NEIGHBOURS, np.count_nonzero(distances < window))
        outcomes = centre + np.sort(residuals[np.argsort(distances)[:k]])
        levels = np.arange(1, len(outcomes) + 1) / (len(outcomes) + 1)
        misfit = _anderson_darling(np.interp(outcomes, model, ranks))
        weight = relevance[line] * min(misfit / _CLEAR_MISFIT, 1.0)
        shifts = outcomes - np.interp(levels, ranks, model)
        corrections[order, line] = weight * np.interp(ranks, levels, shifts)
    return corrections


def _anderson_darling(levels: np.ndarray) -> float:
    """How far these ascending values are from a uniform sample, which gives one on average."""
    k = len(levels)
    return -k - np.mean((2 * np.arange(k) + 1) * (np.log(levels) + np.log1p(-levels[::-1])))
