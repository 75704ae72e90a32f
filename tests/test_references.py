"""Published figures, and results from other software, on public data."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from answers import coefficients
from numpy.testing import assert_allclose

from sklearn_eiv import (
    DeconvolutionDensity,
    EIVPolynomialRegressor,
    EIVWarning,
    NormalError,
    PolynomialFitTest,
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
    model = EIVPolynomialRegressor(error=NormalError(var=expected["error_variance"]))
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
    model = EIVPolynomialRegressor().fit(
        data[["x"]], data["y"], x_sd=data["errx"], y_sd=data["erry"]
    )
    assert_allclose(coefficients(model), [expected["intercept"], expected["slope"]], rtol=1e-7)
    cross = expected["cov_slope_intercept"]
    covariance = [[expected["se_intercept"] ** 2, cross], [cross, expected["se_slope"] ** 2]]
    assert_allclose(model.covariance_, covariance, rtol=1e-7)


def test_tully_fisher_slope(read_csv):
    data = read_csv("tully_fisher")
    x_sd = data["e_vflat"] / (data["vflat"] * np.log(10))
    model = EIVPolynomialRegressor()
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
    with pytest.warns(EIVWarning, match="differ in mean"):
        DeconvolutionDensity(ReplicateError()).fit(read_csv("framingham_sbp"))
