"""Holds BLAS to one thread: more would fight the workers, and could change the rounding."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

# The limit is process-wide, so the first thread in sets it and the last one out lifts it.
_lock, _limit, _holders = threading.Lock(), ExitStack(), 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold the limit, from any number of threads at once."""
    global _holders
    with _lock:
        if not _holders and _controller() is not None:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()


@cache
def _controller() -> Any:
    try:
        from threadpoolctl import ThreadpoolController  # It comes with scikit-learn.
    except ImportError:
        return None
    return ThreadpoolController()
