"""The multiples of a standard error that make a band, and the p-value of a joint test."""

import numpy as np
from scipy import optimize, special, stats

from .._kernels.algebra import covariance_root, whitening
from .._model.design import Design
from .._typing import Array
from .degrees import Joint
from .estimate import t_multiple


def simultaneous_multiple(
    confidence_level: float, covariance: Array, design: Design, law: Joint
) -> float:
    """Return a multiple that covers the curve at every x, and every covariate, at once.

    Scheffé's always does. But the standardised error of one curve traces a path on a sphere,
    and the tube formula turns its length into a smaller bound.
    """
    rank, (factor, degrees), n_curve = max(design.n_free, 1), law, len(design.basis)
    multiple = float(np.sqrt(rank * stats.f.ppf(confidence_level, rank, _finite(degrees))))
    # Beside covariates, a polynomial's few terms leave next to nothing to gain.
    if n_curve > 2 and (design.spline or len(design) == n_curve) and design.origin is None:
        # The curve's error, less the part that goes with the errors of the covariates' terms.
        others, _ = whitening(covariance[n_curve:, n_curve:])
        shared = covariance[:n_curve, n_curve:] @ others
        root = covariance_root(covariance[:n_curve, :n_curve] - shared @ shared.T)
        path, n_others = design.basis.directions().T @ root, len(design) - n_curve
        closed = design.spline is None  # A spline's two ends have slopes of their own.
        multiple = min(tube_multiple(confidence_level, degrees, path, closed, n_others), multiple)
    return float(multiple / np.sqrt(factor))


def tube_multiple(
    confidence_level: float,
    degrees_of_freedom: float,
    path: Array,
    closed: bool,
    n_others: int = 0,
) -> float:
    """Return Hotelling's bound for the largest standardised error along a path.

    The errors are ``path @ (independent standard normals)``, over an estimate of their scale. To
    any of them may be added any combination of `n_others` further normals.
    """
    degrees = _finite(degrees_of_freedom)
    path = path / np.maximum(np.linalg.norm(path, axis=1, keepdims=True), 1e-300)
    length = np.linalg.norm(np.diff(path, axis=0), axis=1).sum()

    def excess(multiple: float) -> float:
        # The chances that the others, and then with one and two more normals, reach so far.
        ranks = np.maximum(n_others + np.arange(3), 1)
        none, one, two = special.fdtrc(ranks, degrees, multiple**2 / ranks) * [n_others > 0, 1, 1]
        at_the_start = none if closed else one
        return float(at_the_start + length / np.pi * (two - none) - (1 - confidence_level))

    lowest = float(t_multiple(confidence_level, degrees))
    if excess(lowest) <= 0:
        return np.inf if closed else lowest
    # In logs: over so wide a bracket the search could run out of steps.
    return float(np.exp(optimize.brentq(lambda log: excess(np.exp(log)), np.log(lowest), 21)))


def wald_pvalue(statistic: float, rank: int, law: Joint) -> float:
    """Return the p-value of a Wald statistic on `rank` contrasts."""
    return float(stats.f.sf(law.f(statistic, rank), rank, _finite(law.degrees)))


def _finite(degrees_of_freedom: float) -> float:
    return min(degrees_of_freedom, 1e10)
