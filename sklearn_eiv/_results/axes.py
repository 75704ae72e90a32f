"""What the plots share. matplotlib is imported only when one is drawn."""

from typing import Any

from .report import optional_import

# From Okabe and Ito's palette, which readers with any colour vision can tell apart.
BLUE, VERMILION, GREY = "#0072B2", "#D55E00", "#7F7F7F"
PALETTE = (BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999933")


def axes_or_new(ax: Any) -> Any:
    """Return `ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    pyplot = optional_import("matplotlib.pyplot", "Plotting")
    return pyplot.subplots(figsize=(6.4, 4.2), layout="constrained")[1]


def label_axes(ax: Any, x: str, y: str) -> None:
    """Label the axes with text that is never read as mathtext."""
    ax.set_xlabel(x, parse_math=False, usetex=False)
    ax.set_ylabel(y, parse_math=False, usetex=False)
