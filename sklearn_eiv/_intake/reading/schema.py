"""What a fitted estimator remembers of its input, and how it reads later input by that."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from ..._errors.base import CommonLaw
from ..._errors.grouped import law_of_means
from ..._errors.model import ErrorModel, known
from ..._errors.parametric import NormalLaw
from ..._model.design import Design
from ..._model.rows import Points
from ..._model.sample import Sample
from ..._model.units import Units
from ..._storage import stored_as
from ..._typing import Array
from ..._warnings import warn, warn_of
from ..statements.base import ErrorStatement
from ..statements.sized import NormalError
from .arguments import Data, RowArguments
from .arrays import (
    Table,
    is_frame,
    is_pandas,
    labels_of,
    read_array,
    read_table,
    read_vector,
    require_finite,
    shape_of,
)
from .columns import Layout
from .inputs import Inputs, read_inputs
from .quantities import require_unit, unit_of

# As a fraction: copies of a value differ by less, even if one is in single precision.
_ROUNDING = 1e-7


@stored_as("schema")
@dataclass(frozen=True)
class Schema:
    """The columns' roles, and each noisy variable's error as the fit understood it."""

    layout: Layout
    errors: tuple[ErrorStatement, ...]
    readings: tuple[CommonLaw | None, ...]  # the law of one reading, where all share one
    correlated: bool
    y_unit: str | None
    y_sd: float | None = None  # NaN if it differed between rows
    error_cov: Array | None = None  # if it was the same for all rows
    labels: tuple[str, ...] | None = None

    def with_remembered_bars(self, rows: RowArguments) -> RowArguments:
        """Fill in the bars that the call leaves out, where the fit had one for all rows."""
        if rows.x_sd is None and rows.error_cov is None:
            open_ones = [k for k in self.layout.in_order_of_x if self.errors[k]._takes_bars]
            sds = [np.sqrt(law.variance) for k in open_ones if (law := self.readings[k])]
            if self.error_cov is not None and rows.xy_corr is None:
                rows = rows._replace(error_cov=self.error_cov)
            elif sds and len(sds) == len(open_ones):
                rows = rows._replace(x_sd=sds[0] if len(sds) == 1 else np.array([sds]))
        in_matrix = rows.error_cov is not None and shape_of(rows.error_cov, "error_cov")[-1:] != (
            len(self.errors),
        )
        if (
            rows.y_sd is None
            and not in_matrix
            and self.y_sd is not None
            and not np.isnan(self.y_sd)
        ):
            rows = rows._replace(y_sd=self.y_sd)
        return rows


def read_features(estimator: Any, X: Any, schema: Schema) -> Table:
    """Return the columns of X, which must be those of the fit."""
    table = read_table(X, "X")
    if table.labels is not None and tuple(table.labels) == schema.labels:
        return table  # scikit-learn 1.8 cannot read the names of a recent Polars frame.
    if table.labels is None or is_frame(X):
        # scikit-learn needs only the number and the names of the columns.
        stand_in = X if is_frame(X) else np.empty((1, len(table)))
        validate_data(estimator, stand_in, reset=False, skip_check_array=True)
        if table.labels is None or not all(isinstance(label, str) for label in table.labels):
            return table
    if len(table) != len(schema.layout.names) or schema.labels not in (None, tuple(table.labels)):
        raise ValueError(
            f"X has the columns {table.labels}, but the feature names in fit were "
            f"{list(schema.layout.names)}. Select those, in that order."
        )
    return table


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


def read_later(
    estimator: Any,
    data: Data,
    schema: Schema,
    units: Units,
    design: Design,
    *,
    needs: str,
    weighted: bool,
) -> tuple[Sample, Inputs]:
    """Read new data, whose errors are the fitted ones or are given by their own bars.

    `needs` is "nothing" for a plot, which draws what bars it gets; "x" where the errors in x
    must be known; and "all" where `y_sd` must be too.
    """
    table, rows = read_features(estimator, data.X, schema), schema.with_remembered_bars(data.rows)
    require_unit("y", unit_of(data.y), schema.y_unit)
    statements = schema.errors
    inputs = read_inputs(
        data._replace(rows=rows), table, schema.layout, statements, strict=False, weighted=weighted
    )
    if needs != "nothing" and schema.correlated and rows.xy_corr is None and rows.error_cov is None:
        raise _missing("xy_corr" if len(statements) == 1 else "error_cov")
    if needs == "all" and inputs.bars.y_sd is None and schema.y_sd is not None:
        raise _missing("y_sd")
    warn_of(inputs.doubts)
    models = [_later_model(schema, inputs, k, needs != "nothing") for k in range(len(statements))]
    raw, error = inputs.rows(models)
    return Sample(
        raw, units, design, inputs.study.sampling, error, readings=inputs.variables[0].columns
    ), inputs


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


def _later_model(schema: Schema, inputs: Inputs, k: int, needed: bool) -> ErrorModel:
    statement, reading = schema.errors[k], schema.readings[k]
    bars, variable = inputs.bars.x_sd[k], inputs.variables[k]
    if bars is not None:
        return (statement if needed else NormalError())._with_bars(bars)
    if not statement._takes_bars and not statement._sized_by_the_rows:
        return statement._model(variable, inputs.population)
    if reading is None:
        if needed:
            raise _missing("x_sd")
        return known(NormalLaw(0.0))
    return known(
        reading if variable.n_readings is None else law_of_means(reading, variable.n_readings)
    )


def _missing(argument: str) -> ValueError:
    return ValueError(
        f"fit was given per-row {argument}, so this call needs it too: pass {argument}= for these "
        "rows. In a search or in cross-validation, first call "
        "sklearn.set_config(enable_metadata_routing=True), or the bars reach fit alone."
    )
