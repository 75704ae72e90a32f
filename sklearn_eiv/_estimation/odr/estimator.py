"""The least-distance fit, with a stated or an estimated scatter."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._inference.mean import PopulationMean
from ..._inference.scatter import Scatter
from ..._kernels.algebra import total, weighted
from ..._model.sample import Sample
from ..._model.support import Support, Trait
from ..._typing import Array
from ..._warnings import METHOD, Doubt
from ..least_squares import LeastSquares
from ..protocol import Estimator, Options, Residuals, Solution
from .descent import Descent, at_the_readings, typical_variance
from .distance import Distances
from .minimum import Minimum
from .search import State, chi_square_of, under_variations

# Of the factor of relative bars, so that points exactly on a curve keep the variance of rounding.
_LEAST_FACTOR = 1e-9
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
        descent = Descent.of(sample)
        is_singular = plain.is_singular and descent.rough.is_singular
        if is_singular:  # The search would part equal readings to suit a wild curve.
            variance = descent.guess if sample.scatter is None else sample.scatter
            best, chi_square = at_the_readings(sample, plain.coef, variance), np.nan
        else:
            best, chi_square = descent.best()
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


def _scatter(sample: Sample, state: State) -> Scatter:
    if sample.scatter is None:
        return _estimated_scatter(sample, state)
    if sample.is_textbook:
        return Scatter.of_mean_square(sample.scatter, max(sample.residual_degrees, 1))
    return Scatter(sample.scatter)


def _estimated_scatter(sample: Sample, state: State) -> Scatter:
    degrees, unit = max(sample.residual_degrees, 1), typical_variance(state)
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
