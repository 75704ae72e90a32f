"""Every law must undo its own error, and draw what its characteristic function says."""

from math import comb, factorial

import literal
import numpy as np
import pytest
from chance import LEVEL, assert_near
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_eiv._errors.empirical import MixtureLaw, sample_law, with_random_size
from sklearn_eiv._errors.law import CorrectedPowers
from sklearn_eiv._errors.model import from_differences
from sklearn_eiv._errors.parametric import (
    LaplaceBars,
    LaplaceLaw,
    NormalBars,
    NormalLaw,
    SizedLaw,
    law_of_means,
)
from sklearn_eiv._kernels import draws

T = np.array([0, 0.4, 1.1])
GRID = np.linspace(-30, 30, 12001)
SKEWED = MixtureLaw(np.array([-0.5, 0.25, 1.0]), np.zeros(3), np.array([0.5, 1 / 3, 1 / 6]))


def on_grid(density):
    return GRID, density(GRID) / density(GRID).sum()


def mean_of_two(values, probabilities):
    return np.add.outer(values, values).ravel() / 2, np.outer(probabilities, probabilities).ravel()


NORMAL, LAPLACE = on_grid(stats.norm(scale=0.8).pdf), on_grid(stats.laplace(scale=0.8 / 2**0.5).pdf)
PAIR = mean_of_two(SKEWED.centres, SKEWED.probabilities)
MIXTURE = MixtureLaw(np.zeros(2), np.array([0.5, 1.5]), np.array([0.8, 0.2]))
CASES = {
    "normal": (NormalLaw(0.8), NORMAL),
    "laplace": (LaplaceLaw(0.8), LAPLACE),
    "normal bars": (NormalBars(np.full(len(GRID), 0.4), NormalLaw(2.0)), NORMAL),
    "laplace bars": (LaplaceBars(np.full(len(GRID), 0.4), LaplaceLaw(2.0)), LAPLACE),
    "bars of any shape": (SizedLaw.with_bars(LaplaceLaw(2.0), np.full(len(GRID), 0.4)), LAPLACE),
    "skewed sample": (SKEWED, (SKEWED.centres, SKEWED.probabilities)),
    "mean of two": (SKEWED.averaged(2), PAIR),
    "second group": (law_of_means(SKEWED, np.r_[1, np.full(9, 2)]).take(slice(1, None)), PAIR),
    "mixture": (
        MIXTURE,
        on_grid(lambda u: 0.8 * stats.norm.pdf(u, 0, 0.5) + 0.2 * stats.norm.pdf(u, 0, 1.5)),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_corrected_powers_are_unbiased_at_every_frequency(name):
    law, (errors, probabilities) = CASES[name]
    x, corrected_powers = 1.3, CorrectedPowers(law, 5, T)
    waves = np.exp(1j * np.outer(T, x + errors)) * probabilities
    means = np.einsum(
        "ti,fi,tfc->tc", waves, corrected_powers.features(x + errors, law), corrected_powers.table
    )
    assert_allclose(means / means[:, :1], np.tile(x ** np.arange(6), (3, 1)), rtol=1e-4)


@pytest.mark.parametrize("shape", SizedLaw.__subclasses__())
def test_a_shape_keeps_its_corrections_under_bars_and_as_a_mixture(shape):
    expected, w = CorrectedPowers(shape(0.6), 8), np.array([-1.0, 2.0])
    barred = shape(2.0).with_bars(np.array([0.3, 0.3, 0.5])).take(slice(2))
    for law in (barred, with_random_size(shape(1.0), np.array([0.6]), np.ones(1))):
        assert_allclose(CorrectedPowers(law, 8).of(w, law), expected.of(w, shape(0.6)), atol=1e-8)


@pytest.mark.parametrize(
    ("name", "law"), [("normal", NormalLaw(0.7)), ("laplace", LaplaceLaw(0.7))]
)
def test_corrections_at_zero_are_the_papers_p(name, law):
    series = law.series(np.zeros(1), 8)[:, 0].real * [factorial(j) for j in range(9)]
    assert_allclose(series, literal.p_recursion(literal.error_moments(name, 0.7, 8)), atol=1e-9)


@pytest.mark.parametrize("name", ["normal", "laplace", "skewed sample", "mean of two", "mixture"])
def test_draws_follow_the_characteristic_function(name, rng):
    law = CASES[name][0]
    observed = np.exp(1j * np.outer(T, law.draw(rng, (200_000,)))).mean(axis=1)
    assert_allclose(observed, law.characteristic(T), atol=4 / np.sqrt(200_000))


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        (draws.standard_normal, stats.norm()),
        (draws.standard_laplace, stats.laplace(scale=0.5**0.5)),
    ],
)
def test_table_draws_have_the_right_law_into_the_tails(draw, law, rng):
    values = draw(rng, (4, 1_000_000)).ravel()
    probabilities = np.array([0, 1e-5, 1e-4, 1e-3, 1 / 64, 1 / 8, 1 / 2])
    probabilities = np.r_[probabilities, 1 - probabilities[-2::-1]]
    counts = np.histogram(values, law.ppf(probabilities))[0]
    assert stats.chisquare(counts, np.diff(probabilities) * len(values)).pvalue > LEVEL


@pytest.mark.parametrize("name", CASES)
def test_fourth_moment(name):
    law, (errors, probabilities) = CASES[name]
    assert_allclose(law.fourth_moment(), probabilities @ errors**4, rtol=1e-4)


def test_replicate_law_follows_the_cumulant_route_of_section_5(rng):
    readings = rng.normal(size=(60, 1)) + rng.uniform(-1, 1, (60, 3))
    readings[:20, 0] = readings[10:15, 1] = np.nan
    differences = np.array(
        [a - b for row in readings for i, a in enumerate(row) for j, b in enumerate(row) if i != j]
    )
    mu = [np.nanmean(differences**j) for j in range(7)]
    kappa = [0.0] * 7
    for j in range(1, 7):
        kappa[j] = mu[j] - sum(comb(j - 1, k - 1) * kappa[k] * mu[j - k] for k in range(1, j))
    nu = [1.0]
    for j in range(1, 7):
        nu.append(sum(comb(j - 1, k - 1) * kappa[k] / 2 * nu[j - k] for k in range(1, j + 1)))
    law = from_differences(readings, np.isfinite(readings).sum(axis=1), None).reading
    series = law.series(np.zeros(1), 6)[:, 0].real * [factorial(j) for j in range(7)]
    assert_allclose(series, literal.p_recursion(nu), atol=1e-12)


def test_mixture_fitted_to_differences_recovers_heavy_tails(rng):
    law = from_differences(rng.laplace(size=(20_000, 2)), np.full(20_000, 2), None).reading
    assert law.simulated().variance == pytest.approx(law.variance)
    # A normal law would miss by 0.15.
    assert_near(law.simulated().characteristic(T).real, 1 / (1 + T**2), 0.005, bias=0.01)


def test_merging_a_large_sample_keeps_its_moments(rng):
    values = rng.gamma(2, size=50_000) - 2
    law, _ = sample_law(values, np.ones(len(values)), len(values))
    moments = law.tilted_series(np.zeros(1), 6)[:, 0].real * [factorial(j) for j in range(7)]
    assert len(law.centres) < 1000
    assert_allclose(moments, [np.mean(values**j) for j in range(7)], rtol=1e-7)


def test_ridge_keeps_corrections_finite_where_the_characteristic_function_vanishes():
    law, _ = sample_law(np.tile([-1.0, 1.0], 500), np.ones(1000), 1000)
    assert np.abs(law.series(np.array([np.pi / 2, np.pi / 2 + 1e-3]), 3)).max() < 10


@pytest.mark.parametrize(
    ("law", "distributions", "tolerance"),
    [
        (NormalLaw(0.7), [stats.norm(0, 0.7).pdf] * 2, 1e-12),
        (
            LaplaceBars(np.array([1, 3]), LaplaceLaw(0.5**0.5)),
            stats.laplace(0, [[0.5], [1.5]]).pdf,
            1e-12,
        ),
        (
            law_of_means(LaplaceLaw(2**0.5), np.array([1, 2])),
            [stats.laplace().pdf, lambda u: (1 + 2 * np.abs(u)) * np.exp(-2 * np.abs(u))],
            0.002,
        ),
        (
            sample_law(
                stats.gamma(9, -3, 1 / 3).ppf(np.linspace(0, 1, 4001)[1:-1]), np.ones(3999), 3999
            )[0],
            [stats.gamma(9, -3, 1 / 3).pdf] * 2,
            0.03,
        ),
    ],
    ids=["normal", "Laplace bars", "means of Laplace readings", "a skewed sample"],
)
def test_the_likelihood_is_the_density_of_reading_less_truth(law, distributions, tolerance):
    u = np.linspace(-3, 3, 61)
    found = np.exp(law.log_likelihood(np.array([5.0, 5.0]), 5 - np.c_[u, u])).T
    expected = (
        distributions(u) if callable(distributions) else np.array([f(u) for f in distributions])
    )
    assert_allclose(*(p / p.max(axis=1, keepdims=True) for p in (found, expected)), atol=tolerance)
