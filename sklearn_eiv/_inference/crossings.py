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
    for x in design.curve(coef, point).derivative(derivative).solve(value - offset):
        if not x_range[0] <= x <= x_range[1]:
            continue
        at = replace(point, w=np.array([x]))
        rows = np.hstack([design.row(at, k) for k in range(derivative, len(design.basis))])
        local, covariance = coef @ rows, rows.T @ estimate.covariance @ rows
        local[0], covariance[0, 0] = 0, max(covariance[0, 0], 0) + sd**2
        slope, below, above = local[1] or 1e-300, 0.0, 0.0
        if estimate.are_unseen(rows[:, :1])[0]:
            below = above = np.nan
        elif covariance[0, 0] > 0:
            (multiple,) = estimate.multiples(confidence_level, rows[:, :1], sd**2)
            below, above = design.basis.nearest_edges(local, covariance, multiple)
        found.append(Crossing(x, -rows[:, 0] / slope, abs(sd / slope), x + below, x + above))
    return found
