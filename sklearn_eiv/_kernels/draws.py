"""Random draws by table look-up, at a third of the cost of NumPy's normal generator."""

from collections.abc import Callable
from functools import cache
from math import prod

import numpy as np
from scipy import special

from .._typing import Array

_CELLS = 4096
_TAIL_CELLS = 16


def random_indices(rng: np.random.Generator, shape: tuple[int, ...], size: int) -> Array:
    """Return uniform integers below `size`, a power of two of at most 65,536."""
    count = prod(shape)
    bits = rng.bit_generator.random_raw(-(-count // 4)).astype("<u8", copy=False).view("<u2")
    return (bits[:count] & (size - 1)).reshape(shape)


def draw_from_table(table: Array, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Return equally likely entries of a table whose length is a power of two."""
    return table.take(random_indices(rng, shape, len(table)), mode="clip")


def alias_table(probabilities: Array) -> tuple[Array, Array]:
    """Return the thresholds and aliases of Walker's method, which draws without a search."""
    size = len(probabilities)
    mass, alias = probabilities * size, np.arange(size)
    light, heavy = list(np.flatnonzero(mass < 1)), list(np.flatnonzero(mass >= 1))
    while light and heavy:
        taker, giver = light.pop(), heavy.pop()
        alias[taker] = giver
        mass[giver] -= 1 - mass[taker]
        (light if mass[giver] < 1 else heavy).append(giver)
    return np.arange(size) + mass, alias


def draw_by_alias(
    table: tuple[Array, Array], rng: np.random.Generator, shape: tuple[int, ...]
) -> Array:
    """Return indices with the probabilities of an `alias_table`."""
    threshold, alias = table
    position = rng.random(shape) * len(alias)
    cell = position.astype(np.intp)
    return np.where(position < threshold[cell], cell, alias[cell])


def random_signs(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Return -1 and 1 with equal chances."""
    return draw_from_table(np.array([-1.0, 1.0]), rng, shape)


def standard_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Return normal draws of unit variance."""
    return _draw_symmetric(special.ndtri, rng, shape)


def _laplace_quantile(probability: Array) -> Array:
    return np.log(2 * probability) / np.sqrt(2)


def standard_laplace(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Return Laplace draws of unit variance."""
    return _draw_symmetric(_laplace_quantile, rng, shape)


def _draw_symmetric(
    lower_quantile: Callable[[Array], Array], rng: np.random.Generator, shape: tuple[int, ...]
) -> Array:
    """Look up one of 4,096 equally likely quantiles, but draw the outer cells exactly.

    High moments live in the tails, so those are not rounded. In the middle, rounding moves the
    variance by a few parts in a million.
    """
    cell = random_indices(rng, shape, _CELLS).ravel()
    draws = _table(lower_quantile).take(cell, mode="clip")
    (tail,) = (cell < 2 * _TAIL_CELLS).nonzero()
    draws[tail] *= lower_quantile((1 - rng.random(len(tail))) * (_TAIL_CELLS / _CELLS))
    return draws.reshape(shape)


@cache
def _table(lower_quantile: Callable[[Array], Array]) -> Array:
    """Return each lower quantile and its negative in turn; the tail cells hold only the sign."""
    lower = lower_quantile((np.arange(_CELLS // 2) + 0.5) / _CELLS)
    lower[:_TAIL_CELLS] = 1
    return np.outer(lower, [1, -1]).ravel()
