"""Repeating the fit and the test for other sizes of the error."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from .._estimation.moments.multiples import exceeds_unexplained_spread
from .._estimators.goodness_of_fit import PolynomialFitTest, run_test
from .._estimators.regressor import EIVPolynomialRegressor, fit_regressor
from .._intake.reading.arguments import Data, RowArguments
from .._intake.reading.parameters import check_factors, check_instance, seed_sequence
from .._results.report import read_only
from .._results.sensitivity import SensitivityAnalysis
from .._results.summary import Summary
from .._warnings import TOO_LARGE, Doubt, warn_of


class _Outcome(NamedTuple):
    summary: Summary
    pvalue: float
    too_large: bool
    doubts: list[Doubt]


def sensitivity_analysis(
    test: PolynomialFitTest | EIVPolynomialRegressor,
    W: ArrayLike,
    Y: ArrayLike,
    *,
    variance_factors: Sequence[float] = (0.5, 0.75, 1, 1.25, 1.5),
    **error_bars: Any,
) -> SensitivityAnalysis:
    """Repeat a fit, or a fit and its test, with the variance of U multiplied by each factor.

    This is Table 3 of Hall and Ma (2007). Every factor uses the same random numbers, so the
    p-values differ by the error's size and little else.

    Parameters
    ----------
    test : PolynomialFitTest or EIVPolynomialRegressor
        Gives the model and the error to scale. It is left unchanged.
    W, Y : array-like
        As for `PolynomialFitTest.test`.
    variance_factors : sequence of float, default=(0.5, 0.75, 1, 1.25, 1.5)
        Non-negative multiples of the stated variance, not of the sd.
    **error_bars : array-like
        Any keywords that its `fit` takes. Only the error of the curve's own variable is scaled,
        and its correlations stay as they are.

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
    check_instance("test", test, PolynomialFitTest, EIVPolynomialRegressor)
    factors, tested = check_factors(variance_factors), isinstance(test, PolynomialFitTest)
    data = Data(
        W, Y, RowArguments.of("sensitivity_analysis", error_bars, counts=not tested), ("W", "Y")
    )
    if test.error is None and not _has_bars(test.from_columns, data.rows):
        raise ValueError("There is no error to vary. Give the estimator an error=, or pass x_sd=.")
    if isinstance(test, PolynomialFitTest) and test.random_state is None:
        test = clone(test).set_params(random_state=seed_sequence(None))
    outcomes = [_outcome(clone(test), data, factor) for factor in factors]
    warn_of(
        _doubts({f: o.doubts for f, o in zip(factors, outcomes, strict=True) if not o.too_large})
    )

    summaries, pvalues, too_large, _ = zip(*outcomes, strict=True)
    return SensitivityAnalysis(
        variance_factors=read_only(factors),
        error_variances=read_only([summary.error_variance for summary in summaries]),
        terms=summaries[0].terms,
        coefficients=read_only([summary.estimate for summary in summaries]),
        lower=read_only([summary.lower for summary in summaries]),
        upper=read_only([summary.upper for summary in summaries]),
        pvalues=read_only(pvalues),
        corrections=read_only([summary.correction for summary in summaries]),
        too_large=read_only(too_large),
        tested=tested,
        _holds_back=any(
            s._held_back for s, out in zip(summaries, too_large, strict=True) if not out
        ),
    )


def _has_bars(from_columns: Any, rows: RowArguments) -> bool:
    names = ("x_sd", "error_cov")
    return any(name in (from_columns or ()) or getattr(rows, name) is not None for name in names)


def _doubts(by_factor: dict[float, list[Doubt]]) -> Iterator[Doubt]:
    """Yield the doubts, naming the factor in any that does not hold for all."""
    for factor, doubts in by_factor.items():
        for doubt in doubts:
            if doubt.message and any(doubt not in others for others in by_factor.values()):
                doubt = doubt._replace(message=f"At variance factor {factor:g}: {doubt.message}")
            yield doubt


def _outcome(
    estimator: PolynomialFitTest | EIVPolynomialRegressor, data: Data, factor: float
) -> _Outcome:
    if isinstance(estimator, PolynomialFitTest):
        result, fit, doubts = run_test(estimator, data, factor)
        model, pvalue = result.estimator, result.pvalue
    else:
        (model, fit, doubts), pvalue = fit_regressor(estimator, data, factor), np.nan
    too_large = any(doubt.topic == TOO_LARGE for doubt in doubts)
    return _Outcome(
        model.summary(),
        pvalue,
        too_large or exceeds_unexplained_spread(fit.sample),
        doubts,
    )
