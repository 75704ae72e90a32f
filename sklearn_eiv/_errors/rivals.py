"""Errors that are known only roughly: other laws that the user cannot rule out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np

from .._typing import Array
from .base import CommonLaw, ErrorLaw
from .empirical import MixtureLaw
from .model import ErrorModel, Variation
from .parametric import Bars, LaplaceLaw

# Gauss's three-point rule for a normal law has its outer points here.
SIZE_STEP = 3**0.5
# In units of 1 / sd U. Below this frequency symmetric laws differ in little but their fourth and
# sixth cumulants, which the panel spans; the uniform's characteristic function ends at 1.8.
_HIGHEST_FREQUENCY = 1.2
# Of the polynomial in the squared bar that stands for a rival's corrections.
_BAR_DEGREE = 4


def with_rival_sizes(model: ErrorModel, laws: Sequence[ErrorLaw]) -> ErrorModel:
    """Add the laws `SIZE_STEP` standard errors below and above the stated size.

    Two finite steps, unlike a derivative, also span the bend in the size's effect, which a large
    sample can see.
    """
    moves = (Variation(law, (2 * SIZE_STEP**2) ** -0.5) for law in laws)
    rivals = (replace(move, sd_factor=(1 + model.growth(move)) ** 0.5) for move in moves)
    return replace(model, rivals=(*model.rivals, *rivals))


def with_rival_shapes(model: ErrorModel) -> ErrorModel:
    """Add a panel of symmetric laws with the variance of the model's normal law."""
    law, widest = model.law, float(np.sqrt(np.max(model.law.variance)))
    if not widest:
        return model
    rivals = tuple(
        Variation(
            _ShapedBars(law.bar, shape, widest)
            if isinstance(law, Bars)
            else shape.rescaled(widest),
            gain,
        )
        for shape, gain in _panel()
    )
    return replace(
        model, rivals=model.rivals + rivals, highest_frequency=_HIGHEST_FREQUENCY / widest
    )


@cache
def _panel() -> tuple[tuple[CommonLaw, float], ...]:
    """Return symmetric laws of unit variance, each with the root of its prior weight.

    Together they give the kurtosis a prior sd near 5 about the normal's 3. A 95% interval then
    reaches Student's t with five degrees of freedom, whose kurtosis is 9, though the shifts are
    taken at an estimate that such tails have shrunk.
    """
    nodes, weights = np.polynomial.legendre.leggauss(24)
    uniform = MixtureLaw(np.sqrt(3) * nodes, np.zeros(24), weights / 2)
    return (
        (uniform, 1.0),
        (LaplaceLaw(1.0), 0.8),
        (_contaminated(0.2, 2.5), 0.7),
        (_contaminated(0.03, 4), 0.35),
    )


def _contaminated(chance: float, width: float) -> CommonLaw:
    """Return a normal law that is `width` times as wide with some `chance`."""
    law = MixtureLaw(np.zeros(2), np.array([1, width]), np.array([1 - chance, chance]))
    return law.rescaled(law.variance**-0.5)


@dataclass(frozen=True)
class _ShapedBars(Bars):
    """Bars on an error of any shape. Its corrections are interpolated in the squared bar."""

    widest: float

    def rescaled(self, factor: float) -> Self:
        return replace(self, bar=self.bar * factor, widest=self.widest * factor)

    def corrections(self, frequencies: Array, order: int) -> Array:
        degree = max(_BAR_DEGREE, order)
        squares = (1 - np.cos(np.linspace(0, np.pi, degree + 1))) / 2
        laws = (self.shape.rescaled(self.widest * np.sqrt(square)) for square in squares)
        series = np.array([law.series(frequencies, order) for law in laws])
        terms = np.tensordot(np.linalg.inv(np.vander(squares, increasing=True)), series, 1)
        terms[np.abs(terms) < 1e-11 * np.abs(terms).max(axis=0)] = 0  # Rounding would add features.
        return terms / self.widest ** (2 * np.arange(degree + 1))[:, None, None]
