"""The predictive distribution of new lines, which every interval, probability and rank is read from.

The model's draws carry what is known of a line: its gates, its measured responses and its unknown features.
But a real screen's noise is not the model's, and lines that are expected to respond scatter more. So each
quantile of the draws is moved to that of the held-out residuals of the fitted lines with the nearest
predictions, as in locally weighted conformal prediction.
"""

from dataclasses import replace

import numpy as np

from bayes_fmmr.results.predictions.domain import response_bounds
from bayes_fmmr.results.predictions.new_lines import NewLines
from bayes_fmmr.results.record import Record, pool
from bayes_fmmr.statistics.censored import draw_beyond

DRAWS = 2000
_NEIGHBOURS = 60  # at least, which leaves three residuals beyond each end of a 90% interval
_WINDOW = 0.3  # in SDs of the residuals: all lines whose predictions are so near count as neighbours
_CLEAR_MISFIT = 2.0  # passed by chance one time in ten. Below it, the draws move only part of the way.


def predictive_draws(record: Record, new: NewLines, count: int = DRAWS, seed: int | None = 0) -> np.ndarray:
    """(draw, line, drug) responses in the user's units. Without `record.held_out`, the model's own."""
    rng = np.random.default_rng(seed)
    total = max(count, DRAWS)
    draws = _model_draws(record, new, total, rng)
    # Where clusters are regressions of their own, a line's spread follows its features and not its mean.
    if record.held_out is not None and (record.spec.gated or not record.spec.is_mixture):
        plain = draws
        if new.has_unknowns or new.measured.any():
            plain = _model_draws(record, _features_only(new), total, rng)
        for d in range(draws.shape[1]):
            draws[:, d] += _corrections(draws[:, d], plain[:, d], *_held_out(record, d, rng))
    responses = record.scaling.responses(draws[np.arange(count) * total // count])
    return np.where(new.measured, responses, responses.clip(*response_bounds(record)))


def central_interval(draws: np.ndarray, level: float) -> np.ndarray:
    """(2, ...) the limits that hold `level` of the draws along the first axis."""
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)


def _model_draws(record: Record, new: NewLines, count: int, rng: np.random.Generator) -> np.ndarray:
    """(draw, drug, line) from the posterior predictive distribution, on the model's scale."""
    chosen = np.arange(count) * len(pool(record.lines.shares)) // count
    return np.concatenate([block.draw_responses(rng) for block in new.evaluate(record, chosen, rng)])


def _features_only(new: NewLines) -> NewLines:
    """The lines as a held-out line is met: without responses, and with every feature taken as known."""
    arrays = replace(new.arrays, responses=np.full(new.arrays.responses.shape, np.nan))
    return replace(new, arrays=arrays, unseen=[], gaps=np.zeros_like(new.gaps))


def _held_out(record: Record, drug: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """(tested line,) held-out predictions and their residuals. A limit's is drawn from the model's noise."""
    assert record.held_out is not None
    scaling = record.scaling
    responses = (record.responses.to_numpy()[:, drug] - scaling.drug_centre[drug]) / scaling.drug_scale[drug]
    predictions = record.held_out[:, drug].sum(axis=0, dtype=float)
    residuals = responses - predictions
    if record.censored is not None:
        sides = record.censored[:, drug]
        sd = np.sqrt(record.pooled("noise_covariance")[:, drug, drug].mean())
        residuals[sides != 0] = draw_beyond(residuals[sides != 0], sides[sides != 0], 0.0, sd, rng)
    tested = ~np.isnan(residuals)
    return predictions[tested], residuals[tested]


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
        distances = np.abs(model.mean() - predictions)
        k = max(_NEIGHBOURS, np.count_nonzero(distances < window))
        outcomes = model.mean() + np.sort(residuals[np.argsort(distances)[:k]])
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
