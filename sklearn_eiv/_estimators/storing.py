"""Turns a finished fit into a regressor's attributes."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from .._estimation.fit import Fit
from .._estimation.likelihood.posterior import likely_outliers
from .._estimation.protocol import HeldBack
from .._estimation.spline.estimator import SplineFit
from .._inference.estimate import Estimate
from .._intake.judges.fit_checks import Verdict
from .._intake.reading.columns import Layout
from .._intake.reading.quantities import beyond_floats
from .._intake.reading.training import Intake
from .._kernels.algebra import total
from .._model.design import Design
from .._results.fitted_curve import FittedCurve
from .._results.fitted_spline import FittedSpline
from .._results.summary import NEARLY_ALL
from .._warnings import warn
from .base import StoredEstimator

_Regressor = TypeVar("_Regressor", bound=StoredEstimator)
_CUBIC = 3
# The facts that are attributes too, where the method has them.
_OF_SOME_METHODS = {"chi_square", "reduced_chi_square", "bar_scale", "log_likelihood"}


def store_fit(regressor: _Regressor, intake: Intake, fit: Fit, verdict: Verdict) -> _Regressor:
    """Give a regressor the attributes of a polynomial's fit, all at once."""
    curve, layout = _polynomial_of(intake, fit, verdict), intake.schema.layout
    order, units = layout.term_order(curve.degree), curve.units
    highest = f"the coefficient of x^{curve.degree}"
    if cause := beyond_floats(highest, units.w_scale, -curve.degree, units.y_scale):
        warn(f"{cause} Until then coef_ and the summary lack it, though predictions are right.")
    coefficients = curve.user_coefficients(fit.estimate.coef)[order]
    attributes = {
        "intercept_": float(coefficients[0]) + 0.0,
        "coef_": coefficients[1:],
        "term_names_": np.array(layout.term_names(curve.degree)[1:], dtype=object),
        "covariance_": curve.user_covariance()[order[:, None], order],
        "polynomial_": curve.polynomial(),
        "correction_": fit.correction if intake.corrected else 0.0,
    }
    attributes |= {f"{name}_": curve.facts[name] for name in _OF_SOME_METHODS & curve.facts.keys()}
    regressor._replace_fit(intake.schema, _of_any_curve(intake, curve) | attributes)
    return regressor


def store_spline(
    regressor: _Regressor, intake: Intake, fit: SplineFit, verdict: Verdict
) -> _Regressor:
    """Give a regressor those of a spline's."""
    shown = {"smoothing": fit.smoothing, "effective_df": fit.effective_df}
    curve = FittedSpline(
        **_fields(intake, intake.sample.units.design(_CUBIC), fit.estimate, verdict),
        x_range=(float(fit.basis.knots[0]), float(fit.basis.knots[-1])),
        facts=_facts(intake) | shown | {"correction": float(intake.corrected)},
        basis=fit.basis,
        marks=fit.marks,
        law=fit.law,
        chosen=fit.chosen,
    )
    attributes = {
        "coef_": curve.user_coefficients(fit.estimate.coef)[_CUBIC + 1 :],
        "term_names_": np.array(intake.schema.layout.exact_names, dtype=object),
        **{f"{name}_": value for name, value in shown.items()},
    }
    schema = intake.schema.with_span(intake.sample.raw.law)
    regressor._replace_fit(schema, _of_any_curve(intake, curve) | attributes | {"_schema": schema})
    return regressor


def _of_any_curve(intake: Intake, curve: FittedCurve) -> dict[str, Any]:
    return {
        "_curve": curve,
        "_schema": intake.schema,
        "error_variance_": intake.reading_variance,
        "reliability_": intake.reliabilities[0],
        "residual_variance_": max(curve.estimate.scatter.variance, 0.0) * curve.units.y_scale**2,
    }


def _fields(intake: Intake, design: Design, estimate: Estimate, verdict: Verdict) -> dict[str, Any]:
    """Return the fields that every kind of `FittedCurve` fills alike."""
    sample, (confounded,) = intake.sample, intake.confounded.nonzero()
    return {
        "degree": design.degree,
        "units": sample.units,
        "estimate": estimate,
        "size": sample.size,
        "notes": tuple(verdict.notes),
        "degenerate": verdict.degenerate,
        "confounded": tuple(k and design.n_curve + k - 1 for k in confounded.tolist()),
    }


def _facts(intake: Intake) -> dict[str, Any]:
    """Return the fields of the summary that describe the data."""
    sample = intake.sample
    design, sampling = sample.design, sample.sampling
    facts: dict[str, Any] = {}
    if sampling.strata is not None:
        facts |= {
            "n_clusters": sampling.n_occupied or None,
            "n_strata": int(sampling.strata.max()) + 1 if sampling.strata.any() else None,
            "_reuses_labels": bool(intake.inputs.study.reused_labels),
            "_shares_readings": sample.sharing > NEARLY_ALL,
        }
    if (design.n_exact or design.n_noisy) and sample.error_variance:
        facts["_partial_reliability"] = intake.partial_reliability
    if sample.raw.relevance is not None:
        facts["_has_wide_bars"] = True
    if sample.raw.survey is not None:
        facts["effective_rows"] = sampling.effective_size
    if design.n_noisy:
        names = intake.schema.layout.variable_names
        facts["reliabilities"] = dict(zip(names[1:], intake.reliabilities[1:], strict=True))
    return facts


def _of_chi_square(fit: Fit) -> dict[str, float]:
    """Return χ² for the bars as they were stated, and their factor if that was estimated."""
    if (chi_square := fit.solution.chi_square) is None:
        return {}
    degrees = fit.sample.residual_degrees
    reduced = chi_square / degrees if degrees > 0 else np.nan
    facts = {"chi_square": chi_square, "reduced_chi_square": reduced}
    return facts if fit.sample.bar_scale is None else facts | {"bar_scale": reduced**0.5}


def _of_likelihood(fit: Fit) -> dict[str, Any]:
    """Return the log-likelihood, and how many rows are limits and how many outliers."""
    if fit.solution.log_likelihood is None:
        return {}
    raw, facts = fit.sample.raw, {"log_likelihood": fit.solution.log_likelihood}
    marks = {} if raw.limit is None else {"n_limits": raw.limit != 0}
    if (is_outlier := likely_outliers(fit.sample, fit.estimate)) is not None:
        marks["n_outliers"] = is_outlier
    return facts | {name: float(total(1.0 * rows, raw.counts)) for name, rows in marks.items()}


def _polynomial_of(intake: Intake, fit: Fit, verdict: Verdict) -> FittedCurve:
    sample, w, facts = fit.sample, intake.spreads[0], _facts(intake) | _of_chi_square(fit)
    facts |= _of_likelihood(fit)
    is_absolute = sample.bar_scale is None
    noise = {"scatter": sample.scatter_sd if is_absolute else None, "absolute_bars": is_absolute}
    curve = FittedCurve(
        **_fields(intake, sample.design, fit.estimate, verdict),
        x_range=sample.units.standard_interval((w.low, w.high)),
        facts=facts,
        options=fit.options._asdict() | noise,
    )
    if fit.held_back is None:
        return curve
    held_back = _names_held_back(intake.schema.layout, curve, fit.held_back)
    return replace(curve, facts=facts | {"_held_back": held_back})


def _names_held_back(layout: Layout, curve: FittedCurve, held_back: HeldBack) -> tuple[str, ...]:
    """Return the terms that lack a notable part of their correction, those that lack most first."""
    degree, (contrasts, _) = curve.degree, curve.user_contrasts
    fractions = held_back.fractions(contrasts[:, layout.term_order(degree)])
    ranked = sorted(zip(fractions[1:], layout.term_names(degree)[1:], strict=True), reverse=True)
    return tuple(name for fraction, name in ranked if fraction > 1 - NEARLY_ALL)
