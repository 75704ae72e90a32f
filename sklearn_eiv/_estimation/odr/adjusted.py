"""Each row's adjusted point: its nearest on a fitted curve, and so its likeliest true values."""

from typing import NamedTuple, Self

import numpy as np

from ..._model.sample import Sample
from ..._typing import Array
from .distance import Distances, nearest_points


class Adjusted(NamedTuple):
    """The adjusted points, in the user's units."""

    values: Array  # (variables, rows): x, the noisy covariates, and the curve's Y there
    settled: bool  # whether every one was found

    @classmethod
    def of(cls, sample: Sample, coef: Array, scatter: float) -> Self:
        """Find them for this curve, and this variance of Y about it."""
        design, units, blocks, settled = sample.design, sample.units, [], True
        for rows in sample.blocks():
            tangent, found = Distances.of(rows, design, coef, scatter).nearest(rows.w)
            points = nearest_points(rows, design, coef, tangent)
            blocks.append(np.vstack([points.w, points.v, coef @ design.row(points)]))
            settled &= found
        centres = np.r_[units.w_centre, units.v_centre, units.y_centre]
        scales = np.r_[units.w_scale, units.v_scale, units.y_scale]
        return cls(centres[:, None] + scales[:, None] * np.hstack(blocks), settled)
