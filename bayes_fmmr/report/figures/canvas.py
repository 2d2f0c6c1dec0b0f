"""Axes of the right size, and the furniture that several figures have."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from bayes_fmmr.report.figures.narrow import Whole
from bayes_fmmr.report.style import INK, WIDTH, say


class Sheet(Figure):
    """A figure that takes the size that its one plot asks for."""


def new_axes() -> Axes:
    return Sheet(layout="constrained").add_subplot()


def canvas(ax: Axes | None, height: float, width: float = WIDTH) -> Axes:
    """The axes to draw on: new ones of this size in inches, or the user's own at the size they have."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(width, height), layout="constrained").add_subplot()
    elif isinstance(ax.figure, Sheet):
        ax.figure.set_size_inches(width, height)
    Whole.adopt(ax, width)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def nothing(ax: Axes | None, reason: str) -> Axes:
    return say(canvas(ax, 1.0, 6.0), reason)


def legend_above(ax: Axes, columns: int = 5, **options: Any) -> None:
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=columns, frameon=False, **options)


def legend_in_headroom(ax: Axes) -> None:
    """Run the axis from zero to a little above the data, and put the legend there."""
    ax.set_ylim(0, 1.2 * ax.get_ylim()[1])
    ax.legend(loc="upper center", ncols=2, frameon=False, fontsize="small", borderaxespad=0, handlelength=1)


def bare(ax: Axes) -> None:
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)


def colour_bar(ax: Axes, image: ScalarMappable, title: str, **options: Any) -> None:
    """A bar of a fixed size in inches, beside the top of the axes."""
    inches = ax.figure.dpi_scale_trans + ScaledTranslation(1, 1, ax.transAxes)  # type: ignore[arg-type]
    ax.figure.colorbar(
        image, cax=ax.inset_axes((0.15, -1.4, 0.13, 1.4), transform=inches), label=title, **options
    )


def write_cells(ax: Axes, texts: Any, dark: np.ndarray, size: float = 8.5) -> None:
    """Text on each cell of a heat map, in white where the cell is dark."""
    for row, column in np.ndindex(dark.shape):
        if text := texts[row][column]:
            ink = "white" if dark[row, column] else INK
            # A cell's text lies within the axes, and measuring it for the layout is slow.
            ax.text(column, row, text, ha="center", va="center", fontsize=size, color=ink, in_layout=False)
