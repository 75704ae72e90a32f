"""The nearest point of a curve to each row, with distance measured in the row's own errors."""

from typing import Any, NamedTuple

import numpy as np

from ..._model.basis import Curve
from ..._model.design import Design
from ..._model.row_variance import RowErrors
from ..._model.rows import Points, Rows
from ..._typing import Array

_MOST_STEPS = 40
# In sds of W, or of a wider bar: the longest step, which keeps a row on its branch of the curve.
_LONGEST_STEP = 0.5
# Newton's step is at most this multiple of Gauss's, for where the distance is not convex.
_MOST_BOLD = 10
# In sds of the row's own error: the last step. Newton's method leaves about its square. A row
# near a centre of the curve's curvature converges slowly, but all its points are then as near.
_TOLERANCE = 1e-4


class Tangent(NamedTuple):
    """A curve's tangent at `x`, and each row's residual from it."""

    x: Array
    slope: Array
    residual: Array
    variance: Array  # of the residual
    with_u: Array  # its covariance with U

    @property
    def multiplier(self) -> Array:
        """The Lagrange multiplier. Each error's estimate is this times its covariance."""
        return self.residual / self.variance


class Distances(NamedTuple):
    """The rows against one curve. Y is net of the covariates, and carries their errors."""

    w: Array
    y: Array
    errors: RowErrors
    curve: Curve

    @classmethod
    def of(cls, rows: Rows, design: Design, coef: Array, scatter: float) -> "Distances":
        """Set the rows against `coef`, which may have a leading axis of resamples."""
        by_term = coef if coef.ndim == 1 else coef.T[..., None]
        y = rows.y - design.offset(coef.T, rows) if len(design) > design.n_curve else rows.y
        errors = RowErrors.of(rows, design.noisy_theta(by_term), scatter)
        return cls(rows.w, y, errors, design.curve(by_term, rows))

    def tangent(self, x: Array) -> Tangent:
        """Return the tangent at these true values."""
        slope = self.curve.derivative()(x)
        residual = self.y - self.curve(x) - slope * (self.w - x)
        variance, with_u = self.errors.about_a_line(slope)
        return Tangent(x, slope, residual, variance, with_u)

    def step(self, tangent: Tangent) -> Array:
        """Return Newton's step towards each row's nearest point."""
        multiplier = tangent.multiplier
        step = self.w - tangent.with_u * multiplier - tangent.x
        if self.curve.is_straight:
            return step
        convexity = 1 - self.curvature(tangent.x) * multiplier * self.left_in_x(tangent)
        step /= np.maximum(convexity, 1 / _MOST_BOLD)
        longest = _LONGEST_STEP * np.sqrt(np.maximum(self.errors.u_variance, 1))
        return step.clip(-longest, longest, out=step)

    def curvature(self, x: Array) -> Array:
        """Return the curve's second derivative."""
        return self.curve.derivative(2)(x)

    def left_in_x(self, tangent: Tangent) -> Array:
        """Return the variance of the nearest point's x about the true one."""
        return self.errors.u_variance - tangent.with_u**2 / tangent.variance

    def nearest(self, start: Array) -> tuple[Tangent, bool]:
        """Return the tangent at each row's nearest point, and whether all were found."""
        x = here = start.copy()
        unsettled, index = self, np.arange(x.size).reshape(x.shape)
        for _ in range(_MOST_STEPS):
            step = unsettled.step(unsettled.tangent(here))
            here += step
            if unsettled is not self:
                x.put(index, here)
            moved = step * step / (_TOLERANCE**2 * unsettled.errors.u_variance + 1e-28)
            moving = moved > 1
            if self.curve.is_straight or not moving.any():
                return self.tangent(x), True
            if np.count_nonzero(moving) < moving.size / 2:
                here, index, unsettled = here[moving], index[moving], unsettled._take(moving)
        return self.tangent(x), bool((moved < 100**2).all())

    def _take(self, kept: Array) -> "Distances":
        def taken(part: Any) -> Any:
            return np.broadcast_to(part, kept.shape)[kept] if np.ndim(part) else part

        errors = RowErrors(*map(taken, self.errors))
        return Distances(taken(self.w), taken(self.y), errors, self.curve.take(kept))


def with_v(rows: Rows, design: Design, coef: Array, tangent: Tangent) -> Array:
    """Return the covariance of each noisy covariate's error with the residual."""
    covariance = np.zeros(rows.v.shape)
    if rows.v_covariance is not None:
        covariance += rows.v_covariance.times(design.noisy_theta(coef))[:-1]
    if rows.u_covariance is not None and len(covariance):
        covariance -= tangent.slope * rows.u_covariance[:-1]
    return covariance


def nearest_points(rows: Rows, design: Design, coef: Array, tangent: Tangent) -> Points:
    """Return the estimated true values of x and of the noisy covariates."""
    v = rows.v - with_v(rows, design, coef, tangent) * tangent.multiplier if len(rows.v) else rows.v
    return Points(tangent.x, rows.z, v, rows.c)
