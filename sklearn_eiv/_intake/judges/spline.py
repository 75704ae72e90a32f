"""Judges a spline. It holds every line, so data that cannot support a line cannot support it."""

import numpy as np

from ..._estimation.fit import fit_curve
from ..._estimation.protocol import Options
from ..._estimation.spline.estimator import SplineFit
from ..._warnings import TOO_LARGE
from ..reading.training import Intake
from .fit_checks import Y_OUTLIERS, Verdict, about_outliers_in_y, judge_fit, may_hold_outliers
from .input_checks import W_OUTLIERS
from .law_of_x import about_the_remainder


def judge_spline(intake: Intake, fit: SplineFit) -> Verdict:
    """Return the verdict on the line, but with outliers measured from the spline."""
    verdict = judge_fit(intake, fit_curve(intake.sample, Options(weighting="inverse-variance")))
    if verdict.degenerate:
        return verdict
    doubts = [doubt for doubt in verdict.doubts if doubt.topic != Y_OUTLIERS]
    topics, residuals = {doubt.topic for doubt in doubts}, fit.residuals
    if TOO_LARGE not in topics:
        doubts += about_the_remainder(intake, fit.law.trend)
    if W_OUTLIERS not in topics and may_hold_outliers(intake.sample, residuals.tally):
        doubts += about_outliers_in_y(intake, residuals.values, np.sqrt(residuals.variances()))
    return verdict._replace(doubts=doubts)
