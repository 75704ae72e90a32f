"""Errors whose law depends on the true x: proportional, Poisson, or by any function."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import special

from .._kernels.draws import standard_normal
from .._kernels.ordering import distinct, is_constant, quantiles
from .._kernels.resources import even_places
from .._typing import Array, Index, Values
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


def grid_of(readings: Array, weights: Array | None) -> Array:
    """Return the true values at which a law must hold: quantiles of the readings."""
    return quantiles(readings, np.linspace(0, 1, 200), weights)


class Response(ABC):
    """The law of a reading given the true x, in the user's units."""

    @abstractmethod
    def sd(self, x: Array) -> Array:
        """Return the sd of the error."""

    @abstractmethod
    def nodes(self, x: Array) -> Array:
        """Return evenly spaced readings that cover the law at each x: (..., nodes)."""

    def quadrature(self, x: Array) -> tuple[Array, Array]:
        """Return such readings, and their chances."""
        readings = self.nodes(x)
        return readings, special.softmax(self.log_likelihood(readings, x[..., None]), axis=-1)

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
    def rescaled(self, factor: Values) -> "Response":
        """Return the response with `factor` times the error."""


@dataclass(frozen=True)
class NormalResponse(Response):
    """A normal error, whose sd is a function of x."""

    function: Callable[[Array], Array]
    factor: Values = 1.0

    def sd(self, x: Array) -> Array:
        return self.factor * self.function(x)

    def nodes(self, x: Array) -> Array:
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

    def rescaled(self, factor: Values) -> Self:
        return replace(self, factor=self.factor * factor)


@dataclass(frozen=True, kw_only=True)
class UnseenBars(NormalResponse):
    """The same times a bar that is drawn from `sizes`. It serves only the corrected powers."""

    sizes: Array  # whose mean square is 1
    chances: Array

    def quadrature(self, x: Array) -> tuple[Array, Array]:
        nodes, weights = hermegauss(13)
        errors, chances = np.kron(self.sizes, nodes), np.kron(self.chances, weights / weights.sum())
        return x[..., None] + self.sd(x)[..., None] * errors, chances


@dataclass(frozen=True)
class PoissonResponse(Response):
    """A count times a `unit`, which is 1 over its exposure, less a `background`. The mean is x."""

    unit: Values = 1.0
    is_a_rate: bool = False  # and so has a size to vary
    background: float = 0.0

    def sd(self, x: Array) -> Array:
        return np.sqrt(self.unit * (x + self.background))

    def nodes(self, x: Array) -> Array:
        mean = (x + self.background) / self.unit
        stride = np.maximum(np.ceil(np.sqrt(mean) / 3.5), 1)
        counts = np.floor(mean)[..., None] + stride[..., None] * np.arange(-32, 49)
        return self.unit * counts - self.background

    def log_likelihood(self, w: Array, x: Array) -> Array:
        counts = np.rint((w + self.background) / self.unit)
        mean = np.maximum(x + self.background, 0) / self.unit
        chance = special.xlogy(np.abs(counts), mean) - mean - special.gammaln(np.abs(counts) + 1)
        return np.where(counts >= 0, chance, -np.inf)

    def window(self, w: Array) -> tuple[Array, Array]:
        root = np.sqrt(np.abs(w + self.background))
        reach = _STEPS / 2 * self.unit**0.5  # A count's root has sd ½.
        low, high = np.maximum(root - reach, 0) ** 2, (root + reach) ** 2
        return low - self.background, high - self.background

    def draw(self, x: Array, rng: np.random.Generator) -> Array:
        return self.unit * rng.poisson((x + self.background) / self.unit) - self.background

    def rescaled(self, factor: Values) -> Self:
        if not self.is_a_rate and factor != 1:
            raise ValueError(
                "PoissonError has no size to vary. Use VaryingError(sd=numpy.sqrt), its normal "
                "approximation."
            )
        return replace(self, unit=self.unit * factor**2)

    def grid(self, quantiles: Array) -> Array:
        """Return true values for the readings' quantiles. Small counts tie, but means do not."""
        steps = self.unit * np.resize([0.4, -0.2, 0.2, 0], len(quantiles))
        return np.sort(np.abs(quantiles + self.background + steps)) - self.background


@dataclass(frozen=True)
class SdTable:
    """An sd that the rows gave: linear between rising levels, and constant beyond them."""

    levels: Array
    sds: Array

    def __call__(self, x: Array) -> Array:
        return np.interp(x, self.levels, self.sds)

    def rescaled(self, factor: float) -> Self:
        """Return the sd times a factor."""
        return replace(self, sds=self.sds * factor)

    def response(self, grid: Array) -> tuple[Response, Array]:
        """Return the law of a reading, and true values for these quantiles of the readings."""
        return NormalResponse(self), grid


@dataclass(frozen=True)
class SdOfCounts:
    """The same for counts, in a usual `unit`."""

    unit: float
    background: float = 0.0

    def __call__(self, x: Array) -> Array:
        return np.sqrt(self.unit * np.abs(x + self.background))

    def rescaled(self, factor: float) -> Self:
        """Return the sd times a factor."""
        return replace(self, unit=self.unit * factor**2)

    def response(self, grid: Array) -> tuple[Response, Array]:
        """Return the law of a reading, and true values for these quantiles of the readings."""
        response = PoissonResponse(self.unit, is_a_rate=True, background=self.background)
        return response, response.grid(grid)


SdFunction = SdTable | SdOfCounts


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

    @staticmethod
    def with_bars(response: Response, grid: Array, bar: Values) -> "DependentLaw":
        """Return the law under which each row's error is that of the response times its bar."""
        if is_constant(bar := np.asarray(bar)):
            return DependentLaw(response.rescaled(float(bar.max())), grid)
        sizes = distinct(bar)
        widest = np.quantile(sizes, _MOST_BARS, method="higher")
        return DependentBars(response, grid, bar=bar, sizes=sizes[sizes <= widest])

    @classmethod
    def of_rows(
        cls, response: Response, grid: Array, w: Array, weights: Array | None, bar: Values = 1.0
    ) -> "DependentLaw":
        """Return the law, with its variance and kurtosis in the population of these readings."""
        law = cls.with_bars(response, grid, bar)
        response = law.response
        chances = np.full(len(w), 1 / len(w)) if weights is None else weights / weights.sum()
        sizes = response.sd(grid) ** 2  # The mean lies among these, whatever the rounding.
        counted = chances / np.maximum(law._bar, 1) ** 4  # A wide bar's own estimate is wild.
        variance = counted @ law.unbiased_variance(w) / np.sum(counted * law._bar**2)
        variance = float(np.clip(variance, sizes.min(), sizes.max()))
        # Shrunk thus, the readings have the mean and the variance of the true values.
        mean, of_rows = chances @ w, variance * np.sum(counted * law._bar**2) / np.sum(counted)
        reliability = 1 - of_rows / max(chances @ (w - mean) ** 2, of_rows, 1e-300)
        sizes = response.sd(law._true(mean + np.sqrt(reliability) * (w - mean))) ** 2
        sizes /= max(chances @ sizes, 1e-300)
        return replace(law, sd=variance**0.5, kurtosis=float(3 * max(chances @ sizes**2, 1)))

    @property
    def variance(self) -> Values:
        return (self._bar * self.sd / self.scale) ** 2

    def fourth_moment(self) -> Values:
        return self.kurtosis * self.variance**2

    def variance_at(self, w: Array) -> Array:
        # At a reading of zero the sd may vanish, though the true x need not be zero.
        sd = self.response.sd(self._true(w)) / self.scale
        return self._bar**2 * np.maximum(sd**2, 0.04 * np.median(self._variances))

    def unbiased_variance(self, w: Array) -> Array:
        law = self.standardised(float(w.mean()), float(w.std()) or 1.0)
        w, powers = (w - law.centre) / law.scale, CorrectedPowers(law, 2)
        squares = [powers.of(w[rows], law.take(rows))[2] for rows in even_places(len(w), _BLOCK)]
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
        readings, chances = self.response.quadrature(self.grid)
        w, x = (readings - self.centre) / self.scale, (self.grid - self.centre) / self.scale
        functions = np.empty((order + 1 + _N_BOUNDED, *w.shape))
        self.functions(w, order, functions)
        penalty = np.sqrt(_RIDGE * len(x)) * np.eye(len(functions))[order + 1 :]
        table = np.zeros((len(frequencies), 1, len(functions), order + 1), dtype=complex)
        for k, t in enumerate(frequencies):
            expected = np.vecdot(functions, chances * np.cos(t * w) if t else chances).T
            if t:
                expected = expected + 1j * np.vecdot(functions, chances * np.sin(t * w)).T
            targets = expected[:, :1] * np.vander(x, order + 1, increasing=True)
            system = np.vstack([expected, penalty])
            norms = np.maximum(np.linalg.norm(system, axis=0), 1e-300)
            right = np.vstack([targets, np.zeros((_N_BOUNDED, order + 1))])
            table[k, 0] = np.linalg.lstsq(system / norms, right)[0] / norms[:, None]
        table[..., 0] = np.eye(len(functions))[0]
        return table

    def observe(self, x: Array, rng: np.random.Generator) -> Array:
        return (self._of_rows.draw(self._true(x), rng) - self.centre) / self.scale

    def window(self, w: Array) -> tuple[Array, Array]:
        response, readings = self._of_rows, self.centre + self.scale * w
        low, high = response.window(readings)
        # A reading near zero may be a large x with a large error, if X is often large.
        x = np.r_[self.grid[2::4], self.grid[-1]][:, None]
        is_likely = special.softmax(response.log_likelihood(readings, x), axis=0) > _UNLIKELY
        margins = response.sd(x)
        is_likely &= np.abs(readings - x) < _STEPS * margins
        low = np.minimum(low, np.where(is_likely, x - margins, np.inf).min(axis=0))
        high = np.maximum(high, np.where(is_likely, x + margins, -np.inf).max(axis=0))
        return (low - self.centre) / self.scale, (high - self.centre) / self.scale

    def log_likelihood(self, w: Array, x: Array) -> Array:
        readings, values = (self.centre + self.scale * one for one in (w, x))
        return self._of_rows.log_likelihood(readings, values)

    @property
    def _bar(self) -> Values:
        return 1.0

    @property
    def _of_rows(self) -> Response:
        """The response, for arrays whose last axis runs over the rows."""
        return self.response.rescaled(self._bar)

    @cached_property
    def _variances(self) -> Array:
        return (self.response.sd(self.grid) / self.scale) ** 2

    def _true(self, x: Array) -> Array:
        """Return the nearest possible true values, in the user's units."""
        return np.clip(self.centre + self.scale * x, self.grid[0], self.grid[-1])


# The corrected powers are interpolated in the squared bar. For counts, a node for each order makes
# that exact.
_FEWEST_NODES = 4
# The nodes end at this quantile of the bars, since a few wide ones would draw them from the rest.
_MOST_BARS = 0.96


@dataclass(frozen=True, kw_only=True)
class DependentBars(DependentLaw):
    """The same error times a `bar` on each row, as for means of unequal numbers of readings."""

    bar: Array
    sizes: Array  # the whole sample's distinct bars, but for the widest few

    def take(self, rows: Index) -> Self:
        return replace(self, bar=self.bar[rows])

    def factor(self, number: int) -> Array:
        squares = self.bar**2
        if number < 2 or isinstance(self.response, PoissonResponse):
            return squares**number
        # Far beyond its nodes a polynomial is wild, so it goes on as a line.
        return squares * np.minimum(squares, 2 * self.sizes[-1] ** 2) ** (number - 1)

    def table(self, order: int, frequencies: Array) -> Array:
        plain = DependentLaw(self.response, self.grid, centre=self.centre, scale=self.scale)
        nodes, n_nodes = self.sizes, max(order, _FEWEST_NODES)
        if len(nodes) > n_nodes:  # Chebyshev's points, far enough apart to keep their digits.
            nodes = (
                nodes[0]
                + max(np.ptp(nodes), nodes[0] / 4) * np.sin(np.linspace(0, np.pi / 2, n_nodes)) ** 2
            )
        tables = [plain.rescaled(node).table(order, frequencies)[:, 0] for node in nodes]
        inverse = np.linalg.inv(np.vander(nodes**2, increasing=True))
        table = np.tensordot(inverse, tables, 1).swapaxes(0, 1)
        table[:, 0, :, 0], table[:, 1:, :, 0] = tables[0][..., 0], 0  # Exactly b_0 = 1.
        return table

    @property
    def _bar(self) -> Array:
        return self.bar
