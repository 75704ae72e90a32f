"""Which of the user's columns is what, and how X is split by those roles."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from narwhals.dependencies import is_into_dataframe
from scipy import sparse
from sklearn.utils.validation import validate_data

from .._kernels.algebra import as_dense
from .._kernels.ordering import count_distinct
from .._kernels.resources import FEWER_TERMS, require_room
from .._typing import Array
from .arrays import (
    WORTH_KEEPING_SPARSE,
    NamedColumns,
    Table,
    as_floats,
    as_series,
    bare,
    hashable,
    is_missing,
    listed_levels,
    zeroed,
)
from .per_row import Data, RowArguments
from .quantities import require_unit
from .readings import Readings
from .statements import ErrorStatement, NormalError, check_error

# Every fit forms a few square matrices of this width, and decomposes them.
MAX_COLUMNS = 5000
# Each argument's column; or a tuple of columns, or for a matrix a tuple of those.
Sources = dict[str, Any]
Level = str | float


class Columns(NamedTuple):
    """X, split by role."""

    variables: list[Readings]  # the curve's own, then each noisy covariate
    z: Any
    c: Array


@dataclass(frozen=True)
class Layout:
    """The names and roles of the user's columns. A category gives a term for each later level."""

    names: tuple[str, ...]
    is_labelled: bool  # whether those names are all labels of the user's
    units: tuple[str | None, ...]
    variables: tuple[tuple[int, ...], ...]  # the columns of x, then of each noisy covariate
    exact: tuple[int, ...]
    multipliers: tuple[int, ...]  # those exact columns that also multiply the powers of x
    categories: dict[int, Category]
    sources: Sources  # the columns that hold arguments, and are no terms
    y_name: str

    @property
    def variable_names(self) -> list[str]:
        """The name of each noisy variable: that of its first column."""
        return [self.names[min(columns)] for columns in self.variables]

    @property
    def in_order_of_x(self) -> list[int]:
        """The number of each noisy variable, in the order in which they stand in X."""
        return sorted(range(len(self.variables)), key=lambda k: min(self.variables[k]))

    @property
    def x_unit(self) -> str | None:
        """The unit of the curve's variable."""
        return self.units[self.variables[0][0]]

    def terms_of(self, *columns: int) -> list[str]:
        """Return the names of the terms that these columns give, such as ``site[north]``."""
        names = []
        for k in columns:
            if k in self.categories:
                names += [f"{self.names[k]}[{level}]" for level in self.categories[k].with_terms]
            else:
                names.append(self.names[k])
        return names

    @cached_property
    def origins(self) -> Array:
        """The column that each of the exact covariates z comes from."""
        return np.array([k for k in self.exact for _ in self.terms_of(k)], dtype=int)

    def places_of(self, *columns: int) -> list[int]:
        """Return the places in z of the terms that these exact columns give."""
        return [place for k in columns for place in np.flatnonzero(self.origins == k).tolist()]

    @cached_property
    def multiplier_places(self) -> list[int]:
        """The places in z of the terms that multiply x. A first level has the plain curve."""
        firsts = {self.places_of(k)[0] for k, one in self.categories.items() if not one.skipped}
        return [place for place in self.places_of(*self.multipliers) if place not in firsts]

    @property
    def multiplier_names(self) -> list[str]:
        """Their names."""
        names = self.terms_of(*self.exact)
        return [names[place] for place in self.multiplier_places]

    def without_intercept(self) -> Self:
        """Return the layout in which every level of the first category has a constant, as in R."""
        first = [k for k in self.exact if k in self.categories][:1]
        changed = {k: replace(self.categories[k], skipped=0) for k in first}
        return replace(self, categories=self.categories | changed)

    def term_order(self, degree: int) -> Array:
        """Return the place, in the design's order, of the intercept and each entry of `coef_`."""
        x, *noisy = map(min, self.variables)
        n_products = degree * len(self.multiplier_places)
        columns = [-1, *[x] * degree, *[len(self.names)] * n_products, *self.origins, *noisy]
        return np.argsort(columns, kind="stable")

    def term_names(self, degree: int) -> list[str]:
        """Return the names of the intercept and of each entry of `coef_`."""
        powers, noisy = self._powers(degree), self.variable_names[1:]
        products = [f"{power}:{c}" for c in self.multiplier_names for power in powers]
        names = ["intercept", *powers, *products, *self.terms_of(*self.exact), *noisy]
        return [names[place] for place in self.term_order(degree)]

    def factors(self, degree: int) -> dict[str, list[str]]:
        """Return the terms of each category, and of its product with each power of x."""
        factors = {}
        for k in self.categories:
            factors[self.names[k]] = terms = self.terms_of(k)
            for power in self._powers(degree) if k in self.multipliers else ():
                later = terms[1 - self.categories[k].skipped :]
                factors[f"{power}:{self.names[k]}"] = [f"{power}:{term}" for term in later]
        return factors

    def _powers(self, degree: int) -> list[str]:
        x = self.variable_names[0]
        return [x if k == 1 else f"{x}^{k}" for k in range(1, degree + 1)]

    def lacks(self, present: Collection[int], wanted: Iterable[int]) -> list[int]:
        """Return the columns, among `wanted`, that are needed but not `present`.

        A column of `from_columns` is never needed, and nor is a replicate beside another.
        """
        spared = {*present, *columns_in(self.sources)}
        for replicates in self.variables:
            spared.update(replicates if set(replicates) & set(present) else ())
        return [k for k in wanted if k not in spared]

    def match(self, estimator: Any, X: Any) -> Table:
        """Return the columns of a later X. They must be the fit's, less any that are not needed."""
        table, names = Table.of(X, "X"), list(self.names)
        labels = table.labels
        if self.is_labelled and labels is not None:
            if labels == names:
                return table
            if set(labels) < set(names) and not self.lacks(
                [*map(names.index, labels)], range(len(names))
            ):
                columns = dict(zip(labels, table.values, strict=True))
                units = dict(zip(labels, table.units, strict=True))
                return Table("X", [*map(columns.get, names)], names, [*map(units.get, names)])
        if labels is None and len(table) < len(names) and self.sources:
            raise ValueError(
                f"X has {len(table)} features, but {type(estimator).__name__} is expecting "
                f"{len(names)} features as input. Only a data frame, after a fit to one, may leave "
                "out the columns of from_columns."
            )
        if labels is None or is_into_dataframe(X):
            # scikit-learn needs only the number and the names of the columns.
            shaped = np.empty((1, len(table))) if labels is None else X
            validate_data(estimator, shaped, reset=False, skip_check_array=True)
        if labels and (len(labels) != len(names) or (self.is_labelled and are_names(labels))):
            raise ValueError(
                f"X has the columns {labels}, but the feature names in fit were {names}. Select "
                "those, in that order."
            )
        return table

    def split(self, table: Table) -> Columns:
        """Return the readings and the covariates, as numbers."""
        for k in set(range(len(table))) - columns_in(self.sources):
            require_unit(table.argument, table.units[k], self.units[k])
        variables = [
            row_means(table, columns) if len(columns) > 1 else Readings(table.floats(*columns))
            for columns in self.variables
        ]
        places = self.multiplier_places
        require_room("interactions", (table.n_rows, len(places)), FEWER_TERMS)
        z = self._exact_covariates(table)
        return Columns(variables, z, as_dense(z[places]))

    def _exact_covariates(self, table: Table) -> Any:
        """Return z, of shape (covariates, rows). It is sparse if it has many dummies."""
        if not self.categories or not self.exact:
            return table.matrix(self.exact)
        parts = [
            self.categories[k].dummies(table, k) if k in self.categories else table.floats(k)[None]
            for k in self.exact
        ]
        if len(self.terms_of(*self.categories)) > WORTH_KEEPING_SPARSE:
            return sparse.vstack([*map(sparse.csr_array, parts)], format="csr").tocsc()
        return np.vstack([*map(as_dense, parts)])


def row_means(table: Table, columns: Sequence[int]) -> Readings:
    """Return each row's mean of these replicates, which may have gaps."""
    readings = table.matrix(columns, allow_missing=True)
    missing = np.isnan(readings)
    counts = len(readings) - missing.sum(axis=0)
    if not counts.all():
        raise ValueError(
            f"Row {np.argmin(counts)} of {table.argument}, counting from 0, has no reading: all "
            "are missing (NaN). Drop that row."
        )
    return Readings(np.where(missing, 0, readings).sum(axis=0) / counts, readings.T, counts)


def are_names(labels: list[Any] | None) -> bool:
    """Return whether a table's labels are all strings, as scikit-learn asks of feature names."""
    return labels is not None and all(isinstance(label, str) for label in labels)


# --------------------------------------------------------------------------------------------------
# The arguments that name columns: `noisy_feature`, `noisy_covariates` and `interactions`.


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


def choose_roles(
    layout: Layout,
    table: Table,
    noisy: Sequence[tuple[Any, ErrorStatement]],
    interactions: Any,
) -> Layout:
    """Return a layout that had no roles with them. `noisy` has x's argument first, or None."""
    (noisy_feature, statement), *covariates = noisy
    others = [_variable(table, key, error, "noisy_covariates") for key, error in covariates]
    listed = [] if interactions is None else _listed(interactions)
    multipliers = [table.position(name, "interactions") for name in listed]
    taken = [*multipliers, *(column for columns in others for column in columns)]
    if noisy_feature is None:
        own = _default_variable(layout, table, statement, taken, multipliers)
    else:
        own = _variable(table, noisy_feature, statement, "noisy_feature")

    named, in_sources = [*own, *taken], columns_in(layout.sources)
    for column in named:
        name = layout.names[column]
        if column in in_sources:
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
        if column in layout.categories and column not in multipliers:
            raise ValueError(
                f"Column {name!r} holds categories, so it cannot be a noisy reading. If they are "
                "numbers, convert them with astype(float)."
            )
    not_exact = in_sources.union(own, *others)
    exact = tuple(k for k in range(len(table)) if k not in not_exact)
    return replace(layout, variables=(own, *others), exact=exact, multipliers=tuple(multipliers))


def _default_variable(
    layout: Layout,
    table: Table,
    statement: ErrorStatement,
    taken: list[int],
    multipliers: list[int],
) -> tuple[int, ...]:
    """Return the first column of numbers that has no other role; for replicates, all of them."""
    special = {*columns_in(layout.sources), *layout.categories}
    free = [k for k in range(len(table)) if k not in special and k not in taken]
    if not free:
        in_sources = columns_in(layout.sources)
        raise ValueError(
            f"No column of numbers in {table.argument} is left for the curve's own variable. Name "
            "it with noisy_feature, and give it no other role"
            + (": the noisy column cannot be in from_columns too." if in_sources else ".")
        )
    own = tuple(free if statement._takes_replicates else free[:1])
    if 0 in multipliers and 0 not in special and len(free) > len(own):
        raise ValueError(
            f"interactions names the first column, {layout.names[0]!r}, which is the curve's own "
            "variable by default. List only the columns that multiply that variable, and name it "
            "with noisy_feature."
        )
    if len(free) > len(own) and not statement._is_zero and _are_chosen(layout):
        own = tuple(k for k in free if _may_be_noisy(table, k)) or own
        if len(own) > 1:
            raise ValueError(
                f"Any of the columns {[layout.names[k] for k in own[:_MOST_LISTED]]} could be the "
                "noisy x. Name the one that has the error, as in "
                f"noisy_feature={layout.names[own[0]]!r}."
            )
    return own


def _are_chosen(layout: Layout) -> bool:
    """Return whether the columns have names of their own, and not just numbers, as in x0, x1."""
    stems = {name.removesuffix(str(k)) for k, name in enumerate(layout.names)}
    return layout.is_labelled and len(stems) > 1


def _may_be_noisy(table: Table, column: int) -> bool:
    """Return whether a column holds numbers, and more than an indicator's two."""
    try:
        values = table.floats(column, allow_missing=True)
    except (TypeError, ValueError):
        return False
    values = values[np.isfinite(values)]
    return len(values) > 2 and count_distinct(values, 3) > 2


def _variable(
    table: Table, feature: Any, statement: ErrorStatement, argument: str
) -> tuple[int, ...]:
    """Return the columns that hold one variable's readings."""
    if np.ndim(feature) == 0:
        return (table.position(feature, argument),)
    if not statement._takes_replicates:
        raise ValueError(
            f"{argument} may list several columns for one variable only with "
            "error=ReplicateError(), where they are its repeated readings. Otherwise give one "
            "index or name. Further noisy variables need a polynomial's noisy_covariates. To state "
            "the error of replicates yourself, replace their columns by their mean."
        )
    columns = tuple(table.position(one, argument) for one in feature)
    if not columns or len(set(columns)) < len(columns):
        raise ValueError(f"{argument} must list each reading's column once; got {feature}.")
    return columns


def _listed(value: Any) -> list[Any]:
    return [value] if isinstance(value, str) or not hasattr(value, "__iter__") else list(value)


# --------------------------------------------------------------------------------------------------
# Columns of category type, as one 0/1 term for each level but the first.

_MOST_LISTED = 12


@dataclass(frozen=True)
class Category:
    """The levels that a fit saw in one of the user's columns."""

    levels: tuple[Level, ...]
    skipped: int = 1  # the levels that have no term: the first, unless there is no intercept

    @classmethod
    def of(cls, values: Any, unused: Array | None) -> Self:
        """Return the levels that occur in the rows with some weight, in their type's order."""
        distinct, codes = _factorised(values)
        counts = np.bincount(codes if unused is None else codes[~unused], minlength=len(distinct))
        seen = {level for level, n in zip(distinct, counts, strict=True) if n and level is not None}
        listed = list(dict.fromkeys(map(_level, listed_levels(values))))
        levels = [level for level in listed if level in seen] + sorted(seen - set(listed))
        return cls(tuple(levels))

    @property
    def with_terms(self) -> tuple[Level, ...]:
        """The levels that have a term."""
        return self.levels[self.skipped :]

    def dummies(self, table: Table, column: int) -> Any:
        """Return a sparse array of shape (terms, rows). A row of no weight may have any level."""
        distinct, codes = _factorised(table[column])
        places = {level: place for place, level in enumerate(self.levels)}
        place = np.array([-1 if k is None else places.get(k, -1) for k in distinct])[codes]
        if (place := zeroed(place, table.unused)).min() < 0:
            row = int(place.argmin())
            fault = self._fault(distinct[codes[row]], row)
            raise ValueError(f"{table.describe(column)} holds {fault}")
        rows = np.flatnonzero(place >= self.skipped)
        entries = np.ones(len(rows)), (place[rows] - self.skipped, rows)
        return sparse.csr_array(entries, shape=(len(self.with_terms), len(place)))

    def with_new_levels(self, values: Any) -> tuple[Array, Array]:
        """Return the values with the first level for any new one, and a number from 1 for those."""
        distinct, codes = _factorised(values)
        is_new = np.array([level not in (None, *self.levels) for level in distinct])
        known = np.array(distinct, dtype=object)
        known[is_new] = self.levels[0]
        return known[codes], (np.cumsum(is_new) * is_new)[codes]

    def _fault(self, level: Level | None, row: int) -> str:
        where = f"at row {row}, counting from 0"
        if level is None:
            return (
                f"a missing value {where}. Drop that row, or give such rows a level of their own."
            )
        more = " and more" * (len(self.levels) > _MOST_LISTED)
        return (
            f"the unseen level {level!r} {where}. The fit's rows with any weight had only "
            f"{list(self.levels[:_MOST_LISTED])}{more}. Drop that row, or merge that level with "
            "another before fitting."
        )


def _factorised(values: Any) -> tuple[list[Level | None], Array]:
    """Return the distinct levels, with None for a missing one, and each row's place among them."""
    series = as_series(values)
    labels = list(map(hashable, bare(values, "X").tolist() if series is None else series.to_list()))
    places = {label: k for k, label in enumerate(dict.fromkeys(labels))}
    codes = np.fromiter(map(places.__getitem__, labels), np.intp, len(labels))
    return [None if is_missing(label) else _level(label) for label in places], codes


def _level(label: Any) -> Level:
    """Return a label as plain data, which a pickle can hold. An interval becomes its text."""
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    return label if type(label) in (bool, int, float) else str(label)


# --------------------------------------------------------------------------------------------------
# `from_columns`: per-row arguments that travel as columns of X.

# The arguments that may have a column for each noisy variable, and the axes that those fill.
_AXES = {"x_sd": 1, "xy_corr": 1, "error_cov": 2}
_NON_NEGATIVE = ("x_sd", "y_sd", "sample_weight", "survey_weight")


def read_sources(from_columns: Any, table: Table, takes: Collection[str]) -> Sources:
    """Resolve `from_columns` for an estimator that `takes` these arguments."""
    if from_columns is None:
        return {}
    if not isinstance(from_columns, Mapping):
        raise TypeError(
            "from_columns must be a dict from arguments to columns of X, such as "
            f"{{'x_sd': 'dx'}}, not {from_columns!r}."
        )
    for name in from_columns:
        if name not in takes:
            raise ValueError(
                f"from_columns has the key {name!r}, which this estimator does not take with the "
                f"data. Its keys may be {', '.join(takes)}, and its values are columns of X."
            )
    return {name: _places(name, value, table) for name, value in from_columns.items()}


def _places(name: str, value: Any, table: Table) -> Any:
    features = np.array(value, dtype=object)
    if features.ndim and len(features) == table.n_rows > len(table):
        raise TypeError(
            f"from_columns[{name!r}] takes a column's index or name. To give the values "
            f"themselves, pass {name}= with the data."
        )
    is_square = features.ndim < 2 or features.shape[0] == features.shape[1]
    if features.ndim not in (0, _AXES.get(name, 0)) or not features.size or not is_square:
        several = ("", ", or a list of them", ", or a square table of them")[_AXES.get(name, 0)]
        raise ValueError(f"from_columns[{name!r}] must be one column{several}; got {value!r}.")

    def resolved(part: Any) -> Any:
        if isinstance(part, list):
            return tuple(map(resolved, part))
        return table.position(part, f"from_columns[{name!r}]")

    return resolved(features.tolist())


def columns_in(sources: Sources) -> set[int]:
    """Return every column that holds an argument."""
    return {int(k) for places in sources.values() for k in np.ravel(places)}


def with_columns(data: Data, sources: Sources, table: Table) -> RowArguments:
    """Return a call's arguments, with those added that it takes and whose columns it has."""
    rows = data.rows
    for name, places in sources.items():
        columns = np.ravel(places).tolist()
        left_out = [k for k in columns if table[k] is None]
        if left_out == columns or name not in data.takes:
            continue
        if left_out:
            raise ValueError(
                f"{table.describe(left_out[0])} is missing, though from_columns names it for "
                f"{name}. Pass all of that argument's columns."
            )
        if getattr(rows, name) is not None:
            raise ValueError(
                f"{name} is given twice: with the data, and as a column of {table.argument} that "
                "from_columns names. Keep one."
            )
        for k in columns if name in _NON_NEGATIVE else ():
            if (negative := (values := as_floats(table[k], table.describe(k))) < 0).any():
                raise ValueError(
                    f"{table.describe(k)}, which from_columns names as {name}, is negative at row "
                    f"{negative.argmax()}, counting from 0: {values[negative][0]:g}. If a scaler "
                    "came first, drop it, or let this column and the readings pass unscaled."
                )
        rows = rows._replace(**{name: _argument(name, places, table)})
    return rows


def _argument(name: str, places: Any, table: Table) -> Any:
    if name == "error_cov":
        matrix = np.atleast_2d(places).tolist()
        entries = [[as_floats(table[k], table.describe(k)) for k in row] for row in matrix]
        return np.moveaxis(np.array(entries), -1, 0)
    if isinstance(places, int):
        return table[places]
    labels = table.labels or range(len(table))  # Kept, so that their order can be checked.
    return NamedColumns({f"{labels[k]} ({i})": table[k] for i, k in enumerate(places)})
