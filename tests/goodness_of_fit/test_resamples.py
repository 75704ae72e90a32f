"""What the bootstraps draw, judged by the moments of many resamples together."""

from dataclasses import replace

import literal_conditions as literal
import numpy as np
import pytest
from answers import coefficients
from chance import assert_near
from inside import watch_resamples
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose
from ordinary import make_case
from scipy import stats

from sklearn_eiv import NormalError, PolynomialFitTest
from sklearn_eiv._goodness_of_fit.adaptive import _mean_hats
from sklearn_eiv._latent.posterior import Posterior

CURVE = (1, 0.5, 0.5)
NORMAL_QUANTILES = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)


def assert_uniform(ranks):
    """Noise of the wrong size shows most in how far the ranks lie from the middle."""
    assert stats.kstest(ranks, "uniform").pvalue > 1e-4
    assert stats.kstest(np.abs(2 * np.array(ranks) - 1), "uniform").pvalue > 1e-4


def pooled(case, seen, rows=slice(None)):
    """Some `rows` of every resample, as one sample."""
    resamples = case.resamples(seen)

    def repeated(values):
        return np.concatenate([values[rows]] * len(seen)) if np.ndim(values) else values

    data = case.data
    return literal.Data(
        np.concatenate([resample.w[rows] for resample in resamples]),
        np.concatenate([resample.y[rows] for resample in resamples]),
        repeated(data.z),
        type(data.law)(repeated(data.law.variance)),
        repeated(data.y_sd),
        repeated(data.xy_covariance),
    )


def error_moments(data, beta):
    """var U, cov(ε, U) and var ε, from rows whose quadratic is known but whose errors are not.

    With r = Y - g(W) - Z·γ, E r = -β₂ var U. The other two then follow from E Wr and E r².
    """
    g = Polynomial(beta[:3])
    variance = -np.mean(data.y - g(data.w) - data.z @ beta[3:]) / beta[2]
    centred = replace(data, xy_covariance=0.0)
    terms = literal.moment_terms(centred, 2, beta)
    covariance = np.mean(terms[:, 1] - data.w.mean() * terms[:, 0])
    return variance, covariance, literal.squared_errors(data, 2, beta).mean()


@pytest.mark.parametrize("method", ["hall-ma", "adaptive"])
@pytest.mark.parametrize("words", ["normal", "laplace", "normal covariates"])
def test_variances_of_the_error_and_the_noise(words, method, rng, monkeypatch):
    resamples_seen = watch_resamples(monkeypatch)
    case = make_case(words, 2, rng, n=2000, sd=0.6, noise=1.5, curve=CURVE)
    model = case.test(method, 100).estimator
    data = pooled(case, resamples_seen)
    variance, covariance, noise = error_moments(data, coefficients(model))
    assert variance == pytest.approx(0.36, rel=0.2)
    assert covariance == pytest.approx(0, abs=0.09)
    # The paper's ω₂ is this very estimate. The adaptive model has another, from the same rows.
    assert noise == pytest.approx(
        model.residual_variance_, rel=0.05 if method == "hall-ma" else 0.16
    )
    assert data.w.mean() == pytest.approx(case.data.w.mean(), abs=0.2)
    assert data.w.var() == pytest.approx(case.data.w.var(), rel=0.08)
    for column, observed in zip(data.z.T, case.data.z.T, strict=True):
        assert np.cov(data.w, column)[0, 1] == pytest.approx(
            np.cov(case.data.w, observed)[0, 1], rel=0.05
        )


@pytest.mark.parametrize("method", ["hall-ma", "adaptive"])
def test_resamples_of_a_line_have_the_covariances_of_the_data(method, rng, monkeypatch):
    resamples_seen = watch_resamples(monkeypatch)
    case = make_case("normal", 1, rng, n=1000, sd=1)
    case.test(method, 100)
    data = pooled(case, resamples_seen)
    assert_allclose(np.cov(data.w, data.y), np.cov(case.data.w, case.y), rtol=0.05)


@pytest.mark.parametrize("method", ["hall-ma", "adaptive"])
@pytest.mark.parametrize(("words", "other"), [("normal", "Laplace"), ("laplace", "Normal")])
def test_resamples_have_the_shape_of_the_error(words, other, method, rng, monkeypatch):
    """Their terms have mean zero under the stated law, and not under another of its variance."""
    resamples_seen = watch_resamples(monkeypatch)
    case = make_case(words, 2, rng, n=2000, sd=0.8, curve=CURVE)
    beta = coefficients(case.test(method, 30).estimator)
    data = pooled(case, resamples_seen)

    def largest_score(data):
        terms = np.exp(1j * data.w) * (literal.corrected_powers(data, 2, 1.0) @ np.r_[-beta, 1])
        return np.abs(stats.ttest_1samp([terms.real, terms.imag], 0, axis=1).statistic).max()

    assert largest_score(data) < 4 < largest_score(replace(data, law=getattr(literal, other)(0.64)))


@pytest.mark.parametrize("bar", ["x_sd", "y_sd", "xy_corr"])
def test_each_row_keeps_its_own_bars(bar, rng, monkeypatch):
    resamples_seen = watch_resamples(monkeypatch)
    case = make_case("correlated bars", 2, rng, n=2000, sd=0.6, noise=0.5, curve=CURVE)
    model = case.test("adaptive", 200).estimator
    order = np.argsort(case.bars[bar])
    for rows in (order[:500], order[-500:]):
        data = pooled(case, resamples_seen, rows)
        variance, covariance, noise = error_moments(data, coefficients(model))
        assert variance == pytest.approx(data.law.variance.mean(), abs=0.06)
        assert covariance == pytest.approx(data.xy_covariance.mean(), abs=0.09)
        assert noise == pytest.approx(0.5**2 + np.mean(data.y_sd**2), abs=0.4)


def test_adaptive_noise_follows_x(rng, monkeypatch):
    resamples_seen = watch_resamples(monkeypatch)
    case = make_case("normal", 2, rng, n=3000, sd=0.1, noise=0, curve=CURVE)
    w = case.data.w
    y = case.y + rng.normal(size=len(w)) * np.sqrt(1 + (w + 3.5))
    case = replace(case, y=y, data=replace(case.data, y=y))
    beta = coefficients(case.test("adaptive", 30).estimator)
    observed = literal.squared_errors(case.data, 2, beta)
    for rows in (w < -1, w > 2):
        drawn = literal.squared_errors(pooled(case, resamples_seen, rows), 2, beta)
        assert drawn.mean() == pytest.approx(observed[rows].mean(), rel=0.15)


def test_noise_of_an_estimated_law_in_the_papers_test(rng, monkeypatch):
    """Given its resample, each statistic is a draw from a known law, so its rank is uniform."""
    resamples_seen = watch_resamples(monkeypatch)
    case = make_case("replicates", 2, rng, sd=0.6, noise=1.5, curve=CURVE, repeated=0.04)
    null = case.test("hall-ma", 500).null_distribution
    t = np.arange(0, 4.5, 0.5) / case.data.x_sd
    weights = stats.norm.pdf(t * case.data.x_sd) * np.where(t > 0, 1, 0.5)

    def misfit(data):
        return literal.paper_misfit(data, 2, t)

    # The law has one parameter, so each row moves the misfit along the same direction.
    influence = literal.law_influence(case.data, misfit)
    direction = influence[0] * np.linalg.norm(influence) / np.linalg.norm(influence[0])
    noise = np.outer(NORMAL_QUANTILES, direction)
    ranks = [
        np.mean(np.abs(misfit(resample) + noise) ** 2 @ weights < value)
        for value, resample in zip(null, case.resamples(resamples_seen[-500:]), strict=True)
    ]
    assert_uniform(ranks)


def test_noise_of_an_estimated_law_in_the_adaptive_test(rng, monkeypatch):
    """Given its resample, each statistic is a draw from a known law, so its rank is uniform."""
    resamples_seen = watch_resamples(monkeypatch)
    case = make_case("replicates", 2, rng, sd=0.6, noise=1.5, curve=CURVE, repeated=0.04)
    null = case.test("adaptive", 200).null_distribution
    statistic = literal.AdaptiveStatistic(case.data, 2)
    conditions = statistic.conditions
    influence = literal.law_influence(
        case.data, lambda data: conditions.terms(data, statistic.pilot).mean(axis=0)
    )
    extra = influence.T @ influence
    values, vectors = np.linalg.eigh(extra)
    noise = np.outer(NORMAL_QUANTILES, vectors[:, -1])
    ranks = []
    for value, resample in zip(null, case.resamples(resamples_seen[-200:]), strict=True):
        _, mean, slope, covariance = conditions.at_pilot(resample)
        means = mean + noise * np.sqrt(values[-1])
        ranks.append(
            np.mean(statistic.of_conditions(means, slope, covariance + extra, 0.85) < value)
        )
    assert_uniform(ranks)


@pytest.mark.parametrize("sd", [0.7, 1.5, 2.5])
def test_resamples_keep_the_spread_of_x_under_a_large_error(sd, rng, monkeypatch):
    """The readings say little of X then, so its law rests on where the search for it starts."""
    resamples_seen = watch_resamples(monkeypatch)
    x = rng.normal(size=4000)
    w = rng.normal(x, sd)
    PolynomialFitTest(1, NormalError(sd=sd), n_resamples=40, random_state=0).test(w, rng.normal(x))
    drawn = w.std() * np.concatenate([a for a, _ in resamples_seen])
    assert_near(drawn.var(), w.var(), w.var() * np.sqrt(2 / len(drawn)), bias=0.08)


@pytest.mark.parametrize("knots", [[-1, 0.3, 2], [-1, 0.3, 0.1 + 0.2, 2], [0.5]])
def test_the_mean_hat_functions_are_those_of_interpolation(knots, rng):
    posterior = Posterior(np.zeros(20), rng.dirichlet(np.ones(9), 20).T, rng.normal(size=(9, 20)))
    hats = [np.interp(posterior.values, knots, one) for one in np.eye(len(knots))]
    expected = np.column_stack([posterior.mean(hat) for hat in hats])
    assert_allclose(_mean_hats(posterior, np.array(knots)), expected, atol=1e-12)
