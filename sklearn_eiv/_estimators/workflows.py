"""Repeated fits and tests: `select_degree` and `sensitivity_analysis`, each with its result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from .._diagnostics.support import WRONG_ERROR
from .._estimation.moments import exceeds_unexplained_spread
from .._input.parameters import (
    MAX_DEGREE,
    MAX_RESAMPLES,
    check_factors,
    check_instance,
    check_integer,
    check_probability,
    seed_sequence,
)
from .._input.per_row import Data, RowArguments
from .._input.read import states_bars
from .._results.report import (
    BLUE,
    GREY,
    VERMILION,
    Report,
    Reported,
    data_frame,
    format_number,
    label_axes,
    optional_import,
    read_only,
)
from .._typing import Array
from .._warnings import TOO_LARGE, warn_of
from .fit_test import PolynomialFitTest, run_test
from .regressor import EIVPolynomialRegressor, fit_polynomial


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
    pvalues, explained, estimators, diagnostics, chosen = {}, {}, {}, [], None
    for degree in range(first, last + 1):
        result, fit, more = run_test(clone(test).set_params(degree=degree), data)
        pvalues[degree], estimators[degree] = result.pvalue, result.estimator
        sample = fit.sample
        explained[degree] = np.nan if result.untestable else fit.estimate.score(sample, sample.size)
        diagnostics += more
        if result.pvalue > alpha:
            # A rejected degree's misfit is no cause for doubt about the one that fits.
            chosen, diagnostics = degree, more
        if not result.pvalue <= alpha:
            break
    warn_of(diagnostics)
    best = None if chosen is None else estimators[chosen]
    return DegreeSelection(chosen, best, pvalues, alpha, explained, estimators, result.other_causes)


@dataclass(frozen=True, repr=False, eq=False)
class DegreeSelection(Reported):
    """The outcome of `select_degree`.

    Attributes
    ----------
    degree : int or None
        The lowest degree that was not rejected. None if all were, or a test could not be made.
    estimator : EIVPolynomialRegressor or None
        The fit at that degree.
    pvalues : dict of int to float
        The p-value of each degree that was tested.
    alpha : float
        The level of each test.
    explained : dict of int to float
        For each of those degrees, the fraction of the variance of Y that its fit, with any
        covariates, would explain if x were known: its `score` on these rows. A p-value says
        whether a misfit can be detected, and the gain from one degree to the next says whether it
        matters. With a few hundred rows and a large error, chance moves it by several points.
    estimators : dict of int to EIVPolynomialRegressor
        The fit at each of those degrees, rejected or not. Both are None in a result that was
        stored by release 0.2.0 or earlier.
    """

    degree: int | None
    estimator: Any
    pvalues: dict[int, float]
    alpha: float
    explained: dict[int, float] | None = None
    estimators: dict[int, Any] | None = None
    _other_causes: str = WRONG_ERROR

    def to_frame(self) -> Any:
        """Return the table as a pandas DataFrame, with a row for each degree that was tested."""
        pvalues = list(self.pvalues.values())
        columns = {
            "pvalue": pvalues,
            "verdict": list(map(self._verdict, pvalues)),
            "explained": list(map(self._explained, self.pvalues)),
        }
        return data_frame(columns, "degree", list(self.pvalues))

    def _report(self) -> Report:
        rows = [
            [str(d), f"{p:.3g}", f"{self._explained(d):.1%}".replace("nan%", ""), self._verdict(p)]
            for d, p in self.pvalues.items()
        ]
        if self.degree is not None:
            note = f"Degree {self.degree} is the lowest tested that the data do not reject."
        elif np.isnan(list(self.pvalues.values())).any():
            note = "No degree was chosen, because a test could not be made."
        else:
            note = (
                "Every degree was rejected. If no higher degree explains much more than some "
                "degree, its misfit may be too small to matter. estimators holds each fit. "
                "EIVSplineRegressor fits a curve of any shape, and ResidualDisplay shows where a "
                f"polynomial fails. {self._other_causes}"
            )
        title = f"Choice of degree by successive tests at the {100 * self.alpha:g}% level"
        return Report(
            title, ["degree", "p-value", "variance explained", "verdict"], rows, notes=[note]
        )

    def _explained(self, degree: int) -> float:
        return (self.explained or {}).get(degree, np.nan)

    def _verdict(self, pvalue: float) -> str:
        if np.isnan(pvalue):
            return "no test"
        return "rejected" if pvalue <= self.alpha else "not rejected"


# --------------------------------------------------------------------------------------------------
# Repeating the fit and the test for other sizes of the error.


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
    if test.error is None and not states_bars(test.from_columns, data.rows):
        raise ValueError("There is no error to vary. Give the estimator an error=, or pass x_sd=.")
    if isinstance(test, PolynomialFitTest) and test.random_state is None:
        test = clone(test).set_params(random_state=seed_sequence(None))
    summaries, pvalues, too_large, found = [], [], [], {}
    for factor in factors:
        if isinstance(test, PolynomialFitTest):
            result, fit, diagnostics = run_test(clone(test), data, factor)
            model, pvalue = result.estimator, result.pvalue
        else:
            intake, fit, diagnosis = fit_polynomial(test, data, factor)
            model, pvalue = clone(test)._keep_fit(intake, fit, diagnosis), np.nan
            diagnostics = diagnosis.warnings
        summaries.append(model.summary())
        pvalues.append(pvalue)
        topics = {diagnostic.topic for diagnostic in diagnostics}
        too_large.append(TOO_LARGE in topics or exceeds_unexplained_spread(fit.sample))
        if not too_large[-1]:
            found[factor] = diagnostics

    # A warning that does not hold for every factor names its own.
    warn_of(
        one
        if not one.message or all(one in others for others in found.values())
        else one._replace(message=f"At variance factor {factor:g}: {one.message}")
        for factor, diagnostics in found.items()
        for one in diagnostics
    )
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


@dataclass(frozen=True, repr=False, eq=False)
class SensitivityAnalysis(Reported):
    """The outcome of `sensitivity_analysis`, with an entry for each variance factor.

    Attributes
    ----------
    variance_factors : ndarray of shape (n_factors,)
        What the variance of U was multiplied by.
    error_variances : ndarray of shape (n_factors,)
        The variance of one reading's error that resulted.
    terms : tuple of str
        The intercept, then the entries of `coef_`.
    coefficients, lower, upper : ndarray of shape (n_factors, n_terms)
        The estimates, and their 95% intervals.
    pvalues : ndarray of shape (n_factors,)
        Of the test of fit. NaN where no test was possible, and for a regressor.
    corrections : ndarray of shape (n_factors,)
        The fraction of the correction that was applied.
    too_large : ndarray of shape (n_factors,)
        True where the data cannot hold so large an error, and the other figures mean little.
    tested : bool
        Whether the fit was tested too.
    """

    variance_factors: Array
    error_variances: Array
    terms: tuple[str, ...]
    coefficients: Array
    lower: Array
    upper: Array
    pvalues: Array
    corrections: Array
    too_large: Array
    tested: bool = True
    _holds_back: bool = False

    def to_frame(self) -> Any:
        """Return the table as a pandas DataFrame, with a row for each factor."""
        names = ["error_variance", *self.terms, "pvalue", "correction", "too_large"]
        names += [f"{term} {end}" for term in self.terms for end in ("lower", "upper")]
        columns = [
            self.error_variances,
            *self.coefficients.T,
            self.pvalues,
            self.corrections,
            self.too_large,
            *np.stack([self.lower.T, self.upper.T], axis=1).reshape(-1, len(self.lower)),
        ]
        frame = data_frame(dict(enumerate(columns)), "variance_factor", list(self.variance_factors))
        return frame.set_axis(names, axis=1)

    def plot(self, ax: Any = None) -> Any:
        """Draw each coefficient, and the p-value, against the variance of the error.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of them, optional
            One for each term and one more for the p-value; or a single one, for the p-value
            alone. A regressor has no p-value, and a single one shows its last term. By default,
            a new figure.

        Returns
        -------
        ndarray of matplotlib.axes.Axes
            The axes that were drawn on.
        """
        n_panels = len(self.terms) + self.tested
        axes = _new_panels(n_panels) if ax is None else np.ravel(ax)
        if len(axes) not in (1, n_panels):
            raise ValueError(f"ax must be one Axes, or {n_panels} of them; got {len(axes)}.")
        for k, panel in enumerate(axes, start=n_panels - len(axes)):
            if k < len(self.terms):
                band = self.lower[:, k], self.upper[:, k]
                self._draw(panel, self.terms[k], self.coefficients[:, k], band)
            else:
                self._draw(panel, "p-value of the test of fit", self.pvalues)
                panel.axhline(0.05, color=GREY, linestyle="--", label="5% level")
                panel.set_ylim(-0.04, 1.04)
        keys: dict[str, Any] = {}
        for panel in axes:
            handles, labels = panel.get_legend_handles_labels()
            keys |= dict(zip(labels, handles, strict=True))
        if ax is None:
            options = {"loc": "outside upper center", "ncols": 3, "frameon": False}
            axes[0].figure.legend(keys.values(), keys.keys(), fontsize="small", **options)
        else:
            axes[-1].legend(keys.values(), keys.keys(), fontsize="small")
        return axes

    def _draw(
        self, ax: Any, label: str, values: Array, band: tuple[Array, Array] | None = None
    ) -> None:
        order = np.argsort(self.error_variances)
        possible = order[~self.too_large[order]]
        variances = self.error_variances[possible]
        ax.plot(variances, values[possible], "o-", color=BLUE)
        if band is not None:
            lower, upper = (limit[possible] for limit in band)
            ax.vlines(variances, lower, upper, color=BLUE, linewidth=1, label="95% interval")
        # The values there would only distort the scale.
        for variance in self.error_variances[self.too_large]:
            ax.axvline(variance, color=VERMILION, linestyle=":", label="Too large for the data")
        ax.locator_params(axis="x", nbins=4)
        label_axes(ax, "Variance of the error in x", label)

    def _report(self) -> Report:
        rows = []
        for k, factor in enumerate(self.variance_factors):
            width = self.upper[k] - self.lower[k]
            lower, upper = (map(format_number, ends[k], width) for ends in (self.lower, self.upper))
            pvalue = [f"{self.pvalues[k]:.3g}"] * self.tested
            estimates = map(format_number, self.coefficients[k], width)
            variance = format_number(self.error_variances[k])
            remark = f"{self.corrections[k]:.1%} corrected" if self.corrections[k] < 1 else ""
            remark = "too large" if self.too_large[k] else remark
            rows.append([f"{factor:.4g}", variance, *estimates, *pvalue, remark])
            rows.append(["", "", *map("({}, {})".format, lower, upper), *[""] * (1 + self.tested)])
        notes = ["Under each estimate is its 95% interval."]
        if self.too_large.any():
            notes.append(
                "An error marked too large exceeds the scatter of W that the data leave "
                "unexplained, so its row means little."
            )
        if self._holds_back:
            notes.append(
                "Terms that the data determine poorly were held back. Their estimates then hide "
                "how much the error matters, so read the intervals."
            )
        header = ["factor", "error variance", *self.terms, *["p-value"] * self.tested, ""]
        return Report("Sensitivity to the variance of the error in x", header, rows, notes=notes)


def _new_panels(count: int) -> Array:
    pyplot = optional_import("matplotlib.pyplot", "Plotting")
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = pyplot.figure(figsize=(3.3 * columns, 2.9 * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)])
