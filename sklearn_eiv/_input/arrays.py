"""Containers of every kind, read as float64. The user's data are never changed.

narwhals reads the frames and the series of pandas, polars and Arrow. NumPy reads all else.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Number
from typing import Any, Self, cast

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import is_dask_dataframe, is_pandas_dataframe, is_pandas_series
from scipy import sparse
from sklearn.exceptions import DataConversionWarning

from .._typing import Array
from .._warnings import Diagnostic
from .quantities import unit_of

# Fewer sparse columns than this are simply made dense.
WORTH_KEEPING_SPARSE = 20
_PLAIN_TYPES = (nw.Float64, nw.Float32, nw.Int64, nw.Int32, nw.Int16, nw.Int8, nw.Boolean)


class MissingValueError(ValueError):
    """A row lacks a number that it needs."""


class NamedColumns(dict[Any, Any]):
    """Columns under their labels, each still with its own type and unit."""


@dataclass(frozen=True)
class Table:
    """The columns of a 2-D argument. Each is converted and checked when it is asked for."""

    argument: str
    values: Any  # a sparse array of shape (rows, columns), or a list with None for any left out
    labels: list[Any] | None
    units: list[Any]  # of each column
    unused: Array | None = None  # the rows of no weight, which may hold anything

    @classmethod
    def of(cls, values: Any, argument: str, unused: Array | None = None) -> Self:
        """Return the columns of a frame or a matrix. One that is called W may be a vector."""
        columns: Any
        if (named := named_columns(values, argument)) is not None:
            labels, columns = list(named), list(named.values())
            shape = len(columns[0]) if columns else len(values), len(labels)
            units = list(map(unit_of, columns))
        else:
            refuse_categories(values, argument)
            array = values if sparse.issparse(values) else bare(values, argument)
            if array.ndim == 1 and argument == "W":
                array = array.reshape(-1, 1)
            if array.ndim != 2:
                raise ValueError(
                    f"{argument} must be 2-D, with a column for each feature, but has shape "
                    f"{array.shape}. Reshape your data: for one noisy variable, pass W[:, None], "
                    "or df[['name']] from a DataFrame."
                )
            labels, shape, units = None, array.shape, [unit_of(values)] * array.shape[1]
            columns = sparse.csc_array(array) if sparse.issparse(array) else list(array.T)
        if 0 in shape:
            raise ValueError(
                f"{argument} has 0 {'feature' if shape[0] else 'sample'}(s) (shape={shape}) while "
                "a minimum of 1 is required."
            )
        return cls(argument, columns, labels, units, unused)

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

    def floats(self, k: int, *, allow_missing: bool = False) -> Array:
        """Return one column, which must be finite. One that was left out is missing throughout."""
        column = np.full(self.n_rows, np.nan) if (given := self[k]) is None else given
        values = zeroed(as_floats(column, self.describe(k)), self.unused)
        require_finite(values, self.describe(k), allow_missing=allow_missing)
        return values

    def matrix(self, places: Sequence[int], *, allow_missing: bool = False) -> Any:
        """Return several, of shape (columns, rows). Many sparse ones stay sparse."""
        if (
            sparse.issparse(self.values)
            and len(places) > WORTH_KEEPING_SPARSE
            and not allow_missing
        ):
            chosen = self.values[:, list(places)]
            unused = None if self.unused is None else self.unused[chosen.indices]
            chosen.data = zeroed(as_floats(chosen.data, self.argument), unused)
            if np.isfinite(chosen.data).all():  # If not, the loop names the column and the row.
                return sparse.csc_array(chosen.T)
        columns = np.empty((len(places), self.n_rows))
        for target, k in zip(columns, places, strict=True):
            target[:] = self.floats(k, allow_missing=allow_missing)
        return columns

    def describe(self, k: int) -> str:
        """Return how a message names a column."""
        if self.labels is None and len(self) == 1:
            return self.argument
        return f"Column {k if self.labels is None else self.labels[k]!r} of {self.argument}"

    def position(self, feature: Any, argument: str) -> int:
        """Return the column that an argument names, by its label or its index."""
        if isinstance(feature, str):
            if self.labels is None:
                raise ValueError(
                    f"{argument}={feature!r} is a name, but {self.argument} has no column names. "
                    "Pass a DataFrame (in a Pipeline: set_output(transform='pandas')), or an index."
                )
            if feature not in self.labels:
                raise ValueError(
                    f"{argument}={feature!r} must name exactly one of the columns {self.labels}, "
                    "but that column is missing."
                )
            return self.labels.index(feature)
        if isinstance(feature, bool) or not isinstance(feature, Integral):
            raise TypeError(f"{argument} must be a column's index or name, not {feature!r}.")
        if not -len(self) <= int(feature) < len(self):
            raise ValueError(
                f"{argument}={feature} is out of range: {self.argument} has {len(self)} feature(s)."
            )
        return int(feature) % len(self)


# --------------------------------------------------------------------------------------------------
# Arguments that hold a value for each row.


def read_vector(values: Any, argument: str, n_rows: int) -> Array:
    """Return one value for each row, which may still be NaN."""
    refuse_categories(values, argument)
    array = bare(values, argument)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.shape != (n_rows,):
        raise ValueError(
            f"{argument} must hold one value for each of the {n_rows} rows, but has shape "
            f"{array.shape}."
        )
    return as_floats(array, argument)


def read_scalar_or_vector(
    values: Any, argument: str, n_rows: int, unused: Array | None = None
) -> Array:
    """Return finite values, one for each row; a scalar stands for every row."""
    if (array := bare(values, argument)).ndim == 0:
        vector = np.broadcast_to(as_floats(array[None], argument), n_rows)
    else:
        vector = zeroed(read_vector(values, argument, n_rows), unused)
    require_finite(vector, argument)
    return vector


def read_array(values: Any, argument: str, unused: Array | None = None) -> Array:
    """Return finite floats, in any shape."""
    array = bare(values, argument)
    floats = zeroed(as_floats(array.ravel(), argument).reshape(array.shape), unused)
    with np.errstate(invalid="ignore"):
        require_finite(floats.sum(axis=tuple(range(1, floats.ndim))) * np.ones(1), argument)
    return floats


def read_labels(values: Any, argument: str, n_rows: int) -> Array:
    """Return one label of any type for each row, with none missing."""
    if isinstance(values, str):
        raise TypeError(
            f"{argument} takes the labels themselves, not a column's name. Pass "
            f"{argument}=data[{values!r}], and leave that column out of X; or give the estimator "
            f"from_columns={{{argument!r}: {values!r}}}."
        )
    if (columns := named_columns(values, argument)) and len(columns) == 1:
        (values,) = columns.values()
    labels = bare(values, argument)
    if isinstance(values, list) and labels.ndim == 2 and isinstance(values[0], tuple):
        labels = np.fromiter(values, dtype=object)
    if labels.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"{argument} must hold one label for each of the {n_rows} rows, but has shape "
            f"{labels.shape}."
        )
    labels = labels.ravel()
    if labels.dtype.kind in "OT":
        labels = np.fromiter(map(hashable, labels), object)
        missing = np.fromiter(map(is_missing, labels), bool)
    else:
        missing = labels != labels
    if missing.any():
        raise ValueError(
            f"{argument} holds a missing label at row {np.argmax(missing)}, counting from 0. Drop "
            "that row or fill it in."
        )
    return labels


def zeroed(values: Array, unused: Array | None) -> Array:
    """Return the values with zeros, which pass every check, in the rows of no weight."""
    return values if unused is None else np.where(unused, 0, values.T).T


def require_finite(values: Array, described: str, *, allow_missing: bool = False) -> None:
    """Refuse NaN and infinity, naming the first row that holds one."""
    if not allow_missing and np.isfinite(np.einsum("i->", values)):  # One pass, and no copy.
        return
    bad = np.isinf(values) if allow_missing else ~np.isfinite(values)
    if bad.any():
        row = int(np.argmax(bad))
        where = f"at row {row}, counting from 0. Drop that row or fill it in."
        if np.isnan(values[row]):
            raise MissingValueError(
                f"{described} holds a missing value (NaN, NA or masked) {where}"
            )
        raise ValueError(f"{described} holds infinity {where}")


def require(holds: Array, values: Array, rule: str) -> None:
    """Refuse the first row at which a rule fails."""
    if not holds.all():
        row = int(np.argmin(holds))
        raise ValueError(f"{rule}, but is {values[row]:g} at row {row}, counting from 0.")


def warn_if_column(y: Any) -> None:
    """Give scikit-learn's warning for a y that is a column and not a vector."""
    if y is not None and shape_of(y, "y")[1:] == (1,):
        # Its own function for this would swap the warning filters, which all threads share.
        warnings.warn(
            "A column-vector y was passed when a 1d array was expected. Please change the shape "
            "of y to (n_samples, ), for example using ravel().",
            DataConversionWarning,
            stacklevel=3,
        )


def misalignments(**arguments: Any) -> list[Diagnostic]:
    """Return a diagnostic for each pandas object whose index says that its rows are other rows."""
    indices = {name: index_of(values) for name, values in arguments.items() if values is not None}
    indexed = [(name, index) for name, index in indices.items() if index is not None]
    if len(indexed) < 2:
        return []
    # An index of 0 to n - 1 was probably made afresh, and says nothing of other labels.
    labelled = [pair for pair in indexed if not np.array_equal(pair[1], np.arange(len(pair[1])))]
    diagnostics = []
    for name, index in indexed[1:]:
        first_name, first = indexed[0]
        comparable = len(index) == len(first) and index.nlevels == first.nlevels
        if comparable and not index.equals(first) and index.isin(first).all():
            problem, is_sure = "the same index labels in another order", True
            remedy = f"Use {name}.loc[{first_name}.index]"
        elif (
            name in dict(labelled)
            and len(index) == len(labelled[0][1])
            and not index.equals(labelled[0][1])
        ):
            first_name, problem, is_sure = labelled[0][0], "different index labels", False
            remedy = "Drop rows from both together"
        else:
            continue
        diagnostics.append(
            Diagnostic(
                f"{name} and {first_name} have {problem}, so they are not aligned: rows are "
                f"matched by position. {remedy}; or, if they do match, pass one as an array.",
                refuses=is_sure,
            )
        )
    return diagnostics


# --------------------------------------------------------------------------------------------------
# What kind of container it is.


def named_columns(values: Any, argument: str) -> NamedColumns | None:
    """Return those of a data frame, a record array or an astropy table; None for all else."""
    if isinstance(dtype := getattr(values, "dtype", None), np.dtype):
        if not dtype.names or not np.ndim(values[dtype.names[0]]):  # One record is no table.
            return None
        return NamedColumns({name: values[name] for name in dtype.names})
    if isinstance(values, NamedColumns):
        return values
    try:
        if _is_arrow_table(values):
            frame = nw.from_arrow(values, backend="pyarrow")
        else:
            is_dask = is_dask_dataframe(values)
            frame = nw.from_native(values.compute() if is_dask else values, pass_through=True)
    except nw.exceptions.DuplicateError:
        raise ValueError(f"{argument} has a repeated column name. Give each its own.") from None
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(f"{argument} is a lazy frame. Pass {argument}.collect().")
    if isinstance(frame, nw.DataFrame):
        return NamedColumns({column.name: column.to_native() for column in frame.iter_columns()})
    return None


def _is_arrow_table(values: Any) -> bool:
    """Return whether it is a table of pyarrow, or a record batch, which narwhals does not know."""
    return hasattr(type(values), "to_struct_array")


def as_series(values: Any) -> nw.Series[Any] | None:
    """Return a column that NumPy does not hold as a series of narwhals; None for all else."""
    if isinstance(getattr(values, "dtype", None), np.dtype) or _is_arrow_table(values):
        return None
    found = nw.from_native(values, allow_series=True, pass_through=True)
    library: Any = type(values).__module__.partition(".")[0]
    if found is values and library in ("pandas", "pyarrow") and hasattr(values, "take"):
        found = nw.new_series("", values, backend=library)  # It is a bare array, or an index.
    if not isinstance(found, nw.Series):
        return None
    # pandas can hold types of Arrow that it cannot read.
    is_arrow = library == "pandas" and hasattr(values.dtype, "pyarrow_dtype")
    return as_series(found.to_arrow()) if is_arrow else found


def is_category(values: Any) -> bool:
    """Return whether this is a column of category type."""
    series = as_series(values)
    return series is not None and isinstance(series.dtype, nw.Categorical | nw.Enum)


def listed_levels(values: Any) -> list[Any]:
    """Return the levels that a category's type lists. polars' Categorical has none of its own."""
    series = cast("nw.Series[Any]", as_series(values))
    if series.implementation.is_pyarrow():  # narwhals would convert them, and fails on some types.
        levels = [
            one for chunk in series.to_native().chunks for one in chunk.dictionary.to_pylist()
        ]
    elif series.implementation.is_polars():
        levels = list(series.dtype.categories) if isinstance(series.dtype, nw.Enum) else []
    else:
        levels = series.cat.get_categories().to_list()
    return list(map(hashable, levels))


def index_of(values: Any) -> Any:
    """Return the labels of the rows of a pandas frame or series; None for all else."""
    native = nw.to_native(values, pass_through=True)
    return native.index if is_pandas_dataframe(native) or is_pandas_series(native) else None


def name_of(values: Any) -> str | None:
    """Return the name of a series, or of the only column of a frame."""
    if (columns := named_columns(values, "y")) is not None:
        return str(*columns) if len(columns) == 1 else None
    name = getattr(values, "name", None)
    return name if isinstance(name, str) and name else None


def shape_of(values: Any, argument: str) -> tuple[int, ...]:
    """Return the shape of any container. Records hide their width, and lazy data their length."""
    shape = getattr(values, "shape", None)
    is_records = isinstance(values, np.ndarray) and values.dtype.names
    is_known = shape and isinstance(shape[0], int) and not is_records
    return tuple(values.shape if is_known else bare(values, argument).shape)


def bare(values: Any, argument: str) -> Array:
    """Return a plain array, with NaN in place of masked cells and without any unit."""
    if type(values) is np.ndarray and not values.dtype.names:
        return values
    if (series := as_series(values)) is not None:
        # NumPy cannot read some other types of Arrow and polars, and takes a null for a label.
        dtype, is_pandas = series.dtype, series.implementation.is_pandas_like()
        if is_pandas or dtype.is_temporal() or isinstance(dtype, (*_PLAIN_TYPES, nw.Array)):
            return np.asarray(series.to_native())
        return np.fromiter(series.to_list(), object)
    if columns := named_columns(values, argument):
        return np.column_stack([bare(column, argument) for column in columns.values()])
    if sparse.issparse(values):
        raise TypeError(f"{argument} is sparse, which is not supported. Use {argument}.toarray().")
    if hasattr(type(values), "magnitude"):
        values = values.magnitude
    if hasattr(type(values), "unmasked"):  # astropy's own masked arrays
        values = np.ma.MaskedArray(np.asarray(values.unmasked), values.mask)
    try:
        if isinstance(values, list | tuple) and any(np.ma.isMaskedArray(v) for v in values):
            values = np.ma.stack(values)
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{argument} has rows of unequal length. Pad them with NaN.") from error
    except TypeError as error:
        raise TypeError(
            f"{argument} must be one array of numbers, with one unit at most: {error}"
        ) from error
    if array.dtype.kind in "US" and isinstance(values, list | tuple):
        return np.array(values, dtype=object)  # Keeps the numbers apart from the text.
    if np.ma.isMaskedArray(values) and np.ma.is_masked(values):
        array = array.astype(float if array.dtype.kind in "fiub" else object)
        array[np.ma.getmaskarray(values)] = np.nan
    return array


def as_floats(column: Any, described: str) -> Array:
    """Return a column as float64, with NaN for every kind of missing value."""
    refuse_categories(column, described)
    array = bare(column, described)
    if array.ndim > 1 or (array.dtype.kind == "O" and len(array) and isinstance(array[0], list)):
        raise ValueError(f"{described} holds several values in each row. Give each its own column.")
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {described} must hold real numbers.")
    if array.dtype.kind == "O":
        return np.array([_float(value, described) for value in array], dtype=float)
    if array.dtype.kind not in "fiub":
        raise _not_numeric(described, "dates" if array.dtype.kind in "mM" else "text")
    return array.astype(np.float64, copy=False)


def _float(value: Any, described: str) -> float:
    if value is None or type(value).__name__ == "NAType":
        return np.nan
    if isinstance(value, str | bytes):
        raise _not_numeric(described, "text")
    if not isinstance(value, Number) and (hasattr(value, "strftime") or hasattr(value, "days")):
        raise _not_numeric(described, "dates")
    try:
        return float(value)
    except TypeError as error:
        raise TypeError(f"{described} must hold numbers: {error}") from error


def refuse_categories(values: Any, described: str) -> None:
    """Refuse a column of category type where numbers are wanted."""
    if is_category(values):
        raise _not_numeric(described, "categories")


def _not_numeric(described: str, kind: str) -> ValueError:
    remedy = (
        "Convert them to numbers, such as days since a start date."
        if kind == "dates"
        else "Convert numbers held as text with astype(float). Groups belong in a column of a "
        "data frame X, with astype('category'), or in 0/1 columns from "
        "get_dummies(drop_first=True) or OneHotEncoder(drop='first')."
    )
    return ValueError(f"{described} holds {kind}, not numbers. {remedy}")


def hashable(label: Any) -> Any:
    """Return a label of several parts, such as a struct or a list, as a tuple."""
    if not isinstance(label, (dict, list, np.ndarray)):
        return label
    return tuple(map(hashable, label.values() if isinstance(label, dict) else label))


def is_missing(label: Any) -> bool:
    """Return whether a label is any kind of missing value."""
    if isinstance(label, tuple):
        return any(map(is_missing, label))
    return label is None or type(label).__name__ in ("NAType", "NaTType") or label != label
