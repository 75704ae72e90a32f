"""The small-sample covariance: moderated row variances, or a jackknife by cluster."""

from collections.abc import Callable, Iterable

import numpy as np

from .._kernels.algebra import squares, weighted, whitening
from .._model.rows import product
from .._model.sample import Sample
from .._model.sampling import Totals, add_by_cluster
from .._typing import Array
from .estimate import Influence, Solution
from .row_variances import RowModel

# How many degrees of freedom the model's variance for a row is worth against the residuals of
# the 1 / leverage rows that share its direction. With fewer, a dummy on two rows is significant
# too often; with more, noise that changes with x is missed.
_BORROWED_DEGREES = 4
# Where the stated errors explain all the residuals, the variance is as good as known. It is only
# given this multiple of the degrees of freedom, since small residuals may also be chance.
_KNOWN_MULTIPLE = 10
# Terms of the series for (1 - leverage)⁻¹ in the jackknife by cluster. It stays finite where a
# cluster alone decides a coefficient.
_JACKKNIFE_TERMS = 3


def small_sample(sample: Sample, solution: Solution) -> tuple[Array, float]:
    """Return a covariance that allows for leverage, and a multiple of the degrees of freedom."""
    blocks = solution.blocks
    if len(sample) * len(sample.design) < 2**18:  # Few enough to keep between the passes.
        blocks = list(blocks()).copy
    if sample.sampling.n_clusters:
        return _jackknife_by_cluster(sample, solution, blocks), 1.0
    return _moderated(sample, solution, blocks)


def _moderated(
    sample: Sample, solution: Solution, blocks: Callable[[], Iterable[Influence]]
) -> tuple[Array, float]:
    """Return the sandwich of moderated row variances.

    A row of leverage h has variance v under the model, and a squared residual r² of expectation
    e, of which the part s is its own noise. Its variance is taken as v (s r² / e + νh) / (s + νh).
    That is r² at low leverage, and v at a leverage of 1, where the residual says nothing.
    """
    model = RowModel(sample, solution, blocks)
    variance, expected = model.fitted()
    seen, prior = model.own_part(variance, expected), _BORROWED_DEGREES * np.abs(model.leverage)
    trust = seen / np.maximum(seen + prior, 1e-300)
    own = trust * np.divide(variance, expected, out=np.ones_like(trust), where=expected > 0)

    totals, borrowed, start = Totals(sample.sampling), np.zeros(()), 0
    for block in blocks():
        these = slice(start, start := start + len(block.rows))
        totals.add(block.rows, block.influence * np.sqrt(own[these]))
        weights = product(block.rows.counts, ((1 - trust) * variance)[these])
        borrowed = borrowed + squares(block.sensitivity / sample.size, weights)
    matrix = sample.covariance(totals, solution.shifts, centred=False) + borrowed
    if solution.unmodelled:
        matrix += solution.unmodelled * (_at_least(matrix, solution.sandwich()) - matrix)
    if model.floor is None:
        return matrix, 1.0
    matrix = _at_least(matrix, model.floor)
    whitener, _ = whitening(matrix)
    known = np.sum(whitener * (model.floor @ whitener)) / max(whitener.shape[1], 1)
    return matrix, 1 / max(1 - known**2, 1 / _KNOWN_MULTIPLE)


def _at_least(matrix: Array, floor: Array) -> Array:
    """Return a covariance that is, in every direction, the larger of the two."""
    both = matrix + floor
    whitener, _ = whitening(both)
    shares, vectors = np.linalg.eigh(whitener.T @ matrix @ whitener)
    root = both @ whitener @ vectors
    return (root * np.maximum(shares, 1 - shares)) @ root.T


def _jackknife_by_cluster(
    sample: Sample, solution: Solution, blocks: Callable[[], Iterable[Influence]]
) -> Array:
    """Return the covariance from leaving out one cluster at a time, by linearisation.

    Without a cluster the estimate moves by d = ψ + L d, where ψ is its influence and L its
    leverage: its rows' residuals are then larger by their terms times d.
    """
    sampling = sample.sampling
    moves = np.zeros((len(solution.coef), sampling.n_clusters))
    for _ in range(_JACKKNIFE_TERMS):
        earlier, moves, totals = moves / sample.size, np.zeros_like(moves), Totals(sampling)
        for rows, influence, sensitivity, terms, _ in blocks():
            left_out = influence + sensitivity * np.sum(terms * earlier[:, rows.cluster], axis=0)
            add_by_cluster(moves, rows, weighted(left_out, rows.counts))
            # The totals will scale by m / (m - 1), and a jackknife by its inverse.
            totals.add(rows, left_out * (1 - 1 / sampling.n_clusters))
    return sample.covariance(totals, solution.shifts)
