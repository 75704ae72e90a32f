"""exp(itW) at multiples of one frequency, in real arithmetic.

A complex value for each frequency is *packed* along the first axis: the value at frequency zero,
which is real, and then the real and the imaginary part of each later one.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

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
