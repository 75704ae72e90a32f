"""The table of a fitted regressor's coefficients."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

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
        For each term. The interval and the two-sided p-value use Student's t. All but
        the estimate are NaN for a term that the data cannot tell from others.
    least_squares : ndarray
        The coefficients that ignore the error.
    confidence_level : float
        Of the intervals.
    degrees_of_freedom : float
        Of Student's t. It is at most the number of rows less the number of terms, and lower
        where a few rows dominate the sandwich. With clusters it is their number less that of the
        strata, and where the covariance comes from the error bars it is infinite.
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
    cov_type : str
        The covariance behind every figure: "sandwich", "small-sample" or "error bars".
    scatter_interval : (float, float) or None
        For the root of `residual_variance`. None if the scatter was stated.
    chi_square, reduced_chi_square : float or None
        Under `method="odr"`, as on the regressor.
    n_clusters, n_strata : int or None
        Of the sampling design.
    effective_rows : float or None
        With survey weights, the number of equally weighted rows that they are worth (Kish).
    reliabilities : dict of str to float, or None
        That of each noisy covariate.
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
    cov_type: str = "sandwich"
    scatter_interval: tuple[float, float] | None = None
    chi_square: float | None = None
    reduced_chi_square: float | None = None
    n_clusters: int | None = None
    n_strata: int | None = None
    effective_rows: float | None = None
    reliabilities: dict[str, float] | None = None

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
            [*self._of_the_design(), *self._of_the_errors(level)],
            self._notes(),
        )

    def _of_the_design(self) -> list[tuple[str, str]]:
        facts = [("Rows", f"{self.n_samples:,.10g}")]
        if self.effective_rows is not None:
            facts.append(
                ("Survey weights", f"worth {self.effective_rows:,.0f} equally weighted rows")
            )
        counts = {"Clusters": self.n_clusters, "Strata": self.n_strata}
        facts += [(label, f"{count:,}") for label, count in counts.items() if count]
        if np.isinf(self.degrees_of_freedom):
            return [*facts, ("Covariance", "from the error bars, taken as known")]
        degrees = f"{self.degrees_of_freedom:,.0f} ({'design' if self.n_clusters else 'effective'})"
        return [*facts, ("Covariance", self.cov_type), ("Degrees of freedom", degrees)]

    def _of_the_errors(self, level: str) -> list[tuple[str, str]]:
        facts = [
            ("Error variance", _with_sd(self.error_variance)),
            ("Reliability", f"{self.reliability:.3f}"),
            *((f"Reliability of {k}", f"{v:.3f}") for k, v in (self.reliabilities or {}).items()),
            ("Residual variance", _with_sd(self.residual_variance)),
        ]
        if self.scatter_interval is not None:
            lower, upper = map(format_number, self.scatter_interval)
            limits = f"{lower} to {upper}" if self.scatter_interval[0] else f"up to {upper}"
            facts.append(
                (
                    "Scatter (sd)",
                    f"{format_number(self.residual_variance**0.5)}; {level} interval {limits}",
                )
            )
        if self.chi_square is not None and self.reduced_chi_square is not None:
            text = format_number(self.chi_square)
            if 0 < self.reduced_chi_square < np.inf:
                degrees = self.chi_square / self.reduced_chi_square
                tail = format_pvalue(special.chdtrc(degrees, self.chi_square))
                reduced = format_number(self.reduced_chi_square)
                text += f" on {degrees:,.0f} degrees of freedom (reduced {reduced}, p-value {tail})"
            facts.append(("Chi-square", text))
        if self.correction < 1:
            facts.append(("Correction applied", f"{self.correction:.1%}"))
        return facts

    def _notes(self) -> list[str]:
        notes = list(self.notes)
        if self.residual_variance == 0 and self.scatter_interval is not None:
            notes.append(
                "The residual variance was cut off at zero: the stated errors account for all "
                "the scatter, or more. That can be chance, or errors that are stated too large."
            )
        if self.correction < 1:
            remedy = "A lower degree, or method='fourier'," if self.degree > 1 else "More rows"
            notes.append(
                "The data do not support the whole correction, so it was reduced. The estimates "
                f"then keep some of the bias of least squares. {remedy} may do better."
            )
        return notes


def _with_sd(variance: float) -> str:
    return f"{format_number(variance)} (sd {format_number(variance**0.5)})"
