"""From a file to its bytes: compression and text encodings."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes

from bayes_fmmr.data.account import Account, count, listing, suggestion
from bayes_fmmr.data.limits import check_bytes, check_size
from bayes_fmmr.errors import InputError

PARQUET = b"PAR1"
WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

_CHUNK = 1 << 24
_COMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh91AY": bz2, b"\xfd7zXZ": lzma}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_CODE_PAGES = ["cp1252", "cp1251", "cp932", "gb18030", "cp949"]


def read_bytes(path: Path) -> bytes:
    """The file's content, decompressed. A table above the limits is refused before it is all read."""
    try:
        with path.open("rb") as file:
            start = file.peek(8)
            for magic, module in _COMPRESSORS.items():
                if start.startswith(magic):
                    return _read_checked(module.open(file), 0, path.name)
            if start.startswith(WORKBOOKS[0]) and path.suffix.casefold() == ".zip":
                return _read_archive(zipfile.ZipFile(file), path.name)
            return _read_checked(file, path.stat().st_size, path.name)
    except FileNotFoundError:
        near = suggestion(path.name, (p.name for p in path.parent.glob("*")))
        hint = near if near.endswith("?") else "Check the name and the folder."
        raise InputError(f"There is no file {path}. {hint}") from None
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        if getattr(error, "strerror", None):
            raise InputError(f"Cannot read {path}: {error}. Give a file that you can open.") from None
        raise InputError(f"{path} is damaged or cut short ({error}). Download or save it again.") from None


def _read_archive(archive: zipfile.ZipFile, source: str) -> bytes:
    members = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith("__MACOSX")]
    if len(members) != 1:
        names = listing([member.filename for member in members]) or "nothing"
        raise InputError(f"{source} holds {names}. Unpack it and give the one table that you want.")
    return _read_checked(archive.open(members[0]), members[0].file_size, source)


def _read_checked(stream: Any, size: int, source: str) -> bytes:
    """`size` is the length of the whole stream, or 0 if that is not known beforehand."""
    sample = stream.read(1 << 21)
    rows = 0 if sample.startswith((PARQUET, *WORKBOOKS)) else max(sample.count(b"\n"), sample.count(b"\r"), 1)
    separators = max(sample.count(mark) for mark in (b",", b"\t", b";"))

    def check(length: int) -> None:
        check_bytes(length, source)
        if rows and sample:
            check_size(rows * length // len(sample), separators // rows + 1, source)

    check(size or len(sample))
    if size:
        stream.seek(0)
        return stream.read(size)
    chunks = [sample]
    while chunk := stream.read(_CHUNK):
        chunks.append(chunk)
        check(sum(map(len, chunks)))
    return b"".join(chunks)


def as_utf8(content: bytes, encoding: str | None, source: str, account: Account) -> bytes:
    """Text as UTF-8 without a byte-order mark. `encoding` is for a file that is not Unicode."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    start = content[:2000]
    if not marked and start.count(0) > len(start) / 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if not (marked or encoding or _is_utf8(content)):
        content = _mend_utf8(content, source, account)
    if marked or not _is_utf8(content):
        encoding = marked or encoding or _guess_code_page(content, source, account)
        try:
            content = content.decode(encoding).encode()
        except (UnicodeError, LookupError) as error:
            raise InputError(f"{source} cannot be read as {encoding}: {error}. Save it as UTF-8.") from None
    content = content.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\x00")
    _refuse_binary(content, source)
    return content


def _is_utf8(content: bytes) -> bool:
    try:
        return content.isascii() or bool(content.decode())
    except UnicodeDecodeError:
        return False


def _mend_utf8(content: bytes, source: str, account: Account) -> bytes:
    """Text pasted into a UTF-8 file from an older one must not spoil the rest. Other content is unchanged."""
    text = content.decode(errors="surrogateescape")
    stray = len(_UNDECODED.findall(text))
    if len(text) - len(text.encode("ascii", "ignore")) <= 2 * stray:
        return content
    account.warn(f"{source} is UTF-8 but for {count(stray, 'byte')}, read as cp1252.")
    return _UNDECODED.sub(lambda m: bytes([ord(m[0]) & 0xFF]).decode("cp1252", "replace"), text).encode()


def _refuse_binary(content: bytes, source: str) -> None:
    if b"\x00" in content:
        raise InputError(
            f"{source} holds NUL bytes, so it is not text, or is damaged. Save it as CSV, TSV, xlsx "
            "or Parquet."
        )


def _guess_code_page(content: bytes, source: str, account: Account) -> str:
    _refuse_binary(content, source)
    # Only the words with foreign letters are evidence; the numbers around them would drown it.
    words = [word for word in dict.fromkeys(re.split(rb"[,;\t\r\n]", content[:_CHUNK])) if not word.isascii()]
    matches = from_bytes(b" ".join(words[:200]), cp_isolation=_CODE_PAGES)
    plausible = [name for match in matches for name in match.could_be_from_charset]
    # Western words hold few foreign letters in a row; other scripts hold nothing else.
    western = not any(re.search(rb"[\x80-\xff]{3}", word) for word in words[:200])
    encoding = "cp1252" if western or not plausible else plausible[0]
    example = f" (as in {words[0].decode(encoding, 'replace')[:40]!r})" if words else ""
    account.warn(
        f"{source} is not UTF-8 and was read as {encoding}{example}. If that is wrong, set encoding."
    )
    return encoding
