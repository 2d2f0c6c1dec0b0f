"""An analysis in its folder: writing its tables, pages and screen, and opening it again."""

import json
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import fields
from functools import cached_property
from io import BytesIO
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.analysis.folder import AGAIN, Folder, as_json
from bayes_fmmr.analysis.result import Analysis
from bayes_fmmr.analysis.similarity import Similarity
from bayes_fmmr.analysis.study import Study
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import InputError
from bayes_fmmr.fitting.fit import load
from bayes_fmmr.fitting.fmmr import FMMR
from bayes_fmmr.results.markers.replication import Calls
from bayes_fmmr.results.storage.netcdf import describe, rebuild
from bayes_fmmr.statistics.draws import CALL_ERROR_RATE
from bayes_fmmr.system.files import Content, as_csv, reason, write_files
from bayes_fmmr.system.progress import Report, progress_bar

FORMAT_VERSION = 1
_RELEASED_TABLES = (
    "markers groups fits similarity memberships biomarkers credible_sets make_up cancer_type_biomarkers "
    "resistance overlaps combinations failures"
)


def write_analysis(analysis: Analysis, progress: bool) -> None:
    """The tables and pages replace an earlier run's all together, or not at all."""
    try:
        with progress_bar(progress) as report:
            write_files(_contents(analysis, report))
    except OSError as error:
        kept = f"The fits are safe in {analysis._folder.fits}: run the same again to write their report."
        raise OSError(error.errno, f"{reason(error)} {kept}") from error


def _contents(analysis: Analysis, report: Report) -> Iterator[tuple[Path, Content]]:
    from bayes_fmmr.report.screen.pages import Pages  # matplotlib is slow to import

    report("Answering the questions", None)
    folder = analysis._folder
    pages = Pages(analysis)
    addresses = pages.addresses
    for file in folder.stale_pages(addresses):
        yield file, None
    yield folder.pages_file, json.dumps(addresses)
    yield folder.calls_file, as_json(analysis._calls)
    for name, table in analysis.tables.items():
        yield folder.path / f"{name}.csv", as_csv(table)
    for done, (address, text) in enumerate(pages.contents(folder.replication(analysis._calls))):
        report("Drawing the report", done / len(addresses))
        yield folder.path / address, text
    yield folder.screen_file, _packed(analysis)


def _packed(analysis: Analysis) -> bytes:
    """All that the fits do not hold, the screen above all. It is JSON and arrays, without any pickle."""
    parts = {
        "format_version": FORMAT_VERSION,
        "screen": {each.name: getattr(analysis._screen, each.name) for each in fields(Screen)},
        "similarity": vars(analysis._similarity),
        "files": tuple(analysis._files.items()),
        "groups": tuple(analysis._group_of.items()),
        "families": tuple(analysis._family_of.items()),
        **{name: getattr(analysis, name) for name in ("model", "settings", "account", "failures")},
    }
    arrays: dict[str, Any] = {}
    description = json.dumps(describe(parts, "", arrays)).encode()
    np.savez_compressed(file := BytesIO(), description=np.frombuffer(description, np.uint8), **arrays)
    return file.getvalue()


def _unpacked(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
            arrays = dict(saved)
        description = json.loads(arrays["description"].tobytes())
        version = description["dict"]["format_version"]
        if version <= FORMAT_VERSION:
            return dict(rebuild(description, arrays))
    except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). {AGAIN} It reuses the fits.") from error
    raise InputError(f"{path} has format version {version}, from a newer bayes-fmmr. Upgrade bayes-fmmr.")


def open_analysis(path: Path) -> Analysis:
    folder = Folder(path)
    listed = folder.table("fits")
    if not {"group", "file"} <= set(listed.columns) or listed.empty:
        raise InputError(f"{folder.path / 'fits.csv'} does not list the fits of an analysis. {AGAIN}")
    files = {group: Path(file).name for group, file in zip(listed["group"], listed["file"], strict=True)}
    parts = _unpacked(folder.screen_file) if folder.screen_file.is_file() else None
    # An earlier version may have written its own analysis over ours, and left that file.
    if parts is None or set(dict(parts["files"]).values()) != set(files.values()):
        return _WithoutScreen.of(folder, files)
    return Analysis(
        _screen=Screen(**parts["screen"]),
        _folder=folder,
        _files=dict(parts["files"]),
        _group_of=dict(parts["groups"]),
        _family_of=dict(parts["families"]),
        _similarity=Similarity(**parts["similarity"]),
        model=FMMR(**parts["model"].settings()),
        settings=parts["settings"],
        account=parts["account"],
        failures=parts["failures"].reset_index(drop=True),
    )


class _WithoutScreen(Analysis):
    """A folder of version 0.2.0 or before. It has its fits and its tables, but no features to ask more of."""

    @classmethod
    def of(cls, folder: Folder, files: dict[str, str]) -> Analysis:
        responses, details = {}, []
        for name, file in files.items():
            fit = load(folder.fits / file)
            responses[name] = fit.record.responses
            details += [] if fit.record.drug_info is None else [fit.record.drug_info]
        Y = pd.concat(responses.values(), axis=1)
        info = pd.concat(details) if details else None
        screen: Any = SimpleNamespace(X=None, Y=Y, drug_info=info, tissues=fit.record.tissues)
        return cls(
            _screen=screen,
            _folder=folder,
            _files=files,
            _group_of={drug: name for name, table in responses.items() for drug in table},
            _family_of={},
            _similarity=Similarity(pd.DataFrame(), pd.DataFrame(), pd.DataFrame()),
            model=FMMR(**fit.specification.settings()),
            settings={"method": fit.method},
            account=fit.record.account,
            failures=folder.table("failures"),
        )

    @cached_property
    def _study(self) -> Study:
        raise InputError(
            f"{self.folder} was written by a version that did not keep the screen, which this question "
            f"needs. The answers that it gave are in `tables`, and its fits still predict. {AGAIN}"
        )

    @cached_property
    def _calls(self) -> Calls:
        return self._folder.calls()

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table, as it was written."""
        names = [name for name in _RELEASED_TABLES.split() if (self.folder / f"{name}.csv").is_file()]
        tables = {name: self._folder.table(name) for name in names}
        lines, drugs = self._screen.Y.axes
        for table in tables.values():
            for column in table.columns.intersection(["line", "drug", "other_drug", "partner"]):
                labels = {str(label): label for label in (lines if column == "line" else drugs)}
                table[column] = [labels.get(text, text) for text in table[column]]
        return tables

    @property
    def groups(self) -> pd.DataFrame:
        return self.tables["groups"].copy()

    def markers(self, *, error_rate: float = CALL_ERROR_RATE) -> pd.DataFrame:
        if error_rate == CALL_ERROR_RATE and "markers" in self.tables:
            return self.tables["markers"].copy()
        return super().markers(error_rate=error_rate)

    def credible_sets(self) -> pd.DataFrame:
        written = self.tables.get("credible_sets")
        return super().credible_sets() if written is None else written.copy()
