"""Per-row arguments that travel as columns of X."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .arguments import RowArguments
from .table import Table, position_of

# Each argument's name, with its column; or a tuple of columns, or for a matrix a tuple of those.
Sources = tuple[tuple[str, Any], ...]

# The arguments that may have a column for each noisy variable, and the axes that those fill.
_AXES = {"x_sd": 1, "xy_corr": 1, "error_cov": 2}
_NON_NEGATIVE = ("x_sd", "y_sd", "sample_weight", "survey_weight")


def read_sources(from_columns: Any, given: Table, takes: Collection[str]) -> Sources:
    """Resolve `from_columns` for an estimator that `takes` these arguments."""
    if from_columns is None:
        return ()
    if not isinstance(from_columns, Mapping):
        raise TypeError(
            "from_columns must be a dict from arguments to columns of X, such as "
            f"{{'x_sd': 'dx'}}, not {from_columns!r}."
        )
    for name in from_columns:
        if name not in takes:
            raise ValueError(
                f"from_columns has the key {name!r}, which this estimator does not take with the "
                f"data. Its keys may be {', '.join(takes)}, and its values are columns of X."
            )
    return tuple((name, _places(name, value, given)) for name, value in from_columns.items())


def columns_in(sources: Sources) -> set[int]:
    """Return every column that holds an argument."""
    return {int(k) for _, places in sources for k in np.ravel(places)}


def with_columns(rows: RowArguments, sources: Sources, given: Table) -> RowArguments:
    """Return the arguments, with those added whose columns were not left out."""
    for name, places in sources:
        columns = np.ravel(places).tolist()
        left_out = [k for k in columns if given[k] is None]
        if left_out == columns:
            continue
        if left_out:
            raise ValueError(
                f"{given.describe(left_out[0])} is missing, though from_columns names it for "
                f"{name}. Pass all of that argument's columns."
            )
        if getattr(rows, name) is not None:
            raise ValueError(
                f"{name} is given twice: with the data, and as a column of {given.argument} that "
                "from_columns names. Keep one."
            )
        if name in _NON_NEGATIVE:
            _refuse_negative(name, given, columns)
        rows = rows._replace(**{name: _argument(name, places, given)})
    return rows


class _Picked(dict[Any, Any]):
    """Columns that keep their labels and units, so that both can be checked."""

    @property
    def column_names(self) -> list[Any]:
        return list(self)


def _places(name: str, value: Any, given: Table) -> Any:
    features = np.array(value, dtype=object)
    if features.ndim and len(features) == given.n_rows > len(given):
        raise TypeError(
            f"from_columns[{name!r}] takes a column's index or name. To give the values "
            f"themselves, pass {name}= with the data."
        )
    is_square = features.ndim < 2 or features.shape[0] == features.shape[1]
    if features.ndim not in (0, _AXES.get(name, 0)) or not features.size or not is_square:
        several = ("", ", or a list of them", ", or a square table of them")[_AXES.get(name, 0)]
        raise ValueError(f"from_columns[{name!r}] must be one column{several}; got {value!r}.")

    def resolved(part: Any) -> Any:
        if isinstance(part, list):
            return tuple(map(resolved, part))
        return position_of(given, part, f"from_columns[{name!r}]")

    return resolved(features.tolist())


def _argument(name: str, places: Any, given: Table) -> Any:
    if name == "error_cov":
        matrix = [[given.floats(k) for k in row] for row in np.atleast_2d(places).tolist()]
        return np.moveaxis(np.array(matrix), -1, 0)
    if isinstance(places, int):
        return given[places]
    labels = given.labels or range(len(given))
    return _Picked({f"{labels[k]} ({i})": given[k] for i, k in enumerate(places)})


def _refuse_negative(name: str, given: Table, columns: list[int]) -> None:
    for k in columns:
        if (negative := given.floats(k) < 0).any():
            row = int(np.argmax(negative))
            raise ValueError(
                f"{given.describe(k)}, which from_columns names as {name}, is negative at row "
                f"{row}, counting from 0: {given.floats(k)[row]:g}. If a scaler came first, drop "
                "it, or let this column and the readings pass unscaled."
            )
