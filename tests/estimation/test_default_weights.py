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
        models = (EIVPolynomialRegressor(2, weighting=one) for one in ("auto", "inverse-variance"))
        return [np.trace(model.fit(W, y, **bars).covariance_) ** 0.5 for model in models]

    assert_rate(
        [auto < 1.1 * weighted for auto, weighted in (errors() for _ in range(40))], 0.85, 1
    )


def test_bars_in_x_that_cannot_be_undone_are_warned_of(rng):
    x = rng.uniform(1, 8, 20_000)
    w, x_sd = percentages(rng, x, rng.uniform(0.08, 0.16, len(x)))
    with pytest.warns(EIVWarning, match="cannot be undone"):
        EIVPolynomialRegressor(2).fit(w[:, None], rng.normal(CURVE(x)), x_sd=x_sd)


def test_round_readings_over_round_bars_are_no_counts(rng):
    x, x_sd = rng.uniform(5, 40, 500), rng.choice([0.5, 0.5**0.5, 1], 500)
    model = EIVPolynomialRegressor().fit(
        np.rint(rng.normal(x, x_sd))[:, None], rng.normal(x), x_sd=x_sd
    )
    assert "computed from" not in text_of(model)


@pytest.mark.filterwarnings("ignore:The bars in x explain more")  # as a short exposure's may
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
