"""Containers of every kind, read as float64 columns. The user's data are never changed."""

import math
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Number
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.exceptions import DataConversionWarning

from .._typing import Array
from .._warnings import Doubt

# Types of Arrow and polars that NumPy cannot read, or misreads: a null comes out as another label.
_READ_AS_OBJECTS = ("dictionary", "struct", "string_view", "binary_view", "int128", "uint128")


def zeroed(values: Array, unused: Array | None) -> Array:
    """Return the values with zeros, which pass every check, in the rows of no weight."""
    return values if unused is None else np.where(unused, 0, values.T).T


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
    if (columns := labels_of(values, argument)) and len(columns) == 1:
        values = values[columns[0]]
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


def read_scalar_or_vector(
    values: Any, argument: str, n_rows: int, unused: Array | None = None
) -> Array:
    """Return finite values, one for each row; a scalar stands for every row."""
    if np.ndim(bare(values, argument)) == 0:
        vector = np.broadcast_to(as_floats(bare(values, argument)[None], argument), n_rows)
    else:
        vector = zeroed(read_vector(values, argument, n_rows), unused)
    require_finite(vector, argument)
    return vector


def require_finite(values: Array, described: str, *, allow_missing: bool = False) -> None:
    """Refuse NaN and infinity, naming the first row that holds one."""
    if not allow_missing and np.isfinite(np.einsum("i->", values)):  # One pass, and no copy.
        return
    bad = np.isinf(values) if allow_missing else ~np.isfinite(values)
    if bad.any():
        row = int(np.argmax(bad))
        what = "a missing value (NaN, NA or masked)" if np.isnan(values[row]) else "infinity"
        raise ValueError(
            f"{described} holds {what} at row {row}, counting from 0. Drop that row or fill it in."
        )


def require(holds: Array, values: Array, rule: str) -> None:
    """Refuse the first row at which a rule fails."""
    if not holds.all():
        row = int(np.argmin(holds))
        raise ValueError(f"{rule}, but is {values[row]:g} at row {row}, counting from 0.")


def shape_of(values: Any, argument: str) -> tuple[int, ...]:
    """Return the shape of any container."""
    shape = getattr(values, "shape", None)
    is_records = isinstance(values, np.ndarray) and values.dtype.names
    return tuple(shape if shape and not is_records else bare(values, argument).shape)


def labels_of(values: Any, argument: str) -> list[Any] | None:
    """Return the column labels of a record array, or of any library's table."""
    kind = type(values)
    if isinstance(values, np.ndarray):
        return list(values.dtype.names) if values.dtype.names else None
    _refuse_lazy(values, argument)
    for attribute in ("column_names", "colnames"):
        if hasattr(kind, attribute):
            return list(getattr(values, attribute))
    return list(values.columns) if is_frame(values) else None


def is_frame(values: Any) -> bool:
    """Return whether this is a DataFrame, from pandas or polars."""
    return hasattr(type(values), "columns") and hasattr(type(values), "dtypes")


def is_pandas(values: Any) -> bool:
    """Return whether this is a pandas object, whose rows have labels."""
    # astropy's tables have `iloc` too, but no index.
    return hasattr(type(values), "iloc") and hasattr(type(values), "index")


def is_category(values: Any) -> bool:
    """Return whether this is a column of category type, from pandas, polars or Arrow."""
    return _type_name(values).startswith(("categor", "enum", "dictionary"))


def _type_name(values: Any) -> str:
    attribute = "dtype" if hasattr(type(values), "dtype") else "type"
    if isinstance(values, np.ndarray) or not hasattr(type(values), attribute):
        return ""
    return str(getattr(values, attribute, "")).lower()


def as_list(values: Any) -> list[Any]:
    """Return a column of any library as Python's own objects."""
    if hasattr(values, "to_pylist"):
        return values.to_pylist()
    if hasattr(values, "to_list"):
        return values.to_list()
    # A pandas array may be of a type that NumPy cannot read.
    return list(values) if _type_name(values) else bare(values, "X").tolist()


def hashable(label: Any) -> Any:
    """Return a label of several parts, such as a struct or a list, as a tuple."""
    if not isinstance(label, (dict, list, np.ndarray)):
        return label
    return tuple(map(hashable, label.values() if isinstance(label, dict) else label))


def row_labels(values: Any) -> Array | None:
    """Return the index of a pandas object."""
    return np.array(values.index) if is_pandas(values) else None


def name_of(values: Any) -> str | None:
    """Return the name of a Series, or of the only column of a frame."""
    if is_frame(values):
        return str(values.columns[0]) if len(values.columns) == 1 else None
    name = getattr(values, "name", None)
    return name if isinstance(name, str) and name else None


def misalignments(**arguments: Any) -> list[Doubt]:
    """Return a doubt for each pandas object whose index says that its rows are other rows."""
    indexed = [
        (name, value.index)
        for name, value in arguments.items()
        if value is not None and is_pandas(value)
    ]
    if len(indexed) < 2:
        return []
    # An index of 0 to n - 1 was probably made afresh, and says nothing of other labels.
    labelled = [pair for pair in indexed if not np.array_equal(pair[1], np.arange(len(pair[1])))]
    doubts = []
    for name, index in indexed[1:]:
        first_name, first = indexed[0]
        comparable = len(index) == len(first) and index.nlevels == first.nlevels
        if comparable and not index.equals(first) and index.isin(first).all():
            problem = "the same index labels in another order"
            remedy = f"Use {name}.loc[{first_name}.index]"
        elif (
            name in dict(labelled)
            and len(index) == len(labelled[0][1])
            and not index.equals(labelled[0][1])
        ):
            first_name, problem = labelled[0][0], "different index labels"
            remedy = "Drop rows from both together"
        else:
            continue
        doubts.append(
            Doubt(
                f"{name} and {first_name} have {problem}, so they are not aligned: rows are "
                f"matched by position. {remedy}; or, if they do match, pass one as an array."
            )
        )
    return doubts


def is_missing(label: Any) -> bool:
    """Return whether a label is any kind of missing value."""
    if isinstance(label, tuple):
        return any(map(is_missing, label))
    return label is None or type(label).__name__ in ("NAType", "NaTType") or label != label


def bare(values: Any, argument: str) -> Array:
    """Return a plain array, with NaN in place of masked cells and without any unit."""
    if type(values) is np.ndarray and not values.dtype.names:
        return values
    if not is_frame(values) and (labels := labels_of(values, argument)):
        return np.column_stack([bare(values[label], argument) for label in labels])
    _refuse_lazy(values, argument)
    if sparse.issparse(values):
        raise TypeError(f"{argument} is sparse, which is not supported. Use {argument}.toarray().")
    if _type_name(values).startswith(_READ_AS_OBJECTS):
        return np.fromiter(as_list(values), object)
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
    if array.ndim > 1:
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


def _refuse_lazy(values: Any, argument: str) -> None:
    if hasattr(type(values), "collect") and hasattr(type(values), "columns"):
        raise TypeError(f"{argument} is a lazy frame. Pass {argument}.collect().")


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


# --------------------------------------------------------------------------------------------------
# The columns of a frame or a matrix, from any library.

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


# --------------------------------------------------------------------------------------------------
# Units: those of astropy and pint, without importing either, and those too extreme for floats.


def unit_of(values: Any) -> Any:
    """Return the unit of a quantity, or None."""
    for attribute in ("unit", "units"):
        # Asking the type keeps a DataFrame's column of that name from answering.
        if hasattr(type(values), attribute) and getattr(values, attribute) is not None:
            return getattr(values, attribute)
    return None


def unit_name(unit: Any) -> str | None:
    """Return a unit as the text that a fit remembers."""
    return None if unit is None else str(unit)


def require_unit(argument: str, unit: Any, fitted: str | None) -> None:
    """Refuse a quantity in another unit than the fit's. Bare numbers are taken to be in it."""
    if unit is not None and fitted is not None and not _is_same(unit, fitted):
        raise ValueError(f"{argument} is in {unit}, but the fit was in {fitted}. Convert it.")


def require_unit_of_difference(argument: str, unit: Any, readings: Any) -> None:
    """Refuse an error bar whose unit is not that of a difference of two readings."""
    if unit is None:
        return
    # A difference of magnitudes or of logs has no zero point, nor has one of temperatures.
    step = getattr(readings, "function_unit", readings)
    names = [str(step), f"delta_{step}", *_DIFFERENCES.get(str(step), ())]
    if isinstance(readings, str):
        names.append(readings.partition("(")[0])
    own = getattr(unit, "function_unit", unit)
    if readings is None or not any(_is_same(own, name) for name in names):
        raise ValueError(
            f"{argument} is in {unit}, but its readings are in {unit_name(readings) or 'no unit'}. "
            "Convert both to the same unit, or pass both as bare numbers in one unit."
        )


def as_pure_number(values: Any, argument: str) -> Any:
    """Return a quantity such as a percentage as the plain number that it is."""
    if unit_of(values) is None:
        return values
    try:
        return getattr(values, "quantity", values).to("")
    except Exception as error:  # Each library raises its own classes.
        raise ValueError(f"{argument} has no unit, but was given in {unit_of(values)}.") from error


_DIFFERENCES = {"deg_C": ("K",), "K": ("deg_C",)}


def _is_same(unit: Any, name: str) -> bool:
    if str(unit) == name:
        return True
    try:
        one = (1.0 * unit).to(name)
    except Exception:  # Each library raises its own classes.
        return False
    return bool(np.isclose(getattr(one, "magnitude", getattr(one, "value", np.nan)), 1, rtol=1e-12))


def beyond_floats(what: str, x_size: float, power: int, factor: float = 1.0) -> str | None:
    """Return the cause and the remedy, if no float can be as `factor * x_size**power` is."""
    exponent = math.log10(factor) + power * math.log10(x_size)
    if abs(exponent) < sys.float_info.max_10_exp:
        return None
    return (
        f"In these units {what} would be of the order of 1e{exponent:.0f}, which "
        f"{'over' if exponent > 0 else 'under'}flows a float. Divide x and its error by "
        f"{x_size:.0e}."
    )
