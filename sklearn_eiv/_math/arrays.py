"""Scratch space and small linear algebra, for stacks of arrays whose last axis is rows."""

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


def products(left: Array, right: Array) -> Array:
    """Sum over rows the products of two stacks: (a, ..., rows), (b, ..., rows) → (..., a, b)."""
    left, right = left.swapaxes(0, -2), right.swapaxes(0, -2)
    if _is_thin(left, right):
        return np.vecdot(left[..., None, :], right[..., None, :, :])
    return left @ right.swapaxes(-1, -2)


def squares(stack: Array, weights: Array | None = None) -> Array:
    """Return the `products` of a stack with itself, with a weight on each row."""
    left = stack if weights is None else stack * weights
    if not _is_thin(left.swapaxes(0, -2), stack.swapaxes(0, -2)):
        return products(left, stack)
    result = np.empty((len(stack), *stack.shape[:-1]), dtype=left.dtype)
    for k in range(len(stack)):
        result[k, k:] = result[k:, k] = np.vecdot(left[k], stack[k:])
    return result if stack.ndim == 2 else result.transpose(2, 0, 1)


def solve(matrices: Array, right: Array) -> Array:
    """Solve a stack of linear systems, by least squares if one is exactly singular."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrices) @ right


def residual_direction(system: Array) -> Array:
    """Return (-β, 1), where β solves the leading block of `system` for its last column."""
    theta = np.ones(system.shape[:-1])
    theta[..., :-1] = -solve(system[..., :-1, :-1], system[..., :-1, -1:])[..., 0]
    return theta


def covariance_root(covariance: Array) -> Array:
    """Return the symmetric square root, which unlike a Cholesky factor always exists."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def _is_thin(left: Array, right: Array) -> bool:
    """Return whether dot products win: a matrix product first copies its operands."""
    return bool(left.shape[-1] >= 500 and left.shape[-2] * right.shape[-2] <= 100)
