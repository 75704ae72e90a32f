"""An R² that allows for the error in X."""

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from .._typing import Array
from .arrays import Workspace
from .basis import Basis
from .sample import Rows

# Standard errors of the correction that are added to the corrected squared error.
CAUTION = 0.5


def corrected_r2(rows: Rows, coef: Array, degree: int) -> float:
    """Return one minus a cautious estimate of E(Y - g(X) - Z·γ)², over var Y.

    The unbiased estimate alone rewards wild curves, whose corrected error swings far below
    zero. So it is floored at zero, and the noise of its correction is charged to the curve.
    """
    curve = coef[: degree + 1]
    basis, work = Basis(rows, 2 * degree), Workspace()
    # What the unbiased powers add to the plain ones: exactly nothing when there is no error.
    added = basis.table[0, :, : 2 * degree + 1].real - np.eye(basis.table.shape[1], 2 * degree + 1)
    recipe = np.stack([added[:, : degree + 1] @ curve, added @ np.convolve(curve, curve)])
    to_curve, to_square = np.hstack(
        [recipe @ basis.features(block, work) for block in rows.blocks()]
    )

    y = rows.y - coef[degree + 1 :] @ rows.z
    plain = (y - polyval(rows.w, curve)) ** 2
    correction = to_square - 2 * y * to_curve
    if rows.xy_covariance is not None and degree:
        slope = basis.table[0, :, :degree].real @ polyder(curve)
        correction += (
            2
            * rows.xy_covariance
            * np.hstack([slope @ basis.features(block, work) for block in rows.blocks()])
        )

    def mean(values: Array) -> float:
        return float(np.average(values, weights=rows.counts))

    standard_error = np.sqrt(mean((correction - mean(correction)) ** 2) / rows.size)
    error = max(mean(plain + correction), 0) + CAUTION * standard_error
    total = mean((rows.y - mean(rows.y)) ** 2)
    if total == 0 or np.ptp(rows.y) == 0:  # As sklearn.metrics.r2_score does for a constant Y.
        return float(error < 1e-24)
    return float(1 - error / total)
