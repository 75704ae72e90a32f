"""The frequencies at which T(β) is taken, and their weights."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._model.sample import Sample
from ..._typing import Array

# In units of 1 / sd X: the spacing of the low frequencies.
_STEP = 0.6
# In units of 1 / the lattice's step h. Rounding confuses t with t - 2π/h; below this frequency
# the error's own blur hides that, and rounding acts as one more independent error.
_LATTICE_LIMIT = 1.5


@dataclass(frozen=True)
class Frequencies:
    """Multiples of one frequency, from zero. The first `n_low` are consecutive."""

    step: float
    multiples: tuple[int, ...]
    n_low: int

    @property
    def values(self) -> Array:
        """The frequencies themselves."""
        return self.step * np.array(self.multiples)

    def weights(self, scale: float, *, low_only: bool = False) -> Array:
        """Return each frequency's weight in T(β), for a normal w with sd `scale` / sd X."""
        weights = self._widths * np.exp(-0.5 * (_STEP * np.array(self.multiples) / scale) ** 2)
        if low_only:
            weights[self.n_low :] = 0
        return weights / weights.sum()

    @cached_property
    def _widths(self) -> Array:
        widths = np.gradient(np.array(self.multiples, dtype=float))
        widths[0] /= 2
        return widths


def choose_frequencies(sample: Sample) -> Frequencies:
    """Return the frequencies of the test and of the Fourier estimator."""
    degree = sample.design.degree
    # The low frequencies are close, to tell curves from polynomials. The three high ones
    # are as far apart as the range of X allows without a blind spot between them.
    n_low = max(4, degree // 2 + 3)
    high = range(n_low + 2, n_low + 9, 3)
    # A polynomial of higher degree can follow faster waves, so the test must look higher.
    step = _STEP * np.sqrt(max(degree / 3, 1)) / sample.x_sd
    step = trusted_up_to(sample, step * high[-1]) / high[-1]
    limit = highest_frequency(sample)
    step = min(step, limit / (n_low - 1))
    return Frequencies(step, (*range(n_low), *(k for k in high if k * step <= limit)), n_low)


def highest_frequency(sample: Sample) -> float:
    """Return the frequency past which the stated law does not describe the error."""
    by_lattice = _LATTICE_LIMIT / sample.lattice if sample.lattice else np.inf
    return min(by_lattice, sample.error.highest_frequency * sample.units.w_scale)


def trusted_up_to(sample: Sample, wanted: float) -> float:
    """Return `wanted`, or less if an estimated characteristic function is lost in noise first."""
    ladder = wanted * np.linspace(0, 1, 65)[1:]
    trusted = sample.law.trusted(ladder)
    return wanted if trusted.all() else float(ladder[max(int(np.argmin(trusted)) - 1, 0)])
