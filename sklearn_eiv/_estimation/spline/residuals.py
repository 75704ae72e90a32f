"""What a spline's residuals say of the rows' variances, and of their dependence."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..._inference.leverage import Hat
from ..._inference.linearisation import Scores, Tally
from ..._inference.scatter import Scatter
from ..._kernels.algebra import total, weighted
from ..._model.design import Design
from ..._model.sample import Sample
from ..._model.sampling import Totals
from ..._typing import Array, Values
from .regression import Block, Regression
from .smoothing import PenalisedFit

# Y has variance 1. No row is taken as more precise than this.
_LEAST_VARIANCE = 1e-12
_MOST_STEPS = 100


@dataclass(frozen=True)
class Residuals:
    """What one pass over the rows leaves."""

    sample: Sample
    tally: Tally
    values: Array
    squares: Array  # over 1 - h, for the part of each that the fit absorbed
    from_x: Array  # var(g(X) | W, Z): the part of each one's variance that the error in x explains
    from_y: Values  # the part that `y_sd` explains
    gradient: Array  # of the mean of `from_x`, in the coefficients

    @classmethod
    def of(cls, regression: Regression, fit: PenalisedFit) -> Self:
        """Make the pass."""
        sample, curve = regression.sample, regression.curve(fit.coef)
        hat = Hat(Design(0, n_exact=len(fit.coef) - 1), fit.whitener)
        tally, gradient = Tally(sample, hat), np.zeros(len(fit.coef))
        values, squares, from_x = np.empty((3, len(sample)))
        for block in regression.blocks():
            stretch, posterior, scores = block.stretch, block.posterior, _scores(block, fit)
            leverage = hat.leverage(scores.rows)
            tally.add(scores, leverage)
            deviations = posterior.centred(curve(posterior.values))
            values[stretch.rows] = scores.residual
            squares[stretch.rows] = scores.residual**2 / np.maximum(1 - leverage, 1 / sample.size)
            from_x[stretch.rows] = stretch.interpolated(posterior.mean(deviations**2))
            weights = stretch.gathered(block.rows.stands_for)
            gradient += _gradients(regression, block, deviations) @ weights
        y_sd = sample.raw.y_sd
        from_y = 0.0 if y_sd is None else (y_sd / sample.units.y_scale) ** 2
        return cls(sample, tally, values, squares, from_x, from_y, gradient / sample.size)

    @cached_property
    def working_scatter(self) -> float:
        """The variance that, added to each row's known one, makes the mean standardised square 1.

        That is Paule and Mandel's. This one leaves the mean a standard error short, since a scatter
        of zero would hand all the weight to a few rows.
        """
        known, population = self.from_x + self.from_y, self.sample.raw.population
        parts = weighted(self.squares, population) / self.sample.size
        target = 1 / (1 + (2 / self.sample.n_readings) ** 0.5)
        scatter = _LEAST_VARIANCE
        for _ in range(_MOST_STEPS):  # Newton's on one over the mean, which never overshoot.
            precisions = 1 / (known + scatter)
            mean = parts @ precisions
            if mean <= target * (1 + 1e-12):
                break
            scatter += mean * (mean / target - 1) / (parts @ precisions**2)
        return float(scatter)

    @property
    def variances(self) -> Array:
        """The working variance of each row."""
        return self.from_x + self.from_y + self.working_scatter

    def mean(self, values: Array) -> float:
        """Return the mean over the population, in which only a wide `y_sd` counts against a row."""
        return float(total(self._describing * values, self.sample.raw.counts) / self.sample.size)

    def design_effect(self, directions: Array) -> float:
        """Return how many rows are worth one independent row of the usual noise; at least 1.

        This is Rao and Scott's mean design effect, over `directions` whose information sums to 1.
        Clusters raise it, as do unequal survey weights, and noisy rows where the curve is least
        sure.
        """
        no_changes = np.zeros((len(self.sample.error.from_rows), len(directions)))
        of_scores = self.sample.size**2 * self.tally.totals.covariance(no_changes)
        observed = np.trace(directions.T @ of_scores @ directions)
        return float(max(observed / (self.tally.mean_square + _LEAST_VARIANCE), 1))

    def scatter(self, uncertainty: float, degrees_of_freedom: float) -> Scatter:
        """Return the variance of Y about the curve, given that of the mean of `from_x`."""
        sample, excess = self.sample, self.squares - self.from_x - self.from_y
        variance, totals = self.mean(excess), Totals(sample.sampling)
        totals.add(sample.raw, (self._describing * (excess - variance))[None])
        of_rows = totals.covariance(np.zeros((len(sample.error.from_rows), 1)))[0, 0]
        std_error = float(np.sqrt(max(of_rows + uncertainty, 0)))
        return Scatter(variance, std_error, self.mean(self.squares), 0.0, degrees_of_freedom)

    @cached_property
    def _describing(self) -> Array:
        raw = self.sample.raw
        usual = self.working_scatter + np.average(self.from_x, weights=raw.population)
        precision = np.broadcast_to(usual / (usual + self.from_y), len(raw))
        weights = weighted(precision, raw.survey)
        return weights * self.sample.size / total(weights, raw.counts)


def scores_of(regression: Regression, fit: PenalisedFit) -> Iterator[Scores]:
    """Yield the rows' summands in the normal equations."""
    return (_scores(block, fit) for block in regression.blocks())


def _scores(block: Block, fit: PenalisedFit) -> Scores:
    instruments = weighted(block.terms, block.rows.weights)
    residual = block.rows.y - block.stretch.interpolated(fit.coef @ block.table)
    return Scores(block.as_exact, instruments * residual, instruments, residual)


def _gradients(regression: Regression, block: Block, deviations: Array) -> Array:
    """Return the gradient of each anchor's var(g(X) | W, Z) in the coefficients."""
    (x, chances), gradients = block.posterior, np.zeros_like(block.table)
    gradients[: len(regression.basis)] = 2 * regression.basis.sums(x, chances * deviations)
    if regression.law_of_x and regression.pilot:
        effects = regression.law_of_x.effects(block.anchors, block.posterior, deviations**2)
        gradients[regression.n_own :] = effects
    return gradients
