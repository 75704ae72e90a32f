"""Diagnostics of a fit: what its moments and its residuals reveal, whichever method made it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._estimation.corrected_score import LeastSquares
from .._estimation.distance import adjusted_values
from .._estimation.fit import fit_curve
from .._estimation.likelihood import ROBUST
from .._estimation.moments import MOMENTS
from .._estimation.odr import ODR
from .._estimation.solution import Fit, Options, residuals_in_y
from .._estimation.spline import SplineFit
from .._estimation.weighting import with_weights
from .._inference.linearisation import ScoreSums
from .._input.dependent_statements import PoissonError
from .._input.read import Inputs
from .._input.samples import Intake, why_not_relative
from .._input.statements import ReplicateError
from .._kernels.algebra import total
from .._kernels.ordering import count_distinct, is_constant
from .._model.sample import Sample
from .._model.support import Feature
from .._model.variance import EXACT_ROW, variance_given_reading
from .._typing import Array
from .._warnings import METHOD, MISFIT, TOO_LARGE, Diagnostic, standing
from .data import (
    CLEAR_DEFICIT,
    LEAKING_BARS,
    USUAL_CAUSES,
    W_OUTLIERS,
    WEIGHTING,
    about_the_remainder,
    diagnose_input,
    spread_by_level,
    too_large,
)
from .patterns import outlying_residuals, without_the_worst
from .support import refusal, why_too_coarse

Y_OUTLIERS = "outliers in y"
# Honest bars reach this probability of holding their readings' errors in under 0.5% of samples.
_SURE = 0.999
# Of the variance of W: under this, a curve hardly bends within the error.
_SMALL_ERROR = 0.02
# Residuals have more kurtosis than this if up to a tenth of the rows hold nearly all the squares.
# A large sample must show more, a hundredth's worth, before it is searched for them.
_HEAVY, _VERY_HEAVY = 7.5, 50
# Fewer residuals than this are not searched for outliers.
_LEAST_DEGREES = 10
# Among so few rows, an outlier at one end drags the curve too far to stand out from it.
_FEW_ROWS = 100


class Diagnosis(NamedTuple):
    """All that there is to say against a fit."""

    warnings: list[Diagnostic]
    notes: list[str]  # for the summary
    degenerate: str | None  # why the standard errors mean little, if they do


def diagnose_fit(intake: Intake, fit: Fit, tested: bool = False) -> Diagnosis:
    """Look at the input and its fit together, so that no advice contradicts other advice."""
    estimate = fit.estimate
    degenerate = _why_degenerate(intake, fit) if fit.is_degenerate else None
    if Feature.Y_ERROR in fit.method.support.refuses and not fit.sample.is_exact:
        intake = replace(intake, arguments=intake.arguments - {"y_error"})
    trusts_bars = fit.method.weights_by_bars or fit.options.weighting == "inverse-variance"
    diagnostics = diagnose_input(intake, trusts_bars, estimate.likely_outliers(fit.sample))
    if fit.method.deconvolves:  # Otherwise χ² checks the bars, row by row.
        diagnostics += _about_the_error(fit)
    diagnostics += about_levels(intake, fit)
    notes = list(_notes(intake, fit))
    if degenerate:
        diagnostics.append(
            Diagnostic(
                f"{degenerate}. The fit is one of many that match, and its standard errors "
                "mean little.",
                # So few readings say nothing of how large an error they could hold.
                overrules=(TOO_LARGE,) * (len(fit.sample) <= fit.sample.design.n_free),
            )
        )
        notes.append(Diagnostic(f"The standard errors mean little. {degenerate}."))
    else:
        diagnostics += fit.solution.diagnostics(fit, tested)
        diagnostics += about_bar_functions(intake, fit)
        if tested or fit.sample.design.degree > 1 or fit.method is not MOMENTS:
            diagnostics += _about_the_level(intake, fit)
        if not any(diagnostic.topic == W_OUTLIERS for diagnostic in diagnostics):
            diagnostics += _about_residuals(intake, fit)
        if fit.method.uses_waves and (cause := why_too_coarse(intake)):
            diagnostics.append(Diagnostic(f"method={fit.method.name!r} is unreliable. {cause}."))
    kept = [diagnostic for diagnostic in standing([*diagnostics, *notes]) if diagnostic.message]
    return Diagnosis(
        [
            diagnostic
            for diagnostic in kept
            if diagnostic in diagnostics and not (tested and diagnostic.topic == MISFIT)
        ],
        [diagnostic.message for diagnostic in kept if diagnostic in notes],
        degenerate,
    )


def _why_degenerate(intake: Intake, fit: Fit) -> str:
    sample, design = fit.sample, fit.sample.design
    distinct = count_distinct(sample.raw.w, design.degree + 1)
    if distinct == 1 and design.degree > (design.origin is not None):
        return "W is constant, so no curve can be fitted. Check noisy_feature"
    if len(sample) <= design.n_free:
        remedies = ["use more rows"]
        if design.degree > 1:
            remedies.append("lower the degree")
        can_be_stated = sample.scatter is None and intake.offers("scatter")
        if len(sample) == design.n_free and sample.raw.y_sd is not None and can_be_stated:
            remedies.append("state scatter=0 if the error bars explain all the noise")
        return (
            f"There are too few rows: {len(sample)} sample(s) for {design.n_free} coefficients. "
            + ", or ".join(remedies).capitalize()
        )
    if distinct <= design.degree:
        few = f"W has only {distinct} distinct values, too few for degree {design.degree}"
        return f"{few}. Lower the degree"
    layout, inputs = intake.schema.layout, intake.inputs
    names = [*layout.variable_names[1:], *layout.multiplier_names]
    for name, column in zip(names, [*(v.w for v in inputs.variables[1:]), *inputs.c], strict=True):
        if not np.ptp(column):
            return f"Column {name!r} is constant, so its terms cannot be estimated. Drop it"
    suspects = ["outlying values of W"]
    if len(design) > design.n_curve:
        suspects.append("covariates collinear with its powers or with each other")
    if design.n_multipliers:
        suspects.append("groups too small for their own curve")
    if sample.raw.weights is not None:
        suspects.append("rows with almost all the weight")
    lower = "Lower the degree, and look" if design.degree > 1 else "Look"
    remedy = f"{lower} for {' or '.join(suspects)}"
    return f"At degree {design.degree} the moments lose their digits. {remedy}"


def _about_the_error(fit: Fit) -> Iterator[Diagnostic]:
    sample, conflict = fit.sample, fit.solution.conflict
    degree, w_variance = sample.design.degree, sample.units.w_scale**2
    if sample.has_bars and not fit.estimate.is_weighted and degree:
        widest = float(np.max(sample.raw.law.variance))
        # Its correction, of this power, then rivals the sum of a fiftieth of the rows.
        if widest / w_variance >= max(
            1, (0.02 * sample.size) ** (1 / degree), 10 * sample.error_variance
        ):
            yield Diagnostic(
                f"The largest x_sd, {np.sqrt(widest):.4g}, exceeds the sd of W, so a few rows "
                "swamp the fit and its standard errors. Use weighting='auto'.",
                WEIGHTING,
            )
            return
    if conflict and sample.design.n_noisy:
        yield Diagnostic(
            f"The stated errors are too large for these data: at most {conflict.largest:.0%} of "
            "their variances fits. The usual causes are a variance given as an sd, columns of x_sd "
            "out of X's order, or a correlation between errors that was left out.",
            TOO_LARGE,
        )
    elif conflict or sample.error_variance >= 1:
        largest, where = conflict or (1, 1)
        stated = sample.error_variance * w_variance
        yield too_large(stated, w_variance, min(largest * stated, w_variance), where)


def _about_residuals(intake: Intake, fit: Fit) -> Iterator[Diagnostic]:
    sample, estimate = fit.sample, fit.estimate
    yield from about_chi_square(intake, fit)
    if sample.bar_scale is not None and sample.residual_degrees >= _LEAST_DEGREES:
        residual, terms = standardised_in_y(sample, fit.estimate.least_squares)
        if len(sample) <= _FEW_ROWS:
            residual = without_the_worst(residual, terms)
        yield from about_outliers_in_y(intake, residual, np.ones(len(residual)))
    elif not estimate.has_outliers and may_hold_outliers(sample, fit.solution.linearisation.sums):
        sample = estimate.imputed(sample).sample
        # Measured in y alone: least distance would move an outlier's x to excuse it.
        residual, sd = residuals_in_y(sample, estimate.coef, estimate.scatter.unbiased)
        if len(sample) <= _FEW_ROWS:
            residual = without_the_worst(residual, sample.design.row(sample.take()))
        yield from about_outliers_in_y(intake, residual, sd)


def may_hold_outliers(sample: Sample, sums: ScoreSums) -> bool:
    """Return whether the residuals are many enough, and heavy enough, to be searched."""
    heavy = min(max(sample.size / 1000, min(_HEAVY, sample.size / 3)), _VERY_HEAVY)
    return sample.residual_degrees >= _LEAST_DEGREES and sums.kurtosis > heavy


def about_outliers_in_y(intake: Intake, residual: Array, sd: Array) -> Iterator[Diagnostic]:
    """Warn of the few rows that hold most of the squared residuals."""
    sample = intake.sample
    rows = outlying_residuals(residual)
    # A wide bar excuses a row; and rare events among zeros are no mistake.
    rows = rows[np.isin(rows, outlying_residuals(residual / sd))]
    if (population := sample.raw.population) is not None:  # So does a small weight.
        rows = rows[np.isin(rows, outlying_residuals(residual * population**0.5))]
    if (
        len(rows)
        and abs(residual[rows[0]]) > 1e-9
        and not is_constant(np.delete(sample.raw.y, rows))
    ):
        more = f", and {len(rows) - 1} more like it" if len(rows) > 1 else ""
        is_open = intake.offers("degree") and not refusal(ROBUST.support, intake)
        robust = ", or fit by EIVPolynomialRegressor(method='robust'), which allows for outliers"
        yield Diagnostic(
            f"y has an outlying value, {sample.raw.y[rows[0]]:.4g} at row "
            f"{intake.inputs.row_number(int(rows[0]))}, counting from 0{more}. That makes up most "
            "of the squared residuals, so it decides the result and can hide a misfit. Check it"
            f"{robust * is_open}.",
            Y_OUTLIERS,
            overrules=(MISFIT, METHOD),
        )


def _notes(intake: Intake, fit: Fit) -> Iterator[Diagnostic]:
    if fit.estimate.satterthwaite is not None and fit.estimate.satterthwaite.unseen is not None:
        unit = "cluster" if fit.sample.sampling.n_clusters else "row"
        yield Diagnostic(
            f"One {unit} alone decides some of the terms, as with a dummy for a {unit}. No "
            "residual shows the variance of those terms, or of an answer that rests on them, so "
            "it has no standard error. The others keep theirs."
        )
    yield from fit.solution.notes(fit)
    if _bars_explain_all(intake, fit):
        yield Diagnostic(
            "The error bars explain all of the scatter. If you know that there is no other, "
            "method='odr' with scatter=0 is more precise.",
            METHOD,
        )


def _bars_explain_all(intake: Intake, fit: Fit) -> bool:
    """Return whether a fit by moments to precise points found no scatter beyond their bars."""
    sample, scatter = fit.sample, fit.estimate.scatter
    return (
        fit.method is MOMENTS
        and sample.raw.y_sd is not None
        and sample.error_variance < (1 if sample.design.degree < 2 else _SMALL_ERROR)
        and (
            sample.scatter == 0
            or (
                sample.scatter is None
                and not scatter.interval(0.95, fit.estimate.joint().degrees)[0]
            )
        )
        and intake.offers("degree")
        and not refusal(ODR.support, intake)
    )


def _about_the_level(intake: Intake, fit: Fit) -> Iterator[Diagnostic]:
    """Warn of an error in x that follows the level, where a line's mean variance will not do."""
    sample = fit.sample
    if sample.leaks.get(0, 0) > _SURE:
        yield Diagnostic(
            "x_sd is larger where its own reading came out higher, or lower, so it was computed "
            "from that reading, but in a way that cannot be undone. That biases a curve, and the "
            "test. Pass bars that rest on other information, or state the error at the true value "
            "with VaryingError, ProportionalError or PoissonError.",
            LEAKING_BARS,
        )
    readings, schema = intake.inputs.variables[0], intake.schema
    if readings.columns is None or not sample.error_variance:
        return
    could_follow = schema.replicates_by_level and schema.errors[0] == ReplicateError()
    if could_follow and not readings.has_chosen_gaps:
        return
    if sds := spread_by_level(readings, intake.inputs.y.w):
        yield Diagnostic(
            f"The replicates spread differently with the level: sd {sds[0]:.3g} in the lowest "
            f"third of the rows, and {sds[1]:.3g} in the highest. This law or method takes one "
            "size for all, which biases the curve. Use ReplicateError() with the default method, "
            "or work in logs."
        )


# --------------------------------------------------------------------------------------------------
# The size of the residuals, against the error bars and any stated scatter.

# Tail chances under which a least χ² is too large or too small; together, 0.6% of clean samples.
_TAILS = (0.005, 0.001)
# Under a design or an unsure error its law is only rough, so it must be further out.
_ROUGH_TAILS = (1e-4, 1e-4)
# A χ² that was not minimised rests on second-order variances, and may be out by this factor.
_LEEWAY = 2.0


def about_chi_square(intake: Intake, fit: Fit) -> Iterator[Diagnostic]:
    """Warn of a χ² that is too small; or too large, unless a scatter was fitted to the excess."""
    sample, solution = fit.sample, fit.solution
    if sample.residual_degrees <= 0 or sample.bar_scale is not None:
        return
    if sample.scatter is None and (solution.scatter.unbiased or solution.conflict):
        return
    if (found_by_the_fit := solution.chi_square(fit)) is None:
        return
    chi_square, is_least = found_by_the_fit
    is_plain = is_least and sample.is_random_sample and not sample.variations
    tails, leeway = _TAILS if is_plain else _ROUGH_TAILS, 1.0 if is_least else _LEEWAY
    degrees = _effective_degrees(sample)
    effective = degrees * chi_square / sample.residual_degrees
    is_large = special.chdtrc(degrees, effective / leeway) < tails[0]
    is_small = special.chdtr(degrees, effective * leeway) < tails[1] and chi_square > 1e-12
    found = f"χ² is {chi_square:.4g} on {sample.residual_degrees:.0f} degrees of freedom"
    if sample.scatter is None:
        if is_small:
            yield Diagnostic(
                f"The stated errors are too large for these data: with no scatter at all, {found}. "
                "Bars that are far too wide inflate the standard errors. They may be variances "
                f"given as sds.{_if_relative(intake)}",
                TOO_LARGE,
            )
    elif is_large:
        yield Diagnostic(
            f"{found}, which contradicts the stated scatter: the points lie further from the curve "
            "than their errors allow, so the intervals are too narrow. Look at ResidualDisplay for "
            f"an outlier or a bend, or leave scatter at None to estimate it.{_if_relative(intake)}",
            MISFIT,
        )
    elif is_small:
        yield Diagnostic(
            f"{found}, which contradicts the stated scatter: the points lie closer to the curve "
            "than their errors allow. The bars may be too wide, or share a part that is common to "
            f"all rows.{_if_relative(intake)}"
        )


def _if_relative(intake: Intake) -> str:
    """Return the advice to estimate a factor of the bars, if a fit would take it."""
    intake = replace(intake, sample=replace(intake.sample, scatter_sd=None))
    refused = refusal(ODR.support, intake) or why_not_relative(intake.sample, intake.schema)
    if refused or not intake.offers("degree"):
        return ""
    return (
        " If the bars hold only up to a common factor, fit by "
        "EIVPolynomialRegressor(method='odr', absolute_bars=False), with no scatter."
    )


def about_unreached_rows(is_unreached: Array, inputs: Inputs, result: str) -> Iterator[Diagnostic]:
    """Name the first row that has no nearest point on the curve."""
    if len(rows := np.flatnonzero(is_unreached)):
        more = f" So it is with {len(rows) - 1:,} more." if len(rows) > 1 else ""
        yield Diagnostic(
            f"Row {inputs.row_number(int(rows[0]))}, counting from 0, has no nearest point on the "
            f"curve, so its {result}: it is taken as exact in y, and the curve never reaches that "
            f"y.{more} Pass a y_sd above zero, or fit with a stated scatter."
        )


def _effective_degrees(sample: Sample) -> float:
    """Return the degrees of freedom of the chi-square law that has χ²'s relative variance.

    At worst a cluster's rows are one, and all of χ² is due to an error whose size is unsure.
    """
    raw, units = sample.raw, sample.n_readings
    if sample.sampling.n_clusters:
        sizes = np.bincount(np.asarray(raw.cluster), raw.population)
        units = min(units, sizes.sum() ** 2 / (sizes @ sizes))
    return float(
        1 / (sample.size / (units * sample.residual_degrees) + sample.size_uncertainty**2 / 2)
    )


# --------------------------------------------------------------------------------------------------
# Bars that a fit settled: those that follow the true values, or have no scale.

_NEAR_ZERO = "Values near zero need an error of their own, as in ProportionalError(cv=..., sd=...)."


def about_bar_functions(intake: Intake, fit: Fit) -> Iterator[Diagnostic]:
    """Warn of bars that weight the fit, if they vanish, never settle, or change too fast."""
    if not fit.sample.bar_functions or not fit.estimate.is_weighted:
        return
    if (row := _row_without_error(intake, fit)) is not None:
        yield Diagnostic(
            f"The stated error all but vanishes at row {intake.inputs.row_number(row)}, counting "
            f"from 0, so that row can decide the fit. {_NEAR_ZERO} Leave out any that only stand "
            "for 'not detected'.",
            overrules=(METHOD,),
        )
    elif not fit.bars_settled:
        yield Diagnostic(
            "The bars that follow the true values did not settle: each fit moves the points at "
            f"which they are taken. Look for outliers. {_NEAR_ZERO}"
        )


def standardised_in_y(sample: Sample, least_squares: Array) -> tuple[Array, Array]:
    """Return the residuals and the terms of weighted least squares, each over the row's sd.

    A line with relative bars turns towards an outlier, and widens every bar to excuse it.
    """
    rows = sample.take()
    variance = np.maximum(
        variance_given_reading(rows, sample.design, least_squares, 0.0), EXACT_ROW
    )

    coef, terms = LeastSquares.of(with_weights(sample, 1 / variance)).coef, sample.design.row(rows)
    return (rows.y - coef @ terms) / variance**0.5, terms / variance**0.5


def _row_without_error(intake: Intake, fit: Fit) -> int | None:
    """Return the first row whose reading or adjusted value has less error than a fit allows."""
    raw, estimate = fit.sample.raw, fit.estimate
    fitted = adjusted_values(fit.sample, estimate.coef, estimate.scatter.unbiased)
    for k, function in intake.schema.bar_functions:
        # A count may well be zero, and so may a bar that was the root of one.
        if not isinstance(function.statement, PoissonError) and not function.is_from_bars:
            sds = np.minimum(function.stated([raw.w, *raw.v, raw.y][k]), function.stated(fitted[k]))
            if (sds < function.least).any():
                return int(np.argmax(sds < function.least))
    return None


# --------------------------------------------------------------------------------------------------
# The levels of a category.

# A level with under so many rows for each coefficient of its curve is the likely cause, if the
# fit kept under this fraction of its correction.
_FEW_IN_A_LEVEL, _LITTLE_CORRECTION = 10, 0.8


def about_levels(intake: Intake, fit: Fit) -> Iterator[Diagnostic]:
    """Yield the diagnostics about each category."""
    layout, inputs = intake.schema.layout, intake.inputs
    suffers = fit.solution.conflict or fit.correction < _LITTLE_CORRECTION
    for column, category in layout.categories.items():
        name, places = layout.names[column], layout.places_of(column)[1 - category.skipped :]
        if suffers and places and column in layout.multipliers:
            own = inputs.c[list(map(fit.sample.units.c_place.index, places))]
            sizes = total(np.vstack([1 - own.sum(axis=0), own]), inputs.study.counts)
            if sizes.min() < _FEW_IN_A_LEVEL * (fit.sample.design.degree + 1):
                yield Diagnostic(
                    f"Level {category.levels[sizes.argmin()]!r} of {name!r} has only "
                    f"{sizes.min():.0f} row(s) for a curve of its own. That holds back the "
                    "correction of every level's curve. Merge small levels, or take the column "
                    "out of interactions.",
                    overrules=(TOO_LARGE,) * (intake.sample.error_variance < 1),
                )


# --------------------------------------------------------------------------------------------------
# A spline. It holds every line, so data that cannot support a line cannot support it.

_ROUNDING = 1e-20  # Y has variance 1.
# No curve can give y so many times the variance of its residuals, however uncertain it is.
_IMPOSSIBLE = 4


def diagnose_spline(intake: Intake, fit: SplineFit) -> Diagnosis:
    """Return the diagnosis on the line, but with outliers measured from the spline."""
    # Only a weighted fit can show that bars hold their own errors, and those follow the level.
    is_weighted = intake.schema.typical is not None and intake.schema.typical.by_level
    options = Options(weighting="auto" if is_weighted else "uniform")
    diagnosis = diagnose_fit(intake, fit_curve(intake.sample, MOMENTS, options))
    if diagnosis.degenerate:
        return diagnosis
    diagnostics = [
        diagnostic for diagnostic in diagnosis.warnings if diagnostic.topic != Y_OUTLIERS
    ]
    topics, residuals = {diagnostic.topic for diagnostic in diagnostics}, fit.residuals
    if TOO_LARGE not in topics:
        of_readings = list(about_the_remainder(intake, fit.deficit))
        diagnostics += of_readings or _about_the_scatter(intake, fit)
    if W_OUTLIERS not in topics and may_hold_outliers(intake.sample, residuals.sums):
        sd = np.sqrt(residuals.variances[fit.places])
        diagnostics += about_outliers_in_y(intake, residuals.values[fit.places], sd)
    return diagnosis._replace(warnings=diagnostics)


def _about_the_scatter(intake: Intake, fit: SplineFit) -> Iterator[Diagnostic]:
    """Warn of an error that, carried along the curve, exceeds all that the residuals hold."""
    scatter, from_x = fit.estimate.scatter, fit.residuals.mean(fit.residuals.from_x)
    ratio = max(from_x, _ROUNDING) / max(scatter.mean_square, _ROUNDING)
    # The standard error grows with the error's part, so the two are compared in logs.
    if ratio < _IMPOSSIBLE and np.log(ratio) * from_x <= CLEAR_DEFICIT * scatter.std_error:
        return
    causes = {
        "smoothing is too small": fit.estimate.smoothing < fit.chosen_smoothing,
        "sample_weight does not count separate measurements, and belongs in survey_weight": (
            intake.sample.raw.counts is not None
        ),
    }
    yield Diagnostic(
        f"The stated error variance, {intake.error_variances[0]:.4g}, is too large for these data: "
        f"along this curve it would give y {ratio:.3g} times the variance that the residuals have, "
        f"so the curve is too steep or too rough. {USUAL_CAUSES}"
        + "".join(f" Or else {cause}." for cause, holds in causes.items() if holds),
        TOO_LARGE,
    )
