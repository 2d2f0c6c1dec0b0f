"""Gated clusters: how their members respond, and what opens their gates."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from bayes_fmmr.model.specification import check_count
from bayes_fmmr.report.dependencies import leading_acts
from bayes_fmmr.report.figures.canvas import canvas, legend_above, nothing
from bayes_fmmr.report.style import FAINT, GREY, colour, label, labels
from bayes_fmmr.results.answers import Results

_NO_GATES = "This fit has no gated clusters. Fit FMMR(K, gated=True) for them."
_NEARLY = 0.1  # the lfsr up to which a feature is drawn


def cluster_responses(fit: Results, ax: Axes | None = None) -> Axes:
    """Each drug's measured responses, in the lines of no cluster and in the likely members of each.

    Args:
        fit: The fit to draw.
        ax: The axes to draw on. By default, new ones.
    """
    record = fit.record
    if not record.spec.gated:
        return nothing(ax, _NO_GATES)
    members, responses = fit.memberships().to_numpy() > 0.5, record.responses.to_numpy()
    sets, rng = np.column_stack([~members.any(axis=1), members]).T, np.random.default_rng(0)
    inks, q = [GREY, *map(colour, range(members.shape[1]))], responses.shape[1]
    ax, step = canvas(ax, 0.9 + 0.1 * len(sets) + q * max(0.2 * len(sets), 0.5)), 0.8 / len(sets)
    for place, (lines, ink) in enumerate(zip(sets, inks, strict=True)):
        for d, values in enumerate(responses[lines].T):
            values, y = values[~np.isnan(values)], d - 0.4 + step * (place + 0.5)
            heights = y + step * rng.uniform(-0.3, 0.3, len(values))
            ax.scatter(values, heights, 7, ink, alpha=0.5, linewidths=0, rasterized=True)
            if len(values):
                ax.vlines(np.median(values), y - step / 2, y + step / 2, color="black", linewidth=1.4)
    for d in range(1, q):
        ax.axhline(d - 0.5, color=FAINT, linewidth=0.8)
    ax.set_yticks(range(q), labels(record.scaling.drugs, 22, 2))
    side = "higher" if record.high_is_sensitive else "lower"
    ax.set(ylim=(q - 0.5, -0.5), xlabel=f"Response ({side} is more sensitive)")
    named = zip(record.clusters, leading_acts(fit), strict=True)
    names = ["In none", *(f"Cluster {name}" + f": {label(act, 30)}" * bool(act) for name, act in named)]
    legend_above(
        ax,
        3 if len(names) == 3 else 2,
        handles=[
            Line2D([], [], color=ink, marker="o", ls="", label=n) for ink, n in zip(inks, names, strict=True)
        ],
    )
    return ax


def is_drawn(table: pd.DataFrame) -> pd.Series:
    """For rows of `Fit.gates`."""
    return table["called"] | (table["lfsr"] <= _NEARLY)


def gates(fit: Results, ax: Axes | None = None, *, top: int = 5) -> Axes:
    """The `top` features of each gate that are called or nearly so, for one SD or the presence of each.

    Args:
        fit: The fit to draw.
        ax: The axes to draw on. By default, new ones.
        top: The most features to show for a gate.
    """
    check_count("top", top)
    record = fit.record
    if not record.spec.gated:
        return nothing(ax, _NO_GATES)
    table = fit.gates()
    place = record.scaling.n_covariates + record.scaling.features.get_indexer(table["feature"])
    unit = np.where(table["binary"], 1.0, record.scaling.column_sd[place])
    table[["effect", "lower", "upper"]] = table[["effect", "lower", "upper"]].mul(unit, axis=0)
    table = table[is_drawn(table)].groupby("cluster").head(top).sort_values("cluster", kind="stable")
    if table.empty:
        return nothing(
            ax, "No single feature stands out in any gate. Many slight ones may open them together."
        )
    ax, y = canvas(ax, 1.2 + 0.26 * len(table), 7.0), np.arange(len(table))
    inks = [colour(k) for k in record.clusters.get_indexer(table["cluster"])]
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(y, table["lower"], table["upper"], colors=inks)
    faces = [ink if called else "white" for ink, called in zip(inks, table["called"], strict=True)]
    ax.scatter(table["effect"], y, 34, faces, edgecolors=inks, zorder=3)
    names = labels(table["feature"], 28)
    ax.set_yticks(y, [f"{name} (cluster {k})" for name, k in zip(names, table["cluster"], strict=True)])
    ax.set(ylim=(len(y) - 0.5, -0.5), xlabel="Weight in the gate (above zero opens it)")
    return ax
