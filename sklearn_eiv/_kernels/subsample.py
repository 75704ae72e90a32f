"""Subsamples that are chosen by the rows' values, and so never by their order.

Every k-th row will not do: a table that cycles through its standards would show only some of them.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._typing import Array
from .blocks import even_places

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
