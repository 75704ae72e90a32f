"""What a fitted regressor can be asked."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.utils.validation import check_is_fitted

from .._estimation.fit import is_weighted
from .._estimation.misfit import residuals
from .._estimation.protocol import Options
from .._inference.estimate import t_multiple
from .._intake.reading.arguments import Data, RowArguments
from .._intake.reading.arrays import require_finite
from .._intake.reading.columns import Layout
from .._intake.reading.error_bars import read_sd
from .._intake.reading.inputs import Inputs
from .._intake.reading.later import matched, read_later
from .._intake.reading.parameters import (
    MAX_DEGREE,
    check_integer,
    check_option,
    check_probability,
    read_null_values,
)
from .._intake.reading.points import read_covariates, read_points, read_reference, read_values
from .._intake.reading.schema import Schema
from .._model.sample import Sample
from .._results import questions
from .._results.estimates import Estimates, WaldTestResult
from .._results.fitted_curve import FittedCurve
from .._results.report import read_only
from .._results.summary import MOST_LEVEL_ROWS, Summary
from .._typing import Array
from .._warnings import warn, warn_of


class CurveQuestions:
    """The methods of `EIVPolynomialRegressor` that read its fitted curve."""

    _curve: FittedCurve
    _schema: Schema
    weighting: str
    error_variance_: float
    reliability_: float
    residual_variance_: float
    correction_: float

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
            once. "prediction" covers a new Y at a true x, with the stated scatter or with
            `residual_variance_` plus one standard error of it; it takes that scatter to be
            normal and constant, and leaves out any `y_sd`.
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
        return curve.predict(points)[:, None] + np.outer(
            curve.half_width(points, kind, level), [-1, 1]
        )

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
            order.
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
        order, points = (
            check_integer("derivative", derivative, 0, MAX_DEGREE),
            read_points(self, X, schema),
        )
        base = None if reference is None else read_reference(self, reference, schema, len(points))
        sd = None if x_sd is None else read_sd(x_sd, "x_sd", len(points), schema.layout.x_unit)
        return questions.evaluate(curve, points, order, base, sd, level)

    def inverse_predict(
        self,
        y: ArrayLike,
        *,
        y_sd: ArrayLike | None = None,
        covariates: Any = None,
        confidence_level: float = 0.95,
    ) -> Estimates:
        """Estimate the true x at which the curve is y.

        The interval holds every x near it whose band reaches y, so it may be lopsided or
        unbounded. Where the curve reaches y nowhere in the range of the data, or more than
        once, the answer is NaN, with a warning.

        Parameters
        ----------
        y : float or array-like of shape (n_values,)
            Values of the curve.
        y_sd : float or array-like of shape (n_values,), optional
            Their uncertainty. The model's scatter is not added: include it here for a single
            new observation.
        covariates : dict, DataFrame or array-like, optional
            Each covariate, by name or in X's order: one row, or one for each y. A category takes
            its level, as in ``{"site": "north"}``. Needed if the model has any.
        confidence_level : float, default=0.95
            Of the intervals.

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
        sd = read_sd(0.0 if y_sd is None else y_sd, "y_sd", len(values), schema.y_unit)
        points = read_covariates(covariates, schema, len(values), for_slope=False)
        estimates, doubts = questions.read_back(curve, values, sd, points, level)
        warn_of(doubts)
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
        return questions.turning_points(curve, point, level)

    def wald_test(self, terms: str | Sequence[str] | Mapping[str, float]) -> WaldTestResult:
        """Test that some coefficients are all zero, or all have stated values.

        Parameters
        ----------
        terms : str, list of str or dict of str to float
            Among "intercept" and `term_names_`. A category's name, or one like "dose:site", stands
            for all of its levels. A dict gives each one's value under the null
            hypothesis: ``{"intercept": 0, "x0": 1}`` is the line y = x.

        Returns
        -------
        WaldTestResult
            Has `statistic` and `pvalue`.
        """
        curve, _ = self._for_intervals(0.95)
        return _wald_test(curve, self._schema.layout, read_null_values(terms))

    def scatter_interval(self, *, confidence_level: float = 0.95) -> tuple[float, float]:
        """Return an interval for the sd of Y about the curve, beyond `y_sd`.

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
        return questions.scatter_interval(*self._for_intervals(confidence_level))

    def residuals(self, X: ArrayLike, y: ArrayLike, **error_bars: Any) -> Array:
        """Return each row's residual over its sd.

        The sd counts the error in x, through the slope and the curvature, and `y_sd` and the
        scatter, but not the uncertainty of the fit. Under "odr" with a stated scatter, the squares
        sum to χ². Even for a true curve, residuals lean with the readings: to look for a misfit,
        use `ResidualDisplay`.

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
            NaN for a row of zero weight.
        """
        sample, inputs = read_rows(
            self, Data(X, y, RowArguments.of("residuals", error_bars)), needs="all"
        )
        residual, sd = residuals(sample, self._curve.estimate)
        with np.errstate(divide="ignore"):
            return inputs.in_place(
                np.divide(residual, sd, out=np.zeros_like(sd), where=residual != 0)
            )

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
        curve, schema = fitted_parts(self)
        level, fit = check_probability("confidence_level", confidence_level), curve.estimate
        order, (contrasts, scales) = schema.layout.term_order(curve.degree), curve.user_contrasts
        std_error, degrees = scales * fit.std_errors(contrasts), fit.degrees(contrasts)[order]
        std_error[list(curve.confounded)] = np.nan
        estimate, std_error = curve.user_coefficients(fit.coef)[order] + 0.0, std_error[order]
        margin = t_multiple(level, degrees) * std_error
        with np.errstate(divide="ignore", invalid="ignore"):
            pvalue = 2 * special.stdtr(degrees, -np.abs(estimate / std_error))
        facts = dict(curve.facts)
        if others := facts.get("reliabilities"):
            facts["reliabilities"] = {schema.layout.variable_names[0]: self.reliability_, **others}
        return Summary(
            terms=tuple(schema.layout.term_names(curve.degree)),
            estimate=read_only(estimate),
            std_error=read_only(std_error),
            lower=read_only(estimate - margin),
            upper=read_only(estimate + margin),
            pvalue=read_only(pvalue),
            least_squares=read_only(curve.user_coefficients(fit.least_squares)[order]),
            confidence_level=level,
            degrees_of_freedom=fit.degrees_of_freedom,
            degree=curve.degree,
            method=fit.method,
            n_samples=curve.size,
            error_variance=self.error_variance_,
            reliability=self.reliability_,
            residual_variance=self.residual_variance_,
            correction=self.correction_,
            notes=curve.notes,
            cov_type=fit.cov_type,
            scatter_interval=questions.scatter_interval(curve, level),
            term_degrees_of_freedom=read_only(np.where(np.isnan(std_error), np.nan, degrees)),
            _has_intercept=curve.units.constant is None,
            _x_columns=tuple(schema.layout.names[k] for k in schema.layout.variables[0]),
            _folded=tuple(_folded(curve, schema.layout)),
            _first_levels=tuple(
                f"{schema.layout.encoding.names[category.column]} = {category.levels[0]}"
                for category in schema.layout.encoding.categories
            ),
            **facts,
        )

    def _for_intervals(self, confidence_level: float) -> tuple[FittedCurve, float]:
        curve, _ = fitted_parts(self)
        if curve.degenerate:
            warn(f"These intervals mean little. {curve.degenerate}.")
        return curve, check_probability("confidence_level", confidence_level)


def fitted_parts(regressor: CurveQuestions) -> tuple[FittedCurve, Schema]:
    """Return a fitted regressor's curve, and what it remembers of its input."""
    check_is_fitted(regressor)
    return regressor._curve, regressor._schema


def read_rows(regressor: CurveQuestions, data: Data, *, needs: str) -> tuple[Sample, Inputs]:
    """Read rows against a fitted regressor, as `read_later` does."""
    curve, schema = fitted_parts(regressor)
    data, weighted = matched(regressor, data, schema), was_weighted(regressor)
    return read_later(data, schema, curve.units, curve.design, needs=needs, weighted=weighted)


def was_weighted(regressor: CurveQuestions) -> bool:
    """Return whether the bars weighted the rows in a regressor's fit."""
    curve = regressor._curve
    weighting = curve.options.get("weighting", regressor.weighting)
    return is_weighted(Options(curve.estimate.method, weighting=weighting))


def _wald_test(curve: FittedCurve, layout: Layout, asked: dict[str, float]) -> WaldTestResult:
    factors = layout.factors(curve.degree)
    pairs = [(term, value) for name, value in asked.items() for term in factors.get(name) or [name]]
    if len(null := dict(pairs)) < len(pairs):
        raise ValueError(f"terms names a category and one of its levels: {list(asked)}. Keep one.")
    places = layout.places_of(null, curve.degree, curve.units.constant is None)
    for name, place in zip(null, places, strict=True):
        if place in curve.confounded:
            raise ValueError(
                f"The term {name!r} is constant or collinear with others, so it cannot be "
                "tested. Drop the redundant columns."
            )
    return questions.wald_test(curve, places, null)


def _folded(curve: FittedCurve, layout: Layout) -> Iterator[tuple[str, tuple[str, ...], float]]:
    """Yield each factor that has too many terms to print, with those and their joint p-value."""
    for name, terms in layout.factors(curve.degree).items():
        if len(terms) > MOST_LEVEL_ROWS:
            try:
                pvalue = _wald_test(curve, layout, {name: 0.0}).pvalue
            except ValueError:  # The summary points to wald_test, which says why.
                pvalue = np.nan
            yield name, tuple(terms), pvalue
