"""Diagnostics of a likelihood, whose assumptions the data may contradict.

They ask whether enough rows are measured, whether the scatter is normal and homoscedastic, and
whether the bars in y follow x where the fit cannot allow for that.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from .._inference.intervals import inverse_mills
from .._kernels.algebra import leverages, squares, total, weighted, whitening
from .._kernels.ordering import distinct, is_constant, with_exact_ties
from .._latent.distribution import LatentLaw
from .._latent.posterior import normalised
from .._model.sample import Sample
from .._typing import Array
from .._warnings import METHOD, MISFIT, TOO_LARGE, Diagnostic
from .corrected_score import LeastSquares
from .likelihood_model import Density, Scored
from .likelihood_objective import Maximum

# Limits are nearly all the rows if fewer than this fraction are measured; or if they are the most,
# and fewer than this number are measured for each coefficient.
_LEAST_FRACTION, _LEAST_FOR_EACH = 0.1, 5


def require_detections(sample: Sample) -> None:
    """Refuse a sample whose measured rows a curve could pass through, with no scatter left."""
    needed = sample.design.n_free + (sample.scatter is None)
    if sample.raw.limit is not None and (measured := _n_measured(sample)) < needed <= sample.size:
        cause = "limits on one side cannot place a curve"
        remedy = "Check that True marks the limits, and not the detections."
        if sample.raw.limit.min() < 0 < sample.raw.limit.max():
            cause = "its search starts from the measured rows"
            remedy = (
                "If all that is known is on which side of its limit each y lies, fit a probit "
                "model to that after RegressionCalibration, with the limit as a covariate."
            )
        raise ValueError(
            f"{_counted(sample, measured)}, and this model needs at least {needed}: {cause}. "
            + remedy
        )


def about_limits(sample: Sample) -> Iterator[Diagnostic]:
    """Warn of a fit that rests on its limits."""
    if sample.raw.limit is None:
        return
    measured, few = _n_measured(sample), _LEAST_FOR_EACH * sample.design.n_free
    if measured < max(_LEAST_FRACTION * sample.size, min(few, sample.size / 2)):
        yield Diagnostic(
            f"{_counted(sample, measured)}. The curve then rests on a few rows and on the normal "
            "tail of the scatter, which they cannot check, so its intervals may be too narrow. "
            "Check that True marks the limits, and not the detections.",
            overrules=(METHOD,),
        )
    elif LeastSquares.of(sample.with_precision(1.0 * (sample.raw.limit == 0))).is_singular:
        yield Diagnostic(
            "Some term rests on limits alone, as when all the rows of a group are limits. Unless "
            "those close in on it from both sides, its estimate and interval mean little. Merge "
            "that group with another, or drop it."
        )


def _n_measured(sample: Sample) -> float:
    return float(total(np.array(sample.raw.limit == 0, dtype=float), sample.raw.counts))


def _counted(sample: Sample, measured: float) -> str:
    return (
        f"Nearly every row is a limit: y is measured in {measured:,.0f} of {sample.size:,.0f} rows"
    )


# --------------------------------------------------------------------------------------------------
# Warnings of a model that the data contradict.

# Each test's rate of false alarms. Together they stay under 1%.
_LEVEL = 0.002
# This one only decides whether to measure a bias.
_LEVEL_FOR_BARS = 0.01
# Under this mean square, residuals are rounding.
_ROUNDING = 1e-3
# More outliers than this fraction of the rows are a second population.
_MOST_OUTLIERS = 1 / 3
# Outliers with this many times the variance of the usual y leave too few digits for a scatter.
_DWARFED = 1e17


def with_usual_bars_on_limits(sample: Sample) -> Sample | None:
    """Return it so, if the measured rows' `y_sd` follows W. A limit's is often a placeholder."""
    w, y_sd, limit = sample.raw.w, sample.raw.y_sd, sample.raw.limit
    if y_sd is None or limit is None or sample.is_exact:
        return None
    w, measured = w[limit == 0], y_sd[limit == 0]
    if len(w) < 3 or is_constant(measured) or is_constant(w):
        return None
    if stats.spearmanr(with_exact_ties(measured), with_exact_ties(w)).pvalue > _LEVEL_FOR_BARS:
        return None
    return replace(sample, raw=replace(sample.raw, y_sd=np.where(limit, np.median(measured), y_sd)))


def about_the_scatter(maximum: Maximum, called: str) -> Iterator[Diagnostic]:
    """Yield the one diagnostic that best explains the residuals, if they contradict the model."""
    residuals = quantile_residuals(maximum)
    diagnostics = chain(
        _about_the_outliers(maximum, called),
        _about_the_size(maximum, residuals, called),
        _about_the_shape(maximum, residuals, called),
    )
    return islice(diagnostics, 1)


def _about_the_outliers(maximum: Maximum, called: str) -> Iterator[Diagnostic]:
    objective, parameters = maximum.objective, maximum.point.parameters
    if not objective.has_outliers:
        return
    sample, (log_variance, log_odds) = objective.sample, parameters[[*objective.outlier_places]]
    usual_spread = np.ptp(np.quantile(distinct(sample.raw.y), [0.25, 0.75])) / sample.units.y_scale
    if 0 < _DWARFED * usual_spread**2 < np.exp(log_variance):
        yield Diagnostic(
            "Some outliers are so large that the other rows lose their digits beside them, as with "
            "a code for a missing value. Drop those rows."
        )
    if special.expit(log_odds) > _MOST_OUTLIERS:
        yield Diagnostic(
            f"{called} takes more than a third of the rows for outliers, so its curve may follow "
            f"only a part of the data. Look for two groups or a bend, or use {_moments(maximum)}."
        )


def _about_the_size(
    maximum: Maximum, residuals: QuantileResiduals, called: str
) -> Iterator[Diagnostic]:
    objective, (mean_square, degrees, *_) = maximum.objective, residuals
    stated, (_, scatter, *_) = objective.sample.scatter, objective.unpack(maximum.point.parameters)
    is_large = special.chdtrc(degrees, degrees * mean_square) < _LEVEL / 2
    is_small = special.chdtr(degrees, degrees * mean_square) < _LEVEL / 2
    # Outliers inflate the scatter, and so make all the other residuals small.
    is_small &= not residuals.are_heavy
    found = f"The residuals are {mean_square**0.5:.2g} times as large as the errors allow"
    if (stated and is_small) or (stated is not None and is_large):
        yield Diagnostic(
            f"{found}, which contradicts the stated scatter. That biases {called} and its "
            "intervals. Leave scatter at None to estimate it, check the error bars, and look at "
            "ResidualDisplay for an outlier or a bend.",
            MISFIT,
        )
    if is_small and scatter < objective.from_bars:
        yield Diagnostic(
            f"{found}, even with next to no scatter, so the stated errors are too large for these "
            f"data. That biases {called}. They may be variances given as sds.",
            TOO_LARGE,
        )


def _about_the_shape(
    maximum: Maximum, residuals: QuantileResiduals, called: str
) -> Iterator[Diagnostic]:
    is_robust, moments = maximum.objective.has_outliers, _moments(maximum)
    robust = "" if is_robust else " For outliers, use method='robust'."
    if residuals.mean_square > _ROUNDING and skewed_or_unequal(maximum) < _LEVEL:
        yield Diagnostic(
            f"The scatter is skewed, or its size changes with x, but {called} takes it to be "
            "normal and of one size. A curve is then badly biased, and its intervals do not show "
            "it. Too low a degree, or a wrong size of the error in x, looks the same. Transform y, "
            f"or use {moments}.{robust}"
        )
    if special.ndtr(-residuals.in_x_score) < _LEVEL / 10:  # Its law has a long tail.
        yield Diagnostic(
            f"The fit by {called} needs errors in x that are {residuals.in_x**0.5:.2g} times as "
            "large as stated, so it may be far off. One wild y can do that. Look at CurveDisplay "
            f"and check the error in x, or use {moments}.{robust}"
        )
    if residuals.are_heavy:
        yield Diagnostic(
            f"The scatter has heavier tails than {called} allows for, which can bias the curve. "
            f"Check the wildest rows, or use {moments}.{robust}",
            METHOD,
        )


def _moments(maximum: Maximum) -> str:
    but = "" if maximum.objective.sample.raw.limit is None else " but takes no limits"
    return f"method='moments', which assumes nothing of the scatter or of X{but}"


# --------------------------------------------------------------------------------------------------
# Neyman's smooth tests on the quantile residuals of Dunn and Smyth (1996).
#
# A row's is the normal score of its y among those that the fit expects at its W. Under the model it
# is standard normal, so its Hermite polynomials have mean 0 and a known variance. The errors in x
# are judged beside them, by their posterior mean square.

# A residual counts as no larger than this, so that no one row raises an alarm.
_LARGEST = 3.5


class QuantileResiduals(NamedTuple):
    """Their size and their tails, and the size of the errors in x that go with them."""

    mean_square: float
    degrees: float  # of the χ² whose relative variance that has
    kurtosis: float  # the normal score of their excess kurtosis
    in_x: float  # the mean square of the errors in x, given both readings, over the stated one
    in_x_score: float  # the normal score of its excess

    @property
    def are_heavy(self) -> bool:
        """Whether their tails are clearly heavier than the normal's."""
        return bool(special.ndtr(-self.kurtosis) < _LEVEL)


def quantile_residuals(maximum: Maximum) -> QuantileResiduals:
    """Return what the rows that are no outliers show."""
    sample = maximum.objective.sample
    totals, changes = maximum.totals(partial(_parts, typical=maximum.objective.typical))
    (second, fourth, in_x), variances, (counted, weight, noisy), mixed = totals.mean.reshape(4, 3)
    by_design, by_row = (
        totals.covariance(changes[:0], by_design=flag).diagonal()[:3] for flag in (True, False)
    )
    design_effect = np.divide(by_design, by_row, out=np.ones(3), where=by_row > 0).clip(1)
    unsure = np.sum(sample.law_noise(changes)[:, :3] ** 2, axis=0)
    of_second, of_fourth, of_x = design_effect * variances / sample.size + unsure
    used = max(sample.residual_degrees, 1) / sample.size
    fourth -= 3 * mixed[1] ** 2 / weight  # Normal residuals of another size give this much.
    return QuantileResiduals(
        (1 + second / counted) / used,
        2 * used * counted**2 / of_second,
        fourth / of_fourth**0.5,
        *((1 + in_x / noisy, in_x / of_x**0.5) if noisy else (1.0, 0.0)),
    )


def _parts(density: Density, typical: float) -> Array:
    """Return each row's weighted polynomials, their variances, the weights, and the first again."""
    rows, (_, chances) = (
        density.given.rows,
        normalised(density.given.log_density + density.prior[0]),
    )
    below = special.ndtr(density.residual / np.sqrt(density.usual_variance))
    z = special.ndtri(np.sum(chances * below, axis=0).clip(0, 1)).clip(-_LARGEST, _LARGEST)
    polynomials = np.array([z**2 - 1, z**4 - 6 * z**2 + 3])
    if rows.limit is not None:  # Behind a limit, only their means are known.
        means = -rows.limit * inverse_mills(rows.limit * z) * np.array([z, z**3 - 3 * z])
        polynomials = np.where(rows.limit, means, polynomials)

    # The scatter's tails show most where Y's variance is least.
    spread = density.residual - np.sum(chances * density.residual, axis=0)
    variance = np.sum(chances * (density.usual_variance + spread**2), axis=0)
    u_variance = np.broadcast_to(rows.law.variance, len(z))
    in_x = density.expected_square(density.given.shifts, density.given.x_variance, density.with_x)
    in_x = in_x / np.where(u_variance, u_variance, 1) - 1
    polynomials = np.vstack([polynomials, in_x])
    weights = np.array([np.ones(len(z)), (1 + variance / typical) ** -2, u_variance > 0])
    variances = weighted(weights**2 * [[2], [24], [2]], rows.survey)
    parts = weights * polynomials, variances, weights, weights * polynomials[0]
    return np.vstack(parts) * (1 - density.outlier_probability)


# --------------------------------------------------------------------------------------------------
# Rao's score test, against a scatter that is skewed or heteroscedastic.


def skewed_or_unequal(maximum: Maximum) -> float:
    """Return the p-value against skewness, and a variance that is quadratic in a bounded x."""
    objective = maximum.objective
    law = objective.law

    def scores(density: Density) -> Array:
        second, third = _beyond_the_law_of_x(density, law, objective.typical)
        x = np.tanh(density.given.rows.w + density.given.shifts)
        # The last is the variance's level, which is not tested. It stands in for the scatter.
        return np.array([third, second * x**2, second * x, second]).sum(axis=1)

    return score_test(maximum, scores, n_tested=3)


def _beyond_the_law_of_x(density: Density, law: LatentLaw, typical: float) -> tuple[Array, Array]:
    """Return the means of Hermite's second and third polynomials of Y, less those of X, by class.

    With little scatter, a sharp edge in the law of X shows in both alike, and so cancels. Rows
    of far less than the `typical` variance count as if they had it, or a few would decide.
    """
    chance, first, second, third = (one.sum(axis=0) for one in density.hermite(3))
    given, variance = density.given, density.usual_variance
    readings = law.readings(given.rows.w, given.rows.law, given.position)
    centres, sds = (
        readings.location + readings.scale * law.centres[:, None],
        readings.scale * law.sds[:, None],
    )
    # In sds of the class: X's mean given W, its variance less 1, and its covariance with Y.
    m = (given.rows.w + given.shifts - centres) / sds
    v, k = given.x_variance / sds**2 - 1, density.with_x / sds
    he_2, he_3 = m**2 + v, m * (m**2 + 3 * v)
    second_of_x = he_2 * chance + k * (2 * m * first + k * second)
    third_of_x = he_3 * chance + k * (3 * he_2 * first + k * (3 * m * second + k * third))
    weight = 1 / (variance + typical)
    return (
        weight * (variance * second - second_of_x),
        weight**1.5 * (variance**1.5 * third - np.sign(k) * third_of_x),
    )


# A row of more leverage than this decides a parameter alone, and leaves no residual to go by.
_MOST_LEVERAGE = 0.99
# A squared normal has kurtosis 15, so (15 - 1) / 2 of them tell their variance as one normal does.
_ROWS_FOR_A_DEGREE = 7


def score_test(maximum: Maximum, scores_of: Callable[[Density], Array], n_tested: int) -> float:
    """Return the p-value of a departure's first scores. Any others count as parameters' do.

    What those take of the tested ones is found by regression on their scores, with the penalty as
    further rows. The variance is the jackknife's, so it holds under any design.
    """
    objective, sample = maximum.objective, maximum.objective.sample
    free = replace(objective, is_profiled=True).directions  # All but the scatter.
    tested, others = slice(n_tested), slice(n_tested, None)

    def scores(density: Scored) -> Array:
        return np.vstack([scores_of(density), free.T @ density.scores])

    grams = (squares(scores(one), one.given.rows.population) for one in maximum.densities())
    gram = sum(grams, np.zeros(()))
    prior, places = objective.precision.copy(), objective.outlier_places
    if objective.has_outliers:  # Their prior is worth one of them.
        prior[places, places] += 1
    penalty = np.pad(free.T @ prior @ free, (len(gram) - n_tested - free.shape[1], 0))
    whitener, _ = whitening(gram[others, others] + penalty)
    taken = gram[tested, others] @ whitener @ whitener.T

    def left(density: Scored) -> Array:
        departures, own = np.split(scores(density), [n_tested])
        leverage = leverages(whitener, own, density.given.rows.survey)
        residual = departures - taken @ own
        jackknifed = residual / (1 - np.minimum(leverage, _MOST_LEVERAGE))
        return np.vstack([jackknifed, residual, density.informative_fraction() - leverage])

    totals, changes = maximum.totals(left)
    covariance = sample.size**2 * sample.covariance(totals, changes)[tested, tested]
    root, _ = whitening(covariance + taken @ penalty @ taken.T)
    *score, n_left = sample.size * totals.mean[n_tested:]
    whitened, rank = root.T @ score, root.shape[1]
    degrees = min(n_left / _ROWS_FOR_A_DEGREE, sample.sampling.degrees_of_freedom(0))
    if not 0 < rank < degrees:
        return 1.0
    hotelling = whitened @ whitened * (degrees - rank + 1) / (degrees * rank)
    return float(special.fdtrc(rank, degrees - rank + 1, hotelling))
