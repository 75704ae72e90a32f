"""Bars that are taken at the adjusted point, and that point itself."""

import numpy as np
import pandas as pd
import pytest
from answers import advice, assert_only, coefficients
from chance import LEVEL, assert_near, assert_rate, beyond_chance, two_samples
from inside import fit_of
from numpy.polynomial.hermite_e import hermegauss
from numpy.testing import assert_allclose
from scipy import linalg, stats

from sklearn_eiv import (
    EIVPolynomialRegressor,
    EIVWarning,
    NormalError,
    PoissonError,
    PolynomialFitTest,
    ProportionalError,
    VaryingError,
    sensitivity_analysis,
)
from sklearn_eiv._estimation import weighting as settling
from sklearn_eiv._estimation.odr import distortion

EXACT, CV = NormalError(sd=0), ProportionalError(cv=0.06)
TRUE_X = np.geomspace(1, 1000, 30)
# Evenly spread errors, since many tests here suppose a sample that raises no doubt.
W, Y = TRUE_X * (1 + 0.06 * stats.norm.ppf(np.outer([2**0.5, 3**0.5], np.arange(1, 31)) % 1))
X = W[:, None]


def weighted_deming(error=CV, degree=1, **options):
    options = {"y_error": error, "scatter": 0} | options
    return EIVPolynomialRegressor(degree, error, method="odr", **options)


@pytest.mark.parametrize("scatter", [0, 0.05, None])
@pytest.mark.parametrize("degree", [1, 2])
def test_the_fit_is_that_to_the_bars_at_its_own_adjusted_points(degree, scatter):
    model = weighted_deming(degree=degree, scatter=scatter).fit(X, Y)
    x = model.true_values(X, Y).estimate
    bars = {"x_sd": 0.06 * x, "y_sd": 0.06 * model.predict(x[:, None])}
    plain = EIVPolynomialRegressor(degree, method="odr", scatter=scatter)
    advice(plain, X, Y, **bars)  # Such bars all but follow the readings.
    assert_allclose(coefficients(model), coefficients(plain), rtol=1e-4)
    assert_allclose(model.covariance_, plain.covariance_, rtol=1e-4)
    assert_allclose(model.residuals(X, Y), plain.residuals(X, Y, **bars), atol=1e-4)
    assert model.error_variance_ == pytest.approx(np.mean(bars["x_sd"] ** 2), rel=1e-5)


def test_a_covariates_bars_are_those_at_its_adjusted_value(rng):
    x, v = rng.uniform(1, 10, (2, 30))
    columns, y = np.c_[x, rng.normal(v, 0.06 * v)], rng.normal(x + 2 * v, 0.3)
    options = {"method": "odr", "scatter": 0, "error": EXACT}
    model = EIVPolynomialRegressor(noisy_covariates={1: CV}, **options).fit(columns, y, y_sd=0.3)
    slope, residual, v = model.coef_[1], y - model.predict(columns), columns[:, 1]
    for _ in range(50):
        v = columns[:, 1] + residual * slope / (slope**2 + (0.3 / (0.06 * v)) ** 2)
    plain = EIVPolynomialRegressor(noisy_covariates=[1], **options)
    advice(plain, columns, y, x_sd=0.06 * v, y_sd=0.3)
    assert_allclose(coefficients(model), coefficients(plain), rtol=1e-5)


def test_a_function_is_followed_beyond_the_readings():
    by_function = weighted_deming(VaryingError(lambda x: 0.06 * x)).fit(X, Y)
    assert_allclose(coefficients(by_function), coefficients(weighted_deming().fit(X, Y)))


def test_a_function_holds_its_ends_where_it_fails():
    table = VaryingError(lambda y: np.where(y <= Y.max(), 0.06 * y, np.nan))
    model = weighted_deming(y_error=table).fit(X, Y)
    pointwise, new = (
        np.diff(model.predict_interval([[5000]], kind=k)) for k in ("pointwise", "prediction")
    )
    assert np.sqrt(new**2 - pointwise**2) == pytest.approx(2 * 1.959964 * 0.06 * Y.max())


def test_the_mean_of_replicates_has_a_smaller_bar(rng):
    y = rng.normal(TRUE_X, 0.06 * TRUE_X, (4, 30)).T
    model = weighted_deming().fit(X, y)
    expected = weighted_deming(y_error=ProportionalError(cv=0.03)).fit(X, y.mean(axis=1))
    assert_allclose(model.covariance_, expected.covariance_)


@pytest.mark.filterwarnings(
    "ignore:.*all but vanishes"
)  # The line may reach zero at the first row.
def test_a_sensitivity_analysis_scales_the_bars_in_x_alone():
    table = sensitivity_analysis(weighted_deming(scatter=None), X, Y, variance_factors=[0, 0.25])
    for found, error in zip(table.coefficients, (EXACT, ProportionalError(cv=0.03)), strict=True):
        expected = weighted_deming(error, y_error=CV, scatter=None).fit(X, Y)
        assert_allclose(found, coefficients(expected), rtol=1e-5)


@pytest.mark.parametrize("method", ["moments", "fourier"])
def test_weights_from_y_error_gain_and_are_unbiased_where_bars_from_readings_are_not(method, rng):
    x = rng.uniform(0.5, 4.5, 5000)
    columns, y = rng.normal(x, 0.3)[:, None], rng.normal(1 + 3 * x, 0.2 * (1 + 3 * x))
    model = EIVPolynomialRegressor(1, NormalError(sd=0.3), method=method)
    plain = model.fit(columns, y).summary()
    model.set_params(weighting="inverse-variance")
    assert any("y_error=" in text for text in advice(model, columns, y, y_sd=0.2 * np.abs(y)))
    assert abs(model.predict([[2.5]])[0] - 8.5) > 0.3
    found = model.set_params(y_error=ProportionalError(cv=0.2)).fit(columns, y).summary()
    assert_near(found.estimate, [1, 3], found.std_error)
    assert method == "fourier" or np.all(found.std_error < plain.std_error)
    assert model.scatter_interval(confidence_level=1 - LEVEL)[0] == 0


@two_samples
def test_the_test_fits_its_null_model_with_y_error(rng):
    y = rng.normal(TRUE_X, 0.06 * TRUE_X)
    test = PolynomialFitTest(1, EXACT, y_error=CV, scatter=0, n_resamples=99, random_state=rng)
    result = test.test(TRUE_X, y)
    expected = weighted_deming(EXACT, y_error=CV).fit(TRUE_X[:, None], y)
    assert_allclose(coefficients(result.estimator), coefficients(expected))
    assert result.estimator.y_error == CV
    assert result.pvalue > 0.01 >= test.test(TRUE_X, y * (1 + TRUE_X / 1000)).pvalue


def test_blanks_of_zero_counts_get_the_bar_of_half_a_count(rng):
    x = np.array([0, 1, 2, 5, 10]).repeat(4)[:, None]
    model = weighted_deming(EXACT, y_error=PoissonError()).fit(x, rng.poisson(300 * x[:, 0]))
    assert model.summary().std_error[0] == pytest.approx(0.5 / 2, rel=0.01)


def test_a_later_row_may_have_a_smaller_bar_than_any_in_the_fit():
    model = weighted_deming(fit_intercept=False).fit(X, Y)
    small, large = model.true_values([[0.001], [1]], [0.001, 1]).std_error
    assert small == pytest.approx(large / 1000, rel=1e-4)


def test_a_reading_with_no_error_is_named():
    y = np.where(np.arange(30) == 2, 0, Y)
    messages = advice(weighted_deming(absolute_bars=False), X, y)
    assert any("vanishes at row 2" in text and "sd=" in text for text in messages)


def test_bars_that_do_not_settle_are_warned_of(monkeypatch):
    monkeypatch.setattr(settling, "_MOST_ROUNDS", 1)
    assert_only(beyond_chance(advice(weighted_deming(), X, Y)), "did not settle")


def test_an_iteration_that_swings_is_damped():
    """The second row has no fixed point, and ends where its bar jumps."""
    state = settling._Settling(np.ones((1, 2)))

    def better(first, second):
        return np.array([[4 / first, 4 if second < 3 else 1]])

    assert any(not state.move(better(*state.bars[0])).any() for _ in range(60))
    assert_allclose(state.bars, [[2, 3]], rtol=1e-4)


def distortion_of(model, columns, y, **rows):
    fit = fit_of(model, columns, y, **rows)
    return distortion(fit.sample, fit.estimate.coef, fit.estimate.scatter.unbiased)[1]


@pytest.mark.parametrize("n_noisy", [0, 1, 4])
def test_bars_of_one_size_distort_nothing(n_noisy, rng):
    true, covariance = rng.uniform(0, 10, (50, n_noisy + 1)), np.eye(n_noisy + 1) / 4 + 0.25
    columns = true + rng.multivariate_normal(np.zeros(n_noisy + 1), covariance, 50)
    options = {"y_error": ProportionalError(cv=1e-9, sd=1), "scatter": 0.5}
    model = weighted_deming(None, noisy_covariates=list(range(1, n_noisy + 1)), **options)
    y, rows = rng.normal(true.sum(axis=1)), {"error_cov": covariance, "sample_weight": [1000] * 50}
    assert distortion_of(model, columns, y, **rows) == pytest.approx(1)


@pytest.mark.parametrize("count", [1, 100_000])
def test_the_distortion_is_the_second_moment_of_the_standardised_score(count):
    true, model = np.geomspace(1, 20, 8), weighted_deming(ProportionalError(cv=0.15))
    nodes, chances = hermegauss(3)
    first, second = (each.reshape(-1, 1) for each in np.meshgrid(nodes, nodes))
    mass = count * np.outer(chances, chances).reshape(-1, 1) / (2 * np.pi)
    x = w = true * (1 + 0.15 * first)
    residual = (3 + true) * (1 + 0.15 * second) - (3 + w)
    for _ in range(100):
        variance = 0.15**2 * (x**2 + (3 + x) ** 2)
        x = w + (0.15 * x) ** 2 * residual / variance
    terms = np.array([np.ones_like(x), x])
    scores = terms * residual / variance
    bias = np.sum(mass * scores, axis=(1, 2))
    moment = np.einsum("ank,bnk->ab", mass * scores, scores) + np.outer(bias, bias)
    information = np.einsum("ank,bnk->ab", mass * terms / variance, terms)
    expected = linalg.eigvalsh(moment, information)[-1] ** 0.5
    found = distortion_of(model, true[:, None], 3 + true, sample_weight=np.full(8, count))
    assert found == pytest.approx(expected, rel=1e-4)


def test_a_large_cv_is_warned_of(rng):
    model, named = weighted_deming(ProportionalError(cv=0.3)), []
    for w, y in rng.normal(TRUE_X, 0.3 * TRUE_X, (20, 2, 30)):
        messages = beyond_chance(advice(model, w, y))
        named.append(
            len(messages) == 1 and "change too much" in messages[0] and "logs" in messages[0]
        )
    assert_rate(named, 0.75, 1)


@pytest.mark.parametrize(
    ("options", "bars", "kind", "words"),
    [
        ({"y_error": NormalError(sd=1)}, {}, TypeError, "y_error must be.*y_sd="),
        ({"y_error": 0.06}, {}, TypeError, "y_error must be"),
        ({}, {"y_sd": 1}, ValueError, "y_error and y_sd"),
        ({"error": None}, {"error_cov": np.eye(2)}, ValueError, "y_error and y_sd"),
        ({"error": None}, {"x_sd": 1, "xy_corr": 0.5}, ValueError, "y_error cannot"),
        ({"y_error": PoissonError()}, {}, ValueError, "y_error cannot describe y.*counts"),
        ({"y_error": VaryingError(np.negative)}, {}, ValueError, "y_error cannot describe y"),
        ({"method": "moments", "weighting": "inverse-variance"}, {}, ValueError, "method='odr'"),
    ],
)
def test_refusals(options, bars, kind, words):
    with pytest.raises(kind, match=words):
        weighted_deming().set_params(**options).fit(X, Y, **bars)


@pytest.mark.parametrize(("method", "scatter"), [("odr", 0.1), ("moments", 0.1), ("odr", None)])
def test_true_values_on_a_line_are_the_best_linear_estimates(method, scatter, rng):
    x, (x_sd, y_sd) = np.linspace(0, 10, 25), rng.uniform(0.1, 0.3, (2, 25))
    first, second = rng.normal(size=(2, 25))
    w, y = x + x_sd * first, rng.normal(1 - 2 * x + y_sd * (0.6 * first + 0.8 * second), 0.1)
    bars = {"x_sd": x_sd, "y_sd": y_sd, "xy_corr": 0.6}
    model = EIVPolynomialRegressor(method=method, scatter=scatter).fit(w[:, None], y, **bars)
    found, (a, b) = model.true_values(w[:, None], y, **bars), coefficients(model)
    allowed = scatter**2 if scatter else model._curve.estimate.scatter.for_prediction * np.var(y)
    for k in range(25):
        both = 0.6 * x_sd[k] * y_sd[k]
        errors = np.array([[x_sd[k] ** 2, both], [both, y_sd[k] ** 2]])
        weights = np.linalg.solve(errors + np.diag([0, model.residual_variance_]), [1, b])
        weights /= weights @ [1, b]
        true = weights @ [w[k], y[k] - a]
        of_the_fit = weights[1] ** 2 * ([1, true] @ model.covariance_ @ [1, true])
        own = weights @ (errors + np.diag([0, allowed])) @ weights
        assert found.estimate[k] == pytest.approx(true)
        assert found.std_error[k] ** 2 == pytest.approx(own + of_the_fit)


def test_true_values_follow_an_error_that_the_fit_took_as_a_law():
    model = EIVPolynomialRegressor(1, CV, y_error=CV, scatter=0, fit_intercept=False).fit(X, Y)
    found = model.true_values(X, Y)
    assert_allclose(found.estimate, (W + Y / model.coef_) / 2, rtol=1e-5)
    of_the_fit = model.summary().std_error[-1] / model.coef_[0] / 2
    assert_allclose(
        found.std_error / found.estimate, np.hypot(0.06 / 2**0.5, of_the_fit), rtol=1e-3
    )


def test_true_values_keep_the_rows_labels_and_places():
    frame, counts = pd.DataFrame({"w": W}, index=np.arange(30) * 7), np.r_[0, np.ones(29)]
    found = weighted_deming().fit(frame, Y).true_values(frame, Y, sample_weight=counts).to_frame()
    assert list(found.index) == list(frame.index)
    assert list(found.isna().any(axis=1)) == list(counts == 0)


def test_an_exact_x_is_its_own_true_value():
    found = weighted_deming(EXACT, y_error=CV).fit(TRUE_X[:, None], Y).true_values(X, Y)
    assert_allclose([found.estimate, found.lower, found.upper], [W] * 3)


def test_a_row_with_no_nearest_point_is_warned_of(rng):
    x = np.linspace(1, 5, 12)
    model = EIVPolynomialRegressor(2, method="odr", scatter=0)
    model.fit(rng.normal(x, 0.03)[:, None], 1 + x**2, x_sd=0.03, y_sd=0)
    with pytest.warns(EIVWarning, match="no nearest point"):
        model.true_values([[1.0]], [-5.0])
