"""The model against the data, the choice of the number of clusters, and how a MAP or the chains moved."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from bayes_fmmr.data.account import suggestion
from bayes_fmmr.errors import InputError
from bayes_fmmr.report.chart import Axis, Chart, HeatMap
from bayes_fmmr.report.style import GREY, INK, colour, label, labels
from bayes_fmmr.report.words import Words
from bayes_fmmr.results.answers import Results
from bayes_fmmr.results.checks.diagnostics import MIN_ESS, monitored
from bayes_fmmr.results.record import Record, pool
from bayes_fmmr.results.tables import cached
from bayes_fmmr.results.values import drug_position

CRITERIA = {"aic": "AIC", "bic": "BIC", "icl": "ICL", "waic": "WAIC", "loo": "LOO", "cv": "Held-out deviance"}
_PANEL = (210, 150)  # three stand side by side
_SIZE = (370, 190)
_WRITTEN = 14  # drugs whose correlations have room for their numbers
_NO_SEARCH = "A posterior has no objective or penalty. This figure is for a MAP."
_NO_CHAINS = "This fit was not made by Markov chains. Sample it with engine='gibbs' for this figure."
_RANK_BINS = 15
_ESS_POINTS = 6
_FEWEST_DRAWS = 8
_monitored = cached(monitored)  # slow to find


def correlations(fit: Results) -> Chart:
    """Between drugs: of the responses below the diagonal, and of the fitted noise above it."""
    responses, covariance = fit.record.responses, fit.noise_covariance().to_numpy()
    if (q := len(covariance)) == 1:
        return Chart.nothing("There is one response, so there are no correlations.")
    spread = np.sqrt(np.diag(covariance))
    values = np.where(
        np.tri(q, dtype=bool), responses.corr(min_periods=3), covariance / np.outer(spread, spread)
    )
    np.fill_diagonal(values, np.nan)
    names = labels(responses.columns, 20)
    texts = [["" if np.isnan(r) else f"{r:.2f}".replace("-", "−") for r in row] for row in values]
    heat_map = HeatMap(values, "PuOr_r", (-1, 1), "Correlation")
    x = Axis.columns(names, "Below: the responses")
    chart = Chart.of_cells(heat_map, 46, x, names, texts if q <= _WRITTEN else ())
    side = float(np.clip(chart.width, 150, 560))
    return replace(chart, width=side, height=side, title="Above: the noise")


def predictive(fit: Results, drug: Any = None) -> Chart:
    """A histogram of one drug's responses, against screens simulated from the fit."""
    record, drugs = fit.record, fit.record.drugs
    d = 0 if drug is None else drugs.get_loc(drug) if drug in drugs else drug_position(record, drug)
    observed, simulated = replicated(record, d)
    low, high = np.quantile(simulated, [0.002, 0.998])
    n_bins = int(np.clip(1.2 * np.sqrt(len(observed)), 6, 30))
    edges = np.linspace(min(low, observed.min()), max(high, observed.max()), n_bins + 1)
    bins = np.digitize(simulated, edges)  # the first and the last lie outside
    counts = np.array([np.bincount(screen, minlength=n_bins + 2)[1:-1] for screen in bins])
    band = np.quantile(counts, [0.05, 0.95], axis=0) if len(counts) > 1 else (0, counts[0])
    lines = Axis(Words.of(record).lines.capitalize(), format="{:,.0f}")
    chart = Chart(*_PANEL, Axis(label(drugs[d], 30)), lines)
    chart.boxes((edges[:-1], edges[1:]), band, colour(0), "Simulated", opacity=0.35)
    chart.curve(edges.repeat(2), np.pad(np.histogram(observed, edges)[0].repeat(2), 1), INK, "Observed")
    return chart


def replicated(record: Record, d: Any) -> tuple[np.ndarray, np.ndarray]:
    """The responses to the drug at position `d` (line,), and those simulated for its lines (screen, line)."""
    observed = record.responses.to_numpy()[:, d]
    measured = ~np.isnan(observed)
    return observed[measured], pool(record.lines.replicates)[:, measured, d].astype(float)


def choice(fit: Results) -> Chart:
    """The criterion that chose the number of clusters, above its best value."""
    table, criterion = fit.record.choice, fit.record.run.get("criterion")
    if table is None or criterion not in CRITERIA or len(table) < 2:
        return Chart.nothing("No criterion compared several fits. select_k does that.")
    excess = table["difference"] if "difference" in table else table[criterion] - table[criterion].min()
    names = ["none" if k == 1 and not fit.specification.gated else str(k) for k in table.index]
    chart = Chart(
        *_SIZE, Axis("Clusters", names, table.index), Axis(f"{CRITERIA[criterion]}, above the best", rule=0)
    )
    _scores(chart, table.index, excess, table.get("difference_se", 0.0), table["chosen"], colour(0))
    return chart


def objective(fit: Results) -> Chart:
    """What the penalised log-likelihood of a MAP gained in the EM's last run."""
    if fit.optimisation is None:
        return Chart.nothing(_NO_SEARCH)
    gains = fit.optimisation.history - fit.optimisation.history[0]
    chart = Chart(*_SIZE, Axis("Iteration of the last run", format="{:,.0f}"), Axis("Gain in the objective"))
    chart.curve(np.arange(len(gains)), gains)
    chart.points(np.arange(len(gains)), gains, size=3)
    return chart


def tuning(fit: Results) -> Chart:
    """The held-out score of each penalty that was tried for a MAP."""
    if fit.optimisation is None:
        return Chart.nothing(_NO_SEARCH)
    if not len(fit.optimisation.curve):
        return Chart.nothing("The penalty was given, not tuned.")
    columns = ["layer", "adaptive", "threshold", "score", "error", "chosen"]
    curve = pd.DataFrame(fit.optimisation.curve, columns=columns).sort_values("threshold")
    curve = curve[curve["score"] > -1e99]  # the mark of a fit that failed on some fold
    curve["score"] -= curve.groupby("layer")["score"].transform("max")
    ticks = np.geomspace(curve["threshold"].min(), curve["threshold"].max(), 5)
    x = Axis("Penalty, as a threshold in standard errors", [f"{tick:.2g}" for tick in ticks], np.log(ticks))
    chart = Chart(*_SIZE, x, Axis("Held-out score, from the best"))
    for (layer, adaptive), part in curve.groupby(["layer", "adaptive"]):
        if fit.specification.tuning == "heldout":
            key, ink = ("Adaptive", colour(1)) if adaptive else ("Plain", colour(0))
        else:
            key, ink = (f"Cluster {layer:.0f}", colour(int(layer) - 1)) if layer else ("Shared", INK)
        _scores(chart, np.log(part["threshold"]), part["score"], part["error"], part["chosen"] == 1, ink, key)
    return chart


def _scores(chart: Chart, x: Any, y: Any, error: Any, is_chosen: Any, ink: str, key: str = "") -> None:
    """A curve with error bars, and a ring about the choice."""
    chart.segments((x, x), (y - error, y + error), ink, width=1)
    chart.curve(x, y, ink, key)
    chart.points(x, y, ink, size=5)
    chart.points(x[is_chosen], y[is_chosen], hollow=True, size=16)


def has_chains(fit: Results) -> bool:
    return fit.method == "posterior" and fit.record.run["engine"] != "ep"


def trace(fit: Results, quantity: str | None = None) -> Chart:
    """The draws in order, in a colour for each chain."""
    if fit.method == "map":
        return Chart.nothing(_NO_CHAINS)
    title, draws = _draws(fit, quantity)
    chart = Chart(*_PANEL, Axis("Draw", format="{:,.0f}"), Axis(), title)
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
    chart = Chart(*_PANEL, Axis("Rank among all draws", limits=(0, 1)), chains, title)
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
    chart = Chart(*_PANEL, x, Axis("Effective draws", rule=MIN_ESS), title)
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
    known = _monitored(fit.record)
    name = [*worst_quantities(fit), *known][0] if quantity is None else quantity
    if name not in known:
        raise InputError(f"The quantity {name!r} is not monitored. {suggestion(name, known)}")
    return label(name, 36, 2), known[name]
