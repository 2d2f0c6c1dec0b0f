"""Files that hold a typed table: Parquet, Feather and h5ad. Other programs' files are refused by name."""

import io
import re
import warnings
from typing import Any, cast

import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet

from bayes_fmmr.data.labels import TISSUES, columns_named
from bayes_fmmr.data.limits import check_size
from bayes_fmmr.errors import InputError

FORMATS = "CSV, TSV, xlsx, Parquet, Feather or h5ad"

_OTHERS = {
    rb"RD[XAB][23]\n|[XB]\n\0\0\0[\2\3]": "a file of R's (RDS or RData)",
    rb"\x80[\2-\5][\x95c}\](]": "a Python pickle, which could run code when opened",
    rb"\x93NUMPY": "a NumPy array, without labels",
    rb"MATLAB \d": "a MATLAB file",
    rb"SQLite format": "an SQLite database",
    rb"\$FL[23]@": "an SPSS file",
    rb"%PDF-": "a PDF document",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar": "an archive that must be unpacked first",
}


def _parquet(content: bytes, source: str) -> pd.DataFrame:
    file = pyarrow.parquet.ParquetFile(pa.BufferReader(content))
    check_size(file.metadata.num_rows, file.metadata.num_columns, source)
    return file.read().to_pandas()


def _feather(content: bytes, source: str) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # newer Arrows deprecate the only reader of Feather's first version
        table = pyarrow.feather.read_table(pa.BufferReader(content))
    check_size(table.num_rows, table.num_columns, source)
    return table.to_pandas()


def _h5ad(content: bytes, source: str) -> pd.DataFrame:
    """The matrix X, with the tissues among the lines' annotations, as an AnnData in memory gives them."""
    import h5py

    with h5py.File(io.BytesIO(content)) as file:
        if not {"X", "obs", "var"} <= set(file):
            raise InputError(
                f"{source} is an HDF5 file, but no AnnData with a matrix X. Save its table as {FORMATS}."
            )
        try:
            from anndata.io import read_elem
        except ImportError:
            raise InputError(
                f"{source} needs AnnData 0.11 or later. Install it: pip install 'bayes-fmmr[h5ad]'."
            ) from None
        lines, features = (cast(pd.DataFrame, read_elem(file[name])) for name in ("obs", "var"))
        check_size(len(lines), len(features), source)
        values: Any = read_elem(file["X"])
    frame = pd.DataFrame(
        values.toarray() if hasattr(values, "toarray") else values, lines.index, features.index
    )
    return pd.concat([frame, lines[columns_named(lines.columns, TISSUES)[:1]].astype(object)], axis=1)


_READERS = {
    b"PAR1": ("Parquet", _parquet),
    b"ARROW1": ("Feather", _feather),
    b"FEA1": ("Feather", _feather),
    b"\x89HDF": ("HDF5", _h5ad),
}
BINARY = tuple(_READERS)


def read_binary(content: bytes, source: str) -> pd.DataFrame | None:
    """None if the content may be text. A header may begin with PAR1, which is also a gene."""
    for magic, (name, read) in _READERS.items():
        if content.startswith(magic) and b"\x00" in content:
            try:
                return read(content, source)
            except InputError:
                raise
            except (pa.ArrowException, OSError, KeyError, ValueError, TypeError) as error:
                raise InputError(
                    f"{source} is a damaged {name} file ({error}). Download it again. Save it as {FORMATS} "
                    "if that fails."
                ) from None
    for pattern, kind in _OTHERS.items():
        if re.match(pattern, content[:300]):
            raise InputError(f"{source} is {kind}. Save its table as {FORMATS}.")
    return None
