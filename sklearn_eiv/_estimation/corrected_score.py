"""Equation (4): adjusted least squares, which is the corrected score for a polynomial.

It is the normal equations Mβ = B, with each power of X replaced by its corrected power.

The rest of the package takes it apart. Let t hold a row's corrected terms, followed by Y, and let
θ = (-β, 1). The *naive* moments G are the mean of t t'. They exceed the corrected ones by V, the
*excess* that is due to the errors. G - V has M in its leading block and B in its last column, so
equation (4) says that the leading entries of (G - V) θ vanish. A row's own part of that is its
corrected score. The stabiliser applies only a part of V.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from .._errors.law import CorrectedPowers
from .._inference.linearisation import Hat, Scores
from .._kernels.algebra import Factored, squares, stacked, weighted
from .._model.design import Design
from .._model.rows import BLOCK, Rows, product
from .._model.sample import Sample
from .._typing import Array, Values


def equation_4(b: Array, degree: int) -> tuple[Array, Array]:
    """Return a row's part in M, and its part in B over Y, given its corrected powers b_j.

        M[j, k] = mean of b_(j+k)(W)        B[j] = mean of b_j(W) Y

    Both are linear in b. So b may hold the values in many rows, or a table of their coefficients.
    The second part is also the row's corrected terms t, so a change to it reaches G as well as B.
    """
    j = np.arange(degree + 1)
    return b[j[:, None] + j], b[j]


def moment_matrices(
    design: Design, table: Array, sums: Array, error_sums: Array
) -> tuple[Array, Array]:
    """Return G, and the part of V that is due to x's error alone, given the table of b.

    `sums` holds the mean products of the features: those of W, alone and times each multiplier,
    and then z, v and Y. `error_sums` holds the same under the weights that the errors get. Both
    may have a leading axis of resamples.
    """
    (m, t), curve = equation_4(table, design.degree), slice(design.n_curve)
    terms = _into_terms(design, t, sums)
    naive = terms.T @ sums @ terms

    # The first feature is the constant, so this finds each feature's mean times two multipliers.
    power, multiplier, width = design.function, design.multiplier, table.shape[1]
    of_multiplier = multiplier[:, None] * width + np.arange(width)
    means = error_sums[..., width * multiplier[:, None, None], of_multiplier]
    big_m = np.vecdot(means, m[power[:, None], power])
    excess = np.zeros(naive.shape)
    excess[..., curve, curve] = terms[:, curve].T @ error_sums @ terms[:, curve] - big_m
    return naive, excess


class RowMoments(NamedTuple):
    """Each row's part of G θ and of V θ, before any weight."""

    terms: Array
    residual: Array  # t·θ, so that the row's G θ is t times this
    curve_excess: Array  # the entries of V θ for the curve's terms
    noisy_excess: Array | None  # those for (v, Y), if their errors are stated


def row_moments(rows: Rows, design: Design, powers: CorrectedPowers, coef: Array) -> RowMoments:
    """Return each row's terms, residual and V θ, given corrected powers up to twice the degree."""
    features, g = powers.features(rows.w, rows.law), design.curve(coef, rows).coef
    m, t = equation_4(powers.at_zero, design.degree)
    if g.ndim == 1:  # One matrix product costs little more than either of its halves.
        both = np.vstack([t, g @ m]) @ features
        t, m_g = both[: len(g)], both[len(g) :]
    else:  # With interactions, each row has a curve of its own.
        t, m_g = t @ features, np.einsum("jki,ki->ji", m @ features, g)

    residual = rows.y - m_g[0]
    if len(design) > design.n_curve:
        residual -= design.offset(coef, rows)
    excess = m_g  # V θ is M g - t (t·g), and t·g is the first entry of M g.
    excess[1:] -= t[1:] * m_g[0]
    excess[0] = 0

    noisy_excess = None
    if rows.u_covariance is not None:
        excess += _slopes(t) * (design.noisy_theta(coef) @ rows.u_covariance)
        noisy_excess = -rows.u_covariance * np.vecdot(g.T, _slopes(t).T)
    if rows.v_covariance is not None:
        own = rows.v_covariance.times(design.noisy_theta(coef))
        noisy_excess = own if noisy_excess is None else noisy_excess + own
    terms = design.terms(t, rows)
    return RowMoments(terms, residual, design.curve_terms(excess, rows), noisy_excess)


class MomentEquations:
    """G and V for a sample, from one pass over its rows."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self.design = sample, sample.design
        self.powers = CorrectedPowers(sample.law, 2 * self.design.degree, None, sample.variations)
        self.sums, self._error_sums, self._v_covariance = self._sum_features()
        self.naive, self.excess = self._matrices(self.powers.at_zero)

    def uncorrected(self) -> Array:
        """Return the moments of the readings themselves, as least squares uses them."""
        design, width = self.design, len(self.powers)
        first = (1 + design.n_multipliers) * width
        linear = np.arange(first, first + len(design) + 1 - design.n_curve)
        places = np.concatenate([design.multiplier * width + design.function, linear])
        return self.sums[places[:, None], places]

    def changes(self, theta: Array, of_excess: float, of_naive: float = 1.0) -> Array:
        """Return how far one unit of each variation moves (G - aV) θ. Each may have its own θ.

        `of_excess` is a, and `of_naive` multiplies G.
        """
        changes = np.empty((len(self.sample.variations), theta.shape[-1]))
        for k, variation in enumerate(self.sample.variations):
            factors = variation.covariance_factors(self.design.n_noisy)
            naive, excess = self._matrices(self.powers.moved[k, 0].real.T, *factors)
            change = of_naive * (naive - self.naive) - of_excess * (excess - self.excess)
            changes[k] = variation.inverse_step * change @ (theta[k] if theta.ndim > 1 else theta)
        return changes

    def scores(self, coef: Array, correction: float) -> Iterator[Scores]:
        """Yield the scores of all the rows, in blocks."""
        blocks = self.sample.factored_blocks(4 * BLOCK)
        return (self.scores_of(rows, coef, correction) for rows in blocks)

    def scores_of(self, rows: Rows, coef: Array, correction: float) -> Scores:
        """Return each row's (G - aV) θ, where a is `correction`.

        Forming it row by row, and not from the sums, keeps its digits when the noise is tiny.
        """
        design, row = self.design, row_moments(rows, self.design, self.powers, coef)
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
            block = squares(features, rows.mass, n_powers=self.powers.order + 1)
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
        is_factored, width = isinstance(rows.z, Factored), len(self.powers)
        linear = [] if is_factored else [*rows.z, *others]
        features = np.empty(((1 + len(rows.c)) * width + len(linear), len(rows)))
        of_w = self.powers.features(rows.w, rows.law, features[:width])
        for k, c in enumerate(rows.c, start=1):
            np.multiply(of_w, c, out=features[k * width : (k + 1) * width])
        for k, column in enumerate(linear, start=-len(linear)):
            features[k] = column
        return stacked([features, rows.z, *others]) if is_factored else features

    def _matrices(
        self, table: Array, of_u: Values = 1.0, of_v: Values = 1.0
    ) -> tuple[Array, Array]:
        """Return G and V for this table of b, with factors on the covariances."""
        design, sums, raw = self.design, self._error_sums, self.sample.raw
        curve, noisy = slice(design.n_curve), design.noisy
        naive, excess = moment_matrices(design, table, self.sums, sums)
        if self.sample.is_exact:
            return naive, np.zeros_like(excess)
        if raw.u_covariance is not None:
            slopes = _into_terms(design, _slopes(table[: design.degree + 1]), sums)[:, curve]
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


def _slopes(b: Array) -> Array:
    """Return the corrected j X^(j-1). By Stein's lemma, E e h(W) = cov(e, U) E h'(W)."""
    j = np.arange(len(b))
    return j[:, None] * b[j - 1]


# --------------------------------------------------------------------------------------------------
# The naive fit: the same normal equations, with no correction. Every method reports it.

# Past this condition number, the moments have lost their digits.
_SINGULAR = 1e12


class LeastSquares(NamedTuple):
    """The fit that ignores the error."""

    coef: Array
    mean_square: float
    hat: Hat
    is_singular: bool

    @classmethod
    def from_moments(cls, sample: Sample, moments: Array) -> Self:
        """Solve the normal equations, given the mean products of the terms and Y."""
        design = sample.design
        whitener, condition = design.whitening(moments[:-1, :-1])
        coef = solve_moments(moments, whitener @ whitener.T, design)
        theta, hat = np.append(-coef, 1), Hat(design, whitener / sample.size**0.5)
        return cls(coef, theta @ moments @ theta, hat, is_singular(design, whitener, condition))

    @classmethod
    def of(cls, sample: Sample) -> Self:
        """Fit the sample under its weights."""
        row, blocks = sample.design.row, sample.factored_blocks()
        sums = sum(squares(stacked([row(rows), rows.y]), rows.mass) for rows in blocks)
        return cls.from_moments(sample, np.asarray(sums) / sample.size)


def solve_moments(moments: Array, inverse: Array, design: Design) -> Array:
    """Return M⁻¹B, as a step from coefficients that meet the design's constraint."""
    origin = design.constraint[:, -1]
    return inverse @ (moments[:-1] @ origin) - origin[:-1]


def is_singular(design: Design, whitener: Array, condition: float) -> bool:
    """Return whether moments with this whitening fail to determine the coefficients."""
    return whitener.shape[1] < design.n_free or condition >= _SINGULAR
