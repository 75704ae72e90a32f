"""What all the estimators share, and what the two regressors do."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.utils.validation import check_is_fitted

from .._diagnostics.support import refusal_of_limits
from .._estimation.solution import residuals_in_y
from .._estimation.weighting import at_adjusted_points
from .._input.arrays import require_finite
from .._input.parameters import (
    MAX_DEGREE,
    Parameters,
    check_integer,
    check_interval,
    check_option,
    check_probability,
    read_null_values,
)
from .._input.per_row import Data
from .._input.points import (
    read_covariates,
    read_later_sd,
    read_points,
    read_reference,
    read_unknowns,
    read_values,
)
from .._input.quantities import beyond_floats
from .._input.read import Inputs, Schema
from .._input.samples import Intake, read_later
from .._input.scaling import spread_of
from .._model.sample import Sample
from .._results.fitted_curve import FittedCurve
from .._results.questions import (
    Estimates,
    WaldTestResult,
    evaluate_curve,
    find_turning_points,
    read_back,
)
from .._results.summary import Summary, named_wald_test, summarise
from .._storage import Stored
from .._typing import Array
from .._warnings import warn, warn_of

# The arguments that are dicts, with an example of each.
_WHOLE = {"noisy_covariates": "{'age': NormalError(sd=2)}", "from_columns": "{'x_sd': 'dx'}"}


class StoredEstimator(Stored, BaseEstimator):
    """An estimator that is stored as plain data, and whose fit changes all at once."""

    def set_params(self, **params: Any) -> Self:
        """Set parameters, as in scikit-learn. ``error__sd`` reaches into the error.

        Parameters
        ----------
        **params
            The new values.

        Returns
        -------
        self
            This estimator.
        """
        # A statement is a value that other estimators may hold too, so this one gets its own.
        for name in {key.partition("__")[0] for key in params if "__" in key}:
            owner = params.get(name, getattr(self, name, None))
            if isinstance(owner, Parameters):
                params[name] = clone(owner)
            elif name in _WHOLE:
                raise ValueError(f"{name} is set as a whole, as in {name}={_WHOLE[name]}.")
            elif name in params or hasattr(self, name):
                raise ValueError(
                    f"{name}={owner!r} has no parameters to set. Pass an object for it first, "
                    "such as error=NormalError() or method=HallMaBootstrap()."
                )
        super().set_params(**params)
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _replace_fit(self, schema: Schema, attributes: Mapping[str, Any]) -> None:
        """Store a finished fit, and drop what only an earlier one had."""
        fitted = {**attributes, "n_features_in_": len(schema.layout.names)}
        if schema.layout.is_labelled:
            fitted["feature_names_in_"] = np.array(schema.layout.names, dtype=object)
        stale = [
            k for k in vars(self) if k.endswith("_") and not k.startswith("_") and k not in fitted
        ]
        for name, value in fitted.items():
            setattr(self, name, value)
        for name in stale:
            delattr(self, name)


class CurveRegressor(RegressorMixin, StoredEstimator):
    """What the polynomial and the spline share: every method that reads a fitted curve."""

    _curve: FittedCurve
    _schema: Schema
    error_variance_: float
    reliability_: float
    residual_variance_: float

    def predict(self, X: ArrayLike) -> Array:
        """Evaluate the fitted curve, taking the input as true values.

        To guess Y from readings as noisy as the training ones, an ordinary regression on W is
        the better tool.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            True values of x, and any covariates. Replicate columns are averaged. The columns of
            `from_columns` are not read. A data frame may leave those out, and all replicates but
            one.

        Returns
        -------
        ndarray of shape (n_samples,)
            The mean of Y.
        """
        curve, schema = fitted_parts(self)
        return curve.predict(read_points(self, X, schema, averaging=True))

    def predict_interval(
        self, X: ArrayLike, *, kind: str = "pointwise", confidence_level: float = 0.95
    ) -> Array:
        """Return an interval about `predict` for each row.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            As for `predict`.
        kind : {"pointwise", "simultaneous", "prediction"}, default="pointwise"
            "pointwise" covers the curve at each x in turn, and "simultaneous" at every x at
            once. "prediction" covers a new Y at a true x, and takes its noise to be normal. That
            noise is the stated scatter, or one that follows the residuals along x. It includes
            any `y_error`, and a `y_sd` that all rows shared, but not one that differed by row.
        confidence_level : float, default=0.95
            The probability of covering.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The lower and upper ends.
        """
        curve, level = self._for_intervals(confidence_level)
        check_option("kind", kind, ("pointwise", "simultaneous", "prediction"))
        points = read_points(self, X, self._schema, averaging=True)
        curve.require_near(points)
        schema, y = self._schema, curve.predict(points)
        if (
            kind == "prediction"
            and schema.has_y_sd_by_row
            and not curve.estimate.scatter.for_prediction
        ):
            warn(
                "All of this fit's noise in y is in a y_sd that differs by row, and a new row has "
                "none, so this is the interval of the curve alone. State the error of a new y in "
                "the place of y_sd, with y_error=."
            )
        y_sd = schema.sd_in_predictions(y) if kind == "prediction" else 0.0
        half_width = curve.half_width(points, kind, level, y_sd)
        return y[:, None] + np.outer(half_width, [-1, 1])

    def evaluate(
        self,
        X: ArrayLike,
        *,
        derivative: int = 0,
        reference: ArrayLike | None = None,
        x_sd: ArrayLike | None = None,
        confidence_level: float = 0.95,
    ) -> Estimates:
        """Estimate the curve, its slope or a difference, at true values of x.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            As for `predict`, but any replicate columns must agree, or hold NaN.
        derivative : int, default=0
            1 for the slope in x, 2 for its second derivative, and so on.
        reference : array-like of shape (n_features,) or (n_samples, n_features), optional
            A row like those of X, whose value is subtracted; or one for each.
        x_sd : float or array-like of shape (n_samples,), optional
            The uncertainty of these x, as of an unknown in a calibration. It is added to first
            order, after it is multiplied by any `bar_scale_`.
        confidence_level : float, default=0.95
            Of the intervals.

        Returns
        -------
        Estimates
            One for each row of X.

        Examples
        --------
        >>> from sklearn_eiv import EIVPolynomialRegressor, NormalError, make_eiv_regression
        >>> X, y = make_eiv_regression(20_000, coef=(1, 1, 0.5), x_sd=0.5, random_state=0)
        >>> model = EIVPolynomialRegressor(2, NormalError(sd=0.5)).fit(X, y)
        >>> model.evaluate([[0], [2]], derivative=1).estimate.round(1)
        array([1., 3.])
        """
        (curve, level), schema = self._for_intervals(confidence_level), self._schema
        order = check_integer("derivative", derivative, 0, MAX_DEGREE)
        points = read_points(self, X, schema)
        units = curve.units
        if cause := beyond_floats(f"derivative {order}", units.w_scale, -order, units.y_scale):
            raise ValueError(cause)
        base = None if reference is None else read_reference(self, reference, schema, len(points))
        curve.require_near(points)
        if base is not None:
            curve.require_near(base, "reference")
        if x_sd is not None:
            x_sd = read_later_sd(x_sd, "x_sd", len(points), schema, curve.estimate.scatter)
        return evaluate_curve(curve, points, order, base, x_sd, level)

    def inverse_predict(
        self,
        y: ArrayLike,
        *,
        y_sd: ArrayLike | None = None,
        covariates: Any = None,
        confidence_level: float = 0.95,
        x_range: tuple[float, float] | None = None,
        n_readings: ArrayLike | None = None,
    ) -> Estimates:
        """Estimate the true x at which the curve is y.

        The interval holds every x near it whose band reaches y, so it may be lopsided or
        unbounded. Where the curve reaches y nowhere in `x_range`, or more than once, the answer
        is NaN, with a warning.

        Parameters
        ----------
        y : float or array-like of shape (n_values,)
            Values of the curve. They are exact, unless `y_sd` or `n_readings` says otherwise.
        y_sd : float or array-like of shape (n_values,), optional
            Their uncertainty; with `n_readings`, that of one reading. It is multiplied by any
            `bar_scale_`.
        covariates : dict, DataFrame or array-like, optional
            Each covariate, by name or in X's order: one row, or one for each y. A category takes
            its level, as in ``{"site": "north"}``. Needed if the model has any.
        confidence_level : float, default=0.95
            Of the intervals.
        x_range : (float, float), optional
            Where to search; either end may be infinite. By default it is the range of the data,
            plus 2% at each end. It picks the root, and does not cut the interval short.
        n_readings : int or array-like of shape (n_values,), optional
            Each y is the mean of so many new readings. Each reading has the model's scatter, as in
            `predict_interval`, and an error of `y_sd`. By default that error is the fit's: its
            `y_error`, taken on the curve at each x that is tried, or a `y_sd` that all rows shared.

        Returns
        -------
        Estimates
            One for each y.
        """
        (curve, level), schema = self._for_intervals(confidence_level), self._schema
        values = np.atleast_1d(read_values(y, "y", schema.y_unit))
        if values.ndim > 1 or not len(values):
            raise ValueError(
                f"y must be one number or a vector of them, but has shape {values.shape}."
            )
        require_finite(values, "y")
        ends = None if x_range is None else check_interval("x_range", x_range, finite=False)
        points = read_covariates(covariates, schema, len(values), for_slope=False)
        curve.require_near(points, "covariates")
        scatter, x = curve.estimate.scatter, np.zeros(len(values))
        if n_readings is not None and curve.sd_of_scatter:  # It is taken where each y lies.
            exact = read_unknowns(values, None, None, schema, scatter, 0.0)
            x = np.nan_to_num(read_back(curve, exact, points, ends, level)[0].estimate)
        scatter_sd = curve.units.y_scale * np.sqrt(curve.scatter_at(x))
        levels = read_unknowns(values, y_sd, n_readings, schema, scatter, scatter_sd)
        estimates, diagnostics = read_back(curve, levels, points, ends, level)
        warn_of(diagnostics)
        return estimates

    def turning_points(
        self, *, covariates: Any = None, confidence_level: float = 0.95
    ) -> Estimates:
        """Estimate each true x in the range of the data at which the slope is zero.

        Parameters
        ----------
        covariates : dict, DataFrame or array-like, optional
            One row, as for `inverse_predict`. Only the interactions' columns are needed.
        confidence_level : float, default=0.95
            Of the intervals, which hold every x near it whose slope may be zero.

        Returns
        -------
        Estimates
            In order of x; empty if there is none.
        """
        curve, level = self._for_intervals(confidence_level)
        point = read_covariates(covariates, self._schema, 1, for_slope=True)
        curve.require_near(point, "covariates")
        return find_turning_points(curve, point, level)

    def wald_test(self, terms: str | Sequence[str] | Mapping[str, float]) -> WaldTestResult:
        """Test that some coefficients are all zero, or all have stated values.

        Parameters
        ----------
        terms : str, list of str or dict of str to float
            Among "intercept" and `term_names_`. A category's name, or one like "dose:site", stands
            for all of its levels. A dict gives each one's value under the null
            hypothesis: ``{"intercept": 0, "x0": 1}`` is the line y = x. A spline has no intercept
            and no powers, but takes the slopes that its summary names.

        Returns
        -------
        WaldTestResult
            Has `statistic` and `pvalue`.
        """
        curve, _ = self._for_intervals(0.95)
        return named_wald_test(curve, self._schema.layout, read_null_values(terms))

    def summary(self, *, confidence_level: float = 0.95) -> Summary:
        """Return the coefficients with standard errors, intervals and p-values.

        A spline is described by its height and its mean slopes, in the place of coefficients.

        Parameters
        ----------
        confidence_level : float, default=0.95
            Of the intervals.

        Returns
        -------
        Summary
            Prints as a table, shows as HTML, and has `to_frame()`.
        """
        curve, schema = fitted_parts(self)
        level = check_probability("confidence_level", confidence_level)
        shown = self.error_variance_, self.reliability_, self.residual_variance_
        return summarise(curve, schema, level, *shown)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_curve")

    def _keep(self, intake: Intake, curve: FittedCurve, attributes: dict[str, Any]) -> Self:
        """Store a finished fit, with the attributes that only its kind of curve has."""
        shared = {
            "_curve": curve,
            "_schema": intake.schema,
            "error_variance_": intake.reading_variance,
            "reliability_": intake.reliabilities[0],
            "residual_variance_": max(curve.estimate.scatter.variance, 0.0)
            * curve.units.y_scale**2,
            **{f"{name}_": value for name, value in curve.estimate.measures.items()},
        }
        self._replace_fit(intake.schema, shared | attributes)
        return self

    def _score(self, data: Data) -> float:
        sample, inputs = read_rows(self, data, needs="mean")
        is_weighted = any(
            one is not None
            for one in (inputs.arguments.survey_weight, inputs.arguments.sample_weight)
        )
        if self._curve.rows.effective_rows and not is_weighted:
            warn(
                "fit had sampling weights, but score has none, so it describes the sample and "
                "not the population. Pass survey_weight= (1 for equal weights). In a search, use "
                "from_columns, or first call sklearn.set_config(enable_metadata_routing=True)."
            )
        if inputs.new_levels is None:
            return self._curve.estimate.score(sample, self._curve.rows.size)
        return _score_about_own_means(self._curve, sample, inputs.new_levels)

    def _for_intervals(self, confidence_level: float) -> tuple[FittedCurve, float]:
        curve, _ = fitted_parts(self)
        if curve.degenerate:
            warn(f"These intervals mean little. {curve.degenerate}.")
        return curve, check_probability("confidence_level", confidence_level)


def fitted_parts(regressor: CurveRegressor) -> tuple[FittedCurve, Schema]:
    """Return a fitted regressor's curve, and what it remembers of its input."""
    check_is_fitted(regressor)
    return regressor._curve, regressor._schema


def read_rows(regressor: CurveRegressor, data: Data, *, needs: str) -> tuple[Sample, Inputs]:
    """Read rows against a fitted regressor, as `read_later` does."""
    curve, _ = fitted_parts(regressor)
    estimate = curve.estimate
    sample, inputs = read_later(
        regressor, data, curve.units, curve.design, needs=needs, weighted=estimate.is_weighted
    )
    if needs != "nothing" and inputs.limit is not None and not estimate.takes_limits:
        raise ValueError(refusal_of_limits(f"method={estimate.method!r}", inputs.limit))
    curve.require_near(sample.raw)
    # A mean over rows is corrected by the error's own law, and a spline has no adjusted points.
    if needs != "mean" and not curve.design.spline:
        sample = at_adjusted_points(sample, estimate.coef, estimate.scatter.unbiased)
    return sample, inputs


def _score_about_own_means(curve: FittedCurve, sample: Sample, labels: Array) -> float:
    """Return the score, with each level that the fit did not have at its own mean residual."""
    raw, units, estimate = sample.raw, curve.units, curve.estimate
    raw = replace(
        raw, c=np.where(labels > 0, units.c_centre[:, None], raw.c) if len(raw.c) else raw.c
    )
    if curve.design.spline:
        residuals = raw.y - curve.predict(raw)
    else:
        residuals = units.y_scale * residuals_in_y(replace(sample, raw=raw), estimate.coef, 0.0)[0]
    _, group = np.unique(labels, return_inverse=True)
    counts, mass = np.bincount(group, raw.counts)[group], np.bincount(group, raw.stands_for)
    about_mean = residuals - (np.bincount(group, raw.stands_for * residuals) / mass)[group]
    # A mean takes up one row's worth of its level's residuals, so a lone row keeps its own.
    about_mean *= np.sqrt(counts / np.maximum(counts - 1, 1))
    y = np.where((labels > 0) & (counts > 1), raw.y - residuals + about_mean, raw.y)
    score = estimate.score(replace(sample, raw=replace(raw, y=y)), curve.rows.size)
    before, after = (spread_of(values, raw.population).sd for values in (raw.y, y))
    return 1 - (1 - score) * (after / before) ** 2 if before and after else score
