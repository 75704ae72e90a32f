"""The uncertainty of an unknown, which is read against a fit and in the units of the fit's bars."""

from typing import Any

import numpy as np

from ..._inference.scatter import Scatter
from ..._typing import Array
from ..._warnings import warn
from .arrays import read_scalar_or_vector, require
from .error_bars import read_sd
from .schema import Schema


def read_later_sd(values: Any, name: str, n_rows: int, schema: Schema, scatter: Scatter) -> Array:
    """Return `x_sd` or `y_sd`, times the factor of the fit's bars."""
    unit = schema.y_unit if name == "y_sd" else schema.layout.x_unit
    sd = read_sd(values, name, n_rows, unit)
    if scatter.is_mean_square and sd.any():  # The fit was the textbook regression.
        warn(
            f"{name} is multiplied by bar_scale_, {schema.bar_scale:.4g}, which is the scatter of "
            "a fit that had no bars. Divide a bar in absolute units by that first. For new "
            "readings like those of the fit, use n_readings. To silence this, fit with y_sd=1."
        )
    return schema.bar_scale * sd


def sd_of_unknowns(
    y: Array, y_sd: Any, n_readings: Any, schema: Schema, scatter: Scatter, y_scale: float
) -> Array:
    """Return the sd of each y about the curve. `scatter` is in units of `y_scale`."""
    own = None if y_sd is None else read_later_sd(y_sd, "y_sd", len(y), schema, scatter)
    if n_readings is None:
        return np.zeros(len(y)) if own is None else own
    counts = read_scalar_or_vector(n_readings, "n_readings", len(y), None)
    require((counts >= 1) & (counts % 1 == 0), counts, "n_readings must be a whole number from 1")
    scatter_sd = y_scale * np.sqrt(scatter.for_prediction)
    if schema.averages_y and (scatter_sd or (own is None and schema.y_sd)):
        warn(
            "The fit's y was a mean of replicates, so its noise is that of such a mean, and "
            "n_readings counts such means. To count single readings, fit a row for each reading."
        )
    return np.hypot(_as_in_the_fit(y, schema) if own is None else own, scatter_sd) / np.sqrt(counts)


def _as_in_the_fit(y: Array, schema: Schema) -> Array:
    """Return the bar of one new reading of each y."""
    if schema.y_function is not None:
        return schema.y_error_at(y)
    if np.isnan(schema.y_sd or 0):
        raise ValueError(
            "fit was given per-row y_sd, so n_readings needs the bar of one new reading too. "
            "Pass y_sd=."
        )
    return np.full(len(y), schema.bar_scale * (schema.y_sd or 0.0))
