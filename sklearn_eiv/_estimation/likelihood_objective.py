"""The penalised log-likelihood of a sample, and its maximum."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, special
from scipy.linalg import lapack

from .._kernels.algebra import weighted
from .._kernels.resources import keep_freed_memory
from .._kernels.solvers import newton
from .._latent.distribution import LatentLaw
from .._latent.family import Family
from .._latent.posterior import normalised
from .._model.sample import Sample, Totals
from .._model.variance import with_errors_moved
from .._typing import Array
from .likelihood_model import (
    CLASS_BLOCK,
    LEAST_VARIANCE,
    GivenReading,
    Louis,
    Parameters,
    Scored,
)

# On the roughness of the law of X. One chosen by the evidence smooths away the edges of the law,
# which biases a curve.
PENALTY = 0.3
# The prior on outliers is worth these rows, of which one lies so many typical residuals away.
PRIOR_ROWS, _PRIOR_DISTANCE = 10, 10.0
# So many numbers are kept from one step to the next, and not worked out again.
_MOST_KEPT = 2**22
# For each row. It holds back the weights of the tails' classes, whose first steps overshoot.
_FIRST_DAMPING = 0.01
# No step changes the log of a variance by more than this.
_LONGEST = 3.0
# From a start that is near, this much damping in all is enough.
_NEAR = 0.2
# A step in Y's parameters counts so many times as one in the law of X.
_STRICTER, _TOLERANCE = 30, 0.1


@dataclass(frozen=True)
class Point:
    """The objective at some parameters."""

    parameters: Array
    value: float
    gradient: Array
    information: Array
    directions: Array  # in which the parameters are free to move
    variances: slice  # the place of the logs of the two variances
    strictness: float

    @cached_property
    def inverse(self) -> Array:
        """The inverse information."""
        root = self.directions @ lapack.dtrtri(self._factor)[0]
        return root @ root.T

    def step(self, damping: float) -> Array:
        """Return Newton's step. One that is damped moves no variance far."""
        if not damping:
            return self.inverse @ self.gradient
        damped = self._factor.T @ self._factor + damping * np.eye(len(self._factor))
        step = self.directions @ np.linalg.solve(damped, self.gradient @ self.directions)
        return step / max(np.abs(step[self.variances]).max() / _LONGEST, 1)

    def length(self, step: Array) -> float:
        """Return that of the step in Y's parameters, and a little for that in the law of X.

        The weights of the tails' classes creep on for long after they have ceased to matter.
        """
        own = slice(self.variances.stop + 1)
        of_y = np.sum(step[own] ** 2 / (self.inverse.diagonal()[own] + 1e-300))
        return float(self.strictness * of_y + self.gradient @ step)

    @cached_property
    def _factor(self) -> Array:
        """Cholesky's. If the objective is not concave, a wrong curvature counts by its size."""
        information = self.directions.T @ self.information @ self.directions
        factor, failed = lapack.dpotrf(information)
        if failed:
            scale = np.maximum(np.abs(information.diagonal()), 1e-12) ** 0.5
            values, vectors = np.linalg.eigh(information / scale / scale[:, None])
            factor = np.linalg.qr(
                (vectors * np.maximum(np.abs(values), 1e-13) ** 0.5).T * scale, "r"
            )
        return np.asarray(factor)


@dataclass(frozen=True)
class Objective:
    """The log-likelihood, plus penalties that keep every parameter off its boundary."""

    sample: Sample
    law: LatentLaw  # whose weights are to be fitted again
    family: Family  # of those
    exact: Array  # a part of a row in each class, which keeps its weight off zero
    has_outliers: bool
    whitener: Array  # of the terms, in the directions in which the coefficients are free
    from_bars: float  # the variance that the errors give to a typical residual
    typical: float  # the whole variance of one
    penalty: float = PENALTY
    is_profiled: bool = False  # whether the scatter is held, and so needs no keeping off zero

    @property
    def scatter_place(self) -> int:
        """The place of the scatter's log variance. The coefficients come before it."""
        return len(self.sample.design)

    @property
    def outlier_places(self) -> tuple[int, int]:
        """The places of the outliers' log variance, and of their log odds."""
        return self.scatter_place + 1, self.scatter_place + 2

    def pack(self, coef: Array, scatter: float, wide: float, of_weights: Array) -> Array:
        """Return parameters to start from. A stated scatter takes the place of this one."""
        scatter = scatter if self.sample.scatter is None else self.sample.scatter
        variances = max(scatter, LEAST_VARIANCE), max(wide, _PRIOR_DISTANCE**2 * self.typical)
        return np.r_[coef, np.log(variances), special.logit(1 / PRIOR_ROWS), of_weights]

    def unpack(self, parameters: Array) -> Parameters:
        """Return what they stand for."""
        k = self.scatter_place
        scatter, outlier_variance = np.exp(parameters[k : k + 2]).tolist()
        fraction = float(special.expit(parameters[k + 2].clip(-30, 30))) * self.has_outliers
        log_weights = self.family.log_weights(parameters[k + 3 :])
        return Parameters(parameters[:k], scatter, log_weights, fraction, outlier_variance)

    @cached_property
    def directions(self) -> Array:
        """Those in which the parameters are free to move, in columns."""
        is_free = [self.sample.scatter is None and not self.is_profiled, *[self.has_outliers] * 2]
        return linalg.block_diag(self.whitener, np.eye(3)[:, is_free], np.eye(len(self.family)))

    def densities(self, parameters: Array) -> Iterator[Scored]:
        """Yield the density of each block."""
        unpacked = self.unpack(parameters)
        return (
            Scored(given, self.sample.design, unpacked, self.family)
            for given in self._kept or self.given()
        )

    def changes(self, density: Scored, measure: Callable[[Scored], Array], own: Array) -> Array:
        """Return how far each variation of the error moves a block's total of a measure's `own`."""
        sample, rows = self.sample, density.given.rows
        changes = np.empty((len(sample.variations), len(own)))
        for k, variation in enumerate(sample.variations):
            growth = sample.error.growth(sample.error.variations[k])
            moved = with_errors_moved(rows, variation, growth)
            given = GivenReading.of(moved, sample.design, self.law, density.given.position)
            change = measure(replace(density, given=given)) - own
            changes[k] = variation.inverse_step * change @ rows.stands_for
        return changes

    def at(self, parameters: Array) -> Point:
        """Return the objective at these parameters."""
        value, gradient, information = self._penalties(parameters)
        for density in self.densities(parameters):
            mass = density.given.rows.stands_for
            louis = Louis(density, self.family)
            value += float(density.log_likelihood @ mass)
            gradient += louis.scores() @ mass
            information += louis.information(mass)
        variances = slice(self.scatter_place, self.scatter_place + 2)
        return Point(
            parameters,
            value,
            gradient,
            information,
            self.directions,
            variances,
            0 if self.is_profiled else _STRICTER,
        )

    def maximise(
        self, start: Array, tolerance: float = _TOLERANCE, is_near: bool = False
    ) -> tuple[Point, bool]:
        """Return the maximum that the start leads to, and whether it was reached."""
        keep_freed_memory()
        damping = _NEAR if is_near else _FIRST_DAMPING * self.sample.size
        point, step = newton(self.at, start, tolerance, damping)
        return (point, False) if step is None else (self._after(point, step), True)

    def held(self, point: Point) -> tuple["Objective", Point]:
        """Return the objective with the scatter held where it is at a maximum, and its own."""
        held = replace(self, is_profiled=True)
        vars(held)["_kept"] = self._kept
        new, old = (one._penalties(point.parameters) for one in (held, self))
        value, gradient = point.value + new[0] - old[0], point.gradient + new[1] - old[1]
        information = point.information + new[2] - old[2]
        point = Point(
            point.parameters, value, gradient, information, held.directions, point.variances, 0
        )
        return held, held._after(point, point.step(0))

    def _after(self, point: Point, step: Array) -> Point:
        """Take a short step unseen, since the objective is quadratic along it."""
        of_weights = step[self.scatter_place + 3 :]
        of_weights /= max(np.abs(of_weights @ self.family.statistics).max(), 1)
        gradient = point.gradient - point.information @ step
        value = point.value + (point.gradient + gradient) @ step / 2
        after = replace(point, parameters=point.parameters + step, value=value, gradient=gradient)
        vars(after)["inverse"] = point.inverse
        return after

    def roughness(self, parameters: Array) -> Array:
        """Return each gap's squared third difference, over the variance that its prior has."""
        own = parameters[self.scatter_place + 3 :][: len(self.family.inverse)]
        return self.penalty * (self.family.differences @ own) ** 2

    def refined(self, parameters: Array, is_rough: Array) -> tuple["Objective", Array]:
        """Return it with finer classes in these gaps, and the same parameters for it."""
        coarse, (others, own) = self.family, np.split(parameters, [self.scatter_place + 3])
        family = coarse.refined(is_rough)

        def moved(logs: Array) -> Array:
            densities = logs - np.log(np.gradient(coarse.centres))
            return normalised(
                np.interp(family.centres, coarse.centres, densities)
                + np.log(np.gradient(family.centres))
            )[1]

        start = family.nearest(moved(coarse.log_weights(own)[0]))
        start[len(family.inverse) :] = own[len(coarse.inverse) :]
        centres = np.interp(family.centres, coarse.centres, self.law.centres)
        law = replace(self.law, centres=centres, log_weights=family.log_weights(start))
        finer = replace(
            self,
            law=law,
            family=family,
            exact=self.exact.sum() * moved(np.log(self.exact + 1e-300)),
        )
        return finer, np.append(others, start)

    @cached_property
    def precision(self) -> Array:
        """Of the quadratic penalty on the law of X, over all of the parameters."""
        return np.diag(
            np.pad(
                self.penalty * self.family.roughness + self.family.precisions,
                (self.scatter_place + 3, 0),
            )
        )

    def _penalties(self, parameters: Array) -> tuple[float, Array, Array]:
        gradient, information = -self.precision @ parameters, self.precision.copy()
        value = float(gradient @ parameters / 2)
        own, statistics = (
            slice(k := self.scatter_place + 3, k + len(self.family.inverse)),
            self.family.statistics[: len(self.family.inverse)],
        )
        logs = self.family.offset + parameters[own] @ statistics
        log_total, chances = normalised(logs)
        centred = statistics - (statistics @ chances)[:, None]
        value += float(self.exact @ (logs - log_total))
        gradient[own] += centred @ self.exact
        information[own, own] += self.exact.sum() * centred * chances @ centred.T
        for place, (height, slope, curvature) in self._on_the_noise(parameters):
            value += height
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
        design = self.sample.design
        return (GivenReading.of(rows, design, self.law) for rows in self.sample.blocks(CLASS_BLOCK))

    @cached_property
    def _kept(self) -> list[GivenReading]:
        size = len(self.sample) * len(self.law.centres) * (self.sample.design.degree + 7)
        return list(self.given()) if size <= _MOST_KEPT else []


@dataclass(frozen=True)
class Maximum:
    """Where the search ended."""

    objective: Objective
    point: Point
    converged: bool

    def densities(self) -> Iterable[Scored]:
        """Return the density of each block there."""
        return self._only_block or self.objective.densities(self.point.parameters)

    @cached_property
    def _only_block(self) -> list[Scored]:
        is_one = len(self.objective.sample.places(CLASS_BLOCK)) == 1
        return list(self.objective.densities(self.point.parameters)) if is_one else []

    def totals(self, measure: Callable[[Scored], Array]) -> tuple[Totals, Array]:
        """Return the totals of a measure of each row, and how an unsure error moves its mean."""
        sample, changes = self.objective.sample, np.zeros(())
        totals = Totals(sample.sampling)
        for density in self.densities():
            own, rows = measure(density), density.given.rows
            totals.add(rows, weighted(own, rows.survey))
            changes = changes + self.objective.changes(density, measure, own)
        return totals, changes / sample.size
