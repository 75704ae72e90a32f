"""Judges fits by what their moments and residuals reveal, whichever estimator made them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._estimation.fit import ESTIMATORS, Fit, is_weighted
from ..._estimation.likelihood.posterior import likely_outliers
from ..._estimation.misfit import residuals
from ..._estimation.weighting import bars_differ_widely
from ..._goodness_of_fit.adaptive.evidence import Evidence
from ..._goodness_of_fit.adaptive.signs import has_heavy_scores
from ..._goodness_of_fit.protocol import Untestable
from ..._inference.linearisation import Tally
from ..._kernels.ties import is_constant, ties
from ..._model.sample import Sample
from ..._model.support import Feature
from ..._typing import Array
from ..._warnings import METHOD, MISFIT, TOO_LARGE, Doubt, standing
from ..reading.training import Intake
from . import patterns
from .chi_square import about_chi_square
from .input_checks import W_OUTLIERS, WEIGHTING, judge_input, too_large
from .levels import about_levels
from .replicates import spread_by_level
from .settled_bars import about_bar_functions, standardised_in_y
from .support import refusal

Y_OUTLIERS = "outliers in y"
# Residuals have more kurtosis than this if up to a tenth of the rows hold nearly all the squares.
# A large sample must show more, a hundredth's worth, before it is searched for them.
_HEAVY, _VERY_HEAVY = 7.5, 50
# Fewer residuals than this are not searched for outliers.
_LEAST_DEGREES = 10
# Among so few rows, an outlier at one end drags the curve too far to stand out from it.
_FEW_ROWS = 100
# In steps of the rounding: an error with an sd in this range is mostly the rounding itself.
_MOSTLY_ROUNDING = (0.2, 0.39)
# So few values, with this fraction of the rows at one end, make a rating scale.
_MOST_RATINGS, _HEAPED_END = 11, 0.04
# So many rows, due just beyond the last value, are absent by chance once in 1,000 samples.
_MISSED_BEYOND = 7
# The rough p-value under which the test would clearly reject. Heavy tails make it far too small.
_CLEAR_MISFIT, _CLEAR_WITH_HEAVY_TAILS = 0.002, 1e-6


class Verdict(NamedTuple):
    """All that there is to say against a fit."""

    doubts: list[Doubt]  # to warn of
    notes: list[str]  # for the summary
    degenerate: str | None  # why the standard errors mean little, if they do


def judge_fit(intake: Intake, fit: Fit, tested: bool = False) -> Verdict:
    """Judge the input and its fit together, so that no advice contradicts other advice."""
    weighted = is_weighted(fit.options)
    degenerate = _why_degenerate(intake, fit) if fit.is_degenerate else None
    estimator = ESTIMATORS[fit.options.method]
    if Feature.Y_ERROR in estimator.support.refuses and not fit.sample.is_exact:
        intake = replace(intake, arguments=intake.arguments - {"y_error"})
    doubts = judge_input(intake, weighted, likely_outliers(fit.sample, fit.estimate))
    doubts += _about_the_error(intake, fit, weighted)
    doubts += about_levels(intake, fit)
    notes = list(_notes(intake, fit, weighted))
    if degenerate:
        doubts.append(
            Doubt(
                f"{degenerate}. The fit is one of many that match, and its standard errors "
                "mean little.",
                # So few readings say nothing of how large an error they could hold.
                overrules=(TOO_LARGE,) * (len(fit.sample) <= fit.sample.design.n_free),
            )
        )
        notes.append(Doubt(f"The standard errors mean little. {degenerate}."))
    else:
        doubts += fit.solution.doubts(tested)
        doubts += about_bar_functions(intake, fit)
        if not any(doubt.topic == W_OUTLIERS for doubt in doubts):
            doubts += _about_residuals(intake, fit)
        if tested or estimator.uses_waves:
            doubts += _about_rounding(intake, fit)
        if not tested and estimator.uses_waves:
            doubts += _about_the_degree(fit)
    kept = [doubt for doubt in standing([*doubts, *notes]) if doubt.message]
    return Verdict(
        [doubt for doubt in kept if doubt in doubts and not (tested and doubt.topic == MISFIT)],
        [doubt.message for doubt in kept if doubt in notes],
        degenerate,
    )


def _why_degenerate(intake: Intake, fit: Fit) -> str:
    sample, design = fit.sample, fit.sample.design
    distinct = patterns.count_distinct(sample.raw.w, design.degree + 1)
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
    names = [*layout.variable_names[1:], *(layout.names[k] for k in layout.multipliers)]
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


def _about_the_error(intake: Intake, fit: Fit, weighted: bool) -> Iterator[Doubt]:
    sample, conflict = fit.sample, fit.solution.conflict
    degree, w_variance = sample.design.degree, sample.units.w_scale**2
    if fit.solution.chi_square is not None:
        return  # χ² judges the bars, row by row.
    if sample.has_bars and not weighted and degree:
        widest = float(np.max(sample.raw.law.variance))
        # Its correction, of this power, then rivals the sum of a fiftieth of the rows.
        if widest / w_variance >= max(
            1, (0.02 * sample.size) ** (1 / degree), 10 * sample.error_variance
        ):
            yield Doubt(
                f"The largest x_sd, {np.sqrt(widest):.4g}, exceeds the sd of W, so a few rows "
                "swamp the fit and its standard errors. Use weighting='inverse-variance'.",
                WEIGHTING,
            )
            return
    if conflict and sample.design.n_noisy:
        yield Doubt(
            f"The stated errors are too large for these data: at most {conflict.largest:.0%} of "
            "their variances fits. The usual causes are a variance given as an sd, columns of x_sd "
            "out of X's order, or a correlation between errors that was left out.",
            TOO_LARGE,
        )
    elif conflict or sample.error_variance >= 1:
        largest, where = conflict or (1, 1)
        stated = sample.error_variance * w_variance
        yield too_large(stated, w_variance, min(largest * stated, w_variance), where)


def _about_residuals(intake: Intake, fit: Fit) -> Iterator[Doubt]:
    sample, estimator = fit.sample, ESTIMATORS[fit.options.method]
    yield from about_chi_square(intake, fit)
    if sample.bar_scale is not None and sample.residual_degrees >= _LEAST_DEGREES:
        residual, terms = standardised_in_y(sample, fit.estimate.least_squares)
        if len(sample) <= _FEW_ROWS:
            residual = patterns.without_the_worst(residual, terms)
        yield from about_outliers_in_y(intake, residual, np.ones(len(residual)))
    elif not estimator.models_outliers and may_hold_outliers(
        sample, fit.solution.linearisation.tally
    ):
        sample = estimator.imputed(sample, fit.estimate).sample
        # Measured in y alone: least distance would move an outlier's x to excuse it.
        residual, sd = residuals(sample, fit.estimate, in_y=True)
        if len(sample) <= _FEW_ROWS:
            residual = patterns.without_the_worst(residual, sample.design.row(sample.take()))
        yield from about_outliers_in_y(intake, residual, sd)


def may_hold_outliers(sample: Sample, tally: Tally) -> bool:
    """Return whether the residuals are many enough, and heavy enough, to be searched."""
    heavy = min(max(sample.size / 1000, min(_HEAVY, sample.size / 3)), _VERY_HEAVY)
    return sample.residual_degrees >= _LEAST_DEGREES and tally.kurtosis > heavy


def about_outliers_in_y(intake: Intake, residual: Array, sd: Array) -> Iterator[Doubt]:
    """Doubt the few rows that hold most of the squared residuals."""
    sample = intake.sample
    rows = patterns.outlying_residuals(residual)
    # A wide bar excuses a row; and rare events among zeros are no mistake.
    rows = rows[np.isin(rows, patterns.outlying_residuals(residual / sd))]
    if (population := sample.raw.population) is not None:  # So does a small weight.
        rows = rows[np.isin(rows, patterns.outlying_residuals(residual * population**0.5))]
    if (
        len(rows)
        and abs(residual[rows[0]]) > 1e-9
        and not is_constant(np.delete(sample.raw.y, rows))
    ):
        more = f", and {len(rows) - 1} more like it" if len(rows) > 1 else ""
        is_open = intake.offers("degree") and not refusal(ESTIMATORS["robust"].support, intake)
        robust = ", or fit by EIVPolynomialRegressor(method='robust'), which allows for outliers"
        yield Doubt(
            f"y has an outlying value, {sample.raw.y[rows[0]]:.4g} at row "
            f"{intake.inputs.row_number(int(rows[0]))}, counting from 0{more}. That makes up most "
            "of the squared residuals, so it decides the result and can hide a misfit. Check it"
            f"{robust * is_open}.",
            Y_OUTLIERS,
            overrules=(MISFIT, METHOD),
        )


def _about_the_degree(fit: Fit) -> Iterator[Doubt]:
    """Doubt an estimator that needs a true polynomial, by the default test's own statistic."""
    if fit.sample.error_variance >= 1:  # The estimator's own doubt says more.
        return
    try:
        rough_pvalue = np.exp(-Evidence(fit.sample).observed)
    except Untestable:
        return
    limit = _CLEAR_WITH_HEAVY_TAILS if has_heavy_scores(fit.sample) else _CLEAR_MISFIT
    if rough_pvalue < limit:
        yield Doubt(
            f"The conditions of method={fit.options.method!r} clearly disagree, so the curve is no "
            "polynomial of this degree, or the error has another shape. Its estimate then "
            "depends on its weights. Raise the degree, or use method='moments', which "
            "estimates the best approximation.",
            METHOD,
        )


def _about_rounding(intake: Intake, fit: Fit) -> Iterator[Doubt]:
    sample = fit.sample
    if not sample.lattice or sample.lattice < 0.2 * sample.x_sd:
        return
    step, error_sd = sample.lattice * sample.units.w_scale, np.sqrt(sample.error_variance)
    some = sample.representative_rows(patterns.ENOUGH_ROWS)
    values, counts = ties(np.sort(sample.raw.w[some]), step / 100)
    if len(values) > 2 and _is_a_rating(intake, values.round(2), counts, step):
        yield Doubt(
            f"W takes only {len(values)} values, as a rating does. At the ends of such a scale the "
            "error depends on the true value, and no shape of error describes it, so the test and "
            "method='fourier' are unreliable. Use a sum of several items."
        )
    elif _MOSTLY_ROUNDING[0] < error_sd / sample.lattice < _MOSTLY_ROUNDING[1]:
        yield Doubt(
            f"W is rounded to steps of {step:.3g}, and the stated error is little more than that "
            "rounding, which depends on the true value. The test and method='fourier' are then "
            "unreliable. The stated variance should include the step's square over 12."
        )


def _is_a_rating(intake: Intake, values: Array, counts: Array, step: float) -> bool:
    """Return whether W is heaped at the end of a scale, where an error would have left a tail."""
    ends, neighbours = counts[[0, -1]], counts[[1, -2]]
    # A normal error lets the log of the counts bend no faster than its own density's.
    beyond = ends * np.minimum(ends / neighbours, 1) * np.exp(-(step**2) / intake.reading_variance)
    if beyond.max() > _MISSED_BEYOND:
        return True
    # A small heap may be chance, so it counts only where the numbers look like a rating's.
    heaped = ends > _HEAPED_END * counts.sum()
    is_numbered = abs(step - 1) < 0.01 and (values[0] == 1 or (values[0] == 0 and heaped[-1]))
    by_reliability = getattr(intake.schema.errors[0], "reliability", None) is not None
    return bool(len(values) <= _MOST_RATINGS and heaped.any() and (is_numbered or by_reliability))


def _notes(intake: Intake, fit: Fit, weighted: bool) -> Iterator[Doubt]:
    if fit.estimate.shares is not None and fit.estimate.shares.unseen is not None:
        unit = "cluster" if fit.sample.sampling.n_clusters else "row"
        yield Doubt(
            f"One {unit} alone decides some of the terms, as with a dummy for a {unit}. No "
            "residual shows the variance of those terms, or of an answer that rests on them, so "
            "it has no standard error. The others keep theirs."
        )
    if ESTIMATORS[fit.options.method].uses_waves and _is_mostly_bias(fit):
        yield Doubt(
            f"Most of the uncertainty is an allowance for the bias of method={fit.options.method!r}"
            ", whose conditions are weak here, or pull away from the best polynomial. The "
            "estimates may be far off. Compare them with those of method='moments'."
        )
    if not weighted and bars_differ_widely(fit.sample):
        yield Doubt(
            "The error bars differ widely, so weighting='inverse-variance' should be more "
            "precise, provided that the bars were not computed from the readings.",
            WEIGHTING,
        )
    for name, readings in zip(
        intake.schema.layout.variable_names, intake.inputs.variables, strict=True
    ):
        if sds := spread_by_level(readings, intake.inputs.y.w):
            yield Doubt(
                f"The replicates of {name!r} spread differently with the level: sd {sds[0]:.3g} in "
                f"the lowest third of the rows, and {sds[1]:.3g} in the highest. ReplicateError "
                "takes one size for all, which can bend the curve. Work in logs; or replace "
                "their columns by their mean, and state its error with ProportionalError or "
                "VaryingError."
            )


def _is_mostly_bias(fit: Fit) -> bool:
    """Return whether possible biases at least double the standard error of the highest power."""
    bias, k = fit.solution.linearisation.bias, fit.sample.design.degree
    if bias is None or fit.estimate.cov_type == "sandwich":
        return False
    return bool(bias[k] @ bias[k] > 0.75 * fit.estimate.covariance[k, k])
