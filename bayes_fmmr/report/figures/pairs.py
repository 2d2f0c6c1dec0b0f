"""Pairs of drugs: their gains, the lines that each drug serves, and measured combinations."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.report.chart import Axis, Chart
from bayes_fmmr.report.style import GREY, INK, PALE, RESISTANT, SENSITIVE, colour, label, labels
from bayes_fmmr.report.words import Words
from bayes_fmmr.results.pairs.measured import ANTAGONISM, SYNERGY


def gains(pairs: pd.DataFrame, adds: bool, words: Words) -> Chart:
    """For rows of `pairs`: each drug alone, and both together with their interval."""
    rows = np.arange(len(pairs))
    names = map(" + ".join, zip(labels(pairs["drug"], 22), labels(pairs["partner"], 22), strict=True))
    x = Axis(f"Share of the {words.lines} that are served", rule=0, format="{:.0%}")
    if adds:
        x = Axis(f"Predicted mean response ({words.scale})")
    chart = Chart.of_rows(480, 25, list(names), x)
    chart.segments((pairs["combined_lower"], pairs["combined_upper"]), (rows, rows))
    chart.points(pairs["drug_alone"], rows, colour(0), "First drug alone", size=7)
    chart.points(pairs["partner_alone"], rows, colour(1), "Partner alone", shape="s")
    sure = pairs["confident"].to_numpy(bool)
    chart.points(pairs["combined"][sure], rows[sure], INK, "Both: a confident gain", shape="D")
    chart.points(pairs["combined"][~sure], rows[~sure], INK, "Both: may be chance", shape="D", hollow=True)
    return chart


def served(by_line: pd.DataFrame, drug: Any, partner: Any) -> Chart:
    """For rows of `predict_pair`: the lines' responses to each drug, by which of them serves the line."""
    chart = Chart(440, 260, Axis(label(drug, 40)), Axis(label(partner, 30)))
    kinds = {
        "neither": ("Neither", PALE),
        "drug": (f"Only {label(drug, 24)}", colour(0)),
        "partner": (f"Only {label(partner, 24)}", colour(1)),
        "both": ("Both", colour(2)),
    }
    for kind, (key, ink) in kinds.items():
        part = by_line[by_line["serves"] == kind]
        chart.points(part["drug_alone"], part["partner_alone"], ink, f"{key} ({len(part):,})", size=4.5)
    return chart


def agreement(measured: pd.DataFrame) -> Chart:
    """For rows of `measured_pairs`: each combination's mean, predicted against measured."""
    means = measured.dropna(subset=["predicted", "measured"])
    if len(means) < 2:
        return Chart.nothing("Fewer than two combinations were predicted.")
    values = means[["predicted", "measured"]].to_numpy(float)
    chart = Chart(290, 290, Axis("Predicted from the single drugs"), Axis("Measured"))
    chart.curve([values.min(), values.max()], [values.min(), values.max()], GREY, width=0.8)
    chart.points(*values.T, names=labels(means["combination"], 60))
    return chart


def excesses(measured: pd.DataFrame) -> Chart:
    """For rows of `measured_pairs`: the excess over the two drugs added, with its interval."""
    if measured.empty:
        return Chart.nothing("No combination was tested.")
    measured = measured.sort_values("excess", ascending=False)
    x = Axis("Excess over the two drugs added (right is better)", rule=0)
    chart = Chart.of_rows(380, 22, labels(measured["combination"], 40), x)
    for y, row in enumerate(measured.to_dict("records")):
        ink = {SYNERGY: SENSITIVE, ANTAGONISM: RESISTANT}.get(row["verdict"], GREY)
        chart.intervals((row["lower"], row["upper"]), row["excess"], y, ink)
    return chart
