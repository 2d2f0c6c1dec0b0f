"""What gated clusters add to the PyMC model of graph.py."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.model import gates as numbers
from bayes_fmmr.model import marker_prior as markers
from bayes_fmmr.model.inputs import Inputs
from bayes_fmmr.model.parameters import DIMENSIONS
from bayes_fmmr.model.rows import mixture_entries
from bayes_fmmr.model.specification import Specification


def add_level_scales(groupings: np.ndarray, prefix: str = "", dims: tuple[str, ...] = ()) -> Any:
    """(..., covariate): the scale of each covariate's grouping, and one for a covariate of none."""
    prior = (np.log(markers.TYPE_MEDIAN), markers.TYPE_LOG_SD)
    types = pm.LogNormal(f"{prefix}type_scale", *prior, dims=dims or None)[..., None]
    scales = [pt.ones_like(types), types]
    if groupings.max() > 0:
        scales.append(pm.LogNormal(f"{prefix}group_scales", *prior, dims=(*dims, "grouping")))
    return pt.concatenate(scales, axis=-1)[..., 1 + groupings[1:]]


def add_priors(model: pm.Model, arrays: Arrays, prior: markers.MarkerPrior) -> None:
    """`prior` is a gate's."""
    first, sds = arrays.first_feature, numbers.effect_sds(arrays)
    pm.Normal("gate_intercepts", numbers.LEVEL_MEAN, numbers.LEVEL_SD, dims="cluster")
    pm.LogNormal("depth_spread", np.log(numbers.SPREAD_MEDIAN), numbers.SPREAD_LOG_SD, dims="cluster")
    _add_mixture(model, "cluster_intercepts", sds, numbers.EFFECT_SHARES)
    widths = np.sqrt(prior.slab[1:first])
    if prior.groupings.max() >= 0:
        scales = widths * add_level_scales(prior.groupings, "gate_", ("cluster",))
        sizes = scales[..., None] * np.where(prior.groupings[1:, None] >= 0, markers.TYPE_SIZES, 1.0)
        parts = _add_mixture(model, "gate_covariate_parts", sizes, markers.TYPE_SHARES)
        pm.Deterministic(
            "gate_covariate_effects", parts @ prior.mixing[1:, 1:].T, dims=("cluster", "covariate")
        )
    elif first > 1:
        pm.Normal("gate_covariate_effects", 0.0, widths, dims=("cluster", "covariate"))
    tau = pm.LogNormal(
        "gate_background_scale", np.log(numbers.GATE_MEDIAN), numbers.GATE_LOG_SD, dims="cluster"
    )
    shares = pm.Beta("gate_marker_shares", 1.0, prior.rarity[0], dims=("cluster", "source"))
    share = shares[:, prior.sources[first:], None] * prior.discounts[first:, None]
    sharp = np.outer(prior.slab[first:], np.append(0.0, markers.MARKER_SIZES) ** 2)
    sizes = pt.sqrt(tau[:, None, None] ** 2 * prior.background[first:, None] + sharp)
    weights = pt.concatenate([1 - share, share * markers.SIZE_SHARES], axis=2)
    _add_mixture(model, "gate_coefficients", sizes, weights)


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


def _add_mixture(model: pm.Model, name: str, sds: Any, weights: Any) -> Any:
    ones = np.ones([*(len(model.coords[dimension]) for dimension in DIMENSIONS[name]), 1])
    return mixture_entries(name, pt.as_tensor(ones * sds), pt.as_tensor(ones * weights), DIMENSIONS[name])
