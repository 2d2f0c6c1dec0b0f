"""The likelihood at many draws, and the predictions that follow from it. All on the model's scale."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from bayes_fmmr.data.scaling import Arrays, Scaling
from bayes_fmmr.model.gates import gate_scores, log_pattern_chances, pattern_covariances
from bayes_fmmr.model.likelihood import evaluate
from bayes_fmmr.model.observed import Evaluation, Observed, new_evaluation, observe
from bayes_fmmr.model.parameters import SUMS, Variables
from bayes_fmmr.model.priors import DF_FLOOR
from bayes_fmmr.model.specification import Specification
from bayes_fmmr.system.compiled import kernel

_BLOCK_CELLS = 2_000_000
_USED = (
    "coefficients",
    "intercept",
    "covariate_effects",
    "noise_cov",
    "extra_df",
    "pattern",
    "tilts",
    "depth",
    SUMS,
)


@dataclass(frozen=True)
class Block:
    """Some draws of the model at some lines."""

    observed: Observed
    fitted: np.ndarray  # (draw, layer, drug, line)
    covariance: np.ndarray  # (draw, drug, drug)
    weights: np.ndarray  # (draw, pattern)
    tilts: np.ndarray  # (draw, group + 1, pattern)
    df: np.ndarray  # (draw,)

    @property
    def layers(self) -> np.ndarray:
        """(pattern, layer)"""
        return self.observed.layers

    @cached_property
    def evaluation(self) -> Evaluation:
        """Each array but the last has the draws as its first axis."""
        out = new_evaluation(self.observed, len(self.df))
        _evaluate_each(self.observed, self.fitted, self.covariance, self.weights, self.tilts, self.df, out)
        return out

    def expected(self) -> np.ndarray:
        """(draw, drug, line): the mean of the responses, given those that were measured."""
        responsibilities = self.evaluation.responsibilities
        means = np.einsum("aki,akdi->adi", self.layers.T @ responsibilities, self.fitted)
        return means + self.covariance @ np.einsum("asi,asdi->adi", responsibilities, self.evaluation.scores)

    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        """(draw, drug, line): responses drawn afresh. Tied lines keep what their group's responses say."""
        if len(self.observed.votes):
            chances = self.evaluation.responsibilities
        else:
            tilted = self.weights[:, None] * self.tilts
            chances = (tilted / tilted.sum(axis=2, keepdims=True)).transpose(0, 2, 1)[
                :, :, self.observed.groups
            ]
        chosen = draw_patterns(chances, rng)[:, self.observed.leaders]
        values = np.linalg.cholesky(self.covariance) @ rng.standard_normal(
            self.fitted[:, 0].shape, np.float32
        )
        if np.isfinite(self.df[0]):
            values *= np.sqrt(self.df[:, None] / rng.chisquare(self.df[:, None], chosen.shape))[:, None]
        for k, members in enumerate(self.layers.T):
            values += members[chosen][:, None] * self.fitted[:, k]
        return values

    def draw_responses(self, rng: np.random.Generator) -> np.ndarray:
        """(draw, drug, line): new responses that agree with those that were measured."""
        evaluation, chosen = self.evaluation, draw_patterns(self.evaluation.responsibilities, rng)
        scores = np.take_along_axis(evaluation.scores, chosen[:, None, None], axis=1)[:, 0]
        noise = np.linalg.cholesky(self.covariance) @ rng.standard_normal(scores.shape)
        if np.isfinite(self.df[0]):
            df, distances = (
                self.df[:, None],
                np.take_along_axis(evaluation.distances, chosen[:, None], axis=1),
            )
            noise *= np.sqrt((df + distances[:, 0]) / rng.chisquare(df + evaluation.n_screened))[:, None]
        # Matheron's rule: an unconditional draw, moved by the regression on what it got wrong.
        correction = self.covariance @ (scores - np.einsum("adei,aei->adi", evaluation.precision, noise))
        return np.einsum("aik,akdi->adi", self.layers[chosen], self.fitted) + noise + correction


@dataclass(frozen=True)
class GatedBlock(Block):
    """Each line has pattern weights of its own, and each pattern a covariance of its own."""

    scores: np.ndarray  # (draw, cluster, line) of the gates
    covariances: np.ndarray  # (draw, pattern, drug, drug)

    @cached_property
    def parts(self) -> list[Block]:
        """For each pattern, the regression that holds if every line has it."""
        observed, ones = self.observed._replace(layers=np.ones((1, 1))), np.ones((len(self.df), 1))
        return [
            Block(observed, mean[:, None], self.covariances[:, s].copy(), ones, ones[:, None], self.df)
            for s, mean in enumerate(self.fitted[:, layers > 0].sum(axis=1) for layers in self.layers)
        ]

    @cached_property
    def evaluation(self) -> Evaluation:
        """Its precision is that of a line in no cluster."""
        each = Evaluation._make(zip(*(part.evaluation for part in self.parts), strict=True))
        joint = np.stack(list(each.log_density), axis=1) + self._log_chances
        total = logsumexp(joint, axis=1)
        return self.parts[0].evaluation._replace(
            scores=np.concatenate(each.scores, axis=1),
            distances=np.concatenate(each.distances, axis=1),
            responsibilities=np.exp(joint - total[:, None]),
            log_density=total,
        )

    def expected(self) -> np.ndarray:
        if self._unmeasured:
            members = self.layers.T @ np.exp(self._log_chances)
            return np.einsum("aki,akdi->adi", members, self.fitted)
        shares = self.evaluation.responsibilities
        return np.sum([shares[:, s, None] * part.expected() for s, part in enumerate(self.parts)], axis=0)

    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        chosen = draw_patterns(np.exp(self._log_chances), rng)[:, None]
        noise, values = rng.standard_normal(self.fitted[:, 0].shape), np.empty(self.fitted[:, 0].shape)
        for s, part in enumerate(self.parts):
            np.copyto(
                values, part.fitted[:, 0] + np.linalg.cholesky(part.covariance) @ noise, where=chosen == s
            )
        return values

    def draw_responses(self, rng: np.random.Generator) -> np.ndarray:
        if self._unmeasured:
            return self.simulate(rng)
        chosen, values = (
            draw_patterns(self.evaluation.responsibilities, rng)[:, None],
            np.empty(self.fitted[:, 0].shape),
        )
        for s, part in enumerate(self.parts):
            np.copyto(values, part.draw_responses(rng), where=chosen == s)
        return values

    @property
    def _unmeasured(self) -> bool:
        return not (self.observed.masks.any() or self.observed.censored.any())

    @cached_property
    def _log_chances(self) -> np.ndarray:
        return log_pattern_chances(self.scores, self.layers[:, 1:])


def draw_patterns(responsibilities: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(draw, line) from probabilities (draw, pattern, line)."""
    rest = rng.random(responsibilities[:, 0].shape)
    chosen = np.zeros(rest.shape, np.int16)
    for s in range(responsibilities.shape[1] - 1):
        rest -= responsibilities[:, s]
        chosen += rest > 0
    return chosen


def as_new_lines(arrays: Arrays, scaling: Scaling) -> Arrays:
    """Lines that each take what the fit has learnt of their group, and are not censored."""
    if arrays.ties is not None:
        n_groups = len(scaling.group_columns)
        arrays = replace(arrays, groups=np.where(arrays.ties < 0, n_groups, arrays.ties), n_groups=n_groups)
    return replace(arrays, ties=None, censored=None)


def evaluate_draws(
    spec: Specification, variables: Variables, arrays: Arrays, draws: np.ndarray | None = None
) -> Iterator[Block]:
    """Evaluate the `draws` (positions in the pooled chains; all by default), a block at a time."""
    pooled = {
        name: v.reshape(-1, *v.shape[2:]) for name, v in variables.items() if any(u in name for u in _USED)
    }
    draws = np.arange(len(pooled["noise_covariance"])) if draws is None else draws
    if not spec.has_cluster_slopes:
        pooled.pop("coefficients", None)
    observed = observe(arrays.responses, arrays.groups, spec.patterns, arrays.censored, arrays.ties)
    (n, p, q), (size, n_layers) = arrays.shape, observed.layers.shape
    design = arrays.design.astype(
        np.result_type(*(v for name, v in pooled.items() if "coef" in name)), copy=False
    )
    if SUMS in pooled:
        pooled = {name: values for name, values in pooled.items() if "coefficients" not in name}
    step = max(1, _BLOCK_CELLS // (q * max(n * (size + q), p * (n_layers if spec.has_cluster_slopes else 1))))
    for start in range(0, len(draws), step):
        some = {name: v[draws[start : start + step]] for name, v in pooled.items()}
        count, fitted = (
            len(some["noise_covariance"]),
            _layer_means(some, design, arrays.first_feature, n_layers),
        )
        covariance = np.ascontiguousarray(some["noise_covariance"], float)
        tilts = np.ones((count, arrays.n_groups + 1, size))
        weights = np.ascontiguousarray(some.get("pattern_weights", tilts[:, 0]), float)
        if arrays.n_groups and "group_patterns" in some:  # new lines take their groups' patterns
            tilts[:, :-1], tilts[:, -1], weights = some["group_patterns"], weights, np.ones_like(weights)
        elif arrays.n_groups:
            tilts[:, :-1] = some.get("group_tilts", 1.0)
        df = DF_FLOOR + np.asarray(some.get("extra_df", np.full(count, np.inf)), float)
        if spec.gated:
            gates = gate_scores(some, design, arrays.first_feature), pattern_covariances(some, spec.patterns)
            yield GatedBlock(observed, fitted, covariance, weights, tilts, df, *gates)
        else:
            yield Block(observed, fitted, covariance, weights, tilts, df)


def _layer_means(some: Variables, design: np.ndarray, first_feature: int, n_layers: int) -> np.ndarray:
    """(draw, layer, drug, line), in the precision that the coefficients were kept in."""
    count, q, _ = some["noise_covariance"].shape
    fitted = np.zeros((count, n_layers, q, design.shape[1]))
    for name, layers in (("coefficients", fitted[:, 1:]), ("shared_coefficients", fitted[:, 0])):
        if name in some:
            effects, features = np.swapaxes(some[name], -1, -2), design[first_feature:]
            effects = effects.reshape(-1, len(features))
            if 4 * np.count_nonzero(used := effects.any(axis=0)) < len(used):
                effects, features = effects[:, used], features[used]
            layers += (effects @ features).reshape(layers.shape)
    if SUMS in some:
        fitted[:, 0 if "cluster_intercepts" in some else 1] += some[SUMS]
    if "intercept" in some:
        fitted[:, 0] += some["intercept"][..., None]
    if "cluster_intercepts" in some:
        fitted[:, 1:] += some["cluster_intercepts"][..., None]
    if "covariate_effects" in some:
        fitted[:, 0] += some["covariate_effects"].transpose(0, 2, 1) @ design[1:first_feature]
    return fitted


@kernel
def _evaluate_each(
    observed: Observed,
    fitted: np.ndarray,
    covariance: np.ndarray,
    weights: np.ndarray,
    tilts: np.ndarray,
    df: np.ndarray,
    out: Evaluation,
) -> None:
    precision, scores, distances, responsibilities, log_density, dependence, n_screened = out
    for a in range(len(fitted)):
        one = Evaluation(
            precision[a],
            scores[a],
            distances[a],
            responsibilities[a],
            log_density[a],
            dependence[a],
            n_screened,
        )
        evaluate(observed, fitted[a], covariance[a], weights[a], tilts[a], df[a], one)
