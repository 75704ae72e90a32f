"""The search for a likelihood's maximum, from regression calibration."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._kernels.algebra import squares
from .._kernels.ordering import quantiles, with_exact_ties
from .._latent.distribution import LatentLaw, LawFit
from .._latent.posterior import normalised
from .._model.sample import Sample
from .._model.variance import row_variances
from .._typing import Array
from .corrected_score import LeastSquares, solve_moments
from .likelihood_model import (
    CLASS_BLOCK,
    LEAST_VARIANCE,
    GivenReading,
)
from .likelihood_objective import PENALTY, PRIOR_ROWS, Maximum, Objective
from .solution import residuals_in_y
from .weighting import error_variances, first_weights

# A much larger sample starts from the fit to about this many of its rows, and goes on to one in so
# many. Its objective is so nearly quadratic that there, and in full, a longer step may go unseen.
ROWS_TO_START, _GROWTH, _TOLERANCES = 1000, 8, (30.0, 3.0)
# The parts' penalty is heavier, or the tails that they miss would take many steps to grow back.
_OF_A_PART = 100.0
# The law of X is kept off zero by this part of a row. A whole one would blunt its edges.
_EXACT_ROWS = 0.03
# It starts with one class to a knot, and takes two if the squared steps in the roots of the weights
# sum to this; a normal law's sum to 0.01. Knots are added where the `roughness` passes the next.
_SHARP, _ROUGH, _MOST_REFINEMENTS = 0.055, 1.5, 3
# If their own width makes up this part of Y's variance, so few rows may bend the curve to mimic an
# edge, and not show it. Then the roughest are refined in any case, and the penalty is lighter.
_BLURRED, _FEW_ROWS = 0.55, 2000
# The weight of a limit in a start. It then decides only the terms that nothing else does.
_OF_A_LIMIT = 1e-3
# The median of a squared standard normal.
_MEDIAN_SQUARE = 0.455
# Outliers may sit at either end of the readings or at both, so starts are made without those.
_KEPT_QUANTILES = ((0, 1), (0, 2 / 3), (1 / 3, 1), (1 / 4, 3 / 4))
# Each is then reweighted so many times. A residual of this many sds gets a quarter of the weight.
_ROUNDS, _QUARTER_WEIGHT = 8, 2.5


class _Start(NamedTuple):
    coef: Array
    residuals: Array
    typical: float  # their variance, from the median
    mean_square: float


def search(sample: Sample, plain: LeastSquares, is_robust: bool, by_y_sd: bool) -> Maximum:
    """Return the maximum. Of several, it is the one with the least M-scale, as in MM-estimation."""
    of_readings = LawFit.of(sample, by_y_sd=by_y_sd, penalties=[PENALTY], per_knot=1)
    law, density = of_readings.law, of_readings.density
    # Each covariate tilts the mean and the spread, where the readings' fit had only their trend.
    n_exact = sample.design.n_exact
    family = density.family.tilted(
        [0] * (3 - density.family.n_features) + [2] * n_exact if n_exact else []
    )
    of_weights = np.pad(density.coef, (0, len(family) - len(density.coef)))
    law = replace(law, log_weights=family.log_weights(of_weights))
    some = sample.thinned(ROWS_TO_START) or sample
    calibration = _Calibration(some, law)
    starts = calibration.resistant_fits() if is_robust else [calibration.fit(1.0)]
    closest = min(starts, key=lambda start: start.typical)
    from_bars = row_variances(some, closest.coef, 0.0)
    objective = Objective(
        some,
        law,
        family,
        _EXACT_ROWS * density.exact,
        is_robust,
        plain.hat.whitener * sample.size**0.5,
        float(quantiles(from_bars, 0.5, some.raw.population)),
        closest.typical,
        PENALTY if some is sample else _OF_A_PART,
    )
    if plain.is_singular:  # No maximum is the only one, and a search would wander among them.
        objective = replace(objective, sample=sample)
        return Maximum(
            objective,
            objective.at(objective.pack(plain.coef, closest.typical, 0, of_weights)),
            False,
        )
    maxima = [
        objective.maximise(
            objective.pack(
                one.coef,
                max(one.typical - objective.from_bars, one.typical / 3),
                PRIOR_ROWS * one.mean_square,
                of_weights,
            ),
            is_near=not is_robust,
        )
        for one in starts
    ]
    if len(maxima) > 1:  # The highest may be one that a far group of outliers pulls through itself.
        k, sds = objective.scatter_place, np.sqrt(from_bars + closest.typical)
        maxima.sort(key=lambda one: (not one[1], calibration.m_scale(one[0].parameters[:k], sds)))
    point, converged = maxima[0]
    more = sample.thinned(max(len(sample) // _GROWTH, 4 * len(some)))
    for rows, tolerance in zip((more, sample), _TOLERANCES, strict=True):
        if rows and rows is not some:
            objective = replace(
                objective, sample=rows, penalty=PENALTY if rows is sample else _OF_A_PART
            )
            start = _wide_enough(objective, point.parameters) if is_robust else point.parameters
            point, converged = objective.maximise(start, tolerance, is_near=True)
    return _fine_enough(Maximum(objective, point, converged))


def _fine_enough(maximum: Maximum) -> Maximum:
    """Refine the classes wherever the law strains against its penalty, as at an edge or a heap."""
    objective, point = maximum.objective, maximum.point
    roots = np.sqrt(normalised(objective.unpack(point.parameters).log_weights[0])[1])
    is_sharp = np.sum(np.diff(roots) ** 2) > _SHARP
    is_hidden = is_sharp and objective.sample.size < _FEW_ROWS and _blurred(maximum) > _BLURRED
    for number in range(_MOST_REFINEMENTS):
        objective, parameters = maximum.objective, maximum.point.parameters
        roughness = objective.roughness(parameters)
        is_rough = roughness > (min(roughness.max() / 2, _ROUGH) if is_hidden else _ROUGH)
        if not maximum.converged or not (is_rough.any() or (is_sharp and not number)):
            break
        objective, start = objective.refined(parameters, is_rough)
        objective = replace(objective, penalty=PENALTY / 3) if is_hidden else objective
        finer = Maximum(objective, *objective.maximise(start, is_near=True))
        if not finer.converged:
            break
        maximum = finer
    return maximum


def _blurred(maximum: Maximum) -> float:
    """Return the mean fraction of Y's variance within a class that is due to the class's width."""
    total = 0.0
    for density in maximum.densities():
        fractions = density.mean(
            density.derivatives[1] ** 2 * density.given.x_variance / density.variance
        )
        total += float(fractions @ density.given.rows.stands_for)
    return total / maximum.objective.sample.size


def _wide_enough(objective: Objective, parameters: Array) -> Array:
    """Return a start whose outliers can be as wild as those that the thinning left out."""
    sample, (coef, scatter, *_) = objective.sample, objective.unpack(parameters)
    residuals, _ = residuals_in_y(sample, coef, scatter)
    wide = PRIOR_ROWS * np.average(residuals**2, weights=sample.raw.population)
    start, (place, _) = parameters.copy(), objective.outlier_places
    start[place] = np.log(max(np.exp(start[place]), wide))
    return start


class _Calibration:
    """Least squares on the terms' means given W, under the law of X that the readings give."""

    def __init__(self, sample: Sample, law: LatentLaw) -> None:
        design, blocks = sample.design, []
        for rows in sample.blocks(CLASS_BLOCK):
            given = GivenReading.of(rows, design, law)
            _, chances = normalised(given.log_density + law.log_weights.T @ given.features)
            blocks.append(
                np.vstack([design.terms(np.sum(given.powers * chances, axis=1), rows), rows.y])
            )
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
