"""The wave conditions of many resamples at once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._estimation.fourier.conditions import Block, WaveConditions
from ..._kernels.algebra import squares
from ..._model.rows import Rows
from ..._typing import Array


class Resampled(NamedTuple):
    """The conditions in a block of resamples, each at its own pilot estimate."""

    mean: Array
    jacobian: Array
    covariance: Array  # of the leading conditions of `mean`, about zero
    variance: Array  # of all. Past the leading ones, only a cosine's and its sine's sum holds


class ResampledConditions(WaveConditions):
    """The conditions under the law that resamples are drawn from.

    A block of resamples comes in chunks that fit in cache. The sums are taken chunk by chunk,
    and the algebra on them is done once for the block.
    """

    _is_resampled = True

    def moments(self, chunks: Sequence[Rows]) -> Array:
        """Return `Observed.moments` for each resample."""
        sums = [self._sums(self._blocks_of(chunk))[0] for chunk in chunks]
        return self._moments(np.concatenate(sums) / len(chunks[0]), self._table)

    def at_pilots(self, chunks: Sequence[Rows], dtype: Any, all_covariances: bool) -> Resampled:
        """Return each resample's conditions at its own pilot estimate.

        Unless `all_covariances` are wanted, the high frequencies only get their variances,
        which need no product with a wave.
        """
        size, kept, firsts = len(chunks[0]), [], []
        for chunk in chunks:
            kept.append(self._blocks_of(chunk, dtype))
            firsts.append(self._sums(kept[-1]))
        sums, feature_squares = map(np.concatenate, zip(*firsts, strict=True))
        moments = self._moments(sums / size, self._table)
        theta = self._pilot(moments, feature_squares)
        mixes = np.tensordot(theta, self._packed_table, (1, 2)).astype(dtype)

        n_leading, n_waves = self.n_low, 2 * self.frequencies.n_low - 1
        if all_covariances or self.projects or self.n_copies > 1:
            n_leading, n_waves = moments.shape[1], mixes.shape[1]
        covariance = np.zeros((len(theta), n_leading, n_leading))
        high, start = mixes[:, n_waves:].astype(float), 0
        # Sums of squares lose the digits of a tiny noise, which is what double precision is for.
        from_sums = dtype == np.float32
        variance = np.vecdot(high @ feature_squares, high) * from_sums
        for chunk, blocks in zip(chunks, kept, strict=True):
            these = slice(start, start := start + len(chunk.w))
            for block in blocks:
                low = self._amplitudes(block, mixes[these, :n_waves])
                covariance[these] += squares(self._scores(block, low))
                if not from_sums:
                    amplitudes = self._amplitudes(block, high[these])
                    variance[these] += np.vecdot(amplitudes, amplitudes).T
        variance = np.hstack([covariance.diagonal(axis1=1, axis2=2), variance])
        mean = (moments @ theta[..., None])[..., 0]
        return Resampled(mean, moments[..., :-1], covariance / size**2, variance / size**2)

    def _blocks_of(self, chunk: Rows, dtype: Any = np.float64) -> list[Block]:
        parts = [chunk] if self.projects else chunk.blocks()
        return [self._block(rows, dtype) for rows in parts]
