"""Answers to questions about a fitted curve: its values, its inverse, and tests of its terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any, Self

import numpy as np
from scipy import stats

from .._estimation.solution import TrueX
from .._inference.crossings import Crossings, Gaps, Levels
from .._inference.intervals import ALL_BUT_INFINITE
from .._input.arrays import index_of
from .._input.read import Inputs
from .._kernels.algebra import covariance_root, whitening
from .._kernels.resources import IN_PARTS, even_places, require_room
from .._latent.posterior import widened
from .._model.rows import BLOCK, Points
from .._typing import Array, Index
from .._warnings import Diagnostic
from .fitted_curve import FittedCurve, warn_if_unseen
from .report import Report, Reported, data_frame, format_number, format_pvalue, read_only

# A longer table is cut in the middle when it is shown.
_MOST_SHOWN = 30


@dataclass(frozen=True, repr=False, eq=False)
class Estimates(Reported):
    """Quantities that follow from a fit, with their uncertainty. It prints as a table.

    Attributes
    ----------
    estimate, std_error, lower, upper : ndarray of shape (n_estimates,)
        For each quantity. An interval for an x may be lopsided or unbounded.
    confidence_level : float
        Of the intervals.
    quantity : str
        What was estimated.
    """

    estimate: Array
    std_error: Array
    lower: Array
    upper: Array
    confidence_level: float
    quantity: str
    _shared: Array  # a root of the covariance that comes from the fit
    _own: Array  # the sd that each quantity has besides
    _labels: Array | None = None  # of the rows that were asked about, if they had any
    _notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.estimate)

    @property
    def covariance(self) -> Array:
        """The covariance of the estimates, of shape (n_estimates, n_estimates). Built on demand."""
        require_room("covariance", (len(self), len(self)), IN_PARTS)
        return self._shared @ self._shared.T + np.diag(self._own**2)

    def to_frame(self) -> Any:
        """Return the table as a pandas DataFrame, with a row for each quantity."""
        columns = ("estimate", "std_error", "lower", "upper")
        frame = data_frame({name: getattr(self, name) for name in columns})
        return frame if self._labels is None else frame.set_axis(self._labels)

    def _labelled_like(self, X: Any) -> Self:
        """Return them with the index of a pandas X."""
        return self if (index := index_of(X)) is None else replace(self, _labels=np.array(index))

    def _report(self) -> Report:
        if not len(self):
            return Report(self.quantity, notes=["There is none in the range of the data."])
        shown = range(len(self))
        if len(self) > _MOST_SHOWN:
            rows = [
                *map(self._row, shown[:5]),
                ["...", "", "", "", ""],
                *map(self._row, shown[-5:]),
            ]
        else:
            rows = list(map(self._row, shown))
        level = f"{100 * self.confidence_level:g}%"
        header = ["", "estimate", "std error", f"lower {level}", f"upper {level}"]
        return Report(self.quantity, header, rows, notes=self._notes)

    def _row(self, k: int) -> list[str]:
        error = self.std_error[k]
        estimate, lower, upper = (
            format_number(v[k], error) for v in (self.estimate, self.lower, self.upper)
        )
        return [str(k), estimate, format_number(error), lower, upper]


@dataclass(frozen=True, repr=False, eq=False)
class WaldTestResult(Reported):
    """The outcome of `EIVPolynomialRegressor.wald_test`.

    Attributes
    ----------
    statistic : float
        b' C⁻¹ b, where b is the terms' coefficients less their null values, and C is their
        block of `covariance_`.
    pvalue : float
        From an F distribution that allows for how few rows or clusters stand behind C. The printed
        result gives F and its degrees of freedom. For one term it is the summary's p-value.
    terms : tuple of str
        The terms that were tested.
    """

    statistic: float
    pvalue: float
    terms: tuple[str, ...]
    _null_values: tuple[float, ...] = ()  # Releases up to 0.2.0 tested only zeros.
    _f: tuple[float, float] | None = None  # F, and its second degrees of freedom

    def to_frame(self) -> Any:
        """Return a pandas DataFrame with one row: the `terms`, `statistic` and `pvalue`."""
        return data_frame(
            {name: [getattr(self, name)] for name in ("terms", "statistic", "pvalue")}
        )

    def _report(self) -> Report:
        null = f"every one of these is zero: {', '.join(self.terms)}"
        if any(self._null_values):
            pairs = zip(self.terms, self._null_values, strict=True)
            null = ", ".join(f"{term} = {value:.10g}" for term, value in pairs)
        facts = [("Null hypothesis", null), ("Statistic", format_number(self.statistic))]
        if self._f is not None:
            value, degrees = self._f
            shown = f"{degrees:.1f}".removesuffix(".0") if degrees < 1e15 else "infinite"
            on = f"on {len(self.terms)} and {shown} degrees of freedom"
            facts.append(("F", f"{format_number(value)} {on}"))
        return Report("Wald test", facts=[*facts, ("p-value", format_pvalue(self.pvalue))])


# --------------------------------------------------------------------------------------------------
# From contrasts of the coefficients to answers in the user's units.

# The data's range is taken this much wider on each side, so that the end standards of a
# calibration can be read back.
_MARGIN = 0.02
_MOST_ROOTS_NAMED = 4
_EXACT_Y = "y is taken as exact. If it is a new reading, pass n_readings=1, or its y_sd."


def evaluate_curve(
    curve: FittedCurve,
    points: Points,
    derivative: int,
    reference: Points | None,
    x_sd: Array | None,
    confidence_level: float,
) -> Estimates:
    """Return a derivative of the curve, less that at `reference`."""
    require_room_for_answers(curve, len(points))
    curve = curve.for_slopes() if derivative else curve
    units, coef = curve.units, curve.estimate.coef
    rows, own = _rows(curve, points, derivative), np.zeros(len(points))
    if reference is not None:
        rows = rows - _rows(curve, reference, derivative)
    scale = prod([1 / units.w_scale] * derivative, start=units.y_scale)  # A power may overflow.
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
    curve: FittedCurve,
    y: Levels,
    points: Points,
    x_range: tuple[float, float] | None,
    confidence_level: float,
) -> tuple[Estimates, list[Diagnostic]]:
    """Return the x in range at which the curve is each y; NaN where there is not exactly one."""
    units, n_levels = curve.units, len(y.values)
    centre, scale, sd = units.y_centre, units.y_scale, y.further_sd
    further = (lambda true: sd(centre + scale * true) / scale) if sd else None
    levels = Levels((y.values - centre) / scale, y.sd / scale, y.counts, further)
    require_room_for_answers(curve, n_levels)
    within = _near_the_data(curve) if x_range is None else units.standard_interval(x_range)

    def gaps_of(index: Index) -> Gaps:
        some = units.standard_points(points.take(index))
        return Gaps(curve.estimate, curve.design, some, 0, levels.take(index))

    counts, diagnostics = np.empty(n_levels, int), []
    x, own_sd, lower, upper = np.full((4, n_levels), np.nan)
    found = Crossings(x, np.full((len(curve.design), n_levels), np.nan), own_sd, lower, upper)
    for place in even_places(n_levels, max(4 * BLOCK // len(curve.design), 256)):
        gaps = gaps_of(place)
        roots = gaps.roots(within)
        counts[place] = np.count_nonzero(~np.isnan(roots), axis=0)
        if (has_one := counts[place] == 1).any():
            root = np.nansum(roots, axis=0)[has_one]
            parts = gaps.take(has_one).crossings(root, confidence_level)
            for whole, part in zip(found, parts, strict=True):
                whole[..., place][..., has_one] = part
    for wrong, where in ((counts == 0, (-np.inf, np.inf)), (counts > 1, within)):
        if len(rows := np.flatnonzero(wrong)):
            roots = gaps_of(rows[:1]).roots(where)
            places = units.user_w(roots[~np.isnan(roots)])
            diagnostics.append(_why_unread(curve, x_range, y.values, rows, places, counts[rows[0]]))
    estimates = _of_crossings(curve, "The true x at which the curve is y", found, confidence_level)
    is_exact = not callable(y.sd) and not y.sd.any()
    return replace(estimates, _notes=(_EXACT_Y,) * is_exact), diagnostics


def estimates_of_true_x(
    curve: FittedCurve, found: TrueX, inputs: Inputs, confidence_level: float
) -> Estimates:
    """Return each row's true x; NaN for a row of no weight."""
    scale, fit, ends = curve.units.w_scale, curve.estimate, None
    x, own = inputs.in_place(found.x), inputs.in_place(scale * np.sqrt(found.variance))
    rows = np.array([inputs.in_place(of_term) for of_term in found.gradient])
    if found.ends is not None:
        margin = fit.multiples(confidence_level, found.gradient) * fit.std_errors(found.gradient)
        below, above = widened(found.ends[0], -margin), widened(found.ends[1], margin)
        ends = x + scale * inputs.in_place(below), x + scale * inputs.in_place(above)
    title = "The true x of each row, given both of its readings"
    return _estimates(curve, title, x, scale, rows, own, confidence_level, ends)


def find_turning_points(curve: FittedCurve, point: Points, confidence_level: float) -> Estimates:
    """Return each x at which the slope is zero."""
    curve, zero = curve.for_slopes(), Levels(np.zeros(1), np.zeros(1), np.ones(1))
    gaps = Gaps(curve.estimate, curve.design, curve.units.standard_points(point), 1, zero)
    roots = gaps.roots(_near_the_data(curve))
    roots = roots[~np.isnan(roots)]
    found = gaps.take(np.zeros(len(roots), int)).crossings(roots, confidence_level)
    return _of_crossings(curve, "The true x at which the slope is zero", found, confidence_level)


def wald_test_of_places(
    curve: FittedCurve, places: Sequence[int], null: Mapping[str, float]
) -> WaldTestResult:
    """Test that the user's coefficients, at these places in the design's order, are `null`."""
    (matrix, scales), names, values = curve.coefficient_map, tuple(null), tuple(null.values())
    contrasts = matrix[list(places)]
    for contrast, place, value in zip(contrasts, places, values, strict=True):
        if value and not scales[place]:
            raise ValueError(f"In these units one of {list(names)} underflows a float. Rescale x.")
        if value:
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
    clusters = curve.rows.n_clusters
    if whitener.shape[1] < len(places) or (clusters and len(places) > estimate.degrees_of_freedom):
        raise ValueError(
            f"The terms {list(names)} cannot be tested: their covariance is singular, or rests on "
            "too few clusters. Test fewer terms, or fit a smaller model."
        )
    statistic = float(np.sum((whitener.T @ (rows @ estimate.coef + contrasts[:, -1])) ** 2))
    law, rank = estimate.joint(rows.T), len(places)
    f, degrees = float(law.factor * statistic / rank), float(law.degrees)
    pvalue = float(stats.f.sf(f, rank, min(degrees, ALL_BUT_INFINITE)))
    return WaldTestResult(statistic, pvalue, names, values, (f, degrees))


def interval_of_scatter(curve: FittedCurve, confidence_level: float) -> tuple[float, float]:
    """Return limits for the sd of Y about the curve."""
    lower, upper = curve.units.y_scale * np.sqrt(
        curve.estimate.scatter.interval(confidence_level, curve.estimate.joint().degrees)
    )
    return float(lower), float(upper)


def require_room_for_answers(curve: FittedCurve, n_rows: int) -> None:
    """Refuse too many `Estimates`. Each keeps its part in every coefficient's error."""
    require_room("The answer", (n_rows, len(curve.design)), IN_PARTS)


def _rows(curve: FittedCurve, points: Points, derivative: int) -> Array:
    return np.hstack(
        [curve.design.row(block, derivative) for block in curve.standard_blocks(points)]
    )


def _near_the_data(curve: FittedCurve) -> tuple[float, float]:
    low, high = curve.x_range
    return low - _MARGIN * (high - low), high + _MARGIN * (high - low)


def _why_unread(
    curve: FittedCurve,
    x_range: tuple[float, float] | None,
    y: Array,
    rows: Array,
    roots: Array,
    n_in_range: int,
) -> Diagnostic:
    """Say why these rows are NaN, by the first: its roots in range, or else all that it has."""
    ends = curve.units.user_w(np.array(curve.x_range))
    digits = 4 - int(np.log10(np.ptp(ends) or 1))
    low, high = x_range or ends.round(digits) + 0.0
    places = " and ".join(f"{x:.13g}" for x in roots[:_MOST_ROOTS_NAMED].round(digits) + 0.0)
    problem, remedy = f"never reaches y = {y[rows[0]]:.6g}", "Check the units of y."
    if n_in_range:
        problem = f"reaches y = {y[rows[0]]:.6g} more than once"
        remedy = f"It does so at x = {places}. Choose one with x_range=(low, high)."
    elif len(roots):
        remedy = (
            f"It does at x = {places}. If the curve holds there too, pass an x_range=(low, high) "
            "that includes that x; an end may be infinite."
        )
    searched = "the x_range" if x_range else "the range of the data"
    others = f", and {len(rows) - 1} more" if len(rows) > 1 else ""
    return Diagnostic(
        f"Between x = {low:.13g} and {high:.13g}, {searched}, the curve {problem} "
        f"(row {rows[0]}, counting from 0{others}), so that x is NaN. {remedy}"
    )


def _of_crossings(
    curve: FittedCurve, title: str, found: Crossings, confidence_level: float
) -> Estimates:
    x, rows, own, lower, upper = found
    units = curve.units
    ends = units.user_w(lower), units.user_w(upper)
    scale = units.w_scale
    return _estimates(
        curve, title, units.user_w(x), scale, rows, scale * own, confidence_level, ends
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
    if ends is not None:  # Those rest on the covariance alone.
        std_error[fit.are_unseen(rows)] = np.nan
    warn_if_unseen(std_error[~np.isnan(estimate)])
    if ends is None:
        margin = fit.multiples(confidence_level, rows, (own / scale) ** 2) * std_error
        ends = estimate - margin, estimate + margin
    shared = scale * np.c_[rows.T @ covariance_root(fit.covariance), fit.modelled_parts(rows).T]
    shared[np.isnan(std_error)] = np.nan
    estimate, std_error, lower, upper = map(read_only, (estimate, std_error, *ends))
    return Estimates(estimate, std_error, lower, upper, confidence_level, title, shared, own)
