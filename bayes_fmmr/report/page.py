"""What all reports share: the autoescaped templates, and the cells of tables.

A template extends base.html, fills its block `content`, and imports `figure`, `table` and `facts` from
macros.html. It has the screen's `Words` as `w`.
"""

from collections.abc import Callable, Mapping
from functools import cache
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from bayes_fmmr import __version__
from bayes_fmmr.data.account import count, listing
from bayes_fmmr.report.svg import to_svg
from bayes_fmmr.report.words import Words, show
from bayes_fmmr.system.files import PathLike, write_file

Links = Mapping[str, Callable[[Any], str | None]]  # for some columns, the address that a cell leads to
_UNFOLDED = 3  # names of a list in a cell
_LONG_CELL = 18  # characters from which a cell may wrap
_EMPTY = "<td></td>"
_CLUSTER_COLUMNS = ("cluster", "likeliest_clusters", "overlap")
_HEADINGS = {
    "r2": "Held-out R²",
    "tissue_r2": "R² of tissue alone",
    "tissue": "Cancer type",
    "together_with": "Collinear with",
    "lfsr": "lfsr",
    "screen_lfsr": "Screen lfsr",
    "p_value": "p",
    "q_value": "q",
    "id": "ID",
}


class Cells(NamedTuple):
    headings: list[tuple[str, str]]  # each with what its column holds: "number", "clusters" or "text"
    body: Markup


def write_page(template: str, path: PathLike, **context: Any) -> Path:
    """Render a file of templates/. An earlier report stays until the new one is whole."""
    return write_file(path, render(template, **context))


def render(template: str, **context: Any) -> Markup:
    return Markup(_environment().get_template(template).render(**context))


def cells(frame: pd.DataFrame, words: Words, links: Links) -> Cells:
    """A table's headings and rows, without its empty columns. A cell that holds a list is folded."""
    headings, columns = [], []
    for name, column in frame.items():
        values = column.tolist()
        address = links.get(str(name))
        is_number = column.dtype.kind in "iuf" and address is None
        if is_number:
            made = [f'<td class="number">{text}</td>' if text else _EMPTY for text in map(show, values)]
        elif name in ("direction", "other_direction"):
            made = [_direction_cell(value, words) for value in values]
        else:
            made = [_text_cell(value, address) for value in values]
        if any(cell != _EMPTY for cell in made):
            kind = "number" if is_number else "clusters" if name in _CLUSTER_COLUMNS else "text"
            headings.append((_heading(name, words), kind))
            columns.append(made)
    rows = (f"<tr>{''.join(row)}</tr>" for row in zip(*columns, strict=True))
    return Cells(headings, Markup("\n".join(rows)))


class Verbatim(str):
    """A column's name that is the user's, and so is shown as it is."""


def _heading(name: Any, words: Words) -> str:
    if isinstance(name, Verbatim) or not name.islower():
        return str(name)
    nouns = {"line": words.line, "lines": words.lines, "drug": words.drug, "drugs": words.drugs}
    return _HEADINGS.get(name, " ".join(nouns.get(word, word) for word in name.split("_")).capitalize())


def _direction_cell(value: Any, words: Words) -> str:
    is_known = value in ("sensitive", "resistant")
    return f'<td class="{value}">{words.adjective(value)}</td>' if is_known else _EMPTY


def _text_cell(value: Any, address: Callable[[Any], str | None] | None) -> str:
    if isinstance(value, list):
        names = [escape(str(name)) for name in value]
        text = ", ".join(names[:_UNFOLDED])
        if rest := names[_UNFOLDED:]:
            text += f" <details><summary>and {len(rest):,} more</summary>{', '.join(rest)}</details>"
        return f'<td class="long">{text}</td>' if text else _EMPTY
    text = escape(show(value))
    opening = '<td class="long">' if len(text) > _LONG_CELL else "<td>"
    if text and address is not None and (target := address(value)):
        text = f'<a href="{escape(target)}">{text}</a>'
    return f"{opening}{text}</td>"


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.filters.update(show=show, counted=count, listing=listing, cells=cells, svg=to_svg)
    environment.globals.update(
        version=__version__, links={}, root=None, w=Words(), pairs="", replication=None
    )
    return environment
