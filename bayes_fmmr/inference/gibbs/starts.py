"""Where chains begin: each at an EM solution of its own, since a sampler seldom leaves a wrong basis."""

import numpy as np
from scipy.special import ndtri

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.inference.em.screening import find_clusters, with_opposite_slopes
from bayes_fmmr.inference.em.solver import Problem
from bayes_fmmr.inference.em.state import Estimate
from bayes_fmmr.inference.gibbs.chains import Chain, Gates
from bayes_fmmr.inference.gibbs.gates import Cluster
from bayes_fmmr.inference.gibbs.state import BACKGROUND, DF, SLAB, Fixed, State, padded
from bayes_fmmr.model.gates import GATE_MEDIAN, LEVEL_MEAN, SPREAD_MEDIAN, effect_sds, gate_prior
from bayes_fmmr.model.marker_prior import (
    BACKGROUND_MEDIAN,
    MARKER_SIZES,
    NO_LAYER,
    TYPE_MEDIAN,
    MarkerPrior,
    column_prior,
    set_marker_prior,
)
from bayes_fmmr.model.observed import observe
from bayes_fmmr.model.parameters import free_coefficients
from bayes_fmmr.model.patterns import flip_table
from bayes_fmmr.model.priors import POOLING_MEDIAN, Priors, response_spread, set_priors
from bayes_fmmr.model.specification import Specification
from bayes_fmmr.system.compiled import in_parallel

_START_DF = 10.0
_SCATTERED = 5  # features that have an effect at a random start


def chain_starts(
    spec: Specification, arrays: Arrays, rng: np.random.Generator, chains: int, cores: int
) -> list[Estimate]:
    """Separate searches, so that chains disagree when the data allow several answers.

    They use normal noise: Student noise would write off the few lines that carry a rare, huge effect.
    """
    penalty = "group" if spec.prior_scales == "feature" else "lasso"
    problem = Problem.of(spec.replace(noise="normal", update="exact", penalty=penalty), arrays)
    if spec.n_clusters == 1:  # every search would end at one point, so each chain sees half of the lines
        halves = [problem.on_lines(own.permutation(problem.n_lines) % 2 == 0) for own in rng.spawn(chains)]
        return [_inside(find_clusters(half, rng, None, 1)[0].estimate, arrays) for half in halves]
    found = in_parallel(lambda own: find_clusters(problem, own, None, 1)[0], rng.spawn(chains), cores)
    best = max(found, key=lambda solution: solution.objective)
    # A search that ends far below another's has failed, and would only add a mode of no weight.
    margin = max(10.0, 0.05 * problem.n_lines)
    if (rival := with_opposite_slopes(problem, best, margin)) is not None:
        return [_inside(rival, arrays)] * chains
    kept = [each if each.objective >= best.objective - margin else best for each in found]
    return [_inside(each.estimate, arrays) for each in kept]


def _inside(estimate: Estimate, arrays: Arrays) -> Estimate:
    """Off the boundaries that a maximum can lie on."""
    covariance = estimate.covariance + 0.001 * np.diag(response_spread(arrays) ** 2)
    weights = 0.98 * estimate.weights + 0.02 / len(estimate.weights)
    return estimate.copy()._replace(covariance=covariance, weights=weights)


def scattered_start(spec: Specification, arrays: Arrays, rng: np.random.Generator) -> Estimate:
    """For one pattern, with no search: a few effects at random, and noise of a random size."""
    problem = Problem.of(spec, arrays)
    _, p, q = arrays.shape
    B, covariance, *_ = problem.blank()
    columns = arrays.first_feature + rng.choice(p, min(p, _SCATTERED), replace=False)
    sizes = 0.2 * problem.data.spread / problem.feature_spread
    B[0 if spec.gated else 1, columns] = sizes * rng.normal(size=(len(columns), q))
    return _one_pattern(B, covariance * rng.lognormal(-0.5, 0.5))


def _one_pattern(coefficients: np.ndarray, covariance: np.ndarray) -> Estimate:
    return Estimate(coefficients, covariance, np.ones(1), np.ones((1, 1)), np.inf)


def make_chains(
    spec: Specification,
    arrays: Arrays,
    starts: list[Estimate],
    rng: np.random.Generator,
    memberships: np.ndarray | None = None,
    template: Arrays | None = None,
) -> list[Chain]:
    """A chain at each start. Gated clusters draw their first members from `memberships` (cluster, line).

    The priors take their scales from the responses, or from those of a `template`.
    """
    template = arrays if template is None else template
    prior = set_marker_prior(spec, template) if spec.has_markers else set_priors(spec, template)
    fixed = _fixed_parts(spec, arrays, prior)
    gates = None
    if isinstance(prior, MarkerPrior) and spec.gated:
        one = np.eye(1)
        gates = Gates(
            fixed._replace(
                free=np.ones((1, len(arrays.design)), bool), mixing=one, unmixing=one, is_gate=True
            ),
            gate_prior(prior, column_prior(template), spec.expected_biomarkers),
            np.ascontiguousarray(fixed.eigenvectors.T[: arrays.shape[0]]),
            effect_sds(template),
        )
    chains = []
    for start, own in zip(starts, rng.spawn(len(starts)), strict=True):
        observed = observe(arrays.responses, fixed.given.groups, fixed.given.layers[:, 1:], None, arrays.ties)
        chain = Chain(spec, fixed, prior, observed, _start_state(start, fixed, prior), own, gates)
        chain.state.scalars[DF] = _START_DF if spec.noise == "student" else np.inf
        chain.state.scalars[BACKGROUND] = BACKGROUND_MEDIAN * own.lognormal(0.0, 0.7)
        if gates is not None and memberships is not None:
            chain.clusters = [_start_cluster(gates, own.random(len(each)) < each) for each in memberships]
        chains.append(chain)
    return chains


def _fixed_parts(spec: Specification, arrays: Arrays, prior: MarkerPrior | Priors) -> Fixed:
    n, _, q = arrays.shape
    first = arrays.first_feature
    design = padded(arrays.design)
    values = np.zeros(0)
    vectors = np.zeros((n, 0))
    unmixing = np.eye(q)
    if isinstance(prior, MarkerPrior):
        design[:first] = prior.mixing.T @ design[:first]  # so the state holds the independent parts
        unmixing = np.ascontiguousarray(prior.unmixing)
        if prior.common != NO_LAYER:
            values, vectors = _axes(design[:, :n], prior.background)
    vectors = padded(padded(vectors).T)
    free = free_coefficients(spec, arrays)
    free[1:, 0] &= not spec.gated
    patterns = np.zeros((1, 0)) if spec.gated else spec.patterns
    return Fixed(
        design=design,
        rotated=design @ vectors.T,
        eigenvectors=vectors,
        eigenvalues=padded(values).astype(float),
        free=free,
        first_feature=first,
        given=observe(arrays.responses, arrays.groups, patterns, arrays.censored, arrays.ties),
        flips=flip_table(spec.n_clusters if spec.overlap and spec.intercept else 1),
        concentration=prior.concentration,
        noise_median=prior.noise_median,
        noise_guard=prior.noise_guard,
        mixing=np.linalg.inv(unmixing),
        unmixing=unmixing,
        per_feature=spec.prior_scales == "feature",
        relative=spec.has_markers,
        is_gate=False,
    )


def _axes(design: np.ndarray, background: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of the background's covariance between lines, and the eigenvectors (line, axis).

    With more lines than columns, only those that the columns span: along the rest there is only noise.
    """
    scaled = design * np.sqrt(background, dtype=np.float32)[:, None]
    span = None
    if len(design) < design.shape[1]:
        span = np.linalg.qr(design.T.astype(float))[0]
        scaled = scaled @ span
    values, vectors = np.linalg.eigh((scaled.T @ scaled).astype(float))
    values[values < 1e-6 * values[-1]] = 0.0  # rounding
    return values, vectors if span is None else span @ vectors


def _start_state(start: Estimate, fixed: Fixed, prior: MarkerPrior | Priors) -> State:
    """Complete an estimate with scales that suit its coefficients."""
    B = start.coefficients.copy()
    n_layers, n_columns, q = B.shape
    n = fixed.given.responses.shape[1]
    first = fixed.first_feature
    noise = np.sqrt(np.diag(start.covariance))
    sizes = np.abs(B) / noise
    if fixed.per_feature:
        sizes = np.sqrt(np.mean(sizes**2, axis=2, keepdims=True))
    sizes[:, :first] = 0.0
    scalars = np.array([np.inf, np.inf, POOLING_MEDIAN, GATE_MEDIAN])
    global_scales = np.ones(n_layers)
    shares = np.zeros((2, 0))
    sharing = np.zeros(0)
    if isinstance(prior, MarkerPrior):
        B[0, :first] = np.linalg.solve(prior.mixing, B[0, :first])
        variances = prior.slab[:first] * np.where(prior.groupings >= 0, TYPE_MEDIAN**2, 1.0)
        unit = np.sqrt(prior.slab)[:, None]
        scales = MARKER_SIZES[np.searchsorted(MARKER_SIZES[:-1], sizes / unit)] * unit * (sizes > 0)
        scalars = np.append(scalars, [TYPE_MEDIAN] * (prior.groupings.max() + 1))
        shares = 1 / (1 + prior.rarity)
        sharing = np.full(min(q, 3), 1 / min(q, 3))
    else:
        variances = prior.unshrunk_sd**2
        own = sizes[:, first:]
        typical = np.median(own, axis=(1, 2)) if prior.heavy else np.sqrt(np.mean(own**2, axis=(1, 2)) / 2)
        typical[1:] = typical[1:].mean()
        global_scales = np.maximum(typical, prior.global_scale)
        scales = np.maximum(sizes, global_scales[:, None, None]) * fixed.free[..., None]
        scales[:, :first] = 0.0
        if prior.heavy:
            scalars[SLAB] = max(prior.slab_scale**2, own.max() ** 2 / 4)
    return State(
        coefficients=B,
        scales=np.ascontiguousarray(scales),
        variances=variances,
        noise_factor=np.ascontiguousarray(np.linalg.cholesky(start.covariance)),
        effect_factor=np.diag(noise),
        weights=start.weights.copy(),
        tilts=start.tilts.copy(),
        scalars=scalars,
        global_scales=global_scales,
        shares=shares,
        sharing=sharing,
        background=np.zeros((q, n)),
        unexplained=np.zeros((q, len(fixed.eigenvalues))),
        fitted=np.zeros((n_layers, q, n)),
        members=np.ones((n_layers, n)),
        residuals=np.zeros((q, n)),
        inclusion=np.zeros((n_layers, n_columns)),
        rates=np.ones((n_layers, n_columns)),
        neighbours=np.zeros(0, np.int64),
        offsets=np.zeros(n_columns + 1, np.int64),
    )


def _start_cluster(gates: Gates, members: np.ndarray) -> Cluster:
    """With a gate that lets as many lines pass, whatever their features."""
    weights = np.zeros((*gates.fixed.free.shape, 1))
    weights[0, 0] = ndtri((members.sum() + 0.5) / (len(members) + 1)) - LEVEL_MEAN
    gate = _start_state(_one_pattern(weights, np.eye(1)), gates.fixed, gates.prior)
    return Cluster(np.zeros(len(gates.sds)), np.array([SPREAD_MEDIAN]), 1.0 * members, 1.0 * members, gate)
