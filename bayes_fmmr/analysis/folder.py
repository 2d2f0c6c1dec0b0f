"""Where an analysis keeps its files; and its calls, which can be tested later without its screen."""

import json
import shutil
import tempfile
import weakref
from contextlib import AbstractContextManager
from hashlib import sha256
from pathlib import Path

import pandas as pd

from bayes_fmmr.errors import InputError
from bayes_fmmr.results.markers.replication import Calls
from bayes_fmmr.system.files import PathLike, check_writable, locked, write_file

AGAIN = "Run analyze again with this folder."
_LABELS = "drug other_drug partner feature line group family cluster cancer_type file"  # even if all digits


class Folder:
    """The user's `out`, or else a temporary folder that lasts as long as this object."""

    def __init__(self, out: PathLike | None) -> None:
        self.kept = out is not None
        if out is None:
            out = tempfile.mkdtemp(prefix="bayes-fmmr-")
            weakref.finalize(self, shutil.rmtree, out, ignore_errors=True)
        self.path = Path(out).expanduser().resolve()
        self.fits = self.path / "fits"
        self.screen_file = self.fits / "analysis.npz"
        self.calls_file = self.fits / "calls.json"
        self.pages_file = self.fits / "written.json"
        self.replication_file = self.fits / "replication.json"

    def held(self) -> AbstractContextManager[None]:
        """Keep other runs out of the folder."""
        check_writable(self.path, folder=True)
        check_writable(self.fits, folder=True)
        return locked(self.fits / ".lock", self.path)

    def stale_pages(self, pages: list[str]) -> list[Path]:
        """Those that only an earlier run listed, with their scripts. The user's files may be here too.

        Version 0.1.0 listed its pages in pages.json. They stay, as its groups cannot be found again.
        """
        names = _listed(self.pages_file) - _listed(self.fits / "pages.json") - set(pages)
        stale = {self.path / name for name in names}
        files = [*self.path.glob("*/*.html"), *self.path.glob("groups/*.js")]
        return [file for file in files if file.with_suffix(".html") in stale]

    def table(self, name: str) -> pd.DataFrame:
        """As it was written."""
        path = self.path / f"{name}.csv"
        try:
            types = dict.fromkeys(_LABELS.split(), str)
            table = pd.read_csv(path, dtype=types, keep_default_na=False, na_values=[""])
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read {path}: the analysis is unfinished or damaged. {AGAIN}") from error
        # Without the apostrophe that keeps a spreadsheet from running a name.
        return table.replace(r"^'(?=\s*[-=+@])", "", regex=True)

    def calls(self) -> Calls:
        try:
            parts = json.loads(self.calls_file.read_bytes())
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
                f"Cannot read {self.calls_file}: the analysis is unfinished, damaged, or from an earlier "
                f"version. {AGAIN}"
            ) from error

    def holds(self, calls: Calls) -> bool:
        return self.calls_file.is_file() and self.calls_file.read_bytes() == as_json(calls)

    def save_replication(self, calls: Calls, table: pd.DataFrame) -> None:
        """With the digest of the calls that it tested, so that later reports show it while they stand."""
        rows = json.loads(table.to_json(orient="split", index=False, double_precision=15))
        parts = {"calls": sha256(as_json(calls)).hexdigest(), "table": rows, "attrs": table.attrs}
        write_file(self.replication_file, json.dumps(parts))

    def replication(self, calls: Calls) -> pd.DataFrame | None:
        """None unless the folder has a readable one of these calls."""
        try:
            parts = json.loads(self.replication_file.read_bytes())
            table = pd.DataFrame(**parts["table"])
            table.attrs = parts["attrs"]
            return table if parts["calls"] == sha256(as_json(calls)).hexdigest() else None
        except (OSError, ValueError, KeyError, TypeError):
            return None


def as_json(calls: Calls) -> bytes:
    """The content of `calls_file`."""
    tissues = None if calls.tissues is None else calls.tissues.dropna()
    parts = {
        "table": calls.table.to_dict("list"),
        "drugs": [calls.drugs.tolist(), calls.drugs.index.tolist()],
        "lines": calls.lines.tolist(),
        "tissues": None if tissues is None else [tissues.tolist(), tissues.index.tolist()],
        "notes": calls.notes,
    }
    if calls.covariates:  # so that a released folder's file, and its replication, still count as these calls'
        parts["covariates"] = calls.covariates
    return json.dumps(parts, default=str).encode()


def _listed(register: Path) -> set[str]:
    try:
        return set(json.loads(register.read_bytes()))
    except (OSError, ValueError, TypeError):
        return set()
