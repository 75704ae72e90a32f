"""Small linear algebra, for stacks of arrays whose last axis is rows."""

from contextlib import suppress

import numpy as np
from scipy.linalg import lapack

from .._typing import Array
from .factored import Factored

# Directions with a smaller fraction of the largest eigenvalue are rounding noise.
_RANK_TOLERANCE = 1e-14
# Cholesky's factor takes the place of the eigenvectors of a matrix that is this wide, where it is
# several times as fast, and whose condition is under this, so that no direction can be in doubt.
_WIDE, _WELL_CONDITIONED = 64, 1e5


def products(left: Array, right: Array) -> Array:
    """Sum over rows the products of two stacks: (a, ..., rows), (b, ..., rows) → (..., a, b)."""
    left, right = left.swapaxes(0, -2), right.swapaxes(0, -2)
    if _is_thin(left.shape[-2] * right.shape[-2], left.shape[-1]):
        return np.vecdot(left[..., None, :], right[..., None, :, :])
    return left @ right.swapaxes(-1, -2)


def squares(stack: Array | Factored, weights: Array | None = None, n_powers: int = 0) -> Array:
    """Return the `products` of a stack with itself, with a weight on each row.

    If the stack begins with `n_powers` powers of one variable, from 0 up, their products repeat.
    """
    if isinstance(stack, Factored):
        return stack.mixing @ stack.feature_squares(weights) @ stack.mixing.T
    left = weighted(stack, weights)
    # Dot products skip half of the matrix, so over many resamples they win from fewer rows.
    if not _is_thin(len(stack) ** 2, stack.shape[-1] * (8 if stack.ndim > 2 else 1)):
        return products(left, stack)
    result = np.empty((len(stack), *stack.shape[:-1]), dtype=left.dtype)
    for k in range(len(stack)):
        first = n_powers - 1 if 0 < k < n_powers else k
        result[k, k:first] = result[k - 1, k + 1 : first + 1]
        result[k, first:] = np.vecdot(left[k], stack[first:])
        result[k:, k] = result[k, k:]
    return result if stack.ndim == 2 else result.transpose(2, 0, 1)


def squared_norms(stack: Array | Factored) -> Array:
    """Return each row's sum of squares: (entries, rows) → (rows,)."""
    if isinstance(stack, Factored):
        return stack.squared_norms()
    return np.einsum("ij,ij->j", stack, stack)


def with_few_rows(stack: Array | Factored) -> Array:
    """Return a plain stack with the same `squares`, and no more rows than there are features."""
    if not isinstance(stack, Factored):
        return stack
    gram = stack.feature_squares(None)
    return stack.mixing @ (gram @ whitening(gram)[0])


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
    if quick := triangular_whitening(correlation := scale * gram * scale.T):
        return scale * quick[0], quick[1]
    values, vectors = np.linalg.eigh(correlation)
    largest = values[-1] if len(values) else 0
    first = values.searchsorted(_RANK_TOLERANCE * max(largest, 0), side="right")
    condition = largest / values[first] if first < len(values) else 1.0
    return scale * vectors[:, first:] / np.sqrt(values[first:]), float(condition)


def triangular_whitening(gram: Array) -> tuple[Array, float] | None:
    """Return the same by Cholesky's factor, with an estimate of the condition; None if unfit."""
    if len(gram) < _WIDE:
        return None
    factor, failed = lapack.dpotrf(gram)
    reciprocal = 0.0 if failed else lapack.dpocon(factor, np.linalg.norm(gram, 1))[0]
    if not reciprocal * _WELL_CONDITIONED > 1:
        return None
    return lapack.dtrtri(factor)[0], 1 / reciprocal


def inverse_within(matrix: Array, whitener: Array) -> Array:
    """Invert a symmetric matrix on the span of `whitener`, in which its eigenvalues are near 1."""
    if quick := triangular_whitening(whitened := whitener.T @ matrix @ whitener):
        root = whitener @ quick[0]
        return root @ root.T
    values, vectors = np.linalg.eigh(whitened)
    directions = whitener @ vectors
    return (directions / np.where(np.abs(values) > 1e-13, values, np.inf)) @ directions.T


def largest_eigenvalue(matrix: Array, basis: Array) -> float:
    """Return that of basis' matrix basis, or 0 if it is less. Rows of zeros cost nothing."""
    if len(matrix) >= _WIDE:
        used = matrix.any(axis=0)
        matrix = matrix[np.ix_(used, used)]
        basis = np.transpose(np.linalg.qr(basis[used].T, mode="r"))
    return float(np.linalg.eigvalsh(basis.T @ matrix @ basis).max(initial=0))


def smallest_eigenvalue(matrices: Array, metrics: Array) -> Array:
    """Return the smallest generalised eigenvalue k, det(matrix - k metric) = 0, of each pair."""
    scale = 1 / np.sqrt(np.maximum(metrics.diagonal(axis1=-2, axis2=-1), 1e-300))
    scale = scale[..., None] * scale[..., None, :]
    whitener = _stacked_whitening(metrics * scale)
    roots = np.linalg.eigvalsh(whitener.swapaxes(-1, -2) @ (matrices * scale) @ whitener)
    return np.maximum(roots[..., 0], 0)


def _stacked_whitening(correlations: Array) -> Array:
    """Return a whitener of each. Substitution on the whole stack beats LAPACK on each matrix."""
    with suppress(np.linalg.LinAlgError):
        uppers = np.ascontiguousarray(np.linalg.cholesky(correlations).T)  # The stack comes last.
        inverses = np.zeros_like(uppers)
        for k in range(len(uppers)):
            inverses[k] = -dot(uppers[:k, k], inverses[:k])
            inverses[k, k] = 1
            inverses[k] /= uppers[k, k]
        if np.abs(inverses).max() ** 2 < _WELL_CONDITIONED:
            return np.ascontiguousarray(inverses.T)
    values, vectors = np.linalg.eigh(correlations)
    # The floor stands in for what rounding has hidden.
    return vectors / np.sqrt(np.maximum(values, 1e-12))[..., None, :]


def orthonormalise(vectors: Array) -> Array:
    """Apply Gram-Schmidt in place to (vectors, length, ...): cheaper than LAPACK for each."""
    for k, vector in enumerate(vectors):
        vector /= np.sqrt(np.maximum(dot(vector, vector), 1e-300))
        later = vectors[k + 1 :]
        later -= dot(vector, later.swapaxes(0, 1))[:, None] * vector
    return vectors


def dot(left: Array, right: Array) -> Array:
    """Return dot products along a short first axis."""
    return np.einsum("k...,k...->...", left, right)


def _is_thin(n_products: int, n_rows: int) -> bool:
    """Return whether dot products win: a matrix product first copies its operands."""
    return n_rows >= 500 and n_products <= 100
