"""Markers enter and leave a gate with the memberships summed out.

Given the utilities, a gate's markers look far surer than they are, and would stay for thousands of sweeps.
Here a marker also takes back from the background and the cancer types what they would explain in its place.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from bayes_fmmr.inference.gates.state import Gates, both_tails, one_gate
from bayes_fmmr.inference.gibbs.parts import accept
from bayes_fmmr.inference.markers.odds import prior_odds
from bayes_fmmr.inference.markers.state import BACKGROUND, Fixed
from bayes_fmmr.model.marker_prior import MARKER_SIZES, SIZE_SHARES, MarkerPrior
from bayes_fmmr.system.compiled import kernel

SHORTLISTED = 80  # features for each gate; the others come and go with the utilities given
_EAGER = 2.0  # a feature is weighed exactly more often than its approximate odds suggest, by this log factor
# The rows of `Gates.routes`: what a unit of a marker adds to the scores, what it takes from the background,
# and the latter over the background's covariance.
_ADDED, _TAKEN, _DUAL = range(3)


def shortlist(
    fixed: Fixed, prior: MarkerPrior, gates: Gates, between_lines: np.ndarray, common: np.ndarray
) -> Gates:
    """With the likeliest markers of each gate, from the `slopes` gathered so far, which start afresh.

    `common` (column,) is positive for the markers that hold for all lines.
    """
    first, n = fixed.first_feature, gates.members.shape[1]
    design, size = fixed.design[:, :n], min(SHORTLISTED, len(fixed.design) - first)
    covariates, found = design[:first].astype(float), []
    for k, (slope, information, count) in enumerate(gates.slopes):
        slope, information, scores = slope / count, information / count, gates.scores
        spread = np.einsum("ji,ji,i->j", design, design, information.astype(np.float32)) + 1 / prior.slab
        # The background leaves about half of a feature's information.
        promise = (design @ slope.astype(np.float32)) ** 2 / spread - np.log(
            prior.rarity[0, np.maximum(prior.sources, 0)]
        )
        promise[(scores.sizes[k, 0] > 0) | (common > 0)] = np.inf
        columns = first + np.argsort(-promise[first:], kind="stable")[:size]
        dense, fixed_part = scores.scalars[k, BACKGROUND] ** 2, covariates.T * scores.variances[k]
        total = dense * between_lines + fixed_part @ covariates + np.diag(1 / (information + 1e-3))
        dual = cho_solve(cho_factor(total, check_finite=False), design[columns].T, check_finite=False).T
        taken, steps = dense * dual @ between_lines, dual @ fixed_part
        found.append(
            (columns, np.stack([design[columns] - taken - steps @ covariates, taken, dense * dual], 1), steps)
        )
    columns, routes, steps = (np.ascontiguousarray(np.stack(each)) for each in zip(*found, strict=True))
    return gates._replace(columns=columns, routes=routes, steps=steps, slopes=np.zeros(gates.slopes.shape))


@kernel
def toggle_markers(prior: MarkerPrior, gates: Gates, k: int, scores: np.ndarray, odds: np.ndarray) -> None:
    """Offer each shortlisted feature to enter or leave: by a normal approximation, and then exactly."""
    gate, n = one_gate(gates.scores, k), len(scores)
    slopes, without, chances = np.empty(n), np.empty(n), np.empty(len(MARKER_SIZES))
    level, dense = _fit(scores, scores, 0.0, odds, slopes), gate.scalars[BACKGROUND] ** 2
    for i in range(n):
        gates.slopes[k, 0, i] += slopes[i]
        gates.slopes[k, 1, i] += slopes[i] ** 2
        gates.slopes[k, 2, i] += 1.0
    for m in range(gates.columns.shape[1]):
        j, route, steps = gates.columns[k, m], gates.routes[k, m], gates.steps[k, m]
        added, taken, dual = route[_ADDED], route[_TAKEN], route[_DUAL]
        present, weight = gate.sizes[0, j] > 0.0, gate.coefficients[0, j, 0]
        other = _fit(scores, added, -weight, odds, without) if present else level
        pull = curve = score = information = 0.0
        for i in range(n):
            slope = (without[i] if present else slopes[i]) * added[i]
            score, information = score + slope, information + slope * slope
            pull, curve = pull + dual[i] * gate.background[0, i] / dense, curve + dual[i] * taken[i] / dense
        for c in range(len(steps)):
            pull += steps[c] * gate.coefficients[0, c, 0] / gate.variances[c]
            curve += steps[c] ** 2 / gate.variances[c]
        pull, top, total = pull + weight * curve + score, -np.inf, 0.0
        for size in range(len(chances)):
            variance = MARKER_SIZES[size] ** 2 * prior.slab[j]
            widening = 1.0 + (information + curve) * variance
            chances[size] = 0.5 * (pull**2 * variance / widening - np.log(widening)) + np.log(
                SIZE_SHARES[size]
            )
            top = max(top, chances[size])
        for size in range(len(chances)):
            chances[size] = np.exp(chances[size] - top)
            total += chances[size]
        log_odds = top + np.log(total * prior_odds(prior, gate, 0, j, 1))
        size = 0
        if present:
            missed = level - other - weight * (score - 0.5 * weight * information)
            moved, step = accept(-missed - max(log_odds, -_EAGER)), -weight
        else:
            if not accept(log_odds + _EAGER):
                continue
            rest = np.random.random() * total - chances[0]
            while rest > 0.0 and size < len(chances) - 1:
                size += 1
                rest -= chances[size]
            left = 1.0 / (information + curve + 1.0 / (MARKER_SIZES[size] ** 2 * prior.slab[j]))
            step = left * pull + np.sqrt(left) * np.random.standard_normal()
            other = _fit(scores, added, step, odds, without)
            moved = accept(other - level - step * (score - 0.5 * step * information) + max(log_odds, -_EAGER))
        if moved:
            gate.sizes[0, j] = 0.0 if present else MARKER_SIZES[size]
            gate.coefficients[0, j, 0] += step
            for c in range(len(steps)):
                gate.coefficients[0, c, 0] -= step * steps[c]
            for i in range(n):
                scores[i] += step * added[i]
                gate.background[0, i] -= step * taken[i]
            level, slopes, without = other, without, slopes


@kernel
def _fit(scores: np.ndarray, added: np.ndarray, step: float, odds: np.ndarray, slopes: np.ndarray) -> float:
    """The log density after this `step`. Its derivative in each line's score goes into `slopes`."""
    total = 0.0
    for i in range(len(scores)):
        score = scores[i] + step * added[i]
        inside, outside = both_tails(score)
        density = outside + inside * odds[i]
        slopes[i] = np.exp(-0.5 * score**2) / np.sqrt(2.0 * np.pi) * (odds[i] - 1.0) / density
        total += np.log(density)
    return total
