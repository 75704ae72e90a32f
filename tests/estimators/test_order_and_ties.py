"""No answer turns on the order of the rows, or on whether two numbers agree in their last digit."""

import numpy as np
import pytest
from answers import advice, coefficients
from chance import assert_near, beyond_chance, two_samples
from numpy.testing import assert_allclose

from sklearn_eiv import EIVPolynomialRegressor, NormalError, RegressionCalibration, ReplicateError
from sklearn_eiv._kernels.ordering import representative_rows

chance_warnings = pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")


def last_digits(values, rng):
    return values * (1 + 1e-15 * rng.normal(size=np.shape(values)))


@pytest.mark.parametrize("kind", ["continuous", "standards", "copies", "a heap", "an outlier"])
def test_a_subsample_is_fair_and_the_same_in_any_order(kind, rng):
    w, y = rng.normal(size=(2, 50_000))
    if kind in ("standards", "copies"):
        w = np.arange(len(w)) % 8.0
        y = y.round() if kind == "copies" else y
    elif kind == "a heap":
        w[::3] = y[::3] = 0
    elif kind == "an outlier":
        w[0], y[0] = 1e12, -1e12
    rows, order = representative_rows(2000, [w, y]), rng.permutation(len(w))
    again = order[representative_rows(2000, last_digits(np.array([w, y])[:, order], rng))]
    assert sorted(zip(w[rows], y[rows], strict=True)) == sorted(
        zip(w[again], y[again], strict=True)
    )
    assert_near(len(rows), 2000, 2000**0.5)
    marks = np.array([w == 0, w > 1, y > 1, w < y])
    assert_near(marks[:, rows].mean(axis=1), marks.mean(axis=1), 0.5 / 2000**0.5)


@chance_warnings
@pytest.mark.parametrize(
    ("method", "n", "error"),
    [("odr", 80_000, 0), ("odr", 80_000, 0.01), ("fourier", 60_000, 0.3), ("robust", 4000, 0)],
)
def test_rows_that_cycle_through_their_standards(method, n, error, rng):
    x = 1.0 + np.arange(n) % 8
    w, y = rng.normal(x, error), rng.normal(1 + x + 0.1 * x**2, 0.1)
    model, order = EIVPolynomialRegressor(2, method=method), rng.permutation(n)
    table, shuffled = (
        model.fit(w[rows, None], y[rows], x_sd=error or 1e-3).summary()
        for rows in (slice(None), order)
    )
    assert_near(table.estimate, [1, 1, 0.1], table.std_error)
    assert_allclose((shuffled.estimate - table.estimate) / table.std_error, 0, atol=1e-3)
    assert_allclose(shuffled.std_error, table.std_error, rtol=1e-3)


@two_samples
@pytest.mark.parametrize("period", [2, 3, 4, 5])
def test_a_warning_does_not_depend_on_which_rows_come_where(period, rng):
    n, model = 1000 * period - 1, EIVPolynomialRegressor(error=NormalError(sd=0.5))
    x, marked = rng.normal(size=n), np.arange(n) % period == 0
    w, y = rng.normal(x, 0.5), rng.normal(x)
    z = np.where(marked, w**2, rng.normal(size=n))  # A power of W, in every k-th row alone.
    assert not beyond_chance(advice(model, np.c_[w, z], y))
    x_sd = np.where(marked, 0.2 + 0.1 * np.abs(w + 5), rng.uniform(0.3, 0.7, n))
    assert not beyond_chance(advice(EIVPolynomialRegressor(), w, y, x_sd=x_sd))


@pytest.mark.parametrize("size", [4, 2000])
def test_shared_readings_are_found_however_far_apart_they_stand(size, rng):
    x = np.tile(rng.normal(size=120_000 // size), size)
    w = x + np.tile(rng.normal(0, 0.5, 120_000 // size), size)
    model = EIVPolynomialRegressor(error=NormalError(sd=0.5))
    assert model.fit(w[:, None], rng.normal(x)).summary().n_clusters >= 0.99 * len(w) / size


@chance_warnings
@pytest.mark.parametrize("method", ["moments", "fourier"])
@pytest.mark.parametrize("degree", [1, 2])
def test_readings_that_are_shared_by_degrees(method, degree, rng):
    x, clusters = rng.normal(size=20), np.arange(200) // 10
    w, y = rng.normal(x, 0.5)[clusters], rng.normal(x[clusters])
    model = EIVPolynomialRegressor(degree, NormalError(sd=0.5), method=method)
    table = model.fit(w[:, None], y, clusters=clusters).summary()
    for change in (1e-9, 1e-6, 1e-3):
        for moved in (np.arange(200) == 7, rng.normal(size=200)):
            other = model.fit((w + change * moved)[:, None], y, clusters=clusters).summary()
            assert_allclose(
                (other.estimate - table.estimate) / table.std_error, 0, atol=50 * change
            )
            assert "share one reading" in str(other)


def test_bars_that_differ_in_their_last_digit_are_one_bar(rng):
    x = np.linspace(1, 10, 12)
    w, y, ones = rng.normal(x, 0.1)[:, None], rng.normal(x, 0.2), np.ones(12)
    answers = []
    for x_sd, y_sd in ((0.1, 0.2), last_digits(np.outer([0.1, 0.2], ones), rng)):
        model = EIVPolynomialRegressor(method="odr", scatter=0).fit(w, y, x_sd=x_sd, y_sd=y_sd)
        answers.append([*model.residuals(w, y), *model.inverse_predict(5, n_readings=1).upper])
    assert_allclose(*answers, atol=1e-9)


@pytest.mark.parametrize(
    ("w", "words"), [([3] * 30, "W is constant"), ([1, 2, 4] * 10, "only 3 distinct values")]
)
def test_too_few_values_are_too_few_in_any_last_digit(w, words, rng):
    model = EIVPolynomialRegressor(3, NormalError(sd=0))
    assert any(words in m for m in advice(model, last_digits(np.array(w), rng), rng.normal(w)))


def test_a_fine_scale_far_from_zero_is_no_tie(rng):
    times, model = 1.7e9 + 2e-5 * np.arange(400), EIVPolynomialRegressor(2, NormalError(sd=5e-6))
    assert not beyond_chance(advice(model, times, rng.normal(np.arange(400))))


def test_rows_whose_bars_differ_in_the_last_digit_are_calibrated_alike(rng):
    x_sd = np.resize([0.2, 0.3], 10_000)
    W = rng.normal(1 + np.arange(10_000) % 5, x_sd)[:, None]
    first, second = (
        RegressionCalibration().fit(W, x_sd=bars).transform([[1], [2.4]], x_sd=0.3)
        for bars in (x_sd, last_digits(x_sd, rng))
    )
    assert_allclose(first, second, atol=1e-5)


def test_copied_replicates_are_copies_in_any_last_digit(rng):
    w, model = rng.normal(size=50), EIVPolynomialRegressor(error=ReplicateError())
    exact = advice(model, np.c_[w, w], w)
    assert exact
    assert advice(model, np.c_[w, last_digits(w, rng)], w) == exact


@pytest.mark.parametrize("method", ["odr", "moments"])
def test_one_standard_through_the_origin_keeps_its_error_in_x(method):
    model = EIVPolynomialRegressor(method=method, scatter=0, fit_intercept=False)
    table = model.fit([[10]], [5], x_sd=0.2, y_sd=0.03).summary()
    assert table.std_error[1] == pytest.approx(np.hypot(0.03, 0.5 * 0.2) / 10, rel=2e-3)


@chance_warnings
@pytest.mark.parametrize("jitter", [0, 1e-15, 1e-6])
def test_equal_readings_through_the_origin(jitter, rng):
    w, y = 10 + jitter * rng.normal(size=(6, 1)), rng.normal(5, 0.1, 6)
    model = EIVPolynomialRegressor(method="odr", scatter=0, fit_intercept=False)
    slope = coefficients(model.fit(w, y, x_sd=0.2, y_sd=0.03))[1]
    assert slope == pytest.approx(y.mean() / 10, rel=2e-3)
    expected = np.hypot(0.03, slope * 0.2) / 10 / 6**0.5
    assert model.summary().std_error[1] == pytest.approx(expected, rel=2e-3)
