"""Sparse covariates take a cheaper route to the answer that the same numbers give in full."""

import numpy as np
import pytest
from answers import coefficients
from numpy.testing import assert_allclose
from scipy import sparse

from sklearn_eiv import EIVPolynomialRegressor, NormalError

N_ROWS, N_LEVELS = 1500, 70
RNG = np.random.default_rng(0)
LEVELS, X_TRUE = RNG.integers(N_LEVELS, size=(2, N_ROWS)), RNG.normal(size=N_ROWS)
X = np.column_stack(
    [
        X_TRUE + RNG.normal(0, 0.3, N_ROWS),
        RNG.integers(2000, 2020, N_ROWS),
        RNG.normal(size=N_ROWS),
        np.eye(N_LEVELS)[LEVELS[0], 1:],
        np.eye(10)[LEVELS[1] % 10, 1:],
    ]
)
Y = X_TRUE + X_TRUE**2 / 2 + np.sin(LEVELS[0]) + RNG.standard_t(8, N_ROWS)
BARS = RNG.uniform(0.5, 1, N_ROWS)


@pytest.mark.parametrize(
    ("options", "rows"),
    [
        ({}, {}),
        ({"fit_intercept": False, "cov_type": "sandwich"}, {"survey_weight": BARS}),
        ({"weighting": "inverse-variance"}, {"y_sd": BARS, "xy_corr": 0.2}),
        ({"error": NormalError(reliability=0.9)}, {"clusters": LEVELS[1], "strata": LEVELS[1] % 3}),
        ({"noisy_covariates": {2: NormalError(sd=0.2)}}, {"sample_weight": 1 + LEVELS[1] % 2}),
        ({"interactions": [2]}, {}),
        ({"method": "fourier"}, {}),
        ({"method": "odr", "degree": 1}, {"y_sd": BARS}),
    ],
)
def test_the_same_fit(options, rows):
    options = {"degree": 2, "error": NormalError(sd=0.3)} | options
    full, thin = (
        EIVPolynomialRegressor(**options).fit(given, Y, **rows)
        for given in (X, sparse.csr_array(X))
    )
    assert_allclose(coefficients(thin), coefficients(full), rtol=1e-6, atol=1e-8)
    assert_allclose(thin.summary().upper, full.summary().upper, rtol=1e-6, atol=1e-8)
    assert thin.scatter_interval() == pytest.approx(full.scatter_interval())
