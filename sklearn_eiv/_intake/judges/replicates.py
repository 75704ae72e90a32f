"""Judges repeated readings, which must differ by their errors alone."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._typing import Array
from ..._warnings import TOO_LARGE, Doubt
from ..statements.base import Readings

# The chance of doubting sound replicates, over all of a variable's columns and comparisons.
_LEVEL = 0.0005
# A disagreement that so many rows cannot show is too small to matter.
_ENOUGH_ROWS = 20_000
_FEWEST_ROWS = 4


class _Disagreement(NamedTuple):
    """A column less the mean of the others in its row, which should be pure noise."""

    column: int
    shift: float
    std_error: float
    shift_excess: float  # its t statistic over the critical one
    trend_excess: float  # the same for the clearest of its trends


def about_replicates(
    readings: Readings, names: Sequence[str], other: Array, other_name: str, remedy: str
) -> Iterator[Doubt]:
    """Doubt the column that most clearly differs from its fellows, in mean or along `other`."""
    if readings.columns is None:
        return
    tried = range(len(names))[len(names) == 2 :]  # Of two, each is the other's negative.
    found = [one for k in tried if (one := _disagreement(readings, k, other, len(tried)))]
    worst = max(found, key=lambda one: max(one.shift_excess, one.trend_excess), default=None)
    if worst is None or max(worst.shift_excess, worst.trend_excess) <= 1:
        return
    difference = f"{names[worst.column]} minus {'the others' if names[2:] else names[0]}"
    findings, causes = [], []
    if worst.shift_excess > 1:
        findings.append(f"averages {worst.shift:.4g} (standard error {worst.std_error:.2g})")
        causes.append("A shift is counted as error, never removed: subtract any known bias first.")
    if worst.trend_excess > 1:
        findings.append(f"changes with {other_name}")
        causes.append("A column may be on another scale, or hold imputed values in place of NaN.")
    how = "differ in mean" if worst.shift_excess > worst.trend_excess else "disagree"
    message = f"Replicate columns {how}: {difference} {' and '.join(findings)}. {' '.join(causes)}"
    yield Doubt(f"{message} {remedy}", overrules=(TOO_LARGE,))


def _disagreement(readings: Readings, k: int, other: Array, n_tried: int) -> _Disagreement | None:
    column, counts = np.asarray(readings.columns)[:, k], np.asarray(readings.n_readings)
    rows = np.flatnonzero(~np.isnan(column) & (counts > 1))
    rows = rows[:: len(rows) // _ENOUGH_ROWS + 1]
    if len(rows) < _FEWEST_ROWS:
        return None
    w, size = readings.w[rows], len(rows)
    difference = (column[rows] - w) * counts[rows] / (counts[rows] - 1)
    unit = np.abs(difference).max()
    if unit <= 1e-12 * np.abs(w).max():
        return None
    shift = difference.mean()
    centred = (difference - shift) / unit
    std_error = unit * max(np.sqrt(centred @ centred / (size * (size - 1))), 1e-15)

    # The square and the product serve a curve that turns. The level itself is no witness, since
    # it follows the difference wherever one reading is merely noisier.
    level, along = _bounded(w), _bounded(other[rows])
    witnesses = np.array([along, along**2, along * level])
    critical = -special.stdtrit(size - 2, _LEVEL / (2 * n_tried * (1 + len(witnesses))))
    trend = np.abs(_slope_statistics(centred, witnesses)).max()
    return _Disagreement(k, shift, std_error, abs(shift) / std_error / critical, trend / critical)


def _bounded(values: Array) -> Array:
    """Return a centred, increasing function of the values, in which no far row stands out."""
    scaled = (values - values.mean()) / (np.ptp(values) or 1)
    bounded = np.tanh(scaled / (2 * scaled.std() or 1))
    return bounded - bounded.mean()


def _slope_statistics(centred: Array, witnesses: Array) -> Array:
    """Return the t statistic of the slope on each witness, by the larger of two variances.

    HC3 allows for an error that grows with the level, and the classical one for few rows.
    """
    x = witnesses - witnesses.mean(axis=1, keepdims=True)
    x /= np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-9)
    slopes = x @ centred
    residuals = centred - slopes[:, None] * x
    inflated = x * residuals / np.maximum(1 - 1 / len(centred) - x**2, 1e-9)
    classical = np.vecdot(residuals, residuals) / (len(centred) - 2)
    return slopes / np.sqrt(np.maximum(np.vecdot(inflated, inflated), classical) + 1e-20)


def spread_by_level(readings: Readings) -> tuple[float, float] | None:
    """Return one reading's error sd in the lowest and the highest third, if they clearly differ."""
    if readings.columns is None or readings.n_readings is None:
        return None
    repeated = np.flatnonzero(readings.n_readings > 1)
    w, columns, counts = readings.take(repeated[:: len(repeated) // (_ENOUGH_ROWS // 4) + 1])
    if len(w) < 30 or columns is None or counts is None:
        return None
    variances = (np.nansum((columns - w[:, None]) ** 2, axis=1) / (counts - 1))[np.argsort(w)]
    low, high = variances[: len(w) // 3], variances[-(len(w) // 3) :]
    # Compared as sds, which one wild row moves less.
    error = np.sqrt((np.sqrt(low).var() + np.sqrt(high).var()) / len(low))
    sds = float(np.sqrt(low.mean())), float(np.sqrt(high.mean()))
    clear = abs(np.sqrt(high).mean() - np.sqrt(low).mean()) > 3.3 * error
    return sds if clear and max(sds) > 1.15 * min(sds) else None
