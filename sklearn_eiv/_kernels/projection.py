"""Weighted least squares on many covariates, factorised once and kept sparse where they are."""

from typing import Any

import numpy as np
from scipy import sparse

from .._typing import Array
from .algebra import squared_norms, weighted, whitening
from .blocks import even_places
from .factored import SPARSE_DENSITY, Factored, is_sparse_enough

_BLOCK_VALUES = 2**19


class Projection:
    """The projection H = Z'(Z Ω Z')⁻¹ Z Ω on covariates Z, of shape (covariates, rows).

    Attributes
    ----------
    leverage
        z'(Z Ω Z')⁻¹z for each row: the diagonal of H, over the row's weight.
    """

    def __init__(self, z: Any, centre: Array, weights: Array | None) -> None:
        if not sparse.issparse(z) and np.count_nonzero(z) < SPARSE_DENSITY * z.size:
            z = sparse.csc_array(z)
        if not sparse.issparse(z):  # Only sparse columns, which lie near zero, stay uncentred.
            z, centre = z - centre[:, None], np.zeros_like(centre)
        self._z, self._centre, self._weights = z, centre, weights
        mass = np.ones(z.shape[1]) if weights is None else weights
        gram, sums = (z * mass) @ z.T, z @ mass - centre * mass.sum() / 2
        gram = gram.toarray() if sparse.issparse(gram) else gram
        whitener, _ = whitening(gram - np.outer(centre, sums) - np.outer(sums, centre))
        self._inverse = whitener @ whitener.T
        self.leverage = _whitened_norms(z, centre, whitener)

    def fitted(self, values: Array) -> Array:
        """Return H applied to each vector along the last axis."""
        flat = weighted(values, self._weights).reshape(-1, values.shape[-1]).T
        flat = np.ascontiguousarray(flat, dtype=float)
        coef = self._inverse @ (self._z @ flat - np.outer(self._centre, flat.sum(axis=0)))
        fitted = self._z.T @ coef
        fitted -= self._centre @ coef
        return fitted.T.reshape(values.shape)


def _whitened_norms(z: Any, centre: Array, whitener: Array) -> Array:
    if is_sparse_enough(z):
        return Factored.of_sparse(whitener.T, z, centre).squared_norms()
    places = even_places(z.shape[1], max(_BLOCK_VALUES // len(centre), 1))
    blocks = (z[:, place].T @ whitener - centre @ whitener for place in places)
    return np.concatenate([squared_norms(block.T) for block in blocks])
