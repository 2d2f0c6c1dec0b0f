"""The fitted lines' features. Beyond the leading ones, a fit keeps each value to one part in 255."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import listing, suggestion
from bayes_fmmr.data.drugs import find_drugs
from bayes_fmmr.data.labels import positions
from bayes_fmmr.data.scaling import Arrays, Scaling
from bayes_fmmr.errors import InputError
from bayes_fmmr.results.effects import among_first, ranking
from bayes_fmmr.results.likelihood import Block, draw_patterns, evaluate_draws
from bayes_fmmr.results.record import KeptFeatures, Record, evenly, pool

MOST_KEPT = 300
_ALL_KEPT_CELLS = 1_000_000
_STEPS, _BLOCK = 255, 128


def has_values(record: Record) -> bool:
    if record.covariates is None and len(record.scaling.other_covariates):
        return False
    return record.values is not None or _keeps_all(record)


def with_values(record: Record, X: pd.DataFrame) -> Record:
    """The record with the features of X, the table that it was fitted to. A gap has its feature's mean."""
    if np.isnan(X.to_numpy()).any():
        X = X.fillna(X.mean())
    record = replace(record, kept=_leading_features(record, X), covariates=_covariates(record.scaling, X))
    if _keeps_all(record) or record.scaling.column_range is None:
        return record
    scaling, given = record.scaling, X.to_numpy().T
    columns, (low, step) = scaling.column_positions[scaling.n_covariates :], _grid(scaling)
    codes = np.empty((len(columns), len(X)), np.uint8)
    for start in range(0, len(columns), _BLOCK):
        these = slice(start, start + _BLOCK)
        codes[these] = ((given[columns[these]] - low[these]) / step[these] + 0.5).clip(0, _STEPS)
    return replace(record, values=codes)


def feature_values(record: Record) -> np.ndarray:
    """(feature, line) in the user's units."""
    if not has_values(record):
        raise InputError(
            "This fit was saved in compact form or by an earlier version, without the values of all its "
            "features. Fit the screen again."
        )
    if record.values is None:
        values = np.empty((len(record.scaling.features), len(record.responses)))
    else:
        low, step = _grid(record.scaling)
        values = low + step * record.values
    if record.kept is not None:
        values[record.kept.positions] = record.kept.values.T
    return values


def fitted_arrays(record: Record) -> Arrays:
    """The screen as the engine saw it."""
    scaling, values = record.scaling, feature_values(record)
    columns = scaling.features.append(scaling.columns[scaling.other_covariates])
    if record.covariates is not None and record.covariates.size:
        values = np.vstack([values, record.covariates.T])
    frame = pd.DataFrame(values.T, record.responses.index, columns, copy=False)
    return scaling.apply(frame, record.responses.to_numpy(), record.censored, record.tissues)


def _leading_features(record: Record, X: pd.DataFrame) -> KeptFeatures:
    """Those with the largest effects, or all if the table is small."""
    kept = ranking(record)
    if X.size > _ALL_KEPT_CELLS:
        kept = kept[among_first(record, kept, MOST_KEPT)]
    columns = record.scaling.column_positions[record.scaling.n_covariates + kept]
    return KeptFeatures(kept, X.to_numpy()[:, columns].astype(np.float32))


def _covariates(scaling: Scaling, X: pd.DataFrame) -> np.ndarray:
    return X.to_numpy()[:, scaling.column_positions[scaling.other_covariates]]


def _keeps_all(record: Record) -> bool:
    return record.kept is not None and len(record.kept.positions) == len(record.scaling.features)


def _grid(scaling: Scaling) -> tuple[np.ndarray, np.ndarray]:
    """(feature, 1) the least value, and the step between two codes."""
    assert scaling.column_range is not None
    low, high = scaling.column_range[:, scaling.n_covariates :, None]
    return low, np.where(high > low, high - low, 1.0) / _STEPS


def kept_features(record: Record) -> KeptFeatures:
    if record.kept is None:
        raise InputError(
            "This fit was saved by an earlier version, without the features' values. Fit the screen again."
        )
    return record.kept


def kept_columns(record: Record, features: Iterable[Any] | Any) -> np.ndarray:
    """Where these features, or this one, stand among the kept ones."""
    kept, labels = kept_features(record), record.scaling.features
    several = np.iterable(features) and not isinstance(features, str)
    wanted = pd.Index(list(features) if several else [features])
    found = positions(wanted, labels)
    if (found < 0).any():
        unknown = wanted[found < 0]
        raise InputError(f"The fit has no feature {listing(unknown)}. {suggestion(unknown[0], labels)}")
    columns = pd.Index(kept.positions).get_indexer(pd.Index(found))
    if (columns < 0).any():
        raise InputError(
            f"The fit keeps the values of its {len(kept.positions):,} leading features, and not of "
            f"{listing(wanted[columns < 0])}. Plot it from the screen, or fit one of fewer features."
        )
    return columns


def drug_position(record: Record, drug: Any) -> int:
    """Of a drug given by name or ID, in any letter case."""
    drugs = record.scaling.drugs
    return int(drugs.get_indexer(find_drugs([drug], drugs, record.drug_info))[0])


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
