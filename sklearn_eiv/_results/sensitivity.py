"""The result of varying the size of the error."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._typing import Array
from .plotting import BLUE, GREY, VERMILION, label_axes
from .report import Report, Reported, format_number, optional_import


@dataclass(frozen=True, repr=False, eq=False)
class SensitivityAnalysis(Reported):
    """The outcome of `sensitivity_analysis`, with an entry for each variance factor.

    Attributes
    ----------
    variance_factors : ndarray of shape (n_factors,)
        What the variance of U was multiplied by.
    error_variances : ndarray of shape (n_factors,)
        The variance of one reading's error that resulted.
    terms : tuple of str
        The intercept, then the entries of `coef_`.
    coefficients, lower, upper : ndarray of shape (n_factors, n_terms)
        The estimates, and their 95% intervals.
    pvalues : ndarray of shape (n_factors,)
        Of the test of fit. NaN where no test was possible.
    corrections : ndarray of shape (n_factors,)
        The share of the correction that was applied.
    too_large : ndarray of shape (n_factors,)
        True where the data cannot hold so large an error, and the other figures mean little.
    """

    variance_factors: Array
    error_variances: Array
    terms: tuple[str, ...]
    coefficients: Array
    lower: Array
    upper: Array
    pvalues: Array
    corrections: Array
    too_large: Array

    def to_frame(self) -> Any:
        """Return the table as a pandas DataFrame, with a row for each factor."""
        pandas = optional_import("pandas", "to_frame")
        names = ["error_variance", *self.terms, "pvalue", "correction", "too_large"]
        columns = [
            self.error_variances,
            *self.coefficients.T,
            self.pvalues,
            self.corrections,
            self.too_large,
        ]
        index = pandas.Index(self.variance_factors, name="variance_factor")
        return pandas.DataFrame(dict(enumerate(columns)), index=index).set_axis(names, axis=1)

    def plot(self, ax: Any = None) -> Any:
        """Draw each coefficient, and the p-value, against the variance of the error.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of them, optional
            One for each term and one more for the p-value; or a single one, for the p-value
            alone. By default, a new figure.

        Returns
        -------
        ndarray of matplotlib.axes.Axes
            The axes that were drawn on.
        """
        n_panels = len(self.terms) + 1
        axes = _new_panels(n_panels) if ax is None else np.ravel(ax)
        if len(axes) not in (1, n_panels):
            raise ValueError(f"ax must be one Axes, or {n_panels} of them; got {len(axes)}.")
        for k, panel in enumerate(axes[:-1]):
            self._draw(
                panel, self.terms[k], self.coefficients[:, k], (self.lower[:, k], self.upper[:, k])
            )
        self._draw(axes[-1], "p-value of the test of fit", self.pvalues)
        axes[-1].axhline(0.05, color=GREY, linestyle="--", label="5% level")
        axes[-1].set_ylim(-0.04, 1.04)
        axes[-1].legend(fontsize="small")
        if len(axes) > 1:
            axes[0].legend(handles=axes[0].collections[:1], fontsize="small")
        return axes

    def _draw(
        self, ax: Any, label: str, values: Array, band: tuple[Array, Array] | None = None
    ) -> None:
        order = np.argsort(self.error_variances)
        possible = order[~self.too_large[order]]
        variances = self.error_variances[possible]
        ax.plot(variances, values[possible], "o-", color=BLUE)
        if band is not None:
            lower, upper = (limit[possible] for limit in band)
            ax.fill_between(
                variances, lower, upper, color=BLUE, alpha=0.2, linewidth=0, label="95% interval"
            )
        if self.too_large.any():
            # Marks along the foot, since the values there would only distort the scale.
            beyond = self.error_variances[self.too_large]
            ax.plot(
                beyond,
                np.full(len(beyond), 0.04),
                "x",
                color=VERMILION,
                transform=ax.get_xaxis_transform(),
                label="Too large for the data",
            )
        label_axes(ax, "Variance of the error in x", label)

    def _report(self) -> Report:
        rows = [
            [
                f"{factor:.4g}",
                format_number(self.error_variances[k]),
                *map(format_number, self.coefficients[k], self.upper[k] - self.lower[k]),
                f"{self.pvalues[k]:.3g}",
                self._remark(k),
            ]
            for k, factor in enumerate(self.variance_factors)
        ]
        notes = []
        if self.too_large.any():
            notes.append(
                "An error marked too large exceeds the scatter of W that the data leave "
                "unexplained, so its row means little."
            )
        header = ["factor", "error variance", *self.terms, "p-value", ""]
        return Report("Sensitivity to the variance of the error in x", header, rows, notes=notes)

    def _remark(self, k: int) -> str:
        if self.too_large[k]:
            return "too large"
        return f"{self.corrections[k]:.1%} corrected" if self.corrections[k] < 1 else ""


def _new_panels(count: int) -> Array:
    pyplot = optional_import("matplotlib.pyplot", "Plotting")
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = pyplot.figure(figsize=(3.3 * columns, 2.9 * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)])
