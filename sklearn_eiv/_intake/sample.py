"""The one way in: the user's arguments become a validated sample."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.validation import validate_data

from .._laws.base import CommonLaw
from .._laws.estimation import StatedLaw
from .._laws.grouped import law_of_means
from .._laws.parametric import NormalLaw
from .._laws.statements import ErrorStatement, NormalError, Readings
from .._math.sample import Rows, Sample
from .._math.units import Units
from .._typing import Array
from .._warnings import warn
from . import diagnostics
from .arrays import (
    Table,
    is_frame,
    name_of,
    read_table,
    read_vector,
    require_finite,
    require_unit,
    unit_of,
    warn_if_misaligned,
)
from .error_bars import ErrorBars, error_covariance, law_of_bars, read_bars, read_counts
from .layout import Layout, choose_layout, row_means
from .parameters import check_error
from .scaling import Spread, spread_of, whiten_covariates


@dataclass(frozen=True)
class Schema:
    """What a fitted estimator remembers of its input, to read later input the same way."""

    layout: Layout
    error: ErrorStatement
    reading: CommonLaw | None  # the law of one reading; None for per-row error bars
    correlated: bool
    y_unit: str | None


@dataclass(frozen=True)
class Intake:
    """A sample, and what was learnt on the way in."""

    sample: Sample
    schema: Schema
    w: Spread
    constant_y: bool
    error_variance: float  # of one reading, in the user's units
    reliability: float
    corrected: bool  # False where the stated error is so impossible that it was set aside

    @property
    def has_row_bars(self) -> bool:
        """Whether error bars differ between rows, or are correlated."""
        y_sd = self.sample.raw.y_sd
        uneven_y = y_sd is not None and y_sd.min() < y_sd.max()
        return bool(self.schema.reading is None or self.schema.correlated or uneven_y)


class Points(NamedTuple):
    """Data to be drawn, in the user's units."""

    w: Array
    y: Array
    z: Array
    x_sd: Array | None
    y_sd: Array | None
    x_name: str
    y_name: str


def read_sample(
    estimator: Any,
    X: Any,
    y: Any,
    bars: ErrorBars,
    sample_weight: Any = None,
    *,
    names: tuple[str, str] = ("X", "y"),
    replicated_y: bool = False,
    supervised: bool = True,
) -> Intake:
    """Read the data for `estimator`, by its `error` and `noisy_feature`, and record its features.

    An argument named W may be 1-D.
    """
    error = check_error(estimator.error)
    table = _read_features(estimator, X, names[0], reset=True)
    if error is None and bars.x_sd is None:
        warn(
            "No measurement error was stated, so none is corrected for: a fit is ordinary least "
            "squares. State it with error=NormalError(sd=...), or pass x_sd= with the data. "
            "NormalError(sd=0) silences this warning."
        )
    statement = error or NormalError(sd=0 if bars.x_sd is None else None)
    layout = choose_layout(
        table, estimator.noisy_feature, statement._takes_replicates, name_of(X), name_of(y)
    )
    w, n_readings, readings, z = layout.split(table)
    warn_if_misaligned(**{names[0]: X, names[1]: y}, sample_weight=sample_weight, **bars._asdict())
    y_unit = unit_of(y)
    bars = read_bars(bars, len(w), table.unit, y_unit)
    y = (
        _read_response(y, names[1], len(w), replicated_y)
        if supervised
        else np.broadcast_to(0.0, len(w))
    )
    counts = read_counts(sample_weight, len(w))
    if counts is not None and not counts.all():
        kept = counts > 0
        w, y, z, readings, counts = w[kept], y[kept], z[:, kept], readings[kept], counts[kept]
        n_readings, bars = None if n_readings is None else n_readings[kept], bars.take(kept)
    if not supervised:
        z = z[:0]

    w_spread, y_spread = spread_of(w, counts), spread_of(y, counts)
    if bars.x_sd is None:
        stated = statement._resolve(
            Readings(readings, n_readings, w, w_spread.mean, w_spread.sd**2, counts)
        )
    else:
        law = law_of_bars(statement, bars.x_sd)
        stated = StatedLaw(law, law if isinstance(law, CommonLaw) else None)
    covariance = error_covariance(statement, stated.law, bars)
    whitening = whiten_covariates(z, counts, [layout.names[k] for k in layout.exact])
    units = Units(w_spread.mean, w_spread.scale, y_spread.mean, y_spread.scale, *whitening)
    rows = Rows(w, y, z, stated.law, counts, None, bars.y_sd, covariance, stated.influence)
    sample = Sample(rows, units, stated)
    _diagnose(sample, layout, statement, w_spread, readings, bars)
    return _finish(
        sample,
        Schema(layout, statement, stated.reading, covariance is not None, y_unit),
        w_spread,
        y_spread,
    )


def read_points(estimator: Any, X: Any, schema: Schema, units: Units) -> tuple[Array, Array]:
    """Return x and the covariates at which to evaluate a fit, in standard units."""
    w, _, _, z = schema.layout.split(_read_features(estimator, X, "X", reset=False))
    return units.standard_w(w), units.standard_z(z)


def read_held_out(
    estimator: Any,
    X: Any,
    y: Any,
    bars: ErrorBars,
    sample_weight: Any,
    schema: Schema,
    units: Units,
) -> Sample:
    """Read new data, whose error is the fitted one or is given by their own bars."""
    table = _read_features(estimator, X, "X", reset=False)
    w, n_readings, _, z = schema.layout.split(table)
    warn_if_misaligned(X=X, y=y, sample_weight=sample_weight, **bars._asdict())
    require_unit("y", unit_of(y), schema.y_unit)
    if schema.correlated and bars.xy_corr is None:
        raise _missing_bars("xy_corr")
    bars = read_bars(bars, len(w), table.unit, unit_of(y))
    if bars.x_sd is not None:
        law = law_of_bars(schema.error, bars.x_sd)
    elif schema.reading is None:
        raise _missing_bars("x_sd")
    else:
        law = schema.reading if n_readings is None else law_of_means(schema.reading, n_readings)
    y, counts = _read_response(y, "y", len(w), False), read_counts(sample_weight, len(w))
    rows = Rows(w, y, z, law, counts, None, bars.y_sd, error_covariance(schema.error, law, bars))
    return Sample(rows, units, StatedLaw(law))


def read_for_plot(estimator: Any, X: Any, y: Any, bars: ErrorBars, schema: Schema) -> Points:
    """Read data to draw. Without `x_sd`, the bars are those of the fitted law, if it has one."""
    table, layout = _read_features(estimator, X, "X", reset=False), schema.layout
    w, n_readings, _, z = layout.split(table)
    warn_if_misaligned(X=X, y=y, **bars._asdict())
    require_unit("y", unit_of(y), schema.y_unit)
    x_sd, y_sd, _ = read_bars(bars, len(w), table.unit, unit_of(y))
    if x_sd is None and schema.reading is not None and schema.reading.variance > 0:
        x_sd = np.sqrt(
            schema.reading.variance / (np.ones(len(w)) if n_readings is None else n_readings)
        )
    names = [layout.names[k] for k in layout.noisy]
    x_name = names[0] if len(names) == 1 else f"Mean of {', '.join(names)}"
    values = _read_response(y, "y", len(w), False)
    return Points(w, values, z, x_sd, y_sd, x_name, name_of(y) or layout.y_name)


def read_values(values: Any, argument: str, unit: str | None) -> Array:
    """Return true values of x, in any shape; a single column counts as a vector."""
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


def _read_features(estimator: Any, X: Any, argument: str, *, reset: bool) -> Table:
    table = read_table(X, argument, vector_is_column=argument == "W")
    # scikit-learn needs only the number and the names of the columns.
    stand_in = X if is_frame(X) else np.empty((1, len(table.columns)))
    validate_data(estimator, stand_in, reset=reset, skip_check_array=True)
    return table


def _read_response(y: Any, argument: str, n_rows: int, replicated: bool) -> Array:
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    if replicated:
        table = read_table(y, argument, vector_is_column=True)
        y = table.columns[0]
        if len(table.columns) > 1:
            for k, column in enumerate(table.columns):
                require_finite(column, table.describe(k), allow_missing=True)
            y, _ = row_means(np.array(table.columns), argument)
    values = read_vector(y, argument, n_rows, warn_on_column=True)
    require_finite(values, argument)
    return values


def _diagnose(
    sample: Sample,
    layout: Layout,
    error: ErrorStatement,
    w: Spread,
    readings: Array,
    bars: ErrorBars,
) -> None:
    rows = sample.raw
    diagnostics.check_outliers(rows.w, w)
    if len(layout.noisy) > 1:
        diagnostics.check_replicates(readings, [layout.names[k] for k in layout.noisy])
    if bars.y_sd is not None:
        diagnostics.check_bars("y_sd", bars.y_sd, rows.y)
    if sample.error_variance == 0:
        return
    two_valued = diagnostics.check_two_valued(rows.w, w, layout.names[layout.noisy[0]])
    if error._has_units and not two_valued:
        diagnostics.check_scaler(rows.w, w)
    if len(rows.z):
        diagnostics.check_exact_columns(rows.w, rows.z, [layout.names[k] for k in layout.exact])
    if bars.x_sd is not None:
        diagnostics.check_bars("x_sd", bars.x_sd, rows.w)


def _finish(sample: Sample, schema: Schema, w: Spread, y: Spread) -> Intake:
    share = sample.error_variance
    row_variance = share * w.scale**2
    error_variance = row_variance if schema.reading is None else float(schema.reading.variance)
    reliability = max(1 - share, 0.0) if w.sd else 0.0
    if share == 0 or (w.sd and share < 100):
        return Intake(sample, schema, w, y.sd == 0, error_variance, reliability, True)
    # Powers of so large an error would overflow, and no share of its correction means anything.
    if w.sd:
        diagnostics.warn_error_too_large(row_variance, w.sd**2, w.sd**2)
    none = NormalLaw(0.0)
    rows = replace(sample.raw, law=none, xy_covariance=None, influence=None)
    return Intake(
        Sample(rows, sample.units, StatedLaw(none)),
        schema,
        w,
        y.sd == 0,
        error_variance,
        0.0,
        False,
    )


def _missing_bars(argument: str) -> ValueError:
    return ValueError(
        f"fit was given per-row {argument}, so score needs it too: pass {argument}= for these "
        "rows. In a search or in cross-validation, first call "
        "sklearn.set_config(enable_metadata_routing=True), or the bars reach fit alone."
    )
