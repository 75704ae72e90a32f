"""The score test of a scatter that is skewed, or whose size changes with x."""

import numpy as np

from ..._typing import Array
from .density import Density
from .score_test import score_test
from .search import Maximum


def skewed_or_unequal(maximum: Maximum) -> float:
    """Return the p-value against skewness, and a variance that is quadratic in a bounded x."""
    objective = maximum.objective
    # The last is the variance's level, which is not tested. It stands in for the scatter.
    of_variance = np.vander(np.tanh(objective.family.shapes[0]), 3)

    def scores(density: Density) -> Array:
        second, third = _beyond_the_law_of_x(density, objective.typical)
        return np.vstack([third.sum(axis=1), (second @ of_variance).T])

    return score_test(maximum, scores, n_tested=3)


def _beyond_the_law_of_x(density: Density, typical: float) -> tuple[Array, Array]:
    """Return the means of Hermite's second and third polynomials of Y, less those of X, by class.

    With little scatter, a sharp edge in the law of X shows in both alike, and so cancels. Rows
    of far less than the `typical` variance count as if they had it, or a few would decide.
    """
    chance, first, second, third, _ = density.hermite
    given, classes, variance = density.given, density.classes, density.usual_variance
    # In sds of the class: X's mean given W, its variance less 1, and its covariance with Y.
    m = (given.x_mean - classes.centres) / classes.sds
    v, k = given.x_variance / classes.sds**2 - 1, density.with_x / classes.sds
    he_2, he_3 = m**2 + v, m * (m**2 + 3 * v)
    second_of_x = he_2 * chance + k * (2 * m * first + k * second)
    third_of_x = he_3 * chance + k * (3 * he_2 * first + k * (3 * m * second + k * third))
    weight = 1 / (variance + typical)
    return (
        weight * (variance * second - second_of_x),
        weight**1.5 * (variance**1.5 * third - np.sign(k) * third_of_x),
    )
