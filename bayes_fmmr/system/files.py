"""Reading a user's text, and writing files so that a failed run damages nothing and text stays text."""

import codecs
import errno
import hashlib
import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import pandas as pd

from bayes_fmmr.errors import InputError

PathLike = str | os.PathLike[str]

_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@]")
_SIGNED_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_WINDOWS_DEVICE = re.compile(r"con|prn|aux|nul|com\d|lpt\d")


def marked_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark or the NUL bytes of Latin letters show it."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    start = content[:2000]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return None


def read_text(path: PathLike) -> str:
    """A small file in any form of Unicode, such as the UTF-16 that PowerShell and Notepad write."""
    content = Path(path).read_bytes()
    try:
        return content.decode(marked_encoding(content) or "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{Path(path).name} is not Unicode text, from line {line}. Save it as UTF-8."
        ) from None


def check_writable(path: PathLike, *, folder: bool) -> None:
    """Raise InputError unless a file (or, with `folder`, a folder of files) can be written. Makes parents."""
    path = Path(path).expanduser()
    try:
        if path.exists() and path.is_dir() != folder:
            found, wanted = ("file", "folder") if folder else ("folder", "file")
            raise InputError(f"Cannot write {path}: it is a {found}. Give the name of a {wanted}.")
        if path.exists() and not (path.is_dir() or path.is_file()):
            raise InputError(f"Cannot write {path}: it is a device or a pipe. Give the name of a file.")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"Cannot write {path}: it is read-only. Choose another place for the output.")
        home = path if folder else path.parent
        home.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=home).close()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place for it.") from error


class Drafts:
    """New files, written under hidden names, that replace the earlier ones all together or not at all."""

    def __init__(self) -> None:
        self._drafts: dict[Path, Path | None] = {}  # by target; None for a file to remove

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for draft in filter(None, self._drafts.values()):
            _discard(draft)

    def path_for(self, path: PathLike) -> Path:
        """Where to write what is to become `path`."""
        check_writable(path, folder=False)
        target = Path(path).expanduser().resolve()
        self._drafts[target] = draft = _hidden(target, "partial")
        return draft

    def remove(self, path: Path) -> None:
        if path.is_file():  # a pipe or a folder of that name is not ours
            self._drafts = {path: None} | self._drafts

    def commit(self) -> None:
        """In the order of the drafts. The last needs no copy to go back to, so it should be the largest."""
        earlier: dict[Path, Path] = {}
        done: list[Path] = []
        try:
            for number, (target, draft) in enumerate(self._drafts.items(), 1):
                if draft is not None:
                    _settle(draft, target)
                if target.exists() and number < len(self._drafts):
                    earlier[target] = _hidden(target, "earlier")
                    duplicate(target, earlier[target])
            for target, draft in self._drafts.items():
                _put(draft, target)
                done.append(target)
        except BaseException:
            for target in done:
                with suppress(OSError):
                    _put(earlier.get(target), target)
            raise
        finally:
            for copy in earlier.values():
                _discard(copy)


def _hidden(target: Path, state: str) -> Path:
    # The suffix is kept because writers choose their format by it.
    return target.with_name(f".{secrets.token_hex(6)}.{state}{target.suffix}")


def _discard(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _settle(draft: Path, target: Path) -> None:
    """Some shares have neither fsync nor chmod. A disk may also turn out to be full only now."""
    with draft.open("r+b") as written:
        try:
            os.fsync(written.fileno())
        except OSError as error:
            if error.errno in _NO_ROOM or error.errno == errno.EIO:
                raise
    with suppress(OSError):
        draft.chmod(target.stat().st_mode)


def _put(source: Path | None, target: Path) -> None:
    try:
        if source is None:
            target.unlink(missing_ok=True)
        else:
            source.replace(target)
    except OSError as error:
        remedy = "If another program has it open, such as Excel, close it there"
        raise OSError(error.errno, f"Cannot replace {target}: {error.strerror}. {remedy}.") from error


def duplicate(source: Path, target: Path) -> None:
    """By a link, which takes no room, where the file system has links."""
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a path to write to, which replaces `path` only when the block ends without an error."""
    with Drafts() as drafts:
        try:
            yield drafts.path_for(path)
            drafts.commit()
        except OSError as error:
            if error.errno not in _NO_ROOM:
                raise
            cause, folder = os.strerror(error.errno), Path(path).expanduser().resolve().parent
            raise OSError(error.errno, f"Cannot write in {folder}: {cause}. Make room there.") from error


def rescue(write: Callable[[Path], object], name: str) -> Path | None:
    """Write what could not go where it was meant to: in a new temporary folder, or else in one at home."""
    for home in (None, os.path.expanduser("~")):
        folder = None
        try:
            folder = Path(tempfile.mkdtemp(prefix="bayes-fmmr-rescued-", dir=home))
            write(folder / name)
            return folder / name
        except (OSError, InputError):
            if folder is not None:
                shutil.rmtree(folder, ignore_errors=True)
    return None


def reason(error: Exception) -> str:
    """An error as a sentence, without Python's [Errno 28]."""
    text = str(error)
    if isinstance(error, OSError) and error.strerror:
        text = error.strerror if error.filename is None else f"{error.strerror}: {error.filename}"
    return text.rstrip(".") + "."


def write_csv(frame: pd.DataFrame, path: PathLike, index: bool = True) -> None:
    """Write atomically. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    frame = frame.set_axis(_guard_labels(frame.index)).set_axis(_guard_labels(frame.columns), axis=1)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O":
            cells = [_guard(cell) for cell in frame.iloc[:, position]]
            frame.isetitem(position, pd.array(cells, dtype=object))
    with atomic_path(path) as draft:
        frame.to_csv(draft, index=index)


def safe_name(text: object) -> str:
    """A file name (without suffix) that stays in its folder, and differs for different texts.

    Anything but a plain lower-case name gets a digest, since many file systems ignore letter case.
    """
    text = str(text)
    plain = re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,59}", text) and not re.search(r"-[0-9a-f]{10}$", text)
    if plain and not _WINDOWS_DEVICE.fullmatch(text):
        return text
    stem = re.sub(r"[^A-Za-z0-9_]+", "-", text)[:60].strip("-") or "name"
    return f"{stem}-{hashlib.sha256(text.encode(errors='backslashreplace')).hexdigest()[:10]}"


def _guard(cell: Any) -> Any:
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not _SIGNED_NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell


def _guard_labels(labels: pd.Index) -> pd.Index:
    if isinstance(labels, pd.MultiIndex):
        levels = [_guard_labels(labels.get_level_values(i)) for i in range(labels.nlevels)]
        return pd.MultiIndex.from_arrays(levels)
    return (labels.map(_guard) if labels.dtype.kind == "O" else labels).rename(_guard(labels.name))
