"""The estimator of equation (4), its stabilised form, and its sandwich."""

from dataclasses import dataclass
from math import prod

import numpy as np

from .._typing import Array
from .arrays import Workspace
from .moment_equations import MomentEquations
from .sample import Sample

# Directions of the design with a smaller share of its largest eigenvalue are rounding noise.
_RANK_TOLERANCE = 1e-14


@dataclass(frozen=True)
class MomentFit:
    """A fit by corrected moments, in standard units."""

    coef: Array
    covariance: Array
    freedom: float  # of the t quantiles
    least_squares: Array
    correction: float  # the share of the correction that was applied
    tolerated: tuple[float, int] | None  # the most of var U that fits, if clearly under 1; where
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
    tolerated = None if headroom > 0.9 else _tolerated(naive, excess, degree, sample.size)
    if tolerated is not None and degree > 1:
        # The data contradict the error, and at the edge of the possible moments a curve is wild.
        headroom /= 2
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
    terms = _terms_covariance(sample, equations, sums, gram, theta, share) / mass**2
    covariance = inverse @ terms[:-1, :-1] @ inverse.T
    mean_square, from_error = gram[1, 1] / mass, theta @ excess @ theta
    # Equation (10) for r = 2, rearranged so that nothing cancels when the noise is tiny.
    variance = mean_square - from_error - 2 * (1 - share) * coef @ excess[:-1] @ theta
    second = gram[2 + degree, 2 + degree]
    effective_rows = second / fourth * second if fourth > 0 else np.inf
    return MomentFit(
        coef=coef,
        covariance=(covariance + covariance.T) / 2,
        freedom=_freedom(sample, degree, effective_rows, from_error / max(mean_square, 1e-300)),
        least_squares=coef if exact else _least_squares(sums, degree, equations.basis.n_columns),
        correction=share,
        tolerated=tolerated,
        residual_variance=float(variance - _total_y_variance(sample) / mass),
        residual_variance_se=float(np.sqrt(max(terms[-1, -1], 0))),
        rank=whitening.shape[1],
        condition=condition,
    )


def _terms_covariance(
    sample: Sample, equations: MomentEquations, sums: Array, gram: Array, theta: Array, share: float
) -> Array:
    """Return the covariance of the sums of u and e, with the uncertainty of an estimated law."""
    changes = []
    for law in sample.nudged_laws():
        naive, corrected = np.subtract(
            equations.matrices(sums, equations.table_for(law)), equations.matrices(sums)
        )
        moved = ((1 - share) * naive + share * corrected) @ theta / sample.size
        changes.append(np.append(moved[:-1], theta @ moved))
    centred = gram[2:, 2:] - np.outer(gram[0, 2:], gram[0, 2:]) / gram[0, 0]
    return sample.with_law_uncertainty(centred, changes) * sample.size**2


def _freedom(sample: Sample, degree: int, effective_rows: float, error_share: float) -> float:
    """Return degrees of freedom from the tails of the highest moment equation's terms.

    A sandwich that rests on a few large terms is itself noisy. In the spirit of Satterthwaite,
    this is three times the effective number of rows, which for normal terms is all of them.
    An error with heavier tails than the normal's has rare terms that most samples lack, so it
    lowers the figure further, by its `error_share` of the squared residual.
    """
    hidden = max(sample.error_kurtosis / 3, 1) ** (degree * min(max(error_share, 0), 1))
    most = sample.size - degree - 1 - len(sample.head.z)
    return float(max(min(max(3 * effective_rows / hidden, 8), most), 1))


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


def _tolerated(naive: Array, excess: Array, degree: int, size: float) -> tuple[float, int] | None:
    """Return the headroom, and the lowest degree at which chance cannot explain its shortfall."""
    for order in range(1, degree + 1):
        kept = np.r_[: order + 1, degree + 1 : len(naive)]
        block = np.ix_(kept, kept)
        headroom = _headroom(naive[block], excess[block], _whitening(naive[block][:-1, :-1])[0])
        # Several standard errors of log ρ. They grow fast with the order of the moments, and
        # with tails heavier than the normal's, where a few rows decide those moments.
        tails = max(naive[order, order] / prod(range(1, 2 * order, 2)), 1)
        if headroom < min(0.9, np.exp(-7 * 2.1 ** (order - 1) * tails / np.sqrt(size))):
            return headroom, order
    return None


def _inverse(matrix: Array) -> Array:
    """Invert a symmetric matrix whose eigenvalues are of order 1, or are zero."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors / np.where(np.abs(values) > 1e-13, values, np.inf)) @ vectors.T


def _least_squares(sums: Array, degree: int, n_columns: int) -> Array:
    columns = [*range(degree + 1), *range(2 * degree + 1, n_columns - 1)]
    whitening, _ = _whitening(sums[columns][:, columns])
    return whitening @ (whitening.T @ sums[columns, n_columns - 1])


def _total_y_variance(sample: Sample) -> float:
    if sample.raw.y_sd is None:
        return 0.0
    y_sd, mass = sample.raw.y_sd, sample.raw.mass
    total = y_sd @ (y_sd if mass is None else y_sd * mass)
    return float(total / sample.units.y_scale**2)
