"""A noisy variable's readings: its replicates, their shifts, and those that rows share."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import special

from .._kernels.algebra import squares, total, weighted
from .._kernels.ordering import ROUNDING, count_distinct, glimpse, is_laid_out, ties
from .._typing import Array
from .._warnings import Diagnostic

# As a fraction of the quartiles' distance: copies of a reading differ by less, in any units.
_TIED = 1e-7
# Ties, which thinning would break, show in this many rows.
_ENOUGH_FOR_TIES = 20_000
# The chance that replicates which agree are shifted all the same, if only a little.
_SHIFT_LEVEL = 0.002
# So few readings may be a design's levels, each prepared afresh for every row.
MOST_LEVELS = 12
MAY_BE_SHARED = Diagnostic(
    "Readings of W recur in several rows, which are taken to be independent. If those rows share "
    "one measurement, they share its error: the standard errors are then too small and a test "
    "rejects true models. Pass clusters=, with a label for each measurement."
)


# In standard errors: rows with gaps seldom differ so far from the others by chance.
_CHOSEN = 4.5


class Readings(NamedTuple):
    """One noisy variable, in the user's units."""

    w: Array
    columns: Array | None = None  # (rows, readings) where there are several; NaN is a gap
    n_readings: Array | None = None

    @property
    def squares(self) -> Array:
        """The sum of each row's squared differences from its mean."""
        squares = np.zeros(len(self.w))
        for column in np.asarray(self.columns).T:
            squares += np.fmax((column - self.w) ** 2, 0)  # A gap adds nothing.
        return squares

    @property
    def has_chosen_gaps(self) -> bool:
        """Whether a reading decided which rows were read again. Those then regress to the mean."""
        columns = np.asarray(self.columns).T
        is_whole = np.asarray(self.n_readings) == np.max(np.asarray(self.n_readings))
        for column in columns if not is_whole.all() else ():
            has_value = ~np.isnan(column)
            whole, others = column[has_value & is_whole], column[has_value & ~is_whole]
            if min(len(whole), len(others)) > 1:
                noise = np.nanstd(column) * np.sqrt(1 / len(whole) + 1 / len(others))
                if abs(whole.mean() - others.mean()) > _CHOSEN * noise:
                    return True
        return False

    def repeats(self, counts: Array | None, survey: Array | None) -> float:
        """Return the degrees of freedom within rows, or Kish's effective number of them."""
        degrees = weighted(np.asarray(self.n_readings) - 1.0, counts)
        if survey is None:
            return float(degrees.sum())
        return float((degrees @ survey) ** 2 / (degrees @ survey**2))

    def take(self, kept: Array) -> "Readings":
        """Return a subset of the rows."""
        rest = (None if values is None else values[kept] for values in self[1:])
        return Readings(self.w[kept], *rest)


def shared_readings(readings: Readings, y: Array) -> Array | None:
    """Return a label for each measurement, if rows share them and rounding does not explain it.

    A row that is repeated whole, with its y, is a count.
    """
    # Means of rounded readings have uneven steps.
    w = readings.w if readings.columns is None else reduce(np.fmax, readings.columns.T)
    if len(w) > _ENOUGH_FOR_TIES:
        # A narrow window holds every copy of its readings. If it has few, a glimpse shows them.
        some = glimpse(w)
        centre, reach = some.mean(), some.std() * _ENOUGH_FOR_TIES / len(w)
        near = w[(w > centre - reach) & (w < centre + reach)]
        has_many = len(near) and count_distinct(near, 100) >= 100
        if _shared_values(near if has_many else glimpse(w, _ENOUGH_FOR_TIES)) is None:
            return None
    if (values := _shared_values(w)) is None:
        return None
    labels = np.searchsorted(values, w, side="right") - 1
    some_y = np.empty(len(values))
    some_y[labels] = y
    return None if np.allclose(y, some_y[labels], ROUNDING, 0) else labels


def _shared_values(w: Array) -> Array | None:
    ordered = np.sort(w)
    middle = ordered[len(ordered) * 3 // 4] - ordered[len(ordered) // 4]
    values, counts = ties(ordered, _TIED * middle)
    if not 3 <= len(values) - 1 <= 0.6 * len(ordered) or len(ordered) < 10:
        return None
    if not np.ptp(counts):
        return None if is_laid_out(values, counts) else values
    # Rounding, even before a log or a change of units, makes neighbouring gaps alike. So few
    # readings that they leave holes among the rounded values are mostly lone ones.
    gaps = np.diff(values)
    irregular = np.median(np.abs(np.diff(np.log(gaps)))) > 0.5 and gaps.max() > 4.5 * gaps.min()
    return values if irregular and np.mean(counts == 1) < 0.25 else None


def column_shifts(readings: Readings, weights: Array | None) -> Array | None:
    """Return how far each column of replicates lies above the mean of all, if any clearly does.

    These are the column effects of a two-way analysis of variance. They fade in past its F test.
    """
    if readings.columns is None or readings.n_readings is None:
        return None
    is_read = ~np.isnan(readings.columns.T)
    deviations = np.where(is_read, readings.columns.T - readings.w, 0)
    if not (unit := np.abs(deviations).max()):
        return None
    counts, sums = total(1.0 * is_read, weights), total(deviations / unit, weights)
    normal = np.diag(counts) - squares(1.0 * is_read, weighted(1 / readings.n_readings, weights))
    shifts, _, rank, _ = np.linalg.lstsq(normal, sums, 1e-9)
    left, explained = total(readings.n_readings - 1.0, weights) - rank, shifts @ sums
    if left < 1 or not rank:
        return None
    noise = (total(np.sum((deviations / unit) ** 2, axis=0), weights) - explained) / left
    chance = rank * special.fdtri(rank, left, 1 - _SHIFT_LEVEL) * max(noise, 0)
    if explained <= chance or readings.has_chosen_gaps:
        return None
    return unit * (1 - (chance / explained) ** 2) * (shifts - counts @ shifts / counts.sum())


def unshifted(readings: Readings, shifts: Array | None) -> Readings:
    """Return the readings less their columns' shifts."""
    if shifts is None or readings.columns is None:
        return readings
    columns = readings.columns - shifts
    return readings._replace(w=np.nanmean(columns, axis=1), columns=columns)
