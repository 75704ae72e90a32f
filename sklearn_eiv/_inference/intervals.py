"""Coefficients with their covariance, in standard units. Every interval is a contrast of these.

The degrees of freedom of a contrast follow, then simultaneous bands, and last the scatter's
interval.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from .._kernels.algebra import covariance_root, whitening
from .._model.design import Design
from .._typing import Array, Values


@dataclass(frozen=True, kw_only=True)
class Coefficients:
    """Estimates with their covariance. A contrast is a column of weights on them."""

    coef: Array
    covariance: Array
    cov_type: str
    degrees_of_freedom: float  # the most that any contrast has
    satterthwaite: Satterthwaite | None = None  # None where every contrast has that many

    def variances(self, contrasts: Array) -> Array:
        """Return the variance of each contrast, as far as the residuals show it."""
        return contrast_variances(self.covariance, contrasts)

    def are_unseen(self, contrasts: Array) -> Array:
        """Return whether each contrast rests on one cluster alone, and has no standard error."""
        if self.satterthwaite is None:
            return np.zeros(contrasts.shape[1], dtype=bool)
        return self.satterthwaite.are_unseen(contrasts)

    def std_errors(self, contrasts: Array, added: Values = 0.0) -> Array:
        """Return that of each contrast plus an independent error of variance `added`, or NaN."""
        modelled = np.sum(self.modelled_parts(contrasts) ** 2, axis=0)
        return np.sqrt(self.variances(contrasts) + modelled + added)

    def modelled_parts(self, contrasts: Array) -> Array:
        """Return the errors of each contrast that `covariance` lacks: (errors, contrasts)."""
        if self.satterthwaite is None or self.satterthwaite.unseen is None:
            return np.empty((0, contrasts.shape[1]))
        return self.satterthwaite.modelled_parts(contrasts)

    def degrees(self, contrasts: Array, added: Values = 0.0) -> Array:
        """Return the degrees of freedom of the same. What is added has the design's."""
        most = self.degrees_of_freedom
        if self.satterthwaite is None:
            return np.full(contrasts.shape[1], most)
        degrees = self.satterthwaite.degrees(contrasts, most)
        if not np.any(added):
            return degrees
        variances = self.variances(contrasts)
        own = (variances / np.maximum(variances + added, 1e-300)) ** 2
        return 1 / np.maximum(own / degrees + (1 - own) / most, 1e-300)

    def multiples(self, confidence_level: float, contrasts: Array, added: Values = 0.0) -> Array:
        """Return how many standard errors lie on each side of each one's interval."""
        degrees = self.degrees(contrasts, added) if self.satterthwaite else self.degrees_of_freedom
        return np.broadcast_to(t_multiple(confidence_level, degrees), contrasts.shape[1])

    def joint(self, contrasts: Array | None = None) -> Joint:
        """Return the law of the contrasts' Wald statistic; by default, of all coefficients'."""
        if self.satterthwaite is None:
            return Joint(1.0, self.degrees_of_freedom)
        contrasts = np.eye(len(self.coef)) if contrasts is None else contrasts
        return self.satterthwaite.joint(contrasts, self.degrees_of_freedom)


def t_multiple(confidence_level: float, degrees_of_freedom: Values) -> Array:
    """Return the two-sided quantile of Student's t."""
    return -special.stdtrit(degrees_of_freedom, (1 - confidence_level) / 2)


def contrast_variances(covariance: Array, contrasts: Array) -> Array:
    """Return c' C c for each column c."""
    return np.maximum(np.einsum("ij,ij->j", covariance @ contrasts, contrasts), 0)


# --------------------------------------------------------------------------------------------------
# Degrees of freedom for each contrast, from how few rows or clusters its variance rests on.
#
# This is Satterthwaite's approximation under a working model, after Bell and McCaffrey. A
# *unit* is a row or a cluster, and its *share* is the part of a contrast's variance that rests on
# its own residuals. The rest of the variance is pooled, and has the design's degrees of freedom.

# The most numbers that a stored fit holds for this, and that are worked on at once.
_MOST_VALUES = 2**20
# A contrast has no standard error if this fraction of its variance leaves no residual behind.
_MOST_UNSEEN = 0.05
# The plain sandwich is for comparison with other software, so its intervals stay near the usual.
_LEAST_IF_PLAIN = 8
# Heavy tails hurt samples that lack the rare large errors. One that rests on so few rows has them.
_SPARED_BY_TAILS = 3


class Joint(NamedTuple):
    """The law of a Wald statistic W on k contrasts: `factor` × W / k is F(k, `degrees`)."""

    factor: float
    degrees: float


@dataclass(frozen=True)
class Satterthwaite:
    """The covariance under the working model, and the larger units' own parts of it."""

    whole: Array
    roots: Array  # a unit's part is the sum of the outer products of its columns
    units: Array  # of each column; a unit's columns stand together
    strata: Array  # of each column; a stratum's columns stand together too
    repeats: Array  # how many times the unit of each column occurs
    is_plain: bool = False  # whether it is the sandwich, which gets no factor in a joint test
    unseen: Array | None = None  # a root of the part that some cluster alone decides
    excess_kurtosis: float = 0.0  # of the residuals that matter, from the tails of the error in x
    # A root of the covariance that a model gives to the unseen part. It serves the curve's heights,
    # unless they rest on that part by more than this fraction, as the mean of all the rows does.
    modelled: Array | None = None
    unseen_in_mean: float = 0.0

    def of(self, kept: slice) -> Satterthwaite:
        """Return the same for some of the coefficients."""
        unseen, modelled = (None if r is None else r[kept] for r in (self.unseen, self.modelled))
        whole, roots = self.whole[kept, kept], self.roots[kept]
        return replace(self, whole=whole, roots=roots, unseen=unseen, modelled=modelled)

    def unseen_fractions(self, contrasts: Array) -> Array:
        """Return the fraction of each column's variance of which the residuals say nothing."""
        if self.unseen is None:
            return np.zeros(contrasts.shape[1])
        unseen = np.sum((self.unseen.T @ contrasts) ** 2, axis=0)
        return unseen / np.maximum(contrast_variances(self.whole, contrasts), 1e-300)

    def are_unseen(self, contrasts: Array) -> Array:
        """Return whether the residuals say too little of each column's variance."""
        return self.unseen_fractions(contrasts) > _MOST_UNSEEN

    def modelled_parts(self, contrasts: Array) -> Array:
        """Return the independent errors that each column lacks; NaN if no model can give them."""
        is_height = contrasts[0] != 0
        most = _MOST_UNSEEN + np.where(is_height, self.unseen_in_mean, 0)
        parts = np.zeros((1, 1)) if self.modelled is None else self.modelled.T @ contrasts
        return np.where(self.unseen_fractions(contrasts) > most, np.nan, parts * is_height)

    def degrees(self, contrasts: Array, most: float) -> Array:
        """Return the degrees of freedom of each column of `contrasts`."""
        units = _starts(self.units)
        strata, repeats = _starts(self.strata[units]), self.repeats[units, None]
        scaled = contrasts / np.sqrt(np.maximum(contrast_variances(self.whole, contrasts), 1e-300))
        n_blocks, degrees = scaled.shape[1] * len(self.units) // _MOST_VALUES + 1, []
        for block in np.array_split(scaled, n_blocks, axis=1):
            # Only rounding passes 1.
            shares = _sums((self.roots.T @ block).clip(-1, 1) ** 2, units)
            own, squared = (_sums(repeats * shares**power, strata) for power in (1, 2))
            degrees.append(self._degrees(own.sum(axis=0), self._noise(own**2, squared), most))
        return np.concatenate(degrees)

    def joint(self, contrasts: Array, most: float) -> Joint:
        """Return Hotelling's law, matched to the total variance of the contrasts' covariance.

        The idea is Pustejovsky and Tipton's. With like clusters it is Korn and Graubard's test.
        """
        whitener, _ = whitening(contrasts.T @ self.whole @ contrasts)
        roots, k = self.roots.T @ (contrasts @ whitener), max(whitener.shape[1], 1)
        # Of a share S, tr(S)² + tr(S²) stands where one contrast has twice its square.
        traces = np.vecdot(roots, roots)
        squared = self.repeats * 2 * traces**2
        for lag in range(1, np.bincount(self.units).max(initial=0)):  # Pairs of a unit's columns.
            pairs = traces[lag:] * traces[:-lag] + np.vecdot(roots[lag:], roots[:-lag]) ** 2
            squared[lag:] += 2 * pairs * (self.units[lag:] == self.units[:-lag])
        strata = _starts(self.strata)
        parts = np.split(roots * np.sqrt(self.repeats)[:, None], strata)[1:]
        together = np.array([np.sum(part**2) ** 2 + np.sum((part.T @ part) ** 2) for part in parts])
        scale = k * (k + 1)
        noise = float(self._noise(together / scale, _sums(squared, strata) / scale))
        factor = 1.0 if self.is_plain else 1 - (k - 1) * min(noise, 1 / k)
        degrees = self._degrees(self.repeats @ traces / k, noise, most)
        return Joint(factor, max(factor * float(degrees), 1))

    def _degrees(self, own: Values, noise: Values, most: float) -> Array:
        """Return those of own parts with this sum and `_noise`, together with the pooled rest."""
        with np.errstate(divide="ignore", over="ignore"):
            degrees = 1 / (noise + np.maximum(1 - own**2, 0) / most)
        return np.minimum(np.maximum(degrees, _LEAST_IF_PLAIN if self.is_plain else 1), most)

    def _noise(self, square_of_sum: Array, sum_of_squares: Array) -> Array:
        """Return half the variance of the own parts, from their shares in each stratum.

        A stratum has as many degrees of freedom as effective units, less one for their mean.
        The variance of a square grows with the kurtosis, which takes some of those away.
        """
        units = square_of_sum / np.maximum(sum_of_squares, 1e-300)
        normal = np.sum(square_of_sum / np.maximum(units - 1, 1), axis=0)
        growth = self.excess_kurtosis / 2
        return normal * (1 + growth) / (1 + growth * np.minimum(_SPARED_BY_TAILS * normal, 1))


def _starts(labels: Array) -> Array:
    return np.flatnonzero(np.diff(labels, prepend=-1))


def _sums(values: Array, starts: Array) -> Array:
    return np.add.reduceat(values, starts) if len(starts) < len(values) else values


def most_leveraged(leverage: Array, n_terms: int) -> Array:
    """Return the places, in order, of as many columns as `Parts` keeps."""
    return np.sort(np.argsort(-leverage)[: _MOST_VALUES // n_terms])


class Parts:
    """Gathers the columns of `Satterthwaite`. Of too many, it drops those of least leverage."""

    def __init__(self) -> None:
        self._arrays: list[Array] = []
        self._n_added = 0

    def add(
        self,
        roots: Array,
        leverage: Array,
        units: Array | None = None,
        repeats: Array | None = None,
    ) -> None:
        """Take in columns. By default each is a unit of its own, which occurs once."""
        if units is None:
            units = np.arange(self._n_added, self._n_added + len(leverage))
        self._n_added += len(leverage)
        arrays = [roots, units, np.ones(len(units)) if repeats is None else repeats, leverage]
        if self._arrays:
            arrays = [np.hstack(pair) for pair in zip(self._arrays, arrays, strict=True)]
        if arrays[0].size > _MOST_VALUES:
            kept = most_leveraged(arrays[-1], len(roots))
            arrays = [values[..., kept] for values in arrays]
        self._arrays = arrays

    def gathered(
        self, whole: Array, stratum_of: Array | None = None, excess_kurtosis: float = 0.0
    ) -> Satterthwaite:
        """Return them as parts of this covariance, given each unit's stratum if there are any."""
        roots, units, repeats, _ = self._arrays
        strata = np.zeros_like(units)
        if stratum_of is not None:
            order = np.lexsort([units, stratum_of[units]])
            roots, units, repeats = roots[:, order], units[order], repeats[order]
            strata = stratum_of[units]
        return Satterthwaite(whole, roots, units, strata, repeats, excess_kurtosis=excess_kurtosis)


# --------------------------------------------------------------------------------------------------
# Simultaneous bands.


# Degrees of freedom, for SciPy's F distribution.
ALL_BUT_INFINITE = 1e10


def simultaneous_multiple(
    confidence_level: float, covariance: Array, design: Design, law: Joint
) -> float:
    """Return a multiple that covers the curve at every x, and every covariate, at once.

    Scheffé's always does. But the standardised error of one curve traces a path on a sphere,
    and the tube formula turns its length into a smaller bound.
    """
    rank, (factor, degrees), n_curve = max(design.n_free, 1), law, len(design.basis)
    multiple = float(
        np.sqrt(rank * stats.f.ppf(confidence_level, rank, min(degrees, ALL_BUT_INFINITE)))
    )
    # Beside covariates, a polynomial's few terms leave next to nothing to gain.
    if n_curve > 2 and (design.spline or len(design) == n_curve) and design.origin is None:
        # The curve's error, less the part that goes with the errors of the covariates' terms.
        others, _ = whitening(covariance[n_curve:, n_curve:])
        shared = covariance[:n_curve, n_curve:] @ others
        root = covariance_root(covariance[:n_curve, :n_curve] - shared @ shared.T)
        path, n_others = design.basis.directions().T @ root, len(design) - n_curve
        closed = design.spline is None  # A spline's two ends have slopes of their own.
        multiple = min(tube_multiple(confidence_level, degrees, path, closed, n_others), multiple)
    return float(multiple / np.sqrt(factor))


def tube_multiple(
    confidence_level: float,
    degrees_of_freedom: float,
    path: Array,
    closed: bool,
    n_others: int = 0,
) -> float:
    """Return Hotelling's bound for the largest standardised error along a path.

    The errors are ``path @ (independent standard normals)``, over an estimate of their scale. To
    any of them may be added any combination of `n_others` further normals.
    """
    degrees = min(degrees_of_freedom, ALL_BUT_INFINITE)
    path = path / np.maximum(np.linalg.norm(path, axis=1, keepdims=True), 1e-300)
    length = np.linalg.norm(np.diff(path, axis=0), axis=1).sum()

    def excess(multiple: float) -> float:
        # The chances that the others, and then with one and two more normals, reach so far.
        ranks = np.maximum(n_others + np.arange(3), 1)
        none, one, two = special.fdtrc(ranks, degrees, multiple**2 / ranks) * [n_others > 0, 1, 1]
        at_the_start = none if closed else one
        return float(at_the_start + length / np.pi * (two - none) - (1 - confidence_level))

    lowest = float(t_multiple(confidence_level, degrees))
    if excess(lowest) <= 0:
        return np.inf if closed else lowest
    # In logs: over so wide a bracket the search could run out of steps.
    return float(np.exp(optimize.brentq(lambda log: excess(np.exp(log)), np.log(lowest), 21)))


# --------------------------------------------------------------------------------------------------
# The scatter about the curve, and its interval.


@dataclass(frozen=True)
class Scatter:
    """The variance of Y about the curve at the true x, beyond `y_sd`.

    Unless a likelihood gave it, it is the mean squared residual less what the errors explain, and
    so may be negative.
    """

    variance: float
    std_error: float = 0.0  # 0 if the variance was stated
    mean_square: float = 0.0
    absorbed: float = 0.0  # how much of `variance` the fitted coefficients took, on average
    most_degrees_of_freedom: float = np.inf
    is_mean_square: bool = False  # and so has a chi-square law, which Student's t allows for
    # Of a likelihood: rising variances, and under them the signed roots of their deviances.
    profile: Array | None = None
    degrees_of_its_fit: float | None = None  # if that is another fit than the curve's

    @property
    def unbiased(self) -> float:
        """The variance with what the fit absorbed put back, and at least 0."""
        return max(self.variance + self.absorbed, 0.0)

    @property
    def expected(self) -> float:
        """The mean of its normal law, cut off at zero. It is positive wherever there is doubt."""
        if not self.std_error:
            return self.unbiased
        z = (self.variance + self.absorbed) / self.std_error
        return float(self.std_error * (z + inverse_mills(z)))

    @property
    def for_prediction(self) -> float:
        """The variance to allow a new Y. A noisy difference, it often comes out near zero."""
        if self.is_mean_square:
            return self.variance
        return max(max(self.variance, 0.0) + self.std_error, self.unbiased)

    def interval(self, confidence_level: float, degrees_of_freedom: float) -> tuple[float, float]:
        """Return limits for the variance: from its profile, or as for a scaled chi-square.

        The standard error of that is itself an estimate, with the fit's `degrees_of_freedom`.
        """
        if self.profile is not None:
            (variances, roots), z = self.profile, special.ndtri((1 + confidence_level) / 2)
            low, high = np.interp([-z, z], roots, variances, left=0, right=np.inf)
            return float(min(low, self.variance)), float(max(high, self.variance))
        if not self.std_error or not self.mean_square:
            return max(self.variance, 0.0), max(self.variance, 0.0)
        whole = self.mean_square + self.absorbed
        explained = self.mean_square - self.variance
        tail, most = (1 - confidence_level) / 2, self.most_degrees_of_freedom
        of_the_fit = min(self.degrees_of_its_fit or degrees_of_freedom, most)
        widening = special.stdtrit(of_the_fit, tail) / special.stdtrit(most, tail)
        expected = max(self.mean_square, explained)  # The true one holds what the errors explain.
        degrees = np.clip(2 * (expected / (widening * self.std_error)) ** 2, 1, most)
        low, high = whole * degrees / special.chdtri(degrees, [tail, 1 - tail])
        # Where chance has left less than the errors explain, the limit is that of no excess.
        high = max(high, explained * high / whole) if whole < explained else high
        return float(max(min(low - explained, self.variance), 0)), float(high - explained)


def inverse_mills(z: Values) -> Array:
    """Return φ(z) / Φ(z)."""
    return (2 / np.pi) ** 0.5 / special.erfcx(-z / 2**0.5)
