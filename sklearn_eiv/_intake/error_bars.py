"""The arguments that give one value for each row: error bars and counts."""

from typing import Any, NamedTuple

import numpy as np

from .._laws.base import ErrorLaw
from .._laws.statements import ErrorStatement
from .._typing import Array
from .._warnings import warn
from .arrays import read_scalar_or_vector, shape_of, unit_of


class ErrorBars(NamedTuple):
    """Per-row error bars: as the user passed them, or as checked arrays."""

    x_sd: Any = None
    y_sd: Any = None
    xy_corr: Any = None

    def take(self, kept: Array) -> "ErrorBars":
        """Return the bars of a subset of the rows."""
        return ErrorBars(*(None if values is None else values[kept] for values in self))


def read_bars(bars: ErrorBars, n_rows: int, x_unit: str | None, y_unit: str | None) -> ErrorBars:
    """Return the error bars as arrays. A correlation that is zero throughout becomes None."""
    x_sd = None if bars.x_sd is None else read_sd(bars.x_sd, "x_sd", n_rows, x_unit)
    y_sd = None if bars.y_sd is None else read_sd(bars.y_sd, "y_sd", n_rows, y_unit)
    if bars.xy_corr is None:
        return ErrorBars(x_sd, y_sd)
    xy_corr = read_scalar_or_vector(bars.xy_corr, "xy_corr", n_rows)
    _require(np.abs(xy_corr) <= 1, xy_corr, "xy_corr is a correlation and must be in [-1, 1]")
    if y_sd is None and xy_corr.any():
        raise ValueError("xy_corr needs y_sd, the sd of the error in y that it refers to.")
    return ErrorBars(x_sd, y_sd, xy_corr if xy_corr.any() else None)


def law_of_bars(error: ErrorStatement, x_sd: Array) -> ErrorLaw:
    """Return the law that the bars state. Equal bars are one law, however they were spelt."""
    return error._with_bars(x_sd[0] if x_sd.min() == x_sd.max() else x_sd)


def error_covariance(error: ErrorStatement, law: ErrorLaw, bars: ErrorBars) -> Array | None:
    """Return the covariance of each row's errors in x and y."""
    if bars.xy_corr is None:
        return None
    if not error._takes_correlation:
        raise ValueError(
            f"xy_corr needs normal errors, but error={error!r}. Use NormalError, or x_sd alone."
        )
    return bars.xy_corr * bars.y_sd * np.sqrt(law.variance)


def read_counts(sample_weight: Any, n_rows: int) -> Array | None:
    """Return how many times each row occurs."""
    if sample_weight is None:
        return None
    counts = read_scalar_or_vector(sample_weight, "sample_weight", n_rows)
    _require(counts >= 0, counts, "sample_weight counts rows and must be non-negative")
    if not counts.any():
        raise ValueError("sample_weight is zero in every row. Give some row a positive weight.")
    if (counts != np.rint(counts)).any():
        warn(
            f"sample_weight counts rows, but these weights are not whole numbers, and sum to "
            f"{counts.sum():.4g} over {n_rows} rows. The standard errors and the share of the "
            "correction follow that sum. If they are 1/σ², pass y_sd=σ with "
            "weighting='inverse-variance' instead. Other weights should sum to the sample size."
        )
    return counts


def read_sd(values: Any, argument: str, n_rows: int, unit: str | None = None) -> Array:
    """Return a standard deviation for each row, which must be in the readings' `unit`."""
    if shape_of(values, argument) in ((2, n_rows), (n_rows, 2)):
        raise ValueError(
            f"{argument} looks like (lower, upper) pairs, but errors must be symmetric. If the "
            "bars are symmetric in logs, fit the logs; if they are nearly equal, pass their mean."
        )
    if unit_of(values) not in (None, unit):
        raise ValueError(
            f"{argument} is in {unit_of(values)}, but its readings are in {unit or 'no unit'}. "
            "Convert both to the same unit, or pass both as bare numbers in one unit."
        )
    sd = read_scalar_or_vector(values, argument, n_rows)
    if sd.min() < 0:
        _require(sd >= 0, sd, f"{argument} is a standard deviation and must be non-negative")
    return sd


def _require(holds: Array, values: Array, rule: str) -> None:
    if not holds.all():
        row = int(np.argmin(holds))
        raise ValueError(f"{rule}, but is {values[row]:g} at row {row}, counting from 0.")
