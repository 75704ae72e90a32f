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
# This fraction of the estimate stands for a scatter of zero, which has no log.
_NEXT_TO_NONE = 1e-8


def scatter_profile(objective: Objective, best: Point, std_error: float) -> Array:
    """Return rising variances of the scatter, and under them the signed roots of their deviances.

    Few are tried. In between, the profile is a cubic in the log of a residual's whole variance, in
    which it is nearly a parabola.
    """
    held, offset = replace(objective, is_profiled=True), objective.from_bars
    centre, _ = maximise(held, best.parameters, _TOLERANCE)
    step = min(_STEP * std_error / (_scatter(held, centre) + offset), _STEP)
    below, above = (list(_outwards(held, centre, one)) for one in (-step, step))
    points = [*below[::-1], centre, *above]
    scatters = np.array([_scatter(held, point) for point in points])
    slopes = [point.gradient[held.scatter_place] for point in points] * (1 + offset / scatters)
    places = np.log1p((scatters - scatters[0]) / (scatters[0] + offset))
    profile = interpolate.CubicHermiteSpline(places, [point.value for point in points], slopes)

    grid = np.interp(np.linspace(0, len(places) - 1, _N_TABULATED), np.arange(len(places)), places)
    turns = profile.derivative().roots(extrapolate=False)
    grid = np.union1d(grid, turns[np.isfinite(turns)])
    values = profile(grid)
    roots = np.sign(grid - grid[values.argmax()]) * np.sqrt(2 * (values.max() - values))
    # Where the profile has a second peak, the interval spans both.
    outer = np.where(
        roots < 0, np.maximum.accumulate(roots), np.minimum.accumulate(roots[::-1])[::-1]
    )
    return np.array([scatters[0] + np.expm1(grid) * (scatters[0] + offset), outer])


def _outwards(held: Objective, point: Point, step: float) -> Iterator[Point]:
    """Yield the best points at steps in the log of the whole variance, until they are unlikely."""
    k, highest = held.scatter_place, point.value
    least = max(_NEXT_TO_NONE * _scatter(held, point), LEAST_VARIANCE / 10)
    for _ in range(_MOST_STEPS):
        scatter = _scatter(held, point)
        whole = scatter + held.from_bars
        wanted = max(scatter + whole * np.expm1(step), least)
        tangent = -Curvature(point, held.directions).inverse() @ point.information[k]
        start = point.parameters + tangent * np.log1p((wanted - scatter) / whole) * whole / scatter
        start[k] = np.log(wanted)
        point, _ = maximise(held, start, _TOLERANCE)
        yield point
        highest = max(highest, point.value)
        if wanted == least or 2 * (highest - point.value) > _REACH**2:
            return


def _scatter(objective: Objective, point: Point) -> float:
    return float(np.exp(point.parameters[objective.scatter_place]))
