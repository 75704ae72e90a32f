"""The one reader.

`specify` says what a fit's data mean, as a `Schema`. `read` takes the data of that fit, and of
every later call, through the schema. Each column is converted and checked once.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np
from sklearn.base import clone

from .._errors.dependent import DependentLaw, SdFunction
from .._errors.law import AdditiveLaw, CommonLaw, ErrorLaw
from .._errors.model import ErrorModel
from .._kernels.ordering import exact_if_constant
from .._kernels.resources import FEWER_TERMS
from .._model.design import Design, Units
from .._model.rows import Rows, product
from .._model.sample import Sample
from .._typing import Array, Values
from .._warnings import Diagnostic
from .arrays import (
    MissingValueError,
    Table,
    is_category,
    misalignments,
    name_of,
    read_vector,
    require_finite,
    shape_of,
    zeroed,
)
from .dependent_statements import BarFunction, DependentError
from .layout import (
    MAX_COLUMNS,
    Category,
    Layout,
    Sources,
    are_names,
    choose_roles,
    columns_in,
    read_noisy_covariates,
    read_sources,
    row_means,
    with_columns,
)
from .own_readings import are_made_alike, factors_on
from .parameters import MAX_DEGREE, check_flag, check_integer, check_scatter
from .per_row import (
    NO_RESPONSE,
    BarReader,
    Data,
    ErrorBars,
    RowArguments,
    Study,
    Weights,
    error_covariances,
    read_limits,
    read_study,
)
from .quantities import require_unit, unit_name, unit_of
from .readings import (
    MAY_BE_SHARED,
    MOST_LEVELS,
    Readings,
    column_shifts,
    shared_readings,
    unshifted,
)
from .scaling import relevance
from .statements import ErrorStatement, NormalError, PairedError, check_error
from .typical_bars import TypicalBars


@dataclass(frozen=True)
class Model:
    """The constructor's arguments that say what the data mean, as the user gave them."""

    degree: Any = 0
    error: Any = None
    noisy_feature: Any = None
    noisy_covariates: Any = None
    interactions: Any = None
    fit_intercept: Any = True
    scatter: Any = None
    from_columns: Any = None
    y_error: Any = None
    absolute_bars: Any = True
    has_covariates: bool = True  # If not, the other columns are left unread.
    weighting: Any = "auto"
    by_level: bool = True  # whether the method can take an error whose size follows the level
    takes_clusters: bool = True  # and so rows that share a reading, though none was asked for
    parameters: tuple[str, ...] = ()  # the names of all the estimator's own

    @classmethod
    def of(cls, estimator: Any, **fixed: Any) -> Self:
        """Return those that an estimator has, with any that it fixes."""
        own = {k: value for k, value in vars(estimator).items() if k in cls.__dataclass_fields__}
        return cls(**own | fixed, parameters=tuple(vars(estimator)))


@dataclass(frozen=True)
class Schema:
    """The checked specification of a fit. After the fit, it also remembers some of its rows."""

    layout: Layout
    errors: tuple[ErrorStatement, ...]  # of each noisy variable
    y_error: DependentError | None
    y_unit: str | None
    degree: int
    has_intercept: bool
    scatter: float | None
    bar_scale: float | None  # the factor of relative bars, which is 1 until it is fitted
    # Whether the spread of replicates, and bars that follow their readings, may become functions of
    # the true value.
    replicates_by_level: bool = False
    bars_by_level: bool = False
    # Whether rows that share a reading may be taken as a cluster; after a fit, whether they were.
    ties_are_clusters: bool = False

    readings: tuple[CommonLaw | None, ...] = ()  # the law of one reading, where all share one
    correlated: bool = False
    y_sd: float | None = None  # NaN if it differed between rows
    error_cov: Array | None = None  # if it was the same for all rows
    typical: TypicalBars | None = None  # if later rows would need bars of their own
    span: Array | None = None  # the `grid` of an error that depends on x, if later rows share it
    sd_function: SdFunction | None = None  # of one reading of x, if the rows gave one
    usual_sd: float = 0.0  # its root mean square over the fit's true values
    shifts: tuple[Array | None, ...] = ()  # of the replicates of each noisy variable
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
        """Return the same for a prediction, which leaves out a per-row `y_sd`."""
        return np.zeros(len(y)) if self.has_y_sd_by_row else self.sd_of_new_y(y)

    def with_span(self, law: ErrorLaw) -> "Schema":
        """Return the schema of a fit that keeps a law of X, and so ties later rows to its error."""
        return replace(self, span=law.grid) if isinstance(law, DependentLaw) else self

    def with_function(self, error: ErrorModel) -> "Schema":
        """Return the schema with the function of the level that the rows gave x's error, if any."""
        if (function := error.sd_function) is None:
            return self
        law = cast(DependentLaw, error.law)
        usual_sd = law.sd / _factor(law, function)
        return replace(self.with_span(law), sd_function=function, usual_sd=usual_sd)

    def law_by_level(self, readings: Readings, bars: Array | None) -> DependentLaw | None:
        """Return that function for later rows, times what each one's own bar or count adds.

        Return None if there is none, or if their bars were made in another way than the fit's.
        """
        if (function := self.sd_function) is None:
            return None
        w, grid = readings.w, np.asarray(self.span)
        bar: Values = 1.0 if readings.n_readings is None else readings.n_readings**-0.5
        if bars is not None:
            bar = factors_on(function, bars, w, None)
            if not are_made_alike(bars, bar, has_factors=self.typical is not None):
                return None
        law = DependentLaw.with_bars(function.response(grid)[0], grid, bar)
        return replace(law, sd=self.usual_sd * _factor(law, function))

    def with_remembered_bars(self, rows: RowArguments) -> RowArguments:
        """Fill in the bars that the call leaves out, where the fit had one for all rows."""
        if self.readings and rows.x_sd is None and rows.error_cov is None:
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


def _factor(law: DependentLaw, function: SdFunction) -> float:
    """Return the multiple of the function that is the law's sd."""
    return float(law.response.sd(law.grid).max() / function(law.grid).max())


def specify(model: Model, table: Table, data: Data) -> Schema:
    """Check the model's arguments, and say which column of the table is what."""
    degree, error = check_integer("degree", model.degree, 0, MAX_DEGREE), check_error(model.error)
    has_intercept = check_flag("fit_intercept", model.fit_intercept)
    is_absolute = check_flag("absolute_bars", model.absolute_bars)
    scatter = check_scatter(model.scatter)
    if model.y_error is not None and not isinstance(model.y_error, DependentError):
        raise TypeError(
            "y_error must be a ProportionalError, a PoissonError or a VaryingError, not "
            f"{model.y_error!r}. For one size, or a bar on each row, pass y_sd= with the data."
        )

    sources = read_sources(model.from_columns, table, data.takes)
    if error is None:
        error = NormalError() if states_bars(sources, data.rows) else NormalError(sd=0)
    noisy = [(model.noisy_feature, error), *read_noisy_covariates(model.noisy_covariates)]
    if any(isinstance(statement, PairedError) for _, statement in noisy[1:]):
        raise ValueError(
            "noisy_covariates does not support PairedError. Make that variable the noisy_feature, "
            "or correct its readings by the study's line and state their error with NormalError."
        )

    layout = choose_roles(
        _layout_without_roles(table, sources, data), table, noisy, model.interactions
    )
    layout = layout if model.has_covariates else replace(layout, exact=())
    layout = layout if has_intercept else layout.without_intercept()
    n_linear = len(layout.origins) + len(layout.variables)
    if not degree and not has_intercept and n_linear == 1:
        raise ValueError("degree=0 with fit_intercept=False leaves no term to fit. Change one.")
    if n_linear > MAX_COLUMNS:
        raise ValueError(
            f"{table.argument} has {n_linear:,} columns, counting one for each level of a "
            f"category, and the limit is {MAX_COLUMNS:,}. Merge rare categories, or pass their "
            "labels as a regressor's clusters."
        )
    if (width := n_linear + len(layout.multiplier_places) * degree) > MAX_COLUMNS:
        raise ValueError(
            f"With the terms of its interactions the model has {width:,} columns, and the limit is "
            f"{MAX_COLUMNS:,}. {FEWER_TERMS}"
        )

    # The statements are copied, since the user may change theirs with set_params.
    errors = tuple(clone(error) for _, error in noisy)
    y_error = model.y_error and clone(model.y_error)
    y_unit, bar_scale = unit_name(unit_of(data.y)), None if is_absolute else 1.0
    return Schema(
        layout,
        errors,
        y_error,
        y_unit,
        degree,
        has_intercept,
        scatter,
        bar_scale,
        replicates_by_level=model.by_level,
        bars_by_level=model.by_level and model.weighting == "auto",
        ties_are_clusters=model.takes_clusters,
    )


def states_bars(from_columns: Any, rows: RowArguments) -> bool:
    """Return whether the size of x's error comes with the data, as an argument or a column."""
    names = ("x_sd", "error_cov")
    return any(name in (from_columns or ()) or getattr(rows, name) is not None for name in names)


def _layout_without_roles(table: Table, sources: Sources, data: Data) -> Layout:
    """Return the columns' names and units, and the levels of those that are categories."""
    every, is_labelled = range(len(table)), are_names(table.labels)
    names = [str(label) for label in table.labels or []]
    if not is_labelled:
        own = name_of(data.X) if len(table) == 1 else None
        names = [own] if own else [f"x{k}" for k in every]

    categories, in_sources = {}, columns_in(sources)
    if found := [
        k for k in every if table.labels and k not in in_sources and is_category(table[k])
    ]:
        rows = with_columns(data, sources, table)
        unused = Weights.read(rows.sample_weight, rows.survey_weight, table.n_rows).unused
        categories = {k: Category.of(table[k], unused) for k in found}
    units, y_name = tuple(map(unit_name, table.units)), name_of(data.y) or "y"
    return Layout(tuple(names), is_labelled, units, (), (), (), categories, sources, y_name)


@dataclass(frozen=True)
class Inputs:
    """One call's data as checked arrays, in the user's units, less the rows of no weight."""

    arguments: RowArguments  # as they were given, with those from columns and from the fit
    variables: list[Readings]
    z: Any
    c: Array
    y: Readings
    limit: Array | None
    bars: ErrorBars
    study: Study
    diagnostics: list[Diagnostic]
    n_rows: int
    relevance: list[Array | None]  # of each row to the spread of each variable, and last of Y
    shifts: tuple[Array | None, ...]  # that were taken from each variable's replicates
    new_levels: Array | None  # a label over 0 for the rows of each level that the fit had none of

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

    def sample(
        self,
        models: Sequence[ErrorModel],
        units: Units,
        design: Design,
        scatter: float | None = None,
    ) -> Sample:
        """Return these rows as a sample, given an error for each noisy variable."""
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
        return Sample(
            rows, units, design, study.sampling, error, scatter, self.variables[0].columns
        )

    def with_bar_functions(self, sample: Sample, functions: Mapping[int, BarFunction]) -> Sample:
        """Return the sample of these rows with each function that no bars of their own replace.

        Until a curve is known, the bar of y is that at its reading.
        """
        given = [*self.bars.x_sd, self.bars.y_sd]
        used = {k: function for k, function in functions.items() if given[k] is None}
        sample = replace(
            sample, bar_functions=used, y_is_a_count=-1 in used and used[-1].is_of_counts
        )
        return sample.with_bars({-1: used[-1](self.y.w)}) if -1 in used else sample


def read(
    schema: Schema,
    table: Table,
    data: Data,
    *,
    weighted: bool,
    is_for_a_fit: bool = False,
    takes_new_levels: bool = False,
) -> Inputs:
    """Read one call's data, whose X is the `table`. A fit's design must allow a variance.

    If the fit is `weighted` by the bars, a row with a wide one counts for little in the spreads.
    """
    layout, n_rows, (x_name, y_name) = schema.layout, table.n_rows, data.names
    arguments = schema.with_remembered_bars(with_columns(data, layout.sources, table))
    weights = Weights.read(arguments.sample_weight, arguments.survey_weight, n_rows)
    table, new_levels = _with_new_levels(table, layout) if takes_new_levels else (table, None)
    table = replace(table, unused=weights.unused)

    variables, z, c = layout.split(table)
    variables = [
        variable._replace(w=statement._calibrated(variable.w))
        for variable, statement in zip(variables, schema.errors, strict=True)
    ]
    diagnostics = misalignments(**{x_name: data.X, y_name: data.y}, **arguments._asdict())
    require_unit("y", y_unit := unit_of(data.y), schema.y_unit)
    limit = read_limits(arguments.upper_limit, arguments.lower_limit, n_rows, table.unused)
    names = [*layout.variable_names, layout.y_name]
    units = [*(table.units[k] for k, *_ in layout.variables), y_unit]
    try:
        bars = BarReader(table, schema.errors, layout.in_order_of_x, units, names).read(arguments)
        y = _read_response(data.y, y_name, n_rows, table.unused)
    except MissingValueError as error:
        if limit is None:
            raise
        advice = "If the row is a limit, keep it: its limit belongs in y, and its y_sd may be 0."
        raise ValueError(f"{error} {advice}") from None  # Dropping limits biases a fit.
    clusters, strata = arguments.clusters, arguments.strata
    may_share = "clusters" in data.takes and clusters is None and not schema.errors[0]._is_zero
    if may_share and (is_for_a_fit or schema.ties_are_clusters):
        labels = _shared(variables[0], bars.x_sd[0], y.w, table.unused)
        can_be_taken = schema.ties_are_clusters and strata is None
        if labels is not None and can_be_taken and labels.max() >= MOST_LEVELS:
            clusters = labels
        elif labels is not None and is_for_a_fit:
            diagnostics.append(MAY_BE_SHARED)
    study = read_study(variables[0].w, weights, clusters, strata, strict=is_for_a_fit)

    if (kept := study.kept) is not None:
        variables = [variable.take(kept) for variable in variables]
        z, c, y, bars = z[:, kept], c[:, kept], y.take(kept), bars.take(kept)
        limit, new_levels = (None if one is None else one[kept] for one in (limit, new_levels))

    population = product(study.counts, study.survey)
    shifts = schema.shifts or tuple(
        column_shifts(one, population) if is_for_a_fit else None for one in variables
    )
    variables = [*map(unshifted, variables, shifts)]
    *variables, y = (one._replace(w=exact_if_constant(one.w)) for one in (*variables, y))
    c = np.array([*map(exact_if_constant, c)]) if len(c) else c

    # A relative bar cannot be compared with the spread of its readings.
    weighted = weighted and schema.bar_scale is None
    relevances = [
        relevance(readings.w, sd, population) if weighted else None
        for readings, sd in zip([*variables, y], [*bars.x_sd, bars.y_sd], strict=True)
    ]
    return Inputs(
        arguments,
        variables,
        z,
        c,
        y,
        limit,
        bars,
        study,
        diagnostics,
        n_rows,
        relevances,
        shifts,
        new_levels,
    )


def _shared(readings: Readings, bars: Array | None, y: Array, unused: Array | None) -> Array | None:
    """Return a label for each row's measurement, if the rows that count share their errors."""
    if bars is not None and not bars.any():
        return None
    if unused is None:
        return shared_readings(readings, y)
    if (labels := shared_readings(readings.take(np.flatnonzero(~unused)), y[~unused])) is None:
        return None
    return labels[np.maximum(np.cumsum(~unused) - 1, 0)]


def _read_response(y: Any, argument: str, n_rows: int, unused: Array | None) -> Readings:
    """Return Y. Several columns are its replicates."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    if y is NO_RESPONSE:
        return Readings(np.broadcast_to(0.0, n_rows))
    shape = shape_of(y, argument)
    if len(shape) == 2 and shape[0] == n_rows and shape[1] > 1:
        return row_means(Table.of(y, argument, unused), range(shape[1]))
    values = zeroed(read_vector(y, argument, n_rows), unused)
    require_finite(values, argument)
    return Readings(values)


def _with_new_levels(table: Table, layout: Layout) -> tuple[Table, Array | None]:
    """Return the table with only the fit's levels, and a number from 1 for each set of new ones."""
    values, numbers = table.values, np.zeros(table.n_rows, dtype=np.intp)
    for column, category in layout.categories.items():
        known, own = category.with_new_levels(table[column])
        if own.any():
            values = [known if k == column else values[k] for k in range(len(table))]
            numbers = numbers * (own.max() + 1) + own
    return replace(table, values=values), numbers if numbers.any() else None
