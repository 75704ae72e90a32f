"""The uncertainty of an unknown, which is read against a fit and in the units of the fit's bars."""

from typing import Any

import numpy as np

from ..._inference.crossings import Levels
from ..._inference.scatter import Scatter
from ..._typing import Array
from ..._warnings import warn
from .arrays import read_scalar_or_vector, require
from .error_bars import read_sd
from .schema import Schema


def read_later_sd(values: Any, name: str, n_rows: int, schema: Schema, scatter: Scatter) -> Array:
    """Return `x_sd` or `y_sd`, times the factor of the fit's bars."""
    sd = read_sd(values, name, n_rows, schema.y_unit if name == "y_sd" else schema.layout.x_unit)
    if scatter.is_mean_square and sd.any():  # The fit was the textbook regression.
        warn(
            f"{name} is multiplied by bar_scale_, {schema.bar_factor:.4g}, which is the scatter of "
            "a fit that had no bars. Divide a bar in absolute units by that first. For new "
            "readings like those of the fit, use n_readings. If a multiple of that scatter is "
            "what you mean, fit with y_sd=1, which silences this."
        )
    return schema.bar_factor * sd


def read_unknowns(
    y: Array, y_sd: Any, n_readings: Any, schema: Schema, scatter: Scatter, y_scale: float
) -> Levels:
    """Return each y with its noise about the curve. `scatter` is in units of `y_scale`."""
    own = None if y_sd is None else read_later_sd(y_sd, "y_sd", len(y), schema, scatter)
    if n_readings is None:
        return Levels(y, np.zeros(len(y)) if own is None else own, np.ones(len(y)))
    counts = read_scalar_or_vector(n_readings, "n_readings", len(y), None)
    require((counts >= 1) & (counts % 1 == 0), counts, "n_readings must be a whole number from 1")
    scatter_sd = y_scale * np.sqrt(scatter.for_prediction)
    if own is None and schema.has_y_sd_by_row:
        raise ValueError(
            "fit was given per-row y_sd, so n_readings needs the bar of one new reading too. "
            "Pass y_sd=."
        )
    if schema.averages_y and (scatter_sd or (own is None and schema.y_sd)):
        warn(
            "The fit's y was a mean of replicates, so its noise is that of such a mean, and "
            "n_readings counts such means. To count single readings, fit a row for each reading."
        )
    if own is None and schema.y_function:
        return Levels(y, lambda true: np.hypot(schema.sd_of_new_y(true), scatter_sd), counts)
    return Levels(y, np.hypot(schema.sd_of_new_y(y) if own is None else own, scatter_sd), counts)
