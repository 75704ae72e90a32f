"""The one fitting function, which the regressor, the test and the workflows all call."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._inference.estimate import Estimate, Solution
from .._inference.small_sample import small_sample
from .._model.sample import Sample
from .._typing import Array
from .fourier import estimator as fourier
from .fourier.estimator import fit_fourier
from .moments import estimator as moments
from .moments.estimator import MomentFit, fit_moments
from .odr import estimator as odr
from .odr.estimator import OdrFit, fit_odr
from .weighting import inverse_variance

SUPPORT = {"moments": moments.SUPPORT, "fourier": fourier.SUPPORT, "odr": odr.SUPPORT}
METHODS = tuple(SUPPORT)
COV_TYPES = ("auto", "sandwich", "small-sample")
WEIGHTINGS = ("uniform", "inverse-variance")

# Past this condition number, the moments have lost their digits.
_SINGULAR = 1e12


class Options(NamedTuple):
    """How to estimate, as the regressor's arguments of these names say."""

    method: str = "moments"
    stabilize: bool = True
    weighting: str = "uniform"
    cov_type: str = "auto"


@dataclass(frozen=True)
class Fit:
    """An estimate, with the evidence on how far it can be trusted."""

    sample: Sample  # with the weights that were used
    options: Options
    estimate: Estimate
    solution: Solution
    moments: MomentFit
    degenerate: bool  # whether the data fail to determine the coefficients and their errors
    agreement: float  # of the conditions of "fourier", as a rough p-value
    odr: OdrFit | None

    @property
    def correction(self) -> float:
        """The fraction of the correction that the estimate has."""
        return self.moments.correction if self.estimate.method == "moments" else 1.0


def fit_curve(sample: Sample, options: Options) -> Fit:
    """Fit by corrected moments, and from there by the method asked for if the data allow it."""
    unweighted = sample
    if options.weighting == "inverse-variance":
        sample = inverse_variance(sample)
    moments = fit_moments(sample, options.stabilize or options.method != "moments")
    degenerate = _is_degenerate(sample, moments)
    method = "moments" if degenerate or sample.error_variance >= 1 else options.method

    solution, scatter, agreement, odr = moments.solution, moments.scatter, 1.0, None
    if method == "fourier":
        solution, agreement = fit_fourier(sample, moments.equations, moments.reliability)
    if method == "odr":
        odr = fit_odr(unweighted, moments.least_squares, scatter.unbiased + scatter.std_error)
        solution, scatter = odr.solution, odr.scatter

    matrix, name, degrees = _covariance(
        unweighted if odr else sample, options.cov_type, solution, moments, odr
    )
    matrix = (matrix + matrix.T) / 2
    estimate = Estimate(
        method, solution.coef, matrix, name, degrees, moments.least_squares, scatter
    )
    return Fit(sample, options, estimate, solution, moments, degenerate, agreement, odr)


def _is_degenerate(sample: Sample, moments: MomentFit) -> bool:
    n_free = sample.design.n_free
    # A stated scatter leaves nothing for the residuals to estimate.
    too_few = len(sample) < n_free + (sample.scatter is None)
    return too_few or moments.rank < n_free or moments.condition >= _SINGULAR


def _covariance(
    sample: Sample, cov_type: str, solution: Solution, moments: MomentFit, odr: OdrFit | None
) -> tuple[Array, str, float]:
    """Return the covariance of this type, its name, and its degrees of freedom."""
    if cov_type == "auto":
        independent = sample.sampling.strata is None and sample.raw.survey is None
        if odr and sample.scatter is not None and independent:
            return odr.linearisation.from_bars(), "error bars", np.inf
        cov_type = "small-sample" if moments.sandwich_falls_short else "sandwich"
    if cov_type == "sandwich":
        return solution.sandwich(), cov_type, moments.degrees_of_freedom
    matrix, multiple = small_sample(sample, solution)
    return matrix, cov_type, multiple * moments.degrees_of_freedom
