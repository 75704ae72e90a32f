"""Looks for the patterns in data that betray a mistake. Each is cheap on clean data."""

from typing import Any

import numpy as np

from .._typing import Array
from .scaling import Spread
from .statements.base import Readings

# Patterns that hold in every row show in this many; ties, which thinning would break, in more.
_ENOUGH_ROWS, _ENOUGH_FOR_TIES = 1000, 20_000
# Data with fewer distinct values meet a round quartile or maximum by chance.
_MANY_VALUES = 25
# Bars computed from the readings scatter about a smooth function of them by under this share of
# what bars that follow the true values do. By simulation, the two barely overlap.
_SMOOTH = 0.17
# Such bars bias a fit by about 2 √n times their slope, in standard errors. Less is let pass.
_HARMLESS = 0.4


def thinned(values: Any) -> Any:
    """Return evenly spaced rows, along the last axis."""
    every = slice(None, None, values.shape[-1] // _ENOUGH_ROWS + 1)
    return values[every] if values.ndim == 1 else values[:, every]


def count_distinct(w: Array, enough: int) -> int:
    """Return the number of distinct values, or any number from `enough` up if it is that many."""
    distinct = len(set(w[: 2 * enough].tolist()))
    return distinct if distinct >= enough else len(np.unique(w))


def scaled_by(w: Array, spread: Spread) -> str | None:
    """Return what one of scikit-learn's scalers has evidently done to the readings."""
    unbiased_sd = spread.sd * np.sqrt(len(w) / max(len(w) - 1, 1))
    unit_sd = min(abs(spread.sd - 1), abs(unbiased_sd - 1))
    if unit_sd < 1e-6 and abs(spread.mean) < 1e-6:
        return "standardised"
    if spread.low == 0 and abs(spread.high - 1) < 1e-12:
        return "scaled to [0, 1]"
    found = None
    if unit_sd < 2e-7:
        found = "scaled to an sd of 1"
    elif abs(max(-spread.low, spread.high) - 1) < 1e-12:
        found = "scaled to a largest size of 1"
    elif (
        spread.low < 0 < spread.high
        and max(np.count_nonzero(w < 0), np.count_nonzero(w > 0)) <= len(w) / 2
    ):
        low, middle, high = np.quantile(w, [0.25, 0.5, 0.75])
        found = "scaled by its quartiles" if max(abs(middle), abs(high - low - 1)) < 1e-6 else None
    return (
        found
        if found and count_distinct(w, _MANY_VALUES) >= min(_MANY_VALUES, max(len(w), 12))
        else None
    )


def bulk_beside_outliers(w: Array, spread: Spread) -> tuple[float, float] | None:
    """Return the range of most readings, if a few others set the scale that all methods use."""
    if spread.high - spread.low < 7 * spread.sd or not spread.sd:
        return None
    low, high = np.quantile(thinned(w), [0.1, 0.9])
    distance = max(spread.mean - spread.low, spread.high - spread.mean)
    # One row far outside the bulk, with 40% of the sum of squares; or a bulk lost in the sd.
    alone = distance > 4 * (high - low) and distance > spread.sd * np.sqrt(0.4 * len(w))
    return (low, high) if high > low and (alone or high - low < spread.sd / 10) else None


def function_of(w: Array, z: Array) -> int | None:
    """Return a covariate that is a polynomial in the readings."""
    degree = min(10, len(np.unique(w)) // 3)
    if degree < 1:
        return None
    basis = np.linalg.qr(np.polynomial.chebyshev.chebvander(_unit_range(w), degree))[0]
    z = z - z.mean(axis=1, keepdims=True)
    spans = np.ptp(z, axis=1)
    found = (spans > 0) & (np.abs(z - z @ basis @ basis.T).max(axis=1) < 1e-6 * spans)
    return int(np.argmax(found)) if found.any() else None


def product_with(w: Array, z: Array) -> int | None:
    """Return a covariate that is another times the readings or their square, however centred."""
    if len(z) < 2 or len(w) < 20 or not np.ptp(w):
        return None
    w = _unit_range(w)
    varied = np.count_nonzero(np.diff(np.sort(z, axis=1), axis=1), axis=1)
    if len(z) > 12:  # Too many pairs, so look only for the readings copied into a group's rows.
        pairs = [(a, z[a] != 0) for a in np.flatnonzero((varied > 6) & (z == 0).any(axis=1))[:50]]
    else:
        pairs = [
            (a, z[b]) for a in np.flatnonzero(varied > 6) for b in np.flatnonzero(varied) if a != b
        ]
        pairs += [(a, z[a] != 0) for a in np.flatnonzero((varied > 6) & (z == 0).any(axis=1))]
    for a, other in pairs:
        other, target = _unit_range(other.astype(float)), _unit_range(z[a])
        terms = np.column_stack([w**0, other, w, w * other, w**2, w**2 * other])
        coef = np.linalg.lstsq(terms, target)[0]
        if np.abs(target - terms @ coef).max() < 1e-6 and np.abs(coef[2:]).max() > 1e-4:
            return int(a)
    return None


def bars_follow_readings(sd: Array, readings: Array) -> bool:
    """Return whether error bars were computed from their own readings, to an extent that harms.

    Bars that follow the true value scatter about any smooth function of the reading, by about
    their slope times the error. Bars computed from the reading do not.
    """
    size, sd, readings = len(sd), thinned(sd), thinned(readings)
    if len(sd) < 15 or np.ptp(sd) == 0 or np.ptp(readings) == 0:
        return False
    order = np.argsort(readings)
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
    scatter = sd[1::2] - np.interp(readings[1::2], readings[::2], sd[::2])
    expected = sd_range * min(np.median(sd), range_of_readings / 2.5)
    return bool(
        np.sort(np.abs(scatter))[len(scatter) * 3 // 4] * range_of_readings < _SMOOTH * expected
    )


def rows_per_reading(w: Array) -> float | None:
    """Return how many rows share a typical row's reading, if rounding does not explain it."""
    ordered = np.sort(w[:_ENOUGH_FOR_TIES])
    (ends,) = np.nonzero(ordered[1:] != ordered[:-1])
    if len(ends) < 3 or len(ends) > 0.6 * len(ordered):
        return None
    counts = np.diff(ends, prepend=-1, append=len(ordered) - 1)
    shared, gaps = counts @ counts / len(ordered), ordered[ends + 1] - ordered[ends]
    # Rounding, even before a log was taken, makes neighbouring gaps alike, and the heaps uneven.
    irregular = np.median(np.abs(np.diff(np.log(gaps)))) > 0.4
    lone = np.count_nonzero(counts == 1) / len(counts)
    return float(shared) if not np.ptp(counts) or (irregular and lone < 0.25) else None


def paired_differences(readings: Readings) -> tuple[Array, Array, Array]:
    """Return the mean, its standard error and the count of each column less each other."""
    columns = np.asarray(readings.columns)
    width = columns.shape[1]
    sizes, sums, squares, products = np.zeros((4, width, width))
    length = max(2**16 // width, 256)
    for start in range(0, len(columns), length):
        block = columns[start : start + length].T - readings.w[start : start + length]
        missing = np.isnan(block)
        block[missing], present = 0, 1.0 - missing
        sizes += present @ present.T
        sums += present @ block.T
        squares += present @ (block * block).T
        products += block @ block.T
    means = (sums - sums.T) / np.maximum(sizes, 1)
    spread = np.maximum(squares + squares.T - 2 * products - sizes * means**2, 0)
    return means, np.sqrt(spread / np.maximum(sizes * (sizes - 1), 1)), sizes


def spread_by_level(readings: Readings) -> tuple[float, float] | None:
    """Return one reading's error sd in the lowest and the highest third, if they clearly differ."""
    if readings.columns is None or readings.n_readings is None:
        return None
    repeated = np.flatnonzero(readings.n_readings > 1)
    w, columns, counts = readings.take(repeated[:: len(repeated) // (5 * _ENOUGH_ROWS) + 1])
    if len(w) < 30 or columns is None or counts is None:
        return None
    variances = (np.nansum((columns - w[:, None]) ** 2, axis=1) / (counts - 1))[np.argsort(w)]
    low, high = variances[: len(w) // 3], variances[-(len(w) // 3) :]
    # Compared as sds, which one wild row moves less.
    error = np.sqrt((np.sqrt(low).var() + np.sqrt(high).var()) / len(low))
    sds = float(np.sqrt(low.mean())), float(np.sqrt(high.mean()))
    clear = abs(np.sqrt(high).mean() - np.sqrt(low).mean()) > 3.3 * error
    return sds if clear and max(sds) > 1.15 * min(sds) else None


def _unit_range(values: Array) -> Array:
    return 2 * (values - values.min()) / (np.ptp(values) or 1) - 1
