"""Quantities that have a formula, against that formula."""

import warnings
from dataclasses import replace

import literal_conditions as literal
import numpy as np
import pytest
from answers import coefficients, degrees_of
from chance import assert_rate, first
from inside import has_one_scatter
from numpy.testing import assert_allclose
from ordinary import KNOWN, make_case
from scipy import integrate, optimize, stats

from sklearn_eiv import (
    DeconvolutionDensity,
    EIVPolynomialRegressor,
    LaplaceError,
    NormalError,
)


def half_widths(model, X, kind, level):
    lower, upper = model.predict_interval(X, kind=kind, confidence_level=level).T
    assert_allclose((lower + upper) / 2, model.predict(X))
    return (upper - lower) / 2


def design_of(model, X):
    return np.column_stack([np.vander(X[:, 0], model.degree + 1, increasing=True), X[:, 1:]])


def curve_sd(model, X):
    design = design_of(model, X)
    return np.sqrt(np.sum(design @ model.covariance_ * design, axis=1))


@pytest.mark.parametrize("words", ["normal", "laplace bars", "correlated bars"])
def test_slope_of_a_line_and_its_variance(words, rng):
    case = make_case(words, 1, rng)
    data, model = case.data, case.fit(cov_type="sandwich")
    w, y = data.w - data.w.mean(), data.y - data.y.mean()
    x_variance = np.mean(w**2 - data.law.variance)
    slope = np.mean(w * y - data.xy_covariance) / x_variance
    terms = w * (y - slope * w) + slope * data.law.variance - data.xy_covariance
    assert model.coef_[0] == pytest.approx(slope)
    assert model.intercept_ == pytest.approx(data.y.mean() - slope * data.w.mean())
    assert model.covariance_[1, 1] == pytest.approx(np.mean(terms**2) / x_variance**2 / data.n)
    assert model.reliability_ == pytest.approx(x_variance / w.var())
    assert model.residual_variance_ == pytest.approx(
        y.var() - slope**2 * x_variance - np.mean(data.y_sd**2)
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_weights_of_a_line(sign, rng):
    """Each row counts by one over (scatter + var(ε - slope U)) var W."""
    case = make_case("weighted correlated bars", 1, rng, curve=(1, sign))
    w, y, (x_sd, y_sd, correlation) = case.data.w, case.y, case.bars.values()
    covariance, weights = correlation * x_sd * y_sd, np.ones(len(w))
    for _ in range(3):
        weights = weights / weights.sum()
        dw, dy = w - weights @ w, y - weights @ y
        slope = weights @ (dw * dy - covariance) / (weights @ (dw**2 - x_sd**2))
        from_bars = y_sd**2 - 2 * slope * covariance + slope**2 * x_sd**2
        scatter = weights @ ((dy - slope * dw) ** 2 - from_bars)
        weights = 1 / ((scatter + from_bars) * (w.var() - np.mean(x_sd**2) + x_sd**2))
    assert case.fit().coef_[0] == pytest.approx(slope, rel=1e-9)


@pytest.mark.parametrize("words", KNOWN)
def test_residual_variance(words, rng):
    case = make_case(words, 2, rng)
    expected = literal.residual_variance(case.data, 2, literal.moment_estimate(case.data, 2))
    assert case.fit().residual_variance_ == pytest.approx(expected)


@pytest.mark.parametrize("method", ["moments", "fourier"])
@pytest.mark.parametrize("level", [0.8, 0.95])
def test_pointwise_intervals_and_the_summary(level, method, rng):
    case = make_case("laplace covariates", 2, rng)
    model, X = case.fit(method), case.X[:20]
    summary = model.summary(confidence_level=level)
    student = stats.t(degrees_of(model, np.eye(5)))
    multiple, errors = student.ppf((1 + level) / 2), np.sqrt(model.covariance_.diagonal())
    at_points = stats.t.ppf((1 + level) / 2, degrees_of(model, design_of(model, X)))
    assert_allclose(half_widths(model, X, "pointwise", level), at_points * curve_sd(model, X))
    assert_allclose(summary.lower, coefficients(model) - multiple * errors)
    assert_allclose(summary.upper, coefficients(model) + multiple * errors)
    assert_allclose(summary.pvalue, 2 * student.sf(np.abs(coefficients(model)) / errors))


@pytest.mark.parametrize(
    ("words", "degree"), [("normal", 1), ("normal covariates", 1), ("laplace covariates", 2)]
)
@pytest.mark.parametrize("level", [0.8, 0.95])
def test_scheffes_multiple(level, words, degree, rng):
    case = make_case(words, degree, rng)
    model, X = case.fit(), case.X[:20]
    q, (factor, freedom) = len(model.covariance_), model._curve.estimate.joint()
    multiple = np.sqrt(q * stats.f.ppf(level, q, freedom) / factor)
    assert_allclose(half_widths(model, X, "simultaneous", level), multiple * curve_sd(model, X))


@pytest.mark.parametrize("degree", [2, 3])
def test_tube_formula(degree, rng):
    case = make_case("laplace", degree, rng, sd=0.3)
    model, X = case.fit(), case.X[:20]
    factor, freedom = model._curve.estimate.joint()
    tail = 0.05 * np.pi / literal.tube_length(model.covariance_)
    multiple = np.sqrt(freedom * (tail ** (-2 / freedom) - 1) / factor)
    widths = half_widths(model, X, "simultaneous", 0.95)
    assert_allclose(widths, multiple * curve_sd(model, X), rtol=1e-5)

    # The formula bounds the chance that the curve leaves the band anywhere, and closely.
    x = np.tan(np.linspace(-1.57, 1.57, 200))[:, None]
    errors = stats.multivariate_t(shape=model.covariance_ / factor, df=freedom).rvs(20_000, rng)
    curves = errors @ np.vander(x[:, 0], degree + 1, increasing=True).T
    missed = np.any(np.abs(curves) > half_widths(model, x, "simultaneous", 0.95), axis=1)
    assert_rate(missed, 0.04, 0.05)


@pytest.mark.parametrize(("words", "degree"), [("normal", 1), ("laplace covariates", 2)])
def test_prediction_interval(words, degree, rng):
    case = first(lambda: make_case(words, degree, rng), lambda one: has_one_scatter(one.fit()))
    model, X = case.fit(), case.X[:20]
    squares = literal.squared_errors(case.data, degree, coefficients(model))
    scatter = squares.mean() + squares.std() / np.sqrt(len(squares))
    variance, of_curve = curve_sd(model, X) ** 2, degrees_of(model, design_of(model, X))
    of_scatter = model.summary().degrees_of_freedom
    freedom = (variance + scatter) ** 2 / (
        variance**2 / of_curve + (scatter**2 + 2 * variance * scatter) / of_scatter
    )
    expected = stats.t.ppf(0.95, freedom) * np.sqrt(variance + scatter)
    assert_allclose(half_widths(model, X, "prediction", 0.9), expected)


@pytest.mark.parametrize("words", [words for words in KNOWN if "weighted" not in words])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_score_of_new_rows(degree, words, rng):
    n_fitted = 777
    model = make_case(words, degree, rng, n=n_fitted, sd=0.3).fit()
    new = make_case(words, degree, rng, sd=0.3)
    expected = literal.score(new.data, degree, coefficients(model), model.covariance_, n_fitted)
    assert model.score(new.X, new.y, **new.bars) == pytest.approx(expected, rel=1e-9)


def test_score_floors_the_error_at_zero(rng):
    case = make_case("normal", 1, rng)
    model = case.fit()
    exact = replace(case.data, y=model.predict(case.X))
    assert literal.squared_errors(exact, 1, coefficients(model)).mean() < 0
    residuals = rng.normal(0, 0.1, exact.n)
    data = replace(exact, y=exact.y + residuals)
    expected = literal.score(data, 1, coefficients(model), model.covariance_, data.n)
    assert model.score(case.X, data.y) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("degree", "n", "curve"), [(1, 400, (1, 1)), (1, 10_000, (1, 1)), (2, 1000, (1, -1, 1))]
)
def test_where_the_error_becomes_too_large(degree, n, curve, rng):
    case = make_case("normal", degree, rng, n=n, curve=curve)

    def margin(variance):
        data = replace(case.data, law=literal.Normal(variance))
        return min(
            literal.headroom(data, order) - literal.least_headroom(data, order)
            for order in range(1, degree + 1)
        )

    def warned(variance):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            EIVPolynomialRegressor(degree, NormalError(var=variance)).fit(case.X, case.y)
        return any("too large" in str(warning.message) for warning in caught)

    limit = optimize.brentq(margin, 0.25, 3)
    assert not warned(0.99 * limit)
    assert warned(1.01 * limit)


def bias_constant(data):
    """The paper's C₂, for a normal X and a kernel of variance 6."""
    return 9 / (4 * np.sqrt(np.pi) * data.x_sd**3)


@pytest.mark.parametrize("n", [300, 5000])
def test_bandwidth_under_laplace_error(n, rng):
    """Section 3.1: h minimises C₁ / (n h³) + C₂ h⁴."""
    case = make_case("laplace", 1, rng, n=n, sd=1)
    kappa = integrate.quad(lambda t: t**2 * (1 - t**2) ** 6, 0, 1)[0]
    c_1 = 0.5**2 * kappa / np.pi
    expected = (3 * c_1 / (4 * n * bias_constant(case.data))) ** (1 / 7)
    density = DeconvolutionDensity(LaplaceError(sd=1), method="kernel").fit(case.X)
    assert density.bandwidth_ == pytest.approx(expected, rel=2e-3)
    assert case.test("hall-ma", 1).settings["bandwidth"] == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("sd", [0.01, 1])
def test_bandwidth_under_normal_error(sd, rng):
    data = make_case("normal", 1, rng, n=1000, sd=sd).data

    def criterion(h):
        def integrand(t):
            return ((1 - (h * t) ** 2) ** 3 * np.expm1((sd * t) ** 2 / 2) / t) ** 2

        variance = integrate.quad(integrand, 0, 1 / h)[0] / (np.pi * data.n)
        return np.log(variance + bias_constant(data) * h**4)

    floor = 0.25 * data.n ** (-1 / 3) * data.x_sd
    expected = optimize.minimize_scalar(criterion, bounds=(floor, 2), options={"xatol": 1e-7}).x
    density = DeconvolutionDensity(NormalError(sd=sd), method="kernel").fit(data.w[:, None])
    # The package fits a parabola to bandwidths that are d = 5.5% apart. That misses by d²/6
    # times the criterion's third derivative over its second, which is about 7 for this law.
    assert density.bandwidth_ == pytest.approx(expected, rel=8e-3)
