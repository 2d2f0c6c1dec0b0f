"""The page of `predict`: each sample's ranked drugs, and what its leading predictions rest on."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_fmmr.data.account import listing
from bayes_fmmr.report import style
from bayes_fmmr.report.page import drawing, embed, new_figure, show, write_page
from bayes_fmmr.results.explanation import BASELINE
from bayes_fmmr.results.performance import describe_performance
from bayes_fmmr.results.record import Record
from bayes_fmmr.system.files import PathLike

NAMED_FEATURES = 6
_SECTIONS, _DRAWN, _EXPLAINED = 12, 12, 3
_LIKELY = 0.9  # the probability from which the page says that a sample is on the sensitive side
_HEADINGS = {
    "rank": "Rank",
    "drug": "Drug",
    "target": "Target",
    "percentile": "Percentile",
    "probability": "P(sensitive half)",
    "relative": "Relative score",
    "relative_probability": "P(more than in general)",
    "mean": "Response",
    "lower": "Lower",
    "upper": "Upper",
}


@dataclass(frozen=True)
class Predictions:
    ranks: pd.DataFrame  # from `rank_drugs`
    parts: pd.DataFrame  # from `explain`, for the rows of `to_explain` at least
    drug_info: pd.DataFrame | None
    account: list[str]
    level: float
    performance: pd.DataFrame | None = None  # of the fits, by drug


def to_explain(ranks: pd.DataFrame) -> pd.DataFrame:
    """The rows whose predictions the page takes apart."""
    return ranks[ranks["line"].isin(ranks["line"].unique()[:_SECTIONS]) & (ranks["rank"] <= _EXPLAINED)]


def write_samples(found: Predictions, record: Record, path: PathLike) -> Path:
    """`record` is any of the fits."""
    ranks = found.ranks
    if found.drug_info is not None and found.drug_info["target"].notna().any():
        ranks = ranks.assign(target=ranks["drug"].map(found.drug_info["target"]))
    samples = [rows for _, rows in ranks.groupby("line", sort=False)]
    with drawing():
        sections = [_section(rows, found.parts, record.high_is_sensitive) for rows in samples[:_SECTIONS]]
    overview = pd.DataFrame(map(_overview, samples)).dropna(axis=1, how="all")
    return write_page(
        "samples.html",
        path,
        title="Predicted responses of new samples",
        lead="" if found.performance is None else describe_performance(found.performance),
        overview=overview,
        links={"Sample": [f"#sample-{i + 1}" if i < _SECTIONS else None for i in range(len(samples))]},
        sections=sections,
        n_drugs=len(samples[0]),
        n_lines=len(record.responses),
        is_map=record.is_map,
        side="high" if record.high_is_sensitive else "low",
        account=found.account,
        level=f"{found.level:.0%}",
        likely=f"{_LIKELY:.0%}",
    )


def _overview(rows: pd.DataFrame) -> dict[str, Any]:
    best = rows.iloc[0]
    return {
        "Sample": str(best["line"]),
        "First drug": str(best["drug"]),
        "Percentile": round(best["percentile"], 1),
        "P(sensitive half)": round(best["probability"], 2),
        "Likely drugs": int(np.sum(rows["probability"] >= _LIKELY)),
        "First beside its general level": str(rows.at[rows["relative"].idxmin(), "drug"])
        if len(rows) > 1
        else None,
    }


def _section(rows: pd.DataFrame, parts: pd.DataFrame, high_is_sensitive: bool) -> dict[str, Any]:
    name, leading = rows["line"].iloc[0], rows["drug"].head(_EXPLAINED)
    explained = {drug: parts[(parts["line"] == name) & (parts["drug"] == drug)] for drug in leading}
    table = rows[[column for column in _HEADINGS if column in rows]].dropna(axis=1, how="all")
    table = table.round({"percentile": 1, "probability": 2, "relative": 2, "relative_probability": 2})
    likely, specific = (
        rows.loc[rows[column] >= _LIKELY, "drug"] for column in ("probability", "relative_probability")
    )
    return {
        "name": name,
        "likely": listing(likely),
        "specific": listing(specific),
        "ranked": embed(_ranked_figure(rows.head(_DRAWN))),
        "any_red": (rows.head(_DRAWN)[["probability", "relative_probability"]] >= _LIKELY).any(axis=None),
        "any_inferred": any(each["inferred"].any() for each in explained.values()),
        "explained": embed(_parts_figure(explained, high_is_sensitive)),
        "table": table.astype({"drug": str}).rename(columns=_HEADINGS),
    }


def _ranked_figure(rows: pd.DataFrame) -> Figure:
    figure, compared = new_figure(0.8 + 0.24 * len(rows)), rows["relative"].notna().any()
    axes = figure.subplots(1, 1 + compared, sharey=True, squeeze=False)[0]
    _intervals(axes[0], rows, "percentile", "probability", 50.0)
    axes[0].set(xlim=(-2, 102), xlabel="Percentile among the fitted lines (low is sensitive)")
    axes[0].set_yticks(range(len(rows)), style.labels(rows["drug"], 26))
    axes[0].set_ylim(len(rows) - 0.5, -0.5)
    if compared:
        _intervals(axes[1], rows, "relative", "relative_probability", 0.0)
        axes[1].set_xlabel("Score less that for its other drugs")
    return figure


def _intervals(ax: Axes, rows: pd.DataFrame, name: str, probability: str, middle: float) -> None:
    places, colours = (
        np.arange(len(rows)),
        np.where(rows[probability] >= _LIKELY, style.SENSITIVE, style.GREY),
    )
    ax.axvline(middle, color=style.FAINT, zorder=0)
    ax.hlines(places, rows[f"{name}_lower"], rows[f"{name}_upper"], colors=colours.tolist())
    ax.scatter(rows[name], places, s=22, c=colours, zorder=3)


def _parts_figure(explained: dict[Any, pd.DataFrame], high_is_sensitive: bool) -> Figure:
    figure = new_figure(
        0.8 + 0.22 * max(map(len, explained.values())), style.WIDTH * (1 + len(explained)) / 4
    )
    for ax, (drug, parts) in zip(
        figure.subplots(1, len(explained), squeeze=False)[0], explained.items(), strict=True
    ):
        start, end = parts["contribution"].iloc[0], parts["contribution"].sum()
        parts = parts[parts["feature"] != BASELINE]
        sensitive = (parts["contribution"] > 0) == high_is_sensitive
        ax.barh(
            range(len(parts)),
            parts["contribution"],
            color=np.where(sensitive, style.SENSITIVE, style.RESISTANT),
        )
        marks = np.where(
            parts["value"] > parts["average"], " ↑", np.where(parts["value"] < parts["average"], " ↓", "")
        )
        names = zip(style.labels(parts["feature"], 18), marks, parts["inferred"], strict=True)
        ax.set_yticks(range(len(parts)), [f"{name}{mark}{'?' * inferred}" for name, mark, inferred in names])
        ax.axvline(0, color=style.GREY, linewidth=0.8)
        ax.invert_yaxis()
        ax.set(title=style.label(drug, 22), xlabel=f"From {show(start)} to {show(end)}")
    return figure
