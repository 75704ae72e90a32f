"""Penalised least squares, and the choice of its penalty by restricted likelihood (REML).

The coefficients minimise Σ weight × residual² + Σ penalty × coefficient². A *rough* coefficient
has the penalty λ, which is to be chosen; each other has a fixed one, which may be zero.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg, optimize

from .._typing import Array

# Both are over the sum of the weights. The first settles coefficients that the rows do not. The
# values of λ run from no smoothing to a line, however unevenly x is spread.
_LEAST_FIXED, _TRIED = 1e-13, np.geomspace(1e-20, 1e10, 241)


@dataclass(frozen=True)
class PenalisedFit:
    """The solution under one λ."""

    coef: Array
    penalties: Array
    whitener: Array  # of the weighted sum of squares plus the penalties

    @property
    def effective_terms(self) -> Array:
        """How much of a degree of freedom each coefficient uses, from 0 to 1."""
        return 1 - self.penalties * np.vecdot(self.whitener, self.whitener)


@dataclass(frozen=True)
class PenalisedSquares:
    """The rows and the fixed penalties, reduced to the triangle of their QR decomposition.

    Sums of squares would lose the smoothest directions where x spans several decades.
    """

    triangle: Array  # its columns are in `order`, and then y
    order: Array  # of the coefficients, with the rough ones last
    n_rough: int
    fixed: Array
    tried: Array

    @classmethod
    def of(cls, stacks: Iterable[Array], is_rough: Array, fixed: Array, size: float) -> Self:
        """Reduce stacks of the terms and y, each times the root of its weight: (columns, rows)."""
        order, fixed = np.argsort(is_rough, kind="stable"), fixed + _LEAST_FIXED * size
        fixed[is_rough] = 0
        triangle = np.diag(np.sqrt(np.r_[fixed[order], 0]))
        for stack in stacks:
            triangle = _triangle(triangle, stack[np.r_[order, -1]].T)
        return cls(triangle, order, int(is_rough.sum()), fixed, size * _TRIED)

    def solve(self, penalty: float) -> PenalisedFit:
        """Return the fit with this λ."""
        penalty, width = np.clip(penalty, *self.tried[[0, -1]]), len(self.order)
        added = np.sqrt(penalty) * np.eye(width, width + 1)[width - self.n_rough :]
        triangle = _triangle(self.triangle, added)
        inverse = linalg.solve_triangular(triangle[:-1, :-1], np.eye(width))
        whitener = inverse[np.argsort(self.order)]
        penalties = self.fixed.copy()
        penalties[self.order[width - self.n_rough :]] = penalty
        return PenalisedFit(whitener @ triangle[:-1, -1], penalties, whitener)

    def rough_directions(self, fit: PenalisedFit) -> Array:
        """Return the fit's rough directions, apart from the others, with information 1 in all."""
        directions = fit.whitener[:, len(self.order) - self.n_rough :]
        information = np.sum((self.triangle[:, :-1] @ directions[self.order]) ** 2)
        return directions / np.sqrt(max(information, 1e-300))

    def most_likely(self, n_residuals: float) -> float:
        """Return the λ of greatest restricted likelihood, if the residuals count as so many."""
        best = int(np.argmin(self._deviance(self.tried, n_residuals)))
        low, high = self.tried[[max(best - 1, 0), min(best + 1, len(_TRIED) - 1)]]
        if not self._slope(low, n_residuals) < 0 < self._slope(high, n_residuals):
            return float(self.tried[best])
        return float(optimize.brentq(self._slope, low, high, (n_residuals,), xtol=1e-13 * low))

    def least_plausible(self, n_residuals: float, deviance: float) -> float:
        """Return the least λ whose deviance is within so much of the best."""
        best = self.most_likely(n_residuals)
        limit = self._deviance(np.array(best), n_residuals) + deviance
        tried = np.r_[self.tried[self.tried < best], best]
        excess = self._deviance(tried, n_residuals) - limit
        last = int(np.argmax(excess < 0))
        ends = slice(max(last - 1, 0), last + 1)
        return float(np.exp(np.interp(0, -excess[ends], np.log(tried[ends]))))

    def penalised_squares(self, penalty: Array) -> Array:
        """Return the least value of the objective under each λ."""
        information, squares = self._spectrum
        unexplained = self.triangle[-1, -1] ** 2 + 1e-300
        return unexplained + 1 / (1 + information / penalty[..., None]) @ squares

    def _deviance(self, penalty: Array, n_residuals: float) -> Array:
        """Return -2 log of the restricted likelihood, with the residuals' scale profiled out."""
        volume = np.log1p(self._spectrum[0] / penalty[..., None]).sum(axis=-1)
        return n_residuals * np.log(self.penalised_squares(penalty)) + volume

    def _slope(self, penalty: float, n_residuals: float) -> float:
        """Return the derivative of `_deviance` in log λ."""
        information, squares = self._spectrum
        kept = information / (information + penalty)
        roughness = (kept * penalty / (information + penalty)) @ squares
        whole = self.penalised_squares(np.array(penalty))
        return float(n_residuals * roughness / whole - kept.sum())

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """The information on each independent rough direction, and the square of y along it."""
        rough = slice(len(self.order) - self.n_rough, -1)
        directions, roots, _ = np.linalg.svd(self.triangle[rough, rough])
        return roots**2, (directions.T @ self.triangle[rough, -1]) ** 2


def _triangle(triangle: Array, rows: Array) -> Array:
    """Return the triangle of a QR decomposition, with more rows taken in."""
    return np.asarray(np.linalg.qr(np.vstack([triangle, rows]), mode="r"))
