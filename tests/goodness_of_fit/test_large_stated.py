"""The test with a stated scatter, in samples that are too large to resample whole."""

import numpy as np
import pytest
from chance import assert_near, assert_rate, spaced
from inside import sample_of
from scipy import special, stats

from sklearn_eiv import LaplaceError, NormalError, PolynomialFitTest
from sklearn_eiv._goodness_of_fit import known_scatter as large_sample
from sklearn_eiv._goodness_of_fit.known_scatter import Summands

N_ROWS = 12_000


def run(misfit, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 4, N_ROWS)
    w, y = rng.normal(x, 0.3), rng.normal(2 * x, 0.5) + misfit(x, rng)
    test = PolynomialFitTest(1, NormalError(sd=0.3), scatter=0.5, random_state=0)
    return w, y, test.test(w, y)


def test_chi_square_is_judged_as_its_classical_law_would(monkeypatch):
    """For a line with normal errors that law is exact, so simulation adds only its own noise."""
    seen, of_sum = [], large_sample.log_pvalue_of_sum
    monkeypatch.setattr(
        large_sample, "log_pvalue_of_sum", lambda *a: seen.append(of_sum(*a)) or seen[-1]
    )
    w, y, result = run(lambda x, rng: rng.normal(0, 0.22, N_ROWS))
    least = np.linalg.eigvalsh(np.cov(w / 0.3, y / 0.5))[0] * (N_ROWS - 1)
    classical = stats.norm.isf(stats.chi2.sf(least, N_ROWS - 2))
    assert classical > 1  # It is about 6.
    own_noise = np.sqrt(N_ROWS / 2**19)
    # The pool's noise also enters the test's own variance, which takes a few percent off.
    assert_near(-special.ndtri_exp(seen[0]), classical, own_noise, bias=0.05 * classical)
    assert result.method == "combined"


def test_the_null_distribution_is_that_of_three_uniform_pvalues(rng):
    result = run(lambda x, rng: 0)[2]
    weights = np.array([0.4 * 0.55, 0.4 * 0.15, 0.4 * 0.3, 0.4, 0.2])
    independent = np.log(weights @ (1 / rng.random((5, 100_000))))
    ours, plain = (np.quantile(v, [0.5, 0.9]) for v in (result.null_distribution, independent))
    assert_near(ours, plain, np.array([0.03, 0.1]))  # The errors of those quantiles of 999 draws.


@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
@pytest.mark.parametrize(
    "misfit",
    [
        lambda x, rng: 0.08 * (x - 2) ** 2,
        lambda x, rng: rng.normal(0, 0.3, N_ROWS),
        lambda x, rng: 14 * (x == x[0]),
    ],
)
def test_each_part_sees_its_own_misfit(misfit):
    assert run(misfit)[2].pvalue < 0.005


@pytest.mark.parametrize("shifts", [np.zeros(1), np.r_[-0.1, 0.1]])
def test_the_pvalue_of_the_sum_allows_for_the_pool_and_the_curve(shifts, rng):
    def score():
        means = rng.normal(1, 0.5, 400)
        observed, pool = (
            rng.normal(means) + rng.choice(shifts),
            rng.normal(means[:50], size=(6, 50)).ravel(),
        )
        summands = (Summands(values, values, values.mean()) for values in (observed, pool))
        return special.ndtri_exp(large_sample.log_pvalue_of_sum(*summands, 50, shifts))

    assert_near(np.std([score() for _ in range(1500)]), 1, 3000**-0.5, bias=0.03)


@pytest.mark.parametrize(
    ("law", "least"), [(stats.pareto(3), 0.07), (stats.t(3), 0.05), (stats.norm(), 0)]
)
def test_the_pvalue_of_the_largest_is_fair_for_a_power_law_and_else_cautious(law, least, rng):
    largest = law.isf(-np.expm1(np.log(spaced(rng, 500, stats.uniform)) / 5000))
    logs = [
        large_sample.log_pvalue_of_largest(
            np.full(5000, one**2), law.rvs(10_000, random_state=rng).clip(0) ** 2
        )
        for one in largest
    ]
    assert_rate(np.exp(logs) < 0.1, least, 0.11)


def test_a_curve_that_is_always_off_moves_the_expected_sum():
    pool = Summands(np.tile([0.0, 2.0], 5000), np.ones(10_000), 1.0)
    log_pvalue = large_sample.log_pvalue_of_sum(pool._replace(reduced=1.2), pool, 5, np.r_[0.2])
    assert log_pvalue == pytest.approx(np.log(0.5))


@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
def test_a_weak_cubic_is_allowed_for(monkeypatch, rng):
    """Its coefficients are so unsure that they raise χ² by more than its own standard error."""
    seen, of_sum = [], large_sample.log_pvalue_of_sum
    monkeypatch.setattr(
        large_sample, "log_pvalue_of_sum", lambda *a: seen.append(a[-1]) or of_sum(*a)
    )
    x, error = rng.uniform(-3, 4, N_ROWS), LaplaceError(var=0.5)
    for degree in (1, 3):
        y = rng.normal(1 + x + (degree == 3) * (0.3 * x**2 - 0.15 * x**3))
        test = PolynomialFitTest(degree, error, scatter=1, n_resamples=1, random_state=0)
        test.test(rng.laplace(x, 0.5), y)
    of_line, of_cubic = np.sqrt(np.mean(np.square(seen), axis=1) * N_ROWS / 2)
    assert of_line < 0.1
    assert of_cubic > 0.2


def test_one_step_reaches_least_squares_from_any_curve_if_x_is_exact(rng):
    x, y = rng.normal(size=(2, 50))
    sample = sample_of(np.c_[x], y, 2, NormalError(sd=0))
    found = Summands.of(sample.blocks(), sample.design, np.r_[1.0, -2, 3], 0.5)
    least = np.polyfit(x, y / y.std(), 2, full=True)[1][0]
    assert found.reduced == pytest.approx(least / 0.5 / 47)
