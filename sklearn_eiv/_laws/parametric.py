"""Normal and Laplace errors, of one size or with an error bar on each row."""

from dataclasses import dataclass, replace
from math import factorial
from typing import Self

import numpy as np

from .._typing import Array, Index
from .base import CommonLaw, ErrorLaw
from .draws import standard_laplace, standard_normal


@dataclass(frozen=True)
class _Sized:
    """A law of a fixed shape, scaled by `sd`."""

    sd: Array

    @property
    def variance(self) -> Array:
        return self.sd**2

    def rescaled(self, factor: float) -> Self:
        return replace(self, sd=self.sd * factor)


class _Normal(_Sized):
    def characteristic(self, frequencies: Array) -> Array:
        return np.exp(-0.5 * np.multiply.outer(self.sd, frequencies) ** 2)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return self.sd * standard_normal(rng, shape)


class _Laplace(_Sized):
    def characteristic(self, frequencies: Array) -> Array:
        return 1 / (1 + 0.5 * np.multiply.outer(self.sd, frequencies) ** 2)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return self.sd * standard_laplace(rng, shape)


class NormalLaw(_Normal, CommonLaw):
    """A normal error of one size."""

    def series(self, frequencies: Array, order: int) -> Array:
        return normal_series(-1j * self.variance * frequencies, -self.variance, order)

    def averaged(self, count: int) -> CommonLaw:
        return self.rescaled(count**-0.5)


class LaplaceLaw(_Laplace, CommonLaw):
    """A Laplace error of one size."""

    def series(self, frequencies: Array, order: int) -> Array:
        constant, slope = _laplace_terms(frequencies, order)
        series = constant + self.variance * slope
        return series / series[0]


class _Bars(_Sized):
    """An sd for each row. The corrections are polynomials in the row's variance."""

    def take(self, rows: Index) -> Self:
        return replace(self, sd=self.sd[rows])

    def factor(self, number: int) -> Array:
        return self.variance**number


class NormalBars(_Normal, _Bars, ErrorLaw):
    """Normal errors with an sd for each row."""

    def corrections(self, frequencies: Array, order: int) -> Array:
        # Expand exp(-v (its + s²/2)) in powers of the variance v.
        terms = np.zeros((order + 1, order + 1, len(frequencies)), dtype=complex)
        for power in range(order + 1):
            for j in range(power, min(2 * power, order) + 1):
                squares, singles = j - power, 2 * power - j
                terms[power, j] = (-1j * frequencies) ** singles * (
                    (-0.5) ** squares / (factorial(squares) * factorial(singles))
                )
        return terms


class LaplaceBars(_Laplace, _Bars, ErrorLaw):
    """Laplace errors with an sd for each row.

    A row's corrections are multiplied by 1 + b²t². That leaves a mean of zero at
    zero, and makes them linear in the variance.
    """

    def corrections(self, frequencies: Array, order: int) -> Array:
        return _laplace_terms(frequencies, order)


def normal_series(mean: Array, variance: Array, order: int) -> Array:
    """Return the Taylor coefficients of exp(mean s + variance s² / 2), along a new first axis."""
    series = np.zeros((order + 1, *np.shape(mean)), dtype=complex)
    series[0] = 1
    for j in range(1, order + 1):
        series[j] = (mean * series[j - 1] + (variance * series[j - 2] if j > 1 else 0)) / j
    return series


def _laplace_terms(frequencies: Array, order: int) -> Array:
    """Return the series of 1 - v (it + s)² / 2, as its constant and its slope in v."""
    terms = np.zeros((2, max(order, 2) + 1, len(frequencies)), dtype=complex)
    terms[0, 0] = 1
    terms[1, 0], terms[1, 1], terms[1, 2] = frequencies**2 / 2, -1j * frequencies, -0.5
    return terms[:, : order + 1]
