"""Choosing the degree by successive tests."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from .._estimation.moments.scoring import corrected_r2
from .._estimators.goodness_of_fit import PolynomialFitTest, run_test
from .._intake.reading.arguments import Data, RowArguments
from .._intake.reading.parameters import (
    MAX_DEGREE,
    MAX_RESAMPLES,
    check_instance,
    check_integer,
    check_probability,
)
from .._results.selection import DegreeSelection
from .._warnings import warn_of


def select_degree(
    test: PolynomialFitTest,
    W: ArrayLike,
    Y: ArrayLike,
    *,
    max_degree: int = 5,
    alpha: float = 0.05,
    **error_bars: Any,
) -> DegreeSelection:
    """Find the lowest degree that the test does not reject.

    The chance of choosing too high a degree is at most the level of one test. A term too
    weak to detect is left out.

    Parameters
    ----------
    test : PolynomialFitTest
        Its `degree` is tried first, and its other settings serve for every degree.
    W, Y : array-like
        As for `PolynomialFitTest.test`.
    max_degree : int, default=5
        The last degree to try.
    alpha : float, default=0.05
        A degree is rejected if its p-value is at most this.
    **error_bars : array-like
        Any of the keywords of `PolynomialFitTest.test`.

    Returns
    -------
    DegreeSelection
        Has `degree`, `estimator` and `pvalues`. The first two are None if every degree is
        rejected, or if a test cannot be made. For every degree that was tested, `explained` has
        the fraction of the variance that it explains, and `estimators` has its fit.

    Examples
    --------
    >>> from sklearn_eiv import NormalError, PolynomialFitTest, make_eiv_regression, select_degree
    >>> X, y = make_eiv_regression(500, coef=(1, 1, 0.5), x_sd=0.5, random_state=0)
    >>> test = PolynomialFitTest(error=NormalError(sd=0.5), random_state=0)
    >>> selection = select_degree(test, X, y)
    >>> selection.pvalues[1]  # A line is rejected.
    0.001
    >>> selection.degree  # doctest: +SKIP
    2
    """
    check_instance("test", test, PolynomialFitTest)
    first = check_integer("degree", test.degree, 0, MAX_DEGREE)
    last = check_integer("max_degree", max_degree, first, MAX_DEGREE)
    alpha = check_probability("alpha", alpha)
    if 1 / (1 + check_integer("n_resamples", test.n_resamples, 1, MAX_RESAMPLES)) > alpha:
        raise ValueError(
            f"With n_resamples={test.n_resamples} no p-value can reach alpha={alpha}. Use at "
            f"least {int(np.ceil(1 / alpha)) - 1} resamples."
        )
    data = Data(W, Y, RowArguments.of("select_degree", error_bars, counts=False), ("W", "Y"))
    pvalues, explained, estimators, doubts, chosen = {}, {}, {}, [], None
    for degree in range(first, last + 1):
        result, fit, more = run_test(clone(test).set_params(degree=degree), data)
        pvalues[degree], estimators[degree] = result.pvalue, result.estimator
        r2 = (
            np.nan if result.untestable else corrected_r2(fit.sample, fit.estimate, fit.sample.size)
        )
        explained[degree] = r2
        doubts += more
        if result.pvalue > alpha:
            # A rejected degree's misfit is no cause for doubt about the one that fits.
            chosen, doubts = degree, more
        if not result.pvalue <= alpha:
            break
    warn_of(doubts)
    best = None if chosen is None else estimators[chosen]
    return DegreeSelection(chosen, best, pvalues, alpha, explained, estimators, result.other_causes)
