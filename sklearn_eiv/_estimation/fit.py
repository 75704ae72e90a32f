"""The one fitting function, which the regressor, the test and the workflows all call."""

from dataclasses import dataclass

from .._inference.covariance import covariance_of
from .._inference.estimate import Estimate
from .._model.sample import Sample
from .fourier.estimator import Fourier
from .moments.estimator import CorrectedMoments
from .odr.estimator import LeastDistance
from .protocol import Estimator, Options, Solution
from .weighting import inverse_variance

ESTIMATORS: dict[str, Estimator] = {
    "moments": CorrectedMoments(),
    "fourier": Fourier(),
    "odr": LeastDistance(),
}
WEIGHTINGS = ("uniform", "inverse-variance")


@dataclass(frozen=True)
class Fit:
    """An estimate, with the evidence on how far it can be trusted."""

    sample: Sample  # with the weights that were asked for
    options: Options
    solution: Solution
    estimate: Estimate

    @property
    def is_degenerate(self) -> bool:
        """Whether the data fail to determine the coefficients and their errors."""
        # A stated scatter leaves nothing for the residuals to estimate.
        needed = self.sample.design.n_free + (self.sample.scatter is None)
        return len(self.sample) < needed or self.solution.is_singular


def fit_curve(sample: Sample, options: Options) -> Fit:
    """Weight the rows, solve the estimator's equations, and find the covariance."""
    if options.weighting == "inverse-variance":
        sample = inverse_variance(sample)
    solution = ESTIMATORS[options.method].solve(sample, options)
    linear, scatter = solution.linearisation, solution.working_scatter
    matrix, cov_type, degrees, shares = covariance_of(linear, scatter, options.cov_type)
    default = None
    if cov_type == "sandwich" and not sample.is_exact:  # The score rests on the default.
        default = covariance_of(linear, scatter, "auto").matrix
    estimate = Estimate(
        method=options.method,
        coef=linear.coef,
        covariance=(matrix + matrix.T) / 2,
        cov_type=cov_type,
        degrees_of_freedom=degrees,
        least_squares=solution.least_squares,
        scatter=solution.scatter,
        shares=shares,
        default_covariance=default,
    )
    return Fit(sample, options, solution, estimate)


def is_weighted(options: Options) -> bool:
    """Return whether a row with wide bars will count for little."""
    return options.weighting != "uniform" or ESTIMATORS[options.method].weights_by_bars
