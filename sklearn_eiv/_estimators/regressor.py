"""`EIVPolynomialRegressor`. `fit_polynomial`, at the end, has the steps of its fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from .._diagnostics.fit import Diagnosis, about_unreached_rows, diagnose_fit
from .._diagnostics.support import choose_weighting, require_support
from .._estimation.fit import METHODS, WEIGHTINGS, fit_curve
from .._estimation.moments import MOMENTS
from .._estimation.odr import ODR
from .._estimation.solution import Fit, Options
from .._estimation.weighting import at_adjusted_points
from .._inference.covariance import COV_TYPES
from .._input.arrays import warn_if_column
from .._input.parameters import check_flag, check_option
from .._input.per_row import ROUTED, Data, RowArguments
from .._input.quantities import beyond_floats
from .._input.read import Model
from .._input.samples import Intake, functions_of_x, read_sample
from .._input.statements import ErrorStatement
from .._results.description import NEARLY_ALL
from .._results.fitted_curve import FittedCurve
from .._results.questions import (
    Estimates,
    estimates_of_true_x,
    interval_of_scatter,
    require_room_for_answers,
)
from .._typing import Array
from .._warnings import warn, warn_of
from .base import CurveRegressor, fitted_parts, read_rows


class EIVPolynomialRegressor(CurveRegressor):
    """Polynomial regression when x is measured with error.

    The model is Y = g(X) + Z·γ + ε, with g a polynomial. X is seen only as W = X + U, and Z
    holds any exact covariates. By default, nothing is assumed of the distributions of X and ε.

    Parameters
    ----------
    degree : int, default=1
        The degree of g, from 0 to 20.
    error : ErrorStatement, optional
        The distribution of U, such as `NormalError(sd=0.5)`. It may be left out if `x_sd` is passed
        with the data. With neither, the fit is least squares, with a warning.
    noisy_feature : int, str or list of these, optional
        The index or name of W's column; a list under `ReplicateError` only. By default the
        first column of numbers that has no other role, or all of those under `ReplicateError`.
        The other columns enter linearly. One of category type gives a term for each level but
        the first, named like ``site[north]``.
    method : {"moments", "fourier", "odr", "likelihood", "robust"}, default="moments"
        "moments" is equation (4) of Hall and Ma (2007), which is least squares at zero error.
        "fourier" minimises their T(β), with weights taken from the data. It is more precise
        on a true polynomial, is biased on any other curve, and relies more on the shape of U's
        distribution. "odr" is the least standardised distance of York and of ISO 6143, for precise
        points with normal error bars. "likelihood" takes the errors and the scatter to be normal,
        and estimates the distribution of X. It is the most precise if the scatter is normal and of
        one size, and takes upper and lower limits. "robust" adds a second, wide normal for outliers
        in y.
    stabilize : bool, default=True
        For "moments": hold back the terms that the data determine too poorly to correct in
        full, and allow for the rows that many covariates use up. Where the data support equation
        (4), it is left as it is. Alone it has no finite variance.
    weighting : {"auto", "uniform", "inverse-variance"}, default="auto"
        "auto" lets rows with larger error bars count for less, and guards against bars that were
        computed from their own readings: those are taken at the true value, or give no weights.
        "uniform" and "inverse-variance" take the bars as they are, without weights and with them.
        The last is refused if the rows differ only in an error that depends on x. "odr" and the
        two likelihoods always weight by the bars as they are.
    cov_type : {"auto", "sandwich", "small-sample"}, default="auto"
        "small-sample" allows for leverage and for few rows or clusters, and fades into the plain
        "sandwich" as they grow. "auto" is the same, except that under "odr" with a stated
        `scatter` it takes the covariance from the error bars. Under "fourier" both also allow for
        that method's biases, which do not fade. Under a likelihood, "auto" is never less than the
        inverse information, unless the rows have a sampling design.
    scatter : float, optional
        The sd of Y about the curve beyond `y_sd`. By default it is estimated. A number is taken
        as known, and 0 says that the error bars explain all of the noise.
    fit_intercept : bool, default=True
        If False, the model has no constant term.
    interactions : list of int or str, optional
        Exact columns or categories that each multiply x, ..., x^degree, so that the curve differs
        with them.
    noisy_covariates : dict or list, optional
        Further noisy columns, which enter linearly, each with its statement:
        ``{"lang": NormalError(var=555)}``, or ``{("a", "b"): ReplicateError()}``. A plain list
        means normal errors whose sizes come with the data.
    from_columns : dict, optional
        Takes any of `fit`'s per-row arguments from columns of X, by name or index:
        ``{"x_sd": "dx", "clusters": "school"}``. They then pass through every splitter and wrapper,
        and are not terms. With `noisy_covariates`, `x_sd` and `xy_corr` take a list of columns,
        and `error_cov` a nested list, in the order in which the noisy variables stand in X.
    absolute_bars : bool, default=True
        For "odr". False says that all errors are known only up to one common factor, which χ²
        estimates, and that there is no scatter beyond them. This is Deming's regression, weighted
        least squares, and the rule of scipy.odr's `sd_beta`. Bars that are given later are
        multiplied by the same factor. With ``error=NormalError(sd=0)`` and no error stated for y,
        the fit is the textbook regression, and the factor is its scatter.
    y_error : ProportionalError, PoissonError or VaryingError, optional
        In place of `y_sd`: the error of one reading of y, as a function of its true value. Each
        row's bar is taken at its fitted value, since one taken at its reading biases a weighted
        fit. Under "odr", these statements serve for x in the same way, at the adjusted x. If x is
        noisy, weights from `y_error` are unbiased only as far as it is right.

    Attributes
    ----------
    intercept_ : float
        The constant term.
    coef_ : ndarray of shape (n_terms,)
        In the order of X's columns, with the noisy column (or its first replicate) replaced
        in place by x, ..., x^degree. Interactions come last, named like ``x^2:male``.
    term_names_ : ndarray of shape (n_terms,)
        The names of the entries of `coef_`.
    covariance_ : ndarray of shape (n_terms + 1, n_terms + 1)
        The covariance of ``(intercept_, *coef_)``, from which every interval comes. It includes
        the uncertainty of the error itself. The summary names its type. It is NaN for a term that
        one cluster alone decides.
    polynomial_ : numpy.polynomial.Polynomial
        g, where every covariate is 0, on a domain that keeps its evaluation accurate.
    error_variance_ : float
        The variance of one reading's error; the mean, for per-row error bars. In a weighted fit,
        a bar wider than the spread of W counts for little, here and in `reliability_`.
    reliability_ : float
        var X / var W, for W as it was used.
    residual_variance_ : float
        var ε, net of `y_sd` and at least 0: the intrinsic scatter, squared.
    correction_ : float
        The fraction of the correction that was applied, over all terms; 1 is equation (4). The
        highest power may have had far less, and the summary names the terms that were held back.
    chi_square_, reduced_chi_square_ : float
        Under "odr": the least χ² with the stated scatter, or with none, and that over its
        degrees of freedom (the MSWD). Both take the bars as they were stated. They are infinite if
        a scatter is clearly needed, and rows that are exact in y lie at a turning point.
    bar_scale_ : float
        With ``absolute_bars=False``: the factor of the bars, the root of `reduced_chi_square_`.
        `covariance_`, `error_variance_` and `reliability_` include it.
    log_likelihood_ : float
        Under "likelihood" and "robust": the log-likelihood of the readings of both x and y at the
        estimate, without its penalties. It compares fits to the same rows.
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

    __metadata_request__fit: ClassVar = ROUTED
    __metadata_request__score: ClassVar = ROUTED

    def __init__(
        self,
        degree: int = 1,
        error: ErrorStatement | None = None,
        *,
        noisy_feature: int | str | Sequence[int | str] | None = None,
        method: str = "moments",
        stabilize: bool = True,
        weighting: str = "auto",
        cov_type: str = "auto",
        scatter: float | None = None,
        fit_intercept: bool = True,
        interactions: Sequence[int | str] | None = None,
        noisy_covariates: Mapping[Any, ErrorStatement] | Sequence[int | str] | None = None,
        from_columns: Mapping[str, Any] | None = None,
        absolute_bars: bool = True,
        y_error: ErrorStatement | None = None,
    ) -> None:
        self.degree = degree
        self.error = error
        self.noisy_feature = noisy_feature
        self.method = method
        self.stabilize = stabilize
        self.weighting = weighting
        self.cov_type = cov_type
        self.scatter = scatter
        self.fit_intercept = fit_intercept
        self.interactions = interactions
        self.noisy_covariates = noisy_covariates
        self.from_columns = from_columns
        self.absolute_bars = absolute_bars
        self.y_error = y_error

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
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
        """Fit the curve. If that fails, the estimator stays as it was.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The readings W, and any covariates.
        y : array-like of shape (n_samples,) or (n_samples, n_replicates)
            The response. Replicates are averaged, with NaN where one is missing.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row occurs. Weights that are not whole numbers are taken as
            `survey_weight`. For precision, use `y_sd`.
        x_sd : float or array-like of shape (n_samples,) or (n_samples, n_noisy), optional
            The sd of each row's error in x; with `noisy_covariates`, a column for each noisy
            variable that has no size yet, in X's order. Zeros are allowed.
        y_sd : float or array-like of shape (n_samples,), optional
            The sd of each row's error in y.
        xy_corr : float or array-like of shape (n_samples,) or (n_samples, n_noisy), optional
            The correlation of the error in y with that in x, which must be normal.
        error_cov : array-like of shape (k, k) or (n_samples, k, k), optional
            In place of `x_sd`: the covariance of the normal errors of the noisy variables, in
            X's order. With one more row and column, the error in y is last.
        clusters, strata : array-like of shape (n_samples,), optional
            Labels of any type. Clusters are nested in strata, and may reuse their labels in each.
        survey_weight : array-like of shape (n_samples,), optional
            Sampling weights, whose scale does not matter. Zeros mark the rows outside a
            subpopulation, which may hold NaN.
        upper_limit, lower_limit : array-like of shape (n_samples,), optional
            True where the reading of y is only known to lie below, or above, the value in `y`. Such
            a row's `y_sd` is the error that a reading would have had, and may be 0. They need
            method="likelihood" or "robust".

        Returns
        -------
        self
            The fitted estimator.
        """
        warn_if_column(y)
        rows = RowArguments(
            x_sd, y_sd, xy_corr, error_cov, clusters, strata, survey_weight, sample_weight
        )._replace(upper_limit=upper_limit, lower_limit=lower_limit)
        intake, fit, diagnosis = fit_polynomial(self, Data(X, y, rows))
        warn_of(diagnosis.warnings)
        return self._keep_fit(intake, fit, diagnosis)

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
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
    ) -> float:
        """Return an R² that allows for the error in X.

        It estimates the R² that the fitted curve would have on these rows if their true X were
        known, less a penalty for the curve's own uncertainty, which fades with more rows. With no
        error it is the ordinary R². It can compare degrees, but not sizes of the error.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Noisy readings, and any covariates.
        y : array-like of shape (n_samples,)
            The response.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row occurs.
        x_sd, y_sd, xy_corr, error_cov : float or array-like, optional
            The error bars of these rows. If `fit` had per-row bars and these rows have none, the
            fit's stand in, with a warning.
        clusters, strata, survey_weight : array-like of shape (n_samples,), optional
            The design of these rows. The score is a mean, so only the weights move it.
        upper_limit, lower_limit : array-like of shape (n_samples,), optional
            As for `fit`. A limit adds the squared error that the fit expects behind it, and the
            score then only compares fits on the same rows. Under "robust", it is multiplied by the
            fraction of the rows that are no outliers.

        Returns
        -------
        float
            At most 1, and far below 0 for a curve that the data hardly determine. A single row
            is scored against the fit's variance of y.
        """
        rows = RowArguments(
            x_sd, y_sd, xy_corr, error_cov, clusters, strata, survey_weight, sample_weight
        )._replace(upper_limit=upper_limit, lower_limit=lower_limit)
        return self._score(Data(X, y, rows))

    def scatter_interval(self, *, confidence_level: float = 0.95) -> tuple[float, float]:
        """Return an interval for the sd of Y about the curve, beyond `y_sd`.

        Under "likelihood" and "robust" it comes from the profile likelihood, which is followed out
        to a level of 0.9999. Beyond that the interval may run from 0 to infinity.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The probability of covering.

        Returns
        -------
        (float, float)
            The lower end is 0 where the scatter may be zero, so that the other is an upper
            limit. A stated scatter is both ends.
        """
        return interval_of_scatter(*self._for_intervals(confidence_level))

    def residuals(self, X: ArrayLike, y: ArrayLike, **error_bars: Any) -> Array:
        """Return each row's residual over its sd.

        The sd counts the error in x, through the slope and the curvature, and `y_sd` and the
        scatter, but not the uncertainty of the fit. Under "odr" with a stated scatter, the squares
        sum to χ². Even for a true curve, residuals lean with the readings: to look for a misfit,
        use `ResidualDisplay`. Where y is only a limit, so is the residual.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Noisy readings, and any covariates.
        y : array-like of shape (n_samples,)
            The response.
        **error_bars : array-like
            The keywords of `fit`, for these rows. Per-row bars are needed if `fit` had them.

        Returns
        -------
        ndarray of shape (n_samples,)
            NaN for a row of zero weight. Under "odr" it is infinite, with a warning, for a row that
            is exact in y where the curve never reaches that y.
        """
        sample, inputs = read_rows(
            self, Data(X, y, RowArguments.of("residuals", error_bars)), needs="all"
        )
        residual, sd = self._curve.estimate.residuals(sample)
        with np.errstate(divide="ignore"):
            standardised = residual / sd
        warn_of(about_unreached_rows(sd == 0, inputs, "residual is infinite"))
        return inputs.in_place(standardised)

    def true_values(
        self, X: ArrayLike, y: ArrayLike, *, confidence_level: float = 0.95, **error_bars: Any
    ) -> Estimates:
        """Estimate each row's true x, given both of its readings.

        This is the adjusted point: the nearest on the curve, in units of the row's errors and the
        scatter. It assumes nothing of the distribution of X. The intervals are of first order and
        take the errors to be normal, so they suit a curve that is nearly straight within the error
        in x.

        Under "likelihood" and "robust" it is the posterior mean, under the estimated distribution
        of X. Its interval leaves out equal tails, and allows for limits and outliers.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Noisy readings, and any covariates: the rows of the fit, or new ones.
        y : array-like of shape (n_samples,)
            The response.
        confidence_level : float, default=0.95
            Of the intervals, which include the uncertainty of the curve.
        **error_bars : array-like
            The keywords of `fit`, for these rows. Per-row bars are needed if `fit` had them.

        Returns
        -------
        Estimates
            One for each row. It is NaN for a row of zero weight; and, with a warning, for a row
            that is exact in y where the curve never reaches that y. Its `to_frame()` has the index
            of a pandas X.

        See Also
        --------
        RegressionCalibration.true_values : The same from the readings of x alone.
        """
        (curve, level), schema = self._for_intervals(confidence_level), self._schema
        data = Data(X, y, RowArguments.of("true_values", error_bars))
        sample, inputs = read_rows(self, data, needs="all")
        estimate = curve.estimate
        require_room_for_answers(curve, inputs.n_rows)
        if functions := functions_of_x(sample, schema, inputs):  # The fit took these as laws.
            sample = replace(sample, bar_functions={**sample.bar_functions, **functions})
            sample = at_adjusted_points(sample, estimate.coef, estimate.scatter.unbiased)
        found = estimate.true_x(sample, level)
        warn_of(about_unreached_rows(np.isnan(found.x), inputs, "true x is NaN"))
        return estimates_of_true_x(curve, found, inputs, level)._labelled_like(X)

    def outlier_probability(self, X: ArrayLike, y: ArrayLike, **error_bars: Any) -> Array:
        """Return the probability that each row is an outlier, after a fit by method="robust".

        It is the posterior probability of the wide component, at the fitted parameters. The
        displays mark the rows where it is over a half.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Noisy readings, and any covariates: the rows of the fit, or new ones.
        y : array-like of shape (n_samples,)
            The response.
        **error_bars : array-like
            The keywords of `fit`, for these rows. Per-row bars are needed if `fit` had them.

        Returns
        -------
        ndarray of shape (n_samples,)
            NaN for a row of zero weight.
        """
        estimate = fitted_parts(self)[0].estimate
        if not estimate.has_outliers:
            raise ValueError(
                f"outlier_probability needs a fit by method='robust', but this one was by "
                f"method={estimate.method!r}, which has no model of outliers."
            )
        data = Data(X, y, RowArguments.of("outlier_probability", error_bars))
        sample, inputs = read_rows(self, data, needs="all")
        return inputs.in_place(estimate.outlier_probability(sample))

    def _keep_fit(self, intake: Intake, fit: Fit, diagnosis: Diagnosis) -> Self:
        """Take the attributes of a finished fit, all at once."""
        layout, degree, w = intake.schema.layout, intake.schema.degree, intake.spreads[0]
        units = intake.sample.units
        order = layout.term_order(degree)
        names = layout.term_names(degree)
        curve = FittedCurve.of(
            replace(intake, sample=fit.sample),
            degree,
            fit.estimate,
            diagnosis,
            x_range=units.standard_interval((w.low, w.high)),
            correction=fit.correction if intake.corrected else 0.0,
            options=fit.options,
        )
        if fit.held_back is not None:  # Name the terms that lack most of their correction first.
            lacking = fit.held_back.fractions(curve.user_contrasts[0][:, order])
            ranked = sorted(zip(lacking[1:], names[1:], strict=True), reverse=True)
            curve = replace(
                curve, held_back=tuple(name for part, name in ranked if part > 1 - NEARLY_ALL)
            )
        if cause := beyond_floats(
            f"the coefficient of x^{degree}", units.w_scale, -degree, units.y_scale
        ):
            warn(f"{cause} Until then coef_ and the summary lack it, though predictions are right.")

        coefficients = curve.user_coefficients(fit.estimate.coef)[order]
        attributes = {
            "intercept_": float(coefficients[0]) + 0.0,
            "coef_": coefficients[1:],
            "term_names_": np.array(names[1:], dtype=object),
            "covariance_": curve.user_covariance()[order[:, None], order],
            "polynomial_": curve.polynomial(),
            "correction_": curve.correction,
        }
        return self._keep(intake, curve, attributes)


def fit_polynomial(
    regressor: EIVPolynomialRegressor, data: Data, variance_factor: float = 1.0
) -> tuple[Intake, Fit, Diagnosis]:
    """Read the data, fit them and diagnose the fit. The regressor is left as it was."""
    method = METHODS[check_option("method", regressor.method, tuple(METHODS))]
    options = Options(
        check_flag("stabilize", regressor.stabilize),
        check_option("weighting", regressor.weighting, WEIGHTINGS),
        check_option("cov_type", regressor.cov_type, COV_TYPES),
    )
    model = Model.of(
        regressor, by_level=not method.weights_by_bars, takes_clusters=method is not ODR
    )
    weighted = method.is_weighted(options)
    intake = read_sample(model, data, variance_factor, method=method, weighted=weighted)
    options = replace(options, weighting=choose_weighting(options.weighting, method, intake))
    require_support(method.support, intake)
    fit = allowing_for_undecided_bars(fit_curve(intake.sample, method, options), intake)
    intake = intake.with_bars_of(fit.sample)
    return intake, fit, diagnose_fit(intake, fit)


def allowing_for_undecided_bars(fit: Fit, intake: Intake) -> Fit:
    """Return the fit with intervals that allow for bars that were made in the other way."""
    if not intake.undecided or fit.method is not MOMENTS or fit.options.cov_type == "sandwich":
        return fit
    read_again, probability = intake.undecided
    other = read_again()
    options = replace(fit.options, weighting=choose_weighting("auto", MOMENTS, other))
    sample = replace(other.sample, units=fit.sample.units)
    return fit.averaged_with(fit_curve(sample, MOMENTS, options).estimate.coef, probability)
