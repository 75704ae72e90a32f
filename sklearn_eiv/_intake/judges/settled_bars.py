"""Judges the bars that a fit settled: those that follow the true values, or have no scale."""

from collections.abc import Iterator

import numpy as np

from ..._estimation.fit import ESTIMATORS, Fit, is_weighted
from ..._estimation.least_squares import LeastSquares
from ..._estimation.odr.adjusted import adjusted_values
from ..._estimation.odr.distortion import MOST_NOISY, distortion
from ..._estimation.odr.estimator import LARGEST_BIAS
from ..._estimation.weighting import with_weights
from ..._model.row_variance import variance_given_reading
from ..._model.sample import Sample
from ..._typing import Array
from ..._warnings import METHOD, Doubt
from ..reading.training import Intake
from ..statements.varying import PoissonError

# Of the errors over the standard errors: what the largest bias alone would give.
_MOST_RATIO = np.hypot(1, LARGEST_BIAS)
_NEAR_ZERO = "Values near zero need an error of their own, as in ProportionalError(cv=..., sd=...)."


def about_bar_functions(intake: Intake, fit: Fit) -> Iterator[Doubt]:
    """Doubt bars that weight the fit, if they vanish, never settle, or change too fast."""
    if not fit.sample.bar_functions or not is_weighted(fit.options):
        return
    if (row := _row_without_error(intake, fit)) is not None:
        yield Doubt(
            f"The stated error all but vanishes at row {intake.inputs.row_number(row)}, counting "
            f"from 0, so that row can decide the fit. {_NEAR_ZERO} Leave out any that only stand "
            "for 'not detected'.",
            overrules=(METHOD,),
        )
    elif not fit.bars_settled:
        yield Doubt(
            "The bars that follow the true values did not settle: each fit moves the points at "
            f"which they are taken. Look for outliers. {_NEAR_ZERO}"
        )
    elif (ratio := _distortion(fit)) > _MOST_RATIO:
        yield Doubt(
            f"The errors of the least χ² are here {ratio:.1f} times its standard errors, or more, "
            "because the bars change too much within their own length. Work in logs, or use the "
            "default method, with absolute bars.",
            METHOD,
        )


def standardised_in_y(sample: Sample, least_squares: Array) -> tuple[Array, Array]:
    """Return the residuals and the terms of weighted least squares, each over the row's sd.

    A line with relative bars turns towards an outlier, and widens every bar to excuse it.
    """
    rows = sample.take()
    variance = variance_given_reading(rows, sample.design, least_squares, 0.0)
    variance = np.maximum(variance, 1e-30)
    coef, terms = LeastSquares.of(with_weights(sample, 1 / variance)).coef, sample.design.row(rows)
    return (rows.y - coef @ terms) / variance**0.5, terms / variance**0.5


def _distortion(fit: Fit) -> float:
    """Return it if least distance moves the points, and has no doubt of its own; and else 1."""
    sample, by_distance = fit.sample, ESTIMATORS[fit.options.method].weights_by_bars
    moves_few = not sample.is_exact and sample.design.n_noisy <= MOST_NOISY
    if not by_distance or not moves_few or any(fit.solution.doubts(tested=False)):
        return 1.0
    return distortion(sample, fit.estimate.coef, fit.estimate.scatter.unbiased).root_mean_square


def _row_without_error(intake: Intake, fit: Fit) -> int | None:
    """Return the first row whose reading or adjusted value has less error than a fit allows."""
    raw, estimate = fit.sample.raw, fit.estimate
    fitted = adjusted_values(fit.sample, estimate.coef, estimate.scatter.unbiased)
    for k, function in intake.schema.bar_functions:
        if not isinstance(function.statement, PoissonError):  # A count may well be zero.
            sds = np.minimum(function.stated([raw.w, *raw.v, raw.y][k]), function.stated(fitted[k]))
            if (sds < function.least).any():
                return int(np.argmax(sds < function.least))
    return None
