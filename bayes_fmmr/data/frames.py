"""Whatever a user passes as X or Y, as a labelled table."""

import os
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.labels import LINE_IDS, TISSUES, columns_named, tidy
from bayes_fmmr.data.limits import check_size
from bayes_fmmr.data.sample_groups import grouping_columns
from bayes_fmmr.errors import InputError


def is_labelled(data: Any) -> bool:
    converts = any(hasattr(type(data), method) for method in ("to_pandas", "to_df", "collect_schema"))
    return converts or isinstance(data, pd.DataFrame | pd.Series | dict)


def to_pandas(data: Any) -> pd.DataFrame | pd.Series:
    """A labelled table of any library: pandas, polars, Arrow, xarray or AnnData."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return data
    if isinstance(data, dict):
        return pd.DataFrame(data)
    if hasattr(type(data), "to_df"):
        return _from_anndata(data)
    return (data if hasattr(type(data), "to_pandas") else data.collect()).to_pandas()


def _from_anndata(data: Any) -> pd.DataFrame:
    """The matrix with the lines' groupings. An index that only numbers the rows yields to a column of IDs."""
    frame, obs = data.to_df(), data.obs
    if groupings := grouping_columns(obs):
        frame = pd.concat([frame, obs[groupings].astype(object)], axis=1)
    if obs.index.tolist() == [str(row) for row in range(len(obs))]:
        labels = [name for name in obs if obs[name].is_unique and obs[name].dtype.kind != "f"]
        ids = columns_named(labels, (*LINE_IDS, "id")) or [n for n in labels if obs[n].dtype.kind == "O"]
        if ids:
            frame = frame.drop(columns=ids[0], errors="ignore").set_axis(
                pd.Index(obs[ids[0]].tolist(), name=ids[0])
            )
    return frame


def with_tissues(data: Any) -> pd.DataFrame:
    """A labelled table as a DataFrame, with the tissues of an AnnData in a column."""
    frame = to_pandas(data)
    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    tissues = tissues_beside(data, pd.Index([]))
    return frame if tissues is None else frame.assign(**{str(tissues.name): tissues.to_numpy(object)})


def tissues_beside(data: Any, index: pd.Index) -> pd.Series | None:
    """The tissues among an AnnData's annotations of its lines, or in a level of a MultiIndex."""
    if hasattr(type(data), "obs"):
        beside = data.obs
    elif isinstance(index, pd.MultiIndex):
        beside = index.to_frame(allow_duplicates=True)
    else:
        return None
    named = columns_named(beside.columns, TISSUES)
    return beside[named[0]] if named else None


def as_frame(data: Any, source: str, noun: str) -> pd.DataFrame:
    """A table of lines by `noun` (feature or drug). Unnamed columns are called x1, x2... or y1, y2...

    The index is left as it is, for `pairing` to find the lines' IDs.
    """
    stem = "x" if noun == "feature" else "y"
    if isinstance(data, str | os.PathLike):
        raise InputError(
            f"{source} must be a table or an array, not a file name. Use bf.read_screen for files."
        )
    try:
        frame = _labelled(data, stem) if is_labelled(data) else _unlabelled(data, stem)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{source} must be a table with a row per line and a column per {noun}: {error}"
        ) from None
    if 0 in frame.shape:
        raise InputError(f"{source} has no {noun if len(frame) else 'line'}s. Give at least one.")
    check_size(len(frame), frame.shape[1], source)
    return relabel(frame, frame.index, tidy(frame.columns, noun, source))


def relabel(frame: pd.DataFrame, index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    """The same cells under other labels, leaving the caller's table as it was."""
    frame = frame.copy(deep=False)
    frame.index, frame.columns = index, columns
    return frame


def _labelled(data: Any, stem: str) -> pd.DataFrame:
    data = to_pandas(data)
    if isinstance(data, pd.Series):
        return data.to_frame(f"{stem}1" if data.name in (None, "") else data.name)
    return data


def _unlabelled(data: Any, stem: str) -> pd.DataFrame:
    values = np.asarray(data.toarray() if hasattr(data, "toarray") else data)
    if values.ndim not in (1, 2):
        raise ValueError(f"it has {values.ndim} dimensions.")
    if np.ma.is_masked(data):
        values = np.where(data.mask, np.nan, values)
    if values.ndim == 1:
        values = values[:, None]
    return pd.DataFrame(values, columns=[f"{stem}{j + 1}" for j in range(values.shape[1])], copy=False)
