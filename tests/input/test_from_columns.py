"""Per-row arguments that travel inside X give what the same keywords give."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from astropy import units as u
from astropy.table import QTable
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_eiv as eiv

RNG, N = np.random.default_rng(0), 300
TRUE, ROWS = RNG.uniform(-3, 4, (2, N)), np.arange(N)
BARS = RNG.uniform(0.2, 0.7, (3, N))
W, V = RNG.normal(TRUE, BARS[:2])
Y = RNG.normal(1 + TRUE[0] + 0.5 * TRUE[0] ** 2 + TRUE[1], np.hypot(BARS[2], 1))
V = np.sign(V)  # So that only w can be the noisy column.
PLAIN = pd.DataFrame({"w": W, "v": V})
KEYWORDS = {
    "x_sd": BARS[0],
    "y_sd": BARS[2],
    "xy_corr": np.linspace(-0.1, 0.2, N),
    "clusters": np.array([f"school {k}" for k in ROWS % 30], dtype=object),
    "strata": ROWS % 3,
    "survey_weight": 1.0 + ROWS % 7,
}
# The arguments come first, so that the default for the noisy column must step over them.
TABLE = pd.concat([pd.DataFrame(KEYWORDS).add_prefix("my "), PLAIN], axis=1)
TESTS = {name: f"my {name}" for name in KEYWORDS}
BARRED = PLAIN.assign(dx=BARS[0])
DX = {"from_columns": {"x_sd": "dx"}}


def assert_same_fit(found, expected):
    assert_allclose(found.coef_, expected.coef_, rtol=1e-10)
    assert_allclose(found.covariance_, expected.covariance_, rtol=1e-8)


@pytest.fixture(scope="module")
def pair():
    found = eiv.EIVPolynomialRegressor(2, from_columns=TESTS).fit(TABLE, Y)
    return found, eiv.EIVPolynomialRegressor(2).fit(PLAIN, Y, **KEYWORDS)


@pytest.mark.parametrize("container", [pl.from_pandas, pa.Table.from_pandas, np.asarray])
def test_every_argument_from_any_table(container, pair):
    sources = dict(zip(KEYWORDS, range(-8, 0), strict=False)) if container is np.asarray else TESTS
    model = eiv.EIVPolynomialRegressor(2, from_columns=sources).fit(container(TABLE), Y)
    assert_same_fit(model, pair[1])
    assert model.n_features_in_ == 8
    assert model.term_names_[-1] == ("x7" if container is np.asarray else "v")
    assert model.score(container(TABLE), Y) == pytest.approx(pair[1].score(PLAIN, Y, **KEYWORDS))


def test_counts_from_a_sparse_matrix():
    counts = ROWS % 4
    model = eiv.EIVPolynomialRegressor(2, from_columns={"sample_weight": 0, "x_sd": 2})
    model.fit(sparse.csr_array(np.c_[counts, W, BARS[0], V]), Y)
    assert_same_fit(model, eiv.EIVPolynomialRegressor(2).fit(PLAIN, Y, counts, x_sd=BARS[0]))


def test_several_noisy_variables():
    table = PLAIN.assign(dw=BARS[0], dv=BARS[1], ww=BARS[0] ** 2, vv=BARS[1] ** 2, wv=0.01)

    def fitted(X, sources=None, **rows):
        model = eiv.EIVPolynomialRegressor(2, noisy_covariates=["v"], from_columns=sources)
        return model.fit(X, Y, **rows)

    bars = table[["w", "v", "dw", "dv"]]
    assert_same_fit(fitted(bars, {"x_sd": ["dw", "dv"]}), fitted(PLAIN, x_sd=BARS[:2].T))
    matrix = [["ww", "wv"], ["wv", "vv"]]
    expected = fitted(PLAIN, error_cov=table[np.ravel(matrix)].to_numpy().reshape(N, 2, 2))
    assert_same_fit(fitted(table.drop(columns=["dw", "dv"]), {"error_cov": matrix}), expected)
    with pytest.raises(ValueError, match="Put it in that order"):
        fitted(bars.rename(columns={"dw": "w_err", "dv": "v_err"}), {"x_sd": ["v_err", "w_err"]})


@pytest.mark.parametrize("X", [TABLE, PLAIN, TABLE.assign(**{"my x_sd": np.nan})])
def test_questions_neither_need_nor_read_those_columns(X, pair):
    found, expected = pair
    assert_allclose(found.predict_interval(X), expected.predict_interval(PLAIN))
    for reference, plain in ((X[:1], PLAIN[:1]), ({"w": 0, "v": 1}, [0, 1]), ([0, 1], [0, 1])):
        assert_allclose(
            found.evaluate(X, reference=reference).upper,
            expected.evaluate(PLAIN, reference=plain).upper,
        )
    for covariates in (X[:1].drop(columns="w"), {"v": V[0]}, V[0]):
        assert_allclose(
            found.inverse_predict(9, covariates=covariates, x_range=(0, np.inf)).upper,
            expected.inverse_predict(9, covariates=V[0], x_range=(0, np.inf)).upper,
        )


def test_a_term_cannot_be_left_out(pair):
    with pytest.raises(ValueError, match=r"yet now missing:\n- v"):
        pair[0].predict(TABLE.drop(columns="v"))


def test_a_data_frame_needs_only_one_replicate():
    X = pd.DataFrame({"a": W, "v": V, "b": RNG.normal(TRUE[0], BARS[0])})
    model = eiv.EIVPolynomialRegressor(2, eiv.ReplicateError(), noisy_feature=["a", "b"]).fit(X, Y)
    assert_array_equal(model.predict(X[["v", "b"]]), model.predict(X.assign(a=X.b)))
    assert model.score(X[["a", "v"]], Y) == model.score(X.assign(b=np.nan), Y)
    with pytest.raises(ValueError, match="yet now missing"):
        model.predict(X[["v"]])


def test_the_test_and_the_workflows():
    found = eiv.PolynomialFitTest(n_resamples=39, random_state=0, from_columns=TESTS)
    expected = eiv.PolynomialFitTest(n_resamples=39, random_state=0)
    assert found.test(TABLE, Y).statistic == expected.test(PLAIN, Y, **KEYWORDS).statistic
    selection = eiv.select_degree(found, TABLE, Y)
    assert selection.pvalues == eiv.select_degree(expected, PLAIN, Y, **KEYWORDS).pvalues
    assert len(selection.estimator.predict(PLAIN)) == N
    assert_allclose(
        eiv.sensitivity_analysis(found, TABLE, Y).upper,
        eiv.sensitivity_analysis(expected, PLAIN, Y, **KEYWORDS).upper,
    )


def test_the_displays(pair):
    for display, fields in (
        (eiv.CurveDisplay, "y x_sd band"),
        (eiv.ResidualDisplay, "residual_sd upper"),
    ):
        expected = display.from_estimator(pair[1], PLAIN, Y, **KEYWORDS)
        # Keywords serve where their columns are left out.
        for found in (
            display.from_estimator(pair[0], TABLE, Y),
            display.from_estimator(pair[0], PLAIN, Y, **KEYWORDS),
        ):
            for field in fields.split():
                assert_allclose(getattr(found, field), getattr(expected, field))


def test_the_law_of_x():
    rows = {"x_sd": BARS[0], "survey_weight": KEYWORDS["survey_weight"]}
    X, options = PLAIN.assign(**rows), {"from_columns": {name: name for name in rows}}
    found, expected = eiv.DeconvolutionDensity(**options), eiv.DeconvolutionDensity()
    assert found.fit(X).cdf(1) == expected.fit(PLAIN, **rows).cdf(1)
    found, expected = eiv.RegressionCalibration(**options), eiv.RegressionCalibration()
    assert_array_equal(found.fit_transform(X), expected.fit_transform(PLAIN, **rows))
    assert found.get_feature_names_out().tolist() == ["w", "v"]


@pytest.mark.parametrize(
    ("options", "X", "rows", "words"),
    [
        (DX, PLAIN, {}, r"from_columns\['x_sd'\]='dx'.*is missing"),
        (DX, BARRED.to_numpy(), {}, "has no column names"),
        (DX | {"noisy_feature": "dx"}, BARRED, {}, "'dx' is named in from_columns.*a noisy column"),
        (DX, BARRED[["dx"]], {}, "the noisy column cannot be in from_columns"),
        (DX, BARRED, {"x_sd": 1}, "x_sd is given twice"),
        (DX, BARRED.assign(dx=np.nan), {}, "x_sd holds a missing value"),
        ({"from_columns": {"dx": "x_sd"}}, BARRED, {}, "has the key 'dx'"),
        ({"from_columns": {"x_sd": BARS[0]}}, BARRED, {}, "a column's index or name"),
        ({"from_columns": {"x_sd": [["dx"]]}}, BARRED, {}, "must be one column, or a list"),
        ({"from_columns": ["dx"]}, BARRED, {}, "must be a dict"),
    ],
)
@pytest.mark.parametrize(
    "estimator",
    [
        eiv.EIVPolynomialRegressor,
        eiv.PolynomialFitTest,
        eiv.DeconvolutionDensity,
        eiv.RegressionCalibration,
    ],
)
def test_mistakes_are_named(estimator, options, X, rows, words):
    with pytest.raises((ValueError, TypeError), match=words):
        estimator(**options).fit(X, Y, **rows)


@pytest.mark.parametrize(
    ("estimator", "argument"),
    [
        (eiv.PolynomialFitTest, "sample_weight"),
        (eiv.DeconvolutionDensity, "y_sd"),
        (eiv.RegressionCalibration, "clusters"),
    ],
)
def test_an_argument_that_fit_does_not_take_is_refused(estimator, argument):
    with pytest.raises(ValueError, match=f"key '{argument}', which this estimator does not take"):
        estimator(from_columns={argument: "dx"}).fit(BARRED, Y)


def test_scaled_bars_are_refused():
    pipeline = make_pipeline(StandardScaler(), eiv.EIVPolynomialRegressor(**DX))
    with pytest.raises(ValueError, match=r"'dx' of X, which from_columns.*negative at row.*scaler"):
        pipeline.set_output(transform="pandas").fit(BARRED, Y)


def test_a_column_of_bars_keeps_its_unit():
    with pytest.raises(ValueError, match="x_sd is in cm, but its readings are in m"):
        eiv.EIVPolynomialRegressor(**DX).fit(QTable({"w": W * u.m, "dx": BARS[0] * u.cm}), Y)
