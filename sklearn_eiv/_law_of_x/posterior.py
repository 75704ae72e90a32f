"""A law of X that needs no bandwidth or support, and each row's posterior under it."""

from typing import NamedTuple

import numpy as np

from .._model.rows import Rows
from .._typing import Array

_N_CELLS = 72
# Run to convergence, EM gives a few spikes. Stopped early, it gives a smooth law.
_N_ITERATIONS = 20
# EM sharpens a law more readily than it narrows one, so its start is narrowed by this factor. The
# start keeps at least this reliability, and is smoothed over this fraction of the central range.
_NARROWING, _LEAST_RELIABILITY, _SMOOTHING = 0.95, 0.04, 0.12


class Posterior(NamedTuple):
    """The values that each row's X may take, and their probabilities: (rows, nodes)."""

    values: Array
    probabilities: Array

    def mean(self, values: Array) -> Array:
        """Return each row's expectation of a function that has these values."""
        return np.einsum("ij,ij->i", self.probabilities, values)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Return `size` draws for every row."""
        row = np.arange(len(self.values))[:, None]
        cumulative = np.minimum(self.probabilities.cumsum(axis=1), 1) + row
        chosen = np.searchsorted(cumulative.ravel(), rng.random((len(row), size)) + row)
        return self.values.ravel().take(chosen, mode="clip").T


class LatentLaw:
    """X as a linear function of the covariates and the error's sd, plus a free remainder.

    The remainder's density is a step function, fitted by EM. Its cells widen in the tails,
    so that an outlier does not coarsen the middle.
    """

    def __init__(self, rows: Rows, rng: np.random.Generator) -> None:
        self._node_probabilities = rows.law.node_probabilities(rows.w, rng)
        self._trend = np.linalg.lstsq(_predictors(rows), rows.w, rcond=1e-8)[0]
        remainder = rows.w - _predictors(rows) @ self._trend
        margin = np.sqrt(np.mean(rows.law.variance))
        low, self._centre, high = np.quantile(remainder, [0.1, 0.5, 0.9])
        self._spread = max(high - low, margin, 1e-12)
        self._ends = self._warp(np.array([remainder.min() - margin, remainder.max() + margin]))
        self._ends += [-1e-6, 1e-6]
        edges = self._centre + self._spread * np.sinh(
            np.linspace(self._ends[0], self._ends[1], _N_CELLS + 1)
        )
        self._density = self._fit(rows, edges, self._start(remainder, margin, edges))

    def posterior(self, rows: Rows) -> Posterior:
        """Return the law of each row's X given its W."""
        joint = self._density[self._cells(rows)] * self._likelihood(rows)
        return Posterior(rows.law.candidates(rows.w), joint / joint.sum(axis=1, keepdims=True))

    def _likelihood(self, rows: Rows) -> Array:
        return rows.law.likelihood(rows.w, self._node_probabilities)

    def _warp(self, remainder: Array) -> Array:
        return np.arcsinh((remainder - self._centre) / self._spread)

    def _cells(self, rows: Rows) -> Array:
        """Return the cell of each candidate for X; the first and the last lie off the grid."""
        position = self._warp(
            rows.law.candidates(rows.w) - (_predictors(rows) @ self._trend)[:, None]
        )
        position = (position - self._ends[0]) * (_N_CELLS / (self._ends[1] - self._ends[0])) + 1
        return np.clip(position, 0, _N_CELLS + 1).astype(np.intp)

    def _start(self, remainder: Array, error_sd: float, edges: Array) -> Array:
        """Return a smoothed histogram of the readings, shrunk to the variance of X."""
        reliability = 1 - error_sd**2 / max(remainder.var(), 1e-300)
        shrinkage = np.sqrt(max(reliability, _LEAST_RELIABILITY))
        shrunk = _NARROWING * shrinkage * remainder
        mass = np.histogram(shrunk, edges)[0]
        centres, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        bandwidth = np.maximum(_SMOOTHING * shrinkage * self._spread, widths / 2)
        kernel = np.exp(-0.5 * ((centres[:, None] - centres) / bandwidth) ** 2) / bandwidth
        return kernel @ mass + 1e-9 / self._spread

    def _fit(self, rows: Rows, edges: Array, start: Array) -> Array:
        n_rows, width = len(rows), _N_CELLS + 2
        index = (self._cells(rows) + width * np.arange(n_rows)[:, None]).ravel()
        likelihood = np.bincount(index, self._likelihood(rows).ravel(), n_rows * width)
        likelihood = likelihood.reshape(n_rows, width)[:, 1:-1]
        density = start
        for _ in range(_N_ITERATIONS):
            density = (
                density
                * ((1 / np.maximum(likelihood @ density, 1e-200)) @ likelihood)
                / np.diff(edges)
            )
        # Rows that were left out of the fit may fall where it saw none.
        return np.pad(density, 1) + 1e-12 * density.max()


def _predictors(rows: Rows) -> Array:
    sd = np.broadcast_to(np.sqrt(rows.law.variance), len(rows))
    return np.column_stack([np.ones(len(rows)), rows.z.T, sd])
