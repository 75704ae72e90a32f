"""Maximum likelihood, with or without a second, wide normal for outliers."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._inference.estimate import Estimate
from ..._kernels.algebra import total
from ..._model.sample import Sample
from ..._model.support import ONLY_ABSOLUTE_BARS, Feature, Support, Trait
from ..._warnings import Doubt
from ..least_squares import LeastSquares
from ..moments.equations import MomentEquations
from ..moments.multiples import find_conflict
from ..protocol import Conflict, Estimator, Imputed, Options, Solution
from ..true_x import TrueX
from ..weighting import error_variances, first_weights, with_weights
from . import posterior
from .guard import about_the_bars, about_the_scatter
from .influence import Influence
from .limits import about_limits, require_detections
from .search import Maximum, search

# The law of X has two parameters for each.
_MOST_COVARIATES = 200
_NORMAL_ERRORS = "It is for normal errors of stated sizes. Use method='moments'."
_REFUSES: dict[Feature | Trait, str] = {
    **dict.fromkeys((Trait.UNSURE_SHAPE, Trait.NOT_NORMAL), _NORMAL_ERRORS),
    Trait.DEPENDS_ON_X: "Work in logs, or use method='moments'.",
    Feature.Y_ERROR: "Pass y_sd, or use method='moments'.",
    Feature.NOISY_COVARIATES: "It has a law for one noisy variable. Use method='moments'.",
    **ONLY_ABSOLUTE_BARS,
}


@dataclass(frozen=True, kw_only=True)
class LikelihoodSolution(Solution):
    """A solution, with the maximum that gave it."""

    maximum: Maximum
    called: str

    def doubts(self, tested: bool) -> Iterator[Doubt]:
        yield from about_limits(self.maximum.objective.sample)
        if not self.converged:
            yield Doubt(
                f"{self.called} did not converge, so its estimates and intervals may be far off. "
                "Lower the degree, check the error bars and any stated scatter, or use "
                "method='moments'."
            )
        elif not self.conflict:  # That would explain all else.
            yield from about_the_scatter(self.maximum, self.called)
            yield from about_the_bars(self.maximum, self.linearisation, self.called)


class Likelihood(Estimator):
    """Normal scatter about the curve, and a flexible law of X."""

    weights_by_bars = True

    def __init__(self, name: str, models_outliers: bool = False) -> None:
        self.support = Support(
            f"method={name!r}",
            _REFUSES,
            most_covariates=_MOST_COVARIATES,
            needs_distances=True,
            takes_limits=True,
        )
        self.models_outliers = models_outliers

    def solve(self, sample: Sample, options: Options) -> LikelihoodSolution:
        require_detections(sample)
        sample = sample.with_precision(None)
        plain = LeastSquares.of(sample)
        maximum = search(sample, plain, self.models_outliers)
        influence = Influence(maximum)
        return LikelihoodSolution(
            linearisation=influence.linearisation(),
            scatter=influence.scatter(),
            least_squares=plain.coef,
            is_singular=plain.is_singular,
            conflict=_conflict(sample),
            converged=maximum.converged,
            log_likelihood=_log_likelihood(maximum),
            classes=maximum.objective.unpack(maximum.point.parameters)[2],
            maximum=maximum,
            called=self.support.called,
        )

    def imputed(self, sample: Sample, estimate: Estimate) -> Imputed:
        if sample.raw.limit is None and not self.models_outliers:
            return super().imputed(sample, estimate)
        return posterior.imputed(sample, estimate)

    def true_x(self, sample: Sample, estimate: Estimate, confidence_level: float) -> TrueX:
        return posterior.true_x(sample, estimate, confidence_level)


def _conflict(sample: Sample) -> Conflict | None:
    """Return what the moments say against the stated error. They cannot read limits."""
    if sample.raw.limit is not None or sample.is_exact:
        return None
    weighted = with_weights(sample, first_weights(error_variances(sample), sample.design.degree))
    return find_conflict(MomentEquations(weighted))[0]


def _log_likelihood(maximum: Maximum) -> float:
    """Return it without penalties, and with each density in the user's units. A limit has none."""
    sample = maximum.objective.sample
    raw, units, blocks = sample.raw, sample.units, maximum.densities()
    log_likelihood = total(np.concatenate([one.log_likelihood for one in blocks]), raw.population)
    n_limits = 0.0 if raw.limit is None else float(total(np.abs(raw.limit), raw.population))
    of_y = (sample.size - n_limits) * np.log(units.y_scale)
    return float(log_likelihood - sample.size * np.log(units.w_scale) - of_y)
