"""Containers of every kind, read as float64 columns. The user's data are never changed."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.exceptions import DataConversionWarning

from ..._typing import Array
from ..._warnings import Doubt
from .quantities import unit_of

# Fewer sparse columns than this are simply made dense.
_WORTH_KEEPING_SPARSE = 20


@dataclass(frozen=True)
class Table:
    """The columns of a 2-D argument. NaN stands for every kind of missing value."""

    argument: str
    values: Any  # a list of columns, or a sparse array of shape (rows, columns)
    labels: list[Any] | None
    units: list[Any]  # of each column

    def __len__(self) -> int:
        return len(self.units)

    @property
    def n_rows(self) -> int:
        """The length of each column."""
        return int(len(self.values[0]) if isinstance(self.values, list) else self.values.shape[0])

    def column(self, k: int, *, allow_missing: bool = False) -> Array:
        """Return one column, which must be finite."""
        is_dense = isinstance(self.values, list)
        values = self.values[k] if is_dense else self.values[:, [k]].toarray()[:, 0]
        require_finite(values, self._describe(k), allow_missing=allow_missing)
        return values

    def columns(self, places: Sequence[int], *, allow_missing: bool = False) -> Any:
        """Return several, of shape (columns, rows). Many sparse ones stay sparse."""
        many = len(places) > _WORTH_KEEPING_SPARSE and not allow_missing
        if many and sparse.issparse(self.values) and np.isfinite(self.values.data).all():
            return sparse.csc_array(self.values[:, list(places)].T)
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

    def _describe(self, column: int) -> str:
        if self.labels is None and len(self) == 1:
            return self.argument
        return _describe(self.argument, column if self.labels is None else self.labels[column])


def read_table(values: Any, argument: str, *, vector_is_column: bool = False) -> Table:
    """Return the columns of a frame or a matrix, without a copy where they are float64."""
    labels = labels_of(values, argument)
    columns: Any
    if labels is not None:
        by_place = is_pandas(values)
        given = [values.iloc[:, k] if by_place else values[label] for k, label in enumerate(labels)]
        columns = [
            _floats(c, _describe(argument, label)) for c, label in zip(given, labels, strict=True)
        ]
        shape, units = (len(values), len(labels)), list(map(unit_of, given))
    else:
        _refuse_categories(values, argument)
        array = values if sparse.issparse(values) else _bare(values, argument)
        if array.ndim == 1 and vector_is_column:
            array = array.reshape(-1, 1)
        if array.ndim != 2:
            raise ValueError(
                f"{argument} must be 2-D, with a column for each feature, but has shape "
                f"{array.shape}. Reshape your data: for one noisy variable, pass W[:, None], or "
                "df[['name']] from a DataFrame."
            )
        shape, units = array.shape, [unit_of(values)] * array.shape[1]
        if sparse.issparse(array):
            columns = sparse.csc_array(array)
            columns.data = _floats(columns.data, argument)
        else:
            columns = [_floats(column, _describe(argument, k)) for k, column in enumerate(array.T)]
    if 0 in shape:
        raise ValueError(
            f"{argument} has 0 {'feature' if shape[0] else 'sample'}(s) (shape={shape}) while a "
            "minimum of 1 is required."
        )
    return Table(argument, columns, labels, units)


def zeroed(values: Array, unused: Array | None) -> Array:
    """Return the values with zeros, which pass every check, in the rows of no weight."""
    return values if unused is None else np.where(unused, 0, values.T).T


def read_array(values: Any, argument: str, unused: Array | None = None) -> Array:
    """Return finite floats, in any shape."""
    array = _bare(values, argument)
    floats = zeroed(_floats(array.ravel(), argument).reshape(array.shape), unused)
    with np.errstate(invalid="ignore"):
        require_finite(floats.sum(axis=tuple(range(1, floats.ndim))) * np.ones(1), argument)
    return floats


def read_labels(values: Any, argument: str, n_rows: int) -> Array:
    """Return one label of any type for each row, with none missing."""
    if isinstance(values, str):
        raise TypeError(
            f"{argument} takes the labels themselves, not a column's name. Pass "
            f"{argument}=data[{values!r}], and leave that column out of X."
        )
    labels = _bare(values, argument)
    if isinstance(values, list) and labels.ndim == 2 and isinstance(values[0], tuple):
        labels = np.fromiter(values, dtype=object)
    if labels.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"{argument} must hold one label for each of the {n_rows} rows, but has shape "
            f"{labels.shape}."
        )
    labels = labels.ravel()
    missing = (
        np.array([_is_missing(label) for label in labels])
        if labels.dtype == object
        else labels != labels
    )
    if missing.any():
        raise ValueError(
            f"{argument} holds a missing label at row {np.argmax(missing)}, counting from 0. Drop "
            "that row or fill it in."
        )
    return labels


def read_vector(values: Any, argument: str, n_rows: int) -> Array:
    """Return one value for each row, which may still be NaN."""
    _refuse_categories(values, argument)
    array = _bare(values, argument)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.shape != (n_rows,):
        raise ValueError(
            f"{argument} must hold one value for each of the {n_rows} rows, but has shape "
            f"{array.shape}."
        )
    return _floats(array, argument)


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
    if np.ndim(_bare(values, argument)) == 0:
        vector = np.broadcast_to(_floats(_bare(values, argument)[None], argument), n_rows)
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
    return tuple(shape if shape and not is_records else _bare(values, argument).shape)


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


def _is_missing(label: Any) -> bool:
    if isinstance(label, tuple):
        return any(map(_is_missing, label))
    return label is None or type(label).__name__ in ("NAType", "NaTType") or label != label


def _describe(argument: str, label: Any) -> str:
    return f"Column {label!r} of {argument}"


def _bare(values: Any, argument: str) -> Array:
    """Return a plain array, with NaN in place of masked cells and without any unit."""
    if type(values) is np.ndarray and not values.dtype.names:
        return values
    if not is_frame(values) and (labels := labels_of(values, argument)):
        return np.column_stack([_bare(values[label], argument) for label in labels])
    _refuse_lazy(values, argument)
    if sparse.issparse(values):
        raise TypeError(f"{argument} is sparse, which is not supported. Use {argument}.toarray().")
    if hasattr(type(values), "to_pylist") and str(values.type).startswith("dictionary"):
        values = values.cast(values.type.value_type)  # Arrow would give a null some other label.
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


def _refuse_lazy(values: Any, argument: str) -> None:
    if hasattr(type(values), "collect") and hasattr(type(values), "columns"):
        raise TypeError(f"{argument} is a lazy frame. Pass {argument}.collect().")


def _refuse_categories(values: Any, described: str) -> None:
    attribute = "dtype" if hasattr(type(values), "dtype") else "type"
    if isinstance(values, np.ndarray) or not hasattr(type(values), attribute):
        return
    if str(getattr(values, attribute)).lower().startswith(("categor", "enum", "dictionary")):
        raise _not_numeric(described, "categories")


def _not_numeric(described: str, kind: str) -> ValueError:
    remedy = (
        "Convert them to numbers, such as days since a start date."
        if kind == "dates"
        else "Encode categories as 0/1 columns, with pandas.get_dummies(drop_first=True) or "
        "OneHotEncoder(drop='first'), and convert numbers held as text with astype(float)."
    )
    return ValueError(f"{described} holds {kind}, not numbers. {remedy}")
