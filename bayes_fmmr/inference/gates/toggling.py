"""Markers enter and leave a gate with the memberships summed out.

Given the utilities, a gate's markers look far surer than they are, and would stay for thousands of sweeps.
Here a marker also takes back from the background and the covariates what they would explain in its place.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from bayes_fmmr.inference.gates.state import Gates, Routes, both_tails, one_gate
from bayes_fmmr.inference.gibbs.elementary import new_key, quick_log, uniform_at
from bayes_fmmr.inference.gibbs.parts import accept
from bayes_fmmr.inference.markers.odds import prior_odds
from bayes_fmmr.inference.markers.state import BACKGROUND, Fixed, State
from bayes_fmmr.model.marker_prior import MARKER_SIZES, SIZE_SHARES, MarkerPrior
from bayes_fmmr.system.compiled import kernel, kernel_in_place

_EAGER = 2.0  # a feature is weighed exactly more often than its approximate odds suggest, by this log factor
_LEAST_INFORMATION = 0.01  # a line that is far from a gate's threshold now may be near it later


def find_routes(fixed: Fixed, gates: Gates, between_lines: np.ndarray) -> Routes:
    """From the `information` gathered so far. Routes change how well a chain mixes, and no more."""
    first, (n_gates, n) = fixed.first_feature, gates.members.shape
    design, covariates = fixed.design[:, :n], fixed.design[:first, :n].astype(float)
    duals, steps = np.empty((n_gates, *design.shape), np.float32), np.empty((n_gates, len(design), first))
    noise = 1 / (gates.information[:, 0] / np.maximum(gates.information[:, 1], 1) + _LEAST_INFORMATION)
    dense, curves = gates.scores.scalars[:, BACKGROUND] ** 2, np.empty((n_gates, len(design)))
    for k, variances in enumerate(gates.scores.variances):
        total = dense[k] * between_lines + covariates.T * variances @ covariates + np.diag(noise[k])
        inverse = cho_solve(cho_factor(total, check_finite=False), np.eye(n), check_finite=False)
        np.matmul(design, inverse.astype(np.float32), out=duals[k])
        along = duals[k] @ covariates.T.astype(np.float32)
        steps[k] = along * variances
        added = np.einsum("ji,ji,i->j", duals[k], duals[k], noise[k].astype(np.float32))
        taken = np.einsum("ji,ji->j", duals[k], design) - added - np.sum(along * steps[k], axis=1)
        curves[k] = dense[k] * np.maximum(taken, 0.0)
    return Routes(duals, noise.astype(np.float32), steps, dense, curves)


@kernel
def toggle_markers(
    fixed: Fixed,
    prior: MarkerPrior,
    gates: Gates,
    routes: Routes,
    k: int,
    scores: np.ndarray,
    odds: np.ndarray,
) -> None:
    """Offer each marker to leave, and each other feature at its rate to enter: roughly, and then exactly."""
    gate, n, linked = one_gate(gates.scores, k), len(scores), prior.rarity.shape[1] - 1
    slopes, without, chances = np.empty(n, np.float32), np.empty(n, np.float32), np.empty(len(MARKER_SIZES))
    noise, background, dense = routes.noise[k], np.empty(n, np.float32), gate.scalars[BACKGROUND] ** 2
    level = _fit(scores, noise, noise, 0.0, odds, slopes)
    for i in range(n):
        gates.information[k, 0, i] += (slopes[i] / noise[i]) ** 2
        gates.information[k, 1, i] += 1.0
        background[i] = gate.background[0, i]
    for j in _visits(
        gate.rates[0], gate.sizes[0], prior.sources, linked, fixed.first_feature, routes.duals.shape[1]
    ):
        present, weight = gate.sizes[0, j] > 0.0, gate.coefficients[0, j, 0]
        rate = 1.0 if prior.sources[j] == linked else gate.rates[0, j]
        dual, steps = routes.duals[k, j], routes.steps[k, j]
        other = _fit(scores, dual, noise, -weight, odds, without) if present else level
        score = information = along = np.float32(0.0)
        used = without if present else slopes
        for i in range(n):
            slope = used[i] * dual[i]
            score, information, along = (
                score + slope,
                information + slope * slope,
                along + dual[i] * background[i],
            )
        # The priors of the background and the covariates are exactly quadratic along the route.
        pull, curve = routes.dense[k] * along / dense, routes.curves[k, j] / dense
        for c in range(len(steps)):
            pull += steps[c] * gate.coefficients[0, c, 0] / gate.variances[c]
            curve += steps[c] ** 2 / gate.variances[c]
        pull += weight * curve + score
        log_odds = _log_odds(prior, gate, j, pull, information + curve, chances)
        gate.promise[0, j] += 1.0 / (1.0 + np.exp(-log_odds))
        log_odds, size = log_odds - np.log(rate), 0
        if present:
            missed = level - other - weight * (score - 0.5 * weight * information)
            moved, step = accept(-missed - max(log_odds, -_EAGER)), -weight
        elif accept(log_odds + _EAGER):
            rest = np.random.random() - chances[0]
            while rest > 0.0 and size < len(chances) - 1:
                size += 1
                rest -= chances[size]
            left = 1.0 / (information + curve + 1.0 / (MARKER_SIZES[size] ** 2 * prior.slab[j]))
            step = left * pull + np.sqrt(left) * np.random.standard_normal()
            other = _fit(scores, dual, noise, step, odds, without)
            moved = accept(other - level - step * (score - 0.5 * step * information) + max(log_odds, -_EAGER))
        else:
            continue
        if moved:
            gate.sizes[0, j] = 0.0 if present else MARKER_SIZES[size]
            gate.coefficients[0, j, 0] += step
            for c in range(len(steps)):
                gate.coefficients[0, c, 0] -= step * steps[c]
                for i in range(n):
                    gate.background[0, i] += step * steps[c] * fixed.design[c, i]
            for i in range(n):
                scores[i] += step * noise[i] * dual[i]
                gate.background[0, i] -= step * (fixed.design[j, i] - noise[i] * dual[i])
                background[i] = gate.background[0, i]
            level, slopes, without = other, without, slopes


@kernel
def _visits(
    rates: np.ndarray, sizes: np.ndarray, sources: np.ndarray, linked: int, first: int, end: int
) -> np.ndarray:
    """The markers, those of all lines, and others at their rates. A rate of zero holds a feature."""
    found, count, key = np.empty(len(rates), np.int64), 0, new_key()
    for j in range(first, end):
        found[count] = j
        count += rates[j] > 0.0 and (sizes[j] > 0.0 or sources[j] == linked or uniform_at(key, j) < rates[j])
    return found[:count]


@kernel_in_place
def _log_odds(
    prior: MarkerPrior, gate: State, j: int, pull: float, information: float, chances: np.ndarray
) -> float:
    """Of being a marker, by a normal approximation. `chances` is left with the probability of each size."""
    top, total = -np.inf, 0.0
    for size in range(len(chances)):
        variance = MARKER_SIZES[size] ** 2 * prior.slab[j]
        widening = 1.0 + information * variance
        chances[size] = 0.5 * (pull**2 * variance / widening - np.log(widening / SIZE_SHARES[size] ** 2))
        top = max(top, chances[size])
    for size in range(len(chances)):
        chances[size] = np.exp(chances[size] - top)
        total += chances[size]
    for size in range(len(chances)):
        chances[size] /= total
    return top + np.log(total * prior_odds(prior, gate, 0, j, 1))


@kernel_in_place
def _fit(
    scores: np.ndarray, dual: np.ndarray, noise: np.ndarray, step: float, odds: np.ndarray, slopes: np.ndarray
) -> float:
    """The log density after this `step`. Its derivative in each score, times `noise`, goes into `slopes`."""
    total = 0.0
    for i in range(len(scores)):
        score = scores[i] + step * noise[i] * dual[i]
        inside, outside, peak = both_tails(score)
        density = outside + inside * odds[i]
        slopes[i] = noise[i] * peak * (odds[i] - 1.0) / density
        total += quick_log(density)
    return total
