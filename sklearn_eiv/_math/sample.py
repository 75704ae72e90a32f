"""The data as the mathematics sees them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from .._laws.base import ErrorLaw
from .._laws.estimation import NUDGE, StatedLaw
from .._typing import Array, Index
from .arrays import covariance_root
from .units import Units

# Rows in a block: enough to hide Python's overhead, few enough to stay in cache.
BLOCK = 8192


@dataclass(frozen=True)
class Rows:
    """Some rows of a sample. `w` and `y` may have a leading axis of resamples."""

    w: Array
    y: Array
    z: Array  # (covariates, rows)
    law: ErrorLaw
    counts: Array | None = None  # how many times each row occurs
    weights: Array | None = None  # how much each occurrence counts for, by its precision
    y_sd: Array | None = None
    xy_covariance: Array | None = None
    influence: Array | None = None  # on the parameters of an estimated law

    def __len__(self) -> int:
        return int(self.w.shape[-1])

    @property
    def size(self) -> float:
        """The number of rows, counting repeats."""
        return len(self) if self.counts is None else float(self.counts.sum())

    @property
    def mass(self) -> Array | None:
        """Each row's multiplier in a sum, or None if all are 1."""
        if self.counts is None or self.weights is None:
            return self.weights if self.counts is None else self.counts
        return self.counts * self.weights

    def take(self, index: Index) -> "Rows":
        """Return a subset of the rows."""
        arrays = {k: v[..., index] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return Rows(law=self.law.take(index), **arrays)

    def blocks(self, length: int = BLOCK) -> Iterator["Rows"]:
        """Yield the rows in blocks of equal length, none much above `length`."""
        n_blocks = round(len(self) / length)
        if n_blocks <= 1:
            yield self
            return
        length = -(-len(self) // n_blocks)
        for start in range(0, len(self), length):
            yield self.take(slice(start, start + length))


@dataclass(frozen=True)
class Sample:
    """A validated sample. It is standardised block by block, so that no copy is held."""

    raw: Rows
    units: Units
    stated: StatedLaw  # in the user's units

    def __len__(self) -> int:
        return len(self.raw)

    @cached_property
    def size(self) -> float:
        """The number of rows, counting repeats."""
        return self.raw.size

    @cached_property
    def head(self) -> Rows:
        """The first row, which shows what the others hold."""
        return self.take(slice(0, 1))

    @cached_property
    def error_variance(self) -> float:
        """The mean variance of U, as a share of var W."""
        return self._mean_over_laws(lambda law: law.variance)

    @property
    def error_kurtosis(self) -> float:
        """The kurtosis of all rows' errors taken together; 3 if there is next to no error."""
        if self.error_variance < 1e-100:
            return 3.0
        return self._mean_over_laws(lambda law: law.fourth_moment()) / self.error_variance**2

    @property
    def x_sd(self) -> float:
        """The estimated sd of X, held above a tenth of the sd of W."""
        return float(np.sqrt(max(1 - self.error_variance, 0.01)))

    def take(self, index: Index = slice(None)) -> Rows:
        """Return standardised rows; by default, all."""
        return self._standardised(self.raw.take(index))

    def blocks(self, length: int = BLOCK) -> Iterator[Rows]:
        """Yield the standardised rows in blocks."""
        return map(self._standardised, self.raw.blocks(length))

    def nudged_laws(self) -> list[ErrorLaw]:
        """Return the law of `head`, moved by `NUDGE` in each estimated parameter."""
        return [
            law.take(slice(0, 1)).rescaled(1 / self.units.w_scale) for law in self.stated.nudged
        ]

    def with_law_uncertainty(self, gram: Array, changes: Array) -> Array:
        """Return the covariance of the mean of some row terms, allowing for an estimated law.

        `gram` is the sum of squares and products of the terms, followed by the rows'
        `influence` if they have any. `changes` has a row for each of `nudged_laws`: how
        the mean of the terms changes under that law.
        """
        n_terms = len(gram) - (0 if self.raw.influence is None else len(self.raw.influence))
        covariance = gram / self.size**2
        if not self.stated.nudged:
            return covariance
        jacobian = np.transpose(changes) / NUDGE
        if self.raw.influence is None:
            return covariance + jacobian @ self.stated.covariance @ jacobian.T
        both = np.hstack([np.eye(n_terms), jacobian])
        return both @ covariance @ both.T

    def law_noise(self, changes: Array) -> Array:
        """Return a root of the covariance that an estimated law adds, from the same `changes`."""
        return covariance_root(self.stated.covariance) @ changes / NUDGE

    def weighted(self, weights: Array) -> "Sample":
        """Return the sample with a precision weight on each row."""
        return replace(self, raw=replace(self.raw, weights=weights))

    def _mean_over_laws(self, value: Callable[[ErrorLaw], Array]) -> float:
        if np.ndim(self.head.law.variance) == 0:
            return float(value(self.head.law))
        total = 0.0
        for rows in self.raw.blocks(8 * BLOCK):
            values = value(rows.law.rescaled(1 / self.units.w_scale))
            total += float(np.sum(values if rows.counts is None else values * rows.counts))
        return total / self.size

    def _standardised(self, rows: Rows) -> Rows:
        units, y_sd, covariance = self.units, rows.y_sd, rows.xy_covariance
        return Rows(
            units.standard_w(rows.w),
            units.standard_y(rows.y),
            units.standard_z(rows.z),
            rows.law.rescaled(1 / units.w_scale),
            rows.counts,
            rows.weights,
            None if y_sd is None else y_sd / units.y_scale,
            None if covariance is None else covariance / (units.w_scale * units.y_scale),
            rows.influence,
        )


Data: TypeAlias = Sample | Rows
