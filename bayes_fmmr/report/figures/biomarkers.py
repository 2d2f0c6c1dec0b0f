"""The strongest effects: with their intervals, and across all drugs."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from bayes_fmmr.model.specification import check_count
from bayes_fmmr.report.by_type import left_behind, type_effects
from bayes_fmmr.report.figures.canvas import bare, canvas, colour_bar, legend_above, nothing
from bayes_fmmr.report.findings import further_sets, ranked_effects, reported_clusters
from bayes_fmmr.report.sets import set_name
from bayes_fmmr.report.style import GREY, INK, PALETTE, WIDTH, colour, effect_colours, labels
from bayes_fmmr.results.answers import Results
from bayes_fmmr.results.effects import OVERALL
from bayes_fmmr.results.shortlist import few_twins

_NARROWEST_COLUMN = 0.11  # inches: room for a small upright label
_TYPE, _TYPES_EACH, _SETS = PALETTE[4], 3, 4
_GAP = "\N{EM SPACE}" * 3  # a browser would run ordinary spaces together
_ALL_ZERO = "Every effect is zero: no feature was selected."
_ALL_NOISE = "No single effect stands out from the noise, so none is drawn."


def forest(fit: Results, ax: Axes | None = None, *, top: int = 12) -> Axes:
    """The `top` features, each on the drug that it affects most, overall and in each stable cluster.

    Lines are 90% intervals, and filled marks are called. An effect is for one standard deviation of the
    feature, or for the presence of a 0/1 feature. Under a feature stand the cancer types that surely differ.
    Only features that are called, or stand out in a MAP, are drawn, and the credible sets of others. Of a
    group of nearly identical features, at most three are.

    Args:
        fit: A MAP or a posterior.
        ax: The axes to draw on. By default, new ones.
        top: The most features to show.
    """
    table, unit = _leading(fit, top, further_sets(fit)[:_SETS])
    if table.empty and not further_sets(fit):
        return _no_effects(fit, ax)
    clusters = reported_clusters(fit) if len(table) else []
    rows, extra = _with_types(fit, table.drop_duplicates("feature"))
    table = table.merge(rows.loc[rows["tissue"].isna(), ["feature", "drug", "row"]])
    sets = _set_rows(fit, len(rows))
    rows = pd.concat([rows, sets]) if len(sets) else rows
    ax = canvas(ax, 1.0 + len(rows) * max(0.36, 0.1 + 0.085 * len(clusters)))
    offsets = (np.arange(len(clusters)) - (len(clusters) - 1) / 2) * 0.8 / max(len(clusters), 1)
    keys = []
    for cluster, offset in zip(clusters, offsets, strict=True):
        part = table[table["cluster"] == cluster]
        ink, marker = (
            (INK, "D") if cluster == OVERALL else (colour(int(cluster) - 1), "osv^"[int(cluster) % 4])
        )
        y = part["row"] + offset
        if fit.method == "posterior":
            ax.hlines(y, part["lower"], part["upper"], color=ink, linewidth=1.4)
        fills = [ink if called else "white" for called in part["leading"]]
        ax.scatter(part["effect"], y, 20, marker=marker, facecolors=fills, edgecolors=ink, zorder=3)
        keys.append(Line2D([], [], color=ink, marker=marker, markersize=4.5, label=_title(cluster)))
    if len(extra):
        ax.hlines(extra["row"], extra["lower"], extra["upper"], color=_TYPE, linewidth=1.4)
        ax.scatter(extra["effect"], extra["row"], 26, _TYPE, marker="P", linewidths=0, zorder=3)
        keys.append(Line2D([], [], color=_TYPE, marker="P", mew=0, label="Within a type"))
    if len(sets):
        ax.scatter(sets["effect"], sets["row"], 60, INK, marker="*", linewidths=0, zorder=3)
        keys.append(Line2D([], [], color=INK, marker="*", linestyle="", label="Credible set"))
    if not table["leading"].all():
        hollow = "Faint" if fit.method == "map" else "Not called"
        keys.append(Line2D([], [], color=GREY, marker="o", mfc="white", linestyle="", label=hollow))
    for row in rows.loc[pd.factorize(rows["feature"])[0] % 2 == 0, "row"]:
        ax.axhspan(row - 0.5, row + 0.5, color="#f3f4f6", linewidth=0, zorder=0)
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    ax.set_yticks(range(len(rows)), labels(rows["name"], 38, 2))
    for row in extra["row"]:
        ax.get_yticklabels()[row].set(style="italic", color=GREY)
    ends = np.concatenate([each[["effect", "lower", "upper"]].to_numpy(float) for each in (table, rows)])
    reach = 1.08 * np.nanmax(np.abs(ends))
    low, high = ("resistant", "sensitive") if fit.record.high_is_sensitive else ("sensitive", "resistant")
    ax.set(xlim=(-reach, reach), ylim=(len(rows) - 0.5, -0.5))
    ax.set_xlabel(f"← more {low}{_GAP}Effect {unit}{_GAP}more {high} →")
    right = ax.secondary_yaxis("right")
    right.set_ticks(range(len(rows)), labels(rows["drug"], 18, 2))
    for side, axes in (("left", ax), ("right", right)):
        axes.spines[side].set_visible(False)
        axes.tick_params(axis="y", length=0)
    if len(keys) > 1 or len(sets):
        legend_above(ax, min(len(keys), 5), handles=keys, columnspacing=1.2, handlelength=1.4)
    return ax


def _no_effects(fit: Results, ax: Axes | None) -> Axes:
    return nothing(ax, _ALL_ZERO if ranked_effects(fit).empty else _ALL_NOISE)


def _set_rows(fit: Results, first: int) -> pd.DataFrame:
    """A row for each credible set without a call, with the effect that its likeliest feature would have."""
    sets = further_sets(fit)[:_SETS]
    rows = pd.DataFrame([rows.iloc[0].to_dict() | {"name": set_name(rows)} for rows in sets])
    if not sets:
        return rows
    return rows.assign(effect=rows["effect"] * _steps(fit, rows["feature"])[0], row=first + rows.index)


def _with_types(fit: Results, leads: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The forest's rows, each feature followed by its types that differ; and the rows of those types."""
    types, rows = type_effects(fit), []
    for lead in leads.to_dict("records"):
        rows.append(lead | {"name": lead["feature"], "tissue": None})
        if types is None:
            continue
        marked = types[types["differs"] & (types["feature"] == lead["feature"])].sort_values("p_value")
        foils = [left_behind(row, types) for row in marked.head(1).itertuples()]
        shown = pd.concat([marked, *foils]).drop_duplicates(["drug", "tissue"]).head(_TYPES_EACH)
        for row in shown.to_dict("records"):
            scaled = {name: row[name] * lead["step"] for name in ("effect", "lower", "upper")}
            verdict = "stronger " * row["specific"] + "weaker " * row["weaker"]
            rows.append(row | scaled | {"name": f"{verdict}in {row['tissue']}"})
    table = (pd.DataFrame(rows) if rows else leads.assign(name="", tissue=None)).assign(
        row=np.arange(len(rows))
    )
    return table, table[table["tissue"].notna()]


def heatmap(fit: Results, ax: Axes | None = None, *, top: int = 25) -> Axes:
    """The `top` features on each drug: red is sensitive, blue is resistant, and a dot is a call.

    Features are chosen and effects scaled as in `forest`. An effect whose 90% interval includes zero is left
    white. Where the drugs do not all fit, those with the strongest are shown.

    Args:
        fit: A MAP or a posterior.
        ax: The axes to draw on. By default, new ones.
        top: The most features to show.
    """
    table, unit = _leading(fit, top)
    if table.empty:
        return _no_effects(fit, ax)
    clusters, drugs, features = reported_clusters(fit), fit.record.scaling.drugs, table["feature"].unique()
    names = labels(features, 38)
    margins = 1.3 + 0.08 * max(map(len, names))
    room = max(1, int((WIDTH - margins) / _NARROWEST_COLUMN) // len(clusters))
    strongest = pd.Index([*table["drug"], *drugs]).unique()[:room]
    shown = drugs[drugs.isin(strongest)]
    columns = pd.MultiIndex.from_product([clusters, shown])
    row, column = (
        pd.Index(features).get_indexer(table["feature"]),
        columns.get_indexer(pd.MultiIndex.from_frame(table[["cluster", "drug"]])),
    )
    kept, values = column >= 0, np.zeros((len(features), len(columns)))
    values[row[kept], column[kept]] = table["effect"].mask(
        (table["lower"] <= 0) & (table["upper"] >= 0), 0.0
    )[kept]
    drug_names = labels(shown, 18)
    width = margins + 0.4 + max(0.42 * len(columns), 0.9 * len(clusters))
    height = 0.7 + 0.075 * max(map(len, drug_names)) + max(0.23 * len(features), 1.5)
    ax = canvas(ax, height, min(width, WIDTH))
    palette, scale = effect_colours(values, fit.record.high_is_sensitive)
    image = ax.imshow(values, palette, scale, aspect="auto", interpolation="none")
    row, column = (positions[kept & table["leading"].to_numpy()] for positions in (row, column))
    dark = np.abs(values[row, column]) > 0.55 * np.abs(values).max()
    ax.scatter(column, row, 9, ["white" if is_dark else INK for is_dark in dark], linewidths=0)
    ax.set_yticks(range(len(features)), names)
    size = 9 if len(columns) <= 28 else 6.5
    ax.set_xticks(range(len(columns)), drug_names * len(clusters), rotation=90, fontsize=size)
    for block, cluster in enumerate(clusters if fit.specification.n_clusters > 1 else ()):
        title = _title(cluster) if len(clusters) <= 6 else "All" if cluster == OVERALL else cluster
        ax.annotate(
            title, ((block + 0.5) / len(clusters), 1), (0, 4), "axes fraction", "offset points", ha="center"
        )
        if block:
            ax.axvline(block * len(shown) - 0.5, color="white", linewidth=5)
    if len(shown) < len(drugs):
        ax.set_xlabel(f"The {len(shown)} of {len(drugs)} drugs with the strongest effects")
    bare(ax)
    colour_bar(ax, image, f"Effect {unit}".replace(", ", ",\n"))
    return ax


def _leading(fit: Results, top: int, sets: Sequence[pd.DataFrame] = ()) -> tuple[pd.DataFrame, str]:
    """The strongest features' rows, on a scale that lets any features be compared, and its name."""
    check_count("top", top)
    table = ranked_effects(fit)
    table = table[
        table["feature"].isin(few_twins(fit.record, table.loc[table["leading"], "feature"])[:top])
    ].copy()
    table["step"], binary = _steps(fit, table["feature"])
    table[["effect", "lower", "upper"]] *= table[["step"]].to_numpy()
    binary = np.append(binary, _steps(fit, pd.Series([each["feature"].iloc[0] for each in sets]))[1])
    return table, "per unit" if binary.all() else "per SD, or unit if 0/1" if binary.any() else "per SD"


def _steps(fit: Results, features: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The change in each feature whose effect is drawn, and whether the feature is 0/1."""
    scaling = fit.record.scaling
    columns = scaling.columns.get_indexer(pd.Index(features))
    mean = scaling.column_mean[columns]
    variance = np.maximum(scaling.column_sd[columns] ** 2 - (mean - scaling.column_centre[columns]) ** 2, 0)
    # A 0/1 column shows in its moments, which every fit keeps. The slack allows a few imputed values.
    binary = np.isclose(variance, mean * (1 - mean), rtol=0.02, atol=0)
    return np.where(binary | (variance == 0), 1.0, np.sqrt(variance)), binary


def _title(cluster: str) -> str:
    return "Overall" if cluster == OVERALL else f"Cluster {cluster}"
