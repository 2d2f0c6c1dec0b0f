"""Draws from an approximation, under the PyMC model's names."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bayes_fmmr.inference.ep import variances
from bayes_fmmr.inference.ep.approximation import Approximation
from bayes_fmmr.inference.ep.chain import Draws
from bayes_fmmr.inference.ep.layer import Layer
from bayes_fmmr.inference.ep.likelihood import Responses
from bayes_fmmr.model.gates import GATE_LOG_SD, LEVEL_MEAN
from bayes_fmmr.model.parameters import (
    GATE_MARKS,
    GATE_SUMS,
    MARKS,
    SUMS,
    Variables,
    named_scales,
    packed_factor,
)
from bayes_fmmr.model.specification import MAX_DRUGS, MAX_GATED

_BURN_IN = 20  # draws that each chain of markers discards
_LEAST_DOUBT = 0.04  # in a marker's probability, from which its chain is watched
_SLOW_SWITCHING = 0.35  # of the rate among independent draws: one less the autocorrelation
_LONG_THIN = 16
_STRETCHED = {
    "coefficients",
    "shared_coefficients",
    "covariate_effects",
    "covariate_parts",
    "cluster_intercepts",
}


def draw(
    approximation: Approximation, shape: tuple[int, int], thin: int, rng: np.random.Generator
) -> Variables:
    """`shape` is (chains, draws). Only the markers come from chains; all else is independent given them."""
    outcome, responses, count = approximation.outcome, approximation.problem.responses, shape[0] * shape[1]
    markers = _marker_draws(outcome, shape, thin, rng)
    factors = variances.half_exponential(outcome.step.draw(count, rng))
    terms, effects, marks, sums = _effect_draws(outcome, markers.effects, factors[1], 0, rng)
    found = _covariances(outcome, factors, responses.measured.sum(axis=0), rng)
    found |= _terms(outcome, terms, rng) | {MARKS: marks, SUMS: sums}
    if len(outcome.noise) > 1:
        found["marker_sharing"] = markers.sharing
    if approximation.gates:
        found |= {"shared_coefficients": effects, "shared_marker_shares": markers.shares}
        found |= _gates(approximation, shape, thin, rng)
        clusters = approximation.clusters
        parameters = clusters.draw(count, rng)
        found["cluster_intercepts"], found["depth_spread"] = clusters.split(parameters)
        following = (parameters - clusters.parameters) @ clusters.levels.T
        found["intercept"] += following[:, : len(outcome.noise)]
        found["gate_intercepts"] += LEVEL_MEAN + following[:, len(outcome.noise) :]
    else:
        found |= {"coefficients": effects[:, None], "marker_shares": markers.shares}
        found["pattern_weights"] = np.ones((count, 1))
    if responses.sides.any():
        _stretch(found, responses, rng)
    unmixing = outcome.prior.unmixing
    found["noise_factor"] = packed_factor(found["noise_covariance"])
    found["effect_factor"] = packed_factor(unmixing @ found["effect_covariance"] @ unmixing.T)
    if not approximation.problem.spec.intercept:
        del found["intercept"]
    return {name: values.reshape(*shape, *values.shape[1:]) for name, values in found.items()}


def _gates(
    approximation: Approximation, shape: tuple[int, int], thin: int, rng: np.random.Generator
) -> Variables:
    each = []
    for k, gate in enumerate(approximation.gates):
        markers = _marker_draws(gate, shape, thin, rng)
        # The lines hardly tell the scale of a gate's background, so it keeps its prior.
        factors = rng.lognormal(0.0, GATE_LOG_SD, (len(markers.effects), 1, 1))
        terms, weights, marks, sums = _effect_draws(gate, markers.effects, factors, MAX_DRUGS + k, rng)
        found = {
            f"gate_{name}".replace("intercept", "intercepts"): values if "scale" in name else values[..., 0]
            for name, values in _terms(gate, terms, rng).items()
        }
        found["gate_background_scale"] = np.sqrt(gate.ratios[0]) * factors[:, 0, 0]
        found |= {"gate_coefficients": weights[..., 0], "gate_marker_shares": markers.shares}
        each.append(found | {GATE_MARKS: marks[..., 0], GATE_SUMS: sums[:, 0]})
    return {name: np.stack([found[name] for found in each], axis=1) for name in each[0]}


def _marker_draws(layer: Layer, shape: tuple[int, int], thin: int, rng: np.random.Generator) -> Draws:
    """Chains that switch markers slowly are run again, for longer. That costs less than the other draws."""
    draws = _chains(layer, shape, thin, rng)
    marked = draws.effects.reshape(*shape, *draws.effects.shape[1:]) != 0
    inclusion = marked.mean(axis=(0, 1))
    in_doubt = (inclusion > _LEAST_DOUBT) & (inclusion < 1 - _LEAST_DOUBT)
    switches = np.mean(marked[:, 1:] != marked[:, :-1], axis=(0, 1))
    slowest = np.min(switches[in_doubt] / (2 * inclusion * (1 - inclusion))[in_doubt], initial=1.0)
    if slowest > _SLOW_SWITCHING or thin >= _LONG_THIN:
        return draws
    return _chains(layer, shape, _LONG_THIN, rng)


def _chains(layer: Layer, shape: tuple[int, int], thin: int, rng: np.random.Generator) -> Draws:
    """The chains one after the other. Every other one starts without any marker."""
    chains = []
    for chain, seeds in enumerate(rng.integers(2**32, size=(shape[0], 2))):
        markers = layer.markers.emptied() if chain % 2 else layer.markers
        markers = markers.advanced(layer.target, 1, _BURN_IN * thin, seeds[0])
        chains.append(markers.advanced(layer.target, shape[1], thin, seeds[1]).draws)
    return Draws._make(np.concatenate(parts) for parts in zip(*chains, strict=True))


def _effect_draws(
    layer: Layer, markers: np.ndarray, factors: np.ndarray, offset: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Given `markers` (draw, listed, output): the terms' and the features' effects, the marks, and the sums.

    The sums over the features are (draw, output, line), and the others (draw, column, output). A draw from
    the prior is corrected by what it fails to explain (Bhattacharya, Chakraborty and Mallick 2016). Draw s
    mixes the space's prior draws from s + `offset` on, with `factors` (draw, q, q) on the background's root.
    """
    lines, space, sites = layer.lines, layer.lines.space, layer.sites
    count, _, q = markers.shape
    prior_effects, prior_sums = space.prior_draws(count + MAX_DRUGS + MAX_GATED)
    values = lines.features(layer.markers.features)
    mixings = np.sqrt(layer.ratios)[:, None] * factors * rng.choice([-1.0, 1.0], (count, 1, q))
    from_prior = mixings.astype(np.float32) @ _windows(prior_sums[offset:], count, q)
    terms = rng.standard_normal((count, q, len(lines.terms))) * np.sqrt(layer.term_draw_variances)
    scores = np.zeros((count, q, space.features.shape[1]), np.float32)
    for w, regression in enumerate(sites.regressions):
        misfit = sites.responses[w] - markers @ layer.unmixing[w] @ values - terms[:, w] @ lines.terms
        misfit -= from_prior[:, w, lines.positions]
        misfit -= rng.standard_normal(misfit.shape, np.float32) / np.sqrt(regression.weights)
        terms[:, w] += regression.term_effects(misfit)
        scores[:, w, lines.positions] = layer.ratios[w] * regression.apply(misfit)
    scores = layer.basis.astype(np.float32) @ scores
    effects = (scores.reshape(count * q, -1) @ space.features.T).reshape(count, q, -1)
    effects *= space.background
    sums = space.kernel.times(scores.reshape(count * q, -1)).reshape(count, q, -1)
    sums += markers.swapaxes(1, 2).astype(np.float32) @ space.features[layer.markers.features]
    sums += layer.basis.astype(np.float32) @ from_prior
    for s, mixing in enumerate((layer.basis @ mixings).astype(np.float32)):  # to spare memory
        effects[s] += np.dot(mixing, prior_effects[offset + s : offset + s + q])
    marks = np.zeros(effects.shape, bool)
    effects[..., layer.markers.features] += markers.swapaxes(1, 2)
    marks[..., layer.markers.features] = markers.swapaxes(1, 2) != 0
    return (layer.basis @ terms).swapaxes(1, 2), effects.swapaxes(1, 2), marks.swapaxes(1, 2), sums


def _windows(rows: np.ndarray, count: int, length: int) -> np.ndarray:
    """(count, length, column): a view of the `length` rows from each row on."""
    return sliding_window_view(rows, length, axis=0)[:count].mT


def _terms(layer: Layer, terms: np.ndarray, rng: np.random.Generator) -> Variables:
    """From `terms` (draw, term, output), with the scales of the groupings."""
    found, prior = {"intercept": terms[:, 0]}, layer.prior
    if terms.shape[1] > 1:
        found["covariate_effects"] = prior.mixing[1:] @ terms
    if layer.scale_chances:
        found["covariate_parts"] = terms[:, 1:]
        scales = np.transpose([rng.choice(variances.SCALES, len(terms), p=p) for p in layer.scale_chances])
        found |= named_scales(scales)
    return found


def _covariances(
    layer: Layer, factors: np.ndarray, measured: np.ndarray, rng: np.random.Generator
) -> Variables:
    """From the `factors` (2, draw, q, q) on their roots. `measured` (drug,) counts exact values."""
    roots = layer.roots[:, None] @ factors
    covariance, background = roots @ roots.mT
    # The components share the lines out evenly, but a drug with fewer knows less of its own noise.
    widening = np.sqrt(np.maximum((1 + measured.mean()) / (1 + measured), 1.0))
    stretch = (np.einsum("add->ad", covariance) / np.diag(layer.noise)) ** ((widening - 1) / 2)
    covariance *= stretch[:, :, None] * stretch[:, None]
    scale = rng.lognormal(*variances.background_scale(layer.prior, covariance, background))
    effect = background / scale[:, None, None] ** 2
    return {"noise_covariance": covariance, "effect_covariance": effect, "background_scale": scale}


def _stretch(found: Variables, responses: Responses, rng: np.random.Generator) -> None:
    """Stretch each draw of a censored drug's whole model about its limits, in place.

    A limit cannot tell such models apart, but sites that hold the noise fixed do. The variance of the log
    stretch approximates the part of a censored normal's log SD that goes with its mean (Cohen 1961).
    """
    limits = responses.sides != 0
    shares = limits.sum(axis=0) / responses.screened.sum(axis=0)
    sds = np.sqrt(shares**3 / (1 + responses.measured.sum(axis=0)))
    factors = rng.lognormal(0.0, sds, found["intercept"].shape)
    centres = np.sum(responses.values * limits, axis=0) / np.maximum(limits.sum(axis=0), 1)
    found["intercept"] = centres + factors * (found["intercept"] - centres)
    found[SUMS] *= factors[..., None]
    for name in ("noise_covariance", "effect_covariance"):
        found[name] *= factors[:, :, None] * factors[:, None]
    for name in found.keys() & _STRETCHED:
        found[name] *= np.expand_dims(factors, tuple(range(1, found[name].ndim - 1)))
