"""Containers of every kind, read as float64 columns. The user's data are never changed."""

import warnings
from numbers import Number
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.exceptions import DataConversionWarning

from ..._typing import Array
from ..._warnings import Doubt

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
