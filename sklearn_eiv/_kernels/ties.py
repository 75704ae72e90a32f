"""Values that are the same but for rounding. No answer may turn on their last digits."""

import numpy as np

from .._typing import Array, Values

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
