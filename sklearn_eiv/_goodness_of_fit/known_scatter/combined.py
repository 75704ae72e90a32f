"""χ², its largest summand and the adaptive statistic as one test, simulated from the bars."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..._estimation.fit import Fit
from ..._estimation.fourier.conditions import MOST_INTERACTIONS
from ..._estimation.fourier.frequencies import choose_frequencies
from ..._estimation.least_squares import LeastSquares
from ..._estimation.odr.distance import Distances
from ..._estimation.odr.search import ChiSquare
from ..._estimation.protocol import residuals_in_y
from ..._estimation.weighting import inverse_variance
from ..._kernels.algebra import covariance_root, squares, total
from ..._model.design import Design
from ..._model.rows import Rows
from ..._model.sample import Sample
from ..._model.support import Feature, Support
from ..._typing import Array
from ..adaptive.null_model import fit_null_model
from ..adaptive.resampled import ResampledConditions
from ..adaptive.statistic import (
    LEVEL_WEIGHTS,
    ScaledStatistic,
    combined_evidence,
    rough_log_pvalues,
)
from ..protocol import Calibration
from ..resamplers import Bootstrap, error_coupling, resample_template
from .chi_square import NOT_SURE

# For the adaptive statistic, which sees a bend; for χ², which sees excess scatter; and for its
# largest summand, which sees one bad row among many. None wins throughout.
PARTS_OF_LEVEL = np.array([0.4, 0.4, 0.2])
_LEVEL_WEIGHTS = np.r_[PARTS_OF_LEVEL[0] * LEVEL_WEIGHTS, PARTS_OF_LEVEL[1:]]
# Steps towards a resample's least χ². The data get the same, so whatever is left undone is
# calibrated with the rest.
_MOST_STEPS = 2
# In sds of the error: where a row's true x may lie, even if the error has long tails.
_TRUE_VALUES = np.linspace(-8, 8, 9)


class CombinedTest:
    """A bootstrap of all three parts together."""

    name, null_fit = "combined", None
    support = Support(
        "The test with a stated scatter",
        {
            **NOT_SURE,
            Feature.NOISY_COVARIATES: "Use method='chi-square', or leave scatter at None.",
            # Its resamples would take bars as known that rest on the readings.
            Feature.Y_ERROR: "Leave scatter at None.",
        },
        MOST_INTERACTIONS,
        needs_distances=True,
    )

    def calibrate(self, fit: Fit, rng: np.random.Generator) -> Calibration:
        # Known variances are the best weights, whatever the fit used.
        sample, coef, scatter = (
            inverse_variance(fit.sample),
            fit.unshrunk.coef,
            fit.sample.scatter or 0.0,
        )
        template = resample_template(sample.take())
        observed = replace(template, w=template.w[None], y=template.y[None])
        y_sd = within_reach(template, fit).y_sd
        least = _LeastDistance(sample.design, coef, scatter, error_of_start(fit), y_sd)
        variances = least.of(observed, coef[None])[1][0]

        # The bars give each score's variance, which a few residuals could not.
        conditions = ResampledConditions(sample, choose_frequencies(sample))
        covariance = _covariance_of_scores(sample, conditions, coef, variances)
        scaled = ScaledStatistic(conditions, conditions.observe(coef).jacobian, covariance)
        expected = expected_summands(sample, variances)
        total_variance = float(total(variances, template.weights))
        statistic = _CombinedStatistic(conditions, scaled, least, total_variance, expected)

        null_model, noise = fit_null_model(template, sample.design, coef, scatter, rng)
        value = float(statistic.of([observed], [coef[None]])[0])
        bootstrap = Bootstrap(template, null_model, noise, statistic)
        return Calibration(value, bootstrap, {})


def within_reach(rows: Rows, fit: Fit) -> Rows:
    """Return the rows with bars in y that make none more precise than the fitted curve is.

    Near a turning point an error in x adds nothing to a row's variance. If it is also precise in y,
    its distance would measure the curve's own error, and be infinite beyond the turn.
    """
    design, estimate = fit.sample.design, fit.unshrunk
    if design.degree < 2:
        return rows
    distances = Distances.of(rows, design, estimate.coef, fit.sample.scatter or 0.0)
    errors, slope = distances.errors, distances.curve.derivative()
    slopes = slope(rows.w + _TRUE_VALUES[:, None] * np.sqrt(errors.u_variance))
    flattest = np.clip(error_coupling(rows), slopes.min(axis=0), slopes.max(axis=0))
    lacking = estimate.variances(design.row(rows)) - errors.about_a_line(flattest)[0]
    stated = 0.0 if rows.y_sd is None else rows.y_sd**2
    return replace(rows, y_sd=np.sqrt(stated + np.maximum(lacking, 0)))


def error_of_start(fit: Fit) -> Array:
    """Return a root of the covariance of the fit about the least χ². It has no rows if that is it.

    Resamples must start as far from their truth as the data do, since they take only a few steps.
    """
    root = covariance_root(fit.estimate.covariance)
    return root if fit.solution.chi_square is None else root[:0]


def _covariance_of_scores(
    sample: Sample, conditions: ResampledConditions, coef: Array, variances: Array
) -> Array:
    """Return that of their mean, given the variances of the residuals.

    A score is its instrument times the residual, plus a correction for the error in x that is free
    of Y. By Stein's identity, their squares add.
    """
    instruments = np.hstack([block for _, block in conditions.instruments()])
    scores = np.hstack([block for _, block in conditions.scores(conditions.theta_of(coef))])
    residuals = np.hstack([block for block, _ in residuals_in_y(sample, coef, 0.0)])
    corrections = scores - instruments * residuals
    return (squares(instruments, variances) + squares(corrections)) / sample.size**2


def expected_summands(sample: Sample, variances: Array) -> Array:
    """Return the mean of each summand of the least χ², which is one less the row's leverage."""
    by_variance = sample.with_precision(1 / variances)
    hat = LeastSquares.of(by_variance).hat
    leverage = np.concatenate([hat.leverage(rows) for rows in by_variance.factored_blocks()])
    return np.maximum(1 - leverage, 1e-3)


@dataclass(frozen=True)
class _LeastDistance:
    """Refits a chunk of resamples by least standardised distance, starting near `coef`."""

    design: Design
    coef: Array
    scatter: float
    error_root: Array
    y_sd: Array | None  # as χ² takes it

    def starts(self, rng: np.random.Generator, size: int) -> Array:
        """Return the coefficients from which each of so many resamples starts."""
        return self.coef + rng.standard_normal((size, len(self.error_root))) @ self.error_root

    def of(self, rows: Rows, starts: Array) -> tuple[Array, Array]:
        """Return each resample's summands of χ², and the variance of each of its residuals."""
        rows = replace(rows, y_sd=self.y_sd, weights=None)  # χ² has its own weights.
        chi_square = ChiSquare(self.design, lambda: [(slice(None), rows)], len(rows))
        start = chi_square.evaluate(starts, self.scatter, rows.w)
        ((_, _, tangent),) = chi_square.tangents(chi_square.minimise(start, most_steps=_MOST_STEPS))
        return tangent.residual * tangent.multiplier, tangent.variance


@dataclass(frozen=True)
class _CombinedStatistic:
    conditions: ResampledConditions
    scaled: ScaledStatistic
    least: _LeastDistance
    total_variance: float  # of the observed residuals, under their weights
    unfitted: Array  # the mean of each summand of χ²

    overhead = 16

    def of_resamples(self, chunks: Sequence[Rows], rng: np.random.Generator) -> Array:
        return self.of(chunks, [self.least.starts(rng, len(chunk.w)) for chunk in chunks])

    def of(self, chunks: Sequence[Rows], starts: Sequence[Array]) -> Array:
        refits = map(self.least.of, chunks, starts)
        summands, variances = map(np.concatenate, zip(*refits, strict=True))
        moments = self.conditions.moments(chunks)
        means = moments @ self.conditions.theta_of(self.least.coef)
        # A steeper refit has noisier residuals, as it would have had in the data.
        noise = total(variances, chunks[0].weights)[:, None] / self.total_variance
        degrees = len(self.unfitted) - self.least.design.n_free
        ratios = self.scaled.ratios(means, moments[..., :-1]) / noise
        if self.scaled.is_rounding:  # No bend can show, but the other two parts still can.
            ratios = np.zeros_like(ratios)
        # Bonferroni's bound, over no more rows than have a residual of their own.
        largest = np.sqrt(np.max(summands / self.unfitted, axis=1))
        log_pvalues = [
            *rough_log_pvalues(ratios, self.scaled.degrees_of_freedom).T,
            rough_log_pvalues(summands.sum(axis=1) / degrees, degrees),
            np.minimum(special.log_ndtr(-largest) + np.log(2 * degrees), 0),
        ]
        return combined_evidence(np.column_stack(log_pvalues), _LEVEL_WEIGHTS)
