import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from chance import assert_rate, first, two_samples
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from sklearn_eiv import (
    EIVPolynomialRegressor,
    EIVWarning,
    LaplaceError,
    NormalError,
    PolynomialFitTest,
    ReplicateError,
    SampledError,
    corrected_r2_scorer,
    make_eiv_regression,
    select_degree,
    sensitivity_analysis,
)

X, Y = make_eiv_regression(500, random_state=0)
SD = np.linspace(0.4, 0.6, 500)
SAMPLES = np.random.default_rng(0).normal(0, 0.5, 600)
CENTRED = SAMPLES - SAMPLES.mean()


def quick(degree=1, error=None):
    return PolynomialFitTest(degree, error, n_resamples=99, random_state=0)


def test_select_degree_goes_up_from_the_tests_degree(rng):
    X, Y = first(
        lambda: make_eiv_regression(500, random_state=rng),
        lambda sample: quick(2).test(*sample, x_sd=SD).pvalue > 0.05,
    )
    test = quick(0)
    chosen = select_degree(test, X, Y, x_sd=SD)
    assert (chosen.degree, chosen.estimator.degree, test.degree) == (2, 2, 0)
    assert chosen.pvalues == {0: 0.01, 1: 0.01, 2: quick(2).test(X, Y, x_sd=SD).pvalue}


def test_select_degree_when_all_are_rejected():
    chosen = select_degree(quick(), X, Y, max_degree=1, x_sd=0.5)
    assert (chosen.degree, chosen.estimator, chosen.pvalues) == (None, None, {1: 0.01})
    assert all(
        words in " ".join(str(chosen).split())
        for words in ("Every degree was rejected", "EIVSplineRegressor", "SymmetricError(..., se=")
    )
    assert_allclose(chosen.estimators[1].coef_, EIVPolynomialRegressor().fit(X, Y, x_sd=0.5).coef_)


@two_samples
def test_select_degree_says_how_much_each_degree_explains(rng):
    # Of a variance of 2.5, the line explains 1, and the square another 0.5.
    x = rng.normal(size=50_000)
    w, y = rng.normal(x, 0.5), rng.normal(x + 0.5 * x**2)
    chosen = select_degree(quick(0, NormalError(sd=0.5)), w, y, max_degree=2, alpha=0.01)
    assert_allclose(list(chosen.explained.values()), [0, 0.4, 0.6], atol=0.025)
    assert chosen.explained[1] == pytest.approx(chosen.estimators[1].score(w[:, None], y))
    assert f"{chosen.explained[1]:.1%}" in str(chosen)
    assert chosen.estimators[2] is chosen.estimator


def test_select_degree_does_not_take_no_test_for_a_fit():
    with pytest.warns(EIVWarning):
        chosen = select_degree(quick(), X, Y, x_sd=1.02 * X.std())
    assert (chosen.degree, list(chosen.pvalues)) == (None, [1])
    assert "could not be made" in str(chosen)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_degree": 0}, "from 1 to 20"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"alpha": 0.001}, "at least 999 resamples"),
    ],
)
def test_select_degree_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        select_degree(quick(), X, Y, x_sd=0.5, **options)


@pytest.mark.parametrize(
    ("stated", "halved"),
    [
        ((NormalError(sd=0.5), {}), (NormalError(var=0.125), {})),
        ((LaplaceError(reliability=0.9), {}), (LaplaceError(reliability=0.95), {})),
        ((SampledError(CENTRED), {}), (SampledError(CENTRED / np.sqrt(2)), {})),
        (
            (None, {"x_sd": SD, "y_sd": 1, "xy_corr": 0.1}),
            (None, {"x_sd": SD / np.sqrt(2), "y_sd": 1, "xy_corr": 0.1}),
        ),
    ],
)
def test_sensitivity_scales_the_variance(stated, halved):
    table = sensitivity_analysis(quick(2, stated[0]), X, Y, variance_factors=[0.5, 1], **stated[1])
    for row, (error, bars) in enumerate((halved, stated)):
        result = quick(2, error).test(X, Y, **bars)
        assert_allclose(table.coefficients[row], result.estimator.summary().estimate)
        # The two draw a study's uncertainty from different roots of one covariance.
        slack = 0.05 * isinstance(error, SampledError)
        assert table.pvalues[row] == pytest.approx(result.pvalue, abs=slack + 1e-9)
        assert table.error_variances[row] == pytest.approx(result.estimator.error_variance_)


def test_sensitivity_with_replicates_marks_impossible_errors():
    readings, y = make_eiv_regression(500, n_replicates=2, random_state=0)
    table = sensitivity_analysis(
        quick(2, ReplicateError("empirical")), readings, y, variance_factors=[0, 1, 15, 100]
    )
    variance = EIVPolynomialRegressor(2, ReplicateError()).fit(readings, y).error_variance_
    assert_allclose(table.to_frame()["error_variance"], variance * table.variance_factors)
    assert_allclose(table.coefficients[0], np.polyfit(readings.mean(axis=1), y, 2)[::-1])
    assert table.to_frame()["too_large"].tolist() == [False, False, True, True]
    assert np.isnan(table.pvalues[-1])


def test_sensitivity_passes_on_other_warnings_once():
    with pytest.warns(EIVWarning, match="only 50 draws") as caught:
        sensitivity_analysis(quick(2, SampledError(SAMPLES[:50])), X, Y)
    assert len(caught) == 1


@pytest.mark.parametrize("tested", [False, True])
def test_sensitivity_keeps_the_design_and_the_other_errors(tested, rng):
    v = rng.normal(size=500)
    both, y = np.c_[X, rng.normal(v, 0.3)], Y + v
    design = {"clusters": np.arange(500) % 50, "strata": np.arange(500) % 2, "survey_weight": SD}

    def covariance(factor):
        cross = 0.05 * np.sqrt(factor)
        return [[0.25 * factor, cross], [cross, 0.09]]

    model = (quick(2) if tested else EIVPolynomialRegressor(2)).set_params(noisy_covariates=[1])
    table = sensitivity_analysis(
        model, both, y, variance_factors=[0.5, 1], error_cov=covariance(1), **design
    )
    for row, factor in enumerate(table.variance_factors):
        keywords = {"error_cov": covariance(factor), **design}
        if tested:
            result = model.test(both, y, **keywords)
            assert table.pvalues[row] == result.pvalue
        summary = (result.estimator if tested else model.fit(both, y, **keywords)).summary()
        found = table.to_frame().loc[factor, ["x1 lower", "x1", "x1 upper"]].astype(float)
        assert_allclose(found, summary.to_frame().loc["x1", ["lower", "estimate", "upper"]])
        assert f"({summary.lower[-1]:#.4g}, {summary.upper[-1]:#.4g})" in str(table)
    assert ("p-value" in str(table)) == tested


def test_sensitivity_does_not_mark_the_true_error_of_a_steep_line(rng):
    model, marked = EIVPolynomialRegressor(1, NormalError(sd=0.7)), []
    for x in rng.normal(size=(100, 200)):
        w, y = rng.normal(x, 0.7), rng.normal(5 * x)
        marked.append(sensitivity_analysis(model, w, y, variance_factors=[1]).too_large[0])
    assert_rate(marked, 0, 0.005)


def test_sensitivity_in_threads_is_as_in_one():
    def table(factors):
        model = quick(2, NormalError(sd=0.5))
        return sensitivity_analysis(model, X, Y, variance_factors=factors).to_frame()

    jobs, filters = [[0.5, 1], [30, 100]] * 2, list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        tables = list(pool.map(table, jobs))
    assert all(found.equals(table(factors)) for found, factors in zip(tables, jobs, strict=True))
    assert warnings.filters == filters


@two_samples
def test_sensitivity_names_the_factor_that_a_warning_is_about(rng):
    x = np.linspace(0, 10, 20)
    w, y = rng.normal(x, 0.2), rng.normal(2 * x, 0.05)
    model = EIVPolynomialRegressor(method="odr", scatter=0)
    with pytest.warns(EIVWarning, match="^At variance factor 0.01: χ²") as caught:
        sensitivity_analysis(model, w, y, variance_factors=[0.01, 1], x_sd=0.2, y_sd=0.05)
    assert len(caught) == 1


@pytest.mark.parametrize("routing", [False, True])
def test_the_scorer_sees_through_wrappers(routing):
    regressor = EIVPolynomialRegressor(error=None if routing else NormalError(sd=0.5))
    keywords = {"x_sd": SD, "survey_weight": SD[::-1], "clusters": np.arange(500) % 50}
    keywords = keywords if routing else {}
    scaled = TransformedTargetRegressor(regressor, transformer=StandardScaler())
    wrapped = Pipeline([("shift", FunctionTransformer(lambda X: X + 7)), ("scaled", scaled)])
    grid = {"scaled__regressor__degree": [1, 2, 3]}
    with config_context(enable_metadata_routing=routing):
        plain = GridSearchCV(regressor, {"degree": [1, 2, 3]}, cv=3).fit(X, Y, **keywords)
        search = GridSearchCV(wrapped, grid, scoring=corrected_r2_scorer, cv=3)
        search.fit(X, Y, **keywords)
    assert_allclose(search.cv_results_["mean_test_score"], plain.cv_results_["mean_test_score"])
    assert search.best_index_ == plain.best_index_ > 0
    expected = plain.best_estimator_.score(X, Y, **keywords)
    assert corrected_r2_scorer(search, X, Y, **keywords) == pytest.approx(expected)


def test_the_scorer_refuses_a_curved_transform_and_another_model():
    regressor = EIVPolynomialRegressor(2, NormalError(sd=0.5))
    curved = TransformedTargetRegressor(regressor, func=np.arcsinh, inverse_func=np.sinh).fit(X, Y)
    with pytest.raises(ValueError, match="affine"):
        corrected_r2_scorer(curved, X, Y)
    with pytest.raises(TypeError, match="got StandardScaler"):
        corrected_r2_scorer(StandardScaler(), X, Y)


def test_sensitivity_refusals():
    with pytest.raises(ValueError, match="no error to vary"):
        sensitivity_analysis(quick(), X, Y)
    with pytest.raises(ValueError, match="non-negative"):
        sensitivity_analysis(quick(), X, Y, variance_factors=[-1], x_sd=1)
    with pytest.raises(TypeError, match="instance of PolynomialFitTest"):
        sensitivity_analysis(NormalError(), X, Y, x_sd=1)


def test_simulated_data():
    options = {"coef": (2, -1), "x_sd": 0.3, "noise_sd": 2, "x_range": (0, 1), "n_replicates": 2}
    readings, y, x = make_eiv_regression(50_000, return_true_x=True, random_state=0, **options)
    assert_allclose(
        np.cov([*(readings.T - x), y - 2 + x]), np.diag([0.09, 0.09, 4]), rtol=0.03, atol=0.015
    )
    assert_allclose([x.min(), x.max()], [0, 1], atol=1e-3)
    assert_array_equal(make_eiv_regression(50_000, random_state=0, **options)[0], readings)


def test_the_scorer_takes_weights_in_a_dict_of_scorers():
    model, counts = EIVPolynomialRegressor(2, NormalError(sd=0.5)), 1 + np.arange(500) % 3

    with config_context(enable_metadata_routing=True):
        scorers = {"corrected": corrected_r2_scorer}
        both = GridSearchCV(model, {}, scoring=scorers, refit=False).fit(X, Y, sample_weight=counts)
    alone = GridSearchCV(model, {}).fit(X, Y, sample_weight=counts)
    assert_allclose(both.cv_results_["mean_test_corrected"], alone.best_score_)
