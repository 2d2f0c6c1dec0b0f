"""Compiling the sampler in a second process while this one compiles the EM that starts its chains.

Numba compiles on one core, and the two halves take about as long as each other.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bayes_fmmr.system.compiled import is_compiled
from bayes_fmmr.system.progress import compiling


@contextmanager
def compiling_meanwhile(advance: Any, cores: int) -> Iterator[None]:
    """Compile a sampler's `advance` into the cache during the block. Failing that, it compiles on use."""
    helper = _start(advance.__module__.rpartition(".")[0]) if cores > 1 and not is_compiled(advance) else None
    try:
        yield
        if helper:
            with compiling(None):
                helper.wait()
    finally:
        if helper:
            helper.kill()
            helper.wait()


def _start(package: str) -> subprocess.Popen[bytes] | None:
    if not sys.executable or getattr(sys, "frozen", False):  # the executable is then not Python
        return None
    quiet = subprocess.DEVNULL
    try:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.precompile", package],
            stdin=quiet,
            stdout=quiet,
            stderr=quiet,
        )
    except OSError:
        return None
