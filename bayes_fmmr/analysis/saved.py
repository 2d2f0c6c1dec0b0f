"""An analysis in its folder: what is kept beside the fits, and the analysis that is opened from it."""

import json
import zipfile
import zlib
from dataclasses import fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.analysis.folder import Folder
from bayes_fmmr.analysis.group_fit import summarise
from bayes_fmmr.analysis.grouping import Similarity
from bayes_fmmr.analysis.result import Analysis
from bayes_fmmr.analysis.saved_calls import load_calls, save_calls
from bayes_fmmr.analysis.study import Study
from bayes_fmmr.analysis.tasks import Features
from bayes_fmmr.data.account import count
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import InputError
from bayes_fmmr.fitting.fit import Fit, load
from bayes_fmmr.fitting.fmmr import FMMR
from bayes_fmmr.results.checks.performance import describe_performance
from bayes_fmmr.results.markers.replication import Calls
from bayes_fmmr.results.storage.netcdf import describe, rebuild
from bayes_fmmr.statistics.draws import CALL_ERROR_RATE
from bayes_fmmr.system.files import Drafts, reason

FORMAT_VERSION = 1
_FILE = Path("fits", "analysis.npz")
_AGAIN = "Run analyze again with this folder."
_TABLES = (
    "markers groups fits similarity memberships biomarkers credible_sets make_up cancer_type_biomarkers "
    "resistance overlaps combinations failures"
)
_NAMES = "drug other_drug partner feature line group family cluster cancer_type file"  # even if all digits


def write_all(analysis: Analysis, progress: bool) -> None:
    """The tables and pages replace an earlier run's all together, or not at all."""
    from bayes_fmmr.analysis.writing import draft_report  # slow to import

    try:
        with Drafts() as drafts:
            draft_report(analysis, drafts, progress)
            save_analysis(analysis, drafts)
            drafts.commit()
            save_calls(analysis.folder, analysis._calls)
    except OSError as error:
        kept = f"The fits are safe in {analysis._folder.fits}: run the same again to write their report."
        raise OSError(error.errno, f"{reason(error)} {kept}") from error


def save_analysis(analysis: Analysis, drafts: Drafts) -> None:
    """All that the fits do not hold, the screen above all. It is JSON and arrays, without any pickle."""
    screen, arrays = analysis._study.screen, dict[str, Any]()
    parts = {
        "format_version": FORMAT_VERSION,
        "screen": {each.name: getattr(screen, each.name) for each in fields(screen)},
        "similarity": vars(analysis._similarity),
        "files": tuple(analysis._files.items()),
        "groups": tuple(analysis._study.group_of.items()),
        "families": tuple(analysis._family_of.items()),
        **{name: getattr(analysis, name) for name in ("model", "settings", "account", "failures")},
    }
    description = json.dumps(describe(parts, "", arrays)).encode()
    # Not compressed: measurements shrink little, and a genome would take seconds.
    with drafts.path_for(analysis.folder / _FILE).open("wb") as file:
        np.savez_compressed(file, description=np.frombuffer(description, np.uint8), **arrays)


def open_analysis(path: Path) -> Analysis:
    folder = Folder.at(path)
    listed = _read_table(folder.path / "fits.csv")
    if not {"group", "file"} <= set(listed.columns) or listed.empty:
        raise InputError(f"{folder.path / 'fits.csv'} does not list the fits of an analysis. {_AGAIN}")
    files = {group: Path(file).name for group, file in zip(listed["group"], listed["file"], strict=True)}
    parts = _read_parts(folder.path / _FILE)
    # An earlier version may have written its own analysis over ours, and left this file.
    if parts is not None and {file for _, file in parts["files"]} == set(files.values()):
        return _Opened(folder, parts)
    return _WithoutScreen(folder, files)


class _Opened(Analysis):
    """The fits are read when they are needed, since a whole screen's take a minute."""

    _parts: dict[str, Any]

    def __init__(self, folder: Folder, parts: dict[str, Any]) -> None:
        vars(self).update(
            {name: parts[name] for name in ("settings", "account")},
            failures=parts["failures"].reset_index(drop=True),
            model=FMMR(**parts["model"].settings()),
            n_fitted=0,
            _folder=folder,
            _parts=parts,
            _files=dict(parts["files"]),
            _family_of=dict(parts["families"]),
        )

    @cached_property
    def _screen(self) -> Screen:
        return Screen(**self._parts["screen"])

    @cached_property
    def _study(self) -> Study:  # type: ignore[override]
        features = Features.of(self._screen)
        fits = self._folder.fits
        groups = {name: summarise(load(fits / file), features, file) for name, file in self._files.items()}
        return Study(self._screen, groups)

    @cached_property
    def _similarity(self) -> Similarity:  # type: ignore[override]
        return Similarity(**self._parts["similarity"])

    @property
    def _screened_drugs(self) -> tuple[pd.Index, pd.DataFrame | None]:
        return self._parts["screen"]["Y"].columns, self._parts["screen"]["drug_info"]

    @property
    def _group_of(self) -> dict[Any, str]:
        return dict(self._parts["groups"])

    def _fitted_features(self) -> pd.DataFrame | None:
        return self._parts["screen"].get("X")

    def __repr__(self) -> str:
        drugs, groups = count(self._parts["groups"], "drug"), count(self._files, "group")
        title = f"Analysis of {drugs} in {groups}, by {self.settings['method']}"
        written = self.folder / "performance.csv"
        lead = describe_performance(_read_table(written).set_index("drug")) if written.is_file() else ""
        return "\n".join(filter(None, [title, lead, f"Opened from {self.folder}"]))


class _WithoutScreen(_Opened):
    """A folder of version 0.2.0 or before. It has its fits and its tables, but no features to ask more of."""

    def __init__(self, folder: Folder, files: dict[str, str]) -> None:
        groups, responses, details = [], [], []
        for name, file in files.items():
            fit: Fit = load(folder.fits / file)
            groups += [(drug, name) for drug in fit.record.scaling.drugs]
            responses.append(fit.record.responses)
            details += [] if fit.record.drug_info is None else [fit.record.drug_info]
        Y, info = pd.concat(responses, axis=1), pd.concat(details) if details else None
        parts = {
            "screen": {"Y": Y, "drug_info": info, "tissues": fit.record.tissues},
            "files": files.items(),
            "groups": groups,
            "families": (),
            "model": fit.specification,
            "settings": {"method": fit.method},
            "account": fit.record.account,
            "failures": _read_table(folder.path / "failures.csv"),
        }
        super().__init__(folder, parts)

    @cached_property
    def _screen(self) -> Screen:
        raise InputError(
            f"{self.folder} was written by a version that did not keep the screen, which this question "
            f"needs. The answers that it gave are in `tables`, and its fits still predict. {_AGAIN}"
        )

    @cached_property
    def _similarity(self) -> Similarity:  # type: ignore[override]
        raise InputError(f"{self.folder} has the drugs' similarities only in tables['similarity']. {_AGAIN}")

    @cached_property
    def _calls(self) -> Calls:
        return load_calls(self.folder)

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table, as it was written."""
        paths = {name: self.folder / f"{name}.csv" for name in _TABLES.split()}
        tables = {name: _read_table(path) for name, path in paths.items() if path.is_file()}
        lines, drugs = self._parts["screen"]["Y"].axes
        for table in tables.values():
            for column in table.columns.intersection(["line", "drug", "other_drug", "partner"]):
                labels = {str(label): label for label in (lines if column == "line" else drugs)}
                table[column] = [labels.get(text, text) for text in table[column]]
        return tables

    @property
    def cancer_types(self) -> list[str]:
        tissues = self._parts["screen"]["tissues"]
        return [] if tissues is None else sorted(map(str, tissues.dropna().unique()))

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


def _read_parts(path: Path) -> dict[str, Any] | None:
    if not path.is_file():
        return None
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
            arrays = dict(saved)
        description = json.loads(arrays["description"].tobytes())
        version = description["dict"]["format_version"]
        if version <= FORMAT_VERSION:
            return dict(rebuild(description, arrays))
    except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). {_AGAIN} It reuses the fits.") from error
    raise InputError(f"{path} has format version {version}, from a newer bayes-fmmr. Upgrade bayes-fmmr.")


def _read_table(path: Path) -> pd.DataFrame:
    try:
        names = dict.fromkeys(_NAMES.split(), str)
        table = pd.read_csv(path, dtype=names, keep_default_na=False, na_values=[""])
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: the analysis is unfinished or damaged. {_AGAIN}") from error
    # Without the apostrophe that keeps a spreadsheet from running a name.
    return table.replace(r"^'(?=\s*[-=+@])", "", regex=True)
