"""The ridge that holds back the weak directions, and the intervals that allow for it."""

from dataclasses import replace

import numpy as np
import pytest
from answers import advice, coefficients, fit
from chance import assert_rate, first, spaced
from inside import fit_of
from literal_stabiliser import Stabilised
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose
from ordinary import make_study, sd_ratios
from scipy import stats

from sklearn_eiv import (
    EIVPolynomialRegressor,
    LaplaceError,
    NormalError,
    PolynomialFitTest,
    ResidualDisplay,
    sensitivity_analysis,
)
from sklearn_eiv._estimation import moments

# Among hundreds of samples a few earn a warning, and those count like the rest.
simulation = pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
FEATURES = ["plain", "noisy correlated", "interaction", "survey", "clusters strata survey"]


def held_back(model):
    """The terms that the summary names."""
    return " ".join(str(model.summary()).split()).split("held back: ")[1].split(". ")[0].split(", ")


def weak_study(words, degree, rng, **options):
    study, X, named, rows = make_study(words, degree, rng, n=120, n_exact=1, sd=1.1)
    # More noise keeps Y from cutting the correction in every sample.
    study = replace(study, y=rng.normal(study.y, 3))
    model = EIVPolynomialRegressor(degree, **named | options).fit(X, study.y, **rows)
    return study, model


@pytest.mark.parametrize("words", [*FEATURES, "noisy correlated interaction survey"])
@pytest.mark.parametrize("has_intercept", [True, False])
def test_the_fit_is_as_the_manual_states(words, has_intercept, rng):
    study, model = weak_study(words, 3, rng, cov_type="sandwich", fit_intercept=has_intercept)
    expected, free = Stabilised(study, has_intercept), slice(not has_intercept, None)
    assert expected.correction < 0.99 * expected.fraction(expected.raised)
    assert_allclose(coefficients(model)[free], expected.coef, rtol=1e-6)
    assert model.correction_ == pytest.approx(expected.correction)
    assert_allclose(sd_ratios(model.covariance_[free, free], expected.sandwich), 1, rtol=1e-6)


@simulation
def test_the_fit_is_as_stated_whether_the_ridge_acts_or_y_cuts_the_correction(rng):
    kinds = set()
    for _ in range(40):
        study, X, _, rows = make_study("plain", 2, rng, n=50, n_exact=0, sd=1)
        model, expected = (
            EIVPolynomialRegressor(2, weighting="uniform").fit(X, study.y, **rows),
            Stabilised(study),
        )
        assert_allclose(coefficients(model), expected.coef, rtol=1e-6)
        a = expected.fraction(expected.raised)
        kinds.add((a < 1, expected.correction < 0.999 * a))
    assert {(False, False), (False, True), (True, True)} <= kinds


def test_many_covariates_take_their_part_of_each_rows_excess(rng):
    def draw():
        study, X, _, rows = make_study("plain", 3, rng, n=150, n_exact=25, sd=1.1)
        study = replace(study, y=rng.normal(study.y, 3))
        return study, X, rows, Stabilised(study, allowance=True)

    study, X, rows, expected = first(draw, lambda drawn: drawn[-1].withheld[3] > 0.2)
    model = EIVPolynomialRegressor(3, weighting="uniform").fit(X, study.y, **rows)
    assert_allclose(coefficients(model), expected.coef, rtol=1e-6)


def test_rows_that_share_a_reading_make_the_correction_no_surer(rng):
    x, cluster = rng.uniform(-3, 4, 60), np.arange(60).repeat(20)
    w, found = rng.normal(x, 1), []
    for rows, design in [(np.arange(60), {}), (cluster, {"clusters": cluster})]:
        model = EIVPolynomialRegressor(3, NormalError(sd=1))
        solution = fit_of(model, w[rows, None], rng.normal(x[rows], 5), **design).solution
        found.append(moments._find_ridge(solution.equations, solution.whitener, 0).sizes)
    assert_allclose(*found)


@pytest.mark.parametrize("cov_type", ["auto", "sandwich"])
def test_the_score_charges_for_the_noise_that_is_left(cov_type, rng):
    study, X, _, rows = make_study("plain", 3, rng, n=120, n_exact=1, sd=1.1)
    study = replace(study, y=rng.normal(study.y, 3))
    default, model = (
        EIVPolynomialRegressor(3, cov_type=name, weighting="uniform").fit(X, study.y, **rows)
        for name in ("auto", cov_type)
    )
    theta, risk = np.r_[-coefficients(model), 1], Stabilised(study).risk(default.covariance_)
    terms = replace(study, errors=0 * study.errors).corrected_powers().real[:, :-1]
    error = np.mean(study.products() @ theta @ theta + study.errors[:, -1, -1])
    fraction = 1 - error / np.mean((study.corrected_powers().real @ theta) ** 2)
    error += fraction * np.mean(np.sum(terms @ risk * terms, axis=1)) * np.log(120) / 5
    assert model.score(X, study.y, **rows) == pytest.approx(1 - error / study.y.var())
    assert min(sd_ratios(risk, default.covariance_)) < 0.8


@simulation
@pytest.mark.parametrize("extra", ["ones", "zeros", "copy", "complement"])
def test_a_redundant_covariate_changes_nothing(extra, rng):
    x, z = rng.normal(size=100), np.arange(100) % 2
    w, y = rng.normal(x, 0.6), rng.normal(x + 0.3 * x**3 + z)
    column = {"ones": z**0, "zeros": 0 * z, "copy": z, "complement": 1 - z}[extra]
    X = np.c_[w, z, column]
    plain, redundant = (fit(3, NormalError(sd=0.6), X[:, :k], y) for k in (2, 3))
    assert_allclose(redundant.predict(X), plain.predict(X[:, :2]))
    assert "x0^3" in held_back(redundant)


def test_terms_that_were_held_back_do_not_contradict_the_bars(rng):
    alarms = []
    for _ in range(60):
        x = rng.normal(size=300)
        model = EIVPolynomialRegressor(4, NormalError(sd=0.5), scatter=0)
        messages = advice(model, rng.normal(x, 0.5), rng.normal(x**4 - 4 * x**2, 0.1), y_sd=0.1)
        alarms.append(any("contradicts the stated scatter" in text for text in messages))
    assert_rate(alarms, 0, 0.02)


@simulation
def test_terms_that_were_held_back_do_not_show_as_a_misfit(rng, monkeypatch):
    monkeypatch.setattr(ResidualDisplay, "plot", lambda self, ax=None, **style: self)
    alarms = []
    for _ in range(150):
        x = rng.uniform(-3, 4, 200)
        X, y = rng.normal(x, 0.7)[:, None], rng.normal(x + 0.3 * x**2 - 0.15 * x**3)
        band = ResidualDisplay.from_estimator(fit(3, NormalError(sd=0.7), X, y), X, y)
        alarms.append(np.any((band.lower > 0) | (band.upper < 0)))
    assert_rate(alarms, 0, 0.05)


@pytest.mark.parametrize("error", [NormalError(sd=0.6), LaplaceError(sd=0.6)])
@pytest.mark.parametrize("degree", [1, 2, 4])
def test_the_moments_of_w_give_what_the_rows_do(error, degree, rng):
    X, counts = rng.normal(0, 2, (80, 2)), rng.integers(1, 4, 80)
    model = EIVPolynomialRegressor(degree, error)
    equations = fit_of(model, X, rng.normal(size=80), sample_weight=counts).solution.equations
    inverse = np.linalg.inv(equations.naive[:-1, :-1])[: degree + 1, : degree + 1]
    assert moments._is_a_polynomial(equations)
    by_rows = moments._from_rows(equations, inverse)
    assert_allclose(moments._from_sums(equations, inverse), by_rows, rtol=1e-8, atol=1e-12)


@simulation
@pytest.mark.parametrize("odd", [None, "x_sd", "survey_weight"])
def test_a_few_rows_of_a_large_sample_never_hide_a_weak_direction(odd, rng, monkeypatch):
    x, rows = (
        rng.uniform(-3, 4, 4000),
        {"x_sd": rng.uniform(0.3, 0.5, 4000), "survey_weight": np.ones(4000)},
    )
    w, y = rng.normal(x, rows["x_sd"]), rng.normal(x, 30)
    if odd:
        rows[odd][1] = {"x_sd": 6, "survey_weight": 20_000}[odd]
    whole = fit(3, None, w, y, rows, weighting="uniform")
    assert ("held back" in " ".join(str(whole.summary()).split())) == bool(odd)
    monkeypatch.setattr(moments, "_ENOUGH", 200)
    assert_allclose(fit(3, None, w, y, rows, weighting="uniform").coef_, whole.coef_, rtol=1e-12)


@pytest.mark.parametrize("words", FEATURES)
def test_equation_4_stands_where_it_is_supported_or_asked_for(words, rng):
    study, X, options, rows = make_study(words, 2, rng)
    model = EIVPolynomialRegressor(2, **options).fit(X, study.y, **rows)
    assert model.correction_ == 1
    assert_allclose(coefficients(model), study.moment_fit()[0], rtol=1e-8)
    assert "held back" not in str(model.summary())
    study, model = weak_study(words, 3, rng, stabilize=False, cov_type="sandwich")
    beta, parts = study.moment_fit()
    assert_allclose(coefficients(model), beta, rtol=1e-6)
    assert_allclose(sd_ratios(model.covariance_, study.covariance(parts)), 1, rtol=1e-5)


@simulation
def test_nothing_jumps_as_the_stated_error_grows(rng):
    """A jump would keep its size when the step that holds it is split."""
    x = rng.normal(size=80)
    w, y, grid = rng.normal(x, 0.5), rng.normal(x + x**3 / 4), np.c_[[-1.5, 0, 1.5]]

    def largest_step(sds):
        models = [fit(3, NormalError(sd=sd), w, y) for sd in sds]
        answers = [[*m.predict_interval(grid).ravel(), m.correction_] for m in models]
        steps = np.abs(np.diff(answers, axis=0)).max(axis=1)
        return steps.max(), sds[steps.argmax() :][:2], answers[-1][-1]

    coarse, ends, last = largest_step(np.linspace(0.01, 0.9, 100))
    assert last < 0.8
    assert largest_step(np.linspace(*ends, 21))[0] < coarse / 8


@simulation
def test_a_weak_group_does_not_cost_a_large_one_its_correction(rng):
    is_rare, held, spared = np.arange(3000) < 12, [], []
    for x in rng.uniform(-3, 4, (20, 3000)):
        w, y = rng.normal(x, 0.8), rng.normal(x + 0.5 * x**2, 3)
        both = fit(2, NormalError(sd=0.8), np.c_[w, is_rare], y, interactions=[1])
        alone = fit(2, NormalError(sd=0.8), w[~is_rare], y[~is_rare])
        held.append(both.correction_ < 0.95 < alone.correction_)
        spared.append(held[-1] and np.allclose(both.coef_[:2], alone.coef_, rtol=0.01))
    assert_rate(held, 0.8, 1)
    assert_rate(spared, 0.7, 1)


@simulation
def test_a_cubic_beats_least_squares_and_its_band_covers(rng):
    """The curve is no polynomial and x is skewed, as in real data."""
    x = rng.gamma(4, size=20_000) / 2
    y = rng.normal(4 * np.tanh(x - 2) + x)
    grid = np.quantile(x, np.linspace(0.05, 0.95, 7))
    truth, errors, covered = Polynomial.fit(x, y, 3)(grid), [], []
    for drawn in rng.integers(len(x), size=(200, 300)):
        w = rng.normal(x[drawn], 0.5)
        model = fit(3, NormalError(sd=0.5), w, y[drawn])
        curves = model.predict(grid[:, None]), Polynomial.fit(w, y[drawn], 3)(grid)
        errors.append(np.mean((curves - truth) ** 2, axis=1))
        lower, upper = model.predict_interval(grid[:, None]).T
        covered.append(((lower <= truth) & (truth <= upper))[len(errors) % len(grid)])
    corrected, ignored = np.mean(errors, axis=0)
    assert corrected < 0.6 * ignored
    assert_rate(covered, 0.9, 0.97)


@simulation
def test_more_rows_do_not_make_a_held_back_quintic_sure_of_its_bias(rng):
    x = spaced(rng, 100_000, stats.gamma(2)) / 2**0.5
    y = rng.normal(30 / (1 + x), 1)
    point = np.quantile(x, [[0.05]])
    truth, covered = Polynomial.fit(x, y, 5)(point.item()), []
    for drawn in rng.integers(len(x), size=(60, 5000)):
        model = fit(5, NormalError(sd=0.5), rng.normal(x[drawn], 0.5), y[drawn])
        assert model.correction_ < 1
        ((lower, upper),) = model.predict_interval(point)
        covered.append(lower <= truth <= upper)
    assert_rate(covered, 0.88, 1)


@pytest.mark.parametrize("words", ["plain", "interaction"])
def test_the_summary_names_the_terms_that_were_held_back(words, rng):
    study, model = weak_study(words, 3, rng)
    withheld = Stabilised(study).withheld[1:]
    expected = [model.term_names_[k] for k in np.argsort(-withheld) if withheld[k] > 0.05]
    assert len(expected) > 0
    assert [name.split(" and ")[0] for name in held_back(model)] == expected[:5]


def test_a_sensitivity_analysis_says_that_terms_were_held_back(rng):
    x = rng.uniform(-3, 4, 150)
    X, y = rng.normal(x, 0.8)[:, None], rng.normal(x, 3)
    line, quartic = (
        sensitivity_analysis(EIVPolynomialRegressor(degree, NormalError(sd=0.8)), X, y)
        for degree in (1, 4)
    )
    assert "held back" not in " ".join(str(line).split())
    assert "held back" in " ".join(str(quartic).split())


@pytest.mark.parametrize("options", [{}, {"scatter": 1.0}])
@pytest.mark.filterwarnings("ignore:Near a turning point")
def test_the_test_of_fit_resamples_from_a_curve_that_was_not_flattened(options, rng, monkeypatch):
    x = rng.uniform(-3, 4, 150)
    X, y = rng.normal(x, 0.7)[:, None], rng.normal(x + 0.3 * x**2 - 0.15 * x**3)
    test = PolynomialFitTest(3, NormalError(sd=0.7), n_resamples=19, random_state=0, **options)
    found = test.test(X, y)
    assert "x0^3" in held_back(found.estimator)
    monkeypatch.setattr(moments, "_find_ridge", lambda *arguments: None)
    assert_allclose(found.null_distribution, test.test(X, y).null_distribution)
