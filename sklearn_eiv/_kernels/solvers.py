"""The iterations that several estimators share, and the roots of many polynomials at once."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
from numpy.polynomial import polynomial
from scipy.optimize import elementwise

from .._typing import Array

_MOST_STEPS = 200


class Quadratic(Protocol):
    """An objective near some parameters, to second order."""

    @property
    def parameters(self) -> Array:
        """Where it is taken."""

    @property
    def value(self) -> float:
        """The objective there."""

    @property
    def gradient(self) -> Array:
        """Its first derivatives."""

    def step(self, damping: float) -> Array:
        """Return Newton's step, with `damping` added to the curvature along every direction."""

    def length(self, step: Array) -> float:
        """Return the squared length of Newton's step; for a log-likelihood, in standard errors."""
        return float(self.gradient @ step)


_Point = TypeVar("_Point", bound=Quadratic)


def newton(
    at: Callable[[Array], _Point], start: Array, tolerance: float, damping: float = 0.0
) -> tuple[_Point, Array | None]:
    """Maximise by Newton's method, with Levenberg's damping where a step fails to gain.

    Return the last point, and the step that is left from there; None if the search failed. The
    `tolerance` is of that step's `length`.
    """
    point = at(start)
    for _ in range(_MOST_STEPS):
        step = point.step(0.0)
        if point.length(step) < tolerance:
            return point, step
        step = point.step(damping) if damping else step
        trial = at(point.parameters + step)
        if trial.value > point.value:
            point, damping = trial, damping / 10
        elif point.gradient @ step < tolerance**2:  # Rounding hides any further gain.
            break
        else:  # The second is enough to halve the step that failed.
            damping = max(4 * damping, point.gradient @ step / (step @ step))
    return point, None


def paule_mandel(
    chi_square: Callable[[float], tuple[float, float]],
    target: float,
    scatter: float,
    least: float,
    tolerance: float,
) -> tuple[float, bool]:
    """Return the variance of the scatter that brings χ² to its target, and whether it was found.

    `chi_square` gives χ² at a scatter, and how fast it falls there. The search goes from `scatter`
    down to `least` at most, by Newton's method on 1 / χ², which is nearly linear.
    """
    for _ in range(_MOST_STEPS):
        value, fall = chi_square(scatter)
        excess = value / target - 1
        if abs(excess) < tolerance or (excess < 0 and scatter <= least):
            return scatter, True
        scatter = max(scatter + excess * value / max(fall, 1e-300), scatter / 10)
    return scatter, False


def bracketed_roots(
    function: Callable[[Array, Array], Array], inner: Array, outer: Array, tolerance: float = 1e-13
) -> Array:
    """Return a root between each two ends; `inner` if the signs agree.

    ``function(x, index)`` gives the functions that `index` numbers, each at its own x.
    """
    if not len(inner):
        return inner
    ends, index = np.sort([inner, outer], axis=0), np.arange(len(inner))
    found = elementwise.find_root(function, ends, args=(index,), tolerances={"xatol": tolerance})
    return np.where(found.success, found.x, inner)


# --------------------------------------------------------------------------------------------------
# Real roots of polynomials, whose coefficients rise along the first axis.

# A smaller leading coefficient, beside the largest, is rounding noise.
_ROUNDING = 1e-14
_NEWTON_STEPS = 5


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
