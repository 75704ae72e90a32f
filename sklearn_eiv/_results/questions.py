"""Contrasts of a fitted curve, turned into answers in the user's units."""

from collections.abc import Mapping, Sequence

import numpy as np

from .._inference.bands import wald_pvalue
from .._inference.crossings import Crossing, crossings
from .._kernels.algebra import covariance_root, whitening
from .._model.rows import Points
from .._typing import Array
from .._warnings import Doubt
from .estimates import Estimates, WaldTestResult
from .fitted_curve import FittedCurve, warn_if_unseen
from .report import read_only

# The data's range is taken this much wider on each side, so that the end standards of a
# calibration can be read back.
_MARGIN = 0.02


def evaluate(
    curve: FittedCurve,
    points: Points,
    derivative: int,
    reference: Points | None,
    x_sd: Array | None,
    confidence_level: float,
) -> Estimates:
    """Return a derivative of the curve, less that at `reference`."""
    units, coef = curve.units, curve.estimate.coef
    rows, own = _rows(curve, points, derivative), np.zeros(len(points))
    if reference is not None:
        rows = rows - _rows(curve, reference, derivative)
    scale = units.y_scale * np.float64(units.w_scale) ** -derivative
    if x_sd is not None:
        own = scale * np.abs(coef @ _rows(curve, points, derivative + 1)) * x_sd / units.w_scale
    estimate = scale * (coef @ rows) + (
        0 if derivative or reference is not None else units.y_centre
    )
    what = ("The curve", "The curve's slope", f"Derivative {derivative} of the curve")[
        min(derivative, 2)
    ]
    title = f"{what} at the true x" + ("" if reference is None else ", less that at the reference")
    return _estimates(curve, title, estimate, scale, rows, own, confidence_level)


def read_back(
    curve: FittedCurve, y: Array, y_sd: Array, points: Points, confidence_level: float
) -> tuple[Estimates, list[Doubt]]:
    """Return the x at which the curve is each y; NaN where there is not exactly one."""
    units = curve.units
    levels = zip((y - units.y_centre) / units.y_scale, y_sd / units.y_scale, strict=True)
    found = [
        _crossings(curve, points, k, 0, level, confidence_level) for k, level in enumerate(levels)
    ]
    ends = units.user_w(np.array(curve.x_range))
    low, high = ends.round(4 - int(np.log10(np.ptp(ends) or 1))) + 0.0
    counts, doubts = np.array([len(roots) for roots in found]), []
    for wrong, problem, remedy in (
        (
            counts == 0,
            "never reaches y = {:.6g}",
            "Extend the calibration, or check the units of y",
        ),
        (
            counts > 1,
            "reaches y = {:.6g} more than once",
            "Fit one side of the turning point alone",
        ),
    ):
        if wrong.any():
            row = int(np.argmax(wrong))
            others = f", and {wrong.sum() - 1} more" if wrong.sum() > 1 else ""
            doubts.append(
                Doubt(
                    f"Between x = {low:.13g} and {high:.13g}, the range of the data, the curve "
                    f"{problem.format(y[row])} (row {row}, counting from 0{others}), so that x "
                    f"is NaN. {remedy}."
                )
            )
    missing = Crossing(np.nan, np.full(len(curve.design), np.nan), np.nan, np.nan, np.nan)
    chosen = [roots[0] if len(roots) == 1 else missing for roots in found]
    return _of_crossings(
        curve, "The true x at which the curve is y", chosen, confidence_level
    ), doubts


def turning_points(curve: FittedCurve, point: Points, confidence_level: float) -> Estimates:
    """Return each x at which the slope is zero."""
    found = _crossings(curve, point, 0, 1, (0.0, 0.0), confidence_level)
    return _of_crossings(curve, "The true x at which the slope is zero", found, confidence_level)


def wald_test(
    curve: FittedCurve, places: Sequence[int], null: Mapping[str, float]
) -> WaldTestResult:
    """Test that the user's coefficients, at these places in the design's order, are `null`."""
    (matrix, scales), names, values = curve.coefficient_map, tuple(null), tuple(null.values())
    contrasts = matrix[list(places)]
    for contrast, place, value in zip(contrasts, places, values, strict=True):
        if value:  # A scale may have underflowed to zero.
            contrast[-1] -= value / scales[place]
    # Far from zero the contrasts are all but parallel. Eliminating with the sparsest first, the
    # highest power's, separates them without cancellation.
    contrasts = contrasts[np.argsort(np.count_nonzero(contrasts[:, :-1], axis=1), kind="stable")]
    for k, contrast in enumerate(contrasts):
        pivot = np.argmax(np.abs(contrast[:-1]))
        contrast /= contrast[pivot]
        contrasts[k + 1 :] -= np.outer(contrasts[k + 1 :, pivot], contrast)
    estimate, rows = curve.estimate, contrasts[:, :-1]
    if estimate.are_unseen(rows.T).any():
        raise ValueError(
            f"The terms {list(names)} cannot be tested: one cluster alone decides some of them, "
            "so the clusters cannot show their variance. Leave those terms out of the test."
        )
    whitener, _ = whitening(rows @ estimate.covariance @ rows.T)
    clusters = curve.facts.get("n_clusters")
    if whitener.shape[1] < len(places) or (clusters and len(places) > estimate.degrees_of_freedom):
        raise ValueError(
            f"The terms {list(names)} cannot be tested: their covariance is singular, or rests on "
            "too few clusters. Test fewer terms, or fit a smaller model."
        )
    statistic = float(np.sum((whitener.T @ (rows @ estimate.coef + contrasts[:, -1])) ** 2))
    pvalue = wald_pvalue(statistic, len(places), estimate.joint(rows.T))
    return WaldTestResult(statistic, pvalue, names, values)


def scatter_interval(curve: FittedCurve, confidence_level: float) -> tuple[float, float]:
    """Return limits for the sd of Y about the curve."""
    lower, upper = curve.units.y_scale * np.sqrt(
        curve.estimate.scatter.interval(confidence_level, curve.estimate.joint().degrees)
    )
    return float(lower), float(upper)


def _rows(curve: FittedCurve, points: Points, derivative: int) -> Array:
    return np.hstack(
        [curve.design.row(block, derivative) for block in curve.standard_blocks(points)]
    )


def _crossings(
    curve: FittedCurve,
    points: Points,
    row: int,
    derivative: int,
    level: tuple[float, float],
    confidence_level: float,
) -> list[Crossing]:
    low, high = curve.x_range
    wider = (low - _MARGIN * (high - low), high + _MARGIN * (high - low))
    point = curve.units.standard_points(points.take(slice(row, row + 1)))
    return crossings(
        curve.estimate, curve.design, point, derivative, level, wider, confidence_level
    )


def _of_crossings(
    curve: FittedCurve, title: str, found: list[Crossing], confidence_level: float
) -> Estimates:
    x, own, lower, upper = np.reshape([(c.x, c.own_sd, c.lower, c.upper) for c in found], (-1, 4)).T
    rows = np.reshape([c.gradient for c in found], (-1, len(curve.design))).T
    units = curve.units
    ends = units.user_w(lower), units.user_w(upper)
    return _estimates(
        curve,
        title,
        units.user_w(x),
        units.w_scale,
        rows,
        units.w_scale * own,
        confidence_level,
        ends,
    )


def _estimates(
    curve: FittedCurve,
    title: str,
    estimate: Array,
    scale: float,
    rows: Array,
    own: Array,
    confidence_level: float,
    ends: tuple[Array, Array] | None = None,
) -> Estimates:
    """Return quantities whose errors are `scale` times contrasts, plus errors of their own."""
    fit = curve.estimate
    std_error = np.hypot(scale * fit.std_errors(rows), own)
    warn_if_unseen(std_error[~np.isnan(estimate)])
    margin = fit.multiples(confidence_level, rows, (own / scale) ** 2) * std_error
    lower, upper = ends or (estimate - margin, estimate + margin)
    shared = scale * rows.T @ covariance_root(fit.covariance)
    shared[np.isnan(std_error)] = np.nan
    estimate, std_error, lower, upper = map(read_only, (estimate, std_error, lower, upper))
    return Estimates(estimate, std_error, lower, upper, confidence_level, title, shared, own)
