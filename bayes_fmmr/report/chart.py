"""A figure as plain data. Each is described once; svg.py draws it for pages, and axes.py with matplotlib."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from bayes_fmmr.report.style import INK

# All sizes are in pixels.
FONT = 12
LINE = 15  # the height of a line of text
KEY = 34  # the room that a key of the legend takes beside its text
BAR = 130  # the length of a colour bar


@dataclass(frozen=True)
class Points:
    x: np.ndarray
    y: np.ndarray
    colour: str = INK
    label: str = ""
    shape: str = "o"  # one of matplotlib's markers o, s, D, ^, v, < and >
    size: float = 6.0
    hollow: bool = False
    opacity: float = 1.0
    names: Sequence[str] = ()  # shown when the pointer rests on a point


@dataclass(frozen=True)
class Paths:
    x: np.ndarray  # (path, vertex)
    y: np.ndarray
    colour: str = INK
    label: str = ""
    width: float = 1.4
    filled: bool = False
    dashed: bool = False
    opacity: float = 1.0


@dataclass(frozen=True)
class Text:
    x: float
    y: float
    text: str
    colour: str = INK
    align: str = "center"
    angle: float = 0.0  # anticlockwise, in degrees
    size: float = 11.0


@dataclass(frozen=True)
class HeatMap:
    values: np.ndarray  # (row, column); a cell is centred on its whole coordinates
    colours: str  # the name of a matplotlib colour map
    limits: tuple[float, float]
    label: str

    @property
    def is_dark(self) -> np.ndarray:
        """(row, column): where text must be white."""
        return np.abs(self.values) > 0.6 * self.limits[1]


@dataclass
class Axis:
    label: str = ""
    names: Sequence[str] | None = None  # of categories, in place of numbers
    ticks: ArrayLike | None = None  # where the names stand; by default at 0, 1, ...
    limits: tuple[float, float] | None = None
    rule: float | None = None  # a value that a line marks
    format: str = "{:g}"
    on_top: bool = False

    @classmethod
    def columns(cls, names: Sequence[str], label: str = "", on_top: bool = False) -> "Axis":
        """Categories from the left."""
        return cls(label, names, limits=(-0.5, len(names) - 0.5), on_top=on_top)


class Scale(NamedTuple):
    """An axis with its limits and ticks settled."""

    start: float
    end: float
    ticks: np.ndarray
    names: list[str]


@dataclass
class Chart:
    width: float  # of the data's area, without labels
    height: float
    x: Axis = field(default_factory=Axis)
    y: Axis = field(default_factory=Axis)
    title: str = ""
    right_names: Sequence[str] = ()  # a second name for each row
    stripes: list[int] = field(default_factory=list)  # the rows that are shaded
    marks: list[Points | Paths | Text] = field(default_factory=list)
    heat_map: HeatMap | None = None
    absent: str = ""  # why there is nothing to draw

    @classmethod
    def nothing(cls, reason: str) -> "Chart":
        return cls(500, 80, Axis(names=[]), Axis(names=[]), absent=reason)

    @classmethod
    def of_rows(cls, width: float, row_height: float, names: Sequence[str], x: Axis) -> "Chart":
        """With a row for each name, from the top down."""
        return cls(width, row_height * len(names), x, Axis(names=names, limits=(len(names) - 0.5, -0.5)))

    @classmethod
    def of_cells(
        cls, heat_map: HeatMap, width: float, x: Axis, rows: Sequence[str], texts: Any = ()
    ) -> "Chart":
        """A heat map that is at most `width` wide for each column, with any `texts` (row, column) on it."""
        chart = cls.of_rows(min(640, width * heat_map.values.shape[1]), 20, rows, x)
        chart.heat_map = heat_map
        for (row, column), is_dark in np.ndenumerate(heat_map.is_dark) if len(texts) else ():
            chart.write(column, row, texts[row][column], "white" if is_dark else INK)
        return chart

    def points(self, x: ArrayLike, y: ArrayLike, colour: str = INK, label: str = "", **style: Any) -> None:
        across, up = _finite(x, y)
        if across.size:
            self.marks.append(Points(across, up, colour, label, **style))

    def curve(self, x: ArrayLike, y: ArrayLike, colour: str = INK, label: str = "", **style: Any) -> None:
        """One line through these points, or with `filled` the area that it encloses."""
        across, up = _finite(x, y)
        if across.size:
            self.marks.append(Paths(across[None], up[None], colour, label, **style))

    def segments(self, x: Any, y: Any, colour: str = INK, label: str = "", **style: Any) -> None:
        """Straight lines. `x` and `y` each hold the starts and the ends."""
        ends = _finite(*x, *y)
        if ends[0].size:
            self.marks.append(Paths(np.stack(ends[:2], 1), np.stack(ends[2:], 1), colour, label, **style))

    def intervals(
        self, ends: Any, centre: Any, y: Any, colour: str = INK, label: str = "", **style: Any
    ) -> None:
        """Points with horizontal lines through them. `ends` holds the lower and the upper ones."""
        self.segments(ends, (y, y), colour)
        self.points(centre, y, colour, label, **style)

    def boxes(self, x: Any, y: Any, colour: str = INK, label: str = "", **style: Any) -> None:
        """Filled rectangles. `x` and `y` each hold the two edges."""
        left, right, low, high = _finite(*x, *y)
        if left.size:
            corners = np.stack([left, right, right, left], 1), np.stack([low, low, high, high], 1)
            self.marks.append(Paths(*corners, colour, label, filled=True, **style))

    def write(self, x: float, y: float, text: str, colour: str = INK, **style: Any) -> None:
        if text:
            self.marks.append(Text(x, y, text, colour, **style))

    def legend(self) -> list[Points | Paths]:
        """The marks that the legend names. One alone needs no legend."""
        named = {mark.label: mark for mark in self.marks if not isinstance(mark, Text) and mark.label}
        return list(named.values()) if len(named) > 1 else []

    def scale(self, side: str) -> Scale:
        """Of the axis "x" or "y". Without limits it holds all the marks."""
        axis: Axis = getattr(self, side)
        if axis.limits is None:
            known = [] if axis.rule is None else [axis.rule]
            values = np.concatenate([known, *(np.ravel(getattr(mark, side)) for mark in self.marks)])
            low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
            slack = 0.04 * (high - low) or 0.5
            start = low - slack
            end = high + slack
        else:
            start, end = axis.limits
        if axis.names is not None:
            ticks = np.arange(len(axis.names)) if axis.ticks is None else np.asarray(axis.ticks)
            return Scale(start, end, ticks, list(axis.names))
        room = self.width / 55 if side == "x" else self.height / 35
        locator = MaxNLocator(int(np.clip(room, 3, 8)), steps=[1, 2, 5, 10], integer=",.0f" in axis.format)
        ticks = np.asarray(locator.tick_values(start, end)).round(12) + 0.0
        ticks = ticks[(ticks >= min(start, end)) & (ticks <= max(start, end))]
        return Scale(start, end, ticks, [axis.format.format(tick).replace("-", "−") for tick in ticks])

    def margins(self, x: Scale, y: Scale) -> tuple[float, float, float, float]:
        """The room that labels take to the left, right, top and bottom of the data, without the legend."""
        left = 14 + widest(y.names) + LINE * len(self.y.label.splitlines())
        right = 16 + widest(self.right_names)
        if self.heat_map is not None:
            right += 62 + LINE * len(self.heat_map.label.splitlines())
        names = LINE * max((len(name.splitlines()) for name in x.names), default=0)
        if self.is_crowded(x):
            names = int(widest(x.names))
        overhang = max(0.0, (max(text_width(self.x.label), text_width(self.title)) - self.width) / 2 + 4)
        top = 8 + LINE * len(self.title.splitlines()) + (names if self.x.on_top else 0)
        bottom = 12 + LINE * len(self.x.label.splitlines()) + (0 if self.x.on_top else names)
        if self.heat_map is not None:
            bottom = max(bottom, int(max(BAR, text_width(self.heat_map.label)) + 8 - self.height))
        return max(left, overhang), max(right, overhang), top, bottom

    def is_crowded(self, x: Scale) -> bool:
        """Whether the names along the horizontal axis must stand upright."""
        if self.x.names is None or len(x.ticks) < 2:
            return False
        return bool(widest(x.names) + 4 > self.width * np.diff(x.ticks).min() / abs(x.end - x.start))


@lru_cache(maxsize=10_000)
def text_width(text: str) -> float:
    """A generous guess at the longest line's width, since the reader's fonts are not known."""
    widths = [sum(map(_letter_width, line)) for line in text.splitlines()]
    return FONT * max(widths, default=0.0)


def widest(texts: Sequence[str]) -> float:
    return max(map(text_width, texts), default=0.0)


def _letter_width(letter: str) -> float:
    """As a share of the font's size, in a wide font."""
    if not letter.isascii() or letter in "MWmw%@":
        return 1.0
    if letter in "<>+=#~^&":
        return 0.85
    if letter in " ijltfrI.,:;()[]-/'":
        return 0.37
    return 0.73 if letter.isupper() else 0.63


def _finite(*columns: ArrayLike) -> list[np.ndarray]:
    """Broadcast against each other, and without the places where any is missing."""
    table = np.array(np.broadcast_arrays(*(np.atleast_1d(np.asarray(each, float)) for each in columns)))
    return list(table[:, np.isfinite(table).all(axis=0)])
