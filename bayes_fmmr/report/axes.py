"""A chart on matplotlib's axes, for users' own figures."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from bayes_fmmr.report.chart import BAR, FONT, KEY, Chart, HeatMap, Paths, Points, Text, widest
from bayes_fmmr.report.style import GREY, WASH

_POINTS = 0.75  # in a pixel
_INCH = 84  # pixels: fewer than a page's, since matplotlib's letters are wider
_SMALLEST = 5  # points: what journals allow


def draw(chart: Chart, ax: Axes | None = None) -> Axes:
    """On the user's axes at the size they have, or else on a new figure of the chart's size."""
    x = chart.scale("x")
    y = chart.scale("y")
    left, right, top, bottom = chart.margins(x, y)
    if ax is None:
        from matplotlib import pyplot

        inches = (left + chart.width + right) / _INCH, (top + chart.height + bottom) / _INCH + 0.4
        ax = pyplot.figure(figsize=inches, layout="constrained").add_subplot()
    elif isinstance(ax.figure, Figure) and ax.figure.axes == [ax] and ax.figure.get_layout_engine() is None:
        ax.figure.set_layout_engine("constrained")
    if chart.absent:
        ax.text(0.5, 0.5, _plain(textwrap.fill(chart.absent, 45)), ha="center", va="center")
        ax.set_axis_off()
        return ax
    # In less room than the chart asks for, as in a journal's column, its text shrinks with it.
    room, height = _INCH * _inches(ax)
    shrinkage = room / (left + 0.7 * chart.width + right)
    if chart.y.names is not None:  # a row of text each
        shrinkage = min(shrinkage, height / (top + 1.5 * FONT * len(y.names) + bottom))
    size = np.clip(shrinkage, _SMALLEST / FONT / _POINTS, 1) * FONT * _POINTS
    if chart.heat_map is not None:
        _heat_map(chart.heat_map, ax, size)
    for row in chart.stripes:
        ax.axhspan(row - 0.5, row + 0.5, color=WASH, linewidth=0, zorder=0)
    for axis, rule in ((chart.x, ax.axvline), (chart.y, ax.axhline)):
        if axis.rule is not None:
            rule(axis.rule, color=GREY, linewidth=0.8)
    for order, mark in enumerate(chart.marks):
        _mark(mark, ax, size, zorder=2 + order / len(chart.marks))
    ax.set_xticks(x.ticks, list(map(_plain, x.names)), size=size, rotation=90 if chart.is_crowded(x) else 0)
    ax.set_yticks(y.ticks, list(map(_plain, y.names)), size=size)
    ax.set(xlim=(x.start, x.end), ylim=(y.start, y.end))
    ax.set_xlabel(_plain(chart.x.label), size=size, wrap=True)
    ax.set_ylabel(_plain(chart.y.label), size=size)
    ax.spines[["top", "right"]].set_visible(False)
    for axis, ticks, side in ((chart.x, ax.xaxis, "bottom"), (chart.y, ax.yaxis, "left")):
        if axis.names is not None:
            ax.spines[side].set_visible(False)
            ticks.set_tick_params(length=0)
    if chart.x.on_top:
        ax.xaxis.tick_top()
    if chart.right_names:
        beside = ax.secondary_yaxis("right")
        beside.set_ticks(y.ticks, list(map(_plain, chart.right_names)), size=size)
        beside.tick_params(length=0)
        beside.spines["right"].set_visible(False)
    _heading(chart, ax, size, room * FONT * _POINTS / size - left - right)
    return ax


def _inches(ax: Axes) -> np.ndarray:
    """The width and the height of the figure that are these axes' and their labels'."""
    if (place := ax.get_subplotspec()) is None:
        shares = np.array(ax.get_position().size)
    else:
        grid = place.get_gridspec()
        shares = np.array([len(place.colspan) / grid.ncols, len(place.rowspan) / grid.nrows])
    return shares * ax.figure.bbox.size / ax.figure.dpi


def _heading(chart: Chart, ax: Axes, size: float, room: float) -> None:
    """The title and the legend, in as many columns as fit into `room`."""
    if not (keys := [key.label for key in chart.legend()]):
        ax.set_title(_plain(chart.title), size=size)
        return
    handles = {artist.get_label(): artist for artist in [*ax.lines, *ax.collections]}
    ax.legend(
        [handles[key] for key in keys],
        list(map(_plain, keys)),
        title=_plain(chart.title),
        loc="lower center",
        bbox_to_anchor=(0.5, 1.0),
        ncols=max(1, int(room / (KEY + 10 + widest(keys)))),
        fontsize=size,
        title_fontsize=size,
        handlelength=1.2,
        columnspacing=1.0,
        frameon=False,
    )


def _mark(mark: Points | Paths | Text, ax: Axes, size: float, zorder: float) -> None:
    if isinstance(mark, Text):
        ax.text(
            mark.x,
            mark.y,
            _plain(mark.text),
            color=mark.colour,
            size=mark.size * size / FONT,
            ha=mark.align,
            va="center",
            rotation=mark.angle,
            rotation_mode="anchor",
            zorder=zorder,
        )
        return
    style: dict = {"color": mark.colour, "alpha": mark.opacity, "label": mark.label, "zorder": zorder}
    if isinstance(mark, Points):
        face = "none" if mark.hollow else mark.colour
        ax.plot(mark.x, mark.y, mark.shape, markersize=mark.size * _POINTS, markerfacecolor=face, **style)
        return
    vertices = list(np.stack([mark.x, mark.y], axis=2))
    if mark.filled:
        ax.add_collection(PolyCollection(vertices, linewidth=0, **style))
    else:
        dashes = "--" if mark.dashed else "-"
        ax.add_collection(LineCollection(vertices, linewidth=mark.width * _POINTS, linestyle=dashes, **style))


def _heat_map(heat_map: HeatMap, ax: Axes, size: float) -> None:
    low, high = heat_map.limits
    image = ax.imshow(
        heat_map.values, heat_map.colours, vmin=low, vmax=high, aspect="auto", interpolation="none"
    )
    inches = ax.figure.dpi_scale_trans + ScaledTranslation(1, 1, ax.transAxes)  # type: ignore[arg-type]
    place = ax.inset_axes((0.15, -BAR / _INCH, 0.13, BAR / _INCH), transform=inches)
    ax.figure.colorbar(image, cax=place).set_label(heat_map.label, size=size)
    place.tick_params(labelsize=size)


def _plain(text: str) -> str:
    """Never mathtext. It is escaped in the text itself, since tick labels are made afresh at each drawing."""
    return text.replace("$", r"\$")
