"""From a file to its content: decompressed bytes, decoded text, a worksheet's rows, or a typed table."""

import io
import os
import re
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow.parquet
from charset_normalizer import from_bytes
from python_calamine import CalamineError, CalamineWorkbook
from xopen import xopen

from bayes_fmmr.data.account import Account, listing, suggestion
from bayes_fmmr.data.frames import check_size
from bayes_fmmr.data.labels import key
from bayes_fmmr.errors import InputError
from bayes_fmmr.system.files import PathLike
from bayes_fmmr.system.machine import memory

WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_TYPED = (b"PAR1", b"ARROW1", b"FEA1", b"\x89HDF")
_SAVE_AS = "Save it as CSV, TSV, xlsx, Parquet, Feather or h5ad."
_CHUNK = 1 << 24
_WIDE_UNICODE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_CODE_PAGES = ["cp1252", "cp1251", "cp932", "gb18030", "cp949"]


def split_sheet(source: PathLike) -> tuple[Path, str | None]:
    """The file and the sheet of `book.xlsx#sheet`. The names of both may have a # of their own."""
    text = os.path.expanduser(source)
    for place in reversed(range(len(text))):
        if text[place] == "#" and not os.path.exists(text) and os.path.isfile(text[:place]):
            return Path(text[:place]), text[place + 1 :]
    return Path(text), None


def read_bytes(path: Path, account: Account) -> bytes:
    """The file's content, decompressed. One that would fill the memory is refused before it is all read."""
    chunks: list[bytes] = []
    try:
        _check_bytes(path.stat().st_size, account)
        packed = io.BytesIO(path.read_bytes())
        is_zip = path.suffix.casefold() == ".zip"
        with _only_member(packed, account) if is_zip else xopen(packed, "rb", threads=0) as stream:
            while chunk := stream.read(_CHUNK):
                chunks.append(chunk)
                _check_bytes(len(chunks) * len(chunk), account)
    except FileNotFoundError:
        near = suggestion(path.name, (other.name for other in path.parent.glob("*")))
        hint = near if near.endswith("?") else "Check the name and the folder."
        raise InputError(f"There is no file {path}. {hint}") from None
    except InputError:
        raise
    except Exception as error:  # each compression has its own
        if getattr(error, "strerror", None):
            raise InputError(f"Cannot read {path}: {error}. Give a file that you can open.") from None
        raise InputError(f"{path} is damaged or cut short ({error}). Download or save it again.") from None
    return b"".join(chunks)


def _check_bytes(size: int, account: Account) -> None:
    """A file is held whole, and again as cells, while it is parsed."""
    if size > 1_000_000 and 3 * size > memory():
        raise account.error(
            f"holds at least {size / 1e9:.3g} GB, above a third of this machine's memory. "
            "Keep fewer features or fewer lines, or use a larger machine."
        )


def _only_member(packed: io.BytesIO, account: Account) -> IO[bytes]:
    archive = zipfile.ZipFile(packed)
    names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
    if len(names) != 1:
        raise account.error(f"holds {listing(names) or 'nothing'}. Unpack it and give one file.")
    return archive.open(names[0])


def as_utf8(content: bytes, encoding: str | None, account: Account) -> bytes:
    """Text as UTF-8 without a byte-order mark. `encoding` is for a file that is not Unicode."""
    try:
        if b"\0" in content[:200]:
            content = str(from_bytes(content, cp_isolation=_WIDE_UNICODE).best() or "\0.").encode()
        elif not content.isascii():
            content = _decoded(content, encoding, account).encode()
    except (UnicodeError, LookupError) as error:
        raise account.error(f"cannot be read as {encoding or 'text'}: {error}. {_SAVE_AS}") from None
    content = content.removeprefix("\ufeff".encode()).rstrip(b"\x1a\0")
    if b"\0" in content:
        raise account.error(f"is not text, or is damaged. {_SAVE_AS}")
    return content


def _decoded(content: bytes, encoding: str | None, account: Account) -> str:
    with suppress(UnicodeDecodeError):
        return content.decode()
    if encoding is None:
        # The guess needs whole words of another script. From a lone µ or é, it makes Korean.
        words = re.findall(rb"[\x80-\xff]{3,}", content[:_CHUNK])
        guess = from_bytes(b" ".join(words[:200]), cp_isolation=_CODE_PAGES).best() if words else None
        encoding = guess.encoding if guess else _CODE_PAGES[0]
        account.warn(f"is not UTF-8 and was read as {encoding}. If that is wrong, set encoding.")
    return content.decode(encoding)


def is_typed(content: bytes) -> bool:
    return content.startswith(_TYPED) and b"\0" in content  # a header may begin with PAR1, which is a gene


def read_typed(content: bytes, account: Account) -> Any:
    """A Parquet or Feather file as a DataFrame, or an h5ad file as AnnData."""
    file = io.BytesIO(content)
    try:
        if content.startswith(b"PAR1"):
            table = pyarrow.parquet.ParquetFile(file)
            check_size(table.metadata.num_rows, table.metadata.num_columns, account)
            return table.read().to_pandas()
        if not content.startswith(b"\x89HDF"):
            return pd.read_feather(file)
        from anndata.io import read_h5ad

        with warnings.catch_warnings(action="ignore"):  # of old formats, which it reads all the same
            data = read_h5ad(file)  # type: ignore[arg-type]  # h5py takes an open file too
        check_size(*data.shape, account)
        return data
    except ImportError:
        raise account.error("needs AnnData 0.11 or later: pip install 'bayes-fmmr[h5ad]'.") from None
    except InputError:
        raise
    except Exception as error:  # Arrow, HDF5 and AnnData each have their own
        raise account.error(f"is damaged or holds no table ({error}). {_SAVE_AS}") from None


def sheet_rows(content: bytes, wanted: str | None, account: Account) -> list[list[str]]:
    """The cells, as text, of the wanted sheet of a workbook or of its only table."""
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = [n for n in book.sheet_names if wanted is None or key(n).casefold() == key(wanted).casefold()]
        sheets = [book.get_sheet_by_name(name) for name in names]
    except CalamineError as error:
        raise account.error(f"cannot be opened as a workbook ({error}). {_SAVE_AS}") from None
    if not sheets:
        raise account.error(f"there is no sheet {wanted!r}. {suggestion(wanted, book.sheet_names)}")
    tables = [sheet for sheet in sheets if sheet.height > 1 and sheet.width > 1] or sheets[:1]
    if len(tables) > 1:
        raise account.error(
            f"has a table on each of the sheets {listing([sheet.name for sheet in tables])}. "
            f"Name one, as in '{account.source}#{tables[0].name}'."
        )
    check_size(tables[0].height, tables[0].width, account)
    return [
        [str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell) for cell in row]
        for row in tables[0].to_python()
    ]
