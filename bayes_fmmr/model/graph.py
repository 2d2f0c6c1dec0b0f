"""The PyMC model: the definition that every engine is held to. Its priors are in graph_priors.py."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_fmmr.data.scaling import Arrays, Scaling
from bayes_fmmr.model.distributions import pattern_mixture
from bayes_fmmr.model.graph_priors import add_marker_prior, add_penalty, add_shrinkage_prior, factor_of
from bayes_fmmr.model.observed import group_leaders
from bayes_fmmr.model.parameters import DIMENSIONS, RESPONSES, coordinates
from bayes_fmmr.model.penalty import Penalty
from bayes_fmmr.model.priors import DF_FLOOR, DF_RATE, DF_SHAPE
from bayes_fmmr.model.specification import Specification

Product = Callable[[Any], Any]  # from effects (..., column) to what they add to each line, (..., line)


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
    labels = coordinates(spec, scaling, responses.index, has_likely=arrays.likely is not None)
    labels["covariate"] = np.append(labels["covariate"], labels["level"])
    model = BuiltModel(coords={name: values for name, values in labels.items() if len(values)})
    with model:
        features = _add_data("feature", slice(arrays.n_covariates, None), scaling, arrays)
        covariates = (
            _add_data("covariate", slice(arrays.n_covariates), scaling, arrays)
            if arrays.n_covariates
            else None
        )
        if penalty is not None:
            add_penalty(model, spec, arrays, penalty)
        elif spec.has_markers:
            add_marker_prior(model, spec, arrays.screened())
        else:
            add_shrinkage_prior(model, spec, arrays.screened())
        if not spec.has_cluster_slopes:
            zeros = pt.zeros((spec.n_clusters, *arrays.shape[1:]))
            pm.Deterministic("coefficients", zeros, dims=DIMENSIONS["coefficients"])
        if spec.gated:
            weights = _gated_weights(model, spec, features, covariates)
            factor = _gated_factors(model, spec)
        else:
            weights = _line_weights(model, arrays)
            factor = factor_of(model, "noise")
        pattern_mixture(
            RESPONSES,
            means=_pattern_means(model, spec, features, covariates) * scaling.drug_scale
            + scaling.drug_centre,
            weights=weights,
            factor=factor * scaling.drug_scale[:, None],
            df=DF_FLOOR + pm.Gamma("extra_df", DF_SHAPE, DF_RATE) if spec.noise == "student" else None,
            observed=responses.to_numpy(),
            censored=None if arrays.censored is None else arrays.censored.T,
            leaders=None if arrays.ties is None else group_leaders(arrays.ties),
        )
    model.specification = spec
    model.own_names = frozenset(model.named_vars)
    return model


def _add_data(dimension: str, which: slice, scaling: Scaling, arrays: Arrays) -> Product:
    """Add the features or covariates in the user's units, as `pm.Data` so that new lines can replace them."""
    # The indicators of patients and batches follow the covariates, as they are.
    places = [scaling.n_covariates] * len(scaling.levels)
    centres = np.insert(scaling.column_centre, places, 0.0)[which]
    scales = np.insert(scaling.column_scale, places, 1.0)[which]
    varies = np.insert(scaling.column_sd > 0, places, True)[which]
    values = np.ascontiguousarray(arrays.design[1:][which].T * scales + centres)
    data = pm.Data(f"{dimension}s", values, dims=("line", dimension))

    def product(effects: Any) -> Any:
        slopes = effects * (varies / scales)  # scaling the effects spares each gradient a pass over the data
        return slopes @ data.T - (slopes * centres).sum(axis=-1, keepdims=True)

    return product


def _pattern_means(
    model: pm.Model, spec: Specification, features: Product, covariates: Product | None
) -> Any:
    """(line, pattern, drug): equation 1's sum over the clusters of a pattern, and the terms for all lines."""
    named = model.named_vars
    q = len(model.coords["drug"])
    slopes = named["coefficients"].transpose(0, 2, 1).reshape((spec.n_clusters * q, -1))
    by_cluster = features(slopes).reshape((spec.n_clusters, q, -1))
    if "cluster_intercepts" in named:
        by_cluster += named["cluster_intercepts"][:, :, None]
    means = pt.tensordot(np.array(spec.patterns), by_cluster, axes=1)
    if "intercept" in named:
        means += named["intercept"][:, None]
    if "shared_coefficients" in named:
        means += features(named["shared_coefficients"].T)
    if covariates is not None:
        means += covariates(named["covariate_effects"].T)
    return means.transpose(2, 0, 1)


def _line_weights(model: pm.Model, arrays: Arrays) -> Any:
    """(line, pattern)"""
    weights = model["pattern_weights"]
    if "group_tilts" not in model.named_vars:
        return pt.tile(weights, (model["features"].shape[0], 1))
    groups = pm.Data("groups", arrays.groups, dims="line")  # positions along "group"; one more for none
    tilted = pt.concatenate([weights * model["group_tilts"], weights[None]])
    return (tilted / tilted.sum(axis=1, keepdims=True))[groups]


def _gated_weights(
    model: pm.Model, spec: Specification, features: Product, covariates: Product | None
) -> Any:
    """(line, pattern)"""
    patterns = np.array(spec.patterns)
    scores = model["gate_intercepts"][:, None] + features(model["gate_coefficients"])
    if covariates is not None:
        scores += covariates(model["gate_covariate_effects"])
    inside, outside = (pm.logcdf(pm.Normal.dist(), side * scores) for side in (1, -1))
    weights = pt.exp(patterns @ inside + (1 - patterns) @ outside).T
    pm.Deterministic("pattern_weights", weights.mean(axis=0), dims="pattern")
    return weights


def _gated_factors(model: pm.Model, spec: Specification) -> Any:
    """The Cholesky factor of each pattern's covariance: the noise, and the members' differences in depth."""
    spread = model["cluster_intercepts"] * model["depth_spread"][:, None]
    added = pt.tensordot(np.array(spec.patterns), spread[:, :, None] * spread[:, None], axes=1)
    q = len(model.coords["drug"])
    shape = (len(spec.patterns), q, q)
    return pt.specify_shape(
        pt.linalg.cholesky(pt.specify_shape(model["noise_covariance"] + added, shape)), shape
    )
