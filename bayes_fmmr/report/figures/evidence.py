"""The measurements behind a call: a drug's responses against one feature, by cancer type."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from bayes_fmmr.data.drugs import find_drugs
from bayes_fmmr.data.labels import positions
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.data.terms import described_lines, feature_values
from bayes_fmmr.model.specification import check_count
from bayes_fmmr.report.figures.canvas import canvas, legend_above, nothing
from bayes_fmmr.report.style import GREY, INK, PALETTE, RESISTANT, SENSITIVE, colour, label, labels
from bayes_fmmr.results import values as stored
from bayes_fmmr.results.answers import Results
from bayes_fmmr.results.measured import kept_columns, kept_features
from bayes_fmmr.results.pairs import measured_in, measured_of
from bayes_fmmr.results.record import Record
from bayes_fmmr.statistics.kinds import is_binary

_WIDTH = 7.0
_PALE = "#b4bac1"
_COLOURED = len(PALETTE) - 3  # the palette ends with a grey and the two colours of a direction
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread points evenly, and the same way every time


def evidence(
    fit: Results | Screen, feature: Any, drug: Any, ax: Axes | None = None, *, top: int = 8, among: Any = None
) -> Axes:
    """The measured responses to a drug against a feature, for the `top` cancer types that say most of it.

    Nothing is fitted or adjusted: bars are medians, and lines are least squares within a type. A compact fit
    has only its leading features; a screen can take a fit's place. `among` keeps some lines: cancer types,
    lines or a mask, and with a screen also words such as "BRAF_mut".

    Args:
        fit: A fit, or a screen.
        feature: A feature's name.
        drug: A drug's name or ID.
        ax: The axes to draw on. By default, new ones.
        top: The most cancer types to show.
        among: The lines to show. By default, all.
    """
    if isinstance(fit, Screen):
        values, measured, chosen = feature_values(fit, feature), measured_in(fit), described_lines(fit, among)
    else:
        values, measured = _values_in(fit.record, feature), measured_of(fit.record)
        chosen = measured.lines(among)
    drug = find_drugs([drug], measured.responses.columns, measured.drug_info)[0]
    return draw_evidence(
        values,
        measured.responses[drug].where(chosen),
        measured.tissues,
        ax,
        feature=values.name,
        drug=drug,
        high_is_sensitive=measured.high_is_sensitive,
        censored=measured.sides[:, measured.responses.columns.get_loc(drug)],
        top=top,
    )


def _values_in(record: Record, feature: Any) -> pd.Series:
    kept, labels = kept_features(record), record.scaling.features
    place = positions(pd.Index([feature]), labels)[0]
    if place >= 0 and place not in kept.positions and stored.has_values(record):
        return pd.Series(stored.feature_values(record)[place], name=labels[place])
    column = kept_columns(record, [feature])[0]
    return pd.Series(kept.values[:, column], name=labels[kept.positions[column]])


def draw_evidence(
    values: ArrayLike,
    responses: ArrayLike,
    tissues: ArrayLike | None = None,
    ax: Axes | None = None,
    *,
    feature: object = "Feature",
    drug: object = "the drug",
    high_is_sensitive: bool = False,
    censored: ArrayLike | None = None,
    top: int = 8,
) -> Axes:
    """As `evidence`, from one value, response (NaN if untested) and tissue for each line, by position.

    `censored` is +1 where the response lies above its value and -1 below; those lines are arrowheads.
    """
    check_count("top", top)
    lines = pd.DataFrame({"x": np.asarray(values, float), "y": np.asarray(responses, float)})
    lines["tissue"] = None if tissues is None else np.asarray(tissues, object)
    lines["censored"] = 0 if censored is None else np.asarray(censored)
    lines = lines.dropna(subset=["x", "y"])
    if lines.empty:
        return nothing(ax, f"No line with a value of {label(feature)} was tested with {label(drug)}.")
    response = f"Response to {label(drug, 30)}", f"({'high' if high_is_sensitive else 'low'} is sensitive)"
    if is_binary(lines["x"].to_numpy()):
        ax = _strips(lines[lines["x"].isin([0, 1])], ax, feature, high_is_sensitive, top)
        ax.set_xlabel(" ".join(response))
    else:
        ax = _scatter(lines, ax, min(top, _COLOURED))
        ax.set(xlabel=label(feature, 50), ylabel="\n".join(response))
    return ax


def _by_type(lines: pd.DataFrame, top: int) -> list[tuple[str, pd.DataFrame]]:
    """The types in which the feature varies most, each with its lines; then the rest together."""
    x = lines.groupby("tissue", sort=False)["x"]
    information = (x.var(ddof=0) * x.size()).sort_values(ascending=False, kind="stable")
    shown = information.index[information > 0][:top]
    parts = [
        (name, lines[lines["tissue"] == tissue])
        for name, tissue in zip(labels(shown, 24), shown, strict=True)
    ]
    rest = lines[~lines["tissue"].isin(shown)]
    return parts + [("Other lines" if parts else "All lines", rest)] * (len(rest) > 0)


def _strips(lines: pd.DataFrame, ax: Axes | None, feature: object, high_is_sensitive: bool, top: int) -> Axes:
    """A row for each type, with its carriers above its other lines."""
    parts = _by_type(lines, top)
    ax = canvas(ax, 1.0 + max(0.4 * len(parts), 1.0), _WIDTH)
    rows = pd.concat([part.assign(row=row) for row, (_, part) in enumerate(parts)])
    within = rows[["x", "y"]] - rows.groupby("row")[["x", "y"]].transform("mean")
    ink = SENSITIVE if (within["x"] @ within["y"] > 0) == high_is_sensitive else RESISTANT
    rows["middle"] = rows["row"] + 0.22 - 0.44 * rows["x"]
    rows["height"] = rows["middle"] + 0.28 * (np.arange(len(rows)) * _GOLDEN % 1 - 0.5)
    keys = []
    for value, word, shade in ((1, "With", ink), (0, "Without", _PALE)):
        _points(ax, rows[rows["x"] == value], "y", "height", shade, "<>")
        text = f"{word} {label(feature, 30)}" if value else word
        keys.append(Line2D([], [], color=shade, marker="o", markersize=4, linestyle="", label=text))
    medians = rows.groupby("middle")["y"].median()
    middles = medians.index.to_numpy(float)
    ax.vlines(medians, middles - 0.2, middles + 0.2, color=INK, linewidth=1.6, zorder=3)
    keys.append(Line2D([], [], color=INK, marker="|", markeredgewidth=1.6, linestyle="", label="Median"))
    for row in range(0, len(parts), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="#f3f4f6", linewidth=0, zorder=0)
    names = [f"{name} ({part['x'].sum():,.0f} of {len(part):,})" for name, part in parts]
    ax.set_yticks(range(len(parts)), names)
    ax.set_ylim(len(parts) - 0.5, -0.5)
    ax.spines["left"].set_visible(False)
    ax.tick_params(axis="y", length=0)
    legend_above(ax, 3, handles=keys, columnspacing=1.0, handletextpad=0.1)
    return ax


def _scatter(lines: pd.DataFrame, ax: Axes | None, top: int) -> Axes:
    parts = _by_type(lines, top)
    ax = canvas(ax, 3.2, _WIDTH)
    keys = []
    for place, (name, part) in enumerate(parts):
        mixed = part["tissue"].nunique(dropna=False) > 1 or part["tissue"].isna().all()
        shade = (_PALE if len(parts) > 1 else GREY) if mixed else colour(place)
        _points(ax, part, "x", "y", shade, "v^", zorder=1 if mixed else 2)
        # A line through several types would show how the types differ, and not what the feature does.
        if (not mixed or len(parts) == 1) and len(part) > 2 and part["x"].nunique() > 1:
            ends = np.array([part["x"].min(), part["x"].max()])
            slope = part["x"].cov(part["y"]) / part["x"].var()
            heights = part["y"].mean() + slope * (ends - part["x"].mean())
            ax.plot(ends, heights, color=INK if mixed else shade, linewidth=1.8, zorder=3)
        text = f"{name} ({len(part):,})"
        keys.append(Line2D([], [], color=shade, marker="o", markersize=4, linestyle="", label=text))
    ax.legend(handles=keys, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, handletextpad=0.1)
    return ax


def _points(ax: Axes, lines: pd.DataFrame, x: str, y: str, shade: str, arrows: str, zorder: int = 2) -> None:
    for side, marker, size in ((0, "o", 3.4), (-1, arrows[0], 4.4), (1, arrows[1], 4.4)):
        if len(part := lines[lines["censored"] == side]):
            ax.plot(part[x], part[y], marker, color=shade, markersize=size, mew=0, alpha=0.8, zorder=zorder)
