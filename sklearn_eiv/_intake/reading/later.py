"""Noisy rows that come after a fit, read by what it remembers."""

from dataclasses import replace
from typing import Any, cast

from ..._errors.grouped import law_of_means
from ..._errors.model import ErrorModel, known
from ..._errors.parametric import NormalLaw
from ..._model.design import Design
from ..._model.sample import Sample
from ..._model.units import Units
from ..._warnings import warn_of
from ..statements.sized import NormalError
from .arguments import Data
from .from_columns import columns_in, with_columns
from .inputs import Inputs, read_inputs
from .quantities import require_unit, unit_of
from .schema import Schema, match_columns
from .table import Table


def matched(estimator: Any, data: Data, schema: Schema) -> Data:
    """Return the data with X matched to the fit's columns, and its arguments moved to `rows`."""
    if data.columns is not None:
        return data
    given, sources = match_columns(estimator, data.X, schema), schema.layout.encoding.sources
    rows = with_columns(data.rows, tuple(s for s in sources if s[0] in data.takes), given)
    if moved := columns_in(sources):
        given = replace(given, values=[None if k in moved else given[k] for k in range(len(given))])
    return data._replace(rows=rows, columns=given)


def read_later(
    data: Data,
    schema: Schema,
    units: Units,
    design: Design,
    *,
    needs: str,
    weighted: bool,
) -> tuple[Sample, Inputs]:
    """Read `matched` data, whose errors are the fitted ones or are given by their own bars.

    `needs` is "nothing" for a plot, which draws what bars it gets; "x" where the errors in x
    must be known; and "all" where `y_sd` must be too.
    """
    rows = schema.with_remembered_bars(data.rows)
    table = schema.layout.encoding.table(cast(Table, data.columns), rows)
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
