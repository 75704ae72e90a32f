"""`PolynomialFitTest`, the choice of its method, the paper's options, and its result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import clone

from .._diagnostics.fit import diagnose_fit
from .._diagnostics.support import (
    WRONG_ERROR,
    other_causes_of_rejection,
    refusal,
    refusal_of_limits,
    require_support,
    require_weights,
    why_untestable,
)
from .._estimation.fit import WEIGHTINGS, fit_curve
from .._estimation.moments import MOMENTS
from .._estimation.odr import ODR, DistanceSolution
from .._estimation.overidentification import Untestable
from .._estimation.solution import Fit, Options
from .._goodness_of_fit.adaptive import MOST_ROWS, AdaptiveTest, MultiplierTest
from .._goodness_of_fit.hall_ma import WILD_LAWS, PaperTest
from .._goodness_of_fit.known_scatter import ChiSquareTest, CombinedTest, LargeCombinedTest
from .._goodness_of_fit.resampling import FitTestMethod, null_distribution, pvalue
from .._input.parameters import (
    MAX_RESAMPLES,
    check_bandwidth,
    check_integer,
    check_n_jobs,
    check_option,
    check_positive,
    check_probability,
    check_support,
    seed_sequence,
)
from .._input.per_row import UNCOUNTED, Data, RowArguments
from .._input.read import Model
from .._input.samples import Intake, read_sample
from .._input.statements import ErrorStatement, Parameters
from .._kernels.resources import one_blas_thread
from .._model.sample import Sample
from .._model.support import Trait
from .._results.report import (
    BLUE,
    GREY,
    VERMILION,
    Report,
    Reported,
    axes_or_new,
    data_frame,
    format_degrees,
    format_number,
    label_axes,
    read_only,
)
from .._results.summary import data_facts
from .._typing import Array, Seed
from .._warnings import Diagnostic, warn_of
from .base import StoredEstimator, fitted_parts
from .regressor import EIVPolynomialRegressor

# The highest level at which a p-value is commonly taken as a rejection.
_HIGHEST_LEVEL = 0.1


class PolynomialFitTest(StoredEstimator):
    """Test whether a polynomial of a given degree fits, when x is measured with error.

    The null hypothesis is Y = g(X) + Z·γ + ε with g a polynomial of at most `degree`, where X
    is seen only as W = X + U. The test relies on the whole distribution of U, so a rejection can
    also mean an error of the wrong size or shape, unless `se=` and `SymmetricError` allow for
    those.

    Parameters
    ----------
    degree : int, default=1
        The degree under the null hypothesis, from 0 to 20.
    error : ErrorStatement, optional
        The distribution of U. It may be left out if `x_sd` is passed with the data.
    noisy_feature : int, str or list of these, optional
        As for `EIVPolynomialRegressor`.
    method : str or HallMaBootstrap, default="auto"
        "adaptive" is a deconvolution bootstrap that needs no tuning, lets var ε change with x
        and looks at several scales. "multiplier" calibrates the same statistic by random
        multipliers: it is fast and respects clusters and weights, but on a cubic it is too
        liberal in small samples. "chi-square" is the classical test, and needs `scatter`.
        "hall-ma" is the test of Hall and Ma (2007); a `HallMaBootstrap` sets its options.

        With `scatter`, "auto" combines χ² with the adaptive statistic and simulates both from
        the error bars. Otherwise it takes the multiplier for clusters, strata, survey weights or
        noisy covariates; and from 10,000 rows for a line, or four times as many for each
        further degree.
    weighting : {"uniform", "inverse-variance"}, default="uniform"
        As for `EIVPolynomialRegressor`.
    n_resamples : int, default=999
        The size of the null distribution, at most 10,000,000.
    n_jobs : int, optional
        The number of joblib workers. It never changes the result. A job too small to repay
        starting processes runs in this one.
    random_state : int, numpy.random.Generator or numpy.random.RandomState, optional
        An integer makes the result repeat.
    verbose : bool, default=False
        Show progress, as a tqdm bar if that is installed.
    scatter, fit_intercept, interactions, noisy_covariates, from_columns, y_error
        As for `EIVPolynomialRegressor`. A stated `scatter` becomes part of the null hypothesis.

    Attributes
    ----------
    result_ : FitTestResult
        The result of `fit`.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had names that are all strings.

    See Also
    --------
    select_degree : Tests successive degrees.
    sensitivity_analysis : Repeats the test for other sizes of the error.

    Examples
    --------
    >>> from sklearn_eiv import NormalError, PolynomialFitTest, make_eiv_regression
    >>> X, y = make_eiv_regression(300, coef=(1, 1, 0.5), x_sd=0.7, random_state=0)
    >>> PolynomialFitTest(degree=1, error=NormalError(sd=0.7), random_state=0).test(X, y).pvalue
    0.001
    """

    __metadata_request__fit: ClassVar = dict.fromkeys(UNCOUNTED, True)

    def __init__(
        self,
        degree: int = 1,
        error: ErrorStatement | None = None,
        *,
        noisy_feature: int | str | Sequence[int | str] | None = None,
        method: str | HallMaBootstrap = "auto",
        weighting: str = "uniform",
        n_resamples: int = 999,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: bool = False,
        scatter: float | None = None,
        fit_intercept: bool = True,
        interactions: Sequence[int | str] | None = None,
        noisy_covariates: Mapping[Any, ErrorStatement] | Sequence[int | str] | None = None,
        from_columns: Mapping[str, Any] | None = None,
        y_error: ErrorStatement | None = None,
    ) -> None:
        self.degree = degree
        self.error = error
        self.noisy_feature = noisy_feature
        self.method = method
        self.weighting = weighting
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.scatter = scatter
        self.fit_intercept = fit_intercept
        self.interactions = interactions
        self.noisy_covariates = noisy_covariates
        self.from_columns = from_columns
        self.y_error = y_error

    def test(
        self,
        W: ArrayLike,
        Y: ArrayLike,
        *,
        x_sd: ArrayLike | None = None,
        y_sd: ArrayLike | None = None,
        xy_corr: ArrayLike | None = None,
        error_cov: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        survey_weight: ArrayLike | None = None,
        upper_limit: ArrayLike | None = None,
        lower_limit: ArrayLike | None = None,
    ) -> FitTestResult:
        """Run the test, and leave this object unchanged.

        Parameters
        ----------
        W : array-like of shape (n_samples,) or (n_samples, n_features)
            The readings, and any covariates.
        Y : array-like of shape (n_samples,) or (n_samples, n_replicates)
            The response. Replicates are averaged, with NaN where one is missing.
        x_sd, y_sd, xy_corr, error_cov : float or array-like, optional
            The error bars, as for `EIVPolynomialRegressor.fit`.
        clusters, strata, survey_weight : array-like of shape (n_samples,), optional
            The sampling design, as there.
        upper_limit, lower_limit : array-like of shape (n_samples,), optional
            Refused if any is True: only a likelihood can take limits.

        Returns
        -------
        FitTestResult
            Has `statistic`, `pvalue` and `null_distribution`, as in scipy.stats. Where the
            data allow no test, a warning says why and the p-value is NaN.
        """
        rows = RowArguments(x_sd, y_sd, xy_corr, error_cov, clusters, strata, survey_weight)
        rows = rows._replace(upper_limit=upper_limit, lower_limit=lower_limit)
        result, _, diagnostics = run_test(self, Data(W, Y, rows, ("W", "Y")))
        warn_of(diagnostics)
        return result

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        x_sd: ArrayLike | None = None,
        y_sd: ArrayLike | None = None,
        xy_corr: ArrayLike | None = None,
        error_cov: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        survey_weight: ArrayLike | None = None,
        upper_limit: ArrayLike | None = None,
        lower_limit: ArrayLike | None = None,
    ) -> Self:
        """Run the test and store it as `result_`, so that it can end a Pipeline.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The readings, and any covariates.
        y : array-like of shape (n_samples,) or (n_samples, n_replicates)
            The response.
        x_sd, y_sd, xy_corr, error_cov, clusters, strata, survey_weight : array-like, optional
            As for `test`.
        upper_limit, lower_limit : array-like, optional
            As there.

        Returns
        -------
        self
            This object, with `result_`.
        """
        rows = RowArguments(x_sd, y_sd, xy_corr, error_cov, clusters, strata, survey_weight)
        rows = rows._replace(upper_limit=upper_limit, lower_limit=lower_limit)
        result, _, diagnostics = run_test(self, Data(X, y, rows))
        warn_of(diagnostics)
        self._replace_fit(fitted_parts(result.estimator)[1], {"result_": result})
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


class Outcome(NamedTuple):
    """A test's result, the fit behind it, and the diagnostics that `test` would warn of."""

    result: FitTestResult
    fit: Fit
    diagnostics: list[Diagnostic]


def run_test(test: PolynomialFitTest, data: Data, variance_factor: float = 1.0) -> Outcome:
    """Fit the null model, and calibrate its statistic."""
    check_integer("n_resamples", test.n_resamples, 1, MAX_RESAMPLES)
    check_n_jobs(test.n_jobs)
    check_option("weighting", test.weighting, WEIGHTINGS)
    wanted = test.method
    named: str | FitTestMethod
    if isinstance(wanted, HallMaBootstrap):
        options = wanted.support, wanted.residuals, wanted.weight_scale, wanted.x_law
        named = PaperTest(check_bandwidth(wanted.bandwidth), *options)
    else:
        named = check_option("method", wanted, TEST_METHODS)
    for_the_model, for_resamples = seed_sequence(test.random_state).spawn(2)
    with one_blas_thread():
        weighted = test.weighting != "uniform" or test.scatter is not None
        data = data._replace(takes=UNCOUNTED)
        intake = read_sample(Model.of(test), data, variance_factor, weighted=weighted)
        if (limit := intake.sample.raw.limit) is not None:
            raise ValueError(refusal_of_limits("PolynomialFitTest", limit))
        method = choose_method(named, intake.sample)
        require_support(method.support, intake)
        require_weights(test.weighting, intake)
        fit = _fit_null_model(intake, method, test.weighting)
        diagnosis = diagnose_fit(intake, fit, tested=True)
        of_the_model = {k: v for k, v in vars(test).items() if k in Model.__dataclass_fields__}
        regressor = EIVPolynomialRegressor(
            **clone(of_the_model, safe=False), method=fit.method.name, **vars(fit.options)
        )._keep_fit(intake, fit, diagnosis)
        common = method.name, regressor, int(test.degree), len(fit.sample)
        try:
            if cause := why_untestable(intake, diagnosis.degenerate):
                raise Untestable(cause)
            calibration = method.calibrate(fit, np.random.default_rng(for_the_model))
        except Untestable as why:
            diagnostic = Diagnostic(f"No test is possible, so the p-value is NaN: {why}.")
            result = FitTestResult(np.nan, np.nan, read_only([]), *common, {}, str(why))
            return Outcome(result, fit, [*diagnosis.warnings, diagnostic])
        null = null_distribution(
            calibration.resampler, test.n_resamples, for_resamples, test.n_jobs, test.verbose
        )
    statistic, chance = calibration.statistic * calibration.unit, pvalue(calibration, null)
    null *= calibration.unit
    null.flags.writeable = False
    causes = other_causes_of_rejection(intake)
    result = FitTestResult(statistic, chance, null, *common, calibration.settings, None, causes)
    diagnostics = [*diagnosis.warnings, *calibration.diagnostics]
    if chance <= _HIGHEST_LEVEL:
        diagnostics += calibration.if_rejected
    return Outcome(result, fit, diagnostics)


def _fit_null_model(intake: Intake, method: FitTestMethod, weighting: str) -> Fit:
    """Fit as the method says; or by least distance under a stated scatter, else by moments."""
    sample = intake.sample
    if method.null_fit:
        estimator, options = method.null_fit
        return fit_curve(sample, estimator, replace(options, weighting=weighting))
    # The test needs the law of an error that depends on x, where least distance takes only bars.
    has_bars = not any(Trait.DEPENDS_ON_X in error._traits for error in intake.schema.errors)
    if sample.scatter is not None and has_bars and not refusal(ODR.support, intake):
        fit = fit_curve(sample, ODR, Options(weighting=weighting))
        if cast(DistanceSolution, fit.solution).is_sound:
            return fit
        weighting = "inverse-variance"  # The bars still decide, as they did in χ².
    return fit_curve(sample, MOMENTS, Options(weighting=weighting))


TESTS: dict[str, FitTestMethod] = {
    method.name: method
    for method in (AdaptiveTest(), MultiplierTest(), PaperTest(), ChiSquareTest())
}
TEST_METHODS = ("auto", *TESTS)


def multiplier_threshold(degree: int) -> int:
    """Return the number of rows from which "auto" uses the multiplier.

    The multiplier trusts the central limit theorem for scores that hold U to the power
    `degree`, so each degree needs several times the rows. The study behind these figures is
    ``benchmarks/switch.py``.
    """
    return int(10_000 * 4 ** max(degree - 1, 0))


def choose_method(method: str | FitTestMethod, sample: Sample) -> FitTestMethod:
    """Return the method that a name, or "auto", means for this sample."""
    if not isinstance(method, str):
        return method
    if method != "auto":
        return TESTS[method]
    large = len(sample) >= multiplier_threshold(sample.design.degree)
    of_bends = AdaptiveTest() if sample.is_simple and not large else MultiplierTest()
    if sample.scatter is None:
        return of_bends
    return LargeCombinedTest(of_bends) if len(sample) > MOST_ROWS else CombinedTest()


@dataclass(frozen=True, kw_only=True)
class HallMaBootstrap(Parameters):
    """The test of Hall and Ma (2007) to the letter, as a `method` for `PolynomialFitTest`.

    It uses equation (4) unstabilised, and takes var ε to be constant. It accepts exact
    covariates, and refuses by name what the paper's model does not have.

    Parameters
    ----------
    bandwidth : float or "auto", default="auto"
        The h of the deconvolution, in the units of W. "auto" is the rule of section 3.1,
        extended to every error distribution.
    support : (float, float), optional
        The interval (c₁, c₂) that holds X, in the units of W. By default, the range of W,
        shrunk until the estimated distribution of X has the estimated variance of X.
    residuals : {"auto", "normal", "skewed", "three-point", "t"}, default="auto"
        The distribution that ε is drawn from, matched to the moments of equation (10). "skewed" has
        two points and matches three moments; "three-point" and "t" match the second and the fourth;
        "auto" is "three-point". Where the estimated moments rule a distribution out the normal is
        used, and the result's `settings` say so.
    weight_scale : float, default=1.0
        The weight w is the normal density with sd `weight_scale` over the sd of X. Larger
        values look at finer structure.
    x_law : {"deconvolved", "moments"}, default="deconvolved"
        The distribution that X is drawn from: the estimate of section 2.3, or one that matches 4p
        moments of X, as section 2.4 allows. That one takes no `bandwidth` or `support`. Where the
        estimated moments are impossible it matches fewer, or gives way to the first, and the
        result's `settings` say so.

    Examples
    --------
    >>> from sklearn_eiv import HallMaBootstrap, NormalError, PolynomialFitTest, make_eiv_regression
    >>> X, y = make_eiv_regression(100, coef=(1, 1), x_sd=1, random_state=0)
    >>> method = HallMaBootstrap(bandwidth=5, support=(-3, 4))
    >>> PolynomialFitTest(1, NormalError(sd=1), method=method, random_state=0).test(X, y).method
    'hall-ma'
    """

    bandwidth: float | str = "auto"
    support: tuple[float, float] | None = None
    residuals: str = "auto"
    weight_scale: float = 1.0
    x_law: str = "deconvolved"

    def __post_init__(self) -> None:
        check_bandwidth(self.bandwidth)
        self._assign(support=check_support(self.support))
        check_option("residuals", self.residuals, WILD_LAWS)
        check_positive("weight_scale", self.weight_scale)
        check_option("x_law", self.x_law, ("deconvolved", "moments"))
        if self.x_law == "moments" and (self.bandwidth != "auto" or self.support):
            raise ValueError(
                "x_law='moments' uses no bandwidth or support. Leave them out, or use "
                "x_law='deconvolved'."
            )


@dataclass(frozen=True, repr=False, eq=False)
class FitTestResult(Reported):
    """The outcome of `PolynomialFitTest.test`. It explains itself when printed.

    Attributes
    ----------
    statistic : float
        The observed statistic, which does not depend on the resamples. Under "hall-ma" it is
        the paper's S, in the units of Y squared, and under "chi-square" it is χ²; otherwise it
        is on a scale of its own.
    pvalue : float
        (1 + resamples at least as large) / (1 + resamples), or under "chi-square" the tail of
        that distribution. NaN if no test was possible.
    null_distribution : ndarray of shape (n_resamples,)
        The statistic of each resample. Empty if no test was possible.
    method : str
        The method that ran: "adaptive", "multiplier", "hall-ma", "chi-square", or "combined"
        for "auto" with a stated scatter.
    estimator : EIVPolynomialRegressor
        The fitted null model.
    degree : int
        The degree that was tested.
    n_samples : int
        The number of rows.
    settings : dict
        Under "hall-ma", the `bandwidth` (or the number of `moments` matched), the `support` and
        the distribution of the `residuals` that were used. Under "chi-square", its
        `degrees_of_freedom`.
    untestable : str or None
        Why no test was possible.
    other_causes : str
        What else than the curve a rejection could mean, given how the error was stated.
    """

    statistic: float
    pvalue: float
    null_distribution: Array
    method: str
    estimator: Any
    degree: int
    n_samples: int
    settings: dict[str, Any]
    untestable: str | None
    other_causes: str = WRONG_ERROR

    def critical_value(self, alpha: float = 0.05) -> float:
        """Return the value that the statistic must exceed for a p-value of at most `alpha`.

        Parameters
        ----------
        alpha : float, default=0.05
            The level of the test.

        Returns
        -------
        float
            Infinite if there are too few resamples to reject at this level, and NaN if no
            test was possible.
        """
        alpha, count = check_probability("alpha", alpha), len(self.null_distribution)
        if not count:
            return np.nan
        if self.method == "chi-square":
            return float(special.chdtri(self.settings["degrees_of_freedom"], alpha))
        rank = int(np.floor(alpha * (count + 1) + 1e-9))
        return float(np.sort(self.null_distribution)[-min(rank, count)]) if rank else np.inf

    def to_frame(self) -> Any:
        """Return a pandas DataFrame with one row, so that several tests can be stacked."""
        names = ("degree", "method", "n_samples", "statistic", "pvalue")
        return data_frame({name: [getattr(self, name)] for name in names})

    def plot(self, ax: Any = None) -> Any:
        """Draw the null distribution, with the observed statistic and the 5% critical value.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        if self.untestable:
            raise ValueError(
                f"There is nothing to plot, since no test was possible: {self.untestable}."
            )
        ax = axes_or_new(ax)
        values = np.append(self.null_distribution, self.statistic)
        low, high = values.min(), values.max()
        # On a linear axis a long tail, or a strong rejection, would squeeze the rest into one bar.
        logarithmic = low > 0 and high > 4 * np.quantile(self.null_distribution, 0.95)
        spacing = np.geomspace if logarithmic else np.linspace
        bins = spacing(low, max(high, np.nextafter(low, np.inf)), 41)
        ax.hist(
            self.null_distribution, bins, color=BLUE, alpha=0.55, label="Resamples under the null"
        )
        if logarithmic:
            ax.set_xscale("log")
        # The lines stop with the tallest bar, under the legend.
        observed = f"Observed (p = {self.pvalue:.3g})"
        ax.axvline(self.statistic, ymax=0.77, color=VERMILION, linewidth=2, label=observed)
        if np.isfinite(critical := self.critical_value(0.05)):
            ax.axvline(critical, ymax=0.77, color=GREY, linestyle="--", label="5% critical value")
        label_axes(
            ax, f"Test statistic ({self.method}, degree {self.degree})", "Number of resamples"
        )
        ax.margins(y=0.3)
        ax.legend(loc="upper right", fontsize="small", framealpha=1)
        return ax

    def _report(self) -> Report:
        title = "Test of fit of a polynomial, with error in x"
        facts = [
            (
                "Null hypothesis",
                f"the mean of Y is a polynomial of degree {self.degree} in the true x",
            ),
            *self._of_the_null_model(),
            *data_facts(self.estimator.summary()),
        ]
        if self.untestable:
            facts += [("Method", self.method), ("p-value", "nan")]
            return Report(title, facts=facts, notes=[f"No test was possible: {self.untestable}."])
        facts += self._of_chi_square() if self.method == "chi-square" else self._of_resamples()
        if self.method == "hall-ma":
            facts += self._of_the_paper()
        return Report(title, facts=facts, notes=[self._verdict()])

    def _of_the_null_model(self) -> list[tuple[str, str]]:
        """Return the lines that go on from the null hypothesis."""
        (_, schema), clauses = fitted_parts(self.estimator), []
        if not schema.has_intercept:
            clauses.append("with no constant term")
        if schema.layout.places_of(*schema.layout.multipliers):
            clauses.append("with coefficients that depend on the columns in interactions")
        if schema.scatter is not None:
            clauses.append(f"with a scatter of {schema.scatter:.10g} beyond the error bars")
        return [("", clause) for clause in clauses]

    def _of_chi_square(self) -> list[tuple[str, str]]:
        return [
            ("Method", f"chi-square, {format_degrees(self.settings['degrees_of_freedom'])}"),
            ("Statistic", format_number(self.statistic)),
            ("p-value", f"{self.pvalue:.3g}"),
        ]

    def _of_resamples(self) -> list[tuple[str, str]]:
        count = len(self.null_distribution)
        monte_carlo = np.sqrt(self.pvalue * (1 - self.pvalue) / count)
        lowest = (
            "; the smallest that these resamples allow" if self.pvalue * (count + 1) < 1.5 else ""
        )
        return [
            ("Method", f"{self.method}, {count:,} resamples"),
            ("Statistic", format_number(self.statistic)),
            ("p-value", f"{self.pvalue:.3g} (Monte Carlo error {monte_carlo:.2g}{lowest})"),
        ]

    def _of_the_paper(self) -> list[tuple[str, str]]:
        low, high = self.settings["support"]
        ends = ", ".join(format_number(end, high - low) for end in (low, high))
        if "moments" in self.settings:
            law = f"matches {self.settings['moments']} moments"
        else:
            law = f"bandwidth {format_number(self.settings['bandwidth'])}"
        return [
            ("Law of X", f"{law}, support ({ends})"),
            ("Law of the noise", self.settings["residuals"]),
        ]

    def _verdict(self) -> str:
        if not np.isfinite(self.critical_value(0.05)):
            return "There are too few resamples to reject at the 5% level."
        if self.pvalue > 0.05:
            return (
                f"Degree {self.degree} is not rejected at the 5% level; that does not prove it. "
                "Few rows, or a large error, can hide a misfit."
            )
        verdict = f"Degree {self.degree} is rejected at the 5% level."
        return (
            f"{verdict} ResidualDisplay shows where it misfits, and EIVSplineRegressor fits a "
            f"curve of any shape. {self.other_causes}"
        )
