"""What every estimator provides."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from .._errors.law import CorrectedPowers
from .._inference.intervals import Estimate, Scatter
from .._inference.linearisation import Hat, Linearisation
from .._kernels.algebra import squares, stacked, total, weighted
from .._latent.classes import LatentClasses
from .._model.design import Design
from .._model.rows import Rows
from .._model.sample import Sample
from .._model.support import Support
from .._model.variance import EXACT_ROW, variance_given_reading
from .._typing import Array, Values
from .._warnings import Doubt, warn
from .corrected_score import row_moments
from .distance import TrueX, adjusted_x

Residuals = tuple[Array, Array]


class Options(NamedTuple):
    """How to estimate, as the regressor's arguments of these names say."""

    method: str = "moments"
    stabilize: bool = True
    weighting: str = "uniform"
    cov_type: str = "auto"


class Imputed(NamedTuple):
    """A sample whose y is what a fit expects, where it was only a limit or held an outlier."""

    sample: Sample
    variance: Values = 0.0  # of each y about that, in standard units
    outlier_fraction: float = 0.0


class Conflict(NamedTuple):
    """The data cannot hold the stated error."""

    largest: float  # the multiple of its variance that they can
    degree: int  # the lowest at which that shows


class HeldBack(NamedTuple):
    """An estimate whose weakly determined directions were drawn towards the uncorrected fit."""

    coef: Array
    correction: float  # the fraction that was applied, over all directions
    withheld: Array  # maps the step from the uncorrected fit to the part that was not taken
    whitener: Array  # of the terms' moments
    risk_map: Array  # maps the root's noise to what a score charges `coef` for

    def fractions(self, contrasts: Array) -> Array:
        """Return how much of each contrast's correction was withheld, on average."""
        whole, part = (c.T @ self.whitener for c in (contrasts, self.withheld.T @ contrasts))
        return np.vecdot(part, whole) / np.maximum(np.vecdot(whole, whole), 1e-300)


@dataclass(frozen=True, kw_only=True)
class Solution:
    """The root of an estimator's equations, with what it found on the way."""

    linearisation: Linearisation
    scatter: Scatter
    least_squares: Array  # the coefficients that ignore the error
    is_singular: bool  # whether the terms fail to determine the coefficients
    correction: float = 1.0  # the fraction of the correction that was applied
    conflict: Conflict | None = None
    chi_square: float | None = None  # the least, with the stated bars and any stated scatter
    converged: bool = True
    log_likelihood: float | None = None  # in the user's units
    classes: LatentClasses | None = None

    @property
    def working_scatter(self) -> float:
        """The scatter that the covariance allows each row."""
        return self.scatter.unbiased

    def hold_back(self) -> HeldBack | None:
        """Return a steadier estimate than the root, if the estimator has one."""
        return None

    def doubts(self, tested: bool) -> Iterable[Doubt]:
        """Return the estimator's own doubts. A test's user has other arguments to change."""
        return ()


class Estimator(ABC):
    """One way to estimate the coefficients."""

    support: Support
    # Whatever `weighting` says. It then takes every error as a bar, at the row's adjusted point.
    weights_by_bars = False
    uses_waves = False  # and so relies on the error's shape, which rounding can spoil
    models_outliers = False
    # An error with this many times the variance of W is set aside. Its powers would overflow, and
    # no part of a correction for it means anything.
    largest_error = 100.0

    @abstractmethod
    def solve(self, sample: Sample, options: Options) -> Solution:
        """Return the estimate from rows that carry their weights."""

    def residuals(self, sample: Sample, coef: Array, scatter: float) -> Iterator[Residuals]:
        """Yield each row's residual and its variance, in blocks. A row out of reach has none."""
        return residuals_in_y(sample, coef, scatter)

    def imputed(self, sample: Sample, estimate: Estimate) -> Imputed:
        """Return rows that can be scored and judged as if they had no limits and no outliers."""
        return Imputed(sample)

    def true_x(self, sample: Sample, estimate: Estimate, confidence_level: float) -> TrueX:
        """Return each row's true x, given both of its readings. By default, its adjusted point."""
        return adjusted_x(sample, estimate)


def residuals_in_y(sample: Sample, coef: Array, scatter: float) -> Iterator[Residuals]:
    """Yield Y less the stand-in for its mean, and the variance of that."""
    design, stand_ins = sample.design, CorrectedPowers(sample.law, sample.design.degree)
    for rows in sample.factored_blocks():
        fitted = coef @ design.terms(stand_ins.of(rows.w, rows.law), rows)
        variance = variance_given_reading(rows, design, coef, scatter)
        yield rows.y - fitted, np.maximum(variance, EXACT_ROW)


# --------------------------------------------------------------------------------------------------
# Least squares on the readings, which every estimator reports beside its own answer.

# Past this condition number, the moments have lost their digits.
_SINGULAR = 1e12


class LeastSquares(NamedTuple):
    """The fit that ignores the error."""

    coef: Array
    mean_square: float
    hat: Hat
    is_singular: bool

    @classmethod
    def from_moments(cls, sample: Sample, moments: Array) -> Self:
        """Solve the normal equations, given the mean products of the terms and Y."""
        design = sample.design
        whitener, condition = design.whitening(moments[:-1, :-1])
        coef = solve_moments(moments, whitener @ whitener.T, design)
        theta, hat = np.append(-coef, 1), Hat(design, whitener / sample.size**0.5)
        return cls(coef, theta @ moments @ theta, hat, is_singular(design, whitener, condition))

    @classmethod
    def of(cls, sample: Sample) -> Self:
        """Fit the sample under its weights."""
        row, blocks = sample.design.row, sample.factored_blocks()
        sums = sum(squares(stacked([row(rows), rows.y]), rows.mass) for rows in blocks)
        return cls.from_moments(sample, np.asarray(sums) / sample.size)


def solve_moments(moments: Array, inverse: Array, design: Design) -> Array:
    """Return M⁻¹B, as a step from coefficients that meet the design's constraint."""
    origin = design.constraint[:, -1]
    return inverse @ (moments[:-1] @ origin) - origin[:-1]


def is_singular(design: Design, whitener: Array, condition: float) -> bool:
    """Return whether moments with this whitening fail to determine the coefficients."""
    return whitener.shape[1] < design.n_free or condition >= _SINGULAR


# --------------------------------------------------------------------------------------------------
# An R² that allows for the error in X.

# The charge is this times log n, as BIC's grows. By simulation, with half as much a search picks
# too high a degree, and with twice as much it misses real terms.
_CHARGE = 0.2
_WIDE_BARS = (
    "The bars in x explain more than all of these rows' residuals, so the score cannot show how "
    "well the curve fits. Some bars are wider than the spread of x: score without those rows."
)


def corrected_r2(
    sample: Sample, estimate: Estimate, n_fitted: float, imputed: Imputed | None = None
) -> float:
    """Return one minus a cautious estimate of the mean squared error at the true x, over var Y.

    The unbiased estimate is θ'(G - V)θ on these rows. It is so noisy for a poorly determined curve
    that a search would pick one by luck. So it is floored at zero, and charged for the curve's own
    variance, in the fraction that the error has of the squared residual θ'Gθ.

    Rows may come `imputed` too. The curve explains nothing of an outlier.
    """
    given, (sample, unseen, outlier_fraction) = sample.raw, imputed or Imputed(sample)
    design, coef = sample.design, estimate.coef
    stand_ins = CorrectedPowers(sample.law, 2 * design.degree)
    sums = np.zeros(3)
    for rows in sample.blocks():
        terms = design.row(rows)
        residual, excess = rows.y - coef @ terms, np.zeros(len(rows))
        if not sample.is_exact:
            row = row_moments(rows, design, stand_ins, coef)
            residual, excess = row.residual, -coef[: design.n_curve] @ row.curve_excess
            if row.noisy_excess is not None:
                excess += design.noisy_theta(coef) @ row.noisy_excess
        parts = [residual**2, excess, estimate.risks(terms)]
        sums += total(np.array(parts), rows.population)
    naive, from_error, curve_variance = sums / sample.size
    if np.ndim(unseen):
        naive += total(np.asarray(unseen), given.population) / sample.size

    if naive < from_error and given.relevance is not None:
        warn(_WIDE_BARS)
    error = max(naive - from_error, 0)
    if error < naive:
        error += _CHARGE * np.log(max(n_fitted, 1)) * (1 - error / naive) * curve_variance
    score = r2(_for_the_variance(sample, given), error)
    return score - outlier_fraction * max(score, 0)


def _for_the_variance(sample: Sample, given: Rows) -> Sample:
    """Return the sample with each limit at its own value, or at the mean of y if it allows that.

    With the imputed values, a curve could raise its score by diving past the limits.
    """
    if given.limit is None:
        return sample
    y, is_measured = sample.raw.y, given.limit == 0
    mass = weighted(1.0 * is_measured, given.population)
    mean = np.average(y, weights=mass if mass.any() else None)
    nearest = given.limit * np.minimum(given.limit * given.y, given.limit * mean)
    return replace(sample, raw=replace(given, y=np.where(is_measured, y, nearest)))


# --------------------------------------------------------------------------------------------------
# The last step of every score.


def r2(sample: Sample, error: float) -> float:
    """Return one minus a mean squared error, in standard units, over these rows' variance of Y."""
    if np.ptp(sample.raw.y) == 0:
        return float(error < 1e-24)  # As sklearn.metrics.r2_score does for a constant Y.
    units, weights = sample.units, sample.raw.population
    y = (sample.raw.y - units.y_centre) / units.y_scale
    variance = total((y - total(y, weights) / sample.size) ** 2, weights) / sample.size
    return float(1 - error / variance)
