"""Bars that are known only up to one factor."""

import numpy as np
import pytest
from answers import advice, assert_only, coefficients
from chance import two_samples
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_eiv import (
    EIVPolynomialRegressor,
    EIVWarning,
    NormalError,
    PoissonError,
    ProportionalError,
    ReplicateError,
)

N, RNG = 20, np.random.default_rng(0)
TRUE_X, TRUE_V = np.linspace(1, 10, N), RNG.normal(size=N)
X_SD, V_SD, Y_SD = RNG.uniform(0.03, 0.1, (3, N))
X = RNG.normal([TRUE_X, TRUE_V], [X_SD, V_SD]).T
Y = RNG.normal(1 + TRUE_X + 0.05 * TRUE_X**2, Y_SD)
W, EXACT = X[:, :1], NormalError(sd=0)


def relative(degree=2, error=None, **options):
    return EIVPolynomialRegressor(degree, error, method="odr", absolute_bars=False, **options)


# Each gives the options, X and the bars, with every error times a factor.
WAYS = {
    "bars": lambda k: ({}, W, {"x_sd": k * X_SD, "y_sd": k * Y_SD, "xy_corr": 0.3}),
    "statement": lambda k: ({"error": NormalError(sd=k * 0.07)}, W, {"y_sd": k * 0.07}),
    "matrix": lambda k: ({}, W, {"error_cov": k**2 * np.array([[4, 1], [1, 5]]) / 1000}),
    "covariate": lambda k: (
        {"noisy_covariates": [1]},
        X,
        {"x_sd": k * np.c_[X_SD, V_SD], "y_sd": k * Y_SD},
    ),
    "functions": lambda k: (
        {
            "error": ProportionalError(cv=k * 0.005, sd=k * 0.05),
            "y_error": ProportionalError(cv=k * 0.005, sd=k * 0.05),
        },
        W,
        {},
    ),
}


def answers(way, factor, **more):
    options, columns, bars = WAYS[way](factor)
    model = EIVPolynomialRegressor(2, method="odr", **options, **more).fit(columns, Y, **bars)
    covariates = {"covariates": [0]} if way == "covariate" else {}
    return model, [
        coefficients(model),
        model.covariance_.ravel(),
        [model.error_variance_, model.reliability_, model.score(columns, Y, **bars)],
        model.residuals(columns, Y, **bars),
        model.true_values(columns, Y, **bars).std_error,
        model.inverse_predict(8, y_sd=factor * 0.1, **covariates).std_error,
        model.evaluate(columns[:2], x_sd=factor * 0.1).std_error,
    ]


@pytest.mark.parametrize("factor", [1e-30, 0.1, 10, 150])
@pytest.mark.parametrize("way", WAYS)
def test_every_answer_is_that_of_absolute_bars_of_the_right_size(way, factor):
    model, found = answers(way, factor, absolute_bars=False)
    absolute, expected = answers(way, factor * model.bar_scale_, scatter=0)
    assert absolute.chi_square_ == pytest.approx(N - len(model.coef_) - 1, rel=1e-6)
    assert model.bar_scale_**2 == pytest.approx(model.reduced_chi_square_)
    assert_allclose(np.concatenate(found), np.concatenate(expected), rtol=2e-5)


@pytest.mark.parametrize("cov_type", ["auto", "small-sample"])
def test_the_factor_costs_degrees_of_freedom(cov_type):
    model = relative(cov_type=cov_type).fit(W, Y, x_sd=1, y_sd=1)
    assert model.summary().degrees_of_freedom == N - 3


def test_the_joint_test_of_a_line_is_by_f():
    model = relative(1).fit(W, Y, x_sd=1, y_sd=1)
    gap = coefficients(model) - [0, 1.5]
    statistic = gap @ np.linalg.solve(model.covariance_, gap)
    found = model.wald_test({"intercept": 0, "x0": 1.5})
    assert found.pvalue == pytest.approx(stats.f.sf(statistic / 2, 2, N - 2))


def test_with_no_bars_the_factor_is_the_scatter():
    model = relative(2, EXACT).fit(W, Y)
    squares = np.sum((Y - np.polyval(np.polyfit(W[:, 0], Y, 2), W[:, 0])) ** 2)
    assert model.bar_scale_**2 == pytest.approx(squares / (N - 3))
    assert model.residual_variance_ == pytest.approx(squares / (N - 3))
    limits = np.sqrt(squares / stats.chi2.ppf([0.975, 0.025], N - 3))
    assert_allclose(model.scatter_interval(), limits)
    assert "taken as known" not in str(model.summary())


def test_the_allowance_for_leverage_takes_the_textbook_scatter():
    model = relative(2, EXACT, cov_type="small-sample").fit(W, Y)
    found = model.covariance_
    model.set_params(absolute_bars=True, scatter=model.bar_scale_).fit(W, Y)
    assert_allclose(found, model.covariance_)


def test_one_relative_bar_for_y_is_the_same_as_none():
    bare, barred = relative(2, EXACT).fit(W, Y), relative(2, EXACT).fit(W, Y, y_sd=3)
    assert barred.bar_scale_ == pytest.approx(bare.bar_scale_ / 3)
    assert_allclose(*(m.predict_interval(W, kind="prediction") for m in (bare, barred)))
    assert_allclose(*(m.inverse_predict(8, n_readings=2).upper for m in (bare, barred)))


def test_a_later_bar_that_is_relative_to_none_is_warned_of():
    model = relative(2, EXACT).fit(W, Y)
    with pytest.warns(EIVWarning, match="y_sd is multiplied by bar_scale_"):
        found = model.inverse_predict(8, y_sd=1)
    assert_allclose(found.upper, model.inverse_predict(8, n_readings=1).upper)


def test_a_prediction_says_that_it_lacks_a_rows_own_bar():
    with pytest.warns(EIVWarning, match="the curve alone"):
        relative(2, EXACT).fit(W, Y, y_sd=Y_SD).predict_interval(W, kind="prediction")


def test_points_on_a_line_leave_only_rounding():
    model = relative(1).fit(TRUE_X[:, None], 2 * TRUE_X, x_sd=1, y_sd=1)
    assert_allclose(coefficients(model), [0, 2], atol=1e-13)
    assert model.bar_scale_ < 1e-13
    assert model.summary().std_error.max() < 1e-13


def test_the_factor_needs_a_row_to_spare():
    assert_only(advice(relative(1), W[:2], Y[:2], x_sd=1, y_sd=1), "too few rows")


def test_an_outlier_that_turns_demings_line_is_named():
    y = np.where(np.arange(N) == 3, 100 * Y, Y)
    assert_only(advice(relative(1), W, y, x_sd=1, y_sd=1), "outlying value", "row 3")


@pytest.mark.parametrize("factor", [1e-3, 1e3])
@two_samples
def test_bars_are_judged_at_their_fitted_size(factor, rng):
    x = np.geomspace(1, 100, 7).repeat(4)
    y = rng.normal(x, 0.05 * x)
    assert not advice(relative(1, EXACT), x, y, y_sd=factor * x)
    x = np.geomspace(1, 100, 100)
    y = rng.normal(x, 0.1 * x)
    assert_only(advice(relative(1, EXACT), x, y, y_sd=factor * y), "its own reading", "y_error=")


def test_a_refit_with_absolute_bars_drops_the_factor():
    model = relative().fit(W, Y, x_sd=X_SD, y_sd=Y_SD)
    assert "Factor of the bars" in str(model.summary())
    model.set_params(absolute_bars=True).fit(W, Y, x_sd=X_SD, y_sd=Y_SD)
    assert not hasattr(model, "bar_scale_")


@pytest.mark.parametrize(
    ("options", "bars", "words"),
    [
        ({"method": "moments"}, {"x_sd": 1, "y_sd": 1}, "absolute_bars=False.*method='odr'"),
        ({"method": "fourier"}, {"x_sd": 1, "y_sd": 1}, "absolute_bars=False.*method='odr'"),
        ({"scatter": 0.1}, {"x_sd": 1, "y_sd": 1}, "refuses scatter=0.1"),
        ({}, {"x_sd": 1}, "error in x with none in y"),
        ({}, {"x_sd": 1, "y_sd": 0}, "error in x with none in y"),
        ({"error": EXACT, "noisy_covariates": {1: NormalError(sd=1)}}, {}, "none in y"),
        ({}, {"x_sd": 0, "y_sd": 0}, "absolute_bars=False needs some error in every row"),
        ({"error": ReplicateError()}, {"y_sd": 1}, "refuses ReplicateError"),
        ({"error": PoissonError()}, {"y_sd": 1}, "refuses PoissonError.*VaryingError"),
    ],
)
def test_what_has_no_common_factor_is_refused(options, bars, words):
    with pytest.raises(ValueError, match=words):
        relative().set_params(**options).fit(np.rint(np.abs(X)), Y, **bars)
