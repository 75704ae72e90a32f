"""Posteriors at a few anchors against those at every row."""

import numpy as np
import pytest
from inside import sample_of
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_eiv import EIVSplineRegressor, EIVWarning, NormalError
from sklearn_eiv._kernels.algebra import squares
from sklearn_eiv._latent.anchors import Posteriors
from sklearn_eiv._latent.distribution import LawFit


@pytest.mark.parametrize("digits", [0, 9])
def test_stretches_interpolate_among_like_rows(digits, rng):
    z, x_sd = rng.normal(size=6000), rng.uniform(0.3, 0.6, 6000)
    w = rng.normal(z + rng.standard_t(4, 6000), x_sd).round(digits)
    sample = sample_of(np.c_[w, z], w, 1, None, {"x_sd": x_sd})
    law = LawFit.of(sample).law
    posteriors, means = Posteriors.of(sample, law), []
    assert_array_equal(posteriors.sample.raw.w[posteriors.places], w)
    for anchored in posteriors:
        stretch, posterior = anchored.stretch, anchored.posterior
        rows, table = posteriors.sample.take(stretch.rows), rng.normal(size=(3, len(posterior.w)))
        weights, plain = rng.random(len(rows)), stretch.interpolated(table)
        assert_allclose(stretch.interpolated(posterior.w), rows.w, atol=1e-12)
        assert_allclose(table @ stretch.gathered(weights), plain @ weights, atol=1e-9)
        stack, expected = (
            stretch.factored(table, rows.z, 1),
            np.vstack([plain[0], rows.z, plain[1:]]),
        )
        assert_allclose(stack, expected, atol=1e-12)
        assert_allclose(squares(stack, weights), expected * weights @ expected.T, atol=1e-8)
        means.append(stretch.interpolated(posterior.mean(posterior.values)))
    exact = law.posterior(posteriors.sample.take())
    misses = (np.hstack(means) - exact.mean(exact.values)) / np.sqrt(exact.x_variance)
    assert np.std(misses) < 0.05
    assert abs(np.mean(misses)) < 0.005


def test_the_same_spline(monkeypatch, rng):
    x = rng.gamma(4, 0.5, 4500)
    X, y = rng.normal(x, 0.4)[:, None], rng.normal(np.sin(2 * x), 0.3)
    rows = {"survey_weight": rng.uniform(1, 4, 4500), "clusters": rng.integers(50, size=4500)}
    grid, error = np.linspace(0.5, 4.5, 9)[:, None], NormalError(reliability=0.86)

    def answers():
        model = EIVSplineRegressor(error).fit(X, y, **rows)
        return model.evaluate(grid), model.residual_variance_, model.score(X, y, **rows)

    quick, *others = answers()
    monkeypatch.setattr("sklearn_eiv._latent.anchors._FEWEST_ROWS", len(x))
    plain, *expected = answers()
    assert_allclose((quick.estimate - plain.estimate) / plain.std_error, 0, atol=0.1)
    assert_allclose(quick.std_error, plain.std_error, rtol=0.05)
    assert_allclose(np.hstack(others), np.hstack(expected), rtol=0.01)


def test_an_outlier_is_named_by_its_own_row(rng):
    x = rng.normal(size=4200)
    y = rng.normal(np.sin(x), 0.1)
    y[1234] += 100
    with pytest.warns(EIVWarning, match="1234"):
        EIVSplineRegressor(NormalError(sd=0.1)).fit(rng.normal(x, 0.1)[:, None], y)
