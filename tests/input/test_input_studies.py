"""The rules for input hold for designs, several noisy variables and every statement."""

import copy
from functools import partial

import astropy.units as u
import numpy as np
import pandas as pd
import pint
import polars as pl
import pyarrow as pa
import pytest
from astropy.table import QTable, Table
from numpy.testing import assert_allclose, assert_equal
from scipy import sparse
from sklearn.base import clone

import sklearn_eiv as eiv
from sklearn_eiv import EIVPolynomialRegressor, NormalError

N, RNG = 120, np.random.default_rng(0)
ROW = np.arange(N)
TRUE_X, TRUE_V, STUDY = RNG.normal(8, 1, (3, N))
W, V, STUDY_W = RNG.normal([TRUE_X, TRUE_V, 1 + 0.9 * STUDY], 0.3)
GROUP, SD, LABELS = RNG.integers(2, size=N), RNG.uniform(0.2, 0.4, (N, 3)), ROW % 20
Y = TRUE_X + TRUE_V + GROUP + RNG.normal(size=N)
FRAME, ERROR = pd.DataFrame({"w": W, "v": V, "group": GROUP}), NormalError(sd=0.3)
COV = np.array([[0.09, 0.02], [0.02, 0.16]])


def fitted(X=FRAME, y=Y, error=ERROR, options=None, **rows):
    named = {"noisy_feature": "w"} if X is FRAME else {}
    model = EIVPolynomialRegressor(2, error, **named | (options or {})).fit(X, y, **rows)
    return np.r_[model.coef_, model.covariance_.ravel(), model.score(X, y, **rows)]


two_noisy = partial(fitted, error=None, options={"noisy_covariates": [1]})


def arguments(kind, shift, scale, y_scale):
    """Return the options and the rows' arguments, in other units."""
    error, sds = NormalError(sd=0.3 * scale), SD * [scale, scale, y_scale]
    table = partial(np.interp, xp=shift + scale * np.r_[5, 11], fp=scale * np.r_[0.2, 0.4])
    study = {"readings": shift + scale * STUDY_W, "true_values": shift + scale * STUDY}
    design = {"clusters": LABELS, "strata": LABELS % 4, "survey_weight": sds[:, 0]}
    covariances = sds[:, :, None] * sds[:, None] * (0.3 + 0.7 * np.eye(3))
    return {
        "scatter": ({"error": error, "scatter": y_scale}, {"y_sd": sds[:, 2]}),
        "no intercept": ({"error": error, "fit_intercept": False}, {}),
        "interactions": ({"error": error, "interactions": [1, 2]}, {}),
        "x_sd": ({"noisy_covariates": [1]}, {"x_sd": sds[:, :2]}),
        "error_cov": ({"noisy_covariates": [1]}, {"error_cov": covariances}),
        "design": ({"error": error}, design),
        "se": ({"error": NormalError(var=0.09 * scale**2, se=0.01 * scale**2)}, {}),
        "symmetric": ({"error": eiv.SymmetricError(se=0.1)}, {"x_sd": sds[:, 0]}),
        "proportional": ({"error": eiv.ProportionalError(cv=0.03, sd=0.1 * scale)}, {}),
        "varying": ({"error": eiv.VaryingError(table)}, {}),
        "paired": ({"error": eiv.PairedError(**study)}, {}),
    }[kind]


def answers(kind, shift=0.0, scale=1.0, y_scale=1.0, order=ROW):
    options, rows = arguments(kind, shift, scale, y_scale)
    X, y = np.c_[shift + scale * W, shift + scale * V, GROUP], shift + y_scale * Y
    given = {"X": X[order], "y": y[order]} | {name: v[order] for name, v in rows.items()}
    before = copy.deepcopy(given)
    model = EIVPolynomialRegressor(2, cov_type="small-sample", **options).fit(**given)
    test = eiv.PolynomialFitTest(2, n_resamples=3, random_state=0, **options).fit(**given)
    band, score = (model.predict_interval(X[:4]) - shift) / y_scale, model.score(**given)
    assert_equal(given, before)
    return np.r_[band.ravel(), score, test.result_.statistic]


@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
@pytest.mark.parametrize(
    "kind",
    [
        *("scatter", "no intercept", "interactions", "x_sd", "error_cov", "design"),
        *("se", "symmetric", "proportional", "varying", "paired"),
    ],
)
def test_units_offsets_and_order_change_nothing(kind):
    expected = answers(kind)
    assert_allclose(answers(kind, scale=1e-12, y_scale=1e30), expected, rtol=1e-8)
    assert_allclose(answers(kind, scale=1e30, y_scale=1e-12), expected, rtol=1e-8)
    assert_allclose(answers(kind, order=ROW[::-1]), expected, rtol=1e-8)
    if kind not in ("no intercept", "proportional"):  # For these, zero is a special place.
        # A Unix time holds seven decimals.
        assert_allclose(answers(kind, shift=1.7e9), expected, rtol=1e-5)


TABLES = {
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "pyarrow": pa.table,
    "astropy": Table,
    "astropy quantities": QTable,
    "records": lambda columns: np.rec.fromarrays(list(columns.values()), names=list(columns)),
}


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_tables_of_every_library(table):
    X, x_sd = table({"w": W, "v": V}), table({"w_sd": SD[:, 0], "v_sd": SD[:, 1]})
    rest = table({"y": Y, "school": LABELS.astype(str), "weight": SD[:, 2]})
    assert_allclose(
        two_noisy(X, rest["y"], x_sd=x_sd, clusters=rest["school"], survey_weight=rest["weight"]),
        two_noisy(np.c_[W, V], x_sd=SD[:, :2], clusters=LABELS, survey_weight=SD[:, 2]),
    )
    matrix = table({"w": COV[0], "v": COV[1]})
    assert_allclose(two_noisy(X, error_cov=matrix), two_noisy(X, error_cov=COV))
    noise = SD[:, 0] - SD[:, 1]
    model = EIVPolynomialRegressor(1, ERROR, noisy_feature="w").fit(
        X, table({"y1": Y + noise, "y2": Y - noise})
    )
    assert list(model.feature_names_in_) == ["w", "v"]
    assert_allclose(model.coef_, clone(model).fit(X, Y).coef_)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(table({"v": V, "w": W}))


@pytest.mark.parametrize("n_levels", [3, 30])
@pytest.mark.parametrize("method", ["moments", "fourier", "odr"])
def test_sparse_dummies(n_levels, method):
    X = np.c_[W, np.eye(n_levels)[ROW % n_levels]]
    for columns, intercept in ((X[:, :-1], True), (X, False)):
        model = EIVPolynomialRegressor(1, ERROR, method=method, fit_intercept=intercept)
        expected = model.fit(columns, Y).predict_interval(columns)
        columns = sparse.csr_matrix(columns)
        assert_allclose(model.fit(columns, Y).predict_interval(columns), expected)


@pytest.mark.parametrize(
    "labels",
    [
        [f"school {k}" for k in LABELS],
        pd.Categorical(LABELS),
        pl.Series(LABELS.astype(str), dtype=pl.Categorical),
        pa.array(LABELS.astype(str)).dictionary_encode(),
        pd.to_datetime(LABELS, unit="D"),
        [(k % 4, str(k // 4)) for k in LABELS],
        2**63 + LABELS.astype(np.uint64),
        (12 * LABELS - 120).astype(np.int8),
    ],
)
def test_labels_of_any_type(labels):
    assert_allclose(fitted(clusters=labels), fitted(clusters=LABELS))


def test_one_value_for_each_variable_serves_every_row():
    short = {"x_sd": [0.3, 0.4], "xy_corr": [0.1, -0.2]}
    whole = {name: np.tile(values, (N, 1)) for name, values in short.items()}
    assert_allclose(two_noisy(y_sd=0.5, **short), two_noisy(y_sd=0.5, **whole))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"clusters": np.where(ROW == 7, np.nan, LABELS)}, "clusters .* missing label at row 7"),
        ({"strata": np.where(ROW == 7, None, "a")}, "strata .* missing label at row 7"),
        ({"clusters": np.ma.array(LABELS, mask=ROW == 7)}, "missing label at row 7"),
        ({"clusters": "school"}, r"clusters=data\['school'\]"),
        ({"clusters": LABELS[1:]}, "one label for each of the 120 rows"),
        ({"clusters": np.ones(N)}, "two clusters or more"),
        ({"clusters": LABELS, "strata": np.where(LABELS == 3, "a", "b")}, "'a' has only one"),
        ({"survey_weight": np.where(ROW == 7, -1, 1)}, "survey_weight .* -1 at row 7"),
        ({"survey_weight": np.where(ROW == 7, np.nan, 1)}, "survey_weight .* at row 7"),
        ({"x_sd": SD[:, :2]}, r"noisy_covariates.*\(lower, upper\)"),
        ({"options": {"noisy_covariates": ["v"]}}, "no size for the error of 'v'"),
        ({"options": {"noisy_covariates": {"v": 0.3}}}, "could be an sd or a variance"),
        ({"options": {"interactions": ["w", "group"]}, "X": FRAME.assign(z=ROW)}, "first column"),
        ({"options": {"interactions": ["w"], "noisy_feature": "w"}}, "named twice"),
        ({"options": {"scatter": SD[:, 0]}}, "pass y_sd="),
        ({"options": {"cov_type": "HC3"}}, "'small-sample'"),
        ({"X": pl.LazyFrame({"w": W})}, r"X.collect\(\)"),
        ({"y": pl.LazyFrame({"y": Y})}, r"y.collect\(\)"),
        (
            {"X": np.where(ROW == 7, 0.5, ROW)[:, None], "error": eiv.PoissonError()}
            | {"sample_weight": ROW > 2},
            "needs counts.* 0.5 at row 7",
        ),
        ({"error": eiv.VaryingError(lambda x: x - 8)}, "finite and non-negative"),
    ],
)
def test_refusals(rows, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fitted(**rows)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"x_sd": SD[:, 0]}, r"shape \(120, 2\)"),
        ({"x_sd": pd.DataFrame(SD[:, :2], columns=["v_err", "w_err"])}, "in that order"),
        ({"x_sd": pd.Series({"v": 0.3, "w": 0.4})}, "in that order"),
        ({"error_cov": pd.DataFrame(COV, ["v", "w"], ["v", "w"])}, "in that order"),
        ({"error_cov": np.triu(COV)}, "symmetric"),
        (
            {"error_cov": np.where(ROW[:, None, None] == 7, [[1, 2], [2, 1]], COV)},
            "semi-definite.*row 7",
        ),
        ({"error_cov": COV, "x_sd": SD[:, :2]}, "only one"),
    ],
)
def test_refusals_with_two_noisy_variables(rows, message):
    with pytest.raises(ValueError, match=message):
        two_noisy(**rows)


def test_a_validation_study_is_read_as_the_data_are():
    paired = partial(eiv.PairedError, true_values=STUDY)
    assert paired(readings=pd.DataFrame({"unit": STUDY_W})) == paired(readings=STUDY_W)
    with pytest.raises(ValueError, match=r"readings holds a missing value .* at row 7"):
        paired(readings=pd.Series(STUDY_W, dtype="Float64").mask(ROW == 7))
    with pytest.raises(ValueError, match="readings holds dates"):
        paired(readings=ROW.astype("datetime64[D]"))


@pytest.mark.filterwarnings("ignore::pint.UnitStrippedWarning")
def test_units_of_differences():
    expected, quantity = fitted(W[:, None], y_sd=0.5, xy_corr=0.1), pint.UnitRegistry().Quantity
    for X, x_sd in [
        (W * u.ABmag, 0.3 * u.mag),
        (W * u.dex(u.Msun), 0.3 * u.dex),
        (W * u.Hz, 0.3 / u.s),
        (quantity(W, "degC"), quantity(0.3, "delta_degC")),
    ]:
        rows = {"x_sd": x_sd, "y_sd": 0.5, "xy_corr": 10 * u.percent}
        assert_allclose(fitted(X[:, None], error=None, **rows), expected)


@pytest.mark.parametrize(
    ("value", "change"),
    [
        (NormalError(sd=1), {"sd": 0.3}),
        (NormalError(reliability=0.9), {"se": 0.1}),
        (eiv.LaplaceError(var=1), {"var": None, "sd": 2}),
        (eiv.SymmetricError(), {"se": 0.1}),
        (eiv.ProportionalError(cv=0.1), {"sd": 1}),
        (eiv.PoissonError(), {}),
        (eiv.VaryingError(np.sqrt), {"sd": np.abs}),
        (eiv.SampledError(V), {"samples": W}),
        (eiv.PairedError(readings=STUDY_W, true_values=STUDY), {"readings": 2 * STUDY_W}),
        (eiv.ReplicateError(), {"law": "laplace"}),
        (eiv.HallMaBootstrap(), {"x_law": "moments"}),
    ],
)
def test_nested_parameters(value, change):
    name = "method" if isinstance(value, eiv.HallMaBootstrap) else "error"
    test, before = eiv.PolynomialFitTest(**{name: value}), clone(value)
    test.set_params(**{f"{name}__{key}": new for key, new in change.items()})
    assert clone(test).get_params()[name] == type(value)(**value.get_params() | change)
    assert value == before
    assert {f"{name}__{key}" for key in change} <= test.get_params().keys()


@pytest.mark.parametrize(
    "labels", [("y", "w"), ("Y_err", "x_err"), ("dose", "w"), ("height", "dose"), ("w", "group")]
)
def test_a_covariance_labelled_in_another_order_is_refused(labels):
    X, y, model = FRAME[["w", "group"]], pd.Series(Y, name="height"), EIVPolynomialRegressor()
    for axes in ({"columns": labels}, {"index": labels}):
        with pytest.raises(ValueError, match=r"order of X's noisy variables, \['w'\], and then y"):
            model.fit(X, y, error_cov=pd.DataFrame(COV, **axes))
    right = pd.DataFrame(COV, index=["w", "y"], columns=["w_err", "height_err"])
    assert_equal(model.fit(X, y, error_cov=right).coef_, model.fit(X, y, error_cov=COV).coef_)


@pytest.mark.parametrize(
    ("columns", "labels"),
    [
        (None, ["x1", "x2"]),
        (["log_mass", "log_lum", "sigma"], ["sigma_mass", "sigma_lum"]),
        (["a", "b", "y"], ["x", "y"]),
        (["R", "r", "z"], ["R_err", "r_err"]),
    ],
)
def test_labels_that_name_no_other_variable_are_accepted(columns, labels):
    X = FRAME.to_numpy() if columns is None else FRAME.set_axis(columns, axis=1)
    for others, name, bars in (([1], "x_sd", SD[:, :2]), ([1], "error_cov", COV)):
        model = EIVPolynomialRegressor(noisy_covariates=others)
        labelled = model.fit(X, Y, **{name: pd.DataFrame(bars, columns=labels)}).coef_
        assert_equal(labelled, model.fit(X, Y, **{name: bars}).coef_)


WITH_A_NULL = {
    "dictionary": lambda labels: pa.array(labels).dictionary_encode(),
    "null in the dictionary": lambda labels: pa.array(labels).dictionary_encode("encode"),
    "chunked": lambda labels: pa.chunked_array([labels[:50], labels[50:]]).dictionary_encode(),
    "table": lambda labels: pa.table({"site": pa.array(labels).dictionary_encode()}),
    "pandas by Arrow": lambda labels: pd.Series(
        pd.arrays.ArrowExtensionArray(pa.array(labels).dictionary_encode())
    ),
    "pandas": lambda labels: pd.Series(labels, dtype="category"),
    "polars": lambda labels: pl.Series(labels),
    "pairs": lambda labels: [(0, label) for label in labels],
}


@pytest.mark.parametrize("container", WITH_A_NULL)
@pytest.mark.parametrize("kind", [str, int])
@pytest.mark.parametrize("argument", ["clusters", "strata"])
def test_a_null_label_is_refused_however_it_is_encoded(argument, kind, container):
    labels, model = list(map(kind, LABELS)), EIVPolynomialRegressor(1, ERROR, noisy_feature="w")
    encoded = model.fit(FRAME, Y, **{argument: WITH_A_NULL[container](labels)}).covariance_
    assert_allclose(encoded, model.fit(FRAME, Y, **{argument: labels}).covariance_)
    labels[7] = None
    with pytest.raises(ValueError, match="missing label at row 7"):
        model.fit(FRAME, Y, **{argument: WITH_A_NULL[container](labels)})


@pytest.mark.filterwarnings("error")
def test_the_names_of_a_polars_frame_are_seen_later():
    X = pl.DataFrame({"w": W, "v": V})
    model = EIVPolynomialRegressor(1, ERROR, noisy_feature="w").fit(X, Y)
    assert_equal(model.predict(X), model.predict(FRAME[["w", "v"]]))
