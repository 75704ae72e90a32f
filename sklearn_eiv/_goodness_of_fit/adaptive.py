"""The default test's two null distributions: a deconvolution bootstrap, and multipliers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import optimize

from .._estimation.conditions import MOST_INTERACTIONS, PILOT_SCALE, Resampled, ResampledConditions
from .._estimation.overidentification import Evidence, ShrunkenStatistic, has_heavy_scores
from .._estimation.solution import Fit
from .._kernels.algebra import covariance_root, total, weighted
from .._kernels.draws import draw_from_table, standard_normal
from .._kernels.ordering import ties
from .._latent.distribution import LawFit
from .._latent.posterior import Posterior
from .._model.design import Design
from .._model.rows import Points, Rows
from .._model.sample import Sample
from .._model.support import STUDY_DESIGN, Feature, Support
from .._model.variance import RowErrors
from .._typing import Array, Values
from .resampling import (
    USE_AUTO,
    Bootstrap,
    Calibration,
    Larger,
    Multiplier,
    NoiseLaw,
    error_coupling,
    resample_template,
)

# A resample has at most this many rows. The statistic is studentised, so its law changes little
# beyond them, and towards the cautious side: the scores' tails matter less in a larger sample.
MOST_ROWS = 10_000
# Past this many independent parts, their sum is normal whatever their signs.
_MOST_FLIPPED = 20_000
# In sds of Y: noise whose summed squares still fit in single precision.
_SINGLE_RANGE = 1e10


class AdaptiveTest:
    """A bootstrap about the fitted curve."""

    name, null_fit = "adaptive", None
    support = Support(
        "method='adaptive'",
        dict.fromkeys((Feature.NOISY_COVARIATES, *STUDY_DESIGN), USE_AUTO),
        MOST_INTERACTIONS,
    )

    def calibrate(self, fit: Fit, rng: np.random.Generator) -> Calibration:
        evidence = Evidence(fit.sample)
        return Calibration(
            evidence.observed, _bootstrap(fit.sample, fit.unshrunk.coef, evidence, rng), {}
        )


def _bootstrap(
    sample: Sample, coef: Array, evidence: Evidence, rng: np.random.Generator
) -> Bootstrap:
    """Return resamples of independent rows, which keep their covariates, bars and weights."""
    some = sample
    if len(sample) > MOST_ROWS:
        some = sample.subset(np.sort(rng.choice(len(sample), MOST_ROWS, replace=False)))
    template = resample_template(some.take())
    null_model, noise = fit_null_model(template, sample.design, coef, sample.scatter, rng)
    loses_digits = evidence.needs_double_precision or evidence.shrinkage is not None
    statistic = _ResampledStatistic(
        ResampledConditions(some, evidence.conditions.frequencies),
        evidence.of_means,
        sample.law_noise(evidence.changes),
        len(some) / len(sample),
        sample.design.degree,
        np.float64 if loses_digits or null_model.sd.max() > _SINGLE_RANGE else np.float32,
    )
    return Bootstrap(template, null_model, noise, statistic)


class MultiplierTest:
    """Random multipliers on the scores: signs on clusters, and else their normal limit."""

    name, null_fit = "multiplier", None
    support = Support("method='multiplier'", {Feature.SCATTER: USE_AUTO}, MOST_INTERACTIONS)

    def calibrate(self, fit: Fit, rng: np.random.Generator) -> Calibration:
        sample = fit.sample
        flips = not sample.is_simple and sample.sampling.n_units <= _MOST_FLIPPED
        evidence = Evidence(sample, keep_rows=flips)
        if flips:
            n_own = len(sample.error.from_rows)
            flipped = evidence.totals.units(evidence.changes[:n_own]).T
            normal = evidence.changes[n_own:]
            flipped = np.vstack([flipped, missing_intercept(sample, evidence)])
        else:
            mean = evidence.totals.mean
            normal = covariance_root(
                evidence.covariance - np.outer(mean, mean) / sample.sampling.n_units
            )
            flipped = normal[:0]
        resampler = Multiplier(flipped, normal, evidence.of_means)
        if sample.is_simple or not has_heavy_scores(sample, 2):  # "adaptive" serves the first.
            return Calibration(evidence.observed, resampler, {})
        # The signs allow for the design, and the bootstrap for the tails.
        observed, coef = evidence.observed, fit.unshrunk.coef
        if sample.design.n_noisy:  # It cannot draw these, so their errors join the noise in Y.
            sample, coef = sample.net_of_noisy(coef), coef[: sample.design.noisy.start]
            evidence = Evidence(sample)
        return Calibration(observed, Larger(resampler, _bootstrap(sample, coef, evidence, rng)), {})


@dataclass(frozen=True)
class _ResampledStatistic:
    """The statistic of resamples that have a `fraction` of the sample's rows."""

    conditions: ResampledConditions
    observed: ShrunkenStatistic
    law_noise: Array  # a root of the covariance that the error's own uncertainty adds
    fraction: float
    degree: int
    dtype: Any

    overhead = 64

    def of_resamples(self, chunks: Sequence[Rows], rng: np.random.Generator) -> Array:
        noise, shrinkage = self.law_noise, self.observed.shrinkage
        mean, jacobian, covariance, variance = self.conditions.at_pilots(
            chunks, self.dtype, shrinkage is not None
        )
        mean, covariance = mean * np.sqrt(self.fraction), covariance * self.fraction
        variance = variance * self.fraction
        if len(noise):
            leading = noise[:, : covariance.shape[-1]]
            mean += rng.standard_normal((len(mean), len(noise))) @ noise
            covariance += leading.T @ leading
            variance += np.sum(noise**2, axis=0)
        if shrinkage is not None:
            mean, jacobian = mean @ shrinkage.T, shrinkage @ jacobian
            covariance = shrinkage @ covariance @ shrinkage.T
            variance = covariance.diagonal(axis1=1, axis2=2)
        resampled = Resampled(mean, jacobian, covariance, variance)
        return self.observed.statistic.of_resampled(resampled, self.degree)


def missing_intercept(sample: Sample, evidence: Evidence) -> Array:
    """Return further parts to flip: each cluster's share of what an intercept would explain.

    With no intercept, the test also asks whether it is zero. Beside dummies a few clusters decide
    that, and centring them in their stratum spreads their evidence over all. This gives it back.
    """
    conditions, mean = evidence.conditions, evidence.totals.mean
    is_centred = sample.sampling.n_clusters and np.any(np.asarray(sample.sampling.strata))
    if sample.design.origin is None or not sample.design.n_exact or not is_centred:
        return np.empty((0, len(mean)))
    constant = sum(total(by_y, rows.counts) for rows, by_y in conditions.instruments())
    root = np.sqrt(conditions.weights(PILOT_SCALE))
    terms = np.column_stack([evidence.jacobian, constant / sample.size])
    explained = terms[:, -1] * np.linalg.lstsq(root[:, None] * terms, root * mean)[0][-1]

    left = 1 - sample.projection.fitted(np.ones(len(sample)))
    shares = np.bincount(np.asarray(sample.raw.cluster), weighted(left**2, sample.raw.mass))
    shares = shares / shares.sum()
    # The signs already hold what equal shares would add.
    unevenness = max(1 - 1 / (sample.sampling.n_clusters * float(shares @ shares)), 0)
    return np.outer(shares * np.sqrt(unevenness), explained)


# --------------------------------------------------------------------------------------------------
# The null model that the adaptive bootstrap draws from.

# The null model is fitted to at most this many rows; more would not move the p-value.
MOST_FITTED_ROWS = 4096
# On the roughness of the law of X. Any light one gives the same level, so none is searched for.
_PENALTY = 1.0
# Few knots, since the variance function only has to be right enough for a studentised statistic.
_KNOT_QUANTILES = (0.02, 0.35, 0.65, 0.98)
# Each knot's height is shrunk towards a constant, which is worth this many rows.
_PRIOR_ROWS = 2
# As fractions of the mean squared residual: the least first guess of the variance, and what is
# added to a row's variance so that no row takes all the weight or gets a huge residual.
_LEAST_GUESS, _WEIGHT_FLOOR, _VARIANCE_FLOOR = 0.02, 0.1, 1e-3


@dataclass(frozen=True)
class PosteriorModel:
    """A stock of draws of X, each row's from its posterior, with the mean and sd of Y.

    Every score has mean zero given X, so resamples may share their X. Drawing from the
    posterior keeps X's dependence on the covariates and on the error bars.
    """

    x: Array
    mean: Array
    sd: Array

    def draw(self, rng: np.random.Generator, size: int) -> tuple[Array, Array, Array]:
        start = int(rng.random() * (len(self.x) - size + 1))  # A run of the stock needs no copy.
        chosen = (
            slice(start, start + size)
            if size <= len(self.x)
            else rng.integers(len(self.x), size=size)
        )
        return self.x[chosen], self.mean[chosen], self.sd[chosen]


def fit_null_model(
    rows: Rows, design: Design, coef: Array, scatter: float | None, rng: np.random.Generator
) -> tuple[PosteriorModel, NoiseLaw]:
    """Fit a law of X about the curve `coef`, and the noise too unless `scatter` states it."""
    chosen = np.arange(len(rows))
    if rows.relevance is not None:  # A reading with a wide bar would only blur the law of X.
        chosen = chosen[rng.random(len(rows)) < rows.relevance]
    if len(chosen) > MOST_FITTED_ROWS:
        chosen = chosen[rng.choice(len(chosen), MOST_FITTED_ROWS, replace=False)]
    some = rows.take(chosen)
    latent = LawFit.of_rows(some, len(some), penalties=[_PENALTY]).law
    noise: NoiseLaw = standard_normal
    knots, heights = np.zeros(1), np.full(1, scatter or 0.0)
    if scatter is None:
        posterior = latent.posterior(some).points
        if design.degree == 1:
            coef = _calibrated_line(some, design, posterior)
        knots, heights, shape = _fit_noise(some, design, posterior, coef)
        noise = partial(draw_from_table, shape)
    stock = int(np.clip(2**15 // len(rows), 4, 64))
    x = np.ascontiguousarray(
        np.hstack([one.draw(rng, stock) for _, one in latent.posteriors(rows)])
    )
    mean = design.curve(coef, rows)(x) + design.offset(coef, rows)
    sd = np.sqrt(np.interp(x, knots, heights) + _stated_variance(rows))
    return PosteriorModel(x, mean, sd), noise


def _calibrated_line(rows: Rows, design: Design, posterior: Posterior) -> Array:
    """Regress Y on the posterior mean of X, so that resamples have the data's covariances.

    In a small sample the stabilised line is too flat, which makes the test too liberal. For
    higher powers this regression is the flatter of the two, so only lines use it.
    """
    x = posterior.mean(posterior.values)
    y = rows.y - error_coupling(rows) * (rows.w - x)
    root = np.ones(len(rows)) if rows.weights is None else np.sqrt(rows.weights)
    terms = design.row(Points(x, rows.z, rows.v, rows.c))
    columns = (np.vstack([terms, y]) * root).T @ design.constraint
    free = np.linalg.lstsq(columns[:, :-1], columns[:, -1])[0]
    return design.constraint[:-1] @ np.append(free, -1)


def _fit_noise(
    rows: Rows, design: Design, posterior: Posterior, coef: Array
) -> tuple[Array, Array, Array]:
    """Return a piecewise linear variance function, and a table of standardised residuals.

    Given W, Y varies because X is unknown and because of ε. The first part follows from the
    posterior; the rest of each squared residual is regressed on hat functions of X, with
    heights that are non-negative and shrunk towards a constant.
    """
    curve = design.curve(coef, rows)(posterior.values) - error_coupling(rows) * posterior.shifts
    expected, known = posterior.mean(curve), posterior.variance(curve) + _stated_variance(rows)
    residuals = rows.y - expected - design.offset(coef, rows)
    unit = max(np.average(residuals**2, weights=rows.weights), 1e-300)
    known, excess = known / unit, (residuals**2 - known) / unit

    knots = ties(np.quantile(posterior.mean(posterior.values), _KNOT_QUANTILES), 1e-9)[0]
    identity = np.eye(len(knots))
    hats = _mean_hats(posterior, knots)
    heights = np.full(len(knots), max(np.average(excess, weights=rows.weights), _LEAST_GUESS))
    for _ in range(2):
        weights = 1 / (known + hats @ heights + _WEIGHT_FLOOR)
        constant = max(np.average(excess, weights=weights**2), 0)
        prior = np.sqrt(_PRIOR_ROWS * np.mean(weights**2))
        system = np.vstack([hats * weights[:, None], prior * identity])
        target = np.r_[excess * weights, np.full(len(knots), prior * constant)]

        heights, _ = optimize.nnls(system, target)

    shape = residuals / np.sqrt(unit * (known + hats @ heights + _VARIANCE_FLOOR))
    shape = shape[np.arange(MOST_FITTED_ROWS) * len(shape) // MOST_FITTED_ROWS]
    return knots, unit * heights, (shape - shape.mean()) / max(shape.std(), 1e-300)


def _mean_hats(posterior: Posterior, knots: Array) -> Array:
    """Return each row's mean of the hat function at each knot, as differences of ramps."""
    ramps = [
        posterior.mean(posterior.values.clip(low, high) - low) / (high - low)
        for low, high in pairwise(knots)
    ]
    ones = np.ones(len(posterior.w))
    return -np.diff([ones, *ramps, 0 * ones], axis=0).T


def _stated_variance(rows: Rows) -> Values:
    """Return the variance of ε that `y_sd` states, less the part that follows U."""
    return RowErrors.of(rows, np.ones(1), 0.0).variance(error_coupling(rows))
