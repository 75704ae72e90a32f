"""The observed conditions and their statistic, which the bootstrap and the multiplier share."""

import numpy as np

from ..._estimation.conditions import WaveConditions
from ..._estimation.frequencies import choose_frequencies
from ..._model.sample import Sample
from ..._typing import Array
from ..protocol import EXACT_FIT, Untestable
from .statistic import ScaledStatistic

# Added to the scores' covariance before it is inverted, as a share of its mean variance.
_RIDGE = 1e-6
# The rivals' shifts are themselves estimates, made under a law that may be the wrong one. Taken
# at face value, they left the level near 9% on a quadratic whose error's sd is known to 10%.
_RIVAL_CAUTION = 1.3


class Evidence:
    """The sample's mean score, its covariance, and the statistic that they give.

    Attributes
    ----------
    discount
        Where the error has rivals, a matrix that takes from a mean score what one of them
        could explain. The statistic sees only what is left.
    delicate
        Whether the statistic is too small a remainder for single precision.
    """

    def __init__(self, sample: Sample, keep_rows: bool = False) -> None:
        self.conditions = WaveConditions(sample, choose_frequencies(sample))
        observed = self.conditions.observe()
        self.changes, self.totals = (
            observed.changes,
            self.conditions.totals(observed.theta, keep_rows),
        )
        self.changes[len(self.changes) - len(sample.error.rivals) :] *= _RIVAL_CAUTION
        self.covariance = sample.covariance(self.totals, self.changes, centred=False)

        self.discount: Array | None = None
        jacobian, covariance = observed.jacobian, self.covariance
        if sample.error.rivals:
            without = self.changes[: -len(sample.error.rivals)]
            noise = sample.covariance(self.totals, without, centred=False, by_design=False)
            self.discount = _discount(noise, jacobian, self.changes[len(without) :].T)
            jacobian, covariance = (
                self.discount @ jacobian,
                self.discount @ covariance @ self.discount.T,
            )
        self.statistic = ScaledStatistic(self.conditions, jacobian, covariance)
        self.of_means = DiscountedStatistic(self.statistic, self.discount)
        self.observed = float(self.of_means(self.totals.mean[None])[0])

        # The variance of a score, beside the squares of the numbers that it is a difference of.
        relative = self.statistic.whole_noise * sample.size / (observed.theta @ observed.theta)
        if not self.statistic.unfitted > 1e-12:
            raise Untestable(
                "the fit leaves nothing but rounding error to test. Lower the degree, and look "
                "for outlying values of W"
            )
        if relative < 1e-26:
            raise Untestable(EXACT_FIT)
        self.delicate = relative < 1e-3 or self.statistic.unfitted < 2e-4


class DiscountedStatistic:
    """The statistic as a function of mean scores. It holds no rows, so it is light to send."""

    def __init__(self, statistic: ScaledStatistic, discount: Array | None) -> None:
        self.statistic, self.discount = statistic, discount

    def __call__(self, means: Array) -> Array:
        return self.statistic.of_means(means if self.discount is None else means @ self.discount.T)


def _discount(noise: Array, jacobian: Array, shifts: Array) -> Array:
    """Return Σ (Σ + S S')⁻¹: the best guess of a mean score's noise, given shifts S N(0, 1).

    S is first cleared of what a change of β would absorb anyway.
    """
    noise = noise + max(_RIDGE * np.trace(noise) / len(noise), 1e-200) * np.eye(len(noise))
    root = np.linalg.cholesky(noise)
    white_jacobian, white = np.linalg.solve(root, jacobian), np.linalg.solve(root, shifts)
    white -= white_jacobian @ np.linalg.lstsq(white_jacobian, white)[0]
    return root @ np.linalg.inv(root @ (np.eye(len(noise)) + white @ white.T))
