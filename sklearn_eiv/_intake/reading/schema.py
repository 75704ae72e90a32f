"""What a fitted estimator remembers of its input."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from ..._errors.base import CommonLaw, ErrorLaw
from ..._errors.dependent import DependentLaw
from ..._storage import stored_as
from ..._typing import Array
from ..statements.base import ErrorStatement
from ..statements.varying import BarFunction
from .arguments import RowArguments
from .arrays import is_frame, shape_of
from .columns import Layout
from .table import Table, given_columns
from .typical_bars import TypicalBars


@stored_as("schema")
@dataclass(frozen=True)
class Schema:
    """The columns' roles, and each noisy variable's error as the fit understood it."""

    layout: Layout
    errors: tuple[ErrorStatement, ...]
    readings: tuple[CommonLaw | None, ...]  # the law of one reading, where all share one
    correlated: bool
    y_unit: str | None
    y_sd: float | None = None  # NaN if it differed between rows
    error_cov: Array | None = None  # if it was the same for all rows
    labels: tuple[str, ...] | None = None
    typical: TypicalBars | None = None  # if later rows would need bars of their own
    span: Array | None = None  # the `grid` of an error that depends on x, if later rows share it
    bar_scale: float | None = None  # if the bars are relative, here and in later calls
    averages_y: bool = False  # whether y came as replicates
    # Each after the number of its variable, as in `Sample.bar_functions`.
    bar_functions: tuple[tuple[int, BarFunction], ...] = ()
    limits: tuple[str, ...] = ()  # the arguments that marked some row as a limit

    @property
    def y_function(self) -> BarFunction | None:
        """What `y_error` states of one reading."""
        return dict(self.bar_functions).get(-1)

    @property
    def has_y_sd_by_row(self) -> bool:
        """Whether `y_sd` differed between the fit's rows."""
        return bool(np.isnan(self.y_sd or 0))

    @property
    def bar_factor(self) -> float:
        """What multiplies every stated bar."""
        return self.bar_scale or 1.0

    def sd_of_new_y(self, y: Array) -> Array:
        """Return the error that the fit states for one new reading of these true values.

        That is its `y_error`, or a `y_sd` that all rows shared. NaN if they had their own.
        """
        stated = self.y_function.stated(y) if self.y_function else np.full(len(y), self.y_sd or 0.0)
        return self.bar_factor * stated

    def sd_in_predictions(self, y: Array) -> Array:
        """Return the same for a prediction, which leaves out an absolute or a per-row `y_sd`."""
        if self.y_function is None and (self.bar_scale is None or self.has_y_sd_by_row):
            return np.zeros(len(y))
        return self.sd_of_new_y(y)

    def omits_all_noise(self, scatter: float) -> bool:
        """Return whether y had noise, of which a prediction with this scatter would have none."""
        return bool(self.y_sd) and not scatter and (self.bar_scale is None or self.has_y_sd_by_row)

    def with_span(self, law: ErrorLaw) -> "Schema":
        """Return the schema of a fit that keeps a law of X, and so ties later rows to its error."""
        return replace(self, span=law.grid) if isinstance(law, DependentLaw) else self

    def with_remembered_bars(self, rows: RowArguments) -> RowArguments:
        """Fill in the bars that the call leaves out, where the fit had one for all rows."""
        if rows.x_sd is None and rows.error_cov is None:
            open_ones = [k for k in self.layout.in_order_of_x if self.errors[k]._takes_bars]
            sds = [np.sqrt(law.variance) for k in open_ones if (law := self.readings[k])]
            if self.error_cov is not None and rows.xy_corr is None:
                rows = rows._replace(error_cov=self.error_cov)
            elif sds and len(sds) == len(open_ones):
                rows = rows._replace(x_sd=sds[0] if len(sds) == 1 else np.array([sds]))
        in_matrix = rows.error_cov is not None and shape_of(rows.error_cov, "error_cov")[-1:] != (
            len(self.errors),
        )
        if rows.y_sd is None and not in_matrix and not self.has_y_sd_by_row:
            rows = rows._replace(y_sd=self.y_sd)
        return rows


def match_columns(estimator: Any, X: Any, schema: Schema) -> Table:
    """Return the columns of X, which must be those of the fit, less any that may be left out."""
    given, names = given_columns(X, "X"), schema.layout.encoding.names
    if given.labels is not None and tuple(given.labels) == schema.labels:
        return given  # scikit-learn 1.8 cannot read the names of a recent Polars frame.
    if (completed := _completed(given, schema)) is not None:
        return completed
    if given.labels is None and len(given) < len(names) and schema.layout.encoding.sources:
        raise ValueError(
            f"X has {len(given)} features, but {type(estimator).__name__} is expecting "
            f"{len(names)} features as input. Only a data frame, after a fit to one, may leave out "
            "the columns of from_columns."
        )
    if given.labels is None or is_frame(X):
        # scikit-learn needs only the number and the names of the columns.
        stand_in = X if is_frame(X) else np.empty((1, len(given)))
        validate_data(estimator, stand_in, reset=False, skip_check_array=True)
        if given.labels is None or not all(isinstance(label, str) for label in given.labels):
            return given
    if len(given) != len(names) or schema.labels not in (None, tuple(given.labels)):
        raise ValueError(
            f"X has the columns {given.labels}, but the feature names in fit were "
            f"{list(names)}. Select those, in that order."
        )
    return given


def _completed(given: Table, schema: Schema) -> Table | None:
    """Return the fit's columns, with None for those left out; if some are, and none is needed."""
    places = {label: k for k, label in enumerate(given.labels or ())}
    labels = list(schema.labels or ())
    if len(places) != len(given) or not places.keys() < set(labels):
        return None
    if schema.layout.lacks(list(map(labels.index, places)), range(len(labels))):
        return None
    return Table(
        given.argument,
        [given[places[label]] if label in places else None for label in labels],
        labels,
        [given.units[places[label]] if label in places else None for label in labels],
    )
