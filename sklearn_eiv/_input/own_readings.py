"""Error bars that were computed from their own readings, like "15% of the value".

Such a bar holds a part of its reading's error, which biases the corrected powers and any weights.
The function that gave it is right at the true value, so it is recovered here.
"""

import numpy as np

from .._errors.dependent import grid_of
from .._errors.variance_function import Hats, SdTable
from .._kernels.algebra import weighted
from .._kernels.ordering import (
    distinct,
    is_constant,
    quantiles,
    representative_rows,
    ties,
    with_exact_ties,
)
from .._typing import Array, Values

# A pattern that holds in every row shows in this many.
_ENOUGH_ROWS, _FEWEST_ROWS = 1000, 15
# A reading of so many times its bar is too precise for that to harm.
_PRECISE = 100
# The fraction by which printed numbers miss; the most instruments; and the rows that must agree.
_PRINTED, _FEW_FACTORS, _NEARLY_ALL = 0.005, 8, 0.9
# Bars computed from the readings scatter about a smooth function of them by under this fraction of
# what bars that follow the true values do. By simulation, the two barely overlap.
_SMOOTH = 0.17
# Such bars bias a fit by about 2 √n times their slope, in standard errors. Less is let pass.
_HARMLESS = 0.4


def from_readings(
    sd: Array, readings: Array, weights: Array | None
) -> tuple[SdTable, Values] | None:
    """Return the function of its reading that gave each bar, and the row's own factor on that.

    A factor can be told from the function in two cases: for a count over an exposure, and for a
    fraction of the value that differs between a few instruments.
    """
    if table := as_function(sd, readings, weights):
        return table, 1.0
    sizes = np.abs(readings)
    if (known := sd * sizes > 0).sum() < _FEWEST_ROWS or is_constant(sd):
        return None
    some = np.flatnonzero(known)[representative_rows(_ENOUGH_ROWS, [sizes[known], sd[known]])]
    # Copies of a row show nothing.
    pairs = np.unique(with_exact_ties(sizes[some]) + 1j * with_exact_ties(sd[some]))
    pairs = pairs[pairs.real < _PRECISE * pairs.imag]
    # Round readings over a few round bars would pass for either.
    if len(np.unique(pairs.imag)) < _FEWEST_ROWS or not (power := _power(pairs.real / pairs.imag)):
        return None
    factors = sd[known] / sizes[known] ** power
    usual, wide = quantiles(factors, [0.5, 0.9], None if weights is None else weights[known])
    bar = np.full(len(sd), wide / usual)  # A count of zero hides its exposure, which was short.
    bar[known] = factors / usual
    grid = distinct(grid_of(readings, weights))
    return SdTable(grid, usual * np.abs(grid) ** power), bar


def _power(ratios: Array) -> float:
    """Return 1 if readings over their bars take few values, ½ if their squares are whole, or 0."""
    _, counts = ties(ratios := np.sort(ratios), _PRINTED * ratios)
    if np.sort(counts)[-_FEW_FACTORS:].sum() > _NEARLY_ALL * len(ratios) > 2 * _FEW_FACTORS:
        return 1.0
    counts = ratios**2
    is_whole = np.abs(counts - np.maximum(np.rint(counts), 1)) < np.minimum(_PRINTED * counts, 0.25)
    return 0.5 if is_whole.mean() > _NEARLY_ALL else 0.0


def as_function(sd: Array, readings: Array, weights: Array | None) -> SdTable | None:
    """Return the function that gave these bars from their readings, if one did."""
    if not bars_follow_readings(sd, readings):
        return None
    hats, counts = Hats.along(readings, weights), weighted(np.ones(len(sd)), weights)
    mass, levels, sds = (hats.sums(counts * one) for one in (1, readings - hats.levels[0], sd))
    has_rows = mass > 1e-6 * mass.max()
    return SdTable(
        hats.levels[0] + levels[has_rows] / mass[has_rows], sds[has_rows] / mass[has_rows]
    )


def bars_follow_readings(sd: Array, readings: Array) -> bool:
    """Return whether error bars were computed from their own readings, to an extent that harms.

    Bars that follow the true value scatter about any smooth function of the reading, by about
    their slope times the error. Bars computed from the reading do not.
    """
    if (size := len(sd)) < _FEWEST_ROWS or is_constant(sd) or is_constant(readings):
        return False
    some = representative_rows(_ENOUGH_ROWS, [readings, sd])
    sd, readings = with_exact_ties(sd[some]), with_exact_ties(readings[some])
    if not np.ptp(readings):
        return False
    order = np.lexsort([sd, readings])
    sd, readings = sd[order] / np.ptp(readings), readings[order] / np.ptp(readings)
    # Ranges between quantiles, so that a few wide bars do not decide.
    middle = slice(len(sd) // 10, -(len(sd) // 10))
    sd_range, range_of_readings = np.ptp(np.sort(sd)[middle]), np.ptp(readings[middle])
    if 2 * np.sqrt(size) * sd_range < _HARMLESS * range_of_readings:
        return False
    steps = np.flatnonzero(np.diff(sd))
    if len(steps) < len(sd) / 4:
        # Steps at a true value blur: near one, the bar flips back and forth along the readings.
        near = np.abs(readings[:, None] - readings[steps]).min(axis=1) < sd
        turns = np.count_nonzero(np.diff(np.sign(np.diff(sd)[steps])))
        return bool(near.sum() >= 25 and turns <= 1 + len(steps) // 5)
    is_new = np.r_[True, (np.diff(sd) != 0) | (np.diff(readings) != 0)]  # A copy shows nothing.
    sd, readings = sd[is_new], readings[is_new]
    scatter = sd[1::2] - np.interp(readings[1::2], readings[::2], sd[::2])
    expected = sd_range * min(np.median(sd), range_of_readings / 2.5)
    return bool(
        np.sort(np.abs(scatter))[len(scatter) * 3 // 4] * range_of_readings < _SMOOTH * expected
    )
