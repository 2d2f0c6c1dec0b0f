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
from bayes_fmmr.data.limits import check_bytes
from bayes_fmmr.errors import InputError
from bayes_fmmr.system.files import marked_encoding
from bayes_fmmr.tables.binary import BINARY, FORMATS
from bayes_fmmr.tables.sizes import WINDOW, Gauge

WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

_CHUNK = 1 << 24
_SAMPLES = 16
_COMPRESSORS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh[1-9](1AY|\x17rE)": bz2, rb"\xfd7zXZ": lzma}
_UNDECODED = re.compile("[\udc80-\udcff]")
_CODE_PAGES = ["cp1252", "cp1251", "cp932", "gb18030", "cp949"]


def read_bytes(path: Path) -> bytes:
    """The file's content, decompressed. A table above the limits is refused before it is all read."""
    try:
        with path.open("rb") as file:
            start = file.peek(8)
            for magic, module in _COMPRESSORS.items():
                if re.match(magic, start):
                    return _read_stream(module.open(file), path.name)
            if start.startswith(WORKBOOKS[0]) and path.suffix.casefold() == ".zip":
                return _read_archive(zipfile.ZipFile(file), path.name)
            size = path.stat().st_size
            return _read_file(file, size, path.name) if size > _CHUNK else _read_stream(file, path.name)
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
    check_bytes(members[0].file_size, source)
    return _read_stream(archive.open(members[0]), source)


def _read_file(file: Any, size: int, source: str) -> bytes:
    if gauge := _gauge(file.read(_CHUNK)):
        for number in range(_SAMPLES):
            file.seek(size * (2 * number + 1) // (2 * _SAMPLES))
            gauge.add(file.read(WINDOW))
        gauge.check(size, source)
    check_bytes(size, source)
    file.seek(0)
    return file.read(size)


def _read_stream(stream: Any, source: str) -> bytes:
    """For content whose length shows only as it is read."""
    chunks = [stream.read(_CHUNK)]
    gauge = _gauge(chunks[0])
    while chunks[-1]:
        length = sum(map(len, chunks))
        if gauge:
            gauge.add(chunks[-1][-WINDOW:])
            gauge.check(length, source)
        check_bytes(length, source)
        chunks.append(stream.read(_CHUNK))
    return b"".join(chunks)


def _gauge(start: bytes) -> Gauge | None:
    """None unless the content is text."""
    return (
        None if start.startswith((*BINARY, *WORKBOOKS)) else Gauge(re.split(rb"[\r\n]", start, maxsplit=1)[0])
    )


def as_utf8(content: bytes, encoding: str | None, source: str, account: Account) -> bytes:
    """Text as UTF-8 without a byte-order mark. `encoding` is for a file that is not Unicode."""
    marked = marked_encoding(content)
    if not (marked or encoding or _is_utf8(content)):
        content = _mend_utf8(content, source, account)
    if marked or not _is_utf8(content):
        encoding = marked or encoding or _guess_code_page(content, source, account)
        try:
            content = content.decode(encoding).encode()
        except (UnicodeError, LookupError) as error:
            if marked and not content.startswith((codecs.BOM_LE, codecs.BOM_BE)):  # its NULs were no letters
                _refuse_binary(content, source)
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
        raise InputError(f"{source} holds NUL bytes, so it is not text, or is damaged. Save it as {FORMATS}.")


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
