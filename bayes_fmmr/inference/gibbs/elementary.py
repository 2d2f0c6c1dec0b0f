"""Functions for the loops over lines. The C library's are called one value at a time; these vectorise."""

import math

import numpy as np

from bayes_fmmr.system.compiled import kernel_inline

_EXP_TERMS = np.array([1 / math.factorial(power) for power in range(10, -1, -1)])
_LOG_TERMS = 2 / np.arange(15.0, 0.0, -2.0)  # of 2 artanh(s) / s, in powers of s²
_FRACTION_BITS, _BIAS = 52, 1023  # of a double
_ROOT_HALF = int(np.float64(0.5**0.5).view(np.int64))


@kernel_inline
def polynomial(terms: np.ndarray, x: float) -> float:
    """With the highest power first."""
    total = 0.0
    for place in range(len(terms)):
        total = total * x + terms[place]
    return total


@kernel_inline
def quick_exp(x: float) -> float:
    """To 12 digits. Beyond 600 either way it stays put, so products with a probability are finite."""
    x = min(max(x, -600.0), 600.0)
    doublings = np.floor(x / np.log(2.0) + 0.5)
    scale = np.int64((np.int64(np.int32(doublings)) + _BIAS) << _FRACTION_BITS).view(np.float64)
    return scale * polynomial(_EXP_TERMS, x - doublings * np.log(2.0))


@kernel_inline
def quick_log(x: float) -> float:
    """To 12 digits, for a positive x that is finite and not subnormal."""
    bits = np.float64(x).view(np.int64)
    doublings = (bits - _ROOT_HALF) >> _FRACTION_BITS
    rest = np.int64(bits - (doublings << _FRACTION_BITS)).view(np.float64)
    s = (rest - 1.0) / (rest + 1.0)
    return np.int32(doublings) * np.log(2.0) + s * polynomial(_LOG_TERMS, s * s)


@kernel_inline
def new_key() -> np.uint64:
    return np.uint64(np.random.random() * 2.0**53)


@kernel_inline
def uniform_at(key: np.uint64, place: int) -> float:
    """One of the independent uniforms that `key` stands for: SplitMix64 (Steele, Lea and Flood, 2014)."""
    z = key + np.uint64(place) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
