"""The model's variables: their names, their dimensions, and their layout as layers."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_fmmr.data.scaling import SOURCES, Arrays, Scaling
from bayes_fmmr.model.patterns import pattern_labels
from bayes_fmmr.model.specification import Specification

# Values by variable name. Any leading axes (chain, draw) come before the dimensions listed below.
Variables = dict[str, np.ndarray]

RESPONSES = "Y"  # the observed variable
MARKS = "marks"  # whether a feature is a marker of a drug in any layer; the PyMC model sums them out
GATE_MARKS = "gate_marks"  # whether it is a sharp marker of a gate; summed out too
# The features' part of each line's mean and of its gates' scores, where an engine has them cheaply.
SUMS, GATE_SUMS = "sums", "gate_sums"

DIMENSIONS: dict[str, tuple[str, ...]] = {
    "coefficients": ("cluster", "feature", "drug"),
    "shared_coefficients": ("feature", "drug"),
    "intercept": ("drug",),
    "cluster_intercepts": ("cluster", "drug"),
    "covariate_effects": ("covariate", "drug"),
    "covariate_parts": ("covariate", "drug"),
    "noise_covariance": ("drug", "other_drug"),
    "noise_factor": ("factor_entry",),
    "extra_df": (),
    "pattern_weights": ("pattern",),
    "group_tilts": ("group", "pattern"),
    "group_pooling": (),
    "effect_covariance": ("drug", "other_drug"),
    "effect_factor": ("factor_entry",),
    "effect_scales": ("drug",),
    "global_scale": (),
    "shared_global_scale": (),
    "local_scales": ("cluster", "feature", "drug"),
    "shared_local_scales": ("feature", "drug"),
    "slab_variance": (),
    "background_scale": (),
    "type_scale": (),
    "group_scales": ("grouping",),
    "group_levels": ("level", "drug"),
    "marker_sharing": ("breadth",),
    "marker_shares": ("source",),
    "shared_marker_shares": ("source",),
    "group_patterns": ("group", "pattern"),
    MARKS: ("feature", "drug"),
    "depth_spread": ("cluster",),
    "gate_intercepts": ("cluster",),
    "gate_covariate_effects": ("cluster", "covariate"),
    "gate_covariate_parts": ("cluster", "covariate"),
    "gate_coefficients": ("cluster", "feature"),
    "gate_background_scale": ("cluster",),
    "gate_type_scale": ("cluster",),
    "gate_group_scales": ("cluster", "grouping"),
    "gate_group_levels": ("cluster", "level"),
    "gate_marker_shares": ("cluster", "source"),
    "gate_slopes": ("cluster", "feature"),
    GATE_MARKS: ("cluster", "feature"),
    SUMS: ("drug", "line"),
    GATE_SUMS: ("cluster", "line"),
}


def dimensions(name: str, spec: Specification) -> tuple[str, ...]:
    one_per_feature = name.endswith("local_scales") and spec.prior_scales == "feature"
    return DIMENSIONS[name][:-1] if one_per_feature else DIMENSIONS[name]


def breadths(q: int) -> list[str]:
    """How many of q drugs a marker can mark."""
    return ["one", "some", "all"] if q > 2 else ["one", "all"][:q]


def coordinates(
    spec: Specification, scaling: Scaling, lines: pd.Index, has_likely: bool
) -> dict[str, np.ndarray]:
    """The labels along each dimension: the user's own if they are numbers, and otherwise text."""
    q = len(scaling.drugs)
    labels = {
        "line": lines,
        "cluster": pd.Index(pattern_labels(np.eye(spec.n_clusters))),
        "pattern": pd.Index(pattern_labels(spec.patterns)),
        "feature": scaling.features,
        "covariate": scaling.columns[: scaling.n_covariates],
        "group": scaling.group_columns,
        "source": pd.Index([*SOURCES, "likely"] if has_likely else SOURCES),
        "grouping": pd.Index(list(scaling.sample_groups)),
        "level": scaling.levels,
        "breadth": pd.Index(breadths(q)),
        "drug": scaling.drugs,
        "other_drug": scaling.drugs,
        "factor_entry": pd.RangeIndex(q * (q + 1) // 2),
    }
    return {
        name: index.to_numpy()
        if index.dtype.kind in "if"
        else np.array([str(label) for label in index], object)
        for name, index in labels.items()
    }


def free_coefficients(spec: Specification, arrays: Arrays) -> np.ndarray:
    """(layer, column) booleans: which rows of coefficients the model has."""
    free = np.zeros((spec.n_clusters + 1, len(arrays.design)), bool)
    first = arrays.first_feature
    free[0, 0] = spec.intercept
    free[1:, 0] = spec.intercept and spec.is_mixture
    free[0, 1:first] = True
    free[0, first:] = spec.has_shared_term
    free[1:, first:] = spec.has_cluster_slopes
    return free


def from_layers(layered: np.ndarray, spec: Specification, n_covariates: int) -> Variables:
    """Name the parts of `layered` (..., layer, column, drug) that the model has. They are views."""
    first = 1 + n_covariates
    parts = {
        "coefficients": (True, layered[..., 1:, first:, :]),
        "shared_coefficients": (spec.has_shared_term, layered[..., 0, first:, :]),
        "intercept": (spec.intercept, layered[..., 0, 0, :]),
        "cluster_intercepts": (spec.intercept and spec.is_mixture, layered[..., 1:, 0, :]),
        "covariate_effects": (n_covariates > 0, layered[..., 0, 1:first, :]),
    }
    return {name: part for name, (present, part) in parts.items() if present}


def to_layers(variables: Mapping[str, np.ndarray], spec: Specification, n_covariates: int) -> np.ndarray:
    """The inverse of `from_layers`, with zeros for what the model does not have."""
    *leading, n_clusters, p, q = variables["coefficients"].shape
    layered = np.zeros((*leading, n_clusters + 1, 1 + n_covariates + p, q))
    for name, part in from_layers(layered, spec, n_covariates).items():
        part[...] = variables[name]
    return layered


def add_absent_slopes(variables: Variables, spec: Specification) -> None:
    """Clusters without slopes of their own get zeros, which take no memory and cannot be written."""
    if not spec.has_cluster_slopes:
        *leading, p, q = (shared := variables["shared_coefficients"]).shape
        variables["coefficients"] = np.broadcast_to(shared.dtype.type(0), (*leading, spec.n_clusters, p, q))


def named_scales(scales: np.ndarray, prefix: str = "") -> Variables:
    """From the scales (..., grouping) of the cancer types and then of the samples' groupings."""
    groups = {f"{prefix}group_scales": scales[..., 1:]} if scales.shape[-1] > 1 else {}
    return {f"{prefix}type_scale": scales[..., 0]} | groups


def packed_factor(covariance: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor of (..., drug, drug), row after row, as PyMC's LKJ prior stores it."""
    rows, columns = np.tril_indices(covariance.shape[-1])
    return np.linalg.cholesky(covariance)[..., rows, columns]
