"""A column of category type is the same dummies made by hand."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from answers import advice, assert_only
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, GroupKFold

import sklearn_eiv as eiv

RNG, N, ERROR = np.random.default_rng(0), 600, eiv.NormalError(sd=0.4)
TRUE, CODE = RNG.uniform(-3, 4, N), RNG.integers(3, size=N)
W, Y = RNG.normal(TRUE, 0.4), RNG.normal(1 + (1 + 0.2 * CODE) * TRUE + 0.5 * TRUE**2 + CODE)
LEVELS = ["west", "east", "north"]
SITE = np.array(LEVELS)[CODE]
FRAME = pd.DataFrame({"site": pd.Categorical(SITE, LEVELS), "dose": W})
DUMMIES = ["site[east]", "site[north]"]
BY_HAND = pd.DataFrame({DUMMIES[0]: CODE == 1, DUMMIES[1]: CODE == 2, "dose": W})


def fit(X=FRAME, y=Y, rows=None, **options):
    return eiv.EIVPolynomialRegressor(2, ERROR, **options).fit(X, y, **rows or {})


@pytest.fixture(scope="module")
def pair():
    return fit(interactions="site"), fit(BY_HAND, noisy_feature="dose", interactions=DUMMIES)


@pytest.mark.parametrize(
    "X",
    [
        FRAME,
        FRAME.assign(site=FRAME.site.cat.set_categories(["unused", *LEVELS])),
        pl.DataFrame({"site": pl.Series(SITE, dtype=pl.Enum(LEVELS)), "dose": W}),
        pa.Table.from_pandas(FRAME),
        pa.Table.from_pandas(FRAME).to_pandas(types_mapper=pd.ArrowDtype),
    ],
    ids=["pandas", "an unused level", "polars", "Arrow", "Arrow in pandas"],
)
def test_the_terms_are_the_dummies(X, pair):
    model = fit(X, interactions=["site"])
    pd.testing.assert_frame_equal(model.summary().to_frame(), pair[1].summary().to_frame())
    assert_allclose(model.predict(X), pair[1].predict(BY_HAND))
    assert model.feature_names_in_.tolist() == ["site", "dose"]


@pytest.mark.parametrize(
    ("X", "names"),
    [
        (pl.DataFrame({"k": pl.Series(SITE, dtype=pl.Categorical), "w": W}), ["north", "west"]),
        (pd.DataFrame({"k": pd.Categorical(10 * CODE), "w": W}), [10, 20]),
        (pd.DataFrame({"k": pd.Categorical(CODE > 0), "w": W}), [True]),
        (pd.DataFrame({"k": pd.cut(CODE, [-1, 0, 2]), "w": W}), ["(0, 2]"]),
    ],
)
def test_levels_of_any_type(X, names):
    model = fit(X)
    assert model.term_names_[:-2].tolist() == [f"k[{name}]" for name in names]
    assert b"pandas" not in pickle.dumps(model)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(X[5:9]), model.predict(X)[5:9])


def test_questions_take_a_level(pair):
    found, expected = pair
    north = dict(zip(DUMMIES, [0, 1], strict=True))
    for covariates in ({"site": "north"}, "north", ["north"]):
        assert_allclose(
            found.turning_points(covariates=covariates).upper,
            expected.turning_points(covariates=north).upper,
        )
    assert_allclose(
        found.inverse_predict([8, 9], covariates={"site": ["north", "west"]}).upper,
        expected.inverse_predict([8, 9], covariates=[[0, 1], [0, 0]]).upper,
    )
    assert_allclose(
        found.evaluate(pd.DataFrame({"site": ["north"], "dose": 2}), reference=["west", 2]).upper,
        expected.evaluate(pd.DataFrame([north | {"dose": 2}]), reference=[0, 0, 2]).upper,
    )


def test_one_name_tests_every_level(pair):
    found, expected = pair
    assert found.wald_test("site").pvalue == expected.wald_test(DUMMIES).pvalue
    products = [f"{power}:{dummy}" for power in ("dose", "dose^2") for dummy in DUMMIES]
    result = found.wald_test(["dose:site", "dose^2:site"])
    assert (result.terms, result.pvalue) == (tuple(products), expected.wald_test(products).pvalue)
    with pytest.raises(ValueError, match="a category and one of its levels"):
        found.wald_test(["site", "site[east]"])


def test_the_test_and_the_transformer():
    options = {"error": ERROR, "noisy_feature": "dose"}
    test = eiv.PolynomialFitTest(2, n_resamples=39, random_state=0, **options)
    assert test.test(FRAME, Y).pvalue == test.test(BY_HAND, Y).pvalue
    transformer = eiv.RegressionCalibration(**options).set_output(transform="pandas")
    pd.testing.assert_frame_equal(*map(transformer.fit_transform, (FRAME, BY_HAND)))


def test_each_level_has_a_named_curve(pair):
    display = eiv.CurveDisplay.from_estimator(pair[0], FRAME, Y)
    for label, curve in zip(display.group_labels, display.curve, strict=True):
        grid = pd.DataFrame({"site": label.removeprefix("site = "), "dose": display.grid})
        assert_allclose(curve, pair[0].predict(grid))
    assert sorted(display.group_labels) == [f"site = {level}" for level in sorted(LEVELS)]
    found, expected = (
        eiv.ResidualDisplay.from_estimator(model, X, Y)
        for model, X in zip(pair, (FRAME, BY_HAND), strict=True)
    )
    assert_allclose(found.upper, expected.upper)


def test_levels_past_the_most_curves_are_drawn_together():
    X = pd.DataFrame({"dose": W, "lot": pd.Categorical(np.arange(N) % 10)})
    model = fit(X, interactions=["lot"])
    display = eiv.CurveDisplay.from_estimator(model, X, Y)
    curves = [model.predict(pd.DataFrame({"dose": display.grid, "lot": k})) for k in range(10)]
    drawn = dict(zip(display.group_labels, display.curve, strict=True))
    assert_allclose(drawn["lot = 3"], curves[3])
    assert_allclose(drawn["lot = any other"], np.mean([curves[0], curves[8], curves[9]], axis=0))


def test_many_levels_take_one_line_of_the_summary():
    X = pd.DataFrame({"dose": W, "school": pd.Categorical(np.arange(N) % 40), "age": CODE})
    model, by_hand = (
        fit(one, noisy_feature="dose") for one in (X, pd.get_dummies(X, drop_first=True))
    )
    frame = model.summary().to_frame()
    assert_allclose(
        frame.filter(like="school", axis=0), by_hand.summary().to_frame()[4:], rtol=1e-7
    )
    lines = str(model.summary()).splitlines()
    (line,) = (line for line in lines if line.startswith("school"))
    assert line.split() == ["school", "(40", "levels)", f"{model.wald_test('school').pvalue:.4f}"]
    assert lines[lines.index(line) + 1].startswith("age")


@pytest.mark.parametrize(
    ("level", "words"),
    [("south", r"unseen level 'south' at row 1.*\['west', 'east', 'north'\]"), (None, "a missing")],
)
def test_a_level_that_the_fit_did_not_see_is_refused(level, words, pair):
    X = pd.DataFrame({"site": pd.Categorical(["east", level]), "dose": 1.0})
    for call in (pair[0].predict, lambda X: pair[0].residuals(X, [1, 2])):
        with pytest.raises(ValueError, match=f"Column 'site' of X holds.*{words}"):
            call(X)


def test_rows_of_no_weight_add_no_level():
    X = FRAME.assign(site=FRAME.site.mask((CODE == 0) & (W > 0)))
    model = fit(X, rows={"sample_weight": CODE > 0})
    assert model.term_names_.tolist() == ["site[north]", "dose", "dose^2"]
    assert_allclose(model.coef_, fit(FRAME[CODE > 0], Y[CODE > 0]).coef_)


@pytest.mark.parametrize(
    "X",
    [
        FRAME.assign(site=pd.Categorical(["rare", *SITE[1:]])),
        pl.DataFrame({"site": pl.Series(["rare", *SITE[1:]], dtype=pl.Categorical), "dose": W}),
    ],
)
def test_a_rare_level_does_not_fail_a_search(X):
    search = GridSearchCV(eiv.EIVPolynomialRegressor(error=ERROR), {"degree": [1, 2]})
    assert search.fit(X, Y).best_params_ == {"degree": 2}


def test_a_new_level_is_scored_about_its_own_mean(rng):
    x, group = rng.normal(size=6000), np.arange(6000) // 1000
    X = pd.DataFrame({"dose": rng.normal(x, 0.5), "site": pd.Categorical(group)})
    y, error = rng.normal(x + x**2 / 2 + 3 * group), eiv.NormalError(sd=0.5)
    model = eiv.EIVPolynomialRegressor(2, error).fit(X[:4000], y[:4000])
    assert model.score(X[4000:], y[4000:]) == pytest.approx(1 - 1 / y[4000:].var(), abs=0.06)
    search = GridSearchCV(model, {"degree": [1, 2]}, cv=GroupKFold(3))
    assert search.fit(X, y, groups=group).best_params_ == {"degree": 2}


def test_a_small_level_is_named_where_it_holds_back_the_rest():
    X = FRAME.assign(site=pd.Categorical([*["rare"] * 4, *SITE[4:]]))
    X.loc[:3, "dose"] = [0.1, 0.2, 0.3, 0.4]  # These spread less than their own error.
    model = eiv.EIVPolynomialRegressor(2, ERROR, interactions=["site"])
    assert_only(advice(model, X, Y), "Level 'rare' of 'site' has only 4 row", "Merge")


def test_the_first_level_is_named(pair):
    assert ["Reference", "level", "site", "=", "west"] in map(
        str.split, str(pair[0].summary()).splitlines()
    )


@pytest.mark.parametrize("interactions", [None, ["site"]])
def test_with_no_intercept_every_level_has_a_constant(interactions):
    with_one, without = (fit(fit_intercept=has, interactions=interactions) for has in (True, False))
    assert_allclose(without.predict(FRAME), with_one.predict(FRAME), atol=1e-9)
    first = list(without.term_names_).index("site[west]")
    assert without.coef_[first] == pytest.approx(with_one.intercept_)
    assert without.summary().std_error[first + 1] == pytest.approx(with_one.summary().std_error[0])


def test_named_columns_must_say_which_is_x():
    X = pd.DataFrame({"age": CODE, "male": np.arange(N) % 2, "dose": W})
    assert_only(advice(eiv.EIVPolynomialRegressor(2, ERROR), X, Y), "Refused", "['age', 'dose']")
    assert_allclose(
        fit(X[["male", "dose"]]).coef_, fit(X[["male", "dose"]], noisy_feature="dose").coef_
    )
    numbered = X[["dose", "age"]].set_axis(["x0", "x1"], axis=1)
    assert_allclose(fit(numbered).coef_, fit(numbered.to_numpy()).coef_)


def test_a_category_is_no_reading():
    with pytest.raises(ValueError, match="'site' holds categories, so it cannot be a noisy"):
        fit(noisy_feature="site")
