"""The released home of `Simulation`, which pickles and programs may name."""

from bayes_fmmr.datasets.simulation import Simulation, correlated_normals, simulate, simulate_planted

__all__ = ["Simulation", "correlated_normals", "simulate", "simulate_planted"]
