"""The distribution of the responses, which PyMC lacks: a mixture over patterns, with gaps and limits."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_fmmr.model.censoring import NODES


def log_determinant(factor: Any) -> Any:
    """Of triangular matrices (..., drug, drug) with a positive diagonal."""
    return pt.log(pt.sum(factor * np.eye(factor.type.shape[-1]), axis=-1)).sum(axis=-1)


def invert_lower(factor: Any, q: int) -> Any:
    return pt.linalg.solve_triangular(factor.reshape((q, q)), pt.constant(np.eye(q)), lower=True)


def pattern_mixture(
    name: str,
    *,
    means: Any,
    weights: Any,
    factor: Any,
    df: Any,
    observed: np.ndarray,
    censored: np.ndarray | None = None,
    leaders: np.ndarray | None = None,
) -> Any:
    """Equation 10, for responses `observed` (line, drug) whose NaNs are marginalised.

    `means` is (line, pattern, drug), `weights` (line, pattern) and `factor` the Cholesky factor of Sigma,
    or one for each pattern. `df` is None for normal noise. `censored` (line, drug) is +1 or -1 where the
    truth is above or below the value. Lines with the same `leaders` share a pattern, and each gets an equal
    part of their joint density.
    """
    screened = ~np.isnan(observed)
    q = observed.shape[1]
    student = df is not None
    measured = screened if censored is None else screened & (censored == 0)
    masks, mask_of_line = np.unique(measured, axis=0, return_inverse=True)
    sizes = measured.sum(axis=1, keepdims=True).astype(float)
    m = 1 if factor.ndim == 2 else factor.type.shape[0]
    # As data, since new lines have groups of their own.
    drawn_with = pt.arange(means.shape[0]) if leaders is None else pm.Data("leaders", leaders, dims="line")

    def logp(value: Any, means: Any, weights: Any, factor: Any, df: Any, drawn_with: Any) -> Any:
        factor = pt.specify_shape(factor.reshape((m, q, q)), (m, q, q))
        df = df.sum()
        residuals = pt.where(screened, value, 0.0)[:, None] - means
        covariance = factor @ factor.mT
        if measured.all() and m == 1:
            whitened = pt.tensordot(residuals, invert_lower(factor, q).T, axes=1)
            half_log_det = log_determinant(factor)[None]
        else:
            # A missing drug gets a unit variance and no covariance, and its residual counts for nothing.
            both = (masks[:, :, None] & masks[:, None])[:, None]
            factors = pt.linalg.cholesky(both * covariance + np.eye(q) * ~both)
            whiteners = pt.linalg.solve_triangular(
                factors, pt.constant(np.tile(np.eye(q), (len(masks), m, 1, 1))), lower=True
            )
            whiteners = (whiteners * both)[mask_of_line.ravel()]
            whitened = pt.sum(whiteners * residuals[:, :, None], axis=3)
            half_log_det = log_determinant(pt.specify_shape(factors, (len(masks), m, q, q)))[
                mask_of_line.ravel()
            ]
        distances = pt.sum(whitened**2, axis=2)
        if student:
            constant = pt.gammaln((df + sizes) / 2) - pt.gammaln(df / 2) - sizes / 2 * pt.log(df * np.pi)
            kernel = constant - (df + sizes) / 2 * pt.log1p(distances / df)
        else:
            kernel = -0.5 * (distances + sizes * np.log(2 * np.pi))
        if censored is not None:
            # (line, m, whitened drug, drug)
            slopes = pt.sum(whiteners[..., None] * covariance[:, None], axis=3)
            short = pt.sum(whitened[..., None] * slopes, axis=2) - residuals
            left = covariance - pt.sum(slopes[..., None] * slopes[..., None, :], axis=2)
            spread = (df + sizes, df + distances) if student else None
            kernel += _log_beyond(short, left, censored, spread)
        if leaders is None:
            return pt.logsumexp(pt.log(weights) + kernel - half_log_det, axis=1)
        first, group = np.unique(leaders, return_inverse=True)
        members = (group == np.arange(len(first))[:, None]).astype(float)
        joint = pt.logsumexp(pt.log(weights[first]) + pt.dot(members, kernel), axis=1)
        return (joint / members.sum(axis=1))[group] - half_log_det[:, 0]

    def random(means: Any, weights: Any, factor: Any, df: Any, drawn_with: Any, size: Any) -> Any:
        n = means.shape[0]
        chosen = pt.sum(weights.cumsum(axis=1)[:, :-1] < pm.Uniform.dist(shape=(n, 1)), axis=1)
        noise = pt.sum(factor.reshape((m, q, q))[chosen % m] * pm.Normal.dist(shape=(n, 1, q)), axis=2)
        if student:
            noise *= pt.sqrt(df.sum() / pm.ChiSquared.dist(df.sum(), shape=(n, 1)))
        return means[pt.arange(n), chosen[drawn_with]] + noise

    return pm.CustomDist(
        name,
        means,
        weights,
        factor.reshape((m, q, q)),
        df if student else 1.0,
        drawn_with,
        logp=logp,
        dist=random,
        support_point=lambda rv, size, means, *rest: means[:, 0],
        signature="(s,q),(s),(m,q,q),(),()->(q)",
        observed=pt.constant(observed),  # given an array, PyMC would impute the NaNs
        dims=("line", "drug"),
    )


def _log_beyond(short: Any, covariance: Any, censored: np.ndarray, student: tuple[Any, Any] | None) -> Any:
    """(line, pattern): the log probability of the censored responses, as model/censoring.py finds it.

    Given the measured ones, `short` (line, pattern, drug) is their mean less their limit, and `covariance` is
    (line, pattern or one, drug, drug). `student` is twice the shape and rate of each line's precision.
    """
    short, covariance, masses = short[:, :, None], covariance[:, :, None], pt.zeros((1, 1, 1))
    if student is not None:
        freedom, rate = (part[..., None] for part in student)
        steps = NODES * pt.sqrt(2 / freedom)
        short = short * pt.sqrt(pt.exp(steps) * freedom / rate)[..., None]
        masses = pt.special.log_softmax(0.5 * freedom * (steps - pt.exp(steps)), axis=2)
    for d in np.flatnonzero(censored.any(axis=0)):
        side = censored[:, d, None, None].astype(float)
        spread = pt.sqrt(pt.where(side != 0, covariance[..., d, d], 1.0))
        z = side * short[..., d] / spread
        column = covariance[..., d] / spread[..., None]
        log_beyond = pm.logcdf(pm.Normal.dist(), z)
        hazard = np.abs(side) * pt.exp(-0.5 * z**2 - 0.5 * np.log(2 * np.pi) - log_beyond)
        masses = masses + np.abs(side) * log_beyond
        short = short + column * (side * hazard)[..., None]
        covariance = (
            covariance - (hazard * (hazard + z))[..., None, None] * column[..., None] * column[..., None, :]
        )
    return pt.logsumexp(masses, axis=2)
