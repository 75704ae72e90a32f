"""The least-distance fit, with a stated or an estimated scatter."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._inference.estimate import Scatter, Solution
from ..._kernels.algebra import total, weighted
from ..._model.sample import Sample
from ..._model.support import Support, Trait
from ..._typing import Array
from .linearisation import Linearisation
from .search import State, chi_square_of

_MOST_SCATTERS = 40
# A much larger sample starts from the fit to about this many of its rows.
_ROWS_TO_START = 20_000
# Of χ² over its degrees of freedom, about 1.
_TOLERANCE = 1e-6
# A scatter that came out too small gives precise rows too much weight and too little variance,
# both at once. So the small-sample covariance adds this many of its standard errors.
_CAUTION = 0.35

SUPPORT = Support(
    "method='odr'",
    dict.fromkeys(
        (Trait.DEPENDS_ON_X, Trait.UNSURE_SHAPE, Trait.NOT_NORMAL),
        "It is for normal errors of stated sizes. Use method='moments'.",
    ),
    needs_distances=True,
)


class OdrFit(NamedTuple):
    """The least χ², and how far it can be trusted."""

    solution: Solution
    linearisation: Linearisation
    scatter: Scatter
    chi_square: float  # with the stated scatter, or with none
    converged: bool


def fit_odr(sample: Sample, start: Array, start_scatter: float) -> OdrFit:
    """Minimise χ². With no stated scatter, add the one that makes it n - q, as Paule and Mandel."""
    if sample.scatter is not None:
        best = _minimise(sample, start, sample.scatter)
        scatter, chi_square = Scatter(sample.scatter), best.chi_square
    else:
        bare = _without_scatter(sample, start)
        chi_square = bare.chi_square if bare else np.inf
        best = (
            bare
            if bare and chi_square <= _residual_degrees(sample)
            else _with_excess(sample, start, start_scatter)
        )
        scatter = _estimated_scatter(sample, best)
    if best.converged and _thinned(sample) is None:  # The search's last step is not yet evaluated.
        best = chi_square_of(sample).evaluate(best.coef, best.scatter, best.x)
    linear = Linearisation(sample, best)
    solution = linear.solution(best.scatter + _CAUTION * scatter.std_error)
    return OdrFit(solution, linear, scatter, chi_square, best.converged)


def _minimise(sample: Sample, coef: Array, scatter: float, near: State | None = None) -> State:
    """Return the least χ². `near` is the minimum at a nearby scatter."""
    x, secants = (near.x, near.secants) if near else (sample.units.standard_w(sample.raw.w), ())
    if near is None and (some := _thinned(sample)):
        rough = _minimise(some, coef, scatter)
        coef, secants = rough.coef, rough.secants
    chi_square = chi_square_of(sample)
    return chi_square.minimise(chi_square.evaluate(coef, scatter, x), secants)


def _thinned(sample: Sample) -> Sample | None:
    """Return enough rows to start from, if the sample has many more."""
    if len(sample) < 4 * _ROWS_TO_START or sample.design.n_exact:  # A rare dummy could vanish.
        return None
    return sample.subset(np.arange(0, len(sample), len(sample) // _ROWS_TO_START))


def _residual_degrees(sample: Sample) -> float:
    return sample.size - sample.design.n_free


def _without_scatter(sample: Sample, start: Array) -> State | None:
    """Return the fit to the bars alone, unless some row has no distance from the curve then.

    That is so for a row that is exact in y, and lies past a turning point.
    """
    some = _thinned(sample) or sample
    if not chi_square_of(some).evaluate(start, 0.0, some.units.standard_w(some.raw.w)).converged:
        return None
    bare = _minimise(sample, start, 0.0)
    return bare if bare.converged else None


def _with_excess(sample: Sample, coef: Array, scatter: float) -> State:
    """Solve χ² = n - q for the scatter, by Newton's method on 1 / χ², which is nearly linear."""
    if some := _thinned(sample):
        rough = _with_excess(some, coef, scatter)
        coef, scatter = rough.coef, rough.scatter
    state = _minimise(sample, coef, scatter)
    for _ in range(_MOST_SCATTERS):
        excess = state.chi_square / _residual_degrees(sample) - 1
        if abs(excess) < _TOLERANCE or state.scatter < 1e-12 * scatter:
            return state
        better = max(state.scatter + excess * _typical_variance(state), state.scatter / 10)
        state = _minimise(sample, state.coef, better, state)
    return replace(state, converged=False)


def _typical_variance(state: State) -> float:
    """Return the mean variance of the residuals, as χ² weights them."""
    return state.chi_square / max(state.scatter_score, 1e-300)


def _estimated_scatter(sample: Sample, state: State) -> Scatter:
    degrees, unit = _residual_degrees(sample), _typical_variance(state)
    summands = np.concatenate(
        [t.residual * t.multiplier for _, _, t in chi_square_of(sample).tangents(state)]
    )
    deviations = weighted(summands - summands.mean(), sample.raw.weights)
    spread = float(np.sqrt(total(deviations**2, sample.raw.counts))) / sample.size
    mean_square = unit * state.chi_square / degrees
    std_error = max(unit * spread, mean_square * (2 / degrees) ** 0.5)
    # At zero, χ² may fall short of n - q: the estimate is then negative, as any other would be.
    variance = state.scatter or mean_square - unit
    return Scatter(variance, std_error, mean_square, 0.0, degrees)
