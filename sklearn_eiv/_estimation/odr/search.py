"""The search for the least χ², with each row's true x eliminated on its own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._kernels.algebra import squares, weighted
from ..._model.rows import BLOCK, Rows, product
from ..._model.sample import Sample
from ..._typing import Array
from ..moments.estimator import free_whitening
from .distance import Distances, Tangent, nearest_points

_MOST_STEPS, _MOST_HALVINGS, _MOST_SECANTS = 100, 10, 10
# The search ends with a step that lowers χ² by less than this fraction.
_TOLERANCE = 1e-10
# A much larger sample starts from the fit to about this many of its rows.
_ROWS_TO_START = 20_000

# A step in the coefficients, and the change in the score per row that it made.
Secant = tuple[Array, Array]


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
    secants: tuple[Secant, ...] = ()  # what the search has learnt of the rest of the Hessian

    def tangents(self, sample: Sample) -> Iterator[tuple[Rows, Distances, Tangent]]:
        """Yield the rows in blocks, with the tangents at their nearest points."""
        for these, rows in sample.numbered_blocks():
            distances = Distances.of(rows, sample.design, self.coef, self.scatter)
            yield rows, distances, distances.tangent(self.x[these])


def thinned(sample: Sample) -> Sample | None:
    """Return enough rows to start from, if the sample has many more."""
    if len(sample) < 4 * _ROWS_TO_START or sample.design.n_exact:  # A rare dummy could vanish.
        return None
    return sample.subset(np.arange(0, len(sample), len(sample) // _ROWS_TO_START))


def minimise(sample: Sample, coef: Array, scatter: float, near: State | None = None) -> State:
    """Take Gauss-Newton steps, with the updates of BFGS for the curvature that they leave out.

    `near` is the minimum at a nearby scatter.
    """
    x, secants = (near.x, near.secants) if near else (sample.units.standard_w(sample.raw.w), ())
    if near is None and (some := thinned(sample)):
        rough = minimise(some, coef, scatter)
        coef, secants = rough.coef, rough.secants
    state = evaluate(sample, coef, scatter, x)
    for _ in range(_MOST_STEPS):
        step = _inverse_hessian(sample, state.information, secants) @ state.score
        gain = step @ state.score
        # Rounding in the residuals bounds what any step can gain.
        slack = _TOLERANCE * state.chi_square + 1e-14 + 1e-29 * np.trace(state.information)
        if gain <= slack:
            return replace(
                state,
                coef=state.coef + step,
                chi_square=max(state.chi_square - gain, 0),
                secants=secants,
            )
        trial = _downhill(sample, state, step, slack)
        if trial is None and not secants:
            break
        if trial is None:
            secants = ()
            continue
        secant = trial.coef - state.coef, (state.score - trial.score) / sample.size
        # Far from the minimum the weights change, and so old curvature misleads.
        is_near = trial.chi_square > 0.8 * state.chi_square and secant[0] @ secant[1] > 0
        state, secants = trial, (*secants, secant)[-_MOST_SECANTS:] if is_near else ()
    return replace(state, converged=False)


def evaluate(sample: Sample, coef: Array, scatter: float, start: Array) -> State:
    """Return χ² and its derivatives, seeking each row's nearest point from `start`."""
    chi_square = scatter_score = 0.0
    score = information = np.zeros(())
    x, found = np.empty_like(start), True
    # Long blocks, since a few slow rows in each take many short steps.
    for these, rows in sample.numbered_blocks(4 * BLOCK):
        tangent, settled = Distances.of(rows, sample.design, coef, scatter).nearest(start[these])
        x[these], found = tangent.x, found and settled
        terms = sample.design.row(nearest_points(rows, sample.design, coef, tangent))
        multiplier = tangent.multiplier
        counted = weighted(multiplier, rows.mass)
        chi_square += float(counted @ tangent.residual)
        scatter_score += float(counted @ multiplier)
        score = score + terms @ counted
        information = information + squares(terms, product(rows.mass, 1 / tangent.variance))
    return State(coef, scatter, x, chi_square, score, information, scatter_score, found)


def _inverse_hessian(sample: Sample, information: Array, secants: tuple[Secant, ...]) -> Array:
    whitener, _ = free_whitening(information / sample.size, sample.design)
    inverse = whitener @ whitener.T
    for step, change in secants:
        undo = np.eye(len(step)) - np.outer(step, change) / (step @ change)
        inverse = undo @ inverse @ undo.T + np.outer(step, step) / (step @ change)
    return inverse / sample.size


def _downhill(sample: Sample, state: State, step: Array, slack: float) -> State | None:
    """Return the first of a step's halves that does not raise χ²."""
    for halvings in range(_MOST_HALVINGS):
        trial = evaluate(sample, state.coef + step / 2**halvings, state.scatter, state.x)
        if trial.chi_square <= state.chi_square + slack:
            return trial
    return None
