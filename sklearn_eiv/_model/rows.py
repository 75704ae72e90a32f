"""Rows of data, with all that the user stated about each."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._errors.base import ErrorLaw
from .._typing import Array, Index, Values

# Rows in a block: enough to hide Python's overhead, few enough to stay in cache.
BLOCK = 8192


@dataclass(frozen=True)
class Points:
    """Values of x and of the covariates. `w` may have a leading axis of resamples."""

    w: Array
    z: Any  # exact covariates: (covariates, rows). Sparse only before they are standardised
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
        n_blocks = round(len(self) / length)
        if n_blocks <= 1:
            yield self
            return
        length = -(-len(self) // n_blocks)
        for start in range(0, len(self), length):
            yield self.take(slice(start, start + length))


@dataclass(frozen=True)
class Rows(Points):
    """Readings, responses and their errors. None stands for the plain case."""

    y: Array
    law: ErrorLaw
    y_sd: Array | None = None
    u_covariance: Array | None = None  # of U with the errors of (v, Y)
    v_covariance: Array | None = None  # of the errors of v with those of (v, Y)
    counts: Array | None = None  # how many times each row occurs
    survey: Array | None = None  # how much of the population each occurrence stands for
    weights: Array | None = None  # `survey` times any weight for precision
    cluster: Array | None = None
    influence: Array | None = None  # on the parameters of an estimated law
    annihilator: Array | None = None  # 1 - h, the diagonal of the covariates' annihilator matrix

    @property
    def size(self) -> float:
        """The number of rows, counting repeats."""
        return len(self) if self.counts is None else float(self.counts.sum())

    @property
    def mass(self) -> Array | None:
        """Each row's multiplier in an estimating equation."""
        return product(self.counts, self.weights)

    @property
    def population(self) -> Array | None:
        """Each row's multiplier in a mean that describes the population."""
        return product(self.counts, self.survey)

    def error_moments(self, theta: Array, scatter: float) -> tuple[Values, Values]:
        """Return the variance of ε - δ·(the errors of v), and its covariance with U.

        `theta` is (-δ, 1), and `scatter` is the variance of ε beyond `y_sd`.
        """
        variance: Values = scatter if self.y_sd is None else scatter + self.y_sd**2
        if self.v_covariance is not None:
            doubled_y = np.append(theta[:-1], 2)
            variance = variance + theta[:-1] @ (doubled_y @ self.v_covariance)
        return variance, 0.0 if self.u_covariance is None else theta @ self.u_covariance


def product(first: Array | None, second: Array | None) -> Array | None:
    """Multiply two weights, where None stands for ones."""
    if first is None or second is None:
        return second if first is None else first
    return first * second


def _take(value: Any, index: Index) -> Any:
    if isinstance(value, np.ndarray):
        return value[..., index]
    return value.take(index) if isinstance(value, ErrorLaw) else value[:, index]
