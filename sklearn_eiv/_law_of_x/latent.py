"""A law of X that needs no bandwidth or support, and each row's posterior under it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy import sparse
from scipy.special import factorial

from .._errors.base import REACH
from .._kernels.quantiles import quantiles
from .._model.rows import Rows
from .._storage import stored_as
from .._typing import Array
from .log_density import PENALTIES, NoisyRows, fit_log_density
from .posterior import Posterior
from .trend import Blocks, Trend, trend_weights

_N_NODES = 65
# On the axis of a `Scale`: the step of the knots, which is a tenth of a normal law's sd at its
# centre; how far they reach at least, which is 4.4 sds; and how far past the last reading.
_STEP, _LEAST_REACH, _MARGIN = 0.04, 1.1, 0.16
# On that axis, beyond the knots, the log density falls about as a normal law's does at 4 sds.
_TAIL_SLOPE = 30.0
# Rows are merged for the fit if they agree within these: on that axis, in the log of their sd,
# and in their trend.
_SAME_PLACE, _SAME_SD, _SAME_TREND = _STEP / 2, 0.25, 0.2
# The shape may change with the trend in so many ways: its mean, spread, skewness and tails. It
# stops changing beyond these quantiles of the trend.
_N_TILTS, _USUAL_TRENDS = 4, (0.005, 0.995)
# On the axis of a `Scale`, a normal law has this sd.
_NORMAL_SD = 0.39


@stored_as("scale")
@dataclass(frozen=True)
class Scale:
    """An axis that is linear in the middle, and so short in the tails that no outlier is far."""

    centre: float
    spread: float

    def place(self, values: Array) -> Array:
        """Return where on the axis the values lie."""
        return np.arcsinh(np.arcsinh((values - self.centre) / self.spread))

    def value(self, places: Array) -> Array:
        """Undo `place`."""
        return self.centre + self.spread * np.sinh(np.sinh(places))


@stored_as("latent law")
@dataclass(frozen=True)
class LatentLaw:
    """X as a `trend` plus a remainder, whose smooth law may change its shape with the trend."""

    trend: Trend
    scale: Scale
    knots: Array  # on the axis of `scale`
    log_density: Array  # of the remainder, at the knots
    tilt: Array  # what a unit of the trend adds to that
    usual_trends: Array

    @classmethod
    def fit(
        cls, blocks: Blocks, size: float, penalties: Sequence[float] = PENALTIES
    ) -> "LatentLaw":
        """Fit the law to rows that are worth `size` independent readings."""
        trend = Trend.fit(blocks)
        seen = _Seen(*np.hstack([_see(rows, trend) for rows in blocks()]))
        low, centre, high = quantiles(seen.remainder, [0.1, 0.5, 0.9], seen.weights)
        two_sds = float(quantiles(seen.width, 0.5, seen.weights)) / REACH
        scale = Scale(centre, max(high - low, two_sds, 1e-12))
        places, usual = (
            scale.place(centre + (seen.remainder - centre) * seen.trust),
            quantiles(seen.trend, _USUAL_TRENDS, seen.weights),
        )
        first = np.floor(min(places.min() - _MARGIN, -_LEAST_REACH) / _STEP)
        last = np.ceil(max(places.max() + _MARGIN, _LEAST_REACH) / _STEP)
        knots = _STEP * np.arange(first, last + 1)
        likelihood, counts, s = _merged(
            blocks, seen._replace(trend=seen.trend.clip(*usual)), scale, knots
        )

        # One more row, exact and spread as the readings are, keeps the law from collapsing.
        prior, values = _smoothed(places, seen.weights, knots), scale.value(knots)
        rows = NoisyRows(
            np.vstack([likelihood, np.eye(len(knots))]),
            np.r_[counts * (size / seen.population.sum()), prior],
            np.r_[s, np.zeros(len(knots))],
        )
        shape = fit_log_density(
            values, _tilts(knots), rows, np.log(prior / np.gradient(values)), penalties
        )
        return cls(trend, scale, knots, *shape, usual)

    def posterior(self, rows: Rows) -> Posterior:
        """Return the law of each row's X, given its W and its covariates."""
        trend = self.trend(rows)
        values, places, log_weights = _nodes(rows, trend, self.scale)
        log_weights += np.interp(places, self.knots, self.log_density)
        log_weights += trend.clip(*self.usual_trends)[:, None] * np.interp(
            places, self.knots, self.tilt
        )
        log_weights -= _TAIL_SLOPE * np.abs(places - places.clip(self.knots[0], self.knots[-1]))
        return Posterior(values, _normalised(log_weights))

    def trend_sd(self, rows: Rows) -> Array:
        """Return the standard error of the trend at each row."""
        return _NORMAL_SD * self.scale.spread * np.sqrt(self.trend.leverage(rows))


class _Nodes(NamedTuple):
    """A rule of quadrature over each row's true x: (rows, nodes)."""

    values: Array
    places: Array  # of their remainders
    log_weights: Array  # the likelihood times the spacing


def _nodes(rows: Rows, trend: Array, scale: Scale) -> _Nodes:
    """Spread nodes over each row's window, evenly on the axis, so that a wide bar sees the law."""
    low, high = rows.law.window(rows.w)
    ends = np.array([low, high]) - trend
    margin = 1e-7 * (scale.spread + np.abs(ends[1]))  # An exact row's window is a point.
    ends = scale.place(ends + np.outer([-1, 1], margin))
    places = np.linspace(ends[0], ends[1], _N_NODES, axis=1)
    steps = np.sinh(np.sinh(places))
    steps -= steps[:, :1]
    steps /= steps[:, -1:]
    values = low[:, None] + (high - low)[:, None] * steps
    spacing = np.gradient(steps, axis=1)
    spacing[:, [0, -1]] /= 2
    return _Nodes(values, places, rows.law.log_likelihood(rows.w, values) + np.log(spacing))


class _Seen(NamedTuple):
    """What the fit needs of each row."""

    trend: Array
    remainder: Array  # studentised, since the trend was fitted to the same readings
    left: Array  # one less the leverage: the fraction of the row that the trend leaves
    width: Array  # of the window
    population: Array
    trust: Array  # under 1 where the bar is so wide that the reading may lie far from any X
    weights: Array


def _see(rows: Rows, trend: Trend) -> _Seen:
    (remainder, left), (low, high) = trend.studentise(rows), rows.law.window(rows.w)
    population = np.ones(len(rows)) if rows.population is None else rows.population
    trust = np.ones(len(rows)) if rows.relevance is None else rows.relevance**0.25
    return _Seen(trend(rows), remainder, left, high - low, population, trust, trend_weights(rows))


def _merged(blocks: Blocks, seen: _Seen, scale: Scale, knots: Array) -> NoisyRows:
    """Return the likelihood of the knots, averaged over rows that are all but alike."""
    group = _groups(
        scale.place(seen.remainder) / _SAME_PLACE,
        np.log(seen.width / scale.spread + _STEP) / _SAME_SD,
        seen.trend / _SAME_TREND,
    )
    mass, start = seen.left * seen.population, 0
    counts = np.bincount(group, mass)
    sums = np.zeros((len(counts), len(knots)))
    for rows in blocks():
        own = slice(start, start := start + len(rows))
        members = sparse.csr_array(
            (mass[own], (group[own], range(len(rows)))), (len(sums), len(rows))
        )
        sums += members @ _in_cells(_nodes(rows, rows.w - seen.remainder[own], scale), knots)
    likelihood = sums / counts[:, None]
    return NoisyRows(likelihood, counts, np.bincount(group, mass * seen.trend) / counts)


def _in_cells(nodes: _Nodes, knots: Array) -> Array:
    """Return the fraction of each row's likelihood that lies in the cell about each knot.

    A node's weight is spread over its own cell. As points, the nodes would beat against the knots,
    and a fit to readings with few distinct values would follow the beats.
    """
    weights, first = _normalised(nodes.log_weights), nodes.places[:, :1]
    edges = np.append(knots, knots[-1] + _STEP) - _STEP / 2
    position = (edges - first) * ((_N_NODES - 1) / (nodes.places[:, -1:] - first)) + 0.5
    node = position.clip(0, _N_NODES - 1).astype(np.intp)
    beyond = (node + 1 - position).clip(0, 1) * np.take_along_axis(weights, node, 1)
    return np.maximum(np.diff(np.take_along_axis(weights.cumsum(axis=1), node, 1) - beyond), 0)


def _groups(*coordinates: Array) -> Array:
    """Return a number from 0 up for the cell of the unit lattice that each row lies in."""
    cells = np.rint(coordinates).astype(np.intp)
    cells -= cells.min(axis=1, keepdims=True)
    return np.unique(
        np.ravel_multi_index(tuple(cells), cells.max(axis=1) + 1), return_inverse=True
    )[1]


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


def _normalised(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    return weights
