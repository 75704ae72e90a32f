"""From a start to the least χ², with a stated scatter or with Paule and Mandel's."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from ..._model.row_variance import variance_given_reading
from ..._model.sample import Sample
from ..._typing import Array
from ..least_squares import LeastSquares
from ..weighting import error_variances, first_weights, with_weights
from .search import State, chi_square_of

_MOST_SCATTERS = 40
# A much larger sample starts from the fit to about this many of its rows.
_ROWS_TO_START = 20_000
# Of χ² over its degrees of freedom, about 1.
_TOLERANCE = 1e-6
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
            blocks = [variance_given_reading(rows, design, coef, scatter) for rows in some.blocks()]
            coef = weighted_fit(np.concatenate(blocks))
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
    """Solve χ² = n - q for the scatter, by Newton's method on 1 / χ², which is nearly linear."""
    state = chi_square_of(sample).minimise(start)
    for _ in range(_MOST_SCATTERS):
        excess = state.chi_square / max(sample.residual_degrees, 1) - 1
        if abs(excess) < _TOLERANCE or state.scatter < 1e-12 * start.scatter:
            return state
        better = max(state.scatter + excess * typical_variance(state), state.scatter / 10)
        state = _minimise(sample, state, better)
    return replace(state, converged=False)


def typical_variance(state: State) -> float:
    """Return the mean variance of the residuals, as χ² weights them."""
    return state.chi_square / max(state.scatter_score, 1e-300)
