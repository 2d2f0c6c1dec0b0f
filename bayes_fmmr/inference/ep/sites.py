"""Normal stand-ins (sites) for the lines' likelihoods, and the regressions that they define.

The outputs have a basis in which both the noise and the background are uncorrelated. Each of its components
is then one regression, in which a line has a pseudo-response and a weight (Minka 2001).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from bayes_fmmr.inference.ep.features import Lines
from bayes_fmmr.inference.ep.regression import Regression

_LEAST_WEIGHT = 0.01  # some lines want none, or a negative one; the posterior mean does not depend on it
_MOST_STEPS = 12  # of GMRES in a round; the next round goes on from there


@dataclass(frozen=True)
class Cavity:
    """What the other lines say of each line's mean. Both are (component, line)."""

    mean: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True)
class Sites:
    regressions: list[Regression]
    responses: np.ndarray  # (component, line) pseudo-responses
    scores: np.ndarray  # (component, line): R times the pseudo-responses less the markers' part
    coupling: np.ndarray  # (line, component, component): its curvature's correlations, with a zero diagonal

    @classmethod
    def match(
        cls,
        lines: Lines,
        cavity: Cavity,
        score: np.ndarray,
        curvature: np.ndarray,
        variances: tuple[np.ndarray, np.ndarray],
        offset: np.ndarray,
    ) -> "Sites":
        """The sites that give each line's left-out density this `score` and `curvature` in its cavity's mean.

        `score` and the markers' `offset` are (component, line), and `curvature` (line, component, component).
        `variances` are the background's (component,) and the terms' (term,).
        """
        diagonal = np.einsum("iww->wi", curvature)
        weights = np.maximum(diagonal / np.maximum(1 - diagonal * cavity.variance, 0.01), _LEAST_WEIGHT)
        roots = np.sqrt(weights / (1 + weights * cavity.variance))
        coupling = curvature / (roots.T[:, :, None] * roots.T[:, None]) * (1 - np.eye(len(weights)))
        background, terms = variances
        regressions = [
            Regression(lines.kernel, variance, own, lines.terms, terms)
            for variance, own in zip(background, weights, strict=True)
        ]
        sites = cls(regressions, cavity.mean + score / roots**2, score, coupling)
        sites = replace(sites, scores=sites.solve(sites.responses - offset))
        if not len(sites.coupled_lines):
            return sites
        shift = sites._uncouple(roots, (score - sites.scores) / roots)
        return replace(sites, responses=sites.responses + shift, scores=sites.scores + sites.solve(shift))

    @cached_property
    def weights(self) -> np.ndarray:
        """(component, line)"""
        return np.array([regression.weights for regression in self.regressions])

    @cached_property
    def precisions(self) -> np.ndarray:
        """(component, line) of each pseudo-response, given the other lines and the markers."""
        return np.array([regression.diagonal for regression in self.regressions])

    @cached_property
    def curvatures(self) -> np.ndarray:
        """(line, component, component): those precisions, with the coupling between them."""
        roots = np.sqrt(self.precisions.T)
        return (self.coupling + np.eye(roots.shape[1])) * roots[:, :, None] * roots[:, None]

    @cached_property
    def coupled_lines(self) -> np.ndarray:
        """The lines whose likelihood does not split by component, as when they lack a drug."""
        return np.flatnonzero(np.abs(self.coupling).max(axis=(1, 2)) > 1e-3)

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """Each row of `vectors` (component, line) times its own R."""
        return np.vstack([each.apply(row[None]) for each, row in zip(self.regressions, vectors, strict=True)])

    def less(self, change: np.ndarray) -> "Sites":
        """The sites after the markers' part has gained `change` (component, line)."""
        return replace(self, scores=self.scores - self.solve(change))

    def couple(self, vectors: np.ndarray) -> np.ndarray:
        """Each line of `vectors` (component, line) times its coupling."""
        return np.einsum("iwv,vi->wi", self.coupling, vectors)

    def _uncouple(self, roots: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """The change of the pseudo-responses that allows for the other components' cavities having `moved`.

        Gaps then leave the posterior mean exact. `moved` (component, line) is in units of 1 / `roots`.
        """

        def operator(flat: np.ndarray) -> np.ndarray:
            change = flat.reshape(roots.shape)
            return (change + self.couple(change - self.solve(change / roots) / roots)).ravel()

        system = LinearOperator((roots.size, roots.size), operator, dtype=float)
        target = -self.couple(moved).ravel()
        change = gmres(system, target, rtol=0.02, atol=0.02, restart=_MOST_STEPS, maxiter=1)[0]
        return change.reshape(roots.shape) / roots
