"""The likelihood at many draws, and the predictions that follow from it. All on the model's scale."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayes_fmmr.compiled import kernel
from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.model.likelihood import Evaluation, Observed, evaluate, new_evaluation, observe
from bayes_fmmr.model.parameters import Variables, to_layers
from bayes_fmmr.model.priors import DF_FLOOR
from bayes_fmmr.model.specification import Specification

_BLOCK_CELLS = 2_000_000
_USED = ("coefficients", "intercept", "covariate_effects", "noise_covariance", "extra_df", "weights", "tilts")


@dataclass(frozen=True)
class Block:
    """Some draws, evaluated. Each array of `evaluation` but the last has the draws as its first axis."""

    layers: np.ndarray  # (pattern, layer)
    fitted: np.ndarray  # (draw, layer, drug, line)
    covariance: np.ndarray  # (draw, drug, drug)
    df: np.ndarray  # (draw,)
    evaluation: Evaluation

    def expected(self) -> np.ndarray:
        """(draw, drug, line): the mean of the responses, given those that were measured."""
        responsibilities = self.evaluation.responsibilities
        means = np.einsum("aki,akdi->adi", self.layers.T @ responsibilities, self.fitted)
        return means + self.covariance @ np.einsum("asi,asdi->adi", responsibilities, self.evaluation.scores)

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


def evaluate_draws(
    spec: Specification, variables: Variables, arrays: Arrays, draws: np.ndarray | None = None
) -> Iterator[Block]:
    """Evaluate the `draws` (positions in the pooled chains; all by default), a block at a time."""
    pooled = {
        name: v.reshape(-1, *v.shape[2:]) for name, v in variables.items() if any(u in name for u in _USED)
    }
    draws = np.arange(len(pooled["coefficients"])) if draws is None else draws
    observed = observe(arrays.responses, arrays.groups, spec.patterns)
    (n, p, q), (size, n_layers) = arrays.shape, observed.layers.shape
    step = max(1, _BLOCK_CELLS // (q * max(n * (size + q), p * n_layers)))
    for start in range(0, len(draws), step):
        some = {name: np.asarray(v[draws[start : start + step]], dtype=float) for name, v in pooled.items()}
        layered = to_layers(some, spec, arrays.n_covariates).transpose(0, 1, 3, 2)
        count = len(layered)
        fitted = (layered.reshape(-1, len(arrays.design)) @ arrays.design).reshape(count, n_layers, q, n)
        tilts = np.ones((count, arrays.n_groups + 1, size))
        tilts[:, :-1] = some.get("group_tilts", 1.0)
        df = DF_FLOOR + some.get("extra_df", np.full(count, np.inf))
        covariance, weights = (
            np.ascontiguousarray(some[name]) for name in ("noise_covariance", "pattern_weights")
        )
        evaluation = new_evaluation(observed, count)
        _evaluate_each(observed, fitted, covariance, weights, tilts, df, evaluation)
        yield Block(observed.layers, fitted, covariance, df, evaluation)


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
    precision, scores, distances, responsibilities, log_density, n_screened = out
    for a in range(len(fitted)):
        one = Evaluation(
            precision[a], scores[a], distances[a], responsibilities[a], log_density[a], n_screened
        )
        evaluate(observed, fitted[a], covariance[a], weights[a], tilts[a], df[a], one)
