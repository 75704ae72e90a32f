"""What the displays add to a row: an arrow if its y is a limit, and a cross if it is an outlier."""

from typing import Any

import numpy as np

from .._results.axes import GREY, VERMILION
from .._results.report import optional_import
from .._typing import Array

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
