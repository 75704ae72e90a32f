"""Which columns of X hold readings, and which hold exact covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ..._storage import stored_as
from ..._typing import Array
from ..statements.base import ErrorStatement, Readings
from ..statements.sized import NormalError
from .arrays import Table
from .parameters import check_error
from .quantities import require_unit, unit_name

# Every fit forms a few square matrices of this width, and decomposes them.
MAX_COLUMNS = 5000


class Columns(NamedTuple):
    """X, split by role."""

    variables: list[Readings]  # the curve's own, then each noisy covariate
    z: Any
    c: Array


@stored_as("layout")
@dataclass(frozen=True)
class Layout:
    """The roles and names of the columns that an estimator was fitted to."""

    variables: tuple[tuple[int, ...], ...]  # the columns of x, then of each noisy covariate
    exact: tuple[int, ...]
    multipliers: tuple[int, ...]
    names: tuple[str, ...]
    y_name: str
    units: tuple[str | None, ...]

    @property
    def variable_names(self) -> list[str]:
        """The name of each noisy variable: that of its first column."""
        return [self.names[min(columns)] for columns in self.variables]

    @property
    def exact_names(self) -> list[str]:
        """The name of each exact covariate."""
        return [self.names[column] for column in self.exact]

    @property
    def in_order_of_x(self) -> list[int]:
        """The number of each noisy variable, in the order in which they stand in X."""
        return sorted(range(len(self.variables)), key=lambda k: min(self.variables[k]))

    @property
    def x_unit(self) -> str | None:
        """The unit of the curve's variable."""
        return self.units[self.variables[0][0]]

    def split(self, table: Table) -> Columns:
        """Return the readings and the covariates."""
        for unit, fitted in zip(table.units, self.units, strict=True):
            require_unit(table.argument, unit, fitted)
        variables = [
            row_means(table, places) if len(places) > 1 else Readings(table.column(places[0]))
            for places in self.variables
        ]
        return Columns(
            variables, table.columns(self.exact), _dense(table.columns(self.multipliers))
        )

    def term_order(self, degree: int) -> Array:
        """Return the place, in the design's order, of the intercept and each entry of `coef_`."""
        return np.array(self._places(degree))

    def _places(self, degree: int) -> list[int]:
        first = 1 + degree * (1 + len(self.multipliers))
        linear = [*self.exact, *(min(columns) for columns in self.variables[1:])]
        places = {column: [first + k] for k, column in enumerate(linear)}
        places[min(self.variables[0])] = list(range(1, degree + 1))
        in_place = (place for column in sorted(places) for place in places[column])
        return [0, *in_place, *range(degree + 1, first)]

    def term_names(self, degree: int) -> list[str]:
        """Return the names of the intercept and of each entry of `coef_`."""
        x, *noisy = self.variable_names
        powers = [x if k == 1 else f"{x}^{k}" for k in range(1, degree + 1)]
        products = [f"{power}:{self.names[c]}" for c in self.multipliers for power in powers]
        names = ["intercept", *powers, *products, *self.exact_names, *noisy]
        return [names[place] for place in self._places(degree)]

    def place_of(self, name: str, degree: int, has_intercept: bool) -> int:
        """Return the place, in the design's order, of the one term that has this name."""
        terms = list(zip(self.term_names(degree), self._places(degree), strict=True))
        terms = terms if has_intercept else terms[1:]
        places = [place for term, place in terms if term == name]
        if not places:
            raise ValueError(f"The model has no term {name!r}. Its terms are {list(dict(terms))}.")
        if len(places) > 1:
            raise ValueError(
                f"The model has {len(places)} terms named {name!r}. Rename that column of X."
            )
        return places[0]


def read_noisy_covariates(value: Any) -> list[tuple[Any, ErrorStatement]]:
    """Return each further noisy variable's column or columns, with its statement."""
    if value is None:
        return []
    if not isinstance(value, Mapping):
        return [(feature, NormalError()) for feature in _listed(value)]
    return [
        (key, check_error(error, f"noisy_covariates[{key!r}]") or NormalError())
        for key, error in value.items()
    ]


def choose_layout(
    table: Table,
    noisy_feature: Any,
    statement: ErrorStatement,
    covariates: Sequence[tuple[Any, ErrorStatement]],
    interactions: Any,
    x_name: str | None,
    y_name: str | None,
) -> Layout:
    """Resolve the arguments that name columns."""
    every = range(len(table))
    if len(every) > MAX_COLUMNS:
        raise ValueError(
            f"{table.argument} has {len(every):,} columns, and the limit is {MAX_COLUMNS:,}. Merge "
            "rare categories, or pass their labels as clusters."
        )
    others = [_variable(table, key, error, "noisy_covariates") for key, error in covariates]
    multipliers = (
        ()
        if interactions is None
        else tuple(_position(table, name, "interactions") for name in _listed(interactions))
    )
    taken = [*multipliers, *(column for columns in others for column in columns)]
    if noisy_feature is not None:
        own = _variable(table, noisy_feature, statement, "noisy_feature")
    else:
        own = tuple(k for k in every if k not in taken)[
            : None if statement._takes_replicates else 1
        ]
    names = [str(label) for label in table.labels or []]
    if not all(isinstance(label, str) for label in table.labels or [0]):
        names = [x_name] if x_name and len(every) == 1 else [f"x{k}" for k in every]
    if not own:
        raise ValueError(
            f"No column of {table.argument} is left for the curve's own variable. Name it with "
            "noisy_feature, and leave it out of noisy_covariates and interactions."
        )
    if noisy_feature is None and 0 in multipliers and len(every) > len(taken) + len(own):
        raise ValueError(
            f"interactions names the first column, {names[0]!r}, which is the curve's own variable "
            "by default. List only the columns that multiply that variable, and name it with "
            "noisy_feature."
        )
    for column in taken:
        if [*own, *taken].count(column) > 1:
            raise ValueError(
                f"Column {names[column]!r} is named twice among noisy_feature, noisy_covariates "
                "and interactions. Each column has one role, and an interaction's must be exact."
            )
    noisy = {column for columns in (own, *others) for column in columns}
    exact, units = tuple(k for k in every if k not in noisy), tuple(map(unit_name, table.units))
    return Layout((own, *others), exact, multipliers, tuple(names), y_name or "y", units)


def row_means(table: Table, places: Sequence[int]) -> Readings:
    """Return each row's mean of these columns, which may have gaps."""
    readings = table.columns(places, allow_missing=True)
    missing = np.isnan(readings)
    counts = len(readings) - missing.sum(axis=0)
    if not counts.all():
        raise ValueError(
            f"Row {np.argmin(counts)} of {table.argument}, counting from 0, has no reading: all "
            "are missing (NaN). Drop that row."
        )
    return Readings(np.where(missing, 0, readings).sum(axis=0) / counts, readings.T, counts)


def _dense(values: Any) -> Array:
    return values if isinstance(values, np.ndarray) else values.toarray()


def _listed(value: Any) -> list[Any]:
    return [value] if isinstance(value, str) or not hasattr(value, "__iter__") else list(value)


def _variable(
    table: Table, feature: Any, statement: ErrorStatement, argument: str
) -> tuple[int, ...]:
    """Return the columns that hold one variable's readings."""
    if np.ndim(feature) == 0:
        return (_position(table, feature, argument),)
    if not statement._takes_replicates:
        raise ValueError(
            f"{argument} may list several columns for one variable only with "
            "error=ReplicateError(), where they are its repeated readings. Otherwise give one "
            "index or name, and list further noisy variables in noisy_covariates."
        )
    columns = tuple(_position(table, one, argument) for one in feature)
    if not columns or len(set(columns)) < len(columns):
        raise ValueError(f"{argument} must list each reading's column once; got {feature}.")
    return columns


def _position(table: Table, feature: Any, argument: str) -> int:
    if isinstance(feature, str):
        if table.labels is None:
            raise ValueError(
                f"{argument}={feature!r} is a name, but {table.argument} has no column names. "
                "Pass a DataFrame (in a Pipeline: set_output(transform='pandas')), or an index."
            )
        if table.labels.count(feature) != 1:
            raise ValueError(
                f"{argument}={feature!r} must name exactly one of the columns {table.labels}."
            )
        return table.labels.index(feature)
    if isinstance(feature, bool) or not isinstance(feature, Integral):
        raise TypeError(f"{argument} must be a column's index or name, not {feature!r}.")
    if not -len(table) <= int(feature) < len(table):
        raise ValueError(
            f"{argument}={feature} is out of range: {table.argument} has {len(table)} feature(s)."
        )
    return int(feature) % len(table)
