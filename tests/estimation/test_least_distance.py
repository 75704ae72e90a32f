"""Least distance beyond the stated bars: the excess scatter, the sandwich, and the bias."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from answers import coefficients
from chance import first, spaced
from inside import fit_of
from literal_conditions import lacking_variance
from literal_study import normal_rule
from numpy.testing import assert_allclose
from ordinary import make_study, sd_ratios
from scipy import optimize

from sklearn_eiv import EIVPolynomialRegressor, EIVWarning, NormalError, ReplicateError


def scores(study, parameters):
    """For a plane, χ² is Σ r² / var r. These are its derivatives, and last r² / var r - 1."""
    beta, scatter, k = parameters[:-1], parameters[-1], study.v.shape[1]
    terms, noisy = np.c_[np.ones(study.n), study.w, study.z, study.v], [1, *range(-k, 0)]
    theta, r = np.r_[-beta[noisy], 1], study.y - terms @ beta
    variance = study.errors @ theta @ theta + scatter
    terms[:, noisy] -= (study.errors @ theta)[:, :-1] * (r / variance)[:, None]
    excess = r**2 / variance - (1 - len(beta) / study.n)
    return np.c_[terms * (r / variance)[:, None], excess] * study.weights[:, None]


def plane(study, start, scatter=None):
    """The coefficients and the scatter's variance, and each row's part in their error."""
    count = len(start) + (scatter is None)

    def by_row(parameters):
        return scores(study, parameters if scatter is None else np.r_[parameters, scatter])[
            :, :count
        ]

    def total(parameters):
        return by_row(parameters).sum(axis=0)

    found = optimize.fsolve(total, np.r_[start, 1][:count], xtol=1e-11)
    return found, by_row(found) @ np.linalg.inv(-optimize.approx_fprime(found, total)).T


def fit(study, X, options, rows, **more):
    return EIVPolynomialRegressor(1, method="odr", **options, **more).fit(X, study.y, **rows)


@pytest.mark.parametrize("words", ["correlated", "noisy correlated", "noisy survey"])
def test_excess_scatter_makes_chi_square_its_degrees_of_freedom(words, rng):
    study, *arguments = first(
        lambda: make_study(words, 1, rng, n=25), lambda one: fit(*one).reduced_chi_square_ > 1.1
    )
    model = fit(study, *arguments)
    found, _ = plane(study, coefficients(model))
    assert_allclose([*coefficients(model), model.residual_variance_], found, rtol=1e-5)
    bare = plane(study, coefficients(model), 0.0)[0]
    spare = study.n - len(bare)
    chi_square = scores(study, np.r_[bare, 0])[:, -1].sum() + spare
    assert model.chi_square_ == pytest.approx(chi_square)
    assert model.reduced_chi_square_ == pytest.approx(chi_square / spare)


@pytest.mark.filterwarnings("ignore:.*χ² is")
def test_bars_that_explain_everything_leave_no_scatter(rng):
    x = np.linspace(1, 10, 12)
    w, y = (x + 0.04 * spaced(rng, 12))[:, None], x + 0.04 * spaced(rng, 12)
    bars = {"x_sd": 0.1, "y_sd": 0.1}
    free, bare = (
        EIVPolynomialRegressor(method="odr", scatter=s).fit(w, y, **bars) for s in (None, 0)
    )
    assert free.residual_variance_ == free.scatter_interval()[0] == 0
    assert_allclose(coefficients(free), coefficients(bare))


@pytest.mark.parametrize("scatter", [None, 1.0])
@pytest.mark.parametrize("words", ["correlated", "noisy correlated clusters strata survey"])
def test_sandwich(words, scatter, rng):
    """The package takes the Jacobian's expectation, so the two agree as n grows."""
    study, *arguments = make_study(words.replace("clusters", ""), 1, rng, n=6000, sd=1.2)
    if "clusters" in words:
        study = replace(study, clusters=np.arange(study.n) % 300)
        arguments[-1]["clusters"] = study.clusters
    model = fit(study, *arguments, scatter=scatter, cov_type="sandwich")
    _, parts = plane(study, coefficients(model), scatter)
    expected = study.covariance(parts[:, : len(model.covariance_)])
    assert_allclose(sd_ratios(model.covariance_, expected), 1, atol=0.02)


@pytest.mark.parametrize("scatter", [None, 1.0])
@pytest.mark.parametrize("uncertain", [0, 1])
def test_an_uncertain_size_adds_the_change_of_a_refit(uncertain, scatter, rng):
    true = rng.normal(0, 2, (6000, 2)) @ [[1, 0.4], [0, 1]]
    X, y = rng.normal(true, 0.8), rng.normal(true @ [1, -0.7])

    def fit(**size):
        errors = [NormalError(**size if k == uncertain else {"sd": 0.8}) for k in (0, 1)]
        options = {"method": "odr", "scatter": scatter, "noisy_covariates": {1: errors[1]}}
        return EIVPolynomialRegressor(1, errors[0], **options).fit(X, y)

    shift = (fit(sd=0.81).coef_ - fit(sd=0.79).coef_) / 2
    added = (fit(sd=0.8, se=0.01).covariance_ - fit(sd=0.8).covariance_)[1:, 1:]
    assert_allclose(added, np.outer(shift, shift), atol=0.2 * shift @ shift)


@pytest.mark.parametrize("scatter", [None, 0.5])
def test_a_variance_from_few_replicates(scatter, rng):
    """Forty rows were read twice, so the error's variance is known to √(2/40) of itself."""
    x = rng.normal(0, 2, 4000)
    readings, y = rng.normal(x[:, None], 0.6, (len(x), 2)), rng.normal(x, 0.5)
    readings[40:, 1] = np.nan
    squares = np.diff(readings[:40]).ravel() ** 2 / 2
    readings[:40] += (np.sqrt(0.36 / squares.mean()) - 1) * (
        readings[:40] - readings[:40].mean(axis=1, keepdims=True)
    )
    share = np.sqrt(squares.var() / squares.mean() ** 2 / 40 + lacking_variance(40))
    model = EIVPolynomialRegressor(1, ReplicateError(), method="odr", scatter=scatter)
    w, bars = np.nanmean(readings, 1)[:, None], 0.6 / np.sqrt(np.sum(~np.isnan(readings), 1))
    known = EIVPolynomialRegressor(method="odr", scatter=scatter)
    below, above = (known.fit(w, y, x_sd=bars * np.sqrt(k)).coef_[0] for k in (0.99, 1.01))
    expected = known.fit(w, y, x_sd=bars).covariance_[1, 1] + (share * (above - below) / 0.02) ** 2
    assert model.fit(readings, y).covariance_[1, 1] == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("correlation", [0, -0.6])
def test_bias_from_the_curvature(correlation):
    """The errors are a quadrature rule, so all that the fit misses is its bias."""
    nodes, chances = normal_rule(3, 3)  # The probabilities are whole 36ths.
    x, errors = np.repeat(np.linspace(-2, 2, 15), 9), 0.02 * np.tile(nodes, (15, 1))
    y = x + 0.5 * x**2 + errors @ [correlation, np.sqrt(1 - correlation**2)]
    counts = np.rint(3600 * np.tile(chances, 15))
    rows = {"x_sd": 0.02, "y_sd": 0.02, "xy_corr": correlation, "sample_weight": counts}
    model, X = EIVPolynomialRegressor(2, method="odr", scatter=0), (x + errors[:, 0])[:, None]
    with warnings.catch_warnings(action="ignore"):
        fit = fit_of(model.fit(X, y, **rows), X, y, **rows)
    miss = coefficients(model) - [0, 1, 0.5]
    assert fit.solution.minimum.bias == pytest.approx(
        np.sqrt(miss @ np.linalg.solve(model.covariance_, miss)), 0.02
    )


def test_too_few_distinct_readings_keep_a_tame_curve(rng):
    x = np.repeat([1.0, 2, 3], 5)
    with pytest.warns(EIVWarning, match="only 3 distinct values"):
        model = EIVPolynomialRegressor(3, method="odr").fit(x[:, None], rng.normal(x), x_sd=0.05)
    assert np.abs(model.coef_).max() < 100
    assert np.isnan(model.chi_square_)
