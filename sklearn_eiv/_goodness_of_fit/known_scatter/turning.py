"""Where χ² has no usual law: at a turning point, among rows that are all but exact in y."""

from collections.abc import Iterator

import numpy as np

from ..._estimation.fit import Fit
from ..._model.row_variance import RowErrors
from ..._model.rows import Rows
from ..._warnings import Doubt


def doubts_at_a_turn(fit: Fit) -> Iterator[Doubt]:
    """Doubt the test if some row may lie out of the fitted curve's reach by chance."""
    sample = fit.sample
    if sample.design.degree > 1 and any(_may_be_out_of_reach(r, fit) for r in sample.blocks()):
        yield Doubt(
            "Near a turning point of the curve, some rows are more precise in y than the curve "
            "itself is known. No error in x can then bring them onto the fitted curve, and the "
            "test is unreliable: it rejects true curves too often, and misses real bends. Leave "
            "scatter at None, or state a larger y_sd if y is not really so precise."
        )


def _may_be_out_of_reach(rows: Rows, fit: Fit) -> bool:
    design, estimate = fit.sample.design, fit.unshrunk
    errors = RowErrors.of(rows, design.noisy_theta(estimate.coef), fit.sample.scatter or 0.0)
    slope, sd = design.curve(estimate.coef, rows).derivative(), np.sqrt(errors.u_variance)
    (near,) = np.nonzero(slope(rows.w - sd) * slope(rows.w + sd) < 0)
    of_y = np.broadcast_to(errors.e_variance, len(rows))[near]
    return bool(np.any(of_y < estimate.variances(design.row(rows.take(near)))))
