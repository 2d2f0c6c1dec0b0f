"""The numbers in the priors. The PyMC graph and the Gibbs sampler both read them from here."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.model.specification import Specification

HEAVY_SHARES = {"horseshoe": 1.0, "blend": 0.2, "laplace": 0.0}  # see `Priors.heavy`
LKJ_SHAPE = 1.0  # for the correlations of noise and of effects: real drugs are often highly correlated
UNSHRUNK_SD = 2.0  # of an intercept, or a covariate's effect, in SDs of the responses
NOISE_MEDIAN = 0.7  # of the noise's scale, in SDs of the responses
NOISE_LOG_SD = 1.0  # of a drug's noise scale about its prior median
EFFECT_LOG_SD = 0.5  # of a drug's effect scale about its noise scale
_TIED_NOISE = 0.05  # of a response's variance: the least noise where many values are equal
_MANY_TIES = 0.2  # of the lines
SLAB_SHAPE = 2.0  # the squared slab is inverse gamma, so large effects are Student with 4 degrees of freedom
DF_FLOOR, DF_SHAPE, DF_RATE = 2.0, 2.0, 0.1  # degrees of freedom: the floor plus a gamma variable
TYPE_SD = 0.5  # of a cancer type's level, in SDs of the responses; the marker prior learns its own
POOLING_MEDIAN, POOLING_LOG_SD = 2.0, 0.75  # of the concentration that pulls groups' weights together


class Priors(NamedTuple):
    heavy: float  # the probability that a local scale is half-Cauchy rather than Rayleigh
    per_feature: bool
    global_scale: float  # of the half-Cauchy prior on a global scale
    slab_scale: float
    detectable: float  # the standard error of a coefficient, in units of the noise
    unshrunk_sd: np.ndarray  # (1 + covariate,) of intercepts and covariate effects
    noise_median: np.ndarray  # (drug,)
    noise_guard: np.ndarray  # (drug,) added to the residual sums of squares, so that Sigma stays invertible
    concentration: np.ndarray  # (pattern,)


def set_priors(spec: Specification, arrays: Arrays) -> Priors:
    n, p, _ = arrays.shape
    spread = response_spread(arrays)
    unit = feature_spread(arrays)
    expected = min(spec.expected_biomarkers, p / 2)
    heavy = HEAVY_SHARES[spec.prior_for()]
    if heavy:
        global_scale = expected / (p - expected) / np.sqrt(n) / heavy  # Piironen and Vehtari (2017)
    else:
        global_scale = 0.2 * np.sqrt(expected / (2 * p))  # the variance of that many effects of size 0.2
    unshrunk_sd = UNSHRUNK_SD * spread.max() / covariate_spread(arrays)
    unshrunk_sd[arrays.levels] = TYPE_SD * spread.max() / arrays.level_steps
    return Priors(
        heavy=heavy,
        per_feature=spec.prior_scales == "feature",
        global_scale=float(global_scale / unit),
        slab_scale=1.0 / unit,
        detectable=float(1.0 / (unit * np.sqrt(n))),
        unshrunk_sd=unshrunk_sd,
        noise_median=NOISE_MEDIAN * spread,
        noise_guard=noise_guard(arrays),
        concentration=pattern_concentration(spec),
    )


def noise_guard(arrays: Arrays) -> np.ndarray:
    """(drug,) see `Priors`."""
    n = np.count_nonzero(~np.isnan(arrays.responses).all(axis=0))
    is_tied = has_many_ties(arrays) | repeats_responses(arrays)
    shares = np.where(is_tied, _TIED_NOISE, 1e-3 if has_collinear_drugs(arrays) else 0.0)
    return n * response_spread(arrays) ** 2 * shares


def has_many_ties(arrays: Arrays) -> np.ndarray:
    """(drug,) whether so many lines share one value that a cluster without noise could consist of them."""
    is_measured = True if arrays.censored is None else arrays.censored == 0
    found = []
    for values, screened in zip(
        np.where(is_measured, arrays.responses, np.nan), ~np.isnan(arrays.responses), strict=True
    ):
        counts = np.unique(values, return_counts=True, equal_nan=False)[1]
        found.append(counts.max() > max(_MANY_TIES * screened.sum(), 5))
    return np.array(found)


def repeats_responses(arrays: Arrays) -> np.ndarray:
    """(drug,) whether each patient's samples have one response, so that their levels would leave no noise."""
    if arrays.units is None:
        return np.zeros(len(arrays.responses), bool)
    responses = pd.DataFrame(arrays.responses.T)
    within = responses.groupby(arrays.units).var().mean()
    return (within < 0.1 * _TIED_NOISE * responses.var()).to_numpy()


def pattern_concentration(spec: Specification) -> np.ndarray:
    """(pattern,) A pattern of one more cluster is four times less likely, so no cluster is a sum."""
    return np.maximum(2.0 * 0.25 ** (spec.patterns.sum(axis=1) - 1), 0.125)


def covariate_spread(arrays: Arrays) -> np.ndarray:
    """(1 + covariate,) root mean squares, or one for a column of zeros."""
    spread = np.sqrt(np.mean(arrays.design[: arrays.first_feature] ** 2, axis=1))
    return np.where(spread > 0, spread, 1.0)


def response_spread(arrays: Arrays) -> np.ndarray:
    """(drug,) root mean square of the responses: one, if they were scaled."""
    screened = ~np.isnan(arrays.responses)
    squares = np.where(screened, arrays.responses, 0.0) ** 2
    spread = np.sqrt(squares.sum(axis=1) / np.maximum(screened.sum(axis=1), 1))
    return np.where(spread > 0, spread, 1.0)


def response_correlation(responses: np.ndarray) -> np.ndarray:
    """(drug, drug) from (drug, line) with zeros for the gaps. It is invertible even if drugs repeat."""
    standard = responses / np.linalg.norm(responses, axis=1, keepdims=True).clip(1e-300)
    return 0.95 * standard @ standard.T + 0.05 * np.eye(len(responses))


def feature_spread(arrays: Arrays) -> float:
    """The typical root mean square of a feature: one, if they were scaled."""
    squares = np.einsum("ji,ji->j", arrays.features, arrays.features, dtype=float) / arrays.shape[0]
    return float(np.sqrt(np.median(squares[squares > 0]))) if squares.any() else 1.0


def has_collinear_drugs(arrays: Arrays) -> bool:
    """Whether some drug is a linear function of others, which makes the likelihood unbounded."""
    responses = arrays.responses
    screened = ~np.isnan(responses)
    pairs = [[a, b] for a in range(len(responses)) for b in range(a)]
    for drugs in [list(range(len(responses))), *pairs]:
        together = responses[drugs][:, screened[drugs].all(axis=0)]
        if len(drugs) > 1 and together.shape[1] > 1:
            centred = together - together.mean(axis=1, keepdims=True)
            centred /= np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-300)
            if np.linalg.eigvalsh(centred @ centred.T)[0] < 1e-6:
                return True
    return False
