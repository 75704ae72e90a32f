"""Powers that no float can hold, and more terms than a method takes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_eiv as eiv

RNG = np.random.default_rng(0)
TRUE = RNG.uniform(-2, 2, 400)
W, Y = RNG.normal(TRUE, 0.01)[:, None], RNG.normal(np.sin(TRUE), 0.1)


def error(unit=1):
    return eiv.NormalError(sd=0.01 * unit)


def fit(degree, unit=1, y_unit=1):
    return eiv.EIVPolynomialRegressor(degree, error(unit)).fit(unit * W, y_unit * Y)


def calibrated(degree, unit=1):
    return eiv.RegressionCalibration(error(unit), degree=degree).fit_transform(unit * W)


@pytest.mark.parametrize(("unit", "fate"), [(1e30, "overflows"), (1e-30, "underflows")])
def test_calibrated_powers_are_right_or_refused(unit, fate):
    assert_allclose(calibrated(10, unit) / unit ** np.arange(1, 11), calibrated(10), atol=1e-6)
    with pytest.raises(ValueError, match=rf"x\^20 .* {fate} .* Divide x and its error by 1e.30"):
        calibrated(20, unit)


def test_a_later_reading_that_overflows_is_named():
    calibration = eiv.RegressionCalibration(error(), degree=20).fit(W)
    with pytest.raises(ValueError, match=r"x\^20 does not overflow, but is 1e\+30 at row 1"):
        calibration.transform([[0], [1e30]])


@pytest.mark.parametrize("unit", [1e30, 1e-30])
def test_a_coefficient_beyond_floats_leaves_the_curve_right(unit):
    with pytest.warns(eiv.EIVWarning, match=r"coefficient of x\^11 .* Divide x"):
        model = fit(11, unit)
    plain = fit(11)
    assert_allclose(model.predict_interval(unit * W), plain.predict_interval(W), atol=1e-6)
    assert_allclose(model.summary().pvalue[:11], plain.summary().pvalue[:11], atol=1e-5)
    assert model.wald_test("x0^11").pvalue == pytest.approx(plain.wald_test("x0^11").pvalue, 1e-4)
    with pytest.raises(ValueError, match=r"derivative 11 .* Divide x"):
        model.evaluate([[0]], derivative=11)
    if unit > 1:
        with pytest.raises(ValueError, match="underflows"):
            model.wald_test({"x0^11": 1})


def test_the_unit_of_y_can_bring_a_derivative_back_in_range():
    found, plain = (m.evaluate([[0]], derivative=11) for m in (fit(11, 1e30, 1e60), fit(11)))
    assert_allclose(1e270 * np.r_[found.lower, found.upper], np.r_[plain.lower, plain.upper], 1e-4)


@pytest.mark.parametrize(
    ("method", "levels", "degree", "message"),
    [
        ("likelihood", 150, 1, "at most 200 covariates, and this model has 298"),
        ("robust", 52, 3, "at most 200 covariates, and this model has 204"),
        ("fourier", 32, 1, "at most 30 interactions"),
        ("moments", 400, 12, "5,188 columns, and the limit is 5,000"),
    ],
)
def test_interactions_are_no_way_round_a_limit(method, levels, degree, message):
    X = pd.DataFrame({"w": W[:, 0], "site": pd.Categorical(np.arange(400) % levels)})
    model = eiv.EIVPolynomialRegressor(
        degree, error(), method=method, noisy_feature="w", interactions=["site"]
    )
    with pytest.raises(ValueError, match=message):
        model.fit(X, Y)
