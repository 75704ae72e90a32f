"""The law of X for readings of any shape: deconvolved where they are dense."""

import numpy as np

from .._errors.base import AdditiveLaw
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
    w: Array,
    law: AdditiveLaw,
    x_sd: float,
    bandwidth: float | None,
    support: tuple[float, float] | None,
) -> tuple[LawOfX, float, list[Doubt]]:
    """Return the estimate of equations (7) and (8), and the bandwidth that it used."""
    quantiles = np.quantile(w, np.linspace(0, 1, 201))
    reach = np.inf if bandwidth else _FROM_THE_MEDIAN
    bandwidth = bandwidth or choose_bandwidth(w, law, _reference_sd(quantiles, law, x_sd, len(w)))
    low = max(quantiles[1] - _PAST_THE_BULK * bandwidth, quantiles[100] - reach * bandwidth)
    high = min(quantiles[-2] + _PAST_THE_BULK * bandwidth, quantiles[100] + reach * bandwidth)
    inside = (low <= w) & (w <= high)
    if inside.all():
        estimate, doubts = deconvolve(w, law, bandwidth, support)
    else:
        dense, doubts = deconvolve(w[inside], law.take(inside), bandwidth)
        estimate = _with_tails(dense, w[w < low], w[w > high], len(w), bandwidth)
    return estimate.restricted(support or (estimate.grid[0], estimate.grid[-1])), bandwidth, doubts


def _reference_sd(quantiles: Array, law: AdditiveLaw, x_sd: float, size: int) -> float:
    if size < 20:
        return x_sd
    # A normal law holds 30% of its mass within 0.77 sd.
    peaked = np.min(quantiles[60:] - quantiles[:-60]) / 0.77
    peaked = max(peaked, float(np.sqrt(np.median(law.variance))))
    return min(x_sd, _MOST_SMOOTH * peaked) if peaked else x_sd


def _with_tails(dense: LawOfX, below: Array, above: Array, size: int, bandwidth: float) -> LawOfX:
    """Mix in the far readings' own distribution, as a histogram of equal counts."""
    parts = [(dense, size - len(below) - len(above))]
    for readings in (below, above):
        if len(readings):
            cdf = np.linspace(0, 1, min(len(readings), _TAIL_KNOTS) + 1)
            margin = max(bandwidth, 1e-9 * np.abs(readings).max())
            grid = np.quantile(readings, cdf) + margin * (2 * cdf - 1)
            parts.append((LawOfX(grid, np.gradient(cdf, grid), cdf), len(readings)))
    grid = np.unique(np.concatenate([part.grid for part, _ in parts]))
    # A knot just outside each part keeps its density from spreading over the gap to the next.
    ends = np.concatenate(
        [np.nextafter(part.grid[[0, -1]], [-np.inf, np.inf]) for part, _ in parts]
    )
    grid = np.union1d(grid, ends)
    pdf = sum(count * np.interp(grid, part.grid, part.pdf, 0, 0) for part, count in parts)
    below_each = sum(count * np.interp(grid, part.grid, part.cdf) for part, count in parts)
    return LawOfX(grid, np.asarray(pdf) / size, np.asarray(below_each) / size)
