"""Progress bars for long fits."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Called with what is being done and, where that is known, the share of it that is finished.
Report = Callable[[str, float | None], None]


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

        yield report
