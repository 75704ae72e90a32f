"""How much of the correction the data support.

After Cheng, Schneeweiss and Thamerus (2000), only the fraction a of it is applied if the whole
would leave no possible moments of the terms with Y.
"""

from typing import NamedTuple

from ..._model.sample import Sample
from ..._typing import Array
from ..protocol import Conflict
from .equations import MomentEquations
from .multiples import find_conflict, largest_multiples, may_conflict

# Equation (4) is tame while the correction takes no more than this fraction of the terms' moments
# in any direction, however few the rows and however closely Y follows the curve.
_ALWAYS_SAFE = 0.1


class Stabiliser(NamedTuple):
    """The fraction a of the correction to apply, and what was found on the way."""

    correction: float
    conflict: Conflict | None = None
    reliability: float = 1.0  # the least true fraction of the terms' moments, in any direction
    caution: float = 1.0  # what a conflict multiplies ρ by


def stabilise(equations: MomentEquations, whitener: Array) -> Stabiliser:
    """Return a for the moments as they are. `whitener` whitens the free terms."""
    sample, origin = equations.sample, equations.design.constraint[:, -1]
    if sample.is_exact:
        return Stabiliser(1.0)
    rho_terms, rho = largest_multiples(equations.naive, equations.excess, whitener, origin)
    conflict, shortfall = find_conflict(equations) if may_conflict(rho_terms, rho) else (None, 1.0)
    # At the edge of the possible moments, a curve is wild.
    caution = max(shortfall, 0.5) if sample.design.degree > 1 else 1.0
    correction = supported(sample, rho_terms, caution * rho, whitener.shape[1])
    return Stabiliser(correction, conflict, max(1 - 1 / rho_terms, 0), caution)


def supported(sample: Sample, rho_terms: float, rho: float, n_terms: int) -> float:
    """Return a = ρ (n - q - 3) / (n + 1), at most 1."""
    used = sample.design.n_exact if sample.raw.annihilator is not None else 0
    n, q = max(sample.n_readings - used, 0), n_terms - used
    room = max(n - q - 3, 0) / (n + 1)
    fraction = rho * room if room else 0
    # Equation (4) overcorrects by a fraction of about (q + 2) / n. That is lost in the noise of Y,
    # unless many rows average it away at each reading.
    fraction = min(fraction, 1 - sample.sharing * (q + 2) / max(n, q + 2))
    return min(max(fraction, _ALWAYS_SAFE * rho_terms), 1.0)
