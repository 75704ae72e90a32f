"""The covariates' errors against a full matrix for every row."""

import numpy as np
import pytest
from answers import peak_memory
from numpy.testing import assert_allclose

from sklearn_eiv import EIVPolynomialRegressor, NormalError
from sklearn_eiv._model.rows import CovariateErrors


def test_against_full_matrices(rng):
    a, b, weights = rng.uniform(1, 2, (3, 5))
    errors = CovariateErrors.of(2, 5, {(0, 0): 9.0, (1, 1): a, (0, 1): 0.5, (1, 2): b})
    full = np.array([[[3, 0.5, 0], [0.5, one, two], [0, two, 0]] for one, two in np.c_[a, b]]).T
    errors, theta, scales = errors.with_entries({(0, 0): 3.0}), rng.normal(size=3), np.r_[2, 3, 5]

    assert_allclose(errors.times(theta), theta @ full)
    assert_allclose(errors.total(weights), full @ weights)
    assert_allclose(errors.take(np.r_[4, 1]).total(None), full[..., 4] + full[..., 1])
    assert_allclose(
        errors.in_units(scales).scaled(np.outer(scales, scales)).times(theta), theta @ full
    )


@pytest.mark.parametrize("by_row", [False, True])
def test_memory_grows_with_the_covariates_and_not_their_square(by_row, rng):
    X, count = rng.normal(size=(5000, 61)), 60
    error = NormalError(sd=None if by_row else 0.3)
    model = EIVPolynomialRegressor(2, error, noisy_covariates=dict.fromkeys(range(1, 61), error))
    model.set_params(weighting="uniform")
    bars = {"x_sd": rng.uniform(0.2, 0.4, X.shape)} if by_row else {}
    peak = peak_memory(lambda: model.fit(X, X[:, 0] + rng.normal(0, 2, len(X)), **bars))
    assert peak < count / 4 * X.nbytes
