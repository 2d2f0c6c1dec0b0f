"""How numerical kernels are compiled, cached and spread over the cores."""

import hashlib
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from numbers import Integral
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from threadpoolctl import ThreadpoolController

from bayes_fmmr.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")

# Enough to vectorise sums, while NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_PACKAGE = Path(__file__).parent
# Names the one package whose kernels a process stores: two that write one cache entry can corrupt it.
STORE_ONLY = "_BAYES_FMMR_STORE_ONLY"


def kernel(function: Function) -> Function:
    """Compile `function` on first use, keep it on disk, and let it run without the interpreter lock."""
    config: Any = numba.config
    chosen = config.CACHE_DIR
    base = Path(chosen or platformdirs.user_cache_dir("bayes-fmmr"))
    config.CACHE_DIR = str(base / f"kernels-{_fingerprint(Path(function.__code__.co_filename).parent)}")
    store = function.__module__.startswith(os.environ.get(STORE_ONLY, ""))
    try:
        compile_ = numba.njit(cache=store, nogil=True, fastmath=_FAST_MATH, error_model="numpy")
        return cast(Function, compile_(function))
    finally:
        config.CACHE_DIR = chosen


def is_compiled(function: Any) -> bool:
    """Whether a kernel is in memory, or on disk for this Python, or runs without compiling."""
    if not hasattr(function, "signatures") or function.signatures:
        return True
    index = f"*.{function.__name__}-*.py{sys.version_info.major}{sys.version_info.minor}*.nbi"
    return any(Path(function.stats.cache_path).glob(index))


@cache
def _fingerprint(folder: Path) -> str:
    # Numba watches only a kernel's own file, and would keep stale copies of the kernels that it calls.
    files = sorted({*folder.glob("*.py"), *(_PACKAGE / "model").glob("*.py")})
    sources = [source for file in files if b"@kernel" in (source := file.read_bytes())]
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


class _BlasLimit:
    """Holds BLAS to one thread while any fit runs; the limit is process-wide, so fits share it."""

    lock = threading.Lock()
    users = 0
    limit: Any = None


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  The kernels use SciPy's BLAS, which must be loaded to be found.

    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS from competing with our own threads, and sums from depending on the number of cores."""
    with _BlasLimit.lock:
        if _BlasLimit.users == 0:
            _BlasLimit.limit = _thread_pools().limit(limits=1, user_api="blas")
        _BlasLimit.users += 1
    try:
        yield
    finally:
        with _BlasLimit.lock:
            _BlasLimit.users -= 1
            if _BlasLimit.users == 0:
                _BlasLimit.limit.restore_original_limits()


def resolve_cores(cores: int | None) -> int:
    """The number asked for, or all that this process may use."""
    if cores is not None:
        if isinstance(cores, bool) or not isinstance(cores, Integral) or cores < 1:
            raise InputError(f"cores must be a whole number of at least 1, or None for all, not {cores!r}.")
        return int(cores)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item], cores: int) -> list[Result]:
    """`function` of each item, in order, on up to `cores` threads."""
    if cores == 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(cores)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)
