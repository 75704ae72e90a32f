"""Replicates must differ by their errors alone, and the column that does not is named."""

import warnings

import numpy as np
import pandas as pd
import pytest
from answers import advice, assert_only
from chance import assert_rate, spaced, two_samples
from fitted_models import fitted
from scipy import stats
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from statsmodels.api import OLS, add_constant

from sklearn_eiv import EIVPolynomialRegressor, EIVWarning, NormalError, ReplicateError
from sklearn_eiv._diagnostics.data import _mean_and_slopes

RNG = np.random.default_rng(0)
X = RNG.normal(size=500)
READINGS = pd.DataFrame({name: X + 0.3 * spaced(RNG, 500) for name in "abc"})
LINE, PARABOLA = RNG.normal([X, X**2])
MODEL = EIVPolynomialRegressor(2, ReplicateError())
WRONG = {
    "half the scale": RNG.normal(0.5 * X, 0.3),
    "a larger scale": RNG.normal(1.5 * X, 0.3),
    "unrelated": RNG.normal(size=500),
    "an age": RNG.uniform(20, 80, 500),
    "with gaps": np.where(RNG.random(500) < 0.5, np.nan, RNG.normal(0.4 * X, 0.3)),
}


@pytest.mark.parametrize("y", [LINE, PARABOLA])
@pytest.mark.parametrize("kind", WRONG)
def test_the_column_that_disagrees_is_named(kind, y):
    assert not advice(MODEL, READINGS, y)
    # A column that swamps the others shifts all three differences alike, and any may be named.
    named = {"an age": "'b' minus", "unrelated": "minus the others"}.get(
        kind, "'b' minus the others"
    )
    assert_only(advice(MODEL, READINGS.assign(b=WRONG[kind]), y), named)
    assert_only(advice(MODEL, READINGS[["a"]].assign(b=WRONG[kind]), y), "'b' minus 'a'")


@pytest.mark.xfail(strict=True, reason="its shift is about as clear in the others' differences")
def test_a_column_of_ages_is_the_one_named(rng):
    for ages in rng.uniform(20, 80, (30, 500)):
        readings = pd.DataFrame({"a": rng.normal(X, 0.3), "b": ages, "c": rng.normal(X, 0.3)})
        assert_only(advice(MODEL, readings, LINE), "'b' minus the others")


def test_a_noisy_covariate_s_replicates_are_judged_too():
    covariates = {("a", "b"): ReplicateError()}
    model = EIVPolynomialRegressor(1, NormalError(sd=0), noisy_covariates=covariates)
    columns = READINGS.assign(b=WRONG["half the scale"], c=np.sin(np.arange(500)))
    assert_only(advice(model, columns, LINE), "'b' minus 'a' changes with y", "noisy_covariates")


@pytest.mark.parametrize(("curves", "n"), [((2 * X, -X), 14), ((X**2 - 1, 4 * (X**2 - 1)), 300)])
def test_columns_of_y_that_are_different_responses(curves, n, rng):
    y, model = rng.normal(np.transpose(curves), 0.2)[:n], EIVPolynomialRegressor(2)
    assert_only(advice(model, X[:n], y, x_sd=0), "column 1 of y", "fit each alone")


@pytest.mark.parametrize("strategy", ["mean", "median"])
def test_imputed_replicates(strategy):
    gaps = READINGS[["a", "b"]].mask(np.outer(np.arange(500) % 3 == 0, [False, True]))
    assert not advice(MODEL, gaps, LINE)
    assert_only(
        advice(make_pipeline(SimpleImputer(strategy=strategy), MODEL), gaps, LINE), "imputed"
    )


@pytest.mark.parametrize("n", [8, 300])
@pytest.mark.parametrize(("sizes", "power"), [([1, 3], 0), ([1, 1], 1)])
def test_sound_replicates_are_seldom_doubted(sizes, power, n, rng):
    """Their errors may have heavy tails, and differ in size or grow with the level."""
    alarms = []
    for x in rng.gamma(2, size=(200, n)):
        readings = x[:, None] + 0.1 * np.outer(x**power, sizes) * rng.laplace(size=(n, 2))
        messages = advice(MODEL, readings, rng.normal(x**2))
        alarms.append(any("Replicate" in text for text in messages))
    assert_rate(alarms, 0, 0.006)


def test_the_slopes_statistics_are_the_textbook_ones(rng):
    witnesses = rng.normal(size=(6, 15))
    values = witnesses[0] * rng.normal(0.5, 1, 15)
    models = [OLS(values, add_constant(witness)) for witness in witnesses]
    expected = [min(m.fit().tvalues[1], m.fit("pinv", "HC3").tvalues[1], key=abs) for m in models]
    mean, std_error, slopes = _mean_and_slopes(values, witnesses, np.ones(15), None)
    assert (mean, std_error) == pytest.approx((values.mean(), stats.sem(values)))
    assert slopes == pytest.approx(expected)
    counts = rng.integers(1, 4, 15)
    rows = np.repeat(np.arange(15), counts)
    repeated = _mean_and_slopes(values[rows], witnesses[:, rows], np.ones(len(rows)), None)
    assert np.r_[_mean_and_slopes(values, witnesses, counts, None)] == pytest.approx(
        np.r_[repeated]
    )


def test_true_values_must_agree():
    model = fitted("replicates")
    same, moved = (
        pd.DataFrame({"x": [230, 240], "again": again}) for again in ([230, np.nan], 230)
    )
    assert model.evaluate(same).estimate == pytest.approx(model.polynomial_(same.x))
    assert model.predict(moved) == pytest.approx(model.polynomial_([230, 235]))
    with pytest.warns(EIVWarning, match=r"\['x', 'again'\] of X differ at row 1.*must agree"):
        model.evaluate(moved)
    with pytest.warns(EIVWarning, match="of reference differ at row 0"):
        model.evaluate(same, reference=[200, 210])


def test_rows_that_share_their_replicates_count_once(rng):
    subject, alarms = np.repeat(np.arange(60), 10), []
    for x in rng.normal(size=(40, 60)):
        readings, y = rng.normal(x[:, None], 0.3, (60, 2))[subject], rng.normal(x[subject])
        alarms.append(bool(advice(MODEL, readings, y, clusters=subject)))
    assert_rate(alarms, 0, 0.0025)


def test_columns_of_y_that_differ_in_a_covariate(rng):
    z = rng.normal(size=500)
    y, model = (
        rng.normal(np.c_[X + 2 * z, X - z]),
        EIVPolynomialRegressor(1, NormalError(sd=0.3), noisy_feature="a"),
    )
    assert_only(advice(model, READINGS[["a"]].assign(z=z), y), "changes with 'z'")


def test_a_copied_column():
    assert_only(advice(MODEL, READINGS[["a"]].assign(b=READINGS.a), LINE), "copy of another")


@two_samples
def test_rounded_replicates_with_gaps_are_no_shared_readings(rng):
    readings = 2 * np.rint(rng.normal(rng.normal(0, 8, (5000, 1)), 2, (5000, 3)))
    readings[:, 1:][rng.random((5000, 2)) < 0.1] = np.nan
    assert not advice(MODEL, readings, rng.normal(size=5000))


@pytest.mark.parametrize("n_repeated", [2, 12])
def test_a_few_repeats_still_give_an_honest_interval(n_repeated, rng):
    """The plain delta method covers 58% and 83%."""

    def covers():
        x = rng.normal(size=1000)
        W = rng.normal(x[:, None], 0.4, (1000, 2))
        W[n_repeated:, 1] = np.nan
        try:  # By chance the error may seem too large, or even impossible.
            with warnings.catch_warnings(action="ignore"):
                model = EIVPolynomialRegressor(1, ReplicateError()).fit(W, rng.normal(x, 0.5))
        except ValueError:
            return False
        return model.summary().lower[1] < 1 < model.summary().upper[1]

    assert_rate([covers() for _ in range(400)], 0.9, 0.99)


def test_few_repeats_are_counted_whatever_their_survey_weight(rng):
    x, is_repeated = rng.normal(size=5000), np.arange(5000) < 60
    W, y = rng.normal(x[:, None], 0.4, (5000, 2)), rng.normal(x, 0.4)
    W[~is_repeated, 1] = np.nan
    plain, weighted = (
        EIVPolynomialRegressor(1, ReplicateError()).fit(W, y, survey_weight=one).summary()
        for one in (None, np.where(is_repeated, 1, 50.0))
    )
    assert weighted.std_error[1] == pytest.approx(plain.std_error[1], rel=0.3)
    assert "Few repeats" in str(plain)
