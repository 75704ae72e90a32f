"""The functions of x that the curve is made of. Terms and inference reach them only from here."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from math import factorial, perm

import numpy as np
from numpy.polynomial import polynomial

from .._typing import Array

# Gives, at some values of x, a curve's gap from a level and its derivatives, so many in all, and
# their covariance: (orders, points) and (orders, orders, points).
Expansion = Callable[[Array, int], tuple[Array, Array]]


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

    def solve(self, value: float) -> list[float]:
        """Return every x at which one curve takes this value, in order."""
        coef = np.r_[self.coef.ravel()[0] - value, self.coef.ravel()[1:]]
        coef = polynomial.polytrim(coef, 1e-14 * np.abs(coef[1:]).max(initial=0))
        roots = polynomial.polyroots(coef)
        roots = np.sort(roots[roots.imag == 0].real)
        for _ in range(2):  # A tiny leading coefficient costs the eigenvalues their digits.
            slopes = polynomial.polyval(roots, polynomial.polyder(coef))
            roots = roots - polynomial.polyval(roots, coef) / np.where(slopes, slopes, np.inf)
        return roots.tolist()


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
    def nearest_edges(self, x: float, expand: Expansion, multiple: float) -> tuple[float, float]:
        """Return how far a gap that is zero at x stays, on each side, within `multiple` sds."""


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

    def nearest_edges(self, x: float, expand: Expansion, multiple: float) -> tuple[float, float]:
        derivatives, covariance = (part[..., 0] for part in expand(np.array([x]), len(self)))
        derivatives[0] = 0
        orders = np.arange(len(derivatives))
        factorials = np.cumprod(np.maximum(orders, 1.0))
        excess = np.outer(derivatives, derivatives) - multiple**2 * covariance
        taylor = excess / np.outer(factorials, factorials)
        coef = np.bincount(np.add.outer(orders, orders).ravel(), taylor.ravel())
        # The nearest roots are the largest in 1 / distance, and those are found to full precision.
        inverses = polynomial.polyroots(coef[::-1])
        inverses = inverses[inverses.imag == 0].real
        lowest, highest = inverses.min(initial=0), inverses.max(initial=0)
        return 1 / lowest if lowest else -np.inf, 1 / highest if highest else np.inf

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
