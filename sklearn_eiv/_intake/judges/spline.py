"""Judges a spline. It holds every line, so data that cannot support a line cannot support it."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse, special

from ..._estimation.fit import fit_curve
from ..._estimation.protocol import Options
from ..._estimation.spline.estimator import SplineFit
from ..._law_of_x.trend import Trend, trend_weights
from ..._warnings import TOO_LARGE, Doubt
from ..reading.training import Intake
from . import patterns
from .fit_checks import Y_OUTLIERS, Verdict, about_outliers_in_y, judge_fit, may_hold_outliers
from .input_checks import USUAL_CAUSES, W_OUTLIERS
from .law_of_x import CLEAR_DEFICIT, about_the_remainder

_ROUNDING = 1e-20  # W and Y have variance 1.
# No curve can give y so many times the variance of its residuals, however uncertain it is.
_IMPOSSIBLE = 4
# The rows are cut into so many groups along a covariate. By simulation, its test keeps its level
# while they explain under this fraction of what the trend leaves of W.
_N_GROUPS, _MUCH_MISSED = 8, 0.05


def judge_spline(intake: Intake, fit: SplineFit) -> Verdict:
    """Return the verdict on the line, but with outliers measured from the spline."""
    verdict = judge_fit(intake, fit_curve(intake.sample, Options(weighting="inverse-variance")))
    if verdict.degenerate:
        return verdict
    doubts = [doubt for doubt in verdict.doubts if doubt.topic != Y_OUTLIERS]
    topics, residuals = {doubt.topic for doubt in doubts}, fit.residuals
    if TOO_LARGE not in topics:
        doubts += list(about_the_remainder(intake, fit.law.trend)) or _about_the_scatter(
            intake, fit
        )
    doubts += _about_the_trend(intake, fit.law.trend)
    if W_OUTLIERS not in topics and may_hold_outliers(intake.sample, residuals.tally):
        doubts += about_outliers_in_y(intake, residuals.values, np.sqrt(residuals.variances))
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


def _about_the_trend(intake: Intake, trend: Trend) -> Iterator[Doubt]:
    """Doubt a law of X that leaves much of W's dependence on some covariate."""
    sample = intake.sample
    if sample.is_exact or not sample.design.n_exact:
        return
    some = patterns.thinned(np.arange(len(sample)))
    rows, z = sample.take(some), sample.raw.z[:, some]
    remainders, weights = rows.w - trend(rows), trend_weights(rows)
    n_readings = min(len(some), sample.sampling.n_readings)
    for name, column in zip(
        intake.schema.layout.exact_names, z.toarray() if sparse.issparse(z) else z, strict=True
    ):
        group = np.searchsorted(np.quantile(column, np.arange(1, _N_GROUPS) / _N_GROUPS), column)
        sums, sizes = np.bincount(group, weights * remainders), np.bincount(group, weights)
        missed = sums**2 @ (1 / np.maximum(sizes, 1e-300)) / (weights @ remainders**2 + _ROUNDING)
        if missed > max(_MUCH_MISSED, special.chdtri(_N_GROUPS - 1, 1e-4) / n_readings):
            yield Doubt(
                f"W depends on column {name!r} along a curve that the law of X does not follow, "
                f"which holds {missed:.0%} of the variance that it leaves. The spline and the "
                "covariates' coefficients can then be further off than their intervals say. Add "
                "that column's square, or a spline of it, as further columns."
            )
