"""Where chains begin: each at an EM solution of its own, since a sampler seldom leaves a wrong basis."""

import numpy as np

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.inference.em.screening import find_clusters
from bayes_fmmr.inference.em.solver import Problem
from bayes_fmmr.inference.em.state import Estimate
from bayes_fmmr.inference.gibbs.parts import DF, POOLING, SLAB
from bayes_fmmr.inference.shrinkage.state import State
from bayes_fmmr.model.parameters import Variables, from_layers
from bayes_fmmr.model.priors import DF_FLOOR, POOLING_MEDIAN, Priors, response_spread
from bayes_fmmr.model.specification import Specification
from bayes_fmmr.system.compiled import in_parallel

START_DF = 10.0
_SCATTERED = 5


def chain_starts(
    spec: Specification, arrays: Arrays, rng: np.random.Generator, chains: int, cores: int
) -> list[Estimate]:
    """Separate searches, so that chains disagree when the data allow several answers.

    They use normal noise: Student noise would write off the few lines that carry a rare, huge effect.
    """
    problem = Problem.of(
        spec.replace(
            noise="normal", update="exact", penalty="group" if spec.prior_scales == "feature" else "lasso"
        ),
        arrays,
    )
    if spec.n_clusters == 1:  # every search would end at one point, so each chain sees half of the lines
        halves = [problem.on_lines(own.permutation(problem.n_lines) % 2 == 0) for own in rng.spawn(chains)]
        return [_inside(find_clusters(half, rng, None, 1)[0].estimate, arrays) for half in halves]
    found = in_parallel(lambda own: find_clusters(problem, own, None, 1)[0], rng.spawn(chains), cores)
    best = max(found, key=lambda solution: solution.objective)
    # A search that ends far below another's has failed, and would only add a mode of no weight.
    least = best.objective - max(10.0, 0.05 * problem.n_lines)
    return [_inside((each if each.objective >= least else best).estimate, arrays) for each in found]


def scattered_starts(
    spec: Specification, arrays: Arrays, rng: np.random.Generator, chains: int
) -> list[Estimate]:
    """For one cluster, with no search: a few effects at random, and noise of a random size."""
    problem, (_, p, q), starts = Problem.of(spec, arrays), arrays.shape, []
    for _ in range(chains):
        start = problem.blank()
        columns = arrays.first_feature + rng.choice(p, min(p, _SCATTERED), replace=False)
        sizes = 0.2 * problem.data.spread / problem.feature_spread
        start.coefficients[1, columns] = sizes * rng.normal(size=(len(columns), q))
        starts.append(start._replace(covariance=start.covariance * rng.lognormal(-0.5, 0.5)))
    return starts


def _inside(estimate: Estimate, arrays: Arrays) -> Estimate:
    """Off the boundaries that a maximum can lie on."""
    covariance = estimate.covariance + 0.001 * np.diag(response_spread(arrays) ** 2)
    weights = 0.98 * estimate.weights + 0.02 / len(estimate.weights)
    return estimate.copy()._replace(covariance=covariance, weights=weights)


def start_state(estimate: Estimate, priors: Priors, first_feature: int) -> State:
    """Complete an EM estimate with scales that suit its coefficients."""
    noise = np.sqrt(np.diag(estimate.covariance))
    sizes = np.abs(estimate.coefficients) / noise
    if priors.per_feature:
        sizes = np.sqrt(np.mean(sizes**2, axis=2, keepdims=True))
    shrunk = sizes[:, first_feature:]
    typical = np.median(shrunk, axis=(1, 2)) if priors.heavy else np.sqrt(np.mean(shrunk**2, axis=(1, 2)) / 2)
    typical[1:] = typical[1:].mean()
    global_scales = np.maximum(typical, priors.global_scale)
    slab = max(priors.slab_scale**2, shrunk.max() ** 2 / 4) if priors.heavy else np.inf
    coefficients = estimate.coefficients.copy()
    in_clusters = coefficients[1:, first_feature:]
    # A shear rescales by the ratio of two sizes, so no effect may be zero or equal another cluster's.
    in_clusters += 1e-9 * noise * np.arange(1, len(coefficients))[:, None, None] * (in_clusters == 0)
    return State(
        coefficients=coefficients,
        scales=np.ascontiguousarray(np.maximum(sizes, global_scales[:, None, None])),
        global_scales=global_scales,
        noise_factor=np.ascontiguousarray(np.linalg.cholesky(estimate.covariance)),
        effect_factor=np.diag(noise),
        weights=estimate.weights,
        tilts=estimate.tilts,
        scalars=np.array([slab, START_DF if priors.student else np.inf, POOLING_MEDIAN]),
    )


def named_state(spec: Specification, arrays: Arrays, state: State) -> Variables:
    """A state under the names of the PyMC model. Its parts may have the same leading axes."""
    variables = from_layers(state.coefficients, spec, arrays.n_covariates)
    local = state.scales[..., arrays.first_feature :, :] / state.global_scales[..., None, None]
    local, shared_local = local[..., 1:, :, :], local[..., 0, :, :]
    factors = {"noise": state.noise_factor}
    if spec.prior_scales == "feature":
        local, shared_local, factors["effect"] = local[..., 0], shared_local[..., 0], state.effect_factor
    else:
        variables["effect_scales"] = np.einsum("...dd->...d", state.effect_factor)
    for part, factor in factors.items():
        variables[f"{part}_factor"] = factor[(..., *np.tril_indices(len(arrays.responses)))]
        variables[f"{part}_covariance"] = factor @ np.swapaxes(factor, -1, -2)
    variables |= {
        "local_scales": local,
        "global_scale": state.global_scales[..., 1],
        "pattern_weights": state.weights,
    }
    if spec.has_shared_term:
        variables |= {
            "shared_local_scales": shared_local,
            "shared_global_scale": state.global_scales[..., 0],
        }
    if spec.prior != "laplace":
        variables["slab_variance"] = state.scalars[..., SLAB]
    if spec.noise == "student":
        variables["extra_df"] = state.scalars[..., DF] - DF_FLOOR
    if arrays.n_groups and spec.n_clusters > 1:
        variables |= {"group_tilts": state.tilts[..., :-1, :], "group_pooling": state.scalars[..., POOLING]}
    return variables
