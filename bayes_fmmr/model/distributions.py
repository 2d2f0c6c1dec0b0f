"""The two distributions that PyMC lacks: the mixture over patterns, and rows of shrunken effects."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform


def log_determinant(factor: Any) -> Any:
    """Of triangular matrices (..., drug, drug) with a positive diagonal."""
    return pt.log(pt.sum(factor * np.eye(factor.type.shape[-1]), axis=-1)).sum(axis=-1)


def invert_lower(factor: Any, q: int) -> Any:
    return pt.linalg.solve_triangular(factor.reshape((q, q)), pt.constant(np.eye(q)), lower=True)


def pattern_mixture(
    name: str, *, means: Any, weights: Any, factor: Any, df: Any, observed: np.ndarray
) -> Any:
    """Equation 10, for responses `observed` (line, drug) whose NaNs are marginalised.

    `means` is (line, pattern, drug), `weights` (line, pattern) and `factor` the Cholesky factor of Sigma.
    `df` is None for normal noise.
    """
    screened, (n, q), student = ~np.isnan(observed), observed.shape, df is not None
    masks, mask_of_line = np.unique(screened, axis=0, return_inverse=True)
    sizes = screened.sum(axis=1, keepdims=True).astype(float)

    def logp(value: Any, means: Any, weights: Any, factor: Any, df: Any) -> Any:
        factor, df = pt.specify_shape(factor.reshape((q, q)), (q, q)), df.sum()
        residuals = (pt.where(screened, value, 0.0)[:, None] - means) * screened[:, None]
        if screened.all():
            whitened = pt.tensordot(residuals, invert_lower(factor, q).T, axes=1)
            half_log_det = log_determinant(factor)
        else:
            # A missing drug gets a unit variance and no covariance, and its residual is zero.
            both = masks[:, :, None] & masks[:, None]
            factors = pt.linalg.cholesky(both * (factor @ factor.T) + np.eye(q) * ~both)
            whiteners = pt.linalg.solve_triangular(
                factors, pt.constant(np.tile(np.eye(q), (len(masks), 1, 1))), lower=True
            )
            whitened = pt.sum(whiteners[mask_of_line.ravel()][:, None] * residuals[:, :, None], axis=3)
            half_log_det = log_determinant(pt.specify_shape(factors, both.shape))[mask_of_line.ravel()]
        distances = pt.sum(whitened**2, axis=2)
        if student:
            constant = pt.gammaln((df + sizes) / 2) - pt.gammaln(df / 2) - sizes / 2 * pt.log(df * np.pi)
            kernel = constant - (df + sizes) / 2 * pt.log1p(distances / df)
        else:
            kernel = -0.5 * (distances + sizes * np.log(2 * np.pi))
        return pt.logsumexp(pt.log(weights) + kernel, axis=1) - half_log_det

    def random(means: Any, weights: Any, factor: Any, df: Any, size: Any) -> Any:
        chosen = pt.sum(weights.cumsum(axis=1)[:, :-1] < pm.Uniform.dist(shape=(n, 1)), axis=1)
        noise = pm.Normal.dist(shape=(n, q)) @ factor.reshape((q, q)).T
        if student:
            noise *= pt.sqrt(df.sum() / pm.ChiSquared.dist(df.sum(), shape=(n, 1)))
        return means[np.arange(n), chosen] + noise

    return pm.CustomDist(
        name,
        means,
        weights,
        factor,
        df if student else 1.0,
        logp=logp,
        dist=random,
        support_point=lambda rv, size, means, *rest: means[:, 0],
        signature="(s,q),(s),(q,q),()->(q)",
        observed=pt.constant(observed),  # given an array, PyMC would impute the NaNs
        dims=("line", "drug"),
    )


def normal_rows(
    name: str, scales: Any, factor: Any, detectable: float, noise: np.ndarray, dims: tuple[str, ...]
) -> Any:
    """Rows `scales * (factor @ standard normals)`, for `scales` (..., drug) and a Cholesky `factor`."""
    q = len(noise)

    def logp(value: Any, scales: Any, factor: Any) -> Any:
        factor = pt.specify_shape(factor.reshape((q, q)), (q, q))
        whitened = pt.tensordot(value / scales, invert_lower(factor, q).T, axes=1)
        return pt.sum(-0.5 * whitened**2 - pt.log(scales * np.sqrt(2 * np.pi)), axis=-1) - log_determinant(
            factor
        )

    def random(scales: Any, factor: Any, size: Any) -> Any:
        return scales * pt.tensordot(pm.Normal.dist(shape=scales.shape), factor.reshape((q, q)).T, axes=1)

    return pm.CustomDist(
        name,
        scales,
        factor,
        logp=logp,
        dist=random,
        support_point=lambda rv, size, scales, factor: pt.zeros_like(scales),
        signature="(q),(q,q)->(q)",
        default_transform=PartlyCentred(detectable, noise),
        dims=dims,
    )


class PartlyCentred(Transform):
    """NUTS moves small effects in units of their prior, and large ones in units of their standard error.

    Either alone gives a funnel. As a transform, it leaves the coefficients as the model's variable.
    """

    name = "partlycentred"  # PyMC splits names at underscores

    def __init__(self, detectable: float, noise: np.ndarray) -> None:
        self.detectable, self.noise = detectable, noise

    def _parts(self, inputs: tuple[Any, ...]) -> tuple[Any, Any, Any]:
        """Effects are `by_prior * (factor @ value) + by_data * value`."""
        scales, factor = (each for each in inputs if getattr(each, "dtype", "").startswith("float"))
        q = len(self.noise)
        small = 1 / (1 + (scales / self.detectable) ** 2)
        return small * scales, factor.reshape((q, q)), (1 - small) * self.detectable * self.noise

    def backward(self, value: Any, *inputs: Any) -> Any:
        by_prior, factor, by_data = self._parts(inputs)
        return by_prior * pt.tensordot(value, factor.T, axes=1) + by_data * value

    def forward(self, value: Any, *inputs: Any) -> Any:
        by_prior, factor, by_data = self._parts(inputs)
        solved: list[Any] = []
        for d in range(len(self.noise)):
            known = sum(factor[d, e] * earlier for e, earlier in enumerate(solved))
            solved.append(
                (value[..., d] - by_prior[..., d] * known)
                / (by_prior[..., d] * factor[d, d] + by_data[..., d])
            )
        return pt.stack(solved, axis=-1)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        by_prior, factor, by_data = self._parts(inputs)
        return pt.log(by_prior * pt.sum(factor * np.eye(len(self.noise)), axis=1) + by_data).sum(axis=-1)
