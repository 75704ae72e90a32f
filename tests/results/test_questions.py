"""The questions to a fitted regressor, against statsmodels and against closed forms."""

import pickle
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from answers import coefficients, degrees_of
from chance import assert_near
from fitted_models import CASES, DATA, NORMAL, Y, fitted
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from stored.write_wide import PATH, arguments

from sklearn_eiv import (
    EIVPolynomialRegressor,
    EIVWarning,
    NormalError,
)

COVARIATES = {"z": 1.0, "v": 4.0}
each_case = pytest.mark.parametrize("case", CASES)


def covariates_of(model):
    return {k: v for k, v in COVARIATES.items() if k in model.feature_names_in_} or None


def points(model, x):
    names = model.feature_names_in_
    return pd.DataFrame({k: np.broadcast_to(COVARIATES.get(k, x), np.size(x)) for k in names})


def rows(model, x, derivative=0):
    """Return the design rows that the terms' names spell, at `COVARIATES`."""
    columns = []
    for term in ["intercept", *model.term_names_]:
        factor = np.prod([COVARIATES.get(part, 1) for part in term.split(":")])
        power = 0 if term in ("intercept", *COVARIATES) else 2 if "^2" in term else 1
        columns.append(factor * np.polynomial.Polynomial.basis(power).deriv(derivative)(x))
    return np.column_stack(columns)


def variances(model, contrasts):
    return np.diag(contrasts @ model.covariance_ @ contrasts.T)


def multiple(model, level, contrasts, added=0.0):
    return stats.t.isf((1 - level) / 2, degrees_of(model, contrasts, added))


@each_case
@pytest.mark.parametrize("derivative", [0, 1, 2, 3])
def test_evaluate_is_a_contrast_of_the_coefficients(case, derivative):
    model, x, x_sd = fitted(case), np.array([120.0, 180, 290]), np.array([0, 1, 2])
    beta, here = coefficients(model), rows(model, x, derivative)
    own = (rows(model, x, derivative + 1) @ beta * x_sd) ** 2
    for reference, contrasts in (
        (None, here),
        (points(model, 150.0), here - rows(model, 150.0, derivative)),
    ):
        found = model.evaluate(
            points(model, x),
            derivative=derivative,
            reference=reference,
            x_sd=x_sd,
            confidence_level=0.8,
        )
        covariance = contrasts @ model.covariance_ @ contrasts.T + np.diag(own)
        margin = multiple(model, 0.8, contrasts, own) * np.sqrt(np.diag(covariance))
        assert_allclose(found.estimate, contrasts @ beta, rtol=1e-9)
        assert_allclose(found.covariance, covariance, rtol=1e-7)
        assert_allclose(found.std_error**2, np.diag(covariance), rtol=1e-7)
        assert_allclose([found.upper - found.estimate, found.estimate - found.lower], [margin] * 2)


@each_case
def test_inverse_predict_inverts_the_band(case):
    model, x, y_sd = fitted(case), np.array([120.0, 150]), np.array([0, 0.8])
    beta = coefficients(model)
    y, slope = rows(model, x) @ beta, rows(model, x, 1) @ beta
    found = model.inverse_predict(y, y_sd=y_sd, covariates=covariates_of(model))
    covariance = rows(model, x) @ model.covariance_ @ rows(model, x).T + np.diag(y_sd**2)
    assert_allclose(found.estimate, x, rtol=1e-10)
    assert_allclose(found.covariance, covariance / np.outer(slope, slope), rtol=1e-7)
    assert_allclose(found.std_error**2, np.diag(found.covariance))
    for sign, end in ((-1, found.lower), (1, found.upper)):
        distance = (rows(model, end) @ beta - y) / np.sqrt(
            variances(model, rows(model, end)) + y_sd**2
        )
        assert_allclose(distance, sign * multiple(model, 0.95, rows(model, x), y_sd**2), rtol=1e-7)


def fieller(model, numerator, denominator, offset=0.0, level=0.95):
    """Return the roots in x of (a + b x - offset)² = t² var(a + b x), for two contrasts."""
    pair = np.vstack([numerator, denominator])
    a, b = pair @ coefficients(model) - [offset, 0]
    (aa, ab), (_, bb) = (
        multiple(model, level, [1, -a / b] @ pair) ** 2 * pair @ model.covariance_ @ pair.T
    )
    return np.sort(np.roots([b * b - bb, 2 * (a * b - ab), a * a - aa]))


@each_case
def test_turning_point_has_fiellers_interval(case):
    model = fitted(case)
    found = model.turning_points(covariates=covariates_of(model), confidence_level=0.9)
    pair = np.vstack([rows(model, 0.0, 1), rows(model, 0.0, 2)])
    slope, curvature = pair @ coefficients(model)
    gradient = np.array([[-1 / curvature, slope / curvature**2]]) @ pair
    assert_allclose(found.estimate, [-slope / curvature])
    assert_allclose(found.std_error**2, variances(model, gradient))
    assert_allclose(np.r_[found.lower, found.upper], fieller(model, *pair, level=0.9))


@each_case
def test_wald_test_is_a_quadratic_form(case):
    model = fitted(case)
    table, terms = model.summary().to_frame(), list(model.term_names_)
    for term in terms + ["intercept"] * model.fit_intercept:
        assert model.wald_test(term).pvalue == pytest.approx(table.pvalue[term], rel=1e-4)
    for places in ([-1, -2], range(-len(terms), 0)):
        beta, block = model.coef_[places], model.covariance_[np.ix_(places, places)]
        found = model.wald_test([terms[k] for k in places])
        assert found.statistic == pytest.approx(beta @ np.linalg.solve(block, beta), rel=1e-7)


@each_case
def test_residuals_and_scatter_are_on_their_scales(case):
    model, (columns, _, keywords) = fitted(case), CASES[case]
    residuals = model.residuals(DATA[columns.split()], Y, **keywords)
    assert abs(residuals.mean()) < 0.15
    assert_near(residuals.std(), 1, (2 * len(Y)) ** -0.5, bias=0.02)
    (lower, upper), narrow = model.scatter_interval(), model.scatter_interval(confidence_level=0.5)
    assert lower <= narrow[0] <= model.residual_variance_**0.5 + 1e-12
    assert model.residual_variance_**0.5 - 1e-12 <= narrow[1] <= upper
    assert (lower == upper) == (model.scatter is not None)


def test_at_zero_error_the_answers_are_statsmodels(rng):
    linear_model = pytest.importorskip("statsmodels.regression.linear_model")
    x, z = rng.normal(2, 1, (2, 200))
    y, terms = rng.normal(x + 0.1 * x**2 + 0.1 * z, 2), np.c_[np.ones(200), x, x**2, z]
    model = EIVPolynomialRegressor(2, NormalError(sd=0), cov_type="sandwich").fit(np.c_[x, z], y)
    expected = linear_model.OLS(y, terms).fit(cov_type="HC0", use_t=True)
    for found, contrast in (
        (model.evaluate([[3, 1]]), [1, 3, 9, 1]),
        (model.evaluate([[3, 1]], derivative=1), [0, 1, 6, 0]),
        (model.evaluate([[3, 1]], reference=[1, 2]), [0, 2, 8, -1]),
    ):
        test = expected.t_test(contrast)
        (degrees,) = degrees_of(model, contrast)  # Effective ones, which statsmodels lacks.
        ends = stats.t.interval(0.95, degrees, test.effect, test.sd[0])
        assert_allclose(found.to_frame(), [np.r_[test.effect, test.sd[0], *ends]])
    wald, test = model.wald_test(model.term_names_[1:]), expected.f_test(np.eye(4)[2:])
    assert wald.statistic == pytest.approx(2 * test.fvalue)
    assert test.pvalue <= wald.pvalue <= stats.f.sf(test.fvalue, 2, 8)
    # The fit absorbs more than its share of the squares if they lie at high leverage.
    absorbed = max(
        expected.ssr * 4 / 196, expected.get_influence().hat_matrix_diag @ expected.resid**2
    )
    scale = np.sqrt((expected.ssr + absorbed) / 200)
    assert_allclose(model.residuals(np.c_[x, z], y), expected.resid / scale)
    classical = np.sqrt(expected.ssr / stats.chi2.isf([0.025, 0.975], expected.df_resid))
    assert_allclose(model.scatter_interval(), classical, rtol=0.02)


def test_residuals_of_a_line_are_yorks(rng):
    x, (x_sd, y_sd) = np.linspace(0, 10, 12), rng.uniform(0.1, 0.3, (2, 12))
    w, y = rng.normal(x, x_sd)[:, None], rng.normal(3 - 2 * x, np.hypot(y_sd, 0.2))
    bars = {"x_sd": x_sd, "y_sd": y_sd, "xy_corr": 0.3}
    for method in ("moments", "odr"):
        model = EIVPolynomialRegressor(method=method, scatter=0.2).fit(w, y, **bars)
        slope = model.coef_[0]
        variance = 0.2**2 + y_sd**2 + (slope * x_sd) ** 2 - 2 * slope * 0.3 * x_sd * y_sd
        assert_allclose(model.residuals(w, y, **bars), (y - model.predict(w)) / np.sqrt(variance))
    assert np.sum(model.residuals(w, y, **bars) ** 2) == pytest.approx(model.chi_square_)


def test_a_weak_line_is_read_back_without_bounds(rng):
    x, noise = np.linspace(0, 1, 40), rng.normal(size=40)
    noise -= np.polyval(np.polyfit(x, noise, 1), x)
    strong, weak = (
        EIVPolynomialRegressor(1, NormalError(sd=0)).fit(x[:, None], slope * x + noise)
        for slope in (-2, 0.3)
    )
    found = strong.inverse_predict(-1.8)
    assert_allclose(np.r_[found.lower, found.upper], fieller(strong, [1, 0], [0, 1], -1.8))
    found = weak.inverse_predict(0.15)
    assert (found.lower[0], found.upper[0]) == (-np.inf, np.inf)
    assert "-inf" in str(found)


@pytest.mark.parametrize("method", ["moments", "fourier", "odr"])
def test_answers_keep_their_digits_at_a_unix_time(method, rng):
    x = rng.uniform(0, 600, 300)
    w, y = np.round(rng.normal(x, 3) * 2**16) / 2**16, rng.normal(((x - 400) / 100) ** 2, 0.3)

    def answers(start):
        X = start + w[:, None]
        model = EIVPolynomialRegressor(3, NormalError(sd=3), method=method).fit(X, y)
        places = [model.turning_points().to_frame(), model.inverse_predict(9, y_sd=0.1).to_frame()]
        return [
            model.evaluate(X[:3], derivative=1, reference=[start + 50]).to_frame(),
            pd.concat(places) - [start, 0, start, start],
            [model.wald_test(model.term_names_[k:]).statistic for k in range(3)],
            model.scatter_interval(),
            model.residuals(X, y),
        ]

    for found, expected in zip(answers(1.7e9), answers(0), strict=True):
        assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


def test_a_y_that_is_reached_never_or_twice():
    model = fitted("normal")
    twice, once = model.predict(points(model, [230.0, 130.0]))
    with pytest.warns(EIVWarning, match=r"never reaches y = 500 \(row 1"):
        found = model.inverse_predict([once, 500])
    assert_allclose(found.estimate, [130, np.nan])
    assert np.isnan(found.to_frame().loc[1]).all()
    with pytest.warns(EIVWarning, match="more than once"):
        assert np.isnan(model.inverse_predict(twice).estimate).all()


def test_a_line_has_no_turning_point():
    found = EIVPolynomialRegressor(1, NORMAL).fit(DATA[["x"]], Y).turning_points()
    assert (len(found), found.covariance.shape, len(found.to_frame())) == (0, (0, 0), 0)
    assert "none in the range" in str(found)


@pytest.mark.parametrize(
    ("case", "question", "message"),
    [
        ("normal", lambda m: m.wald_test("x^3"), r"no term 'x\^3'.*'x\^2'"),
        ("normal", lambda m: m.wald_test([]), "one term or more"),
        ("no intercept", lambda m: m.wald_test("intercept"), "no term 'intercept'"),
        ("normal", lambda m: m.inverse_predict(np.nan), "NaN"),
        ("normal", lambda m: m.inverse_predict(50, y_sd=-1), "y_sd"),
        ("normal", lambda m: m.turning_points(covariates=[1]), "has none"),
        ("covariate", lambda m: m.inverse_predict(50), r"covariates=.*\['z'\]"),
        ("interaction", lambda m: m.turning_points(), r"covariates=.*\['z'\]"),
        ("covariate", lambda m: m.evaluate(DATA[["z", "x"]], reference=[1]), "a row of X"),
        ("bars", lambda m: m.residuals(DATA[["x"]], Y, x_sd=8), "pass y_sd="),
    ],
)
def test_refusals(case, question, message):
    with pytest.raises(ValueError, match=message):
        question(fitted(case))


def test_answers_print_and_pickle():
    X = DATA[["x"]].set_axis(["<b>"], axis=1)
    model = EIVPolynomialRegressor(2, NORMAL).fit(X, Y)
    many, wald = model.evaluate(X), model.wald_test("<b>^2")
    assert len(str(many).splitlines()) < 20
    (last,) = (line for line in str(many).splitlines() if line.startswith("599"))
    assert float(last.split()[1]) == pytest.approx(many.estimate[-1], abs=0.005)
    assert "<b>^2" in "".join(ElementTree.fromstring(wald._repr_html_()).itertext())
    assert ElementTree.fromstring(many._repr_html_()).find(".//th") is not None
    assert str(pickle.loads(pickle.dumps(wald))) == str(wald)
    assert_array_equal(pickle.loads(pickle.dumps(many)).covariance, many.covariance)


@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
def test_models_stored_by_the_first_release_answer_too():
    for name, (model, data, _) in pickle.loads(PATH.read_bytes())[0]["wide"].items():
        if not name.startswith("regressors"):
            continue
        X, y, keywords = arguments(data)
        found = model.evaluate(X)
        assert_allclose(np.c_[found.lower, found.upper], model.predict_interval(X), err_msg=name)
        assert np.isfinite(model.evaluate(X, derivative=1).std_error).all(), name
        assert np.isfinite(model.turning_points().estimate).all(), name
        counted = np.asarray(keywords.get("sample_weight", np.ones(len(y)))) > 0
        assert np.isfinite(model.residuals(X, y, **keywords)[counted]).all(), name
        lower, upper = model.scatter_interval()
        assert lower <= model.residual_variance_**0.5 <= upper, name
        table = model.summary().to_frame().dropna()
        for term, pvalue in table.pvalue.items():
            assert model.wald_test(term).pvalue == pytest.approx(pvalue, abs=1e-6), name
        if model.n_features_in_ == 1 and model.degree == 1:
            x = np.asarray(X)[:, 0]
            assert_allclose(model.inverse_predict(found.estimate).estimate, x, err_msg=name)


@pytest.mark.parametrize("container", [dict, pd.Series])
@pytest.mark.parametrize("case", ["normal", "everything"])
def test_wald_test_of_stated_values(case, container):
    model, null = fitted(case), {"x^2": -0.0011, "x": 0.52}
    places = [1 + list(model.term_names_).index(name) for name in null]
    gap = coefficients(model)[places] - list(null.values())
    result = model.wald_test(container(null))
    assert result.statistic == pytest.approx(
        gap @ np.linalg.solve(model.covariance_[np.ix_(places, places)], gap)
    )
    assert "x^2 = -0.0011, x = 0.52" in str(pickle.loads(pickle.dumps(result)))
    upper = model.summary().upper[places[1]]
    assert model.wald_test({"x": upper}).pvalue == pytest.approx(0.05)
    with pytest.raises(ValueError, match="null value of 'x' must be a finite number"):
        model.wald_test({"x": np.nan})


def test_wald_test_of_a_stated_intercept():
    model = fitted("normal")
    assert model.wald_test({"intercept": model.summary().lower[0]}).pvalue == pytest.approx(0.05)


@pytest.mark.parametrize("name", ["x^2", "intercept"])
def test_wald_test_refuses_a_name_that_two_terms_share(name):
    X = DATA[["x", "z"]].rename(columns={"z": name})
    model = EIVPolynomialRegressor(2, NORMAL).fit(X, Y)
    with pytest.raises(ValueError, match=r"2 terms named.*Rename"):
        model.wald_test(name)
    assert model.wald_test("x").pvalue == pytest.approx(model.summary().pvalue[1])
    alone = EIVPolynomialRegressor(1, NORMAL, fit_intercept=False).fit(X, Y)
    assert alone.wald_test(name).pvalue == pytest.approx(alone.summary().pvalue[2])
