"""Noisy covariates, interactions, many covariates and sampling designs, against a transcription."""

from dataclasses import replace
from itertools import product

import literal_study as literal
import numpy as np
import pytest
from answers import coefficients
from chance import LEVEL, assert_near
from inside import watch_resamples
from numpy.testing import assert_allclose
from ordinary import make_study, sd_ratios
from scipy import stats

from sklearn_eiv import (
    EIVPolynomialRegressor,
    EIVWarning,
    NormalError,
    PolynomialFitTest,
    ReplicateError,
)
from sklearn_eiv._model.rows import BLOCK

STUDIES = [
    "noisy",
    "noisy correlated",
    "interaction correlated",
    "clusters",
    "strata",
    "survey",
    "noisy correlated interaction clusters strata survey",
]
CROWDED = ["correlated", "noisy correlated interaction clusters survey"]


def run_test(study, X, options, rows, method="multiplier", n_resamples=1):
    options = {"method": method, "n_resamples": n_resamples, "random_state": 0, **options}
    return PolynomialFitTest(study.degree, **options).test(X, study.y, **rows)


@pytest.mark.parametrize("words", STUDIES)
@pytest.mark.parametrize("degree", [1, 2])
def test_moments(degree, words, rng):
    study, X, options, rows = make_study(words, degree, rng)
    model = EIVPolynomialRegressor(degree, cov_type="sandwich", **options).fit(X, study.y, **rows)
    beta, parts = study.moment_fit()
    assert_allclose(coefficients(model), beta, rtol=1e-8)
    assert_allclose(sd_ratios(model.covariance_, study.covariance(parts)), 1, rtol=1e-8)
    squares = study.products() @ np.r_[-beta, 1] @ np.r_[-beta, 1]
    assert model.residual_variance_ == pytest.approx(np.average(squares, weights=study.weights))
    if study.clusters is not None:
        n_strata = 1 if study.strata is None else len(set(study.strata))
        assert model.summary().degrees_of_freedom == len(set(study.clusters)) - n_strata


@pytest.mark.parametrize("words", ["", "noisy correlated clusters survey", "interaction"])
def test_moments_over_several_blocks(words, rng):
    study, X, options, rows = make_study(words, 1, rng, n=5 * BLOCK)
    model = EIVPolynomialRegressor(1, cov_type="sandwich", **options).fit(X, study.y, **rows)
    beta, parts = study.moment_fit()
    assert_allclose(coefficients(model), beta, rtol=1e-8)
    assert_allclose(sd_ratios(model.covariance_, study.covariance(parts)), 1, rtol=1e-8)


@pytest.mark.parametrize("words", STUDIES)
def test_fourier_and_the_statistic(words, rng):
    study, X, options, rows = make_study(words, 2, rng)
    model = EIVPolynomialRegressor(2, method="fourier", cov_type="sandwich", **options)
    beta, covariance = literal.fourier_fit(study)
    assert_allclose(coefficients(model.fit(X, study.y, **rows)), beta, rtol=1e-7)
    assert_allclose(sd_ratios(model.covariance_, covariance), 1, rtol=1e-7)
    expected = literal.Statistic(study).observed
    assert run_test(study, X, options, rows).statistic == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("method", ["moments", "fourier"])
def test_a_whole_population_gives_the_true_coefficients(method, rng):
    """The errors are a quadrature rule, so each sum over rows is an exact expectation."""
    covariance = np.array([[0.16, 0.1, -0.08], [0.1, 0.25, 0.07], [-0.08, 0.07, 0.36]])
    nodes, chances = literal.normal_rule(14, 2, 2)
    errors = np.tile(nodes @ np.linalg.cholesky(covariance).T, (30, 1))
    x, c, v = np.repeat(rng.normal(2, 1.5, (3, 30)), len(nodes), axis=1)
    beta = np.array([1, 2, -0.5, 0.7, -1.2, 0.3, 0.2])
    y = beta @ [x**0, x, x**2, c, v, x * c, x**2 * c] + errors[:, 2]
    model = EIVPolynomialRegressor(2, method=method, interactions=[1], noisy_covariates=[2])
    model.set_params(stabilize=False)  # The nodes recur, as readings that rows share do.
    X, counts = np.c_[x + errors[:, 0], c, v + errors[:, 1]], np.rint(1e12 * np.tile(chances, 30))
    model.fit(X, y, counts, error_cov=covariance)
    assert_allclose(coefficients(model), beta, rtol=1e-6)


def test_score_with_a_noisy_covariate(rng):
    study, X, options, rows = make_study("noisy correlated interaction survey", 2, rng)
    model = EIVPolynomialRegressor(2, **options).fit(X, study.y, **rows)
    theta, weights = np.r_[-coefficients(model), 1], study.weights / study.n
    terms = replace(study, errors=0 * study.errors).corrected_powers().real[:, :-1]
    of_curve = weights @ np.sum(terms @ model.covariance_ * terms, axis=1)
    error = weights @ (study.products() @ theta @ theta + study.errors[:, -1, -1])
    fraction = 1 - error / (weights @ (study.corrected_powers().real @ theta) ** 2)
    error += fraction * of_curve * np.log(study.n) / 5
    assert model.score(X, study.y, **rows) == pytest.approx(1 - error / study.scale(study.y) ** 2)


@pytest.mark.parametrize("words", CROWDED)
def test_moments_allow_for_many_covariates(words, rng):
    study, X, options, rows = make_study(words, 2, rng, n_exact=25)
    model = EIVPolynomialRegressor(2, cov_type="sandwich", **options).fit(X, study.y, **rows)
    beta, parts = study.moment_fit(allowance=True)
    assert_allclose(coefficients(model), beta, rtol=1e-7)
    assert_allclose(sd_ratios(model.covariance_, study.covariance(parts)), 1, rtol=1e-7)
    with pytest.warns(EIVWarning, match="use up"):
        model.set_params(stabilize=False).fit(X, study.y, **rows)
    assert_allclose(coefficients(model), study.moment_fit()[0], rtol=1e-7)


@pytest.mark.parametrize("words", CROWDED)
def test_conditions_project_out_many_covariates(words, rng):
    study, X, options, rows = make_study(words, 2, rng, n_exact=25)
    projected = replace(study, projected=True)
    expected = literal.Statistic(projected).observed
    assert run_test(study, X, options, rows).statistic == pytest.approx(expected, rel=1e-7)

    model = EIVPolynomialRegressor(2, method="fourier", cov_type="sandwich", **options)
    found = coefficients(model.fit(X, study.y, **rows))
    beta, covariance = literal.fourier_fit(projected)
    others = np.r_[1:3, 28 : len(found)]
    assert_allclose(found[others], beta[1:], rtol=1e-7)
    # The package takes these scores at the estimate, and the transcription at the pilot.
    ratios = sd_ratios(model.covariance_[np.ix_(others, others)], covariance[1:, 1:])
    assert_allclose(ratios, 1, atol=0.1)
    residuals = study.corrected_powers().real @ np.r_[-found, 1]
    assert_allclose(study.weights * residuals @ study.centred(study.z), 0, atol=1e-8)


@pytest.mark.parametrize(("words", "n_exact"), [("interaction", 2), ("correlated", 25)])
def test_statistic_of_each_resample(words, n_exact, rng, monkeypatch):
    resamples_seen = watch_resamples(monkeypatch)
    study, X, options, rows = make_study(words, 1, rng, n_exact=n_exact)
    study = replace(study, projected=n_exact > 2)
    null = run_test(study, X, options, rows, "adaptive", 4).null_distribution
    statistic, w, y = literal.Statistic(study), study.w, study.y
    resamples = [
        replace(study, w=w.mean() + w.std() * a, y=y.mean() + y.std() * b)
        for a, b in resamples_seen
    ]
    assert_allclose(null, [statistic.of_resample(one, 1) for one in resamples], rtol=1e-3)


@pytest.mark.parametrize("strata", [None, np.array([0, 0, 1, 1, 1, 1, 1])])
def test_the_multiplier_flips_whole_clusters(strata, rng):
    """Seven clusters have 128 patterns of signs, so the null distribution can be listed."""
    study, X, options, rows = make_study("survey", 1, rng)
    clusters = rng.integers(7, size=study.n)
    design = {"clusters": clusters, "strata": None if strata is None else strata[clusters]}
    statistic = literal.Statistic(replace(study, **design))
    totals = (clusters == np.arange(7)[:, None]) @ statistic.conditions.parts
    same = np.ones((7, 7)) if strata is None else strata == strata[:, None]
    count = same.sum(axis=1, keepdims=True)
    units = (totals - same @ totals / count) * np.sqrt(count / (count - 1)) + totals.mean(axis=0)
    listed = statistic.of_means(np.array([(1, *s) for s in product([-1, 1], repeat=6)]) @ units)
    null = run_test(study, X, options, rows | design, "auto", 4000).null_distribution
    nearest = np.abs(null[:, None] - listed).argmin(axis=1)
    assert_allclose(null, listed[nearest], rtol=1e-6)
    assert stats.chisquare(np.bincount(nearest, minlength=64)).pvalue > 1e-4


def replicated(rng, words):
    """A study whose x and v were both read twice, as a function of the rows' weights."""
    study, _, _, rows = make_study(f"noisy survey {words}", 1, rng, n=150, sd=0.8)
    halves = rng.normal(size=(study.n, 2)) * np.sqrt(study.errors[:, [0, 1], [0, 1]])
    means = np.c_[study.w, study.v]
    X = np.c_[means[:, :1] + halves[:, :1] * [1, -1], study.z]
    X = np.c_[X, means[:, 1:] + halves[:, 1:] * [1, -1]]
    options = {
        "error": ReplicateError(),
        "noisy_feature": [0, 1],
        "noisy_covariates": {(4, 5): ReplicateError()},
    }

    def at(weights):
        variances = np.r_[np.average(halves**2, axis=0, weights=weights), 0]
        return replace(study, errors=np.tile(np.diag(variances), (study.n, 1, 1)))

    del rows["error_cov"]
    return at, X, options, rows


def law_parts(at, weights, function):
    """How far each row moves `function` through the estimated errors."""
    steps = 1 + 1e-5 * np.eye(len(weights))
    base = at(weights)
    moves = np.array([at(weights * step).errors[0].diagonal() for step in steps])
    moves = (moves - base.errors[0].diagonal())[:, :2] / 1e-5
    units = [np.diag(unit) for unit in 1e-6 * np.eye(3)[:2]]
    slopes = [function(replace(base, errors=base.errors + u)) - function(base) for u in units]
    return moves @ slopes / 1e-6


@pytest.mark.parametrize("words", ["", "clusters strata"])
def test_survey_weights_reach_errors_from_replicates(words, rng):
    at, X, options, rows = replicated(rng, words)
    study = at(rows["survey_weight"])
    model = EIVPolynomialRegressor(1, cov_type="sandwich", **options).fit(X, study.y, **rows)
    beta, parts = study.moment_fit()
    parts += law_parts(at, study.weights, lambda moved: moved.moment_fit()[0])
    assert_allclose(coefficients(model), beta, rtol=1e-8)
    assert_allclose(sd_ratios(model.covariance_, study.covariance(parts)), 1, rtol=1e-4)


def test_flipped_rows_carry_their_part_in_an_estimated_error(rng, monkeypatch):
    at, X, options, rows = replicated(rng, "")
    study = at(rows["survey_weight"])
    statistic = literal.Statistic(study)
    conditions = statistic.conditions
    parts = conditions.parts + law_parts(
        at, study.weights, lambda moved: conditions.terms(moved, statistic.pilot).mean(axis=0)
    )
    statistic.studentise(statistic.mean, statistic.slope, parts.T @ parts)
    signs = rng.choice([-1.0, 1.0], (20, study.n))
    monkeypatch.setattr("sklearn_eiv._goodness_of_fit.resampling.random_signs", lambda *_: signs)
    result = run_test(study, X, options, rows, "auto", 20)
    assert result.statistic == pytest.approx(statistic.observed, rel=1e-3)
    assert_allclose(result.null_distribution, statistic.of_means(signs @ parts), rtol=1e-3)


@pytest.mark.parametrize("method", ["moments", "fourier"])
@pytest.mark.parametrize("kind", ["subjects", "normal covariates"])
def test_covariates_that_use_up_rows_leave_the_slope_alone(kind, method, rng):
    """Without the allowance these slopes are 1.14 and 1.10."""
    slopes, errors = [], []
    for _ in range(20 if kind == "subjects" else 50):
        z = rng.normal(size=(200, 50))
        if kind == "subjects":
            z = np.repeat(np.eye(100)[:, 1:], 3, axis=0)
        x = rng.normal(size=len(z))
        model = EIVPolynomialRegressor(1, NormalError(sd=0.5), method=method)
        model.fit(np.c_[rng.normal(x, 0.5), z], rng.normal(x, 0.5))
        slopes.append(model.coef_[0])
        errors.append(model.covariance_[1, 1] ** 0.5)
    assert_near(np.mean(slopes), 1, np.mean(errors) / np.sqrt(len(slopes)), bias=0.01)
    assert stats.kstest((np.array(slopes) - 1) / errors, "norm").pvalue > LEVEL


def test_counted_rows_that_are_clusters_are_the_repeated_rows(rng):
    x, counts = rng.normal(size=80), rng.integers(1, 4, 80)
    w, y, rows = rng.normal(x, 0.5)[:, None], rng.normal(x**2), np.repeat(np.arange(80), counts)
    counted, repeated = (EIVPolynomialRegressor(2, NormalError(sd=0.5)) for _ in range(2))
    counted.fit(w, y, counts, clusters=np.arange(80))
    repeated.fit(w[rows] * (1 + 1e-12 * rng.normal(size=(len(rows), 1))), y[rows], clusters=rows)
    assert counted.correction_ == pytest.approx(repeated.correction_)
    assert_allclose(counted.covariance_, repeated.covariance_, rtol=1e-6)
    assert "share one reading" in str(counted.summary())
