"""The interval of a new Y follows the noise."""

import numpy as np
import pytest
from chance import assert_mean
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_eiv import (
    EIVPolynomialRegressor,
    EIVSplineRegressor,
    LaplaceError,
    NormalError,
    ProportionalError,
)


def fan(x):
    return 0.4 + 0.2 * x**2


def sd_of(model, x):
    return np.ptp(model.predict_interval(x[:, None], kind="prediction"), axis=1) / 2 / 1.96


@pytest.mark.parametrize("kind", [EIVPolynomialRegressor, EIVSplineRegressor])
def test_a_large_sample_gives_the_sd_at_each_true_x(kind, rng):
    x, points = rng.uniform(-3, 4, 20_000), np.array([-2.5, 0, 1.5, 3.5])
    model = kind(error=NormalError(sd=0.5)).fit(rng.normal(x, 0.5)[:, None], rng.normal(x, fan(x)))
    assert_allclose(sd_of(model, points), fan(points), rtol=0.12, atol=0.08)


@pytest.mark.parametrize("statement", [NormalError, LaplaceError])
def test_the_error_in_x_along_a_steep_curve_is_no_scatter(statement, rng):
    x = rng.uniform(-3, 4, 20_000)
    w = rng.normal(x, 0.4) if statement is NormalError else rng.laplace(x, 0.4 / 2**0.5)
    model = EIVPolynomialRegressor(2, statement(sd=0.4)).fit(w[:, None], rng.normal(x + x**2 / 2))
    assert_allclose(sd_of(model, np.array([-2.5, 0, 3])), 1, atol=0.35)  # The residuals' is 1.9.


def test_a_small_sample_covers_at_both_ends(rng):
    points = np.array([-2.5, 3.5])

    def coverage():
        x = rng.uniform(-3, 4, 300)
        model = EIVPolynomialRegressor(1, NormalError(sd=0.5))
        model.fit(rng.normal(x, 0.5)[:, None], rng.normal(x, fan(x)))
        ends = model.predict_interval(points[:, None], kind="prediction")
        return np.diff(stats.norm.cdf(ends.T, points, fan(points)), axis=0)[0]

    assert_mean([coverage() for _ in range(60)], 0.95, bias=0.02)


def test_a_shared_y_sd_is_part_of_a_new_reading(rng):
    x = rng.normal(size=20_000)
    W, y = rng.normal(x, 0.2)[:, None], rng.normal(x, np.hypot(1, 0.3))
    model = EIVPolynomialRegressor(1, NormalError(sd=0.2)).fit(W, y, y_sd=1)
    assert_allclose(sd_of(model, np.array([-1.0, 1])), np.hypot(1, 0.3), rtol=0.06)


@pytest.mark.parametrize("y_error", [None, ProportionalError(cv=0.001, sd=0.01)])
def test_an_unknown_has_the_noise_at_its_own_x(y_error, rng):
    x, points = rng.uniform(-3, 4, 20_000), np.array([0, 2.0])
    model = EIVPolynomialRegressor(1, NormalError(sd=0.1), y_error=y_error)
    model.fit(rng.normal(x, 0.1)[:, None], rng.normal(10 * x, 3 * fan(x)))
    found = model.inverse_predict(10 * points, n_readings=4)
    assert_allclose(found.std_error, 3 * fan(points) / 10 / 2, rtol=0.2)


def test_a_small_sample_covers_in_the_tails_of_a_normal_x(rng):
    points = np.array([-2.0, 0, 2])

    def coverage():
        x = rng.normal(size=300)
        model = EIVPolynomialRegressor(1, NormalError(sd=0.5))
        model.fit(rng.normal(x, 0.5)[:, None], rng.normal(x, 0.2 + 0.3 * x**2))
        ends = model.predict_interval(points[:, None], kind="prediction")
        return np.diff(stats.norm.cdf(ends.T, points, 0.2 + 0.3 * points**2), axis=0)[0]

    assert_mean([coverage() for _ in range(150)], 0.95, bias=0.02)
