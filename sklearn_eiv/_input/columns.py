"""Which columns of X hold readings, and which hold exact covariates."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._kernels.resources import FEWER_TERMS, require_room
from .._typing import Array
from .arrays import (
    WORTH_KEEPING_SPARSE,
    Table,
    as_list,
    hashable,
    is_category,
    is_missing,
    is_pandas,
    position_of,
    require_unit,
    unit_name,
)
from .per_row import RowArguments, Weights
from .statements import ErrorStatement, NormalError, Readings, check_error

# Every fit forms a few square matrices of this width, and decomposes them.
MAX_COLUMNS = 5000


Level = str | float


_MOST_LISTED = 12


# Each argument's name, with its column; or a tuple of columns, or for a matrix a tuple of those.
Sources = tuple[tuple[str, Any], ...]


@dataclass(frozen=True)
class Category:
    """The levels that a fit saw in one of the user's columns."""

    column: int
    levels: tuple[Level, ...]  # the first has no term
    listed: tuple[Level, ...]  # all that the column's type allows; none if it allows any

    @classmethod
    def of(cls, column: int, values: Any, unused: Array | None) -> Category:
        """Return the levels that occur in the rows with some weight, in their type's order."""
        distinct, codes = _factorised(values)
        counts = np.bincount(codes if unused is None else codes[~unused], minlength=len(distinct))
        seen = {level for level, n in zip(distinct, counts, strict=True) if n and level is not None}
        listed = list(dict.fromkeys(map(_level, _listed_levels(values))))
        levels = [level for level in listed if level in seen] + sorted(seen - set(listed))
        return cls(column, tuple(levels), tuple(listed))

    def dummies(self, values: Any, described: str, unused: Array | None) -> Any:
        """Return a sparse array with a row for each value, and a column for each term."""
        (distinct, codes), places = _factorised(values), {k: i for i, k in enumerate(self.levels)}
        place = np.array([-1 if k is None else places.get(k, -1) for k in distinct])[codes]
        if unused is not None:
            place[unused] = 0
        if place.min() < 0:
            row = int(place.argmin())
            raise ValueError(f"{described} holds {self._fault(distinct[codes[row]], row)}")
        rows = np.flatnonzero(place)
        entries = np.ones(len(rows)), (rows, place[rows] - 1)
        return sparse.csc_array(entries, shape=(len(place), len(self.levels[1:])))

    def is_absent(self, values: Any) -> Array:
        """Return whether each value is a level that the fit's column allowed, but did not have."""
        distinct, codes = _factorised(values)
        absent = set(self.listed or distinct) - {None, *self.levels}
        return np.array([level in absent for level in distinct])[codes]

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


@dataclass(frozen=True)
class Encoding:
    """The user's columns. Each is one column of the model, unless it is among these others."""

    names: tuple[str, ...]
    sources: Sources = ()
    categories: tuple[Category, ...] = ()

    @classmethod
    def of(cls, given: Table, sources: Sources, rows: RowArguments, x_name: str | None) -> Encoding:
        """Return the encoding of a fit's columns. `x_name` serves a lone one that has no label."""
        every = range(len(given))
        names = [str(label) for label in given.labels or []]
        if not all(isinstance(label, str) for label in given.labels or [0]):
            names = [x_name] if x_name and len(every) == 1 else [f"x{k}" for k in every]
        labelled = set(every if given.labels else ()) - columns_in(sources)
        found = [k for k in sorted(labelled) if is_category(given[k])]
        unused = _unused(rows, given.n_rows) if found else None
        encoding = cls(
            tuple(names), sources, tuple(Category.of(k, given[k], unused) for k in found)
        )
        if (width := len(encoding.origins)) > MAX_COLUMNS:
            raise ValueError(
                f"{given.argument} has {width:,} columns, counting one for each level of a "
                f"category, and the limit is {MAX_COLUMNS:,}. Merge rare categories, or pass their "
                "labels as a regressor's clusters."
            )
        return encoding

    @cached_property
    def by_column(self) -> Mapping[int, Category]:
        """The categories, under the user's column."""
        return {category.column: category for category in self.categories}

    @cached_property
    def places(self) -> list[range]:
        """The model's columns that each of the user's gives."""
        widths = dict.fromkeys(columns_in(self.sources), 0)
        widths |= {k: len(category.levels[1:]) for k, category in self.by_column.items()}
        ends = accumulate((widths.get(k, 1) for k in range(len(self.names))), initial=0)
        return [range(*pair) for pair in pairwise(ends)]

    @cached_property
    def origins(self) -> list[int]:
        """The user's column that each of the model's comes from."""
        return [k for k, places in enumerate(self.places) for _ in places]

    def expanded(self, columns: Sequence[int]) -> tuple[int, ...]:
        """Return the model's columns that these of the user's give."""
        return tuple(place for k in columns for place in self.places[k])

    def model_labels(self, labels: Sequence[Any]) -> list[Any]:
        """Return labels for the model's columns, such as ``site[north]``, from the user's."""
        result = [labels[k] for k in self.origins]
        for k, category in self.by_column.items():
            for place, level in zip(self.places[k], category.levels[1:], strict=True):
                result[place] = f"{labels[k]}[{level}]"
        return result

    def table(self, given: Table, rows: RowArguments | None = None) -> Table:
        """Return the model's columns, as numbers. A row of no weight may have any level."""
        if not self.sources and not self.categories:
            return given.as_floats()
        values: Any
        if sparse.issparse(given.values) and not self.categories:
            values = given.as_floats().values[:, self.origins]
        else:
            unused = _unused(rows, given.n_rows) if rows is not None and self.categories else None
            values = _joined(
                [
                    self.by_column[k].dummies(given[k], given.describe(k), unused)
                    if k in self.by_column
                    else given.floats(k)
                    for k in range(len(given))
                    if k not in columns_in(self.sources)
                ]
            )
        labels = self.model_labels(given.labels or range(len(given)))
        return Table(given.argument, values, labels, [given.units[k] for k in self.origins])


_AS_THEY_ARE = Encoding(())


class Columns(NamedTuple):
    """X, split by role."""

    variables: list[Readings]  # the curve's own, then each noisy covariate
    z: Any
    c: Array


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
        require_room("interactions", (table.n_rows, len(self.multipliers)), FEWER_TERMS)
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


# --------------------------------------------------------------------------------------------------
# How the user's columns become the model's: some are per-row arguments, and some categories.


def _unused(rows: RowArguments, n_rows: int) -> Array | None:
    return Weights.read(rows.sample_weight, rows.survey_weight, n_rows).unused


def _joined(parts: list[Any]) -> Any:
    """Return vectors and sparse dummies as the values of one `Table`."""
    if sum(part.shape[1] for part in parts if sparse.issparse(part)) > WORTH_KEEPING_SPARSE:
        blocks = [
            part if sparse.issparse(part) else sparse.csc_array(part[:, None]) for part in parts
        ]
        return sparse.csc_array(sparse.hstack(blocks, format="csc"))
    return [c for part in parts for c in (part.toarray().T if sparse.issparse(part) else [part])]


# --------------------------------------------------------------------------------------------------
# Columns of category type, as one 0/1 term for each level but the first.


def _factorised(values: Any) -> tuple[list[Level | None], Array]:
    """Return the distinct levels, with None for a missing one, and each row's place among them."""
    labels = _labels(values)
    places = {label: k for k, label in enumerate(dict.fromkeys(labels))}
    codes = np.fromiter(map(places.__getitem__, labels), np.intp, len(labels))
    return [None if is_missing(label) else _level(label) for label in places], codes


def _labels(values: Any) -> list[Any]:
    return list(map(hashable, as_list(values)))


def _level(label: Any) -> Level:
    """Return a label as plain data, which a pickle can hold. An interval becomes its text."""
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    return label if type(label) in (bool, int, float) else str(label)


def _listed_levels(values: Any) -> list[Any]:
    """Return the levels that a column's type lists. polars' Categorical has none of its own."""
    if is_pandas(values) and hasattr(values.array, "__arrow_array__"):
        values = values.array.__arrow_array__()
    if hasattr(values, "to_pylist"):
        chunks = getattr(values, "chunks", [values])
        return [level for chunk in chunks for level in _labels(chunk.dictionary)]
    return [] if str(values.dtype).startswith("Categorical") else _labels(values.dtype.categories)


# --------------------------------------------------------------------------------------------------
# Per-row arguments that travel as columns of X.


# The arguments that may have a column for each noisy variable, and the axes that those fill.
_AXES = {"x_sd": 1, "xy_corr": 1, "error_cov": 2}
_NON_NEGATIVE = ("x_sd", "y_sd", "sample_weight", "survey_weight")


def read_sources(from_columns: Any, given: Table, takes: Collection[str]) -> Sources:
    """Resolve `from_columns` for an estimator that `takes` these arguments."""
    if from_columns is None:
        return ()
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
    return tuple((name, _places(name, value, given)) for name, value in from_columns.items())


def columns_in(sources: Sources) -> set[int]:
    """Return every column that holds an argument."""
    return {int(k) for _, places in sources for k in np.ravel(places)}


def with_columns(rows: RowArguments, sources: Sources, given: Table) -> RowArguments:
    """Return the arguments, with those added whose columns were not left out."""
    for name, places in sources:
        columns = np.ravel(places).tolist()
        left_out = [k for k in columns if given[k] is None]
        if left_out == columns:
            continue
        if left_out:
            raise ValueError(
                f"{given.describe(left_out[0])} is missing, though from_columns names it for "
                f"{name}. Pass all of that argument's columns."
            )
        if getattr(rows, name) is not None:
            raise ValueError(
                f"{name} is given twice: with the data, and as a column of {given.argument} that "
                "from_columns names. Keep one."
            )
        if name in _NON_NEGATIVE:
            _refuse_negative(name, given, columns)
        rows = rows._replace(**{name: _argument(name, places, given)})
    return rows


class _Picked(dict[Any, Any]):
    """Columns that keep their labels and units, so that both can be checked."""

    @property
    def column_names(self) -> list[Any]:
        return list(self)


def _places(name: str, value: Any, given: Table) -> Any:
    features = np.array(value, dtype=object)
    if features.ndim and len(features) == given.n_rows > len(given):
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
        return position_of(given, part, f"from_columns[{name!r}]")

    return resolved(features.tolist())


def _argument(name: str, places: Any, given: Table) -> Any:
    if name == "error_cov":
        matrix = [[given.floats(k) for k in row] for row in np.atleast_2d(places).tolist()]
        return np.moveaxis(np.array(matrix), -1, 0)
    if isinstance(places, int):
        return given[places]
    labels = given.labels or range(len(given))
    return _Picked({f"{labels[k]} ({i})": given[k] for i, k in enumerate(places)})


def _refuse_negative(name: str, given: Table, columns: list[int]) -> None:
    for k in columns:
        if (negative := given.floats(k) < 0).any():
            row = int(np.argmax(negative))
            raise ValueError(
                f"{given.describe(k)}, which from_columns names as {name}, is negative at row "
                f"{row}, counting from 0: {given.floats(k)[row]:g}. If a scaler came first, drop "
                "it, or let this column and the readings pass unscaled."
            )
