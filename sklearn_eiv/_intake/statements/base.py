"""What every statement of the error provides."""

from abc import ABC, abstractmethod
from dataclasses import fields, replace
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from ..._errors.model import ErrorModel
from ..._model.support import Trait
from ..._storage import Stored
from ..._typing import Array
from ..._warnings import Doubt

LARGEST_SIZE = 1e150
OVERFLOWS = f"must be under {LARGEST_SIZE:g}, or its square would overflow"


class Readings(NamedTuple):
    """One noisy variable, in the user's units."""

    w: Array
    columns: Array | None = None  # (rows, readings) where there are several; NaN is a gap
    n_readings: Array | None = None

    def take(self, kept: Array) -> "Readings":
        """Return a subset of the rows."""
        rest = (None if values is None else values[kept] for values in self[1:])
        return Readings(self.w[kept], *rest)


class Parameters(Stored):
    """Gives a frozen dataclass scikit-learn's `get_params`, `set_params` and `clone`."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments, by name.

        Parameters
        ----------
        deep : bool, default=True
            Has no effect, since no argument has parameters of its own.

        Returns
        -------
        dict
            The value of each.
        """
        dataclass: Any = self
        return {field.name: getattr(self, field.name) for field in fields(dataclass)}

    def set_params(self, **params: Any) -> Self:
        """Change some arguments, with the constructor's checks.

        Parameters
        ----------
        **params
            The new values.

        Returns
        -------
        self
            This object.
        """
        if unknown := sorted(params.keys() - self.get_params().keys()):
            raise ValueError(
                f"{type(self).__name__} has no parameter {unknown[0]!r}. It has "
                f"{list(self.get_params())}."
            )
        dataclass: Any = self
        vars(self).update(vars(replace(dataclass, **params)))
        return self

    def __sklearn_clone__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def _assign(self, **values: Any) -> None:
        vars(self).update(values)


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

    def _calibrated(self, w: Array) -> Array:
        """Return readings whose mean is the true value, and refuse any that cannot be."""
        return w

    def _doubts(self, readings: Readings, counts: Array | None) -> list[Doubt]:
        return []


def check_size(name: str, value: Any) -> float:
    """Return one finite, non-negative number."""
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
    if size > LARGEST_SIZE and name != "var":
        raise ValueError(f"{name} {OVERFLOWS}, but is {size:g}. Check its units.")
    return size
