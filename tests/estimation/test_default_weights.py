"""The default weights, and bars that were computed from their own readings."""

import numpy as np
import pytest
from chance import assert_near, assert_rate, two_samples
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose
from sklearn.model_selection import cross_val_score

from sklearn_eiv import (
    CurveDisplay,
    EIVPolynomialRegressor,
    EIVSplineRegressor,
    EIVWarning,
    LaplaceError,
    NormalError,
    PoissonError,
    PolynomialFitTest,
    ProportionalError,
    RegressionCalibration,
)

CURVE = Polynomial([1, 1, 0.5])


def text_of(model):
    return " ".join(str(model.summary()).split())


def rates(rng, true, exposure):
    exposure = exposure * rng.lognormal(0, 0.7, len(true))
    counts = rng.poisson(true * exposure)
    return counts / exposure, np.sqrt(counts) / exposure


def percentages(rng, true, cv=0.15):
    readings = rng.normal(true, cv * true)
    return readings, cv * np.abs(readings)


MADE = {
    "a percentage": percentages,
    "by instrument": lambda rng, true: percentages(rng, true, rng.choice([0.08, 0.16], len(true))),
    "rates": lambda rng, true: rates(rng, true, 15),
    "a percentage of its own": lambda rng, true: percentages(
        rng, true, rng.uniform(0.05, 0.2, len(true))
    ),
    "less a background": lambda rng, true: np.subtract(rates(rng, true + 1, 15), [[1], [0]]),
}
made = pytest.mark.parametrize("make", MADE.values(), ids=MADE)


@made
def test_bars_in_x_are_taken_at_the_true_value(make, rng):
    x = rng.uniform(1, 8, 20_000)
    (w, x_sd), y = make(rng, x), rng.normal(CURVE(x))
    model = EIVPolynomialRegressor(2).fit(w[:, None], y, x_sd=x_sd)
    table = model.summary()
    assert_near(table.estimate, CURVE.coef, table.std_error)
    true = model.true_values(w[:, None], y, x_sd=x_sd).estimate
    assert np.std(true - x) < np.std(w - x)
    assert "Bars of x0 computed from their readings" in text_of(model)
    assert model.score(w[:, None], y, x_sd=x_sd) == pytest.approx(1 - 1 / y.var(), abs=0.01)


def test_a_percentage_is_the_proportional_error(rng):
    x = rng.uniform(1, 8, 2000)
    (w, x_sd), y = percentages(rng, x), rng.normal(CURVE(x))
    found = EIVPolynomialRegressor(2).fit(w[:, None], y, x_sd=x_sd).summary()
    stated = EIVPolynomialRegressor(2, ProportionalError(cv=0.15)).fit(w[:, None], y).summary()
    assert np.all(np.abs(found.estimate - stated.estimate) < 0.3 * stated.std_error)


@pytest.mark.parametrize("added", [0, 1])
def test_the_root_of_a_count_is_poissons_error(added, rng):
    x = rng.uniform(2, 20, 2000)
    W, y = rng.poisson(x)[:, None], rng.normal(CURVE(x))
    found = EIVPolynomialRegressor(2).fit(W, y, x_sd=np.sqrt(W[:, 0] + added))
    assert_allclose(found.coef_, EIVPolynomialRegressor(2, PoissonError()).fit(W, y).coef_)


def test_printed_rates_are_still_counts(rng):
    x = rng.uniform(1, 8, 20_000)
    w, x_sd = rates(rng, x, 5)
    model = EIVPolynomialRegressor(2).fit(
        w.round(2)[:, None], rng.normal(CURVE(x)), x_sd=x_sd.round(2)
    )
    assert_near(
        model.summary().estimate, CURVE.coef, model.summary().std_error, bias=[0.1, 0.05, 0.005]
    )


def test_later_bars_of_another_make_are_taken_as_they_are(rng):
    x = rng.uniform(1, 8, 2000)
    w, x_sd = percentages(rng, x)
    later = rng.normal(x, 0.7)[:, None]
    found = RegressionCalibration().fit(w[:, None], x_sd=x_sd).transform(later, x_sd=0.7)
    assert np.std(found[:, 0] - x) < np.std(later[:, 0] - x)


def test_honest_percentages_over_three_decades_keep_their_weights(rng):
    def ratio():
        x = 10 ** rng.uniform(0, 3, 1000)
        W, y, bars = (
            rng.normal(x, x / 20)[:, None],
            rng.normal(x, x / 10),
            {"x_sd": x / 20, "y_sd": x / 10},
        )
        models = (EIVPolynomialRegressor(weighting=one) for one in ("auto", "inverse-variance"))
        return np.divide(*(model.fit(W, y, **bars).summary().std_error[0] for model in models))

    assert_rate([ratio() < 1.2 for _ in range(20)], 0.9, 1)


def test_a_percentage_in_y_is_y_error(rng):
    x = rng.uniform(1, 8, (2000, 1))
    (y, y_sd), exact = percentages(rng, CURVE(x[:, 0])), NormalError(sd=0)
    found = EIVPolynomialRegressor(2, exact).fit(x, y, y_sd=y_sd)
    stated = EIVPolynomialRegressor(2, exact, y_error=ProportionalError(cv=0.15)).fit(x, y)
    assert_allclose(found.coef_, stated.coef_, atol=1e-3)
    new = [model.predict_interval(x[:5], kind="prediction") for model in (found, stated)]
    assert_allclose(*new, atol=0.02)


@pytest.mark.parametrize("make", [*MADE.values(), lambda rng, true: rates(rng, true, 0.5)])
@pytest.mark.parametrize("kind", [EIVPolynomialRegressor, EIVSplineRegressor])
def test_bars_in_y_do_not_draw_the_curve_down(make, kind, rng):
    x, points = rng.uniform(1, 8, 10_000), np.array([2, 4.5, 7])
    (y, y_sd), W = make(rng, CURVE(x)), rng.normal(x, 0.1)[:, None]
    model = kind(
        error=NormalError(sd=0.1), **{"degree": 2} if kind is EIVPolynomialRegressor else {}
    )
    found = model.fit(W, y, y_sd=y_sd).evaluate(points[:, None])
    assert_near(found.estimate, CURVE(points), found.std_error, bias=found.std_error)
    assert CurveDisplay.from_estimator(model, W[:50], y[:50]).line_ is not None


@pytest.mark.parametrize("growth", [0, 1])
@pytest.mark.parametrize("name", ["x_sd", "y_sd"])
def test_honest_bars_keep_their_weights(name, growth, rng):
    def errors():
        x = rng.uniform(1, 8, 500)
        bars = {"x_sd": 0.05, "y_sd": 0.3}
        bars[name] = 8 * bars[name] * rng.lognormal(0, 0.8, 500) * (x / 4.5) ** growth
        W, y = rng.normal(x, bars["x_sd"])[:, None], rng.normal(CURVE(x), bars["y_sd"])
        # The plain sandwich is the estimate's own noise, with no allowance for a bias.
        models = (
            EIVPolynomialRegressor(2, weighting=one, cov_type="sandwich")
            for one in ("auto", "inverse-variance")
        )
        return [np.trace(model.fit(W, y, **bars).covariance_) ** 0.5 for model in models]

    assert_rate(
        [auto < 1.1 * weighted for auto, weighted in (errors() for _ in range(40))], 0.85, 1
    )


def test_bars_in_x_that_cannot_be_undone_are_warned_of(rng):
    x = rng.uniform(1, 8, 20_000)
    w, x_sd = percentages(rng, x, rng.uniform(0.08, 0.16, len(x)))
    with pytest.warns(EIVWarning, match="cannot be undone"):
        EIVPolynomialRegressor(2, LaplaceError()).fit(w[:, None], rng.normal(CURVE(x)), x_sd=x_sd)


SHAPES = {
    "a fraction": np.abs,
    "a constant and a fraction": lambda x: np.hypot(3, x),
    "a logarithm": lambda x: 4 * np.exp(-0.25 * (x - 4.5)),
}


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
@two_samples
def test_y_tells_whether_bars_were_taken_at_the_reading(shape, rng):
    x, factors = rng.uniform(1, 8, 10_000), 0.1 * rng.lognormal(0, 0.3, 10_000)
    w, y = rng.normal(x, factors * shape(x)), rng.normal(CURVE(x))
    for taken_at in (w, x):
        model = EIVPolynomialRegressor(2).fit(w[:, None], y, x_sd=factors * shape(taken_at))
        table = model.summary()
        assert ("computed from their readings" in text_of(model)) == (taken_at is w)
        assert_near(table.estimate, CURVE.coef, table.std_error, bias=table.std_error / 2)


@two_samples
def test_a_line_tells_that_of_bars_that_rise_towards_both_ends(rng):
    x, factors = rng.standard_normal(3000), rng.lognormal(0, 0.1, 3000)
    w, y = rng.normal(x, factors * np.hypot(0.2, 0.3 * x)), rng.normal(x)
    for taken_at in (w, x):
        x_sd = factors * np.hypot(0.2, 0.3 * taken_at)
        model = EIVPolynomialRegressor().fit(w[:, None], y, x_sd=x_sd)
        table = model.summary()
        assert ("computed from their readings" in text_of(model)) == (taken_at is w)
        assert "leaves open" not in text_of(model)
        assert_near(table.estimate, [0, 1], table.std_error, bias=table.std_error / 2)


@pytest.mark.parametrize("is_shown", [False, True])
def test_undecided_bars_add_their_expected_squared_bias(is_shown, rng, monkeypatch):
    x = rng.uniform(1, 8, 1000)
    w, x_sd = percentages(rng, x, 0.12 * rng.lognormal(0, 0.4, len(x)))
    y = rng.normal(CURVE(x))

    def fit(*verdict):
        monkeypatch.setattr("sklearn_eiv._input.samples.is_of_the_readings", lambda *_: verdict)
        return EIVPolynomialRegressor(2).fit(w[:, None], y, x_sd=x_sd)

    sure, other, unsure = fit(is_shown, 0.0), fit(not is_shown, 0.0), fit(is_shown, 0.3)
    bias = (sure.polynomial_ - other.polynomial_).convert().coef
    assert_allclose(unsure.coef_, sure.coef_)
    assert_allclose(unsure.covariance_ - sure.covariance_, 0.3 * np.outer(bias, bias), atol=1e-9)
    assert unsure.score(w[:, None], y, x_sd=x_sd) == sure.score(w[:, None], y, x_sd=x_sd)
    assert ["leaves open" in text_of(model) for model in (sure, unsure)] == [False, True]
    test = PolynomialFitTest(2, n_resamples=1).test(w, y, x_sd=x_sd)
    assert_allclose(test.estimator.covariance_, unsure.covariance_)


def test_a_stated_scatter_holds_its_level_with_bars_from_y(rng):
    """Taken as they are, these bars reject a third of true lines."""

    def pvalue():
        x = rng.uniform(1, 8, 100)
        y, y_sd = percentages(rng, 1 + x)
        test = PolynomialFitTest(scatter=0, n_resamples=19, random_state=rng)
        return test.test(rng.normal(x, 0.2), y, x_sd=0.2, y_sd=y_sd).pvalue

    assert_rate([pvalue() <= 0.05 for _ in range(60)], 0.01, 0.08)


@pytest.mark.parametrize("size", [1000, 12_000])
@two_samples
def test_a_stated_scatter_judges_duplicates_of_y_by_y_error(size, rng):
    x, error = rng.uniform(1, 8, size), ProportionalError(cv=0.1)
    test = PolynomialFitTest(1, error, y_error=error, scatter=0, n_resamples=199, random_state=rng)
    w, true = rng.normal(x, 0.1 * x), np.c_[5 + x, 5 + x]
    assert test.test(w, rng.normal(true, 0.1 * true)).pvalue > 0.005
    assert test.test(w, rng.normal(true, 0.13 * true)).pvalue < 0.03


@pytest.mark.parametrize("is_stated", [True, False])
def test_a_stated_scatter_knows_that_small_counts_are_skewed(is_stated, rng):
    """Against normal resamples, half of these true lines are rejected."""

    def pvalue():
        x = rng.uniform(1, 6, 1500)
        y, y_error = rng.poisson(x / 2), PoissonError() if is_stated else None
        test = PolynomialFitTest(
            1, NormalError(sd=0), scatter=0, y_error=y_error, n_resamples=19, random_state=rng
        )
        return test.test(x, y, y_sd=None if is_stated else np.sqrt(y)).pvalue

    assert_rate([pvalue() <= 0.05 for _ in range(30)], 0.01, 0.08)


def test_a_stated_scatter_refuses_small_counts_over_unequal_exposures(rng):
    x, test = rng.uniform(1, 8, 500), PolynomialFitTest(1, NormalError(sd=0), n_resamples=9)
    y, y_sd = rates(rng, 5 + x, 5)
    assert test.test(x, y, y_sd=y_sd).pvalue > 0
    with pytest.warns(EIVWarning, match="NaN.*Leave scatter at None"):
        assert np.isnan(test.set_params(scatter=0).test(x, y, y_sd=y_sd).pvalue)


@two_samples
def test_groups_with_opposite_slopes_show_their_bars_too(rng):
    x, group = rng.uniform(1, 8, 5000), rng.integers(2, size=5000)
    (w, x_sd), y = percentages(rng, x, rng.uniform(0.05, 0.2, 5000)), rng.normal(x - 2 * group * x)
    model = EIVPolynomialRegressor(interactions=[1]).fit(np.c_[w, group], y, x_sd=x_sd)
    assert "computed from their readings" in text_of(model)


@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
def test_a_few_tied_readings_with_bars_that_follow_x(rng):
    for x in rng.uniform(1, 6, (400, 25)):
        w, x_sd = np.rint(rng.normal(x, 0.3)), 0.1 * x * rng.lognormal(0, 0.2, 25)
        assert np.isfinite(EIVPolynomialRegressor().fit(w[:, None], x, x_sd=x_sd).coef_).all()


@pytest.mark.parametrize("size", [1e30, 1e90, 1e140])
def test_absurd_bars_that_follow_x_are_refused_before_they_overflow(size, rng):
    x = rng.uniform(1, 8, 200)
    with pytest.raises(ValueError, match=r"too large for these data|so wide that"):
        EIVPolynomialRegressor().fit(x[:, None], x, x_sd=size * x * rng.lognormal(0, 0.3, 200))


def test_bars_of_a_covariate_that_hold_its_errors_are_evened_out(rng):
    x, v = rng.uniform(1, 8, (2, 20_000))
    read, v_sd = percentages(rng, v, rng.uniform(0.08, 0.16, len(v)))
    model = EIVPolynomialRegressor(noisy_covariates=[1]).fit(
        np.c_[rng.normal(x, 0.1), read], rng.normal(x + v, 0.3), x_sd=np.c_[0.1 + 0 * x, v_sd]
    )
    table = model.summary()
    assert_near(table.estimate, [0, 1, 1], table.std_error, bias=table.std_error)
    assert "evened out" in text_of(model)


def test_round_readings_over_round_bars_are_no_counts(rng):
    x, x_sd = rng.uniform(5, 40, 500), rng.choice([0.5, 0.5**0.5, 1], 500)
    model = EIVPolynomialRegressor().fit(
        np.rint(rng.normal(x, x_sd))[:, None], rng.normal(x), x_sd=x_sd
    )
    assert "computed from" not in text_of(model)


@made
@two_samples
def test_the_test_and_a_search_take_them_too(make, rng):
    x = rng.uniform(1, 8, 3000)
    (w, x_sd), y = make(rng, x), rng.normal(CURVE(x))
    assert (
        PolynomialFitTest(2, n_resamples=199, random_state=rng).test(w, y, x_sd=x_sd).pvalue > 0.005
    )
    scores = (
        cross_val_score(
            EIVPolynomialRegressor(d, from_columns={"x_sd": 1}), np.c_[w, x_sd], y
        ).mean()
        for d in (1, 2)
    )
    assert next(scores) < next(scores)


@two_samples
def test_the_summary_points_to_odr_where_the_bars_explain_all(rng):
    x, (x_sd, y_sd) = rng.uniform(1, 8, 200), rng.uniform(0.05, 0.2, (2, 200))
    for scatter in (0, 1):
        W, y = rng.normal(x, x_sd)[:, None], rng.normal(x, np.hypot(y_sd, scatter))
        model = EIVPolynomialRegressor().fit(W, y, x_sd=x_sd, y_sd=y_sd)
        assert ("method='odr'" in text_of(model)) == (not scatter)
