"""What gated clusters do to the drugs, and how their members differ in depth, by Laplace's approximation.

A cluster's size trades against its effects, the responses' levels, noise and background, and the gate's
steepness. So the information is that of all these together: the outer product of the lines' left-out scores
(Berndt et al. 1974).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from bayes_fmmr.inference.ep.likelihood import Mixture
from bayes_fmmr.model.gates import EFFECT_SHARES, LEVEL_SD, SPREAD_LOG_SD, SPREAD_MEDIAN

_LEAST_INFORMATION = 0.5  # of the curvature, which the squared scores match under the model
_LONGEST_STEP = 0.4  # in SDs of a response, or in the logarithm of a spread


@dataclass(frozen=True)
class Clusters:
    """The parameters are the effects, cluster by cluster, then the log spreads over their prior median."""

    parameters: np.ndarray
    sds: np.ndarray  # (effect, size) of the parts of the effects' prior
    chances: np.ndarray  # (effect, size) the posterior's, of those parts
    variances: np.ndarray  # (parameter,) of the normal prior that gives the same posterior mean
    information: np.ndarray  # (parameter, parameter) of the likelihood, with the levels integrated out
    pull: np.ndarray  # (parameter,) the likelihood's gradient at zero
    levels: np.ndarray  # (drug + cluster, parameter): how the drugs' and gates' intercepts follow

    @classmethod
    def start(cls, effects: np.ndarray, sds: np.ndarray) -> "Clusters":
        """From `effects` (cluster, drug) and their prior's `sds` (drug, size)."""
        n_clusters, q = effects.shape
        sds = np.tile(sds, (n_clusters, 1))
        size = n_clusters * (q + 1)
        return cls(
            parameters=np.append(effects, np.zeros(n_clusters)),
            sds=sds,
            chances=np.tile(EFFECT_SHARES, (len(sds), 1)),
            variances=np.append(sds**2 @ EFFECT_SHARES, np.full(n_clusters, SPREAD_LOG_SD**2)),
            information=np.zeros((size, size)),
            pull=np.zeros(size),
            levels=np.zeros((q + n_clusters, size)),
        )

    @property
    def spreads(self) -> np.ndarray:
        """(cluster,)"""
        return self.split(self.parameters)[1]

    @property
    def effects(self) -> np.ndarray:
        """(cluster, drug)"""
        return self.split(self.parameters)[0]

    @property
    def errors(self) -> np.ndarray:
        """(parameter,) posterior SDs."""
        return np.sqrt(np.diag(np.linalg.inv(self.information + np.diag(1 / self.variances))))

    def split(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The effects (..., cluster, drug) and spreads (..., cluster) in `parameters` (..., parameter)."""
        effects, log_spreads = np.split(parameters, [len(self.sds)], axis=-1)
        n_drugs = len(self.levels) - log_spreads.shape[-1]
        return effects.reshape(*log_spreads.shape, n_drugs), SPREAD_MEDIAN * np.exp(log_spreads)

    def updated(
        self,
        mixture: Mixture,
        patterns: np.ndarray,
        gate_scores: np.ndarray,
        probits: np.ndarray,
        slope_scores: np.ndarray,
        damping: float,
    ) -> "Clusters":
        """After one step of Newton's method.

        `gate_scores` (cluster, line) are the gradients in the gates' cavities, and `probits` their means.
        `slope_scores` are those of `Layer.slope_scores`, along the chances of membership.
        """
        own = self._scores(mixture, patterns)
        widening = mixture.widening_scores(self.effects)
        steepening = gate_scores * (probits - probits.mean(axis=1, keepdims=True))
        levels = np.hstack([mixture.score, gate_scores.T, steepening.T, widening, slope_scores / LEVEL_SD])
        following = -np.linalg.solve(
            levels.T @ levels + np.eye(levels.shape[1]) / LEVEL_SD**2, levels.T @ own
        )
        information = own.T @ (own + levels @ following)
        # Members that all respond alike have next to no scores, yet they fix their effects.
        effects = np.arange(len(self.sds))
        shortfall = _LEAST_INFORMATION * _curvatures(mixture, patterns) - np.sum(own[:, effects] ** 2, axis=0)
        information[effects, effects] += np.maximum(shortfall, 0.0)
        pull = own.sum(axis=0) + information @ self.parameters
        found = replace(self, information=information, pull=pull, levels=following[: len(self.levels)])
        found = found._with_sizes()
        step = np.linalg.solve(information + np.diag(1 / found.variances), pull) - self.parameters
        units = np.append(self.sds[:, 1], np.ones(len(gate_scores)))
        length = min(damping, _LONGEST_STEP / max(np.abs(step / units).max(), 1e-100))
        return replace(found, parameters=self.parameters + length * step)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(draw, parameter): each effect's part of the prior from its own chances, and then all jointly."""
        sizes = np.sum(rng.random((count, len(self.sds), 1)) > self.chances.cumsum(axis=1)[:, :-1], axis=2)
        variances = np.tile(self.variances, (count, 1))
        variances[:, : len(self.sds)] = self.sds[np.arange(len(self.sds)), sizes] ** 2
        precision = self.information + np.eye(len(self.pull)) / variances[:, None]
        noise = np.linalg.cholesky(precision) @ rng.standard_normal((*variances.shape, 1))
        return np.linalg.solve(precision, self.pull[:, None] + noise)[..., 0]

    def _scores(self, mixture: Mixture, patterns: np.ndarray) -> np.ndarray:
        """(line, parameter) gradients of the lines' log densities."""
        effects, variances = self.effects, self.spreads**2
        by_effect = np.zeros((len(mixture.score), *effects.shape))
        by_spread = np.zeros(by_effect.shape[:2])
        for t, k in np.argwhere(patterns):
            part, share = mixture.parts[t], mixture.responsibilities[t][:, None]
            widening = variances[k] * (
                part.score * (part.score @ effects[k])[:, None] - part.precision @ effects[k]
            )
            by_effect[:, k] += share * (part.score + widening)
            by_spread[:, k] += share * widening @ effects[k]
        return np.hstack([by_effect.reshape(len(by_effect), -1), by_spread])

    def _with_sizes(self) -> "Clusters":
        """Weigh the parts of each effect's prior in turn, with the other parameters integrated out."""
        variances = self.variances.copy()
        chances = self.chances.copy()
        for e, sds in enumerate(self.sds):
            covariance = np.linalg.inv(self.information + np.diag(1 / variances))
            information = max(1 / covariance[e, e] - 1 / variances[e], 1e-6 / sds[-1] ** 2)
            score = covariance[e] @ self.pull / covariance[e, e]
            widening = 1 + information * sds**2
            chances[e] = softmax(
                np.log(EFFECT_SHARES) + 0.5 * (score**2 * sds**2 / widening - np.log(widening))
            )
            variances[e] = (chances[e] @ (sds**2 / widening)) / (chances[e] @ (1 / widening))
        return replace(self, variances=variances, chances=chances)


def _curvatures(mixture: Mixture, patterns: np.ndarray) -> np.ndarray:
    """(effect,) the observed information about each as a shift of the members' mean (Louis 1982)."""
    shares = patterns.T[:, :, None] * mixture.responsibilities  # (cluster, pattern, line)
    scores = np.array([part.score for part in mixture.parts])
    precisions = np.array([np.linalg.diagonal(part.precision) for part in mixture.parts])
    mean_scores = np.einsum("kti,tid->kid", shares, scores)
    return (np.tensordot(shares, precisions - scores**2, 2) + np.sum(mean_scores**2, axis=1)).ravel()
