"""The sections on pairs of drugs, measured combinations and resistance, for any page that wants them."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_fmmr.errors import InputWarning
from bayes_fmmr.report.figures import pairs as figures
from bayes_fmmr.report.figures.canvas import new_axes
from bayes_fmmr.report.page import Image, drawing, embed, render
from bayes_fmmr.results.pairs import RESPONDERS, PairAnswers
from bayes_fmmr.results.singles import FEWEST_LINES, LEAST_SHARE
from bayes_fmmr.statistics.kinds import is_binary

_DRAWN, _LISTED, _MARKERS, _EXCESSES = 10, 30, 12, 30
_SHOWN = [
    "drug",
    "partner",
    "confident",
    "alone",
    "combined",
    "gain",
    "lower",
    "upper",
    "probability",
    "tested",
]


def pair_sections(source: PairAnswers, pairs: pd.DataFrame | None = None, lines: Any = None) -> Markup:
    """For the report of a fit or an analysis. `pairs` saves making that table again."""
    untreated, parts = source._measured.untreated, []
    if len(source._measured.singles) > 1:
        parts.append(predicted_section(source, lines, untreated, pairs))
    if source._measured.combinations and lines is None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # the section prints them
            parts.append(measured_section(source.measured_pairs(None, untreated)))
    if lines is None:
        parts.append(_failures_section(source))
    return Markup("").join(parts)


def predicted_section(
    source: PairAnswers, lines: Any, untreated: Any, pairs: pd.DataFrame | None = None
) -> Markup:
    """`pairs` is the table of `source.pairs` for these arguments, or its first rows."""
    pairs = source.pairs(lines, untreated) if pairs is None else pairs
    chosen, adds, high = (
        source._measured.lines(lines),
        untreated is not None,
        source._measured.high_is_sensitive,
    )
    fair = ~pairs["alike"] & (pairs["tested"] >= FEWEST_LINES)
    gaining = pairs[fair & (pairs["gain"] >= (0 if adds else LEAST_SHARE))]
    context: dict[str, Any] = {"lead": None}
    if len(gaining):
        lead = gaining.iloc[0]
        by_line = source.predict_pair(lead["drug"], lead["partner"], untreated=untreated)[chosen]
        markers = source.pair_markers(lead["drug"], lead["partner"], lines, untreated)
        markers = markers[markers["separation"].abs() > 0].head(_MARKERS)
        served = {f"In {each}": f"Only {lead[each]}" for each in ("drug", "partner")}
        served |= {"In both": "Both", "In neither": "Neither"}
        context = {
            "lead": lead,
            "gains": picture(lambda ax: figures.gains(gaining.head(_DRAWN), adds, high, ax)),
            "served": picture(lambda ax: figures.served(by_line, lead["drug"], lead["partner"], ax)),
            "rows": in_words(gaining[_SHOWN].head(_LISTED)),
            "markers": in_words(markers).rename(columns=served),
            "of_clusters": markers["drug"].isna().any(),
        }
    return _section(
        "predicted",
        untreated=untreated,
        any_confident=pairs["confident"].any(),
        all_alike=pairs["alike"].all(),
        enough=(pairs["tested"] >= FEWEST_LINES).any(),
        is_map=source._singles.is_map,
        high=high,
        targets=(info := source._measured.drug_info) is not None and info["target"].notna().any(),
        **context,
    )


def measured_section(table: pd.DataFrame, markers: pd.DataFrame | None = None) -> Markup:
    """`table` is that of `measured_pairs`, and `markers` that of `excess_markers`."""
    adds = "excess" in table
    images: dict[str, Image | None] = {"agreement": None, "excesses": None}
    tested = table.dropna(subset="lower") if adds else table.head(0)
    if adds and table["predicted"].count() > 1:
        images["agreement"] = picture(lambda ax: figures.agreement(table, ax))
    if len(tested):
        images["excesses"] = picture(lambda ax: figures.excesses(tested.head(_EXCESSES), ax))
    return _section(
        "measured",
        adds=adds,
        tested=tested,
        notes=table.attrs.get("account", ()),
        rows=in_words(table.drop(columns=["drug", "partner", "p_value"], errors="ignore")),
        markers=None if markers is None else in_words(markers.query("called").drop(columns="called")),
        searched=0 if markers is None else markers["combination"].nunique(),
        **images,
    )


def _failures_section(source: PairAnswers) -> Markup:
    """How many carriers of each marker of sensitivity fail all the same."""
    measured = source._measured
    calls, values = source._markers_of(measured.singles)
    rows = []
    for feature, drug, _ in calls[calls["direction"] == "sensitive"].itertuples(index=False):
        carriers = (values[feature] == 1) & measured.responses[drug].notna()
        if is_binary(values[feature].to_numpy()) and carriers.sum() >= FEWEST_LINES:
            rows.append((feature, drug, carriers.sum(), np.sum(carriers & measured.fails(drug, RESPONDERS))))
    table = pd.DataFrame(rows, columns=["marker", "drug", "carriers", "fail"]).head(_LISTED)
    return _section("failures", rows=in_words(table)) if len(table) else Markup()


def _section(name: str, **context: Any) -> Markup:
    limits = {"share": f"{RESPONDERS:.0%}", "least": f"{LEAST_SHARE:.0%}", "fewest": FEWEST_LINES}
    return Markup(render("pairs.html", part=name, **limits, **context))


def picture(draw: Callable[[Axes], Axes]) -> Image:
    with drawing():
        figure = draw(new_axes()).figure
        assert isinstance(figure, Figure)
        return embed(figure)


def in_words(table: pd.DataFrame) -> pd.DataFrame:
    """Without empty columns, and with spaces in the headings."""
    table = table.loc[:, (table.notna() & (table != "")).any()]
    return table.rename(columns=lambda name: name if name == "lfsr" else name.replace("_", " ").capitalize())
