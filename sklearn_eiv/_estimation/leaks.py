"""Bars that hold a part of their own reading's error, and weights that do not rest on it.

The bar of a count over an exposure is no function of the reading alone, but is still smaller where
the error was negative. That error then *leaks* into the weights, which draw the curve towards those
rows. The leak is the slope of the bar's log on the row's error. A sample may show it too faintly
for a test and still be biased by it, so the bar's slope on the true value serves as a prior: a bar
that was computed from its reading has the same slope on both.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, special

from .._errors.variance_function import Hats
from .._kernels.algebra import as_dense, squares, total, weighted, whitening
from .._kernels.ordering import is_constant, quantiles
from .._model.rows import Rows, product
from .._model.variance import row_variances
from .._typing import Array
from .moments import MomentSolution

# Of the median variance: a smaller one, such as that of a count of zero, is taken as this.
_LEAST_VARIANCE = 1e-3
# And beyond this multiple of it, a row counts for less in the search for a leak.
_WIDE = 9
# The level is a reading's rank, which is linear between these quantiles. It runs from 0 to 1.
_KNOTS = np.array([0, 0.1, 0.35, 0.65, 0.9, 1])
# The prior sd of the change in a bar's log variance over that range, if it changes at all.
_CHANGE = 2.0
# The prior mean and sd of a leak over that change. The errors are only estimated, so it is under 1.
_RATIO, _RATIO_SD = 2 / 3, 1 / 3
# The estimated errors may be out of scale by this fraction, which then passes for a leak.
_MISSED, _OF_A_CURVE = 0.1, 0.5
# The probability of a leak from which bars in y may not serve to predict X.
MAY_LEAK = 0.2


class Leak(NamedTuple):
    """What one variable's bars may hold of its errors."""

    logs: Array  # of the bars' variances, about their mean
    leaked: Array  # the part of those that is due to each row's error, if there is a leak
    probability: float  # that there is

    @classmethod
    def of(
        cls,
        variances: Array,
        readings: Array,
        errors: Array,
        population: Array | None,
        is_rough: bool = False,
    ) -> Self:
        """Weigh the evidence, given the regression of each reading's error on its row's residual.

        That must have a mean of zero whatever the bar. Along a curve its scale `is_rough`.
        """
        usual = float(quantiles(variances, 0.5, population) or variances.max())
        logs = np.log(np.maximum(variances, usual * _LEAST_VARIANCE))
        logs = logs - np.average(logs, weights=population)
        if is_constant(readings):
            return cls(logs, 0 * logs, 0.0)
        # The widest bars must not decide, but weights that fell any faster would hide the leak.
        chances = weighted((_WIDE * usual + variances) ** -0.5, population)
        chances /= chances.sum()
        each = chances if population is None else chances / population

        def slope(values: Array, on: Array) -> tuple[float, float]:
            """Return it, and its variance if it is zero. No one row can then show a slope."""
            on = on - chances @ on
            spread = max(float(np.einsum("i,i,i", chances, on, on)), 1e-150)
            on *= values - chances @ values
            noise = max(float(np.einsum("i,i,i,i", chances, each, on, on)), 1e-150)
            return float(chances @ on) / spread, noise / spread**2

        missed = (_OF_A_CURVE if is_rough else _MISSED) ** 2
        scale, missed, _ = _spike_and_slab(*slope(readings, errors), 1, missed)
        levels = Hats.along(readings, population, _KNOTS).levels
        hats = Hats.at(levels, readings - scale * errors)
        ranks = np.interp(levels, quantiles(readings, _KNOTS, population), _KNOTS)
        errors = scale * errors * (np.diff(ranks) / np.diff(levels))[hats.below]
        change, spread, follows = _spike_and_slab(*slope(logs, hats.spread(ranks)), 0, _CHANGE**2)

        # Any misfit of the curve is in the errors too, so the level first explains what it can.
        knots, ridge = np.eye(len(levels)), chances @ each / _CHANGE**2
        normal = [hats.sums(chances * hats.spread(one)) for one in knots] + ridge * knots
        left = logs - hats.spread(np.linalg.solve(normal, hats.sums(chances * logs)))
        found, noise = slope(left, errors)
        noise += (_MISSED**2 + missed) * change**2
        prior = _RATIO * change, _RATIO**2 * spread + (_RATIO_SD * change) ** 2
        leak, _, evidence = _spike_and_slab(found, noise, *prior)
        # Bars that follow the level are as likely as not to have come from their readings.
        odds = special.logit(special.expit(follows) / 2) + evidence
        return cls(logs, leak * (errors - chances @ errors), float(special.expit(odds)))

    @property
    def harm(self) -> float:
        """The probability of a leak that would bias a weighted fit by a standard error or more."""
        return self.probability * float(self.leaked @ self.leaked > 1)


def _spike_and_slab(
    estimate: float, noise: float, mean: float, variance: float
) -> tuple[float, float, float]:
    """Return the posterior mean and variance under a normal prior, and its log odds against 0."""
    kept = variance / (variance + noise)
    evidence = estimate**2 / noise - (estimate - mean) ** 2 / (variance + noise)
    return (
        mean + kept * (estimate - mean),
        kept * noise,
        (evidence - np.log1p(variance / noise)) / 2,
    )


def without_leaks(weights: Array, leaks: Collection[Leak], population: Array | None) -> Array:
    """Return the weights less their expected leak, drawn towards equal ones as far as it harms.

    They are raised to a power. If a leak would bias the fit by b standard errors, and their logs
    have variance s², the least squared error is near the power s² / (b² + s²).
    """
    logs, power = np.log(weights), 1.0
    size = len(logs) if population is None else population.sum()
    for leak in leaks:
        spread = total(leak.logs**2, population)
        on_bar = total(logs * leak.logs, population) / spread
        # In a fit with these weights, the rows with large errors count for little.
        squared_bias = size * np.average(leak.leaked**2, weights=weighted(weights, population))
        logs = logs - on_bar * np.tanh(leak.probability * leak.leaked)
        given_up = float(squared_bias / (squared_bias + spread / size))
        power *= 1 - leak.probability * given_up
    return np.exp(power * (logs - logs.max())) if leaks else weights


def residuals_with_slopes(fit: MomentSolution) -> Array:
    """Return each row's corrected residual; its corrected products with g′ and xᵖ; and g′.

    The first three have a mean of zero whatever the bar, if that does not hold the row's error.
    """
    sample, coef = fit.linearisation.sample, fit.linearisation.coef

    def of_block(rows: Rows) -> list[Array]:
        scores = fit.equations.scores_of(replace(rows, weights=None), coef, 1.0)
        slope = sample.design.curve(coef, rows).derivative()
        of_powers, size = as_dense(scores.values[: len(sample.design.basis)]), len(slope.coef)
        with_slope = np.sum(slope.coef.reshape(size, -1) * of_powers[:size], axis=0)
        return [scores.residual, with_slope, of_powers[-1], slope(rows.w)]

    return sample.by_row(of_block)


# --------------------------------------------------------------------------------------------------
# Bars in x that are a function times a factor of each row's own. Was the function taken at the
# reading, or at the true value?

# Taking honest bars for the other kind does more harm than the reverse, so it needs these odds.
_ODDS = 100
# What may be left by chance, in standard errors; and by second order, over what honest bars leave.
_CHANCE, _ROUGHLY = 3, 1 / 2
# A factor's log is cut off here.
_WILDEST = 4


def likely_squared_bias(fit: MomentSolution, function: Callable[[Array], Array]) -> float:
    """Return roughly how far bars that are this function of W would bias a fit, in its variances.

    A row counts by the change of its log variance over its error, and by that error's part in its
    residual.
    """
    sample, coef = fit.linearisation.sample, fit.linearisation.coef
    raw, bars = sample.raw, np.sqrt(sample.raw.law.variance)
    above, below = (np.log(function(raw.w + side * bars) + 1e-300) for side in (1, -1))
    from_x = (residuals_with_slopes(fit)[-1] * bars / sample.units.w_scale) ** 2
    part = from_x / np.maximum(row_variances(sample, coef, fit.scatter.unbiased), from_x + 1e-300)
    return float(total(((above - below) * part) ** 2, raw.counts))


def is_of_the_readings(
    fit: MomentSolution, function: Callable[[Array], Array]
) -> tuple[bool, float]:
    """Return whether a fit shows its bars to be this function of W, and the chance of a mistake."""
    sample = fit.linearisation.sample
    products, if_honest = factors_with_scores(fit, function)

    def chi_square(terms: Array) -> float:
        covariance = squares(terms, product(sample.raw.population, sample.raw.survey))
        whitened = total(terms, sample.raw.population) @ whitening(covariance)[0]
        return float(whitened @ whitened) / sample.rows_per_reading

    of_w, of_x = chi_square(products), chi_square(products - if_honest)
    log_odds = (of_x - of_w) / 2
    is_shown = bool(log_odds > np.log(_ODDS) and of_w**0.5 < _CHANCE + _ROUGHLY * of_x**0.5)
    return is_shown, float(special.expit(-log_odds if is_shown else log_odds))


def factors_with_scores(
    fit: MomentSolution, function: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Return each row's score times contrasts ψ of its factor, bar / function(W); and their means.

    If the bars came from W, the factors are free of the errors, and the products have mean zero. If
    they came from X, Stein's identity gives the means that are returned: -ψ′(W) g′² var U.
    """
    sample = fit.linearisation.sample
    raw, units, degree = sample.raw, sample.units, sample.design.degree
    bars, counts = np.sqrt(raw.law.variance), weighted(np.ones(len(sample)), raw.population)
    usual = float(quantiles(bars, 0.5, raw.population)) / units.w_scale

    def logs_at(w: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.nan_to_num(np.log(bars / function(w))).clip(-_WILDEST, _WILDEST)

    logs = [logs_at(raw.w + side * bars) for side in (-1, 0, 1)]
    spread = max(float(np.cov(logs[1], aweights=counts, ddof=0)) ** 0.5, 1e-9)

    def instruments(logs: Array) -> Array:
        damping = (1 + (usual * np.exp(logs)) ** 2) ** -(degree + 2.0)
        return np.vander(np.tanh(logs / spread / 2), 3).T * damping

    # Contrasts that sum to zero, so that an error in the curve does not show.
    below, own, above = map(instruments, logs)
    contrasts = linalg.null_space([own @ counts]).T
    _, with_slope, with_x, slopes = residuals_with_slopes(fit)
    changes = contrasts @ (below - above) / 2
    psi, of_residual = contrasts @ own, changes * slopes * bars / units.w_scale
    if degree > 1:
        return psi * with_slope, of_residual * slopes
    # A line's slope is the same at both ends, so it would miss bars that rise towards each.
    return (
        np.vstack([psi * with_slope, psi * with_x]),
        np.vstack([of_residual * slopes, of_residual * units.standard_w(raw.w)]),
    )
