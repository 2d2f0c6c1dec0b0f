"""A record as a netCDF file. docs/outputs.md gives the format."""

import io
import json
import threading
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from bayes_fmmr.errors import InputError
from bayes_fmmr.model.parameters import DIMENSIONS, RESPONSES, add_absent_slopes
from bayes_fmmr.model.penalty import Penalty
from bayes_fmmr.model.specification import Specification
from bayes_fmmr.results import record as record_module
from bayes_fmmr.results.record import Record
from bayes_fmmr.results.storage.compact import Rounded, Sketch, compacted, expanded
from bayes_fmmr.results.storage.tree import to_tree
from bayes_fmmr.system.files import PathLike, write_file

FORMAT_VERSION = 5
# What a file may name: the dataclasses and named tuples that record.py defines or imports, and these.
_CLASSES: dict[str, Any] = {
    name: kind for name, kind in vars(record_module).items() if is_dataclass(kind) or hasattr(kind, "_fields")
}
_CLASSES |= {"Penalty": Penalty, "Rounded": Rounded, "Sketch": Sketch}
_NAMES_IN_FILES = {"collinear": "twins", "CollinearGroups": "Twins"}  # of a field and of a class
_NAMES_IN_CODE = {stored: name for name, stored in _NAMES_IN_FILES.items()}
_WORTH_COMPRESSING = 4096  # bytes


def save(record: Record, path: PathLike, compact: bool = False) -> None:
    """HDF5 never meets the disk: it would crash on a failed write, and needs locks that some shares lack."""
    write_file(path, to_bytes(record, compact))


def to_bytes(record: Record, compact: bool = False) -> bytes:
    """The content of the file that `save` writes, without the need of a disk."""
    if compact:
        groups = xr.DataTree.from_dict({} if record.extras is None else {"posterior": record.extras})
        rest = replace(compacted(record), extras=None)
    else:
        groups = to_tree(replace(record, variables=record.free_variables))
        lines = replace(record.lines, log_likelihood=np.empty(0), simulated=None)
        rest = replace(record, variables={}, sample_stats={}, extras=None, lines=lines)
    arrays: dict[str, np.ndarray] = {}
    description = describe(_fields_of(rest, Record), "", arrays)
    groups.attrs = {
        "format": "bayes-fmmr",
        "format_version": FORMAT_VERSION,
        "description": json.dumps(description),
    }
    buffer = io.BytesIO()
    _write_groups(groups, buffer)
    with h5py.File(buffer, "r+", libver=("v110", "v110")) as file:
        _write_arrays(arrays, file.create_group("fit"))
    return buffer.getvalue()


def _write_groups(tree: xr.DataTree, file: BinaryIO) -> None:
    """As `to_netcdf`, which beside a Dask client asks the cluster for a lock, and cannot for an open file."""
    with xr.backends.H5NetCDFStore.open(file, mode="w", lock=threading.Lock()) as store:
        for node in tree.subtree:
            node.to_dataset(inherit=False).dump_to_store(
                store if node is tree else store.get_child_store(node.path)
            )


def _write_arrays(arrays: dict[str, np.ndarray], group: h5py.Group) -> None:
    """By h5py, which is far quicker than xarray for many arrays. netCDF needs a scale for each axis."""
    scales = {}
    for size in sorted({size for values in arrays.values() for size in values.shape}):
        scales[size] = group.create_dataset(f"length_{size}", (size,), "i1")
        scales[size].make_scale(f"This is a netCDF dimension but not a netCDF variable.{size:10}")
    for name, values in arrays.items():
        large = values.nbytes > _WORTH_COMPRESSING
        options = {"compression": 1, "shuffle": True, "chunks": values.shape} if large else {}
        is_bool = values.dtype == bool
        stored = group.create_dataset(name, data=values.view(np.int8) if is_bool else values, **options)
        if is_bool:
            stored.attrs["dtype"] = "bool"  # as xarray marks them
        for axis, size in enumerate(values.shape):
            stored.dims[axis].attach_scale(scales[size])


def load(path: PathLike) -> Record:
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {path}. Give the fit.nc that a fit was saved to.")
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give a file that you can open.") from None
    try:
        with file:
            return _read(file, path)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{path} cannot be read as a saved fit: it is truncated, damaged or another kind of file "
            f"({error}). Copy it again, or run the fit again."
        ) from error


def from_bytes(content: bytes) -> Record:
    """As `load`, of what `to_bytes` gave."""
    return _read(io.BytesIO(content), Path("The fit"))


def _read(file: BinaryIO, path: Path) -> Record:
    with h5py.File(file, "r") as root:
        if root.attrs.get("format") != "bayes-fmmr":
            raise InputError(f"{path} is not a saved fit. Give a file that Fit.save or bayes-fmmr fit wrote.")
        if (version := np.asarray(root.attrs["format_version"]).item()) > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, from a newer bayes-fmmr; this one reads up to "
                f"{FORMAT_VERSION}. Upgrade bayes-fmmr."
            )
        arrays = {
            name: stored[()].astype(stored.attrs.get("dtype", stored.dtype), copy=False)
            for name, stored in root["fit"].items()
            if not stored.is_scale
        }
        parts = rebuild(json.loads(root.attrs["description"]), arrays)
        names = set(root) - {"fit", "observed_data"}
    options: dict[str, Any] = {"engine": "h5netcdf", "decode_times": False, "decode_timedelta": False}
    groups = {name: xr.load_dataset(file, group=name, **options) for name in names}
    return _migrated(_with_groups(parts, groups), version)


def _with_groups(parts: dict[str, Any], groups: dict[str, xr.Dataset]) -> Record:
    """The record from its described parts, and whichever of ArviZ's groups the file has."""

    def arrays(group: str) -> dict[str, np.ndarray]:
        return {str(name): values.to_numpy() for name, values in groups.get(group, xr.Dataset()).items()}

    posterior = arrays("posterior")
    variables = {name: expanded(name, values) for name, values in (parts["variables"] or {}).items()}
    variables |= {name: values for name, values in posterior.items() if name in DIMENSIONS}
    add_absent_slopes(variables, parts["spec"])
    added = [name for name in posterior if name not in DIMENSIONS]
    parts["variables"] = variables
    parts["extras"] = groups["posterior"][added] if added else None
    parts["sample_stats"] = parts["sample_stats"] or arrays("sample_stats")
    if not parts["lines"].log_likelihood.size:
        screened = parts["responses"].notna().any(axis=1).to_numpy()
        log_likelihood = np.where(screened, arrays("log_likelihood")[RESPONSES], 0.0)
        simulated = arrays("posterior_predictive").get(RESPONSES)
        parts["lines"] = replace(parts["lines"], log_likelihood=log_likelihood, simulated=simulated)
    if parts.get("carriers") is None:  # format 1
        parts["carriers"] = np.full(variables["coefficients"].shape[-2:], np.nan)
    return _built("Record", parts)


def _migrated(record: Record, version: int) -> Record:
    """The record with a neutral value for what its format lacked, where there is one."""
    scaling = record.scaling
    if version < 3 and record.tissues is not None:
        record = replace(record, spec=record.spec.replace(adjust_tissues=False))
    if version < 5 and not record.is_map:
        record = _with_its_prior(record)
    if record.covariates is None and not len(scaling.other_covariates):
        record = replace(record, covariates=np.empty((len(record.responses), 0)))
    return record


def _with_its_prior(record: Record) -> Record:
    """Before format 5, "auto" could mean the blend, and a gate had a share of common features too."""
    variables = dict(record.variables)
    if record.spec.has_markers and not any(name.endswith("marker_shares") for name in variables):
        return replace(record, spec=record.spec.replace(prior="blend"))
    if "gate_marker_shares" not in variables:
        return record
    shares = variables["gate_marker_shares"]
    variables["gate_marker_shares"] = shares[..., :-1]
    extras = xr.Dataset() if record.extras is None else record.extras
    extras = extras.assign(gate_common_share=(("chain", "draw", "cluster"), shares[..., -1]))
    return replace(record, variables=variables, extras=extras)


def describe(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """JSON for `value`, with its numeric arrays moved to `arrays`. Labels keep their type this way."""

    def within(kind: str, parts: dict[str, Any]) -> dict[str, Any]:
        return {
            kind: {key: describe(part, f"{name}_{key}".lstrip("_"), arrays) for key, part in parts.items()}
        }

    match value:
        case str() | int() | float() | None:
            return value
        case np.ndarray() if value.dtype.kind in "OU" or not value.size:
            cells = np.where(pd.isna(value), np.array(None), value).ravel().tolist()
            if not _are_text(cells):
                cells = [describe(cell, name, arrays) for cell in cells]
            return {"cells": [cells, value.shape, value.dtype.str]}
        case np.ndarray():
            arrays[name] = value
            return {"array": name}
        case pd.MultiIndex():
            return within("MultiIndex", {"levels": [value.get_level_values(i) for i in range(value.nlevels)]})
        case pd.Index():
            return within("Index", {"data": value.to_numpy(object), "name": value.name})
        case pd.Series():
            return within("Series", {"data": value.to_numpy(), "index": value.index, "name": value.name})
        case pd.DataFrame():
            return within(
                "DataFrame", {"data": value.to_numpy(), "index": value.index, "columns": value.columns}
            )
        case Specification():
            return {"Specification": value.settings()}
        case tuple() if type(value).__name__ in _CLASSES:
            return within(type(value).__name__, value._asdict())  # type: ignore[attr-defined]
        case _ if is_dataclass(value):
            kind = _CLASSES[type(value).__name__]
            return within(_NAMES_IN_FILES.get(kind.__name__, kind.__name__), _fields_of(value, kind))
        case dict():
            return within("dict", value)
        case tuple() | list():
            return {"tuple": [describe(item, f"{name}_{i}", arrays) for i, item in enumerate(value)]}
        case np.generic():
            return value.item()
    return str(value)


def _are_text(cells: list[Any]) -> bool:
    """As a genome's thousands of labels are, which JSON holds as they stand."""
    return set(map(type, cells)) == {str}


def rebuild(description: Any, arrays: dict[str, np.ndarray]) -> Any:
    if not isinstance(description, dict):
        return description
    ((kind, content),) = description.items()
    match kind:
        case "array":
            return arrays[content]
        case "cells":
            cells, shape, dtype = content
            if not _are_text(cells):
                cells = [rebuild(cell, arrays) for cell in cells]
            return np.fromiter(cells, dtype, len(cells)).reshape(shape)
        case "tuple":
            return tuple(rebuild(item, arrays) for item in content)
        case "Specification":
            return Specification(**content)
    parts = {key: rebuild(part, arrays) for key, part in content.items()}
    match kind:
        case "Index":
            return pd.Index(parts["data"].tolist(), name=parts["name"], tupleize_cols=False)
        case "MultiIndex":
            return pd.MultiIndex.from_arrays(parts["levels"])
        case "Series" | "DataFrame":
            return getattr(pd, kind)(**parts).infer_objects()
        case "Rounded":
            return Rounded(**parts).values()
    return parts if kind == "dict" else _built(kind, parts)


def _fields_of(value: Any, kind: Any) -> dict[str, Any]:
    """The fields of the dataclass `kind`, under their names in files."""
    return {_NAMES_IN_FILES.get(each.name, each.name): getattr(value, each.name) for each in fields(kind)}


def _built(kind: str, parts: dict[str, Any]) -> Any:
    values = {_NAMES_IN_CODE.get(name, name): part for name, part in parts.items()}
    return _CLASSES[_NAMES_IN_CODE.get(kind, kind)](**values)
