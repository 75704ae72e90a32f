"""The transformer, against Bayes's rule under the true law, and against the truth itself."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from answers import advice, assert_only
from chance import assert_near, spaced
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special, stats
from simulator import shapes
from simulator.errors import ERRORS
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import sklearn_eiv as eiv
from sklearn_eiv import NormalError, RegressionCalibration

ERROR = NormalError(sd=0.5)


def covered(estimates, x):
    return np.mean((estimates.lower <= x) & (x <= estimates.upper))


def skewed_case(rng, n=300):
    x = rng.gamma(2, size=n)
    bars = rng.uniform(0.3, 0.9, n)
    return np.c_[rng.normal(x, bars), rng.normal(x, 2)], bars


def test_the_closed_form_for_normal_x_and_a_covariate(rng):
    z, bars = rng.normal(size=50_000), rng.uniform(0.3, 1.5, 50_000)
    w = rng.normal(rng.normal(3 + 2 * z, 0.8), bars)
    model = RegressionCalibration(degree=3).fit(np.c_[w, z], x_sd=bars)
    w, z, bars = np.array([[3, 6.5, 0.5, 1e4], [0, 1, -0.5, 0], [1, 0.5, 1.4, 1e4]])
    reliability = 0.64 / (0.64 + bars**2)
    exact = stats.norm(3 + 2 * z + reliability * (w - 3 - 2 * z), bars * reliability**0.5)
    moments = np.transpose([exact.moment(k) for k in (1, 2, 3)])
    assert_allclose(model.transform(np.c_[w, z], x_sd=bars), np.c_[moments, z], rtol=0.04)
    found = model.true_values(np.c_[w, z], x_sd=bars, confidence_level=0.8)
    assert_allclose(found.std_error, exact.std(), rtol=0.04)
    assert_allclose([found.lower, found.upper], exact.interval(0.8), atol=0.06)


def test_the_closed_form_for_counts(rng):
    """Counts of a gamma x are negative binomial."""
    counts = spaced(rng, 30_000, stats.nbinom(6, 1 / 3))[:, None]
    model, new = RegressionCalibration(eiv.PoissonError()).fit(counts), np.array([3, 10, 25])
    found, exact = model.true_values(new[:, None]), stats.gamma(6 + new, scale=2 / 3)
    assert_allclose(found.estimate, exact.mean(), rtol=0.02)
    assert_allclose([found.lower, found.upper], exact.interval(0.95), rtol=0.04)


@pytest.mark.parametrize("shape", [stats.norm(0, 0.6), stats.laplace(0, 0.6 / 2**0.5)])
def test_two_humps_are_nearly_as_well_served_as_by_the_true_law(shape, rng):
    x, grid = rng.normal(rng.choice([-1, 1.5], 3000), 0.4), np.linspace(-4, 5, 400)
    w = x + shape.rvs(3000, random_state=rng)
    joint = shape.pdf(w[:, None] - grid) * stats.norm.pdf(grid, [[-1], [1.5]], 0.4).sum(axis=0)
    error = (NormalError if shape.dist.name == "norm" else eiv.LaplaceError)(sd=0.6)
    found = RegressionCalibration(error).fit_transform(w[:, None])[:, 0]
    bayes, linear = joint @ grid / joint.sum(axis=1), np.polyval(np.polyfit(w, x, 1), w)
    assert np.mean((found - bayes) ** 2) < 0.3 * np.mean((linear - bayes) ** 2)


@pytest.mark.parametrize("name", ERRORS)
def test_every_statement_is_calibrated(name, rng):
    t = shapes.skewed(rng, 8000)
    stated = ERRORS[name](rng, t, 0.6)
    x, X = stated.centre + stated.scale * t, np.c_[*stated.columns, rng.normal(t, 2)]
    own = list(range(len(stated.columns))) if len(stated.columns) > 1 else 0
    # The simulator misstates an unsure size, which would move all the rows together.
    error = NormalError(sd=0.6, se=0.03) if name == "unsure size" else stated.statement
    model = RegressionCalibration(error, noisy_feature=own).fit(X, x_sd=stated.x_sd)
    found = model.true_values(X, x_sd=stated.x_sd)
    assert_allclose(model.transform(X, x_sd=stated.x_sd), np.c_[found.estimate, X[:, -1]])
    assert_near(np.polyfit(found.estimate, x, 1)[0], 1, 0.015)
    assert np.std(x - found.estimate) == pytest.approx(np.mean(found.std_error**2) ** 0.5, rel=0.1)
    # SymmetricError must also allow for tails that this error, a uniform one, does not have.
    assert 0.925 < covered(found, x) < (0.99 if name == "symmetric" else 0.975)
    # A row's answer does not depend on the rows beside it.
    alone = model.transform(X[:1], x_sd=None if stated.x_sd is None else stated.x_sd[:1])
    assert alone[0, 0] == pytest.approx(found.estimate[0], rel=1e-9)


@pytest.mark.parametrize("covariate_follows_x", [False, True])
def test_it_corrects_an_odds_ratio(covariate_follows_x, rng):
    skewed, normal = shapes.skewed(rng, 100_000), rng.normal(size=100_000)
    x, z = skewed, shapes.mixed(skewed, normal, 0.5)
    if not covariate_follows_x:
        x, z = shapes.mixed(normal, skewed, 0.5), normal
    X, y = (
        np.c_[rng.normal(x, (2 / 3) ** 0.5), z],
        rng.random(len(x)) < special.expit(0.5 * (x + z) - 1),
    )
    pipeline = make_pipeline(RegressionCalibration(NormalError(var=2 / 3)), LogisticRegression())
    assert_allclose(pipeline.fit(X, y)[-1].coef_[0], 0.5, rtol=0.14)
    assert LogisticRegression().fit(X, y).coef_[0, 0] < 0.35


def test_small_groups_do_not_bias_the_slope(rng):
    # Each group's mean takes up a fifth of the readings' variance, error and all.
    group = np.arange(1500) % 300
    slopes = []
    for x in rng.normal(rng.normal(size=300)[group], size=(4, 1500)):
        X = pd.DataFrame({"w": rng.normal(x, 0.7), "group": pd.Categorical(group)})
        terms = RegressionCalibration(NormalError(sd=0.7)).fit_transform(X)
        slopes.append(LinearRegression().fit(terms, x).coef_[0])
    assert np.mean(slopes) == pytest.approx(1, abs=0.06)  # Unstudentised, it would be 1.14.


def test_a_small_groups_mean_adds_its_own_variance(rng):
    w = rng.normal(0, 2**0.5, (300, 5))
    X = pd.DataFrame({"w": w.ravel(), "group": pd.Categorical(np.arange(300).repeat(5))})
    found = RegressionCalibration(NormalError(sd=1)).fit(X).true_values(X)
    reliability = 1 - 1 / w.var(axis=1, ddof=1).mean()
    assert np.mean(found.std_error**2) == pytest.approx(
        reliability + (1 - reliability) / 5, rel=0.05
    )


def test_an_unsure_shape_takes_the_interval_of_the_widest_alternative(rng):
    model = RegressionCalibration(eiv.SymmetricError(sd=0.01)).fit(rng.normal(size=(500, 1)))
    # At 99% that is the law which is 2.5 times as wide in a fifth of the rows. A normal gives 2.58.
    widest = 2.5 * stats.norm.isf(0.005 / 0.2) / np.sqrt(0.8 + 0.2 * 2.5**2)
    assert model.true_values([[0]], confidence_level=0.99).upper[0] == pytest.approx(
        0.01 * widest, rel=0.04
    )


def test_rows_of_next_to_no_survey_weight_add_no_evidence(rng):
    # The rest repeat the first rows, whose quantiles have no ties, so the knots stay put.
    first = rng.normal(rng.choice([-1, 1], (101, 1)), 0.7)
    model, new = RegressionCalibration(ERROR), np.linspace(-2, 2, 9)[:, None]
    expected = model.fit(first).transform(new)
    model.fit(np.tile(first, (20, 1)), survey_weight=np.where(np.arange(2020) < 101, 1, 1e-6))
    # Counted as 2,020 rows, they would earn a law that follows their noise.
    assert_allclose(model.transform(new), expected, atol=0.03)


def test_an_unsure_size_adds_what_refits_at_other_sizes_show(rng):
    w, new = rng.normal(0, 1.3, (20_000, 1)), [[-2], [0], [3]]
    sure, unsure, low, high = (
        RegressionCalibration(NormalError(**size)).fit(w).true_values(new)
        for size in ({"var": 0.6}, {"var": 0.6, "se": 0.1}, {"var": 0.5}, {"var": 0.7})
    )
    shift = (high.estimate - low.estimate) / 2
    assert_allclose(unsure.covariance - sure.covariance, np.outer(shift, shift), atol=0.002)
    assert_allclose(unsure.upper - unsure.estimate, 1.96 * unsure.std_error, rtol=0.02)


@pytest.mark.filterwarnings("ignore:PairedError has only")
def test_a_validation_study_adds_the_variance_of_its_line(rng):
    validated, X = rng.normal(5, 0.5, 20), rng.normal(6, 1, (300, 1))
    readings = rng.normal(2 * validated, 0.02)
    line = stats.linregress(validated, readings)
    error = eiv.PairedError(readings=readings, true_values=validated)
    found = RegressionCalibration(error).fit(X).true_values(X[:5])
    x = (X[:5, 0] - line.intercept) / line.slope
    # The textbook variance of an x that is read back from a line.
    spread = 20 * validated.var()
    expected = (line.stderr / line.slope) ** 2 * (
        spread * (1 + 1 / 20) + (x - validated.mean()) ** 2
    )
    assert_allclose(found.std_error**2, expected, rtol=0.06)


def test_survey_weights_give_the_law_of_the_population(rng):
    x = rng.normal(size=60_000)
    chance = 0.05 + 0.4 * (x > 0)
    kept = rng.random(len(x)) < chance
    model = RegressionCalibration(NormalError(sd=1))
    model.fit(rng.normal(x[kept])[:, None], survey_weight=1 / chance[kept])
    assert_near(model.transform([[-2], [0], [2]])[:, 0], [-1, 0, 1], 0.03)


def test_units_order_and_counts_change_nothing(rng):
    (X, bars), counts = skewed_case(rng), rng.integers(1, 4, 300)
    expected = RegressionCalibration().fit_transform(X, x_sd=bars, sample_weight=counts)[:, 0]
    rows = rng.permutation(np.arange(300).repeat(counts))
    for shift, scale in ((0, 1), (2_460_000, 1), (0, 1e-12), (0, 1e30)):
        moved = shift + scale * X[rows]
        found = RegressionCalibration().fit_transform(moved, x_sd=scale * bars[rows])[:, 0]
        assert_allclose((found - shift) / scale, expected[rows], atol=1e-6)


def test_an_exact_reading_comes_back_as_it_was(rng):
    X, bars = skewed_case(rng)
    bars[::2] = 0
    found = RegressionCalibration().fit(X, x_sd=bars).true_values(X, x_sd=bars)
    assert_array_equal([found.lower[::2], found.upper[::2]], [X[::2, 0]] * 2)
    assert found.std_error[1::2].all()


def test_one_wild_bar_does_not_move_the_others(rng):
    X, bars = skewed_case(rng)
    expected = RegressionCalibration().fit_transform(X, x_sd=bars)[:, 0]
    found = RegressionCalibration().fit_transform(np.r_[X, [[1e6, 2]]], x_sd=np.r_[bars, 1e6])[:, 0]
    # Where a shift and a tilt are all but tied, any change may choose the other, by about 0.04.
    assert np.std(found[:-1] - expected) < 0.08
    assert_near(found[-1], 2, 0.2)


def test_the_output_has_the_order_and_the_names_of_the_terms(rng):
    X = pd.DataFrame(
        rng.normal(size=(200, 4)), columns=["age", "a", "bmi", "b"], index=range(5, 205)
    )
    X[["a", "b"]] += rng.normal(0, 2, (200, 1))
    model = RegressionCalibration(eiv.ReplicateError(), degree=2, noisy_feature=["a", "b"])
    found = model.set_output(transform="pandas").fit_transform(X)
    assert list(found) == ["age", "a", "a^2", "bmi"]
    pd.testing.assert_frame_equal(found[["age", "bmi"]], X[["age", "bmi"]])
    pd.testing.assert_frame_equal(
        model.transform(X.drop(columns="a")), model.transform(X.assign(a=np.nan))
    )


def test_true_values_keep_the_index(rng):
    X = pd.DataFrame({"w": rng.normal(size=100)}).query("w > -1")
    assert RegressionCalibration(ERROR).fit(X).true_values(X).to_frame().index.equals(X.index)


def test_sparse_input_stays_sparse(rng):
    X = np.c_[np.eye(30)[np.arange(600) % 30], rng.normal(size=600)]
    model = RegressionCalibration(ERROR, noisy_feature=-1)
    assert_allclose(
        model.fit_transform(sparse.csr_array(X)).toarray(), model.fit_transform(X), atol=1e-7
    )


def test_bars_reach_it_by_routing_or_in_a_column(rng):
    X, bars = skewed_case(rng, 1000)
    pipeline, y = make_pipeline(RegressionCalibration(), LinearRegression()), X[:, 0]
    with sklearn.config_context(enable_metadata_routing=True):
        routed = cross_val_score(pipeline, X, y, params={"x_sd": bars})
    with pytest.raises(ValueError, match=r"per-row x_sd.*from_columns or metadata routing"):
        pipeline.fit(X, y, regressioncalibration__x_sd=bars).predict(X)
    pipeline[0].set_params(from_columns={"x_sd": 2})
    assert_allclose(routed, cross_val_score(pipeline, np.c_[X, bars], y))


def hard_case(name, rng, n):
    """Return X, the true x and the error, for a case that a simpler law of X gets wrong."""
    x, z = rng.normal(size=(2, n))
    if name == "rounded readings":
        return np.rint(rng.normal(x))[:, None], x, NormalError(var=1 + 1 / 12)
    if name == "a curved covariate":
        x = z + 0.3 * z**2 + 0.5 * x
        return np.c_[rng.normal(x, 0.6), z], x, NormalError(sd=0.6)
    x = np.exp(0.5 * x)
    return rng.normal(x, 0.5 * x)[:, None], x, eiv.ProportionalError(cv=0.5)


@pytest.mark.parametrize("name", ["rounded readings", "a curved covariate", "readings below zero"])
def test_hard_cases_are_calibrated(name, rng):
    X, x, error = hard_case(name, rng, 30_000)
    found = RegressionCalibration(error).fit(X).true_values(X)
    assert np.polyfit(found.estimate, x, 1)[0] == pytest.approx(1, abs=0.06)
    assert 0.93 < covered(found, x) < 0.97


def test_a_spread_that_grows_with_a_covariate_is_followed(rng):
    z = rng.uniform(0, 1, 10_000)
    x = 8 * z**4 * rng.exponential(size=len(z)) ** 2
    X = np.c_[rng.normal(x, 2), z]
    model = RegressionCalibration(NormalError(sd=2)).fit(X)
    # Many x lie all but at zero, which a lower end misses if that heap is placed a little too high.
    assert 0.85 < covered(model.true_values(X[z > 0.7]), x[z > 0.7]) < 0.98


def test_a_new_far_reading_is_put_down_to_an_error_that_the_study_met(rng):
    errors = np.where(rng.random(50_000) < 0.004, 8, 0.5) * rng.normal(size=50_000)
    model = RegressionCalibration(eiv.SampledError(errors)).fit(rng.normal(0, 1.25**0.5, (1000, 1)))
    # These are 14 sds of the error. Bayes's rule under the true laws gives ±0.15.
    assert_allclose(model.transform([[-10], [10]])[:, 0], [-0.15, 0.15], atol=1)


def rates(rng, n):
    """Return the true x, counts, and their exposures."""
    x, exposure = rng.gamma(4, 3, n), rng.lognormal(0, 0.1, n)
    return x, rng.poisson(x * exposure), exposure


@pytest.mark.parametrize("n", [5000, 25_000])
def test_bars_may_follow_the_true_x(n, rng):
    x, _, exposure = rates(rng, n)
    X = rng.normal(x, bars := np.sqrt(x / exposure))[:, None]
    found = RegressionCalibration().fit(X, x_sd=bars).true_values(X, x_sd=bars)
    assert_near(covered(found, x), 0.95, 0.018)


def test_bars_from_the_counts_are_taken_at_the_true_rate(rng):
    x, counts, exposure = rates(rng, 5000)
    W, bars = (counts / exposure)[:, None], np.sqrt(np.maximum(counts, 1)) / exposure
    calibrated = RegressionCalibration().fit_transform(W, x_sd=bars)[:, 0]
    line = stats.linregress(calibrated, x)
    assert_near(line.slope, 1, line.stderr, bias=0.03)  # A count's error is not quite normal.


@pytest.mark.parametrize(
    ("sd", "twin", "words"),
    [(3, 9, "largest error variance that fits"), (0.5, 0.1, "the other columns leave less")],
)
def test_an_error_that_is_too_large_warns(sd, twin, words, rng):
    w = rng.normal(size=500)
    assert_only(
        advice(RegressionCalibration(NormalError(sd=sd)), np.c_[w, rng.normal(w, twin)], None),
        words,
    )


@pytest.mark.parametrize("degree", [0, 21, 1.5])
def test_a_bad_degree_is_refused(degree):
    with pytest.raises((ValueError, TypeError), match="degree"):
        RegressionCalibration(ERROR, degree=degree).fit([[1.0], [2.0]])


def test_the_trend_follows_a_covariate_on_which_x_depends_with_no_slope():
    rng = np.random.default_rng(0)
    half = rng.normal(size=1000)
    z = np.r_[half, -half]
    x = 0.6 * z**2 + 0.7 * np.tile(rng.normal(size=1000), 2) + 1e-3 * z
    w = x + 0.6 * np.tile(rng.normal(size=1000), 2)
    found = RegressionCalibration(NormalError(sd=0.6)).fit_transform(np.c_[w, z])[:, 0]
    best = 0.6 * z**2 + 0.49 / 0.85 * (w - 0.6 * z**2)
    assert np.std(found - best) < 0.1  # A straight trend would leave 0.3.


@pytest.mark.parametrize("has_bars", [False, True])
def test_the_closed_form_for_a_noisy_covariate(has_bars, rng):
    n, covariance = 20_000, np.array([[1, 0.7], [0.7, 1]])
    z = rng.normal(size=n)
    mean = np.c_[2 + z, -z]
    bars = rng.uniform(0.3, 1.5, (n, 2)) if has_bars else np.full((n, 2), [0.6, 0.9])
    readings = rng.normal(mean + rng.multivariate_normal([0, 0], covariance, n), bars)
    X = np.c_[10 * readings[:, 1], z, readings[:, 0]]
    model = RegressionCalibration(noisy_feature=2, noisy_covariates=[0])
    found = model.fit_transform(X, x_sd=bars[:, ::-1] * [10, 1])
    gains = covariance @ np.linalg.inv(covariance + bars[..., None] ** 2 * np.eye(2))
    exact = mean + np.einsum("nij,nj->ni", gains, readings - mean)
    assert list(model.get_feature_names_out()) == ["x0", "x1", "x2"]
    assert_array_equal(found[:, 1], z)
    # Each on its own would be 0.25 away.
    assert np.std(found[:, [2, 0]] / [1, 10] - exact, axis=0).max() < (0.08 if has_bars else 0.03)
    assert_allclose(model.true_values(X[:9], x_sd=bars[:9, ::-1] * [10, 1]).estimate, found[:9, 2])


def test_errors_that_fit_alone_but_not_together_are_warned_of(rng):
    X = rng.normal(rng.normal(size=(2000, 1)), 0.5, (2000, 2))
    RegressionCalibration(NormalError(sd=0.3), noisy_covariates={1: NormalError(sd=0.3)}).fit(X)
    with pytest.warns(eiv.EIVWarning, match="together too large"):
        RegressionCalibration(ERROR, noisy_covariates={1: NormalError(sd=0.7)}).fit(X)
