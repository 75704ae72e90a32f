"""Judges readings from which a law of X is to be estimated."""

from collections.abc import Iterator

import numpy as np

from ..._law_of_x.trend import Trend, trend_weights
from ..._model.sample import Sample
from ..._warnings import TOO_LARGE, Doubt
from ..reading.training import Intake
from .input_checks import LEAKING_BARS, STANDARD_ERRORS, judge_input, too_large

# In standard errors. Bars that follow the true x exactly leave no deficit, but only just.
CLEAR_DEFICIT = 4


def judge_density(intake: Intake) -> list[Doubt]:
    """Return the doubts about readings that are to be deconvolved."""
    return [*judge_input(intake), *_about_the_spread(intake, "the estimate only shows the kernel")]


def judge_calibration(intake: Intake, trend: Trend) -> list[Doubt]:
    """Return the doubts about readings that are to be replaced by their true values' means."""
    doubts = list(_about_the_spread(intake, "it says nothing of X")) or about_the_remainder(
        intake, trend
    )
    return [*judge_input(intake), *doubts, Doubt("", overrules=(STANDARD_ERRORS,))]


def _about_the_spread(intake: Intake, if_constant: str) -> Iterator[Doubt]:
    w = intake.spreads[0]
    if w.sd == 0:
        yield Doubt(f"W is constant, so {if_constant}. Check noisy_feature.")
    elif intake.sample.error_variance >= 1:
        doubt = too_large(intake.error_variances[0], w.sd**2, w.sd**2)
        or_else = " Or else a few very wide bars decide it: drop those rows."
        yield doubt._replace(message=doubt.message + or_else * intake.sample.has_bars)


def about_the_remainder(intake: Intake, trend: Trend) -> Iterator[Doubt]:
    """Doubt an error that exceeds what the covariates, or else the bars, leave of W."""
    sample = intake.sample
    if sample.error_variance and sample.design.n_exact and not intake.partial_reliability:
        message = (
            f"The stated error variance, {intake.error_variances[0]:.4g}, is too large for these "
            "data: the other columns leave less than that of the variance of W, so the result is "
            "all but a function of them. Check the error, and drop columns that measure x."
        )
        yield Doubt(message, TOO_LARGE)
    elif sample.has_bars and _deficit(sample, trend) > CLEAR_DEFICIT:
        message = (
            "x_sd predicts each reading more closely than its own error allows, so the bars were "
            "computed from the readings, and too little is corrected. State the error at the true "
            "value instead, with VaryingError, ProportionalError or PoissonError."
        )
        yield Doubt(message, LEAKING_BARS)


def _deficit(sample: Sample, trend: Trend) -> float:
    """Return by how many standard errors the squares about the trend fall short of the error's."""
    parts = [
        (rows.law.variance - trend.studentise(rows)[0] ** 2, trend_weights(rows))
        for rows in sample.blocks()
    ]
    deficits, weights = np.hstack(parts)
    mean = np.average(deficits, weights=weights)
    variance = np.average((deficits - mean) ** 2, weights=weights) / sample.n_readings
    return float(mean / np.sqrt(variance + 1e-300))
