"""The sections on pairs of drugs, measured combinations and resistance, for any page that wants them."""

import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import InputWarning
from bayes_fmmr.report.figures import pairs as figures
from bayes_fmmr.report.page import render
from bayes_fmmr.report.words import Words, line_labels
from bayes_fmmr.results.pairs.answers import PairAnswers
from bayes_fmmr.results.pairs.measured import FEWEST_LINES, RESPONDERS
from bayes_fmmr.results.pairs.single_agents import LEAST_SHARE
from bayes_fmmr.results.record import Record
from bayes_fmmr.statistics.kinds import is_binary

_DRAWN = 10
_LISTED = 30
_MARKERS = 12
_SHOWN = "drug partner confident alone combined gain lower upper probability tested"


def pair_sections(
    source: PairAnswers, fitted: Record | Screen, withheld: Collection[Any], pairs: pd.DataFrame | None = None
) -> Markup:
    """Of a fit and its record, or of an analysis and its screen.

    The markers of the `withheld` drugs are not told. `pairs` saves making that table again.
    """
    words, untreated, parts = Words.of(fitted), source._measured.untreated, []
    if len(source._measured.single_drugs) > 1:
        parts.append(predicted_section(source, None, untreated, pairs, words, withheld=withheld))
    if source._measured.combinations:
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # the section prints them
            parts.append(measured_section(source.measured_pairs(None, untreated), words=words))
    drugs = source._measured.single_drugs.difference(list(withheld), sort=False)
    return Markup("").join([*parts, _failures_section(source, drugs, words, fitted.line_names)])


def predicted_section(
    source: PairAnswers,
    lines: Any,
    untreated: Any,
    pairs: pd.DataFrame | None,
    words: Words,
    brief: bool = False,
    withheld: Collection[Any] = (),
) -> Markup:
    """`pairs` is the table of `source.pairs`, or its first rows. A `brief` section ends with that table."""
    pairs = source.pairs(lines, untreated) if pairs is None else pairs
    adds = untreated is not None
    is_tested = pairs["tested"] >= FEWEST_LINES
    gaining = pairs[~pairs["alike"] & is_tested & (pairs["gain"] >= (0 if adds else LEAST_SHARE))]
    context: dict[str, Any] = {"lead": None, "served": None}
    if len(gaining):
        lead = context["lead"] = gaining.iloc[0]
        context["gains"] = figures.gains(gaining.head(_DRAWN), adds, words)
        context["rows"] = gaining[_SHOWN.split()].head(_LISTED)
    if len(gaining) and not (brief or lead["drug"] in withheld or lead["partner"] in withheld):
        by_line = source.predict_pair(lead["drug"], lead["partner"], untreated=untreated)
        context["served"] = figures.served(
            by_line[source._measured.lines(lines)], lead["drug"], lead["partner"]
        )
        markers = source.pair_markers(lead["drug"], lead["partner"], lines, untreated)
        headings = {f"in_{each}": f"Only {lead[each]}" for each in ("drug", "partner")}
        context["markers"] = markers[markers["separation"].abs() > 0].head(_MARKERS).rename(columns=headings)
    info = source._measured.drug_info
    return _section(
        "predicted",
        words,
        untreated=untreated,
        any_confident=pairs["confident"].any(),
        alike=pairs.loc[pairs["alike"], _SHOWN.split()].drop(columns="confident").head(10 * _LISTED),
        all_alike=pairs["alike"].all(),
        enough=is_tested.any(),
        is_map=source._single_agents.is_map,
        targets=info is not None and info["target"].notna().any(),
        **context,
    )


def measured_section(table: pd.DataFrame, markers: pd.DataFrame | None = None, *, words: Words) -> Markup:
    """`table` is that of `measured_pairs`, and `markers` that of `excess_markers`."""
    adds = "excess" in table
    tested = table.dropna(subset="lower") if adds else table.head(0)
    return _section(
        "measured",
        words,
        adds=adds,
        tested=tested,
        agreement=figures.agreement(table) if adds else None,
        excesses=figures.excesses(tested.head(_LISTED)),
        notes=table.attrs.get("account", ()),
        rows=table.drop(columns=["drug", "partner", "p_value"], errors="ignore"),
        markers=None if markers is None else markers.query("called").drop(columns="called"),
        searched=0 if markers is None else markers["combination"].nunique(),
    )


def _failures_section(source: PairAnswers, drugs: pd.Index, words: Words, names: pd.Series | None) -> Markup:
    """Which carriers of each marker of sensitivity fail all the same."""
    measured = source._measured
    calls, values = source._markers_of(drugs)
    lines = line_labels(measured.responses.index, names)
    rows = list[Any]()
    for feature, drug, _ in calls[calls["direction"] == "sensitive"].itertuples(index=False):
        column = values[feature].to_numpy()
        carriers = (column == 1) & measured.responses[drug].notna().to_numpy()
        if len(rows) < _LISTED and is_binary(column) and carriers.sum() >= FEWEST_LINES:
            fails = carriers & measured.fails(drug, RESPONDERS).to_numpy()
            rows.append((feature, drug, np.sum(carriers), np.sum(fails), lines[fails].tolist()))
    table = pd.DataFrame(rows, columns=["marker", "drug", "carriers", "fail", "which"])
    return _section("failures", words, rows=table) if rows else Markup()


def _section(name: str, words: Words, **context: Any) -> Markup:
    limits = {"share": f"{RESPONDERS:.0%}", "least": f"{LEAST_SHARE:.0%}", "fewest": FEWEST_LINES}
    return render("pairs.html", part=name, w=words, **limits, **context)
