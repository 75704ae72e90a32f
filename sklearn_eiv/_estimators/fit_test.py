"""The test of fit."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from .._intake.error_bars import ErrorBars
from .._intake.parameters import (
    MAX_RESAMPLES,
    check_integer,
    check_n_jobs,
    check_option,
    seed_sequence,
)
from .._intake.sample import Intake, read_sample
from .._intake.testability import require_testable
from .._laws.statements import ErrorStatement
from .._math.sample import Sample
from .._math.testing import methods
from .._results.curve import FittedCurve
from .._results.fit_test import FitTestResult
from .._typing import Seed
from .._warnings import warn
from .hall_ma import HallMaBootstrap
from .regressor import ERROR_BAR_REQUESTS, EIVPolynomialRegressor
from .resampling import null_distribution, one_blas_thread


class PolynomialFitTest(BaseEstimator):
    """Test whether a polynomial of a given degree fits, when x is measured with error.

    The null hypothesis is Y = g(X) + Z·γ + ε with g a polynomial of at most `degree`, where X
    is seen only as W = X + U. The test relies on the whole law of U, so a rejection can also
    mean an error of the wrong size or shape.

    Parameters
    ----------
    degree : int, default=1
        The degree under the null hypothesis, from 0 to 20.
    error : NormalError, LaplaceError, SampledError or ReplicateError, optional
        The law of U. It may be left out if `x_sd` is passed with the data.
    noisy_feature : int, str or list of these, optional
        As for `EIVPolynomialRegressor`.
    method : {"auto", "adaptive", "multiplier", "hall-ma"} or HallMaBootstrap, default="auto"
        "adaptive" is a deconvolution bootstrap that needs no tuning, lets var ε change with x
        and looks at several scales. "multiplier" calibrates the same statistic by its normal
        limit: it is fast, but too liberal in small samples. "auto" takes the multiplier from
        10,000 rows for a line, and from four times as many for each further degree.
        "hall-ma" is the test of Hall and Ma (2007); a `HallMaBootstrap` sets its options.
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

    __metadata_request__fit: ClassVar = ERROR_BAR_REQUESTS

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

    def test(
        self,
        W: ArrayLike,
        Y: ArrayLike,
        *,
        x_sd: ArrayLike | None = None,
        y_sd: ArrayLike | None = None,
        xy_corr: ArrayLike | None = None,
    ) -> FitTestResult:
        """Run the test, and leave this object unchanged.

        Parameters
        ----------
        W : array-like of shape (n_samples,) or (n_samples, n_features)
            The readings, and any exact covariates.
        Y : array-like of shape (n_samples,) or (n_samples, n_replicates)
            The response. Replicates are averaged, with NaN where one is missing.
        x_sd, y_sd : float or array-like of shape (n_samples,), optional
            The sd of each row's error in x and in y.
        xy_corr : float or array-like of shape (n_samples,), optional
            The correlation of those two errors, which must be normal.

        Returns
        -------
        FitTestResult
            Has `statistic`, `pvalue` and `null_distribution`, as in scipy.stats. Where the
            data allow no test, a warning says why and the p-value is NaN.
        """
        return self._run(W, Y, ErrorBars(x_sd, y_sd, xy_corr), ("W", "Y"))

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        x_sd: ArrayLike | None = None,
        y_sd: ArrayLike | None = None,
        xy_corr: ArrayLike | None = None,
    ) -> Self:
        """Run the test and store it as `result_`, so that it can end a Pipeline.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The readings, and any exact covariates.
        y : array-like of shape (n_samples,) or (n_samples, n_replicates)
            The response.
        x_sd, y_sd, xy_corr : float or array-like of shape (n_samples,), optional
            As for `test`.

        Returns
        -------
        self
            This object, with `result_`.
        """
        self.result_ = self._run(X, y, ErrorBars(x_sd, y_sd, xy_corr), ("X", "y"))
        self.n_features_in_ = self.result_.estimator.n_features_in_
        if hasattr(self.result_.estimator, "feature_names_in_"):
            self.feature_names_in_ = self.result_.estimator.feature_names_in_
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _run(self, X: Any, y: Any, bars: ErrorBars, names: tuple[str, str]) -> FitTestResult:
        check_integer("n_resamples", self.n_resamples, 1, MAX_RESAMPLES)
        check_n_jobs(self.n_jobs)
        if not isinstance(self.method, HallMaBootstrap):
            check_option("method", self.method, ("auto", "adaptive", "multiplier", "hall-ma"))
        method = HallMaBootstrap() if self.method == "hall-ma" else self.method
        model = EIVPolynomialRegressor(
            self.degree,
            self.error,
            noisy_feature=self.noisy_feature,
            stabilize=isinstance(method, str),
            weighting=self.weighting,
        )
        model._check_parameters()
        seeds = seed_sequence(self.random_state).spawn(2)
        with one_blas_thread():
            intake = read_sample(model, X, y, bars, names=names, replicated_y=True)
            method = _choose_method(method, intake, self.degree)
            name = method if isinstance(method, str) else "hall-ma"
            sample = model._fit_intake(intake)
            try:
                require_testable(intake, model._curve.degree, model._curve.degenerate)
                calibration = _calibrate(method, sample, model._curve, seeds[0])
            except methods.Untestable as cause:
                warn(f"No test is possible, so the p-value is NaN: {cause}.")
                return FitTestResult._without_test(name, model, len(sample), str(cause))
            null = null_distribution(
                calibration.resampler, self.n_resamples, seeds[1], self.n_jobs, self.verbose
            )
        return FitTestResult._from_resamples(name, model, len(sample), calibration, null)


def _choose_method(
    method: str | HallMaBootstrap, intake: Intake, degree: int
) -> str | HallMaBootstrap:
    if isinstance(method, HallMaBootstrap) and intake.has_row_bars:
        raise ValueError(
            "method='hall-ma' needs one error law and constant noise, so it refuses per-row "
            "error bars (x_sd, y_sd, xy_corr). Use method='auto'."
        )
    if method != "auto":
        return method
    large = len(intake.sample) >= methods.multiplier_threshold(int(degree))
    return "multiplier" if large else "adaptive"


def _calibrate(
    method: str | HallMaBootstrap, sample: Sample, curve: FittedCurve, seed: np.random.SeedSequence
) -> methods.Calibration:
    rng = np.random.default_rng(seed)
    if isinstance(method, HallMaBootstrap):
        return method._calibrate(sample, curve.coef, curve.degree, rng)
    if method == "adaptive":
        return methods.adaptive(sample, curve.coef, curve.degree, rng)
    return methods.multiplier(sample, curve.degree)
