"""EIVSplineRegressor, against other software, closed forms and the truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
from answers import advice, assert_only
from chance import assert_mean, assert_near, assert_rate, spaced
from inside import sample_of
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from scipy.interpolate import make_smoothing_spline
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import sklearn_eiv as eiv
from sklearn_eiv import EIVPolynomialRegressor, EIVSplineRegressor, NormalError
from sklearn_eiv._estimation.spline import Problem, fit_spline
from sklearn_eiv._inference.intervals import tube_multiple
from sklearn_eiv._latent.distribution import LawFit

ERROR, EXACT, GRID = NormalError(sd=0.5), NormalError(sd=0), np.linspace(-1.5, 1.5, 7)[:, None]


def simulate(n=400, curve=np.sin, seed=0, sd=0.5, noise=0.3):
    """Return readings, responses and the true x."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return rng.normal(x, sd)[:, None], rng.normal(curve(x), noise), x


def line(x):
    return 1 + x


@pytest.fixture(scope="module")
def model():
    return EIVSplineRegressor(ERROR).fit(*simulate(20_000, lambda x: np.sin(1.5 * x))[:2])


# The estimate


@pytest.mark.parametrize("smoothing", [None, 1e-4, 0.1])
def test_at_zero_error_it_is_scipys_smoothing_spline(smoothing):
    levels, rng = np.array([0, 1, 3, 4, 7, 8.0]), np.random.default_rng(0)
    y = rng.normal(np.sin(levels / 2), 0.2, (8, 6))
    x, grid = np.tile(levels, 8), np.linspace(0, 8, 17)
    model = EIVSplineRegressor(EXACT, smoothing=smoothing).fit(x[:, None], y.ravel())
    penalty = model.smoothing_ * len(x) * x.std() ** 3
    expected = make_smoothing_spline(levels, y.mean(axis=0), np.full(6, 8), penalty)
    assert_allclose(model.predict(grid[:, None]), expected(grid), atol=1e-8)
    hat = [make_smoothing_spline(levels, one, np.full(6, 8), penalty)(levels) for one in np.eye(6)]
    assert model.effective_df_ == pytest.approx(np.trace(hat))


@pytest.mark.parametrize("design", ["rows", "clusters", "survey"])
def test_infinite_smoothing_at_zero_error_is_the_polynomials_line(design, monkeypatch):
    monkeypatch.setattr(
        "sklearn_eiv._estimation.spline._ROUGHER", 0
    )  # A line is then known to fit.
    (X, y, _), rng = simulate(120, line), np.random.default_rng(1)
    X = np.c_[rng.normal(size=120), X]
    rows = {
        "rows": {},
        "clusters": {"clusters": np.arange(120) % 15},
        "survey": {"survey_weight": rng.uniform(1, 4, 120), "strata": np.arange(120) % 4},
    }[design]
    spline = EIVSplineRegressor(EXACT, smoothing=np.inf, noisy_feature=1).fit(X, y, **rows)
    plain = EIVPolynomialRegressor(1, EXACT, noisy_feature=1).fit(X, y, **rows)
    assert_allclose(spline.predict(X), plain.predict(X), atol=1e-7)
    assert_allclose(spline.coef_, plain.coef_[:1], atol=1e-7)
    assert spline.summary().std_error[-1] == pytest.approx(plain.summary().std_error[1], rel=0.03)


def test_the_chosen_smoothing_gives_the_same_fit_when_it_is_stated():
    X, y, _ = simulate()
    chosen = EIVSplineRegressor(ERROR).fit(X, y)
    stated = EIVSplineRegressor(ERROR, smoothing=chosen.smoothing_).fit(X, y)
    assert_allclose(stated.predict_interval(GRID), chosen.predict_interval(GRID))


def test_it_undoes_the_flattening_that_the_summary_shows_beside_it(model):
    assert_allclose(model.predict(GRID), np.sin(1.5 * GRID[:, 0]), atol=0.14)
    # Given W, X is normal with mean 0.8 W and variance 0.2. These are the middle marks.
    seen = np.exp(-0.1 * 1.5**2) * np.sin(1.2 * 0.385) / 0.385
    assert model.summary().least_squares[2] == pytest.approx(seen, rel=0.15)
    assert model.residual_variance_ == pytest.approx(0.09, abs=0.025)


def test_the_laws_errors_are_weighed_against_the_noise_of_a_row():
    X, y, _ = simulate(3000, line)
    sample = sample_of(X, y, 1, ERROR)
    problem = Problem.of(sample, LawFit.of(sample))
    penalties = problem.chosen.penalties[problem.regression.n_own :]
    # Of var Y = 1.09, the readings leave 0.09 and the 0.2 of X that they do not show.
    assert_allclose(penalties, 0.29 / 1.09, rtol=0.35)


def test_beyond_the_true_x_it_goes_straight(model):
    far = np.array([[-50], [-6], [6], [50.0]])
    slopes = model.evaluate(far, derivative=1).estimate
    assert_allclose(slopes[[0, 3]], slopes[[1, 2]])
    assert_allclose(model.evaluate(far, derivative=2).estimate, 0, atol=1e-9)


def test_a_few_precise_points_are_followed_closely():
    x = np.linspace(0, 3, 10)
    y = np.exp(x) + np.random.default_rng(0).normal(0, 0.01, 10)
    assert_allclose(EIVSplineRegressor(EXACT).fit(x[:, None], y).predict(x[:, None]), y, atol=0.2)


@pytest.mark.parametrize(
    "curve",
    [lambda x: np.exp(-(((x - 50) / 1.5) ** 2) / 2), lambda x: np.sin(0.6 * np.pi * x)],
    ids=["a narrow peak", "30 cycles"],
)
def test_with_next_to_no_error_it_resolves_what_scipys_spline_does(curve, rng):
    x = np.linspace(0, 100, 600)
    y = rng.normal(curve(x), 0.1)
    found = EIVSplineRegressor(NormalError(sd=0.02)).fit(rng.normal(x, 0.02)[:, None], y)
    scipys = make_smoothing_spline(x, y)(x)
    assert np.std(found.predict(x[:, None]) - curve(x)) < 1.3 * np.std(scipys - curve(x))


def test_precise_rows_count_for_more(rng):
    (X, curve, _), errors = simulate(200, sd=0, noise=0), []
    for y_sd in 10 ** rng.uniform(-2.5, 0, (5, 200)):
        y = rng.normal(curve, y_sd)
        fits = (EIVSplineRegressor(EXACT).fit(X, y, y_sd=sd) for sd in (y_sd, None))
        errors.append([np.std(one.predict(GRID) - np.sin(GRID[:, 0])) for one in fits])
    weighted, plain = np.mean(errors, axis=0)
    assert weighted < plain / 3


@pytest.mark.parametrize("sd", [0, 0.5])
def test_clusters_that_share_a_reading_are_as_good_as_their_means(sd):
    errors, widths, rows = [], [], np.repeat(np.arange(25), 30)
    for seed in range(4):
        X, y, _ = simulate(25, line, seed, sd)
        within = np.random.default_rng(seed).normal(0, 0.2, len(rows))
        by_row = EIVSplineRegressor(NormalError(sd=sd)).fit(
            X[rows], y[rows] + within, clusters=rows
        )
        both = by_row, EIVSplineRegressor(NormalError(sd=sd)).fit(X, y)
        errors.append([np.mean((one.predict(GRID) - line(GRID[:, 0])) ** 2) for one in both])
        widths.append([np.diff(one.predict_interval([[0]])).item() for one in both])
    for measure in (errors, widths):
        assert 0.3 < np.divide(*np.mean(measure, axis=0)) < 3.3


def test_it_does_not_depend_on_units_offsets_or_the_order_of_rows():
    (X, y, _), order = simulate(), np.random.default_rng(1).permutation(400)
    y_sd = np.linspace(0, 0.3, 400)
    model = EIVSplineRegressor(ERROR).fit(X, y, y_sd=y_sd)
    other = EIVSplineRegressor(NormalError(sd=50))
    other.fit(1.7e9 + 100 * X[order], 1e-12 * y[order], y_sd=1e-12 * y_sd[order])
    for kind in ("simultaneous", "prediction"):
        found = 1e12 * other.predict_interval(1.7e9 + 100 * GRID, kind=kind)
        assert_allclose(found, model.predict_interval(GRID, kind=kind), atol=1e-5)


def test_the_scatter_is_the_populations_mean_beyond_y_sd():
    X, y, x = simulate(30_000, lambda x: np.maximum(x, 0), noise=0)
    y_sd, scatter = np.linspace(0, 0.5, 30_000), np.where(x < 0, 0.2, 0.8)
    y = np.random.default_rng(1).normal(y, np.hypot(y_sd, scatter))
    model = EIVSplineRegressor(ERROR).fit(X, 10 * y, y_sd=10 * y_sd)
    assert model.residual_variance_ == pytest.approx(100 * (0.2**2 + 0.8**2) / 2, rel=0.1)


def test_counts_are_repeated_rows():
    (X, y, _), counts = simulate(150), np.random.default_rng(1).integers(0, 3, 150)
    error, rows = NormalError(sd=0.5, se=0.05), np.repeat(np.arange(150), counts)
    counted, repeated = (
        EIVSplineRegressor(error).fit(X, y, counts),
        EIVSplineRegressor(error).fit(X[rows], y[rows]),
    )
    for kind in ("pointwise", "prediction"):
        assert_allclose(
            *(one.predict_interval(GRID, kind=kind) for one in (counted, repeated)), 1e-6
        )


# The intervals


def test_the_bands_are_neither_too_narrow_nor_too_wide():
    z, whole = [], []
    for seed in range(40):
        X, y, _ = simulate(300, lambda x: np.tanh(2 * x), seed, sd=0.7)
        model, truth = EIVSplineRegressor(NormalError(sd=0.7)).fit(X, y), np.tanh(2 * GRID[:, 0])
        found, band = model.evaluate(GRID), model.predict_interval(GRID, kind="simultaneous")
        z.append((found.estimate - truth) / found.std_error)
        whole.append(np.all((band[:, 0] < truth) & (truth < band[:, 1])))
    assert_mean(np.mean(np.abs(z) < 1, axis=1), 0.683, bias=0.03)
    assert_rate(whole, 0.92, 1)


def test_the_slopes_of_a_parabola_have_about_their_real_error():
    z = []
    for seed in range(30):
        model = EIVSplineRegressor(ERROR).fit(*simulate(500, lambda x: -(x**2), seed, noise=1)[:2])
        slopes, peak = model.evaluate(GRID[1:-1], derivative=1), model.turning_points()
        nearest = np.argmin(np.abs(peak.estimate))
        z.append(
            [
                *(slopes.estimate + 2 * GRID[1:-1, 0]) / slopes.std_error,
                peak.estimate[nearest] / peak.std_error[nearest],
            ]
        )
    # The curve's own covariance would give under 0.1.
    assert_mean(np.mean(np.square(z), axis=1), 0.75, bias=0.25)


def test_the_residuals_show_a_bend_that_was_smoothed_away_and_no_other():
    (X, y, _), new = simulate(1500, np.square), simulate(1500, np.square, seed=1)[:2]

    def display(smoothing, *data):
        model = EIVSplineRegressor(ERROR, smoothing=smoothing).fit(X, y)
        return eiv.ResidualDisplay.from_estimator(
            model, *data, ax=Figure().subplots(), confidence_level=0.9999
        )

    for found in (display(None, X, y), display(None, *new)):
        assert np.all((found.lower < 0) & (found.upper > 0))
        assert_near(
            np.mean((found.residuals / found.residual_sd) ** 2), 1, 0.12
        )  # The scatter is itself an estimate.
    # Given W, X is normal with mean 0.8 W, so the square keeps 0.64 of its bend.
    straight = display(np.inf, X, y)
    assert np.polyfit(straight.x, straight.misfit, 2)[0] == pytest.approx(0.64, abs=0.2)
    assert straight.lower.max() > 0


def test_a_covariate_has_a_little_more_than_the_standard_error_of_the_moments():
    # With so little noise, the uncertainty of the law of X makes up much of it.
    rng = np.random.default_rng(0)
    z = rng.normal(size=3000)
    x = rng.normal(0.5 * z)
    X, y, error = np.c_[rng.normal(x, 1), z], rng.normal(x - z, 0.1), NormalError(sd=1)
    spline, plain = (
        one.fit(X, y).summary()
        for one in (EIVSplineRegressor(error), EIVPolynomialRegressor(1, error))
    )
    assert_near(spline.estimate[-1], plain.estimate[-1], 0.5 * plain.std_error[-1])
    # The moments need no law of X, so the spline's is no smaller. It also allows for the tilts.
    assert 1 < spline.std_error[-1] / plain.std_error[-1] < 1.35


def test_an_unsure_size_adds_what_refits_show():
    (X, y, _), grid = simulate(3000, line), np.array([[-1.0], [1.0]])
    sure, unsure, low, high = (
        EIVSplineRegressor(NormalError(sd=sd, se=se), smoothing=1.0).fit(X, y)
        for sd, se in ((0.5, None), (0.5, 0.03), (0.47, None), (0.53, None))
    )
    added = np.sqrt(unsure.evaluate(grid).std_error ** 2 - sure.evaluate(grid).std_error ** 2)
    assert_allclose(added, np.abs(high.predict(grid) - low.predict(grid)) / 2, rtol=0.1)
    scatters = [one._curve.estimate.scatter for one in (sure, unsure, low, high)]
    added = np.sqrt(scatters[1].std_error ** 2 - scatters[0].std_error ** 2)
    assert added == pytest.approx((scatters[2].variance - scatters[3].variance) / 2, rel=0.1)


@pytest.mark.parametrize("statement", ["replicates", "paired", "reliability"])
@pytest.mark.filterwarnings("ignore:The stated error variance")  # A study may overstate it.
def test_an_estimated_error_leaves_a_lines_slope_the_error_of_the_moments(statement, monkeypatch):
    monkeypatch.setattr(
        "sklearn_eiv._estimation.spline._ROUGHER", 0
    )  # A line is then known to fit.
    rng = np.random.default_rng(0)
    x, validated = rng.normal(size=2000), rng.normal(size=75).repeat(2)
    errors = np.outer(0.8 * spaced(rng, 75), [1, -1]).ravel()  # So the study finds the true law.
    X, y = rng.normal(x, 0.8, (2, 2000)).T, rng.normal(1 + x, 0.1)
    error, X = {
        "replicates": (eiv.ReplicateError(), X),
        "paired": (
            eiv.PairedError(readings=validated + errors, true_values=validated),
            X[:, :1],
        ),
        "reliability": (NormalError(reliability=1 / 1.64), X[:, :1]),
    }[statement]
    ends = np.outer([1, -1], np.ones(X.shape[1]))
    spline, plain = (
        one.fit(X, y).evaluate(ends[:1], reference=ends[1])
        for one in (EIVSplineRegressor(error, smoothing=np.inf), EIVPolynomialRegressor(1, error))
    )
    assert spline.std_error == pytest.approx(plain.std_error, rel=0.25)


def test_too_much_smoothing_widens_the_band_to_hold_the_truth():
    X, y, _ = simulate(2000, np.square)
    model = EIVSplineRegressor(ERROR, smoothing=np.inf).fit(X, y)
    lower, upper = model.predict_interval(GRID, confidence_level=0.999).T
    assert np.all((lower < GRID[:, 0] ** 2) & (GRID[:, 0] ** 2 < upper))


def test_a_prediction_interval_holds_new_rows(model):
    _, y, x = simulate(4000, lambda x: np.sin(1.5 * x), seed=1)
    lower, upper = model.predict_interval(x[:, None], kind="prediction").T
    assert_rate((lower < y) & (y < upper), 0.94, 0.975)


@pytest.mark.parametrize("n_covariates", [0, 2])
def test_the_simultaneous_band_has_the_level_of_its_normal_errors(n_covariates):
    (X, y, _), rng = simulate(3000), np.random.default_rng(1)
    model = EIVSplineRegressor(ERROR).fit(np.c_[X, rng.normal(size=(3000, n_covariates))], y)
    x = np.sinh(np.linspace(-5, 5, 300))
    points = np.c_[
        np.r_[x, [x[150]] * n_covariates], np.eye(300 + n_covariates, n_covariates, -300)
    ]
    width = np.diff(model.predict_interval(points[150:151], kind="simultaneous")).item() / 2
    found = model.evaluate(points)
    errors = rng.normal(size=(20_000, found._shared.shape[1])) @ found._shared.T
    # The worst covariates add the χ² of their errors to the square of the curve's, given those.
    curve, slopes = errors[:, :300], errors[:, 300:] - errors[:, [150]]
    basis = np.linalg.qr(slopes)[0]
    given = curve - basis @ (basis.T @ curve)
    worst = np.max((given / given.std(axis=0)) ** 2, axis=1) + 20_000 * np.sum(basis**2, axis=1)
    # The tube formula is a bound, so it may leave some of the 5% unused.
    assert 0.025 < np.mean(worst > (width / found.std_error[150]) ** 2) < 0.053


def test_the_tube_about_a_line_and_its_covariates_is_scheffes_band():
    angle = np.linspace(0, np.pi, 5001)
    multiple = tube_multiple(0.95, 12, np.c_[np.cos(angle), np.sin(angle)], closed=True, n_others=3)
    assert multiple == pytest.approx(np.sqrt(5 * stats.f.ppf(0.95, 5, 12)))


# The questions


def test_turning_points_and_their_intervals(model):
    found = model.turning_points()
    inner = np.abs(found.estimate) < 2
    assert_near(found.estimate[inner], [-np.pi / 3, np.pi / 3], found.std_error[inner], bias=0.1)
    edges = np.r_[found.lower[inner], found.upper[inner]]
    slopes = model.evaluate(edges[:, None], derivative=1)
    at = model.evaluate(found.estimate[inner, None], derivative=1)
    assert_allclose(np.abs(slopes.estimate) / slopes.std_error, np.tile(at.upper / at.std_error, 2))


def test_reading_back_inverts_the_curve_and_its_band():
    X, y, _ = simulate(600, lambda x: x + np.tanh(x))
    X = pd.DataFrame({"site": pd.Categorical(["a", "b"] * 300), "dose": X[:, 0]})
    model = EIVSplineRegressor(ERROR).fit(X, y + (X.site == "b"))
    found = model.inverse_predict([0.5, 2], covariates={"site": "b"})

    def at(x):
        return pd.DataFrame({"site": pd.Categorical(["b"] * 2, ["a", "b"]), "dose": x})

    assert_allclose(model.predict(at(found.estimate)), [0.5, 2])
    assert_allclose(model.predict_interval(at(found.lower))[:, 1], [0.5, 2], atol=1e-3)
    assert_allclose(model.predict_interval(at(found.upper))[:, 0], [0.5, 2], atol=1e-3)
    assert model.wald_test("site").pvalue == pytest.approx(model.summary().pvalue[-1])


def test_the_summary_gives_the_height_the_mean_slopes_and_the_covariates():
    (X, y, _), z = simulate(5000), np.random.default_rng(1).normal(5, 2, 5000)
    frame = pd.DataFrame({"age": z, "dose": 10 * X[:, 0]})
    model = EIVSplineRegressor(NormalError(sd=5), noisy_feature="dose").fit(frame, 3 * y + z)
    table, marks = model.summary(), model._curve.units.user_w(model._curve.marks)
    assert_allclose(marks, [-16.4, -3.9, 3.9, 16.4], atol=2)
    points = pd.DataFrame({"age": 0.0, "dose": marks})
    first, rises = model.evaluate(points[:1]), model.evaluate(points[1:], reference=points[:-1])
    for name in ("estimate", "std_error"):
        expected = np.r_[getattr(first, name), getattr(rises, name) / np.diff(marks)]
        assert_allclose(getattr(table, name)[:4], expected, rtol=1e-4)
    assert table.terms[0].startswith("curve at dose = -1")
    assert (table.terms[4], table.estimate[4]) == ("age", model.coef_[0])
    assert_near(model.coef_[0], 1, table.std_error[4])
    assert f"worth {model.effective_df_:.1f} coefficients" in str(table)


@pytest.mark.filterwarnings("ignore:The stated error variance")
@pytest.mark.parametrize("smoothing", [1e-7, None, np.inf])
def test_the_score_is_the_r2_at_the_true_x(smoothing):
    model = EIVSplineRegressor(ERROR, smoothing=smoothing).fit(*simulate(2000)[:2])
    X, y, x = simulate(30_000, seed=1)
    assert model.score(X, y) == pytest.approx(r2_score(y, model.predict(x[:, None])), abs=0.06)


def test_at_zero_error_the_score_is_the_ordinary_one():
    (X, y, _), weights = simulate(), np.arange(400) % 3
    model = EIVSplineRegressor(EXACT).fit(X, y)
    assert model.score(X, y, weights) == pytest.approx(
        r2_score(y, model.predict(X), sample_weight=weights)
    )


def test_it_works_in_a_search_with_its_bars_as_a_column_and_survives_a_pickle():
    X, y, _ = simulate(300, np.square)
    frame = pd.DataFrame({"x": X[:, 0], "dx": np.linspace(0.45, 0.55, 300)})
    pipeline = make_pipeline(EIVSplineRegressor(from_columns={"x_sd": "dx"}))
    grid = {"eivsplineregressor__smoothing": [None, 100]}
    search = GridSearchCV(pipeline, grid, cv=2, scoring=eiv.corrected_r2_scorer).fit(frame, y)
    assert search.best_index_ == 0
    expected = EIVSplineRegressor().fit(X, y, x_sd=frame.dx).predict(X)
    assert_allclose(
        pickle.loads(pickle.dumps(search.best_estimator_)).predict(frame[["x"]]), expected
    )


# Awkward input


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda X, y: (X[:2], y[:2], 0.5), "too few rows"),
        (lambda X, y: (X[:1], y[:1], 0.5), "W is constant"),
        (lambda X, y: (0 * X + 3, y, 0.5), "W is constant"),
        (lambda X, y: (X, y, 2), "too large for these data"),
        (lambda X, y: (X, y, 500), "too large for these data"),
        (lambda X, y: (np.r_[X[1:], [[1e9]]], y, 0.5), "outlying values"),
    ],
)
def test_hopeless_data_get_the_polynomials_words(change, words):
    X, y, sd = change(*simulate()[:2])
    model = EIVSplineRegressor(NormalError(sd=sd))
    messages = advice(model, X, y)
    assert messages == advice(EIVPolynomialRegressor(1, NormalError(sd=sd)), X, y)
    assert any(words in message for message in messages)
    assert messages[0].startswith("Refused") or np.isfinite(model.predict(GRID)).all()


@pytest.mark.parametrize(
    ("options", "counts", "words"),
    [
        ({"error": NormalError(sd=0.9)}, None, "a variance given as an sd"),
        ({"error": ERROR, "smoothing": 0}, None, "smoothing is too small"),
        ({"error": ERROR}, np.full(400, 1000), "belongs in survey_weight"),
    ],
)
def test_a_curve_that_would_scatter_y_too_far_is_doubted(options, counts, words):
    X, y, _ = simulate(curve=np.square)
    assert_only(
        advice(EIVSplineRegressor(**options), X, y, sample_weight=counts), "too large", words
    )


def test_outliers_are_measured_from_the_curve():
    x = np.r_[np.linspace(0, 1, 99), 2]
    y = np.random.default_rng(0).normal(x**5, 0.02)
    assert_only(advice(EIVPolynomialRegressor(1, EXACT), x, y), "outlying value")
    assert not advice(EIVSplineRegressor(EXACT), x, y)
    X, y, _ = simulate()
    X[7], y[7] = 0, 50  # At an end, the curve could bend to it.
    assert_only(advice(EIVSplineRegressor(ERROR), X, y), "outlying value", "row 7")


def test_a_constant_y_gives_a_level_curve():
    model = EIVSplineRegressor(ERROR).fit(simulate()[0], np.full(400, 3.0))
    assert_allclose(model.predict_interval(GRID), 3, atol=1e-5)
    assert not len(model.turning_points())


@pytest.mark.parametrize("smoothing", [-1, np.nan, "auto", True, [1]])
def test_a_bad_smoothing_is_refused(smoothing):
    with pytest.raises(ValueError, match="smoothing must be None"):
        EIVSplineRegressor(ERROR, smoothing=smoothing).fit(*simulate()[:2])


def test_what_it_cannot_honour_is_refused_by_name():
    X, y, _ = simulate()
    with pytest.raises(ValueError, match="xy_corr"):
        EIVSplineRegressor(ERROR, from_columns={"xy_corr": 1}).fit(np.c_[X, 0 * X], y)


def test_unknowns_beside_a_covariate_end_where_the_band_meets_them(rng):
    x = rng.uniform(0, 4, 200)
    z = x + rng.normal(0, 0.3, 200)
    X, y = np.c_[x, z], rng.normal(np.sqrt(x + 1) * 4 + z, 0.2)
    model, levels = EIVSplineRegressor(EXACT).fit(X, y), np.r_[7.5, 8, 10.5]
    covariates = np.c_[[1.0, 2, 4]]
    found = model.inverse_predict(levels, covariates=covariates)
    for end, side in ((found.lower, "upper"), (found.upper, "lower")):
        band = model.evaluate(np.c_[end, covariates])
        assert_allclose(getattr(band, side), levels, atol=2e-3)


def test_the_working_scatter_solves_paule_and_mandels_equation():
    X, y, _ = simulate(300)
    sample = sample_of(X, y, 1, ERROR)
    residuals = fit_spline(sample, None).residuals
    assert np.mean(residuals.squares / residuals.variances) == pytest.approx(1 / (1 + 150**-0.5))
