"""How the displays draw rows: few with their error bars, and many as a cloud."""

import hashlib
from typing import Any

import numpy as np

from .._intake.reading.arrays import name_of
from .._intake.reading.schema import Schema
from .._results.report import optional_import
from .._typing import Array

# Past this many rows, the points are drawn as an image and only a few get error bars.
MANY_ROWS = 1000
_BARS_AMONG_MANY = 40
# Up to this many are drawn over the curve, which would hide precise ones.
_FEW_ROWS = 50
# More points than this only darken the cloud, and take long to draw.
_MOST_DRAWN = 30_000
_DARK = "0.35"


def axis_labels(schema: Schema, y: Any) -> tuple[str, str]:
    """Return the names of x and of y."""
    layout = schema.layout
    names = [layout.names[k] for k in layout.variables[0]]
    x_name = names[0] if len(names) == 1 else f"Mean of {', '.join(names)}"
    return x_name, name_of(y) or layout.y_name


def draw_points(
    ax: Any,
    x: Array,
    y: Array,
    x_sd: Array | None,
    y_sd: Array | None,
    xy_corr: Array | None,
    label: str,
    colours: Any = None,
    name: str = "",
) -> tuple[Any, Any]:
    """Return the artist of the points, and that of their bars or ellipses, if any.

    With a `name`, they can be found again by `drawn_before`.
    """
    count, bars = len(x), None
    many, size = count > MANY_ROWS, float(np.clip(200 / np.sqrt(count), 2, 16))
    height = 7 if count <= _FEW_ROWS else 2
    if x_sd is not None or y_sd is not None:
        some = _sample(count, _BARS_AMONG_MANY if many else count)
        style: dict[str, Any] = {
            "alpha": float(np.clip(5 / np.sqrt(len(some)), 0.15, 1)),
            "zorder": 2.5 if many else height - 1,
            "linewidth": 0.8 if count <= _FEW_ROWS else 0.6,
        }
        if xy_corr is not None and x_sd is not None and y_sd is not None:
            outlines = _ellipses(x[some], y[some], x_sd[some], y_sd[some], xy_corr[some])
            lines = optional_import("matplotlib.collections", "Plotting").LineCollection
            bars = ax.add_collection(lines(outlines, colors=_DARK, **style))
            kind, size = "1-sd ellipses", min(size, 5)  # A larger dot would hide a small one.
        else:
            x_sd, y_sd = (None if sd is None else sd[some] for sd in (x_sd, y_sd))
            bars = ax.errorbar(x[some], y[some], y_sd, x_sd, "none", ecolor=_DARK, **style)
            kind = "±1 sd"
        if many:
            bars.set_label(f"{kind}, on {len(some)} rows")
        else:
            label += f", {kind}"
    shown = _sample(count, _MOST_DRAWN)
    points = ax.scatter(
        x[shown],
        y[shown],
        s=size,
        color=_DARK if colours is None else colours[shown],
        alpha=float(np.clip(25 / np.sqrt(len(shown)), 0.12, 1)),
        linewidths=0,
        label=label if count <= _MOST_DRAWN else f"{label} ({len(shown):,} drawn)",
        rasterized=many,
        zorder=height,
    )
    points.sklearn_eiv_rows = name, bars
    return points, bars


def drawn_before(ax: Any, name: str) -> tuple[Any, Any] | None:
    """Return the artists of the rows of this name, if the axes hold them."""
    for points in ax.collections if name else ():
        drawn, bars = getattr(points, "sklearn_eiv_rows", ("", None))
        if drawn == name:
            return points, bars
    return None


def digest(*columns: Array | None) -> str:
    """Return a name for some rows, from their values."""
    return hashlib.sha256(np.concatenate([c for c in columns if c is not None]).data).hexdigest()


def add_legend(ax: Any, points: Any, *more: Any, **options: Any) -> None:
    """Name each kind of artist once: the rows, with a clear dot however faint, and `more` last."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    line = optional_import("matplotlib.lines", "Plotting").Line2D
    rows = {points.get_label(): line([], [], linestyle="", marker=".", color=_DARK)}
    rows |= {label: each for label, each in entries.items() if each is points.sklearn_eiv_rows[1]}
    last = {each.get_label(): each for each in more}
    entries = rows | {k: each for k, each in entries.items() if k not in rows | last} | last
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


def _ellipses(x: Array, y: Array, x_sd: Array, y_sd: Array, correlation: Array) -> Array:
    """Return outlines that touch each row's ±1 sd box: (rows, vertices, 2)."""
    angle = np.linspace(0, 2 * np.pi, 49)[:, None]
    across = np.cos(angle - np.arccos(np.clip(correlation, -1, 1)))
    return np.stack([x + x_sd * np.cos(angle), y + y_sd * across], axis=-1).swapaxes(0, 1)
