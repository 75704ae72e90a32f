"""The law of X for readings of any shape: deconvolved where they are dense."""

from typing import cast

import numpy as np

from .._errors.base import AdditiveLaw
from .._kernels.quantiles import quantiles
from .._model.rows import Rows
from .._typing import Array
from .._warnings import Doubt
from .deconvolution import LawOfX, choose_bandwidth, deconvolve

# The normal reference takes the sd of X, but no more than this multiple of the sd of a normal
# law as peaked as the readings. Mildly skewed laws so keep the paper's rule.
_MOST_SMOOTH = 2.5
# In bandwidths: how far past the central 99% of the readings, and how far from their median,
# deconvolution reaches. Further out, readings lie too far apart for their error to matter.
_PAST_THE_BULK, _FROM_THE_MEDIAN = 200, 4000
_TAIL_KNOTS = 256


def estimate_law_of_x(
    rows: Rows,
    size: float,
    x_sd: float,
    bandwidth: float | None,
    support: tuple[float, float] | None,
) -> tuple[LawOfX, float, list[Doubt]]:
    """Return the estimate of equations (7) and (8), and the bandwidth that it used.

    The rows are worth `size` equally weighted ones.
    """
    law, ladder = _law(rows), quantiles(rows.w, np.linspace(0, 1, 201), rows.population)
    reach = np.inf if bandwidth else _FROM_THE_MEDIAN
    bandwidth = bandwidth or choose_bandwidth(
        law, _reference_sd(ladder, rows, x_sd, size), size, rows.population
    )
    low = max(ladder[1] - _PAST_THE_BULK * bandwidth, ladder[100] - reach * bandwidth)
    high = min(ladder[-2] + _PAST_THE_BULK * bandwidth, ladder[100] + reach * bandwidth)
    inside = (low <= rows.w) & (rows.w <= high)
    if inside.all():
        estimate, doubts = deconvolve(rows.w, law, bandwidth, support, rows.population)
    else:
        bulk, tails = rows.take(inside), [rows.take(rows.w < low), rows.take(rows.w > high)]
        dense, doubts = deconvolve(bulk.w, _law(bulk), bandwidth, None, bulk.population)
        parts = [(_histogram(tail, bandwidth), _mass(tail)) for tail in tails if len(tail)]
        estimate = _mixed([(dense, _mass(bulk)), *parts])
    return estimate.restricted(support or (estimate.grid[0], estimate.grid[-1])), bandwidth, doubts


def _law(rows: Rows) -> AdditiveLaw:
    return cast(AdditiveLaw, rows.law)


def _mass(rows: Rows) -> float:
    return len(rows) if rows.population is None else float(rows.population.sum())


def _reference_sd(ladder: Array, rows: Rows, x_sd: float, size: float) -> float:
    if size < 20:
        return x_sd
    # A normal law holds 30% of its mass within 0.77 sd.
    peaked = np.min(ladder[60:] - ladder[:-60]) / 0.77
    variances = np.broadcast_to(rows.law.variance, len(rows))
    peaked = max(peaked, float(np.sqrt(quantiles(variances, 0.5, rows.population))))
    return min(x_sd, _MOST_SMOOTH * peaked) if peaked else x_sd


def _histogram(rows: Rows, bandwidth: float) -> LawOfX:
    """Return the far readings' own distribution, as a histogram of equal counts."""
    cdf = np.linspace(0, 1, int(np.clip(rows.size, 1, _TAIL_KNOTS)) + 1)
    margin = max(bandwidth, 1e-9 * np.abs(rows.w).max())
    grid = quantiles(rows.w, cdf, rows.population) + margin * (2 * cdf - 1)
    return LawOfX(grid, np.gradient(cdf, grid), cdf)


def _mixed(parts: list[tuple[LawOfX, float]]) -> LawOfX:
    """Return the mixture of laws, each with its number of rows."""
    size = sum(count for _, count in parts)
    grid = np.unique(np.concatenate([part.grid for part, _ in parts]))
    # A knot just outside each part keeps its density from spreading over the gap to the next.
    ends = np.concatenate(
        [np.nextafter(part.grid[[0, -1]], [-np.inf, np.inf]) for part, _ in parts]
    )
    grid = np.union1d(grid, ends)
    pdf = sum(count * np.interp(grid, part.grid, part.pdf, 0, 0) for part, count in parts)
    below_each = sum(count * np.interp(grid, part.grid, part.cdf) for part, count in parts)
    return LawOfX(grid, np.asarray(pdf) / size, np.asarray(below_each) / size)
