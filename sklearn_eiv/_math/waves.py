"""Sums of features times exp(itW): exactly, or by binning."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from .._typing import Array
from .basis import Workspace


def waves(w: Array, step: float, multiples: Sequence[int], work: Workspace) -> Array:
    """Return cos and sin of each multiple of ``step * w``, of shape (multiples, 2, ..., rows).

    `multiples` starts 0, 1, and each later one must follow from earlier ones by the
    recurrence f(a + d) = 2 cos(d) f(a) - f(a - d), which is far cheaper than a sine.
    """
    result = work.get("waves", len(multiples), 2, *w.shape)
    result[0, 0], result[0, 1] = 1, 0
    # One tangent gives both the cosine and the sine.
    cosine, sine = result[1]
    np.multiply(w, step / 2, out=sine, casting="same_kind")
    np.tan(sine, out=sine)
    np.multiply(sine, sine, out=cosine)
    cosine += 1
    np.divide(2, cosine, out=cosine)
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


def binned_transform(w: Array, values: Array, step: float, count: int, n_bins: int) -> Array:
    """Return the sums of ``values * exp(itw)`` at t = 0, step, ..., (count - 1) step.

    `w` has shape (batch, rows) and `values` (channels, batch, rows); the result is
    (channels, batch, count). `n_bins` is a power of two. Each row is shared between the two
    nearest points of a grid that wraps round at the period 2π / step, so no row is off it.
    """
    batch = len(w)
    fraction = w * (n_bins * step / (2 * np.pi))
    left = np.floor(fraction)
    fraction -= left
    index = left.astype(np.intp)
    index &= n_bins - 1
    if batch > 1:
        index += n_bins * np.arange(batch)[:, None]
    index = index.ravel()

    grid = np.empty((len(values), batch, n_bins))
    for channel, value in zip(grid, values, strict=True):
        np.multiply(value, fraction, out=left)
        whole = np.bincount(index, value.ravel(), batch * n_bins).reshape(batch, n_bins)
        right = np.bincount(index, left.ravel(), batch * n_bins).reshape(batch, n_bins)
        np.subtract(whole, right, out=channel)
        channel[:, 1:] += right[:, :-1]
        channel[:, 0] += right[:, -1]
    # Sharing a row between two points damps each frequency by a known factor, on average.
    damping = np.sinc(np.arange(count) / n_bins) ** 2
    return fft.rfft(grid, overwrite_x=True)[..., :count].conj() / damping
