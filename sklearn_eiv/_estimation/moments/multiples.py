"""The largest multiple of the stated error that the moments can hold, and whether 1 is too much.

That multiple is ρ, the smallest positive generalised eigenvalue in det(G - ρV) = 0.
"""

from math import prod

import numpy as np

from ..._kernels.algebra import largest_eigenvalue, whitening
from ..._model.sample import Sample
from ..._typing import Array
from ..protocol import Conflict
from .equations import MomentEquations

# An error that takes a smaller fraction than this cannot move the estimate enough to warn of.
_NEGLIGIBLE = 0.02
# The data contradict the error if log ρ is under -7 × 2.1^(order - 1) × tails / √n. That is
# several standard errors of log ρ, which grow by about this factor with each order. By
# simulation, it fires in well under 1% of samples whose error is stated rightly.
_ALARM, _ALARM_GROWTH = 7, 2.1
# In a huge sample, a smaller shortfall than this is not worth a warning.
_LARGEST_ALARMING = 0.9


def exceeds_unexplained_spread(sample: Sample) -> bool:
    """Return whether var U clearly passes the variance of W about its regression on Y and z.

    U is independent of both, so that bounds it whatever the curve. The log of a residual
    variance has standard error √(2/n), and "clearly" is 2.6 of those: one sample in 200.
    """
    if sample.is_exact or not sample.design.degree or sample.raw.limit is not None:
        return False
    sample = sample.allowing_for_covariates() if sample.has_many_covariates else sample
    used = 2 + len(sample.design) - sample.design.n_curve
    n = max(sample.n_readings - used, 1)
    rho = _up_to(MomentEquations(sample), 1) * (1 if sample.has_many_covariates else 1 + used / n)
    return bool(rho < sample.error.least_multiple * np.exp(-2.6 * np.sqrt(2 / n) - 3 / n))


def largest_multiples(
    naive: Array, excess: Array, whitener: Array, origin: Array
) -> tuple[float, float]:
    """Return ρ for the terms alone, and for the terms with Y.

    `whitener` whitens the free terms, and `origin` is a θ that meets the design's constraint.
    """
    both = np.zeros((len(whitener) + 1, whitener.shape[1] + 1))
    both[:-1, :-1] = whitener
    theta = origin - both @ (both.T @ (naive @ origin))
    # The floor keeps an exact fit, or a constant Y, from dividing by zero.
    both[:, -1] = theta / max(theta @ naive @ theta, 1e-15) ** 0.5
    alone, with_y = largest_eigenvalue(excess, both[:, :-1]), largest_eigenvalue(excess, both)
    return (1 / alone if alone > 0 else np.inf), (1 / with_y if with_y > 0 else np.inf)


def _up_to(equations: MomentEquations, degree: int) -> float:
    """Return ρ for the model with no power of x above `degree`."""
    design = equations.design
    kept = np.r_[np.flatnonzero(design.function <= degree), design.n_curve : len(design) + 1]
    naive, excess = equations.naive[np.ix_(kept, kept)], equations.excess[np.ix_(kept, kept)]
    whitener, _ = whitening(naive[:-1, :-1])
    return largest_multiples(naive, excess, whitener, np.eye(len(kept))[-1])[1]


def may_conflict(rho_terms: float, rho: float) -> bool:
    """Return whether the whole model's ρ is low enough for `find_conflict` to matter."""
    return not (rho > _LARGEST_ALARMING or rho_terms * _NEGLIGIBLE >= 1)


def find_conflict(equations: MomentEquations) -> tuple[Conflict | None, float]:
    """Return the lowest degree whose ρ is under what chance explains, and the least such ratio."""
    sample = equations.sample
    n = sample.n_readings
    if sample.raw.annihilator is not None:
        n = max(n - sample.design.n_exact, 1)
    if len(sample) <= len(sample.design) + 1:  # Y has no scatter left to show.
        return None, 1.0
    conflict, shortfall = None, 1.0
    for degree in range(1, sample.design.degree + 1):
        rho = _up_to(equations, degree)
        # Tails heavier than the normal's let a few rows decide the moments.
        tails = max(equations.naive[degree, degree] / prod(range(1, 2 * degree, 2)), 1)
        chance = _ALARM * _ALARM_GROWTH ** (degree - 1) * tails / np.sqrt(n)
        bound = sample.error.least_multiple * min(_LARGEST_ALARMING, np.exp(-chance))
        if rho < bound:
            conflict, shortfall = conflict or Conflict(rho, degree), min(shortfall, rho / bound)
    return conflict, shortfall
