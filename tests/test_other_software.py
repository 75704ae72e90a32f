"""Agreement with other software, run live on seeded data."""

from dataclasses import replace

import numpy as np
import pytest
from answers import coefficients
from numpy.testing import assert_allclose
from ordinary import make_case

from sklearn_eiv import EIVPolynomialRegressor, NormalError, PoissonError, ProportionalError


def design_of(case):
    return np.column_stack([np.vander(case.data.w, case.degree + 1, increasing=True), case.data.z])


@pytest.mark.parametrize("words", ["normal", "normal bars", "correlated bars"])
def test_line_is_bces_y_on_x(words, rng):
    bces = pytest.importorskip("bces.bces")
    case = make_case(words, 1, rng)
    if "xy_corr" in case.bars:
        # bces leaves each row's covariance out of its variances, which is exact only where all
        # rows have the same.
        bars = case.bars | {"xy_corr": -0.07 / (case.bars["x_sd"] * case.bars["y_sd"])}
        case = replace(case, bars=bars, data=replace(case.data, xy_covariance=-0.07))
    data, model, ones = case.data, case.fit(cov_type="sandwich"), np.ones(case.data.n)
    x_sd, y_sd = np.sqrt(data.law.variance) * ones, data.y_sd * ones
    slope, intercept, slope_sd, intercept_sd, covariance = (
        values[0] for values in bces.bces(data.w, x_sd, data.y, y_sd, data.xy_covariance * ones)
    )
    assert_allclose(coefficients(model), [intercept, slope], rtol=1e-9)
    expected = [[intercept_sd**2, covariance], [covariance, slope_sd**2]]
    assert_allclose(model.covariance_, expected, rtol=1e-9)


@pytest.mark.parametrize("words", ["normal", "normal covariates"])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_no_error_is_least_squares_with_hc0(degree, words, rng):
    linear_model = pytest.importorskip("statsmodels.regression.linear_model")
    case = make_case(words, degree, rng, sd=0)
    model, design = case.fit(cov_type="sandwich"), design_of(case)
    expected = linear_model.OLS(case.y, design).fit(cov_type="HC0")
    assert_allclose(coefficients(model), expected.params, rtol=1e-9)
    assert_allclose(model.covariance_, expected.cov_params(), rtol=1e-8)
    assert model.score(case.X, case.y) == pytest.approx(expected.rsquared, rel=1e-9)
    assert model.residual_variance_ == pytest.approx(expected.ssr / len(design), rel=1e-9)


def test_summary_shows_least_squares(rng):
    linear_model = pytest.importorskip("statsmodels.regression.linear_model")
    case = make_case("normal covariates", 2, rng)
    expected = linear_model.OLS(case.y, design_of(case)).fit().params
    assert_allclose(case.fit().summary().least_squares, expected, rtol=1e-9)


def test_counts_are_repeated_rows(rng):
    linear_model = pytest.importorskip("statsmodels.regression.linear_model")
    case = make_case("normal", 2, rng, sd=0)
    counts = rng.integers(1, 4, case.data.n)
    model = EIVPolynomialRegressor(2, NormalError(sd=0), cov_type="sandwich")
    model.fit(case.X, case.y, sample_weight=counts)
    repeated = linear_model.OLS(case.y.repeat(counts), design_of(case).repeat(counts, axis=0))
    expected = repeated.fit(cov_type="HC0")
    assert_allclose(coefficients(model), expected.params, rtol=1e-9)
    assert_allclose(model.covariance_, expected.cov_params(), rtol=1e-8)


def test_bars_in_y_alone_give_weighted_least_squares(rng):
    linear_model = pytest.importorskip("statsmodels.regression.linear_model")
    case = make_case("weighted bars", 2, rng, sd=0)
    model = case.fit(cov_type="sandwich")
    expected = linear_model.WLS(case.y, design_of(case), case.data.weights).fit(cov_type="HC0")
    assert_allclose(coefficients(model), expected.params, rtol=1e-9)
    assert_allclose(model.covariance_, expected.cov_params(), rtol=1e-8)


def test_line_is_orthogonal_regression_at_the_fitted_ratio_of_variances(rng):
    odrpack = pytest.importorskip("odrpack")
    case = make_case("normal", 1, rng, sd=1)
    model = case.fit()
    expected = odrpack.odr_fit(
        lambda x, beta: beta[0] + beta[1] * x,
        case.data.w,
        case.y,
        np.ones(2),
        weight_x=1.0,
        weight_y=1 / model.residual_variance_,
        sstol=1e-14,
        partol=1e-14,
    )
    assert_allclose(coefficients(model), expected.beta, rtol=1e-5)


def precise_points(rng, degree, n=25):
    """Return readings, a curve's values at the true x, and bars small enough for "odr"."""
    x, x_sd, y_sd = np.linspace(0.5, 3, n), rng.uniform(0.01, 0.04, n), rng.uniform(0.05, 0.2, n)
    curve = np.polynomial.polynomial.polyval(x, [0, 2, -1, 0.5, -0.1][: degree + 1])
    return x, curve + rng.normal(0, y_sd), x_sd, y_sd


@pytest.mark.parametrize(
    "variant", ["plain", "covariate", "no intercept", "two noisy", "exact rows", "scatter"]
)
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_least_distance_is_odrpack(degree, variant, rng):
    odrpack = pytest.importorskip("odrpack")
    x, y, x_sd, y_sd = precise_points(rng, degree)
    columns, sds, options = [x], [x_sd], {"scatter": 0.1 * (variant == "scatter")}
    if variant == "exact rows":
        x_sd[::3] = 0
    if variant in ("covariate", "two noisy"):
        columns.append(rng.normal(size=len(x)))
        sds.append(rng.uniform(0.02, 0.1, len(x)) * (variant == "two noisy"))
        y = y + 0.7 * columns[1]
    if variant == "two noisy":
        options["noisy_covariates"] = [1]
    first, sds = int(variant == "no intercept"), np.array(sds)
    X = rng.normal(columns, sds)
    model = EIVPolynomialRegressor(degree, method="odr", fit_intercept=not first, **options)
    model.fit(X.T, y, x_sd=sds.T if variant == "two noisy" else x_sd, y_sd=y_sd)

    def terms(X):
        return np.vstack([X[0] ** np.arange(first, degree + 1)[:, None], X[1:]])

    expected = odrpack.odr_fit(
        lambda X, beta: beta @ terms(np.atleast_2d(X)),
        X.squeeze(),
        y,
        np.linalg.lstsq(terms(X).T, y)[0],
        weight_x=np.where(sds, sds, 1).squeeze() ** -2,
        weight_y=1 / (y_sd**2 + options["scatter"] ** 2),
        fix_x=(sds == 0).squeeze(),
        diff_scheme="central",
        sstol=1e-15,
        partol=1e-15,
    )
    errors = np.sqrt(np.diag(expected.cov_beta))
    assert_allclose((coefficients(model)[first:] - expected.beta) / errors, 0, atol=1e-4)
    assert_allclose(model.covariance_[first:, first:], expected.cov_beta, rtol=1e-4)
    assert model.chi_square_ == pytest.approx(expected.sum_square, rel=1e-8)
    assert model.reduced_chi_square_ == pytest.approx(expected.res_var, rel=1e-8)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("design", ["", "clusters", "survey_weight", "clusters survey_weight"])
def test_no_error_is_least_squares_with_the_design(design, fit_intercept, rng):
    linear_model = pytest.importorskip("statsmodels.regression.linear_model")
    n, first = 400, int(not fit_intercept)
    (x, z), labels = rng.normal(2, 1, (2, n)), rng.integers(30, size=n)
    y = x + 0.3 * x**2 * z + rng.normal(size=30)[labels] + rng.normal(size=n)
    given = {"clusters": labels, "survey_weight": rng.uniform(100, 900, n)}
    given = {name: given[name] for name in design.split()}
    model = EIVPolynomialRegressor(
        2, NormalError(sd=0), interactions=[1], fit_intercept=fit_intercept, cov_type="sandwich"
    ).fit(np.c_[x, z], y, **given)

    terms = np.c_[np.ones(n), x, x**2, z, x * z, x**2 * z][:, first:]
    regression = linear_model.WLS(y, terms, given.get("survey_weight", 1.0))
    expected, factor = regression.fit(cov_type="HC0"), 1
    if "clusters" in given:
        keywords = {"groups": labels, "use_correction": False}
        expected, factor = regression.fit(cov_type="cluster", cov_kwds=keywords), 30 / 29
    assert_allclose(coefficients(model)[first:], expected.params, rtol=1e-8)
    assert_allclose(model.covariance_[first:, first:], factor * expected.cov_params(), rtol=1e-7)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_relative_bars_give_odrpacks_sd_beta_and_adjusted_points(degree, rng):
    odrpack = pytest.importorskip("odrpack")
    x, y, x_sd, y_sd = precise_points(rng, degree)
    X, bars = rng.normal(x, x_sd)[:, None], {"x_sd": 7 * x_sd, "y_sd": 7 * y_sd}
    model = EIVPolynomialRegressor(degree, method="odr", absolute_bars=False).fit(X, y, **bars)
    expected = odrpack.odr_fit(
        np.polynomial.polynomial.polyval,
        X[:, 0],
        y,
        np.polyfit(x, y, degree)[::-1],
        weight_x=bars["x_sd"] ** -2,
        weight_y=bars["y_sd"] ** -2,
        diff_scheme="central",
        sstol=1e-15,
        partol=1e-15,
    )
    assert_allclose(model.summary().std_error, expected.sd_beta, rtol=1e-4)
    assert model.bar_scale_**2 == pytest.approx(expected.res_var, rel=1e-8)
    shifts = model.true_values(X, y, **bars).estimate - X[:, 0]
    assert_allclose(shifts / x_sd, expected.delta / x_sd, atol=1e-4)


@pytest.mark.parametrize("has_bars", [True, False])
@pytest.mark.parametrize("degree", [1, 2])
def test_relative_bars_in_y_alone_give_classical_least_squares(degree, has_bars, rng):
    linear_model = pytest.importorskip("statsmodels.regression.linear_model")
    x, y, _, y_sd = precise_points(rng, degree)
    model = EIVPolynomialRegressor(degree, NormalError(sd=0), method="odr", absolute_bars=False)
    table = model.fit(x[:, None], y, y_sd=y_sd if has_bars else None).summary()
    terms = np.vander(x, degree + 1, increasing=True)
    expected = linear_model.WLS(y, terms, y_sd**-2 if has_bars else 1.0).fit()
    assert_allclose(np.c_[table.lower, table.upper], expected.conf_int(), rtol=1e-8)
    assert_allclose(model.covariance_, expected.cov_params(), rtol=1e-8)
    assert model.bar_scale_**2 == pytest.approx(expected.scale)
    if not has_bars:
        band = expected.get_prediction().conf_int(obs=True)
        assert_allclose(model.predict_interval(x[:, None], kind="prediction"), band)


@pytest.mark.filterwarnings("ignore:The Identity link")
@pytest.mark.parametrize("family", ["Poisson", "Gamma"])
def test_y_error_with_exact_x_gives_a_generalised_linear_model(family, rng):
    glm = pytest.importorskip("statsmodels.genmod.generalized_linear_model")
    x, is_count = np.linspace(0, 10, 30), family == "Poisson"
    y = rng.poisson(8 + 5 * x)
    law = getattr(glm.families, family)(glm.families.links.Identity())
    expected = glm.GLM(y, np.vander(x, 2, increasing=True), law).fit(tol=1e-13)
    error = PoissonError() if is_count else ProportionalError(cv=0.2)
    model = EIVPolynomialRegressor(1, NormalError(sd=0), y_error=error, scatter=0)
    model.set_params(weighting="inverse-variance").fit(x[:, None], y)
    assert_allclose(coefficients(model), expected.params, rtol=1e-6)
    model.set_params(method="odr", absolute_bars=is_count).fit(x[:, None], y)
    assert_allclose(model.covariance_, expected.cov_params(), rtol=1e-5)
