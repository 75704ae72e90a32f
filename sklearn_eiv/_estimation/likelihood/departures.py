"""Tests of the scatter's size, its tails, its symmetry, and whether it changes with x."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ..._kernels.algebra import squares, weighted, whitening
from ..._model.sampling import Totals
from ..._typing import Array
from .density import Density, inverse_mills, normalised
from .search import Maximum

# A residual counts as no larger than this, so that no one row raises an alarm.
_LARGEST = 3.5
# A row of more leverage than this decides a parameter alone, and leaves no residual to go by.
_MOST_LEVERAGE = 0.99
_N_TESTED = 3
# A squared normal has kurtosis 15, so (15 - 1) / 2 of them tell their variance as one normal does.
_ROWS_FOR_A_DEGREE = 7


class Residuals(NamedTuple):
    """Neyman's smooth tests on the quantile residuals of Dunn and Smyth (1996).

    A row's is the normal score of its y among those that the fit expects at its W. Under the model
    it is standard normal, so its Hermite polynomials have mean 0 and a known variance.
    """

    mean_square: float
    degrees: float  # of the χ² whose relative variance that has
    kurtosis: float  # the normal score of their excess kurtosis


def quantile_residuals(maximum: Maximum) -> Residuals:
    """Return the tests of their size and of their tails."""
    sample, variances = maximum.objective.sample, np.zeros(2)
    for density in maximum.densities():
        rows, usual = density.given.rows, ~density.classes.is_outlier
        weights = weighted(_weights(density, _chances_given_w(density)), rows.survey)
        variances += squares(weights * (density.posterior @ usual) ** 0.5, rows.counts).diagonal()
    totals, changes = _summed(maximum, _polynomials)
    by_design, by_row = (
        totals.covariance(changes[:0], by_design=flag).diagonal()[:2] for flag in (True, False)
    )
    design_effect = np.divide(by_design, by_row, out=np.ones(2), where=by_row > 0).clip(1)
    unsure = np.sum(sample.law_noise(changes)[:, :2] ** 2, axis=0)
    variances = design_effect * variances * [2, 24] / sample.size**2 + unsure
    second, fourth, counted = totals.mean
    used = sample.residual_degrees / sample.size
    return Residuals(
        (1 + second / counted) / used,
        2 * used * counted**2 / variances[0],
        fourth / variances[1] ** 0.5,
    )


def skewed_or_unequal(maximum: Maximum) -> float:
    """Return the p-value of Rao's score test against skewness, and a variance that changes with x.

    What the other parameters take of its scores is found by regression on their own scores, with
    the penalty as further rows. The variance is the jackknife's.
    """
    objective, sample = maximum.objective, maximum.objective.sample
    free = replace(objective, is_profiled=True).directions
    # The last is the variance's level, which is not tested. It stands in for the scatter.
    of_variance = np.vander(np.tanh(objective.family.shapes[0]), _N_TESTED)
    tested, others = slice(_N_TESTED), slice(_N_TESTED, None)

    def scores(density: Density) -> Array:
        second, third = _beyond_the_law_of_x(density, objective.typical)
        own = free.T @ objective.scores(density)
        return np.vstack([third.sum(axis=1), (second @ of_variance).T, own])

    grams = [squares(scores(one), one.given.rows.population) for one in maximum.densities()]
    gram = np.sum(grams, axis=0)
    penalty = linalg.block_diag(0, free.T @ objective.precision @ free)
    whitener, _ = whitening(gram[others, others] + penalty)
    taken = gram[tested, others] @ whitener @ whitener.T

    def left(density: Density) -> Array:
        departures, own = np.split(scores(density), [_N_TESTED])
        leverage = weighted(np.sum((whitener.T @ own) ** 2, axis=0), density.given.rows.survey)
        residual = departures - taken @ own
        jackknifed = residual / (1 - np.minimum(leverage, _MOST_LEVERAGE))
        return np.vstack([jackknifed, residual, density.informative_fraction() - leverage])

    totals, changes = _summed(maximum, left)
    covariance = sample.covariance(totals, changes)[tested, tested]
    root, _ = whitening(covariance + taken @ penalty @ taken.T / sample.size**2)
    whitened, n_left = root.T @ totals.mean[_N_TESTED:-1], sample.size * totals.mean[-1]
    degrees = min(n_left / _ROWS_FOR_A_DEGREE, sample.sampling.degrees_of_freedom(0))
    if not 0 < (rank := len(whitened)) < degrees:
        return 1.0
    hotelling = whitened @ whitened * (degrees - rank + 1) / (degrees * rank)
    return float(special.fdtrc(rank, degrees - rank + 1, hotelling))


def _beyond_the_law_of_x(density: Density, typical: float) -> tuple[Array, Array]:
    """Return the means of Hermite's second and third polynomials of Y, less those of X, by class.

    With little scatter, a sharp edge in the law of X shows in both alike, and so cancels. Rows
    of far less than the `typical` variance count as if they had it, or a few would decide.
    """
    chance, first, second, third, _ = density.hermite
    given, classes, variance = density.given, density.classes, density.usual_variance
    sds = classes.sds
    a, b = (given.x_mean - classes.centres) / sds, given.x_variance / sds**2 - 1
    k = density.with_x / sds
    of_x = (
        (a**2 + b) * chance + k * (2 * a * first + k * second),
        a * (a**2 + 3 * b) * chance
        + k * (3 * (a**2 + b) * first + k * (3 * a * second + k * third)),
    )
    weight = ~classes.is_outlier / (variance + typical)
    return (
        weight * (variance * second - of_x[0]),
        weight * np.sqrt(weight) * (variance * np.sqrt(variance) * third - np.sign(k) * of_x[1]),
    )


def _summed(maximum: Maximum, measure: Callable[[Density], Array]) -> tuple[Totals, Array]:
    """Return the totals of a measure of each row, and how an unsure error moves its mean."""
    objective, changes = maximum.objective, np.zeros(())
    totals = Totals(objective.sample.sampling)
    for density in maximum.densities():
        own, rows = measure(density), density.given.rows
        totals.add(rows, weighted(own, rows.survey))
        changes = changes + objective.changes(density, measure, own)
    return totals, changes / objective.sample.size


def _polynomials(density: Density) -> Array:
    """Return the second and the fourth of each residual, and 1, times its chance to be usual."""
    chances, limit = _chances_given_w(density), density.given.rows.limit
    below = special.ndtr(density.residual / np.sqrt(density.usual_variance))
    z = special.ndtri(np.vecdot(chances, below).clip(0, 1)).clip(-_LARGEST, _LARGEST)
    polynomials = np.array([z**2 - 1, z**4 - 6 * z**2 + 3])
    if limit is not None:  # Behind a limit, only their means are known.
        means = -limit * inverse_mills(limit * z) * np.array([z, z**3 - 3 * z])
        polynomials = np.where(limit, means, polynomials)
    usual = density.posterior @ ~density.classes.is_outlier
    return usual * np.vstack([polynomials * _weights(density, chances), np.ones(len(z))])


def _weights(density: Density, chances: Array) -> Array:
    """Return each row's weights. The scatter's tails show most where Y's variance is least."""
    spread = density.residual - np.vecdot(chances, density.residual)[:, None]
    variance = np.vecdot(chances, density.usual_variance + spread**2)
    return np.array([np.ones(len(variance)), variance**-2])


def _chances_given_w(density: Density) -> Array:
    """Return the chance of each class, given W and that the row is no outlier."""
    logs = density.given.log_density + density.log_prior
    return normalised(np.where(density.classes.is_outlier, -np.inf, logs))[1]
