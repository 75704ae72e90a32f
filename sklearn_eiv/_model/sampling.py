"""How the rows were sampled, and so how a total over them varies."""

from dataclasses import dataclass

import numpy as np

from .._kernels.algebra import squares, total, weighted
from .._kernels.factored import Factored, stacked
from .._kernels.memory import FEWER_TERMS, require_room
from .._typing import Array
from .rows import Rows


@dataclass(frozen=True)
class Sampling:
    """Independent rows, or clusters of rows that were drawn within strata.

    Attributes
    ----------
    size
        The number of rows, counting repeats.
    strata
        The stratum of each cluster, or None if the rows are independent.
    repeats
        Where the rows are their own clusters within strata: how many times each occurs.
    effective_size
        With survey weights: Kish's number of equally weighted rows.
    sd_within
        The sd of W within the clusters, in the user's units, if any holds several rows.
    n_occupied
        The number of clusters that hold a row with some weight.
    """

    size: float
    strata: Array | None = None
    repeats: Array | None = None
    effective_size: float | None = None
    sd_within: float | None = None
    n_occupied: int = 0

    @property
    def n_clusters(self) -> int:
        """The number of clusters; 0 where each row was drawn on its own."""
        return 0 if self.strata is None or self.repeats is not None else len(self.strata)

    @property
    def n_units(self) -> float:
        """The number of independent draws: clusters, or else rows."""
        return self.n_clusters or self.size

    def degrees_of_freedom(self, n_coefficients: int) -> float:
        """Return the rows less the coefficients, or the occupied clusters less their strata."""
        n_strata = 0 if self.strata is None else int(self.strata.max()) + 1
        return min(self.size - n_coefficients, (self.n_occupied or self.size) - n_strata)


class Totals:
    """Adds up the rows' scores, block by block, and gives the covariance of their mean.

    The rows' influence on an estimated error law is summed beside them, so that `covariance` can
    count its correlation with the scores.
    """

    def __init__(self, sampling: Sampling, keep_rows: bool = False) -> None:
        self._sampling, self._keep_rows = sampling, keep_rows
        self._total: Array = np.zeros(())
        self._squares: Array = np.zeros(())
        self._units: list[Array] = []
        self._n_scores = 0

    def add(self, rows: Rows, scores: Array) -> None:
        """Add a block's scores, of shape (scores, rows), with their weights in them."""
        self._n_scores, strata = len(scores), self._sampling.strata
        if rows.influence is not None:
            scores = stacked([scores, rows.influence])
        self._total = self._total + total(scores, rows.counts)
        self._squares = self._squares + squares(scores, rows.counts)
        if strata is not None and rows.cluster is not None:
            if not self._units:
                shape = len(strata), len(scores)
                require_room("A covariance by clusters or strata", shape, 8, FEWER_TERMS)
                self._units = [np.zeros((len(scores), len(strata)))]
            counted = weighted(scores, rows.counts) if self._sampling.n_clusters else scores
            add_by_cluster(self._units[0], rows, counted)
        elif self._keep_rows:
            self._units.append(scores.copy())

    @property
    def mean(self) -> Array:
        """The mean of the scores."""
        return self._total[: self._n_scores] / self._sampling.size

    def covariance(
        self, law_changes: Array, *, centred: bool = True, by_design: bool = True
    ) -> Array:
        """Return the covariance of `mean`, given its change with each parameter from the rows.

        Without `by_design` the rows are taken as independent. If not `centred`, it is the
        covariance about zero, which suits scores whose mean is under test.
        """
        sampling, gram = self._sampling, self._squares
        n_units = sampling.n_units if by_design else sampling.size
        if by_design and sampling.strata is not None:
            gram = squares(self._centred_in_strata(sampling.strata), sampling.repeats)
        if centred:
            gram = gram - np.outer(self._total, self._total) / n_units
        if len(law_changes):
            both = np.hstack([np.eye(self._n_scores), law_changes.T])
            gram = both @ gram @ both.T
        return gram / sampling.size**2

    def units(self, law_changes: Array) -> Array:
        """Return the independent parts of `mean`, whose squares sum to its covariance about 0."""
        strata = self._sampling.strata
        units = np.hstack(self._units) if strata is None else self._centred_in_strata(strata)
        own, influence = np.split(units, [self._n_scores])
        return (own + law_changes.T @ influence if len(influence) else own) / self._sampling.size

    def _centred_in_strata(self, strata: Array) -> Array:
        """Return the clusters' totals about their stratum's mean, plus the mean of them all.

        A stratum of m clusters is scaled by the root of m / (m - 1), for the mean that it lost.
        """
        totals, repeats = self._units[0], self._sampling.repeats
        count = np.bincount(strata, repeats)
        means = np.array([np.bincount(strata, row) for row in weighted(totals, repeats)]) / count
        factor = np.sqrt(count / np.maximum(count - 1, 1e-12))
        overall = self._total[:, None] / self._sampling.n_units
        return (totals - means[:, strata]) * np.where(count > 1, factor, 0)[strata] + overall


def add_by_cluster(sums: Array, rows: Rows, values: Array | Factored) -> None:
    """Add each row's values to the column of `sums` that belongs to its cluster."""
    if isinstance(values, Factored):
        sums += values.sums_by_group(np.asarray(rows.cluster), sums.shape[1])
        return
    for target, source in zip(sums, values, strict=True):
        np.add.at(target, np.asarray(rows.cluster), source)
