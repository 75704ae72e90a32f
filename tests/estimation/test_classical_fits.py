"""Fits that have a textbook answer: Deming's, York's, separate groups, and exact arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
from answers import coefficients
from numpy.testing import assert_allclose
from scipy import optimize

from sklearn_eiv import EIVPolynomialRegressor, NormalError


def least_distance(degree, w, y, **bars):
    return EIVPolynomialRegressor(degree, method="odr", scatter=0).fit(w[:, None], y, **bars)


def york(w, y, x_sd, y_sd, r):
    """York, Evensen, Martínez and Delgado (2004): coefficients, their covariance, and χ²."""
    slope, cross = np.polyfit(w, y, 1)[0], r * x_sd * y_sd
    for _ in range(200):
        weights = 1 / (y_sd**2 + slope**2 * x_sd**2 - 2 * slope * cross)
        w_mean, y_mean = (np.average(values, weights=weights) for values in (w, y))
        u, v = w - w_mean, y - y_mean
        shift = weights * (u * y_sd**2 + slope * v * x_sd**2 - (slope * u + v) * cross)
        slope = (weights * shift) @ v / ((weights * shift) @ u)
    adjusted = np.c_[np.ones(len(w)), w_mean + shift]
    covariance = np.linalg.inv(adjusted.T * weights @ adjusted)
    return [y_mean - slope * w_mean, slope], covariance, weights @ (v - slope * u) ** 2


def test_equal_bars_give_demings_line(rng):
    x = np.linspace(0, 10, 20)
    w, y = rng.normal(x, 0.5), rng.normal(1 - 2 * x, 0.8)
    (sxx, sxy), (_, syy) = np.cov(w, y)
    ratio = (0.8 / 0.5) ** 2
    slope = (syy - ratio * sxx + np.hypot(syy - ratio * sxx, 2 * ratio**0.5 * sxy)) / (2 * sxy)
    model = least_distance(1, w, y, x_sd=0.5, y_sd=0.8)
    assert_allclose(coefficients(model), [y.mean() - slope * w.mean(), slope], rtol=1e-8)


@pytest.mark.parametrize("exact", ["none", "some x", "some y", "every x", "every y"])
def test_correlated_bars_give_yorks_line(exact, rng):
    x, (x_sd, y_sd) = np.linspace(0, 10, 15), rng.uniform(0.1, 0.5, (2, 15))
    r, (first, second) = rng.uniform(-0.3, 0.95, 15), rng.normal(size=(2, 15))
    if exact != "none":
        (x_sd if exact.endswith("x") else y_sd)[:: 3 if exact.startswith("some") else 1] = 0
    w, y = x + x_sd * first, 1 + 2 * x + y_sd * (r * first + np.sqrt(1 - r**2) * second)
    model = least_distance(1, w, y, x_sd=x_sd, y_sd=y_sd, xy_corr=r)
    coef, covariance, chi_square = york(w, y, x_sd, y_sd, r)
    assert_allclose(coefficients(model), coef, rtol=1e-7)
    assert_allclose(model.covariance_, covariance, rtol=1e-7)
    assert model.chi_square_ == pytest.approx(chi_square, rel=1e-9)


def test_a_parabola_through_rows_exact_in_y_fits_its_inverse(rng):
    x = np.linspace(1, 5, 12)
    w, y = rng.normal(x, 0.03), 1 + x + 0.5 * x**2

    def distances(beta):
        a, b, c = beta
        return (w - (np.sqrt(b**2 - 4 * c * (a - y)) - b) / (2 * c)) / 0.03

    expected = optimize.least_squares(distances, [1, 1, 0.5], "3-point", xtol=1e-14, ftol=1e-14)
    model = least_distance(2, w, y, x_sd=0.03, y_sd=0)
    assert_allclose(coefficients(model), expected.x, rtol=1e-6)
    assert_allclose(model.covariance_, np.linalg.inv(expected.jac.T @ expected.jac), rtol=1e-5)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_binary_interaction_is_two_separate_fits(degree, rng):
    x, group = rng.normal(3, 1.5, 1000), rng.random(1000) < 0.4
    w, y = rng.normal(x, 0.4), rng.normal(x + group * (2 - 0.5 * x**degree))
    options = {"error": NormalError(sd=0.4), "stabilize": False, "cov_type": "sandwich"}
    both = EIVPolynomialRegressor(degree, interactions=[1], **options).fit(np.c_[w, group], y)
    first, second = (
        EIVPolynomialRegressor(degree, **options).fit(w[rows, None], y[rows])
        for rows in (~group, group)
    )
    difference = coefficients(second) - coefficients(first)
    assert_allclose(coefficients(both), [*coefficients(first), *difference], rtol=1e-8)
    a, b = first.covariance_, second.covariance_
    assert_allclose(both.covariance_, np.block([[a, -a], [-a, a + b]]), rtol=1e-7)


def rational_solution(matrix, vector):
    table = np.c_[matrix, vector]
    for k in range(len(table)):
        pivot = table[k] / table[k, k]
        table -= np.outer(table[:, k], pivot)
        table[k] = pivot
    return table[:, -1]


@pytest.mark.parametrize("method", ["moments", "odr"])
@pytest.mark.parametrize("offset", [0, 2_000, 1.7e9])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_no_intercept_keeps_its_digits_far_from_zero(degree, offset, method, rng):
    x = offset + np.arange(1.0, 31)
    y = rng.normal(5 * x / x.mean() + (degree > 1) * (x - offset) / 10, 0.1)
    exact_x, exact_y = (np.array([Fraction(value) for value in values]) for values in (x, y))
    terms = np.array([exact_x**k for k in range(1, degree + 1)])
    coef = rational_solution(terms @ terms.T, terms @ exact_y)
    inverse = [rational_solution(terms @ terms.T, unit) for unit in np.eye(degree, dtype=int)]
    spread = Fraction(1, 10) if method == "odr" else exact_y - coef @ terms
    influence = np.array(inverse) @ terms * spread

    options = {"scatter": 0.1} if method == "odr" else {"cov_type": "sandwich"}
    model = EIVPolynomialRegressor(
        degree, NormalError(sd=0), method=method, fit_intercept=False, **options
    ).fit(x[:, None], y)
    assert model.intercept_ == 0
    assert_allclose(model.coef_, coef.astype(float), rtol=1e-10)
    assert_allclose(model.predict(x[:, None]), (coef @ terms).astype(float), rtol=1e-11)
    assert_allclose(model.covariance_[1:, 1:], (influence @ influence.T).astype(float), rtol=1e-9)
    assert not model.covariance_[0].any()
