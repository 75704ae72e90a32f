"""The centres and scales of a sample, found in blocks so that no copy is made."""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from .._warnings import warn

_BLOCK = 2**15


class Spread(NamedTuple):
    """Where a column lies. The sd of a constant column is exactly zero."""

    mean: float
    sd: float
    low: float
    high: float

    @property
    def scale(self) -> float:
        """A unit that is never zero."""
        return self.sd or abs(self.mean) or 1.0


def spread_of(values: Array, counts: Array | None) -> Spread:
    """Return the mean, the sd with divisor n, and the range."""
    low, high = float(values.min()), float(values.max())
    if low == high:
        return Spread(low, 0.0, low, high)
    size = len(values) if counts is None else counts.sum()
    centre = (values.sum() if counts is None else counts @ values) / size
    first = second = 0.0
    for start in range(0, len(values), _BLOCK):
        block = values[start : start + _BLOCK] - centre
        block *= 1 / (high - low)  # Keeps the squares from overflowing.
        weighted = block if counts is None else block * counts[start : start + _BLOCK]
        first += weighted.sum() / size
        second += np.einsum("i,i", weighted, block) / size
    sd = (high - low) * np.sqrt(max(second - first**2, 0))
    return Spread(float(centre + (high - low) * first), float(sd), low, high)


def whiten_covariates(z: Array, counts: Array | None, names: list[str]) -> tuple[Array, Array]:
    """Return the covariates' centres, and a map to uncorrelated ones that drops redundancy."""
    if not len(z):
        return np.empty(0), np.empty((0, 0))
    spreads = [spread_of(column, counts) for column in z]
    centre, scale = np.array([(spread.mean, spread.scale) for spread in spreads]).T
    correlation = np.zeros((len(z), len(z)))
    for start in range(0, z.shape[1], _BLOCK):
        block = (z[:, start : start + _BLOCK] - centre[:, None]) / scale[:, None]
        correlation += (
            block if counts is None else block * counts[start : start + _BLOCK]
        ) @ block.T
    values, vectors = np.linalg.eigh(correlation / (z.shape[1] if counts is None else counts.sum()))
    kept = values > 1e-12
    if not kept.all():
        involved = np.abs(vectors[:, ~kept]).max(axis=1) > 1e-4
        warn(
            "Some covariates are constant or collinear, so their coefficients cannot be told "
            "apart, and the smallest that fit are reported. An intercept is always included, so "
            "drop one level of each category, or the redundant columns among "
            f"{[name for name, flag in zip(names, involved, strict=True) if flag]}."
        )
    return centre, (vectors[:, kept] / np.sqrt(values[kept])).T / scale
