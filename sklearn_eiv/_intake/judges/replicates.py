"""Judges repeated readings, which must differ by their errors alone."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._kernels.subsample import representative_rows
from ..._kernels.ties import is_constant, with_exact_ties
from ..._typing import Array
from ..._warnings import TOO_LARGE, Doubt
from ..reading.study import Study
from ..statements.base import Readings

# The chances of doubting a variable's sound replicates, for a shift and for a trend.
_SHIFT_LEVEL, _TREND_LEVEL = 0.002, 0.0005
# A disagreement that so many rows cannot show is too small to matter.
_ENOUGH_ROWS = 20_000


class _Disagreement(NamedTuple):
    """A column less the mean of the others in its row, which should be pure noise."""

    column: int
    shift: float
    std_error: float
    shift_excess: float  # its t statistic over the critical one
    trend_excess: float  # the same for the clearest of its trends
    along: str  # the variable of that trend


def about_replicates(
    readings: Readings, names: Sequence[str], others: Mapping[str, Array], study: Study, remedy: str
) -> Iterator[Doubt]:
    """Doubt the column that most clearly differs from its fellows, in mean or along `others`."""
    if readings.columns is None:
        return
    tried = [1] if len(names) == 2 else range(len(names))  # Of two, each is the other's negative.
    found = [one for k in tried if (one := _disagreement(readings, k, others, study, len(tried)))]
    worst = max(found, key=lambda one: max(one.shift_excess, one.trend_excess), default=None)
    if worst is None or max(worst.shift_excess, worst.trend_excess) <= 1:
        return
    difference = f"{names[worst.column]} minus {'the others' if names[2:] else names[0]}"
    findings, causes = [], []
    if worst.shift_excess > 1:
        findings.append(f"averages {worst.shift:.4g} (standard error {worst.std_error:.2g})")
        causes.append("A shift is counted as error, never removed: subtract any known bias first.")
    if worst.trend_excess > 1:
        findings.append(f"changes with {worst.along}")
        causes.append("A column may be on another scale, or hold imputed values in place of NaN.")
    how = "differ in mean" if worst.shift_excess > worst.trend_excess else "disagree"
    message = f"Replicate columns {how}: {difference} {' and '.join(findings)}. {' '.join(causes)}"
    yield Doubt(f"{message} {remedy}", overrules=(TOO_LARGE,))


def _disagreement(
    readings: Readings, k: int, others: Mapping[str, Array], study: Study, n_tried: int
) -> _Disagreement | None:
    columns, n_readings = np.asarray(readings.columns), np.asarray(readings.n_readings)
    is_compared = ~np.isnan(columns[:, k]) & (n_readings > 1)
    rows = _some_of(is_compared, _ENOUGH_ROWS, readings.w, next(iter(others.values())))
    if len(rows) < 3:
        return None
    w, counts = readings.w[rows], np.ones(len(rows)) if study.counts is None else study.counts[rows]
    difference = (columns[rows, k] - w) * n_readings[rows] / (n_readings[rows] - 1)
    unit = np.abs(difference).max()
    if unit <= 1e-12 * np.abs(w).max():
        return None

    # The square and the product serve a curve that turns. The level itself is no witness, since
    # it follows the difference wherever one reading is merely noisier.
    level, bounded = _bounded(w), [_bounded(values[rows]) for values in others.values()]
    witnesses = np.vstack([(along, along**2, along * level) for along in bounded])
    cluster = np.asarray(study.cluster)[rows] if study.sampling.n_clusters else None
    shift, std_error, trends = _mean_and_slopes(difference / unit, witnesses, counts, cluster)
    size = max(counts.sum(), 3)
    shift_limit = -special.stdtrit(size - 1, _SHIFT_LEVEL / (2 * n_tried))
    trend_limit = -special.stdtrit(size - 2, _TREND_LEVEL / (2 * n_tried * len(trends)))
    best = int(np.argmax(np.abs(trends)))
    excesses = abs(shift) / std_error / shift_limit, abs(trends[best]) / trend_limit
    return _Disagreement(k, unit * shift, unit * std_error, *excesses, list(others)[best // 3])


def _some_of(marked: Array, n_wanted: int, w: Array, other: Array) -> Array:
    """Return about so many of the marked rows. The other column parts those that tie in W."""
    rows = representative_rows(
        n_wanted * len(w) // (int(np.count_nonzero(marked)) or 1), [w, other]
    )
    return rows[marked[rows]]


def _bounded(values: Array) -> Array:
    """Return a centred, increasing function of the values, in which no far row stands out."""
    if is_constant(values):
        return np.zeros(len(values))
    scaled = (values - values.mean()) / np.ptp(values)
    bounded = np.tanh(scaled / (2 * scaled.std()))
    return bounded - bounded.mean()


def _mean_and_slopes(
    values: Array, witnesses: Array, counts: Array, cluster: Array | None
) -> tuple[float, float, Array]:
    """Return the mean, its standard error, and the t statistic of the slope on each witness.

    Each takes the largest of its variances. HC3 allows for an error that grows with the level, the
    classical one for few rows, and that by cluster for errors that rows share.
    """
    size = counts.sum()
    mean, x = counts @ values / size, witnesses - (witnesses @ counts / size)[:, None]
    x /= np.maximum(np.sqrt(x**2 @ counts), 1e-9)[:, None]
    slopes = x @ (counts * values)
    residuals = values - mean - slopes[:, None] * x
    of_slopes = x * residuals / np.maximum(1 - 1 / size - x**2, 1e-9)
    influences = np.vstack([(values - mean) / np.sqrt(size * max(size - 1, 1)), of_slopes])
    variances = influences**2 @ counts
    variances[1:] = np.maximum(variances[1:], residuals**2 @ counts / max(size - 2, 1))
    if cluster is not None:
        totals = np.array([np.bincount(cluster, one * counts) for one in influences])
        variances = np.maximum(variances, np.vecdot(totals, totals))
    std_errors = np.sqrt(variances + 1e-20)
    return mean, std_errors[0], slopes / std_errors[1:]


def spread_by_level(readings: Readings, y: Array) -> tuple[float, float] | None:
    """Return one reading's error sd in the lowest and the highest third, if they clearly differ."""
    if readings.columns is None or readings.n_readings is None:
        return None
    some = _some_of(readings.n_readings > 1, _ENOUGH_ROWS // 4, readings.w, y)
    w, columns, counts = readings.take(some)
    if len(w) < 30 or columns is None or counts is None:
        return None
    variances, w = np.nansum((columns - w[:, None]) ** 2, axis=1) / (counts - 1), with_exact_ties(w)
    ends = np.sort(w)[[len(w) // 3 - 1, -(len(w) // 3)]]
    low, high = variances[w <= ends[0]], variances[w >= ends[1]]
    # Compared as sds, which one wild row moves less.
    error = np.sqrt(np.sqrt(low).var() / len(low) + np.sqrt(high).var() / len(high))
    sds = float(np.sqrt(low.mean())), float(np.sqrt(high.mean()))
    clear = abs(np.sqrt(high).mean() - np.sqrt(low).mean()) > 3.3 * error
    return sds if clear and max(sds) > 1.15 * min(sds) else None
