"""What a fit and later calls both do: read one call's data against a layout."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import validate_data

from .._errors.dependent import DependentLaw
from .._errors.empirical import with_random_size
from .._errors.law import AdditiveLaw, CommonLaw, ErrorLaw
from .._errors.model import ErrorModel, known
from .._errors.parametric import Bars, LaplaceLaw, NormalLaw, law_of_means
from .._estimation.solution import Estimator
from .._kernels.ordering import exact_if_constant
from .._kernels.resources import FEWER_TERMS
from .._model.design import Design, Units
from .._model.rows import Rows, product
from .._model.sample import Sample
from .._model.support import Trait
from .._typing import Array
from .._warnings import Doubt, warn, warn_of
from .arrays import (
    Table,
    given_columns,
    is_frame,
    misalignments,
    name_of,
    read_array,
    read_table,
    read_vector,
    require_finite,
    require_unit,
    shape_of,
    unit_name,
    unit_of,
    zeroed,
)
from .columns import (
    MAX_COLUMNS,
    Encoding,
    Layout,
    choose_layout,
    read_noisy_covariates,
    read_sources,
    row_means,
    with_columns,
)
from .parameters import MAX_DEGREE, check_flag, check_integer, check_scatter
from .per_row import (
    NO_RESPONSE,
    BarReader,
    Data,
    ErrorBars,
    Model,
    RowArguments,
    Study,
    TypicalBars,
    Weights,
    error_covariances,
    keeping_limits,
    names_of_limits,
    read_limits,
    read_study,
)
from .scaling import Spread, Whitening, left_by_covariates, relevance, spread_of, whiten_covariates
from .statements import (
    BarFunction,
    DependentError,
    ErrorStatement,
    NormalError,
    PairedError,
    PoissonError,
    Readings,
    check_error,
)


@dataclass(frozen=True)
class Inputs:
    """One call's data as checked arrays, in the user's units, less the rows of no weight."""

    variables: list[Readings]
    z: Any
    c: Array
    y: Readings
    limit: Array | None
    bars: ErrorBars
    study: Study
    doubts: list[Doubt]
    n_rows: int
    relevance: list[Array | None]  # of each row to the spread of each variable, and last of Y

    @property
    def population(self) -> Array | None:
        """Each row's weight in a mean that describes the population."""
        return product(self.study.counts, self.study.survey)

    def describing(self, variable: int) -> Array | None:
        """Return each row's weight in the mean, the spread and the mean error of a variable."""
        return product(self.population, self.relevance[variable])

    def row_number(self, row: int) -> int:
        """Return the place of a row among all that the user gave."""
        return row if self.study.kept is None else int(self.study.kept[row])

    def in_place(self, values: Array) -> Array:
        """Return a value for each row that the user gave, with NaN for those of no weight."""
        result = np.full(self.n_rows, np.nan)
        result[slice(None) if self.study.kept is None else self.study.kept] = values
        return result

    def rows(self, models: Sequence[ErrorModel]) -> tuple[Rows, ErrorModel]:
        """Return the rows under an error for each noisy variable, and their joint model."""
        error, study = models[0], self.study
        for k, other in enumerate(models[1:]):
            error = error.with_covariate(other, k)
        influence = error.influence if error.from_rows else None
        w, *others = (variable.w for variable in self.variables)
        u_covariance, v_covariance = error_covariances(models, self.variables, self.bars)
        laws = enumerate(model.law for model in models[1:])
        rows = Rows(
            w,
            self.z,
            np.reshape(others, (len(others), len(w))),
            self.c,
            self.y.w,
            error.law,
            y_sd=self.bars.y_sd,
            y_readings=self.y.n_readings,
            limit=self.limit,
            u_covariance=u_covariance,
            v_covariance=v_covariance,
            v_laws={k: law for k, law in laws if not isinstance(law, AdditiveLaw)},
            counts=study.counts,
            survey=study.survey,
            weights=study.survey,
            relevance=self.relevance[0],
            cluster=study.cluster,
            influence=None if influence is None else product(influence, study.survey),
        )
        return rows, error

    def with_bar_functions(
        self, sample: Sample, functions: Iterable[tuple[int, BarFunction]]
    ) -> Sample:
        """Return the sample of these rows with each function that no bars of their own replace.

        Until a curve is known, the bar of y is that at its reading.
        """
        given = [*self.bars.x_sd, self.bars.y_sd]
        used = {k: function for k, function in functions if given[k] is None}
        sample = replace(sample, bar_functions=used)
        return sample.with_bars({-1: used[-1](self.y.w)}) if -1 in used else sample


def read_inputs(
    data: Data,
    table: Table,
    layout: Layout,
    statements: Sequence[ErrorStatement],
    *,
    strict: bool,
    weighted: bool,
) -> Inputs:
    """Read everything that comes with X. If `strict`, the design must allow a variance.

    If the fit is `weighted` by the bars, a row with a wide one counts for little in the spreads.
    """
    arguments, (x_name, y_name) = data.rows, data.names
    weights = Weights.read(arguments.sample_weight, arguments.survey_weight, table.n_rows)
    unused = weights.unused
    variables, z, c = layout.split(table.ignoring(unused))
    variables = [
        variable._replace(w=statement._calibrated(variable.w))
        for variable, statement in zip(variables, statements, strict=True)
    ]
    doubts = misalignments(**{x_name: data.X, y_name: data.y}, **arguments._asdict())
    units = [*(table.units[columns[0]] for columns in layout.variables), unit_of(data.y)]
    reader = BarReader(
        table.n_rows,
        statements,
        layout.in_order_of_x,
        units,
        [*layout.variable_names, layout.y_name],
        len(table),
        table.labels or [],
        unused,
    )
    limit = read_limits(arguments.upper_limit, arguments.lower_limit, table.n_rows, unused)
    with keeping_limits(limit):
        bars = reader.read(arguments.x_sd, arguments.y_sd, arguments.xy_corr, arguments.error_cov)
        y = _read_response(data.y, y_name, table.n_rows, unused)
    study = read_study(variables[0].w, weights, arguments.clusters, arguments.strata, strict=strict)
    if (kept := study.kept) is not None:
        variables = [variable.take(kept) for variable in variables]
        z, c, y, bars = z[:, kept], c[:, kept], y.take(kept), bars.take(kept)
        limit = None if limit is None else limit[kept]
    *variables, y = (one._replace(w=exact_if_constant(one.w)) for one in (*variables, y))
    c = np.array([*map(exact_if_constant, c)]) if len(c) else c
    population = product(study.counts, study.survey)
    relevances = [
        relevance(readings.w, sd, population) if weighted else None
        for readings, sd in zip([*variables, y], [*bars.x_sd, bars.y_sd], strict=True)
    ]
    return Inputs(variables, z, c, y, limit, bars, study, doubts, table.n_rows, relevances)


def _read_response(y: Any, argument: str, n_rows: int, unused: Array | None) -> Readings:
    """Return Y. Several columns are its replicates."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    if y is NO_RESPONSE:
        return Readings(np.broadcast_to(0.0, n_rows))
    shape = shape_of(y, argument)
    if len(shape) == 2 and shape[0] == n_rows and shape[1] > 1:
        return row_means(read_table(y, argument).ignoring(unused), range(shape[1]))
    values = zeroed(read_vector(y, argument, n_rows), unused)
    require_finite(values, argument)
    return Readings(values)


# --------------------------------------------------------------------------------------------------
# What a fitted estimator remembers of its input.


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
    typical: TypicalBars | None = None  # if later rows would need bars of their own
    span: Array | None = None  # the `grid` of an error that depends on x, if later rows share it
    bar_scale: float | None = None  # if the bars are relative, here and in later calls
    averages_y: bool = False  # whether y came as replicates
    # Each after the number of its variable, as in `Sample.bar_functions`.
    bar_functions: tuple[tuple[int, BarFunction], ...] = ()
    limits: tuple[str, ...] = ()  # the arguments that marked some row as a limit

    @property
    def y_function(self) -> BarFunction | None:
        """What `y_error` states of one reading."""
        return dict(self.bar_functions).get(-1)

    @property
    def has_y_sd_by_row(self) -> bool:
        """Whether `y_sd` differed between the fit's rows."""
        return bool(np.isnan(self.y_sd or 0))

    @property
    def bar_factor(self) -> float:
        """What multiplies every stated bar."""
        return self.bar_scale or 1.0

    def sd_of_new_y(self, y: Array) -> Array:
        """Return the error that the fit states for one new reading of these true values.

        That is its `y_error`, or a `y_sd` that all rows shared. NaN if they had their own.
        """
        stated = self.y_function.stated(y) if self.y_function else np.full(len(y), self.y_sd or 0.0)
        return self.bar_factor * stated

    def sd_in_predictions(self, y: Array) -> Array:
        """Return the same for a prediction, which leaves out an absolute or a per-row `y_sd`."""
        if self.y_function is None and (self.bar_scale is None or self.has_y_sd_by_row):
            return np.zeros(len(y))
        return self.sd_of_new_y(y)

    def omits_all_noise(self, scatter: float) -> bool:
        """Return whether y had noise, of which a prediction with this scatter would have none."""
        return bool(self.y_sd) and not scatter and (self.bar_scale is None or self.has_y_sd_by_row)

    def with_span(self, law: ErrorLaw) -> "Schema":
        """Return the schema of a fit that keeps a law of X, and so ties later rows to its error."""
        return replace(self, span=law.grid) if isinstance(law, DependentLaw) else self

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
        if rows.y_sd is None and not in_matrix and not self.has_y_sd_by_row:
            rows = rows._replace(y_sd=self.y_sd)
        return rows


def match_columns(estimator: Any, X: Any, schema: Schema) -> Table:
    """Return the columns of X, which must be those of the fit, less any that may be left out."""
    given, names = given_columns(X, "X"), schema.layout.encoding.names
    if given.labels is not None and tuple(given.labels) == schema.labels:
        return given  # scikit-learn 1.8 cannot read the names of a recent Polars frame.
    if (completed := _completed(given, schema)) is not None:
        return completed
    if given.labels is None and len(given) < len(names) and schema.layout.encoding.sources:
        raise ValueError(
            f"X has {len(given)} features, but {type(estimator).__name__} is expecting "
            f"{len(names)} features as input. Only a data frame, after a fit to one, may leave out "
            "the columns of from_columns."
        )
    if given.labels is None or is_frame(X):
        # scikit-learn needs only the number and the names of the columns.
        stand_in = X if is_frame(X) else np.empty((1, len(given)))
        validate_data(estimator, stand_in, reset=False, skip_check_array=True)
        if given.labels is None or not all(isinstance(label, str) for label in given.labels):
            return given
    if len(given) != len(names) or schema.labels not in (None, tuple(given.labels)):
        raise ValueError(
            f"X has the columns {given.labels}, but the feature names in fit were "
            f"{list(names)}. Select those, in that order."
        )
    return given


def _completed(given: Table, schema: Schema) -> Table | None:
    """Return the fit's columns, with None for those left out; if some are, and none is needed."""
    places = {label: k for k, label in enumerate(given.labels or ())}
    labels = list(schema.labels or ())
    if len(places) != len(given) or not places.keys() < set(labels):
        return None
    if schema.layout.lacks(list(map(labels.index, places)), range(len(labels))):
        return None
    return Table(
        given.argument,
        [given[places[label]] if label in places else None for label in labels],
        labels,
        [given.units[places[label]] if label in places else None for label in labels],
    )


# --------------------------------------------------------------------------------------------------
# The one way in: the user's arguments become a validated sample.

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
    linear = len(layout.exact) + len(layout.variables)
    if (width := linear + len(layout.multipliers) * degree) > MAX_COLUMNS:
        raise ValueError(
            f"With the terms of its interactions the model has {width:,} columns, and the limit is "
            f"{MAX_COLUMNS:,}. {FEWER_TERMS}"
        )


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


# --------------------------------------------------------------------------------------------------
# The errors that enter a fit as bars at its adjusted points: `y_error`, and x's under "odr".


def with_y_error(intake: Intake, y_error: Any) -> Intake:
    """Return the intake with this statement of the error in y, which may be None."""
    if y_error is None:
        return intake
    if not isinstance(y_error, DependentError):
        raise TypeError(
            "y_error must be a ProportionalError, a PoissonError or a VaryingError, not "
            f"{y_error!r}. For one size, or a bar on each row, pass y_sd= with the data."
        )
    if intake.inputs.bars.y_sd is not None:
        raise ValueError(
            "y_error and y_sd (or error_cov) both give the size of the error in y. Pass only one."
        )
    try:
        function = _of_y(y_error, intake.inputs.y)
    except ValueError as error:
        raise ValueError(f"y_error cannot describe y. {error}") from None
    return _with_functions(intake, {-1: function})


def with_x_errors_as_bars(intake: Intake, variance_factor: float) -> Intake:
    """Return the intake with `functions_of_x`, and the variance of x's own times a factor."""
    functions = functions_of_x(intake.sample, intake.schema, intake.inputs)
    if 0 in functions:
        functions[0] = replace(functions[0], factor=variance_factor**0.5)
    return _with_functions(intake, functions) if functions else intake


def functions_of_x(sample: Sample, schema: Schema, inputs: Inputs) -> dict[int, BarFunction]:
    """Return one for each of the sample's errors in X that depends on the true value."""
    laws = {0: sample.raw.law, **{k + 1: law for k, law in sample.raw.v_laws.items()}}
    return {
        k: BarFunction.of(cast(DependentError, schema.errors[k]), inputs.variables[k].w)
        for k, law in laws.items()
        if isinstance(law, DependentLaw)
    }


def _of_y(statement: DependentError, y: Readings) -> BarFunction:
    for column in [y.w] if y.columns is None else y.columns.T:
        statement._calibrated(column)
    return BarFunction.of(statement, y.w)


def _with_functions(intake: Intake, functions: dict[int, BarFunction]) -> Intake:
    every = (*intake.schema.bar_functions, *functions.items())
    return replace(
        intake,
        sample=intake.inputs.with_bar_functions(intake.sample, every),
        schema=replace(intake.schema, bar_functions=every),
    )


# --------------------------------------------------------------------------------------------------
# What `absolute_bars=False` makes of a sample, and what it cannot go with.


def with_relative_bars(intake: Intake) -> Intake:
    """Return the intake with bars that hold up to a factor. With none, it is the scatter."""
    sample = intake.sample
    if refused := why_not_relative(intake):
        raise ValueError(f"absolute_bars=False refuses {refused}")
    scatter = 1.0 if sample.raw.y_sd is None else 0.0
    return replace(intake, sample=replace(sample, scatter_sd=scatter, bar_scale=1.0))


def why_not_relative(intake: Intake) -> str | None:
    """Return what such bars cannot go with, and the remedy; or None."""
    sample, raw = intake.sample, intake.sample.raw
    if sample.scatter_sd:
        return (
            f"scatter={sample.scatter_sd:g}: the factor of the bars is estimated as if they were "
            "all the noise there is. Leave scatter at None, or keep absolute_bars=True."
        )
    for statement in intake.schema.errors:
        if Trait.ESTIMATED in statement._traits:
            return (
                f"{statement!r}, whose size comes from the data and not from a bar that a factor "
                "could change. Keep absolute_bars=True, or state that size with x_sd."
            )
        if isinstance(statement, PoissonError):
            return (
                f"{statement!r} for x, since a count has no size to vary. Use "
                "VaryingError(sd=numpy.sqrt), its normal approximation."
            )
    in_x = sample.error_variance or (raw.v_covariance and not raw.v_covariance.are_zero().all())
    if in_x and (raw.y_sd is None or not raw.y_sd.any()):
        return (
            "an error in x with none in y: only the ratio of the two decides the curve, and all of "
            "the noise would be laid on x. Pass y_sd or y_error in the same units; equal bars are "
            "Deming's ratio of 1. If y is exact, exchange x and y."
        )
    return None


# --------------------------------------------------------------------------------------------------
# Noisy rows that come after a fit, read by what it remembers.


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
