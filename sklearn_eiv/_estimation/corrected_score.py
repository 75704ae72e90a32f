"""Equations (3) and (4): the corrected moments, and each row's part in them.

Let t hold a row's stand-ins for its terms, followed by Y. The *naive* moments G are the mean
of t t'. They exceed the moments of the true terms by V, the *excess* that is due to the errors.
G - V has the paper's M in its leading block and B in its last column, so equation (4) is that
the leading entries of (G - V) θ vanish.

`Corrections` states what is corrected. `moment_matrices` applies it to sums over the rows, for
the data and for resamples, and `row_moments` applies it to each row.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple, Self

import numpy as np

from .._errors.law import StandIns
from .._inference.linearisation import Scores
from .._kernels.algebra import Factored, squares, stacked, weighted
from .._model.design import Design
from .._model.rows import BLOCK, Rows, product
from .._model.sample import Sample
from .._typing import Array, Values


class Corrections(NamedTuple):
    """Unbiased estimates, as coefficients on the features of W, which the last axis runs over."""

    powers: Array  # [j] estimates X^j
    products: Array  # [j, k] estimates X^j X^k: equation (3)
    slopes: Array  # [j] estimates j X^(j-1). For jointly normal errors, E e h(W) = cov E h'(W)

    @classmethod
    def of(cls, table: Array, degree: int) -> Self:
        """Arrange a table whose k-th row is the stand-in for X^k, up to twice the degree."""
        j, j_plus_k = _orders(degree)
        return cls(table[: degree + 1], table[j_plus_k], j[:, None] * table[j - 1])


@cache
def _orders(degree: int) -> tuple[Array, Array]:
    j = np.arange(degree + 1)
    return j, j[:, None] + j


class RowMoments(NamedTuple):
    """Each row's part of G θ and of V θ, before any weight."""

    terms: Array
    residual: Array  # t·θ, so that the row's G θ is t times this
    curve_excess: Array  # the entries of V θ for the curve's terms
    noisy_excess: Array | None  # those for (v, Y), if their errors are stated


def moment_matrices(
    design: Design, corrections: Corrections, sums: Array, error_sums: Array
) -> tuple[Array, Array]:
    """Return G, and the part of V that is due to x's error alone.

    `sums` holds the mean products of the features: those of W, alone and times each multiplier,
    and then z, v and Y. `error_sums` holds the same under the weights that the errors get. Both
    may have a leading axis of resamples.
    """
    terms, curve = _into_terms(design, corrections.powers, sums), slice(design.n_curve)
    naive = terms.T @ sums @ terms
    # The first feature is the constant, so b[l, m] is the mean of c_l c_m times each feature.
    count, width = 1 + design.n_multipliers, corrections.powers.shape[1]
    b = error_sums[..., : count * width : width, : count * width]
    b = b.reshape(*b.shape[:-1], count, width)[
        ..., design.multiplier[:, None], design.multiplier, :
    ]
    unbiased = np.vecdot(b, corrections.products[design.function[:, None], design.function])
    excess = np.zeros(naive.shape)
    excess[..., curve, curve] = terms[:, curve].T @ error_sums @ terms[:, curve] - unbiased
    return naive, excess


def row_moments(rows: Rows, design: Design, stand_ins: StandIns, coef: Array) -> RowMoments:
    """Return each row's terms, residual and V θ, from stand-ins up to twice the degree."""
    features = stand_ins.features(rows.w, rows.law)
    corrections, g = Corrections.of(stand_ins.at_zero, design.degree), design.curve(coef, rows).coef
    # The stand-in for X^j g(X), less the product of the stand-ins for X^j and for g(X).
    if g.ndim == 1:  # One matrix product costs little more than either of its halves.
        both = np.vstack([corrections.powers, g @ corrections.products]) @ features
        t, excess = both[: len(g)], both[len(g) :]
    else:
        t = corrections.powers @ features
        excess = np.array(
            [np.einsum("ki,ki->i", g, band @ features) for band in corrections.products]
        )
    residual = rows.y - excess[0]
    if len(design) > design.n_curve:
        residual -= design.offset(coef, rows)
    excess[1:] -= t[1:] * excess[0]
    excess[0] = 0

    noisy_excess = None
    if rows.u_covariance is not None:
        slopes = corrections.slopes @ features
        excess += slopes * (design.noisy_theta(coef) @ rows.u_covariance)
        noisy_excess = -rows.u_covariance * np.vecdot(g.T, slopes.T)
    if rows.v_covariance is not None:
        own = rows.v_covariance.times(design.noisy_theta(coef))
        noisy_excess = own if noisy_excess is None else noisy_excess + own
    return RowMoments(
        design.terms(t, rows), residual, design.curve_terms(excess, rows), noisy_excess
    )


class MomentEquations:
    """G and V for a sample, from one pass over its rows."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self.design = sample, sample.design
        self.stand_ins = StandIns(sample.law, 2 * self.design.degree, None, sample.variations)
        self.sums, self._error_sums, self._v_covariance = self._sum_features()
        self.naive, self.excess = self._matrices(self.stand_ins.at_zero)

    def uncorrected(self) -> Array:
        """Return the moments of the readings themselves, as least squares uses them."""
        design, width = self.design, len(self.stand_ins)
        first = (1 + design.n_multipliers) * width
        linear = np.arange(first, first + len(design) + 1 - design.n_curve)
        places = np.concatenate([design.multiplier * width + design.function, linear])
        return self.sums[places[:, None], places]

    def changes(self, theta: Array) -> tuple[Array, Array]:
        """Return how far one unit of each variation moves G θ and V θ. Each may have its own θ."""
        changes = np.empty((2, len(self.sample.variations), theta.shape[-1]))
        for k, variation in enumerate(self.sample.variations):
            own = theta[k] if theta.ndim > 1 else theta
            factors = variation.covariance_factors(self.design.n_noisy)
            naive, excess = self._matrices(self.stand_ins.moved[k, 0].real.T, *factors)
            changes[:, k] = np.array([naive - self.naive, excess - self.excess]) @ own
            changes[:, k] *= variation.gain
        return changes[0], changes[1]

    def scores(self, coef: Array, correction: float) -> Iterator[Scores]:
        """Yield the scores of all the rows, in blocks."""
        blocks = self.sample.factored_blocks(4 * BLOCK)
        return (self.scores_of(rows, coef, correction) for rows in blocks)

    def scores_of(self, rows: Rows, coef: Array, correction: float) -> Scores:
        """Return each row's (G - aV) θ, where a is `correction`.

        Forming it row by row, and not from the sums, keeps its digits when the noise is tiny.
        """
        design, row = self.design, row_moments(rows, self.design, self.stand_ins, coef)
        applied = product(None if correction == 1 else np.array(correction), rows.annihilator)
        values = row.terms * row.residual
        if not self.sample.is_exact:
            values[: design.n_curve] -= weighted(row.curve_excess, applied)
        if row.noisy_excess is not None:
            values[design.noisy] -= weighted(row.noisy_excess[:-1], applied)
        values, instruments = weighted(values, rows.weights), weighted(row.terms, rows.weights)
        return Scores(rows, values, instruments, row.residual)

    def _sum_features(self) -> tuple[Array, Array, Array]:
        """Return the mean products of the features; the same for V; and the errors' covariance."""
        sums = error_sums = v_covariance = np.zeros(())
        for rows in self.sample.factored_blocks(4 * BLOCK):
            features, annihilator = self._features(rows), product(rows.mass, rows.annihilator)
            block = squares(features, rows.mass, n_powers=self.stand_ins.order + 1)
            sums = sums + block
            error_sums = error_sums + (
                block if rows.annihilator is None else squares(features, annihilator)
            )
            if rows.v_covariance is not None:
                v_covariance = v_covariance + rows.v_covariance.total(annihilator)
        size = self.sample.size
        return sums / size, error_sums / size, v_covariance / size

    def _features(self, rows: Rows) -> Array:
        """Return the features of W, alone and times each multiplier; z, v, Y; any covariances."""
        others = [*rows.v, rows.y, *(() if rows.u_covariance is None else rows.u_covariance)]
        is_factored, width = isinstance(rows.z, Factored), len(self.stand_ins)
        linear = [] if is_factored else [*rows.z, *others]
        features = np.empty(((1 + len(rows.c)) * width + len(linear), len(rows)))
        of_w = self.stand_ins.features(rows.w, rows.law, features[:width])
        for k, c in enumerate(rows.c, start=1):
            np.multiply(of_w, c, out=features[k * width : (k + 1) * width])
        for k, column in enumerate(linear, start=-len(linear)):
            features[k] = column
        return stacked([features, rows.z, *others]) if is_factored else features

    def _matrices(
        self, table: Array, of_u: Values = 1.0, of_v: Values = 1.0
    ) -> tuple[Array, Array]:
        """Return G and V for the stand-ins of this table, with factors on the covariances."""
        design, sums, raw = self.design, self._error_sums, self.sample.raw
        corrections, curve, noisy = (
            Corrections.of(table, design.degree),
            slice(design.n_curve),
            design.noisy,
        )
        naive, excess = moment_matrices(design, corrections, self.sums, sums)
        if self.sample.is_exact:
            return naive, np.zeros_like(excess)
        if raw.u_covariance is not None:
            slopes = _into_terms(design, corrections.slopes, sums)[:, curve]
            excess[curve, noisy] = (sums[-design.n_noisy - 1 :] @ slopes).T * of_u
            excess[noisy, curve] = excess[curve, noisy].T
        if raw.v_covariance is not None:
            excess[noisy, noisy] = self._v_covariance * of_v
        return naive, excess


def _into_terms(design: Design, table: Array, sums: Array) -> Array:
    """Return how the features of `sums` combine into each term, and into Y."""
    width = table.shape[1]
    combination = np.zeros((sums.shape[-1], len(design) + 1))
    features = design.multiplier * width + np.arange(width)[:, None]
    combination[features, np.arange(design.n_curve)] = table[design.function].T
    np.fill_diagonal(combination[(1 + design.n_multipliers) * width :, design.n_curve :], 1)
    return combination
