"""The fitted curve, its standard errors, and the multiples of them that make a band."""

import numpy as np
from numpy.polynomial.polynomial import polyval, polyvander
from scipy import optimize, stats

from .._typing import Array
from .arrays import covariance_root


def curve_values(x: Array, z: Array, coef: Array) -> Array:
    """Return g(x) + z·γ."""
    terms = len(coef) - len(z)
    return polyval(x, coef[:terms]) + coef[terms:] @ z


def curve_variance(x: Array, z: Array, covariance: Array) -> Array:
    """Return the variance of g(x) + z·γ."""
    design = np.hstack([polyvander(x, len(covariance) - len(z) - 1), z.T])
    return np.maximum(np.einsum("ij,ij->i", design @ covariance, design), 0)


def pointwise_multiple(confidence_level: float, freedom: float) -> float:
    """Return the two-sided quantile of Student's t."""
    return float(stats.t.isf((1 - confidence_level) / 2, freedom))


def simultaneous_multiple(
    confidence_level: float, freedom: float, covariance: Array, degree: int
) -> float:
    """Return a multiple that covers the curve at every x, and every z, at once.

    With covariates this is Scheffé's. Without, the standardised error of the curve traces a
    closed path on a sphere, and the tube formula turns its length into a smaller bound.
    """
    rank = len(covariance)
    scheffe = float(np.sqrt(rank * stats.f.ppf(confidence_level, rank, freedom)))
    if rank > degree + 1 or degree < 2:
        return scheffe
    angle = np.linspace(-np.pi / 2, np.pi / 2, 2001)[:, None]
    powers = np.arange(rank)
    # With x = tan(angle), this is (1, x, ..., x^p) up to a factor that keeps it finite.
    path = (np.sin(angle) ** powers * np.cos(angle) ** powers[::-1]) @ covariance_root(covariance)
    path /= np.maximum(np.linalg.norm(path, axis=1, keepdims=True), 1e-300)
    length = np.linalg.norm(np.diff(path, axis=0), axis=1).sum()

    def excess(multiple: float) -> float:
        crossings = length / np.pi * (1 + multiple**2 / freedom) ** (-freedom / 2)
        return float(crossings - (1 - confidence_level))

    lowest = pointwise_multiple(confidence_level, freedom)
    if excess(scheffe) >= 0 or excess(lowest) <= 0:
        return scheffe
    return float(optimize.brentq(excess, lowest, scheffe))
