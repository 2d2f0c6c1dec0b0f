"""The measurements behind a call: a drug's responses, or its dose curves, against one feature."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.drugs import find_drugs
from bayes_fmmr.data.labels import positions
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.data.terms import described_lines, feature_values
from bayes_fmmr.model.specification import check_count
from bayes_fmmr.report.chart import Axis, Chart
from bayes_fmmr.report.style import (
    GREY,
    INK,
    PALE,
    PALETTE,
    RESISTANT,
    SENSITIVE,
    colour,
    jitter,
    label,
    labels,
)
from bayes_fmmr.report.words import Words, line_labels
from bayes_fmmr.results import values as stored
from bayes_fmmr.results.answers import Results
from bayes_fmmr.results.pairs.measured import measured_of
from bayes_fmmr.results.record import Record, evenly
from bayes_fmmr.results.values import kept_columns, kept_features
from bayes_fmmr.statistics.kinds import is_binary

_COLOURED = len(PALETTE) - 3  # the palette ends with a grey and the two colours of a direction
_NAMED = 150  # carriers: more would only make the page large
_CURVES = 40  # single carriers' curves that are drawn


@dataclass(frozen=True)
class Sample:
    """One feature and one drug in the lines that have both. Arrays are (line,)."""

    feature: Any
    drug: Any
    words: Words
    lines: pd.Index
    names: np.ndarray
    x: np.ndarray
    y: np.ndarray
    censored: np.ndarray  # +1 where the response lies above its value, and -1 below
    tissue: np.ndarray  # positions among `tissues`; -1 for none
    tissues: Any

    @classmethod
    def of(cls, fit: Results | Screen, feature: Any, drug: Any, among: Any = None) -> "Sample":
        """`feature` is a name, or a named Series of values in the lines' order."""
        source: Screen | Record = fit if isinstance(fit, Screen) else fit.record
        if isinstance(source, Screen):
            values = feature if isinstance(feature, pd.Series) else feature_values(source, feature)
            responses = source.Y
            chosen = among is None or described_lines(source, among)
        else:
            values = _values_in(source, feature)
            responses = source.responses
            chosen = among is None or measured_of(source).lines(among)
        if drug not in responses.columns:
            drug = find_drugs([drug], responses.columns, source.drug_info)[0]
        x = values.to_numpy(float)
        y = responses[drug].to_numpy()
        kept = chosen & ~np.isnan(x + y)
        if is_binary(x):  # a fit holds a gap as the feature's mean
            kept &= (x == 0) | (x == 1)
        sides = np.zeros(len(y))
        if source.censored is not None:
            sides = np.asarray(source.censored)[:, responses.columns.get_loc(drug)]
        codes, tissues = (np.full(len(y), -1), []) if source.tissues is None else pd.factorize(source.tissues)
        names = line_labels(responses.index, source.line_names)
        columns = responses.index, names, x, y, sides, codes
        return cls(values.name, drug, Words.of(source), *(each[kept] for each in columns), tissues)  # type: ignore[call-arg, arg-type]

    @cached_property
    def is_binary(self) -> bool:
        return bool(is_binary(self.x))


def _values_in(record: Record, feature: Any) -> pd.Series:
    kept, names = kept_features(record), record.features
    place = names.get_loc(feature) if feature in names else positions(pd.Index([feature]), names)[0]
    if len(column := np.flatnonzero(kept.positions == place)):
        return pd.Series(kept.values[:, column[0]], name=names[place])
    if place < 0 or not stored.has_values(record):
        kept_columns(record, [feature])  # which says what the fit lacks
    return pd.Series(stored.feature_values(record)[place], name=names[place])


def evidence(sample: Sample, top: int = 8) -> Chart:
    """The responses against the feature, for the `top` cancer types that say most of it."""
    check_count("top", top)
    if not len(sample.y):
        return Chart.nothing(
            f"Nothing with a value of {label(sample.feature)} was tested with {label(sample.drug)}."
        )
    return _strips(sample, top) if sample.is_binary else _scatter(sample, min(top, _COLOURED))


def _by_type(sample: Sample, top: int) -> dict[str, np.ndarray]:
    """Masks of the types in which the feature varies most, and then of the rest together."""
    masks = sample.tissue == np.unique(sample.tissue[sample.tissue >= 0])[:, None]
    information = np.array([sample.x[mask].var() * mask.sum() for mask in masks])
    masks = masks[np.argsort(-information, kind="stable")[: min(top, np.count_nonzero(information > 1e-12))]]
    names = labels([sample.tissues[sample.tissue[mask][0]] for mask in masks], 22)
    parts = dict(zip(names, masks, strict=True))
    if (rest := ~masks.any(axis=0)).any():
        parts[f"{'Other' if parts else 'All'} {sample.words.lines}"] = rest
    return parts


def _strips(sample: Sample, top: int) -> Chart:
    """A row for each type, with its carriers above its other lines."""
    parts, x, y = _by_type(sample, top), sample.x, sample.y
    names = [f"{name} ({np.sum(x[mask] == 1):,} of {mask.sum():,})" for name, mask in parts.items()]
    responses = Axis(f"{label(sample.drug, 26)} ({sample.words.scale})")
    chart = Chart.of_rows(290, max(32, 90 / len(parts)), names, responses)
    chart.stripes = list(range(0, len(parts), 2))
    middles = np.argmax(list(parts.values()), axis=0) + 0.22 - 0.44 * x
    heights = middles + 0.28 * jitter(len(x))
    slope = sum((x[mask] - x[mask].mean()) @ y[mask] for mask in parts.values())
    ink = SENSITIVE if (slope > 0) == sample.words.high_is_sensitive else RESISTANT
    _points(chart, sample, x == 1, (y, heights), ink, f"With {label(sample.feature, 30)}")
    _points(chart, sample, x == 0, (y, heights), PALE, "Without")
    levels = np.unique(middles)
    medians = [np.median(y[middles == level]) for level in levels]
    chart.segments((medians, medians), (levels - 0.2, levels + 0.2), INK, "Median", width=2)
    return chart


def _scatter(sample: Sample, top: int) -> Chart:
    parts, x, y = _by_type(sample, top), sample.x, sample.y
    chart = Chart(390, 230, Axis(label(sample.feature, 50)))
    chart.y = Axis(f"{label(sample.drug, 30)}\n({sample.words.scale})")
    for place, (name, mask) in reversed(list(enumerate(parts.items()))):
        is_mixed = np.ptp(sample.tissue[mask]) > 0 or sample.tissue[mask][0] < 0
        shade = (PALE if len(parts) > 1 else GREY) if is_mixed else colour(place)
        _points(chart, sample, mask, (x, y), shade, f"{name} ({mask.sum():,})")
        # A line through several types would show how the types differ, and not what the feature does.
        if (not is_mixed or len(parts) == 1) and mask.sum() > 2 and np.ptp(x[mask]) > 0:
            slope, intercept = np.polyfit(x[mask], y[mask], 1)
            across = np.linspace(x[mask].min(), x[mask].max(), 12)
            fitted = intercept + slope * across
            is_inside = (fitted >= y.min()) & (fitted <= y.max())
            chart.curve(across[is_inside], fitted[is_inside], INK if is_mixed else shade, width=2.2)
    return chart


def _points(chart: Chart, sample: Sample, mask: np.ndarray, places: Any, ink: str, key: str) -> None:
    """Dots at `places` (x, y), and arrowheads for censored responses. Carriers have their lines' names."""
    is_named = ink in (SENSITIVE, RESISTANT) and mask.sum() <= _NAMED
    for side, shape in zip((0, -1, 1), "o<>" if sample.is_binary else "ov^", strict=True):
        these = mask & (sample.censored == side)
        names = [label(name) for name in sample.names[these]] if is_named else ()
        x, y = (each[these] for each in places)
        chart.points(x, y, ink, "" if side else key, shape=shape, size=4.5, opacity=0.8, names=names)


def dose_curves(sample: Sample, curves: pd.DataFrame | None) -> Chart:
    """Carriers' dose curves against the rest. `curves` is (drug, dose) x lines, as in a `Screen`.

    Of a continuous feature, the highest quarter of the lines stands for the carriers.
    """
    if curves is None or sample.drug not in curves.index.get_level_values(0) or not len(sample.x):
        return Chart.nothing(f"The screen has no dose curves of {label(sample.drug)}.")
    table = curves.loc[sample.drug].reindex(columns=sample.lines).dropna(how="all").sort_index()
    doses = np.log10(table.index.to_numpy(float))
    name = label(sample.feature, 26)
    if sample.is_binary:
        sides = {f"With {name}": sample.x == 1, "Without": sample.x == 0}
    else:
        is_high = sample.x > np.quantile(sample.x, 0.75)
        sides = {f"Highest quarter of {name}": is_high, "The rest": ~is_high}
    decades = np.arange(np.ceil(doses.min()), doses.max() + 1e-9)
    ticks = decades if len(decades) > 1 else doses[[0, -1]]
    x = Axis(f"Dose of {label(sample.drug, 30)}", [f"{10**at:.3g}" for at in ticks], ticks)
    chart = Chart(390, 230, x, Axis("Normalised response", rule=0))
    carriers, others = sides.values()
    is_higher = carriers.any() and others.any() and sample.y[carriers].mean() > sample.y[others].mean()
    ink = SENSITIVE if is_higher == sample.words.high_is_sensitive else RESISTANT
    for line in np.flatnonzero(carriers)[evenly(carriers.sum(), _CURVES)] if carriers.any() else ():
        chart.curve(doses, table.iloc[:, line], ink, width=0.7, opacity=0.25)
    for (key, mask), shade in zip(sides.items(), (ink, GREY), strict=True):
        if mask.any():
            quartiles = table.loc[:, mask].quantile([0.25, 0.5, 0.75], axis=1).to_numpy()
            outline = np.concatenate([quartiles[0], quartiles[2, ::-1]])
            chart.curve([*doses, *doses[::-1]], outline, shade, filled=True, opacity=0.2)
            chart.curve(doses, quartiles[1], shade, f"{key} ({mask.sum():,})", width=2.6)
    return chart
