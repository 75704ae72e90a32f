"""The errors that enter a fit as bars at its adjusted points: `y_error`, and x's under "odr"."""

from dataclasses import replace
from typing import Any, cast

from ..._errors.dependent import DependentLaw
from ..._model.sample import Sample
from ..statements.base import Readings
from ..statements.varying import BarFunction, DependentError
from .inputs import Inputs
from .schema import Schema
from .training import Intake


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
