"""A record as a netCDF file. docs/architecture.md gives the format."""

import io
import json
import threading
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_fmmr.data.scaling import Scaling
from bayes_fmmr.errors import InputError
from bayes_fmmr.model.outputs import Optimisation
from bayes_fmmr.model.parameters import DIMENSIONS, RESPONSES, add_absent_slopes
from bayes_fmmr.model.penalty import Penalty
from bayes_fmmr.model.specification import Specification
from bayes_fmmr.results.compact import Sketch, sketches
from bayes_fmmr.results.performance import with_held_out
from bayes_fmmr.results.record import Borrowed, KeptFeatures, LineResults, Record, Twins, pool
from bayes_fmmr.results.tree import to_tree
from bayes_fmmr.system.files import PathLike, atomic_path

FORMAT_VERSION = 4
_CLASSES = {
    kind.__name__: kind
    for kind in (Record, Scaling, LineResults, Twins, KeptFeatures, Borrowed, Sketch, Optimisation, Penalty)
}


def save(record: Record, path: PathLike, compact: bool = False) -> None:
    """HDF5 never meets the disk: it would crash on a failed write, and needs locks that some shares lack."""
    with atomic_path(path) as draft:
        draft.write_bytes(to_bytes(record, compact))


def to_bytes(record: Record, compact: bool = False) -> bytes:
    """The content of the file that `save` writes, without the need of a disk."""
    buffer = io.BytesIO()
    _write(_as_saved(record, compact), buffer)
    return buffer.getvalue()


def _write(tree: xr.DataTree, file: Any) -> None:
    """As `to_netcdf`, which beside a Dask client asks the cluster for a lock, and cannot for an open file."""
    with xr.backends.H5NetCDFStore.open(file, mode="w", lock=threading.Lock()) as store:
        for node in tree.subtree:
            node.to_dataset(inherit=False).dump_to_store(
                store if node is tree else store.get_child_store(node.path)
            )


def _as_saved(record: Record, compact: bool) -> xr.DataTree:
    arrays: dict[str, np.ndarray] = {}
    sketched = sketches(record) if compact else {}
    if compact:
        record = replace(with_held_out(record), values=None)
        whole = {
            name: v
            for name, v in record.variables.items()
            if not sketched or "feature" not in DIMENSIONS[name]
        }
        record = replace(record, variables=whole, lines=replace(record.lines, simulated=None))
    if not record.spec.has_cluster_slopes:
        record = replace(record, variables={n: v for n, v in record.variables.items() if n != "coefficients"})
    in_groups = replace(record.lines, log_likelihood=np.empty(0), simulated=None)
    elsewhere = {"variables": sketched, "sample_stats": None, "extras": None, "lines": in_groups}
    description = _describe({f.name: getattr(record, f.name) for f in fields(record)} | elsewhere, "", arrays)
    tree = to_tree(record)
    if compact:
        del tree["posterior_predictive"]
        tree["log_likelihood"][RESPONSES].encoding = _in_two_bytes(record.lines.log_likelihood)
    tree["fit"] = xr.Dataset(
        {name: ([f"{name}_{i}" for i in range(v.ndim)], v) for name, v in arrays.items()}
    )
    for name, values in arrays.items():
        if values.size > 10_000 and (compact or name in ("kept_values", "lines_pattern_draws")):
            tree["fit"][name].encoding = {"zlib": True, "complevel": 1}
    tree.attrs = {
        "format": "bayes-fmmr",
        "format_version": FORMAT_VERSION,
        "description": json.dumps(description),
    }
    return tree


def _in_two_bytes(values: np.ndarray) -> dict[str, Any]:
    """netCDF's own packing, which readers undo by themselves. It is skipped if it would lose 0.01."""
    step, middle = max(np.ptp(values) / 65_000, 1e-12), (values.min() + values.max()) / 2
    packing = {"dtype": "int16", "scale_factor": step, "add_offset": middle, "_FillValue": -32768}
    return packing if step < 0.02 and len(pool(values)) > 1 else {}


def load(path: PathLike) -> Record:
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {path}. Give the fit.nc that a fit was saved to.")
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give a file that you can open.") from None
    try:
        with (
            file,
            xr.open_datatree(file, engine="h5netcdf", decode_times=False, decode_timedelta=False) as tree,
        ):
            if tree.attrs.get("format") != "bayes-fmmr":
                raise InputError(
                    f"{path} is not a saved fit. Give a file that Fit.save or bayes-fmmr fit wrote."
                )
            if (version := int(tree.attrs["format_version"])) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, from a newer bayes-fmmr; this one reads up to "
                    f"{FORMAT_VERSION}. Upgrade bayes-fmmr."
                )
            return _from_tree(tree.load())
    except InputError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{path} cannot be read as a saved fit: it is truncated, damaged or another kind of file "
            f"({error}). Copy it again, or run the fit again."
        ) from error


def _from_tree(tree: xr.DataTree) -> Record:
    def arrays(group: str) -> dict[str, np.ndarray]:
        return {str(name): v.to_numpy() for name, v in tree[group].data_vars.items()} if group in tree else {}

    parts = _rebuild(json.loads(tree.attrs["description"]), arrays("fit"))
    sketched = {name: sketch.draws() for name, sketch in (parts["variables"] or {}).items()}
    sketched |= {name: values[..., 0] for name, values in sketched.items() if name.startswith("gate")}
    parts["variables"] = sketched | {name: v for name, v in arrays("posterior").items() if name in DIMENSIONS}
    add_absent_slopes(parts["variables"], parts["spec"])
    if tree.attrs["format_version"] > 1:  # version 1 has every line's results in the group `fit` too
        screened = parts["responses"].notna().any(axis=1).to_numpy()
        log_likelihood = np.where(screened, arrays("log_likelihood")[RESPONSES], 0.0)
        simulated = arrays("posterior_predictive").get(RESPONSES)
        parts["lines"] = replace(parts["lines"], log_likelihood=log_likelihood, simulated=simulated)
    if tree.attrs["format_version"] < 3 and parts["tissues"] is not None:
        parts["spec"] = parts["spec"].replace(adjust_tissues=False)
    added = [name for name in arrays("posterior") if name not in DIMENSIONS]
    parts["extras"] = tree["posterior"].to_dataset()[added] if added else None
    return Record(**parts | {"sample_stats": arrays("sample_stats")})


def _describe(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """JSON for `value`, with its numeric arrays moved to `arrays`. Labels keep their type this way."""

    def within(kind: str, parts: dict[str, Any]) -> dict[str, Any]:
        return {
            kind: {key: _describe(part, f"{name}_{key}".lstrip("_"), arrays) for key, part in parts.items()}
        }

    match value:
        case np.ndarray() if value.dtype.kind == "O" or not value.size:
            cells = [
                _describe(cell, name, arrays) for cell in np.where(pd.isna(value), np.array(None), value).flat
            ]
            return {"cells": [cells, value.shape, value.dtype.str]}
        case np.ndarray():
            arrays[name] = value
            return {"array": name}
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
        case _ if type(value).__name__ in _CLASSES:
            return within(
                type(value).__name__, value._asdict() if isinstance(value, Penalty) else vars(value)
            )
        case dict():
            return within("dict", value)
        case tuple() | list():
            return {"tuple": [_describe(item, name, arrays) for item in value]}
        case np.generic():
            return value.item()
    return value if isinstance(value, str | int | float | None) else str(value)


def _rebuild(description: Any, arrays: dict[str, np.ndarray]) -> Any:
    if not isinstance(description, dict):
        return description
    ((kind, content),) = description.items()
    match kind:
        case "array":
            return arrays[content]
        case "cells":
            cells, shape, dtype = content
            return np.fromiter((_rebuild(cell, arrays) for cell in cells), dtype, len(cells)).reshape(shape)
        case "tuple":
            return tuple(_rebuild(item, arrays) for item in content)
        case "Specification":
            return Specification(**content)
    parts = {key: _rebuild(part, arrays) for key, part in content.items()}
    match kind:
        case "Index":
            return pd.Index(parts["data"].tolist(), name=parts["name"], tupleize_cols=False)
        case "Series" | "DataFrame":
            return getattr(pd, kind)(**parts).infer_objects()
    return parts if kind == "dict" else _CLASSES[kind](**parts)
