"""How much a normal likelihood overstates the evidence for a feature.

Responses have long tails, and spread more in some cancer types than in others. A feature that a few lines
dominate then needs only to fall on the right lines. So its score is judged against residuals that are drawn
at random within the types, by the saddlepoint method of Dey et al. (2017) and Bi et al. (2020).
"""

import numpy as np

_POOLED_LINES = 10  # the weight of all types' residuals in each type's own distribution
_ARGUMENTS = np.sinh(np.linspace(-4.0, 4.0, 40))  # of the cumulant generating function; none is zero
_TILTS = np.geomspace(0.04, 1.6, 14)  # over the tilt that is best under a normal distribution


def evidence_share(design: np.ndarray, residuals: np.ndarray, types: np.ndarray) -> float:
    """The share of a score's normal log likelihood ratio that the residuals' own distribution bears out.

    The score is the inner product of `design` and `residuals`, both (line,). `types` (line,) holds codes. The
    log likelihood ratio is the exponent of Chernoff's bound, which for normal residuals is half the squared
    z.
    """
    design = design / max(np.linalg.norm(design), 1e-100)
    residuals = residuals / max(np.sqrt(np.mean(residuals**2)), 1e-100)
    z = design @ residuals
    if abs(z) < 1:
        return 1.0
    codes = np.unique(types, return_inverse=True)[1]
    curvatures = _cumulants(residuals, codes) / _ARGUMENTS**2  # smooth enough to interpolate
    arguments = np.outer(z * _TILTS, design)
    places = (np.arcsinh(arguments) + 4.0) * ((len(_ARGUMENTS) - 1) / 8.0)
    places = np.clip(places, 0.0, len(_ARGUMENTS) - 1.001)
    below = places.astype(int)
    lower, upper = curvatures[codes, below], curvatures[codes, below + 1]
    cumulants = np.sum((lower + (places - below) * (upper - lower)) * arguments**2, axis=1)
    return float(np.clip(_peak(z**2 * _TILTS - cumulants) / (0.5 * z**2), 0.0, 1.0))


def _cumulants(residuals: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """(type, argument): the cumulant generating function of each type's residuals about their mean."""
    weights = (np.arange(codes.max() + 1)[:, None] == codes) + _POOLED_LINES / len(codes)
    weights /= weights.sum(axis=1, keepdims=True)
    exponents = np.outer(residuals, _ARGUMENTS)
    largest = exponents.max(axis=0)
    means = weights @ np.exp(exponents - largest)
    return np.log(means) + largest - np.outer(weights @ residuals, _ARGUMENTS)


def _peak(values: np.ndarray) -> float:
    """The maximum of a concave function, by a parabola through its best three `values` at the tilts."""
    best = int(values.argmax())
    if best in (0, len(values) - 1):
        return values[best]
    (left, middle, right), (before, top, after) = _TILTS[best - 1 : best + 2], values[best - 1 : best + 2]
    rise, fall = (top - before) / (middle - left), (after - top) / (right - middle)
    bend = (rise - fall) / (right - left) + 1e-100
    return top + (rise - bend * (middle - left)) ** 2 / (4 * bend)
