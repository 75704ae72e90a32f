"""What the plots draw."""

import copy
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from fitted_models import CASES, DATA, fitted
from fitted_models import Y as RESPONSE
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sklearn_eiv import (
    CurveDisplay,
    EIVPolynomialRegressor,
    EIVSplineRegressor,
    EIVWarning,
    NormalError,
    PolynomialFitTest,
    ReplicateError,
    ResidualDisplay,
    make_eiv_regression,
    sensitivity_analysis,
)

HOSTILE = r"<b>$\frac{$ & cost"
SD = np.linspace(0.3, 0.7, 200)
W, Y = make_eiv_regression(200, x_sd=SD, random_state=0)
FRAME, SERIES = pd.DataFrame({HOSTILE: W[:, 0]}), pd.Series(Y, name="$y_{$")
TEST = PolynomialFitTest(2, n_resamples=199, random_state=0)


def bar_lengths(display, axis):
    return [
        np.ptp(segment[:, axis]) / 2 for segment in display.errorbar_.lines[2][axis].get_segments()
    ]


def test_curve_display():
    model = EIVPolynomialRegressor(2, weighting="uniform").fit(FRAME, SERIES, x_sd=SD)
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
    assert display.y_label == "y, at mean covariates"
    grid, effect = display.line_.get_xdata(), model.coef_[-1]
    assert_allclose(display.line_.get_ydata(), model.polynomial_(grid) + effect * z.mean())
    assert_allclose(
        display.scatter_.get_offsets(),
        np.c_[np.nanmean(readings, axis=1), y - effect * (z - z.mean())],
    )
    assert_allclose(bar_lengths(display, 0), np.sqrt(model.error_variance_ / np.tile([1, 2], 100)))


def legend_of(display):
    return [text.get_text() for text in display.ax_.get_legend().get_texts()]


def test_ellipses_are_one_sd_from_their_points():
    bars = {"x_sd": SD, "y_sd": 0.4, "xy_corr": np.linspace(-0.5, 0.5, 200)}
    display = CurveDisplay.from_estimator(EIVPolynomialRegressor(2).fit(W, Y, **bars), W, Y, **bars)
    x, y = np.array(display.errorbar_.get_segments()).T
    u, v, r = (x - W[:, 0]) / SD, (y - Y) / 0.4, bars["xy_corr"]
    assert_allclose((u**2 - 2 * r * u * v + v**2) / (1 - r**2), 1)


def test_a_curve_for_each_group():
    group = np.arange(200) % 2
    X, y = FRAME.assign(**{"$g_{$": group}), Y + group * W[:, 0]
    model = EIVPolynomialRegressor(2, NormalError(sd=0.5), interactions=["$g_{$"]).fit(X, y)
    display = CurveDisplay.from_estimator(model, X, y)
    for level, line in enumerate(display.line_):
        grid = pd.DataFrame({HOSTILE: line.get_xdata(), "$g_{$": level})
        assert_allclose(line.get_ydata(), model.predict(grid))
        assert_allclose(display.band[level], model.predict_interval(grid))
    assert_allclose(display.scatter_.get_offsets(), np.c_[W, y])
    assert legend_of(display)[1:] == [
        "$g_{$ = 0",
        "$g_{$ = 1",
        "95% pointwise band",
        "Least squares",
    ]
    display.figure_.canvas.draw()


def test_a_continuous_interaction_gets_three_curves(rng):
    X = np.c_[W, rng.normal(size=200)]
    model = EIVPolynomialRegressor(2, NormalError(sd=0.5), interactions=[1]).fit(X, Y)
    display = CurveDisplay.from_estimator(model, X, Y)
    for curve, value in zip(display.curve, np.quantile(X[:, 1], [0.1, 0.5, 0.9]), strict=True):
        assert_allclose(curve, model.predict(np.c_[display.grid, np.full_like(curve, value)]))
    assert display.y_label == "y, at the nearest x1 drawn"


@pytest.mark.parametrize("shift", [50, -50])
def test_two_displays_on_one_axes_are_both_in_view(shift):
    for y in (Y, Y + shift):
        model = EIVPolynomialRegressor(2, NormalError(sd=0.5)).fit(W, y)
        display = CurveDisplay.from_estimator(model, W, y, ax=plt.gca())
    bottom, top = display.ax_.get_ylim()
    assert bottom < Y.min() + min(shift, 0) < Y.max() + max(shift, 0) < top
    assert legend_of(display)[1:] == [
        "Corrected fit (degree 2)",
        "Least squares",
        "Corrected fit (degree 2), no. 2",
        "Least squares, no. 2",
        "95% pointwise band",
    ]


@pytest.mark.parametrize(("kind", "drawn"), [(CurveDisplay, "band"), (ResidualDisplay, "upper")])
def test_a_pipeline_is_drawn_in_the_regressors_units(kind, drawn):
    regressor = EIVPolynomialRegressor(2, NormalError(sd=0.5))
    pipeline = make_pipeline(FunctionTransformer(np.log), regressor).fit(np.exp(FRAME), SERIES)
    found = kind.from_estimator(pipeline, np.exp(FRAME), SERIES)
    expected = kind.from_estimator(regressor, FRAME, SERIES)
    assert_allclose(getattr(found, drawn), getattr(expected, drawn))
    assert found.ax_.get_xlabel() == HOSTILE
    found.figure_.canvas.draw()


def test_a_crowd_is_sampled_from_every_group_and_the_band_stays_in_view(rng):
    x, group = np.sort(rng.normal(size=60_000)), np.arange(60_000) % 2
    X, y = np.c_[rng.normal(x, 0.3), group], rng.normal(x + 20 * group)
    y[123] = X[123, 0] + 20 + 36
    model = EIVPolynomialRegressor(1, NormalError(sd=0.3), interactions=[1]).fit(X, y)
    w, drawn = np.asarray(CurveDisplay.from_estimator(model, X, y).scatter_.get_offsets()).T
    assert len(w) == 30_000
    assert np.mean(drawn[w < 0] > 10) == pytest.approx(0.5, abs=0.02)
    display = ResidualDisplay.from_estimator(model, X, y)
    bottom, top = display.ax_.get_ylim()
    assert -3 < bottom < display.lower.min() < display.upper.max() < top < 4
    assert display.ax_.texts[0].get_text().startswith("row 123: +3")
    assert display.ax_.texts[0].xy[1] < top


@pytest.mark.parametrize("case", CASES)
def test_every_model_is_drawn(case):
    model, (columns, _, keywords) = fitted(case), CASES[case]
    X, (_, (left, right)) = DATA[columns.split()], plt.subplots(1, 2)
    assert np.isfinite(
        CurveDisplay.from_estimator(model, X, RESPONSE, ax=left, **keywords).band
    ).all()
    display = ResidualDisplay.from_estimator(model, X, RESPONSE, ax=right, **keywords)
    assert_allclose(
        display.residuals / display.residual_sd, model.residuals(X, RESPONSE, **keywords)
    )
    assert np.all(display.lower < display.upper)


def test_the_misfit_is_shaded_where_a_bump_is(rng):
    x = rng.normal(100, 10, 1500)
    X, y = rng.normal(x, 4)[:, None], rng.normal(x + 12 * np.exp(-0.5 * ((x - 105) / 5) ** 2), 5)
    model = EIVPolynomialRegressor(1, NormalError(sd=4)).fit(X, y)
    display = ResidualDisplay.from_estimator(model, X, y)
    peak = np.argmax(display.misfit)
    assert display.x[peak] == pytest.approx(105, abs=5)
    assert 0 < display.lower[peak] < display.misfit[peak] < 12
    to_data = display.ax_.transData.inverted()
    spans = np.array([to_data.transform(p.get_window_extent())[:, 0] for p in display.ax_.patches])
    shaded = ((spans[:, :1] - 1e-6 < display.x) & (display.x < spans[:, 1:] + 1e-6)).any(axis=0)
    assert_allclose(shaded, (display.lower > 0) | (display.upper < 0))


def test_the_row_to_blame_is_named_by_its_place_in_the_input(rng):
    x, counts = np.linspace(1, 10, 30), np.r_[0, np.ones(29)]
    # The noise is bounded, so that no other row is ringed by chance.
    X, y = rng.uniform(x - 0.05, x + 0.05)[:, None], rng.uniform(2 * x - 0.1, 2 * x + 0.1)
    y[17] -= 1.5
    keywords = {"x_sd": 0.05, "y_sd": 0.1, "sample_weight": counts}
    with pytest.warns(EIVWarning):
        model = EIVPolynomialRegressor(method="odr", scatter=0).fit(X, y, **keywords)
    display = ResidualDisplay.from_estimator(model, X, y, **keywords)
    (label,) = display.ax_.texts
    assert label.get_text() == f"row 17: {model.residuals(X, y, **keywords)[17]:.1f} sd"
    assert_allclose(label.xy, [X[17, 0], (y - model.predict(X))[17]])
    assert legend_of(display)[-1] == "Beyond 3.1 sd: row 17"


@pytest.mark.parametrize("missing", ["clusters", "strata", "survey_weight"])
def test_the_misfits_band_needs_the_design_of_the_fit(missing):
    design = {
        "clusters": np.arange(200) // 10,
        "strata": np.arange(200) // 100,
        "survey_weight": SD,
    }
    model = EIVPolynomialRegressor(2, NormalError(sd=0.5)).fit(W, Y, **design)
    with pytest.raises(ValueError, match=f"pass {missing}="):
        ResidualDisplay.from_estimator(model, W, Y, **design | {missing: None})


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
        assert ax.lines[1].get_xdata()[0] == table.error_variances[2]
    for k, ax in enumerate(axes[:3]):
        bars = np.array(ax.collections[0].get_segments())[..., 1]
        assert_allclose(bars, np.c_[table.lower[:, k], table.upper[:, k]][[1, 0]])
    axes[0].figure.canvas.draw()
    assert table.plot(plt.subplots()[1])[0].get_ylabel().startswith("p-value")


def test_matplotlib_is_optional(monkeypatch):
    script = "import sys, sklearn_eiv; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        TEST.test(W, Y, x_sd=SD).plot()


def test_the_misfit_is_called_a_smoothed_mean():
    model = EIVPolynomialRegressor(1).fit(W, Y, x_sd=SD)
    assert "Smoothed mean" in legend_of(ResidualDisplay.from_estimator(model, W, Y, x_sd=SD))


@pytest.mark.parametrize("case", ["bars", "fourier", "stated scatter", "everything"])
def test_set_params_after_fit_changes_no_answer(case):
    def answers():
        band = ResidualDisplay.from_estimator(model, X, RESPONSE, **rows)
        curve = CurveDisplay.from_estimator(model, X, RESPONSE, **rows)
        return band.upper, curve.band, model.score(X, RESPONSE, **rows), str(model.summary())

    model, (columns, _, rows) = copy.deepcopy(fitted(case)), CASES[case]
    X = DATA[columns.split()]
    before = answers()
    model.set_params(**EIVPolynomialRegressor(5, NormalError(sd=30)).get_params(deep=False))
    model.set_params(weighting="inverse-variance", cov_type="sandwich", scatter=9, stabilize=False)
    np.testing.assert_equal(answers(), before)


def test_a_spline_and_a_polynomial_share_their_rows_and_differ_in_colour_and_style():
    (X, y), error = make_eiv_regression(200, x_sd=0.5, random_state=0), NormalError(sd=0.5)
    spline = EIVSplineRegressor(error).fit(X, y)
    first = CurveDisplay.from_estimator(spline, X, y)
    second = CurveDisplay.from_estimator(
        EIVPolynomialRegressor(2, error).fit(X, y), X, y, ax=first.ax_
    )
    assert_allclose(first.band, spline.predict_interval(first.grid[:, None]))
    assert X.min() - 1e-9 < first.grid[0] < first.grid[-1] < X.max() + 1e-9
    assert (second.scatter_, second.errorbar_) == (first.scatter_, first.errorbar_)
    assert first.line_.get_color() != second.line_.get_color()
    assert first.line_.get_linestyle() != second.line_.get_linestyle()
    assert [text.get_text() for text in first.ax_.get_legend().get_texts()] == [
        "Data, ±1 sd",
        "Corrected spline",
        "Spline that ignores the error",
        "Corrected fit (degree 2)",
        "95% pointwise band",
    ]

    other = CurveDisplay.from_estimator(spline, X, y + 1, ax=first.ax_)
    assert other.scatter_ is not first.scatter_
    assert other.line_.get_label() == "Corrected spline, no. 3"
