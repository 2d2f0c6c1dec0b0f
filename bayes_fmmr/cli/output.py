"""A fit's files, written so that a failed or interrupted run leaves an earlier result whole."""

import shlex
import sys
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import chain, count
from pathlib import Path

import pandas as pd

from bayes_fmmr.cli.terminal import say, show_findings
from bayes_fmmr.errors import InputError
from bayes_fmmr.fitting.fit import Fit
from bayes_fmmr.results.markers.tissues import has_tissue_effects
from bayes_fmmr.results.storage.netcdf import to_bytes
from bayes_fmmr.system.files import Drafts, check_writable, locked, write_csv, write_or_rescue
from bayes_fmmr.system.progress import progress_bar

REPORT, FIT, BIOMARKERS, MEMBERSHIPS = "report.html", "fit.nc", "biomarkers.csv", "memberships.csv"
TISSUE_EFFECTS, CREDIBLE_SETS, PERFORMANCE = "tissue_effects.csv", "credible_sets.csv", "performance.csv"
GATES, CLUSTER_EFFECTS = "gates.csv", "cluster_effects.csv"
FILES = (
    REPORT,
    FIT,
    BIOMARKERS,
    MEMBERSHIPS,
    TISSUE_EFFECTS,
    CREDIBLE_SETS,
    PERFORMANCE,
    GATES,
    CLUSTER_EFFECTS,
)
UNFINISHED = "unfinished.nc"
_LOCK = ".bayes-fmmr.lock"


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
    """Replace the files together, once all are whole. Until then the fit is safe under another name."""
    command = shlex.join(["bayes-fmmr", *sys.argv[1:]])
    fit = Fit(replace(fit.record, run=fit.record.run | {"command": command}))
    content = to_bytes(fit.record)
    kept = _unused_name(folder)
    write_or_rescue(content, kept)
    try:
        if fit.record.run.get("interrupted"):
            raise KeyboardInterrupt
        with progress_bar(True) as report, Drafts() as drafts:
            report("Writing the report", None)
            tables = _tables(fit)
            for name, table in tables.items():
                write_csv(table, drafts.path_for(folder / name), index=name == MEMBERSHIPS)
            fit.report(drafts.path_for(folder / REPORT))
            drafts.path_for(folder / FIT).write_bytes(content)
            with locked(folder / _LOCK, folder):
                for name in set(FILES) - {REPORT, FIT, *tables}:  # an earlier fit's would pass for this one's
                    drafts.remove(folder / name)
                drafts.commit()
    except BaseException:
        say(f"The new fit is in {kept}; `bayes-fmmr report` reads it.", stderr=True)
        raise
    finally:
        with suppress(OSError):
            (folder / _LOCK).unlink()
    kept.unlink(missing_ok=True)
    show_findings(fit)
    say(f"\nWrote {', '.join([FIT, *tables])} and the report: {folder / REPORT}", "bold")


def _tables(fit: Fit) -> dict[str, pd.DataFrame]:
    tables = {BIOMARKERS: fit.biomarkers(), MEMBERSHIPS: fit.memberships()}
    if fit.specification.gated:
        tables |= {GATES: fit.gates(), CLUSTER_EFFECTS: fit.cluster_effects()}
    if has_tissue_effects(fit.record):
        tables[TISSUE_EFFECTS] = fit.tissue_effects()
    if not fit.record.is_map and fit.record.kept is not None:
        tables[CREDIBLE_SETS] = fit.credible_sets()
        tables[PERFORMANCE] = fit.performance().reset_index()
    return tables


def _unused_name(folder: Path) -> Path:
    """unfinished.nc, or unfinished-2.nc and so on if another run has left that."""
    names = chain([UNFINISHED], (f"unfinished-{number}.nc" for number in count(2)))
    return next(folder / name for name in names if not (folder / name).exists())
