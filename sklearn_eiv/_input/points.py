"""The points at which a fit is questioned: true values of x, covariates, and unknowns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._inference.crossings import Levels
from .._inference.intervals import Scatter
from .._model.rows import Points
from .._typing import Array, Values
from .._warnings import warn
from .arrays import (
    Table,
    bare,
    index_of,
    named_columns,
    read_array,
    read_scalar_or_vector,
    read_vector,
    require,
    require_finite,
    shape_of,
)
from .layout import Layout, columns_in
from .per_row import read_sd
from .quantities import require_unit, unit_of
from .read import Schema

# As a fraction: copies of a value differ by less, even if one is in single precision.
_ROUNDING = 1e-7


def read_points(estimator: Any, X: Any, schema: Schema, *, averaging: bool = False) -> Points:
    """Return true values of x and the covariates, in the user's units.

    A true value is the same in each replicate column, unless the caller is `averaging` them.
    """
    return _points(schema.layout, schema.layout.match(estimator, X), averaging)


def read_reference(estimator: Any, reference: Any, schema: Schema, n_rows: int) -> Points:
    """Return one point to subtract, or one for each row. A single row may be flat."""
    if len(shape_of(reference, "reference")) == 2:
        points = read_points(estimator, reference, schema)
    else:
        every = range(len(schema.layout.names))
        columns = _by_column(reference, schema.layout, every, every, "reference", is_row=True)
        if columns is None:
            raise ValueError(
                "reference must be a row of X, with a value for each of "
                f"{list(schema.layout.names)}."
            )
        points = _points(schema.layout, _table("reference", columns, schema.layout, 1))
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
    others = [k for k in range(len(layout.names)) if k not in layout.variables[0]]
    terms = layout.lacks((), others)
    needed = [k for k in sorted(layout.multipliers) if layout.terms_of(k)] if for_slope else terms
    if covariates is None and needed:
        raise ValueError(
            "The answer depends on the covariates. Pass covariates=, with a value for each of "
            f"{[layout.names[k] for k in needed]}."
        )
    if covariates is not None and not terms:
        raise ValueError("covariates were given, but the model has none. Leave them out.")
    columns = (
        {} if covariates is None else _by_column(covariates, layout, others, needed, "covariates")
    )
    if columns is None or any(np.size(values) not in (1, n_rows) for values in columns.values()):
        names = [layout.names[k] for k in terms]
        raise ValueError(
            f"covariates must hold the {len(names)} column(s) {names}, in one row"
            + (f" or in {n_rows}." if n_rows > 1 else ".")
        )
    for k in layout.lacks(list(columns), range(len(layout.names))):  # These do not matter.
        columns[k] = layout.categories[k].levels[0] if k in layout.categories else 0.0
    return _points(layout, _table("covariates", columns, layout, n_rows))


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


def _points(layout: Layout, given: Table, averaging: bool = False) -> Points:
    variables, z, c = layout.split(given)
    for (w, columns, _), places in zip(variables, layout.variables, strict=True):
        if columns is None or averaging:
            continue
        differs = (np.abs(columns - w[:, None]) > _ROUNDING * np.abs(w[:, None])).any(axis=1)
        if differs.any():
            warn(
                f"The replicate columns {[layout.names[k] for k in places]} of {given.argument} "
                f"differ at row {np.argmax(differs)}, counting from 0, so their mean is used. They "
                "stand for one true value and must agree: repeat it in each, or leave NaN in all "
                "but one."
            )
    x, *others = variables
    return Points(x.w, z, np.reshape([other.w for other in others], (len(others), len(x.w))), c)


def _by_column(
    given: Any,
    layout: Layout,
    allowed: Sequence[int],
    needed: Sequence[int],
    argument: str,
    is_row: bool = False,
) -> dict[int, Any] | None:
    """Return values under the user's columns: by name, or for an array in order, if it fits."""
    is_mapping = isinstance(given, Mapping) or (index_of(given) is not None and given.ndim == 1)
    named: Any = given if is_mapping else named_columns(given, argument)
    names, labels = layout.names, None if named is None else list(named.keys())
    terms = layout.lacks((), allowed)
    if labels is not None and any(isinstance(label, str) for label in labels):
        columns = {k: named[names[k]] for k in allowed if names[k] in labels}
        if len(columns) != len(labels) or layout.lacks(list(columns), needed):
            raise ValueError(
                f"{argument} must name exactly {[names[k] for k in terms]}, but names {labels}."
            )
        return columns
    if isinstance(given, Mapping):
        raise TypeError(f"The keys of {argument} must be the names {[names[k] for k in terms]}.")
    is_one_column = len(terms) == 1 and len(shape_of(given, argument)) < 2 and not is_row
    values = [given] if is_one_column else list(np.atleast_2d(bare(given, argument)).T)
    for places in (allowed, terms):
        if len(places) == len(values):
            return dict(zip(places, values, strict=True))
    return None


def _table(argument: str, columns: dict[int, Any], layout: Layout, n_rows: int) -> Table:
    """Return the user's columns from a value or a vector for each, where some may be left out."""
    names = layout.names
    values: list[Any] = [None] * len(names)
    for k in columns.keys() - columns_in(layout.sources):
        is_level = k in layout.categories
        column = (
            np.array(columns[k], dtype=object) if is_level else read_array(columns[k], argument)
        )
        values[k] = np.broadcast_to(column.ravel(), n_rows)
    return Table(
        argument, values, list(names), [unit_of(columns.get(k)) for k in range(len(names))]
    )


def read_later_sd(values: Any, name: str, n_rows: int, schema: Schema, scatter: Scatter) -> Array:
    """Return `x_sd` or `y_sd`, times the factor of the fit's bars."""
    sd = read_sd(values, name, n_rows, schema.y_unit if name == "y_sd" else schema.layout.x_unit)
    if scatter.is_mean_square and sd.any():  # The fit was the textbook regression.
        warn(
            f"{name} is multiplied by bar_scale_, {schema.bar_factor:.4g}, which is the scatter of "
            "a fit that had no bars. Divide a bar in absolute units by that first. For new "
            "readings like those of the fit, use n_readings. If a multiple of that scatter is "
            "what you mean, fit with y_sd=1, which silences this."
        )
    return schema.bar_factor * sd


def read_unknowns(
    y: Array, y_sd: Any, n_readings: Any, schema: Schema, scatter: Scatter, scatter_sd: Values
) -> Levels:
    """Return each y with its noise about the curve. `scatter_sd` is that of one new reading."""
    own = None if y_sd is None else read_later_sd(y_sd, "y_sd", len(y), schema, scatter)
    if n_readings is None:
        return Levels(y, np.zeros(len(y)) if own is None else own, np.ones(len(y)))
    counts = read_scalar_or_vector(n_readings, "n_readings", len(y), None)
    require((counts >= 1) & (counts % 1 == 0), counts, "n_readings must be a whole number from 1")
    if own is None and schema.has_y_sd_by_row:
        raise ValueError(
            "fit was given per-row y_sd, so n_readings needs the bar of one new reading too. "
            "Pass y_sd=."
        )
    if schema.averages_y and (np.any(scatter_sd) or (own is None and schema.y_sd)):
        warn(
            "The fit's y was a mean of replicates, so its noise is that of such a mean, and "
            "n_readings counts such means. To count single readings, fit a row for each reading."
        )
    if own is None and schema.y_function:
        return Levels(y, scatter_sd + np.zeros(len(y)), counts, schema.sd_of_new_y)
    return Levels(y, np.hypot(schema.sd_of_new_y(y) if own is None else own, scatter_sd), counts)
