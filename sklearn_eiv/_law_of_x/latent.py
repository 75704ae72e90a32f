"""A law of X that needs no bandwidth or support, and each row's posterior under it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy import sparse
from scipy.special import factorial

from .._kernels.quantiles import quantiles
from .._model.rows import Rows
from .._storage import stored_as
from .._typing import Array
from .log_density import PENALTIES, DensityFit, NoisyRows, fit_log_density
from .nodes import Axis, Nodes
from .posterior import Posterior
from .spread import RelativeSpread
from .trend import Blocks, Trend, trend_weights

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


@stored_as("latent law")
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
    def fit(
        cls, blocks: Blocks, size: float, penalties: Sequence[float] = PENALTIES
    ) -> "LatentLaw":
        """Fit the law to rows that are worth `size` independent readings."""
        return cls.with_density_fit(blocks, size, penalties)[0]

    @classmethod
    def with_density_fit(
        cls, blocks: Blocks, size: float, penalties: Sequence[float] = PENALTIES
    ) -> tuple["LatentLaw", DensityFit]:
        """Return the same, and the fit of the remainder's density, which knows its uncertainty."""
        trend = Trend.fit(blocks)
        seen = _Seen(*np.hstack([_see(rows, trend) for rows in blocks()]))
        excess = seen.residual**2 - seen.error_sd**2
        spread = RelativeSpread.fit(seen.trend, excess, seen.weights, size)
        spreads, usual = spread(seen.trend), quantiles(seen.trend, _USUAL_TRENDS, seen.weights)
        axis, places = _lay_out(seen, seen.residual / spreads)
        first = np.floor(min(places.min() - _MARGIN, -_LEAST_REACH) / _STEP)
        last = np.ceil(max(places.max() + _MARGIN, _LEAST_REACH) / _STEP)
        knots = _STEP * np.arange(first, last + 1)
        seen = seen._replace(trend=seen.trend.clip(*usual))
        likelihood, counts, s = _merged(blocks, seen, spreads, axis, knots)

        # One more row, exact and spread as the readings are, keeps the law from collapsing.
        prior, values = _smoothed(places, seen.weights, knots), axis.value(knots)
        rows = NoisyRows(
            np.vstack([likelihood, np.eye(len(knots))]),
            np.r_[counts * (size / seen.population.sum()), prior],
            np.r_[s, np.zeros(len(knots))],
        )
        start = np.log(prior / np.gradient(values))
        density = fit_log_density(values, _tilts(knots), rows, start, penalties)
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

    def trend_sd(self, rows: Rows) -> Array:
        """Return the standard error of the trend at each row."""
        return self.remainder_sd * np.sqrt(self.trend.leverage(rows))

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


def _see(rows: Rows, trend: Trend) -> _Seen:
    error_sd = np.broadcast_to(np.sqrt(rows.law.variance_at(rows.w)), len(rows))
    return _Seen(
        trend(rows), *trend.studentise(rows), error_sd, rows.stands_for, trend_weights(rows)
    )


def _lay_out(seen: _Seen, remainder: Array) -> tuple[Axis, Array]:
    """Return the axis, and the place on it that each row's remainder suggests for its X."""
    low, centre, high = quantiles(remainder, [0.1, 0.5, 0.9], seen.weights)
    two_sds = 2 * float(quantiles(seen.error_sd, 0.5, seen.weights))
    axis = Axis(centre, max(high - low, two_sds, 1e-12))
    # A bar that is k times too wide has a relevance of k⁻⁴, and its reading lies k times too far.
    trust = (seen.weights / seen.population) ** 0.25
    return axis, axis.place(centre + (remainder - centre) * trust)


def _merged(blocks: Blocks, seen: _Seen, spreads: Array, axis: Axis, knots: Array) -> NoisyRows:
    """Return the likelihood of each knot's cell, averaged over rows that are all but alike."""
    group = _groups(
        axis.place(seen.residual / spreads) / _SAME_PLACE,
        np.log(seen.error_sd / (spreads * axis.unit) + _NO_SD) / _SAME_SD,
        seen.trend / _SAME_TREND,
    )
    mass, edges = seen.left * seen.population, np.append(knots, knots[-1] + _STEP) - _STEP / 2
    counts, start = np.bincount(group, mass), 0
    shares, likelihood = mass / counts[group], np.zeros((len(counts), len(knots)))
    for rows in blocks():
        own = slice(start, start := start + len(rows))
        nodes = Nodes.of(rows, rows.w - seen.residual[own], spreads[own], axis)
        members = (shares[own], group[own], np.arange(len(rows) + 1))
        likelihood += sparse.csc_array(members, (len(counts), len(rows))) @ nodes.between(edges)
    return NoisyRows(likelihood, counts, np.bincount(group, shares * seen.trend))


def _groups(*coordinates: Array) -> Array:
    """Return a number from 0 up for the cell of the unit lattice that each row lies in."""
    cells = np.rint(coordinates).astype(np.intp)
    cells -= cells.min(axis=1, keepdims=True)
    numbers = np.ravel_multi_index(tuple(cells), cells.max(axis=1) + 1)
    return np.unique(numbers, return_inverse=True)[1]


def _tilts(knots: Array) -> Array:
    """Return Hermite's polynomials at the knots, each with unit variance under a normal law."""
    scores = knots.clip(-_LEAST_REACH, _LEAST_REACH) / _NORMAL_SD
    return (hermevander(scores, _N_TILTS) / np.sqrt(factorial(np.arange(_N_TILTS + 1))))[:, 1:]


def _smoothed(places: Array, weights: Array, knots: Array) -> Array:
    """Return the fraction of the rows near each knot, with none left at zero."""
    nearest = np.rint((places - knots[0]) / _STEP).astype(np.intp)
    kernel = np.exp(-np.abs(knots[:, None] - knots) / (2 * _STEP))
    near = kernel @ np.bincount(nearest, weights, len(knots))
    return near / near.sum()
