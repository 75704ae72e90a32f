"""The scores and the observed information of a block of rows, by Louis's (1982) identity.

A row's likelihood is a sum over classes. So its score is the posterior mean of the classes' scores,
and its Hessian is the posterior mean of their Hessians plus their posterior covariance.

The parameters are the coefficients, the logs of the scatter's and the outliers' variances, and
those of the classes' weights.
"""

from math import perm

import numpy as np

from ..._law_of_x.classes import ClassFamily
from ..._model.design import Design
from ..._typing import Array
from .density import Density, power_of_terms


def scores_and_information(
    density: Density, design: Design, family: ClassFamily, mass: Array
) -> tuple[Array, Array]:
    """Return each row's score, and the information of them all with `mass` on each."""
    given, posterior, z = density.given, density.posterior, density.given.rows.z
    # A parameter of Y acts through one of the row's own: a power's coefficient, or a log variance.
    through = np.r_[power_of_terms(design), design.degree + 1, design.degree + 2]
    multipliers = np.vstack([given.multipliers, np.ones((2, len(mass)))])
    by_class, own_squares = _own_derivatives(density)
    n_of_y, n_parameters = len(through), len(through) + len(family.start)

    squares = np.empty((n_parameters, n_parameters))
    for own, (scores, products) in enumerate(zip(by_class, own_squares, strict=True)):
        others = np.vstack([products[through] * multipliers, family.sums(scores, z)])
        (places,) = (through == own).nonzero()
        squares[places] = multipliers[places] * mass @ others.T
    squares[n_of_y:, :n_of_y] = squares[:n_of_y, n_of_y:].T
    squares[n_of_y:, n_of_y:] = family.squares(posterior, z, mass)
    means = np.vstack([by_class.sum(axis=2)[through] * multipliers, family.sums(posterior, z)])
    information = means * mass @ means.T - squares

    # The weights must sum to 1, which takes the same terms away again, under the prior.
    prior = np.exp(density.log_prior)
    shared = mass if len(z) else mass.sum(keepdims=True)
    expected = family.sums(prior, z)
    information[n_of_y:, n_of_y:] += (
        family.squares(prior, z, shared) - expected * shared @ expected.T
    )
    means[n_of_y:] -= expected
    return means, information


def _own_derivatives(density: Density) -> tuple[Array, Array]:
    """Return the first two derivatives of the chances, over the likelihood, in a row's parameters.

    The first is (parameters, rows, classes), and the second is summed over the classes.
    """
    given, classes, (_, first, second, third, fourth) = (
        density.given,
        density.classes,
        density.hermite,
    )
    of_mean, n_powers = given.powers, len(given.powers)
    of_variance = np.zeros((n_powers + 2, *first.shape))
    of_variance[-2:] = density.scatter
    of_variance[-1] = classes.outlier_variance * classes.is_outlier
    squares = np.zeros((n_powers + 2, n_powers + 2, len(first)))
    # The variance is quadratic in the slope and in the curvature: its half-slopes, and theirs.
    half_square = given.x_variance**2 / 2
    halves = (density.with_x, given.x_variance), (density.derivatives[2] * half_square, half_square)
    for order, (half_slope, half_curvature) in enumerate(halves[: n_powers - 1], start=1):
        factors = np.array([perm(j, order) for j in range(order, n_powers)])
        of_derivative, own = factors[:, None, None] * of_mean[:-order], slice(order, n_powers)
        of_variance[own] += 2 * half_slope * of_derivative
        squares[own, own] += _products(second * half_curvature * of_derivative, of_derivative)

    scores = second / 2 * of_variance
    scores[:n_powers] += first * of_mean
    mixed = _products(third / 2 * of_mean, of_variance)
    squares += _products(fourth / 4 * of_variance, of_variance)
    squares[:n_powers] += mixed
    squares[:, :n_powers] += mixed.swapaxes(0, 1)
    squares[:n_powers, :n_powers] += _products(second * of_mean, of_mean)
    squares[[-2, -1], [-2, -1]] += scores[-2:].sum(axis=2)  # The variances enter by their logs.
    return scores, squares


def _products(left: Array, right: Array) -> Array:
    return np.vecdot(left[:, None], right)
