"""Updates of one cluster's members, their depths, and what it does to the drugs."""

import numpy as np

from bayes_fmmr.inference.gates.state import CROSS, OWN, PULL, WEIGHT, Gates, member_gain, normal_cdf
from bayes_fmmr.inference.gibbs.lines import normal_above
from bayes_fmmr.inference.gibbs.parts import accept, draw_normal
from bayes_fmmr.inference.markers.state import Regression
from bayes_fmmr.model.gates import EFFECT_SHARES, SPREAD_LOG_SD, SPREAD_MEDIAN
from bayes_fmmr.system.compiled import kernel, kernel_in_place


@kernel
def add_cluster(
    gates: Gates, k: int, own: np.ndarray, precision: np.ndarray, pulls: np.ndarray, sign: float
) -> None:
    """Add cluster k to the means, or take it out. `pulls` (drug, line) is precision times residual."""
    depths, members, term = gates.depths[k], gates.members[k], np.empty(pulls.shape[1])
    for e in range(len(pulls)):
        effect = gates.effects[k, e]
        for i in range(len(term)):
            term[i] = sign * (depths[i] * effect + members[i] * own[e, i])
        for d in range(len(pulls)):
            for i in range(len(term)):
                pulls[d, i] -= precision[d, e, i] * term[i]


@kernel
def weigh_evidence(gates: Gates, k: int, own: np.ndarray, precision: np.ndarray, pulls: np.ndarray) -> None:
    """From `pulls` that lack cluster k. `own` (drug, line) is what its slopes add to a member."""
    evidence, effects, n = gates.evidence[k], gates.effects[k], pulls.shape[1]
    by_effects, by_own = np.empty(n), np.empty(n)  # a row of the precision, times each
    evidence.fill(0.0)
    for d in range(len(pulls)):
        by_effects.fill(0.0)
        by_own.fill(0.0)
        for e in range(len(pulls)):
            effect = effects[e]
            for i in range(n):
                by_effects[i] += precision[d, e, i] * effect
                by_own[i] += precision[d, e, i] * own[e, i]
        for i in range(n):
            evidence[PULL, i] += effects[d] * pulls[d, i]
            evidence[WEIGHT, i] += effects[d] * by_effects[i]
            evidence[CROSS, i] += effects[d] * by_own[i]
            evidence[OWN, i] += own[d, i] * (pulls[d, i] - 0.5 * by_own[i])


@kernel
def member_odds(gates: Gates, k: int, held: bool) -> np.ndarray:
    """(line,) how much likelier its responses are inside. If the members are `held`, that is decisive."""
    evidence, members, variance = gates.evidence[k], gates.members[k], gates.spreads[k] ** 2
    odds = np.empty(len(members))
    for i in range(len(odds)):
        pull, weight, cross, own = (
            evidence[PULL, i],
            evidence[WEIGHT, i],
            evidence[CROSS, i],
            evidence[OWN, i],
        )
        gain = member_gain(pull, weight, cross, own, 1.0, variance)
        odds[i] = np.exp(100.0 * (members[i] - 0.5) if held else min(gain, 600.0))
    return odds


@kernel_in_place
def draw_passage(score: float, odds: float) -> tuple[float, float]:
    """Whether a line is drawn a member, and the noise that makes it so."""
    inside, outside = normal_cdf(score), normal_cdf(-score)
    if np.random.random() * (outside + inside * odds) > outside:
        return 1.0, normal_above(-score)
    return 0.0, -normal_above(score)


@kernel
def redraw_members(
    gates: Gates,
    k: int,
    by_line: np.ndarray,
    rotated: Regression,
    levels: np.ndarray,
    rest: np.ndarray,
    odds: np.ndarray,
) -> None:
    """Draw each line's membership given the others', with the gate's background integrated out.

    A line passes if its utility, `levels` plus `rest`, is positive. Given the background, a member would
    vouch for itself (Holmes and Held, 2006). `by_line` (line, padded axis) holds the eigenvectors.
    """
    residuals, n_axes = rotated.residuals[0], by_line.shape[1]
    explained, members = np.empty(n_axes, np.float32), gates.members[k]
    for r in range(n_axes):
        explained[r] = 1.0 - rotated.weights[0, r]
    for i in range(len(levels)):
        smooth = leverage = np.float32(0.0)
        for r in range(n_axes):
            weighted = by_line[i, r] * explained[r]
            smooth += weighted * residuals[r]
            leverage += weighted * by_line[i, r]
        spread = 1.0 / np.sqrt(1.0 - leverage)
        mean = rest[i] - (rest[i] - smooth) * spread**2
        members[i], noise = draw_passage((levels[i] + mean) / spread, odds[i])
        step = np.float32(mean + spread * noise - rest[i])
        rest[i] += step
        for r in range(n_axes):
            residuals[r] += step * by_line[i, r]


@kernel
def draw_spread(gates: Gates, k: int) -> None:
    """Metropolis steps in the log of the spread of the members' depths, with the depths integrated out."""
    evidence, members = gates.evidence[k], gates.members[k]
    width = min(SPREAD_LOG_SD, 2.0 / np.sqrt(1.0 + members.sum()))
    level = -np.inf
    for attempt in range(4):  # the first only finds the current level
        spread = gates.spreads[k] * np.exp(width * np.random.standard_normal() * min(attempt, 1))
        value = -0.5 * (np.log(spread / SPREAD_MEDIAN) / SPREAD_LOG_SD) ** 2
        for i in range(len(members)):
            if members[i]:
                value += member_gain(
                    evidence[PULL, i], evidence[WEIGHT, i], evidence[CROSS, i], 0.0, 1.0, spread**2
                )
        if accept(value - level):
            gates.spreads[k], level = spread, value


@kernel
def draw_depths(gates: Gates, k: int) -> None:
    evidence, variance, members, depths = (
        gates.evidence[k],
        gates.spreads[k] ** 2,
        gates.members[k],
        gates.depths[k],
    )
    for i in range(len(depths)):
        depths[i] = 0.0
        if members[i]:
            left = variance / (1.0 + variance * evidence[WEIGHT, i])
            rest = evidence[PULL, i] - evidence[CROSS, i] - evidence[WEIGHT, i]
            depths[i] = 1.0 + left * rest + np.sqrt(left) * np.random.standard_normal()


@kernel
def draw_effects(
    gates: Gates, k: int, sds: np.ndarray, own: np.ndarray, precision: np.ndarray, pulls: np.ndarray
) -> None:
    """Each drug's part of the prior with its effect integrated out, and then all the effects together."""
    q, depths, effects = len(pulls), gates.depths[k], gates.effects[k]
    information, score, chances = np.zeros((q, q)), np.zeros(q), np.empty(sds.shape[1])
    for d in range(q):
        pull = 0.0
        for i in range(len(depths)):
            pull += depths[i] * pulls[d, i]
        score[d] = pull
        for e in range(q):
            squares = crossed = 0.0
            for i in range(len(depths)):
                squares += depths[i] ** 2 * precision[d, e, i]
                crossed += depths[i] * precision[d, e, i] * own[e, i]
            information[d, e], score[d] = squares, score[d] - crossed
    for d in range(q):
        rest, best = score[d], -np.inf
        for e in range(q):
            rest -= information[d, e] * effects[e] * (e != d)
        for size in range(len(chances)):
            variance = sds[d, size] ** 2
            widening = 1.0 + information[d, d] * variance
            value = 0.5 * (rest**2 * variance / widening - np.log(widening)) + np.log(EFFECT_SHARES[size])
            value -= np.log(-np.log(np.random.random()))  # the largest after Gumbel noise is a draw
            if value > best:
                best, gates.variances[k, d] = value, variance
        left = 1.0 / (information[d, d] + 1.0 / gates.variances[k, d])
        effects[d] = left * rest + np.sqrt(left) * np.random.standard_normal()
    for d in range(q):
        information[d, d] += 1.0 / gates.variances[k, d]
    if draw_normal(information, score):
        for d in range(q):
            effects[d] = score[d]
