"""Quadrature over each row's true x."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._model.rows import Rows
from .._storage import stored_as
from .._typing import Array, Values

_N_NODES = 65
_EVEN = np.linspace(0, 1, _N_NODES)


@stored_as("axis")
@dataclass(frozen=True)
class Axis:
    """An axis that is linear in the middle, and so short in the tails that no outlier is far."""

    centre: float
    unit: float

    def place(self, values: Array) -> Array:
        """Return where on the axis the values lie."""
        return np.arcsinh(np.arcsinh((values - self.centre) / self.unit))

    def value(self, places: Array) -> Array:
        """Undo `place`."""
        return self.centre + self.unit * np.sinh(np.sinh(places))


class Nodes(NamedTuple):
    """The true values that might have given each reading: (rows, nodes)."""

    values: Array
    places: Array  # of their remainders, (x - trend) / spread
    log_likelihood: Array
    spacing: Array

    @classmethod
    def of(cls, rows: Rows, trend: Array, spread: Array, axis: Axis) -> "Nodes":
        """Fill each row's window evenly on the axis, so that even a wide one resolves the law."""
        low, high = rows.law.window(rows.w)
        ends = (np.array([low, high]) - trend) / spread
        margin = 1e-7 * (axis.unit + np.abs(ends[1]))  # An exact row's window is a point.
        ends = axis.place(ends + np.outer([-1, 1], margin))
        places = ends[0, :, None] + np.outer(ends[1] - ends[0], _EVEN)
        fractions = _quick_sinh(_quick_sinh(places))
        fractions -= fractions[:, :1].copy()
        fractions *= 1 / fractions[:, -1:]
        values = low[:, None] + (high - low)[:, None] * fractions
        spacing = np.empty_like(fractions)  # That of the trapezoid rule, doubled.
        np.subtract(fractions[:, 2:], fractions[:, :-2], out=spacing[:, 1:-1])
        spacing[:, 0], spacing[:, -1] = fractions[:, 1], 1 - fractions[:, -2]
        return cls(values, places, rows.law.log_likelihood(rows.w, values), spacing)

    def probabilities(self, log_prior: Values = 0.0) -> Array:
        """Return the chance of each node, by Bayes's rule."""
        chances = self.log_likelihood + log_prior
        chances -= chances.max(axis=1, keepdims=True)
        np.exp(chances, out=chances)
        chances *= self.spacing
        chances *= 1 / chances.sum(axis=1, keepdims=True)
        return chances

    def between(self, edges: Array) -> Array:
        """Return the fraction of each row's likelihood that lies between these places.

        A node's weight is spread over its own cell. As points, the nodes would beat against the
        edges, and a fit to readings with few distinct values would follow the beats.
        """
        weights, first = self.probabilities(), self.places[:, :1]
        position = (edges - first) * ((_N_NODES - 1) / (self.places[:, -1:] - first)) + 0.5
        node = position.clip(0, _N_NODES - 1).astype(np.intp)
        beyond = (node + 1 - position).clip(0, 1) * np.take_along_axis(weights, node, 1)
        below = np.take_along_axis(weights.cumsum(axis=1), node, 1) - beyond
        return np.maximum(np.diff(below), 0)


def _quick_sinh(values: Array) -> Array:
    """Return sinh at a third of the cost. Near zero it has absolute precision, which is enough."""
    result = np.exp(values)
    result -= 1 / result
    result *= 0.5
    return result
