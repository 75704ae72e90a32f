"""Quantiles of weighted rows."""

import numpy as np
from numpy.typing import ArrayLike

from .._typing import Array


def quantiles(values: Array, probabilities: ArrayLike, weights: Array | None) -> Array:
    """Return what `numpy.quantile` would if each row were repeated by its weight.

    Weights under 1 are first scaled up, so that the least counts once.
    """
    if weights is None:
        return np.quantile(values, np.asarray(probabilities, dtype=float))
    order = np.argsort(values)
    last_ranks = np.cumsum(weights[order] / np.clip(weights.min(), 1e-9, 1)) - 1
    ranks = np.multiply(probabilities, last_ranks[-1])
    below, above = (
        values[order[np.searchsorted(last_ranks[:-1], whole(ranks))]]
        for whole in (np.floor, np.ceil)
    )
    return below + (above - below) * (ranks % 1)
