"""Reading a user's text, and writing files so that a failed run damages nothing and text stays text."""

import hashlib
import json
import os
import re
import secrets
import shutil
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock, Timeout

from bayes_fmmr.errors import InputError

PathLike = str | os.PathLike[str]
Content = bytes | str | None  # of a file; None for one to remove

_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@]")
_SIGNED_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_WINDOWS_DEVICE = re.compile(r"con|prn|aux|nul|com\d|lpt\d")


def read_text(path: PathLike) -> str:
    """A small file in any form of Unicode, such as the UTF-16 that PowerShell and Notepad write."""
    content = Path(path).read_bytes()
    try:
        return content.decode(json.detect_encoding(content))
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
        probe = _hidden(home / "probe")  # not by tempfile, which on Windows retries a denied folder for ever
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place for it.") from error


def write_file(path: PathLike, content: Content) -> Path:
    """An earlier file stays until the new one is whole."""
    write_files([(path, content)])
    return Path(path).expanduser()


def write_files(contents: Iterable[tuple[PathLike, Content]]) -> None:
    """Write beside the targets, and then replace them all together or not at all.

    The last needs no backup, so it should be the largest.
    """
    with ExitStack() as cleanup, ExitStack() as undo:
        drafts: dict[Path, Path | None] = {}
        for path, content in contents:
            if content is not None:
                check_writable(path, folder=False)
                target = Path(path).expanduser().resolve()
                drafts[target] = _draft(target, content, cleanup)
            elif Path(path).is_file():  # a pipe or a folder of that name is not ours
                drafts[Path(path)] = None
        earlier = filter(Path.exists, list(drafts)[:-1])
        backups = {target: _draft(target, target.read_bytes(), cleanup) for target in earlier}
        for target, draft in drafts.items():
            _replace(draft, target)
            undo.callback(_replace, backups.get(target), target)
        undo.pop_all()


def _draft(target: Path, content: bytes | str, cleanup: ExitStack) -> Path:
    draft = _hidden(target)
    cleanup.callback(draft.unlink, missing_ok=True)
    try:
        draft.write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)
    except OSError as error:
        message = (
            f"Cannot write in {target.parent}: {reason(error)} Make room there, or choose another place."
        )
        raise OSError(error.errno, message) from error
    return draft


def _hidden(target: Path) -> Path:
    return target.with_name(f".{secrets.token_hex(6)}.partial")


def _replace(source: Path | None, target: Path) -> None:
    try:
        if source is None:
            target.unlink(missing_ok=True)
            return
        with suppress(OSError):  # a private file stays private, if there is one
            shutil.copymode(target, source)
        source.replace(target)
    except OSError as error:
        remedy = "If another program has it open, such as Excel, close it there"
        raise OSError(error.errno, f"Cannot replace {target}: {error.strerror}. {remedy}.") from error


def write_or_rescue(content: bytes, path: Path) -> None:
    """Write a finished fit. If its folder cannot take it, the OSError says where else it was put."""
    try:
        write_file(path, content)
    except (OSError, InputError) as error:
        for home in (tempfile.gettempdir(), "~"):
            rescued = Path(home, f"bayes-fmmr-rescued-{secrets.token_hex(4)}", path.name).expanduser()
            try:
                rescued.parent.mkdir(mode=0o700)
                rescued.write_bytes(content)
            except OSError:
                shutil.rmtree(rescued.parent, ignore_errors=True)
                continue
            raise OSError(f"{reason(error)} The new fit is in {rescued}; move it to keep it.") from error
        raise OSError(f"{reason(error)} Nor can the temporary or the home folder take the fit.") from error


@contextmanager
def locked(lock_file: Path, folder: Path) -> Iterator[None]:
    """Let one run at a time write to `folder`. A killed run holds nothing."""
    lock = FileLock(lock_file)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        warnings.warn(
            f"Another run is writing to {folder}. This one waits for it to end, and then replaces its "
            "results. To keep both, stop this one and give it another folder.",
            stacklevel=1,
        )
        lock.acquire()
    except (OSError, NotImplementedError) as error:
        warnings.warn(
            f"Cannot lock {folder} ({reason(error).rstrip('.')}), as on some network drives. This run goes "
            "on; start no other in this folder until it ends.",
            stacklevel=1,
        )
    try:
        yield
    finally:
        lock.release()


def reason(error: Exception) -> str:
    """An error as a sentence, without Python's [Errno 28]."""
    text = str(error)
    if isinstance(error, OSError) and error.strerror:
        text = error.strerror if error.filename is None else f"{error.strerror}: {error.filename}"
    return text.rstrip(".") + "."


def as_csv(frame: pd.DataFrame, index: bool = False) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if index:
        unnamed = ["" if name is None else name for name in frame.index.names]
        frame = frame.reset_index(names=unnamed, allow_duplicates=True)
    frame = frame.rename(columns=_guard)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O":
            cells = [_guard(cell) for cell in frame.iloc[:, position]]
            frame.isetitem(position, pd.array(cells, dtype=object))
    return frame.to_csv(index=False)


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
