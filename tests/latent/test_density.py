import warnings

import literal
import numpy as np
import pytest
from chance import LEVEL, assert_near, spaced
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

from sklearn_eiv import (
    DeconvolutionDensity,
    EIVWarning,
    LaplaceError,
    NormalError,
    ReplicateError,
    SampledError,
)


@pytest.mark.parametrize(("law", "error"), [("normal", NormalError), ("laplace", LaplaceError)])
def test_literal_equations_7_and_8(law, error, rng):
    w, x = rng.normal(0, 2, 80), np.linspace(-3, 4, 15)
    density = DeconvolutionDensity(error(sd=0.7), bandwidth=0.5, support=(-3, 4)).fit(w[:, None])
    raw = np.array([literal.equation_7(w, point, 0.5, law, 0.7) for point in x])
    assert_allclose(density.cdf(x), (raw - raw[0]) / (raw[-1] - raw[0]), atol=2e-5)
    assert density.cdf([-4, 5]).tolist() == [0, 1]
    assert density.pdf([-4, 5]).tolist() == [0, 0]


def test_without_error_it_is_the_kernel_estimate_of_equation_11(rng):
    w, x = rng.normal(size=50), np.linspace(-2, 2, 9)
    u = (x[:, None] - w) / 0.3
    # As printed, in sines and cosines, it loses its digits near zero.
    kernel = 48 * special.spherical_jn(3, np.abs(u)) / np.abs(u) ** 3
    density = DeconvolutionDensity(NormalError(sd=0), bandwidth=0.3).fit(w[:, None])
    assert_allclose(density.pdf(x), kernel.mean(axis=1) / (0.3 * np.pi), rtol=1e-3)


@pytest.mark.parametrize("n", [50, 1000])
def test_laplace_bandwidth_is_the_rule_of_section_3_1(n, rng):
    w = rng.uniform(-3, 4, n) + rng.laplace(0, 0.5, n)
    kappa = integrate.quad(lambda t: t**2 * (1 - t**2) ** 6, 0, 1)[0]
    c1, c2 = 0.5**4 * kappa / np.pi, 9 / (4 * np.sqrt(np.pi) * (w.var() - 0.5) ** 1.5)
    density = DeconvolutionDensity(LaplaceError(var=0.5), method="kernel").fit(w[:, None])
    assert density.bandwidth_ == pytest.approx((3 * c1 / (4 * n * c2)) ** (1 / 7), rel=1e-3)


@pytest.mark.parametrize("kind", ["normal", "bars", "skewed sample", "replicates"])
@pytest.mark.parametrize("method", ["likelihood", "kernel"])
def test_the_law_of_x_is_closer_to_the_truth_than_that_of_w(kind, method, rng):
    n, bars = 20_000, None
    x = spaced(rng, n)[:, None]
    if kind == "bars":
        bars = rng.uniform(0, 1.2, n)
        error, X = None, x + bars[:, None] * rng.normal(size=(n, 1))
    elif kind == "skewed sample":
        error, X = (
            SampledError(0.6 * (rng.gamma(2, size=n) - 2)),
            x + 0.6 * (rng.gamma(2, size=(n, 1)) - 2),
        )
    elif kind == "replicates":
        error, X = ReplicateError("empirical"), x + rng.laplace(0, 0.6, (n, 2))
        X[::2, 0] = np.nan
    else:
        error, X = NormalError(sd=0.7), x + rng.normal(0, 0.7, (n, 1))
    grid = np.linspace(-3, 3, 61)
    cdf = DeconvolutionDensity(error, method=method).fit(X, x_sd=bars).cdf(grid)
    naive = stats.ecdf(np.nanmean(X, axis=1)).cdf.evaluate(grid)
    assert (
        np.abs(cdf - stats.norm.cdf(grid)).max() < 0.85 * np.abs(naive - stats.norm.cdf(grid)).max()
    )
    assert np.all(np.diff(cdf) >= 0)


def test_samples_follow_the_cdf(rng):
    density = DeconvolutionDensity(NormalError(sd=0.5)).fit(rng.gamma(3, size=(500, 1)))
    draws = density.sample(5000, random_state=0)
    assert draws.shape == (5000, 1)
    assert stats.kstest(draws[:, 0], density.cdf).pvalue > LEVEL
    assert_array_equal(draws, density.sample(5000, random_state=0))


def test_shapes_of_x(rng):
    density = DeconvolutionDensity(NormalError(sd=0.5)).fit(rng.normal(size=(100, 1)))
    shapes = [np.shape(density.pdf(np.zeros(shape))) for shape in [(), (0,), (3,), (3, 1), (3, 2)]]
    assert shapes == [(), (0,), (3,), (3,), (3, 2)]
    assert density.cdf([-np.inf, np.inf]).tolist() == [0, 1]
    with pytest.raises(ValueError, match=r"x holds a missing value.*row 1"):
        density.cdf([0, np.nan])


def test_unusable_bandwidth_and_support(rng):
    X, error = rng.normal(size=(100, 1)), NormalError(sd=0.5)
    with pytest.warns(EIVWarning, match="bandwidth is too small"):
        DeconvolutionDensity(error, bandwidth=0.01).fit(X)
    with pytest.raises(ValueError, match="bandwidth is too small"):
        DeconvolutionDensity(error, bandwidth=1e-9).fit(X)
    with pytest.raises(ValueError, match="no mass inside support"):
        DeconvolutionDensity(error, method="kernel", support=(500, 600)).fit(X)
    with pytest.raises(ValueError, match=r"100 reading.* too far outside support"):
        DeconvolutionDensity(error, support=(500, 600)).fit(X)
    with pytest.raises(ValueError, match="method='likelihood' refuses a bandwidth"):
        DeconvolutionDensity(error, method="likelihood", bandwidth=1).fit(X)


@pytest.mark.parametrize("method", ["likelihood", "kernel"])
def test_a_wildly_skewed_law_is_no_worse_than_the_readings_own(method, rng):
    x = rng.lognormal(0, 2, 20_000)
    w, grid = rng.normal(x, 0.05), np.r_[0, np.geomspace(0.01, 3000, 40)]
    truth = stats.lognorm(2).cdf(grid)
    own = np.abs(np.mean(w[:, None] <= grid, axis=0) - truth)
    found = np.abs(
        DeconvolutionDensity(NormalError(sd=0.05), method=method).fit(w[:, None]).cdf(grid) - truth
    )
    assert found.max() < 2.5 * own.max()
    assert found[grid > 5].max() < own[grid > 5].max() + 0.002


@pytest.mark.parametrize("method", ["likelihood", "kernel"])
def test_far_readings_keep_their_share_of_the_law(method, rng):
    w = np.r_[rng.normal(size=1800), rng.normal(-1e6, 1, 50), rng.normal(1e6, 1, 150)]
    density = DeconvolutionDensity(NormalError(sd=0.1), method=method).fit(w[:, None])
    assert_allclose(density.cdf([-1e3, 1e3]), [0.025, 0.925], atol=1e-3)


@pytest.mark.parametrize("has_bars", [False, True])
@pytest.mark.parametrize("outliers", [[], [1e4, 2e4, -1e5]])
@pytest.mark.parametrize("method", ["likelihood", "kernel"])
def test_counts_are_repeated_rows(has_bars, outliers, method, rng):
    w = np.r_[rng.gamma(2, size=500) + rng.normal(0, 0.5, 500), outliers][:, None]
    counts, bars = rng.integers(4, size=len(w)), rng.uniform(0.5 - 0.3 * has_bars, 0.5, len(w))
    counts[500:] = 1
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "W has outlying values")
        counted = DeconvolutionDensity(method=method).fit(w, x_sd=bars, sample_weight=counts)
        repeated = DeconvolutionDensity(method=method).fit(
            w.repeat(counts, 0), x_sd=bars.repeat(counts)
        )
    x = [-5e4, 0, 1, 2, 5, 1.5e4]
    assert counted.bandwidth_ == pytest.approx(repeated.bandwidth_)
    # The likelihood's table is rounded to 1e-9 of the sd, which the outliers make large.
    assert_allclose(counted.cdf(x), repeated.cdf(x), atol=1e-4 if method == "likelihood" else 1e-9)


def test_survey_weights_give_the_prevalence_in_the_population(rng):
    x = rng.normal(size=100_000)
    chance = 0.05 + 0.4 * (x > 0.5)
    kept = rng.random(len(x)) < chance
    w, error = rng.normal(x[kept], 0.5)[:, None], NormalError(sd=0.5)
    small, large = (
        DeconvolutionDensity(error, method="kernel").fit(w, survey_weight=scale / chance[kept])
        for scale in (1e-6, 1e6)
    )
    census = DeconvolutionDensity(error, bandwidth=small.bandwidth_).fit(
        rng.normal(x, 0.5)[:, None]
    )
    assert_near(small.cdf(1), census.cdf(1), 0.008)  # Unweighted, it is 0.25 lower.
    assert small.cdf(1) == pytest.approx(large.cdf(1))
