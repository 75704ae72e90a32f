import literal
import numpy as np
import pandas as pd
import pytest
from answers import coefficients
from chance import assert_near
from numpy.testing import assert_allclose
from sklearn.metrics import r2_score

from sklearn_eiv import (
    EIVPolynomialRegressor,
    EIVWarning,
    LaplaceError,
    NormalError,
    ReplicateError,
    SampledError,
    make_eiv_regression,
)

TRUTH = np.array([1, 1, 0.5])


def assert_near_the_truth(model, truth):
    assert_near(coefficients(model), truth, np.sqrt(np.diag(model.covariance_)))


@pytest.mark.parametrize("degree", [0, 1, 2, 3, 5])
@pytest.mark.parametrize(("law", "error"), [("normal", NormalError), ("laplace", LaplaceError)])
def test_literal_equation_4(degree, law, error):
    X, y = make_eiv_regression(300, x_sd=0.4, random_state=0)
    model = EIVPolynomialRegressor(degree, error(sd=0.4), stabilize=False).fit(X, y)
    nu = literal.error_moments(law, 0.4, 4 * degree + 1)
    assert_allclose(
        coefficients(model), literal.equation_4(X[:, 0], y, degree, nu[: 2 * degree + 1]), rtol=1e-7
    )


def test_literal_equation_4_with_sampled_moments(rng):
    X, y = make_eiv_regression(300, x_sd=0.5, random_state=0)
    samples = 0.3 * (rng.gamma(2, size=800) - 2)
    nu = [np.mean(((samples - samples.mean()) * (800 / 799) ** 0.5) ** j) for j in range(5)]
    model = EIVPolynomialRegressor(2, SampledError(samples), stabilize=False).fit(X, y)
    assert_allclose(
        coefficients(model), literal.equation_4(X[:, 0] - samples.mean(), y, 2, nu), rtol=1e-9
    )


def test_degree_10_is_recovered_exactly_when_the_errors_are_a_quadrature_rule(rng):
    # These nodes, repeated by their weights, have the normal law's moments up to order 21.
    nodes, weights = np.polynomial.hermite_e.hermegauss(11)
    x, curve = np.linspace(-3, 4, 60), np.polynomial.Chebyshev(rng.normal(size=11), [-3, 4])
    counts = np.tile(np.rint(weights * 1e15), len(x))
    w, y = (x[:, None] + 0.3 * nodes).ravel(), np.repeat(curve(x), 11)
    model = EIVPolynomialRegressor(10, NormalError(sd=0.3), stabilize=False).fit(
        w[:, None], y, counts
    )
    assert_allclose(model.predict(x[:, None]), curve(x), atol=1e-6)


def test_the_three_sizes_agree():
    X, y = make_eiv_regression(300, random_state=0)
    errors = NormalError(sd=0.5), NormalError(var=0.25), NormalError(reliability=1 - 0.25 / X.var())
    models = [EIVPolynomialRegressor(2, error).fit(X, y) for error in errors]
    for model in models:
        assert_allclose(model.coef_, models[0].coef_)
        assert model.error_variance_ == pytest.approx(0.25)
        assert model.reliability_ == pytest.approx(1 - 0.25 / X.var())


def test_the_stabiliser_tames_equation_4():
    errors = []
    for seed in range(100):
        X, y = make_eiv_regression(50, x_sd=1, random_state=seed)
        model = EIVPolynomialRegressor(2, NormalError(sd=1)).fit(X, y)
        plain = EIVPolynomialRegressor(2, NormalError(sd=1), stabilize=False).fit(X, y)
        errors.append([np.sum((coefficients(fit) - TRUTH) ** 2) for fit in (model, plain)])
    stabilised, unstabilised = np.mean(errors, axis=0)
    assert stabilised < unstabilised / 4


@pytest.mark.parametrize("method", ["moments", "fourier"])
@pytest.mark.parametrize(
    "error", [NormalError(sd=0.5), NormalError(reliability=0.9), ReplicateError("empirical")]
)
def test_sample_weight_counts_rows(method, error, rng):
    X, y = make_eiv_regression(
        300, n_replicates=1 + isinstance(error, ReplicateError), random_state=0
    )
    counts = rng.integers(0, 4, 300)
    model = EIVPolynomialRegressor(2, error, method=method)
    weighted = model.fit(X, y, counts).summary(), model.score(X, y, counts)
    repeated = X.repeat(counts, axis=0), y.repeat(counts)
    assert_allclose(model.fit(*repeated).summary().to_frame(), weighted[0].to_frame(), rtol=1e-5)
    assert model.score(*repeated) == pytest.approx(weighted[1])


@pytest.mark.parametrize("method", ["moments", "fourier"])
def test_coefficients_follow_the_columns(method, rng):
    X, y, x = make_eiv_regression(5000, n_replicates=2, return_true_x=True, random_state=0)
    age, sex = 50 + 3 * x + rng.normal(0, 10, 5000), rng.random(5000) < 0.5
    frame = pd.DataFrame({"age": age, "first": X[:, 0], "sex": sex, "second": X[:, 1]})
    model = EIVPolynomialRegressor(
        2, ReplicateError(), noisy_feature=["second", "first"], method=method
    )
    model.fit(frame, y + 0.1 * age - 2 * sex)
    assert model.term_names_.tolist() == ["age", "first", "first^2", "sex"]
    assert_near_the_truth(model, [1, 0.1, 1, 0.5, -2])
    expected = model.polynomial_(X.mean(axis=1)) + model.coef_[0] * age + model.coef_[3] * sex
    assert_allclose(model.predict(frame), expected)
    assert_allclose(model.polynomial_.convert().coef, coefficients(model)[[0, 2, 3]])


@pytest.mark.parametrize("method", ["moments", "fourier"])
@pytest.mark.parametrize("weighting", ["uniform", "inverse-variance"])
def test_correlated_error_bars_and_intrinsic_scatter(method, weighting, rng):
    n = 100_000
    x, x_sd, y_sd = rng.uniform(-3, 4, n), rng.uniform(0, 1, n), rng.uniform(0.5, 2, n)
    x_sd[:100], corr, u = 0, rng.uniform(0.3, 0.9, n), rng.normal(size=n)
    y_error = y_sd * (corr * u + np.sqrt(1 - corr**2) * rng.normal(size=n))
    y = np.polyval(TRUTH[::-1], x) + y_error + rng.normal(0, 0.7, n)
    X, bars = (x + x_sd * u)[:, None], {"x_sd": x_sd, "y_sd": y_sd, "xy_corr": corr}
    model = EIVPolynomialRegressor(2, method=method, weighting=weighting).fit(X, y, **bars)
    assert_near_the_truth(model, TRUTH)
    assert model.residual_variance_ == pytest.approx(0.49, abs=0.12)
    assert model.error_variance_ == pytest.approx(np.mean(x_sd**2))
    assert model.score(X, y, **bars) == pytest.approx(r2_score(y, model.polynomial_(x)), abs=0.01)


@pytest.mark.parametrize("method", ["moments", "fourier"])
def test_laplace_error_bars(method, rng):
    x, x_sd = rng.uniform(-3, 4, 50_000), rng.uniform(0, 1, 50_000)
    w, y = (
        x + rng.laplace(0, x_sd / np.sqrt(2)),
        np.polyval(TRUTH[::-1], x) + rng.normal(size=len(x)),
    )
    model = EIVPolynomialRegressor(2, LaplaceError(), method=method).fit(w[:, None], y, x_sd=x_sd)
    assert_near_the_truth(model, TRUTH)


def test_bars_that_differ_give_weights(rng):
    x_sd = np.exp(rng.uniform(np.log(0.2), np.log(2), 2000))
    X, y = make_eiv_regression(2000, x_sd=x_sd, random_state=0)
    default, uniform, weighted = (
        EIVPolynomialRegressor(2, weighting=name).fit(X, y, x_sd=x_sd)
        for name in ("auto", "uniform", "inverse-variance")
    )
    assert np.trace(default.covariance_) < np.trace(uniform.covariance_) / 4
    assert np.trace(default.covariance_) < 1.25**2 * np.trace(weighted.covariance_)
    assert "Weights" in str(default.summary())
    assert "Weights" not in str(uniform.summary())


def test_residual_variance_is_equation_10_and_a_reduced_correction_cannot_inflate_it(monkeypatch):
    # The scatter is that about the curve before the ridge.
    monkeypatch.setattr("sklearn_eiv._estimation.moments._find_ridge", lambda *_: None)
    corrections = []
    for seed in range(40):
        X, y = make_eiv_regression(200, x_sd=1, random_state=seed)
        model = EIVPolynomialRegressor(2, NormalError(sd=1)).fit(X, y)
        nu, beta = literal.error_moments("normal", 1, 8), coefficients(model)
        b, big_b = literal.equation_3(X[:, 0], 1, nu), literal.equation_3(X[:, 0], y, nu)
        at_true_x = np.mean(y**2) - 2 * beta @ big_b[:3] + np.convolve(beta, beta) @ b[:5]
        assert model.residual_variance_ == pytest.approx(max(at_true_x, 0))
        if model.correction_ == 1:
            omega = literal.equation_10(X[:, 0], y, beta, nu)
            assert model.residual_variance_ == pytest.approx(omega[2])
        corrections.append(model.correction_)
    assert min(corrections) < max(corrections) == 1


def test_fourier_is_more_precise_on_a_cubic():
    errors = []
    for seed in range(40):
        X, y = make_eiv_regression(2000, coef=(1, 1, 0.3, -0.15), x_sd=0.7, random_state=seed)
        fits = [
            EIVPolynomialRegressor(3, NormalError(sd=0.7), method=m).fit(X, y)
            for m in ("moments", "fourier")
        ]
        errors.append([np.sum((coefficients(fit) - [1, 1, 0.3, -0.15]) ** 2) for fit in fits])
    moments, fourier = np.sqrt(np.mean(errors, axis=0))
    assert fourier < 0.85 * moments


def test_score_is_the_ordinary_r2_without_error(rng):
    X, y = make_eiv_regression(200, random_state=0)
    model, counts = (
        EIVPolynomialRegressor(3, NormalError(sd=0)).fit(X[:100], y[:100]),
        rng.integers(3, size=200),
    )
    assert model.score(X, y) == pytest.approx(r2_score(y, model.predict(X)))
    assert model.score(X, y, counts) == pytest.approx(
        r2_score(y, model.predict(X), sample_weight=counts)
    )


def test_score_is_at_most_one_for_wild_curves():
    X, y = make_eiv_regression(120, x_sd=1, random_state=0)
    for degree in range(7):
        model = EIVPolynomialRegressor(degree, NormalError(sd=1), stabilize=False).fit(
            X[:100], y[:100]
        )
        assert model.score(X[100:], y[100:]) <= 1


def test_only_moments_estimate_the_best_approximation(rng):
    x = rng.normal(size=20_000)
    w, y = rng.normal(x, 0.5)[:, None], rng.normal(np.exp(x))
    model = EIVPolynomialRegressor(2, NormalError(sd=0.5))
    assert model.fit(w, y).coef_[1] == pytest.approx(np.polyfit(x, y, 2)[0], abs=0.08)
    with pytest.warns(EIVWarning, match="clearly disagree"):
        model.set_params(method="fourier").fit(w, y)
