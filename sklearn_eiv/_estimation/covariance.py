"""The small-sample covariance, when it is needed, and degrees of freedom."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from .._kernels.algebra import horner, squares, total, weighted, whitening
from .._model.design import Design, derivative_of
from .._model.rows import Rows, product
from .._model.sample import Sample
from .._model.sampling import Totals, add_by_cluster
from .._typing import Array
from .estimate import Influence, Solution

# The plain sandwich serves from this many rows for each coefficient, or this many clusters less
# strata, unless one row or one cluster has a high leverage.
_ENOUGH_ROWS, _ENOUGH_CLUSTERS = 30, 30
_HIGH_ROW, _HIGH_CLUSTER = 0.2, 0.25
# A dummy that marks a dozen rows or fewer gives each this leverage, and this multiple of the mean.
_RARE_LEVEL, _RARE_MULTIPLE = 0.08, 5
# How many degrees of freedom the model's variance for a row is worth against the residuals of
# the 1 / leverage rows that share its direction. With fewer, a dummy on two rows is significant
# too often; with more, noise that changes with x is missed.
_BORROWED_DEGREES = 4
# Where the stated errors explain all the residuals, the variance is as good as known. It is only
# given this multiple of the degrees of freedom, since small residuals may also be chance.
_KNOWN_MULTIPLE = 3
# Fewer degrees of freedom than this, from the tails alone, made intervals needlessly wide.
_FEWEST_FROM_TAILS = 8
# Terms of the series for (1 - leverage)⁻¹ in the jackknife by cluster. It stays finite where a
# cluster alone decides a coefficient.
_JACKKNIFE_TERMS = 3


class Covariance(NamedTuple):
    """A covariance of the coefficients, with its name and its degrees of freedom."""

    matrix: Array
    name: str
    degrees_of_freedom: float


class Leverage:
    """Gathers the largest leverages, block by block. `frame` whitens the terms."""

    def __init__(self, sample: Sample, frame: Array) -> None:
        self._frame, self._size = np.ascontiguousarray(frame.T), sample.size
        self._of_clusters = np.zeros((1, sample.sampling.n_clusters))
        self.of_row = self.of_covariates = 0.0

    @property
    def of_cluster(self) -> float:
        """The largest sum over a cluster."""
        return float(self._of_clusters.max(initial=0))

    def add(self, rows: Rows, terms: Array) -> None:
        """Take in a block of rows."""
        leverage = self._leverage(self._frame @ terms, rows.weights)
        self.of_row = max(self.of_row, leverage.max() / self._size)
        if len(rows.z):
            largest = self._leverage(rows.z, rows.survey).max() / self._size
            self.of_covariates = max(self.of_covariates, largest)
        if self._of_clusters.size:
            add_by_cluster(
                self._of_clusters, rows, weighted(leverage, rows.counts)[None] / self._size
            )

    @staticmethod
    def _leverage(whitened: Array, weights: Array | None) -> Array:
        return weighted(np.einsum("ij,ij->j", whitened, whitened), weights)


def sandwich_falls_short(sample: Sample, leverage: Leverage) -> bool:
    """Return whether too few rows or clusters stand behind some coefficient."""
    sampling, q = sample.sampling, sample.design.n_free
    if sampling.n_clusters:
        few = sampling.degrees_of_freedom(q) < _ENOUGH_CLUSTERS
        return few or leverage.of_cluster > _HIGH_CLUSTER
    rare = leverage.of_covariates > max(_RARE_LEVEL, _RARE_MULTIPLE * q / sample.size)
    return bool(sample.size < _ENOUGH_ROWS * q or leverage.of_row > _HIGH_ROW or rare)


def tail_degrees_of_freedom(sample: Sample, effective_rows: float, error_share: float) -> float:
    """Return degrees of freedom from the tails of the scores of the highest power.

    A sandwich that rests on a few large scores is itself noisy. In the spirit of Satterthwaite,
    this is three times the effective number of rows, which for normal scores is all of them.
    An error with heavier tails than the normal's has rare scores that most samples lack, so it
    lowers the figure further, by its `error_share` of the squared residual.
    """
    most = sample.sampling.degrees_of_freedom(sample.design.n_free)
    if sample.sampling.n_clusters:
        return max(most, 1)
    exponent = sample.design.degree * min(max(error_share, 0), 1)
    hidden = max(sample.error_kurtosis / 3, 1) ** exponent
    return float(max(min(max(3 * effective_rows / hidden, _FEWEST_FROM_TAILS), most), 1))


def residual_variances(rows: Rows, design: Design, coef: Array, scatter: float) -> Array:
    """Return the variance of each row's residual, to first order in the errors."""
    slope = horner(rows.w, derivative_of(design.polynomial(coef, rows)))
    own, with_u = rows.error_moments(np.append(-coef[design.noisy], 1), scatter)
    return np.maximum(own - 2 * slope * with_u + slope**2 * rows.law.variance_at(rows.w), 0)


def small_sample(sample: Sample, solution: Solution, degrees_of_freedom: float) -> Covariance:
    """Return a covariance that allows for leverage."""
    blocks = solution.blocks
    if len(sample) * len(sample.design) < 2**18:
        blocks = list(blocks()).copy
    if sample.sampling.n_clusters:
        matrix, multiple = _jackknife_by_cluster(sample, solution, blocks), 1.0
    else:
        matrix, multiple = _moderated(sample, solution, blocks)
    return Covariance((matrix + matrix.T) / 2, "small-sample", degrees_of_freedom * multiple)


def _moderated(
    sample: Sample, solution: Solution, blocks: Callable[[], Iterable[Influence]]
) -> tuple[Array, float]:
    """Return the sandwich of moderated row variances, and a multiple of its degrees of freedom.

    A row of leverage h has a squared residual r² of expectation e under the model, in which its
    variance is v. Its variance is taken as v (r² + νhv) / (e + νhv). That is r² at low leverage,
    and the model's v at a leverage of 1, where the residual says nothing.
    """
    size, counts = sample.size, sample.raw.counts
    model = _RowModel(sample, solution.coef, blocks)
    scatter = model.estimate_scatter(counts) if sample.scatter is None else sample.scatter
    variance = model.stated + scatter
    prior = _BORROWED_DEGREES * np.clip(model.leverage, 0, 1) * variance
    denominator = model.expected_squares(scatter) + prior
    own = np.divide(variance, denominator, out=np.ones_like(prior), where=denominator > 0)

    totals, borrowed, start = Totals(sample.sampling), np.zeros(()), 0
    for block in blocks():
        these = slice(start, start := start + len(block.rows))
        totals.add(block.rows, block.influence * np.sqrt(own[these]))
        weights = product(block.rows.counts, (own * prior)[these])
        borrowed = borrowed + squares(block.sensitivity / size, weights)
    matrix = sample.covariance(totals, solution.shifts, centred=False) + borrowed
    if sample.raw.y_sd is None and sample.scatter is None:
        return matrix, 1.0
    floor = model.from_stated + (sample.scatter or 0) * model.from_unit_scatter
    matrix = _at_least(matrix, floor)
    frame, _ = whitening(matrix)
    known_share = np.linalg.eigvalsh(frame.T @ floor @ frame).min(initial=1)
    return matrix, 1 / max(1 - known_share, 1 / _KNOWN_MULTIPLE)


class _RowModel:
    """The model in which a row's variance is what its errors imply, plus a constant scatter."""

    def __init__(
        self, sample: Sample, coef: Array, blocks: Callable[[], Iterable[Influence]]
    ) -> None:
        self.from_stated = self.from_unit_scatter = np.zeros(())  # Covariances of the estimate.
        columns = []
        for rows, _, sensitivity, terms, residual in blocks():
            stated, sensitivity = (
                residual_variances(rows, sample.design, coef, 0),
                sensitivity / sample.size,
            )
            self.from_stated = self.from_stated + squares(sensitivity, product(rows.counts, stated))
            self.from_unit_scatter = self.from_unit_scatter + squares(sensitivity, rows.counts)
            columns.append([stated, np.einsum("ij,ij->j", sensitivity, terms), residual**2])
        self.stated, self.leverage, self._squares = np.hstack(columns)
        fitted = np.hstack(
            [
                [
                    np.einsum("ij,ij->j", covariance @ block.terms, block.terms)
                    for covariance in (self.from_stated, self.from_unit_scatter)
                ]
                for block in blocks()
            ]
        )
        # The variance of a residual: of Y, less twice its covariance with the fit, plus the fit's.
        self._at_zero = np.maximum(self.stated * (1 - 2 * self.leverage) + fitted[0], 0)
        self._per_scatter = np.maximum(1 - 2 * self.leverage + fitted[1], 0)

    def expected_squares(self, scatter: float) -> Array:
        """Return the expectation of each squared residual."""
        return self._at_zero + scatter * self._per_scatter

    def estimate_scatter(self, counts: Array | None) -> float:
        """Regress the squared residuals on their expectation, by iterated weights."""
        if total(self._per_scatter, counts) < 0.5:  # No residual is free.
            return 0.0
        scatter = float(total(self._squares, counts) / total(self._per_scatter, counts))
        for _ in range(4):
            variance = self.stated + scatter
            if not variance.any():
                return 0.0
            # The floor keeps the rows with no stated error from taking all the weight.
            weights = product(counts, (variance / variance.mean() + 0.01) ** -2)
            excess = total(self._squares - self._at_zero, weights)
            scatter = max(float(excess / total(self._per_scatter, weights)), 0.0)
        return scatter


def _at_least(matrix: Array, floor: Array) -> Array:
    """Return a covariance that is, in every direction, the larger of the two."""
    both = matrix + floor
    frame, _ = whitening(both)
    shares, vectors = np.linalg.eigh(frame.T @ matrix @ frame)
    root = both @ frame @ vectors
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
