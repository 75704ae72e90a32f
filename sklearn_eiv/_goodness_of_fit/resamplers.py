"""Sources of the null distribution: the bootstrap, and multipliers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from .._kernels.draws import random_signs
from .._model.rows import Rows
from .._typing import Array, Values

# Resamples are drawn and summed in chunks that stay in cache. The algebra on their sums is
# done for a whole block at once, to hide Python's overhead.
_CHUNK_VALUES = 24_000
_BLOCK_VALUES = 2**17
_MAX_BLOCK = 1024

NoiseLaw = Callable[[np.random.Generator, tuple[int, ...]], Array]


class NullModel(Protocol):
    """A law of X, with the mean and the sd of Y given X."""

    def draw(self, rng: np.random.Generator, size: int) -> tuple[Array, Array, Values]:
        """Return X, the mean of Y and the sd of Y, for every row of `size` resamples."""


class Statistic(Protocol):
    """A measure of misfit that can be taken of a block of resamples."""

    @property
    def overhead(self) -> int:
        """How many rows' worth of work and space a resample takes, however few rows it has."""

    def of_resamples(self, chunks: Sequence[Rows], rng: np.random.Generator) -> Array:
        """Refit each resample and return its statistic."""


@dataclass(frozen=True)
class Bootstrap:
    """Steps (b) to (d) of the paper's section 2.5.

    Each resample keeps the covariates, error bars and weights of `template`.
    """

    template: Rows
    null_model: NullModel
    noise: NoiseLaw
    statistic: Statistic

    @property
    def block_size(self) -> int:
        return int(np.clip(_BLOCK_VALUES // self.cost, 1, _MAX_BLOCK))

    @property
    def cost(self) -> int:
        return max(len(self.template), self.statistic.overhead)

    def draw(self, rng: np.random.Generator, size: int) -> list[Rows]:
        """Return `size` resamples, in chunks."""
        step = max(1, _CHUNK_VALUES // self.cost)
        sizes = (min(step, size - start) for start in range(0, size, step))
        return [draw_resamples(self.template, self.null_model, self.noise, rng, k) for k in sizes]

    def simulate(self, rng: np.random.Generator, size: int) -> Array:
        return self.statistic.of_resamples(self.draw(rng, size), rng)


@dataclass(frozen=True)
class Multiplier:
    """Draws the mean score as a sum of independent parts, so that no resample visits the rows.

    The `flipped` parts get a random sign, which keeps their few sizes as they are. The `normal`
    ones get a standard normal multiplier. Both have shape (parts, conditions).
    """

    flipped: Array
    normal: Array
    statistic: Callable[[Array], Array]

    @property
    def block_size(self) -> int:
        return int(np.clip(_BLOCK_VALUES // max(len(self.flipped), 1), 1, 1024))

    @property
    def cost(self) -> int:
        return 8 + len(self.flipped) // 10

    def simulate(self, rng: np.random.Generator, size: int) -> Array:
        means = rng.standard_normal((size, len(self.normal))) @ self.normal
        if len(self.flipped):
            means += random_signs(rng, (size, len(self.flipped))) @ self.flipped
        return self.statistic(means)


def draw_resamples(
    template: Rows, null_model: NullModel, noise: NoiseLaw, rng: np.random.Generator, size: int
) -> Rows:
    """Return the rows with new values of W and Y, which have a leading axis of this size."""
    x, mean, sd = null_model.draw(rng, size)
    w = template.law.observe(x, rng)
    y = noise(rng, x.shape)
    y *= sd
    y += mean
    if template.u_covariance is not None:
        y += error_coupling(template) * (w - x)
    return replace(template, w=w, y=y)


def resample_template(rows: Rows) -> Rows:
    """Return the rows with the error law that resamples are drawn from."""
    return replace(rows, law=rows.law.simulated(), influence=None)


def error_coupling(rows: Rows) -> Array:
    """Return the coefficient of each row's ε on its U."""
    if rows.u_covariance is None:
        return np.zeros(len(rows))
    return rows.u_covariance[-1] / np.maximum(rows.law.variance, 1e-300)
