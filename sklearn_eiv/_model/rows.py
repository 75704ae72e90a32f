"""Rows of data, with all that the user stated about each."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from .._errors.law import ErrorLaw
from .._kernels.algebra import total
from .._kernels.resources import even_places
from .._typing import Array, Index, Values

# Rows in a block: enough to hide Python's overhead, few enough to stay in cache.
BLOCK = 8192


@dataclass(frozen=True)
class Points:
    """Values of x and of the covariates. `w` may have a leading axis of resamples."""

    w: Array
    z: Any  # exact covariates: (covariates, rows). Sparse ones become dense or `Factored`
    v: Array  # noisy covariates
    c: Array  # the exact covariates that also multiply the powers of x

    def __len__(self) -> int:
        return int(self.w.shape[-1])

    def take(self, index: Index) -> Self:
        """Return a subset of the rows."""
        fields: list[Any] = [v if v is None else _take(v, index) for v in vars(self).values()]
        return type(self)(*fields)

    def blocks(self, length: int = BLOCK) -> Iterator[Self]:
        """Yield the rows in blocks of equal length, none much above `length`."""
        places = even_places(len(self), length)
        return iter([self]) if len(places) <= 1 else map(self.take, places)


@dataclass(frozen=True)
class Rows(Points):
    """Readings, responses and their errors. None stands for the plain case."""

    y: Array
    law: ErrorLaw
    y_sd: Array | None = None
    y_readings: Array | None = None  # how many each y is the mean of
    limit: Array | None = None  # 1 where y is only an upper limit, -1 a lower one, and else 0
    u_covariance: Array | None = None  # of U with the errors of (v, Y)
    v_covariance: CovariateErrors | None = None
    # The laws of the errors of v that depend on the true value. For those, `v_covariance` holds
    # an unbiased estimate from the reading.
    v_laws: dict[int, ErrorLaw] = field(default_factory=dict)
    counts: Array | None = None  # how many times each row occurs
    survey: Array | None = None  # how much of the population each occurrence stands for
    weights: Array | None = None  # `survey` times any weight for precision
    relevance: Array | None = None  # under 1 where x's bar is too wide to describe the sample
    cluster: Array | None = None
    influence: Array | None = None  # on the parameters of an estimated law
    annihilator: Array | None = None  # 1 - h, the diagonal of the covariates' annihilator matrix

    @property
    def size(self) -> float:
        """The number of rows, counting repeats."""
        return len(self) if self.counts is None else float(self.counts.sum())

    @property
    def y_variance(self) -> Values:
        """The variance of the stated error in y."""
        return 0.0 if self.y_sd is None else self.y_sd**2

    @property
    def mass(self) -> Array | None:
        """Each row's multiplier in an estimating equation."""
        return product(self.counts, self.weights)

    @property
    def population(self) -> Array | None:
        """Each row's multiplier in a mean that describes the population."""
        return product(self.counts, self.survey)

    @property
    def stands_for(self) -> Array:
        """The `population`, with ones in the plain case."""
        return np.ones(len(self)) if (population := self.population) is None else population


def product(first: Array | None, second: Array | None) -> Array | None:
    """Multiply two weights, where None stands for ones."""
    if first is None or second is None:
        return second if first is None else first
    return first * second


def _take(value: Any, index: Index) -> Any:
    if isinstance(value, np.ndarray):
        return value[..., index]
    if isinstance(value, dict):
        return value
    return value.take(index) if isinstance(value, ErrorLaw | CovariateErrors) else value[:, index]


@dataclass(frozen=True)
class CovariateErrors:
    """A symmetric matrix C for each row, over (v, Y). Y's own variance is not in it.

    These are the covariances of the errors of the noisy covariates, with each other and with Y's.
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
