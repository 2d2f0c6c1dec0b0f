"""The prior for many features: a few sharp markers over a dense background. PyMC and Gibbs both read it here.

In the layer that holds for every line, a feature's effects on the drugs are Normal(0, v Psi), where v is
tau² background + size² slab. The size is zero unless the feature is a marker. What a cluster adds has markers
and no background.
"""

from typing import NamedTuple

import numpy as np

from bayes_fmmr.data.scaling import BINARY, CONTINUOUS, SOURCES, Arrays
from bayes_fmmr.model.priors import set_priors
from bayes_fmmr.model.specification import Specification

# A marker's size, in noise SDs for one SD of the feature. Most are slight, and a few are huge.
MARKER_SIZES = np.array([0.1, 0.3, 1.0, 3.0])
SIZE_SHARES = np.array([0.55, 0.3, 0.12, 0.03])
BACKGROUND_MEDIAN, BACKGROUND_LOG_SD = 0.4, 1.0  # of tau: the SD of the whole background, in noise SDs
CLUSTER_MARKERS = 0.1  # what each cluster is expected to add, as a share of the markers that hold for all
# NUTS needs a density, so a cluster's other features together get this share of the noise variance.
# Gibbs gives them exactly zero.
SPIKE_VARIANCE = 1e-4
NO_LAYER = -1


class MarkerPrior(NamedTuple):
    """Arrays run over the columns of the design, so they include the intercept and the covariates."""

    common: int  # the layer with the background: 0 with a shared term, 1 for one cluster, otherwise NO_LAYER
    sources: np.ndarray  # (column,)
    slab: np.ndarray  # (column,) a marker's variance at size one; times Sigma for an unshrunk effect
    background: np.ndarray  # (column,)
    rarity: np.ndarray  # (2, source): markers' shares are Beta(1, rarity); the common layer's first
    noise_median: np.ndarray  # (drug,)
    noise_guard: np.ndarray  # (drug,)
    concentration: np.ndarray  # (pattern,)


def set_marker_prior(spec: Specification, arrays: Arrays) -> MarkerPrior:
    general, first, design = set_priors(spec, arrays), arrays.first_feature, arrays.design
    sources = np.full(len(design), CONTINUOUS) if arrays.sources is None else arrays.sources
    squares, spans = np.einsum("ji,ji->j", design, design) / design.shape[1], np.ptp(design, axis=1)
    # A 0/1 feature counts as two SDs however rare it is, or a lone carrier could explain any outlier.
    steps = np.where((sources <= BINARY) & (spans > 0), spans**2 / 4, squares)
    slab = 1 / np.where(steps > 0, steps, 1.0)
    slab[:first] = (general.unshrunk_sd / general.noise_median.max()) ** 2
    background = slab / max(slab[first:] @ squares[first:], 1.0)
    background[:first] = 0.0
    # Each source expects as many markers, so thousands of genes do not drown the mutations.
    sizes = np.bincount(sources[first:], minlength=len(SOURCES))
    odds = sizes * np.count_nonzero(sizes) / spec.expected_biomarkers
    common = 0 if spec.has_shared_term else 1 if spec.n_clusters == 1 else NO_LAYER
    return MarkerPrior(
        common=common,
        sources=np.ascontiguousarray(sources),
        slab=slab,
        background=background,
        rarity=np.maximum([odds, odds / (CLUSTER_MARKERS if spec.has_shared_term else 1.0)], 1.0),
        noise_median=general.noise_median,
        noise_guard=general.noise_guard,
        concentration=general.concentration,
    )
