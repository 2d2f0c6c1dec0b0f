"""The model against the data, the choice of K, and how a MAP was found."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from bayes_fmmr.data.drugs import find_drugs
from bayes_fmmr.report.figures.canvas import (
    bare,
    canvas,
    colour_bar,
    legend_above,
    legend_in_headroom,
    nothing,
    write_cells,
)
from bayes_fmmr.report.style import CORRELATIONS, GREY, INK, WIDTH, colour, label, labels
from bayes_fmmr.results.answers import Results
from bayes_fmmr.results.record import pool

CRITERIA = {"aic": "AIC", "bic": "BIC", "icl": "ICL", "waic": "WAIC", "loo": "LOO", "cv": "Held-out deviance"}
_NO_SEARCH = "A posterior has no objective or penalty. This figure is for a MAP."
_SIZE = (2.8, 5.0)
_RING: dict[str, Any] = {"s": 170, "facecolors": "none", "edgecolors": INK, "zorder": 3}


def correlations(fit: Results, ax: Axes | None = None) -> Axes:
    """Correlations between drugs: of the responses below the diagonal, and of the fitted noise above it.

    Args:
        fit: The fit to draw.
        ax: The axes to draw on. By default, new ones.
    """
    responses, covariance = fit.record.responses, fit.noise_covariance().to_numpy()
    if (q := len(covariance)) == 1:
        return nothing(ax, "There is one drug, so there are no correlations.")
    spread = np.sqrt(np.diag(covariance))
    values = np.where(
        np.tri(q, dtype=bool), responses.corr(min_periods=3), covariance / np.outer(spread, spread)
    )
    np.fill_diagonal(values, np.nan)
    names, side = labels(responses.columns, 20), float(np.clip(0.55 * q, 1.9, 5.8))
    margin = 0.08 * max(map(len, names))
    ax = canvas(ax, side + 0.7 * margin + 0.6, min(WIDTH, side + margin + 1.4))
    image = ax.imshow(values, CORRELATIONS, vmin=-1, vmax=1, aspect="auto", interpolation="none")
    if q <= 14:
        texts = [
            ["" if np.isnan(value) else f"{value:.2f}".replace("-", "−") for value in row] for row in values
        ]
        write_cells(ax, texts, np.abs(values) > 0.7, 8.5 if q <= 10 else 7.5)
    size = 9.5 if q <= 24 else 7
    ax.set_yticks(range(q), names, fontsize=size)
    ax.set_xticks(range(q), names, rotation=45, ha="right", rotation_mode="anchor", fontsize=size)
    ax.set_title("Above: the fitted noise", loc="right")
    ax.set_xlabel("Below: the responses", loc="left")
    bare(ax)
    colour_bar(ax, image, "Correlation", ticks=[-1, 0, 1])
    return ax


def predictive(fit: Results, ax: Axes | None = None, *, drug: Any = None) -> Axes:
    """A histogram of one drug's responses (the first by default), against screens simulated from the fit.

    Args:
        fit: The fit to draw.
        ax: The axes to draw on. By default, new ones.
        drug: Which drug.
    """
    record, drugs = fit.record, fit.record.scaling.drugs
    drug = drugs[0] if drug is None else find_drugs([drug], drugs, record.drug_info)[0]
    observed, simulated = replicated(fit, drug)
    low, high = np.quantile(simulated, [0.002, 0.998])
    bins = int(np.clip(1.2 * np.sqrt(len(observed)), 6, 30))
    edges = np.linspace(min(low, observed.min()), max(high, observed.max()), bins + 1)
    counts = np.array([np.histogram(screen, edges)[0] for screen in simulated])
    ax = canvas(ax, *_SIZE)
    if len(counts) > 1:
        lower, upper = np.quantile(counts, [0.05, 0.95], axis=0)
        ax.stairs(upper, edges, baseline=lower, fill=True, color=colour(0), alpha=0.35, label="Simulated")
    else:
        ax.stairs(counts[0], edges, fill=True, color=colour(0), alpha=0.35, label="Simulated")
    ax.stairs(np.histogram(observed, edges)[0], edges, color=INK, linewidth=1.2, label="Observed")
    ax.set(title=label(drug, 30), xlabel="Response", ylabel="Lines")
    ax.xaxis.set_major_locator(MaxNLocator(5))
    ax.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    legend_in_headroom(ax)
    return ax


def replicated(fit: Results, drug: Any) -> tuple[np.ndarray, np.ndarray]:
    """A drug's responses (line,), and those simulated for the same lines (screen, line)."""
    record = fit.record
    column = record.scaling.drugs.get_loc(drug)
    observed = record.responses.to_numpy()[:, column]
    measured = ~np.isnan(observed)
    return observed[measured], pool(record.lines.replicates)[:, measured, column].astype(float)


def choice(fit: Results, ax: Axes | None = None) -> Axes:
    """The criterion that chose K, above its best value, for a fit that `select_k` returned.

    Args:
        fit: The fit to draw.
        ax: The axes to draw on. By default, new ones.
    """
    table = fit.record.choice
    if table is None:
        return nothing(ax, "K was given, not chosen. Use select_k to compare several.")
    criterion = fit.record.run["criterion"]
    excess = table["difference"] if "difference" in table else table[criterion] - table[criterion].min()
    ax = canvas(ax, *_SIZE)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.errorbar(table.index, excess, table.get("difference_se"), color=colour(0), marker="o", capsize=3)
    ax.scatter(table.index[table["chosen"]], excess[table["chosen"]], **_RING)
    ax.set(
        xticks=table.index, xlabel="Number of clusters, K", ylabel=f"{CRITERIA[criterion]}, above the best"
    )
    ax.margins(0.1)
    return ax


def objective(fit: Results, ax: Axes | None = None) -> Axes:
    """What the penalised log-likelihood of a MAP gained in the EM's last run, after the search and tuning.

    Args:
        fit: The fit to draw.
        ax: The axes to draw on. By default, new ones.
    """
    if fit.optimisation is None:
        return nothing(ax, _NO_SEARCH)
    ax, history = canvas(ax, *_SIZE), fit.optimisation.history
    ax.plot(history - history[0], color=INK, marker="o" if len(history) <= 40 else "", markersize=3)
    ax.set(xlabel="Iteration of the last run", ylabel="Gain in the objective")
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return ax


def tuning(fit: Results, ax: Axes | None = None) -> Axes:
    """The held-out score of each penalty that was tried for a MAP. Rings mark the chosen.

    Args:
        fit: The fit to draw.
        ax: The axes to draw on. By default, new ones.
    """
    if fit.optimisation is None:
        return nothing(ax, _NO_SEARCH)
    if not len(fit.optimisation.curve):
        return nothing(ax, "The penalty was given, not tuned.")
    names = ["layer", "adaptive", "threshold", "score", "error", "chosen"]
    curve = pd.DataFrame(fit.optimisation.curve, columns=names).sort_values("threshold")
    curve = curve[curve["score"] > -1e99]  # the mark of a fit that failed on some fold
    curve["score"] -= curve.groupby("layer")["score"].transform("max")
    ax = canvas(ax, *_SIZE)
    for (layer, adaptive), part in curve.groupby(["layer", "adaptive"]):
        if fit.specification.tuning == "heldout":
            name, ink = ("Adaptive", colour(1)) if adaptive else ("Plain", colour(0))
        else:
            name, ink = (f"Cluster {layer:.0f}", colour(int(layer) - 1)) if layer else ("Shared", INK)
        ax.errorbar(part["threshold"], part["score"], part["error"], color=ink, marker="o", ms=3, label=name)
    ax.scatter(*curve.loc[curve["chosen"] == 1, ["threshold", "score"]].to_numpy().T, **_RING)
    ax.set(
        xscale="log",
        xlabel="Penalty, as a threshold in standard errors",
        ylabel="Held-out score, from the best",
    )
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.margins(0.08)
    legend_above(ax, 3)
    return ax
