"""The result of a test of fit."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._intake.parameters import check_probability
from .._math.testing.methods import Calibration
from .._typing import Array
from .plotting import BLUE, GREY, VERMILION, axes_or_new, label_axes
from .report import Report, Reported, format_number, read_only


@dataclass(frozen=True, repr=False, eq=False)
class FitTestResult(Reported):
    """The outcome of `PolynomialFitTest.test`. It explains itself when printed.

    Attributes
    ----------
    statistic : float
        The observed statistic, which does not depend on the resamples. Under "hall-ma" it is
        the paper's S, in the units of Y squared; otherwise it has no unit.
    pvalue : float
        (1 + resamples at least as large) / (1 + resamples). NaN if no test was possible.
    null_distribution : ndarray of shape (n_resamples,)
        The statistic of each resample. Empty if no test was possible.
    method : str
        "adaptive", "multiplier" or "hall-ma": the method that ran.
    estimator : EIVPolynomialRegressor
        The fitted null model.
    degree : int
        The degree that was tested.
    n_samples : int
        The number of rows.
    settings : dict
        Under "hall-ma", the `bandwidth`, `support` and law of the `residuals` that were used.
    untestable : str or None
        Why no test was possible.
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

    @classmethod
    def _from_resamples(
        cls, method: str, estimator: Any, n_samples: int, calibration: Calibration, null: Array
    ) -> Self:
        # A resample whose fit broke down counts as extreme, which errs towards caution.
        null[np.isnan(null)] = np.inf
        pvalue = (1 + int(np.count_nonzero(null >= calibration.statistic))) / (1 + len(null))
        null *= calibration.unit
        null.flags.writeable = False
        statistic, degree = calibration.statistic * calibration.unit, int(estimator.degree)
        return cls(
            statistic,
            pvalue,
            null,
            method,
            estimator,
            degree,
            n_samples,
            calibration.settings,
            None,
        )

    @classmethod
    def _without_test(cls, method: str, estimator: Any, n_samples: int, cause: str) -> Self:
        degree = int(estimator.degree)
        return cls(np.nan, np.nan, read_only([]), method, estimator, degree, n_samples, {}, cause)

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
        rank = int(np.floor(alpha * (count + 1) + 1e-9))
        return float(np.sort(self.null_distribution)[-min(rank, count)]) if rank else np.inf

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
        ax.axvline(
            self.statistic, color=VERMILION, linewidth=2, label=f"Observed (p = {self.pvalue:.3g})"
        )
        if np.isfinite(critical := self.critical_value(0.05)):
            ax.axvline(critical, color=GREY, linestyle="--", label="5% critical value")
        label_axes(
            ax, f"Test statistic ({self.method}, degree {self.degree})", "Number of resamples"
        )
        ax.margins(y=0.3)
        ax.legend(framealpha=1)
        return ax

    def _report(self) -> Report:
        title = "Test of fit of a polynomial, with error in x"
        facts = [
            (
                "Null hypothesis",
                f"the mean of Y is a polynomial of degree {self.degree} in the true x",
            ),
            ("Rows", f"{self.n_samples:,}"),
        ]
        if self.untestable:
            facts += [("Method", self.method), ("p-value", "nan")]
            return Report(title, facts=facts, notes=[f"No test was possible: {self.untestable}."])
        count = len(self.null_distribution)
        monte_carlo = np.sqrt(self.pvalue * (1 - self.pvalue) / count)
        lowest = (
            "; the smallest that these resamples allow" if self.pvalue * (count + 1) < 1.5 else ""
        )
        facts += [
            ("Method", f"{self.method}, {count:,} resamples"),
            ("Statistic", format_number(self.statistic)),
            ("p-value", f"{self.pvalue:.3g} (Monte Carlo error {monte_carlo:.2g}{lowest})"),
        ]
        if self.settings:
            low, high = self.settings["support"]
            ends = ", ".join(format_number(end, high - low) for end in (low, high))
            facts += [
                (
                    "Law of X",
                    f"bandwidth {format_number(self.settings['bandwidth'])}, support ({ends})",
                ),
                ("Law of the noise", self.settings["residuals"]),
            ]
        if count < 19:
            verdict = "There are too few resamples to reject at the 5% level."
        elif self.pvalue <= 0.05:
            verdict = f"Degree {self.degree} is rejected at the 5% level."
        else:
            verdict = (
                f"Degree {self.degree} is not rejected at the 5% level; that does not prove it."
            )
        caution = "A rejection can also mean that the stated error has the wrong size or shape."
        return Report(title, facts=facts, notes=[f"{verdict} {caution}"])
