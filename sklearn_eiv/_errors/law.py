"""The error laws' common interface, and equation (3), which undoes them.

Least squares on the readings is attenuated, because a power of W = X + U is a biased estimate of
the same power of X. The *corrected powers* b_j(W) are unbiased: E[b_j(W) | X] = X^j. Under normal
errors they are Hermite's polynomials. Equations are numbered as in Hall and Ma (2007).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import comb, factorial
from typing import Self

import numpy as np
from scipy import fft

from .._typing import Array, Index, Values

# A row's true x is sought within this many of its error's sds from its reading, unless the error
# has longer tails.
REACH = 8.0


def equation_3(p: Array) -> Array:
    """Return the table whose column j holds the corrected power b_j, as a polynomial in W.

        b_j(W) = Σ_k C(j, k) P_k W^(j - k)

    The last axis of `p` holds P_0, P_1 and so on: the derivatives of 1 / E exp(sU) at s = 0.
    """
    table = np.zeros((*p.shape, p.shape[-1]), dtype=complex)
    for j in range(p.shape[-1]):
        for k in range(j + 1):
            table[..., j - k, j] = comb(j, k) * p[..., k]
    return table


class ErrorLaw(ABC):
    """The law of each row's reading W given its true X. The mean of U = W - X is zero.

    A law is undone by its corrected powers b_k(W, t), for which

        E[exp(itW) b_k(W, t) | X] = X^k E[exp(itW) b_0(W, t) | X].

    At t = 0 they are those of equation (3), and elsewhere those of equation (6). Each is a `table`
    of coefficients times the law's `functions` of W and the row's `factor`.
    """

    @property
    @abstractmethod
    def variance(self) -> Values:
        """The variance of U, as far as it is known without looking at the row's reading."""

    @abstractmethod
    def fourth_moment(self) -> Values:
        """Return E U⁴, in the same sense."""

    @abstractmethod
    def rescaled(self, factor: float) -> "ErrorLaw":
        """Return the law of ``factor * U``."""

    @abstractmethod
    def table(self, order: int, frequencies: Array) -> Array:
        """Return the corrected powers' table: (frequencies, factors, functions, order + 1)."""

    @abstractmethod
    def observe(self, x: Array, rng: np.random.Generator) -> Array:
        """Return a reading of each true x. The last axis runs over rows."""

    @abstractmethod
    def log_likelihood(self, w: Array, x: Array) -> Array:
        """Return the log of each reading's chance given true values `x`, of shape (nodes, rows).

        It is known up to a constant in each row.
        """

    @abstractmethod
    def window(self, w: Array) -> tuple[Array, Array]:
        """Return the least and the greatest true value that might have given each reading."""

    def functions(self, w: Array, order: int, out: Array) -> None:
        """Fill `out` with the functions of W that `table` combines. W^0 to W^order come first."""
        out[0] = 1
        if order:
            out[1] = w
        for k in range(2, order + 1):
            np.multiply(out[k - 1], out[1], out=out[k])

    def factor(self, number: int) -> Values:
        """Return each row's multiplier for a later slice of `table`; the first has 1."""
        return 0.0

    def mean_variance(self, weights: Array | None) -> float:
        """Return the weighted mean of `variance` over the rows."""
        variance = self.variance
        return float(np.average(variance, weights=weights) if np.ndim(variance) else variance)

    def variance_at(self, w: Array) -> Values:
        """Return the variance of U if the true x were the reading."""
        return self.variance

    def unbiased_variance(self, w: Array) -> Values:
        """Return an unbiased estimate of each row's variance of U."""
        return self.variance

    def trusted(self, frequencies: Array) -> Array:
        """Return where the characteristic function stands clear of its sampling noise."""
        return np.ones(len(frequencies), dtype=bool)

    def standardised(self, centre: float, scale: float) -> "ErrorLaw":
        """Return the same law for (W - centre) / scale."""
        return self.rescaled(1 / scale)

    def take(self, rows: Index) -> Self:
        """Return the law of a subset of the rows."""
        return self

    def simulated(self) -> "ErrorLaw":
        """Return the law that `observe` follows, and that resamples must be corrected for."""
        return self


class AdditiveLaw(ErrorLaw):
    """An error that does not depend on X, but through any bar that the row states."""

    @property
    def ridge(self) -> float:
        """The value under which the squared characteristic function is sampling noise."""
        return 0.0

    @property
    def reach(self) -> float:
        """The number of sds beyond which an error next to never lies."""
        return REACH

    @abstractmethod
    def corrections(self, frequencies: Array, order: int) -> Array:
        """Return c_k(t) = P_k(t) / k!, for k up to `order`: (factors, order + 1, frequencies).

        The corrected form of a polynomial g(X) is then Σ_k c_k(t) g⁽ᵏ⁾(W).
        """

    @abstractmethod
    def characteristic(self, frequencies: Array) -> Array:
        """Return E exp(itU), of shape (frequencies,) or (rows, frequencies)."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Return draws of U. The last axis runs over rows."""

    @abstractmethod
    def log_shape(self, u: Array) -> Array:
        """Return the log density of U / sd U, up to a constant. The last axis runs over rows."""

    def log_likelihood(self, w: Array, x: Array) -> Array:
        sd = np.maximum(np.sqrt(self.variance), 1e-150)
        return self.log_shape(np.clip((w - x) / sd, -self.reach, self.reach))

    def window(self, w: Array) -> tuple[Array, Array]:
        reach = self.reach * np.sqrt(self.variance)
        return w - reach, w + reach

    def table(self, order: int, frequencies: Array) -> Array:
        c = self.corrections(frequencies, order).transpose(2, 0, 1)
        return equation_3(c * [float(factorial(k)) for k in range(order + 1)])

    def observe(self, x: Array, rng: np.random.Generator) -> Array:
        w = self.draw(rng, x.shape)
        w += x
        return w

    def fourth_moment(self) -> Values:
        slices = self.corrections(np.zeros(1), 4)[:, 4, 0].real
        c_4 = slices[0] + sum(c * self.factor(s) for s, c in enumerate(slices) if s and c)
        return 6 * self.variance**2 - 24 * c_4


class CommonLaw(AdditiveLaw):
    """A law that all rows share."""

    @property
    @abstractmethod
    def variance(self) -> float:
        """The variance of U."""

    @abstractmethod
    def series(self, frequencies: Array, order: int) -> Array:
        """Return the Taylor coefficients in s of M(it) / M(it + s), where M(s) = E exp(sU).

        These are the c_j(t), with shape (order + 1, frequencies).
        """

    @abstractmethod
    def rescaled(self, factor: float) -> "CommonLaw":
        """Return the law of ``factor * U``."""

    def corrections(self, frequencies: Array, order: int) -> Array:
        return self.series(frequencies, order)[None]

    def trusted(self, frequencies: Array) -> Array:
        return np.abs(self.characteristic(frequencies)) ** 2 >= self.ridge

    def simulated(self) -> "CommonLaw":
        return self

    def averaged(self, count: int) -> "CommonLaw":
        """Return the law of the mean of `count` independent errors."""
        return self if count == 1 else MeanLaw(self, count)


@dataclass(frozen=True)
class MeanLaw(CommonLaw):
    """The mean of `count` independent errors that each follow `reading`."""

    reading: CommonLaw
    count: int

    @property
    def variance(self) -> float:
        return self.reading.variance / self.count

    @property
    def ridge(self) -> float:
        return self.reading.ridge**self.count

    @property
    def reach(self) -> float:
        return max(self.reading.reach / self.count**0.5, REACH)

    def rescaled(self, factor: float) -> "MeanLaw":
        return MeanLaw(self.reading.rescaled(factor), self.count)

    def series(self, frequencies: Array, order: int) -> Array:
        part = self.reading.rescaled(1 / self.count)
        return series_power(part.series(frequencies, order), self.count)

    def characteristic(self, frequencies: Array) -> Array:
        return self.reading.characteristic(frequencies / self.count) ** self.count

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return self.reading.draw(rng, (self.count, *shape)).mean(axis=0)

    def simulated(self) -> "MeanLaw":
        return MeanLaw(self.reading.simulated(), self.count)

    def log_shape(self, u: Array) -> Array:
        grid = self.reading.reach * np.linspace(-1, 1, 513)
        one = np.exp(self.reading.log_shape(grid))
        one = np.pad(one / one.sum(), int(len(one) * np.sqrt(self.count)))
        of_sum = fft.fftshift(fft.irfft(fft.rfft(fft.ifftshift(one)) ** self.count, len(one)))
        sums = (np.arange(len(one)) - len(one) // 2) * (grid[1] - grid[0])
        return np.interp(u * np.sqrt(self.count), sums, np.log(np.maximum(of_sum, 1e-15)))


def series_power(series: Array, exponent: float) -> Array:
    """Raise a power series that starts with 1 to any power. Axis 0 runs over its terms."""
    result = np.zeros_like(series)
    result[0] = 1
    for k in range(1, len(series)):
        factors = (exponent + 1) * np.arange(1, k + 1) / k - 1
        result[k] = factors @ (series[1 : k + 1] * result[k - 1 :: -1])
    return result


@dataclass(frozen=True)
class Variation:
    """The error, moved in one of its uncertain parameters.

    What the move changes in a result, times `inverse_step`, is the effect of one unit of the
    parameter: a finite difference.
    """

    law: ErrorLaw | None  # None leaves the law of x's error as it is
    inverse_step: float
    shift: float = 0.0  # the true x moves by shift + stretch × x
    stretch: float = 0.0
    covariate: int = 0  # the error variance of this noisy covariate grows by the fraction `growth`
    growth: float = 0.0
    sd_factor: float = 1.0  # of the error that moves, if its correlations with others stay

    def covariance_factors(self, n_noisy: int) -> tuple[Array, Array]:
        """Return what multiplies `Rows.u_covariance` and `Rows.v_covariance`."""
        of_u, others = (self.sd_factor if self.law else 1.0), np.ones(n_noisy + 1)
        of_v = np.ones((n_noisy + 1, n_noisy + 1))
        if self.growth:
            others[self.covariate] = self.sd_factor
            of_v = np.outer(others, others)
            of_v[self.covariate, self.covariate] = 1 + self.growth
        return of_u * others, of_v

    def table(self, law: ErrorLaw, order: int, frequencies: Array) -> Array:
        """Return the `table` of the corrected powers once `law` has been moved."""
        table = (self.law or law).table(order, frequencies)
        if not self.shift and not self.stretch:
            return table
        binomial = np.zeros((order + 1, order + 1))
        for j, k in zip(*np.triu_indices(order + 1), strict=True):
            binomial[j, k] = comb(k, j) * (1 + self.stretch) ** j * self.shift ** (k - j)
        return table @ binomial

    def standardised(self, centre: float, scale: float) -> Self:
        """Return the same move for (W - centre) / scale, with the law of the first row alone."""
        law = self.law and self.law.take(slice(0, 1)).standardised(centre, scale)
        return replace(self, law=law, shift=(self.shift + self.stretch * centre) / scale)


class CorrectedPowers:
    """The corrected powers b_0 to b_order at each frequency t: ``table[t].T @ features``.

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

    def of(self, w: Array, law: ErrorLaw) -> Array:
        """Return each row's b_0 to b_order, at frequency zero."""
        return self.at_zero @ self.features(w, law)
