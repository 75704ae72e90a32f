"""Work on a table of more than 500 million numbers is refused before it starts."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from sklearn_eiv import EIVPolynomialRegressor, NormalError, RegressionCalibration

N_ROWS, N_LEVELS, ERROR = 1_000_000, 600, NormalError(sd=0.3)


@cache
def data(n_rows=N_ROWS):
    w, noise = np.random.default_rng(0).normal(size=(2, n_rows))
    return pd.DataFrame({"w": w, "site": pd.Categorical(np.arange(n_rows) % N_LEVELS)}), w + noise


def large(rows=None, degree=1, **options):
    return EIVPolynomialRegressor(degree, ERROR, **options).fit(*data(), **rows or {})


@cache
def small():
    return EIVPolynomialRegressor(1, ERROR).fit(*data(30_000))


@pytest.mark.parametrize(
    ("what", "call"),
    [
        ("interactions", lambda: large(interactions=["site"], degree=0)),
        ("A covariance by clusters or strata", lambda: large({"strata": np.arange(N_ROWS) % 7})),
        ("The jackknife", lambda: large({"clusters": np.arange(N_ROWS) // 50})),
        ("The answer", lambda: small().evaluate(data()[0])),
        ("The answer", lambda: small().true_values(*data())),
        ("The answer", lambda: small().inverse_predict(data()[1], covariates={"site": 3})),
        ("transform", lambda: RegressionCalibration(ERROR).fit(data(3000)[0]).transform(data()[0])),
    ],
)
def test_too_large_is_refused_with_the_limit(what, call):
    with pytest.raises(ValueError, match=f"^{what} needs a table of .* limit is 500,000,000"):
        call()


def test_the_covariance_of_a_million_answers_is_refused():
    X, y = data()
    many = EIVPolynomialRegressor(1, ERROR).fit(X[["w"]], y).evaluate(X[["w"]])
    with pytest.raises(ValueError, match="1,000,000 by 1,000,000 numbers"):
        _ = many.covariance
