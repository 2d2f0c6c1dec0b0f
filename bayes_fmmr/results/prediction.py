"""The likelihood at many draws, and the predictions that follow from it. All on the model's scale."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_fmmr.data.scaling import Arrays, Scaling
from bayes_fmmr.model.likelihood import evaluate
from bayes_fmmr.model.observed import Evaluation, Observed, new_evaluation, observe
from bayes_fmmr.model.parameters import Variables
from bayes_fmmr.model.priors import DF_FLOOR
from bayes_fmmr.model.specification import Specification
from bayes_fmmr.system.compiled import kernel

_BLOCK_CELLS = 2_000_000
_USED = ("coefficients", "intercept", "covariate_effects", "noise_covariance", "extra_df", "pattern", "tilts")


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
    draws = np.arange(len(pooled["coefficients"])) if draws is None else draws
    observed = observe(arrays.responses, arrays.groups, spec.patterns, arrays.censored, arrays.ties)
    (n, p, q), (size, n_layers) = arrays.shape, observed.layers.shape
    design = arrays.design.astype(
        np.result_type(*(v for name, v in pooled.items() if "coef" in name)), copy=False
    )
    step = max(1, _BLOCK_CELLS // (q * max(n * (size + q), p * n_layers)))
    for start in range(0, len(draws), step):
        some = {name: v[draws[start : start + step]] for name, v in pooled.items()}
        count, fitted = len(some["coefficients"]), _layer_means(some, design, arrays.first_feature)
        covariance, weights = (
            np.ascontiguousarray(some[name], float) for name in ("noise_covariance", "pattern_weights")
        )
        tilts = np.ones((count, arrays.n_groups + 1, size))
        if arrays.n_groups and "group_patterns" in some:  # new lines take their groups' patterns
            tilts[:, :-1], tilts[:, -1], weights = some["group_patterns"], weights, np.ones_like(weights)
        elif arrays.n_groups:
            tilts[:, :-1] = some.get("group_tilts", 1.0)
        df = DF_FLOOR + np.asarray(some.get("extra_df", np.full(count, np.inf)), float)
        yield Block(observed, fitted, covariance, weights, tilts, df)


def _layer_means(some: Variables, design: np.ndarray, first_feature: int) -> np.ndarray:
    """(draw, layer, drug, line), in the precision that the coefficients were kept in."""
    count, n_clusters, _, q = some["coefficients"].shape
    fitted = np.zeros((count, 1 + n_clusters, q, design.shape[1]))
    for name, layers in (("coefficients", fitted[:, 1:]), ("shared_coefficients", fitted[:, 0])):
        if name in some:
            effects, features = np.swapaxes(some[name], -1, -2), design[first_feature:]
            effects = effects.reshape(-1, len(features))
            if 4 * np.count_nonzero(used := effects.any(axis=0)) < len(used):
                effects, features = effects[:, used], features[used]
            layers += (effects @ features).reshape(layers.shape)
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
