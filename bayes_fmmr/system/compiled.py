"""How numerical kernels are compiled, cached and spread over the cores."""

import hashlib
import pickle
import re
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, partial, update_wrapper
from numbers import Integral
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.serialize import dumps
from numba.extending import typeof_impl
from threadpoolctl import ThreadpoolController

from bayes_fmmr.errors import InputError
from bayes_fmmr.system.machine import usable_cores
from bayes_fmmr.system.pipelines import Entry, Inner

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")

# Enough to vectorise sums, while NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from bayes_fmmr\.?([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


class _Checked(CompileResultCacheImpl):
    """Machine code with its digest. Numba would load damaged code, and crash in it."""

    def reduce(self, compiled: Any) -> tuple[bytes, bytes]:
        content = dumps(super().reduce(compiled))
        return hashlib.sha256(content).digest(), content

    def rebuild(self, context: Any, stored: Any) -> Any:
        digest, content = stored
        if hashlib.sha256(content).digest() != digest:
            raise ValueError("The compiled code is damaged.")
        return super().rebuild(context, pickle.loads(content))


class _Cache(FunctionCache):
    """Only ever a saving of time: what cannot be loaded is compiled, and what cannot be kept is not."""

    _impl_class = _Checked

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged pickle can raise anything
            self._forget()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:
            self._forget()  # the index is written first, and may now name another signature's code
            _warn_of_no_cache(Path(self.cache_path).parents[1])

    def _forget(self) -> None:
        with suppress(OSError):
            Path(self.cache_path, f"{self._impl.filename_base}.nbi").unlink()


class Kernel:
    """A function compiled on first use, which runs without the interpreter lock.

    Python calls `entry`, which is kept on disk. Other kernels call `inner`, which lacks the code that unpacks
    Python's objects: that code takes longer to compile than most kernels do.
    """

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        update_wrapper(self, function)
        compile_ = partial(
            numba.njit, nogil=True, fastmath=_FAST_MATH, error_model="numpy", no_cfunc_wrapper=True, **options
        )
        self.inner = compile_(no_cpython_wrapper=True, pipeline_class=Inner)(function)
        config: Any = numba.config
        chosen = config.CACHE_DIR
        base = Path(chosen or platformdirs.user_cache_dir("bayes-fmmr"))
        folder = base / f"kernels-{_fingerprint(Path(function.__code__.co_filename))}"
        config.CACHE_DIR = str(folder)
        try:
            self.entry = compile_(pipeline_class=Entry)(function)
            if _can_store(folder) and not config.DISABLE_JIT:
                cast(Any, self.entry)._cache = _Cache(function)
        finally:
            config.CACHE_DIR = chosen

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.entry(*arguments, **named)


@typeof_impl.register(Kernel)
def _seen_from_a_kernel(value: Kernel, _: Any) -> Any:
    return numba.typeof(value.inner)


def kernel(function: Function) -> Function:
    return cast(Function, Kernel(function))


def kernel_in_place(function: Function) -> Function:
    """A kernel that allocates nothing, and so can skip counting references to each array that it is given."""
    return cast(Function, Kernel(function, _nrt=False))


def kernel_inline(function: Function) -> Function:
    """A formula that is always written into its caller, whose loop could not vectorise around a call."""
    return cast(Function, Kernel(function, _nrt=False, forceinline=True))


def is_compiled(function: Any) -> bool:
    """Whether compiling a kernel ahead is needless: it is in memory or on disk, or could not be kept."""
    entry = function.entry
    if not hasattr(entry, "signatures") or entry.signatures or entry.stats.cache_path is None:
        return True
    index = f"*.{function.__name__}-*.py{sys.version_info.major}{sys.version_info.minor}*.nbi"
    return any(Path(entry.stats.cache_path).glob(index))


@cache
def _can_store(folder: Path) -> bool:
    # Left to itself, numba would fail, or fall back on a folder whose name lacks the fingerprint.
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        _warn_of_no_cache(folder.parent)
        return False
    return True


@cache
def _warn_of_no_cache(base: Path) -> None:
    warnings.warn(
        f"Cannot write to the cache folder {base}, so each run compiles the numerical code again, which "
        "takes about a minute. Set the environment variable NUMBA_CACHE_DIR to a folder with room to write.",
        stacklevel=1,
    )


@cache
def _fingerprint(file: Path) -> str:
    # Numba watches only a kernel's own file, and would keep stale copies of what it takes from others.
    contents = [source.read_bytes() for source in sorted(baked_in(file)) if source.is_file()]
    return hashlib.sha256(b"".join([*contents, repr(sorted(_FAST_MATH)).encode()])).hexdigest()[:12]


def baked_in(file: Path) -> set[Path]:
    """The source files whose kernels or constants may be compiled into the kernels of this one."""
    found, pending = set(), [file]
    while pending:
        if (source := pending.pop()) not in found:
            found.add(source)
            pending += _suppliers(source)
    return found


@cache
def _suppliers(file: Path) -> list[Path]:
    """The package's files from which this one imports kernels, constants, named tuples or everything."""
    found = []
    for module, names in _IMPORT.findall(file.read_text(encoding="utf-8") if file.is_file() else ""):
        home, names = _PACKAGE.joinpath(*module.split(".")), re.findall(r"\w+", names)
        if home.is_dir():
            found += [source for name in names if (source := home / f"{name}.py").is_file()]
        elif (source := home.with_suffix(".py")).is_file() and source != Path(__file__):
            text = source.read_text(encoding="utf-8")
            if "\n@kernel" in text or any(
                name.isupper() or f"class {name}(NamedTuple)" in text for name in names
            ):
                found.append(source)
    return found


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
