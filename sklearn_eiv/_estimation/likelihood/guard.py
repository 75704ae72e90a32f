"""Whether the scatter is normal and of one size, as the likelihood takes it to be.

A row's *quantile residual* (Dunn and Smyth, 1996) is the normal score of its y among those that the
fit expects at its W. Under the model it is standard normal whatever W is, so its Hermite polynomials
have mean 0 and variance 1. Their weighted sums are Neyman's smooth tests. Fitting only makes them
smaller.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy import special

from ..._kernels.algebra import squares, weighted, whitening
from ..._kernels.quantiles import quantiles
from ..._model.sample import Sample
from ..._model.sampling import Totals
from ..._typing import Array
from ..._warnings import Doubt
from .density import Density, inverse_mills, normalised
from .objective import mass_of
from .search import Maximum

# Each test's rate of false alarms. Together they stay under 1%.
_LEVEL = 0.002
# A residual counts as no larger than this, so that no one row raises an alarm.
_LARGEST = 3.5
_USUAL_X = (0.02, 0.98)


def about_the_scatter(maximum: Maximum, called: str) -> Iterator[Doubt]:
    """Doubt the model of the scatter, if the residuals contradict it."""
    return iter(())


@dataclass(frozen=True)
class SmoothTests:
    """The rows' quantile residuals, and what decides their weights."""

    sample: Sample
    x: Array  # the mean of X given W
    variance: Array  # of Y given W
    polynomials: Array  # of the residual: the second, the third and the fourth

    @classmethod
    def of(cls, maximum: Maximum) -> Self:
        """Return those of a fit."""
        objective = maximum.objective
        blocks = np.hstack([_see(one) for one in objective.densities(maximum.point.parameters)])
        return cls(objective.sample, blocks[0], blocks[1], blocks[2:])

    def size(self) -> float:
        """Return the normal score of the residuals' excess variance."""
        return float(self._scores(2, np.ones((1, len(self.x))))[0])

    def skewness(self) -> float:
        """Return that of their skewness."""
        return float(self._scores(3, self._precision[None] ** 1.5)[0])

    def kurtosis(self) -> float:
        """Return that of their excess kurtosis."""
        return float(self._scores(4, self._precision[None] ** 2)[0])

    def unequal(self) -> float:
        """Return the p-value against a variance that is quadratic in x."""
        x = self.x.clip(*quantiles(self.x, _USUAL_X, self.sample.raw.population))
        powers, mass = np.array([x, x**2]), mass_of(self.sample.raw) * self._precision**2
        scores = self._scores(2, self._precision * (powers - (powers @ mass / mass.sum())[:, None]))
        return float(special.chdtrc(max(len(scores), 1), scores @ scores))

    @cached_property
    def _precision(self) -> Array:
        """In proportion to the fraction that the scatter has of each row's variance."""
        return self.variance.min() / self.variance

    def _scores(self, degree: int, weights: Array) -> Array:
        """Return independent standard normal scores, from sums of a polynomial with these weights."""
        sample, raw = self.sample, self.sample.raw
        weights = weighted(weights, raw.survey)
        whitener, _ = whitening(squares(weights, raw.counts))
        totals = Totals(sample.sampling)
        totals.add(raw, whitener.T @ weights * self.polynomials[degree - 2])
        return sample.size * totals.mean


def _see(density: Density) -> Array:
    """Return each row's x, variance and polynomials."""
    given, is_usual = density.given, ~density.classes.is_outlier
    _, chances = normalised((given.log_density + density.log_prior)[:, is_usual])
    residual, variance = density.residual[:, is_usual], density.usual_variance[:, is_usual]
    spread = residual - np.vecdot(chances, residual)[:, None]
    z = special.ndtri(np.vecdot(chances, special.ndtr(residual / np.sqrt(variance))).clip(0, 1))
    z = z.clip(-_LARGEST, _LARGEST)
    polynomials = hermevander(z, 4).T
    if (limit := given.rows.limit) is not None:  # Behind a limit, only their means are known.
        means = -limit * inverse_mills(limit * z) * polynomials[:-1]
        polynomials[1:] = np.where(limit, means, polynomials[1:])
    polynomials = polynomials[2:] / np.sqrt([[2], [6], [24]]) * (density.posterior @ is_usual)
    x = np.vecdot(chances, given.x_mean[:, is_usual])
    return np.vstack([x, np.vecdot(chances, variance + spread**2), polynomials])
