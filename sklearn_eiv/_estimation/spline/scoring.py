"""A spline's R² at the true x."""

import numpy as np

from ..._kernels.algebra import total
from ..._law_of_x.latent import LatentLaw
from ..._law_of_x.posterior import POSTERIOR_BLOCK
from ..._model.sample import Sample
from ..._typing import Array


def spline_r2(sample: Sample, law: LatentLaw, coef: Array, chosen: Array) -> float:
    """Return one minus the mean squared error at the true x, over var Y.

    The error at the readings exceeds it by var(g(X) | W, Z). That is taken for the curve that the
    data have `chosen`, since a rougher one would be excused for its own wiggles.
    """
    design, weights = sample.design, sample.raw.population
    excess = 0.0
    for rows in sample.blocks(POSTERIOR_BLOCK):
        posterior = law.posterior(rows)
        fitted = posterior.mean(design.curve(coef, rows)(posterior.values))
        squares = (rows.y - fitted - design.offset(coef, rows)) ** 2
        from_x = posterior.variance(design.basis.curve(chosen)(posterior.values))
        excess += float(total(squares - from_x, rows.population))
    error, y = (
        max(excess / sample.size, 0),
        (sample.raw.y - sample.units.y_centre) / sample.units.y_scale,
    )
    if np.ptp(y) == 0:
        return float(error < 1e-24)  # As sklearn.metrics.r2_score does for a constant Y.
    return float(1 - error / np.average((y - np.average(y, weights=weights)) ** 2, weights=weights))
