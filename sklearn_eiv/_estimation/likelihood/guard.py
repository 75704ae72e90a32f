"""Doubts a likelihood whose model the data contradict."""

from collections.abc import Iterator
from typing import cast

import numpy as np
from scipy import special

from ..._inference.linearisation import Linearisation
from ..._model.sample import Sample
from ..._typing import Array
from ..._warnings import METHOD, MISFIT, TOO_LARGE, Doubt
from .bars import shift_for_the_bars
from .quantile_residuals import quantile_residuals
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
            f"That biases a coefficient by about {shift:.2g} standard errors. {remedy}"
        )


def about_the_scatter(maximum: Maximum, called: str) -> Iterator[Doubt]:
    """Yield the one doubt that best explains the residuals, if they contradict the model."""
    mean_square, degrees, kurtosis, in_x, in_x_score = quantile_residuals(maximum)
    objective = maximum.objective
    _, scatter, classes = objective.unpack(maximum.point.parameters)
    sample, is_heavy = objective.sample, special.ndtr(-kurtosis) < _LEVEL
    # Outliers inflate the scatter, and so make all the other residuals small.
    is_small = special.chdtr(degrees, degrees * mean_square) < _LEVEL / 2 and not is_heavy
    is_large = special.chdtrc(degrees, degrees * mean_square) < _LEVEL / 2
    found = f"The residuals are {mean_square**0.5:.2g} times as large as the errors allow"
    moments = _moments(maximum)

    if classes.outlier_variance * objective.has_outliers > _DWARFED * _spread_of_y(sample):
        yield Doubt(
            "Some outliers are so large that the other rows lose their digits beside them, as with "
            "a code for a missing value. Drop those rows."
        )
    elif (sample.scatter and is_small) or (sample.scatter is not None and is_large):
        yield Doubt(
            f"{found}, which contradicts the stated scatter. That biases {called} and its "
            "intervals. Leave scatter at None to estimate it, check the error bars, and look at "
            "ResidualDisplay for an outlier or a bend.",
            MISFIT,
        )
    elif is_small and scatter < objective.from_bars:
        yield Doubt(
            f"{found}, even with next to no scatter, so the stated errors are too large for these "
            f"data. That biases {called}. They may be variances given as sds.",
            TOO_LARGE,
        )
    elif special.ndtr(-in_x_score) < _LEVEL / 10:  # Its law has a long tail.
        yield Doubt(
            f"The fit by {called} needs errors in x that are {in_x**0.5:.2g} times as large as "
            "stated, so it may be far off. One wild y can do that. Look at CurveDisplay, check "
            f"the error in x, and try method='robust' or {moments}."
        )
    elif objective.outlier_fraction(maximum.point.parameters) > _MOST_OUTLIERS:
        yield Doubt(
            f"{called} takes more than a third of the rows for outliers, so its curve may follow "
            f"only a part of the data. Look for two groups or a bend, or use {moments}."
        )
    elif mean_square > _ROUNDING and skewed_or_unequal(maximum) < _LEVEL:
        outliers = "" if objective.has_outliers else " For outliers, use method='robust'."
        yield Doubt(
            f"The scatter is skewed, or its size changes with x, but {called} takes it to be "
            "normal and of one size. A curve is then badly biased, and its intervals do not show "
            "it. Too low a degree, or a wrong size of the error in x, looks the same. Transform y, "
            f"or use {moments}.{outliers}"
        )
    elif is_heavy:
        robust = "Use method='robust', which allows for outliers, or"
        remedy = "Drop the wildest rows, or use" if objective.has_outliers else robust
        yield Doubt(
            f"The scatter has heavier tails than {called} allows for, which can bias the curve. "
            f"{remedy} {moments}.",
            METHOD,
        )


def _spread_of_y(sample: Sample) -> float:
    """Return the square of y's range within the middle half of its values, in standard units."""
    return (
        float(np.ptp(np.quantile(np.unique(sample.raw.y), [0.25, 0.75])) / sample.units.y_scale)
        ** 2
        or np.inf
    )


def _moments(maximum: Maximum) -> str:
    but = "" if maximum.objective.sample.raw.limit is None else " but takes no limits"
    return f"method='moments', which assumes nothing of the scatter or of X{but}"
