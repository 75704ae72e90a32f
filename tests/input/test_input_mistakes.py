"""Common mistakes get one piece of advice that works, and clean data get none."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from answers import advice, assert_only
from chance import assert_rate, beyond_chance, spaced, two_samples
from scipy import stats
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, RobustScaler, StandardScaler

from sklearn_eiv import (
    EIVPolynomialRegressor,
    NormalError,
    PolynomialFitTest,
    ReplicateError,
    ResidualDisplay,
    VaryingError,
)

RNG = np.random.default_rng(0)
TRUE_X, Z, NOISE = RNG.normal(size=(3, 300))
W, Y = TRUE_X + 0.5 * RNG.normal(size=300), TRUE_X + NOISE
GROUP, ERROR = RNG.integers(2, size=300), NormalError(sd=0.5)
LINE = EIVPolynomialRegressor(1, ERROR)


def short_test(error, **options):
    return PolynomialFitTest(1, error, n_resamples=3, random_state=0, **options)


@pytest.mark.parametrize(
    ("low", "high", "mean", "sd"), [(1, 5, 3, 1), (1, 7, 5, 1.5), (0, 10, 5, 2.5), (0, 20, 17, 3)]
)
def test_a_rating_scale(low, high, mean, sd, rng):
    item = np.clip(np.rint(mean + sd * 1.12 * spaced(rng, 300)), low, high)
    assert_only(advice(short_test(NormalError(reliability=0.8)), item, Y), "NaN", "as a rating")


def test_coarse_rounding_is_refused_once_a_sample_could_show_it(rng):
    """At the sharp ends of X the rounding has a mean, which the test would take for a misfit."""
    test = short_test(NormalError(var=0.4**2 / 12))
    edged = stats.uniform(0, 3.6)
    for size, law, is_refused in (
        (100, edged, False),
        (5000, edged, True),
        (5000, stats.norm, False),
    ):
        x = spaced(rng, size, law)
        found = advice(test, 0.4 * np.rint(x / 0.4), rng.normal(x))
        assert any("NaN: W is rounded" in text for text in found) == is_refused


def test_the_levels_of_a_design_are_no_rating(rng):
    w = np.repeat(np.arange(1.0, 6), 4)
    test = short_test(NormalError(sd=0.01))
    assert test.test(w, rng.normal(w, 0.1)).pvalue > 0


@pytest.mark.parametrize(
    "columns",
    [
        np.c_[GROUP, GROUP * W],
        GROUP * W,
        np.c_[Z, Z * W].round(3),
        np.c_[Z, (Z - Z.mean()) * (W - W.mean())],
        np.c_[Z, Z * W, RNG.normal(size=(300, 15))],
    ],
)
def test_a_product_with_the_readings(columns):
    assert_only(advice(LINE, np.c_[W, columns], Y), "Refused", "not exact", "interactions=")


@pytest.mark.parametrize(
    "rule",
    [lambda v: np.log(v + 5), lambda v: v.clip(0), lambda v: v > 0, lambda v: (v**2).round(2)],
)
def test_a_function_of_the_readings(rule):
    assert_only(advice(LINE, np.c_[W, rule(W)], Y), "Refused", "not exact")
    assert not any("not exact" in text for text in advice(LINE, np.c_[W, rule(TRUE_X)], Y))


@pytest.mark.parametrize("repeats", [np.full(15, 12), np.full(100, 2), np.arange(40) % 9 + 2])
@pytest.mark.parametrize("digits", [2, 9])
@two_samples
def test_shared_readings(repeats, digits, rng):
    labels = rng.permutation(np.repeat(np.arange(len(repeats)), repeats))
    named = []
    for x in rng.normal(size=(10, len(repeats))):
        w, y = rng.normal(x, 0.5)[labels].round(digits), rng.normal(x[labels])
        found, stated = (clone(LINE).fit(w[:, None], y, clusters=one) for one in (None, w))
        named.append(np.allclose(found.covariance_, stated.covariance_))
    assert_rate(named, 0.9, 1)
    assert "taken as one cluster" in str(found.summary()) or not named[-1]


def test_a_few_recurring_readings_may_be_a_designs_levels(rng):
    w, model = np.repeat([0, 20, 40, 60, 80, 90.0], 4), clone(LINE)
    assert_only(advice(model, w, rng.normal(w)), "clusters=")
    assert model.summary().n_clusters is None


def test_the_residuals_display_takes_what_the_fit_made_of_its_rows(rng):
    x, weights = np.repeat(rng.normal(size=(40, 1)), 10, axis=0), rng.uniform(1, 2, 400)
    y = rng.normal(x[:, 0])
    model = clone(LINE).fit(x, y, weights)
    assert ResidualDisplay.from_estimator(model, x, y, sample_weight=weights).ax_ is not None


@pytest.mark.parametrize("rows", [[7], [7, 90], [7, 8, 20, 90, 200]])
@pytest.mark.parametrize(
    "estimator",
    [
        short_test(ERROR),
        EIVPolynomialRegressor(2, ERROR, method="odr"),
        EIVPolynomialRegressor(2, ERROR, method="fourier"),
        EIVPolynomialRegressor(2, ERROR, scatter=1.0),
    ],
)
def test_placeholders_in_y(rows, estimator, rng, request):
    if estimator.method == "odr" and len(rows) > 1:
        request.applymarker(
            pytest.mark.xfail(reason="several of them often bend this curve to them")
        )
    named = []
    for x in rng.normal(size=(10, 300)):
        y = rng.normal(x + 0.5 * x**2)
        y[rows] = 999
        messages = advice(estimator, rng.normal(x, 0.5), y)
        is_named = any(f"outlying value, 999 at row {row}," in "".join(messages) for row in rows)
        named.append(is_named and len(messages) == 1)
    assert_rate(named, 0.88, 1)


@pytest.mark.parametrize(
    "scaler",
    [
        RobustScaler(),
        RobustScaler(with_centering=False),
        RobustScaler(unit_variance=True),
        MaxAbsScaler(),
        MinMaxScaler((-1, 1)),
        StandardScaler(with_mean=False),
    ],
)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("n", [40, 3001])
def test_every_scaler(scaler, dtype, n, rng):
    w, y = rng.normal(100, 20, (2, n)).astype(dtype)
    model = make_pipeline(scaler, EIVPolynomialRegressor(1, NormalError(sd=0.01)))
    assert_only(advice(model, w, y), "scaler does not rescale")


def test_rows_dropped_apart():
    X, y = pd.DataFrame({"w": W}), pd.Series(Y)
    assert_only(advice(LINE, X.drop(3), y.drop(200)), "not aligned")
    assert not advice(LINE, X[50:].reset_index(drop=True), y[50:])
    assert not advice(LINE, X, y.set_axis(pd.MultiIndex.from_arrays([GROUP, Z])))


def test_a_constant_column_has_no_pvalue():
    X, model = np.c_[W, np.full(300, 3.0)], EIVPolynomialRegressor(1, ERROR)
    assert_only(advice(model, X, Y), "constant or collinear")
    assert np.isnan(model.summary().pvalue).tolist() == [True, False, True]
    model.set_params(noisy_covariates={1: ERROR})
    assert_only(advice(model, X, Y), "'x1' is constant")


def test_sampling_weights_as_counts():
    weights = np.rint(np.linspace(1000, 50_000, 300))
    assert_only(advice(LINE, W, Y, sample_weight=weights), "survey_weight=")
    assert not advice(LINE, W, Y, survey_weight=weights)


@pytest.mark.parametrize("method", ["moments", "fourier", "odr"])
def test_two_rows_are_only_too_few(method):
    model = EIVPolynomialRegressor(1, ERROR, method=method)
    messages = advice(model, [1, 1.5], [1, 3])
    assert_only(messages, "too few rows")
    assert not any(word in f"{messages} {model.summary()}" for word in ("too large", "the degree"))


def test_a_table_of_standard_errors_as_bars(read_csv):
    data, model = read_csv("test_scores"), EIVPolynomialRegressor(2, weighting="uniform")
    W, bars = data[["math_lag1"]], {"x_sd": data.math_lag1_csem, "y_sd": data.math_csem}
    assert_only(advice(model, W, data.math, **bars), "every fit", "VaryingError")
    assert not advice(model.set_params(weighting="auto"), W, data.math, **bars)
    table = data.groupby("math_lag1").math_lag1_csem.mean()
    error = VaryingError(partial(np.interp, xp=table.index, fp=table))
    stated = EIVPolynomialRegressor(2, error).fit(W, data.math).summary()
    assert np.all(np.abs(model.summary().estimate - stated.estimate) < 0.5 * stated.std_error)


def test_advice_to_a_test_names_its_own_arguments():
    X = np.c_[W, np.eye(30)[np.arange(300) % 30, 1:]]
    assert_only(advice(short_test(ERROR, method="hall-ma"), X, Y), "method='auto'")
    test = short_test(ERROR, method="chi-square", scatter=1.0).set_params(degree=2)
    assert_only(beyond_chance(advice(test, W, Y + 2 * TRUE_X**2)), "biased", "method='auto'")


def stepped_bars(rng):
    x = rng.normal(size=200)
    sd = np.where(x < 1, 0.1, 0.3)
    return advice(EIVPolynomialRegressor(), rng.normal(x, sd), rng.normal(x), x_sd=sd)


def rounded_readings(rng):
    x, step = rng.normal(size=200), rng.choice([0.1, 0.5, 1])
    model = EIVPolynomialRegressor(1, NormalError(var=0.25 + step**2 / 12), method="fourier")
    return advice(model, step * np.rint(rng.normal(x, 0.5) / step), rng.normal(x))


def proportional_bars(rng):
    x = np.geomspace(1, 100, rng.choice([12, 20, 50]))
    w, y = rng.normal(x, 0.02 * x), rng.normal(2 * x, 0.04 * x)
    return advice(EIVPolynomialRegressor(), w, y, x_sd=0.02 * x, y_sd=0.04 * x)


def repeated_standards(rng):
    x = np.repeat([np.linspace(0, 1, 6), [1, 2, 5, 10, 20, 50]][rng.integers(2)], 3)
    return advice(EIVPolynomialRegressor(), x, rng.normal(x, 0.02), x_sd=0.01)


def rare_events(rng):
    x = rng.normal(size=100)
    return advice(LINE, rng.normal(x, 0.5), rng.poisson(0.03, 100))


@pytest.mark.parametrize(
    "draw", [stepped_bars, rounded_readings, proportional_bars, repeated_standards, rare_events]
)
def test_clean_data_seldom_warn(draw, rng):
    assert_rate([bool(draw(rng)) for _ in range(100)], 0, 0.005)


def test_published_calibrations_are_silent(read_csv):
    york, iso, other = map(read_csv, ["pearson_york", "iso6143_1_cal", "iso6143_2_cal"])
    cases = [
        (1, york.x, york.y, york.wx**-0.5, york.wy**-0.5),
        (3, york.x, york.y, york.wx**-0.5, york.wy**-0.5),
        (1, iso.response, iso.amount, iso.u_response, iso.u_amount),
        (2, other.response, other.amount, other.u_response, other.u_amount),
    ]
    for degree, w, y, x_sd, y_sd in cases:
        model = EIVPolynomialRegressor(degree, method="odr", scatter=0)
        assert not advice(model, w, y, x_sd=x_sd, y_sd=y_sd)


def test_surveys_are_silent(read_csv):
    data = read_csv("nhanes").dropna()
    design = {"clusters": data.psu, "strata": data.stratum, "survey_weight": data.weight}
    for name, sd in {"sbp1": 4, "cholesterol": 0.2, "age": 1}.items():
        model = EIVPolynomialRegressor(2, NormalError(sd=sd))
        assert not advice(model, data[[name, "male"]], data.bmi)
        assert not advice(model, data[[name, "male"]], data.bmi, **design)
    # The later readings really are lower, and the more so the lower the BMI.
    model = EIVPolynomialRegressor(2, ReplicateError())
    assert_only(advice(model, data[["sbp1", "sbp2"]], data.bmi, **design), "changes with y")
    assert "above their common mean" in str(model.summary())
    scores, error = read_csv("test_scores"), NormalError(var=445)
    assert not advice(
        short_test(error), scores[["math_lag1", "lang_lag1", "frl"]].to_numpy(), scores.math
    )


@pytest.mark.parametrize(("n_labels", "n_strata"), [(60, 5), (15, 20), (150, 2)])
def test_subjects_that_are_seen_in_several_strata(n_labels, n_strata):
    subject, stratum = np.divmod(np.arange(300), n_strata)
    for estimator in (LINE, short_test(ERROR)):
        messages = advice(estimator, W, Y, clusters=subject, strata=stratum)
        assert_only(messages, f"{n_labels} labels", "several strata", "leave out strata")
    assert not advice(LINE, W, Y, clusters=subject)
    assert not advice(LINE, W, Y, clusters=list(zip(stratum, subject, strict=True)), strata=stratum)
    assert not advice(LINE, W, Y, clusters=1 + subject % 3, strata=stratum)
