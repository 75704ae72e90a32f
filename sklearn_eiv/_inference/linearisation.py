"""All that inference sees of an estimator: its scores, their Jacobian, and the sampling."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from .._kernels.algebra import Factored, leverages, total, weighted
from .._model.design import Design
from .._model.rows import BLOCK, Rows
from .._model.sample import Sample, Totals, add_by_cluster
from .._typing import Array, Index

# A smaller leverage is taken as zero, which moves an interval by under 1%. So a large sample is
# not visited again, and a stored fit need not hold every row.
NEGLIGIBLE = 0.005


class Scores(NamedTuple):
    """A block of rows' summands in the estimating equations, with their weights in them."""

    rows: Rows  # as the estimator sees them: their design rows and weights make the hat matrix
    values: Array  # (equations, rows)
    instruments: Array  # the derivatives of `values` in the row's Y
    residual: Array


@dataclass(frozen=True)
class Linearisation:
    """An estimate whose error is, to first order, `bread` times the mean score."""

    sample: Sample
    coef: Array
    bread: Array  # of the sandwich: the inverse of minus the mean score's Jacobian
    changes: Array  # how far one unit of each of the sample's variations moves the mean score
    scores: Callable[[], Iterable[Scores]]
    take: Callable[[Index], Rows]  # any of the rows, as `scores` has them
    sums: ScoreSums
    bias: Array | None = None  # its columns are biases that the estimate may hold
    # Whether the weights are the inverse variances of the residuals, up to a factor at most.
    has_known_weights: bool = False
    inverse_information: Array | None = None  # if the estimate maximises a likelihood

    @property
    def shifts(self) -> Array:
        """How far one unit of each variation moves `coef`."""
        return self.changes @ self.bread.T

    @cached_property
    def sandwich(self) -> Array:
        """Huber and White's covariance, by cluster and stratum where there are any."""
        of_scores = self.sample.covariance(self.sums.totals, self.changes, centred=False)
        return self.bread @ of_scores @ self.bread.T

    def with_leverages(self) -> Iterable[tuple[Scores, Array]]:
        """Return the scores again, each block with its leverages."""
        leverage = self.sums.hat.leverage
        return self.sums.kept or ((scores, leverage(scores.rows)) for scores in self.scores())


@dataclass(frozen=True)
class Hat:
    """The hat matrix of weighted least squares on the design rows, which all inference uses.

    `whitener` whitens their weighted sum of squares.
    """

    design: Design
    whitener: Array

    def whitened(self, rows: Rows) -> Array:
        """Return the design rows, in coordinates in which that sum is the identity."""
        return self.whitener.T @ self.design.row(rows)

    def leverage(self, rows: Rows) -> Array:
        """Return the diagonal: each row's part in its own fitted value, from 0 to 1."""
        return leverages(self.whitener, self.design.row(rows), rows.weights)

    def bound(self, rows: Rows) -> float:
        """Return a bound on these rows' leverages, which is cheaper than they are."""
        if isinstance(rows.z, Factored):
            return np.inf
        whitened = np.abs(self.whitener.T) @ self.design.largest_row(rows)
        return float(whitened @ whitened * (1 if rows.weights is None else rows.weights.max()))


class ScoreSums:
    """What one pass over the scores leaves.

    Attributes
    ----------
    totals
        Of the scores.
    cluster_leverage
        The sum of the leverages in each cluster.
    kept
        The scores and their leverages, if the sample is small enough to keep them.
    """

    def __init__(self, sample: Sample, hat: Hat) -> None:
        self.hat, self.totals, self._size = hat, Totals(sample.sampling), sample.size
        strata = sample.sampling.strata
        self.cluster_leverage = np.zeros(0 if strata is None else len(strata))
        self.kept: list[tuple[Scores, Array]] = []
        self._keeps = len(sample) * len(hat.whitener) <= 16 * BLOCK
        self._second = self._fourth = 0.0  # Sums of powers of the residuals.
        self._squared = self._bounded = 0.0  # Parts of the sum of the squared leverages.

    @classmethod
    def of(cls, sample: Sample, hat: Hat, blocks: Iterable[Scores]) -> Self:
        """Make the pass, for an estimator that has none of its own to share."""
        sums = cls(sample, hat)
        for scores in blocks:
            sums.add(scores)
        return sums

    def add(self, scores: Scores, leverage: Array | None = None) -> None:
        """Take in a block, and its leverages if they are at hand."""
        rows, n_terms = scores.rows, len(self.hat.whitener)
        self.totals.add(rows, scores.values)
        needs_each = leverage is not None or self._keeps or len(self.cluster_leverage)
        bound = np.inf if needs_each else self.hat.bound(rows)
        if bound * n_terms < NEGLIGIBLE:  # The leverages sum to the number of terms.
            self._bounded = max(self._bounded, bound * n_terms)
        else:
            leverage = self.hat.leverage(rows) if leverage is None else leverage
            counted = weighted(leverage, rows.counts)
            self._squared += counted @ leverage
            if len(self.cluster_leverage):
                add_by_cluster(self.cluster_leverage[None], rows, counted[None])
            if self._keeps:
                self.kept.append((scores, leverage))
        squared = weighted(scores.residual**2, rows.weights)
        self._second += float(total(squared, rows.counts))
        self._fourth += squared @ weighted(squared, rows.counts)

    @property
    def squared_leverage(self) -> float:
        """The sum of the squared leverages, which is about the number of rows that stand alone."""
        return self._squared + self._bounded

    @property
    def concentration(self) -> float:
        """Roughly the most leverage that a contrast's rows have, on average over its variance."""
        return self.squared_leverage * max(self.kurtosis / 3, 1)

    @property
    def mean_square(self) -> float:
        """The weighted mean of the squared residuals."""
        return self._second / self._size

    @property
    def kurtosis(self) -> float:
        """That of the weighted residuals."""
        return self._size * self._fourth / max(self._second**2, 1e-300)


class PopulationMean:
    """A total over the rows, divided by the total of their weights.

    Under a design both totals vary, and together: a large cluster raises each. Without one, or any
    weights, the second is fixed, and need not be summed.
    """

    def __init__(self, sample: Sample) -> None:
        self._sample, self._totals = sample, Totals(sample.sampling)

    def add(self, rows: Rows, values: Array) -> None:
        """Take in a block's values, with their weights in them."""
        if self._sample.is_random_sample and rows.weights is None:
            self._totals.add(rows, values[None])
        else:
            weights = np.ones(len(rows)) if rows.weights is None else rows.weights
            self._totals.add(rows, np.array([values, weights]))

    def variance(self, changes: Array) -> float:
        """Return it to first order, given how far each of the error's variations moves the mean."""
        means = self._totals.mean
        gradient = np.array([1, -means[0]])[: len(means)]
        covariance = self._sample.covariance(self._totals, np.outer(changes, np.eye(len(means))[0]))
        return float(gradient @ covariance @ gradient)
