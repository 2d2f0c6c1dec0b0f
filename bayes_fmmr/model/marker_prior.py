"""The prior of a few sharp markers over a dense background. PyMC and Gibbs both read it here.

In the layer that holds for every line, a feature's effects on the drugs are a background
Normal(0, tau² background Psi). A marker adds Normal(0, size² slab Psi) on some of the drugs, its *marks*, and
nothing on the others. What a cluster adds has markers and no background.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import comb

from bayes_fmmr.data.scaling import BINARY, CONTINUOUS, SOURCES, Arrays
from bayes_fmmr.model.parameters import breadths
from bayes_fmmr.model.priors import response_correlation, response_spread, set_priors
from bayes_fmmr.model.specification import Specification
from bayes_fmmr.statistics.tails import excess_evidence

# A marker's size, in noise SDs for one SD of the feature. Most are slight, and a few are huge.
MARKER_SIZES = np.array([0.1, 0.3, 1.0, 3.0])
SIZE_SHARES = np.array([0.55, 0.3, 0.12, 0.03])
BACKGROUND_MEDIAN, BACKGROUND_LOG_SD = 0.4, 1.0  # of tau: the SD of the whole background, in noise SDs
TYPE_MEDIAN, TYPE_LOG_SD = 0.3, 1.0  # of the SD between cancer types, in noise SDs
# A few types, such as the leukaemias, stand far apart. Shrunk like the rest, they would leave their effect
# to any feature that goes with them.
TYPE_SIZES = np.array([1.0, 4.0])
TYPE_SHARES = np.array([0.9, 0.1])
CLUSTER_MARKERS = 0.1  # what each cluster is expected to add, as a share of the markers that hold for all
GATED_MARKERS = 0.01  # the same for a gated cluster, whose slopes would otherwise vie with its gate
# NUTS needs a density, so a cluster's other features together get this share of the noise variance.
# Gibbs gives them exactly zero.
SPIKE_VARIANCE = 1e-4
NO_LAYER = -1
_TYPICAL_LINES = 5  # with this weight, a type's features are drawn to those of the average line
_LEAST_DISCOUNT = 1e-200  # zero has no logarithm


class MarkerPrior(NamedTuple):
    """Arrays run over the columns of the design, so they include the intercept and the covariates."""

    common: int  # the layer with the background: 0 with a shared term, 1 for one cluster, otherwise NO_LAYER
    sources: np.ndarray  # (column,)
    types: np.ndarray  # the columns of the cancer types, whose effects share a learned scale
    mixing: np.ndarray  # (column, column) before the features: turns independent parts into their effects
    slab: np.ndarray  # (column,) a marker's variance at size one; times Sigma for a covariate
    background: np.ndarray  # (column,)
    rarity: np.ndarray  # (2, source): markers' shares are Beta(1, rarity); the common layer's first
    discounts: np.ndarray  # (column, 2, drug): factors on the chance of one mark, and (the least) of several
    links: np.ndarray  # (column,) factors on the odds in the shared term, which gates change; otherwise ones
    breadth_of: np.ndarray  # (drug + 1,) for so many marks, their position in `breadths`
    subset_chances: np.ndarray  # (drug + 1,) of one set of so many marks, given its breadth
    mean_discounts: np.ndarray  # (column, breadth) over the sets of marks
    unmixing: np.ndarray  # (drug, drug): the LKJ prior is on Psi with this on both sides
    noise_median: np.ndarray  # (drug,)
    noise_guard: np.ndarray  # (drug,)
    concentration: np.ndarray  # (pattern,)


def set_marker_prior(spec: Specification, arrays: Arrays) -> MarkerPrior:
    general, first, design = set_priors(spec, arrays), arrays.first_feature, arrays.design
    sources = np.full(len(design), CONTINUOUS) if arrays.sources is None else arrays.sources
    squares, slab = np.einsum("ji,ji->j", design, design) / design.shape[1], slab_variances(arrays)
    slab[:first] = (general.unshrunk_sd / general.noise_median.max()) ** 2
    slab[arrays.types] = 1 / arrays.type_steps**2
    background = slab / max(slab[first:] @ squares[first:], 1.0)
    background[:first] = 0.0
    discounts, counts = _discounts(arrays), np.arange(len(arrays.responses) + 1)
    breadth_of = np.where(counts == counts[-1], len(breadths(counts[-1])) - 1, counts > 1)
    # Given its breadth, a marker has any number of marks, and any set of that many, alike.
    chances = (counts > 0) / comb(counts[-1], counts) / np.bincount(breadth_of[1:])[breadth_of]
    # Each source expects as many markers, so thousands of genes do not drown the mutations.
    parts, n_sources = len(np.unique(sources[first:])), len(SOURCES)
    if arrays.likely is not None:  # a source of their own, which is not taken for a search among many
        sources, n_sources = np.where(arrays.likely, n_sources, sources), n_sources + 1
        discounts[arrays.likely] = np.where(discounts[arrays.likely] > _LEAST_DISCOUNT, 1.0, _LEAST_DISCOUNT)
    sizes = np.bincount(sources[first:], discounts[first:].mean(axis=(1, 2)), n_sources)
    odds = sizes * parts / spec.expected_biomarkers
    common = 0 if spec.has_shared_term else 1 if spec.n_clusters == 1 else NO_LAYER
    added = GATED_MARKERS if spec.gated else CLUSTER_MARKERS if spec.has_shared_term else 1.0
    return MarkerPrior(
        common=common,
        sources=np.ascontiguousarray(sources),
        types=arrays.types,
        mixing=_type_mixing(arrays, background),
        slab=slab,
        background=background,
        rarity=np.maximum([odds, odds / added], 1.0),
        discounts=discounts,
        links=np.ones(len(design)),
        breadth_of=breadth_of,
        subset_chances=chances,
        mean_discounts=_mean_discounts(discounts, breadth_of, chances),
        unmixing=_drug_unmixing(arrays),
        noise_median=general.noise_median,
        noise_guard=general.noise_guard,
        concentration=general.concentration,
    )


def slab_variances(arrays: Arrays) -> np.ndarray:
    """(column,) the variance of an effect of size one."""
    design, binary = arrays.design, False if arrays.sources is None else arrays.sources <= BINARY
    squares, spans = np.einsum("ji,ji->j", design, design) / design.shape[1], np.ptp(design, axis=1)
    # A 0/1 feature counts as two SDs however rare it is, or a lone carrier could explain any outlier.
    steps = np.where(binary & (spans > 0), spans**2 / 4, squares)
    return 1 / np.where(steps > 0, steps, 1.0)


def _type_mixing(arrays: Arrays, background: np.ndarray) -> np.ndarray:
    """Half of a type's level is its own, and half is shared with the types that have like features.

    Were they independent, one gene of the blood cancers would explain their levels more cheaply than they do.
    """
    mixing, types, steps = np.eye(arrays.first_feature), arrays.types, arrays.type_steps
    if len(types):
        members = arrays.design[types] > arrays.design[types].min(axis=1, keepdims=True)
        sums = arrays.design @ members.T - np.outer(arrays.design.mean(axis=1), members.sum(axis=1))
        means = sums / (members.sum(axis=1) + _TYPICAL_LINES)
        alike = means.T * background @ means
        values, vectors = np.linalg.eigh(alike * len(types) / max(np.trace(alike), 1e-300))
        mixing[np.ix_(types, types)] = (
            vectors * np.sqrt((1 + values) / 2) @ vectors.T * steps / steps[:, None]
        )
    return mixing


def _drug_unmixing(arrays: Arrays) -> np.ndarray:
    """It centres Psi on the square of the responses' correlations, where the MAP's penalty fixes it.

    Among many drugs LKJ alone expects unrelated effects, and a marker of all of them pays for each.
    """
    spread = response_spread(arrays)
    correlation = response_correlation(np.nan_to_num(arrays.responses))
    return np.linalg.inv(
        correlation / np.linalg.norm(correlation, axis=1, keepdims=True) * spread[:, None] / spread
    )


def _discounts(arrays: Arrays) -> np.ndarray:
    """A feature that real noise often fits by chance starts with odds that are lower by as much."""
    excess = excess_evidence(arrays.features, arrays.responses, arrays.type_codes, arrays.censored)
    return np.maximum(np.exp(-np.pad(excess, [(arrays.first_feature, 0), (0, 0), (0, 0)])), _LEAST_DISCOUNT)


def _mean_discounts(discounts: np.ndarray, breadth_of: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """The least of a set is the k-th of all when its other marks are among the later ones."""
    q = discounts.shape[2]
    sets = comb(np.arange(q)[::-1, None], np.arange(q)) * chances[1:]  # (k, number of marks)
    means = np.sort(discounts[:, 1], axis=1) @ sets @ np.eye(breadth_of[-1] + 1)[breadth_of[1:]]
    means[:, 0] = discounts[:, 0].mean(axis=1)
    return means
