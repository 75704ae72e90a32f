"""A fitted spline. It answers as a polynomial does, and is described by its slopes."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import linalg

from .._inference.degrees import Joint
from .._intake.reading.columns import Layout
from .._law_of_x.latent import LatentLaw
from .._model.design import Design
from .._model.spline import NaturalSpline
from .._storage import stored_as
from .._typing import Array
from .fitted_curve import FittedCurve
from .report import format_number

# In sds of W. Tied marks are set this far apart, so that a slope lies between them.
_APART = 1e-6


@stored_as("fitted spline")
@dataclass(frozen=True, kw_only=True)
class FittedSpline(FittedCurve):
    """A cubic spline, whose own coefficients mean nothing to a user.

    In the place of a cubic's four, the user sees the curve's height at the first of four `marks`,
    and its mean slope from each to the next.
    """

    basis: NaturalSpline
    marks: Array
    law: LatentLaw  # for the score, as is the curve under the smoothing that the data chose
    chosen: Array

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
        return np.arange(len(self.marks) + len(layout.exact))

    def term_names(self, layout: Layout) -> list[str]:
        x, marks = layout.variable_names[0], self.units.user_w(self._marks)
        shown = [format_number(mark, np.diff(marks).min()) for mark in marks]
        slopes = (f"slope, {low} to {high}" for low, high in pairwise(shown))
        return [f"curve at {x} = {shown[0]}", *slopes, *layout.exact_names]

    @property
    def labels(self) -> tuple[str, str]:
        return "Corrected spline", "Spline that ignores the error"

    def drawn_range(self, w: Array) -> tuple[float, float]:
        low, high = self.units.user_w(np.array(self.x_range))
        return max(low, w.min()), min(high, w.max())

    def _joint(self) -> Joint:
        # Most of the basis's own coefficients rest on the penalty, and not on any residuals.
        return self.estimate.joint(self.user_contrasts[0])

    @cached_property
    def _marks(self) -> Array:
        return self.marks + _APART * np.arange(len(self.marks))
