"""The default test, and what all methods share."""

import pickle

import numpy as np
import pytest
from chance import LEVEL, spaced, two_samples
from inside import watch_resamples
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sklearn_eiv import (
    LaplaceError,
    NormalError,
    PolynomialFitTest,
    ReplicateError,
    SampledError,
    make_eiv_regression,
)
from sklearn_eiv._estimation.conditions import ResampledConditions

METHODS = ["adaptive", "multiplier", "hall-ma"]
ERROR = NormalError(sd=0.5)


def with_covariate(rng, x, y):
    z = rng.normal(x, 2)
    return ERROR, np.c_[x + rng.normal(0, 0.5, len(x)), z], y + 2 * z, {}


def with_correlated_bars(rng, x, y):
    x_sd, u = 0.5 + 0.1 * x, rng.normal(size=len(x))
    y = y + 0.6 * u + 0.8 * rng.normal(size=len(x))
    return None, x + x_sd * u, y, {"x_sd": x_sd, "y_sd": 1.0, "xy_corr": 0.6}


def with_replicates(rng, x, y):
    readings = x[:, None] + rng.laplace(0, 0.5, (len(x), 2))
    readings[::3, 0] = np.nan
    return ReplicateError("empirical"), readings, y, {}


def with_sample(rng, x, y):
    errors = 0.5 * (rng.gamma(2, size=len(x) + 500) - 2)
    return SampledError(errors[:500]), x + errors[500:], y, {}


@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
@pytest.mark.parametrize(
    ("method", "design"),
    [
        (method, design)
        for method in METHODS
        for design in (with_covariate, with_correlated_bars, with_replicates, with_sample)
        if method == "adaptive" or design in (with_covariate, with_sample)
    ],
)
@two_samples
def test_pvalues_are_uniform_on_a_line_and_small_on_a_curve(method, design, rng):
    def pvalue(bend):
        x = rng.uniform(-3, 4, 400)
        error, w, y, bars = design(rng, x, x + bend * x**2 + rng.normal(size=400))
        test = PolynomialFitTest(1, error, method=method, n_resamples=39, random_state=rng)
        return test.test(w, y, **bars).pvalue

    pvalues = np.array([pvalue(0) for _ in range(60)])
    assert stats.kstest(pvalues - rng.random(60) / 40, "uniform").pvalue > LEVEL
    assert pvalue(0.3) == 1 / 40


@pytest.mark.xfail(strict=True, reason="the pilot runs off along the covariate less x")
def test_a_covariate_that_follows_x_closely_does_not_hide_a_strong_bend(rng):
    test = PolynomialFitTest(1, ERROR, n_resamples=39, random_state=rng)
    for x in rng.uniform(-3, 4, (10, 400)):
        z = rng.normal(x)
        assert test.test(np.c_[rng.normal(x, 0.5), z], rng.normal(x + x**2 + 2 * z)).pvalue < 0.1


def test_default_sees_a_ripple_that_the_papers_weight_misses(rng):
    pvalues = []
    for _ in range(10):
        x = rng.uniform(-3, 4, 400)
        w, y = x + rng.laplace(0, 0.4 / np.sqrt(2), 400), x + np.cos(3 * x) + rng.normal(size=400)
        tests = (
            PolynomialFitTest(1, LaplaceError(sd=0.4), method=m, n_resamples=99, random_state=rng)
            for m in ("auto", "hall-ma")
        )
        pvalues.append([test.test(w, y).pvalue for test in tests])
    default, paper = np.median(pvalues, axis=0)
    assert default <= 0.05 < paper


def test_resamples_keep_noise_that_grows_with_x(rng, monkeypatch):
    resamples_seen = watch_resamples(monkeypatch)
    x = rng.uniform(0, 6, 3000)
    w, y = x + rng.normal(0, 0.5, 3000), x + (0.3 + 0.5 * x) * rng.normal(size=3000)
    PolynomialFitTest(1, ERROR, n_resamples=20, random_state=0).test(w, y)
    w_star, y_star = np.hstack(resamples_seen)
    w_star, y_star = w.mean() + w.std() * w_star, y.mean() + y.std() * y_star
    assert w_star.std() == pytest.approx(w.std(), rel=0.02)
    for low, high in ((-9, 1.5), (4.5, 15)):
        real, simulated = (
            (b - a)[(low < a) & (a < high)].std() for a, b in ((w, y), (w_star, y_star))
        )
        assert simulated == pytest.approx(real, rel=0.1)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("tails", [50, 2])
def test_single_precision_does_not_move_the_pvalue(degree, tails, rng, monkeypatch):
    x = rng.standard_t(tails, 2000)
    w, y = x + rng.normal(0, 0.5, 2000), x + rng.normal(size=2000)
    test = PolynomialFitTest(degree, ERROR, n_resamples=199, random_state=0)
    fast = test.test(w, y)
    at_pilots = ResampledConditions.at_pilots
    monkeypatch.setattr(
        ResampledConditions,
        "at_pilots",
        lambda self, chunks, dtype, wanted: at_pilots(self, chunks, np.float64, wanted),
    )
    exact = test.test(w, y)
    assert_allclose(fast.null_distribution, exact.null_distribution, atol=0.02, rtol=0.01)
    assert abs(fast.pvalue - exact.pvalue) <= 0.01


def test_bootstrap_and_multiplier_agree_in_a_large_sample():
    X, y = make_eiv_regression(20_000, coef=(1, 1), random_state=0)
    results = [
        PolynomialFitTest(1, ERROR, method=m, n_resamples=400, random_state=0).test(X, y)
        for m in METHODS[:2]
    ]
    assert results[0].statistic == results[1].statistic
    assert stats.ks_2samp(*(result.null_distribution for result in results)).pvalue > LEVEL


@pytest.mark.parametrize(
    ("degree", "n", "method"),
    [
        (1, 9_999, "adaptive"),
        (1, 10_000, "multiplier"),
        (2, 10_000, "adaptive"),
        (2, 40_000, "multiplier"),
        (3, 40_000, "adaptive"),
    ],
)
def test_auto_needs_more_rows_at_a_higher_degree(degree, n, method):
    X, y = make_eiv_regression(n, random_state=0)
    assert PolynomialFitTest(degree, ERROR, n_resamples=1).test(X, y).method == method


@pytest.mark.parametrize("method", METHODS)
def test_result_is_consistent_and_the_test_is_unchanged(method):
    X, y = make_eiv_regression(100, random_state=0)
    test = PolynomialFitTest(2, ERROR, method=method, n_resamples=199, random_state=0)
    before = pickle.dumps(test)
    result = test.test(X[:, 0], y)
    assert pickle.dumps(test) == before
    assert result.pvalue == (1 + np.sum(result.null_distribution >= result.statistic)) / 200
    for alpha in np.arange(1, 400) / 400:
        assert (result.statistic > result.critical_value(alpha)) == (result.pvalue <= alpha)
    assert result.critical_value(0.001) == np.inf
    assert_array_equal(test.fit(X, y).result_.null_distribution, result.null_distribution)
    assert test.set_params(random_state=1, n_resamples=9).test(X, y).statistic == result.statistic
    with pytest.raises(AttributeError):
        result.pvalue = 0.5


@pytest.mark.parametrize(
    "seed", [np.random.default_rng, np.random.RandomState, np.random.SeedSequence]
)
def test_every_kind_of_random_state_repeats(seed):
    X, y = make_eiv_regression(60, random_state=0)
    first, same, other = (
        PolynomialFitTest(2, ERROR, n_resamples=9, random_state=seed(k))
        .test(X, y)
        .null_distribution
        for k in (0, 0, 1)
    )
    assert_array_equal(first, same)
    assert not np.any(first == other)


@pytest.mark.parametrize("method", METHODS)
def test_replicated_y_is_averaged(method, rng):
    X, y = make_eiv_regression(100, random_state=0)
    replicates = y[:, None] + rng.normal(size=(100, 3))
    replicates[::4, 0] = np.nan
    test = PolynomialFitTest(2, ERROR, method=method, n_resamples=19, random_state=0)
    assert test.test(X, replicates).statistic == pytest.approx(
        test.test(X, np.nanmean(replicates, axis=1)).statistic
    )


@pytest.mark.parametrize("method", METHODS)
def test_an_uncertain_law_makes_the_test_more_cautious(method, rng):
    samples = 0.7 * (spaced(rng, 500, stats.gamma(2)) - 2)
    x = rng.uniform(-3, 4, 20_000)
    w, y = x + rng.choice(samples, len(x)), x + 0.02 * x**2 + rng.normal(0, 0.2, len(x))

    def excess(values):
        error = SampledError(values - values.mean())
        result = PolynomialFitTest(1, error, method=method, n_resamples=59, random_state=0).test(
            w, y
        )
        return result.statistic / np.median(result.null_distribution)

    assert excess(samples) < excess(np.tile(samples, 200)) / 1.5


@pytest.mark.parametrize("degree", [0, 6, 10])
@pytest.mark.parametrize("method", METHODS)
@two_samples
def test_extreme_degrees(degree, method, rng):
    X, y = make_eiv_regression(1000, x_sd=0.05, random_state=rng)
    test = PolynomialFitTest(
        degree, NormalError(sd=0.05), method=method, n_resamples=199, random_state=0
    )
    assert (test.test(X, y).pvalue == 1 / 200) == (degree == 0)
