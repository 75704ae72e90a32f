"""Searches, pipelines and the routing of per-row arguments."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from sklearn_eiv import (
    DeconvolutionDensity,
    EIVPolynomialRegressor,
    NormalError,
    PolynomialFitTest,
    make_eiv_regression,
)

DEGREES = [1, 2, 3, 4, 5]
BARS = {
    "x_sd": np.random.default_rng(0).uniform(0.2, 1.2, 2000),
    "y_sd": np.linspace(0.3, 0.6, 2000),
    "xy_corr": np.linspace(-0.1, 0.1, 2000),
}
X, Y = make_eiv_regression(2000, x_sd=BARS["x_sd"], random_state=1)


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


@pytest.mark.parametrize("coef", [(1, 1), (1, 1, 0.5), (1, 1, 0.3, -0.15)])
def test_search_finds_the_degree(coef):
    search = GridSearchCV(EIVPolynomialRegressor(error=NormalError(sd=0.7)), {"degree": DEGREES})
    found = [
        search.fit(*make_eiv_regression(2000, coef=coef, x_sd=0.7, random_state=seed)).best_params_[
            "degree"
        ]
        for seed in range(10)
    ]
    assert found.count(len(coef) - 1) >= 8


def test_reliability_survives_a_scaler():
    error, grid = NormalError(reliability=0.87), {"eivpolynomialregressor__degree": DEGREES}
    search = GridSearchCV(
        make_pipeline(StandardScaler(), EIVPolynomialRegressor(error=error)), grid
    ).fit(X, Y)
    assert_allclose(search.predict(X), EIVPolynomialRegressor(2, error).fit(X, Y).predict(X))


@pytest.mark.usefixtures("routing")
def test_bars_reach_fit_and_score_without_a_request():
    def rows(index):
        return {"X": X[index], "y": Y[index]} | {
            name: values[index] for name, values in BARS.items()
        }

    model = EIVPolynomialRegressor(2)
    expected = [model.fit(**rows(train)).score(**rows(test)) for train, test in KFold().split(X)]
    pipeline = make_pipeline(FunctionTransformer(), model)
    assert_allclose(cross_validate(pipeline, X, Y, params=BARS)["test_score"], expected)
    for estimator, name in ((model, "degree"), (pipeline, "eivpolynomialregressor__degree")):
        search = GridSearchCV(estimator, {name: DEGREES}).fit(X, Y, **BARS)
        assert search.best_params_ == {name: 2}
        assert search.best_score_ == pytest.approx(np.mean(expected))


@pytest.mark.usefixtures("routing")
def test_bars_reach_the_test_and_the_density():
    test, density = PolynomialFitTest(2, n_resamples=9), DeconvolutionDensity()
    make_pipeline(FunctionTransformer(), test).fit(X, Y, **BARS)
    assert test.result_.statistic == test.test(X, Y, **BARS).statistic
    make_pipeline(FunctionTransformer(), density).fit(X, x_sd=BARS["x_sd"])
    assert density.cdf(0) == DeconvolutionDensity().fit(X, x_sd=BARS["x_sd"]).cdf(0)


@pytest.mark.filterwarnings("ignore:One or more of the test scores")
def test_without_routing_the_search_says_what_is_missing():
    search = GridSearchCV(EIVPolynomialRegressor(), {"degree": [1, 2]})
    with pytest.warns(UserWarning, match="enable_metadata_routing=True"):
        search.fit(X, Y, x_sd=BARS["x_sd"])
    assert np.isnan(search.best_score_)
