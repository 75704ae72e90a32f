"""Bars that are known up to a factor, or as a percentage; unknowns, and each row's true x."""

import numpy as np
from designs import GENTLE, calibration
from harness import Study, inside, percent, rejections, span, warnings_of
from numpy.polynomial import Polynomial

from sklearn_eiv import EIVPolynomialRegressor, NormalError, PolynomialFitTest, ProportionalError

SIZES = (6, 15, 60)
RELATIVE = {"method": "odr", "absolute_bars": False}
UNKNOWN, TEXTBOOK_SCATTER = 7.0, 0.1


def covers(answer, truth):
    return inside(truth, answer.lower, answer.upper)


def factor_trial(rng, degree, kind, n):
    """Return the coverage of an unknown, of the x-intercept, of true x, and of the coefficients."""
    curve, factor = GENTLE[degree], 10 ** rng.uniform(-1, 1)
    x, level = np.linspace(1, 10, n), curve(UNKNOWN)
    if kind == "none":
        X, y, bars = x[:, None], rng.normal(curve(x), TEXTBOOK_SCATTER), {"x_sd": 0}
        sd, own_bar = TEXTBOOK_SCATTER, {}
    else:
        X, y, bars = calibration(rng, n, curve, kind)
        sd = np.interp(UNKNOWN, x, bars["y_sd"])
        bars, own_bar = {name: factor * bar for name, bar in bars.items()}, {"y_sd": factor * sd}
    model = EIVPolynomialRegressor(degree, **RELATIVE).fit(X, y, **bars)
    unknown = model.inverse_predict(rng.normal(level, sd, 2).mean(), n_readings=2, **own_bar)
    root = model.inverse_predict(0, x_range=(-10, 1))
    return [
        *covers(unknown, UNKNOWN),
        *covers(root, curve.roots().max()),
        covers(model.true_values(X, y, **bars), x).mean() if kind != "none" else np.nan,
        *covers(model.summary(), curve.coef),
    ]


def relative_bars(study):
    rows = []
    for degree in (1, 2):
        for kind in ("equal", "proportional", "none"):
            cells = (("factor", degree, kind, n) for n in SIZES)
            shares = np.array([study.repeat(c, factor_trial, *c[1:]).mean(axis=0) for c in cells])
            rows.append([degree, kind, span(shares[:, 3:]), *map(span, shares[:, :3].T)])
    return ["Degree", "Bars", "Coefficients", "An unknown", "The x-intercept", "True x"], rows


def comparison_trial(rng, degree, cv, n):
    """Return the p-value of y = x, and the intercept, for each way of stating the errors."""
    x = 10 ** rng.uniform(0, 3, n)
    w, y = rng.normal(x, cv * x, (2, n))
    error = ProportionalError(cv=cv)
    ways = (
        ({"error": error, "y_error": error}, {}),
        ({}, {"x_sd": x, "y_sd": x}),
        ({}, {"x_sd": np.abs(w), "y_sd": np.abs(y)}),
        ({}, {"x_sd": 1, "y_sd": 1}),
    )
    identity = {"intercept": 0, "x0": 1} | ({"x0^2": 0} if degree == 2 else {})
    results = []
    for options, bars in ways:
        model = EIVPolynomialRegressor(degree, **RELATIVE, **options)
        warned = bool(warnings_of(model.fit, w[:, None], y, **bars))
        results.append([model.wald_test(identity).pvalue, model.intercept_, warned])
    return results


def constant_cv(study):
    rows = []
    for degree, cv in ((1, 0.06), (2, 0.06), (1, 0.2), (1, 0.3)):
        for n in SIZES if cv < 0.1 else SIZES[-1:]:
            results = study.repeat(("cv", degree, cv, n), comparison_trial, degree, cv, n)
            level, errors = rejections(results[..., 0]), np.sqrt(np.mean(results[..., 1] ** 2, 0))
            ratios, warned = errors / errors[1], percent(results[:, 0, 2].mean())
            own, *others = (f"{percent(level[k])}; {ratios[k]:.2f}" for k in (0, 2, 3))
            rows.append([degree, f"{cv:.0%}", n, own, warned, *others])
    header = ["`ProportionalError`", "It warned", "Bars from readings", "Equal bars"]
    return ["Degree", "CV", "n", *header], rows


def wide_trial(rng, reliability, n):
    """Return the slope's coverage under two covariances, and that of true x."""
    x = rng.normal(size=n)
    w, y = rng.normal(x, np.sqrt(1 / reliability - 1), (2, n))
    X, bars = w[:, None], {"x_sd": 1, "y_sd": 1}
    default, robust = (
        EIVPolynomialRegressor(cov_type=kind, **RELATIVE).fit(X, y, **bars)
        for kind in ("auto", "small-sample")
    )
    slopes = (covers(model.summary(), 1)[1] for model in (default, robust))
    return [*slopes, covers(default.true_values(X, y), x).mean()]


def wide_bars(study):
    rows = []
    for reliability in (0.95, 0.8, 0.6):
        cells = (("wide", reliability, n) for n in SIZES[1:])
        shares = np.array([study.repeat(c, wide_trial, *c[1:]).mean(axis=0) for c in cells])
        rows.append([reliability, *map(span, shares.T)])
    return ["Reliability", "Slope, default", 'Slope, `"small-sample"`', "True x"], rows


def weighting_trial(rng, degree, x_sd):
    """Return the curve's error and coverage for each way of weighting, and the test's p-value."""
    curve, x = Polynomial([1, 3, 1][: degree + 1]), rng.uniform(0.5, 4.5, 200)
    X, y = rng.normal(x, x_sd)[:, None], rng.normal(curve(x), 0.2 * curve(x))
    error, y_error, grid = NormalError(sd=x_sd), ProportionalError(cv=0.2), np.arange(1.0, 5)
    weighted, results = {"weighting": "inverse-variance"}, []
    for options, bars in (
        ({}, {}),
        (weighted | {"y_error": y_error}, {}),
        (weighted | {"y_error": ProportionalError(cv=0.3)}, {}),
        (weighted, {"y_sd": 0.2 * np.abs(y)}),
    ):
        model = EIVPolynomialRegressor(degree, error, **options).fit(X, y, **bars)
        fitted = model.evaluate(grid[:, None])
        squares = (fitted.estimate / curve(grid) - 1) ** 2
        results.append([squares.mean(), covers(fitted, curve(grid)).mean()])
    test = PolynomialFitTest(
        degree, error, y_error=y_error, n_resamples=99, random_state=rng, **weighted
    )
    return [*results, [test.test(X, y).pvalue] * 2]


def y_error(study):
    rows = []
    for degree in (1, 2):
        for x_sd in (0, 0.2, 0.5):
            results = study.repeat(("y", degree, x_sd), weighting_trial, degree, x_sd, sets=500)
            (errors, coverage), level = results[:, :-1].mean(0).T, rejections(results[:, -1, 0])
            ratios = np.sqrt(errors / errors[0])
            cells = (f"{ratios[k]:.2f}; {percent(coverage[k])}" for k in (1, 2, 3))
            rows.append([degree, x_sd, *cells, percent(level)])
    header = ["`y_error`", "Stated as 30%", "`y_sd` from readings", "The test's level"]
    return ["Degree", "sd in x", *header], rows


if __name__ == "__main__":
    Study(__doc__).run(
        relative_bars=relative_bars, constant_cv=constant_cv, wide_bars=wide_bars, y_error=y_error
    )
