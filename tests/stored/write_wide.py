"""Store every kind of object that release 0.1.0 could pickle, with what each answered.

It was run once, under that release, as ``python -m stored.write_wide`` from the tests' folder.
It never overwrites. The file has the layout of `write.py`, with the further key "wide", which
maps a name to an object, the inputs to question it with, and its answers.
"""

import pickle
import warnings
from pathlib import Path

import numpy as np
from numpy.polynomial.polynomial import polyval
from stored.write import numbers

import sklearn_eiv as eiv

PATH = Path(__file__).with_name("0.1.0-wide.pickle")
N_ROWS = 60

# The public fields of the objects that are plain records, by the name of their class.
FIELDS = {
    "NormalError": "sd var reliability",
    "LaplaceError": "sd var reliability",
    "SampledError": "samples",
    "ReplicateError": "law",
    "HallMaBootstrap": "bandwidth support residuals weight_scale",
    "CurveDisplay": "x y grid curve least_squares band x_sd y_sd x_label y_label",
    "EIVWarning": "args",
    "Summary": "terms estimate std_error lower upper pvalue least_squares confidence_level "
    "degrees_of_freedom degree method n_samples error_variance reliability residual_variance "
    "correction",
    "FitTestResult": "statistic pvalue null_distribution method estimator degree n_samples "
    "settings",
    "DegreeSelection": "degree estimator pvalues alpha",
    "SensitivityAnalysis": "variance_factors error_variances terms coefficients lower upper "
    "pvalues corrections too_large",
}
FITTED = (
    "intercept_ coef_ term_names_ covariance_ error_variance_ reliability_ residual_variance_ "
    "correction_ bandwidth_ result_ n_features_in_ feature_names_in_"
)


def inputs(X, y, columns=None, units=None, **keywords):
    """Describe a call to `fit` with arrays and builtins only. `arguments` makes the call's own."""
    return {"X": X, "y": y, "columns": columns, "units": units, "keywords": keywords}


def arguments(data):
    """Return X, y and the keywords, as a DataFrame or as quantities if that is how they came."""
    X, y, keywords = data["X"], data["y"], dict(data["keywords"])
    if data["columns"]:
        import pandas as pd

        X, y = pd.DataFrame(X, columns=data["columns"]), pd.Series(y, name="response")
    if data["units"]:
        from astropy.units import Quantity

        X, y = Quantity(X, data["units"][0]), Quantity(y, data["units"][1])
        for name, unit in zip(("x_sd", "y_sd"), data["units"], strict=True):
            if name in keywords:
                keywords[name] = Quantity(keywords[name], unit)
    return X, y, keywords


def answers(value, data):
    """Return all that an object says in public, bar its prose, as arrays and builtins."""
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return type(value).__name__
    if isinstance(value, dict):
        return {key: answers(item, data) for key, item in value.items()}
    if isinstance(value, eiv.EIVWarning):
        return {"args": value.args}
    kind = type(value).__name__
    if kind in FIELDS:
        found = {name: getattr(value, name) for name in FIELDS[kind].split()}
    elif hasattr(value, "get_params"):
        found = {name: getattr(value, name) for name in FITTED.split() if hasattr(value, name)}
        found["params"] = value.get_params(deep=False)
    else:
        return value
    if kind == "FitTestResult":
        found["untestable"] = value.untestable is not None
        found["critical values"] = [value.critical_value(alpha) for alpha in (0.01, 0.05, 0.3)]
    if "coef_" in found:
        X, y, keywords = arguments(data)
        found["predict"] = value.predict(X[:3])
        for interval in ("pointwise", "simultaneous", "prediction"):
            found[interval] = value.predict_interval(X[:3], kind=interval, confidence_level=0.9)
        found["score"] = value.score(X, y, **keywords)
        found["summary"] = value.summary(confidence_level=0.9)
        found["polynomial"] = value.polynomial_(data["X"][np.isfinite(data["X"])][:4])
    if "bandwidth_" in found:
        x = np.linspace(-4, 5, 10)
        found |= {"pdf": value.pdf(x), "cdf": value.cdf(x), "sample": value.sample(5, 0)}
    return {"class": kind, **answers(found, data)}


class Samples:
    """The few samples that all the objects share, so that the file stays small."""

    def __init__(self, rng):
        n, x = N_ROWS, rng.uniform(-3, 4, N_ROWS)
        z, y = rng.normal(2, 1, (n, 2)), polyval(x, (1, 1, 0.5)) + rng.normal(0, 2, n)
        readings = x[:, None] + rng.normal(0, 0.4, (n, 3))
        gaps, X = readings.copy(), readings[:, :1].copy()
        gaps[::3, 1] = gaps[::2, 2] = np.nan
        x_sd, y_sd = rng.uniform(0.1, 0.7, n), rng.uniform(0.2, 1.5, n)
        self.few, self.many = rng.normal(0, 0.4, 40), rng.gamma(4, 0.2, 600) - 0.8
        self.plain, self.readings, self.gaps = inputs(X, y), inputs(readings, y), inputs(gaps, y)
        self.pairs = inputs(readings[:, :2].copy(), y)
        self.one_bar, self.bars = inputs(X, y, x_sd=0.4), inputs(X, y, x_sd=x_sd, y_sd=y_sd)
        self.y_bars = inputs(X, y, y_sd=y_sd)
        self.correlated = inputs(X, y, x_sd=x_sd, y_sd=y_sd, xy_corr=rng.uniform(-0.2, 0.8, n))
        self.one_correlation = inputs(X, y, y_sd=1.0, xy_corr=-0.4)
        self.counts = inputs(X, y, sample_weight=rng.integers(0, 4, n))
        self.covariates = inputs(np.c_[z[:, 0], X, z[:, 1]], y + z @ [1, -1])
        self.collinear = inputs(np.c_[X, z, z.sum(axis=1)], self.covariates["y"])
        self.frame = self.covariates | {"columns": ["age", "dose", "mass"]}
        self.frame_gaps = inputs(np.c_[z[:, 0], gaps], y, columns=["age", "a", "b", "c"])
        self.quantities = self.bars | {"units": ("m", "s")}
        self.far = inputs(1.7e9 + 1000 * X, y)
        self.tiny, self.constant = inputs(X[:3], y[:3]), inputs(np.ones((n, 1)), y)
        self.exact = inputs(X, 1 + 2 * X[:, 0])


def regressors(s):
    normal, weighted = eiv.NormalError(sd=0.4), {"weighting": "inverse-variance"}
    cases = {
        "no error stated": (None, s.plain, {}),
        "zero error": (eiv.NormalError(sd=0), s.plain, {}),
        "few samples": (eiv.SampledError(s.few), s.plain, {}),
        "many samples": (eiv.SampledError(s.many), s.plain, {"method": "fourier"}),
        "constant samples": (eiv.SampledError([0, 0, 0]), s.plain, {}),
        "one bar": (None, s.one_bar, {}),
        "one Laplace bar": (eiv.LaplaceError(), s.one_bar, {}),
        "bars": (None, s.bars, {}),
        "normal bars, fourier": (eiv.NormalError(), s.bars, {"method": "fourier"}),
        "Laplace bars": (eiv.LaplaceError(), s.bars, {}),
        "bars in y": (normal, s.y_bars, weighted),
        "correlated bars": (None, s.correlated, {}),
        "correlated bars, weighted": (None, s.correlated, {"method": "fourier", **weighted}),
        "one correlation": (normal, s.one_correlation, {}),
        "counts": (normal, s.counts, {}),
        "covariates": (normal, s.covariates, {"noisy_feature": 1}),
        "covariates, fourier": (normal, s.covariates, {"noisy_feature": -2, "method": "fourier"}),
        "collinear covariates": (normal, s.collinear, {}),
        "frame": (normal, s.frame, {"noisy_feature": "dose"}),
        "frame, gaps": (eiv.ReplicateError(), s.frame_gaps, {"noisy_feature": ["a", "b", "c"]}),
        "quantities": (None, s.quantities, {}),
        "far from zero": (eiv.NormalError(sd=400), s.far, {}),
        "unstabilised": (normal, s.plain, {"stabilize": False}),
        "degree 0": (normal, s.plain, {"degree": 0}),
        "degree 1": (normal, s.plain, {"degree": 1}),
        "degree 4": (normal, s.plain, {"degree": 4}),
        "reduced correction": (eiv.NormalError(sd=1.2), s.plain, {}),
        "reduced correction, fourier": (eiv.NormalError(sd=1.2), s.plain, {"method": "fourier"}),
        "error too large": (eiv.NormalError(sd=3), s.plain, {}),
        "error set aside": (eiv.NormalError(sd=1000), s.plain, {}),
        "degenerate, too few rows": (normal, s.tiny, {"method": "fourier"}),
        "degenerate, constant W": (normal, s.constant, {}),
    }
    for shape in (eiv.NormalError, eiv.LaplaceError):
        for size, value in {"sd": 0.4, "var": 0.16, "reliability": 0.96}.items():
            cases[f"{shape.__name__} by {size}"] = (shape(**{size: value}), s.plain, {})
    for law in ("normal", "laplace", "empirical"):
        cases[f"{law} replicates"] = (eiv.ReplicateError(law), s.pairs, {})
        cases[f"{law} replicates, gaps"] = (eiv.ReplicateError(law), s.gaps, {})
    for name, (error, data, options) in cases.items():
        yield (
            name,
            fitted(eiv.EIVPolynomialRegressor(**{"degree": 2, **options}, error=error), data),
        )


def tests(s):
    normal = eiv.NormalError(sd=0.4)
    paper = eiv.HallMaBootstrap(bandwidth=2, support=(-3, 4), residuals="skewed", weight_scale=2)
    cases = {
        "auto": (normal, s.plain, {}),
        "adaptive": (None, s.correlated, {"method": "adaptive", "weighting": "inverse-variance"}),
        "adaptive, differences": (eiv.ReplicateError("empirical"), s.pairs, {}),
        "multiplier": (normal, s.frame, {"method": "multiplier", "noisy_feature": "dose"}),
        "hall-ma": (eiv.SampledError(s.few), s.plain, {"method": "hall-ma"}),
        "hall-ma, options": (eiv.LaplaceError(sd=0.4), s.plain, {"method": paper}),
        "untestable, exact": (eiv.NormalError(sd=0), s.exact, {}),
        "untestable, too few rows": (normal, s.tiny, {"method": "hall-ma"}),
    }
    for name, (error, data, options) in cases.items():
        test = eiv.PolynomialFitTest(2, error, n_resamples=39, random_state=0, **options)
        yield name, fitted(test, data)


def densities(s):
    support = {"support": (-3, 4)}
    cases = {
        "default support": (eiv.NormalError(sd=0.4), s.plain, {"bandwidth": 1.0}),
        "frame": (eiv.LaplaceError(var=0.16), s.frame, {"noisy_feature": "dose", **support}),
        "replicates": (eiv.ReplicateError("empirical"), s.gaps, {"bandwidth": 1.0, **support}),
        "quantities": (
            None,
            s.quantities | {"keywords": {"x_sd": s.bars["keywords"]["x_sd"]}},
            {"bandwidth": 1.0, **support},
        ),
    }
    for name, (error, data, options) in cases.items():
        yield name, fitted(eiv.DeconvolutionDensity(error, **options), data)


def results(s):
    test = eiv.PolynomialFitTest(1, eiv.NormalError(sd=0.4), n_resamples=39, random_state=0)
    X, y, _ = arguments(s.plain)
    yield "test", (test.test(X, y), s.plain)
    yield "summary", (eiv.EIVPolynomialRegressor(2, test.error).fit(X, y).summary(), s.plain)
    yield "degree chosen", (eiv.select_degree(test, X, y), s.plain)
    yield "every degree rejected", (eiv.select_degree(test, X, y, max_degree=1), s.plain)
    yield "no degree testable", (eiv.select_degree(test, X[:2], y[:2]), s.tiny)
    table = eiv.sensitivity_analysis(test, X, y, variance_factors=(0, 1, 30, 1e6))
    yield "sensitivity", (table, s.plain)


def unfitted(s):
    """Yield objects that hold no data. The estimators come with data that they could take."""
    for shape in (eiv.NormalError, eiv.LaplaceError):
        for size in ({}, {"sd": 0.4}, {"var": 0.16}, {"reliability": 0.9}):
            yield repr(shape(**size)), (shape(**size), None)
    for law in ("normal", "laplace", "empirical"):
        yield f"{law} replicates", (eiv.ReplicateError(law), None)
    yield "samples", (eiv.SampledError(s.few), None)
    yield "bootstrap", (eiv.HallMaBootstrap(), None)
    yield "bootstrap, options", (eiv.HallMaBootstrap(support=(0, 1), residuals="t"), None)
    error = eiv.NormalError(sd=0.4)
    yield "regressor", (eiv.EIVPolynomialRegressor(), s.plain)
    yield "density", (eiv.DeconvolutionDensity(error), s.plain)
    for seed in (None, np.random.default_rng(0), np.random.RandomState(0)):
        test = eiv.PolynomialFitTest(error=error, n_resamples=19, n_jobs=1, random_state=seed)
        yield f"test, {type(seed).__name__}", (test, s.plain)

    grid = np.linspace(0, 1, 3)
    parts = dict.fromkeys(("x", "y", "grid", "curve", "least_squares", "x_sd", "y_sd"), grid)
    display = eiv.CurveDisplay(**parts, band=np.c_[grid, grid + 1], x_label="x", y_label="y")
    yield "display", (display, None)
    yield "warning", (eiv.EIVWarning("A warning."), None)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted(eiv.EIVPolynomialRegressor(error=eiv.NormalError(sd=3)), s.plain)
    yield "warning of too large an error", (caught[0].message, None)


def fitted(estimator, data):
    X, y, keywords = arguments(data)
    return estimator.fit(X, y, **keywords), data


def everything():
    samples = Samples(np.random.default_rng(0))
    wide = {
        f"{group.__name__}: {name}": (value, data, answers(value, data))
        for group in (regressors, tests, densities, results, unfitted)
        for name, (value, data) in group(samples)
    }
    model, data, _ = wide["regressors: zero error"]
    kinds = ("test", "summary", "degree chosen", "sensitivity")
    return {
        "regressors": [(model, *arguments(data))],
        "results": [wide[f"results: {kind}"][0] for kind in kinds],
        "test": wide["tests: auto"][0],
        "density": wide["densities: frame"][0],
        "wide": wide,
    }


if __name__ == "__main__":
    if eiv.__version__ != "0.1.0":
        raise SystemExit("This file records release 0.1.0, and must be written by its code.")
    warnings.simplefilter("ignore", eiv.EIVWarning)
    objects = everything()
    content = pickle.dumps((objects, numbers(objects)), protocol=4)
    with PATH.open("xb") as file:
        file.write(content)
