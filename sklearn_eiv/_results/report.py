"""One layout for every result, as text and as HTML, and what their plots share."""

import textwrap
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from importlib import import_module
from typing import Any

import numpy as np

from .._storage import Stored

_WIDTH = 88
# No colour is set, so that the notebook's theme, light or dark, decides.
_CELL = "padding:0.15em 0.7em;text-align:{};font-variant-numeric:tabular-nums"


@dataclass(frozen=True)
class Report:
    """A title, a table, labelled facts and closing notes. All of it is plain text."""

    title: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    facts: Sequence[tuple[str, str]] = ()
    notes: Sequence[str] = ()

    def text(self) -> str:
        """Return the report for a terminal."""
        parts = [self.title]
        if self.header:
            table = [self.header, *self.rows]
            widths = [max(map(len, column)) for column in zip(*table, strict=True)]
            lines = [
                "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
                for row in table
            ]
            parts.append("\n".join([lines[0], "-" * max(map(len, lines)), *lines[1:]]))
        if self.facts:
            width = max(len(label) for label, _ in self.facts)
            parts.append("\n".join(f"{label:<{width}}  {value}" for label, value in self.facts))
        parts += [textwrap.fill(note, _WIDTH) for note in self.notes]
        return "\n\n".join(parts)

    def html(self) -> str:
        """Return the report for a notebook, with all text escaped."""
        parts = [f"<p><strong>{escape(self.title)}</strong></p>"]
        if self.header:
            body = "".join(_html_row(row, "td", "right") for row in self.rows)
            head = _html_row(self.header, "th", "right")
            parts.append(f"<table><thead>{head}</thead><tbody>{body}</tbody></table>")
        if self.facts:
            body = "".join(_html_row(fact, "td", "left") for fact in self.facts)
            parts.append(f"<table><tbody>{body}</tbody></table>")
        parts += [f'<p style="max-width:48em">{escape(note)}</p>' for note in self.notes]
        # These classes keep MathJax from reading a column name's dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Reported(Stored, ABC):
    """A result that prints, and shows in a notebook, as its report."""

    @abstractmethod
    def to_frame(self) -> Any:
        """Return the result as a pandas DataFrame."""

    @abstractmethod
    def _report(self) -> Report: ...

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()


def format_number(value: float, precision: float | None = None) -> str:
    """Show four significant digits, or more if an uncertainty `precision` calls for them."""
    digits = 4
    if precision and value and np.isfinite(value) and 0 < precision < np.inf:
        digits = int(np.clip(np.log10(abs(value)) - np.log10(precision) + 3, 4, 15))
    return f"{value:#.{digits}g}".rstrip(".") if value else "0"


def format_pvalue(value: float) -> str:
    """Show a p-value without claiming digits far out in a tail."""
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def format_degrees(count: float) -> str:
    """Show a whole number of degrees of freedom."""
    return f"{count:,.0f} degree{'' if round(count) == 1 else 's'} of freedom"


def read_only(values: Any) -> Any:
    """Return a copy of an array that cannot be written to."""
    array = np.array(values)
    array.flags.writeable = False
    return array


def data_frame(columns: Mapping[Any, Any], index: str = "", labels: Sequence[Any] = ()) -> Any:
    """Return a pandas DataFrame. If `index` names them, its rows have these labels."""
    pandas = optional_import("pandas", "to_frame")
    return pandas.DataFrame(columns, index=pandas.Index(labels, name=index) if index else None)


def optional_import(module: str, purpose: str) -> Any:
    """Import an optional dependency, or say how to get it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"{purpose} needs {package}. Run: pip install {package}") from error


def _html_row(cells: Sequence[str], tag: str, align: str) -> str:
    inner = "".join(
        f'<{tag} style="{_CELL.format(align if k else "left")}">{escape(cell)}</{tag}>'
        for k, cell in enumerate(cells)
    )
    return f"<tr>{inner}</tr>"


# --------------------------------------------------------------------------------------------------
# What the plots share. matplotlib is imported only when one is drawn.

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
