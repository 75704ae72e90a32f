"""A function of the normal law that keeps its digits far in the tail."""

import numpy as np
from scipy import special

from .._typing import Array, Values


def inverse_mills(z: Values) -> Array:
    """Return φ(z) / Φ(z)."""
    return (2 / np.pi) ** 0.5 / special.erfcx(-z / 2**0.5)
