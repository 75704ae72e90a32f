"""The test of fit."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from .._estimation.fit import ESTIMATORS, WEIGHTINGS, Fit, fit_curve
from .._estimation.protocol import Options
from .._goodness_of_fit.choice import METHODS, choose_method
from .._goodness_of_fit.protocol import Method, Untestable
from .._goodness_of_fit.pvalue import null_distribution, pvalue
from .._intake.judges.fit_checks import judge_fit
from .._intake.judges.support import refusal, refusal_of_limits, require_support, require_weights
from .._intake.judges.testability import other_causes_of_rejection, why_untestable
from .._intake.reading.arguments import UNCOUNTED, Data, Model, RowArguments
from .._intake.reading.bar_functions import with_y_error
from .._intake.reading.parameters import (
    MAX_RESAMPLES,
    check_integer,
    check_n_jobs,
    check_option,
    seed_sequence,
)
from .._intake.reading.training import Intake, read_sample
from .._intake.statements.base import ErrorStatement
from .._kernels.threads import one_blas_thread
from .._model.support import Support, Trait
from .._results.goodness_of_fit import FitTestResult
from .._results.report import read_only
from .._typing import Seed
from .._warnings import Doubt, warn_of
from .base import StoredEstimator
from .hall_ma import HallMaBootstrap, paper_test
from .questions import fitted_parts
from .regressor import EIVPolynomialRegressor
from .storing import store_fit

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
        result, _, doubts = run_test(self, Data(W, Y, rows, ("W", "Y")))
        warn_of(doubts)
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
        result, _, doubts = run_test(self, Data(X, y, rows))
        warn_of(doubts)
        self._replace_fit(fitted_parts(result.estimator)[1], {"result_": result})
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


class Outcome(NamedTuple):
    """A test's result, the fit behind it, and the doubts that `test` would warn of."""

    result: FitTestResult
    fit: Fit
    doubts: list[Doubt]


def run_test(test: PolynomialFitTest, data: Data, variance_factor: float = 1.0) -> Outcome:
    """Fit the null model, and calibrate its statistic."""
    check_integer("n_resamples", test.n_resamples, 1, MAX_RESAMPLES)
    check_n_jobs(test.n_jobs)
    check_option("weighting", test.weighting, WEIGHTINGS)
    wanted = test.method
    named = (
        paper_test(wanted)
        if isinstance(wanted, HallMaBootstrap)
        else check_option("method", wanted, METHODS)
    )
    for_the_model, for_resamples = seed_sequence(test.random_state).spawn(2)
    with one_blas_thread():
        weighted = test.weighting != "uniform" or test.scatter is not None
        intake = read_sample(
            Model.of(test),
            data._replace(takes=UNCOUNTED),
            variance_factor,
            parameters=vars(test),
            weighted=weighted,
        )
        intake = with_y_error(intake, test.y_error)
        if message := refusal_of_limits(Support("PolynomialFitTest"), intake.sample):
            raise ValueError(message)
        method = choose_method(named, intake.sample)
        require_support(method.support, intake)
        require_weights(test.weighting, intake)
        fit = _fit_null_model(intake, method, test.weighting)
        verdict = judge_fit(intake, fit, tested=True)
        arguments = clone(vars(Model.of(test)) | {"y_error": test.y_error}, safe=False)
        regressor = EIVPolynomialRegressor(**arguments, **fit.options._asdict())
        common = (
            method.name,
            store_fit(regressor, intake, fit, verdict),
            int(test.degree),
            len(fit.sample),
        )
        try:
            if cause := why_untestable(intake, verdict.degenerate):
                raise Untestable(cause)
            calibration = method.calibrate(fit, np.random.default_rng(for_the_model))
        except Untestable as why:
            doubt = Doubt(f"No test is possible, so the p-value is NaN: {why}.")
            result = FitTestResult(np.nan, np.nan, read_only([]), *common, {}, str(why))
            return Outcome(result, fit, [*verdict.doubts, doubt])
        null = null_distribution(
            calibration.resampler, test.n_resamples, for_resamples, test.n_jobs, test.verbose
        )
    statistic, chance = calibration.statistic * calibration.unit, pvalue(calibration, null)
    null *= calibration.unit
    null.flags.writeable = False
    causes = other_causes_of_rejection(intake)
    result = FitTestResult(statistic, chance, null, *common, calibration.settings, None, causes)
    doubts = [*verdict.doubts, *calibration.doubts]
    if chance <= _HIGHEST_LEVEL:
        doubts += calibration.if_rejected
    return Outcome(result, fit, doubts)


def _fit_null_model(intake: Intake, method: Method, weighting: str) -> Fit:
    """Fit as the method says; or by least distance under a stated scatter, else by moments."""
    sample = intake.sample
    if method.null_fit:
        return fit_curve(sample, method.null_fit._replace(weighting=weighting))
    # The test needs the law of an error that depends on x, where least distance takes only bars.
    has_bars = not any(Trait.DEPENDS_ON_X in error._traits for error in intake.schema.errors)
    if sample.scatter is not None and has_bars and not refusal(ESTIMATORS["odr"].support, intake):
        fit = fit_curve(sample, Options("odr", weighting=weighting))
        if not any(fit.solution.doubts(tested=True)):
            return fit
        weighting = "inverse-variance"  # The bars still decide, as they did in χ².
    return fit_curve(sample, Options(weighting=weighting))
