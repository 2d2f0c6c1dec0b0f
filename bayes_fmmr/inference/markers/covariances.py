"""Metropolis updates of Sigma, Psi and tau, with the background integrated out.

Everything that they govern is whitened into *samples*: rotated lines, covariates and markers. In row d
a sample is normal with variance noise + effect x ratios[d]. Each move changes one or two rows, and
as many columns of the `bases`: the basis, with the same under it as Psi's prior sees it.
"""

from typing import NamedTuple

import numpy as np

from bayes_fmmr.inference.gibbs.parts import accept
from bayes_fmmr.inference.markers.state import BACKGROUND, Fixed, State, count_marks, find_markers, whitened
from bayes_fmmr.model.linalg import assign, invert, product, transpose
from bayes_fmmr.model.marker_prior import BACKGROUND_LOG_SD, BACKGROUND_MEDIAN, MarkerPrior
from bayes_fmmr.model.priors import EFFECT_LOG_SD, LKJ_SHAPE, NOISE_LOG_SD
from bayes_fmmr.system.compiled import kernel, kernel_in_place


class Samples(NamedTuple):
    values: np.ndarray  # (drug, sample), the lines first
    noise: np.ndarray  # (sample,)
    effect: np.ndarray  # (sample,) for a line, without the factor tau²
    n_lines: int
    n_counted: int  # for the normalising constant: with the axes left out, and without the guard


@kernel
def update_covariances(fixed: Fixed, prior: MarkerPrior, state: State, whitener: np.ndarray) -> None:
    samples, q = _gather(fixed, prior, state, whitener), len(whitener)
    bases, unmixed = np.empty((2 * q, q)), product(prior.unmixing, state.basis)
    assign(bases[:q], state.basis)
    assign(bases[q:], unmixed)
    update_scales(prior, state, bases, samples)
    precisions, squared = np.empty(samples.values.shape), state.scalars[BACKGROUND] ** 2
    for d in range(q):
        for i in range(precisions.shape[1]):
            effect = samples.effect[i] * (squared if i < samples.n_lines else 1.0)
            precisions[d, i] = 1.0 / (samples.noise[i] + effect * state.ratios[d])
    for a in range(q):
        for b in range(q):
            if a != b:
                shear_basis(prior, bases, state.ratios, samples.values, precisions, a, b)
            if a > b:
                turn_basis(prior, bases, state.ratios, samples.values, precisions, a, b)
    assign(state.basis, bases[:q])
    for d in range(q):
        for i in range(samples.n_lines):
            state.unexplained[d, i] = samples.values[d, i]


@kernel
def _gather(fixed: Fixed, prior: MarkerPrior, state: State, whitener: np.ndarray) -> Samples:
    (q, n), n_axes, B = state.background.shape, len(fixed.eigenvalues), state.coefficients
    markers = find_markers(state.sizes, 0, len(B))
    size = n_axes + len(B) * fixed.first_feature + len(markers) + 2 * q
    values, noise, effect = np.zeros((q, size)), np.ones(size), np.zeros(size)
    for i in range(n_axes):
        effect[i] = fixed.eigenvalues[i]
        for d in range(q):
            values[d, i] = state.unexplained[d, i]
    count = n_axes
    for k in range(len(B)):
        for j in range(fixed.first_feature):
            for d in range(q):
                values[d, count] = whitened(whitener, B, k, j, d) / np.sqrt(state.variances[j])
            count += fixed.free[k, j]
    for r in range(len(markers)):
        k, j = markers[r, 0], markers[r, 1]
        noise[count], effect[count] = 0.0, 1.0
        whole = _on_all_drugs(state, B[k, j], state.sizes[k, j] * np.sqrt(prior.slab[j]), whitener)
        for d in range(q):
            values[d, count] = whole[d]
        count += 1
    for d in range(q):
        for e in range(q):
            values[d, count + e] = whitener[d, e] * np.sqrt(prior.noise_guard[e])
            values[d, count + q + e] = state.off_axes[d, e]
    return Samples(values, noise, effect, n_axes, count + n - n_axes)


@kernel
def _on_all_drugs(state: State, effects: np.ndarray, scale: float, whitener: np.ndarray) -> np.ndarray:
    """A marker's whitened effects over its `scale`, had it marked every drug: a draw given its marks."""
    q, basis = len(effects), state.basis
    whole, marked = np.zeros(q), np.zeros((q, q))
    if count_marks(effects) == q:
        for d in range(q):
            for e in range(q):
                whole[d] += whitener[d, e] * effects[e] / scale
        return whole
    misfit = np.zeros((q, 1))
    for a in range(q):
        spread = np.sqrt(state.ratios[a])
        whole[a] = spread * np.random.standard_normal()
        for d in range(q):
            if effects[d] != 0.0:
                marked[d, a] = basis[d, a] * spread
                misfit[d, 0] += (a == 0) * effects[d] / scale - basis[d, a] * whole[a]
    covariance = product(marked, transpose(marked))
    for d in range(q):
        covariance[d, d] += effects[d] == 0.0
    correction = product(transpose(marked), product(invert(covariance)[0], misfit))  # Matheron's rule
    for a in range(q):
        whole[a] += np.sqrt(state.ratios[a]) * correction[a, 0]
    return whole


@kernel
def update_scales(prior: MarkerPrior, state: State, bases: np.ndarray, samples: Samples) -> None:
    """Walk in each ratio, each column's length, tau, and tau against all the ratios.

    A column is always rescaled to keep its row's mean log variance, so a step trades noise for background.
    """
    ratios, q, count = state.ratios, len(state.ratios), samples.n_counted
    terms, trial = np.empty((3, q)), np.empty((3, q))  # squares, log variances, and the column's growth
    new_bases, new_ratios, tau = bases.copy(), ratios.copy(), state.scalars[BACKGROUND]
    for d in range(q):
        terms[0, d], terms[1, d] = row_terms(samples, d, tau, ratios[d])
        terms[2, d] = 1.0
    level = _log_prior(prior, bases, ratios) + _log_scales_prior(ratios, tau)
    for attempt in range(3 * (2 * q + 2)):
        row, kind = attempt % (2 * q + 2) // 2, attempt % 2
        step = np.random.standard_normal() * 0.1 ** np.random.random()
        new_tau, gain = tau * np.exp(step) if row == q else tau, 0.0
        for d in range(q):
            squares, logs, growth = terms[0, d], terms[1, d], 0.0
            new_ratios[d] = ratios[d] * (np.exp(-2.0 * step) if kind and row in (d, q) else 1.0)
            if row == q or (row == d and kind):
                squares, logs = row_terms(samples, d, new_tau, new_ratios[d])
                growth = 0.5 * (terms[1, d] - logs) / count
            elif row == d:
                growth = 4.0 * step / np.sqrt(count)
            trial[0, d], trial[1, d], trial[2, d] = squares, logs, terms[2, d] * np.exp(growth)
            gain += 0.5 * (terms[0, d] / terms[2, d] ** 2 - squares / trial[2, d] ** 2 + terms[1, d] - logs)
            gain += (2.0 * q + 2.0 + 4.0 * (LKJ_SHAPE - 1.0) - count) * growth
            for e in range(2 * q):
                new_bases[e, d] = bases[e, d] * trial[2, d]
        proposed = _log_prior(prior, new_bases, new_ratios) + _log_scales_prior(new_ratios, new_tau)
        if accept(gain + proposed - level):
            terms, trial, tau, level = trial, terms, new_tau, proposed
            for d in range(q):
                ratios[d] = new_ratios[d]
    state.scalars[BACKGROUND] = tau
    for d in range(q):
        for e in range(2 * q):
            bases[e, d] *= terms[2, d]
        for i in range(samples.values.shape[1]):
            samples.values[d, i] /= terms[2, d]


@kernel
def shear_basis(
    prior: MarkerPrior,
    bases: np.ndarray,
    ratios: np.ndarray,
    values: np.ndarray,
    precisions: np.ndarray,
    a: int,
    b: int,
) -> None:
    """Add a multiple of column a to column b. The likelihood proposes it, and the prior judges it."""
    cross, squares = 0.0, 0.0
    for i in range(values.shape[1]):
        cross += precisions[a, i] * values[a, i] * values[b, i]
        squares += precisions[a, i] * values[b, i] ** 2
    step = cross / squares + np.random.standard_normal() / np.sqrt(squares)
    moved = bases.copy()
    for d in range(len(bases)):
        moved[d, b] += step * bases[d, a]
    if accept(_log_prior(prior, moved, ratios) - _log_prior(prior, bases, ratios)):
        for d in range(len(bases)):
            bases[d, b] = moved[d, b]
        for i in range(values.shape[1]):
            values[a, i] -= step * values[b, i]


@kernel
def turn_basis(
    prior: MarkerPrior,
    bases: np.ndarray,
    ratios: np.ndarray,
    values: np.ndarray,
    precisions: np.ndarray,
    a: int,
    b: int,
) -> None:
    """Rotate columns a and b, which changes Psi and leaves Sigma as it is."""
    excess, cross = 0.0, 0.0
    for i in range(values.shape[1]):
        difference = precisions[a, i] - precisions[b, i]
        excess += difference * (values[b, i] ** 2 - values[a, i] ** 2)
        cross += difference * values[a, i] * values[b, i]
    angle = np.random.standard_normal() * 0.05 ** np.random.random()
    sine, cosine, moved = np.sin(angle), np.cos(angle), bases.copy()
    for d in range(len(bases)):
        moved[d, a] = cosine * bases[d, a] + sine * bases[d, b]
        moved[d, b] = cosine * bases[d, b] - sine * bases[d, a]
    gain = _log_prior(prior, moved, ratios) - _log_prior(prior, bases, ratios)
    if accept(gain - 0.5 * sine * sine * excess - sine * cosine * cross):
        for d in range(len(bases)):
            bases[d, a], bases[d, b] = moved[d, a], moved[d, b]
        for i in range(values.shape[1]):
            first, second = values[a, i], values[b, i]
            values[a, i], values[b, i] = cosine * first + sine * second, cosine * second - sine * first


@kernel_in_place
def row_terms(samples: Samples, d: int, tau: float, ratio: float) -> tuple[float, float]:
    """Row d's sum of squares over variances, and of log variances."""
    values, noise, effect, n_lines, _ = samples
    squares, logs = 0.0, 0.0
    for start in range(0, len(noise), 32):  # products, to spare a logarithm for each sample
        variances = 1.0
        for i in range(np.uint64(start), np.uint64(min(start + 32, len(noise)))):
            variance = noise[i] + effect[i] * ratio * (tau * tau if np.int64(i) < n_lines else 1.0)
            squares += values[d, i] ** 2 / variance
            variances *= variance
        logs += np.log(variances)
    return squares, logs


@kernel_in_place
def _log_prior(prior: MarkerPrior, bases: np.ndarray, ratios: np.ndarray) -> float:
    """The part of the density of Sigma and Psi that depends on their diagonals."""
    q, total = len(ratios), 0.0
    for d in range(q):
        noise, effect = 0.0, 0.0
        for e in range(q):
            noise += bases[d, e] ** 2
            effect += bases[q + d, e] ** 2 * ratios[e]
        noise, effect = 0.5 * np.log(noise), 0.5 * np.log(effect)
        total -= 0.5 * ((noise - np.log(prior.noise_median[d])) / NOISE_LOG_SD) ** 2
        total -= 0.5 * ((effect - noise) / EFFECT_LOG_SD) ** 2
        total -= (q - 1.0 + 2.0 * LKJ_SHAPE) * (noise + effect)
    return total


@kernel_in_place
def _log_scales_prior(ratios: np.ndarray, tau: float) -> float:
    """The density of log(tau), and the Jacobian from Sigma and Psi to the log ratios."""
    total = -0.5 * (np.log(tau / BACKGROUND_MEDIAN) / BACKGROUND_LOG_SD) ** 2
    for a in range(len(ratios)):
        apart = ratios[a] ** LKJ_SHAPE
        for b in range(a):
            apart *= abs(ratios[a] - ratios[b])
        total += np.log(apart)
    return total
