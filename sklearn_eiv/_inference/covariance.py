"""Every covariance, as a function of a `Linearisation`. None asks which estimator made it.

All start from Huber and White's sandwich, which allows for heteroscedastic residuals.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._kernels.algebra import covariance_root, squares, total, weighted, whitening
from .._kernels.resources import FEWER_TERMS, require_room
from .._model.rows import BLOCK
from .._model.variance import excess_kurtosis, variance_given_reading
from .._typing import Array
from .intervals import Coefficients, Parts, Satterthwaite, most_leveraged
from .linearisation import NEGLIGIBLE, Linearisation

COV_TYPES = ("auto", "sandwich", "small-sample")
# York's standard errors are the published ones, so they stay while Fuller's are at most so many
# times as large. An interval of 95% then covers 93%.
_NEAR_ENOUGH = 1.08


def with_covariance(linear: Linearisation, scatter: float, cov_type: str) -> Coefficients:
    """Return the estimate with this type of covariance. `scatter` is var Y beyond its errors."""
    sample = linear.sample
    degrees = float(max(sample.sampling.degrees_of_freedom(sample.design.n_free), 1))
    by_the_bars = np.inf if sample.knows_its_noise else degrees
    may_trust_the_model, satterthwaite = cov_type == "auto" and sample.is_random_sample, None

    if cov_type == "sandwich":
        matrix = linear.sandwich
        if not sample.sampling.n_clusters:  # Those have the design's degrees of freedom.
            _, satterthwaite = _absorbed_by_the_fit(linear, scatter, is_added=False)
            satterthwaite = satterthwaite and replace(satterthwaite, is_plain=True)
    elif may_trust_the_model and linear.has_known_weights:
        root = np.vstack([_from_the_bars(linear).T, sample.law_noise(linear.shifts)])
        matrix, cov_type, degrees = root.T @ root, "error bars", by_the_bars
    else:
        if sample.sampling.strata is not None:
            matrix, satterthwaite = jackknife(linear, scatter)
        else:
            absorbed, satterthwaite = _absorbed_by_the_fit(linear, scatter, is_added=True)
            matrix, degrees = linear.sandwich + absorbed, by_the_bars
        if linear.bias is not None:
            matrix = matrix + linear.bias @ linear.bias.T
        cov_type = "small-sample"
        if may_trust_the_model and linear.inverse_information is not None:
            matrix, cov_type = _larger(matrix, linear.inverse_information), "likelihood"
    return Coefficients(
        coef=linear.coef,
        covariance=(matrix + matrix.T) / 2,
        cov_type=cov_type,
        degrees_of_freedom=degrees,
        satterthwaite=satterthwaite,
    )


def _from_the_bars(linear: Linearisation) -> Array:
    """Return a root of York's covariance; or of Fuller's, in any direction where that is too small.

    York's inverts the information at the adjusted points, which their own errors overstate.
    Fuller's (1987) is the sandwich of that information between the scores' true Jacobians.
    """
    whitener = linear.sums.hat.whitener
    whitened = np.linalg.pinv(whitener)
    ratios, axes = np.linalg.eigh(whitened @ linear.bread @ whitened.T / linear.sample.size)
    ratios = np.abs(ratios)
    return whitener @ axes * np.clip(1 + 2 * (ratios - _NEAR_ENOUGH), 1, np.maximum(ratios, 1))


def _larger(first: Array, second: Array) -> Array:
    """Return the covariance that has the larger variance along each axis that the two share."""
    whitener, _ = whitening(first + second)
    fractions, axes = np.linalg.eigh(whitener.T @ first @ whitener)
    root = (first + second) @ whitener @ axes
    return root * np.maximum(fractions, 1 - fractions) @ root.T


def _absorbed_by_the_fit(
    linear: Linearisation, scatter: float, is_added: bool
) -> tuple[Array | float, Satterthwaite | None]:
    """Return what the sandwich lacks, and each row's part in it, with or without that added.

    The sandwich takes r² for a row's squared error. If its variance is v and its leverage h, the
    expectation of that given the residuals is r² + h v. With equal variances this is unbiased, as
    HC2 is, and it needs no division by 1 - h.
    """
    sample, sums = linear.sample, linear.sums
    if sums.concentration < NEGLIGIBLE:
        return 0.0, None
    absorbed = whole = np.zeros(())
    parts, bread = Parts(), linear.bread / sample.size
    tails = size = 0.0
    for scores, leverage in linear.with_leverages():
        rows = scores.rows
        variance = variance_given_reading(rows, sample.design, linear.coef, scatter)
        roots = bread @ scores.instruments
        roots *= np.sqrt(variance)
        whole = whole + squares(roots, rows.counts)
        absorbed = absorbed + squares(roots, weighted(leverage, rows.counts))
        # A row matters through its leverage, and the more if it is noisier than most.
        noisiness = weighted(variance, rows.weights) / max(sums.mean_square, 1e-30)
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
    return absorbed, parts.gathered(whole, excess_kurtosis=tails / size if tails > 0 else 0.0)


# --------------------------------------------------------------------------------------------------
# The jackknife by cluster, linearised so that nothing is refitted. Without strata it is CR3.
#
# In strata without clusters, each occurrence of a row is a cluster.

# An eigenvalue of a cluster's leverage that is this near to 0 or to 1 is that, but for rounding.
_ROUNDING = 1e-7


def jackknife(linear: Linearisation, scatter: float) -> tuple[Array, Satterthwaite]:
    """Return the covariance from leaving out one cluster at a time, and each cluster's part in it.

    A cluster's leverage P is its rows' part of the whitened sum of squares. Leaving it out, and
    raising the weights of the others in its stratum to make up for it, moves the estimate by
    (I - P̄) (I - P)⁻¹ times its part in the sandwich, where P̄ is the mean over the stratum.
    """
    sample, whitener = linear.sample, linear.sums.hat.whitener
    strata, n_own = np.asarray(sample.sampling.strata), len(sample.error.from_rows)
    repeats = np.ones(len(strata)) if sample.sampling.repeats is None else sample.sampling.repeats
    influence = linear.bread @ linear.sums.totals.units(linear.changes[:n_own])
    plain = np.linalg.lstsq(whitener, influence)[0]
    cluster, vectors, values = _eigenvectors(linear)

    # Where a cluster alone decides a direction, it leaves no residual there to be scaled up.
    is_alone = values > 1 - _ROUNDING
    growth = values / np.where(is_alone, np.inf, 1 - values)
    moves, roots = plain.copy(), vectors * np.sqrt(values)
    np.add.at(moves.T, cluster, (vectors * growth * np.vecdot(vectors.T, plain.T[cluster])).T)
    by_stratum = _groups(strata)
    for own in _groups(strata[cluster]):
        members = by_stratum[strata[cluster[own[0]]]]
        fractions = repeats[cluster[own]] / repeats[members].sum()
        factors = [roots[:, own] * fractions, roots[:, own].T, moves[:, members]]
        moves[:, members] -= np.linalg.multi_dot(factors)
    matrix = squares(influence + whitener @ (moves - plain), repeats) + _of_the_law(linear)

    parts, large = Parts(), (values > NEGLIGIBLE) & ~is_alone
    parts.add(whitener @ roots[:, large], values[large], cluster[large], repeats[cluster[large]])
    satterthwaite = parts.gathered(whitener @ whitener.T, strata)
    if is_alone.any():  # A cluster's own effect weighs the more, the more rows share it.
        sizes = np.bincount(np.asarray(sample.raw.cluster), sample.raw.mass)
        excess = np.maximum(sizes[cluster[is_alone]] / np.median(sizes[sizes > 0]), 1)
        alone = vectors[:, is_alone]
        satterthwaite = replace(satterthwaite, unseen=whitener @ alone * np.sqrt(excess))
        satterthwaite = _with_a_model(satterthwaite, linear, scatter, matrix, alone)
    return matrix, satterthwaite


def _with_a_model(
    satterthwaite: Satterthwaite, linear: Linearisation, scatter: float, matrix: Array, alone: Array
) -> Satterthwaite:
    """Add a variance for the whitened directions that clusters decide alone.

    If every cluster has a level of its own, that holds all that its rows share, and they are
    otherwise independent. If only some have, they are taken to vary as the others do.
    """
    sample, hat = linear.sample, linear.sums.hat
    bread = np.linalg.lstsq(hat.whitener.T, alone)[0].T @ linear.bread / sample.size
    mean = noise = np.zeros(())
    for scores in linear.scores():
        rows = scores.rows
        variance = variance_given_reading(rows, sample.design, linear.coef, scatter)
        mean = mean + total(hat.design.row(rows), rows.mass)
        noise = noise + squares(bread @ scores.instruments, weighted(variance, rows.counts))
    whitened = hat.whitener.T @ mean
    seen = whitened @ whitened - np.sum((whitened @ alone) ** 2)
    if seen < 1e3 * _ROUNDING * (whitened @ whitened):
        root = hat.whitener @ alone @ covariance_root(noise)
        return replace(satterthwaite, modelled=root, unseen_in_mean=np.inf)
    root = hat.whitener @ alone * np.sqrt(mean @ matrix @ mean / seen)
    fraction = float(satterthwaite.unseen_fractions(mean[:, None])[0])
    return replace(satterthwaite, modelled=root, unseen_in_mean=fraction)


def _of_the_law(linear: Linearisation) -> Array:
    """Return the part of the error's own uncertainty that the clusters' totals do not show.

    A cluster with the fraction f of the evidence on the error absorbs that fraction of its own
    variance. So if one cluster has all the replicates, its total shows none.
    """
    sample, raw = linear.sample, linear.sample.raw
    by_row, outside = np.split(sample.law_noise(linear.shifts), [len(sample.error.from_rows)])
    if raw.influence is None or not sample.sampling.n_clusters:
        return outside.T @ outside
    squared = weighted(np.sum(raw.influence**2, axis=0), raw.counts)
    evidence = np.bincount(np.asarray(raw.cluster), squared)
    fractions = evidence / max(evidence.sum(), 1e-300)
    return outside.T @ outside + (fractions @ fractions) * (by_row.T @ by_row)


def _eigenvectors(linear: Linearisation) -> tuple[Array, Array, Array]:
    """Return the eigenvectors of all the leverages in columns, with their clusters and values."""
    hat = linear.sums.hat
    width = hat.whitener.shape[1]
    found = [(np.empty(0, np.intp), np.empty((0, width)), np.empty(0))]
    for clusters, index in _clusters_by_size(linear):
        rows = linear.take(index.ravel())
        mass = rows.mass if linear.sample.sampling.n_clusters else rows.weights
        terms = weighted(hat.whitened(rows), None if mass is None else np.sqrt(mass))
        stack = terms.reshape(width, *index.shape).transpose(1, 2, 0)
        _, singular, vectors = np.linalg.svd(stack, full_matrices=False)
        kept = singular**2 > _ROUNDING**2
        found.append((clusters[kept.nonzero()[0]], vectors[kept], singular[kept] ** 2))
    cluster, vectors, values = map(np.concatenate, zip(*found, strict=True))
    return cluster, vectors.T, values


def _clusters_by_size(linear: Linearisation) -> Iterator[tuple[Array, Array]]:
    """Yield batches of equally large clusters, and their rows. Negligible ones are left out."""
    matters, cluster = linear.sums.cluster_leverage > NEGLIGIBLE, linear.sample.raw.cluster
    (rows,) = matters[cluster].nonzero()
    labels = np.asarray(cluster)[rows]
    sizes = np.bincount(labels, minlength=len(matters))
    width = len(linear.bread)
    require_room("The jackknife", (int(np.minimum(sizes, width).sum()), width), FEWER_TERMS)
    rows, starts = rows[np.argsort(labels, kind="stable")], np.cumsum(sizes) - sizes
    for size in np.unique(sizes[matters]):
        alike = np.flatnonzero(sizes == size)
        for batch in np.array_split(alike, min(len(alike) * size // BLOCK + 1, len(alike))):
            yield batch, rows[starts[batch, None] + np.arange(size)]


def _groups(labels: Array) -> list[Array]:
    """Return the places of each distinct label, in the labels' order."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []
