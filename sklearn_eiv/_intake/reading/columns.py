"""Which columns of X hold readings, and which hold exact covariates."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.memory import FEWER_TERMS, require_room
from ..._storage import stored_as
from ..._typing import Array
from ..statements.base import ErrorStatement, Readings
from ..statements.sized import NormalError
from .encoding import Encoding
from .from_columns import columns_in
from .parameters import check_error
from .quantities import require_unit, unit_name
from .table import Table, position_of

_AS_THEY_ARE = Encoding(())


class Columns(NamedTuple):
    """X, split by role."""

    variables: list[Readings]  # the curve's own, then each noisy covariate
    z: Any
    c: Array


@stored_as("layout")
@dataclass(frozen=True)
class Layout:
    """The roles and names of the model's columns, which `encoding` makes of the user's."""

    variables: tuple[tuple[int, ...], ...]  # the columns of x, then of each noisy covariate
    exact: tuple[int, ...]
    multipliers: tuple[int, ...]
    names: tuple[str, ...]
    y_name: str
    units: tuple[str | None, ...]
    encoding: Encoding = _AS_THEY_ARE

    def __post_init__(self) -> None:
        if self.encoding is _AS_THEY_ARE:  # Releases up to 0.2.0 stored none.
            vars(self)["encoding"] = Encoding(self.names)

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
        require_room("interactions", (table.n_rows, len(self.multipliers)), 2, FEWER_TERMS)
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
        powers, noisy = self._powers(degree), self.variable_names[1:]
        products = [f"{power}:{self.names[c]}" for c in self.multipliers for power in powers]
        names = ["intercept", *powers, *products, *self.exact_names, *noisy]
        return [names[place] for place in self._places(degree)]

    def factors(self, degree: int) -> dict[str, list[str]]:
        """Return the terms of each category, and of its product with each power of x."""
        factors, powers = {}, self._powers(degree)
        for k in self.encoding.by_column:
            name, places = self.encoding.names[k], self.encoding.places[k]
            prefixes = [f"{power}:" for power in powers if set(places) & set(self.multipliers)]
            for prefix in ["", *prefixes]:
                factors[prefix + name] = [prefix + self.names[place] for place in places]
        return factors

    def lacks(self, present: Collection[int], wanted: Iterable[int]) -> list[int]:
        """Return the user's columns, among `wanted`, that are needed but not `present`.

        A column of `from_columns` is never needed, and nor is a replicate beside another.
        """
        spared = {*present, *columns_in(self.encoding.sources)}
        for places in self.variables:
            replicates = {self.encoding.origins[place] for place in places}
            spared |= replicates if replicates & set(present) else set()
        return [k for k in wanted if k not in spared]

    def _powers(self, degree: int) -> list[str]:
        x = self.variable_names[0]
        return [x if k == 1 else f"{x}^{k}" for k in range(1, degree + 1)]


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
    given: Table,
    encoding: Encoding,
    noisy_feature: Any,
    statement: ErrorStatement,
    covariates: Sequence[tuple[Any, ErrorStatement]],
    interactions: Any,
    y_name: str | None,
) -> Layout:
    """Resolve the arguments that name the user's columns."""
    others = [_variable(given, key, error, "noisy_covariates") for key, error in covariates]
    listed = [] if interactions is None else _listed(interactions)
    multipliers = [position_of(given, name, "interactions") for name in listed]
    taken = [*multipliers, *(column for columns in others for column in columns)]
    if noisy_feature is not None:
        own = _variable(given, noisy_feature, statement, "noisy_feature")
    else:
        own = _default_variable(given, encoding, statement, taken, multipliers)
    _check_roles(encoding, [*own, *taken], multipliers)
    variables = tuple(map(encoding.expanded, (own, *others)))
    noisy = {place for places in variables for place in places}
    return Layout(
        variables,
        tuple(place for place in range(len(encoding.origins)) if place not in noisy),
        encoding.expanded(multipliers),
        tuple(encoding.model_labels(encoding.names)),
        y_name or "y",
        tuple(unit_name(given.units[k]) for k in encoding.origins),
        encoding,
    )


def _default_variable(
    given: Table,
    encoding: Encoding,
    statement: ErrorStatement,
    taken: list[int],
    multipliers: list[int],
) -> tuple[int, ...]:
    """Return the first column of numbers that has no other role; for replicates, all of them."""
    special = {*columns_in(encoding.sources), *encoding.by_column}
    free = [k for k in range(len(given)) if k not in special and k not in taken]
    if not free:
        in_sources = columns_in(encoding.sources)
        raise ValueError(
            f"No column of numbers in {given.argument} is left for the curve's own variable. Name "
            "it with noisy_feature, and give it no other role"
            + (": the noisy column cannot be in from_columns too." if in_sources else ".")
        )
    own = tuple(free if statement._takes_replicates else free[:1])
    if 0 in multipliers and 0 not in special and len(free) > len(own):
        raise ValueError(
            f"interactions names the first column, {encoding.names[0]!r}, which is the curve's own "
            "variable by default. List only the columns that multiply that variable, and name it "
            "with noisy_feature."
        )
    return own


def _check_roles(encoding: Encoding, named: list[int], multipliers: list[int]) -> None:
    for column in named:
        name = encoding.names[column]
        if column in columns_in(encoding.sources):
            role = "in interactions" if column in multipliers else "a noisy column"
            raise ValueError(
                f"Column {name!r} is named in from_columns, but is also {role}. A column that "
                "holds an argument is no term: name another, or give X a copy of it."
            )
        if named.count(column) > 1:
            raise ValueError(
                f"Column {name!r} is named twice among noisy_feature, noisy_covariates "
                "and interactions. Each column has one role, and an interaction's must be exact."
            )
        if column in encoding.by_column and column not in multipliers:
            raise ValueError(
                f"Column {name!r} holds categories, so it cannot be a noisy reading. If they are "
                "numbers, convert them with astype(float)."
            )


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
        return (position_of(table, feature, argument),)
    if not statement._takes_replicates:
        raise ValueError(
            f"{argument} may list several columns for one variable only with "
            "error=ReplicateError(), where they are its repeated readings. Otherwise give one "
            "index or name. Further noisy variables need a polynomial's noisy_covariates. To state "
            "the error of replicates yourself, replace their columns by their mean."
        )
    columns = tuple(position_of(table, one, argument) for one in feature)
    if not columns or len(set(columns)) < len(columns):
        raise ValueError(f"{argument} must list each reading's column once; got {feature}.")
    return columns
