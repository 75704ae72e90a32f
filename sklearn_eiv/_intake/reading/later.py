"""Noisy rows that come after a fit, read by what it remembers."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from ..._errors.dependent import DependentLaw
from ..._errors.empirical import with_random_size
from ..._errors.grouped import law_of_means
from ..._errors.model import ErrorModel, known
from ..._errors.parametric import LaplaceLaw, NormalLaw
from ..._model.design import Design
from ..._model.rows import product
from ..._model.sample import Sample
from ..._model.units import Units
from ..._warnings import warn, warn_of
from ..statements.base import Readings
from ..statements.sized import NormalError
from .arguments import Data, RowArguments
from .error_bars import ErrorBars
from .from_columns import with_columns
from .inputs import Inputs, read_inputs
from .quantities import require_unit, unit_of
from .schema import Schema, match_columns
from .study import Weights
from .table import Table
from .typical_bars import TypicalBars


def matched(estimator: Any, data: Data, schema: Schema) -> Data:
    """Return the data with X matched to the fit's columns, and its arguments added to `rows`."""
    if data.columns is not None:
        return data
    given, sources = match_columns(estimator, data.X, schema), schema.layout.encoding.sources
    rows = with_columns(data.rows, tuple(s for s in sources if s[0] in data.takes), given)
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

    `needs` is "nothing" for a plot, which draws what bars it gets; "x" for a mean over rows, where
    the fit's bars may stand in; and "all" where each row needs its own, with `y_sd`.
    """
    rows = schema.with_remembered_bars(data.rows)
    table = schema.layout.encoding.table(cast(Table, data.columns), rows)
    require_unit("y", unit_of(data.y), schema.y_unit)
    statements, weighted = schema.errors, weighted and schema.bar_scale is None  # As in the fit.
    inputs = read_inputs(
        data._replace(rows=rows), table, schema.layout, statements, strict=False, weighted=weighted
    )
    lacking = [] if needs == "nothing" else lacking_bars(schema, rows, inputs.bars, needs == "all")
    warn_of(inputs.doubts)
    if unmarked := [name for name in schema.limits if getattr(rows, name) is None]:
        warn(
            f"fit was given {unmarked[0]}, but this call was not, so it takes every y as measured. "
            f"Pass {unmarked[0]}= (False if there is none). In a search, use from_columns or "
            "metadata routing."
        )
    if not lacking:
        models = [_later_model(schema, inputs, k, needs) for k in range(len(statements))]
    elif needs == "x" and schema.typical is not None:  # Releases up to 0.2.0 stored none.
        warn(
            f"These rows came without {' or '.join(lacking)}, so the fit's bars stood in. Pass "
            "their own: in a search, by from_columns or metadata routing."
        )
        inputs, models = _standing_in(schema, schema.typical, inputs, lacking)
    else:
        raise ValueError(
            f"fit was given per-row {lacking[0]}, so this call needs it too: pass {lacking[0]}= "
            "for these rows. In a pipeline or a search, use from_columns or metadata routing."
        )
    # Before the rows are built: a covariate's unbiased variance is not linear in its error's size.
    if (scale := schema.bar_scale) is not None:
        models, y_sd = [model.rescaled(scale) for model in models], inputs.bars.y_sd
        bars = inputs.bars._replace(y_sd=None if y_sd is None else scale * y_sd)
        inputs = replace(inputs, bars=bars)
    raw, error = inputs.rows(models)
    readings, sampling = inputs.variables[0].columns, inputs.study.sampling
    sample = Sample(raw, units, design, sampling, error, readings=readings, bar_scale=scale)
    readings_of = [*inputs.variables, inputs.y]
    functions = [(k, function.reaching(readings_of[k].w)) for k, function in schema.bar_functions]
    return inputs.with_bar_functions(sample, functions), inputs


def without_absent_levels(data: Data, schema: Schema) -> Data:
    """Give no weight to rows of a level that the fit's column could hold, but had no row of.

    A rare level does this to one fold of a search, and a refusal would fail every candidate.
    """
    given, rows = cast(Table, data.columns), data.rows
    for category in schema.layout.encoding.categories:
        weights = Weights.read(rows.sample_weight, rows.survey_weight, given.n_rows)
        counted = np.ones(given.n_rows, bool) if weights.unused is None else ~weights.unused
        absent = category.is_absent(given[category.column])
        if absent[counted].any() and not absent[counted].all():
            rows = rows._replace(sample_weight=product(1.0 * ~absent, weights.counts))
            warn(
                f"{given.describe(category.column)} has levels that the fit had no rows of, so the "
                "score leaves their rows out. Merge rare levels."
            )
    return data._replace(rows=rows)


def lacking_bars(schema: Schema, rows: RowArguments, bars: ErrorBars, with_y: bool) -> list[str]:
    """Return the arguments about errors that differed between the fit's rows, and are gone."""
    correlations = "xy_corr" if len(schema.errors) == 1 else "error_cov"
    sizes = zip(schema.errors, schema.readings, bars.x_sd, strict=True)
    lacks = {
        "x_sd": any(error._takes_bars and law is None and sd is None for error, law, sd in sizes),
        correlations: schema.correlated and rows.xy_corr is None and rows.error_cov is None,
        "y_sd": with_y and bars.y_sd is None and schema.y_sd is not None,
    }
    return [name for name, holds in lacks.items() if holds]


def _standing_in(
    schema: Schema, typical: TypicalBars, inputs: Inputs, lacking: list[str]
) -> tuple[Inputs, list[ErrorModel]]:
    """Take each row's bars to be an unseen draw from those of the fit."""
    has_own = inputs.bars.x_sd[0] is not None or not schema.errors[0]._takes_bars
    bars = typical.completing(inputs.bars, len(inputs.y.w), correlations=lacking != ["x_sd"])
    inputs = replace(inputs, bars=bars)
    models = [_later_model(schema, inputs, k, "x") for k in range(len(schema.errors))]
    if not has_own and len(typical.x_bars) > 1:
        shape = cast(NormalLaw | LaplaceLaw, models[0].law)
        models[0] = known(with_random_size(shape, typical.x_bars, typical.x_chances))
    return inputs, models


def _later_model(schema: Schema, inputs: Inputs, k: int, needs: str) -> ErrorModel:
    statement, reading = schema.errors[k], schema.readings[k]
    bars, variable = inputs.bars.x_sd[k], inputs.variables[k]
    if bars is not None:
        return (NormalError() if needs == "nothing" else statement)._with_bars(bars)
    if schema.span is not None:
        law = statement._model(Readings(np.r_[schema.span, variable.w]), None).law
        return known(replace(cast(DependentLaw, law), grid=schema.span))
    if not statement._takes_bars and not statement._sized_by_the_rows:
        return statement._model(variable, inputs.population)
    if reading is None:
        return known(NormalLaw(0.0))
    return known(
        reading if variable.n_readings is None else law_of_means(reading, variable.n_readings)
    )
