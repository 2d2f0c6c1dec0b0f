"""Features that the data cannot tell apart: exact copies, and others that correlate nearly as well."""

import numpy as np

from bayes_fmmr.model.parameters import DIMENSIONS, Variables
from bayes_fmmr.results.effects import effect_sizes
from bayes_fmmr.results.record import CollinearGroups, Record
from bayes_fmmr.statistics.copies import COLLINEAR

_CANDIDATES = 300


def share_among_copies(
    features: np.ndarray,
    originals: np.ndarray,
    variables: Variables,
    marks: np.ndarray,
    gate_marks: np.ndarray | None,
) -> None:
    """The marker prior lets one of a feature's copies stand for all. Spread its draws over them, in place.

    A draw in which it is a marker of a drug, or of a gate, goes to one copy at random. Any other is
    split evenly.
    """
    rng = np.random.default_rng(0)
    indicators = [marks] if gate_marks is None else [marks, gate_marks.swapaxes(2, 3)]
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


def find_collinear(record: Record, features: np.ndarray, originals: np.ndarray) -> CollinearGroups:
    """Only the features with the largest effects are compared with the rest, which avoids a p x p matrix."""
    means = features.mean(axis=1)
    variances = np.einsum("ji,ji->j", features, features) / features.shape[1] - means**2
    varying = variances > 1e-6 * means**2
    sizes = np.bincount(originals, effect_sizes(record).max(axis=1) * varying, len(features))
    candidates = np.argsort(-sizes, kind="stable")[: min(_CANDIDATES, np.count_nonzero(sizes))]
    covariances = (features[candidates] - means[candidates, None]) @ features.T / features.shape[1]
    alike = varying & (covariances**2 >= COLLINEAR**2 * np.outer(variances[candidates], variances))
    leader = np.arange(len(features))
    slope = np.ones(len(features))
    taken = np.zeros(len(features), bool)
    scale = record.scaling.column_scale[record.scaling.n_covariates :]
    for row in np.flatnonzero(alike.sum(axis=1) > 1):
        if not taken[j := candidates[row]]:
            group = np.flatnonzero(alike[row] & ~taken)
            leader[group] = j
            taken[group] = True
            slope[group] = covariances[row, group] / covariances[row, j] * scale[group] / scale[j]
    return CollinearGroups(leader, slope)
