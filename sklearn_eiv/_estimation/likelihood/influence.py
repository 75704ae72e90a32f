"""The maximum to first order: each row's influence on it, as inference needs that."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._inference.leverage import Hat
from ..._inference.linearisation import Linearisation, Scores, Tally
from ..._inference.scatter import Scatter
from ..._kernels.algebra import squares, weighted
from ..._model.row_variance import variance_given_reading
from ..._model.rows import Rows
from ..._model.sampling import Totals
from ..._typing import Array, Index
from .density import Density
from .newton import Curvature
from .profile import scatter_profile
from .search import Maximum


class Influence:
    """The rows' scores times the inverse information, which allows for every other parameter.

    For its leverage, a row is taken as one of weighted least squares at its likeliest x. A limit
    or an outlier has only a part of the weight.
    """

    def __init__(self, maximum: Maximum) -> None:
        self._objective, self._point = objective, point = maximum.objective, maximum.point
        self._sample, k = objective.sample, objective.scatter_place
        self._coef, self._scatter, _ = objective.unpack(point.parameters)
        # Of the coefficients, and of the scatter's log variance.
        self._inverse = Curvature(point, objective.directions).inverse()[: k + 1]
        self._changes = np.zeros((len(self._sample.variations), k + 1))
        blocks = np.hstack([self._see(density) for density in maximum.densities()])
        self._x, self._precision, self._residual = blocks[:3]
        self._influence = self._sample.size * blocks[3:]

    def linearisation(self) -> Linearisation:
        """Return the estimate with its scores."""
        sample, k = self._sample, len(self._coef)
        return Linearisation(
            sample,
            self._coef,
            np.eye(k),
            self._changes[:, :k],
            self._scores,
            self._take,
            Tally.of(sample, self._hat, self._scores()),
            inverse_information=self._inverse[:k, :k],
        )

    def scatter(self) -> Scatter:
        """Return the scatter, with its profile if it was estimated."""
        if self._sample.scatter is not None:
            return Scatter(self._sample.scatter)
        widening = self._design_effect() ** 0.5
        std_error = widening * self._scatter * float(self._inverse[-1, len(self._coef)]) ** 0.5
        profile = scatter_profile(self._objective, self._point, std_error, widening)
        return Scatter(self._scatter, std_error, profile=profile)

    def _design_effect(self) -> float:
        """Return Rao and Scott's factor for the scatter, with the error's own uncertainty."""
        sample, raw, influence = self._sample, self._sample.raw, self._influence[-1:]
        totals = Totals(sample.sampling)
        totals.add(raw, weighted(influence, raw.survey))
        actual = sample.covariance(totals, self._changes[:, -1:], centred=False).item()
        plain = squares(influence / sample.size, raw.population).item()
        return float(actual / plain) if actual and plain else 1.0

    def _see(self, density: Density) -> Array:
        """Return each row's x, precision, residual and influence, and add to `_changes`."""
        sample, rows = self._sample, density.given.rows
        influence = self._of_rows(density)
        self._changes += self._objective.changes(density, self._of_rows, influence)
        x = density.expected(density.given.x_mean, density.with_x)
        variance = variance_given_reading(
            replace(rows, w=x), sample.design, self._coef, self._scatter
        )
        variance = np.maximum(variance, density.usual_variance.min(axis=1))
        residual = density.hermite[1].sum(axis=1) * variance
        return np.vstack([x, density.informative_fraction() / variance, residual, influence])

    def _of_rows(self, density: Density) -> Array:
        return self._inverse @ self._objective.scores(density)

    @cached_property
    def _hat(self) -> Hat:
        design, blocks = self._sample.design, self._sample.numbered_blocks()
        adjusted = (self._adjusted(rows, place) for place, rows in blocks)
        information = sum((squares(design.row(rows), rows.mass) for rows in adjusted), np.zeros(()))
        return Hat(design, design.whitening(information)[0])

    def _scores(self) -> Iterator[Scores]:
        for place, rows in self._sample.numbered_blocks():
            adjusted = self._adjusted(rows, place)
            instruments = self._sample.size * self._hat.whitener @ self._hat.whitened(adjusted)
            values = weighted(self._influence[:-1, place], rows.survey)
            yield Scores(
                adjusted, values, weighted(instruments, adjusted.weights), self._residual[place]
            )

    def _take(self, index: Index) -> Rows:
        return self._adjusted(self._sample.take(index), index)

    def _adjusted(self, rows: Rows, index: Index) -> Rows:
        return replace(
            rows, w=self._x[index], weights=weighted(self._precision[index], rows.survey)
        )
