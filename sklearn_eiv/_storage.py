"""The stored form, and every migration from an earlier one.

A pickle names only public classes. It holds a format number and plain data, in which a private
dataclass is a dict of its fields, under the tag that `_classes` gives it. No other file knows of
this. To change such a class, raise `FORMAT` and add a step to `_MIGRATIONS`.
"""

import sys
from dataclasses import fields
from functools import cache
from inspect import signature
from types import ModuleType
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from sklearn import config_context
from sklearn.utils.metadata_routing import MetadataRequest

FORMAT = 4

_TAG = "__stored_as__"
Plain = dict[str, Any]


class Stored:
    """Base of every public class that users may pickle."""

    def __getstate__(self) -> Plain:
        state, requests = _without_requests(vars(self))
        plain = {name: _plain(value) for name, value in state.items()}
        return {"format": FORMAT, "fields": plain, "requests": requests}

    def __setstate__(self, state: Plain) -> None:
        number = state.get("format", 1)
        if number > FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {number}, by a newer "
                f"sklearn_eiv. This version reads formats up to {FORMAT}: upgrade sklearn_eiv."
            )
        # Formats 1 and 2 held scikit-learn's own object for the requests.
        plain, requests = _without_requests(state if number == 1 else state["fields"])
        # An argument or a public field that a later release added takes its default.
        parameters = signature(type(self).__init__).parameters.values()
        plain = {p.name: p.default for p in parameters if p.default is not p.empty} | plain
        for last_format, migration in _MIGRATIONS:
            plain = migration(plain) if number <= last_format else plain
        vars(self).update({name: _rebuilt(value) for name, value in plain.items()})
        with config_context(enable_metadata_routing=True):
            for method, aliases in state.get("requests", requests).items():
                getattr(self, f"set_{method}_request")(**aliases)


@cache
def _classes() -> dict[str, Any]:
    """Return the private classes that are stored, by tag. They import this file, so it waits."""
    from ._errors import empirical, parametric
    from ._inference import intervals
    from ._input import columns, per_row, read, statements
    from ._latent import classes, deconvolution, distribution, posterior
    from ._model import basis, design
    from ._results import fitted_curve

    return {
        "axis": posterior.Axis,
        "bar function": statements.BarFunction,
        "calibrator": distribution.Calibrator,
        "category": columns.Category,
        "difference law": empirical.DifferenceLaw,
        "encoding": columns.Encoding,
        "estimate": intervals.Estimate,
        "fitted curve": fitted_curve.FittedCurve,
        "fitted spline": fitted_curve.FittedSpline,
        "laplace law": parametric.LaplaceLaw,
        "latent classes": classes.LatentClasses,
        "latent law": distribution.LatentLaw,
        "law of x": deconvolution.LawOfX,
        "layout": columns.Layout,
        "mixture law": empirical.MixtureLaw,
        "natural spline": basis.NaturalSpline,
        "normal law": parametric.NormalLaw,
        "relative spread": distribution.RelativeSpread,
        "scatter": intervals.Scatter,
        "schema": read.Schema,
        "shares": intervals.Shares,
        "trend": distribution.Trend,
        "typical bars": per_row.TypicalBars,
        "units": design.Units,
    }


def _plain(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_plain, value))
    if type(value) is Polynomial:
        return {_TAG: "polynomial", "coef": np.asarray(value.coef), "domain": value.domain}
    for tag, kind in _classes().items():
        if type(value) is kind:
            return {_TAG: tag} | {
                one.name: _plain(getattr(value, one.name)) for one in fields(value)
            }
    return value


def _rebuilt(value: Any) -> Any:
    if type(value) is dict and _TAG in value:
        kind = Polynomial if value[_TAG] == "polynomial" else _classes()[value[_TAG]]
        return kind(**{name: _rebuilt(part) for name, part in value.items() if name != _TAG})
    return tuple(map(_rebuilt, value)) if type(value) is tuple else value


def _without_requests(state: Plain) -> tuple[Plain, Plain]:
    """Part the fields from what `set_*_request` left, whose class changes with scikit-learn."""
    kept, requests = {}, {}
    for name, value in state.items():
        if not isinstance(value, MetadataRequest):
            kept[name] = value
            continue
        # The request of a copy that only another request refers to is not yet unpickled.
        for method in ("fit", "score", "transform"):
            if aliases := getattr(getattr(value, method, None), "requests", None):
                requests[method] = dict(aliases)
    return kept, requests


# --------------------------------------------------------------------------------------------------
# Format 1 named each class where it was then defined, private ones too, and held their attributes.

_MODULES_OF_FORMAT_1 = {
    "_estimators.density": "DeconvolutionDensity",
    "_estimators.fit_test": "PolynomialFitTest",
    "_estimators.hall_ma": "HallMaBootstrap",
    "_estimators.regressor": "EIVPolynomialRegressor",
    "_intake.layout": "Layout",
    "_intake.sample": "Schema",
    "_laws.empirical": "DifferenceLaw MixtureLaw",
    "_laws.parametric": "LaplaceLaw NormalLaw",
    "_laws.statements": "LaplaceError NormalError ReplicateError SampledError",
    "_math.deconvolution": "LawOfX",
    "_math.units": "Units",
    "_results.curve": "FittedCurve",
    "_results.fit_test": "FitTestResult",
    "_results.selection": "DegreeSelection",
    "_results.sensitivity": "SensitivityAnalysis",
    "_results.summary": "Summary",
    "_warnings": "EIVWarning ErrorTooLargeWarning",
    "_workflows.display": "CurveDisplay",
}
_UNCHANGED_IN_FORMAT_2 = {
    "DifferenceLaw": ("difference law", "differences"),
    "MixtureLaw": ("mixture law", "centres sds probabilities noise_floor"),
    "LaplaceLaw": ("laplace law", "sd"),
    "NormalLaw": ("normal law", "sd"),
    "LawOfX": ("law of x", "grid pdf cdf"),
    "Units": ("units", "w_centre w_scale y_centre y_scale z_centre z_whitening"),
}


class _Attributes:
    """Those of a private object of format 1."""


def answer_to_old_names(package: ModuleType) -> None:
    """Let pickle find today's public classes, and bags of attributes, where format 1 had them."""
    public = vars(package) | {"ErrorTooLargeWarning": package.EIVWarning}
    for path, names in _MODULES_OF_FORMAT_1.items():
        for part in (path.partition(".")[0], path):
            module = sys.modules.setdefault(f"{package.__name__}.{part}", ModuleType(part))
        for name in names.split():
            setattr(module, name, public.get(name) or type(name, (_Attributes,), {}))


def _from_format_1(state: Plain) -> Plain:
    state = {name: _tagged(value) for name, value in state.items()}
    if "_schema" in state and "feature_names_in_" in state:
        state["_schema"]["labels"] = tuple(state["feature_names_in_"])
    return state


def _tagged(value: Any) -> Any:
    if not isinstance(value, _Attributes):
        return value
    kind, old = type(value).__name__, {name: _tagged(part) for name, part in vars(value).items()}

    def plain(tag: str, kept: str, **new: Any) -> Plain:
        return {_TAG: tag} | {name: old[name] for name in kept.split()} | new

    if kind in _UNCHANGED_IN_FORMAT_2:
        return plain(*_UNCHANGED_IN_FORMAT_2[kind])
    if kind == "Layout":
        units, variables = (old["unit"],) * len(old["names"]), (old["noisy"],)
        return plain(
            "layout", "exact names y_name", variables=variables, multipliers=(), units=units
        )
    if kind == "Schema":
        errors, readings = (old["error"],), (old["reading"],)
        return plain("schema", "layout correlated y_unit", errors=errors, readings=readings)
    variance, std_error = old["residual_variance"], old["residual_variance_se"]
    scatter = {
        _TAG: "scatter",
        "variance": variance,
        "std_error": std_error,
        # This was not kept. For normal residuals, the standard error gives it.
        "mean_square": max(std_error * float(np.sqrt(old["size"] / 2)), variance),
        "most_degrees_of_freedom": max(old["size"] - len(old["coef"]), 1),
    }
    estimate = plain("estimate", "method coef covariance least_squares", scatter=scatter)
    estimate |= {"cov_type": "sandwich", "degrees_of_freedom": old["freedom"]}
    curve = plain("fitted curve", "degree units size notes degenerate", estimate=estimate)
    # Nor was the range of the readings. Three sds stand for it.
    return curve | {"x_range": (-3.0, 3.0), "confounded": (), "facts": {}}


# Each step, after the last format that needs it.
_MIGRATIONS = [(1, _from_format_1)]
