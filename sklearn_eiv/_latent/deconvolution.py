"""The deconvolution kernel estimate of the law of X: equations (7), (8) and (11)."""

from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import fft

from .._errors.law import AdditiveLaw
from .._kernels.ordering import quantiles
from .._kernels.resources import even_places
from .._kernels.waves import bin_rows, transform_bins, unpack, waves
from .._model.rows import Rows
from .._typing import Array
from .._warnings import Diagnostic

# The kernel's tails fall only as x⁻⁴, so the grid reaches this many bandwidths past the data.
_MARGIN = 100
_MAX_FREQUENCIES = 2**15


_NOISE = Diagnostic(
    "The bandwidth is too small for an error of this size: the estimated law of X is mostly "
    "amplified noise. Raise the bandwidth, and check the error's size."
)


@dataclass(frozen=True)
class LawOfX:
    """A density and a distribution function on a fine grid."""

    grid: Array
    pdf: Array
    cdf: Array

    def density(self, x: Array) -> Array:
        """Interpolate the `pdf`, which may divide each step of the grid into equal parts."""
        return np.interp(x, subdivided(self.grid, len(self.pdf)), self.pdf, left=0, right=0)

    def restricted(self, support: tuple[float, float]) -> "LawOfX":
        """Return the law given that X lies in `support`: equation (8)."""
        inside = (self.grid > support[0]) & (self.grid < support[1])
        grid = np.r_[support[0], self.grid[inside], support[1]]
        cdf: Array = np.asarray(np.interp(grid, self.grid, self.cdf))
        mass = cdf[-1] - cdf[0]
        if not mass > 1e-9:
            raise ValueError(
                "The estimated law of X has no mass inside support. Give the support in the "
                "units of W, or leave it at None."
            )
        return LawOfX(grid, np.interp(grid, self.grid, self.pdf) / mass, (cdf - cdf[0]) / mass)

    def quantiles(self, probabilities: Array) -> Array:
        """Invert the distribution function."""
        return np.interp(probabilities, self.cdf, self.grid)


def subdivided(grid: Array, n_points: int) -> Array:
    """Return so many points, equally many in each step of the grid."""
    return np.interp(np.linspace(0, len(grid) - 1, n_points), np.arange(len(grid)), grid)


def choose_bandwidth(
    law: AdditiveLaw, x_sd: float, size: float, weights: Array | None = None
) -> float:
    """Minimise the integrated squared error of the distribution function, as in section 3.1.

    The bias is the paper's C₂h⁴, by normal reference. The variance is the integral of
    (K^Ft(ht) (1 / f(t) - 1) / t)² / (πn). For Laplace error that is exactly the paper's
    C₁ / (n h³), and it is defined for every other law. The search starts at a floor, since
    the criterion would take a vanishing error to a vanishing bandwidth. The rows are worth
    `size` equally weighted ones.
    """
    candidates = x_sd * np.geomspace(0.25 * size ** (-1 / 3), 4, 96)
    frequencies = np.geomspace(0.01 / candidates[-1], 1 / candidates[0], 128)
    if np.ndim(law.variance):
        # Evenly spaced ranks stand for the error bars, whatever the order of the rows.
        order = np.argsort(law.variance)
        ranks = quantiles(
            np.arange(len(order)),
            np.linspace(0, 1, 256),
            None if weights is None else weights[order],
        )
        law = law.take(order[(ranks + 1e-9).astype(int)])
    power = np.mean(np.abs(np.atleast_2d(law.characteristic(frequencies))) ** 2, axis=0)
    gain = 1 / np.sqrt(np.maximum(power, max(law.ridge, 1e-100))) - 1
    integrand = gain**2 / frequencies * np.log(frequencies[1] / frequencies[0])
    variance = _kernel(np.outer(candidates, frequencies)) ** 2 @ integrand / (np.pi * size)
    error = np.log(variance + 9 / (4 * np.sqrt(np.pi) * x_sd**3) * candidates**4)
    best = int(np.argmin(error))
    if not 0 < best < len(error) - 1:
        return float(candidates[best])
    # The vertex of a parabola through the three lowest points.
    before, at, after = error[best - 1 : best + 2]
    shift = (before - after) / (2 * (before - 2 * at + after))
    return float(candidates[best] * (candidates[1] / candidates[0]) ** shift)


def deconvolve(
    w: Array,
    law: AdditiveLaw,
    bandwidth: float,
    support: tuple[float, float] | None = None,
    weights: Array | None = None,
) -> tuple[LawOfX, list[Diagnostic]]:
    """Return the estimate on a grid that covers the readings and `support`.

    The density is cut off at zero, and the distribution function is the running maximum of (7).
    """
    ends = (w.min(), w.max(), *(support or ()))
    start = min(ends) - _MARGIN * bandwidth
    period = max(ends) + _MARGIN * bandwidth - start
    step = 2 * np.pi / period
    if 1 / (bandwidth * step) > _MAX_FREQUENCIES:
        raise ValueError(
            "bandwidth is too small for the range of W and the support: they span more than "
            f"{2 * np.pi * _MAX_FREQUENCIES:,.0f} bandwidths. Raise it, or remove outlying rows."
        )
    frequencies = step * np.arange(int(1 / (bandwidth * step)) + 1)
    # Twenty points to a bandwidth, or down to five where far outliers stretch the grid.
    wanted = np.clip(2**15, 32 * len(frequencies), 128 * len(frequencies))
    n_points = 2 ** int(np.ceil(np.log2(wanted)))
    chances = np.full(len(w), 1 / len(w)) if weights is None else weights / weights.sum()
    transform, power = _weighted_transform(w, chances, law, frequencies, n_points)
    ridge = max(law.ridge, 1e-200)
    spectrum = _kernel(bandwidth * frequencies) * transform / np.maximum(power, ridge)
    # No characteristic function exceeds 1.
    diagnostics = [_NOISE] if np.abs(spectrum).max() > 2 else []
    spectrum = (spectrum * np.exp(-1j * frequencies * start)).conj() * (n_points / period)
    pdf = fft.irfft(spectrum, n_points)
    wiggle = fft.irfft(np.r_[0, spectrum[1:] / (1j * frequencies[1:])], n_points)
    along = np.arange(n_points) / n_points
    cdf = np.maximum.accumulate(along + wiggle - wiggle[0])
    return LawOfX(start + period * along, np.maximum(pdf, 0), cdf), diagnostics


def _weighted_transform(
    w: Array, chances: Array, law: AdditiveLaw, frequencies: Array, n_bins: int
) -> tuple[Array, Array]:
    """Return the means over rows of conj(f) exp(itW) and of |f|².

    Their ratio estimates the characteristic function of X. With one law it is the paper's
    estimate; with several it gives the more precise rows more weight.
    """
    step, count = frequencies[1], len(frequencies)
    if np.ndim(law.variance) == 0:
        characteristic, bins = law.characteristic(frequencies), np.zeros((1, 1, n_bins))
        for rows in even_places(len(w), max(2**16, n_bins)):
            bin_rows(w[None, rows], chances[None, None, rows], step, bins)
        transform = transform_bins(bins, count)[0, 0]
        return transform * characteristic.conj(), np.abs(characteristic) ** 2
    transform, power = np.zeros(count, dtype=complex), np.zeros(count)
    for rows in even_places(len(w), max(128, 2**17 // count)):
        characteristic = law.take(rows).characteristic(frequencies).T
        counted = characteristic * chances[rows]
        transform += np.vecdot(counted, unpack(waves(w[rows], step, range(count))))
        power += np.abs(characteristic) ** 2 @ chances[rows]
    return transform, power


def _kernel(frequencies: Array) -> Array:
    """Return the Fourier transform of the kernel (11)."""
    base = np.maximum(1 - frequencies**2, 0)
    return base * base * base


# --------------------------------------------------------------------------------------------------
# The law of X for readings of any shape: deconvolved where they are dense.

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
) -> tuple[LawOfX, float, list[Diagnostic]]:
    """Return the estimate of equations (7) and (8), and the bandwidth that it used.

    The rows are worth `size` equally weighted ones.
    """
    law = cast(AdditiveLaw, rows.law)
    ladder = quantiles(rows.w, np.linspace(0, 1, 201), rows.population)
    reach = np.inf if bandwidth else _FROM_THE_MEDIAN
    bandwidth = bandwidth or choose_bandwidth(
        law, _reference_sd(ladder, rows, x_sd, size), size, rows.population
    )
    low = max(ladder[1] - _PAST_THE_BULK * bandwidth, ladder[100] - reach * bandwidth)
    high = min(ladder[-2] + _PAST_THE_BULK * bandwidth, ladder[100] + reach * bandwidth)
    inside = (low <= rows.w) & (rows.w <= high)
    if inside.all():
        estimate, diagnostics = deconvolve(rows.w, law, bandwidth, support, rows.population)
    else:
        bulk, tails = rows.take(inside), [rows.take(rows.w < low), rows.take(rows.w > high)]
        dense, diagnostics = deconvolve(bulk.w, law.take(inside), bandwidth, None, bulk.population)
        parts = [
            (_histogram(tail, bandwidth), tail.stands_for.sum()) for tail in tails if len(tail)
        ]
        estimate = _mixed([(dense, bulk.stands_for.sum()), *parts])
    return (
        estimate.restricted(support or (estimate.grid[0], estimate.grid[-1])),
        bandwidth,
        diagnostics,
    )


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
