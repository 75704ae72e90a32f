"""The transformer that replaces readings by what their true values are expected to be."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._diagnostics.data import diagnose_calibration
from .._input.arrays import require
from .._input.parameters import MAX_DEGREE, check_integer, check_probability
from .._input.per_row import NO_RESPONSE, OF_X, Data, RowArguments
from .._input.quantities import beyond_floats
from .._input.read import Model, Schema
from .._input.samples import read_later, read_sample
from .._input.statements import ErrorStatement
from .._kernels.algebra import as_dense
from .._kernels.resources import require_room
from .._latent.calibrator import Calibrator
from .._model.design import Units
from .._model.sample import Sample
from .._model.support import Trait
from .._results.questions import Estimates
from .._results.report import read_only
from .._typing import Array
from .._warnings import warn_of
from .base import StoredEstimator


class RegressionCalibration(TransformerMixin, StoredEstimator):
    """Replace noisy readings by the expected true value, given them and the other columns.

    Before a logistic or a survival model, this removes most of the bias that the error causes.
    Before a linear one, the pipeline also predicts Y from new noisy readings. The
    next step's own standard errors ignore this one, and are too small: bootstrap the two together.

    X is taken as a smooth function of one linear combination of the other columns, plus a
    remainder of any smooth shape. Give the transformer every covariate that the next step will use.
    A reading far beyond those of the fit is hardly changed.

    Parameters
    ----------
    error : ErrorStatement, optional
        The distribution of U, as for `EIVPolynomialRegressor`. It may be left out if `x_sd` is
        passed with the data.
    degree : int, default=1
        The readings become E[X^k | readings, other columns] for k from 1 to this, at most 20.
        Use it in the place of `PolynomialFeatures`, since the mean of X² is not the mean squared.
    noisy_feature : int, str or list of these, optional
        The column of readings, as for `EIVPolynomialRegressor`. Name it if an earlier step may
        reorder the columns.
    noisy_covariates : dict or list, optional
        Other columns that are measured with error, as for `EIVPolynomialRegressor`. Each is
        replaced by its mean given all the readings, as x is. Their errors must be independent of
        each other and of U. One of a fixed size is taken as normal.
    from_columns : dict, optional
        Takes any of `fit`'s per-row arguments from columns of X, by name or index, as in
        ``{"x_sd": "dx"}``. Those columns are left out of the output, so pass any weights to the
        next step yourself.

    Attributes
    ----------
    error_variance_ : float
        The variance of one reading's error; the mean, for per-row error bars.
    reliability_ : float
        var X / var W, for W as it was used.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had names that are all strings.

    Examples
    --------
    >>> from sklearn.linear_model import LinearRegression
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn_eiv import NormalError, RegressionCalibration, make_eiv_regression
    >>> X, y = make_eiv_regression(20_000, coef=(1, 1, 0.5), x_sd=1, random_state=0)
    >>> calibration = RegressionCalibration(NormalError(sd=1), degree=2)
    >>> make_pipeline(calibration, LinearRegression()).fit(X, y)[-1].coef_.round(1)
    array([1. , 0.5])
    """

    __metadata_request__fit: ClassVar = dict.fromkeys(OF_X, True)
    __metadata_request__transform: ClassVar = {"x_sd": True}

    _calibrator: Calibrator
    _schema: Schema
    _units: Units
    _degree: int

    def __init__(
        self,
        error: ErrorStatement | None = None,
        *,
        degree: int = 1,
        noisy_feature: int | str | Sequence[int | str] | None = None,
        noisy_covariates: Any = None,
        from_columns: Mapping[str, Any] | None = None,
    ) -> None:
        self.error = error
        self.degree = degree
        self.noisy_feature = noisy_feature
        self.noisy_covariates = noisy_covariates
        self.from_columns = from_columns

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        x_sd: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        survey_weight: ArrayLike | None = None,
    ) -> Self:
        """Estimate the distribution of X, given the other columns.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The readings W, and any covariates.
        y : array-like, optional
            Ignored. The calibration must not see the outcome.
        x_sd : float or array-like of shape (n_samples,) or (n_samples, n_noisy), optional
            The sd of each row's error; with `noisy_covariates`, a column for each noisy variable
            that has no size yet, in X's order. Zeros are allowed. X may depend on the bars, but
            they must not be computed from the readings.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row occurs.
        survey_weight : array-like of shape (n_samples,), optional
            Sampling weights, whose scale does not matter. The distribution is then the
            population's.

        Returns
        -------
        self
            The fitted transformer.
        """
        degree = check_integer("degree", self.degree, 1, MAX_DEGREE)
        model = Model.of(self, degree=1)
        rows = RowArguments(x_sd, sample_weight=sample_weight, survey_weight=survey_weight)
        intake = read_sample(model, Data(X, NO_RESPONSE, rows, takes=OF_X), weighted=True)
        sample, schema = intake.sample, intake.schema.with_span(intake.sample.raw.law)
        calibrator, fit = Calibrator.fit(sample, intake.inputs.relevance)
        warn_of(diagnose_calibration(intake, fit.deficit))
        fitted = {"_calibrator": calibrator, "_schema": schema, "_units": sample.units}
        shown = {
            "error_variance_": intake.reading_variance,
            "reliability_": intake.reliabilities[0],
        }
        self._replace_fit(schema, {**fitted, **shown, "_degree": degree})
        return self

    def transform(self, X: ArrayLike, *, x_sd: ArrayLike | None = None) -> Any:
        """Replace the readings by the expected powers of the true value.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The readings, and any covariates. A data frame may leave out all replicates but one,
            and the weights that `from_columns` names.
        x_sd : float or array-like, optional
            As for `fit`. It is needed if `fit` had per-row bars.

        Returns
        -------
        {ndarray, sparse matrix} of shape (n_samples, n_features_out)
            The powers stand where the first reading stood. The other columns pass through, and a
            category becomes a 0/1 column for each level but the first. It is sparse if X is.
        """
        sample = self._read(X, x_sd)
        if not sparse.issparse(X):
            shape = len(sample), self._degree + len(self._units.z_centre)
            require_room("transform", shape, "Pass X as a sparse matrix, or in parts.")
        (powers, v), z = self._means(sample), sample.raw.z
        order = self._schema.layout.term_order(self._degree)[1:] - 1
        if sparse.issparse(X):
            columns = sparse.vstack([*map(sparse.csr_array, (powers, z, v))], format="csr")
            return sparse.csr_array(columns[order].T)
        return np.vstack([powers, as_dense(z), v])[order].T

    def fit_transform(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        x_sd: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        survey_weight: ArrayLike | None = None,
    ) -> Any:
        """Fit, and transform the same rows with the same bars.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The readings W, and any covariates.
        y : array-like, optional
            Ignored.
        x_sd, sample_weight, survey_weight : array-like, optional
            As for `fit`.

        Returns
        -------
        {ndarray, sparse matrix} of shape (n_samples, n_features_out)
            As from `transform`.
        """
        self.fit(X, x_sd=x_sd, sample_weight=sample_weight, survey_weight=survey_weight)
        return self.transform(X, x_sd=x_sd)

    def true_values(
        self, X: ArrayLike, *, x_sd: ArrayLike | None = None, confidence_level: float = 0.95
    ) -> Estimates:
        """Estimate each row's true x.

        The intervals aim to hold the truth as often as they claim over the population of rows. They
        hold it less often among the rows whose true x is extreme.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            As for `transform`.
        x_sd : float or array-like, optional
            As for `transform`.
        confidence_level : float, default=0.95
            Of the intervals, which may be lopsided. They allow for an error that is known roughly.

        Returns
        -------
        Estimates
            One for each row: the mean and the sd of its x, given the readings and other columns.
            Its `to_frame()` has the index of a pandas X.
        """
        level, sample = check_probability("confidence_level", confidence_level), self._read(X, x_sd)
        any_shape = Trait.UNSURE_SHAPE in self._schema.errors[0]._traits
        estimate, lower, upper, own, shared = self._calibrator.true_values(sample, level, any_shape)
        std_error = np.hypot(own, np.hypot.reduce(shared, axis=1))
        estimate, std_error, lower, upper = map(read_only, (estimate, std_error, lower, upper))
        title = "The true x of each row"
        return Estimates(
            estimate, std_error, lower, upper, level, title, shared, own
        )._labelled_like(X)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Return the names of the columns that `transform` gives.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of X's columns; by default, those seen in `fit`, or else x0, x1 and so on.

        Returns
        -------
        ndarray of str
            Such as ``dose``, ``dose^2`` and ``site[north]``.
        """
        names = OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        renamed = replace(self._schema.layout, names=tuple(names))
        return np.array(renamed.term_names(self._degree)[1:], dtype=object)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_calibrator")

    def _means(self, sample: Sample) -> tuple[Array, Array]:
        units, degree = self._units, self._degree
        if cause := beyond_floats(f"x^{degree}", np.hypot(units.w_centre, units.w_scale), degree):
            raise ValueError(f"{cause} Or lower the degree.")
        with np.errstate(over="ignore", invalid="ignore"):
            powers, v = self._calibrator.means(sample, degree)
        rule = f"A reading must be small enough that x^{degree} does not overflow"
        require(np.isfinite(powers[-1]), sample.raw.w, rule)
        return powers, v

    def _read(self, X: ArrayLike, x_sd: ArrayLike | None) -> Sample:
        check_is_fitted(self)
        data, units = Data(X, NO_RESPONSE, RowArguments(x_sd), takes=("x_sd",)), self._units
        return read_later(self, data, units, units.design(1), needs="all", weighted=False)[0]
