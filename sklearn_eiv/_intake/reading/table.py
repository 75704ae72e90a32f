"""The columns of a frame or a matrix, from any library."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse

from ..._typing import Array
from .arrays import as_floats, bare, is_pandas, labels_of, refuse_categories, require_finite, zeroed
from .quantities import unit_of

# Fewer sparse columns than this are simply made dense.
WORTH_KEEPING_SPARSE = 20


@dataclass(frozen=True)
class Table:
    """The columns of a 2-D argument. NaN stands for every kind of missing value."""

    argument: str
    values: Any  # a sparse array of shape (rows, columns), or a list with None for any left out
    labels: list[Any] | None
    units: list[Any]  # of each column

    def __len__(self) -> int:
        return len(self.units)

    def __getitem__(self, k: int) -> Any:
        return (
            self.values[:, [k]].toarray()[:, 0] if sparse.issparse(self.values) else self.values[k]
        )

    @property
    def n_rows(self) -> int:
        """The length of each column."""
        if sparse.issparse(self.values):
            return int(self.values.shape[0])
        return next(len(column) for column in self.values if column is not None)

    def as_floats(self) -> "Table":
        """Return the table as float64."""
        if not sparse.issparse(self.values):
            return replace(self, values=[self.floats(k) for k in range(len(self))])
        values = sparse.csc_array(self.values)
        values.data = as_floats(values.data, self.argument)
        return replace(self, values=values)

    def floats(self, k: int) -> Array:
        """Return one column as float64. One that was left out is missing throughout."""
        column = self[k]
        return (
            np.full(self.n_rows, np.nan) if column is None else as_floats(column, self.describe(k))
        )

    def column(self, k: int, *, allow_missing: bool = False) -> Array:
        """Return one column, which must be finite."""
        values = self[k]
        require_finite(values, self.describe(k), allow_missing=allow_missing)
        return np.asarray(values)

    def columns(self, places: Sequence[int], *, allow_missing: bool = False) -> Any:
        """Return several, of shape (columns, rows). Many sparse ones stay sparse."""
        if (
            len(places) > WORTH_KEEPING_SPARSE
            and not allow_missing
            and sparse.issparse(self.values)
        ):
            chosen = sparse.csc_array(self.values[:, list(places)].T)
            if np.isfinite(chosen.data).all():
                return chosen
        columns = np.empty((len(places), self.n_rows))
        for target, k in zip(columns, places, strict=True):
            target[:] = self.column(k, allow_missing=allow_missing)
        return columns

    def ignoring(self, unused: Array | None) -> "Table":
        """Return the table with zeros in the rows of no weight."""
        if unused is None:
            return self
        if not sparse.issparse(self.values):
            return replace(self, values=[zeroed(column, unused) for column in self.values])
        values = self.values.copy()
        values.data[unused[values.indices]] = 0
        return replace(self, values=values)

    def describe(self, k: int) -> str:
        """Return how a message names a column."""
        if self.labels is None and len(self) == 1:
            return self.argument
        return f"Column {k if self.labels is None else self.labels[k]!r} of {self.argument}"


def read_table(values: Any, argument: str) -> Table:
    """Return the columns of a frame or a matrix, without a copy where they are float64."""
    return given_columns(values, argument).as_floats()


def given_columns(values: Any, argument: str, *, vector_is_column: bool = False) -> Table:
    """Return the columns of a frame or a matrix, each still of its own type."""
    labels = labels_of(values, argument)
    columns: Any
    if labels is not None:
        by_place = is_pandas(values)
        columns = [values.iloc[:, k] if by_place else values[one] for k, one in enumerate(labels)]
        shape, units = (len(values), len(labels)), list(map(unit_of, columns))
    else:
        refuse_categories(values, argument)
        array = values if sparse.issparse(values) else bare(values, argument)
        if array.ndim == 1 and vector_is_column:
            array = array.reshape(-1, 1)
        if array.ndim != 2:
            raise ValueError(
                f"{argument} must be 2-D, with a column for each feature, but has shape "
                f"{array.shape}. Reshape your data: for one noisy variable, pass W[:, None], or "
                "df[['name']] from a DataFrame."
            )
        shape, units = array.shape, [unit_of(values)] * array.shape[1]
        columns = sparse.csc_array(array) if sparse.issparse(array) else list(array.T)
    if 0 in shape:
        raise ValueError(
            f"{argument} has 0 {'feature' if shape[0] else 'sample'}(s) (shape={shape}) while a "
            "minimum of 1 is required."
        )
    return Table(argument, columns, labels, units)


def position_of(table: Table, feature: Any, argument: str) -> int:
    """Return the column that an argument names, by its label or its index."""
    if isinstance(feature, str):
        if table.labels is None:
            raise ValueError(
                f"{argument}={feature!r} is a name, but {table.argument} has no column names. "
                "Pass a DataFrame (in a Pipeline: set_output(transform='pandas')), or an index."
            )
        if (count := table.labels.count(feature)) != 1:
            raise ValueError(
                f"{argument}={feature!r} must name exactly one of the columns {table.labels}, but "
                f"that column is {'repeated' if count else 'missing'}."
            )
        return table.labels.index(feature)
    if isinstance(feature, bool) or not isinstance(feature, Integral):
        raise TypeError(f"{argument} must be a column's index or name, not {feature!r}.")
    if not -len(table) <= int(feature) < len(table):
        raise ValueError(
            f"{argument}={feature} is out of range: {table.argument} has {len(table)} feature(s)."
        )
    return int(feature) % len(table)
