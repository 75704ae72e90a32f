"""The regressor with a flexible curve."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from .._diagnostics.fit import diagnose_spline
from .._estimation.spline import fit_spline
from .._input.arrays import warn_if_column
from .._input.parameters import check_smoothing
from .._input.per_row import UNCORRELATED, Data, RowArguments
from .._input.read import Model
from .._input.samples import read_sample
from .._input.statements import ErrorStatement
from .._results.fitted_curve import FittedSpline
from .._warnings import warn_of
from .base import CurveRegressor

_CUBIC = 3


class EIVSplineRegressor(CurveRegressor):
    """A smooth curve of any shape, when x is measured with error.

    The model is Y = g(X) + Z·γ + ε, with g a penalised cubic spline, which is straight beyond the
    range of the true x. X is seen only as W = X + U, and Z holds any exact covariates. The
    distribution of X is estimated from the readings, as in `RegressionCalibration`. Nothing is
    assumed of the distribution of ε, but it must be unrelated to U. At zero error this is an
    ordinary penalised spline.

    The intervals allow for the smoothing, and for the estimated distribution of X. But a feature of
    the curve that is narrower than the error cannot be seen, and they will miss it.

    Parameters
    ----------
    error : ErrorStatement, optional
        The distribution of U, as for `EIVPolynomialRegressor`. It may be left out if `x_sd` is
        passed with the data.
    smoothing : float, optional
        By default the data choose it. The fit minimises the mean squared residual plus this times
        the integral of g''², with x measured in sds of W. Infinity gives a line.
    noisy_feature : int, str or list of these, optional
        The column of readings, as for `EIVPolynomialRegressor`. The other columns enter linearly.
    from_columns : dict, optional
        Takes any of `fit`'s per-row arguments from columns of X, by name or index:
        ``{"x_sd": "dx", "clusters": "school"}``.

    Attributes
    ----------
    coef_ : ndarray of shape (n_covariates,)
        Of the exact covariates, in the order of X's columns. `summary` has their intervals.
    term_names_ : ndarray of shape (n_covariates,)
        The names of the entries of `coef_`.
    smoothing_ : float
        The smoothing that was used.
    effective_df_ : float
        The number of coefficients that the curve is worth: 2 for a line.
    error_variance_ : float
        The variance of one reading's error; the mean, for per-row error bars.
    reliability_ : float
        var X / var W, for W as it was used.
    residual_variance_ : float
        var ε, net of `y_sd` and at least 0.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had names that are all strings.

    See Also
    --------
    EIVPolynomialRegressor : Is more precise where a polynomial fits, and needs no distribution of
    X.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_eiv import EIVSplineRegressor, NormalError
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=5000)
    >>> X, y = rng.normal(x, 0.5)[:, None], rng.normal(np.sin(x), 0.3)
    >>> model = EIVSplineRegressor(NormalError(sd=0.5)).fit(X, y)
    >>> np.allclose(model.predict([[-1], [0.5]]), np.sin([-1, 0.5]), atol=0.1)
    True
    """

    __metadata_request__fit: ClassVar = dict.fromkeys(UNCORRELATED, True)
    __metadata_request__score: ClassVar = dict.fromkeys(UNCORRELATED, True)

    def __init__(
        self,
        error: ErrorStatement | None = None,
        *,
        smoothing: float | None = None,
        noisy_feature: int | str | Sequence[int | str] | None = None,
        from_columns: Mapping[str, Any] | None = None,
    ) -> None:
        self.error = error
        self.smoothing = smoothing
        self.noisy_feature = noisy_feature
        self.from_columns = from_columns

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        x_sd: ArrayLike | None = None,
        y_sd: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        survey_weight: ArrayLike | None = None,
    ) -> Self:
        """Fit the curve. If that fails, the estimator stays as it was.

        A row counts for less where its error bars, or a steep curve, make its y less certain.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The readings W, and any covariates.
        y : array-like of shape (n_samples,) or (n_samples, n_replicates)
            The response. Replicates are averaged, with NaN where one is missing.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row occurs.
        x_sd, y_sd : float or array-like of shape (n_samples,), optional
            The sd of each row's error in x and in y. Zeros are allowed. The bars must not be
            computed from the readings.
        clusters, strata, survey_weight : array-like of shape (n_samples,), optional
            The study's design, as for `EIVPolynomialRegressor.fit`.

        Returns
        -------
        self
            The fitted estimator.
        """
        warn_if_column(y)
        smoothing = check_smoothing(self.smoothing)
        rows = RowArguments(x_sd, y_sd, None, None, clusters, strata, survey_weight, sample_weight)
        data = Data(X, y, rows, takes=UNCORRELATED)
        intake = read_sample(Model.of(self, degree=1), data, weighted=True)
        fit = fit_spline(intake.sample, smoothing)
        diagnosis = diagnose_spline(intake, fit)
        warn_of(diagnosis.warnings)

        curve = FittedSpline.of(
            intake,
            _CUBIC,
            fit.estimate,
            diagnosis,
            x_range=(float(fit.basis.knots[0]), float(fit.basis.knots[-1])),
            correction=float(intake.corrected),
            basis=fit.basis,
            marks=fit.marks,
        )
        attributes = {
            "coef_": curve.user_coefficients(fit.estimate.coef)[_CUBIC + 1 :],
            "term_names_": np.array(curve.term_names(intake.schema.layout)[_CUBIC + 1 :], object),
            "_schema": intake.schema.with_span(intake.sample.raw.law),
        }
        return self._keep(intake, curve, attributes)

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        x_sd: ArrayLike | None = None,
        y_sd: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        survey_weight: ArrayLike | None = None,
    ) -> float:
        """Return an R² that allows for the error in X.

        It estimates the R² that the fitted curve would have on these rows if their true X were
        known. With no error it is the ordinary R². It can compare values of `smoothing`, but not
        sizes of the error. It has no penalty for the curve's uncertainty, as a polynomial's has, so
        it favours the spline in a comparison of the two.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Noisy readings, and any covariates.
        y : array-like of shape (n_samples,)
            The response.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row occurs.
        x_sd, y_sd : float or array-like of shape (n_samples,), optional
            The error bars of these rows, as for `EIVPolynomialRegressor.score`.
        clusters, strata, survey_weight : array-like of shape (n_samples,), optional
            The design of these rows. The score is a mean, so only the weights move it.

        Returns
        -------
        float
            At most 1. A single row is scored against the fit's variance of y.
        """
        rows = RowArguments(x_sd, y_sd, None, None, clusters, strata, survey_weight, sample_weight)
        return self._score(Data(X, y, rows, takes=UNCORRELATED))
