"""Each row's adjusted point: its nearest on a fitted curve, and so its likeliest true values."""

import numpy as np

from ..._inference.estimate import Estimate
from ..._model.sample import Sample
from ..._typing import Array
from ..._warnings import Doubt
from ..true_x import TrueX
from .distance import Distances, nearest_points

_NOT_FOUND = Doubt(
    "Some rows have no nearest point on the curve, so their true x means little. Look for "
    "outliers, and for rows that are exact in y near a turning point."
)


def adjusted_values(sample: Sample, coef: Array, scatter: float) -> Array:
    """Return x, the noisy covariates and the curve's Y there, a row each, in the user's units."""
    design, units, blocks = sample.design, sample.units, []
    for rows in sample.blocks():
        tangent, _ = Distances.of(rows, design, coef, scatter).nearest(rows.w)
        points = nearest_points(rows, design, coef, tangent)
        blocks.append(np.vstack([points.w, points.v, coef @ design.row(points)]))
    centres = np.r_[units.w_centre, units.v_centre, units.y_centre]
    scales = np.r_[units.w_scale, units.v_scale, units.y_scale]
    return centres[:, None] + scales[:, None] * np.hstack(blocks)


def adjusted_x(sample: Sample, estimate: Estimate) -> TrueX:
    """Return the x of each row's adjusted point, with its error to first order."""
    design, coef, scatter = sample.design, estimate.coef, estimate.scatter.unbiased
    # The scatter is allowed for as in a prediction, since its estimate may be zero by chance.
    doubtful, blocks, found = estimate.scatter.for_prediction - scatter, [], True
    for rows in sample.blocks():
        distances = Distances.of(rows, design, coef, scatter)
        tangent, settled = distances.nearest(rows.w)
        by_residual = tangent.with_u / tangent.variance  # x is W less this times the residual.
        variance = np.maximum(distances.left_in_x(tangent), 0) + by_residual**2 * doubtful
        terms = design.row(nearest_points(rows, design, coef, tangent))
        blocks.append(np.vstack([tangent.x - rows.w, variance, by_residual * terms]))
        found &= settled
    shift, variance, *gradient = np.hstack(blocks)
    x = sample.raw.w + sample.units.w_scale * shift
    return TrueX(x, np.array(gradient), variance, None, [] if found else [_NOT_FOUND])
