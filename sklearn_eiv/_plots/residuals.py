"""The plot of where a curve misfits."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._estimation.fit import METHODS, fit_curve
from .._estimation.misfit import local_misfit, spline_misfit
from .._estimation.solution import Fit
from .._estimation.spline import SplineEstimate
from .._estimators.base import fitted_parts, read_rows
from .._estimators.wrappers import unwrap
from .._input.parameters import check_probability
from .._input.per_row import Data, RowArguments
from .._input.read import Inputs, Schema
from .._input.samples import intake_of
from .._input.scaling import spread_of
from .._results.description import Description
from .._results.fitted_curve import FittedCurve
from .._results.report import BLUE, VERMILION, axes_or_new, label_axes
from .._storage import Stored
from .._typing import Array
from .artists import (
    MANY_ROWS,
    Dots,
    Keywords,
    Style,
    add_legend,
    axis_labels,
    draw_outliers,
    draw_points,
    overlaid,
)

_MOST_BARS, _MOST_NAMED = 100, 3
# Among many rows the band is a hairline, so the view holds only this fraction of them.
_IN_VIEW = 0.9
# The legend gets a strip above the data, of this fraction of their height.
_LEGEND_ROOM = 0.35


class ResidualDisplay(Stored):
    """Where a curve misfits: the rows' residuals, and their local mean with a band.

    Plain residuals lean with the readings even when the curve is true. The local mean here is
    corrected for that, so its band holds zero at every x at once unless the curve is wrong.
    It is a smoothed mean, and the band is for that mean: at a sharp bend, the misfit itself is
    larger. For a spline, a residual is Y less its mean given the reading, and x is the reading.

    Rows that lie further out than normal errors would put any of them are ringed, three at most,
    and the legend numbers them from 0. Past 1,000 rows, the view closes in on the band and the
    central 90% of the residuals. Build one with `from_estimator`.

    A limit has an arrow, and the outliers of method="robust" have crosses. In the local mean, such
    a row counts by the y that the fit expects of it.

    Parameters
    ----------
    x, misfit, lower, upper : ndarray of shape (n_grid,)
        The mean of Y less the curve near each x, and its simultaneous band, in the units of Y.
    readings, residuals, residual_sd : ndarray of shape (n_samples,)
        Each row's W, its residual in the units of Y, and that residual's sd. NaN for
        a row of zero weight.
    confidence_level : float, default=0.95
        Of the band.
    x_label, y_label : str
        The labels of the axes, as plain text.
    limit, is_outlier : ndarray of shape (n_samples,), optional
        As for `CurveDisplay`.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where the plot is.
    scatter_, errorbar_, line_, band_ : matplotlib artists
        Its parts. `errorbar_` is None where there are too many rows for bars.
    arrows_, outliers_ : matplotlib artists
        As for `CurveDisplay`.

    Examples
    --------
    >>> from sklearn_eiv import EIVPolynomialRegressor, NormalError, ResidualDisplay
    >>> from sklearn_eiv import make_eiv_regression
    >>> X, y = make_eiv_regression(500, coef=(1, 1, 0.5), x_sd=0.5, random_state=0)
    >>> line = EIVPolynomialRegressor(1, NormalError(sd=0.5)).fit(X, y)
    >>> bool((ResidualDisplay.from_estimator(line, X, y).upper < 0).any())
    True
    """

    def __init__(
        self,
        *,
        x: Array,
        misfit: Array,
        lower: Array,
        upper: Array,
        readings: Array,
        residuals: Array,
        residual_sd: Array,
        confidence_level: float = 0.95,
        x_label: str = "x",
        y_label: str = "Residual",
        limit: Array | None = None,
        is_outlier: Array | None = None,
    ) -> None:
        self.x, self.misfit, self.lower, self.upper = x, misfit, lower, upper
        self.readings, self.residuals, self.residual_sd = readings, residuals, residual_sd
        self.confidence_level, self.x_label, self.y_label = confidence_level, x_label, y_label
        self.limit, self.is_outlier = limit, is_outlier

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        X: ArrayLike,
        y: ArrayLike,
        *,
        ax: Any = None,
        confidence_level: float = 0.95,
        scatter_kwargs: Keywords = None,
        errorbar_kwargs: Keywords = None,
        line_kwargs: Keywords = None,
        band_kwargs: Keywords = None,
        **error_bars: Any,
    ) -> Self:
        """Plot the residuals of a fitted regressor.

        Parameters
        ----------
        model : EIVPolynomialRegressor or EIVSplineRegressor
            A fitted regressor, perhaps inside a Pipeline or a search.
        X : array-like of shape (n_samples, n_features)
            The readings, and any covariates: the rows of the fit, or independent ones.
        y : array-like of shape (n_samples,)
            The response.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, a new figure.
        confidence_level : float, default=0.95
            The probability that the band holds zero everywhere, if the curve is true.
        scatter_kwargs, errorbar_kwargs, line_kwargs, band_kwargs : dict, optional
            As for `plot`.
        **error_bars : array-like
            The keywords of `fit`, for these rows.

        Returns
        -------
        ResidualDisplay
            The display, already drawn.
        """
        model, X, y = unwrap(model, X, y)
        level = check_probability("confidence_level", confidence_level)
        curve, schema = fitted_parts(model)
        data = Data(X, y, RowArguments.of("ResidualDisplay.from_estimator", error_bars))

        sample, inputs = read_rows(model, data, needs="all")
        _require_design(curve.rows, inputs)
        is_own = _are_of_the_fit(curve, inputs)
        if isinstance(curve.estimate, SplineEstimate):
            x, misfit, half_width = spline_misfit(sample, curve.estimate, is_own, level)
        else:
            own = _refitted(curve, schema, inputs) if is_own else None
            x, misfit, half_width = local_misfit(sample, curve.estimate, own, level)
        residual, sd = curve.estimate.residuals(sample)
        scale, (x_label, y_label) = curve.units.y_scale, axis_labels(schema, y)
        limit, is_outlier = sample.raw.limit, curve.estimate.likely_outliers(sample)
        display = cls(
            x=curve.units.user_w(x),
            misfit=scale * misfit,
            lower=scale * (misfit - half_width),
            upper=scale * (misfit + half_width),
            readings=inputs.in_place(inputs.variables[0].w),
            residuals=inputs.in_place(scale * residual),
            residual_sd=inputs.in_place(scale * sd),
            confidence_level=level,
            x_label=x_label,
            y_label=f"Residual of {y_label}",
            limit=None if limit is None else np.nan_to_num(inputs.in_place(limit)),
            is_outlier=None if is_outlier is None else inputs.in_place(1.0 * is_outlier) == 1,
        )
        return display.plot(
            ax,
            scatter_kwargs=scatter_kwargs,
            errorbar_kwargs=errorbar_kwargs,
            line_kwargs=line_kwargs,
            band_kwargs=band_kwargs,
        )

    def plot(
        self,
        ax: Any = None,
        *,
        scatter_kwargs: Keywords = None,
        errorbar_kwargs: Keywords = None,
        line_kwargs: Keywords = None,
        band_kwargs: Keywords = None,
    ) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, a new figure.
        scatter_kwargs, errorbar_kwargs, line_kwargs, band_kwargs : dict, optional
            Matplotlib keywords for the points, their bars, the smoothed mean and its band.

        Returns
        -------
        ResidualDisplay
            This object, with its artists.
        """
        style = Style.of(scatter_kwargs, errorbar_kwargs, line_kwargs, band_kwargs)
        ax = axes_or_new(ax)
        self.ax_, self.figure_ = ax, ax.figure
        rows = np.flatnonzero(np.isfinite(self.residuals))
        residuals, many = self.residuals[rows], len(rows) > MANY_ROWS
        sd = self.residual_sd if len(rows) <= _MOST_BARS else None
        label = f"Central {_IN_VIEW:.0%} of residuals" if many else "Residuals"
        dots = Dots(self.readings, self.residuals, y_sd=sd, limit=self.limit).take(rows)
        self.scatter_, self.errorbar_, self.arrows_ = draw_points(ax, dots, label, style)
        self.outliers_ = draw_outliers(ax, self.readings, self.residuals, self.is_outlier)
        self._draw_misfit(ax, style)
        bottom, top = ax.get_ylim()
        if many and np.ptp(residuals):
            low, high = np.quantile(residuals, [(1 - _IN_VIEW) / 2, (1 + _IN_VIEW) / 2])
            bottom, top = min(low, self.lower.min()), max(high, self.upper.max())
        self._ring_outliers(ax, len(rows), (bottom, top))
        ax.set_ylim(bottom - 0.05 * (top - bottom), top + _LEGEND_ROOM * (top - bottom))
        label_axes(ax, self.x_label, self.y_label)
        add_legend(
            ax,
            self.scatter_,
            loc="upper center",
            ncols=2,
            columnspacing=1,
            handlelength=1.2,
            framealpha=1,
        )
        return self

    def _draw_misfit(self, ax: Any, style: Style) -> None:
        ax.axhline(0, color="black", linewidth=0.8, zorder=3)
        line = {"color": BLUE, "label": "Smoothed mean", "zorder": 5} | style.line
        (self.line_,) = ax.plot(self.x, self.misfit, **line)
        label = f"Its {100 * self.confidence_level:g}% simultaneous band"
        band = {"color": line["color"], "alpha": 0.3, "linewidth": 0, "label": label, "zorder": 3}
        self.band_ = ax.fill_between(self.x, self.lower, self.upper, **overlaid(band, style.band))
        clear = np.r_[False, (self.lower > 0) | (self.upper < 0), False]
        edges = np.r_[self.x[0], (self.x[1:] + self.x[:-1]) / 2, self.x[-1]]
        for start, end in edges[np.diff(clear)].reshape(-1, 2):
            shade = {"color": VERMILION, "alpha": 0.12, "linewidth": 0, "zorder": 0}
            ax.axvspan(start, end, label="Band leaves zero", **shade)

    def _ring_outliers(self, ax: Any, n_rows: int, view: tuple[float, float]) -> None:
        """Ring the furthest rows, and label the worst. One out of view is an arrow at the edge."""
        limit = -special.ndtri((1 - self.confidence_level) / (2 * n_rows))  # Bonferroni's
        with np.errstate(divide="ignore", invalid="ignore"):
            distance = self.residuals / self.residual_sd
        if self.limit is not None:  # One that allows the curve says nothing against it.
            distance[self.limit * distance > 0] = 0
        far = np.flatnonzero(np.abs(distance) > limit)
        if not len(far):
            return
        named = far[np.argsort(-np.abs(distance[far]))[:_MOST_NAMED]]
        label = f"Beyond {limit:.1f} sd: row{'s' * (len(far) > 1)} {', '.join(map(str, named))}"
        label += f"\nand {len(far) - len(named):,} more" if len(far) > len(named) else ""
        x, y = self.readings[named], np.clip(self.residuals[named], *view)
        for k, beyond in enumerate(self.residuals[named] - y):
            marker = "^" if beyond > 0 else "v" if beyond < 0 else "o"
            ax.plot(x[k], y[k], marker, color=VERMILION, fillstyle="none", ms=9, label=label)
        on_the_right = x[0] > np.mean(ax.get_xlim())
        ax.annotate(
            f"row {named[0]}: {distance[named[0]]:+.1f} sd",
            (x[0], y[0]),
            (-9 if on_the_right else 9, 0),
            textcoords="offset points",
            ha="right" if on_the_right else "left",
            va="center",
            fontsize="small",
            bbox={"facecolor": "white", "linewidth": 0, "alpha": 0.8, "pad": 1},
            zorder=6,
        )


def _require_design(fitted: Description, inputs: Inputs) -> None:
    """Refuse to draw a band for independent rows where the fit knew better."""
    needs = {
        "clusters": fitted.n_clusters and not inputs.study.sampling.n_clusters,
        "strata": fitted.n_strata and inputs.arguments.strata is None,
        "survey_weight": fitted.effective_rows and inputs.study.survey is None,
    }
    for name, is_lacking in needs.items():
        if is_lacking:
            raise ValueError(
                f"fit was given {name}, so the band needs them too: pass {name}= for these rows."
            )


def _are_of_the_fit(curve: FittedCurve, inputs: Inputs) -> bool:
    """Return whether these are the rows that it was fitted to. It shrank their residuals."""
    units, w = curve.units, spread_of(inputs.variables[0].w, inputs.describing(0))
    y = spread_of(inputs.y.w, inputs.describing(-1))
    found = [(w.mean - units.w_centre) / units.w_scale, (y.mean - units.y_centre) / units.y_scale]
    found.append(y.scale / units.y_scale - 1)
    if isinstance(curve.estimate, SplineEstimate):  # It keeps the range of the true x instead.
        found.append(w.scale / units.w_scale - 1)
    else:
        found += list(units.standard_w(np.array([w.low, w.high])) - curve.x_range)
    return inputs.study.sampling.size == curve.rows.size and np.allclose(found, 0, atol=1e-6)


def _refitted(curve: FittedCurve, schema: Schema, inputs: Inputs) -> Fit | None:
    """Return that fit again, with its rows' scores."""
    method = METHODS[curve.estimate.method]
    try:
        fit = fit_curve(intake_of(schema, inputs, method).sample, method, curve.options)
    except ValueError:  # A later call accepts more than a fit does, so these were not the fit's.
        return None
    return fit if len(fit.estimate.coef) == len(curve.estimate.coef) else None
