"""The search for the maximum, from regression calibration."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ..._kernels.algebra import squares, weighted
from ..._kernels.quantiles import quantiles
from ..._kernels.ties import with_exact_ties
from ..._law_of_x.classes import ClassFamily
from ..._model.row_variance import variance_given_reading
from ..._model.sample import Sample
from ..._model.sampling import Totals
from ..._typing import Array
from ..least_squares import LeastSquares, solve_moments
from ..protocol import residuals_in_y
from ..weighting import error_variances, first_weights
from .density import CLASS_BLOCK, LEAST_VARIANCE, Density, GivenReading, normalised
from .newton import maximise
from .objective import PRIOR_ROWS, Objective, Point

# A much larger sample starts from the fit to about this many of its rows.
_ROWS_TO_START = 1000
# The weight of a limit in a start. It then decides only the terms that nothing else does.
_OF_A_LIMIT = 1e-3
# The median of a squared standard normal.
_MEDIAN_SQUARE = 0.455
# Outliers may sit at either end of the readings or at both, so starts are made without those.
_KEPT_QUANTILES = ((0, 1), (0, 2 / 3), (1 / 3, 1), (1 / 4, 3 / 4))
# Each is then reweighted so many times. A residual of this many sds gets a quarter of the weight.
_ROUNDS, _QUARTER_WEIGHT = 8, 2.5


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


class _Start(NamedTuple):
    coef: Array
    residuals: Array
    typical: float  # their variance, from the median
    mean_square: float


def search(sample: Sample, plain: LeastSquares, is_robust: bool) -> Maximum:
    """Return the maximum. Of several, it is the one with the least M-scale, as in MM-estimation."""
    family = ClassFamily.of(sample, sample.design.n_exact)
    some = sample.thinned(_ROWS_TO_START) or sample
    calibration = _Calibration(some, family)
    starts = calibration.resistant_fits() if is_robust else [calibration.fit(1.0)]
    closest = min(starts, key=lambda start: start.typical)
    from_bars = np.concatenate(
        [variance_given_reading(rows, some.design, closest.coef, 0.0) for rows in some.blocks()]
    )
    objective = Objective(
        some,
        family.with_outliers(special.logit(1 / PRIOR_ROWS)) if is_robust else family,
        plain.hat.whitener * sample.size**0.5,
        float(quantiles(from_bars, 0.5, some.raw.population)),
        closest.typical,
    )
    if plain.is_singular:  # No maximum is the only one, and a search would wander among them.
        objective = replace(objective, sample=sample)
        return Maximum(
            objective, objective.at(objective.pack(plain.coef, closest.typical, 0)), False
        )
    maxima = [
        maximise(objective, objective.pack(one.coef, one.typical / 2, PRIOR_ROWS * one.mean_square))
        for one in starts
    ]
    if len(maxima) > 1:  # The highest may be one that a far group of outliers pulls through itself.
        k, sds = objective.scatter_place, np.sqrt(from_bars + closest.typical)
        maxima.sort(key=lambda one: (not one[1], calibration.m_scale(one[0].parameters[:k], sds)))
    point, converged = maxima[0]
    if some is not sample:
        objective = replace(objective, sample=sample)
        start = _wide_enough(objective, point.parameters) if is_robust else point.parameters
        point, converged = maximise(objective, start)
    return Maximum(objective, point, converged)


def _wide_enough(objective: Objective, parameters: Array) -> Array:
    """Return a start whose outliers can be as wild as those that the thinning left out."""
    sample, (coef, scatter, _) = objective.sample, objective.unpack(parameters)
    residuals, _ = np.hstack(list(residuals_in_y(sample, coef, scatter)))
    wide = PRIOR_ROWS * np.average(residuals**2, weights=sample.raw.population)
    start, (place, _) = parameters.copy(), objective.outlier_places
    start[place] = np.log(max(np.exp(start[place]), wide))
    return start


class _Calibration:
    """Least squares on the terms' means given W, under a first guess of the law of X."""

    def __init__(self, sample: Sample, family: ClassFamily) -> None:
        design, classes, blocks = sample.design, family.member(family.start, 0.0), []
        for rows in sample.blocks(CLASS_BLOCK):
            given = GivenReading.of(rows, design, classes)
            _, chances = normalised(given.log_density + classes.log_prior(rows.z))
            blocks.append(np.vstack([design.terms(np.vecdot(given.powers, chances), rows), rows.y]))
        self._sample, self._columns = sample, np.hstack(blocks)
        raw = sample.raw
        of_limits = 1 if raw.limit is None else np.where(raw.limit, _OF_A_LIMIT, 1)
        self._mass = raw.stands_for * of_limits
        self._weights = self._mass * first_weights(error_variances(sample), design.degree)

    def fit(self, weights: Array | float) -> _Start:
        """Return the fit with these further weights."""
        design, moments = self._sample.design, squares(self._columns, self._weights * weights)
        whitener, _ = design.whitening(moments[:-1, :-1])
        coef = solve_moments(moments, whitener @ whitener.T, design)
        residuals = np.append(-coef, 1) @ self._columns
        median = float(quantiles(residuals**2, 0.5, self._mass))
        typical = max(median / _MEDIAN_SQUARE, LEAST_VARIANCE)
        return _Start(coef, residuals, typical, self._mean_square(residuals))

    def resistant_fits(self) -> list[_Start]:
        """Return the distinct ones of Geman and McClure's estimates from several subsets."""
        found: list[_Start] = []
        for weights in self._without_leverage():
            start = self.fit(weights)
            for _ in range(_ROUNDS):
                start = self.fit(
                    (1 + start.residuals**2 / (_QUARTER_WEIGHT**2 * start.typical)) ** -2
                )
            gaps = (self._mean_square(start.residuals - other.residuals) for other in found)
            if all(gap > start.typical / 4 for gap in gaps):
                found.append(start)
        return found

    def m_scale(self, coef: Array, sds: Array) -> float:
        """Return that of the residuals over these sds, by Tukey's biweight, up to a factor.

        Half of the residual degrees of freedom may be wild without moving it far.
        """
        sample, squared = self._sample, (np.append(-coef, 1) @ self._columns / sds) ** 2
        half = max(sample.residual_degrees, 1) / sample.size / 2

        def excess(log_scale: float) -> float:
            inside = np.maximum(1 - squared * np.exp(-2 * log_scale), 0)
            return float(np.average(1 - inside**3, weights=self._mass) - half)

        return float(np.exp(optimize.brentq(excess, -30, 100))) if excess(-30) > 0 else 0.0

    def _without_leverage(self) -> Iterator[Array]:
        """Yield weights that leave out the ends of the readings, and then far covariates."""
        raw, w = self._sample.raw, with_exact_ties(self._sample.raw.w)
        for low, high in quantiles(w, _KEPT_QUANTILES, raw.population):
            yield (low <= w) & (w <= high)
        if len(z := self._columns[self._sample.design.exact]):
            medians = [[quantiles(column, 0.5, raw.population)] for column in z]
            distances = np.sum((z - medians) ** 2, axis=0)
            usual = quantiles(distances, 0.5, raw.population) + 1e-6
            yield (usual / np.maximum(distances, usual)) ** 4

    def _mean_square(self, values: Array) -> float:
        return float(np.average(values**2, weights=self._mass))
