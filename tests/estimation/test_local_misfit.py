"""The local mean residual and its band, against a window written out in x."""

import warnings

import literal_conditions as literal
import numpy as np
import pytest
from chance import assert_rate
from inside import fit_of
from literal_study import design_covariance
from numpy.testing import assert_allclose
from ordinary import make_case
from scipy import optimize, stats
from sklearn import clone

from sklearn_eiv import EIVPolynomialRegressor, EIVWarning, NormalError
from sklearn_eiv._estimation.misfit import _SECOND_ORDER, _WIDTH, local_misfit
from sklearn_eiv._inference.intervals import tube_multiple


def misfit_of(model, X, y, level=0.95, fitted_here=True, **rows):
    """The grid, the misfit and the half-width of its band, in the user's units."""
    fit = fit_of(model, X, y, **rows)
    x, *rest = local_misfit(fit.sample, fit.estimate, fit if fitted_here else None, level)
    with warnings.catch_warnings(action="ignore", category=EIVWarning):
        model = clone(model).fit(X, y, **rows)
    return model, fit.sample.units.user_w(x), *(fit.sample.units.y_scale * part for part in rest)


def hotelling(covariance, level, degrees):
    """The multiple at which the chance of starting outside, plus the crossings, is 1 - level."""
    sd = np.sqrt(covariance.diagonal())
    length = np.arccos(covariance.diagonal(1) / (sd[1:] * sd[:-1])).sum()

    def excess(c):
        crossings = length / np.pi * (1 + c**2 / degrees) ** (-degrees / 2)
        return crossings + 2 * stats.t.sf(c, degrees) - (1 - level)

    return optimize.brentq(excess, 1, 10)


@pytest.mark.parametrize("rows", ["fitted", "clustered", "new"])
def test_misfit_of_a_line(rows, rng):
    """For a normal error of variance v, E K(W) U = v E K'(W), so K r + b v K' has mean zero."""
    case = make_case("normal", 1, rng, n=600, sd=0.6, curve=(1, 1, 0.1))
    data, design = case.data, {"clusters": np.arange(600) // 3} if rows == "clustered" else {}
    model = EIVPolynomialRegressor(1, **case.options)
    model, x, misfit, half_width = misfit_of(model, case.X, case.y, 0.9, rows != "new", **design)

    beta = literal.moment_estimate(data, 1)
    spread = min(data.x_sd, np.ptp(x) / 3)
    width = _WIDTH * spread * 600**-0.2
    width = np.maximum(width, np.sort(np.abs(data.w[:, None] - x), axis=0)[5] / 2)
    z = (data.w[:, None] - x) / width
    zeroth, first, second = (np.sum(stats.norm.pdf(z) * z**k, axis=0) for k in range(3))
    second += 0.01 * zeroth
    normal = stats.norm.pdf(z) / (zeroth * second - first**2)
    window = normal * (second - first * z)  # The weights of a local line's height.
    by_slope = window * data.w[:, None] + 0.36 * (window * z + normal * first) / width
    parts = window * (data.y - beta[0])[:, None] - beta[1] * by_slope
    # The package's window is a sum of waves, cut off at a finite frequency.
    assert_allclose(misfit, parts.sum(axis=0), atol=0.1 * half_width.min())

    jacobian = np.array([window.sum(axis=0), by_slope.sum(axis=0)])
    covariance = design_covariance(parts) + jacobian.T @ model.covariance_ @ jacobian
    if rows != "new":
        m = literal.moment_products(data, 1).sum(axis=0)[:-1, :-1]
        parts -= literal.moment_terms(data, 1, beta) @ np.linalg.solve(m, jacobian)
        covariance = design_covariance(parts, **design)
        covariance += _SECOND_ORDER * design_covariance(parts) * (rows == "clustered")
    multiple = hotelling(covariance, 0.9, model.summary().degrees_of_freedom)
    # A tenth of the package's variance is a model's, and an end's own rests on a few residuals.
    ratios = half_width / (multiple * np.sqrt(covariance.diagonal()))
    assert_allclose(ratios, 1, atol=0.15 if rows == "fitted" else 0.03)
    assert np.median(ratios) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("sd", [0.1, 0.6])
def test_the_model_gives_the_band_that_many_residuals_give(sd, rng, monkeypatch):
    x = rng.normal(size=30_000)
    w, y, widths = rng.normal(x, sd)[:, None], rng.normal(2 * x, 0.3), []
    for rows in (0, 1e12):
        monkeypatch.setattr("sklearn_eiv._estimation.misfit._HALF_TRUSTED", rows)
        widths.append(misfit_of(EIVPolynomialRegressor(1), w, y, x_sd=sd)[-1])
    assert np.median(widths[1] / widths[0]) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(
    ("n", "sd", "options"),
    [(200, 0.5, {}), (25, 0.1, {}), (12, 0.05, {"method": "odr", "scatter": 0.3})],
)
def test_the_band_holds_zero_under_a_true_curve(n, sd, options, rng):
    """At a level of 80%, so that a band that is too wide shows too."""
    x, inside = np.linspace(-2, 2, n), []
    for _ in range(120):
        w, y = rng.normal(x, sd)[:, None], rng.normal(x + 0.5 * x**2, 0.3)
        model = EIVPolynomialRegressor(2, **options)
        *_, misfit, half_width = misfit_of(model, w, y, 0.8, x_sd=sd)
        inside.append(np.all(np.abs(misfit) < half_width))
    assert_rate(inside, 0.78, 0.9 if n > 100 else 0.97)  # Among few rows it is cautious.


@pytest.mark.parametrize(
    "options", [{"method": "odr", "scatter": 0}, {"weighting": "inverse-variance", "scatter": 0}]
)
@pytest.mark.parametrize("x", [np.geomspace(1, 1000, 10), np.linspace(1, 1000, 200)])
def test_precise_rows_do_not_hide_a_misfit_far_from_them(x, options):
    y, model = x / (1 + x / 3000), EIVPolynomialRegressor(1, NormalError(sd=0), **options)
    model, grid, misfit, _ = misfit_of(model, x[:, None], y, y_sd=0.02 * y)
    actual = np.interp(grid, x, y - model.predict(x[:, None]))
    assert_allclose(misfit, actual, atol=0.1 * np.abs(actual).max())


def test_the_misfit_keeps_its_size_at_the_ends():
    x = np.repeat(np.linspace(-1, 1, 20), 2)
    model, grid, misfit, _ = misfit_of(
        EIVPolynomialRegressor(1, NormalError(sd=0)), x[:, None], x**2
    )
    assert_allclose(misfit[[0, -1]], grid[[0, -1]] ** 2 - model.intercept_, rtol=0.15)


def test_one_far_row_does_not_blur_the_misfit_of_the_others():
    x = np.r_[np.linspace(0, 1, 99), 1000]
    y, model = np.r_[(x[:-1] - 0.5) ** 2, 0], EIVPolynomialRegressor(1, NormalError(sd=0))
    model, grid, misfit, _ = misfit_of(model, x[:, None], y)
    assert_allclose(misfit, (grid - 0.5) ** 2 - model.predict(grid[:, None]), atol=0.02)


def test_precise_rows_decide_among_their_neighbours(rng):
    x, y_sd = np.linspace(0, 1, 400), np.resize([0.1, 3], 400)
    model = EIVPolynomialRegressor(1, NormalError(sd=0), method="odr", scatter=0)
    half_width = misfit_of(model, x[:, None], rng.normal(x, y_sd), y_sd=y_sd)[-1]
    assert np.median(half_width) < 0.1  # With equal weights it is 0.5.


def test_the_multiple_along_a_short_arc():
    """A pair of errors leaves the band if its radius passes c / cos(its angle to the arc)."""
    along = np.linspace(0, 0.3, 400)  # On a long one, the formula is only an upper bound.
    multiple = tube_multiple(0.9, 7, np.c_[np.cos(along), np.sin(along)], closed=False)
    directions = (np.arange(2000) + 0.5) * np.pi / 2000
    nearest = np.abs(np.cos(directions[:, None] - along)).max(axis=1)
    assert np.mean(stats.f.sf((multiple / nearest) ** 2 / 2, 2, 7)) == pytest.approx(0.1, rel=0.01)
