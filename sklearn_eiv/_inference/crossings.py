"""Where the curve, or its slope, takes a value; with intervals that invert the band."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._model.design import Design
from .._model.rows import Points
from .._typing import Array
from .estimate import Estimate

# The sd of a level: a number, or a function of the level's true value.
Noise = float | Callable[[float], float]
# A count of zero has no noise, but its neighbours have. So the search for an end starts at least
# this far out; and one that it has not met after so many doublings is infinite.
_LEAST_STEP, _MOST_DOUBLINGS = 1e-9, 60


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
    level: tuple[float, Noise],
    x_range: tuple[float, float],
    confidence_level: float,
) -> list[Crossing]:
    """Return each x in range where a derivative of the curve at `point` equals a level.

    `level` is that value and its sd. The interval is Fieller's: the stretch about x on which
    the level lies within the curve's interval.
    """
    value, noise = level
    sd = noise(value) if callable(noise) else noise
    coef, found = estimate.coef, []
    offset = 0.0 if derivative else float(design.offset(coef, point)[0])

    def rows_at(x: Array, n_orders: int) -> Array:
        at = replace(point.take(np.zeros(len(x), dtype=int)), w=x)
        return np.array([design.row(at, derivative + k) for k in range(n_orders)])

    def expand(x: Array, n_orders: int) -> tuple[Array, Array]:
        rows = rows_at(x, n_orders)
        gap, covariance = coef @ rows, np.einsum("aip,bip->abp", estimate.covariance @ rows, rows)
        gap[0], covariance[0, 0] = gap[0] - value, np.maximum(covariance[0, 0], 0) + sd**2
        return gap, covariance

    def excess(noise: Callable[[float], float], multiple: float, x: float) -> float:
        """Return how far the level lies outside the interval at x, with the noise that x gives."""
        row = rows_at(np.array([x]), 1)[0]
        true = float(coef @ row[:, 0])
        return abs(true - value) - multiple * float(estimate.std_errors(row, noise(true) ** 2)[0])

    for x in design.curve(coef, point).derivative(derivative).solve(value - offset):
        if not x_range[0] <= x <= x_range[1]:
            continue
        row, next_row = rows_at(np.array([x]), 2)
        slope, below, above = float(coef @ next_row[:, 0]) or 1e-300, 0.0, 0.0
        if estimate.are_unseen(row)[0]:
            below = above = np.nan
        else:
            (multiple,) = estimate.multiples(confidence_level, row, sd**2)
            if estimate.variances(row)[0] + sd**2 > 0:
                below, above = design.basis.nearest_edges(x, expand, multiple)
            if callable(noise):
                outside = partial(excess, noise, multiple)
                below, above = (
                    _edge(outside, x, min(below, -_LEAST_STEP)),
                    _edge(outside, x, max(above, _LEAST_STEP)),
                )
        found.append(Crossing(x, -row[:, 0] / slope, abs(sd / slope), x + below, x + above))
    return found


def _edge(excess: Callable[[float], float], x: float, guess: float) -> float:
    """Return the step from x, on the side of `guess`, at which the excess turns positive."""
    if not np.isfinite(guess):
        return guess
    inner = 0.0
    for outer in guess * 2.0 ** np.arange(_MOST_DOUBLINGS):
        if excess(x + outer) > 0:
            if excess(x + inner) >= 0:  # The interval is as narrow as rounding.
                return inner
            tolerance = 1e-12 * abs(outer)
            return float(optimize.brentq(lambda d: excess(x + d), inner, outer, xtol=tolerance))
        inner = outer
    return guess * np.inf
