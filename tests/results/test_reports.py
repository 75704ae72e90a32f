"""What the summary and the other reports say."""

from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from chance import first
from fitted_models import CASES, DATA, fitted
from fitted_models import Y as RESPONSE

import sklearn_eiv as eiv
from sklearn_eiv import (
    EIVPolynomialRegressor,
    NormalError,
    PolynomialFitTest,
    make_eiv_regression,
    select_degree,
    sensitivity_analysis,
)

ROW = np.arange(len(DATA))
HOSTILE = r"<b>$\frac{$ & cost"
SD = np.linspace(0.3, 0.7, 200)
TEST, RNG = PolynomialFitTest(2, n_resamples=199, random_state=0), np.random.default_rng(0)
# The reports below are those of a parabola that was not rejected.
W, Y = first(
    lambda: make_eiv_regression(200, x_sd=SD, random_state=RNG),
    lambda sample: TEST.test(*sample, x_sd=SD).pvalue > 0.1,
)
FRAME = pd.DataFrame({HOSTILE: W[:, 0]})


def words_of(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize(
    ("build", "phrases"),
    [
        (
            lambda: EIVPolynomialRegressor(2).fit(FRAME, Y, x_sd=SD).summary(),
            [HOSTILE, "least squares", "Reliability", "Residual variance"],
        ),
        (
            lambda: TEST.test(FRAME, Y, x_sd=SD),
            ["degree 2", "Monte Carlo error", "adaptive", "not rejected", "can hide a misfit"],
        ),
        (lambda: select_degree(TEST, FRAME, Y, x_sd=SD), ["Degree 2 is the lowest"]),
        (
            lambda: sensitivity_analysis(TEST, FRAME, Y, variance_factors=[1, 30], x_sd=SD),
            [HOSTILE, "too large"],
        ),
    ],
)
def test_reports_as_text_and_html(build, phrases):
    result = build()
    html = ElementTree.fromstring(result._repr_html_())
    for phrase in phrases:
        assert phrase in words_of(result)
        assert phrase in "".join(html.itertext())
    assert html.find(".//b") is None
    assert "color" not in result._repr_html_()


def test_summary_shows_a_reduced_correction():
    model = EIVPolynomialRegressor(5, NormalError(sd=0.7)).fit(W[:40], Y[:40])
    assert model.correction_ < 1
    assert f"Correction applied  {model.correction_:.1%}" in str(model.summary())


def test_summary_states_the_design_and_each_reliability():
    model, (_, _, design) = fitted("everything"), CASES["everything"]
    text, weights = words_of(model.summary()), design["survey_weight"]
    v = 1 - 0.25 / np.cov(DATA.v, aweights=weights, bias=True)
    lower, upper = model.scatter_interval()
    assert f"worth {weights.sum() ** 2 / (weights @ weights):.0f} equally weighted rows" in text
    assert "Clusters 40" in text
    assert f"Covariance {model.summary().cov_type}, by cluster" in text
    assert f"Reliability {model.reliability_:.3f} for x, {v:.3f} for v" in text
    assert f"(95% interval {lower:#.4g} to {upper:#.4g})" in text
    assert text.count("intercept") == text.count("with no intercept") == 1


def test_summary_tells_a_stated_scatter_from_an_estimated_one():
    known, estimated = (words_of(fitted(case).summary()) for case in ("stated scatter", "odr"))
    assert "Covariance from the error bars" in known
    assert "Scatter (sd) 1.600, taken as known" in known
    assert f"Chi-square {fitted('stated scatter').chi_square_:.1f} on 597 degrees" in known
    assert "Chi-square, no scatter" in estimated
    assert "known" not in estimated


def test_a_rejection_states_its_null_model_and_where_to_look():
    test = PolynomialFitTest(
        1, NormalError(sd=0.5), fit_intercept=False, scatter=1, method="chi-square"
    )
    text = words_of(test.test(W, Y))
    assert "with no constant term with a scatter of 1 beyond" in text
    assert "ResidualDisplay" in text


def test_summary_keeps_the_digits_that_a_narrow_interval_needs():
    summary = EIVPolynomialRegressor(2, NormalError(sd=0.5)).fit(W, Y + 1e9).summary()
    printed = str(summary).splitlines()[4].split()
    assert float(printed[3]) == pytest.approx(summary.lower[0], abs=0.01)


def test_only_a_rejection_is_explained():
    assert "rejection" not in str(TEST.test(W, Y, x_sd=SD))
    line = PolynomialFitTest(1, n_resamples=199, random_state=0).test(W, Y, x_sd=SD)
    assert "wrong size or shape" in words_of(line)


def test_a_scatter_of_zero_comes_with_its_upper_limit(rng):
    def draw():
        X, y = make_eiv_regression(200, x_sd=SD, random_state=rng)
        return EIVPolynomialRegressor(2).fit(X, y, x_sd=SD, y_sd=1.1)

    model = first(draw, lambda one: one.residual_variance_ == 0 < one.scatter_interval()[1])
    text = words_of(model.summary())
    assert "cannot be told from zero" in text
    assert f"as large as {model.scatter_interval()[1]:#.4g}" in text


@pytest.mark.parametrize(
    ("design", "phrase"),
    [
        ({}, "Noisy x column 'z' Rows 600"),
        ({"strata": ROW % 5}, "Strata 5, with rows drawn one by one in each"),
        ({"clusters": ROW % 30, "strata": ROW % 5}, "Clusters 30, nested in the strata Strata 5"),
        ({"clusters": ROW % 3, "strata": ROW % 5}, "15, nested in the strata; a label counts anew"),
    ],
)
def test_reports_say_how_the_data_were_read(design, phrase):
    X = pd.DataFrame({"z": DATA.v, "x": DATA.x})
    test = PolynomialFitTest(2, NormalError(reliability=0.9), noisy_feature="z", n_resamples=19)
    result = test.test(X, RESPONSE, **design)
    assert phrase in words_of(result)
    assert phrase in words_of(result.estimator.summary())
    assert "mean of the replicates 'x', 'again'" in words_of(fitted("replicates").summary())


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("counts", [None, 1 + ROW % 3])
def test_the_reliability_given_the_covariates(intercept, counts, rng):
    group = ROW % 100
    x = rng.normal(3 * rng.normal(size=100)[group], 1)
    X = np.c_[rng.normal(x, 0.5), group[:, None] == np.arange(1, 100)]
    model = EIVPolynomialRegressor(1, NormalError(sd=0.5), fit_intercept=intercept)
    text = words_of(model.fit(X, rng.normal(x), counts).summary())
    w = pd.Series(np.repeat(X[:, 0], 1 if counts is None else counts))
    within = w - w.groupby(np.repeat(group, 1 if counts is None else counts)).transform("mean")
    variance = np.mean(within**2) * (len(w) - 1) / (len(w) - 100)
    assert f"{model.reliability_:.3f}; {1 - 0.25 / variance:.3f} given the covariates" in text


def test_the_reliability_given_a_noisy_covariate(rng):
    x, z = rng.normal(size=(2, 500))
    X = np.c_[rng.normal(x, 0.2), rng.normal(x + z, 0.3), z + 4]
    model = EIVPolynomialRegressor(
        1, NormalError(sd=0.2), noisy_covariates={1: NormalError(sd=0.1)}
    )
    squares = np.linalg.lstsq(np.c_[np.ones(500), X[:, 1:]], X[:, 0])[1][0]
    expected = 1 - 0.04 / (squares / 500 * 499 / 497)
    assert f"{expected:.3f} for x0 given" in words_of(model.fit(X, rng.normal(x)).summary())


def test_tests_and_choices_of_degree_are_data_frames(rng):
    test = eiv.PolynomialFitTest(error=eiv.NormalError(sd=0.5), n_resamples=99, random_state=0)
    X, y = first(
        lambda: eiv.make_eiv_regression(200, x_sd=0.5, random_state=rng),
        lambda sample: eiv.select_degree(test, *sample).degree == 2,
    )
    result, selection = test.test(X, y), eiv.select_degree(test, X, y)
    assert result.to_frame().to_dict("records") == [
        {
            "degree": 1,
            "method": "adaptive",
            "n_samples": 200,
            "statistic": result.statistic,
            "pvalue": 0.01,
        }
    ]
    assert selection.to_frame().to_dict() == {
        "pvalue": selection.pvalues,
        "verdict": {1: "rejected", 2: "not rejected"},
        "explained": selection.explained,
    }
    wald = selection.estimator.wald_test(["x0", "x0^2"])
    assert wald.to_frame().to_dict("records") == [
        {"terms": ("x0", "x0^2"), "statistic": wald.statistic, "pvalue": wald.pvalue}
    ]
