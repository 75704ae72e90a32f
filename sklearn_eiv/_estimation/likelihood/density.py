"""The chance of a row's readings in each latent class. Every array is (rows, classes).

Given W and the class, X is normal. Y is taken as normal too, with the mean and the variance that
it has then. That is exact for a line, and all but exact for a curve since the class is narrow.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from ..._kernels.normal import inverse_mills
from ..._law_of_x.classes import LatentClasses
from ..._model.design import Design
from ..._model.rows import Rows
from ..._typing import Array, Values

# Rows in a block, whose arrays then stay in cache.
CLASS_BLOCK = 256
# Of the variance of Y. Under this, a residual is rounding.
LEAST_VARIANCE = 1e-20


class GivenReading(NamedTuple):
    """What a row's W says of its X, and of the error e in its y. No parameter moves these."""

    rows: Rows
    predictors: Array  # of the class: (predictors, rows)
    multipliers: Array  # of each term's power of x: (terms, rows)
    log_density: Array  # of W
    x_mean: Array
    x_variance: Array
    powers: Array  # E X^j, along a first axis
    e_mean: Values
    e_variance: Values
    covariance: Values  # of X and e

    @classmethod
    def of(cls, rows: Rows, design: Design, classes: LatentClasses) -> Self:
        """Condition on W. The exact covariates predict the class."""
        u_variance, own = np.reshape(rows.law.variance, (-1, 1)), classes.sds**2
        w_variance, gap = own + u_variance, rows.w[:, None] - classes.centres
        by_w = gap / w_variance
        mean, variance = rows.w[:, None] - u_variance * by_w, own * u_variance / w_variance
        powers = np.ones((design.degree + 1, *gap.shape))
        for j in range(design.degree):
            powers[j + 1] = mean * powers[j] + j * variance * powers[j - 1]
        e_variance = 0.0 if rows.y_sd is None else rows.y_sd[:, None] ** 2
        of_e: tuple[Values, Values, Values] = 0.0, e_variance, 0.0
        if rows.u_covariance is not None:
            with_u = rows.u_covariance.T
            of_e = with_u * by_w, e_variance - with_u**2 / w_variance, -with_u * own / w_variance
        return cls(
            rows,
            rows.z,
            design.terms(np.ones((design.degree + 1, len(rows))), rows),
            -(gap * by_w + np.log(2 * np.pi * w_variance)) / 2,
            mean,
            variance,
            powers,
            *of_e,
        )


def power_of_terms(design: Design) -> Array:
    """Return the power of x in each term."""
    return np.r_[design.function, np.zeros(design.n_exact, dtype=int)]


@dataclass(frozen=True)
class Density:
    """The joint chance of W, Y and the class."""

    given: GivenReading
    polynomials: Array  # each row's own coefficients, with its covariates' terms: (powers, rows)
    scatter: float
    classes: LatentClasses

    @classmethod
    def of(
        cls,
        given: GivenReading,
        design: Design,
        coef: Array,
        scatter: float,
        classes: LatentClasses,
    ) -> Self:
        """Return it under these parameters."""
        holds = power_of_terms(design) == np.arange(design.degree + 1)[:, None]
        return cls(given, holds * coef @ given.multipliers, scatter, classes)

    @cached_property
    def derivatives(self) -> list[Array]:
        """The means of g(X), g′(X) and g″(X)."""
        means, coef = [], self.polynomials
        for _ in range(3):
            means.append(np.einsum("ji,jik->ik", coef, self.given.powers[: len(coef)]))
            coef = coef[1:] * np.arange(1, len(coef))[:, None]
        return means

    @cached_property
    def residual(self) -> Array:
        """Y, or its limit, less its mean."""
        return self.given.rows.y[:, None] - self.derivatives[0] - self.given.e_mean

    @cached_property
    def with_x(self) -> Array:
        """The covariance of Y with X."""
        return self.derivatives[1] * self.given.x_variance + self.given.covariance

    @cached_property
    def usual_variance(self) -> Array:
        """The variance of Y, but for the noise of an outlier."""
        given, (_, slope, curvature) = self.given, self.derivatives
        from_x = slope * (self.with_x + given.covariance) + (curvature * given.x_variance) ** 2 / 2
        return np.maximum(from_x + (self.scatter + given.e_variance), LEAST_VARIANCE)

    @cached_property
    def variance(self) -> Array:
        """The variance of Y."""
        return self.usual_variance + self.classes.outlier_variance * self.classes.is_outlier

    @cached_property
    def log_prior(self) -> Array:
        """The log chance of the class, before any reading."""
        return self.classes.log_prior(self.given.predictors)

    @property
    def log_likelihood(self) -> Array:
        """Each row's own."""
        return self._by_bayes[0]

    @property
    def posterior(self) -> Array:
        """The chance of the class, given both readings."""
        return self._by_bayes[1]

    @property
    def slope(self) -> Array:
        """The derivative of the log of Y's chance in its mean."""
        return self._of_y[1]

    @cached_property
    def information(self) -> Array:
        """Minus the second derivative of the same."""
        if (limit := self.given.rows.limit) is None:
            return 1 / self.variance
        of_limit = self.slope * (self.slope - self.residual / self.variance)
        return np.where(limit[:, None], of_limit.clip(0, 1 / self.variance), 1 / self.variance)

    def informative_fraction(self) -> Array:
        """Return how much each row says of Y's mean, as a fraction of what a plain one would."""
        return np.vecdot(self.posterior, self.information * self.usual_variance)

    def expected(self, mean: Array, with_y: Array) -> Array:
        """Return each row's posterior mean of a quantity that is jointly normal with Y in a class.

        It has this `mean` and this covariance `with_y` there. The formula is Tweedie's.
        """
        return np.vecdot(self.posterior, mean + with_y * self.slope)

    def expected_square(self, mean: Array, variance: Array, with_y: Array) -> Array:
        """Return the posterior mean of its square."""
        square = (mean + with_y * self.slope) ** 2 + variance - with_y**2 * self.information
        return np.vecdot(self.posterior, square)

    @cached_property
    def hermite(self) -> list[Array]:
        """The derivatives of Y's chance in its mean, up to the fourth, over that chance.

        They follow the recurrence of Hermite's polynomials, one step behind for a limit. By the
        heat equation, a derivative in the variance is half of the second one in the mean. All are
        multiplied by the `posterior`.
        """
        limit = self.given.rows.limit
        is_limit = 0 if limit is None else np.abs(limit)[:, None]
        ratios = [self.posterior, self.posterior * self.slope]
        for k in range(1, 4):
            ratios.append(
                (self.residual * ratios[k] - (k - is_limit) * ratios[k - 1]) / self.variance
            )
        return ratios

    @cached_property
    def _of_y(self) -> tuple[Array, Array]:
        """The log of Y's density, or of its chance to pass the limit; and its slope in the mean."""
        slope, limit = self.residual / self.variance, self.given.rows.limit
        logs = -(self.residual * slope + np.log(2 * np.pi * self.variance)) / 2
        if limit is not None:
            (rows,) = limit.nonzero()
            signed_sd = limit[rows, None] * np.sqrt(self.variance[rows])
            z = self.residual[rows] / signed_sd
            logs[rows], slope[rows] = special.log_ndtr(z), -inverse_mills(z) / signed_sd
        return logs, slope

    @cached_property
    def _by_bayes(self) -> tuple[Array, Array]:
        return normalised(self.given.log_density + self.log_prior + self._of_y[0])


def normalised(logs: Array) -> tuple[Array, Array]:
    """Return the log of each row's total, and the fraction of it in each class."""
    largest = logs.max(axis=1, keepdims=True)
    # Arithmetic on subnormal numbers is slow, and a product of these would be one.
    chances = np.exp(np.maximum(logs - largest, -200))
    chances[chances < 1e-80] = 0
    totals = chances.sum(axis=1, keepdims=True)
    return (largest + np.log(totals))[:, 0], chances / totals
