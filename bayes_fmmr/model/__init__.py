"""The model: its specification, patterns, priors, likelihood and PyMC graph."""
