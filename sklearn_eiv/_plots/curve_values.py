"""The numbers that a `CurveDisplay` draws."""

from typing import Any

import numpy as np

from .._estimation.likelihood.posterior import likely_outliers
from .._estimators.questions import CurveQuestions, fitted_parts, read_rows
from .._intake.reading.arguments import Data
from .._intake.reading.later import lacking_bars, matched
from .._model.row_variance import variance_given_reading
from .._model.rows import Points
from .._model.sample import Sample
from .._results.fitted_curve import FittedCurve
from .._typing import Array
from .._warnings import warn
from .levels import choose_levels
from .points import axis_labels, digest

_N_GRID = 200


def curve_values(model: CurveQuestions, data: Data, level: float) -> tuple[dict[str, Any], str]:
    """Return the display's arguments, and a name for its rows."""
    fitted, schema = fitted_parts(model)
    data = matched(model, data, schema)
    sample, inputs = read_rows(model, data, needs="nothing")
    rows, (x_label, y_label) = sample.raw, axis_labels(schema, data.y)
    levels = choose_levels(rows, schema.layout)
    grid = np.linspace(*fitted.drawn_range(rows.w), _N_GRID)

    def along_the_grid(point: Points) -> dict[str, Array]:
        points = _along(point, grid)
        curve = fitted.predict(points)
        pointwise = fitted.half_width(points, "pointwise", level)
        prediction = fitted.half_width(points, "prediction", level, schema.sd_in_predictions(curve))
        return {
            "curve": curve,
            "band": curve[:, None] + np.outer(pointwise, [-1, 1]),
            "prediction_band": curve[:, None] + np.outer(prediction, [-1, 1]),
            "least_squares": fitted.predict(points, fitted.estimate.least_squares),
        }

    each = [along_the_grid(point) for point in levels.points]
    curves = {k: np.array([one[k] for one in each]) for k in each[0]} if levels.labels else each[0]
    residuals, moved = rows.y - fitted.predict(rows), rows.y.copy()
    if len(fitted.design) > len(fitted.design.basis):
        for k, point in enumerate(levels.points):
            if (own := levels.groups == k).any():
                moved[own] = residuals[own] + fitted.predict(_along(point, rows.w[own]))
    sd = np.sqrt(np.broadcast_to(rows.law.variance_at(rows.w), len(rows)))
    lacking = lacking_bars(schema, schema.with_remembered_bars(data.rows), inputs.bars, True)
    values = {
        "x": rows.w,
        "y": moved,
        "grid": grid,
        "x_sd": sd if sd.any() else None,
        "y_sd": rows.y_sd,
        "x_label": x_label,
        "y_label": y_label + (f", at {levels.moved_to}" if levels.moved_to else ""),
        "curve_label": fitted.labels[0],
        "xy_corr": inputs.bars.correlations.get((0, len(inputs.variables))),
        "groups": levels.groups if levels.labels else None,
        "group_labels": levels.labels,
        "confidence_level": level,
        "residuals": residuals,
        "residual_sd": _sd_from_the_bars(fitted, sample),
        "limit": rows.limit,
        "is_outlier": _outliers(fitted, sample, lacking),
    }
    # Covariates move the points by each fit's own amount, but they are the same rows.
    return values | curves, digest(rows.w, rows.y, sd, rows.y_sd, rows.limit)


def _outliers(fitted: FittedCurve, sample: Sample, lacking: list[str]) -> Array | None:
    if lacking and "n_outliers" in fitted.facts:
        warn(
            f"The plot marks no outliers, since that takes each row's bars: pass {lacking[0]}= as "
            "in fit."
        )
    return None if lacking else likely_outliers(sample, fitted.estimate)


def _sd_from_the_bars(fitted: FittedCurve, sample: Sample) -> Array:
    """Return what all of a row's errors make of its residual in y."""
    design, coef = fitted.design, fitted.estimate.coef
    variances = [variance_given_reading(rows, design, coef, 0.0) for rows in sample.blocks()]
    return fitted.units.y_scale * np.sqrt(np.concatenate(variances))


def _along(point: Points, x: Array) -> Points:
    """Return the covariates of one point at each of these x."""
    z, v, c = (
        np.broadcast_to(values, (len(values), len(x))) for values in (point.z, point.v, point.c)
    )
    return Points(x, z, v, c)
