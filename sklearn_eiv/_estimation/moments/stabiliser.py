"""How much of the correction the data support.

A ridge F holds back the weak directions of the terms. Then, after Cheng, Schneeweiss and Thamerus
(2000), only the fraction a of the correction is applied if the whole would leave no possible
moments of the terms with Y. The estimate solves (G + F - aV) θ = 0.
"""

from typing import NamedTuple

import numpy as np

from ..._model.sample import Sample
from ..._typing import Array, Values
from ..protocol import Conflict
from .equations import MomentEquations
from .multiples import find_conflict, largest_multiples
from .ridge import Ridge, ridges

# Equation (4) is tame while the correction takes no more than this fraction of the terms' moments
# in any direction, however few the rows and however closely Y follows the curve.
_ALWAYS_SAFE = 0.1
# The ridge's bias is estimated from a biased fit, so it is removed this many times over. By
# simulation, fewer steps leave a strong cubic covered too seldom.
_STEPS = 3


class Stabiliser(NamedTuple):
    """What is held back of equation (4); by default, nothing."""

    fraction: float = 1.0  # a
    ridge: Ridge | None = None
    whole_ridge: Ridge | None = None  # the one whose bias the intervals allow for

    @property
    def applied(self) -> Values:
        """A, for which the estimate also solves (G - AV) θ = 0. With no ridge it is just a."""
        if self.ridge is None:
            return self.fraction
        return self.fraction * (np.eye(len(self.ridge.directions)) - self.ridge.withheld)

    def overall(self, excess: Array, whitener: Array) -> float:
        """Return tr(G⁻¹AV) / tr(G⁻¹V), the fraction of the correction over all directions."""
        if self.ridge is None:
            return self.fraction
        whole = excess[:-1, :-1] @ whitener
        return float(
            np.clip(np.vdot(whitener, self.applied @ whole) / np.vdot(whitener, whole), 0, 1)
        )

    def shortfall(self, gain: Array, excess: Array) -> Array | None:
        """Return S, such that the ridge leaves the estimate short of the true β by about S β."""
        return None if self.ridge is None else self._shortfall(self.ridge, gain, excess)

    def debiased(self, gain: Array, excess: Array) -> Array | None:
        """Return (I + S + S² + S³) times the gain, where S is the whole ridge's shortfall.

        Without end, that sum would undo a ridge and give equation (4).
        """
        if self.whole_ridge is None:
            return None
        shortfall, debiased = self._shortfall(self.whole_ridge, gain, excess), gain
        for _ in range(_STEPS):
            debiased = gain + shortfall @ debiased
        return debiased

    def _shortfall(self, ridge: Ridge, gain: Array, excess: Array) -> Array:
        return self.fraction * gain @ ridge.withheld @ excess[:-1, :-1]


class Findings(NamedTuple):
    """What the moments say of the stated error."""

    stabiliser: Stabiliser
    conflict: Conflict | None
    reliability: float  # the least fraction of the terms' moments, in any direction, that is true


def stabilise(equations: MomentEquations, whitener: Array) -> Findings:
    """Find the ridge, and then a. `whitener` whitens the free terms.

    In that order, one weak direction does not cost the others their correction.
    """
    sample, design, excess = equations.sample, equations.design, equations.excess
    if sample.is_exact:
        return Findings(Stabiliser(), None, 1.0)
    origin, n_terms = design.constraint[:, -1], whitener.shape[1]
    rho_terms, rho = largest_multiples(equations.naive, excess, whitener, origin)
    conflict, shortfall = find_conflict(equations, rho_terms, rho)
    reliability = max(1 - 1 / rho_terms, 0)
    ridge, whole_ridge = ridges(equations, whitener, reliability)
    if ridge is not None:
        raised = equations.naive + ridge.penalty
        rho_terms, rho = largest_multiples(raised, excess, ridge.whitening(whitener), origin)
    if design.degree > 1:
        rho *= max(shortfall, 0.5)  # At the edge of the possible moments, a curve is wild.
    fraction = min(max(_supported(sample, rho, n_terms), _ALWAYS_SAFE * rho_terms), 1.0)
    return Findings(Stabiliser(fraction, ridge, whole_ridge), conflict, reliability)


def _supported(sample: Sample, rho: float, n_terms: int) -> float:
    """Return ρ (n - q - 3) / (n + 1)."""
    used = sample.design.n_exact if sample.raw.annihilator is not None else 0
    n, q = max(sample.sampling.n_readings - used, 0), n_terms - used
    room = max(n - q - 3, 0) / (n + 1)
    supported = rho * room if room else 0
    if sample.sampling.shares_readings:
        # Equation (4) overcorrects by a fraction of about (q + 2) / n. That is lost in the noise of
        # Y, unless many rows average it away at each reading.
        return min(supported, 1 - (q + 2) / max(n, q + 2))
    return supported
