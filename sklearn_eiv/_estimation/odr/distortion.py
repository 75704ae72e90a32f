"""How far least distance is spoilt where the curve or the bars change within a bar's length.

The adjusted point is independent of the residual only to first order. So the points are taken as
true, read again at the nodes of a quadrature, and adjusted again.
"""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..._kernels.algebra import squares
from ..._model.rows import Rows, product
from ..._model.sample import Sample
from ..._typing import Array
from ..bars import at_adjusted_points
from .adjusted import adjusted_values
from .distance import Distances, nearest_points

# The nodes grow as the square of the number of errors, so this is not for many noisy covariates.
MOST_NOISY = 6
_MOST_ROWS = 400


class Distortion(NamedTuple):
    """The fit's errors over its standard errors, each for the contrast that suffers most."""

    bias: float
    root_mean_square: float


def distortion(sample: Sample, coef: Array, scatter: float) -> Distortion:
    """Return it from the mean and the second moment of the score."""
    design, index = sample.design, sample.rows_along_w(_MOST_ROWS)
    nodes, chances = _normal_cubature(design.n_noisy + 2)
    variances, axes = np.linalg.eigh(_error_covariances(sample.take(index), scatter))
    errors = np.hstack(axes * np.sqrt(np.maximum(variances, 0))[:, None] @ nodes)

    true, units = sample.subset(index.repeat(len(chances))), sample.units
    scales = np.r_[units.w_scale, units.v_scale, units.y_scale]
    read = adjusted_values(true, coef, scatter) + scales[:, None] * errors
    again = replace(true, raw=replace(true.raw, w=read[0], v=read[1:-1], y=read[-1]))
    rows = at_adjusted_points(again, coef, scatter).take()

    tangent, _ = Distances.of(rows, design, coef, scatter).nearest(rows.w)
    terms = design.row(nearest_points(rows, design, coef, tangent))
    mass = np.asarray(product(np.tile(chances, len(index)), rows.population))
    mass *= sample.size / mass.sum()
    whitener, _ = design.whitening(squares(terms, mass / tangent.variance))
    scores = whitener.T @ terms * tangent.multiplier
    bias = scores @ mass
    mean_square = np.linalg.eigvalsh(squares(scores, mass) + np.outer(bias, bias))[-1]
    return Distortion(float(np.linalg.norm(bias)), float(mean_square**0.5))


def _normal_cubature(dimension: int) -> tuple[Array, Array]:
    """Return nodes and weights that are exact to the fifth power. The bias begins at the fourth."""
    on_axes = 3**0.5 * np.vstack([np.eye(dimension), -np.eye(dimension)])
    in_planes = np.array([a + b for a, b in combinations(on_axes, 2) if not a @ b])
    weights = 1 + dimension * (dimension - 7) / 18, (4 - dimension) / 18, 1 / 36
    nodes = np.vstack([np.zeros(dimension), on_axes, in_planes])
    return nodes.T, np.repeat(weights, [1, len(on_axes), len(in_planes)])


def _error_covariances(rows: Rows, scatter: float) -> Array:
    """Return that of the errors of x, the noisy covariates and Y: (rows, errors, errors)."""
    matrix = np.zeros((len(rows.v) + 2, len(rows.v) + 2, len(rows)))
    matrix[0, 0] = rows.law.variance
    matrix[-1, -1] = scatter + (0 if rows.y_sd is None else rows.y_sd**2)
    if rows.u_covariance is not None:
        matrix[0, 1:] = matrix[1:, 0] = rows.u_covariance
    if rows.v_covariance is not None:
        matrix[1:, 1:] += rows.v_covariance.in_full()
    return matrix.T
