"""Bars that hold a part of their own reading's error, and weights that do not rest on it.

The bar of a count over an exposure is no function of the reading alone, but is still smaller where
the error was negative. That error then *leaks* into the weights, which draw the curve towards those
rows. The leak is the slope of the bar's log on the row's error. A sample may show it too faintly
for a test and still be biased by it, so the bar's slope on the true value serves as a prior: a bar
that was computed from its reading has the same slope on both.
"""

from collections.abc import Collection
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from .._kernels.algebra import total, weighted
from .._kernels.ordering import quantiles
from .._typing import Array

# Of the median variance: a smaller one, such as that of a count of zero, is taken as this.
_LEAST_VARIANCE = 1e-3
# And beyond this multiple of it, a row counts for less in the search for a leak.
_WIDE = 9
# The prior mean and sd of a leak, over the slope on the true value. Bars flatten as they rise, and
# the errors are largest at the top, so it is mostly under 1.
_RATIO, _RATIO_SD = 2 / 3, 1 / 3
# The log of the prior odds of a leak in bars that do not follow the true value.
_UNEXPECTED = -2.0


class Leak(NamedTuple):
    """What one variable's bars may hold of its errors, under each of two accounts of a leak."""

    logs: Array  # of the bars' variances, about their mean
    errors: Array
    slopes: Array  # of the first on the second: the posterior mean under each account
    probabilities: Array  # the rest is that of no leak

    @property
    def harm(self) -> float:
        """The probability of a leak that would bias a weighted fit by a standard error or more."""
        return float(self.probabilities @ (self.errors @ self.errors * self.slopes**2 > 1))

    @classmethod
    def of(cls, variances: Array, readings: Array, errors: Array, population: Array | None) -> Self:
        """Weigh the accounts, given an estimate of each reading's error.

        Its mean must be zero whatever the bar, but its scale may be wrong.
        """
        size = len(readings) if population is None else float(population.sum())
        usual = quantiles(variances, 0.5, population) or variances.max()
        # The widest bars must not decide, but weights that fell any faster would hide the leak.
        chances = weighted((_WIDE * usual + variances) ** -0.5, population)
        chances /= chances.sum()
        logs = np.log(np.maximum(variances, usual * _LEAST_VARIANCE))
        logs, readings, errors = (one - chances @ one for one in (logs, readings, errors))

        def slope(values: Array, on: Array) -> float:
            return float(chances @ (values * on) / max(chances @ on**2, 1e-300))

        errors = errors * slope(readings, errors)
        regressors = readings - errors, errors  # These are orthogonal.
        on_true, on_error = (slope(logs, one) for one in regressors)
        left = (
            logs - on_true * regressors[0]
        )  # As if there were no leak, so that no one row shows one.
        of_one = chances**2 / (1 if population is None else population) * left**2
        true_noise, noise = (
            max(of_one @ one**2, 1e-300) / max(chances @ one**2, 1e-150) ** 2 for one in regressors
        )

        # The second account expects nothing: its prior is worth one row, as in Schwarz's criterion.
        means = np.array([0, _RATIO * on_true, 0])
        spreads = np.array([0, (_RATIO_SD * on_true) ** 2, size * noise])
        follows = special.log_expit((on_true**2 / true_noise - np.log(size)) / 2)
        evidence = (on_error - means) ** 2 / (noise + spreads) + np.log(noise + spreads)
        probabilities = special.softmax(np.array([0, follows, _UNEXPECTED]) - evidence / 2)
        slopes = means + (on_error - means) * spreads / (noise + spreads)
        return cls(logs - total(logs, population) / size, errors, slopes[1:], probabilities[1:])


def without_leaks(weights: Array, leaks: Collection[Leak], population: Array | None) -> Array:
    """Return the weights less their expected leak, drawn towards equal ones as far as it harms.

    They are raised to a power. If a leak would bias the fit by b standard errors, and their logs
    have variance s², the least squared error is near the power s² / (b² + s²).
    """
    logs, power = np.log(weights), 1.0
    size = len(logs) if population is None else population.sum()
    for leak in leaks:
        on_bar = total(logs * leak.logs, population) / total(leak.logs**2, population)
        # In a fit with these weights, the rows with large errors count for little.
        squares = np.average(leak.errors**2, weights=weighted(weights, population))

        squared_biases = size * squares * (on_bar * leak.slopes) ** 2
        logs = logs - on_bar * np.tanh(leak.probabilities @ leak.slopes * leak.errors)
        variance = on_bar**2 * total(leak.logs**2, population) / size
        given_up = squared_biases / np.maximum(squared_biases + variance, 1e-300)
        power *= 1 - float(leak.probabilities @ given_up)
    return np.exp(power * (logs - logs.max())) if leaks else weights
