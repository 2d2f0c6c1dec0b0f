"""What a fit keeps of its lines: their features, and a few draws of their mean responses.

Beyond the leading features, each value is kept to one part in 255.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import listing, suggestion
from bayes_fmmr.data.drugs import find_drugs
from bayes_fmmr.data.labels import positions
from bayes_fmmr.data.scaling import Arrays, Scaling
from bayes_fmmr.errors import InputError
from bayes_fmmr.results.effects import among_first, effect_sizes
from bayes_fmmr.results.likelihood import evaluate_draws
from bayes_fmmr.results.record import KeptFeatures, Record

MOST_KEPT = 300
_ALL_KEPT_CELLS = 1_000_000
_STEPS = 255
_BLOCK = 128  # features at a time, which spares copies of a genome
_FITTED_DRAWS = 64
_FITTED_STEPS = 1000  # in one SD of a drug, so that a value fits into two bytes
_EARLIER = "This fit was saved by an earlier version, without {}. Fit the screen again."


def with_values(record: Record, X: pd.DataFrame) -> Record:
    """The record with the features of X, the table that it was fitted to. A gap has its feature's mean."""
    scaling = record.scaling
    given = (X.fillna(X.mean()) if np.isnan(X.to_numpy()).any() else X).to_numpy()
    columns = scaling.column_positions[scaling.n_covariates :]
    kept = ranking(record)
    if X.size > _ALL_KEPT_CELLS:
        kept = kept[among_first(record, kept, MOST_KEPT)]
    record = replace(
        record,
        kept=KeptFeatures(kept, given[:, columns[kept]].astype(np.float32)),
        covariates=given[:, scaling.column_positions[scaling.other_covariates]],
    )
    if len(kept) == len(columns) or scaling.column_range is None:
        return record
    low, step = _grid(scaling)
    codes = np.empty((len(columns), len(X)), np.uint8)
    for start in range(0, len(columns), _BLOCK):
        these = slice(start, start + _BLOCK)
        codes[these] = ((given.T[columns[these]] - low[these]) / step[these] + 0.5).clip(0, _STEPS)
    return replace(record, values=codes)


def ranking(record: Record) -> np.ndarray:
    """The features' positions, from the largest effect."""
    return np.argsort(-effect_sizes(record).max(axis=1), kind="stable")


def has_values(record: Record) -> bool:
    """Whether the record holds every feature and covariate."""
    if record.kept is None or record.covariates is None:
        return False
    return record.values is not None or len(record.kept.positions) == len(record.features)


def feature_values(record: Record) -> np.ndarray:
    """(feature, line) in the user's units, in single precision."""
    if not has_values(record):
        raise InputError(
            "This fit was saved in compact form or by an earlier version, without the values of all its "
            "features. Fit the screen again."
        )
    values = np.empty((len(record.features), len(record.responses)), np.float32)
    if record.values is not None:
        low, step = _grid(record.scaling)
        np.multiply(record.values, step.astype(np.float32), out=values)
        values += low.astype(np.float32)
    kept = kept_features(record)
    values[kept.positions] = kept.values.T
    return values


def stored_features(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the columns whose values the record holds, and a copy of those (line, column)."""
    first = record.scaling.n_covariates
    if has_values(record):
        return first + record.positions, feature_values(record).T
    if record.kept is None:
        return np.zeros(0, int), np.zeros((len(record.responses), 0))
    return first + record.kept.positions, record.kept.values.copy()


def fitted_arrays(record: Record) -> Arrays:
    """The screen as the engine saw it, but for any patients and batches."""
    scaling = record.scaling
    values = feature_values(record)
    if record.covariates is not None and record.covariates.size:
        values = np.vstack([values, record.covariates.T])
    columns = record.features.append(scaling.columns[scaling.other_covariates])
    frame = pd.DataFrame(values.T, record.responses.index, columns, copy=False)
    return scaling.apply(frame, record.responses.to_numpy(), record.censored, record.tissues)


def kept_features(record: Record) -> KeptFeatures:
    if record.kept is None:
        raise InputError(_EARLIER.format("the features' values"))
    return record.kept


def leading_features(record: Record, count: int = MOST_KEPT) -> KeptFeatures:
    """The first of the kept features, and those that are collinear with them."""
    kept = kept_features(record)
    leading = among_first(record, kept.positions, count)
    return KeptFeatures(kept.positions[leading], kept.values[:, leading])


def feature_positions(record: Record, features: Any) -> np.ndarray:
    """Of the features with these names, or of this one."""
    several = np.iterable(features) and not isinstance(features, str)
    wanted = pd.Index(list(features) if several else [features])
    found = positions(wanted, record.features)
    if len(unknown := wanted[found < 0]):
        hint = suggestion(unknown[0], record.features)
        raise InputError(f"The fit has no feature {listing(unknown)}. {hint}")
    return found


def kept_columns(record: Record, features: Any) -> np.ndarray:
    """Where these features, or this one, stand among the kept ones."""
    kept = pd.Index(kept_features(record).positions)
    found = feature_positions(record, features)
    columns = kept.get_indexer(pd.Index(found))
    if (columns < 0).any():
        raise InputError(
            f"The fit keeps the values of its {len(kept):,} leading features, and not of "
            f"{listing(record.features[found[columns < 0]])}. Plot it from the screen, or fit one of fewer "
            "features."
        )
    return columns


def drug_position(record: Record, drug: Any) -> int:
    """Of a drug given by name or ID, in any letter case."""
    return int(record.drugs.get_indexer(find_drugs([drug], record.drugs, record.drug_info))[0])


def pack_fitted(record: Record, arrays: Arrays) -> np.ndarray:
    """For `Record.fitted`: (few draws, line, drug) whole numbers."""
    rng = np.random.default_rng(0)
    blocks = evaluate_draws(record.spec, record.variables, arrays, record.some_draws(_FITTED_DRAWS))
    means = record.scaling.responses(np.concatenate([block.draw_means(rng) for block in blocks]))
    centre, step = _fitted_grid(record)
    return np.rint((means - centre) / step).clip(-32767, 32767).astype(np.int16)


def fitted_draws(record: Record) -> np.ndarray:
    """(few draws, line, drug) each line's mean given its features and clusters, in the user's units."""
    if record.fitted is None:
        raise InputError(_EARLIER.format("its lines' fitted responses"))
    centre, step = _fitted_grid(record)
    return centre + step * record.fitted


def _grid(scaling: Scaling) -> tuple[np.ndarray, np.ndarray]:
    """(feature, 1) the least value, and the step between two codes."""
    assert scaling.column_range is not None
    low, high = scaling.column_range[:, scaling.n_covariates :, None]
    return low, np.where(high > low, high - low, 1.0) / _STEPS


def _fitted_grid(record: Record) -> tuple[np.ndarray, np.ndarray]:
    spread = record.responses.std(ddof=0).to_numpy()
    return record.responses.mean().to_numpy(), np.where(spread > 0, spread, 1.0) / _FITTED_STEPS
