"""Running tasks on local cores or on a Dask cluster, and saving each fit as it finishes."""

import pickle
import tempfile
import time
import warnings
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import joblib

from bayes_fmmr.analysis.group_fit import Summary, summarise
from bayes_fmmr.analysis.tasks import Features, Task, run_task
from bayes_fmmr.errors import InputError, InputWarning
from bayes_fmmr.fitting.fit import load
from bayes_fmmr.system.files import write_or_rescue
from bayes_fmmr.system.progress import progress_bar

# Workers take tasks by name, and yield what `run_task` returns in the order that they finish.
Finishing = Generator[tuple[str, bytes | str], None, None]
Workers = Callable[[dict[str, Task]], Finishing]
_DIED = "The process that tried this fit died, perhaps for lack of memory."
_CONNECT_SECONDS = 20
_POLL_SECONDS = 0.05


@dataclass
class Runner:
    features: Features
    folder: Path
    workers: Workers
    progress: bool
    n_fitted: int = 0

    def run(self, stage: str, tasks: list[Task]) -> list[Summary | str]:
        """Each task's summary, or why it failed. Summaries always come from the saved file, old or new."""
        names = [task.file_name(self.features) for task in tasks]
        done: dict[str, Summary | str] = {}
        with progress_bar(self.progress) as report:
            for position, name in enumerate(names):
                if (self.folder / name).is_file():
                    report(f"{stage}: reading saved fits", position / len(names))
                    try:
                        done[name] = self._read(name)
                    except InputError as error:
                        warnings.warn(f"{error} It is being fitted again.", InputWarning, stacklevel=2)
        # The largest first, so that no core is left alone with one at the end.
        by_size = sorted(zip(names, tasks, strict=True), key=lambda pair: -pair[1].responses.shape[1])
        pending = {name: task for name, task in by_size if name not in done}
        with progress_bar(self.progress) as report, closing(self.workers(pending)) as finishing:
            work, finished = sum(task.responses.shape[1] for task in pending.values()), 0
            report(f"{stage}: {len(done)} of {len(names)}", 0.0)
            for name, result in finishing if pending else ():
                if isinstance(result, bytes):
                    self._keep(name, result)
                    self.n_fitted += 1
                done[name] = result if isinstance(result, str) else self._read(name)
                finished += pending[name].responses.shape[1]
                report(f"{stage}: {len(done)} of {len(names)}", finished / work)
        return [done[name] for name in names]

    def _keep(self, name: str, content: bytes) -> None:
        try:
            write_or_rescue(content, self.folder / name)
        except OSError as error:
            raise OSError(
                f"{error} The other fits are in {self.folder}. Run the same again to go on."
            ) from error

    def _read(self, name: str) -> Summary:
        return summarise(load(self.folder / name), self.features, name)


@contextmanager
def open_workers(features: Features, cores: int, scheduler: str | None) -> Iterator[Workers]:
    """Each worker receives `features` once, however many tasks it runs."""
    if scheduler is not None:
        with _cluster(features, scheduler) as workers:
            yield workers
    elif cores == 1:
        yield partial(_in_this_process, features)
    else:
        with tempfile.TemporaryDirectory(prefix="bayes-fmmr-", ignore_cleanup_errors=True) as folder:
            yield partial(_on_cores, features, Path(folder, "features"), cores)


def _in_this_process(features: Features, tasks: dict[str, Task]) -> Finishing:
    return (run_task(name, task, features) for name, task in tasks.items())


def _on_cores(features: Features, file: Path, cores: int, tasks: dict[str, Task]) -> Finishing:
    """The processes map the arrays of one file, and so share their memory."""
    if len(tasks) <= 1:
        return _in_this_process(features, tasks)
    if not file.exists():
        joblib.dump(features, file)
    calls = {name: joblib.delayed(_run_from_file)(name, task, file) for name, task in tasks.items()}
    return _finish(calls, cores)


def _run_from_file(name: str, task: Task, file: Path) -> tuple[str, bytes | str]:
    return run_task(name, task, _mapped(file))


@lru_cache(maxsize=1)
def _mapped(file: Path) -> Features:
    return joblib.load(file, mmap_mode="c")  # copied on writing: numba compiles again for read-only arrays


def _finish(calls: dict[str, Any], cores: int) -> Finishing:
    """Run the calls. A process that dies ends them all, so those under way are then tried one at a time."""
    waiting = list(calls)
    suspects: list[str] = []
    while waiting:
        batch = [suspects.pop()] if suspects else list(waiting)
        parallel = joblib.Parallel(cores, return_as="generator_unordered", batch_size=1)
        try:
            for name, result in parallel(calls[name] for name in batch):
                waiting.remove(name)
                yield name, result
        except BrokenExecutor:
            if len(batch) > 1:
                suspects = waiting[:cores]
            else:
                waiting.remove(batch[0])
                yield batch[0], _DIED


@contextmanager
def _cluster(features: Features, address: str) -> Iterator[Workers]:
    """By Dask's own client: joblib's backend never reports a task whose workers died, and would hang."""
    try:
        from distributed import Client, KilledWorker
        from distributed.client import ClosedClientError
    except ImportError:
        raise InputError("A scheduler needs Dask. Install it: pip install 'bayes-fmmr[cluster]'.") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({error}). Start one with `dask scheduler` and give "
            "the address that it prints, or leave scheduler out to use this machine."
        ) from None

    def on_cluster(tasks: dict[str, Task]) -> Finishing:
        try:
            yield from submitted(tasks)
        except (CancelledError, ClosedClientError, OSError) as error:
            raise InputError(
                f"Lost the Dask scheduler at {address}. The finished fits are kept, if you gave a folder. "
                "Start the scheduler and run this again, or leave scheduler out to use this machine."
            ) from error

    def submitted(tasks: dict[str, Task]) -> Finishing:
        if client.status != "running":
            raise ConnectionError(client.status)
        if not client.nthreads():
            warnings.warn(f"The scheduler at {address} has no workers yet. Waiting for one.", stacklevel=2)
        names = {
            client.submit(partial(run_task, name, task), shared, pure=False, priority=-position): name
            for position, (name, task) in enumerate(tasks.items())
        }
        while names:
            # Polled, because a client that has lost its scheduler may never call back.
            if not (done := [future for future in names if future.done()]):
                if client.status != "running":
                    raise ConnectionError(client.status)
                time.sleep(_POLL_SECONDS)
            for future in done:
                name = names.pop(future)  # lets the cluster forget the result
                try:
                    yield future.result()
                except KilledWorker:
                    yield name, _DIED

    with client:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # As a task, not scattered: the scheduler can then restore it when the workers that held it die.
            shared = client.submit(pickle.loads, pickle.dumps(features), pure=False)
        yield on_cluster
