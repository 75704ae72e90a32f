"""The formulas for bars from the readings and for predictions, against their definitions."""

import numpy as np
import pytest
from chance import assert_mean, spaced
from numpy.polynomial import Polynomial
from numpy.polynomial.hermite_e import hermegauss
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_eiv import EIVPolynomialRegressor
from sklearn_eiv._errors.dependent import DependentLaw, NormalResponse, SdOfCounts, grid_of
from sklearn_eiv._errors.law import CorrectedPowers
from sklearn_eiv._errors.variance_function import Hats
from sklearn_eiv._estimation.leaks import (
    Leak,
    _spike_and_slab,
    factors_with_scores,
    likely_squared_bias,
    without_leaks,
)
from sklearn_eiv._estimation.noise import allowing_for_its_error, squares_from_x
from sklearn_eiv._estimation.weighting import pilot_fit
from sklearn_eiv._input.own_readings import corrected_steps, likeliest_function, usual_bars
from sklearn_eiv._input.per_row import Data, RowArguments
from sklearn_eiv._input.read import Model
from sklearn_eiv._input.samples import read_sample
from sklearn_eiv._model.basis import Curve


def test_spike_and_slab_by_quadrature():
    slope = np.linspace(-10, 10, 20_001)
    joint = stats.norm.pdf(slope, 0.7, 0.9) * stats.norm.pdf(1.3, slope, 0.5)
    mean = np.average(slope, weights=joint)
    odds = np.trapezoid(joint, slope) / stats.norm.pdf(1.3, 0, 0.5)
    expected = mean, np.average((slope - mean) ** 2, weights=joint), np.log(odds)
    assert_allclose(_spike_and_slab(1.3, 0.5**2, 0.7, 0.9**2), expected, rtol=1e-6)


def test_a_leak_is_the_part_of_a_bar_that_its_error_made(rng):
    x, errors, own = rng.uniform(1, 8, 100_000), *rng.normal(0, 0.2, (2, 100_000))
    honest, leaking = (
        Leak.of(np.exp(own + 0.3 * level), x + errors, errors, None) for level in (x, x + errors)
    )
    assert honest.probability < 0.1 < 0.99 < leaking.probability  # The prior allows a leak of 0.
    assert np.polyfit(errors, leaking.leaked, 1)[0] == pytest.approx(
        0.3, rel=0.2
    )  # The prior leans to 2/3 of it.


def test_weights_lose_a_sure_leak_and_are_evened_out_by_its_harm(rng):
    own, leaked = spaced(rng, 1000), 0.05 * spaced(rng, 1000)
    logs = own + leaked
    found = without_leaks(np.exp(-logs), [Leak(logs, leaked, 1.0)], None)
    squared_bias = 1000 * np.average(leaked**2, weights=np.exp(-logs))
    power = logs.var() / (logs.var() + squared_bias)
    assert np.ptp(np.log(found) + power * own) < 1e-3
    assert_allclose(
        np.ptp(np.log(without_leaks(found, [Leak(logs, leaked, 0.0)], None) / found)), 0, atol=1e-12
    )


@pytest.mark.parametrize("curve", [Polynomial([1, -2]), Polynomial([1, 1, 0.5])])
def test_steins_identity_gives_the_products_of_honest_bars(curve, rng):
    x, factors = rng.uniform(2, 8, 100_000), 0.06 * rng.lognormal(0, 0.15, 100_000)
    w, y = rng.normal(x, factors * x), rng.normal(curve(x), 0.3)
    model = Model.of(EIVPolynomialRegressor(curve.degree(), weighting="uniform"))

    def products(bars):
        sample = read_sample(model, Data(w[:, None], y, RowArguments(bars))).sample
        return factors_with_scores(pilot_fit(sample)[0], lambda w: 0.06 * np.abs(w))

    found, expected = products(factors * x)
    slack = 0.1 * np.linalg.norm(expected.mean(axis=1))  # The derivative is a secant.
    assert_mean((found - expected).T, 0, bias=slack)
    assert_mean(products(factors * np.abs(w))[0].T, 0, bias=slack)


def test_the_likely_bias_of_percentages_about_a_line(rng):
    x = rng.uniform(2, 8, 1000)
    x_sd = 0.1 * rng.lognormal(0, 0.2, 1000) * x
    w, y = rng.normal(x, x_sd), rng.normal(2 * x)
    model = Model.of(EIVPolynomialRegressor(weighting="uniform"))
    fit = pilot_fit(read_sample(model, Data(w[:, None], y, RowArguments(x_sd))).sample)[0]
    units = fit.linearisation.sample.units
    from_x = (fit.linearisation.coef[1] * x_sd / units.w_scale) ** 2
    changes = 2 * np.arctanh(x_sd / w)  # log(w + sd) - log(w - sd)
    expected = np.sum((changes * from_x / (from_x + fit.scatter.unbiased)) ** 2)
    assert likely_squared_bias(fit, np.abs) == pytest.approx(expected)


def test_corrected_steps_have_one_mean_whatever_the_bar():
    """Each true x is read with two bars, at Gauss's nodes."""
    nodes, chances = hermegauss(31)
    x, bars, errors = np.meshgrid(np.linspace(1, 8, 50), [0.1, 0.8], nodes)
    w, counts = (x + bars * errors).ravel(), np.broadcast_to(chances, x.shape).ravel()
    knots = Hats.at(np.linspace(1.5, 7.5, 5), w)
    usual = usual_bars(knots, bars.ravel(), counts)
    steps = corrected_steps(knots.levels, usual, w, bars.ravel(), counts)
    assert_allclose(*steps.reshape(-1, *x.shape).sum(axis=-1).swapaxes(0, 1), atol=1e-4)
    assert_allclose(steps / counts @ steps.T, np.eye(5), atol=1e-6)


@pytest.mark.parametrize(
    "shape",
    [
        np.abs,
        lambda x: np.sqrt(x + 2),
        lambda x: np.hypot(3, x),
        lambda x: np.exp(-x / 4),
        lambda x: 2 + 0.3 * (x - 4.5) ** 2,
    ],
)
def test_the_function_is_found_among_the_factors(shape, rng):
    x, factors = rng.uniform(1, 8, 100_000), 0.1 * rng.lognormal(0, 0.3, 100_000)
    w, points = rng.normal(x, factors * shape(x)), np.array([1.5, 4, 7.5])
    function = likeliest_function(factors * shape(w), w, None)
    assert_allclose(function(points), 0.1 * shape(points), rtol=0.03)


@pytest.mark.parametrize("waist", [3, 6])
def test_a_waist_is_found_on_its_own_side(waist, rng):
    x, factors = rng.uniform(1, 8, 100_000), 0.1 * rng.lognormal(0, 0.3, 100_000)
    w, points = rng.normal(x, factors * (2 + 0.3 * (x - waist) ** 2)), np.linspace(1, 8, 71)
    function = likeliest_function(factors * (2 + 0.3 * (w - waist) ** 2), w, None)
    # It is the vertex of a parabola through the logs, and so only near the true one.
    assert points[function(points).argmin()] == pytest.approx(waist, abs=0.75)


@pytest.mark.parametrize("counts", [False, True])
def test_corrected_powers_hold_for_most_of_widely_different_factors(counts):
    grid, x = grid_of(np.linspace(1, 8, 500), None), np.array([2.0, 4.5, 7])
    bars = np.exp(0.7 * stats.norm.ppf((np.arange(3000) + 0.5) / 3000))
    normal = NormalResponse(lambda x: np.hypot(0.3, 0.08 * x)), grid
    law = DependentLaw.with_bars(*SdOfCounts(0.05, 2).response(grid) if counts else normal, bars)
    law = law.standardised(4.5, 2)
    powers = CorrectedPowers(law, 4)
    for row in (300, 1500, 2700):
        if counts:
            unit, count = 0.05 * bars[row] ** 2, np.arange(2000)
            w = np.tile(unit * count - 2, (3, 1))
            chances = stats.poisson.pmf(count, (x[:, None] + 2) / unit)
        else:
            nodes, chances = hermegauss(41)
            w, chances = (
                x[:, None] + np.outer(bars[row] * np.hypot(0.3, 0.08 * x), nodes),
                chances / chances.sum(),
            )
        found = powers.of((w.ravel() - 4.5) / 2, law.take(np.full(w.size, row)))
        means = np.sum(found.reshape(5, *w.shape) * chances, axis=-1)
        assert_allclose(means, np.vander((x - 4.5) / 2, 5, increasing=True).T, 0.01, 0.01)


def test_a_count_less_a_background_has_poissons_law(rng):
    response, _ = SdOfCounts(0.25, 2).response(np.linspace(1, 8, 8))
    counts, x = np.arange(60), np.array([3.0])
    found = response.log_likelihood(0.25 * counts - 2, x)
    assert_allclose(found, stats.poisson.logpmf(counts, 20))
    errors = response.draw(np.full(20_000, 3.0), rng) - 3
    assert_mean(np.c_[errors, errors**2], [0, response.sd(x)[0] ** 2])
    assert response.sd(x) ** 2 == pytest.approx(0.25**2 * 20)


def test_the_squares_that_a_normal_x_gives_a_line():
    """X given W has the mean λW and the variance λ var U."""
    levels, sd = np.linspace(-5, 5, 81), 0.6
    reliability, mass = 1 / (1 + sd**2), stats.norm.pdf(levels, 0, np.hypot(1, sd))
    found = squares_from_x(Curve(np.array([1.0, 2])), levels, mass, np.full(81, sd), 3)
    expected = 4 * (reliability * sd**2 + ((1 - reliability) * levels) ** 2)
    assert_allclose(found[20:61], expected[20:61], rtol=0.03)


def test_the_squares_of_a_laplace_error_by_quadrature():
    levels, x = np.linspace(-6, 6, 97), np.linspace(-8, 8, 4001)
    joint = stats.norm.pdf(x) * stats.laplace.pdf(levels[:, None], x, 0.5 / 2**0.5)
    expected = np.average((x - levels[:, None]) ** 2, axis=1, weights=joint)
    found = squares_from_x(
        Curve(np.array([0.0, 1])), levels, joint.sum(axis=1), np.full(97, 0.5), 6
    )
    assert_allclose(found[28:69], expected[28:69], rtol=0.05)


def test_an_sd_from_few_squares_gets_students_t():
    """From ν squares of variance 9 + 16, the variance has the standard error 25 √(2 / ν)."""
    sd, degrees = np.array([3.0]), 8
    errors = 25 * np.sqrt(2 / degrees) / (2 * sd) * np.array([[0.6], [0.8]])
    found = allowing_for_its_error(sd, errors, np.array([16.0]), np.inf)
    assert_allclose(1.959964 * np.sqrt(found), 3 * stats.t.ppf(0.975, degrees), rtol=1e-6)
    assert_allclose(allowing_for_its_error(0 * sd, errors, np.array([16.0]), 200), 16 * 0.1)
