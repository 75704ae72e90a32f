"""Rows that fall into a few groups, each with its own law."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._typing import Array, Index
from .base import AdditiveLaw, CommonLaw


@dataclass(frozen=True)
class GroupedLaw(AdditiveLaw):
    """Row i follows ``laws[group[i]]``."""

    laws: tuple[CommonLaw, ...]
    group: Array

    @property
    def variance(self) -> Array:
        return np.array([law.variance for law in self.laws])[self.group]

    @property
    def ridge(self) -> float:
        return min(law.ridge for law in self.laws)

    @property
    def reach(self) -> float:
        return max(law.reach for law in self.laws)

    def rescaled(self, factor: float) -> Self:
        return replace(self, laws=tuple(law.rescaled(factor) for law in self.laws))

    def trusted(self, frequencies: Array) -> Array:
        return np.all([law.trusted(frequencies) for law in self.laws], axis=0)

    def take(self, rows: Index) -> Self:
        return replace(self, group=self.group[rows])

    def simulated(self) -> Self:
        return replace(self, laws=tuple(law.simulated() for law in self.laws))

    def corrections(self, frequencies: Array, order: int) -> Array:
        # The first law applies to every row, and the others as departures from it, so that
        # terms on which they agree are computed once.
        series = np.stack([law.series(frequencies, order) for law in self.laws])
        series[1:] -= series[0]
        return series

    def factor(self, number: int) -> Array:
        return self.group == number

    def characteristic(self, frequencies: Array) -> Array:
        return np.stack([law.characteristic(frequencies) for law in self.laws])[self.group]

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        errors = np.empty(shape)
        for number, law in enumerate(self.laws):
            rows = np.flatnonzero(self.group == number)
            errors[..., rows] = law.draw(rng, (*shape[:-1], len(rows)))
        return errors

    def log_shape(self, u: Array) -> Array:
        values = np.empty(u.shape)
        for number, law in enumerate(self.laws):
            values[self.group == number] = law.log_shape(u[self.group == number])
        return values


def law_of_means(reading: CommonLaw, n_readings: Array) -> AdditiveLaw:
    """Return the law of each row's mean reading."""
    present = np.bincount(n_readings) > 0
    laws = tuple(reading.averaged(int(count)) for count in np.flatnonzero(present))
    return laws[0] if len(laws) == 1 else GroupedLaw(laws, (np.cumsum(present) - 1)[n_readings])
