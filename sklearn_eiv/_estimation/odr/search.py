"""The search for the least χ², with each row's true x eliminated on its own.

It serves one sample, or a block of resamples at once: every array then has a leading axis.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.algebra import solve, squares, weighted
from ..._model.design import Design
from ..._model.row_variance import with_errors_moved
from ..._model.rows import BLOCK, Rows, product
from ..._model.sample import Sample
from ..._typing import Array
from .distance import Distances, Tangent, nearest_points

_MOST_STEPS, _MOST_HALVINGS, _MOST_SECANTS = 100, 10, 10
# The search ends with a step that lowers χ² by less than this fraction. Among the ridges of a sharp
# bend, shorter steps than the second only hop between minima that are all but the same.
_TOLERANCE, _AMONG_RIDGES = 1e-12, 1e-10


class Secant(NamedTuple):
    """A step in the coefficients, and the change in the score per row that it made."""

    step: Array
    change: Array
    weight: Array  # one over their product, or 0 once the pair is forgotten


@dataclass(frozen=True)
class State:
    """χ² at some coefficients, with each row's true x at its best."""

    coef: Array
    scatter: float
    x: Array
    chi_square: Any
    score: Array  # minus half the gradient
    information: Array  # Gauss and Newton's half of the Hessian
    scatter_score: Any  # minus the derivative in `scatter`
    is_bent: bool  # whether some row lies near a sharp bend, so that χ² may have several minima
    converged: bool = False
    secants: tuple[Secant, ...] = ()  # what the search has learnt of the rest of the Hessian

    def with_bars_times(self, factor: float) -> "State":
        """Return the state with every error so many times as wide. No point moves."""
        of_variance = factor**2
        return replace(
            self,
            scatter=self.scatter * of_variance,
            chi_square=self.chi_square / of_variance,
            score=self.score / of_variance,
            information=self.information / of_variance,
            scatter_score=self.scatter_score / of_variance**2,
            secants=(),
        )


@dataclass(frozen=True)
class ChiSquare:
    """χ² as a function of the coefficients and of the scatter."""

    design: Design
    blocks: Callable[[], Iterable[tuple[slice, Rows]]]
    size: float

    def tangents(self, state: State) -> Iterator[tuple[Rows, Distances, Tangent]]:
        """Yield the rows in blocks, with the tangents at their nearest points."""
        for these, rows in self.blocks():
            distances = Distances.of(rows, self.design, state.coef, state.scatter)
            yield rows, distances, distances.tangent(state.x[..., these])

    def evaluate(self, coef: Array, scatter: float, start: Array) -> State:
        """Return χ² and its derivatives, seeking each row's nearest point from `start`."""
        chi_square = scatter_score = score = information = np.zeros(())
        design, x, is_bent = self.design, np.empty_like(start), False
        for these, rows in self.blocks():
            tangent, bent = Distances.of(rows, design, coef, scatter).nearest(start[..., these])
            x[..., these], is_bent = tangent.x, is_bent or bent
            terms = design.row(nearest_points(rows, design, coef, tangent))
            multiplier = tangent.multiplier
            counted = weighted(multiplier, rows.mass)
            chi_square = chi_square + np.vecdot(counted, tangent.residual)
            scatter_score = scatter_score + np.vecdot(counted, multiplier)
            score = score + np.vecdot(terms, counted).T
            information = information + squares(terms, product(rows.mass, 1 / tangent.variance))
        return State(coef, scatter, x, chi_square, score, information, scatter_score, is_bent)

    def minimise(self, state: State, most_steps: int = _MOST_STEPS) -> State:
        """Take Gauss-Newton steps, with BFGS updates for the curvature that they leave out."""
        is_close, secants = False, state.secants
        for _ in range(most_steps):
            step = self._step(state, secants)
            gain = np.vecdot(step, state.score)
            # Rounding in the residuals bounds what any step can gain.
            rounding = 1e-14 + 1e-29 * np.trace(state.information, axis1=-2, axis2=-1)
            slack = (_AMONG_RIDGES if state.is_bent else _TOLERANCE) * state.chi_square + rounding
            if np.all(gain <= slack):
                least = np.maximum(state.chi_square - gain, 0)
                state = replace(state, coef=state.coef + step, chi_square=least)
                return replace(state, converged=True, secants=secants)
            # Rounding moves χ² itself by far more, so a search may stall this close to its end.
            is_close = bool(np.all(gain <= np.sqrt(rounding * state.chi_square) / 10))
            trial = self._downhill(state, step, slack)
            if np.array_equal(trial.coef, state.coef) and not secants:
                break
            state, secants = trial, self._learnt(secants, state, trial)
        return replace(state, converged=is_close)

    def _step(self, state: State, secants: tuple[Secant, ...]) -> Array:
        """Return the inverse Hessian times the score, by the two loops of limited-memory BFGS."""
        score, multiples = state.score / self.size, []
        for step, change, weight in reversed(secants):
            multiples.append((weight * np.vecdot(step, score))[..., None])
            score = score - multiples[-1] * change
        information = state.information / self.size
        whitener, _ = self.design.whitening(
            np.mean(information.reshape(-1, *[len(self.design)] * 2), axis=0)
        )
        result = solve(whitener.T @ information @ whitener, (score @ whitener)[..., None])[..., 0]
        result = result @ whitener.T
        for (step, change, weight), multiple in zip(secants, reversed(multiples), strict=True):
            result = result + (multiple - (weight * np.vecdot(change, result))[..., None]) * step
        return result

    def _downhill(self, state: State, step: Array, slack: Array) -> State:
        """Take the first of a step's halves that does not raise χ², or else none of it."""
        for factor in (*[0.5] * (_MOST_HALVINGS - 1), 0, 0):
            trial = self.evaluate(state.coef + step, state.scatter, state.x)
            is_worse = ~(trial.chi_square <= state.chi_square + slack)
            if not is_worse.any():
                break
            step = np.where(is_worse[..., None], factor * step, step)
        return trial

    def _learnt(self, secants: tuple[Secant, ...], old: State, new: State) -> tuple[Secant, ...]:
        step, change = new.coef - old.coef, (old.score - new.score) / self.size
        curvature = np.vecdot(step, change)
        # Far from the minimum the weights change, and so old curvature misleads.
        is_near = (new.chi_square > 0.8 * old.chi_square) & (curvature > 0)
        newest = Secant(step, change, 1 / np.where(is_near, curvature, 1))
        kept = (*secants, newest)[-_MOST_SECANTS:] if is_near.any() else ()
        return tuple(secant._replace(weight=secant.weight * is_near) for secant in kept)


def chi_square_of(sample: Sample) -> ChiSquare:
    """Return the χ² of a sample, in long blocks: a few slow rows in each take many short steps."""
    return ChiSquare(sample.design, partial(sample.numbered_blocks, 4 * BLOCK), sample.size)


def under_variations(
    sample: Sample, state: State, rows: Rows, x: Array
) -> Iterator[tuple[float, Rows, Tangent]]:
    """Yield each variation's gain, with the rows under it and their tangents at the same x."""
    for variation in sample.error.variations:
        moved = with_errors_moved(rows, variation, sample.error.growth(variation))
        distances = Distances.of(moved, sample.design, state.coef, state.scatter)
        yield variation.gain, moved, distances.tangent(x)
