"""The penalised likelihood, against a plain transcription that a general optimiser maximises."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from sklearn_eiv._kernels.ordering import quantiles
from sklearn_eiv._latent.log_density import NoisyRows, fit_log_density

KNOTS = np.linspace(-3, 3, 13)


def test_newtons_method_finds_the_maximum(rng):
    s, counts = rng.normal(0, 0.5, 300), rng.integers(1, 4, 300)
    w = rng.normal(rng.gamma(3, 0.5, 300) - 1.5 + s, 0.5)
    likelihood, tilts = stats.norm.pdf(w[:, None], KNOTS, 0.5), np.c_[KNOTS, KNOTS**2 / 3]

    def loss(coef):
        theta, c = np.r_[0, coef[:-2]], coef[-2:]
        density = np.exp(theta + np.outer(s, tilts @ c))
        chances = (likelihood * density).sum(axis=1) / density.sum(axis=1)
        return -counts @ np.log(chances) + 5 * np.sum(np.diff(theta, 3) ** 2) / 2 + c @ c / 2

    expected = optimize.minimize(loss, np.zeros(14)).x
    theta, tilt = fit_log_density(
        KNOTS, tilts, NoisyRows(likelihood, counts, s), 0 * KNOTS, [5]
    ).mean()
    assert_allclose(theta[1:] - theta[0], expected[:-2], atol=0.04)
    assert_allclose(tilt, tilts @ expected[-2:], atol=0.02)


def test_the_smoothest_law_is_the_normal_one_on_uneven_knots():
    knots = np.sinh(np.linspace(-2.6, 2.6, 80))
    counts = 1000 * stats.laplace.pdf(knots, 0.3, 0.5**0.5) * np.gradient(knots)
    rows, start = NoisyRows(np.eye(80), counts, np.zeros(80)), -np.abs(knots)
    theta, _ = fit_log_density(knots, np.empty((80, 0)), rows, start, [1e12]).mean()
    assert_allclose(np.polyfit(knots, theta, 3)[:3], [0, -0.5, 0.3], atol=0.01)


@pytest.mark.parametrize("scale", [1, 0.001])
def test_weighted_quantiles_are_those_of_repeated_rows(scale, rng):
    values, counts, levels = rng.normal(size=30), rng.integers(1, 5, 30), np.linspace(0, 1, 17)
    expected = np.quantile(values.repeat(counts), levels)
    assert_allclose(quantiles(values, levels, scale * counts), expected)
