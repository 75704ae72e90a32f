"""The least-distance fit, with a stated or an estimated scatter."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._kernels.algebra import total, weighted
from ..._model.sample import Sample
from ..._typing import Array
from ..estimate import Scatter, Solution
from .linearisation import Linearisation
from .search import State, minimise

_MOST_SCATTERS = 40
# A scatter that came out too small gives precise rows too much weight and too little variance,
# both at once. So the small-sample covariance adds this many of its standard errors.
_CAUTION = 0.35


class OdrFit(NamedTuple):
    """The least χ², and how far it can be trusted."""

    solution: Solution
    from_bars: Array  # the covariance if the stated errors and the scatter are all there is
    scatter: Scatter
    chi_square: float  # with the stated scatter, or with none
    converged: bool
    bias: float  # from the curvature, in standard errors of the contrast that it moves most


def fit_odr(sample: Sample, start: Array, start_scatter: float) -> OdrFit:
    """Minimise χ². With no stated scatter, add the one that makes it n - q, as Paule and Mandel."""
    if sample.scatter is not None:
        best = bare = minimise(sample, start, sample.scatter)
        scatter = Scatter(sample.scatter)
    else:
        best = minimise(sample, start, start_scatter)
        bare = minimise(sample, best.coef, 0.0, best.x)
        best, scatter = _with_excess_scatter(sample, best, bare)
    # With no bar on Y, a row past a turning point has no distance at all without the scatter.
    chi_square = bare.chi_square if bare.converged or best is bare else np.inf
    linear = Linearisation(sample, best)
    return OdrFit(
        replace(linear.solution(), scatter=best.scatter + _CAUTION * scatter.std_error),
        linear.from_bars,
        scatter,
        chi_square,
        best.converged,
        linear.bias,
    )


def _with_excess_scatter(sample: Sample, state: State, bare: State) -> tuple[State, Scatter]:
    """Solve χ² = n - q for the scatter, by Newton's method on 1 / χ², which is nearly linear."""
    spare = sample.size - sample.design.n_free
    if bare.converged and bare.chi_square <= spare:
        state = bare
    for _ in range(_MOST_SCATTERS):
        # The variance of a typical residual, and how far the residuals exceed it.
        unit = state.chi_square / max(state.scatter_score, 1e-300)
        step = unit * (state.chi_square / spare - 1)
        if state is bare or abs(state.chi_square / spare - 1) < 1e-8:
            break
        state = minimise(sample, state.coef, max(state.scatter + step, state.scatter / 10), state.x)
    else:
        state = replace(state, converged=False)
    squared = np.concatenate(
        [tangent.residual * tangent.multiplier for _, _, tangent in state.tangents(sample)]
    )
    mean_square = unit * state.chi_square / spare
    spread = np.sqrt(
        total(weighted((squared - squared.mean()), sample.raw.weights) ** 2, sample.raw.counts)
    )
    std_error = max(unit * float(spread) / sample.size, mean_square * (2 / spare) ** 0.5)
    return state, Scatter(
        state.scatter + min(step, 0) * (state is bare), std_error, mean_square, 0.0, spare
    )
