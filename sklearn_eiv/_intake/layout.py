"""Which columns of X hold readings, and which hold exact covariates."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from .._typing import Array
from .arrays import Table, require_finite, require_unit


@dataclass(frozen=True)
class Layout:
    """The roles and names of the columns that an estimator was fitted to."""

    noisy: tuple[int, ...]
    exact: tuple[int, ...]
    names: tuple[str, ...]
    y_name: str
    unit: str | None

    def split(self, table: Table) -> tuple[Array, Array | None, Array, Array]:
        """Return W, each row's number of readings, the readings, and the covariates."""
        require_unit(table.argument, table.unit, self.unit)
        replicated = len(self.noisy) > 1
        for k, column in enumerate(table.columns):
            require_finite(column, table.describe(k), allow_missing=replicated and k in self.noisy)
        z = np.reshape([table.columns[k] for k in self.exact], (-1, len(table.columns[0])))
        if not replicated:
            w = table.columns[self.noisy[0]]
            return w, None, w[:, None], z
        readings = np.array([table.columns[k] for k in self.noisy])
        return *row_means(readings, table.argument), readings.T, z

    def term_order(self, degree: int) -> Array:
        """Return the place in (β_0, ..., β_p, γ) of the intercept and of each entry of `coef_`."""
        places = {column: [degree + 1 + k] for k, column in enumerate(self.exact)}
        places[min(self.noisy)] = list(range(1, degree + 1))
        return np.array([0, *(place for column in sorted(places) for place in places[column])])

    def term_names(self, degree: int) -> list[str]:
        """Return the names of the intercept and of each entry of `coef_`."""
        x = self.names[min(self.noisy)]
        powers = [x if k == 1 else f"{x}^{k}" for k in range(1, degree + 1)]
        names = ["intercept", *powers, *(self.names[column] for column in self.exact)]
        return [names[place] for place in self.term_order(degree)]


def choose_layout(
    table: Table, noisy_feature: Any, replicates: bool, x_name: str | None, y_name: str | None
) -> Layout:
    """Resolve `noisy_feature` against the columns."""
    every = range(len(table.columns))
    if noisy_feature is None:
        noisy = list(every) if replicates else [0]
    elif np.ndim(noisy_feature) == 0:
        noisy = [_position(table, noisy_feature)]
    elif replicates:
        noisy = [_position(table, feature) for feature in noisy_feature]
    else:
        raise ValueError(
            "noisy_feature may be a list only with error=ReplicateError(), where the columns are "
            "repeated readings of one variable. Otherwise give one index or name."
        )
    if not noisy or len(set(noisy)) < len(noisy):
        raise ValueError(
            f"noisy_feature must list each reading's column once; got {noisy_feature}."
        )
    names = [str(label) for label in table.labels or []]
    if not all(isinstance(label, str) for label in table.labels or [0]):
        names = [x_name] if x_name and len(every) == 1 else [f"x{k}" for k in every]
    exact = tuple(k for k in every if k not in noisy)
    return Layout(tuple(noisy), exact, tuple(names), y_name or "y", table.unit)


def row_means(readings: Array, argument: str) -> tuple[Array, Array]:
    """Return the mean and the number of each row's readings, from shape (readings, rows)."""
    missing = np.isnan(readings)
    counts = len(readings) - missing.sum(axis=0)
    if not counts.all():
        raise ValueError(
            f"Row {np.argmin(counts)} of {argument}, counting from 0, has no reading: all are "
            "missing (NaN). Drop that row."
        )
    return np.where(missing, 0, readings).sum(axis=0) / counts, counts


def _position(table: Table, feature: Any) -> int:
    count = len(table.columns)
    if isinstance(feature, str):
        if table.labels is None:
            raise ValueError(
                f"noisy_feature={feature!r} is a name, but {table.argument} has no column names. "
                "Pass a DataFrame (in a Pipeline: set_output(transform='pandas')), or an index."
            )
        if table.labels.count(feature) != 1:
            raise ValueError(
                f"noisy_feature={feature!r} must name exactly one of the columns {table.labels}."
            )
        return table.labels.index(feature)
    if isinstance(feature, bool) or not isinstance(feature, Integral):
        raise TypeError(f"noisy_feature must be a column's index or name, not {feature!r}.")
    if not -count <= int(feature) < count:
        raise ValueError(
            f"noisy_feature={feature} is out of range: {table.argument} has {count} feature(s)."
        )
    return int(feature) % count
