"""A ridge towards the uncorrected fit, in the directions that the data do not determine.

In a direction of the terms, the correction leaves the fraction μ of their moments, and the
estimate divides by μ. Where μ is only a few times the noise δ of the correction, that division
mostly magnifies noise. The ridge raises μ to a floor in those directions only.

It moves the estimate but not its covariance. The relative noise of the division is δ / μ, so a
floor of kδ leaves a bias of at most k / 4 standard errors of the estimate that it replaces.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._kernels.algebra import inverse_within
from ..._typing import Array
from ..protocol import HeldBack
from .equations import MomentEquations
from .multiples import largest_multiples
from .own_squares import own_squares_above
from .stabiliser import Stabiliser, supported

# The floor is this many δ, times the squared reliability of W: where that is low, μ is small by
# rights. By simulation, less leaves real curves wild, and more leaves strong polynomials biased.
_FLOOR = 6
# A smaller ridge than this is rounding noise.
_ROUNDING = 1e-9
# To charge a score for the estimate's noise alone would favour high degrees, whose bias is then
# free. So a direction's noise is reduced only by its withheld fraction to this power.
_RISK_POWER = 4


class Ridge(NamedTuple):
    """Raises the moments G in each of its directions e, where e'Ge = 1, by that one's size f."""

    directions: Array  # (terms, directions)
    sizes: Array
    moments: Array  # G e, with a last row for Y

    @property
    def penalty(self) -> Array:
        """F, which is added to G. It vanishes at the uncorrected fit."""
        return self.moments * self.sizes @ self.moments.T

    def whitening(self, whitener: Array) -> Array:
        """Return a whitener of G + F, given one of G."""
        shrunk = self.directions * (1 - (1 + self.sizes) ** -0.5)
        return whitener - shrunk @ (self.moments[:-1].T @ whitener)


def hold_back(
    equations: MomentEquations, whitener: Array, stabiliser: Stabiliser, coef: Array
) -> HeldBack | None:
    """Solve (G + F - aV) θ = 0, given the `coef` that does so without F. None if F is zero.

    With F in place, a is found afresh. So one weak direction does not cost the others their
    correction.
    """
    ridge = _find_ridge(equations, whitener, stabiliser.reliability)
    if ridge is None:
        return None
    naive, excess, penalty = equations.naive, equations.excess, ridge.penalty
    raised, origin = ridge.whitening(whitener), equations.design.constraint[:, -1]
    rho_terms, rho = largest_multiples(naive + penalty, excess, raised, origin)
    a = supported(equations.sample, rho_terms, stabiliser.caution * rho, whitener.shape[1])

    inverse = inverse_within((naive + penalty - a * excess)[:-1, :-1], raised)
    # As a step from `coef`, which keeps the digits that its refinement won.
    step = inverse @ (penalty - (a - stabiliser.correction) * excess)[:-1]
    before = np.append(-coef, 1)
    after = before - np.append(step @ before, 0)
    left, whole = (np.vdot(basis, excess[:-1, :-1] @ basis) for basis in (raised, whitener))
    return HeldBack(
        coef=-after[:-1],
        correction=a * float(np.clip(left / whole, 0, 1)),  # a tr((G + F)⁻¹V) / tr(G⁻¹V)
        withheld=inverse @ penalty[:-1, :-1],
        whitener=whitener,
        risk_map=_risk_map(step[:, :-1], after @ naive @ after, before @ naive @ before),
    )


def _risk_map(step: Array, after: float, before: float) -> Array:
    """Return `HeldBack.risk_map`, given the mean squared residuals with and without F."""
    kept = np.eye(len(step)) - np.linalg.matrix_power(step, _RISK_POWER)
    return kept * np.sqrt(max(after, 1e-15) / max(before, 1e-15))


def _find_ridge(equations: MomentEquations, whitener: Array, least: float) -> Ridge | None:
    """Return the ridge that raises every μ to its floor. `least` is the least μ."""
    reliability = equations.sample.x_sd**2  # of W, whose variance is 1
    multiple = _FLOOR * reliability**2
    # The trace bounds every δ².
    noise = own_squares_above(equations, whitener @ whitener.T, (least / multiple) ** 2)
    if noise is None:
        return None
    # Only these directions hold any error, and they are few however many the covariates are.
    basis = whitener @ np.linalg.qr(np.delete(whitener, equations.design.exact, axis=0).T)[0]
    excess = basis.T @ equations.excess[:-1, :-1] @ basis
    mu = _function_of(excess, lambda v: np.maximum(1 - v, 0))
    floor = _function_of(multiple**2 * basis.T @ noise @ basis, lambda d: np.sqrt(d.clip(0, 1)))
    sizes, vectors = np.linalg.eigh(floor - mu)
    is_short = sizes > _ROUNDING
    directions = basis @ vectors[:, is_short]
    ridge = Ridge(directions, sizes[is_short], equations.naive[:, :-1] @ directions)
    return ridge if is_short.any() else None


def _function_of(matrix: Array, function: Callable[[Array], Array]) -> Array:
    """Apply a function to a symmetric matrix's eigenvalues. Where they cross, nothing jumps."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * function(values) @ vectors.T
