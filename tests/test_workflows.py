import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_eiv import (
    EIVPolynomialRegressor,
    EIVWarning,
    LaplaceError,
    NormalError,
    PolynomialFitTest,
    ReplicateError,
    SampledError,
    make_eiv_regression,
    select_degree,
    sensitivity_analysis,
)

X, Y = make_eiv_regression(500, random_state=0)
SD = np.linspace(0.4, 0.6, 500)
SAMPLES = np.random.default_rng(0).normal(0, 0.5, 600)


def quick(degree=1, error=None):
    return PolynomialFitTest(degree, error, n_resamples=99, random_state=0)


def test_select_degree_goes_up_from_the_tests_degree():
    test = quick(0)
    chosen = select_degree(test, X, Y, x_sd=SD)
    assert (chosen.degree, chosen.estimator.degree, test.degree) == (2, 2, 0)
    assert chosen.pvalues == {0: 0.01, 1: 0.01, 2: quick(2).test(X, Y, x_sd=SD).pvalue}


def test_select_degree_when_all_are_rejected():
    chosen = select_degree(quick(), X, Y, max_degree=1, x_sd=0.5)
    assert (chosen.degree, chosen.estimator, chosen.pvalues) == (None, None, {1: 0.01})
    assert "Every degree was rejected" in str(chosen)


def test_select_degree_does_not_take_no_test_for_a_fit():
    with pytest.warns(EIVWarning):
        chosen = select_degree(quick(), X, Y, x_sd=5)
    assert (chosen.degree, list(chosen.pvalues)) == (None, [1])
    assert "could not be made" in str(chosen)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_degree": 0}, "from 1 to 20"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"alpha": 0.001}, "at least 999 resamples"),
    ],
)
def test_select_degree_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        select_degree(quick(), X, Y, x_sd=0.5, **options)


@pytest.mark.parametrize(
    ("stated", "halved"),
    [
        ((NormalError(sd=0.5), {}), (NormalError(var=0.125), {})),
        ((LaplaceError(reliability=0.9), {}), (LaplaceError(reliability=0.95), {})),
        ((SampledError(SAMPLES), {}), (SampledError(SAMPLES / np.sqrt(2)), {})),
        (
            (None, {"x_sd": SD, "y_sd": 1, "xy_corr": 0.1}),
            (None, {"x_sd": SD / np.sqrt(2), "y_sd": 1, "xy_corr": 0.1}),
        ),
    ],
)
def test_sensitivity_scales_the_variance(stated, halved):
    table = sensitivity_analysis(quick(2, stated[0]), X, Y, variance_factors=[0.5, 1], **stated[1])
    for row, (error, bars) in enumerate((halved, stated)):
        result = quick(2, error).test(X, Y, **bars)
        assert_allclose(table.coefficients[row], result.estimator.summary().estimate)
        assert table.pvalues[row] == pytest.approx(result.pvalue)
        assert table.error_variances[row] == pytest.approx(result.estimator.error_variance_)


def test_sensitivity_with_replicates_marks_impossible_errors():
    readings, y = make_eiv_regression(500, n_replicates=2, random_state=0)
    table = sensitivity_analysis(
        quick(2, ReplicateError("empirical")), readings, y, variance_factors=[0, 1, 15, 100]
    )
    variance = EIVPolynomialRegressor(2, ReplicateError()).fit(readings, y).error_variance_
    assert_allclose(table.to_frame()["error_variance"], variance * table.variance_factors)
    assert_allclose(table.coefficients[0], np.polyfit(readings.mean(axis=1), y, 2)[::-1])
    assert table.to_frame()["too_large"].tolist() == [False, False, True, True]
    assert np.isnan(table.pvalues[-1])


def test_sensitivity_passes_on_other_warnings_once():
    with pytest.warns(EIVWarning, match="only 50 draws") as caught:
        sensitivity_analysis(quick(2, SampledError(SAMPLES[:50])), X, Y)
    assert len(caught) == 1


def test_sensitivity_refusals():
    with pytest.raises(ValueError, match="no error to vary"):
        sensitivity_analysis(quick(), X, Y)
    with pytest.raises(ValueError, match="non-negative"):
        sensitivity_analysis(quick(), X, Y, variance_factors=[-1], x_sd=1)
    with pytest.raises(TypeError, match="instance of PolynomialFitTest"):
        sensitivity_analysis(NormalError(), X, Y, x_sd=1)


def test_simulated_data():
    options = {"coef": (2, -1), "x_sd": 0.3, "noise_sd": 2, "x_range": (0, 1), "n_replicates": 2}
    readings, y, x = make_eiv_regression(50_000, return_true_x=True, random_state=0, **options)
    assert_allclose(
        np.cov([*(readings.T - x), y - 2 + x]), np.diag([0.09, 0.09, 4]), rtol=0.03, atol=0.01
    )
    assert_allclose([x.min(), x.max()], [0, 1], atol=1e-3)
    assert_array_equal(make_eiv_regression(50_000, random_state=0, **options)[0], readings)
