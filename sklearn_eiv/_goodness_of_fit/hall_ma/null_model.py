"""The null model that the paper's bootstrap draws from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ..._errors.base import AdditiveLaw
from ..._kernels.draws import alias_table, draw_by_alias, draw_from_table
from ..._law_of_x.deconvolution import LawOfX, choose_bandwidth, deconvolve
from ..._model.basis import Curve
from ..._model.rows import Rows
from ..._typing import Array, Values
from ..._warnings import Doubt
from ..resamplers import NoiseLaw
from .wild import mean_powers


class Remainder(NamedTuple):
    """The law of X, or of what a linear function of the covariates leaves of it."""

    draw: NoiseLaw
    support: tuple[float, float]
    settings: dict[str, Any]
    doubts: Sequence[Doubt] = ()


@dataclass(frozen=True)
class PaperModel:
    """X as a linear function of the covariates plus an independent remainder."""

    remainder: NoiseLaw
    trend: Array | None
    support: tuple[float, float]
    curve: Curve
    offset: Array  # Z·γ
    noise_sd: float

    def draw(self, rng: np.random.Generator, size: int) -> tuple[Array, Array, Values]:
        x = self.remainder(rng, (size, len(self.offset)))
        if self.trend is None:
            return x, self.curve(x), self.noise_sd
        x = np.clip(x + self.trend, *self.support)
        return x, self.curve(x) + self.offset, self.noise_sd


def without_trend(rows: Rows) -> tuple[Rows, Array]:
    """Return the rows with W less its regression on the covariates, and that regression."""
    z = rows.z - rows.z.mean(axis=1, keepdims=True)
    trend = np.linalg.lstsq(z.T, rows.w)[0] @ z if len(z) else np.zeros(len(rows))
    return replace(rows, w=rows.w - trend), trend


def deconvolved(
    w: Array,
    law: AdditiveLaw,
    bandwidth: float | None,
    cover: tuple[float, float] | None,
    support: tuple[float, float] | None,
) -> Remainder:
    """Estimate the law by section 2.3, on a grid that reaches `cover`."""
    total = w.var()
    variance = float(max(total - np.mean(law.variance), 0.01 * total, 1e-12))
    bandwidth = bandwidth or choose_bandwidth(law, np.sqrt(variance), len(w))
    estimate, doubts = deconvolve(w, law, bandwidth, cover)
    support = support or _matched_support(estimate, (w.min(), w.max()), variance)
    count = 2 ** int(np.clip(np.log2(4 * len(w)), 12, 16))
    quantiles = estimate.restricted(support).quantiles((np.arange(count) + 0.5) / count)
    return Remainder(partial(draw_from_table, quantiles), support, {"bandwidth": bandwidth}, doubts)


def moment_matched(rows: Rows, degree: int) -> Remainder | None:
    """Return the law of section 2.4 that matches 4p moments: Gauss's rule on 2p + 1 points.

    Estimated moments may be those of no law, or of one that reaches past the readings. Points
    are then dropped, down to the p + 1 that determine a curve; failing that, this is None.
    """
    moments = mean_powers(rows, 4 * max(degree, 1) + 1)
    for count in range(2 * max(degree, 1) + 1, max(degree, 1), -1):
        hankel = np.add.outer(range(count), range(count))
        try:
            # The points are the eigenvalues of multiplication by x.
            points, vectors = linalg.eigh(moments[hankel + 1], moments[hankel])
        except linalg.LinAlgError:
            continue
        if rows.w.min() <= points[0] and points[-1] <= rows.w.max():
            chances = (moments[:count] @ vectors) ** 2
            draw = partial(_draw_points, points, alias_table(chances / chances.sum()))
            return Remainder(draw, (points[0], points[-1]), {"moments": 2 * count - 1})
    return None


def _draw_points(
    points: Array, table: tuple[Array, Array], rng: np.random.Generator, shape: tuple[int, ...]
) -> Array:
    return points[draw_by_alias(table, rng, shape)]


def _matched_support(
    law: LawOfX, extent: tuple[float, float], variance: float
) -> tuple[float, float]:
    """Return the range of W, shrunk towards its mean until the law on it has `variance`.

    The whole range is too wide: the error and the kernel both spread the law, and resamples
    with too much spread in X make the test cautious.
    """
    factors = np.geomspace(0.02, 1, 64)
    ends = np.interp(np.multiply.outer(extent, factors), law.grid, law.cdf)
    probabilities = np.linspace(ends[0], ends[1], 129)
    spread = law.quantiles((probabilities[1:] + probabilities[:-1]) / 2).var(axis=0)
    factor = np.interp(variance, np.maximum.accumulate(spread), factors)
    return extent[0] * factor, extent[1] * factor
