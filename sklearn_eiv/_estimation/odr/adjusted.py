"""Each row's adjusted point: its nearest on a fitted curve, and so its likeliest true values."""

import numpy as np

from ..._inference.estimate import Estimate
from ..._model.sample import Sample
from ..._typing import Array
from ..true_x import TrueX
from .distance import Distances, nearest_points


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
    """Return the x of each row's adjusted point, with its error to first order; or NaN."""
    design, coef, scatter = sample.design, estimate.coef, estimate.scatter.unbiased
    # The scatter is allowed for as in a prediction, since its estimate may be zero by chance.
    doubtful, blocks = estimate.scatter.for_prediction - scatter, []
    for rows in sample.blocks():
        distances = Distances.of(rows, design, coef, scatter)
        tangent, _ = distances.nearest(rows.w)
        by_residual = tangent.with_u / tangent.variance  # x is W less this times the residual.
        variance = np.maximum(distances.left_in_x(tangent), 0) + by_residual**2 * doubtful
        terms = design.row(nearest_points(rows, design, coef, tangent))
        block = np.vstack([tangent.x - rows.w, variance, by_residual * terms])
        blocks.append(np.where(distances.are_out_of_reach(tangent), np.nan, block))
    shift, variance, *gradient = np.hstack(blocks)
    x = sample.raw.w + sample.units.w_scale * shift
    return TrueX(x, np.array(gradient), variance, None, [])
