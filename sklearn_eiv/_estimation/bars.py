"""Bars that a fit must settle, because only their ratios were stated."""

import numpy as np

from .._model.sample import Sample
from .least_squares import LeastSquares
from .weighting import error_variances

# Of the variance of Y: under this, a mean square from moments is rounding.
_LEAST_MEAN_SQUARE = 1e-12


def roughly_scaled(sample: Sample) -> Sample:
    """Return relative bars at the size of the residuals, so that their scale decides nothing."""
    if sample.bar_scale is None:
        return sample
    mean_square = max(LeastSquares.of(sample).mean_square, _LEAST_MEAN_SQUARE)
    typical = np.median(error_variances(sample)) + (sample.scatter or 0.0)
    return sample.with_bars_times(float(np.sqrt(mean_square / typical)) if typical else 1.0)
