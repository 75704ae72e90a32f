"""How sure a likelihood's maximum is: each row's influence, and the profile of the scatter."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import interpolate

from .._inference.intervals import Scatter
from .._inference.linearisation import Hat, Linearisation, Scores, ScoreSums
from .._kernels.algebra import squares, total, weighted
from .._latent.distribution import Position
from .._latent.family import STEP
from .._latent.uncertain import ROUGHNESS
from .._model.rows import Rows
from .._model.sample import Totals
from .._model.variance import variance_given_reading
from .._typing import Array, Index
from .likelihood_model import (
    LEAST_VARIANCE,
    GivenReading,
    Scored,
)
from .likelihood_objective import Maximum, Objective, Point
from .likelihood_search import ROWS_TO_START

# --------------------------------------------------------------------------------------------------
# The maximum to first order: each row's influence on it, as inference needs that.


# The relative step of a finite difference, and how many rows are enough for one.
_SMALL, _ENOUGH_ROWS = 1e-3, 4000


class Influence:
    """The rows' scores times the inverse information, which allows for every other parameter.

    For its leverage, a row is taken as one of weighted least squares at its likeliest x. A limit
    or an outlier has only a part of the weight.
    """

    def __init__(self, maximum: Maximum) -> None:
        self._objective, self._point = objective, point = maximum.objective, maximum.point
        self._maximum, self._sample, k = maximum, objective.sample, objective.scatter_place
        self._coef, self._scatter, *_ = objective.unpack(point.parameters)
        # Of the coefficients, and of the scatter's log variance.
        self._inverse = point.inverse[: k + 1]
        self._changes = np.zeros((len(self._sample.variations), k + 1))
        self._further = np.hstack([self._from_the_readings(), self._from_the_penalty()])[:k]
        blocks = np.hstack([self._see(density) for density in maximum.densities()])
        self._x, self._precision, self._residual = blocks[:3]
        self.log_likelihood = float(total(blocks[3], self._sample.raw.population))
        self._influence = self._sample.size * blocks[4:]

    def linearisation(self) -> Linearisation:
        """Return the estimate with its scores."""
        sample, k = self._sample, len(self._coef)
        return Linearisation(
            sample,
            self._coef,
            np.eye(k),
            self._changes[:, :k],
            self._scores,
            self._take,
            ScoreSums.of(sample, self._hat, self._scores()),
            bias=self._further,
            inverse_information=self._inverse[:k, :k] + squares(self._further),
        )

    def scatter(self) -> Scatter:
        """Return the scatter, with its profile if it was estimated."""
        if self._sample.scatter is not None:
            return Scatter(self._sample.scatter)
        widening = self._design_effect() ** 0.5
        std_error = widening * self._scatter * float(self._inverse[-1, len(self._coef)]) ** 0.5
        profile = scatter_profile(self._objective, self._point, std_error, widening)
        return Scatter(self._scatter, std_error, profile=profile)

    def _design_effect(self) -> float:
        """Return Rao and Scott's factor for the scatter, with the error's own uncertainty."""
        sample, raw, influence = self._sample, self._sample.raw, self._influence[-1:]
        totals = Totals(sample.sampling)
        totals.add(raw, weighted(influence, raw.survey))
        actual = sample.covariance(totals, self._changes[:, -1:], centred=False).item()
        plain = squares(influence / sample.size, raw.population).item()
        return float(actual / plain) if actual and plain else 1.0

    def _see(self, density: Scored) -> Array:
        """Return each row's x, precision, residual, log-likelihood and influence.

        Also add to `_changes`.
        """
        sample, rows = self._sample, density.given.rows
        influence = self._of_rows(density)
        self._changes += self._objective.changes(density, self._of_rows, influence)
        x = rows.w + density.expected(density.given.shifts, density.with_x)
        variance = variance_given_reading(
            replace(rows, w=x), sample.design, self._coef, self._scatter
        )
        variance = np.maximum(variance, density.usual_variance.min(axis=0))
        residual = density.mean(density.slope) * variance
        return np.vstack(
            [
                x,
                density.informative_fraction() / variance,
                residual,
                density.log_likelihood,
                influence,
            ]
        )

    def _from_the_readings(self) -> Array:
        """Return the effects of errors in what the readings alone decided, after Murphy and Topel.

        Those are the trend, and the classes' spread. The weights follow them, unless the law has a
        heap or an edge, and so the effects are next to none.
        """
        sample, law = self._sample, self._objective.law
        some, sd = sample.thinned(_ENOUGH_ROWS) or sample, law.remainder_sd
        by_trend, by_spread = np.zeros(()), np.zeros(())
        maximum = (
            self._maximum
            if some is sample
            else replace(self._maximum, objective=replace(self._objective, sample=some))
        )
        for density in maximum.densities():
            rows, (trend, spread, _) = density.given.rows, density.given.position
            places = Position(trend + _SMALL * sd, spread), Position(trend, spread * (1 + _SMALL))
            givens = (GivenReading.of(rows, sample.design, law, place) for place in places)
            moved = np.array([self._of_rows(replace(density, given=given)) for given in givens])
            shift, stretch = weighted(moved - self._of_rows(density), rows.population) / _SMALL
            by_trend = by_trend + shift @ law.trend.errors(rows).T / sd
            by_spread = by_spread + stretch.sum(axis=1)
        of_spread = min(sample.error_variance**0.5 / sd, 1) / sample.n_readings**0.5
        fraction = some.raw.stands_for.sum() / sample.raw.stands_for.sum()
        return np.column_stack([by_trend, of_spread * by_spread]) / fraction

    def _from_the_penalty(self) -> Array:
        """Return the biases that it may give where knots were added: an edge is sharper still."""
        family, first = self._objective.family, self._objective.scatter_place + 3
        differences = family.differences[np.diff(family.knots) < 0.75 * STEP]
        return (
            self._inverse[:, first : first + len(family.inverse)]
            @ differences.T
            * np.sqrt(ROUGHNESS * self._objective.penalty)
        )

    def _of_rows(self, density: Scored) -> Array:
        return self._inverse @ density.scores

    @cached_property
    def _hat(self) -> Hat:
        design, blocks = self._sample.design, self._sample.numbered_blocks()
        adjusted = (self._adjusted(rows, place) for place, rows in blocks)
        information = sum((squares(design.row(rows), rows.mass) for rows in adjusted), np.zeros(()))
        return Hat(design, design.whitening(information)[0])

    def _scores(self) -> Iterator[Scores]:
        for place, rows in self._sample.numbered_blocks():
            adjusted = self._adjusted(rows, place)
            instruments = self._sample.size * self._hat.whitener @ self._hat.whitened(adjusted)
            values = weighted(self._influence[:-1, place], rows.survey)
            yield Scores(
                adjusted, values, weighted(instruments, adjusted.weights), self._residual[place]
            )

    def _take(self, index: Index) -> Rows:
        return self._adjusted(self._sample.take(index), index)

    def _adjusted(self, rows: Rows, index: Index) -> Rows:
        return replace(
            rows, w=self._x[index], weights=weighted(self._precision[index], rows.survey)
        )


# --------------------------------------------------------------------------------------------------
# The profile likelihood of the scatter.

# In standard errors: the step between the scatters that are tried, and how far they go.
_STEP, _REACH = 2.1, 3.9
_MOST_STEPS, _N_TABULATED = 12, 101
# With a relative standard error under this, the profile is a parabola.
_PRECISE = 0.05
# At each, the other parameters need only come within a short Newton step of their best.
_TOLERANCE = 0.3
# This fraction of the estimate stands for a variance of zero, which has no log.
_NEXT_TO_NONE = 1e-3
# Near a turning point the profile can drop suddenly, so no step keeps less of the variance.
_STEEPEST_FALL = 0.17


def scatter_profile(objective: Objective, best: Point, std_error: float, widening: float) -> Array:
    """Return rising variances of the scatter, and under them the signed roots of their deviances.

    Few are tried. In between, the profile is a cubic in the log of a residual's whole variance, in
    which it is nearly a parabola. The roots are divided by `widening`, which is in `std_error` too.
    """
    offset = objective.from_bars
    if std_error < _PRECISE * (scatter := _scatter(objective, best)):
        roots = _REACH * np.linspace(-2, 2, _N_TABULATED)
        variances = scatter + (scatter + offset) * np.expm1(roots * std_error / (scatter + offset))
        return np.array([variances, roots])
    held, centre = objective.held(best)
    if len(objective.sample) > ROWS_TO_START:  # The search then left the law of X unsettled.
        centre, _ = held.maximise(centre.parameters, is_near=True)
    step = min(_STEP * std_error / (_scatter(held, centre) + offset), _STEP)
    below, above = (list(_outwards(held, centre, one, _REACH * widening)) for one in (-step, step))
    points = [*below[::-1], centre, *above]
    scatters = np.array([_scatter(held, point) for point in points])
    slopes = [point.gradient[held.scatter_place] for point in points] * (1 + offset / scatters)
    places = np.log1p((scatters - scatters[0]) / (scatters[0] + offset))
    heights = np.array([point.value for point in points])
    # Next to zero, one class at a turning point can make a spike, whose slope says nothing further.
    steepest = 3 * np.abs(np.diff(heights) / np.diff(places)).max() + 1
    slopes = slopes.clip(-steepest, steepest)
    profile = interpolate.CubicHermiteSpline(places, heights, slopes)

    grid = np.interp(np.linspace(0, len(places) - 1, _N_TABULATED), np.arange(len(places)), places)
    values = profile(grid)
    # Keeping the estimate off zero costs it at most a half. Any more belongs to another peak.
    to_the_peak = (slopes[len(below)] * step / (_STEP * widening)) ** 2 / 2
    top = centre.value + min(max(heights.max() - centre.value, to_the_peak), 1 / 2)
    deviances = 2 * np.maximum(top - values, 0)
    roots = np.sign(grid - grid[values.argmax()]) * np.sqrt(deviances)
    # Where the profile has a second peak, the interval spans both.
    outer = np.where(
        roots < 0, np.maximum.accumulate(roots), np.minimum.accumulate(roots[::-1])[::-1]
    )
    return np.array([scatters[0] + np.expm1(grid) * (scatters[0] + offset), outer / widening])


def _outwards(held: Objective, point: Point, step: float, reach: float) -> Iterator[Point]:
    """Yield the best points at steps in the log of the whole variance, until they are unlikely."""
    k, first = held.scatter_place, point.value
    least = max(_NEXT_TO_NONE * _scatter(held, point), LEAST_VARIANCE / 10)
    for _ in range(_MOST_STEPS):
        scatter = _scatter(held, point)
        whole = scatter + held.from_bars
        wanted = max(scatter + whole * np.expm1(step), _STEEPEST_FALL * scatter, least)
        tangent = -point.inverse @ point.information[k]
        start = point.parameters + tangent * np.log1p((wanted - scatter) / whole) * whole / scatter
        start[k] = np.log(wanted)
        point, _ = held.maximise(start, _TOLERANCE, is_near=True)
        yield point
        if wanted == least or 2 * (first - point.value) > reach**2:
            return


def _scatter(objective: Objective, point: Point) -> float:
    return float(np.exp(point.parameters[objective.scatter_place]))
