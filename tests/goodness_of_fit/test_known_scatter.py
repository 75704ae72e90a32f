"""The tests for a stated scatter: the classical χ², and its combination with the default."""

import literal_conditions as literal
import numpy as np
import pytest
from chance import LEVEL, assert_near, assert_rate, spaced, two_samples
from inside import fit_of, watch_resamples
from numpy.testing import assert_allclose
from scipy import optimize, stats

from sklearn_eiv import EIVPolynomialRegressor, LaplaceError, NormalError, PolynomialFitTest
from sklearn_eiv._goodness_of_fit.known_scatter import _LEVEL_WEIGHTS, _LeastDistance

X = np.linspace(1, 10, 10)
X_SD, Y_SD, SCATTER = np.linspace(0.05, 0.2, 10), np.linspace(0.2, 0.1, 10), 0.1
BARS = {"x_sd": X_SD, "y_sd": Y_SD}


def draw(rng, curve=lambda x: 1 + 2 * x):
    return rng.normal(X, X_SD), rng.normal(curve(X), np.hypot(Y_SD, SCATTER))


def run(w, y, **options):
    return PolynomialFitTest(scatter=SCATTER, **{"random_state": 0} | options).test(w, y, **BARS)


def york(w, y):
    """The line of least χ², with each row's summand and variance."""

    def variances(beta):
        return Y_SD**2 + SCATTER**2 + (beta[1] * X_SD) ** 2

    found = optimize.least_squares(
        lambda beta: (y - beta[0] - beta[1] * w) / np.sqrt(variances(beta)),
        [1, 2],
        xtol=1e-13,
        ftol=1e-13,
    )
    return found.x, found.fun**2, variances(found.x)


def test_chi_square(rng):
    w, y = draw(rng)
    result, expected = run(w, y, method="chi-square"), york(w, y)[1].sum()
    assert result.statistic == pytest.approx(expected)
    assert result.pvalue == pytest.approx(stats.chi2.sf(expected, 8))
    assert stats.kstest(result.null_distribution, stats.chi2(8).cdf).pvalue > LEVEL


@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
@pytest.mark.parametrize("misfit", [0, 0.05 * (X - 5) ** 2, 1.5 * (X == 4)])
def test_combined_statistic_of_the_data_and_of_each_resample(misfit, rng, monkeypatch):
    resamples_seen = watch_resamples(monkeypatch)
    w, y = draw(rng, lambda x: 1 + 2 * x + misfit)
    result = run(w, y, n_resamples=8)

    beta, _, observed = york(w, y)
    # The weights are those of the weighted moment fit, which test_closed_forms checks.
    regressor = EIVPolynomialRegressor(scatter=SCATTER, weighting="inverse-variance")
    weights = fit_of(regressor, w[:, None], y, **BARS).sample.raw.weights

    def data(w, y):
        return literal.Data(w, y, np.empty((10, 0)), literal.Normal(X_SD**2), weights=weights)

    adaptive = literal.AdaptiveStatistic(data(w, y), 1)
    conditions = adaptive.conditions
    angles = np.outer(conditions.frequencies, w)
    waves = np.r_[np.cos(angles), np.sin(angles)] * weights / 10
    corrections = conditions.terms(data(w, y), beta).T / 10 - waves * (y - beta[0] - beta[1] * w)
    covariance = waves * observed @ waves.T + corrections @ corrections.T
    adaptive.studentise(adaptive.mean, adaptive.slope, covariance)
    terms = np.c_[w**0, w] / np.sqrt(observed)[:, None]
    unfitted = 1 - np.diag(terms @ np.linalg.pinv(terms))

    def statistic(w, y):
        _, summands, variances = york(w, y)
        means = conditions.columns(data(w, y)).mean(axis=0)
        ratios = adaptive.minima(means @ np.r_[-beta, 1], means[:, :-1]) / adaptive.traces
        ratios = np.r_[ratios / (weights @ variances / (weights @ observed)), summands.sum() / 8]
        spread = 2 / (9 * np.r_[adaptive.freedom, 8])
        pvalues = stats.norm.sf(np.cbrt(ratios), 1 - spread, np.sqrt(spread))
        largest = min(8 * stats.chi2.sf(np.max(summands / unfitted), 1), 1)
        return np.log(np.sum(_LEVEL_WEIGHTS / np.r_[pvalues, largest]))

    assert _LEVEL_WEIGHTS.sum() == pytest.approx(1)
    assert result.statistic == pytest.approx(statistic(w, y), rel=1e-4)
    expected = [
        statistic(w.mean() + w.std() * a, y.mean() + y.std() * b) for a, b in resamples_seen
    ]
    assert_allclose(result.null_distribution, expected, rtol=2e-3)  # Each takes only two steps.


def test_resamples_come_from_the_bars(rng, monkeypatch):
    resamples_seen = watch_resamples(monkeypatch)
    w, y = draw(rng)
    model = run(w, y, n_resamples=4000).estimator
    a, b = np.swapaxes(resamples_seen, 0, 1)
    r = y.mean() + y.std() * b - model.intercept_ - model.coef_[0] * (w.mean() + w.std() * a)
    assert_near(np.mean(r**2, axis=0) / york(w, y)[2], 1, (2 / len(r)) ** 0.5)


@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
def test_level_and_power_of_the_combined_test(rng):
    pvalues = np.array([run(*draw(rng), n_resamples=39, random_state=k).pvalue for k in range(120)])
    assert_rate(pvalues <= 0.1, 0.08, 0.12)
    assert_rate(pvalues <= 0.5, 0.48, 0.52)
    for misfit in (0.15 * (X - 5) ** 2, 3 * (X == 4)):
        assert run(*draw(rng, lambda x, misfit=misfit: 2 * x + misfit)).pvalue < 0.01


@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
@pytest.mark.parametrize(("degree", "n_rows"), [(1, 40), (2, 3000), (1, 10_002), (2, 10_002)])
def test_chi_square_still_counts_where_x_has_too_few_values_for_a_bend(degree, n_rows, rng):
    x, noise = np.arange(n_rows) % (degree + 1.0), spaced(rng, n_rows)
    test = PolynomialFitTest(degree, NormalError(sd=0), scatter=1, n_resamples=99, random_state=0)
    assert test.test(x, x + 2 * noise).pvalue == 0.01
    assert test.test(x, x + noise).pvalue > 0.05


@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
@two_samples
def test_a_large_error_in_x_does_not_drown_chi_square(rng):
    """If the waves' noise is understated, their rough p-values swamp the other parts."""
    x = rng.uniform(-3, 4, 500)
    test = PolynomialFitTest(1, NormalError(sd=1), scatter=1, n_resamples=199, random_state=0)
    result = test.test(rng.normal(x), rng.normal(x, 1.3))
    assert np.quantile(result.null_distribution, 0.95) < 5
    assert result.pvalue < 0.02


def exact_in_y(rng, n_rows, y_sd=0.0):
    x = rng.uniform(-2, 2, n_rows)
    return rng.normal(x, 0.3), rng.normal(x**2, y_sd)


@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
@pytest.mark.parametrize("n_rows", [40, 300, 10_001])
def test_the_last_digit_decides_nothing_where_y_is_exact_at_a_turn(n_rows, rng):
    test = PolynomialFitTest(2, NormalError(sd=0.3), scatter=0, n_resamples=39, random_state=0)
    data = np.array(exact_in_y(rng, n_rows))
    first, second = (
        test.test(*data * (1 + noise * rng.normal(size=data.shape)), y_sd=0) for noise in (0, 1e-15)
    )
    assert second.statistic == pytest.approx(first.statistic, rel=1e-5)
    assert_allclose(second.null_distribution, first.null_distribution, rtol=1e-3, atol=1e-3)
    # A row out of reach would give evidence in the millions.
    assert np.median(first.null_distribution) < 3


@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
def test_level_and_power_where_y_is_exact_at_a_turn(rng):
    def pvalue(sd):
        test = PolynomialFitTest(2, NormalError(sd=sd), scatter=0, n_resamples=19, random_state=rng)
        return test.test(*exact_in_y(rng, 200), y_sd=0).pvalue

    assert_rate([pvalue(0.3) <= 0.1 for _ in range(60)], 0.05, 0.12)
    assert pvalue(0.15) == 0.05  # The error is twice as wide as stated.


def test_the_starts_of_resamples_have_the_covariance_of_a_fit_by_moments(rng, monkeypatch):
    starts, refit = [], _LeastDistance.of

    def spy(self, rows, own):
        starts.append(own)
        return refit(self, rows, own)

    monkeypatch.setattr(_LeastDistance, "of", spy)
    result = run(*draw(rng), error=LaplaceError())  # Least distance refuses it.
    expected = result.estimator._curve.estimate.covariance.diagonal()
    assert_near(np.vstack(starts).var(axis=0) / expected, 1, (2 / 999) ** 0.5)
