"""A replication as a section of a report, or as a page of its own."""

from pathlib import Path
from typing import Any

import pandas as pd

from bayes_fmmr.errors import InputError
from bayes_fmmr.report.page import render
from bayes_fmmr.system.files import as_csv, write_files

FILES = ("replication.csv", "replication.html")
_ROWS = 1000
_SHOWN = "feature drug direction effect other_drug other_direction other_effect lines p_value replicated"


def write_replication(table: pd.DataFrame, folder: Path) -> None:
    title = "Calls tested in another screen"
    page = render("replicated.html", title=title, replication=replication_context(table))
    write_files(zip((folder / name for name in FILES), (as_csv(table), page), strict=True))


def replication_context(table: pd.DataFrame) -> dict[str, Any]:
    """What templates/replication.html needs."""
    if not isinstance(table, pd.DataFrame) or not {"untested", *_SHOWN.split()} <= set(table.columns):
        raise InputError("replication must be the table that `replicate` returns, with all its columns.")
    tested = table[table["untested"] == ""]
    return {
        "account": table.attrs.get("account", ()),
        "rows": tested.head(_ROWS)[_SHOWN.split()],
        "n_tested": len(tested),
        "error_rate": table.attrs.get("error_rate", 0.05),
    }
