"""Maximum likelihood, with or without a second, wide normal for outliers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import interpolate, optimize, special

from .._inference.intervals import Scatter
from .._inference.linearisation import Hat, Linearisation, Scores, ScoreSums
from .._kernels.algebra import squares, total, weighted
from .._kernels.ordering import quantiles, with_exact_ties
from .._kernels.solvers import bracketed_roots
from .._latent.classes import ClassFamily, LatentClasses
from .._model.rows import Rows
from .._model.sample import Sample, Totals
from .._model.support import ONLY_ABSOLUTE_BARS, Feature, Support, Trait
from .._model.variance import row_variances, variance_given_reading
from .._typing import Array, Index
from .._warnings import Diagnostic
from .corrected_score import LeastSquares, MomentEquations, solve_moments
from .likelihood_checks import about_limits, about_the_bars, about_the_scatter, require_detections
from .likelihood_model import (
    CLASS_BLOCK,
    LEAST_VARIANCE,
    PRIOR_ROWS,
    Density,
    GivenReading,
    Maximum,
    Objective,
    Point,
    normalised,
    power_of_terms,
)
from .moments import find_conflict
from .solution import Estimate, Fit, Imputed, Method, Options, Solution, TrueX, residuals_in_y
from .weighting import error_variances, first_weights, with_weights

# The law of X has two parameters for each.
_MOST_COVARIATES = 200
# A quantile of a row's x is sought within so many sds of its mean.
_BRACKET = 12.0
# In sds of its error: a reading this far beyond the classes cannot have come from any of them.
_BEYOND = 5.0
_NORMAL_ERRORS = "It is for normal errors of stated sizes. Use method='moments'."
_REFUSES: dict[Feature | Trait, str] = {
    **dict.fromkeys((Trait.UNSURE_SHAPE, Trait.NOT_NORMAL), _NORMAL_ERRORS),
    Trait.DEPENDS_ON_X: "Work in logs, or use method='moments'.",
    Feature.Y_ERROR: "Pass y_sd, or use method='moments'.",
    Feature.NOISY_COVARIATES: "It has a law for one noisy variable. Use method='moments'.",
    **ONLY_ABSOLUTE_BARS,
}


@dataclass(frozen=True, kw_only=True)
class LikelihoodEstimate(Estimate):
    """An estimate that has a law of X, and so a posterior for each row."""

    classes: LatentClasses
    log_likelihood: float  # in the user's units, and without penalties

    takes_limits: ClassVar[bool] = True

    @property
    def measures(self) -> dict[str, float]:
        return {"log_likelihood": self.log_likelihood}

    @property
    def has_outliers(self) -> bool:
        return bool(self.classes.is_outlier.any())

    def outlier_probability(self, sample: Sample) -> Array:
        chances = [one.posterior @ self.classes.is_outlier for one in self.densities(sample)]
        return np.minimum(np.concatenate(chances), 1)

    def imputed(self, sample: Sample) -> Imputed:
        """Return the Y that is expected behind each limit, and without the noise of outliers.

        Given W, that has the mean of the plain Y, as in Buckley and James (1979).
        """
        if sample.raw.limit is None and not self.has_outliers:
            return Imputed(sample)
        blocks = []
        for density in self.densities(sample):
            usual = density.usual_variance
            shift = density.expected(-density.residual, usual)
            square = density.expected_square(-density.residual - shift[:, None], usual, usual)
            blocks.append([shift, square, density.posterior @ self.classes.is_outlier])
        shift, variance, chance = np.hstack(blocks)
        raw = replace(sample.raw, y=sample.raw.y + sample.units.y_scale * shift, limit=None)
        fraction = float(np.average(chance, weights=raw.population))
        return Imputed(replace(sample, raw=raw), np.maximum(variance, 0), fraction)

    def true_x(self, sample: Sample, confidence_level: float) -> TrueX:
        """Return each row's posterior mean, with an interval that leaves out equal tails."""
        tail, blocks = (1 - confidence_level) / 2, []
        for density in self.densities(sample):
            given, (_, first, second, *_) = density.given, density.hermite
            from_reading = given.x_mean - given.rows.w[:, None]
            shift = density.expected(from_reading, density.with_x)
            centred = from_reading - shift[:, None]
            variance = density.expected_square(centred, given.x_variance, density.with_x).clip(0)
            by_power = np.vecdot(given.powers, centred * first + density.with_x * second)
            ends = (_quantile(density, centred, variance, chance) for chance in (tail, 1 - tail))
            by_term = by_power[power_of_terms(sample.design)] * given.multipliers
            blocks.append(np.vstack([shift, variance, *ends, by_term]))
        shift, variance, below, above, *gradient = np.hstack(blocks)
        x = sample.raw.w + sample.units.w_scale * shift
        return TrueX(x, np.array(gradient), variance, (below, above))

    def about_rows(self, sample: Sample) -> Iterator[Diagnostic]:
        classes, rows = self.classes, sample.take()
        gap = np.abs(rows.w - rows.w.clip(classes.centres[0], classes.centres[-1]))
        variance = rows.law.variance + classes.sds.max() ** 2
        if n_far := np.count_nonzero((gap**2 > _BEYOND**2 * variance) & (rows.law.variance > 0)):
            yield Diagnostic(
                f"{n_far} row(s) lie far outside the readings of the fit, where the estimated law "
                "of X has no weight, so their answers mean little. Fit again with those rows."
            )

    def densities(self, sample: Sample) -> Iterator[Density]:
        """Yield the density of each block of any rows."""
        for rows in sample.blocks(CLASS_BLOCK):
            given = GivenReading.of(rows, sample.design, self.classes)
            yield Density.of(given, sample.design, self.coef, self.scatter.variance, self.classes)


def _quantile(density: Density, centred: Array, variance: Array, chance: float) -> Array:
    """Return how far a quantile lies from the mean. Within a class, X is taken as normal."""
    means, sd = centred + density.with_x * density.slope, np.sqrt(variance)
    variances = density.given.x_variance - density.with_x**2 * density.information
    sds = np.sqrt(np.maximum(variances, 1e-200))

    def excess(z: Array, rows: Array) -> Array:
        """Compare normal scores, in which the distribution function is nearly straight."""
        below = special.ndtr(((z * sd[rows])[:, None] - means[rows]) / sds[rows])
        below = np.vecdot(density.posterior[rows], below).clip(1e-15, 1 - 1e-15)
        return special.ndtri(below) - special.ndtri(chance)

    ends = np.full(len(sd), _BRACKET)
    return sd * bracketed_roots(excess, -ends, ends, tolerance=1e-6)


@dataclass(frozen=True, kw_only=True)
class LikelihoodSolution(Solution):
    """A solution, with the maximum that gave it."""

    maximum: Maximum

    def estimate(self, **common: Any) -> LikelihoodEstimate:
        (objective, point, _), sample = self.maximum, self.maximum.objective.sample
        raw, units = sample.raw, sample.units
        by_row = np.concatenate([one.log_likelihood for one in self.maximum.densities()])
        # Each density goes into the user's units. A limit has none.
        n_limits = 0.0 if raw.limit is None else total(np.abs(raw.limit), raw.population)
        of_units = sample.size * np.log(units.w_scale)
        of_units += (sample.size - n_limits) * np.log(units.y_scale)
        return LikelihoodEstimate(
            **common,
            classes=objective.unpack(point.parameters)[2],
            log_likelihood=float(total(by_row, raw.population) - of_units),
        )

    def chi_square(self, fit: Fit) -> None:
        """Return none. `diagnostics` has residuals that allow for limits and outliers."""

    def diagnostics(self, fit: Fit, tested: bool) -> Iterator[Diagnostic]:
        called = fit.method.support.called
        yield from about_limits(self.maximum.objective.sample)
        if not self.converged:
            yield Diagnostic(
                f"{called} did not converge, so its estimates and intervals may be far off. "
                "Lower the degree, check the error bars and any stated scatter, or use "
                "method='moments'."
            )
        elif not self.conflict:  # That would explain all else.
            yield from about_the_scatter(self.maximum, called)
            yield from about_the_bars(self.maximum, self.linearisation, called)


def maximum_likelihood(sample: Sample, options: Options, is_robust: bool) -> LikelihoodSolution:
    """Fit normal scatter about the curve, and a flexible law of X: a structural model."""
    require_detections(sample)
    sample = sample.with_precision(None)
    plain = LeastSquares.of(sample)
    maximum = search(sample, plain, is_robust)
    influence, conflict = Influence(maximum), None
    if sample.raw.limit is None and not sample.is_exact:  # The moments cannot read limits.
        weights = first_weights(error_variances(sample), sample.design.degree)
        conflict, _ = find_conflict(MomentEquations(with_weights(sample, weights)))
    return LikelihoodSolution(
        linearisation=influence.linearisation(),
        scatter=influence.scatter(),
        least_squares=plain.coef,
        is_singular=plain.is_singular,
        conflict=conflict,
        converged=maximum.converged,
        maximum=maximum,
    )


LIKELIHOOD, ROBUST = (
    Method(
        name,
        partial(maximum_likelihood, is_robust=name == "robust"),
        Support(
            f"method={name!r}",
            _REFUSES,
            most_covariates=_MOST_COVARIATES,
            needs_distances=True,
            takes_limits=True,
        ),
        weights_by_bars=True,
    )
    for name in ("likelihood", "robust")
)


# --------------------------------------------------------------------------------------------------
# The search for the maximum, from regression calibration.

# A much larger sample starts from the fit to about this many of its rows.
_ROWS_TO_START = 1000
# The weight of a limit in a start. It then decides only the terms that nothing else does.
_OF_A_LIMIT = 1e-3
# The median of a squared standard normal.
_MEDIAN_SQUARE = 0.455
# Outliers may sit at either end of the readings or at both, so starts are made without those.
_KEPT_QUANTILES = ((0, 1), (0, 2 / 3), (1 / 3, 1), (1 / 4, 3 / 4))
# Each is then reweighted so many times. A residual of this many sds gets a quarter of the weight.
_ROUNDS, _QUARTER_WEIGHT = 8, 2.5


class _Start(NamedTuple):
    coef: Array
    residuals: Array
    typical: float  # their variance, from the median
    mean_square: float


def search(sample: Sample, plain: LeastSquares, is_robust: bool) -> Maximum:
    """Return the maximum. Of several, it is the one with the least M-scale, as in MM-estimation."""
    family = ClassFamily.of(sample, sample.design.n_exact)
    some = sample.thinned(_ROWS_TO_START) or sample
    calibration = _Calibration(some, family)
    starts = calibration.resistant_fits() if is_robust else [calibration.fit(1.0)]
    closest = min(starts, key=lambda start: start.typical)
    from_bars = row_variances(some, closest.coef, 0.0)
    objective = Objective(
        some,
        family.with_outliers(special.logit(1 / PRIOR_ROWS)) if is_robust else family,
        plain.hat.whitener * sample.size**0.5,
        float(quantiles(from_bars, 0.5, some.raw.population)),
        closest.typical,
    )
    if plain.is_singular:  # No maximum is the only one, and a search would wander among them.
        objective = replace(objective, sample=sample)
        return Maximum(
            objective, objective.at(objective.pack(plain.coef, closest.typical, 0)), False
        )
    maxima = [
        objective.maximise(objective.pack(one.coef, one.typical / 2, PRIOR_ROWS * one.mean_square))
        for one in starts
    ]
    if len(maxima) > 1:  # The highest may be one that a far group of outliers pulls through itself.
        k, sds = objective.scatter_place, np.sqrt(from_bars + closest.typical)
        maxima.sort(key=lambda one: (not one[1], calibration.m_scale(one[0].parameters[:k], sds)))
    point, converged = maxima[0]
    if some is not sample:
        objective = replace(objective, sample=sample)
        start = _wide_enough(objective, point.parameters) if is_robust else point.parameters
        point, converged = objective.maximise(start)
    return Maximum(objective, point, converged)


def _wide_enough(objective: Objective, parameters: Array) -> Array:
    """Return a start whose outliers can be as wild as those that the thinning left out."""
    sample, (coef, scatter, _) = objective.sample, objective.unpack(parameters)
    residuals, _ = residuals_in_y(sample, coef, scatter)
    wide = PRIOR_ROWS * np.average(residuals**2, weights=sample.raw.population)
    start, (place, _) = parameters.copy(), objective.outlier_places
    start[place] = np.log(max(np.exp(start[place]), wide))
    return start


class _Calibration:
    """Least squares on the terms' means given W, under a first guess of the law of X."""

    def __init__(self, sample: Sample, family: ClassFamily) -> None:
        design, classes, blocks = sample.design, family.member(family.start, 0.0), []
        for rows in sample.blocks(CLASS_BLOCK):
            given = GivenReading.of(rows, design, classes)
            _, chances = normalised(given.log_density + classes.log_prior(rows.z))
            blocks.append(np.vstack([design.terms(np.vecdot(given.powers, chances), rows), rows.y]))
        self._sample, self._columns = sample, np.hstack(blocks)
        raw = sample.raw
        of_limits = 1 if raw.limit is None else np.where(raw.limit, _OF_A_LIMIT, 1)
        self._mass = raw.stands_for * of_limits
        self._weights = self._mass * first_weights(error_variances(sample), design.degree)

    def fit(self, weights: Array | float) -> _Start:
        """Return the fit with these further weights."""
        design, moments = self._sample.design, squares(self._columns, self._weights * weights)
        whitener, _ = design.whitening(moments[:-1, :-1])
        coef = solve_moments(moments, whitener @ whitener.T, design)
        residuals = np.append(-coef, 1) @ self._columns
        median = float(quantiles(residuals**2, 0.5, self._mass))
        typical = max(median / _MEDIAN_SQUARE, LEAST_VARIANCE)
        return _Start(coef, residuals, typical, self._mean_square(residuals))

    def resistant_fits(self) -> list[_Start]:
        """Return the distinct ones of Geman and McClure's estimates from several subsets."""
        found: list[_Start] = []
        for weights in self._without_leverage():
            start = self.fit(weights)
            for _ in range(_ROUNDS):
                start = self.fit(
                    (1 + start.residuals**2 / (_QUARTER_WEIGHT**2 * start.typical)) ** -2
                )
            gaps = (self._mean_square(start.residuals - other.residuals) for other in found)
            if all(gap > start.typical / 4 for gap in gaps):
                found.append(start)
        return found

    def m_scale(self, coef: Array, sds: Array) -> float:
        """Return that of the residuals over these sds, by Tukey's biweight, up to a factor.

        Half of the residual degrees of freedom may be wild without moving it far.
        """
        sample, squared = self._sample, (np.append(-coef, 1) @ self._columns / sds) ** 2
        half = max(sample.residual_degrees, 1) / sample.size / 2

        def excess(log_scale: float) -> float:
            inside = np.maximum(1 - squared * np.exp(-2 * log_scale), 0)
            return float(np.average(1 - inside**3, weights=self._mass) - half)

        return float(np.exp(optimize.brentq(excess, -30, 100))) if excess(-30) > 0 else 0.0

    def _without_leverage(self) -> Iterator[Array]:
        """Yield weights that leave out the ends of the readings, and then far covariates."""
        raw, w = self._sample.raw, with_exact_ties(self._sample.raw.w)
        for low, high in quantiles(w, _KEPT_QUANTILES, raw.population):
            yield (low <= w) & (w <= high)
        if len(z := self._columns[self._sample.design.exact]):
            medians = [[quantiles(column, 0.5, raw.population)] for column in z]
            distances = np.sum((z - medians) ** 2, axis=0)
            usual = quantiles(distances, 0.5, raw.population) + 1e-6
            yield (usual / np.maximum(distances, usual)) ** 4

    def _mean_square(self, values: Array) -> float:
        return float(np.average(values**2, weights=self._mass))


# --------------------------------------------------------------------------------------------------
# The maximum to first order: each row's influence on it, as inference needs that.


class Influence:
    """The rows' scores times the inverse information, which allows for every other parameter.

    For its leverage, a row is taken as one of weighted least squares at its likeliest x. A limit
    or an outlier has only a part of the weight.
    """

    def __init__(self, maximum: Maximum) -> None:
        self._objective, self._point = objective, point = maximum.objective, maximum.point
        self._sample, k = objective.sample, objective.scatter_place
        self._coef, self._scatter, _ = objective.unpack(point.parameters)
        # Of the coefficients, and of the scatter's log variance.
        self._inverse = point.inverse()[: k + 1]
        self._changes = np.zeros((len(self._sample.variations), k + 1))
        blocks = np.hstack([self._see(density) for density in maximum.densities()])
        self._x, self._precision, self._residual = blocks[:3]
        self._influence = self._sample.size * blocks[3:]

    def linearisation(self) -> Linearisation:
        """Return the estimate with its scores."""
        sample, k = self._sample, len(self._coef)
        return Linearisation(
            sample,
            self._coef,
            np.eye(k),
            self._changes[:, :k],
            self._scores,
            self._take,
            ScoreSums.of(sample, self._hat, self._scores()),
            inverse_information=self._inverse[:k, :k],
        )

    def scatter(self) -> Scatter:
        """Return the scatter, with its profile if it was estimated."""
        if self._sample.scatter is not None:
            return Scatter(self._sample.scatter)
        widening = self._design_effect() ** 0.5
        std_error = widening * self._scatter * float(self._inverse[-1, len(self._coef)]) ** 0.5
        profile = scatter_profile(self._objective, self._point, std_error, widening)
        return Scatter(self._scatter, std_error, profile=profile)

    def _design_effect(self) -> float:
        """Return Rao and Scott's factor for the scatter, with the error's own uncertainty."""
        sample, raw, influence = self._sample, self._sample.raw, self._influence[-1:]
        totals = Totals(sample.sampling)
        totals.add(raw, weighted(influence, raw.survey))
        actual = sample.covariance(totals, self._changes[:, -1:], centred=False).item()
        plain = squares(influence / sample.size, raw.population).item()
        return float(actual / plain) if actual and plain else 1.0

    def _see(self, density: Density) -> Array:
        """Return each row's x, precision, residual and influence, and add to `_changes`."""
        sample, rows = self._sample, density.given.rows
        influence = self._of_rows(density)
        self._changes += self._objective.changes(density, self._of_rows, influence)
        x = density.expected(density.given.x_mean, density.with_x)
        variance = variance_given_reading(
            replace(rows, w=x), sample.design, self._coef, self._scatter
        )
        variance = np.maximum(variance, density.usual_variance.min(axis=1))
        residual = density.hermite[1].sum(axis=1) * variance
        return np.vstack([x, density.informative_fraction() / variance, residual, influence])

    def _of_rows(self, density: Density) -> Array:
        return self._inverse @ self._objective.scores(density)

    @cached_property
    def _hat(self) -> Hat:
        design, blocks = self._sample.design, self._sample.numbered_blocks()
        adjusted = (self._adjusted(rows, place) for place, rows in blocks)
        information = sum((squares(design.row(rows), rows.mass) for rows in adjusted), np.zeros(()))
        return Hat(design, design.whitening(information)[0])

    def _scores(self) -> Iterator[Scores]:
        for place, rows in self._sample.numbered_blocks():
            adjusted = self._adjusted(rows, place)
            instruments = self._sample.size * self._hat.whitener @ self._hat.whitened(adjusted)
            values = weighted(self._influence[:-1, place], rows.survey)
            yield Scores(
                adjusted, values, weighted(instruments, adjusted.weights), self._residual[place]
            )

    def _take(self, index: Index) -> Rows:
        return self._adjusted(self._sample.take(index), index)

    def _adjusted(self, rows: Rows, index: Index) -> Rows:
        return replace(
            rows, w=self._x[index], weights=weighted(self._precision[index], rows.survey)
        )


# --------------------------------------------------------------------------------------------------
# The profile likelihood of the scatter.

# In standard errors: the step between the scatters that are tried, and how far they go.
_STEP, _REACH = 2.1, 3.9
_MOST_STEPS, _N_TABULATED = 12, 101
# At each, the other parameters need only come within a short Newton step of their best.
_TOLERANCE = 0.3
# This fraction of the estimate stands for a variance of zero, which has no log.
_NEXT_TO_NONE = 1e-3
# Near a turning point the profile can drop suddenly, so no step keeps less of the variance.
_STEEPEST_FALL = 0.17


def scatter_profile(objective: Objective, best: Point, std_error: float, widening: float) -> Array:
    """Return rising variances of the scatter, and under them the signed roots of their deviances.

    Few are tried. In between, the profile is a cubic in the log of a residual's whole variance, in
    which it is nearly a parabola. The roots are divided by `widening`, which is in `std_error` too.
    """
    held, offset = replace(objective, is_profiled=True), objective.from_bars
    centre, _ = held.maximise(best.parameters, _TOLERANCE)
    step = min(_STEP * std_error / (_scatter(held, centre) + offset), _STEP)
    below, above = (list(_outwards(held, centre, one, _REACH * widening)) for one in (-step, step))
    points = [*below[::-1], centre, *above]
    scatters = np.array([_scatter(held, point) for point in points])
    slopes = [point.gradient[held.scatter_place] for point in points] * (1 + offset / scatters)
    places = np.log1p((scatters - scatters[0]) / (scatters[0] + offset))
    heights = np.array([point.value for point in points])
    # Next to zero, one class at a turning point can make a spike, whose slope says nothing further.
    steepest = 3 * np.abs(np.diff(heights) / np.diff(places)).max() + 1
    slopes = slopes.clip(-steepest, steepest)
    profile = interpolate.CubicHermiteSpline(places, heights, slopes)

    grid = np.interp(np.linspace(0, len(places) - 1, _N_TABULATED), np.arange(len(places)), places)
    values = profile(grid)
    # Keeping the estimate off zero costs it at most a half. Any more belongs to another peak.
    to_the_peak = (slopes[len(below)] * step / (_STEP * widening)) ** 2 / 2
    top = centre.value + min(max(heights.max() - centre.value, to_the_peak), 1 / 2)
    deviances = 2 * np.maximum(top - values, 0)
    roots = np.sign(grid - grid[values.argmax()]) * np.sqrt(deviances)
    # Where the profile has a second peak, the interval spans both.
    outer = np.where(
        roots < 0, np.maximum.accumulate(roots), np.minimum.accumulate(roots[::-1])[::-1]
    )
    return np.array([scatters[0] + np.expm1(grid) * (scatters[0] + offset), outer / widening])


def _outwards(held: Objective, point: Point, step: float, reach: float) -> Iterator[Point]:
    """Yield the best points at steps in the log of the whole variance, until they are unlikely."""
    k, first = held.scatter_place, point.value
    least = max(_NEXT_TO_NONE * _scatter(held, point), LEAST_VARIANCE / 10)
    for _ in range(_MOST_STEPS):
        scatter = _scatter(held, point)
        whole = scatter + held.from_bars
        wanted = max(scatter + whole * np.expm1(step), _STEEPEST_FALL * scatter, least)
        tangent = -point.inverse() @ point.information[k]
        start = point.parameters + tangent * np.log1p((wanted - scatter) / whole) * whole / scatter
        start[k] = np.log(wanted)
        point, _ = held.maximise(start, _TOLERANCE)
        yield point
        if wanted == least or 2 * (first - point.value) > reach**2:
            return


def _scatter(objective: Objective, point: Point) -> float:
    return float(np.exp(point.parameters[objective.scatter_place]))
