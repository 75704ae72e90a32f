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

FORMAT = 5

_TAG = "__stored_as__"
Plain = dict[str, Any]


class Stored:
    """Base of every public class that users may pickle."""

    def __getstate__(self) -> Plain:
        state, requests = _without_requests(vars(self))
        return {"format": FORMAT, "fields": _plain(state), "requests": requests}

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
        vars(self).update(_rebuilt(plain))
        with config_context(enable_metadata_routing=True):
            for method, aliases in state.get("requests", requests).items():
                getattr(self, f"set_{method}_request")(**aliases)


@cache
def _classes() -> dict[str, Any]:
    """Return the private classes that are stored, by tag. They import this file, so it waits."""
    from ._errors import dependent, empirical, parametric, variance_function
    from ._estimation import likelihood, noise, odr, solution, spline
    from ._inference import intervals
    from ._input import dependent_statements, layout, read, typical_bars
    from ._latent import calibrator, deconvolution, distribution, marginal, trend
    from ._model import basis, design
    from ._results import description, fitted_curve

    return {
        "bar function": dependent_statements.BarFunction,
        "calibrator": calibrator.Calibrator,
        "category": layout.Category,
        "description": description.Description,
        "difference law": empirical.DifferenceLaw,
        "estimate": solution.Estimate,
        "estimate by distance": odr.DistanceEstimate,
        "estimate by likelihood": likelihood.LikelihoodEstimate,
        "estimate of a spline": spline.SplineEstimate,
        "fitted curve": fitted_curve.FittedCurve,
        "fitted spline": fitted_curve.FittedSpline,
        "laplace law": parametric.LaplaceLaw,
        "latent law": distribution.LatentLaw,
        "law of x": deconvolution.LawOfX,
        "layout": layout.Layout,
        "log bar": trend.LogBar,
        "marginal": marginal.Marginal,
        "mixture law": empirical.MixtureLaw,
        "natural spline": basis.NaturalSpline,
        "noise": noise.Noise,
        "normal law": parametric.NormalLaw,
        "options": solution.Options,
        "relative spread": trend.RelativeSpread,
        "scatter": intervals.Scatter,
        "sd of counts": dependent.SdOfCounts,
        "sd table": dependent.SdTable,
        "schema": read.Schema,
        "shares": intervals.Satterthwaite,
        "squares": variance_function.Squares,
        "trend": trend.Trend,
        "typical bars": typical_bars.TypicalBars,
        "units": design.Units,
    }


def _plain(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_plain, value))
    if type(value) is dict:
        return {key: _plain(part) for key, part in value.items()}
    if type(value) is Polynomial:
        return {_TAG: "polynomial", "coef": np.asarray(value.coef), "domain": value.domain}
    for tag, kind in _classes().items():
        if type(value) is kind:
            return {_TAG: tag} | {
                one.name: _plain(getattr(value, one.name)) for one in fields(value)
            }
    return value


def _rebuilt(value: Any) -> Any:
    if type(value) is not dict:
        return tuple(map(_rebuilt, value)) if type(value) is tuple else value
    parts = {key: _rebuilt(part) for key, part in value.items() if key != _TAG}
    return (
        (_classes() | {"polynomial": Polynomial})[value[_TAG]](**parts) if _TAG in value else parts
    )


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


# --------------------------------------------------------------------------------------------------
# Up to format 4, a layout held the model's own columns, with a category's dummies among them. A
# curve held its method's figures and the description of its rows together, in a dict.


def _from_format_4(state: Plain) -> Plain:
    if "_rival_label" in state:
        state["_naive_label"] = state.pop("_rival_label")
    if "_calibrator" in state:
        state["_calibrator"] = state["_calibrator"] | {
            "law": _as_classes(state["_calibrator"]["law"])
        }
    if "_schema" not in state:
        return state
    schema, curve = dict(state["_schema"]), state.get("_curve")
    # The arguments that a fit did not record are taken to be as they now stand.
    options = {"weighting": "uniform", "stabilize": True, "cov_type": "auto", "scatter": None}
    options = {name: state.get(name, value) for name, value in options.items()}
    options |= curve.get("options", {}) if curve else {}
    is_polynomial = curve is not None and curve[_TAG] == "fitted curve"
    of_y = dict(schema.get("bar_functions", ())).get(-1)
    schema |= {
        "layout": _on_the_users_columns(schema["layout"], schema.pop("labels", None) is not None),
        "errors": tuple(map(_with_its_old_meaning, schema["errors"])),
        "y_error": of_y and of_y["statement"],
        "degree": curve["degree"] if curve and is_polynomial else 1,
        "has_intercept": not curve or curve["units"].get("constant") is None,
        "scatter": options["scatter"],
        "bar_scale": schema.get("bar_scale"),
    }
    state["_schema"] = schema
    if curve:
        state["_curve"] = _with_its_own_estimate(dict(curve), options, state.get("correction_"))
    return state


def _with_its_old_meaning(error: Any) -> Any:
    """Return a statement. The samples of an error used to leave its mean in the readings."""
    if (samples := getattr(error, "samples", None)) is None:
        return error
    return type(error)((samples - samples.mean()) * np.sqrt(1 - 1 / len(samples)))


def _on_the_users_columns(old: Plain, is_labelled: bool) -> Plain:
    encoding = old.get("encoding") or {"names": old["names"], "sources": (), "categories": ()}
    sources = dict(encoding["sources"])
    categories = {
        one["column"]: {
            name: part for name, part in one.items() if name not in ("column", "listed")
        }
        for one in encoding["categories"]
    }
    in_sources = {int(k) for places in sources.values() for k in np.ravel(places)}
    kept = [k for k in range(len(encoding["names"])) if k not in in_sources]
    widths = [len(categories[k]["levels"][1:]) if k in categories else 1 for k in kept]
    origins = np.repeat(kept, widths).tolist()
    variables = tuple(tuple(origins[place] for place in places) for places in old["variables"])
    units = dict(zip(origins, old["units"], strict=True))
    return {
        _TAG: "layout",
        "names": encoding["names"],
        "is_labelled": is_labelled,
        "units": tuple(map(units.get, range(len(encoding["names"])))),
        "variables": variables,
        "exact": tuple(k for k in kept if not any(k in columns for columns in variables)),
        "multipliers": tuple(dict.fromkeys(origins[place] for place in old["multipliers"])),
        "categories": categories,
        "sources": sources,
        "y_name": old["y_name"],
    }


def _with_its_own_estimate(curve: Plain, options: Plain, correction: float | None) -> Plain:
    facts = {name.removeprefix("_"): value for name, value in curve.pop("facts").items()}
    estimate = dict(curve["estimate"])
    estimate["satterthwaite"] = estimate.pop("shares", None)
    classes, method = estimate.pop("classes", None), estimate["method"]
    own = (
        "chi_square",
        "reduced_chi_square",
        "bar_scale",
        "log_likelihood",
        "smoothing",
        "effective_df",
    )
    estimate |= {name: facts.pop(name) for name in own if name in facts}
    estimate["is_weighted"] = (
        method not in ("moments", "fourier") or options["weighting"] != "uniform"
    )
    if method == "odr":
        estimate[_TAG] = "estimate by distance"
    elif classes is not None:
        estimate |= {_TAG: "estimate by likelihood", **_as_a_law(classes)}
    elif curve[_TAG] == "fitted spline":
        estimate |= {
            _TAG: "estimate of a spline",
            "law": _as_classes(curve.pop("law")),
            "of_slopes": estimate["covariance"],
            "chosen": curve.pop("chosen"),
        }
    curve["correction"] = facts.pop("correction", correction)
    curve["held_back"] = facts.pop("held_back", ())
    curve["rows"] = {_TAG: "description", "size": curve.pop("size"), **facts}
    kept = {name: options[name] for name in ("stabilize", "weighting", "cov_type")}
    return curve | {"estimate": estimate, "options": {_TAG: "options", **kept}}


# --------------------------------------------------------------------------------------------------
# Up to format 4 there were two laws of X: a log density at knots, and a likelihood's own classes.


def _as_classes(old: Plain) -> Plain:
    """Return the first as eight classes to a knot, and as many more as its tails need."""
    knots, (centre, unit), trend = (
        old["knots"],
        map(old["axis"].get, ("centre", "unit")),
        old["trend"],
    )
    beyond = np.cumsum(np.r_[np.full(100, 0.04 / 8), np.geomspace(0.04 / 8, 0.1, 60)])
    places = np.r_[
        knots[0] - beyond[::-1],
        np.linspace(knots[0], knots[-1], 8 * len(knots) - 7),
        knots[-1] + beyond,
    ]
    centres = centre + unit * np.sinh(np.sinh(places[np.abs(places) < 5]))
    places = places[np.abs(places) < 5]
    logs, tilt = (np.interp(places, knots, old[name]) for name in ("log_density", "tilt"))
    logs += np.log(np.gradient(centres)) - 30 * np.abs(places - places.clip(knots[0], knots[-1]))

    # The trend was linear in the bar, as a log is over a huge unit.
    (low, high), huge = trend["usual_sds"], 1e12
    scales = np.ones(len(trend["coef"]))
    scales[len(scales) - len(trend["bends"]) - 1] = huge
    trend = {
        _TAG: "trend",
        "bars": ({_TAG: "log bar", "is_of_y": False, "low": low, "high": high, "unit": huge},),
        "indices": (trend["index"] * scales[: len(trend["index"])])[None],
        "bends": trend["bends"][None],
        "coef": trend["coef"] * scales,
        "root": trend["root"] * scales[:, None] * 0.39 * unit,
    }
    return _law(trend, (old["spread"],), centres, np.array([logs, tilt]), old["usual_trends"])


def _as_a_law(old: Plain) -> Plain:
    """Return a likelihood's fields. It gains tails of next to no weight, for far readings."""
    is_usual, tilts = ~old["is_outlier"], old["tilts"]
    centres, logs = old["centres"][is_usual], old["log_weights"]
    beyond, odds = np.array([1, 10, 1000]), np.exp(logs[~is_usual][:1] - logs[0]).sum()
    centres = np.r_[
        centres[0] - (centres[1] - centres[0]) * beyond[::-1],
        centres,
        centres[-1] + (centres[-1] - centres[-2]) * beyond,
    ]
    logs = np.vstack([logs, np.zeros((2, len(logs))), tilts])[:, is_usual]
    logs = np.pad(logs, ((0, 0), (3, 3)), "edge")
    logs[0, np.r_[:3, -3:0]] -= 30
    none = np.zeros(1 + len(tilts))
    trend = {_TAG: "trend", "bars": (), "coef": none, "root": none[:, None]}
    return {
        "law": _law(trend, (), centres, logs, np.zeros(2)),
        "outlier_fraction": float(odds / (1 + odds)),
        "outlier_variance": old["outlier_variance"],
    }


def _law(trend: Plain, spreads: tuple[Plain, ...], centres: Any, logs: Any, usual: Any) -> Plain:
    own = {"trend": trend, "spreads": spreads, "centres": centres, "log_weights": logs}
    return {_TAG: "latent law", "is_shifted": True, "usual_trends": usual, **own}


# Each step, after the last format that needs it.
_MIGRATIONS = [(1, _from_format_1), (4, _from_format_4)]
