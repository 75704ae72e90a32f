"""The classes of a law of X, and the exponential family of their weights.

Each class is a narrow normal. Unlike points on a grid, those keep a likelihood smooth however small
the errors are. The log weights are a cubic spline, and a row's features may tilt them. The penalty
is on the spline's third derivative, after Silverman (1982), so the smoothest law is the normal one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from scipy import interpolate, linalg

from .._typing import Array

# The unit of the classes is the range of the middle 80%, in which a normal law has this sd.
NORMAL_SD = 0.39
# On the axis of `place`: the knots' step, which is a fifth of that sd; how far they reach at
# least, which is 4.4 sds; and how far past the last reading.
STEP, _LEAST_REACH, _MARGIN = 0.08, 1.1, 0.16
# Further classes lie so far beyond, for new rows. Their log density falls along the axis about as
# a normal law's does at 4 sds.
_TAILS, _TAIL_SLOPE = np.array([0.1, 0.3, 0.8]), 30.0
# A class's sd, over the distance to the next. Equal weights then ripple by 0.2%.
OVERLAP = 0.6
# In sds: the tilts stop growing here, so that no far class decides them.
_TILT_REACH = 5.0
# The prior sds of a tilt in the mean, the spread, the skewness and the tails.
N_SHAPES, _TILT_SDS = 4, np.array([10.0, 1.0, 1.0, 1.0])


def place(values: Array) -> Array:
    """Return where they lie on an axis that is linear in the middle, and short in the tails."""
    return np.arcsinh(np.arcsinh(values))


def value(places: Array) -> Array:
    """Undo `place`."""
    return np.sinh(np.sinh(places))


@dataclass(frozen=True)
class Family:
    """Log weights that are `offset`, plus each statistic times its feature and its coefficient.

    A row's first feature is 1. The statistics are in their order.
    """

    knots: Array  # places on the axis
    centres: Array
    offset: Array
    shapes: Array  # of the tilts: (shapes, classes)
    statistics: Array  # (statistics, classes)
    differences: Array  # takes the untilted coefficients to the third difference in each gap
    inverse: Array  # takes log weights to the nearest untilted coefficients
    features: Array  # the number of each statistic's feature
    roughness: Array  # the penalty is a multiple of Σ roughness × coefficient²
    precisions: Array  # of the coefficients' normal priors, besides that
    n_features: int = 1

    @staticmethod
    def covering(low: float, high: float, per_knot: int, n_features: int = 0) -> Family:
        """Return the family whose knots are even on the axis, and hold these places on it.

        So many features, beyond the first, have every tilt.
        """
        first = np.floor(min(low - _MARGIN, -_LEAST_REACH) / STEP)
        return _even(
            int(first), int(np.ceil(max(high + _MARGIN, _LEAST_REACH) / STEP)), per_knot, n_features
        )

    @classmethod
    def on(cls, knots: Array, per_knot: int) -> Self:
        """Return the untilted family with knots at these places, and so many classes to each."""
        inner = np.interp(
            np.arange(0, len(knots) - 0.9, 1 / per_knot), np.arange(len(knots)), knots
        )
        places, beyond = np.pad(inner, len(_TAILS), "edge"), np.r_[-_TAILS[::-1], 0 * inner, _TAILS]
        centres, (splines, differences) = (
            value(places + beyond),
            _splines(value(knots), value(places)),
        )
        free = linalg.null_space(np.ones((1, splines.shape[1])))  # A constant changes no weight.
        _, roots, directions = np.linalg.svd(differences @ free)
        statistics, none = directions @ (splines @ free).T, np.zeros(len(directions))
        # Hermite's polynomials: of the value, and for the higher two of its place.
        x = (value(places) / NORMAL_SD).clip(-_TILT_REACH, _TILT_REACH)
        y = places.clip(-_LEAST_REACH, _LEAST_REACH) / NORMAL_SD
        shapes = [x, (x**2 - 1) / 2, (y**3 - 3 * y) / 6**0.5, (y**4 - 6 * y**2 + 3) / 24**0.5]
        centred = (statistics.T - statistics[:, beyond == 0].mean(axis=1)) * (beyond == 0)[:, None]
        offset = np.log(np.gradient(centres)) - _TAIL_SLOPE * np.abs(beyond)
        roughness = np.pad(roots**2, (0, 2))
        inverse = np.linalg.pinv(centred, 1e-8)
        return cls(
            knots,
            centres,
            offset,
            np.array(shapes),
            statistics,
            differences @ free @ directions.T,
            inverse,
            none.astype(int),
            roughness,
            none,
        )

    def __len__(self) -> int:
        return len(self.statistics)

    def tilted(self, n_shapes: Sequence[int]) -> Family:
        """Return the family with further features, each of which has so many of the tilts."""
        shapes = np.array([shape for count in n_shapes for shape in range(count)], dtype=int)
        n_features = self.n_features + len(n_shapes)
        return replace(
            self,
            statistics=np.vstack([self.statistics, self.shapes[shapes]]),
            features=np.append(
                self.features, np.arange(self.n_features, n_features).repeat(n_shapes)
            ),
            roughness=np.append(self.roughness, np.zeros(len(shapes))),
            precisions=np.append(self.precisions, _TILT_SDS[shapes] ** -2),
            n_features=n_features,
        )

    def refined(self, is_rough: Array) -> Family:
        """Return it with twice the knots in and beside these gaps, and two classes to a knot."""
        parts = 1 + np.minimum(np.convolve(is_rough, [0.25, 0.75, 1, 0.75, 0.25], "same"), 1)
        ends = np.append(0, parts.cumsum())
        knots = np.interp(np.linspace(0, ends[-1], round(ends[-1]) + 1), ends, self.knots)
        tilts = np.bincount(self.features, minlength=self.n_features)[1:]
        return Family.on(knots, 2).tilted(tilts.tolist())

    def log_weights(self, coef: Array) -> Array:
        """Return what a unit of each feature adds to them: (features, classes)."""
        logs = self._of_feature * coef @ self.statistics
        logs[0] += self.offset
        return logs

    def nearest(self, weights: Array) -> Array:
        """Return the coefficients whose untilted weights are about these."""
        coef = np.zeros(len(self))
        coef[: len(self.inverse)] = self.inverse @ (np.log(weights) - self.offset)
        return coef

    def sums(self, chances: Array, features: Array) -> Array:
        """Return each row's sum of the statistics, times their features and `chances`."""
        sums, tilts = self.statistics @ chances, slice(len(self.inverse), None)
        if self.n_features > 1:
            sums[tilts] *= features[self.features[tilts]]
        return sums

    def products(self, chances: Array, features: Array, others: Array) -> Array:
        """Return the products of those `sums` with `others`, summed over the rows."""
        own = others @ chances.T @ self.statistics[: len(self.inverse)].T
        if self.n_features == 1:
            return own
        tilts = (self.shapes @ chances)[self._shapes] * features[self.features[len(self.inverse) :]]
        return np.hstack([own, others @ tilts.T])

    def squares(self, chances: Array, features: Array, mass: Array) -> Array:
        """Return the sum of the products of the same terms, over the classes and the rows."""
        n_own, squares = len(self.inverse), np.empty((len(self), len(self)))
        masses = (features * mass @ chances.T)[self.features]
        squares[:n_own] = self.statistics[:n_own] @ (masses * self.statistics).T
        if self.n_features > 1:
            squares[n_own:, :n_own] = squares[:n_own, n_own:].T
            own, pairs = features[self.features[n_own:]], self._pairs @ chances
            for places, others in self._by_shape:
                squares[n_own + places, n_own:] = own[places] * mass @ (own * pairs[others]).T
        return squares

    @cached_property
    def _of_feature(self) -> Array:
        return self.features == np.arange(self.n_features)[:, None]

    @cached_property
    def _pairs(self) -> Array:
        """The products of every two shapes."""
        return (self.shapes[:, None] * self.shapes).reshape(N_SHAPES**2, -1)

    @cached_property
    def _by_shape(self) -> list[tuple[Array, Array]]:
        """For each shape: the tilts that have it, and its place in `_pairs` with every tilt's."""
        shapes = self._shapes
        return [(np.flatnonzero(shapes == k), k * N_SHAPES + shapes) for k in np.unique(shapes)]

    @cached_property
    def _shapes(self) -> Array:
        """The number of each tilt's shape."""
        tilts = self.features[len(self.inverse) :]
        return np.arange(len(tilts)) - tilts.searchsorted(tilts)


@lru_cache(maxsize=64)
def _even(first: int, last: int, per_knot: int, n_features: int) -> Family:
    return Family.on(STEP * np.arange(first, last + 1), per_knot).tilted([N_SHAPES] * n_features)


def _splines(knots: Array, x: Array) -> tuple[Array, Array]:
    """Return cubic B-splines at x, and the third divided differences of their coefficients."""
    steps, beyond = np.diff(knots), np.arange(1, 4)
    padded = np.r_[knots[0] - steps[0] * beyond[::-1], knots, knots[-1] + steps[-1] * beyond]
    splines = interpolate.BSpline(padded, np.eye(len(knots) + 2), 3)
    return splines(x), splines(knots[:-1] + steps / 2, nu=3) * steps[:, None] ** 3
