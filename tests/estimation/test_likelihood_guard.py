"""What the likelihood warns of, and the tests behind that."""

import numpy as np
import pytest
from answers import advice, assert_only
from chance import two_samples
from inside import fit_of
from numpy.polynomial.hermite_e import hermeval
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_eiv import EIVPolynomialRegressor, NormalError
from sklearn_eiv._estimation.likelihood_checks import (
    _beyond_the_law_of_x,
    quantile_residuals,
    score_test,
)

ERROR, EXACT = NormalError(sd=1), NormalError(sd=0)


def model(degree=1, error=ERROR, method="likelihood", **options):
    return EIVPolynomialRegressor(degree, error, method=method, **options)


def maximum_of(estimator, w, y, **rows):
    return fit_of(estimator, w[:, None], y, **rows).solution.maximum


def line(rng, n=200, noise_sd=1.0):
    x = rng.uniform(-3, 4, n)
    return rng.normal(x), rng.normal(1 + x, noise_sd)


SCATTERS = {
    "skewed": lambda rng, x: rng.standard_exponential(len(x)) - 1,
    "unequal": lambda rng, x: rng.normal(0, 0.2 + 0.3 * x**2),
}


@pytest.mark.parametrize("method", ["likelihood", "robust"])
@pytest.mark.parametrize("scatter", SCATTERS)
@two_samples
def test_skewed_or_unequal_scatter_points_to_moments(scatter, method, rng):
    x = rng.uniform(-3, 4, 1000)
    y = 1 + x + x**2 / 2 + SCATTERS[scatter](rng, x)
    assert_only(advice(model(2, method=method), rng.normal(x), y), "skewed", "method='moments'")


@two_samples
def test_a_sharp_edge_of_x_is_not_taken_for_skewness(rng):
    assert not advice(model(), *line(rng, 2000, noise_sd=1e-3))


@two_samples
def test_outliers_point_to_the_robust_method_which_then_is_content(rng):
    w, y = line(rng)
    y[:8] += 20 * (-1) ** np.arange(8)
    assert {"method='robust'" in text for text in advice(model(), w, y)} == {True}
    assert not advice(model(method="robust"), w, y)


MISLED = pytest.mark.xfail(strict=True, reason="the line often turns to the outlier, and hides it")


@pytest.mark.parametrize("method", ["moments", pytest.param("likelihood", marks=MISLED)])
def test_the_warning_of_one_outlier_points_to_the_robust_method(method, rng):
    for w, y in (line(rng) for _ in range(30)):
        messages = advice(model(method=method), w, np.r_[1e4, y[1:]])
        assert any("method='robust'" in text for text in messages)
        assert not any("too large" in text for text in messages)


def test_a_wild_row_that_distorts_the_law_of_x_is_never_silent():
    for rng in map(np.random.default_rng, range(6)):
        x = rng.standard_normal(100)
        w, y = rng.normal(x, 0.3), rng.normal(1 + x, 0.5)
        seen = np.where(y == y[y < 0][0], -99, np.maximum(y, 0))
        messages = advice(model(error=NormalError(sd=0.3)), w, seen, upper_limit=y < 0)
        assert any("method='robust'" in text for text in messages)


@two_samples
def test_an_outlier_that_takes_the_others_digits_is_named(rng):
    w, y = line(rng)
    assert_only(advice(model(method="robust"), w, np.r_[1e20, y[1:]]), "lose their digits")


def test_the_errors_in_x_have_the_stated_size_where_it_is_true(rng):
    x = rng.normal(0, 2, 1000)
    found = quantile_residuals(maximum_of(model(), rng.normal(x), rng.normal(x, 0.5)))
    assert_allclose(found.in_x_score, (found.in_x - 1) / np.sqrt(2 / 1000))
    assert abs(found.in_x_score) < 1


@two_samples
def test_two_populations_are_not_called_outliers(rng):
    w, y = line(rng)
    y[::2] = rng.normal(0, 30, 100)
    assert_only(advice(model(method="robust"), w, y), "more than a third")


@pytest.mark.parametrize("scatter", [0.3, 2.5])
@two_samples
def test_a_wrong_stated_scatter_is_named(scatter, rng):
    assert_only(advice(model(scatter=scatter), *line(rng)), "contradicts the stated scatter")


@two_samples
def test_errors_that_are_too_large_are_named(rng):
    w, y = line(rng)
    assert_only(advice(model(), w, y, y_sd=3), "too large for these data", "next to no scatter")
    assert_only(advice(model(error=NormalError(sd=2.2)), w, y), "too large for these data")


@two_samples
def test_bars_in_y_that_follow_x_beside_limits_are_named_only_if_they_matter(rng):
    x, u, noise = rng.standard_normal((3, 2000))
    y_sd = 0.5 * np.exp(x)
    y = 1 + x + np.hypot(y_sd, 0.2) * noise
    for sd, expected in [(0.7, 1), (0.01, 0)]:
        estimator, rows = model(error=NormalError(sd=sd)), {"y_sd": y_sd, "upper_limit": y < -1}
        messages = advice(estimator, x + sd * u, np.maximum(y, -1), **rows)
        assert sum("bars in y follow x" in text for text in messages) == expected


@two_samples
def test_a_search_that_is_cut_short_warns(rng, monkeypatch):
    monkeypatch.setattr("sklearn_eiv._kernels.solvers._MOST_STEPS", 1)
    assert_only(advice(model(), *line(rng)), "did not converge", "method='moments'")


@pytest.mark.parametrize("method", ["likelihood", "robust"])
@two_samples
def test_nearly_every_row_a_limit(method, rng):
    (w, y), estimator = line(rng), model(method=method)
    limit = np.quantile(y, 0.95)
    messages = advice(estimator, w, np.maximum(y, limit), upper_limit=y < limit)
    assert_only(messages, "Nearly every row is a limit", "10 of 200")
    with pytest.raises(ValueError, match=r"measured in 2 of 200 rows.*at least 3"):
        estimator.fit(w[:, None], y, upper_limit=np.arange(200) > 1)


def test_a_group_of_limits_alone_is_named(rng):
    (w, y), group = line(rng), np.arange(200) < 15
    messages = advice(model(), np.c_[w, group], y + 3 * group, upper_limit=group)
    assert any("rests on limits alone" in text for text in messages)


def test_at_zero_error_the_quantile_residuals_are_the_standardised_ones(rng):
    x, noise = rng.uniform(-3, 4, 200), rng.uniform(-3, 3, 200)
    found = quantile_residuals(maximum_of(model(error=EXACT, scatter=1.5), x, x + noise))
    z = (noise - np.polyval(np.polyfit(x, noise, 1), x)) / 1.5
    assert_allclose(found[:2], [z @ z / 198, 198], rtol=1e-6)
    excess = np.mean(z**4) - 3 * np.mean(z**2) ** 2
    assert_allclose(found.kurtosis, excess / np.sqrt(24 / 200), rtol=1e-6)


def test_behind_limits_the_residuals_keep_their_size_and_tails(rng):
    x = rng.uniform(-3, 4, 3000)
    y = rng.normal(x / 10)
    found = quantile_residuals(
        maximum_of(
            model(error=EXACT, scatter=1),
            x,
            y.clip(-0.5, 1),
            upper_limit=y < -0.5,
            lower_limit=y > 1,
        )
    )
    assert abs(found.mean_square - 1) < 0.05
    assert abs(found.kurtosis) < 2  # Its sd is 0.45, as the limits hide the tails.


def test_the_score_test_of_a_missing_power_is_nearly_its_t_test(rng):
    x = rng.uniform(-3, 4, 2000)
    y = rng.normal(x + 0.01 * x**2)

    def scores(density):
        return density.mean(density.slope)[None] * density.given.rows.w**2

    pvalue = score_test(maximum_of(model(error=EXACT), x, y), scores, 1)
    coef, covariance = np.polyfit(x, y, 2, cov=True)
    assert_allclose(
        stats.norm.isf(pvalue / 2), abs(coef[0]) / covariance[0, 0] ** 0.5, rtol=0.1, atol=0.05
    )


def test_the_scores_of_shape_are_hermites_polynomials(rng):
    maximum = maximum_of(model(), *line(rng, 20, noise_sd=0.3))
    (density,), law = maximum.densities(), maximum.objective.law
    found, given = _beyond_the_law_of_x(density, law, 0.5), density.given
    # X given both readings and the class is normal, so five nodes integrate a cubic exactly.
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    gain, (variance,) = density.with_x / density.variance[0], density.variance
    sd = np.sqrt(given.x_variance - gain * density.with_x)
    x = given.rows.w + given.shifts + gain * density.residual + sd * nodes[:, None, None]
    in_class = (x - given.position.trend - law.centres[:, None]) / law.sds[:, None]
    for degree, scores in zip((2, 3), found, strict=True):
        which = np.eye(4)[degree]
        of_x = np.average(hermeval(in_class, which), 0, weights)
        difference = hermeval(density.residual / variance**0.5, which) - of_x
        expected = density.posterior[0] * difference / (variance + 0.5) ** (degree / 2)
        assert_allclose(scores, expected, atol=1e-10)


def test_a_new_row_far_outside_the_law_of_x_keeps_to_its_own_readings(rng):
    w, y = line(rng, 60)
    fitted = model().fit(w[:, None], y)
    found = fitted.true_values([[40.0], [-500.0]], fitted.predict([[40.0], [-500.0]]))
    assert_allclose(found.estimate, [40, -500], atol=0.2)
