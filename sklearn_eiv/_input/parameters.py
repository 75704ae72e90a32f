"""The estimators' arguments, other than the data: their checks, and those that are objects."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from sklearn.utils import check_random_state

from .._storage import Stored
from .._typing import Seed
from .arrays import index_of

MAX_DEGREE = 20
MAX_RESAMPLES = 10_000_000
LARGEST_SIZE = 1e150
OVERFLOWS = f"must be under {LARGEST_SIZE:g}, or its square would overflow"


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


def check_integer(name: str, value: Any, lowest: int, highest: int | None = None) -> int:
    """Return an integer within limits."""
    rule = f"of at least {lowest}" if highest is None else f"from {lowest} to {highest:,}"
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer {rule}, not {value!r}.")
    if int(value) < lowest or (highest is not None and int(value) > highest):
        raise ValueError(f"{name} must be an integer {rule}, not {value}.")
    return int(value)


def check_option(name: str, value: Any, options: Sequence[str]) -> str:
    """Return one of the listed strings."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")
    return value


def check_flag(name: str, value: Any) -> bool:
    """Return a truth value."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_probability(name: str, value: Any) -> float:
    """Return a number strictly between 0 and 1."""
    if not _is_number(value) or not 0 < value < 1:
        raise ValueError(f"{name} must be a number between 0 and 1, exclusive; got {value!r}.")
    return float(value)


def check_positive(name: str, value: Any, otherwise: str = "") -> float:
    """Return a finite, positive number."""
    if not _is_number(value) or not 0 < value < np.inf:
        raise ValueError(f"{name} must be a positive number{otherwise}, not {value!r}.")
    return float(value)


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


def check_bandwidth(value: Any) -> float | None:
    """Return the bandwidth, or None for "auto"."""
    if isinstance(value, str) and value == "auto":
        return None
    return check_positive("bandwidth", value, " or 'auto'")


def check_interval(name: str, value: Any, *, finite: bool = True) -> tuple[float, float]:
    """Return two ends in order."""
    ends = list(value) if np.ndim(value) == 1 else []
    is_pair = len(ends) == 2 and all(map(_is_number, ends)) and ends[0] < ends[1]
    if not is_pair or (finite and not np.isfinite(ends).all()):
        numbers = "finite numbers" if finite else "numbers, or numpy.inf,"
        raise ValueError(f"{name} must be two {numbers} (low, high), in order; got {value!r}.")
    return float(ends[0]), float(ends[1])


def check_support(value: Any, *, finite: bool = True) -> tuple[float, float] | None:
    """Return the support, or None if it is to be estimated."""
    return None if value is None else check_interval("support", value, finite=finite)


def check_factors(values: Any) -> list[float]:
    """Return the variance factors of a sensitivity analysis."""
    factors = list(values) if np.ndim(values) == 1 else []
    if not factors or not all(_is_number(factor) and 0 <= factor < np.inf for factor in factors):
        raise ValueError(
            f"variance_factors must list finite, non-negative numbers; got {values!r}."
        )
    return [float(factor) for factor in factors]


def check_scatter(value: Any) -> float | None:
    """Return the stated sd of Y about the curve, or None if it is to be estimated."""
    if value is not None and (not _is_number(value) or not 0 <= value < np.inf):
        raise ValueError(
            "scatter must be None, to estimate it, or one non-negative number in the units of y; "
            f"got {value!r}. For an sd on each row, pass y_sd= with the data."
        )
    return None if value is None else check_size("scatter", value)


def check_smoothing(value: Any) -> float | None:
    """Return the weight of a spline's roughness, or None if the data are to choose it."""
    if value is not None and (not _is_number(value) or not value >= 0):
        raise ValueError(
            "smoothing must be None, to choose it from the data, or one non-negative number, "
            f"such as a multiple of a fit's smoothing_; got {value!r}."
        )
    return None if value is None else float(value)


def read_null_values(terms: Any) -> dict[str, float]:
    """Return the value that each named term has under a null hypothesis; by default, zero."""
    pairs: list[tuple[Any, Any]]
    if isinstance(terms, Mapping) or (index_of(terms) is not None and all(map(_is_number, terms))):
        pairs = list(terms.items())
    elif isinstance(terms, str) or not hasattr(terms, "__iter__"):
        pairs = [(terms, 0)]
    else:
        pairs = [(name, 0) for name in terms]
    for name, value in pairs:
        if not isinstance(name, str):
            raise ValueError(f"The model has no term {name!r}. Name each as term_names_ does.")
        if not _is_number(value) or not np.isfinite(value):
            raise ValueError(f"The null value of {name!r} must be a finite number, not {value!r}.")
    if not pairs or len(dict(pairs)) < len(pairs):
        raise ValueError(f"terms must name one term or more, each once; got {terms!r}.")
    return {str(name): float(value) for name, value in pairs}


def check_instance(name: str, value: Any, *kinds: type) -> None:
    """Refuse an object of the wrong class."""
    if not isinstance(value, kinds):
        raise TypeError(
            f"{name} must be an instance of {' or '.join(kind.__name__ for kind in kinds)}, not "
            f"{type(value).__name__}. From a search take best_estimator_, from a Pipeline its "
            "last step, and from a FrozenEstimator its estimator."
        )


def check_n_jobs(value: Any) -> int | None:
    """Return a number of workers as joblib counts them."""
    if value is not None and (not isinstance(value, Integral) or value == 0):
        raise ValueError(
            f"n_jobs must be None or a non-zero integer (-1: all cores), not {value!r}."
        )
    return None if value is None else int(value)


def seed_sequence(random_state: Seed) -> np.random.SeedSequence:
    """Return a seed that can spawn independent streams, from anything that scikit-learn takes."""
    if random_state is None:
        random_state = check_random_state(None)  # NumPy's global state, as in scikit-learn.
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return np.random.SeedSequence(list(random_state.bytes(16)))
    if isinstance(random_state, np.random.SeedSequence):
        return np.random.SeedSequence(random_state.generate_state(4).tolist())
    if isinstance(random_state, int | np.integer) and random_state >= 0:
        return np.random.SeedSequence(int(random_state))
    raise ValueError(
        "random_state must be None, a non-negative integer, or a NumPy Generator, RandomState "
        f"or SeedSequence; got {random_state!r}."
    )


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
