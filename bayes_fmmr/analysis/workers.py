"""Running fits in this process, on local cores or on a Dask cluster. Each is yielded as it finishes.

The workers are gone when the last has finished, and with them their memory. They are executors, since
joblib's `Parallel` keeps its processes, and its Dask backend waits for ever for a fit whose workers died.
"""

import pickle
import tempfile
import warnings
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import BrokenExecutor, CancelledError, Future, as_completed
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import joblib
from joblib.externals.loky import ProcessPoolExecutor

from bayes_fmmr.analysis.tasks import Outcome, Recipe
from bayes_fmmr.errors import InputError

Tasks = dict[str, list[Any]]  # each fit's drugs, by the name of its file; the largest first
Finishing = Generator[tuple[str, Outcome], None, None]
_DIED = "The process that tried this fit died, perhaps for lack of memory."
_CONNECT_SECONDS = 20


def run_tasks(recipe: Recipe, tasks: Tasks, cores: int, scheduler: str | None) -> Finishing:
    if scheduler is None and (cores == 1 or len(tasks) <= 1):
        recipe = replace(recipe)  # a copy, which takes its work on the features with it at the end
        yield from ((name, recipe.run(drugs, name)) for name, drugs in tasks.items())
        return
    # Plain pickle would not find a subclass that a script or a notebook defines.
    recipe = replace(recipe, model=joblib.wrap_non_picklable_objects(recipe.model, keep_wrapper=False))
    if scheduler is None:
        with tempfile.TemporaryDirectory(prefix="bayes-fmmr-", ignore_cleanup_errors=True) as folder:
            joblib.dump(recipe, file := Path(folder, "recipe"))
            yield from _on_cores(file, tasks, cores)
    elif tasks:
        yield from _on_cluster(recipe, tasks, scheduler)


def _on_cores(file: Path, tasks: Tasks, cores: int) -> Finishing:
    """Each process has an executor of its own, so that one that dies takes no other's fit with it.

    Half of them work from the largest fit down and half from the smallest up, which bounds their memory.
    """
    waiting, lost = deque(tasks), {}
    running: dict[Future, tuple[str, Callable[[], str], ProcessPoolExecutor]] = {}

    def start(take: Callable[[], str], worker: ProcessPoolExecutor | None = None) -> None:
        if waiting:
            if worker is None:
                worker = ProcessPoolExecutor(1)
                stack.callback(worker.shutdown, kill_workers=True)
            name = take()
            running[worker.submit(_run_from_file, file, tasks[name], name)] = name, take, worker

    with warnings.catch_warnings(), ExitStack() as stack:
        warnings.filterwarnings("ignore", "A worker stopped")  # loky renews one whose memory has grown
        for take in islice(cycle([waiting.popleft, waiting.pop]), cores):
            start(take)
        while running:
            future = next(as_completed(running))
            name, take, worker = running.pop(future)
            if isinstance(future.exception(), BrokenExecutor):
                lost[name] = tasks[name]
                start(take)
            else:
                start(take, worker)
                yield name, future.result()
    # A lost fit is tried once more, with all the memory to itself.
    yield from _on_cores(file, lost, 1) if lost and cores > 1 else dict.fromkeys(lost, _DIED).items()


def _run_from_file(file: Path, drugs: list[Any], name: str) -> Outcome:
    return _mapped(file).run(drugs, name)


@cache
def _mapped(file: Path) -> Recipe:
    """The processes map the arrays of one file, and so share their memory."""
    return joblib.load(file, mmap_mode="c")  # copied on writing: numba compiles again for read-only arrays


def _on_cluster(recipe: Recipe, tasks: Tasks, address: str) -> Finishing:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("A scheduler needs Dask. Install it: pip install 'bayes-fmmr[cluster]'.") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({error}). Start one with `dask scheduler` and give "
            "the address that it prints, or leave scheduler out to use this machine."
        ) from None
    with client:
        if not client.nthreads():
            warnings.warn(f"The scheduler at {address} has no workers yet. Waiting for one.", stacklevel=2)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # As a task, not scattered: the scheduler can then restore it when the workers that held it die.
            shared = client.submit(pickle.loads, pickle.dumps(recipe), pure=False)
        pool = client.get_executor(pure=False)
        names = {pool.submit(partial(Recipe.run, drugs=tasks[n], file_name=n), shared): n for n in tasks}
        for future in as_completed(names):
            name = names.pop(future)
            try:
                yield name, future.result()
            except KilledWorker:
                yield name, _DIED
            except (CancelledError, OSError) as error:
                raise InputError(
                    f"Lost the Dask scheduler at {address}. Finished fits are kept, if you gave a folder. "
                    "Start the scheduler and run this again, or leave scheduler out to use this machine."
                ) from error
