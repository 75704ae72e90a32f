"""How limits are passed, and who refuses them."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV

import sklearn_eiv as eiv

W, TRUE_Y = eiv.make_eiv_regression(90, coef=(1, 1, 0.5), x_sd=0.5, random_state=0)
IS_LIMIT, Y, ERROR = TRUE_Y < 1, np.maximum(TRUE_Y, 1), eiv.NormalError(sd=0.5)


def model(method="likelihood", **options):
    return eiv.EIVPolynomialRegressor(2, ERROR, method=method, **options)


@pytest.fixture(scope="module")
def fitted():
    return model().fit(W, Y, upper_limit=IS_LIMIT)


@pytest.mark.parametrize("argument", ["upper_limit", "lower_limit"])
@pytest.mark.parametrize("method", ["moments", "fourier", "odr", "test"])
def test_the_others_refuse_limits_and_point_to_the_likelihood(method, argument):
    estimator = (
        eiv.PolynomialFitTest(2, ERROR, n_resamples=9) if method == "test" else model(method)
    )
    with pytest.raises(ValueError, match=f"refuses {argument}.*method='likelihood'"):
        estimator.fit(W, Y, **{argument: IS_LIMIT})


def test_marks_that_are_all_false_are_no_limits():
    marked = model("moments").fit(W, TRUE_Y, upper_limit=0 * IS_LIMIT, lower_limit=False)
    assert_allclose(marked.coef_, model("moments").fit(W, TRUE_Y).coef_)


@pytest.mark.parametrize("question", ["score", "residuals", "true_values"])
def test_later_calls_refuse_them_too_or_miss_them(question, fitted):
    with pytest.raises(ValueError, match="method='moments' refuses upper_limit"):
        getattr(model("moments").fit(W, TRUE_Y), question)(W, Y, upper_limit=IS_LIMIT)
    with pytest.warns(eiv.EIVWarning, match="fit was given upper_limit, but this call was not"):
        getattr(fitted, question)(W, Y)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ({"upper_limit": Y}, "limits themselves belong in y"),
        ({"upper_limit": np.where(IS_LIMIT, "<", "")}, "True or False, not text"),
        ({"upper_limit": IS_LIMIT, "y_sd": np.where(IS_LIMIT, np.nan, 1)}, "is a limit, keep it"),
        ({"upper_limit": IS_LIMIT[1:]}, "upper_limit"),
        ({"lower_limit": np.where(IS_LIMIT, 1, np.nan)}, "lower_limit"),
        ({"upper_limit": IS_LIMIT, "lower_limit": True}, "marked in both"),
    ],
)
def test_bad_marks_are_refused(rows, words):
    with pytest.raises(ValueError, match=words):
        model().fit(W, Y, **rows)


def test_only_the_robust_method_gives_probabilities(fitted):
    with pytest.raises(ValueError, match="needs a fit by method='robust'"):
        fitted.outlier_probability(W, Y, upper_limit=IS_LIMIT)


def test_a_search_takes_limits_as_a_column_or_by_routing(fitted):
    table, grid = pd.DataFrame({"x": W[:, 0], "hidden": IS_LIMIT}), {"degree": [1, 2]}
    by_column = GridSearchCV(model(from_columns={"upper_limit": "hidden"}), grid, cv=2)
    with sklearn.config_context(enable_metadata_routing=True):
        asking = model().set_fit_request(upper_limit=True).set_score_request(upper_limit=True)
        routed = GridSearchCV(asking, grid, cv=2).fit(W, Y, upper_limit=IS_LIMIT)
    assert by_column.fit(table, Y).best_params_ == {"degree": 2}
    assert_allclose(by_column.best_score_, routed.best_score_)
    assert_allclose(by_column.best_estimator_.coef_, fitted.coef_)
