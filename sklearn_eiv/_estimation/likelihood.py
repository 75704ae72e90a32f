"""Maximum likelihood, with or without a second, wide normal for outliers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, cast

import numpy as np
from scipy import special

from .._kernels.algebra import total
from .._kernels.solvers import bracketed_roots
from .._latent.distribution import LatentLaw
from .._model.sample import Sample
from .._model.support import ONLY_ABSOLUTE_BARS, Feature, Support, Trait
from .._typing import Array
from .._warnings import Diagnostic
from .corrected_score import LeastSquares, MomentEquations
from .leaks import MAY_LEAK
from .likelihood_checks import (
    about_limits,
    about_the_scatter,
    require_detections,
    with_usual_bars_on_limits,
)
from .likelihood_model import (
    CLASS_BLOCK,
    Density,
    GivenReading,
    Parameters,
    power_of_terms,
)
from .likelihood_objective import Maximum
from .likelihood_search import search
from .likelihood_uncertainty import Influence
from .moments import find_conflict
from .solution import Estimate, Fit, Imputed, Method, Options, Solution, TrueX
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
    if not sample.y_bars_may_predict_x:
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
