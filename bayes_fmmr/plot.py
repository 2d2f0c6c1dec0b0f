"""The figures of the report, on matplotlib's axes.

Each takes a `Fit`, draws on `ax` or else on a new figure, and returns the axes. A `quantity` is a row of
`fit.diagnostics().table`, and by default the one that mixed worst.
"""

from typing import Any

from matplotlib.axes import Axes

from bayes_fmmr.data.screen import Screen
from bayes_fmmr.report.axes import draw
from bayes_fmmr.report.figures import checks, clusters, effects
from bayes_fmmr.report.figures import evidence as measurements
from bayes_fmmr.results.answers import Results

__all__ = [
    "choice",
    "cluster_responses",
    "co_membership",
    "correlations",
    "dose_curves",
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


def evidence(
    fit: Results | Screen, feature: Any, drug: Any, ax: Axes | None = None, *, top: int = 8, among: Any = None
) -> Axes:
    """The measured responses to a drug against a feature, in the cancer types that say most of it.

    Nothing is fitted or adjusted: bars are medians, and lines are least squares within a type.

    Args:
        fit: A fit, or a screen. A compact fit has only its leading features.
        feature: A feature's name.
        drug: A drug's name or ID.
        top: The most cancer types to show.
        among: Cancer types, lines or a mask; with a screen also words such as "BRAF_mut". By default, all.
    """
    return draw(measurements.evidence(measurements.Sample.of(fit, feature, drug, among), top), ax)


def dose_curves(
    fit: Results | Screen, feature: Any, drug: Any, ax: Axes | None = None, *, among: Any = None
) -> Axes:
    """The median dose curve of a feature's carriers against that of the rest, with their quartiles.

    Args:
        fit: A fit, or a screen, that was read from doses.
        feature: A feature's name. Of a continuous one, the highest quarter stands for the carriers.
        drug: A drug's name or ID.
        among: As for `evidence`.
    """
    curves = fit.curves if isinstance(fit, Screen) else fit.record.curves
    return draw(measurements.dose_curves(measurements.Sample.of(fit, feature, drug, among), curves), ax)


def forest(fit: Results, ax: Axes | None = None, *, top: int = 12) -> Axes:
    """The `top` called features, each on the drug that it affects most, and the credible sets without a call.

    Lines are 90% intervals. An effect is for one standard deviation, or for the presence of a 0/1 feature.
    """
    return draw(effects.forest(fit, top), ax)


def heatmap(fit: Results, ax: Axes | None = None, *, top: int = 25) -> Axes:
    """The `top` features of `forest` on each drug: red is sensitive, blue is resistant, a dot is a call."""
    return draw(effects.heatmap(fit, top), ax)


def tissue_effects(fit: Results, ax: Axes | None = None, *, top: int = 30) -> Axes:
    """The leading markers' effects in the `top` largest cancer types, coloured where the sign is sure."""
    return draw(effects.tissue_effects(fit, top), ax)


def cluster_responses(fit: Results, ax: Axes | None = None) -> Axes:
    """Each drug's measured responses, in the likely members of each cluster and in the lines of none."""
    return draw(clusters.cluster_responses(fit), ax)


def gates(fit: Results, ax: Axes | None = None, *, top: int = 5) -> Axes:
    """The `top` features of each gate that are called or nearly so, for one SD or the presence of each."""
    return draw(clusters.gates(fit, top), ax)


def upset(fit: Results, ax: Axes | None = None, *, top: int = 16) -> Axes:
    """An UpSet plot: the expected number of lines in each of the `top` largest combinations of clusters."""
    return draw(clusters.upset(fit, top), ax)


def memberships(fit: Results, ax: Axes | None = None) -> Axes:
    """Each line's probability of being in each cluster, sorted by its likeliest combination of clusters."""
    return draw(clusters.memberships(fit), ax)


def co_membership(fit: Results, ax: Axes | None = None) -> Axes:
    """The probability that two lines share a cluster, for up to 400 lines, with like beside like."""
    return draw(clusters.co_membership(fit), ax)


def tissues(fit: Results, ax: Axes | None = None, *, top: int = 30) -> Axes:
    """The share of each cancer type's lines in each cluster, for the `top` largest types."""
    return draw(clusters.tissues(fit, top), ax)


def correlations(fit: Results, ax: Axes | None = None) -> Axes:
    """Correlations between drugs: of the responses below the diagonal, and of the fitted noise above it."""
    return draw(checks.correlations(fit), ax)


def predictive(fit: Results, ax: Axes | None = None, *, drug: Any = None) -> Axes:
    """The responses to a `drug`, by default the first, against screens simulated from the fit."""
    return draw(checks.predictive(fit, drug), ax)


def choice(fit: Results, ax: Axes | None = None) -> Axes:
    """The criterion that chose the number of clusters, for a fit that `select_k` returned."""
    return draw(checks.choice(fit), ax)


def objective(fit: Results, ax: Axes | None = None) -> Axes:
    """What the penalised log-likelihood of a MAP gained in the EM's last run, after the search and tuning."""
    return draw(checks.objective(fit), ax)


def tuning(fit: Results, ax: Axes | None = None) -> Axes:
    """The held-out score of each penalty that was tried for a MAP. Rings mark the chosen."""
    return draw(checks.tuning(fit), ax)


def trace(fit: Results, ax: Axes | None = None, *, quantity: str | None = None) -> Axes:
    """The draws of one quantity in order, in a colour for each chain."""
    return draw(checks.trace(fit, quantity), ax)


def rank(fit: Results, ax: Axes | None = None, *, quantity: str | None = None) -> Axes:
    """A histogram for each chain of its draws' ranks among all draws. They are flat if the chains agree."""
    return draw(checks.rank(fit, quantity), ax)


def ess(fit: Results, ax: Axes | None = None, *, quantity: str | None = None) -> Axes:
    """The bulk and tail effective sample sizes as draws accumulate. They should grow in proportion."""
    return draw(checks.ess(fit, quantity), ax)
