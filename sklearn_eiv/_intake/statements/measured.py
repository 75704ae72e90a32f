"""Errors that are estimated from a validation study, or from repeated readings."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._errors.estimated import from_differences, from_pairs, from_sample, with_estimated_variance
from ..._errors.model import ErrorModel, known
from ..._errors.parametric import LaplaceLaw, NormalLaw
from ..._kernels.ties import ROUNDING, is_constant
from ..._model.support import Trait
from ..._typing import Array
from ..._warnings import Doubt
from ..reading.arrays import misalignments, read_vector, require_finite, shape_of
from ..reading.quantities import unit_of
from .base import ErrorStatement, Readings

# With fewer draws than this the test was too liberal in simulation. A calibration line takes up
# part of what is unknown, and its users have fewer, so its limit is where the level passed 8%.
_ENOUGH_DRAWS, _ENOUGH_PAIRS = 500, 100
_ENOUGH_REPEATS = 10
# In standard errors: a mean this far from zero comes by chance once in 1,000 samples.
_CLEARLY = 3.3
_COPIES = Doubt(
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

    The distribution need not be symmetric. The samples are centred, and their own sampling error
    enters the standard errors and the test. The error must be independent of the true value:
    for readings that shrink towards the mean, as self-reports do, use `PairedError`.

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

    def _model(self, readings: Readings, weights: Array | None) -> ErrorModel:
        if is_constant(self.samples):
            return known(NormalLaw(0.0))
        return from_sample(self.samples - self.samples.mean())

    def _doubts(self, readings: Readings, counts: Array | None) -> list[Doubt]:
        mean, size, messages = self.samples.mean(), len(self.samples), []
        if abs(mean) > _CLEARLY * self.samples.std() / np.sqrt(size):
            messages.append(
                f"The samples of SampledError have mean {mean:.3g}, clearly not zero. That bias "
                "was removed from U and not from W: subtract it from the readings, or the curve "
                "is shifted by that much. PairedError does so for you."
            )
        if size < _ENOUGH_DRAWS:
            messages.append(_too_few("SampledError", f"{size} draws", _ENOUGH_DRAWS))
        return [Doubt(message) for message in messages]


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
        for doubt in misalignments(readings=readings, true_values=true_values):
            raise ValueError(doubt.message)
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

    def _doubts(self, readings: Readings, counts: Array | None) -> list[Doubt]:
        size = len(self.readings)
        few = size < _ENOUGH_PAIRS
        return [Doubt(_too_few("PairedError", f"{size} pairs", _ENOUGH_PAIRS))] if few else []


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
        w, columns, n_readings = readings
        if columns is None or n_readings is None or n_readings.max() < 2:
            raise ValueError(
                "ReplicateError needs repeated readings, but no row has two. Pass each reading "
                "as a column of X, and list those columns in noisy_feature."
            )
        squares = np.zeros(len(w))
        for column in columns.T:
            squares += np.fmax((column - w) ** 2, 0)  # A gap adds nothing.
        repeats = np.average(n_readings - 1, weights=weights)
        variance = np.average(squares, weights=weights) / repeats
        reading = (LaplaceLaw if self.law == "laplace" else NormalLaw)(float(np.sqrt(variance)))
        if variance == 0:
            return known(reading)
        if self.law == "empirical":
            return from_differences(columns, n_readings, weights)
        influence = (squares / variance - (n_readings - 1)) / repeats
        return with_estimated_variance(reading, influence, n_readings)

    def _doubts(self, readings: Readings, counts: Array | None) -> list[Doubt]:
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
        return [Doubt(message)]


def _too_few(name: str, what: str, enough: int) -> str:
    return (
        f"{name} has only {what}, too few to fix the shape of the error, and the test is then too "
        f"liberal. Collect {enough} or more, or state a shape and a size with NormalError(se=...)."
    )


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
