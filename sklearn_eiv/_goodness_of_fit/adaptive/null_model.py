"""The null model that the adaptive bootstrap draws from."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.optimize import lsq_linear

from ..._kernels.draws import draw_from_table, standard_normal
from ..._kernels.ties import ties
from ..._law_of_x.latent import LatentLaw
from ..._law_of_x.posterior import POSTERIOR_BLOCK, Posterior
from ..._model.design import Design
from ..._model.row_variance import RowErrors
from ..._model.rows import Points, Rows
from ..._typing import Array, Values
from ..resamplers import NoiseLaw, error_coupling

# The null model is fitted to at most this many rows; more would not move the p-value.
MOST_FITTED_ROWS = 4096
# On the roughness of the law of X. Any light one gives the same level, so none is searched for.
_PENALTY = 30.0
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
    latent = LatentLaw.fit(partial(some.blocks, POSTERIOR_BLOCK), len(some), [_PENALTY])
    posteriors = [latent.posterior(block) for block in rows.blocks(POSTERIOR_BLOCK)]
    noise: NoiseLaw = standard_normal
    knots, heights = np.zeros(1), np.full(1, scatter or 0.0)
    if scatter is None:
        posterior = _of_some(posteriors, chosen)
        if design.degree == 1:
            coef = _calibrated_line(some, design, posterior)
        knots, heights, shape = _fit_noise(some, design, posterior, coef)
        noise = partial(draw_from_table, shape)
    stock = int(np.clip(2**15 // len(rows), 4, 64))
    x = np.ascontiguousarray(np.hstack([one.draw(rng, stock) for one in posteriors]))
    mean = design.curve(coef, rows)(x) + design.offset(coef, rows)
    sd = np.sqrt(np.interp(x, knots, heights) + _stated_variance(rows))
    return PosteriorModel(x, mean, sd), noise


def _of_some(blocks: list[Posterior], chosen: Array) -> Posterior:
    values, probabilities = (
        blocks[0] if len(blocks) == 1 else map(np.vstack, zip(*blocks, strict=True))
    )
    if len(chosen) == len(values):
        return Posterior(values, probabilities)
    return Posterior(values[chosen], probabilities[chosen])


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
    errors = rows.w[:, None] - posterior.values
    curve = design.curve(coef, rows)(posterior.values.T).T
    curve = curve + error_coupling(rows)[:, None] * errors
    expected = posterior.mean(curve)
    known = posterior.mean((curve - expected[:, None]) ** 2) + _stated_variance(rows)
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
        heights = np.linalg.lstsq(system, target)[0]
        if heights.min() < 0:  # SciPy 1.13's nnls swaps the warning filters, which threads share.
            heights = np.maximum(lsq_linear(system, target, (0, np.inf), method="bvls").x, 0)

    shape = residuals / np.sqrt(unit * (known + hats @ heights + _VARIANCE_FLOOR))
    shape = shape[np.arange(MOST_FITTED_ROWS) * len(shape) // MOST_FITTED_ROWS]
    return knots, unit * heights, (shape - shape.mean()) / max(shape.std(), 1e-300)


def _mean_hats(posterior: Posterior, knots: Array) -> Array:
    """Return each row's mean of the hat function at each knot, as differences of ramps."""
    ramps = [
        posterior.mean(posterior.values.clip(low, high) - low) / (high - low)
        for low, high in pairwise(knots)
    ]
    ones = np.ones(len(posterior.values))
    return -np.diff([ones, *ramps, 0 * ones], axis=0).T


def _stated_variance(rows: Rows) -> Values:
    """Return the variance of ε that `y_sd` states, less the part that follows U."""
    return RowErrors.of(rows, np.ones(1), 0.0).about_a_line(error_coupling(rows))[0]
