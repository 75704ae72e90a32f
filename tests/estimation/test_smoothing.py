"""Penalised least squares and its restricted likelihood, against dense transcriptions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from sklearn_eiv._estimation.smoothing import PenalisedSquares

RNG = np.random.default_rng(0)
IS_ROUGH = np.array([0, 0, 1, 1, 1, 1, 1, 0, 0], dtype=bool)
TERMS = RNG.normal(size=(60, 9))
Y = TERMS @ np.where(IS_ROUGH, 0.5, 1) + RNG.normal(size=60)


def reduced(fixed):
    stacks = np.array_split(np.vstack([TERMS.T, Y]), 3, axis=1)
    return PenalisedSquares.of(stacks, IS_ROUGH, np.array(fixed, dtype=float), 60)


def deviance(penalty):
    """Patterson and Thompson's, for rough coefficients with variance σ² / penalty."""
    X, Z = TERMS[:, ~IS_ROUGH], TERMS[:, IS_ROUGH]
    inverse = np.linalg.inv(np.eye(60) + Z @ Z.T / penalty)
    information = X.T @ inverse @ X
    residual = Y - X @ np.linalg.solve(information, X.T @ inverse @ Y)
    volume = np.linalg.slogdet(information)[1] - np.linalg.slogdet(inverse)[1]
    return 56 * np.log(residual @ inverse @ residual) + volume


def test_the_solution_is_the_ridge_regression():
    fixed = np.array([0, 0, 0, 0, 0, 0, 0, 2, 5])
    fit, matrix = reduced(fixed).solve(7), TERMS.T @ TERMS + np.diag(fixed + 7 * IS_ROUGH)
    assert_allclose(fit.coef, np.linalg.solve(matrix, TERMS.T @ Y))
    assert_allclose(fit.whitener @ fit.whitener.T, np.linalg.inv(matrix), atol=1e-12)
    assert_allclose(fit.effective_terms, np.diag(np.linalg.solve(matrix, TERMS.T @ TERMS)))


def test_the_penalty_maximises_the_restricted_likelihood():
    best = optimize.minimize_scalar(lambda log: deviance(np.exp(log)), (0, 5))
    assert reduced([0] * 9).most_likely(56) == pytest.approx(np.exp(best.x), rel=1e-5)


def test_the_least_plausible_penalty_has_the_stated_deviance():
    squares = reduced([0] * 9)
    best, least = squares.most_likely(56), squares.least_plausible(56, 1.0)
    assert least < best
    assert deviance(least) - deviance(best) == pytest.approx(1, abs=0.05)
