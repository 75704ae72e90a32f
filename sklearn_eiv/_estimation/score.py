"""An R² at the true x, for a polynomial."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._errors.law import CorrectedPowers
from .._inference.intervals import contrast_variances
from .._kernels.algebra import total, weighted
from .._model.rows import Rows
from .._model.sample import Sample
from .._typing import Array, Values
from .._warnings import warn
from .corrected_score import row_moments


class Imputed(NamedTuple):
    """A sample whose y is what a fit expects, where it was only a limit or held an outlier."""

    sample: Sample
    variance: Values = 0.0  # of each y about that, in standard units
    outlier_fraction: float = 0.0


# The charge is this times log n, as BIC's grows. By simulation, with half as much a search picks
# too high a degree, and with twice as much it misses real terms.
_CHARGE = 0.2
_WIDE_BARS = (
    "The bars in x explain more than all of these rows' residuals, so the score cannot show how "
    "well the curve fits. Some bars are wider than the spread of x: score without those rows."
)


def corrected_r2(given: Rows, imputed: Imputed, coef: Array, risk: Array, n_fitted: float) -> float:
    """Return one minus a cautious estimate of the mean squared error at the true x, over var Y.

    The unbiased estimate is θ'(G - V)θ on these rows. It is so noisy for a poorly determined curve
    that a search would pick one by luck. So it is floored at zero, and charged for the curve's own
    variance, in the fraction that the error has of the squared residual θ'Gθ.

    That variance comes from `risk`. The curve explains nothing of an outlier.
    """
    sample, unseen, outlier_fraction = imputed
    design = sample.design
    stand_ins = CorrectedPowers(sample.law, 2 * design.degree)
    sums = np.zeros(3)
    for rows in sample.blocks():
        terms = design.row(rows)
        residual, excess = rows.y - coef @ terms, np.zeros(len(rows))
        if not sample.is_exact:
            row = row_moments(rows, design, stand_ins, coef)
            residual, excess = row.residual, -coef[: design.n_curve] @ row.curve_excess
            if row.noisy_excess is not None:
                excess += design.noisy_theta(coef) @ row.noisy_excess
        parts = [residual**2, excess, contrast_variances(risk, terms)]
        sums += total(np.array(parts), rows.population)
    naive, from_error, curve_variance = sums / sample.size
    if np.ndim(unseen):
        naive += total(np.asarray(unseen), given.population) / sample.size

    if naive < from_error and given.relevance is not None:
        warn(_WIDE_BARS)
    error = max(naive - from_error, 0)
    if error < naive:
        error += _CHARGE * np.log(max(n_fitted, 1)) * (1 - error / naive) * curve_variance
    score = r2(_for_the_variance(sample, given), error)
    return score - outlier_fraction * max(score, 0)


def _for_the_variance(sample: Sample, given: Rows) -> Sample:
    """Return the sample with each limit at its own value, or at the mean of y if it allows that.

    With the imputed values, a curve could raise its score by diving past the limits.
    """
    if given.limit is None:
        return sample
    y, is_measured = sample.raw.y, given.limit == 0
    mass = weighted(1.0 * is_measured, given.population)
    mean = np.average(y, weights=mass if mass.any() else None)
    nearest = given.limit * np.minimum(given.limit * given.y, given.limit * mean)
    return replace(sample, raw=replace(given, y=np.where(is_measured, y, nearest)))


def r2(sample: Sample, error: float) -> float:
    """Return one minus a mean squared error, in standard units, over these rows' variance of Y."""
    if np.ptp(sample.raw.y) == 0:
        return float(error < 1e-24)  # As sklearn.metrics.r2_score does for a constant Y.
    units, weights = sample.units, sample.raw.population
    y = (sample.raw.y - units.y_centre) / units.y_scale
    variance = total((y - total(y, weights) / sample.size) ** 2, weights) / sample.size
    return float(1 - error / variance)
