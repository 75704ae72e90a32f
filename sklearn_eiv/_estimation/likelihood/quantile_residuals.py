"""Neyman's smooth tests on the quantile residuals of Dunn and Smyth (1996).

A row's is the normal score of its y among those that the fit expects at its W. Under the model it
is standard normal, so its Hermite polynomials have mean 0 and a known variance. The errors in x
are judged beside them, by their posterior mean square.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._kernels.algebra import weighted
from ..._kernels.normal import inverse_mills
from ..._typing import Array
from .density import Density, normalised
from .search import Maximum

# A residual counts as no larger than this, so that no one row raises an alarm.
_LARGEST = 3.5


class Residuals(NamedTuple):
    """Their size and their tails, and the size of the errors in x that go with them."""

    mean_square: float
    degrees: float  # of the χ² whose relative variance that has
    kurtosis: float  # the normal score of their excess kurtosis
    in_x: float  # the mean square of the errors in x, given both readings, over the stated one
    in_x_score: float  # the normal score of its excess


def quantile_residuals(maximum: Maximum) -> Residuals:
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
    return Residuals(
        (1 + second / counted) / used,
        2 * used * counted**2 / of_second,
        fourth / of_fourth**0.5,
        *((1 + in_x / noisy, in_x / of_x**0.5) if noisy else (1.0, 0.0)),
    )


def _parts(density: Density, typical: float) -> Array:
    """Return each row's weighted polynomials, their variances, the weights, and the first again."""
    rows, is_outlier = density.given.rows, density.classes.is_outlier
    logs = np.where(is_outlier, -np.inf, density.given.log_density + density.log_prior)
    _, chances = normalised(logs)
    below = special.ndtr(density.residual / np.sqrt(density.usual_variance))
    z = special.ndtri(np.vecdot(chances, below).clip(0, 1)).clip(-_LARGEST, _LARGEST)
    polynomials = np.array([z**2 - 1, z**4 - 6 * z**2 + 3])
    if rows.limit is not None:  # Behind a limit, only their means are known.
        means = -rows.limit * inverse_mills(rows.limit * z) * np.array([z, z**3 - 3 * z])
        polynomials = np.where(rows.limit, means, polynomials)

    # The scatter's tails show most where Y's variance is least.
    spread = density.residual - np.vecdot(chances, density.residual)[:, None]
    variance = np.vecdot(chances, density.usual_variance + spread**2)
    u_variance = np.broadcast_to(rows.law.variance, len(z))
    in_x = _error_in_x_squared(density) / np.where(u_variance, u_variance, 1) - 1
    polynomials = np.vstack([polynomials, in_x])
    weights = np.array([np.ones(len(z)), (1 + variance / typical) ** -2, u_variance > 0])
    variances = weighted(weights**2 * [[2], [24], [2]], rows.survey)
    parts = weights * polynomials, variances, weights, weights * polynomials[0]
    return np.vstack(parts) * (density.posterior @ ~is_outlier)


def _error_in_x_squared(density: Density) -> Array:
    given = density.given
    mean = given.x_mean - given.rows.w[:, None]
    return density.expected_square(mean, given.x_variance, density.with_x)
