"""Random variables of mean 0 and variance 1."""

import numpy as np


def uniform(rng, size):
    return rng.uniform(-(3**0.5), 3**0.5, size)


def normal(rng, size):
    return rng.standard_normal(size)


def laplace(rng, size):
    return rng.laplace(0, 0.5**0.5, size)


def skewed(rng, size):
    return (rng.gamma(4, size=size) - 4) / 2


def mixed(first, second, share):
    """Return a variable of variance 1 that has correlation `share` with the first."""
    return share * first + np.sqrt(1 - share**2) * second
