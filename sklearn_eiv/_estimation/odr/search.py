"""The search for the least χ², with each row's true x eliminated on its own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._kernels.algebra import squares, weighted
from ..._model.rows import Rows, product
from ..._model.sample import Sample
from ..._typing import Array
from ..moments import free_whitening
from .distance import Distances, Tangent, nearest_points

_MOST_STEPS, _MOST_HALVINGS = 200, 12
# The search ends when a step would lower χ² by less than this share.
_TOLERANCE = 1e-14
# A larger sample starts from the fit to about this many of its rows.
_ROWS_TO_START = 20_000


@dataclass(frozen=True)
class State:
    """χ² at some coefficients, with each row's true x at its best."""

    coef: Array
    scatter: float
    x: Array
    chi_square: float
    score: Array  # minus half the gradient
    information: Array  # Gauss and Newton's half of the Hessian
    scatter_score: float  # minus the derivative in `scatter`
    converged: bool

    def tangents(self, sample: Sample) -> Iterator[tuple[Rows, Distances, Tangent]]:
        """Yield the rows in blocks, with the tangents at their nearest points."""
        for these, rows in sample.numbered_blocks():
            distances = Distances.of(rows, sample.design, self.coef, self.scatter)
            yield rows, distances, distances.tangent(self.x[these])


def _evaluate(sample: Sample, coef: Array, scatter: float, start: Array) -> State:
    chi_square = scatter_score = 0.0
    score = information = np.zeros(())
    x, found = np.empty_like(start), True
    for these, rows in sample.numbered_blocks():
        tangent, settled = Distances.of(rows, sample.design, coef, scatter).nearest(start[these])
        x[these], found = tangent.x, found and settled
        terms = sample.design.row(nearest_points(rows, sample.design, coef, tangent))
        multiplier = tangent.multiplier
        pull = weighted(multiplier, rows.mass)
        chi_square, scatter_score = (
            chi_square + pull @ tangent.residual,
            scatter_score + pull @ multiplier,
        )
        score = score + terms @ pull
        information = information + squares(terms, product(rows.mass, 1 / tangent.variance))
    return State(
        coef, scatter, x, float(chi_square), score, information, float(scatter_score), found
    )


def minimise(sample: Sample, coef: Array, scatter: float, x: Array | None = None) -> State:
    """Take Gauss-Newton steps, with the updates of BFGS for the curvature that they leave out."""
    if x is None:
        x = sample.units.standard_w(sample.raw.w)
        if len(sample) > 4 * _ROWS_TO_START and not sample.design.n_exact:
            some = sample.subset(np.arange(0, len(sample), len(sample) // _ROWS_TO_START))
            coef = minimise(some, coef, scatter).coef
    state = _evaluate(sample, coef, scatter, x)
    bends: list[tuple[Array, Array]] = []
    for _ in range(_MOST_STEPS):
        frame, _ = free_whitening(state.information, sample.design)
        inverse = frame @ frame.T
        for step, change in bends:
            undo = np.eye(len(step)) - np.outer(step, change) / (step @ change)
            inverse = undo @ inverse @ undo.T + np.outer(step, step) / (step @ change)
        step = inverse @ state.score
        # Rounding in the residuals bounds what any step can gain.
        slack = _TOLERANCE * max(state.chi_square, 1) + 1e-29 * np.trace(state.information)
        if step @ state.score <= slack:
            return replace(state, coef=state.coef + step)
        for _ in range(_MOST_HALVINGS):
            trial = _evaluate(sample, state.coef + step, scatter, state.x)
            if trial.chi_square <= state.chi_square + np.sqrt(slack * state.chi_square) * 1e-3:
                break
            step = step / 2
        else:
            if not bends:
                break
            bends = []
            continue
        change = state.score - trial.score
        # Far from the minimum the weights change, and so old curvature misleads.
        near = trial.chi_square > 0.8 * state.chi_square and step @ change > 0
        state, bends = trial, [*bends[-9:], (step, change)] if near else []
    return replace(state, converged=False)
