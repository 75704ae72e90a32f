"""Judges a spline. It holds every line, so data that cannot support a line cannot support it."""

from collections.abc import Iterator

import numpy as np

from ..._estimation.fit import fit_curve
from ..._estimation.protocol import Options
from ..._estimation.spline.estimator import SplineFit
from ..._warnings import TOO_LARGE, Doubt
from ..reading.training import Intake
from .fit_checks import Y_OUTLIERS, Verdict, about_outliers_in_y, judge_fit, may_hold_outliers
from .input_checks import USUAL_CAUSES, W_OUTLIERS
from .law_of_x import CLEAR_DEFICIT, about_the_remainder

_ROUNDING = 1e-20  # Y has variance 1.
# No curve can give y so many times the variance of its residuals, however uncertain it is.
_IMPOSSIBLE = 4


def judge_spline(intake: Intake, fit: SplineFit) -> Verdict:
    """Return the verdict on the line, but with outliers measured from the spline."""
    verdict = judge_fit(intake, fit_curve(intake.sample, Options(weighting="inverse-variance")))
    if verdict.degenerate:
        return verdict
    doubts = [doubt for doubt in verdict.doubts if doubt.topic != Y_OUTLIERS]
    topics, residuals = {doubt.topic for doubt in doubts}, fit.residuals
    if TOO_LARGE not in topics:
        of_readings = list(about_the_remainder(intake, fit.law.trend))
        doubts += of_readings or _about_the_scatter(intake, fit)
    if W_OUTLIERS not in topics and may_hold_outliers(intake.sample, residuals.tally):
        sd = np.sqrt(residuals.variances[fit.places])
        doubts += about_outliers_in_y(intake, residuals.values[fit.places], sd)
    return verdict._replace(doubts=doubts)


def _about_the_scatter(intake: Intake, fit: SplineFit) -> Iterator[Doubt]:
    """Doubt an error that, carried along the curve, exceeds all that the residuals hold."""
    scatter, from_x = fit.estimate.scatter, fit.residuals.mean(fit.residuals.from_x)
    ratio = max(from_x, _ROUNDING) / max(scatter.mean_square, _ROUNDING)
    # The standard error grows with the error's part, so the two are compared in logs.
    if ratio < _IMPOSSIBLE and np.log(ratio) * from_x <= CLEAR_DEFICIT * scatter.std_error:
        return
    causes = {
        "smoothing is too small": fit.smoothing < fit.chosen_smoothing,
        "sample_weight does not count separate measurements, and belongs in survey_weight": (
            intake.sample.raw.counts is not None
        ),
    }
    yield Doubt(
        f"The stated error variance, {intake.error_variances[0]:.4g}, is too large for these data: "
        f"along this curve it would give y {ratio:.3g} times the variance that the residuals have, "
        f"so the curve is too steep or too rough. {USUAL_CAUSES}"
        + "".join(f" Or else {cause}." for cause, holds in causes.items() if holds),
        TOO_LARGE,
    )
