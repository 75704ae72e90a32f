"""A seeded share of the sweep in benchmarks/sweep.py: random combinations against the truth."""

from dataclasses import fields, replace
from functools import cache

import numpy as np
import pytest
from chance import LEVEL, assert_rate
from numpy.testing import assert_allclose
from scipy import stats
from simulator.combinations import AXES, LIKELIHOOD_AXES, Combination, as_table, simulate
from simulator.draws import candidates, draw, draw_for_spline, is_accepted
from simulator.outcomes import FAR, fit, fit_spline
from simulator.stability import MOST_MOVE, largest_move, with_ties

from sklearn_eiv import EIVPolynomialRegressor, EIVSplineRegressor

SEED, N_COMBINATIONS, N_ROWS = 0, 30, 20_000


@cache
def swept(index):
    combination = draw(SEED, index)
    return combination, fit(simulate(combination, np.random.default_rng([SEED, index, 1]), N_ROWS))


@pytest.fixture(scope="module")
def many_candidates():
    return [next(candidates(SEED, index)) for index in range(300)]


@pytest.mark.parametrize("index", range(N_COMBINATIONS))
def test_every_coefficient_is_near_the_truth(index):
    combination, outcome = swept(index)
    far = {str(t): z for t, z in zip(outcome.terms, outcome.z, strict=True) if not abs(z) <= FAR}
    assert not far, f"{combination}; warnings: {outcome.warnings}"


@pytest.mark.parametrize("index", range(N_COMBINATIONS // 3))
def test_relative_bars_are_near_the_truth(index):
    # Most combinations refuse them, so the plain draws seldom hold one.
    asked = {"method": "odr", "scatter": "relative bars", "y_bars": ("y_sd", "y_error")[index % 2]}
    combination = next(
        filter(is_accepted, (replace(one, **asked) for one in candidates(SEED, index)))
    )
    outcome = fit(simulate(combination, np.random.default_rng([SEED, index, 4]), N_ROWS // 4))
    assert np.abs(outcome.z).max() <= FAR, f"{combination}: {outcome}"


def test_standard_errors_are_neither_too_small_nor_too_large():
    # A fit's z-scores can be nearly one number, so each fit counts as one degree of freedom.
    total = sum(np.mean(swept(index)[1].z ** 2) for index in range(N_COMBINATIONS))
    lower, upper = stats.chi2.interval(1 - LEVEL, N_COMBINATIONS)
    assert lower < total < upper


def test_data_that_honour_the_model_seldom_warn():
    # A check of the data may fire by chance, about once in a hundred fits.
    fits = map(swept, range(N_COMBINATIONS))
    warned = {str(name): outcome.warnings for name, outcome in fits if outcome.warnings}
    assert len(warned) <= stats.binom.isf(LEVEL, N_COMBINATIONS, 0.01), warned


@pytest.mark.parametrize("index", range(N_COMBINATIONS))
def test_a_combination_gives_the_same_from_one_table(index):
    data = simulate(draw(SEED, index), np.random.default_rng([SEED, index, 2]), 300)
    assert_allclose(fit(as_table(data)).z, fit(data).z, atol=1e-6)


@pytest.mark.parametrize("index", range(N_COMBINATIONS // 2))
def test_the_spline_is_near_the_truth(index):
    combination = draw_for_spline(SEED, index)
    data = simulate(combination, np.random.default_rng([SEED, index, 3]), 1000)
    # With so few rows a stratum has two clusters, and the z of its dummy is far from normal.
    outcome = fit_spline(data, confidence_level=1 - 2 * stats.norm.sf(FAR))
    assert outcome.covered.all(), f"{combination}: {outcome}"


def swept_by_likelihood(index):
    # These two axes take turns, so that no entry is left out by chance.
    turns = {axis: [*LIKELIHOOD_AXES[axis]] for axis in ("method", "limits")}
    asked = {axis: names[index % len(names)] for axis, names in turns.items()}
    drawn = (replace(one, **asked) for one in candidates(SEED, index, LIKELIHOOD_AXES))
    combination = next(filter(is_accepted, drawn))
    data = simulate(combination, np.random.default_rng([SEED, index, 5]), 1000)
    return combination, fit(data, confidence_level=1 - 2 * stats.norm.sf(FAR))


def test_the_likelihoods_are_near_the_truth_with_fair_standard_errors():
    cases = dict(map(swept_by_likelihood, range(N_COMBINATIONS // 2)))
    for axis in ("method", "limits"):
        assert {getattr(one, axis) for one in cases} == set(LIKELIHOOD_AXES[axis])
    assert not {str(name): one for name, one in cases.items() if not one.covered.all()}
    assert_rate([bool(one.warnings) for one in cases.values()], 0, 0.02)
    lower, upper = stats.chi2.interval(1 - LEVEL, len(cases))
    assert lower < sum(np.mean(one.z**2) for one in cases.values()) < upper


@pytest.mark.parametrize("index", range(N_COMBINATIONS))
def test_row_order_and_last_digits_move_no_estimate(index):
    rng = np.random.default_rng([SEED, index, 6])
    combination, regressor, n = draw(SEED, index), EIVPolynomialRegressor, 300
    if index % 10 == 0:
        n = 25_000  # Some steps then take a subsample.
    elif index % 10 < 3:
        combination = draw(SEED, index, LIKELIHOOD_AXES)
    elif index % 10 < 5:
        combination, regressor = draw_for_spline(SEED, index), EIVSplineRegressor
    data = simulate(combination, rng, n)
    move = largest_move(with_ties(data) if index % 2 else data, rng, regressor)
    assert move < MOST_MOVE, str(combination)


def test_a_combination_names_every_axis():
    assert [field.name for field in fields(Combination)] == list(AXES)


@pytest.mark.parametrize("axis", AXES)
def test_the_draws_reach_every_entry(axis, many_candidates):
    assert {getattr(one, axis) for one in many_candidates} == set(AXES[axis])


@pytest.mark.parametrize("axis", AXES)
def test_no_entry_is_always_refused(axis, many_candidates):
    # A mistake in the simulator's data could pass for a refusal, and drop an entry unseen.
    for name in AXES[axis]:
        assert any(is_accepted(replace(one, **{axis: name})) for one in many_candidates), name
