"""The model against the data, the choice of the number of clusters, and how a MAP was found."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.report.chart import Axis, Chart, HeatMap
from bayes_fmmr.report.style import INK, colour, label, labels
from bayes_fmmr.report.words import Words
from bayes_fmmr.results.answers import Results
from bayes_fmmr.results.record import Record, pool
from bayes_fmmr.results.values import drug_position

CRITERIA = {"aic": "AIC", "bic": "BIC", "icl": "ICL", "waic": "WAIC", "loo": "LOO", "cv": "Held-out deviance"}
PANEL = (210, 150)  # three stand side by side
_SIZE = (370, 190)
_WRITTEN = 14  # drugs whose correlations have room for their numbers
_NO_SEARCH = "A posterior has no objective or penalty. This figure is for a MAP."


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
    side = float(np.clip(46 * q, 150, 560))
    chart = Chart(
        side, side, Axis.columns(names, "Below: the responses"), Axis.rows(names), "Above: the noise"
    )
    chart.heat_map = HeatMap(values, "PuOr_r", (-1, 1), "Correlation")
    if q <= _WRITTEN:
        texts = [["" if np.isnan(r) else f"{r:.2f}".replace("-", "−") for r in row] for row in values]
        chart.write_cells(texts, np.abs(values) > 0.7)
    return chart


def predictive(fit: Results, drug: Any = None) -> Chart:
    """A histogram of one drug's responses, against screens simulated from the fit."""
    record, drugs = fit.record, fit.record.scaling.drugs
    d = 0 if drug is None else drugs.get_loc(drug) if drug in drugs else drug_position(record, drug)
    observed, simulated = replicated(record, d)
    low, high = np.quantile(simulated, [0.002, 0.998])
    n_bins = int(np.clip(1.2 * np.sqrt(len(observed)), 6, 30))
    edges = np.linspace(min(low, observed.min()), max(high, observed.max()), n_bins + 1)
    bins = np.digitize(simulated, edges)  # the first and the last lie outside
    counts = np.array([np.bincount(screen, minlength=n_bins + 2)[1:-1] for screen in bins])
    band = np.quantile(counts, [0.05, 0.95], axis=0) if len(counts) > 1 else (0, counts[0])
    lines = Axis(Words.of(record).lines.capitalize(), format="{:,.0f}")
    chart = Chart(*PANEL, Axis(label(drugs[d], 30)), lines)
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
