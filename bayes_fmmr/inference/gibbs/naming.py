"""From the states of a chain to draws of the PyMC model's variables."""

import numpy as np

from bayes_fmmr.inference.gibbs.state import BACKGROUND, DF, LEVEL_SCALES, POOLING, SLAB, Fixed, State
from bayes_fmmr.model.gates import LEVEL_MEAN
from bayes_fmmr.model.marker_prior import NO_LAYER, MarkerPrior
from bayes_fmmr.model.parameters import GATE_MARKS, MARKS, Variables, from_layers, named_scales
from bayes_fmmr.model.priors import DF_FLOOR, Priors
from bayes_fmmr.model.specification import Specification

_KEPT = "coefficients scales noise_factor effect_factor weights tilts scalars"
_KEPT += " global_scales shares sharing unexplained"


def kept_parts(state: State) -> Variables:
    """Copies of what a draw is made from."""
    return {name: getattr(state, name).copy() for name in _KEPT.split()}


def stacked(draws: list[Variables]) -> Variables:
    return {name: np.array([draw[name] for draw in draws]) for name in draws[0]}


def named_draws(
    spec: Specification, fixed: Fixed, prior: MarkerPrior | Priors, kept: Variables, rng: np.random.Generator
) -> Variables:
    """From `kept_parts` with a leading axis of draws."""
    variables = from_layers(kept["coefficients"], spec, fixed.first_feature - 1)
    q = len(fixed.mixing)
    roots = {"noise": kept["noise_factor"]}
    if fixed.per_feature:
        roots["effect"] = fixed.mixing @ kept["effect_factor"]
    else:
        variables["effect_scales"] = np.diagonal(kept["effect_factor"], axis1=1, axis2=2)
    for part, root in roots.items():
        variables[f"{part}_factor"] = kept[f"{part}_factor"][:, *np.tril_indices(q)]
        variables[f"{part}_covariance"] = root @ root.transpose(0, 2, 1)
    if not spec.gated:
        variables["pattern_weights"] = kept["weights"]
    if kept["tilts"].shape[1] > 1 and spec.n_clusters > 1:
        variables["group_tilts"] = kept["tilts"][:, :-1]
        variables["group_pooling"] = kept["scalars"][:, POOLING]
    if isinstance(prior, MarkerPrior):
        variables |= _named_markers(spec, fixed, prior, kept, rng)
    else:
        variables |= _named_shrinkage(spec, fixed, prior, kept)
    if not spec.has_cluster_slopes:
        del variables["coefficients"], variables["marker_shares"]
    return variables


def _named_shrinkage(spec: Specification, fixed: Fixed, priors: Priors, kept: Variables) -> Variables:
    local = kept["scales"][:, :, fixed.first_feature :] / kept["global_scales"][..., None, None]
    if fixed.per_feature:
        local = local[..., 0]
    variables = {"local_scales": local[:, 1:], "global_scale": kept["global_scales"][:, 1]}
    if spec.has_shared_term:
        variables |= {"shared_local_scales": local[:, 0], "shared_global_scale": kept["global_scales"][:, 0]}
    if priors.heavy:
        variables["slab_variance"] = kept["scalars"][:, SLAB]
    if spec.noise == "student":
        variables["extra_df"] = kept["scalars"][:, DF] - DF_FLOOR
    return variables


def _named_markers(
    spec: Specification, fixed: Fixed, prior: MarkerPrior, kept: Variables, rng: np.random.Generator
) -> Variables:
    """It adds the background to the kept coefficients."""
    B = kept["coefficients"]
    first = fixed.first_feature
    variables = {
        MARKS: B[:, :, first:].any(axis=1),
        "marker_shares": kept["shares"][:, int(prior.common != 1)],
    }
    if spec.has_shared_term:
        variables["shared_marker_shares"] = kept["shares"][:, 0]
    if B.shape[-1] > 1:
        variables["marker_sharing"] = kept["sharing"]
    if prior.groupings.max() >= 0:
        variables["covariate_parts"] = B[:, 0, 1:first]
        variables["covariate_effects"] = prior.mixing[1:] @ B[:, 0, :first]
        variables |= named_scales(kept["scalars"][:, LEVEL_SCALES:])
    if prior.common != NO_LAYER:
        B[:, prior.common] += background_effects(fixed, prior, kept, rng)
        variables["background_scale"] = kept["scalars"][:, BACKGROUND]
    return variables


def named_gates(fixed: Fixed, prior: MarkerPrior, kept: Variables, rng: np.random.Generator) -> Variables:
    """From the gates' `kept_parts` and their clusters' effects and spreads, along one leading axis."""
    weights = kept["coefficients"][:, 0, :, 0]
    first = fixed.first_feature
    variables = {
        "cluster_intercepts": kept["effects"],
        "depth_spread": kept["spread"],
        "gate_intercepts": weights[:, 0] + LEVEL_MEAN,
        "gate_coefficients": (weights + background_effects(fixed, prior, kept, rng)[..., 0])[:, first:],
        "gate_background_scale": kept["scalars"][:, BACKGROUND],
        "gate_marker_shares": kept["shares"][:, 0],
        GATE_MARKS: weights[:, first:] != 0,
    }
    if first > 1:
        variables["gate_covariate_effects"] = weights[:, :first] @ prior.mixing[1:].T
    if prior.groupings.max() >= 0:
        variables["gate_covariate_parts"] = weights[:, 1:first]
        variables |= named_scales(kept["scalars"][:, LEVEL_SCALES:], "gate_")
    return variables


def background_effects(
    fixed: Fixed, prior: MarkerPrior, kept: Variables, rng: np.random.Generator
) -> np.ndarray:
    """(draw, column, drug): a draw from the prior, corrected by what it fails to explain.

    This is the sampler of Bhattacharya, Chakraborty and Mallick (2016), for many draws at once.
    """
    vectors, sds, _ = np.linalg.svd(
        np.linalg.solve(kept["noise_factor"], fixed.mixing @ kept["effect_factor"])
    )
    basis = kept["noise_factor"] @ vectors  # in which the noise is white and Psi is diagonal
    variances = np.square(sds * kept["scalars"][:, [BACKGROUND]], dtype=np.float32).reshape(-1, 1)
    shares = prior.background.astype(np.float32)
    effects = rng.standard_normal((len(variances), len(shares)), np.float32) * np.sqrt(variances * shares)
    misfit = np.linalg.solve(basis, kept["unexplained"]).reshape(len(effects), -1) - effects @ fixed.rotated
    misfit -= rng.standard_normal(misfit.shape)
    misfit *= variances / (1 + variances * fixed.eigenvalues)
    effects += (misfit.astype(np.float32) @ fixed.rotated.T) * shares
    return (basis.astype(np.float32) @ effects.reshape(*sds.shape, -1)).transpose(0, 2, 1)
