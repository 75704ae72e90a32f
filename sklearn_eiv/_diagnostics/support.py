"""Refusals: what a method has declared that it cannot honour, and what cannot be tested."""

import numpy as np

from .._estimation.solution import Method
from .._goodness_of_fit.resampling import FEWEST_DEGREES
from .._input.own_readings import from_readings
from .._input.per_row import names_of_limits
from .._input.samples import Intake, has_own_bars
from .._input.statements import LaplaceError, NormalError, ReplicateError
from .._kernels.algebra import total
from .._kernels.ordering import count_distinct, is_constant, ties
from .._model.support import Feature, Support, Trait
from .._typing import Array
from .patterns import ENOUGH_ROWS


def refusal(support: Support, intake: Intake) -> str | None:
    """Return why a method cannot serve these data, or None if it can."""
    called, design = support.called, intake.sample.design
    if intake.sample.raw.limit is not None and not support.takes_limits:
        return refusal_of_limits(called, intake.sample.raw.limit)
    present = _features(intake) if support.refuses else {}
    for feature, remedy in support.refuses.items():
        if feature in present:
            if intake.sample.raw.limit is not None and feature is not Feature.RELATIVE_BARS:
                remedy = "No other method takes limits, so x and y need plain normal error bars."
            return f"{called} refuses {present[feature]}, which it cannot honour. {remedy}"
    if design.n_multipliers > (most := support.most_interactions):
        return f"{called} takes at most {most} interactions. Work group by group."
    if (width := len(design) - len(design.basis)) > (most := support.most_covariates):
        return (
            f"{called} takes at most {most:,} covariates, and this model has {width:,}, counting "
            "a category's levels and each term of an interaction. Merge rare levels, or use the "
            "default method."
        )
    if support.needs_scatter and intake.sample.scatter is None:
        return (
            f"{called} needs scatter: 0 if the error bars explain all the noise. If the scatter is "
            "unknown, use method='auto'."
        )
    return _without_distances(called, intake) if support.needs_distances else None


def refusal_of_limits(called: str, limit: Array) -> str:
    """Return why what is so called cannot take rows with these limits."""
    return (
        f"{called} refuses {' and '.join(names_of_limits(limit))}, which it cannot honour. "
        "Fit by EIVPolynomialRegressor(method='likelihood'), and compare degrees by its wald_test."
    )


def require_support(support: Support, intake: Intake) -> None:
    """Raise the `refusal`, if there is one."""
    if message := refusal(support, intake):
        raise ValueError(message)


def choose_weighting(weighting: str, method: Method, intake: Intake) -> str:
    """Return "uniform" where "auto" has nothing to weight by; and refuse weights that would bias.

    An error in x that depends on x leaves no weights that are free of the row's own reading, but
    for those of other bars that were stated row by row.
    """
    if method.weights_by_bars:  # It needs no weights to start from.
        return "uniform" if weighting == "auto" else weighting
    is_biased, present = intake.sample.weights_would_bias, _features(intake)
    if weighting == "auto":
        return "uniform" if is_biased or not _bars_differ(intake) else weighting
    if weighting == "uniform" or Trait.DEPENDS_ON_X not in present:
        return weighting
    in_x = Trait.DEPENDS_ON_X in intake.schema.errors[0]._traits
    if is_biased or (in_x and Feature.ROW_BARS not in present):
        raise ValueError(
            f"weighting={weighting!r} refuses {present[Trait.DEPENDS_ON_X]}, which it cannot "
            "honour: a weight taken from the reading would bias the fit. Work in logs, use "
            "weighting='auto', or for precise points use method='odr'."
        )
    return weighting


def _bars_differ(intake: Intake) -> bool:
    """Return whether the errors that the fit takes as bars differ between the rows."""
    raw, bars = intake.sample.raw, intake.inputs.bars
    of_v = (sd for k, sd in enumerate(bars.x_sd[1:]) if k not in raw.v_laws)
    others = [*of_v, raw.y_sd, *bars.correlations.values()]
    of_x = has_own_bars(intake.sample.error, bars.x_sd[0])
    return of_x or any(one is not None and not is_constant(one) for one in others)


def _features(intake: Intake) -> dict[Feature | Trait, str]:
    """Return what the call holds, each with the words that name it to the user."""
    sample, (own, *others) = intake.sample, intake.schema.errors
    schema, strata = intake.schema, sample.sampling.strata
    row_bars = own._takes_bars and schema.readings[0] is None
    y_error = schema.y_function is not None
    holds = {
        Feature.ROW_BARS: row_bars or schema.correlated or schema.has_y_sd_by_row or y_error,
        Feature.Y_ERROR: y_error and not sample.is_exact,
        Feature.SCATTER: sample.scatter is not None,
        Feature.RELATIVE_BARS: sample.bar_scale is not None,
        Feature.INTERACTIONS: sample.design.n_multipliers,
        Feature.NOISY_COVARIATES: sample.design.n_noisy,
        Feature.CLUSTERS: sample.sampling.n_clusters,
        Feature.STRATA: strata is not None and (strata.any() or not sample.sampling.n_clusters),
        Feature.SURVEY_WEIGHT: sample.raw.survey is not None,
    }
    present: dict[Feature | Trait, str] = {
        k: k.value.replace("`", "") for k, v in holds.items() if v
    }
    for statement in (*others, own):
        # Of a covariate's error, only the variance enters any equation.
        traits = statement._traits - (set() if statement is own else {Trait.UNSURE_SHAPE})
        present |= {trait: f"{trait.value.strip('`')}, as in {statement!r}" for trait in traits}
    if Feature.ROW_BARS in present:
        present[Feature.ROW_BARS] += " (x_sd, y_sd, xy_corr, error_cov, y_error)"
    return present


def _without_distances(called: str, intake: Intake) -> str | None:
    """Return why some row's distance from the curve has no unit to be measured in."""
    sample, raw = intake.sample, intake.sample.raw
    if sample.scatter != 0:
        return None
    if raw.y_sd is None:
        return (
            f"{called} with scatter=0 needs y_sd. Pass y_sd= (0 if y is exact) or y_error=, or "
            "leave scatter at None to estimate it."
        )
    exact = (raw.y_sd == 0) & ((raw.law.variance == 0) | (not sample.design.degree))
    if raw.v_covariance is not None:
        exact &= raw.v_covariance.are_zero()
    if exact.any() and intake.corrected:
        argument = "scatter=0" if sample.bar_scale is None else "absolute_bars=False"
        return (
            f"{called} with {argument} needs some error in every row, but row "
            f"{intake.inputs.row_number(int(np.argmax(exact)))}, counting from 0, is exact in both "
            "x and y. Give it a small y_sd; to go through the origin, use fit_intercept=False."
        )
    return None


# A bar from its own reading biases χ² by about √n times its relative variance, in standard errors.
_HARMLESS_IN_CHI_SQUARE = 0.1

WRONG_ERROR = "A rejection can also mean that the stated error has the wrong size or shape."


def why_untestable(intake: Intake, degenerate: str | None) -> str | None:
    """Return why the sample leaves nothing to test, if it does."""
    sample = intake.sample
    degree, n_free, known = sample.design.degree, sample.design.n_free, sample.scatter is not None
    if degenerate:
        return degenerate
    if len(sample) < n_free + (1 if known else 3):
        remedy = "" if known else ", or state scatter=0 if the error bars explain all the noise"
        return (
            f"{len(sample)} rows are too few to test {n_free} coefficients. Use more rows{remedy}"
        )
    if sample.sampling.n_clusters and sample.sampling.degrees_of_freedom(n_free) < FEWEST_DEGREES:
        return f"{sample.sampling.n_occupied} clusters are too few"
    needed = degree + 1 + (sample.design.origin is None)
    if not known and count_distinct(sample.raw.w, needed) < needed:
        return f"W has so few distinct values that degree {degree} fits any curve through them"
    if intake.reliabilities[0] == 0:
        return "the stated error variance is at least the variance of W"
    if intake.constant_y and not known:
        return "Y is constant, so there is no noise to judge a misfit by"
    return why_too_coarse(intake)


def why_not_by_default(intake: Intake) -> str | None:
    """Return why the resamples of the default tests would reject true models, if they would."""
    sample, y, y_sd = intake.sample, intake.inputs.y.w, intake.inputs.bars.y_sd
    if sample.scatter is not None and y_sd is not None and intake.schema.bars_by_level:
        _, has_factors = from_readings(y_sd, y, sample.raw.population) or (None, False)
        relative = np.median(y_sd / np.maximum(np.abs(y), y_sd + 1e-300))
        if has_factors and sample.size**0.5 * relative**2 > _HARMLESS_IN_CHI_SQUARE:
            return (
                "y_sd was computed from its own reading, with a factor that differs by row, as for "
                "counts over unequal exposures. Such bars bias χ². Leave scatter at None"
            )
    return intake.schema.errors[0]._too_few_for_a_test(sample.design.degree)


def other_causes_of_rejection(intake: Intake) -> str:
    """Return what else than the curve a rejection could mean, and how to rule that out."""
    if intake.sample.scatter is not None:
        return (
            "A rejection can also mean an outlier, or more scatter than the bars and scatter state."
        )
    if intake.sample.error_variance == 0:
        return "A rejection can also mean that x has an error, which was stated as none."
    statement = intake.schema.errors[0]
    traits = statement._traits
    if Trait.UNSURE_SHAPE in traits:
        size = (
            "" if Trait.UNSURE_SIZE in traits else ", or one of another size, which se= allows for"
        )
        return f"A rejection can also mean a skewed error{size}; no symmetric shape explains one."
    if isinstance(statement, ReplicateError) and statement.law != "empirical":
        return f"{WRONG_ERROR} ReplicateError('empirical') takes the shape from the data."
    if isinstance(statement, NormalError | LaplaceError):
        return f"{WRONG_ERROR} To allow for those, state it as SymmetricError(..., se=...)."
    return WRONG_ERROR


# --------------------------------------------------------------------------------------------------
# Readings in steps so coarse that their error depends on the true value. Its waves are then wrong.

# In steps of the rounding: an error with an sd in this range is mostly the rounding itself.
_MOSTLY_ROUNDING = (0.2, 0.39)
# So few values, with this fraction of the rows at one end, make a rating scale.
_MOST_RATINGS, _HEAPED_END = 11, 0.04
# So many rows, due just beyond the last value, are absent by chance once in 1,000 samples.
_MISSED_BEYOND = 7
# In sds of X: finer steps change no test.
_FINE = 0.2
# Rounding biases a test by about the step times the root of the rows in the last two steps, which
# are many only at a sharp edge of X. This much shows.
_BIAS_THAT_SHOWS = 4


def why_too_coarse(intake: Intake) -> str | None:
    """Return why no stated shape can describe the error, and the remedy; or None."""
    sample = intake.sample
    if sample.lattice < _FINE * sample.true_x_sd:
        return None
    w, step = sample.raw.w, sample.lattice * sample.units.w_scale
    in_steps = sample.error_variance**0.5 / sample.lattice
    if in_steps <= _MOSTLY_ROUNDING[0]:  # These are a design's levels.
        return None
    values, counts = ties(np.sort(w[sample.representative_rows(ENOUGH_ROWS)]), step / 100)
    if len(values) > 2 and _is_a_rating(intake, values.round(2), counts, step):
        return (
            f"W takes only {len(values)} values, as a rating does, and at the ends of such a scale "
            "the error depends on the true value. Use a sum of several items"
        )
    at_the_ends = np.array([w < w.min() + 1.5 * step, w > w.max() - 1.5 * step])
    n_at_an_end = total(1.0 * at_the_ends, sample.raw.counts).max()
    bias = n_at_an_end**0.5 * sample.lattice / sample.true_x_sd
    if in_steps < _MOSTLY_ROUNDING[1] and bias > _BIAS_THAT_SHOWS:
        return (
            f"W is rounded to steps of {step:.3g}, and the stated error is little more than that "
            "rounding, which depends on the true value. Use finer readings; or if they have an "
            "error of their own, add the step's square over 12 to its variance"
        )
    return None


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
