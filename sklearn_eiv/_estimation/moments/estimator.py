"""The estimator of equation (4), with its sandwich and the scatter about it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._inference.estimate import Influence, Scatter, Solution
from ..._inference.leverage import Leverage, sandwich_falls_short, tail_degrees_of_freedom
from ..._kernels.algebra import inverse_within, solve, total, weighted
from ..._model.design import Design
from ..._model.rows import BLOCK, product
from ..._model.sample import Sample
from ..._model.sampling import Totals
from ..._model.support import Support
from ..._typing import Array
from .equations import MomentEquations
from .stabiliser import Conflict, stabilise

# Past this condition number, one step of iterative refinement no longer restores the digits.
_ILL_CONDITIONED = 1e6
# Residuals have more kurtosis than this if up to a tenth of the rows hold nearly all the squares.
# A large sample must show more, a hundredth's worth, before it is searched for them.
_HEAVY, _VERY_HEAVY = 7.5, 50

SUPPORT = Support("method='moments'")


@dataclass(frozen=True)
class MomentFit:
    """A fit by corrected moments. The other estimators start from it."""

    equations: MomentEquations
    solution: Solution
    least_squares: Array
    scatter: Scatter
    degrees_of_freedom: float
    sandwich_falls_short: bool
    has_heavy_residuals: bool  # whether a few rows may hold most of their squares
    correction: float  # the fraction of the correction that was applied
    reliability: float  # the least of any combination of the terms
    conflict: Conflict | None
    rank: int
    condition: float


class _Pass(NamedTuple):
    """What one pass over the residuals gives."""

    totals: Totals  # of the scores, and last of each row's part in the scatter
    mean_square: float
    residual_kurtosis: float
    effective_rows: float
    leverage: Leverage


def fit_moments(sample: Sample, stabilize: bool) -> MomentFit:
    """Solve equation (4), Mβ = B. With `stabilize`, correct no more than the data support."""
    if stabilize and sample.has_many_covariates:
        sample = sample.allowing_for_covariates()
    equations, design = MomentEquations(sample), sample.design
    whitener, condition = design.whitening(equations.naive[:-1, :-1])
    correction, conflict, reliability = stabilise(equations, whitener, design.constraint[:, -1])
    correction = correction if stabilize else 1.0

    system = equations.naive - correction * equations.excess
    inverse = inverse_within(system[:-1, :-1], whitener)
    coef = _solve(system, inverse, design)
    # Each pass over the residuals is also a step of iterative refinement.
    for _ in range(1 if condition < _ILL_CONDITIONED else 3):
        sums = _residual_pass(equations, coef, correction, whitener)
        coef = coef + inverse @ sums.totals.mean[:-1]

    theta = np.concatenate([-coef, [1]])
    naive_changes, excess_changes = equations.changes(theta)
    changes = naive_changes - correction * excess_changes
    if sample.error.rivals:
        thetas = sample.error.under_rivals(theta, changes[:, :-1] @ inverse)
        naive_changes, excess_changes = equations.changes(thetas)
        changes = naive_changes - correction * excess_changes
    changes[:, -1] = changes @ theta
    covariance = sample.covariance(sums.totals, changes)
    sandwich = inverse @ covariance[:-1, :-1] @ inverse
    blocks = partial(_influence, equations, coef, correction, inverse)

    plain = equations.uncorrected()
    least_squares = _solve(
        plain, whitener @ solve(whitener.T @ plain[:-1, :-1] @ whitener, whitener.T), design
    )
    heavy = min(max(sample.size / 1000, min(_HEAVY, sample.size / 3)), _VERY_HEAVY)
    from_error = float(theta @ equations.excess @ theta)
    error_share = from_error / max(sums.mean_square, 1e-300)
    falls_short = sandwich_falls_short(sample, sums.leverage, reliability)
    return MomentFit(
        equations,
        Solution(coef, sandwich.copy, changes[:, :-1] @ inverse, blocks),
        coef if sample.is_exact else least_squares,
        _scatter(sample, sums.mean_square, from_error, covariance[-1, -1], sandwich, system),
        tail_degrees_of_freedom(sample, sums.effective_rows, error_share, falls_short),
        falls_short,
        sums.residual_kurtosis > heavy,
        correction,
        reliability,
        conflict,
        whitener.shape[1],
        condition,
    )


def _solve(system: Array, inverse: Array, design: Design) -> Array:
    """Return M⁻¹B, as a step from coefficients that meet the design's constraint."""
    origin = design.constraint[:, -1]
    return inverse @ (system[:-1] @ origin) - origin[:-1]


def _residual_pass(
    equations: MomentEquations, coef: Array, correction: float, whitener: Array
) -> _Pass:
    sample = equations.sample
    totals, leverage = Totals(sample.sampling), Leverage(sample, whitener, equations.stand_ins)
    square = of_squares = second = fourth = 0.0
    for rows in sample.blocks(3 * BLOCK):
        scores, row = equations.scores(rows, coef, correction)
        in_scatter = weighted(rows.y * row.residual, rows.weights) - coef @ scores
        totals.add(rows, scores, in_scatter[None])
        leverage.add(rows, row.terms)
        highest = scores[sample.design.degree] ** 2
        squared = weighted(row.residual**2, rows.weights)
        square += float(total(squared, rows.counts))
        of_squares += squared @ weighted(squared, rows.counts)
        second += float(total(highest, rows.counts))
        fourth += highest @ weighted(highest, rows.counts)
    effective_rows = second / fourth * second if fourth > 0 else np.inf
    return _Pass(
        totals,
        square / sample.size,
        sample.size * of_squares / max(square**2, 1e-300),
        effective_rows,
        leverage,
    )


def _influence(
    equations: MomentEquations, coef: Array, correction: float, inverse: Array
) -> Iterator[Influence]:
    for rows in equations.sample.blocks():
        scores, row = equations.scores(rows, coef, correction)
        sensitivity = weighted(inverse @ row.terms, rows.weights)
        yield Influence(rows, inverse @ scores, sensitivity, row.terms, row.residual)


def _scatter(
    sample: Sample,
    mean_square: float,
    from_error: float,
    own_variance: float,
    sandwich: Array,
    system: Array,
) -> Scatter:
    """Return the mean squared residual less what the errors explain.

    With the whole correction applied, this is equation (10) for r = 2. That equation takes the
    curve to solve (4), so it would overstate the scatter about a stabilised one.
    """
    if sample.scatter is not None:
        return Scatter(sample.scatter)
    raw, design = sample.raw, sample.design
    mass, explained = product(raw.mass, raw.annihilator), from_error
    if raw.y_sd is not None:
        explained += float(total((raw.y_sd / sample.units.y_scale) ** 2, mass)) / sample.size
    left = (
        1.0
        if raw.annihilator is None
        else max(float(total(raw.annihilator, raw.mass)) / sample.size, 1e-12)
    )
    degrees = max(sample.size - design.n_free, 1)
    # On average the fit absorbs trace(M cov β), which for plain rows is q / (n - q) of the rest.
    by_count = (left * sample.size / degrees - 1) * mean_square / left
    by_trace = float(np.vdot(system[:-1, :-1], sandwich)) if raw.annihilator is None else 0.0
    return Scatter(
        (mean_square - explained) / left,
        max(float(own_variance), 0) ** 0.5 / left,
        mean_square / left,
        max(by_count, min(by_trace, mean_square), 0),
        degrees,
    )
