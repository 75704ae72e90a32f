"""Weights for heteroscedastic errors, and the bars that a fit must settle before it has them."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from .._kernels.algebra import total
from .._kernels.ordering import is_constant
from .._model.rows import CovariateErrors, Rows
from .._model.sample import Sample
from .._model.variance import RowErrors
from .._typing import Array, Index
from .corrected_score import LeastSquares
from .distance import adjusted_values
from .leaks import Leak, residuals_with_slopes, without_leaks
from .moments import MomentSolution, adjusted_least_squares
from .solution import Options

# A row with no stated error at all counts as this much more precise than the average.
_MOST_PRECISE = 1e12
_CLEARLY = 3  # in standard errors


def inverse_variance(sample: Sample, trusts_bars: bool = True) -> Sample:
    """Return the sample weighted by the inverse variance of each row's scores.

    A weight depends on the row's error bars and on averages over the sample, never on the
    row's own reading, which would bias the fit. The averages come from a first fit, and then
    from a second that has weights like these. A bar from `y_error` does rest on the readings, but
    only through the adjusted point.

    Unless it `trusts_bars`, the second fit also shows whether they hold the readings' own errors.
    """
    if not sample.has_bars and sample.raw.y_sd is None and sample.raw.v_covariance is None:
        return sample
    fit, weights, least = pilot_fit(sample)
    if trusts_bars:
        return with_weights(sample, weights)
    leaks = dict(_leaks(fit, least))
    sample = with_weights(sample, without_leaks(weights, leaks.values(), sample.raw.population))
    return replace(sample, leaks={k: leak.harm for k, leak in leaks.items()})


def pilot_fit(sample: Sample) -> tuple[MomentSolution, Array, float]:
    """Return the second fit, the inverse variances that it gives, and the least variance."""
    weights = first = first_weights(error_variances(sample), sample.design.degree)
    for _ in range(2):
        fit = adjusted_least_squares(with_weights(sample, weights), Options())
        scatter = sample.scatter
        if scatter is None:
            # An estimate of zero would hand all the weight to the rows with no error bar.
            scatter = max(fit.scatter.variance, fit.scatter.std_error, 1e-12)
        of_rows = partial(_variances, sample, fit.linearisation.coef, scatter)
        of_scores = sample.by_row(of_rows, factored=True)[1]
        least = max(np.average(of_scores, weights=first), 1e-200) / _MOST_PRECISE
        weights = 1 / np.maximum(of_scores, least)
    return fit, weights, least


def _leaks(fit: MomentSolution, least: float) -> Iterator[tuple[int, Leak]]:
    """Yield what a fit shows of the bars of each variable, if they differ.

    A row's error in each is estimated by its regression on the residual.
    """
    sample, coef = fit.linearisation.sample, fit.linearisation.coef
    raw, units, design = sample.raw, sample.units, sample.design
    # A scatter that is due to chance would pass for the errors of the most precise rows.
    scatter = max(fit.scatter.unbiased - _CLEARLY * fit.scatter.std_error, 0)
    of_rows = partial(_variances, sample, coef, scatter)
    variances = np.maximum(sample.by_row(of_rows, factored=True)[0], least)
    residual, with_slope = residuals_with_slopes(fit)[:2] / variances
    if sample.has_bars:
        # The rows' slopes differ, so their product with the residual must be scaled down.
        nodes, chances = hermegauss(len(design.basis))
        x, chances = sample.true_x_sd * nodes[:, None], chances / chances.sum()

        def squared_slopes(rows: Rows) -> Array:
            return np.broadcast_to(
                chances @ design.curve(coef, rows).derivative()(x) ** 2, len(rows)
            )

        expected = np.average(sample.by_row(squared_slopes, factored=True), weights=raw.mass)
        found = np.average(with_slope**2 * variances, weights=raw.mass)
        scale = expected / max(found, 1e-300)
        w, variance = units.standard_w(raw.w), np.asarray(raw.law.variance) / units.w_scale**2
        errors = -scale * variance * with_slope
        yield 0, Leak.of(variance, w, errors, raw.population, is_rough=design.degree > 1)
    for k, theta in enumerate(design.noisy_theta(coef)[:-1]):
        variance = cast(CovariateErrors, raw.v_covariance).variance(k) / units.v_scale[k] ** 2
        if k not in raw.v_laws and not is_constant(variance):
            v = (raw.v[k] - units.v_centre[k]) / units.v_scale[k]
            yield k + 1, Leak.of(variance, v, variance * theta * residual, raw.population)
    if raw.y_sd is not None and -1 not in sample.bar_functions and not is_constant(raw.y_sd):
        # A bar may follow the scatter as well as the error, and either is in the residual.
        y, variance = (raw.y - units.y_centre) / units.y_scale, (raw.y_sd / units.y_scale) ** 2
        yield -1, Leak.of(variance, y, (variance + scatter) * residual, raw.population)


def _variances(sample: Sample, coef: Array, scatter: float, rows: Rows) -> list[Array]:
    """Return var(residual), and that times E b_p(W)², for normal X and U. No reading enters."""
    design, (nodes, weights) = sample.design, hermegauss(len(sample.design.basis))
    errors = RowErrors.of(rows, design.noisy_theta(coef), scatter, lambda law, _: law.variance)
    variances = errors.about_a_curve(design.curve(coef, rows), sample.true_x_sd * nodes[:, None])
    of_residual = np.broadcast_to(weights @ variances / weights.sum(), len(rows))
    of_powers = (1 + rows.law.variance / sample.true_x_sd**2) ** design.degree
    return [of_residual, of_residual * of_powers]


def first_weights(variances: Array, degree: int) -> Array:
    """Return ones, but less for a variance over 1, whose powers would swamp a first fit."""
    variances = np.maximum(variances, 1)
    return (variances.min() / variances) ** (degree + 2)


def error_variances(sample: Sample) -> Array:
    """Return the variance of each row's residual, with no scatter and every slope 1."""
    theta, variances = np.ones(sample.design.n_noisy + 1), []
    for rows in sample.factored_blocks():
        errors = RowErrors.of(rows, theta, 0.0)
        variances.append(np.broadcast_to(errors.u_variance + np.abs(errors.e_variance), len(rows)))
    return np.concatenate(variances)


def with_weights(sample: Sample, weights: Array) -> Sample:
    """Return the sample with these weights for precision, scaled to a mean of 1."""
    return sample.with_precision(weights * sample.size / total(weights, sample.raw.population))


# --------------------------------------------------------------------------------------------------
# Bars that a fit must settle: those that follow the true values, and those with no scale.
#
# A bar computed from its reading is smaller where the error was negative, which biases a weighted
# fit. The adjusted point is independent of the residual to first order, so bars are taken there.

_MOST_ROUNDS = 60
# Of each bar's last change, as a fraction of it.
_TOLERANCE = 1e-6
# Of the variance of Y: under this, a mean square from moments is rounding.
_LEAST_MEAN_SQUARE = 1e-12


def roughly_scaled(sample: Sample) -> Sample:
    """Return relative bars at the size of the residuals, so that their scale decides nothing."""
    if sample.bar_scale is None:
        return sample
    sample = _with(sample, _at_the_readings(sample))
    mean_square = max(LeastSquares.of(sample).mean_square, _LEAST_MEAN_SQUARE)
    typical = np.median(error_variances(sample)) + (sample.scatter or 0.0)
    return sample.with_bars_times(float(np.sqrt(mean_square / typical)) if typical else 1.0)


def at_adjusted_points(sample: Sample, coef: Array, scatter: float) -> Sample:
    """Return the sample with the bars that its adjusted points have, on a curve that stays put."""
    if not sample.bar_functions:
        return sample
    return _with(sample, _adjusted_bars(sample, coef, scatter, _at_the_readings(sample)))


def refitted_bars(
    sample: Sample, fit: Callable[[Sample], tuple[Sample, Array, float]]
) -> tuple[Sample, bool]:
    """Return the sample with the bars that their own fit gives back, and whether they were found.

    `fit` returns the sample as it scaled it, the coefficients and the scatter. This is Linnet's
    weighted Deming regression; with exact x, it is iteratively reweighted least squares.
    """
    settling = _Settling(_at_the_readings(sample))
    for _ in range(_MOST_ROUNDS):
        better = _adjusted_bars(*fit(_with(sample, settling.bars)), settling.bars)
        if not settling.move(better).any():
            return _with(sample, settling.bars), True
    return _with(sample, settling.bars), False


def _adjusted_bars(sample: Sample, coef: Array, scatter: float, start: Array) -> Array:
    """Each row settles on its own, so only those that are still moving are taken again."""
    settling, rows, some = _Settling(start), np.arange(len(sample)), sample
    points = np.empty((sample.design.n_noisy + 2, len(sample)))
    for _ in range(_MOST_ROUNDS):
        points[:, rows] = adjusted_values(_with(some, settling.bars[:, rows]), coef, scatter)
        if not (is_moving := settling.move(_bars_at(sample, points)[:, rows], rows)).any():
            break
        if not is_moving.all():
            some = sample.subset(rows := rows[is_moving])
    return settling.bars


class _Settling:
    """Bars on their way to a fixed point. One that swings back and forth takes shorter steps.

    A row between two branches of the curve may have no fixed point, if the bar at each makes the
    other the nearer. It then closes in on the bar at which they are equally near.
    """

    def __init__(self, bars: Array) -> None:
        self.bars, self._pace, self._last = bars.copy(), np.ones(bars.shape), np.zeros(bars.shape)

    def move(self, better: Array, rows: Index = slice(None)) -> Array:
        """Take a step towards better bars, and return which of these rows are still moving."""
        bars, pace, last = self.bars[:, rows], self._pace[:, rows], self._last[:, rows]
        change = (better - bars) / np.maximum(better + bars, 1e-300) * 2
        swings = (change * last < 0) & (pace * np.abs(change) > np.abs(last).max() / 2)
        pace = np.where(swings, pace / 2, pace)
        self.bars[:, rows] = bars + pace * (better - bars)
        self._pace[:, rows], self._last[:, rows] = pace, pace * change
        return (pace * np.abs(change) >= _TOLERANCE).any(axis=0)


def _at_the_readings(sample: Sample) -> Array:
    return _bars_at(sample, np.vstack([sample.raw.w, sample.raw.v, sample.raw.y]))


def _bars_at(sample: Sample, values: Array) -> Array:
    return np.array([sd(values[variable]) for variable, sd in sample.bar_functions.items()])


def _with(sample: Sample, bars: Array) -> Sample:
    return sample.with_bars(dict(zip(sample.bar_functions, bars, strict=True)))
