"""Normal and Laplace errors: of one size, with a bar on each row, or in groups of rows."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from math import factorial
from typing import Self

import numpy as np
from numpy.polynomial.laguerre import laggauss

from .._kernels.draws import standard_laplace, standard_normal
from .._typing import Array, Index
from .law import AdditiveLaw, CommonLaw


@dataclass(frozen=True)
class SizedLaw(CommonLaw):
    """A law of a fixed shape, scaled by `sd`."""

    sd: float

    @property
    def variance(self) -> float:
        return self.sd**2

    def rescaled(self, factor: float) -> Self:
        return type(self)(self.sd * factor)

    def with_bars(self, bar: Array) -> "Bars":
        """Return the law of this error times each row's bar."""
        return ShapedBars(bar, self, float(bar.max()))

    @staticmethod
    @abstractmethod
    def as_normals() -> tuple[Array, Array, Array]:
        """Return the means, sds and chances of a normal mixture with this shape's moments, at sd 1.

        Gauss's rule gives one. A curve of degree d needs the moments up to 2d.
        """


class NormalLaw(SizedLaw):
    """A normal error of one size."""

    def series(self, frequencies: Array, order: int) -> Array:
        return normal_series(-1j * self.variance * frequencies, -self.variance, order)

    def characteristic(self, frequencies: Array) -> Array:
        return np.exp(-0.5 * (self.sd * frequencies) ** 2)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return self.sd * standard_normal(rng, shape)

    def log_shape(self, u: Array) -> Array:
        return -0.5 * u**2

    def fourth_moment(self) -> float:
        return 3 * self.variance**2

    def averaged(self, count: int) -> CommonLaw:
        return self.rescaled(count**-0.5)

    def with_bars(self, bar: Array) -> "Bars":
        return NormalBars(bar, self)

    @staticmethod
    def as_normals() -> tuple[Array, Array, Array]:
        return np.zeros(1), np.ones(1), np.ones(1)


class LaplaceLaw(SizedLaw):
    """A Laplace error of one size."""

    def series(self, frequencies: Array, order: int) -> Array:
        constant, linear = _laplace_terms(frequencies, order)
        series = constant + self.variance * linear
        return series / series[0]

    def characteristic(self, frequencies: Array) -> Array:
        return 1 / (1 + 0.5 * (self.sd * frequencies) ** 2)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return self.sd * standard_laplace(rng, shape)

    def log_shape(self, u: Array) -> Array:
        return -np.sqrt(2) * np.abs(u)

    def with_bars(self, bar: Array) -> "Bars":
        return LaplaceBars(bar, self)

    @staticmethod
    def as_normals() -> tuple[Array, Array, Array]:
        variances, chances = laggauss(11)  # It is a normal error whose variance is exponential.
        return np.zeros(11), np.sqrt(variances), chances


@dataclass(frozen=True)
class Bars(AdditiveLaw):
    """Each row's error is its `bar` times an error that follows `shape`.

    The corrections are polynomials in the squared bar, whose powers are the row's factors.
    """

    bar: Array
    shape: CommonLaw

    @property
    def variance(self) -> Array:
        return self.bar**2 * self.shape.variance

    def rescaled(self, factor: float) -> Self:
        return replace(self, bar=self.bar * factor)

    def take(self, rows: Index) -> Self:
        return replace(self, bar=self.bar[rows])

    def factor(self, number: int) -> Array:
        return (self.bar**2) ** number

    def characteristic(self, frequencies: Array) -> Array:
        return self.shape.characteristic(np.multiply.outer(self.bar, frequencies))

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        errors = self.shape.draw(rng, shape)
        errors *= self.bar
        return errors

    def log_shape(self, u: Array) -> Array:
        return self.shape.log_shape(u)


class NormalBars(Bars):
    """Normal errors with a bar on each row."""

    def corrections(self, frequencies: Array, order: int) -> Array:
        # Expand exp(-v (its + s²/2)) in powers of the variance v.
        terms = np.zeros((order + 1, order + 1, len(frequencies)), dtype=complex)
        for power in range(order + 1):
            for j in range(power, min(2 * power, order) + 1):
                squares, singles = j - power, 2 * power - j
                terms[power, j] = (-1j * frequencies) ** singles * (
                    (-0.5) ** squares / (factorial(squares) * factorial(singles))
                )
            terms[power] *= self.shape.variance**power
        return terms


class LaplaceBars(Bars):
    """Laplace errors with a bar on each row.

    At the frequency t, a row's corrections are multiplied by 1 + vt²/2, where v is its variance.
    That makes them linear in v, and a condition whose mean is zero keeps that mean.
    """

    def corrections(self, frequencies: Array, order: int) -> Array:
        terms = _laplace_terms(frequencies, order)
        terms[1] *= self.shape.variance
        return terms


# Of the polynomial in the squared bar that stands for the corrections of any other shape.
_BAR_DEGREE = 4


@dataclass(frozen=True)
class ShapedBars(Bars):
    """Bars on an error of any shape. Its corrections are interpolated in the squared bar."""

    widest: float

    def rescaled(self, factor: float) -> Self:
        return replace(self, bar=self.bar * factor, widest=self.widest * factor)

    def corrections(self, frequencies: Array, order: int) -> Array:
        degree = max(_BAR_DEGREE, order)
        squares = (1 - np.cos(np.linspace(0, np.pi, degree + 1))) / 2
        laws = (self.shape.rescaled(self.widest * np.sqrt(square)) for square in squares)
        series = np.array([law.series(frequencies, order) for law in laws])
        terms = np.tensordot(np.linalg.inv(np.vander(squares, increasing=True)), series, 1)
        terms[np.abs(terms) < 1e-11 * np.abs(terms).max(axis=0)] = 0  # Rounding would add features.
        return terms / self.widest ** (2 * np.arange(degree + 1))[:, None, None]


def normal_series(mean: Array, variance: Array | float, order: int) -> Array:
    """Return the Taylor coefficients of exp(mean s + variance s² / 2), along a new first axis."""
    series = np.zeros((order + 1, *np.shape(mean)), dtype=complex)
    series[0], series[1:2] = 1, mean
    for j in range(2, order + 1):
        series[j] = (mean * series[j - 1] + variance * series[j - 2]) / j
    return series


def _laplace_terms(frequencies: Array, order: int) -> Array:
    """Return the series of 1 - v (it + s)² / 2, as its constant and its coefficient of v."""
    terms = np.zeros((2, max(order, 2) + 1, len(frequencies)), dtype=complex)
    terms[0, 0] = 1
    terms[1, 0], terms[1, 1], terms[1, 2] = frequencies**2 / 2, -1j * frequencies, -0.5
    return terms[:, : order + 1]


@dataclass(frozen=True)
class GroupedLaw(AdditiveLaw):
    """Row i follows ``laws[group[i]]``."""

    laws: tuple[CommonLaw, ...]
    group: Array

    @property
    def variance(self) -> Array:
        return np.array([law.variance for law in self.laws])[self.group]

    @property
    def ridge(self) -> float:
        return min(law.ridge for law in self.laws)

    @property
    def reach(self) -> float:
        return max(law.reach for law in self.laws)

    def rescaled(self, factor: float) -> Self:
        return replace(self, laws=tuple(law.rescaled(factor) for law in self.laws))

    def trusted(self, frequencies: Array) -> Array:
        return np.all([law.trusted(frequencies) for law in self.laws], axis=0)

    def take(self, rows: Index) -> Self:
        return replace(self, group=self.group[rows])

    def simulated(self) -> Self:
        return replace(self, laws=tuple(law.simulated() for law in self.laws))

    def corrections(self, frequencies: Array, order: int) -> Array:
        # The first law applies to every row, and the others as departures from it, so that
        # terms on which they agree are computed once.
        series = np.stack([law.series(frequencies, order) for law in self.laws])
        series[1:] -= series[0]
        return series

    def factor(self, number: int) -> Array:
        return self.group == number

    def characteristic(self, frequencies: Array) -> Array:
        return np.stack([law.characteristic(frequencies) for law in self.laws])[self.group]

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        errors = np.empty(shape)
        for number, law in enumerate(self.laws):
            rows = np.flatnonzero(self.group == number)
            errors[..., rows] = law.draw(rng, (*shape[:-1], len(rows)))
        return errors

    def log_shape(self, u: Array) -> Array:
        values = np.empty(u.shape)
        for number, law in enumerate(self.laws):
            values[..., self.group == number] = law.log_shape(u[..., self.group == number])
        return values


def law_of_means(reading: CommonLaw, n_readings: Array) -> AdditiveLaw:
    """Return the law of each row's mean reading."""
    present = np.bincount(n_readings) > 0
    laws = tuple(reading.averaged(int(count)) for count in np.flatnonzero(present))
    return laws[0] if len(laws) == 1 else GroupedLaw(laws, (np.cumsum(present) - 1)[n_readings])
