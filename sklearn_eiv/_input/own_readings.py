"""Error bars that were computed from their own readings, like "15% of the value".

Such a bar holds a part of its reading's error, which biases the corrected powers and any weights.
The function that gave it is right at the true value, so it is recovered here.
"""

import numpy as np

from .._errors.dependent import SdFunction, SdOfCounts, SdTable, grid_of
from .._errors.variance_function import Hats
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
_CLEARLY = 5  # in standard errors
# Later bars are a fit's function if they come within this fraction of it. So many show their own.
_ALIKE, _ENOUGH_TO_TELL = 0.1, 50


def from_readings(
    sd: Array, readings: Array, weights: Array | None
) -> tuple[SdFunction, Values] | None:
    """Return the function of its reading that gave each bar, and the row's own factor on that.

    A factor can be told from the function in two cases: for a count over an exposure, and for a
    fraction of the value that differs between a few instruments.
    """
    sizes = np.abs(readings)
    if len(sd) < _FEWEST_ROWS or is_constant(sd) or not (known := sd * sizes > 0).any():
        return None
    some = np.flatnonzero(known)[representative_rows(_ENOUGH_ROWS, [sizes[known], sd[known]])]
    ratios = _distinct_ratios(sizes[some], sd[some])

    def with_factors(own: Array) -> tuple[float, Array]:
        usual, wide = quantiles(own, [0.5, 0.9], None if weights is None else weights[known])
        factors = np.full(len(sd), wide)  # A count of zero hides its exposure, which was short.
        factors[known] = own
        return float(usual), factors / usual

    if readings.min() >= 0 and _are_roots_of_counts(ratios):
        counts = np.maximum(np.rint((sizes[known] / sd[known]) ** 2), 1)
        unit, factors = with_factors(sizes[known] / counts)
        return SdOfCounts(unit), factors**0.5
    if table := as_function(sd, readings, weights):
        # The bar of a plain count is also made in other ways, which add up to 1.3 to its root.
        are_counts = readings.min() >= 0 and np.array_equal(readings, np.rint(readings))
        is_root = (np.abs(sd[some] - sizes[some] ** 0.5 - 0.6) < 0.8).all()
        return SdOfCounts(1.0) if are_counts and is_root else table, 1.0
    if _are_few(ratios):
        fraction, factors = with_factors(sd[known] / sizes[known])
        grid = distinct(grid_of(readings, weights))
        return SdTable(grid, fraction * np.abs(grid)), factors
    return None


def are_made_alike(sd: Array, readings: Array, factors: Array, has_factors: bool) -> bool:
    """Return whether later bars follow a fit's function, given their `factors` on that."""
    if np.median(np.abs(factors - 1)) < _ALIKE:
        return True
    return has_factors and (len(sd) < _ENOUGH_TO_TELL or bool(from_readings(sd, readings, None)))


def _distinct_ratios(sizes: Array, sd: Array) -> Array:
    """Return the readings over their bars, in order. Copies of a row show nothing."""
    pairs = np.unique(with_exact_ties(sizes) + 1j * with_exact_ties(sd))
    pairs = pairs[pairs.real < _PRECISE * pairs.imag]
    # Round readings over a few round bars would pass for anything.
    is_varied = len(np.unique(pairs.imag)) >= min(_FEWEST_ROWS, len(pairs))
    return np.sort(pairs.real / pairs.imag) if is_varied else np.empty(0)


def _are_roots_of_counts(ratios: Array) -> bool:
    """Return whether their squares heap at whole numbers. Rounded bars show that in small ones."""
    counts = ratios[: max(len(ratios) // 3, _FEWEST_ROWS)] ** 2
    if len(np.unique(np.rint(ratios**2))) <= _FEW_FACTORS / 2 or counts[0] < 1 / 2:
        return False
    coherence = np.cos(2 * np.pi * counts).mean()
    return bool(coherence > np.clip(_CLEARLY / np.sqrt(2 * len(counts)), 0.4, _NEARLY_ALL))


def _are_few(ratios: Array) -> bool:
    if _NEARLY_ALL * len(ratios) <= 2 * _FEW_FACTORS:
        return False
    _, counts = ties(ratios, _PRINTED * ratios)
    return bool(np.sort(counts)[-_FEW_FACTORS:].sum() > _NEARLY_ALL * len(ratios))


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
