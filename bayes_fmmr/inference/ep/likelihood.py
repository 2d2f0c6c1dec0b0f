"""Each line's likelihood, with its mean integrated over a normal cavity and its pattern summed out.

Lines run along the first axis here, as NumPy's stacks of matrices want.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr

_FARTHEST_SITE = 3.0  # in its own SDs
_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True)
class Responses:
    values: np.ndarray  # (line, drug), zero where not measured
    measured: np.ndarray  # (line, drug) whether the value is exact
    sides: np.ndarray  # (line, drug): +1 if the truth is above the value, -1 if below, and otherwise zero

    @classmethod
    def of(cls, responses: np.ndarray, censored: np.ndarray | None) -> "Responses":
        """From (drug, line) with NaN for gaps."""
        screened = ~np.isnan(responses.T)
        sides = np.zeros(screened.shape) if censored is None else censored.T * screened
        return cls(np.nan_to_num(responses.T), screened & (sides == 0), sides)

    @property
    def screened(self) -> np.ndarray:
        return self.measured | (self.sides != 0)


@dataclass(frozen=True)
class Normal:
    """A normal log density at each line, with its derivatives in the line's mean."""

    log_density: np.ndarray  # (line,)
    score: np.ndarray  # (line, drug)
    precision: np.ndarray  # (line, drug, drug)

    def with_cluster(self, effects: np.ndarray, spread: float) -> "Normal":
        """The density of members, whose mean gains `effects` times a depth that is Normal(1, spread²)."""
        direction = self.precision @ effects
        information = direction @ effects
        projection = self.score @ effects
        depth_variance = spread**2 / (1 + spread**2 * information)
        excess = projection - information
        gain = projection - 0.5 * information + 0.5 * depth_variance * excess**2
        return Normal(
            self.log_density + gain - 0.5 * np.log1p(spread**2 * information),
            self.score - direction * (1 + depth_variance * excess)[:, None],
            self.precision - _outer(direction, depth_variance),
        )


@dataclass(frozen=True)
class Mixture:
    """The lines' densities under every pattern, and the patterns' prior chances."""

    parts: list[Normal]
    log_chances: np.ndarray  # (pattern, line)

    @cached_property
    def conditional(self) -> np.ndarray:
        """(pattern, line) log densities."""
        return np.array([part.log_density for part in self.parts])

    @cached_property
    def log_density(self) -> np.ndarray:
        """(line,)"""
        return np.logaddexp.reduce(self.conditional + self.log_chances, axis=0)

    @cached_property
    def responsibilities(self) -> np.ndarray:
        """(pattern, line)"""
        return np.exp(self.conditional + self.log_chances - self.log_density)

    @cached_property
    def score(self) -> np.ndarray:
        """(line, drug)"""
        return np.einsum("ti,tid->id", self.responsibilities, [part.score for part in self.parts])

    @cached_property
    def precision(self) -> np.ndarray:
        """(line, drug, drug): the curvature that the density would have if the pattern were known."""
        pairs = zip(self.responsibilities, self.parts, strict=True)
        return sum((share[:, None, None] * part.precision for share, part in pairs), np.zeros(()))

    @cached_property
    def lost_information(self) -> np.ndarray:
        """(line, drug, drug): what not knowing the pattern takes from that curvature (Louis 1982)."""
        pairs = zip(self.responsibilities, self.parts, strict=True)
        return sum((_outer(part.score - self.score, share) for share, part in pairs), np.zeros(()))

    @property
    def curvature(self) -> np.ndarray:
        """(line, drug, drug). A line between two patterns keeps enough of it to hold its site near the line.

        A flat site with a steep score would lie far beyond every pattern, and a rare feature would follow it.
        """
        if len(self.parts) == 1:
            return self.precision
        size = np.einsum("idd->i", self.precision)[:, None, None]
        invertible = self.precision + (1e-9 * size + 1e-100) * np.eye(self.score.shape[1])
        inverse = np.linalg.inv(invertible)
        lost_share = np.einsum("ide,ied->i", inverse, self.lost_information) + 1e-100
        step = np.einsum("ide,ie->id", inverse, self.score)
        distance = np.einsum("id,ide,ie->i", step, self.lost_information, step) / lost_share
        most_lost = np.maximum(1 - distance / _FARTHEST_SITE**2, 0.0)
        return self.precision - self.lost_information * np.minimum(most_lost / lost_share, 1.0)[:, None, None]

    def widening_scores(self, directions: np.ndarray) -> np.ndarray:
        """(line, direction) the gradient in the noise's variance along `directions` (direction, drug)."""
        expected = np.sum(directions @ (self.precision - self.lost_information) * directions, axis=2)
        return 0.5 * ((self.score @ directions.T) ** 2 - expected)

    @property
    def covariance_score(self) -> np.ndarray:
        """(drug, drug) the gradient of the summed log density in the noise's covariance."""
        return 0.5 * (self.score.T @ self.score + (self.lost_information - self.precision).sum(axis=0))


def pattern_densities(
    responses: Responses,
    mean: np.ndarray,
    covariance: np.ndarray,
    patterns: np.ndarray,
    effects: np.ndarray,
    spreads: np.ndarray,
) -> list[Normal]:
    """The density under each of `patterns` (pattern, cluster), in which a subset precedes its supersets.

    `mean` (line, drug) and `covariance` (line, drug, drug) are those of a line in no cluster.
    """
    exact: dict[tuple[int, ...], Normal] = {(): _measured_density(responses, mean, covariance)}
    for pattern in patterns[1:]:
        *others, last = np.flatnonzero(pattern).tolist()
        exact[*others, last] = exact[tuple(others)].with_cluster(effects[last], spreads[last])
    if not responses.sides.any():
        return list(exact.values())
    return [
        _with_limits(
            part, responses, mean + pattern @ effects, covariance + effects.T * pattern * spreads**2 @ effects
        )
        for pattern, part in zip(patterns, exact.values(), strict=True)
    ]


def probit_terms(
    mean: np.ndarray, variance: np.ndarray, log_ratio: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The score and curvature of log(1 - P + P exp(log_ratio)) in the mean of a gate's cavity.

    P is the chance of passing the gate, and `log_ratio` what the responses say for membership.
    """
    width = np.sqrt(1 + variance)
    z = mean / width
    inside = log_ndtr(z) + log_ratio
    log_density = np.logaddexp(inside, log_ndtr(-z))
    log_peak = -0.5 * z**2 - _LOG_ROOT_TWO_PI - log_density
    score = (np.exp(log_peak + log_ratio) - np.exp(log_peak)) / width
    return score, score * (score + z / width)


def member_log_ratios(mixture: Mixture, patterns: np.ndarray) -> np.ndarray:
    """(cluster, line): how much likelier the responses are inside each cluster, the others summed out."""
    joint = mixture.conditional + mixture.log_chances

    def given(chosen: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(joint[chosen]) - np.logaddexp.reduce(mixture.log_chances[chosen])

    return np.array([given(inside) - given(~inside) for inside in patterns.T > 0])


def _measured_density(responses: Responses, mean: np.ndarray, covariance: np.ndarray) -> Normal:
    measured = responses.measured
    pairs = measured[:, :, None] & measured[:, None]
    filled = np.where(pairs, covariance, np.eye(measured.shape[1]))
    if measured.shape[1] == 1:  # spares a call to LAPACK for each line
        precision = pairs / filled
        log_determinant = np.log(filled[:, 0, 0])
    else:
        precision = np.linalg.inv(filled) * pairs
        log_determinant = np.linalg.slogdet(filled)[1]
    residuals = responses.values - mean
    score = np.einsum("ide,ie->id", precision, residuals)
    distance = np.einsum("id,id->i", score, residuals)
    return Normal(
        -0.5 * (distance + log_determinant) - _LOG_ROOT_TWO_PI * measured.sum(axis=1), score, precision
    )


def _with_limits(part: Normal, responses: Responses, mean: np.ndarray, covariance: np.ndarray) -> Normal:
    """Condition on each censored drug in turn, taking the rest as normal (Mendell and Elston 1974)."""
    log_density = part.log_density.copy()
    score = part.score.copy()
    precision = part.precision.copy()
    for d in np.flatnonzero(responses.sides.any(axis=0)):
        lines = np.flatnonzero(responses.sides[:, d])
        side, column = responses.sides[lines, d], covariance[lines, d]
        innovation = -np.einsum("ide,ie->id", precision[lines], column)
        innovation[:, d] += 1
        sd = np.sqrt(np.einsum("id,id->i", column, innovation))
        expected = mean[lines, d] + np.einsum("id,id->i", column, score[lines])
        z = side * (expected - responses.values[lines, d]) / sd
        log_chance = log_ndtr(z)
        hazard = np.exp(-0.5 * z**2 - _LOG_ROOT_TWO_PI - log_chance)
        log_density[lines] += log_chance
        score[lines] += innovation * (side * hazard / sd)[:, None]
        precision[lines] += _outer(innovation, hazard * (hazard + z) / sd**2)
    return Normal(log_density, score, precision)


def _outer(vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (vectors * weights[:, None])[:, :, None] * vectors[:, None]
