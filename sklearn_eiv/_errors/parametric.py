"""Normal and Laplace errors, of one size or with an error bar on each row."""

from dataclasses import dataclass, replace
from math import factorial
from typing import Self

import numpy as np

from .._kernels.draws import standard_laplace, standard_normal
from .._storage import stored_as
from .._typing import Array, Index
from .base import AdditiveLaw, CommonLaw


@dataclass(frozen=True)
class _Sized(CommonLaw):
    """A law of a fixed shape, scaled by `sd`."""

    sd: float

    @property
    def variance(self) -> float:
        return self.sd**2

    def rescaled(self, factor: float) -> Self:
        return type(self)(self.sd * factor)


@stored_as("normal law")
class NormalLaw(_Sized):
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


@stored_as("laplace law")
class LaplaceLaw(_Sized):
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

    A row's corrections are multiplied by 1 + b²t². That leaves a mean of zero at
    zero, and makes them linear in the variance.
    """

    def corrections(self, frequencies: Array, order: int) -> Array:
        terms = _laplace_terms(frequencies, order)
        terms[1] *= self.shape.variance
        return terms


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
