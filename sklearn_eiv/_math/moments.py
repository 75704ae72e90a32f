"""The estimator of equations (3) and (4), its stabilised form, and its sandwich."""

from dataclasses import dataclass
from math import prod

import numpy as np

from .._laws.base import ErrorLaw
from .._typing import Array
from .arrays import Workspace, products, squares
from .basis import Basis
from .sample import Data, Rows, Sample

# Directions of the design with a smaller share of its largest eigenvalue are rounding noise.
_RANK_TOLERANCE = 1e-14


class MomentEquations:
    """The moments of (1, X, ..., X^p, Z, Y), corrected for the error and not."""

    def __init__(self, like: Rows, degree: int) -> None:
        self.degree = degree
        self.basis = Basis(like, 2 * degree)
        self.table = self.basis.table[0].real
        self._columns = [*range(degree + 1), *range(2 * degree + 1, self.basis.n_columns)]
        self._hankel = np.add.outer(np.arange(degree + 1), np.arange(degree + 1))
        self._correlated = like.xy_covariance is not None

    def table_for(self, law: ErrorLaw) -> Array:
        """Return `table` for a nearby law."""
        return self.basis.table_for(law)[0].real

    def sums(self, data: Data, work: Workspace) -> Array:
        """Return the weighted sums of the products of the features."""
        total = np.zeros(())
        for rows in data.blocks():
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
        for rows in data.blocks():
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


@dataclass(frozen=True)
class MomentFit:
    """A fit by corrected moments, in standard units."""

    coef: Array
    covariance: Array
    freedom: float  # of the t quantiles
    least_squares: Array
    correction: float  # the share of the correction that was applied
    tolerated: float | None  # the largest share of var U that fits, if clearly under 1
    residual_variance: float  # net of y_sd, and possibly negative
    residual_variance_se: float
    rank: int
    condition: float

    @property
    def full_rank(self) -> bool:
        """Whether the data determine every coefficient."""
        return self.rank == len(self.coef)


def fit_moments(sample: Sample, degree: int, stabilize: bool) -> MomentFit:
    """Solve equation (4), with a reduced correction if `stabilize` and the data need it."""
    equations, work = MomentEquations(sample.head, degree), Workspace()
    sums = equations.sums(sample, work)
    mass = sums[0, 0]
    naive, corrected = equations.matrices(sums / mass)
    exact = sample.error_variance == 0
    excess = np.zeros_like(naive) if exact else naive - corrected
    whitening, condition = _whitening(naive[:-1, :-1])
    headroom = np.inf if exact else _headroom(naive, excess, whitening)
    share = 1.0
    if stabilize and not exact:
        room = max(sample.size - whitening.shape[1] - 3, 0) / (sample.size + 1)
        share = min(headroom * room, 1.0) if room else 0.0

    system = naive - share * excess
    inverse = whitening @ _inverse(whitening.T @ system[:-1, :-1] @ whitening) @ whitening.T
    coef, n_coef = inverse @ system[:-1, -1], len(inverse)
    # Each pass over the residuals is also a step of iterative refinement.
    for _ in range(1 if condition < 1e6 else 3):
        gram, fourth = equations.row_terms(sample, coef, 0.0 if exact else share, work)
        coef = coef + inverse @ gram[0, 2 : 2 + n_coef] / mass

    theta = np.append(-coef, 1)
    changes = []
    for law in sample.nudged_laws():
        before, after = equations.matrices(sums / mass, equations.table_for(law))
        moved = (1 - share) * (before - naive) + share * (after - corrected)
        changes.append(moved[:-1] @ theta * (mass / sample.size))
    kept = [*range(2, 2 + n_coef), *range(3 + n_coef, len(gram))]
    bread = inverse * (sample.size / mass)
    covariance = bread @ sample.with_law_uncertainty(gram[kept][:, kept], changes) @ bread.T
    # Equation (10) for r = 2, rearranged so that nothing cancels when the noise is tiny.
    variance = (
        gram[1, 1] / mass - theta @ excess @ theta - 2 * (1 - share) * coef @ excess[:-1] @ theta
    )
    e = 2 + n_coef
    return MomentFit(
        coef,
        (covariance + covariance.T) / 2,
        _freedom(gram[2 + degree, 2 + degree], fourth, sample.size - n_coef),
        _least_squares(sums, degree, equations.basis.n_columns, coef if exact else None),
        share,
        None if headroom > 0.9 else _tolerated(naive, excess, degree, sample.size),
        float(variance - _total_y_variance(sample) / mass),
        float(np.sqrt(max(gram[e, e] - gram[0, e] ** 2 / gram[0, 0], 0)) / mass),
        whitening.shape[1],
        condition,
    )


def mean_powers(rows: Rows, order: int) -> Array:
    """Return the estimates of E X^0 to E X^order: the paper's b_j, equation (3)."""
    basis, work = Basis(rows, order), Workspace()
    sums = sum(basis.features(block, work).sum(axis=-1) for block in rows.blocks())
    return sums @ basis.table[0, :, : order + 1].real / len(rows)


def _freedom(second: float, fourth: float, most: float) -> float:
    """Return degrees of freedom from the tails of the highest moment equation's terms.

    A sandwich that rests on a few large terms is itself noisy. In the spirit of Satterthwaite,
    this is three times the effective number of rows, which for normal terms is all of them.
    """
    effective = 3 * (second / fourth) * second if fourth > 0 else np.inf
    return float(max(min(max(effective, 8), most), 1))


def _whitening(gram: Array) -> tuple[Array, float]:
    """Return A with A' gram A = I on the directions that the data span, and the condition."""
    diagonal = gram.diagonal()
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    kept = values > _RANK_TOLERANCE * values[-1]
    return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept]), values[-1] / values[kept][0]


def _headroom(naive: Array, excess: Array, whitening: Array) -> float:
    """Return the smallest positive root ρ of det(naive - ρ excess) = 0."""
    projection = whitening @ (whitening.T @ naive[:-1, -1])
    theta = np.append(-projection, 1)
    # The floor keeps an exact fit, or a constant Y, from dividing by zero.
    residual = theta / np.sqrt(max(theta @ naive @ theta, 1e-15))
    frame = np.column_stack([np.vstack([whitening, np.zeros(whitening.shape[1])]), residual])
    largest = np.linalg.eigvalsh(frame.T @ excess @ frame)[-1]
    return float(1 / largest) if largest > 0 else np.inf


def _tolerated(naive: Array, excess: Array, degree: int, size: float) -> float | None:
    """Return the headroom at the lowest degree where chance cannot explain its shortfall."""
    for order in range(1, degree + 1):
        kept = np.r_[: order + 1, degree + 1 : len(naive)]
        block = np.ix_(kept, kept)
        headroom = _headroom(naive[block], excess[block], _whitening(naive[block][:-1, :-1])[0])
        # Several standard errors of log ρ. They grow fast with the order of the moments, and
        # with tails heavier than the normal's, where a few rows decide those moments.
        tails = max(naive[order, order] / prod(range(1, 2 * order, 2)), 1)
        if headroom < min(0.9, np.exp(-5 * 2.5 ** (order - 1) * tails / np.sqrt(size))):
            return headroom
    return None


def _inverse(matrix: Array) -> Array:
    """Invert a symmetric matrix whose eigenvalues are of order 1, or are zero."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors / np.where(np.abs(values) > 1e-13, values, np.inf)) @ vectors.T


def _least_squares(sums: Array, degree: int, n_columns: int, known: Array | None) -> Array:
    if known is not None:
        return known
    columns = [*range(degree + 1), *range(2 * degree + 1, n_columns - 1)]
    whitening, _ = _whitening(sums[columns][:, columns])
    return whitening @ (whitening.T @ sums[columns, n_columns - 1])


def _total_y_variance(sample: Sample) -> float:
    if sample.raw.y_sd is None:
        return 0.0
    y_sd, mass = sample.raw.y_sd, sample.raw.mass
    total = y_sd @ (y_sd if mass is None else y_sd * mass)
    return float(total / sample.units.y_scale**2)
