"""A record for a small file: few features' values, and of a wide fit only the draws that matter in full."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_fmmr.results import effects
from bayes_fmmr.results.markers.credible_sets import inclusion, may_share_a_set
from bayes_fmmr.results.predictions.held_out import held_out_parts
from bayes_fmmr.results.record import KeptFeatures, Record, evenly, pool
from bayes_fmmr.results.values import MOST_KEPT, leading_features, ranking

LEADING = 40  # features with the largest effects, which diagnostics, figures and a screen's tables read
WIDE = 400  # features, above which draws are sketched and rounded
_FEW_DRAWS = 16
_GATE_DRAWS = 32  # the spread of a gate's score moves the mean of a prediction, and not only its interval
_SKETCH_LEVELS = 7  # on each side of the mean; the rounding adds under 1% to a variance
_NEAR_A_CALL = 0.1  # an lfsr
_LEAST_COVERAGE = 0.5  # of the credible sets that a compact fit can still give
_FINE, _MEDIUM, _COARSE = 2**16 - 2, 2**8 - 2, 30  # steps between the least and the greatest draw


@dataclass(frozen=True)
class Rounded:
    """Draws on a grid of each quantity's own, which keeps every sign."""

    codes: np.ndarray
    least: np.ndarray
    step: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, steps: int, axis: int | tuple[int, ...] = (0, 1)) -> Any:
        least = values.min(axis=axis, keepdims=True).astype(float)
        step = (values.max(axis=axis, keepdims=True) - least) / steps
        divisor = np.where(step > 0, step, 1.0)
        first = np.floor(least / divisor)  # so that zero is the edge of a cell
        codes = (np.floor(values / divisor) - first).astype(np.min_scalar_type(steps))
        least = np.where(step > 0, (first + 0.5) * step, least)
        precision = np.promote_types(values.dtype, np.float32)
        return cls(codes, least.astype(precision), step.astype(precision))

    def values(self) -> np.ndarray:
        return self.least + self.step * self.codes


@dataclass(frozen=True)
class Sketch:
    """Of draws (chain, draw, ..., feature, drug). Most features repeat a few draws about their mean.

    A gate's score counts as one drug.
    """

    features: np.ndarray  # (whole,) those that keep every draw
    whole: np.ndarray  # (chain, draw, ..., whole, drug)
    mean: np.ndarray  # (..., feature, drug) of the draws that are not `marked`
    reach: np.ndarray  # (..., feature, drug) the largest departure from the mean
    departures: np.ndarray  # (few draws, ..., feature, drug) as whole numbers; `levels` is the reach
    levels: int = 32767
    marked: np.ndarray | None = None  # (2, mark): a pooled draw, and a feature that is a marker in it
    marked_values: np.ndarray | None = None  # (mark, ..., drug)

    @classmethod
    def of(cls, values: np.ndarray, marked: np.ndarray, n_draws: int) -> "Sketch":
        """With no feature whole yet."""
        pooled = pool(values)
        samples, features = marked
        marked_values = pooled[samples, ..., features, :]
        totals = pooled.sum(axis=0)
        np.subtract.at(np.moveaxis(totals, -2, 0), features, marked_values)
        counts = len(pooled) - np.bincount(features, minlength=pooled.shape[-2])
        mean = (totals / np.maximum(counts, 1)[:, None]).astype(np.float32)
        few = evenly(len(pooled), n_draws)
        departures = pooled[few] - mean
        among_few = np.isin(samples, few)
        departures[np.searchsorted(few, samples[among_few]), ..., features[among_few], :] = 0.0
        reach = np.abs(departures).max(axis=0).astype(np.float32)
        codes = np.rint(departures / np.where(reach > 0, reach, 1.0) * _SKETCH_LEVELS).astype(np.int8)
        none = np.arange(0)
        return cls(none, values[..., none, :], mean, reach, codes, _SKETCH_LEVELS, marked, marked_values)

    def with_whole(self, values: np.ndarray, features: np.ndarray) -> "Sketch":
        assert self.marked is not None and self.marked_values is not None
        others = ~np.isin(self.marked[1], features)
        return replace(
            self,
            features=features,
            whole=Rounded.of(values[..., features, :].astype(np.float32), _FINE),
            marked=self.marked[:, others],
            marked_values=self.marked_values[others].astype(np.float32),
        )

    def few_draws(self) -> np.ndarray:
        """(twice the few draws, ..., feature, drug): each departure is followed by its opposite."""
        departures = (self.departures * (self.reach / self.levels)).astype(np.float32)
        return pool(np.stack([self.mean + departures, self.mean - departures], axis=1))

    def draws(self) -> np.ndarray:
        chains, draws = self.whole.shape[:2]
        few = self.few_draws()
        values = few[np.arange(chains * draws) % len(few)]
        if self.marked is not None:
            values[self.marked[0], ..., self.marked[1], :] = self.marked_values
        values = values.reshape(chains, draws, *self.mean.shape)
        values[..., self.features, :] = self.whole
        return values


def compacted(record: Record) -> Record:
    """The record as a compact file holds it, with a `Sketch` or `Rounded` in place of some arrays."""
    whole = np.zeros(len(record.features), bool)
    ranked = ranking(record) if record.kept is None else record.kept.positions
    whole[ranked] = effects.among_first(record, ranked, LEADING)
    variables: dict[str, Any] = record.free_variables
    is_wide = not record.is_map and len(whole) > WIDE
    sketches = _sketches(record, variables) if is_wide else {}
    whole |= _near_a_call(record, ranked, sketches)
    whole = np.isin(record.collinear.leader, record.collinear.leader[whole])
    small = replace(
        record,
        variables=variables,
        lines=replace(record.lines, simulated=None),
        values=None,
        held_out=held_out_parts(record),
        kept=None if record.kept is None else _fewer_features(record, record.kept, whole),
        covariates=None if record.covariates is None else _only_screened(record, record.covariates),
    )
    if not is_wide:
        return small
    for name, values in record.variables.items():
        if name in sketches:
            variables[name] = sketches[name].with_whole(_by_drug(name, values), np.flatnonzero(whole))
        elif name.endswith(("local_scales", "covariate_parts")):  # only samplers need these
            del variables[name]
        elif name.endswith("covariate_effects"):
            variables[name] = Rounded.of(values, _FINE)
    lines = replace(
        small.lines,
        log_likelihood=Rounded.of(record.lines.log_likelihood, _MEDIUM),
        replicates=Rounded.of(record.lines.replicates, _COARSE),
    )
    fitted = None if record.fitted is None else Rounded.of(record.fitted, _COARSE, axis=0)
    return replace(small, lines=lines, fitted=fitted)


def expanded(name: str, values: np.ndarray | Sketch) -> np.ndarray:
    """The draws of a variable as it was stored."""
    if not isinstance(values, Sketch):
        return values
    return values.draws()[..., 0] if name.startswith("gate") else values.draws()


def _by_drug(name: str, values: np.ndarray) -> np.ndarray:
    return values[..., None] if name.startswith("gate") else values


def _sketches(record: Record, variables: dict[str, np.ndarray]) -> dict[str, Sketch]:
    p = len(record.features)
    marks = np.zeros((0, 3), int) if record.marks is None else record.marks.astype(int)
    marked = np.array(np.divmod(np.unique(marks[:, 0] * p + marks[:, 1]), p), np.int32)
    names = [name for name in variables if name.endswith(("coefficients", "slopes"))]
    counts = {name: _GATE_DRAWS if name == "gate_coefficients" else _FEW_DRAWS for name in names}
    return {name: Sketch.of(_by_drug(name, variables[name]), marked, counts[name]) for name in names}


def _near_a_call(record: Record, ranked: np.ndarray, sketches: dict[str, Sketch]) -> np.ndarray:
    """(feature,) by the draws, or by their sketch: that must make no call of its own."""
    if record.is_map:
        return (effects.effect_sizes(record) > 0).any(axis=1)
    near = np.zeros(len(record.features), bool)
    candidates = ranked[effects.among_first(record, ranked, MOST_KEPT)]
    for sketch in sketches.values():
        lfsr = _lfsr(sketch.few_draws()).min(axis=1)
        near |= lfsr < _NEAR_A_CALL
        candidates = np.union1d(candidates, np.flatnonzero(lfsr < 2.5 * _NEAR_A_CALL))
    lfsr = effects.by_block(record, lambda j: _lfsr(effects.effect_draws(record, j, joint=True)), candidates)
    near[candidates] |= lfsr.min(axis=1) < _NEAR_A_CALL
    if record.spec.gated:
        near[candidates] |= (
            _lfsr(record.pooled("gate_coefficients")[..., candidates, None])[:, 0] < _NEAR_A_CALL
        )
    return near


def _lfsr(draws: np.ndarray) -> np.ndarray:
    """(feature, drug) from (sample, ..., feature, drug): the smallest, overall or in a cluster."""
    surest = np.maximum(np.count_nonzero(draws > 0, axis=0), np.count_nonzero(draws < 0, axis=0))
    return 1 - surest.reshape(-1, *surest.shape[-2:]).max(axis=0) / len(draws)


def _fewer_features(record: Record, kept: KeptFeatures, whole: np.ndarray) -> KeptFeatures:
    """The `whole` features, and those that could be in a credible set."""
    wanted = whole[kept.positions]
    if not record.is_map:
        leading = leading_features(record)
        chances = inclusion(record, leading.positions).mean(axis=0)
        alike = may_share_a_set(record, leading)
        can_lead = (alike @ chances).max(axis=1) >= _LEAST_COVERAGE
        can_join = alike[can_lead].any(axis=0) & chances.any(axis=1)
        leader = record.collinear.leader
        wanted |= np.isin(leader[kept.positions], leader[leading.positions[can_join]])
    return KeptFeatures(kept.positions[wanted], _only_screened(record, kept.values[:, wanted]))


def _only_screened(record: Record, values: np.ndarray) -> np.ndarray:
    """(line, column), where a line without responses has the mean of the others in place of its own."""
    return np.where(record.screened[:, None], values, values[record.screened].mean(axis=0))
