"""The penalised log-likelihood of a sample."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ..._law_of_x.classes import ClassFamily, LatentClasses
from ..._model.row_variance import with_errors_moved
from ..._model.sample import Sample
from ..._typing import Array
from .density import CLASS_BLOCK, LEAST_VARIANCE, Density, GivenReading
from .louis import Louis

# The prior on outliers is worth these rows, of which one lies so many typical residuals away.
PRIOR_ROWS, _PRIOR_DISTANCE = 10, 10.0
# So many numbers are kept from one step to the next, and not worked out again.
_MOST_KEPT = 2**22


class Point(NamedTuple):
    """The objective at some parameters."""

    parameters: Array
    value: float
    gradient: Array
    information: Array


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
            changes[k] = variation.gain * change @ rows.stands_for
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
        return Point(parameters, value, gradient, information)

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
