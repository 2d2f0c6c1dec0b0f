"""The rounds of expectation propagation, for one regression or for gated clusters."""

from functools import partial

import numpy as np
from scipy.special import log_expit, logit, ndtr

from bayes_fmmr.inference.ep import variances
from bayes_fmmr.inference.ep.clusters import Clusters
from bayes_fmmr.inference.ep.discounts import gate_discounts, tail_discounts
from bayes_fmmr.inference.ep.evidence import KNOWN_SCALE
from bayes_fmmr.inference.ep.layer import Layer
from bayes_fmmr.inference.ep.likelihood import Mixture, member_log_ratios, pattern_densities, probit_terms
from bayes_fmmr.inference.ep.problem import Problem
from bayes_fmmr.model.gates import GATE_MEDIAN, LEVEL_MEAN, log_pattern_chances
from bayes_fmmr.model.patterns import pattern_matrix
from bayes_fmmr.model.priors import response_correlation

TOLERANCE = 0.3  # standard errors, by which the last round may have moved what is reported
MOST_ROUNDS = 30
_HELD_ROUNDS = 3  # in which the starting members are taken as known
_DAMPING = 0.75  # with gates
_CERTAIN = 20.0  # log odds


class Approximation:
    """The posterior of one model. `members` (cluster, line) starts the clusters, with NaN where unknown."""

    def __init__(self, problem: Problem, members: np.ndarray | None = None) -> None:
        self.problem = problem
        members = np.zeros((0, len(problem.lines))) if members is None else members
        self.patterns = pattern_matrix(len(members), True, True)
        self.changes: list[float] = []  # in each round, in standard errors
        self.log_densities: list[float] = []  # left out, after each round
        self._held: np.ndarray | None = None
        shares = (np.nansum(members, axis=1) + 0.5) / (np.isfinite(members).sum(axis=1) + 1)
        self._sizes = shares * len(problem.lines)
        if len(members):
            self._held = _CERTAIN * np.nan_to_num(2 * members - 1)
            self._held_odds = self._held + logit(shares)[:, None]
        effects, noise = _least_squares(problem, np.nan_to_num(members - shares[:, None]))
        self.clusters = Clusters.start(effects, problem.effect_sds)
        self.outcome = Layer(problem.lines, problem.prior, 0.65 * noise, 0.2 * noise, -shares @ effects)
        self.gates = [
            Layer(problem.lines, problem.gate_prior, np.eye(1), GATE_MEDIAN**2 * np.eye(1), level[None])
            for level in logit(shares) / 1.7 - LEVEL_MEAN
        ]

    @property
    def converged(self) -> bool:
        fewest = 3 + _HELD_ROUNDS * bool(self.gates)
        return len(self.changes) >= fewest and self._patience * self.changes[-1] <= TOLERANCE

    @property
    def _patience(self) -> float:
        """A factor on every step, which shrinks with each round that fails to make the change smaller."""
        settling = np.array(self.changes[2 * _HELD_ROUNDS :])
        return max(0.8 ** np.sum(settling[1:] > settling[:-1]), 0.3)

    @property
    def _damping(self) -> float:
        """How far a round moves the cavities and the clusters."""
        return self._patience * (_DAMPING if self.gates and len(self.changes) > 1 else 1.0)

    @property
    def gate_scores(self) -> np.ndarray:
        """(cluster, line) probits of the chances of membership, from the features and the other lines."""
        scores = [(LEVEL_MEAN + g.cavity.mean[0]) / np.sqrt(1 + g.cavity.variance[0]) for g in self.gates]
        return np.reshape(scores, (len(self.gates), len(self.problem.lines)))

    def left_out_scores(self) -> np.ndarray:
        """As `gate_scores`, with each line's whole unit left out."""
        moments = [gate.left_out() for gate in self.gates]
        scores = [(LEVEL_MEAN + mean[:, 0]) / np.sqrt(1 + variance[:, 0, 0]) for mean, variance in moments]
        return np.reshape(scores, (len(self.gates), len(self.problem.lines)))

    def held_out(self) -> np.ndarray:
        """(drug, line): each line's expected responses, had its unit not been fitted."""
        levels = np.reshape([gate.group_levels()[:, 0] for gate in self.gates], self.gate_scores.shape)
        chances = ndtr(self.left_out_scores() - levels)
        outside = self.outcome.left_out()[0] - self.outcome.group_levels()
        return (outside + chances.T @ self.clusters.effects).T

    def mixture(self) -> Mixture:
        """Each line's likelihood, given the other lines."""
        outcome, clusters = self.outcome, self.clusters
        covariance = outcome.noise + outcome.covariance
        parts = pattern_densities(
            self.problem.responses,
            outcome.mean,
            covariance,
            self.patterns,
            clusters.effects,
            clusters.spreads,
        )
        if self._held is None:
            return Mixture(parts, log_pattern_chances(self.gate_scores, self.patterns))
        inside = log_expit(self._held_odds)
        outside = log_expit(-self._held_odds)
        return Mixture(parts, self.patterns @ inside + (1 - self.patterns) @ outside)

    def memberships(self) -> np.ndarray:
        """(cluster, line)"""
        return self.patterns.T @ self.mixture().responsibilities

    def run(self, rounds: int = MOST_ROUNDS) -> "Approximation":
        """Go on until it has converged, or has had so many rounds in all."""
        while not self.converged and len(self.changes) < rounds:
            if len(self.changes) == _HELD_ROUNDS:
                self._held = None
            # The sites come last, so that they always belong to the current variances.
            self.changes.append(self._learn() if self.changes else np.inf)
            self._match_sites()
        return self

    def _match_sites(self) -> None:
        """Update every layer's sites, markers and cavities."""
        mixture, problem = self.mixture(), self.problem
        damping = self._damping
        for gate, log_ratio in zip(self.gates, self._log_ratios(mixture), strict=True):
            score, curvature = self._probit(gate, log_ratio)
            # No site can have a negative curvature, so the other lines give up as much.
            positive = np.maximum(curvature, 0.0)
            curvature = positive * np.clip(curvature.sum() / (positive.sum() + 1e-100), 0.5, 1.0)
            discounts = partial(gate_discounts, log_ratio=log_ratio, level=LEVEL_MEAN)
            gate.update(score[:, None], curvature[:, None, None], discounts, KNOWN_SCALE, damping)
        discounts = partial(tail_discounts, types=problem.lines.types, freedom=problem.freedom)
        self.outcome.update(mixture.score, mixture.curvature, discounts, problem.freedom, damping)

    def _learn(self) -> float:
        """Move the variances and the clusters' effects. Gives the largest change, in standard errors."""
        mixture, outcome = self.mixture(), self.outcome
        self.log_densities.append(mixture.log_density.sum())
        gradient, information = outcome.likelihood_derivatives()
        by_noise = outcome.basis.T @ mixture.covariance_score @ outcome.basis + outcome.term_gradient()
        by_markers, n_markers = outcome.marker_derivatives()
        gradients = np.array([by_noise, gradient + by_markers])
        step = variances.covariance_step(outcome.prior, outcome.roots, gradients, information, n_markers)
        changes = [step.size, *self._learn_clusters(mixture)]
        outcome.update_groupings()
        outcome.take(step, self._patience)
        log_scale = variances.background_scale(outcome.prior, outcome.noise, outcome.background)[0]
        outcome.marker_covariance = outcome.background / np.exp(2 * log_scale)
        for gate in self.gates:
            gate.update_groupings()
        return max(changes)

    def _learn_clusters(self, mixture: Mixture) -> list[float]:
        if not self.gates:
            return []
        pairs = zip(self.gates, self._log_ratios(mixture), strict=True)
        gate_scores = np.array([self._probit(*pair)[0] for pair in pairs])
        probits, old = self.gate_scores, self.clusters
        slope_scores = self.outcome.slope_scores(mixture.score, ndtr(probits))
        self.clusters = old.updated(mixture, self.patterns, gate_scores, probits, slope_scores, self._damping)
        step = self.clusters.parameters - old.parameters
        of_drugs, of_gates = np.split(self.clusters.levels @ step, [len(self.outcome.noise)])
        self.outcome.shift(of_drugs)
        for gate, change in zip(self.gates, of_gates, strict=True):
            gate.shift(change[None])
        earlier, self._sizes = self._sizes, self.patterns.T @ mixture.responsibilities.sum(axis=1)
        moved = np.sqrt(np.mean((step / self.clusters.errors) ** 2))
        return [moved, *(np.abs(self._sizes - earlier) / np.sqrt(1 + earlier))]

    def _log_ratios(self, mixture: Mixture) -> np.ndarray:
        return member_log_ratios(mixture, self.patterns) if self._held is None else self._held

    @staticmethod
    def _probit(gate: Layer, log_ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return probit_terms(LEVEL_MEAN + gate.cavity.mean[0], gate.cavity.variance[0], log_ratio)


def _least_squares(problem: Problem, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The effects (cluster, drug) of these centred `members`, and the covariance of what they leave."""
    responses, spread = problem.responses, problem.effect_sds[:, 1]
    effects = np.zeros((len(members), len(spread)))
    for d, screened in enumerate(responses.screened.T):
        design = members[:, screened]
        effects[:, d] = np.linalg.solve(
            design @ design.T + np.eye(len(design)) / 4, design @ responses.values[screened, d]
        )
    residuals = (responses.values - members.T @ effects) * responses.screened
    sds = np.sqrt(np.square(residuals).sum(axis=0) / np.maximum(responses.screened.sum(axis=0), 1))
    sds = np.maximum(sds, 0.1 * spread)
    return effects, response_correlation(residuals.T) * np.outer(sds, sds)
