"""Quadrature over each row's true x."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from .._model.rows import Rows
from .._storage import stored_as
from .._typing import Array

_N_NODES = 65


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
    log_weights: Array  # the likelihood times the spacing

    @classmethod
    def of(cls, rows: Rows, trend: Array, spread: Array, axis: Axis) -> "Nodes":
        """Fill each row's window evenly on the axis, so that even a wide one resolves the law."""
        low, high = rows.law.window(rows.w)
        ends = (np.array([low, high]) - trend) / spread
        margin = 1e-7 * (axis.unit + np.abs(ends[1]))  # An exact row's window is a point.
        ends = axis.place(ends + np.outer([-1, 1], margin))
        places = np.linspace(ends[0], ends[1], _N_NODES, axis=1)
        fractions = np.sinh(np.sinh(places))
        fractions -= fractions[:, :1]
        fractions /= fractions[:, -1:]
        values = low[:, None] + (high - low)[:, None] * fractions
        spacing = np.gradient(fractions, axis=1)
        spacing[:, [0, -1]] /= 2
        return cls(values, places, rows.law.log_likelihood(rows.w, values) + np.log(spacing))

    def between(self, edges: Array) -> Array:
        """Return the fraction of each row's likelihood that lies between these places.

        A node's weight is spread over its own cell. As points, the nodes would beat against the
        edges, and a fit to readings with few distinct values would follow the beats.
        """
        weights, first = softmax(self.log_weights, axis=1), self.places[:, :1]
        position = (edges - first) * ((_N_NODES - 1) / (self.places[:, -1:] - first)) + 0.5
        node = position.clip(0, _N_NODES - 1).astype(np.intp)
        beyond = (node + 1 - position).clip(0, 1) * np.take_along_axis(weights, node, 1)
        below = np.take_along_axis(weights.cumsum(axis=1), node, 1) - beyond
        return np.maximum(np.diff(below), 0)
