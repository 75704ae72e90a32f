"""The stabiliser and the scatter, in few rows or clusters."""

import numpy as np
import pytest
from answers import coefficients, fit
from chance import assert_mean, assert_near, assert_rate, spaced
from inside import fit_of, sample_of
from numpy.polynomial.polynomial import polyfit, polyval
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_eiv import EIVPolynomialRegressor, EIVWarning, NormalError
from sklearn_eiv._estimation.moments import _ALWAYS_SAFE, exceeds_unexplained_spread
from sklearn_eiv._estimation.odr import _variance_of_mean_summand
from sklearn_eiv._inference.intervals import Scatter

EXACT = NormalError(sd=0)
# Among hundreds of samples a few earn a warning, and those count like the rest.
simulation = pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")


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


@simulation
def test_the_stabiliser_counts_kishs_number_of_rows(rng):
    x, weights = np.linspace(-1, 1, 40), spaced(rng, 40, stats.lognorm(1))
    w, y = rng.normal(x, 0.1), rng.normal(x, 2)
    n, ((ww, wy), (_, yy)) = (
        weights.sum() ** 2 / np.sum(weights**2),
        np.cov(w, y, ddof=0, aweights=weights),
    )
    model = fit(1, NormalError(var=0.9 * ww), w, y, {"survey_weight": weights})
    assert model.correction_ == pytest.approx((ww - wy**2 / yy) / (0.9 * ww) * (n - 5) / (n + 1))


@simulation
def test_the_correction_falls_smoothly_as_the_error_becomes_too_large(rng):
    x = rng.uniform(-3, 4, 2000)
    w, y = rng.normal(x, 0.5), rng.normal(x + 0.5 * x**2)
    found = [fit(2, NormalError(sd=sd), w, y).correction_ for sd in np.linspace(0.5, 1.2, 141)]
    assert found[-1] < 0.2
    assert np.abs(np.diff(np.log(found))).max() < 0.05


def test_few_clusters_widen_the_interval_of_the_scatter():
    scatter = Scatter(1.0, 0.01, 1.0)
    widths = [np.ptp(scatter.interval(0.95, degrees)) for degrees in (4, np.inf)]
    assert_allclose(widths, 0.02 * stats.t.isf(0.025, [4, np.inf]), rtol=2e-3)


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


@pytest.mark.parametrize("method", ["moments", "odr"])
def test_scatter_interval_of_heavy_tailed_residuals_follows_their_squares(method, rng):
    x = rng.uniform(size=20_000)
    y = x + rng.laplace(size=len(x))
    squares = (y - polyval(x, polyfit(x, y, 1))) ** 2
    ends = np.square(fit(1, EXACT, x, y, method=method).scatter_interval())
    assert np.ptp(ends) / 3.92 == pytest.approx(stats.sem(squares), rel=0.02)


@pytest.mark.parametrize("method", ["moments", "fourier", "odr"])
@pytest.mark.parametrize(
    "design", [("clusters",), ("survey_weight",), ("clusters", "survey_weight")]
)
def test_scatter_interval_under_a_design_is_that_of_a_ratio(design, method, rng):
    """Large clusters and heavy rows raise the sum of squares, but also what it is divided by."""
    x, sizes = rng.uniform(size=20_000), np.arange(1, 401)
    drawn = {
        "clusters": rng.choice(400, len(x), p=sizes / sizes.sum()),
        "survey_weight": rng.exponential(size=len(x)),
    }
    y = x + rng.normal(size=len(x)) + rng.normal(size=400)[drawn["clusters"]]
    rows = {name: drawn[name] for name in design}
    weights = rows.get("survey_weight", np.ones(len(x)))
    squares = (y - polyval(x, polyfit(x, y, 1, w=weights**0.5))) ** 2
    parts = weights * (squares - np.average(squares, weights=weights)) / weights.sum()
    expected = np.linalg.norm(np.bincount(rows.get("clusters", np.arange(len(x))), parts))
    ends = np.square(fit(1, EXACT, x, y, rows, method=method).scatter_interval())
    assert np.ptp(ends) / 3.92 == pytest.approx(expected, rel=0.03)


@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
@pytest.mark.parametrize("method", ["moments", "fourier"])
def test_a_few_wide_bars_do_not_drown_the_scatter(method, rng):
    x, y_sd = np.linspace(0, 10, 60), np.resize([0.1] * 9 + [5], 60)
    samples = rng.normal(x, np.hypot(y_sd, 0.2), (30, 60))
    ends = [fit(1, EXACT, x, y, {"y_sd": y_sd}, method=method).scatter_interval() for y in samples]
    assert_rate([low < 0.2 < high for low, high in ends], 0.93, 1)
    assert np.median(ends, axis=0)[1] < 0.35  # With equal weights it is over 1.


@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
def test_nor_do_those_of_a_covariate(rng):
    x, z, sd = np.linspace(0, 10, 60), 5 * spaced(rng, 60), np.resize([0.05] * 19 + [3], 60)
    samples = ((np.c_[x, rng.normal(z, sd)], rng.normal(x + z, 0.2)) for _ in range(30))
    models = (fit(1, EXACT, X, y, {"x_sd": sd}, noisy_covariates=[1]) for X, y in samples)
    ends = [model.scatter_interval() for model in models]
    assert_rate([low < 0.2 < high for low, high in ends], 0.93, 1)
    assert np.median(ends, axis=0)[1] < 0.35


def test_known_differences_between_clusters_bars_are_no_noise_in_the_scatter(rng):
    x, clusters = rng.uniform(size=20_000), np.arange(20_000) // 50
    y_sd = rng.uniform(0.2, 2, 400)[clusters]
    y = rng.normal(x, np.hypot(1, y_sd))
    ends = np.square(fit(1, EXACT, x, y, {"y_sd": y_sd, "clusters": clusters}).scatter_interval())
    expected = np.sqrt(2 * np.mean((1 + y_sd**2) ** 2) / len(x))
    # With the differences it would be 1.8 times as large.
    assert_near(np.ptp(ends) / 3.92 / expected, 1, 0.07)


@pytest.mark.parametrize("method", ["moments", "odr"])
def test_standard_error_of_the_scatter_counts_an_uncertain_error(method, rng):
    """Here the stated size is all that matters, and the rows add next to nothing."""
    x = rng.normal(size=50_000)
    w, y = rng.normal(x, 0.5), rng.normal(2 * x)
    known, unsure = (
        fit(1, NormalError(var=0.25, se=se), w, y, method=method) for se in (None, 0.01)
    )
    moved = [
        fit(1, NormalError(var=var), w, y, method=method).residual_variance_ for var in (0.24, 0.26)
    ]
    widths = [np.ptp(np.square(one.scatter_interval())) / 3.92 for one in (known, unsure)]
    assert widths[1] == pytest.approx(np.hypot(widths[0], np.ptp(moved) / 2), rel=0.02)


def test_scatter_allows_for_many_covariates(rng):
    x, z = rng.normal(size=(30, 150)), np.repeat(np.eye(50)[:, 1:], 3, axis=0)
    models = [fit(1, NormalError(sd=0.3), np.c_[rng.normal(x, 0.3), z], rng.normal(x)) for x in x]
    assert_mean([model.residual_variance_ for model in models], 1)


@simulation
def test_the_bound_on_the_error_is_a_chi_square_test(rng):
    """W's residuals about Y and the covariates must fall short by as much as one sample in 200."""

    def exceeds(sd):
        x, z = rng.normal(size=160), rng.normal(size=(160, 6))
        X, y = np.c_[rng.normal(x, 0.2), z], rng.normal(x, 0.001)
        residuals = np.linalg.lstsq(np.c_[x**0, z, y], X[:, 0])[1][0]
        return exceeds_unexplained_spread(sample_of(X, y, 1, NormalError(sd=sd))), residuals / sd**2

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


@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
def test_least_distance_counts_that_the_same_rows_gave_the_error(rng):
    """A large error raises both a row's residual and the variance that a reliability implies."""
    x, error = spaced(rng, 300), NormalError(reliability=0.5)
    w, y = x + spaced(rng, 300, stats.laplace(0, 0.5**0.5)), rng.normal(x, 1)

    masks = ~np.eye(300, dtype=bool)
    left_out = [fit(1, error, w[kept], y[kept], method="odr").residual_variance_ for kept in masks]
    model = EIVPolynomialRegressor(1, error, method="odr")
    whole = fit_of(model, w[:, None], y)
    # The reported one is never under that of normal residuals, which would hide this.
    relative = _variance_of_mean_summand(whole.sample, whole.solution.minimum.state) ** 0.5
    found = relative * whole.estimate.scatter.mean_square * y.var()
    assert found == pytest.approx(np.sqrt(299 * np.var(left_out)), rel=0.1)
