"""The studentised statistic over several weight scales."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from ..._typing import Array
from ..arrays import Workspace
from ..fourier import FourierConditions
from ..sample import Rows, Sample

# The sd of each weight in units of 1 / sd X, and its share of the level. The first sees broad
# bends, and the last sees ripples.
_SCALES = (0.7, 1.5, 8.0)
_SHARES = np.array([0.55, 0.15, 0.3])
# Heavy-tailed terms make a fully studentised bootstrap too liberal, and a plain one too
# cautious. So a resample is divided by its own noise to this power, and by the observed noise
# to the rest. The tails grow with the degree; the last entry serves from degree 3 up.
_STUDENTISING = (1.0, 1.0, 0.85, 0.75)


class ScaledStatistic:
    """Evidence of misfit, from T(β) under three weights.

    At each scale the minimum of T(β) is divided by its estimated mean under the null: the
    weighted trace of the covariance of the row terms, once β is fitted. A chi-square
    approximation turns each ratio into a rough p-value, and the statistic is minus the log of
    their weighted harmonic mean. That only puts the scales on one footing: the p-value that is
    reported comes from resampling this statistic.

    Attributes
    ----------
    observed
        The statistic of the sample.
    centred_covariance
        Of the mean of the terms.
    noise_share, unfitted_share
        The variance of the terms, beside the squared numbers that they are a difference of;
        and the least share of it that fitting β leaves. Rounding swamps tiny values.
    """

    overhead = 64

    def __init__(self, sample: Sample, template: Rows, degree: int) -> None:
        observed = FourierConditions(sample, degree).of_sample(sample)
        covariance, mean = observed.covariance, observed.mean
        self._builder = FourierConditions(sample, degree, template)
        self._weights = np.array(
            [self._builder.weights(s, low_only=s < _SCALES[-1]) for s in _SCALES]
        )
        self._roots = np.sqrt(self._weights)
        self._law_noise = sample.law_noise(observed.law_changes)
        self._fitted = _orthonormal(observed.slope, self._roots)

        columns = self._fitted.swapaxes(0, 1)
        projection = (np.eye(len(mean)) - columns.swapaxes(1, 2) @ columns) * self._roots[:, None]
        left = projection @ covariance @ projection.swapaxes(1, 2)
        self._noise = np.maximum(np.trace(left, axis1=1, axis2=2), 1e-300)
        self._whole = np.maximum(self._weights @ covariance.diagonal(), 1e-300)
        concentration = np.sum((left / self._noise[:, None, None]) ** 2, axis=(1, 2))
        self._freedom = 1 / np.clip(concentration, 1 / len(mean), 1)
        self._studentising = _STUDENTISING[min(degree, len(_STUDENTISING) - 1)]

        self.observed = float(self.of_means(mean[None])[0])
        self.centred_covariance = covariance - np.outer(mean, mean) / sample.size
        self.noise_share = float(
            self._whole.min() * sample.size / (1 + observed.coef @ observed.coef)
        )
        self.unfitted_share = float(np.min(self._noise / self._whole))
        delicate = self.noise_share < 1e-3 or self.unfitted_share < 2e-4
        self.dtype: Any = np.float64 if delicate else np.float32

    def of_means(self, means: Array) -> Array:
        """Return the statistic for other means of the terms, with all else as observed."""
        return self._combine(_misfit(means, self._roots, self._fitted[:, None]) / self._noise)

    def of_resamples(
        self, chunks: Sequence[Rows], rng: np.random.Generator, work: Workspace
    ) -> Array:
        """Refit each resample and return its statistic."""
        _, means, slope, covariance, _ = self._builder.of_resamples(chunks, work)
        if len(self._law_noise):
            means += rng.standard_normal((len(means), len(self._law_noise))) @ self._law_noise
            covariance += self._law_noise.T @ self._law_noise
        fitted = _orthonormal(slope, self._roots)
        noise = covariance.diagonal(axis1=1, axis2=2) @ self._weights.T
        # At the finest scale the fit absorbs little, so its observed share serves for all.
        noise[:, -1] *= self._noise[-1] / self._whole[-1]
        for directions in fitted[:, :, :-1] * self._roots[:-1]:
            noise[:, :-1] -= _dot(directions @ covariance, directions)[..., 0]
        noise = np.maximum(noise / self._noise, 1e-12) ** self._studentising * self._noise
        return self._combine(_misfit(means, self._roots, fitted) / noise)

    def _combine(self, ratios: Array) -> Array:
        # Wilson and Hilferty's cube root makes a chi-square variable nearly normal.
        variance = 2 / (9 * self._freedom)
        scores = (np.cbrt(ratios) - 1 + variance) / np.sqrt(variance)
        return np.logaddexp.reduce(np.log(_SHARES) - log_ndtr(-scores), axis=-1)


def _orthonormal(slope: Array, roots: Array) -> Array:
    """Return a basis of what a change of β can absorb: (coefficients, ..., scales, terms)."""
    basis = np.ascontiguousarray(np.moveaxis(slope, -1, 0))[..., None, :] * roots
    # Gram-Schmidt across the whole block costs less than a LAPACK call for each resample.
    for k, column in enumerate(basis):
        column /= np.sqrt(np.maximum(_dot(column, column), 1e-300))
        basis[k + 1 :] -= _dot(column, basis[k + 1 :]) * column
    return basis


def _misfit(means: Array, roots: Array, fitted: Array) -> Array:
    """Return the minimum over β of T(β) at each scale."""
    left = means[:, None, :] * roots
    for column in fitted:
        left -= _dot(column, left) * column
    return _dot(left, left)[..., 0]


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("...k,...k->...", left, right)[..., None]
