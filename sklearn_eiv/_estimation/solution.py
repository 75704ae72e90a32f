"""What a method is, and what it hands back.

A `Method` solves its estimating equations, and returns a `Solution`. That knows how it was found,
and what might be wrong with it. Its `Estimate` is what the regressor keeps, and answers for any
rows: their residuals, their true x and their score. A method overrides what it does differently,
so that nothing else has to ask which one ran.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._errors.law import CorrectedPowers
from .._inference.intervals import Coefficients, Scatter, contrast_variances
from .._inference.linearisation import Linearisation
from .._kernels.algebra import total, weighted
from .._model.rows import Rows, product
from .._model.sample import Sample
from .._model.support import Support
from .._model.variance import EXACT_ROW, variance_given_reading
from .._typing import Array, Values
from .._warnings import Diagnostic
from .corrected_score import row_moments
from .distance import Distances, nearest_points


@dataclass(frozen=True)
class Options:
    """How to estimate, as the regressor's arguments of these names say."""

    stabilize: bool = True
    weighting: str = "uniform"
    cov_type: str = "auto"


@dataclass(frozen=True)
class Method:
    """One way to estimate a polynomial's coefficients. `METHODS` lists them."""

    name: str
    solve: Callable[[Sample, Options], Solution]  # from rows that carry their weights
    support: Support
    # Whatever `weighting` says. It then takes every error as a bar, at the row's adjusted point.
    weights_by_bars: bool = False
    uses_waves: bool = False  # and so relies on the error's shape, which rounding can spoil
    deconvolves: bool = True  # and so needs an error that is smaller than the spread of W

    def is_weighted(self, options: Options) -> bool:
        """Return whether a row with wide bars will count for little."""
        return self.weights_by_bars or options.weighting != "uniform"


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
    """The root of a method's equations, with what it found on the way."""

    linearisation: Linearisation
    scatter: Scatter
    least_squares: Array  # the coefficients that ignore the error
    is_singular: bool  # whether the terms fail to determine the coefficients
    correction: float = 1.0  # the fraction of the correction that was applied
    conflict: Conflict | None = None
    converged: bool = True

    @property
    def working_scatter(self) -> float:
        """The scatter that the covariance allows each row."""
        return self.scatter.unbiased

    def hold_back(self) -> HeldBack | None:
        """Return a steadier estimate than the root, if the method has one."""
        return None

    def estimate(self, **common: Any) -> Estimate:
        """Return what the regressor keeps, given the fields that every estimate has."""
        return Estimate(**common)

    def diagnostics(self, fit: Fit, tested: bool) -> Iterable[Diagnostic]:
        """Return the method's own warnings. A test's user has other arguments to change."""
        return ()

    def notes(self, fit: Fit) -> Iterable[Diagnostic]:
        """Return the method's own notes for the summary."""
        return ()

    def chi_square(self, fit: Fit) -> tuple[float, bool] | None:
        """Return χ² with the stated scatter or with none, and whether the fit minimised it.

        Return None where it could show nothing.
        """
        sample, is_weighted = fit.sample, fit.estimate.is_weighted
        if sample.scatter is None and sample.raw.y_sd is None:
            return None  # The moments judge an error in x alone.
        if sample.scatter is not None and not is_weighted and sample.bars_differ_widely:
            return None  # The precise rows then lie far from the curve, through no fault of theirs.
        residual, sd = fit.unshrunk.residuals(sample)
        # Where the curve is flat a row may be all but exact, and yet be off by the fit's own error.
        weights = sample.raw.weights if is_weighted else None
        of_the_fit = sample.design.n_free / sample.size * np.mean(weighted(sd**2, weights))
        variance = np.maximum(sd**2, of_the_fit if weights is None else of_the_fit / weights)
        return float(total(residual**2 / variance, sample.raw.population)), False


class TrueX(NamedTuple):
    """Each row's true x in the user's units, and its error in standard ones."""

    x: Array
    gradient: Array  # in the coefficients: (terms, rows)
    variance: Array  # about the true x, if the curve were known
    ends: tuple[Array, Array] | None = None  # of its interval then, less x; None if that is normal


class Imputed(NamedTuple):
    """A sample whose y is what a fit expects, where it was only a limit or held an outlier."""

    sample: Sample
    variance: Values = 0.0  # of each y about that, in standard units
    outlier_fraction: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Estimate(Coefficients):
    """What a fit leaves, in standard units. It is stored, so `_storage.py` lists each subclass."""

    method: str
    least_squares: Array
    scatter: Scatter
    is_weighted: bool  # whether a row with wide bars counted for little
    risk: Array | None = None  # the covariance that the score charges for, if it is another

    takes_limits: ClassVar[bool] = False

    @property
    def measures(self) -> dict[str, Any]:
        """The method's own figures, as fields of `Summary` and attributes of the regressor."""
        return {}

    @property
    def has_outliers(self) -> bool:
        """Whether the model allows for outliers."""
        return False

    def residuals(self, sample: Sample) -> tuple[Array, Array]:
        """Return each row's residual and its sd, which is 0 for a row out of the curve's reach."""
        return residuals_in_y(sample, self.coef, self.scatter.unbiased)

    def true_x(self, sample: Sample, confidence_level: float) -> TrueX:
        """Return the x of each row's adjusted point, with its error to first order; or NaN."""
        design, coef, scatter = sample.design, self.coef, self.scatter.unbiased

        def of_block(rows: Rows) -> Array:
            distances = Distances.of(rows, design, coef, scatter)
            tangent, _ = distances.nearest(rows.w)
            by_residual = tangent.with_u / tangent.variance  # x is W less this times the residual.
            # The scatter is allowed for as in a prediction, since it may be zero by chance.
            from_scatter = by_residual**2 * (self.scatter.for_prediction - scatter)
            variance = np.maximum(distances.left_in_x(tangent), 0) + from_scatter
            terms = design.row(nearest_points(rows, design, coef, tangent))
            block = np.vstack([tangent.x - rows.w, variance, by_residual * terms])
            return np.where(distances.are_out_of_reach(tangent), np.nan, block)

        shift, variance, *gradient = sample.by_row(of_block)
        return TrueX(sample.raw.w + sample.units.w_scale * shift, np.array(gradient), variance)

    def outlier_probability(self, sample: Sample) -> Array:
        """Return the chance that each row is an outlier."""
        return np.zeros(len(sample))

    def likely_outliers(self, sample: Sample) -> Array | None:
        """Return whether each row is more likely an outlier than not; None if there can be none."""
        return self.outlier_probability(sample) > 1 / 2 if self.has_outliers else None

    def imputed(self, sample: Sample) -> Imputed:
        """Return rows that can be scored and checked as if they had no limits and no outliers."""
        return Imputed(sample)

    def score(self, sample: Sample, n_fitted: float) -> float:
        """Return the R² at the true x, for a fit to so many rows."""
        risk = self.covariance if self.risk is None else self.risk
        return corrected_r2(sample.raw, self.imputed(sample), self.coef, risk, n_fitted)


@dataclass(frozen=True)
class Fit:
    """An estimate, with the evidence on how far it can be trusted."""

    sample: Sample  # with the weights that were asked for, and the bars that the fit settled
    method: Method
    options: Options
    solution: Solution
    estimate: Estimate
    held_back: HeldBack | None
    bars_settled: bool  # if they follow the true values

    @property
    def correction(self) -> float:
        """The fraction of the correction that the estimate holds."""
        return (self.held_back or self.solution).correction

    @property
    def unshrunk(self) -> Estimate:
        """The estimate with no term held back, for whatever must take the curve to be true."""
        return replace(self.estimate, coef=self.solution.linearisation.coef)

    def averaged_with(self, coef: Array, probability: float) -> Fit:
        """Return the fit with its expected squared bias under another model in its covariance.

        This is the uncertainty of a choice of model, after Buckland, Burnham and Augustin (1997).
        """
        own, bias = self.estimate, self.estimate.coef - coef
        covariance = own.covariance + probability * np.outer(bias, bias)
        risk = own.covariance if own.risk is None else own.risk
        return replace(self, estimate=replace(own, covariance=covariance, risk=risk))

    @property
    def is_degenerate(self) -> bool:
        """Whether the data fail to determine the coefficients and their errors."""
        needed = self.sample.design.n_free + (not self.sample.knows_its_noise)
        return len(self.sample) < needed or self.solution.is_singular


def residuals_in_y(sample: Sample, coef: Array, scatter: float) -> tuple[Array, Array]:
    """Return Y less the corrected terms' estimate of its mean, and the sd of that."""
    design, powers = sample.design, CorrectedPowers(sample.law, sample.design.degree)

    def of_block(rows: Rows) -> list[Array]:
        fitted = coef @ design.terms(powers.of(rows.w, rows.law), rows)
        return [rows.y - fitted, variance_given_reading(rows, design, coef, scatter)]

    residual, variance = sample.by_row(of_block, factored=True)
    return residual, np.sqrt(np.maximum(variance, EXACT_ROW))


# --------------------------------------------------------------------------------------------------
# An R² at the true x, for a polynomial.


# The charge is this times log n, as BIC's grows. By simulation, with half as much a search picks
# too high a degree, and with twice as much it misses real terms.
_CHARGE = 0.2
# From so many rows on, a score bears bars that are wider than the spread of x.
_FEW_ROWS = 300


def corrected_r2(given: Rows, imputed: Imputed, coef: Array, risk: Array, n_fitted: float) -> float:
    """Return one minus a cautious estimate of the mean squared error at the true x, over var Y.

    The unbiased estimate is θ'(G - V)θ on these rows. It is so noisy for a poorly determined curve
    that a search would pick one by luck. So it is floored at zero, and charged for the curve's own
    variance, in the fraction that the error has of the squared residual θ'Gθ.

    That variance comes from `risk`. The curve explains nothing of an outlier.
    """
    sample, unseen, outlier_fraction = imputed
    design = sample.design
    powers = CorrectedPowers(sample.law, 2 * design.degree)
    sums = np.zeros(4)
    for rows in sample.blocks():
        terms = design.row(rows)
        residual, excess = rows.y - coef @ terms, np.zeros(len(rows))
        if not sample.is_exact:
            row = row_moments(rows, design, powers, coef)
            residual, excess = row.residual, -coef[: design.n_curve] @ row.curve_excess
            if row.noisy_excess is not None:
                excess += design.noisy_theta(coef) @ row.noisy_excess
        parts = [residual**2, excess, contrast_variances(risk, terms), np.ones(len(rows))]
        sums += total(np.array(parts), _weights_in_a_score(rows, sample.size))
    naive, from_error, curve_variance = sums[:-1] / sums[-1]
    if np.ndim(unseen):
        naive += total(np.asarray(unseen), given.population) / sample.size

    error = max(naive - from_error, 0)
    if error < naive:
        error += _CHARGE * np.log(max(n_fitted, 1)) * (1 - error / naive) * curve_variance
    score = r2(_for_the_variance(sample, given), error, _weights_in_a_score(given, sample.size))
    return score - outlier_fraction * max(score, 0)


def _weights_in_a_score(rows: Rows, size: float) -> Array | None:
    """Return the population's, but less for a bar so wide that its row's noise would decide.

    That noise grows as a high power of the bar. The more rows there are, the wider a bar they bear.
    """
    if rows.relevance is None:
        return rows.population
    return product(rows.population, np.minimum(rows.relevance * max(size / _FEW_ROWS, 1), 1) ** 2)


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


def r2(sample: Sample, error: float, weights: Array | None) -> float:
    """Return one minus a mean squared error, in standard units, over these rows' variance of Y."""
    if len(sample) == 1:  # The unit is the fit's variance of Y.
        return 1 - error
    if np.ptp(sample.raw.y) == 0:
        return float(error < 1e-24)  # As sklearn.metrics.r2_score does for a constant Y.
    y = (sample.raw.y - sample.units.y_centre) / sample.units.y_scale
    variance = np.average((y - np.average(y, weights=weights)) ** 2, weights=weights)
    return float(1 - error / variance)
