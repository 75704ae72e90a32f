"""Small linear algebra, for stacks of arrays whose last axis is rows."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._typing import Array
from .resources import even_places

# Directions with a smaller fraction of the largest eigenvalue are rounding noise.
_RANK_TOLERANCE = 1e-14
# Cholesky's factor takes the place of the eigenvectors of a matrix that is this wide, where it is
# several times as fast, and whose condition is under this, so that no direction can be in doubt.
_WIDE, _WELL_CONDITIONED = 64, 1e5
# Within these, dot products beat a matrix product, which first copies its operands.
_FEW_PRODUCTS, _MANY_ROWS = 100, 500


def products(left: Array, right: Array) -> Array:
    """Sum over rows the products of two stacks: (a, ..., rows), (b, ..., rows) → (..., a, b)."""
    left, right = left.swapaxes(0, -2), right.swapaxes(0, -2)
    if left.shape[-2] * right.shape[-2] <= _FEW_PRODUCTS and left.shape[-1] >= _MANY_ROWS:
        return np.vecdot(left[..., None, :], right[..., None, :, :])
    return left @ right.swapaxes(-1, -2)


def squares(stack: Array | Factored, weights: Array | None = None, n_powers: int = 0) -> Array:
    """Return the `products` of a stack with itself, with a weight on each row.

    If the stack begins with `n_powers` powers of one variable, from 0 up, their products repeat.
    """
    if isinstance(stack, Factored):
        if stack.runs is not None:
            return (few := stack.by_runs(weights)) @ few.T
        return stack.mixing @ stack.feature_squares(weights) @ stack.mixing.T
    left = weighted(stack, weights)
    # Dot products skip half of the matrix, so over many resamples they win from fewer rows.
    if (
        len(stack) ** 2 > _FEW_PRODUCTS
        or stack.shape[-1] * (8 if stack.ndim > 2 else 1) < _MANY_ROWS
    ):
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


def leverages(whitener: Array, terms: Array | Factored, weights: Array | None = None) -> Array:
    """Return each row's w t'(Σ w t t')⁻¹t, given a `whitening` of that sum: the hat values."""
    return weighted(squared_norms(whitener.T @ terms), weights)


def with_few_rows(stack: Array | Factored) -> Array:
    """Return a plain stack with the same `squares`, and no more rows than there are features."""
    if not isinstance(stack, Factored):
        return stack
    if stack.runs is not None:
        return stack.by_runs(None)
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


# --------------------------------------------------------------------------------------------------
# Stacks whose many entries are, in each row of the data, a mix of a few features.
#
# The whitened dummies of a category are such a stack, and so are functions that are interpolated in
# a table. A sum over rows is then taken of the features, and mixed once.

# With fewer entries than this fraction that are not zero, sparse products are the faster.
SPARSE_DENSITY = 0.1


@dataclass
class Factored:
    """The array ``mixing @ features`` of shape (entries, rows), which is never formed.

    The leading features are `dense`. Of the others, each row has only the `values` at its `places`.
    Products keep this form where the result would be as large. Indexing gives a plain array.
    """

    mixing: Array
    dense: Array
    places: Array  # (few, runs), counted from the first sparse feature
    values: Array  # (few, rows)
    runs: Array | None = None  # how many rows in turn have the same places; None for one each

    ndim = 2
    __array_ufunc__ = None  # NumPy then leaves ``array @ self`` to this class.

    @classmethod
    def of_sparse(cls, matrix: Array, z: Any, centre: Array) -> Self:
        """Return ``matrix @ (z - centre[:, None])`` for a sparse z."""
        z = sparse.csr_array(z)
        is_full = np.diff(z.indptr) > SPARSE_DENSITY * z.shape[1]
        # A feature that is seldom zero, such as a year, would lose its digits if left uncentred.
        dense = np.vstack([np.ones(z.shape[1]), z[is_full].toarray() - centre[is_full, None]])
        rest, of_rest = sparse.csc_array(z[~is_full]), matrix[:, ~is_full]
        counts = np.diff(rest.indptr)
        is_set = np.arange(counts.max()) < counts[:, None]
        places, values = np.zeros(is_set.shape, np.intp), np.zeros(is_set.shape)
        places[is_set], values[is_set] = rest.indices, rest.data
        mixing = np.column_stack([-of_rest @ centre[~is_full], matrix[:, is_full], of_rest])
        return cls(mixing, dense, places.T.copy(), values.T.copy())

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.mixing), self.dense.shape[1]

    def __len__(self) -> int:
        return len(self.mixing)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    def __getitem__(self, index: Any) -> Array:
        """Return some entries, or with a second index some rows of them."""
        entries, rows = index if isinstance(index, tuple) else (index, slice(None))
        of_dense, of_sparse = self._parts(self.mixing[entries])
        result = of_dense @ self.dense[:, rows]
        own = self._by_row(self.places)[:, rows]
        for places, values in zip(own, self.values[:, rows], strict=True):
            result += of_sparse.take(places, axis=-1) * values
        return result

    def __setitem__(self, entries: slice, new: Array) -> None:
        chosen = np.zeros((len(self), len(new)))
        chosen[entries] = np.eye(len(new))
        self.mixing, self.dense = np.hstack([chosen, self.mixing]), np.vstack([new, self.dense])
        self.mixing[entries, len(new) :] = 0

    def __mul__(self, by_row: Array) -> Self:
        return replace(self, dense=self.dense * by_row, values=self.values * by_row)

    def __rmatmul__(self, left: Array) -> Any:
        mixed = replace(self, mixing=np.atleast_2d(left) @ self.mixing)
        return mixed[0] if left.ndim == 1 else mixed

    def __matmul__(self, by_row: Array) -> Array:
        return self.mixing @ np.r_[self.dense @ by_row, self._sparse_sums(by_row)]

    def sum(self, axis: int) -> Array:
        """Return the sum over rows, which is the last `axis`."""
        return self @ np.ones(self.shape[axis])

    def sums_by_group(self, groups: Array, n_groups: int) -> Array:
        """Return the sum over the rows of each group: (entries, groups)."""
        of_dense, of_sparse = self._parts(self.mixing)
        cells = np.tile(groups, len(self.places)), self._by_row(self.places).ravel()
        sums = sparse.csr_array((self.values.ravel(), cells), (n_groups, self._n_sparse))
        dense = [np.bincount(groups, feature, n_groups) for feature in self.dense]
        return of_dense @ np.reshape(dense, (-1, n_groups)) + (sums @ of_sparse.T).T

    def feature_squares(self, weights: Array | None) -> Array:
        """Return the weighted sums over rows of the features' products."""
        left, count = self if weights is None else self * weights, self._n_sparse
        half = np.zeros(count * count)
        for a, b, times in self._pairs():
            products = self._by_run(left.values[a] * self.values[b])
            half += np.bincount(self._cells(a, b), products, len(half)) * (times / 2)
        among = half.reshape(count, count)
        across = np.reshape([self._sparse_sums(one) for one in left.dense], (-1, count))
        return np.block([[left.dense @ self.dense.T, across], [across.T, among + among.T]])

    def by_runs(self, weights: Array | None) -> Array:
        """Return a plain stack with the same `squares`, where each run has two sparse features.

        Gram and Schmidt leave two rows of each run, and a few for the rest of the dense features.
        """
        (first, second), (of_dense, of_sparse) = self.values, self._parts(self.mixing)
        heavy = weighted(self.values, weights)
        a, b, c = self._by_run(np.array([heavy[0] * first, heavy[0] * second, heavy[1] * second]))
        a = np.sqrt(a) + 1e-150
        b /= a
        c = np.where(c - b**2 > 1e-12 * c, np.sqrt(np.abs(c - b**2)), 0)
        along = self._by_run(self.dense * heavy[0]) / a
        across = (self._by_run(self.dense * heavy[1]) - b * along) / np.where(c, c, np.inf)
        rest = weighted(self.dense, weights) @ self.dense.T - along @ along.T - across @ across.T
        rows = of_dense @ np.hstack([along, across, covariance_root(rest)])
        own, onward = of_sparse[:, self.places[0]], of_sparse[:, self.places[1]]
        rows[:, : 2 * len(a)] += np.hstack([own * a + onward * b, onward * c])
        return rows

    def squared_norms(self) -> Array:
        """Return the sum of the squares of each row's entries."""
        of_dense, of_sparse = self._parts(self.mixing)
        among, across = (of_sparse.T @ of_sparse).ravel(), of_dense.T @ of_sparse
        norms = np.einsum("ij,ij->j", of_dense.T @ of_dense @ self.dense, self.dense)
        for a, b, times in self._pairs():
            of_pair = self._by_row(times * among.take(self._cells(a, b)))
            norms += of_pair * self.values[a] * self.values[b]
        for feature, of_feature in zip(self.dense, 2 * across, strict=True):
            with_sparse = self._by_row(of_feature.take(self.places))
            norms += feature * np.einsum("ij,ij->j", with_sparse, self.values)
        return np.maximum(norms, 0)

    @property
    def _n_sparse(self) -> int:
        return int(self.mixing.shape[1] - len(self.dense))

    def _parts(self, mixing: Array) -> list[Array]:
        return np.split(mixing, [len(self.dense)], axis=-1)

    def _pairs(self) -> list[tuple[int, int, int]]:
        """Return each pair among a row's sparse features, and how often a square holds it."""
        pairs = combinations_with_replacement(range(len(self.places)), 2)
        return [(a, b, 1 if a == b else 2) for a, b in pairs]

    def _cells(self, a: int, b: int) -> Array:
        return self.places[a] * self._n_sparse + self.places[b]

    def _sparse_sums(self, by_row: Array) -> Array:
        sums = self._by_run(self.values * by_row)
        return np.bincount(self.places.ravel(), sums.ravel(), self._n_sparse)

    def _by_row(self, by_run: Array) -> Array:
        return by_run if self.runs is None else np.repeat(by_run, self.runs, axis=-1)

    def _by_run(self, by_row: Array) -> Array:
        return by_row if self.runs is None else sums_of_runs(by_row, self.runs)


def sums_of_runs(values: Array, lengths: Array) -> Array:
    """Return the sums along the last axis of runs of these lengths, none of which is zero."""
    return np.add.reduceat(values, np.cumsum(lengths) - lengths, axis=-1)


def stacked(parts: Sequence[Any]) -> Any:
    """Return `numpy.vstack` of some stacks, of which one may be `Factored`."""
    found = [k for k, part in enumerate(parts) if isinstance(part, Factored)]
    if not found:
        return np.vstack(parts)
    (place,) = found
    own, none = parts[place], np.empty((0, parts[place].shape[1]))
    before, after = np.vstack([none, *parts[:place]]), np.vstack([none, *parts[place + 1 :]])
    n_new, middle = len(before) + len(after), slice(len(before), len(before) + len(own))
    mixing = np.zeros((n_new + len(own), n_new + own.mixing.shape[1]))
    mixing[np.delete(np.arange(len(mixing)), middle), np.arange(n_new)] = 1
    mixing[middle, n_new:] = own.mixing
    return replace(own, mixing=mixing, dense=np.vstack([before, after, own.dense]))


def is_sparse_enough(z: Any) -> bool:
    """Return whether no row of the data has more than a small part of these sparse features."""
    if not sparse.issparse(z) or not z.shape[0]:
        return False
    return bool(np.diff(sparse.csc_array(z).indptr).max() <= SPARSE_DENSITY * z.shape[0])


def as_dense(values: Any) -> Array:
    """Return a plain array, given a sparse one or a plain one."""
    return values.toarray() if sparse.issparse(values) else values


# --------------------------------------------------------------------------------------------------
# Weighted least squares on many covariates, factorised once and kept sparse where they are.

_BLOCK_VALUES = 2**19


class Projection:
    """The projection H = Z'(Z Ω Z')⁻¹ Z Ω on covariates Z, of shape (covariates, rows).

    Attributes
    ----------
    leverage
        z'(Z Ω Z')⁻¹z for each row: the diagonal of H, over the row's weight.
    """

    def __init__(self, z: Any, centre: Array, weights: Array | None) -> None:
        if not sparse.issparse(z) and np.count_nonzero(z) < SPARSE_DENSITY * z.size:
            z = sparse.csc_array(z)
        if not sparse.issparse(z):  # Only sparse columns, which lie near zero, stay uncentred.
            z, centre = z - centre[:, None], np.zeros_like(centre)
        self._z, self._centre, self._weights = z, centre, weights
        mass = np.ones(z.shape[1]) if weights is None else weights
        gram, sums = (z * mass) @ z.T, z @ mass - centre * mass.sum() / 2
        gram = gram.toarray() if sparse.issparse(gram) else gram
        whitener, _ = whitening(gram - np.outer(centre, sums) - np.outer(sums, centre))
        self._inverse = whitener @ whitener.T
        self.leverage = _centred_leverages(whitener, z, centre)

    def fitted(self, values: Array) -> Array:
        """Return H applied to each vector along the last axis."""
        flat = weighted(values, self._weights).reshape(-1, values.shape[-1]).T
        flat = np.ascontiguousarray(flat, dtype=float)
        coef = self._inverse @ (self._z @ flat - np.outer(self._centre, flat.sum(axis=0)))
        fitted = self._z.T @ coef
        fitted -= self._centre @ coef
        return fitted.T.reshape(values.shape)


def _centred_leverages(whitener: Array, z: Any, centre: Array) -> Array:
    if is_sparse_enough(z):
        return squared_norms(Factored.of_sparse(whitener.T, z, centre))
    places = even_places(z.shape[1], max(_BLOCK_VALUES // len(centre), 1))
    return np.concatenate([leverages(whitener, z[:, place] - centre[:, None]) for place in places])
