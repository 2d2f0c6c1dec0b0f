"""The page of `predict`: each sample's ranked drugs, and what its leading predictions rest on."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import listing
from bayes_fmmr.data.line_sets import type_masks
from bayes_fmmr.report.chart import Axis, Chart
from bayes_fmmr.report.page import write_page
from bayes_fmmr.report.style import GREY, RESISTANT, SENSITIVE, label, labels
from bayes_fmmr.report.words import Words, show
from bayes_fmmr.results.checks.performance import describe_performance
from bayes_fmmr.results.pairs.measured import FEWEST_LINES, Measured
from bayes_fmmr.results.predictions.explanation import BASELINE
from bayes_fmmr.results.record import Record
from bayes_fmmr.system.files import PathLike

NAMED_FEATURES = 6
_SECTIONS = 300  # samples: a page of more would open slowly
_TABLE_ROWS = 10_000  # in all the sections together
_DRAWN = 12
_EXPLAINED = 3
_LIKELY = 0.9  # the probability from which the page says that a sample is on the sensitive side
_PERCENTILES = ("percentile", "percentile_lower", "percentile_upper")
_COLUMNS = (
    "rank drug target percentile type_percentile probability relative relative_probability mean lower upper"
)
_HEADINGS = {
    "type_percentile": "Percentile in its type",
    "probability": "P(sensitive half)",
    "relative": "Relative score",
    "relative_probability": "P(more than in general)",
    "mean": "Response",
}


@dataclass(frozen=True)
class Predictions:
    ranks: pd.DataFrame  # from `rank_drugs`, by way of `within_types`
    parts: pd.DataFrame  # from `explain`, for the rows of `to_explain` at least
    drug_info: pd.DataFrame | None
    account: list[str]
    level: float
    performance: pd.DataFrame | None = None  # of the fits, by drug


def to_explain(ranks: pd.DataFrame) -> pd.DataFrame:
    """The rows whose predictions the page takes apart."""
    return ranks[ranks["line"].isin(ranks["line"].unique()[:_SECTIONS]) & (ranks["rank"] <= _EXPLAINED)]


def within_types(ranks: pd.DataFrame, types: pd.Series, measured: Measured) -> pd.DataFrame:
    """`ranks` with each percentile again, among the tested lines of the sample's own type if it has enough.

    `types` has each sample's. The new columns begin with `type_`.
    """
    ranks = ranks.assign(tissue=ranks["line"].map(types.dropna().map(str)))
    scores = -measured.sign * measured.responses
    places = 100 * scores.rank() / (scores.count() + 1)
    masks = type_masks(measured.tissues)
    among_all = ranks[list(_PERCENTILES)].to_numpy()
    found = np.full(among_all.shape, np.nan)
    for (name, drug), rows in ranks.groupby(["tissue", "drug"], sort=False).indices.items():  # type: ignore[misc]
        if name in masks and len(own := places[drug][masks[name]].dropna()) >= FEWEST_LINES:
            # Lines at a cap tie, and leave a gap among the places that a prediction may fall in.
            levels, counts = np.unique(own, return_counts=True)
            within = 100 * (np.cumsum(counts) - counts / 2) / len(own)
            found[rows] = np.interp(among_all[rows], [0, *levels, 100], [0, *within, 100])
    return ranks.assign(
        **{f"type_{name}": column for name, column in zip(_PERCENTILES, found.T, strict=True)}
    )


def write_samples(found: Predictions, record: Record, path: PathLike) -> Path:
    """`record` is any of the fits."""
    ranks = found.ranks
    if found.drug_info is not None and found.drug_info["target"].notna().any():
        ranks = ranks.assign(target=ranks["drug"].map(found.drug_info["target"]))
    samples = [rows for _, rows in ranks.groupby("line", sort=False)]
    words = Words.of(record)
    parts = dict(list(found.parts.groupby(["line", "drug"], sort=False)))
    n_listed = max(_DRAWN, _TABLE_ROWS // min(len(samples), _SECTIONS))
    anchors = {str(rows["line"].iloc[0]): f"#sample-{i}" for i, rows in enumerate(samples[:_SECTIONS], 1)}
    return write_page(
        "samples.html",
        path,
        title="Predicted responses of new samples",
        w=words,
        lead="" if found.performance is None else describe_performance(found.performance),
        overview=pd.DataFrame(map(_overview, samples)),
        links={"sample": anchors.get},
        sections=[_section(rows, parts, n_listed, words) for rows in samples[:_SECTIONS]],
        n_drugs=len(samples[0]),
        n_lines=len(record.responses),
        n_types=0 if record.tissues is None else record.tissues.nunique(),
        is_map=record.is_map,
        account=found.account,
        level=f"{found.level:.0%}",
        fewest=FEWEST_LINES,
        likely=f"{_LIKELY:.0%}",
    )


def _leading_in_type(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.dropna(subset="type_percentile").nsmallest(_DRAWN, "type_percentile")


def _overview(rows: pd.DataFrame) -> dict[str, Any]:
    best = rows.iloc[0]
    specific = rows.at[rows["relative"].idxmin(), "drug"] if len(rows) > 1 else None
    return {
        "sample": str(best["line"]),
        "first_drugs": listing(rows["drug"].head(_EXPLAINED)),
        "first_within_its_type": listing(_leading_in_type(rows)["drug"].head(_EXPLAINED)),
        "best_percentile": round(best["percentile"], 1),
        "P(sensitive half)": round(best["probability"], 2),
        "likely_drugs": int(np.sum(rows["probability"] >= _LIKELY)),
        "first_beside_its_general_level": None if specific is None else str(specific),
    }


def _section(
    rows: pd.DataFrame, parts: dict[Any, pd.DataFrame], n_listed: int, words: Words
) -> dict[str, Any]:
    name, leading = rows["line"].iloc[0], rows.head(_DRAWN)
    explained = {drug: parts[name, drug] for drug in rows["drug"].head(_EXPLAINED)}
    table = rows.filter(_COLUMNS.split()).head(n_listed)
    table = table.round({"percentile": 1, "type_percentile": 1})
    table = table.round({"probability": 2, "relative": 2, "relative_probability": 2})
    among_all = Axis(f"Percentile among all {words.lines}", limits=(-2, 102), rule=50)
    ranked = [_intervals(leading, "percentile", leading["probability"] >= _LIKELY, among_all)]
    if len(in_type := _leading_in_type(rows)):
        x = replace(among_all, label=f"Percentile within {label(rows['tissue'].iloc[0], 24)}")
        ranked.append(_intervals(in_type, "type_percentile", in_type["type_percentile_upper"] < 50, x))
    if len(rows) > 1:
        is_likely = leading["relative_probability"] >= _LIKELY
        ranked.append(_intervals(leading, "relative", is_likely, Axis("Relative score", rule=0)))
    return {
        "name": name,
        "likely": listing(rows.loc[rows["probability"] >= _LIKELY, "drug"]),
        "specific": listing(rows.loc[rows["relative_probability"] >= _LIKELY, "drug"]),
        "tissue": rows["tissue"].iloc[0],
        "in_type": listing(in_type["drug"].head(_EXPLAINED)),
        "ranked": ranked,
        "any_inferred": any(each["inferred"].any() for each in explained.values()),
        "explained": [_contributions(drug, each, words) for drug, each in explained.items()],
        "table": table.astype({"drug": str}).rename(columns=_HEADINGS),
    }


def _intervals(rows: pd.DataFrame, name: str, is_likely: pd.Series, x: Axis) -> Chart:
    chart = Chart.of_rows(260, 21, labels(rows["drug"], 24), x)
    centre, lower, upper = rows[[name, f"{name}_lower", f"{name}_upper"]].to_numpy().T
    for ink, these in ((SENSITIVE, is_likely), (GREY, ~is_likely)):
        y = np.flatnonzero(these)
        chart.intervals((lower[y], upper[y]), centre[y], y, ink)
    return chart


def _contributions(drug: Any, parts: pd.DataFrame, words: Words) -> Chart:
    x = Axis(f"From {show(parts['contribution'].iloc[0])} to {show(parts['contribution'].sum())}", rule=0)
    parts = parts[parts["feature"] != BASELINE]
    arrows = np.select(
        [parts["value"] > parts["average"], parts["value"] < parts["average"]], [" ↑", " ↓"], ""
    )
    names = map("{}{}{}".format, labels(parts["feature"], 18), arrows, np.where(parts["inferred"], "?", ""))
    chart = Chart.of_rows(130, 20, list(names), x)
    chart.title = label(drug, 22)
    sizes = parts["contribution"].to_numpy()
    is_sensitive = (sizes > 0) == words.high_is_sensitive
    for ink, these in ((SENSITIVE, is_sensitive), (RESISTANT, ~is_sensitive)):
        y = np.flatnonzero(these)
        chart.boxes((0, sizes[y]), (y - 0.4, y + 0.4), ink)
    return chart
