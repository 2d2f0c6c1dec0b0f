"""How the chains moved. Each figure shows one quantity: by default, the one that mixed worst."""

from weakref import WeakKeyDictionary

import numpy as np
from scipy.stats import rankdata

from bayes_fmmr.data.account import suggestion
from bayes_fmmr.errors import InputError
from bayes_fmmr.report.chart import Axis, Chart
from bayes_fmmr.report.figures.checks import PANEL
from bayes_fmmr.report.style import GREY, INK, colour, label
from bayes_fmmr.results.answers import Results
from bayes_fmmr.results.checks.diagnostics import MIN_ESS, monitored

_NO_CHAINS = "This fit was not made by Markov chains. Sample it with engine='gibbs' for this figure."
_RANK_BINS = 15
_ESS_POINTS = 6
_FEWEST_DRAWS = 8
_QUANTITIES: WeakKeyDictionary[Results, dict[str, np.ndarray]] = WeakKeyDictionary()  # slow to find


def has_chains(fit: Results) -> bool:
    return fit.method == "posterior" and fit.record.run["engine"] != "ep"


def trace(fit: Results, quantity: str | None = None) -> Chart:
    """The draws in order, in a colour for each chain."""
    if fit.method == "map":
        return Chart.nothing(_NO_CHAINS)
    title, draws = _draws(fit, quantity)
    chart = Chart(*PANEL, Axis("Draw", format="{:,.0f}"), Axis(), title)
    for chain, values in enumerate(draws):
        chart.curve(np.arange(len(values)), values, colour(chain), width=0.6, opacity=0.75)
    return chart


def rank(fit: Results, quantity: str | None = None) -> Chart:
    """A histogram for each chain of its draws' ranks among all draws."""
    if fit.method == "map":
        return Chart.nothing(_NO_CHAINS)
    title, draws = _draws(fit, quantity)
    ranks = (rankdata(draws).reshape(draws.shape) - 0.5) / draws.size
    edges = np.linspace(0, 1, _RANK_BINS + 1)
    counts = np.array([np.histogram(chain, edges)[0] for chain in ranks])
    heights = 0.9 * counts / counts.max()
    floors = -np.arange(len(draws))
    named = floors[:: -(-len(draws) // 8)]
    chains = Axis("Chain", [str(1 - floor) for floor in named], named + 0.4)
    chart = Chart(*PANEL, Axis("Rank among all draws", limits=(0, 1)), chains, title)
    for chain, floor in enumerate(floors):
        chart.boxes((edges[:-1], edges[1:]), (floor, floor + heights[chain]), colour(chain))
    chart.segments((0, 1), (floors + heights.mean(), floors + heights.mean()), width=0.8, dashed=True)
    return chart


def ess(fit: Results, quantity: str | None = None) -> Chart:
    """ArviZ's bulk and tail effective sample sizes as draws accumulate."""
    if fit.method == "map":
        return Chart.nothing(_NO_CHAINS)
    from arviz_stats.base import array_stats  # slow to import

    title, draws = _draws(fit, quantity)
    if not (n_points := min(_ESS_POINTS, draws.shape[1] // _FEWEST_DRAWS)):
        return Chart.nothing("Too few draws.")
    ends = np.arange(1, n_points + 1) * draws.shape[1] // n_points
    x = Axis("Draws, in all chains", format="{:,.0f}")
    chart = Chart(*PANEL, x, Axis("Effective draws", rule=MIN_ESS), title)
    bulk = [array_stats.ess(draws[:, :end], method="bulk") for end in ends]
    tail = [array_stats.ess(draws[:, :end], method="tail", prob=(0.05, 0.95)) for end in ends]
    for key, sizes, ink in (("Bulk", bulk, INK), ("Tail", tail, GREY)):
        chart.curve(ends * len(draws), sizes, ink, key)
        chart.points(ends * len(draws), sizes, ink)
    return chart


def worst_quantities(fit: Results) -> list[str]:
    """The checked quantity with the highest R-hat, then the rest from the fewest effective draws up."""
    table = fit.diagnostics().table
    if table is None:
        return []
    by_size = table[["ess_bulk", "ess_tail"]].min(axis=1).sort_values(kind="stable").index
    return list(dict.fromkeys([table["r_hat"].fillna(0).idxmax(), *by_size]))


def _draws(fit: Results, quantity: str | None) -> tuple[str, np.ndarray]:
    """The quantity's name as a title, and its draws (chain, draw)."""
    if fit not in _QUANTITIES:
        _QUANTITIES[fit] = monitored(fit.record)
    known = _QUANTITIES[fit]
    name = [*worst_quantities(fit), *known][0] if quantity is None else quantity
    if name not in known:
        raise InputError(f"The quantity {name!r} is not monitored. {suggestion(name, known)}")
    return label(name, 36, 2), known[name]
