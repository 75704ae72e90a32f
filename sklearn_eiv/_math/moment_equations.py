"""The corrected moments of equation (3), and each row's term in equation (4)."""

import numpy as np

from .._laws.base import ErrorLaw
from .._typing import Array
from .arrays import Workspace, products, squares
from .basis import Basis
from .sample import Data, Rows


class MomentEquations:
    """The moments of (1, X, ..., X^p, Z, Y), corrected for the error and not."""

    def __init__(self, like: Rows, degree: int) -> None:
        self.degree = degree
        self.basis = Basis(like, 2 * degree)
        self.table = self.basis.table[0].real
        self._columns = [*range(degree + 1), *range(2 * degree + 1, self.basis.n_columns)]
        self._hankel = np.add.outer(np.arange(degree + 1), np.arange(degree + 1))
        # There is little work on each row, so long blocks are needed to hide Python's overhead.
        self._length = max(2**18 // (len(self.table) + 2), 1024)
        self._correlated = like.xy_covariance is not None

    def table_for(self, law: ErrorLaw) -> Array:
        """Return `table` for a nearby law."""
        return self.basis.table_for(law)[0].real

    def sums(self, data: Data, work: Workspace) -> Array:
        """Return the weighted sums of the products of the features."""
        total = np.zeros(())
        for rows in data.blocks(self._length):
            total = total + squares(self.basis.features(rows, work), rows.mass)
        return total

    def sums_to_solve(self, chunk: Rows, work: Workspace) -> Array:
        """Return only those `sums` that the corrected matrix needs; the rest are zero."""
        n_features, exact = len(self.table), slice(2 * self.degree + 1, self.basis.n_columns)
        total = np.zeros((len(chunk.w), n_features, n_features))
        for rows in chunk.blocks():
            features = self.basis.features(rows, work)
            for needed in (slice(0, 1), exact):
                left = features[needed] if rows.weights is None else features[needed] * rows.weights
                total[:, needed] += products(left, features)
        total[:, :, exact] = total[:, exact].swapaxes(1, 2).copy()
        return total

    def matrices(self, sums: Array, table: Array | None = None) -> tuple[Array, Array]:
        """Return the naive and the corrected moment matrix, times the number of rows.

        With t the unbiased estimates of the powers of X, the naive matrix sums the products
        of (t, Z, Y). The corrected one has the paper's M in its leading block and B in its
        last column.
        """
        table = self.table if table is None else table
        low, terms = table[:, self._columns], self.degree + 1
        naive = low.T @ sums @ low
        corrected = naive.copy()
        corrected[..., :terms, :terms] = (sums[..., 0, :] @ table)[..., self._hankel]
        if self._correlated:
            excess = sums[..., self.basis.n_columns, :] @ low[:, : terms - 1] * np.arange(1, terms)
            corrected[..., 1:terms, -1] -= excess
            corrected[..., -1, 1:terms] -= excess
        return naive, corrected

    def row_terms(
        self, data: Data, coef: Array, share: float, work: Workspace
    ) -> tuple[Array, float]:
        """Return the sums of products of (1, residual, u, e, influence), and the sum of u_p⁴.

        u is a row's term in the estimating equations, and e its term in the estimate of
        var ε. Forming them row by row, and not from `sums`, keeps their digits when the
        noise is tiny.
        """
        terms, low = self.degree + 1, self.table[:, self._columns]
        fitted = self.table[:, :terms] @ coef[:terms]
        residual = low @ np.append(-coef, 1)
        # The k-th entry estimates X^k g(X) without bias.
        shifted = self.table[:, self._hankel] @ coef[:terms]
        recipe = np.column_stack(
            [residual, low[:, :-1], residual + share * fitted, share * shifted]
        )
        total, fourth = np.zeros(()), 0.0
        for rows in data.blocks(self._length):
            extra = 0 if rows.influence is None else len(rows.influence)
            parts = work.get("parts", 1 + max(recipe.shape[1], len(coef) + 2 + extra), len(rows))
            parts[0] = 1
            np.matmul(recipe.T, self.basis.features(rows, work), out=parts[1 : 1 + recipe.shape[1]])
            u, spare = parts[2 : 2 + len(coef)], parts[2 + len(coef) :]
            if rows.xy_covariance is not None:
                spare[2 : terms + 1] += (
                    share * np.arange(1, terms)[:, None] * u[: terms - 1] * rows.xy_covariance
                )
            u[:terms] *= spare[0]
            u[:terms] -= spare[1 : terms + 1]
            u[terms:] *= parts[1]
            spare[0] = rows.y * parts[1] - coef @ u
            if rows.weights is not None:
                parts[1] *= np.sqrt(rows.weights)
                parts[2 : 3 + len(coef)] *= rows.weights
            if extra:
                spare[1 : 1 + extra] = rows.influence
            parts = parts[: 3 + len(coef) + extra]
            total = total + squares(parts, rows.counts)
            top = u[self.degree] ** 2
            fourth += top @ (top if rows.counts is None else top * rows.counts)
        return total, fourth


def mean_powers(rows: Rows, order: int) -> Array:
    """Return the estimates of E X^0 to E X^order: the paper's b_j, equation (3)."""
    basis, work = Basis(rows, order), Workspace()
    sums = sum(basis.features(block, work).sum(axis=-1) for block in rows.blocks())
    return sums @ basis.table[0, :, : order + 1].real / len(rows)
