"""The PyMC model: the definition that every engine is held to."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import CholeskyCovPacked

from bayes_fmmr.data.scaling import Arrays, Scaling
from bayes_fmmr.model import gate_graph
from bayes_fmmr.model import marker_prior as markers
from bayes_fmmr.model import priors as numbers
from bayes_fmmr.model.components import Components
from bayes_fmmr.model.distributions import invert_lower, log_determinant, pattern_mixture
from bayes_fmmr.model.gates import gate_prior
from bayes_fmmr.model.inputs import Inputs
from bayes_fmmr.model.observed import group_leaders
from bayes_fmmr.model.parameters import RESPONSES, coordinates, dimensions
from bayes_fmmr.model.penalty import TILT_PSEUDOCOUNT, Penalty
from bayes_fmmr.model.priors import Priors, set_priors
from bayes_fmmr.model.rows import mixture_rows, normal_rows
from bayes_fmmr.model.specification import Specification


class BuiltModel(pm.Model):
    """A PyMC model that remembers what `build_model` put in it."""

    specification: Specification
    own_names: frozenset[str]

    def compile_fn(self, outs: Any, **options: Any) -> Any:
        """Predictive draws run in NumPy by default: that takes a second, and compiling them a minute."""
        if options.get("mode") is None and isinstance(outs, list) and set(outs) & set(self.basic_RVs):
            options["mode"] = "FAST_COMPILE"
        return super().compile_fn(outs, **options)


def build_model(
    spec: Specification, scaling: Scaling, arrays: Arrays, responses: pd.DataFrame, penalty: Penalty | None
) -> pm.Model:
    """Parameters are on the scale of `arrays`; the observed responses are in the user's units."""
    labels = coordinates(spec, scaling, responses.index)
    labels["covariate"] = np.append(labels["covariate"], labels["level"])
    model = BuiltModel(coords={name: values for name, values in labels.items() if len(values)})
    with model:
        inputs = Inputs.add(scaling, arrays)
        if penalty is None and spec.has_markers:
            _add_marker_prior(model, spec, arrays, markers.set_marker_prior(spec, arrays.screened()))
        elif penalty is None:
            _add_priors(model, spec, arrays, set_priors(spec, arrays.screened()))
        else:
            _add_penalty(model, spec, arrays, penalty)
        if spec.noise == "student":
            pm.Gamma("extra_df", numbers.DF_SHAPE, numbers.DF_RATE)
        if not spec.has_cluster_slopes:
            zeros = pt.zeros((spec.n_clusters, *arrays.shape[1:]))
            pm.Deterministic("coefficients", zeros, dims=dimensions("coefficients", spec))
        if spec.gated:
            weights, factor = gate_graph.weights_and_factors(model, spec, inputs)
        else:
            weights, factor = _line_weights(model, arrays, inputs), _factor(model, "noise")
        pattern_mixture(
            RESPONSES,
            means=_pattern_means(model, spec, inputs) * scaling.drug_scale + scaling.drug_centre,
            weights=weights,
            factor=factor * scaling.drug_scale[:, None],
            df=numbers.DF_FLOOR + model["extra_df"] if spec.noise == "student" else None,
            observed=responses.to_numpy(),
            censored=None if arrays.censored is None else arrays.censored.T,
            leaders=None if arrays.ties is None else group_leaders(arrays.ties),
        )
    model.specification = spec
    model.own_names = frozenset(model.named_vars)
    return model


def _pattern_means(model: pm.Model, spec: Specification, inputs: Inputs) -> Any:
    """(line, pattern, drug): equation 1's sum over the clusters of a pattern, and the terms for all lines."""
    named = model.named_vars
    q = len(model.coords["drug"])
    slopes = named["coefficients"].transpose(0, 2, 1).reshape((spec.n_clusters * q, -1))
    by_cluster = inputs.features.times(slopes).reshape((spec.n_clusters, q, -1))
    if "cluster_intercepts" in named:
        by_cluster += named["cluster_intercepts"][:, :, None]
    means = pt.tensordot(np.array(spec.patterns), by_cluster, axes=1)
    if "intercept" in named:
        means += named["intercept"][:, None]
    if "shared_coefficients" in named:
        means += inputs.features.times(named["shared_coefficients"].T)
    if inputs.covariates is not None:
        means += inputs.covariates.times(named["covariate_effects"].T)
    return means.transpose(2, 0, 1)


def _line_weights(model: pm.Model, arrays: Arrays, inputs: Inputs) -> Any:
    """(line, pattern)"""
    weights = model["pattern_weights"]
    if "group_tilts" not in model.named_vars:
        return pt.tile(weights, (inputs.n_lines, 1))
    groups = pm.Data("groups", arrays.groups, dims="line")  # positions along "group"; one more for none
    tilted = pt.concatenate([weights * model["group_tilts"], weights[None]])
    return (tilted / tilted.sum(axis=1, keepdims=True))[groups]


def _factor(model: pm.Model, part: str) -> Any:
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
            name, n=q, eta=numbers.LKJ_SHAPE, sd_dist=spreads, compute_corr=False, dims="factor_entry"
        )
    factor = _factor(model, part) if mixing is None else mixing @ _factor(model, part)
    pm.Deterministic(f"{part}_covariance", factor @ factor.T, dims=("drug", "other_drug"))


def _add_weights(
    spec: Specification, arrays: Arrays, concentration: np.ndarray, pooling: float | None
) -> None:
    """`pooling` is the concentration of the groups' tilts, or None to give it a prior."""
    if spec.gated:
        return
    if spec.n_clusters == 1:
        pm.Deterministic("pattern_weights", pt.ones(1), dims="pattern")
        return
    pm.Dirichlet("pattern_weights", concentration, dims="pattern")
    if arrays.n_groups:
        level = pooling or pm.LogNormal(
            "group_pooling", np.log(numbers.POOLING_MEDIAN), numbers.POOLING_LOG_SD
        )
        pm.Dirichlet("group_tilts", level * pt.ones(len(concentration)), dims=("group", "pattern"))


def _unshrunk(spec: Specification, arrays: Arrays) -> dict[str, slice]:
    """The variables without shrinkage that the model has, and their columns of the design."""
    columns = {
        "intercept": (spec.intercept, slice(1)),
        "cluster_intercepts": (spec.intercept and spec.n_clusters > 1 and not spec.gated, slice(1)),
        "covariate_effects": (arrays.n_covariates > 0, slice(1, arrays.first_feature)),
    }
    return {name: where for name, (present, where) in columns.items() if present}


def _add_noise(model: pm.Model, priors: Priors | markers.MarkerPrior) -> Any:
    """Returns the log of each drug's noise SD."""
    _add_covariance(model, "noise", np.log(priors.noise_median), numbers.NOISE_LOG_SD)
    if priors.noise_guard.any():
        guard = invert_lower(_factor(model, "noise"), len(priors.noise_guard)) * np.sqrt(priors.noise_guard)
        pm.Potential("noise_guard", -0.5 * pt.sum(guard**2))
    return 0.5 * pt.log(pt.sum(_factor(model, "noise") ** 2, axis=1))


def _add_marker_prior(
    model: pm.Model, spec: Specification, arrays: Arrays, prior: markers.MarkerPrior
) -> None:
    q, first = arrays.shape[2], arrays.first_feature
    _add_weights(spec, arrays, prior.concentration, None)
    _add_covariance(
        model, "effect", _add_noise(model, prior), numbers.EFFECT_LOG_SD, np.linalg.inv(prior.unmixing)
    )

    def add_rows(name: str, widths: Any, weights: Any, part: str, multiples: Any, count: int) -> None:
        """Each of `count` components has the covariance of `part` times its `multiples`, entry by entry."""
        dims = dimensions(name, spec)
        ones = np.ones([len(model.coords[dimension]) for dimension in dims[:-1]] + [1])
        widths, weights = pt.as_tensor(ones * widths), pt.as_tensor(ones * weights)
        shapes = pt.as_tensor(multiples * model[f"{part}_covariance"])
        mixture_rows(name, widths, weights, shapes, (count, q), dims)

    for name, place in _unshrunk(spec, arrays).items():
        widths, weights, sizes = np.sqrt(prior.slab[place, None]), np.ones(1), np.ones(1)
        if name != "covariate_effects":
            widths = widths[0]
        elif prior.groupings.max() >= 0:
            name = "covariate_parts"
            is_type = prior.groupings[1:, None] >= 0
            widths = widths * gate_graph.add_level_scales(prior.groupings)[:, None]
            sizes = markers.TYPE_SIZES
            weights = np.where(is_type, markers.TYPE_SHARES, [1.0, 1e-300])  # zero has no logarithm
        add_rows(name, widths, weights, "noise", sizes[:, None, None] ** 2, len(sizes))
    if prior.groupings.max() >= 0:
        pm.Deterministic(
            "covariate_effects", prior.mixing[1:, 1:] @ model["covariate_parts"], dims=("covariate", "drug")
        )
    sharing = pm.Dirichlet("marker_sharing", np.ones(min(q, 3)), dims="breadth") if q > 1 else np.ones(1)
    parts = Components.of(prior, first)
    for layer in [""] * spec.has_cluster_slopes + ["shared_"] * spec.has_shared_term:
        common, tau = layer == "shared_" or not spec.is_mixture, np.sqrt(markers.SPIKE_VARIANCE)
        if common:
            tau = pm.LogNormal(
                "background_scale", np.log(markers.BACKGROUND_MEDIAN), markers.BACKGROUND_LOG_SD
            )
        shares = pm.Beta(f"{layer}marker_shares", 1.0, prior.rarity[int(not common)], dims="source")
        chances = parts.chances(shares[prior.sources[first:]], sharing)
        weights = pt.concatenate([1 - chances.sum(axis=1, keepdims=True), chances], axis=1)
        widths = tau * np.sqrt(prior.background[first:, None])
        add_rows(f"{layer}coefficients", widths, weights, "effect", parts.multiples(tau), len(parts.marks))
    if spec.gated:
        columns = markers.column_prior(arrays.screened())
        gate_graph.add_priors(model, arrays, gate_prior(prior, columns, spec.expected_biomarkers))


def _add_priors(model: pm.Model, spec: Specification, arrays: Arrays, priors: Priors) -> None:
    dims = partial(dimensions, spec=spec)
    _add_weights(spec, arrays, priors.concentration, None)
    for name, columns in _unshrunk(spec, arrays).items():
        sd = priors.unshrunk_sd[columns]
        pm.Normal(name, 0.0, sd[:, None] if name == "covariate_effects" else sd[0], dims=dims(name))
    log_noise = _add_noise(model, priors)
    if priors.per_feature:
        _add_covariance(model, "effect", log_noise, numbers.EFFECT_LOG_SD)
    else:
        pm.LogNormal("effect_scales", log_noise, numbers.EFFECT_LOG_SD, dims="drug")
    if priors.heavy:
        pm.InverseGamma("slab_variance", numbers.SLAB_SHAPE, numbers.SLAB_SHAPE * priors.slab_scale**2)
    for layer in ["", *["shared_"] * spec.has_shared_term]:
        # One for all clusters: with its own, a small cluster turns dense and fits its lines one by one.
        global_scale = pm.HalfCauchy(f"{layer}global_scale", priors.global_scale)
        name = f"{layer}local_scales"
        local = _local_scales(name, priors.heavy, dims(name))
        scales = global_scale * local
        if priors.heavy:
            scales = scales / pt.sqrt(1 + scales**2 / model["slab_variance"])
        name = f"{layer}coefficients"
        factor = _factor(model, "effect") if priors.per_feature else pt.diag(model["effect_scales"])
        scales = scales[..., None] * np.ones(arrays.shape[2]) if priors.per_feature else scales
        normal_rows(name, scales, factor, priors.detectable, priors.noise_median, dims(name))


def _local_scales(name: str, heavy: float, dims: tuple[str, ...]) -> Any:
    """Half-Cauchy scales give normal effects the horseshoe's prior, and Rayleigh scales the Laplace."""
    if heavy == 1:
        return pm.HalfCauchy(name, 1.0, dims=dims)
    if heavy == 0:
        return pm.Weibull(name, 2.0, np.sqrt(2.0), dims=dims)
    parts = [pm.HalfCauchy.dist(1.0), pm.Weibull.dist(2.0, np.sqrt(2.0))]
    return pm.Mixture(name, [heavy, 1 - heavy], parts, dims=dims)


def _add_flat_noise(model: pm.Model) -> Any:
    """Returns the Cholesky factor of Sigma."""
    q = len(model.coords["drug"])
    pm.CustomDist(  # flat; pm.Flat would need an initval, which PyMC's model transforms refuse
        "noise_factor",
        logp=pt.zeros_like,
        support_point=lambda rv, size: pt.constant(np.eye(q)[np.tril_indices(q)]),
        default_transform=CholeskyCovPacked(q),
        dims="factor_entry",
    )
    factor = _factor(model, "noise")
    pm.Deterministic("noise_covariance", factor @ factor.T, dims=("drug", "other_drug"))
    return factor


def _add_penalty(model: pm.Model, spec: Specification, arrays: Arrays, penalty: Penalty) -> None:
    """Flat priors, and the penalty of equation 11 as a potential."""
    q, size = arrays.shape[2], len(spec.patterns)
    _add_weights(spec, arrays, np.ones(size), 1 + TILT_PSEUDOCOUNT)
    for name in ["coefficients", *["shared_coefficients"] * spec.has_shared_term, *_unshrunk(spec, arrays)]:
        pm.Flat(name, dims=dimensions(name, spec))
    factor = _add_flat_noise(model)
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
