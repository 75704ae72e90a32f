"""A fitted curve, held in standard units and read in the user's."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.polynomial import Polynomial
from scipy import linalg

from .._diagnostics.fit import Diagnosis
from .._errors.dependent import SdTable
from .._estimation.noise import Noise
from .._estimation.solution import Estimate, Options
from .._estimation.spline import SplineEstimate
from .._inference.intervals import Joint, simultaneous_multiple
from .._input.layout import Layout
from .._input.samples import Intake
from .._model.basis import NaturalSpline
from .._model.design import Design, Units
from .._model.rows import BLOCK, Points
from .._typing import Array, Values
from .._warnings import warn
from .description import Description
from .report import format_number

# In standard units. The degrees of freedom take its square, and then that of a variance.
_LARGEST_TERM = 1e70


@dataclass(frozen=True)
class FittedCurve:
    """Everything that a fitted regressor predicts and reports from.

    It stays in standard units because coefficients in the user's lose their digits when W is
    far from zero, as a Unix time is.
    """

    degree: int
    units: Units
    estimate: Estimate
    rows: Description
    x_range: tuple[float, float]  # of the readings, in standard units
    notes: tuple[str, ...]  # for the summary
    degenerate: str | None  # why the standard errors mean little, if they do
    confounded: tuple[int, ...]  # the user's coefficients that the data cannot tell apart
    correction: float  # the fraction of it that was applied
    held_back: tuple[str, ...] = ()  # the terms that lack a notable part of theirs
    options: Options = field(default_factory=Options)
    noise: Noise | None = None  # if the scatter may change along x

    @classmethod
    def of(
        cls, intake: Intake, degree: int, estimate: Estimate, diagnosis: Diagnosis, **own: Any
    ) -> Self:
        """Return a finished fit's curve. `own` has the fields that its kind fills for itself."""
        units, (confounded,) = intake.sample.units, intake.confounded.nonzero()
        n_curve = units.design(degree).n_curve
        curve = cls(
            degree=degree,
            units=units,
            estimate=estimate,
            rows=Description.of(intake, estimate),
            notes=tuple(diagnosis.notes),
            degenerate=diagnosis.degenerate,
            confounded=tuple(k and n_curve + k - 1 for k in confounded.tolist()),
            **own,
        )
        if diagnosis.degenerate:
            return curve
        return replace(curve, noise=Noise.of(intake.sample, curve.design, estimate))

    @cached_property
    def design(self) -> Design:
        """The terms."""
        return self.units.design(self.degree)

    def predict(self, points: Points, coef: Array | None = None) -> Array:
        """Return the mean of Y at points in the user's units."""
        design, coef = self.design, self.estimate.coef if coef is None else coef
        values = [
            design.curve(coef, block)(block.w) + design.offset(coef, block)
            for block in self.standard_blocks(points)
        ]
        return self.units.y_centre + self.units.y_scale * np.concatenate(values)

    def half_width(
        self, points: Points, kind: str, confidence_level: float, y_sd: Values = 0.0
    ) -> Array:
        """Return the half-width of an interval in the units of Y. A prediction includes `y_sd`."""
        estimate, widths, least, start = self.estimate, [], 0.0, 0
        variances = np.zeros(len(points))
        if kind == "prediction":
            variances += self.scatter_at(points.w) + (y_sd / self.units.y_scale) ** 2
        if kind == "simultaneous":
            law = self._joint()
            least = simultaneous_multiple(confidence_level, estimate.covariance, self.design, law)
        for rows in map(self.design.row, self.standard_blocks(points)):
            added, start = variances[start : start + rows.shape[1]], start + rows.shape[1]
            multiples = np.maximum(estimate.multiples(confidence_level, rows, added), least)
            widths.append(multiples * estimate.std_errors(rows, added))
        return self.units.y_scale * warn_if_unseen(np.concatenate(widths))

    def scatter_at(self, x: Array) -> Values:
        """Return the variance to allow a new Y about the curve at these x, in standard units."""
        if self.sd_of_scatter is None:
            return self.estimate.scatter.for_prediction
        return self.sd_of_scatter(self.units.standard_w(x)) ** 2

    @cached_property
    def sd_of_scatter(self) -> SdTable | None:
        """Its root, if the residuals show that it changes along x."""
        return self.noise.function(self.design.basis, self.estimate.scatter) if self.noise else None

    def term_order(self, layout: Layout) -> Array:
        """Return the places of `user_coefficients`, in the order in which they are shown."""
        return layout.term_order(self.degree)

    def term_names(self, layout: Layout) -> list[str]:
        """Return their names, in that order."""
        return layout.term_names(self.degree)

    @property
    def labels(self) -> tuple[str, str]:
        """What a plot calls the curve, and the same kind of curve with the error ignored."""
        return f"Corrected fit (degree {self.degree})", "Least squares"

    def for_slopes(self) -> Self:
        """Return the curve with the covariance that its derivatives have."""
        return self

    def drawn_range(self, w: Array) -> tuple[float, float]:
        """Return the ends of a plot of the curve among these readings."""
        return w.min(), w.max()

    def require_near(self, points: Points, argument: str = "X") -> None:
        """Refuse points so far from the data that their variance would overflow."""
        units, power = self.units, max(self.degree, 1) + (len(points.c) > 0)
        with np.errstate(over="ignore"):
            sizes = np.abs(units.standard_w(points.w)) ** power
            sizes += np.abs(units.z_whitening).max(axis=0, initial=0) @ abs(points.z)
            sizes += 1 / units.v_scale @ np.abs(points.v)
        if (is_far := sizes > _LARGEST_TERM).any():
            raise ValueError(
                f"Row {is_far.argmax()} of {argument}, counting from 0, lies so far from the data "
                "that its variance overflows. Check its units, and look for a missing-value code."
            )

    def standard_blocks(self, points: Points) -> Iterator[Points]:
        """Yield points in standard units, few enough at a time for many covariates to fit."""
        length = max(32 * BLOCK // (len(self.design) + 1), 256)
        return map(self.units.standard_points, points.blocks(length))

    @cached_property
    def coefficient_map(self) -> tuple[Array, Array]:
        """`Units.coefficient_map` for this design."""
        return self.units.coefficient_map(self.design)

    def user_coefficients(self, coef: Array) -> Array:
        """Return coefficients in the user's units, in the design's order."""
        matrix, scales = self.coefficient_map
        return scales * (matrix[:, :-1] @ coef + matrix[:, -1])

    @cached_property
    def user_contrasts(self) -> tuple[Array, Array]:
        """The contrasts behind `user_coefficients`, each of a size near 1, and their scales."""
        matrix, scales = self.coefficient_map
        norms = np.maximum(np.abs(matrix[:, :-1]).max(axis=1), 1e-300)
        with np.errstate(over="ignore"):
            return matrix[:, :-1].T / norms, scales * norms

    def user_covariance(self) -> Array:
        """Return the covariance of `user_coefficients`; NaN for one that has no standard error."""
        contrasts, scales = self.user_contrasts
        scales = np.where(self.estimate.are_unseen(contrasts), np.nan, scales)
        inner = contrasts.T @ self.estimate.covariance @ contrasts
        with np.errstate(over="ignore", invalid="ignore"):
            return (inner + inner.T) / 2 * (scales[:, None] * scales)

    def polynomial(self) -> Polynomial:
        """Return the curve where every covariate is 0, on a domain that keeps it accurate."""
        units, coef = self.units, self.estimate.coef
        curve, offset = coef, 0.0
        if len(coef) > self.degree + 1:
            origin = units.standard_origin()
            curve = self.design.curve(coef, origin).coef.ravel()
            offset = self.design.offset(coef, origin)[0]
        # With a power of two as half-width, NumPy maps x to the window without rounding.
        half_width = 2.0 ** round(math.log2(units.w_scale))
        curve = units.y_scale * curve * (half_width / units.w_scale) ** np.arange(len(curve))
        curve[0] += units.y_centre + units.y_scale * offset
        if units.constant is not None and units.constant.any():  # The covariates hold the level.
            curve[0] -= Polynomial(curve)(-units.w_centre / half_width)
        return Polynomial(curve, domain=[units.w_centre - half_width, units.w_centre + half_width])

    def _joint(self) -> Joint:
        return self.estimate.joint()


def warn_if_unseen(errors: Array) -> Array:
    """Return standard errors or widths, with a warning if the clusters could not give them all."""
    if np.isnan(errors).any():
        warn(
            "Some intervals are NaN. They rest on a term that one cluster alone decides, such as "
            "its dummy, so no residual shows their variance. Slopes and differences within a "
            "cluster keep theirs."
        )
    return errors


# In sds of W. Tied marks are set this far apart, so that a slope lies between them.
_APART = 1e-6


@dataclass(frozen=True, kw_only=True)
class FittedSpline(FittedCurve):
    """A cubic spline, whose own coefficients mean nothing to a user.

    In the place of a cubic's four, the user sees the curve's height at the first of four `marks`,
    and its mean slope from each to the next.
    """

    estimate: SplineEstimate
    basis: NaturalSpline
    marks: Array

    @cached_property
    def design(self) -> Design:
        return replace(self.units.design(self.degree), spline=self.basis)

    @cached_property
    def coefficient_map(self) -> tuple[Array, Array]:
        # The line's map has a row and a column for the constant, the slope and each covariate.
        of_line, scales = self.units.coefficient_map(self.units.design(1))
        heights = self.basis.values(self._marks)
        of_curve = np.c_[heights[:, 0], np.diff(heights) / np.diff(self._marks)].T
        matrix = linalg.block_diag(of_curve, of_line[2:, 2:])
        matrix[0, len(heights) :] = of_line[0, 2:]
        return matrix, np.insert(scales, 1, [scales[1]] * 2)

    def term_order(self, layout: Layout) -> Array:
        return np.arange(len(self.marks) + len(layout.origins))

    def term_names(self, layout: Layout) -> list[str]:
        x, marks = layout.variable_names[0], self.units.user_w(self._marks)
        shown = [format_number(mark, np.diff(marks).min()) for mark in marks]
        slopes = (f"slope, {low} to {high}" for low, high in pairwise(shown))
        return [f"curve at {x} = {shown[0]}", *slopes, *layout.terms_of(*layout.exact)]

    @property
    def labels(self) -> tuple[str, str]:
        return "Corrected spline", "Spline that ignores the error"

    def for_slopes(self) -> Self:
        return replace(self, estimate=replace(self.estimate, covariance=self.estimate.of_slopes))

    def drawn_range(self, w: Array) -> tuple[float, float]:
        low, high = self.units.user_w(np.array(self.x_range))
        return max(low, w.min()), min(high, w.max())

    def _joint(self) -> Joint:
        # Most of the basis's own coefficients rest on the penalty, and not on any residuals.
        return self.estimate.joint(self.user_contrasts[0])

    @cached_property
    def _marks(self) -> Array:
        return self.marks + _APART * np.arange(len(self.marks))
