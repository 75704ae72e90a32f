"""How much memory there is, and how to keep it for work that is done block by block."""

import os
from contextlib import suppress
from pathlib import Path

import numpy as np

# Less than this many bytes is granted without asking the system.
_SURELY_THERE = 2**27
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
FEWER_TERMS = "Merge rare levels of a category, or drop covariates or interactions."
IN_PARTS = "Ask about fewer rows at a time."


def require_room(what: str, shape: tuple[int, int], copies: float, remedy: str) -> None:
    """Refuse work that holds so many `copies` of a table at once, if they cannot fit."""
    needed = 8.0 * copies * shape[0] * shape[1]
    if needed > _SURELY_THERE and needed > (limit := memory_limit()):
        raise ValueError(
            f"{what} needs about {_in_gb(needed)} for tables of {shape[0]:,} by {shape[1]:,} "
            f"numbers, and the limit is this process's {_in_gb(limit)} of memory. {remedy}"
        )


def memory_limit() -> float:
    """Return the least of the machine's, the container's and the process's memory, in bytes."""
    limits = [np.inf]
    with suppress(AttributeError, ImportError, OSError, ValueError):  # Windows tells none of them.
        import resource

        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text("ascii")))
    return min(limit for limit in limits if limit > 0)


def keep_freed_memory() -> None:
    """Spare later blocks their page faults.

    glibc hands freed memory back to the system, to be faulted in again, until it has seen one
    large array freed. A fresh process has not, and would spend much of its time on that.
    """
    np.empty(2**20)


def _in_gb(n_bytes: float) -> str:
    return f"{float(f'{n_bytes / 1e9:.3g}'):,g} GB"
