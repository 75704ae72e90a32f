"""Stacks whose many entries are, in each row of the data, a mix of a few features.

The whitened dummies of a category are such a stack, and so are functions that are interpolated in
a table. A sum over rows is then taken of the features, and mixed once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any, Self

import numpy as np
from scipy import sparse

from .._typing import Array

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
