"""An R² that allows for the error in X."""

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from .._typing import Array
from .arrays import Workspace
from .bands import curve_variance
from .basis import Basis
from .sample import Rows


def corrected_r2(rows: Rows, coef: Array, covariance: Array, degree: int) -> float:
    """Return one minus a cautious estimate of E(Y - g(X) - Z·γ)², over var Y.

    The unbiased estimate alone rewards wild curves, whose corrected error swings far below
    zero. So it is floored at zero and two charges are added, which both vanish with the error:
    half the standard error of the correction, and half of the curve's own sampling variance,
    in the share that the error has of the squared residual.
    """

    def mean(values: Array) -> float:
        return float(np.average(values, weights=rows.counts))

    curve, y = coef[: degree + 1], rows.y - coef[degree + 1 :] @ rows.z
    plain, correction = mean((y - polyval(rows.w, curve)) ** 2), _correction(rows, y, curve)
    error = max(plain + mean(correction), 0)
    share = 1 - error / plain if error < plain else 0
    error += 0.5 * np.sqrt(mean((correction - mean(correction)) ** 2) / rows.size)
    error += 0.5 * share * mean(curve_variance(rows.w, rows.z, covariance))
    if np.ptp(rows.y if rows.counts is None else rows.y[rows.counts > 0]) == 0:
        return float(error < 1e-24)  # As sklearn.metrics.r2_score does for a constant Y.
    return float(1 - error / mean((rows.y - mean(rows.y)) ** 2))


def _correction(rows: Rows, y: Array, curve: Array) -> Array:
    """Return what each row's (y - g(W))² needs to become unbiased for (y - g(X))²."""
    degree = len(curve) - 1
    basis, work = Basis(rows, 2 * degree), Workspace()
    powers = basis.table[0, :, : 2 * degree + 1].real
    # What the unbiased powers add to the plain ones: exactly nothing when there is no error.
    added = powers - np.eye(*powers.shape)
    slope = powers[:, :degree] @ polyder(curve)[:degree]
    recipe = np.stack([added[:, : degree + 1] @ curve, added @ np.convolve(curve, curve), slope])
    to_curve, to_square, slopes = np.hstack(
        [recipe @ basis.features(block, work) for block in rows.blocks()]
    )
    correction = to_square - 2 * y * to_curve
    if rows.xy_covariance is not None:
        correction += 2 * rows.xy_covariance * slopes
    return correction
