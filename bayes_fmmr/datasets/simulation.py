"""Screens with a known truth: the paper's two scenarios, and a few biomarkers planted among many features."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from bayes_fmmr.errors import InputError

# Shares of the lines in one, two and three clusters in the paper's second scenario.
OVERLAP_SHARES = (0.70, 0.22, 0.08)


@dataclass(frozen=True)
class Simulation:
    """A simulated screen and the parameters that made it."""

    X: pd.DataFrame  # lines x features
    Y: pd.DataFrame  # lines x drugs
    coefficients: np.ndarray  # (cluster, feature, drug)
    memberships: np.ndarray  # (line, cluster), boolean
    noise_covariance: np.ndarray  # (drug, drug)
    gates: np.ndarray | None = None  # (cluster, feature), if the features open gates to the clusters


def simulate(
    n: int = 450,
    p: int = 15,
    q: int = 3,
    n_clusters: int = 3,
    *,
    overlap: bool = True,
    missing: float = 0.0,
    seed: int | None = 0,
) -> Simulation:
    """The paper's simulation: scenario 2, or without overlap scenario 1.

    Nine features in ten are relevant to a cluster, and such a feature has a standard normal effect on each
    drug with probability one half.

    Args:
        n: The number of lines.
        p: The number of features.
        q: The number of drugs.
        n_clusters: The number of clusters.
        overlap: Whether a line may be in several clusters.
        missing: The share of responses that are hidden at random.
        seed: The same seed gives the same result. None draws one.
    """
    _check(missing, n=n, p=p, q=q, n_clusters=n_clusters)
    rng = np.random.default_rng(seed)
    shape = (n_clusters, p, q)
    B = rng.normal(size=shape) * (rng.random(shape) < 0.5) * (rng.random((n_clusters, p, 1)) < 0.9)
    return _draw_screen(B, n, overlap, missing, rng)


def simulate_planted(
    n: int = 591,
    p: int = 13_831,
    q: int = 4,
    n_clusters: int = 3,
    *,
    n_biomarkers: int = 5,
    overlap: bool = True,
    missing: float = 0.0,
    seed: int | None = 0,
) -> Simulation:
    """As `simulate`, but each cluster has `n_biomarkers` features of its own and the rest have no effect.

    A biomarker's effect on each drug has a size between 0.5 and 1.5 and a random sign.

    Args:
        n: The number of lines.
        p: The number of features.
        q: The number of drugs.
        n_clusters: The number of clusters.
        n_biomarkers: The features that act in each cluster.
        overlap: Whether a line may be in several clusters.
        missing: The share of responses that are hidden at random.
        seed: The same seed gives the same result. None draws one.
    """
    _check(missing, n=n, p=p, q=q, n_clusters=n_clusters, n_biomarkers=n_biomarkers)
    if n_clusters * n_biomarkers > p:
        raise InputError(f"{n_clusters} clusters of {n_biomarkers} biomarkers do not fit in p={p}. Raise p.")
    rng = np.random.default_rng(seed)
    B = np.zeros((n_clusters, p, q))
    for k, rows in enumerate(rng.choice(p, (n_clusters, n_biomarkers), replace=False)):
        B[k, rows] = rng.uniform(0.5, 1.5, (n_biomarkers, q)) * rng.choice([-1, 1], (n_biomarkers, q))
    return _draw_screen(B, n, overlap, missing, rng)


def simulate_gated(
    n: int = 400, p: int = 50, q: int = 4, n_clusters: int = 2, *, missing: float = 0.0, seed: int | None = 0
) -> Simulation:
    """Lines that depend on pathways: one feature opens each cluster's gate to about a quarter of them.

    The drugs are dealt out to the clusters in turn. Members respond to theirs 3 noise SDs lower on average,
    at depths that vary by a quarter. `gates` has the features' weights in each gate's probit score.

    Args:
        n: The number of lines.
        p: The number of features.
        q: The number of drugs.
        n_clusters: The number of clusters.
        missing: The share of responses that are hidden at random.
        seed: The same seed gives the same result. None draws one.
    """
    _check(missing, n=n, p=p, q=q, n_clusters=n_clusters)
    if n_clusters > min(p, q):
        raise InputError(f"{n_clusters} gated clusters need as many features and drugs. Raise p and q.")
    rng = np.random.default_rng(seed)
    plain = _draw_screen(np.zeros((n_clusters, p, q)), n, True, missing, rng)
    gates = np.zeros((n_clusters, p))
    gates[np.arange(n_clusters), (2 * np.arange(n_clusters) + 1) * p // (2 * n_clusters)] = 1.5
    members = plain.X.to_numpy() @ gates.T - 1.2 + rng.standard_normal((n, n_clusters)) > 0
    effects = -3.0 * (np.arange(q) % n_clusters == np.arange(n_clusters)[:, None])
    moved = members * rng.normal(1.0, 0.25, members.shape) @ effects
    return replace(plain, Y=plain.Y + moved, memberships=members, gates=gates)


def correlated_normals(n: int, size: int, correlation: float, rng: np.random.Generator) -> np.ndarray:
    """(n, size) standard normals whose columns i and j have correlation `correlation ** |i - j|`."""
    shocks = rng.standard_normal((n, size))
    shocks[:, 1:] *= np.sqrt(1 - correlation**2)
    return lfilter([1.0], [1.0, -correlation], shocks, axis=1)


def _check(missing: float, **sizes: int) -> None:
    for name, value in sizes.items():
        if not isinstance(value, int | np.integer) or value < 1:
            raise InputError(f"{name} must be a whole number of at least 1, not {value!r}.")
    if not 0 <= missing < 1:
        raise InputError(f"missing is a share: give a number from 0 to below 1, not {missing!r}.")


def _draw_memberships(n: int, n_clusters: int, overlap: bool, rng: np.random.Generator) -> np.ndarray:
    shares = np.array(OVERLAP_SHARES[: n_clusters if overlap else 1])
    sizes = 1 + np.searchsorted(np.cumsum(shares / shares.sum()), (np.arange(n) + 0.5) / n)
    # Runs of neighbouring labels give every cluster the same share, and for K <= 3 reach every pattern.
    offsets = (np.arange(n_clusters) - np.arange(n)[:, None]) % n_clusters
    return rng.permutation(offsets < sizes[:, None])


def _draw_screen(
    B: np.ndarray, n: int, overlap: bool, missing: float, rng: np.random.Generator
) -> Simulation:
    n_clusters, p, q = B.shape
    X = correlated_normals(n, p, 0.5, rng)
    memberships = _draw_memberships(n, n_clusters, overlap, rng)
    Y = np.einsum("nk,knq->nq", memberships, X @ B) + correlated_normals(n, q, 0.75, rng)
    Y[rng.random(Y.shape) < missing] = np.nan
    lines = pd.Index(_names("line", n), name="line")
    return Simulation(
        X=pd.DataFrame(X, lines, _names("gene", p), copy=False),
        Y=pd.DataFrame(Y, lines, _names("drug", q)),
        coefficients=B,
        memberships=memberships,
        noise_covariance=0.75 ** np.abs(np.subtract.outer(np.arange(q), np.arange(q))),
    )


def _names(stem: str, count: int) -> list[str]:
    return [f"{stem}_{i + 1:0{len(str(count))}}" for i in range(count)]
