"""A fit's files, written so that a failed or interrupted run leaves an earlier result whole."""

import shlex
import shutil
import sys
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from bayes_fmmr.cli.terminal import say, show_findings
from bayes_fmmr.errors import InputError
from bayes_fmmr.files import atomic_path, check_writable, write_csv
from bayes_fmmr.fit import Fit
from bayes_fmmr.progress import progress_bar

FILES = REPORT, FIT, BIOMARKERS, MEMBERSHIPS = "report.html", "fit.nc", "biomarkers.csv", "memberships.csv"
UNFINISHED = "unfinished.nc"


def claim_file(out: str | Path, inputs: Iterable[str | Path | None] = ()) -> Path:
    """A file that can be written, and that is not one of those being read."""
    path = Path(out).expanduser()
    check_writable(path, folder=False)
    sources = (Path(source).expanduser() for source in inputs if source)
    if path.exists() and any(source.exists() and path.samefile(source) for source in sources):
        raise InputError(f"Cannot write {path}: it is one of the inputs. Give another --out.")
    return path


def claim_folder(out: str, inputs: Iterable[str] = ()) -> Path:
    folder = Path(out).expanduser()
    check_writable(folder, folder=True)
    for name in (*FILES, UNFINISHED):
        claim_file(folder / name, inputs)
    return folder


def saved_fit(name: str) -> Path:
    path = Path(name).expanduser()
    return path / FIT if path.is_dir() else path


def write_results(fit: Fit, folder: Path) -> None:
    """Replace the four files together, once all are whole. Until then the fit is safe under another name."""
    command = shlex.join(["bayes-fmmr", *sys.argv[1:]])
    fit = Fit(replace(fit.record, run=fit.record.run | {"command": command}))
    fit.save(kept := folder / UNFINISHED)
    try:
        if fit.record.run.get("interrupted"):
            raise KeyboardInterrupt
        with progress_bar(True) as report, ExitStack() as stack:
            report("Writing the report", None)
            drafts = {name: stack.enter_context(atomic_path(folder / name)) for name in FILES}
            write_csv(fit.biomarkers(), drafts[BIOMARKERS], index=False)
            write_csv(fit.memberships(), drafts[MEMBERSHIPS])
            fit.report(drafts[REPORT])
            shutil.move(kept, drafts[FIT])
    finally:
        if kept.exists():
            say(f"The fit so far is in {kept}; `bayes-fmmr report` reads it.", stderr=True)
    show_findings(fit)
    say(f"\nWrote {FIT}, {BIOMARKERS}, {MEMBERSHIPS} and the report: {folder / REPORT}", "bold")
