"""One regression with the marker prior, as expectation propagation sees it: the responses', or a gate's."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh
from scipy.special import softmax

from bayes_fmmr.inference.ep import variances
from bayes_fmmr.inference.ep.chain import Target
from bayes_fmmr.inference.ep.evidence import Evidence, marker_directions
from bayes_fmmr.inference.ep.features import Lines
from bayes_fmmr.inference.ep.markers import Markers
from bayes_fmmr.inference.ep.sites import Cavity, Sites
from bayes_fmmr.model.marker_prior import TYPE_MEDIAN, MarkerPrior

_DRAWS_IN_A_ROUND = 64
_SPACING = 4  # between those of them that the covariances learn from
_BURN_IN = 8  # sweeps before them
_BACKGROUND_LIMITS = (1e-6, 1e3)  # of its variance over the noise's; beyond them single precision fails


class Layer:
    """Its outputs are the drugs, or a gate's one score. `basis` turns components into outputs."""

    sites: Sites
    evidence: Evidence
    target: Target
    spread: np.ndarray  # (component, draw, line): R times the markers' deviations from their mean
    step: variances.Step

    def __init__(
        self, lines: Lines, prior: MarkerPrior, noise: np.ndarray, background: np.ndarray, mean: np.ndarray
    ) -> None:
        self.lines = lines
        self.prior = prior
        self.markers = Markers.none(prior, len(noise))
        self.marker_covariance = noise
        self.term_variances = prior.slab[: len(lines.terms)].copy()
        self.term_variances[prior.groupings >= 0] *= TYPE_MEDIAN**2
        self.term_draw_variances = self.term_variances.copy()
        self.scale_chances: list[np.ndarray] = []  # of each grouping
        self.rng = np.random.default_rng(0)  # the approximation does not depend on the user's seed
        self.basis = np.eye(len(noise))
        self.cavity = Cavity(np.tile(mean[:, None], len(lines)), np.zeros((len(noise), len(lines))))
        self.set_covariances(noise, background)

    @property
    def mean(self) -> np.ndarray:
        """(line, output) of the cavities."""
        return self.cavity.mean.T @ self.basis.T

    @property
    def covariance(self) -> np.ndarray:
        """(line, output, output) of the cavities."""
        return self._of_outputs(self.cavity)[1]

    @property
    def roots(self) -> np.ndarray:
        """(2, output, component) of the covariances of the noise and of the background."""
        return np.array([self.basis, self.basis * np.sqrt(self.ratios)])

    def left_out(self) -> tuple[np.ndarray, np.ndarray]:
        """As `mean` and `covariance`, but with each line's whole unit left out, such as its patient."""
        units, sites = self.lines.units, self.sites
        shared = [np.flatnonzero(units == unit) for unit in np.flatnonzero(np.bincount(units) > 1)]
        if not shared:
            return self._of_outputs(self.cavity)
        scores = self._score_draws()
        variances = 1 / sites.precisions
        residuals = scores * variances[:, None]
        for w, regression in enumerate(sites.regressions):
            inverse = regression.apply(np.eye(len(units)))
            for lines in shared:
                covariance = np.linalg.inv(inverse[np.ix_(lines, lines)])
                residuals[w][:, lines] = scores[w][:, lines] @ covariance
                variances[w, lines] = np.diag(covariance)
        by_unit = np.array([np.bincount(units, each) for each in np.sum(scores * residuals, axis=0)])
        return self._of_outputs(self._cavity(residuals, variances, by_unit[:, units]))

    def group_levels(self) -> np.ndarray:
        """(line, output): the part of `left_out`'s mean that new lines lack, for their batches are new."""
        lines, sites = self.lines, self.sites
        batches = np.flatnonzero((self.prior.groupings > 0) & ~lines.space.is_unit)
        levels = np.zeros(sites.scores.shape)
        if len(batches):
            residuals = sites.responses - self.unmixing @ self.left_out()[0].T
            for w, means in enumerate(self._term_means()[:, batches]):
                regression = sites.regressions[w]
                pulls = regression.term_root.T[batches] @ regression.term_part * residuals[w]
                by_unit = np.array([np.bincount(lines.units, each) for each in pulls])
                levels[w] = np.sum(lines.terms[batches] * (means[:, None] - by_unit[:, lines.units]), axis=0)
        return (self.basis @ levels).T

    def set_covariances(self, noise: np.ndarray, background: np.ndarray) -> None:
        """Take a new basis, and carry the cavities over to it."""
        ratios, vectors = eigh(background, noise)
        change = vectors.T @ self.basis
        self.noise = noise
        self.background = background
        self.ratios = np.clip(ratios, *_BACKGROUND_LIMITS)
        self.unmixing = vectors.T
        self.basis = noise @ vectors
        self.cavity = Cavity(change @ self.cavity.mean, change**2 @ self.cavity.variance)

    def shift(self, change: np.ndarray) -> None:
        """Move every cavity by `change` (output,)."""
        self.cavity = Cavity(self.cavity.mean + (self.unmixing @ change)[:, None], self.cavity.variance)

    def marker_means(self) -> np.ndarray:
        """(component, line) the markers' part."""
        return self.unmixing @ self.markers.effects.T @ self.lines.features(self.markers.features)

    def slope_scores(self, score: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """(line, slope) gradients in standard normal slopes along `directions` (direction, line).

        The cavities take the lines' errors as independent, but a background errs alike in like lines. These
        slopes stand for that. `score` (line, output) is the gradient in the lines' means.
        """
        centred = directions - directions.mean(axis=1, keepdims=True)
        columns = []
        for regression, own in zip(self.sites.regressions, (score @ self.basis).T, strict=True):
            jointly = np.sum(regression.apply(centred) * centred, axis=1)
            apart = centred**2 @ regression.diagonal
            variances = 1 / np.maximum(jointly, 1e-6) - 1 / np.maximum(apart, 1e-6)
            columns.append(own * centred * np.sqrt(np.maximum(variances, 0.0))[:, None])
        return np.vstack(columns).T

    def update(
        self,
        score: np.ndarray,
        curvature: np.ndarray,
        discounts: Callable[[Evidence], np.ndarray],
        freedom: float,
        damping: float,
    ) -> None:
        """Match the sites to the lines' `score` (line, output) and `curvature`, and sample the markers.

        The cavities then go `damping` of the way to their new values.
        """
        lines, before = self.lines, self.marker_means()
        curvature = self.basis.T @ curvature @ self.basis
        priors = (self.ratios, self.term_variances)
        sites = Sites.match(lines, self.cavity, (score @ self.basis).T, curvature, priors, before)
        directions = marker_directions(self.unmixing, self.marker_covariance)
        markers = self.markers.relisted(lines, self.prior, sites, directions)
        sites = self._rescored(sites, markers, before)
        columns = len(lines.terms) + markers.features
        effects = markers.effects @ self.unmixing.T
        log_odds = -np.log(markers.rarity[self.prior.sources[columns]])
        values = lines.features(markers.features)
        self.evidence = evidence = Evidence(
            sites, values, self.prior.slab[columns], effects, log_odds, directions
        )
        log_discounts = discounts(evidence) + np.log(lines.space.prior.weights[columns])
        self.target = markers.target(
            evidence, self.prior, self.unmixing, self.marker_covariance, log_discounts, freedom
        )
        before = self.marker_means()
        seeds = self.rng.integers(2**32, size=2)
        markers = markers.advanced(self.target, 1, _BURN_IN, seeds[0])
        markers = markers.advanced(self.target, _DRAWS_IN_A_ROUND, 1, seeds[1])
        self.sites = self._rescored(sites, markers, before)
        deviations = (markers.draws.effects - markers.effects) @ self.unmixing.T
        self.spread = deviations.transpose(2, 0, 1) @ evidence.solved / np.sqrt(len(deviations))
        self._move_cavities(damping)

    def likelihood_derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """For `variances.Step`: the gradient (q, q) in the background, and the information (q, q, 2, 2)."""
        sites, kernel, q = self.sites, self.lines.kernel, len(self.ratios)
        weights = sites.weights.mean(axis=1)
        sizes = np.outer(np.sqrt(self.ratios), np.sqrt(self.ratios))
        by_eigenvector = 1 / weights[:, None] + np.outer(self.ratios, kernel.eigenvalues)
        precisions = 1 / by_eigenvector
        moments = np.array([precisions * kernel.eigenvalues**power @ precisions.T for power in range(3)])
        # The expectation of the scores' quadratic form: exact within a component, first order between them.
        roots = np.sqrt(sites.precisions) / precisions.mean(axis=1, keepdims=True)
        mean_coupling = np.einsum("iwv,wi,vi->wv", sites.coupling, roots, roots) / len(self.lines)
        expected = mean_coupling * moments[1] * sizes
        for w, regression in enumerate(sites.regressions):
            absorbed = np.vstack([regression.term_part, self.spread[w]])
            degrees = np.sum(1 - regression.background.diagonal / regression.weights)
            expected[w, w] = degrees - self.ratios[w] * np.vdot(kernel.times(absorbed), absorbed)
        gradient = 0.5 * (kernel.times(sites.scores) @ sites.scores.T * sizes - expected)
        unevenness = sites.weights @ sites.weights.T / len(self.lines) / np.outer(weights, weights)
        # A line that lacks drugs tells more than its weights say, for its components move together.
        squares = sites.weights**2
        overlap = 1 + np.einsum("iwv,wi->w", sites.coupling**2, squares) / squares.sum(axis=1)
        entries = moments * sizes ** np.arange(3)[:, None, None]
        entries *= unevenness * np.sqrt(np.outer(overlap, overlap))
        return (gradient + gradient.T) / 2, entries[[0, 1, 1, 2]].T.reshape(q, q, 2, 2)

    def marker_derivatives(self) -> tuple[np.ndarray, float]:
        """(q, q) what the markers add to the background's gradient, and their number."""
        draws = self.markers.draws.effects[::_SPACING]
        effects = draws[np.count_nonzero(draws, axis=2) > 1]
        root = self.roots[1]
        gradient = root.T @ variances.marker_gradient(root @ root.T, effects) @ root
        return gradient / len(draws), len(effects) / len(draws)

    def term_gradient(self) -> np.ndarray:
        """(q, q) what the terms add to the gradient in the noise, since their prior is in its units."""
        means = self._term_means() / np.sqrt(self.term_variances)
        left = [
            np.square(each.term_root).sum(axis=0) / self.term_variances for each in self.sites.regressions
        ]
        return 0.5 * (means @ means.T + np.diag(np.sum(left, axis=1) - len(self.term_variances)))

    def take(self, step: variances.Step, length: float) -> None:
        """Move the covariances by `length` times `step`."""
        self.step = step
        noise, background = map(variances.moved, self.roots, length * step.change)
        self.set_covariances(noise, background)

    def _of_outputs(self, cavity: Cavity) -> tuple[np.ndarray, np.ndarray]:
        products = np.einsum("dw,ew->wde", self.basis, self.basis)
        return cavity.mean.T @ self.basis.T, np.tensordot(cavity.variance.T, products, 1)

    def _term_means(self) -> np.ndarray:
        """(component, term)"""
        pairs = zip(self.sites.regressions, self.sites.responses - self.marker_means(), strict=True)
        return np.array([regression.term_effects(residuals) for regression, residuals in pairs])

    def _rescored(self, sites: Sites, markers: Markers, before: np.ndarray) -> Sites:
        """Take these markers, in place of those whose part was `before`."""
        self.markers = markers
        return sites.less(self.marker_means() - before)

    def _move_cavities(self, damping: float) -> None:
        scores = self._score_draws()
        variances = 1 / self.sites.precisions
        residuals = scores * variances[:, None]
        old, new = self.cavity, self._cavity(residuals, variances, np.sum(scores * residuals, axis=0))
        self.cavity = Cavity(
            old.mean + damping * (new.mean - old.mean), old.variance + damping * (new.variance - old.variance)
        )

    def _score_draws(self) -> np.ndarray:
        """(component, draw, line) the sites' scores under each draw of the markers."""
        return self.sites.scores[:, None] - self.spread * np.sqrt(self.spread.shape[1])

    def _cavity(self, residuals: np.ndarray, variances: np.ndarray, distances: np.ndarray) -> Cavity:
        """From the left-out `residuals` (component, draw, line) and their `variances` given the markers.

        The markers are left out by importance sampling: a draw counts by one over its density at that line,
        where `distances` (draw, line) is the squared length of the residuals.
        """
        weights = softmax(0.5 * distances, axis=0)
        mean = np.einsum("ai,wai->wi", weights, residuals)
        by_markers = np.einsum("ai,wai->wi", weights, residuals**2) - mean**2
        variance = np.maximum(variances + by_markers - 1 / self.sites.weights, 0.0)
        return Cavity(self.sites.responses - mean, variance)

    def update_groupings(self) -> None:
        """Learn the prior variances of the types' and other groupings' levels."""
        means, regressions = self._term_means(), self.sites.regressions
        precisions = np.array([1 / np.square(each.term_root).sum(axis=0) for each in regressions])
        information = np.maximum(precisions - 1 / self.term_variances, 0.0)
        self.scale_chances = []
        for grouping in range(self.prior.groupings.max() + 1):
            levels = np.flatnonzero(self.prior.groupings == grouping)
            likelihood = (means * precisions)[:, levels], information[:, levels]
            chances, for_means, for_draws = variances.grouping_posterior(self.prior.slab[levels], *likelihood)
            self.term_variances[levels] = for_means
            self.term_draw_variances[levels] = for_draws
            self.scale_chances.append(chances)
