"""The panel of residuals that goes with a curve too precise to show them."""

from typing import Any

import numpy as np

from .._results.report import optional_import
from .._typing import Array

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
