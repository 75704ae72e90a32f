"""The public ways to say what the error is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from .._typing import Array
from .._warnings import warn
from .base import CommonLaw, ErrorLaw
from .estimation import StatedLaw, from_differences, from_sample, with_estimated_variance
from .parametric import LaplaceBars, LaplaceLaw, NormalBars, NormalLaw


class Readings(NamedTuple):
    """What a statement of the error may need to know of the data, in the user's units."""

    columns: Array  # (rows, readings), NaN where one is missing
    n_readings: Array | None  # None for a single column
    w: Array
    w_mean: float
    w_variance: float
    counts: Array | None


class ErrorStatement(ABC):
    """Base of the objects that `error=` accepts."""

    @property
    def _takes_replicates(self) -> bool:
        """Whether several columns may hold readings."""
        return False

    @property
    def _takes_correlation(self) -> bool:
        """Whether the error may be correlated with that of Y."""
        return False

    @property
    def _has_units(self) -> bool:
        """Whether the size is in W's units, so that a scaler upstream would falsify it."""
        return False

    @abstractmethod
    def _resolve(self, readings: Readings) -> StatedLaw:
        """Return the law that this statement means for these data."""

    def _with_bars(self, x_sd: Array) -> ErrorLaw:
        """Return the law for error bars: one number, or one for each row."""
        raise ValueError(
            f"error={self!r} and x_sd both give the size of the error. Pass only one; to name "
            "the shape of the error bars, use NormalError() or LaplaceError() with no size."
        )


class _KeywordOnly:
    """Answers a bare size with its two spellings, which Python's own message would not."""

    def __new__(cls, *bare: Any, **sizes: Any) -> Self:
        if bare:
            name, size = cls.__name__, bare[0] if np.ndim(bare[0]) == 0 else "..."
            raise TypeError(f"Name the size: write {name}(sd={size}) or {name}(var={size}).")
        return super().__new__(cls)


@dataclass(frozen=True, init=False, repr=False)
class _ParametricError(_KeywordOnly, ErrorStatement):
    sd: float | None
    var: float | None
    reliability: float | None

    _law: ClassVar[type[NormalLaw | LaplaceLaw]]
    _bars: ClassVar[type[NormalBars | LaplaceBars]]

    def __init__(
        self,
        *,
        sd: float | None = None,
        var: float | None = None,
        reliability: float | None = None,
    ) -> None:
        for name, value in {"sd": sd, "var": var, "reliability": reliability}.items():
            object.__setattr__(self, name, None if value is None else _check_size(name, value))
        if len(self._sizes) > 1:
            raise ValueError(
                f"{type(self).__name__} takes only one of sd, var and reliability, but got "
                f"{' and '.join(self._sizes)}. Keep the one that you know."
            )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({''.join(f'{k}={v!r}' for k, v in self._sizes.items())})"

    @property
    def _sizes(self) -> dict[str, float]:
        return {name: value for name, value in vars(self).items() if value is not None}

    @property
    def _has_units(self) -> bool:
        return self.reliability is None

    def _resolve(self, readings: Readings) -> StatedLaw:
        if not self._sizes:
            raise ValueError(
                f"error={self!r} names a shape but no size. Give it sd=, var= or reliability=, "
                "or pass x_sd= with the data."
            )
        if self.reliability is None:
            law = self._law(self.sd if self.var is None else np.sqrt(self.var))
            return StatedLaw(law, law)
        law = self._law(np.sqrt((1 - self.reliability) * readings.w_variance))
        if law.variance == 0:
            return StatedLaw(law, law)
        influence = readings.w - readings.w_mean
        influence *= influence
        influence /= readings.w_variance
        influence -= 1
        return with_estimated_variance(law, influence, readings.counts)

    def _with_bars(self, x_sd: Array) -> ErrorLaw:
        if self._sizes:
            return super()._with_bars(x_sd)
        return self._bars(x_sd) if np.ndim(x_sd) else self._law(float(x_sd))


class NormalError(_ParametricError):
    """A normal measurement error.

    Give one of the three sizes, or none if you pass `x_sd` with the data.

    Parameters
    ----------
    sd : float, optional
        The standard deviation of the error, in the units of the readings.
    var : float, optional
        Its variance.
    reliability : float, optional
        var X / var W, in (0, 1], taken as exact. It has no unit, so it survives a scaler.

    Examples
    --------
    >>> from sklearn_eiv import NormalError
    >>> NormalError(sd=0.5)
    NormalError(sd=0.5)
    """

    _law, _bars = NormalLaw, NormalBars
    _takes_correlation = True


class LaplaceError(_ParametricError):
    """A Laplace (double exponential) measurement error.

    Give one of the three sizes, or none if you pass `x_sd` with the data.

    Parameters
    ----------
    sd : float, optional
        The standard deviation of the error, which is √2 times the Laplace scale.
    var : float, optional
        Its variance.
    reliability : float, optional
        var X / var W, in (0, 1], taken as exact. It has no unit, so it survives a scaler.
    """

    _law, _bars = LaplaceLaw, LaplaceBars


@dataclass(frozen=True, init=False, repr=False, eq=False)
class SampledError(ErrorStatement):
    """An error known from direct observations of it (Hall and Ma, section 5).

    The law need not be symmetric. The samples are centred, and their own sampling error
    enters the standard errors and the test.

    Parameters
    ----------
    samples : array-like of shape (n_draws,)
        Readings minus true values, from a validation study that is independent of the data.
    """

    samples: Array

    def __init__(self, samples: ArrayLike) -> None:
        object.__setattr__(self, "samples", _check_samples(samples))

    def __repr__(self) -> str:
        return f"SampledError(<{len(self.samples)} samples, sd {self.samples.std():.3g}>)"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SampledError) and np.array_equal(self.samples, other.samples)

    def __hash__(self) -> int:
        return hash(len(self.samples))

    @property
    def _has_units(self) -> bool:
        return True

    def _resolve(self, readings: Readings) -> StatedLaw:
        mean, sd, size = self.samples.mean(), self.samples.std(), len(self.samples)
        if abs(mean) > 3.3 * sd / np.sqrt(size):
            warn(
                f"The samples of SampledError have mean {mean:.3g}, clearly not zero. That bias "
                "was removed from U and not from W: subtract it from the readings, or the curve "
                "is shifted by that much."
            )
        if size < 500:
            warn(
                f"SampledError has only {size} draws, too few to fix the shape of the error, and "
                "the test is then too liberal. Collect 500 or more, or state a shape with "
                "NormalError or LaplaceError."
            )
        if np.ptp(self.samples) == 0:
            return StatedLaw(NormalLaw(0.0), NormalLaw(0.0))
        return from_sample(self.samples - mean)


@dataclass(frozen=True)
class ReplicateError(ErrorStatement):
    """An error estimated from repeated readings of each row.

    The columns in `noisy_feature` hold the readings, with NaN where one is missing. A row's W
    is the mean of its readings, and has its own error law by their number. The uncertainty of
    the estimated law enters the standard errors and the test.

    Parameters
    ----------
    law : {"normal", "laplace", "empirical"}, default="normal"
        The shape of one reading's error. The first two take the pooled variance within rows.
        "empirical" takes all cumulants from the differences between readings (Hall and Ma,
        section 5), and assumes only that the error is symmetric.
    """

    law: str = "normal"

    _takes_replicates = True

    def __post_init__(self) -> None:
        if self.law not in ("normal", "laplace", "empirical"):
            raise ValueError(f"law must be 'normal', 'laplace' or 'empirical', not {self.law!r}.")

    def _resolve(self, readings: Readings) -> StatedLaw:
        n_readings, counts = readings.n_readings, readings.counts
        if n_readings is None or n_readings.max() < 2:
            raise ValueError(
                "ReplicateError needs repeated readings, but no row has two. Pass each reading "
                "as a column of X, and list those columns in noisy_feature."
            )
        squares = sum(np.nan_to_num((column - readings.w) ** 2) for column in readings.columns.T)
        freedom = np.average(n_readings - 1, weights=counts)
        if (total := freedom * (len(n_readings) if counts is None else counts.sum())) < 9.5:
            warn(
                f"The error is estimated from only {total:.0f} repeated reading(s), so the "
                "standard errors and the test are unreliable. Repeat at least ten, or state the "
                "error with NormalError."
            )
        variance = np.average(squares, weights=counts) / freedom
        reading: CommonLaw = (LaplaceLaw if self.law == "laplace" else NormalLaw)(np.sqrt(variance))
        if variance == 0:
            return StatedLaw(reading, reading)
        if self.law == "empirical":
            return from_differences(readings.columns, counts).averaged(n_readings)
        influence = (squares / variance - (n_readings - 1)) / freedom
        return with_estimated_variance(reading, influence, counts).averaged(n_readings)


@dataclass(frozen=True)
class ScaledError(ErrorStatement):
    """Another statement, with the variance of U multiplied by `factor`."""

    statement: ErrorStatement
    factor: float

    def __repr__(self) -> str:
        return repr(self.statement)

    @property
    def _takes_replicates(self) -> bool:
        return self.statement._takes_replicates

    @property
    def _takes_correlation(self) -> bool:
        return self.statement._takes_correlation

    @property
    def _has_units(self) -> bool:
        return self.statement._has_units

    def _resolve(self, readings: Readings) -> StatedLaw:
        stated = self.statement._resolve(readings)
        if self.factor == 0:
            return StatedLaw(NormalLaw(0.0), NormalLaw(0.0))
        return stated.rescaled(np.sqrt(self.factor))

    def _with_bars(self, x_sd: Array) -> ErrorLaw:
        return self.statement._with_bars(x_sd).rescaled(np.sqrt(self.factor))


def _check_size(name: str, value: Any) -> float:
    if hasattr(value, "unit") or hasattr(value, "units"):
        raise TypeError(
            f"{name} carries a unit. Convert it to the unit of the readings and pass the bare "
            "number, or pass the quantity as x_sd= with the data."
        )
    if np.ndim(value):
        raise TypeError(
            f"{name} must be one number. For an error bar on each row, pass x_sd= with the "
            "data, as in fit(X, y, x_sd=bars)."
        )
    if isinstance(value, np.ndarray):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    size = float(value)
    if name == "reliability" and not 0 < size <= 1:
        raise ValueError(f"reliability is var X / var W and must be in (0, 1], not {size}.")
    if not 0 <= size < np.inf:
        raise ValueError(f"{name} must be finite and non-negative, not {size}.")
    return size


def _check_samples(samples: Any) -> Array:
    if getattr(samples, "unit", None) is not None or hasattr(samples, "units"):
        raise TypeError("samples carry a unit. Convert them to the unit of the readings first.")
    try:
        values: Array = np.array(np.ma.filled(np.ma.asarray(samples, dtype=float), np.nan))
    except (TypeError, ValueError) as error:
        raise ValueError("samples must be numbers, with none missing.") from error
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1 or len(values) < 2:
        raise ValueError(
            f"samples must be a 1-D array of at least two errors, but has shape {values.shape}."
        )
    if not np.isfinite(values).all():
        raise ValueError(
            f"samples holds NaN, infinity or a masked value at row "
            f"{np.argmin(np.isfinite(values))}. Drop that value."
        )
    values.flags.writeable = False
    return values
