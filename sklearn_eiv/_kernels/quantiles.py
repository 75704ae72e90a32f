"""Quantiles of weighted rows."""

import numpy as np
from numpy.typing import ArrayLike

from .._typing import Array


def quantiles(values: Array, probabilities: ArrayLike, weights: Array | None) -> Array:
    """Return what `numpy.quantile` would if each row were repeated by its weight.

    Weights under 1 are first scaled up, so that the least counts once, unless it is next to none.
    The result is the mean of the ordered values over one count, so it never jumps with a weight.
    """
    if weights is None:
        return np.quantile(values, np.asarray(probabilities, dtype=float))
    order = np.argsort(values)
    ends = np.cumsum(weights[order] / min(max(weights.min(), 1e-3 * weights.mean()), 1))
    starts = np.multiply(probabilities, ends[-1] - 1)
    first = np.searchsorted(ends[:-1], starts, side="right")
    below, above = values[order[first]], values[order[np.searchsorted(ends[:-1], starts + 1)]]
    return below + (above - below) * np.clip(starts + 1 - ends[first], 0, 1)
