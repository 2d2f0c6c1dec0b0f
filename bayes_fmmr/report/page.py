"""What all reports share: the autoescaped templates, embedded figures, and the cells of tables.

A template extends base.html, fills its block `content`, and imports `figure`, `table` and `facts` from
macros.html. Figures are drawn inside `drawing()` on a `new_figure`, and handed to the template by `embed`.
"""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
import pandas as pd
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from matplotlib.figure import Figure

from bayes_fmmr import __version__
from bayes_fmmr.data.account import count, listing
from bayes_fmmr.report.style import SETTINGS, WIDTH
from bayes_fmmr.system.files import PathLike, atomic_path


@dataclass(frozen=True)
class Image:
    source: str  # a data URI
    share: float  # of the page's width, so that text has one size in all figures


@contextmanager
def drawing() -> Iterator[None]:
    """The reports' matplotlib settings, in place of the user's."""
    with matplotlib.style.context(["default", SETTINGS]), warnings.catch_warnings():
        # Matplotlib only measures the text. The browser draws it, and has the letters that DejaVu lacks.
        warnings.filterwarnings("ignore", r"Glyph \d+ .* missing from|Matplotlib currently does not support")
        yield


def new_figure(height: float, width: float = WIDTH) -> Figure:
    """A figure that pyplot does not know of. Sizes are in inches."""
    return Figure(figsize=(width, height), layout="constrained")


def embed(figure: Figure) -> Image:
    """The figure as SVG. Pass `rasterized=True` to artists with thousands of points, to keep it small."""
    buffer = io.BytesIO()
    with drawing():
        if (layout := figure.get_layout_engine()) is not None:
            # With a layout engine, savefig would draw the whole figure twice.
            layout.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(buffer, format="svg", dpi=150, metadata=dict.fromkeys(["Date", "Creator", "Type"]))
    # Or the browser rounds each letter's width, and long labels outgrow their room.
    svg = buffer.getvalue().replace(b"<svg ", b'<svg text-rendering="geometricPrecision" ', 1)
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
    return Image(source, min(1.0, figure.get_figwidth() / WIDTH))


def write_page(
    template: str, path: PathLike, *, title: str, home: Path | None = None, **context: Any
) -> Path:
    """Render a file of templates/, or of `home`. An earlier report stays until the new one is whole."""
    html = _environment(home).get_template(template).render(title=title, **context)
    with atomic_path(path) as draft:
        draft.write_text(html, encoding="utf-8", errors="replace")
    return Path(path).expanduser()


def render(template: str, **context: Any) -> str:
    """A part of a page, from a file of templates/."""
    return _environment().get_template(template).render(**context)


def show(value: Any) -> str:
    """A cell as text: numbers to three significant figures or to the unit; nothing if it is missing."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if 100 <= abs(float(value)) < 1e9 else f"{value + 0.0:.3g}"
    return str(value)


def _rows(frame: pd.DataFrame) -> Iterator[list[tuple[str, float | None]]]:
    """Each cell's text and, for a number, the value that it is sorted by."""
    numeric = [dtype.kind in "iuf" for dtype in frame.dtypes]
    for row in frame.itertuples(index=False, name=None):
        yield [
            (show(cell), float(f"{cell:.8g}") if is_number and pd.notna(cell) else None)
            for cell, is_number in zip(row, numeric, strict=True)
        ]


@cache
def _environment(home: Path | None = None) -> Environment:
    environment = Environment(
        loader=FileSystemLoader([Path(__file__).parent / "templates", *([home] if home else [])]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(show=show, counted=count, listing=listing, rows=_rows)
    environment.globals.update(version=__version__)
    return environment
