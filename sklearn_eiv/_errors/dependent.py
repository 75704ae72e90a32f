"""Errors whose law depends on the true x: proportional, Poisson, or by any function."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from .._kernels.draws import standard_normal
from .._kernels.resources import even_places
from .._typing import Array
from .law import CorrectedPowers, ErrorLaw

# A corrected power is made of the powers of W, and of this many bounded functions of it. Fewer
# cannot follow a table of standard errors, and more only cost time.
_N_BOUNDED = 16
# The bounded functions are most detailed within this many sds of the mean reading.
_REACH = 2.5
# The price of a squared coefficient of a bounded function, against the mean squared bias.
# Undoing an error is ill-posed, so with no price the corrected powers would be wild.
_RIDGE = 1e-7
# Rows whose functions of W are held at once.
_BLOCK = 8192
# A true x is sought within this many sds of its reading, each taken where the last one ended.
_STEPS = 6
# It is also sought at each quantile of the readings that has more than this chance of being it.
_UNLIKELY = 1e-3


class Response(ABC):
    """The law of a reading given the true x, in the user's units."""

    @abstractmethod
    def sd(self, x: Array) -> Array:
        """Return the sd of the error."""

    @abstractmethod
    def quadrature(self, x: Array) -> Array:
        """Return evenly spaced readings that cover the law at each x: (..., nodes)."""

    @abstractmethod
    def log_likelihood(self, w: Array, x: Array) -> Array:
        """Return the log of the chance of `w` given `x`, up to a constant."""

    @abstractmethod
    def window(self, w: Array) -> tuple[Array, Array]:
        """Return the least and the greatest true value that might have given each reading."""

    @abstractmethod
    def draw(self, x: Array, rng: np.random.Generator) -> Array:
        """Return a reading of each x."""

    @abstractmethod
    def rescaled(self, factor: float) -> "Response":
        """Return the response with `factor` times the error."""


@dataclass(frozen=True)
class NormalResponse(Response):
    """A normal error, whose sd is a function of x."""

    function: Callable[[Array], Array]
    factor: float = 1.0

    def sd(self, x: Array) -> Array:
        return self.factor * self.function(x)

    def quadrature(self, x: Array) -> Array:
        return x[..., None] + self.sd(x)[..., None] * np.linspace(-9, 9, 61)

    def log_likelihood(self, w: Array, x: Array) -> Array:
        sd = np.maximum(self.sd(x), 1e-150)
        return -0.5 * np.minimum(np.abs(w - x) / sd, 1e3) ** 2 - np.log(sd)

    def window(self, w: Array) -> tuple[Array, Array]:
        low = high = w
        for _ in range(_STEPS):
            low, high = low - self.sd(low), high + self.sd(high)
        return low, high

    def draw(self, x: Array, rng: np.random.Generator) -> Array:
        return x + self.sd(x) * standard_normal(rng, x.shape)

    def rescaled(self, factor: float) -> Self:
        return replace(self, factor=self.factor * factor)


class PoissonResponse(Response):
    """A count whose mean is x."""

    def sd(self, x: Array) -> Array:
        return np.sqrt(x)

    def quadrature(self, x: Array) -> Array:
        stride = np.maximum(np.ceil(self.sd(x) / 3.5), 1)
        return np.floor(x)[..., None] + stride[..., None] * np.arange(-32, 49)

    def log_likelihood(self, w: Array, x: Array) -> Array:
        counts, x = np.maximum(np.rint(w), 0), np.maximum(x, 0)
        return np.where(
            w > -0.5, special.xlogy(counts, x) - x - special.gammaln(counts + 1), -np.inf
        )

    def window(self, w: Array) -> tuple[Array, Array]:
        root = np.sqrt(np.abs(w))  # Its sd is a half.
        return np.maximum(root - _STEPS / 2, 0) ** 2, (root + _STEPS / 2) ** 2

    def draw(self, x: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(x).astype(float)

    def rescaled(self, factor: float) -> Self:
        if factor != 1:
            raise ValueError(
                "PoissonError has no size to vary. Use VaryingError(sd=numpy.sqrt), its normal "
                "approximation."
            )
        return self


@dataclass(frozen=True)
class DependentLaw(ErrorLaw):
    """An error that follows `response`, for true values within the range of `grid`.

    The expectation of each function of W given X is found by quadrature on the grid. A corrected
    power is then the ridge regression of its target on those expectations. The powers of W go free,
    so where they suffice, as for counts and for proportional errors, it is exact.
    """

    response: Response
    grid: Array  # quantiles of the readings, in the user's units
    sd: float = 0.0  # the root of the mean variance over the rows, in the user's units
    kurtosis: float = 3.0  # of all rows' errors taken together
    centre: float = 0.0
    scale: float = 1.0

    @classmethod
    def of_rows(cls, response: Response, grid: Array, w: Array, weights: Array | None) -> Self:
        """Return the law, with its variance and kurtosis in the population of these readings."""
        law = cls(response, grid)
        chances = np.full(len(w), 1 / len(w)) if weights is None else weights / weights.sum()
        sizes = response.sd(grid) ** 2  # The mean lies among these, whatever the rounding.
        variance = float(np.clip(chances @ law.unbiased_variance(w), sizes.min(), sizes.max()))
        # Shrunk thus, the readings have the mean and the variance of the true values.
        mean = chances @ w
        reliability = 1 - variance / max(chances @ (w - mean) ** 2, variance, 1e-300)
        sizes = response.sd(law._true(mean + np.sqrt(reliability) * (w - mean))) ** 2
        sizes /= max(chances @ sizes, 1e-300)
        return cls(response, grid, variance**0.5, float(3 * max(chances @ sizes**2, 1)))

    @property
    def variance(self) -> float:
        return (self.sd / self.scale) ** 2

    def fourth_moment(self) -> float:
        return self.kurtosis * self.variance**2

    def variance_at(self, w: Array) -> Array:
        # At a reading of zero the sd may vanish, though the true x need not be zero.
        sd = self.response.sd(self._true(w)) / self.scale
        return np.maximum(sd**2, 0.04 * np.median(self._variances))

    def unbiased_variance(self, w: Array) -> Array:
        law = self.standardised(float(w.mean()), float(w.std()) or 1.0)
        w, powers = (w - law.centre) / law.scale, CorrectedPowers(law, 2)
        squares = [powers.of(w[rows], law)[2] for rows in even_places(len(w), _BLOCK)]
        return (w**2 - np.concatenate(squares)) * law.scale**2

    def rescaled(self, factor: float) -> Self:
        return replace(self, response=self.response.rescaled(factor), sd=self.sd * factor)

    def standardised(self, centre: float, scale: float) -> Self:
        return replace(self, centre=centre, scale=scale)

    def functions(self, w: Array, order: int, out: Array) -> None:
        super().functions(w, order, out)
        # Chebyshev polynomials of a smooth map of the whole line to (-1, 1).
        bounded = out[order + 1 :]
        np.divide(w, np.sqrt(w * w + _REACH**2), out=bounded[0], casting="same_kind")
        doubled = 2 * bounded[0]
        for k in range(1, _N_BOUNDED):
            np.multiply(doubled, bounded[k - 1], out=bounded[k])
            bounded[k] -= bounded[k - 2] if k > 1 else 1

    def table(self, order: int, frequencies: Array) -> Array:
        readings = self.response.quadrature(self.grid)
        log_chances = self.response.log_likelihood(readings, self.grid[:, None])
        chances = np.exp(log_chances - log_chances.max(axis=1, keepdims=True))
        chances /= chances.sum(axis=1, keepdims=True)
        w, x = (readings - self.centre) / self.scale, (self.grid - self.centre) / self.scale
        functions = np.empty((order + 1 + _N_BOUNDED, *w.shape))
        self.functions(w, order, functions)
        penalty = np.sqrt(_RIDGE * len(x)) * np.eye(len(functions))[order + 1 :]
        table = np.zeros((len(frequencies), 1, len(functions), order + 1), dtype=complex)
        for k, t in enumerate(frequencies):
            expected = np.einsum("fxn,xn->xf", functions, chances * np.exp(1j * t * w))
            targets = expected[:, :1] * np.vander(x, order + 1, increasing=True)
            system = np.vstack([expected, penalty])
            norms = np.maximum(np.linalg.norm(system, axis=0), 1e-300)
            right = np.vstack([targets, np.zeros((_N_BOUNDED, order + 1))])
            table[k, 0] = np.linalg.lstsq(system / norms, right)[0] / norms[:, None]
        table[..., 0] = np.eye(len(functions))[0]
        return table

    def observe(self, x: Array, rng: np.random.Generator) -> Array:
        return (self.response.draw(self._true(x), rng) - self.centre) / self.scale

    def window(self, w: Array) -> tuple[Array, Array]:
        readings, x = self.centre + self.scale * w, np.r_[self.grid[2::4], self.grid[-1]]
        low, high = self.response.window(readings)
        # A reading near zero may be a large x with a large error, if X is often large.
        is_likely = (
            special.softmax(self.response.log_likelihood(readings[:, None], x), axis=1) > _UNLIKELY
        )
        margins = self.response.sd(x)
        is_likely &= np.abs(readings[:, None] - x) < _STEPS * margins
        low = np.minimum(low, np.where(is_likely, x - margins, np.inf).min(axis=1))
        high = np.maximum(high, np.where(is_likely, x + margins, -np.inf).max(axis=1))
        return (low - self.centre) / self.scale, (high - self.centre) / self.scale

    def log_likelihood(self, w: Array, x: Array) -> Array:
        return self.response.log_likelihood(
            self.centre + self.scale * w[:, None], self.centre + self.scale * x
        )

    @cached_property
    def _variances(self) -> Array:
        return (self.response.sd(self.grid) / self.scale) ** 2

    def _true(self, x: Array) -> Array:
        """Return the nearest possible true values, in the user's units."""
        return np.clip(self.centre + self.scale * x, self.grid[0], self.grid[-1])
