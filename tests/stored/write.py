"""Store one of everything that users may pickle. Run once for each release; never overwrite."""

import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import sklearn_eiv as eiv


def everything():
    """Return fitted estimators with their data, and results."""
    readings, y = eiv.make_eiv_regression(60, n_replicates=2, random_state=0)
    readings[::3, 1] = np.nan
    X, rng = readings[:, :1], np.random.default_rng(0)
    bars = {"x_sd": rng.uniform(0.4, 0.6, 60)}
    cases = [
        (eiv.NormalError(sd=0.5), X, {}),
        (eiv.LaplaceError(reliability=0.94), np.c_[X, rng.normal(size=60)], {}),
        (eiv.SampledError(rng.normal(0, 0.5, 500)), X, {}),
        (eiv.ReplicateError("empirical"), readings, {}),
        (None, X, bars),
    ]
    regressors = [
        (eiv.EIVPolynomialRegressor(2, error).fit(data, y, **extra), data, y, extra)
        for error, data, extra in cases
    ]
    method = eiv.HallMaBootstrap(support=(-3, 4))
    test = eiv.PolynomialFitTest(2, cases[0][0], method=method, n_resamples=19, random_state=0)
    results = [
        test.fit(X, y).result_,
        regressors[0][0].summary(),
        eiv.select_degree(test, X, y),
        eiv.sensitivity_analysis(test, X, y),
    ]
    density = eiv.DeconvolutionDensity(cases[0][0], support=(-3, 4)).fit(X)
    stored = {"regressors": regressors, "results": results, "test": test, "density": density}
    regressors += more_regressors(rng)
    stored["laboratory"] = laboratory(rng)
    regressors += by_level(np.random.default_rng(1))
    stored["likelihoods"] = likelihoods(X, y)
    stored["further"] = further_arguments(X, y, bars["x_sd"])
    stored["displays"] = displays(X[:, 0], y)
    return stored | more_results(regressors[0][0], X, y) | from_columns(X, y, bars["x_sd"])


def by_level(rng):
    """Replicates, and bars, whose size follows the level."""
    x = rng.uniform(1, 8, 100)
    readings, y = rng.normal(x, 0.15 * x, (2, 100)).T, rng.normal(x, 0.15 * x)
    bars = {"x_sd": 0.15 * readings[:, 0], "y_sd": 0.15 * y}
    cases = [(eiv.ReplicateError(), readings, {}), (None, readings[:, :1], bars)]
    counts = rng.poisson(10 * x)
    cases.append((None, counts[:, None], {"x_sd": np.sqrt(counts)}))
    return [
        (eiv.EIVPolynomialRegressor(2, error).fit(data, y, **extra), data, y, extra)
        for error, data, extra in cases
    ]


def more_regressors(rng):
    """Return a fit for each statement, option and design that format 2 added."""
    x, v, true = rng.uniform(5, 40, (3, 120))
    group, bars = rng.integers(2, size=120), rng.uniform(1.5, 2.5, (120, 3))
    X = np.c_[x + 2 * rng.normal(size=120), v + 2 * rng.normal(size=120), group]
    y = x + 0.002 * x**2 + 0.3 * v + group + 3 * rng.normal(size=120)
    error, number = eiv.NormalError(sd=2), np.arange(120)
    paired = eiv.PairedError(readings=true + 2 * rng.normal(size=120), true_values=true)
    design = {"clusters": number % 30, "strata": number % 3, "survey_weight": bars[:, 0]}
    two, repeated = {"noisy_covariates": [1]}, np.c_[X, v + 2 * rng.normal(size=120)]
    cases = [
        ({"error": eiv.NormalError(var=4, se=0.5), "cov_type": "small-sample"}, X, {}),
        ({"error": eiv.SymmetricError(sd=2), "fit_intercept": False}, X, {}),
        ({"error": eiv.SymmetricError(se=0.1)}, X, {"x_sd": bars[:, 0]}),
        ({"error": eiv.ProportionalError(cv=0.05, sd=1)}, X, {}),
        ({"error": eiv.PoissonError()}, np.c_[rng.poisson(x), X[:, 1:]], {}),
        ({"error": eiv.VaryingError(partial(np.interp, xp=[5, 40], fp=[1.5, 2.5]))}, X, {}),
        ({"error": paired, "method": "fourier"}, X, {}),
        ({"error": error, "method": "odr", "scatter": 2.0}, X, {"y_sd": bars[:, 2]}),
        ({"error": error, "interactions": [2]}, X, design),
        ({"error": error, "noisy_covariates": {(1, 3): eiv.ReplicateError()}}, repeated, {}),
        (two, X, {"x_sd": bars[:, :2]}),
        (two, X, {"error_cov": np.array([[4, 0.5], [0.5, 4]])}),
    ]
    return [
        (eiv.EIVPolynomialRegressor(2, **options).fit(data, y, **rows), data, y, rows)
        for options, data, rows in cases
    ]


def more_results(model, X, y):
    """Return the answers and the tests that format 2 added."""
    test = partial(eiv.PolynomialFitTest, 2, model.error, n_resamples=19, random_state=0)
    line = eiv.make_eiv_regression(60, coef=(1, 1), random_state=0)
    return {
        "estimates": [model.evaluate(X[:3]), model.inverse_predict([6]), model.turning_points()],
        "wald": model.wald_test(["x0^2"]),
        "tests": [
            test(method=eiv.HallMaBootstrap(x_law="moments")).test(X, y),
            test(method="chi-square", scatter=1.0).test(*line),
            test(scatter=1.0).test(X, y),
            test().test(X, y, clusters=np.arange(len(y)) % 20),
        ],
    }


def from_columns(X, y, x_sd):
    """Return what format 3 added, with a table as a dict, which a pickle holds without pandas."""
    table = {"x": X[:, 0], "dx": x_sd, "site": ["east", "north", "west"] * 20}
    frame, options = as_frame(table), {"from_columns": {"x_sd": "dx"}}
    model = eiv.EIVPolynomialRegressor(interactions=["site"], **options).fit(frame, y)
    calibration = eiv.RegressionCalibration(eiv.NormalError(se=0.1), degree=2, **options)
    spline = eiv.EIVSplineRegressor(**options).fit(frame, y)
    return {"with a table": (model, calibration.fit(frame), table), "spline": (spline, y)}


def laboratory(rng):
    """Return the fits with relative bars that format 3 added, each with its data."""
    x, cv = np.geomspace(1, 100, 12), eiv.ProportionalError(cv=0.1)
    w, y = rng.normal(x, 0.05 * x, (2, 12))
    model = partial(eiv.EIVPolynomialRegressor, 1, method="odr", absolute_bars=False)
    models = model(cv, y_error=cv), model(eiv.NormalError(sd=0))
    return [(each.fit(w[:, None], y), w[:, None], y) for each in models]


def likelihoods(X, y):
    """Return the fits with limits that format 3 added, each with its data."""
    rows, y = {"upper_limit": y < 0.5}, np.maximum(y, 0.5)
    model = partial(eiv.EIVPolynomialRegressor, 2, eiv.NormalError(sd=0.5))
    return [(model(method=name).fit(X, y, **rows), X, y, rows) for name in ("likelihood", "robust")]


def further_arguments(X, y, x_sd):
    """Return an object for each argument that no other here has, and the newer answers."""
    rng, error = np.random.default_rng(1), eiv.NormalError(sd=0.5)
    wide = np.c_[x_sd, X, rng.normal(size=60), np.arange(60) % 2]
    columns = {"noisy_feature": 1, "from_columns": {"x_sd": 0}}
    y_error = eiv.VaryingError(partial(np.interp, xp=[0, 13], fp=[0.5, 1.0]))
    model = {"weighting": "inverse-variance", "y_error": y_error, "fit_intercept": False}
    model |= {"interactions": [3], "noisy_covariates": {2: eiv.NormalError(sd=0.1)}, **columns}
    lower = eiv.EIVPolynomialRegressor(2, error, method="likelihood")
    lower.fit(X, np.minimum(y, 9), y_sd=0.2, lower_limit=y > 9)
    plain = eiv.EIVPolynomialRegressor(2, stabilize=False, **model).fit(wide, y)
    method = eiv.HallMaBootstrap(bandwidth=0.5, residuals="normal", weight_scale=2.0)
    return {
        "data": (X, wide, y),
        "regressors": (lower, plain),
        "spline": eiv.EIVSplineRegressor(eiv.NormalError(), smoothing=0.01, **columns).fit(wide, y),
        "calibration": eiv.RegressionCalibration(**columns).fit(wide),
        "density": eiv.DeconvolutionDensity(bandwidth=0.3, **columns).fit(wide),
        "of_several": eiv.RegressionCalibration(
            noisy_covariates=model["noisy_covariates"], **columns
        ).fit(wide),
        "marginal": eiv.DeconvolutionDensity(error, method="likelihood").fit(X),
        "tests": [
            eiv.PolynomialFitTest(2, n_resamples=19, random_state=0, **model).fit(wide, y),
            eiv.PolynomialFitTest(2, error, method=method, n_jobs=2, verbose=True),
            eiv.PolynomialFitTest(error=eiv.NormalError(reliability=0.9), scatter=1.0),
            eiv.PolynomialFitTest(method=eiv.HallMaBootstrap(x_law="moments")),
        ],
        "answers": [
            lower.wald_test({"x0": 1, "x0^2": 0.5}),
            lower.inverse_predict(6, x_range=(0, 5)),
            lower.true_values(pd.DataFrame(X[:3], [7, 8, 9]), y[:3], y_sd=0.2, lower_limit=False),
            lower.summary(),
        ],
    }


def displays(x, y):
    """Return both, with every part, before they are drawn."""
    grid, sd = np.linspace(-3, 4, 5), np.full(len(x), 0.5)
    marks = {"limit": 1 * (y < 0.5), "is_outlier": y > 12, "confidence_level": 0.9}
    marks |= {"residuals": y - x, "residual_sd": sd, "x_label": "dose", "y_label": "effect"}
    curves, band = np.array([grid, grid + 1]), np.array([-1.0, 1.0])
    bands = {"band": curves[..., None] + band, "prediction_band": curves[..., None] + 2 * band}
    groups = {"groups": 1 * (x > 0), "group_labels": ["a", "b"], "curve_label": "Fit"}
    bars = {"x_sd": sd, "y_sd": sd, "xy_corr": sd}
    return [
        eiv.CurveDisplay(
            x=x, y=y, grid=grid, curve=curves, least_squares=curves, **bands | groups | bars | marks
        ),
        eiv.ResidualDisplay(
            x=grid, misfit=0 * grid, lower=0 * grid - 1, upper=0 * grid + 1, readings=x, **marks
        ),
    ]


def as_frame(table):
    return pd.DataFrame(table).astype({"site": "category"})


def numbers(stored):
    """Return what the stored objects answer."""
    values = [stored["density"].pdf(0), stored["density"].cdf(0), stored["test"].result_.pvalue]
    for model, X, y, bars in stored["regressors"]:
        values += [model.score(X, y, **bars), model.polynomial_(1), *model.summary().std_error]
        values += [*model.predict(X[:2]), *model.predict_interval(X[:1])[0]]
    result, summary, selection, sensitivity = stored["results"]
    values += [result.critical_value(0.1), *summary.lower, selection.degree, *sensitivity.pvalues]
    if "wald" in stored:  # From format 2 on.
        values += [stored["wald"].pvalue, *(result.pvalue for result in stored["tests"])]
        for answer in stored["estimates"]:
            values += [*answer.estimate, *answer.upper, *answer.covariance.ravel()]
    if "with a table" in stored:  # From format 3 on.
        model, calibration, table = stored["with a table"]
        frame = as_frame(table)[:3]
        values += [*model.predict(frame), model.wald_test("site").pvalue]
        values += [*calibration.transform(frame).ravel(), *calibration.true_values(frame).upper]
        spline, y = stored["spline"]
        values += [*spline.predict_interval(frame, kind="simultaneous").ravel()]
        values += [spline.score(as_frame(table), y), *spline.summary().upper]
    for model, X, y in stored.get("laboratory", ()):  # From format 3 on.
        values += [model.summary().bar_scale, *model.inverse_predict(20, n_readings=2).upper]
        values += [*model.true_values(X, y).upper, *model.predict_interval(X, kind="prediction")[0]]
    for model, X, y, rows in stored.get("likelihoods", ()):  # From format 3 on.
        values += [model.log_likelihood_, *model.scatter_interval(), model.summary().n_limits]
        values += [*model.true_values(X, y, **rows).upper[:3], model.score(X, y, **rows)]
    if "further" in stored:  # From format 3 on.
        values += further_numbers(**stored["further"])
        values += [np.sum(display.residuals * display.limit) for display in stored["displays"]]
    return [float(value) for value in values]


def further_numbers(data, regressors, spline, calibration, density, tests, answers, **newer):
    (X, wide, y), (lower, plain), (wald, unknown, true_x, summary) = data, regressors, answers
    values = [*lower.predict_interval(X[:1])[0], *plain.residuals(wide, y)[:3]]
    values += [*spline.predict(wide[:3]), *calibration.transform(wide[:1])[0], density.cdf(0)]
    values += [tests[0].result_.pvalue, wald.pvalue, *unknown.upper, summary.n_limits]
    values += [*true_x.to_frame()["upper"].loc[[7, 9]]]
    if newer:  # From format 5 on.
        values += [
            *newer["of_several"].transform(wide[:1])[0],
            *newer["marginal"].quantile(0.5).upper,
        ]
    return values


if __name__ == "__main__":
    objects = everything()
    with Path(__file__).with_name(f"{eiv.__version__}.pickle").open("xb") as file:
        pickle.dump((objects, numbers(objects)), file, protocol=4)
