"""How the chains moved, by ArviZ. Each figure shows one quantity: by default, the one that mixed worst."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bayes_fmmr.data.account import suggestion
from bayes_fmmr.errors import InputError
from bayes_fmmr.report.figures.canvas import canvas, legend_in_headroom, nothing
from bayes_fmmr.report.style import GREY, INK, colour, label
from bayes_fmmr.results.answers import Results
from bayes_fmmr.results.diagnostics import MIN_ESS, monitored

_NO_CHAINS = "A MAP has no chains. Sample the posterior for this figure."
_SIZE = (2.8, 5.0)
_RANK_BINS, _ESS_POINTS, _FEWEST_DRAWS = 15, 6, 8
_QUANTITIES: WeakKeyDictionary[Results, dict[str, np.ndarray]] = WeakKeyDictionary()  # slow to find


def trace(fit: Results, ax: Axes | None = None, *, quantity: str | None = None) -> Axes:
    """The draws in order, in a colour for each chain, for one `quantity` of `fit.diagnostics().table`.

    Args:
        fit: The fit to draw.
        ax: The axes to draw on. By default, new ones.
        quantity: A row of `fit.diagnostics().table`. By default, the one that mixed worst.
    """
    if fit.method == "map":
        return nothing(ax, _NO_CHAINS)
    ax, draws = _open(fit, ax, quantity)
    line = {"width": 0.5, "alpha": 0.75, "rasterized": True}
    _arviz("plot_trace", draws, ax, [colour(c) for c in range(len(draws))], {"trace": line})
    ax.set_xlabel("Draw")
    return ax


def rank(fit: Results, ax: Axes | None = None, *, quantity: str | None = None) -> Axes:
    """A histogram for each chain of its draws' ranks among all draws. They are flat if the chains agree.

    Args:
        fit: The fit to draw.
        ax: The axes to draw on. By default, new ones.
        quantity: A row of `fit.diagnostics().table`. By default, the one that mixed worst.
    """
    if fit.method == "map":
        return nothing(ax, _NO_CHAINS)
    # ArviZ's own rank plot takes seconds, and its test assumes independent draws.
    from arviz_stats.base import array_stats

    ax, draws = _open(fit, ax, quantity)
    ranks = array_stats.compute_ranks(draws.ravel()).reshape(draws.shape)
    edges = np.linspace(0, 1, _RANK_BINS + 1)
    counts = np.array([np.histogram((chain - 0.5) / draws.size, edges)[0] for chain in ranks])
    heights, floors = 0.9 * counts / counts.max(), -np.arange(len(draws))
    for chain, floor in enumerate(floors):
        ax.stairs(floor + heights[chain], edges, baseline=floor, fill=True, color=colour(chain))
    ax.hlines(floors + heights.mean(), 0, 1, color=INK, linewidth=0.7, linestyle="--")
    some = slice(None, None, -(-len(draws) // 8))
    ax.set_yticks(floors[some] + 0.4, [str(1 - floor) for floor in floors[some]])
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.set(xlabel="Rank among all draws", ylabel="Chain", xlim=(0, 1))
    return ax


def ess(fit: Results, ax: Axes | None = None, *, quantity: str | None = None) -> Axes:
    """The bulk and tail effective sample sizes as draws accumulate. They should grow in proportion.

    Args:
        fit: The fit to draw.
        ax: The axes to draw on. By default, new ones.
        quantity: A row of `fit.diagnostics().table`. By default, the one that mixed worst.
    """
    if fit.method == "map":
        return nothing(ax, _NO_CHAINS)
    points = min(_ESS_POINTS, fit.record.lines.shares.shape[1] // _FEWEST_DRAWS)
    if not points:
        return nothing(ax, "Too few draws.")
    ax, draws = _open(fit, ax, quantity)
    visuals: dict[str, Any] = {"min_ess": {"color": GREY, "linestyle": "--", "width": 0.8}}
    for kind, ink, marker in (("bulk", INK, "o"), ("tail", GREY, "s")):
        visuals[f"ess_{kind}"] = {"color": ink, "marker": marker, "size": 14, "label": kind.capitalize()}
        visuals[f"ess_{kind}_line"] = {"color": ink, "width": 1}
    _arviz("plot_ess_evolution", draws, ax, None, visuals, n_points=points, min_ess=MIN_ESS)
    ax.set(xlabel="Draws, in all chains", ylabel="Effective draws")
    legend_in_headroom(ax)
    ax.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    return ax


def worst_quantities(fit: Results) -> list[str]:
    """The checked quantity with the highest R-hat, then the rest from the fewest effective draws up."""
    table = fit.diagnostics().table
    if table is None:
        return []
    by_size = table[["ess_bulk", "ess_tail"]].min(axis=1).sort_values(kind="stable").index
    return list(dict.fromkeys([table["r_hat"].fillna(0).idxmax(), *by_size]))


def _open(fit: Results, ax: Axes | None, quantity: str | None) -> tuple[Axes, np.ndarray]:
    """Titled axes, and the quantity's draws (chain, draw)."""
    if fit not in _QUANTITIES:
        _QUANTITIES[fit] = monitored(fit.record)
    known, name = _QUANTITIES[fit], worst_quantities(fit)[0] if quantity is None else quantity
    if name not in known:
        raise InputError(f"The quantity {name!r} is not monitored. {suggestion(name, known)}")
    ax = canvas(ax, *_SIZE)
    ax.set_title(label(name, 50, 2))
    return ax, known[name]


def _arviz(
    plot: str, draws: np.ndarray, ax: Axes, colours: list[str] | None, visuals: dict[str, Any], **options: Any
) -> None:
    """Have one of ArviZ's plots draw on our axes, in place of a figure of its own."""
    import arviz_plots

    coords = {"chain": np.arange(len(draws)), "draw": np.arange(draws.shape[1])}
    data = xr.Dataset({"value": (("chain", "draw"), draws)}, coords)
    targets = xr.Dataset({"figure": np.array(ax.figure, object), "plot": np.array(ax, object)})
    by_chain = {"aes": {"color": ["chain"]}, "color": colours} if colours else {"aes": {}}
    collection = arviz_plots.PlotCollection(data, xr.DataTree(targets), backend="matplotlib", **by_chain)
    getattr(arviz_plots, plot)(
        xr.DataTree.from_dict({"posterior": data}),
        plot_collection=collection,
        sample_dims=["draw"] if colours else ["chain", "draw"],
        visuals=visuals | {"title": False},
        **options,
    )
