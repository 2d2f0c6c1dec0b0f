"""A line's mean response, the parts that add up to it, and the average effects that follow from it.

With memberships m, the mean is the sum over layers of m (level + B'(x - average)). A column therefore acts
in two ways: by its slope, and by moving m through a gate. Everything here counts both.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr
from scipy.stats import norm

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.model.gates import gate_scores
from bayes_fmmr.model.parameters import to_layers
from bayes_fmmr.results import effects
from bayes_fmmr.results.likelihood import evaluate_draws
from bayes_fmmr.results.predictions.domain import response_bounds
from bayes_fmmr.results.predictions.new_lines import NewLines
from bayes_fmmr.results.record import Record, pool
from bayes_fmmr.results.values import stored_features

_BLOCK_CELLS = 8_000_000
_QUANTILES = (np.arange(50) + 0.5) / 50  # of a gate's scores, which stand for all the lines


class Parts(NamedTuple):
    """The terms of a mean. They add up to it, once `columns` is summed over its last axis."""

    baseline: np.ndarray  # (drug,) the mean at the fitted lines' average features
    group: np.ndarray  # (line, drug) what the clusters of the line's group add
    columns: np.ndarray  # (line, drug, column) what each adds by differing from its average


def line_means(record: Record, new: NewLines) -> np.ndarray:
    """(line, drug) the posterior mean in the user's units, given any measured responses."""
    means = unbounded_means(record, new)
    return np.where(new.measured, means, means.clip(*response_bounds(record)))


def unbounded_means(record: Record, new: NewLines) -> np.ndarray:
    """`line_means`, before it is cut to the range of a bounded response."""
    total = np.zeros(new.arrays.responses.shape)
    n_draws = 0
    for arrays, draws in new.for_means(record):
        for block in evaluate_draws(record.spec, record.variables, arrays, draws):
            total += block.expected().sum(axis=0)
        n_draws += len(draws)
    return record.scaling.responses(total / n_draws)


def mean_parts(record: Record, new: NewLines, drugs: np.ndarray) -> Parts:
    """The parts of `unbounded_means`, for the drugs at these positions."""
    scaling = record.scaling
    step = max(1, _BLOCK_CELLS // (scaling.effect_units.size * (1 + record.spec.n_clusters)))
    totals: list = [0.0, 0.0, 0.0]
    n_draws = 0
    for arrays, draws in new.for_means(record):
        for start in range(0, len(draws), step):
            parts = _summed_parts(record, arrays, draws[start : start + step], drugs)
            totals = [total + part for total, part in zip(totals, parts, strict=True)]
        n_draws += len(draws)
    baseline, group, columns = totals
    units = scaling.drug_scale[drugs] / n_draws
    return Parts(baseline * units + scaling.drug_centre[drugs], group * units, columns * units[:, None])


def average_effects(record: Record, arrays: Arrays) -> np.ndarray:
    """(column, drug) in the user's units: what one unit adds to the mean, on average over these lines."""
    scaling = record.scaling
    shares = record.pooled("pattern_weights") @ record.spec.patterns
    weights = np.column_stack([np.ones(len(shares)), shares]) / len(shares)
    features = effects.by_block(
        record, lambda j: np.tensordot(weights, effects.layer_draws(record, j)), record.positions
    )
    if not scaling.n_covariates:
        return features
    covariates = record.pooled("covariate_effects")
    if record.spec.gated:
        gates = {name: pool(values) for name, values in record.variables.items() if "gate" in name}
        density = norm.pdf(gate_scores(gates, arrays.design, arrays.first_feature)).mean(axis=2)
        covariates = covariates + effects.through_gates(
            record, density[..., None] * gates["gate_covariate_effects"]
        )
    return np.vstack([covariates.mean(axis=0) * scaling.effect_units[: scaling.n_covariates], features])


def type_levels(record: Record) -> np.ndarray:
    """(draw, type, drug) in the user's units: the mean if all lines had that type, less the average."""
    scaling, types = record.scaling, record.scaling.type_positions
    levels = record.pooled("covariate_effects")[:, types] * scaling.effect_units[types]
    if record.spec.gated:
        levels = levels + effects.through_gates(record, _chances_by_type(record)) * scaling.drug_scale
    return levels - np.einsum("t,atd->ad", scaling.column_mean[types], levels)[:, None]


def _chances_by_type(record: Record) -> np.ndarray:
    """(draw, cluster, type) the share of the fitted lines that would pass each gate if they had that type."""
    scaling, types = record.scaling, record.scaling.type_positions
    columns, values = stored_features(record)
    values -= scaling.column_centre[columns].astype(values.dtype)
    values /= scaling.column_scale[columns].astype(values.dtype)
    weights = record.pooled("gate_coefficients")[:, :, columns - scaling.n_covariates]
    scores = np.tensordot(weights, values.astype(weights.dtype, copy=False), axes=(2, 1))
    scores = np.sort(scores, axis=2)[..., (_QUANTILES * len(values)).astype(int)]
    steps = record.pooled("gate_covariate_effects")[:, :, types] / scaling.column_scale[types]
    untyped = record.pooled("gate_intercepts") - steps @ scaling.column_centre[types]
    return ndtr((untyped[..., None] + steps)[..., None] + scores[:, :, None]).mean(axis=3)


def _summed_parts(record: Record, arrays: Arrays, draws: np.ndarray, drugs: np.ndarray) -> Parts:
    """The parts on the model's scale, summed over these of the pooled draws."""
    scaling, spec = record.scaling, record.spec
    some = record.with_draws(lambda values: values[draws])
    variables = {name: values[0] for name, values in some.variables.items()}
    average = (scaling.column_mean - scaling.column_centre) * (scaling.column_sd > 0) / scaling.column_scale
    changes = arrays.design[1:].T - average  # (line, column)
    layers = to_layers(variables, spec, scaling.n_covariates)[..., drugs]
    slopes = layers[:, :, 1:]
    levels = layers[:, :, 0] + average @ slopes
    blocks = evaluate_draws(spec, some.variables, arrays)
    members = np.concatenate([block.layers.T @ block.evaluation.responsibilities for block in blocks])
    line_slopes = np.tensordot(members, slopes, axes=([0, 1], [0, 1])).transpose(0, 2, 1)
    group = np.zeros((len(changes), len(drugs)))
    if spec.gated:
        weights = variables["gate_coefficients"].astype(float)
        if scaling.n_covariates:
            weights = np.concatenate([variables["gate_covariate_effects"], weights], axis=2)
        average_scores = variables["gate_intercepts"] + weights @ average
        shares = ndtr(average_scores)
        # Each feature takes the share of the change in membership that it has of the change in score.
        rates = _secant(average_scores[..., None], weights @ changes.T)
        line_slopes += np.tensordot(rates[..., None] * levels[:, 1:, None], weights, axes=([0, 1], [0, 1]))
    else:
        shares = variables["pattern_weights"] @ spec.patterns
        group = np.einsum("aki,akd->id", members[:, 1:] - shares[..., None], levels[:, 1:])
    baseline = levels[:, 0].sum(axis=0) + np.einsum("ak,akd->d", shares, levels[:, 1:])
    return Parts(baseline, group, line_slopes * changes[:, None])


def _secant(score: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The mean slope of Phi from `score` to `score + change`."""
    change = np.where(np.abs(change) < 1e-6, 1e-6, change)
    return (ndtr(score + change) - ndtr(score)) / change
