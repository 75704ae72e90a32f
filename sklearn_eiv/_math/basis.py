"""Unbiased stand-ins for the powers of X, shared by the estimators and the statistic."""

from functools import cache
from math import perm
from typing import Any

import numpy as np

from .._laws.base import ErrorLaw
from .._typing import Array
from .arrays import Workspace
from .sample import Rows


class Basis:
    """Writes (1, X, ..., X^order, Z, Y) as combinations of things that can be observed.

    Times exp(itW), the combination ``table[t].T @ features`` has the mean of
    (1, X, ..., X^order, Z, Y) times exp(itW), given X. At t = 0 its first entries are the
    summands of equation (3); at other frequencies they are those of equation (6).

    The features depend on the rows but not on t, so a sum over rows is taken once. They are
    the powers of W, then Z, Y and any covariance of the errors, then the products of those
    with the law's row factors that the table needs.
    """

    def __init__(self, like: Rows, order: int, frequencies: Array | None = None) -> None:
        self.order = order
        self.frequencies = np.zeros(1) if frequencies is None else frequencies
        self.n_columns = order + len(like.z) + 2
        self._n_sources = self.n_columns + (like.xy_covariance is not None)
        full = self._full_table(like.law)
        used: Any = full.any(axis=(0, 3))
        used[0] = True
        self._factor, self._source = np.nonzero(used)
        self.table = full[:, self._factor, self._source]

    def table_for(self, law: ErrorLaw) -> Array:
        """Return `table` for a nearby law: shape (frequencies, features, columns)."""
        return self._full_table(law)[:, self._factor, self._source]

    def features(self, rows: Rows, work: Workspace) -> Array:
        """Return the features, of shape (features, ..., rows)."""
        features = work.get("features", len(self._source), *rows.w.shape)
        features[0] = 1
        if self.order:
            features[1] = rows.w
        for k in range(2, self.order + 1):
            np.multiply(features[k - 1], features[1], out=features[k])
        for k, covariate in enumerate(rows.z, start=self.order + 1):
            features[k] = covariate
        features[self.n_columns - 1] = rows.y
        if rows.xy_covariance is not None:
            features[self.n_columns] = rows.xy_covariance
        for k in range(self._n_sources, len(features)):
            if self._factor[k] != self._factor[k - 1]:
                factor = np.asarray(rows.law.factor(int(self._factor[k])), dtype=work.dtype)
            np.multiply(features[self._source[k]], factor, out=features[k])
        return features

    def weighted_features(self, rows: Rows, work: Workspace) -> Array:
        """Return the features times the rows' precision weights."""
        features = self.features(rows, work)
        if rows.weights is not None:
            features *= rows.weights.astype(work.dtype, copy=False)
        return features

    def _full_table(self, law: ErrorLaw) -> Array:
        corrections = law.corrections(self.frequencies, self.order).transpose(2, 0, 1)
        terms = self.order + 1
        table = np.zeros((*corrections.shape[:2], self._n_sources, self.n_columns), dtype=complex)
        derivative, multiple = _derivatives(self.order)
        table[..., :terms, :terms] = corrections[..., derivative] * multiple
        exact = np.arange(terms, self.n_columns)
        table[..., exact, exact] = corrections[..., :1]
        if self._n_sources > self.n_columns:
            # For jointly normal errors, E ε exp(itU) = it cov(ε, U) E exp(itU).
            table[:, 0, -1, -1] = -1j * self.frequencies
        return table


@cache
def _derivatives(order: int) -> tuple[Array, Array]:
    """Return j and c such that the j-th derivative of w^column is c w^row."""
    powers = range(order + 1)
    derivative = np.array([[max(k - i, 0) for k in powers] for i in powers])
    multiple = np.array([[float(perm(k, k - i)) if k >= i else 0 for k in powers] for i in powers])
    return derivative, multiple
