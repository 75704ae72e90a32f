"""The default covariance of independent rows: its formula, its smoothness and its coverage."""

import literal_inference as literal
import numpy as np
import pytest
from answers import covers, fit
from chance import assert_rate, first, spaced
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose
from ordinary import make_study, sd_ratios
from scipy import stats

from sklearn_eiv import LaplaceError, NormalError
from sklearn_eiv._inference.linearisation import NEGLIGIBLE

EXACT = NormalError(sd=0)
# Among hundreds of samples a few earn a warning, and those count like the rest.
simulation = pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")


def least_squares_case(rng):
    """A dozen rows, one of them marked by a dummy, and the transcription of their covariance."""
    x = rng.lognormal(size=12)
    X, y = np.c_[x, np.arange(12) == 3], rng.normal(x, x)
    terms = np.c_[x**0, X]
    gain = np.linalg.pinv(terms)
    r = y - terms @ gain @ y
    h = literal.leverages(terms, 1)
    # The fit absorbs q / (n - q) of the squares, or more if they lie at high leverage.
    pooled = np.full(12, (r @ r + max(r @ r * 3 / 9, h @ r**2)) / 12)
    return fit(1, EXACT, X, y), literal.by_row(gain * r**2 @ gain.T, gain, h, pooled, 9)


def test_least_squares_adds_the_pooled_variance_times_the_leverage(rng):
    model, (covariance, _) = least_squares_case(rng)
    assert_allclose(model.covariance_, covariance, rtol=1e-8)
    assert model.summary().cov_type == "small-sample"


def test_each_contrast_has_its_own_degrees_of_freedom(rng):
    model, (covariance, shares) = least_squares_case(rng)
    degrees = [shares.law(row)[1] for row in np.eye(3)]
    assert_allclose(model.summary().term_degrees_of_freedom, degrees, rtol=1e-6)
    row = np.array([1, 2.5, 0])
    margin = stats.t.isf(0.025, shares.law(row)[1]) * np.sqrt(row @ covariance @ row)
    assert np.ptp(model.predict_interval([row[1:]])) == pytest.approx(2 * margin)


def test_a_joint_test_has_hotellings_law(rng):
    model, (_, shares) = least_squares_case(rng)
    factor, degrees = shares.law(np.eye(3)[1:])
    found = model.wald_test(["x0", "x1"])
    assert factor < 1
    assert found.pvalue == pytest.approx(stats.f.sf(factor * found.statistic / 2, 2, degrees))


def test_the_sandwich_keeps_eight_degrees_of_freedom(rng):
    X = np.c_[rng.normal(size=50), np.arange(50) < 2]
    table = fit(1, EXACT, X, rng.normal(size=50), cov_type="sandwich").summary()
    assert table.term_degrees_of_freedom[2] == 8


def test_a_fit_too_large_to_store_keeps_the_rows_of_most_leverage(rng, monkeypatch):
    X, y = np.c_[rng.normal(size=100), np.arange(100) < 3], rng.normal(size=100)
    whole = fit(1, EXACT, X, y).summary().term_degrees_of_freedom
    monkeypatch.setattr("sklearn_eiv._inference.intervals._MOST_VALUES", 30)
    assert fit(1, EXACT, X, y).summary().term_degrees_of_freedom[2] == pytest.approx(whole[2], 0.1)


@pytest.mark.parametrize("n", [99, 199])
@simulation
def test_no_row_changes_how_fourier_treats_its_covariates(n, rng):
    ratios = []
    for x in rng.normal(size=(20, n + 1)):
        X = np.c_[rng.normal(x, 0.6), rng.normal(size=(n + 1, (n + 1) // 25))]
        y, error = rng.normal(x + 0.5 * x**2), NormalError(sd=0.6)
        a, b = (fit(2, error, X[:k], y[:k], method="fourier").summary() for k in (n, n + 1))
        ratios.append(b.std_error[2] / a.std_error[2])
    assert np.median(ratios) == pytest.approx(1, abs=0.05)


def test_a_mean_has_students_interval(rng):
    y = rng.normal(size=7)
    table = fit(0, EXACT, rng.normal(size=7), y).summary()
    assert table.std_error[0] == pytest.approx(stats.sem(y))
    assert table.term_degrees_of_freedom[0] == pytest.approx(6)


@pytest.mark.parametrize("words", ["correlated", "noisy correlated interaction survey"])
def test_a_curve_with_a_stated_scatter(words, rng):
    def draw():
        study, X, options, rows = make_study(words, 2, rng, n=40, sd=0.1)
        return study, fit(2, None, X, study.y, rows, scatter=0.9, **options)

    study, model = first(draw, lambda drawn: drawn[1].correction_ == 1)
    (beta, parts), instruments = study.moment_fit(), study.corrected_powers().real[:, :-1]
    m = np.tensordot(study.weights, study.products(), 1)[:-1, :-1]
    gain = np.linalg.solve(m, instruments.T * study.weights)

    w, n_noisy = study.w[:, None], study.v.shape[1]
    products = [w ** [1, 2] * study.z[:, :1]] * study.n_interactions
    terms = np.hstack([w ** np.arange(3), study.z, study.v, *products])
    linear, square = beta[1:3, None] + study.n_interactions * beta[-2:, None] * study.z[:, 0]
    theta = np.r_[-beta[5 : 5 + n_noisy], 1]
    v = literal.row_variances(
        lambda x: linear + 2 * square * x,
        lambda x: 2 * square,
        study.w,
        np.average(study.w, weights=study.weights),
        study.scale(study.w) ** 2,
        study.errors[:, 0, 0],
        study.errors[:, 1:, 1:] @ theta @ theta + 0.9**2,
        study.errors[:, 0, 1:] @ theta,
    )
    h = literal.leverages(terms, study.weights)
    covariance, shares = literal.by_row(parts.T @ parts, gain, h, v, np.inf)
    assert_allclose(sd_ratios(model.covariance_, covariance), 1, rtol=1e-7)
    degrees = [shares.law(row)[1] for row in np.eye(len(beta))]
    assert_allclose(model.summary().term_degrees_of_freedom, degrees, rtol=1e-6)


def test_a_heavy_tailed_error_costs_degrees_of_freedom(rng):
    x, sd = rng.uniform(-2, 2, (2, 40))
    sd = 0.3 + sd / 10
    w, y = rng.laplace(x, sd / 2**0.5), rng.normal(3 * x, 0.9)
    model = fit(
        1, LaplaceError(), w, y, {"x_sd": sd}, scatter=0.9, stabilize=False, weighting="uniform"
    )
    terms, due_to_u = np.c_[w**0, w], (model.coef_[0] * sd) ** 2
    gain = np.linalg.solve(terms.T @ terms - np.diag([0, sd @ sd]), terms.T)
    h, v = literal.leverages(terms, 1), 0.9**2 + due_to_u
    excess = np.average(3 * (due_to_u / v) ** 2, weights=(h * v) ** 2)
    _, shares = literal.by_row(0, gain, h, v, np.inf, excess)
    degrees = [shares.law(row)[1] for row in np.eye(2)]
    assert excess > 0.25
    assert_allclose(model.summary().term_degrees_of_freedom, degrees, rtol=1e-6)


@simulation
def test_the_correction_that_was_left_out_counts_as_bias(rng):
    x, variance = np.linspace(-1, 1, 12), 0.2
    w, y = rng.normal(x, 0.1), rng.normal(x, 0.3)
    default, plain = (
        fit(1, NormalError(var=variance), w, y, scatter=0, cov_type=name)
        for name in ("auto", "sandwich")
    )
    a, slope, centred = default.correction_, default.coef_[0], w - w.mean()
    spread = w.var() - a * variance
    h, v = literal.leverages(np.c_[w**0, w], 1), slope**2 * variance
    absorbed = np.sum(h * v * (centred / spread / 12) ** 2)
    bias = (1 - a) * variance * slope / spread * (h @ h) / np.hypot(1, h @ h)
    assert a < 0.8
    assert default.covariance_[1, 1] == pytest.approx(plain.covariance_[1, 1] + absorbed + bias**2)


@simulation
def test_two_rows_with_bars_have_a_standard_error():
    model = fit(1, None, [1.0, 3], [2.0, 8], {"x_sd": 0.01, "y_sd": 0.04})
    assert model.summary().std_error[1] == pytest.approx(0.05 * np.sqrt(2) / 2, rel=1e-3)


def test_a_row_with_no_residual_borrows_the_scatter_of_the_others(rng):
    x, bars = np.linspace(1, 10, 40), np.geomspace(0.01, 1, 40)
    X, sd = np.c_[x, x == 1], np.hypot(bars, 0.5)
    gain = np.linalg.pinv(np.c_[x**0, X])
    found = [fit(1, EXACT, X, rng.normal(x, sd), {"y_sd": bars}).covariance_ for _ in range(60)]
    assert_allclose(sd_ratios(np.mean(found, axis=0), gain * sd**2 @ gain.T), 1, atol=0.15)


@pytest.mark.filterwarnings("ignore:Each reading of W recurs")
def test_counts_have_the_covariance_of_repeated_rows(rng):
    x, counts = rng.normal(size=15), rng.integers(1, 4, 15)
    w, y, error = rng.normal(x, 0.1), rng.normal(x**2), NormalError(sd=0.1)
    counted = fit(2, error, w, y, {"sample_weight": counts}).summary()
    repeated = fit(2, error, w.repeat(counts), y.repeat(counts)).summary()
    assert_allclose([counted.lower, counted.upper], [repeated.lower, repeated.upper])


@pytest.mark.parametrize("method", ["moments", "odr"])
@pytest.mark.parametrize("degree", [1, 2])
def test_it_fades_into_the_sandwich(degree, method, rng):
    x = rng.uniform(-2, 2, 100 * (degree + 1))
    w, y = rng.normal(x, 0.1), rng.normal(x + 0.1 * x**degree)
    default, plain = (
        fit(degree, NormalError(sd=0.1), w, y, method=method, cov_type=name).covariance_
        for name in ("auto", "sandwich")
    )
    assert 1 < min(sd_ratios(default, plain)) < max(sd_ratios(default, plain)) < 1.03


@simulation
def test_no_row_makes_an_interval_jump(rng):
    samples = rng.normal(size=(15, 135))
    data = [(rng.normal(x, 0.5), rng.normal(x + 0.3 * x**2 - 0.15 * x**3)) for x in samples]
    tables = (
        [fit(3, NormalError(sd=0.5), w[:n], y[:n]).summary() for n in range(105, 135)]
        for w, y in data
    )
    widths = np.log([[table.upper - table.lower for table in row] for row in tables])
    assert np.abs(np.median(np.diff(widths, axis=1), axis=0)).max() < 0.1


def test_skipping_negligible_leverages_changes_little(rng):
    x = rng.uniform(size=1400)
    w, y = rng.normal(x, 0.01), rng.normal(x)
    models = [fit(1, NormalError(sd=0.01), w[:n], y[:n]) for n in range(700, 1400)]
    (k,) = np.flatnonzero([model._curve.estimate.satterthwaite is None for model in models])[:1]
    n, before, after = 700 + k, models[k - 1].summary(), models[k].summary()
    assert k > 0
    assert np.sum(literal.leverages(np.c_[w**0, w][:n], 1) ** 2) < NEGLIGIBLE
    assert_allclose(before.upper - before.lower, after.upper - after.lower, rtol=0.01)


@pytest.mark.parametrize("n", [3000, 150_000])
def test_a_large_sample_still_allows_for_one_rare_level(n, rng):
    x, z = rng.normal(size=n), np.arange(n) == n // 2
    assert fit(1, EXACT, np.c_[x, z], rng.normal(x, 2)).summary().std_error[2] == pytest.approx(
        2, rel=0.06
    )


def test_a_few_noisy_rows_lower_the_degrees_of_freedom_of_a_large_sample(rng):
    x, y_sd = rng.uniform(size=20_000), np.where(np.arange(20_000) < 4, 1000.0, 1)
    table = fit(
        0, EXACT, x, rng.normal(0, y_sd), {"y_sd": y_sd}, scatter=0, weighting="uniform"
    ).summary()
    assert table.term_degrees_of_freedom[0] == pytest.approx(3, abs=0.2)


@simulation
@pytest.mark.parametrize("n", [8, 12])
def test_coverage_on_a_handful_of_rows(n, rng):
    x, error = np.linspace(1, 10, n), NormalError(sd=0.05)
    models = [fit(1, error, rng.normal(x, 0.05), rng.normal(x, 0.05)) for _ in range(300)]
    assert_rate([covers(model, 1) for model in models], 0.92, 0.99)


@simulation
@pytest.mark.parametrize("marked", [1, 3])
def test_a_rare_dummy_is_seldom_significant(marked, rng):
    z, error = np.arange(200) < marked, NormalError(sd=0.5)
    models = [
        fit(1, error, np.c_[rng.normal(x, 0.5), z], rng.normal(x))
        for x in rng.normal(size=(200, 200))
    ]
    assert_rate([not covers(model, 0) for model in models], 0.02, 0.08)


@simulation
@pytest.mark.parametrize("kind", ["lognormal", "one far row"])
def test_coverage_at_high_leverage(kind, rng):
    samples, curve = rng.lognormal(size=(200, 500)), Polynomial([1, 1, 0.5])
    if kind == "one far row":
        samples = np.c_[rng.normal(size=(200, 99)), np.full(200, 7.5)]
    models = [
        fit(2, NormalError(sd=0.5), rng.normal(x, 0.5), rng.normal(curve(x))) for x in samples
    ]
    assert_rate([covers(model, 0.5) for model in models], 0.89, 0.99)


@simulation
def test_fourier_intervals_on_a_few_noisy_rows(rng):
    hits = []
    for x in rng.uniform(-3, 4, (250, 20)):
        w, y = rng.normal(x), rng.normal(1 + x + 0.5 * x**2)
        model = fit(2, NormalError(sd=1), w, y, method="fourier")
        hits.append([covers(model, value, k) for k, value in enumerate([1, 1, 0.5])])
    for of_term in np.transpose(hits):
        assert_rate(of_term, 0.9, 0.99)


@pytest.mark.parametrize(("sd", "is_yorks"), [(0.1, True), (0.8, False)])
def test_demings_line_has_fullers_variance_where_yorks_is_too_small(sd, is_yorks, rng):
    x = spaced(rng, 20_000)
    model = fit(
        1, None, *rng.normal(x, sd, (2, 20_000)), {"x_sd": sd, "y_sd": sd}, method="odr", scatter=0
    )
    left = sd**2 / 2  # of each adjusted x
    york, fuller = 2 * sd**2 / (1 + left), 2 * sd**2 * (1 + left)
    assert 20_000 * model.covariance_[1, 1] == pytest.approx(york if is_yorks else fuller, rel=0.1)
    assert model.covariance_[0, 0] * 20_000 == pytest.approx(2 * sd**2, rel=0.1)
