"""Opens the pickles of release 0.1.0. No other code knows their layout.

Format 1 named each class where it was defined, private ones too. Those modules are gone, so this
one stands in for them: public classes resolve to today's, and private ones to bags of fields,
which `from_format_1` turns into the plain data of format 2.
"""

import sys
from types import ModuleType
from typing import Any

import numpy as np

_MOVED = {
    "_estimators.fit_test": ["PolynomialFitTest"],
    "_laws.statements": ["LaplaceError", "NormalError", "ReplicateError", "SampledError"],
    "_results.fit_test": ["FitTestResult"],
    "_workflows.display": ["CurveDisplay"],
}
_PRIVATE = {
    "_intake.layout": ["Layout"],
    "_intake.sample": ["Schema"],
    "_laws.empirical": ["DifferenceLaw", "MixtureLaw"],
    "_laws.parametric": ["LaplaceLaw", "NormalLaw"],
    "_math.deconvolution": ["LawOfX"],
    "_math.units": ["Units"],
    "_results.curve": ["FittedCurve"],
}
_UNCHANGED = {
    "DifferenceLaw": ("difference law", ["differences"]),
    "MixtureLaw": ("mixture law", ["centres", "sds", "probabilities", "noise_floor"]),
    "LaplaceLaw": ("laplace law", ["sd"]),
    "NormalLaw": ("normal law", ["sd"]),
    "LawOfX": ("law of x", ["grid", "pdf", "cdf"]),
    "Units": ("units", ["w_centre", "w_scale", "y_centre", "y_scale", "z_centre", "z_whitening"]),
}
# Format 1 did not keep the range of the readings. This many sds stand for it.
_ASSUMED_RANGE = (-3.0, 3.0)


class _Fields:
    """The fields of a private object of format 1."""


def install(package: ModuleType) -> None:
    """Make the modules of format 1 importable."""
    classes = {
        path: {name: getattr(package, name) for name in names} for path, names in _MOVED.items()
    }
    classes |= {
        path: {name: type(name, (_Fields,), {}) for name in names}
        for path, names in _PRIVATE.items()
    }
    for path, members in (dict.fromkeys(("_laws", "_math"), ()) | classes).items():
        module = sys.modules[f"{package.__name__}.{path}"] = ModuleType(
            f"{package.__name__}.{path}"
        )
        vars(module).update(members)
    vars(sys.modules[f"{package.__name__}._warnings"])["ErrorTooLargeWarning"] = package.EIVWarning


def from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a public object in format 2."""
    fields = {name: _converted(value) for name, value in state.items()}
    if "_schema" in fields and "feature_names_in_" in fields:
        fields["_schema"]["labels"] = tuple(fields["feature_names_in_"])
    return fields


def _converted(value: Any) -> Any:
    if not isinstance(value, _Fields):
        return value
    kind, old = type(value).__name__, {name: _converted(v) for name, v in vars(value).items()}
    if kind in _UNCHANGED:
        tag, names = _UNCHANGED[kind]
        return _plain(tag, **{name: old[name] for name in names})
    return {"Layout": _layout, "Schema": _schema, "FittedCurve": _curve}[kind](old)


def _plain(tag: str, **fields: Any) -> dict[str, Any]:
    return {"__stored_as__": tag, **fields}


def _layout(old: dict[str, Any]) -> dict[str, Any]:
    return _plain(
        "layout",
        variables=(old["noisy"],),
        exact=old["exact"],
        multipliers=(),
        names=old["names"],
        y_name=old["y_name"],
        units=(old["unit"],) * len(old["names"]),
    )


def _schema(old: dict[str, Any]) -> dict[str, Any]:
    kept = {name: old[name] for name in ("layout", "correlated", "y_unit")}
    return _plain("schema", errors=(old["error"],), readings=(old["reading"],), **kept)


def _curve(old: dict[str, Any]) -> dict[str, Any]:
    variance, std_error = old["residual_variance"], old["residual_variance_se"]
    degrees = max(old["size"] - len(old["coef"]), 1)
    # The mean squared residual was not kept. For normal residuals, its standard error gives it.
    mean_square = max(std_error * float(np.sqrt(old["size"] / 2)), variance)
    scatter = _plain(
        "scatter",
        variance=variance,
        std_error=std_error,
        mean_square=mean_square,
        most_degrees_of_freedom=degrees,
    )
    estimate = _plain(
        "estimate",
        cov_type="sandwich",
        degrees_of_freedom=old["freedom"],
        scatter=scatter,
        **{name: old[name] for name in ("method", "coef", "covariance", "least_squares")},
    )
    kept = {name: old[name] for name in ("degree", "units", "size", "notes", "degenerate")}
    return _plain(
        "fitted curve", estimate=estimate, x_range=_ASSUMED_RANGE, confounded=(), facts={}, **kept
    )
