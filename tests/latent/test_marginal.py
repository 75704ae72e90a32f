"""Prevalences and percentiles, against closed forms and the truth."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from chance import assert_mean, assert_near, spaced
from numpy.testing import assert_allclose
from scipy import stats
from simulator import shapes
from simulator.errors import ERRORS

from sklearn_eiv import DeconvolutionDensity, LaplaceError, NormalError

ERROR, EXACT = NormalError(sd=0.5), NormalError(sd=0)


def fitted(w, error=ERROR, support=None, **rows):
    return DeconvolutionDensity(error, support=support).fit(np.c_[w], **rows)


def test_with_no_error_a_share_has_wilsons_interval(rng):
    w = 1.0 * rng.integers(6, size=2000)
    found = fitted(w, EXACT).probability(
        [-np.inf, 0.5, 3, 7], [1, 2.5, np.inf, 8], confidence_level=0.9
    )
    for k, count in enumerate([np.sum(w <= 1), np.sum(np.abs(w - 1.5) < 1), np.sum(w > 3), 0]):
        assert found.estimate[k] == pytest.approx(count / 2000, abs=1e-6)
        expected = stats.binomtest(int(count), 2000).proportion_ci(0.9, "wilson")
        assert_allclose([found.lower[k], found.upper[k]], expected, atol=1e-4)


def test_with_no_error_a_share_has_the_designs_standard_error(rng):
    clusters, weights = np.arange(2000) % 40, rng.uniform(1, 5, 2000)
    w = np.rint(rng.normal(rng.normal(size=40)[clusters]))
    found = fitted(w, EXACT, clusters=clusters, survey_weight=weights).probability(0.5)
    plain = sm.WLS(1.0 * (w > 0.5), np.ones(2000), weights).fit(
        "pinv", "cluster", {"groups": clusters}
    )
    assert_allclose([found.estimate, found.std_error], [plain.params, plain.bse], rtol=0.005)


def test_with_no_error_a_quantile_has_the_textbook_standard_error(rng):
    q = np.array([0.1, 0.5, 0.8])
    found = fitted(10 * spaced(rng, 5000), EXACT).quantile(q)
    assert_allclose(found.estimate, 10 * stats.norm.ppf(q), atol=0.03)
    sparsity = 10 / stats.norm.pdf(stats.norm.ppf(q))
    expected = (np.minimum.outer(q, q) - np.outer(q, q)) / 5000 * np.outer(sparsity, sparsity)
    assert_allclose(found.covariance, expected, rtol=0.15)
    assert_allclose(found.upper - found.lower, 2 * 1.96 * found.std_error, rtol=0.05)


def test_the_standard_errors_are_the_real_ones(rng):
    cuts, z = np.array([-1.5, 0, 1]), []
    for w in rng.normal(0, 1.25**0.5, (40, 400)):
        found = fitted(w).probability(high=cuts)
        z.append((found.estimate - stats.norm.cdf(cuts)) / found.std_error)
    assert_mean(np.mean(np.abs(z), axis=1), (2 / np.pi) ** 0.5, bias=0.08)


def test_an_unsure_size_adds_what_refits_show(rng):
    w = spaced(rng, 5000)
    sure, unsure, low, high = (
        fitted(w, NormalError(sd=sd, se=se)).quantile(0.9)
        for sd, se in ((0.5, None), (0.5, 0.03), (0.47, None), (0.53, None))
    )
    added = np.sqrt(unsure.std_error**2 - sure.std_error**2)
    assert_allclose(added, (low.estimate - high.estimate) / 2, rtol=0.15)


@pytest.mark.parametrize("name", ERRORS)
def test_every_statement_gives_the_true_shares(name, rng):
    t = shapes.skewed(rng, 4000)
    stated = ERRORS[name](rng, t, 0.5)
    own = list(range(len(stated.columns))) if len(stated.columns) > 1 else 0
    density = DeconvolutionDensity(stated.statement, noisy_feature=own)
    density.fit(np.c_[*stated.columns], x_sd=stated.x_sd)
    found = density.probability(high=np.quantile(stated.centre + stated.scale * t, [0.3, 0.6, 0.9]))
    assert_near(found.estimate, [0.3, 0.6, 0.9], found.std_error)


def test_the_answers_agree_with_each_other_and_survive_a_pickle(rng):
    density = pickle.loads(pickle.dumps(fitted(rng.normal(rng.gamma(4, size=3000), 0.5))))
    x, q = np.linspace(-5, 30, 3501), np.array([0.05, 0.5, 0.99])
    assert_allclose(np.cumsum(density.pdf(x)) / 100, density.cdf(x), atol=0.015)
    assert_allclose(density.probability(high=density.quantile(q).estimate).estimate, q)
    whole = density.probability()
    assert [*whole.lower, *whole.estimate, *whole.upper] == [1, 1, 1]
    assert density.quantile(1 - 1e-6).upper == np.inf
    assert density.bandwidth_ is None


def test_a_known_support_gives_the_edge(rng):
    w = rng.normal(rng.exponential(size=5000), 0.5)
    density = fitted(w, support=(0, np.inf))
    found = density.probability([-2, 0], [-1, 0.1])
    assert found.upper[0] == 0
    assert_near(found.estimate[1], stats.expon.cdf(0.1), found.std_error[1])
    assert density.quantile(1e-6).lower >= 0
    assert density.quantile(0.99).upper < 6
    assert density.pdf(1) == pytest.approx(np.exp(-1), rel=0.3)


def test_exact_values_keep_their_shares_even_on_the_bound(rng):
    w = 1.0 * rng.integers(60, size=2000) * (rng.random(2000) < 0.6)
    found = fitted(w, EXACT, support=(0, 59)).probability(np.arange(60) - 1, np.arange(60))
    assert_allclose(found.estimate, np.bincount(w.astype(int)) / 2000, atol=1e-6)
    assert np.all(found.lower < found.upper)


@pytest.mark.filterwarnings("ignore:W has outlying values")
def test_one_far_reading_leaves_the_density_of_the_others(rng):
    w = spaced(rng, 2000, stats.norm(0, 1.25**0.5))
    assert_allclose(fitted(np.r_[w, 99999]).pdf([0, 1]), stats.norm.pdf([0, 1]), rtol=0.05)


def test_a_wide_error_of_another_shape_leaves_no_steps(rng):
    x, t = spaced(rng, 5000), np.arange(-1, 1, 0.07)
    found = fitted(rng.laplace(x, 0.8), LaplaceError(sd=0.8 * 2**0.5)).probability(t, t + 0.07)
    assert np.abs(np.diff(np.log(found.estimate))).max() < 0.3


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda one: one.probability(1, 0), "low must not be above high"),
        (lambda one: one.probability(np.nan), "low holds a missing value"),
        (lambda one: one.probability([1, 2], [3, 4, 5]), "low has 2 values and high 3"),
        (lambda one: one.probability(np.eye(2)), "low must be a number or a vector"),
        (lambda one: one.probability(0, confidence_level=95), "confidence_level"),
        (lambda one: one.quantile(90), "q must be a fraction between 0 and 1"),
        (lambda one: one.quantile([0.5, 0]), "q must be a fraction between 0 and 1"),
        (lambda one: one.set_params(bandwidth=1).fit([[0], [4], [9]]).quantile(0.5), "the kernel"),
    ],
)
def test_a_bad_question_is_refused(ask, words, rng):
    with pytest.raises(ValueError, match=words):
        ask(fitted(rng.normal(size=100)))


@pytest.mark.parametrize("sd", [0, 0.1])
def test_the_density_of_heaps_has_mass_one(sd, rng):
    density = fitted(rng.normal(rng.poisson(2, 2000), sd), NormalError(sd=sd))
    x = np.linspace(-5, 20, 25_001)
    assert np.trapezoid(density.pdf(x), x) == pytest.approx(1, abs=0.03)


def test_a_quantile_within_a_heap_holds_the_heap(rng):
    found = fitted(rng.poisson(2, 2000), EXACT).quantile([0.05, 0.27])
    assert np.all((found.lower <= [0, 1]) & (found.upper >= [0, 1]))
    assert_allclose([found.lower, found.upper], [[0, 1], [0, 1]], atol=1e-6)
