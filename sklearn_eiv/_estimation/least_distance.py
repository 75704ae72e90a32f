"""The search for the least χ², with each row's true x eliminated on its own.

It serves one sample, or a block of resamples at once: every array then has a leading axis.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from .._kernels.algebra import solve, squares, weighted
from .._kernels.solvers import paule_mandel
from .._model.design import Design
from .._model.rows import BLOCK, Rows, product
from .._model.sample import Sample
from .._model.variance import row_variances, with_errors_moved
from .._typing import Array
from .corrected_score import LeastSquares
from .distance import Distances, Tangent, nearest_points
from .weighting import error_variances, first_weights, with_weights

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
    """Yield each variation's `inverse_step`, the rows under it, and their tangents at these x."""
    for variation in sample.error.variations:
        moved = with_errors_moved(rows, variation, sample.error.growth(variation))
        distances = Distances.of(moved, sample.design, state.coef, state.scatter)
        yield variation.inverse_step, moved, distances.tangent(x)


# --------------------------------------------------------------------------------------------------
# From a start to the least χ², with a stated scatter or with Paule and Mandel's.

# A much larger sample starts from the fit to about this many of its rows.
_ROWS_TO_START = 20_000
# Of χ² over its degrees of freedom, about 1.
_SCATTER_TOLERANCE = 1e-6
# Added to the variances that weight a start, so that its moments keep some digits.
_LEAST_VARIANCE = 1e-12
# The scatters that are added in turn, as fractions of the mean squared residual.
_LADDER = 0.1 ** np.arange(1, 21)
# In standard errors: how far other minima are sought. With more rows they are all but the same.
_HOPS, _FEW_ROWS = (-2, -0.7, 0.7, 2), 1000
# The bars alone cannot do without a scatter of so many standard errors, or of half the variance.
_CLEAR = 4


class Descent(NamedTuple):
    """A sample, with what every search on it begins from."""

    sample: Sample
    some: Sample  # a subsample if it is large, and else itself
    rough: LeastSquares  # of those rows

    @classmethod
    def of(cls, sample: Sample) -> Self:
        """Choose the rows, and fit them without letting a wide bar decide."""
        some = sample.thinned(_ROWS_TO_START) or sample
        weights = first_weights(error_variances(some), sample.design.degree)
        return cls(sample, some, LeastSquares.of(with_weights(some, weights)))

    @property
    def guess(self) -> float:
        """A scatter that is too large, if anything."""
        return max(self.rough.mean_square, _LEAST_VARIANCE)

    def best(self) -> tuple[State, float]:
        """Return the fit, and the least χ² with the stated scatter or none."""
        if self.sample.scatter is None:
            best, chi_square = self._with_any_excess()
        else:
            best = self._least(self._start(self.sample.scatter))
            chi_square = best.chi_square
        if best.converged and self.some is self.sample:  # One more step gives the last digits.
            best = replace(_minimise(self.sample, best, best.scatter), converged=True)
        return best, chi_square

    def _with_any_excess(self) -> tuple[State, float]:
        """Fit to the bars alone if they explain the residuals, and else with a scatter."""
        degrees, y_sd = max(self.sample.residual_degrees, 1), self.sample.raw.y_sd
        start, excess = self._start(0.0), None
        if start.is_bent and (y_sd is None or not y_sd.all()):
            # Without a scatter, the curve would have to be dragged until it reached every row.
            excess = self._with_excess()
            if excess.scatter / typical_variance(excess) > min(_CLEAR * (2 / degrees) ** 0.5, 0.5):
                return excess, np.inf
        bare = self._least(start)
        if bare.converged and bare.chi_square <= degrees:
            return bare, bare.chi_square
        return excess or self._with_excess(), bare.chi_square if bare.converged else np.inf

    def _least(self, start: State) -> State:
        state = _descend(self.some, start, self.guess)
        if self.some is self.sample:
            return state
        return _descend(self.sample, self._on_all_rows(state), self.guess)

    def _with_excess(self) -> State:
        state = _paule_mandel(self.some, self._start(self.guess))
        if self.some is self.sample:
            return state
        return _paule_mandel(self.sample, self._on_all_rows(state))

    def _on_all_rows(self, state: State) -> State:
        return replace(
            at_the_readings(self.sample, state.coef, state.scatter), secants=state.secants
        )

    def _start(self, scatter: float) -> State:
        """Fit by effective variances: least squares, weighted under the last round's curve.

        An unweighted start can lie so far from the precise rows that they settle on a wrong branch.
        """
        some, design = self.some, self.some.design
        from_bars = error_variances(some)
        first = first_weights(from_bars, design.degree)

        def weighted_fit(variances: Array) -> Array:
            return LeastSquares.of(with_weights(some, first / (variances + _LEAST_VARIANCE))).coef

        coef = weighted_fit(from_bars + scatter)
        for _ in range(2):
            coef = weighted_fit(row_variances(some, coef, scatter))
        return at_the_readings(some, coef, scatter)


def _descend(sample: Sample, start: State, guess: float) -> State:
    """Return the minimum that a start leads to.

    Near a sharp bend χ² has ridges, and is infinite if a row is out of reach. A scatter smooths
    both away, so one is added and then withdrawn by degrees: graduated non-convexity.
    """
    chi_square, state, smoothed = chi_square_of(sample), start, start
    if not start.is_bent:
        return chi_square.minimise(start)
    for added in guess * _LADDER:
        if all(added < np.min(tangent.variance) for *_, tangent in chi_square.tangents(state)):
            break
        smoothed = _minimise(sample, smoothed, start.scatter + added)
        state = chi_square.evaluate(smoothed.coef, start.scatter, smoothed.x)
    state = chi_square.minimise(state)
    return _beyond_the_ridges(sample, state) if len(sample) <= _FEW_ROWS else state


def _beyond_the_ridges(sample: Sample, best: State) -> State:
    """Return the least of the minima nearby, which differ in the branch that some row takes."""
    whitener, _ = sample.design.whitening(best.information)
    axes = whitener[1 : sample.design.n_curve] @ whitener.T  # The other terms follow each power.
    axes /= np.maximum(np.linalg.norm(whitener[1 : sample.design.n_curve], axis=1), 1e-300)[:, None]
    chi_square, centre = chi_square_of(sample), best
    for step in np.multiply.outer(_HOPS, axes).reshape(-1, len(whitener)):
        start = chi_square.evaluate(centre.coef + step, centre.scatter, centre.x)
        other = chi_square.minimise(start)
        if other.converged and other.chi_square < best.chi_square * (1 - 1e-9):
            best = other
    return best


def at_the_readings(sample: Sample, coef: Array, scatter: float) -> State:
    """Return χ² about this curve, seeking each nearest point from its reading."""
    return chi_square_of(sample).evaluate(coef, scatter, sample.units.standard_w(sample.raw.w))


def _minimise(sample: Sample, near: State, scatter: float) -> State:
    """Return the least χ², from the minimum at a nearby scatter."""
    chi_square = chi_square_of(sample)
    state = chi_square.evaluate(near.coef, scatter, near.x)
    return chi_square.minimise(replace(state, secants=near.secants))


def _paule_mandel(sample: Sample, start: State) -> State:
    """Return the least χ² under the scatter that makes it n - q."""
    state = chi_square_of(sample).minimise(start)

    def least(scatter: float) -> tuple[float, float]:
        nonlocal state
        state = state if scatter == state.scatter else _minimise(sample, state, scatter)
        return state.chi_square, state.scatter_score

    degrees, none = max(sample.residual_degrees, 1), 1e-12 * start.scatter
    _, found = paule_mandel(least, degrees, start.scatter, none, _SCATTER_TOLERANCE)
    return replace(state, converged=state.converged and found)


def typical_variance(state: State) -> float:
    """Return the mean variance of the residuals, as χ² weights them."""
    return state.chi_square / max(state.scatter_score, 1e-300)
