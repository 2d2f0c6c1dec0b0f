"""Progress bars for long fits, and for the compiling that interrupts the first."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

# Called with what is being done and, where that is known, the share of it that is finished.
Report = Callable[[str, float | None], None]

_BARS: list[Any] = []  # those that are shown
_COMPILING: list[tuple[Any, Any]] = []  # a bar, and its row for the kernel that is being compiled
_LAST_STEP = 0.7  # making the machine code, as a share of the time that the parts took
_told = False


def silent(stage: str, share: float | None) -> None:
    """The report that shows nothing."""


@contextmanager
def progress_bar(wanted: bool) -> Iterator[Report]:
    """A bar on standard error that is gone when the work is done."""
    if not wanted:
        yield silent
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn

    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TimeElapsedColumn(),
        TimeRemainingColumn(),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=None)

        def report(stage: str, share: float | None) -> None:
            bar.update(task, description=stage, total=None if share is None else 1.0, completed=share)

        _BARS.append(bar)
        try:
            yield report
        finally:
            _BARS.remove(bar)


@contextmanager
def compiling(n_parts: int | None) -> Iterator[None]:
    """A row more in the bar that is shown, if one is. The first time, a line says why, which a log keeps."""
    global _told
    if not _BARS:
        yield
        return
    bar = _BARS[-1]
    if not _told:
        _told = True
        bar.console.print(
            "Compiling the numerical code that this run needs. Later runs reuse it.", style="dim"
        )
    row = bar, bar.add_task("Compiling", total=n_parts * (1 + _LAST_STEP) if n_parts else None)
    _COMPILING.append(row)
    try:
        yield
    finally:
        _COMPILING.remove(row)
        bar.remove_task(row[1])


def compiled_a_part() -> None:
    for bar, task in _COMPILING[-1:]:
        bar.advance(task)
