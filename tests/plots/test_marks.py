"""Arrows for limits, and crosses for outliers."""

import numpy as np
import pytest
from chance import LEVEL
from numpy.testing import assert_allclose

from sklearn_eiv import (
    CurveDisplay,
    EIVPolynomialRegressor,
    EIVWarning,
    ResidualDisplay,
    make_eiv_regression,
)

W, Y = make_eiv_regression(80, coef=(1, 1), x_sd=0.5, noise_sd=0.3, random_state=0)
BARS = {"x_sd": np.linspace(0.45, 0.55, 80), "y_sd": 0.3}
LIMITS = {"upper_limit": Y < -1, "lower_limit": Y > 4.5}
WILD = np.flatnonzero(np.abs(Y - 1) < 1)[:2]
Y = Y.clip(-1, 4.5)
Y[WILD] += [25, -25]
# A limit far above the curve says nothing against it.
Y[LIMITS["upper_limit"].argmax()] = 40
MODEL = EIVPolynomialRegressor(method="robust").fit(W, Y, **BARS, **LIMITS)
# By chance it may take another row for an outlier too.
IS_OUTLIER = MODEL.outlier_probability(W, Y, **BARS, **LIMITS) > 0.5
DISPLAYS = [CurveDisplay, ResidualDisplay]


def tips(display):
    return [np.sign(arrows.get_paths()[0].vertices[1, 1]) for arrows in display.arrows_]


def legend_of(display):
    return [text.get_text() for text in display.ax_.get_legend().get_texts()]


@pytest.mark.parametrize("kind", DISPLAYS)
def test_limits_have_arrows_and_outliers_have_crosses(kind):
    display = kind.from_estimator(MODEL, W, Y, **BARS, **LIMITS)
    points = display.scatter_.get_offsets()
    for arrows, rows in zip(display.arrows_, LIMITS.values(), strict=True):
        assert_allclose(arrows.get_offsets(), points[rows])
    assert IS_OUTLIER[WILD].all()
    assert_allclose(display.outliers_.get_offsets(), points[IS_OUTLIER])
    assert {"Upper limit", "Lower limit", "Likely outlier"} <= set(legend_of(display))
    assert tips(display) == [-1, 1]
    display.ax_.invert_yaxis()
    assert tips(display) == [1, -1]


def test_a_limit_has_no_bar_in_y():
    display = CurveDisplay.from_estimator(MODEL, W, Y, **BARS, **LIMITS)
    heights = np.ptp(np.array(display.errorbar_.lines[2][1].get_segments())[..., 1], axis=1)
    assert_allclose(heights, np.where(sum(LIMITS.values()), 0, 0.6))


def test_a_limit_that_allows_the_curve_is_not_ringed():
    display = ResidualDisplay.from_estimator(MODEL, W, Y, **BARS, **LIMITS)
    (label,) = (text for text in legend_of(display) if text.startswith("Beyond"))
    ringed = set(map(int, label.split("rows ")[1].split(", ")))
    assert ringed >= {*WILD}
    assert LIMITS["upper_limit"].argmax() not in ringed
    display = ResidualDisplay.from_estimator(
        MODEL, W, Y, confidence_level=1 - LEVEL, **BARS, **LIMITS
    )
    assert np.all((display.lower < 0) & (display.upper > 0))


def test_marks_keep_their_rows_beside_zero_weights():
    weights = np.arange(80) != WILD[0]
    display = ResidualDisplay.from_estimator(MODEL, W, Y, sample_weight=weights, **BARS, **LIMITS)
    assert_allclose(display.is_outlier, IS_OUTLIER & weights)
    assert_allclose(display.limit == 1, LIMITS["upper_limit"])


def test_without_the_bars_no_outlier_is_guessed():
    with pytest.warns(EIVWarning, match="marks no outliers.*x_sd="):
        assert CurveDisplay.from_estimator(MODEL, W, Y, **LIMITS).outliers_ is None
