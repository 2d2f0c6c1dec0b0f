"""Compiling the sampler in a second process while this one compiles the EM that starts its chains.

Numba compiles on one core, and the two halves take about as long as each other.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from bayes_fmmr.compiled import STORE_ONLY, is_compiled
from bayes_fmmr.inference.gibbs.sweep import advance


@contextmanager
def compiling_meanwhile(cores: int) -> Iterator[None]:
    """Fill the sampler's cache during the block. If that fails, the sampler compiles on first use."""
    helper = _start() if cores > 1 and not is_compiled(advance) else None
    try:
        yield
        if helper:
            helper.wait()
    finally:
        if helper:
            helper.kill()
            helper.wait()


def _start() -> subprocess.Popen[bytes] | None:
    if not sys.executable or getattr(sys, "frozen", False):  # the executable is then not Python
        return None
    quiet, environment = subprocess.DEVNULL, os.environ | {STORE_ONLY: str(__package__)}
    try:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.precompile"],
            env=environment,
            stdin=quiet,
            stdout=quiet,
            stderr=quiet,
        )
    except OSError:
        return None
