"""How the errors of a fitted law of X move each row's expectations.

If the log of a row's prior moves by a small h(x), its expectation of g moves by cov(g(X), h(X)).
Each independent error of the law is such an h, scaled to one standard error.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._model.rows import Rows
from .._model.sample import Sample
from .._typing import Array
from .anchors import Stretch, condensed_blocks
from .latent import LatentLaw
from .log_density import DensityErrors
from .posterior import Posterior

# The step of the finite difference in the trend, in sds of the remainder.
_STEP = 0.02
# Real laws have heaps and edges, which the error hides from the choice of the penalty. So the truth
# is taken to be this much rougher than the penalty supposes.
_ROUGHNESS = 10.0


@dataclass(frozen=True)
class UncertainLaw:
    """A law of X, with the independent errors of its remainder's density and of its trend."""

    fitted: LatentLaw
    density: DensityErrors
    rows_per_reading: float  # over 1 with survey weights, or where clusters share a reading

    @classmethod
    def fit(cls, sample: Sample, stretches: Sequence[Stretch]) -> Self:
        """Fit the law to the readings alone."""
        n_readings = sample.n_readings
        law, density = LatentLaw.with_density_fit(condensed_blocks(sample, stretches), n_readings)
        # The first tilt moves the mean along the trend, which the trend's own errors already do.
        errors = density.errors(_ROUGHNESS, n_known=1)
        return cls(law, errors, sample.size / n_readings)

    @property
    def n_errors(self) -> int:
        """Their number. The trend's level is no error of its own, since the density has one."""
        return self.density.theta.shape[1] + self.fitted.trend.root.shape[1] - 1

    def effects(self, rows: Rows, posterior: Posterior, heights: Array) -> Array:
        """Return how far each error moves each row's expectation of a function: (errors, rows)."""
        masses = posterior.probabilities * posterior.centred(heights)
        return self.sums(rows, posterior.values, masses)

    def sums(self, rows: Rows, x: Array, masses: Array) -> Array:
        """Return Σ masses × h(x) for each error, over the nodes of each row: (errors, rows)."""
        law, trend = self.fitted, self.fitted.trend(rows)
        spread, step = law.spread(trend), _STEP * law.remainder_sd
        remainders = (x - trend[:, None]) / spread[:, None]
        at_knots = _shared_among(law.knots, law.axis.place(remainders), masses)
        below, above = (
            law.log_prior(trend, law.axis.place(remainders + shift)) for shift in (-step, step)
        )
        by_trend = np.vecdot(masses, below - above) / (2 * step * spread)
        by_trend *= law.remainder_sd * self.rows_per_reading**0.5
        by_shape = self.density.theta.T @ at_knots
        by_shape += self.density.tilt.T @ at_knots * trend.clip(*law.usual_trends)
        return np.vstack([by_shape, by_trend * law.trend.errors(rows)])

    def response(self, slopes: Array) -> Array:
        """Return how far a refit moves along each error, given the log-likelihood's slopes."""
        n_own, moves = len(self.density.response), slopes / self.rows_per_reading
        moves[:, :n_own] = moves[:, :n_own] @ self.density.response
        return moves


def _shared_among(knots: Array, places: Array, masses: Array) -> Array:
    """Return each row's masses shared between the two nearest of even knots: (knots, rows)."""
    position = ((places - knots[0]) / (knots[1] - knots[0])).clip(0, len(knots) - 1)
    below = np.minimum(position.astype(np.intp), len(knots) - 2)
    cell, upper = below * len(places) + np.arange(len(places))[:, None], masses * (position - below)
    size = len(knots) * len(places)
    shared = np.bincount(cell.ravel(), (masses - upper).ravel(), size)
    shared += np.bincount(cell.ravel() + len(places), upper.ravel(), size)
    return shared.reshape(len(knots), -1)
