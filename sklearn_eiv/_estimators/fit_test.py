"""`PolynomialFitTest`, and the choice of its method."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from .._diagnostics.fit import diagnose_fit
from .._diagnostics.support import (
    choose_weighting,
    other_causes_of_rejection,
    refusal,
    refusal_of_limits,
    require_support,
    why_not_by_default,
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
    Parameters,
    check_bandwidth,
    check_integer,
    check_n_jobs,
    check_option,
    check_positive,
    check_support,
    seed_sequence,
)
from .._input.per_row import UNCOUNTED, Data, RowArguments
from .._input.read import Model
from .._input.samples import Intake, read_sample
from .._input.statements import ErrorStatement
from .._kernels.resources import one_blas_thread
from .._model.sample import Sample
from .._model.support import Feature, Trait
from .._results.fit_test import FitTestResult
from .._results.report import read_only
from .._typing import Seed
from .._warnings import Diagnostic, warn_of
from .base import StoredEstimator, fitted_parts
from .regressor import EIVPolynomialRegressor, allowing_for_undecided_bars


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
        multipliers: it is fast and respects clusters and weights. On a cubic of independent rows it
        is too liberal in small samples. "chi-square" is the classical test, and needs `scatter`.
        "hall-ma" is the test of Hall and Ma (2007); a `HallMaBootstrap` sets its options.

        With `scatter`, "auto" combines χ² with the adaptive statistic and simulates both from
        the error bars. Otherwise it takes the multiplier for clusters, strata, survey weights or
        noisy covariates; and from 10,000 rows for a line, or four times as many for each
        further degree.
    weighting : {"auto", "uniform", "inverse-variance"}, default="auto"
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
        weighting: str = "auto",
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
    named: FitTestMethod | None
    if isinstance(wanted, HallMaBootstrap):
        options = wanted.support, wanted.residuals, wanted.weight_scale, wanted.x_law
        named = PaperTest(check_bandwidth(wanted.bandwidth), *options)
    else:
        named = TESTS.get(check_option("method", wanted, TEST_METHODS))
    for_the_model, for_resamples = seed_sequence(test.random_state).spawn(2)
    with one_blas_thread():
        weighted = test.weighting != "uniform" or test.scatter is not None
        data = data._replace(takes=UNCOUNTED)
        refused = named.support.refuses if named else {}
        model = Model.of(
            test,
            by_level=Trait.DEPENDS_ON_X not in refused,
            takes_clusters=Feature.CLUSTERS not in refused and test.scatter is None,
        )
        intake = read_sample(model, data, variance_factor, weighted=weighted)
        if (limit := intake.sample.raw.limit) is not None:
            raise ValueError(refusal_of_limits("PolynomialFitTest", limit))
        method = named or choose_method(intake.sample)
        require_support(method.support, intake)
        fit = _fit_null_model(intake, method, test.weighting)
        diagnosis = diagnose_fit(intake, fit, tested=True)
        of_the_model = {k: v for k, v in vars(test).items() if k in Model.__dataclass_fields__}
        of_the_fit = vars(fit.options) | {"weighting": test.weighting}
        regressor = EIVPolynomialRegressor(
            **clone(of_the_model, safe=False) | of_the_fit, method=fit.method.name
        )._keep_fit(intake, allowing_for_undecided_bars(fit, intake), diagnosis)
        common = method.name, regressor, int(test.degree), len(fit.sample)
        try:
            cause = why_untestable(intake, diagnosis.degenerate)
            if cause := cause or (None if method.null_fit else why_not_by_default(intake)):
                raise Untestable(cause)
            tested = fit
            if (error := intake.sample.error).of_few_repeats:
                plain = replace(intake.sample, error=replace(error, of_few_repeats=()))
                tested = _fit_null_model(replace(intake, sample=plain), method, test.weighting)
            calibration = method.calibrate(tested, np.random.default_rng(for_the_model))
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
    return Outcome(result, fit, [*diagnosis.warnings, *calibration.diagnostics])


def _fit_null_model(intake: Intake, method: FitTestMethod, asked: str) -> Fit:
    """Fit as the method says; or by least distance under a stated scatter, else by moments."""
    sample, weighting = intake.sample, choose_weighting(asked, MOMENTS, intake)
    if method.null_fit:
        estimator, options = method.null_fit
        weighting = choose_weighting(asked, estimator, intake)
        return fit_curve(sample, estimator, replace(options, weighting=weighting))
    # The test needs the law of an error that depends on x, where least distance takes only bars.
    if sample.scatter is not None and not sample.depends_on_x and not refusal(ODR.support, intake):
        fit = fit_curve(sample, ODR, Options(weighting=choose_weighting(asked, ODR, intake)))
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


def choose_method(sample: Sample) -> FitTestMethod:
    """Return the method that "auto" means for this sample."""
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
