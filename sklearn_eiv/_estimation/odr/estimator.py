"""The least-distance fit, with a stated or an estimated scatter."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._inference.mean import PopulationMean
from ..._inference.scatter import Scatter
from ..._kernels.algebra import total, weighted
from ..._model.row_variance import variance_given_reading
from ..._model.sample import Sample
from ..._model.support import Support, Trait
from ..._typing import Array
from ..._warnings import METHOD, Doubt
from ..least_squares import LeastSquares
from ..protocol import Estimator, Options, Residuals, Solution
from ..weighting import error_variances, first_weights, with_weights
from .distance import Distances
from .minimum import Minimum
from .search import Secant, State, chi_square_of, under_variations

_MOST_SCATTERS = 40
# A much larger sample starts from the fit to about this many of its rows.
_ROWS_TO_START = 20_000
# Of χ² over its degrees of freedom, about 1.
_TOLERANCE = 1e-6
# Added to the variances that weight a start, so that its moments keep some digits.
_LEAST_VARIANCE = 1e-12
# Of the factor of relative bars, so that points exactly on a curve keep the variance of rounding.
_LEAST_FACTOR = 1e-9
# The scatters that are added in turn, as fractions of the mean squared residual.
_LADDER = 0.1 ** np.arange(1, 21)
# In standard errors: how far other minima are sought. With more rows they are all but the same.
_HOPS, _FEW_ROWS = (-2, -0.7, 0.7, 2), 1000
# In standard errors: a scatter that no fit to the bars alone could do without.
_CLEAR = 4
# In standard errors: the bias that is warned of.
LARGEST_BIAS = 0.5


@dataclass(frozen=True, kw_only=True)
class DistanceSolution(Solution):
    """A solution, with the minimum that gave it."""

    minimum: Minimum

    @property
    def working_scatter(self) -> float:
        # The weights rest on the estimate, so one of zero trusts the precise rows too much.
        return self.scatter.variance if self.scatter.is_mean_square else self.scatter.expected

    def doubts(self, tested: bool) -> Iterator[Doubt]:
        called, other = ("The least χ²", "'auto'") if tested else ("method='odr'", "'moments'")
        if self.linearisation.sample.bar_scale is not None:
            other += " with absolute_bars=True"
        if not self.converged:
            yield Doubt(
                f"{called} did not converge, so χ² may be overstated. Look for outliers, or use "
                f"method={other}."
            )
        elif self.minimum.bias > LARGEST_BIAS:
            yield Doubt(
                f"{called} is biased here by about {self.minimum.bias:.1f} standard errors, "
                "because the curve bends within the error bars in x, and more rows will not cure "
                f"that. Use method={other}.",
                METHOD,
            )


class LeastDistance(Estimator):
    """The least χ².

    With no stated scatter, it adds Paule and Mandel's, which makes χ² n - q. With relative bars
    it multiplies them by Birge's ratio, which does the same.
    """

    support = Support(
        "method='odr'",
        dict.fromkeys(
            (Trait.UNSURE_SHAPE, Trait.NOT_NORMAL),
            "It is for normal errors of stated sizes. Use method='moments'.",
        ),
        needs_distances=True,
    )
    weights_by_bars = True
    largest_error = 1e100  # Only the ratios of the bars decide the curve.

    def solve(self, sample: Sample, options: Options) -> DistanceSolution:
        plain, sample = LeastSquares.of(sample), sample.with_precision(None)
        some = _thinned(sample) or sample
        rough = _weighted_fit(some, first_weights(error_variances(some), sample.design.degree))
        is_singular = plain.is_singular and rough.is_singular
        stated, guess = sample.scatter, max(rough.mean_square, _LEAST_VARIANCE)
        if is_singular:  # The search would part equal readings to suit a wild curve.
            variance = guess if stated is None else stated
            best, chi_square = _at_the_start(sample, plain.coef, variance), np.nan
        else:
            best, chi_square = _search(sample, guess)
        if sample.bar_scale is not None:
            chi_square *= sample.bar_scale**2
            factor = max((best.chi_square / max(sample.residual_degrees, 1)) ** 0.5, _LEAST_FACTOR)
            sample, best = sample.with_bars_times(factor), best.with_bars_times(factor)
        minimum = Minimum(sample, best)
        return DistanceSolution(
            linearisation=minimum.linearisation(),
            scatter=_scatter(sample, best),
            least_squares=plain.coef,
            is_singular=is_singular,
            chi_square=chi_square,
            converged=best.converged and not is_singular,
            minimum=minimum,
        )

    def residuals(self, sample: Sample, coef: Array, scatter: float) -> Iterator[Residuals]:
        for rows in sample.blocks():
            distances = Distances.of(rows, sample.design, coef, scatter)
            tangent, _ = distances.nearest(rows.w)
            yield tangent.residual, tangent.variance * ~distances.are_out_of_reach(tangent)


def _search(sample: Sample, guess: float) -> tuple[State, float]:
    """Return the fit, and the least χ² with the stated scatter or none. `guess` is a scatter."""
    if sample.scatter is None:
        best, chi_square = _with_any_excess(sample, guess)
    else:
        best = _least(sample, sample.scatter, guess)
        chi_square = best.chi_square
    if best.converged and _thinned(sample) is None:  # One more step gives the last digits.
        best = replace(_minimise(sample, best.coef, best.scatter, best), converged=True)
    return best, chi_square


def _with_any_excess(sample: Sample, guess: float) -> tuple[State, float]:
    """Return the fit to the bars alone if they explain the residuals, and else with a scatter."""
    degrees, some = max(sample.residual_degrees, 1), _thinned(sample) or sample
    start, excess = _at_the_start(some, _start(some, 0.0), 0.0), None
    if start.is_bent and _is_exact_in_y(sample):
        # Without a scatter, the curve would have to be dragged to reach every row.
        excess = _with_excess(sample, _start(sample, guess), guess)
        if excess.scatter > _CLEAR * _scatter(sample, excess).std_error:
            return excess, np.inf
    bare = _least(sample, 0.0, guess, start)
    if bare.converged and bare.chi_square <= degrees:
        return bare, bare.chi_square
    excess = excess or _with_excess(sample, _start(sample, guess), guess)
    return excess, bare.chi_square if bare.converged else np.inf


def _is_exact_in_y(sample: Sample) -> bool:
    return sample.raw.y_sd is None or not sample.raw.y_sd.all()


def _least(sample: Sample, scatter: float, guess: float, start: State | None = None) -> State:
    """Return the least χ² at this scatter. `start` is that of the rows that begin the search."""
    some = _thinned(sample) or sample
    state = _descend(some, start or _at_the_start(some, _start(some, scatter), scatter), guess)
    if some is sample:
        return state
    return _descend(sample, _at_the_start(sample, state.coef, scatter), guess, state.secants)


def _descend(sample: Sample, state: State, guess: float, secants: tuple[Secant, ...] = ()) -> State:
    """Return the minimum that a start leads to.

    Near a sharp bend χ² has ridges, and is infinite if a row is out of reach. A scatter smooths
    both away, so one is added and then withdrawn by degrees: graduated non-convexity.
    """
    chi_square, scatter = chi_square_of(sample), state.scatter
    if not state.is_bent:
        return chi_square.minimise(state, secants)
    for added in guess * _LADDER:
        state = _minimise(sample, state.coef, scatter + added, state)
        least = min(np.min(tangent.variance) for _, _, tangent in chi_square.tangents(state))
        if added < least / 10:
            break
    state = _minimise(sample, state.coef, scatter, state)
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


def _at_the_start(sample: Sample, coef: Array, scatter: float) -> State:
    return chi_square_of(sample).evaluate(coef, scatter, sample.units.standard_w(sample.raw.w))


def _start(sample: Sample, scatter: float) -> Array:
    """Return the fit by effective variances: least squares, weighted under the last round's curve.

    An unweighted start can lie so far from the precise rows that they settle on a wrong branch.
    """
    some, design = _thinned(sample) or sample, sample.design
    from_bars = error_variances(some)
    first, variances = first_weights(from_bars, design.degree), from_bars + scatter
    coef = _weighted_fit(some, first / (variances + _LEAST_VARIANCE)).coef
    for _ in range(2):
        blocks = [variance_given_reading(rows, design, coef, scatter) for rows in some.blocks()]
        coef = _weighted_fit(some, first / (np.concatenate(blocks) + _LEAST_VARIANCE)).coef
    return coef


def _weighted_fit(sample: Sample, weights: Array) -> LeastSquares:
    return LeastSquares.of(with_weights(sample, weights))


def _minimise(sample: Sample, coef: Array, scatter: float, near: State | None = None) -> State:
    """Return the least χ². `near` is the minimum at a nearby scatter."""
    x, secants = (near.x, near.secants) if near else (sample.units.standard_w(sample.raw.w), ())
    if near is None and (some := _thinned(sample)):
        rough = _minimise(some, coef, scatter)
        coef, secants = rough.coef, rough.secants
    chi_square = chi_square_of(sample)
    return chi_square.minimise(chi_square.evaluate(coef, scatter, x), secants)


def _thinned(sample: Sample) -> Sample | None:
    return sample.thinned(_ROWS_TO_START)


def _with_excess(sample: Sample, coef: Array, scatter: float) -> State:
    """Solve χ² = n - q for the scatter, by Newton's method on 1 / χ², which is nearly linear."""
    if some := _thinned(sample):
        rough = _with_excess(some, coef, scatter)
        coef, scatter = rough.coef, rough.scatter
    state = _minimise(sample, coef, scatter)
    for _ in range(_MOST_SCATTERS):
        excess = state.chi_square / max(sample.residual_degrees, 1) - 1
        if abs(excess) < _TOLERANCE or state.scatter < 1e-12 * scatter:
            return state
        better = max(state.scatter + excess * _typical_variance(state), state.scatter / 10)
        state = _minimise(sample, state.coef, better, state)
    return replace(state, converged=False)


def _typical_variance(state: State) -> float:
    """Return the mean variance of the residuals, as χ² weights them."""
    return state.chi_square / max(state.scatter_score, 1e-300)


def _scatter(sample: Sample, state: State) -> Scatter:
    if sample.scatter is None:
        return _estimated_scatter(sample, state)
    if sample.is_textbook:
        return Scatter.of_mean_square(sample.scatter, max(sample.residual_degrees, 1))
    return Scatter(sample.scatter)


def _estimated_scatter(sample: Sample, state: State) -> Scatter:
    degrees, unit = max(sample.residual_degrees, 1), _typical_variance(state)
    spread = max(_variance_of_mean_summand(sample, state), 0) ** 0.5
    mean_square = unit * state.chi_square / degrees
    std_error = max(unit * spread, mean_square * (2 / degrees) ** 0.5)
    # At zero, χ² may fall short of n - q: the estimate is then negative, as any other would be.
    variance = state.scatter or mean_square - unit
    return Scatter(variance, std_error, mean_square, 0.0, degrees)


def _variance_of_mean_summand(sample: Sample, state: State) -> float:
    """Return that of χ² / n, under the design and the error's own uncertainty."""
    mean, changes = PopulationMean(sample), np.zeros(len(sample.variations))
    for rows, _, tangent in chi_square_of(sample).tangents(state):
        mean.add(rows, weighted(tangent.residual * tangent.multiplier, rows.weights))
        for k, (gain, _, other) in enumerate(under_variations(sample, state, rows, tangent.x)):
            by_row = tangent.multiplier**2 * (tangent.variance - other.variance)
            changes[k] += gain * total(by_row, rows.mass) / sample.size
    return mean.variance(changes)
