"""What is known of each row's true x."""

from typing import NamedTuple

import numpy as np

from .._typing import Array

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
