"""The arguments that come with the data: error bars, weights, the study's design and limits."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg

from .._errors.model import ErrorModel
from .._kernels.algebra import total, weighted
from .._kernels.ordering import ROUNDING, exact_if_constant
from .._model.rows import CovariateErrors, product
from .._model.sample import Sampling
from .._typing import Array
from .arrays import (
    Table,
    index_of,
    named_columns,
    read_array,
    read_labels,
    read_scalar_or_vector,
    require,
    shape_of,
)
from .parameters import LARGEST_SIZE, OVERFLOWS
from .quantities import as_pure_number, require_unit_of_difference, unit_of
from .readings import Readings
from .statements import ErrorStatement, NormalError


class RowArguments(NamedTuple):
    """The arguments that come with the data."""

    x_sd: Any = None
    y_sd: Any = None
    xy_corr: Any = None
    error_cov: Any = None
    clusters: Any = None
    strata: Any = None
    survey_weight: Any = None
    sample_weight: Any = None
    upper_limit: Any = None
    lower_limit: Any = None

    @classmethod
    def of(cls, caller: str, keywords: dict[str, Any], counts: bool = True) -> "RowArguments":
        """Return those among a function's keywords, and refuse any other."""
        names = cls._fields if counts else UNCOUNTED
        for name in keywords.keys() - set(names):
            raise TypeError(
                f"{caller} got an unexpected keyword argument {name!r}. With the data it takes "
                f"{', '.join(names)}."
            )
        return cls(**keywords)


# A test of fit takes no sample_weight, and the law of X takes nothing that concerns y.
UNCOUNTED = tuple(name for name in RowArguments._fields if name != "sample_weight")
OF_X = ("x_sd", "sample_weight", "survey_weight")
# A spline takes no error that is correlated with the one in x.
UNCORRELATED = ("x_sd", "y_sd", "clusters", "strata", "survey_weight", "sample_weight")


# The y of an estimator that has none.
NO_RESPONSE = object()


class Data(NamedTuple):
    """The data of one call. An X that is called W may be 1-D."""

    X: Any
    y: Any
    rows: RowArguments
    names: tuple[str, str] = ("X", "y")
    takes: tuple[str, ...] = RowArguments._fields  # the arguments that this call knows


# Every one is routed by default: a search that sent the bars to fit alone would score NaN.
ROUTED = dict.fromkeys(RowArguments._fields, True)


# --------------------------------------------------------------------------------------------------
# Error bars: `x_sd`, `y_sd`, `xy_corr` and `error_cov`.

# Covariances that were printed to a few digits miss by about this much.
_ROUNDING = 1e-6


class ErrorBars(NamedTuple):
    """Checked bars. Variable 0 is the curve's own, and Y comes after the noisy covariates."""

    x_sd: list[Array | None]  # of each noisy variable
    y_sd: Array | None
    correlations: dict[tuple[int, int], Array]  # those that are not zero throughout

    def take(self, kept: Array) -> "ErrorBars":
        """Return the bars of a subset of the rows."""
        *x_sd, y_sd = (None if sd is None else sd[kept] for sd in (*self.x_sd, self.y_sd))
        return ErrorBars(x_sd, y_sd, {pair: r[kept] for pair, r in self.correlations.items()})


class BarReader(NamedTuple):
    """Reads the bars for the rows of a table."""

    table: Table
    statements: Sequence[ErrorStatement]
    order: Sequence[int]  # the noisy variables, as they stand in X
    units: Sequence[Any]  # of each, and last of Y
    names: Sequence[str]  # of each, and last of Y

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return self.table.n_rows

    def read(self, rows: RowArguments) -> ErrorBars:
        """Return the bars as arrays."""
        (x_sd, y_sd, xy_corr, error_cov, *_), count = rows, len(self.order)
        y_sd = None if y_sd is None else self._sd(y_sd, "y_sd", self.units[-1])
        if error_cov is None:
            bars = ErrorBars(self._x_sd(x_sd), y_sd, self._xy_corr(xy_corr))
            if bars.correlations and y_sd is None:
                raise ValueError(
                    "xy_corr needs y_sd, the sd of the error in y that it refers to. A y_error "
                    "cannot take its place, since that states an independent error."
                )
        else:
            bars = self._error_cov(error_cov)
            others = {"x_sd": x_sd, "xy_corr": xy_corr, "y_sd": None if bars.y_sd is None else y_sd}
            for name in (name for name, value in others.items() if value is not None):
                raise ValueError(f"error_cov already states what {name} would. Pass only one.")
            bars = bars if y_sd is None else bars._replace(y_sd=y_sd)
        for k in {k for pair in bars.correlations for k in pair} - {count}:
            if not isinstance(self.statements[k], NormalError):
                raise ValueError(
                    f"{'xy_corr' if error_cov is None else 'error_cov'} needs normal errors, but "
                    f"the error is {self.statements[k]!r}. Use NormalError, or x_sd alone."
                )
        return bars

    def _sd(self, values: Any, argument: str, unit: Any = None) -> Array:
        return read_sd(values, argument, self.n_rows, unit, self.table.unused)

    def _x_sd(self, x_sd: Any) -> list[Array | None]:
        sds: list[Array | None] = [None] * len(self.order)
        if x_sd is None:
            return sds
        open_ones = [k for k in self.order if self.statements[k]._takes_bars] or [0]
        shape = shape_of(x_sd, "x_sd")
        if len(self.order) == 1 and shape == (self.n_rows, 2) and len(self.table) > 1:
            raise ValueError(
                "x_sd has two columns. If they are for two noisy variables, name the second in a "
                "polynomial's noisy_covariates. If they are (lower, upper) pairs: errors must be "
                "symmetric, so fit the logs if the bars are symmetric there."
            )
        if len(self.order) == 1 or (len(open_ones) == 1 and shape[1:] in ((), (1,))):
            sds[open_ones[0]] = self._sd(x_sd, "x_sd", self.units[open_ones[0]])
            return sds
        for k, (values, unit) in self._by_variable(x_sd, "x_sd", open_ones, self.order).items():
            require_unit_of_difference("x_sd", unit, self.units[k])
            sds[k] = self._sd(values, "x_sd")
        return sds

    def _xy_corr(self, xy_corr: Any) -> dict[tuple[int, int], Array]:
        if xy_corr is None:
            return {}
        count, xy_corr = len(self.order), as_pure_number(xy_corr, "xy_corr")
        given = {0: xy_corr}
        of_x_alone = ((), (self.n_rows,), (self.n_rows, 1))
        if count > 1 and shape_of(xy_corr, "xy_corr") not in of_x_alone:
            columns = self._by_variable(xy_corr, "xy_corr", self.order)
            given = {k: values for k, (values, _) in columns.items()}
        correlations = {
            k: read_scalar_or_vector(r, "xy_corr", self.n_rows, self.table.unused)
            for k, r in given.items()
        }
        for r in correlations.values():
            require(np.abs(r) <= 1, r, "xy_corr is a correlation and must be in [-1, 1]")
        joint = np.sum([r**2 for r in correlations.values()], axis=0)
        require(
            joint <= 1 + _ROUNDING, joint, "The squares of a row's xy_corr must sum to 1 at most"
        )
        return {(k, count): r for k, r in correlations.items() if r.any()}

    def _by_variable(
        self, values: Any, argument: str, *choices: Sequence[int]
    ) -> dict[int, tuple[Any, Any]]:
        """Return each variable's column and its unit, for the choice of variables that fits."""
        shape = shape_of(values, argument)
        for variables in choices:
            if shape == (self.n_rows, len(variables)):
                table = Table.of(values, argument, self.table.unused)
                columns = [(table.floats(k), table.units[k]) for k in range(len(table))]
            elif shape != (self.n_rows,) and shape in ((len(variables),), (1, len(variables))):
                # One value for each variable serves all rows.
                columns = [(one, unit_of(values)) for one in read_array(values, argument).ravel()]
            else:
                continue
            self._require_order(values, argument)
            return dict(zip(variables, columns, strict=True))
        raise ValueError(
            f"{argument} must have shape ({self.n_rows}, {len(choices[0])}), with a column for "
            f"each noisy variable in X's order, but has shape {shape}."
        )

    def _require_order(self, values: Any, argument: str, has_y: bool = False) -> None:
        """Refuse labels, such as "b_err" and "a_err", that say that the variables are swapped."""
        names = [self.names[k] for k in self.order]
        axes = [list(named_columns(values, argument) or [])]
        if (index := index_of(values)) is not None and len(index) <= len(names) + has_y:
            axes.append(list(index))
        for labels in filter(None, axes):
            named = [_named_by(label, names) for label in labels]
            places = [names.index(name) for name in named if name]
            if places != sorted(places) or (has_y and self._misplaces_y(labels, named)):
                raise ValueError(
                    f"{argument} has the labels {labels}, but is read in the order of X's noisy "
                    f"variables, {names}{', and then y' * has_y}. Put it in that order; or, if it "
                    "is, pass it as an array."
                )

    def _misplaces_y(self, labels: list[Any], named: list[str | None]) -> bool:
        """Return whether the last label is another column's, or else another label is y's."""
        *others, last = labels
        if _named_by(last, [self.names[-1], "y", "Y"]):
            return False
        for_y = [_named_by(label, [self.names[-1], "y", "Y"]) for label in others]
        is_y = any(y and not x for y, x in zip(for_y, named, strict=False))
        return is_y or bool(named[-1]) or last in (self.table.labels or [])

    def _error_cov(self, error_cov: Any) -> ErrorBars:
        if unit_of(error_cov) is not None:
            raise TypeError("error_cov carries a unit. Pass bare numbers, in the readings' units.")
        shape, count = shape_of(error_cov, "error_cov"), len(self.order)
        by_row = len(shape) == 3 and shape[0] == self.n_rows
        matrices = read_array(error_cov, "error_cov", self.table.unused if by_row else None)
        width = matrices.shape[-1] if matrices.ndim else 0
        if width not in (count, count + 1) or matrices.shape not in (
            (width,) * 2,
            (self.n_rows, width, width),
        ):
            raise ValueError(
                f"error_cov must have shape ({count}, {count}) or ({self.n_rows}, {count}, "
                f"{count}) for {count} noisy variable(s), or one more row and column for y; it "
                f"has shape {matrices.shape}. Name further noisy variables in noisy_covariates."
            )
        self._require_order(error_cov, "error_cov", has_y=width > count)
        sd, correlation = _checked_covariances(matrices.reshape(-1, width, width), by_row)
        place = [*np.argsort(self.order), count][:width]
        sds: list[Array | None] = [np.broadcast_to(sd[:, k], self.n_rows) for k in place]
        pairs = {(i, j): correlation[:, place[i], place[j]] for j in range(width) for i in range(j)}
        return ErrorBars(
            sds[:count],
            sds[count] if width > count else None,
            {pair: np.broadcast_to(r, self.n_rows) for pair, r in pairs.items() if r.any()},
        )


def error_covariances(
    models: Sequence[ErrorModel], variables: Sequence[Readings], bars: ErrorBars
) -> tuple[Array | None, CovariateErrors | None]:
    """Return `Rows.u_covariance` and `Rows.v_covariance`."""
    count, n_rows = len(models), len(variables[0].w)
    sds = [np.sqrt(model.law.variance) for model in models] if bars.correlations else []
    u_covariance = (
        np.zeros((count, n_rows)) if any(0 in pair for pair in bars.correlations) else None
    )
    of_v = {
        (k - 1, k - 1): models[k].law.unbiased_variance(variables[k].w) for k in range(1, count)
    }
    for (i, j), correlation in bars.correlations.items():
        covariance = correlation * sds[i] * (sds[j] if j < count else bars.y_sd)
        if i == 0 and u_covariance is not None:
            u_covariance[j - 1] = covariance
        else:
            of_v[i - 1, j - 1] = covariance
    of_v = {at: one if np.ptp(one) else float(np.max(one)) for at, one in of_v.items()}
    return u_covariance, CovariateErrors.of(count - 1, n_rows, of_v) if count > 1 else None


def read_sd(
    values: Any, argument: str, n_rows: int, unit: Any = None, unused: Array | None = None
) -> Array:
    """Return a standard deviation for each row, which must be in the readings' `unit`."""
    if shape_of(values, argument) in ((2, n_rows), (n_rows, 2)):
        raise ValueError(
            f"{argument} looks like (lower, upper) pairs, but errors must be symmetric. If the "
            "bars are symmetric in logs, fit the logs; if they are nearly equal, pass their mean."
        )
    require_unit_of_difference(argument, unit_of(values), unit)
    sd = read_scalar_or_vector(values, argument, n_rows, unused)
    if sd.min() < 0:
        require(sd >= 0, sd, f"{argument} is a standard deviation and must be non-negative")
    if sd.max() > LARGEST_SIZE:
        require(sd <= LARGEST_SIZE, sd, f"{argument} {OVERFLOWS}")
    return exact_if_constant(sd)


def _named_by(label: Any, names: Sequence[str]) -> str | None:
    """Return the longest of the names whose words stand in the label."""
    found = [name for name in names if _words(name) in _words(label)]
    return max(found, key=len, default=None)


def _words(label: Any) -> str:
    return re.sub(r"\W", "_", f"_{label}_")


def _checked_covariances(matrices: Array, by_row: bool) -> tuple[Array, Array]:
    """Return the sds and the correlations of a stack of covariance matrices."""

    def refuse(wrong: Any, rule: str) -> None:
        if wrong.any():
            where = f" at row {np.argmax(wrong)}, counting from 0" if by_row else ""
            raise ValueError(
                f"error_cov must be {rule}, but is not{where}. It holds variances on the diagonal, "
                "and off it each correlation times the two sds."
            )

    variances = matrices.diagonal(axis1=1, axis2=2)
    refuse((variances < 0).any(axis=1), "positive semi-definite")
    sd = np.column_stack([*map(exact_if_constant, np.sqrt(variances).T)])
    scale = sd[:, :, None] * sd[:, None, :]
    refuse(
        (np.abs(matrices - matrices.swapaxes(1, 2)) > _ROUNDING * scale).any(axis=(1, 2)),
        "symmetric",
    )
    refuse((np.abs(matrices) > (1 + _ROUNDING) * scale).any(axis=(1, 2)), "positive semi-definite")
    correlation = matrices / np.where(scale > 0, scale, 1)
    # Only a matrix whose diagonal does not dominate can fail, which spares most decompositions.
    suspects = np.flatnonzero((np.abs(correlation).sum(axis=2) > 2 + _ROUNDING).any(axis=1))
    negative = np.zeros(len(matrices), dtype=bool)
    negative[suspects] = np.linalg.eigvalsh(correlation[suspects])[:, 0] < -_ROUNDING
    refuse(negative, "positive semi-definite")
    return sd, correlation


# --------------------------------------------------------------------------------------------------
# The study's design: counts, survey weights, clusters and strata.


class Study(NamedTuple):
    """How the rows that count were sampled."""

    kept: Array | None  # the rows with a positive weight, if not all have one
    counts: Array | None
    survey: Array | None  # with a mean of 1
    cluster: Array | None
    sampling: Sampling
    reused_labels: int  # the number of distinct cluster labels, if any occurs in two strata


class Weights(NamedTuple):
    """Each row's count and survey weight."""

    counts: Array | None
    survey: Array | None

    @classmethod
    def read(cls, sample_weight: Any, survey_weight: Any, n_rows: int) -> Self:
        """Read both arguments."""
        counts = _read_weights(sample_weight, "sample_weight", n_rows)
        if counts is not None:
            require(counts < 1e100, counts, "sample_weight counts rows and would overflow at 1e100")
        survey = _read_weights(survey_weight, "survey_weight", n_rows)
        if counts is not None and not np.allclose(counts, np.rint(counts), ROUNDING, 0):
            return cls(None, product(counts / counts.max(), survey))  # They cannot be counts.
        return cls(counts, survey)

    @property
    def unused(self) -> Array | None:
        """Whether each row has no weight, if any has none. Such a row may hold anything."""
        zeros = [values == 0 for values in self if values is not None and not values.all()]
        return np.logical_or.reduce(zeros) if zeros else None


def read_study(w: Array, weights: Weights, clusters: Any, strata: Any, *, strict: bool) -> Study:
    """Read the design. If `strict`, it must allow a variance to be estimated."""
    counts, unused = weights.counts, weights.unused
    occurs: Any = slice(None) if counts is None or counts.all() else counts > 0
    counts = _take(counts, occurs)
    cluster_labels, stratum_labels = (
        None if values is None else read_labels(values, name, len(w))[occurs]
        for name, values in {"clusters": clusters, "strata": strata}.items()
    )
    cluster, stratum_of, reused_labels = _nested(cluster_labels, stratum_labels, counts, strict)
    repeats = None
    if cluster is not None and clusters is None:
        repeats = np.ones(len(cluster)) if counts is None else counts

    kept, survey = None, weights.survey
    if unused is not None:
        kept = np.flatnonzero(~unused)
        if not len(kept):
            raise ValueError("survey_weight is zero in every row that sample_weight keeps.")
        w, counts, survey = w[kept], _take(weights.counts, kept), _take(survey, kept)
        if cluster is not None and stratum_of is not None:
            cluster, stratum_of, repeats = _domain(cluster[~unused[occurs]], stratum_of, repeats)

    size = len(w) if counts is None else float(counts.sum())
    kish, n_occupied, within = None, 0, None
    if survey is not None:
        survey = survey / survey.max()
        survey *= size / total(survey, counts)
        kish = size**2 / float(total(survey**2, counts))
    if cluster is not None and clusters is not None:
        n_occupied = int(np.count_nonzero(np.bincount(cluster)))
        if strict and n_occupied == 1:
            raise ValueError(
                "survey_weight is zero outside one cluster. A variance needs two clusters or more."
            )
        if size > n_occupied:
            sums, sizes = np.bincount(cluster, weighted(w, counts)), np.bincount(cluster, counts)
            deviations = w - (sums / np.where(sizes > 0, sizes, 1))[cluster]
            deviations = deviations if counts is None else deviations * np.sqrt(counts)
            within = float(linalg.norm(deviations)) / (size - n_occupied) ** 0.5
    sampling = Sampling(size, stratum_of, repeats, kish, within, n_occupied)
    return Study(kept, counts, survey, cluster, sampling, reused_labels)


def _take(values: Array | None, index: Any) -> Array | None:
    return None if values is None else values[index]


def _domain(
    cluster: Array, stratum_of: Array, repeats: Array | None
) -> tuple[Array, Array, Array | None]:
    """Return the design less the strata that hold none of the subpopulation's rows.

    In any other stratum an empty cluster stays: that it came up empty is part of the variance.
    """
    stays = np.isin(stratum_of, stratum_of[cluster])
    return (np.cumsum(stays) - 1)[cluster], _numbered(stratum_of[stays]), _take(repeats, stays)


def _read_weights(values: Any, argument: str, n_rows: int) -> Array | None:
    if values is None:
        return None
    weights = read_scalar_or_vector(values, argument, n_rows)
    require(weights >= 0, weights, f"{argument} must be non-negative")
    if not weights.any():
        raise ValueError(f"{argument} is zero in every row. Give some row a positive weight.")
    return weights


def _nested(
    clusters: Array | None, strata: Array | None, counts: Array | None, strict: bool
) -> tuple[Array | None, Array | None, int]:
    """Return each row's cluster, each cluster's stratum, and `Study.reused_labels`."""
    if strata is None:
        if clusters is None:
            return None, None, 0
        cluster = _numbered(clusters)
        if strict and not cluster.any():
            raise ValueError(
                f"clusters holds only the label {_shown(clusters[0])}. A variance needs two "
                "clusters or more."
            )
        return cluster, np.zeros(cluster.max() + 1, dtype=np.intp), 0
    stratum = _numbered(strata)
    cluster = label = np.arange(len(strata))
    if clusters is not None:
        label = _numbered(clusters)
        cluster = _numbered(label * (stratum.max() + 1) + stratum)
    stratum_of = np.empty(cluster.max() + 1, dtype=np.intp)
    stratum_of[cluster] = stratum
    lonely = np.bincount(stratum_of, counts if clusters is None else None) <= 1
    if strict and lonely.any():
        raise ValueError(
            f"Stratum {_shown(strata[np.argmax(lonely[stratum])])} has only one "
            f"{'row' if clusters is None else 'cluster'}, so its variance cannot be estimated. "
            "Merge it with a similar stratum."
        )
    n_labels = int(label.max()) + 1
    return cluster, stratum_of, n_labels if n_labels < len(stratum_of) else 0


def _numbered(labels: Array) -> Array:
    """Return a number from 0 up for each distinct label."""
    if labels.dtype == object:
        distinct = list(dict.fromkeys(labels))
        with suppress(TypeError):  # As NumPy would: a seed's draws go to the clusters by number.
            distinct = sorted(distinct)
        numbers = {label: k for k, label in enumerate(distinct)}
        return np.array([numbers[label] for label in labels])
    if labels.dtype.kind in "iu" and int(labels.max()) - int(labels.min()) < 4 * len(labels):
        offsets = np.subtract(labels, labels.min(), dtype=np.int64, casting="unsafe")  # No sort.
        return (np.cumsum(np.bincount(offsets) > 0) - 1)[offsets]
    return np.unique(labels, return_inverse=True)[1]


def _shown(label: Any) -> str:
    return repr(label.item() if isinstance(label, np.generic) else label)


# --------------------------------------------------------------------------------------------------
# Limits: the rows whose y is only known to lie below or above a value.


def read_limits(upper: Any, lower: Any, n_rows: int, unused: Array | None) -> Array | None:
    """Return `Rows.limit`; None if no row is one."""
    if upper is None and lower is None:
        return None
    above, below = (
        _read_marks(marks, name, n_rows, unused)
        for marks, name in ((upper, "upper_limit"), (lower, "lower_limit"))
    )
    if (both := above * below).any():
        raise ValueError(
            f"Row {both.argmax()}, counting from 0, is marked in both upper_limit and lower_limit. "
            "A row has one y, and so one limit. If its y lies between two known values, pass their "
            "midpoint as measured, with a y_sd of their distance over √12."
        )
    marks = above - below if unused is None else (above - below) * ~unused
    return marks if marks.any() else None


def names_of_limits(limit: Array | None) -> tuple[str, ...]:
    """Return the arguments that mark some row."""
    signs = {"upper_limit": 1, "lower_limit": -1} if limit is not None else {}
    return tuple(name for name, sign in signs.items() if np.any(limit == sign))


def _read_marks(marks: Any, argument: str, n_rows: int, unused: Array | None) -> Array:
    if marks is None:
        return np.zeros(n_rows)
    rule = (
        f"The limits themselves belong in y. {argument} only marks them, and must be True or False"
    )
    given = np.asarray(marks)
    if given.dtype.kind in "OUS" and any(isinstance(one, str | bytes) for one in given.flat):
        raise ValueError(
            f"{rule}, not text. Pass a test such as flag == '<', or name a column in from_columns."
        )
    values = read_scalar_or_vector(marks, argument, n_rows, unused)
    require((values == 0) | (values == 1), values, rule)
    return values
