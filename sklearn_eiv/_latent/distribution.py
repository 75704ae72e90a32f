"""The distribution of the true x given the covariates, which needs no bandwidth or support.

X is a trend in the covariates, plus a spread times a remainder, whose log density is penalised.
Regression calibration, the spline and the test's resamples all take their posteriors from it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy import linalg, sparse, special

from .._errors.model import known, with_uncertain_shape
from .._kernels.algebra import covariance_root, leverages, squares, whitening
from .._kernels.ordering import quantiles
from .._kernels.resources import even_places
from .._model.rows import Rows
from .._model.sample import Sample
from .._typing import Array, Index
from .log_density import PENALTIES, DensityErrors, DensityFit, NoisyRows, fit_log_density
from .posterior import (
    N_ANCHORS,
    POSTERIOR_BLOCK,
    Axis,
    Blocks,
    Nodes,
    Posterior,
    Stretch,
    condensed_blocks,
    stretches_of,
    widened,
)

# The unit of the `Axis` is the range of the middle 80%, in which a normal law has this sd.
_NORMAL_SD = 0.39
# On that axis: the step of the knots, which is a tenth of that sd; how far they reach at least,
# which is 4.4 sds; and how far past the last reading.
_STEP, _LEAST_REACH, _MARGIN = 0.04, 1.1, 0.16
# Beyond the knots, the log density falls along the axis about as a normal law's does at 4 sds.
_TAIL_SLOPE = 30.0
# The shape may change with the trend in so many ways: its mean, spread, skewness and tails. It
# stops changing beyond these quantiles of the trend.
_N_TILTS, _USUAL_TRENDS = 4, (0.005, 0.995)
# Rows are merged for the fit if they agree within these: on the axis, in the log of their sd, and
# in their trend. An sd under the last, on the axis, is as good as none.
_SAME_PLACE, _SAME_SD, _SAME_TREND, _NO_SD = _STEP / 2, 0.25, 0.2, _STEP / 16


@dataclass(frozen=True)
class LatentLaw:
    """X as a `trend` plus a `spread` times a remainder, whose shape may tilt with the trend."""

    trend: Trend
    spread: RelativeSpread
    axis: Axis
    knots: Array  # places on the axis
    log_density: Array  # of the remainder, at the knots
    tilt: Array  # what a unit of the trend adds to that
    usual_trends: Array

    @classmethod
    def fit(cls, blocks: Blocks, size: float, penalties: Sequence[float] = PENALTIES) -> LatentLaw:
        """Fit the law to rows that are worth `size` independent readings."""
        return cls.with_density_fit(blocks, size, penalties)[0]

    @classmethod
    def with_density_fit(
        cls, blocks: Blocks, size: float, penalties: Sequence[float] = PENALTIES
    ) -> tuple[LatentLaw, DensityFit]:
        """Return the same, and the fit of the remainder's density, which knows its uncertainty."""
        trend = Trend.fit(blocks)
        parts = []
        for rows in blocks():
            error_sd = np.broadcast_to(np.sqrt(rows.law.variance_at(rows.w)), len(rows))
            weights = rows.stands_for, trend_weights(rows)
            parts.append([trend(rows), *trend.studentise(rows), error_sd, *weights])
        seen = _Seen(*np.hstack(parts))
        excess = seen.residual**2 - seen.error_sd**2
        spread = RelativeSpread.fit(seen.trend, excess, seen.weights, size)
        spreads, usual = spread(seen.trend), quantiles(seen.trend, _USUAL_TRENDS, seen.weights)

        # Lay the knots on an axis, over the places that the rows' remainders suggest for their X.
        remainder = seen.residual / spreads
        low, centre, high = quantiles(remainder, [0.1, 0.5, 0.9], seen.weights)
        two_sds = 2 * float(quantiles(seen.error_sd, 0.5, seen.weights))
        axis = Axis(centre, max(high - low, two_sds, 1e-12))
        # A bar that is k times too wide has a relevance of k⁻⁴, and a reading k times too far.
        places = axis.place(
            centre + (remainder - centre) * (seen.weights / seen.population) ** 0.25
        )
        first = np.floor(min(places.min() - _MARGIN, -_LEAST_REACH) / _STEP)
        last = np.ceil(max(places.max() + _MARGIN, _LEAST_REACH) / _STEP)
        knots = _STEP * np.arange(first, last + 1)
        seen = seen._replace(trend=seen.trend.clip(*usual))
        likelihood, counts, s = _merged(blocks, seen, spreads, axis, knots)

        # One more row, exact and spread as the readings are, keeps the law from collapsing.
        nearest = np.rint((places - knots[0]) / _STEP).astype(np.intp)
        kernel = np.exp(-np.abs(knots[:, None] - knots) / (2 * _STEP))
        prior = kernel @ np.bincount(nearest, seen.weights, len(knots))
        prior, values = prior / prior.sum(), axis.value(knots)
        merged = NoisyRows(
            np.vstack([likelihood, np.eye(len(knots))]),
            np.r_[counts * (size / seen.population.sum()), prior],
            np.r_[s, np.zeros(len(knots))],
        )

        # The tilts are Hermite's polynomials, each with unit variance under a normal law.
        scores = knots.clip(-_LEAST_REACH, _LEAST_REACH) / _NORMAL_SD
        tilts = hermevander(scores, _N_TILTS) / np.sqrt(special.factorial(np.arange(_N_TILTS + 1)))
        start = np.log(prior / np.gradient(values))
        density = fit_log_density(values, tilts[:, 1:], merged, start, penalties)
        return cls(trend, spread, axis, knots, *density.mean(), usual), density

    def posterior(self, rows: Rows) -> Posterior:
        """Return the law of each row's X, given its W and its covariates."""
        trend = self.trend(rows)
        nodes = Nodes.of(rows, trend, self.spread(trend), self.axis)
        return Posterior(nodes.values, nodes.probabilities(self.log_prior(trend, nodes.places)))

    def log_prior(self, trend: Array, places: Array) -> Array:
        """Return the log density of each row's remainder at its `places`, up to a constant."""
        knots, s = self.knots, trend.clip(*self.usual_trends)
        logs = np.interp(places, knots, self.log_density + s[0] * self.tilt)
        if np.ptp(s):
            logs += (s - s[0])[:, None] * np.interp(places, knots, self.tilt)
        return logs - _TAIL_SLOPE * np.abs(places - places.clip(knots[0], knots[-1]))

    @property
    def remainder_sd(self) -> float:
        """The sd of W about the trend, from its middle 80%."""
        return _NORMAL_SD * self.axis.unit


class _Seen(NamedTuple):
    """What the fit needs of each row."""

    trend: Array
    residual: Array  # studentised, since the trend was fitted to the same readings
    left: Array  # one less the leverage: the fraction of the row that the trend leaves
    error_sd: Array
    population: Array
    weights: Array  # `population`, less where the bar is too wide to describe the sample


def _merged(blocks: Blocks, seen: _Seen, spreads: Array, axis: Axis, knots: Array) -> NoisyRows:
    """Return the likelihood of each knot's cell, averaged over rows that are all but alike."""
    coordinates = (
        axis.place(seen.residual / spreads) / _SAME_PLACE,
        np.log(seen.error_sd / (spreads * axis.unit) + _NO_SD) / _SAME_SD,
        seen.trend / _SAME_TREND,
    )
    cells = np.rint(coordinates).astype(np.intp)
    cells -= cells.min(axis=1, keepdims=True)
    numbers = np.ravel_multi_index(tuple(cells), cells.max(axis=1) + 1)
    _, group = np.unique(numbers, return_inverse=True)
    mass, edges = seen.left * seen.population, np.append(knots, knots[-1] + _STEP) - _STEP / 2
    counts, start = np.bincount(group, mass), 0
    fractions, likelihood = mass / counts[group], np.zeros((len(counts), len(knots)))
    for rows in blocks():
        own = slice(start, start := start + len(rows))
        nodes = Nodes.of(rows, rows.w - seen.residual[own], spreads[own], axis)
        members = (fractions[own], group[own], np.arange(len(rows) + 1))
        likelihood += sparse.csc_array(members, (len(counts), len(rows))) @ nodes.between(edges)
    return NoisyRows(likelihood, counts, np.bincount(group, fractions * seen.trend))


# --------------------------------------------------------------------------------------------------
# The trend: the mean of X, given what is known exactly of a row.


# The error's sd is held between these quantiles, so that no odd bar is extrapolated to.
_USUAL_SDS = (0.05, 0.95)
# The trend may bend about these quantiles of its index, which is scaled to have them 4 apart, as a
# standard normal does. Even an index with no slope can then follow a U. A change of slope at a bend
# has a prior sd of about this.
_BENDS, _BEND_RANGE, _BEND_SD = (0.02, 0.2, 0.5, 0.8, 0.98), 4, 0.5
_ROUNDING = 1e-9  # W has variance 1.


@dataclass(frozen=True)
class Trend:
    """The regression of W on the exact covariates, the error's sd, and bends in their index."""

    usual_sds: Array
    index: Array = field(default_factory=lambda: np.empty(0))  # those with no bends, scaled
    bends: Array = field(default_factory=lambda: np.empty(0))  # values of the index
    coef: Array = field(default_factory=lambda: np.empty(0))
    root: Array = field(default_factory=lambda: np.empty(0))  # of the inverse normal equations

    @classmethod
    def fit(cls, blocks: Blocks) -> Trend:
        """Fit it by least squares with `trend_weights`: first straight, and then with bends."""
        sds, weights = np.hstack([(_error_sd(rows), trend_weights(rows)) for rows in blocks()])
        straight = cls(quantiles(sds, _USUAL_SDS, weights))._solved(blocks)
        bends = quantiles(np.hstack([straight(rows) for rows in blocks()]), _BENDS, weights)
        if np.ptp(bends) < _ROUNDING:
            return straight
        scale = _BEND_RANGE / np.ptp(bends)
        return replace(straight, index=scale * straight.coef, bends=scale * bends)._solved(blocks)

    def __call__(self, rows: Rows) -> Array:
        return self.coef @ self._predictors(rows)

    def leverage(self, rows: Rows) -> Array:
        """Return the leverage that each row has, or would have, at unit weight."""
        return leverages(self.root, self._predictors(rows))

    def errors(self, rows: Rows) -> Array:
        """Return independent errors of the trend about its mean, if the remainder's sd is 1."""
        level = np.linalg.lstsq(self.root, np.eye(len(self.root), 1))[0]
        return (self.root @ linalg.null_space(level.T)).T @ self._predictors(rows)

    def studentise(self, rows: Rows) -> tuple[Array, Array]:
        """Return the remainders of the rows of the fit over the root of 1 - h, and that 1 - h."""
        each = trend_weights(rows) / (1 if rows.counts is None else rows.counts)
        left = np.maximum(1 - each * self.leverage(rows), 1e-9)
        return (rows.w - self(rows)) / np.sqrt(left), left

    def _solved(self, blocks: Blocks) -> Trend:
        stacks = ((np.vstack([self._predictors(r), r.w]), trend_weights(r)) for r in blocks())
        sums = sum((squares(*stack) for stack in stacks), np.zeros(()))
        ridge = np.arange(len(sums) - 1) >= len(sums) - 1 - len(self.bends)
        # W has variance 1, which bounds that of the remainder.
        root, _ = whitening(sums[:-1, :-1] + np.diag(ridge / _BEND_SD**2))
        return replace(self, coef=root @ (root.T @ sums[:-1, -1]), root=root)

    def _predictors(self, rows: Rows) -> Array:
        # Bars that differ only by rounding predict nothing.
        above_least = np.round(np.clip(_error_sd(rows), *self.usual_sds) - self.usual_sds[0], 12)
        linear = np.vstack([np.ones(len(rows)), rows.z, above_least])
        if not len(self.bends):
            return linear
        # Hyperbolas, which are straight far from their bend.
        rounding = np.ptp(self.bends) / len(self.bends)
        return np.vstack([linear, np.hypot(self.index @ linear - self.bends[:, None], rounding)])


def trend_weights(rows: Rows) -> Array:
    """Return each row's weight in the population, lowered where its bar is too wide to help."""
    weights = rows.stands_for
    return weights if rows.relevance is None else weights * rows.relevance


def _error_sd(rows: Rows) -> Array:
    return np.broadcast_to(np.sqrt(rows.law.variance), len(rows))


_KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)  # as quantiles of the trend
_LEAST_ERROR = 1e-12  # W has variance 1.


@dataclass(frozen=True)
class RelativeSpread:
    """The sd of X given the trend, over its geometric mean. Its log is linear between knots."""

    knots: Array
    logs: Array

    @classmethod
    def fit(cls, trend: Array, excess: Array, weights: Array, size: float) -> RelativeSpread:
        """Smooth the `excess` of each squared remainder over the error's variance."""
        knots = np.unique(quantiles(trend, _KNOTS, weights).round(9))
        hats = weights * np.array([np.interp(trend, knots, one) for one in np.eye(len(knots))])
        # A quantile may fall between two groups, where no row has a spread.
        has_rows = (mass := hats.sum(axis=1)) > 1e-3 * mass.max()
        knots, hats, mass = knots[has_rows], hats[has_rows], mass[has_rows]
        means = hats @ excess / mass
        # Squares vary by at least their mean, even where a handful of them do not show it.
        variances = np.maximum(hats @ excess**2 / mass - means**2, means**2)
        errors = np.sqrt(variances * weights.sum() / (mass * size)) + _LEAST_ERROR
        # A variance cannot be told from zero within its standard error.
        means = np.hypot(np.maximum(means, 0), errors)
        logs = np.log(means) - np.mean(np.log(means))
        # James and Stein's factor leaves no difference that chance explains.
        chi_square = np.sum((logs * means / errors) ** 2)
        return cls(knots, logs / 2 * max(1 - len(knots) / max(chi_square, 1e-300), 0))

    def __call__(self, trend: Array) -> Array:
        return np.exp(np.interp(trend, self.knots, self.logs))


# --------------------------------------------------------------------------------------------------
# How the errors of a fitted law of X move each row's expectations.
#
# If the log of a row's prior moves by a small h(x), its expectation of g moves by cov(g(X), h(X)).
# Each independent error of the law is such an h, scaled to one standard error.

# The step of the finite difference in the trend, in sds of the remainder.
_TREND_STEP = 0.02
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
        spread, step = law.spread(trend), _TREND_STEP * law.remainder_sd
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


# --------------------------------------------------------------------------------------------------
# Regression calibration: each row's true x, and its powers, given the readings.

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


@dataclass(frozen=True)
class Calibrator:
    """A law of X, and how sure the error was that it was fitted with."""

    law: LatentLaw
    # A root of the covariance of three changes: the fraction by which the error's variance grows,
    # and the shift and the stretch of a validation study's line.
    error_root: Array

    @classmethod
    def fit(cls, sample: Sample) -> Calibrator:
        """Fit the law, and gather the ways in which the error may be wrong."""
        moves = zip(sample.error.variations, sample.variations, strict=True)
        changes = [
            move.inverse_step
            * np.array([sample.error.growth(move), standard.shift, standard.stretch])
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

        With `any_shape`, they span the intervals of every alternative symmetric error.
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
        alternatives = with_uncertain_shape(known(rows.law)).alternatives if any_shape else ()
        others = [
            self._from_reading(replace(rows, law=alternative.law or rows.law))
            for alternative in alternatives
        ]
        lower = np.min([one.quantile(tail) for one in (posterior, *others)], axis=0)
        upper = np.max([one.quantile(1 - tail) for one in (posterior, *others)], axis=0)

        # By Tweedie's formula the mean is the reading plus var U times the slope of the readings'
        # log density. So it moves in proportion to var U, and follows the trend by the shrinkage.
        shared = np.column_stack([mean, np.ones(len(rows)), rows.w + mean]) @ self.error_root
        error_variance = np.maximum(rows.law.variance_at(rows.w), 1e-300)
        shrinkage = np.clip(1 - variance / error_variance, 0, 1) * (variance > 0)
        from_trend = (shrinkage * self.law.remainder_sd) ** 2 * self.law.trend.leverage(rows)
        margin = -special.ndtri(tail) * np.sqrt(from_trend + np.sum(shared**2, axis=1))
        lower, upper = mean + widened(lower - mean, -margin), mean + widened(upper - mean, margin)
        return TrueValues(mean, lower, upper, np.sqrt(variance + from_trend), shared)
