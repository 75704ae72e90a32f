"""A variance that changes smoothly with the true x, estimated from squares at noisy readings.

It serves the spread of replicates and the scatter about a curve. The sd is a positive spline. A
square's mean given its reading averages that over the true values which the reading allows, as in
regression calibration. The spline is fitted by penalised quasi-likelihood (Carroll and Ruppert,
1988), and its penalty draws it to a constant.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, special
from scipy.interpolate import BSpline

from .._kernels.algebra import weighted
from .._kernels.ordering import quantiles, ties
from .._typing import Array, Values

# The readings are gathered at these quantiles, which lie closer together where the rows thin out.
_PROBABILITIES = np.sin(np.linspace(0, np.pi / 2, 41)) ** 2
_N_STEPS, _N_SWEEPS = 12, 5
_TINY = 1e-12


class Hats(NamedTuple):
    """Shares each row between the two nearest of some levels, so that no sum jumps."""

    levels: Array
    below: Array
    upper: Array  # the fraction that goes to the next level

    @classmethod
    def along(cls, w: Array, weights: Array | None, probabilities: Array = _PROBABILITIES) -> Self:
        """Return those of readings that differ, with levels at these quantiles."""
        levels = quantiles(w, probabilities, weights)
        return cls.at(ties(levels, 1e-9 * np.ptp(levels))[0], w)

    @classmethod
    def at(cls, levels: Array, w: Array) -> Self:
        """Return those of any readings at these levels."""
        place = np.interp(w, levels, np.arange(len(levels)))
        below = np.minimum(place.astype(np.intp), len(levels) - 2)
        return cls(levels, below, place - below)

    def sums(self, values: Array) -> Array:
        """Return the sum of the rows' values at each level."""
        whole, upper = (
            np.bincount(self.below, part, len(self.levels))
            for part in (values, values * self.upper)
        )
        whole -= upper
        whole[1:] += upper[:-1]
        return whole

    def spread(self, values: Array) -> Array:
        """Return each row's value, given those at the levels along the last axis."""
        return values[..., self.below] + np.diff(values)[..., self.below] * self.upper


@dataclass(frozen=True)
class Squares:
    """Squares whose means are a known part plus a factor times the variance, by level."""

    levels: Array
    counts: Array  # of the rows
    degrees: Array  # of freedom, over which the rest are means
    mean: Array
    mean_square: Array
    known: Array
    factor: Array

    @classmethod
    def of(
        cls,
        hats: Hats,
        counts: Array,
        squares: Array,
        degrees: Array | None = None,
        known: Values = 0.0,
        factor: Values = 1.0,
    ) -> Self:
        """Gather rows that each occur so many times. By default a square has one degree."""
        mass = weighted(counts, degrees)
        whole = hats.sums(mass)

        def mean(values: Values) -> Array:
            if np.ndim(values):
                return hats.sums(mass * values) / np.maximum(whole, _TINY)
            return np.full(len(whole), values)

        rows = whole if degrees is None else hats.sums(counts)
        return cls(hats.levels, rows, whole, *map(mean, (squares, squares**2, known, factor)))


class VarianceFunction(NamedTuple):
    """The fitted sd at each level, with its errors."""

    sd: Array
    errors: Array  # independent, each of one standard error: (errors, levels)
    fade: float  # the fraction of the evidence for a change that chance does not explain
    law: Array  # of the true values, over the levels
    expected: Array  # a square at each level
    influence: Array  # on each error, of one degree's excess over that: (errors, levels)


def fit_variance_function(
    squares: Squares, constant: float, reading_sd: Callable[[Array], Array], slack: float = 1.0
) -> VarianceFunction | None:
    """Return the function, or None if the squares show no departure from this constant variance.

    `reading_sd` gives the sd of a reading at each level, given the function's values there. The
    spline's coefficients are the squares of `roots`, whose prior is a random walk with steps in
    proportion to their `gaps`. Its variance is `slack` times the estimated one.
    """
    basis, gaps = _basis(squares.levels, squares.counts)
    basis *= constant**0.5
    roots = np.ones(basis.shape[1])
    differences = np.diff(np.eye(len(roots)), axis=0) / gaps[:, None]
    roughness = differences.T @ differences

    # The score for the walk's variance needs no law of X. The sd is a constant unless that is more
    # than chance gives, and from there the change fades in.
    step = _Scoring.at(squares, basis, roots, np.eye(len(basis)))
    walk, level = np.tri(len(roots), len(roots) - 1, -1) * gaps, step.information.sum(axis=0)
    walk -= level @ walk / level.sum()
    score, information = step.score @ walk, walk.T @ step.information @ walk
    if not (excess := score @ score - np.trace(information)) > _TINY:
        return None
    fade, first = excess / (score @ score), excess / np.sum(information**2)

    law, prior = squares.counts, first
    for _ in range(_N_STEPS):
        sd = reading_sd(basis @ roots**2)
        law, posterior = richardson_lucy(
            normal_kernel(squares.levels, sd), squares.counts, law, _N_SWEEPS
        )
        step = _Scoring.at(squares, basis, roots, posterior)
        curvature = step.information + roughness / prior + _TINY * np.eye(len(roots))
        move = np.linalg.solve(curvature, step.score - roughness @ roots / prior)
        roots = np.maximum(roots + move / np.hypot(1, np.abs(move).max() / 2), roots / 2)
        # Schall's estimate of the walk's variance, for the next step.
        free = len(roots) - 1 - np.trace(np.linalg.solve(curvature, roughness)) / prior
        prior = slack * fade * max(roots @ roughness @ roots / max(free, _TINY), first)

    # In these directions the errors are independent, both with the penalty and without it. Each
    # one's influence is scaled up to hold the penalty's bias too.
    seen, directions = linalg.eigh(step.information, curvature)
    influence = directions.T @ step.instruments / np.sqrt(np.maximum(seen, _TINY))[:, None]
    errors = directions.T @ (2 * roots * basis).T
    return VarianceFunction(
        basis @ roots**2, errors, fade, law / law.sum(), step.expected, influence
    )


class _Scoring(NamedTuple):
    """The quasi-likelihood's derivatives in the roots of the spline's coefficients."""

    expected: Array
    instruments: Array
    score: Array
    information: Array

    @classmethod
    def at(cls, squares: Squares, basis: Array, roots: Array, posterior: Array) -> Self:
        sd, parts = basis @ roots**2, 2 * roots * basis
        expected = squares.known + squares.factor * (posterior @ sd**2)
        expected = np.maximum(expected, _TINY**2 * expected.max())
        slopes = 2 * squares.factor * (parts.T * sd @ posterior.T) / expected
        # Normal errors give 2. Heavier tails make the squares less informative.
        pearson = (squares.mean_square / expected - 2 * squares.mean) / expected + 1
        dispersion = max(squares.degrees @ pearson / squares.counts.sum(), 2)
        weighed = slopes * squares.degrees / dispersion
        score = weighed @ (squares.mean / expected - 1)
        return cls(expected, slopes / expected / dispersion, score, weighed @ slopes.T)


def _basis(levels: Array, counts: Array) -> tuple[Array, Array]:
    """Return quadratic B-splines with knots at the rows' quantiles, and the gaps between them."""
    n_pieces = min(round(1.3 * counts.sum() ** 0.2), 8)
    ranks = (np.cumsum(counts) - counts / 2) / counts.sum()
    inner = np.interp(np.arange(1, n_pieces) / max(n_pieces, 1), ranks, levels)
    knots = np.r_[
        [levels[0]] * 3, inner[(inner > levels[0]) & (inner < levels[-1])], [levels[-1]] * 3
    ]
    gaps = knots[3:-1] - knots[1:-3]
    return BSpline(knots, np.eye(len(knots) - 3), 2)(levels), gaps / gaps.mean()


def richardson_lucy(
    kernel: Array, counts: Array, start: Array, n_sweeps: int
) -> tuple[Array, Array]:
    """Return the law of the true values at the levels, and that given a reading at each.

    These are sweeps of Richardson and Lucy's deconvolution, which is EM. Few of them smooth it.
    """
    counts, law = counts + _TINY, start + _TINY
    for _ in range(n_sweeps):
        law = law * (kernel @ (counts / (law @ kernel + _TINY**2)))
    return law, kernel.T * law / (law @ kernel + _TINY**2)[:, None]


def normal_kernel(levels: Array, sd: Array) -> Array:
    """Return how the normal readings of a true value at each level are shared among them all."""
    sd = np.maximum(sd, _TINY * np.ptp(levels))[:, None]
    z = (levels[:, None] - levels) / sd
    ramps = sd * (z * special.ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
    beyond = -np.diff(ramps) / np.diff(levels)
    return np.maximum(-np.diff(beyond, prepend=1, append=0), 0)
