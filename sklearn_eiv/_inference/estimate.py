"""What an estimator returns, in standard units."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from .._model.rows import Rows
from .._model.sample import Sample
from .._model.sampling import Totals
from .._storage import stored_as
from .._typing import Array


class Influence(NamedTuple):
    """How a block of rows moves an estimate. Each array but the last is (terms, rows)."""

    rows: Rows
    influence: Array  # the estimate's error is the mean of this over all rows
    sensitivity: Array  # the derivative of that mean's summand in the row's Y
    terms: Array
    residual: Array


@dataclass(frozen=True)
class Solution:
    """The root of some estimating equations, with all that a covariance is made from."""

    coef: Array
    sandwich: Callable[[], Array]
    shifts: Array  # how far one unit of each of the sample's variations moves `coef`
    blocks: Callable[[], Iterable[Influence]]
    scatter: float | None = None  # to allow each row, where the weights rest on an estimate of it
    unmodelled: float = 0.0  # the fraction of its variance that the rows' variances may not show


def sandwich_of(sample: Sample, blocks: Callable[[], Iterable[Influence]], shifts: Array) -> Array:
    """Return the plain covariance of the rows' influence."""
    totals = Totals(sample.sampling)
    for block in blocks():
        totals.add(block.rows, block.influence)
    return sample.covariance(totals, shifts)


@stored_as("scatter")
@dataclass(frozen=True)
class Scatter:
    """The variance of Y about the curve at the true x, beyond `y_sd`.

    It is the mean squared residual less what the errors explain, so it may be negative.
    """

    variance: float
    std_error: float = 0.0  # 0 if the variance was stated
    mean_square: float = 0.0
    absorbed: float = 0.0  # how much of `variance` the fitted coefficients took, on average
    most_degrees_of_freedom: float = np.inf

    @property
    def unbiased(self) -> float:
        """The variance with what the fit absorbed put back, and at least 0."""
        return max(self.variance + self.absorbed, 0.0)

    @property
    def for_prediction(self) -> float:
        """The variance to allow a new Y. A noisy difference, it often comes out near zero."""
        return max(max(self.variance, 0.0) + self.std_error, self.unbiased)

    def interval(self, confidence_level: float, degrees_of_freedom: float) -> tuple[float, float]:
        """Return limits for the variance, taking the mean square as a scaled chi-square.

        Its standard error is itself an estimate, with the fit's `degrees_of_freedom`.
        """
        if not self.std_error or not self.mean_square:
            return max(self.variance, 0.0), max(self.variance, 0.0)
        whole = self.mean_square + self.absorbed
        explained = self.mean_square - self.variance
        tail, most = (1 - confidence_level) / 2, self.most_degrees_of_freedom
        widening = special.stdtrit(min(degrees_of_freedom, most), tail) / special.stdtrit(
            most, tail
        )
        degrees = np.clip(2 * (self.mean_square / (widening * self.std_error)) ** 2, 1, most)
        low, high = whole * degrees / special.chdtri(degrees, [tail, 1 - tail])
        # Where chance has left less than the errors explain, the limit is that of no excess.
        high = max(high, explained * high / whole) if whole < explained else high
        return float(max(min(low - explained, self.variance), 0)), float(high - explained)


@stored_as("estimate")
@dataclass(frozen=True)
class Estimate:
    """Coefficients with their covariance. Every interval is a contrast of these."""

    method: str
    coef: Array
    covariance: Array
    cov_type: str
    degrees_of_freedom: float  # of Student's t
    least_squares: Array
    scatter: Scatter

    def contrast(self, rows: Array) -> tuple[Array, Array]:
        """Return the value and the variance of each column of `rows` times the coefficients."""
        variance = np.einsum("ij,ij->j", self.covariance @ rows, rows)
        return self.coef @ rows, np.maximum(variance, 0)
