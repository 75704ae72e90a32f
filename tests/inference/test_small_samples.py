"""Few rows, few clusters and high leverage: the covariance, the stabiliser and the scatter."""

import numpy as np
import pytest
from answers import coefficients
from numpy.polynomial.polynomial import polyfit, polyval
from numpy.testing import assert_allclose
from ordinary import assert_rate, jackknife, make_study, sd_ratios
from scipy import linalg, stats
from sklearn_eiv._inference.small_sample import _BORROWED_DEGREES, _KNOWN_MULTIPLE

from sklearn_eiv import EIVPolynomialRegressor, EIVWarning, NormalError
from sklearn_eiv._estimation.moments.stabiliser import _ALWAYS_SAFE, exceeds_unexplained_spread
from sklearn_eiv._estimators.regressor import fit_regressor
from sklearn_eiv._inference.leverage import _ENOUGH_CLUSTERS, _ENOUGH_ROWS
from sklearn_eiv._intake.reading.arguments import Data, RowArguments

EXACT = NormalError(sd=0)
# Among hundreds of samples a few earn a warning, and those count like the rest.
simulation = pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")


def fit(degree, error, X, y, rows=None, **options):
    model = EIVPolynomialRegressor(degree, error, **options)
    return model.fit(np.reshape(X, (len(y), -1)), y, **rows or {})


def covers(model, value, term=-1):
    summary = model.summary()
    return summary.lower[term] <= value <= summary.upper[term]


def larger_in_every_direction(a, b):
    values, vectors = linalg.eigh(a, b)
    return b @ vectors * np.maximum(values, 1) @ vectors.T @ b


def test_moderated_variances_of_least_squares(rng):
    """Each row's r² / (1 - h) is averaged with the pooled s², in the ratio 1 - h to νh."""
    x = rng.lognormal(size=12)
    z, y = np.arange(12) == 3, rng.normal(x, x)
    terms = np.c_[x**0, x, z]
    gain = np.linalg.pinv(terms)
    h, r = np.diag(terms @ gain), y - terms @ gain @ y
    pooled = r @ r / 9
    variances = (r**2 + _BORROWED_DEGREES * h * pooled) / (1 - h + _BORROWED_DEGREES * h)
    assert_allclose(fit(1, EXACT, np.c_[x, z], y).covariance_, gain * variances @ gain.T, rtol=1e-8)


@pytest.mark.parametrize("words", ["correlated", "noisy correlated interaction survey"])
def test_moderated_variances_with_a_stated_scatter(words, rng):
    study, X, options, rows = make_study(words, 2, rng, n=40, sd=0.1)
    model = fit(2, None, X, study.y, rows, scatter=0.9, **options)
    (beta, parts), terms = study.moment_fit(), study.stand_ins().real[:, :-1]
    m = np.tensordot(study.weights, study.products(), 1)[:-1, :-1]
    gain = np.linalg.solve(m, terms.T * study.weights)
    slope = beta[1] + 2 * beta[2] * study.w
    if study.n_interactions:
        slope += study.z[:, 0] * (beta[-2] + 2 * beta[-1] * study.w)
    theta = np.c_[-slope, -beta[5 : 5 + study.v.shape[1]] * np.ones((40, 1)), np.ones(40)]
    v = np.einsum("ia,iab,ib->i", theta, study.errors, theta) + 0.9**2
    h, maker = np.diag(terms @ gain), np.eye(40) - terms @ gain
    expected = maker**2 @ v
    own = v * (1 - h) ** 2 / expected
    trust = own / (own + _BORROWED_DEGREES * h)
    moderated = parts.T * (trust * v / expected) @ parts + gain * ((1 - trust) * v) @ gain.T
    covariance = larger_in_every_direction(moderated, gain * v @ gain.T)
    assert_allclose(sd_ratios(model.covariance_, covariance), 1, rtol=1e-7)


@pytest.mark.parametrize("n", [3, 8])
def test_residuals_inside_the_bars_leave_the_covariance_that_the_bars_imply(n, rng):
    x, x_sd, y_sd = np.linspace(1, 10, n), *rng.uniform(0.02, 0.1, (2, n))
    model = fit(1, None, x, rng.normal(2 * x, 1e-3), {"x_sd": x_sd, "y_sd": y_sd})
    gain = np.linalg.pinv(np.c_[x**0, x])
    assert_allclose(sd_ratios(model.covariance_, gain * (y_sd**2 + 4 * x_sd**2) @ gain.T), 1, 2e-3)
    assert model.summary().degrees_of_freedom == pytest.approx(_KNOWN_MULTIPLE * (n - 2))


@simulation
def test_two_rows_with_bars_have_a_standard_error():
    model = fit(1, None, [1.0, 3], [2.0, 8], {"x_sd": 0.01, "y_sd": 0.04})
    assert model.summary().std_error[1] == pytest.approx(0.05 * np.sqrt(2) / 2, rel=1e-3)


@simulation
@pytest.mark.parametrize("excess", ["a common factor", "a constant scatter"])
def test_an_excess_over_the_bars_is_given_to_the_right_rows(excess, rng):
    """A dummy marks the most precise row, so its variance is borrowed from the others."""
    x, bars = np.linspace(1, 10, 40), np.geomspace(0.01, 1, 40)
    sd = np.hypot(bars, 0.5)
    if excess == "a common factor":  # Bars this alike are no evidence for a constant.
        bars[1:] = rng.uniform(0.9, 1, 39)
        sd = 3 * bars
    X = np.c_[x, x == 1]
    gain = np.linalg.pinv(np.c_[x**0, X])
    found = [fit(1, EXACT, X, rng.normal(x, sd), {"y_sd": bars}).covariance_ for _ in range(60)]
    assert_allclose(sd_ratios(np.mean(found, axis=0), gain * sd**2 @ gain.T), 1, atol=0.15)


@pytest.mark.parametrize(
    ("words", "method"), [("", "moments"), ("noisy survey", "moments"), ("survey", "odr")]
)
def test_jackknife_by_cluster(words, method, rng):
    study, X, options, rows = make_study(words, 1, rng, n=240, sd=0.15)
    rows["clusters"] = rng.integers(12, size=study.n)
    y = study.y + rng.normal(size=12)[rows["clusters"]]
    if method == "odr":  # The linearisation holds the weights fixed, so the refits must too.
        options["scatter"] = np.sqrt(2)

    def refit(kept):
        some = {name: values[kept] for name, values in rows.items()}
        return fit(1, None, X[kept], y[kept], some, method=method, **options)

    estimates = [coefficients(refit(rows["clusters"] != k)) for k in range(12)]
    model = refit(slice(None))
    assert_allclose(sd_ratios(model.covariance_, jackknife(estimates)), 1, atol=0.02)
    assert model.summary().degrees_of_freedom == 11


@simulation
def test_auto_takes_the_small_sample_form_only_where_it_is_needed(rng):
    def is_small(X, **rows):
        y = rng.normal(size=len(X))
        auto = fit(1, NormalError(sd=0.01), X, y, rows)
        named = fit(1, NormalError(sd=0.01), X, y, rows, cov_type=auto.summary().cov_type)
        assert_allclose(auto.covariance_, named.covariance_)
        return {"sandwich": False, "small-sample": True}[auto.summary().cov_type]

    x, row = rng.uniform(-1, 1, 600), np.arange(600)
    assert not is_small(x[: 2 * _ENOUGH_ROWS])
    assert is_small(x[: 2 * _ENOUGH_ROWS - 1])
    assert is_small(np.r_[x, 12])
    assert not is_small(np.r_[x, 4])
    assert is_small(np.c_[x, row < 8])
    assert not is_small(np.c_[x, row < 40])
    assert not is_small(x, clusters=row % (_ENOUGH_CLUSTERS + 1))
    assert is_small(x, clusters=row % _ENOUGH_CLUSTERS)
    assert is_small(x, clusters=np.minimum(row, 400))
    many = rng.uniform(-1, 1, 10_000)
    assert not is_small(many)
    assert is_small(np.r_[many, 50])


@simulation
@pytest.mark.parametrize("n", [5, 12])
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
    samples = rng.lognormal(size=(200, 500))
    if kind == "one far row":
        samples = np.c_[rng.normal(size=(200, 99)), np.full(200, 7.5)]
    models = [
        fit(2, NormalError(sd=0.5), rng.normal(x, 0.5), rng.normal(1 + x + 0.5 * x**2))
        for x in samples
    ]
    assert_rate([covers(model, 0.5) for model in models], 0.89, 0.99)


@pytest.mark.parametrize("n", [4, 5, 8, 12])
def test_the_stabiliser_leaves_precise_rows_alone(n, rng):
    for _ in range(10):
        x = np.linspace(1, 10, n)
        w, y = rng.normal(x, 0.05), rng.normal(x, 0.005)
        model = fit(1, NormalError(sd=0.05), w, y)
        assert model.correction_ == 1
        assert model.coef_[0] == pytest.approx(np.cov(w, y, ddof=0)[0, 1] / (w.var() - 0.05**2))


@simulation
@pytest.mark.parametrize("n", [5, 9, 30])
def test_share_of_the_correction_for_a_line(n, rng):
    """W may hold 1 / ρ as much error as it has variance: in all, and about its regression on Y."""
    x = np.linspace(-1, 1, n)
    w, y = rng.normal(x, 0.1), rng.normal(x, 0.3)
    unexplained = w.var() * (1 - np.corrcoef(w, y)[0, 1] ** 2)
    for variance in (0.15 * w.var(), 0.5 * w.var()):
        share = max(unexplained * (n - 5) / (n + 1), _ALWAYS_SAFE * w.var()) / variance
        model = fit(1, NormalError(var=variance), w, y)
        assert model.correction_ == pytest.approx(min(share, 1))
        slope = np.cov(w, y, ddof=0)[0, 1] / (w.var() - model.correction_ * variance)
        assert model.coef_[0] == pytest.approx(slope)


def test_an_overstated_error_cannot_inflate_the_scatter(rng):
    x = np.linspace(1, 10, 12)
    for _ in range(10):
        w, y = rng.normal(x, 0.02), rng.normal(1 + x + 0.03 * x**2, 0.005)
        raw = np.mean((y - polyval(w, polyfit(w, y, 2))) ** 2)
        assert fit(2, NormalError(sd=0.05), w, y).residual_variance_ <= raw


def test_stated_bars_in_y_give_weighted_least_squares(rng):
    x, y_sd = np.arange(6.0), np.array([1e-6, 0.3] * 3)
    y, options = rng.normal(x, y_sd), {"weighting": "inverse-variance", "scatter": 0}
    model = fit(1, None, x, y, {"x_sd": 0, "y_sd": y_sd}, **options)
    assert_allclose(coefficients(model), polyfit(x, y, 1, w=1 / y_sd), atol=1e-9)


@pytest.mark.parametrize("method", ["moments", "odr"])
@pytest.mark.parametrize("y_sd", [0, 0.6])
def test_scatter_interval_of_normal_residuals_is_the_chi_square_one(y_sd, method, rng):
    x = rng.uniform(size=400)
    terms = np.c_[x**0, x]
    r = rng.permutation(stats.norm.ppf((np.arange(400) + 0.5) / 400))
    r -= terms @ np.linalg.lstsq(terms, r)[0]
    model = fit(1, EXACT, x, 3 * x + r, {"y_sd": y_sd}, method=method)
    expected = r @ r / stats.chi2.ppf([0.95, 0.05], 398) - y_sd**2
    found = np.square(model.scatter_interval(confidence_level=0.9))
    centre = r @ r / 398 - y_sd**2
    assert_allclose(found - centre, expected - centre, rtol=0.03)


@simulation
@pytest.mark.parametrize(("n", "scatter"), [(10, 0.5), (150, 0.5), (150, 0.0)])
def test_coverage_of_the_scatter(n, scatter, rng):
    x, ends = np.linspace(-3, 3, n), []
    for _ in range(200):
        w, y = rng.normal(x, 0.2), rng.normal(1.5 * x, np.hypot(scatter, 0.3))
        ends.append(fit(1, NormalError(sd=0.2), w, y, {"y_sd": 0.3}).scatter_interval())
    assert_rate([low <= scatter <= high for low, high in ends], 0.92, 0.99)


def test_standard_error_of_the_scatter_counts_an_uncertain_error(rng):
    """Here the stated size is all that matters, and the rows add next to nothing."""
    x = rng.normal(size=50_000)
    w, y = rng.normal(x, 0.5), rng.normal(2 * x)
    known, unsure = (fit(1, NormalError(var=0.25, se=se), w, y) for se in (None, 0.01))
    moved = [fit(1, NormalError(var=var), w, y).residual_variance_ for var in (0.24, 0.26)]
    widths = [np.ptp(np.square(one.scatter_interval())) / 3.92 for one in (known, unsure)]
    assert widths[1] == pytest.approx(np.hypot(widths[0], np.ptp(moved) / 2), rel=0.02)


def test_scatter_allows_for_many_covariates(rng):
    x, z = rng.normal(size=(30, 150)), np.repeat(np.eye(50)[:, 1:], 3, axis=0)
    models = [fit(1, NormalError(sd=0.3), np.c_[rng.normal(x, 0.3), z], rng.normal(x)) for x in x]
    assert np.mean([model.residual_variance_ for model in models]) == pytest.approx(1, abs=0.1)


@simulation
def test_the_bound_on_the_error_is_a_chi_square_test(rng):
    """W's residuals about Y and the covariates must fall short by as much as one sample in 200."""

    def exceeds(sd):
        x, z = rng.normal(size=160), rng.normal(size=(160, 6))
        data = Data(np.c_[rng.normal(x, 0.2), z], rng.normal(x, 0.001), RowArguments())
        _, found, _ = fit_regressor(EIVPolynomialRegressor(1, NormalError(sd=sd)), data)
        residuals = np.linalg.lstsq(np.c_[x**0, z, data.y], data.X[:, 0])[1][0]
        return exceeds_unexplained_spread(found.moments.equations), residuals / sd**2

    for sd in np.linspace(0.2, 0.27, 60):
        found, chi_square = exceeds(sd)
        tail = stats.chi2.cdf(chi_square, 152)
        assert found == (tail < 0.005) or 0.003 < tail < 0.007


@pytest.mark.parametrize(("n", "row"), [(12, 6), (16, 8), (200, 199)])
def test_an_outlying_y_is_named(n, row, rng):
    x = np.linspace(1, 10, n)
    y = rng.normal(x, 0.05)
    y[row] = 999
    with pytest.warns(EIVWarning, match=f"outlying value, 999 at row {row}"):
        fit(1, NormalError(sd=0.05), rng.normal(x, 0.05), y)


def test_shared_readings_have_their_first_order_bias_removed(rng):
    x, cluster = np.linspace(-3, 4, 100), np.arange(100).repeat(20)
    w, y = rng.normal(x, 0.8)[cluster], rng.normal(x[cluster], 2)
    model = EIVPolynomialRegressor(1, NormalError(sd=0.8)).fit(w[:, None], y, clusters=cluster)
    assert model.correction_ == pytest.approx(1 - 4 / 100)
    slope = np.cov(w, y, bias=True)[0, 1] / (w.var() - model.correction_ * 0.64)
    assert model.coef_[0] == pytest.approx(slope)
    assert model.summary().degrees_of_freedom <= 99


def test_an_error_that_is_too_large_only_within_its_se_is_no_conflict(rng):
    x = rng.uniform(-3, 4, 50_000)
    X, y = rng.normal(x, 0.7)[:, None], rng.normal(3 * x)
    with pytest.warns(EIVWarning, match="too large"):
        EIVPolynomialRegressor(1, NormalError(sd=0.85)).fit(X, y)
    with pytest.warns(EIVWarning, match="too large"):
        EIVPolynomialRegressor(1, NormalError(sd=1.2, se=0.085)).fit(X, y)
    table = EIVPolynomialRegressor(1, NormalError(sd=0.85, se=0.085)).fit(X, y).summary()
    assert table.lower[1] < 3 < table.upper[1]


def test_bars_that_are_all_too_small_are_scaled_up_for_a_row_with_no_residual(rng):
    x, bars = np.linspace(1, 10, 40), np.geomspace(0.01, 1, 40)
    model, X = EIVPolynomialRegressor(1, NormalError(sd=0)), np.c_[x, x == 1]
    errors = [
        model.fit(X, rng.normal(x, 3 * bars), y_sd=bars).evaluate(X[:1]).std_error[0]
        for _ in range(60)
    ]
    assert np.median(errors) == pytest.approx(3 * bars[0], rel=0.15)


@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
def test_fourier_intervals_on_a_few_noisy_rows(rng):
    hits = []
    for _ in range(250):
        x = rng.uniform(-3, 4, 20)
        w, y = rng.normal(x), rng.normal(1 + x + 0.5 * x**2)
        model = EIVPolynomialRegressor(2, NormalError(sd=1), method="fourier").fit(w[:, None], y)
        hits.append([covers(model, value, k) for k, value in enumerate([1, 1, 0.5])])
    for of_term in np.transpose(hits):
        assert_rate(of_term, 0.9, 0.99)


def test_fourier_warns_where_its_intervals_are_too_short(rng):
    x = rng.uniform(-3, 4, 40)
    y = rng.normal(1 + x + 0.3 * x**2 - 0.15 * x**3)
    model = EIVPolynomialRegressor(3, NormalError(sd=0.05), method="fourier")
    model.fit(rng.normal(x, 0.05)[:, None], y)
    with pytest.warns(EIVWarning, match="too short. Use method='moments'"):
        model.set_params(error=NormalError(sd=1)).fit(rng.normal(x)[:, None], y)
