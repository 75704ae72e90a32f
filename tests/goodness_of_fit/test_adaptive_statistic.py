"""The default statistic and its null distribution, against a plain transcription."""

from dataclasses import replace

import literal_conditions as literal
import numpy as np
import pytest
from inside import watch_resamples
from numpy.testing import assert_allclose
from ordinary import ESTIMATED, KNOWN, make_case
from scipy import stats

STUDENTISING = {1: 1, 2: 0.85, 3: 0.75, 4: 0.75}


@pytest.mark.parametrize("words", KNOWN)
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_observed_statistic(degree, words, rng):
    case = make_case(words, degree, rng, sd=0.5 if degree < 3 else 0.3)
    expected = literal.AdaptiveStatistic(case.data, degree).observed
    for method in ("adaptive", "multiplier"):
        assert case.test(method, 1).statistic == pytest.approx(expected, rel=1e-7)


def test_observed_statistic_of_a_wrong_degree(rng):
    case = make_case("normal", 1, rng, curve=(1, 1, 0.5))
    expected = literal.AdaptiveStatistic(case.data, 1).observed
    assert expected > 10
    assert case.test("adaptive", 1).statistic == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("words", ESTIMATED)
def test_observed_statistic_under_an_estimated_law(words, rng):
    case = make_case(words, 2, rng, sd=0.4)
    expected = literal.AdaptiveStatistic(case.data, 2).observed
    # The package differentiates numerically, and an empirical law in a few directions only.
    assert case.test("adaptive", 1).statistic == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("words", "degree"),
    [*((words, 2) for words in KNOWN), ("normal", 1), ("normal", 3), ("laplace", 4)],
)
def test_statistic_of_each_resample(words, degree, rng, monkeypatch):
    resamples_seen = watch_resamples(monkeypatch)
    case = make_case(words, degree, rng, sd=0.5 if degree < 3 else 0.3)
    result = case.test("adaptive", 9)
    statistic = literal.AdaptiveStatistic(case.data, degree)
    resamples = case.resamples(resamples_seen[-9:])
    expected = np.array([statistic.of_resample(one, STUDENTISING[degree]) for one in resamples])
    # Resamples are summed in single precision.
    assert_allclose(result.null_distribution, expected, rtol=1e-3)
    assert result.pvalue == (1 + np.sum(expected >= statistic.observed)) / 10


@pytest.mark.parametrize(
    ("words", "degree", "curve"),
    [
        ("normal", 1, None),
        ("normal", 1, (1, 1, 1)),  # Only a misfit tells the centred covariance from the plain.
        ("weighted correlated bars covariates", 2, None),
        ("replicates", 2, None),
    ],
)
def test_null_distribution_of_the_multiplier(words, degree, curve, rng):
    case = make_case(words, degree, rng, curve=curve)
    expected = literal.AdaptiveStatistic(case.data, degree).multiplier_draws(
        case.data.n, 20_000, rng
    )
    assert stats.ks_2samp(case.test("multiplier", 20_000).null_distribution, expected).pvalue > 1e-4


def test_resamples_of_fewer_rows_than_the_sample(rng, monkeypatch):
    resamples_seen = watch_resamples(monkeypatch)
    case = make_case("normal", 2, rng, n=1200)
    whole = case.test("adaptive", 600).null_distribution
    monkeypatch.setattr("sklearn_eiv._goodness_of_fit.adaptive.MOST_ROWS", 400)
    capped = case.test("adaptive", 600).null_distribution
    assert stats.ks_2samp(whole, capped).pvalue > 1e-4

    statistic, expected = literal.AdaptiveStatistic(case.data, 2), []
    statistic.conditions.instruments = none = np.empty((400, 0))
    for resample in case.resamples(resamples_seen[-5:]):
        _, mean, slope, covariance = statistic.conditions.at_pilot(replace(resample, z=none))
        expected.append(
            statistic.of_conditions(mean / 3**0.5, slope, covariance / 3, STUDENTISING[2])
        )
    assert_allclose(capped[-5:], expected, rtol=1e-3)
