"""The test of Hall and Ma (2007) to the letter: its statistic, and its laws of X and of ε."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from math import comb
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import linalg

from .._errors.law import AdditiveLaw, CorrectedPowers
from .._estimation.conditions import Amplitudes, equation_6
from .._estimation.corrected_score import moment_matrices
from .._estimation.moments import MOMENTS
from .._estimation.overidentification import EXACT_FIT, Untestable
from .._estimation.solution import Fit, Options
from .._inference.linearisation import Linearisation
from .._kernels.algebra import products, residual_direction, weighted
from .._kernels.draws import alias_table, draw_by_alias, draw_from_table, standard_normal
from .._kernels.waves import bin_rows, transform_bins, unpack, waves
from .._latent.deconvolution import LawOfX, choose_bandwidth, deconvolve
from .._model.basis import Curve
from .._model.rows import Rows
from .._model.sample import Sample
from .._model.support import Feature, Support, Trait
from .._typing import Array, Values
from .._warnings import Diagnostic
from .resampling import USE_AUTO, Bootstrap, Calibration, NoiseLaw, resample_template

# The estimate of var ε can be negative. Its floor, over the mean squared residual.
_LEAST_NOISE = 0.01
_PILOT_RESAMPLES = 8
_COARSE = Diagnostic(
    "The resamples could not be binned finely enough, so the p-value is rough. Look for "
    "outlying values of W, lower the degree, or use method='auto'."
)


@dataclass(frozen=True)
class PaperTest:
    """The bootstrap about equation (4), with the options of `HallMaBootstrap`."""

    bandwidth: float | None = None
    x_range: tuple[float, float] | None = None
    residuals: str = "auto"
    weight_scale: float = 1.0
    x_law: str = "deconvolved"

    name = "hall-ma"
    null_fit = MOMENTS, Options(stabilize=False)
    support = Support(
        "method='hall-ma'",
        dict.fromkeys(
            (Trait.UNSURE_SIZE, Trait.UNSURE_SHAPE, Trait.DEPENDS_ON_X, *Feature), USE_AUTO
        ),
        most_covariates=1000,  # Each is binned in every resample.
    )

    def calibrate(self, fit: Fit, rng: np.random.Generator) -> Calibration:
        sample, coef, rows = fit.sample, fit.estimate.coef, fit.sample.take()
        design, units = sample.design, sample.units
        misses = rows.y - coef @ design.row(rows)
        unexplained = float(np.mean(misses**2))
        if unexplained < 1e-24:
            raise Untestable(EXACT_FIT)
        if sample.is_exact:  # The same moments, without the cancellation in (10).
            moments = np.mean(misses[:, None] ** np.arange(5), axis=0)
        else:
            moments = noise_moments(rows, coef, design.degree)
        wild, noise_sd, noise = wild_law(
            self.residuals, moments, _LEAST_NOISE * min(unexplained, 1)
        )

        z = rows.z - rows.z.mean(axis=1, keepdims=True)
        trend = np.linalg.lstsq(z.T, rows.w)[0] @ z if len(z) else np.zeros(len(rows))
        remainder = self._remainder(sample, replace(rows, w=rows.w - trend))
        low, high = remainder.support[0] + trend.min(), remainder.support[1] + trend.max()
        support = units.standard_interval(self.x_range) if self.x_range else (low, high)
        curve, offset = design.curve(coef, rows), design.offset(coef, rows)
        model = PaperModel(
            remainder.draw, trend if len(rows.z) else None, support, curve, offset, noise_sd
        )

        margin = 2 * np.sqrt(sample.error_variance)
        span = max(rows.w.max(), support[1] + margin) - min(rows.w.min(), support[0] - margin)
        statistic = PaperStatistic(
            sample, fit.solution.linearisation, self.weight_scale / sample.true_x_sd, span
        )
        bootstrap = Bootstrap(resample_template(rows), model, noise, statistic)
        settled = statistic.refine(bootstrap.draw(rng, _PILOT_RESAMPLES))

        settings = dict(remainder.settings)
        if "bandwidth" in settings:
            settings["bandwidth"] = self.bandwidth or settings["bandwidth"] * units.w_scale
        settings["support"] = self.x_range or tuple(units.user_w(np.array(support)).tolist())
        settings["residuals"] = wild
        diagnostics = [*remainder.diagnostics, *([] if settled else [_COARSE])]
        unit = units.y_scale * units.y_scale
        return Calibration(statistic.observed, bootstrap, settings, unit, diagnostics=diagnostics)

    def _remainder(self, sample: Sample, rows: Rows) -> Remainder:
        matched = moment_matched(rows, sample.design.degree) if self.x_law == "moments" else None
        support = self.x_range and sample.units.standard_interval(self.x_range)
        return matched or deconvolved(
            rows.w,
            cast(AdditiveLaw, rows.law),
            self.bandwidth and self.bandwidth / sample.units.w_scale,
            support,
            None if len(rows.z) else support,
        )


# --------------------------------------------------------------------------------------------------
# The statistic S of equations (5) and (6).

# The binned statistic is refined until halving the bins moves it by less than this fraction.
_BINNING_TOLERANCE = 4e-3
_MAX_BINS = 2**16


class _Quadrature:
    """Equally spaced frequencies, with their weights under a normal w.

    A sum over them is exact but for aliasing: rows a whole period apart look like neighbours.
    So the period is the `span` of W, plus the distance over which two rows interact. Both
    that distance and the highest frequency are `reach` times their natural unit.
    """

    def __init__(
        self, sample: Sample, weight_sd: float, span: float, reach: float, resampled: bool = False
    ) -> None:
        error_sd = np.sqrt(np.max(sample.raw.law.rescaled(1 / sample.units.w_scale).variance))
        self.step = 2 * np.pi / (span + reach / weight_sd + 2 * (reach - 4) * error_sd)
        self.count = int(np.ceil(weight_sd * reach / self.step)) + 1
        frequencies = self.step * np.arange(self.count)
        density = np.exp(-0.5 * (frequencies / weight_sd) ** 2) / np.sqrt(2 * np.pi) / weight_sd
        # Negative frequencies give the conjugates, so each positive one counts twice.
        self._weights = 2 * self.step * density
        self._weights[0] /= 2
        self.amplitudes = Amplitudes(sample, frequencies, resampled)

    def integrate(self, misfit: Array) -> Array:
        return (misfit.real**2 + misfit.imag**2) @ self._weights

    def fourier_means(self, sample: Sample, amplitudes: Amplitudes) -> Array:
        """Return the mean of each feature times exp(itW): (frequencies, 1, features)."""
        sums = np.zeros(())
        for rows in sample.blocks(max(256, 2**17 // self.count)):
            packed = waves(rows.w, self.step, range(self.count))
            sums = sums + products(packed, amplitudes.features(rows))
        return unpack(sums)[:, None] / len(sample)


class _Refit:
    """Sums the features of a block of resamples, and solves equation (4) for each."""

    def __init__(self, sample: Sample) -> None:
        self._design = sample.design
        self._powers = CorrectedPowers(sample.law.simulated(), 2 * sample.design.degree)

    def sums(self, chunk: Rows) -> Array:
        """Return the sums of (1, Z, Y) times the features, Z and Y."""
        sums, width = np.zeros(()), len(self._powers)
        for rows in chunk.blocks():
            stack = np.empty((width + len(rows.z) + 1, *rows.w.shape))
            self._powers.features(rows.w, rows.law, stack[:width])
            stack[width:-1], stack[-1] = rows.z[:, None], rows.y
            parts = (weighted(part, rows.weights) for part in (stack[:1], stack[width:]))
            sums = sums + np.concatenate([products(part, stack) for part in parts], axis=1)
        return sums

    def theta(self, sums: Array) -> Array:
        """Return (-β, 1) for each resample."""
        design, size = self._design, sums.shape[-1]
        # Products of two functions of W would enter G and V alike, so they are left at zero.
        summed, whole = np.r_[0, len(self._powers) : size], np.zeros((len(sums), size, size))
        whole[:, summed], whole[:, :, summed] = sums, sums.swapaxes(1, 2)
        naive, excess = moment_matrices(design, self._powers.at_zero, whole, whole)
        constraint = design.constraint
        return residual_direction(constraint.T @ (naive - excess) @ constraint) @ constraint.T


class PaperStatistic:
    """T(β) at the estimate of equation (4), for a normal weight w with sd `weight_sd`.

    The observed value is exact. Resamples are binned, as finely as `refine` finds they need.
    """

    def __init__(
        self, sample: Sample, linear: Linearisation, weight_sd: float, span: float
    ) -> None:
        degree, theta = sample.design.degree, np.append(-linear.coef, 1)
        # A higher power of x has wider derivatives, and so needs a longer reach. The resamples
        # need only three digits, so theirs is shorter.
        exact = _Quadrature(sample, weight_sd, span, 7 + np.sqrt(2 * degree))
        means = exact.fourier_means(sample, exact.amplitudes)
        misfit = equation_6(means, exact.amplitudes.table)[:, 0] @ theta
        self.observed = float(exact.integrate(misfit))
        self._grid = _Quadrature(sample, weight_sd, span, 4 + np.sqrt(2 * degree + 1), True)
        self._refit = _Refit(sample)
        self._law_noise = _law_noise(sample, linear, self._grid)
        self._n_bins = 2 ** int(np.ceil(np.log2(6 * self._grid.count)))

    @property
    def overhead(self) -> int:
        return max(self._n_bins // 4, 64)

    def of_resamples(self, chunks: Sequence[Rows], rng: np.random.Generator) -> Array:
        """Refit each resample and return its statistic."""
        misfit = self._binned_misfit(chunks, self._n_bins)
        if len(self._law_noise):
            misfit += rng.standard_normal((len(misfit), len(self._law_noise))) @ self._law_noise
        return self._grid.integrate(misfit)

    def refine(self, pilot: Sequence[Rows]) -> bool:
        """Double the bins until the statistics of some resamples settle. Return if they do."""
        coarse = self._grid.integrate(self._binned_misfit(pilot, self._n_bins))
        while True:
            fine = self._grid.integrate(self._binned_misfit(pilot, 2 * self._n_bins))
            if np.mean(np.abs(coarse - fine) / np.maximum(fine, 1e-300)) < _BINNING_TOLERANCE:
                return True
            if self._n_bins >= _MAX_BINS:
                return False
            self._n_bins, coarse = 2 * self._n_bins, fine

    def _binned_misfit(self, chunks: Sequence[Rows], n_bins: int) -> Array:
        grid, sums, transforms = self._grid, [], []
        for chunk in chunks:
            sums.append(self._refit.sums(chunk))
            bins = np.zeros((grid.amplitudes.table.shape[1], len(chunk.w), n_bins))
            for rows in chunk.blocks(max(8192, n_bins)):
                bin_rows(rows.w, grid.amplitudes.features(rows), grid.step, bins)
            transforms.append(transform_bins(bins, grid.count))
        theta = self._refit.theta(np.concatenate(sums))
        means = np.concatenate(transforms, axis=1).T / len(chunks[0])
        return np.einsum("tbk,bk->bt", equation_6(means, grid.amplitudes.table), theta)


def _law_noise(sample: Sample, linear: Linearisation, grid: _Quadrature) -> Array:
    """Return a root of the variance that an estimated law adds to the misfit, through β too."""
    if not sample.variations:
        return np.empty((0, grid.count))
    amplitudes = Amplitudes(sample, grid.step * np.arange(grid.count))
    means, theta = grid.fourier_means(sample, amplitudes), np.append(-linear.coef, 1)
    jacobian = equation_6(means, amplitudes.table)[:, 0, :-1]
    changes = [
        equation_6(means, change)[:, 0] @ theta - jacobian @ shift
        for change, shift in zip(amplitudes.changes, linear.shifts, strict=True)
    ]
    return sample.law_noise(np.array(changes))


# --------------------------------------------------------------------------------------------------
# The null model that the paper's bootstrap draws from.


class Remainder(NamedTuple):
    """The law of X, or of what a linear function of the covariates leaves of it."""

    draw: NoiseLaw
    support: tuple[float, float]
    settings: dict[str, Any]
    diagnostics: Sequence[Diagnostic] = ()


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
    estimate, diagnostics = deconvolve(w, law, bandwidth, cover)
    support = support or _matched_support(estimate, (w.min(), w.max()), variance)
    count = 2 ** int(np.clip(np.log2(4 * len(w)), 12, 16))
    quantiles = estimate.restricted(support).quantiles((np.arange(count) + 0.5) / count)
    return Remainder(
        partial(draw_from_table, quantiles), support, {"bandwidth": bandwidth}, diagnostics
    )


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


# --------------------------------------------------------------------------------------------------
# The paper's laws for ε: equation (10), and the laws that match its moments (section 3.2).

WILD_LAWS = ("auto", "normal", "skewed", "three-point", "t")


def mean_powers(rows: Rows, order: int) -> Array:
    """Return the estimates of E X^0 to E X^order: the paper's b_j, equation (3)."""
    powers = CorrectedPowers(rows.law, order)
    sums = [powers.of(block.w, block.law).sum(axis=1) for block in rows.blocks()]
    return np.sum(sums, axis=0) / len(rows)


def noise_moments(rows: Rows, coef: Array, degree: int) -> Array:
    """Return the estimates of E ε^0 to E ε^4 by the recursion (10): the paper's ω_r."""
    curve = coef[: degree + 1]
    y = rows.y - coef[degree + 1 :] @ rows.z
    x_moments = mean_powers(rows, 4 * degree)
    powers = accumulate([curve] * 4, np.convolve, initial=np.ones(1))
    curve_moments = [power @ x_moments[: len(power)] for power in powers]
    moments = [1.0, 0.0]
    for r in range(2, 5):
        known = sum(comb(r, s) * moments[s] * curve_moments[r - s] for s in range(r))
        moments.append(np.mean(y**r) - known)
    return np.array(moments)


def wild_law(name: str, moments: Array, floor: float) -> tuple[str, float, NoiseLaw]:
    """Return the law that can be used, its sd, and draws from it with unit variance.

    The estimated moments need not be those of any law. A variance under `floor` is raised to
    it, and a law that cannot match the higher moments gives way to the normal.
    """
    sd = float(np.sqrt(max(moments[2], floor)))
    skewness, kurtosis = moments[3] / sd**3, moments[4] / sd**4
    if moments[2] > floor:
        if name == "skewed":
            chance = (1 - skewness / np.hypot(2, skewness)) / 2
            if 1e-6 < chance < 1 - 1e-6:
                return name, sd, partial(_two_point, chance)
        if name in ("three-point", "auto") and kurtosis >= 1:
            return "three-point", sd, partial(_three_point, 1 / kurtosis)
        if name == "t" and kurtosis > 3:
            return name, sd, partial(_student, 4 + 6 / (kurtosis - 3))
    return "normal", sd, standard_normal


def _two_point(chance: float, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    return ((rng.random(shape) < chance) - chance) / np.sqrt(chance * (1 - chance))


def _three_point(chance: float, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Draw from equation (13), where `chance` is π."""
    uniform = rng.random(shape)
    sign = (uniform < chance / 2).view(np.int8) - (uniform >= 1 - chance / 2).view(np.int8)
    return np.multiply(sign, chance**-0.5, out=uniform)


def _student(degrees: float, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    return rng.standard_t(degrees, shape) * np.sqrt(1 - 2 / degrees)
