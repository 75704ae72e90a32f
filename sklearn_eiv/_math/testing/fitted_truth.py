"""The null model that the adaptive bootstrap draws from."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.optimize import nnls

from ..._laws.draws import draw_from_table
from ..._typing import Array
from ..bands import curve_values
from ..sample import Rows
from .latent import LatentLaw, Posterior
from .resamplers import NoiseLaw, error_coupling

# The null model is fitted to at most this many rows; more would not move the p-value.
_MAX_FITTED_ROWS = 4096
_KNOT_QUANTILES = (0.02, 0.35, 0.65, 0.98)


@dataclass(frozen=True)
class PosteriorTruth:
    """A stock of draws of X, each row's from its posterior, with the mean and sd of Y.

    Every term has mean zero given X, so resamples may share their X. Drawing from the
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


def fit_truth(
    rows: Rows, coef: Array, degree: int, rng: np.random.Generator
) -> tuple[PosteriorTruth, NoiseLaw]:
    """Fit a law of X, a variance function and a shape of the noise, about the curve `coef`."""
    some = rows
    if len(rows) > _MAX_FITTED_ROWS:
        some = rows.take(rng.choice(len(rows), _MAX_FITTED_ROWS, replace=False))
    latent = LatentLaw(some, rng)
    posterior = latent.posterior(some)
    if degree == 1:
        coef = _calibrated_line(some, posterior)
    knots, heights, shape = _fit_noise(some, posterior, coef, degree)
    stock = int(np.clip(2**15 // len(rows), 4, 64))
    x = np.hstack([latent.posterior(block).draw(rng, stock) for block in rows.blocks(2048)])
    x = np.ascontiguousarray(x)
    mean = curve_values(x, rows.z, coef)
    sd = np.sqrt(np.interp(x, knots, heights) + _stated_variance(rows))
    return PosteriorTruth(x, mean, sd), partial(draw_from_table, shape)


def _calibrated_line(rows: Rows, posterior: Posterior) -> Array:
    """Regress Y on the posterior mean of X, so that resamples have the data's covariances.

    In a small sample the stabilised line is too flat, which makes the test too liberal. For
    higher powers this regression is the flatter of the two, so only lines use it.
    """
    x = posterior.mean(posterior.values)
    y = rows.y - error_coupling(rows) * (rows.w - x)
    root = np.ones(len(rows)) if rows.weights is None else np.sqrt(rows.weights)
    return np.linalg.lstsq(np.column_stack([root, root * x, (root * rows.z).T]), root * y)[0]


def _fit_noise(
    rows: Rows, posterior: Posterior, coef: Array, degree: int
) -> tuple[Array, Array, Array]:
    """Return a piecewise linear variance function, and a table of standardised residuals.

    Given W, Y varies because X is unknown and because of ε. The first part follows from the
    posterior; the rest of each squared residual is regressed on hat functions of X, with
    heights that are non-negative and shrunk towards a constant.
    """
    errors = rows.w[:, None] - posterior.values
    curve = polyval(posterior.values, coef[: degree + 1]) + error_coupling(rows)[:, None] * errors
    expected = posterior.mean(curve)
    known = posterior.mean((curve - expected[:, None]) ** 2) + _stated_variance(rows)
    residuals = rows.y - expected - coef[degree + 1 :] @ rows.z
    unit = max(np.mean(residuals**2), 1e-300)
    known, excess = known / unit, (residuals**2 - known) / unit

    knots = np.unique(np.quantile(posterior.mean(posterior.values), _KNOT_QUANTILES))
    identity = np.eye(len(knots))
    hats = np.column_stack(
        [posterior.mean(np.interp(posterior.values, knots, e)) for e in identity]
    )
    heights = np.full(len(knots), max(excess.mean(), 0.02))
    for _ in range(2):
        weights = 1 / (known + hats @ heights + 0.1)
        constant = max(np.average(excess, weights=weights**2), 0)
        prior = np.sqrt(2 * np.mean(weights**2))  # Each height is worth two rows at the constant.
        design = np.vstack([hats * weights[:, None], prior * identity])
        heights = nnls(design, np.r_[excess * weights, np.full(len(knots), prior * constant)])[0]

    shape = residuals / np.sqrt(unit * (known + hats @ heights + 1e-3))
    shape = shape[np.arange(_MAX_FITTED_ROWS) * len(shape) // _MAX_FITTED_ROWS]
    return knots, unit * heights, (shape - shape.mean()) / max(shape.std(), 1e-300)


def _stated_variance(rows: Rows) -> Array:
    """Return the variance of ε that `y_sd` states, less the part that follows U."""
    if rows.y_sd is None:
        return 0.0
    return np.maximum(rows.y_sd**2 - error_coupling(rows) ** 2 * rows.law.variance, 0)
