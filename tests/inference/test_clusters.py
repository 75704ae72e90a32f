"""Clusters, strata and subpopulations: the jackknife, its degrees of freedom and its limits."""

from contextlib import nullcontext

import literal_inference as literal
import numpy as np
import pandas as pd
import pytest
from answers import coefficients, covers, fit
from chance import assert_mean, assert_near, assert_rate, spaced
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from ordinary import jackknife, make_study, sd_ratios
from scipy import sparse, stats

from sklearn_eiv import (
    CurveDisplay,
    EIVPolynomialRegressor,
    EIVSplineRegressor,
    EIVWarning,
    NormalError,
    PolynomialFitTest,
    ReplicateError,
)

EXACT, ERROR = NormalError(sd=0), NormalError(sd=0.3)


def clustered(rng, n_clusters, size=20):
    """Return labels, W and Y, for a slope of 1 and cluster effects of sd 1 in X and in Y."""
    labels = np.arange(n_clusters).repeat(size)
    x = rng.normal(rng.normal(size=n_clusters)[labels])
    return labels, rng.normal(x, 0.3), rng.normal(x + rng.normal(size=n_clusters)[labels])


@pytest.mark.parametrize(
    ("words", "method"), [("", "moments"), ("noisy survey", "moments"), ("survey", "odr")]
)
def test_the_jackknife_is_close_to_refits(words, method, rng):
    study, X, options, rows = make_study(words, 1, rng, n=240, sd=0.15)
    rows["clusters"] = rng.integers(12, size=study.n)
    y = study.y + rng.normal(size=12)[rows["clusters"]]
    if method == "odr":  # The linearisation holds the weights fixed, so the refits must too.
        options["scatter"] = np.sqrt(2)

    def refit(kept):
        some = {name: values[kept] for name, values in rows.items()}
        return fit(1, None, X[kept], y[kept], some, method=method, **options)

    estimates = [coefficients(refit(rows["clusters"] != k)) for k in range(12)]
    model = refit(slice(None))
    assert_allclose(sd_ratios(model.covariance_, jackknife(estimates)), 1, atol=0.04)
    assert model.summary().degrees_of_freedom == 11


def test_without_error_it_is_cr3(rng):
    labels = rng.choice(8, 90, p=np.arange(1, 9) / 36)
    X, y = rng.lognormal(size=(90, 2)), rng.normal(size=90)
    terms = np.c_[np.ones(90), X]
    beta = np.linalg.lstsq(terms, y)[0]
    moves = [np.linalg.lstsq(terms[labels != k], y[labels != k])[0] - beta for k in set(labels)]
    expected = (1 - 1 / len(moves)) * np.transpose(moves) @ moves
    model = fit(1, EXACT, X, y, {"clusters": labels})
    assert_allclose(model.covariance_, expected, rtol=1e-8)


def test_within_strata_it_is_close_to_the_jackknife_of_surveys(rng):
    labels, w, y = clustered(rng, 60, 5)
    strata, terms = labels // 3, np.c_[np.ones(300), w]
    beta, expected = np.linalg.lstsq(terms, y)[0], 0
    for k in range(60):
        root = np.sqrt(np.where(strata == k // 3, 1.5 * (labels != k), 1))
        move = np.linalg.lstsq(terms * root[:, None], y * root)[0] - beta
        expected += 2 / 3 * np.outer(move, move)
    model = fit(1, EXACT, w, y, {"clusters": labels, "strata": strata})
    assert_allclose(sd_ratios(model.covariance_, expected), 1, atol=0.02)


@pytest.mark.parametrize("n_strata", [1, 3])
def test_degrees_of_freedom_follow_the_clusters_leverages(n_strata, rng):
    labels = np.arange(12).repeat(np.arange(3, 15))
    X, y = rng.normal(rng.normal(size=(12, 2))[labels]), rng.normal(size=len(labels))
    model = fit(1, EXACT, X, y, {"clusters": labels, "strata": labels % n_strata})
    shares = literal.by_cluster(np.c_[np.ones(len(y)), X], labels, np.arange(12) % n_strata)
    degrees = [shares.law(row)[1] for row in np.eye(3)]
    # Directions of negligible leverage are left out.
    assert_allclose(model.summary().term_degrees_of_freedom, degrees, rtol=0.02)
    (factor, joint), found = shares.law(np.eye(3)[1:]), model.wald_test(["x0", "x1"])
    assert found.pvalue == pytest.approx(stats.f.sf(factor * found.statistic / 2, 2, joint), 0.02)


def test_a_difference_of_two_strata_of_two_clusters_has_two_degrees_of_freedom(rng):
    labels = np.arange(10).repeat(6)
    X, design = np.c_[rng.normal(size=60), np.eye(5)[labels // 2, 1:]], {"strata": labels // 2}
    table = fit(0, EXACT, X, rng.normal(size=60), design | {"clusters": labels}).summary()
    assert_allclose(table.term_degrees_of_freedom, [1, 2, 2, 2, 2])


def test_like_clusters_give_korn_and_graubards_test(rng):
    X, labels = np.tile(rng.normal(size=(8, 3)), (10, 1)), np.arange(10).repeat(8)
    model = fit(1, EXACT, X, rng.normal(size=80), {"clusters": labels})
    found = model.wald_test(["x0", "x1", "x2"])
    assert_allclose(model.summary().term_degrees_of_freedom, 9)
    assert found.pvalue == pytest.approx(stats.f.sf(7 / 9 * found.statistic / 3, 3, 7))


def test_two_clusters_a_stratum_with_a_dummy_for_each_stratum(rng):
    models = [
        fit(1, ERROR, np.c_[w, np.eye(15)[k // 2, 1:]], y, {"clusters": k, "strata": k // 2})
        for k, w, y in (clustered(rng, 30) for _ in range(200))
    ]
    assert_rate([covers(model, 1, 1) for model in models], 0.92, 0.97)
    errors = np.array([model.summary().std_error[1] for model in models])
    spread = np.std([model.coef_[0] for model in models])
    assert_near(np.sqrt(np.mean(errors**2)) / spread, 1, (2 * len(models)) ** -0.5, bias=0.05)


@pytest.mark.parametrize(("n_clusters", "k"), [(10, 5), (50, 20)])
def test_many_true_zeros_in_few_clusters(n_clusters, k, rng):
    pvalues = []
    for labels, w, y in (clustered(rng, n_clusters, 10) for _ in range(200)):
        model = fit(1, ERROR, np.c_[w, rng.normal(size=(len(y), k))], y, {"clusters": labels})
        pvalues.append(model.wald_test(model.term_names_[1:]).pvalue)
    assert_rate(np.less(pvalues, 0.05), 0.02, 0.06)
    assert_rate(np.less(pvalues, 0.5), 0.3, 0.55)


def test_where_each_cluster_has_its_own_level_the_heights_are_those_of_the_textbook(rng):
    labels, x, y = clustered(rng, 30, 10)
    X = pd.DataFrame({"x": x, "site": pd.Categorical(labels)})
    model = EIVPolynomialRegressor(1, NormalError(sd=0)).fit(X, y, clusters=labels)
    variance = np.sum((y - model.predict(X)) ** 2) / (300 - 31)
    at_their_means = X.groupby("site", observed=True).mean().reset_index()[["x", "site"]]
    heights = model.evaluate(at_their_means)
    assert_allclose(heights.std_error, (variance / 10) ** 0.5, rtol=1e-6)
    assert_allclose(heights.upper - heights.estimate, stats.t.ppf(0.975, 29) * heights.std_error)

    display = CurveDisplay.from_estimator(model, X, y, ax=Figure().subplots())
    slope, error = model.summary().std_error[1], np.ptp(display.band, axis=1) / 2
    expected = np.hypot(slope * (display.grid - x.mean()), (variance / 300) ** 0.5)
    assert_allclose(error / expected, stats.t.ppf(0.975, 29), rtol=0.1)


@pytest.mark.parametrize("method", ["fourier", "odr", "likelihood", "spline"])
def test_every_method_has_heights_where_each_cluster_has_its_own_level(method, rng):
    labels, w, y = clustered(rng, 10, 40)
    X = pd.DataFrame({"x": w, "site": pd.Categorical(labels)})
    model = (
        EIVSplineRegressor(ERROR)
        if method == "spline"
        else EIVPolynomialRegressor(1, ERROR, method=method)
    )
    at_their_means = X.groupby("site", observed=True).mean().reset_index()[["x", "site"]]
    widths = np.ptp(model.fit(X, y, clusters=labels).predict_interval(at_their_means), axis=1)
    assert np.median(widths) / 2 == pytest.approx(
        stats.t.ppf(0.975, 9) * (1.09 / 40) ** 0.5, rel=0.35
    )


def test_the_mean_height_where_a_few_clusters_have_their_own_level(rng):
    """The others show how far a cluster's mean strays."""
    errors = []
    for labels, w, y in (clustered(rng, 20, 5) for _ in range(100)):
        X = np.c_[w, np.eye(20)[labels, :6]]
        found = fit(1, ERROR, X, y, {"clusters": labels}).evaluate([X.mean(axis=0)])
        plain = fit(1, ERROR, w, y, {"clusters": labels}).evaluate([[w.mean()]])
        errors.append([found.std_error[0] ** 2, plain.std_error[0] ** 2])
    found, plain = np.transpose(errors)
    assert_mean(found - plain, 0, bias=0.1 * plain.mean())


@pytest.mark.parametrize("n_marked", [1, 49])
def test_a_term_that_one_cluster_decides_has_no_standard_error(n_marked, rng):
    labels, w, y = clustered(rng, 50)
    X = np.c_[w, np.eye(50)[labels, :n_marked]]
    model = fit(1, ERROR, X, y, {"clusters": labels})
    table = model.summary()
    assert np.isnan([table.std_error[2:], table.pvalue[2:], table.lower[2:]]).all()
    assert np.isnan(model.covariance_[2:, 2:]).all()
    with pytest.warns(EIVWarning, match="intervals are NaN"):
        assert np.isnan(model.evaluate(X[:1], reference=X[-1]).std_error).all()
    if n_marked == 1:  # The dummy may stand for a treatment, and so for other clusters too.
        with pytest.warns(EIVWarning, match="intervals are NaN"):
            assert np.isnan(model.predict_interval(X[:1])).all()
    assert model.evaluate(X[:1], derivative=1).std_error == pytest.approx(table.std_error[1])
    assert "One cluster alone" in str(table)
    with pytest.raises(ValueError, match="one cluster alone"):
        model.wald_test("x1")

    moves = [
        np.linalg.lstsq(np.c_[np.ones(980), X[labels != k]], y[labels != k])[0][1]
        for k in range(50)
    ]
    attenuation = model.coef_[0] / table.least_squares[1]
    assert table.std_error[1] == pytest.approx(attenuation * 7 * np.std(moves), rel=0.15)


def test_one_cluster_decides_its_dummy_however_large_it_is(rng):
    labels = np.r_[np.zeros(5000, int), 1 + np.arange(100) // 5]
    X = np.c_[rng.normal(size=5100), labels == 0]
    errors = fit(1, EXACT, X, rng.normal(size=5100), {"clusters": labels}).summary().std_error
    assert np.isnan(errors).tolist() == [False, False, True]


def test_many_dummies_of_two_clusters_each(rng):
    pvalues = []
    for labels, w, y in (clustered(rng, 40, 5) for _ in range(150)):
        model = fit(1, ERROR, np.c_[w, labels[:, None] // 2 == range(8)], y, {"clusters": labels})
        pvalues.append(model.wald_test(model.term_names_[1:]).pvalue)
    assert_rate(np.less(pvalues, 0.05), 0.01, 0.05)


def test_replicates_in_one_cluster_keep_their_uncertainty(rng):
    x = rng.normal(size=2000)
    X, y = rng.normal(x, 0.7, (2, 2000)).T, rng.normal(x, 0.3)
    X[:50, 1] = X[:50, 0] + spaced(rng, 50, stats.norm(0, 0.7 * 2**0.5))
    X[50:, 1] = np.nan
    by_row, by_cluster = (
        fit(1, ReplicateError(), X, y, rows).summary().std_error[1]
        for rows in ({}, {"clusters": np.arange(2000) // 50})
    )
    assert by_cluster == pytest.approx(by_row, rel=0.1)


@pytest.mark.parametrize("kind", ["replicates", "se"])
def test_the_jackknife_carries_the_errors_own_uncertainty(kind, rng):
    x, labels = rng.normal(size=4000), np.arange(4000) % 50
    X, y = rng.normal(x, 0.7, (2, 4000)).T, rng.normal(x, 0.3)
    X[200:, 1] = np.nan
    error, X = (
        (ReplicateError(), X) if kind == "replicates" else (NormalError(sd=0.7, se=0.03), X[:, :1])
    )
    default, plain = (
        fit(1, error, X, y, {"clusters": labels}, cov_type=name).covariance_
        for name in ("auto", "sandwich")
    )
    assert_allclose(sd_ratios(default, plain), 1, atol=0.12)


@pytest.mark.parametrize(("part", "is_seen"), [(0.02, True), (0.05, False)])
def test_how_much_of_an_answer_one_cluster_may_decide(part, is_seen, rng):
    """The dummy's part is p² against (1 - p)² / 49 for the other clusters: 2%, and 12%."""
    labels, w, y = clustered(rng, 50)
    model = fit(1, EXACT, np.c_[w, labels == 0], y, {"clusters": labels})
    level = model.predict([[w[20:].mean(), part]])
    with nullcontext() if is_seen else pytest.warns(EIVWarning, match="intervals are NaN"):
        found = model.inverse_predict(level, covariates=[part])
    assert np.isfinite([found.lower, found.std_error]).ravel().tolist() == [is_seen] * 2


def test_rows_in_strata_are_clusters_of_one_row(rng):
    strata, counts = np.arange(40) // 4, rng.integers(1, 3, 40)
    X, y = np.c_[rng.normal(size=40), np.eye(10)[strata, 1:4]], rng.normal(strata)
    counted = fit(1, EXACT, X, y, {"strata": strata, "sample_weight": counts}).summary()
    design = {"strata": strata.repeat(counts), "clusters": np.arange(counts.sum())}
    repeated = fit(1, EXACT, X.repeat(counts, axis=0), y.repeat(counts), design).summary()
    assert_allclose([counted.lower, counted.upper], [repeated.lower, repeated.upper])


@pytest.mark.parametrize("first_dummy", [1, 6])
def test_the_level_where_a_missing_intercept_rests_on_few_strata(first_dummy, rng):
    test = PolynomialFitTest(1, ERROR, fit_intercept=False, n_resamples=99, random_state=rng)

    def rejects(bend):
        labels, w, y = clustered(rng, 24)
        X, design = np.c_[w, np.eye(12)[labels // 2, first_dummy:]], {"clusters": labels}
        return test.test(X, y + bend * w**2, strata=labels // 2, **design).pvalue <= 0.05

    assert_rate([rejects(0) for _ in range(150)], 0.01, 0.07)
    assert_rate([rejects(0.5) for _ in range(20)], 0.8, 1)


def test_a_subpopulation_counts_only_the_clusters_and_strata_it_occupies(rng):
    labels, w, y = clustered(rng, 80)
    design, inside = {"clusters": labels, "strata": labels // 2}, labels < 4
    table = fit(1, ERROR, w, y, design | {"survey_weight": inside}).summary()
    alone = fit(1, ERROR, w[inside], y[inside], {k: v[inside] for k, v in design.items()}).summary()
    assert (table.degrees_of_freedom, table.n_clusters, table.n_strata) == (2, 4, 2)
    assert_allclose([table.lower, table.upper], [alone.lower, alone.upper])
    with pytest.warns(EIVWarning, match="4 clusters are too few"):
        PolynomialFitTest(1, ERROR).test(w, y, survey_weight=inside, **design)
    with pytest.raises(ValueError, match="zero outside one cluster"):
        fit(1, ERROR, w, y, design | {"survey_weight": labels == 7})


@pytest.mark.parametrize("weight", ["survey_weight", "sample_weight"])
@pytest.mark.parametrize("bars", ["sds", "matrices"])
@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
def test_a_row_of_no_weight_may_hold_nan(container, bars, weight, rng):
    labels, w, y = clustered(rng, 12, 5)
    X, sd, inside = np.c_[w, rng.normal(size=60)], np.full(60, 0.3), rng.random(60) < 0.8

    def fitted(blank):
        rows = {"x_sd": blank(sd), "y_sd": blank(sd), "xy_corr": blank(sd)}
        if bars == "matrices":
            rows = {"error_cov": blank(np.tile(0.1 * np.eye(2), (60, 1, 1)))}
        rows |= {"clusters": labels, weight: inside}
        model = fit(1, None, X, y, rows).fit(container(blank(X)), blank(y), **rows)
        return model.covariance_, model.residuals(container(blank(X)), blank(y), **rows)

    found = fitted(lambda values: np.where(inside, values.T, np.nan).T)
    for value, expected in zip(found, fitted(np.array), strict=True):
        assert_allclose(value, expected)
    with pytest.raises(ValueError, match=f"missing value.*row {inside.argmax()},"):
        fitted(lambda values: values * np.nan if values is y else values)
