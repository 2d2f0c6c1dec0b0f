"""Run as a program, this compiles the sampler into the cache."""

import numpy as np

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.inference.em.solver import Problem
from bayes_fmmr.inference.gibbs.chains import make_chains
from bayes_fmmr.model.specification import Specification

if __name__ == "__main__":
    # Every model and screen gives the kernels the same types, so any will do.
    spec, rng = Specification(), np.random.default_rng(0)
    arrays = Arrays(rng.normal(size=(3, 8)), rng.normal(size=(2, 8)), np.zeros(8, np.int64), 0, 0)
    make_chains(spec, arrays, [Problem.of(spec, arrays).blank()], rng)[0].run(count=0, thin=1)
