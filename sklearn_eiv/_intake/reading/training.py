"""The one way in: the user's arguments become a validated sample."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from ..._errors.model import ErrorModel, known
from ..._errors.parametric import Bars, NormalLaw
from ..._estimation.protocol import Estimator
from ..._kernels.memory import FEWER_TERMS, require_room
from ..._model.sample import Sample
from ..._model.units import Units
from ..._typing import Array
from ..statements.base import ErrorStatement
from ..statements.measured import PairedError
from ..statements.sized import NormalError
from .arguments import Data, Model
from .arrays import name_of, read_array, shape_of
from .columns import Layout, choose_layout, read_noisy_covariates
from .encoding import MAX_COLUMNS, Encoding
from .from_columns import read_sources, with_columns
from .inputs import Inputs, read_inputs
from .limits import names_of_limits
from .parameters import MAX_DEGREE, check_error, check_flag, check_integer, check_scatter
from .quantities import unit_name, unit_of
from .scaling import Spread, Whitening, left_by_covariates, spread_of, whiten_covariates
from .schema import Schema
from .table import given_columns
from .typical_bars import TypicalBars

# In sds of y. The degrees of freedom take the fourth power of a row's noise.
_WIDEST_NOISE = 1e60


@dataclass(frozen=True)
class Intake:
    """A sample, and what was learnt on the way in."""

    sample: Sample
    schema: Schema
    inputs: Inputs
    spreads: list[Spread]  # of each noisy variable
    error_variances: list[float]  # the mean over rows, for each, in the user's units
    constant_y: bool
    confounded: Array  # the intercept and the exact covariates that the data cannot tell apart
    stated: bool  # whether x was given any error, even one of zero
    corrected: bool  # False where the stated error is so impossible that it was set aside
    arguments: frozenset[str]  # that the user can pass to this call, and that advice may name

    @property
    def reliabilities(self) -> list[float]:
        """The fraction of each noisy variable's variance that is true."""
        pairs = zip(self.error_variances, self.spreads, strict=True)
        return [max(1 - error / w.sd / w.sd, 0.0) if w.sd else 0.0 for error, w in pairs]

    @property
    def partial_reliability(self) -> float:
        """The fraction that is true, of the variance of W that the covariates leave."""
        sample, units, raw = self.sample, self.sample.units, self.sample.raw
        readings = zip([raw.w, *raw.v], self.spreads, strict=True)
        values = np.array([(one - spread.mean) / spread.scale for one, spread in readings])
        weights = self.inputs.describing(0)
        left = left_by_covariates(values, raw.z, units.z_centre, units.z_whitening, weights)
        variance = left[0, 0] - left[0, 1:] @ np.linalg.lstsq(left[1:, 1:], left[1:, 0])[0]
        used = sample.design.n_exact + sample.design.n_noisy
        variance *= (sample.size - 1) / max(sample.size - 1 - used, 1)
        return float(max(1 - sample.error_variance / variance, 0.0)) if variance > 0 else 0.0

    @property
    def reading_variance(self) -> float:
        """The error variance of one reading of x; the mean, if rows differ."""
        reading = self.schema.readings[0]
        if reading is None:
            return self.error_variances[0]
        return float(reading.variance) * self.schema.bar_factor**2

    def offers(self, *names: str) -> bool:
        """Return whether the call has all of these arguments."""
        return self.arguments.issuperset(names)

    def with_bars_of(self, sample: Sample) -> "Intake":
        """Return the intake with the bars that a fit settled on."""
        if sample.error is self.sample.error:
            return self
        raw, weights = sample.raw, self.inputs.describing
        of_v = map(raw.v_covariance.variance, range(len(raw.v))) if raw.v_covariance else ()
        variances = [
            raw.law.mean_variance(weights(0)),
            *(float(np.average(v, weights=weights(k))) for k, v in enumerate(of_v, start=1)),
        ]
        schema = replace(self.schema, bar_scale=sample.bar_scale)
        return replace(self, sample=sample, schema=schema, error_variances=variances)


def read_sample(
    model: Model,
    data: Data,
    variance_factor: float = 1.0,
    *,
    parameters: Iterable[str] = (),
    x_alone: bool = False,
    weighted: bool = False,
    largest_error: float = Estimator.largest_error,
) -> Intake:
    """Read the data for a model, with the variance of x's error times `variance_factor`.

    `parameters` names the estimator's own. With `x_alone`, the other columns are left unread.
    `weighted` says whether the bars will weight the fit. An error with `largest_error` times the
    variance of W is set aside.
    """
    degree, error = check_integer("degree", model.degree, 0, MAX_DEGREE), check_error(model.error)
    intercept, scatter = (
        check_flag("fit_intercept", model.fit_intercept),
        check_scatter(model.scatter),
    )
    given = data.columns or given_columns(
        data.X, data.names[0], vector_is_column=data.names[0] == "W"
    )
    sources = read_sources(model.from_columns, given, data.takes)
    if data.columns is None:
        data = data._replace(rows=with_columns(data.rows, sources, given))
    encoding = Encoding.of(given, sources, data.rows, name_of(data.X))
    has_bars = data.rows.x_sd is not None or data.rows.error_cov is not None
    own, covariates = (
        error or NormalError(sd=None if has_bars else 0),
        read_noisy_covariates(model.noisy_covariates),
    )
    layout = choose_layout(
        given, encoding, model.noisy_feature, own, covariates, model.interactions, name_of(data.y)
    )
    table = encoding.table(given, data.rows)
    layout = replace(layout, exact=()) if x_alone else layout
    statements = [own, *(statement for _, statement in covariates)]
    _check_terms(layout, statements, degree, intercept)
    _check_room(layout, degree)
    inputs = read_inputs(data, table, layout, statements, strict=True, weighted=weighted)
    _check_bars(inputs, layout, statements, degree)
    models = [_error_model(inputs, statement, k) for k, statement in enumerate(statements)]
    if variance_factor != 1:
        models[0] = (
            models[0].rescaled(np.sqrt(variance_factor))
            if variance_factor
            else known(NormalLaw(0.0))
        )
    spreads = [spread_of(one.w, inputs.describing(k)) for k, one in enumerate(inputs.variables)]
    variances = [error.law.mean_variance(inputs.describing(k)) for k, error in enumerate(models)]
    schema = _schema(data, given.labels, layout, statements, models, inputs)
    z, w = whiten_covariates(inputs.z, inputs.population, intercept), spreads[0]
    if z.constant is not None and not z.constant.any() and variances[0] >= w.sd * w.sd:
        # Through the origin x needs no spread of its own, only a distance from zero.
        w = w._replace(sd=float(np.hypot(w.mean, w.sd)))
    corrected = variances[0] == 0 or variances[0] < largest_error * w.sd * w.sd
    if not corrected:
        models[0] = known(NormalLaw(0.0))

    y = spread_of(inputs.y.w, inputs.describing(-1))
    _check_noise(y, y_sd=inputs.bars.y_sd, scatter=scatter)
    units = _units(inputs, layout, [w, *spreads[1:]], y, z)
    rows, joint = inputs.rows(models)
    sample = Sample(
        rows,
        units,
        units.design(degree),
        inputs.study.sampling,
        joint,
        scatter,
        inputs.variables[0].columns,
    )
    stated, arguments = error is not None or has_bars, frozenset({*parameters, *data.takes})
    found = spreads, variances, y.sd == 0, z.confounded
    return Intake(sample, schema, inputs, *found, stated, corrected, arguments)


def _check_terms(
    layout: Layout, statements: list[ErrorStatement], degree: int, intercept: bool
) -> None:
    if any(isinstance(statement, PairedError) for statement in statements[1:]):
        raise ValueError(
            "noisy_covariates does not support PairedError. Make that variable the noisy_feature, "
            "or correct its readings by the study's line and state their error with NormalError."
        )
    if not degree and not intercept and len(layout.names) == len(layout.variables[0]):
        raise ValueError("degree=0 with fit_intercept=False leaves no term to fit. Change one.")


def _check_room(layout: Layout, degree: int) -> None:
    """Refuse too many terms. The moments hold powers up to twice the degree."""
    linear, copies = len(layout.exact) + len(layout.variables), 1 + len(layout.multipliers)
    n_terms, n_features = linear + copies * degree, linear + copies * (2 * degree + 1)
    if (width := linear + len(layout.multipliers) * degree) > MAX_COLUMNS:
        raise ValueError(
            f"With the terms of its interactions the model has {width:,} columns, and the limit is "
            f"{MAX_COLUMNS:,}. {FEWER_TERMS}"
        )
    require_room("The fit", (n_terms, n_terms), 25 + 8 * (n_features / n_terms) ** 2, FEWER_TERMS)


def _check_bars(
    inputs: Inputs, layout: Layout, statements: list[ErrorStatement], degree: int
) -> None:
    for k, statement in enumerate(statements):
        if k and statement._takes_bars and inputs.bars.x_sd[k] is None:
            name = layout.variable_names[k]
            raise ValueError(
                f"noisy_covariates gives no size for the error of {name!r}. Pass x_sd= or "
                f"error_cov= with the data, or write {{{name!r}: NormalError(sd=...)}}."
            )
    for weights in inputs.relevance:
        if weights is not None and weights.min() ** (degree + 1) < 1e-280:
            raise ValueError(
                f"An error bar at row {inputs.row_number(int(weights.argmin()))}, counting from 0, "
                "is so wide that its powers overflow. That row says nothing, so drop it."
            )


def _check_noise(y: Spread, **sizes: Any) -> None:
    for name, size in sizes.items():
        if size is not None and np.max(size) > _WIDEST_NOISE * y.scale:
            raise ValueError(
                f"{name} reaches {np.max(size):g}, which is so far beyond the spread of y that its "
                "powers overflow. Check its units, and drop any row that says nothing."
            )


def _error_model(inputs: Inputs, statement: ErrorStatement, k: int) -> ErrorModel:
    bars = inputs.bars.x_sd[k]
    return (
        statement._model(inputs.variables[k], inputs.population)
        if bars is None
        else statement._with_bars(bars)
    )


def _units(inputs: Inputs, layout: Layout, spreads: list[Spread], y: Spread, z: Whitening) -> Units:
    w, *others = spreads
    multipliers = [spread_of(column, inputs.population) for column in inputs.c]
    return Units(
        w.mean,
        w.scale,
        y.mean,
        y.scale,
        z.centre,
        z.matrix,
        *_centres_and_scales(others),
        *_centres_and_scales(multipliers),
        tuple(map(layout.exact.index, layout.multipliers)),
        z.constant,
    )


def _centres_and_scales(spreads: list[Spread]) -> tuple[Array, Array]:
    return np.array([one.mean for one in spreads]), np.array([one.scale for one in spreads])


def _schema(
    data: Data,
    labels: list[Any] | None,
    layout: Layout,
    statements: list[ErrorStatement],
    models: list[ErrorModel],
    inputs: Inputs,
) -> Schema:
    y_sd, error_cov = inputs.bars.y_sd, data.rows.error_cov
    by_row = inputs.bars.correlations or any(isinstance(error.law, Bars) for error in models)
    named = labels is not None and all(isinstance(label, str) for label in labels)
    return Schema(
        layout,
        tuple(map(clone, statements)),  # The user may change theirs with set_params.
        tuple(error.reading for error in models),
        bool(inputs.bars.correlations),
        unit_name(unit_of(data.y)),
        None if y_sd is None else float(y_sd[0]) if y_sd.min() == y_sd.max() else np.nan,
        read_array(error_cov, "error_cov").copy()
        if error_cov is not None and len(shape_of(error_cov, "error_cov")) == 2
        else None,
        layout.encoding.names if named else None,
        TypicalBars.of(inputs.bars, inputs.population) if by_row else None,
        averages_y=inputs.y.columns is not None,
        limits=names_of_limits(inputs.limit),
    )
