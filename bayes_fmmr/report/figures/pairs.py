"""Pairs of drugs: their gains, the lines that each drug serves, and measured combinations."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from bayes_fmmr.report.figures.canvas import canvas, legend_above
from bayes_fmmr.report.style import GREY, INK, RESISTANT, SENSITIVE, colour, label, labels
from bayes_fmmr.results.excess import ANTAGONISM, SYNERGY

_PALE = "#b4bac1"


def gains(pairs: pd.DataFrame, adds: bool, high_is_sensitive: bool, ax: Axes | None = None) -> Axes:
    """For rows of `pairs`: each drug alone, and both together with their interval."""
    ax, rows = canvas(ax, 1.1 + 0.27 * len(pairs)), np.arange(len(pairs))
    ax.hlines(rows, pairs["combined_lower"], pairs["combined_upper"], color=INK, linewidth=1.2)
    ax.plot(pairs["drug_alone"], rows, "o", color=colour(0), markersize=5, label="First drug alone")
    ax.plot(pairs["partner_alone"], rows, "s", color=colour(1), markersize=4, label="Partner alone")
    for sure, face, words in ((True, INK, "Both: a confident gain"), (False, "white", "Both: may be chance")):
        if (these := (pairs["confident"] == sure).to_numpy()).any():
            ax.plot(pairs["combined"][these], rows[these], "D", color=INK, mfc=face, ms=5, label=words)
    names = zip(labels(pairs["drug"], 22), labels(pairs["partner"], 22), strict=True)
    ax.set_yticks(rows, [" + ".join(pair) for pair in names])
    ax.set_ylim(len(pairs) - 0.5, -0.5)
    if adds:
        ax.set_xlabel(f"Predicted mean response ({'high' if high_is_sensitive else 'low'} is sensitive)")
    else:
        ax.set(xlabel="Share of the lines that respond", xlim=(0, None))
        ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    legend_above(ax, 4, columnspacing=1.0, handletextpad=0.1)
    return ax


def served(by_line: pd.DataFrame, drug: Any, partner: Any, ax: Axes | None = None) -> Axes:
    """For rows of `predict_pair`: the lines' responses to each drug, by which of them serves the line."""
    ax = canvas(ax, 3.4, 7.0)
    kinds = {
        "neither": ("Neither", _PALE, "."),
        "drug": (f"Only {label(drug, 24)}", colour(0), "o"),
        "partner": (f"Only {label(partner, 24)}", colour(1), "s"),
        "both": ("Both", colour(2), "D"),
    }
    for kind, (words, shade, marker) in kinds.items():
        if len(part := by_line[by_line["serves"] == kind]):
            text = f"{words} ({len(part):,})"
            ax.plot(part["drug_alone"], part["partner_alone"], marker, color=shade, ms=4, mew=0, label=text)
    ax.set(xlabel=label(drug, 40), ylabel=label(partner, 30))
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, handletextpad=0.1)
    return ax


def agreement(measured: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """For rows of `measured_pairs`: each combination's mean, predicted against measured."""
    ax = canvas(ax, 3.6, 4.2)
    ax.plot(measured["predicted"], measured["measured"], "o", color=INK, markersize=4.5)
    ends = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.plot(ends, ends, color=GREY, linewidth=0.8, zorder=0)
    ax.set(xlim=ends, ylim=ends, xlabel="Predicted from the single drugs", ylabel="Measured")
    return ax


def excesses(measured: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """For rows of `measured_pairs`: the excess over the two drugs added, with its interval."""
    measured = measured.sort_values("excess", ascending=False)
    ax, rows = canvas(ax, 0.9 + 0.24 * len(measured), 7.0), np.arange(len(measured))
    shades = [{SYNERGY: SENSITIVE, ANTAGONISM: RESISTANT}.get(each, GREY) for each in measured["verdict"]]
    ax.axvline(0, color=INK, linewidth=0.8)
    ax.hlines(rows, measured["lower"], measured["upper"], color=shades)
    ax.scatter(measured["excess"], rows, 20, shades, zorder=3)
    ax.set_yticks(rows, labels(measured["combination"], 40))
    ax.set(ylim=(len(measured) - 0.5, -0.5), xlabel="Excess over the two drugs added (right is better)")
    return ax
