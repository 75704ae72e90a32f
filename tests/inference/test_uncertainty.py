"""The covariance, and the intervals and tables that come from it."""

import numpy as np
import pytest
from answers import coefficients, degrees_of
from chance import assert_rate, spaced
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_eiv import (
    EIVPolynomialRegressor,
    NormalError,
    ReplicateError,
    SampledError,
    make_eiv_regression,
)

TRUTH = np.array([1, 1, 0.5])


def jackknife(fit, count):
    values = np.array([fit(np.arange(count) != k) for k in range(count)])
    return (count - 1) * np.cov(values.T, bias=True)


@pytest.mark.parametrize(
    "error",
    [ReplicateError("laplace"), ReplicateError("empirical")],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
def test_covariance_with_a_law_from_the_rows_matches_the_jackknife(error, rng):
    x = rng.uniform(-3, 4, 600)
    X = x[:, None] + rng.uniform(-1.2, 1.2, (600, 3))
    X[:400, 1:2] = X[200:, 2:] = X[250:350, 1:] = np.nan
    y = np.polyval(TRUTH[::-1], x) + rng.normal(0, 0.3, 600)
    model = EIVPolynomialRegressor(2, error, stabilize=False)
    expected = jackknife(lambda kept: coefficients(model.fit(X[kept], y[kept])), 600)
    assert_allclose(np.diag(model.fit(X, y).covariance_), np.diag(expected), rtol=0.08)


@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
def test_covariance_adds_the_jackknife_of_a_sampled_error(rng):
    samples = 0.35 * (spaced(rng, 520, stats.gamma(2)) - 2)
    x = rng.uniform(-3, 4, 2000)
    X, y = (
        (x + rng.choice(samples, 2000))[:, None],
        np.polyval(TRUTH[::-1], x) + rng.normal(size=2000),
    )

    def fit(values):
        return EIVPolynomialRegressor(2, SampledError(values)).fit(X, y)

    # Doubling the sample keeps its law, and halves its share of the covariance.
    share = 2 * (fit(samples).covariance_ - fit(np.tile(samples, 2)).covariance_)
    expected = jackknife(lambda kept: coefficients(fit(samples[kept])), 520)
    assert_allclose(np.diag(share), np.diag(expected), rtol=0.08)


def test_standard_errors_keep_their_digits_when_the_noise_is_tiny(rng):
    x, noise = rng.uniform(-3, 4, 500), rng.normal(size=500)
    model = EIVPolynomialRegressor(2, NormalError(sd=0))
    large = model.fit(x[:, None], x**2 + noise).covariance_, model.residual_variance_
    model.fit(x[:, None], x**2 + 1e-9 * noise)
    assert_allclose(model.covariance_ * 1e18, large[0], rtol=1e-4)
    assert model.residual_variance_ * 1e18 == pytest.approx(large[1], rel=1e-4)


def test_intervals_follow_the_covariance():
    X, y = make_eiv_regression(500, random_state=0)
    model = EIVPolynomialRegressor(2, NormalError(sd=0.5)).fit(X, y)
    grid = np.linspace(-3, 4, 9)[:, None]
    design = grid ** np.arange(3)
    variance = np.diag(design @ model.covariance_ @ design.T)
    half = {
        kind: np.diff(model.predict_interval(grid, kind=kind, confidence_level=0.9))[:, 0] / 2
        for kind in ("pointwise", "simultaneous", "prediction")
    }
    multiple = stats.t.ppf(0.95, degrees_of(model, design))
    assert_allclose(half["pointwise"], multiple * np.sqrt(variance))
    assert_allclose(model.predict_interval(grid).mean(axis=1), model.predict(grid))
    scatter = (half["prediction"] / multiple) ** 2 - variance
    assert np.all((model.residual_variance_ < scatter) & (scatter < model.residual_variance_ + 0.4))

    wide = np.tan(np.linspace(-1.55, 1.55, 500))[:, None] ** np.arange(3)
    errors = (
        np.random.default_rng(0).multivariate_normal(np.zeros(3), model.covariance_, 10_000)
        @ wide.T
    )
    largest = np.abs(errors / np.sqrt(np.diag(wide @ model.covariance_ @ wide.T))).max(axis=1)
    factor, freedom = model._curve.estimate.joint()
    largest /= np.sqrt(factor * np.random.default_rng(1).chisquare(freedom, 10_000) / freedom)
    assert_rate(largest < (half["simultaneous"] / np.sqrt(variance))[0], 0.9, 0.92)


def test_summary_table():
    X, y = make_eiv_regression(500, random_state=0)
    model = EIVPolynomialRegressor(2, NormalError(sd=0.5)).fit(X, y)
    freedom = model.summary().term_degrees_of_freedom
    table, errors = (
        model.summary(confidence_level=0.8).to_frame(),
        np.sqrt(np.diag(model.covariance_)),
    )
    assert table.index.tolist() == ["intercept", "x0", "x0^2"]
    assert_allclose(table["estimate"], coefficients(model))
    assert_allclose(table["upper"] - table["estimate"], stats.t.ppf(0.9, freedom) * errors)
    assert_allclose(table["pvalue"], 2 * stats.t.sf(np.abs(coefficients(model)) / errors, freedom))
    assert_allclose(table["least_squares"], np.polyfit(X[:, 0], y, 2)[::-1])


def test_heavy_tailed_terms_lower_the_degrees_of_freedom():
    X, y = make_eiv_regression(1000, x_sd=1, random_state=0)
    mean, cubic = (EIVPolynomialRegressor(p, NormalError(sd=1)).fit(X, y).summary() for p in (0, 3))
    assert 1 <= cubic.term_degrees_of_freedom[3] < 200 < mean.term_degrees_of_freedom[0] <= 999


def test_prediction_intervals_allow_for_an_uncertain_law(rng):
    x, samples = rng.uniform(-3, 4, 50_000), rng.normal(size=500)
    X, y = (x + rng.normal(size=len(x)))[:, None], 3 * x + rng.normal(size=len(x))
    # A sample whose variance is one standard error too high hides half of the scatter.
    samples *= np.sqrt(1 + np.sqrt(2 / 500)) / samples.std()
    model = EIVPolynomialRegressor(1, SampledError(samples)).fit(X, y)
    lower, upper = model.predict_interval(x[:, None], kind="prediction").T
    assert model.residual_variance_ < 0.75
    assert np.mean((lower < y) & (y < upper)) > 0.91  # With no allowance it would be 0.8.
