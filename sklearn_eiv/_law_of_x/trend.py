"""The mean of X, given what is known exactly of a row."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

from .._kernels.algebra import squares, whitening
from .._kernels.quantiles import quantiles
from .._model.rows import Rows
from .._storage import stored_as
from .._typing import Array

# Yields the same standardised rows, in blocks, at each call.
Blocks = Callable[[], Iterable[Rows]]

# The error's sd is held between these quantiles, so that no odd bar is extrapolated to.
_USUAL_SDS = (0.05, 0.95)
# The trend may bend about these quantiles of its index, which is scaled to have them 4 apart, as a
# standard normal does. Even an index with no slope can then follow a U. A change of slope at a bend
# has a prior sd of about this.
_BENDS, _BEND_RANGE, _BEND_SD = (0.02, 0.2, 0.5, 0.8, 0.98), 4, 0.5
_ROUNDING = 1e-9  # W has variance 1.


@stored_as("trend")
@dataclass(frozen=True)
class Trend:
    """The regression of W on the exact covariates, the error's sd, and bends in their index."""

    usual_sds: Array
    index: Array = field(default_factory=lambda: np.empty(0))  # those with no bends, scaled
    bends: Array = field(default_factory=lambda: np.empty(0))  # values of the index
    coef: Array = field(default_factory=lambda: np.empty(0))
    root: Array = field(default_factory=lambda: np.empty(0))  # of the inverse normal equations

    @classmethod
    def fit(cls, blocks: Blocks) -> "Trend":
        """Fit it by least squares with `trend_weights`: first straight, and then with bends."""
        sds, weights = np.hstack([(_error_sd(rows), trend_weights(rows)) for rows in blocks()])
        straight = cls(quantiles(sds, _USUAL_SDS, weights))._solved(blocks)
        bends = quantiles(np.hstack([straight(rows) for rows in blocks()]), _BENDS, weights)
        if np.ptp(bends) < _ROUNDING:
            return straight
        scale = _BEND_RANGE / np.ptp(bends)
        return replace(straight, index=scale * straight.coef, bends=scale * bends)._solved(blocks)

    def __call__(self, rows: Rows) -> Array:
        return self.coef @ self._predictors(rows)

    def leverage(self, rows: Rows) -> Array:
        """Return the leverage that each row has, or would have, at unit weight."""
        return np.sum((self.root.T @ self._predictors(rows)) ** 2, axis=0)

    def errors(self, rows: Rows) -> Array:
        """Return independent errors of the trend about its mean, if the remainder's sd is 1."""
        level = np.linalg.lstsq(self.root, np.eye(len(self.root), 1))[0]
        return (self.root @ linalg.null_space(level.T)).T @ self._predictors(rows)

    def studentise(self, rows: Rows) -> tuple[Array, Array]:
        """Return the remainders of the rows of the fit over the root of 1 - h, and that 1 - h."""
        each = trend_weights(rows) / (1 if rows.counts is None else rows.counts)
        left = np.maximum(1 - each * self.leverage(rows), 1e-9)
        return (rows.w - self(rows)) / np.sqrt(left), left

    def _solved(self, blocks: Blocks) -> "Trend":
        stacks = ((np.vstack([self._predictors(r), r.w]), trend_weights(r)) for r in blocks())
        sums = sum((squares(*stack) for stack in stacks), np.zeros(()))
        ridge = np.arange(len(sums) - 1) >= len(sums) - 1 - len(self.bends)
        # W has variance 1, which bounds that of the remainder.
        root, _ = whitening(sums[:-1, :-1] + np.diag(ridge / _BEND_SD**2))
        return replace(self, coef=root @ (root.T @ sums[:-1, -1]), root=root)

    def _predictors(self, rows: Rows) -> Array:
        # Bars that differ only by rounding predict nothing.
        above_least = np.round(np.clip(_error_sd(rows), *self.usual_sds) - self.usual_sds[0], 12)
        linear = np.vstack([np.ones(len(rows)), rows.z, above_least])
        if not len(self.bends):
            return linear
        # Hyperbolas, which are straight far from their bend.
        rounding = np.ptp(self.bends) / len(self.bends)
        return np.vstack([linear, np.hypot(self.index @ linear - self.bends[:, None], rounding)])


def trend_weights(rows: Rows) -> Array:
    """Return each row's weight in the population, lowered where its bar is too wide to help."""
    weights = rows.stands_for
    return weights if rows.relevance is None else weights * rows.relevance


def _error_sd(rows: Rows) -> Array:
    return np.broadcast_to(np.sqrt(rows.law.variance), len(rows))
