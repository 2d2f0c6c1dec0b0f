"""Progress bars for long fits, and for the compiling that interrupts the first."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

# Called with what is being done and, where that is known, the share of it that is finished.
Report = Callable[[str, float | None], None]

_BARS: list[Any] = []  # those that are shown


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
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("", total=None)

        def report(stage: str, share: float | None) -> None:
            bar.update(task, description=stage, total=None if share is None else 1.0, completed=share)

        _BARS.append(bar)
        try:
            yield report
        finally:
            _BARS.remove(bar)


def announce_compiling() -> None:
    """Say once, beside the bar that is shown if one is, why it stands still."""
    if _BARS:
        _say_once("Compiling the numerical code that this run needs. Later runs reuse it.")


@cache
def _say_once(text: str) -> None:
    _BARS[-1].console.print(text, style="dim")
