"""The one fitting function, which the regressor, the test and the workflows all call."""

from dataclasses import replace
from functools import partial

from .._errors.law import AdditiveLaw
from .._inference.covariance import with_covariance
from .._inference.intervals import Scatter
from .._kernels.algebra import total, weighted
from .._model.sample import Sample
from .._model.variance import row_variances
from .._typing import Array
from .fourier import FOURIER
from .likelihood import LIKELIHOOD, ROBUST
from .moments import MOMENTS
from .odr import ODR
from .solution import Fit, Method, Options, Solution
from .weighting import inverse_variance, refitted_bars, roughly_scaled

METHODS = {method.name: method for method in (MOMENTS, FOURIER, ODR, LIKELIHOOD, ROBUST)}
WEIGHTINGS = ("auto", "uniform", "inverse-variance")

# In standard errors: a scatter that stands out this far needs no weights.
_CLEAR = 4


def fit_curve(sample: Sample, method: Method, options: Options) -> Fit:
    """Settle the bars, weight the rows, solve the equations, and find the covariance."""
    sample, settled = roughly_scaled(sample), True
    if sample.bar_functions:
        sample, settled = refitted_bars(sample, partial(_pilot, method=method, options=options))
    sample, solution = _solve(sample, method, options)
    linear, scatter = solution.linearisation, solution.working_scatter
    coefficients = with_covariance(linear, scatter, options.cov_type)

    # The score must not depend on the type of covariance that was asked for.
    risk = None
    if coefficients.cov_type == "sandwich" and not sample.is_exact:
        risk = with_covariance(linear, scatter, "auto").covariance
    if held_back := solution.hold_back() if options.stabilize else None:
        coefficients = replace(coefficients, coef=held_back.coef)
        risk = coefficients.covariance if risk is None else risk
        risk = held_back.risk_map @ risk @ held_back.risk_map.T

    is_weighted = method.is_weighted(options)
    estimate = solution.estimate(
        **vars(coefficients),
        method=method.name,
        least_squares=solution.least_squares,
        scatter=solution.scatter if is_weighted else _clearest_scatter(sample, solution, options),
        is_weighted=is_weighted,
        risk=risk,
    )
    return Fit(sample, method, options, solution, estimate, held_back, settled)


def _solve(sample: Sample, method: Method, options: Options) -> tuple[Sample, Solution]:
    """Return the solution, after the sample with the weights and the bars that it rests on."""
    if options.weighting != "uniform":
        sample = inverse_variance(sample, trusts_bars=options.weighting != "auto")
    solution = method.solve(sample, options)
    return sample if sample.bar_scale is None else solution.linearisation.sample, solution


def _pilot(sample: Sample, method: Method, options: Options) -> tuple[Sample, Array, float]:
    """Fit for the sake of the bars. A choice of waves would not vary smoothly with them."""
    if method.uses_waves:
        method, options = MOMENTS, Options(weighting=options.weighting)
    sample, solution = _solve(sample, method, options)
    return sample, solution.linearisation.coef, solution.scatter.unbiased


def _clearest_scatter(sample: Sample, solution: Solution, options: Options) -> Scatter:
    """Return an unweighted fit's; or that of weighted rows, if the widest bars have drowned it."""
    coef, scatter = solution.linearisation.coef, solution.scatter
    if (
        sample.scatter is not None
        or solution.is_singular
        or (sample.bar_functions and not isinstance(sample.law, AdditiveLaw))  # They would bias it.
        or not sample.bars_differ_widely
    ):
        return scatter
    # Its standard error is taken as no less than normal residuals would give it.
    variances = weighted(row_variances(sample, coef, scatter.unbiased), sample.raw.survey)
    if_normal = float(2 * total(variances**2, sample.raw.counts)) ** 0.5 / sample.size
    if scatter.variance >= _CLEAR * max(scatter.std_error, if_normal):
        return scatter
    by_precision = Options(options.stabilize, "inverse-variance")
    estimate = fit_curve(replace(sample, bar_functions={}), MOMENTS, by_precision).estimate
    return replace(estimate.scatter, degrees_of_its_fit=estimate.joint().degrees)
