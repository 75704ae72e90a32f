"""Spares a large sample most of its posteriors.

Among rows that are alike in their trend, their spread and their error, a posterior depends on the
reading alone, and smoothly. So it is found at some of those rows, the *anchors*, and whatever
follows from it is interpolated at the rest. In a small sample every row is one.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._kernels.algebra import Factored, sums_of_runs
from .._kernels.ordering import quantiles
from .._model.rows import Rows
from .._model.sample import Sample
from .._typing import Array, Index
from .distribution import LatentLaw, Position, numbered
from .posterior import POSTERIOR_BLOCK, Posterior

# A smaller sample gains nothing.
_FEWEST_ROWS = 1024
# Rows are alike if their means differ by about this fraction of a posterior's sd, and the logs of
# their errors by this much.
_SAME_MEAN, _SAME_LOG = 0.1, 0.4
# Anchors lie this fraction of their error's sd apart; but the closest lie as if there were so many.
_GAP, _N_ANCHORS = 0.15, 2048
# Where the readings thin out, anchors are added to keep a gap within so many times the median one.
_WIDEST_GAP = 16
_IN_A_STRETCH, _MOST_ROWS = 256, 2**14
# So many posteriors are kept from one pass to the next, in about 50 MB.
_MOST_KEPT = 12_000


@dataclass(frozen=True)
class Stretch:
    """Some rows of a sample, and their anchors."""

    rows: Index
    anchors: Index
    position: Position | None = None  # of the anchors: the mean of the rows that are like each
    n_following: Array | None = None  # the rows from each anchor up to the next; None if all are
    fraction: Array | None = None  # of the way to that next, for each row

    @property
    def interpolates(self) -> bool:
        """Whether some rows are not anchors."""
        return self.fraction is not None

    def factored(self, table: Array, of_rows: Array, place: int) -> Any:
        """Return a stack that is known at the anchors, for the rows, with further entries."""
        if self.n_following is None or self.fraction is None:
            return np.vstack([table[:place], of_rows, table[place:]])
        mixing = np.zeros((len(table) + len(of_rows), len(of_rows) + table.shape[1]))
        own = np.arange(len(of_rows)) + place
        mixing[own, own - place] = 1
        mixing[np.delete(np.arange(len(mixing)), own), len(own) :] = table
        places = np.arange(len(self.n_following)) + np.c_[[0, 1]]
        values = np.array([1 - self.fraction, self.fraction])
        return Factored(mixing, of_rows, places, values, self.n_following)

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


@dataclass(frozen=True, eq=False)
class Anchored:
    """A stretch, with the posteriors of its anchors."""

    stretch: Stretch
    anchors: Rows
    position: Position
    posterior: Posterior


@dataclass(frozen=True)
class Posteriors:
    """Those of a sample, whose rows are rearranged so that each stretch's lie together."""

    sample: Sample
    law: LatentLaw | None  # None takes the readings as exact
    stretches: list[Stretch]
    places: Index  # of each of the user's rows

    def __iter__(self) -> Iterator[Anchored]:
        return iter(self._kept) if self._kept else map(self.at, self.stretches)

    def at(self, stretch: Stretch) -> Anchored:
        """Return them for any stretch."""
        anchors = self.sample.take(stretch.anchors)
        if self.law is None:
            ones = np.ones((1, len(anchors)))
            return Anchored(
                stretch, anchors, Position(anchors.w, 1), Posterior(anchors.w, ones, 0 * ones)
            )
        position = stretch.position or self.law.position(anchors)
        return Anchored(stretch, anchors, position, self.law.posterior(anchors, position))

    def moved(self, anchored: Anchored, number: int) -> Posterior:
        """Return the anchors' posteriors under one of the variations of the error."""
        sample, posterior, units = self.sample, anchored.posterior, self.sample.units
        if self.law and (law := sample.error.variations[number].law) is not None:
            law = law.take(anchored.stretch.anchors).standardised(units.w_centre, units.w_scale)
            posterior = self.law.posterior(replace(anchored.anchors, law=law), anchored.position)
        move = sample.variations[number]
        shifts = posterior.shifts + move.shift + move.stretch * posterior.values
        return replace(
            posterior, shifts=shifts, variances=(1 + move.stretch) ** 2 * posterior.variances
        )

    def quantiles(self, levels: ArrayLike) -> Array:
        """Return about those of X."""
        values, weights = self.thirds
        return quantiles(values, levels, None if (weights == 1).all() else weights)

    def weights(self, anchored: Anchored) -> Array:
        """Return how much of the population each anchor stands for."""
        rows = replace(self.sample.raw, z=self.sample.raw.z[:0]).take(anchored.stretch.rows)
        return anchored.stretch.gathered(rows.stands_for)

    @cached_property
    def thirds(self) -> tuple[Array, Array]:
        """Three points with the mean and the sd of each posterior, and their weights."""
        parts = []
        for anchored in self:
            posterior = anchored.posterior
            mean, apart = (
                posterior.w + posterior.mean(posterior.shifts),
                np.sqrt(1.5 * posterior.x_variance),
            )
            parts.append([self.weights(anchored), mean - apart, mean, mean + apart])
        weights, *thirds = np.hstack(parts)
        return np.ravel(thirds), np.tile(weights, 3)

    @cached_property
    def _kept(self) -> list[Anchored]:
        n_anchors = sum(len(self.sample.raw.w[one.anchors]) for one in self.stretches)
        return list(map(self.at, self.stretches)) if n_anchors <= _MOST_KEPT else []

    @classmethod
    def of(cls, sample: Sample, law: LatentLaw) -> "Posteriors":
        """Find the anchors."""
        if len(sample) <= _FEWEST_ROWS:
            stretches = [Stretch(own, own) for own in sample.places(POSTERIOR_BLOCK)]
            return cls(sample, law, stretches, slice(None))
        w, error_sd, trend, spread = sample.by_row(lambda rows: _described(rows, law))
        group = _like_rows(trend, spread, error_sd / spread / law.remainder_sd, law.remainder_sd)
        order = np.argsort(w)
        along = _along_the_readings(w[order])
        by_group = np.argsort(group[order].astype(np.min_scalar_type(group.max())), kind="stable")
        order, along = order[by_group], along[by_group]

        counts = np.bincount(group)
        means = [np.bincount(group, one) / counts for one in (trend, spread, error_sd**2)]
        w, group = w[order], group[order]
        gaps = np.minimum(
            np.diff(w) / (_GAP * np.sqrt(means[2]) + 1e-300)[group[1:]].clip(1e-100), np.diff(along)
        )
        gaps[np.diff(group) != 0] = 2
        is_anchor = np.r_[True, np.diff(np.floor(np.cumsum(np.r_[np.pi, gaps]))) > 0]
        is_anchor |= np.r_[gaps > 1, True]  # The last before a gap.
        is_anchor[:: _MOST_ROWS // 4] = True
        (marks,) = is_anchor.nonzero()

        trend, spread, variance = (one[group[marks]] for one in means)
        own_sd = error_sd[order[marks]]
        factor = np.where(own_sd > 0, np.sqrt(variance) / np.maximum(own_sd, 1e-150), 1)
        stretches = list(_cut(w, marks, np.array([trend, spread, factor])))
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        raw, error = sample.raw.take(order), sample.error.take(order)
        return cls(replace(sample, raw=raw, error=error, readings=None), law, stretches, places)


def _described(rows: Rows, law: LatentLaw) -> Array:
    error_sd = np.sqrt(rows.law.variance_at(rows.w))
    return np.array(np.broadcast_arrays(rows.w, error_sd, *law.position(rows)[:2]))


def _like_rows(trend: Array, spread: Array, ratio: Array, remainder_sd: float) -> Array:
    """Return the number of each row's group, given the `ratio` of its error to its remainder."""
    angle = np.arctan(ratio)
    of_error = np.log(ratio.clip(1e-4, 1e4)) / _SAME_LOG + 2 * angle / _SAME_MEAN
    of_spread = np.log(spread) / _SAME_MEAN
    pull = np.sin(angle.mean()) / (remainder_sd * spread.mean())  # in sds of a posterior
    return numbered(
        *(np.floor(np.pi + one) for one in (of_error, of_spread, trend * pull / _SAME_MEAN))
    )


def _along_the_readings(w: Array) -> Array:
    """Return a scale on which rising readings have a unit to each of `_N_ANCHORS`, or more."""
    even = np.linspace(0, len(w) - 1, _N_ANCHORS).astype(np.intp)
    gaps, widest = np.diff(w), _WIDEST_GAP * np.median(np.diff(w[even]))
    steps = np.maximum(gaps / max(widest, 1e-100), _N_ANCHORS / len(w) * (gaps > 0))
    return np.r_[0, np.cumsum(np.minimum(steps, 2))]


def _cut(w: Array, marks: Array, positions: Array) -> Iterator[Stretch]:
    """Yield stretches, given the places of all the anchors among the rows."""
    # The last row has no next anchor, and so is its own.
    marks, positions = np.append(marks, marks[-1]), np.column_stack([positions, positions[:, -1]])
    first = 0
    while first < len(marks) - 1:
        last = min(first + _IN_A_STRETCH, int(marks.searchsorted(marks[first] + _MOST_ROWS)))
        own = marks[first : last + 1]
        n_following, widths = np.maximum(np.diff(own), 1), np.diff(w[own])
        rows = slice(own[0], own[0] + n_following.sum())
        fraction = w[rows] - np.repeat(w[own[:-1]], n_following)
        fraction /= np.repeat(np.where(widths > 0, widths, 1), n_following)
        yield Stretch(rows, own, Position(*positions[:, first : last + 1]), n_following, fraction)
        first = last
