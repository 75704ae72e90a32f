"""A ridge towards the uncorrected fit, in the directions that the data do not determine.

In a direction of the terms, the correction leaves the fraction μ of their moments, and the
estimate divides by μ. Where μ is only a few times the noise δ of the correction, that division
mostly magnifies noise. The ridge raises μ to a floor, and leaves the other directions alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from .equations import MomentEquations
from .own_squares import own_squares

# A direction is weak if μ is under this many δ. Chosen by simulation: less leaves real curves
# wild, and more leaves strong polynomials biased.
_FLOOR = 5
# A smaller ridge than this is rounding noise.
_ROUNDING = 1e-9


class Ridge(NamedTuple):
    """Raises the moments G in each of its directions e, where e'Ge = 1, by that one's size f."""

    directions: Array  # (terms, directions)
    sizes: Array
    moments: Array  # G e, with a last row for Y

    @property
    def penalty(self) -> Array:
        """F, which is added to G. It vanishes at the uncorrected fit."""
        return self.moments * self.sizes @ self.moments.T

    @property
    def withheld(self) -> Array:
        """I - G (G + F)⁻¹, the fraction of the correction that the ridge withholds."""
        return self.moments[:-1] * (self.sizes / (1 + self.sizes)) @ self.directions.T

    def whitening(self, whitener: Array) -> Array:
        """Return a whitener of G + F, given one of G."""
        shrunk = self.directions * (1 - (1 + self.sizes) ** -0.5)
        return whitener - shrunk @ (self.moments[:-1].T @ whitener)

    def after(self, inverse: Array) -> Array:
        """Return `inverse` times (G + F) G⁻¹."""
        return inverse + inverse @ self.moments[:-1] * self.sizes @ self.directions.T


def ridges(
    equations: MomentEquations, whitener: Array, least: float
) -> tuple[Ridge | None, Ridge | None]:
    """Return the ridge of the estimate, and the whole one that its intervals allow for.

    The estimate's floor is lowered in step with the reliability of W. Where that is low, μ is
    small by rights, and to raise it far would leave a large bias. `whitener` whitens the free
    terms, and `least` is the least μ.
    """
    inverse = whitener @ whitener.T
    noise = own_squares(equations, inverse)
    if _FLOOR**2 * np.vdot(noise, inverse) <= least**2:  # The trace bounds every δ².
        return None, None
    # Only these directions hold any error, and they are few however many the covariates are.
    basis = whitener @ np.linalg.qr(np.delete(whitener, equations.design.exact, axis=0).T)[0]
    excess = basis.T @ equations.excess[:-1, :-1] @ basis
    mu = _function_of(excess, lambda v: np.maximum(1 - v, 0))
    delta = _function_of(basis.T @ noise @ basis, lambda d: np.sqrt(np.maximum(d, 0)))

    def up_to(multiple: float) -> Ridge | None:
        floor = _function_of(multiple * delta, lambda floor: np.minimum(floor, 1))
        sizes, vectors = np.linalg.eigh(floor - mu)
        is_short = sizes > _ROUNDING
        directions = basis @ vectors[:, is_short]
        ridge = Ridge(directions, sizes[is_short], equations.naive[:, :-1] @ directions)
        return ridge if is_short.any() else None

    return up_to(_FLOOR * equations.sample.x_sd**2), up_to(_FLOOR)


def _function_of(matrix: Array, function: Callable[[Array], Array]) -> Array:
    """Apply a function to a symmetric matrix's eigenvalues. Where they cross, nothing jumps."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * function(values) @ vectors.T
