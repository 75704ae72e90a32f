"""The table of a fitted regressor's coefficients."""

from dataclasses import dataclass
from typing import Any

from .._typing import Array
from .report import Report, Reported, format_number, format_pvalue, optional_import


@dataclass(frozen=True, repr=False, eq=False)
class Summary(Reported):
    """The coefficients of a fit, with their uncertainty. It prints as a table.

    Attributes
    ----------
    terms : tuple of str
        The intercept, then the entries of `coef_`.
    estimate, std_error, lower, upper, pvalue : ndarray
        For each term. The interval and the two-sided p-value use Student's t.
    least_squares : ndarray
        The coefficients that ignore the error.
    confidence_level : float
        Of the intervals.
    degrees_of_freedom : float
        Of Student's t. It is at most the number of rows less the number of terms, and lower
        where a few rows dominate the sandwich.
    degree : int
        Of the polynomial.
    method : str
        The estimator.
    n_samples : float
        The number of rows, counted by `sample_weight`.
    error_variance, reliability, residual_variance, correction : float
        As on the regressor.
    notes : tuple of str
        Cautions and suggestions.
    """

    terms: tuple[str, ...]
    estimate: Array
    std_error: Array
    lower: Array
    upper: Array
    pvalue: Array
    least_squares: Array
    confidence_level: float
    degrees_of_freedom: float
    degree: int
    method: str
    n_samples: float
    error_variance: float
    reliability: float
    residual_variance: float
    correction: float
    notes: tuple[str, ...]

    def to_frame(self) -> Any:
        """Return the table as a pandas DataFrame, with a row for each term."""
        pandas = optional_import("pandas", "to_frame")
        columns = ("estimate", "std_error", "lower", "upper", "pvalue", "least_squares")
        index = pandas.Index(self.terms, name="term")
        return pandas.DataFrame({name: getattr(self, name) for name in columns}, index=index)

    def _report(self) -> Report:
        level = f"{100 * self.confidence_level:g}%"
        rows = [
            [
                term,
                format_number(self.estimate[k], error),
                format_number(error),
                format_number(self.lower[k], error),
                format_number(self.upper[k], error),
                format_pvalue(self.pvalue[k]),
                format_number(self.least_squares[k], error),
            ]
            for k, (term, error) in enumerate(zip(self.terms, self.std_error, strict=True))
        ]
        facts = [
            ("Rows", f"{self.n_samples:,.10g}"),
            ("Degrees of freedom", f"{self.degrees_of_freedom:,.0f} (effective)"),
            ("Error variance", _with_sd(self.error_variance)),
            ("Reliability", f"{self.reliability:.3f}"),
            ("Residual variance", _with_sd(self.residual_variance)),
        ]
        notes = list(self.notes)
        if self.residual_variance == 0:
            notes.append(
                "The residual variance was cut off at zero: the stated errors account for all "
                "the scatter, or more. That can be chance, or errors that are stated too large."
            )
        if self.correction < 1:
            facts.append(("Correction applied", f"{self.correction:.1%}"))
            notes.append(
                "The data do not support the whole correction at this degree, so it was reduced. "
                "The estimates are then biased and may be unstable, and the residual variance "
                "may be much too large. A lower degree, or method='fourier', may do better."
            )
        return Report(
            f"Polynomial of degree {self.degree}, corrected for error in x (method: {self.method})",
            [
                "term",
                "estimate",
                "std error",
                f"lower {level}",
                f"upper {level}",
                "p-value",
                "least squares",
            ],
            rows,
            facts,
            notes,
        )


def _with_sd(variance: float) -> str:
    return f"{format_number(variance)} (sd {format_number(variance**0.5)})"
