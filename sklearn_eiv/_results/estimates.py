"""Answers to questions about a fitted curve."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._kernels.memory import IN_PARTS, require_room
from .._typing import Array
from .report import Report, Reported, data_frame, format_number, format_pvalue

# A longer table is cut in the middle when it is shown.
_MOST_SHOWN = 30


@dataclass(frozen=True, repr=False, eq=False)
class Estimates(Reported):
    """Quantities that follow from a fit, with their uncertainty. It prints as a table.

    Attributes
    ----------
    estimate, std_error, lower, upper : ndarray of shape (n_estimates,)
        For each quantity. An interval for an x may be lopsided or unbounded.
    confidence_level : float
        Of the intervals.
    quantity : str
        What was estimated.
    """

    estimate: Array
    std_error: Array
    lower: Array
    upper: Array
    confidence_level: float
    quantity: str
    _shared: Array  # a root of the covariance that comes from the fit
    _own: Array  # the sd that each quantity has besides
    _labels: Array | None = None  # of the rows that were asked about, if they had any
    _notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.estimate)

    @property
    def covariance(self) -> Array:
        """The covariance of the estimates, of shape (n_estimates, n_estimates). Built on demand."""
        require_room("covariance", (len(self), len(self)), 3, IN_PARTS)
        return self._shared @ self._shared.T + np.diag(self._own**2)

    def to_frame(self) -> Any:
        """Return the table as a pandas DataFrame, with a row for each quantity."""
        columns = ("estimate", "std_error", "lower", "upper")
        frame = data_frame({name: getattr(self, name) for name in columns})
        return frame if self._labels is None else frame.set_axis(self._labels)

    def _report(self) -> Report:
        if not len(self):
            return Report(self.quantity, notes=["There is none in the range of the data."])
        shown = range(len(self))
        if len(self) > _MOST_SHOWN:
            rows = [
                *map(self._row, shown[:5]),
                ["...", "", "", "", ""],
                *map(self._row, shown[-5:]),
            ]
        else:
            rows = list(map(self._row, shown))
        level = f"{100 * self.confidence_level:g}%"
        header = ["", "estimate", "std error", f"lower {level}", f"upper {level}"]
        return Report(self.quantity, header, rows, notes=self._notes)

    def _row(self, k: int) -> list[str]:
        error = self.std_error[k]
        estimate, lower, upper = (
            format_number(v[k], error) for v in (self.estimate, self.lower, self.upper)
        )
        return [str(k), estimate, format_number(error), lower, upper]


@dataclass(frozen=True, repr=False, eq=False)
class WaldTestResult(Reported):
    """The outcome of `EIVPolynomialRegressor.wald_test`.

    Attributes
    ----------
    statistic : float
        b' C⁻¹ b, where b is the terms' coefficients less their null values, and C is their
        block of `covariance_`.
    pvalue : float
        From an F distribution that allows for how few rows or clusters stand behind C. The printed
        result gives F and its degrees of freedom. For one term it is the summary's p-value.
    terms : tuple of str
        The terms that were tested.
    """

    statistic: float
    pvalue: float
    terms: tuple[str, ...]
    _null_values: tuple[float, ...] = ()  # Releases up to 0.2.0 tested only zeros.
    _f: tuple[float, float] | None = None  # F, and its second degrees of freedom

    def to_frame(self) -> Any:
        """Return a pandas DataFrame with one row: the `terms`, `statistic` and `pvalue`."""
        return data_frame(
            {name: [getattr(self, name)] for name in ("terms", "statistic", "pvalue")}
        )

    def _report(self) -> Report:
        null = f"every one of these is zero: {', '.join(self.terms)}"
        if any(self._null_values):
            pairs = zip(self.terms, self._null_values, strict=True)
            null = ", ".join(f"{term} = {value:.10g}" for term, value in pairs)
        facts = [
            ("Null hypothesis", null),
            ("Statistic", format_number(self.statistic)),
            *self._of_f(),
            ("p-value", format_pvalue(self.pvalue)),
        ]
        return Report("Wald test", facts=facts)

    def _of_f(self) -> list[tuple[str, str]]:
        if self._f is None:
            return []
        value, degrees = self._f
        shown = f"{degrees:.1f}".removesuffix(".0") if degrees < 1e15 else "infinite"
        return [
            ("F", f"{format_number(value)} on {len(self.terms)} and {shown} degrees of freedom")
        ]
