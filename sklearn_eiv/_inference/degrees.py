"""Degrees of freedom for each contrast, from how few rows or clusters its variance rests on.

This is Satterthwaite's approximation under a working model, after Bell and McCaffrey. A
*unit* is a row or a cluster, and its *share* is the part of a contrast's variance that rests on
its own residuals. The rest of the variance is pooled, and has the design's degrees of freedom.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._kernels.algebra import whitening
from .._storage import stored_as
from .._typing import Array, Values

# The most numbers that a stored fit holds for this, and that are worked on at once.
_MOST_VALUES = 2**20
# A contrast has no standard error if this fraction of its variance leaves no residual behind.
_MOST_UNSEEN = 0.05
# The plain sandwich is for comparison with other software, so its intervals stay near the usual.
_LEAST_IF_PLAIN = 8
# Heavy tails hurt samples that lack the rare large errors. One that rests on so few rows has them.
_SPARED_BY_TAILS = 3


class Joint(NamedTuple):
    """The law of a Wald statistic W on k contrasts: `factor` × W / k is F(k, `degrees`)."""

    factor: float
    degrees: float

    def f(self, statistic: float, rank: int) -> float:
        """Return F, given W and k."""
        return float(self.factor * statistic / rank)


@stored_as("shares")
@dataclass(frozen=True)
class Shares:
    """The covariance under the working model, and the larger units' own parts of it."""

    whole: Array
    roots: Array  # a unit's part is the sum of the outer products of its columns
    units: Array  # of each column; a unit's columns stand together
    strata: Array  # of each column; a stratum's columns stand together too
    repeats: Array  # how many times the unit of each column occurs
    is_plain: bool = False  # whether it is the sandwich, which gets no factor in a joint test
    unseen: Array | None = None  # a root of the part that some cluster alone decides
    excess_kurtosis: float = 0.0  # of the residuals that matter, from the tails of the error in x
    # A root of the covariance that a model gives to the unseen part. It serves the curve's heights,
    # unless they rest on that part by more than this fraction, as the mean of all the rows does.
    modelled: Array | None = None
    unseen_in_mean: float = 0.0

    def of(self, kept: slice) -> "Shares":
        """Return the shares for some of the coefficients."""
        unseen, modelled = (None if r is None else r[kept] for r in (self.unseen, self.modelled))
        whole, roots = self.whole[kept, kept], self.roots[kept]
        return replace(self, whole=whole, roots=roots, unseen=unseen, modelled=modelled)

    def unseen_fractions(self, contrasts: Array) -> Array:
        """Return the fraction of each column's variance of which the residuals say nothing."""
        if self.unseen is None:
            return np.zeros(contrasts.shape[1])
        unseen = np.sum((self.unseen.T @ contrasts) ** 2, axis=0)
        return unseen / np.maximum(self._variances(contrasts), 1e-300)

    def are_unseen(self, contrasts: Array) -> Array:
        """Return whether the residuals say too little of each column's variance."""
        return self.unseen_fractions(contrasts) > _MOST_UNSEEN

    def modelled_parts(self, contrasts: Array) -> Array:
        """Return the independent errors that each column lacks; NaN if no model can give them."""
        is_height = contrasts[0] != 0
        most = _MOST_UNSEEN + np.where(is_height, self.unseen_in_mean, 0)
        parts = np.zeros((1, 1)) if self.modelled is None else self.modelled.T @ contrasts
        return np.where(self.unseen_fractions(contrasts) > most, np.nan, parts * is_height)

    def degrees(self, contrasts: Array, most: float) -> Array:
        """Return the degrees of freedom of each column of `contrasts`."""
        units = _starts(self.units)
        strata, repeats = _starts(self.strata[units]), self.repeats[units, None]
        scaled = contrasts / np.sqrt(np.maximum(self._variances(contrasts), 1e-300))
        n_blocks, degrees = scaled.shape[1] * len(self.units) // _MOST_VALUES + 1, []
        for block in np.array_split(scaled, n_blocks, axis=1):
            # Only rounding passes 1.
            shares = _sums((self.roots.T @ block).clip(-1, 1) ** 2, units)
            own, squared = (_sums(repeats * shares**power, strata) for power in (1, 2))
            degrees.append(self._degrees(own.sum(axis=0), self._noise(own**2, squared), most))
        return np.concatenate(degrees)

    def joint(self, contrasts: Array, most: float) -> Joint:
        """Return Hotelling's law, matched to the total variance of the contrasts' covariance.

        The idea is Pustejovsky and Tipton's. With like clusters it is Korn and Graubard's test.
        """
        whitener, _ = whitening(contrasts.T @ self.whole @ contrasts)
        roots, k = self.roots.T @ (contrasts @ whitener), max(whitener.shape[1], 1)
        # Of a share S, tr(S)² + tr(S²) stands where one contrast has twice its square.
        traces = np.vecdot(roots, roots)
        squared = self.repeats * 2 * traces**2
        for lag in range(1, np.bincount(self.units).max(initial=0)):  # Pairs of a unit's columns.
            pairs = traces[lag:] * traces[:-lag] + np.vecdot(roots[lag:], roots[:-lag]) ** 2
            squared[lag:] += 2 * pairs * (self.units[lag:] == self.units[:-lag])
        strata = _starts(self.strata)
        parts = np.split(roots * np.sqrt(self.repeats)[:, None], strata)[1:]
        together = np.array([np.sum(part**2) ** 2 + np.sum((part.T @ part) ** 2) for part in parts])
        scale = k * (k + 1)
        noise = float(self._noise(together / scale, _sums(squared, strata) / scale))
        factor = 1.0 if self.is_plain else 1 - (k - 1) * min(noise, 1 / k)
        degrees = self._degrees(self.repeats @ traces / k, noise, most)
        return Joint(factor, max(factor * float(degrees), 1))

    def _variances(self, contrasts: Array) -> Array:
        return np.einsum("ij,ij->j", self.whole @ contrasts, contrasts)

    def _degrees(self, own: Values, noise: Values, most: float) -> Array:
        """Return those of own parts with this sum and `_noise`, together with the pooled rest."""
        with np.errstate(divide="ignore", over="ignore"):
            degrees = 1 / (noise + np.maximum(1 - own**2, 0) / most)
        return np.minimum(np.maximum(degrees, _LEAST_IF_PLAIN if self.is_plain else 1), most)

    def _noise(self, square_of_sum: Array, sum_of_squares: Array) -> Array:
        """Return half the variance of the own parts, from their shares in each stratum.

        A stratum has as many degrees of freedom as effective units, less one for their mean.
        The variance of a square grows with the kurtosis, which takes some of those away.
        """
        units = square_of_sum / np.maximum(sum_of_squares, 1e-300)
        normal = np.sum(square_of_sum / np.maximum(units - 1, 1), axis=0)
        growth = self.excess_kurtosis / 2
        return normal * (1 + growth) / (1 + growth * np.minimum(_SPARED_BY_TAILS * normal, 1))


def _starts(labels: Array) -> Array:
    return np.flatnonzero(np.diff(labels, prepend=-1))


def _sums(values: Array, starts: Array) -> Array:
    return np.add.reduceat(values, starts) if len(starts) < len(values) else values


def most_leveraged(leverage: Array, n_terms: int) -> Array:
    """Return the places, in order, of as many columns as `Parts` keeps."""
    return np.sort(np.argsort(-leverage)[: _MOST_VALUES // n_terms])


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
            kept = most_leveraged(arrays[-1], len(roots))
            arrays = [values[..., kept] for values in arrays]
        self._arrays = arrays

    def shares(
        self, whole: Array, stratum_of: Array | None = None, excess_kurtosis: float = 0.0
    ) -> Shares:
        """Return them as shares of this covariance, given each unit's stratum if there are any."""
        roots, units, repeats, _ = self._arrays
        strata = np.zeros_like(units)
        if stratum_of is not None:
            order = np.lexsort([units, stratum_of[units]])
            roots, units, repeats = roots[:, order], units[order], repeats[order]
            strata = stratum_of[units]
        return Shares(whole, roots, units, strata, repeats, excess_kurtosis=excess_kurtosis)
