"""Which lines are in which clusters."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy.cluster.hierarchy import leaves_list, linkage

from bayes_fmmr.model.specification import check_count
from bayes_fmmr.report.figures.canvas import bare, canvas, colour_bar, nothing, write_cells
from bayes_fmmr.report.style import FAINT, GREY, INK, SHARES, WIDTH, colour, labels
from bayes_fmmr.results.answers import Results
from bayes_fmmr.results.record import evenly

_ONE_CLUSTER = "There is one cluster, and every line is in it."
_MOST_LINES = 400  # on each side of the co-membership map


def upset(fit: Results, ax: Axes | None = None, *, top: int = 16) -> Axes:
    """An UpSet plot: the expected number of lines in each of the `top` combinations of clusters.

    Args:
        fit: The fit to draw.
        ax: The axes to draw on. By default, new ones.
        top: The most combinations to show.
    """
    check_count("top", top)
    record, n_clusters = fit.record, fit.specification.n_clusters
    if not record.spec.is_mixture:
        return nothing(ax, _ONE_CLUSTER)
    sizes = fit.patterns().to_numpy()[record.screened].sum(axis=0)
    order = np.argsort(-sizes, kind="stable")[:top]
    members, x, tallest = record.spec.patterns[order] > 0, np.arange(len(order)), sizes.max()
    ax = canvas(ax, 2.5 + 0.24 * n_clusters, min(WIDTH, 3.0 + 0.55 * len(order)))
    bars = ax.bar(x, sizes[order], 0.62, color=INK)
    ax.bar_label(bars, [f"{size:,.0f}" for size in sizes[order]], padding=2)
    # The matrix of dots hangs below the bars, on the same axes.
    y = -tallest * 0.125 * (0.8 + np.arange(n_clusters))
    ends = np.array([y[row][[0, -1]] if row.any() else y[[0, 0]] for row in members])
    ax.vlines(x, *ends.T, color=INK, linewidth=1.5)
    for k in range(n_clusters):
        ax.scatter(
            x, np.full(len(x), y[k]), 70, [colour(k) if on else FAINT for on in members[:, k]], zorder=3
        )
    totals = sizes @ record.spec.patterns
    ax.set_yticks(y, [f"Cluster {k + 1} ({total:,.0f} lines)" for k, total in enumerate(totals)])
    ax.set(xticks=[], xlim=(-0.6, len(x) - 0.4), ylim=(y[-1] - 0.08 * tallest, 1.12 * tallest))
    if len(order) < len(sizes):
        ax.set_xlabel(f"The {len(order)} largest of {len(sizes)} combinations")
    bare(ax)
    return ax


def memberships(fit: Results, ax: Axes | None = None) -> Axes:
    """Each line's probability of being in each cluster, sorted by its likeliest combination of clusters.

    Args:
        fit: The fit to draw.
        ax: The axes to draw on. By default, new ones.
    """
    record, n_clusters = fit.record, fit.specification.n_clusters
    if not record.spec.is_mixture:
        return nothing(ax, _ONE_CLUSTER)
    patterns = fit.patterns().to_numpy()[record.screened]
    order = np.lexsort([-patterns.max(axis=1), patterns.argmax(axis=1)])
    shares = fit.memberships().to_numpy()[record.screened][order]
    ax, edges = canvas(ax, 0.7 + max(0.3, min(0.55, 4 / n_clusters)) * n_clusters), np.arange(len(shares) + 1)
    floors = -1.25 * np.arange(n_clusters)
    for k, floor in enumerate(floors):
        ax.fill_between(edges[[0, -1]], floor, floor + 1, color=FAINT, alpha=0.6, linewidth=0)
        ax.stairs(floor + shares[:, k], edges, baseline=floor, fill=True, color=colour(k), linewidth=0)
    ax.set_yticks(floors + 0.5, [f"Cluster {name}" for name in record.clusters])
    ax.secondary_yaxis("right").set_ticks([0, 1], ["0", "1"])
    ax.child_axes[-1].spines["right"].set_bounds(0, 1)
    ax.set(xlim=(0, len(shares)), ylim=(floors[-1], 1), xlabel="Lines, sorted by their likeliest clusters")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    bare(ax)
    return ax


def co_membership(fit: Results, ax: Axes | None = None) -> Axes:
    """The probability that two lines share a cluster, for up to 400 lines, with like beside like.

    Args:
        fit: The fit to draw.
        ax: The axes to draw on. By default, new ones.
    """
    if not fit.specification.is_mixture:
        return nothing(ax, _ONE_CLUSTER)
    lines = np.flatnonzero(fit.record.screened)
    some = lines[evenly(len(lines), _MOST_LINES)]
    together = fit.co_membership().to_numpy()[np.ix_(some, some)]
    order = leaves_list(linkage(together, "ward"))
    ax = canvas(ax, 3.7, 4.9)
    image = ax.imshow(together[np.ix_(order, order)], SHARES, vmin=0, vmax=1, interpolation="none")
    shown = f"{len(some)} of {len(lines):,} lines" if len(some) < len(lines) else "Lines"
    ax.set(xticks=[], yticks=[], xlabel=shown, ylabel="The same lines")
    bare(ax)
    colour_bar(ax, image, "Probability")
    return ax


def tissues(fit: Results, ax: Axes | None = None, *, top: int = 30) -> Axes:
    """The share of each cancer type's lines in each cluster, for the `top` largest types and the rest.

    Args:
        fit: The fit to draw.
        ax: The axes to draw on. By default, new ones.
        top: The most cancer types to show.
    """
    check_count("top", top)
    record = fit.record
    if not record.spec.is_mixture:
        return nothing(ax, _ONE_CLUSTER)
    if record.tissues is None:
        return nothing(ax, "The screen has no tissues. Give them to read_screen, as a column or a file.")
    members, types = fit.memberships().to_numpy()[record.screened], record.tissues[record.screened]
    largest = types.value_counts().index[:top]
    codes = pd.Index(largest).get_indexer(types)
    masks = [np.ones(len(types), bool), *(codes == code for code in range(len(largest))), codes < 0]
    names = ["All lines", *labels(largest, 30), "Other or unknown"]
    rows = [(f"{name} ({mask.sum():,})", mask) for name, mask in zip(names, masks, strict=True) if mask.any()]
    shares = np.array([members[mask].mean(axis=0) for _, mask in rows])
    n_rows, n_clusters = shares.shape
    ax = canvas(ax, 0.6 + max(0.22 * n_rows, 1.5), min(WIDTH, 3.6 + 0.85 * n_clusters))
    image = ax.imshow(shares, SHARES, vmin=0, vmax=1, aspect="auto", interpolation="none")
    texts = [[f"{share:.0%}" for share in row] for row in shares]
    write_cells(ax, texts, shares > 0.6, 8.5 if n_clusters <= 12 else 6)
    ax.axhline(0.5, color=GREY, linewidth=1)
    ax.set_yticks(range(n_rows), [name for name, _ in rows])
    ax.set_xticks(range(n_clusters), [f"Cluster {k}" if n_clusters <= 6 else k for k in record.clusters])
    ax.xaxis.tick_top()
    bare(ax)
    colour_bar(ax, image, "Share of lines", format=PercentFormatter(1.0))
    return ax
