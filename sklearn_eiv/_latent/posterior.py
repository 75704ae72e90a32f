"""Each row's posterior for its true x, when the law of X is a mixture of narrow classes.

An array for each class and row has that shape: (classes, rows).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from .._errors.law import ErrorLaw
from .._errors.parametric import GroupedLaw, NormalBars, NormalLaw
from .._typing import Array, Values

# Rows in a block of posteriors, whose arrays then stay in cache.
POSTERIOR_BLOCK = 512


@dataclass(frozen=True)
class Readings:
    """Some readings, with their errors and the places of their classes.

    In class k, a row's X has the mean ``location + scale * centres[k]``.
    """

    w: Array
    law: ErrorLaw
    location: Values
    scale: Values
    factor: Values = 1.0  # the error is so many times as large as `law` has it
    rounding: tuple[float, int] = (0.0, 1)  # as from `rounding_of`. The error includes it

    def in_classes(self, centres: Array, sds: Array) -> InClasses:
        """Return what each reading says, within each class."""
        step, n_parts = self.rounding
        if n_parts == 1:
            return self._unrounded(centres, sds)
        # The rounding is a few equally likely errors. The rest of the error keeps its shape.
        variance = self.law.variance_at(self.w) * self.factor**2
        steps = np.minimum(step, np.sqrt(12 * variance))
        of_rounding = steps**2 * (1 - n_parts**-2) / 12
        factor = self.factor * np.sqrt(1 - of_rounding / np.maximum(variance, 1e-300))
        parts = []
        for fraction in (np.arange(n_parts) + 0.5) / n_parts - 0.5:
            moved = replace(self, location=self.location - fraction * steps, factor=factor)
            part = moved._unrounded(centres, sds)
            parts.append(part._replace(shifts=part.shifts + fraction * steps))
        logs, shifts, variances = (np.stack(one) for one in zip(*parts, strict=True))
        log_density, chances = normalised(logs)
        mean = np.sum(chances * shifts, axis=0)
        return InClasses(
            log_density - np.log(n_parts),
            mean,
            np.sum(chances * ((shifts - mean) ** 2 + variances), axis=0),
        )

    def quantiles(self, centres: Array, sds: Array, weights: Array, probabilities: Array) -> Array:
        """Return those of each row's X - W, given its classes' weights: (probabilities, rows)."""
        densities = weights / sds[:, None]
        if self._is_normal:  # The classes then overlap.
            densities = (
                np.exp(-np.minimum(((centres[:, None] - centres) / sds) ** 2, 600) / 2) @ densities
            )
        return Nodes.of(self, centres, is_for_classes=False).quantiles(
            np.log(densities), probabilities
        )

    @property
    def _is_normal(self) -> bool:
        laws = self.law.laws if isinstance(self.law, GroupedLaw) else [self.law]
        return all(isinstance(law, NormalLaw | NormalBars) for law in laws)

    def _unrounded(self, centres: Array, sds: Array) -> InClasses:
        if not self._is_normal:
            return Nodes.of(self, centres, is_for_classes=True).in_classes(centres, self.scale)
        # In units of the remainder.
        own, of_error = sds[:, None] ** 2, self.law.variance * (self.factor / self.scale) ** 2
        precision, gap = (
            1 / (own + of_error),
            (self.w - self.location) / self.scale - centres[:, None],
        )
        shifts = gap * precision
        gap *= shifts
        gap -= np.log(precision * (1 / (2 * np.pi * self.scale**2)))
        gap *= -0.5
        shifts *= -of_error * self.scale
        return InClasses(gap, shifts, own * precision * (of_error * self.scale**2))


class InClasses(NamedTuple):
    """What a reading says, given the class."""

    log_density: Array  # of W
    shifts: Array  # the mean of X - W
    variances: Array  # of X


def normalised(logs: Array) -> tuple[Array, Array]:
    """Return the log of the total along the first axis, and the fraction of it in each entry."""
    largest = logs.max(axis=0)
    chances = logs - largest
    # Arithmetic on subnormal numbers is slow, and a product of smaller chances would be one.
    np.exp(np.maximum(chances, -150, out=chances), out=chances)
    totals = chances.sum(axis=0)
    chances *= 1 / totals
    return largest + np.log(totals), chances


# Normal errors that lie 1.3 sds apart have a sum that is level to 1e-5. This is its inverse square.
_LEVEL, _MOST_PARTS = 0.6, 8


def rounding_of(step: float, error_sd: float) -> tuple[float, int]:
    """Return the step, and how many errors must stand for it if no x is to be favoured."""
    beyond = max((error_sd / step) ** 2 - 1 / 12, 1e-9) if step else np.inf
    return step, int(np.clip(np.ceil(np.sqrt((_LEVEL - 1 / 12) / beyond)), 1, _MOST_PARTS))


@dataclass(frozen=True)
class Posterior:
    """The chance of each class given the row, and the mean and the variance of X - W in it."""

    w: Array
    probabilities: Array
    shifts: Array
    variances: Values = 0.0

    @cached_property
    def values(self) -> Array:
        """The mean of X in each class."""
        return self.w + self.shifts

    def mean(self, values: Array) -> Array:
        """Return each row's expectation of a function that has these means in the classes."""
        return np.einsum("kn,kn->n", self.probabilities, values)

    def centred(self, values: Array) -> Array:
        """Return the same values less that."""
        return values - self.mean(values)

    def variance(self, values: Array) -> Array:
        """Return their variance between the classes."""
        return self.mean(self.centred(values) ** 2)

    @property
    def x_variance(self) -> Array:
        """Each row's variance of X."""
        return self.mean(self.centred(self.shifts) ** 2 + self.variances)

    def powers(self, degree: int, w: Array, scale: float = 1.0) -> Array:
        """Return the mean of X^k in each class, for k from 0 up, given W in other units."""
        mean, variance = w + scale * self.shifts, scale**2 * self.variances
        powers = np.ones((degree + 1, *mean.shape))
        for k in range(degree):
            powers[k + 1] = mean * powers[k] + k * variance * powers[k - 1]
        return powers

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Return `size` draws for every row."""
        row = np.arange(len(self.w))
        cumulative = np.minimum(self.probabilities.cumsum(axis=0), 1) + row
        chosen = np.searchsorted(cumulative.T.ravel(), rng.random((len(row), size)) + row[:, None])
        chosen = (chosen.T - row * len(cumulative)).clip(0, len(cumulative) - 1)
        sds = np.sqrt(np.broadcast_to(self.variances, cumulative.shape)[chosen, row])
        return self.w + self.shifts[chosen, row] + sds * rng.standard_normal(chosen.shape)

    @cached_property
    def points(self) -> Posterior:
        """The same with no variance in a class, for the mean of any smooth function.

        Neighbouring classes are merged, and then each takes Gauss and Hermite's three points.
        """
        if len(self.probabilities) == 1:
            return self
        merged = 1.0 * (self._merged == np.c_[: self._merged[-1] + 1])
        by_shift = self.probabilities * self.shifts
        chances = merged @ self.probabilities
        means = merged @ by_shift / chances
        squares = merged @ (by_shift * self.shifts + self.probabilities * self.variances) / chances
        shifts = means + _POINTS * np.sqrt(np.maximum(squares - means**2, 0))
        return Posterior(self.w, np.vstack(_CHANCES * chances), np.vstack(shifts))

    def by_class(self, heights: Array) -> Array:
        """Return each class's part in the mean of a function, given its heights at the `points`."""
        heights, shifts = (one.reshape(3, -1, len(self.w)) for one in (heights, self.points.shifts))
        slopes = (heights[2] - heights[0]) / np.maximum(shifts[2] - shifts[0], 1e-300)
        at_zero = np.sum(_CHANCES * heights, axis=0) - slopes * shifts[1]
        return self.probabilities * (at_zero[self._merged] + slopes[self._merged] * self.shifts)

    @property
    def _merged(self) -> Array:
        n_classes = len(self.probabilities)
        return np.arange(n_classes) // min(max(n_classes // _FEWEST_MERGED, 1), _MOST_IN_ONE)


# Classes are merged into no fewer than the first number, with at most the second in each.
_FEWEST_MERGED, _MOST_IN_ONE = 15, 4
_POINTS, _CHANCES = np.reshape([[-(3**0.5), 0, 3**0.5], [1 / 6, 2 / 3, 1 / 6]], (2, 3, 1, 1))


def widened(distance: Array, margin: Array) -> Array:
    """Add a margin in quadrature. A narrow interval on two humps need not hold the mean."""
    return distance + np.sign(margin) * (np.hypot(distance, margin) - np.abs(distance))


# --------------------------------------------------------------------------------------------------
# Quadrature, for an error of any shape. A class is then a triangle that reaches its neighbours.


_N_NODES = 65


class Nodes(NamedTuple):
    """The true values that might have given each reading: (nodes, rows)."""

    shifts: Array  # X - W
    places: Array  # among the classes: k at the centre of class k
    chances: Array  # under a level prior
    widths: Array  # of the stretch of X that each stands for

    @classmethod
    def of(cls, readings: Readings, centres: Array, is_for_classes: bool) -> Self:
        """Fill each row's window evenly among the classes, so that a wide one resolves the law."""
        w, numbers = readings.w, np.arange(len(centres))
        window = np.array(readings.law.window(w)) - w
        # The error is scaled about the reading, by scaling the classes the other way.
        scale = readings.scale / np.maximum(readings.factor, 1e-150)
        remainder = (w - readings.location) / readings.scale
        low, high = remainder + window / scale
        # A reading beyond the classes is taken as if it lay among the outermost.
        remainder = remainder - np.maximum(low - centres[-2], 0) - np.minimum(high - centres[1], 0)
        first, last = np.interp(remainder + window / scale, centres, numbers)
        if is_for_classes:  # A whole number of nodes to each, or the two would beat.
            density = np.floor(len(centres) / np.maximum(last - first, 1e-6))
            steps = np.c_[: len(centres) + 3]
            places = ((np.floor(first * density) + steps) / density).clip(first, last)
        else:
            places = np.linspace(first, last, _N_NODES)
        shifts = ((np.interp(places, numbers, centres) - remainder) * scale).clip(*window)
        gaps = np.diff(shifts, axis=0, prepend=shifts[:1], append=shifts[-1:])
        _, chances = normalised(readings.law.log_likelihood(w, w + shifts))
        widths = (gaps[1:] + gaps[:-1]) / 2
        chances *= widths + 1e-200  # The trapezoid rule. An exact row has no gaps.
        chances *= 1 / chances.sum(axis=0)
        places = np.minimum(places, numbers[-1] - 1e-9)
        return cls(shifts * readings.factor, places, chances, widths * readings.factor)

    def in_classes(self, centres: Array, scale: Values) -> InClasses:
        """Share each node between the two classes about it."""
        below, n_rows = self.places.astype(np.intp), self.places.shape[1]
        cell, above = (below * n_rows + np.arange(n_rows)).ravel(), self.places - below

        def shared(masses: Array) -> Array:
            upper, size = masses * above, len(centres) * n_rows
            sums = np.bincount(cell, (masses - upper).ravel(), size)
            sums[n_rows:] += np.bincount(cell, upper.ravel(), size - n_rows)
            return sums.reshape(-1, n_rows)

        chances, by_shift = np.maximum(shared(self.chances), 1e-200), self.chances * self.shifts
        means, squares = (
            shared(by_shift) / chances,
            shared(by_shift * self.shifts + self.chances * self.widths**2 / 12) / chances,
        )
        log_density = np.log(chances / (np.gradient(centres)[:, None] * scale))
        return InClasses(log_density, means, np.maximum(squares - means**2, 0))

    def quantiles(self, logs: Array, probabilities: Array) -> Array:
        """Return those of X - W, under a prior with these log densities at the classes' centres.

        A node's mass is spread halfway to its neighbours.
        """
        below, row = self.places.astype(np.intp), np.arange(self.places.shape[1])
        logs = np.broadcast_to(logs, (len(logs), len(row)))
        lower, upper = logs[below, row], logs[below + 1, row]
        chances = self.chances * normalised(lower + (upper - lower) * (self.places - below))[1]
        cumulative = chances.cumsum(axis=0)
        wanted, last = probabilities[:, None] * cumulative[-1], len(chances) - 1
        node = np.minimum((cumulative[:, None] < wanted).sum(axis=0), last)
        before, at, after = (self.shifts[np.clip(node + k, 0, last), row] for k in (-1, 0, 1))
        beyond = (cumulative[node, row] - wanted) / np.maximum(chances[node, row], 1e-300)
        return (at + after) / 2 - beyond * (after - before) / 2
