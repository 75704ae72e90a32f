"""From what was read to a `Sample`: the rows with their errors, in standard units.

A fit finds the errors and the units from its own rows. A later call takes them from the fit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from .._errors.dependent import DependentBars, DependentLaw, SdFunction
from .._errors.model import ErrorModel, allowing_for_few_repeats, known
from .._errors.parametric import Bars, NormalLaw, SizedLaw, law_of_means
from .._estimation.leaks import is_of_the_readings, likely_squared_bias
from .._estimation.moments import MOMENTS
from .._estimation.solution import Method
from .._estimation.weighting import pilot_fit
from .._model.design import Design, Units
from .._model.sample import Sample
from .._model.support import Trait
from .._typing import Array
from .._warnings import warn, warn_of
from .arrays import Table, read_array, shape_of
from .dependent_statements import BarFunction, DependentError, PoissonError, VaryingError
from .own_readings import as_function, factors_on, from_readings, likeliest_function
from .per_row import Data, names_of_limits
from .read import Inputs, Model, Schema, read, specify
from .readings import Readings
from .scaling import Spread, left_by_covariates, spread_of, whiten_covariates
from .statements import NormalError
from .typical_bars import TypicalBars

# In sds of y. The degrees of freedom take the fourth power of a row's noise.
_WIDEST_NOISE = 1e60
# In variances of W: a larger error is set aside. Its powers would overflow, and no part of a
# correction for it would mean anything. A method that does not deconvolve can bear far more.
_LARGEST_DECONVOLVED, _LARGEST_ERROR = 100.0, 1e100
_EXACT = known(NormalLaw(0.0))
# Of a fit's variance: an expected squared bias that changes no interval by much.
_NEGLIGIBLE = 0.05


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
    corrected: bool  # False where the stated error is so impossible that it was set aside
    stated: bool = True  # whether x was given any error, even one of zero
    deconvolves: bool = True  # and so needs an error that is smaller than the spread of W
    arguments: frozenset[str] = frozenset()  # that this call takes, and so that advice may name
    # If y leaves it open whether the bars of x came from their readings: what reads them in the
    # other way, and the probability of that.
    undecided: "tuple[Callable[[], Intake], float] | None" = None

    @property
    def reliabilities(self) -> list[float]:
        """The fraction of each noisy variable's variance that is true."""
        pairs = zip(self.error_variances, self.spreads, strict=True)
        return [max(1 - error / w.sd / w.sd, 0.0) if w.sd else 0.0 for error, w in pairs]

    @property
    def partial_reliability(self) -> float:
        """The fraction that is true, of the variance of W that the covariates leave."""
        sample, left = self.sample, self._left()
        variance = left[0, 0] - left[0, 1:] @ np.linalg.lstsq(left[1:, 1:], left[1:, 0])[0]
        used = sample.design.n_exact + sample.design.n_noisy
        variance *= (sample.size - 1) / max(sample.size - 1 - used, 1)
        return float(max(1 - sample.error_variance / variance, 0.0)) if variance > 0 else 0.0

    @property
    def holds_its_errors(self) -> bool:
        """Whether the noisy variables, less independent errors, still have a covariance matrix."""
        errors = np.divide(self.error_variances, [spread.scale**2 for spread in self.spreads])
        return bool(np.linalg.eigvalsh(self._left() - np.diag(errors))[0] > -1e-9)

    def _left(self) -> Array:
        """Return the covariance of the noisy variables, standardised, given the exact ones."""
        units, raw = self.sample.units, self.sample.raw
        readings = zip([raw.w, *raw.v], self.spreads, strict=True)
        values = np.array([(one - spread.mean) / spread.scale for one, spread in readings])
        weights = self.inputs.describing(0)
        return left_by_covariates(values, raw.z, units.z_centre, units.z_whitening, weights)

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
    method: Method = MOMENTS,
    weighted: bool = False,
) -> Intake:
    """Read the data for a fit, with the variance of x's error times `variance_factor`.

    `weighted` says whether the bars will weight the fit.
    """
    table = Table.of(data.X, data.names[0])
    schema = specify(model, table, data)
    inputs = read(schema, table, data, weighted=weighted, is_for_a_fit=True)

    def given(function: SdFunction | None, factor: float = variance_factor) -> Intake:
        return intake_of(replace(schema, sd_function=function), inputs, method, factor)

    intake = given(None, 1)
    function, other, chance = _what_y_shows_of_the_bars(intake)
    return replace(
        given(function) if function or variance_factor != 1 else intake,
        stated=model.error is not None or schema.errors[0]._takes_bars,
        deconvolves=method.deconvolves,
        arguments=frozenset({*model.parameters, *data.takes}),
        undecided=(partial(given, other), chance) if chance else None,
    )


def intake_of(schema: Schema, inputs: Inputs, method: Method, variance_factor: float = 1) -> Intake:
    """Find the errors' laws and the standard units from these rows."""
    _check_bars(schema, inputs)
    models = [_error_model(schema, inputs, k) for k in range(len(schema.errors))]
    # A function of the level gives no row a bar that is too wide to describe the sample.
    relevance = [
        r if np.ndim(one.law.variance) else None
        for one, r in zip(models, inputs.relevance, strict=False)
    ]
    inputs = replace(inputs, relevance=[*relevance, inputs.relevance[-1]])
    if variance_factor != 1:
        models[0] = models[0].rescaled(variance_factor**0.5) if variance_factor else _EXACT
    variances = [model.law.mean_variance(inputs.describing(k)) for k, model in enumerate(models)]
    schema = _remembering(schema, inputs, models)

    spreads = [spread_of(one.w, inputs.describing(k)) for k, one in enumerate(inputs.variables)]
    w, y = spreads[0], spread_of(inputs.y.w, inputs.describing(-1))
    z = whiten_covariates(inputs.z, inputs.population, schema.has_intercept)
    if z.constant is not None and not z.constant.any() and variances[0] >= w.sd * w.sd:
        # Through the origin x needs no spread of its own, only a distance from zero.
        w = w._replace(sd=float(np.hypot(w.mean, w.sd)))
    largest = _LARGEST_DECONVOLVED if method.deconvolves else _LARGEST_ERROR
    if not (corrected := variances[0] == 0 or variances[0] < largest * w.sd * w.sd):
        models[0] = _EXACT
    for name, size in {"y_sd": inputs.bars.y_sd, "scatter": schema.scatter}.items():
        if size is not None and np.max(size) > _WIDEST_NOISE * y.scale:
            raise ValueError(
                f"{name} reaches {np.max(size):g}, which is so far beyond the spread of y that its "
                "powers overflow. Check its units, and drop any row that says nothing."
            )

    v, c = spreads[1:], [spread_of(column, inputs.population) for column in inputs.c]
    units = Units(
        w_centre=w.mean,
        w_scale=w.scale,
        y_centre=y.mean,
        y_scale=y.scale,
        z_centre=z.centre,
        z_whitening=z.matrix,
        v_centre=np.array([one.mean for one in v]),
        v_scale=np.array([one.scale for one in v]),
        c_centre=np.array([one.mean for one in c]),
        c_scale=np.array([one.scale for one in c]),
        c_place=tuple(schema.layout.multiplier_places),
        constant=z.constant,
    )
    sample = inputs.sample(models, units, units.design(schema.degree), schema.scatter)

    # These errors enter as bars, which are taken at the fit's adjusted points.
    if function := _y_sd_as_function(schema, inputs):
        schema = replace(schema, y_error=VaryingError(function), y_sd=None)
        inputs = replace(inputs, bars=inputs.bars._replace(y_sd=None), relevance=[*relevance, None])
    functions = {} if schema.y_error is None else {-1: _function_of_y(schema.y_error, inputs)}
    if method.weights_by_bars:
        functions |= functions_of_x(sample, schema, inputs)
    if 0 in functions:
        functions[0] = replace(functions[0], factor=variance_factor**0.5)
    if functions:
        schema = replace(schema, bar_functions=tuple(functions.items()))
        sample = inputs.with_bar_functions(sample, functions)

    if schema.bar_scale is not None:  # With no bars at all, their factor is the scatter.
        if refused := why_not_relative(sample, schema):
            raise ValueError(f"absolute_bars=False refuses {refused}")
        sample = replace(sample, scatter_sd=float(sample.raw.y_sd is None), bar_scale=1.0)
    return Intake(sample, schema, inputs, spreads, variances, y.sd == 0, z.confounded, corrected)


def _error_model(schema: Schema, inputs: Inputs, k: int) -> ErrorModel:
    """Return the error of a noisy variable: a function of the level if the rows show one."""
    statement, readings, bars = schema.errors[k], inputs.variables[k], inputs.bars.x_sd[k]
    w, weights = readings.w, inputs.population
    if bars is None:  # Of a covariate's replicates, only the mean variance enters any equation.
        follows = schema.replicates_by_level and not k and statement._by_level(readings, weights)
        model = follows or statement._model(readings, weights)
        if statement._takes_replicates and model.from_rows:
            return allowing_for_few_repeats(
                model, readings.repeats(inputs.study.counts, inputs.study.survey)
            )
        return model
    if _may_follow_readings(schema, inputs, k):
        function, has_factors = from_readings(bars, w, weights) or (schema.sd_function, True)
        if function and not (k and has_factors):  # A covariate's law is that of every row.
            factors = factors_on(function, bars, w, weights) if has_factors else 1.0
            return cast(NormalError, statement)._with_function(function, factors, w, weights)
    return statement._with_bars(bars)


def _may_follow_readings(schema: Schema, inputs: Inputs, k: int) -> bool:
    """Return whether a variable's bars could be taken at the true value, as normal errors."""
    is_normal = isinstance(schema.errors[k], NormalError) and schema.errors[k]._takes_bars
    is_independent = not any(k in pair for pair in inputs.bars.correlations)
    return schema.bars_by_level and is_normal and is_independent


def _what_y_shows_of_the_bars(intake: Intake) -> tuple[SdFunction | None, SdFunction | None, float]:
    """Return the function of the readings that gave the bars of x, or None for honest bars.

    Then return the other of these two answers, and the probability that it is the right one.
    """
    schema, inputs, sample = intake.schema, intake.inputs, intake.sample
    bars, has_a_curve = inputs.bars.x_sd[0], schema.degree and not intake.constant_y
    follow_x = isinstance(sample.raw.law, Bars) and schema.typical and schema.typical.by_level
    if bars is None or not (has_a_curve and follow_x and _may_follow_readings(schema, inputs, 0)):
        return None, None, 0.0
    if not (function := likeliest_function(bars, sample.raw.w, inputs.population)):
        return None, None, 0.0
    if (harm := likely_squared_bias(pilot := pilot_fit(sample)[0], function)) < _NEGLIGIBLE:
        return None, None, 0.0
    is_shown, chance = is_of_the_readings(pilot, function)
    chance = chance if chance * harm > _NEGLIGIBLE else 0.0
    return (function, None, chance) if is_shown else (None, function, chance)


def _check_bars(schema: Schema, inputs: Inputs) -> None:
    for k, name in enumerate(schema.layout.variable_names):
        if k and schema.errors[k]._takes_bars and inputs.bars.x_sd[k] is None:
            raise ValueError(
                f"noisy_covariates gives no size for the error of {name!r}. Pass x_sd= or "
                f"error_cov= with the data, or write {{{name!r}: NormalError(sd=...)}}."
            )
    for weights in inputs.relevance:
        if weights is not None and weights.min() ** (schema.degree + 1) < 1e-280:
            raise ValueError(
                f"An error bar at row {inputs.row_number(int(weights.argmin()))}, counting from 0, "
                "is so wide that its powers overflow. That row says nothing, so drop it."
            )


def has_own_bars(model: ErrorModel, bars: Array | None) -> bool:
    """Return whether the bars of a noisy variable give each row a size, or a factor, of its own."""
    return bars is not None and isinstance(model.law, Bars | DependentBars)


def _remembering(schema: Schema, inputs: Inputs, models: list[ErrorModel]) -> Schema:
    """Return the schema with what later calls must know of a fit's rows."""
    bars, y_sd, error_cov = inputs.bars, inputs.bars.y_sd, inputs.arguments.error_cov
    by_row = bars.correlations or any(map(has_own_bars, models, bars.x_sd))
    by_row = by_row or any(model.sd_function for model in models[1:])  # Only x's is kept.
    is_one_matrix = error_cov is not None and len(shape_of(error_cov, "error_cov")) == 2
    return replace(
        schema.with_function(models[0]),
        readings=tuple(model.reading for model in models),
        correlated=bool(bars.correlations),
        y_sd=None if y_sd is None else float(y_sd[0]) if y_sd.min() == y_sd.max() else np.nan,
        error_cov=read_array(error_cov, "error_cov").copy() if is_one_matrix else None,
        typical=TypicalBars.of(bars, inputs.variables[0].w, inputs.population) if by_row else None,
        ties_are_clusters=inputs.arguments.clusters is None
        and inputs.study.sampling.n_clusters > 0,
        shifts=inputs.shifts,
        averages_y=inputs.y.columns is not None,
        limits=names_of_limits(inputs.limit),
    )


def _y_sd_as_function(schema: Schema, inputs: Inputs) -> SdFunction | None:
    """Return the function of the readings that gave `y_sd`, if it can take the place of that."""
    y_sd, y = inputs.bars.y_sd, inputs.y
    is_stated = schema.y_error and not (schema.y_function and schema.y_function.is_from_bars)
    if y_sd is None or not schema.bars_by_level or is_stated or y.columns is not None:
        return None
    if inputs.bars.correlations:  # An error that follows its true value must be independent.
        return None
    return as_function(y_sd, y.w, inputs.population)


def _function_of_y(y_error: DependentError, inputs: Inputs) -> BarFunction:
    if inputs.bars.y_sd is not None:
        raise ValueError(
            "y_error and y_sd (or error_cov) both give the size of the error in y. Pass only one."
        )
    try:
        for column in [inputs.y.w] if inputs.y.columns is None else inputs.y.columns.T:
            y_error._calibrated(column)
        return BarFunction.of(y_error, inputs.y.w)
    except ValueError as error:
        raise ValueError(f"y_error cannot describe y. {error}") from None


def functions_of_x(sample: Sample, schema: Schema, inputs: Inputs) -> dict[int, BarFunction]:
    """Return one for each of the sample's errors in X that depends on the true value."""
    laws = {0: sample.raw.law, **{k + 1: law for k, law in sample.raw.v_laws.items()}}
    functions = {}
    for k, law in laws.items():
        statement, w = schema.errors[k], inputs.variables[k].w
        if isinstance(statement, DependentError) and isinstance(law, DependentLaw):
            functions[k] = BarFunction.of(statement, w)
        elif isinstance(law, DependentLaw) and schema.sd_function:
            function = BarFunction.of(VaryingError(schema.sd_function), w)
            functions[k] = replace(function, factor=np.sqrt(law.variance) / schema.usual_sd)
    return functions


def why_not_relative(sample: Sample, schema: Schema) -> str | None:
    """Return what `absolute_bars=False` cannot go with, and the remedy; or None."""
    raw = sample.raw
    if sample.scatter_sd:
        return (
            f"scatter={sample.scatter_sd:g}: the factor of the bars is estimated as if they were "
            "all the noise there is. Leave scatter at None, or keep absolute_bars=True."
        )
    for statement in schema.errors:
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
# Noisy rows that come after a fit.


def read_later(
    estimator: Any, data: Data, units: Units, design: Design, *, needs: str, weighted: bool
) -> tuple[Sample, Inputs]:
    """Read rows for a fitted estimator. Their errors are the fit's, or come from their own bars.

    `needs` is "nothing" for a plot, which draws what bars it gets; "mean" for a score, where the
    fit's bars may serve; and "all" where each row needs its own, with `y_sd`.
    """
    schema: Schema = estimator._schema
    table = schema.layout.match(estimator, data.X)
    inputs = given = read(schema, table, data, weighted=weighted, takes_new_levels=needs == "mean")
    warn_of(inputs.diagnostics)
    if unmarked := [name for name in schema.limits if getattr(inputs.arguments, name) is None]:
        warn(
            f"fit was given {unmarked[0]}, but this call was not, so it takes every y as measured. "
            f"Pass {unmarked[0]}= (False if there is none). In a search, use from_columns or "
            "metadata routing."
        )

    lacking = [] if needs == "nothing" else lacking_bars(schema, inputs, with_y=needs == "all")
    if not lacking:
        models = _later_models(schema, inputs, needs)
    elif needs == "mean" and (typical := schema.typical) is not None:
        warn(
            f"These rows came without {' or '.join(lacking)}, so the fit's bars stood in. Pass "
            "their own: in a search, by from_columns or metadata routing."
        )
        # Each row's bars are taken to be an unseen draw from those of the fit.
        bars = typical.completing(inputs.bars, len(inputs.y.w), correlations=lacking != ["x_sd"])
        inputs = replace(inputs, bars=bars)
        lacks_x = given.bars.x_sd[0] is None and schema.errors[0]._takes_bars
        models = _later_models(
            replace(schema, sd_function=None) if lacks_x else schema, inputs, needs
        )
        if lacks_x and (len(typical.x_bars) > 1 or typical.by_level):
            shape = cast(SizedLaw, models[0].law)
            models[0] = known(typical.law_of_x(shape, inputs.variables[0].w, inputs.population))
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
    sample = replace(inputs.sample(models, units, design), bar_scale=scale)
    readings = [*inputs.variables, inputs.y]
    functions = {k: function.reaching(readings[k].w) for k, function in schema.bar_functions}
    return inputs.with_bar_functions(sample, functions), given


def lacking_bars(schema: Schema, inputs: Inputs, *, with_y: bool) -> list[str]:
    """Return the arguments about errors that differed between the fit's rows, and are gone."""
    rows, bars = inputs.arguments, inputs.bars
    correlations = "xy_corr" if len(schema.errors) == 1 else "error_cov"
    sizes = zip(schema.errors, schema.readings, bars.x_sd, strict=True)
    lacking = [error._takes_bars and law is None and sd is None for error, law, sd in sizes]
    if schema.sd_function and not schema.typical:  # It says all that the bars of x did.
        lacking[0] = False
    lacks = {
        "x_sd": any(lacking),
        correlations: schema.correlated and rows.xy_corr is None and rows.error_cov is None,
        "y_sd": with_y and bars.y_sd is None and schema.y_sd is not None,
    }
    return [name for name, holds in lacks.items() if holds]


def _later_models(schema: Schema, inputs: Inputs, needs: str) -> list[ErrorModel]:
    models = []
    for k, (statement, reading, variable, bars) in enumerate(
        zip(schema.errors, schema.readings, inputs.variables, inputs.bars.x_sd, strict=True)
    ):
        is_drawn_as_given = bars is not None and needs == "nothing"
        if not k and not is_drawn_as_given and (by_level := schema.law_by_level(variable, bars)):
            model = known(by_level)
        elif bars is not None:
            model = (NormalError() if needs == "nothing" else statement)._with_bars(bars)
        elif not k and schema.span is not None:
            law = statement._model(Readings(np.r_[schema.span, variable.w]), None).law
            model = known(replace(cast(DependentLaw, law), grid=schema.span))
        elif not statement._takes_bars and not statement._sized_by_the_rows:
            model = statement._model(variable, inputs.population)
        elif reading is None or variable.n_readings is None:
            model = known(reading) if reading else _EXACT
        else:
            model = known(law_of_means(reading, variable.n_readings))
        models.append(model)
    return models
