"""The result of varying the size of the error."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._typing import Array
from .axes import BLUE, GREY, VERMILION, label_axes
from .report import Report, Reported, data_frame, format_number, optional_import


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
        Of the test of fit. NaN where no test was possible, and for a regressor.
    corrections : ndarray of shape (n_factors,)
        The fraction of the correction that was applied.
    too_large : ndarray of shape (n_factors,)
        True where the data cannot hold so large an error, and the other figures mean little.
    tested : bool
        Whether the fit was tested too.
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
    tested: bool = True
    _holds_back: bool = False

    def to_frame(self) -> Any:
        """Return the table as a pandas DataFrame, with a row for each factor."""
        names = ["error_variance", *self.terms, "pvalue", "correction", "too_large"]
        names += [f"{term} {end}" for term in self.terms for end in ("lower", "upper")]
        columns = [
            self.error_variances,
            *self.coefficients.T,
            self.pvalues,
            self.corrections,
            self.too_large,
            *np.stack([self.lower.T, self.upper.T], axis=1).reshape(-1, len(self.lower)),
        ]
        frame = data_frame(dict(enumerate(columns)), "variance_factor", list(self.variance_factors))
        return frame.set_axis(names, axis=1)

    def plot(self, ax: Any = None) -> Any:
        """Draw each coefficient, and the p-value, against the variance of the error.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of them, optional
            One for each term and one more for the p-value; or a single one, for the p-value
            alone. A regressor has no p-value, and a single one shows its last term. By default,
            a new figure.

        Returns
        -------
        ndarray of matplotlib.axes.Axes
            The axes that were drawn on.
        """
        n_panels = len(self.terms) + self.tested
        axes = _new_panels(n_panels) if ax is None else np.ravel(ax)
        if len(axes) not in (1, n_panels):
            raise ValueError(f"ax must be one Axes, or {n_panels} of them; got {len(axes)}.")
        for k, panel in enumerate(axes, start=n_panels - len(axes)):
            if k < len(self.terms):
                band = self.lower[:, k], self.upper[:, k]
                self._draw(panel, self.terms[k], self.coefficients[:, k], band)
            else:
                self._draw(panel, "p-value of the test of fit", self.pvalues)
                panel.axhline(0.05, color=GREY, linestyle="--", label="5% level")
                panel.set_ylim(-0.04, 1.04)
        keys: dict[str, Any] = {}
        for panel in axes:
            handles, labels = panel.get_legend_handles_labels()
            keys |= dict(zip(labels, handles, strict=True))
        if ax is None:
            options = {"loc": "outside upper center", "ncols": 3, "frameon": False}
            axes[0].figure.legend(keys.values(), keys.keys(), fontsize="small", **options)
        else:
            axes[-1].legend(keys.values(), keys.keys(), fontsize="small")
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
            ax.vlines(variances, lower, upper, color=BLUE, linewidth=1, label="95% interval")
        # The values there would only distort the scale.
        for variance in self.error_variances[self.too_large]:
            ax.axvline(variance, color=VERMILION, linestyle=":", label="Too large for the data")
        ax.locator_params(axis="x", nbins=4)
        label_axes(ax, "Variance of the error in x", label)

    def _report(self) -> Report:
        rows = []
        for k, factor in enumerate(self.variance_factors):
            width = self.upper[k] - self.lower[k]
            lower, upper = (map(format_number, ends[k], width) for ends in (self.lower, self.upper))
            pvalue = [f"{self.pvalues[k]:.3g}"] * self.tested
            estimates = map(format_number, self.coefficients[k], width)
            variance = format_number(self.error_variances[k])
            rows.append([f"{factor:.4g}", variance, *estimates, *pvalue, self._remark(k)])
            rows.append(["", "", *map("({}, {})".format, lower, upper), *[""] * (1 + self.tested)])
        notes = ["Under each estimate is its 95% interval."]
        if self.too_large.any():
            notes.append(
                "An error marked too large exceeds the scatter of W that the data leave "
                "unexplained, so its row means little."
            )
        if self._holds_back:
            notes.append(
                "Terms that the data determine poorly were held back. Their estimates then hide "
                "how much the error matters, so read the intervals."
            )
        header = ["factor", "error variance", *self.terms, *["p-value"] * self.tested, ""]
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
