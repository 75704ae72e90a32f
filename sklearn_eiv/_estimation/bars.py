"""Bars that a fit must settle: those that follow the true values, and those with no scale.

A bar computed from its reading is smaller where the error was negative, which biases a weighted
fit. The adjusted point is independent of the residual to first order, so bars are taken there.
"""

from collections.abc import Callable

import numpy as np

from .._inference.estimate import Estimate
from .._model.sample import Sample
from .._typing import Array
from .least_squares import LeastSquares
from .odr.adjusted import adjusted_values
from .weighting import error_variances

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


def at_adjusted_points(sample: Sample, estimate: Estimate) -> Sample:
    """Return the sample with the bars that its adjusted points have, on a curve that stays put."""
    if not sample.bar_functions:
        return sample
    coef, scatter = estimate.coef, estimate.scatter.unbiased
    return _with(sample, _adjusted_bars(sample, coef, scatter, _at_the_readings(sample)))


def refitted_bars(
    sample: Sample, fit: Callable[[Sample], tuple[Sample, Array, float]]
) -> tuple[Sample, bool]:
    """Return the sample with the bars that their own fit gives back, and whether they were found.

    `fit` returns the sample as it scaled it, the coefficients and the scatter. This is Linnet's
    weighted Deming regression; with exact x, it is iteratively reweighted least squares.
    """

    def refitted(bars: Array) -> Array:
        return _adjusted_bars(*fit(_with(sample, bars)), bars)

    bars, settled = _fixed_point(refitted, _at_the_readings(sample))
    return _with(sample, bars), settled


def _adjusted_bars(sample: Sample, coef: Array, scatter: float, start: Array) -> Array:
    def at_their_points(bars: Array) -> Array:
        return _bars_at(sample, adjusted_values(_with(sample, bars), coef, scatter))

    return _fixed_point(at_their_points, start)[0]


def _fixed_point(improved: Callable[[Array], Array], bars: Array) -> tuple[Array, bool]:
    """Iterate, with shorter steps for as long as the bars swing back and forth."""
    pace, last = 1.0, np.zeros(bars.shape)
    for _ in range(_MOST_ROUNDS):
        better = improved(bars)
        change = (better - bars) / np.maximum(better + bars, 1e-300) * 2
        if np.abs(change).max() < _TOLERANCE:
            return better, True
        swings = np.vdot(change, last) < -np.vdot(last, last) / 2
        pace = pace / 2 if swings else pace
        bars, last = bars + pace * (better - bars), change
    return bars, False


def _at_the_readings(sample: Sample) -> Array:
    return _bars_at(sample, np.vstack([sample.raw.w, sample.raw.v, sample.raw.y]))


def _bars_at(sample: Sample, values: Array) -> Array:
    return np.array([sd(values[variable]) for variable, sd in sample.bar_functions.items()])


def _with(sample: Sample, bars: Array) -> Sample:
    return sample.with_bars(dict(zip(sample.bar_functions, bars, strict=True)))
