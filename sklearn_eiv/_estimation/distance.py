"""The nearest point of a curve to each row, with distance measured in the row's own errors.

The squared distance is a polynomial in the true x, so its minimum is a root of its derivative.
Newton's method finds one quickly. All the roots are compared only where it may not be the least.
"""

from __future__ import annotations

from math import factorial
from typing import Any, NamedTuple

import numpy as np

from .._kernels.solvers import real_roots
from .._model.basis import Curve
from .._model.design import Design
from .._model.rows import Points, Rows
from .._model.sample import Sample
from .._model.variance import RowErrors
from .._typing import Array

_NEWTON_STEPS = 10
# In sds of the row's own error: the last step. Newton's method leaves about its square.
_TOLERANCE = 1e-4
# Of the way to a centre of the curve's curvature, where all its points are as near. Newton's method
# is trusted this far.
_TRUSTED = 0.9
# On the outer side of a bend it is trusted so many times as far. Beyond, short steps prove nothing.
_OUTER = 10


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
    def of(cls, rows: Rows, design: Design, coef: Array, scatter: float) -> Distances:
        """Set the rows against `coef`, which may have a leading axis of resamples."""
        by_term = coef if coef.ndim == 1 else coef.T[..., None]
        y = rows.y - design.offset(coef.T, rows) if len(design) > design.n_curve else rows.y
        errors = RowErrors.of(rows, design.noisy_theta(by_term), scatter)
        return cls(rows.w, y, errors, design.curve(by_term, rows))

    def tangent(self, x: Array) -> Tangent:
        """Return the tangent at these true values."""
        slope = self.curve.derivative()(x)
        residual = self.y - self.curve(x) - slope * (self.w - x)
        return Tangent(x, slope, residual, self.errors.variance(slope), self.errors.with_u(slope))

    def curvature(self, x: Array) -> Array:
        """Return the curve's second derivative."""
        return self.curve.derivative(2)(x)

    def left_in_x(self, tangent: Tangent) -> Array:
        """Return the variance of the nearest point's x about the true one."""
        return self.errors.u_variance - tangent.with_u**2 / tangent.variance

    def nearest(self, start: Array) -> tuple[Tangent, bool]:
        """Return the tangent at each row's nearest point, and whether any lay near a sharp bend."""
        if self.curve.is_straight:
            tangent = self.tangent(start)  # A line is its own tangent everywhere.
            return tangent._replace(x=self.w - tangent.with_u * tangent.multiplier), False
        with np.errstate(all="ignore"):  # A row that flies off is left to the roots.
            x, unsettled = self._by_newton(start)
            tangent = self.tangent(x)
            unsure = ~(self._bend(tangent) < _TRUSTED)
            unsure.put(unsettled, True)
            if not unsure.any():
                return tangent, False
            x[unsure] = self._take(unsure)._by_roots()
            tangent = self.tangent(x)
            return tangent, not np.all(self._bend(tangent) < _TRUSTED)

    def are_out_of_reach(self, tangent: Tangent) -> Array:
        """Return whether each row has no nearest point, as if it is exact in y beyond a turn.

        Its `tangent` is then the limit as y becomes exact, whose residual has no variance.
        """
        has_no_variance = tangent.variance <= 1e-14 * self.errors.e_variance + 1e-28
        return has_no_variance & (np.abs(tangent.residual) > 1e-12)

    def _step(self, tangent: Tangent) -> Array:
        """Return Newton's step towards a point at which the distance is stationary."""
        multiplier = tangent.multiplier
        step = self.w - tangent.with_u * multiplier - tangent.x
        convexity = 1 - self.curvature(tangent.x) * multiplier * self.left_in_x(tangent)
        return step / np.maximum(convexity, 1 - _TRUSTED)

    def _by_newton(self, start: Array) -> tuple[Array, Array]:
        """Return where those steps lead, and the flat places of the rows that are still moving."""
        x = here = start.copy()
        unsettled, index = self, np.arange(x.size).reshape(x.shape)
        for _ in range(_NEWTON_STEPS):
            step = unsettled._step(unsettled.tangent(here))
            here += step
            if unsettled is not self:
                x.put(index, here)
            moving = step * step > _TOLERANCE**2 * unsettled.errors.u_variance + 1e-28
            if not (n_moving := np.count_nonzero(moving)):
                break
            if n_moving < moving.size / 2:
                here, index, unsettled = here[moving], index[moving], unsettled._take(moving)
                moving = moving[moving]
        return x, index[moving]

    def _bend(self, tangent: Tangent) -> Array:
        """Return a bound on λ g″ var U, over every x that might be nearer than this one.

        Under 1 the Lagrangian is convex there, so by weak duality no point is nearer.
        """
        size, curvature = tangent.multiplier * self.errors.u_variance, self.curve.derivative(2)
        if len(curvature.coef) > 1:
            # Such an x lies within this reach of W. One bound for all the rows is often enough.
            squared_reach = size * tangent.residual
            farthest = np.abs(self.w).max(keepdims=True) + np.sqrt(squared_reach.max())
            if np.max(bound := np.abs(size) * Curve(np.abs(curvature.coef))(farthest)) < _TRUSTED:
                return bound
        bend = size * curvature(self.w)
        np.maximum(bend, bend / -_OUTER, out=bend)
        for k in range(1, len(curvature.coef)):  # By Taylor's series about W.
            term = np.abs(size * curvature.derivative(k)(self.w)) / factorial(k)
            bend += term * squared_reach ** (k / 2)
        return bend

    def _by_roots(self) -> Array:
        """Return the nearest of all the points at which the distance is stationary.

        With x = W + t sd U, the squared distance is t² + h(t)² / τ. Here h is the error that is
        left to y, less the part that follows U, and τ is its variance. So τ t + h h′ = 0.
        """
        u_variance, e_variance, covariance = self.errors
        sd, n_terms = np.sqrt(u_variance), len(self.curve.coef)
        follows_u = covariance / np.where(sd > 0, sd, 1)
        h = np.array(
            [-self.curve.derivative(k)(self.w) * sd**k / factorial(k) for k in range(n_terms)]
        )
        h[0] += self.y
        h[1] += follows_u
        stationary = np.zeros((2 * n_terms - 2, len(self.w)))
        stationary[1] = np.maximum(e_variance - follows_u**2, 0)
        for k in range(1, n_terms):
            stationary[k - 1 : k - 1 + n_terms] += k * h[k] * h
        t = real_roots(stationary)
        with np.errstate(all="ignore"):
            tangents = self.tangent(self.w + sd * t)
            distances = np.maximum(tangents.residual * tangents.multiplier, t**2)
        nearest = np.where(np.isnan(distances), np.inf, distances).argmin(axis=0)
        return self.w + sd * np.nan_to_num(t[nearest, np.arange(len(nearest))])

    def _take(self, kept: Array) -> Distances:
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


def adjusted_values(sample: Sample, coef: Array, scatter: float) -> Array:
    """Return each row's adjusted point: its nearest on the curve, and its likeliest true values.

    They are x, the noisy covariates and the curve's Y, a row each, in the user's units.
    """
    design, units, blocks = sample.design, sample.units, []
    for rows in sample.blocks():
        tangent, _ = Distances.of(rows, design, coef, scatter).nearest(rows.w)
        points = nearest_points(rows, design, coef, tangent)
        blocks.append(np.vstack([points.w, points.v, coef @ design.row(points)]))
    centres = np.r_[units.w_centre, units.v_centre, units.y_centre]
    scales = np.r_[units.w_scale, units.v_scale, units.y_scale]
    return centres[:, None] + scales[:, None] * np.hstack(blocks)
