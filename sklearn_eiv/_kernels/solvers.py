"""Roots of many functions at once. A polynomial's coefficients rise along the first axis."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import polynomial

from .._typing import Array

# A smaller leading coefficient, beside the largest, is rounding noise.
_ROUNDING = 1e-14
_NEWTON_STEPS, _MOST_SECANTS = 5, 100


def real_roots(coef: Array) -> Array:
    """Return each column's real roots in order, and then NaN: (degree, columns)."""
    sizes, roots = np.abs(coef[1:]), np.full((len(coef) - 1, coef.shape[1]), np.nan)
    counts = sizes > _ROUNDING * sizes.max(axis=0, initial=0)
    degrees = (counts * np.arange(1, len(coef))[:, None]).max(axis=0, initial=0)
    for degree in filter(None, np.flatnonzero(np.bincount(degrees))):
        own = coef[: degree + 1, degrees == degree]
        found = _unpolished_roots(own)
        for _ in range(2 * (degree > 2)):  # A tiny leading coefficient costs eigenvalues digits.
            found -= _newton_step(own, found)
        roots[:degree, degrees == degree] = found
    return roots


def nearest_roots(coef: Array) -> Array:
    """Return each column's nearest root below zero, and above; infinite where there is none.

    Each polynomial must be negative at zero, and of degree 2 or more. Most are convex out to the
    roots that Newton's method finds, and so have no nearer ones.
    """
    with np.errstate(all="ignore"):
        roots = _unpolished_roots(coef[:3])
        for _ in range(_NEWTON_STEPS):
            roots -= (step := _newton_step(coef, roots))
        further = np.abs(polynomial.polyder(coef, 2))
        further[0] = 0
        is_convex = 2 * coef[2] > polynomial.polyval(np.abs(roots).max(axis=0), further, False)
        is_found = (
            (np.abs(step) <= 1e-9 * np.abs(roots)).all(axis=0) & (roots[0] < 0) & (roots[1] > 0)
        )
    if (others := ~(is_convex & is_found)).any():
        # The nearest roots are the largest in 1 / distance, and those are found to full precision.
        inverses = np.nan_to_num(_unpolished_roots(coef[::-1, others]))
        extremes = np.abs([inverses.min(axis=0, initial=0), inverses.max(axis=0, initial=0)])
        with np.errstate(divide="ignore"):
            roots[:, others] = np.c_[[-1, 1]] / extremes
    return roots


def bracketed_roots(function: Callable[[Array, Array], Array], inner: Array, outer: Array) -> Array:
    """Return a root between each two ends, by the Illinois rule; `inner` if the signs agree.

    ``function(x, index)`` gives the functions that `index` numbers, each at its own x.
    """
    index, roots = np.arange(len(inner)), inner.copy()
    tolerance = 1e-13 * np.abs(outer - inner)
    state = np.array([inner, outer, function(inner, index), function(outer, index)])
    going = np.sign(state[2]) * np.sign(state[3]) < 0
    roots[state[3] == 0] = outer[state[3] == 0]
    for _ in range(_MOST_SECANTS):
        if not going.any():
            break
        index, (old, new, at_old, at_new) = index[going], state[:, going]
        roots[index] = x = new - at_new / (at_new - at_old) * (new - old)
        value = function(x, index)
        crossed = np.sign(value) != np.sign(at_new)
        state = np.array(
            [np.where(crossed, new, old), x, np.where(crossed, at_new, at_old / 2), value]
        )
        going = (np.abs(x - new) > tolerance[index]) & (value != 0)
    return roots


def _unpolished_roots(coef: Array) -> Array:
    degree = len(coef) - 1
    if degree == 1:
        return -coef[:1] / coef[1]
    if degree == 2:
        c, b, a = coef / np.abs(coef).max(axis=0)
        with np.errstate(invalid="ignore", divide="ignore"):  # No two like terms are subtracted.
            half = -(b + np.copysign(np.sqrt(b * b - 4 * a * c), b)) / 2
            first, second = half / a, np.where(half, c / half, 0)
        return np.array([np.minimum(first, second), np.maximum(first, second)])
    companion = np.tile(np.eye(degree, k=1), (coef.shape[1], 1, 1))
    companion[:, :, 0] = -(coef[-2::-1] / coef[-1]).T
    roots = np.linalg.eigvals(companion)
    return np.sort(np.where(roots.imag == 0, roots.real, np.nan)).T


def _newton_step(coef: Array, x: Array) -> Array:
    value, slope = coef[-1] * x + coef[-2], coef[-1]
    for coefficient in coef[-3::-1]:
        value, slope = value * x + coefficient, slope * x + value
    return value / np.where(slope, slope, np.inf)
