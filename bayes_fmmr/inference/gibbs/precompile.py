"""Run as a program with the package of a sampler, this compiles that sampler into the cache."""

import sys
from importlib import import_module

import numpy as np

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.inference.em.solver import Problem
from bayes_fmmr.model.specification import Specification

if __name__ == "__main__":
    # Every model and screen gives the kernels the same types, so any will do.
    spec, rng = Specification(), np.random.default_rng(0)
    arrays = Arrays(rng.normal(size=(3, 8)), rng.normal(size=(2, 8)), np.zeros(8, np.int64), 0, 0)
    starts = [Problem.of(spec, arrays).blank()]
    import_module(f"{sys.argv[1]}.chains").make_chains(spec, arrays, starts, rng)[0].advance(0)
