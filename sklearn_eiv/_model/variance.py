"""The one model of a row's variance: that of Y - g(W), to second order in the errors.

Weights, residuals, χ² and the small-sample covariance all take it from here. They differ only in
the true values at which they take the curve's slope and the errors' sizes.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from .._errors.law import AdditiveLaw, ErrorLaw, Variation
from .._typing import Array, Values
from .basis import Curve
from .design import Design
from .rows import Rows
from .sample import Sample

# A row with no error at all still has the variance of rounding, and χ² can divide by it.
EXACT_ROW = 1e-30

_ErrorSize = Callable[[ErrorLaw, Array], Values]


def _at_best_guess(law: ErrorLaw, w: Array) -> Values:
    """Return var U at the best guess of the true value: the reading, shrunk towards the mean."""
    if isinstance(law, AdditiveLaw):
        return law.variance
    first_guess = w / (1 + law.variance)
    return law.variance_at(w / (1 + law.variance_at(first_guess)))


class RowErrors(NamedTuple):
    """The covariance of each row's U and e, where e is all else that Y has beside the mean."""

    u_variance: Values
    e_variance: Values
    covariance: Values

    @classmethod
    def of(
        cls, rows: Rows, theta: Array, scatter: float, size: _ErrorSize = _at_best_guess
    ) -> Self:
        """Return them for e = ε - δ·(the errors of v), where `theta` is (-δ, 1)."""
        e_variance = scatter + rows.y_variance
        if rows.v_covariance is not None:
            e_variance = e_variance + theta @ rows.v_covariance.times(theta)
            for k, law in rows.v_laws.items():
                e_variance += theta[k] ** 2 * (size(law, rows.v[k]) - rows.v_covariance.variance(k))
        covariance = 0.0 if rows.u_covariance is None else theta @ rows.u_covariance
        return cls(size(rows.law, rows.w), e_variance, covariance)

    def variance(
        self, slope: Values, curvature: Values | None = None, least: float = EXACT_ROW
    ) -> Array:
        """Return that of the residual e - slope U - curvature U² / 2, and no less than `least`."""
        u_variance, e_variance, covariance = self
        variance = e_variance + slope * (slope * u_variance - 2 * covariance)
        if curvature is not None:
            variance = variance + (curvature * u_variance) ** 2 / 2
        return np.maximum(variance, least)

    def with_u(self, slope: Values) -> Array:
        """Return the covariance of that residual with U."""
        return np.asarray(self.covariance - slope * self.u_variance)

    def about_a_curve(self, curve: Curve, x: Array) -> Array:
        """Return the variance of the residual, if the true value is x."""
        return self.variance(curve.derivative()(x), curve.derivative(2)(x), least=0.0)


def variance_given_reading(rows: Rows, design: Design, coef: Array, scatter: float) -> Array:
    """Return each row's variance, averaged over the true values that its reading allows."""
    errors, curve = RowErrors.of(rows, design.noisy_theta(coef), scatter), design.curve(coef, rows)
    if curve.is_straight:
        return errors.about_a_curve(curve, rows.w)
    # The error acts through the secant from X to W, whose slope is that at their midpoint. This
    # is its mean and sd given W, if X were standard normal. Two points match both.
    shrinkage = 1 / (1 + errors.u_variance)
    middle, sd = (1 + shrinkage) / 2 * rows.w, np.sqrt(shrinkage * errors.u_variance) / 2
    below, above = errors.about_a_curve(curve, np.array([middle - sd, middle + sd]))
    return (below + above) / 2


def row_variances(sample: Sample, coef: Array, scatter: float) -> Array:
    """Return the same for all the rows of a sample."""
    measure = partial(variance_given_reading, design=sample.design, coef=coef, scatter=scatter)
    return sample.by_row(measure, factored=True)


def excess_kurtosis(
    rows: Rows, design: Design, coef: Array, scatter: float, variance: Array
) -> Array | None:
    """Return what the tails of U give to residuals of this variance, or None if nothing."""
    squared = rows.law.variance**2
    cumulant = rows.law.fourth_moment() - 3 * squared
    if not np.count_nonzero(cumulant):
        return None
    errors = RowErrors.of(rows, design.noisy_theta(coef), scatter)
    due_to_u = np.maximum(1 - errors.e_variance / np.maximum(variance, EXACT_ROW), 0)
    return cumulant / np.maximum(squared, 1e-300) * due_to_u**2


def with_errors_moved(rows: Rows, variation: Variation, growth: float) -> Rows:
    """Return the rows under a variation, which makes var U grow by this fraction."""
    of_u, of_v = variation.covariance_factors(len(rows.v))
    return replace(
        rows,
        law=rows.law.rescaled((1 + growth) ** 0.5),
        u_covariance=None if rows.u_covariance is None else rows.u_covariance * of_u[:, None],
        v_covariance=rows.v_covariance and rows.v_covariance.scaled(of_v),
    )
