"""The penalised likelihood, against a plain transcription that a general optimiser maximises."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from sklearn_eiv._kernels.ordering import quantiles
from sklearn_eiv._latent.family import Family
from sklearn_eiv._latent.log_density import NoisyRows, fit_log_density


def test_newtons_method_finds_the_maximum(rng, monkeypatch):
    monkeypatch.setattr("sklearn_eiv._latent.log_density._TOLERANCE", 1e-8)
    family = Family.on(np.linspace(-1, 1, 7), 2).tilted([2])
    s, counts, exact = rng.normal(0, 0.5, 300), rng.integers(1, 4, 300), np.full(19, 1 / 19)
    w = rng.normal(rng.gamma(3, 0.2, 300) - 0.6 + s / 3, 0.2)
    likelihood = stats.norm.pdf(w, family.centres[:, None], 0.2)

    def loss(coef):
        logs = family.offset + coef[:-2] @ family.statistics[:-2]
        weights = special.softmax(
            logs[:, None] + np.outer(coef[-2:] @ family.shapes[:2], s), axis=0
        )
        differences = family.differences @ coef[:-2]
        penalty = 5 * differences @ differences + (coef[-2] / 10) ** 2 + coef[-1] ** 2
        of_rows = counts @ np.log(np.sum(likelihood * weights, axis=0))
        return penalty / 2 - of_rows - exact @ special.log_softmax(logs)

    rows = NoisyRows(family, likelihood, counts, np.array([s**0, s]), exact)
    found = fit_log_density(rows, np.zeros(len(family)), [5]).coef
    assert_allclose(found, optimize.minimize(loss, 0 * found).x, atol=1e-3)


def test_the_smoothest_law_is_the_normal_one_on_uneven_knots():
    family = Family.covering(-1.2, 1.2, 2)
    x = family.centres
    counts = 1000 * stats.laplace.pdf(x, 0.1, 0.3 / 2**0.5) * np.gradient(x)
    rows = NoisyRows(family, np.eye(len(x)), counts, np.ones((1, len(x))), 0 * x)
    fit = fit_log_density(rows, family.nearest(counts), [1e9])
    logs = (family.log_weights(fit.coef)[0] - family.offset)[3:-3]
    assert_allclose(np.polyfit(x[3:-3], logs, 3)[:3] * 0.3**2, [0, -0.5, 0.1], atol=0.015)


@pytest.mark.parametrize("scale", [1, 0.001])
def test_weighted_quantiles_are_those_of_repeated_rows(scale, rng):
    values, counts, levels = rng.normal(size=30), rng.integers(1, 5, 30), np.linspace(0, 1, 17)
    expected = np.quantile(values.repeat(counts), levels)
    assert_allclose(quantiles(values, levels, scale * counts), expected)
