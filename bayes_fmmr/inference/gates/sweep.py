"""One pass over the gated clusters and then the responses' regression, repeated."""

import numpy as np

from bayes_fmmr.inference.gates.members import (
    add_cluster,
    draw_depths,
    draw_effects,
    draw_passage,
    draw_spread,
    member_odds,
    redraw_members,
    weigh_evidence,
)
from bayes_fmmr.inference.gates.state import Gates, one_gate
from bayes_fmmr.inference.gibbs.lines import complete_lines, draw_censored
from bayes_fmmr.inference.gibbs.parts import Latent, accept
from bayes_fmmr.inference.markers.covariances import Samples, row_terms
from bayes_fmmr.inference.markers.linear_terms import (
    draw_background,
    integrate_background,
    update_effects,
    update_level_scale,
)
from bayes_fmmr.inference.markers.selection import move_markers, update_markers, update_shares
from bayes_fmmr.inference.markers.state import BACKGROUND, LEVEL_SCALES, Fixed, State
from bayes_fmmr.inference.markers.sweep import layer_means, plain_regression, update_regression
from bayes_fmmr.model.gates import GATE_LOG_SD, GATE_MEDIAN, LEVEL_MEAN
from bayes_fmmr.model.likelihood import evaluate
from bayes_fmmr.model.linalg import invert, product, transpose
from bayes_fmmr.model.marker_prior import MarkerPrior
from bayes_fmmr.model.observed import Evaluation, Observed
from bayes_fmmr.system.compiled import kernel


@kernel
def advance(
    fixed: Fixed,
    given: Observed,
    observed: Observed,
    priors: tuple[MarkerPrior, MarkerPrior],
    state: State,
    gates: Gates,
    by_line: np.ndarray,
    sds: np.ndarray,
    evaluation: Evaluation,
    seed: int,
    sweeps: int,
    held: bool,
) -> None:
    """`priors` are the responses' and a gate's.

    Given the members and their depths, the lines have one pattern. While they are `held`, the rest adapts.
    """
    np.random.seed(seed)
    n_layers, (q, n), prior = 1 + len(gates.spreads), state.background.shape, priors[0]
    latent, fitted = Latent(np.ones((1, n)), np.ones(n), np.empty((q, n))), np.empty((n_layers, q, n))
    members, chosen = np.ones((n_layers, n)), np.zeros(n, np.int64)
    for _ in range(sweeps):
        covariance = product(state.basis, transpose(state.basis))
        precision = invert(covariance)[0]
        whitener = product(transpose(state.basis), precision)
        layer_means(fixed, state, fitted)
        for k in range(n_layers - 1):
            for d in range(q):
                for i in range(n):
                    own = gates.members[k, i] * fitted[k + 1, d, i]
                    fitted[0, d, i] += gates.depths[k, i] * gates.effects[k, d] + own
        evaluate(observed, fitted, covariance, state.weights, state.tilts, np.inf, evaluation)
        precisions, pulls = evaluation.precision, evaluation.scores[0]
        for k in range(n_layers - 1):
            gate, slopes = one_gate(gates.scores, k), fitted[k + 1]
            scores = _scores(fixed, gate)
            add_cluster(gates, k, slopes, precisions, pulls, -1.0)
            weigh_evidence(gates, k, slopes, precisions, pulls)
            odds = member_odds(gates, k, held)
            _update_gate(fixed, priors[1], gates, k, by_line, scores, odds)
            draw_spread(gates, k)
            draw_depths(gates, k)
            draw_effects(gates, k, sds, slopes, precisions, pulls)
            add_cluster(gates, k, slopes, precisions, pulls, 1.0)
            for i in range(n):
                members[k + 1, i] = gates.members[k, i]
        complete_lines(observed, chosen, evaluation, np.inf, state.basis, covariance, latent)
        draw_censored(given, observed, precision, latent)
        layered = Latent(members[: len(state.sizes)], latent.precisions, latent.residuals)
        update_regression(fixed, prior, state, layered, whitener)


@kernel
def _scores(fixed: Fixed, gate: State) -> np.ndarray:
    fitted = np.empty((1, 1, gate.background.shape[1]))
    layer_means(fixed, gate, fitted)
    for i in range(fitted.shape[2]):
        fitted[0, 0, i] += LEVEL_MEAN
    return fitted[0, 0]


@kernel
def _update_gate(
    fixed: Fixed,
    prior: MarkerPrior,
    gates: Gates,
    k: int,
    by_line: np.ndarray,
    scores: np.ndarray,
    odds: np.ndarray,
) -> None:
    """Draw the members with the utilities that let them pass (Albert and Chib, 1993), and regress those."""
    gate, n = one_gate(gates.scores, k), len(scores)
    latent, rest = Latent(np.ones((1, n)), np.ones(n), np.empty((1, n))), np.empty(n)
    for i in range(n):
        latent.residuals[0, i] = draw_passage(scores[i], odds[i])[1]
        rest[i] = gate.background[0, i] + latent.residuals[0, i]
        scores[i] -= gate.background[0, i]
    rotated = integrate_background(fixed, gate, plain_regression(fixed, latent, gate.basis))
    redraw_members(gates, k, by_line, rotated, scores, rest, odds)
    off_axes = 0.0
    for i in range(n if len(fixed.eigenvalues) < n else 0):
        off_axes += rest[i] ** 2 - (
            np.float64(gate.unexplained[0, i]) ** 2 if i < len(fixed.eigenvalues) else 0.0
        )
    update_markers(fixed, prior, gate, rotated, 0)
    move_markers(fixed, prior, gate, rotated, 0, 1)
    update_effects(fixed, prior, gate, rotated, 0, 1)
    for grouping in range(len(gate.scalars) - LEVEL_SCALES):
        update_level_scale(prior, gate, rotated, grouping)
    update_shares(fixed, prior, gate)
    _rescale(fixed, prior, gate, off_axes)
    draw_background(fixed, gate)


@kernel
def _rescale(fixed: Fixed, prior: MarkerPrior, gate: State, off_axes: float) -> None:
    """Walk in the background's scale, and grow the utilities and coefficients along. No line moves."""
    n_axes, B, count, squares = (
        len(fixed.eigenvalues),
        gate.coefficients,
        gate.background.shape[1] + 1,
        off_axes,
    )
    samples = Samples(np.empty((1, n_axes)), np.ones(n_axes), fixed.eigenvalues, n_axes, count)
    for r in range(n_axes):
        samples.values[0, r] = gate.unexplained[0, r]
    first, sizes, variances, slab = fixed.first_feature, gate.sizes[0], gate.variances, prior.slab
    for j in range(1, B.shape[1]):
        if j < first or sizes[j] > 0.0:
            variance = variances[j] if j < first else slab[j] * sizes[j] ** 2
            count, squares = count + 1, squares + B[0, j, 0] ** 2 / variance
    tau, grown, level, logs = gate.scalars[BACKGROUND], 1.0, -np.inf, 0.0
    for attempt in range(7):
        step = np.random.standard_normal() * min(attempt, 1)
        new_tau = tau * np.exp(0.3 * step * (attempt % 2))
        own, new_logs = row_terms(samples, 0, new_tau, 1.0)
        new_grown = grown * np.exp(0.5 * (new_logs - logs) / count if attempt % 2 else step / np.sqrt(count))
        intercept = new_grown * (B[0, 0, 0] + LEVEL_MEAN) - LEVEL_MEAN
        value = count * np.log(new_grown) - 0.5 * (new_grown**2 * (own + squares) + new_logs)
        value -= 0.5 * (intercept**2 / prior.slab[0] + (np.log(new_tau / GATE_MEDIAN) / GATE_LOG_SD) ** 2)
        if accept(value - level):
            tau, grown, level, logs = new_tau, new_grown, value, new_logs
    gate.scalars[BACKGROUND] = tau
    for j in range(B.shape[1]):
        B[0, j, 0] *= grown
    B[0, 0, 0] += (grown - 1.0) * LEVEL_MEAN
    for r in range(n_axes):
        gate.unexplained[0, r] *= grown
