"""A chart as SVG. It takes a millisecond or two, so a screen's report can have thousands."""

import base64
import io
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np
from markupsafe import Markup, escape
from matplotlib import colormaps
from matplotlib.image import imsave

from bayes_fmmr.report.chart import (
    BAR,
    FONT,
    KEY,
    LINE,
    Chart,
    HeatMap,
    Paths,
    Points,
    Scale,
    Text,
    text_width,
)
from bayes_fmmr.report.style import GREY, INK, WASH

_ANCHORS = {"left": "start", "center": "middle", "right": "end"}
_CORNERS = {
    "s": [(-0.9, -0.9), (0.9, -0.9), (0.9, 0.9), (-0.9, 0.9)],
    "D": [(-1.2, 0), (0, -1.2), (1.2, 0), (0, 1.2)],
    "^": [(-1, 1), (0, -1), (1, 1)],
    "v": [(-1, -1), (0, 1), (1, -1)],
    "<": [(1, -1), (-1, 0), (1, 1)],
    ">": [(-1, -1), (1, 0), (-1, 1)],
}


def to_svg(chart: Chart, description: str) -> Markup:
    """An element for a page, which is also a whole SVG file. It is empty if there is nothing to draw."""
    if chart.absent:
        return Markup()
    x = chart.scale("x")
    y = chart.scale("y")
    left, right, top, bottom = chart.margins(x, y)
    width = round(max([left + chart.width + right, *(KEY + text_width(key.label) for key in chart.legend())]))
    legend, legend_height = _legend(chart.legend(), width)
    height = round(legend_height + top + chart.height + bottom)
    parts = [] if chart.heat_map is None else [_heat_map(chart, chart.heat_map)]
    parts += _axes(chart, x, y, left, top)
    for mark in chart.marks:
        placed = replace(mark, x=_place(mark.x, x, 0, chart.width), y=_place(mark.y, y, chart.height, 0))  # type: ignore[arg-type]
        parts.append(_mark(placed))
    return Markup(
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" role="img" '
        f'aria-label="{escape(description)}" style="--width:{width}px" fill="{INK}" font-size="{FONT}" '
        'font-family="Arial,Helvetica,sans-serif" text-anchor="middle" text-rendering="geometricPrecision">'
        f'<rect width="100%" height="100%" fill="white"/>{legend}'
        f'<g transform="translate({left:.0f} {legend_height + top:.0f})">{"".join(parts)}</g></svg>'
    )


def _place(values: np.ndarray | float, scale: Scale, start: float, end: float) -> np.ndarray:
    """From the data's units to pixels."""
    return start + (end - start) * (np.asarray(values) - scale.start) / (scale.end - scale.start)


def _axes(chart: Chart, x: Scale, y: Scale, left: float, top: float) -> Iterator[str]:
    width, height = chart.width, chart.height
    across = _place(x.ticks, x, 0, width)
    up = _place(y.ticks, y, height, 0)
    for row in chart.stripes:
        upper, lower = _place(np.array([row - 0.5, row + 0.5]), y, height, 0).round()
        yield f'<rect y="{upper:g}" width="{width:.0f}" height="{lower - upper:g}" fill="{WASH}"/>'
    strokes = []
    if chart.x.names is None:
        strokes += [f"M0 {height:.0f}H{width:.0f}", *(f"M{at:.1f} {height:.0f}v4" for at in across)]
    if chart.y.names is None:
        strokes += [f"M0 0V{height:.0f}", *(f"M0 {at:.1f}h-4" for at in up)]
    if chart.x.rule is not None:
        strokes.append(f"M{_place(chart.x.rule, x, 0, width):.1f} 0V{height:.0f}")
    if chart.y.rule is not None:
        strokes.append(f"M0 {_place(chart.y.rule, y, height, 0):.1f}H{width:.0f}")
    yield f'<path d="{"".join(strokes)}" fill="none" stroke="{GREY}"/>'
    is_crowded = chart.is_crowded(x)
    for at, name in zip(across, x.names, strict=True):
        reach = 4 if is_crowded else 4 + LINE * len(name.splitlines()) / 2
        level = -reach if chart.x.on_top else height + reach
        if is_crowded:
            yield _text(Text(at, level, name, align="left" if chart.x.on_top else "right", angle=90))
        else:
            yield _text(Text(at, level, name))
    for at, name in zip(up, y.names, strict=True):
        yield _text(Text(-7, at, name, align="right", size=FONT))
    for at, name in zip(up, chart.right_names, strict=False):
        yield _text(Text(width + 7, at, name, align="left", size=FONT))
    if chart.x.label:
        below = replace(chart, heat_map=None).margins(x, y)[3] - 2 - _half_height(chart.x.label)
        yield _text(Text(width / 2, height + below, chart.x.label, size=FONT))
    yield _text(Text(2 - left + _half_height(chart.y.label), height / 2, chart.y.label, angle=90, size=FONT))
    yield _text(Text(width / 2, 2 - top + _half_height(chart.title), chart.title, size=FONT))


def _half_height(text: str) -> float:
    return LINE * len(text.splitlines()) / 2


def _legend(keys: list[Points | Paths], width: float) -> tuple[str, float]:
    """Rows of keys that wrap at `width`, and their height."""
    parts, x, y = [], 0.0, 10.0
    for key in keys:
        room = KEY + text_width(key.label)
        if x + room > width:
            x, y = 0.0, y + LINE + 2
        if isinstance(key, Points):
            parts.append(_mark(replace(key, x=np.array([x + 14]), y=np.array([y]), names=(), size=6)))
        else:
            sample = Paths(np.array([[x + 4, x + 20]]), np.array([[y, y]]), key.colour, opacity=key.opacity)
            parts.append(_mark(replace(sample, width=8 if key.filled else key.width, dashed=key.dashed)))
        parts.append(_text(Text(x + 24, y, key.label, align="left", size=FONT)))
        x += room
    return "".join(parts), y + 8 if keys else 0


def _mark(mark: Points | Paths | Text) -> str:
    """Of a mark whose coordinates are pixels."""
    if isinstance(mark, Text):
        return _text(mark)
    if isinstance(mark, Points):
        return _points(mark)
    paths = zip(mark.x.round(1).tolist(), mark.y.round(1).tolist(), strict=True)
    outline = "".join("M" + " ".join(map("{:g} {:g}".format, x, y)) for x, y in paths)
    paint = f'fill="none" stroke="{mark.colour}" stroke-width="{mark.width:.1f}"'
    if mark.filled:
        paint = f'fill="{mark.colour}"'
    elif mark.dashed:
        paint += ' stroke-dasharray="4 3"'
    return f'<path d="{outline}" {paint} opacity="{mark.opacity}"/>'


def _points(points: Points) -> str:
    radius = points.size / 2
    if points.shape != "o":
        corners = radius * np.array(_CORNERS[points.shape])
        steps = np.diff(corners, axis=0).ravel()
        shape = f"m{corners[0, 0]:.1f} {corners[0, 1]:.1f}l{' '.join(f'{step:.1f}' for step in steps)}z"
        paint = f'fill="{"white" if points.hollow else points.colour}" stroke="{points.colour}"'
    elif points.hollow:
        shape = f"m{-radius} 0a{radius} {radius} 0 1 0 0-.01z"
        paint = f'fill="none" stroke="{points.colour}"'
    else:  # a line of no length with round ends is the shortest way to write a dot
        shape = "h0"
        paint = f'stroke="{points.colour}" stroke-width="{points.size}" stroke-linecap="round"'
    places = zip(points.x.round(1).tolist(), points.y.round(1).tolist(), strict=True)
    outlines = [f"M{x:g} {y:g}{shape}" for x, y in places]
    if len(points.names):
        named = zip(outlines, points.names, strict=True)
        body = "".join(f'<path d="{outline}"><title>{escape(name)}</title></path>' for outline, name in named)
    else:
        body = f'<path d="{"".join(outlines)}"/>'
    return f'<g {paint} opacity="{points.opacity}">{body}</g>'


def _text(text: Text) -> str:
    """Centred vertically on its place."""
    lines = text.text.splitlines()
    x = float(text.x)
    style = f'text-anchor="{_ANCHORS[text.align]}" font-size="{text.size:g}" fill="{text.colour}"'
    if text.angle:
        style += f' transform="rotate({-text.angle:.1f} {x:.1f} {text.y:.1f})"'
    first = text.y + 0.35 * text.size - (len(lines) - 1) * (LINE - 2) / 2
    return "".join(
        f'<text x="{x:.1f}" y="{first + number * (LINE - 2):.1f}" {style}>{escape(line)}</text>'
        for number, line in enumerate(lines)
    )


def _heat_map(chart: Chart, heat_map: HeatMap) -> str:
    """The cells, and a colour bar beside their top."""
    low, high = heat_map.limits
    start = chart.width + 14
    length = max(BAR, text_width(heat_map.label))
    parts = [
        _image(_png(heat_map.colours, (heat_map.values - low) / (high - low)), 0, chart.width, chart.height),
        _image(_colour_bar(heat_map.colours), start, 12, BAR),
        _text(Text(start + 54 + _half_height(heat_map.label), length / 2, heat_map.label, angle=90)),
    ]
    for value, level in ((high, 4), ((low + high) / 2, BAR / 2), (low, BAR - 4)):
        parts.append(_text(Text(start + 16, level, f"{value:.2g}".replace("-", "−"), align="left")))
    return "".join(parts)


def _image(png: str, x: float, width: float, height: float) -> str:
    return (
        f'<image x="{x:.0f}" width="{width:.0f}" height="{height:.0f}" preserveAspectRatio="none" '
        f'style="image-rendering:pixelated" href="data:image/png;base64,{png}"/>'
    )


def _png(colours: str, shares: np.ndarray) -> str:
    """In base 64, of values from zero to one. NaN is transparent."""
    imsave(file := io.BytesIO(), colormaps[colours](shares, bytes=True), format="png")
    return base64.b64encode(file.getvalue()).decode()


@cache
def _colour_bar(name: str) -> str:
    return _png(name, np.linspace(1, 0, 32)[:, None])
