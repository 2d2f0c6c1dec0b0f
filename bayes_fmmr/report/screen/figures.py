"""A screen's figures: its dependencies, and the paper's of clusters, alternatives, pairs and drug groups."""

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
from bayes_fmmr.report.chart import FONT, Axis, Chart, HeatMap, widest
from bayes_fmmr.report.figures.effects import effect_map
from bayes_fmmr.report.style import GREY, INK, RESISTANT, SENSITIVE, SHARES, colour, label, labels
from bayes_fmmr.report.words import Words, show
from bayes_fmmr.results.clusters.gates import Dependency

# The most that one figure shows.
_FEATURES, _COLUMNS, _DRUGS, _TYPES, _PATTERNS, _DEPENDENCIES = 20, 36, 12, 30, 7, 60
_ENRICHED = 1.5
_NAMED_SHARE = 0.025  # a cancer type with fewer of the lines has no room for its name
_RING_SIZE = 140  # drugs: as many as can be read around one ring
_MOST_RINGS = 4
_NEIGHBOURS = 2


def dependency_map(study: Study, found: list[tuple[str, Dependency]], members: np.ndarray) -> Chart:
    """The probabilities `members` (dependency, line), with the lines sorted by cancer type."""
    if not (found := found[:_DEPENDENCIES]):
        return Chart.nothing("The screen has no dependencies.")
    chances = members[:_DEPENDENCIES]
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
    chart = Chart.of_rows(560, 18, [_name(*found[row], study) for row in rows], x)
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
    gates = [f" [{'+' if opens else '−'}{label(gate, 14)}]" for gate, _, opens in dependency.gates]
    return name + "".join(gates[:1])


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
    bubbles = _bubbles(study, weights[:, shown], names, summary.screened)
    return [bubbles, _heat_map(pd.DataFrame(columns), list(columns), study)]


def _bubbles(study: Study, weights: np.ndarray, names: list[str], screened: np.ndarray) -> Chart:
    if not (types := dict(list(_largest_types(study).items())[:_TYPES])):
        return Chart.nothing("The screen has no cancer types.")
    masks = np.array(list(types.values())) & screened
    shares = masks @ weights / np.maximum(weights.sum(axis=0), 1e-9)
    is_enriched = shares >= _ENRICHED * masks.sum(axis=1, keepdims=True) / screened.sum()
    titles = [f"{name}\n({size:.0f})" for name, size in zip(names, weights.sum(axis=0), strict=True)]
    chart = Chart.of_rows(48 * len(names), 20, labels(types, 30), Axis.columns(titles, "Cluster"))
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
    words = Words.of(study.screen)
    names = labels(drugs["drug"], 20)
    title = f"Percentile among all {words.lines}\n(high is {words.adjective('resistant')})"
    y = Axis(title, limits=(-2, 102), rule=50)
    standing = Chart(max(28 * len(names), 120), 190, Axis.columns(names), y)
    inks = np.where(drugs["direction"] == "resistant", RESISTANT, SENSITIVE).tolist()
    _boxes(standing, list(100 * norm.cdf(scores[drugs["drug"]].to_numpy().T)), inks)
    markers = called_rows(markers[markers["drug"].isin(drugs["drug"])])
    signed = markers.assign(size=markers["size"] * np.sign(markers["effect"]))
    effects, carriers = (
        signed.pivot(index="feature", columns="drug", values=name).reindex(columns=drugs["drug"])
        for name in ("size", "carriers")
    )
    return [standing, _heat_map(effects, names, study, carriers)]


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


def _heat_map(effects: pd.DataFrame, names: list[str], study: Study, counts: Any = None) -> Chart:
    """Of the rows with the largest effects, ordered by their mean. `counts` are written on the cells."""
    effects = effects.astype(float).fillna(0.0)
    sizes = effects.abs().max(axis=1)
    effects = effects.loc[sizes[sizes > 0.01].nlargest(_FEATURES).index]
    if effects.empty:
        return Chart.nothing("No feature has an effect.")
    effects = effects.iloc[np.argsort(effects.mean(axis=1).to_numpy(), kind="stable")]
    texts = () if counts is None else counts.loc[effects.index].map(show).to_numpy()
    heat_map = effect_map(effects.to_numpy(), Words.of(study.screen), "Effect, in SDs")
    return Chart.of_cells(heat_map, 28, Axis.columns(names), labels(effects.index, 30), texts)


def _boxes(chart: Chart, samples: Sequence[np.ndarray], inks: Sequence[Any]) -> None:
    """Tukey's box plots, without the outliers."""
    for x, (sample, ink) in enumerate(zip(samples, inks, strict=True)):
        if len(sample := sample[~np.isnan(sample)]):
            first, median, third = np.quantile(sample, [0.25, 0.5, 0.75])
            inside = sample[np.abs(sample - (first + third) / 2) <= 2 * (third - first)]
            chart.segments((x, x), (inside.min(), inside.max()), GREY, width=1)
            chart.boxes((x - 0.3, x + 0.3), (first, third), ink)
            chart.segments((x - 0.3, x + 0.3), (median, median), width=2)


def rings(groups: pd.DataFrame) -> list[pd.DataFrame]:
    """The table of groups in parts that fit a ring, with no group cut in two. None for a huge screen."""
    n_rings = -(-len(groups) // _RING_SIZE)
    if n_rings > _MOST_RINGS:
        return []
    start = pd.Series(np.arange(len(groups))).groupby(groups["group"].to_numpy()).transform("min").to_numpy()
    return [part for _, part in groups.groupby(start * n_rings // len(groups))]


def network(groups: pd.DataFrame, similarity: pd.DataFrame, marked: str | None = None) -> Chart:
    """The paper's Web Figure 6, as a ring so that no two names can collide.

    `groups` has the columns drug, family and group. Each drug is joined to those most like it.
    """
    if len(groups) < 2:
        return Chart.nothing("There is one drug.")
    family = pd.factorize(groups["family"])[0]
    group = groups["group"].to_numpy()
    steps = 1.0 + 0.4 * (group != np.roll(group, 1)) + 0.6 * (family != np.roll(family, 1))
    angles = np.pi / 2 - 2 * np.pi * (steps.cumsum() - steps[0] / 2) / steps.sum()
    size = 11 if len(groups) < 80 else 9
    names = labels(groups["drug"], 20)
    radius = max(110, steps.sum() * 1.4 * size / (2 * np.pi))
    reach = radius + 14 + widest(names) * size / FONT
    blank = Axis(names=[], limits=(-reach, reach))
    chart = Chart(2 * reach, 2 * reach, blank, blank)
    points = radius * np.column_stack([np.cos(angles), np.sin(angles)])
    drugs = similarity.index.get_indexer(pd.Index(groups["drug"]))
    _join(chart, points, np.nan_to_num(similarity.to_numpy()[np.ix_(drugs, drugs)]), family)
    half_step = 0.7 * np.pi / max(steps.sum(), 30)
    for name in dict.fromkeys(group):
        members = np.flatnonzero(group == name)
        arc = np.linspace(
            angles[members[0]] + half_step, angles[members[-1]] - half_step, 2 + 2 * len(members)
        )
        chart.curve(radius * np.cos(arc), radius * np.sin(arc), colour(family[members[0]] % 5), width=7)
    for name, angle, (x, y), own in zip(names, angles, points * (1 + 9 / radius), group, strict=True):
        align, turn = ("right", 180) if x < 0 else ("left", 0)
        ink = INK if marked in (own, None) else GREY
        chart.write(x, y, name, ink, align=align, angle=np.degrees(angle) + turn, size=size)
    return chart


def _join(chart: Chart, points: np.ndarray, similarity: np.ndarray, family: np.ndarray) -> None:
    """Quadratic Bézier curves, which bend towards the centre."""
    np.fill_diagonal(similarity, 0.0)
    nearest = np.argsort(-similarity, axis=1, kind="stable")[:, :_NEIGHBOURS]
    pairs = {(min(a, b), max(a, b)) for a, row in enumerate(nearest) for b in row if similarity[a, b] > 0}
    t = np.linspace(0, 1, 14)[:, None]
    for a, b in sorted(pairs):
        middle = (points[a] + points[b]) / 2
        bend = 0.7 * middle * (np.linalg.norm(middle) / np.linalg.norm(points[a])) ** 4
        x, y = ((1 - t) ** 2 * points[a] + 2 * t * (1 - t) * bend + t**2 * points[b]).T
        ink = colour(family[a] % 5) if family[a] == family[b] else GREY
        chart.curve(x, y, ink, width=0.3 + 6 * similarity[a, b], opacity=0.6)
