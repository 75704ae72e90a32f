"""The regressor."""

from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from .._intake import diagnostics
from .._intake.error_bars import ErrorBars
from .._intake.parameters import (
    MAX_DEGREE,
    check_flag,
    check_integer,
    check_option,
    check_probability,
)
from .._intake.sample import Intake, read_held_out, read_points, read_sample
from .._laws.statements import ErrorStatement
from .._math.bands import pointwise_multiple
from .._math.fourier_fit import fit_fourier
from .._math.moments import fit_moments
from .._math.sample import Sample
from .._math.scoring import corrected_r2
from .._math.weighting import bars_differ_widely, inverse_variance
from .._results.curve import FittedCurve
from .._results.report import read_only
from .._results.summary import Summary
from .._typing import Array
from .._warnings import warn

ERROR_BAR_REQUESTS = {"x_sd": True, "y_sd": True, "xy_corr": True}

_WEIGHTING_HINT = (
    "The error bars differ widely, so weighting='inverse-variance' should be more precise, "
    "provided that the bars were not computed from the readings."
)
_SCATTER_CAUTION = (
    "The residual variance comes from the corrected moments, which these data do not fully "
    "support, so it may be much too large."
)


class EIVPolynomialRegressor(RegressorMixin, BaseEstimator):
    """Polynomial regression when x is measured with error.

    The model is Y = g(X) + Z·γ + ε, with g a polynomial. X is seen only as W = X + U, and Z
    holds any exact covariates. Nothing is assumed of the laws of X and ε.

    Parameters
    ----------
    degree : int, default=1
        The degree of g, from 0 to 20.
    error : NormalError, LaplaceError, SampledError or ReplicateError, optional
        The law of U. It may be left out if `x_sd` is passed with the data. With neither, the
        fit is least squares, with a warning.
    noisy_feature : int, str or list of these, optional
        The index or name of W's column; a list under `ReplicateError` only. By default the
        first column, or all of them under `ReplicateError`. Every other column is exact and
        enters linearly.
    method : {"moments", "fourier"}, default="moments"
        "moments" is equation (4) of Hall and Ma (2007), which is least squares at zero error.
        "fourier" minimises their T(β), with weights taken from the data. It is more precise
        on curves, and relies more on the shape of U's law.
    stabilize : bool, default=True
        For "moments": reduce the correction where the data do not support all of it.
        Equation (4) alone has no finite variance.
    weighting : {"uniform", "inverse-variance"}, default="uniform"
        "inverse-variance" lets rows with larger error bars count for less. It is biased if
        the bars were computed from the readings.

    Attributes
    ----------
    intercept_ : float
        The constant term.
    coef_ : ndarray of shape (n_terms,)
        In the order of X's columns, with the noisy column (or its first replicate) replaced
        in place by x, ..., x^degree.
    term_names_ : ndarray of shape (n_terms,)
        The names of the entries of `coef_`.
    covariance_ : ndarray of shape (n_terms + 1, n_terms + 1)
        The sandwich covariance of ``(intercept_, *coef_)``, with no small-sample factor. It
        includes the uncertainty of an estimated error law.
    polynomial_ : numpy.polynomial.Polynomial
        g, on a domain that keeps its evaluation accurate.
    error_variance_ : float
        The variance of one reading's error; the mean, for per-row error bars.
    reliability_ : float
        var X / var W, for W as it was used.
    residual_variance_ : float
        var ε by equation (10), net of `y_sd` and at least 0: the intrinsic scatter, squared.
    correction_ : float
        The share of the correction that was applied; 1 is equation (4).
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had names that are all strings.

    See Also
    --------
    PolynomialFitTest : Tests whether a degree fits.

    Examples
    --------
    >>> from sklearn_eiv import EIVPolynomialRegressor, NormalError, make_eiv_regression
    >>> X, y = make_eiv_regression(20_000, coef=(1, 1, 0.5), x_sd=1, random_state=0)
    >>> model = EIVPolynomialRegressor(degree=2, error=NormalError(sd=1)).fit(X, y)
    >>> model.coef_.round(1)
    array([1. , 0.5])
    """

    # A search that routed the bars to fit alone would score every candidate as NaN.
    __metadata_request__fit: ClassVar = {**ERROR_BAR_REQUESTS, "sample_weight": True}
    __metadata_request__score: ClassVar = {**ERROR_BAR_REQUESTS, "sample_weight": True}

    def __init__(
        self,
        degree: int = 1,
        error: ErrorStatement | None = None,
        *,
        noisy_feature: int | str | Sequence[int | str] | None = None,
        method: str = "moments",
        stabilize: bool = True,
        weighting: str = "uniform",
    ) -> None:
        self.degree = degree
        self.error = error
        self.noisy_feature = noisy_feature
        self.method = method
        self.stabilize = stabilize
        self.weighting = weighting

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        x_sd: ArrayLike | None = None,
        y_sd: ArrayLike | None = None,
        xy_corr: ArrayLike | None = None,
    ) -> Self:
        """Fit the curve.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The readings W, and any exact covariates.
        y : array-like of shape (n_samples,)
            The response.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row occurs. For precision, use `y_sd` instead.
        x_sd, y_sd : float or array-like of shape (n_samples,), optional
            The sd of each row's error in x and in y. Zeros are allowed.
        xy_corr : float or array-like of shape (n_samples,), optional
            The correlation of those two errors, which must be normal.

        Returns
        -------
        self
            The fitted estimator.
        """
        self._check_parameters()
        self._fit_intake(read_sample(self, X, y, ErrorBars(x_sd, y_sd, xy_corr), sample_weight))
        return self

    def predict(self, X: ArrayLike) -> Array:
        """Evaluate the fitted curve, taking the input as true values.

        To guess Y from readings as noisy as the training ones, an ordinary regression on W is
        the better tool.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            True values of x, and any covariates. Replicate columns are averaged.

        Returns
        -------
        ndarray of shape (n_samples,)
            g(x) + z·γ.
        """
        check_is_fitted(self)
        return self._curve.predict(*read_points(self, X, self._schema, self._curve.units))

    def predict_interval(
        self, X: ArrayLike, *, kind: str = "pointwise", confidence_level: float = 0.95
    ) -> Array:
        """Return an interval about `predict` for each row.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            True values of x, and any covariates.
        kind : {"pointwise", "simultaneous", "prediction"}, default="pointwise"
            "pointwise" covers the curve at each x in turn, and "simultaneous" at every x at
            once. "prediction" covers a new Y at a true x, with the scatter of
            `residual_variance_` plus one standard error of it; it takes that scatter to be
            normal and constant, and leaves out any `y_sd`.
        confidence_level : float, default=0.95
            The probability of covering.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The lower and upper ends.
        """
        check_is_fitted(self)
        check_option("kind", kind, ("pointwise", "simultaneous", "prediction"))
        level, curve = check_probability("confidence_level", confidence_level), self._curve
        x, z = read_points(self, X, self._schema, curve.units)
        if curve.degenerate:
            warn(f"These intervals mean little. {curve.degenerate}.")
        return curve.predict(x, z)[:, None] + np.outer(curve.half_width(x, z, kind, level), [-1, 1])

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        x_sd: ArrayLike | None = None,
        y_sd: ArrayLike | None = None,
        xy_corr: ArrayLike | None = None,
    ) -> float:
        """Return an R² that allows for the error in X.

        It is one minus the squared error of the curve at the true X, over var Y. That error
        is estimated without bias, floored at zero, and raised by charges for the noise of its
        correction and of the curve. With no error it is the ordinary R². It can compare
        degrees, but not sizes of the error.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Noisy readings, and any covariates.
        y : array-like of shape (n_samples,)
            The response.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row occurs.
        x_sd, y_sd, xy_corr : float or array-like of shape (n_samples,), optional
            The error bars of these rows. Needed if `fit` had per-row bars.

        Returns
        -------
        float
            At most 1.
        """
        check_is_fitted(self)
        bars, curve = ErrorBars(x_sd, y_sd, xy_corr), self._curve
        sample = read_held_out(self, X, y, bars, sample_weight, self._schema, curve.units)
        return corrected_r2(sample.take(), curve.coef, curve.covariance, curve.degree)

    def summary(self, *, confidence_level: float = 0.95) -> Summary:
        """Return the coefficients with standard errors, intervals and p-values.

        Parameters
        ----------
        confidence_level : float, default=0.95
            Of the intervals.

        Returns
        -------
        Summary
            Prints as a table, shows as HTML, and has `to_frame()`.
        """
        check_is_fitted(self)
        level, curve = check_probability("confidence_level", confidence_level), self._curve
        order = self._schema.layout.term_order(curve.degree)
        estimate = curve.user_coefficients(curve.coef)[order]
        std_error = curve.user_covariance()[1][order]
        margin = pointwise_multiple(level, curve.freedom) * std_error
        with np.errstate(divide="ignore", invalid="ignore"):
            pvalue = 2 * stats.t.sf(np.abs(estimate / std_error), curve.freedom)
        return Summary(
            terms=tuple(self._schema.layout.term_names(curve.degree)),
            estimate=read_only(estimate),
            std_error=read_only(std_error),
            lower=read_only(estimate - margin),
            upper=read_only(estimate + margin),
            pvalue=read_only(pvalue),
            least_squares=read_only(curve.user_coefficients(curve.least_squares)[order]),
            confidence_level=level,
            degrees_of_freedom=curve.freedom,
            degree=curve.degree,
            method=curve.method,
            n_samples=curve.size,
            error_variance=self.error_variance_,
            reliability=self.reliability_,
            residual_variance=self.residual_variance_,
            correction=self.correction_,
            notes=curve.notes,
        )

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_curve")

    def _check_parameters(self) -> None:
        check_integer("degree", self.degree, 0, MAX_DEGREE)
        check_option("method", self.method, ("moments", "fourier"))
        check_flag("stabilize", self.stabilize)
        check_option("weighting", self.weighting, ("uniform", "inverse-variance"))

    def _fit_intake(self, intake: Intake) -> Sample:
        """Fit and store. Return the sample with the weights that the fit used."""
        sample, degree, notes = intake.sample, int(self.degree), []
        if self.weighting == "inverse-variance":
            sample = inverse_variance(sample, degree)
        elif bars_differ_widely(sample):
            notes.append(_WEIGHTING_HINT)
        fit = fit_moments(sample, degree, self.stabilize or self.method == "fourier")
        degenerate = diagnostics.check_fit(sample, fit, degree)
        method = "moments" if degenerate or intake.reliability == 0 else self.method
        if method == "fourier":
            if fit.correction < 1:
                notes.append(_SCATTER_CAUTION)
            fit = fit_fourier(sample, degree, fit)
        if degenerate:
            notes.append(f"The standard errors mean little. {degenerate}.")
        curve = FittedCurve(
            degree,
            method,
            sample.units,
            fit.coef,
            fit.covariance,
            fit.least_squares,
            sample.size,
            fit.freedom,
            fit.residual_variance,
            fit.residual_variance_se,
            tuple(notes),
            degenerate,
        )
        self._store(curve, intake)
        self.correction_ = fit.correction if intake.corrected else 0.0
        return sample

    def _store(self, curve: FittedCurve, intake: Intake) -> None:
        self._curve, self._schema = curve, intake.schema
        order = intake.schema.layout.term_order(curve.degree)
        coefficients = curve.user_coefficients(curve.coef)[order]
        self.intercept_, self.coef_ = float(coefficients[0]), coefficients[1:]
        self.term_names_ = np.array(intake.schema.layout.term_names(curve.degree)[1:], dtype=object)
        self.covariance_ = curve.user_covariance()[0][order][:, order]
        self.polynomial_ = curve.polynomial()
        self.error_variance_, self.reliability_ = intake.error_variance, intake.reliability
        self.residual_variance_ = max(curve.residual_variance, 0.0) * curve.units.y_scale**2
