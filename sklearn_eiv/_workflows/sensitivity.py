"""Repeating the fit and the test for other sizes of the error."""

import warnings
from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike
from sklearn.base import clone

from .._estimators.fit_test import PolynomialFitTest
from .._intake.parameters import check_error, check_factors, check_instance, seed_sequence
from .._laws.statements import NormalError, ScaledError
from .._results.fit_test import FitTestResult
from .._results.report import read_only
from .._results.sensitivity import SensitivityAnalysis
from .._warnings import ErrorTooLargeWarning


def sensitivity_analysis(
    test: PolynomialFitTest,
    W: ArrayLike,
    Y: ArrayLike,
    *,
    variance_factors: Sequence[float] = (0.5, 0.75, 1, 1.25, 1.5),
    **error_bars: Any,
) -> SensitivityAnalysis:
    """Repeat the fit and the test with the variance of U multiplied by each factor.

    This is Table 3 of Hall and Ma (2007). Every factor uses the same random numbers, so the
    p-values differ by the error's size and little else.

    Parameters
    ----------
    test : PolynomialFitTest
        Gives the degree, the error to scale and the settings of the test.
    W, Y : array-like
        As for `PolynomialFitTest.test`.
    variance_factors : sequence of float, default=(0.5, 0.75, 1, 1.25, 1.5)
        Non-negative multiples of the stated variance, not of the sd.
    **error_bars : array-like
        Any of `x_sd`, `y_sd` and `xy_corr`. Only `x_sd` is scaled.

    Returns
    -------
    SensitivityAnalysis
        Prints as a table that marks errors too large for the data; has `to_frame()` and `plot()`.

    Examples
    --------
    >>> from sklearn_eiv import NormalError, PolynomialFitTest, make_eiv_regression
    >>> from sklearn_eiv import sensitivity_analysis
    >>> X, y = make_eiv_regression(300, coef=(1, 1), x_sd=1, random_state=0)
    >>> test = PolynomialFitTest(error=NormalError(sd=1), n_resamples=199, random_state=0)
    >>> sensitivity_analysis(test, X, y, variance_factors=(0.5, 1, 4)).too_large
    array([False, False,  True])
    """
    check_instance("test", test, PolynomialFitTest)
    factors, error = check_factors(variance_factors), check_error(test.error)
    if error is None and error_bars.get("x_sd") is None:
        raise ValueError("There is no error to vary. Give the test an error=, or pass x_sd=.")
    test = clone(test)
    if test.random_state is None:
        test.set_params(random_state=seed_sequence(None))
    results, too_large, others = [], [], {}
    for factor in factors:
        scaled = clone(test).set_params(error=ScaledError(error or NormalError(), factor))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results.append(scaled.test(W, Y, **error_bars))
            too_large.append(
                any(note.category is ErrorTooLargeWarning for note in caught)
                or _too_large_for_a_line(scaled, W, Y, error_bars)
            )
        if not too_large[-1]:
            others.update({str(note.message): note.category for note in caught})
    for message, category in others.items():
        warnings.warn(message, category, stacklevel=2)
    return _collect(factors, results, too_large)


def _too_large_for_a_line(
    test: PolynomialFitTest, W: Any, Y: Any, error_bars: dict[str, Any]
) -> bool:
    """Return whether var U reaches the variance of W about its regression on Y and Z.

    U is independent of both, so that bounds it whatever the curve; and a line's correction is
    reduced just when the bound is reached.
    """
    quickest = clone(test).set_params(degree=1, method="multiplier", n_resamples=1, verbose=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return bool(quickest.test(W, Y, **error_bars).estimator.correction_ < 1)


def _collect(
    factors: list[float], results: list[FitTestResult], too_large: list[bool]
) -> SensitivityAnalysis:
    summaries = [result.estimator.summary() for result in results]
    return SensitivityAnalysis(
        variance_factors=read_only(factors),
        error_variances=read_only([summary.error_variance for summary in summaries]),
        terms=summaries[0].terms,
        coefficients=read_only([summary.estimate for summary in summaries]),
        lower=read_only([summary.lower for summary in summaries]),
        upper=read_only([summary.upper for summary in summaries]),
        pvalues=read_only([result.pvalue for result in results]),
        corrections=read_only([summary.correction for summary in summaries]),
        too_large=read_only(too_large),
    )
