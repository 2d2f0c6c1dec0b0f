"""From a file to its content: decompressed bytes, decoded text, a worksheet's rows, or a typed table."""

import io
import re
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import IO

import pandas as pd
import pyarrow.parquet
from charset_normalizer import from_bytes
from python_calamine import CalamineError, CalamineWorkbook
from xopen import xopen

from bayes_fmmr.data.account import Account, listing, suggestion
from bayes_fmmr.data.frames import with_tissues
from bayes_fmmr.data.labels import key
from bayes_fmmr.data.limits import check_bytes, check_size
from bayes_fmmr.errors import InputError

WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SAVE_AS = "Save it as CSV, TSV, xlsx, Parquet, Feather or h5ad."
_CHUNK = 1 << 24
_WIDE_UNICODE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_CODE_PAGES = ["cp1252", "cp1251", "cp932", "gb18030", "cp949"]


def read_bytes(path: Path) -> bytes:
    """The file's content, decompressed. One that would fill the memory is refused before it is all read."""
    chunks: list[bytes] = []
    try:
        check_bytes(path.stat().st_size, path.name)
        packed = io.BytesIO(path.read_bytes())
        is_zip = path.suffix.casefold() == ".zip"
        with _only_member(packed, path.name) if is_zip else xopen(packed, "rb", threads=0) as stream:
            while chunk := stream.read(_CHUNK):
                chunks.append(chunk)
                check_bytes(len(chunks) * len(chunk), path.name)
    except FileNotFoundError:
        near = suggestion(path.name, (p.name for p in path.parent.glob("*")))
        hint = near if near.endswith("?") else "Check the name and the folder."
        raise InputError(f"There is no file {path}. {hint}") from None
    except InputError:
        raise
    except Exception as error:  # each compression has its own
        if getattr(error, "strerror", None):
            raise InputError(f"Cannot read {path}: {error}. Give a file that you can open.") from None
        raise InputError(f"{path} is damaged or cut short ({error}). Download or save it again.") from None
    return b"".join(chunks)


def _only_member(packed: io.BytesIO, source: str) -> IO[bytes]:
    archive = zipfile.ZipFile(packed)
    names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
    if len(names) != 1:
        raise InputError(f"{source} holds {listing(names) or 'nothing'}. Unpack it and give one file.")
    return archive.open(names[0])


def as_utf8(content: bytes, encoding: str | None, source: str, account: Account) -> bytes:
    """Text as UTF-8 without a byte-order mark. `encoding` is for a file that is not Unicode."""
    is_wide = b"\0" in content[:200]
    if content.isascii() and not is_wide:
        text = content
    else:
        try:
            text = _decoded(content, encoding, is_wide, source, account).removeprefix("\ufeff").encode()
        except (UnicodeError, LookupError) as error:
            raise InputError(
                f"{source} cannot be read as {encoding or 'text'}: {error}. {_SAVE_AS}"
            ) from None
    text = text.rstrip(b"\x1a\0")
    if b"\0" in text:
        raise InputError(f"{source} is not text, or is damaged. {_SAVE_AS}")
    return text


def _decoded(content: bytes, encoding: str | None, is_wide: bool, source: str, account: Account) -> str:
    if is_wide:
        if (guess := from_bytes(content, cp_isolation=_WIDE_UNICODE).best()) is None:
            raise InputError(f"{source} is not text, or is damaged. {_SAVE_AS}")
        return str(guess)
    with suppress(UnicodeDecodeError):
        return content.decode()
    if encoding is None:
        # The guess needs whole words of another script. From a lone µ or é, it makes Korean.
        words = re.findall(rb"[\x80-\xff]{3,}", content[:_CHUNK])
        guess = from_bytes(b" ".join(words[:200]), cp_isolation=_CODE_PAGES).best() if words else None
        encoding = guess.encoding if guess else _CODE_PAGES[0]
        account.warn(f"{source} is not UTF-8 and was read as {encoding}. If that is wrong, set encoding.")
    return content.decode(encoding)


def check_text_size(text: bytes, source: str) -> None:
    """Refuse a table above the limits before it is parsed. Its cells are counted in a sample of the bytes."""
    step = 101
    sample = text[::step]
    rows = max(text.count(b"\n") or text.count(b"\r"), 1)
    separators = step * max(sample.count(mark) for mark in (b",", b"\t", b";", b"|"))
    check_size(rows, 1 + (separators or step * sample.count(b" ")) // rows, source)


def read_typed(content: bytes, source: str) -> pd.DataFrame | None:
    """A Parquet, Feather or h5ad file. None if the content is something else."""
    read = next((read for magic, read in _TYPED.items() if content.startswith(magic)), None)
    if read is None or b"\0" not in content:  # a header may begin with PAR1, which is also a gene
        return None
    try:
        return read(io.BytesIO(content), source)
    except InputError:
        raise
    except Exception as error:  # Arrow, HDF5 and AnnData each have their own
        raise InputError(f"{source} is damaged or holds no table ({error}). {_SAVE_AS}") from None


def _parquet(file: io.BytesIO, source: str) -> pd.DataFrame:
    table = pyarrow.parquet.ParquetFile(file)
    check_size(table.metadata.num_rows, table.metadata.num_columns, source)
    return table.read().to_pandas()


def _feather(file: io.BytesIO, source: str) -> pd.DataFrame:
    return pd.read_feather(file)


def _h5ad(file: io.BytesIO, source: str) -> pd.DataFrame:
    try:
        from anndata.io import read_h5ad
    except ImportError:
        raise InputError(
            f"{source} needs AnnData 0.11 or later. Install it: pip install 'bayes-fmmr[h5ad]'."
        ) from None
    with warnings.catch_warnings(action="ignore"):  # of old formats, which it reads all the same
        data = read_h5ad(file)  # type: ignore[arg-type]  # h5py takes an open file too
    check_size(*data.shape, source)
    return with_tissues(data)


_TYPED = {b"PAR1": _parquet, b"ARROW1": _feather, b"FEA1": _feather, b"\x89HDF": _h5ad}


def sheet_rows(content: bytes, wanted: str | None, source: str) -> list[list[str]]:
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = [
            name
            for name in book.sheet_names
            if wanted is None or key(name).casefold() == key(wanted).casefold()
        ]
        if not names:
            raise InputError(f"{source} has no sheet {wanted!r}. {suggestion(wanted, book.sheet_names)}")
        sheets = [book.get_sheet_by_name(name) for name in names]
    except CalamineError as error:
        raise InputError(
            f"{source} cannot be opened as a workbook ({error}). Save it again as xlsx or CSV."
        ) from None
    tables = [sheet for sheet in sheets if sheet.height > 1 and sheet.width > 1] or sheets[:1]
    if len(tables) > 1:
        raise InputError(
            f"{source} has a table on each of the sheets {listing([sheet.name for sheet in tables])}. "
            f"Name one, as in '{source}#{tables[0].name}'."
        )
    check_size(tables[0].height, tables[0].width, source)
    return [
        [str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell) for cell in row]
        for row in tables[0].to_python()
    ]
