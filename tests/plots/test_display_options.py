"""The parts, the level and the style of a display."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import same_color
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_eiv import (
    CurveDisplay,
    EIVPolynomialRegressor,
    NormalError,
    ProportionalError,
    ResidualDisplay,
    make_eiv_regression,
)

W, Y = make_eiv_regression(60, x_sd=0.7, random_state=1)
NOISY = EIVPolynomialRegressor(3, NormalError(sd=0.7)).fit(W, Y)
X, RESPONSE = make_eiv_regression(12, coef=(1, 2), x_sd=0.01, noise_sd=0.02, random_state=0)
PRECISE = EIVPolynomialRegressor(method="odr", absolute_bars=False)
PRECISE.fit(X, RESPONSE, x_sd=1, y_sd=2)


def legend_of(display):
    return [text.get_text() for text in display.ax_.get_legend().get_texts()]


def heights(band):
    return np.unique(band.get_paths()[0].vertices[:, 1])


def test_both_bands_have_the_level_and_are_wholly_in_view():
    display = CurveDisplay.from_estimator(
        NOISY, W, Y, confidence_level=0.99, plot_prediction_band=True
    )
    for band, kind in ((display.band_, "pointwise"), (display.prediction_band_, "prediction")):
        expected = NOISY.predict_interval(display.grid[:, None], kind=kind, confidence_level=0.99)
        assert_allclose(heights(band), np.unique(expected))
        assert f"99% {kind} band" in legend_of(display)
    bottom, top = display.ax_.get_ylim()
    assert bottom < expected.min() < expected.max() < top
    assert expected.max() > Y.max() + np.ptp(Y) / 2
    assert display.residual_ax_ is None


def test_a_method_comparison_has_the_identity_and_no_least_squares(rng):
    x, cv = np.geomspace(1, 10, 20), ProportionalError(cv=0.1)
    w, y = rng.normal(x, 0.1 * x, (2, 20))
    model = EIVPolynomialRegressor(1, cv, y_error=cv, method="odr", scatter=0).fit(w[:, None], y)
    options = {"plot_identity": True, "plot_least_squares": False}
    display = CurveDisplay.from_estimator(model, w[:, None], y, **options)
    assert legend_of(display)[1:] == ["Corrected fit (degree 1)", "y = x", "95% pointwise band"]
    assert display.least_squares_line_ is None
    assert_allclose(display.identity_line_.get_xydata().T, [[w.min(), w.max()]] * 2)
    true = model.true_values(w[:, None], y).estimate
    assert_allclose([display.x_sd, display.y_sd], [true / 10, model.polynomial_(true) / 10], 1e-5)


@pytest.mark.parametrize("correlation", [None, 0.6])
def test_ellipses_hold_the_stated_probability(correlation):
    options = {"xy_corr": correlation, "ellipse_level": 0.9, "errorbar_kwargs": {"ecolor": "red"}}
    display = CurveDisplay.from_estimator(PRECISE, X, RESPONSE, **options)
    x, y = np.array(display.errorbar_.get_segments()).T / PRECISE.bar_scale_
    u, v = x - X[:, 0] / PRECISE.bar_scale_, (y - RESPONSE / PRECISE.bar_scale_) / 2
    r = correlation or 0
    assert_allclose((u**2 - 2 * r * u * v + v**2) / (1 - r**2), stats.chi2.ppf(0.9, 2))
    assert legend_of(display)[0] == "Data, 90% ellipses"
    assert same_color(display.errorbar_.get_color(), "red")


def test_a_precise_calibration_gets_a_panel_of_residuals():
    display = CurveDisplay.from_estimator(PRECISE, X, RESPONSE)
    bars, points, band = display.residual_ax_.collections
    assert_allclose(points.get_offsets(), np.c_[X, RESPONSE - PRECISE.predict(X)])
    sd = PRECISE.bar_scale_ * np.hypot(2, PRECISE.coef_[0])
    assert_allclose(np.ptp(np.array(bars.get_segments())[..., 1], axis=1), 2 * sd)
    assert_allclose(heights(band)[[0, -1]], np.diff(display.band).max() * np.array([-0.5, 0.5]))
    assert plt.gca() is display.ax_
    assert display.ax_.get_xlabel() == "x0"
    again = CurveDisplay.from_estimator(PRECISE, X, RESPONSE, ax=display.ax_)
    assert again.residual_ax_ is display.residual_ax_
    assert display.plot(plot_residuals=False).residual_ax_ is None


@pytest.mark.parametrize("is_subplot", [True, False])
def test_the_users_axes_are_divided_only_on_request(is_subplot):
    figure = plt.figure()
    ax = figure.add_subplot() if is_subplot else figure.add_axes((0.1, 0.1, 0.8, 0.8))
    whole = ax.get_position().frozen()
    display = CurveDisplay.from_estimator(PRECISE, X, RESPONSE, ax=ax)
    assert figure.axes == [ax]
    panel = display.plot(ax, plot_residuals=True).residual_ax_
    figure.canvas.draw()
    assert ax.get_position().y1 < panel.get_position().y0
    assert_allclose([ax.get_position().y0, panel.get_position().y1], [whole.y0, whole.y1])


@pytest.mark.parametrize("kind", [CurveDisplay, ResidualDisplay])
def test_matplotlib_keywords_and_their_aliases_reach_the_artists(kind):
    keywords = {
        "scatter_kwargs": {"c": "red", "s": 50, "label": "Standards"},
        "errorbar_kwargs": {"lw": 3},
        "line_kwargs": {"c": "green", "ls": ":", "label": "Fit"},
        "band_kwargs": {"fc": "orange", "alpha": 1},
    }
    before = repr(keywords)
    display = kind.from_estimator(NOISY, W, Y, **keywords)
    assert same_color(display.scatter_.get_facecolor()[0, :3], "red")
    assert display.scatter_.get_sizes() == [50]
    assert display.errorbar_.lines[2][0].get_linewidth() == [3]
    assert (display.line_.get_color(), display.line_.get_linestyle()) == ("green", ":")
    assert same_color(display.band_.get_facecolor(), "orange")
    assert legend_of(display)[:2] == ["Standards", "Fit"]
    assert repr(keywords) == before


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"confidence_level": 95}, ValueError, "confidence_level must be"),
        ({"ellipse_level": 0.95}, ValueError, "ellipse_level needs x_sd and y_sd"),
        ({"ellipse_level": 2, "y_sd": 1}, ValueError, "ellipse_level must be"),
        ({"plot_identity": "no"}, TypeError, "plot_identity must be True or False"),
        ({"line_kwargs": "red"}, TypeError, "line_kwargs must be a dict"),
    ],
)
def test_refusals(options, kind, words):
    with pytest.raises(kind, match=words):
        CurveDisplay.from_estimator(NOISY, W, Y, **options)
    assert not plt.get_fignums()


def test_a_prediction_band_needs_some_noise_to_show():
    bars = {"x_sd": 0.01, "y_sd": np.resize([0.019, 0.021], len(X))}
    model = EIVPolynomialRegressor(method="odr", scatter=0).fit(X, RESPONSE, **bars)
    with pytest.raises(ValueError, match="needs a scatter or a y_error"):
        CurveDisplay.from_estimator(model, X, RESPONSE, plot_prediction_band=True)


def test_residuals_are_drawn_under_bars_that_a_fit_would_refuse():
    model = EIVPolynomialRegressor(2, NormalError(sd=0.3), y_error=ProportionalError(cv=0.02))
    X, y = make_eiv_regression(300, x_sd=0.3, random_state=0)
    display = ResidualDisplay.from_estimator(model.fit(X, y + 20), X, y + 20, y_sd=0.3)
    of_other_rows = ResidualDisplay.from_estimator(model, X[1:], y[1:] + 20, y_sd=0.3)
    assert_allclose(display.residuals[1:], of_other_rows.residuals)
