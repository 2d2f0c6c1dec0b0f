"""Screens to try the package on: the public GDSC screen, and simulated ones with a known truth."""

from bayes_fmmr.datasets.gdsc import load_gdsc
from bayes_fmmr.datasets.simulation import Simulation, simulate, simulate_gated, simulate_planted

__all__ = ["Simulation", "load_gdsc", "simulate", "simulate_gated", "simulate_planted"]
