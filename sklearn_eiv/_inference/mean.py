"""The variance of a mean that, unlike that of a score, is not near zero."""

import numpy as np

from .._model.rows import Rows
from .._model.sample import Sample
from .._model.sampling import Totals
from .._typing import Array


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
