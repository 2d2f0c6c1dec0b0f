"""Distributions for a feature's effects on all the drugs, with transforms that suit NUTS."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayes_fmmr.model.distributions import invert_lower, log_determinant


def mixture_rows(
    name: str, widths: Any, weights: Any, shapes: Any, counts: tuple[int, int], dims: tuple[str, ...]
) -> Any:
    """Normal rows of covariance `widths`² (..., 1) times one of `shapes` (part, drug, drug), by `weights`."""
    parts, q = counts

    def logp(value: Any, widths: Any, weights: Any, shapes: Any) -> Any:
        return pt.logsumexp(log_parts(value, widths, weights, shapes, counts), axis=-1)

    def random(widths: Any, weights: Any, shapes: Any, size: Any) -> Any:
        shape = tuple(widths.shape)[:-1]
        chosen = pt.sum(weights.cumsum(axis=-1)[..., :-1] < pm.Uniform.dist(shape=(*shape, 1)), axis=-1)
        return widths * pt.sum(
            _factors(shapes, counts)[chosen] * pm.Normal.dist(shape=(*shape, 1, q)), axis=-1
        )

    return pm.CustomDist(
        name,
        widths,
        weights,
        shapes,
        logp=logp,
        dist=random,
        support_point=lambda rv, size, widths, *rest: pt.zeros((*tuple(widths.shape)[:-1], q)),
        signature="(w),(m),(m,q,q)->(q)",
        default_transform=Stretched() if parts != 1 else None,
        dims=dims,
    )


def log_parts(value: Any, widths: Any, weights: Any, shapes: Any, counts: tuple[int, int]) -> Any:
    """(..., part): the log density of `mixture_rows` jointly with each of its parts."""
    parts, q = counts
    lower = pt.specify_shape(_factors(shapes, counts), (parts, q, q))
    whiteners = pt.linalg.solve_triangular(lower, pt.constant(np.tile(np.eye(q), (parts, 1, 1))), lower=True)
    precisions = pt.sum(whiteners[..., None] * whiteners[:, :, None], axis=1).reshape((parts, q * q))
    value = value / widths
    products = (value[..., None] * value[..., None, :]).reshape((-1, q * q))
    squares = (products @ precisions.T).reshape((*tuple(value.shape)[:-1], parts))
    return pt.log(weights) - 0.5 * squares - log_determinant(lower) - q * pt.log(widths * np.sqrt(2 * np.pi))


def _factors(shapes: Any, counts: tuple[int, int]) -> Any:
    shape = (*counts, counts[1])
    return pt.linalg.cholesky(pt.specify_shape(shapes.reshape(shape), shape))


def _log_entries(value: Any, sds: Any, weights: Any) -> Any:
    return pt.logsumexp(
        pt.log(weights / sds / np.sqrt(2 * np.pi)) - 0.5 * (value[..., None] / sds) ** 2, axis=-1
    )


def _draw_entries(sds: Any, weights: Any, size: Any = None) -> Any:
    shape = tuple(sds.shape)[:-1]
    passed = weights.cumsum(axis=-1)[..., :-1] < pm.Uniform.dist(shape=(*shape, 1))
    return (sds[..., 0] + pt.sum(passed * (sds[..., 1:] - sds[..., :-1]), axis=-1)) * pm.Normal.dist(
        shape=shape
    )


def mixture_entries(name: str, sds: Any, weights: Any, dims: tuple[str, ...]) -> Any:
    """Independent entries, each normal with one of `sds` (..., part), the narrowest first, by `weights`."""
    return pm.CustomDist(
        name,
        sds,
        weights,
        logp=_log_entries,
        dist=_draw_entries,
        support_point=lambda rv, size, sds, weights: pt.zeros_like(sds[..., 0]),
        signature="(m),(m)->()",
        default_transform=StretchedEntries(whole=False),
        dims=dims,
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
    def __init__(self, whole: bool) -> None:
        self.whole = whole  # whether all the entries have one density

    def _width(self, inputs: tuple[Any, ...]) -> Any:
        return super()._width(inputs)[..., 0]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        each = pt.log(self._width(inputs) * pt.cosh(value))
        return each.sum() if self.whole else each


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
