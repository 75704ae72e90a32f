"""The tests with a stated scatter: the classical χ², and a bootstrap that looks further."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self, cast

import numpy as np
from scipy import special

from .._estimation.conditions import MOST_INTERACTIONS, ResampledConditions, choose_frequencies
from .._estimation.corrected_score import LeastSquares
from .._estimation.distance import Distances, nearest_points
from .._estimation.least_distance import ChiSquare
from .._estimation.odr import ODR
from .._estimation.overidentification import (
    LEVEL_WEIGHTS,
    ScaledStatistic,
    Untestable,
    combined_evidence,
    rough_log_pvalues,
)
from .._estimation.solution import Fit, Options, residuals_in_y
from .._estimation.weighting import inverse_variance
from .._kernels.algebra import covariance_root, squares, total
from .._model.design import Design, Units
from .._model.rows import BLOCK, Rows
from .._model.sample import Sample
from .._model.support import STUDY_DESIGN, Feature, Support, Trait
from .._typing import Array, Values
from .adaptive import MOST_FITTED_ROWS, PosteriorModel, fit_null_model
from .resampling import (
    USE_AUTO,
    Bootstrap,
    Calibration,
    FitTestMethod,
    NoiseLaw,
    Resampler,
    draw_resamples,
    error_coupling,
    resample_template,
)

# χ² has its law only for independent rows, whose errors are known for sure.
NOT_SURE: dict[Feature | Trait, str] = dict.fromkeys(
    (Trait.UNSURE_SHAPE, Trait.ESTIMATED, Trait.UNSURE_SIZE, *STUDY_DESIGN),
    "Leave scatter at None, with method='auto'.",
)


class ChiSquareTest:
    """The least χ² against its classical law."""

    name, null_fit = "chi-square", (ODR, Options())
    support = Support(
        "method='chi-square'",
        {**NOT_SURE, Trait.DEPENDS_ON_X: USE_AUTO, Trait.NOT_NORMAL: USE_AUTO},
        needs_scatter=True,
        needs_distances=True,
    )

    def calibrate(self, fit: Fit, rng: np.random.Generator) -> Calibration:
        if not fit.solution.converged:
            raise Untestable("the least χ² was not found")
        degrees = fit.sample.residual_degrees
        return Calibration(
            fit.estimate.measures["chi_square"],
            _ChiSquareDraws(degrees),
            {"degrees_of_freedom": degrees},
            tail=partial(special.chdtrc, degrees),
        )


@dataclass(frozen=True)
class _ChiSquareDraws:
    degrees_of_freedom: float

    block_size, cost = 4096, 1

    def simulate(self, rng: np.random.Generator, size: int) -> Array:
        return rng.chisquare(self.degrees_of_freedom, size)


# --------------------------------------------------------------------------------------------------
# χ², its largest summand and the adaptive statistic as one test, simulated from the bars.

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
        },
        MOST_INTERACTIONS,
        needs_distances=True,
    )

    def calibrate(self, fit: Fit, rng: np.random.Generator) -> Calibration:
        sample = _weighted(fit.sample)
        coef = fit.unshrunk.coef
        scatter = fit.sample.scatter or 0.0
        template = resample_template(sample.take())
        observed = replace(template, w=template.w[None], y=template.y[None])
        # Resamples take only a few steps, so they start as far from the least χ² as the data do.
        error_root = covariance_root(fit.estimate.covariance)[: 0 if fit.method is ODR else None]
        least = _LeastDistance(sample.design, coef, scatter, error_root, _BarsInY.of(template, fit))
        variances = least.of(observed, coef[None])[1][0]

        # The bars give each score's variance, which a few residuals could not.
        conditions = ResampledConditions(sample, choose_frequencies(sample))
        instruments = np.hstack([block for _, block in conditions.instruments()])
        scores = np.hstack([block for _, block in conditions.scores(conditions.theta_of(coef))])
        # A score is its instrument times the residual, plus a correction for the error in x that
        # is free of Y. By Stein's identity, their squares add.
        corrections = scores - instruments * residuals_in_y(sample, coef, 0.0)[0]
        covariance = (squares(instruments, variances) + squares(corrections)) / sample.size**2
        scaled = ScaledStatistic(conditions, conditions.observe(coef).jacobian, covariance)
        expected = expected_summands(sample, variances)
        total_variance = float(total(variances, template.weights))
        statistic = _CombinedStatistic(conditions, scaled, least, total_variance, expected)

        null_model, noise = _null_model(template, fit, least.bars, rng)
        value = float(statistic.of([observed], [coef[None]])[0])
        bootstrap = Bootstrap(template, null_model, noise, statistic)
        return Calibration(value, bootstrap, {})


def _weighted(sample: Sample) -> Sample:
    """Return it weighted by its known variances, whatever the fit used, unless that would bias."""
    return sample if sample.weights_would_bias else inverse_variance(sample)


@dataclass(frozen=True)
class _CountModel(PosteriorModel):
    """Y is a mean of counts. Small ones are skewed, which χ² and its largest summand would show."""

    units: Units
    n_readings: Values

    def draw(self, rng: np.random.Generator, size: int) -> tuple[Array, Array, Array]:
        x, mean, sd = super().draw(rng, size)
        centre, scale = self.units.y_centre, self.units.y_scale
        counts = rng.poisson(self.n_readings * np.maximum(centre + scale * mean, 0))
        return x, (counts / self.n_readings - centre) / scale, sd


@dataclass(frozen=True)
class _BarsInY:
    """The bars in y that χ² takes for some rows, and for their resamples.

    One that follows y is taken on the curve at the reading of x. A resample can repeat that,
    whereas the fit's adjusted points would have to be found again.
    """

    fixed: Array | None  # beside what follows y
    function: Callable[[Array], Array] | None
    n_readings: Values
    units: Units
    design: Design
    coef: Array

    @classmethod
    def of(cls, rows: Rows, fit: Fit) -> Self:
        sample, fixed = fit.sample, within_reach(rows, fit).y_sd
        if (function := sample.bar_functions.get(-1)) is not None:
            fixed = np.sqrt(np.maximum(np.asarray(fixed) ** 2 - rows.y_variance, 0))
        n_readings = 1.0 if rows.y_readings is None else rows.y_readings
        return cls(fixed, function, n_readings, sample.units, sample.design, fit.unshrunk.coef)

    def at(self, y: Array) -> Array:
        """Return the bars that follow y, at these true values."""
        units, function = self.units, cast(Callable[[Array], Array], self.function)
        return function(units.y_centre + units.y_scale * y) / units.y_scale / self.n_readings**0.5

    def given_to(self, rows: Rows) -> Rows:
        """Return the rows, or their resamples, with the bars."""
        if self.function is None:
            return replace(rows, y_sd=self.fixed)
        fitted = self.design.curve(self.coef, rows)(rows.w) + self.design.offset(self.coef, rows)
        return replace(rows, y_sd=np.hypot(self.at(fitted), np.asarray(self.fixed)))


def _null_model(
    rows: Rows, fit: Fit, bars: _BarsInY, rng: np.random.Generator
) -> tuple[PosteriorModel, NoiseLaw]:
    """Return what the resamples of these rows are drawn from."""
    sample, scatter = fit.sample, fit.sample.scatter or 0.0
    model, noise = fit_null_model(rows, sample.design, fit.unshrunk.coef, scatter, rng)
    if bars.function is None:
        return model, noise
    if sample.y_is_a_count:
        sd = np.full(model.sd.shape, scatter**0.5)
        return _CountModel(model.x, model.mean, sd, sample.units, bars.n_readings), noise
    return replace(model, sd=np.sqrt(scatter + bars.at(model.mean) ** 2)), noise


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
    lacking = estimate.variances(design.row(rows)) - errors.variance(flattest)
    return replace(rows, y_sd=np.sqrt(rows.y_variance + np.maximum(lacking, 0)))


def expected_summands(sample: Sample, variances: Array) -> Array:
    """Return the mean of each summand of the least χ², which is one less the row's leverage."""
    by_variance = sample.with_precision(1 / variances)
    hat = LeastSquares.of(by_variance).hat
    leverage = by_variance.by_row(hat.leverage, factored=True)
    return np.maximum(1 - leverage, 1e-3)


@dataclass(frozen=True)
class _LeastDistance:
    """Refits a chunk of resamples by least standardised distance, starting near `coef`."""

    design: Design
    coef: Array
    scatter: float
    error_root: Array
    bars: _BarsInY

    def starts(self, rng: np.random.Generator, size: int) -> Array:
        """Return the coefficients from which each of so many resamples starts."""
        return self.coef + rng.standard_normal((size, len(self.error_root))) @ self.error_root

    def of(self, rows: Rows, starts: Array) -> tuple[Array, Array]:
        """Return each resample's summands of χ², and the variance of each of its residuals."""
        rows = replace(self.bars.given_to(rows), weights=None)  # χ² has its own weights.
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


# --------------------------------------------------------------------------------------------------
# The combined test where resamples of all the rows would take minutes.
#
# In a large sample its three parts are independent, so each is calibrated apart. The bends are left
# to the test that has no stated scatter. The laws of χ² and of its largest summand follow from the
# summands of a few short resamples.

# These tell the mean summand to 0.2%, which is finer than any bar is known.
_N_RESAMPLES, _AT_ONCE = 128, 2
# A poorly determined curve moves that mean too. So many other curves show how far.
_N_CURVES = 16
# The tail is extended from so many of the largest summands.
_N_LARGEST = 100


@dataclass(frozen=True)
class LargeCombinedTest(CombinedTest):
    """The same three parts, with the same fractions of the level."""

    of_bends: FitTestMethod

    def calibrate(self, fit: Fit, rng: np.random.Generator) -> Calibration:
        sample, bars = fit.sample, _FromTheBars.of(fit, rng)
        pool = bars.summands(rng, _N_RESAMPLES)
        blocks = (_BarsInY.of(rows, fit).given_to(rows) for rows in sample.blocks(4 * BLOCK))
        observed = Summands.of(blocks, sample.design, bars.coef, bars.scatter)
        shifts = bars.shifts(fit.estimate.covariance, rng)
        try:
            bends = self.of_bends.calibrate(replace(fit, sample=_weighted(sample)), rng)
        except Untestable:  # No bend can show, but the other two parts still can.
            bends = Calibration(0.0, _NoEvidence(), {})
        studentised = observed.values / expected_summands(sample, observed.variances)
        log_pvalues = [
            -bends.statistic,
            log_pvalue_of_sum(observed, pool, len(bars.template), shifts),
            log_pvalue_of_largest(studentised, pool.values),
        ]
        value = float(combined_evidence(np.array(log_pvalues), PARTS_OF_LEVEL))
        return bends._replace(statistic=value, resampler=_WithUniformPvalues(bends.resampler))


class Summands(NamedTuple):
    """Those of χ² about a curve."""

    values: Array
    variances: Array  # of the residuals
    reduced: float  # the least χ² over its degrees of freedom, as one Gauss-Newton step has it

    @classmethod
    def of(cls, blocks: Iterable[Rows], design: Design, coef: Array, scatter: float) -> Self:
        """Find each row's nearest point. The step takes out the first-order error of `coef`."""
        parts, sums = [], np.zeros(())
        for rows in blocks:
            tangent, _ = Distances.of(rows, design, coef, scatter).nearest(rows.w)
            terms = design.row(nearest_points(rows, design, coef, tangent))
            sums = sums + squares(np.vstack([terms, tangent.residual]), 1 / tangent.variance)
            parts.append([tangent.residual * tangent.multiplier, tangent.variance])
        (values, variances), (whitener, _) = np.hstack(parts), design.whitening(sums[:-1, :-1])
        least = sums[-1, -1] - np.sum((sums[-1, :-1] @ whitener) ** 2)
        return cls(values, variances, least / max(len(values) - whitener.shape[1], 1))


@dataclass(frozen=True)
class _FromTheBars:
    """Draws short resamples about the fitted curve."""

    template: Rows
    design: Design
    coef: Array
    scatter: float
    null_model: PosteriorModel
    noise: NoiseLaw
    bars: _BarsInY

    @classmethod
    def of(cls, fit: Fit, rng: np.random.Generator) -> Self:
        """Take rows at even ranks of W. Random ones would add noise to the law of X."""
        sample, coef, scatter = fit.sample, fit.unshrunk.coef, fit.sample.scatter or 0.0
        chosen = sample.rows_along_w(MOST_FITTED_ROWS, rng.random())
        template = resample_template(sample.take(chosen))
        bars = _BarsInY.of(template, fit)
        model, noise = _null_model(template, fit, bars, rng)
        return cls(template, sample.design, coef, scatter, model, noise, bars)

    def summands(self, rng: np.random.Generator, size: int) -> Summands:
        """Return those of so many resamples, set end to end."""
        rows = self.template.take(np.tile(np.arange(len(self.template)), _AT_ONCE))

        def block() -> Rows:
            drawn = draw_resamples(self.template, self.null_model, self.noise, rng, _AT_ONCE)
            if (y_sd := self.bars.given_to(drawn).y_sd) is not None:
                y_sd = np.broadcast_to(y_sd, drawn.w.shape).ravel()
            return replace(rows, w=drawn.w.ravel(), y=drawn.y.ravel(), y_sd=y_sd)

        blocks = (block() for _ in range(size // _AT_ONCE))
        return Summands.of(blocks, self.design, self.coef, self.scatter)

    def shifts(self, covariance: Array, rng: np.random.Generator) -> Array:
        """Return how far the reduced χ² moves if the truth is one of some plausible curves."""
        design, model, rows, seed = self.design, self.null_model, self.template, rng.integers(2**63)

        def reduced(error: Array) -> float:
            mean = model.mean + design.curve(error, rows)(model.x) + design.offset(error, rows)
            moved = replace(self, null_model=replace(model, mean=mean))
            return moved.summands(np.random.default_rng(seed), _AT_ONCE).reduced

        errors = rng.standard_normal((_N_CURVES, len(design))) @ covariance_root(covariance)
        return np.array([*map(reduced, errors)]) - reduced(np.zeros(len(design)))


def log_pvalue_of_sum(observed: Summands, pool: Summands, n_rows: int, shifts: Array) -> float:
    """Return it by the normal limit. The `pool` holds resamples of the same `n_rows` in turn."""
    by_row = pool.values.reshape(-1, n_rows)
    within = by_row.var(axis=0, ddof=1).mean()
    between = max(by_row.mean(axis=0).var() - within / len(by_row), 0)
    variance = within / len(observed.values) + within / by_row.size + between / n_rows
    excess = observed.reduced - pool.reduced - shifts.mean()
    return float(special.log_ndtr(-excess / np.sqrt(variance + np.mean(shifts**2))))


def log_pvalue_of_largest(observed: Array, pool: Array) -> float:
    """Return Bonferroni's bound, with the pool's tail extended as a power law by Hill's estimate.

    That errs towards caution for any lighter tail. The exponent's own uncertainty turns the
    exponential law of the log of an excess into Lomax's.
    """
    threshold, *largest = np.log(np.partition(pool, -_N_LARGEST - 1)[-_N_LARGEST - 1 :])
    excess = max(np.log(observed.max() + 1e-300) - threshold, 0)
    log_tail = -_N_LARGEST * np.log1p(excess / np.sum(largest - threshold))
    return float(min(np.log(len(observed) * _N_LARGEST / pool.size) + log_tail, 0))


class _NoEvidence:
    block_size, cost = 4096, 1

    def simulate(self, rng: np.random.Generator, size: int) -> Array:
        return np.zeros(size)


@dataclass(frozen=True)
class _WithUniformPvalues:
    """Joins the evidence of bends to two p-values that are uniform under the null hypothesis."""

    bends: Resampler

    @property
    def block_size(self) -> int:
        return self.bends.block_size

    @property
    def cost(self) -> int:
        return self.bends.cost

    def simulate(self, rng: np.random.Generator, size: int) -> Array:
        evidence = np.c_[self.bends.simulate(rng, size), rng.standard_exponential((size, 2))]
        return combined_evidence(-evidence, PARTS_OF_LEVEL)
