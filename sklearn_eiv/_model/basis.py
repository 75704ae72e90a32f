"""The functions of x that the curve is made of. Terms and inference reach them only from here."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import factorial, perm
from typing import Protocol, Self

import numpy as np

from .._kernels.roots import nearest_roots, real_roots
from .._typing import Array, Index


class UncertainCurves(Protocol):
    """Uncertain curves, each less a level of its own."""

    def take(self, index: Index) -> Self:
        """Return some of them."""

    def expand(self, x: Array, n_orders: int) -> tuple[Array, Array]:
        """Return each one's derivatives at its own x, (orders, gaps), and their covariance."""

    def along(self, grid: Array) -> tuple[Array, Array]:
        """Return their values and their variances on a grid: (gaps, grid)."""


@dataclass(frozen=True)
class Curve:
    """A function of x. If `coef` has further axes, it differs by resample or by row."""

    coef: Array

    def __call__(self, x: Array) -> Array:
        """Return its values, by Horner's rule."""
        if len(self.coef) < 2:
            return self.coef[0] + np.zeros_like(x)
        result = x * self.coef[-1]
        for coefficient in self.coef[-2:0:-1]:
            result += coefficient
            result *= x
        result += self.coef[0]
        return result

    @property
    def is_straight(self) -> bool:
        """Whether its slope is the same at every x."""
        return len(self.coef) < 3

    def derivative(self, order: int = 1) -> "Curve":
        """Return the derivative of this order."""
        if order >= len(self.coef):
            return Curve(np.zeros_like(self.coef[:1]))
        factors = [perm(k, order) for k in range(order, len(self.coef))]
        return Curve((self.coef[order:].T * np.array(factors)).T)

    def take(self, kept: Array) -> "Curve":
        """Return the curves of the rows that a mask keeps."""
        if self.coef.ndim == 1:
            return self
        return Curve(np.broadcast_to(self.coef, (len(self.coef), *kept.shape))[:, kept])

    def solve(self, values: Array) -> Array:
        """Return every x at which it takes each value, in order but among NaNs: (most, values)."""
        coef = self.coef.reshape(len(self.coef), -1) + np.zeros(len(values))
        coef[0] -= values
        return real_roots(coef)


class Basis(ABC):
    """Functions of x, of which the first is the constant."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def values(self, x: Array, derivative: int = 0) -> Array:
        """Return a derivative of each function: (functions, ..., rows)."""

    @abstractmethod
    def curve(self, coef: Array) -> Curve:
        """Return the sum of the functions times these coefficients."""

    @abstractmethod
    def directions(self) -> Array:
        """Return `values` at points along the whole line, each up to a factor."""

    @abstractmethod
    def nearest_edges(self, x: Array, gaps: UncertainCurves, multiples: Array) -> Array:
        """Return how far each gap stays within so many sds, below and above its root x."""


@dataclass(frozen=True)
class Powers(Basis):
    """The basis 1, x, ..., x^degree."""

    degree: int

    def __len__(self) -> int:
        return self.degree + 1

    def values(self, x: Array, derivative: int = 0) -> Array:
        values = np.zeros((len(self), *x.shape))
        if derivative <= self.degree:
            values[derivative] = factorial(derivative)
        for k in range(derivative + 1, len(self)):
            np.multiply(values[k - 1], x, out=values[k])
            if derivative:
                values[k] *= k / (k - derivative)
        return values

    def curve(self, coef: Array) -> Curve:
        return Curve(coef)

    def directions(self) -> Array:
        angle, powers = np.linspace(-np.pi / 2, np.pi / 2, 2001), np.arange(len(self))[:, None]
        return np.sin(angle) ** powers * np.cos(angle) ** powers[::-1]  # With x = tan(angle).

    def nearest_edges(self, x: Array, gaps: UncertainCurves, multiples: Array) -> Array:
        derivatives, covariance = gaps.expand(x, len(self))
        derivatives[0] = 0
        excess = derivatives[:, None] * derivatives - multiples**2 * covariance
        taylor = np.zeros((2 * self.degree + 1, len(x)))
        for j, k in np.ndindex(len(self), len(self)):
            taylor[j + k] += excess[j, k] / (factorial(j) * factorial(k))
        return nearest_roots(taylor)

    def in_other_units(self, centre: float, scale: float, y_scale: float) -> tuple[Array, Array]:
        """Return each power of (x - centre) / scale, in columns, in the powers of x / scale.

        Also return what turns the coefficient of each of those into that of a power of x.
        """
        shift, scales = np.eye(len(self)), [y_scale]
        for k in range(1, len(self)):
            shift[1:, k] = shift[:-1, k - 1]
            shift[:, k] -= centre / scale * shift[:, k - 1]
            scales.append(scales[-1] / scale)
        return shift, np.array(scales)
