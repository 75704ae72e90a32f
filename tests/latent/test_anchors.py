"""Posteriors at a few anchors against those at every row."""

import numpy as np
import pytest
from inside import sample_of
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_eiv import (
    EIVSplineRegressor,
    EIVWarning,
    NormalError,
    ProportionalError,
    RegressionCalibration,
)
from sklearn_eiv._latent import posterior as anchors


def with_and_without_anchors(monkeypatch, call):
    quick = call()
    monkeypatch.setattr(anchors, "_like_rows", lambda sample, more_than: ())
    return quick, call()


@pytest.mark.parametrize("digits", [0, 9])
def test_stretches_interpolate_among_like_rows(digits, rng):
    w, z = rng.standard_t(2, 3000).round(digits), rng.choice([0, 1, 2], 3000, p=[0.6, 0.38, 0.02])
    x_sd = rng.choice([0.1, 0.2], 3000)
    sample = sample_of(np.c_[w, z], w, 1, None, {"x_sd": x_sd})
    stretches, linear = anchors.stretches_of(sample, 64), np.array([w, z, x_sd, w * z])
    assert_array_equal(np.sort(np.hstack([one.rows for one in stretches])), np.arange(3000))
    assert sum(len(one.anchors) for one in stretches) < 1000
    for one in stretches:
        table, weights = linear[:, one.anchors], rng.random(len(one.rows))
        assert_allclose(one.interpolated(table), linear[:, one.rows], atol=1e-12)
        assert_allclose(one.factored(table), linear[:, one.rows], atol=1e-12)
        assert_allclose(table @ one.gathered(weights), linear[:, one.rows] @ weights, atol=1e-9)


def test_the_same_spline(monkeypatch, rng):
    x = rng.gamma(4, 0.5, 4500)
    X, y = rng.normal(x, 0.4)[:, None], rng.normal(np.sin(2 * x), 0.3)
    rows = {"survey_weight": rng.uniform(1, 4, 4500), "clusters": rng.integers(50, size=4500)}
    grid, error = np.linspace(0.5, 4.5, 9)[:, None], NormalError(reliability=0.86)

    def answers():
        model = EIVSplineRegressor(error).fit(X, y, **rows)
        return model.evaluate(grid), model.residual_variance_, model.score(X, y, **rows)

    (quick, *others), (plain, *expected) = with_and_without_anchors(monkeypatch, answers)
    assert_allclose((quick.estimate - plain.estimate) / plain.std_error, 0, atol=0.02)
    assert_allclose(quick.std_error, plain.std_error, rtol=0.01)
    assert_allclose(np.hstack(others), np.hstack(expected), rtol=1e-3)


@pytest.mark.parametrize("error", [NormalError(sd=0.2), ProportionalError(cv=0.2)], ids=repr)
def test_a_calibrated_value_does_not_depend_on_the_other_rows(error, rng):
    x, u = rng.lognormal(0, 1.5, 34_000), rng.normal(0, 0.2, 34_000)
    X = np.c_[x + (u if isinstance(error, NormalError) else u * x)]
    model = RegressionCalibration(error, degree=2).fit(X)
    some = np.r_[np.argsort(X[:, 0])[:2000], :2000]
    together, apart, sd = (
        model.transform(X)[some],
        model.transform(X[some]),
        model.true_values(X[some]).std_error,
    )
    assert_allclose((together - apart)[:, 0] / sd, 0, atol=1e-3)
    assert_allclose(together[:, 1], apart[:, 1], rtol=1e-2)


def test_heavy_rows_are_anchors(rng):
    w, counts = rng.normal(size=3000), np.where(np.arange(3000) < 10, 1000, 1)
    sample = sample_of(np.c_[w], w, 1, NormalError(sd=0.1), {"sample_weight": counts})
    assert {*range(10)} <= {*np.hstack([one.anchors for one in anchors.stretches_of(sample, 64)])}


def test_an_outlier_is_named_by_its_own_row(rng):
    x = rng.normal(size=4200)
    y = rng.normal(np.sin(x), 0.1)
    y[1234] += 100
    with pytest.warns(EIVWarning, match="1234"):
        EIVSplineRegressor(NormalError(sd=0.1)).fit(rng.normal(x, 0.1)[:, None], y)


def test_condensed_rows_keep_every_weighted_sum(rng):
    w, survey, counts = rng.normal(size=1000), rng.uniform(1, 9, 1000), rng.integers(1, 4, 1000)
    rows = {"survey_weight": survey, "sample_weight": counts}
    sample = sample_of(np.c_[w], w, 1, NormalError(reliability=0.8), rows)
    sample = sample.with_precision(rng.uniform(1, 2, 1000))

    def sums(rows):
        weights = [rows.counts, rows.population, rows.mass, *rows.influence * rows.population]
        return np.array(weights) @ np.c_[rows.w**0, rows.w]

    condensed = sum(sums(one.condensed(sample)) for one in anchors.stretches_of(sample, 64))
    assert_allclose(condensed, sums(sample.take()), atol=1e-8)
