"""Newton's method with Levenberg's damping, for an objective that need not be concave."""

import numpy as np

from ..._kernels.memory import keep_freed_memory
from ..._typing import Array
from .objective import Objective, Point

_MOST_STEPS = 200
# For each row. It holds back the weights of the tails' classes, whose first steps overshoot.
_FIRST_DAMPING = 0.01
# No step changes the log of a variance by more than this.
_LONGEST = 3.0


def maximise(objective: Objective, start: Array, tolerance: float = 1e-6) -> tuple[Point, bool]:
    """Return the maximum that the start leads to, and whether it was reached.

    The `tolerance` is of the squared length of the last step, in standard errors.
    """
    keep_freed_memory()
    point, directions = objective.at(start), objective.directions
    damping = _FIRST_DAMPING * objective.sample.size
    variances = slice(objective.scatter_place, objective.scatter_place + 2)
    for _ in range(_MOST_STEPS):
        curvature = Curvature(point, directions)
        step = curvature.inverse() @ point.gradient
        if point.gradient @ step < tolerance:
            return _after(point, step), True
        step = curvature.inverse(damping) @ point.gradient
        step /= max(np.abs(step[variances]).max() / _LONGEST, 1)
        trial = objective.at(point.parameters + step)
        if trial.value > point.value:
            point, damping = trial, damping / 10
        elif point.gradient @ step < tolerance**2:  # Rounding hides any further gain.
            break
        else:  # The second is enough to halve the step that failed.
            damping = max(4 * damping, point.gradient @ step / (step @ step))
    return point, False


class Curvature:
    """The information along its principal axes. One of the wrong sign counts by its size."""

    def __init__(self, point: Point, directions: Array) -> None:
        information = directions.T @ point.information @ directions
        scale = np.maximum(np.abs(information.diagonal()), 1e-12) ** -0.5
        values, vectors = np.linalg.eigh(information * scale * scale[:, None])
        vectors *= scale[:, None]
        self._sizes, self._lengths = np.maximum(np.abs(values), 1e-13), np.sum(vectors**2, axis=0)
        self._axes = directions @ vectors

    def inverse(self, damping: float = 0.0) -> Array:
        """Return its inverse, after `damping` is added for each unit of a step's squared length."""
        return self._axes / (self._sizes + damping * self._lengths) @ self._axes.T


def _after(point: Point, step: Array) -> Point:
    """Return the point at the end of a step so short that the objective is quadratic."""
    return point._replace(
        parameters=point.parameters + step,
        value=point.value + point.gradient @ step / 2,
        gradient=point.gradient - point.information @ step,
    )
