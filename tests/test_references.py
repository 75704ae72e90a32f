"""Published figures, and results from other software, on public data."""

import json
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from answers import coefficients
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_eiv import (
    DeconvolutionDensity,
    EIVPolynomialRegressor,
    EIVWarning,
    NormalError,
    PolynomialFitTest,
    ProportionalError,
    RegressionCalibration,
    ReplicateError,
    sensitivity_analysis,
)

# Hall and Ma (2007), Table 3.
TABLE_3 = {0.0049: (-1.65, 1.29), 0.035: (-2.81, 1.51), 0.065: (-4.47, 1.83)}
NIST_DEGREES = {"Norris": 1, "Pontius": 2, "Filip": 10} | {f"Wampler{k}": 5 for k in range(1, 6)}


@pytest.fixture
def reference(data_folder):
    return json.loads((data_folder / "reference.json").read_text())


@pytest.mark.parametrize("variance", TABLE_3)
def test_table_3_coefficients(read_csv, variance):
    data = read_csv("earthquakes")
    model = EIVPolynomialRegressor(error=NormalError(var=variance))
    model.fit(data[["body_wave"]], data["surface_wave"])
    assert_allclose(coefficients(model), TABLE_3[variance], atol=0.01)
    assert model.correction_ == 1


@pytest.mark.parametrize("method", ["auto", "hall-ma"])
def test_earthquake_line_is_not_rejected(read_csv, method):
    data = read_csv("earthquakes")
    test = PolynomialFitTest(error=NormalError(var=0.035), method=method, random_state=0)
    assert test.test(data["body_wave"], data["surface_wave"]).pvalue > 0.05


def test_table_3_in_one_call(read_csv):
    data = read_csv("earthquakes")
    test = PolynomialFitTest(error=NormalError(var=0.035), method="hall-ma", random_state=0)
    factors = np.array([*TABLE_3, 0.2, 0.3]) / 0.035
    table = sensitivity_analysis(
        test, data["body_wave"], data["surface_wave"], variance_factors=factors
    )
    assert_allclose(table.coefficients[:3], list(TABLE_3.values()), atol=0.01)
    assert table.too_large.tolist() == [False, False, False, True, True]


def test_earthquake_script(data_folder):
    script = Path(__file__).parents[1] / "docs" / "examples" / "earthquakes.py"
    command = [sys.executable, script, data_folder / "earthquakes.csv"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    printed = np.array([line.split()[:3] for line in lines[1:4]], dtype=float)
    assert_allclose(printed, [(v, *beta) for v, beta in TABLE_3.items()], atol=0.01)


@pytest.mark.parametrize("name", NIST_DEGREES)
def test_nist_certified_coefficients(read_csv, name):
    data, certified = read_csv(f"nist_{name.lower()}"), read_csv("nist_certified")
    model = EIVPolynomialRegressor(NIST_DEGREES[name], NormalError(sd=0)).fit(
        data[["x"]], data["y"]
    )
    assert_allclose(coefficients(model), certified.estimate[certified.dataset == name], rtol=1e-7)


@pytest.mark.parametrize("case", ["simple", "covariates"])
def test_r_eivreg(read_csv, reference, case):
    data, expected = read_csv("test_scores"), reference["eivreg"][case]
    model = EIVPolynomialRegressor(
        error=NormalError(var=expected["error_variance"]), cov_type="sandwich"
    )
    model.fit(data[expected["names"][1:]], data["math"])
    assert_allclose(coefficients(model), expected["coef"], rtol=1e-8)
    assert_allclose(np.sqrt(np.diag(model.covariance_)), expected["se"], rtol=1e-6)


def test_r_decon(read_csv, reference):
    expected = reference["decon"]
    density = DeconvolutionDensity(
        NormalError(sd=expected["error_sd"]), bandwidth=expected["bandwidth"]
    )
    density.fit(read_csv("framingham_sbp")[["w"]])
    x, pdf, cdf = (np.array(expected[key]) for key in ("x", "pdf", "cdf"))
    assert_allclose(density.pdf(x), pdf, atol=1e-4 * pdf.max())
    unclipped = (pdf > 0) & (cdf > 0)
    assert_allclose(density.cdf(x)[unclipped], cdf[unclipped], atol=1e-4)


def test_bces(read_csv, reference):
    data, expected = read_csv("jets"), reference["bces"]
    model = EIVPolynomialRegressor(cov_type="sandwich", weighting="uniform").fit(
        data[["x"]], data["y"], x_sd=data["errx"], y_sd=data["erry"]
    )
    assert_allclose(coefficients(model), [expected["intercept"], expected["slope"]], rtol=1e-7)
    cross = expected["cov_slope_intercept"]
    covariance = [[expected["se_intercept"] ** 2, cross], [cross, expected["se_slope"] ** 2]]
    assert_allclose(model.covariance_, covariance, rtol=1e-7)


def test_tully_fisher_slope(read_csv):
    data = read_csv("tully_fisher")
    x_sd = data["e_vflat"] / (data["vflat"] * np.log(10))
    model = EIVPolynomialRegressor(weighting="uniform")
    model.fit(np.log10(data[["vflat"]]), data["log_mbar"], x_sd=x_sd, y_sd=data["e_log_mbar"])
    assert model.coef_[0] == pytest.approx(3.606, abs=5e-4)


@pytest.mark.filterwarnings("ignore:Replicate columns differ in mean")
@pytest.mark.parametrize("law", ["normal", "laplace", "empirical"])
@pytest.mark.parametrize(("observer", "variance"), [("J", 37.408), ("S", 83.141)])
def test_bland_altman_within_subject_variance(read_csv, law, observer, variance):
    data = read_csv("blood_pressure")
    model = EIVPolynomialRegressor(error=ReplicateError(law))
    model.fit(data[[f"{observer}{k}" for k in (1, 2, 3)]], data["R1"])
    assert model.error_variance_ == pytest.approx(variance, abs=5e-4)


def test_framingham_examinations_differ_in_mean(read_csv):
    readings = read_csv("framingham_sbp")
    model = RegressionCalibration(ReplicateError("laplace")).fit(readings)
    within = (readings - readings.mean()).var(axis=1).mean()
    assert within <= model.error_variance_ < readings.var(axis=1).mean()


def standard_errors(model):
    return np.sqrt(np.diag(model.covariance_))


def assert_as_printed(found, printed):
    """Each value rounds to the figure that was published, to its last digit."""
    figures = [Decimal(figure) for figure in printed.split()]
    for value, figure in zip(np.atleast_1d(found), figures, strict=True):
        assert Decimal(float(value)).quantize(figure) == figure


def least_distance(degree, x, y, **bars):
    model = EIVPolynomialRegressor(degree, method="odr", scatter=0)
    return model.fit(x.to_frame(), y, **bars)


def pearson_york(read_csv, degree):
    data = read_csv("pearson_york")
    return least_distance(degree, data.x, data.y, x_sd=data.wx**-0.5, y_sd=data.wy**-0.5)


def test_pearson_york_line(read_csv):
    """Pearson (1901), with the weights of York (1966)."""
    model = pearson_york(read_csv, 1)
    assert_as_printed(coefficients(model), "5.47991022 -0.48053341")
    assert_as_printed(standard_errors(model), "0.294971 0.057985")
    assert_as_printed([model.chi_square_, 8 * model.reduced_chi_square_], "11.86635 11.86635")


@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
def test_pearson_york_scatter_by_default(read_csv):
    data = read_csv("pearson_york")
    bars = {"x_sd": data.wx**-0.5, "y_sd": data.wy**-0.5}
    default, by_distance = (
        EIVPolynomialRegressor(method=method).fit(data[["x"]], data.y, **bars).scatter_interval()
        for method in ("moments", "odr")
    )
    assert_allclose(default, by_distance, atol=0.1)


def test_pearson_york_cubic(read_csv):
    model = pearson_york(read_csv, 3)
    assert_as_printed(coefficients(model), "6.14233 -1.10835 0.15715 -0.01156")
    assert_as_printed(model.chi_square_, "10.4869")


def iso_6143(read_csv, example, degree):
    """The annex examples of ISO 6143:2001. The figures are those of METAS B LEAST."""
    data, unknowns = (read_csv(f"iso6143_{example}_{part}") for part in ("cal", "meas"))
    bars = {"x_sd": data.u_response, "y_sd": data.u_amount}
    model = least_distance(degree, data.response, data.amount, **bars)
    return model, model.evaluate(unknowns[["response"]], x_sd=unknowns.u_response)


def test_iso_6143_line(read_csv):
    model, unknowns = iso_6143(read_csv, 1, 1)
    assert_as_printed(coefficients(model), "-0.35747 24.6115")
    assert_as_printed(standard_errors(model), "0.15713 0.48036")
    assert_as_printed(model.chi_square_, "0.6743")
    assert_as_printed(unknowns.estimate, "5.9923 14.4094 43.943")
    assert_as_printed(unknowns.std_error, "0.1638 0.3560 1.163")


def test_iso_6143_line_read_the_other_way(read_csv):
    data, unknowns = read_csv("iso6143_1_cal"), read_csv("iso6143_1_meas")
    model = least_distance(1, data.amount, data.response, x_sd=data.u_amount, y_sd=data.u_response)
    amounts = model.inverse_predict(unknowns.response, y_sd=unknowns.u_response)
    assert_as_printed(amounts.estimate, "5.9923 14.4094 43.943")
    assert_as_printed(amounts.std_error, "0.1638 0.3560 1.163")


def test_iso_6143_quadratic(read_csv):
    model, unknowns = iso_6143(read_csv, 2, 2)
    assert_as_printed(coefficients(model), "-1.311e-4 2.44011e-5 -4.0865e-13")
    assert_as_printed(standard_errors(model)[2], "1.895e-13")
    assert_as_printed(model.chi_square_, "1.396")
    assert_as_printed(unknowns.estimate, "1.70594 8.97232")
    assert_as_printed(unknowns.std_error, "0.00329 0.01176")


def test_r_deming_on_arsenate(read_csv):
    """Ripley and Thompson (1987)."""
    data = read_csv("arsenate")
    with pytest.warns(EIVWarning, match="function of its own reading"):
        model = least_distance(1, data.aas, data.aes, x_sd=data["se.aas"], y_sd=data["se.aes"])
    # R's deming prints a slope of 0.973000, where its search stopped: χ² is higher there.
    # odrpack and York's equations both give 0.972988.
    assert_as_printed(coefficients(model), "0.106448 0.9730")
    assert_as_printed(model.coef_, "0.972988")
    variance = data["se.aes"] ** 2 + (0.973 * data["se.aas"]) ** 2
    assert model.chi_square_ < np.sum((data.aes - 0.106448 - 0.973 * data.aas) ** 2 / variance)


def test_isochron(read_csv):
    """Selby (2007), by York's equations."""
    data = read_csv("isochron")
    model = least_distance(1, data.x, data.y, x_sd=data.sx, y_sd=data.sy, xy_corr=data.rho)
    found = [model.intercept_, standard_errors(model)[0], model.reduced_chi_square_]
    assert_as_printed(found, "0.52753 0.00763 1.005")


def test_r_eivreg_with_two_noisy_scores_and_schools(read_csv, reference):
    data, expected = read_csv("test_scores"), reference["eivreg"]["two_noisy"]
    math, language = (NormalError(var=variance) for variance in expected["error_variances"])
    model = EIVPolynomialRegressor(
        error=math, noisy_covariates={"lang_lag1": language}, cov_type="sandwich"
    )
    model.fit(data[["math_lag1", "lang_lag1", "sped", "frl"]], data.math, clusters=data.schoolid)
    assert_allclose(coefficients(model), expected["coef"], rtol=1e-5)
    # The figures have six decimals, which is all that the smallest can be held to.
    assert_allclose(standard_errors(model), expected["se_clustered_by_schoolid"], 0, 1e-6)
    assert model.summary().degrees_of_freedom == 20


def test_r_survey_on_nhanes(read_csv, reference):
    data, expected = read_csv("nhanes"), reference["survey"]
    design = {"clusters": data.psu, "strata": data.stratum, "survey_weight": data.weight}
    model = EIVPolynomialRegressor(2, NormalError(sd=0), cov_type="sandwich")
    model.fit(data[["bmi", "age", "male"]], data.cholesterol, **design)
    assert_allclose(coefficients(model), expected["coef"], rtol=1e-8)
    assert_allclose(standard_errors(model), expected["se"], rtol=1e-6)
    assert model.summary().degrees_of_freedom == expected["design_degrees_of_freedom"] == 33


def test_fundamental_plane(read_csv):
    """Campbell et al. (2014). The errors of radius and surface brightness correlate at -0.95."""
    data = read_csv("fundamental_plane")
    model = EIVPolynomialRegressor(noisy_covariates=["logIe_J"], weighting="uniform").fit(
        data[["logsigma", "logIe_J"]],
        data.logRe_J,
        x_sd=data[["logsigma_err", "logIe_J_err"]],
        y_sd=data.logRe_J_err,
        xy_corr=np.tile([0, -0.95], (len(data), 1)),
    )
    terms = np.c_[np.ones(len(data)), data.logsigma, data.logIe_J]
    excess = np.diag(
        [0, data.logsigma_err @ data.logsigma_err, data.logIe_J_err @ data.logIe_J_err]
    )
    shared = [0, 0, -0.95 * data.logIe_J_err @ data.logRe_J_err]
    expected = np.linalg.solve(terms.T @ terms - excess, terms.T @ data.logRe_J - shared)
    assert_allclose(coefficients(model), expected, rtol=1e-9)
    assert_as_printed([*model.coef_, model.residual_variance_**0.5], "1.2993 -0.77865 0.067")


def relative(error=None, **options):
    return EIVPolynomialRegressor(1, error, method="odr", absolute_bars=False, **options)


def assert_printed(values, *printed):
    """Assert that each value rounds to a printed figure."""
    for value, text in zip(values, printed, strict=True):
        assert round(float(value), len(text.partition(".")[2])) == float(text)


def test_demings_line_for_creatinine(read_csv):
    data = read_csv("creatinine").dropna()
    model = relative().fit(data[["serum.crea"]], data["plasma.crea"], x_sd=1, y_sd=1)
    assert_printed(coefficients(model), "-0.05891341", "1.054539")  # mcr
    assert_printed(model.summary().std_error, "0.0447", "0.0344")  # York's, rescaled


def test_weighted_deming_for_creatinine(read_csv):
    data, cv = read_csv("creatinine").dropna(), ProportionalError(cv=0.1)
    model = relative(cv, y_error=cv).fit(data[["serum.crea"]], data["plasma.crea"])
    # mcr takes one bar for both axes, at a mean of the two adjusted values.
    assert_allclose(coefficients(model), [-0.1255, 1.1120], atol=0.005)
    assert_printed(coefficients(model), "-0.12723", "1.11347")


def test_the_ferritin_lots(read_csv):
    cv, periods = ProportionalError(cv=0.1), read_csv("ferritin").groupby("period")
    fits = (relative(cv, y_error=cv).fit(lot[["old.lot"]], lot["new.lot"]) for _, lot in periods)
    intercepts, slopes = np.transpose([coefficients(model) for model in fits])
    assert_printed(slopes, "0.986", "1.015", "0.962", "0.948", "0.913", "0.981", "0.971")
    # R's deming has the slope in the place of its square where it adjusts x, and stops sooner.
    assert_allclose(intercepts, [-0.015, -0.982, 2.39, 0.234, 0.208, -0.079, 0.085], atol=0.01)


def test_the_thermometer_of_gum_h3(read_csv):
    data = read_csv("gum_h3")
    model = relative(NormalError(sd=0)).fit(data[["t"]].to_numpy() - 20, data["b"])
    assert_printed(coefficients(model), "-0.1712", "0.00218")
    assert_printed(model.summary().std_error, "0.0029", "0.00067")
    at_30 = model.evaluate([[10]])
    assert_printed([*at_30.estimate, *at_30.std_error], "-0.1494", "0.0041")


def test_the_cadmium_of_eurachem_a5(read_csv):
    data = read_csv("citac_a5")
    model = relative(NormalError(sd=0)).fit(data[["conc"]], data["absorbance"])
    assert_printed(coefficients(model), "0.0087", "0.2410")
    assert_printed(model.summary().std_error, "0.0029", "0.0050")
    unknown = model.inverse_predict(np.mean([0.0712, 0.0716]), n_readings=2)
    assert_printed([*unknown.estimate, *unknown.std_error], "0.260", "0.018")


def test_the_limits_of_din_32645(read_csv):
    data = read_csv("din32645")
    model = relative(NormalError(sd=0)).fit(data[["x"]].to_numpy(), data["y"])
    critical = model.predict_interval([[0]], kind="prediction", confidence_level=0.98)[0, 1]
    assert_printed(model.inverse_predict(critical).estimate, "0.0698")
    unknown = model.inverse_predict(3500, n_readings=1)
    assert_printed(stats.t.ppf(0.995, 8) * unknown.std_error, "0.07434")


def test_the_intercept_of_an_inverse_isochron(read_csv):
    data = read_csv("inverse_isochron")
    bars = {"x_sd": data["e_ar39_ar40"], "y_sd": data["e_ar36_ar40"], "xy_corr": data["rho"]}
    model = relative().fit(data[["ar39_ar40"]], data["ar36_ar40"], **bars)
    assert_printed(coefficients(model), "0.00330906", "-0.0150716")
    assert_printed([model.reduced_chi_square_, model.bar_scale_**2], "11.37", "11.37")
    assert_printed(model.inverse_predict(0, x_range=(0, np.inf)).estimate, "0.21956")


def assert_as_linmix(model, slope, slope_se, scatter, ends):
    """Compare with a run of Kelly's (2007) linmix, to within half of its standard errors."""
    scatter_se = np.ptp(ends) / (2 * 1.96)
    assert abs(model.coef_[0] - slope) < slope_se / 2
    assert abs(model.residual_variance_**0.5 - scatter) < scatter_se / 2
    assert_allclose(model.summary().std_error[1], slope_se, rtol=0.25)
    assert_allclose(model.scatter_interval(), ends, atol=scatter_se)


def test_m_sigma_with_its_limits(read_csv, monkeypatch):
    data = read_csv("m_sigma")
    rows = {"x_sd": data.e_log_sigma, "y_sd": data.e_log_mass, "upper_limit": data.is_limit}
    model, X = EIVPolynomialRegressor(method="likelihood"), data[["log_sigma"]] - np.log10(200)
    # The widest bars belong to the smallest galaxies. linmix draws those to the mean of them all.
    assert 5.39 - 0.22 < model.fit(X, data.log_mass, **rows).coef_[0] < 5.39
    monkeypatch.setattr("sklearn_eiv._latent.trend.LogBar.fit", lambda *_: None)
    assert_as_linmix(model.fit(X, data.log_mass, **rows), 5.39, 0.22, 0.49, (0.44, 0.56))
    assert abs(model.intercept_ - 8.307) < 0.043 / 2


def test_tully_fisher_has_a_scatter(read_csv):
    data = read_csv("tully_fisher")
    rows = {"x_sd": data.e_vflat / (data.vflat * np.log(10)), "y_sd": data.e_log_mbar}
    model = EIVPolynomialRegressor(method="likelihood")
    model.fit(np.log10(data[["vflat"]]), data.log_mbar, **rows)
    assert_as_linmix(model, 3.70, 0.09, 0.108, (0.057, 0.157))


def test_hoggs_table_has_three_outliers(read_csv):
    data = read_csv("hogg2010")
    rows = {"x_sd": data.x_sd, "y_sd": data.y_sd, "xy_corr": data.rho}
    model = EIVPolynomialRegressor(method="robust").fit(data[["x"]], data.y, **rows)
    marked = model.outlier_probability(data[["x"]], data.y, **rows) > 0.5
    assert (np.flatnonzero(marked) + 1).tolist() == [2, 3, 4]
    assert abs(model.coef_[0] - 2.17) < model.summary().std_error[1] / 2
