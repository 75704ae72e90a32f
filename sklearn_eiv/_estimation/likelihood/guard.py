"""Doubts a likelihood whose model the data contradict."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import cast

import numpy as np
from scipy import special

from ..._inference.linearisation import Linearisation
from ..._kernels.ties import distinct
from ..._typing import Array
from ..._warnings import METHOD, MISFIT, TOO_LARGE, Doubt
from .bars import shift_for_the_bars
from .quantile_residuals import Residuals, quantile_residuals
from .search import Maximum
from .shape import skewed_or_unequal

# Each test's rate of false alarms. Together they stay under 1%.
_LEVEL = 0.002
# This one only decides whether to measure a bias.
_LEVEL_FOR_BARS = 0.01
# Under this mean square, residuals are rounding.
_ROUNDING = 1e-3
# More outliers than this fraction of the rows are a second population.
_MOST_OUTLIERS = 1 / 3
# Outliers with this many times the variance of the usual y leave too few digits for a scatter.
_DWARFED = 1e17
# In standard errors: a bias that takes a 95% interval down to 83%.
_MOST_BIAS = 1.0


def about_the_bars(maximum: Maximum, linear: Linearisation, called: str) -> Iterator[Doubt]:
    """Doubt a fit that is biased because the bars follow the true x."""
    if (change := shift_for_the_bars(maximum, _LEVEL_FOR_BARS)) is None:
        return
    variances = np.maximum(linear.sandwich, cast(Array, linear.inverse_information)).diagonal()
    if (shift := np.max(np.abs(change) / np.sqrt(variances + 1e-300))) > _MOST_BIAS:
        remedy = "Use method='moments', or for precise points method='odr'."
        if maximum.objective.sample.raw.limit is not None:
            remedy = "No other method takes limits, so allow for that, or fit a narrower range."
        yield Doubt(
            f"The sizes of the error bars follow x, but {called} takes one law of X for all rows. "
            f"That biases a coefficient by about {shift:.1f} standard errors. {remedy}"
        )


def about_the_scatter(maximum: Maximum, called: str) -> Iterator[Doubt]:
    """Yield the one doubt that best explains the residuals, if they contradict the model."""
    residuals = quantile_residuals(maximum)
    doubts = chain(
        _about_the_outliers(maximum, called),
        _about_the_size(maximum, residuals, called),
        _about_the_shape(maximum, residuals, called),
    )
    return islice(doubts, 1)


def _about_the_outliers(maximum: Maximum, called: str) -> Iterator[Doubt]:
    objective, parameters = maximum.objective, maximum.point.parameters
    if not objective.has_outliers:
        return
    sample, (log_variance, log_odds) = objective.sample, parameters[[*objective.outlier_places]]
    usual_spread = np.ptp(np.quantile(distinct(sample.raw.y), [0.25, 0.75])) / sample.units.y_scale
    if 0 < _DWARFED * usual_spread**2 < np.exp(log_variance):
        yield Doubt(
            "Some outliers are so large that the other rows lose their digits beside them, as with "
            "a code for a missing value. Drop those rows."
        )
    if special.expit(log_odds) > _MOST_OUTLIERS:
        yield Doubt(
            f"{called} takes more than a third of the rows for outliers, so its curve may follow "
            f"only a part of the data. Look for two groups or a bend, or use {_moments(maximum)}."
        )


def _about_the_size(maximum: Maximum, residuals: Residuals, called: str) -> Iterator[Doubt]:
    objective, (mean_square, degrees, *_) = maximum.objective, residuals
    stated, (_, scatter, _) = objective.sample.scatter, objective.unpack(maximum.point.parameters)
    is_large = special.chdtrc(degrees, degrees * mean_square) < _LEVEL / 2
    is_small = special.chdtr(degrees, degrees * mean_square) < _LEVEL / 2
    # Outliers inflate the scatter, and so make all the other residuals small.
    is_small &= not _is_heavy(residuals)
    found = f"The residuals are {mean_square**0.5:.2g} times as large as the errors allow"
    if (stated and is_small) or (stated is not None and is_large):
        yield Doubt(
            f"{found}, which contradicts the stated scatter. That biases {called} and its "
            "intervals. Leave scatter at None to estimate it, check the error bars, and look at "
            "ResidualDisplay for an outlier or a bend.",
            MISFIT,
        )
    if is_small and scatter < objective.from_bars:
        yield Doubt(
            f"{found}, even with next to no scatter, so the stated errors are too large for these "
            f"data. That biases {called}. They may be variances given as sds.",
            TOO_LARGE,
        )


def _about_the_shape(maximum: Maximum, residuals: Residuals, called: str) -> Iterator[Doubt]:
    is_robust, moments = maximum.objective.has_outliers, _moments(maximum)
    robust = "" if is_robust else " For outliers, use method='robust'."
    if residuals.mean_square > _ROUNDING and skewed_or_unequal(maximum) < _LEVEL:
        yield Doubt(
            f"The scatter is skewed, or its size changes with x, but {called} takes it to be "
            "normal and of one size. A curve is then badly biased, and its intervals do not show "
            "it. Too low a degree, or a wrong size of the error in x, looks the same. Transform y, "
            f"or use {moments}.{robust}"
        )
    if special.ndtr(-residuals.in_x_score) < _LEVEL / 10:  # Its law has a long tail.
        yield Doubt(
            f"The fit by {called} needs errors in x that are {residuals.in_x**0.5:.2g} times as "
            "large as stated, so it may be far off. One wild y can do that. Look at CurveDisplay "
            f"and check the error in x, or use {moments}.{robust}"
        )
    if _is_heavy(residuals):
        yield Doubt(
            f"The scatter has heavier tails than {called} allows for, which can bias the curve. "
            f"Check the wildest rows, or use {moments}.{robust}",
            METHOD,
        )


def _is_heavy(residuals: Residuals) -> bool:
    return bool(special.ndtr(-residuals.kurtosis) < _LEVEL)


def _moments(maximum: Maximum) -> str:
    but = "" if maximum.objective.sample.raw.limit is None else " but takes no limits"
    return f"method='moments', which assumes nothing of the scatter or of X{but}"
