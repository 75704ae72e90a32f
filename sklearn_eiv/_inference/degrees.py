"""Degrees of freedom for each contrast, from how few rows or clusters its variance rests on.

This is Satterthwaite's approximation under a working model, as Bell and McCaffrey proposed. A
*unit* is a row or a cluster, and its *share* is the part of a contrast's variance that rests on
its own residuals. The rest of the variance is pooled, and has the design's degrees of freedom.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._kernels.algebra import whitening
from .._storage import stored_as
from .._typing import Array, Values

# The most numbers that a stored fit holds for this, and that are worked on at once.
_MOST_VALUES = 2**20
# A contrast has no standard error if this fraction of its variance leaves no residual behind.
_MOST_UNSEEN = 0.05


class Joint(NamedTuple):
    """The law of a Wald statistic W on k contrasts: `factor` × W / k is F(k, `degrees`)."""

    factor: float
    degrees: float


@stored_as("shares")
@dataclass(frozen=True)
class Shares:
    """The covariance under the working model, and the larger units' own parts of it."""

    whole: Array
    roots: Array  # a unit's part is the sum of the outer products of its columns
    units: Array  # of each column; a unit's columns stand together
    repeats: Array  # how many times the unit of each column occurs
    per_unit: float = 1.0  # the degrees of freedom that one more unit brings
    least: float = 1.0  # for one contrast
    least_joint: float = 0.0  # for Hotelling's factor
    unseen: Array | None = None  # a root of the part that some cluster alone decides

    def are_unseen(self, contrasts: Array) -> Array:
        """Return whether the residuals say too little of each column's variance."""
        if self.unseen is None:
            return np.zeros(contrasts.shape[1], dtype=bool)
        unseen = np.sum((self.unseen.T @ contrasts) ** 2, axis=0)
        return unseen > _MOST_UNSEEN * self._variances(contrasts)

    def degrees(self, contrasts: Array, most: float) -> Array:
        """Return the degrees of freedom of each column of `contrasts`."""
        starts = np.flatnonzero(np.diff(self.units, prepend=-1))
        scaled = contrasts / np.sqrt(np.maximum(self._variances(contrasts), 1e-300))
        sums = []
        n_blocks = scaled.shape[1] * len(self.units) // _MOST_VALUES + 1
        for block in np.array_split(scaled, n_blocks, axis=1):
            shares = (self.roots.T @ block).clip(-1, 1) ** 2  # Only rounding passes 1.
            if len(starts) < len(shares):
                shares = np.add.reduceat(shares, starts)
            sums.append([self.repeats[starts] @ shares, self.repeats[starts] @ shares**2])
        own, squared = np.hstack(sums)
        return self._with_the_pooled(own, self._of_the_units(squared), most)

    def joint(self, contrasts: Array, most: float) -> Joint:
        """Return Hotelling's law, matched to the total variance of the contrasts' covariance.

        That is Pustejovsky and Tipton's test. With clusters the factor is Korn and Graubard's.
        """
        whitener, _ = whitening(contrasts.T @ self.whole @ contrasts)
        roots, k = self.roots.T @ (contrasts @ whitener), max(whitener.shape[1], 1)
        traces = np.vecdot(roots, roots)
        # The sum over units of tr(S)² + tr(S²), where S is a unit's share, pair by pair of columns.
        squared = 2 * self.repeats @ traces**2
        for lag in range(1, np.bincount(self.units).max(initial=0)):
            pairs = traces[lag:] * traces[:-lag] + np.vecdot(roots[lag:], roots[:-lag]) ** 2
            squared += 2 * pairs @ (self.units[lag:] == self.units[:-lag])
        of_units = self._of_the_units(squared / (k * (k + 1)))
        factor = 1 - (k - 1) / max(float(of_units), self.least_joint, k)
        degrees = self._with_the_pooled(self.repeats @ traces / k, of_units, most)
        return Joint(factor, max(factor * float(degrees), 1))

    def _variances(self, contrasts: Array) -> Array:
        return np.einsum("ij,ij->j", self.whole @ contrasts, contrasts)

    def _of_the_units(self, squared_shares: Values) -> Array:
        """Return the degrees of freedom of the own parts: the effective units, less one."""
        return np.maximum(1 / np.maximum(squared_shares, 1e-300) - 1, 1e-300) * self.per_unit

    def _with_the_pooled(self, own: Values, of_units: Array, most: float) -> Array:
        degrees = 1 / (1 / of_units + np.maximum(1 - own**2, 0) / most)
        return np.minimum(np.maximum(degrees, self.least), most)


class Parts:
    """Gathers the columns of `Shares`, and drops those of least leverage if they are too many."""

    def __init__(self) -> None:
        self._arrays: list[Array] = []
        self._n_added = 0

    def add(
        self,
        roots: Array,
        leverage: Array,
        units: Array | None = None,
        repeats: Array | None = None,
    ) -> None:
        """Take in columns. By default each is a unit of its own, which occurs once."""
        if units is None:
            units = np.arange(self._n_added, self._n_added + len(leverage))
        self._n_added += len(leverage)
        arrays = [roots, units, np.ones(len(units)) if repeats is None else repeats, leverage]
        if self._arrays:
            arrays = [np.hstack(pair) for pair in zip(self._arrays, arrays, strict=True)]
        if arrays[0].size > _MOST_VALUES:
            kept = np.sort(np.argsort(-arrays[-1])[: _MOST_VALUES // len(roots)])
            arrays = [values[..., kept] for values in arrays]
        self._arrays = arrays

    def shares(self, whole: Array) -> Shares:
        """Return them as shares of this covariance."""
        roots, units, repeats, _ = self._arrays
        return Shares(whole, roots, units, repeats)
