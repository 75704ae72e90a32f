"""The centres and scales of a sample, found in blocks so that no copy is made."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._kernels.algebra import squares, total, triangular_whitening, weighted
from .._kernels.ordering import are_tied
from .._kernels.resources import even_places
from .._typing import Array

_BLOCK = 2**15
_MOST_ROUNDS = 50
# Squares of values with a wider or narrower range are taken in units of that range.
_SAFE_RANGE = 1e100


class Spread(NamedTuple):
    """Where a column lies. The sd of a constant column is exactly zero."""

    mean: float
    sd: float
    low: float
    high: float

    @property
    def scale(self) -> float:
        """A unit that is never zero."""
        return self.sd or abs(self.mean) or 1.0


def spread_of(values: Array, counts: Array | None) -> Spread:
    """Return the mean, the sd with divisor n, and the range."""
    low, high = float(values.min()), float(values.max())
    if are_tied(low, high):
        return Spread(low, 0.0, low, high)
    size = len(values) if counts is None else counts.sum()
    centre = total(values, counts) / size
    unit = 1.0 if _SAFE_RANGE**-1 < high - low < _SAFE_RANGE else high - low
    first = second = 0.0
    for rows in even_places(len(values), _BLOCK):
        block = values[rows] - centre
        if unit != 1:
            block *= 1 / unit
        counted = block if counts is None else block * counts[rows]
        first += np.einsum("i->", counted) / size
        second += float(counted @ block) / size
    sd = unit * np.sqrt(max(second - first**2, 0))
    return Spread(float(centre + unit * first), float(sd), low, high)


def relevance(values: Array, sd: Array | None, counts: Array | None) -> Array | None:
    """Return each row's weight in a spread that a few wide bars must not decide; None for ones.

    It is 1 up to a bar as wide as that spread, and falls as the bar's fourth power beyond, so
    that a reading adds the less to the variance the wider its bar. The two are found in turn.
    """
    if sd is None or sd.min() == sd.max():
        return None
    spread, weights = float(np.quantile(sd[sd > 0], 0.25)), None
    for _ in range(_MOST_ROUNDS):
        if spread >= sd.max():
            return None
        weights = (spread / np.maximum(sd, spread)) ** 4
        wider = spread_of(values, weighted(weights, counts)).sd
        if wider <= spread * (1 + 1e-9):
            break
        spread = wider
    return weights


class Whitening(NamedTuple):
    """A map from the exact covariates to uncorrelated ones, which drops any redundancy."""

    centre: Array
    matrix: Array
    constant: Array | None  # as `Units` has it
    confounded: Array  # whether the data cannot tell the intercept's coefficient, and each one's


def whiten_covariates(z: Any, counts: Array | None, intercept: bool) -> Whitening:
    """Return the whitening. With no intercept, centring must not bring one in."""
    count = z.shape[0]
    if not count:
        none = np.empty(0)
        return Whitening(
            none, np.empty((0, 0)), None if intercept else none, np.zeros(1, dtype=bool)
        )
    centre, scale, correlation = (_sparse_moments if sparse.issparse(z) else _moments)(z, counts)
    independent, redundant = _directions(correlation)
    matrix = independent.T / scale
    # Each redundant mix of the covariates is the same in every row: this number.
    levels = (centre / scale) @ redundant
    makes_constant = bool(
        np.abs(levels).max(initial=0) > 1e-6 * max(np.abs(centre / scale).max(), 1)
    )
    constant = None if intercept else np.zeros(count)
    if makes_constant and not intercept:
        mix = redundant @ levels / (levels @ levels)
        constant, redundant = mix / scale, redundant - np.outer(mix, levels)
    elif not intercept and len(matrix):
        # About zero, the whitened covariates have second moments I + aa'.
        a = matrix @ centre
        root = np.sqrt(1 + a @ a)
        matrix, centre = matrix - np.outer(a, a @ matrix) / (root * (root + 1)), np.zeros(count)
    involved = np.abs(redundant).max(axis=1, initial=0) > 1e-4
    return Whitening(centre, matrix, constant, np.r_[intercept and makes_constant, involved])


def _directions(correlation: Array) -> tuple[Array, Array]:
    """Return the mixes that vary, each with variance 1, and a basis of those that do not."""
    if quick := triangular_whitening(correlation):
        return quick[0], np.empty((len(correlation), 0))
    values, vectors = np.linalg.eigh(correlation)
    kept = values > 1e-12
    return vectors[:, kept] / np.sqrt(values[kept]), vectors[:, ~kept]


def left_by_covariates(
    values: Array, z: Any, centre: Array, whitening: Array, weights: Array | None
) -> Array:
    """Return the covariance of centred `values` that covariates with this `Whitening` leave."""
    size = values.shape[1]
    chances = np.full(size, 1 / size) if weights is None else weights / weights.sum()
    covariances, means = whitening @ (z @ (chances * values).T), whitening @ (z @ chances - centre)
    # With no intercept they are white about zero, so that their covariance is I - means means'.
    along = means @ covariances
    explained = covariances.T @ covariances + np.outer(along, along) / max(1 - means @ means, 1e-12)
    return squares(values, chances) - explained


def _moments(z: Array, counts: Array | None) -> tuple[Array, Array, Array]:
    """Return the covariates' means, scales and correlations."""
    spreads = [spread_of(column, counts) for column in z]
    centre, scale = np.array([(spread.mean, spread.scale) for spread in spreads]).T
    sums = np.zeros((len(z), len(z)))
    for rows in even_places(z.shape[1], max(4 * _BLOCK // len(z), 1024)):
        block = (z[:, rows] - centre[:, None]) / scale[:, None]
        sums += squares(block, None if counts is None else counts[rows])
    return centre, scale, sums / (z.shape[1] if counts is None else counts.sum())


def _sparse_moments(z: Any, counts: Array | None) -> tuple[Array, Array, Array]:
    """Return the same. A column that is mostly zeros loses no digits for want of centring."""
    chances = np.full(z.shape[1], 1 / z.shape[1]) if counts is None else counts / counts.sum()
    centre = z @ chances
    covariance = ((z * chances) @ z.T).toarray() - np.outer(centre, centre)
    # A column that is seldom zero, such as a year, is centred before it is multiplied.
    for k in np.flatnonzero(covariance.diagonal() < centre**2):
        centred = z[[k]].toarray()[0] - centre[k]
        centred -= chances @ centred
        covariance[k] = covariance[:, k] = z @ (chances * centred)
        covariance[k, k] = chances @ centred**2
    varies = covariance.diagonal() > 1e-26 * centre**2
    scale = np.where(
        varies, np.sqrt(np.abs(covariance.diagonal())), np.where(centre, abs(centre), 1)
    )
    return centre, scale, covariance * np.outer(varies / scale, varies / scale)
