"""A whole screen with known answers to the three questions, and its twin in which nothing is planted."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_fmmr.data.screen import Screen, as_screen
from bayes_fmmr.datasets.simulation import correlated_normals
from bayes_fmmr.model.patterns import pattern_matrix

TISSUES = ("blood", "breast", "lung", "skin", "soft_tissue")
LINKED = "soft_tissue"
_WEIGHTS = np.array([0.24, 0.24, 0.24, 0.16, 0.05, 0.05, 0.02])
_LINKED_WEIGHTS = np.array([0.85, 0.03, 0.03, 0.04, 0.03, 0.01, 0.01])
_BIOMARKERS = 3  # for each cluster


@dataclass(frozen=True)
class PlantedScreen:
    """Most lines of the tissue LINKED are in one cluster of the first group, and in one of the second."""

    screen: Screen
    groups: pd.Series  # by drug
    biomarker: str  # the strongest in the first group's linked cluster
    resisted: str  # by that cluster
    alternative: str  # to which the second group's linked cluster is sensitive
    combination: tuple[
        str, str
    ]  # a drug of the third group, and a drug of no group that has its helping cluster


def simulate_screen(
    n: int = 500,
    p: int = 100,
    sizes: tuple[int, ...] = (4, 4, 4, 3, 3),
    *,
    planted: bool = True,
    missing: float = 0.1,
    seed: int = 0,
) -> PlantedScreen:
    """Groups of these sizes, at least three, and one more drug. Without `planted`, the responses are noise.

    Drugs of a group share their memberships and their biomarkers, with effects that vary by a fifth. All
    drugs share a part of their noise, as real ones do, and each has a location and a scale of its own.
    """
    rng, patterns = np.random.default_rng(seed), pattern_matrix(3, True)
    X, tissues = correlated_normals(n, p, 0.5, rng), rng.choice(TISSUES, n)
    sizes = (*sizes, 1)
    first = np.cumsum([0, *sizes])
    features = np.resize(rng.permutation(p), (len(sizes), 3, _BIOMARKERS))  # distinct, if there are enough
    effects = rng.uniform(0.7, 1.3, features.shape) * rng.choice([-1, 1], features.shape)
    effects[0, 0, 0] = 2.0
    features[-1, 0], effects[-1, 0] = features[2, 1], effects[2, 1]
    intercepts = rng.uniform(0.2, 0.8, (first[-1], 3))
    intercepts[first[0], 0], intercepts[first[1], 0] = 4.0, -3.0
    intercepts[first[2], :2], intercepts[-1, 0] = (2.0, -2.0), -2.0
    Y = 0.5 * rng.standard_normal((n, first[-1])) + 0.25 * rng.standard_normal((n, 1))
    for g in range(len(sizes) if planted else 0):
        weights = np.where((tissues[:, None] == LINKED) & (g < 2), _LINKED_WEIGHTS, _WEIGHTS)
        members = patterns[(weights.cumsum(axis=1)[:, :-1] < rng.random((n, 1))).sum(axis=1)]
        for d in range(first[g], first[g + 1]):
            own = effects[g] * rng.normal(1.0, 0.2, effects[g].shape)
            Y[:, d] += np.sum(members * (intercepts[d] + np.sum(X[:, features[g]] * own, axis=2)), axis=1)
    Y = rng.normal(0.0, 3.0, first[-1]) + rng.uniform(0.5, 2.0, first[-1]) * Y
    Y[rng.random(Y.shape) < missing] = np.nan
    lines = pd.Index([f"line_{i + 1}" for i in range(n)], name="line")
    genes = [f"gene_{j + 1}" for j in range(p)]
    drugs = [f"drug_{d + 1:03}" for d in rng.permutation(first[-1])]  # so that their order tells nothing
    screen = as_screen(pd.DataFrame(X, lines, genes, copy=False), pd.DataFrame(Y, lines, drugs))
    return PlantedScreen(
        screen=Screen(screen.X, screen.Y, tissues=pd.Series(tissues, lines, object, "tissue")),
        groups=pd.Series(np.repeat(np.arange(len(sizes)), sizes), drugs),
        biomarker=genes[features[0, 0, 0]],
        resisted=drugs[first[0]],
        alternative=drugs[first[1]],
        combination=(drugs[first[2]], drugs[-1]),
    )
