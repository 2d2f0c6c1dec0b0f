"""A layout that keeps a figure whole when it is narrower than it was designed, as in a journal's column."""

import textwrap
import warnings
from itertools import pairwise
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Text

COLUMN = 4.5  # inches: journals' single columns are narrower than this
_SIZES = (8.0, 7.0, 6.0, 5.0)  # points; journals ask for five at the least
_LETTER = 0.6  # the width of one, over the font's size
_LEAST_PLOT = 0.35  # of the width, for the data


class Whole(ConstrainedLayoutEngine):
    """Constrained layout, which first makes the text of `plots` smaller for as long as it does not fit."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.plots: dict[Axes, float] = {}  # with the width in inches that each was designed for

    @classmethod
    def adopt(cls, ax: Axes, width: float) -> None:
        """A figure without a layout is left to its maker, unless this one plot has a mere column."""
        figure = ax.figure
        if not isinstance(figure, Figure) or ax.get_subplotspec() is None:
            return
        engine = figure.get_layout_engine()
        if type(engine) is ConstrainedLayoutEngine:
            figure.set_layout_engine(engine := cls(**engine.get()))
        elif engine is None and figure.axes == [ax] and figure.get_figwidth() < COLUMN:
            figure.set_layout_engine(engine := cls())
        if isinstance(engine, cls):
            engine.plots[ax] = width

    def execute(self, fig: Figure) -> Any:
        cramped = [ax for ax, width in self.plots.items() if ax in fig.axes and _room(ax) < width - 0.01]
        for size in _SIZES if cramped else ():
            with warnings.catch_warnings():
                warnings.filterwarnings(
                    "ignore", "constrained_layout not applied"
                )  # the last try still warns
                super().execute(fig)
            if not (cramped := [ax for ax in cramped if not _fits(ax)]):
                return None
            for ax in cramped:
                _shrink(ax, size)
        return super().execute(fig)


def _room(ax: Axes) -> float:
    """The inches of the figure's width that are this plot's."""
    place = ax.get_subplotspec()
    assert place is not None
    return ax.figure.bbox.width / ax.figure.dpi * len(place.colspan) / place.get_gridspec().ncols


def _fits(ax: Axes) -> bool:
    whole, page = ax.get_tightbbox(), ax.figure.bbox.padded(0.5)
    ax.apply_aspect()
    return (
        whole is not None
        and page.count_contains(whole.corners()) == 4
        and ax.bbox.width / ax.figure.dpi >= _LEAST_PLOT * _room(ax)
        and not any(map(_collide, (ax.get_xticklabels(), ax.get_yticklabels(), ax.texts)))
    )


def _collide(texts: Any) -> bool:
    boxes = [text.get_window_extent() for text in texts if text.get_text() and text.get_rotation() % 90 == 0]
    return any(one.padded(-0.5).overlaps(other.padded(-0.5)) for one, other in pairwise(boxes))


def _shrink(ax: Axes, size: float) -> None:
    for text in ax.findobj(Text):
        text.set_fontsize(min(size, float(text.get_fontsize())))
    # A label is centred on the plot, which long names at its side can push off the middle.
    inches = _LEAST_PLOT * 1.6 * _room(ax)
    for text, room in (
        (ax.xaxis.label, inches),
        (ax.title, inches),
        (ax.yaxis.label, ax.bbox.height / ax.figure.dpi),
    ):
        parts = [part for row in text.get_text().splitlines() for part in row.split("\N{EM SPACE}" * 3)]
        letters = max(26, int(72 * room / (_LETTER * size)))
        if len(parts) == 3 and len(text.get_text()) > letters:  # a name between two directions
            parts = [f"{parts[0]}\N{EM SPACE}{parts[2]}".replace("more ", ""), parts[1]]
        text.set_text("\n".join(textwrap.fill(part, letters) for part in parts))
    if size <= _SIZES[-2] and _collide(ax.get_xticklabels()):
        ax.tick_params(axis="x", labelrotation=90)
    if (legend := ax.get_legend()) is not None:
        names = [text.get_text() for text in legend.get_texts()]
        columns = max(1, int(72 * inches / (size * (_LETTER * max(map(len, names)) + 2.5))))
        options: dict[str, Any] = (
            {"loc": "lower center", "bbox_to_anchor": (0.5, 1.0)} if not ax.get_title() else {"loc": "best"}
        )
        options |= {"columnspacing": 1.0, "handlelength": 1.2, "handletextpad": 0.4, "labelspacing": 0.3}
        handles = [handle for handle in legend.legend_handles if handle is not None]
        ax.legend(handles, names, ncols=columns, fontsize=size, frameon=False, **options)
