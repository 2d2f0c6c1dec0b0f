"""The priors of the PyMC model. Each function adds its variables to the model in context."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import CholeskyCovPacked

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.model import gates, priors
from bayes_fmmr.model import marker_prior as markers
from bayes_fmmr.model.components import Components
from bayes_fmmr.model.distributions import invert_lower, log_determinant
from bayes_fmmr.model.parameters import DIMENSIONS, dimensions
from bayes_fmmr.model.penalty import TILT_PSEUDOCOUNT, Penalty
from bayes_fmmr.model.rows import StretchedEntries, mixture_rows, normal_rows
from bayes_fmmr.model.specification import Specification


def add_marker_prior(model: pm.Model, spec: Specification, arrays: Arrays) -> None:
    columns = markers.column_prior(arrays)
    prior = markers.set_marker_prior(spec, arrays, columns)
    q = arrays.shape[2]
    _add_weights(spec, arrays, prior.concentration)
    log_noise = _add_noise(model, prior)
    _add_covariance(model, "effect", log_noise, priors.EFFECT_LOG_SD, np.linalg.inv(prior.unmixing))
    noise = model["noise_covariance"]
    for name, place in _unshrunk(spec, arrays).items():
        widths = np.sqrt(prior.slab[place, None])
        if name == "covariate_effects" and prior.groupings.max() >= 0:
            widths = widths * _add_level_scales(prior.groupings)[:, None]
            one_size = [1.0, 1e-300]  # zero has no logarithm
            weights = np.where(prior.groupings[1:, None] >= 0, markers.TYPE_SHARES, one_size)
            levels = mixture_rows(
                "covariate_parts", widths, weights, markers.TYPE_SIZES[:, None, None] ** 2, noise
            )
            pm.Deterministic(name, prior.mixing[1:, 1:] @ levels, dims=DIMENSIONS[name])
        else:
            mixture_rows(
                name, widths if name == "covariate_effects" else widths[0], 1.0, np.ones((1, 1, 1)), noise
            )
    sharing = pm.Dirichlet("marker_sharing", np.ones(min(q, 3)), dims="breadth") if q > 1 else np.ones(1)
    parts = Components.of(prior, arrays.first_feature)
    for layer in _layers(spec)[0 if spec.has_cluster_slopes else 1 :]:
        common = layer == "shared_" or not spec.is_mixture
        tau = np.sqrt(markers.SPIKE_VARIANCE)
        if common:
            tau = pm.LogNormal(
                "background_scale", np.log(markers.BACKGROUND_MEDIAN), markers.BACKGROUND_LOG_SD
            )
        shares = pm.Beta(f"{layer}marker_shares", 1.0, prior.rarity[int(not common)], dims="source")
        chances = parts.chances(shares, sharing)
        mixture_rows(
            f"{layer}coefficients",
            tau * parts.widths,
            chances,
            parts.multiples(tau),
            model["effect_covariance"],
        )
    if spec.gated:
        _add_gate_priors(arrays, gates.gate_prior(prior, columns, spec.expected_biomarkers))


def _add_level_scales(groupings: np.ndarray, prefix: str = "", dims: tuple[str, ...] = ()) -> Any:
    """(..., covariate): the scale of each covariate's grouping, and one for a covariate of none."""
    prior = (np.log(markers.TYPE_MEDIAN), markers.TYPE_LOG_SD)
    types = pm.LogNormal(f"{prefix}type_scale", *prior, dims=dims or None)[..., None]
    scales = [pt.ones_like(types), types]
    if groupings.max() > 0:
        scales.append(pm.LogNormal(f"{prefix}group_scales", *prior, dims=(*dims, "grouping")))
    return pt.concatenate(scales, axis=-1)[..., 1 + groupings[1:]]


def _add_gate_priors(arrays: Arrays, prior: markers.MarkerPrior) -> None:
    def mixture(name: str, weights: Any, sds: Any, narrowest: np.ndarray) -> Any:
        transform = StretchedEntries(narrowest)
        return pm.NormalMixture(name, weights, 0.0, sds, dims=DIMENSIONS[name], default_transform=transform)

    first = arrays.first_feature
    pm.Normal("gate_intercepts", gates.LEVEL_MEAN, gates.LEVEL_SD, dims="cluster")
    pm.LogNormal("depth_spread", np.log(gates.SPREAD_MEDIAN), gates.SPREAD_LOG_SD, dims="cluster")
    sds = gates.effect_sds(arrays)
    mixture("cluster_intercepts", gates.EFFECT_SHARES, sds, sds[:, 0])
    widths = np.sqrt(prior.slab[1:first])
    if prior.groupings.max() >= 0:
        scales = widths * _add_level_scales(prior.groupings, "gate_", ("cluster",))
        sds = scales[..., None] * np.where(prior.groupings[1:, None] >= 0, markers.TYPE_SIZES, 1.0)
        levels = mixture("gate_covariate_parts", markers.TYPE_SHARES, sds, markers.TYPE_MEDIAN * widths)
        pm.Deterministic(
            "gate_covariate_effects", levels @ prior.mixing[1:, 1:].T, dims=("cluster", "covariate")
        )
    elif first > 1:
        pm.Normal("gate_covariate_effects", 0.0, widths, dims=("cluster", "covariate"))
    tau = pm.LogNormal("gate_background_scale", np.log(gates.GATE_MEDIAN), gates.GATE_LOG_SD, dims="cluster")
    shares = pm.Beta("gate_marker_shares", 1.0, prior.rarity[0], dims=("cluster", "source"))
    parts = Components.of(prior, first)
    sds = parts.widths * pt.sqrt(tau[:, None, None] ** 2 + parts.added.ravel())
    mixture(
        "gate_coefficients", parts.chances(shares, np.ones(1)), sds, gates.GATE_MEDIAN * parts.widths[:, 0]
    )


def add_shrinkage_prior(model: pm.Model, spec: Specification, arrays: Arrays) -> None:
    prior = priors.set_priors(spec, arrays)
    _add_weights(spec, arrays, prior.concentration)
    for name, place in _unshrunk(spec, arrays).items():
        sd = prior.unshrunk_sd[place]
        pm.Normal(name, 0.0, sd[:, None] if name == "covariate_effects" else sd[0], dims=DIMENSIONS[name])
    log_noise = _add_noise(model, prior)
    if prior.per_feature:
        _add_covariance(model, "effect", log_noise, priors.EFFECT_LOG_SD)
        factor = factor_of(model, "effect")
    else:
        factor = pt.diag(pm.LogNormal("effect_scales", log_noise, priors.EFFECT_LOG_SD, dims="drug"))
    if prior.heavy:
        pm.InverseGamma("slab_variance", priors.SLAB_SHAPE, priors.SLAB_SHAPE * prior.slab_scale**2)
    for layer in _layers(spec):
        # One for all clusters: with its own, a small cluster turns dense and fits its lines one by one.
        scales = pm.HalfCauchy(f"{layer}global_scale", prior.global_scale)
        scales = scales * _local_scales(f"{layer}local_scales", spec, prior.heavy)
        if prior.heavy:
            scales = scales / pt.sqrt(1 + scales**2 / model["slab_variance"])
        if prior.per_feature:
            scales = scales[..., None] * np.ones(arrays.shape[2])
        normal_rows(f"{layer}coefficients", scales, factor, prior.detectable, prior.noise_median)


def _local_scales(name: str, spec: Specification, heavy: float) -> Any:
    """Half-Cauchy scales give normal effects the horseshoe's prior, and Rayleigh scales the Laplace."""
    dims = dimensions(name, spec)
    if heavy == 1:
        return pm.HalfCauchy(name, 1.0, dims=dims)
    if heavy == 0:
        return pm.Weibull(name, 2.0, np.sqrt(2.0), dims=dims)
    parts = [pm.HalfCauchy.dist(1.0), pm.Weibull.dist(2.0, np.sqrt(2.0))]
    return pm.Mixture(name, [heavy, 1 - heavy], parts, dims=dims)


def add_penalty(model: pm.Model, spec: Specification, arrays: Arrays, penalty: Penalty) -> None:
    """Flat priors, and the penalty of equation 11 as a potential."""
    q, size = arrays.shape[2], len(spec.patterns)
    _add_weights(spec, arrays, np.ones(size), 1 + TILT_PSEUDOCOUNT)
    for name in [*(f"{layer}coefficients" for layer in _layers(spec)), *_unshrunk(spec, arrays)]:
        pm.Flat(name, dims=DIMENSIONS[name])
    pm.CustomDist(  # flat; pm.Flat would need an initval, which PyMC's model transforms refuse
        "noise_factor",
        logp=pt.zeros_like,
        support_point=lambda rv, size: pt.constant(np.eye(q)[np.tril_indices(q)]),
        default_transform=CholeskyCovPacked(q),
        dims="factor_entry",
    )
    factor = factor_of(model, "noise")
    pm.Deterministic("noise_covariance", factor @ factor.T, dims=("drug", "other_drug"))
    shared = model["shared_coefficients"] if spec.has_shared_term else pt.zeros(arrays.shape[1:])
    B = pt.concatenate([shared[None], model["coefficients"]])
    if arrays.n_covariates:  # of which only cancer types have a weight
        in_layer = (np.arange(spec.n_clusters + 1) == 0)[:, None, None]
        B = pt.concatenate([in_layer * model["covariate_effects"], B], axis=1)
    weights = penalty.weights[:, 1:]
    if penalty.grouped:
        squares = pt.sum((B @ np.linalg.inv(penalty.effect_factor).T) ** 2, axis=2)
        sizes = pt.sqrt(squares + 1e-300)  # the constant gives zero a gradient
        rho = pt.sum(weights[:, :, 0] * sizes, axis=1)
    else:
        rho = pt.sum(weights * (pt.abs(B) + penalty.ridge * B**2), axis=(1, 2))
    layers = np.column_stack([np.ones(size), spec.patterns])
    shares = model["pattern_weights"] @ layers if penalty.by_share else 1.0
    total = pt.sum(shares * penalty.strengths * rho) + model["pattern_weights"] @ penalty.overlap_costs
    if penalty.anchor_lines:
        distance = pt.sum((invert_lower(factor, q) @ penalty.anchor) ** 2)
        total += penalty.anchor_lines * (0.5 * distance + log_determinant(factor))
    pm.Potential("penalty", -total)


def factor_of(model: pm.Model, part: str) -> Any:
    return pm.math.expand_packed_triangular(len(model.coords["drug"]), model[f"{part}_factor"])


def _add_covariance(
    model: pm.Model, part: str, log_median: Any, log_sd: float, mixing: np.ndarray | None = None
) -> None:
    """An LKJ prior on the correlations, and log-normal standard deviations, before any `mixing`."""
    q, name = len(model.coords["drug"]), f"{part}_factor"
    if q == 1:
        pm.LogNormal(name, log_median, log_sd, dims="factor_entry")
    else:
        spreads = pm.LogNormal.dist(log_median, log_sd, shape=q)
        pm.LKJCholeskyCov(
            name, n=q, eta=priors.LKJ_SHAPE, sd_dist=spreads, compute_corr=False, dims="factor_entry"
        )
    factor = factor_of(model, part) if mixing is None else mixing @ factor_of(model, part)
    pm.Deterministic(f"{part}_covariance", factor @ factor.T, dims=("drug", "other_drug"))


def _add_weights(
    spec: Specification, arrays: Arrays, concentration: np.ndarray, pooling: float | None = None
) -> None:
    """`pooling` is the concentration of the groups' tilts, or None to give it a prior."""
    if spec.gated:
        return
    if spec.n_clusters == 1:
        pm.Deterministic("pattern_weights", pt.ones(1), dims="pattern")
        return
    pm.Dirichlet("pattern_weights", concentration, dims="pattern")
    if arrays.n_groups:
        level = pooling or pm.LogNormal("group_pooling", np.log(priors.POOLING_MEDIAN), priors.POOLING_LOG_SD)
        pm.Dirichlet("group_tilts", level * pt.ones(len(concentration)), dims=("group", "pattern"))


def _layers(spec: Specification) -> list[str]:
    """The prefixes of the variables of the clusters, and of any shared term."""
    return ["", "shared_"] if spec.has_shared_term else [""]


def _unshrunk(spec: Specification, arrays: Arrays) -> dict[str, slice]:
    """The variables without shrinkage that the model has, and their columns of the design."""
    columns = {
        "intercept": (spec.intercept, slice(1)),
        "cluster_intercepts": (spec.intercept and spec.n_clusters > 1 and not spec.gated, slice(1)),
        "covariate_effects": (arrays.n_covariates > 0, slice(1, arrays.first_feature)),
    }
    return {name: where for name, (present, where) in columns.items() if present}


def _add_noise(model: pm.Model, prior: priors.Priors | markers.MarkerPrior) -> Any:
    """Returns the log of each drug's noise SD."""
    _add_covariance(model, "noise", np.log(prior.noise_median), priors.NOISE_LOG_SD)
    if prior.noise_guard.any():
        guard = invert_lower(factor_of(model, "noise"), len(prior.noise_guard)) * np.sqrt(prior.noise_guard)
        pm.Potential("noise_guard", -0.5 * pt.sum(guard**2))
    return 0.5 * pt.log(pt.sum(factor_of(model, "noise") ** 2, axis=1))
