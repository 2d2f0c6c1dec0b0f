"""How numerical kernels are compiled, cached and spread over the cores."""

import hashlib
import pickle
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, update_wrapper
from numbers import Integral
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from numba.extending import typeof_impl
from threadpoolctl import ThreadpoolController

from bayes_fmmr.errors import InputError
from bayes_fmmr.system.files import check_writable
from bayes_fmmr.system.machine import usable_cores
from bayes_fmmr.system.progress import announce_compiling

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")

_PACKAGE = Path(__file__).parents[1]
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},  # sums vectorise; NaN and infinity keep their meaning
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
# Numba watches only a kernel's own file. These supply kernels, or constants and named tuples, to other files.
_SHARED_KERNELS = "model inference/em inference/gibbs"
_SHARED_CONSTANTS = (
    "model/gates model/marker_prior model/observed model/penalty model/priors inference/em/state"
)


class Kernel:
    """A function that is compiled on first use, and runs without the interpreter lock.

    Python calls `entry`, which is kept on disk. Other kernels call `inner`, which lacks the code that unpacks
    Python's objects: that code takes longer to compile than most kernels do.
    """

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        update_wrapper(self, function)
        options |= _OPTIONS
        inner_options: dict[str, Any] = {**options, "no_cpython_wrapper": True}
        self.inner = numba.njit(**inner_options)(function)
        config: Any = numba.config
        users_folder = config.CACHE_DIR
        self.folder = _cache_folder(users_folder)
        config.CACHE_DIR = str(self.folder)  # read only here, so the user's own functions are not affected
        try:
            self.entry = numba.njit(cache=self.folder is not None, **options)(function)
        finally:
            config.CACHE_DIR = users_folder

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        try:
            return self.entry(*arguments, **named)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            raise OSError(
                f"The cache of compiled code is damaged or full ({error}). Delete the folder {self.folder}, "
                "or set the environment variable NUMBA_CACHE_DIR to a folder with room."
            ) from error


@typeof_impl.register(Kernel)
def _type_in_a_caller(value: Kernel, _: Any) -> Any:
    """Numba asks for this while it compiles a kernel that calls `value`."""
    announce_compiling()
    return numba.typeof(value.inner)


def kernel(function: Function) -> Function:
    return cast(Function, Kernel(function))


def kernel_in_place(function: Function) -> Function:
    """A kernel that neither allocates nor returns an array, and so can skip counting references to arrays."""
    return cast(Function, Kernel(function, _nrt=False))


def kernel_inline(function: Function) -> Function:
    """A formula that is always written into its caller, whose loop could not vectorise around a call."""
    return cast(Function, Kernel(function, _nrt=False, forceinline=True))


def hashed_files() -> list[Path]:
    """The source files whose content names the cache's folder."""
    files = [file for folder in _SHARED_KERNELS.split() for file in sorted((_PACKAGE / folder).glob("*.py"))]
    with_kernels = [file for file in files if b"\n@kernel" in file.read_bytes()]
    return with_kernels + [_PACKAGE / f"{name}.py" for name in _SHARED_CONSTANTS.split()]


@cache
def _cache_folder(users_folder: str) -> Path | None:
    """None if it cannot be written: numba would then fall back on a folder whose name lacks the hash."""
    digest = hashlib.sha256(" ".join(sorted(_OPTIONS["fastmath"])).encode())
    for file in hashed_files():
        digest.update(file.read_bytes())
    base = Path(users_folder or platformdirs.user_cache_dir("bayes-fmmr")).expanduser()
    folder = base / f"kernels-{digest.hexdigest()[:12]}"
    try:
        check_writable(folder, folder=True)
    except InputError:
        warnings.warn(
            f"Cannot write to the cache folder {base}, so each run compiles the numerical code again. Set "
            "the environment variable NUMBA_CACHE_DIR to a folder with room to write.",
            stacklevel=1,
        )
        return None
    return folder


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
    return usable_cores()


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item], cores: int) -> list[Result]:
    """`function` of each item, in order, on up to `cores` threads."""
    if cores == 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(cores)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)
