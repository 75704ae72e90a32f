"""exp(itW) at multiples of one frequency, in real arithmetic.

A complex value for each frequency is *packed* along the first axis: the value at frequency zero,
which is real, and then the real and the imaginary part of each later one.
"""

from collections.abc import Sequence
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np
from scipy import fft

from .._typing import Array


def waves(w: Array, step: float, multiples: Sequence[int], dtype: Any = np.float64) -> Array:
    """Return exp(i step w) to each of the `multiples`, packed: 1, cos, sin, cos, sin, ...

    `multiples` starts 0, 1, and each later one must follow from earlier ones by the
    recurrence f(a + d) = 2 cos(d) f(a) - f(a - d), which is far cheaper than a sine.
    """
    result = np.empty((len(multiples), 2, *w.shape), dtype)
    cosine, sine = result[1]
    np.multiply(w, step, out=sine, casting="same_kind")
    if dtype == np.float32:
        np.cos(sine, out=cosine)
        np.sin(sine, out=sine)
    else:  # Double-precision sines are slow, and one tangent gives both.
        np.tan(sine / 2, out=sine)
        np.divide(2, 1 + sine * sine, out=cosine)
        sine *= cosine
        cosine -= 1

    place = {multiple: k for k, multiple in enumerate(multiples)}
    doubled: dict[int, Array] = {}
    for k in range(2, len(multiples)):
        gap = multiples[k] - multiples[k - 1]
        if gap not in doubled:
            doubled[gap] = 2 * result[place[gap], 0]
        np.multiply(result[k - 1], doubled[gap], out=result[k])
        if earlier := place[multiples[k - 1] - gap]:
            result[k] -= result[earlier]
        else:
            result[k, 0] -= 1
    packed = result.reshape(-1, *w.shape)[1:]
    packed[0] = 1
    return packed


def multiply_packed(amplitudes: Array, packed_waves: Array) -> Array:
    """Return the complex product of packed amplitudes and as many packed waves."""
    count = len(amplitudes)
    real, imaginary = amplitudes[1::2], amplitudes[2::2]
    cosine, sine = packed_waves[1:count:2], packed_waves[2:count:2]
    result = np.empty_like(amplitudes)
    result[0] = amplitudes[0]
    np.multiply(real, cosine, out=result[1::2])
    np.multiply(real, sine, out=result[2::2])
    result[1::2] -= imaginary * sine
    result[2::2] += imaginary * cosine
    return result


def pack(values: Array) -> Array:
    """Return complex values, whose first axis runs over frequencies from zero, packed."""
    packed = np.empty((2 * len(values) - 1, *values.shape[1:]))
    packed[0], packed[1::2], packed[2::2] = values[0].real, values[1:].real, values[1:].imag
    return packed


def unpack(packed: Array) -> Array:
    """Undo `pack`."""
    values = np.zeros((len(packed) // 2 + 1, *packed.shape[1:]), dtype=complex)
    values.real[0], values.real[1:], values.imag[1:] = packed[0], packed[1::2], packed[2::2]
    return values


def by_frequency(sums: Array, n_frequencies: int) -> Array:
    """Unpack (..., packed waves × copies, columns) into (frequencies, all else, columns).

    With the frequency first, one matrix product serves a whole block of resamples.
    """
    packed = sums.reshape(prod(sums.shape[:-2]), 2 * n_frequencies - 1, -1).swapaxes(0, 1)
    return unpack(packed).reshape(n_frequencies, -1, sums.shape[-1])


def as_conditions(values: Array, batch: tuple[int, ...]) -> Array:
    """Undo `by_frequency`, given the shape of the leading axes."""
    packed = pack(values).reshape(2 * len(values) - 1, prod(batch), -1).swapaxes(0, 1)
    return packed.reshape(*batch, -1, values.shape[-1])


# --------------------------------------------------------------------------------------------------
# Sums of values times exp(itW) at many frequencies, by binning and one FFT.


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
