"""The values of the covariates at which a plot draws its curves."""

from typing import NamedTuple

import numpy as np

from .._intake.reading.columns import Layout
from .._kernels.ties import with_exact_ties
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


def choose_levels(rows: Rows, layout: Layout) -> Levels:
    """Return each combination of the groups; with none, three values of the first interaction."""
    places, origins = list(map(layout.exact.index, layout.multipliers)), layout.encoding.origins
    names = [layout.names[k] for k in layout.multipliers]
    weights = rows.stands_for
    z, v = (values @ weights / weights.sum() for values in (rows.z, rows.v))
    c = np.array([with_exact_ties(column) for column in rows.c])
    varied = [k for k, column in enumerate(c) if len(np.unique(column)) <= _MOST_CURVES]
    values, groups = np.empty((0, 1)), np.zeros(len(rows), dtype=int)
    while varied:
        values, groups = np.unique(c[varied], axis=1, return_inverse=True)
        if values.shape[1] <= _MOST_CURVES:
            break
        varied.pop()
    moves = ["mean covariates"] * (len(z) + len(v) > max(len(varied), len(rows.c) > 0))
    if len(rows.c) and not varied:
        moves.insert(0, f"the nearest {names[0]} drawn")
        varied, values = [0], np.quantile(rows.c[:1], _QUANTILES, axis=1).T
        groups = np.abs(rows.c[0] - values.T).argmin(axis=0)

    # Of a category with too many levels, the rest are drawn together, in their own proportions.
    drawn = dict.fromkeys(origins[layout.multipliers[k]] for k in varied)
    rest = [p for p in places if origins[layout.exact[p]] in drawn]
    points, labels = [], []
    for group, level in enumerate(values.T):
        at, own = z.copy(), weights * (groups.ravel() == group)
        at[rest] = (rows.z @ own)[rest] / (own.sum() or 1)
        at[[places[k] for k in varied]] = level
        points.append(Points(np.zeros(1), at[:, None], v[:, None], at[places, None]))
        labels.append(", ".join(_describe(layout, column, at) for column in drawn))
    return Levels(points, groups.ravel(), labels if varied else [], " and ".join(moves))


def _describe(layout: Layout, column: int, z: Array) -> str:
    """Return the value that one of the user's columns has at these exact covariates."""
    encoding = layout.encoding
    values = z[list(map(layout.exact.index, encoding.places[column]))]
    if column not in encoding.by_column:
        return f"{encoding.names[column]} = {values[0]:.4g}"
    fractions = np.r_[1 - values.sum(), values]
    level = encoding.by_column[column].levels[fractions.argmax()]
    return f"{encoding.names[column]} = {level if np.isclose(fractions.max(), 1) else 'any other'}"
