"""Small linear algebra, for stacks of arrays whose last axis is rows."""

import numpy as np

from .._typing import Array

# Directions with a smaller fraction of the largest eigenvalue are rounding noise.
_RANK_TOLERANCE = 1e-14


def products(left: Array, right: Array) -> Array:
    """Sum over rows the products of two stacks: (a, ..., rows), (b, ..., rows) → (..., a, b)."""
    left, right = left.swapaxes(0, -2), right.swapaxes(0, -2)
    if _is_thin(left, right):
        return np.vecdot(left[..., None, :], right[..., None, :, :])
    return left @ right.swapaxes(-1, -2)


def squares(stack: Array, weights: Array | None = None) -> Array:
    """Return the `products` of a stack with itself, with a weight on each row."""
    left = weighted(stack, weights)
    if not _is_thin(left.swapaxes(0, -2), stack.swapaxes(0, -2)):
        return products(left, stack)
    result = np.empty((len(stack), *stack.shape[:-1]), dtype=left.dtype)
    for k in range(len(stack)):
        result[k, k:] = result[k:, k] = np.vecdot(left[k], stack[k:])
    return result if stack.ndim == 2 else result.transpose(2, 0, 1)


def weighted(values: Array, weights: Array | None) -> Array:
    """Return the values times a weight for each row, where None stands for ones."""
    return values if weights is None else values * weights


def total(values: Array, weights: Array | None) -> Array:
    """Return the weighted sum over rows."""
    return values.sum(axis=-1) if weights is None else values @ weights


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


def whitening(gram: Array) -> tuple[Array, float]:
    """Return A with A' gram A = I on the directions that `gram` spans, and their condition."""
    diagonal = gram.diagonal()
    scale = np.where(diagonal > 0, diagonal, 1)[:, None] ** -0.5
    values, vectors = np.linalg.eigh(scale * gram * scale.T)
    largest = values[-1] if len(values) else 0
    first = values.searchsorted(_RANK_TOLERANCE * max(largest, 0), side="right")
    condition = largest / values[first] if first < len(values) else 1.0
    return scale * vectors[:, first:] / np.sqrt(values[first:]), float(condition)


def inverse_within(matrix: Array, whitener: Array) -> Array:
    """Invert a symmetric matrix on the span of `whitener`, in which its eigenvalues are near 1."""
    values, vectors = np.linalg.eigh(whitener.T @ matrix @ whitener)
    directions = whitener @ vectors
    return (directions / np.where(np.abs(values) > 1e-13, values, np.inf)) @ directions.T


def smallest_eigenvalue(matrices: Array, metrics: Array) -> Array:
    """Return the smallest generalised eigenvalue k, det(matrix - k metric) = 0, of each pair."""
    scale = 1 / np.sqrt(np.maximum(metrics.diagonal(axis1=-2, axis2=-1), 1e-300))
    scale = scale[..., None] * scale[..., None, :]
    values, vectors = np.linalg.eigh(metrics * scale)
    # The floor stands in for what rounding has hidden.
    whitener = vectors / np.sqrt(np.maximum(values, 1e-12))[..., None, :]
    roots = np.linalg.eigvalsh(whitener.swapaxes(-1, -2) @ (matrices * scale) @ whitener)
    return np.maximum(roots[..., 0], 0)


def orthonormalise(vectors: Array) -> Array:
    """Apply Gram-Schmidt in place to (vectors, ..., length): cheaper than LAPACK for each."""
    for k, vector in enumerate(vectors):
        vector /= np.sqrt(np.maximum(dot(vector, vector), 1e-300))
        vectors[k + 1 :] -= dot(vector, vectors[k + 1 :]) * vector
    return vectors


def dot(left: Array, right: Array) -> Array:
    """Return dot products along a short last axis, which is kept with length 1."""
    return np.einsum("...k,...k->...", left, right)[..., None]


def _is_thin(left: Array, right: Array) -> bool:
    """Return whether dot products win: a matrix product first copies its operands."""
    return bool(left.shape[-1] >= 500 and left.shape[-2] * right.shape[-2] <= 100)
