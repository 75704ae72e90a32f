"""Unbiased stand-ins for the powers of X, as features times a table."""

from collections.abc import Sequence

import numpy as np

from .._typing import Array
from .base import ErrorLaw
from .model import Variation


class StandIns:
    """The stand-ins for X^0 to X^order at each frequency t: ``table[t].T @ features``.

    The features depend on the rows but not on t, so a sum over rows is taken once. They are the
    law's functions of W, then those products with the rows' factors that the table needs.

    Attributes
    ----------
    table
        Shape (frequencies, features, order + 1).
    moved
        The table under each of the `variations`.
    at_zero
        Its first frequency, which is zero, transposed: (order + 1, features).
    """

    def __init__(
        self,
        law: ErrorLaw,
        order: int,
        frequencies: Array | None = None,
        variations: Sequence[Variation] = (),
    ) -> None:
        self.order = order
        frequencies = np.zeros(1) if frequencies is None else frequencies
        parts = [law.table(order, frequencies)]
        parts += [variation.table(law, order, frequencies) for variation in variations]
        n_factors, self._n_functions = max(part.shape[1] for part in parts), parts[0].shape[2]
        shape = (len(parts), len(frequencies), n_factors, self._n_functions, order + 1)
        tables = np.zeros(shape, dtype=complex)
        for k, part in enumerate(parts):
            tables[k, :, : part.shape[1]] = part
        used = np.ones(shape[2:4], dtype=bool)
        if n_factors > 1:
            used[1:] = tables[:, :, 1:].any(axis=(0, 1, 4))
        self._factor, self._function = used.nonzero()
        tables = tables[:, :, self._factor, self._function]
        self.table, self.moved = tables[0], tables[1:]
        self.at_zero = np.ascontiguousarray(self.table[0].real.T)

    def __len__(self) -> int:
        return len(self._factor)

    def features(self, w: Array, law: ErrorLaw, out: Array | None = None) -> Array:
        """Return the features of these readings, of shape (features, ..., rows)."""
        features = np.empty((len(self), *w.shape)) if out is None else out
        law.functions(w, self.order, features[: self._n_functions])
        for k in range(self._n_functions, len(self)):
            if self._factor[k] != self._factor[k - 1]:
                factor = np.asarray(law.factor(int(self._factor[k])), dtype=features.dtype)
            np.multiply(features[self._function[k]], factor, out=features[k])
        return features

    def powers(self, w: Array, law: ErrorLaw) -> Array:
        """Return each row's unbiased estimates of X^0 to X^order: the summands of equation (3)."""
        return self.at_zero @ self.features(w, law)
