"""An analysis's calls in its folder, where they can be tested later without its screen, and the result."""

import json
import warnings
from pathlib import Path

import pandas as pd

from bayes_fmmr.analysis.folder import Folder
from bayes_fmmr.errors import InputError, InputWarning
from bayes_fmmr.results.replication import Calls
from bayes_fmmr.system.files import atomic_path, write_csv

_FILE = Path("fits", "calls.json")


def is_analysis(folder: Path) -> bool:
    return (folder / _FILE).is_file() or (folder / "fits.csv").is_file()


def holds_calls(folder: Path, calls: Calls) -> bool:
    return (folder / _FILE).is_file() and (folder / _FILE).read_bytes() == _as_json(calls)


def save_calls(folder: Path, calls: Calls) -> None:
    with atomic_path(folder / _FILE) as draft:
        draft.write_bytes(_as_json(calls))


def add_replication(folder: Folder, calls: Calls, table: pd.DataFrame) -> None:
    """Write the table, and put it into the index."""
    from bayes_fmmr.report.replication import put_section, section  # matplotlib is slow to import

    with folder.held():
        if not holds_calls(folder.path, calls) or not (index := folder.path / "index.html").is_file():
            message = f"{folder.path} no longer holds this analysis, so the replication was not added to it."
            warnings.warn(message, InputWarning, stacklevel=3)
            return
        write_csv(table, folder.path / "replication.csv", index=False)
        put_section(index, section(table))


def load_calls(folder: Path) -> Calls:
    try:
        parts = json.loads((folder / _FILE).read_bytes())
        return Calls(
            pd.DataFrame(parts["table"]),
            pd.Series(*parts["drugs"], dtype=object),
            pd.Index(parts["lines"]),
            None if parts["tissues"] is None else pd.Series(*parts["tissues"], dtype=object),
            tuple(parts["notes"]),
            tuple(parts.get("covariates", ())),
        )
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{folder} has no readable {_FILE}: the analysis is unfinished, damaged, or from an earlier "
            "version. Run analyze again with this folder."
        ) from error


def _as_json(calls: Calls) -> bytes:
    parts = {
        "table": calls.table.to_dict("list"),
        "drugs": _pairs(calls.drugs),
        "lines": calls.lines.tolist(),
        "tissues": None if calls.tissues is None else _pairs(calls.tissues.dropna()),
        "notes": calls.notes,
    }
    if calls.covariates:  # so that a released folder's file, and its replication, still count as these calls'
        parts["covariates"] = calls.covariates
    return json.dumps(parts, default=str).encode()


def _pairs(series: pd.Series) -> list[list[object]]:
    return [series.tolist(), series.index.tolist()]
