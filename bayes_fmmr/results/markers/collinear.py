"""Features that the data cannot tell apart: exact copies, and twins that correlate nearly as well."""

import numpy as np

from bayes_fmmr.data.scaling import Scaling
from bayes_fmmr.model.parameters import DIMENSIONS, Variables
from bayes_fmmr.results.record import Twins

TWIN_CORRELATION = 0.95
_TWIN_CANDIDATES = 300


def share_among_copies(
    features: np.ndarray,
    originals: np.ndarray,
    variables: Variables,
    marks: np.ndarray,
    opening: np.ndarray | None,
) -> None:
    """The marker prior lets one of a feature's copies stand for all. Spread its draws over them, in place.

    A draw in which it is a marker of a drug, or is `opening` a gate, goes to one copy at random. Any other is
    split evenly.
    """
    rng, indicators = (
        np.random.default_rng(0),
        [marks] if opening is None else [marks, opening.swapaxes(2, 3)],
    )
    effects = [
        np.moveaxis(values, 2 + DIMENSIONS[name].index("feature"), 2)
        for name, values in variables.items()
        if name.endswith("coefficients") and values.flags.writeable
    ]
    for first in np.flatnonzero(np.bincount(originals) > 1):
        copies = np.flatnonzero(originals == first)
        factors = features[copies] @ features[first] / (features[first] @ features[first])
        chosen = rng.integers(len(copies), size=(*marks.shape[:2], 1)) == np.arange(len(copies))
        is_marker = np.zeros(marks.shape[:2], bool)
        for values in indicators:
            together = values[:, :, copies].any(axis=2, keepdims=True)
            values[:, :, copies] = together & chosen[..., None]
            is_marker |= together.any(axis=(2, 3))
        shares = np.where(is_marker[..., None], chosen, 1 / len(copies)) / factors
        for values in effects:
            together = np.einsum("cdj...,j->cd...", values[:, :, copies], factors)
            values[:, :, copies] = np.einsum("cd...,cdj->cdj...", together, shares)


def find_twins(scaling: Scaling, features: np.ndarray, originals: np.ndarray, variables: Variables) -> Twins:
    """Only the features with the largest effects are compared with the rest, which avoids a p x p matrix."""
    p, first = len(features), scaling.n_covariates
    sizes = np.square(variables["coefficients"].mean(axis=(0, 1))).sum(axis=(0, 2))
    if "shared_coefficients" in variables:
        sizes += np.square(variables["shared_coefficients"].mean(axis=(0, 1))).sum(axis=1)
    if "gate_coefficients" in variables:
        sizes += np.square(variables["gate_coefficients"].mean(axis=(0, 1))).sum(axis=0)
    means = features.mean(axis=1)
    variances = np.einsum("ji,ji->j", features, features) / features.shape[1] - means**2
    varying = variances > 1e-6 * means**2
    sizes = np.bincount(originals, np.sqrt(sizes * variances * varying), p)
    candidates = np.argsort(-sizes, kind="stable")[: min(_TWIN_CANDIDATES, np.count_nonzero(sizes))]
    covariances = (features[candidates] - means[candidates, None]) @ features.T / features.shape[1]
    alike = varying & (covariances**2 >= TWIN_CORRELATION**2 * np.outer(variances[candidates], variances))
    leader, slope, taken, scale = np.arange(p), np.ones(p), np.zeros(p, bool), scaling.column_scale[first:]
    for row in np.flatnonzero(alike.sum(axis=1) > 1):
        if not taken[j := candidates[row]]:
            group = np.flatnonzero(alike[row] & ~taken)
            leader[group], taken[group] = j, True
            slope[group] = covariances[row, group] / covariances[row, j] * scale[group] / scale[j]
    return Twins(leader, slope)
