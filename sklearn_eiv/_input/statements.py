"""The public statements of an error, such as `NormalError`. Each turns into an `ErrorModel`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from .._errors.dependent import DependentLaw, SdFunction, grid_of
from .._errors.law import ErrorLaw
from .._errors.model import (
    SIZE_STEP,
    ErrorModel,
    from_differences,
    from_pairs,
    from_sample,
    known,
    with_estimated_variance,
    with_uncertain_shape,
    with_uncertain_size,
    with_variance_function,
)
from .._errors.parametric import LaplaceLaw, NormalLaw, SizedLaw
from .._kernels.ordering import ROUNDING, is_constant
from .._model.support import Trait
from .._typing import Array, Values
from .._warnings import Diagnostic
from .arrays import misalignments, read_vector, require_finite, shape_of
from .parameters import Parameters, check_size
from .quantities import unit_of
from .readings import Readings
from .scaling import spread_of


class ErrorStatement(Parameters, ABC):
    """Base of the objects that `error=` accepts, for type hints and `isinstance`.

    Its hooks are private, so it is not meant to be subclassed.
    """

    @property
    def _traits(self) -> set[Trait]:
        return {Trait.NOT_NORMAL}

    @property
    def _takes_replicates(self) -> bool:
        """Whether several columns may hold readings."""
        return False

    @property
    def _takes_bars(self) -> bool:
        """Whether the size is left to the error bars."""
        return False

    @property
    def _is_zero(self) -> bool:
        """Whether it says that there is no error."""
        return False

    @property
    def _has_units(self) -> bool:
        """Whether the size is in W's units, so that a scaler upstream would falsify it."""
        return True

    @property
    def _sized_by_the_rows(self) -> bool:
        """Whether the size comes from the rows, so that later rows must use the fitted one."""
        return False

    @abstractmethod
    def _model(self, readings: Readings, weights: Array | None) -> ErrorModel:
        """Return what this statement means for these data."""

    def _with_bars(self, bars: Array) -> ErrorModel:
        """Return what it means beside an error bar on each row."""
        raise ValueError(
            f"{self!r} and x_sd (or error_cov) both give the size of the error. Pass only one; "
            "to name the shape of the error bars, use NormalError() or LaplaceError() with no size."
        )

    def _by_level(self, readings: Readings, weights: Array | None) -> ErrorModel | None:
        """Return what it means if replicates show that its size follows the level; or None."""
        return None

    def _calibrated(self, w: Array) -> Array:
        """Return readings whose mean is the true value, and refuse any that cannot be."""
        return w

    def _diagnostics(self, readings: Readings) -> list[Diagnostic]:
        return []

    def _too_few_for_a_test(self, degree: int) -> str | None:
        """Return why the default test of this degree would reject too often, if it would."""
        return None


def check_error(error: Any, name: str = "error") -> ErrorStatement | None:
    """Return a statement of the error, or None."""
    if error is None or isinstance(error, ErrorStatement):
        return error
    if isinstance(error, Real) and not isinstance(error, bool):
        raise TypeError(
            f"{name}={error} could be an sd or a variance. Write {name}=NormalError(sd={error}) "
            f"or {name}=NormalError(var={error})."
        )
    raise TypeError(
        f"{name} must be a statement of the error, such as NormalError(sd=0.5) or "
        f"ReplicateError(); got {type(error).__name__}. For an error bar on each row, pass x_sd= "
        "with the data."
    )


# --------------------------------------------------------------------------------------------------
# Errors of a named shape, whose size is one number or a bar on each row.


class _KeywordOnly:
    """Answers a bare or misnamed size with its spellings, which Python's own message would not."""

    def __new__(cls, *bare: Any, **sizes: Any) -> Self:
        if bare:
            name, size = cls.__name__, bare[0] if np.ndim(bare[0]) == 0 else "..."
            raise TypeError(f"Name the size: write {name}(sd={size}) or {name}(var={size}).")
        for unknown in sorted(sizes.keys() - {"sd", "var", "reliability", "se"}):
            raise TypeError(
                f"{cls.__name__} got an unexpected keyword argument {unknown!r}. It takes one of "
                "sd, var and reliability, and the se of that."
            )
        return super().__new__(cls)


@dataclass(frozen=True, init=False, repr=False)
class _SizedError(_KeywordOnly, ErrorStatement):
    sd: float | None
    var: float | None
    reliability: float | None
    se: float | None

    _law: ClassVar[type[SizedLaw]]
    _shape_traits: ClassVar[tuple[Trait, ...]] = (Trait.NOT_NORMAL,)

    def __init__(
        self,
        *,
        sd: float | None = None,
        var: float | None = None,
        reliability: float | None = None,
        se: float | None = None,
    ) -> None:
        given = {"sd": sd, "var": var, "reliability": reliability, "se": se}
        self._assign(**{k: None if v is None else check_size(k, v) for k, v in given.items()})
        if len(self._sizes) > 1:
            raise ValueError(
                f"{type(self).__name__} takes only one of sd, var and reliability, but got "
                f"{' and '.join(self._sizes)}. Keep the one that you know, and set the other to "
                "None."
            )
        name, size = next(iter(self._sizes.items()), ("the bars' factor", 1.0))
        if name == "reliability":
            name, size = "1 - reliability", 1 - size
        if self.se and self.se > size * (1 + 1e-9):
            raise ValueError(
                f"se={self.se:g} exceeds the size that it is the standard error of ({name} = "
                f"{size:g}). It is in that size's own units; beside error bars, 0.1 is ±10%. For a "
                "size so loosely known, use sensitivity_analysis."
            )

    def __repr__(self) -> str:
        given = (f"{k}={v!r}" for k, v in self.get_params().items() if v is not None)
        return f"{type(self).__name__}({', '.join(given)})"

    @property
    def _sizes(self) -> dict[str, float]:
        return {k: v for k, v in vars(self).items() if v is not None and k != "se"}

    @property
    def _traits(self) -> set[Trait]:
        traits = {Trait.UNSURE_SIZE: self.se, Trait.ESTIMATED: self._sized_by_the_rows}
        return {*self._shape_traits, *(trait for trait, holds in traits.items() if holds)}

    @property
    def _takes_bars(self) -> bool:
        return not self._sizes

    @property
    def _is_zero(self) -> bool:
        return self.reliability == 1 or 0 in (self.sd, self.var)

    @property
    def _has_units(self) -> bool:
        return self.reliability is None

    @property
    def _sized_by_the_rows(self) -> bool:
        return self.reliability is not None

    def _model(self, readings: Readings, weights: Array | None) -> ErrorModel:
        if not self._sizes:
            raise ValueError(
                f"{self!r} names a shape but no size. Give it sd=, var= or reliability=, or pass "
                "x_sd= with the data."
            )
        steps = (0, -SIZE_STEP * self.se, SIZE_STEP * self.se) if self.se else (0,)
        if self.reliability is None:
            size, power = (self.var or 0, 0.5) if self.sd is None else (self.sd, 1)
            law, *moved = (self._law(max(size + step, 0) ** power) for step in steps)
            return self._with_alternatives(known(law), moved)
        spread = spread_of(readings.w, weights)
        unreliable = (max(1 - self.reliability + step, 0) for step in steps)
        law, *moved = (self._law(spread.sd * part**0.5) for part in unreliable)
        if law.variance == 0:
            return known(law)
        influence = ((readings.w - spread.mean) / spread.sd) ** 2 - 1
        return self._with_alternatives(with_estimated_variance(law, influence), moved)

    def _with_bars(self, bars: Array) -> ErrorModel:
        if self._sizes:
            return super()._with_bars(bars)
        step = SIZE_STEP * (self.se or 0)
        factors = (1.0, max(1 - step, 0), 1 + step)
        laws: list[ErrorLaw]
        if bars.min() == bars.max():  # Equal bars are one law, however they were spelt.
            laws = [self._law(float(bars[0]) * factor) for factor in factors]
        else:
            laws = [self._law(factor).with_bars(bars) for factor in factors]
        return self._with_alternatives(known(laws[0]), laws[1:])

    def _with_alternatives(self, model: ErrorModel, moved: list[Any]) -> ErrorModel:
        if self.se:
            model = with_uncertain_size(model, moved)
        return with_uncertain_shape(model) if Trait.UNSURE_SHAPE in self._shape_traits else model


class NormalError(_SizedError):
    """A normal measurement error.

    Give one of the three sizes, or none if you pass `x_sd` with the data.

    Parameters
    ----------
    sd : float, optional
        The standard deviation of the error, in the units of the readings.
    var : float, optional
        Its variance.
    reliability : float, optional
        var X / var W, in (0, 1]. It has no unit, so it survives a scaler.
    se : float, optional
        The standard error of whichever size is named. With error bars and no size, that of
        their common factor: 0.1 is ±10%. It enters every interval and the test.

    Examples
    --------
    >>> from sklearn_eiv import NormalError
    >>> NormalError(var=445, se=60)
    NormalError(var=445.0, se=60.0)
    """

    _law, _shape_traits = NormalLaw, ()

    def _with_function(
        self, function: SdFunction, factors: Values, w: Array, weights: Array | None
    ) -> ErrorModel:
        """Return what it means for bars that are these factors on a function of the true value."""
        law = DependentLaw.of_rows(*function.response(grid_of(w, weights)), w, weights, factors)
        step = SIZE_STEP * (self.se or 0)
        moved = [law.rescaled(max(1 - step, 0)), law.rescaled(1 + step)]
        return self._with_alternatives(ErrorModel(law, sd_function=function), moved)


class LaplaceError(_SizedError):
    """A Laplace (double exponential) measurement error.

    Give one of the three sizes, or none if you pass `x_sd` with the data.

    Parameters
    ----------
    sd : float, optional
        The standard deviation of the error, which is √2 times the Laplace scale.
    var, reliability, se : float, optional
        As for `NormalError`.
    """

    _law = LaplaceLaw


class SymmetricError(_SizedError):
    """An error of known size, of whose shape you know only that it is symmetric.

    Its tails may be anything from the uniform's to heavier than Laplace's. The estimate is that
    of a normal error, and the intervals are widened by how far the other shapes would move it.
    The test rejects only what none of them explains.

    Parameters
    ----------
    sd, var, reliability, se : float, optional
        As for `NormalError`.
    """

    _law, _shape_traits = NormalLaw, (Trait.NOT_NORMAL, Trait.UNSURE_SHAPE)


# --------------------------------------------------------------------------------------------------
# Errors that are estimated from a validation study, or from repeated readings.

# With fewer draws than this, at each degree, the test was too liberal in simulation. A calibration
# line takes up part of what is unknown, so its limit is where the level passed 8%.
_ENOUGH_DRAWS, _ENOUGH_PAIRS = (50, 50, 250, 500), 100
# In standard errors: a mean this far from zero comes by chance once in 1,000 samples.
_CLEARLY = 3.3
_COPIES = Diagnostic(
    "The replicates agree exactly in every row, so the error is estimated as zero and nothing is "
    "corrected. Check that no column is a copy of another."
)


class _FromStudy(ErrorStatement):
    """A statement that holds arrays, which a dataclass cannot compare."""

    @property
    def _traits(self) -> set[Trait]:
        return {Trait.NOT_NORMAL, Trait.ESTIMATED}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, type(self)):
            return False
        pairs = zip(self.get_params().values(), other.get_params().values(), strict=True)
        return all(np.array_equal(*pair) for pair in pairs)

    def __hash__(self) -> int:
        return hash(tuple(map(len, self.get_params().values())))


@dataclass(frozen=True, init=False, repr=False, eq=False)
class SampledError(_FromStudy):
    """An error known from direct observations of it (Hall and Ma, section 5).

    The distribution need not be symmetric. The samples' mean is subtracted from the readings, and
    their own sampling error enters the standard errors and the test. The error must be independent
    of the true value: for readings that shrink towards the mean, as self-reports do, use
    `PairedError`.

    Parameters
    ----------
    samples : array-like of shape (n_draws,)
        Readings minus true values, from a validation study that is independent of the data.
    """

    samples: Array

    def __init__(self, samples: ArrayLike) -> None:
        self._assign(samples=_check_values("samples", samples))

    def __repr__(self) -> str:
        return f"SampledError(<{len(self.samples)} samples, sd {self.samples.std():.3g}>)"

    def _calibrated(self, w: Array) -> Array:
        return w - self.samples.mean()

    def _model(self, readings: Readings, weights: Array | None) -> ErrorModel:
        if is_constant(self.samples):
            return known(NormalLaw(0.0))
        size = len(self.samples)
        return from_sample((self.samples - self.samples.mean()) * np.sqrt(size / (size - 1)))

    def _too_few_for_a_test(self, degree: int) -> str | None:
        enough = _ENOUGH_DRAWS[min(degree, len(_ENOUGH_DRAWS) - 1)]
        return _too_few("SampledError", len(self.samples), "draws", enough)


@dataclass(frozen=True, init=False, repr=False, eq=False)
class PairedError(_FromStudy):
    """An error known from a validation study that has both readings and true values.

    It estimates a and b in reading = a + b·X + U, and the distribution of U. Readings are then
    corrected to (reading - a) / b, so the curve is in the true values' units. The uncertainty of
    all three enters the standard errors and the test.

    Parameters
    ----------
    readings, true_values : array-like of shape (n_pairs,)
        The study's readings, and the true value of each.
    """

    readings: Array
    true_values: Array

    def __init__(self, *, readings: ArrayLike, true_values: ArrayLike) -> None:
        for diagnostic in misalignments(readings=readings, true_values=true_values):
            raise ValueError(diagnostic.message)
        w, x = _check_values("readings", readings), _check_values("true_values", true_values)
        if len(w) != len(x) or len(w) < 4:
            raise ValueError(
                "readings and true_values must hold the same four or more subjects, but have "
                f"{len(w)} and {len(x)} values."
            )
        correlation = 0 if is_constant(w) or is_constant(x) else np.corrcoef(w, x)[0, 1]
        if correlation**2 * (len(w) - 2) <= _CLEARLY**2 * (1 - correlation**2):
            raise ValueError(
                "The readings do not clearly follow true_values, so they cannot be calibrated. "
                "Check that the two are in the same order, or validate more subjects."
            )
        self._assign(readings=w, true_values=x)

    def __repr__(self) -> str:
        a, b = self._line
        return f"PairedError(<{len(self.readings)} pairs, reading = {a:.4g} + {b:.4g} x>)"

    @property
    def _line(self) -> tuple[float, float]:
        x = self.true_values - self.true_values.mean()
        b = x @ (self.readings - self.readings.mean()) / (x @ x)
        return float(self.readings.mean() - b * self.true_values.mean()), float(b)

    def _calibrated(self, w: Array) -> Array:
        a, b = self._line
        return (w - a) / b

    def _model(self, readings: Readings, weights: Array | None) -> ErrorModel:
        errors, size = self._calibrated(self.readings) - self.true_values, len(self.readings)
        if errors.std() < 1e-12 * self.true_values.std():
            return known(NormalLaw(0.0))
        return from_pairs((errors - errors.mean()) * np.sqrt(size / (size - 2)), self.true_values)

    def _too_few_for_a_test(self, degree: int) -> str | None:
        return _too_few("PairedError", len(self.readings), "pairs", _ENOUGH_PAIRS)


@dataclass(frozen=True)
class ReplicateError(ErrorStatement):
    """An error estimated from repeated readings of each row.

    The columns in `noisy_feature` hold the readings, with NaN where one is missing. A row's W
    is the mean of its readings, and has its own error distribution by their number. The uncertainty
    of the estimated distribution enters the standard errors and the test.

    Parameters
    ----------
    law : {"normal", "laplace", "empirical"}, default="normal"
        The shape of one reading's error. The first two take the pooled variance within rows.
        "empirical" takes all cumulants from the differences between readings (Hall and Ma,
        section 5), and assumes only that the error is symmetric.
    """

    law: str = "normal"

    _takes_replicates = _sized_by_the_rows = True
    _has_units = False

    def __post_init__(self) -> None:
        if self.law not in ("normal", "laplace", "empirical"):
            raise ValueError(f"law must be 'normal', 'laplace' or 'empirical', not {self.law!r}.")

    @property
    def _traits(self) -> set[Trait]:
        return {Trait.ESTIMATED, *([] if self.law == "normal" else [Trait.NOT_NORMAL])}

    def _model(self, readings: Readings, weights: Array | None) -> ErrorModel:
        _, columns, n_readings = readings
        if columns is None or n_readings is None or n_readings.max() < 2:
            raise ValueError(
                "ReplicateError needs repeated readings, but no row has two. Pass each reading "
                "as a column of X, and list those columns in noisy_feature."
            )
        squares, repeats = readings.squares, np.average(n_readings - 1, weights=weights)
        variance = np.average(squares, weights=weights) / repeats
        reading = (LaplaceLaw if self.law == "laplace" else NormalLaw)(float(np.sqrt(variance)))
        if variance == 0:
            return known(reading)
        if self.law == "empirical":
            return from_differences(columns, n_readings, weights)
        influence = (squares / variance - (n_readings - 1)) / repeats
        return with_estimated_variance(reading, influence, n_readings)

    def _by_level(self, readings: Readings, weights: Array | None) -> ErrorModel | None:
        w, _, n_readings = readings
        if self.law != "normal" or n_readings is None or is_constant(w):
            return None
        if not (squares := readings.squares).any() or readings.has_chosen_gaps:
            return None
        return with_variance_function(w, n_readings, squares, weights)

    def _diagnostics(self, readings: Readings) -> list[Diagnostic]:
        highest, lowest = (f.reduce(np.asarray(readings.columns), 1) for f in (np.fmax, np.fmin))
        return [_COPIES] if np.allclose(highest, lowest, ROUNDING, 0) else []


def _too_few(name: str, size: int, what: str, enough: int) -> str | None:
    message = (
        f"{name} has only {size} {what}, too few to fix the shape of the error, so true models "
        f"would be rejected too often. Collect {enough} or more, or state a size with "
        "SymmetricError(se=...)"
    )
    return message if size < enough else None


def _check_values(name: str, given: Any) -> Array:
    if unit_of(given) is not None:
        raise TypeError(f"{name} carry a unit. Convert them to the unit of the data first.")
    shape = shape_of(given, name)
    if not shape or shape[0] < 2 or shape[1:] not in ((), (1,)):
        raise ValueError(
            f"{name} must be a 1-D array of at least two values, but has shape {shape}."
        )
    values = read_vector(given, name, shape[0]).copy()
    require_finite(values, name)
    values.flags.writeable = False
    return values
