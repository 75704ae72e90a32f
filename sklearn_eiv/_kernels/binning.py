"""Sums of values times exp(itW) at many frequencies, by binning and one FFT."""

from functools import lru_cache

import numpy as np
from scipy import fft

from .._typing import Array


def bin_rows(w: Array, values: Array, step: float, bins: Array) -> None:
    """Add `values` to `bins`, sharing each row between the two grid points nearest its w.

    `w` has shape (batch, rows), `values` (channels, batch, rows) and `bins` (channels, batch,
    a power of two). The grid wraps round at the period 2π / step, so no row is off it.
    """
    _, batch, n_bins = bins.shape
    fraction = w * (n_bins * step / (2 * np.pi))
    parts = np.empty((2, *w.shape))
    fraction -= np.floor(fraction, out=parts[0])
    index = np.empty((2, *w.shape), np.int64)
    index[0] = parts[0]
    np.add(index[0], 1, out=index[1])
    index &= n_bins - 1
    if batch > 1:
        index += n_bins * np.arange(batch)[:, None]
    for channel, value in zip(bins, values, strict=True):
        np.multiply(value, fraction, out=parts[1])
        np.subtract(value, parts[1], out=parts[0])
        channel += np.bincount(index.ravel(), parts.ravel(), channel.size).reshape(channel.shape)


def transform_bins(bins: Array, count: int) -> Array:
    """Return the sums of the binned values times exp(itw), at t = 0, step, 2 step, ..."""
    return fft.rfft(bins)[..., :count].conj() * _undamping(count, bins.shape[-1])


@lru_cache(maxsize=8)
def _undamping(count: int, n_bins: int) -> Array:
    """Sharing a row between two points damps each frequency by a known factor, on average."""
    return np.sinc(np.arange(count) / n_bins) ** -2.0
