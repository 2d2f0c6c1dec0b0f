"""The memory and the cores that this process may use, which in a container are not the machine's."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def memory() -> float:
    """Bytes: the least of the machine's memory, a container's or job's limit, and what `ulimit -v` leaves."""
    import psutil

    limits = [psutil.virtual_memory().total, *_cgroup_limits()]
    if sys.platform == "linux":
        process = psutil.Process()  # libraries alone take a gigabyte of address space
        limits.append(process.rlimit(psutil.RLIMIT_AS)[0] - process.memory_info().vms)
    return min(limit for limit in limits if limit > 0)


def usable_cores() -> int:
    """The cores that affinity and a container's quota leave."""
    import joblib

    return int(joblib.cpu_count())


def _cgroup_limits() -> Iterator[int]:
    """psutil reports the host's memory. A limit may stand on the process's own group or on any above it."""
    groups = {Path()}
    with suppress(OSError):
        groups.update(
            Path(line.split(":", 2)[-1].lstrip("/")) for line in _MEMBERSHIP.read_text().splitlines()
        )
    for group in groups.union(*(group.parents for group in groups)):
        for file in (_CGROUPS / group / "memory.max", _CGROUPS / "memory" / group / "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # no such file, or "max"
                yield int(file.read_text())
