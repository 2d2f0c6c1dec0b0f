"""Running tasks on local cores or on a Dask cluster, and saving each fit as it finishes."""

import pickle
import time
import warnings
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from joblib import Parallel, delayed

from bayes_fmmr.analysis.group_fit import Summary, summarise
from bayes_fmmr.analysis.tasks import Features, Task, run_task
from bayes_fmmr.errors import InputError, InputWarning
from bayes_fmmr.fitting.fit import load
from bayes_fmmr.system.files import atomic_path, reason, rescue
from bayes_fmmr.system.progress import progress_bar

# Workers take tasks by name, and yield what `run_task` returns in the order that they finish.
Finishing = Generator[tuple[str, bytes | str], None, None]
Workers = Callable[[dict[str, Task]], Finishing]
_DIED = "The process that tried this fit died, perhaps for lack of memory."
_CONNECT_SECONDS, _POLL_SECONDS = 20, 0.05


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
            with atomic_path(self.folder / name) as draft:
                draft.write_bytes(content)
        except (OSError, InputError) as error:
            path = rescue(lambda path: path.write_bytes(content), name)
            last = f"the last is in {path}; move it to the others" if path else "no disk could take the last"
            raise OSError(
                f"{reason(error)} The fits so far are in {self.folder}, and {last}. Run the same again to "
                "go on."
            ) from error

    def _read(self, name: str) -> Summary:
        return summarise(load(self.folder / name), self.features, name)


@contextmanager
def open_workers(features: Features, cores: int, scheduler: str | None) -> Iterator[Workers]:
    if scheduler is None:
        yield partial(_on_cores, features, cores)
    else:
        with _cluster(features, scheduler) as workers:
            yield workers


def _on_cores(features: Features, cores: int, tasks: dict[str, Task]) -> Finishing:
    if cores == 1 or len(tasks) == 1:
        yield from (run_task(name, task, features) for name, task in tasks.items())
        return
    waiting, suspects = dict(tasks), list[str]()
    while waiting:
        batch = [suspects.pop()] if suspects else list(waiting)
        parallel = Parallel(cores, return_as="generator_unordered", batch_size=1)
        try:
            for name, result in parallel(delayed(run_task)(name, tasks[name], features) for name in batch):
                del waiting[name]
                yield name, result
        except BrokenExecutor:
            # A dead process takes the pool with it. The fits that were under way are tried one at a time.
            if len(batch) > 1:
                suspects = list(waiting)[:cores]
            else:
                del waiting[batch[0]]
                yield batch[0], _DIED


@contextmanager
def _cluster(features: Features, address: str) -> Iterator[Workers]:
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
