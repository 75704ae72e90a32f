"""The model of a row's variance, seen through the residuals and the weights."""

import numpy as np
import pytest
from chance import assert_near
from numpy.testing import assert_allclose

from sklearn_eiv import (
    EIVPolynomialRegressor,
    LaplaceError,
    NormalError,
    PoissonError,
    ProportionalError,
    VaryingError,
)


def test_residuals_at_a_turning_point_have_unit_sd(rng):
    """There the slope is zero, and the error acts through the curvature alone."""
    x = rng.normal(size=20_000)
    X, y = rng.normal(x, 0.5)[:, None], rng.normal(x**2, 0.1)
    model = EIVPolynomialRegressor(2, NormalError(sd=0.5), scatter=0.1).fit(X, y)
    assert model.residuals(X, y).std() == pytest.approx(1, abs=0.12)


def test_a_row_at_the_vertex_has_the_variance_of_the_squared_error(rng):
    """Its residual is σ² - U², of variance 2σ⁴. Not knowing X adds a half of that again."""
    x = np.tile([-1.0, 0, 1], 3000)
    X, y = rng.normal(x, 0.02)[:, None], rng.normal(x**2, 1e-6)
    model = EIVPolynomialRegressor(2, NormalError(sd=0.02), scatter=1e-6).fit(X, y)
    vertex = [[model.turning_points().estimate[0]]]
    (one,), (other,) = (model.residuals(vertex, [value]) for value in (0.0, 1.0))
    assert 1 / (other - one) == pytest.approx(3**0.5 * 0.02**2, rel=0.05)


@pytest.mark.parametrize("error", [ProportionalError(cv=0.1), VaryingError(sd=lambda x: 0.1 * x)])
@pytest.mark.parametrize("role", ["x", "covariate"])
def test_residuals_take_the_error_at_each_rows_own_value(error, role, rng):
    x = np.geomspace(1, 30, 6000)
    X, y = np.c_[rng.normal(x, 0.1 * x), rng.normal(size=6000)], rng.normal(x, 0.01)
    options = {"error": error}
    if role == "covariate":
        options = {"error": NormalError(sd=0), "noisy_feature": 1, "noisy_covariates": {0: error}}
    residuals = EIVPolynomialRegressor(scatter=0.01, **options).fit(X, y).residuals(X, y)
    assert_allclose(residuals.reshape(3, -1).std(axis=1), 1, atol=0.2)


@pytest.mark.parametrize("error", [PoissonError(), ProportionalError(cv=0.3)])
def test_weights_do_not_look_at_a_covariates_reading(error, rng):
    x, v, y_sd = rng.normal(size=50_000), rng.uniform(1, 8, 50_000), rng.uniform(0.2, 2, 50_000)
    reading = rng.poisson(v) if error == PoissonError() else rng.normal(v, 0.3 * v)
    model = EIVPolynomialRegressor(
        1, NormalError(sd=0.3), noisy_covariates={1: error}, weighting="inverse-variance"
    )
    model.fit(np.c_[rng.normal(x, 0.3), reading], rng.normal(1 + x + v, y_sd), y_sd=y_sd)
    table = model.summary()
    assert_near(table.estimate, 1, table.std_error)


@pytest.mark.parametrize(("error", "of_u"), [(NormalError, 0), (LaplaceError, 3)])
def test_the_residuals_excess_kurtosis_is_that_of_the_errors_part(error, of_u, rng):
    """Cumulants add, so it is U's times the square of U's part in the variance."""
    x = rng.normal(size=60)
    X, y = rng.normal(x, 0.3)[:, None], rng.normal(2 * x, 0.4)
    model = EIVPolynomialRegressor(1, error(sd=0.3), scatter=0.4).fit(X, y)
    part = 1 / (1 + (0.4 / (0.3 * model.coef_[0])) ** 2)
    assert model._curve.estimate.satterthwaite.excess_kurtosis == pytest.approx(of_u * part**2)
