"""Bars that differ by orders of magnitude, in the fits and tests that they weight."""

import numpy as np
import pytest
from answers import advice, assert_only, coefficients, fit
from chance import assert_near, assert_rate, two_samples
from inside import sample_of
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose
from scipy import optimize, stats

from sklearn_eiv import (
    EIVPolynomialRegressor,
    EIVWarning,
    NormalError,
    PoissonError,
    PolynomialFitTest,
    ProportionalError,
    ResidualDisplay,
)
from sklearn_eiv._diagnostics.fit import _effective_degrees

WEIGHTED = [
    {"method": "odr", "scatter": 0},
    {"method": "odr"},
    {"weighting": "inverse-variance"},
    {"weighting": "inverse-variance", "method": "fourier"},
]
# The bar of row 7, and how far its reading lies from the truth.
WIDE = [("x_sd", 14, 0), ("x_sd", 14, 20), ("x_sd", 1000, -1500), ("y_sd", 1e7, 2e7)]


def with_a_wide_bar(rng, degree, name, sd, offset, n=40):
    """Return W, Y and the bars, and then the same without that row."""
    x, bars = np.linspace(0, 10, n), {"x_sd": np.full(n, 0.05), "y_sd": np.full(n, 0.1)}
    w, y = rng.normal(x, 0.05), rng.normal(Polynomial([1, 2, 0.1]).cutdeg(degree)(x), 0.1)
    bars[name][7] = sd
    (w if name == "x_sd" else y)[7] += offset
    others = np.arange(n) != 7
    return (w, y, bars), (w[others], y[others], {k: v[others] for k, v in bars.items()})


@pytest.mark.parametrize("options", WEIGHTED, ids=str)
@pytest.mark.parametrize("wide", WIDE, ids=str)
@pytest.mark.parametrize("degree", [1, 2])
def test_a_fit_is_that_without_the_row(degree, wide, options, rng):
    found, expected = (
        fit(degree, None, *data, **options).summary()
        for data in with_a_wide_bar(rng, degree, *wide)
    )
    assert_allclose((found.estimate - expected.estimate) / expected.std_error, 0, atol=0.15)
    assert_allclose(found.std_error, expected.std_error, rtol=0.05)
    assert found.reliability > 0.98


@pytest.mark.parametrize("options", [{"scatter": 0}, {"weighting": "inverse-variance"}], ids=str)
@pytest.mark.parametrize("wide", WIDE, ids=str)
@two_samples
def test_a_test_keeps_its_power(wide, options, rng):
    (w, y, bars), _ = with_a_wide_bar(rng, 2, *wide, n=100)
    test = PolynomialFitTest(2, n_resamples=99, random_state=0, **options)
    assert test.test(w, y, **bars).pvalue > 0.01
    assert test.test(w, y + 0.5 * np.sin(np.linspace(0, 10, 100)), **bars).pvalue == 0.01


def test_bars_on_a_covariate_alone_give_weights(rng):
    x, v, sd = rng.normal(size=200), rng.normal(0, 3, 200), np.resize([0.01, 1], 200)
    X, y = np.c_[x, rng.normal(v, sd)], rng.normal(x + v, 0.01)
    options = {"noisy_covariates": [1], "scatter": 0.01, "weighting": "inverse-variance"}
    model = fit(1, NormalError(sd=0), X, y, {"x_sd": sd}, **options)
    assert_near(model.summary().std_error[1] / (0.01 * 2**0.5 / 10), 1, 0.12)


def test_a_scatter_estimated_as_zero_does_not_hand_one_row_all_the_weight(rng):
    x, y_sd = np.linspace(0, 1, 30), np.r_[0, np.full(29, 0.3)]
    y = rng.normal(x, 0.05)
    model = fit(1, NormalError(sd=0), x, y, {"y_sd": y_sd}, weighting="inverse-variance")
    assert model.residual_variance_ == 0
    assert abs(model.intercept_ - y[0]) > 1e-7


def test_a_bar_that_would_overflow_is_refused(rng):
    data, _ = with_a_wide_bar(rng, 1, "x_sd", 1e99, 0)
    with pytest.raises(ValueError, match=r"row 7.*so wide"):
        fit(1, None, *data, method="odr")


def test_bars_wider_than_the_data_still_give_the_orthogonal_line(rng):
    x = rng.normal(0, 0.5, 40)
    w, y = rng.normal(x, 0.05), rng.normal(2 * x, 0.05)
    with pytest.warns(EIVWarning, match="closer to the curve"):
        model = fit(1, None, w, y, {"x_sd": 1, "y_sd": 1}, method="odr", scatter=0)
    values, vectors = np.linalg.eigh(np.cov(w, y))
    assert model.coef_[0] == pytest.approx(vectors[1, 1] / vectors[0, 1])
    assert model.chi_square_ == pytest.approx(39 * values[0])


@pytest.mark.parametrize(
    ("degree", "top", "x_cv", "y_cv"), [(2, 100, 0.03, 0.005), (3, 1000, 0.05, 0.001)]
)
def test_log_spaced_standards_reach_the_least_chi_square(degree, top, x_cv, y_cv, rng):
    x, curve, q = (
        np.geomspace(0.1, top, 30),
        Polynomial([0, 1, 0.2, 0.01]).cutdeg(degree),
        degree + 1,
    )
    bars = {"x_sd": x_cv * x, "y_sd": y_cv * curve(x)}
    for _ in range(20):
        w, y = rng.normal(x, bars["x_sd"]), rng.normal(curve(x), bars["y_sd"])

        def distances(p, w=w, y=y):
            return np.r_[(w - p[q:]) / bars["x_sd"], (y - Polynomial(p[:q])(p[q:])) / bars["y_sd"]]

        best = optimize.least_squares(distances, np.r_[curve.coef, x], x_scale="jac", method="lm")
        if 0.01 < stats.chi2.sf(2 * best.cost, 30 - q) < 0.99:  # Or it rightly warns.
            model = fit(degree, None, w, y, bars, method="odr", scatter=0)
            assert model.chi_square_ == pytest.approx(2 * best.cost, rel=1e-6)
            assert_allclose(coefficients(model), best.x[:q], atol=1e-5)


def test_the_misfit_of_new_rows_is_weighted_like_the_fit(rng):
    pytest.importorskip("matplotlib")
    (data, _), ((w, y, bars), _) = (with_a_wide_bar(rng, 1, "y_sd", 300, 400) for _ in range(2))
    model = fit(1, None, *data, weighting="inverse-variance")
    display = ResidualDisplay.from_estimator(model, w[:, None], y, **bars)
    assert np.abs([display.lower, display.upper]).max() < 1


def test_fourier_says_when_wide_bars_leave_it_no_scale(rng):
    data, _ = with_a_wide_bar(rng, 1, "x_sd", 25, 0)
    with pytest.warns(EIVWarning) as caught:
        fit(1, None, *data, method="fourier", weighting="uniform")
    assert any("mean nothing" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("error", [ProportionalError(cv=0.1), PoissonError()])
def test_weights_are_refused_where_only_the_true_x_could_give_them(error, rng):
    x = np.geomspace(1, 1000, 50)
    w, y, options = rng.poisson(x), rng.normal(x), {"weighting": "inverse-variance"}
    with pytest.raises(ValueError, match="'inverse-variance' refuses an error that depends on x"):
        fit(1, error, w, y, **options)
    with pytest.raises(ValueError, match="'inverse-variance' refuses"):
        PolynomialFitTest(1, error, **options).test(w, y, y_sd=1)


@pytest.mark.parametrize("weighting", ["uniform", "inverse-variance"])
@pytest.mark.parametrize("method", ["moments", "fourier", "odr"])
@pytest.mark.parametrize(("n", "factor"), [(14, 50), (200, 3)])
@two_samples
def test_bars_in_y_that_are_far_too_wide(n, factor, method, weighting, rng):
    x = np.linspace(1, 40, n)
    y_sd = 0.02 * np.sqrt(x[::-1])
    w, y = rng.normal(x, 0.01), rng.normal(np.cos(3) * x, y_sd)
    model = EIVPolynomialRegressor(1, NormalError(sd=0.01), method=method, weighting=weighting)
    y_sd *= rng.uniform(0.9, 1.1, n)
    assert not advice(model, w, y, y_sd=y_sd)
    assert_only(advice(model, w, y, y_sd=factor * y_sd), "far too wide")


@pytest.mark.parametrize(
    ("se", "spread", "scatter"), [(0.1, 0, 0), (0.25, 0, 0), (0.25, 0, None), (None, 1.5, 0)]
)
def test_chi_square_allows_for_an_unsure_size_and_for_survey_weights(se, spread, scatter, rng):
    model, alarms = EIVPolynomialRegressor(1, NormalError(se=se), method="odr", scatter=scatter), []
    for x in rng.normal(size=(100, 200)):
        w, y = rng.normal(x, 0.2 * rng.normal(1, se or 0)), rng.normal(x, 0.02)
        weights = {"survey_weight": rng.lognormal(0, spread, 200)} if spread else {}
        messages = advice(model, w, y, x_sd=0.2, y_sd=0.02, **weights)
        alarms.append(any("χ²" in text for text in messages))
    assert_rate(alarms, 0, 0.006)


def test_the_advice_to_weight_works_on_black_holes(read_csv):
    data = read_csv("m_sigma")
    data = data[data.is_limit == 0]
    w, bars = data.log_sigma - np.log10(200), {"x_sd": data.e_log_sigma, "y_sd": data.e_log_mass}
    model = EIVPolynomialRegressor(weighting="uniform")
    assert_only(advice(model, w, data.log_mass, **bars), "Use weighting='auto'")
    assert not advice(model.set_params(weighting="auto"), w, data.log_mass, **bars)
    assert model.coef_[0] == pytest.approx(5.13, abs=0.25)  # linmix's slope and its sd


@pytest.mark.parametrize(
    ("se", "design"),
    [(0.01, {}), (None, {"survey_weight": 1}), (None, {"clusters": np.arange(1000) // 2})],
)
@two_samples
def test_a_mild_design_or_doubt_does_not_excuse_wrong_bars(se, design, rng):
    x, model = rng.uniform(0, 10, 1000), EIVPolynomialRegressor(1, NormalError(se=se), method="odr")
    w, y, model.scatter = rng.normal(x, 0.3), rng.normal(x, 0.45), 0
    assert_only(advice(model, w, y, x_sd=0.3, y_sd=0.3, **design), "further from the curve")
    assert not advice(model, w, y, x_sd=0.3, y_sd=0.45, **design)


def test_rows_where_the_curve_is_flat_raise_no_false_chi_square(rng):
    options = {"interactions": [1], "scatter": 0}
    model, alarms = EIVPolynomialRegressor(1, NormalError(sd=0.2), **options), []
    for x, c in rng.normal(size=(30, 2, 200)):
        w, y = rng.normal(x, 0.2), c * x  # The slope, and so a row's noise, vanishes with c.
        alarms.append(bool(advice(model, np.c_[w, c], y)))
    assert_rate(alarms, 0, 0.006)
    assert_only(advice(model, np.c_[w, c], rng.normal(y, 0.3)), "further from the curve")


def test_the_effective_degrees_of_chi_square(rng):
    """Its relative variance is 2 / ν, and an sd known to a fraction se adds about (2 se)²."""

    def degrees(se=None, **design):
        X, y = rng.normal(size=(102, 1)), rng.normal(size=102)
        return _effective_degrees(sample_of(X, y, 1, NormalError(sd=0.5, se=se), design))

    assert degrees() == pytest.approx(100)
    assert 2 / degrees(se=0.05) == pytest.approx(2 / 100 + 0.2**2, rel=0.01)
    assert degrees(clusters=np.arange(102) // 3) == pytest.approx(100 / 3)
    assert degrees(survey_weight=np.resize([1, 3], 102)) == pytest.approx(100 * 0.8)


def test_rounding_in_chi_square_is_no_failure_to_converge(rng):
    x, curve = np.geomspace(0.1, 1000, 30), Polynomial([0, 1, 0.2, 0.01])
    bars = {"x_sd": 0.05 * x, "y_sd": 0.001 * curve(x)}
    for _ in range(100):
        w, y = rng.normal(x, bars["x_sd"]), rng.normal(curve(x), bars["y_sd"])
        model = EIVPolynomialRegressor(3, method="odr", scatter=0)
        has_failed = any("did not converge" in text for text in advice(model, w, y, **bars))
        assert not has_failed or model.chi_square_ > 100


def test_the_summary_says_when_wide_bars_count_for_less(rng):
    for (w, y, bars), says in zip(
        with_a_wide_bar(rng, 1, "x_sd", 14, 0), (True, False), strict=True
    ):
        text = repr(fit(1, None, w, y, bars, method="odr").summary())
        assert ("widest bars count for less" in text) == says
