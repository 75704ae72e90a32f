"""Where the curve, or its slope, takes a value; with intervals that invert the band."""

from dataclasses import replace
from math import factorial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from .._model.design import Design
from .._model.rows import Points
from .._typing import Array
from .estimate import Estimate


class Crossing(NamedTuple):
    """One such x."""

    x: float
    gradient: Array  # of x in the coefficients
    own_sd: float  # of x, from the uncertainty of the value itself
    lower: float
    upper: float


def crossings(
    estimate: Estimate,
    design: Design,
    point: Points,
    derivative: int,
    level: tuple[float, float],
    x_range: tuple[float, float],
    multiple: float,
) -> list[Crossing]:
    """Return each x in range where a derivative of the curve at `point` equals a level.

    `level` is that value and its sd. The interval is Fieller's: the stretch about x on which
    the level lies within `multiple` standard errors of the curve.
    """
    value, sd = level
    curve = estimate.coef @ _taylor_rows(design, point, 0.0, derivative)
    curve[0] -= value
    found = []
    for x in _real_roots(curve):
        if not x_range[0] <= x <= x_range[1]:
            continue
        rows = _taylor_rows(design, point, x, derivative)
        local, covariance = estimate.coef @ rows, rows.T @ estimate.covariance @ rows
        local[0], covariance[0, 0] = 0, max(covariance[0, 0], 0) + sd**2
        slope = local[1] or 1e-300
        below, above = _inside_band(local, covariance, multiple)
        found.append(Crossing(x, -rows[:, 0] / slope, abs(sd / slope), x + below, x + above))
    return found


def _taylor_rows(design: Design, point: Points, x: float, derivative: int) -> Array:
    """Return contrasts for the coefficients of a derivative's expansion about x."""
    at = replace(point, w=np.array([x]))
    orders = range(max(design.degree - derivative, 0) + 1)
    return np.hstack([design.row(at, derivative + k) / factorial(k) for k in orders])


def _real_roots(curve: Array) -> list[float]:
    curve = polynomial.polytrim(curve, 1e-14 * np.abs(curve[1:]).max(initial=0))
    roots = polynomial.polyroots(curve)
    roots = np.sort(roots[roots.imag == 0].real)
    for _ in range(2):  # A tiny leading coefficient costs the eigenvalues their digits.
        slopes = polynomial.polyval(roots, polynomial.polyder(curve))
        roots = roots - polynomial.polyval(roots, curve) / np.where(slopes, slopes, np.inf)
    return roots.tolist()


def _inside_band(local: Array, covariance: Array, multiple: float) -> tuple[float, float]:
    """Return the nearest u on each side of zero at which local(u)² = multiple² × its variance."""
    if not covariance[0, 0] > 0:
        return 0.0, 0.0
    powers = np.add.outer(range(len(local)), range(len(local)))
    excess = np.bincount(
        powers.ravel(), (np.outer(local, local) - multiple**2 * covariance).ravel()
    )
    # The nearest roots are the largest in 1 / u, and those are found to full precision.
    inverses = polynomial.polyroots(excess[::-1])
    inverses = inverses[inverses.imag == 0].real
    lowest, highest = inverses.min(initial=0), inverses.max(initial=0)
    return 1 / lowest if lowest else -np.inf, 1 / highest if highest else np.inf
