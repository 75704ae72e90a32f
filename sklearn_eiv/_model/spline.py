"""The natural cubic splines: a basis beside the powers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.interpolate import PPoly

from .._kernels.blocks import even_places
from .._kernels.roots import bracketed_roots
from .._storage import stored_as
from .._typing import Array
from .basis import Basis, Curve, UncertainCurves

# A band is followed through so many points between two knots.
_STEPS = 16
_GAPS_AT_ONCE = 256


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


@stored_as("natural spline")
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

    def sums(self, x: Array, masses: Array) -> Array:
        """Return Σ masses × `values`, over the last axis of (rows, nodes): (functions, rows).

        Summing the four powers in each piece first spares evaluating every function at every node.
        """
        coef, breaks = self._functions.coef, self._functions.breaks
        piece, n_pieces = np.searchsorted(self.knots, x, side="right"), len(breaks) - 1
        distance, cell = x - breaks[piece], piece + n_pieces * np.arange(len(x))[:, None]
        sums = np.zeros((len(x), len(self)))
        for of_power in coef:
            moments = np.bincount(cell.ravel(), masses.ravel(), len(x) * n_pieces)
            sums += moments.reshape(len(x), n_pieces) @ of_power
            masses = masses * distance
        return sums.T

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
