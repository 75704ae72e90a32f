"""The scores and the observed information of a block of rows, by Louis's (1982) identity.

A row's likelihood is a sum over classes. So its score is the posterior mean of the classes' scores,
and its Hessian is the posterior mean of their Hessians plus their posterior covariance.

The parameters are the coefficients, the logs of the scatter's and the outliers' variances, and
those of the classes' weights.
"""

from collections.abc import Iterator
from math import perm

import numpy as np

from ..._law_of_x.classes import ClassFamily
from ..._model.design import Design
from ..._typing import Array
from .density import Density, power_of_terms


class Louis:
    """The derivatives of a block's log-likelihood.

    A parameter of Y acts through one of the row's *own*: a power's coefficient, or a log variance.
    """

    def __init__(self, density: Density, design: Design, family: ClassFamily) -> None:
        self._density, self._family, self._z = density, family, density.given.predictors
        given, classes, (_, first, second, *_) = density.given, density.classes, density.hermite
        self._through = np.r_[power_of_terms(design), design.degree + 1, design.degree + 2]
        self._multipliers = np.vstack([given.multipliers, np.ones((2, len(first)))])

        # The derivatives in the own parameters, each (parameters, rows, classes).
        self._of_variance = np.zeros((design.degree + 3, *first.shape))
        self._of_variance[-2] = density.scatter
        self._of_variance[-1] = classes.outlier_variance * classes.is_outlier
        for own, of_derivative, half_slope, _ in self._through_the_curve():
            self._of_variance[own] += 2 * half_slope * of_derivative
        self._by_class = second / 2 * self._of_variance
        self._by_class[:-2] += first * given.powers

        of_y = self._by_class.sum(axis=2)[self._through] * self._multipliers
        self._means = np.vstack([of_y, family.sums(density.posterior, self._z)])
        # The weights must sum to 1, which takes the same terms away again, under the prior.
        self._prior = np.exp(density.log_prior)
        self._expected = family.sums(self._prior, self._z)

    def scores(self) -> Array:
        """Return each row's score: (parameters, rows)."""
        scores = self._means.copy()
        scores[len(self._through) :] -= self._expected
        return scores

    def information(self, mass: Array) -> Array:
        """Return the information of all the rows, with `mass` on each."""
        family, z, through, n_of_y = self._family, self._z, self._through, len(self._through)
        squares = np.empty((len(self._means),) * 2)
        for own, products in enumerate(self._own_squares()):
            of_y, (places,) = products[through] * self._multipliers, (through == own).nonzero()
            others = np.vstack([of_y, family.sums(self._by_class[own], z)])
            squares[places] = self._multipliers[places] * mass @ others.T
        squares[n_of_y:, :n_of_y] = squares[:n_of_y, n_of_y:].T
        shared = mass if len(z) else mass.sum(keepdims=True)
        squares[n_of_y:, n_of_y:] = (
            family.squares(self._density.posterior, z, mass)
            - family.squares(self._prior, z, shared)
            + self._expected * shared @ self._expected.T
        )
        return self._means * mass @ self._means.T - squares

    def _own_squares(self) -> Array:
        """Return the second derivatives of each row's likelihood, over that likelihood."""
        _, _, second, third, fourth = self._density.hermite
        of_mean, of_variance = self._density.given.powers, self._of_variance
        squares = _products(fourth / 4 * of_variance, of_variance)
        mixed = _products(third / 2 * of_mean, of_variance)
        squares[:-2] += mixed
        squares[:, :-2] += mixed.swapaxes(0, 1)
        squares[:-2, :-2] += _products(second * of_mean, of_mean)
        for own, of_derivative, _, half_curvature in self._through_the_curve():
            squares[own, own] += _products(second * half_curvature * of_derivative, of_derivative)
        squares[[-2, -1], [-2, -1]] += self._by_class[-2:].sum(axis=2)  # They enter by their logs.
        return squares

    def _through_the_curve(self) -> Iterator[tuple[slice, Array, Array, Array]]:
        """Yield the parts of Y's variance, which is quadratic in the mean of g′ and in that of g″.

        Each has the powers that move that mean, how far they do, and half of the variance's first
        and second derivatives in it.
        """
        density, given = self._density, self._density.given
        n_powers, half = len(given.powers), given.x_variance**2 / 2
        halves = (density.with_x, given.x_variance), (density.derivatives[2] * half, half)
        for order, (slope, curvature) in enumerate(halves[: n_powers - 1], start=1):
            factors = np.array([perm(j, order) for j in range(order, n_powers)])
            of_derivative = factors[:, None, None] * given.powers[:-order]
            yield slice(order, n_powers), of_derivative, slope, curvature


def _products(left: Array, right: Array) -> Array:
    return np.vecdot(left[:, None], right)
