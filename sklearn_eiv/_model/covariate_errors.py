"""The covariance of the errors of the noisy covariates, with each other and with Y's."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._kernels.algebra import total
from .._typing import Array, Index, Values


@dataclass(frozen=True)
class CovariateErrors:
    """A symmetric matrix C for each row, over (v, Y). Y's own variance is not in it.

    Only the entries that differ by row are held for each row, or many covariates would not fit.
    """

    n_rows: int
    common: Array  # zero where an entry is in `by_row`
    by_row: Mapping[tuple[int, int], Array]  # at (i, j) with i ≤ j

    @classmethod
    def of(cls, n_noisy: int, n_rows: int, entries: Mapping[tuple[int, int], Values]) -> Self:
        """Return the matrices that have these entries, and zeros elsewhere."""
        return cls(n_rows, np.zeros((n_noisy + 1, n_noisy + 1)), {}).with_entries(entries)

    def with_entries(self, entries: Mapping[tuple[int, int], Values]) -> Self:
        """Return them with some entries replaced."""
        common, by_row = self.common.copy(), dict(self.by_row)
        for (i, j), values in entries.items():
            by_row[i, j] = np.asarray(values)
            common[i, j] = common[j, i] = 0 if by_row[i, j].ndim else by_row.pop((i, j))
        return type(self)(self.n_rows, common, by_row)

    def take(self, index: Index) -> Self:
        """Return those of some rows."""
        n_rows = len(np.broadcast_to(False, self.n_rows)[index])
        return type(self)(n_rows, self.common, {at: own[index] for at, own in self.by_row.items()})

    def scaled(self, factors: Values) -> Self:
        """Return them times a number, or entry by entry times a symmetric matrix."""
        factors = np.broadcast_to(factors, self.common.shape)
        by_row = {at: own * factors[at] for at, own in self.by_row.items()}
        return type(self)(self.n_rows, self.common * factors, by_row)

    def in_units(self, scales: Array) -> Self:
        """Return them for the variables over these scales, whose products may overflow."""
        by_row = {(i, j): own / scales[i] / scales[j] for (i, j), own in self.by_row.items()}
        return type(self)(self.n_rows, self.common / scales / scales[:, None], by_row)

    def variance(self, covariate: int) -> Array:
        """Return each row's error variance of a covariate."""
        at = covariate, covariate
        return self.by_row.get(at, np.broadcast_to(self.common[at], self.n_rows))

    def are_zero(self) -> Array:
        """Return whether each row has no error in any covariate."""
        return sum(map(self.variance, range(len(self.common) - 1)), np.zeros(self.n_rows)) == 0

    def times(self, theta: Array) -> Array:
        """Return C θ for each row: (v and Y, rows)."""
        result = np.repeat((self.common @ theta)[:, None], self.n_rows, axis=1)
        for (i, j), own in self.by_row.items():
            result[i] += own * theta[j]
            if i != j:
                result[j] += own * theta[i]
        return result

    def total(self, weights: Array | None) -> Array:
        """Return the weighted sum of C over the rows."""
        result = self.common * (self.n_rows if weights is None else weights.sum())
        for (i, j), own in self.by_row.items():
            result[i, j] = result[j, i] = total(own, weights)
        return result

    def in_full(self) -> Array:
        """Return every C: (v and Y, v and Y, rows)."""
        return np.array([self.times(unit) for unit in np.eye(len(self.common))])
