"""Draws of many features in a small file: whole for those that matter, and a sketch for the rest."""

from dataclasses import dataclass

import numpy as np

from bayes_fmmr.results import effects
from bayes_fmmr.results.record import Record, evenly, pool

WHOLE_FEATURES = 200
_SKETCHED_DRAWS, _STEPS = 32, 32767


@dataclass(frozen=True)
class Sketch:
    """Of draws (chain, draw, ..., feature, drug). Most features repeat a few draws about their mean.

    A gate's score counts as one drug.
    """

    features: np.ndarray
    whole: np.ndarray  # (chain, draw, ..., kept feature, drug)
    mean: np.ndarray  # (..., feature, drug)
    reach: np.ndarray  # (..., feature, drug) the largest departure from the mean
    departures: np.ndarray  # (few draws, ..., feature, drug) as whole numbers, in steps of the reach

    @classmethod
    def of(cls, values: np.ndarray, features: np.ndarray) -> "Sketch":
        mean, pooled = values.mean(axis=(0, 1), dtype=float), pool(values)
        departures = pooled[evenly(len(pooled), _SKETCHED_DRAWS)] - mean
        reach = np.abs(departures).max(axis=0).astype(np.float32)
        steps = np.rint(departures / np.where(reach > 0, reach, 1.0) * _STEPS).astype(np.int16)
        return cls(
            features, values[..., features, :].astype(np.float32), mean.astype(np.float32), reach, steps
        )

    def draws(self) -> np.ndarray:
        """Each departure comes with its opposite, so that a sketched effect is never surer than it was."""
        shape, departures = self.whole.shape[:2], self.departures * (self.reach / _STEPS)
        position = np.arange(shape[0] * shape[1])
        values = departures.astype(np.float32)[position // 2 % len(departures)]
        values[1::2] *= -1
        values += self.mean
        values = values.reshape(*shape, *self.mean.shape)
        values[..., self.features, :] = self.whole
        return values


def sketches(record: Record) -> dict[str, Sketch]:
    """Of the coefficients, if they are many. Called features and their twins are always whole."""
    if record.is_map or len(record.scaling.features) <= 2 * WHOLE_FEATURES:
        return {}
    whole = np.zeros(len(record.scaling.features), bool)
    ranked = effects.ranking(record)
    whole[ranked] = effects.among_first(record, ranked, WHOLE_FEATURES)
    doubt = effects.by_block(record, lambda j: _least_doubt(effects.effect_draws(record, j)))
    whole |= doubt.min(axis=1) < 0.1
    if record.spec.gated:
        whole |= _least_doubt(record.pooled("gate_coefficients")) < 0.1
    whole = np.isin(record.twins.leader, record.twins.leader[whole])
    names = [name for name in record.variables if name.endswith(("coefficients", "slopes"))]
    names = [name for name in names if name != "coefficients" or record.spec.has_cluster_slopes]
    tables = {name: record.variables[name][(..., *[None] * name.startswith("gate"))] for name in names}
    return {name: Sketch.of(values, np.flatnonzero(whole)) for name, values in tables.items()}


def _least_doubt(draws: np.ndarray) -> np.ndarray:
    """(feature, drug): the smallest lfsr, overall or in any cluster."""
    return 1 - np.maximum((draws > 0).mean(axis=0), (draws < 0).mean(axis=0)).max(axis=0)
