"""Whatever a user passes as X or Y as a labelled table, and how large a table may be."""

import os
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account
from bayes_fmmr.data.labels import LINE_IDS, TISSUES, columns_named, tidy
from bayes_fmmr.data.sample_groups import grouping_columns
from bayes_fmmr.system.machine import memory

MAX_CELLS = 500_000_000
BYTES_PER_CELL = 32  # a float, and the three copies that parsing, aligning and scaling hold at worst


def check_size(rows: int, columns: int, account: Account) -> None:
    """Refuse a table before it fills the memory."""
    size = f"has about {rows:,} rows and {columns:,} columns"
    remedy = "Keep fewer features (the most variable, say) or fewer lines"
    needed = rows * columns * BYTES_PER_CELL
    if rows * columns > MAX_CELLS:
        raise account.error(f"{size}, above the limit of {MAX_CELLS:,} cells. {remedy}.")
    if rows * columns >= 1_000_000 and needed > memory():
        raise account.error(
            f"{size}, which would need {needed / 1e9:.3g} GB of memory; this machine has "
            f"{memory() / 1e9:.3g} GB. {remedy}, or use a larger machine."
        )


def is_labelled(data: Any) -> bool:
    converts = any(hasattr(type(data), method) for method in ("to_pandas", "to_df", "collect_schema"))
    return converts or isinstance(data, pd.DataFrame | pd.Series | dict)


def to_pandas(data: Any, unnamed: str = "x1") -> pd.DataFrame:
    """A labelled table of any library: pandas, polars, Arrow, xarray or AnnData."""
    if hasattr(type(data), "to_df"):
        return _from_anndata(data)
    if not isinstance(data, pd.DataFrame | pd.Series | dict):
        data = (data if hasattr(type(data), "to_pandas") else data.collect()).to_pandas()
    if isinstance(data, pd.Series):
        return data.to_frame(unnamed if data.name in (None, "") else data.name)
    return pd.DataFrame(data) if isinstance(data, dict) else data


def _from_anndata(data: Any) -> pd.DataFrame:
    """The matrix with the lines' groupings. An index that only numbers the rows yields to a column of IDs."""
    obs = data.obs
    frame = data.to_df()
    if groupings := grouping_columns(obs):
        frame = pd.concat([frame, obs[groupings].astype(object)], axis=1)
    labels = [name for name in obs if obs[name].is_unique and obs[name].dtype.kind != "f"]
    ids = columns_named(labels, (*LINE_IDS, "id")) or [name for name in labels if obs[name].dtype.kind == "O"]
    if ids and obs.index.tolist() == [str(row) for row in range(len(obs))]:
        frame = frame.drop(columns=ids[0], errors="ignore")
        frame.index = pd.Index(obs[ids[0]].tolist(), name=ids[0])
    return frame


def tissues_beside(data: Any) -> pd.Series | None:
    """The tissues among an AnnData's annotations of its lines, or in a level of a MultiIndex."""
    if hasattr(type(data), "obs"):
        beside = data.obs
    elif isinstance(getattr(data, "index", None), pd.MultiIndex):
        beside = data.index.to_frame(allow_duplicates=True)
    else:
        return None
    named = columns_named(beside.columns, TISSUES)
    return beside[named[0]] if named else None


def as_frame(data: Any, source: str) -> pd.DataFrame:
    """A table of the `source` "X" or "Y". Unnamed columns are called x1, x2... or y1, y2...

    The index is left as it is, for `pairing` to find the lines' IDs.
    """
    account = Account(source=source)
    noun = "feature" if source == "X" else "drug"
    if isinstance(data, str | os.PathLike):
        raise account.error("must be a table or an array, not a file name. Use bf.read_screen for files.")
    try:
        frame = to_pandas(data, f"{source.lower()}1") if is_labelled(data) else _from_array(data, source)
    except (ValueError, TypeError) as error:
        raise account.error(f"must be a table with a row per line and a column per {noun}: {error}") from None
    if 0 in frame.shape:
        raise account.error(f"has no {noun if len(frame) else 'line'}s. Give at least one.")
    check_size(len(frame), frame.shape[1], account)
    return relabel(frame, frame.index, tidy(frame.columns, noun, account))


def _from_array(data: Any, source: str) -> pd.DataFrame:
    values = np.asarray(data.toarray() if hasattr(data, "toarray") else data)
    if values.ndim not in (1, 2):
        raise ValueError(f"it has {values.ndim} dimensions.")
    if np.ma.is_masked(data):
        values = np.where(data.mask, np.nan, values)
    frame = pd.DataFrame(values, copy=False)
    frame.columns = [f"{source.lower()}{place + 1}" for place in frame.columns]
    return frame


def relabel(frame: pd.DataFrame, index: pd.Index, columns: pd.Index | None = None) -> pd.DataFrame:
    """The same cells, uncopied, under other labels. The caller's table stays as it was."""
    frame = frame.copy(deep=False)
    frame.index = index
    if columns is not None:
        frame.columns = columns
    return frame
