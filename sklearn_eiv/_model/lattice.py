"""Finds the step to which readings were rounded."""

import numpy as np

from .._typing import Array

# A pattern that holds in every row shows in this many.
_ENOUGH_ROWS = 4096
# Finer steps than this, in sds of W, alias no frequency that any method uses.
_FINEST = 0.05
# The modulus of the mean of exp(2πiW/h) from which W counts as lying on a lattice of step h.
# It is 1 if all readings do, and lower where some were imputed or rounded more finely.
_COHERENCE = 0.3


def lattice_step(readings: Array) -> float:
    """Return the coarsest step of a lattice that holds most rows' mean readings, or 0.

    `readings` has shape (rows, replicates), with NaN for gaps.
    """
    readings = readings[:: len(readings) // _ENOUGH_ROWS + 1]
    present = ~np.isnan(readings)
    values, counts = np.unique(readings[present], return_counts=True)
    spread, heaps = np.nanstd(readings), values[counts > 1]
    if len(heaps) < 2 or counts[counts > 1].sum() < max(_COHERENCE * counts.sum(), 10):
        return 0.0
    # The step is a gap between neighbouring heaps; between large ones, if steps are mixed.
    large = values[counts >= max(counts.max() / 3, 2)]
    gaps = np.unique(np.r_[np.diff(heaps), np.diff(large)])
    for step in gaps[gaps > _FINEST * spread][::-1]:
        waves = np.exp(2j * np.pi * (values - values[0]) / step)
        halves = np.exp(1j * np.pi * (values - values[0]) / step)
        # A step wider than the data is coherent too, but so is twice that step.
        excess = (abs(waves @ counts) - abs(halves @ counts)) / counts.sum()
        if excess > min(_COHERENCE + 3 / np.sqrt(counts.sum()), 0.6):
            return float(step / present.sum(axis=1).min())
    return 0.0
