"""What gated clusters add to the PyMC model of graph.py."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.model import gates as numbers
from bayes_fmmr.model import marker_prior as markers
from bayes_fmmr.model.inputs import Inputs
from bayes_fmmr.model.parameters import DIMENSIONS, dimensions
from bayes_fmmr.model.penalty import Penalty
from bayes_fmmr.model.rows import linked_entries, mixture_entries
from bayes_fmmr.model.specification import Specification


def add_priors(model: pm.Model, arrays: Arrays, prior: markers.MarkerPrior, marked: Any) -> None:
    """`prior` is a gate's. `marked` (feature, 2) has the log chances of being no shared marker, and one."""
    first, sds = arrays.first_feature, numbers.effect_sds(arrays.screened())
    _add_levels()
    _add_mixture(model, "cluster_intercepts", sds, numbers.EFFECT_SHARES)
    widths = np.sqrt(prior.slab[1:first])
    if len(prior.types):
        scale = pm.LogNormal(
            "gate_type_scale", np.log(markers.TYPE_MEDIAN), markers.TYPE_LOG_SD, dims="cluster"
        )
        is_type = np.isin(np.arange(1, first), prior.types)[:, None]
        sizes = widths[:, None] * pt.where(is_type, scale[:, None, None] * markers.TYPE_SIZES, 1.0)
        parts = _add_mixture(model, "gate_covariate_parts", sizes, markers.TYPE_SHARES)
        pm.Deterministic(
            "gate_covariate_effects", parts @ prior.mixing[1:, 1:].T, dims=("cluster", "covariate")
        )
    elif first > 1:
        pm.Normal("gate_covariate_effects", 0.0, widths, dims=("cluster", "covariate"))
    tau = pm.LogNormal(
        "gate_background_scale", np.log(numbers.GATE_MEDIAN), numbers.GATE_LOG_SD, dims="cluster"
    )
    shares = pm.Beta("gate_marker_shares", 1.0, prior.rarity[0], dims=("cluster", "gate_source"))
    share = pt.stack(
        [shares[:, each, None] for each in (prior.sources[first:], np.full(arrays.shape[1], -1))]
    )
    sharp = np.outer(prior.slab[first:], np.append(0.0, markers.MARKER_SIZES) ** 2)
    sizes = pt.sqrt(tau[:, None, None] ** 2 * prior.background[first:, None] + sharp)
    weights = pt.concatenate([1 - share, share * markers.SIZE_SHARES], axis=3)
    linked_entries("gate_coefficients", sizes, weights, marked, ("cluster", "feature"))


def add_penalty(model: pm.Model, spec: Specification, arrays: Arrays, penalty: Penalty) -> None:
    """A lasso on the features, and wide normal priors on the rest."""
    own, gated = numbers.ridge_sds(spec, arrays.screened())
    _add_levels()
    pm.Normal("intercept", 0.0, own[0], dims="drug")
    pm.Normal("cluster_intercepts", 0.0, own[0], dims=("cluster", "drug"))
    if arrays.n_covariates:
        pm.Normal("covariate_effects", 0.0, own[1:, None], dims=("covariate", "drug"))
        pm.Normal("gate_covariate_effects", 0.0, gated[1:], dims=("cluster", "covariate"))
    shared, clusters = penalty.strengths[0], penalty.strengths[1:, None]
    costs = {"shared_coefficients": shared, "gate_coefficients": numbers.GATE_PENALTY * clusters}
    costs |= {"coefficients": clusters[..., None]} if spec.own_slopes else {}
    terms = [
        pt.sum(cost * pt.abs(pm.Flat(name, dims=dimensions(name, spec)))) for name, cost in costs.items()
    ]
    pm.Potential("penalty", -sum(terms))


def weights_and_factors(model: pm.Model, spec: Specification, inputs: Inputs) -> tuple[Any, Any]:
    """Each line's pattern weights (line, pattern), and the Cholesky factor of each pattern's covariance."""
    patterns = np.array(spec.patterns)
    q = len(model.coords["drug"])
    scores = model["gate_intercepts"][:, None] + inputs.features.times(model["gate_coefficients"])
    if inputs.covariates is not None:
        scores += inputs.covariates.times(model["gate_covariate_effects"])
    inside, outside = (pm.logcdf(pm.Normal.dist(), side * scores) for side in (1, -1))
    weights = pt.exp(patterns @ inside + (1 - patterns) @ outside).T
    pm.Deterministic("pattern_weights", weights.mean(axis=0), dims="pattern")
    spread = model["cluster_intercepts"] * model["depth_spread"][:, None]
    covariances = model["noise_covariance"] + pt.tensordot(
        patterns, spread[:, :, None] * spread[:, None], axes=1
    )
    shape = (len(patterns), q, q)
    return weights, pt.specify_shape(pt.linalg.cholesky(pt.specify_shape(covariances, shape)), shape)


def _add_levels() -> None:
    pm.Normal("gate_intercepts", numbers.LEVEL_MEAN, numbers.LEVEL_SD, dims="cluster")
    pm.LogNormal("depth_spread", np.log(numbers.SPREAD_MEDIAN), numbers.SPREAD_LOG_SD, dims="cluster")


def _add_mixture(model: pm.Model, name: str, sds: Any, weights: Any) -> Any:
    ones = np.ones([*(len(model.coords[dimension]) for dimension in DIMENSIONS[name]), 1])
    return mixture_entries(name, pt.as_tensor(ones * sds), pt.as_tensor(ones * weights), DIMENSIONS[name])
