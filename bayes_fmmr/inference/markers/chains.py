"""Chains of the marker sampler: their starts, their tuning, and their draws under the PyMC model's names."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.inference.em.state import Estimate
from bayes_fmmr.inference.gibbs.parts import POOLING, chain_observed, padded
from bayes_fmmr.inference.gibbs.pivots import pivots_of
from bayes_fmmr.inference.markers.state import BACKGROUND, LEVEL_SCALES, Fixed, State
from bayes_fmmr.inference.markers.sweep import advance
from bayes_fmmr.inference.plan import Plan, count_axes
from bayes_fmmr.inference.starts import chain_starts, scattered_starts
from bayes_fmmr.model.marker_prior import (
    BACKGROUND_MEDIAN,
    MARKER_SIZES,
    NO_LAYER,
    TYPE_MEDIAN,
    MarkerPrior,
    set_marker_prior,
)
from bayes_fmmr.model.observed import Observed, new_evaluation
from bayes_fmmr.model.parameters import (
    MARKS,
    Variables,
    free_coefficients,
    from_layers,
    named_scales,
    packed_factor,
)
from bayes_fmmr.model.priors import POOLING_MEDIAN
from bayes_fmmr.model.specification import Specification
from bayes_fmmr.system.compiled import in_parallel

SURVEY = 21  # sweeps that visit every feature, to learn which are worth visiting often
_VISITS = 15.0  # in a sweep, for each expected marker
_LEAST_VISITS, _LEAST_RATE = 50, 1 / 50  # and among all the features of a layer
_FEW_DRUGS, _OFFERS = 3, 2.0  # with more drugs than that, a marker gets up to so many offers for each
_PAIRED, _NEIGHBOURS, _LEAST_CORRELATION = 300, 8, 0.4
_KEPT = ("coefficients", "basis", "ratios", "shares", "sharing", "weights", "tilts", "scalars", "unexplained")


@dataclass
class Chain:
    spec: Specification
    fixed: Fixed
    given: Observed
    observed: Observed
    prior: MarkerPrior
    state: State
    rng: np.random.Generator

    def advance(self, sweeps: int) -> np.ndarray:
        """Returns each line's log density in the last sweep."""
        seed, evaluation = int(self.rng.integers(2**32)), new_evaluation(self.observed)
        advance(self.fixed, self.given, self.observed, self.prior, self.state, evaluation, seed, sweeps)
        if not np.isfinite(self.state.background).all():
            raise FloatingPointError("A Gibbs chain lost its precision. Use another seed, or prior='blend'.")
        return evaluation.log_density

    def jump_to(self, other: "Chain") -> None:
        self.state = State._make(part.copy() for part in other.state)
        self.observed.responses[...] = other.observed.responses

    def draw(self, count: int, thin: int) -> Variables:
        """The next `count` draws, one in `thin` sweeps."""
        kept: Variables = {}
        for a in range(count):
            self.advance(thin)
            for name, part in self._parts().items():
                if not a:
                    kept[name] = np.empty((count, *part.shape))
                kept[name][a] = part
        return self._named(kept)

    def _parts(self) -> Variables:
        """What a draw is made from."""
        return {name: getattr(self.state, name) for name in _KEPT}

    def _named(self, kept: Variables) -> Variables:
        spec, prior, first = self.spec, self.prior, self.fixed.first_feature
        basis, tau = kept["basis"], kept["scalars"][:, BACKGROUND]
        variables = from_layers(kept["coefficients"], spec, first - 1)
        variables[MARKS] = kept["coefficients"][:, :, first:].any(axis=1)
        if prior.groupings.max() >= 0:
            parts = kept["coefficients"][:, 0, :first]
            variables |= {"covariate_parts": parts[:, 1:], "covariate_effects": prior.mixing[1:] @ parts}
            variables |= named_scales(kept["scalars"][:, LEVEL_SCALES:])
        if len(self.state.ratios) > 1:
            variables["marker_sharing"] = kept["sharing"]
        if prior.common != NO_LAYER:
            dense = self._background_effects(tau[:, None] ** 2 * kept["ratios"], kept["unexplained"])
            kept["coefficients"][:, prior.common] += (basis.astype(np.float32) @ dense).transpose(0, 2, 1)
            variables["background_scale"] = tau
        noise, effect = (
            (basis * ratios) @ basis.transpose(0, 2, 1) for ratios in (1.0, kept["ratios"][:, None])
        )
        variables |= {"noise_covariance": noise, "noise_factor": packed_factor(noise)}
        variables["effect_covariance"] = effect
        variables["effect_factor"] = packed_factor(prior.unmixing @ effect @ prior.unmixing.T)
        variables["marker_shares"] = kept["shares"][:, int(prior.common != 1)]
        variables["pattern_weights"] = kept["weights"]
        if spec.has_shared_term:
            variables["shared_marker_shares"] = kept["shares"][:, 0]
        if kept["tilts"].shape[1] > 1 and spec.n_clusters > 1:
            variables |= {"group_tilts": kept["tilts"][:, :-1], "group_pooling": kept["scalars"][:, POOLING]}
        return variables

    def _background_effects(self, variances: np.ndarray, unexplained: np.ndarray) -> np.ndarray:
        """(draw, whitened drug, column): a draw from the prior, corrected by what it fails to explain.

        This is the sampler of Bhattacharya, Chakraborty and Mallick (2016), for many draws at once.
        """
        n, shape = len(self.fixed.eigenvalues), variances.shape
        rotated, variances = self.fixed.rotated[:, :n], variances.reshape(-1, 1).astype(np.float32)
        background = self.prior.background.astype(np.float32)
        effects = self.rng.standard_normal((len(variances), len(rotated)), np.float32)
        effects *= np.sqrt(variances) * np.sqrt(background)
        misfit = unexplained[..., :n].reshape(-1, n) - effects @ rotated
        misfit -= self.rng.standard_normal(misfit.shape)
        misfit *= variances / (1 + variances * self.fixed.eigenvalues)
        effects += (misfit.astype(np.float32) @ rotated.T) * background
        return effects.reshape(*shape, -1)


def start_chains(
    spec: Specification, arrays: Arrays, plan: Plan, rng: np.random.Generator, cores: int
) -> tuple[list[Chain], int]:
    if spec.n_clusters == 1:
        starts = scattered_starts(spec, arrays, rng, plan.chains)
    else:
        starts = chain_starts(spec, arrays, rng, plan.chains, cores)
    chains, surveyed = make_chains(spec, arrays, starts, rng), min(SURVEY, plan.tune)
    if surveyed:
        survey(chains, surveyed, cores)
    return chains, surveyed


def make_chains(
    spec: Specification,
    arrays: Arrays,
    starts: list[Estimate],
    rng: np.random.Generator,
    prior: MarkerPrior | None = None,
) -> list[Chain]:
    prior = prior or set_marker_prior(spec, arrays)
    fixed, n = fix(spec, arrays, prior), arrays.shape[0]
    return [
        Chain(
            spec, fixed, *chain_observed(spec, arrays), prior, start_state(start, fixed, prior, n, own), own
        )
        for start, own in zip(starts, rng.spawn(len(starts)), strict=True)
    ]


def survey(chains: list[Chain], sweeps: int, cores: int) -> None:
    """Make these sweeps, and from them fix how often each feature is visited, and its neighbours."""
    fixed, common, counted = chains[0].fixed, chains[0].prior.common, sweeps - sweeps // 3
    in_parallel(lambda chain: chain.advance(sweeps - counted), chains, cores)
    for chain in chains:
        chain.state.promise[...] = 0.0
    in_parallel(lambda chain: chain.advance(counted), chains, cores)
    chances = np.mean([chain.state.promise for chain in chains], axis=0) / counted
    if common != 1:  # the chains number their clusters differently, and a clear marker may be any cluster's
        chances[1:] = np.maximum(chances[1:].mean(axis=0), chances[0] ** 2)
    fixed = with_neighbours(fixed, chances.max(axis=0))
    for chain in chains:
        chain.state.rates[...], chain.fixed = visiting_rates(chances), fixed


def revisit(chains: list[Chain], sweeps: int) -> None:
    """Visit more often what proved a marker of all lines in the last `sweeps`.

    A feature that the survey missed enters seldom, and then stays for as long. With many drugs, likely
    ones get several offers in a sweep, which is what a rate above one means.
    """
    if (common := chains[0].prior.common) == NO_LAYER or not sweeps:
        return
    chances = np.mean([chain.state.promise[common] for chain in chains], axis=0) / sweeps
    rates, q = visiting_rates(chances), len(chains[0].state.ratios)
    if q > _FEW_DRUGS:
        rates = np.maximum(rates, np.floor(q * np.minimum(_VISITS * chances, _OFFERS)))
    for chain in chains:
        chain.state.rates[common] = np.maximum(chain.state.rates[common], rates)
        chain.state.promise[...] = 0.0


def visiting_rates(chances: np.ndarray) -> np.ndarray:
    """From each feature's chance of being a marker (..., column)."""
    return np.minimum(_VISITS * chances + max(_LEAST_VISITS / chances.shape[-1], _LEAST_RATE), 1.0)


def fix(spec: Specification, arrays: Arrays, prior: MarkerPrior) -> Fixed:
    design, first = padded(arrays.design), arrays.first_feature
    design[:first] = prior.mixing.T @ design[:first]  # so the state holds the independent parts
    values, vectors = _axes(design[:, : arrays.shape[0]], prior.background * (prior.common != NO_LAYER))
    vectors = padded(padded(vectors).T)
    return Fixed(
        design=design,
        rotated=design @ vectors.T,
        eigenvectors=vectors,
        eigenvalues=values,
        free=free_coefficients(spec, arrays),
        first_feature=arrays.first_feature,
        neighbours=np.zeros(0, np.int64),
        offsets=np.zeros(len(design) + 1, np.int64),
        pivots=pivots_of(spec),
    )


def _axes(design: np.ndarray, background: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of the background's covariance between lines, and the eigenvectors (line, axis)."""
    scaled, span = design * np.sqrt(background, dtype=np.float32)[:, None], None
    if (n_axes := count_axes(*design.shape[::-1])) < design.shape[1]:
        span = np.linalg.qr(design.T.astype(float))[0]
        scaled = scaled @ span
    values, vectors = np.zeros(n_axes), np.eye(n_axes)
    if background.any():
        values, vectors = np.linalg.eigh((scaled.T @ scaled).astype(float))
        values[values < 1e-6 * values[-1]] = 0.0  # rounding
    return values, vectors if span is None else span @ vectors


def with_neighbours(fixed: Fixed, chances: np.ndarray) -> Fixed:
    """Pair the likeliest markers with the features most like them, once the background has had its share."""
    first, n, size = fixed.first_feature, len(fixed.eigenvalues), len(chances)
    standard = fixed.rotated[:, :n] / np.sqrt(1 + BACKGROUND_MEDIAN**2 * fixed.eigenvalues, dtype=np.float32)
    standard /= np.maximum(np.sqrt(np.einsum("ji,ji->j", standard, standard)), 1e-30)[:, None]
    standard[:first] = 0.0
    leading = np.argsort(-chances, kind="stable")[:_PAIRED]
    alike = np.abs(standard[leading] @ standard.T)
    alike[np.arange(len(leading)), leading] = 0.0
    least = np.maximum(np.sort(alike, axis=1)[:, -min(_NEIGHBOURS, size)], _LEAST_CORRELATION)
    row, column = np.nonzero(alike >= least[:, None])
    pairs = coo_array((np.ones(len(row)), (leading[row], column)), (size, size))
    graph = (pairs + pairs.T).tocsr()
    return fixed._replace(neighbours=graph.indices.astype(np.int64), offsets=graph.indptr.astype(np.int64))


def start_state(start: Estimate, fixed: Fixed, prior: MarkerPrior, n: int, rng: np.random.Generator) -> State:
    """The estimate's effects as markers, with the background and Psi drawn at random."""
    B, q, variances = (
        start.coefficients.copy(),
        len(start.covariance),
        prior.slab[: fixed.first_feature].copy(),
    )
    B[0, : len(variances)] = np.linalg.solve(prior.mixing, B[0, : len(variances)])
    variances[prior.groupings >= 0] *= TYPE_MEDIAN**2
    spread = np.sqrt(np.mean(B**2 / np.diag(start.covariance), axis=2) / prior.slab)
    sizes = MARKER_SIZES[np.searchsorted(MARKER_SIZES[:-1], spread)] * (spread > 0)
    sizes[:, : fixed.first_feature] = 0.0
    turn, n_breadths = np.linalg.qr(rng.normal(size=(q, q)))[0], prior.breadth_of[-1] + 1
    return State(
        coefficients=B,
        variances=variances,
        sizes=sizes,
        basis=np.linalg.cholesky(start.covariance) @ turn,
        ratios=rng.lognormal(0.0, 0.5, q),
        shares=1 / (1 + prior.rarity),
        sharing=np.full(n_breadths, 1 / n_breadths),
        weights=start.weights.copy(),
        tilts=start.tilts.copy(),
        scalars=np.array(
            [
                BACKGROUND_MEDIAN * rng.lognormal(0.0, 0.7),
                np.inf,
                POOLING_MEDIAN,
                *[TYPE_MEDIAN] * (prior.groupings.max() + 1),
            ]
        ),
        background=np.zeros((q, n)),
        unexplained=np.zeros((q, fixed.rotated.shape[1]), np.float32),
        off_axes=np.zeros((q, q)),
        rates=np.ones(sizes.shape),
        promise=np.zeros(sizes.shape),
    )
