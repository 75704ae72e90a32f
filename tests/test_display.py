"""What the plots draw, and what the reports say."""

import subprocess
import sys
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_eiv import (
    CurveDisplay,
    EIVPolynomialRegressor,
    NormalError,
    PolynomialFitTest,
    ReplicateError,
    make_eiv_regression,
    select_degree,
    sensitivity_analysis,
)

HOSTILE = r"<b>$\frac{$ & cost"
SD = np.linspace(0.3, 0.7, 200)
W, Y = make_eiv_regression(200, x_sd=SD, random_state=0)
FRAME, SERIES = pd.DataFrame({HOSTILE: W[:, 0]}), pd.Series(Y, name="$y_{$")
TEST = PolynomialFitTest(2, n_resamples=199, random_state=0)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def bar_lengths(display, axis):
    return [
        np.ptp(segment[:, axis]) / 2 for segment in display.errorbar_.lines[2][axis].get_segments()
    ]


def test_curve_display():
    model = EIVPolynomialRegressor(2).fit(FRAME, SERIES, x_sd=SD)
    display = CurveDisplay.from_estimator(
        model, FRAME, SERIES, x_sd=SD, y_sd=0.4, ax=(ax := plt.gca())
    )
    grid = pd.DataFrame({HOSTILE: display.line_.get_xdata()})
    assert_allclose(display.scatter_.get_offsets(), np.c_[W, Y])
    assert_allclose(display.line_.get_ydata(), model.predict(grid))
    assert_allclose(
        display.least_squares_line_.get_ydata(),
        np.polyval(np.polyfit(W[:, 0], Y, 2), grid[HOSTILE]),
    )
    outline = display.band_.get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(outline), np.unique(model.predict_interval(grid)))
    assert_allclose(bar_lengths(display, 0), SD)
    assert_allclose(bar_lengths(display, 1), 0.4)
    assert (ax.get_xlabel(), ax.get_ylabel(), display.ax_) == (HOSTILE, "$y_{$", ax)
    display.figure_.canvas.draw()  # As mathtext, these labels would raise.


def test_curve_display_with_replicates_and_a_covariate(rng):
    readings, y = make_eiv_regression(200, n_replicates=2, random_state=0)
    readings[::2, 1], z = np.nan, rng.normal(5, 1, 200)
    X, y = np.c_[readings, z], y + 3 * z
    model = EIVPolynomialRegressor(2, ReplicateError(), noisy_feature=[0, 1]).fit(X, y)
    display = CurveDisplay.from_estimator(model, X, y)
    grid, effect = display.line_.get_xdata(), model.coef_[-1]
    assert_allclose(display.line_.get_ydata(), model.polynomial_(grid) + effect * z.mean())
    assert_allclose(
        display.scatter_.get_offsets(),
        np.c_[np.nanmean(readings, axis=1), y - effect * (z - z.mean())],
    )
    assert_allclose(bar_lengths(display, 0), np.sqrt(model.error_variance_ / np.tile([1, 2], 100)))


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("method", ["auto", "hall-ma"])
def test_null_distribution_plot(degree, method):
    result = PolynomialFitTest(
        degree, NormalError(sd=0.5), method=method, n_resamples=199, random_state=0
    ).test(W, Y)
    ax = result.plot()
    assert sum(bar.get_height() for bar in ax.patches) == 199
    assert [line.get_xdata()[0] for line in ax.lines] == [
        result.statistic,
        result.critical_value(0.05),
    ]
    assert ax.get_xlim()[0] < result.statistic < ax.get_xlim()[1]


def test_sensitivity_plot():
    table = sensitivity_analysis(TEST, FRAME, SERIES, variance_factors=[1, 0.5, 30], x_sd=SD)
    axes = table.plot()
    assert [ax.get_ylabel() for ax in axes[:3]] == ["intercept", HOSTILE, f"{HOSTILE}^2"]
    for ax, values in zip(axes, [*table.coefficients.T, table.pvalues], strict=True):
        assert_allclose(ax.lines[0].get_xydata(), np.c_[table.error_variances, values][[1, 0]])
        assert ax.lines[1].get_xdata() == table.error_variances[2]
    axes[0].figure.canvas.draw()
    assert table.plot(plt.subplots()[1])[0].get_ylabel().startswith("p-value")


@pytest.mark.parametrize(
    ("build", "phrases"),
    [
        (
            lambda: EIVPolynomialRegressor(2).fit(FRAME, Y, x_sd=SD).summary(),
            [HOSTILE, "least squares", "Reliability", "Residual variance"],
        ),
        (
            lambda: TEST.test(FRAME, Y, x_sd=SD),
            ["degree 2", "Monte Carlo error", "adaptive", "not rejected", "wrong size or shape"],
        ),
        (lambda: select_degree(TEST, FRAME, Y, x_sd=SD), ["Degree 2 is the lowest"]),
        (
            lambda: sensitivity_analysis(TEST, FRAME, Y, variance_factors=[1, 30], x_sd=SD),
            [HOSTILE, "too large"],
        ),
    ],
)
def test_reports_as_text_and_html(build, phrases):
    result = build()
    html = ElementTree.fromstring(result._repr_html_())
    for phrase in phrases:
        assert phrase in " ".join(str(result).split())
        assert phrase in "".join(html.itertext())
    assert html.find(".//b") is None
    assert "color" not in result._repr_html_()


def test_summary_shows_a_reduced_correction():
    model = EIVPolynomialRegressor(5, NormalError(sd=0.7)).fit(W[:40], Y[:40])
    assert model.correction_ < 1
    assert f"Correction applied  {model.correction_:.1%}" in str(model.summary())


def test_summary_keeps_the_digits_that_a_narrow_interval_needs():
    summary = EIVPolynomialRegressor(2, NormalError(sd=0.5)).fit(W, Y + 1e9).summary()
    printed = str(summary).splitlines()[4].split()
    assert float(printed[3]) == pytest.approx(summary.lower[0], abs=0.01)


def test_matplotlib_is_optional(monkeypatch):
    script = "import sys, sklearn_eiv; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        TEST.test(W, Y, x_sd=SD).plot()
