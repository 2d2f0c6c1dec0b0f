"""The generalised plaid algorithms of the paper's Web Appendix B.

They fit equation 1 by least squares with a lasso penalty, and treat the memberships as parameters.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.screen import Screen, as_screen
from bayes_fmmr.errors import InputError
from bayes_fmmr.fitting.arguments import resolve_seed
from bayes_fmmr.model.patterns import pattern_labels
from bayes_fmmr.model.specification import check_count, check_share

_SETTLED_SHARE = 0.2  # the paper's T / S: the last steps, in which memberships are zero or one
_BACKFITS = 2  # the paper's R


@dataclass(frozen=True)
class Layers:
    """What a plaid algorithm found. A line may belong to no cluster."""

    memberships: pd.DataFrame  # lines x clusters, zeros and ones
    coefficients: np.ndarray  # (cluster, feature, drug)
    objective: float  # the paper's Q: half the sum of squared residuals, plus the penalty


def plaid(
    X: Any,
    Y: Any = None,
    n_clusters: int = 3,
    *,
    penalty_strength: float = 1.0,
    release: float = 0.5,
    n_steps: int = 20,
    seed: int | None = 0,
) -> Layers:
    """Algorithm 1: find one cluster after another, each in the residuals of those before it.

    Args:
        X: Lines x features, or a `Screen` in place of X and Y.
        Y: Lines x drugs, with NaN where a line was not tested.
        n_clusters: The number of clusters.
        penalty_strength: The lasso's lambda.
        release: The paper's tau: a line stays in a cluster that leaves no more than this share of its squared
            residual.
        n_steps: The paper's S.
        seed: The same seed gives the same result. None draws one.
    """
    state = _State(as_screen(X, Y), n_clusters, penalty_strength, release, n_steps, seed)
    for k in range(n_clusters):
        for step in range(1, n_steps + 1):
            state.regress(k)
            state.assign(k, 1.0, step)
        state.regress(k)
        state.assign(k, release, n_steps)
        state.regress(k)
        for earlier in list(range(k + 1)) * _BACKFITS:
            state.regress(earlier)
    return state.result()


def all_plaid(
    X: Any,
    Y: Any = None,
    n_clusters: int = 3,
    *,
    penalty_strength: float = 1.0,
    release: float = 0.9,
    n_steps: int = 20,
    seed: int | None = 0,
) -> Layers:
    """Algorithm 2: update every cluster at each step.

    Args:
        X: Lines x features, or a `Screen` in place of X and Y.
        Y: Lines x drugs, with NaN where a line was not tested.
        n_clusters: The number of clusters.
        penalty_strength: The lasso's lambda.
        release: The paper's tau: a line stays in a cluster that leaves no more than this share of its squared
            residual.
        n_steps: The paper's S.
        seed: The same seed gives the same result. None draws one.
    """
    state = _State(as_screen(X, Y), n_clusters, penalty_strength, release, n_steps, seed)
    for step in range(1, n_steps + 1):
        for k in range(n_clusters):
            state.regress(k)
            state.assign(k, release, step)
    return state.result()


def membership_step(step: int, n_steps: int) -> float:
    """How far memberships stand from one half: s / (2(S - T)). The paper prints S for s."""
    return min(0.5, step / (2 * (1 - _SETTLED_SHARE) * n_steps))


class _State:
    """The memberships (line, cluster) and coefficients (cluster, feature, drug), with their two updates."""

    def __init__(
        self, screen: Screen, n_clusters: int, strength: float, release: float, n_steps: int, seed: int | None
    ) -> None:
        check_count("n_clusters", n_clusters)
        check_count("n_steps", n_steps)
        check_share("release", release)
        if not isinstance(strength, int | float | np.number) or not 0 <= strength < np.inf:
            raise InputError(f"penalty_strength must be a number from 0 up, not {strength!r}.")
        self.lines = screen.X.index
        self.X = screen.filled.to_numpy()
        self.Y = screen.Y.to_numpy()
        self.strength, self.n_steps = float(strength), n_steps
        # Zeros and ones: memberships near one half would give every cluster the same first regression.
        rng = np.random.default_rng(resolve_seed(seed))
        self.memberships = rng.integers(2, size=(len(self.X), n_clusters)).astype(float)
        self.coefficients = np.zeros((n_clusters, self.X.shape[1], self.Y.shape[1]))

    def residuals(self, without: int | None = None) -> np.ndarray:
        """(line, drug): what the clusters other than `without` leave unexplained."""
        memberships = self.memberships * (np.arange(len(self.coefficients)) != without)
        return self.Y - np.einsum("nk,knq->nq", memberships, self.X @ self.coefficients)

    def regress(self, k: int) -> None:
        design = self.X * self.memberships[:, [k]]
        for d, target in enumerate(self.residuals(k).T):
            tested = ~np.isnan(target)
            self.coefficients[k, :, d] = _lasso(
                design[tested], target[tested], self.strength, self.coefficients[k, :, d]
            )

    def assign(self, k: int, release: float, step: int) -> None:
        target = self.residuals(k)
        left = np.nansum((target - self.X @ self.coefficients[k]) ** 2, axis=1)
        before = np.nansum(target**2, axis=1)
        helps = (left <= release * before) & (left < before)  # a tie means that the cluster says nothing
        self.memberships[:, k] = 0.5 + np.where(helps, 1, -1) * membership_step(step, self.n_steps)

    def result(self) -> Layers:
        clusters = pd.Index(pattern_labels(np.eye(len(self.coefficients))), name="cluster")
        objective = 0.5 * np.nansum(self.residuals() ** 2) + self.strength * np.abs(self.coefficients).sum()
        return Layers(
            pd.DataFrame(self.memberships, self.lines, clusters), self.coefficients, float(objective)
        )


def _lasso(design: np.ndarray, target: np.ndarray, strength: float, start: np.ndarray) -> np.ndarray:
    """Minimise |target - design b|^2 / 2 + strength |b|_1."""
    from sklearn.linear_model import lasso_path

    if strength == 0:
        return np.linalg.lstsq(design, target)[0]
    path = lasso_path(
        np.asfortranarray(design),
        target,
        alphas=[strength / len(target)],
        coef_init=start.copy(),
        precompute=False,
        check_input=False,
        max_iter=10_000,
    )
    return path[1][:, 0]
