"""Judges input: data that are valid, but probably not what the user means."""

from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from ..._kernels.ties import ROUNDING, with_exact_ties
from ..._model.support import Trait
from ..._typing import Array
from ..._warnings import TOO_LARGE, Doubt
from ..reading.scaling import spread_of
from ..reading.training import Intake
from . import patterns
from .replicates import about_replicates

# Topics of doubts that others overrule or ask after.
WEIGHTING, Y_BARS = "weighting", "y_sd from its readings"
W_OUTLIERS, STANDARD_ERRORS = "outliers in W", "standard errors"
LEAKING_BARS = "x_sd predicts the error"
USUAL_CAUSES = (
    "The usual causes are a variance given as an sd, or a scaler upstream that shrank W but not "
    "its error."
)
# Clusters that are numbered afresh in each stratum seldom need more labels than this.
_MOST_REUSED = 10
# Replicates of y are compared along at most so many exact covariates.
_MOST_PREDICTORS = 10


def judge_input(
    intake: Intake, weighted: bool = False, discounted: Array | None = None
) -> list[Doubt]:
    """Return every doubt about the input.

    `weighted` says whether the bars weight a fit. `discounted` marks the rows that it set aside.
    """
    inputs, layout = intake.inputs, intake.schema.layout
    doubts = [*inputs.doubts, *_about_the_call(intake)]
    for k, (statement, readings) in enumerate(
        zip(intake.schema.errors, inputs.variables, strict=True)
    ):
        names = [repr(layout.names[column]) for column in layout.variables[k]]
        argument = "noisy_covariates" if k else "noisy_feature"
        remedy = f"If a column is no reading of this variable, list the others in {argument}."
        doubts += statement._doubts(readings, inputs.study.counts)
        doubts += about_replicates(readings, names, {"y": inputs.y.w}, inputs.study, remedy)
        name = repr(layout.variable_names[k]) if k else "W"
        doubts += [*_about_outliers(intake, k, name, discounted), *_about_readings(intake, k, name)]
    if inputs.y.columns is not None:
        names = [f"column {k} of y" for k in range(inputs.y.columns.shape[1])]
        remedy = "If they are different responses, fit each alone."
        doubts += about_replicates(inputs.y, names, _predictors(intake), inputs.study, remedy)
    y_sd, y = inputs.bars.y_sd, inputs.y.w
    if y_sd is not None and inputs.limit is not None:  # A limit is no reading.
        y_sd, y = y_sd[inputs.limit == 0], y[inputs.limit == 0]
    if y_sd is not None and patterns.bars_follow_readings(intake.schema.bar_factor * y_sd, y):
        message = (
            "y_sd is all but a function of its own reading, like '15% of the value' or the root "
            "of a count. That biases a weighted fit. "
        ) + (
            "State the error at the fitted value instead, with y_error=ProportionalError(cv=...), "
            "PoissonError() or VaryingError(...)."
            if intake.offers("y_error")
            else "Work in logs or roots, where the error has one size, or leave out y_sd."
        )
        doubts.append(Doubt(message if weighted else "", Y_BARS, (WEIGHTING,)))
    return doubts


def too_large(
    error_variance: float, w_variance: float, largest: float, degree: int = 1, name: str = "W"
) -> Doubt:
    """Return the doubt that the data cannot hold an error of the stated size."""
    return Doubt(
        f"The stated error variance, {error_variance:.4g}, is too large for these data: {name} has "
        f"variance {w_variance:.4g}, and the largest error variance that fits is about "
        f"{largest:.4g} (sd {np.sqrt(largest):.4g}). {USUAL_CAUSES}"
        + (f" The conflict begins at degree {degree}; a lower one may do." if degree > 1 else ""),
        TOO_LARGE,
    )


def _predictors(intake: Intake) -> dict[str, Array]:
    """Return the noisy variables and the first few exact ones, by name."""
    inputs, layout = intake.inputs, intake.schema.layout
    z = inputs.z[:_MOST_PREDICTORS]
    columns = [*(one.w for one in inputs.variables), *(z.toarray() if sparse.issparse(z) else z)]
    names = map(repr, [*layout.variable_names, *layout.exact_names])
    return dict(zip(names, columns, strict=False))


def _about_the_call(intake: Intake) -> Iterator[Doubt]:
    counts, layout = intake.inputs.study.counts, intake.schema.layout
    if not intake.stated:
        yield Doubt(
            "No measurement error was stated for x, so none is corrected for: a fit is ordinary "
            "least squares in x. State it with error=NormalError(sd=...), or pass x_sd= with the "
            "data. NormalError(sd=0) silences this warning."
        )
    if counts is not None and not np.allclose(counts, np.rint(counts), ROUNDING, 0):
        weighting = " with weighting='inverse-variance'" * intake.offers("weighting")
        as_bars = f" If they are 1/σ², pass y_sd=σ{weighting}." * intake.offers("y_sd")
        yield Doubt(
            f"sample_weight counts rows, but these weights are not whole numbers, and sum to "
            f"{counts.sum():.4g} over {len(counts)} rows. The standard errors and the fraction of "
            f"the correction follow that sum. Pass sampling weights as survey_weight=.{as_bars}"
        )
    elif counts is not None and _are_too_many(counts):
        yield Doubt(
            f"sample_weight counts rows, so these {len(counts)} rows stand for {counts.sum():.4g} "
            "separate measurements, and the standard errors are that small. If they are sampling "
            "weights, pass them as survey_weight=."
        )
    if (n_labels := intake.inputs.study.reused_labels) > _MOST_REUSED:
        yield Doubt(
            f"Some of the {n_labels:,} labels in clusters occur in several strata, and count as a "
            "separate cluster in each. If a label is one subject throughout, the standard errors "
            "are too small: leave out strata. If the numbering restarts in each stratum, silence "
            "this with clusters=list(zip(strata, clusters))."
        )
    if intake.confounded.any():
        names = [
            name
            for name, flag in zip(layout.exact_names, intake.confounded[1:], strict=True)
            if flag
        ]
        shown = f"{names}" if len(names) <= 12 else f"{names[:12]} and {len(names) - 12} more"
        yield Doubt(
            "Some covariates are constant or collinear, so their coefficients cannot be told "
            "apart: the smallest that fit are reported, with no standard errors. Beside an "
            "intercept, drop one level of each category; or drop the redundant columns among "
            f"{shown}.",
            STANDARD_ERRORS,
        )


def _are_too_many(counts: Array) -> bool:
    """Return whether weights are unlike a table of frequencies, which has rare cells."""
    least, most = counts.min(), counts.max()
    return bool(len(counts) >= 30 and 10 <= least < most < 1e4 * least and counts.mean() > 100)


def _about_readings(intake: Intake, k: int, name: str) -> Iterator[Doubt]:
    inputs, spread, layout = intake.inputs, intake.spreads[k], intake.schema.layout
    w, bars, error_variance = inputs.variables[k].w, inputs.bars.x_sd[k], intake.error_variances[k]
    if not error_variance:
        return
    if spread.sd and not intake.reliabilities[k] and (k or not intake.corrected):
        yield too_large(error_variance, spread.sd**2, spread.sd**2, name=name)
    if not k and spread.sd and len(w) >= 10 and patterns.count_distinct(w, 3) <= 2:
        yield Doubt(
            f"Column {layout.variable_names[0]!r} is taken as the noisy reading, but has only two "
            "distinct values. If it is an indicator, name the right column with noisy_feature; "
            "the default is the first."
        )
        return
    if intake.schema.errors[k]._has_units and (scaler := patterns.scaled_by(w, spread)):
        yield Doubt(
            f"{name} is exactly {scaler}, but its error is in absolute units, and a scaler does "
            "not rescale the error. State it with reliability=, or drop the scaler: the "
            "estimator scales its data inside.",
        )
    if bars is not None and patterns.bars_follow_readings(intake.schema.bar_factor * bars, w):
        yield Doubt(
            f"x_sd{f' for {name}' if k else ''} is all but a function of its own reading, like "
            "'15% of the value', the root of a "
            "count or a table of standard errors. That biases every fit, and the test. State the "
            "error at the true value instead, with VaryingError, ProportionalError or "
            "PoissonError; or work in logs.",
            overrules=(WEIGHTING, Y_BARS, LEAKING_BARS),
        )
    if inputs.z.shape[0]:
        one_size = bars is None or bars.min() == bars.max()
        one_size &= Trait.DEPENDS_ON_X not in intake.schema.errors[k]._traits
        error_sd = np.sqrt(error_variance) if one_size else 0.0
        some = intake.sample.representative_rows(patterns.ENOUGH_ROWS)
        yield from _about_exact_columns(intake, k, name, w[some], inputs.z[:, some], error_sd)
    if k or inputs.study.cluster is not None or not intake.offers("clusters"):
        return
    if (columns := inputs.variables[0].columns) is not None:
        w = reduce(np.fmax, columns.T)  # Means of rounded readings have uneven steps.
    if shared := patterns.rows_per_reading(w, spread):
        yield Doubt(
            f"Each reading of W recurs in about {shared:.0f} rows. If those rows share one "
            "measurement, they share its error: the standard errors are then too small and the "
            "test rejects true models. Pass clusters=, with a label for each measurement.",
            STANDARD_ERRORS,
        )


def _about_outliers(intake: Intake, k: int, name: str, discounted: Array | None) -> Iterator[Doubt]:
    w = excused = intake.inputs.variables[k].w
    spread, relevance = intake.spreads[k], intake.inputs.relevance[k]
    if relevance is not None:  # A reading is no outlier if its bar is as wide as it is far out.
        excused = spread.mean + (w - spread.mean) * relevance**0.25
        spread = spread._replace(low=excused.min(), high=excused.max())
    if discounted is not None and discounted.any():
        excused = np.where(discounted, np.median(w), excused)
        spread = spread_of(excused, intake.inputs.describing(k))
    if bulk := patterns.bulk_beside_outliers(excused, spread):
        row = int(np.argmax(np.abs(excused - spread.mean)))
        yield Doubt(
            f"{name} has outlying values, such as {w[row]:.4g} at row "
            f"{intake.inputs.row_number(row)}, counting from 0: its sd is {spread.sd:.4g}, but "
            f"most rows lie between {bulk[0]:.6g} and {bulk[1]:.6g}. Those few rows decide the "
            "result. Check them, or work in logs.",
            W_OUTLIERS,
        )


def _about_exact_columns(
    intake: Intake, k: int, name: str, w: Array, z: Any, error_sd: float
) -> Iterator[Doubt]:
    def remedy(argument: str, advice: str) -> str:
        return advice if not k and intake.offers(argument) else "Drop it."

    names = intake.schema.layout.exact_names
    w, z = with_exact_ties(w), z.toarray() if sparse.issparse(z) else z
    if (column := patterns.function_of(w, z, error_sd)) is not None:
        advice = "Drop it, and any PolynomialFeatures step, and use degree= instead."
        yield Doubt(
            f"Column {names[column]!r} is a power of {name}, or another function of it, so it is "
            f"not exact: it shares that error, uncorrected. {remedy('degree', advice)}",
            overrules=(TOO_LARGE,),
        )
    elif (column := patterns.product_with(w, z, error_sd)) is not None:
        advice = "Drop it, and name the other column in interactions= instead."
        yield Doubt(
            f"Column {names[column]!r} is {name} times another column, so it is not exact: it "
            f"shares that error, uncorrected. {remedy('interactions', advice)}",
            overrules=(TOO_LARGE,),
        )
