"""Doubtful and degenerate data get a warning and a defined result."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from answers import advice, assert_only, peak_memory
from chance import assert_near, assert_rate, beyond_chance, two_samples
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, PolynomialFeatures, StandardScaler

from sklearn_eiv import (
    DeconvolutionDensity,
    EIVPolynomialRegressor,
    EIVWarning,
    LaplaceError,
    NormalError,
    PolynomialFitTest,
    ReplicateError,
    SampledError,
    make_eiv_regression,
)

# Each test asks for the warning that it is about; such data may well raise others too.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")

X, Y, TRUE_X = make_eiv_regression(300, coef=(1, 1), return_true_x=True, random_state=0)
ERROR = NormalError(sd=0.5)
METHODS = ["adaptive", "multiplier", "hall-ma"]
ESTIMATORS = [EIVPolynomialRegressor, PolynomialFitTest, DeconvolutionDensity]
every_estimator = pytest.mark.parametrize("estimator", ESTIMATORS)


def assert_silent(call, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        call(*arguments, **options)


@every_estimator
def test_no_error_stated(estimator):
    with pytest.warns(EIVWarning, match=r"least squares.*NormalError\(sd=") as caught:
        estimator().fit(X, Y)
    assert caught[0].filename == __file__
    assert_silent(estimator(error=NormalError(sd=0)).fit, X, Y)


@every_estimator
def test_error_larger_than_the_spread_of_w(estimator):
    words = f"W has variance {X.var():.4g}.*largest.*variance given as an sd"
    for sd in (3, 1e30):
        with pytest.raises(ValueError, match=words):
            estimator(error=NormalError(sd=sd)).fit(X, Y)
    with pytest.warns(EIVWarning) as caught:  # Chance could explain this one.
        fitted = estimator(error=NormalError(sd=1.1 * X.std())).fit(X, Y)
    assert any(re.search(words, str(one.message)) for one in caught)
    if estimator is PolynomialFitTest:
        assert np.isnan(fitted.result_.pvalue)
        assert np.isfinite(fitted.result_.estimator.coef_).all()


@pytest.mark.parametrize("degree", [1, 4])
def test_error_larger_than_the_data_allow(degree):
    largest = X.var() * (1 - np.corrcoef(X[:, 0], Y)[0, 1] ** 2)
    with pytest.warns(EIVWarning, match=f"fits is about {largest:.4g}"):
        EIVPolynomialRegressor(degree, NormalError(sd=1.6)).fit(X, Y)


@every_estimator
@pytest.mark.parametrize("scaler", [StandardScaler(), MinMaxScaler()])
def test_scaler_upstream(estimator, scaler):
    with pytest.warns(EIVWarning, match="scaler does not rescale the error.*reliability="):
        make_pipeline(scaler, estimator(error=NormalError(sd=0.05))).fit(X, Y)
    assert_silent(make_pipeline(scaler, estimator(error=NormalError(reliability=0.95))).fit, X, Y)


@pytest.mark.parametrize("estimator", ESTIMATORS[:2])
@pytest.mark.parametrize("bias", [False, True])
def test_polynomial_features_upstream(estimator, bias):
    with pytest.raises(ValueError, match=r"not exact.*degree="):
        make_pipeline(
            PolynomialFeatures(2, include_bias=bias),
            estimator(error=ERROR, noisy_feature=int(bias)),
        ).fit(X, Y)


@every_estimator
def test_an_outlier_that_sets_the_scale(estimator):
    with pytest.warns(EIVWarning, match=r"outlying values, such as -1e\+09"):
        estimator(error=ERROR).fit(np.r_[X[1:], [[-1e9]]], Y)


def test_a_placeholder_among_the_readings():
    with pytest.warns(EIVWarning, match="outlying values, such as -99"):
        EIVPolynomialRegressor(2, ERROR).fit(np.r_[X[1:], [[-99]]], Y)


@every_estimator
def test_an_indicator_taken_as_the_reading(estimator):
    with pytest.warns(EIVWarning, match="only two distinct values.*noisy_feature"):
        estimator(error=NormalError(reliability=0.9)).fit(np.c_[Y > 1, X], Y)


@pytest.mark.parametrize("seed", range(5))
def test_one_wide_bar_is_named_and_weighting_cures_it(seed):
    x_sd = np.r_[10, np.full(199, 0.5)]
    w, y = make_eiv_regression(200, x_sd=x_sd, random_state=seed)
    with pytest.warns(EIVWarning, match="largest x_sd, 10, .*'auto'") as caught:
        EIVPolynomialRegressor(2, weighting="uniform").fit(w, y, x_sd=x_sd)
    assert len(beyond_chance(str(one.message) for one in caught)) == 1
    model = EIVPolynomialRegressor(2)
    assert_silent(model.fit, w, y, x_sd=x_sd)
    assert_near(model.coef_[1], 0.5, model.summary().std_error[2], degrees=50)


def test_a_curve_stays_tame_when_the_data_contradict_the_error():
    # Uniform readings have tails too light for a normal error of this size, and Y is unrelated.
    rng = np.random.default_rng(0)
    w, y = rng.uniform(-1, 1, (20_000, 1)), rng.normal(size=20_000)
    with pytest.warns(EIVWarning, match="conflict begins at degree"):
        model = EIVPolynomialRegressor(3, NormalError(sd=0.4)).fit(w, y)
    assert np.abs(model.predict(w)).max() < 0.7


DEGENERATE = {
    "too few rows": (X[:3], Y[:3], 3),
    "distinct values": (np.sign(X) * 3, Y, 2),
    "W is constant": (np.full((300, 1), 0.1), Y, 2),
    "lose their digits": (np.exp(X), Y, 20),
}


@pytest.mark.parametrize("cause", DEGENERATE)
@pytest.mark.parametrize("error", [NormalError(sd=0), NormalError(sd=0.1)])
def test_degenerate_design(cause, error):
    w, y, degree = DEGENERATE[cause]
    for options in ({}, {"method": "fourier"}, {"stabilize": False}):
        with pytest.warns(EIVWarning, match=cause):
            model = EIVPolynomialRegressor(degree, error, **options).fit(w, y)
        assert np.isfinite([*model.coef_, *model.predict(w), model.score(w, y)]).all()
        with pytest.warns(EIVWarning, match="intervals mean little"):
            model.predict_interval(w)
    for method in METHODS:
        with pytest.warns(EIVWarning, match=f"p-value is NaN.*{cause}"):
            result = PolynomialFitTest(degree, error, method=method).test(w, y)
        assert np.isnan([result.pvalue, result.critical_value(0.05)]).all()


def test_collinear_covariates_leave_the_curve_alone(rng):
    z = rng.normal(size=300)
    with pytest.warns(EIVWarning, match=r"constant or collinear.*\['x1', 'x2', 'x3'\]"):
        redundant = PolynomialFitTest(1, ERROR, n_resamples=9).test(
            np.c_[X, z, 2 * z, np.ones(300)], Y
        )
    plain = PolynomialFitTest(1, ERROR, n_resamples=9).test(np.c_[X, z], Y)
    assert redundant.estimator.coef_[0] == pytest.approx(plain.estimator.coef_[0])
    assert redundant.statistic == pytest.approx(plain.statistic)


def test_a_shift_between_replicates_is_removed(rng):
    readings = make_eiv_regression(300, n_replicates=2, random_state=0)[0]
    readings[::4, 1] = np.nan
    shifts, model = np.array([-0.5, 0.5]), EIVPolynomialRegressor(2, ReplicateError("laplace"))
    shifts -= np.average(shifts, weights=[4, 3])
    plain, shifted = (clone(model).fit(one, Y) for one in (readings, readings + shifts))
    assert np.all(np.abs(shifted.coef_ - plain.coef_) < 0.3 * plain.summary().std_error[1:])
    assert shifted.error_variance_ == pytest.approx(plain.error_variance_, rel=0.05)
    assert shifted.score(readings + shifts, Y) == pytest.approx(plain.score(readings, Y), abs=0.01)
    assert_only(advice(model, readings + 20 * shifts, Y), "Refused", "differ in mean")


def test_a_known_bias_is_removed_and_few_samples_only_trouble_the_test(rng):
    samples = rng.normal(0, 0.5, 50)
    plain, biased = (
        EIVPolynomialRegressor(2, SampledError(samples + bias)).fit(X + bias, Y) for bias in (0, 2)
    )
    np.testing.assert_allclose(biased.predict(X), plain.predict(X))
    assert_only(
        advice(PolynomialFitTest(2, SampledError(samples)), X, Y), "No test", "only 50 draws"
    )


@every_estimator
@pytest.mark.parametrize(
    "rule",
    [
        lambda v: 0.15 * np.abs(v),
        lambda v: np.sqrt(v + 9) / 6,
        lambda v: np.round(0.05 * (v + 9), 2),
    ],
)
def test_bars_computed_from_the_readings(estimator, rule, rng):
    w = TRUE_X + rule(TRUE_X) * rng.normal(size=300)
    model = estimator()
    if "weighting" in model.get_params():
        assert_silent(model.fit, w[:, None], Y, x_sd=rule(w))
        model.set_params(weighting="uniform")
    if estimator is DeconvolutionDensity:
        assert_silent(model.fit, w[:, None], Y, x_sd=rule(w))
        model.set_params(method="kernel")
    with pytest.warns(EIVWarning, match="function of its own reading.*logs"):
        model.fit(w[:, None], Y, x_sd=rule(w))
    assert_silent(model.fit, w[:, None], Y, x_sd=rule(TRUE_X))


@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
def test_weights_that_are_not_counts_are_survey_weights(scale):
    weights, model = np.linspace(0.3, 2, 300) ** -2, EIVPolynomialRegressor(1, ERROR)
    expected = model.fit(X, Y, survey_weight=weights).covariance_
    np.testing.assert_allclose(model.fit(X, Y, scale * weights).covariance_, expected)
    assert "taken as survey weights" in str(model.summary())
    assert model.score(X, Y, scale * weights) == pytest.approx(
        model.score(X, Y, survey_weight=weights)
    )


@every_estimator
def test_indexes_in_another_order(estimator):
    bars = pd.Series(np.linspace(0.4, 0.6, 300))
    with pytest.raises(ValueError, match=r"x_sd and X .* not aligned"):
        estimator().fit(pd.DataFrame(X), pd.Series(Y), x_sd=bars[::-1])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("y", "cause"), [(np.full(300, 0.1), "Y is constant"), (1 + X[:, 0], "fits Y exactly")]
)
def test_no_noise_to_judge_by(method, y, cause):
    with pytest.warns(EIVWarning, match=cause):
        result = PolynomialFitTest(1, NormalError(sd=0), method=method).test(X, y)
    assert np.isnan(result.pvalue)
    assert_allclose(result.estimator.predict(X), y, atol=1e-12)
    assert result.estimator.score(X, y) == 1


@pytest.mark.parametrize("method", METHODS)
def test_tiny_noise_gives_the_same_test(method, rng):
    noise = rng.normal(size=300)
    test = PolynomialFitTest(1, NormalError(sd=0), method=method, n_resamples=999, random_state=0)
    assert test.test(X, X[:, 0] + 1e-9 * noise).pvalue == pytest.approx(
        test.test(X, X[:, 0] + noise).pvalue, abs=0.06
    )


@pytest.mark.parametrize("kind", ["outlier", "cauchy", "no noise", "constant"])
@pytest.mark.parametrize("method", [*METHODS, "moments", "fourier", "density"])
def test_no_blow_up(kind, method, rng):
    w, y, x = make_eiv_regression(3000, return_true_x=True, random_state=0)
    hard = {
        "outlier": (np.r_[[[1e9]], w[1:]], y),
        "cauchy": (w + rng.standard_cauchy((3000, 1)), y),
        "no noise": (w, x**2),
        "constant": (w, np.ones(3000)),
    }[kind]

    def call(w, y):
        if method == "density":
            return DeconvolutionDensity(ERROR).fit(w).cdf(0.0)
        if method in METHODS:
            result = PolynomialFitTest(2, ERROR, method=method, n_resamples=99).test(w, y)
            return 0 if result.untestable else result.pvalue
        return EIVPolynomialRegressor(2, ERROR, method=method).fit(w, y).coef_

    assert peak_memory(call, *hard) < 10 * peak_memory(call, w, y)
    assert np.isfinite(call(*hard)).all()


@pytest.mark.parametrize("n", [12, 16, 40])
@two_samples
def test_an_outlier_at_the_end_of_a_short_line(n, rng):
    x = np.linspace(1, 10, n)
    w, y = rng.normal(x, 0.05)[:, None], rng.normal(x, 0.05)
    model = EIVPolynomialRegressor(1, NormalError(sd=0.05))
    assert_silent(model.fit, w, y)
    with pytest.warns(EIVWarning, match=f"outlying value, 999 at row {n - 1}"):
        model.fit(w, np.r_[y[:-1], 999])


@pytest.mark.parametrize("design", ["survey_weight", "clusters"])
def test_a_design_with_a_heavy_tailed_error_keeps_the_level(design, rng):
    def rejects():
        x, rows = rng.uniform(-3, 4, 200), {design: 1 + np.arange(200) // 4}
        test = PolynomialFitTest(3, LaplaceError(sd=0.7), n_resamples=19, random_state=rng)
        return test.test(rng.laplace(x, 0.5), rng.normal(x + 0.2 * x**3), **rows).pvalue <= 0.05

    assert_rate([rejects() for _ in range(200)], 0, 0.06)
