"""The figures of the report. Each takes a `Fit` and, optionally, matplotlib axes, and returns the axes."""

from bayes_fmmr.report.figures.biomarkers import forest, heatmap
from bayes_fmmr.report.figures.chains import ess, rank, trace
from bayes_fmmr.report.figures.checks import choice, correlations, objective, predictive, tuning
from bayes_fmmr.report.figures.clusters import co_membership, memberships, tissues, upset
from bayes_fmmr.report.figures.evidence import evidence
from bayes_fmmr.report.figures.gates import cluster_responses, gates
from bayes_fmmr.report.figures.types import tissue_effects

__all__ = [
    "choice",
    "cluster_responses",
    "co_membership",
    "correlations",
    "ess",
    "evidence",
    "forest",
    "gates",
    "heatmap",
    "memberships",
    "objective",
    "predictive",
    "rank",
    "tissue_effects",
    "tissues",
    "trace",
    "tuning",
    "upset",
]
