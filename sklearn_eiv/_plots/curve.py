"""The plot of a fitted curve."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from .._estimators.base import CurveRegressor, fitted_parts, read_rows
from .._estimators.wrappers import unwrap
from .._input.layout import Layout
from .._input.parameters import check_flag, check_probability
from .._input.per_row import Data, RowArguments
from .._input.samples import lacking_bars
from .._kernels.ordering import with_exact_ties
from .._model.rows import Points, Rows
from .._model.variance import row_variances
from .._results.report import GREY, PALETTE, axes_or_new, label_axes, optional_import
from .._storage import Stored
from .._typing import Array
from .._warnings import warn
from .artists import (
    Dots,
    Keywords,
    Style,
    add_legend,
    add_panel,
    axis_labels,
    digest,
    draw_outliers,
    draw_points,
    drawn_before,
    emptiest_corner,
    is_precise,
    overlaid,
    panel_of,
)

# Marks the curves that the axes already hold, so that the next takes other colours.
_CURVE, _STYLES = "corrected-curve", ("-", "-.", ":")


class _Pen(NamedTuple):
    """How one of the curves is drawn."""

    which: Any  # its index in the display's arrays
    line: dict[str, Any]
    naive_colour: str
    naive_label: str


class CurveDisplay(Stored):
    """The data, their error bars, the corrected curve with its band, and least squares.

    Build one with `from_estimator`. With covariates, the curves are drawn at their means, and
    each point is moved there too, by the fitted effect of its own covariates. With
    interactions there is a curve for each level of a group, or for the 10th, 50th and 90th
    percentiles of a continuous covariate, to the nearest of which each point is moved. A spline is
    drawn over the range of the true x, beside the spline that ignores the error.

    Parameters
    ----------
    x, y : ndarray of shape (n_samples,)
        The points.
    grid, curve, least_squares : ndarray of shape (n_grid,)
        True values of x, and the two fits there. With groups, the fits and the band have a
        leading axis for them.
    band : ndarray of shape (n_grid, 2)
        The pointwise interval of the curve.
    x_sd, y_sd : ndarray of shape (n_samples,), optional
        The error bars.
    x_label, y_label, curve_label : str
        The labels of the axes and of the curve, as plain text.
    xy_corr : ndarray of shape (n_samples,), optional
        The correlation of the errors, which are then drawn as ellipses.
    groups : ndarray of shape (n_samples,), optional
        The number of each point's curve.
    group_labels : sequence of str, optional
        The name of each curve.
    confidence_level : float, default=0.95
        Of the bands.
    prediction_band : ndarray of shape (n_grid, 2), optional
        The interval for a new Y at each true x.
    residuals, residual_sd : ndarray of shape (n_samples,), optional
        Each y less the curve at its reading, and the sd that the bars on both axes give to that.
    limit : ndarray of shape (n_samples,), optional
        1 where y is an upper limit, -1 where it is a lower one, and otherwise 0. A limit is drawn
        with an arrow. Least squares takes it as measured.
    is_outlier : ndarray of shape (n_samples,), optional
        The rows to cross out: after method="robust", those that are more likely outliers than not.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where the plot is.
    residual_ax_ : matplotlib Axes or None
        The panel of residuals.
    scatter_, errorbar_, identity_line_ : matplotlib artists
        The points, their bars, and the line y = x. A part that is not drawn is None.
    arrows_ : list of matplotlib artists
        One for the upper limits and one for the lower, where there are any.
    outliers_ : matplotlib artist or None
        The crosses.
    line_, band_, prediction_band_, least_squares_line_ : matplotlib artists
        The other parts. With groups, each is a list.

    Examples
    --------
    >>> from sklearn_eiv import CurveDisplay, EIVPolynomialRegressor, NormalError
    >>> from sklearn_eiv import make_eiv_regression
    >>> X, y = make_eiv_regression(100, x_sd=0.5, random_state=0)
    >>> model = EIVPolynomialRegressor(2, NormalError(sd=0.5)).fit(X, y)
    >>> CurveDisplay.from_estimator(model, X, y).line_.get_label()
    'Corrected fit (degree 2)'
    """

    _naive_label, _rows = "Least squares", ""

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
        xy_corr: Array | None = None,
        groups: Array | None = None,
        group_labels: Sequence[str] = (),
        confidence_level: float = 0.95,
        prediction_band: Array | None = None,
        residuals: Array | None = None,
        residual_sd: Array | None = None,
        limit: Array | None = None,
        is_outlier: Array | None = None,
    ) -> None:
        self.x, self.y, self.x_sd, self.y_sd = x, y, x_sd, y_sd
        self.grid, self.curve, self.band, self.least_squares = grid, curve, band, least_squares
        self.x_label, self.y_label, self.curve_label = x_label, y_label, curve_label
        self.xy_corr, self.groups, self.group_labels = xy_corr, groups, group_labels
        self.confidence_level, self.prediction_band = confidence_level, prediction_band
        self.residuals, self.residual_sd = residuals, residual_sd
        self.limit, self.is_outlier = limit, is_outlier

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        X: ArrayLike,
        y: ArrayLike,
        *,
        x_sd: ArrayLike | None = None,
        y_sd: ArrayLike | None = None,
        ax: Any = None,
        confidence_level: float = 0.95,
        plot_least_squares: bool = True,
        plot_prediction_band: bool = False,
        plot_identity: bool = False,
        plot_residuals: bool | None = None,
        ellipse_level: float | None = None,
        scatter_kwargs: Keywords = None,
        errorbar_kwargs: Keywords = None,
        line_kwargs: Keywords = None,
        band_kwargs: Keywords = None,
        **error_bars: Any,
    ) -> Self:
        """Plot a fitted regressor with its data.

        Parameters
        ----------
        model : EIVPolynomialRegressor or EIVSplineRegressor
            A fitted regressor. Inside a Pipeline or a search, it is drawn in the units that it
            sees.
        X : array-like of shape (n_samples, n_features)
            The readings, and any covariates. A DataFrame's names label the axes.
        y : array-like of shape (n_samples,)
            The response.
        x_sd, y_sd : float or array-like of shape (n_samples,), optional
            The error bars to draw. Without `x_sd`, those of the model's error distribution are
            drawn. They are multiplied by any `bar_scale_`.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, a new figure. On the axes of an earlier display the curve
            takes the next colour and style. If the rows are the same, they are not drawn again,
            and `least_squares_line_` is hidden.
        confidence_level : float, default=0.95
            Of the bands.
        plot_least_squares, plot_prediction_band, plot_identity, plot_residuals : bool, optional
            As for `plot`.
        ellipse_level : float, optional
            As for `plot`.
        scatter_kwargs, errorbar_kwargs, line_kwargs, band_kwargs : dict, optional
            As for `plot`.
        **error_bars : array-like
            Any other keywords of `fit`. `xy_corr` or `error_cov` gives ellipses, limits give
            arrows, and weights set the covariates' means. The band is the fit's, so it already has
            the design.

        Returns
        -------
        CurveDisplay
            The display, already drawn.
        """
        model, X, y = unwrap(model, X, y)
        level = check_probability("confidence_level", confidence_level)
        bars = error_bars | {"x_sd": x_sd, "y_sd": y_sd}
        data = Data(X, y, RowArguments.of("CurveDisplay.from_estimator", bars))
        values, rows = curve_values(model, data, level)
        display = cls(**values)
        display._naive_label, display._rows = model._curve.labels[1], rows
        return display.plot(
            ax,
            plot_least_squares=plot_least_squares,
            plot_prediction_band=plot_prediction_band,
            plot_identity=plot_identity,
            plot_residuals=plot_residuals,
            ellipse_level=ellipse_level,
            scatter_kwargs=scatter_kwargs,
            errorbar_kwargs=errorbar_kwargs,
            line_kwargs=line_kwargs,
            band_kwargs=band_kwargs,
        )

    def plot(
        self,
        ax: Any = None,
        *,
        plot_least_squares: bool = True,
        plot_prediction_band: bool = False,
        plot_identity: bool = False,
        plot_residuals: bool | None = None,
        ellipse_level: float | None = None,
        scatter_kwargs: Keywords = None,
        errorbar_kwargs: Keywords = None,
        line_kwargs: Keywords = None,
        band_kwargs: Keywords = None,
    ) -> Self:
        """Draw the display. The view holds the whole of every band.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, a new figure.
        plot_least_squares : bool, default=True
            Whether to draw the fit that ignores the error.
        plot_prediction_band : bool, default=False
            Whether to draw the band of the scatter, which holds a new Y at a true x.
        plot_identity : bool, default=False
            Whether to draw the line y = x, as for a comparison of two methods.
        plot_residuals : bool, optional
            Whether to give the top of the axes to a panel of residuals. By default a new figure
            gets one if the points are too close to the curve to be told from it.
        ellipse_level : float, optional
            Draw the bars as ellipses that hold the true point with this probability. By default
            only correlated bars are ellipses, which reach one sd and hold 39%.
        scatter_kwargs, errorbar_kwargs, line_kwargs, band_kwargs : dict, optional
            Matplotlib keywords for the points, their bars, the curve and its band.

        Returns
        -------
        CurveDisplay
            This object, with its artists.
        """
        style = Style.of(scatter_kwargs, errorbar_kwargs, line_kwargs, band_kwargs)
        shows_naive = check_flag("plot_least_squares", plot_least_squares)
        prediction = self._needed("plot_prediction_band", plot_prediction_band, "prediction_band")
        if prediction and np.array_equal(np.asarray(self.prediction_band), self.band):
            raise ValueError(
                "plot_prediction_band needs a scatter or a y_error, or one y_sd for all rows. This "
                "fit has none, so that band would be the curve's own."
            )
        identity, level = check_flag("plot_identity", plot_identity), self._level(ellipse_level)
        has_panel = self._has_panel(plot_residuals, ax)
        self.ax_ = ax = axes_or_new(ax)
        self.figure_ = ax.figure

        pens = self._pens(style)
        to_rgba = optional_import("matplotlib.colors", "Plotting").to_rgba
        colours = np.array([to_rgba(pen.line["color"]) for pen in pens])
        is_new = self._draw_rows(style, colours, level)
        parts = [self._draw_curve(pen, style, prediction, shows_naive, is_new) for pen in pens]
        artists: Iterable[Any] = (
            parts[0] if self.groups is None else map(_listed, zip(*parts, strict=True))
        )
        self.line_, self.band_, self.prediction_band_, self.least_squares_line_ = artists
        self.identity_line_ = self._draw_identity() if identity else None
        self.residual_ax_ = (panel_of(ax) or add_panel(ax)) if has_panel else None
        if has_panel:
            self._draw_residuals(pens, style, colours, prediction)

        ax.autoscale()
        label_axes(ax, self.x_label, self.y_label)
        add_legend(ax, self.scatter_, *self._keys(parts[0]), loc=emptiest_corner(self.x, self.y))
        return self

    def _needed(self, option: str, value: Any, *arrays: str) -> bool:
        """Return a flag, and refuse one that asks for what the display was not given."""
        if check_flag(option, value) and any(getattr(self, name) is None for name in arrays):
            raise ValueError(
                f"{option} needs {' and '.join(arrays)}, which this display lacks. Pass them to "
                "it, or build it again with from_estimator."
            )
        return bool(value)

    def _level(self, ellipse_level: Any) -> float | None:
        if ellipse_level is None:
            return None
        self._needed("ellipse_level", True, "x_sd", "y_sd")
        return check_probability("ellipse_level", ellipse_level)

    def _has_panel(self, asked: bool | None, ax: Any) -> bool:
        if asked is not None:
            return self._needed("plot_residuals", asked, "residuals", "residual_sd")
        if self.residuals is None or self.residual_sd is None:
            return False
        if ax is not None:  # The user's layout is not ours to change.
            return panel_of(ax) is not None
        return is_precise(self.y, self.residuals, self.residual_sd)

    def _pens(self, style: Style) -> list[_Pen]:
        """Return one for each group. A later curve on the same axes differs in print too."""
        if self.groups is not None:
            colours = np.resize(PALETTE, len(self.group_labels))
            return [
                _Pen(k, {"color": colour, "label": label} | style.line, colour, self._naive_label)
                for k, (colour, label) in enumerate(zip(colours, self.group_labels, strict=True))
            ]
        taken = sum((line.get_gid() or "").startswith(_CURVE) for line in self.ax_.get_lines())
        colour, naive_colour = np.roll(PALETTE, -2 * taken)[:2]
        held = self.ax_.get_legend_handles_labels()[1]
        label, naive_label = (
            f"{name}, no. {taken + 1}" if name in held else name
            for name in (self.curve_label, self._naive_label)
        )
        own = {"gid": f"{_CURVE}-{taken}", "linestyle": _STYLES[taken % len(_STYLES)]}
        line = {"color": colour, "label": label} | own | style.line
        return [_Pen(np.s_[...], line, naive_colour, naive_label)]

    def _draw_rows(self, style: Style, colours: Array, level: float | None) -> bool:
        """Draw the rows, and return True; unless the axes hold them, and no other look is asked."""
        name = self._rows if self.groups is None else ""
        is_plain = not (style.scatter or style.errorbar or level)
        earlier = drawn_before(self.ax_, name) if is_plain else None
        dots = Dots(self.x, self.y, self.x_sd, self.y_sd, self.xy_corr, self.limit)
        by_group = None if self.groups is None else colours[self.groups]
        self.scatter_, self.errorbar_, self.arrows_ = earlier or draw_points(
            self.ax_, dots, "Data", style, by_group, name, level
        )
        self.outliers_ = draw_outliers(self.ax_, self.x, self.y, self.is_outlier)
        return not earlier

    def _draw_curve(
        self, pen: _Pen, style: Style, prediction: bool, shows_naive: bool, is_new: bool
    ) -> tuple[Any, ...]:
        """Return the artists of one curve, its two bands, and least squares."""
        (line,) = self.ax_.plot(self.grid, self.curve[pen.which], **{"zorder": 5} | pen.line)
        bands, naive = self._draw_bands(self.ax_, pen, style, prediction, 0.0), None
        if shows_naive:
            named = is_new and self.groups is None
            (naive,) = self.ax_.plot(
                self.grid,
                self.least_squares[pen.which],
                "--",
                color=pen.naive_colour,
                label=pen.naive_label if named else "_",
                visible=is_new,
                zorder=4,
            )
        return line, *bands, naive

    def _draw_bands(
        self, ax: Any, pen: _Pen, style: Style, prediction: bool, less: Array | float
    ) -> tuple[Any, Any]:
        """Return the artists of the curve's band and the prediction band, moved down by `less`."""

        def drawn(band: Array, kind: str, alpha: float, keywords: dict[str, Any]) -> Any:
            label = f"{100 * self.confidence_level:g}% {kind} band"
            own = {"color": pen.line["color"], "alpha": alpha, "linewidth": 0, "label": label}
            ends = band[pen.which].T - less
            return ax.fill_between(self.grid, *ends, **overlaid(own | {"zorder": 3}, keywords))

        narrow = drawn(self.band, "pointwise", 0.25, style.band)
        if not prediction or self.prediction_band is None:
            return narrow, None
        return narrow, drawn(self.prediction_band, "prediction", 0.1, {})

    def _draw_identity(self) -> Any:
        ends, look = self.grid[[0, -1]], {"color": "black", "linewidth": 1, "zorder": 4}
        return self.ax_.plot(ends, ends, ":", label="y = x", **look)[0]

    def _draw_residuals(
        self, pens: list[_Pen], style: Style, colours: Array, prediction: bool
    ) -> None:
        """Draw them in their curve's colour, since the panel may hold those of several."""
        sd = self.residual_sd if np.any(self.residual_sd) else None
        dots = Dots(self.x, np.asarray(self.residuals), y_sd=sd, limit=self.limit)
        by_row = colours[np.zeros(len(self.x), int) if self.groups is None else self.groups]
        draw_points(self.residual_ax_, dots, "Residuals", style, by_row)
        draw_outliers(self.residual_ax_, dots.x, dots.y, self.is_outlier)
        for pen in pens:
            self._draw_bands(self.residual_ax_, pen, style, prediction, self.curve[pen.which])

    def _keys(self, parts: tuple[Any, ...]) -> list[Any]:
        """Return the legend's last entries. Those that serve several curves are grey."""
        _, *bands, naive = parts
        patches, lines = (
            optional_import(f"matplotlib.{k}", "Plotting") for k in ("patches", "lines")
        )
        is_shared = self.groups is not None or self.line_.get_gid() != f"{_CURVE}-0"
        if not is_shared:
            return [artist for artist in (*bands, naive) if artist is not None]
        keys = [
            patches.Patch(color=GREY, alpha=band.get_alpha(), linewidth=0, label=band.get_label())
            for band in bands
            if band is not None
        ]
        if self.groups is not None and naive is not None:
            keys.append(lines.Line2D([], [], linestyle="--", color=GREY, label=self._naive_label))
        return keys


def _listed(artists: tuple[Any, ...]) -> list[Any] | None:
    return None if artists[0] is None else list(artists)


# --------------------------------------------------------------------------------------------------
# The numbers that a `CurveDisplay` draws.

_N_GRID = 200


def curve_values(model: CurveRegressor, data: Data, level: float) -> tuple[dict[str, Any], str]:
    """Return the display's arguments, and a name for its rows."""
    fitted, schema = fitted_parts(model)

    sample, inputs = read_rows(model, data, needs="nothing")
    rows, (x_label, y_label) = sample.raw, axis_labels(schema, data.y)
    levels = choose_groups(rows, schema.layout)
    grid = np.linspace(*fitted.drawn_range(rows.w), _N_GRID)

    def along_the_grid(point: Points) -> dict[str, Array]:
        points = _along(point, grid)
        curve = fitted.predict(points)
        pointwise = fitted.half_width(points, "pointwise", level)
        prediction = fitted.half_width(points, "prediction", level, schema.sd_in_predictions(curve))
        return {
            "curve": curve,
            "band": curve[:, None] + np.outer(pointwise, [-1, 1]),
            "prediction_band": curve[:, None] + np.outer(prediction, [-1, 1]),
            "least_squares": fitted.predict(points, fitted.estimate.least_squares),
        }

    each = [along_the_grid(point) for point in levels.points]
    curves = {k: np.array([one[k] for one in each]) for k in each[0]} if levels.labels else each[0]
    residuals, moved = rows.y - fitted.predict(rows), rows.y.copy()
    if len(fitted.design) > len(fitted.design.basis):
        for k, point in enumerate(levels.points):
            if (own := levels.groups == k).any():
                moved[own] = residuals[own] + fitted.predict(_along(point, rows.w[own]))
    sd = np.sqrt(np.broadcast_to(rows.law.variance_at(rows.w), len(rows)))
    is_outlier = None
    if not (lacking := lacking_bars(schema, inputs, with_y=True)):
        is_outlier = fitted.estimate.likely_outliers(sample)
    elif fitted.estimate.has_outliers:
        warn(
            f"The plot marks no outliers, since that takes each row's bars: pass {lacking[0]}= as "
            "in fit."
        )
    values = {
        "x": rows.w,
        "y": moved,
        "grid": grid,
        "x_sd": sd if sd.any() else None,
        "y_sd": rows.y_sd,
        "x_label": x_label,
        "y_label": y_label + (f", at {levels.moved_to}" if levels.moved_to else ""),
        "curve_label": fitted.labels[0],
        "xy_corr": inputs.bars.correlations.get((0, len(inputs.variables))),
        "groups": levels.groups if levels.labels else None,
        "group_labels": levels.labels,
        "confidence_level": level,
        "residuals": residuals,
        "residual_sd": fitted.units.y_scale
        * row_variances(sample, fitted.estimate.coef, 0.0) ** 0.5,
        "limit": rows.limit,
        "is_outlier": is_outlier,
    }
    # Covariates move the points by each fit's own amount, but they are the same rows.
    return values | curves, digest(rows.w, rows.y, sd, rows.y_sd, rows.limit)


def _along(point: Points, x: Array) -> Points:
    """Return the covariates of one point at each of these x."""
    z, v, c = (
        np.broadcast_to(values, (len(values), len(x))) for values in (point.z, point.v, point.c)
    )
    return Points(x, z, v, c)


# --------------------------------------------------------------------------------------------------
# The values of the covariates at which a plot draws its curves.

_MOST_CURVES = 8
_QUANTILES = (0.1, 0.5, 0.9)


class Groups(NamedTuple):
    """A point for each curve, and the curve that each row belongs to."""

    points: list[Points]
    groups: Array
    labels: list[str]  # empty for a single curve
    moved_to: str  # for the label of Y, if the rows are not drawn at their own covariates


def choose_groups(rows: Rows, layout: Layout) -> Groups:
    """Return each combination of the groups; with none, three values of the first interaction."""
    places, origins = layout.multiplier_places, layout.origins
    weights = rows.stands_for
    z, v = (values @ weights / weights.sum() for values in (rows.z, rows.v))
    c = np.array([with_exact_ties(column) for column in rows.c])
    varied = [k for k, column in enumerate(c) if len(np.unique(column)) <= _MOST_CURVES]
    values, groups = np.empty((0, 1)), np.zeros(len(rows), dtype=int)
    while varied:
        values, groups = np.unique(c[varied], axis=1, return_inverse=True)
        if values.shape[1] <= _MOST_CURVES:
            break
        varied.pop()
    moves = ["mean covariates"] * (len(z) + len(v) > max(len(varied), len(rows.c) > 0))
    if len(rows.c) and not varied:
        moves.insert(0, f"the nearest {layout.multiplier_names[0]} drawn")
        varied, values = [0], np.quantile(rows.c[:1], _QUANTILES, axis=1).T
        groups = np.abs(rows.c[0] - values.T).argmin(axis=0)

    # Of a category with too many levels, the rest are drawn together, in their own proportions.
    drawn = dict.fromkeys(int(origins[places[k]]) for k in varied)
    rest = [p for p in places if origins[p] in drawn]
    points, labels = [], []
    for group, level in enumerate(values.T):
        at, own = z.copy(), weights * (groups.ravel() == group)
        at[rest] = (rows.z @ own)[rest] / (own.sum() or 1)
        at[[places[k] for k in varied]] = level
        points.append(Points(np.zeros(1), at[:, None], v[:, None], at[places, None]))
        labels.append(", ".join(_describe(layout, column, at) for column in drawn))
    return Groups(points, groups.ravel(), labels if varied else [], " and ".join(moves))


def _describe(layout: Layout, column: int, z: Array) -> str:
    """Return the value that one of the user's columns has at these exact covariates."""
    name, values = layout.names[column], z[layout.places_of(column)]
    if column not in layout.categories:
        return f"{name} = {values[0]:.4g}"
    fractions = np.r_[[1 - values.sum()] * layout.categories[column].skipped, values]
    level = layout.categories[column].levels[fractions.argmax()]
    return f"{name} = {level if np.isclose(fractions.max(), 1) else 'any other'}"
