"""Penalised least squares and its restricted likelihood, against dense transcriptions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special

from sklearn_eiv._kernels.smoothing import PenalisedSquares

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
    assert reduced([0] * 9).most_likely(56) == pytest.approx(np.exp(best.x), rel=0.01)


def test_the_belief_is_the_posterior_of_a_gaussian_process():
    """It averages Rasmussen and Williams's formulas over the signal, with the noise profiled."""
    prior, X, Z = RNG.normal(size=(IS_ROUGH.sum(), 3)), TERMS[:, ~IS_ROUGH], TERMS[:, IS_ROUGH]
    contrasts = linalg.null_space(X.T).T
    Z, y, logs, means, products = contrasts @ Z, contrasts @ Y, [], [], []
    for signal in np.geomspace(1e-2, 1e7, 19):
        covariance = prior @ prior.T * signal / np.sum((Z @ prior) ** 2)
        inverse = np.linalg.inv(np.eye(len(y)) + Z @ covariance @ Z.T)
        gain, noise = covariance @ Z.T @ inverse, y @ inverse @ y / 56
        logs.append(
            (np.linalg.slogdet(inverse)[1] - 56 * np.log(noise)) / 2 - np.log1p(1 / signal) / 4
        )
        means.append(gain @ y)
        products.append(np.outer(gain @ y, gain @ y) + noise * (covariance - gain @ Z @ covariance))
    found, weights = reduced([0] * 9).belief(prior, 56), special.softmax(logs)
    assert_allclose(found.mean, weights @ means, atol=1e-5)
    assert_allclose(found.products, np.transpose(products) @ weights, atol=1e-5)


def test_the_nearest_penalty_has_the_nearest_fit():
    squares, points = reduced([0] * 9), RNG.normal(size=(9, 20))
    rough = squares.solve(40).coef[IS_ROUGH] + RNG.normal(0, 0.03, IS_ROUGH.sum())
    target = np.zeros(9)
    target[IS_ROUGH] = rough
    target[~IS_ROUGH] = np.linalg.lstsq(TERMS[:, ~IS_ROUGH], Y - TERMS @ target)[0]
    best = optimize.minimize_scalar(
        lambda log: np.sum(((squares.solve(np.exp(log)).coef - target) @ points) ** 2), (2, 4)
    )
    assert squares.nearest(rough, points) == pytest.approx(np.exp(best.x), rel=0.02)
