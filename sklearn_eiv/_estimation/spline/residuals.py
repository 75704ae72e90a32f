"""What a spline's residuals say of the rows' variances, and of their dependence."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import optimize

from ..._inference.leverage import Hat
from ..._inference.linearisation import Scores, Tally
from ..._inference.scatter import Scatter
from ..._kernels.algebra import total, weighted
from ..._model.design import Design
from ..._model.sample import Sample
from ..._model.sampling import Totals
from ..._typing import Array
from .regression import Block, Regression, with_y_sd
from .smoothing import PenalisedFit

# Y has variance 1. No row is taken as more precise than this.
_LEAST_VARIANCE = 1e-12


@dataclass(frozen=True)
class Residuals:
    """What one pass over the rows leaves."""

    sample: Sample
    tally: Tally
    values: Array
    squares: Array  # over 1 - h, for the part of each that the fit absorbed
    known: Array  # the part of each one's variance that `y_sd` and the error in x explain
    mean_from_x: float  # the weighted mean of the part that the error in x explains
    gradient: Array  # of that, in the curve's coefficients

    @classmethod
    def of(cls, regression: Regression, fit: PenalisedFit) -> Self:
        """Make the pass."""
        sample, basis, hat = regression.sample, regression.basis, _hat(fit)
        curve, tally = basis.curve(fit.coef[: len(basis)]), Tally(sample, hat)
        parts, mean_from_x, gradient = [], 0.0, np.zeros(len(basis))
        for block in regression.blocks():
            rows, posterior, scores = block.rows, block.posterior, _scores(block, fit)
            tally.add(scores)
            left = np.maximum(1 - hat.leverage(scores.rows), 1 / sample.size)
            deviations = posterior.centred(curve(posterior.values))
            from_x = posterior.mean(deviations**2)
            parts.append([scores.residual, scores.residual**2 / left, with_y_sd(from_x, rows)])
            covariances = basis.sums(posterior.values, posterior.probabilities * deviations)
            mean_from_x += float(total(from_x, rows.mass)) / sample.size
            gradient += 2 * total(covariances, rows.mass) / sample.size
        values, squares, known = np.hstack(parts)
        return cls(sample, tally, values, squares, known, mean_from_x, gradient)

    def variances(self) -> Array:
        """Return each row's known variance, plus the scatter of Paule and Mandel.

        That scatter makes the mean standardised square 1. This one leaves it a standard error
        short, since a scatter of zero would hand all the weight to a few rows.
        """
        weights, n_rows = self.sample.raw.population, self.sample.sampling.n_readings
        target = 1 / (1 + (2 / n_rows) ** 0.5)

        def excess(log_scatter: float) -> float:
            standardised = self.squares / (self.known + np.exp(log_scatter))
            return float(np.average(standardised, weights=weights)) - target

        least, most = np.log(_LEAST_VARIANCE), np.log(1 + 2 * self.squares.max() / target)
        return self.known + np.exp(
            optimize.brentq(excess, least, most) if excess(least) > 0 else least
        )

    def design_effect(self, directions: Array) -> float:
        """Return how many rows are worth one independent row, on average over these directions.

        This is Rao and Scott's mean design effect, with Kish's for the survey weights.
        """
        sampling, no_changes = (
            self.sample.sampling,
            np.zeros((len(self.sample.error.from_rows), len(directions))),
        )
        by_design, by_row = (
            np.sum(
                directions * (self.tally.totals.covariance(no_changes, by_design=by) @ directions)
            )
            for by in (True, False)
        )
        of_clusters = max(by_design / by_row, 1) if by_row > 0 else 1.0
        return float(of_clusters * sampling.size / (sampling.effective_size or sampling.size))

    def scatter(self, covariance: Array, degrees_of_freedom: float) -> Scatter:
        """Return the variance of Y about the curve, given the covariance of the coefficients."""
        raw, size, own = self.sample.raw, self.sample.size, slice(len(self.gradient))
        excess, totals = self.squares - self.known, Totals(self.sample.sampling)
        variance = float(total(excess, raw.mass)) / size
        totals.add(raw, weighted(excess - variance, raw.weights)[None])
        of_rows = totals.covariance(np.zeros((len(self.sample.error.from_rows), 1)))[0, 0]
        of_curve = self.gradient @ covariance[own, own] @ self.gradient
        std_error = float(np.sqrt(max(of_rows + of_curve, 0)))
        mean_square = float(total(self.squares, raw.mass)) / size
        return Scatter(variance, std_error, mean_square, 0.0, degrees_of_freedom)


def scores_of(regression: Regression, fit: PenalisedFit) -> Iterator[Scores]:
    """Yield the rows' summands in the normal equations."""
    return (_scores(block, fit) for block in regression.blocks())


def _scores(block: Block, fit: PenalisedFit) -> Scores:
    instruments = weighted(block.terms, block.rows.weights)
    residual = block.rows.y - fit.coef @ block.terms
    return Scores(block.as_exact, instruments * residual, instruments, residual)


def _hat(fit: PenalisedFit) -> Hat:
    return Hat(Design(0, n_exact=len(fit.coef) - 1), fit.whitener)
