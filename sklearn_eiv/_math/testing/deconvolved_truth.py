"""The null model that the paper's bootstrap draws from."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.polynomial import polyval

from ..._laws.draws import draw_from_table
from ..._typing import Array
from ..deconvolution import LawOfX, choose_bandwidth, deconvolve
from ..sample import Rows


@dataclass(frozen=True)
class DeconvolvedTruth:
    """X as a linear function of the covariates plus an independent draw from equation (8)."""

    quantiles: Array  # of that draw, at equally spaced probabilities
    trend: Array | None
    support: tuple[float, float]
    curve: Array
    offset: Array  # Z·γ
    noise_sd: float

    def draw(self, rng: np.random.Generator, size: int) -> tuple[Array, Array, Array]:
        x = draw_from_table(self.quantiles, rng, (size, len(self.offset)))
        if self.trend is None:
            return x, _horner(x, self.curve), self.noise_sd
        x = np.clip(x + self.trend, *self.support)
        return x, _horner(x, self.curve) + self.offset, self.noise_sd


def deconvolved_truth(
    rows: Rows,
    coef: Array,
    noise_sd: float,
    bandwidth: float | None,
    support: tuple[float, float] | None,
) -> tuple[DeconvolvedTruth, float]:
    """Estimate the law of X by section 2.3. Return it with the bandwidth that was used."""
    n_terms = len(coef) - len(rows.z)
    # The covariates are centred and whitened, so this is a least-squares regression.
    trend = (rows.z @ rows.w / len(rows)) @ rows.z
    remainder = replace(rows, w=rows.w - trend)
    total = remainder.w.var()
    variance = max(total - np.mean(rows.law.variance), 0.01 * total, 1e-12)
    bandwidth = bandwidth or choose_bandwidth(remainder, np.sqrt(variance))
    extent = (remainder.w.min(), remainder.w.max())
    law = deconvolve(remainder, bandwidth, extent, support)
    own_support = (
        support if support and not len(rows.z) else _matched_support(law, extent, variance)
    )
    count = 2 ** int(np.clip(np.log2(4 * len(rows)), 12, 16))
    quantiles = law.restricted(own_support).quantiles((np.arange(count) + 0.5) / count)
    if support is None:
        support = (own_support[0] + trend.min(), own_support[1] + trend.max())
    truth = DeconvolvedTruth(
        quantiles,
        trend if len(rows.z) else None,
        support,
        coef[:n_terms],
        coef[n_terms:] @ rows.z,
        noise_sd,
    )
    return truth, bandwidth


def _matched_support(
    law: LawOfX, extent: tuple[float, float], variance: float
) -> tuple[float, float]:
    """Return the range of W, shrunk towards its mean until the law on it has `variance`.

    The whole range is too wide: the error and the kernel both spread the law, and resamples
    with too much spread in X make the test cautious.
    """
    shares = np.geomspace(0.02, 1, 64)
    ends = np.interp(np.multiply.outer(extent, shares), law.grid, law.cdf)
    probabilities = np.linspace(ends[0], ends[1], 129)
    spread = law.quantiles((probabilities[1:] + probabilities[:-1]) / 2).var(axis=0)
    share = np.interp(variance, np.maximum.accumulate(spread), shares)
    return extent[0] * share, extent[1] * share


def _horner(x: Array, curve: Array) -> Array:
    """Evaluate in place: `polyval` allocates two arrays for each coefficient."""
    if len(curve) < 2:
        return polyval(x, curve)
    result = x * curve[-1]
    for coefficient in curve[-2:0:-1]:
        result += coefficient
        result *= x
    result += curve[0]
    return result
