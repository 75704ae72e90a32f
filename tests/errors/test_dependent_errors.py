"""Errors that depend on the true x, against exact corrected powers and against quadrature."""

from functools import partial

import numpy as np
import pytest
from answers import coefficients
from chance import spaced, two_samples
from inside import watch_resamples
from literal_study import normal_rule
from numpy.testing import assert_allclose
from ordinary import sd_ratios
from scipy import stats

from sklearn_eiv import (
    EIVPolynomialRegressor,
    NormalError,
    PoissonError,
    PolynomialFitTest,
    ProportionalError,
    VaryingError,
)
from sklearn_eiv._errors.law import CorrectedPowers
from sklearn_eiv._input.readings import Readings

CV = 0.15


def wavy(x):
    return 1.2 + 0.5 * np.sin(x / 5)


ERRORS = {
    "proportional": (ProportionalError(cv=CV), lambda x: stats.norm(x, CV * x)),
    "with a floor": (ProportionalError(cv=0.1, sd=1), lambda x: stats.norm(x, np.hypot(1, x / 10))),
    "counts": (PoissonError(), stats.poisson),
    "varying": (VaryingError(wavy), lambda x: stats.norm(x, wavy(x))),
}


def draw(kind, rng, n):
    x = rng.uniform(5, 40, n)
    return x, ERRORS[kind][1](x).rvs(random_state=rng).astype(float)


def exact_powers(kind, w, order):
    """W^k / E(1 + cv N)^k, or W(W - 1)...(W - k + 1)."""
    if kind == "counts":
        return np.cumprod([w**0, *(w - k for k in range(order))], axis=0)
    return np.array([w**k / stats.norm(1, CV).moment(k) for k in range(order + 1)])


def exact_fit(kind, w, y, degree):
    t = exact_powers(kind, w, 2 * degree)
    products = t[np.add.outer(range(degree + 1), range(degree + 1))]
    inverse = np.linalg.inv(products.sum(axis=-1))
    beta = inverse @ t[: degree + 1] @ y
    parts = inverse @ (t[: degree + 1] * y - beta @ products)
    return beta, parts @ parts.T


def standard_law(kind, w):
    return ERRORS[kind][0]._model(Readings(w), None).law.standardised(w.mean(), w.std())


@pytest.mark.parametrize("kind", ["proportional", "counts"])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_fit_is_equation_4_with_the_exact_corrected_powers(degree, kind, rng):
    x, w = draw(kind, rng, 3000)
    y = rng.normal(x + 0.02 * x**2 * (degree > 1), 8)
    model = EIVPolynomialRegressor(degree, ERRORS[kind][0], stabilize=False, cov_type="sandwich")
    beta, covariance = exact_fit(kind, w, y, degree)
    assert_allclose(coefficients(model.fit(w[:, None], y)), beta, rtol=1e-5)
    assert_allclose(sd_ratios(model.covariance_, covariance), 1, rtol=1e-5)


@pytest.mark.parametrize("kind", ["proportional", "counts"])
def test_a_covariate_with_such_an_error(kind, rng):
    (x, w), first = draw(kind, rng, 500), rng.normal(size=500)
    y = rng.normal(first + 0.2 * x)
    model = EIVPolynomialRegressor(1, NormalError(sd=0), noisy_covariates={1: ERRORS[kind][0]})
    terms = np.array([w**0, first, w])
    m = terms @ terms.T
    m[2, 2] = exact_powers(kind, w, 2)[2].sum()
    assert_allclose(coefficients(model.fit(np.c_[first, w], y)), np.linalg.solve(m, terms @ y))


@pytest.mark.parametrize("kind", ERRORS)
def test_corrected_powers_are_unbiased_by_quadrature(kind, rng):
    """In standard units, where a bias of 0.003 would show among 100,000 rows."""
    _, sample = draw(kind, rng, 2000)
    law, t, x = standard_law(kind, sample), np.array([0, 0.6, 1.8]), np.linspace(6, 39, 23)
    if kind == "counts":
        readings = np.tile(np.arange(120.0)[:, None], len(x))
        chances = stats.poisson.pmf(readings, x)
    else:
        nodes, chances = normal_rule(60)
        readings, chances = x + nodes * ERRORS[kind][1](x).std(), chances[:, None]
    w, x = ((values - sample.mean()) / sample.std() for values in (readings, x))
    corrected_powers = CorrectedPowers(law, 2, t)
    waves = np.exp(1j * t[:, None, None] * w) * chances
    means = np.einsum(
        "tki,fki,tfc->tic", waves, corrected_powers.features(w, law), corrected_powers.table
    )
    assert_allclose(means[0, :, 0], 1)
    assert_allclose(means, means[..., :1] * np.vander(x, 3, increasing=True), atol=3e-3)


@pytest.mark.parametrize("kind", ERRORS)
def test_likelihood_and_draws_follow_the_stated_law(kind, rng):
    _, sample = draw(kind, rng, 2000)
    law, given = standard_law(kind, sample), ERRORS[kind][1]
    centre, scale = sample.mean(), sample.std()
    w = np.array([(20 - centre) / scale])
    x = np.linspace(sample.min() + 1, sample.max() - 1)
    found = law.log_likelihood(w, (x[None] - centre) / scale)[0]
    expected = given(x).logpmf(20) if kind == "counts" else given(x).logpdf(20)
    assert_allclose(found - found.max(), expected - expected.max(), atol=1e-9)
    # The window leaves out next to nothing of the likelihood.
    low, high = centre + scale * np.ravel(law.window(w))
    assert np.exp(expected[(low < x) & (x < high)]).sum() > 0.999 * np.exp(expected).sum()

    x = rng.uniform(8, 35, 20_000)
    readings = centre + scale * law.observe((x - centre) / scale, rng)
    ranks = given(x).cdf(readings + 1e-9)
    if kind == "counts":
        ranks -= rng.random(len(x)) * given(x).pmf(np.rint(readings))
    assert stats.kstest(ranks, "uniform").pvalue > 1e-4


@pytest.mark.parametrize("kind", ["proportional", "counts"])
def test_resamples_hold_the_fitted_curve_under_the_exact_corrected_powers(kind, rng, monkeypatch):
    resamples_seen = watch_resamples(monkeypatch)
    x, w = draw(kind, rng, 1500)
    y = rng.normal(x + 0.05 * x**2, 8)
    result = PolynomialFitTest(2, ERRORS[kind][0], n_resamples=60, random_state=0).test(w, y)
    a, b = np.concatenate(resamples_seen, axis=1)
    drawn_w, drawn_y = w.mean() + w.std() * a, y.mean() + y.std() * b
    beta, covariance = exact_fit(kind, drawn_w, drawn_y, 2)
    miss = beta - coefficients(result.estimator)
    assert stats.chi2.sf(miss @ np.linalg.solve(covariance, miss), 3) > 1e-4
    assert_allclose([drawn_w.mean(), drawn_w.std()], [w.mean(), w.std()], rtol=0.04)
    assert drawn_y.std() == pytest.approx(y.std(), rel=0.04)


@pytest.mark.parametrize("kind", ERRORS)
@two_samples
def test_a_large_sample_keeps_a_true_curve_and_rejects_a_wrong_one(kind, rng):
    x, w = draw(kind, rng, 30_000)
    y = rng.normal(x + 0.05 * x**2, 4)
    test = partial(PolynomialFitTest, 2, method="multiplier", random_state=0)
    assert test(ERRORS[kind][0]).test(w, y).pvalue > 0.005
    assert test(ERRORS[kind][0]).test(w, y + 8 * np.sin(x / 4)).pvalue == 0.001


@pytest.mark.parametrize("kind", ["proportional", "poisson", "varying"])
@two_samples
def test_the_variance_is_that_of_the_rows(kind, rng):
    """The largest readings of a skewed x must count for no more than their share."""
    x = spaced(rng, 50_000, stats.lognorm(1)) / 3
    if kind == "poisson":
        error, variances, w = PoissonError(), x, rng.poisson(x)
    elif kind == "proportional":
        error, variances, w = ProportionalError(cv=0.1), (0.1 * x) ** 2, rng.normal(x, 0.1 * x)
    else:
        error = VaryingError(lambda x: 0.2 + 0.05 * x)
        variances, w = error.sd(x) ** 2, rng.normal(x, error.sd(x))
    result = PolynomialFitTest(1, error, random_state=0).test(w, rng.normal(x))
    assert result.estimator.error_variance_ == pytest.approx(variances.mean(), rel=0.03)
    assert result.estimator.reliability_ == pytest.approx(1 - variances.mean() / w.var(), abs=0.02)
    assert result.pvalue > 0.001


def test_the_variance_and_the_kurtosis_in_closed_form(rng):
    x = rng.uniform(1, 9, 100_000)
    w, weights = rng.normal(x, CV * x), rng.uniform(0, x)
    law = ProportionalError(cv=CV)._model(Readings(w), weights).law
    assert law.variance == pytest.approx(CV**2 / (1 + CV**2) * np.average(w**2, weights=weights))
    fourth = 3 * CV**4 * np.average(x**4, weights=weights)
    assert law.fourth_moment() == pytest.approx(fourth, rel=0.1)  # Only two moments of X match.
    assert law.standardised(3, 2).rescaled(5).variance == pytest.approx(6.25 * law.variance)


@pytest.mark.parametrize("method", ["moments", "fourier"])
def test_a_table_of_frequencies_is_its_rows(method, rng):
    x = rng.gamma(1, 1, 3000)
    rows = np.c_[rng.poisson(x), rng.poisson(1 + x)]
    cells, counts = np.unique(rows, axis=0, return_counts=True)
    whole, table, survey = (EIVPolynomialRegressor(1, PoissonError(), method=method) for _ in "abc")
    whole.fit(rows[:, :1], rows[:, 1])
    table.fit(cells[:, :1], cells[:, 1], counts)
    assert_allclose(table.covariance_, whole.covariance_, rtol=1e-6)
    survey.set_params(method="moments").fit(cells[:, :1], cells[:, 1], survey_weight=counts / 7)
    for model in (whole, table, survey):
        assert model.error_variance_ == pytest.approx(rows[:, 0].mean())
        assert model.reliability_ == pytest.approx(1 - rows[:, 0].mean() / rows[:, 0].var())


def test_a_table_out_of_order_is_refused():
    with pytest.raises(ValueError, match="rising order"):
        VaryingError(partial(np.interp, xp=[0, 2, 1], fp=[0.1, 0.3, 0.2]))
