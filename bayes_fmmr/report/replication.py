"""A replication as a page of its own, and as a section that is put into a finished report."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_fmmr.errors import InputError
from bayes_fmmr.report.page import render, write_page
from bayes_fmmr.system.files import PathLike, atomic_path

# Users' text is escaped, so it can never look like these.
_SECTION = re.compile(r'<section id="replication">.*?</section>\n?', re.S)
_PLACE = re.compile(r'(?=<section id="input">|</main>)')
_ROWS = 1000
_HEADINGS = {
    "feature": "Feature",
    "drug": "Drug",
    "direction": "Direction",
    "effect": "Effect",
    "other_drug": "Drug there",
    "other_direction": "Found there",
    "other_effect": "Effect there",
    "lines": "Lines",
    "p_value": "p",
    "replicated": "Replicated",
}


def section(table: pd.DataFrame) -> str:
    return render("replication_section.html", **_context(table))


def write_replication(table: pd.DataFrame, path: PathLike) -> Path:
    return write_page("replication.html", path, title="Calls tested in another screen", **_context(table))


def section_in(report: Path) -> str | None:
    """The section that a report has, if there is such a file and section."""
    found = report.is_file() and _SECTION.search(report.read_text(encoding="utf-8", errors="replace"))
    return found[0] if found else None


def put_section(report: Path, html: str) -> None:
    """In place of an earlier one."""
    parts = _PLACE.split(_SECTION.sub("", report.read_text(encoding="utf-8", errors="replace")), maxsplit=1)
    if len(parts) == 1:
        raise InputError(
            f"{report} is not a report of bayes-fmmr. Write the report again, or use another folder."
        )
    before, after = parts
    with atomic_path(report) as draft:
        draft.write_text(f"{before}{html.rstrip()}\n{after}", encoding="utf-8", errors="replace")


def _context(table: pd.DataFrame) -> dict[str, Any]:
    if not isinstance(table, pd.DataFrame) or not {"untested", *_HEADINGS} <= set(table.columns):
        raise InputError("replication must be the table that `replicate` returns, with all its columns.")
    tested = table[table["untested"] == ""]
    return {
        "account": table.attrs.get("account", ()),
        "rows": tested.head(_ROWS)[list(_HEADINGS)].rename(columns=_HEADINGS),
        "n_tested": len(tested),
        "error_rate": table.attrs.get("error_rate", 0.05),
    }
