"""Judges the error bars, and a stated scatter, by the size of the residuals."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from ..._estimation.fit import ESTIMATORS, Fit, is_weighted
from ..._estimation.misfit import residuals
from ..._estimation.weighting import bars_differ_widely
from ..._kernels.algebra import total, weighted
from ..._model.sample import Sample
from ..._typing import Array
from ..._warnings import MISFIT, TOO_LARGE, Doubt
from ..reading.inputs import Inputs
from ..reading.relative_bars import why_not_relative
from ..reading.training import Intake
from .support import refusal

# Tail chances under which a least χ² is too large or too small; together, 0.6% of clean samples.
_TAILS = (0.005, 0.001)
# Under a design or an unsure error its law is only rough, so it must be further out.
_ROUGH_TAILS = (1e-4, 1e-4)
# A χ² that was not minimised rests on second-order variances, and may be out by this factor.
_LEEWAY = 2.0


def about_chi_square(intake: Intake, fit: Fit) -> Iterator[Doubt]:
    """Doubt a χ² that is too small; or too large, unless a scatter was fitted to the excess."""
    sample, chi_square = fit.sample, _chi_square(fit)
    if chi_square is None:
        return
    is_least = fit.solution.chi_square is not None
    is_plain = is_least and sample.is_random_sample and not sample.variations
    tails, leeway = _TAILS if is_plain else _ROUGH_TAILS, 1.0 if is_least else _LEEWAY
    degrees = _effective_degrees(sample)
    effective = degrees * chi_square / sample.residual_degrees
    is_large = special.chdtrc(degrees, effective / leeway) < tails[0]
    is_small = special.chdtr(degrees, effective * leeway) < tails[1] and chi_square > 1e-12
    found = f"χ² is {chi_square:.4g} on {sample.residual_degrees:.0f} degrees of freedom"
    if sample.scatter is None:
        if is_small:
            yield Doubt(
                f"The stated errors are too large for these data: with no scatter at all, {found}. "
                "Bars that are far too wide inflate the standard errors. They may be variances "
                f"given as sds.{_if_relative(intake)}",
                TOO_LARGE,
            )
    elif is_large:
        yield Doubt(
            f"{found}, which contradicts the stated scatter: the points lie further from the curve "
            "than their errors allow, so the intervals are too narrow. Look at ResidualDisplay for "
            f"an outlier or a bend, or leave scatter at None to estimate it.{_if_relative(intake)}",
            MISFIT,
        )
    elif is_small:
        yield Doubt(
            f"{found}, which contradicts the stated scatter: the points lie closer to the curve "
            "than their errors allow. The bars may be too wide, or share a part that is common to "
            f"all rows.{_if_relative(intake)}"
        )


def _if_relative(intake: Intake) -> str:
    """Return the advice to estimate a factor of the bars, if a fit would take it."""
    intake = replace(intake, sample=replace(intake.sample, scatter_sd=None))
    refused = refusal(ESTIMATORS["odr"].support, intake) or why_not_relative(intake)
    if refused or not intake.offers("degree"):
        return ""
    return (
        " If the bars hold only up to a common factor, fit by "
        "EIVPolynomialRegressor(method='odr', absolute_bars=False), with no scatter."
    )


def about_unreached_rows(is_unreached: Array, inputs: Inputs, result: str) -> Iterator[Doubt]:
    """Name the first row that has no nearest point on the curve."""
    if len(rows := np.flatnonzero(is_unreached)):
        more = f" So it is with {len(rows) - 1:,} more." if len(rows) > 1 else ""
        yield Doubt(
            f"Row {inputs.row_number(int(rows[0]))}, counting from 0, has no nearest point on the "
            f"curve, so its {result}: it is taken as exact in y, and the curve never reaches that "
            f"y.{more} Pass a y_sd above zero, or fit with a stated scatter."
        )


def _chi_square(fit: Fit) -> float | None:
    """Return χ² with the stated scatter or with none; None where it could show nothing."""
    sample, solution = fit.sample, fit.solution
    if sample.residual_degrees <= 0 or sample.bar_scale is not None:
        return None
    if solution.log_likelihood is not None:
        return None  # It judges its own residuals, which allow for limits and outliers.
    if sample.scatter is None:
        # Where χ² is not minimised, the moments judge an error in x alone.
        in_x = solution.chi_square is not None and not sample.is_exact
        has_bars = in_x or sample.raw.y_sd is not None
        if not has_bars or solution.scatter.unbiased or solution.conflict:
            return None
    elif not is_weighted(fit.options) and bars_differ_widely(sample):
        return None  # The precise rows then lie far from the curve, through no fault of their bars.
    if solution.chi_square is not None:
        return solution.chi_square
    residual, sd = residuals(sample, fit.unshrunk)
    # Where the curve is flat a row may be all but exact, and yet lie as far off as the fit's error.
    weights = sample.raw.weights if is_weighted(fit.options) else None
    of_the_fit = sample.design.n_free / sample.size * np.mean(weighted(sd**2, weights))
    variance = np.maximum(sd**2, of_the_fit if weights is None else of_the_fit / weights)
    return float(total(residual**2 / variance, sample.raw.population))


def _effective_degrees(sample: Sample) -> float:
    """Return the degrees of freedom of the chi-square law that has χ²'s relative variance.

    At worst a cluster's rows are one, and all of χ² is due to an error whose size is unsure.
    """
    raw, units, error = sample.raw, sample.n_readings, sample.error
    if sample.sampling.n_clusters:
        sizes = np.bincount(np.asarray(raw.cluster), raw.population)
        units = min(units, sizes.sum() ** 2 / (sizes @ sizes))
    growths = [one.gain * (one.growth or error.growth(one)) for one in error.variations]
    unsure = np.sum(sample.law_noise(np.reshape(growths, (-1, 1))) ** 2)
    return float(1 / (sample.size / (units * sample.residual_degrees) + unsure / 2))
