"""The arguments that give the errors' sizes and correlations with the data."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._errors.model import ErrorModel
from ..._kernels.ties import exact_if_constant
from ..._model.covariate_errors import CovariateErrors
from ..._typing import Array, Values
from ..statements.base import LARGEST_SIZE, OVERFLOWS, ErrorStatement, Readings
from ..statements.sized import NormalError
from .arrays import is_pandas, labels_of, read_array, read_scalar_or_vector, require, shape_of
from .quantities import as_pure_number, require_unit_of_difference, unit_of
from .table import read_table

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
    """Reads `x_sd`, `y_sd`, `xy_corr` and `error_cov` for one table."""

    n_rows: int
    statements: Sequence[ErrorStatement]
    order: Sequence[int]  # the noisy variables, as they stand in X
    units: Sequence[Any]  # of each, and last of Y
    names: Sequence[str]  # of each, and last of Y
    n_columns: int
    labels: Sequence[Any]  # of X's columns, if it has any
    unused: Array | None  # the rows of no weight

    def read(self, x_sd: Any, y_sd: Any, xy_corr: Any, error_cov: Any) -> ErrorBars:
        """Return the bars as arrays."""
        count = len(self.order)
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
        return read_sd(values, argument, self.n_rows, unit, self.unused)

    def _x_sd(self, x_sd: Any) -> list[Array | None]:
        sds: list[Array | None] = [None] * len(self.order)
        if x_sd is None:
            return sds
        open_ones = [k for k in self.order if self.statements[k]._takes_bars] or [0]
        shape = shape_of(x_sd, "x_sd")
        if len(self.order) == 1 and shape == (self.n_rows, 2) and self.n_columns > 1:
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
            k: read_scalar_or_vector(r, "xy_corr", self.n_rows, self.unused)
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
                table = read_table(values, argument).ignoring(self.unused)
                columns = [(table.column(k), table.units[k]) for k in range(len(table))]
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
        axes = [labels_of(values, argument) or []]
        if is_pandas(values) and len(values) <= len(names) + has_y:
            axes.append(list(values.index))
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
        return is_y or bool(named[-1]) or last in self.labels

    def _error_cov(self, error_cov: Any) -> ErrorBars:
        if unit_of(error_cov) is not None:
            raise TypeError("error_cov carries a unit. Pass bare numbers, in the readings' units.")
        shape, count = shape_of(error_cov, "error_cov"), len(self.order)
        by_row = len(shape) == 3 and shape[0] == self.n_rows
        matrices = read_array(error_cov, "error_cov", self.unused if by_row else None)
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
        (k - 1, k - 1): _once_if_common(models[k].law.unbiased_variance(variables[k].w))
        for k in range(1, count)
    }
    for (i, j), correlation in bars.correlations.items():
        covariance = correlation * sds[i] * (sds[j] if j < count else bars.y_sd)
        if i == 0 and u_covariance is not None:
            u_covariance[j - 1] = covariance
        else:
            of_v[i - 1, j - 1] = _once_if_common(covariance)
    return u_covariance, CovariateErrors.of(count - 1, n_rows, of_v) if count > 1 else None


def _once_if_common(values: Values) -> Values:
    return values if np.ptp(values) else float(np.max(values))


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
