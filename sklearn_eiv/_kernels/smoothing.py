"""Penalised least squares, and the choice of its penalty by restricted likelihood (REML).

The coefficients minimise Σ weight × residual² + Σ penalty × coefficient². A *rough* coefficient
has the penalty λ, which is to be chosen; each other has a fixed one, which may be zero.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, special

from .._typing import Array, Values

# Both are over the sum of the weights. The first settles coefficients that the rows do not. The
# values of λ run from no smoothing to a line, however unevenly x is spread.
_LEAST_FIXED, _TRIED = 1e-13, np.geomspace(1e-20, 1e10, 241)
# The variance that the rough terms give to the rows in all, over that of one row's noise. Its prior
# is level in its log, but in its fourth root under 1.
_SIGNALS = np.geomspace(1e-2, 1e22, 49)
_LOG_PRIOR = -np.log1p(1 / _SIGNALS) / 4


class Belief(NamedTuple):
    """The posterior of the rough coefficients."""

    log_evidence: float
    mean: Array
    products: Array  # the mean of each times each

    @classmethod
    def averaged(cls, beliefs: Sequence[Self], log_odds: Values = 0.0) -> Self:
        """Return it under a mixture of their priors."""
        logs, means, products = map(np.array, zip(*beliefs, strict=True))
        weights = special.softmax(logs + log_odds)
        return cls(float(logs.max()), weights @ means, products.T @ weights)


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
        return self._least(self._deviance(self.tried, n_residuals))

    def belief(self, prior: Array | None, n_residuals: float) -> Belief:
        """Return the posterior of the rough coefficients, whose size is unknown.

        The `prior` is a root of their covariance, up to a factor. None is the penalty's own.
        """
        (roots, along, axes), unexplained = self._spectrum, self._unexplained
        if prior is not None:
            # Rows of zeros keep every direction of the prior, seen or not.
            extra = max(prior.shape[1] - len(roots), 0)
            seen = np.vstack([roots[:, None] * (axes @ prior), np.zeros((extra, prior.shape[1]))])
            along = np.append(along, np.zeros(extra))
            # The default driver can fail to converge on so graded a matrix.
            left, roots, right = linalg.svd(seen, full_matrices=False, lapack_driver="gesvd")
            unexplained += np.sum((along - left @ (along @ left)) ** 2)
            along, axes = along @ left, right @ prior.T
        variances = _SIGNALS[:, None] / (roots @ roots + 1e-100)  # over that of the noise
        left_over = 1 / (1 + variances * roots**2)
        squares = unexplained + left_over @ along**2
        logs = _LOG_PRIOR + (np.log(left_over).sum(axis=1) - n_residuals * np.log(squares)) / 2
        weights, variances = np.exp(logs - logs.max()), variances * left_over
        means, total = variances * roots * along, weights.sum()
        products = means.T * weights @ means + np.diag(weights * squares / n_residuals @ variances)
        return Belief(
            logs.max() + np.log(total),
            weights @ means @ axes / total,
            axes.T @ products @ axes / total,
        )

    def nearest(self, rough: Array, terms: Array) -> float:
        """Return the λ whose fit is nearest to the one with these rough coefficients.

        The distance is the sum of squares over some `terms`: (the leading coefficients, points).
        """
        n_others, (roots, along, axes) = self._rough.start, self._spectrum
        others = self.triangle[:n_others]
        moves = np.vstack(
            [
                -linalg.solve_triangular(others[:, :n_others], others[:, self._rough]),
                np.eye(self.n_rough),
            ]
        )
        moves = moves[np.argsort(self.order)[: len(terms)]].T @ terms
        fits = roots * along / (roots**2 + self.tried[:, None]) @ axes
        return self._least(np.sum(((fits - rough) @ moves) ** 2, axis=1))

    def penalised_squares(self, penalty: Array) -> Array:
        """Return the least value of the objective under each λ."""
        roots, along, _ = self._spectrum
        return self._unexplained + 1 / (1 + roots**2 / penalty[..., None]) @ along**2

    def _deviance(self, penalty: Array, n_residuals: float) -> Array:
        """Return -2 log of the restricted likelihood, with the residuals' scale profiled out."""
        volume = np.log1p(self._spectrum[0] ** 2 / penalty[..., None]).sum(axis=-1)
        return n_residuals * np.log(self.penalised_squares(penalty)) + volume

    def _least(self, values: Array) -> float:
        """Return the λ at the bottom of a parabola through the least, given one for each tried."""
        best = int(np.clip(len(values) - 1 - values[::-1].argmin(), 1, len(values) - 2))
        below, at, above = values[best - 1 : best + 2].tolist()
        step = min(max((below - above) / (2 * max(below + above - 2 * at, 1e-100)), -1), 1)
        # Where the bottom is flat, its last digits are rounding's.
        return float(self.tried[best] * (_TRIED[1] / _TRIED[0]) ** round(step, 2))

    @property
    def _unexplained(self) -> float:
        """With no penalty. What the least fixed one leaves must not pass for a signal."""
        return float(self.triangle[-1, -1] ** 2 + 100 * _LEAST_FIXED * self.tried[0] / _TRIED[0])

    @property
    def _rough(self) -> slice:
        return slice(len(self.order) - self.n_rough, -1)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array, Array]:
        """Independent rough directions: the root of the information, y along each, and each."""
        left, roots, directions = np.linalg.svd(self.triangle[self._rough, self._rough])
        return roots, left.T @ self.triangle[self._rough, -1], directions


def _triangle(triangle: Array, rows: Array) -> Array:
    """Return the triangle of a QR decomposition, with more rows taken in."""
    return np.asarray(np.linalg.qr(np.vstack([triangle, rows]), mode="r"))
