"""The functions of x that a curve is made of: powers, or natural cubic splines."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import factorial, perm
from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy import linalg
from scipy.interpolate import PPoly

from .._kernels.resources import even_places
from .._kernels.solvers import bracketed_roots, nearest_roots, real_roots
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


# --------------------------------------------------------------------------------------------------
# Natural cubic splines.

# A band is followed through so many points between two knots.
_STEPS = 16
_GAPS_AT_ONCE = 256
# In sds of W.
_SHORTEST, _LONGEST = 0.005, 4.0


@dataclass(frozen=True)
class PiecewiseCurve(Curve):
    """A curve with other coefficients between each two `breaks`: (powers, pieces, ...).

    They are those of the distance from the piece's start. The end pieces go on for ever.
    """

    breaks: Array

    def __call__(self, x: Array) -> Array:
        return self._pieces(x)

    def derivative(self, order: int = 1) -> "PiecewiseCurve":
        return PiecewiseCurve(super().derivative(order).coef, self.breaks)

    def solve(self, values: Array) -> Array:
        """Return every x at which the curve crosses each value. A level stretch has none."""
        joints, slope = self.breaks[1:-1], self.derivative()
        turns = slope._pieces.roots(discontinuity=False)
        ends = np.union1d(joints, turns[(joints[0] < turns) & (turns < joints[-1])])
        # Between two of those it is monotone, and beyond them straight.
        gaps, outer = self(ends)[:, None] - values, self.breaks[[0, -1], None]
        roots = np.full((len(ends) + 1, len(values)), np.nan)
        signs = np.sign(gaps)
        stretch, level = np.nonzero((signs[:-1] != signs[1:]) & (signs[:-1] != 0))
        roots[stretch + 1, level] = bracketed_roots(
            lambda x, k: self(x) - values[level[k]], ends[stretch], ends[stretch + 1]
        )
        below, above = -gaps[[0, -1]] / np.where(slope(outer), slope(outer), np.nan)
        roots[0] = np.where(below <= 0, ends[0] + below, np.nan)
        roots[-1] = np.where(above > 0, ends[-1] + above, np.nan)
        return roots

    @cached_property
    def _pieces(self) -> PPoly:
        return PPoly(self.coef[::-1], self.breaks)


class Located(NamedTuple):
    """A spline's functions at some points for each row, which are placed among the knots once."""

    coef: Array  # (powers, pieces, functions)
    piece: Array
    distance: Array  # from the piece's start

    def heights(self, coef: Array) -> Array:
        """Return those of the curve with these coefficients."""
        return Curve((self.coef @ coef).take(self.piece, axis=1))(self.distance)

    def sums(self, masses: Array) -> Array:
        """Return Σ masses × each function, over each row's points: (functions, rows).

        Summing the four powers in each piece first spares evaluating every function at every point.
        """
        n_pieces, n_rows = self.coef.shape[1], masses.shape[1]
        cell, sums = (self.piece * n_rows + np.arange(n_rows)).ravel(), np.zeros(())
        for of_power in self.coef:
            moments = np.bincount(cell, masses.ravel(), n_pieces * n_rows)
            sums, masses = (
                sums + of_power.T @ moments.reshape(n_pieces, n_rows),
                masses * self.distance,
            )
        return sums


@dataclass(frozen=True)
class NaturalSpline(Basis):
    """Curves that are cubic between the knots, and straight beyond them.

    The functions are 1, x, and then one for each inner knot. These last are chosen so that the
    roughness of a curve, the integral of g''(x)², is the sum of their squared coefficients.
    """

    knots: Array

    def __len__(self) -> int:
        return max(len(self.knots), 2)

    def values(self, x: Array, derivative: int = 0) -> Array:
        return np.moveaxis(self._functions.derivative(derivative)(x), -1, 0)

    def located(self, x: Array) -> "Located":
        """Return the functions at points of shape (points, rows)."""
        piece = np.searchsorted(self.knots, x, side="right")
        return Located(self._functions.coef, piece, x - self._functions.breaks[piece])

    def smooth_priors(self, shortest: float) -> Iterator[Array]:
        """Yield roots of the rough coefficients' covariance, if g is a Gaussian process.

        Its correlation is a bell, whose width doubles from `shortest` or the knots' usual gap.
        """
        if len(self.knots) < 3:
            return
        to_rough, gaps = (
            np.linalg.pinv(self.values(self.knots).T)[2:],
            self.knots[:, None] - self.knots,
        )
        shortest = max(shortest, float(np.median(np.diff(self.knots))), _SHORTEST)
        for width in shortest * 2 ** np.arange(max(np.log2(_LONGEST / shortest), 2)):
            values, vectors = np.linalg.eigh(np.exp(-((gaps / width) ** 2) / 2))
            kept = values > 1e-11 * values[-1]
            yield to_rough @ (vectors[:, kept] * np.sqrt(values[kept]))

    def curve(self, coef: Array) -> PiecewiseCurve:
        return PiecewiseCurve(self._functions.coef @ coef, self._functions.breaks)

    def directions(self) -> Array:
        return self.values(self._grid)

    def nearest_edges(self, x: Array, gaps: UncertainCurves, multiples: Array) -> Array:
        grid, edges = self._grid, np.repeat([[-np.inf], [np.inf]], len(x), axis=1)
        first_outside = np.empty((2, len(x)), np.intp)
        for some in even_places(len(x), _GAPS_AT_ONCE):
            gap, variance = gaps.take(some).along(grid)
            outside = gap**2 > multiples[some, None] ** 2 * variance
            below, above = outside & (grid < x[some, None]), outside & (grid > x[some, None])
            first_outside[0, some] = np.where(
                below.any(1), len(grid) - 1 - below[:, ::-1].argmax(1), -1
            )
            first_outside[1, some] = np.where(above.any(1), above.argmax(1), -1)
        side, own = np.nonzero(first_outside >= 0)
        place = first_outside[side, own]
        before = grid[(place + 1 - 2 * side).clip(0, len(grid) - 1)]
        is_between = (before - x[own]) * (grid[place] - before) > 0

        def excess(at: Array, k: Array) -> Array:
            gap, covariance = gaps.take(own[k]).expand(at, 1)
            return np.abs(gap[0]) - multiples[own[k]] * np.sqrt(covariance[0, 0])

        inner = np.where(is_between, before, x[own])
        edges[side, own] = bracketed_roots(excess, inner, grid[place]) - x[own]
        return edges

    @cached_property
    def _grid(self) -> Array:
        """Points along the whole line: close between the knots, and ever wider apart beyond."""
        knots, beyond = self.knots, np.geomspace(1e-2, 1e6, 8 * _STEPS)
        between = np.linspace(knots[:-1], knots[1:], _STEPS, endpoint=False, axis=1).ravel()
        return np.r_[knots[0] - beyond[::-1], between, knots[-1], knots[-1] + beyond]

    @cached_property
    def _functions(self) -> PiecewiseCurve:
        """All of them, by integrating second derivatives that are orthonormal broken lines."""
        breaks = np.r_[self.knots[0] - 1, self.knots, self.knots[-1] + 1]
        steps, hats = np.diff(breaks)[:, None], np.eye(len(breaks))[:, 2:-2]
        middles, rises = (hats[1:] + hats[:-1]) / 2, np.diff(hats, axis=0)
        gram = middles.T @ (steps * middles) + rises.T @ (steps * rises) / 12
        whitener = linalg.inv(np.linalg.cholesky(gram)).T if len(gram) else gram
        second = PPoly(np.array([rises / steps, hats[:-1]]) @ whitener, breaks)
        rough = second.antiderivative(2).c[::-1]
        line = np.zeros((4, len(steps), 2))
        line[0, :, 0], line[0, :, 1], line[1, :, 1] = 1, breaks[:-1], 1
        # Each is made level and zero at the middle knot, which keeps it small where most rows are.
        height, slope = rough[:2, (middle := len(steps) // 2)]
        tangent = np.array([height - slope * breaks[middle], slope])
        return PiecewiseCurve(np.concatenate([line, rough - line @ tangent], axis=-1), breaks)
