"""The mean of X, given what is known exactly of a row."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from .._kernels.algebra import squares, whitening
from .._kernels.quantiles import quantiles
from .._model.rows import Rows
from .._storage import stored_as
from .._typing import Array

# Yields the same standardised rows, in blocks, at each call.
Blocks = Callable[[], Iterable[Rows]]

# The error's sd is held between these quantiles, so that no odd bar is extrapolated to.
_USUAL_SDS = (0.05, 0.95)


@stored_as("trend")
@dataclass(frozen=True)
class Trend:
    """The least-squares regression of W on the exact covariates and on the error's sd."""

    coef: Array
    root: Array  # of the inverse of the predictors' weighted sums of squares
    usual_sds: Array

    @classmethod
    def fit(cls, blocks: Blocks) -> "Trend":
        """Fit it with `trend_weights`."""
        sds, weights = np.hstack([(_error_sd(rows), trend_weights(rows)) for rows in blocks()])
        usual = quantiles(sds, _USUAL_SDS, weights)
        sums = np.sum(
            [squares(np.vstack([_predictors(r, usual), r.w]), trend_weights(r)) for r in blocks()],
            axis=0,
        )
        root, _ = whitening(sums[:-1, :-1])
        return cls(root @ (root.T @ sums[:-1, -1]), root, usual)

    def __call__(self, rows: Rows) -> Array:
        return self.coef @ _predictors(rows, self.usual_sds)

    def leverage(self, rows: Rows) -> Array:
        """Return the leverage that each row has, or would have, at unit weight."""
        return np.sum((self.root.T @ _predictors(rows, self.usual_sds)) ** 2, axis=0)


def trend_weights(rows: Rows) -> Array:
    """Return each row's weight in the population, lowered where its bar is too wide to help."""
    weights = np.ones(len(rows)) if rows.population is None else rows.population
    return weights if rows.relevance is None else weights * rows.relevance


def _error_sd(rows: Rows) -> Array:
    return np.broadcast_to(np.sqrt(rows.law.variance), len(rows))


def _predictors(rows: Rows, usual_sds: Array) -> Array:
    # Bars that differ only by rounding predict nothing.
    above_least = np.round(np.clip(_error_sd(rows), *usual_sds) - usual_sds[0], 12)
    return np.vstack([np.ones(len(rows)), rows.z, above_least])
