"""A variance that follows the level: its kernels, and the replicates that are given one."""

import numpy as np
import pytest
from answers import advice, assert_only
from chance import assert_mean, assert_near, assert_rate, two_samples
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose
from scipy import integrate, stats

from sklearn_eiv import (
    EIVPolynomialRegressor,
    EIVSplineRegressor,
    EIVWarning,
    PolynomialFitTest,
    RegressionCalibration,
    ReplicateError,
)
from sklearn_eiv._errors.dependent import DependentLaw, NormalResponse
from sklearn_eiv._errors.law import CorrectedPowers
from sklearn_eiv._errors.variance_function import Hats, normal_kernel

CURVE = Polynomial([1, 1, 0.5])
SPREADS = {
    "cv": lambda x: 0.2 * x,
    "sd and cv": lambda x: np.hypot(0.5, 0.12 * x),
    "both ends": lambda x: 0.3 + 0.08 * (x - 4.5) ** 2,
}
by_spread = pytest.mark.parametrize("sd", SPREADS.values(), ids=SPREADS)


def replicated(rng, n, sd, has_gaps=False):
    x = rng.uniform(1, 8, n)
    W = rng.normal(x, sd(x), (2 + has_gaps, n)).T
    W[:, 1:][has_gaps & (rng.random((n, 1 + has_gaps)) < 0.5)] = np.nan
    return x, W, rng.normal(CURVE(x))


def hat(levels, k, w):
    return np.interp(w, levels, np.eye(len(levels))[k])


def test_hats_share_rows_as_linear_interpolation_does(rng):
    w, values = rng.gamma(2, size=(2, 200))
    hats = Hats.along(w, None)
    table = np.array([hat(hats.levels, k, w) for k in range(len(hats.levels))])
    assert_allclose(hats.sums(values), table @ values, atol=1e-12)
    assert_allclose(hats.spread(hats.levels**2), hats.levels**2 @ table)


def test_the_kernel_is_the_mean_of_each_hat():
    levels, sd = np.array([0, 0.5, 2, 2.2, 5]), np.array([0.3, 1, 0.01, 2, 0.7])
    z = np.linspace(-8, 8, 32_001)
    expected = [
        [integrate.trapezoid(hat(levels, k, x + s * z) * stats.norm.pdf(z), z) for k in range(5)]
        for x, s in zip(levels, sd, strict=True)
    ]
    assert_allclose(normal_kernel(levels, sd), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("bars", "tolerance"), [([1, 0.7, 0.5], 1e-6), (np.arange(3, 11) / 10, 1e-4)]
)
def test_a_proportional_error_with_a_bar_has_its_closed_form(bars, tolerance, rng):
    w, bar = rng.uniform(1, 8, 120), np.resize(bars, 120)
    law = DependentLaw.of_rows(NormalResponse(lambda x: 0.2 * x), np.sort(w), w, None, bar)
    v = (0.2 * bar) ** 2
    expected = [w**0, w, w**2 / (1 + v), w**3 / (1 + 3 * v), w**4 / (1 + 6 * v + 3 * v**2)]
    assert_allclose(CorrectedPowers(law, 4).of(w, law), expected, rtol=tolerance)


@by_spread
@pytest.mark.parametrize("has_gaps", [False, True])
def test_a_large_sample_gives_the_curve_and_the_function(sd, has_gaps, rng):
    _, W, y = replicated(rng, 40_000, sd, has_gaps)
    model = EIVPolynomialRegressor(2, ReplicateError()).fit(W, y)
    table, x = model.summary(), np.array([2, 4.5, 7])
    assert_near(table.estimate, CURVE.coef, table.std_error)
    assert table.std_error[2] < 0.04  # One size for all is out by 0.1 to 0.6.
    assert_allclose(model._schema.sd_function(x), sd(x), rtol=0.15)
    assert "follows the level" in str(table)
    assert np.isfinite(model.true_values(W[:50], y[:50]).estimate).all()


def test_the_function_carries_its_uncertainty(rng):
    """The error of a line's slope is here mostly that of the function, which few rows give."""

    def z():
        x = rng.uniform(1, 8, 3000)
        W = rng.normal(x, 0.25 * x, (2, 3000)).T
        W[150:, 1] = np.nan
        table = EIVPolynomialRegressor(1, ReplicateError()).fit(W, rng.normal(x, 2)).summary()
        return (table.estimate[1] - 1) / table.std_error[1]

    assert_rate([abs(z()) < 1.96 for _ in range(150)], 0.9, 0.99)


def test_one_size_mostly_stays_the_pooled_variance(rng):
    def slopes():
        _, W, y = replicated(rng, 300, np.ones_like)
        (of_w, of_both), _ = np.cov(W.mean(axis=1), y, ddof=0)
        model = EIVPolynomialRegressor(1, ReplicateError(), stabilize=False).fit(W, y)
        return model.coef_[0], of_both / (of_w - W.var(axis=1, ddof=1).mean() / 2)

    found, pooled = np.transpose([slopes() for _ in range(100)])
    assert_rate(np.isclose(found, pooled, rtol=1e-9), 0.6, 0.8)
    assert_allclose(found, pooled, rtol=0.01)


@by_spread
@two_samples
def test_a_true_curve_is_not_rejected(sd, rng):
    _, W, y = replicated(rng, 3000, sd)
    test = PolynomialFitTest(2, ReplicateError(), n_resamples=199, random_state=rng)
    assert test.test(W, y).pvalue > 0.005
    assert test.set_params(degree=1).test(W, y).pvalue == 0.005


def test_the_spline_and_the_calibration_use_it(rng):
    x, W, y = replicated(rng, 4000, SPREADS["cv"], has_gaps=True)
    true = RegressionCalibration(ReplicateError()).fit(W).true_values(W)
    holds = ((true.lower < x) & (x < true.upper))[np.argsort(np.nanmean(W, axis=1))]
    assert_mean(holds.reshape(4, -1).T, 0.95, bias=0.02)  # One size gives 1 and 0.85 at the ends.
    points = np.array([2, 4.5, 7.0])
    found = EIVSplineRegressor(ReplicateError()).fit(W, y).evaluate(np.outer(points, np.ones(3)))
    assert_near(found.estimate, CURVE(points), found.std_error)


@pytest.mark.parametrize(
    "options",
    [{"error": ReplicateError("laplace")}, {"error": ReplicateError(), "method": "likelihood"}],
)
def test_what_takes_one_size_says_so(options, rng):
    _, W, y = replicated(rng, 600, SPREADS["cv"])
    with pytest.warns(EIVWarning) as caught:
        EIVPolynomialRegressor(2, **options).fit(W, y)
    assert any("spread differently with the level" in str(one.message) for one in caught)


def test_a_retest_of_high_readings_is_neither_refused_nor_shifted(rng):
    x = rng.normal(size=1000)
    W, model = rng.normal(x, 0.5, (2, 1000)).T, EIVPolynomialRegressor(1, ReplicateError())
    W[W[:, 0] < 0.8, 1] = np.nan
    assert_only(advice(model, W, rng.normal(x)), "Replicate columns")
    assert "common mean" not in str(model.summary())
