"""The structural likelihood of both readings, as a sum over the classes of the law of X.

Given W and the class, X is normal. Y is taken as normal too, with the mean and the variance that
it has then. That is exact for a line, and all but exact for a curve since the class is narrow.
An array has the shape (classes, rows). One that differs for an outlier has a first axis for that.
"""

from dataclasses import dataclass
from functools import cached_property
from math import perm
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from .._inference.intervals import inverse_mills
from .._latent.distribution import LatentLaw, Position
from .._latent.family import Family
from .._latent.posterior import Posterior, normalised
from .._model.design import Design
from .._model.rows import Rows
from .._model.variance import RowErrors
from .._typing import Array, Values

# Rows in a block, whose arrays then stay in cache.
CLASS_BLOCK = 512
# Of the variance of Y. Under this, a residual is rounding.
LEAST_VARIANCE = 1e-20


class GivenReading(NamedTuple):
    """What a row's W says of its X, and of the error e in its y. No parameter moves these."""

    rows: Rows
    position: Position
    features: Array  # that tilt the classes' weights: (features, rows)
    multipliers: Array  # of each term's power of x: (terms, rows)
    log_density: Array  # of W
    shifts: Array  # the mean of X - W
    x_variance: Array
    powers: Array  # E X^j, along a first axis
    e_mean: Values
    e_variance: Values
    covariance: Values  # of X and e

    @classmethod
    def of(
        cls, rows: Rows, design: Design, law: LatentLaw, position: Position | None = None
    ) -> Self:
        """Condition on W."""
        position = position or law.position(rows)
        readings = law.readings(rows.w, rows.law, position)
        log_density, shifts, variance = readings.in_classes(law.centres, law.sds)
        of_e: tuple[Values, Values, Values] = 0.0, rows.y_variance, 0.0
        if rows.u_covariance is not None:  # e is its regression on U, plus noise of its own.
            on_u = rows.u_covariance[-1] / np.maximum(rows.law.variance, 1e-300)
            of_e = (
                -on_u * shifts,
                rows.y_variance + on_u**2 * (variance - rows.law.variance),
                -on_u * variance,
            )
        return cls(
            rows,
            position,
            law.features(position, rows.z),
            design.terms(np.ones((design.degree + 1, len(rows))), rows),
            log_density,
            shifts,
            variance,
            Posterior(rows.w, log_density, shifts, variance).powers(design.degree, rows.w),
            *of_e,
        )


def power_of_terms(design: Design) -> Array:
    """Return the power of x in each term."""
    return np.concatenate([design.function, np.zeros(design.n_exact, dtype=int)])


class Parameters(NamedTuple):
    """Those of the model."""

    coef: Array
    scatter: float
    log_weights: Array  # of the classes, as in `LatentLaw`
    outlier_fraction: float = 0.0
    outlier_variance: float = 0.0  # of the further noise in an outlier's Y


@dataclass(frozen=True)
class Density:
    """The joint chance of W, Y, the class, and whether the row is an outlier."""

    given: GivenReading
    design: Design
    parameters: Parameters

    @cached_property
    def derivatives(self) -> list[Values]:
        """The means of g(X), g′(X) and g″(X)."""
        holds = power_of_terms(self.design) == np.arange(self.design.degree + 1)[:, None]
        means, coef = [], holds * self.parameters.coef @ self.given.multipliers
        for _ in range(3):
            terms = (
                one * power for one, power in zip(coef[1:], self.given.powers[1:], strict=False)
            )
            means.append(sum(terms, coef[0]) if len(coef) else 0.0)
            coef = coef[1:] * np.arange(1, len(coef))[:, None]
        return means

    @cached_property
    def residual(self) -> Array:
        """Y, or its limit, less its mean."""
        residual = self.given.rows.y - self.given.e_mean - self.derivatives[0]
        return np.broadcast_to(residual, self.given.shifts.shape)

    @cached_property
    def with_x(self) -> Array:
        """The covariance of Y with X."""
        return self.derivatives[1] * self.given.x_variance + self.given.covariance

    @cached_property
    def usual_variance(self) -> Array:
        """The variance of Y, but for the noise of an outlier."""
        given, (_, slope, curvature) = self.given, self.derivatives
        errors = RowErrors(
            given.x_variance, self.parameters.scatter + given.e_variance, -given.covariance
        )
        return errors.variance(slope, curvature, LEAST_VARIANCE)

    @cached_property
    def variance(self) -> Array:
        """The variance of Y; and after it that of an outlier's, if there are any."""
        if not self.parameters.outlier_fraction:
            return self.usual_variance[None]
        return np.array(
            [self.usual_variance, self.usual_variance + self.parameters.outlier_variance]
        )

    @cached_property
    def prior(self) -> tuple[Array, Array]:
        """The log chance of the class before any reading, and that chance."""
        logs = self.parameters.log_weights.T @ self.given.features
        totals, chances = normalised(logs)
        return logs - totals, chances

    @property
    def log_likelihood(self) -> Array:
        """Each row's own."""
        return self._by_bayes[0]

    @property
    def posterior(self) -> Array:
        """The chance of the class and the kind of row, given both readings."""
        return self._by_bayes[1]

    @property
    def outlier_probability(self) -> Array:
        """Each row's."""
        return np.minimum(self.posterior[1:].sum(axis=(0, 1)), 1)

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
        return np.where(limit, of_limit.clip(0, 1 / self.variance), 1 / self.variance)

    def mean(self, values: Array) -> Array:
        """Return each row's posterior mean of these."""
        return np.sum(self.posterior * values, axis=(0, 1))

    def informative_fraction(self) -> Array:
        """Return how much each row says of Y's mean, as a fraction of what a plain one would."""
        return self.mean(self.information * self.usual_variance)

    def expected(self, mean: Array, with_y: Array) -> Array:
        """Return each row's posterior mean of a quantity that is jointly normal with Y in a class.

        It has this `mean` and this covariance `with_y` there. The formula is Tweedie's.
        """
        return self.mean(mean + with_y * self.slope)

    def expected_square(self, mean: Array, variance: Array, with_y: Array) -> Array:
        """Return the posterior mean of its square."""
        return self.mean(
            (mean + with_y * self.slope) ** 2 + variance - with_y**2 * self.information
        )

    def hermite(self, order: int) -> list[Array]:
        """Return the derivatives of Y's chance in its mean, up to this order, over that chance.

        They follow the recurrence of Hermite's polynomials, one step behind for a limit. By the
        heat equation, a derivative in the variance is half of the second one in the mean. All are
        multiplied by the `posterior`.
        """
        limit, ratios = self.given.rows.limit, self._hermite
        is_limit = 0 if limit is None else np.abs(limit)
        for k in range(len(ratios) - 1, order):
            ratios.append(
                (self.residual * ratios[k] - (k - is_limit) * ratios[k - 1]) / self.variance
            )
        return ratios[: order + 1]

    @cached_property
    def _hermite(self) -> list[Array]:
        return [self.posterior, self.posterior * self.slope]

    @cached_property
    def _of_y(self) -> tuple[Array, Array]:
        """The log of Y's density, or of its chance to pass the limit; and its slope in the mean."""
        slope, limit = self.residual / self.variance, self.given.rows.limit
        logs = self.residual * slope
        logs += np.log(2 * np.pi * self.variance)
        logs *= -0.5
        if limit is not None:
            (rows,) = limit.nonzero()
            signed_sd = limit[rows] * np.sqrt(np.broadcast_to(self.variance, logs.shape)[..., rows])
            z = self.residual[:, rows] / signed_sd
            logs[..., rows], slope[..., rows] = special.log_ndtr(z), -inverse_mills(z) / signed_sd
        return logs, slope

    @cached_property
    def _by_bayes(self) -> tuple[Array, Array]:
        logs = self._of_y[0] + (self.given.log_density + self.prior[0])
        if fraction := self.parameters.outlier_fraction:
            logs += np.log([[[1 - fraction]], [[fraction]]])
        totals, chances = normalised(logs.reshape(-1, logs.shape[-1]))
        return totals, chances.reshape(logs.shape)


# --------------------------------------------------------------------------------------------------
# The scores and the observed information of a block of rows, by Louis's (1982) identity.
#
# A row's likelihood is a sum over classes. So its score is the posterior mean of the classes'
# scores, and its Hessian is the posterior mean of their Hessians plus their posterior covariance.
#
# The parameters are the coefficients, the logs of the scatter's and the outliers' variances, the
# outliers' log odds, and those of the classes' weights.


class Louis:
    """The derivatives of a block's log-likelihood.

    A parameter of Y acts through one of the row's *own*: a power's coefficient, or one of the three
    of the noise.
    """

    def __init__(self, density: Density, family: Family) -> None:
        self._density, self._family, given = density, family, density.given
        n_powers, n_rows = len(given.powers), len(given.rows)
        self._through = np.append(power_of_terms(density.design), n_powers + np.arange(3))
        self._multipliers = np.vstack([given.multipliers, np.ones((3, n_rows))])

        # Half of the derivative of Y's variance in each power's coefficient, and in the scatter.
        self._of_variance = np.zeros((n_powers + 1, *given.shifts.shape))
        self._of_variance[-1] = density.parameters.scatter / 2
        self._parts = self._through_the_curve()
        for own, of_derivative, half_slope, _ in self._parts:
            self._of_variance[own] += half_slope * of_derivative
        self._chances, first, second = map(_of_both, density.hermite(2))
        self._by_class = self._moved(first, second)
        if density.parameters.outlier_fraction:
            chances, _, second = (one[1] for one in density.hermite(2))
            self._by_class = np.vstack(
                [self._by_class, [density.parameters.outlier_variance / 2 * second, chances]]
            )

        sums = np.zeros((n_powers + 3, n_rows))
        self._by_class.sum(axis=1, out=sums[: len(self._by_class)])
        self._means = np.vstack(
            [sums[self._through] * self._multipliers, family.sums(self._chances, given.features)]
        )
        # The chances must sum to 1, which takes the same terms away again, under the prior.
        self._expected = family.sums(density.prior[1], given.features)

    def scores(self) -> Array:
        """Return each row's score: (parameters, rows)."""
        scores, n_of_y = self._means.copy(), len(self._through)
        scores[n_of_y - 1] -= self._density.parameters.outlier_fraction
        scores[n_of_y:] -= self._expected
        return scores

    def information(self, mass: Array) -> Array:
        """Return the information of all the rows, with `mass` on each."""
        family, through, n_of_y = self._family, self._through, len(self._through)
        features, fraction = self._density.given.features, self._density.parameters.outlier_fraction
        squares, heavy = np.zeros((len(self._means),) * 2), self._multipliers * mass
        for own, products in enumerate(self._own_squares()[: len(self._by_class)]):
            (places,) = (through == own).nonzero()
            squares[places, :n_of_y] = heavy[places] @ (products[through] * self._multipliers).T
            squares[places, n_of_y:] = family.products(self._by_class[own], features, heavy[places])
        squares[n_of_y - 1, n_of_y - 1] -= mass.sum() * fraction * (1 - fraction)
        squares[n_of_y:, :n_of_y] = squares[:n_of_y, n_of_y:].T
        shared = mass if self._expected.shape[1] > 1 else mass.sum(keepdims=True)
        squares[n_of_y:, n_of_y:] = (
            family.squares(self._chances - self._density.prior[1], features, mass)
            + self._expected * shared @ self._expected.T
        )
        return self._means * mass @ self._means.T - squares

    def _moved(self, first: Array, second: Array) -> Array:
        """Return a derivative in each power's coefficient and in the scatter, by the chain rule.

        It is given as those in Y's mean, of the first and the second order.
        """
        moved = second * self._of_variance
        moved[:-1] += first * self._density.given.powers
        return moved

    def _own_squares(self) -> Array:
        """Return the second derivatives of each row's likelihood, over that likelihood."""
        density, powers, k = self._density, self._density.given.powers, len(self._of_variance)
        second, third, fourth = map(_of_both, density.hermite(4)[2:])
        squares = np.zeros((k + 2, k + 2, second.shape[1]))
        squares[:k, :k] = _products(self._of_variance, self._moved(third, fourth))
        squares[: k - 1, :k] += _products(powers, self._moved(second, third))
        for own, of_derivative, _, half_curvature in self._parts:
            squares[own, own] += _products(second * half_curvature * of_derivative, of_derivative)
        logs = np.arange(k - 1, len(self._by_class))
        if density.parameters.outlier_fraction:
            _, first, second, third, fourth = (one[1] for one in density.hermite(4))
            half = density.parameters.outlier_variance / 2
            squares[k, :k] = squares[:k, k] = half * self._moved(third, fourth).sum(axis=1)
            squares[-1, :k] = squares[:k, -1] = self._moved(first, second).sum(axis=1)
            squares[k, k] = half**2 * fourth.sum(axis=0)
            squares[k, -1] = squares[-1, k] = self._by_class[k].sum(axis=0)
        squares[logs, logs] += self._by_class[logs].sum(axis=1)  # They enter by their logs.
        return squares

    def _through_the_curve(self) -> list[tuple[slice, Array, Array, Array]]:
        """Return the parts of Y's variance, which is quadratic in the mean of g′ and in that of g″.

        Each has the powers that move that mean, how far they do, and half of the variance's first
        and second derivatives in it.
        """
        density, given, parts = self._density, self._density.given, []
        n_powers = len(given.powers)
        for order in range(1, min(n_powers, 3)):
            curvature = given.x_variance**order / order
            slope = density.with_x if order == 1 else density.derivatives[2] * curvature
            factors = np.array([perm(j, order) for j in range(order, n_powers)])
            parts.append(
                (
                    slice(order, n_powers),
                    factors[:, None, None] * given.powers[:-order],
                    slope,
                    curvature,
                )
            )
        return parts


@dataclass(frozen=True)
class Scored(Density):
    """A density whose classes' weights are of this family."""

    family: Family

    @cached_property
    def scores(self) -> Array:
        """Each row's: (parameters, rows)."""
        return Louis(self, self.family).scores()


def _of_both(values: Array) -> Array:
    """Return the sum over usual rows and outliers."""
    return values[0] if len(values) == 1 else values[0] + values[1]


def _products(left: Array, right: Array) -> Array:
    return np.einsum("ikn,jkn->ijn", left, right)
