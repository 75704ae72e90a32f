"""The result of a test of fit, with its text and its plot."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._diagnostics.support import WRONG_ERROR
from .._input.parameters import check_probability
from .._typing import Array
from .report import (
    BLUE,
    GREY,
    VERMILION,
    Report,
    Reported,
    axes_or_new,
    data_frame,
    format_degrees,
    format_number,
    label_axes,
)
from .summary import data_facts


@dataclass(frozen=True, repr=False, eq=False)
class FitTestResult(Reported):
    """The outcome of `PolynomialFitTest.test`. It explains itself when printed.

    Attributes
    ----------
    statistic : float
        The observed statistic, which does not depend on the resamples. Under "hall-ma" it is
        the paper's S, in the units of Y squared, and under "chi-square" it is χ²; otherwise it
        is on a scale of its own.
    pvalue : float
        (1 + resamples at least as large) / (1 + resamples), or under "chi-square" the tail of
        that distribution. NaN if no test was possible.
    null_distribution : ndarray of shape (n_resamples,)
        The statistic of each resample. Empty if no test was possible.
    method : str
        The method that ran: "adaptive", "multiplier", "hall-ma", "chi-square", or "combined"
        for "auto" with a stated scatter.
    estimator : EIVPolynomialRegressor
        The fitted null model.
    degree : int
        The degree that was tested.
    n_samples : int
        The number of rows.
    settings : dict
        Under "hall-ma", the `bandwidth` (or the number of `moments` matched), the `support` and
        the distribution of the `residuals` that were used. Under "chi-square", its
        `degrees_of_freedom`.
    untestable : str or None
        Why no test was possible.
    other_causes : str
        What else than the curve a rejection could mean, given how the error was stated.
    """

    statistic: float
    pvalue: float
    null_distribution: Array
    method: str
    estimator: Any
    degree: int
    n_samples: int
    settings: dict[str, Any]
    untestable: str | None
    other_causes: str = WRONG_ERROR

    def critical_value(self, alpha: float = 0.05) -> float:
        """Return the value that the statistic must exceed for a p-value of at most `alpha`.

        Parameters
        ----------
        alpha : float, default=0.05
            The level of the test.

        Returns
        -------
        float
            Infinite if there are too few resamples to reject at this level, and NaN if no
            test was possible.
        """
        alpha, count = check_probability("alpha", alpha), len(self.null_distribution)
        if not count:
            return np.nan
        if self.method == "chi-square":
            return float(special.chdtri(self.settings["degrees_of_freedom"], alpha))
        rank = int(np.floor(alpha * (count + 1) + 1e-9))
        return float(np.sort(self.null_distribution)[-min(rank, count)]) if rank else np.inf

    def to_frame(self) -> Any:
        """Return a pandas DataFrame with one row, so that several tests can be stacked."""
        names = ("degree", "method", "n_samples", "statistic", "pvalue")
        return data_frame({name: [getattr(self, name)] for name in names})

    def plot(self, ax: Any = None) -> Any:
        """Draw the null distribution, with the observed statistic and the 5% critical value.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        if self.untestable:
            raise ValueError(
                f"There is nothing to plot, since no test was possible: {self.untestable}."
            )
        ax = axes_or_new(ax)
        values = np.append(self.null_distribution, self.statistic)
        low, high = values.min(), values.max()
        # On a linear axis a long tail, or a strong rejection, would squeeze the rest into one bar.
        logarithmic = low > 0 and high > 4 * np.quantile(self.null_distribution, 0.95)
        spacing = np.geomspace if logarithmic else np.linspace
        bins = spacing(low, max(high, np.nextafter(low, np.inf)), 41)
        ax.hist(
            self.null_distribution, bins, color=BLUE, alpha=0.55, label="Resamples under the null"
        )
        if logarithmic:
            ax.set_xscale("log")
        # The lines stop with the tallest bar, under the legend.
        observed = f"Observed (p = {self.pvalue:.3g})"
        ax.axvline(self.statistic, ymax=0.77, color=VERMILION, linewidth=2, label=observed)
        if np.isfinite(critical := self.critical_value(0.05)):
            ax.axvline(critical, ymax=0.77, color=GREY, linestyle="--", label="5% critical value")
        label_axes(
            ax, f"Test statistic ({self.method}, degree {self.degree})", "Number of resamples"
        )
        ax.margins(y=0.3)
        ax.legend(loc="upper right", fontsize="small", framealpha=1)
        return ax

    def _report(self) -> Report:
        title = "Test of fit of a polynomial, with error in x"
        facts = [
            (
                "Null hypothesis",
                f"the mean of Y is a polynomial of degree {self.degree} in the true x",
            ),
            *self._of_the_null_model(),
            *data_facts(self.estimator.summary()),
        ]
        if self.untestable:
            facts += [("Method", self.method), ("p-value", "nan")]
            return Report(title, facts=facts, notes=[f"No test was possible: {self.untestable}."])
        facts += self._of_chi_square() if self.method == "chi-square" else self._of_resamples()
        if self.method == "hall-ma":
            facts += self._of_the_paper()
        return Report(title, facts=facts, notes=[self._verdict()])

    def _of_the_null_model(self) -> list[tuple[str, str]]:
        """Return the lines that go on from the null hypothesis."""
        schema, clauses = self.estimator._schema, []
        if not schema.has_intercept:
            clauses.append("with no constant term")
        if schema.layout.multiplier_places:
            clauses.append("with coefficients that depend on the columns in interactions")
        if schema.scatter is not None:
            clauses.append(f"with a scatter of {schema.scatter:.10g} beyond the error bars")
        return [("", clause) for clause in clauses]

    def _of_chi_square(self) -> list[tuple[str, str]]:
        return [
            ("Method", f"chi-square, {format_degrees(self.settings['degrees_of_freedom'])}"),
            ("Statistic", format_number(self.statistic)),
            ("p-value", f"{self.pvalue:.3g}"),
        ]

    def _of_resamples(self) -> list[tuple[str, str]]:
        count = len(self.null_distribution)
        monte_carlo = np.sqrt(self.pvalue * (1 - self.pvalue) / count)
        lowest = (
            "; the smallest that these resamples allow" if self.pvalue * (count + 1) < 1.5 else ""
        )
        return [
            ("Method", f"{self.method}, {count:,} resamples"),
            ("Statistic", format_number(self.statistic)),
            ("p-value", f"{self.pvalue:.3g} (Monte Carlo error {monte_carlo:.2g}{lowest})"),
        ]

    def _of_the_paper(self) -> list[tuple[str, str]]:
        low, high = self.settings["support"]
        ends = ", ".join(format_number(end, high - low) for end in (low, high))
        if "moments" in self.settings:
            law = f"matches {self.settings['moments']} moments"
        else:
            law = f"bandwidth {format_number(self.settings['bandwidth'])}"
        return [
            ("Law of X", f"{law}, support ({ends})"),
            ("Law of the noise", self.settings["residuals"]),
        ]

    def _verdict(self) -> str:
        if not np.isfinite(self.critical_value(0.05)):
            return "There are too few resamples to reject at the 5% level."
        if self.pvalue > 0.05:
            return (
                f"Degree {self.degree} is not rejected at the 5% level; that does not prove it. "
                "Few rows, or a large error, can hide a misfit."
            )
        verdict = f"Degree {self.degree} is rejected at the 5% level."
        return (
            f"{verdict} ResidualDisplay shows where it misfits, and EIVSplineRegressor fits a "
            f"curve of any shape. {self.other_causes}"
        )
