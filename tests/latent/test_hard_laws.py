"""Laws of X that are narrow given a covariate, bounded, heaped, or tied to the bars."""

import numpy as np
import pytest
from answers import fit
from chance import assert_near
from scipy import stats

from sklearn_eiv import (
    DeconvolutionDensity,
    EIVSplineRegressor,
    NormalError,
    RegressionCalibration,
)

ERROR, GRID = NormalError(sd=0.5), np.linspace(-1.5, 1.5, 5)


def assert_right(model, truth, std_error):
    """The first coefficients are within chance of the truth, and not by being vague."""
    table = model.summary()
    assert_near(table.estimate[: len(truth)], truth, table.std_error[: len(truth)])
    assert table.std_error[1] < std_error


@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")  # One in a hundred is by chance.
class TestLikelihood:
    @pytest.mark.parametrize("is_a_group", [False, True])
    def test_x_that_is_narrow_given_a_covariate(self, is_a_group, rng):
        z = 2.0 * (rng.random(2000) < 0.4) if is_a_group else rng.normal(size=2000)
        x = rng.normal(20 * z)
        X, y = np.c_[rng.normal(x, 0.5), z], rng.normal(x + z, 0.3)
        assert_right(fit(1, ERROR, X, y, method="likelihood"), [0, 1], 0.02)

    def test_bars_that_grow_at_both_ends(self, rng):
        x = rng.normal(size=3000)
        x_sd = (0.2 + 0.3 * np.abs(x)) * rng.lognormal(0, 0.1, 3000)
        model = fit(
            1, None, rng.normal(x, x_sd), rng.normal(x, 0.3), {"x_sd": x_sd}, method="likelihood"
        )
        assert_right(model, [0, 1], 0.02)

    def test_bars_that_tell_x_beside_limits(self, rng):
        x = rng.normal(size=2000)
        x_sd, y = 0.4 * np.exp(-x / 2), rng.normal(x, 0.5)
        rows = {"x_sd": x_sd, "upper_limit": y < -0.6}
        model = fit(1, None, rng.normal(x, x_sd), np.maximum(y, -0.6), rows, method="likelihood")
        assert_right(model, [0, 1], 0.03)

    def test_bars_in_y_that_follow_x(self, rng):
        x = rng.normal(size=4000)
        y_sd = 0.5 * np.exp(x / 2)
        y = rng.normal(x, np.hypot(y_sd, 0.2))
        assert_right(
            fit(1, ERROR, rng.normal(x, 0.5), y, {"y_sd": y_sd}, method="likelihood"), [0, 1], 0.02
        )

    def test_a_sharp_edge_that_y_can_see(self, rng):
        x = rng.exponential(size=1500)
        model = fit(
            2, ERROR, rng.normal(x, 0.5), rng.normal(1 + x + x**2 / 2, 0.1), method="likelihood"
        )
        assert_right(model, [1, 1, 0.5], 0.4)
        assert model._curve.estimate.law.sds.min() < 0.05  # Unrefined, it is over 0.1.


@pytest.mark.parametrize("holds_its_error", [False, True])
def test_the_spline_with_bars_in_y_that_follow_x(holds_its_error, rng):
    x, factor = rng.normal(size=4000), rng.lognormal(-1.6, 0.3, 4000)
    y = np.exp(x / 2) * (1 + factor * rng.normal(size=4000))
    y_sd = factor * (np.abs(y) if holds_its_error else np.exp(x / 2))
    found = (
        EIVSplineRegressor(ERROR)
        .fit(rng.normal(x, 0.5)[:, None], y, y_sd=y_sd)
        .evaluate(GRID[:, None])
    )
    assert_near(found.estimate, np.exp(GRID / 2), found.std_error)
    assert found.std_error[2] < 0.05


def test_a_covariate_shifts_the_law_or_only_tilts_it(rng):
    bounded, z = rng.uniform(-2, 2, 5000), rng.normal(size=5000)
    cases = {False: (bounded, rng.normal(bounded, 2)), True: (0.6 * z + bounded, z)}
    for is_shifted, (x, covariate) in cases.items():
        model = RegressionCalibration(NormalError(sd=0.3)).fit(np.c_[rng.normal(x, 0.3), covariate])
        assert model._calibrator.law.is_shifted == is_shifted


def test_calibration_with_bars_that_grow_at_both_ends(rng):
    x = rng.normal(size=10_000)
    x_sd = (0.2 + 0.3 * np.abs(x)) * rng.lognormal(0, 0.1, 10_000)
    found = RegressionCalibration().fit_transform(rng.normal(x, x_sd)[:, None], x_sd=x_sd)
    assert_near(np.polyfit(found[:, 0], x, 1)[0], 1, 0.01)


def test_calibration_of_readings_in_whole_numbers(rng):
    x = rng.normal(size=50_000)
    W = np.rint(rng.normal(x, 0.3))[:, None]
    found = RegressionCalibration(NormalError(var=0.09 + 1 / 12)).fit(W).true_values(W[:3000])
    assert_near(np.mean((found.lower < x[:3000]) & (x[:3000] < found.upper)), 0.955, 0.005)


def test_merging_rows_leaves_a_normal_law_its_reliability(rng):
    w = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    found = RegressionCalibration(NormalError(var=0.5)).fit_transform(w[:, None])[:, 0]
    assert found @ w / (w @ w) == pytest.approx(0.5, abs=0.001)


def test_the_density_with_bars_that_tell_x(rng):
    x = rng.normal(size=5000)
    x_sd = 0.4 * np.exp(-x / 2)
    found = DeconvolutionDensity().fit(rng.normal(x, x_sd)[:, None], x_sd=x_sd).probability(0)
    assert_near(found.estimate, 0.5, 0.008)


def test_a_rounded_row_does_not_depend_on_the_rows_beside_it(rng):
    x_sd = rng.choice([0.3, 0.85], 2000, p=[0.4, 0.6])
    W = np.rint(rng.normal(0, np.hypot(1, x_sd)))[:, None]
    model, some = RegressionCalibration().fit(W, x_sd=x_sd), x_sd < 0.5
    together, alone = model.transform(W, x_sd=x_sd)[some], model.transform(W[some], x_sd=x_sd[some])
    assert np.abs(together - alone).max() < 1e-9
