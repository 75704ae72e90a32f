"""How the errors of a fitted law of X move each row's expectations.

If the log weights of a row's classes move by a small h, its expectation of g moves by
cov(g(X), h). Each independent error of the law is such an h, scaled to one standard error.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._kernels.algebra import whitening
from .._model.rows import Rows
from .._model.sample import Sample
from .._typing import Array
from .anchors import Anchored, Posteriors
from .distribution import LatentLaw, LawFit
from .posterior import normalised

# Real laws have heaps and edges, which the error hides from the choice of the penalty. So the truth
# is taken to be this much rougher than the penalty supposes.
ROUGHNESS = 10.0


@dataclass(frozen=True)
class UncertainLaw:
    """A law of X, with the independent errors of its weights and of its trend."""

    fitted: LatentLaw
    of_weights: Array  # (features, errors, classes)
    unseen: Array  # the covariance of the part of those errors that is bias, and not chance
    response: Array  # turns the log-likelihood's slopes along those into a refit's moves
    trend_level: Array  # the mean of the trend's errors. It is no error, since the weights have one
    rows_per_reading: float  # over 1 with survey weights, or where clusters share a reading

    @classmethod
    def of(cls, fit: LawFit, sample: Sample) -> Self:
        """Find them by Laplace's method."""
        family = fit.density.family
        # The first tilt moves the mean along the trend, which the trend's own errors already do.
        is_free = np.arange(len(family)) != np.count_nonzero(family.features == 0)
        within, from_bias, between = fit.density.covariances(is_free)
        covariance = within + (ROUGHNESS - 1) * from_bias + between
        whitener, _ = whitening(covariance)
        root, features = (covariance @ whitener).T, family.features[is_free]
        errors = [
            root * (features == k) @ family.statistics[is_free] for k in range(features[-1] + 1)
        ]
        rows_per_reading = sample.size / sample.n_readings
        response = whitener.T @ within @ whitener / rows_per_reading
        level = fit.trend_level[: None if len(fit.law.trend.coef) > 1 else 0]
        unseen = np.eye(len(response)) - whitener.T @ (within - from_bias) @ whitener
        return cls(fit.law, np.array(errors), unseen, response, level, rows_per_reading)

    @property
    def n_errors(self) -> int:
        """Their number. Those of the trend come first."""
        return len(self.trend_level) + len(self.response)

    def effects(self, anchored: Anchored, masses: Array) -> tuple[Array, Array]:
        """Return Σ masses × h over the classes: for each error of the weights, and for the trend.

        A unit more of the trend tilts the weights, and each class hands some on to the next.
        """
        law, spread = self.fitted, anchored.position.spread
        by_weights = np.sum(
            self.of_weights @ masses * law.features(anchored.position)[:, None], axis=0
        )
        by_trend = law.log_weights[1:2].sum(axis=0) @ masses
        if law.is_shifted and len(self.trend_level):
            _, prior = normalised(law.log_prior(anchored.position))
            handed = np.gradient(prior / np.gradient(law.centres)[:, None], axis=0)
            by_trend -= np.sum(handed / prior * masses, axis=0) / spread
        return by_weights, by_trend

    def trend_errors(self, rows: Rows) -> Array:
        """Return the trend's errors about their mean: (errors, rows)."""
        return (
            (self.fitted.trend.errors(rows).T - self.trend_level).T
            if len(self.trend_level)
            else rows.z[:0]
        )

    def influence(self, anchored: Anchored) -> tuple[Array, Array]:
        """Return how far each anchor moves the law along each error, in the form of `effects`."""
        _, prior = normalised(self.fitted.log_prior(anchored.position))
        by_weights, by_trend = self.effects(anchored, anchored.posterior.probabilities - prior)
        return self.response @ by_weights, by_trend / self.rows_per_reading

    def refits(self, posteriors: Posteriors) -> Array:
        """Return how far one unit of each of the error's variations moves the law along each error.

        That is one step of Newton's method. The trend does not depend on the error.
        """
        sample = posteriors.sample
        slopes = np.zeros((len(sample.variations), len(self.response)))
        for anchored in posteriors:
            weights = posteriors.weights(anchored)
            for k, move in enumerate(sample.variations):
                change = (
                    posteriors.moved(anchored, k).probabilities - anchored.posterior.probabilities
                )
                slopes[k] += move.inverse_step * self.effects(anchored, change)[0] @ weights
        return np.pad(slopes @ self.response, ((0, 0), (len(self.trend_level), 0)))
