import literal
import numpy as np
import pytest
from chance import LEVEL, assert_mean, two_samples
from inside import watch_resamples
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_eiv import (
    HallMaBootstrap,
    LaplaceError,
    NormalError,
    PolynomialFitTest,
    ReplicateError,
    make_eiv_regression,
)
from sklearn_eiv._errors.parametric import NormalLaw
from sklearn_eiv._goodness_of_fit import hall_ma as wild
from sklearn_eiv._model.rows import Rows

pytestmark = pytest.mark.filterwarnings("ignore:W has outlying values")

ERRORS = {"normal": NormalError, "laplace": LaplaceError}


def awkward_data(kind, rng, n=300):
    x = {
        "uniform": rng.uniform(-3, 4, n),
        "heavy": rng.standard_t(1.5, n),
        "outlier": np.r_[200, rng.normal(size=n - 1)],
    }[kind]
    return x + rng.normal(0, 0.5, n), 1 + x + rng.normal(size=n)


@pytest.mark.parametrize("kind", ["uniform", "heavy", "outlier"])
@pytest.mark.parametrize("law", ERRORS)
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_literal_statistic(degree, law, kind, rng):
    w, y = awkward_data(kind, rng)
    result = PolynomialFitTest(degree, ERRORS[law](sd=0.5), method="hall-ma", n_resamples=1).test(
        w, y
    )
    assert result.statistic == pytest.approx(literal.statistic(w, y, degree, law, 0.5), rel=1e-6)


@pytest.mark.parametrize("scale", [0.4, 5])
@pytest.mark.parametrize("law", ERRORS)
def test_literal_statistic_at_other_weights(scale, law, rng):
    w, y = awkward_data("uniform", rng)
    test = PolynomialFitTest(
        2, ERRORS[law](sd=0.5), method=HallMaBootstrap(weight_scale=scale), n_resamples=1
    )
    expected = literal.statistic(w, y, 2, law, 0.5, scale / np.sqrt(w.var() - 0.25))
    assert test.test(w, y).statistic == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("kind", ["uniform", "heavy", "outlier"])
@pytest.mark.parametrize(("degree", "law"), [(1, "laplace"), (2, "normal"), (3, "laplace")])
def test_binning_does_not_move_the_pvalue(degree, law, kind, rng, monkeypatch):
    resamples_seen = watch_resamples(monkeypatch)
    w, y = awkward_data(kind, rng, n=100)
    test = PolynomialFitTest(
        degree, ERRORS[law](sd=0.5), method="hall-ma", n_resamples=199, random_state=0
    )
    result = test.test(w, y)
    weight_sd = 1 / np.sqrt(w.var() - 0.25)
    expected = np.array(
        [
            literal.statistic(w_star * w.std(), y_star * y.std(), degree, law, 0.5, weight_sd)
            for w_star, y_star in resamples_seen[-199:]
        ]
    )
    assert np.median(np.abs(result.null_distribution / expected - 1)) < 0.01
    assert abs(result.pvalue - (1 + np.sum(expected >= result.statistic)) / 200) < 0.023


def test_literal_equation_10():
    X, y = make_eiv_regression(200, random_state=0)
    nu = literal.error_moments("normal", 0.5, 8)
    beta = literal.equation_4(X[:, 0], y, 2, nu[:5])
    rows = Rows(X[:, 0], *np.empty((3, 0, 200)), y, NormalLaw(0.5))
    assert_allclose(
        wild.noise_moments(rows, beta, 2), literal.equation_10(X[:, 0], y, beta, nu), rtol=1e-8
    )


@pytest.mark.parametrize(
    ("name", "expected"),
    [("normal", (0, 3)), ("skewed", (0.5, 1.25)), ("three-point", (0, 3.5)), ("t", (0, 3.5))],
)
def test_wild_laws_match_their_moments(name, expected, rng):
    used, sd, draw = wild.wild_law(name, np.array([1, 0, 4, 0.5 * 8, 3.5 * 16]), 0.01)
    values = draw(rng, (1_000_000,))
    assert (used, sd) == (name, 2)
    assert_mean(np.vander(values, 5, increasing=True)[:, 1:], [0, 1, *expected])


@pytest.mark.parametrize(
    ("name", "moments", "sd"),
    [("auto", (1, 0, 0.5), 1), ("t", (1, 0, 2), 1), ("skewed", (-1, 1, 3), 0.1)],
)
def test_impossible_moments_fall_back_on_the_normal(name, moments, sd):
    assert wild.wild_law(name, np.array([1, 0, *moments]), 0.01)[:2] == ("normal", sd)


def test_resamples_follow_the_options(monkeypatch):
    resamples_seen = watch_resamples(monkeypatch)
    X, y = make_eiv_regression(400, coef=(1, 1), x_sd=0, random_state=0)
    method = HallMaBootstrap(bandwidth=50, support=(-2, 3), residuals="skewed")
    result = PolynomialFitTest(
        1, NormalError(sd=0), method=method, n_resamples=5, random_state=0
    ).test(X, y)
    w_star, y_star = resamples_seen[-1]
    w_star, y_star = X.mean() + X.std() * w_star, y.mean() + y.std() * y_star
    assert stats.kstest(w_star, stats.uniform(-2, 5).cdf).pvalue > LEVEL
    assert len(np.unique((y_star - result.estimator.predict(w_star[:, None])).round(8))) == 2
    assert result.settings == {"bandwidth": 50, "support": (-2, 3), "residuals": "skewed"}
    assert result.estimator.stabilize is False


@two_samples
def test_default_support_finds_the_true_one(rng):
    X, y = make_eiv_regression(2000, coef=(1, 1), x_sd=1, random_state=rng)
    test = PolynomialFitTest(
        1, NormalError(sd=1), method=HallMaBootstrap(bandwidth=50), n_resamples=1
    )
    assert_allclose(test.test(X, y).settings["support"], (-3, 4), atol=0.5)


@pytest.mark.parametrize(
    "bars", [{"x_sd": np.linspace(0.4, 0.6, 50)}, {"x_sd": 0.5, "y_sd": np.linspace(0.4, 0.6, 50)}]
)
def test_per_row_bars_are_refused(bars):
    X, y = make_eiv_regression(50, random_state=0)
    with pytest.raises(ValueError, match=r"refuses per-row error bars.*method='auto'"):
        PolynomialFitTest(method="hall-ma").test(X, y, **bars)


@two_samples
def test_replicates_with_gaps_are_accepted(rng):
    X, y = make_eiv_regression(300, n_replicates=2, random_state=rng)
    X[::3, 0] = np.nan
    test = PolynomialFitTest(
        1, ReplicateError("empirical"), method="hall-ma", n_resamples=99, random_state=0
    )
    assert test.test(X, y).pvalue == 0.01
    assert test.set_params(degree=2).test(X, y).pvalue > 0.01


@pytest.mark.parametrize("degree", [1, 2])
def test_the_law_that_matches_moments(degree, rng, monkeypatch):
    """Section 2.4: X is drawn from 2p + 1 points whose moments are those of equation (3)."""
    x = rng.beta(2, 3, 3000) * 6 - 2
    w, y, drawn = rng.normal(x, 0.2), rng.normal(x**degree), []
    observe = NormalLaw.observe
    monkeypatch.setattr(NormalLaw, "observe", lambda *args: drawn.append(args[1]) or observe(*args))
    method = HallMaBootstrap(x_law="moments")
    PolynomialFitTest(
        degree, NormalError(sd=0.2), method=method, n_resamples=40, random_state=0
    ).test(w, y)
    points, counts = np.unique(np.concatenate(drawn), return_counts=True)
    assert len(points) == 2 * degree + 1
    nu = literal.error_moments("normal", 0.2 / w.std(), 4 * degree + 1)
    moments = literal.equation_3((w - w.mean()) / w.std(), 1, nu)
    powers = np.vander(points, len(moments), increasing=True).T
    chances = np.linalg.lstsq(powers, moments)[0]
    assert_allclose(powers @ chances, moments, atol=1e-7)
    assert stats.chisquare(counts, chances * counts.sum()).pvalue > 1e-4
