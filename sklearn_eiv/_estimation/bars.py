"""Bars that a fit must settle: those that follow the true values, and those with no scale.

A bar computed from its reading is smaller where the error was negative, which biases a weighted
fit. The adjusted point is independent of the residual to first order, so bars are taken there.
"""

from collections.abc import Callable

import numpy as np

from .._model.sample import Sample
from .._typing import Array, Index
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
