"""A screen's figures: the map of its dependencies, and the paper's of clusters, alternatives and pairs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.stats import norm

from bayes_fmmr.analysis.combinations import predictions
from bayes_fmmr.analysis.group_fit import Summary
from bayes_fmmr.analysis.study import Study, called_rows
from bayes_fmmr.model.specification import MIN_CLUSTER_LINES
from bayes_fmmr.report.chart import Axis, Chart, HeatMap
from bayes_fmmr.report.figures.effects import effect_map
from bayes_fmmr.report.style import GREY, INK, RESISTANT, SENSITIVE, SHARES, colour, label, labels
from bayes_fmmr.report.words import Words, show
from bayes_fmmr.results.clusters.gates import Dependency

# The most that one figure shows.
_FEATURES, _COLUMNS, _DRUGS, _TYPES, _PATTERNS, _DEPENDENCIES = 20, 36, 12, 30, 7, 60
_ENRICHED = 1.5
_NAMED_SHARE = 0.025  # a cancer type with fewer of the lines has no room for its name


def dependency_map(study: Study, found: list[tuple[str, Dependency]]) -> Chart:
    """Each line's probability of each dependency, with the lines sorted by cancer type."""
    if not (found := found[:_DEPENDENCIES]):
        return Chart.nothing("The screen has no dependencies.")
    chances = np.array([study.groups[group].memberships[:, each.position] for group, each in found])
    rows = _alike_together(chances - chances.mean(axis=1, keepdims=True))
    types = _largest_types(study)
    untyped = ~np.any([np.zeros(chances.shape[1], bool), *types.values()], axis=0)
    blocks = {name: np.flatnonzero(mask) for name, mask in [*types.items(), ("", untyped)] if mask.any()}
    lines = np.concatenate([block[_alike_together(chances[:, block].T)] for block in blocks.values()])
    sizes = np.array([len(block) for block in blocks.values()])
    ends = np.cumsum(sizes) - 0.5
    is_named = sizes >= _NAMED_SHARE * len(lines)
    names = np.array(labels(blocks, 22))[is_named].tolist()
    x = Axis("", names, (ends - sizes / 2)[is_named], (-0.5, len(lines) - 0.5))
    chart = Chart(560, 17 * len(found) + 8, x, Axis.rows([_name(*found[row], study) for row in rows]))
    chart.heat_map = HeatMap(chances[np.ix_(rows, lines)], SHARES, (0, 1), "Probability")
    borders = np.arange(1, len(found)) - 0.5
    chart.segments((-0.5, len(lines) - 0.5), (borders, borders), "white", width=2)
    chart.segments((ends[is_named], ends[is_named]), (-0.5, len(found) - 0.5), INK, width=0.5, dashed=True)
    return chart


def _name(group: str, dependency: Dependency, study: Study) -> str:
    """By its leading drug, since a list of them would be cut in the middle of a name."""
    name = f"Group {label(group, 20)}"
    if dependency.drugs:
        drug, direction = dependency.drugs[0]
        name = f"{label(drug, 22)}, {Words.of(study.screen).adjective(direction)}"
    return name + "".join(
        f" [{'+' if opens else '−'}{label(gate, 14)}]" for gate, _, opens in dependency.gates[:1]
    )


def _alike_together(values: np.ndarray) -> np.ndarray:
    return leaves_list(linkage(values, "ward")) if len(values) > 1 else np.arange(len(values))


def _largest_types(study: Study) -> dict[str, np.ndarray]:
    return dict(sorted(study.cancer_types.items(), key=lambda item: -item[1].sum()))


def cluster_maps(study: Study, summary: Summary) -> list[Chart]:
    """Bubbles of each pattern's cancer types, and its coefficients (the paper's Figures 1 and 2)."""
    weights = summary.responsibilities * summary.screened[:, None]
    drugs = list(summary.drugs)[:_DRUGS]
    shown = _main_patterns(weights.sum(axis=0), _COLUMNS // len(drugs))
    names = [summary.pattern_names[s] for s in shown]
    X, columns = study.screen.filled, {}
    for s, name in zip(shown, names, strict=True):
        for drug, text in zip(drugs, labels(drugs, 20), strict=True):
            fit = summary.drugs[drug]
            effect = np.append(1.0, summary.patterns[s]) @ fit.effects.mean(axis=0)
            unit = X.to_numpy()[:, fit.features].std(axis=0) / study.spread[drug]
            columns[f"{text} in {name}"] = pd.Series(effect * unit, X.columns[fit.features])
    effects = _largest(pd.DataFrame(columns))
    return [
        _bubbles(study, weights[:, shown], names, summary.screened),
        _heat_map(effects, list(columns), study),
    ]


def _bubbles(study: Study, weights: np.ndarray, names: list[str], screened: np.ndarray) -> Chart:
    if not (types := dict(list(_largest_types(study).items())[:_TYPES])):
        return Chart.nothing("The screen has no cancer types.")
    masks = np.array(list(types.values())) & screened
    shares = masks @ weights / np.maximum(weights.sum(axis=0), 1e-9)
    is_enriched = shares >= _ENRICHED * masks.sum(axis=1, keepdims=True) / screened.sum()
    titles = [f"{name}\n({size:.0f})" for name, size in zip(names, weights.sum(axis=0), strict=True)]
    chart = Chart(
        48 * len(names), 20 * len(types), Axis.columns(titles, "Cluster"), Axis.rows(labels(types, 30))
    )
    chart.stripes = list(range(0, len(types), 2))
    for t, s in np.argwhere(shares > 0):
        size = round(19 * np.sqrt(shares[t, s] / shares.max()), 1)
        chart.points(s, t, colour(0) if is_enriched[t, s] else GREY, size=size)
    return chart


def cluster_boxes(study: Study, summary: Summary) -> list[Chart]:
    """Each drug's responses by the lines' most probable pattern (the paper's Web Figure 9)."""
    best = np.where(summary.screened, summary.responsibilities.argmax(axis=1), -1)
    shown = _main_patterns(np.bincount(best[best >= 0]), _PATTERNS)
    inks = [colour(row.argmax()) if row.sum() == 1 else GREY for row in summary.patterns[shown]]
    x, charts = Axis.columns([summary.pattern_names[s] for s in shown], "Cluster"), []
    for drug in summary.drugs:
        charts.append(Chart(235, 150, x, Axis("Response"), label(drug, 28)))
        _boxes(charts[-1], [study.responses[drug].to_numpy()[best == s] for s in shown], inks)
    return charts


def alternatives_maps(
    study: Study, scores: pd.DataFrame, drugs: pd.DataFrame, markers: pd.DataFrame
) -> list[Chart]:
    """Where some lines stand for each of `drugs` (rows of standings), and their biomarkers (Figure 3).

    `scores` is those lines x drugs, and `markers` are theirs.
    """
    words, names = Words.of(study.screen), labels(drugs["drug"], 20)
    y = Axis(
        f"Percentile among all {words.lines}\n(high is {words.adjective('resistant')})",
        limits=(-2, 102),
        rule=50,
    )
    standing = Chart(max(28 * len(names), 120), 190, Axis.columns(names), y)
    inks = np.where(drugs["direction"] == "resistant", RESISTANT, SENSITIVE).tolist()
    _boxes(standing, list(100 * norm.cdf(scores[drugs["drug"]].to_numpy().T)), inks)
    markers = called_rows(markers[markers["drug"].isin(drugs["drug"])])
    signed = markers.assign(size=markers["size"] * np.sign(markers["effect"]))
    effects = _largest(
        signed.pivot(index="feature", columns="drug", values="size").reindex(columns=drugs["drug"])
    )
    heat_map = _heat_map(effects, names, study)
    if len(effects):
        carriers = markers.pivot(index="feature", columns="drug", values="carriers").reindex_like(effects)
        texts = [[show(n) for n in row] for row in carriers.to_numpy(float)]
        heat_map.write_cells(texts, effects.abs().to_numpy() > 0.6 * effects.abs().to_numpy().max())
    return [standing, heat_map]


def combination_boxes(study: Study, hypotheses: pd.DataFrame) -> list[Chart]:
    """Responses in the resistant cluster: measured, and predicted three ways (the paper's Figure 4)."""
    charts = []
    for row in hypotheses.itertuples():
        responses = predictions(study, row)
        title = f"Hypothesis: {label(row.drug, 20)}\nwith {label(row.partner, 22)}"
        x = Axis.columns([label(name, 8, 3) for name in responses])
        charts.append(Chart(240, 180, x, Axis("Response to the first"), title))
        _boxes(charts[-1], list(responses.values()), [GREY, colour(3), colour(0), colour(1)])
    return charts


def _main_patterns(sizes: np.ndarray, limit: int) -> np.ndarray:
    count = np.clip(np.count_nonzero(sizes >= MIN_CLUSTER_LINES), 1, min(limit, _PATTERNS))
    return np.sort(np.argsort(-sizes, kind="stable")[:count])


def _largest(effects: pd.DataFrame) -> pd.DataFrame:
    """The rows with the largest effects, ordered by their mean."""
    effects = effects.astype(float).fillna(0.0)
    sizes = effects.abs().max(axis=1)
    effects = effects.loc[sizes[sizes > 0.01].nlargest(_FEATURES).index]
    return effects.iloc[np.argsort(effects.mean(axis=1).to_numpy(), kind="stable")]


def _heat_map(effects: pd.DataFrame, names: list[str], study: Study) -> Chart:
    if effects.empty:
        return Chart.nothing("No feature has an effect.")
    width = min(28 * len(names), 560)
    chart = Chart(width, 18 * len(effects), Axis.columns(names), Axis.rows(labels(effects.index, 30)))
    chart.heat_map = effect_map(effects.to_numpy(), Words.of(study.screen), "Effect, in SDs")
    return chart


def _boxes(chart: Chart, samples: Sequence[np.ndarray], inks: Sequence[Any]) -> None:
    """Tukey's box plots, without the outliers."""
    for x, (sample, ink) in enumerate(zip(samples, inks, strict=True)):
        if len(sample := sample[~np.isnan(sample)]):
            first, median, third = np.quantile(sample, [0.25, 0.5, 0.75])
            inside = sample[np.abs(sample - (first + third) / 2) <= 2 * (third - first)]
            chart.segments((x, x), (inside.min(), inside.max()), GREY, width=1)
            chart.boxes((x - 0.3, x + 0.3), (first, third), ink)
            chart.segments((x - 0.3, x + 0.3), (median, median), width=2)
