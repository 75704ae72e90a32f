"""The covariances of the least-distance fit, and its bias."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..._errors.model import Variation
from ..._inference.estimate import Influence, Solution, sandwich_of
from ..._kernels.algebra import inverse_within, squares, total, weighted
from ..._model.rows import Rows, product
from ..._model.sample import Sample
from ..._typing import Array
from .distance import Distances, Tangent, nearest_points, with_v
from .search import State, chi_square_of


class Linearisation:
    """The estimating equations at the minimum, to first order in the errors.

    The score is the design row at the nearest point times the multiplier. Its Jacobian is the
    information less what the nearest points' own errors add to it. An estimated scatter makes
    the squared standardised residuals average 1, which adds a multiple of their excess.
    """

    def __init__(self, sample: Sample, state: State) -> None:
        self._sample, self._state = sample, state
        self._whitener, _ = sample.design.whitening(state.information)

    @cached_property
    def bias(self) -> float:
        """The bias from the curvature, in standard errors of the contrast that it moves most."""
        design, coef, sums = self._sample.design, self._state.coef, np.zeros(len(self._whitener))
        for rows, distances, tangent in (
            chi_square_of(self._sample).tangents(self._state) if design.degree > 1 else ()
        ):
            # Off the tangent, a residual has mean -g″ var(x) / 2.
            offset = -distances.curvature(tangent.x) * distances.left_in_x(tangent) / 2
            terms = design.row(nearest_points(rows, design, coef, tangent))
            sums += terms @ weighted(offset / tangent.variance, rows.mass)
        return float(np.linalg.norm(self._whitener.T @ sums))

    def from_bars(self) -> Array:
        """Return the covariance if the stated errors and the scatter are all there is."""
        noise = self._sample.law_noise(self._shifts)
        return self._whitener @ self._whitener.T + noise.T @ noise

    def solution(self, scatter: float) -> Solution:
        """Return the coefficients, with the `scatter` that a small-sample covariance should use."""
        sandwich = partial(sandwich_of, self._sample, self._blocks, self._shifts)
        return Solution(self._state.coef, sandwich, self._shifts, self._blocks, scatter)

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        """The inverse Jacobian of the mean score, and how an estimated scatter enters the score."""
        sample, state = self._sample, self._state
        jacobian, by_scatter = state.information.copy(), np.zeros(())
        for rows, _, tangent in chi_square_of(sample).tangents(state):
            derivatives, with_residual = self._with_residual(rows, tangent)
            weights = np.asarray(product(rows.mass, 1 / tangent.variance))
            jacobian += squares(with_residual, weights / tangent.variance) - self._errors(
                rows, derivatives, weights
            )
            by_scatter = by_scatter + with_residual @ weights / sample.size
        estimated = sample.scatter is None and state.scatter > 0
        return sample.size * inverse_within(jacobian, self._whitener), by_scatter * estimated

    @cached_property
    def _shifts(self) -> Array:
        if not self._sample.variations:
            return np.empty((0, len(self._whitener)))
        return self._changes() @ self._derivatives[0]

    def _blocks(self) -> Iterator[Influence]:
        design, (gain, by_scatter) = self._sample.design, self._derivatives
        for rows, _, tangent in chi_square_of(self._sample).tangents(self._state):
            terms = design.row(nearest_points(rows, design, self._state.coef, tangent))
            sensitivity = weighted(gain @ terms / tangent.variance, rows.weights)
            excess = weighted(tangent.residual * tangent.multiplier - 1, rows.weights)
            influence = sensitivity * tangent.residual + np.outer(gain @ by_scatter, excess)
            yield Influence(rows, influence, sensitivity, terms, tangent.residual)

    def _with_residual(self, rows: Rows, tangent: Tangent) -> tuple[Array, Array]:
        """Return the design row's derivative in x, and the row's covariance with the residual."""
        design, coef = self._sample.design, self._state.coef
        points = nearest_points(rows, design, coef, tangent)
        derivatives = design.row(points, 1)
        with_residual = derivatives * tangent.with_u
        with_residual[design.noisy] = with_v(rows, design, coef, tangent)
        return derivatives, with_residual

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
        """Return how far one unit of each variation moves the mean score."""
        sample, state = self._sample, self._state
        changes = np.zeros((len(sample.variations), len(sample.design)))
        growths = [sample.error.growth(variation) for variation in sample.error.variations]
        for rows, _, tangent in chi_square_of(sample).tangents(state):
            with_residual = self._with_residual(rows, tangent)[1]
            by_variance = with_residual / tangent.variance - self._derivatives[1][:, None]
            weights = product(rows.mass, 1 / tangent.variance)
            for change, variation, growth in zip(changes, sample.variations, growths, strict=True):
                moved = _with_errors_moved(rows, variation, growth)
                other = Distances.of(moved, sample.design, state.coef, state.scatter).tangent(
                    tangent.x
                )
                by_row = by_variance * (other.variance - tangent.variance) - (
                    self._with_residual(moved, other)[1] - with_residual
                )
                change += variation.gain * total(by_row, weights) / sample.size
        return changes


def _with_errors_moved(rows: Rows, variation: Variation, growth: float) -> Rows:
    """Return the rows under a variation, which makes var U grow by this fraction."""
    of_u, of_v = variation.covariance_factors(len(rows.v))
    return replace(
        rows,
        law=rows.law.rescaled((1 + growth) ** 0.5),
        u_covariance=None if rows.u_covariance is None else rows.u_covariance * of_u[:, None],
        v_covariance=None if rows.v_covariance is None else rows.v_covariance * of_v[..., None],
    )
