"""A fit's files, written so that a failed or interrupted run leaves an earlier result whole."""

import shlex
import sys
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import chain, count
from pathlib import Path

from bayes_fmmr.cli.terminal import say, show_findings
from bayes_fmmr.errors import InputError
from bayes_fmmr.fitting.fit import Fit
from bayes_fmmr.results.markers.tissues import has_tissue_effects
from bayes_fmmr.results.storage.netcdf import to_bytes
from bayes_fmmr.system.files import Content, as_csv, check_writable, locked, write_files, write_or_rescue
from bayes_fmmr.system.progress import progress_bar

REPORT = "report.html"
FIT = "fit.nc"
_UNFINISHED = "unfinished.nc"
_TABLES = "biomarkers memberships gates cluster_effects tissue_effects credible_sets performance"
_CSV_FILES = [f"{name}.csv" for name in _TABLES.split()]
_LOCK = ".bayes-fmmr.lock"


def claim_file(out: str | Path, inputs: Iterable[str | Path | None] = ()) -> Path:
    """A file that can be written, and that is not one of those being read."""
    path = Path(out).expanduser()
    check_writable(path, folder=False)
    sources = (Path(source).expanduser() for source in inputs if source)
    if path.exists() and any(source.exists() and path.samefile(source) for source in sources):
        raise InputError(f"Cannot write {path}: it is one of the inputs. Give another --out.")
    return path


def claim_folder(out: str, inputs: Iterable[str | Path | None], names: Iterable[str] | None = None) -> Path:
    """A folder that can take the files of these `names`; by default, those of a fit."""
    folder = Path(out).expanduser()
    check_writable(folder, folder=True)
    for name in names or [REPORT, FIT, _UNFINISHED, *_CSV_FILES]:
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
    names = chain([_UNFINISHED], (f"unfinished-{number}.nc" for number in count(2)))
    kept = next(folder / name for name in names if not (folder / name).exists())  # other runs' stay
    write_or_rescue(content, kept)
    try:
        if fit.record.run.get("interrupted"):
            raise KeyboardInterrupt
        from bayes_fmmr.report.fit_report import fit_page  # matplotlib is slow to import

        with progress_bar(True) as report:
            report("Writing the report", None)
            tables = _tables(fit)
            # An earlier fit's other tables are removed, or they would pass for this one's.
            files: dict[str, Content] = {
                **dict.fromkeys(_CSV_FILES),
                **tables,
                REPORT: fit_page(fit),
                FIT: content,
            }
        with locked(folder / _LOCK, folder):
            write_files((folder / name, each) for name, each in files.items())
    except BaseException:
        say(f"The new fit is in {kept}; `bayes-fmmr report` reads it.", stderr=True)
        raise
    finally:
        with suppress(OSError):
            (folder / _LOCK).unlink()
    kept.unlink(missing_ok=True)
    show_findings(fit)
    say(f"\nWrote {', '.join([FIT, *tables])} and the report: {folder / REPORT}", "bold")


def _tables(fit: Fit) -> dict[str, str]:
    """The text of each CSV file that this fit has."""
    tables = {"biomarkers": fit.biomarkers(), "memberships": fit.memberships()}
    if fit.specification.gated:
        tables |= {"gates": fit.gates(), "cluster_effects": fit.cluster_effects()}
    if has_tissue_effects(fit.record):
        tables["tissue_effects"] = fit.tissue_effects()
    if not fit.record.is_map and fit.record.kept is not None:
        tables |= {"credible_sets": fit.credible_sets(), "performance": fit.performance().reset_index()}
    return {f"{name}.csv": as_csv(table, index=name == "memberships") for name, table in tables.items()}
