"""Each recipe in the tables of "Coming from other tools", run as it is written there."""

import re
import warnings
from inspect import signature
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from answers import coefficients
from numpy.testing import assert_allclose
from scipy import stats

import sklearn_eiv as eiv

odrpack = pytest.importorskip("odrpack")
linear_model = pytest.importorskip("statsmodels.regression.linear_model")

PAGE = (Path(__file__).resolve().parents[1] / "docs" / "migrating.md").read_text("utf-8")
# The last cell of each row but the headings, under the cell before it.
ROWS = dict(re.findall(r"^\|(?:.*\|)? (.*) \| (.*) \|\n(?!\| ---)", PAGE, re.MULTILINE))
ROWS = {there.replace("`", ""): here for there, here in ROWS.items() if there != "---"}
CHECKS = {}

KNOWN, RELATIVE = {"method": "odr", "scatter": 0}, {"method": "odr", "absolute_bars": False}
PLAIN = {"weighting": "uniform", "stabilize": False, "cov_type": "sandwich"}


def checks(*rows):
    return lambda check: CHECKS.update(dict.fromkeys(rows, check))


class Recipe:
    """The code of one row. Its keywords go to the regressor or to `fit`, whichever takes them."""

    def __init__(self, there):
        self.there, self.code = there, re.findall("`(.*?)`", ROWS[there])

    def run(self, model, step=0, **names):
        members = {name: getattr(model, name) for name in dir(model) if hasattr(model, name)}
        return eval(self.code[step], vars(eiv) | members | {"np": np, "model": model} | names)

    def fit(self, options, X, y, given=None, **names):
        model = eiv.EIVPolynomialRegressor(**options)
        if self.code[0].startswith("fit("):
            return self.run(model, X=X, y=y, **names)
        keywords = eval(f"dict({self.code[0]})", vars(eiv) | {"np": np} | names)
        rows = {k: keywords.pop(k) for k in signature(model.fit).parameters if k in keywords}
        return model.set_params(**keywords).fit(X, y, **rows, **given or {})


@pytest.mark.parametrize("there", ROWS)
def test_recipe(there, rng):
    CHECKS[there](Recipe(there), rng)


def standards(rng, x_sd=0.0):
    """Return precise readings of the line y = 1 + 2x, and their bars."""
    x, (sx, sy) = np.linspace(1, 10, 20), rng.permuted([np.linspace(0.8, 1.2, 20)] * 2, axis=1)
    # Noise of a fixed size, so that χ² never contradicts the bars.
    u, e = rng.permuted([stats.norm.ppf(np.linspace(0.025, 0.975, 20))] * 2, axis=1)
    return (x + x_sd * sx * u)[:, None], 1 + 2 * x + 0.1 * sy * e, x_sd * sx, 0.1 * sy


def least_distance(X, y, sx, sy):
    weights = {"weight_x": sx**-2 * np.ones(len(y)), "weight_y": sy**-2 * np.ones(len(y))}
    precise = {"diff_scheme": "central", "sstol": 1e-15, "partol": 1e-15}
    line = np.polynomial.polynomial.polyval
    return odrpack.odr_fit(line, X[:, 0], y, np.array([1.0, 2.0]), **weights, **precise)


@checks("odrpack", "Deming's line, with known variances", "ISO 6143")
def known_bars(recipe, rng):
    X, y, sx, sy = standards(rng, 0.02)
    if "Deming" in recipe.there:
        sx, sy = 0.02, 0.1
    names = {"weight_x": sx**-2, "weight_y": sy**-2, "var_x": sx**2, "var_y": sy**2}
    model = recipe.fit(KNOWN, X, y, **names, response=X, amount=y, u_response=sx, u_amount=sy)
    expected = least_distance(X, y, sx, sy)
    assert_allclose(coefficients(model), expected.beta, rtol=1e-5)
    assert_allclose(model.covariance_, expected.cov_beta, rtol=1e-4)
    if "ISO" in recipe.there:
        found = recipe.run(model, 1, unknowns=[[4]], u_unknowns=[0.05])
        variance = [1, 4] @ expected.cov_beta @ [1, 4] + (0.05 * expected.beta[1]) ** 2
        assert_allclose(found.std_error**2, variance, rtol=1e-4)


@checks("York's line")
def york(recipe, rng):
    X, y, sx, sy = standards(rng, 0.02)
    sx[0], rho = 0, rng.uniform(0, 0.2, 20)
    model = recipe.fit(KNOWN, X, y, sx=sx, sy=sy, rho=rho)

    def mswd(a, b):
        variance = sy**2 + (b * sx) ** 2 - 2 * b * rho * sx * sy
        return np.sum((y - a - b * X[:, 0]) ** 2 / variance) / 18

    line = coefficients(model)
    assert recipe.run(model, 1) == pytest.approx(mswd(*line))
    assert all(mswd(*line + step) > mswd(*line) for step in 1e-5 * np.r_[np.eye(2), -np.eye(2)])


DEMING = 'mcreg(x, y, method.reg="Deming", error.ratio=r)'


@checks(DEMING, "deming(y ~ x)", "deming(y ~ x, xstd=sx, ystd=sy)")
def relative_bars(recipe, rng):
    X, y, sx, sy = standards(rng, 0.02)
    model = recipe.fit(RELATIVE, X, y, r=0.04, sx=sx, sy=sy)
    bars = {DEMING: (0.2, 1.0), "deming(y ~ x)": (1.0, 1.0)}.get(recipe.there, (sx, sy))
    assert_allclose(coefficients(model), least_distance(X, y, *bars).beta, rtol=1e-5)


@checks('mcreg(x, y, method.reg="WDeming")', "deming(y ~ x, cv=TRUE)", "stdpat=c(a, b, c, d)")
def bars_at_the_adjusted_points(recipe, rng):
    X, y, _, _ = standards(rng, 0.02)
    a, b, c, d = 0, 0.1, 0, 0.1
    if "stdpat" in recipe.there:
        X, (a, b, c, d) = X - 2, (0.02, 0.002, 0.1, 0.003)  # Below zero the bars stay at a and c.
    model = recipe.fit(RELATIVE, X, y, cv=eiv.ProportionalError(cv=0.1), a=a, b=b, c=c, d=d)
    x, fitted = X[:, 0], y
    for _ in range(10):
        line = least_distance(X, y, a + b * x.clip(0), c + d * fitted.clip(0))
        x, fitted = line.xplusd, line.yest
    assert_allclose(coefficients(model), line.beta, rtol=1e-4)


@checks("calcBias(fit, x.levels=c)")
def bias(recipe, rng):
    model = Recipe(DEMING).fit(RELATIVE, *standards(rng, 0.02)[:2], r=0.04)
    assert_allclose(recipe.run(model, c=4), model.intercept_ + 4 * (model.coef_ - 1))


def calibration(recipe, rng):
    """Return the fit that a row of chemCal's needs, its data, and statsmodels' fit of them."""
    X, y, _, sy = standards(rng)
    w, fit = (sy**-2, "mw <- lm(y ~ x, weights=w)") if "mw" in recipe.there else (1.0, "lm(y ~ x)")
    model = Recipe(fit).fit(RELATIVE, X, y, w=w)
    return model, {"X": X, "y": y, "w": w}, linear_model.WLS(y, X ** [0, 1], w).fit()


@checks("lm(y ~ x)", "mw <- lm(y ~ x, weights=w)")
def least_squares(recipe, rng):
    model, _, expected = calibration(recipe, rng)
    assert_allclose(coefficients(model), expected.params)
    assert_allclose(model.covariance_, expected.cov_params())


@checks("inverse.predict(m, readings)", "inverse.predict(mw, readings, ws=ws)")
def unknown(recipe, rng):
    model, data, line = calibration(recipe, rng)
    found = recipe.run(model, readings=[8.9, 9.0, 9.4], ws=(ws := np.mean(data["w"])))
    x = (9.1 - line.params[0]) / line.params[1]
    variance = line.scale / (3 * ws) + [1, x] @ line.cov_params() @ [1, x]
    assert_allclose([*found.estimate, *found.std_error], [x, variance**0.5 / line.params[1]])


@checks("calplot(m)", "calplot(mw)")
def plot(recipe, rng):
    model, data, _ = calibration(recipe, rng)
    plt.close(recipe.run(model, **data).figure_)


@checks("lod(m, alpha=0.01, beta=0.5)")
def decision_limit(recipe, rng):
    assert not recipe.code  # It links to an example, which runs with the manual.


def scattered(rng):
    """Return readings of the line y = x with a scatter of 0.5, and bars of which some are zero."""
    x, (sx, sy) = rng.normal(size=1000), rng.choice([0, 0.3], (2, 1000))
    u, e, scatter = rng.normal(size=(3, 1000))
    return (x + sx * u)[:, None], x + sy * e + 0.5 * scatter, sx, sy, u


@checks("bces(x, errx, y, erry, cov)")
def bces(recipe, rng):
    X, y, errx, erry, _ = scattered(rng)
    cov = 0.5 * errx * erry
    model = recipe.fit(PLAIN, X, y, errx=errx, erry=erry, cov=cov)
    slopes, intercepts, *_ = pytest.importorskip("bces.bces").bces(X[:, 0], errx, y, erry, cov)
    assert_allclose(coefficients(model), [intercepts[0], slopes[0]])


@checks("LinMix(x, y, xsig, ysig)", "With xycov", "With delta", "sigsqr")
def linmix(recipe, rng):
    warnings.simplefilter("ignore", eiv.EIVWarning)  # A check of the scatter may fire by chance.
    X, y, xsig, ysig, u = scattered(rng)
    names, options = {"xsig": xsig, "ysig": ysig}, {"method": "likelihood"}
    if "xycov" in recipe.there:
        y, names = y + ysig * u, {"xsig": xsig, "ysig": 2**0.5 * ysig, "xycov": xsig * ysig}
    if "delta" in recipe.there:
        bars = {"x_sd": xsig, "y_sd": ysig}
        model = recipe.fit(options, X, y.clip(-0.5), bars, delta=1 * (y > -0.5))
    else:
        fit = Recipe("LinMix(x, y, xsig, ysig)") if recipe.there == "sigsqr" else recipe
        model = fit.fit(options, X, y, **names)
    found = [*coefficients(model), Recipe("sigsqr").run(model)]
    assert_allclose(found, [0, 1, 0.25], atol=0.13)  # Five standard errors or more.


@checks(
    "MeasErrorRandom(w, variance)",
    "MeasError(w, replicate=...)",
    "Sigma_error=variance",
    "reliability=r",
)
def moments(recipe, rng):
    warnings.simplefilter("ignore", eiv.EIVWarning)  # Replicates may differ in mean by chance.
    count = 2 if "replicate" in recipe.there else 1
    X, y = eiv.make_eiv_regression(500, coef=(1, 1), n_replicates=count, random_state=rng)
    w = X.mean(axis=1)
    variance = X.var(axis=1, ddof=1).mean() / 2 if count == 2 else 0.25
    model = recipe.fit(PLAIN, X, y, variance=variance, r=1 - variance / w.var())
    assert_allclose(model.coef_, np.cov(w, y, ddof=0)[0, 1] / (w.var() - variance))
