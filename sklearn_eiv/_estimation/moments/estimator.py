"""The estimator of equation (4), and the scatter about it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._inference.leverage import Hat
from ..._inference.linearisation import Linearisation, Tally
from ..._inference.mean import PopulationMean
from ..._inference.scatter import Scatter
from ..._kernels.algebra import inverse_within, total, weighted
from ..._model.rows import product
from ..._model.sample import Sample
from ..._model.support import ONLY_ABSOLUTE_BARS, Support
from ..._typing import Array
from ..._warnings import Doubt
from ..least_squares import LeastSquares, is_singular, solve_moments
from ..protocol import Estimator, HeldBack, Options, Solution
from .equations import MomentEquations
from .ridge import hold_back
from .stabiliser import Stabiliser, stabilise

# Past this condition number, one step of iterative refinement no longer restores the digits.
_ILL_CONDITIONED = 1e6


@dataclass(frozen=True, kw_only=True)
class MomentSolution(Solution):
    """A solution, with the equations that it solves."""

    equations: MomentEquations
    whitener: Array  # of G's free terms
    stabiliser: Stabiliser

    def hold_back(self) -> HeldBack | None:
        if self.equations.sample.is_exact:
            return None
        return hold_back(self.equations, self.whitener, self.stabiliser, self.linearisation.coef)

    def doubts(self, tested: bool) -> Iterator[Doubt]:
        sample = self.equations.sample
        if sample.raw.annihilator is None and sample.has_costly_covariates and not sample.is_exact:
            remedy = "method='auto'" if tested else "stabilize=True"
            yield Doubt(
                f"The covariates use up {sample.design.n_exact / sample.size:.0%} of the rows, and "
                "with them that fraction of the error, so equation (4) corrects too much. Use "
                f"{remedy}, which allows for it."
            )


class CorrectedMoments(Estimator):
    """Equation (4), Mβ = B. With `stabilize`, it corrects no more than the data support."""

    support = Support("method='moments'", ONLY_ABSOLUTE_BARS)

    def solve(self, sample: Sample, options: Options) -> MomentSolution:
        if options.stabilize and sample.has_many_covariates:
            sample = sample.allowing_for_covariates()
        equations, design = MomentEquations(sample), sample.design
        plain = LeastSquares.from_moments(sample, equations.uncorrected())
        whitener, condition = design.whitening(equations.naive[:-1, :-1])
        stabiliser = stabilise(equations, whitener)
        correction = stabiliser.correction if options.stabilize else 1.0

        system = equations.naive - correction * equations.excess
        inverse = inverse_within(system[:-1, :-1], whitener)
        coef = solve_moments(system, inverse, design)
        # Each pass over the residuals is also a step of iterative refinement.
        for _ in range(1 if condition < _ILL_CONDITIONED else 3):
            tally, of_scatter = _residual_pass(equations, coef, correction, plain.hat)
            coef = coef + inverse @ tally.totals.mean

        theta = np.append(-coef, 1)
        changes = _changes(equations, theta, correction, inverse)
        scores = partial(equations.scores, coef, correction)
        # A cut that a few far rows forced leaves the rest biased. One by chance only undoes excess.
        forced = tally.squared_leverage / np.hypot(1, tally.squared_leverage)
        bias = forced * (1 - correction) * inverse @ equations.excess[:-1] @ theta[:, None]
        linear = Linearisation(
            sample, coef, inverse, changes[:, :-1], scores, sample.take, tally, bias
        )
        from_error = float(theta @ equations.excess @ theta)
        own_variance = of_scatter.variance(changes @ theta)
        return MomentSolution(
            linearisation=linear,
            scatter=_scatter(linear, from_error, own_variance, system),
            least_squares=coef if sample.is_exact else plain.coef,
            is_singular=is_singular(design, whitener, condition),
            correction=correction,
            conflict=stabiliser.conflict,
            equations=equations,
            whitener=whitener,
            stabiliser=stabiliser,
        )


def _residual_pass(
    equations: MomentEquations, coef: Array, correction: float, hat: Hat
) -> tuple[Tally, PopulationMean]:
    """Return the tally of the scores, and the mean of θ'(G - aV)θ less `y_sd`², row by row."""
    tally, of_scatter = Tally(equations.sample, hat), PopulationMean(equations.sample)
    for scores in equations.scores(coef, correction):
        tally.add(scores)
        rows = scores.rows
        of_y = rows.y * scores.residual
        if rows.y_sd is not None:
            of_y -= weighted(rows.y_sd**2, rows.annihilator)
        of_scatter.add(rows, weighted(of_y, rows.weights) - coef @ scores.values)
    return tally, of_scatter


def _changes(equations: MomentEquations, theta: Array, correction: float, inverse: Array) -> Array:
    """Return how far one unit of each variation moves (G - aV) θ."""
    naive, excess = equations.changes(theta)
    error = equations.sample.error
    if error.rivals:
        shifts = (naive - correction * excess)[:, :-1] @ inverse
        naive, excess = equations.changes(error.under_rivals(theta, shifts))
    return naive - correction * excess


def _scatter(
    linear: Linearisation, from_error: float, own_variance: float, system: Array
) -> Scatter:
    """Return the mean squared residual less what the errors explain.

    With the whole correction applied, this is equation (10) for r = 2. That equation takes the
    curve to solve (4), so it would overstate the scatter about a stabilised one.
    """
    sample, mean_square = linear.sample, linear.tally.mean_square
    if sample.scatter is not None:
        return Scatter(sample.scatter)
    raw, explained = sample.raw, from_error
    if raw.y_sd is not None:
        y_variance = (raw.y_sd / sample.units.y_scale) ** 2
        explained += float(total(y_variance, product(raw.mass, raw.annihilator))) / sample.size
    degrees = max(sample.residual_degrees, 1)
    # On average the fit absorbs trace(M cov β), which for plain rows is q / (n - q) of the rest.
    if raw.annihilator is None:
        left, by_trace = 1.0, float(np.vdot(system[:-1, :-1], linear.sandwich))
    else:
        left, by_trace = max(float(total(raw.annihilator, raw.mass)) / sample.size, 1e-12), 0.0
    by_count = (left * sample.size / degrees - 1) * mean_square / left
    return Scatter(
        (mean_square - explained) / left,
        max(own_variance, 0) ** 0.5 / left,
        mean_square / left,
        max(by_count, min(by_trace, mean_square), 0),
        degrees,
    )
