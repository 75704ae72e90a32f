"""The statistic S of equations (5) and (6)."""

from collections.abc import Sequence

import numpy as np

from ..._errors.stand_ins import StandIns
from ..._estimation.fourier.amplitudes import Amplitudes
from ..._estimation.moments.equations import Corrections, moment_matrices
from ..._inference.linearisation import Linearisation
from ..._kernels.algebra import products, residual_direction, weighted
from ..._kernels.binning import bin_rows, transform_bins
from ..._kernels.waves import unpack, waves
from ..._model.rows import Rows
from ..._model.sample import Sample
from ..._typing import Array

# The binned statistic is refined until halving the bins moves it by less than this fraction.
_BINNING_TOLERANCE = 4e-3
_MAX_BINS = 2**16


class _Quadrature:
    """Equally spaced frequencies, with their weights under a normal w.

    A sum over them is exact but for aliasing: rows a whole period apart look like neighbours.
    So the period is the `span` of W, plus the distance over which two rows interact. Both
    that distance and the highest frequency are `reach` times their natural unit.
    """

    def __init__(
        self, sample: Sample, weight_sd: float, span: float, reach: float, resampled: bool = False
    ) -> None:
        error_sd = np.sqrt(np.max(sample.raw.law.rescaled(1 / sample.units.w_scale).variance))
        self.step = 2 * np.pi / (span + reach / weight_sd + 2 * (reach - 4) * error_sd)
        self.count = int(np.ceil(weight_sd * reach / self.step)) + 1
        frequencies = self.step * np.arange(self.count)
        density = np.exp(-0.5 * (frequencies / weight_sd) ** 2) / np.sqrt(2 * np.pi) / weight_sd
        # Negative frequencies give the conjugates, so each positive one counts twice.
        self._weights = 2 * self.step * density
        self._weights[0] /= 2
        self.stand_ins = Amplitudes(sample, frequencies, resampled)

    def integrate(self, misfit: Array) -> Array:
        return (misfit.real**2 + misfit.imag**2) @ self._weights

    def exact_transform(self, sample: Sample, stand_ins: Amplitudes) -> Array:
        """Return the mean of each feature times exp(itW): (frequencies, features)."""
        sums = np.zeros(())
        for rows in sample.blocks(max(256, 2**17 // self.count)):
            packed = waves(rows.w, self.step, range(self.count))
            sums = sums + products(packed, stand_ins.features(rows))
        return unpack(sums) / len(sample)


class _Refit:
    """Sums the features of a block of resamples, and solves equation (4) for each."""

    def __init__(self, sample: Sample) -> None:
        self._design = sample.design
        self._stand_ins = StandIns(sample.law.simulated(), 2 * sample.design.degree)

    def sums(self, chunk: Rows) -> Array:
        """Return the sums of (1, Z, Y) times the features, Z and Y."""
        sums, width = np.zeros(()), len(self._stand_ins)
        for rows in chunk.blocks():
            stack = np.empty((width + len(rows.z) + 1, *rows.w.shape))
            self._stand_ins.features(rows.w, rows.law, stack[:width])
            stack[width:-1], stack[-1] = rows.z[:, None], rows.y
            parts = (weighted(part, rows.weights) for part in (stack[:1], stack[width:]))
            sums = sums + np.concatenate([products(part, stack) for part in parts], axis=1)
        return sums

    def theta(self, sums: Array) -> Array:
        """Return (-β, 1) for each resample."""
        design, size = self._design, sums.shape[-1]
        # Products of two functions of W would enter G and V alike, so they are left at zero.
        summed, whole = np.r_[0, len(self._stand_ins) : size], np.zeros((len(sums), size, size))
        whole[:, summed], whole[:, :, summed] = sums, sums.swapaxes(1, 2)
        corrections = Corrections.of(self._stand_ins.at_zero, design.degree)
        naive, excess = moment_matrices(design, corrections, whole, whole)
        constraint = design.constraint
        return residual_direction(constraint.T @ (naive - excess) @ constraint) @ constraint.T


class PaperStatistic:
    """T(β) at the estimate of equation (4), for a normal weight w with sd `weight_sd`.

    The observed value is exact. Resamples are binned, as finely as `refine` finds they need.
    """

    def __init__(
        self, sample: Sample, linear: Linearisation, weight_sd: float, span: float
    ) -> None:
        degree, theta = sample.design.degree, np.append(-linear.coef, 1)
        # A higher power of x has wider derivatives, and so needs a longer reach. The resamples
        # need only three digits, so theirs is shorter.
        exact = _Quadrature(sample, weight_sd, span, 7 + np.sqrt(2 * degree))
        misfit = _misfit(
            exact.exact_transform(sample, exact.stand_ins), exact.stand_ins.table @ theta
        )
        self.observed = float(exact.integrate(misfit))
        self._grid = _Quadrature(sample, weight_sd, span, 4 + np.sqrt(2 * degree + 1), True)
        self._refit = _Refit(sample)
        self._law_noise = _law_noise(sample, linear, self._grid)
        self._n_bins = 2 ** int(np.ceil(np.log2(6 * self._grid.count)))

    @property
    def overhead(self) -> int:
        return max(self._n_bins // 4, 64)

    def of_resamples(self, chunks: Sequence[Rows], rng: np.random.Generator) -> Array:
        """Refit each resample and return its statistic."""
        misfit = self._binned_misfit(chunks, self._n_bins)
        if len(self._law_noise):
            misfit += rng.standard_normal((len(misfit), len(self._law_noise))) @ self._law_noise
        return self._grid.integrate(misfit)

    def refine(self, pilot: Sequence[Rows]) -> bool:
        """Double the bins until the statistics of some resamples settle. Return if they do."""
        coarse = self._grid.integrate(self._binned_misfit(pilot, self._n_bins))
        while True:
            fine = self._grid.integrate(self._binned_misfit(pilot, 2 * self._n_bins))
            if np.mean(np.abs(coarse - fine) / np.maximum(fine, 1e-300)) < _BINNING_TOLERANCE:
                return True
            if self._n_bins >= _MAX_BINS:
                return False
            self._n_bins, coarse = 2 * self._n_bins, fine

    def _binned_misfit(self, chunks: Sequence[Rows], n_bins: int) -> Array:
        grid, sums, transforms = self._grid, [], []
        for chunk in chunks:
            sums.append(self._refit.sums(chunk))
            bins = np.zeros((grid.stand_ins.table.shape[1], len(chunk.w), n_bins))
            for rows in chunk.blocks(max(8192, n_bins)):
                bin_rows(rows.w, grid.stand_ins.features(rows), grid.step, bins)
            transforms.append(transform_bins(bins, grid.count))
        theta = self._refit.theta(np.concatenate(sums))
        table = grid.stand_ins.table
        mix = (theta @ table.reshape(-1, table.shape[-1]).T).reshape(len(theta), len(table), -1)
        return np.einsum("fbt,btf->bt", np.concatenate(transforms, axis=1), mix) / len(chunks[0])


def _misfit(transform: Array, mix: Array) -> Array:
    """Return f(t) (ψ(t) - φ(t | β)) at each frequency, given its `mix` of the features."""
    return np.einsum("tf,tf->t", transform, mix)


def _law_noise(sample: Sample, linear: Linearisation, grid: _Quadrature) -> Array:
    """Return a root of the variance that an estimated law adds to the misfit, through β too."""
    if not sample.variations:
        return np.empty((0, grid.count))
    stand_ins, theta = (
        Amplitudes(sample, grid.step * np.arange(grid.count)),
        np.append(-linear.coef, 1),
    )
    transform = grid.exact_transform(sample, stand_ins)
    changes = [
        _misfit(transform, change @ theta - stand_ins.table[..., :-1] @ shift)
        for change, shift in zip(stand_ins.changes, linear.shifts, strict=True)
    ]
    return sample.law_noise(np.array(changes))
