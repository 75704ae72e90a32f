"""The likelihood against quadrature, finite differences and the classical fits that it holds."""

from functools import cache

import numpy as np
import pytest
import statsmodels.api as sm
from answers import coefficients, fit
from chance import assert_near, spaced
from inside import fit_of
from literal_likelihood import chances
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

from sklearn_eiv import EIVPolynomialRegressor, NormalError

EXACT, METHODS = NormalError(sd=0), ("likelihood", "robust")


def table(n=60, bend=0.0, outliers=0):
    """Return rows with all that the likelihood takes: a covariate, correlated bars and limits."""
    rng = np.random.default_rng(0)
    x, x_sd, y_sd, corr = rng.uniform([[0], [0.3], [0.5], [-0.3]], [[7], [1], [2], [0.8]], (4, n))
    z, (u, e, scatter) = rng.normal(x / 3), rng.standard_normal((3, n))
    y = 10 + 3 * x + bend * x**2 - z + 1.5 * scatter + y_sd * (corr * u + np.sqrt(1 - corr**2) * e)
    y[:outliers] += 40 * (-1) ** np.arange(outliers)
    low, high = np.where(np.arange(n) < outliers, [[-np.inf], [np.inf]], rng.normal([[12], [29]]))
    rows = {"x_sd": x_sd, "y_sd": y_sd, "xy_corr": corr}
    rows |= {"upper_limit": y < low, "lower_limit": y > high}
    return np.c_[x + x_sd * u, z], y.clip(low, high), rows


@cache
def case(method, degree):
    X, y, rows = table(bend=0.1 * (degree - 1), outliers=3 * (method == "robust"))
    model = fit(degree, None, X, y, rows, method=method)
    return model, X, y, rows, *chances(model, X, y, rows)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("degree", "tolerance"), [(1, 1e-6), (2, 4e-3)])
def test_the_log_likelihood_is_that_of_the_model(method, degree, tolerance):
    # Within a class, only a line leaves Y exactly normal.
    model, *_, joint = case(method, degree)
    assert_allclose(model.log_likelihood_, np.log(joint.sum(axis=(1, 2))).sum(), atol=tolerance)


def test_the_powers_in_a_class_have_the_moments_of_a_normal():
    X, y, rows = table(20)
    model = EIVPolynomialRegressor(4, method="likelihood")
    (density,) = fit_of(model, X, y, **rows).solution.maximum.densities()
    law = stats.norm(density.given.rows.w + density.given.shifts, np.sqrt(density.given.x_variance))
    assert_allclose(
        density.given.powers[1:], [law.moment(j) for j in range(1, 5)], rtol=1e-7, atol=1e-12
    )


def test_an_outliers_probability_is_bayess():
    model, X, y, rows, _, joint = case("robust", 1)
    found = model.outlier_probability(X, y, **rows)
    assert_allclose(found, joint[:, 1].sum(axis=1) / joint.sum(axis=(1, 2)), atol=1e-7)
    assert found[:3].min() > 0.5 > np.quantile(found[3:], 0.8)
    assert model.summary().n_outliers == np.sum(found > 0.5)


@pytest.mark.parametrize("method", METHODS)
def test_the_true_x_is_the_posterior_mean_with_its_interval(method):
    model, X, y, rows, x, joint = case(method, 1)
    weights = joint.sum(axis=1) / joint.sum(axis=(1, 2))[:, None]
    found = model.true_values(X, y, confidence_level=0.9, **rows)
    assert_allclose(found.estimate, weights @ x, atol=1e-6)
    # The fit's own uncertainty widens it a little.
    held = np.sum(weights * ((found.lower[:, None] < x) & (x < found.upper[:, None])), axis=1)
    assert held.min() > 0.885
    assert 0.898 < held.mean() < 0.92


def test_a_limit_is_imputed_by_the_mean_behind_it(rng):
    x = rng.uniform(0, 5, 80)
    y = rng.normal(x, 2)
    rows, seen = {"upper_limit": y < 1, "lower_limit": y > 5}, y.clip(1, 5)
    model = fit(1, EXACT, x, seen, rows, method="likelihood")
    sample = fit_of(model, x[:, None], seen, **rows).sample
    imputed, variance, _ = model._curve.estimate.imputed(sample)
    mean, sd = model.predict(x[:, None]), model.residual_variance_**0.5
    z, is_limit = (seen - mean) / sd, seen != y
    behind = stats.truncnorm(np.where(y > 5, z, -np.inf), np.where(y < 1, z, np.inf), mean, sd)
    assert_allclose(imputed.raw.y, np.where(is_limit, behind.mean(), y))
    assert_allclose(variance * sample.units.y_scale**2, is_limit * behind.var(), atol=1e-9)
    squares = (imputed.raw.y - mean) ** 2 + is_limit * behind.var()
    assert_allclose(model.score(x[:, None], seen, **rows), 1 - squares.mean() / seen.var())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("degree", [1, 3])
def test_the_gradient_and_the_information_are_the_derivatives(method, degree, rng):
    X, y, rows = table(40, outliers=2)
    model = EIVPolynomialRegressor(degree, method=method, interactions=[1])
    rows |= {"sample_weight": rng.integers(1, 4, len(y))}
    maximum = fit_of(model, X, y, **rows).solution.maximum
    objective, point = maximum.objective, maximum.point
    centre = objective.at(point.parameters + rng.normal(0, 0.05, len(point.parameters)))
    for k, step in enumerate(1e-5 * np.eye(len(centre.parameters))):
        above, below = (objective.at(centre.parameters + sign * step) for sign in (1, -1))
        slope, bend = (above.value - below.value) / 2e-5, (below.gradient - above.gradient) / 2e-5
        assert_allclose(centre.gradient[k], slope, rtol=1e-5, atol=1e-6)
        assert_allclose(centre.information[k], bend, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("degree", [0, 1, 3])
def test_zero_error_gives_least_squares(degree, rng):
    X, y = rng.uniform(1, 4, (30, 2)), rng.normal(5, 2, 30)
    model = fit(degree, EXACT, X, y, method="likelihood")
    terms = np.c_[np.vander(X[:, 0], degree + 1, increasing=True), X[:, 1]]
    plain = sm.OLS(y, terms).fit()
    assert_allclose(coefficients(model), plain.params, rtol=1e-6)
    assert_allclose(model.residual_variance_, plain.scale, rtol=1e-5)
    sandwich = fit(degree, EXACT, X, y, method="likelihood", cov_type="sandwich")
    assert_allclose(sandwich.covariance_, plain.cov_HC0, rtol=1e-2)
    # The larger is taken along each shared axis, so it may pass both for a coefficient.
    ratios, axes = linalg.eigh(fit(degree, EXACT, X, y).covariance_, plain.cov_params())
    root = np.linalg.inv(axes).T * np.sqrt(np.maximum(ratios, 1))
    assert_allclose(model.summary().std_error, np.linalg.norm(root, axis=1), rtol=0.02)

    # The restricted likelihood's deviance in the ratio of the variances.
    ratios = plain.scale / np.square(model.scatter_interval(confidence_level=0.9))
    degrees = plain.df_resid
    assert_allclose(degrees * (ratios - 1 - np.log(ratios)), stats.chi2.ppf(0.9, 1), rtol=0.03)


def test_bars_in_y_alone_give_weighted_least_squares(rng):
    x, y_sd = rng.uniform(0.5, 3, (2, 30))
    y = rng.normal(x, np.hypot(y_sd, 0.5))
    model = fit(1, EXACT, x, y, {"y_sd": y_sd}, method="likelihood", scatter=0.5)
    weighted = sm.WLS(y, sm.add_constant(x), 1 / (y_sd**2 + 0.25)).fit()
    assert_allclose(coefficients(model), weighted.params, rtol=1e-6)


def test_limits_at_zero_error_give_tobins_fit(rng):
    x = rng.uniform(0, 5, 100)
    y = rng.normal(1 + x, 1.5)
    below, above, seen = y < 2, y > 6, y.clip(2, 6)

    def loss(coef):
        law = stats.norm(coef[0] + coef[1] * x, 1.5)
        return -np.select([below, above], [law.logcdf(2), law.logsf(6)], law.logpdf(y)).sum()

    rows = {"upper_limit": below, "lower_limit": above}
    model = fit(1, EXACT, x, seen, rows, method="likelihood", scatter=1.5)
    assert_allclose(coefficients(model), optimize.minimize(loss, [0, 0]).x, atol=1e-5)
    assert model.summary().n_limits == np.sum(below | above)


@pytest.mark.parametrize("method", METHODS)
def test_units_order_and_sign_change_nothing(method, rng):
    model, X, y, rows, *_ = case(method, 1)
    order = rng.permutation(len(y))
    mirrored = {
        "x_sd": 1e-4 * rows["x_sd"],
        "y_sd": 1e6 * rows["y_sd"],
        "xy_corr": -rows["xy_corr"],
        "upper_limit": rows["lower_limit"],
        "lower_limit": rows["upper_limit"],
    }
    mirrored = {name: values[order] for name, values in mirrored.items()}
    other = fit(1, None, (5 + 1e-4 * X)[order], -1e6 * y[order], mirrored, method=method)
    assert_allclose(other.coef_, -1e10 * model.coef_, rtol=1e-5)
    assert_allclose(other.covariance_[1:, 1:], 1e20 * model.covariance_[1:, 1:], rtol=1e-3)
    assert_allclose(other.scatter_interval(), 1e6 * np.array(model.scatter_interval()), rtol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_counts_are_repeated_rows(method, rng):
    _, X, y, rows, *_ = case(method, 1)
    counts = rng.choice([0, 1, 1, 2], len(y))
    counted = fit(1, None, X, y, rows | {"sample_weight": counts}, method=method)
    rows = {name: np.repeat(values, counts) for name, values in rows.items()}
    repeated = fit(1, None, np.repeat(X, counts, axis=0), np.repeat(y, counts), rows, method=method)
    assert_allclose(coefficients(counted), coefficients(repeated), rtol=1e-5)
    assert_allclose(counted.covariance_, repeated.covariance_, rtol=1e-3)
    assert_allclose(counted.scatter_interval(), repeated.scatter_interval(), rtol=1e-3)


def test_an_unsure_error_adds_the_variance_of_the_delta_method(rng):
    x = spaced(rng, 1000, stats.norm(0, 2))
    w, y = rng.normal(x), rng.normal(1 + x)
    low, known, high, unsure = (
        fit(1, NormalError(var=var, se=se), w, y, method="likelihood", cov_type="sandwich")
        for var, se in [(0.99, None), (1, None), (1.01, None), (1, 0.01)]
    )
    slope = (high.coef_[0] - low.coef_[0]) / 0.02
    assert_allclose(
        unsure.covariance_[1, 1] - known.covariance_[1, 1], (0.01 * slope) ** 2, rtol=0.1
    )


@pytest.mark.parametrize("wild", [-999, 1e7])
def test_a_code_for_a_missing_y_is_an_outlier(wild, rng):
    x = rng.uniform(0, 5, 100)
    w, y, error = rng.normal(x, 0.3), rng.normal(1 + x), NormalError(sd=0.3)
    model = fit(1, error, w, np.r_[wild, y[1:]], method="robust")
    clean = fit(1, error, w[1:], y[1:], method="likelihood")
    assert_allclose(coefficients(model), coefficients(clean), atol=0.02)
    assert model.summary().n_outliers == 1


def test_outliers_at_one_end_do_not_capture_the_line(rng):
    x = np.r_[rng.uniform(0, 5, 25), rng.uniform(9, 10, 4)]
    y = rng.normal(np.where(x < 9, 1 + 2 * x, 0), 0.5)
    model = fit(1, NormalError(sd=0.2), rng.normal(x, 0.2), y, method="robust")
    assert abs(model.coef_[0] - 2) < 0.5  # Captured, it would be near zero.
    assert 4 <= model.summary().n_outliers < 10


@pytest.mark.parametrize(("method", "wild"), [("likelihood", 0), ("robust", 1e7)])
def test_a_large_sample_starts_from_a_part_and_ends_the_same(method, wild, rng, monkeypatch):
    x = rng.uniform(0, 5, 400)
    data = NormalError(sd=0.5), rng.normal(x, 0.5), rng.normal(x**2) + wild * (np.arange(400) == 1)
    whole = fit(2, *data, method=method)
    for module in ("likelihood_search", "likelihood_uncertainty"):
        monkeypatch.setattr(f"sklearn_eiv._estimation.{module}.ROWS_TO_START", 100)
    monkeypatch.setattr("sklearn_eiv._estimation.likelihood_objective._MOST_KEPT", 0)
    gaps = (fit(2, *data, method=method).coef_ - whole.coef_) / whole.summary().std_error[1:]
    assert_allclose(gaps, 0, atol=0.2)


def test_a_true_x_may_lie_beyond_the_last_reading(rng):
    x = np.r_[9, rng.uniform(0, 5, 799)]
    w, y = np.r_[7.5, rng.normal(x[1:])], rng.normal(x**2)
    model = fit(2, NormalError(sd=1), w, y, method="likelihood")
    assert model.true_values(w[:, None], y).estimate[0] > 8.3


def test_a_precise_y_places_the_true_x_more_closely_than_a_class_does(rng):
    x = rng.normal(size=300)
    X, y = rng.normal(x, 0.5)[:, None], rng.normal(2 * x, 0.02)
    model = EIVPolynomialRegressor(1, NormalError(sd=0.5), method="likelihood", scatter=0.02)
    sample = fit_of(model.fit(X, y), X, y).sample
    below, above = model._curve.estimate.true_x(sample, 0.95).ends
    assert_allclose((above - below) * X.std(), 2 * 1.96 * 0.02 / model.coef_[0], rtol=0.02)


def test_a_large_design_effect_widens_the_scatters_interval_by_its_root(rng):
    x = rng.uniform(0, 5, 100)
    w, y, error = rng.normal(x, 0.3), rng.normal(x), NormalError(sd=0.3)
    copies = {"sample_weight": np.full(100, 9), "clusters": np.arange(100)}
    once, often = (fit(1, error, w, y, rows, method="likelihood") for rows in ({}, copies))
    assert_allclose(often.scatter_interval(), once.scatter_interval(), atol=0.05)


def test_the_scatters_interval_is_that_of_a_fine_profile(monkeypatch):
    def intervals():
        for rng in map(np.random.default_rng, range(6)):
            x = rng.standard_normal(30)
            data = NormalError(sd=0.4), rng.normal(x, 0.4), rng.normal(x + x**2 / 2, 0.25)
            yield fit(2, *data, method="likelihood").scatter_interval()

    quick = np.array(list(intervals()))
    for name, value in {"_STEP": 0.5, "_MOST_STEPS": 60, "_TOLERANCE": 1e-5}.items():
        monkeypatch.setattr(f"sklearn_eiv._estimation.likelihood_uncertainty.{name}", value)
    fine = np.array(list(intervals()))
    assert_allclose(quick[:, 1], fine[:, 1], rtol=0.05)
    # Near zero the profile is flat, so a small miss in its height moves the lower end far.
    assert np.median(np.abs(quick[:, 0] ** 2 - fine[:, 0] ** 2) / fine[:, 1] ** 2) < 0.03


def test_the_robust_score_gives_nothing_for_an_outlier(rng):
    x = rng.uniform(0, 5, 100)
    X, y = rng.normal(x, 0.3)[:, None], rng.normal(x, 0.3)
    model = fit(1, NormalError(sd=0.3), X, y + 50 * (np.arange(100) < 5), method="robust")
    clean, half = model.score(X, y), model.score(X, y + 50 * (np.arange(100) % 2))
    assert_allclose([half, model.score(X, y + 50)], [clean / 2, 0], atol=0.03)


def test_a_limit_that_says_nothing_does_not_raise_the_score():
    model, X, y, rows, *_ = case("likelihood", 1)
    loose = y + 1e3 * (np.arange(len(y)) == rows["upper_limit"].argmax())
    assert_allclose(model.score(X, loose, **rows), model.score(X, y, **rows), atol=0.05)


@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
@pytest.mark.parametrize("column", [0, 1])
def test_a_far_group_of_outliers_does_not_pull_the_robust_fit_through_itself(column, rng):
    """The likelihood is highest where the line takes them in, as on the giant stars of CYG OB1."""
    X = np.c_[spaced(rng, 300), spaced(rng, 300)]
    y = X.sum(axis=1) + spaced(rng, 300)
    X[:25, column], y[:25] = rng.normal(-8, 0.1, 25), rng.normal(2.5, 0.4, 25)
    model = EIVPolynomialRegressor(error=NormalError(sd=0), method="robust").fit(X, y)
    assert_near(model.coef_, 1, 275**-0.5, bias=0.15)
    assert np.all(model.outlier_probability(X, y)[:25] > 0.5)
