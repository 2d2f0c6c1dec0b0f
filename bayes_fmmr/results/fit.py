"""Where version 0.1 defined `Fit`. Nothing in the package imports this."""

from bayes_fmmr.fit import Fit, load

__all__ = ["Fit", "load"]
