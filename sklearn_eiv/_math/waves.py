"""Sums of features times exp(itW): exactly, or by binning."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import fft

from .._typing import Array
from .arrays import Workspace


def waves(w: Array, step: float, multiples: Sequence[int], work: Workspace) -> Array:
    """Return cos and sin of each multiple of ``step * w``, of shape (multiples, 2, ..., rows).

    `multiples` starts 0, 1, and each later one must follow from earlier ones by the
    recurrence f(a + d) = 2 cos(d) f(a) - f(a - d), which is far cheaper than a sine.
    """
    result = work.get("waves", len(multiples), 2, *w.shape)
    result[0, 0], result[0, 1] = 1, 0
    cosine, sine = result[1]
    np.multiply(w, step, out=sine, casting="same_kind")
    if work.dtype == np.float32:
        np.cos(sine, out=cosine)
        np.sin(sine, out=sine)
    else:  # Double-precision sines are slow, and one tangent gives both.
        np.tan(sine / 2, out=sine)
        np.divide(2, 1 + sine * sine, out=cosine)
        sine *= cosine
        cosine -= 1

    place = {multiple: k for k, multiple in enumerate(multiples)}
    doubled, last_gap = work.get("doubled", *w.shape), 0
    for k in range(2, len(multiples)):
        gap = multiples[k] - multiples[k - 1]
        if gap != last_gap:
            np.multiply(result[place[gap], 0], 2, out=doubled)
            last_gap = gap
        np.multiply(result[k - 1], doubled, out=result[k])
        result[k] -= result[place[multiples[k - 1] - gap]]
    return result


def bin_rows(w: Array, values: Array, step: float, bins: Array, work: Workspace) -> None:
    """Add `values` to `bins`, sharing each row between the two grid points nearest its w.

    `w` has shape (batch, rows), `values` (channels, batch, rows) and `bins` (channels, batch,
    a power of two). The grid wraps round at the period 2π / step, so no row is off it.
    """
    _, batch, n_bins = bins.shape
    fraction = w * (n_bins * step / (2 * np.pi))
    shares = work.get("shares", 2, *w.shape)
    fraction -= np.floor(fraction, out=shares[0])
    index = work.get("index", 2, *w.shape).view(np.int64)
    index[0] = shares[0]
    np.add(index[0], 1, out=index[1])
    index &= n_bins - 1
    if batch > 1:
        index += n_bins * np.arange(batch)[:, None]
    for channel, value in zip(bins, values, strict=True):
        np.multiply(value, fraction, out=shares[1])
        np.subtract(value, shares[1], out=shares[0])
        channel += np.bincount(index.ravel(), shares.ravel(), channel.size).reshape(channel.shape)


def transform_bins(bins: Array, count: int) -> Array:
    """Return the sums of the binned values times exp(itw), at t = 0, step, 2 step, ..."""
    return fft.rfft(bins)[..., :count].conj() * _undamping(count, bins.shape[-1])


@lru_cache(maxsize=8)
def _undamping(count: int, n_bins: int) -> Array:
    """Sharing a row between two points damps each frequency by a known factor, on average."""
    return np.sinc(np.arange(count) / n_bins) ** -2.0
