"""The strongest effects: with their intervals, across the drugs, and within cancer types."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.model.specification import check_count
from bayes_fmmr.report import findings
from bayes_fmmr.report.chart import Axis, Chart, HeatMap
from bayes_fmmr.report.style import INK, PALETTE, colour, label, labels
from bayes_fmmr.report.words import Words
from bayes_fmmr.results.answers import Results
from bayes_fmmr.results.effects import OVERALL
from bayes_fmmr.results.record import Record
from bayes_fmmr.statistics.draws import CALL_ERROR_RATE

_TYPES_EACH = 3  # under a feature of the forest plot
_SETS = 4
_COLUMNS = 40  # of a heat map
_MARKERS = 6  # columns of the map by type: as many as leave room for their names
_GAP = "\N{EM SPACE}" * 2  # a browser would run ordinary spaces together
_NOTHING = "No effect stands out from the noise, so none is drawn."


def forest(fit: Results, top: int = 12) -> Chart:
    """The `top` features, each on the drug that it affects most, and the cancer types that differ."""
    check_count("top", top)
    leads = findings.leading_effects(fit).drop_duplicates("feature").head(top)
    sets = findings.further_sets(fit)[:_SETS]
    if leads.empty and not sets:
        return Chart.nothing(_NOTHING)
    steps, unit = feature_steps(fit.record, [*leads["feature"], *(rows["feature"].iloc[0] for rows in sets)])
    clusters = findings.reported_clusters(fit)
    offsets = dict(zip(clusters, np.linspace(-0.4, 0.4, len(clusters) + 2)[1:-1], strict=True))
    estimates: dict[tuple[Any, Any], list[Any]] = {}
    for row in findings.ranked_effects(fit).itertuples():
        estimates.setdefault((row.feature, row.drug), []).append(row)
    chart = Chart(440, 0)
    names = list[str]()
    drugs = list[Any]()
    for number, lead in enumerate(leads.itertuples()):
        types = _differing_types(fit, lead.feature)
        if number % 2 == 0:
            chart.stripes += range(len(names), len(names) + 1 + len(types))
        for row in estimates[lead.feature, lead.drug]:
            ink = INK if row.cluster == OVERALL else colour(int(row.cluster) - 1)
            key = "Overall" if row.cluster == OVERALL else f"Cluster {row.cluster}"
            _estimate(chart, row, steps[number], len(names) + offsets[row.cluster], ink, key, row.leading)
        names.append(str(lead.feature))
        drugs.append(lead.drug)
        for row in types:
            verdict = "stronger " if row.specific else "weaker " if row.weaker else ""
            _estimate(chart, row, steps[number], len(names), PALETTE[4], "Within a type", True)
            names.append(f"{verdict}in {row.tissue}")
            drugs.append(row.drug)
    for rows, step in zip(sets, steps[len(leads) :], strict=True):
        chart.points(rows["effect"].iloc[0] * step, len(names), INK, "Credible set", shape="D", size=8)
        names.append(findings.set_name(rows))
        drugs.append(rows["drug"].iloc[0])
    reach = 1.08 * max(np.abs(mark.x).max() for mark in chart.marks)
    words = Words.of(fit.record)
    low, high = ("resistant", "sensitive") if words.high_is_sensitive else ("sensitive", "resistant")
    title = f"← {words.adjective(low)}{_GAP}Effect {unit}{_GAP}{words.adjective(high)} →"
    x = Axis(title, limits=(-reach, reach), rule=0)
    frame = Chart.of_rows(440, max(30, 10 + 8 * len(clusters)), labels(names, 36, 2), x)
    return replace(frame, marks=chart.marks, stripes=chart.stripes, right_names=labels(drugs, 20, 2))


def _estimate(chart: Chart, row: Any, step: float, y: float, ink: str, key: str, is_called: bool) -> None:
    ends = row.lower * step, row.upper * step
    chart.intervals(ends, row.effect * step, y, ink, key if is_called else "", hollow=not is_called, size=7)


def _differing_types(fit: Results, feature: Any) -> list[Any]:
    """Rows of the types in which a feature is surely stronger or weaker, and others to compare them with."""
    if (types := findings.type_effects(fit)) is None or not types["differs"].any():
        return []
    marked = types[types["differs"] & (types["feature"] == feature)].sort_values("p_value")
    foils = [findings.left_behind(row, types) for row in marked.head(1).itertuples()]
    rows = pd.concat([marked, *foils]).drop_duplicates(["drug", "tissue"])
    return list(rows.head(_TYPES_EACH).itertuples())


def heatmap(fit: Results, top: int = 25) -> Chart:
    """The `top` features on each drug. An effect whose interval holds zero is white, and a dot is a call."""
    check_count("top", top)
    features = pd.Index(findings.leading_effects(fit)["feature"].unique()[:top])
    if features.empty:
        return Chart.nothing(_NOTHING)
    table = findings.ranked_effects(fit)
    table = table[table["feature"].isin(features)]
    clusters, drugs = findings.reported_clusters(fit), fit.record.drugs
    strongest = pd.Index([*table["drug"], *drugs]).unique()[: max(1, _COLUMNS // len(clusters))]
    shown = drugs[drugs.isin(strongest)]
    table = table[table["drug"].isin(shown)]
    row = features.get_indexer(table["feature"])
    column = len(shown) * pd.Index(clusters).get_indexer(table["cluster"]) + shown.get_indexer(table["drug"])
    steps, unit = feature_steps(fit.record, features)
    values = np.zeros((len(features), len(clusters) * len(shown)))
    values[row, column] = np.where(table["lower"] * table["upper"] <= 0, 0, table["effect"] * steps[row])
    endings = ["" if cluster == OVERALL else f" in {cluster}" for cluster in clusters]
    names = [name + ending for ending in endings for name in labels(shown, 18)]
    note = f"The {len(shown)} of {len(drugs)} with the strongest effects" if len(shown) < len(drugs) else ""
    heat_map = effect_map(values, Words.of(fit.record), f"Effect {unit}")
    chart = Chart.of_cells(heat_map, 44, Axis.columns(names, note), labels(features))
    is_dark = heat_map.is_dark[row, column]
    for ink, these in (("white", is_dark), (INK, ~is_dark)):
        called = these & table["leading"].to_numpy()
        chart.points(column[called], row[called], ink, size=4)
    return chart


def tissue_effects(fit: Results, top: int = 30) -> Chart:
    """The leading markers in the `top` largest cancer types, all on one scale."""
    check_count("top", top)
    if (table := findings.type_effects(fit)) is None:
        return Chart.nothing("This needs a screen with tissues, and a fit that passed its checks.")
    differing = table[table["differs"]].sort_values("p_value", kind="stable")
    varying = set(zip(table["feature"], table["drug"], strict=True))
    best_drug: dict[Any, Any] = {}
    for rows in (differing, findings.leading_effects(fit)):
        for feature, drug in zip(rows["feature"], rows["drug"], strict=True):
            if (feature, drug) in varying and len(best_drug) < _MARKERS:
                best_drug.setdefault(feature, drug)
    if not best_drug:
        return Chart.nothing("No leading feature varies within a cancer type.")
    table = table[table["feature"].map(best_drug) == table["drug"]]
    sizes = table.groupby("tissue", sort=False)["lines"].max().nlargest(top)
    table = table[table["tissue"].isin(sizes.index)]
    row = sizes.index.get_indexer(pd.Index(table["tissue"]))
    column = pd.Index(list(best_drug)).get_indexer(table["feature"])
    steps, unit = feature_steps(fit.record, best_drug)
    effects = table["effect"].to_numpy() * steps[column]
    shades = np.zeros((len(sizes), len(best_drug)))
    shades[row, column] = np.where(table["lfsr"] <= CALL_ERROR_RATE / 2, effects, 0.0)
    arrows = np.where(table["specific"], " ▲", np.where(table["weaker"], " ▼", ""))
    texts = np.full(shades.shape, "", object)
    texts[row, column] = [
        f"{effect:#.2g}".rstrip(".").replace("-", "−") + arrow + ("" if np.isnan(n) else f" ({n:,.0f})")
        for effect, arrow, n in zip(effects, arrows, table["carriers"], strict=True)
    ]
    titles = [f"{label(feature, 13, 2)}\n{label(drug, 13)}" for feature, drug in best_drug.items()]
    names = [f"{name} ({size:,})" for name, size in zip(labels(sizes.index, 20), sizes, strict=True)]
    heat_map = effect_map(shades, Words.of(fit.record), f"Effect {unit}")
    return Chart.of_cells(heat_map, 106, Axis.columns(titles, on_top=True), names, texts)


def effect_map(values: np.ndarray, words: Words, title: str) -> HeatMap:
    """White at zero, red where an effect means sensitive and blue where it means resistant."""
    limit = float(np.abs(values).max()) or 1.0
    return HeatMap(values, "RdBu_r" if words.high_is_sensitive else "RdBu", (-limit, limit), title)


def feature_steps(record: Record, features: Iterable[Any]) -> tuple[np.ndarray, str]:
    """The change in each feature whose effect is drawn, so that any two compare; and that in words."""
    scaling = record.scaling
    positions = scaling.features.get_indexer(pd.Index(list(features)))
    columns = scaling.n_covariates + positions
    off_centre = scaling.column_mean[columns] - scaling.column_centre[columns]
    variance = np.maximum(scaling.column_sd[columns] ** 2 - off_centre**2, 0)
    is_binary = record.carriers[positions, 0] >= 0
    unit = "per unit" if is_binary.all() else "per SD, or unit if 0/1" if is_binary.any() else "per SD"
    return np.where(is_binary | (variance == 0), 1.0, np.sqrt(variance)), unit
