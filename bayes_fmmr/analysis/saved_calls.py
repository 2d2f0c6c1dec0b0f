"""An analysis's calls in its folder, where they can be tested later without its screen, and the result."""

import json
from hashlib import sha256
from pathlib import Path

import pandas as pd

from bayes_fmmr.errors import InputError
from bayes_fmmr.results.markers.replication import Calls
from bayes_fmmr.system.files import atomic_path

_FILE = Path("fits", "calls.json")
_REPLICATION = Path("fits", "replication.json")


def is_analysis(folder: Path) -> bool:
    return (folder / _FILE).is_file() or (folder / "fits.csv").is_file()


def holds_calls(folder: Path, calls: Calls) -> bool:
    return (folder / _FILE).is_file() and (folder / _FILE).read_bytes() == _as_json(calls)


def save_calls(folder: Path, calls: Calls) -> None:
    with atomic_path(folder / _FILE) as draft:
        draft.write_bytes(_as_json(calls))


def save_replication(folder: Path, calls: Calls, table: pd.DataFrame) -> None:
    """With the digest of the calls that it tested, so that later reports show it while they stand."""
    rows = json.loads(table.to_json(orient="split", index=False, double_precision=15))
    parts = {"calls": sha256(_as_json(calls)).hexdigest(), "table": rows, "attrs": table.attrs}
    with atomic_path(folder / _REPLICATION) as draft:
        draft.write_text(json.dumps(parts), encoding="utf-8")


def load_replication(folder: Path, calls: Calls) -> pd.DataFrame | None:
    """None unless the folder has a readable one of these calls."""
    try:
        parts = json.loads((folder / _REPLICATION).read_bytes())
        table = pd.DataFrame(**parts["table"])
        table.attrs = parts["attrs"]
        return table if parts["calls"] == sha256(_as_json(calls)).hexdigest() else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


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
