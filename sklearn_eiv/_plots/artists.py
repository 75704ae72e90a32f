"""What the displays draw with: rows and their bars, marks, a panel of residuals, and styles."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._input.arrays import name_of
from .._input.read import Schema
from .._results.report import GREY, VERMILION, optional_import
from .._typing import Array, Values

# Past this many rows, the points are drawn as an image and only a few get error bars.
MANY_ROWS = 1000
_BARS_AMONG_MANY = 40
# Up to this many are drawn over the curve, which would hide precise ones.
_FEW_ROWS = 50
# More points than this only darken the cloud, and take long to draw.
_MOST_DRAWN = 30_000
_DARK, _BARS = "0.35", "±1 sd"
_OF_ELLIPSES = {"ecolor": "color", "elinewidth": "linewidth"}


def axis_labels(schema: Schema, y: Any) -> tuple[str, str]:
    """Return the names of x and of y."""
    layout = schema.layout
    names = [layout.names[k] for k in layout.variables[0]]
    x_name = names[0] if len(names) == 1 else f"Mean of {', '.join(names)}"
    return x_name, name_of(y) or layout.y_name


class Dots(NamedTuple):
    """Rows to draw, with any bars."""

    x: Array
    y: Array
    x_sd: Array | None = None
    y_sd: Array | None = None
    xy_corr: Array | None = None
    limit: Array | None = None  # 1 where y is an upper limit, and -1 where it is a lower one

    def take(self, rows: Array) -> Dots:
        """Return some of them."""
        bars = (None if values is None else values[rows] for values in self[2:])
        return Dots(self.x[rows], self.y[rows], *bars)


class Drawn(NamedTuple):
    """The artists of some rows."""

    points: Any
    bars: Any  # or ellipses; None if there are neither
    arrows: list[Any]


def draw_points(
    ax: Any,
    dots: Dots,
    label: str,
    style: Style,
    colours: Any = None,
    name: str = "",
    ellipse_level: float | None = None,
) -> Drawn:
    """Draw the rows. With a `name`, they can be found again by `drawn_before`."""
    count, bars = len(dots.x), None
    many, size = count > MANY_ROWS, float(np.clip(200 / np.sqrt(count), 2, 16))
    height = 7 if count <= _FEW_ROWS else 2
    if dots.x_sd is not None or dots.y_sd is not None:
        some = _sample(count, _BARS_AMONG_MANY if many else count)
        keywords = {
            "color": _DARK,
            "alpha": float(np.clip(5 / np.sqrt(len(some)), 0.15, 1)),
            "zorder": 2.5 if many else height - 1,
            "linewidth": 0.8 if count <= _FEW_ROWS else 0.6,
        }
        bars, kind = _draw_bars(ax, dots.take(some), ellipse_level, keywords | style.errorbar)
        if kind != _BARS:
            size = min(size, 5)  # A larger dot would hide a small ellipse.
        if many:
            bars.set_label(f"{kind}, on {len(some)} rows")
        else:
            label += f", {kind}"
    shown = _sample(count, _MOST_DRAWN)
    keywords = {
        "s": size,
        "color": _DARK if colours is None else colours[shown],
        "alpha": float(np.clip(25 / np.sqrt(len(shown)), 0.12, 1)),
        "linewidth": 0,
        "label": label if count <= _MOST_DRAWN else f"{label} ({len(shown):,} drawn)",
        "rasterized": many,
        "zorder": height,
    }
    if "marker" in style.scatter:  # One such as "+" is all edge.
        del keywords["linewidth"]
    x, y, *_, limit = dots.take(shown)
    points = ax.scatter(x, y, **overlaid(keywords, style.scatter))
    arrows = [] if limit is None else draw_arrows(ax, x, y, limit, keywords)
    points.sklearn_eiv_rows = name, bars, arrows
    points.sklearn_eiv_is_styled = bool(style.scatter)
    return Drawn(points, bars, arrows)


def _draw_bars(
    ax: Any, dots: Dots, level: float | None, keywords: dict[str, Any]
) -> tuple[Any, str]:
    """Return the artist of the bars or the ellipses, and what the legend calls them."""
    x, y, x_sd, y_sd, xy_corr, limit = dots
    if y_sd is not None and limit is not None:  # An arrow takes the bar's place.
        y_sd = np.where(limit, 0, y_sd)
    if x_sd is None or y_sd is None or (xy_corr is None and level is None):
        return ax.errorbar(x, y, y_sd, x_sd, "none", **keywords), _BARS
    radius = 1.0 if level is None else np.sqrt(-2 * np.log1p(-level))  # By χ² on 2 degrees.
    outlines = _ellipses(x, y, radius * x_sd, radius * y_sd, 0.0 if xy_corr is None else xy_corr)
    lines = optional_import("matplotlib.collections", "Plotting").LineCollection
    keywords = {_OF_ELLIPSES.get(name, name): value for name, value in keywords.items()}
    kind = "1-sd ellipses" if level is None else f"{100 * level:g}% ellipses"
    return ax.add_collection(lines(outlines, **keywords)), kind


def drawn_before(ax: Any, name: str) -> Drawn | None:
    """Return the artists of the rows of this name, if the axes hold them."""
    for points in ax.collections if name else ():
        drawn, *others = getattr(points, "sklearn_eiv_rows", [""])
        if drawn == name:
            return Drawn(points, *others)
    return None


def digest(*columns: Array | None) -> str:
    """Return a name for some rows, from their values."""
    return hashlib.sha256(np.concatenate([c for c in columns if c is not None]).data).hexdigest()


def add_legend(ax: Any, points: Any, *more: Any, **options: Any) -> None:
    """Name each kind of artist once: the rows, with a clear dot however faint, and `more` last."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    line = optional_import("matplotlib.lines", "Plotting").Line2D
    dot = line([], [], linestyle="", marker=".", color=_DARK)
    rows = {points.get_label(): points if points.sklearn_eiv_is_styled else dot}
    rows |= {label: each for label, each in entries.items() if each is points.sklearn_eiv_rows[1]}
    last = {each.get_label(): each for each in more}
    entries = rows | {k: each for k, each in entries.items() if k not in rows | last} | last
    entries = {label: each for label, each in entries.items() if not label.startswith("_")}
    legend = ax.legend(entries.values(), entries.keys(), fontsize="small", **options)
    for text in legend.get_texts():
        text.set(parse_math=False, usetex=False)


def emptiest_corner(x: Array, y: Array) -> str:
    """Choose quickly: matplotlib's own search is slow on many points, and warns of it."""
    if len(x) <= MANY_ROWS:
        return "best"
    right, upper = x > (np.min(x) + np.max(x)) / 2, y > (np.min(y) + np.max(y)) / 2
    corners = ("lower left", "lower right", "upper left", "upper right")
    return corners[int(np.argmin(np.bincount(right + 2 * upper, minlength=4)))]


def _sample(count: int, most: int) -> Array:
    """Return the same rows every time. Every k-th row would miss a group that takes turns."""
    if count <= most:
        return np.arange(count)
    return np.random.default_rng(0).choice(count, most, replace=False)


def _ellipses(x: Array, y: Array, x_sd: Array, y_sd: Array, correlation: Values) -> Array:
    """Return outlines that touch each row's ±1 sd box: (rows, vertices, 2)."""
    angle = np.linspace(0, 2 * np.pi, 49)[:, None]
    across = np.cos(angle - np.arccos(np.clip(correlation, -1, 1)))
    return np.stack([x + x_sd * np.cos(angle), y + y_sd * across], axis=-1).swapaxes(0, 1)


# --------------------------------------------------------------------------------------------------
# What the displays add to a row: an arrow if its y is a limit, and a cross if it is an outlier.

# An arrow down from the origin, at a marker's size: its shaft, and then its head.
_ARROW = np.array([(0, 0), (0, -1), (-0.22, -0.65), (0, -1), (0.22, -0.65), (0, -1)]) / 2
_LIMITS = {"Upper limit": 1, "Lower limit": -1}


def draw_arrows(ax: Any, x: Array, y: Array, limit: Array, look: dict[str, Any]) -> list[Any]:
    """Return an artist for each kind of limit. Its arrows point to where y may lie."""
    path, artists = optional_import("matplotlib.path", "Plotting").Path, {}
    shared = {name: look[name] for name in ("alpha", "rasterized", "zorder")}
    for label, sign in _LIMITS.items():
        if (rows := limit == sign).any():
            colour = look["color"] if isinstance(look["color"], str) else look["color"][rows]
            own = {"facecolor": "none", "edgecolor": colour, "linewidth": 0.8, "label": label}
            artists[sign] = ax.scatter(x[rows], y[rows], 30 * look["s"] + 60, **own, **shared)
            key = path(sign * (_ARROW - _ARROW[1] / 2))  # The legend's is centred on its line.
            ax.plot([], [], ls="", marker=key, ms=8, color=GREY, mfc="none", label=label)

    def point(ax: Any) -> None:
        """Turn them over with the axis, as one of magnitudes may be at any time."""
        for sign, artist in artists.items():
            artist.set_paths([path(_ARROW * (-sign if ax.yaxis_inverted() else sign))])

    point(ax)
    ax.callbacks.connect("ylim_changed", point)
    return list(artists.values())


def draw_outliers(ax: Any, x: Array, y: Array, is_outlier: Array | None) -> Any:
    """Return the artist of the crosses, or None if there is none."""
    if is_outlier is None or not np.any(is_outlier):
        return None
    rows, look = np.flatnonzero(is_outlier), {"color": VERMILION, "linewidth": 1.2, "zorder": 8}
    return ax.scatter(x[rows], y[rows], s=45, marker="x", label="Likely outlier", **look)


# --------------------------------------------------------------------------------------------------
# The panel of residuals that goes with a curve too precise to show them.

# Of the height of the two together.
_HEIGHT = 0.3
# Of the range of y: a smaller residual or bar is hidden by its own dot.
_HIDDEN = 0.02


def is_precise(y: Array, residuals: Array, residual_sd: Array) -> bool:
    """Return whether nine rows in ten would show neither a residual nor a bar about the curve."""
    sizes = np.maximum(np.abs(residuals), residual_sd)
    return bool(np.quantile(sizes, 0.9) < _HIDDEN * np.ptp(y))


def panel_of(ax: Any) -> Any:
    """Return the panel that these axes have, or None."""
    panel = getattr(ax, "sklearn_eiv_panel", None)
    return panel if panel in ax.figure.axes else None


def add_panel(ax: Any) -> Any:
    """Give the top of these axes to a panel. They keep their label of x, and stay current."""
    figure, current = ax.figure, ax.figure.gca()
    if (place := ax.get_subplotspec()) is not None:
        upper, lower = place.subgridspec(2, 1, height_ratios=[_HEIGHT, 1 - _HEIGHT], hspace=0.05)
        ax.set_subplotspec(lower)
        panel = figure.add_subplot(upper, sharex=ax)
    else:
        dividers = optional_import("mpl_toolkits.axes_grid1", "Plotting")
        size = f"{_HEIGHT / (1 - _HEIGHT):%}"
        panel = dividers.make_axes_locatable(ax).append_axes("top", size, pad=0.1, sharex=ax)
    panel.tick_params(labelbottom=False)
    panel.xaxis.get_offset_text().set_visible(False)
    panel.set_ylabel("Residual")
    panel.axhline(0, color="black", linewidth=0.8, zorder=3)
    figure.sca(current)
    ax.sklearn_eiv_panel = panel
    return panel


# --------------------------------------------------------------------------------------------------
# The user's Matplotlib keywords, laid over a display's own.

Keywords = Mapping[str, Any] | None


class Style(NamedTuple):
    """The keywords for each kind of artist, under Matplotlib's full names."""

    scatter: dict[str, Any]
    errorbar: dict[str, Any]
    line: dict[str, Any]
    band: dict[str, Any]

    @classmethod
    def of(cls, scatter: Keywords, errorbar: Keywords, line: Keywords, band: Keywords) -> Style:
        """Read the four arguments. An alias such as `lw` would clash with a default's name."""
        cbook, lines, collections = (
            optional_import(f"matplotlib.{name}", "Plotting")
            for name in ("cbook", "lines", "collections")
        )
        kinds = (collections.Collection, lines.Line2D, lines.Line2D, collections.Collection)
        given = dict(zip(cls._fields, (scatter, errorbar, line, band), strict=True))
        for name, keywords in given.items():
            if keywords is not None and not isinstance(keywords, Mapping):
                raise TypeError(
                    f"{name}_kwargs must be a dict of Matplotlib keywords, such as "
                    f"{{'color': 'black'}}; got {keywords!r}."
                )
        pairs = zip(given.values(), kinds, strict=True)
        return cls(*(cbook.normalize_kwargs(dict(each or {}), kind) for each, kind in pairs))


def overlaid(defaults: dict[str, Any], keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords over the defaults. A default `color` would beat any partial one."""
    if keywords.keys() & {"c", "facecolor", "edgecolor"} and "color" in defaults:
        defaults = defaults.copy()
        colour = defaults.pop("color")
        defaults |= {} if "c" in keywords or "color" in keywords else {"facecolor": colour}
    if "edgecolor" in keywords:
        defaults = {name: value for name, value in defaults.items() if name != "linewidth"}
    return defaults | dict(keywords)
