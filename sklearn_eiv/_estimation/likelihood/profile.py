"""The profile likelihood of the scatter."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import interpolate

from ..._typing import Array
from .density import LEAST_VARIANCE
from .newton import Curvature, maximise
from .objective import Objective, Point

# In standard errors: the step between the scatters that are tried, and how far they go.
_STEP, _REACH = 2.1, 3.9
_MOST_STEPS, _N_TABULATED = 12, 101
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
    held, offset = replace(objective, is_profiled=True), objective.from_bars
    centre, _ = maximise(held, best.parameters, _TOLERANCE)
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
        tangent = -Curvature(point, held.directions).inverse() @ point.information[k]
        start = point.parameters + tangent * np.log1p((wanted - scatter) / whole) * whole / scatter
        start[k] = np.log(wanted)
        point, _ = maximise(held, start, _TOLERANCE)
        yield point
        if wanted == least or 2 * (first - point.value) > reach**2:
            return


def _scatter(objective: Objective, point: Point) -> float:
    return float(np.exp(point.parameters[objective.scatter_place]))
