"""Regression calibration: each row's true x, and its powers, given the readings."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._errors.model import known
from .._errors.rivals import with_rival_shapes
from .._kernels.algebra import covariance_root
from .._kernels.blocks import even_places
from .._model.rows import Rows
from .._model.sample import Sample
from .._storage import stored_as
from .._typing import Array, Index
from .anchors import N_ANCHORS, condensed_blocks, stretches_of
from .latent import LatentLaw
from .posterior import POSTERIOR_BLOCK, Posterior, widened

# A row's value must hardly show which rows came with it. So anchors are many, and none is trusted
# where leaving it out would move a mean by this fraction of the posterior's sd.
_N_ANCHORS, _TOLERANCE = 8 * N_ANCHORS, 1e-4


class TrueValues(NamedTuple):
    """Estimates of each row's x, in the user's units."""

    estimate: Array
    lower: Array
    upper: Array
    own_sd: Array
    shared: Array  # a root of the covariance that the error's own uncertainty adds: (rows, 3)


@stored_as("calibrator")
@dataclass(frozen=True)
class Calibrator:
    """A law of X, and how sure the error was that it was fitted with."""

    law: LatentLaw
    # A root of the covariance of three changes: the fraction by which the error's variance grows,
    # and the shift and the stretch of a validation study's line.
    error_root: Array

    @classmethod
    def fit(cls, sample: Sample) -> "Calibrator":
        """Fit the law, and gather the ways in which the error may be wrong."""
        moves = zip(sample.error.variations, sample.variations, strict=True)
        changes = [
            move.gain * np.array([sample.error.growth(move), standard.shift, standard.stretch])
            for move, standard in moves
        ]
        root = sample.law_noise(np.reshape(changes, (-1, 3)))
        blocks = condensed_blocks(sample, stretches_of(sample))
        law = LatentLaw.fit(blocks, sample.n_readings)
        return cls(law, covariance_root(root.T @ root))

    def powers(self, sample: Sample, degree: int) -> Array:
        """Return E[X^k | W, Z] in the user's units, for k from 1 up: (degree, rows)."""
        powers = np.empty((degree, len(sample)))
        w, orders = sample.raw.w, np.arange(1, degree + 1)[:, None]
        for stretch in stretches_of(sample, _N_ANCHORS):
            corrections, sd = self._corrections(sample, stretch.anchors, degree)
            powers[:, stretch.rows] = w[stretch.rows] ** orders + stretch.interpolated(corrections)
            rough = stretch.rough(w[stretch.anchors], corrections[0], _TOLERANCE * sd)
            for own in (rough[place] for place in even_places(len(rough), POSTERIOR_BLOCK)):
                powers[:, own] = w[own] ** orders + self._corrections(sample, own, degree)[0]
        return powers

    def true_values(self, sample: Sample, confidence_level: float, any_shape: bool) -> TrueValues:
        """Return the posterior means, with intervals that leave out equal tails.

        With `any_shape`, they span the intervals of every rival symmetric error.
        """
        parts = [
            self._true_values(rows, confidence_level, any_shape)
            for rows in sample.blocks(POSTERIOR_BLOCK)
        ]
        *from_reading, own_sd, shared = (
            sample.units.w_scale * np.concatenate(part) for part in zip(*parts, strict=True)
        )
        estimate, lower, upper = sample.raw.w + np.array(from_reading)
        return TrueValues(estimate, lower, upper, own_sd, shared)

    def _corrections(self, sample: Sample, index: Index, degree: int) -> tuple[Array, Array]:
        """Return E[X^k] - W^k for some rows, and the sd of their X, in the user's units."""
        posterior, w = self._from_reading(sample.take(index)), sample.raw.w[index][:, None]
        x = w + sample.units.w_scale * posterior.values
        corrections = np.array([posterior.mean(x**k - w**k) for k in range(1, degree + 1)])
        return corrections, sample.units.w_scale * np.sqrt(posterior.variance(posterior.values))

    def _from_reading(self, rows: Rows) -> Posterior:
        """Return the posterior of X - W, so that an exact reading comes back as it was."""
        values, probabilities = self.law.posterior(rows)
        return Posterior(values - rows.w[:, None], probabilities)

    def _true_values(self, rows: Rows, confidence_level: float, any_shape: bool) -> TrueValues:
        """Return them in standard units, as distances from the readings."""
        posterior, tail = self._from_reading(rows), (1 - confidence_level) / 2
        mean = posterior.mean(posterior.values)
        variance = posterior.variance(posterior.values)
        rivals = with_rival_shapes(known(rows.law)).rivals if any_shape else ()
        others = [self._from_reading(replace(rows, law=rival.law or rows.law)) for rival in rivals]
        lower = np.min([one.quantile(tail) for one in (posterior, *others)], axis=0)
        upper = np.max([one.quantile(1 - tail) for one in (posterior, *others)], axis=0)

        # By Tweedie's formula the mean is the reading plus var U times the slope of the readings'
        # log density. So it moves in proportion to var U, and follows the trend by the shrinkage.
        shared = np.column_stack([mean, np.ones(len(rows)), rows.w + mean]) @ self.error_root
        error_variance = np.maximum(rows.law.variance_at(rows.w), 1e-300)
        shrinkage = np.clip(1 - variance / error_variance, 0, 1) * (variance > 0)
        from_trend = (shrinkage * self.law.trend_sd(rows)) ** 2
        margin = -special.ndtri(tail) * np.sqrt(from_trend + np.sum(shared**2, axis=1))
        lower, upper = mean + widened(lower - mean, -margin), mean + widened(upper - mean, margin)
        return TrueValues(mean, lower, upper, np.sqrt(variance + from_trend), shared)
