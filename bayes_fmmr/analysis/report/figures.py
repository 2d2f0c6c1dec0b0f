"""The paper's figures of clusters, alternatives and combinations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cbook import boxplot_stats
from matplotlib.figure import Figure
from scipy.stats import norm

from bayes_fmmr.analysis.combinations import predictions
from bayes_fmmr.analysis.group_fit import Summary
from bayes_fmmr.analysis.resistance import Scores
from bayes_fmmr.analysis.study import Study, trusted
from bayes_fmmr.report.figures.canvas import write_cells
from bayes_fmmr.report.page import new_figure, show
from bayes_fmmr.report.style import (
    FAINT,
    GREY,
    INK,
    RESISTANT,
    SENSITIVE,
    WIDTH,
    colour,
    effect_colours,
    label,
    labels,
)
from bayes_fmmr.results.diagnostics import MIN_CLUSTER_LINES

_ROW = 0.19  # inches
_FEATURES, _COLUMNS, _DRUGS, _TYPES, _PATTERNS = 20, 36, 12, 30, 7  # the most that one figure shows
_PANELS = 3  # in a row
_ENRICHED = 1.5


def cluster_map(study: Study, summary: Summary) -> Figure | None:
    """Bubbles of each pattern's cancer types over its coefficients (the paper's Figures 1 and 2)."""
    sizes = summary.responsibilities[summary.screened].sum(axis=0)
    drugs = list(summary.drugs)[:_DRUGS]
    shown = _main_patterns(sizes, _COLUMNS // len(drugs))
    effects, n_drugs = _pattern_effects(study, summary, drugs, shown), len(drugs)
    types = dict(sorted(study.cancer_types.items(), key=lambda item: -item[1].sum())[:_TYPES])
    if effects.empty and not types:
        return None
    width = min(WIDTH, 4.2 + len(shown) * max(0.3 * n_drugs, 0.9))
    figure, top, bottom = _two_panels(1.15 * _ROW * len(types), _ROW * len(effects), width)
    centres = n_drugs * (np.arange(len(shown)) + 0.5) - 0.5
    if top is not None:
        _bubbles(top, types, summary.responsibilities[:, shown] * summary.screened[:, None], summary, centres)
    if bottom is not None:
        _heat_map(bottom, effects, study)
        bottom.set_xticks(range(effects.shape[1]), labels(drugs, 20) * len(shown), rotation=90, size=7.5)
    for ax in (ax for ax in (top, bottom) if ax is not None):
        ax.vlines(centres[1:] - n_drugs / 2, 0, 1, transform=ax.get_xaxis_transform(), color=GREY, lw=0.8)
        ax.set_xlim(-0.5, n_drugs * len(shown) - 0.5)
    heading = figure.axes[0].secondary_xaxis("top")
    heading.set_xticks(centres, [f"{summary.pattern_names[s]}\n{sizes[s]:.0f} lines" for s in shown])
    heading.set_xlabel("Cluster")
    return figure


def cluster_boxes(study: Study, summary: Summary) -> Figure:
    """Each drug's responses by the lines' most probable pattern (the paper's Web Figure 9)."""
    best = np.where(summary.screened, summary.responsibilities.argmax(axis=1), -1)
    shown = _main_patterns(np.bincount(best[best >= 0]), _PATTERNS)
    figure, axes = _panels(len(summary.drugs), 2.0)
    colours = [colour(row.argmax()) if row.sum() == 1 else GREY for row in summary.patterns[shown]]
    for ax, drug, title in zip(axes, summary.drugs, labels(summary.drugs, 28), strict=True):
        _boxes(ax, [study.responses[drug].to_numpy()[best == s] for s in shown], colours)
        names = [summary.pattern_names[s] for s in shown]
        ax.set_xticks(range(len(shown)), names, size=8, rotation=90 * (len("".join(names)) > 17))
        ax.set_title(title)
    figure.supxlabel("Cluster", size=9.5)
    figure.supylabel("Response", size=9.5)
    return figure


def alternatives_map(
    study: Study, scores: Scores, lines: np.ndarray, drugs: pd.DataFrame, markers: pd.DataFrame
) -> Figure:
    """Where some lines stand for each of `drugs` (rows of standings), over their biomarkers (Figure 3)."""
    markers = trusted(markers[markers["drug"].isin(drugs["drug"])])
    signed = markers.assign(size=markers["size"] * np.sign(markers["effect"]))
    effects = _largest(
        signed.pivot(index="feature", columns="drug", values="size").reindex(columns=drugs["drug"])
    )
    figure, top, bottom = _two_panels(2.0, _ROW * len(effects), min(WIDTH, 4.6 + 0.3 * len(drugs)))
    assert top is not None
    resists = (drugs["direction"] == "resistant").to_numpy()
    colours = np.where(resists, RESISTANT, SENSITIVE).tolist()
    _boxes(top, [100 * norm.cdf(scores.measured[drug].to_numpy()[lines]) for drug in drugs["drug"]], colours)
    top.axhline(50, color=GREY, lw=0.8, ls=":", zorder=0)
    top.set(ylim=(-2, 102), ylabel="Percentile among all lines\n(high is resistant)", xticks=[])
    if bottom is not None:
        _heat_map(bottom, effects, study)
        carriers = markers.pivot(index="feature", columns="drug", values="carriers").reindex_like(effects)
        texts = [[show(n) for n in row] for row in carriers.to_numpy(float)]
        write_cells(bottom, texts, effects.abs().to_numpy() > 0.6 * effects.abs().to_numpy().max(), 7.5)
    (bottom or top).set_xticks(range(len(drugs)), labels(drugs["drug"], 20), rotation=90, size=8)
    for ax in (ax for ax in (top, bottom) if ax is not None and 0 < resists.sum() < len(drugs)):
        ax.axvline(resists.sum() - 0.5, color=INK, lw=0.8)
    for title, side, present in (
        ("Resisted", "left", resists.any()),
        ("Alternatives", "right", ~resists.all()),
    ):
        top.set_title(title if present else "", loc=side)  # type: ignore[arg-type]
    return figure


def combination_boxes(study: Study, hypotheses: pd.DataFrame) -> Figure:
    """Responses in the resistant cluster: measured, and predicted three ways (the paper's Figure 4)."""
    figure, axes = _panels(len(hypotheses), 2.9)
    for ax, row in zip(axes, hypotheses.itertuples(), strict=True):
        responses = predictions(study, row)
        _boxes(ax, list(responses.values()), [GREY, colour(3), colour(0), colour(1)])
        ax.set_xticks(range(len(responses)), [label(name, 8, 3) for name in responses], size=8)
        ax.set_title(f"Hypothesis: {label(row.drug, 20)}\nwith {label(row.partner, 22)}")
    figure.supylabel("Response to the first drug", size=9.5)
    return figure


def _main_patterns(sizes: np.ndarray, limit: int) -> np.ndarray:
    count = np.clip(np.count_nonzero(sizes >= MIN_CLUSTER_LINES), 1, min(limit, _PATTERNS))
    return np.sort(np.argsort(-sizes, kind="stable")[:count])


def _pattern_effects(study: Study, summary: Summary, drugs: list[Any], shown: np.ndarray) -> pd.DataFrame:
    """Features x (pattern, drug), in the drug's SDs for one of the feature."""
    X, columns = study.screen.filled, {}
    for s in shown:
        for d, drug in enumerate(drugs):
            fit = summary.drugs[drug]
            effect = np.append(1.0, summary.patterns[s]) @ fit.effects.mean(axis=0)
            unit = X.to_numpy()[:, fit.features].std(axis=0) / study.spread[drug]
            columns[s, d] = pd.Series(effect * unit, X.columns[fit.features])
    return _largest(pd.DataFrame(columns))


def _largest(effects: pd.DataFrame) -> pd.DataFrame:
    """The rows with the largest effects, ordered by their mean."""
    effects = effects.astype(float).fillna(0.0)
    sizes = effects.abs().max(axis=1)
    effects = effects.loc[sizes[sizes > 0.01].nlargest(_FEATURES).index]
    return effects.iloc[np.argsort(effects.mean(axis=1).to_numpy(), kind="stable")]


def _two_panels(upper: float, lower: float, width: float) -> tuple[Figure, Axes | None, Axes | None]:
    """One above the other, with these heights in inches. A panel of no height is left out."""
    heights = [max(height, 0.5) for height in (upper, lower) if height]
    figure = new_figure(sum(heights) + 1.9, width)
    axes = figure.subplots(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    return figure, axes[0] if upper else None, axes[-1] if lower else None


def _panels(count: int, height: float) -> tuple[Figure, list[Axes]]:
    rows, columns = -(-count // _PANELS), min(count, _PANELS)
    figure = new_figure(rows * height + 0.3, 0.6 + (WIDTH - 0.6) * columns / _PANELS)
    grid = figure.add_gridspec(rows, columns, hspace=0.08)
    return figure, [figure.add_subplot(grid[place]) for place in range(count)]


def _bubbles(
    ax: Axes, types: dict[str, np.ndarray], weights: np.ndarray, summary: Summary, centres: np.ndarray
) -> None:
    masks = np.array(list(types.values())) & summary.screened
    shares = masks @ weights / np.maximum(weights.sum(axis=0), 1e-9)
    enriched = shares >= _ENRICHED * masks.sum(axis=1, keepdims=True) / summary.screened.sum()
    x, y = np.meshgrid(centres, np.arange(len(types)))
    colours = np.where(enriched, colour(0), GREY).ravel().tolist()
    ax.hlines(y[:, 0], 0, 1, transform=ax.get_yaxis_transform(), color=FAINT, lw=0.5, zorder=0)
    ax.scatter(x.ravel(), y.ravel(), 200 * shares.ravel() / max(shares.max(), 1e-9), colours, linewidths=0)
    ax.set_yticks(range(len(types)), labels(types, 30), size=8)
    ax.set(ylim=(len(types) - 0.4, -0.6), xticks=[])


def _heat_map(ax: Axes, effects: pd.DataFrame, study: Study) -> None:
    colours, scale = effect_colours(effects.to_numpy(), study.screen.high_is_sensitive)
    image = ax.imshow(effects.to_numpy(), cmap=colours, norm=scale, aspect="auto", interpolation="nearest")
    ax.set_yticks(range(len(effects)), labels(effects.index, 38), size=8)
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0.0, 0.025, 1.0)))
    limit = 0.9 * float(np.abs(effects.to_numpy()).max())
    ends = [f"{sign * limit:+.2f} {study.direction(np.array(sign))}" for sign in (-1, 1)]
    bar.set_ticks([-limit, limit], labels=ends, size=8)
    bar.outline.set_visible(False)  # type: ignore[operator]


def _boxes(ax: Axes, samples: Sequence[np.ndarray], colours: Sequence[Any]) -> None:
    """Tukey's box plots without the outliers. As a few artists, which is faster than `boxplot`."""
    samples = [sample[~np.isnan(sample)] for sample in samples]
    x = np.flatnonzero([len(sample) for sample in samples])
    stats = [boxplot_stats(samples[place])[0] for place in x.tolist()]
    low, first, median, third, high = (
        np.array([each[name] for each in stats]) for name in ("whislo", "q1", "med", "q3", "whishi")
    )
    ax.use_sticky_edges = False
    ax.vlines(x, low, high, color=GREY, lw=1, zorder=1)
    ax.bar(x, third - first, 0.6, first, color=[colours[place] for place in x.tolist()], zorder=2)
    ax.hlines(median, x - 0.3, x + 0.3, color=INK, lw=1.5, zorder=3)
    ax.set_xlim(-0.5, len(samples) - 0.5)
