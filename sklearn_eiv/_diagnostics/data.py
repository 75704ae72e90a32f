"""Diagnostics of input: data that are valid, but probably not what the user means."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._input.own_readings import bars_follow_readings
from .._input.per_row import Study
from .._input.readings import Readings
from .._input.samples import Intake
from .._input.scaling import spread_of
from .._kernels.algebra import as_dense
from .._kernels.ordering import count_distinct, is_constant, representative_rows, with_exact_ties
from .._model.support import Trait
from .._typing import Array
from .._warnings import TOO_LARGE, Diagnostic
from .patterns import ENOUGH_ROWS, bulk_beside_outliers, function_of, product_with, scaled_by

# Topics of diagnostics that others overrule or ask after.
WEIGHTING, Y_BARS = "weighting", "y_sd from its readings"
W_OUTLIERS, STANDARD_ERRORS = "outliers in W", "standard errors"
LEAKING_BARS = "x_sd predicts the error"
USUAL_CAUSES = (
    "The usual causes are a variance given as an sd, or a scaler upstream that shrank W but not "
    "its error."
)
# Clusters that are numbered afresh in each stratum seldom need more labels than this.
_MOST_REUSED = 10
# The chance under which a refusal takes something to be impossible.
_NEVER = 1e-9
# Replicates of y are compared along at most so many exact covariates.
_MOST_PREDICTORS = 10


def diagnose_input(
    intake: Intake, trusts_bars: bool = False, discounted: Array | None = None
) -> list[Diagnostic]:
    """Return every diagnostic about the input.

    `trusts_bars` says whether the bars, as they were given, weight a fit. `discounted` marks the
    rows that it set aside.
    """
    inputs, layout = intake.inputs, intake.schema.layout
    diagnostics = [*inputs.diagnostics, *_about_the_call(intake)]
    for k, (statement, readings) in enumerate(
        zip(intake.schema.errors, inputs.variables, strict=True)
    ):
        names = [repr(layout.names[column]) for column in layout.variables[k]]
        argument = "noisy_covariates" if k else "noisy_feature"
        remedy = f"If a column is no reading of this variable, list the others in {argument}."
        diagnostics += statement._diagnostics(readings)
        diagnostics += about_replicates(readings, names, {"y": inputs.y.w}, inputs.study, remedy)
        diagnostics += _about_shifts(readings, inputs.shifts[k], names, remedy)
        name = repr(layout.variable_names[k]) if k else "W"
        diagnostics += [
            *_about_outliers(intake, k, name, discounted),
            *_about_readings(intake, k, name),
        ]
    if inputs.y.columns is not None:
        names = [f"column {k} of y" for k in range(inputs.y.columns.shape[1])]
        remedy = "If they are different responses, fit each alone."
        columns = [*(one.w for one in inputs.variables), *as_dense(inputs.z[:_MOST_PREDICTORS])]
        labels = map(repr, [*layout.variable_names, *layout.terms_of(*layout.exact)])
        predictors = dict(zip(labels, columns, strict=False))
        diagnostics += about_replicates(inputs.y, names, predictors, inputs.study, remedy)
    y_sd, y = inputs.bars.y_sd, inputs.y.w
    if y_sd is not None and inputs.limit is not None:  # A limit is no reading.
        y_sd, y = y_sd[inputs.limit == 0], y[inputs.limit == 0]
    if (
        trusts_bars
        and y_sd is not None
        and bars_follow_readings(intake.schema.bar_factor * y_sd, y)
    ):
        message = (
            "y_sd is all but a function of its own reading, like '15% of the value' or the root "
            "of a count. That biases a fit that weights by it. "
        ) + (
            "State the error at the fitted value instead, with y_error=ProportionalError(cv=...), "
            "PoissonError() or VaryingError(...)."
            if intake.offers("y_error")
            else "Work in logs or roots, where the error has one size, or leave out y_sd."
        )
        diagnostics.append(Diagnostic(message, Y_BARS))
    return diagnostics


def too_large(
    error_variance: float, w_variance: float, largest: float, degree: int = 1, name: str = "W"
) -> Diagnostic:
    """Return the diagnostic that the data cannot hold an error of the stated size."""
    return Diagnostic(
        f"The stated error variance, {error_variance:.4g}, is too large for these data: {name} has "
        f"variance {w_variance:.4g}, and the largest error variance that fits is about "
        f"{largest:.4g} (sd {np.sqrt(largest):.4g}). {USUAL_CAUSES}"
        + (f" The conflict begins at degree {degree}; a lower one may do." if degree > 1 else ""),
        TOO_LARGE,
    )


def _about_the_call(intake: Intake) -> Iterator[Diagnostic]:
    counts, layout = intake.inputs.study.counts, intake.schema.layout
    if not intake.stated:
        yield Diagnostic(
            "No measurement error was stated for x, so none is corrected for: a fit is ordinary "
            "least squares in x. State it with error=NormalError(sd=...), or pass x_sd= with the "
            "data. NormalError(sd=0) silences this warning."
        )
    if (  # A table of frequencies has rare cells.
        counts is not None
        and len(counts) >= 30
        and 10 <= counts.min() < counts.max() < 1e4 * counts.min()
        and counts.mean() > 100
    ):
        yield Diagnostic(
            f"sample_weight counts rows, so these {len(counts)} rows stand for {counts.sum():.4g} "
            "separate measurements, and the standard errors are that small. If they are sampling "
            "weights, pass them as survey_weight=."
        )
    if (n_labels := intake.inputs.study.reused_labels) > _MOST_REUSED:
        yield Diagnostic(
            f"Some of the {n_labels:,} labels in clusters occur in several strata, and count as a "
            "separate cluster in each. If a label is one subject throughout, the standard errors "
            "are too small: leave out strata. If the numbering restarts in each stratum, silence "
            "this with clusters=list(zip(strata, clusters))."
        )
    if intake.confounded.any():
        names = [
            name
            for name, flag in zip(
                layout.terms_of(*layout.exact), intake.confounded[1:], strict=True
            )
            if flag
        ]
        shown = f"{names}" if len(names) <= 12 else f"{names[:12]} and {len(names) - 12} more"
        yield Diagnostic(
            "Some covariates are constant or collinear, so their coefficients cannot be told "
            "apart: the smallest that fit are reported, with no standard errors. Beside an "
            "intercept, drop one level of each category; or drop the redundant columns among "
            f"{shown}.",
            STANDARD_ERRORS,
        )


def _about_readings(intake: Intake, k: int, name: str) -> Iterator[Diagnostic]:
    inputs, spread, layout = intake.inputs, intake.spreads[k], intake.schema.layout
    w, bars, error_variance = inputs.variables[k].w, inputs.bars.x_sd[k], intake.error_variances[k]
    if not error_variance:
        return
    if spread.sd and not intake.reliabilities[k]:
        is_impossible = intake.deconvolves and _exceeds_the_readings(intake, k)
        if k or is_impossible or not intake.corrected:
            diagnostic = too_large(error_variance, spread.sd**2, spread.sd**2, name=name)
            yield diagnostic._replace(refuses=is_impossible)
    if not k and spread.sd and len(w) >= 10 and count_distinct(w, 3) <= 2:
        yield Diagnostic(
            f"Column {layout.variable_names[0]!r} is taken as the noisy reading, but has only two "
            "distinct values. If it is an indicator, name the right column with noisy_feature; "
            "the default is the first."
        )
        return
    if intake.schema.errors[k]._has_units and (scaler := scaled_by(w, spread)):
        yield Diagnostic(
            f"{name} is exactly {scaler}, but its error is in absolute units, and a scaler does "
            "not rescale the error. State it with reliability=, or drop the scaler: the "
            "estimator scales its data inside.",
        )
    is_by_level = k - 1 in intake.sample.raw.v_laws if k else intake.sample.error.sd_function
    if (
        bars is not None
        and not is_by_level
        and bars_follow_readings(intake.schema.bar_factor * bars, w)
    ):
        yield Diagnostic(
            f"x_sd{f' for {name}' if k else ''} is all but a function of its own reading, like "
            "'15% of the value', the root of a "
            "count or a table of standard errors. That biases every fit, and the test. State the "
            "error at the true value instead, with VaryingError, ProportionalError or "
            "PoissonError; or work in logs.",
            overrules=(WEIGHTING, Y_BARS, LEAKING_BARS),
        )
    if inputs.z.shape[0]:
        one_size = not is_by_level and (bars is None or bars.min() == bars.max())
        one_size &= Trait.DEPENDS_ON_X not in intake.schema.errors[k]._traits
        error_sd = np.sqrt(error_variance) if one_size else 0.0
        some = intake.sample.representative_rows(ENOUGH_ROWS)
        yield from _about_exact_columns(intake, k, name, w[some], inputs.z[:, some], error_sd)


def _exceeds_the_readings(intake: Intake, k: int) -> bool:
    """Return whether the usual row's error is wider than the readings by more than chance."""
    if Trait.DEPENDS_ON_X in intake.schema.errors[k]._traits and intake.corrected:
        return False  # Its size is itself inferred from the readings.
    bars, degrees = (
        intake.inputs.bars.x_sd[k],
        min(intake.sample.n_readings, len(intake.sample)) - 1,
    )
    usual = intake.error_variances[k] if bars is None else np.median(bars) ** 2
    ratio = intake.spreads[k].sd ** 2 / max(min(usual, intake.error_variances[k]), 1e-300)
    least = intake.sample.error.least_multiple or 1e-300
    return bool(degrees >= 1 and special.chdtr(degrees, degrees * ratio / least) < _NEVER)


def _about_outliers(
    intake: Intake, k: int, name: str, discounted: Array | None
) -> Iterator[Diagnostic]:
    w = excused = intake.inputs.variables[k].w
    spread, relevance = intake.spreads[k], intake.inputs.relevance[k]
    if relevance is not None:  # A reading is no outlier if its bar is as wide as it is far out.
        excused = spread.mean + (w - spread.mean) * relevance**0.25
        spread = spread._replace(low=excused.min(), high=excused.max())
    if discounted is not None and discounted.any():
        excused = np.where(discounted, np.median(w), excused)
        spread = spread_of(excused, intake.inputs.describing(k))
    if bulk := bulk_beside_outliers(excused, spread):
        row = int(np.argmax(np.abs(excused - spread.mean)))
        yield Diagnostic(
            f"{name} has outlying values, such as {w[row]:.4g} at row "
            f"{intake.inputs.row_number(row)}, counting from 0: its sd is {spread.sd:.4g}, but "
            f"most rows lie between {bulk[0]:.6g} and {bulk[1]:.6g}. Those few rows decide the "
            "result. Check them, or work in logs.",
            W_OUTLIERS,
        )


def _about_exact_columns(
    intake: Intake, k: int, name: str, w: Array, z: Any, error_sd: float
) -> Iterator[Diagnostic]:
    def remedy(argument: str, advice: str) -> str:
        return advice if not k and intake.offers(argument) else "Drop it."

    names = intake.schema.layout.terms_of(*intake.schema.layout.exact)
    w, z = with_exact_ties(w), as_dense(z)
    if (column := function_of(w, z, error_sd)) is not None:
        advice = "Drop it, and any PolynomialFeatures step, and use degree= instead."
        yield Diagnostic(
            f"Column {names[column]!r} is a power of {name}, or another function of it, so it is "
            f"not exact: it shares that error, uncorrected. {remedy('degree', advice)}",
            overrules=(TOO_LARGE,),
            refuses=True,
        )
    elif (column := product_with(w, z, error_sd)) is not None:
        advice = "Drop it, and name the other column in interactions= instead."
        yield Diagnostic(
            f"Column {names[column]!r} is {name} times another column, so it is not exact: it "
            f"shares that error, uncorrected. {remedy('interactions', advice)}",
            overrules=(TOO_LARGE,),
            refuses=True,
        )


# --------------------------------------------------------------------------------------------------
# Replicates, which must differ by their errors alone.

# The chances of warning of a variable's sound replicates, for a shift and for a trend.
_SHIFT_LEVEL, _TREND_LEVEL = 0.002, 0.0005
# A difference with this correlation along another variable is no error of one quantity.
_PLAIN, _NEARLY_ALL = 0.25, 0.9
# Nor is a shift of so many sds of the mean readings.
_APART = 3
# A disagreement that so many rows cannot show is too small to matter.
_ENOUGH_ROWS = 20_000


class _Disagreement(NamedTuple):
    """A column less the mean of the others in its row, which should be pure noise."""

    column: int
    shift: float
    std_error: float
    shift_excess: float  # its t statistic over the critical one
    trend_excess: float  # the same for the clearest of its trends
    along: str  # the variable of that trend
    is_plain: bool  # whether that is too strong for any replicate, and far beyond chance


def about_replicates(
    readings: Readings,
    names: Sequence[str],
    others: Mapping[str, Array],
    study: Study,
    remedy: str,
) -> Iterator[Diagnostic]:
    """Warn of the column that most clearly differs from its fellows, in mean or along `others`."""
    if readings.columns is None:
        return
    tried = [1] if len(names) == 2 else range(len(names))  # Of two, each is the other's negative.
    found = [one for k in tried if (one := _disagreement(readings, k, others, study, len(tried)))]
    worst = max(found, key=lambda one: max(one.shift_excess, one.trend_excess), default=None)
    if worst is None or max(worst.shift_excess, worst.trend_excess) <= 1:
        return
    difference = f"{names[worst.column]} minus {'the others' if names[2:] else names[0]}"
    if worst.trend_excess > 1:
        yield Diagnostic(
            f"Replicate columns disagree: {difference} changes with {worst.along}. A column may be "
            "another quantity, be on another scale, or hold imputed values in place of NaN. "
            f"{remedy}",
            overrules=(TOO_LARGE,),
            refuses=worst.is_plain,
        )
    else:
        yield Diagnostic(
            f"Replicate columns differ in mean: {difference} averages {worst.shift:.4g} (standard "
            f"error {worst.std_error:.2g}). {remedy}"
        )


def _about_shifts(
    readings: Readings, shifts: Array | None, names: Sequence[str], remedy: str
) -> Iterator[Diagnostic]:
    """Refuse replicates that lay further apart than their own readings spread."""
    if shifts is not None and np.ptp(shifts) > _APART * readings.w.std():
        low, high = names[int(shifts.argmin())], names[int(shifts.argmax())]
        yield Diagnostic(
            f"Replicate columns differ in mean by more than their readings vary: {high} minus "
            f"{low} averages {np.ptp(shifts):.4g}. {remedy}",
            overrules=(TOO_LARGE,),
            refuses=True,
        )


def _disagreement(
    readings: Readings, k: int, others: Mapping[str, Array], study: Study, n_tried: int
) -> _Disagreement | None:
    columns, n_readings = np.asarray(readings.columns), np.asarray(readings.n_readings)
    is_compared = ~np.isnan(columns[:, k]) & (n_readings > 1)
    rows = _some_of(is_compared, _ENOUGH_ROWS, readings.w, next(iter(others.values())))
    if len(rows) < 3:
        return None
    w, counts = readings.w[rows], np.ones(len(rows)) if study.counts is None else study.counts[rows]
    difference = (columns[rows, k] - w) * n_readings[rows] / (n_readings[rows] - 1)
    unit = np.abs(difference).max()
    if unit <= 1e-12 * np.abs(w).max():
        return None

    # The square and the product serve a curve that turns. The level itself is no witness, since
    # it follows the difference wherever one reading is merely noisier.
    level, bounded = _bounded(w), [_bounded(values[rows]) for values in others.values()]
    witnesses = np.vstack([(along, along**2, along * level) for along in bounded])
    cluster = np.asarray(study.cluster)[rows] if study.sampling.n_clusters else None
    shift, std_error, trends = _mean_and_slopes(difference / unit, witnesses, counts, cluster)
    size = max(counts.sum(), 3)
    shift_limit = -special.stdtrit(size - 1, _SHIFT_LEVEL / (2 * n_tried))
    trend_limit = -special.stdtrit(size - 2, _TREND_LEVEL / (2 * n_tried * len(trends)))
    best = int(np.argmax(np.abs(trends)))
    excesses = abs(shift) / std_error / shift_limit, abs(trends[best]) / trend_limit
    is_plain = abs(trends[best]) > max(_PLAIN * size**0.5, -special.stdtrit(size - 2, _NEVER))
    is_plain &= is_compared.mean() > _NEARLY_ALL  # Or the gaps may have been chosen by a reading.
    along = list(others)[best // 3]
    return _Disagreement(k, unit * shift, unit * std_error, *excesses, along, bool(is_plain))


def _some_of(marked: Array, n_wanted: int, w: Array, other: Array) -> Array:
    """Return about so many of the marked rows. The other column parts those that tie in W."""
    rows = representative_rows(
        n_wanted * len(w) // (int(np.count_nonzero(marked)) or 1), [w, other]
    )
    return rows[marked[rows]]


def _bounded(values: Array) -> Array:
    """Return a centred, increasing function of the values, in which no far row stands out."""
    if is_constant(values):
        return np.zeros(len(values))
    scaled = (values - values.mean()) / np.ptp(values)
    bounded = np.tanh(scaled / (2 * scaled.std()))
    return bounded - bounded.mean()


def _mean_and_slopes(
    values: Array, witnesses: Array, counts: Array, cluster: Array | None
) -> tuple[float, float, Array]:
    """Return the mean, its standard error, and the t statistic of the slope on each witness.

    Each takes the largest of its variances. HC3 allows for an error that grows with the level, the
    classical one for few rows, and that by cluster for errors that rows share.
    """
    size = counts.sum()
    mean, x = counts @ values / size, witnesses - (witnesses @ counts / size)[:, None]
    x /= np.maximum(np.sqrt(x**2 @ counts), 1e-9)[:, None]
    slopes = x @ (counts * values)
    residuals = values - mean - slopes[:, None] * x
    of_slopes = x * residuals / np.maximum(1 - 1 / size - x**2, 1e-9)
    influences = np.vstack([(values - mean) / np.sqrt(size * max(size - 1, 1)), of_slopes])
    variances = influences**2 @ counts
    variances[1:] = np.maximum(variances[1:], residuals**2 @ counts / max(size - 2, 1))
    if cluster is not None:
        totals = np.array([np.bincount(cluster, one * counts) for one in influences])
        variances = np.maximum(variances, np.vecdot(totals, totals))
    std_errors = np.sqrt(variances + 1e-20)
    return mean, std_errors[0], slopes / std_errors[1:]


def spread_by_level(readings: Readings, y: Array) -> tuple[float, float] | None:
    """Return one reading's error sd in the lowest and the highest third, if they clearly differ."""
    if readings.columns is None or readings.n_readings is None:
        return None
    some = _some_of(readings.n_readings > 1, _ENOUGH_ROWS // 4, readings.w, y)
    w, columns, counts = readings.take(some)
    if len(w) < 30 or columns is None or counts is None:
        return None
    variances, w = np.nansum((columns - w[:, None]) ** 2, axis=1) / (counts - 1), with_exact_ties(w)
    ends = np.sort(w)[[len(w) // 3 - 1, -(len(w) // 3)]]
    low, high = variances[w <= ends[0]], variances[w >= ends[1]]
    # Compared as sds, which one wild row moves less.
    error = np.sqrt(np.sqrt(low).var() / len(low) + np.sqrt(high).var() / len(high))
    sds = float(np.sqrt(low.mean())), float(np.sqrt(high.mean()))
    clear = abs(np.sqrt(high).mean() - np.sqrt(low).mean()) > 3.3 * error
    return sds if clear and max(sds) > 1.15 * min(sds) else None


# --------------------------------------------------------------------------------------------------
# Readings from which a law of X is to be estimated.

# In standard errors. Bars that follow the true x exactly leave no deficit, but only just.
CLEAR_DEFICIT = 4


def diagnose_density(intake: Intake) -> list[Diagnostic]:
    """Return the diagnostics about readings that are to be deconvolved."""
    return [
        *diagnose_input(intake),
        *_about_the_spread(intake, "the estimate only shows the kernel"),
    ]


def diagnose_calibration(intake: Intake, deficit: float) -> list[Diagnostic]:
    """Return the diagnostics about readings that are to be replaced by their true values' means."""
    diagnostics = list(_about_the_spread(intake, "it says nothing of X"))
    diagnostics = diagnostics or list(about_the_remainder(intake, deficit))
    if not diagnostics and intake.sample.design.n_noisy and not intake.holds_its_errors:
        message = (
            "The stated errors are together too large for these data: without them, the noisy "
            f"variables would have a correlation above 1. {USUAL_CAUSES}"
        )
        diagnostics = [Diagnostic(message, TOO_LARGE)]
    return [
        *diagnose_input(intake),
        *diagnostics,
        Diagnostic("", overrules=(STANDARD_ERRORS,)),
    ]


def _about_the_spread(intake: Intake, if_constant: str) -> Iterator[Diagnostic]:
    w = intake.spreads[0]
    if w.sd == 0:
        yield Diagnostic(f"W is constant, so {if_constant}. Check noisy_feature.")
    elif intake.sample.error_variance >= 1:
        diagnostic = too_large(intake.error_variances[0], w.sd**2, w.sd**2)
        or_else = " Or else a few very wide bars decide it: drop those rows."
        yield diagnostic._replace(message=diagnostic.message + or_else * intake.sample.has_bars)


def about_the_remainder(intake: Intake, deficit: float) -> Iterator[Diagnostic]:
    """Warn of an error that exceeds what the covariates, or else the bars, leave of W."""
    sample = intake.sample
    if sample.error_variance and sample.design.n_exact and not intake.partial_reliability:
        message = (
            f"The stated error variance, {intake.error_variances[0]:.4g}, is too large for these "
            "data: the other columns leave less than that of the variance of W, so the result is "
            "all but a function of them. Check the error, and drop columns that measure x."
        )
        yield Diagnostic(message, TOO_LARGE)
    elif sample.has_bars and deficit > CLEAR_DEFICIT:
        yield Diagnostic(
            "x_sd predicts each reading more closely than its own error allows, so the bars "
            "were computed from the readings, and too little is corrected. State the error at "
            "the true value instead, with VaryingError, ProportionalError or PoissonError.",
            LEAKING_BARS,
        )
