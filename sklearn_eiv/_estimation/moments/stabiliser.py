"""How much of the correction the data support, and whether they contradict the error.

Both rest on ρ, the smallest positive generalised eigenvalue in det(G - ρV) = 0: the largest
multiple of the stated error that leaves possible moments. The idea is that of Cheng,
Schneeweiss and Thamerus (2000).
"""

from math import prod
from typing import NamedTuple

import numpy as np

from ..._kernels.algebra import whitening
from ..._model.sample import Sample
from ..._typing import Array
from ..protocol import Conflict
from .equations import MomentEquations

# Equation (4) is tame while the correction takes no more than this fraction of the terms' moments
# in any direction, however few the rows and however closely Y follows the curve.
_ALWAYS_SAFE = 0.1
# An error that takes a smaller fraction than this cannot move the estimate enough to warn of.
_NEGLIGIBLE = 0.02
# The data contradict the error if log ρ is under -7 × 2.1^(order - 1) × tails / √n. That is
# several standard errors of log ρ, which grow by about this factor with each order. By
# simulation, it fires in well under 1% of samples whose error is stated rightly.
_ALARM, _ALARM_GROWTH = 7, 2.1
# In a huge sample, a smaller shortfall than this is not worth a warning.
_LARGEST_ALARMING = 0.9


class Stabiliser(NamedTuple):
    """The fraction a of the correction to apply, and what was found on the way."""

    correction: float
    conflict: Conflict | None
    reliability: float  # the least fraction of the terms' moments, in any direction, that is true


def stabilise(equations: MomentEquations, whitener: Array, origin: Array) -> Stabiliser:
    """Return a = ρ (n - q - 3) / (n + 1), at most 1.

    `whitener` whitens the free terms, and `origin` is a θ that meets the design's constraint.
    """
    sample = equations.sample
    if sample.is_exact:
        return Stabiliser(1.0, None, 1.0)
    rho_terms, rho = _largest_multiples(equations.naive, equations.excess, whitener, origin)
    conflict, shortfall = None, 1.0
    if rho <= _LARGEST_ALARMING and rho_terms * _NEGLIGIBLE < 1:
        conflict, shortfall = _conflict(equations)
    if sample.design.degree > 1:
        rho *= max(shortfall, 0.5)  # At the edge of the possible moments, a curve is wild.
    used = sample.design.n_exact if sample.raw.annihilator is not None else 0
    n, q = max(sample.sampling.n_readings - used, 0), whitener.shape[1] - used
    room = max(n - q - 3, 0) / (n + 1)
    supported = rho * room if room else 0
    if sample.sampling.shares_readings:
        # Equation (4) overcorrects by a fraction of about (q + 2) / n. That is lost in the noise of
        # Y, unless many rows average it away at each reading.
        supported = min(supported, 1 - (q + 2) / max(n, q + 2))
    correction = min(max(supported, _ALWAYS_SAFE * rho_terms), 1.0)
    return Stabiliser(correction, conflict, max(1 - 1 / rho_terms, 0))


def exceeds_unexplained_spread(sample: Sample) -> bool:
    """Return whether var U clearly passes the variance of W about its regression on Y and z.

    U is independent of both, so that bounds it whatever the curve. The log of a residual
    variance has standard error √(2/n), and "clearly" is 2.6 of those: one sample in 200.
    """
    if sample.is_exact or not sample.design.degree:
        return False
    sample = sample.allowing_for_covariates() if sample.has_many_covariates else sample
    used = 2 + len(sample.design) - sample.design.n_curve
    n = max(sample.sampling.n_readings - used, 1)
    rho = _up_to(MomentEquations(sample), 1) * (1 if sample.has_many_covariates else 1 + used / n)
    return bool(rho < sample.error.least_multiple * np.exp(-2.6 * np.sqrt(2 / n) - 3 / n))


def _largest_multiples(
    naive: Array, excess: Array, whitener: Array, origin: Array
) -> tuple[float, float]:
    """Return ρ for the terms alone, and for the terms with Y."""
    both = np.zeros((len(whitener) + 1, whitener.shape[1] + 1))
    both[:-1, :-1] = whitener
    theta = origin - both @ (both.T @ (naive @ origin))
    # The floor keeps an exact fit, or a constant Y, from dividing by zero.
    both[:, -1] = theta / max(theta @ naive @ theta, 1e-15) ** 0.5
    whitened = np.array([both.T @ excess @ both] * 2)
    whitened[0, -1] = whitened[0, :, -1] = 0
    alone, with_y = np.linalg.eigvalsh(whitened)[:, -1].tolist()
    return (1 / alone if alone > 0 else np.inf), (1 / with_y if with_y > 0 else np.inf)


def _up_to(equations: MomentEquations, degree: int) -> float:
    """Return ρ for the model with no power of x above `degree`."""
    design = equations.design
    kept = np.r_[np.flatnonzero(design.function <= degree), design.n_curve : len(design) + 1]
    naive, excess = equations.naive[np.ix_(kept, kept)], equations.excess[np.ix_(kept, kept)]
    return _largest_multiples(naive, excess, whitening(naive[:-1, :-1])[0], np.eye(len(kept))[-1])[
        1
    ]


def _conflict(equations: MomentEquations) -> tuple[Conflict | None, float]:
    """Return the lowest degree whose ρ is under what chance explains, and the least such ratio."""
    sample = equations.sample
    n = sample.sampling.n_readings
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
