"""The studentised statistic over several weight scales."""

import numpy as np
from scipy.special import log_ndtr

from ..._estimation.fourier.conditions import WaveConditions
from ..._kernels.algebra import dot, orthonormalise
from ..._typing import Array, Values
from .resampled import Resampled

# The sd of each weight in units of 1 / sd X, and its fraction of the level. The first sees broad
# bends, and the last sees ripples. They were chosen for power on the benchmark's designs.
_SCALES = (0.7, 1.5, 8.0)
LEVEL_WEIGHTS = np.array([0.55, 0.15, 0.3])
# Heavy-tailed scores make a fully studentised bootstrap too liberal, and a plain one too
# cautious. So a resample is divided by its own noise to this power, and by the observed noise
# to the rest. The tails grow with the degree; the last entry serves from degree 3 up.
_STUDENTISING = (1.0, 1.0, 0.85, 0.75)


class ScaledStatistic:
    """Evidence of misfit, from T(β) under three weights.

    At each scale the minimum of T(β) is divided by its estimated mean under the null, the
    *noise*: the weighted trace of the covariance of the mean score, once β is fitted.

    Attributes
    ----------
    degrees_of_freedom
        At each scale, of the chi-square that has the ratio's mean and variance.
    whole_noise, unfitted
        The least noise before β is fitted, and the least part of it that the fit leaves.
        Rounding swamps tiny values.
    """

    def __init__(self, conditions: WaveConditions, jacobian: Array, covariance: Array) -> None:
        self._weights = np.array([conditions.weights(s, low_only=s < _SCALES[-1]) for s in _SCALES])
        self._roots = np.sqrt(self._weights)
        self._fitted = self._absorbed(jacobian[None])

        columns = self._fitted[..., 0].transpose(2, 0, 1)
        residual_maker = (np.eye(len(jacobian)) - columns.swapaxes(1, 2) @ columns) * self._roots[
            :, None
        ]
        left = residual_maker @ covariance @ residual_maker.swapaxes(1, 2)
        self._whole = np.maximum(self._weights @ covariance.diagonal(), 1e-280)
        self._noise = np.maximum(np.trace(left, axis1=1, axis2=2), 1e-20 * self._whole)
        concentration = np.sum((left / self._noise[:, None, None]) ** 2, axis=(1, 2))
        self.degrees_of_freedom = 1 / np.clip(concentration, 1 / len(jacobian), 1)
        self.whole_noise = float(self._whole.min())
        self.unfitted = float(np.min(self._noise / self._whole))

    @property
    def is_rounding(self) -> bool:
        """Whether the fit absorbs every condition, as where x has no more values than terms."""
        return not self.unfitted > 1e-12

    def ratios(self, means: Array, jacobians: Array | None = None) -> Array:
        """Return the minimum of T(β) at each scale, over the observed noise."""
        fitted = self._fitted if jacobians is None else self._absorbed(jacobians)
        return self._minimum(means, fitted) / self._noise

    def of_means(self, means: Array) -> Array:
        """Return the statistic for these mean scores, with all else as observed."""
        return self._evidence(self.ratios(means))

    def of_resampled(self, resampled: Resampled, degree: int) -> Array:
        """Return the statistic of resamples, each with its own Jacobian and, in part, noise."""
        fitted, leading = self._absorbed(resampled.jacobian), resampled.covariance.shape[-1]
        noise = resampled.variance @ self._weights.T
        # At the finest scale the fit absorbs little, so its observed part serves for all.
        noise[:, -1] *= self._noise[-1] / self._whole[-1]
        directions = (fitted[:, :leading, :-1] * self._roots[:-1, :leading].T[..., None]).T
        directions = np.ascontiguousarray(directions.swapaxes(2, 3))
        absorbed = directions.reshape(len(noise), -1, leading) @ resampled.covariance
        noise[:, :-1] -= np.einsum("rsck,rsck->rs", absorbed.reshape(directions.shape), directions)
        power = _STUDENTISING[min(degree, len(_STUDENTISING) - 1)]
        noise = np.maximum(noise / self._noise, 1e-12) ** power * self._noise
        return self._evidence(self._minimum(resampled.mean, fitted) / noise)

    def _evidence(self, ratios: Array) -> Array:
        return combined_evidence(rough_log_pvalues(ratios, self.degrees_of_freedom), LEVEL_WEIGHTS)

    def _absorbed(self, jacobians: Array) -> Array:
        """Return a basis of what a change of β can absorb: (coefficients, scores, scales, sets)."""
        columns = np.ascontiguousarray(jacobians.T)
        return orthonormalise(columns[:, :, None] * self._roots.T[..., None].copy())

    def _minimum(self, means: Array, fitted: Array) -> Array:
        left = np.multiply(means.T[:, None], self._roots.T[..., None], order="C")
        for column in fitted:
            left -= dot(column, left) * column
        return dot(left, left).T


def rough_log_pvalues(ratios: Array, degrees_of_freedom: Values) -> Array:
    """Return the log tail of each ratio, taken as a chi-square over its degrees of freedom."""
    # Wilson and Hilferty's cube root makes a chi-square variable nearly normal.
    variance = 2 / (9 * degrees_of_freedom)
    return log_ndtr(-(np.cbrt(ratios) - 1 + variance) / np.sqrt(variance))


def combined_evidence(log_pvalues: Array, level_weights: Array) -> Array:
    """Return minus the log of the weighted harmonic mean of rough p-values.

    They only put the parts on one footing: the p-value that is reported comes from resampling.
    """
    return np.logaddexp.reduce(np.log(level_weights) - log_pvalues, axis=-1)
