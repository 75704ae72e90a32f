"""Each row's nearest point is the true one, and the fit the least χ², where the curve turns."""

import numpy as np
import pytest
from answers import advice, coefficients
from chance import spaced
from numpy.polynomial.polynomial import polyval
from numpy.testing import assert_allclose
from scipy import optimize, stats

from sklearn_eiv import EIVPolynomialRegressor, EIVWarning, ProportionalError

biased = pytest.mark.filterwarnings("ignore:.*(is biased here|χ² is)")


def fitted_to(coef):
    """A fit whose curve is this polynomial, but for rounding."""
    x = np.linspace(-2, 2, 15)
    model = EIVPolynomialRegressor(len(coef) - 1, method="odr", scatter=0)
    return model.fit(x[:, None], polyval(x, coef), x_sd=1e-4 * (3 + x), y_sd=1e-4)


def parabola(rng, n, x_sd, y_sd):
    x = rng.uniform(-2, 2, n)
    return rng.normal(x, x_sd), rng.normal(x**2, y_sd)


def chi_square_if_y_is_exact(coef, w, y, x_sd):
    c, b, a = coef
    if (squares := b**2 - 4 * a * (c - y)).min() < 0:
        return np.inf
    return np.sum((np.abs(w + b / (2 * a)) - np.sqrt(squares) / (2 * abs(a))) ** 2) / x_sd**2


@pytest.mark.parametrize("correlation", [0, 0.8, -0.95])
@pytest.mark.parametrize(
    "coef", [(0, 0, 1), (0, -2, 0, 1), (1, 0.2, -3, 0, 1), (0, 4, 0, -5, 0, 1)]
)
def test_against_a_search_along_the_whole_curve(coef, correlation, rng):
    w, y = rng.uniform(-2, 2, 60), rng.uniform(-3, 4, 60)
    bars = {"x_sd": rng.uniform(0.1, 1, 60), "y_sd": 10 ** rng.uniform(-1.5, 0, 60)}
    grid = np.linspace(-9, 9, 20_001)[:, None]

    def squared_distances(x):
        u, e = (w - x) / bars["x_sd"], (y - polyval(x, coef)) / bars["y_sd"]
        return (u**2 - 2 * correlation * u * e + e**2) / (1 - correlation**2)

    model, rows = fitted_to(coef), bars | {"xy_corr": correlation}
    found = squared_distances(model.true_values(w[:, None], y, **rows).estimate)
    assert np.all(found <= squared_distances(grid).min(axis=0) * (1 + 1e-6) + 1e-6)
    assert_allclose(model.residuals(w[:, None], y, **rows) ** 2, found, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(("bars", "x"), [({"y_sd": 0}, 1), ({"y_sd": 0.3, "xy_corr": 1}, None)])
def test_a_row_that_the_curve_never_reaches_is_named(bars, x):
    model, W, y = fitted_to((0, 0, 1)), [[0.9], [0.1], [-0.2]], [1, -1, 1]
    with pytest.warns(EIVWarning, match="Row 1, counting from 0, has no nearest point"):
        residuals = model.residuals(W, y, x_sd=0.3, **bars)
    with pytest.warns(EIVWarning, match="Row 1, counting from 0, has no nearest point"):
        found = model.true_values(W, y, x_sd=0.3, **bars)
    assert residuals[1] == -np.inf
    assert np.isnan([found.estimate[1], found.std_error[1], found.lower[1]]).all()
    assert np.isfinite([residuals[::2], found.estimate[::2], found.std_error[::2]]).all()
    if x:
        assert_allclose(found.estimate[::2], [x, -x])


@biased
@pytest.mark.parametrize(("n", "x_sd"), [(40, 0.1), (100, 0.3)])
def test_the_least_chi_square_where_y_is_exact(n, x_sd, rng):
    w, y = parabola(rng, n, x_sd, 0)
    model = EIVPolynomialRegressor(2, method="odr", scatter=0).fit(w[:, None], y, x_sd=x_sd, y_sd=0)
    assert model.chi_square_ == pytest.approx(
        chi_square_if_y_is_exact(coefficients(model), w, y, x_sd)
    )
    assert model.chi_square_ == pytest.approx(np.sum(model.residuals(w[:, None], y) ** 2))
    starts = [(-0.1, shift, 1) for shift in (-0.1, 0, 0.1)]
    others = [
        optimize.minimize(chi_square_if_y_is_exact, start, (w, y, x_sd), "Nelder-Mead").fun
        for start in starts
    ]
    assert model.chi_square_ <= min(others) + 0.05  # Closer minima are the same curve.


@biased
@pytest.mark.parametrize("scatter", [0, None])
@pytest.mark.parametrize("y_sd", [0, 0.01])
def test_the_last_digit_decides_nothing(y_sd, scatter, rng):
    w, y = parabola(rng, 40, 0.1, y_sd)
    model = EIVPolynomialRegressor(2, method="odr", scatter=scatter)
    answers = []
    for noise in 1 + 1e-15 * rng.normal(size=(3, 2, 40)):
        model.fit((w * noise[0])[:, None], y * noise[1], x_sd=0.1, y_sd=y_sd)
        answers.append([*coefficients(model), model.chi_square_])
    assert_allclose(answers[1:], [answers[0]] * 2, rtol=1e-7, atol=1e-7)


@pytest.mark.filterwarnings("ignore:.*χ² is")
def test_the_bias_from_rows_that_cross_the_turn_is_warned_of(rng):
    """No expansion about the nearest point shows it, since an exact y fixes that point."""
    x = np.linspace(-2, 2, 2000)
    w = x + spaced(rng, len(x), stats.norm(0, 0.2))
    model = EIVPolynomialRegressor(2, method="odr", scatter=0)
    (message,) = (m for m in advice(model, w, x**2, x_sd=0.2, y_sd=0) if "is biased" in m)
    miss = coefficients(model) - [0, 0, 1]
    actual = np.sqrt(miss @ np.linalg.solve(model.covariance_, miss))
    assert 0.4 * actual < float(message.split("about ")[1].split()[0]) < 1.5 * actual


def test_bars_settle_though_rows_lie_between_two_branches(rng):
    x = rng.uniform(-2, 2, 3000)
    true = 5 - 2 * x + x**3
    error = ProportionalError(cv=0.05)
    model = EIVPolynomialRegressor(3, weighting="inverse-variance", scatter=0, y_error=error)
    messages = advice(model, rng.normal(x, 0.3), rng.normal(true, 0.05 * true), x_sd=0.3)
    assert not any("did not settle" in message for message in messages)
