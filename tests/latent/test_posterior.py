"""Posteriors by classes, against Bayes's rule on a fine grid."""

import numpy as np
import pytest
from chance import LEVEL
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_eiv._errors.parametric import LaplaceLaw, NormalLaw
from sklearn_eiv._latent.posterior import Posterior, Readings, normalised, rounding_of

CENTRES = np.sinh(np.linspace(-2.5, 2.5, 101))
SDS, WEIGHTS = 0.6 * np.gradient(CENTRES), stats.skewnorm.pdf(CENTRES, 2) * np.gradient(CENTRES)
W, LOCATION, SCALE = np.array([[0.0, 1, 3], [0.2, -0.5, 1], [1, 2, 1.5]])
X = np.linspace(-6, 9, 6001)[:, None]


def rounded(u):
    return stats.norm.cdf(u + 0.5, 0, 0.2) - stats.norm.cdf(u - 0.5, 0, 0.2)


# The error, how many times as large it is, the step of its rounding, and its density.
ERRORS = {
    "normal": (NormalLaw(0.5), 1, 0, stats.norm(0, 0.5).pdf),
    "narrower than a class": (NormalLaw(0.5), 0.04, 0, stats.norm(0, 0.02).pdf),
    "Laplace": (LaplaceLaw(0.4), 1.5, 0, stats.laplace(0, 0.6 / 2**0.5).pdf),
    "narrow Laplace": (LaplaceLaw(0.05), 1, 0, stats.laplace(0, 0.05 / 2**0.5).pdf),
    "rounded": (NormalLaw((0.04 + 1 / 12) ** 0.5), 1, 1, rounded),
}


def both(name):
    law, factor, step, density = ERRORS[name]
    readings = Readings(W, law, LOCATION, SCALE, factor, rounding_of(step, law.sd))
    given = readings.in_classes(CENTRES, SDS)
    log_density, chances = normalised(given.log_density + np.log(WEIGHTS)[:, None])
    joint = density(W - X) * stats.skewnorm.pdf(X, 2, LOCATION, SCALE)
    return readings, log_density, Posterior(W, chances, given.shifts, given.variances), joint


@pytest.mark.parametrize("name", ERRORS)
def test_the_moments_and_the_density_of_the_reading(name):
    _, log_density, found, joint = both(name)
    exact = joint / joint.sum(axis=0)
    mean = np.sum(exact * X, axis=0)
    sd = np.sqrt(np.sum(exact * (X - mean) ** 2, axis=0))
    assert_allclose((found.mean(found.values) - mean) / sd, 0, atol=0.02)
    assert_allclose(found.x_variance**0.5, sd, rtol=0.02)
    assert_allclose(np.exp(log_density), joint.sum(axis=0) * np.diff(X[:2, 0]), rtol=0.02)
    assert_allclose(found.mean(found.powers(3, W)[3]), np.sum(exact * X**3, axis=0), 0.01, 0.005)
    heights = np.sin(2 * found.points.values)
    assert_allclose(found.points.mean(heights), np.sum(exact * np.sin(2 * X), axis=0), atol=0.01)
    assert_allclose(found.by_class(heights).sum(axis=0), found.points.mean(heights))


@pytest.mark.parametrize("name", ["normal", "Laplace", "narrow Laplace"])
def test_the_quantiles(name):
    readings, _, posterior, joint = both(name)
    found = W + readings.quantiles(CENTRES, SDS, WEIGHTS[:, None], np.array([0.05, 0.9]))
    cdfs = (joint.cumsum(axis=0) / joint.sum(axis=0)).T
    exact = np.transpose([np.interp([0.05, 0.9], cdf, X[:, 0]) for cdf in cdfs])
    assert_allclose((found - exact) / posterior.x_variance**0.5, 0, atol=0.06)


@pytest.mark.parametrize("name", ["normal", "narrower than a class"])
def test_draws_follow_it(name, rng):
    *_, posterior, joint = both(name)
    for draws, own in zip(posterior.draw(rng, 500).T, joint.T, strict=True):
        ranks = np.interp(draws, X[:, 0], (own.cumsum() - own / 2) / own.sum())
        assert stats.kstest(ranks, "uniform").pvalue > LEVEL
