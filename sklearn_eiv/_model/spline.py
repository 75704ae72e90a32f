"""The natural cubic splines: a basis beside the powers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, optimize
from scipy.interpolate import PPoly

from .._storage import stored_as
from .._typing import Array
from .basis import Basis, Curve, Expansion

# A band is followed through so many points between two knots.
_STEPS = 16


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

    def solve(self, value: float) -> list[float]:
        """Return every x at which the curve crosses this value. A level stretch has none."""
        roots = self._pieces.solve(value, discontinuity=False)
        roots = roots[np.isfinite(roots)]
        roots = roots[self.derivative()(roots) != 0]
        # Two pieces may each find the root at their joint.
        return roots[np.diff(roots, prepend=-np.inf) > 1e-9].tolist()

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

    def nearest_edges(self, x: float, expand: Expansion, multiple: float) -> tuple[float, float]:
        def excess(at: Array) -> Array:
            gap, covariance = expand(np.atleast_1d(at), 1)
            return np.abs(gap[0]) - multiple * np.sqrt(covariance[0, 0])

        def edge(outwards: Array, endless: float) -> float:
            (outside,) = np.nonzero(excess(outwards) > 0)
            if not len(outside):
                return endless
            inner, outer = np.r_[x, outwards][outside[0] : outside[0] + 2]
            if excess(inner) >= 0:  # The band is as narrow as rounding.
                return float(inner - x)
            return float(optimize.brentq(lambda at: excess(at)[0], inner, outer, xtol=1e-14) - x)

        grid = self._grid
        return edge(grid[grid < x][::-1], -np.inf), edge(grid[grid > x], np.inf)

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
