"""Each row's posterior for its true x, by quadrature; and anchors, which spare most rows theirs."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._kernels.algebra import Factored, sums_of_runs
from .._kernels.ordering import with_exact_ties
from .._kernels.resources import even_places
from .._model.rows import Rows
from .._model.sample import Sample
from .._typing import Array, Index, Values

# Yields the same standardised rows, in blocks, at each call.
Blocks = Callable[[], Iterable[Rows]]

# Rows in a block of posteriors. Each has a few dozen nodes.
POSTERIOR_BLOCK = 1024


class Posterior(NamedTuple):
    """The rising values that each row's X may take, and their probabilities: (rows, nodes)."""

    values: Array
    probabilities: Array

    def mean(self, values: Array) -> Array:
        """Return each row's expectation of a function that has these values."""
        return np.einsum("ij,ij->i", self.probabilities, values)

    def centred(self, values: Array) -> Array:
        """Return a function's values less each row's expectation of it."""
        return values - self.mean(values)[:, None]

    def variance(self, values: Array) -> Array:
        """Return each row's variance of a function that has these values."""
        return self.mean(self.centred(values) ** 2)

    def quantile(self, probability: float) -> Array:
        """Return each row's quantile, with a node's mass spread halfway to its neighbours."""
        row, cumulative = np.arange(len(self.values)), self.probabilities.cumsum(axis=1)
        last = self.values.shape[1] - 1
        node = np.minimum((cumulative < probability).sum(axis=1), last)
        before, at, after = (self.values[row, np.clip(node + k, 0, last)] for k in (-1, 0, 1))
        beyond = (cumulative[row, node] - probability) / self.probabilities[row, node]
        return (at + after) / 2 - beyond * (after - before) / 2

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Return `size` draws for every row."""
        row = np.arange(len(self.values))[:, None]
        cumulative = np.minimum(self.probabilities.cumsum(axis=1), 1) + row
        chosen = np.searchsorted(cumulative.ravel(), rng.random((len(row), size)) + row)
        return self.values.ravel().take(chosen, mode="clip").T


def widened(distance: Array, margin: Array) -> Array:
    """Add a margin in quadrature. A narrow interval on two humps need not hold the mean."""
    return distance + np.sign(margin) * (np.hypot(distance, margin) - np.abs(distance))


_N_NODES = 65
_EVEN = np.linspace(0, 1, _N_NODES)


@dataclass(frozen=True)
class Axis:
    """An axis that is linear in the middle, and so short in the tails that no outlier is far."""

    centre: float
    unit: float

    def place(self, values: Array) -> Array:
        """Return where on the axis the values lie."""
        return np.arcsinh(np.arcsinh((values - self.centre) / self.unit))

    def value(self, places: Array) -> Array:
        """Undo `place`."""
        return self.centre + self.unit * np.sinh(np.sinh(places))


class Nodes(NamedTuple):
    """The true values that might have given each reading: (rows, nodes)."""

    values: Array
    places: Array  # of their remainders, (x - trend) / spread
    log_likelihood: Array
    spacing: Array

    @classmethod
    def of(cls, rows: Rows, trend: Array, spread: Array, axis: Axis) -> "Nodes":
        """Fill each row's window evenly on the axis, so that even a wide one resolves the law."""
        low, high = rows.law.window(rows.w)
        ends = (np.array([low, high]) - trend) / spread
        margin = 1e-7 * (axis.unit + np.abs(ends[1]))  # An exact row's window is a point.
        ends = axis.place(ends + np.outer([-1, 1], margin))
        places = ends[0, :, None] + np.outer(ends[1] - ends[0], _EVEN)
        fractions = _quick_sinh(_quick_sinh(places))
        fractions -= fractions[:, :1].copy()
        fractions *= 1 / fractions[:, -1:]
        values = low[:, None] + (high - low)[:, None] * fractions
        spacing = np.empty_like(fractions)  # That of the trapezoid rule, doubled.
        np.subtract(fractions[:, 2:], fractions[:, :-2], out=spacing[:, 1:-1])
        spacing[:, 0], spacing[:, -1] = fractions[:, 1], 1 - fractions[:, -2]
        return cls(values, places, rows.law.log_likelihood(rows.w, values), spacing)

    def probabilities(self, log_prior: Values = 0.0) -> Array:
        """Return the chance of each node, by Bayes's rule."""
        chances = self.log_likelihood + log_prior
        chances -= chances.max(axis=1, keepdims=True)
        np.exp(chances, out=chances)
        chances *= self.spacing
        chances *= 1 / chances.sum(axis=1, keepdims=True)
        return chances

    def between(self, edges: Array) -> Array:
        """Return the fraction of each row's likelihood that lies between these places.

        A node's weight is spread over its own cell. As points, the nodes would beat against the
        edges, and a fit to readings with few distinct values would follow the beats.
        """
        weights, first = self.probabilities(), self.places[:, :1]
        position = (edges - first) * ((_N_NODES - 1) / (self.places[:, -1:] - first)) + 0.5
        node = position.clip(0, _N_NODES - 1).astype(np.intp)
        beyond = (node + 1 - position).clip(0, 1) * np.take_along_axis(weights, node, 1)
        below = np.take_along_axis(weights.cumsum(axis=1), node, 1) - beyond
        return np.maximum(np.diff(below), 0)


def _quick_sinh(values: Array) -> Array:
    """Return sinh at a third of the cost. Near zero it has absolute precision, which is enough."""
    result = np.exp(values)
    result -= 1 / result
    result *= 0.5
    return result


# --------------------------------------------------------------------------------------------------
# Spares a large sample most of its posteriors.
#
# Among rows that have the same covariates and the same error, a posterior depends on the reading
# alone, and smoothly. So it is found at some of those rows, the *anchors*, and whatever follows
# from it is interpolated at the rest. In a small sample, and among rows that differ, every row is
# one.

# Like rows get about so many anchors, at even ranks, and more where their weights are uneven. A fit
# then moves by hundredths of its standard errors.
N_ANCHORS = 2048
# Where the readings thin out, anchors are added to keep a gap within so many times the median one.
_WIDEST_GAP = 16
_N_STRETCHES = 16


@dataclass(frozen=True)
class Stretch:
    """Some rows of a sample, and their anchors."""

    rows: Index
    anchors: Index
    n_following: Array | None = None  # the rows from each anchor up to the next; None if all are
    fraction: Array | None = None  # of the way to that next, for each row

    @property
    def interpolates(self) -> bool:
        """Whether some rows are not anchors."""
        return self.fraction is not None

    def factored(self, table: Array) -> Any:
        """Return a stack that is known at the anchors, for the rows."""
        if self.n_following is None or self.fraction is None:
            return table
        places = np.arange(len(self.n_following)) + np.c_[[0, 1]]
        values = np.array([1 - self.fraction, self.fraction])
        return Factored(table, values[:0], places, values, self.n_following)

    def interpolated(self, values: Array) -> Array:
        """Return the same as a plain array. The anchors run along the last axis."""
        if self.n_following is None:
            return values
        result = np.repeat(np.diff(values), self.n_following, axis=-1)
        result *= self.fraction
        result += np.repeat(values[..., :-1], self.n_following, axis=-1)
        return result

    def gathered(self, weights: Array) -> Array:
        """Return the anchors' weights, under which a sum over them is that over the rows."""
        if self.n_following is None:
            return weights
        own = sums_of_runs(weights, self.n_following)
        onward = sums_of_runs(weights * self.fraction, self.n_following)
        gathered = np.zeros((*own.shape[:-1], len(self.n_following) + 1))
        gathered[..., :-1] = own - onward
        gathered[..., 1:] += onward
        return gathered

    def rough(self, w: Array, values: Array, tolerances: Array) -> Array:
        """Return the rows on each side of any anchor that its neighbours fail to interpolate."""
        if self.n_following is None:
            return np.empty(0, np.intp)
        before, after = np.diff(w)[:-1], np.diff(w)[1:]
        misses = np.diff(values)[:-1] * after - np.diff(values)[1:] * before
        fails = np.r_[False, np.abs(misses) > tolerances[1:-1] * (before + after), False]
        # A lone gap has no neighbour to judge it by.
        is_rough = fails[:-1] | fails[1:] | (len(w) == 2)
        return np.asarray(self.rows)[np.repeat(is_rough, self.n_following)]

    def condensed(self, sample: Sample) -> Rows:
        """Return the standardised anchors, with the counts and weights of the rows about them."""
        anchors = sample.take(self.anchors)
        if not self.interpolates:
            return anchors
        rows = replace(sample.raw, z=sample.raw.z[:0]).take(self.rows)
        each = np.ones(len(rows)) if rows.counts is None else rows.counts
        counts, population = (np.maximum(self.gathered(w), 1e-12) for w in (each, rows.stands_for))
        anchors = replace(anchors, counts=counts, survey=population / counts)
        if rows.mass is not None:
            anchors = replace(anchors, weights=self.gathered(rows.mass) / counts)
        if rows.influence is not None:
            influence = self.gathered(rows.influence * rows.stands_for) / population
            anchors = replace(anchors, influence=influence)
        return anchors


def stretches_of(sample: Sample, n_anchors: int = N_ANCHORS) -> list[Stretch]:
    """Return stretches that hold every row once."""
    found: list[Stretch] = []
    is_left = np.ones(len(sample), dtype=bool)
    for members in _like_rows(sample, more_than=2 * n_anchors):
        found += _along_the_readings(sample.raw, members, n_anchors)
        is_left[members] = False
    if not found:
        return [Stretch(place, place) for place in sample.places(POSTERIOR_BLOCK)]
    (left,) = is_left.nonzero()
    parts = (left[place] for place in even_places(len(left), POSTERIOR_BLOCK))
    return found + [Stretch(part, part) for part in parts]


def in_stretches(sample: Sample) -> tuple[Sample, list[Stretch], Index]:
    """Return the sample rearranged so that no pass has to gather a stretch's rows.

    Also return the stretches, and the new place of each row.
    """
    stretches = stretches_of(sample)
    if not stretches[0].interpolates:
        return sample, stretches, slice(None)
    order = np.concatenate([np.asarray(one.rows) for one in stretches])
    places, start = np.empty_like(order), 0
    places[order] = np.arange(len(order))
    for k, one in enumerate(stretches):
        rows = slice(start, start := start + np.size(np.asarray(one.rows)))
        stretches[k] = replace(one, rows=rows, anchors=places[one.anchors])
    raw, error = sample.raw.take(order), sample.error.take(order)
    return replace(sample, raw=raw, error=error, readings=None), stretches, places


def condensed_blocks(sample: Sample, stretches: Sequence[Stretch]) -> Blocks:
    """Return blocks of anchors that stand for the sample in a fit of the law of X."""
    kept = [one.condensed(sample) if one.interpolates else None for one in stretches]
    return lambda: (
        rows or one.condensed(sample) for rows, one in zip(kept, stretches, strict=True)
    )


def _like_rows(sample: Sample, more_than: int) -> Iterator[Array]:
    """Yield each large set of rows with equal covariates and errors, in order of their readings."""
    raw, keys = sample.raw, []
    if len(sample) <= more_than:
        return
    if sample.design.n_exact:
        keys.append(sample.covariate_mix)
    if sample.has_bars:
        keys.append(np.asarray(raw.law.variance))
    if not keys:
        yield np.argsort(raw.w)
        return
    keys = [*map(with_exact_ties, keys)]
    order = np.lexsort(keys)
    edges = np.flatnonzero(np.r_[True, np.diff(np.array(keys)[:, order]).any(axis=0), True])
    for k in np.flatnonzero(np.diff(edges) > more_than):
        members = order[edges[k] : edges[k + 1]]
        yield members[np.argsort(raw.w[members])]


def _along_the_readings(raw: Rows, members: Array, n_anchors: int) -> Iterator[Stretch]:
    """Yield stretches of like rows, whose readings rise."""
    w = raw.w[members]
    even = np.linspace(0, len(w) - 1, n_anchors).astype(np.intp)
    gaps = np.diff(w[even])
    widest = _WIDEST_GAP * np.median(gaps)
    cell = np.floor((w - w[0]) / widest) if widest else w
    (steps_over,) = (np.repeat(gaps > widest, np.diff(even)) & (np.diff(cell) > 0)).nonzero()
    marks = np.unique(np.r_[even, steps_over, steps_over + 1])
    if raw.population is not None:  # A heavy row must stand where it is.
        mass = np.cumsum(raw.population[members])
        marks = np.union1d(marks, mass.searchsorted(np.linspace(0, mass[-1], n_anchors)))
    step = n_anchors // _N_STRETCHES
    for first in range(0, len(marks) - 1, step):
        own = marks[first : first + step + 1]
        n_following = np.diff(own)
        n_following[-1] += own[-1] == len(w) - 1  # The last row has no stretch to start.
        rows, widths = slice(own[0], own[0] + n_following.sum()), np.diff(w[own])
        fraction = w[rows] - np.repeat(w[own[:-1]], n_following)
        fraction /= np.repeat(np.where(widths > 0, widths, 1), n_following)
        yield Stretch(members[rows], members[own], n_following, fraction)
