"""Agreement with other software, run live on seeded data."""

from dataclasses import replace

import numpy as np
import pytest
from answers import coefficients
from numpy.testing import assert_allclose
from ordinary import make_case

from sklearn_eiv import EIVPolynomialRegressor, NormalError


def design_of(case):
    return np.column_stack([np.vander(case.data.w, case.degree + 1, increasing=True), case.data.z])


@pytest.mark.parametrize("words", ["normal", "normal bars", "correlated bars"])
def test_line_is_bces_y_on_x(words, rng):
    bces = pytest.importorskip("bces.bces")
    case = make_case(words, 1, rng)
    if "xy_corr" in case.bars:
        # bces leaves each row's covariance out of its variances, which is exact only where all
        # rows have the same.
        bars = case.bars | {"xy_corr": -0.07 / (case.bars["x_sd"] * case.bars["y_sd"])}
        case = replace(case, bars=bars, data=replace(case.data, xy_covariance=-0.07))
    data, model, ones = case.data, case.fit(), np.ones(case.data.n)
    x_sd, y_sd = np.sqrt(data.law.variance) * ones, data.y_sd * ones
    slope, intercept, slope_sd, intercept_sd, covariance = (
        values[0] for values in bces.bces(data.w, x_sd, data.y, y_sd, data.xy_covariance * ones)
    )
    assert_allclose(coefficients(model), [intercept, slope], rtol=1e-9)
    expected = [[intercept_sd**2, covariance], [covariance, slope_sd**2]]
    assert_allclose(model.covariance_, expected, rtol=1e-9)


@pytest.mark.parametrize("words", ["normal", "normal covariates"])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_no_error_is_least_squares_with_hc0(degree, words, rng):
    linear_model = pytest.importorskip("statsmodels.regression.linear_model")
    case = make_case(words, degree, rng, sd=0)
    model, design = case.fit(), design_of(case)
    expected = linear_model.OLS(case.y, design).fit(cov_type="HC0")
    assert_allclose(coefficients(model), expected.params, rtol=1e-9)
    assert_allclose(model.covariance_, expected.cov_params(), rtol=1e-8)
    assert model.score(case.X, case.y) == pytest.approx(expected.rsquared, rel=1e-9)
    assert model.residual_variance_ == pytest.approx(expected.ssr / len(design), rel=1e-9)


def test_summary_shows_least_squares(rng):
    linear_model = pytest.importorskip("statsmodels.regression.linear_model")
    case = make_case("normal covariates", 2, rng)
    expected = linear_model.OLS(case.y, design_of(case)).fit().params
    assert_allclose(case.fit().summary().least_squares, expected, rtol=1e-9)


def test_counts_are_repeated_rows(rng):
    linear_model = pytest.importorskip("statsmodels.regression.linear_model")
    case = make_case("normal", 2, rng, sd=0)
    counts = rng.integers(1, 4, case.data.n)
    model = EIVPolynomialRegressor(2, NormalError(sd=0)).fit(case.X, case.y, sample_weight=counts)
    repeated = linear_model.OLS(case.y.repeat(counts), design_of(case).repeat(counts, axis=0))
    expected = repeated.fit(cov_type="HC0")
    assert_allclose(coefficients(model), expected.params, rtol=1e-9)
    assert_allclose(model.covariance_, expected.cov_params(), rtol=1e-8)


def test_bars_in_y_alone_give_weighted_least_squares(rng):
    linear_model = pytest.importorskip("statsmodels.regression.linear_model")
    case = make_case("weighted bars", 2, rng, sd=0)
    model = case.fit()
    expected = linear_model.WLS(case.y, design_of(case), case.data.weights).fit(cov_type="HC0")
    assert_allclose(coefficients(model), expected.params, rtol=1e-9)
    assert_allclose(model.covariance_, expected.cov_params(), rtol=1e-8)


def test_line_is_orthogonal_regression_at_the_fitted_ratio_of_variances(rng):
    odrpack = pytest.importorskip("odrpack")
    case = make_case("normal", 1, rng, sd=1)
    model = case.fit()
    expected = odrpack.odr_fit(
        lambda x, beta: beta[0] + beta[1] * x,
        case.data.w,
        case.y,
        np.ones(2),
        weight_x=1.0,
        weight_y=1 / model.residual_variance_,
        sstol=1e-14,
        partol=1e-14,
    )
    assert_allclose(coefficients(model), expected.beta, rtol=1e-5)
