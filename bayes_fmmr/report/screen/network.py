"""The network of drug groups (the paper's Web Figure 6), as a ring so that no two names can collide."""

import numpy as np
import pandas as pd

from bayes_fmmr.report.chart import FONT, Axis, Chart, widest
from bayes_fmmr.report.style import GREY, INK, colour, labels

_RING_SIZE = 140  # drugs: as many as can be read around one ring
_MOST_RINGS = 4
_NEIGHBOURS = 2


def rings(groups: pd.DataFrame) -> list[pd.DataFrame]:
    """The table of groups in parts that fit a ring, with no group cut in two. None for a huge screen."""
    n_rings = -(-len(groups) // _RING_SIZE)
    if n_rings > _MOST_RINGS:
        return []
    start = pd.Series(np.arange(len(groups))).groupby(groups["group"].to_numpy()).transform("min").to_numpy()
    return [part for _, part in groups.groupby(start * n_rings // len(groups))]


def network(groups: pd.DataFrame, similarity: pd.DataFrame, marked: str | None = None) -> Chart:
    """`groups` has the columns drug, family and group. Each drug is joined to those most like it."""
    if len(groups) < 2:
        return Chart.nothing("There is one drug.")
    family, group = pd.factorize(groups["family"])[0], groups["group"].to_numpy()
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
