"""The errors of a fitted law of X, against finite differences and repeated samples."""

from dataclasses import replace

import numpy as np
import pytest
from chance import assert_near
from inside import sample_of
from numpy.testing import assert_allclose

from sklearn_eiv import NormalError
from sklearn_eiv._latent.distribution import UncertainLaw
from sklearn_eiv._latent.posterior import stretches_of


def fitted(n, shape=lambda rng, n: rng.gamma(3, size=n) / 3**0.5, n_covariates=1):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(n, n_covariates))
    X = np.c_[rng.normal(0.6 * z.sum(axis=1) + shape(rng, n), 0.7), z]
    sample = sample_of(X, np.zeros(n), 1, NormalError(sd=0.7))
    return UncertainLaw.fit(sample, stretches_of(sample)), sample.take()


def means(law, rows):
    posterior = law.posterior(rows)
    return posterior.mean(np.sin(posterior.values))


def test_the_densitys_errors_move_the_means_as_finite_differences_do():
    uncertain, rows = fitted(300)
    law, errors, posterior = uncertain.fitted, uncertain.density, uncertain.fitted.posterior(rows)
    effects = uncertain.effects(rows, posterior, np.sin(posterior.values))
    assert len(effects) == uncertain.n_errors
    step = 1e-7 * np.random.default_rng(1).normal(size=errors.theta.shape[1])
    moved = replace(
        law, log_density=law.log_density + errors.theta @ step, tilt=law.tilt + errors.tilt @ step
    )
    change = means(moved, rows) - means(law, rows)
    assert_allclose(step @ effects[: len(step)], change, atol=1e-4 * change.std())


def test_the_trends_errors_have_the_variance_of_a_regression_less_its_level():
    uncertain, rows = fitted(2000, lambda rng, n: rng.normal(size=n), n_covariates=3)
    trend, posterior = uncertain.fitted.trend, uncertain.fitted.posterior(rows)
    assert_allclose(np.sum(trend.errors(rows) ** 2, axis=0), trend.leverage(rows) - 1 / 2000)
    # The mean of a normal X follows its trend by the fraction of the remainder that is error.
    effects = uncertain.effects(rows, posterior, posterior.values)[
        uncertain.density.theta.shape[1] :
    ]
    expected = 0.49 / 1.49 * np.std(rows.w - trend(rows)) * trend.errors(rows)
    assert_near(np.sum(effects * expected) / np.sum(expected**2), 1, 0.055)


def test_the_mean_and_the_variance_of_a_normal_law_have_their_textbook_errors():
    n = 3000
    uncertain, rows = fitted(n, lambda rng, n: rng.normal(size=n), n_covariates=0)
    posterior, error = uncertain.fitted.posterior(rows), 0.49 / 1.49
    effects = uncertain.effects(rows, posterior, posterior.values)
    # E[X | W] = W - error (W - mean) / variance, where W has a mean of 0 and a variance of 1.
    assert np.linalg.norm(effects.mean(axis=1)) == pytest.approx(error / n**0.5, rel=0.15)
    assert np.linalg.norm(effects @ rows.w / n) == pytest.approx(error * (2 / n) ** 0.5, rel=0.15)
