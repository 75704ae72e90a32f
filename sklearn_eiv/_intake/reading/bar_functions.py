"""The errors that enter a fit as bars at its adjusted points: `y_error`, and x's under "odr"."""

from dataclasses import replace
from typing import Any, cast

from ..._errors.dependent import DependentLaw
from ..statements.base import Readings
from ..statements.varying import BarFunction, DependentError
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
    """Return the intake with a function for each error in X that depends on the true value."""
    raw, functions = intake.sample.raw, {}
    for k, law in {0: raw.law, **{k + 1: law for k, law in raw.v_laws.items()}}.items():
        if isinstance(law, DependentLaw):
            statement = cast(DependentError, intake.schema.errors[k])
            function = BarFunction.of(statement, intake.inputs.variables[k].w)
            functions[k] = function if k else replace(function, factor=variance_factor**0.5)
    return _with_functions(intake, functions) if functions else intake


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
