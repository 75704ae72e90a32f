"""Containers of every kind, read as float64 columns. The user's data are never changed."""

from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.validation import column_or_1d

from .._typing import Array
from .._warnings import warn


@dataclass(frozen=True)
class Table:
    """The columns of a 2-D argument. NaN stands for every kind of missing value."""

    argument: str
    columns: list[Array]
    labels: list[Any] | None
    unit: str | None

    def describe(self, column: int) -> str:
        """Name a column for a message."""
        if self.labels is None and len(self.columns) == 1:
            return self.argument
        return _describe(self.argument, column if self.labels is None else self.labels[column])


def read_table(values: Any, argument: str, *, vector_is_column: bool = False) -> Table:
    """Return the columns of a frame or a matrix, without a copy where they are float64."""
    if is_frame(values):
        labels = list(values.columns)
        shape = (len(values), len(labels))
        columns = [
            _floats(
                values.iloc[:, k] if hasattr(values, "iloc") else values[label],
                _describe(argument, label),
            )
            for k, label in enumerate(labels)
        ]
    else:
        _refuse_categories(values, argument)
        array, labels = _bare(values, argument), None
        if array.ndim == 1 and vector_is_column:
            array = array[:, None]
        if array.ndim != 2:
            raise ValueError(
                f"{argument} must be 2-D, with a column for each feature, but has shape "
                f"{array.shape}. Reshape your data: for one noisy variable, pass W[:, None], or "
                "df[['name']] from a DataFrame."
            )
        shape = array.shape
        columns = [_floats(column, _describe(argument, k)) for k, column in enumerate(array.T)]
    if 0 in shape:
        raise ValueError(
            f"{argument} has 0 {'feature' if shape[0] else 'sample'}(s) (shape={shape}) while a "
            "minimum of 1 is required."
        )
    return Table(argument, columns, labels, unit_of(values))


def read_vector(values: Any, argument: str, n_rows: int, *, warn_on_column: bool = False) -> Array:
    """Return one value for each row, which may still be NaN."""
    _refuse_categories(values, argument)
    array = _bare(values, argument)
    if array.ndim == 2 and array.shape[1] == 1:
        array = (
            column_or_1d(array, warn=warn_on_column) if array.dtype.kind in "fiub" else array[:, 0]
        )
    if array.shape != (n_rows,):
        raise ValueError(
            f"{argument} must hold one value for each of the {n_rows} rows, but has shape "
            f"{array.shape}."
        )
    return _floats(array, argument)


def read_scalar_or_vector(values: Any, argument: str, n_rows: int) -> Array:
    """Return finite values, one for each row; a scalar stands for every row."""
    if np.ndim(_bare(values, argument)) == 0:
        vector = np.broadcast_to(_floats(_bare(values, argument)[None], argument), n_rows)
    else:
        vector = read_vector(values, argument, n_rows)
    require_finite(vector, argument)
    return vector


def require_finite(values: Array, described: str, *, allow_missing: bool = False) -> None:
    """Refuse NaN and infinity, naming the first row that holds one."""
    with np.errstate(invalid="ignore", over="ignore"):
        if not allow_missing and np.isfinite(values.sum()):
            return
    bad = np.isinf(values) if allow_missing else ~np.isfinite(values)
    if bad.any():
        row = int(np.argmax(bad))
        what = "a missing value (NaN, NA or masked)" if np.isnan(values[row]) else "infinity"
        raise ValueError(
            f"{described} holds {what} at row {row}, counting from 0. Drop that row or fill it in."
        )


def require_unit(argument: str, unit: str | None, fitted: str | None) -> None:
    """Refuse a quantity in another unit than the fit's. Bare numbers are taken to be in it."""
    if unit is not None and fitted is not None and unit != fitted:
        raise ValueError(f"{argument} is in {unit}, but the fit was in {fitted}. Convert it.")


def shape_of(values: Any, argument: str) -> tuple[int, ...]:
    """Return the shape of any container."""
    return tuple(getattr(values, "shape", None) or _bare(values, argument).shape)


def is_frame(values: Any) -> bool:
    """Return whether this is a DataFrame, from pandas or polars."""
    return hasattr(type(values), "columns") and hasattr(type(values), "dtypes")


def name_of(values: Any) -> str | None:
    """Return the name of a Series, or of the only column of a frame."""
    if is_frame(values):
        return str(values.columns[0]) if len(values.columns) == 1 else None
    name = getattr(values, "name", None)
    return name if isinstance(name, str) and name else None


def unit_of(values: Any) -> str | None:
    """Return the unit of an astropy or pint quantity."""
    for attribute in ("unit", "units"):
        # Asking the type keeps a DataFrame's column of that name from answering.
        if hasattr(type(values), attribute) and getattr(values, attribute) is not None:
            return str(getattr(values, attribute))
    return None


def warn_if_misaligned(**arguments: Any) -> None:
    """Warn where pandas objects hold the same labels in different orders."""
    indexes = [(name, value.index) for name, value in arguments.items() if hasattr(value, "iloc")]
    for name, index in indexes[1:]:
        first_name, first = indexes[0]
        if len(index) == len(first) and not index.equals(first) and index.isin(first).all():
            warn(
                f"{name} and {first_name} have the same index labels in another order, so they "
                "are not aligned: rows are matched by position. Use "
                f"{name}.loc[{first_name}.index]."
            )


def _describe(argument: str, label: Any) -> str:
    return f"Column {label!r} of {argument}"


def _bare(values: Any, argument: str) -> Array:
    """Return a plain array, with NaN in place of masked cells and without any unit."""
    if type(values) is np.ndarray:
        return values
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


def _floats(column: Any, described: str) -> Array:
    _refuse_categories(column, described)
    array = _bare(column, described)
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
    if not isinstance(value, Number) and (hasattr(value, "isoformat") or hasattr(value, "days")):
        raise _not_numeric(described, "dates")
    try:
        return float(value)
    except TypeError as error:
        raise TypeError(f"{described} must hold numbers: {error}") from error


def _refuse_categories(values: Any, described: str) -> None:
    if isinstance(values, np.ndarray) or not hasattr(type(values), "dtype"):
        return
    if str(values.dtype).lower().startswith(("categor", "enum")):
        raise _not_numeric(described, "categories")


def _not_numeric(described: str, kind: str) -> ValueError:
    remedy = (
        "Convert them to numbers, such as days since a start date."
        if kind == "dates"
        else "Encode categories as 0/1 columns, with pandas.get_dummies(drop_first=True) or "
        "OneHotEncoder(drop='first'), and convert numbers held as text with astype(float)."
    )
    return ValueError(f"{described} holds {kind}, not numbers. {remedy}")
