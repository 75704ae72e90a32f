"""The structural likelihood of both readings, as a sum over latent classes of X.

Given W and the class, X is normal. Y is taken as normal too, with the mean and the variance that
it has then. That is exact for a line, and all but exact for a curve since the class is narrow.
An array for each row and class has that shape: (rows, classes).
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import perm
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, special

from .._inference.intervals import inverse_mills
from .._kernels.algebra import weighted
from .._kernels.resources import keep_freed_memory
from .._kernels.solvers import newton
from .._latent.classes import ClassFamily, LatentClasses
from .._model.design import Design
from .._model.rows import Rows
from .._model.sample import Sample, Totals
from .._model.variance import RowErrors, with_errors_moved
from .._typing import Array, Values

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
        errors = RowErrors(given.x_variance, self.scatter + given.e_variance, -given.covariance)
        return errors.variance(slope, curvature, LEAST_VARIANCE)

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


# --------------------------------------------------------------------------------------------------
# The penalised log-likelihood of a sample.

# The prior on outliers is worth these rows, of which one lies so many typical residuals away.
PRIOR_ROWS, _PRIOR_DISTANCE = 10, 10.0
# So many numbers are kept from one step to the next, and not worked out again.
_MOST_KEPT = 2**22
# For each row. It holds back the weights of the tails' classes, whose first steps overshoot.
_FIRST_DAMPING = 0.01
# No step changes the log of a variance by more than this.
_LONGEST = 3.0


@dataclass(frozen=True)
class Point:
    """The objective at some parameters."""

    parameters: Array
    value: float
    gradient: Array
    information: Array
    directions: Array  # in which the parameters are free to move
    variances: slice  # the place of the logs of the two variances

    def inverse(self, damping: float = 0.0) -> Array:
        """Return the inverse information, with `damping` on a step's squared length."""
        axes, sizes, lengths = self._principal_axes
        return axes / (sizes + damping * lengths) @ axes.T

    def step(self, damping: float) -> Array:
        """Return Newton's step. One that is damped moves no variance far."""
        step = self.inverse(damping) @ self.gradient
        return step / max(np.abs(step[self.variances]).max() / _LONGEST, 1) if damping else step

    @cached_property
    def _principal_axes(self) -> tuple[Array, Array, Array]:
        """The objective need not be concave. A curvature of the wrong sign counts by its size."""
        information = self.directions.T @ self.information @ self.directions
        scale = np.maximum(np.abs(information.diagonal()), 1e-12) ** -0.5
        values, vectors = np.linalg.eigh(information * scale * scale[:, None])
        vectors *= scale[:, None]
        sizes = np.maximum(np.abs(values), 1e-13)
        return self.directions @ vectors, sizes, np.sum(vectors**2, axis=0)


@dataclass(frozen=True)
class Objective:
    """The log-likelihood, plus penalties that keep every parameter off its boundary."""

    sample: Sample
    family: ClassFamily
    whitener: Array  # of the terms, in the directions in which the coefficients are free
    from_bars: float  # the variance that the errors give to a typical residual
    typical: float  # the whole variance of one
    is_profiled: bool = False  # whether the scatter is held, and so needs no keeping off zero

    @property
    def scatter_place(self) -> int:
        """The place of the scatter's log variance. The coefficients come before it."""
        return len(self.sample.design)

    @property
    def outlier_places(self) -> tuple[int, int]:
        """The places of the outliers' log variance, and of their log odds."""
        return self.scatter_place + 1, self.scatter_place + 2

    @property
    def has_outliers(self) -> bool:
        """Whether any class is of outliers."""
        return bool(self.family.flat.is_outlier.any())

    def pack(self, coef: Array, scatter: float, wide: float) -> Array:
        """Return parameters to start from. A stated scatter takes the place of this one."""
        scatter = scatter if self.sample.scatter is None else self.sample.scatter
        variances = max(scatter, LEAST_VARIANCE), max(wide, _PRIOR_DISTANCE**2 * self.typical)
        return np.r_[coef, np.log(variances), self.family.start]

    def unpack(self, parameters: Array) -> tuple[Array, float, LatentClasses]:
        """Return the coefficients, the variance of the scatter, and the classes."""
        coef, logs, of_classes = np.split(parameters, [self.scatter_place, self.scatter_place + 2])
        scatter, outlier_variance = np.exp(logs).tolist()
        return coef, scatter, self.family.member(of_classes, outlier_variance)

    @cached_property
    def directions(self) -> Array:
        """Those in which the parameters are free to move, in columns."""
        is_free = [self.sample.scatter is None and not self.is_profiled, self.has_outliers]
        of_classes = np.eye(len(self.family.start))
        return linalg.block_diag(self.whitener, np.eye(2)[:, is_free], of_classes)

    def densities(self, parameters: Array) -> Iterator[Density]:
        """Yield the density of each block."""
        unpacked = self.unpack(parameters)
        for given in self._kept or self.given():
            yield Density.of(given, self.sample.design, *unpacked)

    def scores(self, density: Density) -> Array:
        """Return the score of each row of a block."""
        return Louis(density, self.sample.design, self.family).scores()

    def changes(self, density: Density, measure: Callable[[Density], Array], own: Array) -> Array:
        """Return how far each variation of the error moves a block's total of a measure's `own`."""
        sample, rows = self.sample, density.given.rows
        changes = np.empty((len(sample.variations), len(own)))
        for k, variation in enumerate(sample.variations):
            growth = sample.error.growth(sample.error.variations[k])
            moved = with_errors_moved(rows, variation, growth)
            given = GivenReading.of(moved, sample.design, density.classes)
            change = measure(replace(density, given=given)) - own
            changes[k] = variation.inverse_step * change @ rows.stands_for
        return changes

    def at(self, parameters: Array) -> Point:
        """Return the objective at these parameters."""
        value, gradient, information = self._penalties(parameters)
        for density in self.densities(parameters):
            mass = density.given.rows.stands_for
            louis = Louis(density, self.sample.design, self.family)
            value += float(density.log_likelihood @ mass)
            gradient += louis.scores() @ mass
            information += louis.information(mass)
        variances = slice(self.scatter_place, self.scatter_place + 2)
        return Point(parameters, value, gradient, information, self.directions, variances)

    def maximise(self, start: Array, tolerance: float = 1e-6) -> tuple[Point, bool]:
        """Return the maximum that the start leads to, and whether it was reached."""
        keep_freed_memory()
        point, step = newton(self.at, start, tolerance, _FIRST_DAMPING * self.sample.size)
        if step is None:
            return point, False
        # So short a step need not be evaluated, since the objective is quadratic along it.
        value = point.value + point.gradient @ step / 2
        gradient = point.gradient - point.information @ step
        return replace(
            point, parameters=point.parameters + step, value=value, gradient=gradient
        ), True

    @cached_property
    def precision(self) -> Array:
        """Of the quadratic penalty on the law of X, over all of the parameters."""
        return linalg.block_diag(np.zeros((self.scatter_place + 2,) * 2), self.family.precision)

    def _penalties(self, parameters: Array) -> tuple[float, Array, Array]:
        gradient, information = -self.precision @ parameters, self.precision.copy()
        value = float(gradient @ parameters / 2)
        for place, (own, slope, curvature) in self._on_the_noise(parameters):
            value += own
            gradient[place] += slope
            information[place, place] -= curvature
        return value, gradient, information

    def _on_the_noise(self, parameters: Array) -> Iterator[tuple[int, tuple[float, float, float]]]:
        """Yield the place of each penalised parameter, and the penalty with its two derivatives."""
        k, off_zero = self.scatter_place, not self.is_profiled
        wide, odds = self.outlier_places
        log_scatter, log_wide, log_odds = parameters[[k, wide, odds]]
        if self.sample.scatter is None:
            # Half of a residual's log variance for each coefficient is restricted likelihood's
            # allowance for them. One half is of the scatter alone, as in Chung et al. (2013).
            size, n_free = self.sample.size, self.sample.design.n_free
            halves = ((n_free if n_free < size else size / 2) - off_zero) / 2  # Else no maximum.
            whole = np.exp(log_scatter) + self.from_bars
            own = np.exp(log_scatter) / whole
            yield k, (halves * np.log(whole), halves * own, halves * own * (1 - own))
            if off_zero:
                floor = 10 * size * LEAST_VARIANCE * np.exp(-log_scatter)
                yield k, (log_scatter / 2 - floor, 1 / 2 + floor, -floor)
        if self.has_outliers:
            square = _PRIOR_DISTANCE**2 * self.typical * np.exp(-log_wide)
            yield wide, (-(log_wide + square) / 2, (square - 1) / 2, -square / 2)
            chance = special.expit(log_odds)
            value = log_odds - PRIOR_ROWS * np.logaddexp(0, log_odds)
            yield odds, (value, 1 - PRIOR_ROWS * chance, -PRIOR_ROWS * chance * (1 - chance))

    def given(self) -> Iterable[GivenReading]:
        """Return each block, conditioned on its readings."""
        design, flat = self.sample.design, self.family.flat
        return (GivenReading.of(rows, design, flat) for rows in self.sample.blocks(CLASS_BLOCK))

    @cached_property
    def _kept(self) -> list[GivenReading]:
        size = len(self.sample) * len(self.family.basis) * (self.sample.design.degree + 7)
        return list(self.given()) if size <= _MOST_KEPT else []


class Maximum(NamedTuple):
    """Where the search ended."""

    objective: Objective
    point: Point
    converged: bool

    def densities(self) -> Iterator[Density]:
        """Yield the density of each block there."""
        return self.objective.densities(self.point.parameters)

    def totals(self, measure: Callable[[Density], Array]) -> tuple[Totals, Array]:
        """Return the totals of a measure of each row, and how an unsure error moves its mean."""
        sample, changes = self.objective.sample, np.zeros(())
        totals = Totals(sample.sampling)
        for density in self.densities():
            own, rows = measure(density), density.given.rows
            totals.add(rows, weighted(own, rows.survey))
            changes = changes + self.objective.changes(density, measure, own)
        return totals, changes / sample.size


# --------------------------------------------------------------------------------------------------
# The scores and the observed information of a block of rows, by Louis's (1982) identity.
#
# A row's likelihood is a sum over classes. So its score is the posterior mean of the classes'
# scores, and its Hessian is the posterior mean of their Hessians plus their posterior covariance.
#
# The parameters are the coefficients, the logs of the scatter's and the outliers' variances, and
# those of the classes' weights.


class Louis:
    """The derivatives of a block's log-likelihood.

    A parameter of Y acts through one of the row's *own*: a power's coefficient, or a log variance.
    """

    def __init__(self, density: Density, design: Design, family: ClassFamily) -> None:
        self._density, self._family, self._z = density, family, density.given.predictors
        given, classes, (_, first, second, *_) = density.given, density.classes, density.hermite
        self._through = np.r_[power_of_terms(design), design.degree + 1, design.degree + 2]
        self._multipliers = np.vstack([given.multipliers, np.ones((2, len(first)))])

        # The derivatives in the own parameters, each (parameters, rows, classes).
        self._of_variance = np.zeros((design.degree + 3, *first.shape))
        self._of_variance[-2] = density.scatter
        self._of_variance[-1] = classes.outlier_variance * classes.is_outlier
        for own, of_derivative, half_slope, _ in self._through_the_curve():
            self._of_variance[own] += 2 * half_slope * of_derivative
        self._by_class = second / 2 * self._of_variance
        self._by_class[:-2] += first * given.powers

        of_y = self._by_class.sum(axis=2)[self._through] * self._multipliers
        self._means = np.vstack([of_y, family.sums(density.posterior, self._z)])
        # The weights must sum to 1, which takes the same terms away again, under the prior.
        self._prior = np.exp(density.log_prior)
        self._expected = family.sums(self._prior, self._z)

    def scores(self) -> Array:
        """Return each row's score: (parameters, rows)."""
        scores = self._means.copy()
        scores[len(self._through) :] -= self._expected
        return scores

    def information(self, mass: Array) -> Array:
        """Return the information of all the rows, with `mass` on each."""
        family, z, through, n_of_y = self._family, self._z, self._through, len(self._through)
        squares = np.empty((len(self._means),) * 2)
        for own, products in enumerate(self._own_squares()):
            of_y, (places,) = products[through] * self._multipliers, (through == own).nonzero()
            others = np.vstack([of_y, family.sums(self._by_class[own], z)])
            squares[places] = self._multipliers[places] * mass @ others.T
        squares[n_of_y:, :n_of_y] = squares[:n_of_y, n_of_y:].T
        shared = mass if len(z) else mass.sum(keepdims=True)
        squares[n_of_y:, n_of_y:] = (
            family.squares(self._density.posterior, z, mass)
            - family.squares(self._prior, z, shared)
            + self._expected * shared @ self._expected.T
        )
        return self._means * mass @ self._means.T - squares

    def _own_squares(self) -> Array:
        """Return the second derivatives of each row's likelihood, over that likelihood."""
        _, _, second, third, fourth = self._density.hermite
        of_mean, of_variance = self._density.given.powers, self._of_variance
        squares = _products(fourth / 4 * of_variance, of_variance)
        mixed = _products(third / 2 * of_mean, of_variance)
        squares[:-2] += mixed
        squares[:, :-2] += mixed.swapaxes(0, 1)
        squares[:-2, :-2] += _products(second * of_mean, of_mean)
        for own, of_derivative, _, half_curvature in self._through_the_curve():
            squares[own, own] += _products(second * half_curvature * of_derivative, of_derivative)
        squares[[-2, -1], [-2, -1]] += self._by_class[-2:].sum(axis=2)  # They enter by their logs.
        return squares

    def _through_the_curve(self) -> Iterator[tuple[slice, Array, Array, Array]]:
        """Yield the parts of Y's variance, which is quadratic in the mean of g′ and in that of g″.

        Each has the powers that move that mean, how far they do, and half of the variance's first
        and second derivatives in it.
        """
        density, given = self._density, self._density.given
        n_powers, half = len(given.powers), given.x_variance**2 / 2
        halves = (density.with_x, given.x_variance), (density.derivatives[2] * half, half)
        for order, (slope, curvature) in enumerate(halves[: n_powers - 1], start=1):
            factors = np.array([perm(j, order) for j in range(order, n_powers)])
            of_derivative = factors[:, None, None] * given.powers[:-order]
            yield slice(order, n_powers), of_derivative, slope, curvature


def _products(left: Array, right: Array) -> Array:
    return np.vecdot(left[:, None], right)
