"""Maximum likelihood, with or without a second, wide normal for outliers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np
from scipy import interpolate, optimize, special

from .._inference.intervals import Scatter
from .._inference.linearisation import Hat, Linearisation, Scores, ScoreSums
from .._kernels.algebra import squares, total, weighted
from .._kernels.ordering import is_constant, quantiles, with_exact_ties
from .._kernels.solvers import bracketed_roots
from .._latent.distribution import LatentLaw, LawFit, Position
from .._latent.family import STEP
from .._latent.posterior import normalised
from .._latent.uncertain import ROUGHNESS
from .._model.rows import Rows
from .._model.sample import Sample, Totals
from .._model.support import ONLY_ABSOLUTE_BARS, Feature, Support, Trait
from .._model.variance import row_variances, variance_given_reading
from .._typing import Array, Index
from .._warnings import Diagnostic
from .corrected_score import LeastSquares, MomentEquations, solve_moments
from .leaks import MAY_LEAK
from .likelihood_checks import (
    about_limits,
    about_the_scatter,
    require_detections,
    with_usual_bars_on_limits,
)
from .likelihood_model import (
    CLASS_BLOCK,
    LEAST_VARIANCE,
    Density,
    GivenReading,
    Parameters,
    Scored,
    power_of_terms,
)
from .likelihood_objective import PENALTY, PRIOR_ROWS, Maximum, Objective, Point
from .moments import find_conflict
from .solution import Estimate, Fit, Imputed, Method, Options, Solution, TrueX, residuals_in_y
from .weighting import error_variances, first_weights, inverse_variance, with_weights

# The law of X has two parameters for each.
_MOST_COVARIATES = 200
# A quantile of a row's x is sought within so many sds of its mean.
_BRACKET = 12.0
# In standard errors: a bias that takes a 95% interval down to 83%.
_MOST_BIAS = 1.0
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

    law: LatentLaw
    outlier_fraction: float
    outlier_variance: float  # of the further noise in an outlier's Y
    log_likelihood: float  # in the user's units, and without penalties

    takes_limits: ClassVar[bool] = True

    @property
    def measures(self) -> dict[str, float]:
        return {"log_likelihood": self.log_likelihood}

    @property
    def has_outliers(self) -> bool:
        return self.outlier_fraction > 0

    def outlier_probability(self, sample: Sample) -> Array:
        return np.concatenate([one.outlier_probability for one in self.densities(sample)])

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
            square = density.expected_square(-density.residual - shift, usual, usual)
            blocks.append([shift, square, density.outlier_probability])
        shift, variance, chance = np.hstack(blocks)
        raw = replace(sample.raw, y=sample.raw.y + sample.units.y_scale * shift, limit=None)
        fraction = float(np.average(chance, weights=raw.population))
        return Imputed(replace(sample, raw=raw), np.maximum(variance, 0), fraction)

    def true_x(self, sample: Sample, confidence_level: float) -> TrueX:
        """Return each row's posterior mean, with an interval that leaves out equal tails."""
        tail, blocks = (1 - confidence_level) / 2, []
        for density in self.densities(sample):
            given, (_, first, second) = density.given, density.hermite(2)
            shift = density.expected(given.shifts, density.with_x)
            centred = given.shifts - shift
            variance = density.expected_square(centred, given.x_variance, density.with_x).clip(0)
            by_power = np.einsum(
                "jkn,ckn->jn", given.powers, centred * first + density.with_x * second
            )
            ends = (_quantile(density, centred, variance, chance) for chance in (tail, 1 - tail))
            by_term = by_power[power_of_terms(sample.design)] * given.multipliers
            blocks.append(np.vstack([shift, variance, *ends, by_term]))
        shift, variance, below, above, *gradient = np.hstack(blocks)
        x = sample.raw.w + sample.units.w_scale * shift
        return TrueX(x, np.array(gradient), variance, (below, above))

    def densities(self, sample: Sample) -> Iterator[Density]:
        """Yield the density of each block of any rows."""
        outliers = self.outlier_fraction, self.outlier_variance
        parameters = Parameters(self.coef, self.scatter.variance, self.law.log_weights, *outliers)
        for rows in sample.blocks(CLASS_BLOCK):
            yield Density(GivenReading.of(rows, sample.design, self.law), sample.design, parameters)


def _quantile(density: Density, centred: Array, variance: Array, chance: float) -> Array:
    """Return how far a quantile lies from the mean. Within a class, X is taken as normal."""
    means, sd = centred + density.with_x * density.slope, np.sqrt(variance)
    variances = density.given.x_variance - density.with_x**2 * density.information
    sds = np.broadcast_to(np.sqrt(np.maximum(variances, 1e-200)), means.shape)

    def excess(z: Array, rows: Array) -> Array:
        """Compare normal scores, in which the distribution function is nearly straight."""
        below = special.ndtr((z * sd[rows] - means[..., rows]) / sds[..., rows])
        below = np.sum(density.posterior[..., rows] * below, axis=(0, 1)).clip(1e-15, 1 - 1e-15)
        return special.ndtri(below) - special.ndtri(chance)

    ends = np.full(len(sd), _BRACKET)
    return sd * bracketed_roots(excess, -ends, ends, tolerance=1e-6)


@dataclass(frozen=True, kw_only=True)
class LikelihoodSolution(Solution):
    """A solution, with the maximum that gave it."""

    maximum: Maximum
    log_likelihood: float  # in standard units

    def estimate(self, **common: Any) -> LikelihoodEstimate:
        objective, point, sample = (
            self.maximum.objective,
            self.maximum.point,
            self.maximum.objective.sample,
        )
        raw, units = sample.raw, sample.units
        *_, log_weights, fraction, variance = objective.unpack(point.parameters)
        # Each density goes into the user's units. A limit has none.
        n_limits = 0.0 if raw.limit is None else total(np.abs(raw.limit), raw.population)
        of_units = sample.size * np.log(units.w_scale)
        of_units += (sample.size - n_limits) * np.log(units.y_scale)
        return LikelihoodEstimate(
            **common,
            law=replace(objective.law, log_weights=log_weights),
            outlier_fraction=fraction,
            outlier_variance=variance,
            log_likelihood=float(self.log_likelihood - of_units),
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
            yield from self._about_the_bars(called)

    def _about_the_bars(self, called: str) -> Iterator[Diagnostic]:
        """Warn of bars in y that follow x, where limits kept them from predicting it."""
        objective, linear = self.maximum.objective, self.linearisation
        if (filled := with_usual_bars_on_limits(objective.sample)) is None:
            return
        plain, k = LeastSquares.of(filled), objective.scatter_place
        without, with_bars = (
            search(filled, plain, objective.has_outliers, flag) for flag in (False, True)
        )
        change = with_bars.point.parameters[:k] - without.point.parameters[:k]
        variances = np.maximum(linear.sandwich, cast(Array, linear.inverse_information)).diagonal()
        if (shift := np.max(np.abs(change) / np.sqrt(variances + 1e-300))) > _MOST_BIAS:
            yield Diagnostic(
                f"The sizes of the bars in y follow x, and beside limits {called} cannot tell "
                f"whether they also follow y. If not, a coefficient is biased by about {shift:.1f} "
                "standard errors. No other method takes limits, so allow for that, or fit a "
                "narrower range."
            )


def maximum_likelihood(sample: Sample, options: Options, is_robust: bool) -> LikelihoodSolution:
    """Fit normal scatter about the curve, and a flexible law of X: a structural model."""
    require_detections(sample)
    sample = sample.with_precision(None)
    plain = LeastSquares.of(sample)
    maximum = search(sample, plain, is_robust, _y_bars_predict_x(sample))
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
        log_likelihood=influence.log_likelihood,
    )


def _y_bars_predict_x(sample: Sample) -> bool:
    """Return whether they may: they differ, and say nothing of Y's own error or of its limits."""
    y_sd = sample.raw.y_sd
    if y_sd is None or is_constant(y_sd) or sample.bar_functions or sample.is_exact:
        return False
    if sample.raw.limit is not None:  # No residuals can then show a leak.
        return False
    return inverse_variance(sample, trusts_bars=False).leaks[-1] < MAY_LEAK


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

# A much larger sample starts from the fit to about this many of its rows, and goes on to one in so
# many. Its objective is so nearly quadratic that there, and in full, a longer step may go unseen.
_ROWS_TO_START, _GROWTH, _TOLERANCES = 1000, 8, (30.0, 3.0)
# The parts' penalty is heavier, or the tails that they miss would take many steps to grow back.
_OF_A_PART = 100.0
# The law of X is kept off zero by this part of a row. A whole one would blunt its edges.
_EXACT_ROWS = 0.03
# It starts with one class to a knot, and takes two if the squared steps in the roots of the weights
# sum to this; a normal law's sum to 0.01. Knots are added where the `roughness` passes the next.
_SHARP, _ROUGH, _MOST_REFINEMENTS = 0.055, 1.5, 3
# If their own width makes up this part of Y's variance, so few rows may bend the curve to mimic an
# edge, and not show it. Then the roughest are refined in any case, and the penalty is lighter.
_BLURRED, _FEW_ROWS = 0.55, 2000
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


def search(sample: Sample, plain: LeastSquares, is_robust: bool, by_y_sd: bool) -> Maximum:
    """Return the maximum. Of several, it is the one with the least M-scale, as in MM-estimation."""
    of_readings = LawFit.of(sample, by_y_sd=by_y_sd, penalties=[PENALTY], per_knot=1)
    law, density = of_readings.law, of_readings.density
    # Each covariate tilts the mean and the spread, where the readings' fit had only their trend.
    n_exact = sample.design.n_exact
    family = density.family.tilted(
        [0] * (3 - density.family.n_features) + [2] * n_exact if n_exact else []
    )
    of_weights = np.pad(density.coef, (0, len(family) - len(density.coef)))
    law = replace(law, log_weights=family.log_weights(of_weights))
    some = sample.thinned(_ROWS_TO_START) or sample
    calibration = _Calibration(some, law)
    starts = calibration.resistant_fits() if is_robust else [calibration.fit(1.0)]
    closest = min(starts, key=lambda start: start.typical)
    from_bars = row_variances(some, closest.coef, 0.0)
    objective = Objective(
        some,
        law,
        family,
        _EXACT_ROWS * density.exact,
        is_robust,
        plain.hat.whitener * sample.size**0.5,
        float(quantiles(from_bars, 0.5, some.raw.population)),
        closest.typical,
        PENALTY if some is sample else _OF_A_PART,
    )
    if plain.is_singular:  # No maximum is the only one, and a search would wander among them.
        objective = replace(objective, sample=sample)
        return Maximum(
            objective,
            objective.at(objective.pack(plain.coef, closest.typical, 0, of_weights)),
            False,
        )
    maxima = [
        objective.maximise(
            objective.pack(
                one.coef,
                max(one.typical - objective.from_bars, one.typical / 3),
                PRIOR_ROWS * one.mean_square,
                of_weights,
            ),
            is_near=not is_robust,
        )
        for one in starts
    ]
    if len(maxima) > 1:  # The highest may be one that a far group of outliers pulls through itself.
        k, sds = objective.scatter_place, np.sqrt(from_bars + closest.typical)
        maxima.sort(key=lambda one: (not one[1], calibration.m_scale(one[0].parameters[:k], sds)))
    point, converged = maxima[0]
    more = sample.thinned(max(len(sample) // _GROWTH, 4 * len(some)))
    for rows, tolerance in zip((more, sample), _TOLERANCES, strict=True):
        if rows and rows is not some:
            objective = replace(
                objective, sample=rows, penalty=PENALTY if rows is sample else _OF_A_PART
            )
            start = _wide_enough(objective, point.parameters) if is_robust else point.parameters
            point, converged = objective.maximise(start, tolerance, is_near=True)
    return _fine_enough(Maximum(objective, point, converged))


def _fine_enough(maximum: Maximum) -> Maximum:
    """Refine the classes wherever the law strains against its penalty, as at an edge or a heap."""
    objective, point = maximum.objective, maximum.point
    roots = np.sqrt(normalised(objective.unpack(point.parameters).log_weights[0])[1])
    is_sharp = np.sum(np.diff(roots) ** 2) > _SHARP
    is_hidden = is_sharp and objective.sample.size < _FEW_ROWS and _blurred(maximum) > _BLURRED
    for number in range(_MOST_REFINEMENTS):
        objective, parameters = maximum.objective, maximum.point.parameters
        roughness = objective.roughness(parameters)
        is_rough = roughness > (min(roughness.max() / 2, _ROUGH) if is_hidden else _ROUGH)
        if not maximum.converged or not (is_rough.any() or (is_sharp and not number)):
            break
        objective, start = objective.refined(parameters, is_rough)
        objective = replace(objective, penalty=PENALTY / 3) if is_hidden else objective
        finer = Maximum(objective, *objective.maximise(start, is_near=True))
        if not finer.converged:
            break
        maximum = finer
    return maximum


def _blurred(maximum: Maximum) -> float:
    """Return the mean fraction of Y's variance within a class that is due to the class's width."""
    total = 0.0
    for density in maximum.densities():
        fractions = density.mean(
            density.derivatives[1] ** 2 * density.given.x_variance / density.variance
        )
        total += float(fractions @ density.given.rows.stands_for)
    return total / maximum.objective.sample.size


def _wide_enough(objective: Objective, parameters: Array) -> Array:
    """Return a start whose outliers can be as wild as those that the thinning left out."""
    sample, (coef, scatter, *_) = objective.sample, objective.unpack(parameters)
    residuals, _ = residuals_in_y(sample, coef, scatter)
    wide = PRIOR_ROWS * np.average(residuals**2, weights=sample.raw.population)
    start, (place, _) = parameters.copy(), objective.outlier_places
    start[place] = np.log(max(np.exp(start[place]), wide))
    return start


class _Calibration:
    """Least squares on the terms' means given W, under the law of X that the readings give."""

    def __init__(self, sample: Sample, law: LatentLaw) -> None:
        design, blocks = sample.design, []
        for rows in sample.blocks(CLASS_BLOCK):
            given = GivenReading.of(rows, design, law)
            _, chances = normalised(given.log_density + law.log_weights.T @ given.features)
            blocks.append(
                np.vstack([design.terms(np.sum(given.powers * chances, axis=1), rows), rows.y])
            )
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


# The relative step of a finite difference, and how many rows are enough for one.
_SMALL, _ENOUGH_ROWS = 1e-3, 4000


class Influence:
    """The rows' scores times the inverse information, which allows for every other parameter.

    For its leverage, a row is taken as one of weighted least squares at its likeliest x. A limit
    or an outlier has only a part of the weight.
    """

    def __init__(self, maximum: Maximum) -> None:
        self._objective, self._point = objective, point = maximum.objective, maximum.point
        self._maximum, self._sample, k = maximum, objective.sample, objective.scatter_place
        self._coef, self._scatter, *_ = objective.unpack(point.parameters)
        # Of the coefficients, and of the scatter's log variance.
        self._inverse = point.inverse[: k + 1]
        self._changes = np.zeros((len(self._sample.variations), k + 1))
        self._further = np.hstack([self._from_the_readings(), self._from_the_penalty()])[:k]
        blocks = np.hstack([self._see(density) for density in maximum.densities()])
        self._x, self._precision, self._residual = blocks[:3]
        self.log_likelihood = float(total(blocks[3], self._sample.raw.population))
        self._influence = self._sample.size * blocks[4:]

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
            bias=self._further,
            inverse_information=self._inverse[:k, :k] + squares(self._further),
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

    def _see(self, density: Scored) -> Array:
        """Return each row's x, precision, residual, log-likelihood and influence.

        Also add to `_changes`.
        """
        sample, rows = self._sample, density.given.rows
        influence = self._of_rows(density)
        self._changes += self._objective.changes(density, self._of_rows, influence)
        x = rows.w + density.expected(density.given.shifts, density.with_x)
        variance = variance_given_reading(
            replace(rows, w=x), sample.design, self._coef, self._scatter
        )
        variance = np.maximum(variance, density.usual_variance.min(axis=0))
        residual = density.mean(density.slope) * variance
        return np.vstack(
            [
                x,
                density.informative_fraction() / variance,
                residual,
                density.log_likelihood,
                influence,
            ]
        )

    def _from_the_readings(self) -> Array:
        """Return the effects of errors in what the readings alone decided, after Murphy and Topel.

        Those are the trend, and the classes' spread. The weights follow them, unless the law has a
        heap or an edge, and so the effects are next to none.
        """
        sample, law = self._sample, self._objective.law
        some, sd = sample.thinned(_ENOUGH_ROWS) or sample, law.remainder_sd
        by_trend, by_spread = np.zeros(()), np.zeros(())
        maximum = (
            self._maximum
            if some is sample
            else replace(self._maximum, objective=replace(self._objective, sample=some))
        )
        for density in maximum.densities():
            rows, (trend, spread, _) = density.given.rows, density.given.position
            places = Position(trend + _SMALL * sd, spread), Position(trend, spread * (1 + _SMALL))
            givens = (GivenReading.of(rows, sample.design, law, place) for place in places)
            moved = np.array([self._of_rows(replace(density, given=given)) for given in givens])
            shift, stretch = weighted(moved - self._of_rows(density), rows.population) / _SMALL
            by_trend = by_trend + shift @ law.trend.errors(rows).T / sd
            by_spread = by_spread + stretch.sum(axis=1)
        of_spread = min(sample.error_variance**0.5 / sd, 1) / sample.n_readings**0.5
        fraction = some.raw.stands_for.sum() / sample.raw.stands_for.sum()
        return np.column_stack([by_trend, of_spread * by_spread]) / fraction

    def _from_the_penalty(self) -> Array:
        """Return the biases that it may give where knots were added: an edge is sharper still."""
        family, first = self._objective.family, self._objective.scatter_place + 3
        differences = family.differences[np.diff(family.knots) < 0.75 * STEP]
        return (
            self._inverse[:, first : first + len(family.inverse)]
            @ differences.T
            * np.sqrt(ROUGHNESS * self._objective.penalty)
        )

    def _of_rows(self, density: Scored) -> Array:
        return self._inverse @ density.scores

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
# With a relative standard error under this, the profile is a parabola.
_PRECISE = 0.05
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
    offset = objective.from_bars
    if std_error < _PRECISE * (scatter := _scatter(objective, best)):
        roots = _REACH * np.linspace(-2, 2, _N_TABULATED)
        variances = scatter + (scatter + offset) * np.expm1(roots * std_error / (scatter + offset))
        return np.array([variances, roots])
    held, centre = objective.held(best)
    if len(objective.sample) > _ROWS_TO_START:  # The search then left the law of X unsettled.
        centre, _ = held.maximise(centre.parameters, is_near=True)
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
        tangent = -point.inverse @ point.information[k]
        start = point.parameters + tangent * np.log1p((wanted - scatter) / whole) * whole / scatter
        start[k] = np.log(wanted)
        point, _ = held.maximise(start, _TOLERANCE, is_near=True)
        yield point
        if wanted == least or 2 * (first - point.value) > reach**2:
            return


def _scatter(objective: Objective, point: Point) -> float:
    return float(np.exp(point.parameters[objective.scatter_place]))
