"""The multiples of a standard error that make a band, and the p-value of a joint test."""

import numpy as np
from scipy import optimize, special, stats

from .._kernels.algebra import covariance_root
from .._model.design import Design
from .._typing import Array
from .degrees import Joint
from .estimate import Estimate, t_multiple


def simultaneous_multiple(confidence_level: float, estimate: Estimate, design: Design) -> float:
    """Return a multiple that covers the curve at every x, and every covariate, at once.

    With covariates this is Scheffé's. Without, the standardised error of the curve traces a
    closed path on a sphere, and the tube formula turns its length into a smaller bound.
    """
    rank, (factor, degrees) = max(design.n_free, 1), estimate.joint()
    multiple = float(np.sqrt(rank * stats.f.ppf(confidence_level, rank, _finite(degrees))))
    if len(design) == len(design.basis) and rank > 2 and design.origin is None:
        path = design.basis.directions().T @ covariance_root(estimate.covariance)
        multiple = min(tube_multiple(confidence_level, degrees, path, closed=True), multiple)
    return float(multiple / np.sqrt(factor))


def tube_multiple(
    confidence_level: float, degrees_of_freedom: float, path: Array, closed: bool
) -> float:
    """Return Hotelling's bound for the largest standardised error along a path.

    The errors are ``path @ (independent standard normals)``, over an estimate of their scale.
    """
    degrees = _finite(degrees_of_freedom)
    path = path / np.maximum(np.linalg.norm(path, axis=1, keepdims=True), 1e-300)
    length = np.linalg.norm(np.diff(path, axis=0), axis=1).sum()

    def excess(multiple: float) -> float:
        crossings = length / np.pi * np.exp(-degrees / 2 * np.log1p(multiple**2 / degrees))
        at_the_start = 0 if closed else 2 * special.stdtr(degrees, -multiple)
        return float(crossings + at_the_start - (1 - confidence_level))

    lowest = float(t_multiple(confidence_level, degrees))
    if excess(lowest) <= 0:
        return np.inf if closed else lowest
    return float(optimize.brentq(excess, lowest, 1e9))


def wald_pvalue(statistic: float, rank: int, law: Joint) -> float:
    """Return the p-value of a Wald statistic on `rank` contrasts."""
    return float(stats.f.sf(law.factor * statistic / rank, rank, _finite(law.degrees)))


def _finite(degrees_of_freedom: float) -> float:
    return min(degrees_of_freedom, 1e10)
