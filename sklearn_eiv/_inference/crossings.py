"""Where the curve, or its slope, takes a value; with intervals that invert the band."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from .._kernels.solvers import bracketed_roots
from .._model.design import Design
from .._model.rows import Points
from .._typing import Array, Index
from .intervals import Coefficients

# A count of zero has no noise, but its neighbours have. So the search for an end starts at least
# this far out; and one that it has not met after so many doublings is infinite.
_LEAST_STEP, _MOST_DOUBLINGS = 1e-9, 60
# A root this far outside the range is on its end.
_ROUNDING = 1e-12


class Levels(NamedTuple):
    """Values for the curve to take. Each is the mean of `counts` readings with this `sd`."""

    values: Array
    sd: Array
    counts: Array
    further_sd: Callable[[Array], Array] | None = None  # at the true value

    def take(self, index: Index) -> "Levels":
        """Return some of them."""
        return Levels(self.values[index], self.sd[index], self.counts[index], self.further_sd)

    def variances(self, true: Array) -> Array:
        """Return the variance of each, if these are the true values."""
        further = self.further_sd(true) if self.further_sd else 0.0
        return (self.sd**2 + further**2) / self.counts


class Crossings(NamedTuple):
    """An x for each level. The last axis runs over them."""

    x: Array
    gradient: Array  # of x in the coefficients
    own_sd: Array  # of x, from the uncertainty of the level itself
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Gaps:
    """A derivative of the curve less a level, at the covariates of each of the `points`."""

    estimate: Coefficients
    design: Design
    points: Points
    derivative: int
    levels: Levels

    def take(self, index: Index) -> Self:
        """Return some of the gaps."""
        return replace(self, points=self.points.take(index), levels=self.levels.take(index))

    def roots(self, x_range: tuple[float, float]) -> Array:
        """Return each x in range at which a gap is zero, in order but among NaNs: (most, gaps)."""
        coef, design = self.estimate.coef, self.design
        offset = 0.0 if self.derivative else design.offset(coef, self.points)
        curve = design.curve(coef, self.points).derivative(self.derivative)
        roots = curve.solve(self.levels.values - offset)
        kept = roots.clip(*x_range)
        return np.where(np.abs(roots - kept) <= _ROUNDING, kept, np.nan)

    def crossings(self, x: Array, confidence_level: float) -> Crossings:
        """Return one root of each gap, with Fieller's interval.

        That is the stretch about x on which the level lies within the curve's interval.
        """
        estimate, row, noise = self.estimate, self._row(x), self._noise
        slope = estimate.coef @ self._row(x, 1)
        slope[slope == 0] = 1e-300
        multiples = estimate.multiples(confidence_level, row, noise)
        is_seen = ~estimate.are_unseen(row)
        edges = np.where(is_seen, np.zeros((2, 1)), np.nan)
        if (wide := is_seen & (estimate.variances(row) + noise > 0)).any():
            some = self.take(wide)
            edges[:, wide] = self.design.basis.nearest_edges(x[wide], some, multiples[wide])
        if self.levels.further_sd:
            for edge, side in zip(edges, (-1, 1), strict=True):
                known = np.isfinite(edge)
                some, guess = self.take(known), np.maximum(np.abs(edge[known]), _LEAST_STEP)
                edge[known] = side * some._reach_as_noise_varies(
                    x[known], side, guess, multiples[known]
                )
        return Crossings(x, -row / slope, np.sqrt(noise) / np.abs(slope), *(x + edges))

    def expand(self, x: Array, n_orders: int) -> tuple[Array, Array]:
        """Return each gap and its derivatives at its own x, and their covariance."""
        rows = np.array([self._row(x, order) for order in range(n_orders)])
        gap = self.estimate.coef @ rows
        covariance = np.einsum("aip,bip->abp", self.estimate.covariance @ rows, rows)
        gap[0] -= self.levels.values
        covariance[0, 0] = np.maximum(covariance[0, 0], 0) + self._noise
        return gap, covariance

    def along(self, grid: Array) -> tuple[Array, Array]:
        """Return every gap and its variance at every x of a grid. There must be no multipliers."""
        coef, covariance = self.estimate.coef, self.estimate.covariance
        curve = slice(self.design.n_curve)
        of_x, of_point = self.design.basis.values(grid, self.derivative), self._row(self.points.w)
        of_point[curve] = 0
        gap = np.add.outer(coef @ of_point - self.levels.values, coef[curve] @ of_x)
        variance = 2 * of_point.T @ covariance[:, curve] @ of_x
        variance += np.vecdot(of_x.T @ covariance[curve, curve], of_x.T)
        variance += (self.estimate.variances(of_point) + self._noise)[:, None]
        return gap, variance

    @property
    def _noise(self) -> Array:
        return self.levels.variances(self.levels.values)

    def _row(self, x: Array, order: int = 0) -> Array:
        return self.design.row(replace(self.points, w=x), self.derivative + order)

    def _reach_as_noise_varies(self, x: Array, side: int, guess: Array, multiples: Array) -> Array:
        """Return how far from x, on one side, each level leaves the interval."""

        def excess(distance: Array, index: Array) -> Array:
            some = self.take(index)
            row = some._row(x[index] + side * distance)
            true = self.estimate.coef @ row
            std_errors = self.estimate.std_errors(row, some.levels.variances(true))
            return np.abs(true - some.levels.values) - multiples[index] * std_errors

        inner, outer, inside = np.zeros(len(x)), guess.copy(), np.arange(len(x))
        for _ in range(_MOST_DOUBLINGS):
            if len(inside) and len(inside := inside[~(excess(outer[inside], inside) > 0)]):
                inner[inside] = outer[inside]
                outer[inside] *= 2
        edges, met = np.full(len(x), np.inf), np.delete(np.arange(len(x)), inside)
        edges[met] = bracketed_roots(lambda at, k: excess(at, met[k]), inner[met], outer[met])
        return edges
