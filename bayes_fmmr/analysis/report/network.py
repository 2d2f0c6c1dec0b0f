"""The network of drug groups (the paper's Web Figure 6), as a ring so that no two names can collide."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from bayes_fmmr.report.page import new_figure
from bayes_fmmr.report.style import GREY, INK, WIDTH, colour, labels

RING_SIZE = 140  # drugs: as many as can be read around one ring
_NEIGHBOURS = 2
_LETTER = 0.62 / 72  # the width of a letter, in inches for each point of its size


def rings(groups: pd.DataFrame) -> list[pd.DataFrame]:
    """The table of groups in parts of about equal size that fit a ring. No group is cut in two."""
    n_rings = -(-len(groups) // RING_SIZE)
    start = pd.Series(np.arange(len(groups))).groupby(groups["group"].to_numpy()).transform("min").to_numpy()
    return [part for _, part in groups.groupby(start * n_rings // len(groups))]


def network(groups: pd.DataFrame, similarity: pd.DataFrame, marked: str | None = None) -> Figure:
    """`groups` has the columns drug, family and group. Each drug is joined to those most like it."""
    drugs, family, group = (
        groups["drug"].tolist(),
        pd.factorize(groups["family"])[0],
        groups["group"].to_numpy(),
    )
    steps = 1.0 + 0.4 * (group != np.roll(group, 1)) + 0.6 * (family != np.roll(family, 1))
    angles = np.pi / 2 - 2 * np.pi * (steps.cumsum() - steps[0] / 2) / steps.sum()
    size = 8.5 if len(drugs) < 80 else 7.0
    names = labels(drugs, 20)
    margin = 0.2 + _LETTER * size * max(map(len, names))
    radius = float(np.clip(steps.sum() * 1.5 * size / 72 / (2 * np.pi), 1.3, WIDTH / 2 - margin))
    figure = new_figure(2 * (radius + margin), 2 * (radius + margin))
    figure.set_layout_engine("none")
    limits = (-radius - margin, radius + margin)
    ax = figure.add_axes((0, 0, 1, 1), xlim=limits, ylim=limits)
    ax.set_axis_off()
    points = radius * np.column_stack([np.cos(angles), np.sin(angles)])
    ax.add_collection(_links(points, similarity.loc[drugs, drugs].to_numpy(copy=True), family))
    for name in dict.fromkeys(group):
        members, half = np.flatnonzero(group == name), 0.7 * np.pi / max(steps.sum(), 30)
        arc = np.linspace(angles[members[0]] + half, angles[members[-1]] - half, 40)
        style: dict[str, Any] = {"color": colour(family[members[0]] % 5), "lw": 5, "solid_capstyle": "butt"}
        ax.plot(radius * np.cos(arc), radius * np.sin(arc), **style)
    for name, angle, (x, y), own in zip(
        names, angles, points * (1 + 0.1 / radius), group == marked, strict=True
    ):
        left = np.cos(angle) < 0
        ax.text(
            x,
            y,
            name,
            rotation=np.degrees(angle) + 180 * left,
            rotation_mode="anchor",
            ha="right" if left else "left",
            va="center",
            size=size,
            color=INK if own or marked is None else GREY,
        )
    return figure


def _links(points: np.ndarray, similarity: np.ndarray, family: np.ndarray) -> LineCollection:
    np.fill_diagonal(similarity, 0.0)
    nearest = np.argsort(-similarity, axis=1, kind="stable")[:, :_NEIGHBOURS]
    pairs = sorted(
        {(min(a, b), max(a, b)) for a, row in enumerate(nearest) for b in row if similarity[a, b] > 0}
    )
    t, curves = np.linspace(0, 1, 24)[:, None], []
    for a, b in pairs:
        middle = (points[a] + points[b]) / 2
        bend = 0.7 * middle * (np.linalg.norm(middle) / np.linalg.norm(points[a])) ** 4
        curves.append((1 - t) ** 2 * points[a] + 2 * t * (1 - t) * bend + t**2 * points[b])
    return LineCollection(
        curves,
        colors=[colour(family[a] % 5) if family[a] == family[b] else GREY for a, b in pairs],
        linewidths=[0.2 + 5 * similarity[pair] for pair in pairs],
        alpha=0.6,
    )
