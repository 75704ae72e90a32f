"""Unknowns beyond the standards, and those that are the mean of new readings."""

import numpy as np
import pytest
from chance import assert_near
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_eiv import (
    EIVPolynomialRegressor,
    EIVSplineRegressor,
    EIVWarning,
    NormalError,
    PoissonError,
    ProportionalError,
)

X, EXACT = np.linspace(0, 10, 12)[:, None], NormalError(sd=0)
NOISE = np.random.default_rng(0).normal(size=12)
Y, ANYWHERE = 5 + 2 * X[:, 0] + 0.3 * NOISE, (-np.inf, np.inf)


def fitted(degree=1, y=Y, y_sd=None, **options):
    return EIVPolynomialRegressor(degree, EXACT, method="odr", **options).fit(X, y, y_sd=y_sd)


@pytest.mark.parametrize(("y", "n_readings"), [(0, None), (12, 1), (40, 3)])
def test_a_textbook_unknown_has_fiellers_interval(y, n_readings):
    found = fitted(absolute_bars=False).inverse_predict(y, n_readings=n_readings, x_range=ANYWHERE)
    line, x = stats.linregress(X[:, 0], Y), X[:, 0]
    variance = np.sum((Y - line.intercept - line.slope * x) ** 2) / 10
    spread, gap = np.sum((x - x.mean()) ** 2), y - Y.mean()
    at_the_mean = 1 / 12 + (1 / n_readings if n_readings else 0)
    limit = stats.t.ppf(0.975, 10) ** 2 * variance
    ends = np.roots(
        [line.slope**2 - limit / spread, -2 * gap * line.slope, gap**2 - limit * at_the_mean]
    )
    assert_allclose([found.lower[0], found.upper[0]], x.mean() + np.sort(ends))
    expected = variance / line.slope**2 * (at_the_mean + (gap / line.slope) ** 2 / spread)
    assert_allclose(found.std_error**2, expected)


def test_the_warning_says_where_the_root_is_and_how_to_reach_it():
    model = fitted()
    root = -model.intercept_ / model.coef_[0]
    with pytest.warns(EIVWarning, match="range of the data.*does at x = .*x_range=") as caught:
        assert np.isnan(model.inverse_predict(0).estimate)
    named = str(caught[0].message).split("does at x = ")[1].split(". ")[0]
    assert float(named) == pytest.approx(root, abs=0.005)
    with pytest.warns(EIVWarning, match="Between x = 1 and inf, the x_range"):
        assert np.isnan(model.inverse_predict(0, x_range=(1, np.inf)).estimate)
    assert_allclose(model.inverse_predict(0, x_range=(-np.inf, 0)).estimate, root)


def test_the_range_chooses_between_roots():
    model = fitted(2, (X[:, 0] - 5) ** 2 + 1e-6 * NOISE)
    with pytest.warns(EIVWarning, match="more than once.*x = 3 and 7.*x_range="):
        model.inverse_predict(4)
    with pytest.warns(EIVWarning, match="never reaches.*Check the units"):
        model.inverse_predict(-1)
    for x_range, root in (((0, 5), 3), ([5, np.inf], 7)):
        assert model.inverse_predict(4, x_range=x_range).estimate == pytest.approx(root)


def test_a_spline_is_read_beyond_its_knots_and_with_its_scatter(rng):
    x = rng.uniform(0, 10, 200)
    model = EIVSplineRegressor(EXACT).fit(x[:, None], rng.normal(5 + 2 * x, 0.3))
    exact, read = (model.inverse_predict(0, x_range=ANYWHERE, n_readings=n) for n in (None, 1))
    assert model.predict(exact.estimate[:, None]) == pytest.approx(0, abs=1e-9)
    assert_near(np.sqrt(read.std_error**2 - exact.std_error**2) / (0.3 / 2), 1, 0.07, bias=0.05)


@pytest.mark.parametrize("own", [None, 0.4])
def test_each_reading_has_the_scatter_and_a_bar(own):
    model = fitted(y_sd=0.2, scatter=0.25)
    found = model.inverse_predict([12, 20], y_sd=own, n_readings=[1, 4])
    expected = model.inverse_predict([12, 20], y_sd=np.hypot(own or 0.2, 0.25) / np.array([1, 2]))
    assert_allclose([found.lower, found.std_error], [expected.lower, expected.std_error])


@pytest.mark.parametrize(("absolute_bars", "scatter"), [(True, 0.2), (False, 0)])
def test_one_reading_under_y_error_inverts_the_prediction_band(absolute_bars, scatter):
    error = ProportionalError(cv=0.02)
    model = fitted(y_error=error, scatter=scatter, absolute_bars=absolute_bars)
    found = model.inverse_predict(12, n_readings=1)
    band = model.predict_interval([found.lower, found.upper], kind="prediction")
    assert_allclose([band[0, 1], band[1, 0]], 12)
    bar = model.inverse_predict(12, y_sd=np.hypot(0.02 * 12, scatter))
    assert_allclose(found.std_error, bar.std_error)


@pytest.mark.parametrize(("count", "n_readings"), [(0, 1), (1, 1), (9, 1), (2.5, 4)])
def test_a_low_count_gets_the_score_interval(count, n_readings):
    counts = np.rint(1e8 * X[:, 0] + 1e4 * np.sqrt(X[:, 0]) * NOISE)
    model = fitted(y=counts, y_error=PoissonError(), scatter=0, fit_intercept=False)
    found = model.inverse_predict(count, n_readings=n_readings, x_range=ANYWHERE)
    half = stats.norm.ppf(0.975) ** 2 / n_readings / 2
    ends = count + half + np.array([-1, 1]) * np.sqrt(2 * half * count + half**2)
    assert_allclose(1e8 * np.r_[found.lower, found.upper], ends, atol=3e-3)


def test_readings_are_not_mistaken_for_the_fits_means():
    model = fitted(y=np.c_[Y + 0.1 * NOISE[::-1], Y - 0.1 * NOISE[::-1]], absolute_bars=False)
    with pytest.warns(EIVWarning, match="n_readings counts such means"):
        model.inverse_predict(12, n_readings=2)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"x_range": (3, 1)}, "x_range must be two numbers"),
        ({"x_range": (np.nan, 1)}, "x_range must be two numbers"),
        ({"x_range": 3}, "x_range must be two numbers"),
        ({"n_readings": 0, "y_sd": 1}, "n_readings must be a whole number"),
        ({"n_readings": 1.5, "y_sd": 1}, "n_readings must be a whole number"),
        ({"n_readings": 2}, "per-row y_sd.*Pass y_sd="),
    ],
)
def test_refusals(keywords, words):
    with pytest.raises(ValueError, match=words):
        fitted(y_sd=np.linspace(0.2, 0.4, 12)).inverse_predict(12, **keywords)


def test_a_root_on_the_end_of_the_range_counts(rng):
    for _ in range(10):
        x = rng.uniform(0, 9, 20)
        model = EIVPolynomialRegressor(2, NormalError(sd=0), fit_intercept=False)
        model.fit(x[:, None], rng.normal(x + 0.1 * x**2, 0.01))
        found = model.inverse_predict(0, x_range=(0, np.inf))
        assert found.estimate[0] == pytest.approx(0, abs=1e-10)


def test_the_answer_says_when_it_took_y_as_exact():
    model = fitted(absolute_bars=False)
    assert "taken as exact" in repr(model.inverse_predict(12))
    assert "taken as exact" not in repr(model.inverse_predict(12, n_readings=1))


def test_a_prediction_has_the_noise_that_all_rows_shared():
    with pytest.warns(EIVWarning, match="the curve alone"):
        fitted(y_sd=np.linspace(0.2, 0.4, 12), scatter=0).predict_interval([[0]], kind="prediction")
    sd = 0.3 * np.sqrt(1 + 1 / 12 + X.mean() ** 2 / (12 * X.var()))
    for noise in ({"y_sd": 0.3}, {"y_error": ProportionalError(cv=0, sd=0.3)}):
        ends = fitted(scatter=0, **noise).predict_interval([[0]], kind="prediction")
        assert np.ptp(ends) / 2 == pytest.approx(stats.norm.ppf(0.975) * sd)


def test_a_wald_test_prints_the_f_that_gives_its_pvalue():
    result = fitted(absolute_bars=False).wald_test({"intercept": 5, "x0": 2})
    assert f"{result.statistic / 2:#.4g} on 2 and 10 degrees of freedom" in repr(result)
    assert result.pvalue == pytest.approx(stats.f.sf(result.statistic / 2, 2, 10))
