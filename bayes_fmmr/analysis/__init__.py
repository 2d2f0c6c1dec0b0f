"""The analysis of a whole screen: section 4 of the paper."""

from bayes_fmmr.analysis.result import Analysis
from bayes_fmmr.analysis.run import analyze

__all__ = ["Analysis", "analyze"]
