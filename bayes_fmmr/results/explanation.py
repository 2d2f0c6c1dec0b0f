"""A prediction as a sum: a baseline, and what each feature adds by differing from its mean."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.model.parameters import Variables, to_layers
from bayes_fmmr.results.new_lines import NewLines
from bayes_fmmr.results.prediction import evaluate_draws
from bayes_fmmr.results.record import Record, pool

BASELINE, CANCER_TYPE, OTHERS = "(baseline)", "(cancer type)", "(other features)"
_BLOCK_CELLS = 8_000_000


def explain(record: Record, new: NewLines, drugs: np.ndarray, top: int | None) -> pd.DataFrame:
    """A row for each line, drug (by position) and part. The features follow from the largest."""
    scaling, spec = record.scaling, record.spec
    baseline, by_group, parts = _mean_parts(record, new, drugs)
    named = {BASELINE: np.broadcast_to(baseline, by_group.shape)}
    if scaling.types is not None:
        named[CANCER_TYPE] = parts[..., scaling.type_positions].sum(axis=2)
    if len(scaling.group_columns):
        label = CANCER_TYPE if scaling.tissue_groups else f"({spec.weights_by or spec.clusters_by})"
        named[label] = named.get(label, 0.0) + by_group
    columns = np.setdiff1d(np.arange(len(scaling.columns)), scaling.type_positions)
    chosen = columns[np.argsort(-np.abs(parts[..., columns]), axis=2, kind="stable")[..., :top]]
    shown = np.take_along_axis(parts, chosen, axis=2)
    rest = (
        {OTHERS: parts[..., columns].sum(axis=2) - shown.sum(axis=2)}
        if chosen.shape[2] < len(columns)
        else {}
    )
    contributions = np.dstack([*named.values(), shown, *rest.values()])

    def beside(values: np.ndarray, before: object, after: object) -> np.ndarray:
        whole = np.empty(contributions.shape, values.dtype)
        first, last = len(named), len(named) + chosen.shape[2]
        whole[..., :first], whole[..., first:last], whole[..., last:] = before, values, after
        return whole.ravel()

    line, drug, _ = np.indices(contributions.shape).reshape(3, -1)
    rows = np.arange(len(new.labels))[:, None, None]
    return pd.DataFrame(
        {
            "line": new.labels[line],
            "drug": scaling.drugs[drugs[drug]],
            "feature": beside(scaling.columns.to_numpy(object)[chosen], list(named), OTHERS),
            "contribution": contributions.ravel(),
            "value": beside(new.values[rows, chosen], np.nan, np.nan),
            "average": beside(scaling.column_mean[chosen], np.nan, np.nan),
            "inferred": beside(new.gaps[rows, chosen], False, False),
        }
    )


def _mean_parts(
    record: Record, new: NewLines, drugs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In the user's units: the baseline (drug,), the group's part (line, drug), and (line, drug, column)."""
    scaling, n, done = record.scaling, len(new.labels), 0
    pooled = {name: pool(values) for name, values in record.variables.items()}
    sums = [np.zeros(len(drugs)), np.zeros((n, len(drugs))), np.zeros((n, len(drugs), len(scaling.columns)))]
    step = max(1, _BLOCK_CELLS // (scaling.effect_units.size * (1 + record.spec.n_clusters)))
    for arrays, draws in new.for_means(record):
        for some in np.array_split(draws, -(-len(draws) // step)):
            found = _parts(
                record, {name: values[some] for name, values in pooled.items()}, arrays, some, drugs
            )
            for total, part in zip(sums, found, strict=True):
                total += part
        done += len(draws)
    units = scaling.drug_scale[drugs] / done
    return sums[0] * units + scaling.drug_centre[drugs], sums[1] * units, sums[2] * units[:, None]


def _parts(
    record: Record, some: Variables, arrays: Arrays, draws: np.ndarray, drugs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `_mean_parts`, on the model's scale and summed over `some`, the variables at these `draws`.

    With memberships m, a line's mean is the sum over layers of m (level + B'(x - mean)), where the level is
    the layer's at the mean. So a feature adds m B (x - mean), and a change in m adds that times the level.
    """
    scaling, spec = record.scaling, record.spec
    mean = (scaling.column_mean - scaling.column_centre) * (scaling.column_sd > 0) / scaling.column_scale
    changes = arrays.design[1:].T - mean  # (line, column)
    layered = to_layers(some, spec, scaling.n_covariates)[..., drugs]
    slopes, levels = layered[:, :, 1:], layered[:, :, 0] + mean @ layered[:, :, 1:]
    blocks = evaluate_draws(spec, record.variables, arrays, draws)
    members = np.concatenate([block.layers.T @ block.evaluation.responsibilities for block in blocks])
    effects = np.tensordot(members, slopes, axes=([0, 1], [0, 1])).transpose(0, 2, 1)
    by_group = np.zeros((len(changes), len(drugs)))
    if spec.gated:
        weights = some["gate_coefficients"].astype(float)
        if scaling.n_covariates:
            weights = np.concatenate([some["gate_covariate_effects"], weights], axis=2)
        at_mean, moved = some["gate_intercepts"] + weights @ mean, weights @ changes.T
        usual = ndtr(at_mean)
        # Each feature takes the share of the change in membership that it has of the change in score.
        rates = _secant(at_mean[..., None], moved)
        effects = effects + np.tensordot(
            rates[..., None] * levels[:, 1:, None], weights, axes=([0, 1], [0, 1])
        )
    else:
        usual = some["pattern_weights"] @ spec.patterns
        by_group = np.einsum("aki,akd->id", members[:, 1:] - usual[..., None], levels[:, 1:])
    baseline = levels[:, 0].sum(axis=0) + np.einsum("ak,akd->d", usual, levels[:, 1:])
    return baseline, by_group, effects * changes[:, None]


def _secant(score: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The mean slope of Phi from `score` to `score + change`."""
    change = np.where(np.abs(change) < 1e-6, 1e-6, change)
    return (ndtr(score + change) - ndtr(score)) / change
