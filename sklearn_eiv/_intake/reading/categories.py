"""Columns of category type, as one 0/1 term for each level but the first."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..._storage import stored_as
from ..._typing import Array
from .arrays import as_list, hashable, is_missing, is_pandas

Level = str | float
_MOST_LISTED = 12


@stored_as("category")
@dataclass(frozen=True)
class Category:
    """The levels that a fit saw in one of the user's columns."""

    column: int
    levels: tuple[Level, ...]  # the first has no term
    listed: tuple[Level, ...]  # all that the column's type allows; none if it allows any

    @classmethod
    def of(cls, column: int, values: Any, unused: Array | None) -> "Category":
        """Return the levels that occur in the rows with some weight, in their type's order."""
        distinct, codes = _factorised(values)
        counts = np.bincount(codes if unused is None else codes[~unused], minlength=len(distinct))
        seen = {level for level, n in zip(distinct, counts, strict=True) if n and level is not None}
        listed = list(dict.fromkeys(map(_level, _listed_levels(values))))
        levels = [level for level in listed if level in seen] + sorted(seen - set(listed))
        return cls(column, tuple(levels), tuple(listed))

    def dummies(self, values: Any, described: str, unused: Array | None) -> Any:
        """Return a sparse array with a row for each value, and a column for each term."""
        (distinct, codes), places = _factorised(values), {k: i for i, k in enumerate(self.levels)}
        place = np.array([-1 if k is None else places.get(k, -1) for k in distinct])[codes]
        if unused is not None:
            place[unused] = 0
        if place.min() < 0:
            row = int(place.argmin())
            raise ValueError(f"{described} holds {self._fault(distinct[codes[row]], row)}")
        rows = np.flatnonzero(place)
        entries = np.ones(len(rows)), (rows, place[rows] - 1)
        return sparse.csc_array(entries, shape=(len(place), len(self.levels[1:])))

    def is_absent(self, values: Any) -> Array:
        """Return whether each value is a level that the fit's column allowed, but did not have."""
        distinct, codes = _factorised(values)
        absent = set(self.listed or distinct) - {None, *self.levels}
        return np.array([level in absent for level in distinct])[codes]

    def _fault(self, level: Level | None, row: int) -> str:
        where = f"at row {row}, counting from 0"
        if level is None:
            return (
                f"a missing value {where}. Drop that row, or give such rows a level of their own."
            )
        more = " and more" * (len(self.levels) > _MOST_LISTED)
        return (
            f"the unseen level {level!r} {where}. The fit's rows with any weight had only "
            f"{list(self.levels[:_MOST_LISTED])}{more}. Drop that row, or merge that level with "
            "another before fitting."
        )


def _factorised(values: Any) -> tuple[list[Level | None], Array]:
    """Return the distinct levels, with None for a missing one, and each row's place among them."""
    labels = _labels(values)
    places = {label: k for k, label in enumerate(dict.fromkeys(labels))}
    codes = np.fromiter(map(places.__getitem__, labels), np.intp, len(labels))
    return [None if is_missing(label) else _level(label) for label in places], codes


def _labels(values: Any) -> list[Any]:
    return list(map(hashable, as_list(values)))


def _level(label: Any) -> Level:
    """Return a label as plain data, which a pickle can hold. An interval becomes its text."""
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    return label if type(label) in (bool, int, float) else str(label)


def _listed_levels(values: Any) -> list[Any]:
    """Return the levels that a column's type lists. polars' Categorical has none of its own."""
    if is_pandas(values) and hasattr(values.array, "__arrow_array__"):
        values = values.array.__arrow_array__()
    if hasattr(values, "to_pylist"):
        chunks = getattr(values, "chunks", [values])
        return [level for chunk in chunks for level in _labels(chunk.dictionary)]
    return [] if str(values.dtype).startswith("Categorical") else _labels(values.dtype.categories)
