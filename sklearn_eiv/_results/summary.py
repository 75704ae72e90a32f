"""The table of a fitted regressor's coefficients."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._inference.intervals import t_multiple
from .._input.layout import Layout
from .._input.read import Schema
from .._typing import Array
from .description import NEARLY_ALL
from .fitted_curve import FittedCurve
from .questions import WaldTestResult, interval_of_scatter, wald_test_of_places
from .report import (
    Report,
    Reported,
    data_frame,
    format_degrees,
    format_number,
    format_pvalue,
    read_only,
)

_MOST_NAMED = 5
# A category with more terms than this takes one line of the printed table.
MOST_LEVEL_ROWS = 8


@dataclass(frozen=True, repr=False, eq=False)
class Summary(Reported):
    """The coefficients of a fit, with their uncertainty. It prints as a table.

    Attributes
    ----------
    terms : tuple of str
        The intercept, then the entries of `coef_`. A spline has no intercept. It begins with the
        curve's height at the 5% quantile of the true x, where every covariate is 0, and its mean
        slopes between the 5%, 35%, 65% and 95% quantiles.
    estimate, std_error, lower, upper, pvalue : ndarray
        For each term. The interval and the two-sided p-value use Student's t. All but
        the estimate are NaN for a term that the data cannot tell from others, or that one cluster
        alone decides.
    least_squares : ndarray
        The coefficients that ignore the error; for a spline, those of a spline on the readings.
    confidence_level : float
        Of the intervals.
    degrees_of_freedom : float
        Of the design: the rows less the coefficients, or the clusters less the strata. With a
        stated scatter, absolute bars and independent rows it is infinite, unless the covariance is
        the sandwich.
    term_degrees_of_freedom : ndarray
        Of each term's t. It is under the design's where a few rows or clusters decide the term.
    degree : int
        Of the polynomial, or of a spline's pieces.
    method : str
        The estimator.
    n_samples : float
        The number of rows, counted by `sample_weight`.
    error_variance, reliability, residual_variance, correction : float
        As on the regressor.
    notes : tuple of str
        Cautions and suggestions.
    cov_type : str
        The covariance behind every figure: "sandwich", "small-sample", "error bars" or
        "likelihood".
    scatter_interval : (float, float)
        For the root of `residual_variance`. A stated scatter is both ends.
    chi_square, reduced_chi_square : float or None
        Under `method="odr"`, as on the regressor.
    n_clusters, n_strata : int or None
        Of the sampling design.
    effective_rows : float or None
        With survey weights, the number of equally weighted rows that they are worth (Kish).
    reliabilities : dict of str to float, or None
        With noisy covariates, that of x and of each of them.
    smoothing, effective_df : float or None
        Of a spline, as on the regressor.
    bar_scale : float or None
        With `absolute_bars=False`, as on the regressor.
    log_likelihood : float or None
        Under a likelihood, as on the regressor.
    n_limits, n_outliers : float or None
        The rows whose y is only a limit; and under "robust", those that are likely outliers.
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
    scatter_interval: tuple[float, float] | None = None  # Release 0.1.0 stored none.
    chi_square: float | None = None
    reduced_chi_square: float | None = None
    n_clusters: int | None = None
    n_strata: int | None = None
    effective_rows: float | None = None
    reliabilities: dict[str, float] | None = None
    _has_intercept: bool = True
    term_degrees_of_freedom: Array | None = None  # Releases up to 0.2.0 stored none of these.
    _x_columns: tuple[str, ...] = ()
    _partial_reliability: float | None = None
    _reuses_labels: bool = False
    _shares_readings: bool = False
    _held_back: tuple[str, ...] = ()
    _folded: tuple[tuple[str, tuple[str, ...], float], ...] = ()  # name, terms and joint p-value
    _first_levels: tuple[str, ...] = ()
    smoothing: float | None = None
    effective_df: float | None = None
    bar_scale: float | None = None
    log_likelihood: float | None = None
    n_limits: float | None = None
    n_outliers: float | None = None
    _has_wide_bars: bool = False
    _averages_y: bool = False
    _remarks: tuple[tuple[str, str], ...] = ()

    def to_frame(self) -> Any:
        """Return the table as a pandas DataFrame, with a row for each term."""
        columns = ("estimate", "std_error", "lower", "upper", "pvalue", "least_squares")
        return data_frame({name: getattr(self, name) for name in columns}, "term", self.terms)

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
        model = f"Polynomial of degree {self.degree}"
        if self.effective_df is not None:
            model = "Penalised spline"
        if not self._has_intercept:
            model, rows = f"{model} with no intercept", rows[1:]
        for name, terms, pvalue in self._folded:  # One line stands for a long run of levels.
            line = [f"{name} ({len(terms) + 1} levels)", "", "", "", "", format_pvalue(pvalue), ""]
            others = set(terms[1:])
            rows = [line if row[0] == terms[0] else row for row in rows if row[0] not in others]
        naive = "least squares" if self.smoothing is None else "uncorrected"
        header = [
            "term",
            "estimate",
            "std error",
            f"lower {level}",
            f"upper {level}",
            "p-value",
            naive,
        ]

        facts = [*data_facts(self), *self._of_the_covariance()]
        if self.smoothing is not None:
            worth = f"worth {self.effective_df:.1f} coefficients, where a line has 2"
            facts.append(("Smoothing", f"{format_number(self.smoothing)}; the curve is {worth}"))
        facts += [*self._of_the_errors(), *self._of_the_scatter(level)]
        of_a_likelihood = (
            ("Limits", self.n_limits, "{:,.10g} of the rows; least squares takes them as measured"),
            ("Outliers", self.n_outliers, "{:,.10g} of the rows, with a probability over a half"),
            ("Log-likelihood", self.log_likelihood, "{:,.2f}"),
        )
        facts += [(name, form.format(x)) for name, x, form in of_a_likelihood if x is not None]
        title = f"{model}, corrected for error in x (method: {self.method})"
        return Report(title, header, rows, facts, self._notes())

    def _of_the_covariance(self) -> list[tuple[str, str]]:
        how = self.cov_type + (", by cluster" if self.n_clusters else "")
        if self.cov_type == "likelihood":
            how = "the larger of small-sample and the inverse information"
        if self.cov_type == "error bars":
            if self.bar_scale is None:
                return [("Covariance", "from the error bars, taken as known")]
            how = "from the error bars, scaled to the residuals"
            how = "from the scatter, taken as constant" if self.residual_variance else how
        return [("Covariance", how), ("Degrees of freedom", self._degrees())]

    def _degrees(self) -> str:
        def shown(degrees: float) -> str:
            return f"{degrees:,.0f}" if degrees < 1e15 else "infinite"

        whole = shown(self.degrees_of_freedom)
        if self.n_clusters and self.degrees_of_freedom == self.n_clusters - (self.n_strata or 1):
            whole += " (clusters less strata)" if self.n_strata else " (clusters less one)"
        by_term = (
            np.empty(0) if self.term_degrees_of_freedom is None else self.term_degrees_of_freedom
        )
        by_term = by_term[int(not self._has_intercept) :]
        by_term = np.sort(by_term[~np.isnan(by_term)])
        if not len(by_term) or shown(by_term[0]) == shown(self.degrees_of_freedom):
            return whole
        return f"{whole}; by term, {' to '.join(dict.fromkeys(map(shown, by_term[[0, -1]])))}"

    def _of_the_errors(self) -> list[tuple[str, str]]:
        reliability = f"{self.reliability:.3f}"
        if self.reliabilities:
            reliability = ", ".join(f"{v:.3f} for {k}" for k, v in self.reliabilities.items())
        if self._partial_reliability is not None:
            of_x = f" for {next(iter(self.reliabilities))}" if self.reliabilities else ""
            reliability += f"; {self._partial_reliability:.3f}{of_x} given the covariates"
        variance, sd = map(format_number, (self.error_variance, self.error_variance**0.5))
        but = "; the widest bars count for less" * self._has_wide_bars
        facts = [
            ("Error variance", f"{variance} (sd {sd}){but}"),
            ("Reliability", reliability),
        ]
        if self.correction < 1:
            facts.append(("Correction applied", f"{self.correction:.1%}"))
        return facts

    @property
    def _scatter_is_known(self) -> bool:
        return self.scatter_interval is not None and len(set(self.scatter_interval)) == 1

    def _of_the_scatter(self, level: str) -> list[tuple[str, str]]:
        scatter = format_number(self.residual_variance**0.5)
        if self.bar_scale is not None and not self.residual_variance:
            factor = f"{format_number(self.bar_scale)}, the root of the reduced chi-square"
            return [*self._of_chi_square(", stated bars"), ("Factor of the bars", factor)]
        if self._scatter_is_known:
            return [("Scatter (sd)", f"{scatter}, taken as known"), *self._of_chi_square("")]
        if self.scatter_interval is not None:
            lower, upper = map(format_number, self.scatter_interval)
            scatter += f" ({level} interval {lower} to {upper})"
        return [
            ("Residual variance", format_number(self.residual_variance)),
            ("Scatter (sd)", scatter),
            *(self._of_chi_square(", no scatter") if self.bar_scale is None else ()),
        ]

    def _of_chi_square(self, condition: str) -> list[tuple[str, str]]:
        chi_square, reduced = self.chi_square, self.reduced_chi_square
        if chi_square is None or reduced is None or not np.isfinite(chi_square):
            return []
        text = format_number(chi_square)
        if 0 < reduced < np.inf:
            degrees, remarks = chi_square / reduced, f"reduced {format_number(reduced)}"
            # Otherwise its law is not χ².
            if not self.n_clusters and self.effective_rows is None and self.bar_scale is None:
                remarks += f", p-value {format_pvalue(special.chdtrc(degrees, chi_square))}"
            text += f" on {format_degrees(degrees)} ({remarks})"
        return [(f"Chi-square{condition}", text)]

    def _notes(self) -> list[str]:
        notes = list(self.notes)
        if self._folded:
            notes.append(
                "A category of many levels has one line, with the p-value of wald_test for them "
                "all. to_frame() lists each level."
            )
        if self.residual_variance == 0 and not self._scatter_is_known:
            limit = self.scatter_interval and format_number(self.scatter_interval[1])
            notes.append(
                "The scatter cannot be told from zero, since the residuals are no larger than the "
                "stated errors explain."
                + (f" It may still be as large as {limit}." if limit else "")
            )
        if self._held_back or self.correction < NEARLY_ALL:
            notes.append(self._of_the_stabiliser())
        return notes

    def _of_the_stabiliser(self) -> str:
        remedy = "More rows, or a lower degree," if self.degree > 1 else "More rows"
        if not self._held_back:
            return (
                "The data do not support the whole correction, so it was reduced. The estimates "
                f"then keep some of the bias of least squares. {remedy} may do better."
            )
        names = ", ".join(self._held_back[:_MOST_NAMED])
        if len(self._held_back) > _MOST_NAMED:
            names += f" and {len(self._held_back) - _MOST_NAMED} more"
        return (
            "The data determine some terms too poorly to correct them in full, so these were held "
            f"back: {names}. That steadies the curve, but leaves it some of the bias of least "
            "squares. The intervals keep their full width to allow for that, so they may hide a "
            f"real term. {remedy} may do better."
        )


def data_facts(summary: Summary) -> list[tuple[str, str]]:
    """Return the lines that say how the data were read: which column is x, and the design."""
    facts, columns = [], ", ".join(map(repr, summary._x_columns))
    if columns:
        of = "the mean of the replicates" if len(summary._x_columns) > 1 else "column"
        facts.append(("Noisy x", f"{of} {columns}"))
    if summary._averages_y:
        facts.append(("Response y", "the mean of its columns, taken as replicates of one quantity"))
    facts += [("Reference level", level) for level in summary._first_levels]
    facts.append(("Rows", f"{summary.n_samples:,.10g}"))
    if summary.effective_rows is not None:
        facts.append(
            ("Survey weights", f"worth {summary.effective_rows:,.0f} equally weighted rows")
        )
    if summary.n_clusters:
        clauses = {
            ", nested in the strata": summary.n_strata,
            "; a label counts anew in each stratum": summary._reuses_labels,
            "; the rows of each share one reading": summary._shares_readings,
        }
        how = "".join(clause for clause, holds in clauses.items() if holds)
        facts.append(("Clusters", f"{summary.n_clusters:,}{how}"))
    if summary.n_strata:
        how = "" if summary.n_clusters else ", with rows drawn one by one in each"
        facts.append(("Strata", f"{summary.n_strata:,}{how}"))
    return [*facts, *summary._remarks]


# --------------------------------------------------------------------------------------------------
# A fitted curve's terms, under the user's names: their table, and tests of them.


@np.errstate(invalid="ignore")  # The fit has warned of any coefficient that overflows.
def summarise(
    curve: FittedCurve,
    schema: Schema,
    confidence_level: float,
    error_variance: float,
    reliability: float,
    residual_variance: float,
) -> Summary:
    """Return the table, beside the regressor's attributes of these names."""
    fit, rows, layout = curve.estimate, curve.rows, schema.layout
    order, (contrasts, scales) = curve.term_order(layout), curve.user_contrasts
    std_error, degrees = scales * fit.std_errors(contrasts), fit.degrees(contrasts)[order]
    std_error[list(curve.confounded)] = std_error[fit.are_unseen(contrasts)] = np.nan
    estimate, std_error = curve.user_coefficients(fit.coef)[order] + 0.0, std_error[order]
    margin = t_multiple(confidence_level, degrees) * std_error
    with np.errstate(divide="ignore", invalid="ignore"):
        pvalue = 2 * special.stdtr(degrees, -np.abs(estimate / std_error))
    reliabilities = rows.reliabilities and {
        layout.variable_names[0]: reliability,
        **rows.reliabilities,
    }
    return Summary(
        terms=tuple(curve.term_names(layout)),
        estimate=read_only(estimate),
        std_error=read_only(std_error),
        lower=read_only(estimate - margin),
        upper=read_only(estimate + margin),
        pvalue=read_only(pvalue),
        least_squares=read_only(curve.user_coefficients(fit.least_squares)[order]),
        confidence_level=confidence_level,
        degrees_of_freedom=fit.degrees_of_freedom,
        degree=curve.degree,
        method=fit.method,
        n_samples=rows.size,
        error_variance=error_variance,
        reliability=reliability,
        residual_variance=residual_variance,
        correction=curve.correction,
        notes=curve.notes,
        cov_type=fit.cov_type,
        scatter_interval=interval_of_scatter(curve, confidence_level),
        term_degrees_of_freedom=read_only(np.where(np.isnan(std_error), np.nan, degrees)),
        _has_intercept=curve.units.constant is None,
        _x_columns=tuple(layout.names[k] for k in layout.variables[0]),
        _folded=tuple(_folded(curve, layout)),
        _first_levels=tuple(
            f"{layout.names[k]} = {one.levels[0]}"
            for k, one in layout.categories.items()
            if one.skipped or k in layout.multipliers
        ),
        n_clusters=rows.n_clusters,
        n_strata=rows.n_strata,
        effective_rows=rows.effective_rows,
        n_limits=rows.n_limits,
        n_outliers=rows.n_outliers,
        reliabilities=reliabilities or None,
        _partial_reliability=rows.partial_reliability,
        _reuses_labels=rows.reuses_labels,
        _shares_readings=rows.shares_readings,
        _has_wide_bars=rows.has_wide_bars,
        _held_back=curve.held_back,
        _averages_y=schema.averages_y,
        _remarks=rows.remarks,
        **fit.measures,
    )


def named_wald_test(curve: FittedCurve, layout: Layout, asked: dict[str, float]) -> WaldTestResult:
    """Test that the terms or categories of these names have these values."""
    factors = layout.factors(curve.degree)
    pairs = [(term, value) for name, value in asked.items() for term in factors.get(name) or [name]]
    if len(null := dict(pairs)) < len(pairs):
        raise ValueError(f"terms names a category and one of its levels: {list(asked)}. Keep one.")
    places = _places_of(curve, layout, null)
    for name, place in zip(null, places, strict=True):
        if place in curve.confounded:
            raise ValueError(
                f"The term {name!r} is constant or collinear with others, so it cannot be "
                "tested. Drop the redundant columns."
            )
    return wald_test_of_places(curve, places, null)


def _folded(curve: FittedCurve, layout: Layout) -> Iterator[tuple[str, tuple[str, ...], float]]:
    """Yield each factor that has too many terms to print, with those and their joint p-value."""
    for name, terms in layout.factors(curve.degree).items():
        if len(terms) > MOST_LEVEL_ROWS:
            try:
                pvalue = named_wald_test(curve, layout, {name: 0.0}).pvalue
            except ValueError:  # The summary points to wald_test, which says why.
                pvalue = np.nan
            yield name, tuple(terms), pvalue


def _places_of(curve: FittedCurve, layout: Layout, names: Collection[str]) -> list[int]:
    """Return the place, in the design's order, of the one term that has each name."""
    terms = list(zip(curve.term_names(layout), curve.term_order(layout), strict=True))
    terms = terms if curve.units.constant is None else terms[1:]
    counts, places = Counter(term for term, _ in terms), dict(terms)
    for name in names:
        if not counts[name]:
            raise ValueError(f"The model has no term {name!r}. Its terms are {list(places)}.")
        if counts[name] > 1:
            raise ValueError(
                f"The model has {counts[name]} terms named {name!r}. Rename that column of X."
            )
    return [places[name] for name in names]
