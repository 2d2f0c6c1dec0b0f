"""Updates of a gated cluster: its members, their depths, and what it does to the drugs.

A line is a member if its *utility*, the gate's score plus standard normal noise, is positive (Albert and
Chib, 1993). So a gate is a regression of one drug, with a `State` whose intercept lacks LEVEL_MEAN.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_fmmr.inference.gibbs.background import log_background_prior
from bayes_fmmr.inference.gibbs.state import BACKGROUND, Fixed, State, layer_means, log_normal_prior
from bayes_fmmr.inference.gibbs.variates import accept, draw_category, draw_normal, normal_above
from bayes_fmmr.model.gates import EFFECT_SHARES, LEVEL_MEAN, SPREAD_LOG_SD, SPREAD_MEDIAN
from bayes_fmmr.model.likelihood import add_weighted
from bayes_fmmr.model.linalg import add_scaled, assign, dot, multiply, normalise
from bayes_fmmr.model.observed import Evaluation
from bayes_fmmr.system.compiled import kernel, kernel_in_place


class Cluster(NamedTuple):
    effects: np.ndarray  # (drug,) a
    spread: np.ndarray  # (1,) s
    members: np.ndarray  # (line,) zeros and ones
    depths: np.ndarray  # (line,) u, and zero outside the cluster
    gate: State


@kernel
def cluster_term(cluster: Cluster, slopes: np.ndarray) -> np.ndarray:
    """(drug, line): what it adds to the means, where `slopes` is what its own slopes add to a member's."""
    term = np.empty(slopes.shape)
    for d in range(len(term)):
        multiply(term[d], slopes[d], cluster.members)
        add_scaled(term[d], cluster.effects[d], cluster.depths)
    return term


@kernel
def update_cluster(
    fixed: Fixed,
    by_line: np.ndarray,
    sds: np.ndarray,
    cluster: Cluster,
    slopes: np.ndarray,
    evaluation: Evaluation,
    held: bool,
) -> None:
    """Everything but the gate's regression, with missing responses summed out. It keeps `evaluation.scores`.

    `by_line` (line, padded axis) holds the eigenvectors, and `sds` is from `effect_sds`. While the members
    are `held`, the rest adapts to them.
    """
    q, n = slopes.shape
    precision = evaluation.precision
    outside = evaluation.scores[0]  # precision times residual, for a line that is not a member
    add_weighted(outside, 1.0, precision, cluster_term(cluster, slopes))
    inside = outside.copy()  # the same for a member of depth zero
    add_weighted(inside, -1.0, precision, slopes)
    scores = cluster.effects @ inside  # of each line's depth
    information = cluster.effects @ (cluster.effects @ precision.reshape((q, q * n))).reshape((q, n))
    odds = np.empty(n)
    for i in range(n):
        gain = depth_gain(scores[i], information[i], cluster.spread[0])
        for d in range(q):
            gain += 0.5 * slopes[d, i] * (outside[d, i] + inside[d, i])
        odds[i] = np.exp(100.0 * (cluster.members[i] - 0.5) if held else min(gain, 600.0))
    _draw_members(fixed, by_line, cluster, odds)
    _draw_depths(cluster, scores, information)
    _draw_effects(cluster, sds, precision, inside)
    add_weighted(outside, -1.0, precision, cluster_term(cluster, slopes))


@kernel_in_place
def depth_gain(score: float, information: float, spread: float) -> float:
    """The log density of a member whose depth is summed out, over that of one whose depth is zero."""
    widening = 1.0 + spread**2 * information
    gain = spread**2 * (score - information) ** 2 / widening - np.log(widening)
    return score - 0.5 * information + 0.5 * gain


@kernel_in_place
def _draw_noise(score: float, odds: float) -> float:
    """The noise of a line's utility, given how much likelier its responses are for a member."""
    inside = max(math.erfc(-score / np.sqrt(2.0)), 1e-200)
    outside = max(math.erfc(score / np.sqrt(2.0)), 1e-200)
    if np.random.random() * (outside + inside * odds) > outside:
        return normal_above(-score)
    return -normal_above(score)


@kernel
def _draw_members(fixed: Fixed, by_line: np.ndarray, cluster: Cluster, odds: np.ndarray) -> None:
    """Draw each line's utility given the others', with the gate's background integrated out.

    Given the background, a member would vouch for itself (Holmes and Held, 2006).
    """
    gate = cluster.gate
    n = len(odds)
    levels = layer_means(fixed.design, gate.coefficients, n)[0, 0] + LEVEL_MEAN
    rest = gate.background[0].copy()  # the utilities less their levels
    squares = 0.0
    for i in range(n):
        noise = _draw_noise(levels[i] + rest[i], odds[i])
        rest[i] += noise
        squares += noise**2
    growth = _grow_gate(fixed, gate, n, squares)
    variances = gate.scalars[BACKGROUND] ** 2 * fixed.eigenvalues
    explained = (variances / (1.0 + variances)).astype(np.float32)
    rotated = np.zeros(len(explained), np.float32)
    weighted = np.empty(len(explained), np.float32)
    for i in range(n):
        rest[i] *= growth
        add_scaled(rotated, rest[i], by_line[i])
    for i in range(n):
        multiply(weighted, by_line[i], explained)
        spread = 1.0 / np.sqrt(1.0 - dot(weighted, by_line[i]))
        mean = rest[i] - (rest[i] - dot(weighted, rotated)) * spread**2
        drawn = mean + spread * _draw_noise((growth * levels[i] + mean) / spread, odds[i])
        add_scaled(rotated, drawn - rest[i], by_line[i])
        cluster.members[i] = growth * levels[i] + drawn > 0.0
        gate.residuals[0, i] = drawn - gate.background[0, i]


@kernel
def _grow_gate(fixed: Fixed, gate: State, count: int, squares: float) -> float:
    """Multiply the utilities, coefficients and background by one factor, which moves no line, and return it.

    `squares` is that of the `count` utilities' noise. Given the utilities, a strong gate would hardly move.
    """
    weights = gate.coefficients.ravel()
    for j in range(1, len(weights)):
        variance = gate.variances[j] if j < fixed.first_feature else gate.scales[0, j, 0] ** 2
        if variance:
            count += 1
            squares += weights[j] ** 2 / variance
    growth = 1.0
    level = -np.inf
    for attempt in range(5):  # the first only finds the current level
        proposed = growth * np.exp(min(attempt, 1) * 1.5 * np.random.standard_normal() / np.sqrt(count))
        intercept = proposed * (weights[0] + LEVEL_MEAN) - LEVEL_MEAN
        value = (count + 1) * np.log(proposed) - 0.5 * (
            proposed**2 * squares + intercept**2 / gate.variances[0]
        )
        value += log_background_prior(fixed, proposed * gate.scalars[BACKGROUND])
        if accept(value - level):
            growth, level = proposed, value
    add_scaled(weights, growth - 1.0, weights)
    weights[0] += (growth - 1.0) * LEVEL_MEAN
    gate.scalars[BACKGROUND] *= growth
    return growth


@kernel
def _draw_depths(cluster: Cluster, scores: np.ndarray, information: np.ndarray) -> None:
    """Walk in their spread with the depths summed out, and then draw them."""
    members = np.flatnonzero(cluster.members != 0.0)
    width = min(SPREAD_LOG_SD, 2.0 / np.sqrt(1.0 + len(members)))
    level = -np.inf
    for attempt in range(4):
        spread = cluster.spread[0] * np.exp(min(attempt, 1) * width * np.random.standard_normal())
        value = log_normal_prior(spread, SPREAD_MEDIAN, SPREAD_LOG_SD)
        for i in members:
            value += depth_gain(scores[i], information[i], spread)
        if accept(value - level):
            cluster.spread[0] = spread
            level = value
    cluster.depths.fill(0.0)
    for i in members:
        variance = 1.0 / (information[i] + cluster.spread[0] ** -2)
        mean = 1.0 + variance * (scores[i] - information[i])
        cluster.depths[i] = mean + np.sqrt(variance) * np.random.standard_normal()


@kernel
def _draw_effects(cluster: Cluster, sds: np.ndarray, precision: np.ndarray, inside: np.ndarray) -> None:
    """Each drug's part of the prior with its effect integrated out, and then all the effects together."""
    q, n = inside.shape
    information = (precision.reshape((q * q, n)) @ cluster.depths**2).reshape((q, q))
    scores = inside @ cluster.depths
    chances = np.empty(sds.shape[1])
    for d in range(q):
        cluster.effects[d] = 0.0
        rest = scores[d] - dot(information[d], cluster.effects)
        widest = 1.0 / (information[d, d] + sds[d, -1] ** -2)  # taken out, to keep the chances finite
        for size in range(len(chances)):
            variance = 1.0 / (information[d, d] + sds[d, size] ** -2)
            evidence = np.sqrt(variance) / sds[d, size] * np.exp(0.5 * rest**2 * (variance - widest))
            chances[size] = EFFECT_SHARES[size] * evidence
        normalise(chances)
        information[d, d] += sds[d, draw_category(chances)] ** -2
        cluster.effects[d] = (rest + np.sqrt(information[d, d]) * np.random.standard_normal()) / information[
            d, d
        ]
    if draw_normal(information, scores):
        assign(cluster.effects, scores)
