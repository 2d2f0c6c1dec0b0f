"""The likelihood at many draws, and the predictions that follow from it. All on the model's scale."""

import re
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
from bayes_fmmr.results.record import pool
from bayes_fmmr.system.compiled import kernel

_BLOCK_CELLS = 2_000_000
_USED = re.compile(f"coefficients|intercept|covariate_effects|noise_cov|extra_df|pattern|tilts|depth|{SUMS}")


@dataclass(frozen=True)
class Block:
    """Some draws of the model at some lines."""

    draws: np.ndarray  # positions among the pooled draws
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

    def means(self, chances: np.ndarray) -> np.ndarray:
        """(draw, drug, line): each line's mean, given the `chances` (draw, pattern, line)."""
        return np.einsum("aki,akdi->adi", self.layers.T @ chances, self.fitted)

    def in_patterns(self, chosen: np.ndarray) -> np.ndarray:
        """(draw, drug, line): each line's mean in the pattern `chosen` (draw, line) for it."""
        return np.einsum("aki,akdi->adi", self.layers[chosen].swapaxes(1, 2), self.fitted)

    def draw_means(self, rng: np.random.Generator) -> np.ndarray:
        """(draw, drug, line): each line's mean in a pattern that agrees with its measured responses."""
        return self.in_patterns(draw_patterns(self.evaluation.responsibilities, rng))

    @cached_property
    def chances(self) -> np.ndarray:
        """(draw, pattern, line) before a line's responses are known.

        Tied lines keep what their group's say.
        """
        if len(self.observed.votes):
            return self.evaluation.responsibilities
        tilted = (self.weights[:, None] * self.tilts).transpose(0, 2, 1)
        return (tilted / tilted.sum(axis=1, keepdims=True))[..., self.observed.groups]

    def expected(self) -> np.ndarray:
        """(draw, drug, line): the mean of the responses, given those that were measured."""
        return self._conditional_means() if self._has_responses else self.means(self.chances)

    def draw_responses(self, rng: np.random.Generator) -> np.ndarray:
        """(draw, drug, line): new responses that agree with those that were measured."""
        return self._conditional_draws(rng) if self._has_responses else self.simulate(rng)

    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        """(draw, drug, line): responses drawn afresh."""
        chosen = draw_patterns(self.chances, rng)[:, self.observed.leaders]
        return self.in_patterns(chosen) + self._noise(chosen, rng)

    @property
    def _has_responses(self) -> bool:
        return bool(self.observed.masks.any() or self.observed.censored.any())

    def _noise(self, chosen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        noise = np.linalg.cholesky(self.covariance) @ rng.standard_normal(self.fitted[:, 0].shape)
        if np.isfinite(self.df[0]):
            noise *= np.sqrt(self.df[:, None] / rng.chisquare(self.df[:, None], chosen.shape))[:, None]
        return noise

    def _conditional_means(self) -> np.ndarray:
        responsibilities = self.evaluation.responsibilities
        scores = np.einsum("asi,asdi->adi", responsibilities, self.evaluation.scores)
        return self.means(responsibilities) + self.covariance @ scores

    def _conditional_draws(self, rng: np.random.Generator) -> np.ndarray:
        evaluation = self.evaluation
        chosen = draw_patterns(evaluation.responsibilities, rng)
        scores = np.take_along_axis(evaluation.scores, chosen[:, None, None], axis=1)[:, 0]
        noise = np.linalg.cholesky(self.covariance) @ rng.standard_normal(scores.shape)
        if np.isfinite(self.df[0]):
            df = self.df[:, None]
            distances = np.take_along_axis(evaluation.distances, chosen[:, None], axis=1)
            noise *= np.sqrt((df + distances[:, 0]) / rng.chisquare(df + evaluation.n_screened))[:, None]
        # Matheron's rule: an unconditional draw, moved by the regression on what it got wrong.
        correction = self.covariance @ (scores - np.einsum("adei,aei->adi", evaluation.precision, noise))
        return self.in_patterns(chosen) + noise + correction


@dataclass(frozen=True)
class GatedBlock(Block):
    """Each line has pattern weights of its own, and each pattern a covariance of its own."""

    log_chances: np.ndarray  # (draw, pattern, line) from the gates
    added: np.ndarray  # (draw, pattern, drug, drug) to the covariance, by the members' depths

    @cached_property
    def parts(self) -> list[Block]:
        """For each pattern, the regression that holds if every line has it."""
        observed = self.observed._replace(layers=np.ones((1, 1)))
        ones = np.ones((len(self.df), 1))
        means = [self.fitted[:, layers > 0].sum(axis=1, keepdims=True) for layers in self.layers]
        return [
            Block(
                self.draws, observed, mean, self.covariance + self.added[:, s], ones, ones[:, None], self.df
            )
            for s, mean in enumerate(means)
        ]

    @cached_property
    def evaluation(self) -> Evaluation:
        """Its precision is that of a line in no cluster."""
        each = Evaluation._make(zip(*(part.evaluation for part in self.parts), strict=True))
        joint = np.stack(list(each.log_density), axis=1) + self.log_chances
        total = logsumexp(joint, axis=1)
        return self.parts[0].evaluation._replace(
            scores=np.concatenate(each.scores, axis=1),
            distances=np.concatenate(each.distances, axis=1),
            responsibilities=np.exp(joint - total[:, None]),
            log_density=total,
        )

    @cached_property
    def chances(self) -> np.ndarray:
        return np.exp(self.log_chances)

    def _noise(self, chosen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        standard = rng.standard_normal(self.fitted[:, 0].shape)
        roots = np.linalg.cholesky(self.covariance[:, None] + self.added).swapaxes(0, 1)
        return _by_pattern(chosen, (root @ standard for root in roots))

    def _conditional_means(self) -> np.ndarray:
        shares = self.evaluation.responsibilities
        return np.sum([shares[:, s, None] * part.expected() for s, part in enumerate(self.parts)], axis=0)

    def _conditional_draws(self, rng: np.random.Generator) -> np.ndarray:
        chosen = draw_patterns(self.evaluation.responsibilities, rng)
        return _by_pattern(chosen, (part.draw_responses(rng) for part in self.parts))


def _by_pattern(chosen: np.ndarray, each: Iterator[np.ndarray]) -> np.ndarray:
    """(draw, drug, line) from `each` pattern's, where it was `chosen` (draw, line)."""
    values = next(each)
    for s, own in enumerate(each, 1):
        np.copyto(values, own, where=chosen[:, None] == s)
    return values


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


def without_responses(arrays: Arrays) -> Arrays:
    return replace(arrays, responses=np.full(arrays.responses.shape, np.nan))


def evaluate_draws(
    spec: Specification, variables: Variables, arrays: Arrays, draws: np.ndarray | None = None
) -> Iterator[Block]:
    """Evaluate the `draws` (positions in the pooled chains; all by default), a block at a time."""
    pooled = {name: pool(values) for name, values in variables.items() if _USED.search(name)}
    draws = np.arange(len(pooled["noise_covariance"])) if draws is None else draws
    if not spec.has_cluster_slopes:
        pooled.pop("coefficients", None)
    observed = observe(arrays.responses, arrays.groups, spec.patterns, arrays.censored, arrays.ties)
    n, p, q = arrays.shape
    size, n_layers = observed.layers.shape
    precision = np.result_type(*(values for name, values in pooled.items() if "coefficients" in name))
    design = arrays.design.astype(precision, copy=False)
    if SUMS in pooled:
        pooled = {name: values for name, values in pooled.items() if "coefficients" not in name}
    step = max(1, _BLOCK_CELLS // (q * max(n * (size + q), p * (n_layers if spec.has_cluster_slopes else 1))))
    for start in range(0, len(draws), step):
        these = draws[start : start + step]
        some = {name: values[these] for name, values in pooled.items()}
        fitted = _layer_means(some, design, arrays.first_feature, n_layers)
        covariance = np.ascontiguousarray(some["noise_covariance"], float)
        tilts = np.ones((len(these), arrays.n_groups + 1, size))
        weights = np.ascontiguousarray(some.get("pattern_weights", tilts[:, 0]), float)
        if arrays.n_groups and "group_patterns" in some:  # new lines take their groups' patterns
            tilts = np.concatenate([some["group_patterns"], weights[:, None]], axis=1)
            weights = np.ones_like(weights)
        elif arrays.n_groups:
            tilts[:, :-1] = some.get("group_tilts", 1.0)
        df = DF_FLOOR + np.asarray(some.get("extra_df", np.full(len(these), np.inf)), float)
        if spec.gated:
            chances = log_pattern_chances(gate_scores(some, design, arrays.first_feature), spec.patterns)
            added = pattern_covariances(some, spec.patterns) - covariance[:, None]
            yield GatedBlock(these, observed, fitted, covariance, weights, tilts, df, chances, added)
        else:
            yield Block(these, observed, fitted, covariance, weights, tilts, df)


def _layer_means(some: Variables, design: np.ndarray, first_feature: int, n_layers: int) -> np.ndarray:
    """(draw, layer, drug, line), in the precision that the coefficients were kept in."""
    count, q, _ = some["noise_covariance"].shape
    fitted = np.zeros((count, n_layers, q, design.shape[1]))
    for name, layers in (("coefficients", fitted[:, 1:]), ("shared_coefficients", fitted[:, 0])):
        if name in some:
            features = design[first_feature:]
            effects = np.swapaxes(some[name], -1, -2).reshape(-1, len(features))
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
        fitted[:, 0] += np.tensordot(some["covariate_effects"], design[1:first_feature], axes=(1, 0))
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
