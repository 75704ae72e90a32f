"""A penalised spline by regression calibration: each term is replaced by its mean given W.

`fit_spline` has the steps: the law of X, the knots, the smoothing, the solution and its covariance.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from .._errors.parametric import NormalLaw
from .._inference.covariance import with_covariance
from .._inference.intervals import Coefficients, Scatter
from .._inference.linearisation import Hat, Linearisation, Scores, ScoreSums
from .._kernels.algebra import covariance_root, squares, stacked, total, weighted, with_few_rows
from .._kernels.ordering import is_constant, quantiles
from .._kernels.solvers import paule_mandel
from .._latent.distribution import LatentLaw, UncertainLaw
from .._latent.posterior import Posterior, Stretch, in_stretches, stretches_of
from .._model.basis import NaturalSpline, PiecewiseCurve
from .._model.design import Design
from .._model.rows import Rows
from .._model.sample import Sample, Totals
from .._typing import Array, Index, Values
from .leaks import Leak, without_leaks
from .smoothing import PenalisedFit, PenalisedSquares
from .solution import Estimate, r2

# The knots stand at these quantiles of the true x, closer together where the rows thin out.
_KNOTS = np.sin(np.linspace(0, np.pi / 2, 32)) ** 2
# The summary gives the curve's mean slope between these.
_MARKS = (0.05, 0.35, 0.65, 0.95)


@dataclass(frozen=True, kw_only=True)
class SplineEstimate(Estimate):
    """An estimate of the basis's coefficients and the covariates', with what its score needs."""

    law: LatentLaw
    chosen: Array  # the curve's coefficients under the smoothing that the data chose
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
        design, error, blurred = sample.design, 0.0, 0.0
        for stretch in stretches_of(sample):
            rows = sample.take(stretch.rows)
            posterior = self.law.posterior(sample.take(stretch.anchors))
            fitted = design.curve(self.coef, rows)(posterior.values)
            true = design.basis.curve(self.chosen)(posterior.values)
            expected, from_x, hidden = stretch.interpolated(
                np.array([posterior.mean(fitted), *map(posterior.variance, (true, fitted - true))])
            )
            squares = (rows.y - expected - design.offset(self.coef, rows)) ** 2
            error += float(total(squares - from_x, rows.population)) / sample.size
            blurred += float(total(hidden, rows.population)) / sample.size
        return r2(sample, max(error, 0) + blurred, sample.raw.population)


@dataclass(frozen=True)
class SplineFit:
    """That estimate, with how it came about."""

    estimate: SplineEstimate
    basis: NaturalSpline
    marks: Array
    chosen_smoothing: float  # by the data, whatever the user asked for
    residuals: SplineResiduals
    places: Index  # of each of the sample's rows among the residuals


def fit_spline(sample: Sample, smoothing: float | None) -> SplineFit:
    """Fit the spline to a sample that was read for a line. None chooses the smoothing."""
    sample, stretches, places = in_stretches(sample)
    law = UncertainLaw.fit(sample, stretches)
    used = None if sample.is_exact else law
    anchors = (stretch.condensed(sample) for stretch in stretches)
    knots, marks = np.split(_quantiles_of_x(anchors, used, np.r_[_KNOTS, _MARKS]), [len(_KNOTS)])
    basis = NaturalSpline(np.unique(knots.round(9)))
    problem = Problem.after_pilots(Regression(sample, stretches, basis, used))
    naive = Problem.after_pilots(Regression(sample, stretches, basis, None)) if used else problem

    chosen_smoothing = problem.penalty / sample.size
    fit = problem.chosen if smoothing is None else problem.squares.solve(smoothing * sample.size)
    residuals = SplineResiduals.of(problem.regression, fit)
    coefficients, scatter = _with_uncertainty(problem, fit, residuals)
    estimate = SplineEstimate(
        **vars(coefficients),
        method="regression calibration",
        least_squares=naive.chosen.coef,
        scatter=scatter,
        is_weighted=True,
        law=law.fitted,
        chosen=problem.chosen.coef[: len(basis)],
        smoothing=chosen_smoothing if smoothing is None else smoothing,
        effective_df=float(fit.effective_terms[: len(basis)].sum()),
    )
    return SplineFit(estimate, basis, marks, chosen_smoothing, residuals, places)


def _quantiles_of_x(blocks: Iterable[Rows], law: UncertainLaw | None, levels: Array) -> Array:
    """Return those of the true x, with each row's posterior cut into three equal parts."""
    parts = []
    for rows in blocks:
        posterior = posterior_of(rows, law)
        parts.append([rows.stands_for, *map(posterior.quantile, (1 / 6, 1 / 2, 5 / 6))])
    weights, *thirds = np.hstack(parts)
    return quantiles(np.ravel(thirds), levels, np.tile(weights, 3))


def _with_uncertainty(
    problem: Problem, fit: PenalisedFit, residuals: SplineResiduals
) -> tuple[Coefficients, Scatter]:
    """Return the model's own coefficients, with a covariance that holds the penalties' bias."""
    regression, sample = problem.regression, problem.regression.sample
    inverse = fit.whitener @ fit.whitener.T
    changes = Changes.of(regression, fit.coef, residuals.gradient)
    bias_per_unit = inverse * fit.penalties
    of_smoothing = bias_per_unit[:, regression.rough] * problem.rough_sd()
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
    return coefficients, residuals.scatter(uncertainty, left)


# --------------------------------------------------------------------------------------------------
# The linear regression that the readings allow.
#
# If E[Y | X, Z] = B(X)·β + Z·γ, then E[Y | W, Z] = E[B(X) | W, Z]·β + Z·γ, whatever the noise in Y.
# The expectation needs the law of X, which is itself estimated. Each of its errors moves the fitted
# values in a known way, and so becomes one more term, whose coefficient has a standard normal
# prior.


class SplineBlock(NamedTuple):
    """Rows, with the posteriors and the terms of their anchors."""

    stretch: Stretch
    rows: Rows  # with their weights for precision
    anchors: Rows
    posterior: Posterior
    table: Array  # of the terms: the basis, the covariates, the law's
    from_x: Array  # var(g(X) | W, Z), for the pilot curve

    @property
    def terms(self) -> Array:
        """The terms of all the rows."""
        return self.stretch.factored(self.table)

    @property
    def as_exact(self) -> Rows:
        """The same as rows of a regression with no error in its terms, which inference can take."""
        y_sd = np.sqrt(self.stretch.interpolated(self.from_x) + self.rows.y_variance)
        z = self.stretch.factored(self.table[1:])
        return replace(self.rows, z=z, law=NormalLaw(0.0), y_sd=y_sd)

    def scores(self, coef: Array) -> Scores:
        """Return the rows' summands in the normal equations."""
        instruments = weighted(self.terms, self.rows.weights)
        residual = self.rows.y - self.stretch.interpolated(coef @ self.table)
        return Scores(self.as_exact, instruments * residual, instruments, residual)


@dataclass(frozen=True)
class Regression:
    """Makes the blocks. The law's errors become terms once a `pilot` curve gives their effects."""

    sample: Sample
    stretches: Sequence[Stretch]
    basis: NaturalSpline
    law_of_x: UncertainLaw | None  # None takes the readings as exact
    pilot: PiecewiseCurve | None = None

    @property
    def rough(self) -> slice:
        """The place of the terms that bend the curve."""
        return slice(2, len(self.basis))

    @property
    def n_own(self) -> int:
        """The number of the model's own terms. The law's follow."""
        return len(self.basis) + self.sample.design.n_exact

    @property
    def n_terms(self) -> int:
        """The number of all the terms."""
        return self.n_own + (self.law_of_x.n_errors if self.law_of_x and self.pilot else 0)

    def curve(self, coef: Array) -> PiecewiseCurve:
        """Return g, given the coefficients of all the terms."""
        return self.basis.curve(coef[: len(self.basis)])

    def blocks(self) -> Iterator[SplineBlock]:
        """Yield all the rows."""
        return map(self.block, self.stretches)

    def take(self, index: Index) -> SplineBlock:
        """Return some of the rows."""
        return self.block(Stretch(index, index))

    def block(self, stretch: Stretch) -> SplineBlock:
        """Return standardised rows with their terms."""
        anchors = self.sample.take(stretch.anchors)
        rows = self.sample.take(stretch.rows) if stretch.interpolates else anchors
        posterior, from_x = posterior_of(anchors, self.law_of_x), np.zeros(len(anchors))
        terms = [self.basis.sums(*posterior), anchors.z]
        if self.law_of_x and self.pilot:
            heights = self.pilot(posterior.values)
            terms.append(self.law_of_x.effects(anchors, posterior, heights))
            from_x = posterior.variance(heights)
        return SplineBlock(stretch, rows, anchors, posterior, np.vstack(terms), from_x)

    def weighted_by(self, precision: Array) -> Regression:
        """Return the regression with these weights, scaled to a mean of 1."""
        precision = precision / np.average(precision, weights=self.sample.raw.population)
        return replace(self, sample=self.sample.with_precision(precision))


def posterior_of(rows: Rows, law_of_x: UncertainLaw | None) -> Posterior:
    """Return the law of each row's x. With no law of X, that is the reading itself."""
    if law_of_x is None:
        return Posterior(rows.w[:, None], np.ones((len(rows), 1)))
    return law_of_x.fitted.posterior(rows)


# --------------------------------------------------------------------------------------------------
# Weighs a spline's rows against its penalties.

# Fits that come before the last, each to weight the rows for the next.
_N_PILOTS = 2
# A degree of freedom costs this much more than in plain REML, as Kim and Gu (2004) advise for
# cross-validation. A wiggle that is fitted by chance is magnified when the error is undone.
_INFLATION = 1.4
# The bands allow for the bias of smoothing the roughest curve whose deviance is within this of the
# best. By simulation, they cover too seldom with 0, and too often with 1.
_PLAUSIBLE = 0.3


@dataclass(frozen=True)
class Problem:
    """A regression, with what it takes to weigh its rows against its priors."""

    regression: Regression
    design_effect: float = 1.0
    noise: float = 1.0  # the variance of a row of weight 1

    @classmethod
    def after_pilots(cls, regression: Regression) -> Problem:
        """Take the weights, the design effect and the pilot curve from earlier fits."""
        sample = regression.sample
        # A first fit that trusted every row could absorb the clusters' effects, and so hide them.
        problem = cls(regression, design_effect=sample.size / sample.sampling.n_units)
        for _ in range(_N_PILOTS):
            fit = problem.chosen
            residuals = SplineResiduals.of(problem.regression, fit)
            regression, residuals = _with_bars_at_the_fit(regression, residuals)
            problem = cls(
                regression.weighted_by(residuals.precisions),
                residuals.design_effect(problem.squares.rough_directions(fit)),
                1 / np.average(1 / residuals.variances, weights=sample.raw.population),
            )
        with_law = replace(problem.regression, pilot=regression.curve(fit.coef))
        return replace(problem, regression=with_law)

    @property
    def n_residuals(self) -> float:
        """How many independent residuals the rows are worth, past the terms with no penalty."""
        return max(self.regression.sample.residual_degrees, 1) / self.design_effect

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
    def penalty(self) -> float:
        """The λ that the data choose."""
        return self.squares.most_likely(self.n_residuals / _INFLATION)

    @cached_property
    def chosen(self) -> PenalisedFit:
        """The fit under it."""
        return self.squares.solve(self.penalty)

    def rough_sd(self) -> float:
        """Return how large a rough coefficient may be."""
        penalty = self.squares.least_plausible(self.n_residuals, _PLAUSIBLE)
        noise = self.squares.penalised_squares(np.array(penalty)) / self.n_residuals
        return float(np.sqrt(noise / penalty))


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
        sample, curve = regression.sample, regression.curve(fit.coef)
        hat = Hat(Design(0, n_exact=len(fit.coef) - 1), fit.whitener)
        sums, gradient = ScoreSums(sample, hat), np.zeros(len(fit.coef))
        values, squares, from_x = np.empty((3, len(sample)))
        for block in regression.blocks():
            stretch, posterior, scores = block.stretch, block.posterior, block.scores(fit.coef)
            leverage = hat.leverage(scores.rows)
            sums.add(scores, leverage)
            deviations = posterior.centred(curve(posterior.values))
            values[stretch.rows] = scores.residual
            squares[stretch.rows] = scores.residual**2 / np.maximum(1 - leverage, 1 / sample.size)
            from_x[stretch.rows] = stretch.interpolated(posterior.mean(deviations**2))
            weights = stretch.gathered(block.rows.stands_for)
            of_basis = regression.basis.sums(posterior.values, posterior.probabilities * deviations)
            gradient[: len(of_basis)] += 2 * of_basis @ weights
            if regression.law_of_x and regression.pilot:
                effects = regression.law_of_x.effects(block.anchors, posterior, deviations**2)
                gradient[regression.n_own :] += effects @ weights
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
        sample, weights = self.sample, self.variances.min() / self.variances
        if sample.bar_functions or is_constant(from_y := np.asarray(self.from_y)):
            return weights
        y, population = (
            (sample.raw.y - sample.units.y_centre) / sample.units.y_scale,
            sample.raw.population,
        )
        return without_leaks(weights, [Leak.of(from_y, y, self.values, population)], population)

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

    @cached_property
    def _describing(self) -> Array:
        raw = self.sample.raw
        usual = self.working_scatter + np.average(self.from_x, weights=raw.population)
        precision = np.broadcast_to(usual / (usual + self.from_y), len(raw))
        weights = weighted(precision, raw.survey)
        return weights * self.sample.size / total(weights, raw.counts)


# --------------------------------------------------------------------------------------------------
# What a spline's regression does if the error in x is not quite as it was stated.
#
# Another error changes each row's likelihood, and so its posterior. It also changes the law of X
# that the readings give, which one Newton step follows.


class Changes(NamedTuple):
    """The effects of one unit of each of the error's variations, at fixed coefficients."""

    of_scores: Array  # on their mean: (variations, terms)
    of_variance: Array  # on the mean of var(g(X) | W, Z)
    law_root: Array  # of the covariance of the law's errors, less what goes with the variations

    @classmethod
    def of(cls, regression: Regression, coef: Array, gradient: Array) -> Self:
        """Make the pass. `gradient` is that of the mean variance in the coefficients."""
        sample, law_of_x, units = regression.sample, regression.law_of_x, regression.sample.units
        # Each row of these holds a change of the terms' products with E[g], and then of var g.
        direct = np.zeros((len(sample.variations), len(coef) + 1))
        if law_of_x is None or not sample.variations:
            return cls(direct[:, :-1], direct[:, -1], np.eye(len(coef) - regression.n_own))
        curve, of_law = regression.curve(coef), slice(regression.n_own, len(coef))
        by_law = np.zeros((law_of_x.n_errors, len(coef) + 1))
        by_law[:, -1] = sample.size * gradient[of_law]
        slopes = np.zeros((len(direct), law_of_x.n_errors))  # of the readings' log-likelihood
        for stretch in regression.stretches:
            block, rows = regression.block(stretch), stretch.condensed(sample)
            posterior, terms = block.posterior, block.table
            x, instruments = posterior.values, weighted(terms, rows.mass)
            deviations, gradients = posterior.centred(curve(x)), curve.derivative()(x)
            by_law[:, :-1] += terms[of_law] @ instruments.T
            for k, move in enumerate(sample.variations):
                moved = np.zeros_like(x)  # How the probability of each node changes.
                if (law := sample.error.variations[k].law) is not None:
                    law = law.take(stretch.anchors).standardised(units.w_centre, units.w_scale)
                    logs = law.log_likelihood(rows.w, x) - rows.law.log_likelihood(rows.w, x)
                    logs += np.log(np.maximum(posterior.probabilities, 1e-300))
                    moved = special.softmax(logs, axis=1) - posterior.probabilities
                shifted = posterior.probabilities * gradients * (move.shift + move.stretch * x)
                of_variance = np.vecdot(moved * deviations + 2 * shifted, deviations)
                direct[k, :-1] += (
                    move.inverse_step * instruments @ np.sum(moved * deviations + shifted, 1)
                )
                direct[k, -1] += move.inverse_step * total(of_variance, rows.population)
                slopes[k] += move.inverse_step * total(
                    law_of_x.sums(rows, x, moved), rows.population
                )
        steps = law_of_x.response(slopes)
        steps[:, len(law_of_x.density.response) :] = 0  # The trend does not depend on the error.
        together, law_root = _errors_in_common(sample, regression.stretches, law_of_x)
        steps[: len(together)] += together
        changes = (direct + steps @ by_law) / sample.size
        return cls(-changes[:, :-1], changes[:, -1], law_root)


def _errors_in_common(
    sample: Sample, stretches: Sequence[Stretch], law_of_x: UncertainLaw
) -> tuple[Array, Array]:
    """Regress the law's errors on those of the error's parameters that the same rows gave.

    Return the coefficients, and a root of the covariance that is left. Under a stated reliability,
    readings that spread too far by chance raise both variances, and the two effects cancel.
    """
    influence, whole = sample.raw.influence, np.eye(law_of_x.n_errors)
    if influence is None:
        return whole[:0], whole
    products, mean = np.zeros((len(influence), len(whole))), np.zeros(len(whole))
    for rows in (stretch.condensed(sample) for stretch in stretches):
        scores = law_of_x.sums(rows, *law_of_x.fitted.posterior(rows))
        products += np.asarray(rows.influence) @ weighted(scores, rows.population).T
        mean += total(scores, rows.population) / sample.size
    centred = products - np.outer(total(influence, sample.raw.population), mean)
    covariance = law_of_x.response(centred) / sample.size
    coef = np.linalg.lstsq(squares(influence, sample.raw.counts) / sample.size**2, covariance)[0]
    return coef, covariance_root(whole - coef.T @ covariance)
