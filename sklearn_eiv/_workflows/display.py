"""The plot of a fitted curve."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._estimators.regressor import EIVPolynomialRegressor
from .._intake.error_bars import ErrorBars
from .._intake.parameters import check_instance
from .._intake.sample import read_for_plot
from .._results.plotting import BLUE, GREY, VERMILION, axes_or_new, label_axes
from .._typing import Array

# Past this many rows, the points are drawn as an image and only some get error bars.
_MANY_ROWS = 1000


class CurveDisplay:
    """The data, their error bars, the corrected curve with its band, and least squares.

    Build one with `from_estimator`. With covariates, the curves are drawn at their means, and
    each point is moved there too, by the fitted effect of its own covariates.

    Parameters
    ----------
    x, y : ndarray of shape (n_samples,)
        The points.
    grid, curve, least_squares : ndarray of shape (n_grid,)
        True values of x, and the two fits there.
    band : ndarray of shape (n_grid, 2)
        The 95% pointwise interval of the curve.
    x_sd, y_sd : ndarray of shape (n_samples,), optional
        The error bars.
    x_label, y_label : str
        The labels of the axes, as plain text.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where the plot is.
    scatter_, errorbar_, line_, band_, least_squares_line_ : matplotlib artists
        Its parts. `errorbar_` is None if there are no error bars.

    Examples
    --------
    >>> from sklearn_eiv import CurveDisplay, EIVPolynomialRegressor, NormalError
    >>> from sklearn_eiv import make_eiv_regression
    >>> X, y = make_eiv_regression(100, x_sd=0.5, random_state=0)
    >>> model = EIVPolynomialRegressor(2, NormalError(sd=0.5)).fit(X, y)
    >>> CurveDisplay.from_estimator(model, X, y).line_.get_label()
    'Corrected fit (degree 2)'
    """

    def __init__(
        self,
        *,
        x: Array,
        y: Array,
        grid: Array,
        curve: Array,
        band: Array,
        least_squares: Array,
        x_sd: Array | None = None,
        y_sd: Array | None = None,
        x_label: str = "x",
        y_label: str = "y",
        curve_label: str = "Corrected fit",
    ) -> None:
        self.x, self.y, self.x_sd, self.y_sd = x, y, x_sd, y_sd
        self.grid, self.curve, self.band, self.least_squares = grid, curve, band, least_squares
        self.x_label, self.y_label, self.curve_label = x_label, y_label, curve_label

    @classmethod
    def from_estimator(
        cls,
        model: EIVPolynomialRegressor,
        X: ArrayLike,
        y: ArrayLike,
        *,
        x_sd: ArrayLike | None = None,
        y_sd: ArrayLike | None = None,
        ax: Any = None,
    ) -> Self:
        """Plot a fitted regressor with its data.

        Parameters
        ----------
        model : EIVPolynomialRegressor
            A fitted regressor. From a search or a Pipeline, pass its regressor, with X as that
            regressor sees it.
        X : array-like of shape (n_samples, n_features)
            The readings, and any covariates. A DataFrame's names label the axes.
        y : array-like of shape (n_samples,)
            The response.
        x_sd, y_sd : float or array-like of shape (n_samples,), optional
            The error bars to draw. Without `x_sd`, those of the model's error law are drawn.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, a new figure.

        Returns
        -------
        CurveDisplay
            The display, already drawn.
        """
        check_instance("model", model, EIVPolynomialRegressor)
        check_is_fitted(model)
        fitted, units = model._curve, model._curve.units
        points = read_for_plot(model, X, y, ErrorBars(x_sd, y_sd), model._schema)
        grid = np.linspace(points.w.min(), points.w.max(), 200)
        at = units.standard_w(grid), np.zeros((len(units.z_whitening), len(grid)))
        curve = fitted.predict(*at)
        effect = units.y_scale * fitted.coef[fitted.degree + 1 :] @ units.standard_z(points.z)
        return cls(
            x=points.w,
            y=points.y - effect,
            grid=grid,
            curve=curve,
            band=curve[:, None] + np.outer(fitted.half_width(*at, "pointwise", 0.95), [-1, 1]),
            least_squares=fitted.predict(*at, fitted.least_squares),
            x_sd=points.x_sd,
            y_sd=points.y_sd,
            x_label=points.x_name,
            y_label=points.y_name + (", at mean covariates" if len(points.z) else ""),
            curve_label=f"Corrected fit (degree {fitted.degree})",
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, a new figure.

        Returns
        -------
        CurveDisplay
            This object, with its artists.
        """
        ax = axes_or_new(ax)
        self.ax_, self.figure_ = ax, ax.figure
        self._draw_points(ax)
        (self.line_,) = ax.plot(
            self.grid, self.curve, color=BLUE, linewidth=2, label=self.curve_label, zorder=5
        )
        self.band_ = ax.fill_between(
            self.grid,
            *self.band.T,
            color=BLUE,
            alpha=0.25,
            linewidth=0,
            label="95% pointwise band",
            zorder=3,
        )
        (self.least_squares_line_,) = ax.plot(
            self.grid, self.least_squares, "--", color=VERMILION, label="Least squares", zorder=4
        )
        # The readings reach further than the true x, and out there a polynomial can run away.
        low, high = np.min(self.y), np.max(self.y)
        bottom, top = ax.get_ylim()
        if high > low:
            ax.set_ylim(
                max(bottom, low - 0.25 * (high - low)), min(top, high + 0.25 * (high - low))
            )
        label_axes(ax, self.x_label, self.y_label)
        ax.legend(loc=self._emptiest_corner(), fontsize="small")
        return self

    def _draw_points(self, ax: Any) -> None:
        count, self.errorbar_ = len(self.x), None
        label = "Data"
        if self.x_sd is not None or self.y_sd is not None:
            some = slice(None, None, -(-count // _MANY_ROWS))
            x_sd, y_sd = (None if sd is None else sd[some] for sd in (self.x_sd, self.y_sd))
            self.errorbar_ = ax.errorbar(
                self.x[some],
                self.y[some],
                y_sd,
                x_sd,
                "none",
                ecolor=GREY,
                elinewidth=0.6,
                alpha=float(np.clip(6 / np.sqrt(count), 0.15, 0.6)),
                zorder=1,
            )
            label = "Data, ±1 sd" + ("" if count <= _MANY_ROWS else " on a subset")
        self.scatter_ = ax.scatter(
            self.x,
            self.y,
            s=float(np.clip(200 / np.sqrt(count), 2, 16)),
            color="0.35",
            linewidths=0,
            label=label,
            rasterized=count > _MANY_ROWS,
            zorder=2,
        )

    def _emptiest_corner(self) -> str:
        """Choose quickly: matplotlib's own search is slow on many points, and warns of it."""
        right = self.x > (np.min(self.x) + np.max(self.x)) / 2
        upper = self.y > (np.min(self.y) + np.max(self.y)) / 2
        if len(self.x) <= _MANY_ROWS:
            return "best"
        corners = ("lower left", "lower right", "upper left", "upper right")
        return corners[int(np.argmin(np.bincount(right + 2 * upper, minlength=4)))]
