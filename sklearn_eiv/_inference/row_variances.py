"""The variance of each row's residual: what its errors imply, and what the residuals add."""

from collections.abc import Callable, Iterable

import numpy as np

from .._kernels.algebra import squares, total
from .._model.row_variance import variance_given_reading
from .._model.rows import product
from .._model.sample import Sample
from .._typing import Array
from .estimate import Influence, Solution

# An excess over the bars is taken as a common factor on them, unless a constant scatter lowers
# the deviance by this much. Chance alone would else give precise rows the scatter of rough ones.
_CLEARLY_CONSTANT = 4.0
# Residuals that say little of the factor count as showing no excess, up to this many rows' worth.
_MOST_DISCOUNTED = 2
_ROUNDS = 4


class RowModel:
    """The model in which a row's variance is what its errors imply, plus an excess.

    Attributes
    ----------
    leverage
        The derivative of each row's fitted value in its own Y.
    floor
        The covariance of the estimate with no excess, if `y_sd` or the scatter was stated.
    """

    def __init__(
        self, sample: Sample, solution: Solution, blocks: Callable[[], Iterable[Influence]]
    ) -> None:
        self._counts, self._is_complete = sample.raw.counts, sample.scatter is not None
        self._given_scatter = solution.scatter
        from_stated = from_unit = np.zeros(())  # Covariances of the estimate.
        columns = []
        for rows, _, sensitivity, terms, residual in blocks():
            stated = variance_given_reading(rows, sample.design, solution.coef, sample.scatter or 0)
            sensitivity = sensitivity / sample.size
            from_stated = from_stated + squares(sensitivity, product(rows.counts, stated))
            from_unit = from_unit + squares(sensitivity, rows.counts)
            columns.append([stated, np.einsum("ij,ij->j", sensitivity, terms), residual**2])
        self._stated, self.leverage, self._squares = np.hstack(columns)
        self.floor = from_stated if self._is_complete or sample.raw.y_sd is not None else None
        of_fit = np.hstack(
            [
                [
                    np.einsum("ij,ij->j", c @ block.terms, block.terms)
                    for c in (from_stated, from_unit)
                ]
                for block in blocks()
            ]
        )
        # The variance of a residual: of Y, less twice its covariance with the fit, plus the fit's.
        self._at_stated = np.maximum(self._stated * (1 - 2 * self.leverage) + of_fit[0], 0)
        self._per_scatter = np.maximum(1 - 2 * self.leverage + of_fit[1], 0)

    def fitted(self) -> tuple[Array, Array]:
        """Return each row's variance, and the expectation of its squared residual."""
        # How much of each row's residual is free; with none, the bars are all there is.
        free = np.clip(1 - self.leverage, 0, 1) * (self._per_scatter > 1e-9)
        free = free if self._counts is None else free * self._counts
        if self._is_complete or free.sum() < 0.5:
            return self._stated, self._at_stated
        scatter = self._scatter(free) if self._given_scatter is None else self._given_scatter
        constant = self._stated + scatter, self._at_stated + scatter * self._per_scatter
        if (
            self._given_scatter
            or self.floor is None
            or not scatter
            or not self._at_stated[free > 0].all()
        ):
            return constant
        # A residual that is mostly the fit's own error would widen just the intervals that miss.
        part = _ratio(self.own_part(self._stated, self._at_stated), 1 - self.leverage)
        own = free * np.clip(part, 0, 1) ** 3
        whole = min(own.sum() + _MOST_DISCOUNTED, free.sum())
        factor = 1 + max(float(own @ (_ratio(self._squares, self._at_stated) - 1) / whole), 0)
        common = factor * self._stated, factor * self._at_stated
        gain = free @ (self._deviance(common[1]) - self._deviance(constant[1]))
        return constant if gain > _CLEARLY_CONSTANT else common

    def own_part(self, variance: Array, expected: Array) -> Array:
        """Return the part of each squared residual that is the row's own noise: 1 - h, if alike.

        The rest is the fit's error, and says nothing of this row's variance.
        """
        return np.minimum(_ratio(variance * (1 - self.leverage) ** 2, expected), 1)

    def _scatter(self, free: Array) -> float:
        """Regress the squared residuals on their expectation, by iterated weights."""
        scatter = float(total(self._squares, self._counts) / total(self._per_scatter, self._counts))
        for _ in range(_ROUNDS):
            expected = self._at_stated + scatter * self._per_scatter
            if not expected.any():
                return 0.0
            # The floor keeps the rows with no stated error from taking all the weight.
            expected = expected / expected.mean() + 0.01 * self._per_scatter
            weights = free * _ratio(self._per_scatter, expected**2)
            excess = weights @ (self._squares - self._at_stated) / (weights @ self._per_scatter)
            scatter = max(float(excess), 0.0)
        return scatter

    def _deviance(self, expected: Array) -> Array:
        return np.log(np.maximum(expected, 1e-300)) + _ratio(self._squares, expected)


def _ratio(numerator: Array, denominator: Array) -> Array:
    return np.divide(
        numerator, denominator, out=np.zeros_like(numerator), where=denominator > 1e-150
    )
