"""The statistic of the test of fit: how far the conditions of equation (6) stay from zero.

There are more conditions than coefficients, so this is a test of overidentification, as Hansen's J
is in GMM. The bootstrap and the multiplier share it.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from .._errors.law import AdditiveLaw
from .._kernels.algebra import dot, orthonormalise
from .._model.sample import Sample
from .._typing import Array, Values
from .conditions import Resampled, WaveConditions, choose_frequencies

# Added to the scores' covariance before it is inverted, as a fraction of its mean variance. Its
# smallest directions are poorly estimated, and trusting them took the level near 10%.
_RIDGE = 0.05


EXACT_FIT = "the polynomial fits Y exactly, so there is no noise to judge a misfit by"
# On a cubic with Laplace error, whose kurtosis is 6, the multiplier's level is twice the nominal
# at 2,000 rows. These are the error's kurtosis, its fraction of var W, and the rows that cure it.
_HEAVY_TAILS, _NOTABLE_ERROR, _ENOUGH_FOR_TAILS = 4, 0.03, 20_000


class Untestable(Exception):
    """The data leave nothing to test. The message says why."""


class Evidence:
    """The sample's mean score, its covariance, and the statistic that they give.

    Attributes
    ----------
    shrinkage
        Where the error has alternatives, a matrix that takes from a mean score what one of them
        could explain. The statistic sees only what is left.
    needs_double_precision
        Whether the statistic is too small a remainder for single precision.
    """

    def __init__(self, sample: Sample, keep_rows: bool = False) -> None:
        self.conditions = WaveConditions(sample, choose_frequencies(sample))
        observed = self.conditions.observe()
        self.changes = observed.changes
        self.jacobian = jacobian = observed.jacobian
        self.totals = self.conditions.totals(observed.theta, keep_rows)
        mean = self.totals.mean

        self.shrinkage: Array | None = None
        if sample.error.alternatives:
            known, shifts = np.split(self.changes, [-len(sample.error.alternatives)])
            noise = sample.covariance(self.totals, known, centred=False, by_design=False)
            self.shrinkage, towards = _shrinkage(noise, jacobian, shifts.T)
            # What the shrinkage leaves is the noise of the scores under the likeliest law.
            likeliest = self.conditions.moved(np.r_[np.zeros(len(known)), towards @ mean])
            self.totals = likeliest.totals(likeliest.observe().theta, keep_rows)
        covariance = self.covariance = sample.covariance(self.totals, self.changes, centred=False)
        if self.shrinkage is not None:
            jacobian = self.shrinkage @ jacobian
            covariance = self.shrinkage @ covariance @ self.shrinkage.T
        self.statistic = ScaledStatistic(self.conditions, jacobian, covariance)
        self.of_means = ShrunkenStatistic(self.statistic, self.shrinkage)
        self.observed = float(self.of_means(mean[None])[0])

        # The variance of a score, beside the squares of the numbers that it is a difference of.
        relative = self.statistic.whole_noise * sample.size / (observed.theta @ observed.theta)
        if self.statistic.is_rounding:
            raise Untestable(
                "the fit leaves nothing but rounding error to test. Lower the degree, and look "
                "for outlying values of W"
            )
        if relative < 1e-26:
            raise Untestable(EXACT_FIT)
        self.needs_double_precision = relative < 1e-3 or self.statistic.unfitted < 2e-4


class ShrunkenStatistic:
    """The statistic as a function of mean scores. It holds no rows, so it is light to send."""

    def __init__(self, statistic: ScaledStatistic, shrinkage: Array | None) -> None:
        self.statistic, self.shrinkage = statistic, shrinkage

    def __call__(self, means: Array) -> Array:
        return self.statistic.of_means(
            means if self.shrinkage is None else means @ self.shrinkage.T
        )


def _shrinkage(noise: Array, jacobian: Array, shifts: Array) -> tuple[Array, Array]:
    """Return Σ (Σ + S S')⁻¹: the best guess of a mean score's noise, given shifts S N(0, 1).

    Also return the matrix that guesses how far towards each alternative the truth lies. S is first
    cleared of what a change of β would absorb anyway.
    """
    noise = noise + max(_RIDGE * np.trace(noise) / len(noise), 1e-200) * np.eye(len(noise))
    root = np.linalg.cholesky(noise)
    white_jacobian, white = np.linalg.solve(root, jacobian), np.linalg.solve(root, shifts)
    white -= white_jacobian @ np.linalg.lstsq(white_jacobian, white)[0]
    weighed = np.linalg.inv(root @ (np.eye(len(noise)) + white @ white.T))
    return root @ weighed, -white.T @ weighed


# --------------------------------------------------------------------------------------------------
# The studentised statistic over several weight scales.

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
    return special.log_ndtr(-(np.cbrt(ratios) - 1 + variance) / np.sqrt(variance))


def combined_evidence(log_pvalues: Array, level_weights: Array) -> Array:
    """Return minus the log of the weighted harmonic mean of rough p-values.

    They only put the parts on one footing: the p-value that is reported comes from resampling.
    """
    return np.logaddexp.reduce(np.log(level_weights) - log_pvalues, axis=-1)


def has_heavy_scores(sample: Sample, from_degree: int = 3) -> bool:
    """Return whether the scores' tails are too heavy for their normal limit, or for signs."""
    if sample.design.degree < from_degree or len(sample) >= _ENOUGH_FOR_TAILS:
        return False
    if sample.error_variance <= _NOTABLE_ERROR or not isinstance(sample.law, AdditiveLaw):
        return False
    fourth = sample.mean_over_laws(lambda law: law.fourth_moment())
    return fourth > _HEAVY_TAILS * sample.mean_over_laws(lambda law: law.variance**2)
