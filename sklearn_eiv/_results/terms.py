"""A fitted curve's terms, under the user's names: their table, and tests of them."""

from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from scipy import special

from .._inference.estimate import t_multiple
from .._intake.reading.columns import Layout
from . import questions
from .estimates import WaldTestResult
from .fitted_curve import FittedCurve
from .report import read_only
from .summary import MOST_LEVEL_ROWS, Summary


@np.errstate(invalid="ignore")  # The fit has warned of any coefficient that overflows.
def summarise(
    curve: FittedCurve, layout: Layout, confidence_level: float, facts: dict[str, Any]
) -> Summary:
    """Return the table, with `facts` as its further fields."""
    fit = curve.estimate
    order, (contrasts, scales) = curve.term_order(layout), curve.user_contrasts
    std_error, degrees = scales * fit.std_errors(contrasts), fit.degrees(contrasts)[order]
    std_error[list(curve.confounded)] = std_error[fit.are_unseen(contrasts)] = np.nan
    estimate, std_error = curve.user_coefficients(fit.coef)[order] + 0.0, std_error[order]
    margin = t_multiple(confidence_level, degrees) * std_error
    with np.errstate(divide="ignore", invalid="ignore"):
        pvalue = 2 * special.stdtr(degrees, -np.abs(estimate / std_error))
    if others := facts.get("reliabilities"):
        facts["reliabilities"] = {layout.variable_names[0]: facts["reliability"], **others}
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
        n_samples=curve.size,
        notes=curve.notes,
        cov_type=fit.cov_type,
        scatter_interval=questions.scatter_interval(curve, confidence_level),
        term_degrees_of_freedom=read_only(np.where(np.isnan(std_error), np.nan, degrees)),
        _has_intercept=curve.units.constant is None,
        _x_columns=tuple(layout.names[k] for k in layout.variables[0]),
        _folded=tuple(_folded(curve, layout)),
        _first_levels=tuple(
            f"{layout.encoding.names[category.column]} = {category.levels[0]}"
            for category in layout.encoding.categories
        ),
        **facts,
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
    return questions.wald_test(curve, places, null)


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
