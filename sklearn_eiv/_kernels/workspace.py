"""Scratch memory for work that is done block by block."""

from math import prod
from typing import Any

import numpy as np

from .._typing import Array


class Workspace:
    """Scratch arrays reused from block to block: fresh ones would cost page faults."""

    def __init__(self, dtype: Any = np.float64) -> None:
        self.dtype = dtype
        self._buffers: dict[str, Array] = {}
        self._parts: dict[Any, Workspace] = {}

    def get(self, name: str, *shape: int) -> Array:
        """Return an uninitialised array, which the next call with this name overwrites."""
        size = prod(shape)
        if name not in self._buffers or self._buffers[name].size < size:
            self._buffers[name] = np.empty(size, dtype=self.dtype)
        return self._buffers[name][:size].reshape(shape)

    def part(self, key: Any) -> "Workspace":
        """Return a separate workspace, for arrays that must outlive others of their name."""
        if key not in self._parts:
            self._parts[key] = Workspace(self.dtype)
        return self._parts[key]


def keep_freed_memory() -> None:
    """Spare later blocks their page faults.

    glibc hands freed memory back to the system, to be faulted in again, until it has seen one
    large array freed. A fresh process has not, and would spend much of its time on that.
    """
    np.empty(2**20)
