"""The observed conditions and their statistic, which the bootstrap and the multiplier share."""

import numpy as np

from ..._estimation.fourier.conditions import WaveConditions
from ..._estimation.fourier.frequencies import choose_frequencies
from ..._model.sample import Sample
from ..._typing import Array
from ..protocol import EXACT_FIT, Untestable
from .statistic import ScaledStatistic

# Added to the scores' covariance before it is inverted, as a fraction of its mean variance. Its
# smallest directions are poorly estimated, and trusting them took the level near 10%.
_RIDGE = 0.05


class Evidence:
    """The sample's mean score, its covariance, and the statistic that they give.

    Attributes
    ----------
    shrinkage
        Where the error has rivals, a matrix that takes from a mean score what one of them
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
        if sample.error.rivals:
            known, shifts = np.split(self.changes, [-len(sample.error.rivals)])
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

    Also return the matrix that guesses how far towards each rival the truth lies. S is first
    cleared of what a change of β would absorb anyway.
    """
    noise = noise + max(_RIDGE * np.trace(noise) / len(noise), 1e-200) * np.eye(len(noise))
    root = np.linalg.cholesky(noise)
    white_jacobian, white = np.linalg.solve(root, jacobian), np.linalg.solve(root, shifts)
    white -= white_jacobian @ np.linalg.lstsq(white_jacobian, white)[0]
    weighed = np.linalg.inv(root @ (np.eye(len(noise)) + white @ white.T))
    return root @ weighed, -white.T @ weighed
