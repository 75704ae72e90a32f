"""Work that cannot fit in memory is refused before it starts."""

import numpy as np
import pandas as pd
import pytest

from sklearn_eiv import (
    EIVPolynomialRegressor,
    NormalError,
    PolynomialFitTest,
    RegressionCalibration,
)
from sklearn_eiv._kernels import resources as memory

N_ROWS, ERROR = 20_000, NormalError(sd=0.3)
ROW = np.arange(N_ROWS)
W, NOISE = np.random.default_rng(0).normal(size=(2, N_ROWS))
X, Y = pd.DataFrame({"w": W, "site": pd.Categorical(ROW % 150)}), W + NOISE


def fit(X=X, rows=None, degree=1, **options):
    return EIVPolynomialRegressor(degree, ERROR, **options).fit(X, Y, **rows or {})


@pytest.mark.parametrize(
    ("what", "call"),
    [
        ("The fit", lambda: fit(X.assign(site=pd.Categorical(ROW % 900)))),
        ("interactions", lambda: fit(interactions=["site"], degree=0)),
        ("A covariance by clusters or strata", lambda: fit(rows={"strata": ROW % 7})),
        ("The jackknife", lambda: fit(rows={"clusters": ROW // 50})),
        ("This method", lambda: PolynomialFitTest(1, ERROR, method="hall-ma").test(X, Y)),
        ("The answer", lambda: fit().evaluate(X)),
        ("The answer", lambda: fit().true_values(X, Y)),
        ("The answer", lambda: fit().inverse_predict(Y, covariates={"site": 3})),
        ("covariance", lambda: fit().evaluate(X[:2000]).covariance),
    ],
)
def test_too_large_is_refused_with_the_limit(what, call, monkeypatch):
    monkeypatch.setattr(memory, "_SURELY_THERE", 0)
    monkeypatch.setattr(memory, "memory_limit", lambda: 4e7)
    with pytest.raises(ValueError, match=f"^{what} needs about .* the limit is .* 0.04 GB"):
        call()


def test_a_dense_transform_is_refused(monkeypatch):
    calibration = RegressionCalibration(ERROR).fit(X[:600])
    monkeypatch.setattr(memory, "_SURELY_THERE", 0)
    monkeypatch.setattr(memory, "memory_limit", lambda: 4e7)
    with pytest.raises(ValueError, match="sparse matrix, or in parts"):
        calibration.transform(X)


def test_the_real_limit_refuses_terabytes():
    if memory.memory_limit() == np.inf:
        pytest.skip("This system does not tell its memory.")
    many = fit(X[["w"]]).evaluate(pd.DataFrame({"w": np.zeros(10**6)}))
    with pytest.raises(ValueError, match="needs about 24,000 GB"):
        _ = many.covariance
