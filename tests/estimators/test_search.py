"""Searches, pipelines and the routing of per-row arguments."""

import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from answers import assert_only
from chance import assert_rate, first, two_samples
from numpy.testing import assert_allclose
from sklearn.ensemble import StackingRegressor
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.model_selection import (
    GridSearchCV,
    HalvingGridSearchCV,
    KFold,
    LeaveOneOut,
    cross_validate,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from sklearn_eiv import (
    DeconvolutionDensity,
    EIVPolynomialRegressor,
    EIVWarning,
    LaplaceError,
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
    assert_rate(np.equal(found, len(coef) - 1), 0.9, 1)


@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
@pytest.mark.parametrize("coef", [(1, 1), (1, 1, 0.3, -0.15)])
@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
def test_a_small_sample_neither_hides_a_term_nor_invents_one(coef, rng):
    search = GridSearchCV(EIVPolynomialRegressor(error=NormalError(sd=0.7)), {"degree": DEGREES})
    samples = [make_eiv_regression(200, coef=coef, x_sd=0.7, random_state=rng) for _ in range(25)]
    found = [search.fit(*sample).best_params_["degree"] for sample in samples]
    assert_rate(np.equal(found, len(coef) - 1), 0.8, 1)


def test_the_score_does_not_depend_on_the_covariance_that_was_asked_for(rng):
    def draw():
        X, y = make_eiv_regression(100, x_sd=0.9, random_state=rng)
        return (
            X,
            y,
            *(
                EIVPolynomialRegressor(4, NormalError(sd=0.9), cov_type=name).fit(X, y)
                for name in ("auto", "sandwich")
            ),
        )

    X, y, default, plain = first(
        draw, lambda d: d[2].covariance_[-1, -1] > 1.5 * d[3].covariance_[-1, -1]
    )
    assert default.score(X, y) == pytest.approx(plain.score(X, y))


def test_reliability_survives_a_scaler():
    error, grid = NormalError(reliability=0.87), {"eivpolynomialregressor__degree": DEGREES}
    search = GridSearchCV(
        make_pipeline(StandardScaler(), EIVPolynomialRegressor(error=error)), grid
    ).fit(X, Y)
    (degree,) = search.best_params_.values()
    assert degree >= 2
    assert_allclose(search.predict(X), EIVPolynomialRegressor(degree, error).fit(X, Y).predict(X))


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
        assert search.best_params_[name] >= 2
        assert search.cv_results_["mean_test_score"][1] == pytest.approx(np.mean(expected))


@pytest.mark.usefixtures("routing")
def test_bars_reach_the_test_and_the_density():
    test, density = PolynomialFitTest(2, n_resamples=9), DeconvolutionDensity()
    make_pipeline(FunctionTransformer(), test).fit(X, Y, **BARS)
    assert test.result_.statistic == test.test(X, Y, **BARS).statistic
    make_pipeline(FunctionTransformer(), density).fit(X, x_sd=BARS["x_sd"])
    assert density.cdf(0) == DeconvolutionDensity().fit(X, x_sd=BARS["x_sd"]).cdf(0)


def test_bars_in_a_column_search_as_routed_ones_do():
    table, grid = pd.DataFrame({"x": X[:, 0], **BARS}), {"degree": DEGREES}
    model = EIVPolynomialRegressor(from_columns={name: name for name in BARS})
    found = GridSearchCV(model, grid).fit(table, Y).cv_results_["mean_test_score"]
    with sklearn.config_context(enable_metadata_routing=True):
        routed = GridSearchCV(EIVPolynomialRegressor(), grid).fit(X, Y, **BARS)
    assert_allclose(found, routed.cv_results_["mean_test_score"])


def test_without_routing_the_fits_bars_corrected_with_one_warning():
    search = GridSearchCV(EIVPolynomialRegressor(), {"degree": DEGREES})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        search.fit(X, Y, x_sd=BARS["x_sd"])
    assert search.best_params_["degree"] >= 2
    assert_only(list({str(one.message) for one in caught}), "stood in", "from_columns", "routing")
    with pytest.warns(EIVWarning, match="stood in"):  # A stricter filter still sees each one.
        search.score(X, Y)


@pytest.mark.parametrize("kind", ["normal", "Laplace", "correlated", "two variables"])
def test_the_score_with_the_fits_bars_estimates_the_same_r2(kind, rng):
    # Bars so unequal that their mean square alone would misjudge a quadratic by 0.02 or more.
    n = 400_000
    x, v, noise = rng.normal(size=(3, n))
    sd, u = rng.choice([0.1, 0.9], (2, n), p=[0.7, 0.3]), rng.normal(size=(2, n))
    u[0] = rng.laplace(0, 0.5**0.5, n) if kind == "Laplace" else u[0]
    rows, options = {"x_sd": sd[0]}, {"error": LaplaceError() if kind == "Laplace" else None}
    if kind == "correlated":
        noise, rows = 0.6 * u[0] + 0.8 * noise, rows | {"y_sd": 1, "xy_corr": 0.6}
    readings, y = np.c_[x + sd[0] * u[0], v], x + 0.5 * x**2 + v + noise
    if kind == "two variables":
        readings[:, 1] += sd[1] * u[1]
        rows, options = {"x_sd": sd.T}, {"noisy_covariates": [1]}
    model = EIVPolynomialRegressor(2, **options).fit(readings, y, **rows)
    with pytest.warns(EIVWarning, match="stood in"):
        assert model.score(readings, y) == pytest.approx(1 - 1 / y.var(), abs=0.015)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_few_very_wide_bars_do_not_decide_a_score(degree, rng):
    x, sd = rng.normal(size=4000), np.where(np.arange(4000) < 80, 30, 0.3)
    readings, y = rng.normal(x, sd)[:, None], rng.normal(x + (degree - 1) * x**2 / 2)
    model = EIVPolynomialRegressor(degree).fit(readings, y, x_sd=sd)
    assert model.score(readings, y, x_sd=sd) == pytest.approx(1 - 1 / y.var(), abs=0.08)


def test_rows_with_wide_bars_still_count_in_the_score(rng):
    x = rng.uniform(0, 3, 50_000)
    x_sd, noise_sd = np.where(x > 2, [[2], [1.5]], 0.1)
    readings, y = rng.normal(x, x_sd)[:, None], rng.normal(x, noise_sd)
    model = EIVPolynomialRegressor(weighting="inverse-variance").fit(readings, y, x_sd=x_sd)
    expected = 1 - np.mean(noise_sd**2) / y.var()
    assert model.score(readings, y, x_sd=x_sd) == pytest.approx(expected, abs=0.08)


@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")  # Halving starts with few rows.
def test_the_tools_of_scikit_learn_take_bars_in_a_column():
    site = pd.Categorical(np.arange(2000) % 3)
    table = pd.DataFrame({"dx": BARS["x_sd"], "site": site, "x": X[:, 0]})
    model, y = EIVPolynomialRegressor(2, from_columns={"x_sd": "dx"}), Y + site.codes
    halving = HalvingGridSearchCV(model, {"degree": DEGREES}, random_state=0).fit(table, y)
    assert halving.best_params_["degree"] >= 2
    model.fit(table, y)
    of_bars, of_site, of_x = permutation_importance(
        model, table, y, random_state=0
    ).importances_mean
    assert of_site == pytest.approx(2 * site.codes.var() / y.var(), abs=0.05)
    assert abs(of_bars) < of_site < of_x
    dependence = partial_dependence(model, table, ["x"])
    offsets = dependence.average[0] - model.polynomial_(dependence.grid_values[0])
    assert_allclose(offsets, model.coef_[:2].sum() / 3, atol=1e-3)
    stack = StackingRegressor([("eiv", model)]).fit(table, y)
    assert_allclose(stack.transform(table)[:, 0], model.predict(table))


TWO = np.c_[X, np.random.default_rng(2).normal(size=2000)][:300]
ROWS = np.arange(300)
STUDIES = {
    "design": {"clusters": ROWS % 30, "strata": ROWS % 3, "survey_weight": 1.0 + ROWS % 7},
    "x_sd": {"x_sd": np.c_[BARS["x_sd"][:300], np.full(300, 0.1)]},
    "error_cov": {"error_cov": np.linspace(0.5, 1, 300)[:, None, None] * [[0.6, 0.1], [0.1, 0.1]]},
}


def study_search(name):
    options = {"error": NormalError(sd=0.7)} if name == "design" else {"noisy_covariates": [1]}
    return GridSearchCV(EIVPolynomialRegressor(**options), {"degree": [2]}, error_score="raise")


@pytest.mark.usefixtures("routing")
@pytest.mark.parametrize("name", STUDIES)
def test_a_study_reaches_fit_and_score(name):
    data, search = {"X": TWO, "y": Y[:300]} | STUDIES[name], study_search(name)
    model = search.fit(**data).best_estimator_
    expected = [
        model.fit(**{k: v[train] for k, v in data.items()}).score(
            **{k: v[test] for k, v in data.items()}
        )
        for train, test in KFold().split(TWO)
    ]
    assert search.best_score_ == pytest.approx(np.mean(expected))


@pytest.mark.parametrize("name", STUDIES)
def test_without_routing_a_study_is_not_dropped_in_silence(name):
    # In these tests a warning is an error.
    with pytest.raises(EIVWarning, match=r"from_columns.*routing"):
        study_search(name).fit(TWO, Y[:300], **STUDIES[name])


def test_bars_that_all_rows_share_need_no_routing():
    search = study_search("error_cov")
    assert np.isfinite(search.fit(TWO, Y[:300], error_cov=np.diag([0.5, 0.1])).best_score_)


@pytest.mark.parametrize(("n_rows", "counts"), [(1, None), (1, [3]), (3, [1, 0, 0])])
def test_one_row_is_scored_against_the_fits_variance(n_rows, counts):
    model = EIVPolynomialRegressor(2, NormalError(sd=0)).fit(X, Y)
    expected = 1 - (Y[0] - model.predict(X[:1])[0]) ** 2 / Y.var()
    assert model.score(X[:n_rows], Y[:n_rows], counts) == pytest.approx(expected)


@two_samples
def test_leaving_one_out_finds_the_degree(rng):
    x = rng.uniform(-2, 2, 60)
    search = GridSearchCV(
        EIVPolynomialRegressor(error=NormalError(sd=0.2)), {"degree": [1, 2]}, cv=LeaveOneOut()
    )
    assert (
        search.fit(rng.normal(x, 0.2)[:, None], rng.normal(x**2, 0.5)).best_params_["degree"] == 2
    )


@pytest.mark.parametrize("degree", [1, 2])
def test_the_fits_bars_stand_in_where_they_follow_x(degree, rng):
    x = rng.uniform(-3, 4, 100_000)
    x_sd = 0.1 + 0.15 * (x + 3)
    W, y = rng.normal(x, x_sd)[:, None], rng.normal(x + 0.3 * x**2, 0.5)
    model = EIVPolynomialRegressor(degree).fit(W, y, x_sd=x_sd)
    with pytest.warns(EIVWarning, match="stood in"):  # Drawn apart from x, they are out by 0.05.
        assert model.score(W, y) == pytest.approx(model.score(W, y, x_sd=x_sd), abs=0.005)
