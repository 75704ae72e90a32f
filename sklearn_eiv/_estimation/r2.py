"""The last step of every score."""

import numpy as np

from .._kernels.algebra import total
from .._model.sample import Sample


def r2(sample: Sample, error: float) -> float:
    """Return one minus a mean squared error, in standard units, over these rows' variance of Y."""
    if np.ptp(sample.raw.y) == 0:
        return float(error < 1e-24)  # As sklearn.metrics.r2_score does for a constant Y.
    units, weights = sample.units, sample.raw.population
    y = (sample.raw.y - units.y_centre) / units.y_scale
    variance = total((y - total(y, weights) / sample.size) ** 2, weights) / sample.size
    return float(1 - error / variance)
