"""The statistic S of equations (5) and (6)."""

from collections.abc import Sequence

import numpy as np

from ..._typing import Array
from ..._warnings import warn
from ..arrays import Workspace, products, residual_direction
from ..basis import Basis
from ..moment_equations import MomentEquations
from ..sample import Rows, Sample
from ..waves import bin_rows, transform_bins, waves

# The binned statistic is refined until halving the bins moves it by less than this share.
_BINNING_TOLERANCE = 4e-3
_MAX_BINS = 2**16


class _Quadrature:
    """Equally spaced frequencies, with their weights under a normal w.

    A sum over them is exact but for aliasing: rows a whole period apart look like neighbours.
    So the period is the `span` of W, plus the distance over which two rows interact. Both
    that distance and the highest frequency are `reach` times their natural unit.
    """

    def __init__(
        self, like: Rows, degree: int, weight_sd: float, span: float, reach: float
    ) -> None:
        error_sd = np.sqrt(np.max(like.law.variance))
        self.step = 2 * np.pi / (span + reach / weight_sd + 2 * (reach - 4) * error_sd)
        self.count = int(np.ceil(weight_sd * reach / self.step)) + 1
        frequencies = self.step * np.arange(self.count)
        density = np.exp(-0.5 * (frequencies / weight_sd) ** 2) / np.sqrt(2 * np.pi) / weight_sd
        # Negative frequencies give the conjugates, so each positive one counts twice.
        self._weights = 2 * self.step * density
        self._weights[0] /= 2
        self.basis = Basis(like, degree, frequencies)

    def integrate(self, misfit: Array) -> Array:
        return (misfit.real**2 + misfit.imag**2) @ self._weights

    def exact_transform(self, sample: Sample) -> Array:
        """Return the mean of each feature times exp(itW): (frequencies, features)."""
        work, sums = Workspace(), np.zeros(())
        for rows in sample.blocks(max(256, 2**17 // self.count)):
            pairs = waves(rows.w, self.step, range(self.count), work).reshape(-1, len(rows))
            sums = sums + products(pairs, self.basis.weighted_features(rows, work))
        return (sums[0::2] + 1j * sums[1::2]) / len(sample)


class PaperStatistic:
    """T(β) at the estimate of equation (4), for a normal weight w with sd `weight_sd`.

    The observed value is exact. Resamples are binned, as finely as `refine` finds they need.
    """

    dtype = np.float64

    def __init__(
        self,
        sample: Sample,
        template: Rows,
        coef: Array,
        degree: int,
        weight_sd: float,
        span: float,
    ) -> None:
        exact = _Quadrature(sample.head, degree, weight_sd, span, 7 + np.sqrt(2 * degree))
        transform = exact.exact_transform(sample)
        self.observed = float(
            exact.integrate(_misfit(transform, exact.basis.table, np.append(-coef, 1)))
        )
        self._grid = _Quadrature(template, degree, weight_sd, span, 4 + np.sqrt(2 * degree + 1))
        self._equations = MomentEquations(template, degree)
        self._law_noise = _law_noise(sample, self._grid, degree)
        self._n_bins = 2 ** int(np.ceil(np.log2(6 * self._grid.count)))

    @property
    def overhead(self) -> int:
        return max(self._n_bins // 4, 64)

    def of_resamples(
        self, chunks: Sequence[Rows], rng: np.random.Generator, work: Workspace
    ) -> Array:
        """Refit each resample and return its statistic."""
        misfit = self._binned_misfit(chunks, self._n_bins, work)
        if len(self._law_noise):
            misfit += rng.standard_normal((len(misfit), len(self._law_noise))) @ self._law_noise
        return self._grid.integrate(misfit)

    def refine(self, pilot: Sequence[Rows]) -> None:
        """Double the number of bins until the statistics of some `pilot` resamples settle."""
        work = Workspace()
        coarse = self._grid.integrate(self._binned_misfit(pilot, self._n_bins, work))
        while True:
            fine = self._grid.integrate(self._binned_misfit(pilot, 2 * self._n_bins, work))
            if np.mean(np.abs(coarse - fine) / np.maximum(fine, 1e-300)) < _BINNING_TOLERANCE:
                return
            if self._n_bins >= _MAX_BINS:
                break
            self._n_bins, coarse = 2 * self._n_bins, fine
        warn(
            "The resamples could not be binned finely enough, so the p-value is rough. Look for "
            "outlying values of W, lower the degree, or use method='auto'."
        )

    def _binned_misfit(self, chunks: Sequence[Rows], n_bins: int, work: Workspace) -> Array:
        grid, sums, transforms = self._grid, [], []
        for chunk in chunks:
            sums.append(self._equations.sums_to_solve(chunk, work))
            bins = work.get("bins", grid.basis.table.shape[1], len(chunk.w), n_bins)
            bins[...] = 0
            for rows in chunk.blocks(max(8192, n_bins)):
                bin_rows(rows.w, grid.basis.weighted_features(rows, work), grid.step, bins, work)
            transforms.append(transform_bins(bins, grid.count))
        theta = residual_direction(self._equations.matrices(np.concatenate(sums))[1])
        table = grid.basis.table
        recipe = (theta @ table.reshape(-1, table.shape[-1]).T).reshape(len(theta), len(table), -1)
        return np.einsum("fbt,btf->bt", np.concatenate(transforms, axis=1), recipe) / len(chunks[0])


def _misfit(transform: Array, table: Array, theta: Array) -> Array:
    """Return f(t) (ψ(t) - φ(t | β)) at each frequency."""
    return np.einsum("tf,tf->t", transform, table @ theta)


def _law_noise(sample: Sample, grid: _Quadrature, degree: int) -> Array:
    """Return a root of the variance that an estimated law adds to the misfit, through β too."""
    if not sample.stated.nudged:
        return np.empty((0, grid.count))
    equations, transform = MomentEquations(sample.head, degree), grid.exact_transform(sample)
    sums = equations.sums(sample, Workspace())
    misfits = [
        _misfit(
            transform,
            grid.basis.table_for(law),
            residual_direction(equations.matrices(sums, equations.table_for(law))[1]),
        )
        for law in (sample.head.law, *sample.nudged_laws())
    ]
    return sample.law_noise(np.array(misfits[1:]) - misfits[0])
