"""Error bars that were computed from their own readings, like "15% of the value".

Such a bar holds a part of its reading's error, which biases the corrected powers and any weights.
The function that gave it is right at the true value, so it is recovered here.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize, special

from .._errors.dependent import SdFunction, SdOfCounts, SdTable, grid_of
from .._errors.variance_function import Hats
from .._kernels.algebra import squares, weighted, whitening
from .._kernels.ordering import (
    distinct,
    is_constant,
    quantiles,
    representative_rows,
    ties,
    with_exact_ties,
)
from .._typing import Array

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


_Function = Callable[[Array], Array]


def from_readings(
    sd: Array, readings: Array, weights: Array | None
) -> tuple[SdFunction, bool] | None:
    """Return the function of its reading that plainly gave each bar, and whether factors differ.

    A row's factor can be told from the function in two cases: for a count over an exposure, and for
    a fraction of the value that differs between a few instruments.
    """
    sizes = np.abs(readings)
    if len(sd) < _FEWEST_ROWS or is_constant(sd) or not (known := sd * sizes > 0).any():
        return None
    some = np.flatnonzero(known)[representative_rows(_ENOUGH_ROWS, [sizes[known], sd[known]])]
    ratios = _distinct_ratios(sizes[some], sd[some])
    if readings.min() >= 0 and _are_roots_of_counts(ratios):
        return _at_the_usual_factor(SdOfCounts(1.0), sd, readings, weights), True
    if function := as_function(sd, readings, weights):
        return function, False
    return (_at_the_usual_factor(np.abs, sd, readings, weights), True) if _are_few(ratios) else None


def factors_on(function: _Function, sd: Array, readings: Array, weights: Array | None) -> Array:
    """Return each bar over the function at its reading.

    A count of zero hides its exposure, which was short. So it gets a wide factor.
    """
    at_readings = function(readings)
    factors = np.divide(sd, at_readings, out=np.ones(len(sd)), where=at_readings > 0)
    if (known := sd * at_readings > 0).any() and not known.all():
        factors[~known] = quantiles(
            factors[known], 0.9, None if weights is None else weights[known]
        )
    return factors


def _at_the_usual_factor(
    function: _Function, sd: Array, readings: Array, weights: Array | None
) -> SdFunction:
    usual = float(quantiles(factors_on(function, sd, readings, weights), 0.5, weights))
    if isinstance(function, SdOfCounts):
        return function.rescaled(usual)
    # Even steps serve a long tail, where quantiles lie far apart. A fraction has a kink at zero.
    grid = grid_of(readings, weights)
    even = np.linspace(grid[0], grid[-1], len(grid))
    grid = distinct(np.r_[grid, even, np.clip(0, grid[0], grid[-1])])
    return SdTable(grid, usual * function(grid))


def are_made_alike(sd: Array, factors: Array, has_factors: bool) -> bool:
    """Return whether later bars follow a fit's function, given their `factors` on that."""
    if not (known := sd > 0).any():
        return False
    if np.median(np.abs(factors - 1)) < _ALIKE:
        return True
    explains = np.log(factors[known]).std() < np.log(sd[known]).std()
    return has_factors and (len(sd) < _ENOUGH_TO_TELL or bool(explains))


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


def as_function(sd: Array, readings: Array, weights: Array | None) -> SdFunction | None:
    """Return the function that gave these bars from their readings, if one did."""
    if not bars_follow_readings(sd, readings):
        return None
    # The bar of a plain count is also made in other ways, which add up to 1.3 to its root.
    are_counts = readings.min() >= 0 and np.array_equal(readings, np.rint(readings))
    if are_counts and (np.abs(sd - readings**0.5 - 0.6) < 0.8).all():
        return SdOfCounts(1.0)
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


# --------------------------------------------------------------------------------------------------
# Bars with a factor of their own in every row. They look like bars that follow the true value, and
# only Y can tell the two apart. This finds the function to ask it about.

# The level is told by smooth steps at these quantiles, as wide as so many of the bars there.
_STEPS_AT, _BLUR = np.array([0.05, 0.2, 0.5, 0.8, 0.95]), 3.0

# A family's parameter is sought this far from zero. Its lower end is a plain count or fraction,
# which is kept unless another value lowers χ² by this much.
_REACH, _PRICE = 8, 4


def likeliest_function(sd: Array, readings: Array, weights: Array | None) -> SdFunction | None:
    """Return the function on which the bars' factors show the least trend along the true x.

    It is that of a count less a background, of a constant plus a fraction of the value, of a range
    that is most precise at a waist, or of a logarithm. None if the readings are too few to tell.
    """
    counts, w, bars = (one[sd > 0] for one in (weighted(np.ones(len(sd)), weights), readings, sd))
    if len(w) < _FEWEST_ROWS or is_constant(w):
        return None
    if len((knots := Hats.along(w, counts, _STEPS_AT)).levels) < len(_STEPS_AT) - 1:
        return None
    logs, hats, usual = np.log(bars), Hats.along(w, counts), usual_bars(knots, bars, counts)
    instruments = corrected_steps(knots.levels, usual, w, bars, counts)
    of_bars, by_level = instruments @ logs, np.array([*map(hats.sums, instruments)])
    centre, width = np.median(knots.levels), np.ptp(knots.levels)
    bend, slope, _ = np.polyfit((knots.levels - centre) / width, np.log(usual), 2)
    waist = np.clip(-slope / max(2 * bend, 1e-9), -1, 1)

    def trend(function: _Function) -> float:
        return float(np.sum((of_bars - by_level @ np.log(function(hats.levels))) ** 2))

    def best(family: Callable[[float], _Function]) -> _Function:
        found = optimize.minimize_scalar(
            lambda t: trend(family(t)), bounds=(-_REACH, _REACH), options={"xatol": 1e-7}
        )
        free, plain = family(found.x), family(-_REACH)
        noise = np.cov(logs - np.log(free(w)), aweights=counts, ddof=0)
        return plain if trend(plain) < found.fun + _PRICE * noise else free

    candidates = (
        best(lambda t: SdOfCounts(1.0, width * np.exp(t) - min(readings.min(), 0))),
        best(lambda t: partial(np.hypot, width * np.exp(t))),
        best(lambda t: lambda x: 1 + np.exp(t) * ((x - centre) / width - waist) ** 2),
        best(lambda t: lambda x: np.exp(np.clip(t * (x - centre) / width, -_REACH, _REACH))),
    )
    return _at_the_usual_factor(min(candidates, key=trend), sd, readings, weights)


def corrected_steps(levels: Array, usual: Array, w: Array, bars: Array, counts: Array) -> Array:
    """Return orthonormal contrasts of the readings, whose means do not depend on the rows' bars.

    A wide bar spreads its own reading, which would pass for a trend. So a row's steps are blurred
    by what its own error lacks of a common width, which follows the `usual` bar at each level.
    """
    widths = np.hypot(np.gradient(levels) / 2, _BLUR * usual)[:, None]
    lacking = np.sqrt(np.maximum(1 - (bars / widths) ** 2, 0.05))
    steps = special.ndtr((w - levels[:, None]) / widths / lacking)
    steps -= (steps @ counts / counts.sum())[:, None]
    return whitening(squares(steps, counts))[0].T @ steps * counts


def usual_bars(knots: Hats, bars: Array, counts: Array) -> Array:
    """Return their geometric mean at each knot."""
    mass = knots.sums(counts)
    logs = knots.sums(counts * np.log(bars))[mass > 0] / mass[mass > 0]
    return np.exp(np.interp(knots.levels, knots.levels[mass > 0], logs))
