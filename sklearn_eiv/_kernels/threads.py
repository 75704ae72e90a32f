"""Holds BLAS to one thread: more would fight the workers, and could change the rounding."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from threading import Lock, Thread

from threadpoolctl import ThreadpoolController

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
