"""What a fit and later calls both do: read one call's data against a layout."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._errors.base import AdditiveLaw
from ..._errors.model import ErrorModel
from ..._kernels.ties import exact_if_constant
from ..._model.rows import Rows, product
from ..._model.sample import Sample
from ..._typing import Array
from ..._warnings import Doubt
from ..statements.base import ErrorStatement, Readings
from ..statements.varying import BarFunction
from .arguments import NO_RESPONSE, Data
from .arrays import misalignments, read_vector, require_finite, shape_of, zeroed
from .columns import Layout, row_means
from .error_bars import BarReader, ErrorBars, error_covariances
from .limits import keeping_limits, read_limits
from .quantities import unit_of
from .scaling import relevance
from .study import Study, Weights, read_study
from .table import Table, read_table


@dataclass(frozen=True)
class Inputs:
    """One call's data as checked arrays, in the user's units, less the rows of no weight."""

    variables: list[Readings]
    z: Any
    c: Array
    y: Readings
    limit: Array | None
    bars: ErrorBars
    study: Study
    doubts: list[Doubt]
    n_rows: int
    relevance: list[Array | None]  # of each row to the spread of each variable, and last of Y

    @property
    def population(self) -> Array | None:
        """Each row's weight in a mean that describes the population."""
        return product(self.study.counts, self.study.survey)

    def describing(self, variable: int) -> Array | None:
        """Return each row's weight in the mean, the spread and the mean error of a variable."""
        return product(self.population, self.relevance[variable])

    def row_number(self, row: int) -> int:
        """Return the place of a row among all that the user gave."""
        return row if self.study.kept is None else int(self.study.kept[row])

    def in_place(self, values: Array) -> Array:
        """Return a value for each row that the user gave, with NaN for those of no weight."""
        result = np.full(self.n_rows, np.nan)
        result[slice(None) if self.study.kept is None else self.study.kept] = values
        return result

    def rows(self, models: Sequence[ErrorModel]) -> tuple[Rows, ErrorModel]:
        """Return the rows under an error for each noisy variable, and their joint model."""
        error, study = models[0], self.study
        for k, other in enumerate(models[1:]):
            error = error.with_covariate(other, k)
        influence = error.influence if error.from_rows else None
        w, *others = (variable.w for variable in self.variables)
        u_covariance, v_covariance = error_covariances(models, self.variables, self.bars)
        laws = enumerate(model.law for model in models[1:])
        rows = Rows(
            w,
            self.z,
            np.reshape(others, (len(others), len(w))),
            self.c,
            self.y.w,
            error.law,
            y_sd=self.bars.y_sd,
            y_readings=self.y.n_readings,
            limit=self.limit,
            u_covariance=u_covariance,
            v_covariance=v_covariance,
            v_laws={k: law for k, law in laws if not isinstance(law, AdditiveLaw)},
            counts=study.counts,
            survey=study.survey,
            weights=study.survey,
            relevance=self.relevance[0],
            cluster=study.cluster,
            influence=None if influence is None else product(influence, study.survey),
        )
        return rows, error

    def with_bar_functions(
        self, sample: Sample, functions: Iterable[tuple[int, BarFunction]]
    ) -> Sample:
        """Return the sample of these rows with each function that no bars of their own replace.

        Until a curve is known, the bar of y is that at its reading.
        """
        given = [*self.bars.x_sd, self.bars.y_sd]
        used = {k: function for k, function in functions if given[k] is None}
        sample = replace(sample, bar_functions=used)
        return sample.with_bars({-1: used[-1](self.y.w)}) if -1 in used else sample


def read_inputs(
    data: Data,
    table: Table,
    layout: Layout,
    statements: Sequence[ErrorStatement],
    *,
    strict: bool,
    weighted: bool,
) -> Inputs:
    """Read everything that comes with X. If `strict`, the design must allow a variance.

    If the fit is `weighted` by the bars, a row with a wide one counts for little in the spreads.
    """
    arguments, (x_name, y_name) = data.rows, data.names
    weights = Weights.read(arguments.sample_weight, arguments.survey_weight, table.n_rows)
    unused = weights.unused
    variables, z, c = layout.split(table.ignoring(unused))
    variables = [
        variable._replace(w=statement._calibrated(variable.w))
        for variable, statement in zip(variables, statements, strict=True)
    ]
    doubts = misalignments(**{x_name: data.X, y_name: data.y}, **arguments._asdict())
    units = [*(table.units[columns[0]] for columns in layout.variables), unit_of(data.y)]
    reader = BarReader(
        table.n_rows,
        statements,
        layout.in_order_of_x,
        units,
        [*layout.variable_names, layout.y_name],
        len(table),
        table.labels or [],
        unused,
    )
    limit = read_limits(arguments.upper_limit, arguments.lower_limit, table.n_rows, unused)
    with keeping_limits(limit):
        bars = reader.read(arguments.x_sd, arguments.y_sd, arguments.xy_corr, arguments.error_cov)
        y = _read_response(data.y, y_name, table.n_rows, unused)
    study = read_study(variables[0].w, weights, arguments.clusters, arguments.strata, strict=strict)
    if (kept := study.kept) is not None:
        variables = [variable.take(kept) for variable in variables]
        z, c, y, bars = z[:, kept], c[:, kept], y.take(kept), bars.take(kept)
        limit = None if limit is None else limit[kept]
    *variables, y = (one._replace(w=exact_if_constant(one.w)) for one in (*variables, y))
    c = np.array([*map(exact_if_constant, c)]) if len(c) else c
    population = product(study.counts, study.survey)
    relevances = [
        relevance(readings.w, sd, population) if weighted else None
        for readings, sd in zip([*variables, y], [*bars.x_sd, bars.y_sd], strict=True)
    ]
    return Inputs(variables, z, c, y, limit, bars, study, doubts, table.n_rows, relevances)


def _read_response(y: Any, argument: str, n_rows: int, unused: Array | None) -> Readings:
    """Return Y. Several columns are its replicates."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    if y is NO_RESPONSE:
        return Readings(np.broadcast_to(0.0, n_rows))
    shape = shape_of(y, argument)
    if len(shape) == 2 and shape[0] == n_rows and shape[1] > 1:
        return row_means(read_table(y, argument).ignoring(unused), range(shape[1]))
    values = zeroed(read_vector(y, argument, n_rows), unused)
    require_finite(values, argument)
    return Readings(values)
