"""The points at which a fit is questioned: true values of x, and covariates."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._model.rows import Points
from ..._typing import Array
from ..._warnings import warn
from .arrays import (
    Table,
    is_pandas,
    labels_of,
    read_array,
    read_vector,
    require_finite,
    shape_of,
)
from .columns import Layout
from .quantities import require_unit, unit_of
from .schema import Schema, read_features

# As a fraction: copies of a value differ by less, even if one is in single precision.
_ROUNDING = 1e-7


def read_points(estimator: Any, X: Any, schema: Schema, *, averaging: bool = False) -> Points:
    """Return true values of x and the covariates, in the user's units.

    A true value is the same in each replicate column, unless the caller is `averaging` them.
    """
    return _points(schema.layout, read_features(estimator, X, schema), averaging)


def read_reference(estimator: Any, reference: Any, schema: Schema, n_rows: int) -> Points:
    """Return one point to subtract, or one for each row. A single row may be flat."""
    if len(shape_of(reference, "reference")) == 2:
        points = read_points(estimator, reference, schema)
    else:
        columns = _by_name(reference, list(schema.layout.names), "reference")
        if len(columns) != len(schema.layout.names):
            raise ValueError(
                "reference must be a row of X, with a value for each of "
                f"{list(schema.layout.names)}."
            )
        values = [read_array(column, "reference").ravel() for column in columns]
        points = _points(
            schema.layout, Table("reference", values, None, list(map(unit_of, columns)))
        )
    if len(points) not in (1, n_rows):
        raise ValueError(
            f"reference must have one row, or one for each of the {n_rows} rows of X; it has "
            f"{len(points)}."
        )
    return points


def read_covariates(covariates: Any, schema: Schema, n_rows: int, for_slope: bool) -> Points:
    """Return points at x = 0, from values of every column but the curve's own.

    A slope depends on the interactions' columns alone, so the others may then be left out.
    """
    layout = schema.layout
    places = [k for k in range(len(layout.names)) if k not in layout.variables[0]]
    needed = sorted(layout.multipliers) if for_slope else places
    if covariates is None and needed:
        raise ValueError(
            "The answer depends on the covariates. Pass covariates=, with a value for each of "
            f"{[layout.names[k] for k in needed]}."
        )
    if needed and set(_labels(covariates, "covariates") or ()) == {layout.names[k] for k in needed}:
        places = needed
    names = [layout.names[k] for k in places]
    if covariates is not None and not places:
        raise ValueError("covariates were given, but the model has none. Leave them out.")
    columns = np.zeros((len(layout.names), n_rows))
    if covariates is not None:
        given = _by_name(covariates, names, "covariates")
        if len(given) != len(places) or any(np.size(values) not in (1, n_rows) for values in given):
            raise ValueError(
                f"covariates must hold the {len(places)} column(s) {names}, in one row"
                + (f" or in {n_rows}." if n_rows > 1 else ".")
            )
        for k, values in zip(places, given, strict=True):
            require_unit("covariates", unit_of(values), layout.units[k])
            columns[k] = read_array(values, "covariates").ravel()
    return _points(layout, Table("covariates", list(columns), None, [None] * len(columns)))


def read_values(values: Any, argument: str, unit: str | None) -> Array:
    """Return numbers in any shape, with infinity allowed; a single column counts as a vector."""
    require_unit(argument, unit_of(values), unit)
    shape = np.shape(values)
    if len(shape) == 2 and shape[1] == 1:
        shape = shape[:1]
    if 0 in shape:
        return np.empty(shape)
    flat = values if len(shape) == 1 else np.ma.ravel(values)
    vector = read_vector(flat, argument, int(np.prod(shape)))
    if np.isnan(vector).any():
        require_finite(np.where(np.isinf(vector), 0, vector), argument)
    return vector.reshape(shape)


def _points(layout: Layout, table: Table, averaging: bool = False) -> Points:
    variables, z, c = layout.split(table)
    for (w, columns, _), places in zip(variables, layout.variables, strict=True):
        if columns is None or averaging:
            continue
        differs = (np.abs(columns - w[:, None]) > _ROUNDING * np.abs(w[:, None])).any(axis=1)
        if differs.any():
            warn(
                f"The replicate columns {[layout.names[k] for k in places]} of {table.argument} "
                f"differ at row {np.argmax(differs)}, counting from 0, so their mean is used. They "
                "stand for one true value and must agree: repeat it in each, or leave NaN in all "
                "but one."
            )
    x, *others = variables
    return Points(x.w, z, np.reshape([other.w for other in others], (len(others), len(x.w))), c)


def _labels(given: Any, argument: str) -> list[Any] | None:
    is_mapping = isinstance(given, Mapping) or (is_pandas(given) and given.ndim == 1)
    return list(given.keys()) if is_mapping else labels_of(given, argument)


def _by_name(given: Any, names: list[str], argument: str) -> list[Any]:
    """Return the columns of a mapping or a table by name, and those of an array in order."""
    labels = _labels(given, argument)
    if labels is not None and any(isinstance(label, str) for label in labels):
        if sorted(labels, key=str) != sorted(names):
            raise ValueError(f"{argument} must name exactly {names}, but names {labels}.")
        return [given[name] for name in names]
    if isinstance(given, Mapping):
        raise TypeError(f"The keys of {argument} must be the names {names}.")
    if len(names) == 1 and len(shape_of(given, argument)) < 2:
        return [given]
    return list(np.atleast_2d(read_array(given, argument)).T)
