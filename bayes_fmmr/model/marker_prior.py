"""The prior of a few sharp markers over a dense background. PyMC and Gibbs both read it here.

In the layer that holds for every line, a feature's effects on the drugs are a background
Normal(0, tau² background Psi). A marker adds Normal(0, size² slab Psi) on some of the drugs, its *marks*, and
nothing on the others. What a cluster adds has markers and no background.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import comb

from bayes_fmmr.data.scaling import BINARY, CONTINUOUS, SOURCES, Arrays
from bayes_fmmr.model import priors
from bayes_fmmr.model.parameters import breadths
from bayes_fmmr.model.priors import response_correlation, response_spread
from bayes_fmmr.model.specification import Specification
from bayes_fmmr.statistics.copies import count_collinear, find_originals

# A marker's size, in noise SDs for one SD of the feature. Most are slight, and a few are huge.
MARKER_SIZES = np.array([0.1, 0.3, 1.0, 3.0])
SIZE_SHARES = np.array([0.55, 0.3, 0.12, 0.03])
BACKGROUND_MEDIAN, BACKGROUND_LOG_SD = 0.4, 1.0  # of tau: the SD of the whole background, in noise SDs
TYPE_MEDIAN, TYPE_LOG_SD = 0.3, 1.0  # of the SD between a grouping's levels, in noise SDs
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
COPY_WEIGHT = 1e-10  # copies of a feature would add up to evidence, so one of them stands for all
# Among fewer features the background is smaller in proportion. Otherwise each would have an effect that the
# data can see, and chance would decide its sign.
_DENSE_FEATURES = 1000
_MOST_EXPECTED = 0.25  # of the features
_TYPICAL_LINES = 5  # with this weight, a type's features are drawn to those of the average line


class ColumnPrior(NamedTuple):
    """The part of `MarkerPrior` that no response and no setting changes."""

    groupings: np.ndarray
    mixing: np.ndarray
    slab: np.ndarray
    background: np.ndarray
    weights: np.ndarray  # (column,) one, shared by collinear features; next to nothing for a constant or copy


class MarkerPrior(NamedTuple):
    """Arrays run over the columns of the design, so they include the intercept and the covariates."""

    common: int  # the layer with the background: 0 with a shared term, 1 for one cluster, otherwise NO_LAYER
    sources: np.ndarray  # (column,)
    groupings: np.ndarray  # (column before the features,) see `Arrays`; each grouping has a learned scale
    mixing: np.ndarray  # (column, column) before the features: turns independent parts into their effects
    slab: np.ndarray  # (column,) a marker's variance at size one; times Sigma for a covariate
    background: np.ndarray  # (column,)
    rarity: np.ndarray  # (2, source): markers' shares are Beta(1, rarity); the common layer's first
    discounts: np.ndarray  # (column,) factors on the chance of being a marker
    breadth_of: np.ndarray  # (drug + 1,) for so many marks, their position in `breadths`
    subset_chances: np.ndarray  # (drug + 1,) of one set of so many marks, given its breadth
    unmixing: np.ndarray  # (drug, drug): the LKJ prior is on Psi with this on both sides
    noise_median: np.ndarray  # (drug,)
    noise_guard: np.ndarray  # (drug,)
    concentration: np.ndarray  # (pattern,)


def column_prior(arrays: Arrays) -> ColumnPrior:
    first, design, slab = arrays.first_feature, arrays.design, slab_variances(arrays)
    squares = np.einsum("ji,ji->j", design, design).astype(float) / design.shape[1]
    slab[:first] = (priors.UNSHRUNK_SD / priors.NOISE_MEDIAN / priors.covariate_spread(arrays)) ** 2
    slab[arrays.levels] = 1 / arrays.level_steps**2
    originals = np.append(np.arange(first), first + find_originals(arrays.features))
    distinct = (originals == np.arange(len(design))) & (squares > 0)
    weights = np.where(distinct, 1.0, COPY_WEIGHT)
    weights[first:] /= count_collinear(arrays.features, distinct[first:])  # near-copies share one weight
    background = slab * weights
    background[:first] = 0.0
    background /= max(background @ squares, _DENSE_FEATURES)
    return ColumnPrior(arrays.groupings, _type_mixing(arrays, background), slab, background, weights)


def set_marker_prior(spec: Specification, arrays: Arrays, columns: ColumnPrior | None = None) -> MarkerPrior:
    """`columns` spares working that part out again."""
    columns = column_prior(arrays) if columns is None else columns
    first, q = arrays.first_feature, len(arrays.responses)
    sources = np.full(len(arrays.design), CONTINUOUS) if arrays.sources is None else arrays.sources
    counts = np.arange(q + 1)
    breadth_of = np.where(counts == q, len(breadths(q)) - 1, counts > 1)
    # Given its breadth, a marker has any number of marks, and any set of that many, alike.
    chances = (counts > 0) / comb(q, counts) / np.bincount(breadth_of[1:])[breadth_of]
    n_sources = len(SOURCES)
    if arrays.likely is not None:  # a source of their own, which is not taken for a search among many
        sources = np.where(arrays.likely, n_sources, sources)
        n_sources = n_sources + 1
    odds = prior_rarity(
        np.bincount(sources[first:], columns.weights[first:], n_sources), spec.expected_biomarkers
    )
    added = GATED_MARKERS if spec.gated else CLUSTER_MARKERS if spec.has_shared_term else 1.0
    return MarkerPrior(
        common=0 if spec.has_shared_term else 1 if spec.n_clusters == 1 else NO_LAYER,
        sources=np.ascontiguousarray(sources),
        groupings=columns.groupings,
        mixing=columns.mixing,
        slab=columns.slab,
        background=columns.background,
        rarity=np.maximum([odds, odds / added], 1.0),
        discounts=columns.weights * (1.0 if arrays.discounts is None else arrays.discounts),
        breadth_of=breadth_of,
        subset_chances=chances,
        unmixing=_drug_unmixing(arrays),
        noise_median=priors.NOISE_MEDIAN * response_spread(arrays),
        noise_guard=priors.noise_guard(arrays),
        concentration=priors.pattern_concentration(spec),
    )


def prior_rarity(sizes: np.ndarray, expected: float) -> np.ndarray:
    """(source,) features for each marker, from the sources' `sizes` and the markers `expected` in all.

    Each source expects as many, so thousands of genes do not drown the mutations. One of very few features
    cannot have its part, and leaves that to the others.
    """
    expected = min(expected, max(_MOST_EXPECTED * sizes.sum(), 1.0))
    return sizes * max(np.minimum(sizes / expected, 1.0).sum(), 1.0) / expected


def slab_variances(arrays: Arrays) -> np.ndarray:
    """(column,) the variance of an effect of size one."""
    design, binary = arrays.design, False if arrays.sources is None else arrays.sources <= BINARY
    squares = np.einsum("ji,ji->j", design, design) / design.shape[1]
    spans = np.ptp(design, axis=1)
    # A 0/1 feature counts as two SDs however rare it is, or a lone carrier could explain any outlier.
    steps = np.where(binary & (spans > 0), spans**2 / 4, squares)
    return 1 / np.where(steps > 0, steps, 1.0).astype(float)


def _type_mixing(arrays: Arrays, background: np.ndarray) -> np.ndarray:
    """Half of a type's level is its own, and half is shared with the types that have like features.

    Were they independent, one gene of the blood cancers would explain their levels more cheaply than they do.
    """
    mixing = np.eye(arrays.first_feature)
    types = np.flatnonzero(arrays.groupings == 0)
    steps = arrays.level_steps[arrays.groupings[arrays.levels] == 0]
    if len(types):
        members = arrays.design[types] > arrays.design[types].min(axis=1, keepdims=True)
        sums = arrays.design @ members.T.astype(arrays.design.dtype) - np.outer(
            arrays.design.mean(axis=1), members.sum(axis=1)
        )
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
