"""The studentised statistic over several weight scales."""

from typing import Any

import numpy as np
from scipy.special import log_ndtr

from ..._laws.estimation import NUDGE
from ..._typing import Array
from ..basis import Workspace
from ..fourier import FourierConditions
from ..sample import Rows, Sample
from .resamplers import covariance_root

# The sd of each weight in units of 1 / sd X, and its share of the level. The first sees broad
# bends, and the last sees ripples.
SCALES = np.array([0.7, 1.5, 6.0])
_SHARES = np.array([0.6, 0.1, 0.3])


class ScaledStatistic:
    """Evidence of misfit, from T(β) under each weight in `SCALES`.

    At each scale the minimum of T(β) is divided by its estimated mean under the null: the
    weighted trace of the covariance of the row terms, once β is fitted. A chi-square
    approximation turns each ratio into a rough p-value, and the statistic is minus the log of
    their weighted harmonic mean. That only puts the scales on one footing: the p-value that is
    reported comes from resampling this statistic.
    """

    def __init__(self, sample: Sample, template: Rows, degree: int) -> None:
        builder = FourierConditions(sample, degree)
        self._builder = FourierConditions(sample, degree, template)
        self._roots = np.sqrt([builder.weights(scale) for scale in SCALES])
        conditions = builder.evaluate(sample, Workspace())
        changes = builder.law_changes(sample, conditions)
        covariance = sample.with_law_uncertainty(conditions.gram, changes)
        self._law_noise = covariance_root(sample.stated.covariance) @ changes / NUDGE

        self._fitted = _orthonormal(conditions.slope, self._roots)
        columns = self._fitted.swapaxes(0, 1)
        projection = np.eye(len(covariance)) - columns.swapaxes(1, 2) @ columns
        projection *= self._roots[:, None, :]
        left = projection @ covariance @ projection.swapaxes(1, 2)
        self._noise = np.maximum(np.trace(left, axis1=1, axis2=2), 1e-300)
        self._freedom = 1 / np.maximum(((left / self._noise[:, None, None]) ** 2).sum((1, 2)), 0.01)
        # Heavy-tailed terms make a fully studentised bootstrap too liberal, and a plain one too
        # cautious. Their tails grow with the degree, so resamples rely less on their own noise.
        self._studentising = float(np.clip(1.1 - 0.1 * degree, 0.7, 1))

        self.coef = conditions.coef
        self.centred_covariance = (
            covariance - np.outer(conditions.mean, conditions.mean) / sample.size
        )
        self.observed = float(self.of_means(conditions.mean[None])[0])
        # What is left to test, beside the numbers that it is a difference of.
        self.noise_share = float(self._noise.min() * sample.size / (1 + self.coef @ self.coef))
        self.unfitted_share = float(
            np.min(self._noise / np.maximum(self._roots**2 @ covariance.diagonal(), 1e-300))
        )
        delicate = min(self.noise_share, self.unfitted_share / 10) < 1e-5
        self.dtype: Any = np.float64 if delicate else np.float32

    def of_means(self, means: Array) -> Array:
        """Return the statistic for other means of the terms, with all else as observed."""
        return self._combine(_misfit(means, self._roots, self._fitted[:, None]) / self._noise)

    def of_resamples(self, rows: Rows, rng: np.random.Generator, work: Workspace) -> Array:
        conditions = self._builder.evaluate(rows, work)
        means, covariance = conditions.mean, conditions.gram / len(rows) ** 2
        if len(self._law_noise):
            means += rng.standard_normal((len(means), len(self._law_noise))) @ self._law_noise
            covariance += self._law_noise.T @ self._law_noise
        fitted = _orthonormal(conditions.slope, self._roots)
        directions = (
            (fitted * self._roots).transpose(1, 0, 2, 3).reshape(len(means), -1, means.shape[1])
        )
        absorbed = np.einsum("bjk,bjk->bj", directions @ covariance, directions)
        noise = covariance.diagonal(axis1=1, axis2=2) @ self._roots.T**2
        noise -= absorbed.reshape(len(means), -1, len(SCALES)).sum(axis=1)
        noise = np.maximum(noise / self._noise, 1e-12) ** self._studentising * self._noise
        return self._combine(_misfit(means, self._roots, fitted) / noise)

    def _combine(self, ratios: Array) -> Array:
        # Wilson and Hilferty's cube root makes a chi-square variable nearly normal.
        variance = 2 / (9 * self._freedom)
        scores = (np.cbrt(ratios) - 1 + variance) / np.sqrt(variance)
        return np.logaddexp.reduce(np.log(_SHARES) - log_ndtr(-scores), axis=-1)


def _orthonormal(slope: Array, roots: Array) -> Array:
    """Return a basis of what a change of β can absorb: (coefficients, ..., scales, terms)."""
    basis = np.moveaxis(slope, -1, 0)[..., None, :] * roots
    # Gram-Schmidt across the whole block costs less than a LAPACK call for each resample.
    for k, column in enumerate(basis):
        column /= np.sqrt(np.maximum(_dot(column, column), 1e-300))
        for later in basis[k + 1 :]:
            later -= _dot(column, later) * column
    return basis


def _misfit(means: Array, roots: Array, fitted: Array) -> Array:
    """Return the minimum over β of T(β) at each scale."""
    left = means[:, None, :] * roots
    for column in fitted:
        left -= _dot(column, left) * column
    return _dot(left, left)[..., 0]


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("...k,...k->...", left, right)[..., None]
