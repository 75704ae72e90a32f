"""Rows of data, with all that the user stated about each."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from .._errors.base import ErrorLaw
from .._kernels.blocks import even_places
from .._typing import Array, Index
from .covariate_errors import CovariateErrors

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
