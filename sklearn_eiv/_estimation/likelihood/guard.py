"""Doubts a likelihood whose model of the scatter the data contradict."""

from collections.abc import Iterator

from scipy import special

from ..._warnings import METHOD, MISFIT, TOO_LARGE, Doubt
from .departures import quantile_residuals, skewed_or_unequal
from .search import Maximum

# Each test's rate of false alarms. Together they stay under 1%.
_LEVEL = 0.002
# Under this mean square, residuals are rounding.
_ROUNDING = 1e-3
# More outliers than this fraction of the rows are a second population.
_MOST_OUTLIERS = 1 / 3


def about_the_scatter(maximum: Maximum, called: str) -> Iterator[Doubt]:
    """Yield the one doubt that best explains the residuals, if they contradict the model."""
    objective, (mean_square, degrees, kurtosis) = maximum.objective, quantile_residuals(maximum)
    sample, is_heavy = objective.sample, special.ndtr(-kurtosis) < _LEVEL
    # Outliers inflate the scatter, and so make all the other residuals small.
    is_small = special.chdtr(degrees, degrees * mean_square) < _LEVEL / 2 and not is_heavy
    is_large = special.chdtrc(degrees, degrees * mean_square) < _LEVEL / 2
    found = f"The residuals are {mean_square**0.5:.2g} times as large as the errors allow"
    moments = "method='moments', which assumes nothing of the scatter"
    if sample.raw.limit is not None:
        moments += " but takes no limits"

    if sample.scatter is not None and (is_small or is_large):
        yield Doubt(
            f"{found}, which contradicts the stated scatter. That biases {called} and its "
            "intervals. Leave scatter at None to estimate it, check the error bars, and look at "
            "ResidualDisplay for an outlier or a bend.",
            MISFIT,
        )
    elif is_small and objective.from_bars:
        yield Doubt(
            f"{found}, even with next to no scatter, so the stated errors are too large for these "
            f"data. That biases {called}. They may be variances given as sds.",
            TOO_LARGE,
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
