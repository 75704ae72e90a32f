"""An R² that allows for the error in X."""

import numpy as np

from ..._errors.stand_ins import StandIns
from ..._inference.estimate import Estimate
from ..._kernels.algebra import total, weighted
from ..._model.sample import Sample
from ..._model.sampling import Totals
from .equations import row_moments

# The fraction of each of the two charges. By simulation, with none a search picks wild curves of
# high degree, and with the whole it misses real terms.
_CHARGE = 0.5


def corrected_r2(sample: Sample, estimate: Estimate) -> float:
    """Return one minus a cautious estimate of the mean squared error at the true x, over var Y.

    The unbiased estimate alone rewards wild curves, whose corrected error swings far below
    zero. So it is floored at zero and two charges are added, which both vanish with the error:
    for the standard error of the correction, and for the curve's own sampling variance, in the
    fraction that the error has of the squared residual.
    """
    design, coef = sample.design, estimate.coef
    stand_ins, totals = StandIns(sample.law, 2 * design.degree), Totals(sample.sampling)
    centre = total(sample.raw.y, sample.raw.population) / sample.size
    centre = (centre - sample.units.y_centre) / sample.units.y_scale
    sums = np.zeros(3)
    for rows in sample.blocks():
        terms = design.row(rows)
        fitted, variance = coef @ terms, estimate.variances(terms)
        plain, correction = (rows.y - fitted) ** 2, np.zeros(len(rows))
        if not sample.is_exact:
            row = row_moments(rows, design, stand_ins, coef)
            correction = row.residual**2 + coef[: design.n_curve] @ row.curve_excess - plain
            if row.noisy_excess is not None:
                correction -= design.noisy_theta(coef) @ row.noisy_excess
        totals.add(rows, weighted(correction, rows.survey)[None])
        sums += total(np.array([plain, variance, (rows.y - centre) ** 2]), rows.population)
    plain_mean, curve_variance, y_variance = sums / sample.size

    error = max(plain_mean + totals.mean[0], 0)
    removed = 1 - error / plain_mean if error < plain_mean else 0
    std_error = np.sqrt(max(totals.covariance(np.empty((0, 1)))[0, 0], 0))
    error += _CHARGE * (std_error + removed * curve_variance)
    if np.ptp(sample.raw.y) == 0:
        return float(error < 1e-24)  # As sklearn.metrics.r2_score does for a constant Y.
    return float(1 - error / y_variance)
