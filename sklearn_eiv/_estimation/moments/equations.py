"""The corrected moments of equation (3), and each row's score in equation (4).

Let t hold a row's stand-ins for its terms, followed by Y. The *naive* moments G are the mean
of t t'. They exceed the moments of the true terms by V, the *excess* that is due to the errors.
G - V has the paper's M in its leading block and B in its last column.
"""

from typing import NamedTuple

import numpy as np

from ..._errors.stand_ins import StandIns
from ..._kernels.algebra import some_squares, total, weighted
from ..._model.design import Design
from ..._model.rows import BLOCK, Rows, product
from ..._model.sample import Sample
from ..._typing import Array, Values


class RowMoments(NamedTuple):
    """Each row's part of G θ and of V θ, before any weight."""

    terms: Array
    residual: Array  # t·θ, so that the row's G θ is t times this
    curve_excess: Array  # the entries of V θ for the curve's terms
    noisy_excess: Array | None  # those for (v, Y), if their errors are stated


class MomentEquations:
    """The moments of a sample's terms and Y, from one pass over the rows."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self.design = sample, sample.design
        self.stand_ins = StandIns(sample.law, 2 * self.design.degree, None, sample.variations)
        self._sums, self._error_sums, self._v_covariance = self._sum_features()
        self.naive, self.excess = self._matrices(self.stand_ins.at_zero.T)

    def uncorrected(self) -> Array:
        """Return the moments of the readings themselves, as least squares uses them."""
        design, width = self.design, len(self.stand_ins)
        first = (1 + design.n_multipliers) * width
        linear = np.arange(first, first + len(design) + 1 - design.n_curve)
        places = np.concatenate([design.multiplier * width + design.function, linear])
        return self._sums[places[:, None], places]

    def changes(self, theta: Array) -> tuple[Array, Array]:
        """Return how far one unit of each variation moves G θ and V θ. Each may have its own θ."""
        changes = np.empty((2, len(self.sample.variations), theta.shape[-1]))
        for k, variation in enumerate(self.sample.variations):
            own = theta[k] if theta.ndim > 1 else theta
            factors = variation.covariance_factors(self.design.n_noisy)
            naive, excess = self._matrices(self.stand_ins.moved[k, 0].real, *factors)
            changes[:, k] = np.array([naive - self.naive, excess - self.excess]) @ own
            changes[:, k] *= variation.gain
        return changes[0], changes[1]

    def scores(self, rows: Rows, coef: Array, correction: float) -> tuple[Array, RowMoments]:
        """Return each row's (G - aV) θ, where a is `correction`, with its parts.

        Forming it row by row, and not from the sums, keeps its digits when the noise is tiny.
        """
        design = self.design
        row = row_moments(rows, design, self.stand_ins, coef)
        applied = (
            rows.annihilator
            if correction == 1
            else weighted(np.array(correction), rows.annihilator)
        )
        scores = row.terms * row.residual
        if not self.sample.is_exact:
            scores[: design.n_curve] -= weighted(row.curve_excess, applied)
        if row.noisy_excess is not None:
            scores[design.noisy] -= weighted(row.noisy_excess[:-1], applied)
        return weighted(scores, rows.weights), row

    def _sum_features(self) -> tuple[Array, Array, Array]:
        """Return the mean products of the features; the same for V; and the errors' covariance."""
        sums = error_sums = v_covariance = np.zeros(())
        wanted = self._wanted_pairs()
        for rows in self.sample.blocks(3 * BLOCK):
            features, annihilator = self._features(rows), product(rows.mass, rows.annihilator)
            block = some_squares(features, rows.mass, wanted)
            sums = sums + block
            error_sums = error_sums + (
                block if rows.annihilator is None else some_squares(features, annihilator, wanted)
            )
            if rows.v_covariance is not None:
                v_covariance = v_covariance + total(rows.v_covariance, annihilator)
        size = self.sample.size
        return sums / size, error_sums / size, v_covariance / size

    def _wanted_pairs(self) -> Array:
        """Return which products enter G or V. The high powers meet only the constants."""
        design, stand_ins, raw = self.design, self.stand_ins, self.sample.raw
        width, count = len(stand_ins), 1 + design.n_multipliers
        n_linear = (
            len(design)
            + 1
            - design.n_curve
            + (0 if raw.u_covariance is None else design.n_noisy + 1)
        )
        wanted = np.ones((count * width + n_linear,) * 2, dtype=bool)
        if len(raw) > BLOCK and count == 1:
            tables = np.concatenate([stand_ins.table[None], stand_ins.moved])
            high = np.flatnonzero(~tables[..., : design.degree + 1].any(axis=(0, 1, 3)))
            wanted[high, 1:] = wanted[1:, high] = False
        return wanted

    def _features(self, rows: Rows) -> Array:
        """Return the features of W, alone and times each multiplier; z, v, Y; any covariances."""
        linear = [
            *rows.z,
            *rows.v,
            rows.y,
            *(() if rows.u_covariance is None else rows.u_covariance),
        ]
        width = len(self.stand_ins)
        features = np.empty(((1 + len(rows.c)) * width + len(linear), len(rows)))
        of_w = self.stand_ins.features(rows.w, rows.law, features[:width])
        for k, c in enumerate(rows.c, start=1):
            np.multiply(of_w, c, out=features[k * width : (k + 1) * width])
        for k, column in enumerate(linear, start=-len(linear)):
            features[k] = column
        return features

    def _matrices(
        self, table: Array, of_u: Values = 1.0, of_v: Values = 1.0
    ) -> tuple[Array, Array]:
        """Return G and V for the stand-ins of this table, with factors on the covariances."""
        design, sums = self.design, self._error_sums
        curve, noisy, width = slice(design.n_curve), design.noisy, len(table)
        terms = self._combination(table)
        naive, excess = terms.T @ self._sums @ terms, np.zeros((len(design) + 1,) * 2)
        if self.sample.is_exact:
            return naive, excess

        # Equation (3): b[l, m, k] estimates E c_l c_m X^k. The first feature is the constant.
        count = 1 + design.n_multipliers
        b = sums[: count * width : width, : count * width].reshape(count, count, width) @ table
        power, multiplier = design.function, design.multiplier
        unbiased = b[multiplier[:, None], multiplier, power[:, None] + power]
        excess[curve, curve] = terms[:, curve].T @ sums @ terms[:, curve] - unbiased

        if self.sample.raw.u_covariance is not None:
            # For jointly normal errors, E e h(W) = cov(e, U) E h'(W).
            derivatives = np.roll(table, 1, axis=1) * np.arange(table.shape[1])
            with_u = sums[-design.n_noisy - 1 :] @ self._combination(derivatives)[:, curve]
            excess[curve, noisy] = with_u.T * of_u
            excess[noisy, curve] = excess[curve, noisy].T
        if self.sample.raw.v_covariance is not None:
            excess[noisy.start : -1, noisy] = self._v_covariance * of_v
            excess[-1, noisy] = excess[noisy, -1]
        return naive, excess

    def _combination(self, table: Array) -> Array:
        """Return how the features combine into each term, and into Y."""
        design, width = self.design, len(table)
        combination = np.zeros((len(self._sums), len(design) + 1))
        features = design.multiplier * width + np.arange(width)[:, None]
        combination[features, np.arange(design.n_curve)] = table[:, design.function]
        np.fill_diagonal(combination[(1 + design.n_multipliers) * width :, design.n_curve :], 1)
        return combination


def row_moments(rows: Rows, design: Design, stand_ins: StandIns, coef: Array) -> RowMoments:
    """Return each row's terms, residual and V θ, from stand-ins up to twice the degree."""
    features, table = stand_ins.features(rows.w, rows.law), stand_ins.at_zero
    curve, count = design.curve(coef, rows), design.degree + 1
    # The j-th of `excess` starts as the stand-in for X^j g(X); a product of two stand-ins is not.
    t, excess = _powers_and_products(table, features, curve.coef, count)
    terms = design.terms(t, rows)
    excess[1:] -= t[1:] * excess[0]
    excess[0] = 0
    noisy_excess = None
    if rows.u_covariance is not None:
        theta = design.noisy_theta(coef)
        excess[1:] += np.arange(1, count)[:, None] * t[: count - 1] * (theta @ rows.u_covariance)
        noisy_excess = (
            -rows.u_covariance
            * _powers_and_products(table, features, curve.derivative().coef, 1)[1]
        )
    if rows.v_covariance is not None:
        theta = design.noisy_theta(coef)
        own = np.vstack([theta @ rows.v_covariance, theta[:-1] @ rows.v_covariance[:, -1]])
        noisy_excess = own if noisy_excess is None else noisy_excess + own
    return RowMoments(terms, rows.y - coef @ terms, design.curve_terms(excess, rows), noisy_excess)


def _powers_and_products(
    table: Array, features: Array, curve: Array, count: int
) -> tuple[Array, Array]:
    """Return the stand-ins for X^j, and for X^j times a polynomial, for each j below `count`."""
    bands = [table[j : j + len(curve)] for j in range(count)]
    if curve.ndim > 1:
        products = [np.einsum("ki,ki->i", curve, band @ features) for band in bands]
        return table[:count] @ features, np.array(products)
    both = np.array([*table[:count], *(curve @ band for band in bands)]) @ features
    return both[:count], both[count:]
