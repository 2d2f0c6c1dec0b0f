"""Uniform variables for the loops over features. Unlike a generator's, they can be had in any order."""

import numpy as np

from bayes_fmmr.system.compiled import kernel_inline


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
