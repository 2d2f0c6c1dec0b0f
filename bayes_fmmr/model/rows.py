"""Distributions for a feature's effects on all the drugs, with transforms that suit NUTS."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayes_fmmr.model.distributions import invert_lower, log_determinant
from bayes_fmmr.model.parameters import DIMENSIONS


def mixture_rows(name: str, widths: Any, weights: Any, multiples: Any, covariance: Any) -> Any:
    """Normal rows, of `covariance` times `widths`² (..., 1) times one of `multiples` (part, drug, drug).

    The part is chosen by `weights`, and multiplies entry by entry.
    """
    *leading, q = (len(pm.modelcontext(None).coords[dimension]) for dimension in DIMENSIONS[name])
    ones = np.ones((*leading, 1))
    n_parts = pt.as_tensor(multiples).type.shape[0]

    def factors(shapes: Any) -> Any:
        shape = (n_parts, q, q)
        return pt.specify_shape(pt.linalg.cholesky(pt.specify_shape(shapes.reshape(shape), shape)), shape)

    def logp(value: Any, widths: Any, weights: Any, shapes: Any) -> Any:
        lower = factors(shapes)
        identities = pt.constant(np.tile(np.eye(q), (n_parts, 1, 1)))
        whiteners = pt.linalg.solve_triangular(lower, identities, lower=True)
        precisions = pt.sum(whiteners[..., None] * whiteners[:, :, None], axis=1).reshape((n_parts, q * q))
        value = value / widths
        products = (value[..., None] * value[..., None, :]).reshape((-1, q * q))
        squares = (products @ precisions.T).reshape((*tuple(value.shape)[:-1], n_parts))
        constants = log_determinant(lower) + q * pt.log(widths * np.sqrt(2 * np.pi))
        return pt.logsumexp(pt.log(weights) - 0.5 * squares - constants, axis=-1)

    def random(widths: Any, weights: Any, shapes: Any, size: Any) -> Any:
        shape = tuple(widths.shape)[:-1]
        chosen = pt.sum(weights.cumsum(axis=-1)[..., :-1] < pm.Uniform.dist(shape=(*shape, 1)), axis=-1)
        return widths * pt.sum(factors(shapes)[chosen] * pm.Normal.dist(shape=(*shape, 1, q)), axis=-1)

    return pm.CustomDist(
        name,
        pt.as_tensor(ones * widths),
        pt.as_tensor(ones * weights),
        multiples * covariance,
        logp=logp,
        dist=random,
        support_point=lambda rv, size, widths, *rest: pt.zeros((*tuple(widths.shape)[:-1], q)),
        signature="(w),(m),(m,q,q)->(q)",
        default_transform=Stretched() if n_parts != 1 else None,
        dims=DIMENSIONS[name],
    )


class Stretched(Transform):
    """NUTS moves effects in units of the narrowest part near zero, and on a log scale beyond it."""

    name = "stretched"

    def _width(self, inputs: tuple[Any, ...]) -> Any:
        return next(each for each in inputs if getattr(each, "dtype", "").startswith("float"))[..., :1]

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self._width(inputs) * pt.sinh(value)

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.arcsinh(value / self._width(inputs))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(self._width(inputs) * pt.cosh(value)).sum(axis=-1)


class StretchedEntries(Stretched):
    """The same for independent entries, whose narrowest parts are about `widths` wide."""

    def __init__(self, widths: np.ndarray) -> None:
        self.widths = widths

    def _width(self, inputs: tuple[Any, ...]) -> Any:
        return self.widths

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(self.widths * pt.cosh(value))


def normal_rows(name: str, scales: Any, factor: Any, detectable: float, noise: np.ndarray) -> Any:
    """Rows `scales * (factor @ standard normals)`, for `scales` (..., drug) and a Cholesky `factor`."""
    q = len(noise)

    def logp(value: Any, scales: Any, factor: Any) -> Any:
        factor = pt.specify_shape(factor.reshape((q, q)), (q, q))
        whitened = pt.tensordot(value / scales, invert_lower(factor, q).T, axes=1)
        each = -0.5 * whitened**2 - pt.log(scales * np.sqrt(2 * np.pi))
        return each.sum(axis=-1) - log_determinant(factor)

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
        dims=DIMENSIONS[name],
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
            diagonal = by_prior[..., d] * factor[d, d] + by_data[..., d]
            solved.append((value[..., d] - by_prior[..., d] * known) / diagonal)
        return pt.stack(solved, axis=-1)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        by_prior, factor, by_data = self._parts(inputs)
        return pt.log(by_prior * pt.sum(factor * np.eye(len(self.noise)), axis=1) + by_data).sum(axis=-1)
