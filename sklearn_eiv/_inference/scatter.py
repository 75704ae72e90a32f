"""The scatter about the curve, and its interval."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._kernels.normal import inverse_mills
from .._storage import stored_as
from .._typing import Array


@stored_as("scatter")
@dataclass(frozen=True)
class Scatter:
    """The variance of Y about the curve at the true x, beyond `y_sd`.

    Unless a likelihood gave it, it is the mean squared residual less what the errors explain, and
    so may be negative.
    """

    variance: float
    std_error: float = 0.0  # 0 if the variance was stated
    mean_square: float = 0.0
    absorbed: float = 0.0  # how much of `variance` the fitted coefficients took, on average
    most_degrees_of_freedom: float = np.inf
    is_mean_square: bool = False  # and so has a chi-square law, which Student's t allows for
    # Of a likelihood: rising variances, and under them the signed roots of their deviances.
    profile: Array | None = None
    degrees_of_its_fit: float | None = None  # if that is another fit than the curve's

    @classmethod
    def of_mean_square(cls, variance: float, degrees: float) -> "Scatter":
        """Return the textbook estimate, where the scatter is all the noise there is."""
        return cls(variance, variance * (2 / degrees) ** 0.5, variance, 0.0, degrees, True)

    @property
    def unbiased(self) -> float:
        """The variance with what the fit absorbed put back, and at least 0."""
        return max(self.variance + self.absorbed, 0.0)

    @property
    def expected(self) -> float:
        """The mean of its normal law, cut off at zero. It is positive wherever there is doubt."""
        if not self.std_error:
            return self.unbiased
        z = (self.variance + self.absorbed) / self.std_error
        return float(self.std_error * (z + inverse_mills(z)))

    @property
    def for_prediction(self) -> float:
        """The variance to allow a new Y. A noisy difference, it often comes out near zero."""
        if self.is_mean_square:
            return self.variance
        return max(max(self.variance, 0.0) + self.std_error, self.unbiased)

    def interval(self, confidence_level: float, degrees_of_freedom: float) -> tuple[float, float]:
        """Return limits for the variance: from its profile, or as for a scaled chi-square.

        The standard error of that is itself an estimate, with the fit's `degrees_of_freedom`.
        """
        if self.profile is not None:
            (variances, roots), z = self.profile, special.ndtri((1 + confidence_level) / 2)
            low, high = np.interp([-z, z], roots, variances, left=0, right=np.inf)
            return float(min(low, self.variance)), float(max(high, self.variance))
        if not self.std_error or not self.mean_square:
            return max(self.variance, 0.0), max(self.variance, 0.0)
        whole = self.mean_square + self.absorbed
        explained = self.mean_square - self.variance
        tail, most = (1 - confidence_level) / 2, self.most_degrees_of_freedom
        of_the_fit = min(self.degrees_of_its_fit or degrees_of_freedom, most)
        widening = special.stdtrit(of_the_fit, tail) / special.stdtrit(most, tail)
        expected = max(self.mean_square, explained)  # The true one holds what the errors explain.
        degrees = np.clip(2 * (expected / (widening * self.std_error)) ** 2, 1, most)
        low, high = whole * degrees / special.chdtri(degrees, [tail, 1 - tail])
        # Where chance has left less than the errors explain, the limit is that of no excess.
        high = max(high, explained * high / whole) if whole < explained else high
        return float(max(min(low - explained, self.variance), 0)), float(high - explained)
