"""The errors of a fitted law of X, against finite differences and textbook formulas."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from inside import sample_of
from numpy.testing import assert_allclose

from sklearn_eiv import NormalError
from sklearn_eiv._latent.anchors import Posteriors, Stretch
from sklearn_eiv._latent.distribution import LawFit
from sklearn_eiv._latent.uncertain import UncertainLaw


def fitted(n, shape=lambda rng, n: rng.gamma(3, size=n) / 3**0.5, n_covariates=1):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(n, n_covariates))
    X = np.c_[rng.normal(0.6 * z.sum(axis=1) + shape(rng, n), 0.7), z]
    sample = sample_of(X, np.zeros(n), 1, NormalError(sd=0.7))
    fit, whole = LawFit.of(sample), Stretch(slice(None), slice(None))
    return UncertainLaw.of(fit, sample), Posteriors(sample, fit.law, [whole], whole.rows).at(whole)


def effects(uncertain, anchored, function):
    posterior = anchored.posterior
    heights = posterior.points.centred(function(posterior.points.values))
    return uncertain.effects(anchored, posterior.by_class(heights))


def means(law, rows, position):
    points = law.posterior(rows, position).points
    return points.mean(np.sin(points.values))


def test_the_errors_move_the_means_as_finite_differences_do():
    uncertain, anchored = fitted(300)
    law, rows, position = uncertain.fitted, anchored.anchors, anchored.position
    by_weights, by_trend = effects(uncertain, anchored, np.sin)
    step = 1e-7 * np.random.default_rng(1).normal(size=len(by_weights))
    moved = replace(law, log_weights=law.log_weights + step @ uncertain.of_weights)
    change = means(moved, rows, position) - means(law, rows, position)
    assert np.std(step @ by_weights - change) < 0.02 * change.std()
    shifted = position._replace(trend=position.trend + 1e-7)
    change = (means(law, rows, shifted) - means(law, rows, position)) / 1e-7
    is_usual = position.trend == position.trend.clip(*law.usual_trends - [0, 1e-6])
    assert np.mean(np.abs(by_trend - change)[is_usual]) < 0.05 * np.mean(np.abs(change))


def test_the_trends_errors_are_the_sandwich_of_a_regression(monkeypatch):
    monkeypatch.setattr("sklearn_eiv._latent.trend._LEAST_RIDGE", 1e12)
    uncertain, anchored = fitted(2000, n_covariates=3)
    rows = anchored.anchors
    terms = sm.add_constant(rows.z.T)
    covariance = sm.OLS(rows.w, terms).fit().cov_HC2
    for errors, own in (
        (uncertain.fitted.trend.errors, terms),
        (uncertain.trend_errors, terms - terms.mean(0)),
    ):
        assert_allclose(np.sum(errors(rows) ** 2, axis=0), np.vecdot(own @ covariance, own), 0.01)


def test_the_mean_and_the_variance_of_a_normal_law_have_their_textbook_errors():
    n, error = 3000, 0.49 / 1.49
    uncertain, anchored = fitted(n, lambda rng, n: rng.normal(size=n), n_covariates=0)
    found, _ = effects(uncertain, anchored, np.positive)
    # E[X | W] = W - error (W - mean) / variance, where W has a mean of 0 and a variance of 1.
    assert np.linalg.norm(found.mean(axis=1)) == pytest.approx(error / n**0.5, rel=0.15)
    on_w = np.linalg.norm(found @ anchored.anchors.w / n)
    assert on_w == pytest.approx(error * (2 / n) ** 0.5, rel=0.15)
