"""Every covariance, as a function of a `Linearisation`. None asks which estimator made it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._kernels.algebra import squares, weighted, whitening
from .._model.row_variance import excess_kurtosis, variance_given_reading
from .._typing import Array
from .degrees import Parts, Shares, most_leveraged
from .jackknife import jackknife
from .leverage import NEGLIGIBLE
from .linearisation import Linearisation

COV_TYPES = ("auto", "sandwich", "small-sample")


class Covariance(NamedTuple):
    """A covariance, and what its intervals need."""

    matrix: Array
    name: str
    degrees_of_freedom: float  # the most that any contrast has
    shares: Shares | None = None  # None where every contrast has that many


def covariance_of(linear: Linearisation, scatter: float, cov_type: str) -> Covariance:
    """Return the covariance of this type. `scatter` is the variance of Y beyond its errors."""
    sample = linear.sample
    degrees = float(max(sample.sampling.degrees_of_freedom(sample.design.n_free), 1))
    by_the_bars = np.inf if sample.knows_its_noise else degrees
    if cov_type == "sandwich":
        return Covariance(linear.sandwich, cov_type, degrees, _shares_in_sandwich(linear, scatter))
    if cov_type == "auto" and linear.has_known_weights and sample.is_random_sample:
        return Covariance(_inverse_information(linear), "error bars", by_the_bars)

    shares: Shares | None
    if sample.sampling.strata is not None:
        matrix, shares = jackknife(linear, scatter)
    else:
        absorbed, shares = _absorbed_by_the_fit(linear, scatter, is_added=True)
        matrix, degrees = linear.sandwich + absorbed, by_the_bars
    if linear.bias is not None:
        matrix = matrix + linear.bias @ linear.bias.T
    if cov_type == "auto" and linear.inverse_information is not None and sample.is_random_sample:
        return Covariance(
            _larger(matrix, linear.inverse_information), "likelihood", degrees, shares
        )
    return Covariance(matrix, "small-sample", degrees, shares)


def _larger(first: Array, second: Array) -> Array:
    """Return the covariance that has the larger variance along each axis that the two share."""
    whitener, _ = whitening(first + second)
    fractions, axes = np.linalg.eigh(whitener.T @ first @ whitener)
    root = (first + second) @ whitener @ axes
    return root * np.maximum(fractions, 1 - fractions) @ root.T


def _shares_in_sandwich(linear: Linearisation, scatter: float) -> Shares | None:
    """Return the rows' shares. Clusters have the design's degrees of freedom, as is usual."""
    if linear.sample.sampling.n_clusters:
        return None
    _, shares = _absorbed_by_the_fit(linear, scatter, is_added=False)
    return shares and replace(shares, is_plain=True)


def _inverse_information(linear: Linearisation) -> Array:
    """Return the covariance if the stated errors and scatter are all the noise there is."""
    root = np.vstack([linear.tally.hat.whitener.T, linear.sample.law_noise(linear.shifts)])
    return root.T @ root


def _absorbed_by_the_fit(
    linear: Linearisation, scatter: float, is_added: bool
) -> tuple[Array | float, Shares | None]:
    """Return what the sandwich lacks, and the rows' shares in it, with or without that added.

    The sandwich takes r² for a row's squared error. If its variance is v and its leverage h, the
    expectation of that given the residuals is r² + h v. With equal variances this is unbiased, as
    HC2 is, and it needs no division by 1 - h.
    """
    sample, tally = linear.sample, linear.tally
    if tally.concentration < NEGLIGIBLE:
        return 0.0, None
    absorbed = whole = np.zeros(())
    parts, gain = Parts(), linear.gain / sample.size
    tails = size = 0.0
    for scores, leverage in linear.with_leverages():
        rows = scores.rows
        variance = variance_given_reading(rows, sample.design, linear.coef, scatter)
        roots = gain @ scores.instruments
        roots *= np.sqrt(variance)
        whole = whole + squares(roots, rows.counts)
        absorbed = absorbed + squares(roots, weighted(leverage, rows.counts))
        # A row matters through its leverage, and the more if it is noisier than most.
        noisiness = weighted(variance, rows.weights) / max(tally.mean_square, 1e-30)
        kurtosis = excess_kurtosis(rows, sample.design, linear.coef, scatter, variance)
        if kurtosis is not None:
            squared = weighted((leverage * noisiness) ** 2, rows.counts)
            tails, size = tails + squared @ kurtosis, size + squared.sum()
        (large,) = (leverage * np.maximum(noisiness, 1) > NEGLIGIBLE).nonzero()
        large = large[most_leveraged(leverage[large], len(roots))]
        roots, leverage = roots[:, large], leverage[large]
        if is_added:  # Only the fraction 1 - h of its variance then rests on its own residual.
            roots *= np.sqrt(np.maximum(1 - leverage, 0))
        parts.add(roots, leverage, repeats=None if rows.counts is None else rows.counts[large])
    return absorbed, parts.shares(whole, excess_kurtosis=tails / size if tails > 0 else 0.0)
