"""Where the curve, or its slope, takes a value; with intervals that invert the band."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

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
    confidence_level: float,
) -> list[Crossing]:
    """Return each x in range where a derivative of the curve at `point` equals a level.

    `level` is that value and its sd. The interval is Fieller's: the stretch about x on which
    the level lies within the curve's interval.
    """
    value, sd = level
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

    for x in design.curve(coef, point).derivative(derivative).solve(value - offset):
        if not x_range[0] <= x <= x_range[1]:
            continue
        row, next_row = rows_at(np.array([x]), 2)
        slope, below, above = float(coef @ next_row[:, 0]) or 1e-300, 0.0, 0.0
        if estimate.are_unseen(row)[0]:
            below = above = np.nan
        elif estimate.variances(row)[0] + sd**2 > 0:
            (multiple,) = estimate.multiples(confidence_level, row, sd**2)
            below, above = design.basis.nearest_edges(x, expand, multiple)
        found.append(Crossing(x, -row[:, 0] / slope, abs(sd / slope), x + below, x + above))
    return found
