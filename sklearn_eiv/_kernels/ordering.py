"""Quantiles, ties and subsamples, none of which may turn on the rows' order or last digits."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._typing import Array, Values
from .resources import even_places


def quantiles(values: Array, probabilities: ArrayLike, weights: Array | None) -> Array:
    """Return what `numpy.quantile` would if each row were repeated by its weight.

    Weights under 1 are first scaled up, so that the least counts once, unless it is next to none.
    The result is the mean of the ordered values over one count, so it never jumps with a weight.
    """
    if weights is None:
        # One sort is several times as fast as the partitions of `numpy.quantile`.
        ordered, places = np.sort(values), np.multiply(probabilities, len(values) - 1)
        below, above = (ordered[end(places).astype(np.intp)] for end in (np.floor, np.ceil))
        return below + (above - below) * (places % 1)
    order = np.argsort(values)
    ends = np.cumsum(weights[order] / min(max(weights.min(), 1e-3 * weights.mean()), 1))
    starts = np.multiply(probabilities, ends[-1] - 1)
    first = np.searchsorted(ends[:-1], starts, side="right")
    below, above = values[order[first]], values[order[np.searchsorted(ends[:-1], starts + 1)]]
    return below + (above - below) * np.clip(starts + 1 - ends[first], 0, 1)


# --------------------------------------------------------------------------------------------------
# Ties: values that are the same but for rounding.

# As a fraction of their size: copies of one number differ by less, after a few operations on each.
ROUNDING = 3e-14


def are_tied(low: float, high: float) -> bool:
    """Return whether the least and the greatest of some values are one number."""
    return high - low <= ROUNDING * max(-low, high)


def is_constant(values: Array) -> bool:
    """Return whether all the values are one number."""
    return are_tied(float(np.min(values)), float(np.max(values)))


def ties(ordered: Array, tolerance: Values | None = None) -> tuple[Array, Array]:
    """Return the first value and the length of each run that lies within the tolerance."""
    if tolerance is None:  # A value near zero has the rounding of the usual ones, not the wildest.
        usual = max(-ordered[len(ordered) // 10], ordered[(len(ordered) - 1) * 9 // 10])
        tolerance = ROUNDING * np.maximum(np.abs(ordered), usual)
    gaps = np.diff(ordered, prepend=-np.inf)
    is_first = gaps > tolerance
    if gaps[~is_first].any():  # A long run of short steps is a fine scale, and no tie.
        run = np.cumsum(is_first) - 1
        is_long = np.bincount(run, ordered - ordered[is_first][run] > tolerance) > 0
        is_first |= is_long[run] & (gaps > 0)
    (firsts,) = np.nonzero(is_first)
    return ordered[firsts], np.diff(firsts, append=len(ordered))


def distinct(values: Array) -> Array:
    """Return each different value once, in order."""
    return ties(np.sort(values))[0]


def with_exact_ties(values: Array) -> Array:
    """Return the values with each run of ties set to its least, so that == finds them."""
    least = distinct(values)
    return least[np.searchsorted(least, values, side="right") - 1]


def exact_if_constant(values: Array) -> Array:
    """Return the values, or copies of one if they differ only by rounding, which no fit may use."""
    if not are_tied(*sorted((values[0], values[-1]))):
        return values
    low, high = values.min(), values.max()
    return np.full(len(values), high) if low < high and are_tied(low, high) else values


def count_distinct(w: Array, enough: int) -> int:
    """Return the number of distinct values, or any number from `enough` up if it is that many."""
    among_the_first = len(distinct(w[: 2 * enough]))
    return among_the_first if among_the_first >= enough else len(distinct(w))


def glimpse(w: Array, size: int = 1000) -> Array:
    """Return readings at random places. They only say whether all are worth a sort."""
    return w if len(w) <= size else w[np.random.default_rng(0).choice(len(w), size, replace=False)]


def is_laid_out(values: Array, counts: Array) -> bool:
    """Return whether these are a design's points: equally often, in steps that never shrink."""
    gaps = np.diff(values)
    return not np.ptp(counts) and bool((gaps[1:] > 0.999 * gaps[:-1]).all())


# --------------------------------------------------------------------------------------------------
# Subsamples that are chosen by the rows' values, and so never by their order.
#
# Every k-th row will not do: a table that cycles through its standards would show only some of
# them.

_BLOCK = 2**14
# A column's range is cut into about so many stripes: many more than any pattern has, and few enough
# that rounding moves no row out of its own.
_STRIPES = 10_000


def representative_rows(n_wanted: int, columns: Sequence[Array]) -> Array:
    """Return the places of about so many rows, each with the same chance; or of all, if no more.

    The columns are mixed into one number. A row is drawn if its fractional part is small, which
    takes no sort. But copies of a row are then drawn together, so if they are common the rows are
    taken at even ranks of the mix.
    """
    n_rows = len(columns[0])
    if n_rows <= n_wanted:
        return np.arange(n_rows)
    ranges = [(float(column.min()), float(column.max())) for column in columns]
    blocks = []
    for place in even_places(n_rows, _BLOCK):
        mixed = _mix([column[place] for column in columns], ranges)
        mixed += np.pi  # Or the least row would lie at a stripe's edge.
        mixed -= np.floor(mixed)
        blocks.append(place.start + np.flatnonzero(mixed < n_wanted / n_rows))
    drawn = np.concatenate(blocks)
    mixed = np.sort(_mix([column[drawn] for column in columns], ranges))
    n_distinct = np.count_nonzero(np.diff(mixed, prepend=-1) > 1e-9)
    if max(len(drawn) - n_wanted, n_wanted - n_distinct) < 4 * np.sqrt(n_wanted):
        return drawn
    # An outlier also leads here, so the others get a centre that keeps their digits.
    centres = map(np.median, columns)
    ranges = [(mid, mid + high - low) for mid, (low, high) in zip(centres, ranges, strict=True)]
    return at_even_ranks(n_wanted, _mix(columns, ranges))


def _mix(columns: Sequence[Array], ranges: Sequence[tuple[float, float]]) -> Array:
    """Return a sum in which no whole multiples cancel, so that rounded rows stay distinct."""
    mixed = np.zeros(len(columns[0]))
    for k, (column, (low, high)) in enumerate(zip(columns, ranges, strict=True)):
        if high - low > 1e-9 * max(-low, high):  # Or rounding would decide.
            term = column - low
            term *= _STRIPES * math.exp(math.sin(k + 1)) / (high - low)
            mixed += term
    return mixed


def at_even_ranks(n_wanted: int, values: Array, offset: float = 0.5) -> Array:
    """Return the places of so many rows at even ranks of the values; or of all, if no more."""
    order, step = np.argsort(values), max(len(values) / n_wanted, 1)
    return order[((np.arange(min(n_wanted, len(values))) + offset) * step).astype(np.intp)]
