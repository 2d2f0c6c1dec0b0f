"""Draws of each line's mean response, given its features and clusters. A fit keeps a few, as it has no X."""

from collections.abc import Iterable

import numpy as np

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.errors import InputError
from bayes_fmmr.results.prediction import Block, draw_patterns, evaluate_draws
from bayes_fmmr.results.record import Record, evenly, pool

_KEPT_DRAWS = 64
_STEPS = 1000  # in one SD of a drug, so that a value fits into two bytes


def mean_draws(blocks: Iterable[Block], rng: np.random.Generator) -> np.ndarray:
    """(draw, drug, line) on the model's scale, each line in a pattern drawn for it."""
    means = []
    for block in blocks:
        layers = block.layers[draw_patterns(block.evaluation.responsibilities, rng)]
        means.append(np.einsum("aik,akdi->adi", layers, block.fitted))
    return np.concatenate(means)


def pack_fitted(record: Record, arrays: Arrays) -> np.ndarray:
    """For `Record.fitted`: (few draws, line, drug) whole numbers."""
    draws = evenly(len(pool(record.lines.shares)), _KEPT_DRAWS)
    means = mean_draws(evaluate_draws(record.spec, record.variables, arrays, draws), np.random.default_rng(0))
    centre, step = _units(record)
    steps = np.rint((record.scaling.responses(means) - centre) / step)
    return steps.clip(-32767, 32767).astype(np.int16)


def fitted_draws(record: Record) -> np.ndarray:
    """(few draws, line, drug) in the user's units."""
    if record.fitted is None:
        raise InputError(
            "This fit was saved by an earlier version, without its lines' fitted responses. "
            "Fit the screen again."
        )
    centre, step = _units(record)
    return centre + step * record.fitted


def _units(record: Record) -> tuple[np.ndarray, np.ndarray]:
    spread = record.responses.std(ddof=0).to_numpy()
    return record.responses.mean().to_numpy(), np.where(spread > 0, spread, 1.0) / _STEPS
