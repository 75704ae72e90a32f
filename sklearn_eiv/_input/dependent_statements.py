"""The statements of an error whose size follows the true value, and the bars that they give."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
from sklearn.base import clone

from .._errors.dependent import (
    DependentLaw,
    NormalResponse,
    PoissonResponse,
    Response,
    SdFunction,
    SdOfCounts,
    grid_of,
)
from .._errors.model import ErrorModel, known
from .._errors.parametric import NormalLaw
from .._model.support import Trait
from .._typing import Array, Values
from .parameters import LARGEST_SIZE, check_size
from .readings import Readings
from .statements import ErrorStatement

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
        return isinstance(getattr(self.statement, "sd", None), SdFunction)

    @property
    def is_of_counts(self) -> bool:
        """Whether the readings have Poisson's law."""
        sd = getattr(self.statement, "sd", None)
        return isinstance(self.statement, PoissonError) or isinstance(sd, SdOfCounts)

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
