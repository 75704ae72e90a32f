"""The plot of a fitted curve."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._estimators.questions import fitted_parts, read_rows
from .._intake.reading.arguments import Data, RowArguments
from .._model.rows import Points
from .._results.axes import GREY, PALETTE, axes_or_new, label_axes
from .._results.report import optional_import
from .._storage import Stored
from .._typing import Array
from .._workflows.wrappers import unwrap
from .levels import choose_levels
from .points import add_legend, axis_labels, digest, draw_points, drawn_before, emptiest_corner

_N_GRID = 200
# The readings reach further than the true x, and out there a polynomial can run away. So the
# view reaches past the points by no more than this fraction of their range.
_OVERSHOOT = 0.25
_BAND = "95% pointwise band"
# Marks the curves that the axes already hold, so that the next takes other colours.
_CURVE, _STYLES = "corrected-curve", ("-", "-.", ":")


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
        The 95% pointwise interval of the curve.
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

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where the plot is.
    scatter_, errorbar_, line_, band_, least_squares_line_ : matplotlib artists
        Its parts. `errorbar_` is None if there are no error bars. With groups, the last three
        are lists.

    Examples
    --------
    >>> from sklearn_eiv import CurveDisplay, EIVPolynomialRegressor, NormalError
    >>> from sklearn_eiv import make_eiv_regression
    >>> X, y = make_eiv_regression(100, x_sd=0.5, random_state=0)
    >>> model = EIVPolynomialRegressor(2, NormalError(sd=0.5)).fit(X, y)
    >>> CurveDisplay.from_estimator(model, X, y).line_.get_label()
    'Corrected fit (degree 2)'
    """

    _rival_label, _rows = "Least squares", ""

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
    ) -> None:
        self.x, self.y, self.x_sd, self.y_sd = x, y, x_sd, y_sd
        self.grid, self.curve, self.band, self.least_squares = grid, curve, band, least_squares
        self.x_label, self.y_label, self.curve_label = x_label, y_label, curve_label
        self.xy_corr, self.groups, self.group_labels = xy_corr, groups, group_labels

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
            The error bars to draw. Without `x_sd`, those of the model's error law are drawn.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, a new figure. On the axes of an earlier display the curve
            takes the next colour and style. If the rows are the same, they are not drawn again,
            and `least_squares_line_` is hidden.
        **error_bars : array-like
            Any other keywords of `fit`. `xy_corr` or `error_cov` gives ellipses, and weights
            set the covariates' means. The band is the fit's, so it already has the design.

        Returns
        -------
        CurveDisplay
            The display, already drawn.
        """
        model, X, y = unwrap(model, X, y)
        fitted, schema = fitted_parts(model)
        arguments = RowArguments.of(
            "CurveDisplay.from_estimator", error_bars | {"x_sd": x_sd, "y_sd": y_sd}
        )
        sample, inputs = read_rows(model, Data(X, y, arguments), needs="nothing")
        rows, (x_label, y_label) = sample.raw, axis_labels(schema, y)
        levels = choose_levels(rows, schema.layout)

        grid = np.linspace(*fitted.drawn_range(rows.w), _N_GRID)
        on_grid = [_along(point, grid) for point in levels.points]
        curve = np.array([fitted.predict(points) for points in on_grid])
        half_width = np.array([fitted.half_width(points, "pointwise", 0.95) for points in on_grid])
        least_squares = np.array(
            [fitted.predict(points, fitted.estimate.least_squares) for points in on_grid]
        )
        moved = rows.y.copy()
        if len(fitted.design) > len(fitted.design.basis):
            moved -= fitted.predict(rows)
            for k, point in enumerate(levels.points):
                if (own := levels.groups == k).any():
                    moved[own] += fitted.predict(_along(point, rows.w[own]))
        sd = np.sqrt(np.broadcast_to(rows.law.variance_at(rows.w), len(rows)))
        which = slice(None) if levels.labels else 0
        display = cls(
            x=rows.w,
            y=moved,
            grid=grid,
            curve=curve[which],
            band=(curve[..., None] + half_width[..., None] * [-1, 1])[which],
            least_squares=least_squares[which],
            x_sd=sd if sd.any() else None,
            y_sd=rows.y_sd,
            x_label=x_label,
            y_label=y_label + (f", at {levels.moved_to}" if levels.moved_to else ""),
            curve_label=fitted.labels[0],
            xy_corr=inputs.bars.correlations.get((0, len(inputs.variables))),
            groups=levels.groups if levels.labels else None,
            group_labels=levels.labels,
        )
        display._rival_label = fitted.labels[1]
        # Covariates move the points by each fit's own amount, but they are the same rows.
        display._rows = digest(rows.w, rows.y, sd, rows.y_sd)
        return display.plot(ax)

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
        earlier = ax.get_ylim() if ax.has_data() else ()
        colours = None if self.groups is None else np.resize(PALETTE, len(self.group_labels))
        name = self._rows if colours is None else ""
        same_rows = drawn_before(ax, name)
        self.scatter_, self.errorbar_ = same_rows or draw_points(
            ax,
            self.x,
            self.y,
            self.x_sd,
            self.y_sd,
            self.xy_corr,
            "Data",
            None if colours is None else colours[self.groups],
            name,
        )
        if colours is None:
            artists, keys = self._draw_beside_others(ax, shows_rival=not same_rows)
        else:
            each = (
                self._draw_curve(ax, k, colour, colour, self.group_labels[k])
                for k, colour in enumerate(colours)
            )
            artists = tuple(map(list, zip(*each, strict=True)))
            keys = _grey_keys(self._rival_label)
        self.line_, self.band_, self.least_squares_line_ = artists

        ax.autoscale()
        reach = _OVERSHOOT * np.ptp(self.y) + (0 if self.y_sd is None else np.median(self.y_sd))
        if reach > 0:
            bottom, top = ax.get_ylim()
            ends = (max(bottom, np.min(self.y) - reach), min(top, np.max(self.y) + reach), *earlier)
            ax.set_ylim(*sorted((min(ends), max(ends)), reverse=bool(bottom > top)))
        label_axes(ax, self.x_label, self.y_label)
        add_legend(ax, self.scatter_, *keys, loc=emptiest_corner(self.x, self.y))
        return self

    def _draw_beside_others(self, ax: Any, shows_rival: bool) -> tuple[tuple[Any, ...], ...]:
        """Return the artists and the legend's last keys. A later curve differs in print too."""
        taken = sum((line.get_gid() or "").startswith(_CURVE) for line in ax.get_lines())
        colour, rival_colour = np.roll(PALETTE, -2 * taken)[:2]
        held = ax.get_legend_handles_labels()[1]
        label, rival_label = (
            f"{name}, no. {taken + 1}" if name in held else name
            for name in (self.curve_label, self._rival_label)
        )
        line, band, rival = self._draw_curve(ax, np.s_[...], colour, rival_colour, label)
        line.set(gid=f"{_CURVE}-{taken}", linestyle=_STYLES[taken % len(_STYLES)])
        rival.set(visible=shows_rival, label=rival_label if shows_rival else "_")
        return (line, band, rival), _grey_keys(self._rival_label)[:1] if taken else (band, rival)

    def _draw_curve(
        self, ax: Any, which: Any, colour: str, rival_colour: str, label: str
    ) -> tuple[Any, ...]:
        """Return the artists of one curve, its band and least squares."""
        unnamed = "" if self.groups is None else "_"
        (line,) = ax.plot(self.grid, self.curve[which], color=colour, label=label, zorder=5)
        band = ax.fill_between(
            self.grid,
            *self.band[which].T,
            color=colour,
            alpha=0.25,
            linewidth=0,
            label=unnamed + _BAND,
            zorder=3,
        )
        (rival,) = ax.plot(
            self.grid,
            self.least_squares[which],
            "--",
            color=rival_colour,
            label=unnamed + self._rival_label,
            zorder=4,
        )
        return line, band, rival


def _grey_keys(rival_label: str) -> tuple[Any, ...]:
    """Return entries of the legend for the bands and the dashed lines of all groups."""
    patches, lines = (optional_import(f"matplotlib.{k}", "Plotting") for k in ("patches", "lines"))
    return (
        patches.Patch(color=GREY, alpha=0.25, linewidth=0, label=_BAND),
        lines.Line2D([], [], linestyle="--", color=GREY, label=rival_label),
    )


def _along(point: Points, x: Array) -> Points:
    """Return the covariates of one point at each of these x."""
    z, v, c = (
        np.broadcast_to(values, (len(values), len(x))) for values in (point.z, point.v, point.c)
    )
    return Points(x, z, v, c)
