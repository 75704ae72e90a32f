"""The covariances of the least-distance fit, and its bias."""

from collections.abc import Iterator

import numpy as np

from ..._kernels.algebra import inverse_within, squares, weighted
from ..._model.rows import Rows, product
from ..._model.sample import Sample
from ..._model.sampling import Totals
from ..._typing import Array
from ..estimate import Influence, Solution
from ..moments import free_whitening
from .distance import Tangent, nearest_points, with_v
from .search import State


class Linearisation:
    """The estimating equations at the minimum, to first order in the errors.

    The score is the design row at the nearest point times the multiplier. Its Jacobian is the
    information less what the nearest points' own errors add to it. An estimated scatter makes
    the squared standardised residuals average 1, which adds `_by_scatter` times their excess.
    """

    def __init__(self, sample: Sample, state: State) -> None:
        self._sample, self._state, design = sample, state, sample.design
        jacobian, by_scatter, bias = state.information.copy(), np.zeros(()), np.zeros(())
        for rows, distances, tangent in state.tangents(sample):
            terms, derivatives, pull = self._rows(rows, tangent)
            weights = np.asarray(product(rows.mass, 1 / tangent.variance))
            jacobian += squares(pull, weights / tangent.variance) - self._errors(
                rows, derivatives, weights
            )
            by_scatter = by_scatter + pull @ weights / sample.size
            # Off the tangent, a residual has mean -g″ var(x) / 2.
            bend = state.coef @ design.row(nearest_points(rows, design, state.coef, tangent), 2)
            bias = bias - terms @ (weights * bend * distances.left_in_x(tangent) / 2)
        self._by_scatter = by_scatter * (sample.scatter is None and state.scatter > 0)
        frame, _ = free_whitening(state.information, design)
        self._gain = sample.size * inverse_within(jacobian, frame)
        self.bias = float(np.linalg.norm(frame.T @ bias))
        self._shifts = self._changes() @ self._gain
        noise = sample.law_noise(self._shifts)
        self.from_bars: Array = frame @ frame.T + noise.T @ noise

    def solution(self) -> Solution:
        """Return the coefficients with their sandwich."""
        totals = Totals(self._sample.sampling)
        for block in self._blocks():
            totals.add(block.rows, block.influence)
        sandwich = self._sample.covariance(totals, self._shifts)
        return Solution(self._state.coef, sandwich, self._shifts, self._blocks)

    def _blocks(self) -> Iterator[Influence]:
        for rows, _, tangent in self._state.tangents(self._sample):
            design = self._sample.design
            terms = design.row(nearest_points(rows, design, self._state.coef, tangent))
            sensitivity = weighted(self._gain @ terms / tangent.variance, rows.weights)
            excess = weighted(tangent.residual * tangent.multiplier - 1, rows.weights)
            influence = sensitivity * tangent.residual + np.outer(
                self._gain @ self._by_scatter, excess
            )
            yield Influence(rows, influence, sensitivity, terms, tangent.residual)

    def _rows(self, rows: Rows, tangent: Tangent) -> tuple[Array, Array, Array]:
        """Return the design row, its derivative in x, and its covariance with the residual."""
        design, coef = self._sample.design, self._state.coef
        points = nearest_points(rows, design, coef, tangent)
        derivatives = design.row(points, 1)
        pull = derivatives * tangent.with_u
        pull[design.noisy] = with_v(rows, design, coef, tangent)
        return design.row(points), derivatives, pull

    def _errors(self, rows: Rows, derivatives: Array, weights: Array) -> Array:
        """Return the weighted sum of the covariances of the design row's errors."""
        noisy = self._sample.design.noisy
        errors = squares(derivatives, weights * rows.law.variance)
        if rows.u_covariance is not None:
            with_u = (rows.u_covariance[:-1] * weights) @ derivatives.T
            errors[noisy] += with_u
            errors[:, noisy] += with_u.T
        if rows.v_covariance is not None:
            errors[noisy, noisy] += rows.v_covariance[:, :-1] @ weights
        return errors

    def _changes(self) -> Array:
        """Return how far one unit of each variation, a change of one variance, moves the score."""
        sample, design, coef = self._sample, self._sample.design, self._state.coef
        changes = np.zeros((len(sample.variations), len(design)))
        growths = [sample.error.growth(variation) for variation in sample.error.variations]
        for rows, _, tangent in self._state.tangents(sample) if len(changes) else ():
            _, derivatives, pull = self._rows(rows, tangent)
            weights = np.asarray(product(rows.mass, 1 / tangent.variance))
            by_variance = pull / tangent.variance - self._by_scatter[:, None]
            of_u = weights * rows.law.variance * tangent.slope
            changes += np.outer(growths, derivatives @ of_u + by_variance @ (of_u * tangent.slope))
            for k, variation in enumerate(sample.variations):
                if variation.growth and rows.v_covariance is not None:
                    own, term = variation.covariate, design.noisy.start + variation.covariate
                    of_v = variation.growth * weights * rows.v_covariance[own, own] * coef[term]
                    changes[k] += by_variance @ (of_v * coef[term])
                    changes[k, term] += of_v.sum()
        gains = np.array([variation.gain for variation in sample.variations])
        return changes * gains[:, None] / sample.size
