"""The values of the covariates at which a plot draws its curves."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._model.rows import Points, Rows
from .._typing import Array

_MOST_CURVES = 8
_QUANTILES = (0.1, 0.5, 0.9)


class Levels(NamedTuple):
    """A point for each curve, and the curve that each row belongs to."""

    points: list[Points]
    groups: Array
    labels: list[str]  # empty for a single curve
    moved_to: str  # for the label of Y, if the rows are not drawn at their own covariates


def choose_levels(rows: Rows, places: Sequence[int], names: Sequence[str]) -> Levels:
    """Return each combination of the groups; with none, three values of the first interaction.

    `places` and `names` are the multipliers', among the exact covariates.
    """
    weights = np.ones(len(rows)) if rows.population is None else rows.population
    z, v = (values @ weights / weights.sum() for values in (rows.z, rows.v))
    varied = [k for k, column in enumerate(rows.c) if len(np.unique(column)) <= _MOST_CURVES]
    values, groups = np.empty((0, 1)), np.zeros(len(rows), dtype=int)
    while varied:
        values, groups = np.unique(rows.c[varied], axis=1, return_inverse=True)
        if values.shape[1] <= _MOST_CURVES:
            break
        varied.pop()
    moves = ["mean covariates"] * (len(z) + len(v) > max(len(varied), len(rows.c) > 0))
    if len(rows.c) and not varied:
        moves.insert(0, f"the nearest {names[0]} drawn")
        varied, values = [0], np.quantile(rows.c[:1], _QUANTILES, axis=1).T
        groups = np.abs(rows.c[0] - values.T).argmin(axis=0)

    points, labels = [], []
    for level in values.T:
        at = z.copy()
        at[[places[k] for k in varied]] = level
        points.append(Points(np.zeros(1), at[:, None], v[:, None], at[list(places), None]))
        labels.append(
            ", ".join(f"{names[k]} = {value:.4g}" for k, value in zip(varied, level, strict=True))
        )
    return Levels(points, groups.ravel(), labels if varied else [], " and ".join(moves))
