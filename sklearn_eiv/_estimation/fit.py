"""The one fitting function, which the regressor, the test and the workflows all call."""

from dataclasses import dataclass, replace
from functools import partial

from .._errors.law import AdditiveLaw
from .._inference.covariance import covariance_of
from .._inference.intervals import Estimate, Scatter
from .._kernels.algebra import total, weighted
from .._model.sample import Sample
from .._model.variance import variance_given_reading
from .._typing import Array
from .fourier import Fourier
from .likelihood import Likelihood
from .moments import CorrectedMoments
from .odr import LeastDistance
from .solution import Estimator, HeldBack, Options, Solution
from .weighting import bars_differ_widely, inverse_variance, refitted_bars, roughly_scaled

ESTIMATORS: dict[str, Estimator] = {
    "moments": CorrectedMoments(),
    "fourier": Fourier(),
    "odr": LeastDistance(),
    "likelihood": Likelihood("likelihood"),
    "robust": Likelihood("robust", models_outliers=True),
}
WEIGHTINGS = ("uniform", "inverse-variance")
# In standard errors: a scatter that stands out this far needs no weights.
_CLEAR = 4


@dataclass(frozen=True)
class Fit:
    """An estimate, with the evidence on how far it can be trusted."""

    sample: Sample  # with the weights that were asked for, and the bars that the fit settled
    options: Options
    solution: Solution
    estimate: Estimate
    held_back: HeldBack | None = None
    bars_settled: bool = True  # if they follow the true values

    @property
    def correction(self) -> float:
        """The fraction of the correction that the estimate holds."""
        return (self.held_back or self.solution).correction

    @property
    def unshrunk(self) -> Estimate:
        """The estimate with no term held back, for whatever must take the curve to be true."""
        return replace(self.estimate, coef=self.solution.linearisation.coef)

    @property
    def is_degenerate(self) -> bool:
        """Whether the data fail to determine the coefficients and their errors."""
        needed = self.sample.design.n_free + (not self.sample.knows_its_noise)
        return len(self.sample) < needed or self.solution.is_singular


def fit_curve(sample: Sample, options: Options) -> Fit:
    """Settle the bars, weight the rows, solve the equations, and find the covariance."""
    sample, settled = roughly_scaled(sample), True
    if sample.bar_functions:
        sample, settled = refitted_bars(sample, partial(_pilot, options=options))
    sample, solution = _solve(sample, options)
    linear, scatter = solution.linearisation, solution.working_scatter
    matrix, cov_type, degrees, shares = covariance_of(linear, scatter, options.cov_type)
    held_back = solution.hold_back() if options.stabilize else None
    # The score must not depend on the type of covariance that was asked for.
    risk = None
    if cov_type == "sandwich" and not sample.is_exact:
        risk = covariance_of(linear, scatter, "auto").matrix
    if held_back:
        risk = held_back.risk_map @ (matrix if risk is None else risk) @ held_back.risk_map.T
    estimate = Estimate(
        method=options.method,
        coef=held_back.coef if held_back else linear.coef,
        covariance=(matrix + matrix.T) / 2,
        cov_type=cov_type,
        degrees_of_freedom=degrees,
        least_squares=solution.least_squares,
        scatter=_scatter(sample, solution, options),
        shares=shares,
        risk=risk,
        classes=solution.classes,
    )
    return Fit(sample, options, solution, estimate, held_back, settled)


def _scatter(sample: Sample, solution: Solution, options: Options) -> Scatter:
    """Return the solution's; or that of weighted rows, if the widest bars have drowned it."""
    if (
        is_weighted(options)
        or sample.scatter is not None
        or solution.is_singular
        or (sample.bar_functions and not isinstance(sample.law, AdditiveLaw))  # They would bias it.
        or not bars_differ_widely(sample)
        or solution.scatter.variance >= _CLEAR * _noise_in_scatter(sample, solution)
    ):
        return solution.scatter
    by_precision = Options(stabilize=options.stabilize, weighting="inverse-variance")
    estimate = fit_curve(replace(sample, bar_functions={}), by_precision).estimate
    return replace(estimate.scatter, degrees_of_its_fit=estimate.joint().degrees)


def _noise_in_scatter(sample: Sample, solution: Solution) -> float:
    """Return its standard error, and no less than normal residuals would give it."""
    coef, scatter, sums = solution.linearisation.coef, solution.scatter, 0.0
    for rows in sample.factored_blocks():
        variance = variance_given_reading(rows, sample.design, coef, scatter.unbiased)
        sums += float(total(weighted(variance, rows.survey) ** 2, rows.counts))
    return max(scatter.std_error, (2 * sums) ** 0.5 / sample.size)


def _pilot(sample: Sample, options: Options) -> tuple[Sample, Array, float]:
    """Fit for the sake of the bars. A choice of waves would not vary smoothly with them."""
    if ESTIMATORS[options.method].uses_waves:
        options = Options(weighting=options.weighting)
    sample, solution = _solve(sample, options)
    return sample, solution.linearisation.coef, solution.scatter.unbiased


def _solve(sample: Sample, options: Options) -> tuple[Sample, Solution]:
    """Return the solution, after the sample with the weights and the bars that it rests on."""
    if options.weighting == "inverse-variance":
        sample = inverse_variance(sample)
    solution = ESTIMATORS[options.method].solve(sample, options)
    return sample if sample.bar_scale is None else solution.linearisation.sample, solution


def is_weighted(options: Options) -> bool:
    """Return whether a row with wide bars will count for little."""
    return options.weighting != "uniform" or ESTIMATORS[options.method].weights_by_bars
