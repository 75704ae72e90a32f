"""The naive fit, which ignores the error. Every method reports it, and most start from it."""

from typing import NamedTuple, Self

import numpy as np

from .._inference.linearisation import Hat
from .._kernels.algebra import squares, stacked
from .._model.design import Design
from .._model.sample import Sample
from .._typing import Array

# Past this condition number, the moments have lost their digits.
_SINGULAR = 1e12


class LeastSquares(NamedTuple):
    """The fit that ignores the error."""

    coef: Array
    mean_square: float
    hat: Hat
    is_singular: bool

    @classmethod
    def from_moments(cls, sample: Sample, moments: Array) -> Self:
        """Solve the normal equations, given the mean products of the terms and Y."""
        design = sample.design
        whitener, condition = design.whitening(moments[:-1, :-1])
        coef = solve_moments(moments, whitener @ whitener.T, design)
        theta, hat = np.append(-coef, 1), Hat(design, whitener / sample.size**0.5)
        return cls(coef, theta @ moments @ theta, hat, is_singular(design, whitener, condition))

    @classmethod
    def of(cls, sample: Sample) -> Self:
        """Fit the sample under its weights."""
        row, blocks = sample.design.row, sample.factored_blocks()
        sums = sum(squares(stacked([row(rows), rows.y]), rows.mass) for rows in blocks)
        return cls.from_moments(sample, np.asarray(sums) / sample.size)


def solve_moments(moments: Array, inverse: Array, design: Design) -> Array:
    """Return M⁻¹B, as a step from coefficients that meet the design's constraint."""
    origin = design.constraint[:, -1]
    return inverse @ (moments[:-1] @ origin) - origin[:-1]


def is_singular(design: Design, whitener: Array, condition: float) -> bool:
    """Return whether moments with this whitening fail to determine the coefficients."""
    return whitener.shape[1] < design.n_free or condition >= _SINGULAR
