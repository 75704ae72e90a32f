"""The Fourier estimator's intervals, under weak conditions and on other curves."""

import literal_conditions as literal
import numpy as np
import pytest
from answers import advice, covers, fit
from chance import assert_rate, first, two_samples
from inside import sample_of
from numpy.testing import assert_allclose
from ordinary import make_case, sd_ratios

from sklearn_eiv import EIVPolynomialRegressor, NormalError, PolynomialFitTest
from sklearn_eiv._estimation import fourier as estimator
from sklearn_eiv._estimation.conditions import WaveConditions, choose_frequencies

simulation = pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")


@pytest.mark.parametrize(("words", "degree", "sd"), [("normal", 3, 1.2), ("covariates", 2, 2.2)])
def test_the_default_covariance_is_as_the_manual_states(words, degree, sd, rng):
    def draw():
        case = make_case(words, degree, rng, n=3000, sd=sd, noise=6)
        if literal.headroom(case.data, degree) < 1.01:  # The moments would cut the correction.
            return None
        return (
            case,
            literal.fourier_fit(case.data, degree)[1],
            *literal.fourier_allowance(case.data, degree),
        )

    def both_parts_show(case, plain, gap, weak):
        return all(max(sd_ratios(plain + gap + weak, plain + one)) > 1.1 for one in (gap, weak))

    case, plain, gap, weak = first(draw, lambda drawn: drawn and both_parts_show(*drawn))
    found = case.fit("fourier").covariance_
    assert_allclose(sd_ratios(found, plain + gap + weak), 1, atol=0.04)  # Leverage adds the rest.


@pytest.mark.parametrize("options", [{"interactions": [1]}, {"fit_intercept": False}])
def test_own_squares_are_those_of_the_scores_derivatives(options, rng):
    X, counts = rng.normal(1, 1, (50, 3)), rng.integers(1, 4, 50)
    y, rows = rng.normal(size=50), {"sample_weight": counts}
    sample = sample_of(X, y, 2, NormalError(sd=0.5), rows, **options)
    conditions = WaveConditions(sample, choose_frequencies(sample))
    thetas = np.eye(len(conditions.free) + 1)
    thetas[:, -1] = 1
    *stepped, at_zero = (next(conditions.scores(theta))[1] for theta in thetas)
    whitener = rng.normal(size=(len(at_zero),) * 2)
    columns = whitener @ (np.array(stepped) - at_zero)
    expected = np.einsum("aki,bki,i", columns, columns, counts) / counts.sum() ** 2
    assert_allclose(conditions.own_squares(whitener), expected, rtol=1e-9)


@simulation
@pytest.mark.parametrize(("degree", "n"), [(2, 400), (3, 2000)])
def test_coverage_at_a_reliability_of_one_half(degree, n, rng):
    covered = []
    for x in rng.normal(size=(100, n)):
        w, y = rng.normal(x), rng.normal(1 + x + 0.5 * x**degree, 0.5)
        covered.append(covers(fit(degree, NormalError(sd=1), w, y, method="fourier"), 0.5))
    assert_rate(covered, 0.92, 0.98)


@simulation
def test_coverage_of_the_best_parabola(rng):
    """For |x| and a standard normal x, that is (1 + x²) / √(2π)."""
    covered = []
    for x in rng.normal(size=(60, 3000)):
        model = fit(2, NormalError(sd=0.5), rng.normal(x, 0.5), np.abs(x), method="fourier")
        covered.append(covers(model, (2 * np.pi) ** -0.5))
    assert_rate(covered, 0.9, 0.99)


@simulation
@pytest.mark.parametrize("kind", ["shared readings", "projected covariates"])
def test_weak_conditions_are_seen_under_every_design(kind, rng):
    """Repeating each row in its cluster, or adding idle covariates, leaves them as weak."""
    lost, spied = [], estimator._biases

    def spy(coef, matrix, moments):
        lost.append(np.trace(matrix))
        return spied(coef, matrix, moments)

    x, rows = rng.normal(size=500), np.repeat(np.arange(500), 2)
    w, y, error = rng.normal(x), rng.normal(x + 0.5 * x**2, 0.5), NormalError(sd=1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(estimator, "_biases", spy)
        fit(2, error, w, y, method="fourier")
        if kind == "shared readings":
            fit(2, error, w[rows], y[rows], {"clusters": rows}, method="fourier")
        else:
            fit(2, error, np.c_[w, rng.normal(size=(500, 4))], y, method="fourier")
    assert lost[0] > 0.15
    assert lost[1] == pytest.approx(lost[0], rel=0.3)


@simulation
@pytest.mark.parametrize(("sd", "rates"), [(1.2, (0.6, 1)), (0.2, (0, 0.02))])
def test_the_summary_says_when_the_intervals_are_mostly_bias(sd, rates, rng):
    noted = []
    for x in rng.normal(size=(30, 300)):
        w, y = rng.normal(x, sd), rng.normal(x + 0.5 * x**2, 0.5)
        summary = fit(2, NormalError(sd=sd), w, y, method="fourier").summary()
        noted.append(any("allowance for the bias" in note for note in summary.notes))
    assert_rate(noted, *rates)


@two_samples
def test_it_warns_where_the_test_clearly_rejects(rng):
    error, outcomes = NormalError(sd=0.5), []
    model = EIVPolynomialRegressor(2, error, method="fourier")
    test = PolynomialFitTest(2, error, method="multiplier", n_resamples=9999, random_state=0)
    for bend in np.linspace(0, 0.25, 40):
        x = rng.normal(size=1000)
        w, y = rng.normal(x, 0.5), rng.normal(x + bend * x**3)
        outcomes.append((test.test(w, y).pvalue, bool(advice(model, w, y))))
    assert {warned for pvalue, warned in outcomes if pvalue < 0.0005} == {True}
    assert {warned for pvalue, warned in outcomes if pvalue > 0.01} == {False}
