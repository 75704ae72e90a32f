"""The estimating equations at the least χ², and the bias that they leave out."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._inference.leverage import Hat
from ..._inference.linearisation import Linearisation, Scores, Tally
from ..._kernels.algebra import inverse_within, squares, total, weighted
from ..._model.rows import Rows, product
from ..._model.sample import Sample
from ..._typing import Array, Index
from .distance import Distances, Tangent, nearest_points, with_v
from .distortion import MOST_NOISY, distortion
from .search import State, chi_square_of, under_variations


class Minimum:
    """The estimating equations at the minimum, to first order in the errors.

    The score is the design row at the nearest point times the multiplier. Its Jacobian is the
    information less what the nearest points' own errors add to it. An estimated scatter makes
    the squared standardised residuals average 1, which adds a multiple of their excess.
    """

    def __init__(self, sample: Sample, state: State) -> None:
        self._sample, self.state = sample, state
        self._whitener, _ = sample.design.whitening(state.information)

    @cached_property
    def bias(self) -> float:
        """The bias from the curvature, in standard errors of the contrast that it moves most."""
        design, coef, sums = self._sample.design, self.state.coef, np.zeros(len(self._whitener))
        if self.state.is_bent and design.n_noisy <= MOST_NOISY:
            # An error can carry a row across to another branch, which no expansion shows.
            return distortion(self._sample, coef, self.state.scatter).bias
        for rows, distances, tangent in (
            chi_square_of(self._sample).tangents(self.state) if design.degree > 1 else ()
        ):
            # Off the tangent, a residual has mean -g″ var(x) / 2.
            offset = -distances.curvature(tangent.x) * distances.left_in_x(tangent) / 2
            terms = design.row(nearest_points(rows, design, coef, tangent))
            sums += terms @ weighted(offset / tangent.variance, rows.mass)
        return float(np.linalg.norm(self._whitener.T @ sums))

    def linearisation(self) -> Linearisation:
        """Return the estimate with its scores."""
        sample = self._sample
        return Linearisation(
            sample,
            self.state.coef,
            self._derivatives[0],
            self._changes(),
            self._scores,
            self._take,
            Tally.of(sample, Hat(sample.design, self._whitener), self._scores()),
            has_known_weights=sample.scatter is not None,
        )

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        """The inverse Jacobian of the mean score, and how an estimated scatter enters the score."""
        sample, state = self._sample, self.state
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

    def _scores(self) -> Iterator[Scores]:
        for rows, _, tangent in chi_square_of(self._sample).tangents(self.state):
            adjusted = self._adjusted(rows, tangent)
            instruments = weighted(self._sample.design.row(adjusted), adjusted.weights)
            excess = weighted(tangent.residual * tangent.multiplier - 1, rows.weights)
            values = instruments * tangent.residual + np.outer(self._derivatives[1], excess)
            yield Scores(adjusted, values, instruments, tangent.residual)

    def _take(self, index: Index) -> Rows:
        rows, state = self._sample.take(index), self.state
        distances = Distances.of(rows, self._sample.design, state.coef, state.scatter)
        return self._adjusted(rows, distances.tangent(state.x[index]))

    def _adjusted(self, rows: Rows, tangent: Tangent) -> Rows:
        """Return the rows at their nearest points, with the weights that χ² gives them."""
        points = nearest_points(rows, self._sample.design, self.state.coef, tangent)
        weights = product(rows.weights, 1 / tangent.variance)
        return replace(rows, w=points.w, v=points.v, weights=weights)

    def _with_residual(self, rows: Rows, tangent: Tangent) -> tuple[Array, Array]:
        """Return the design row's derivative in x, and the row's covariance with the residual."""
        design, coef = self._sample.design, self.state.coef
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
            errors[noisy, noisy] += rows.v_covariance.total(weights)[:-1, :-1]
        return errors

    def _changes(self) -> Array:
        """Return how far one unit of each variation moves the mean score."""
        sample, state = self._sample, self.state
        changes = np.zeros((len(sample.variations), len(sample.design)))
        for rows, _, tangent in chi_square_of(sample).tangents(state) if len(changes) else ():
            with_residual = self._with_residual(rows, tangent)[1]
            by_variance = with_residual / tangent.variance - self._derivatives[1][:, None]
            weights = product(rows.mass, 1 / tangent.variance)
            for k, (gain, moved, other) in enumerate(
                under_variations(sample, state, rows, tangent.x)
            ):
                by_row = by_variance * (other.variance - tangent.variance) - (
                    self._with_residual(moved, other)[1] - with_residual
                )
                changes[k] += gain * total(by_row, weights) / sample.size
        return changes
