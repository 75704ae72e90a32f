"""Memory and threads: blocks that stay in cache, the limit on a table, and one BLAS thread."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from threading import Lock, Thread

import numpy as np
from threadpoolctl import ThreadpoolController

# The most numbers in a table that must be held whole. They take 4 GB, and work on them needs a few
# copies.
MOST_NUMBERS = 500_000_000
FEWER_TERMS = "Merge rare levels of a category, or drop covariates or interactions."
IN_PARTS = "Ask about fewer rows at a time."


def even_places(n_rows: int, length: int) -> list[slice]:
    """Return the places of blocks of equal length, none much above `length`."""
    length = max(-(-n_rows // max(round(n_rows / length), 1)), 1)
    return [slice(start, start + length) for start in range(0, n_rows, length)]


def require_room(what: str, shape: tuple[int, int], remedy: str) -> None:
    """Refuse work on a table of this shape, if that is too large."""
    if shape[0] * shape[1] > MOST_NUMBERS:
        raise ValueError(
            f"{what} needs a table of {shape[0]:,} by {shape[1]:,} numbers, and the limit is "
            f"{MOST_NUMBERS:,} numbers. {remedy}"
        )


def keep_freed_memory() -> None:
    """Spare later blocks their page faults.

    glibc hands freed memory back to the system, to be faulted in again, until it has seen one
    large array freed. A fresh process has not, and would spend much of its time on that.
    """
    np.empty(2**20)


# --------------------------------------------------------------------------------------------------
# Holds BLAS to one thread: more would fight the workers, and could change the rounding.

_lock, _undo, _holders = Lock(), ExitStack(), 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold the limit, from any number of threads at once.

    OpenBLAS has one limit for the process, which the first caller in sets and the last one out
    lifts. MKL has one for each thread, so every caller sets its own too.
    """
    global _holders
    with _lock:
        if not _holders and (pools := _unlimited()).info():
            shared = ExitStack()
            _undo.callback(_in_a_passing_thread, shared.close)
            _in_a_passing_thread(lambda: shared.enter_context(pools.limit(limits=1)))
        _holders += 1
    try:
        with _unlimited().limit(limits=1):
            yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _undo.close()


def _in_a_passing_thread(action: Callable[[], object]) -> None:
    """Run in a thread that then ends: while it lives, threadpoolctl lets no other lift a limit."""
    thread = Thread(target=action)
    thread.start()
    thread.join()


def _unlimited() -> ThreadpoolController:
    """Return the pools that need a limit. A 1 may be another thread's, and must not come back."""
    pools = [pool["filepath"] for pool in _blas().info() if pool["num_threads"] != 1]
    return _blas().select(filepath=pools)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
