"""The public statements of an error, such as `NormalError`. Each turns into an `ErrorModel`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from .._errors.dependent import (
    DependentLaw,
    NormalResponse,
    PoissonResponse,
    Response,
    SdTable,
    grid_of,
)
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
from .own_readings import from_readings
from .parameters import LARGEST_SIZE, Parameters, check_size
from .quantities import unit_of
from .scaling import spread_of

# In standard errors: rows with gaps seldom differ so far from the others by chance.
_CHOSEN = 4.5


class Readings(NamedTuple):
    """One noisy variable, in the user's units."""

    w: Array
    columns: Array | None = None  # (rows, readings) where there are several; NaN is a gap
    n_readings: Array | None = None

    @property
    def squares(self) -> Array:
        """The sum of each row's squared differences from its mean."""
        squares = np.zeros(len(self.w))
        for column in np.asarray(self.columns).T:
            squares += np.fmax((column - self.w) ** 2, 0)  # A gap adds nothing.
        return squares

    @property
    def has_chosen_gaps(self) -> bool:
        """Whether a reading decided which rows were read again. Those then regress to the mean."""
        columns = np.asarray(self.columns).T
        is_whole = np.asarray(self.n_readings) == np.max(np.asarray(self.n_readings))
        for column in columns if not is_whole.all() else ():
            has_value = ~np.isnan(column)
            whole, others = column[has_value & is_whole], column[has_value & ~is_whole]
            if min(len(whole), len(others)) > 1:
                noise = np.nanstd(column) * np.sqrt(1 / len(whole) + 1 / len(others))
                if abs(whole.mean() - others.mean()) > _CHOSEN * noise:
                    return True
        return False

    def take(self, kept: Array) -> "Readings":
        """Return a subset of the rows."""
        rest = (None if values is None else values[kept] for values in self[1:])
        return Readings(self.w[kept], *rest)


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

    def _by_level(
        self, readings: Readings, bars: Array | None, weights: Array | None
    ) -> ErrorModel | None:
        """Return what it means if these rows show that its size follows the level; or None."""
        return None

    def _calibrated(self, w: Array) -> Array:
        """Return readings whose mean is the true value, and refuse any that cannot be."""
        return w

    def _diagnostics(self, readings: Readings, counts: Array | None) -> list[Diagnostic]:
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

    def _by_level(
        self, readings: Readings, bars: Array | None, weights: Array | None
    ) -> ErrorModel | None:
        w, step = readings.w, SIZE_STEP * (self.se or 0)
        if bars is None or self._sizes or not (found := from_readings(bars, w, weights)):
            return None
        function, factors = found
        law = DependentLaw.of_rows(*function.response(grid_of(w, weights)), w, weights, factors)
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
_ENOUGH_REPEATS = 10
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

    def _by_level(
        self, readings: Readings, bars: Array | None, weights: Array | None
    ) -> ErrorModel | None:
        w, _, n_readings = readings
        if self.law != "normal" or bars is not None or n_readings is None or is_constant(w):
            return None
        if not (squares := readings.squares).any() or readings.has_chosen_gaps:
            return None
        return with_variance_function(w, n_readings, squares, weights)

    def _diagnostics(self, readings: Readings, counts: Array | None) -> list[Diagnostic]:
        repeats = np.asarray(readings.n_readings) - 1
        total = repeats.sum() if counts is None else repeats @ counts
        if total >= _ENOUGH_REPEATS - 0.5:
            columns = np.asarray(readings.columns)
            are_copies = np.allclose(
                np.fmax.reduce(columns, 1), np.fmin.reduce(columns, 1), ROUNDING, 0
            )
            return [_COPIES] if are_copies else []
        message = (
            f"The error is estimated from only {total:.0f} repeated reading(s), so the standard "
            "errors and the test are unreliable. Repeat at least ten, or state the error with "
            "NormalError."
        )
        return [Diagnostic(message)]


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


# --------------------------------------------------------------------------------------------------
# Errors whose size depends on the true value.

# Readings stray past the true values. So a function need only hold between these quantiles of
# the readings, and true values are taken to end where it stops holding.
_STRAY = 0.05
# A count that was divided and multiplied again misses a whole number by less.
_ROUNDING = 1e-6
# Of the smallest bar that a reading has. A fitted value may pass through zero, where a count or a
# percentage has no error, and that one row would then take all the weight.
_LEAST_BAR = 0.5


class DependentError(ErrorStatement):
    """Base of the three statements, which serve for x and for y."""

    @property
    def _traits(self) -> set[Trait]:
        return {Trait.DEPENDS_ON_X}

    @abstractmethod
    def _response(self, grid: Array) -> tuple[Response, Array]:
        """Return the law of a reading, and the part of `grid` on which it holds."""

    @abstractmethod
    def _sd(self, values: Array) -> Array:
        """Return the sd at these true values, or anything but an sd where it does not hold."""

    def _model(self, readings: Readings, weights: Array | None) -> ErrorModel:
        response, grid = self._response(grid_of(readings.w, weights))
        if not response.sd(grid).any():
            return known(NormalLaw(0.0))
        return known(DependentLaw.of_rows(response, grid, readings.w, weights))


@dataclass(frozen=True, kw_only=True)
class ProportionalError(DependentError):
    """A normal error that grows with the true value, such as "15% of the value".

    Its variance is sd² + (cv·X)² at the true X. Bars worked out from the readings would bias
    the fit; this does not. Readings may be zero or negative.

    Parameters
    ----------
    cv : float
        The coefficient of variation: 0.15 for 15%.
    sd : float, default=0
        The sd that is left at X = 0, in the units of the readings.
    """

    cv: float
    sd: float = 0.0

    def __post_init__(self) -> None:
        self._assign(cv=check_size("cv", self.cv), sd=check_size("sd", self.sd))
        if self.cv > 1:
            raise ValueError(
                f"cv is a fraction of the value, at most 1. For {self.cv:g}%, write "
                f"cv={self.cv / 100:g}."
            )

    def _response(self, grid: Array) -> tuple[Response, Array]:
        return NormalResponse(partial(_proportional_sd, self.cv, self.sd)), grid

    def _sd(self, values: Array) -> Array:
        return _proportional_sd(self.cv, self.sd, values)


@dataclass(frozen=True)
class PoissonError(DependentError):
    """The reading is a count, whose mean is the true X.

    Examples
    --------
    >>> from sklearn_eiv import PoissonError
    >>> PoissonError()
    PoissonError()
    """

    def _calibrated(self, w: Array) -> Array:
        counts = np.rint(w)
        wrong = (counts < 0) | (np.abs(w - counts) > _ROUNDING)
        if wrong.any():
            row = int(np.argmax(wrong))
            raise ValueError(
                f"PoissonError needs counts, but the reading is {w[row]:.9g} at row {row}, "
                "counting from 0. Pass the raw counts, unscaled; for a rate, use VaryingError."
            )
        return np.abs(counts)

    def _response(self, grid: Array) -> tuple[Response, Array]:
        return PoissonResponse(), PoissonResponse().grid(grid)

    def _sd(self, values: Array) -> Array:
        return np.sqrt(np.maximum(values, 0))


@dataclass(frozen=True)
class VaryingError(DependentError):
    """A normal error whose sd is a smooth function of the true value.

    Parameters
    ----------
    sd : callable
        Takes an array of true values and returns the sd at each, in the units of the readings.
        For a table, use ``functools.partial(numpy.interp, xp=values, fp=sds)``, which unlike a
        lambda can be pickled. The values must be in rising order.
    """

    sd: Callable[[Array], Any]

    def __post_init__(self) -> None:
        if not callable(self.sd):
            raise TypeError(
                "VaryingError's sd must be a function of the true x, not "
                f"{type(self.sd).__name__}. For one size use NormalError(sd=...), and for a bar "
                "on each row pass x_sd=."
            )
        is_table = isinstance(self.sd, partial) and self.sd.func is np.interp
        if is_table and (np.diff(cast(Any, self.sd).keywords.get("xp", [0])) < 0).any():
            raise ValueError(
                "The table given to VaryingError is not in rising order of xp, so numpy.interp "
                "would return wrong sds. Sort xp, and fp with it."
            )

    def _response(self, grid: Array) -> tuple[Response, Array]:
        sd, stray = _evaluated(self.sd, grid), int(_STRAY * len(grid))
        wrong = np.flatnonzero(~(np.isfinite(sd) & (sd >= 0)))
        low, high = wrong[wrong < stray], wrong[wrong >= len(grid) - stray]
        kept = grid[low.max(initial=-1) + 1 : high.min(initial=len(grid))]
        response = NormalResponse(partial(_checked_sd, self.sd, (kept[0], kept[-1])))
        response.sd(kept)
        return response, kept

    def _sd(self, values: Array) -> Array:
        return _evaluated(self.sd, values)


@dataclass(frozen=True)
class BarFunction:
    """A statement's sd at any value that a fit may try."""

    statement: DependentError
    ends: tuple[float, float]  # of the readings at which the statement holds
    least: Values = 0.0  # in a fit
    factor: Values = 1.0

    @classmethod
    def of(cls, statement: DependentError, readings: Array) -> "BarFunction":
        """Return the function for these readings, and refuse one that fails among them."""
        _, grid = statement._response(grid_of(readings, None))
        bare = cls(clone(statement), (float(grid[0]), float(grid[-1])))
        # A count of zero is no mistake, and the next that it might have been is 1.
        sds = np.ones(1) if isinstance(statement, PoissonError) else bare.stated(readings)
        return replace(bare, least=_LEAST_BAR * float(sds[sds > 0].min())) if sds.any() else bare

    @property
    def is_from_bars(self) -> bool:
        """Whether it was recovered from bars that had been computed from their readings."""
        return isinstance(getattr(self.statement, "sd", None), SdTable)

    def __call__(self, values: Array) -> Array:
        """Return the bars for a fit."""
        return self.factor * np.maximum(self.stated(values), self.least)

    def stated(self, values: Array) -> Array:
        """Return the sd. Where the statement fails beyond the readings, its end values hold."""
        sd = self.statement._sd(values)
        if (holds := (sd >= 0) & (sd <= LARGEST_SIZE)).all():
            return sd
        return np.where(holds, sd, _checked_sd(self.statement._sd, self.ends, values))

    def reaching(self, readings: Array) -> "BarFunction":
        """Return the function for later rows, whose bars may be smaller than any in the fit."""
        own = _LEAST_BAR * self.stated(readings)
        return replace(self, least=np.where(own > 0, np.minimum(own, self.least), self.least))


def _proportional_sd(cv: float, sd: float, x: Array) -> Array:
    return np.hypot(sd, cv * x)


def _evaluated(function: Callable[[Array], Any], x: Array) -> Array:
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(function(x.flatten()), dtype=float)
        return np.broadcast_to(values, x.size).reshape(x.shape)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "VaryingError's sd must take an array of true values and return one number for each, "
            f"but it failed: {error}. Wrap a scalar function in numpy.vectorize, and let a table "
            "hold its end values beyond its range, as numpy.interp does."
        ) from error


def _checked_sd(function: Callable[[Array], Any], ends: tuple[float, float], x: Array) -> Array:
    """Return the sd, held at its end values where the function need not be defined."""
    x = np.clip(x, *ends)
    sd = _evaluated(function, x)
    wrong = ~((sd >= 0) & (sd <= LARGEST_SIZE))
    if wrong.any():
        raise ValueError(
            f"VaryingError's sd must be finite and non-negative, and its square too, but is "
            f"{sd[wrong][0]:g} at x = {x[wrong][0]:g}. Make it hold over the range of the "
            "readings, with numpy.clip."
        )
    return sd
