"""Finds the step to which readings were rounded.

The *coherence* at a step h is the modulus of the mean of exp(2πiW/h). It is 1 if all readings lie
on that lattice, and lower where some were imputed, jittered or rounded again in other units.
"""

import numpy as np
from scipy import optimize

from .._kernels.ordering import ties
from .._typing import Array, Values

# A pattern that holds in every row shows in this many.
ROWS_FOR_A_LATTICE = 4096
# In sds of W: finer steps alias no frequency that any method uses, and closer readings are tied.
_FINEST, _TIED = 0.05, 1e-6
# From this coherence W counts as lying on a lattice.
_COHERENCE = 0.3
# By chance, n readings pass a squared coherence of this over n at one step in 400,000.
_CLEARLY = 13
# Heaps with under this fraction of the error's variance are not true values on a lattice, blurred.
_NARROW = 1 / 6
# The spectrum bins the readings into so many cells, with four to the finest step.
_N_CELLS, _CELL = 8192, _FINEST / 4


def lattice_step(readings: Array, variance: Values) -> float:
    """Return the coarsest step of a lattice that holds most rows' mean readings, or 0.

    `readings` has shape (rows, replicates), with NaN for gaps, and `variance` is that of the
    error of each row's mean.
    """
    present = ~np.isnan(readings)
    values, counts = np.sort(readings[present]), present.sum(axis=1)
    if len(values) < 10 or not 0 < (spread := values.std()) < np.inf:
        return 0.0
    values = (values - values.mean()) / spread
    variances = variance * counts / spread / spread
    step = _between_ties(values) or _between_narrow_heaps(values, variances)
    return float(spread * step / counts.min())


def evened(readings: Array, variance: float) -> Array | None:
    """Return readings that were rounded twice as their first rounding left them, or None.

    Whole inches in whole centimetres lie off their lattice by an amount that depends on the value,
    which the test would take for a misfit.
    """
    values, counts = ties(np.sort(readings[~np.isnan(readings)]))
    if not 3 < len(values) <= counts.sum() / 3:
        return None
    gaps = np.diff(values)
    strides = np.rint(gaps / gaps[gaps < 1.6 * np.median(gaps)].mean())
    places = np.append(0, strides.cumsum())
    step, first = np.polyfit(places, values - values[0], 1, w=np.sqrt(counts))
    even = values[0] + first + step * places
    is_uneven = strides.all() and _TIED < np.abs(even - values).max() / step < 1 / 3
    # An error too small to hold the rounding's own says that these are not rounded values.
    return np.interp(readings, values, even) if is_uneven and variance >= step**2 / 12 else None


def _between_ties(values: Array) -> float:
    """Return the coarsest gap between neighbouring ties that is a lattice's step, or 0."""
    distinct, counts = ties(values, _TIED)
    if counts[counts > 1].sum() < max(_COHERENCE * len(values), 10):
        return 0.0
    # If steps are mixed, the coarser lies between the large heaps.
    heaps, large = distinct[counts > 1], distinct[counts >= max(counts.max() / 3, 2)]
    gaps = np.unique(np.r_[np.diff(heaps), np.diff(large)])
    return next((gap for gap in gaps[gaps > _FINEST][::-1] if _is_a_step(values, gap)), 0.0)


def _between_narrow_heaps(values: Array, variances: Array) -> float:
    """Return the coarsest step at which the readings heap too closely for their error, or 0."""
    clear = min(max(_COHERENCE, np.sqrt(_CLEARLY / len(values))), 0.999)
    for frequency in _peaks(values, 0.85 * clear):  # Binning takes up to a tenth off a peak.
        step = _refined(values, frequency)
        blurred = np.exp(-2 * _NARROW * (np.pi / step) ** 2 * variances).mean()
        if _coherence(values, step) > max(clear, blurred) and _is_a_step(values, step):
            # A few repeated readings cohere at some fine step by chance, but leave it mostly empty.
            strides = np.diff(np.unique(np.rint((values - values[len(values) // 2]) / step)))
            if len(strides) and np.median(strides) == 1:
                return step
    return 0.0


def _is_a_step(values: Array, step: float) -> bool:
    # A step wider than the data is coherent too, but so is twice that step.
    excess = _coherence(values, step) - _coherence(values, 2 * step)
    return excess > min(_COHERENCE + 3 / len(values) ** 0.5, 0.6)


def _coherence(values: Array, step: float) -> float:
    return float(abs(np.exp(2j * np.pi * values / step).mean()))


def _peaks(values: Array, least: float) -> Array:
    """Return each 1 / step at which the coherence peaks above `least`, from the lowest."""
    cells = np.rint(values / _CELL).astype(int) % _N_CELLS
    spectrum = np.abs(np.fft.rfft(np.bincount(cells), _N_CELLS)[: _N_CELLS // 4 + 2]) / len(values)
    middle = spectrum[1:-1]
    (places,) = np.nonzero((middle > least) & (middle > spectrum[:-2]) & (middle >= spectrum[2:]))
    # The ripples on a skewed law's slow decline are no higher than it is at half their frequency.
    stands_out = middle[places] - spectrum[(places + 1) // 2] > _COHERENCE / 2
    return (places[stands_out] + 1) / (_N_CELLS * _CELL)


def _refined(values: Array, frequency: float) -> float:
    """Return the step of most coherence, within one cell of the spectrum from this frequency."""
    reach = 1 / (_N_CELLS * _CELL)
    best = optimize.minimize_scalar(
        lambda shift: -_coherence(values, 1 / (frequency + shift)),
        bounds=(-reach, reach),
        options={"xatol": 1e-10},
    )
    return float(1 / (frequency + best.x))
