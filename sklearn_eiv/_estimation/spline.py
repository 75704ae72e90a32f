"""A penalised spline by regression calibration: each term is replaced by its mean given W.

`fit_spline` has the steps: the law of X, the knots, the smoothing, the solution and its covariance.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._inference.covariance import with_covariance
from .._inference.intervals import Coefficients, Scatter
from .._inference.linearisation import Hat, Linearisation, ScoreSums
from .._kernels.algebra import covariance_root, stacked, total, weighted, with_few_rows
from .._kernels.ordering import is_constant, quantiles, with_exact_ties
from .._kernels.smoothing import Belief, PenalisedFit, PenalisedSquares
from .._kernels.solvers import paule_mandel
from .._latent.anchors import Posteriors
from .._latent.distribution import LatentLaw, LawFit
from .._latent.uncertain import UncertainLaw
from .._model.basis import NaturalSpline
from .._model.design import Design
from .._model.rows import Rows
from .._model.sample import Sample, Totals
from .._typing import Array, Index, Values
from .leaks import MAY_LEAK, Leak, without_leaks
from .solution import Estimate, r2
from .spline_regression import Changes, Regression, Terms, TermsWithErrors

# The summary gives the curve's mean slope between these quantiles of the true x.
_MARKS = (0.05, 0.35, 0.65, 0.95)


@dataclass(frozen=True, kw_only=True)
class SplineEstimate(Estimate):
    """An estimate of the basis's coefficients and the covariates', with what its score needs."""

    law: LatentLaw
    chosen: Array  # the curve's coefficients under the smoothing that the data chose
    of_slopes: Array  # the covariance for derivatives, which leaves out bends that cannot be seen
    smoothing: float
    effective_df: float  # of the curve, with its constant

    @property
    def measures(self) -> dict[str, float]:
        return {"smoothing": self.smoothing, "effective_df": self.effective_df}

    def score(self, sample: Sample, n_fitted: float) -> float:
        """Return one minus the mean squared error at the true x, over var Y.

        For a true curve g and a fitted ĝ, it is the error at the readings, less var(g(X) | W, Z),
        plus var(ĝ(X) - g(X) | W, Z), which the readings blur. For g it takes the `chosen` curve.
        """
        residuals, _, from_x, hidden = self._seen(sample)
        error, blurred = (
            float(total(one, sample.raw.population)) / sample.size
            for one in (residuals**2 - from_x, hidden)
        )
        return r2(sample, max(error, 0) + blurred, sample.raw.population)

    def residuals(self, sample: Sample) -> tuple[Array, Array]:
        """Return Y less its mean given the readings, and the sd of that."""
        residuals, from_y, from_x, _ = self._seen(sample)
        return residuals, np.sqrt(from_x + from_y + self.scatter.unbiased)

    def _seen(self, sample: Sample) -> Array:
        """Return each row's residual, and given its W the variances of e, g(X) and ĝ(X) - g(X)."""
        design, posteriors, parts = sample.design, Posteriors.of(sample, self.law), []
        for anchored in posteriors:
            rows, points = posteriors.sample.take(anchored.stretch.rows), anchored.posterior.points
            fitted = design.curve(self.coef, rows)(points.values)
            true = design.basis.curve(self.chosen)(points.values)
            expected, *variances = anchored.stretch.interpolated(
                np.array([points.mean(fitted), *map(points.variance, (true, fitted - true))])
            )
            residuals = rows.y - expected - design.offset(self.coef, rows)
            parts.append(np.broadcast_arrays(residuals, rows.y_variance, *variances))
        return np.hstack(parts)[:, posteriors.places]


@dataclass(frozen=True)
class SplineFit:
    """That estimate, with how it came about."""

    estimate: SplineEstimate
    basis: NaturalSpline
    marks: Array
    chosen_smoothing: float  # by the data, whatever the user asked for
    residuals: SplineResiduals
    places: Index  # of each of the sample's rows among the residuals
    deficit: float  # of the readings' remainders


def fit_spline(sample: Sample, smoothing: float | None) -> SplineFit:
    """Fit the spline to a sample that was read for a line. None chooses the smoothing."""
    law, problem = LawFit.of(sample), None
    if sample.y_bars_may_predict_x:
        # Bars that weight the rows must predict X too, unless they hold a part of Y's own error.
        problem = Problem.of(sample, LawFit.of(sample, by_y_sd=True))
    if problem is None or problem.may_leak:
        problem = Problem.of(sample, law)
    sample, basis = problem.regression.sample, problem.regression.basis
    posteriors = problem.regression.terms.posteriors

    chosen_smoothing = problem.penalty / sample.size
    penalty = problem.penalty if smoothing is None else smoothing * sample.size
    fit = problem.chosen if smoothing is None else problem.squares.solve(penalty)
    residuals = SplineResiduals.of(problem.regression, fit)
    coefficients, of_slopes, scatter = _with_uncertainty(problem, fit, residuals)
    estimate = SplineEstimate(
        **vars(coefficients),
        method="regression calibration",
        least_squares=fit.coef
        if sample.is_exact
        else _ignoring_the_error(problem, residuals, penalty),
        scatter=scatter,
        is_weighted=True,
        law=law.law,
        chosen=problem.chosen.coef[: len(basis)],
        of_slopes=of_slopes,
        smoothing=chosen_smoothing if smoothing is None else smoothing,
        effective_df=float(fit.effective_terms[: len(basis)].sum()),
    )
    return SplineFit(
        estimate,
        basis,
        posteriors.quantiles(_MARKS),
        chosen_smoothing,
        residuals,
        posteriors.places,
        law.deficit,
    )


def _ignoring_the_error(problem: Problem, residuals: SplineResiduals, penalty: float) -> Array:
    """Return the coefficients under the same knots and penalty, if the readings were exact."""
    sample, terms = problem.regression.sample, problem.regression.terms
    regression = Regression(sample, Terms(replace(terms.posteriors, law=None), terms.basis))
    precisions = 1 / (residuals.from_y + np.full(len(sample), residuals.usual_variance))
    return Problem(regression.weighted_by(precisions)).squares.solve(penalty).coef


def _with_uncertainty(
    problem: Problem, fit: PenalisedFit, residuals: SplineResiduals
) -> tuple[Coefficients, Array, Scatter]:
    """Return the model's own coefficients, and their covariance for slopes. Both hold the bias."""
    regression, sample = problem.regression, problem.regression.sample
    inverse = fit.whitener @ fit.whitener.T
    changes = Changes.of(regression, fit.coef, residuals.gradient)
    bias_per_unit = inverse * fit.penalties
    per_rough, (rough, *smooth) = bias_per_unit[:, regression.rough], problem.beliefs
    seen = Belief.averaged(
        [rough, *smooth], np.append(_ROUGH_ODDS, np.zeros(len(smooth)))[: 1 + len(smooth)]
    )
    of_smoothing = per_rough @ covariance_root(_ROUGHER * rough.products)
    of_law = bias_per_unit[:, regression.n_own :] @ changes.law_root
    linear = Linearisation(
        sample,
        fit.coef,
        bread=inverse * sample.size,
        changes=changes.of_scores,
        scores=lambda: (block.scores(fit.coef) for block in regression.blocks()),
        take=lambda index: regression.take(index).as_exact,
        sums=residuals.sums,
        bias=np.hstack([of_smoothing, of_law]),
    )
    whole = with_covariance(linear, residuals.working_scatter, "small-sample")

    # An uncertain error moves the variance from x directly, and also through the coefficients.
    # Their covariance already holds that second part.
    indirect = linear.shifts @ residuals.gradient
    root = sample.law_noise(np.c_[indirect + changes.of_variance, indirect])
    in_all, held = np.sum(root**2, axis=0)
    uncertainty = residuals.gradient @ whole.covariance @ residuals.gradient + in_all - held
    own, left = slice(regression.n_own), max(sample.size - fit.effective_terms.sum(), 1.0)
    coefficients = replace(
        whole,
        coef=fit.coef[own],
        covariance=whole.covariance[own, own],
        degrees_of_freedom=min(whole.degrees_of_freedom, left),
        satterthwaite=whole.satterthwaite and whole.satterthwaite.of(own),
    )
    of_slopes = (
        whole.covariance + per_rough @ (seen.products - _ROUGHER * rough.products) @ per_rough.T
    )
    return coefficients, of_slopes[own, own], residuals.scatter(uncertainty, left)


# --------------------------------------------------------------------------------------------------
# Weighs a spline's rows against its penalties.

# A degree of freedom costs this much more than in plain REML, as Kim and Gu (2004) advise for
# cross-validation. A wiggle that is fitted by chance is magnified when the error is undone.
_INFLATION = 1.4
# The bands allow for so many times the roughness that is expected, as found by simulation.
_ROUGHER = 1.3
# In sds of the error: the narrowest bell of a smooth prior.
_RESOLVED = 1.4
# For slopes: the prior log odds of the rough prior, and of that bell, against each wider one.
_ROUGH_ODDS = (-4.0, -1.0)
# The knots are doubled from the first number, while the curve needs them, up to the second.
_FEWEST_KNOTS, _MOST_KNOTS = 24, 384
_BINS, _CLEARLY = np.array([64, 128, 256, 512]), 3.0  # in standard errors


@dataclass(frozen=True)
class Problem:
    """A regression, with what it takes to weigh its rows against its priors."""

    regression: Regression
    design_effect: float = 1.0
    noise: float = 1.0  # the variance of a row of weight 1
    may_leak: bool = False  # whether the bars in y may hold a part of their own errors

    @classmethod
    def of(cls, sample: Sample, law: LawFit) -> Problem:
        """Choose the knots; take the weights, the design effect and a curve from a pilot fit."""
        posteriors = Posteriors.of(sample, law.law)
        posteriors = replace(posteriors, law=None) if sample.is_exact else posteriors
        first = cls._with_enough_knots(posteriors)
        regression, residuals = _with_bars_at_the_fit(first.regression, first.residuals)
        regression = regression.weighted_by(residuals.precisions)
        if not sample.is_exact:
            terms = TermsWithErrors(
                regression.terms, UncertainLaw.of(law, sample), first.pilot.coef
            )
            regression = replace(regression, terms=terms)
        return cls(
            regression,
            residuals.design_effect(first.squares.rough_directions(first.pilot)),
            1 / np.average(1 / residuals.variances, weights=regression.sample.raw.population),
            any(leak.probability > MAY_LEAK for leak in residuals.leaks),
        )

    @classmethod
    def _with_enough_knots(cls, posteriors: Posteriors) -> Problem:
        """Return a first problem. Its knots are closer in rank where the rows thin out."""
        sample = posteriors.sample
        error_sd = np.sqrt(sample.raw.law.variance_at(sample.raw.w)) / sample.units.w_scale
        resolution = quantiles(np.atleast_1d(error_sd), 0.1, None) + 1e-300
        n_knots, n_before = _FEWEST_KNOTS, 0
        while True:
            knots = posteriors.quantiles(np.sin(np.linspace(0, np.pi / 2, n_knots)) ** 2)
            knots = np.unique(knots.round(9))
            regression = Regression(sample, Terms(posteriors, NaturalSpline(knots)))
            # A fit that trusted every row could absorb the clusters' effects, and so hide them.
            problem = cls(regression, design_effect=sample.size / sample.sampling.n_units)
            most = min(_MOST_KNOTS, np.ptp(knots) / resolution, sample.size)
            if len(knots) <= n_before or n_knots >= most or not problem._needs_more_knots(n_knots):
                return problem
            n_knots, n_before = min(2 * n_knots, int(sample.size) + 1), len(knots)

    def _needs_more_knots(self, n_knots: int) -> bool:
        """Return whether the curve uses up a third of them, or neighbours' residuals agree."""
        if self.pilot.effective_terms[self.regression.rough].sum() > n_knots / 3:
            return True
        rows, residuals = self.regression.sample.raw, self.residuals.values
        return _neighbours_agree(rows, residuals, n_knots, self.design_effect)

    @property
    def n_residuals(self) -> float:
        """How many independent residuals the rows count as, past the terms with no penalty."""
        return max(self.regression.sample.residual_degrees, 1) / self.design_effect / _INFLATION

    @cached_property
    def squares(self) -> PenalisedSquares:
        """The rows, with the standard normal prior of the law's errors."""
        regression = self.regression
        is_rough, fixed = np.zeros(regression.n_terms, dtype=bool), np.zeros(regression.n_terms)
        is_rough[regression.rough] = True
        fixed[regression.n_own :] = self.noise * self.design_effect

        def stacks() -> Iterator[Array]:
            for block in regression.blocks():
                root = None if (mass := block.rows.mass) is None else np.sqrt(mass)
                yield with_few_rows(weighted(stacked([block.terms, block.rows.y]), root))

        return PenalisedSquares.of(stacks(), is_rough, fixed, regression.sample.size)

    @cached_property
    def pilot(self) -> PenalisedFit:
        """The fit under the λ of greatest restricted likelihood."""
        return self.squares.solve(self.squares.most_likely(self.n_residuals))

    @cached_property
    def residuals(self) -> SplineResiduals:
        """Those of that fit."""
        return SplineResiduals.of(self.regression, self.pilot)

    @cached_property
    def beliefs(self) -> list[Belief]:
        """What the true curve may be: under the penalty's own prior, and then under smooth ones."""
        basis, is_blurred = self.regression.basis, self.regression.terms.law is not None
        shortest = _RESOLVED * self.regression.sample.error_variance**0.5 * is_blurred
        priors = None, *basis.smooth_priors(shortest)
        return [self.squares.belief(prior, self.n_residuals) for prior in priors]

    @cached_property
    def penalty(self) -> float:
        """The λ whose curve has the least expected squared error, over the law of X."""
        basis = self.regression.basis
        places = np.arcsin(np.linspace(0.02, 0.98, 3 * len(basis)) ** 0.5) * 2 / np.pi
        x = np.interp(places, np.linspace(0, 1, len(basis.knots)), basis.knots)
        return self.squares.nearest(Belief.averaged(self.beliefs).mean, basis.values(x))

    @cached_property
    def chosen(self) -> PenalisedFit:
        """The fit under it."""
        return self.squares.solve(self.penalty)


def _neighbours_agree(rows: Rows, residuals: Array, n_knots: int, design_effect: float) -> bool:
    """Return whether residuals are correlated within bins of W that are closer than the knots."""
    w = with_exact_ties(rows.w)  # No bin's edge may split readings that differ by rounding alone.

    def binned(n_bins: int) -> Array:
        return quantiles(w, np.arange(1, n_bins) / n_bins, rows.counts).searchsorted(w)

    def sums(bins: Array, values: Array) -> Array:
        return np.bincount(bins, weighted(values, rows.counts))

    # What varies slowly enough for these knots is no reason for more.
    wide = binned(n_knots // 2)
    sizes = np.maximum(np.bincount(wide, rows.counts), 1e-300)
    residuals = residuals - (sums(wide, residuals) / sizes)[wide]
    residuals /= np.sqrt(sums(wide, residuals**2) / sizes + _LEAST_VARIANCE)[wide]
    for n_bins in _BINS[(n_knots < _BINS) & (rows.size > _BINS)]:
        bins = binned(n_bins)
        products = sums(bins, residuals) ** 2 / design_effect - sums(bins, residuals**2)
        products *= n_bins / rows.size
        excess = products.sum() + np.count_nonzero(sizes > 1)  # Centring took 1 from each.
        # A narrow peak shows in one bin alone.
        if (
            excess > _CLEARLY * np.sqrt(products @ products + n_bins)
            or products.max() > _CLEARLY**2
        ):
            return True
    return False


def _with_bars_at_the_fit(
    regression: Regression, residuals: SplineResiduals
) -> tuple[Regression, SplineResiduals]:
    """Take a `y_sd` that was computed from its readings at the fitted values instead."""
    sample, y_scale = regression.sample, regression.sample.units.y_scale
    if -1 not in sample.bar_functions:
        return regression, residuals
    y_sd = sample.bar_functions[-1](sample.raw.y - y_scale * residuals.values)
    regression = replace(regression, sample=sample.with_bars({-1: y_sd}))
    return regression, replace(residuals, from_y=(y_sd / y_scale) ** 2)


# --------------------------------------------------------------------------------------------------
# What a spline's residuals say of the rows' variances, and of their dependence.

# Y has variance 1. No row is taken as more precise than this.
_LEAST_VARIANCE = 1e-12


@dataclass(frozen=True)
class SplineResiduals:
    """What one pass over the rows leaves."""

    sample: Sample
    sums: ScoreSums
    values: Array
    squares: Array  # over 1 - h, for the part of each that the fit absorbed
    from_x: Array  # var(g(X) | W, Z): the part of each one's variance that the error in x explains
    from_y: Values  # the part that `y_sd` explains
    gradient: Array  # of the mean of `from_x`, in the coefficients

    @classmethod
    def of(cls, regression: Regression, fit: PenalisedFit) -> Self:
        """Make the pass."""
        sample, of_curve = regression.sample, fit.coef[: len(regression.basis)]
        hat = Hat(Design(0, n_exact=len(fit.coef) - 1), fit.whitener)
        sums, gradient = ScoreSums(sample, hat), np.zeros(len(fit.coef))
        values, squares, from_x = np.empty((3, len(sample)))
        for block in regression.blocks():
            stretch, points = block.anchored.stretch, block.anchored.posterior.points
            scores = block.scores(fit.coef)
            leverage = hat.leverage(scores.rows)
            sums.add(scores, leverage)
            deviations = points.centred(
                regression.terms.at(block.anchored).located.heights(of_curve)
            )
            values[stretch.rows] = scores.residual
            squares[stretch.rows] = scores.residual**2 / np.maximum(1 - leverage, 1 / sample.size)
            from_x[stretch.rows] = stretch.interpolated(points.mean(deviations**2))
            gradient += regression.variance_gradient(block, deviations)
        y_sd = sample.raw.y_sd
        from_y = 0.0 if y_sd is None else (y_sd / sample.units.y_scale) ** 2
        return cls(sample, sums, values, squares, from_x, from_y, gradient / sample.size)

    @cached_property
    def working_scatter(self) -> float:
        """The variance that, added to each row's known one, makes the mean standardised square 1.

        That is Paule and Mandel's. This one leaves the mean a standard error short, since a scatter
        of zero would hand all the weight to a few rows.
        """
        known, population = self.from_x + self.from_y, self.sample.raw.population
        parts = weighted(self.squares, population) / self.sample.size
        target = 1 / (1 + (2 / self.sample.n_readings) ** 0.5)

        def mean_square(scatter: float) -> tuple[float, float]:
            precisions = 1 / (known + scatter)
            return float(parts @ precisions), float(parts @ precisions**2)

        return paule_mandel(mean_square, target, _LEAST_VARIANCE, _LEAST_VARIANCE, 1e-12)[0]

    @property
    def variances(self) -> Array:
        """The working variance of each row."""
        return self.from_x + self.from_y + self.working_scatter

    @property
    def precisions(self) -> Array:
        """Their inverses, up to a factor, and less any part of the errors that `y_sd` holds."""
        weights = self.variances.min() / self.variances
        return without_leaks(weights, self.leaks, self.sample.raw.population)

    @cached_property
    def leaks(self) -> list[Leak]:
        """What the residuals show of `y_sd`, if that differs by row and is no known function."""
        sample, units = self.sample, self.sample.units
        if sample.bar_functions or is_constant(from_y := np.asarray(self.from_y)):
            return []
        y = (sample.raw.y - units.y_centre) / units.y_scale
        return [Leak.of(from_y, y, self.values, sample.raw.population)]

    def mean(self, values: Array) -> float:
        """Return the mean over the population, in which only a wide `y_sd` counts against a row."""
        return float(total(self._describing * values, self.sample.raw.counts) / self.sample.size)

    def design_effect(self, directions: Array) -> float:
        """Return how many rows are worth one independent row of the usual noise; at least 1.

        This is Rao and Scott's mean design effect, over `directions` whose information sums to 1.
        Clusters raise it, as do unequal survey weights, and noisy rows where the curve is least
        sure.
        """
        no_changes = np.zeros((len(self.sample.error.from_rows), len(directions)))
        of_scores = self.sample.size**2 * self.sums.totals.covariance(no_changes)
        observed = np.trace(directions.T @ of_scores @ directions)
        return float(max(observed / (self.sums.mean_square + _LEAST_VARIANCE), 1))

    def scatter(self, uncertainty: float, degrees_of_freedom: float) -> Scatter:
        """Return the variance of Y about the curve, given that of the mean of `from_x`."""
        sample, excess = self.sample, self.squares - self.from_x - self.from_y
        variance, totals = self.mean(excess), Totals(sample.sampling)
        totals.add(sample.raw, (self._describing * (excess - variance))[None])
        of_rows = totals.covariance(np.zeros((len(sample.error.from_rows), 1)))[0, 0]
        std_error = float(np.sqrt(max(of_rows + uncertainty, 0)))
        return Scatter(variance, std_error, self.mean(self.squares), 0.0, degrees_of_freedom)

    @property
    def usual_variance(self) -> float:
        """The mean of the working variances, but for `y_sd`."""
        return float(
            self.working_scatter + np.average(self.from_x, weights=self.sample.raw.population)
        )

    @cached_property
    def _describing(self) -> Array:
        raw, usual = self.sample.raw, self.usual_variance
        precision = np.broadcast_to(usual / (usual + self.from_y), len(raw))
        weights = weighted(precision, raw.survey)
        return weights * self.sample.size / total(weights, raw.counts)
