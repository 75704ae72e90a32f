"""What the mathematics may ask of an error law."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .._typing import Array, Index


class ErrorLaw(ABC):
    """The law of U in each row of a sample. Its mean is zero."""

    @property
    @abstractmethod
    def variance(self) -> Array:
        """The variance of U: one number, or one for each row."""

    @property
    def ridge(self) -> float:
        """The value under which the squared characteristic function is sampling noise."""
        return 0.0

    @abstractmethod
    def rescaled(self, factor: float) -> "ErrorLaw":
        """Return the law of ``factor * U``."""

    @abstractmethod
    def corrections(self, frequencies: Array, order: int) -> Array:
        """Return the coefficients c_0(t) to c_order(t) that undo the error.

        For a polynomial g, ``exp(itW) Σ_j c_j(t) g⁽ʲ⁾(W)`` has the mean of
        ``exp(itW) c_0(t) g(X)``. At t = 0, ``j! c_j`` is the paper's P_j.

        The shape is (factors, order + 1, frequencies). A row's coefficients are the
        first slice, plus each later slice s times the row's `factor` s.
        """

    @abstractmethod
    def characteristic(self, frequencies: Array) -> Array:
        """Return E exp(itU), of shape (frequencies,) or (rows, frequencies)."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Return draws of U. The last axis runs over rows."""

    def factor(self, number: int) -> Array:
        """Return each row's multiplier for a later slice of `corrections`."""
        return 0.0

    def fourth_moment(self) -> Array:
        """Return E U⁴: one number, or one for each row."""
        slices = self.corrections(np.zeros(1), 4)[:, 4, 0].real
        c_4 = slices[0] + sum(c * self.factor(s) for s, c in enumerate(slices) if s and c)
        return 6 * self.variance**2 - 24 * c_4

    def trusted(self, frequencies: Array) -> Array:
        """Return where the characteristic function stands clear of its sampling noise."""
        return np.ones(len(frequencies), dtype=bool)

    def take(self, rows: Index) -> "ErrorLaw":
        """Return the law of a subset of the rows."""
        return self

    def simulated(self) -> "ErrorLaw":
        """Return the law that `draw` follows, and that resamples must be corrected for."""
        return self


class CommonLaw(ErrorLaw):
    """A law that all rows share."""

    @abstractmethod
    def series(self, frequencies: Array, order: int) -> Array:
        """Return the Taylor coefficients in s of M(it) / M(it + s), where M(s) = E exp(sU).

        These are the c_j(t), with shape (order + 1, frequencies).
        """

    @abstractmethod
    def rescaled(self, factor: float) -> "CommonLaw":
        """Return the law of ``factor * U``."""

    def corrections(self, frequencies: Array, order: int) -> Array:
        return self.series(frequencies, order)[None]

    def trusted(self, frequencies: Array) -> Array:
        return np.abs(self.characteristic(frequencies)) ** 2 >= self.ridge

    def simulated(self) -> "CommonLaw":
        return self

    def averaged(self, count: int) -> "CommonLaw":
        """Return the law of the mean of `count` independent errors."""
        return self if count == 1 else MeanLaw(self, count)


@dataclass(frozen=True)
class MeanLaw(CommonLaw):
    """The mean of `count` independent errors that each follow `reading`."""

    reading: CommonLaw
    count: int

    @property
    def variance(self) -> Array:
        return self.reading.variance / self.count

    @property
    def ridge(self) -> float:
        return self.reading.ridge**self.count

    def rescaled(self, factor: float) -> "MeanLaw":
        return MeanLaw(self.reading.rescaled(factor), self.count)

    def series(self, frequencies: Array, order: int) -> Array:
        share = self.reading.rescaled(1 / self.count)
        return series_power(share.series(frequencies, order), self.count)

    def characteristic(self, frequencies: Array) -> Array:
        return self.reading.characteristic(frequencies / self.count) ** self.count

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return self.reading.draw(rng, (self.count, *shape)).mean(axis=0)

    def simulated(self) -> "MeanLaw":
        return MeanLaw(self.reading.simulated(), self.count)


def series_power(series: Array, exponent: float) -> Array:
    """Raise a power series that starts with 1 to any power. Axis 0 runs over its terms."""
    result = np.zeros_like(series)
    result[0] = 1
    for k in range(1, len(series)):
        factors = (exponent + 1) * np.arange(1, k + 1) / k - 1
        result[k] = factors @ (series[1 : k + 1] * result[k - 1 :: -1])
    return result
