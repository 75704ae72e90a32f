"""A fitted spline. It answers as a polynomial does, and is described by its slopes."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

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
        (of_line, scales), heights = (
            self.units.coefficient_map(self.units.design(1)),
            self.basis.values(self._marks),
        )
        slopes = np.diff(heights) / np.diff(self._marks)
        matrix = np.zeros((len(of_line) + 2, len(self.design) + 1))
        matrix[:4, : len(heights)] = np.c_[heights[:, 0], slopes].T
        matrix[np.r_[0, 4 : len(matrix)], len(heights) :] = np.delete(of_line, 1, axis=0)[:, 2:]
        return matrix, np.insert(scales, 1, [scales[1]] * 2)

    def term_names(self, layout: Layout) -> list[str]:
        x, marks = layout.variable_names[0], self.units.user_w(self._marks)
        shown = [format_number(mark, np.diff(marks).min()) for mark in marks]
        own = [f"curve at {x} = {shown[0]}", *(f"slope, {a} to {b}" for a, b in pairwise(shown))]
        pairs = zip(layout.term_order(self.degree), super().term_names(layout), strict=True)
        return [own[place] if place < len(own) else name for place, name in pairs]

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
