"""Finds the step to which readings were rounded.

The *coherence* at a step h is the modulus of the mean of exp(2πiW/h). It is 1 if all readings lie
on that lattice, and lower where some were imputed, jittered or rounded again in other units.
"""

import numpy as np
from scipy.optimize import minimize_scalar

from .._typing import Array, Values

# A pattern that holds in every row shows in this many.
_ENOUGH_ROWS = 4096
# Finer steps than this, in sds of W, alias no frequency that any method uses.
_FINEST = 0.05
# From this coherence W counts as lying on a lattice.
_COHERENCE = 0.3
# By chance, n readings pass a squared coherence of this over n at one step in 400,000.
_CLEARLY = 13
# The search bins the readings into so many cells, with four to the finest step.
_N_CELLS, _CELL = 8192, _FINEST / 4


def lattice_step(readings: Array, variance: Values) -> float:
    """Return the coarsest step of a lattice that holds most rows' mean readings, or 0.

    `readings` has shape (rows, replicates), with NaN for gaps, and `variance` is that of the
    error of each row's mean.
    """
    some = slice(None, None, len(readings) // _ENOUGH_ROWS + 1)
    present = ~np.isnan(readings[some])
    values, counts = readings[some][present], present.sum(axis=1)
    size, spread = len(values), values.std()
    if size < 10 or not 0 < spread < np.inf:
        return 0.0
    values = (values - values.mean()) / spread
    variances = np.broadcast_to(variance, len(readings))[some] * counts / spread / spread
    notable = min(_COHERENCE + 3 / np.sqrt(size), 0.6)
    clear = min(max(notable, np.sqrt(_CLEARLY / size)), 0.999)
    for frequency in _peaks(values, 0.85 * clear):  # Binning takes up to a tenth off a peak.
        step = _refined(values, frequency)
        coherence, at_twice = _coherence(values, step), _coherence(values, 2 * step)
        # True values on a lattice leave only as much coherence as the error's blur lets through.
        blurred = np.average(np.exp(-2 * (np.pi / step) ** 2 * variances), weights=counts)
        if coherence - at_twice > notable and coherence - blurred > clear * (1 - blurred):
            return float(spread * step / counts.min())
    return 0.0


def _coherence(values: Array, step: float) -> float:
    return float(abs(np.exp(2j * np.pi * values / step).mean()))


def _peaks(values: Array, least: float) -> Array:
    """Return each 1 / step at which the coherence peaks above `least`, from the lowest."""
    cells = np.rint(values / _CELL).astype(int) % _N_CELLS
    spectrum = np.abs(np.fft.rfft(np.bincount(cells), _N_CELLS)[: _N_CELLS // 4 + 2]) / len(values)
    middle = spectrum[1:-1]
    (places,) = np.nonzero((middle > least) & (middle > spectrum[:-2]) & (middle >= spectrum[2:]))
    return (places + 1) / (_N_CELLS * _CELL)


def _refined(values: Array, frequency: float) -> float:
    """Return the step of most coherence, within one cell of the spectrum from this frequency."""
    reach = 1 / (_N_CELLS * _CELL)
    best = minimize_scalar(
        lambda shift: -_coherence(values, 1 / (frequency + shift)),
        bounds=(-reach, reach),
        options={"xatol": 1e-10},
    )
    return float(1 / (frequency + best.x))
