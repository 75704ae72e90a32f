"""Laws estimated from observed errors, or from differences of readings (paper, section 5)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from .._kernels.draws import alias_table, draw_by_alias, standard_normal
from .._typing import Array
from .law import REACH, CommonLaw, series_power
from .parametric import SizedLaw, normal_series

# In sds. A sample has no density, so every mixture is blurred by the step of a posterior's nodes.
_BLUR = 0.25
# In sds: where its density is tabulated. Over a wider window, those nodes would miss its core.
_GRID = np.arange(-40, 40.1, _BLUR / 2)
_NEXT_TO_NEVER = 1e-5


@dataclass(frozen=True)
class MixtureLaw(CommonLaw):
    """A mixture of normal laws. With `sds` at zero it is the law of a sample."""

    centres: Array
    sds: Array
    probabilities: Array
    noise_floor: float = 0.0

    @property
    def variance(self) -> float:
        return float(self.probabilities @ (self.centres**2 + self.sds**2))

    @property
    def ridge(self) -> float:
        return self.noise_floor

    @property
    def reach(self) -> float:
        chances = special.softmax(self._log_shape)
        is_inner = np.minimum(chances.cumsum(), chances[::-1].cumsum()[::-1]) > _NEXT_TO_NEVER
        return max(float(np.abs(_GRID[is_inner]).max()), REACH)

    def rescaled(self, factor: float) -> Self:
        return replace(self, centres=self.centres * factor, sds=self.sds * factor)

    def characteristic(self, frequencies: Array) -> Array:
        return self._waves(frequencies) @ self.probabilities

    def tilted_series(self, frequencies: Array, order: int) -> Array:
        """Return the Taylor coefficients in s of M(it + s) / M(it), with the ridge."""
        variances = self.sds**2
        means = self.centres + 1j * frequencies[:, None] * variances
        terms = normal_series(means, variances, order) * self._waves(frequencies)
        series = terms @ self.probabilities
        power = np.maximum(np.abs(series[0]) ** 2, max(self.ridge, 1e-300))
        series *= series[0].conj() / power
        series[0] = 1
        return series

    def series(self, frequencies: Array, order: int) -> Array:
        return series_power(self.tilted_series(frequencies, order), -1)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        component = draw_by_alias(self._alias_table, rng, shape)
        return self.centres[component] + self.sds[component] * standard_normal(rng, shape)

    def log_shape(self, u: Array) -> Array:
        return np.interp(u, _GRID, self._log_shape)

    @cached_property
    def _log_shape(self) -> Array:
        law = self.rescaled(np.sqrt((1 - _BLUR**2) / self.variance))
        sds = np.hypot(law.sds, _BLUR)
        exponents = -0.5 * ((_GRID[:, None] - law.centres) / sds) ** 2
        return special.logsumexp(exponents, axis=1, b=self.probabilities / sds)

    @cached_property
    def _alias_table(self) -> tuple[Array, Array]:
        return alias_table(self.probabilities)

    def _waves(self, frequencies: Array) -> Array:
        t = frequencies[:, None]
        return np.exp(1j * t * self.centres - 0.5 * (t * self.sds) ** 2)


@dataclass(frozen=True)
class DifferenceLaw(CommonLaw):
    """A symmetric law, known through the law of the difference of two errors.

    Its cumulants are half those of `differences`. No law need have exactly those, so
    draws come from a scale mixture of normals fitted to the differences.
    """

    differences: MixtureLaw

    @property
    def variance(self) -> float:
        return self.differences.variance / 2

    @property
    def ridge(self) -> float:
        return float(np.sqrt(self.differences.ridge))

    @property
    def reach(self) -> float:
        return self.simulated().reach

    def rescaled(self, factor: float) -> Self:
        return replace(self, differences=self.differences.rescaled(factor))

    def characteristic(self, frequencies: Array) -> Array:
        return np.sqrt(np.abs(self.differences.characteristic(frequencies)))

    def series(self, frequencies: Array, order: int) -> Array:
        return series_power(self.differences.tilted_series(frequencies, order), -0.5)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return self.simulated().draw(rng, shape)

    def log_shape(self, u: Array) -> Array:
        return self.simulated().log_shape(u)

    def simulated(self) -> MixtureLaw:
        return self._scale_mixture

    @cached_property
    def _scale_mixture(self) -> MixtureLaw:
        """Fit the probabilities of a ladder of variances by EM, then match the variance exactly."""
        ladder = 3.0 ** np.arange(-2, 4)
        pair_variance = (ladder[:, None] + ladder).ravel()
        squares = self.differences.centres[:, None] ** 2 / self.variance
        log_density = -0.5 * (squares / pair_variance + np.log(pair_variance))
        density = np.exp(log_density - log_density.max(axis=1, keepdims=True))
        chances = np.full(len(ladder), 1 / len(ladder))
        for _ in range(100):
            pairs = np.outer(chances, chances).ravel()
            pairs *= (self.differences.probabilities / (density @ pairs)) @ density
            chances = pairs.reshape(len(ladder), -1).sum(axis=1)
        sds = np.sqrt(ladder * self.variance / (chances @ ladder))
        return MixtureLaw(np.zeros_like(sds), sds, chances, self.ridge)


def with_random_size(shape: SizedLaw, sizes: Array, chances: Array) -> MixtureLaw:
    """Return the law of an error of this shape, whose sd is drawn from `sizes`."""
    means, sds, weights = shape.as_normals()
    return MixtureLaw(np.kron(sizes, means), np.kron(sizes, sds), np.kron(chances, weights))


def sample_law(values: Array, counts: Array, n_independent: float) -> tuple[MixtureLaw, Array]:
    """Return the law of centred `values`, and the atom that stands for each of them.

    A large sample is merged into cells a 64th of an sd wide, each with its own mean and
    variance. That moves higher moments by about 1e-8, and bounds the cost of later steps.
    """
    atom = np.arange(len(values))
    if len(values) > 512:
        sd = np.sqrt(np.average(values**2, weights=counts))
        cell = np.rint(values * (64 / sd)).astype(np.intp)
        cell -= cell.min()
        atom = (np.cumsum(np.bincount(cell) > 0) - 1)[cell]
    mass = np.bincount(atom, counts)
    centres = np.bincount(atom, counts * values) / mass
    sds = np.sqrt(np.bincount(atom, counts * (values - centres[atom]) ** 2) / mass)
    # Three standard errors of the empirical characteristic function, squared.
    noise_floor = min(9 / n_independent, 0.25)
    return MixtureLaw(centres, sds, mass / mass.sum(), noise_floor), atom
